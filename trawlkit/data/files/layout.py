"""Finding the delimiter, the header and the first row of data from the top of a file."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, Literal

import attrs
import pandas as pd

from trawlkit.common.errors import DataError, remedy
from trawlkit.data.marks import is_bound, looks_like_mark

# What a cell of text holds, and numbers in the many ways that people write them.

CellKind = Literal["missing", "number", "clock", "date", "text"]

MISSING = frozenset(["", "NA", "N/A", "n/a", "na", "#N/A", "<NA>", "NaN", "nan", "NAN", "NaT", "NULL", "null", "None"])
# Spaces of several widths and apostrophes only ever group digits.
_GROUPING = "[ \u00a0\u202f\u2009'’]"
_MINUS = "[−–‒]"
_WHOLE = rf"\d{{1,3}}(?:(?:{_GROUPING}|[.,])\d{{3}})+|\d+|(?=[.,]\d)"
_NUMBER = re.compile(rf"(?:[-+]|{_MINUS})?(?:{_WHOLE})(?:[.,]\d*)?(?:[eE][-+−]?\d+)?")
CLOCK = r"(?:(\d+) days?,? )?(\d{1,6}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*([AaPp]\.?[Mm]\.?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}[-/.]\d{{1,2}}[-/.]\d{{1,4}}|\d{{4}}(?:[-/]|[- ]?[MQW])\d{{1,2}}"
    rf"|\d{{1,2}}[-/]\d{{4}}|\d{{8}}(?=[T ]\d)"
    rf"|\d{{1,4}}[- /]?{_MONTH}[- /,]*\d{{1,4}}|{_MONTH}[- /]?(?:\d{{1,2}}\w*,?[- /])?\d{{2,4}})"
    r"(?:,?[T ]+\d[\d:.,]*\s?(?:[ap]m)?\s?(?:[a-z]{1,4})?(?:[-+−]\d\d?:?\d*)?(?: \(.*\))?)?",
    re.IGNORECASE,
)


def cell_kind(cell: str) -> CellKind:
    """Classify one cell."""
    text = cell.strip()
    if text in MISSING:
        return "missing"
    if _NUMBER.fullmatch(text):
        return "number"
    if re.fullmatch(CLOCK, text):
        return "clock"
    return "date" if _DATE.fullmatch(text) else "text"


def column_kind(cells: Iterable[str]) -> CellKind:
    """Return the most common kind among cells that are neither missing nor marks such as "*"."""
    counts = Counter[CellKind]()
    marks = []
    for cell, count in Counter(cells).items():
        if looks_like_mark(cell):
            marks.append(cell)
        elif (kind := cell_kind(cell)) != "missing":
            counts[kind] += count
    if counts:
        return counts.most_common(1)[0][0]
    if any(map(is_bound, marks)):
        return "number"
    return "text" if marks else "missing"


def decimal_marks(cells: pd.Series) -> set[str]:
    """Return the marks that some of these numbers can only be read with as the decimal mark."""
    found = set()
    digits = cells.dropna().str.replace(rf"^(?:[-+]|{_MINUS})|{_GROUPING}", "", regex=True)
    for mark, other in ((".", ","), (",", ".")):
        marked = digits[digits.str.contains(mark, regex=False)]
        marked = marked[marked.str.fullmatch(r"[\d.,]+(?:[eE][-+]?\d+)?")]
        groups = rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})"
        if not marked.str.fullmatch(rf"{groups}+(?:[{other}]\d*)?").all():
            found.add(mark)
        if marked.str.fullmatch(rf"{groups}{{2,}}").any():
            found.add(other)
    return found


def grouping_mark(cells: pd.Series) -> str | None:
    """Return the mark that groups thousands, if whole numbers just under 1,000 lie among the marked ones."""
    if cells.str.fullmatch(r"-?\d{3}").any() and not cells.str.fullmatch(r"-?\d{4,}").any():
        marks = [mark for mark in ".," if cells.str.contains(mark, regex=False).any()]
        return marks[0] if len(marks) == 1 else None
    return None


def parse_numbers(cells: pd.Series, decimal: str) -> Any:
    """Convert text with a known decimal mark. Cells that are not numbers become missing."""
    group = f"(?:{_GROUPING}|[{',' if decimal == '.' else '.'}])"
    text = cells.str.replace(_MINUS, "-", regex=True)
    grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:[{decimal}]\d*)?", na=False)
    text[grouped] = text[grouped].str.replace(group, "", regex=True)
    if decimal == ",":
        text = text.where(~text.str.contains(".", regex=False, na=False)).str.replace(",", ".", regex=False)
    # Nullable integers keep all the digits of nanoseconds next to a missing cell.
    numbers = pd.to_numeric(text.dropna(), errors="coerce")
    return (numbers.astype("Int64") if numbers.dtype.kind == "i" and text.hasnans else numbers).reindex(cells.index)


Rows = list[list[str]]
#: How many rows from the top show the layout.
HEAD_ROWS = 400
#: So many lines show the delimiter, and a title and a header take up at most so many.
_LINES_FOR_DELIMITER = 200
_LONGEST_PREAMBLE = 30
#: The right delimiter gives this share of the rows one length.
_MOSTLY = 0.9
_DELIMITERS = ("\t", ";", ",", "|", " ")


@attrs.frozen
class Layout:
    """Where the data start, counting rows from 0, and the name and the kind of each column."""

    start: int
    names: list[str]
    kinds: list[CellKind]
    #: How many rows above the data are neither blank nor the header.
    skipped: int


def split(lines: list[str], delimiter: str, quote: str | None) -> tuple[Rows, list[int]]:
    """Split lines into records of cells, and give the line on which each starts. A space stands for any white space."""
    if delimiter == " ":
        lines = [line.strip(" \t").replace("\t", " ") for line in lines]
    quoting: dict[str, Any] = {"quotechar": quote} if quote else {"quoting": csv.QUOTE_NONE}
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True, **quoting)
    rows = []
    firsts = [1]
    usual_limit = csv.field_size_limit(2**31 - 1)
    try:
        for row in reader:
            rows.append(row)
            firsts.append(reader.line_num + 1)
    except csv.Error as error:
        raise DataError(f"The file is not a table of text ({error}). Save it as CSV.") from None
    finally:
        csv.field_size_limit(usual_limit)
    return rows, firsts[:-1]


def _width(row: list[str]) -> int:
    return max((position + 1 for position, cell in enumerate(row) if cell.strip()), default=0)


def _body(rows: Rows) -> Rows:
    """Return rows that are surely data: the later ones that are not blank."""
    filled = [row for row in rows if _width(row)]
    return filled[min(len(filled) // 2, _LONGEST_PREAMBLE) :]


def find_delimiter(lines: list[str], quote: str | None) -> str:
    """Choose the delimiter that leaves the most cells readable and the rows of one length."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        return declared[1]

    def merit(delimiter: str) -> tuple[float, ...]:
        rows = split(lines[:_LINES_FOR_DELIMITER], delimiter, quote)[0]
        body = _body(rows)
        width, count = Counter(map(len, body)).most_common(1)[0] if body else (0, 0)
        kinds = [column_kind(row[k] for row in body if k < len(row)) for k in range(width)]
        readable = sum(kind in ("number", "clock", "date") for kind in kinds)
        # A column that still holds digits next to another delimiter has been split wrongly.
        torn = sum(
            kind == "text" and any(re.search(r"\d[\t;,| ]+[-+\"]?\d", row[k]) for row in body[:3] if k < len(row))
            for k, kind in enumerate(kinds)
        )
        top = next((row for row in reversed(rows[: len(rows) - len(body)]) if _is_text(row)), [])
        return readable > 0, -torn, count >= _MOSTLY * len(body), len(top) == width, width > 1

    best = max(_DELIMITERS, key=merit)
    # Quotation marks that hide the numbers from every delimiter may be strays, so judge without them.
    return find_delimiter(lines, None) if quote and not merit(best)[0] else best


