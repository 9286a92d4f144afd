"""A file's columns, whatever its format, with rows that know their line numbers."""

from __future__ import annotations

import codecs
import functools
import importlib.util
import re
import warnings
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.data.files import cells
from trawlkit.data.files.layout import Layout, find_delimiter, find_layout, split
from trawlkit.data.files.source import Source, detect_encoding
from trawlkit.errors import DataError

_SAMPLE = 200


@attrs.define(eq=False)
class Table:
    """Columns by position. The index of `frame` is the line of each row in the file."""

    names: list[str]
    frame: pd.DataFrame
    #: Gives the frame again as text, for numbers that pandas may have misread. None if it cannot have.
    as_text: Callable[[], pd.DataFrame] | None = None
    decimal: str | None = None
    #: The decimal mark to assume where nothing in the file settles it, if there is a safe one.
    usual_decimal: str | None = "."

    def label(self, column: int) -> str:
        """Name a column for a message."""
        return repr(self.names[column]) if self.names[column] else f"number {column + 1}"

    def kind(self, column: int) -> cells.CellKind:
        """Classify a column by its first cells."""
        own = self.frame[column]
        sample = own.iloc[:_SAMPLE].dropna()
        sample = sample if len(sample) else own.dropna().iloc[:_SAMPLE]
        if len(sample) and own.dtype.kind in "iufmM":
            return "date" if own.dtype.kind == "M" else "clock" if own.dtype.kind == "m" else "number"
        return cells.column_kind(map(str, sample))

    def text(self, column: int) -> pd.Series:
        """Return a column as stripped text, with its missing cells as NaN."""
        own = self.frame[column]
        if self.as_text and not isinstance(own.dtype, pd.StringDtype) and pd.api.types.infer_dtype(own) != "string":
            own = self.as_text()[column].reindex(own.index)
        text = own.astype(str).str.strip()
        return text.where(own.notna() & ~text.isin(cells.MISSING))

    def numbers(self, column: int, are_times: bool = False) -> pd.Series:
        """Return a column as numbers, or raise `DataError` at the first cell that is not one."""
        own = self.frame[column]
        if own.dtype.kind in "iub" or (own.dtype.kind == "f" and not self._doubts(own)):
            return own
        text = self.text(column)
        numbers = cells.parse_numbers(text, self.decimal or self._find_decimal(column, text, are_times))
        if (wrong := numbers.isna() & text.notna()).any():
            line = wrong.idxmax()
            raise DataError(
                f"Line {line} has {text[line]!r} in column {self.label(column)}, which is not a number. "
                "Correct or remove the line, or give the decimal mark with decimal=."
            )
        return numbers

    def _doubts(self, floats: pd.Series) -> bool:
        """Tell whether a point may have grouped thousands, or long integers may have lost digits."""
        undecided = not (self.decimal or self.usual_decimal)
        return self.as_text is not None and (undecided or max(floats.max(), -floats.min()) > 2**53)

    def _find_decimal(self, column: int, text: pd.Series, are_times: bool) -> str:
        marked = text[text.str.contains("[.,]", regex=True).fillna(False).astype(bool)]
        marks = cells.decimal_marks(marked)
        if not len(marked) or len(marks) == 1:
            return marks.pop() if marks else "."
        if not marks and (grouping := cells.grouping_mark(text.dropna())):
            return "." if grouping == "," else ","
        # A quoted "1,234" is surely thousands as a count, but as a time it could be either.
        if not marks and self.usual_decimal and not (are_times and "," in marked.iloc[0]):
            return self.usual_decimal
        problem = "mixes decimal points and decimal commas" if marks else "may group thousands or have three decimals"
        raise DataError(
            f"Column {self.label(column)} {problem}, as with {marked.iloc[0]!r} in line {marked.index[0]}. "
            'Give the decimal mark with decimal="." or decimal=",".'
        )


