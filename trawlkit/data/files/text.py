"""Delimited text, read record by record: a quoted cell may span several lines."""

import codecs
import csv
import functools
import re
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.common.errors import DataError, muting, remedy
from trawlkit.data.files import layout
from trawlkit.data.files.contents import Contents, line_at, require_short_lines
from trawlkit.data.files.layout import HEAD_ROWS, Layout, find_delimiter, find_layout, split
from trawlkit.data.files.table import Table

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
    delimiter = delimiter or find_delimiter(lines, quote)
    rows, firsts = split(lines, delimiter, quote)
    header = options["header"] and int(np.searchsorted(firsts, options["header"], side="right"))
    _require_separate_rows(rows, firsts, delimiter)
    layout = find_layout(rows, header)
    body = rows[layout.start :]
    numeric = [cell for row in body for cell, kind in zip(row, layout.kinds, strict=False) if kind == "number"]
    marks = layout.decimal_marks(pd.Series(numeric, dtype=str).str.strip())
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
        typed = sum(layout.cell_kind(part) in ("number", "date", "clock") for part in parts)
        if typed >= min(width, 2):
            raise DataError(f"A quoted cell in line {line} runs on over what look like more rows. " + _PLAIN_QUOTES)


def _line_numbers(frame: pd.DataFrame, layout: Layout, first: int, delimiter: str) -> pd.Index:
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