def _is_text(row: list[str]) -> bool:
    return bool(_width(row)) and all(cell_kind(cell) in ("text", "missing") for cell in row)


def find_layout(rows: Rows, header: int | None) -> Layout:
    """Skip a title, and take the header from the row above the data. `header` is its line, or 0 for none."""
    body = _body(rows[header or 0 :])
    width = max(map(len, body), default=0)
    kinds = [column_kind(row[k] for row in body if k < len(row)) for k in range(width)]
    typed = [k for k, kind in enumerate(kinds) if kind not in ("text", "missing")]
    if not typed:
        raise DataError(remedy("There are no rows of numbers. Check the file, or give its delimiter with {sep}."))

    def matches(row: list[str]) -> list[bool]:
        """Tell, for each typed cell that is not missing, whether it is of its column's kind."""
        filled = [k for k in typed if k < len(row) and not looks_like_mark(row[k])]  # "<5" may head a column too
        pairs = [(cell_kind(row[k]), kinds[k]) for k in filled]
        return [kind == expected for kind, expected in pairs if kind != "missing"]

    usual = Counter(map(_width, body)).most_common(1)[0][0]
    if header is None:
        header = _find_header(rows, [matches(row) for row in rows], len(typed), usual)
        if not header:
            is_data = (any(matches(row)) or any(map(looks_like_mark, row)) for row in rows)
            start = next(number for number, found in enumerate(is_data) if found)
            return _padded(start, [], kinds, usual, above=rows[:start])
    if not header:
        return _padded(0, [], kinds, usual, above=[])
    names = _names_in(rows[header - 1], width)
    if len(names) < usual:
        data = [row for row in rows[header:] if _width(row)]
        names.insert(_unnamed_column(data, kinds, usual - len(names), header), "")
    return _padded(header, names, kinds, max(len(names), usual), above=rows[: header - 1])