def read_table(source: Source, options: dict[str, Any]) -> Table:
    """Read a file in any of the formats, with the `options` that describe it."""
    head, is_whole = source.head()
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("This is an old Excel workbook (.xls), or an encrypted one. Save it as .xlsx or CSV.")
    if options["decimal"] not in (None, ".", ","):
        raise DataError(f'decimal must be "." or ",", not {options["decimal"]!r}.')
    if head.startswith(b"PAR1"):
        table = _read_parquet(source)
    elif head.startswith(b"PK\x03\x04"):
        table = _read_excel(source, options)
    else:
        table = _read_text(source, head, is_whole, options)
    table.decimal = options["decimal"] or table.decimal
    _drop_blank_rows(table, options["blank_rows"])
    return table


def _require(package: str, extra: str) -> None:
    if importlib.util.find_spec(package) is None:
        raise DataError(
            f"Reading this file needs {package}, from trawlkit's extra {extra!r}. "
            f'In a clone of the project run: pip install ".[{extra}]"'
        )


def _read_parquet(source: Source) -> Table:
    _require("pyarrow", "parquet")
    with source.open() as stream:
        try:
            frame = pd.read_parquet(stream)
        except ValueError as error:
            raise DataError(f"The Parquet file is damaged ({error}). Get a whole copy.") from None
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name:
        frame = frame.reset_index(names=[name or "" for name in frame.index.names])
    names = [str(name).strip() for name in frame.columns]
    return Table(names, frame.set_axis(range(len(names)), axis=1).set_axis(range(1, len(frame) + 1)))


def _cell_text(cell: Any) -> str:
    return cell.isoformat() if hasattr(cell, "isoformat") else "" if cell is None else str(cell)


def _read_excel(source: Source, options: dict[str, Any]) -> Table:
    _require("openpyxl", "excel")
    with source.open() as stream:
        try:
            sheets = pd.read_excel(
                stream, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl"
            )
        except (ValueError, KeyError, SyntaxError) as error:
            raise DataError(f"The workbook is damaged ({error}). Save it again, or as CSV.") from None
    sheet, filled = options["sheet"], [name for name, frame in sheets.items() if frame.size]
    if (sheet is None and len(filled) != 1) or (sheet is not None and sheet not in sheets):
        raise DataError(f"The workbook's sheets with data are {filled}. Name one of them with sheet=.")
    grid = sheets[filled[0] if sheet is None else sheet]
    text = grid.map(_cell_text).set_axis(range(1, len(grid) + 1))
    layout = find_layout(text.iloc[: 2 * _SAMPLE].to_numpy().tolist(), options["header"])
    frame = text.iloc[layout.start :].mask(lambda own: own == "")
    for column, kind in enumerate(layout.kinds):  # numbers that are stored as numbers need no parsing
        stored = grid[column].iloc[layout.start :].set_axis(frame.index).mask(frame[column].isna())
        if kind == "number" and not any(isinstance(cell, str) for cell in stored):
            frame[column] = stored.infer_objects()
    return _checked(layout, frame, usual_decimal=None)


