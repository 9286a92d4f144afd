"""Paths observed in continuous time."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Array, Bools, Floats, Ints, first_true, read_only
from trawlkit.common.compiled import kernel
from trawlkit.common.errors import DataError, DataWarning, remedy, warn
from trawlkit.data import series
from trawlkit.data.kinds import are_dates
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.series import BY_CONTENT, Observed, OffGrid, Ties, in_prices, onto_grid, read_levels
from trawlkit.data.source import name_row
from trawlkit.data.time.spacing import MAX_SAMPLES
from trawlkit.data.time.timebase import Timebase, as_index, from_arrow, read_times

#: The causes of a jump.
DEPARTURE = 0
ARRIVAL = 1
PERMANENT = 2


@kernel
def _pick_departures(rows: Ints, changes: Ints, initial: int, uniforms: Floats, births: Ints) -> None:
    alive = np.full(initial + len(rows), -1)
    count = initial
    for n in range(len(rows)):
        if changes[n] > 0:
            alive[count] = rows[n]
            count = count + 1
        else:
            chosen = int(uniforms[n] * count)
            count = count - 1
            births[rows[n]] = alive[chosen]
            alive[chosen] = alive[count]


@attrs.frozen
class HiddenEvents:
    """The initial count of each size, and the cause of each jump."""

    sizes: Ints = attrs.field(eq=BY_CONTENT, converter=read_only)
    initial: Ints = attrs.field(eq=BY_CONTENT, converter=read_only)
    causes: Array = attrs.field(eq=BY_CONTENT, converter=read_only)
    #: For each departure in turn, the number of the jump at which its event arrived, or -1 if it was alive at the
    #: start. None if it is not known which event left.
    births: Ints | None = attrs.field(default=None, eq=False)
    #: Whether all this is part of the data, as in interval rows, and not the secret of a simulation.
    is_observed: bool = attrs.field(default=False, eq=False, kw_only=True)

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

    def with_births(self, departed: Ints, initial: int) -> HiddenEvents:
        """Add which event left at each departure, numbering so many `initial` events first and then the arrivals."""
        return attrs.evolve(self, births=np.append(np.full(initial, -1), np.flatnonzero(self.causes))[departed])

    def has_sound_births(self, jumps: Ints) -> bool:
        """Tell whether each departure has an earlier arrival of its size, or none."""
        departures = np.flatnonzero(self.causes == DEPARTURE)
        births = np.asarray(self.births)
        if births.shape != departures.shape or not (births < departures).all():
            return False
        return bool((jumps[births[births >= 0]] == -jumps[departures[births >= 0]]).all())

    def paired(self, jumps: Ints, rng: np.random.Generator) -> HiddenEvents:
        """Add the `births` if they are not known, with all live events of a size equally likely to leave."""
        if self.births is not None:
            return self
        sizes, changes = self.moves(jumps)
        births = np.empty(len(jumps), dtype=np.int64)
        for size, initial in zip(self.sizes.tolist(), self.initial.tolist(), strict=True):
            rows = np.flatnonzero((sizes == size) & (changes != 0))
            _pick_departures(rows, changes[rows], initial, rng.random(len(rows)), births)
        return attrs.evolve(self, births=births[self.causes == DEPARTURE])

    def lifetimes(self, times: Floats) -> Floats:
        """Return the lifetime of the event behind each of the jumps at these times, NaN where an end is not seen."""
        assert self.births is not None
        found = np.where(self.causes == PERMANENT, np.inf, np.nan)
        gone = np.flatnonzero(self.causes == DEPARTURE)[self.births >= 0]
        born = self.births[self.births >= 0]
        found[gone] = found[born] = times[gone] - times[born]
        return found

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


# From rows of start, end and size to the jumps of a path.


def interval_fields(
    starts: Any, ends: Any, sizes: Any, window: tuple[Any, Any], time_unit: str | None
) -> dict[str, Any]:
    """Return the fields of the `EventPath` that `EventPath.from_intervals` describes."""
    starts = _read_ends(starts, "starts")
    ends = _read_ends(ends, "ends")
    sizes = _read_sizes(sizes, len(starts), len(ends))
    timebase = _choose_timebase(starts, ends, window[0], time_unit)
    born = _times(timebase, starts, -np.inf)
    gone = _times(timebase, ends, np.inf)
    if (row := first_true(gone < born)) is not None:
        raise DataError(
            f"{name_row(row).capitalize()} ends at {ends[row]}, before it starts at {starts[row]}. "
            "Correct or drop the row."
        )
    opening, closing = _read_window(timebase, window, np.concatenate([born, gone]))
    _warn_of_empty_stretches(timebase, window, born, gone)

    arrive = np.flatnonzero((born > opening) & (born <= closing))
    leave = np.flatnonzero((gone > opening) & (gone <= closing))
    times = np.concatenate([born[arrive], gone[leave]])
    arrived = np.arange(len(times)) < len(arrive)
    # At one instant older events leave first, then events arrive, then those of no duration leave.
    rank = np.concatenate([np.ones(len(arrive)), 2 * (born[leave] == gone[leave])])
    order = np.lexsort((rank, times))
    jumps = np.concatenate([sizes[arrive], -sizes[leave]])[order]

    alive = sizes[(born <= opening) & (gone > opening)]
    present = np.union1d(alive, sizes[arrive])
    initial = np.bincount(np.searchsorted(present, alive), minlength=len(present))
    positions = np.full(len(born), -1)
    rows = np.append(arrive, leave)[order]
    positions[rows[arrived[order]]] = np.flatnonzero(arrived[order])
    causes = arrived[order].astype(np.int8)
    return {
        "times": np.append(opening, times[order]),
        "values": np.cumsum(np.append(alive.sum(), jumps)),
        "timebase": timebase,
        "end": closing,
        "truth": HiddenEvents(present, initial, causes, positions[rows[~arrived[order]]], is_observed=True),
    }


def _read_ends(times: Any, name: str) -> pd.Index:
    """Make an index, in which integers stay integers beside missing values: floats would lose nanoseconds."""
    times = from_arrow(times)
    is_nullable = isinstance(getattr(times, "dtype", None), pd.Int64Dtype)
    if is_nullable or (isinstance(times, list) and pd.api.types.infer_dtype(times) == "integer"):
        return pd.Index(times, dtype="Int64")
    return as_index(times, name)


def _warn_of_empty_stretches(timebase: Timebase, window: tuple[Any, Any], born: Floats, gone: Floats) -> None:
    """Warn if a few rows stretch a default window over a time in which many events should have arrived."""
    starts = np.sort(born[np.isfinite(born)])
    if len(starts) < 20:
        return
    # Of the first few starts, any that lies long before all the rest is a stray.
    stray = int(np.diff(starts[:4]).argmax()) + 1
    last = starts[-1]
    known = np.where(np.isfinite(gone), gone, -np.inf)
    least = (last - starts[stray]) * max(0.1, 20 / len(starts))
    early = window[0] is None and starts[stray] - starts[stray - 1] > least > 0
    late = window[1] is None and known.max() - last > least > 0
    if early or late:
        row = int(known.argmax() if late else np.where(np.isfinite(born), born, np.inf).argmin())
        empty = known.max() - last if late else starts[stray] - starts[stray - 1]
        ends = [starts[stray if early else 0] if window[0] is None else timebase.times(window[0])[0], last]
        labels = timebase.labels(np.array(ends))
        warn(
            f"The interval in {name_row(row)} stretches the window over {timebase.say(empty)} with no arrivals, which "
            "lowers the estimated rates. "
            + remedy(
                "Give the time over which rows were collected, as in {window}.",
                window=tuple(map(str, labels) if timebase.is_dated else labels.tolist()),
            ),
            DataWarning,
        )


def _read_sizes(sizes: Any, n_starts: int, n_ends: int) -> Ints:
    sizes = read_levels(np.ones(n_starts) if sizes is None else sizes, None, allow_missing=False, name="size")
    if not n_starts == n_ends == len(sizes):
        raise DataError(f"There are {n_starts} starts, {n_ends} ends and {len(sizes)} sizes. Give one of each per row.")
    if (row := first_true(sizes == 0)) is not None:
        raise DataError(f"The size in {name_row(row)} is 0, which cannot move the path. Drop the row.")
    return sizes


def _choose_timebase(starts: pd.Index, ends: pd.Index, opening: Any, time_unit: str | None) -> Timebase:
    for known in (starts.dropna(), ends.dropna(), [] if opening is None else [opening]):
        if len(known):
            timebase = Timebase.starting_at(as_index([np.min(known)]), time_unit)
            if opening is not None and timebase.origin is not None:
                return Timebase.starting_at(timebase.labels(timebase.times(opening)), time_unit)
            return timebase
    raise DataError(remedy("The rows hold no times. Give at least one interval, or a {window}."))


def _times(timebase: Timebase, labels: pd.Index, open_end: float) -> Floats:
    times = np.full(len(labels), open_end)
    known = ~labels.isna()
    if known.any():
        times[known] = timebase.times(labels[known])
    return times


def _read_window(timebase: Timebase, window: tuple[Any, Any], times: Floats) -> tuple[float, float]:
    known = times[np.isfinite(times)]
    opening = known.min(initial=np.inf) if window[0] is None else timebase.times(window[0])[0]
    closing = known.max(initial=-np.inf) if window[1] is None else timebase.times(window[1])[0]
    if not -np.inf < opening <= closing < np.inf:
        raise DataError(f"The window {window} is empty or endless. Give its start first.")
    return float(opening), float(closing)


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
        series.check_ties(ties)
        if counts is not None and (ties == "last" or off_grid):
            raise DataError(
                'ties="last" and off_grid= change the jumps, which the counts cannot follow. Leave them out.'
            )
        instants, labels, timebase = read_times(times, time_unit)
        values, is_off = (values, None) if off_grid is None else onto_grid(values, tick, off_grid)
        is_usable = ~is_off if off_grid == "drop" and is_off is not None else None
        levels = read_levels(values if is_usable is None else np.where(is_usable, values, 0), tick, allow_missing=False)
        series.require_same_length(instants, levels)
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
        first_row = {"times": self.times[:1], "values": self.values[:1], "end": float(self.times[0])}
        return EventPath.assemble(**first_row, timebase=self.timebase, tick=self.tick, label=self.label)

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
        source = self.source and attrs.evolve(self.source, lines=None, remarks=[*self.source.remarks, remark])
        kept = {"timebase": self.timebase, "tick": self.tick, "label": self.label}
        values = self.values[rows].astype(float)
        return SampledSeries.assemble(times=times, values=values, dt=step, steps=steps, source=source, **kept)
