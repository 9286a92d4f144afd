"""A file's columns, whatever its format, with rows that know their line numbers."""

from __future__ import annotations

import csv
import importlib.util
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Bools
from trawlkit.common.errors import DataError, Message, option, remedy
from trawlkit.data.marks import Marks, ask_what_mark_means, is_bound, looks_like_mark
from trawlkit.data.source import quoted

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
class TableLayout:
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


def find_layout(rows: Rows, header: int | None) -> TableLayout:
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


def _padded(start: int, names: list[str], kinds: list[CellKind], count: int, above: Rows) -> TableLayout:
    skipped = sum(bool(_width(row)) for row in above)
    return TableLayout(start, (names + [""] * count)[:count], (kinds + ["missing"] * count)[:count], skipped)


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


#: So many cells show the kind of a column.
_SAMPLE = 200
_KINDS_OF_TYPES: dict[str, CellKind] = {"M": "date", "m": "clock", "i": "number", "u": "number", "f": "number"}
_TRUTHS = {"false": 0, "true": 1}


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
    #: A workbook's cells as text, and the day from which it counts dates.
    cells_as_text: pd.DataFrame | None = None
    excel_origin: pd.Timestamp = pd.Timestamp("1899-12-30")
    #: By column, what is wrong with its first cell that holds no value at all.
    faults: dict[int, str] = attrs.Factory(dict)
    #: What was worked out on the way, for the user to check.
    remarks: list[str] = attrs.Factory(list)
    #: What the user says that marks among the values mean, and which weeks a year and a week number do.
    marks: Marks = Marks()
    weeks: str | None = None
    #: Whether the text is not Unicode, so that its code page is a guess.
    is_encoding_guessed: bool = False
    _kinds: dict[int, CellKind] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(cls, layout: TableLayout, frame: pd.DataFrame, usual_decimal: str | None) -> Table:
        """Refuse cells beyond the columns: an unquoted delimiter has shifted that row."""
        count = len(layout.names)
        named = max((column for column, name in enumerate(layout.names) if name), default=0)
        beyond = [k for k in frame.columns if k >= count or (k > named and layout.kinds[k] == "missing")]
        if beyond and (filled := frame[beyond].notna().any(axis=1)).any():
            raise DataError(
                f"Line {filled.idxmax()} has more cells than the other rows. If a number holds the delimiter, quote "
                + remedy("it; otherwise correct the line, or give {sep}.")
            )
        remarks = []
        if layout.skipped:
            remarks.append(f"{layout.skipped:,} line(s) above the table were passed over.")
        return cls(layout.names, frame.iloc[:, :count], usual_decimal=usual_decimal, remarks=remarks)

    def label(self, column: int) -> str:
        """Name a column for a message."""
        return quoted(self.names[column]) if self.names[column] else f"number {column + 1}"

    def name_of(self, column: int) -> str:
        """Return a column's name, or its number if it has none."""
        return self.names[column] or f"column {column + 1}"

    def argument(self, column: int) -> str | int:
        """Return what an option needs to choose a column: its name if that is its own and short, or its number."""
        name = self.names[column]
        return name if 0 < len(name) <= 60 and self.names.count(name) == 1 else column + 1

    def require_sound(self, columns: list[int]) -> None:
        """Raise `DataError` if any of these columns has a cell that could not be read."""
        for column in columns:
            if column in self.faults:
                raise DataError(self.faults[column])

    def kind(self, column: int) -> CellKind:
        """Classify a column by its first cells."""
        if column not in self._kinds:
            self._kinds[column] = self._find_kind(column)
        return self._kinds[column]

    def _find_kind(self, column: int) -> CellKind:
        stored = self.frame[column]
        sample = stored.iloc[:_SAMPLE].dropna()
        sample = sample if len(sample) else stored.dropna().iloc[:_SAMPLE]
        if len(sample) and stored.dtype.kind in _KINDS_OF_TYPES:
            return _KINDS_OF_TYPES[stored.dtype.kind]
        unmarked = [cell for cell in map(str, sample) if not self._is_mark(cell)]
        if not unmarked:  # a small series at the top may have nothing but marks
            unmarked = [cell for cell in map(str, stored.dropna().unique()[:_SAMPLE]) if not self._is_mark(cell)]
        if not unmarked and self.marks and len(sample):
            return "number"
        return column_kind(unmarked or map(str, sample))

    def _is_mark(self, cell: str) -> bool:
        return cell.strip() in self.marks.meanings or looks_like_mark(cell)

    def text(self, column: int) -> pd.Series:
        """Return a column as stripped text, with its missing cells as NaN."""
        stored = self.frame[column]
        is_text = isinstance(stored.dtype, pd.StringDtype) or pd.api.types.infer_dtype(stored) == "string"
        if self.as_text and not is_text:
            stored = self.as_text()[column].reindex(stored.index)
        text = stored.astype(str).str.strip()
        return text.where(stored.notna() & ~text.isin(MISSING))

    def written(self, column: int) -> pd.Series:
        """Return a column as it was written: 1.1 is not 1.10, NA is a name, and only an empty cell is missing."""
        stored = self.frame[column]
        text = self.as_text() if self.as_text else self.cells_as_text
        if text is not None:
            stored = text[column].reindex(stored.index)
        elif stored.dtype.kind == "f" and not (stored % 1).any():
            stored = stored.astype("Int64")
        written = stored.astype(str).str.strip().str.removesuffix("T00:00:00")
        return written.where(stored.notna() & (written != ""))

    def key(self, column: int) -> pd.Series:
        """Return a column that tells series apart."""
        self.require_sound([column])
        if (labels := self.written(column)).hasnans:
            raise DataError(f"Line {labels.isna().idxmax()} has no key in column {self.label(column)}. Fill it in.")
        return labels

    def numbers(self, column: int, are_times: bool = False) -> pd.Series:
        """Return a column as numbers, or raise `DataError` at the first cell that is not one."""
        numbers, text = self._parsed(column, are_times)
        if text is not None and (wrong := numbers.isna() & text.notna()).any():
            advice = remedy("Correct or remove the line, or give the decimal mark with {decimal}.")
            raise DataError(self._not_a_number(column, text[wrong]) + advice)
        return numbers

    def _parsed(self, column: int, are_times: bool = False) -> tuple[pd.Series, pd.Series | None]:
        """Return a column with NaN for what is no number, and its text if it had to be read from that."""
        stored = self.frame[column]
        if stored.dtype.kind in "iub" or (stored.dtype.kind == "f" and not self._doubts(stored)):
            return stored, None
        text = self.text(column)
        if self.kind(column) == "text" and text.dropna().str.lower().isin(_TRUTHS).all():
            return text.str.lower().map(_TRUTHS).astype(float), None
        return parse_numbers(text, self.decimal or self._find_decimal(column, text, are_times)), text

    def _not_a_number(self, column: int, wrong: pd.Series) -> str:
        return (
            f"Line {wrong.index[0]} has {quoted(wrong.iloc[0])} in column {self.label(column)}, which is not a number. "
        )

    def is_monotonic(self, column: int) -> bool:
        """Tell whether the numbers in a column run one way, as times do."""
        numbers = self._parsed(column)[0].dropna()
        runs_one_way = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
        return len(numbers) > 1 and runs_one_way and numbers.iloc[0] != numbers.iloc[-1]

    def values(self, columns: list[int]) -> list[pd.Series]:
        """Return the columns that hold a series' values, with each of the `marks` replaced by what it means."""
        self.require_sound(columns)
        marked = Counter[str]()
        found = [self._values(column, marked) for column in columns]
        self.remarks += self.marks.account(marked)
        return found

    def _values(self, column: int, marked: Counter[str]) -> pd.Series:
        numbers, text = self._parsed(column)
        unexplained = None if text is None else text[numbers.isna() & text.notna() & ~text.isin(self.marks.meanings)]
        if unexplained is not None and len(unexplained):
            raise DataError(self._not_a_number(column, unexplained) + self._advice_on(column, unexplained.iloc[0]))
        if not self.marks:
            return numbers
        floats = numbers.to_numpy(float, na_value=np.nan)
        if text is not None or not MISSING.isdisjoint(self.marks.meanings):
            text = self.written(column)
        places = self.marks.places(floats, text)
        marked.update({mark: int(is_marked.sum()) for mark, is_marked in places.items()})
        return pd.Series(self.marks.applied(floats, places), numbers.index)

    def _advice_on(self, column: int, cell: str) -> Message:
        if self.kind(column) != "number":
            return remedy("Remove the column or, if it tells series apart, give it to {split}.")
        if looks_like_mark(cell):
            return ask_what_mark_means(cell)
        advice = remedy("Correct or remove the line, or give the decimal mark with {decimal}. Is it a mark? ")
        return advice + ask_what_mark_means(cell)

    def _doubts(self, floats: pd.Series) -> bool:
        """Tell whether a point may have grouped thousands, or long integers may have lost digits."""
        undecided = not (self.decimal or self.usual_decimal)
        return self.as_text is not None and (undecided or max(floats.max(), -floats.min()) > 2**53)

    def _find_decimal(self, column: int, text: pd.Series, are_times: bool) -> str:
        marked = text[text.str.contains("[.,]", regex=True, na=False)]
        marks = decimal_marks(marked)
        if not len(marked) or len(marks) == 1:
            return marks.pop() if marks else "."
        if not marks and (grouping := grouping_mark(text.dropna())):
            return "." if grouping == "," else ","
        # A quoted "1,234" is surely thousands as a count, but as a time it could be either.
        if not marks and self.usual_decimal and not (are_times and "," in marked.iloc[0]):
            return self.usual_decimal
        problem = "mixes decimal points and decimal commas" if marks else "may group thousands or have three decimals"
        choices = {"point": option("decimal", "."), "comma": option("decimal", ",")}
        cause = f"Column {self.label(column)} {problem}, as with {quoted(marked.iloc[0])} in line {marked.index[0]}. "
        raise DataError(cause + remedy("Give the decimal mark: {point} or {comma}.", **choices))

    def drop_blank_rows(self, blank_rows: str | None) -> None:
        """Drop rows with no content. With one column, such a row may be a missing value, so ask."""
        if blank_rows not in (None, "skip", "missing"):
            raise DataError(remedy('{blank_rows} must be "skip" or "missing", not ') + f"{blank_rows!r}.")
        used = [column for column in self.frame.columns if self.kind(column) != "missing"]
        if not used:
            raise DataError("There are no rows of data. Check the file.")
        blank = self._blank_in(used)
        if blank.any() and len(used) == 1:
            blank = self._blank_and_not_missing(used[0], blank, blank_rows)
        if blank.any():
            self.frame = self.frame[~blank]

    def _blank_in(self, columns: list[int]) -> Bools:
        """Mark the rows that have nothing in any of some columns. Numbers are the quickest to look at."""
        frame = self.frame
        has_integers = any(frame[column].dtype in (np.int64, np.uint64) for column in columns)
        blank = np.full(len(frame), not has_integers)
        for column in sorted(columns, key=lambda column: frame[column].dtype.kind not in "iuf"):
            if not blank.any():
                break
            stored = frame[column] if blank.all() else frame[column][blank]
            is_empty = stored.isna()
            if stored.dtype.kind not in "iufmMb":
                is_empty |= stored.astype(str).str.strip() == ""
            blank[blank] = is_empty
        return blank

    def _blank_and_not_missing(self, column: int, blank: Bools, blank_rows: str | None) -> Bools:
        if not self.as_text and self.cells_as_text is None:  # Parquet has no lines
            return np.zeros(len(blank), dtype=bool)
        self.require_sound([column])
        blank = blank & self.written(column).isna().to_numpy()  # "NA" is no blank
        is_inside = blank & (np.cumsum(~blank) > 0) & (np.cumsum(~blank[::-1])[::-1] > 0)
        if is_inside.any() and blank_rows is None:
            choices = {name: option("blank_rows", name) for name in ("missing", "skip")}
            raise DataError(
                f"Line {self.frame.index[is_inside][0]} is blank, which in a file of one column may be a missing "
                + remedy("value. Say {missing} or {skip}.", **choices)
            )
        return blank & ~is_inside if blank_rows == "missing" else blank


def require_package(package: str, extra: str) -> None:
    """Raise `DataError` unless a package that a format needs is installed."""
    if importlib.util.find_spec(package) is None:
        raise DataError(
            f"Reading this file needs {package}, from trawlkit's extra {extra!r}. "
            f'In a clone of the project run: pip install ".[{extra}]"'
        )