def _read_text(source: Source, head: bytes, is_whole: bool, options: dict[str, Any]) -> Table:
    encoding = options["encoding"] or detect_encoding(head)
    try:
        text = codecs.getincrementaldecoder(encoding)("replace").decode(head)
    except LookupError:
        raise DataError(f'Unknown encoding {encoding!r}. Give one such as encoding="cp1252".') from None
    lines = re.split(r"\r\n|\r|\n", text.removeprefix("\ufeff"))[: 2 * _SAMPLE if is_whole else -1][: 2 * _SAMPLE]
    delimiter = {"\\t": "\t", "tab": "\t"}.get(options["sep"], options["sep"]) or find_delimiter(lines)
    if len(delimiter) != 1:
        raise DataError(f"sep must be one character, not {delimiter!r}.")
    rows = split(lines, delimiter)
    layout = find_layout(rows, options["header"])
    numeric = [
        row[k]
        for row in rows[layout.start :]
        for k in range(min(len(row), len(layout.kinds)))
        if layout.kinds[k] == "number"
    ]
    marks = cells.decimal_marks(pd.Series(numeric, dtype=str).str.strip())
    decimal = options["decimal"] or (marks.pop() if len(marks) == 1 else None)

    def read(dtype: Any = None, encoding: str = encoding) -> pd.DataFrame:
        try:
            with source.for_pandas() as stream, warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again as text
                frame = pd.read_csv(
                    stream,
                    sep=r"\s+" if delimiter == " " else delimiter,
                    compression=None,
                    header=None,
                    names=range(max(len(layout.names), *map(len, rows[layout.start :]))),
                    index_col=False,
                    skiprows=layout.start,
                    skip_blank_lines=False,
                    skipinitialspace=f"{delimiter} " in text,
                    decimal=decimal or ".",
                    dtype=dtype,
                    na_filter=dtype is None,
                    encoding=encoding,
                    encoding_errors="replace" if encoding == "cp1252" else "strict",
                )
        except UnicodeError:
            if encoding == "utf-8" and not options["encoding"]:
                return read(dtype, "cp1252")
            raise DataError(f"The file is not valid {encoding} text. Give its encoding with encoding=.") from None
        except pd.errors.ParserError as error:
            cause = str(error).rpartition("error: ")[2].strip()
            raise DataError(f"The rows do not form a table: {cause}. Correct the line, or give sep=.") from None
        frame.index += layout.start + 1
        return frame

    # Where commas separate cells, points mark decimals unless the numbers show otherwise.
    table = _checked(layout, read(), usual_decimal="." if delimiter == "," else None)
    table.as_text, table.decimal = functools.cache(lambda: read(str)), decimal
    return table


def _checked(layout: Layout, frame: pd.DataFrame, usual_decimal: str | None) -> Table:
    """Refuse cells beyond the columns: an unquoted delimiter has shifted that row."""
    count = len(layout.names)
    beyond = [
        column
        for column in frame.columns
        if column >= count or (column and not any(layout.names[column:]) and layout.kinds[column] == "missing")
    ]
    if beyond and (filled := frame[beyond].notna().any(axis=1)).any():
        raise DataError(
            f"Line {filled.idxmax()} has more cells than the other rows. If a number holds the delimiter, quote it; "
            "otherwise correct the line, or give sep=."
        )
    return Table(layout.names, frame.iloc[:, :count], usual_decimal=usual_decimal)


def _drop_blank_rows(table: Table, blank_rows: str | None) -> None:
    """Drop rows with no content. With one column, such a row may be a missing value, so ask."""
    if blank_rows not in (None, "skip", "missing"):
        raise DataError(f'blank_rows must be "skip" or "missing", not {blank_rows!r}.')
    frame, blank = table.frame, np.ones(len(table.frame), dtype=bool)
    used = [column for column in frame.columns if table.kind(column) != "missing"]
    if not used:
        raise DataError("There are no rows of data. Check the file.")
    if any(frame[column].dtype in (np.int64, np.uint64) for column in used):
        return
    for column in sorted(used, key=lambda column: frame[column].dtype.kind not in "iuf"):
        own = frame[column] if blank.all() else frame[column][blank]
        blank[blank] = own.isna() if own.dtype.kind in "iufmMb" else own.isna() | (own.astype(str).str.strip() == "")
        if not blank.any():
            return
    if len(used) == 1:
        if table.as_text:  # "NA" is no blank
            blank &= (table.as_text()[used[0]].fillna("").str.strip() == "").to_numpy()
        elif table.usual_decimal:  # Parquet has no lines
            return
        inside = blank & (np.cumsum(~blank) > 0) & (np.cumsum(~blank[::-1])[::-1] > 0)
        if inside.any() and blank_rows is None:
            raise DataError(
                f"Line {frame.index[inside][0]} is blank, which in a file of one column may be a missing value. "
                'Say blank_rows="missing" or blank_rows="skip".'
            )
        blank &= ~inside if blank_rows == "missing" else True
    table.frame = frame[~blank]
