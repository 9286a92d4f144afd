"""Series observed on a grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, Ints, read_only
from trawlkit.common.errors import DataError, DataWarning, Message, option, remedy, warn
from trawlkit.data import series as observed_series
from trawlkit.data.series import BY_CONTENT, Observed, OffGrid, Ties, onto_grid, read_levels, require_same_length
from trawlkit.data.source import name_row
from trawlkit.data.time.spacing import MAX_SAMPLES, Spacing, count_per_step, find_grid, spacing_of
from trawlkit.data.time.timebase import UNIT_SECONDS, Timebase, as_index, read_times, say_times, unit_name

Absent = Literal["missing", "zero"]

#: A few absent steps are ordinary gaps. From this share on they need a reason, even if no value is near zero.
_MANY_ABSENT = 0.2
#: A count that reaches 1 would be zero now and then, so there a smaller share of absent steps is suspect.
_SOME_ABSENT = 0.02
#: Fewer gaps than this make no pattern.
_LEAST_GAPS = 5
#: Gaps are of another step if they are so many times the usual one, or so small a part of it.
_OTHER_STEP = 1.8
#: Gaps are of one step if they differ by less than this share, as months do.
_ALIKE_GAPS = 0.15
#: Absent rows seldom leave so many equal gaps in a row by chance; or so many, if each is of so many steps or more.
_RUN_OF_A_STEP = 12
_RUN_OF_A_LONG_STEP = 6
_LONG_STEP = 4
_ZERO = option("absent", "zero")


def check_absent(absent: Absent | None) -> None:
    """Raise `DataError` unless this says what an absent row means, or leaves it open."""
    if absent not in (None, "missing", "zero"):
        raise DataError(option("absent") + f' takes "missing" or "zero", not {absent!r}.')


def ask_what_absent_means() -> Message:
    """Return the remedy for rows that may have been left out for being zero."""
    return remedy(
        "Say {zero} if nothing happened at a step with no row, or {missing} if its value is unknown.",
        zero=option("absent", "zero"),
        missing=option("absent", "missing"),
    )


def every_step(times: pd.Index, calendar: str | None, who: str = _ZERO) -> tuple[pd.Index, Ints]:
    """Return all the steps from the first of some distinct, increasing times to the last, and the place of each time.

    The step is the longest that fits all the gaps, since in a sparse series the most common gap may be several steps.
    """
    if len(times) < 2:
        return times, np.arange(len(times))
    instants, labels, timebase = read_times(times, None)
    grid = find_grid(instants, labels, timebase, calendar, finest=True)
    if (grid.steps % 1).any() or grid.steps[-1] >= MAX_SAMPLES:
        raise DataError(who + " needs times that lie on a grid, and these do not. Round them to their step.")
    places = grid.steps.astype(np.int64)
    steps = np.arange(places[-1] + 1)
    if spacing := spacing_of(labels, grid.dt * timebase.seconds, grid.calendar):
        full = spacing.dates_after(times[0], steps)
    else:
        full = timebase.labels(np.interp(steps, places, instants))
    if times.dtype.kind in "iu" and not (full.to_numpy() % 1).any():
        full = full.astype(times.dtype)
    # The times that were given stay exactly as they were.
    filled = full.delete(places).append(times).sort_values()
    return filled.rename(times.name), places


def with_zeros(values: Floats, places: Ints, count: int) -> Floats:
    """Put values at their places among so many zeros."""
    filled = np.zeros(count)
    filled[places] = values
    return filled


def seem_to_be_zeros(steps: Floats, values: Floats, steps_in_week: float | None) -> bool:
    """Tell whether steps seem to have no row because their count was zero.

    Steps at a time of the week that never has a row are nights or weekends, and say nothing.
    """
    lowest = np.nanmin(values)
    if lowest <= 0 or (steps % 1).any() or np.sum(np.diff(steps) > 1) < _LEAST_GAPS:
        return False
    open_steps = steps[-1] + 1
    if steps_in_week is not None and steps_in_week > 1 and float(steps_in_week).is_integer():
        times_of_week = np.unique(steps % steps_in_week)
        open_steps = np.sum((steps[-1] - times_of_week) // steps_in_week + 1)
    absent = open_steps - len(steps)
    suspect_share = _SOME_ABSENT if lowest == 1 else _MANY_ABSENT
    return bool(absent >= suspect_share * open_steps)


def describe_absent_zeros(count: int) -> Message:
    """Return the warning for so many absent steps that `seem_to_be_zeros`."""
    cause = (
        f"{count:,} steps have no row and no value is zero, so the absent rows may be zeros. They count as missing. "
    )
    return cause + ask_what_absent_means()


class _Stretch(NamedTuple):
    """Consecutive gaps between rows, from `first` to before `stop`."""

    first: int
    stop: int


def _stretch_at_another_step(gaps: Floats) -> _Stretch | None:
    """Return the longest run of gaps that are all far shorter than one step, or all alike and far longer."""
    is_short = gaps < 1 / _OTHER_STEP
    is_long = gaps > _OTHER_STEP
    if not (is_short.any() or is_long.any()):
        return None
    is_like_the_last = np.abs(np.diff(gaps)) < _ALIKE_GAPS * gaps[1:]
    goes_on = (is_short[1:] & is_short[:-1]) | (is_long[1:] & is_long[:-1] & is_like_the_last)
    edges = np.concatenate([[0], np.flatnonzero(~goes_on) + 1, [len(gaps)]])
    longest = int(np.diff(edges).argmax())
    first = int(edges[longest])
    stop = int(edges[longest + 1])
    is_far_from_a_step = not 1 / _LONG_STEP < gaps[first] < _LONG_STEP
    needed = _RUN_OF_A_LONG_STEP if is_far_from_a_step else _RUN_OF_A_STEP
    return _Stretch(first, stop) if needed <= stop - first < len(gaps) else None


def check_one_step(labels: pd.Index, steps: Floats, values: Floats, timebase: Timebase, dt: float) -> None:
    """Refuse counts whose step changes and whose size changes with it, as totals do. Warn if only the step changes."""
    gaps = np.diff(steps)
    stretch = _stretch_at_another_step(gaps)
    if stretch is None:
        return
    ratio = float(np.median(gaps[stretch.first : stretch.stop]))
    lengths = [timebase.say(ratio * dt), timebase.say(dt)]
    # A row is labelled by the start of the step that it counts, so the first gap of a new step follows its first row.
    row = stretch.stop
    if stretch.first:
        row = stretch.first
        lengths.reverse()
    cause = f"The step changes on {say_times(labels[row])[0]}, from about {lengths[0]} to about {lengths[1]}"
    advice = remedy(
        "If the rows are totals over their steps, keep only those of one step, or add them up to the longer. If they "
        "are snapshots of a level, say {absent}.",
        absent="missing",
    )
    is_inside = np.zeros(len(values), dtype=bool)
    is_inside[stretch.first : stretch.stop] = True
    inside = pd.Series(values[is_inside]).mean()
    outside = pd.Series(values[~is_inside]).mean()
    # On a log scale the counts are then nearer to the ratio of the steps than to no change.
    grows_with_the_step = inside > 0 and outside > 0 and 0.5 < np.log(inside / outside) / np.log(ratio) < 1.5
    if grows_with_the_step:
        raise DataError(f"{cause}, and the mean count changes with it. " + advice)
    warn(f"{cause}. All the rows count as snapshots. " + advice, DataWarning)


#: A number of steps that is within this of a whole number is whole.
WHOLE_STEP = 1e-6
#: Two steps that differ by less than this share are the same, as printed times show them.
SAME_STEP = 1e-4


@attrs.frozen(init=False, repr=False, unsafe_hash=False)
class SampledSeries(Observed):
    r"""Snapshots of a path at regular times. What happened between them is unknown.

    Row :math:`n` is the process at a point of a grid:

    .. math:: \mathrm{values}_n = Y(t_0 + \mathrm{steps}_n \cdot \mathrm{dt})

    Parameters
    ----------
    values : array-like
        Integers, with NaN for missing values. The index of a pandas Series, or the coordinate of an xarray
        DataArray, keeps its gaps and its origin, and its labels if they are dates.
    dt : float, optional
        The time between two rows, which sets the unit that rates are per. The default is 1, so that rates are
        per step; but with `time_unit` it is the usual step of the index.
    tick : float, optional
        The tick size, if `values` are prices.
    time_unit : str, optional
        The name of the unit of `dt`.
    off_grid : {"round", "drop"}, optional
        As for `EventPath`. A price that is dropped becomes a missing value.
    absent : {"missing", "zero"}, optional
        What a step with no row in the index means. By default its value is missing, with a warning if the absent
        rows look like zeros.
    calendar : str, optional
        Which dates count as steps: "working-days", days of the week such as "Mon-Sat", or two days of the month such
        as "1,15". Each working day lasts one day, and the days between them take no time. Days, weeks, half months
        and months are recognised without it.

    Attributes
    ----------
    values : ndarray of float
        The levels, in ticks if there is a tick.
    steps : ndarray of float
        The position of each row, in steps from the first. It skips where rows are absent.

    References
    ----------
    Bennedsen, M., Lunde, A., Shephard, N. and Veraart, A. E. D. (2021). Inference and forecasting for continuous-time
    integer-valued trawl processes.

    Examples
    --------
    >>> from trawlkit import SampledSeries
    >>> series = SampledSeries([2, 2, float("nan"), 1], dt=0.5)
    >>> series.duration, series.n_missing
    (1.5, 1)
    """

    dt: float
    steps: Floats = attrs.field(eq=BY_CONTENT, converter=read_only)
    #: The step of a numeric index that was taken for 1, so that series with different steps are not pooled.
    index_step: float | None = attrs.field(default=None, eq=False)
    #: The working days or the two days of the month that it steps by, if it does.
    calendar: str | None = attrs.field(default=None, eq=False, kw_only=True)

    def __init__(
        self,
        values: Any,
        dt: float | None = None,
        *,
        tick: float | None = None,
        time_unit: str | None = None,
        off_grid: OffGrid | None = None,
        absent: Absent | None = None,
        calendar: str | None = None,
    ) -> None:
        check_absent(absent)
        timebase = Timebase(None if time_unit is None else unit_name(time_unit))
        step = 1.0 if dt is None else timebase.length(dt, "dt")
        if step == 0:
            raise DataError("dt must be positive: it is the time between two rows.")
        levels = _read_values(values, tick, off_grid)
        index = time_index(values)
        if index is None:
            if calendar is not None:
                raise DataError(remedy("{calendar} needs dates. Pass a Series with dates in its index."))
            steps = np.arange(float(len(levels)))
            self.__attrs_init__(steps * step, levels, timebase, tick, None, step, steps)
            return
        # Prices have no zeros to hide, and the levels are in ticks already.
        absent = absent or ("missing" if tick else None)
        timed = self.from_times(index, levels, time_unit=time_unit, absent=absent, calendar=calendar)
        step = _agreed_step(timed, None if dt is None else step, timebase) if time_unit else step
        labels = index_step = None
        if timed.timebase.is_dated:
            labels = timed.labels
            timebase = timed.timebase if time_unit else Timebase(None, timed.timebase.origin, timed.dt / step)
            times = timebase.times(labels)
        else:
            # Seasons, trends and covariates need to know where the index starts.
            timebase = attrs.evolve(timebase, origin=float(index[0]) * step / timed.dt or None)
            times = timed.steps * step
            if dt is None and time_unit is None and len(timed) > 1:
                index_step = timed.dt
        placing: dict[str, Any] = {"source_rows": timed.source_rows, "calendar": timed.calendar}
        self.__attrs_init__(times, timed.values, timebase, tick, labels, step, timed.steps, index_step, **placing)

    @classmethod
    def from_times(
        cls,
        times: Any,
        values: Any,
        *,
        tick: float | None = None,
        time_unit: str | None = None,
        ties: Ties = "keep",
        off_grid: OffGrid | None = None,
        absent: Absent | None = None,
        calendar: str | None = None,
    ) -> SampledSeries:
        """Build a series from times that lie on a grid, apart from gaps such as nights.

        Parameters
        ----------
        times : array-like of numbers or datetimes
            Increasing times. The most common gap between them becomes `dt`.
        values, tick, off_grid, absent, calendar : as for `SampledSeries`
        ties : {"keep", "last", "sum"}
            Of several rows at one time, "last" keeps the last and "sum" adds them up. Otherwise they are an error
            unless they agree.
        time_unit : str, optional
            The unit in which datetimes count (seconds by default).
        """
        check_absent(absent)
        instants, labels, timebase = read_times(times, time_unit)
        levels = _read_values(values, tick, off_grid)
        require_same_length(instants, levels)
        if (rows := _one_row_per_time(instants, levels, ties)) is not None:
            instants = instants[rows]
            levels = np.add.reduceat(levels, np.append(0, rows[:-1] + 1)) if ties == "sum" else levels[rows]
            labels = None if labels is None else labels[rows]
        if absent == "zero":
            index, places = every_step(pd.Index(instants) if labels is None else labels, calendar)
            instants, labels, timebase = read_times(index, time_unit)
            levels = with_zeros(levels, places, len(index))
            rows = None
        grid = find_grid(instants, labels, timebase, calendar)
        timing = {"times": instants, "timebase": timebase, "labels": labels}
        of_grid = {"dt": grid.dt, "steps": grid.steps, "calendar": grid.calendar}
        series = cls.assemble(values=levels, tick=tick, source_rows=rows, **timing, **of_grid)
        if absent is None and tick is None:
            check_one_step(series.index, series.steps, series.values, series.timebase, series.dt)
        if absent is None and series.hides_zeros:
            warn(describe_absent_zeros(series.n_absent), DataWarning)
        return series

    @classmethod
    def from_arrivals(
        cls, times: Any, bin: Any, *, window: tuple[Any, Any] = (None, None), time_unit: str | None = None
    ) -> SampledSeries:
        """Count events per step, from the time of each.

        Parameters
        ----------
        times : array-like of numbers or datetimes
            One for each event, in any order.
        bin : float, timedelta or str
            The step, such as ``"5min"``, ``"1D"`` or ``"1 month"``. Each row is labelled by the start of its step.
        window : pair of numbers or datetimes
            When observation starts and stops. By default the steps start at round times, and run from the one with
            the first event to the one with the last. Those two may then be only partly observed.
        time_unit : str, optional
            As for `from_times`.
        """
        edges, counts = count_per_step(times, bin, window, time_unit)
        if len(counts) == 1:  # one row does not show its step, but its two edges do
            return cls.from_times(edges, np.append(counts, 0), time_unit=time_unit)[:1]
        return cls.from_times(edges[:-1], counts, time_unit=time_unit)

    def __repr__(self) -> str:
        absent = f", {self.n_absent:,} absent" if self.n_absent else ""
        return (
            f"SampledSeries({len(self):,} rows every {self.timebase.say(self.dt)}, {self.n_missing:,} missing{absent}, "
            f"levels {np.nanmin(self.values):.0f} to {np.nanmax(self.values):.0f})"
        )

    @property
    def grid_times(self) -> Floats:
        """The times of the rows as a model counts them, with every step of the length `dt`."""
        return self.times[0] + (self.steps - self.steps[0]) * self.dt

    @property
    def spacing(self) -> Spacing | None:
        """The rule that its dates follow, if they step by the calendar."""
        return spacing_of(self.labels, self.dt * self.timebase.seconds, self.calendar)

    @property
    def hides_zeros(self) -> bool:
        """Whether steps seem to have no row because their count was zero."""
        in_week = None
        if self.timebase.has_dates and self.calendar is None:
            in_week = round(UNIT_SECONDS["weeks"] / (self.dt * self.timebase.seconds), 6)
        return self.tick is None and seem_to_be_zeros(self.steps - self.steps[0], self.values, in_week)

    @property
    def n_missing(self) -> int:
        """The number of rows whose value is missing."""
        return int(np.isnan(self.values).sum())

    @property
    def n_absent(self) -> int:
        """The number of steps between the first row and the last that have no row."""
        return int((np.ceil(np.diff(self.steps) - WHOLE_STEP) - 1).sum())

    def __getitem__(self, rows: slice) -> SampledSeries:
        """Return a run of consecutive rows, with their times."""
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError("A SampledSeries takes a slice of consecutive rows. For one value use .values.")
        labels = None if self.labels is None else self.labels[rows]
        timing = {"times": self.times[rows], "steps": self.steps[rows], "labels": labels}
        return self.replace(values=_read_values(self.values[rows], None), source_rows=None, source=None, **timing)

    def followed_by(self, lag: int, value: int, real: Callable[[Floats], Floats]) -> SampledSeries:
        """Add a value so many steps after the last row. `real` converts a time in equal steps to a real one."""
        time = real(self.grid_times[-1:] + lag * self.dt)
        labels = None
        if spacing := self.spacing:
            labels = self.index.append(spacing.dates_after(self.index[-1], np.array([lag])))
        times = np.append(self.times, time)
        steps = np.append(self.steps, self.steps[-1] + lag)
        return self.replace(times=times, steps=steps, values=np.append(self.values, value), labels=labels)

    def observed(self) -> tuple[Ints, Ints]:
        """Return the rows that are not missing, and their levels as integers."""
        rows = np.flatnonzero(~np.isnan(self.values))
        return rows, self.values[rows].astype(np.int64)

    @property
    def _is_unbroken(self) -> bool:
        """Whether every step has a value."""
        return bool((self.steps[1:] - self.steps[:-1] == 1).all()) and not math.isnan(self.values.sum())

    def pairs(self, lag: int) -> tuple[Ints, Ints]:
        """Return the earlier and the later rows of all observed pairs that are `lag` steps apart."""
        if self._is_unbroken and lag % 1 == 0 and lag >= 0:
            earlier = np.arange(max(len(self) - int(lag), 0))
            return earlier, earlier + int(lag)
        rows = self.observed()[0]
        steps = self.steps[rows]
        later = np.minimum(np.searchsorted(steps, steps + lag - WHOLE_STEP), len(rows) - 1)
        found = np.abs(steps[later] - steps - lag) <= WHOLE_STEP
        return rows[found], rows[later[found]]


def only_numbers_rows(index: Any) -> bool:
    """Tell whether this is pandas' default index, or a slice of it."""
    return isinstance(index, pd.RangeIndex) and index.step == 1 and index.name is None


