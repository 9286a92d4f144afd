"""The files that go with a panel: exposures, groups, holidays, a rival's forecasts, and the weights of neighbours.

Those with numbers pass through the same reader as the panel's own file, and so may be saved in any of the same ways.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.common.errors import DataError, remedy
from trawlkit.data.files.formats import detect_encoding
from trawlkit.data.files.table import Table
from trawlkit.data.names import is_row_number
from trawlkit.data.reading import columns
from trawlkit.data.reading.read import LAYOUT, naming, table_in
from trawlkit.data.source import listed, quoted

#: Numbers in a file that differ by less than this share are the same but for rounding.
_PRINTED_PRECISION = 1e-6


def read_exposures(file: str, column: str | None, options: Mapping[str, Any]) -> pd.Series:
    """Read a number for each key, from a named column or else from the only one. See `_read` for the `options`."""

    def exposures(layout: dict[str, Any]) -> pd.Series:
        table = _table(file, layout, needs_header=column is not None)
        key, *others = _filled_columns(table, may_be_square=False)
        if [table.kind(k) for k in (key, *others)] == ["number", "text"] and table.frame[others[0]].is_unique:
            key, others = others[0], [key]
        chosen = [k for k in others if table.kind(k) == "number"] or others
        if column is not None:
            chosen = [columns.find(table, column, "exposure")]
        frame = _by_key(table, key, chosen, "Fill it in.")
        # Columns that are multiples of each other, as a population and its share are, give the same fit.
        relative = frame / frame.iloc[0]
        if len(chosen) > 1 and not np.allclose(relative, relative.iloc[:, :1], rtol=_PRINTED_PRECISION, atol=0):
            cause = f"Any of the columns {listed(list(map(table.label, chosen)))} may be the exposures. "
            raise DataError(
                cause + remedy("Choose one, as in {exposure}.", exposure=f"{file}:{table.argument(chosen[0])}")
            )
        return frame.iloc[:, 0]

    return _read(file, exposures, options)


def read_groups(file: str, keys: list[str], column: str, options: Mapping[str, Any]) -> dict[str, str]:
    """Read the group of each series of a long table, from a `column` beside the columns of its `keys`."""

    def groups(layout: dict[str, Any]) -> dict[str, str]:
        table = _table(file, layout, needs_header=True)
        cells = pd.concat([table.key(columns.find(table, name, "group")) for name in (*keys, column)], axis=1)
        distinct = cells.astype(str).drop_duplicates()
        return _by_first_cells(zip(distinct.index, distinct.to_numpy().tolist(), strict=True))

    found: dict[str, str] = _read(file, groups, options)
    return found


def read_file_of_groups(file: str) -> dict[str, str]:
    """Read a text file with the parts of a key and then its group on each line. A heading does no harm."""
    lines = _text_lines(file)
    delimiter = max(",;\t", key="".join(lines).count)
    # Spreadsheets pad their rows with empty cells.
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    filled = sorted({column for row in rows for column, cell in enumerate(row) if cell})
    numbered = []
    with naming(file):
        if not filled:
            raise DataError("It is empty. Give a key, a comma and its group on each line.")
        for line, row in enumerate(rows, 1):
            if not any(row):
                continue
            if len(filled) < 2 or len(row) <= filled[-1] or not row[filled[-1]]:
                raise DataError(f"Line {line} has no group. Give a key, a comma and its group on each line.")
            numbered.append((line, [row[column] for column in filled]))
        return _by_first_cells(numbered)


def _by_first_cells(rows: Iterable[tuple[int, list[str]]]) -> dict[str, str]:
    groups: dict[str, str] = {}
    for line, (*parts, group) in rows:
        if groups.setdefault(key := ", ".join(parts), group) != group:
            raise DataError(f"Line {line} puts {quoted(key)} in a second group. Give each key one group, after it.")
    return groups


def read_dates(file: str) -> list[str]:
    """Read the dates of a file that has one on each line, as 2024-12-25, perhaps under a heading and before a name."""
    lines = [(number, line.strip()) for number, line in enumerate(_text_lines(file), 1) if line.strip()]
    dates = []
    for place, (number, line) in enumerate(lines):
        if found := re.match(r'"?(\d{4}-\d\d-\d\d)\b', line):
            dates.append(found[1])
        elif place or line[:1].isdigit():
            raise DataError(f"Line {number} of {file} does not begin with a date such as 2024-12-25. Correct it.")
    return dates


def _text_lines(file: str) -> list[str]:
    """Read a file that may hold no number, and so is no `Table`."""
    contents = Path(file).expanduser().read_bytes()
    with naming(file):
        try:
            return contents.decode(detect_encoding(contents)).splitlines()
        except UnicodeDecodeError:
            raise DataError("Its encoding is unknown. Save it as UTF-8.") from None


def read_forecasts(file: str, options: Mapping[str, Any]) -> pd.DataFrame:
    """Read a table that is laid out as `forecast_table` is. Its keys and its dates are kept as text."""

    def forecasts(layout: dict[str, Any]) -> pd.DataFrame:
        table = _table(file, layout, needs_header=True)
        cells = {}
        for column, name in enumerate(table.names):
            is_numeric = name != "series" and table.kind(column) == "number"
            heading = name.replace(",", ".")  # a level may have a decimal comma
            cells[heading] = table.numbers(column) if is_numeric else table.written(column)
        return pd.DataFrame(cells).reset_index(drop=True)

    return _read(file, forecasts, options)


def read_neighbours(file: str, options: Mapping[str, Any]) -> pd.DataFrame:
    """Read a square table of weights, with the keys down its side and along its top. See `_read` for the `options`."""

    def weights(layout: dict[str, Any]) -> pd.DataFrame:
        table = _table(file, layout, needs_header=True)
        key, *others = _filled_columns(table)
        return _by_key(table, key, others, "Give 0 for no link.")

    return _read(file, weights, options)


def _read(file: str, read: Callable[[dict[str, Any]], Any], options: Mapping[str, Any]) -> Any:
    """Read a file by what it shows itself. Only where that is not enough does it take an option of the panel's file."""
    offered = {name: value for name, value in options.items() if name in LAYOUT and name not in ("missing", "replace")}
    layout: dict[str, Any] = {}
    with naming(file):
        while True:
            try:
                if "encoding" in offered and table_in(file, **layout).is_encoding_guessed:
                    layout["encoding"] = offered.pop("encoding")
                return read(layout)
            except DataError as error:
                asked_for = {name: offered.pop(name) for name, _ in error.options if name in offered}
                if not asked_for:
                    raise
                layout |= asked_for


