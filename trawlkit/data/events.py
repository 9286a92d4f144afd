"""Paths observed in continuous time."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Bools, Ints
from trawlkit.common.errors import DataError, DataWarning, remedy, warn
from trawlkit.data.hidden_events import PERMANENT, HiddenEvents, interval_fields
from trawlkit.data.kinds import are_dates
from trawlkit.data.levels import OffGrid, in_prices, onto_grid, read_levels, require_same_length
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.series import Observed, Ties, check_ties
from trawlkit.data.time.grid import MAX_SAMPLES
from trawlkit.data.time.timebase import read_times


def _changes(levels: Ints) -> Bools:
    return np.append(True, levels[1:] != levels[:-1])


def _rows_to_keep(stamps: Any, levels: Ints, ties: Ties, is_usable: Bools | None) -> Bools:
    """Mark the rows that change the level, among those that are usable and, if asked, last at their timestamps."""
    if is_usable is not None:
        if not is_usable.any():
            raise DataError("No price is on the grid. Check the tick size.")
        kept = is_usable.copy()
        kept[is_usable] = _rows_to_keep(stamps[is_usable], levels[is_usable], ties, None)
        return kept
    if ties == "keep":
        return _changes(levels)
    kept = np.append(stamps[1:] != stamps[:-1], True)
    kept[kept] = _changes(levels[kept])
    return kept


@attrs.frozen(init=False, repr=False, unsafe_hash=False)
class EventPath(Observed):
    r"""A path whose every jump is observed, with its time.

    The path is a step function, continuous from the right:

    .. math:: Y_t = \mathrm{values}_i \quad \text{for} \quad \mathrm{times}_i \le t < \mathrm{times}_{i + 1}

    Parameters
    ----------
    times : array-like of numbers or datetimes
        Row 0 opens the window of observation. Tied times are jumps in the order given.
    values : array-like
        The level from each time on. Rows that repeat the level are dropped.
    end : number or datetime, optional
        When observation stops. The default is the last time given.
    tick : float, optional
        The tick size, if `values` are prices.
    ties : {"keep", "last"}
        "last" keeps only the last row at each timestamp.
    time_unit : str, optional
        The unit in which datetimes count (seconds by default). For numeric times it names their unit.
    counts : DataFrame or mapping, optional
        The true hidden counts, if known: a row for each value and a column for each size.
    off_grid : {"round", "drop"}, optional
        What to do with prices that are not multiples of the `tick`. By default they are an error.

    Attributes
    ----------
    times : ndarray of float
        Numeric times as given; datetimes as the time since the first.
    values : ndarray of int
        The levels, in ticks if there is a tick.
    end : float
        The end of the window, on the scale of `times`.

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import EventPath
    >>> path = EventPath([0, 1.2, 4.7], [2, 3, 1], end=6)
    >>> path.jumps.tolist(), path.sample(2).values.tolist()
    ([1, -2], [2.0, 3.0, 3.0, 1.0])
    """

    end: float
    truth: HiddenEvents | None = attrs.field(default=None, eq=False)

    def __init__(
        self,
        times: Any,
        values: Any,
        end: Any = None,
        *,
        tick: float | None = None,
        ties: Ties = "keep",
        time_unit: str | None = None,
        counts: Any = None,
        off_grid: OffGrid | None = None,
    ) -> None:
        check_ties(ties)
        if counts is not None and (ties == "last" or off_grid):
            raise DataError(
                'ties="last" and off_grid= change the jumps, which the counts cannot follow. Leave them out.'
            )
        instants, labels, timebase = read_times(times, time_unit)
        values, is_off = (values, None) if off_grid is None else onto_grid(values, tick, off_grid)
        is_usable = ~is_off if off_grid == "drop" and is_off is not None else None
        levels = read_levels(values if is_usable is None else np.where(is_usable, values, 0), tick, allow_missing=False)
        require_same_length(instants, levels)
        closing = float(instants[-1] if end is None else timebase.times(end)[0])
        if not instants[-1] <= closing < math.inf:
            raise DataError(
                f"end={end} must be finite and not before the last time, in row {len(levels) - 1}. "
                "Give a later end, or drop the rows after it."
            )
        kept = _rows_to_keep(instants if labels is None else labels, levels, ties, is_usable)
        if ties == "last" and are_dates(labels) and (merged := int(np.sum(np.diff(instants) == 0))):
            warn(
                f"Keeping the last row of each date leaves out {merged:,} of {len(levels):,} rows, and the rest are "
                + remedy("read as jumps. With {kind} they would be daily snapshots.", kind="sampled"),
                DataWarning,
            )
        truth = None if counts is None else HiddenEvents.from_counts(counts, levels, kept)
        rows = None if kept.all() else np.flatnonzero(kept)
        if rows is not None:
            instants = instants[rows]
            levels = levels[rows]
            labels = None if labels is None else labels[rows]
        self.__attrs_init__(instants, levels, timebase, tick, labels, closing, truth, source_rows=rows)

    @classmethod
    def from_intervals(
        cls,
        starts: Any,
        ends: Any,
        sizes: Any = None,
        *,
        window: tuple[Any, Any] = (None, None),
        time_unit: str | None = None,
    ) -> EventPath:
        """Build the path of the total size alive, from rows such as orders, calls or stays.

        Parameters
        ----------
        starts, ends : array-like of numbers or datetimes
            When each event arrived and left. A missing start means before the window opens, and a
            missing end means after it closes.
        sizes : array-like of int, optional
            The size of each event, of either sign. The default is 1.
        window : pair of numbers or datetimes
            When observation starts and stops. None stands for the first or the last time in the rows.
            Events alive when it opens make up the first value.
        time_unit : str, optional
            As for `EventPath`.

        Returns
        -------
        EventPath
            The path, carrying its true `counts` and which arrival belongs to each departure.
        """
        return cls.assemble(**interval_fields(starts, ends, sizes, window, time_unit))

    def __repr__(self) -> str:
        tick = f", tick {self.tick:g}" if self.tick else ""
        return (
            f"EventPath({self.n_jumps:,} jumps in {self.timebase.say(self.duration)}, "
            f"levels {self.values.min()} to {self.values.max()}{tick})"
        )

    @property
    def closing_time(self) -> float:
        """The time at which observation stops: `end`."""
        return self.end

    @property
    def n_jumps(self) -> int:
        """The number of jumps: one less than the number of rows."""
        return len(self) - 1

    @property
    def jumps(self) -> Ints:
        """The size of each jump."""
        return np.diff(self.values)

    @property
    def has_lifetimes(self) -> bool:
        """Whether it was built from interval rows, which say how long each event lived."""
        return self.truth is not None and self.truth.is_observed

    @property
    def counts(self) -> pd.DataFrame | None:
        """The true hidden counts, a row per row and a column per size; None if they are not known."""
        if self.truth is None:
            return None
        columns = pd.Index(self.truth.sizes, name="size")
        return pd.DataFrame(self.truth.counts(self.jumps), index=self.index, columns=columns)

    @property
    def efficient_price(self) -> pd.Series | None:
        """The value less the total size of the true `counts`, in price units; None if they are not known."""
        if self.truth is None:
            return None
        permanent = np.append(0, np.cumsum(self.jumps * (self.truth.causes == PERMANENT)))
        first = self.values[0] - self.truth.initial @ self.truth.sizes
        return pd.Series(in_prices(first + permanent, self.tick), index=self.index, name="efficient_price")

    def opening(self) -> EventPath:
        """Return the first row alone, observed for no time."""
        return EventPath.assemble(
            times=self.times[:1],
            values=self.values[:1],
            end=float(self.times[0]),
            timebase=self.timebase,
            tick=self.tick,
            label=self.label,
        )

    def sample(self, dt: Any) -> SampledSeries:
        """Read the level at regular times, from the start of the window to its end.

        Parameters
        ----------
        dt : float, timedelta or str
            The step, such as ``5.0`` or ``"5s"``.
        """
        step = self.timebase.length(dt, "dt")
        if step == 0 or self.duration / step > MAX_SAMPLES:
            raise DataError(f"A step dt of {dt} would give more than {MAX_SAMPLES:,} samples. Use a longer one.")
        steps = np.arange(math.floor(self.duration / step * (1 + 1e-14)) + 1.0)
        times = self.times[0] + step * steps
        # A jump on the grid counts, even where rounding puts the grid point just before it.
        rows = self.rows_at(times + 2 * np.spacing(np.abs(times)))
        remark = f"The path was then sampled every {self.timebase.say(step)}."
        return SampledSeries.assemble(
            times=times,
            values=self.values[rows].astype(float),
            timebase=self.timebase,
            tick=self.tick,
            dt=step,
            steps=steps,
            source=self.source and attrs.evolve(self.source, lines=None, remarks=[*self.source.remarks, remark]),
            label=self.label,
        )
