"""Excel workbooks."""

import datetime
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import attrs
import pandas as pd

from trawlkit.common.errors import DataError, muting, remedy
from trawlkit.data.files.contents import Contents, require_size
from trawlkit.data.files.layout import HEAD_ROWS, find_layout
from trawlkit.data.files.table import Table, require_package
from trawlkit.data.source import listed, quoted

# About what a cell takes in memory, empty or not.
_CELL_BYTES = 100


@contextmanager
def _workbook(contents: Contents, formulas: bool) -> Iterator[Any]:
    import openpyxl

    try:
        with contents.open() as stream, muting("openpyxl"):  # it warns of styles and extensions that it does not keep
            yield openpyxl.load_workbook(stream, read_only=True, data_only=not formulas, keep_links=False)
    except DataError:
        raise
    except (ValueError, LookupError, SyntaxError, OSError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"The workbook is damaged ({error}). Save it again, or as CSV.") from None


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare the wrong ones
    return sheet.iter_rows()


def _choose_sheet(book: Any, wanted: str | None) -> Any:
    filled = [sheet for sheet in book.worksheets if any(cell.value is not None for row in _rows(sheet) for cell in row)]
    chosen = [sheet for sheet in filled if wanted in (None, sheet.title)]
    if len(chosen) != 1:
        names = listed([quoted(sheet.title) for sheet in filled]) or "none"
        raise DataError(f"The workbook's sheets with data are {names}. " + remedy("Name one of them with {sheet}."))
    return chosen[0]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, datetime.timedelta):
        return str(pd.Timedelta(cell))
    if hasattr(cell, "isoformat"):
        return cell.isoformat()
    return "" if cell is None else str(cell)


@attrs.define
class _Cells:
    """What a sheet holds. A cell is known by its line and its column."""

    rows: list[list[Any]] = attrs.Factory(list)
    width: int = 0
    #: What is wrong with each cell that holds an error.
    faults: dict[tuple[int, int], str] = attrs.Factory(dict)
    #: The cells that exist and have no value, as a formula with no result does.
    empty: set[tuple[int, int]] = attrs.Factory(set)

    def add(self, row: tuple[Any, ...]) -> None:
        """Take in the next row."""
        line = len(self.rows) + 1
        values = [cell.value for cell in row]
        while values and values[-1] is None:
            values.pop()
        for column, cell in enumerate(row):
            if cell.data_type == "e" and cell.value not in ("#N/A", None):
                self.faults[line, column] = f"Cell {cell.coordinate} holds the error {cell.value}. Correct or clear it."
                values[column] = None
            elif cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                self.empty.add((line, column))
        self.rows.append(values)
        self.width = max(self.width, len(values))


def read_workbook(contents: Contents, options: dict[str, Any]) -> Table:
    """Read one sheet, with the `options` of `read_series` that describe it."""
    require_package("openpyxl", "excel")
    found = _Cells()
    with _workbook(contents, formulas=False) as book:
        sheet = _choose_sheet(book, options["sheet"])
        for row in _rows(sheet):
            found.add(row)
            require_size(len(found.rows) * found.width * _CELL_BYTES, options["max_bytes"])
    faults = found.faults
    if found.empty:
        faults |= _uncalculated(contents, sheet.title, found.empty)

    padded = [row + [None] * (found.width - len(row)) for row in found.rows]
    grid = pd.DataFrame(padded, range(1, len(padded) + 1), dtype=object)
    text = grid.map(_cell_text)
    filled = (text.iloc[1:] != "").any()
    for (_, column), fault in faults.items():
        if not filled.get(column, False):  # with nothing else in its column, nothing shows whether it is needed
            raise DataError(fault)
    layout = find_layout(text.iloc[:HEAD_ROWS].to_numpy().tolist(), options["header"])
    frame = text.iloc[layout.start :].mask(lambda cells: cells == "")
    for column, kind in enumerate(layout.kinds):  # numbers that are stored as numbers need no parsing
        stored = grid[column].iloc[layout.start :].mask(frame[column].isna())
        if kind == "number" and not any(isinstance(cell, str) for cell in stored):
            frame[column] = stored.infer_objects()
    table = Table.of(layout, frame, usual_decimal=None)
    table.excel_origin = pd.Timestamp(book.epoch)
    table.cells_as_text = text
    table.faults = {column: fault for (line, column), fault in sorted(faults.items())[::-1] if line > layout.start}
    if len(book.worksheets) > 1:
        table.remarks.append(f"The sheet is {quoted(sheet.title)}.")
    return table


def _uncalculated(contents: Contents, title: str, empty: set[tuple[int, int]]) -> dict[tuple[int, int], str]:
    """Find the cells that look empty because their formulas were saved with no result."""
    advice = "Open the workbook in a spreadsheet and save it again."
    with _workbook(contents, formulas=True) as book:
        return {
            (line, column): f"Cell {cell.coordinate} holds a formula that was never calculated. {advice}"
            for line, row in enumerate(_rows(book[title]), 1)
            for column, cell in enumerate(row)
            if cell.data_type == "f" and (line, column) in empty
        }
