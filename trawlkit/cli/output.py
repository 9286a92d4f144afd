"""Writing tables and JSON, without harm to any file in use."""

import json
import math
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import pandas as pd

from trawlkit.results.storage.atomic import check_target, is_stream, replacing
from trawlkit.results.summary import as_spreadsheet_text


def check_outputs(inputs: list[str | None], outputs: list[str | None]) -> None:
    """Refuse, before any long work, outputs that cannot be written or that would replace another file in use."""
    targets = [check_target(output) for output in outputs if output and output != "-" and not is_stream(output)]
    replaces_input = any(_is_input(file, target) for file in inputs if file for target in targets)
    if replaces_input or len(set(targets)) < len(targets):
        raise click.UsageError("An output would overwrite the input or another output. Give it another name.")


def _is_input(file: str, target: Path) -> bool:
    with suppress(OSError, ValueError):  # one of them does not exist, or standard input is no file
        source = os.fstat(sys.stdin.fileno()) if file == "-" else Path(file).expanduser().stat()
        return os.path.samestat(source, target.stat())
    return False


def print_json(content: Any) -> None:
    """Print JSON, with null for numbers that are not finite."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: finite(item) for name, item in value.items()}
        if isinstance(value, list):
            return [finite(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    click.echo(json.dumps(finite(content), indent=2, allow_nan=False))


def _print_whole(text: str) -> None:
    """Print text. If the encoding of standard output lacks a character of some key, print it all as UTF-8."""
    try:
        text.encode(sys.stdout.encoding or "utf-8")
    except UnicodeEncodeError:
        click.echo(f"The table is written as UTF-8, since {sys.stdout.encoding} lacks some of its letters.", err=True)
        click.echo(text.encode(), nl=False)
    else:
        sys.stdout.write(text)


def write_csv(table: pd.DataFrame, output: str | None, remarks: list[str]) -> None:
    """Write a table to a file or to standard output, and remarks to standard error."""
    if "series" in table.index.names:
        table = table.rename(index=as_spreadsheet_text, level="series" if table.index.nlevels > 1 else None)
    if remarks:
        click.echo("\n".join(remarks), err=True)
    if output in (None, "-"):
        _print_whole(table.to_csv(lineterminator="\n"))
    else:
        with replacing(str(output)) as stream:
            table.to_csv(stream, lineterminator="\n")
