"""A file's columns, whatever its format, with rows that know their line numbers."""

from __future__ import annotations

import importlib.util
from collections import Counter
from collections.abc import Callable

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Bools
from trawlkit.common.errors import DataError, Message, option, remedy
from trawlkit.data.files import layout
from trawlkit.data.files.layout import Layout, column_kind, decimal_marks, grouping_mark, parse_numbers
from trawlkit.data.marks import Marks, ask_what_mark_means, looks_like_mark
from trawlkit.data.source import quoted

#: So many cells show the kind of a column.
_SAMPLE = 200
_KINDS_OF_TYPES: dict[str, layout.CellKind] = {"M": "date", "m": "clock", "i": "number", "u": "number", "f": "number"}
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
    _kinds: dict[int, layout.CellKind] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(cls, layout: Layout, frame: pd.DataFrame, usual_decimal: str | None) -> Table:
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

    def kind(self, column: int) -> layout.CellKind:
        """Classify a column by its first cells."""
        if column not in self._kinds:
            self._kinds[column] = self._find_kind(column)
        return self._kinds[column]

    def _find_kind(self, column: int) -> layout.CellKind:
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
        return text.where(stored.notna() & ~text.isin(layout.MISSING))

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
        if text is not None or not layout.MISSING.isdisjoint(self.marks.meanings):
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