def _table(file: str, layout: dict[str, Any], needs_header: bool) -> Table:
    """Keys and years that are numbers make a header look like data. It is then the first row of the table."""
    table = table_in(file, **layout)
    if not any(table.names) and "header" not in layout and (needs_header or len(_filled_columns(table)) > 2):
        return table_in(file, **layout, header=int(table.frame.index[0]))
    # A first row with a bad number looks like a header, and the true header then looks like a title.
    line_above = int(table.frame.index[0]) - 2
    if line_above > 0 and "header" not in layout and re.search(r"\d|(?i:^-?inf)", table.names[-1]):
        with suppress(DataError):
            other = table_in(file, **layout, header=line_above)
            if all(other.names[1:]) and len(other.names) == len(table.names):
                return other
    return table


def _filled_columns(table: Table, may_be_square: bool = True) -> list[int]:
    """Return the column of the keys and those after it, less the row numbers that pandas and R may write first."""
    filled = [k for k, name in enumerate(table.names) if name or table.kind(k) != "missing"]
    if len(filled) < 2:
        raise DataError("It needs a column of keys, and then numbers. Check the file.")
    first = table.frame[filled[0]]
    numbers_the_rows = first.dtype.kind in "iuf" and first.iloc[0] in (0, 1) and (first.diff().iloc[1:] == 1).all()
    is_square = may_be_square and len(filled) == len(first) + 1
    is_idle = len(filled) > 2 and not is_square and is_row_number(table.names[filled[0]]) and numbers_the_rows
    return filled[1:] if is_idle else filled


def _by_key(table: Table, key: int, chosen: list[int], advice_if_empty: str) -> pd.DataFrame:
    table.require_sound(chosen)
    numbers = [table.numbers(column) for column in chosen]
    for column, own in zip(chosen, numbers, strict=True):
        if own.hasnans:
            raise DataError(
                f"Line {own.isna().idxmax()} has no value in column {table.label(column)}. {advice_if_empty}"
            )
    return pd.concat(numbers, axis=1).set_axis(list(map(table.name_of, chosen)), axis=1).set_axis(table.key(key))
