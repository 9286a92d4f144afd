"""A reader for each format of file, and telling which one a file has."""

import codecs
import csv
import datetime
import functools
import re
import zipfile
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.errors import DataError, muting, remedy
from trawlkit.data.files import table as tables
from trawlkit.data.files.contents import PARQUET, ZIP, Contents, line_at, require_short_lines, require_size
from trawlkit.data.files.table import (
    HEAD_ROWS,
    Table,
    TableLayout,
    cell_kind,
    decimal_marks,
    find_layout,
    require_package,
)
from trawlkit.data.marks import Marks
from trawlkit.data.source import listed, quoted
from trawlkit.data.time.timebase import from_arrow

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HEAD = 1 << 16
_LINE_END = r"\r\n|\r|\n"
_PLAIN_QUOTES = remedy("If its quotation marks are only text, as ditto or inch marks are, say {quote}.", quote="none")


def detect_encoding(head: bytes) -> str:
    """Name the encoding of text. Digits are the same in all single-byte code pages, so one stands for all."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if 0.4 * len(head) < high_bytes.count(0) and head.count(0) < 0.7 * len(head):
            return encoding
    if 0 in head:
        raise DataError("The file is not text, Excel (.xlsx) or Parquet. Save it as one of those, such as CSV.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _first_lines(contents: Contents, encoding: str | None, max_line: int) -> tuple[list[str], str]:
    """Return some whole lines from the top, and the encoding."""
    with contents.open() as stream:
        encoding = encoding or detect_encoding(stream.read(_HEAD))
        require_short_lines(stream, max_line)
        try:
            decoder = codecs.getincrementaldecoder(encoding)
        except LookupError:
            advice = remedy("Give one such as {encoding}.", encoding="cp1252")
            raise DataError(f"Unknown encoding {encoding!r}. " + advice) from None
        stream.seek(0)
        text = ""
        decode = decoder("replace").decode
        while block := stream.read(max(len(text), _HEAD)):
            text += decode(block)
            if len(lines := re.split(_LINE_END, text.removeprefix("\ufeff"))) > 8 and len(block) >= _HEAD:
                return lines[:-1][:HEAD_ROWS], encoding
    return re.split(_LINE_END, text.removeprefix("\ufeff"))[:HEAD_ROWS], encoding


def read_text(contents: Contents, options: dict[str, Any]) -> Table:
    """Read delimited text, with the `options` of `read_series` that describe it."""
    lines, encoding = _first_lines(contents, options["encoding"], options["max_line"])
    quote = None if options["quote"] == "none" else options["quote"]
    delimiter = {"\\t": "\t", "tab": "\t"}.get(options["sep"], options["sep"])
    for name, mark in (("sep", delimiter), ("quote", quote)):
        if mark is not None and len(mark) != 1:
            raise DataError(remedy(f"{{{name}}} takes one character, not ") + f"{mark!r}.")
    delimiter = delimiter or tables.find_delimiter(lines, quote)
    rows, firsts = tables.split(lines, delimiter, quote)
    header = options["header"] and int(np.searchsorted(firsts, options["header"], side="right"))
    _require_separate_rows(rows, firsts, delimiter)
    layout = find_layout(rows, header)
    body = rows[layout.start :]
    numeric = [cell for row in body for cell, kind in zip(row, layout.kinds, strict=False) if kind == "number"]
    marks = decimal_marks(pd.Series(numeric, dtype=str).str.strip())
    decimal = options["decimal"] or (marks.pop() if len(marks) == 1 else None)
    settings = {
        "sep": r"\s+" if delimiter == " " else delimiter,
        "names": range(max(len(layout.names), *map(len, body))),
        "skiprows": layout.start,
        "skipinitialspace": any(f"{delimiter} " in line for line in lines),
        "decimal": decimal or ".",
        **({"quotechar": quote} if quote else {"quoting": csv.QUOTE_NONE}),
    }
    parse = functools.partial(_parse, contents, encoding, not options["encoding"], **settings)
    with ThreadPoolExecutor(1) as pool:
        checked = pool.submit(_require_no_zeros, contents, encoding)
        frame = parse()
        checked.result()
    frame.index = index = _line_numbers(frame, layout, firsts[layout.start], delimiter)
    # Where commas separate cells, points mark decimals unless the numbers show otherwise.
    table = Table.of(layout, frame, usual_decimal="." if delimiter == "," else None)
    table.decimal = decimal
    table.is_encoding_guessed = encoding == "cp1252" and not options["encoding"]
    table.as_text = functools.cache(lambda: parse(dtype=str, na_filter=False).set_axis(index))
    return table


def _parse(contents: Contents, encoding: str, is_guess: bool, **settings: Any) -> pd.DataFrame:
    try:
        with muting(__name__, pd.errors.DtypeWarning):  # such columns are read again as text
            return pd.read_csv(
                contents.for_pandas(),
                compression=None,
                header=None,
                index_col=False,
                skip_blank_lines=False,
                encoding=encoding,
                encoding_errors="replace" if encoding == "cp1252" else "strict",
                **settings,
            )
    except UnicodeError:
        if encoding == "utf-8" and is_guess:
            return _parse(contents, "cp1252", False, **settings)
        raise DataError(f"The file is not valid {encoding} text. " + remedy("Give its {encoding}.")) from None
    except pd.errors.ParserError as error:
        cause = str(error).rpartition("error: ")[2].strip()
        if unclosed := re.search(r"EOF inside string starting at row (\d+)", cause):
            raise DataError(
                f"A quotation mark in line {int(unclosed[1]) + 1} is never closed. " + _PLAIN_QUOTES
            ) from None
        raise DataError(
            f"The rows do not form a table: {cause}. " + remedy("Correct the line, or give {sep}.")
        ) from None


def _require_no_zeros(contents: Contents, encoding: str) -> None:
    """Refuse zero bytes, as a crash leaves in a file. pandas would drop the rest of their cell without a word."""
    if codecs.lookup(encoding).name.startswith(("utf-16", "utf-32")):
        return
    with contents.open() as stream:
        while block := stream.read(1 << 20):
            if not np.frombuffer(block, np.uint8).min():  # unlike a search, this lets pandas run meanwhile
                line = line_at(stream, stream.tell() - len(block) + block.index(0))
                raise DataError(f"Line {line} holds zero bytes. Get a whole copy.")


def _require_separate_rows(rows: list[list[str]], firsts: list[int], delimiter: str) -> None:
    for row, line in zip(rows, firsts, strict=True):
        for cell in row:
            _require_no_row_inside(cell, line, len(row), delimiter)


def _require_no_row_inside(cell: str, line: int, width: int, delimiter: str) -> None:
    """Refuse a cell whose later lines look like rows of data: a stray quotation mark has swallowed them."""
    for inner in re.split(_LINE_END, cell)[1:]:
        parts = inner.split(None if delimiter == " " else delimiter)
        typed = sum(cell_kind(part) in ("number", "date", "clock") for part in parts)
        if typed >= min(width, 2):
            raise DataError(f"A quoted cell in line {line} runs on over what look like more rows. " + _PLAIN_QUOTES)


def _line_numbers(frame: pd.DataFrame, layout: TableLayout, first: int, delimiter: str) -> pd.Index:
    """Return the line on which each row starts. Only a cell of text can hold a line break and still be read."""
    lines = pd.RangeIndex(first, first + len(frame))
    extra = pd.Series(dtype=np.int64)
    wrapped: list[pd.Series] = []
    for column, kind in enumerate(layout.kinds):
        if kind in ("text", "missing") and frame[column].dtype.kind not in "iufb":
            text = frame[column].dropna().astype(str)
            wrapped.append(text[text.str.contains("[\r\n]")])
            extra = extra.add(wrapped[-1].str.count(_LINE_END), fill_value=0)
    if len(extra):
        breaks = extra.reindex(frame.index, fill_value=0).to_numpy(np.int64)
        lines = pd.Index(lines.to_numpy() + np.cumsum(breaks) - breaks)
        for row, cell in pd.concat(wrapped).sort_index().items():
            _require_no_row_inside(cell, lines[row], len(layout.kinds), delimiter)
    return lines


# Excel workbooks.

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


# Telling a file's format from its first bytes.

# Parquet files.


def read_parquet(contents: Contents, max_bytes: float) -> Table:
    """Read the columns by their Arrow types, whatever pandas types they were saved from."""
    require_package("pyarrow", "parquet")
    import pyarrow
    import pyarrow.parquet

    try:
        with contents.open() as stream:
            file = pyarrow.parquet.ParquetFile(stream)
            about = file.metadata
            declared = sum(about.row_group(number).total_byte_size for number in range(about.num_row_groups))
            require_size(max(declared, 8 * about.num_rows * about.num_columns), max_bytes)
            arrow = file.read()
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"The Parquet file is damaged ({error}). Get a whole copy.") from None
    columns = list(zip(arrow.column_names, map(_as_pandas, arrow.columns), strict=True))
    # pandas stores its index last, or only as a description if it is a range.
    indexes = (arrow.schema.pandas_metadata or {}).get("index_columns", [])
    columns.sort(key=lambda column: column[0] not in indexes)
    for index in indexes:
        span = range(index["start"], index["stop"], index["step"]) if isinstance(index, dict) else ()
        if span and index["name"] and len(span) == len(arrow):
            columns.insert(0, (index["name"], pd.RangeIndex(span)))
    names = ["" if name.startswith("__index_level_") else name.strip() for name, _ in columns]
    frame = pd.DataFrame({number: column for number, (_, column) in enumerate(columns)})
    return Table(names, frame.set_axis(range(1, len(frame) + 1)))


def _as_pandas(column: Any) -> Any:
    if getattr(column.type, "extension_name", "") == "pandas.period" or hasattr(column.type, "freq"):
        return pd.PeriodIndex(column.to_pandas()).to_timestamp()
    return from_arrow(column)


# Telling a file's format from its first bytes.

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def read_table(file: Any, **options: Any) -> Table:
    """Read a file in any of the formats, with the `options` of `read_series` that describe it."""
    if options["decimal"] not in (None, ".", ","):
        raise DataError(remedy('{decimal} must be "." or ",", not ') + f"{options['decimal']!r}.")
    if options["weeks"] not in (None, "iso", "mmwr"):
        raise DataError(remedy('{weeks} must be "iso" or "mmwr", not ') + f"{options['weeks']!r}.")
    marks = Marks.of(options["missing"], options["replace"])
    contents = Contents(file, options["member"], options["max_bytes"], options["max_line"])
    with contents.open() as stream:
        magic = stream.read(4)
    if magic == _OLD_EXCEL:
        raise DataError("This is an old Excel workbook (.xls), or an encrypted one. Save it as .xlsx or CSV.")
    if magic == PARQUET:
        table = read_parquet(contents, options["max_bytes"])
    elif magic == ZIP:
        table = read_workbook(contents, options)
    else:
        table = read_text(contents, options)
    table.decimal = options["decimal"] or table.decimal
    table.marks = marks
    table.weeks = options["weeks"]
    if contents.member:
        table.remarks.append(f"The table is {quoted(contents.member)} in the archive.")
    table.drop_blank_rows(options["blank_rows"])
    return table