def _agreed_step(timed: SampledSeries, given: float | None, timebase: Timebase) -> float:
    """Return the step in a named unit: that of the index, unless it is only numbers and a step was `given`."""
    if len(timed) == 1 or (given is not None and not timed.timebase.is_dated):
        return given or 1.0
    if given is not None and not math.isclose(given, timed.dt, rel_tol=SAME_STEP):
        raise DataError(f"dt is {timebase.say(given)}, but the index steps by {timebase.say(timed.dt)}. Leave dt out.")
    return timed.dt


def _own_index(values: Any) -> pd.Index | None:
    if hasattr(values, "indexes") and np.ndim(values) == 1:
        return values.indexes.get(values.dims[0])
    return values.index if isinstance(values, pd.Series | pd.DataFrame) else None


def dates_in(labels: pd.Index) -> pd.Index | None:
    """Among labels of text, only dates are times."""
    if not labels.str.match(r"\d{4}-\d\d").all():
        return None
    dates = pd.to_datetime(labels, format="ISO8601", errors="coerce")
    return None if dates.hasnans else dates


def time_index(values: Any) -> pd.Index | None:
    """Return the times that a pandas Series or an xarray DataArray carries; None if it only numbers its rows."""
    index = _own_index(values)
    if index is None or not len(index) or isinstance(index, pd.MultiIndex):
        return None
    if len(index) == 1 and index.dtype.kind not in "iuf":  # one date shows no step
        return None
    if only_numbers_rows(index) and index.start == 0:
        return None
    if isinstance(index[0], str):
        return dates_in(index)
    try:
        index = as_index(index)
    except DataError:
        return None
    if index.dtype.kind in "mM" or (index.is_monotonic_increasing and index.is_unique):
        return index
    warn(
        "The index does not increase, so it cannot hold times, and the rows count as one step apart. Sort by the "
        "index, or drop it with reset_index(drop=True).",
        DataWarning,
    )
    return None


