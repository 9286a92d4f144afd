"""Series observed on a grid."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.arrays import Floats, Ints, first_true, read_only
from trawlkit.data.clock import Clock, read_times, unit_name
from trawlkit.data.grid import find_grid
from trawlkit.data.levels import read_levels, require_same_length
from trawlkit.data.series import BY_CONTENT, Observed
from trawlkit.errors import DataError


@attrs.frozen(init=False, repr=False, unsafe_hash=False)
class SampledSeries(Observed):
    """Snapshots of a path at regular times. What happened between them is unknown.

    Parameters
    ----------
    values : array-like
        Integers, with NaN for missing values. A pandas Series with a datetime index keeps its
        labels and its gaps, and its usual step counts as `dt`.
    dt : float
        The time between two rows. Rates are estimated per unit of this time.
    tick : float, optional
        The tick size, if `values` are prices.
    time_unit : str, optional
        The name of the unit of `dt`, for summaries.

    Attributes
    ----------
    values : ndarray of float
        The levels, in ticks if there is a tick.
    steps : ndarray of float
        The position of each row, in steps from the first. It skips where rows are absent.
    """

    dt: float
    steps: Floats = attrs.field(eq=BY_CONTENT, converter=read_only)

    def __init__(
        self, values: Any, dt: float = 1.0, *, tick: float | None = None, time_unit: str | None = None
    ) -> None:
        clock = Clock(None if time_unit is None else unit_name(time_unit))
        dt = clock.length(dt, "dt")
        if dt == 0:
            raise DataError("dt must be positive: it is the time between two rows.")
        levels = _read_values(values, tick)
        steps, labels = np.arange(float(len(levels))), None
        if isinstance(values, pd.Series) and values.index.dtype.kind in "mM" and len(values) > 1:
            dated = self.from_times(values.index, levels)
            steps, labels = dated.steps, dated.labels
            clock = Clock(clock.unit, dated.clock.origin, dated.dt / dt)
        times = steps * dt if labels is None else clock.times(labels)
        self.__attrs_init__(times, levels, clock, tick, labels, dt, steps)

    @classmethod
    def from_times(
        cls, times: Any, values: Any, *, tick: float | None = None, time_unit: str | None = None
    ) -> SampledSeries:
        """Build a series from times that lie on a grid, apart from gaps such as nights.

        Parameters
        ----------
        times : array-like of numbers or datetimes
            Increasing times. The most common gap between them becomes `dt`.
        values, tick : as for `SampledSeries`
        time_unit : str, optional
            The unit in which datetimes count (seconds by default).

        Returns
        -------
        SampledSeries
        """
        instants, labels, clock = read_times(times, time_unit)
        levels = _read_values(values, tick)
        require_same_length(instants, levels)
        if (row := first_true(np.diff(instants) == 0)) is not None:
            raise DataError(
                f"The time in row {row + 1} repeats the one before, but a sampled series has one value at "
                'each time. Drop the repeat, or say kind="events" if the rows are jumps.'
            )
        grid = find_grid(instants, labels, clock) if len(levels) > 1 else None
        dt, steps = (1.0, np.zeros(1)) if grid is None else (grid.dt, grid.steps)
        return cls.assemble(times=instants, values=levels, clock=clock, tick=tick, labels=labels, dt=dt, steps=steps)

    def __repr__(self) -> str:
        unit = f" {self.clock.unit}" if self.clock.unit else ""
        missing = int(np.isnan(self.values).sum())
        return (
            f"SampledSeries({len(self):,} rows every {self.dt:.6g}{unit}, {missing:,} missing, "
            f"levels {np.nanmin(self.values):.0f} to {np.nanmax(self.values):.0f})"
        )

    def __getitem__(self, rows: slice) -> SampledSeries:
        """Return a run of consecutive rows, with their times."""
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError("A SampledSeries takes a slice of consecutive rows. For one value use .values.")
        return self.replace(
            times=self.times[rows],
            values=_read_values(self.values[rows], None),
            steps=self.steps[rows],
            labels=None if self.labels is None else self.labels[rows],
        )

    def observed(self) -> tuple[Ints, Ints]:
        """Return the rows that are not missing, and their levels as integers."""
        rows = np.flatnonzero(~np.isnan(self.values))
        return rows, self.values[rows].astype(np.int64)

    def pairs(self, lag: int) -> tuple[Ints, Ints]:
        """Return the earlier and the later rows of all observed pairs that are `lag` steps apart."""
        rows = self.observed()[0]
        steps = self.steps[rows]
        later = np.minimum(np.searchsorted(steps, steps + lag - 1e-6), len(rows) - 1)
        found = np.abs(steps[later] - steps - lag) <= 1e-6
        return rows[found], rows[later[found]]


def _read_values(values: Any, tick: float | None) -> Floats:
    levels = read_levels(values, tick, allow_missing=True)
    if np.isnan(levels).all():
        raise DataError("The series is empty, or all its values are missing. Give at least one value.")
    return levels
