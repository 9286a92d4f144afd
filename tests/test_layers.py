import ast
import re

import pytest

from tests.support import ROOT

TABLE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## Layers")[1].split("\n\n")[2]
ORDER = [name for row in TABLE.splitlines() for name in re.findall(r"`(\w+)/?`", row.split("|")[1])]
MODULES = [file for file in sorted((ROOT / "trawlkit").rglob("*.py")) if not file.name.startswith("__")]


def imports(node):
    """Yield the modules that are imported at run time."""
    if isinstance(node, ast.ImportFrom):
        yield node.module
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif not (isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


@pytest.mark.parametrize("file", MODULES, ids=lambda file: str(file.relative_to(ROOT)))
def test_imports_point_up_the_documented_layers(file):
    layer = file.relative_to(ROOT / "trawlkit").with_suffix("").parts[0]
    used = list(imports(ast.parse(file.read_text(encoding="utf-8"))))
    assert {name.split(".")[1] for name in used if name.startswith("trawlkit.")} <= set(ORDER[: ORDER.index(layer) + 1])
    assert not (file.stem.endswith("kernels") and "pandas" in used)
