"""Marks that stand in the place of a count, such as ``*``, ``<5`` or ``-99``, and what a user says that they mean.

A mark of text cannot pass for a number. A numeric code can, and a model would fit it, so `find_code` looks for those.
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Array, Bools, Floats, as_list
from trawlkit.common.errors import DataError, DataWarning, Message, counted, option, remedy, warn
from trawlkit.data.source import quoted

_UPPER_BOUND = re.compile(r"(?:<=?|≤) ?(\d+)")
#: A bound, a few symbols, or a spreadsheet's error.
_MARK = re.compile(r"(?:[<>]=?|[≤≥]) ?\d+|[*.:?\-–—…]{1,3}|#[A-Z/0]+[!?]")
#: The digits of the codes that surveys and registers use, such as -99, -998 and -8888.
_CODE_DIGITS = re.compile(r"9|9+[6-9]|88+|77+|666+")
#: With more distinct negative values than this, the series has both signs.
_MOST_CODES = 3
#: A series with both signs comes to its lowest value no more often than to the next. A code is visited so many times as
#: often, and so many times more.
_VISITS_RATIO = 3
_VISITS_MARGIN = 5
#: A positive code is so many times any true value, and is repeated more often than a spike, which gets its own warning.
_POSITIVE_CODE_RATIO = 5
_FEWEST_POSITIVE_CODES = 4


def looks_like_mark(cell: str) -> bool:
    """Tell whether a cell of text is one that people put in the place of a number."""
    return bool(_MARK.fullmatch(cell.strip()))


def is_bound(mark: str) -> bool:
    """Tell whether a mark says that a count is small, as "<5" does."""
    return bool(_UPPER_BOUND.fullmatch(mark.strip()))


def _as_number(mark: str) -> float:
    try:
        return float(mark)
    except ValueError:
        return math.nan


def _likely_count(mark: str) -> int:
    """Return the middle of the counts that "<5" hides. For any other mark, 1 is only an example."""
    bound = _UPPER_BOUND.fullmatch(mark)
    return math.ceil(int(bound[1]) / 2) if bound else 1


def ask_what_mark_means(mark: str) -> Message:
    """Return the remedy for a mark that nobody has explained."""
    return remedy(
        "Give the count that it stands for, as in {replace}, or say {missing} if that is unknown.",
        replace={mark: _likely_count(mark)},
        missing=mark,
    )


@attrs.frozen
class Marks:
    """The number that each mark stands for, which is NaN for a missing value."""

    meanings: dict[str, float] = attrs.Factory(dict)

    @classmethod
    def of(cls, missing: Any, replace: Mapping[Any, float] | None) -> Marks:
        """Read the options `missing` and `replace`."""
        replace = {} if replace is None else replace
        if not isinstance(replace, Mapping) or not all(isinstance(one, numbers.Real) for one in replace.values()):
            raise DataError(option("replace") + f' maps each mark to a number, as {{"<5": 3}} does, not {replace!r}.')
        meanings = {str(mark).strip(): float(number) for mark, number in replace.items()}
        unknown = [str(mark).strip() for mark in as_list(missing)]
        if both := [mark for mark in unknown if mark in meanings]:
            raise DataError(
                f"The mark {quoted(both[0])} is given to " + remedy("both {missing} and {replace}. Keep one.")
            )
        return cls(meanings | dict.fromkeys(unknown, math.nan))

    def __bool__(self) -> bool:
        return bool(self.meanings)

    def places(self, numbers: Floats, text: pd.Series | None) -> dict[str, Bools]:
        """Find each mark among some cells: by its number if it is one, so that -99.0 is -99, or else by their text."""
        found = {}
        for mark in self.meanings:
            found[mark] = numbers == _as_number(mark)
            if text is not None:
                found[mark] |= (text == mark).to_numpy(bool, na_value=False)
        return found

    def applied(self, numbers: Floats, places: Mapping[str, Bools]) -> Floats:
        """Return some numbers with the meaning of each mark in its places."""
        numbers = numbers.copy()
        for mark, is_marked in places.items():
            numbers[is_marked] = self.meanings[mark]
        return numbers

    def account(self, counts: Mapping[str, int]) -> list[Message]:
        """Say what became of so many cells with each mark, and warn if leaving them out is sure to bias a fit."""
        remarks = []
        for mark, meaning in self.meanings.items():
            cells = f"The mark {quoted(mark)}, in {counted(counts.get(mark, 0), 'cell')}, "
            if not counts.get(mark):
                remarks.append(Message(f"No value is the mark {quoted(mark)}."))
            elif not math.isnan(meaning):
                remarks.append(Message(cells + f"counts as {meaning:g}."))
            else:
                bias = "counts as missing. If it hides small counts, that biases the small series upwards."
                remarks.append(Message(cells + bias))
                if is_bound(mark):
                    advice = remedy(" To avoid that, say {replace}.", replace={mark: _likely_count(mark)})
                    warn(remarks[-1] + advice, DataWarning)
        return remarks


def _visits(values: Array, value: float) -> int:
    """Count the runs of one value."""
    is_there = values == value
    return int(is_there[0] + np.count_nonzero(is_there[1:] & ~is_there[:-1]))


def _negative_code(values: Array) -> float | None:
    negatives = np.unique(values[values < 0])
    if not 0 < len(negatives) <= _MOST_CODES or not (values >= 0).any():
        return None
    for value in negatives.tolist():
        visits = _visits(values, value)
        visits_above = _visits(values, value + 1)
        has_digits_of_a_code = bool(_CODE_DIGITS.fullmatch(f"{-value:.0f}"))
        could_be_a_slip = value > -10 and visits == 1
        if has_digits_of_a_code and not (visits_above or could_be_a_slip):
            return value
        if len(negatives) == 1 and visits > _VISITS_RATIO * visits_above + _VISITS_MARGIN:
            return value
    return None


def _positive_code(values: Array) -> float | None:
    highest = float(np.fmax.reduce(values))
    if not re.fullmatch("99+", f"{highest:.0f}") or _visits(values, highest) < _FEWEST_POSITIVE_CODES:
        return None
    others = values[values < highest]
    are_counts = len(np.unique(others)) > 1 and others.min() >= 0
    return highest if are_counts and highest > _POSITIVE_CODE_RATIO * others.max() else None


def find_code(values: Array) -> int | None:
    """Return the first row whose value is plainly a code among counts, and no count itself."""
    code = (_negative_code(values) or _positive_code(values)) if len(values) else None
    return None if code is None else int(np.argmax(values == code))


def describe_code(values: Array, row: int, where: str) -> Message:
    """Name what `find_code` has found."""
    rows = counted(int(np.sum(values == values[row])), "row")
    return Message(
        f"The value {values[row]:.0f}, in {rows} and first in {where}, looks like a code for a count that is withheld "
        "or unknown. "
    )
