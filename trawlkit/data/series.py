"""What event paths and sampled series have in common."""

from typing import Any, Literal, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Array, Floats, Ints, first_true, read_only
from trawlkit.common.errors import DataError, remedy
from trawlkit.data.levels import in_prices
from trawlkit.data.source import Source
from trawlkit.data.time.timebase import Timebase

Ties = Literal["keep", "last", "sum"]


def check_ties(ties: Ties, may_sum: bool = False) -> None:
    """Raise `DataError` unless this names a rule for rows that share a time."""
    if ties == "sum" and not may_sum:
        raise DataError(
            remedy(
                "{ties} adds up counts, and the rows of an event path are levels. Say {kind}.",
                ties="sum",
                kind="sampled",
            )
        )
    if ties not in ("keep", "last", "sum"):
        raise DataError(f'ties must be "keep" or "last", or for counts "sum", not {ties!r}.')


def _same(first: Any, second: Any) -> bool:
    return bool(np.array_equal(first, second, equal_nan=True))


#: Compares array fields by content.
BY_CONTENT = attrs.cmp_using(eq=_same, require_same_type=False)


@attrs.frozen(repr=False, unsafe_hash=False)
class Observed:
    """Integer levels at times, with the labels and the unit that the user gave them."""

    times: Floats = attrs.field(eq=BY_CONTENT, converter=read_only)
    values: Array = attrs.field(eq=BY_CONTENT, converter=read_only)
    timebase: Timebase
    tick: float | None
    labels: pd.Index | None = attrs.field(eq=False)
    #: The position of each row among those that the user gave, if some were dropped.
    source_rows: Ints | None = attrs.field(default=None, eq=False, kw_only=True)
    #: How it was read, if it comes from a file.
    source: Source | None = attrs.field(default=None, eq=False, kw_only=True)
    #: Its key or its day, as text, if it is one of several that a file was split into.
    label: str | None = attrs.field(default=None, eq=False, kw_only=True)

    @classmethod
    def assemble(cls, **fields: Any) -> Self:
        """Build an instance from fields that are known to be valid, without copying or checking them."""
        self = cls.__new__(cls)
        self.__attrs_init__(**{"timebase": Timebase(), "tick": None, "labels": None, **fields})  # type: ignore[attr-defined]
        return self

    def replace(self, **fields: Any) -> Self:
        """Copy with some fields replaced by others that are known to be valid."""
        return self.assemble(**{**attrs.asdict(self, recurse=False), **fields})

    def counted_in(self, seconds: float) -> Self:
        """Copy a dated series, with its times in a nameless unit of so many `seconds`."""
        ratio = self.timebase.seconds / seconds
        timebase = Timebase(None, self.timebase.origin, seconds)
        lengths = {name: getattr(self, name) * ratio for name in ("times", "end", "dt") if hasattr(self, name)}
        return self.replace(timebase=timebase, **lengths)

    @property
    def clock(self) -> Timebase:
        """The `timebase`, under its earlier name."""
        return self.timebase

    def __len__(self) -> int:
        return len(self.times)

    @property
    def index(self) -> pd.Index:
        """The time of each row, as the user gave it: numbers or datetimes."""
        return self.timebase.labels(self.times) if self.labels is None else self.labels

    @property
    def closing_time(self) -> float:
        """The time at which observation stops."""
        return float(self.times[-1])

    @property
    def duration(self) -> float:
        """The length of the window of observation."""
        return self.closing_time - float(self.times[0])

    def to_series(self) -> pd.Series:
        """Return the values by time, in the user's labels and, if there is a tick, as prices."""
        return pd.Series(in_prices(self.values, self.tick), index=self.index, name="value", copy=True)

    def rows_at(self, times: Floats) -> Ints:
        """Return the last row at or before each of `times`."""
        return np.searchsorted(self.times, times, side="right") - 1

    def describe_row(self, row: int) -> str:
        """Name a row for an error message: by its line in a file, or its position among the rows that were given."""
        given = row if self.source_rows is None else self.source_rows[row]
        lines = self.source.lines if self.source else None
        if lines is not None:
            return f"line {lines[given]} (time {self.index[row]})"
        return f"the row at {self.index[row]}" if self.source else f"row {given} (time {self.index[row]})"

    def label_at(self, time: float) -> Any:
        """Return the label of a time, exactly as it was given if it is that of the first row or the last."""
        for row in (0, -1):
            if self.labels is not None and time == self.times[row]:
                return self.index[row]
        return self.timebase.labels(np.array([time]))[0]

    def locate(self, labels: Any) -> Floats:
        """Convert labels to times, and check that they lie in the window of observation."""
        times = self.timebase.times(labels)
        slack = 4 * np.spacing(max(abs(self.times[0]), abs(self.closing_time)))
        inside = (times >= self.times[0] - slack) & (times <= self.closing_time + slack)
        if (position := first_true(~inside)) is not None:
            first, last = self.timebase.labels(np.array([self.times[0], self.closing_time]))
            raise DataError(
                f"The time {np.atleast_1d(labels)[position]} is outside the data, which run from {first} to "
                f"{last}. For later times, use forecast."
            )
        return np.clip(times, self.times[0], self.closing_time)
