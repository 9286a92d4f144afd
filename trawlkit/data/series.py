"""What event paths and sampled series have in common."""

from __future__ import annotations

from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.arrays import Array, Floats, Ints, first_true, read_only
from trawlkit.data.clock import Clock
from trawlkit.data.levels import in_prices
from trawlkit.errors import DataError


def _same(first: Any, second: Any) -> bool:
    return bool(np.array_equal(first, second, equal_nan=True))


#: Compares array fields by content.
BY_CONTENT = attrs.cmp_using(eq=_same, require_same_type=False)


@attrs.frozen(repr=False, unsafe_hash=False)
class Observed:
    """Integer levels at times, with the labels and the unit that the user gave them."""

    times: Floats = attrs.field(eq=BY_CONTENT, converter=read_only)
    values: Array = attrs.field(eq=BY_CONTENT, converter=read_only)
    clock: Clock
    tick: float | None
    labels: pd.Index | None = attrs.field(eq=False)

    @classmethod
    def assemble(cls, **fields: Any) -> Self:
        """Build an instance from fields that are known to be valid, without copying or checking them."""
        self = cls.__new__(cls)
        self.__attrs_init__(**{"clock": Clock(), "tick": None, "labels": None, **fields})  # type: ignore[attr-defined]
        return self

    def replace(self, **fields: Any) -> Self:
        """Copy with some fields replaced by others that are known to be valid."""
        return self.assemble(**{**attrs.asdict(self, recurse=False), **fields})

    def counted_in(self, seconds: float) -> Self:
        """Copy a dated series, with its times in a nameless unit of so many `seconds`."""
        ratio, clock = self.clock.seconds / seconds, Clock(None, self.clock.origin, seconds)
        lengths = {name: getattr(self, name) * ratio for name in ("times", "end", "dt") if hasattr(self, name)}
        return self.replace(clock=clock, **lengths)

    def __len__(self) -> int:
        return len(self.times)

    @property
    def index(self) -> pd.Index:
        """The time of each row, as the user gave it: numbers or datetimes."""
        return self.clock.labels(self.times) if self.labels is None else self.labels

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
        return pd.Series(in_prices(self.values, self.tick), index=self.index, name="value")

    def rows_at(self, times: Floats) -> Ints:
        """Return the last row at or before each of `times`."""
        return np.searchsorted(self.times, times, side="right") - 1

    def describe_row(self, row: int) -> str:
        """Name a row for an error message."""
        return f"row {row} (time {self.index[row]})"

    def locate(self, labels: Any) -> Floats:
        """Convert labels to times, and check that they lie in the window of observation."""
        times = self.clock.times(labels)
        slack = 4 * np.spacing(max(abs(self.times[0]), abs(self.closing_time)))
        inside = (times >= self.times[0] - slack) & (times <= self.closing_time + slack)
        if (position := first_true(~inside)) is not None:
            first, last = self.clock.labels(np.array([self.times[0], self.closing_time]))
            raise DataError(
                f"The time {np.atleast_1d(labels)[position]} is outside the data, which run from {first} to "
                f"{last}. For later times, use forecast."
            )
        return np.clip(times, self.times[0], self.closing_time)
