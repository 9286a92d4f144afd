"""What a cell of text holds, and numbers in the many ways that people write them."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, Literal

import pandas as pd

from trawlkit.data.marks import is_bound, looks_like_mark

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
