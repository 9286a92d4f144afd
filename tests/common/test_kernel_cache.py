"""Two versions of a package of kernels are installed in turn, over one cache of compiled code."""

import os
import subprocess
import sys

import pytest

OUTER = """
from installed.inner import Pair, scaled
from trawlkit.common.compiled import kernel

@kernel
def outer(pair):
    return scaled(pair.first)
"""
INNER = """
from typing import NamedTuple
from installed.constants import FACTOR
from trawlkit.common.compiled import private_kernel

class Pair(NamedTuple):
    first: int
    second: int

@private_kernel
def scaled(number):
    return FACTOR * number
"""
CALL = "from installed.outer import *; print(outer(Pair(first=2, second=5)), sum(outer.stats.cache_hits.values()))"


def answer_and_cache_hits(folder):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), *sys.path]), "PYTHONDONTWRITEBYTECODE": "1"}
    environment.pop("NUMBA_CACHE_DIR", None)
    done = subprocess.run([sys.executable, "-c", CALL], env=environment, capture_output=True, text=True, check=True)
    return tuple(map(int, done.stdout.split()))


@pytest.mark.parametrize(
    ("file", "upgraded", "answer"),
    [
        ("inner.py", INNER.replace("FACTOR * number", "FACTOR + number"), 12),
        pytest.param("constants.py", "FACTOR = 11", 22, marks=pytest.mark.slow),
    ],
    ids=["a kernel that another file calls", "a constant in a file with no kernels"],
)
def test_an_upgrade_runs_the_new_code_and_leaves_none_of_the_old(tmp_path, file, upgraded, answer):
    package = tmp_path / "installed"
    package.mkdir()
    for name, source in {
        "__init__.py": "",
        "outer.py": OUTER,
        "inner.py": INNER,
        "constants.py": "FACTOR = 10",
    }.items():
        (package / name).write_text(source)
    assert answer_and_cache_hits(tmp_path) == (20, 0)
    (package / file).write_text(upgraded)
    assert answer_and_cache_hits(tmp_path) == (answer, 0)
    assert answer_and_cache_hits(tmp_path) == (answer, 1)
    assert len(list(package.glob("__pycache__/*.nbi"))) == 1