def _names_in(row: list[str], width: int) -> list[str]:
    """Tidy the cells of a header, which may be marked as a comment."""
    names = [" ".join(name.split()).strip("'").removeprefix("#").strip() for name in row]
    has_lone_mark = bool(row) and row[0].strip() == "#" and len(names) > width
    return names[1:] if has_lone_mark else names


def _padded(start: int, names: list[str], kinds: list[CellKind], count: int, above: Rows) -> Layout:
    skipped = sum(bool(_width(row)) for row in above)
    return Layout(start, (names + [""] * count)[:count], (kinds + ["missing"] * count)[:count], skipped)


def _unnamed_column(body: Rows, kinds: list[CellKind], missing: int, header: int) -> int:
    """Find the column that a short header leaves out: a timestamp's time of day, or R's row names."""
    clocks = [k for k in range(1, len(kinds)) if kinds[k - 1 : k + 1] == ["date", "clock"]]
    has_row_names = len({row[0] for row in body}) == len(body)
    has_thousands = all(re.fullmatch(r"\d{3}(\.\d*)?", row[-1].strip()) for row in body)
    if missing > 1 or not (clocks or (has_row_names and not has_thousands)):
        raise DataError(
            f"The rows have more cells than the header in line {header} has names. If numbers hold the delimiter, "
            + remedy("quote them; otherwise name every column, or give {sep} or {header}.")
        )
    return clocks[0] if clocks else 0


def _heads_numbered_series(cells: list[str], fits: list[bool], width: int) -> bool:
    """Tell whether a row is a word above the times, and then keys that are codes or words, as "week,0341,A7" is."""
    keys = cells[1:]
    has_word_first = len(fits) == len(cells) == width > 2 and not fits[0] and cells[0].replace("_", "").isalpha()
    are_keys = all(key.isdigit() or cell_kind(key) == "text" for key in keys) and len(set(keys)) == len(keys)
    return has_word_first and are_keys and any(map(str.isdigit, keys))


def _find_header(rows: Rows, matches: list[list[bool]], typed: int, width: int) -> int:
    """Return the line of the last row, before the data, that could name the columns; 0 if there is none."""
    found = 0
    for number, (row, fits) in enumerate(zip(rows, matches, strict=True)):
        cells = [cell.strip() for cell in row[: _width(row)]]
        is_numbered = len(cells) > 1 and cells[1:] == list(map(str, range(len(cells) - 1)))
        if not found and is_numbered and cells[0] in ("", "time", "index"):
            return number + 1  # pandas numbers the columns that have no names
        if len(fits) == typed and all(fits):
            break
        if not found and _heads_numbered_series(cells, fits, width):
            return number + 1
        if fits and not any(fits) and sum(map(bool, cells)) >= max(width - 1, min(width, 2) - (not cells[0])):
            found = number + 1
        elif found and any(fits) and all(fits):
            break
    return found
