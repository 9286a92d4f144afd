"""The hidden events behind a path, where they are known."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.arrays import Array, Bools, Ints, first_true, read_only
from trawlkit.data.levels import read_levels
from trawlkit.data.series import BY_CONTENT
from trawlkit.errors import DataError

#: The causes of a jump.
DEPARTURE, ARRIVAL, PERMANENT = 0, 1, 2


@attrs.frozen
class HiddenEvents:
    """The initial count of each size, and the cause of each jump."""

    sizes: Ints = attrs.field(eq=BY_CONTENT, converter=read_only)
    initial: Ints = attrs.field(eq=BY_CONTENT, converter=read_only)
    causes: Array = attrs.field(eq=BY_CONTENT, converter=read_only)

    @classmethod
    def from_counts(cls, counts: Any, levels: Ints, kept: Bools) -> HiddenEvents:
        """Check a table of counts against the levels, and read the causes off its `kept` rows."""
        frame = pd.DataFrame(counts)
        if len(frame) != len(levels) or frame.columns.dtype.kind != "i" or 0 in frame.columns:
            raise DataError("counts needs a row for each value, and a column for each non-zero integer size.")
        frame = frame.sort_index(axis=1)
        sizes = np.array(frame.columns, dtype=np.int64)
        table = np.column_stack([read_levels(frame[size], None, allow_missing=False, name="count") for size in sizes])
        changes = np.abs(np.diff(table, axis=0, prepend=table[:1])).sum(axis=1)
        wrong = (table @ sizes != levels) | (table < 0).any(axis=1) | (changes > 1)
        if (row := first_true(wrong)) is not None:
            raise DataError(
                f"The counts in row {row} do not fit. They must be non-negative, add up to the value when "
                "multiplied by their sizes, and change by at most one event a row."
            )
        arrived = np.diff(table[kept].sum(axis=1)) > 0
        return cls(sizes, table[0].copy(), arrived.astype(np.int8))

    def moves(self, jumps: Ints) -> tuple[Ints, Ints]:
        """Return, for each jump, the size of the event behind it and the change in that size's count."""
        changes = np.array([-1, 1, 0])[self.causes]
        return np.where(self.causes == DEPARTURE, -jumps, jumps), changes

    def counts(self, jumps: Ints) -> Ints:
        """Return the counts, with a row for each row of the path and a column for each size."""
        sizes, changes = self.moves(jumps)
        rows = np.flatnonzero(changes)
        table = np.zeros((len(jumps) + 1, len(self.sizes)), dtype=np.int64)
        table[0] = self.initial
        table[rows + 1, np.searchsorted(self.sizes, sizes[rows])] = changes[rows]
        return np.cumsum(table, axis=0, out=table)