def _one_row_per_time(times: Floats, levels: Floats, ties: Ties) -> Ints | None:
    """Return the last row at each time, and warn of the others; None if no time repeats."""
    observed_series.check_ties(ties, may_sum=True)
    repeats = np.flatnonzero(np.diff(times) == 0) + 1
    if not len(repeats):
        return None
    if ties == "sum":
        return np.delete(np.arange(len(times)), repeats - 1)
    differing = repeats[np.nan_to_num(levels[repeats], nan=0.5) != np.nan_to_num(levels[repeats - 1], nan=0.5)]
    if len(differing) and ties == "keep":
        raise DataError(
            f"The time in {name_row(differing[0])} repeats the one before with another value, but a sampled series has "
            + remedy(
                "one value at each time. Correct the row, or say {ties} to keep the later one, {summed} to add them "
                "up, or {kind} if the rows are jumps.",
                ties="last",
                summed=option("ties", "sum"),
                kind="events",
            )
        )
    warn(
        f"The time in {name_row(repeats[0])} repeats the one before. A sampled series has one value at each time, so "
        f"{len(repeats):,} of {len(times):,} rows are left out"
        + (f", of which {len(differing):,} differ from the row kept." if len(differing) else ", as exact copies.")
        + (remedy(" If they are separate counts, say {ties}.", ties="sum") if ties == "keep" else ""),
        DataWarning,
    )
    return np.delete(np.arange(len(times)), repeats - 1)


def _read_values(values: Any, tick: float | None, off_grid: OffGrid | None = None) -> Floats:
    levels = read_levels(values if off_grid is None else onto_grid(values, tick, off_grid)[0], tick, allow_missing=True)
    if np.isnan(levels).all():
        raise DataError("The series is empty, or all its values are missing. Give at least one value.")
    return levels
