"""One or more independent series of one kind."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeVar

import attrs
import numpy as np

from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.errors import DataError, DataWarning, remedy, warn
from trawlkit.data.events import EventPath
from trawlkit.data.kinds import Kind
from trawlkit.data.sampled import SAME_STEP, SampledSeries
from trawlkit.data.series import Observed
from trawlkit.data.source import Source, listed, quoted
from trawlkit.data.time.spacing import WorkingDays, named_spacing
from trawlkit.data.time.timebase import Timebase, say_duration, say_times

Series = TypeVar("Series", bound=Observed)


@attrs.frozen
class TimeScale:
    """How some data count time. Any part may be unknown."""

    #: The name of the unit.
    unit: str | None = None
    #: Its length. A dated `SampledSeries` that counts in its own steps has a length with no name.
    seconds: float | None = None
    #: The step of sampled series, in that unit.
    step: float | None = None
    #: The working days or the days of the month that they step by, if they do.
    calendar: str | None = None
    #: The first time, if the times are numbers.
    start: float | None = None

    @classmethod
    def of(cls, series: Observed) -> TimeScale:
        """Describe a series."""
        timebase = series.timebase
        start = None if timebase.is_dated else float(series.times[0]) + (timebase.origin or 0)
        step = getattr(series, "dt", None)
        return cls(timebase.unit, timebase.unit_seconds, step, getattr(series, "calendar", None), start)

    @property
    def working_days(self) -> str | None:
        """The `calendar`, if it is one of working days. Those must be said, where other calendars show in the dates."""
        return self.calendar if self.calendar and isinstance(named_spacing(self.calendar), WorkingDays) else None

    def adopt(self, series: Series) -> Series:
        """Put in this unit a series whose datetimes were counted in seconds only for want of a `time_unit`."""
        if self.unit is not None or not series.timebase.is_dated:
            return series
        if self.seconds is not None:
            return series.counted_in(self.seconds)
        if (
            isinstance(series, SampledSeries)
            and self.step
            and not math.isclose(series.dt, self.step, rel_tol=SAME_STEP)
        ):
            warn(
                f"The model was fitted to undated rows {self.step:g} apart, but these datetimes count in seconds, "
                f"which makes them {series.dt:g} apart. "
                + remedy("Name the unit of the model's rates with {time_unit}."),
                DataWarning,
            )
        return series

    def recount(self, series: Series) -> Series:
        """Put dated snapshots in this unit if theirs is only a default, as that of a panel's series often is."""
        has_default_unit = series.timebase.is_dated and series.timebase.unit in (None, "seconds")
        is_open = has_default_unit and isinstance(series, SampledSeries)
        if not is_open or self.seconds in (None, series.timebase.unit_seconds):
            return series
        recounted = series.counted_in(self.seconds or 1.0)
        return recounted.replace(timebase=attrs.evolve(recounted.timebase, unit=self.unit))

    def require(self, series: Observed) -> None:
        """Raise `DataError` if a series is known to count time in another unit."""
        seconds = series.timebase.unit_seconds
        if self.working_days and isinstance(series, SampledSeries) and series.spacing and series.calendar is None:
            raise DataError(
                "The model counts only working days, but these data count every day. "
                + remedy("Build them with {calendar}.", calendar=self.calendar)
            )
        if seconds and self.seconds and not math.isclose(seconds, self.seconds, rel_tol=1e-6):
            advice = remedy("Build them with {time_unit}.", time_unit=self.unit)
            raise DataError(
                f"The model's rates are per {say_duration(self.seconds)}, but the unit of time of these data is "
                f"{say_duration(seconds)}. " + (advice if self.unit else "Build them as the fitted data were built.")
            )


#: A grid that is laid over paths for a statistic has between so many steps.
_FEWEST_STEPS = 100
_MOST_STEPS = 200_000
#: Integers that span more than this are sorted, and not counted in a table.
_WIDEST_TALLY = 1_000_000


@attrs.frozen(slots=False)
class Dataset:
    """The series that a model is fitted to, and whether the user gave them as a list."""

    parts: tuple[Any, ...]
    is_list: bool = attrs.field(eq=False)
    #: Whether they are to share parameters, which sampled series can only if they have one step.
    is_pooled: bool = attrs.field(default=True, eq=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        first = self.parts[0]
        for number, part in enumerate(self.parts):
            if type(part) is not type(first):
                raise DataError(
                    f"Item 0 of the list is of type {type(first).__name__} but item {number} is of type "
                    f'{type(part).__name__}. Pass one kind, or say kind="events" or kind="sampled".'
                )
            if part.tick != first.tick:
                raise DataError(f"Items 0 and {number} of the list differ in tick. Use one.")
        if len({part.timebase.unit for part in self.parts} - {None}) > 1:
            raise DataError("The items of the list differ in time_unit. Use one.")
        if self.is_pooled and not self.is_events:
            _require_one_step(self.parts)
            object.__setattr__(self, "parts", _with_common_step(self.parts))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    @property
    def is_events(self) -> bool:
        """Whether the series are event paths, not sampled."""
        return isinstance(self.parts[0], EventPath)

    @property
    def kind(self) -> Kind:
        """The kind of the series, by the name that ``kind=`` takes."""
        return "events" if self.is_events else "sampled"

    @property
    def timebase(self) -> Timebase:
        """The first series' timebase, whose unit all share."""
        return self.parts[0].timebase

    @property
    def dt(self) -> float:
        """The step of sampled series."""
        return next((part.dt for part in self.parts if len(part) > 1), self.parts[0].dt)

    @property
    def time_scale(self) -> TimeScale:
        """How the series count time."""
        known = max(self.parts, key=lambda part: (part.timebase.unit_seconds is not None, len(part) > 1))
        return TimeScale.of(known)

    @property
    def duration(self) -> float:
        """The total time observed."""
        return sum(part.duration for part in self.parts)

    @property
    def nobs(self) -> int:
        """The number of jumps, or of sampled values that are not missing."""
        if self.is_events:
            return sum(part.n_jumps for part in self.parts)
        return sum(len(part.observed()[0]) for part in self.parts)

    @cached_property
    def seed(self) -> int:
        """A seed that depends on the values, so that a randomised answer repeats, yet differs between data sets."""
        digest = hashlib.blake2b(digest_size=16)
        for part in self.parts:
            digest.update(np.nan_to_num(part.values, nan=0.5).astype("<f8").tobytes())
        return int.from_bytes(digest.digest())

    def unwrap(self, answers: list[Any]) -> Any:
        """Return an answer for each series in the shape the data came in: a list, or the only one."""
        return answers if self.is_list else answers[0]

    def where(self, number: int, row: int) -> str:
        """Name a row of one of the series for an error message."""
        part = self.parts[number]
        if not self.is_list:
            return part.describe_row(row)
        which = f"item {number}" if part.label is None else quoted(part.label)
        return f"{part.describe_row(row)} of {which}"

    @property
    def labels(self) -> list[Any]:
        """The label of each series if they all have their own, and otherwise its position."""
        labels = [part.label for part in self.parts]
        return labels if len({*labels} - {None}) == len(labels) else list(range(len(labels)))

    def pick(self, series: int | str) -> Any:
        """Return one of the series, by its position or by its label."""
        if isinstance(series, str) and series in self.labels:
            return self.parts[self.labels.index(series)]
        if isinstance(series, str) or not -len(self) <= series < len(self):
            raise DataError(f"There is no series {series!r}. Choose among: {listed(list(map(repr, self.labels)))}.")
        return self.parts[series]

    @property
    def flat(self) -> tuple[Floats, Ints]:
        """The values of all the series end to end; and where each starts, and then where the last ends."""
        return np.concatenate([part.values for part in self.parts], dtype=float), np.cumsum([0, *map(len, self.parts)])

    def alone(self, series: int | str) -> Dataset:
        """Return the data of one of the series."""
        return Dataset((self.pick(series),), False)

    @property
    def source(self) -> Source | None:
        """How the series were read, if they all come from files."""
        sources = [part.source for part in self.parts]
        return Source.combine(sources) if all(sources) else None

    @property
    def span(self) -> str:
        """The first time and the last, in words."""
        ends = [(part.label_at(part.times[0]), part.label_at(part.closing_time)) for part in self.parts]
        try:
            first = min(first for first, _ in ends)
            last = max(last for _, last in ends)
        except TypeError:  # their labels are of different kinds
            first = ends[0][0]
            last = ends[-1][1]
        return " to ".join(say_times(first, last))

    @property
    def n_unseen(self) -> int:
        """The number of steps of sampled series that have no value."""
        return sum(part.n_absent + part.n_missing for part in self.parts)

    def _say_paths(self) -> str:
        paths = "an event path" if len(self) == 1 else f"{len(self):,} event paths"
        return f"{paths} with {self.nobs:,} jumps"

    def _say_snapshots(self) -> str:
        count = "a" if len(self) == 1 else f"{len(self):,}"
        steps = dict.fromkeys(part.timebase.say(part.dt) for part in self.parts if len(part) > 1)
        said = f"{count} sampled series with a step of {listed(list(steps), 3) or 'unknown length'}"
        if calendar := self.parts[0].calendar:
            said += f" on the calendar {calendar}"
        if self.n_unseen:
            said += f" and {self.n_unseen:,} steps with no value"
        return said

    def describe(self) -> str:
        """Say in one line what the series are, and how they were read."""
        what = self._say_paths() if self.is_events else self._say_snapshots()
        if (source := self.source) is None:
            return f"{what[0].upper()}{what[1:]}, from {self.span}."
        read = f"Read {source.file} as {what}, from {self.span}: {source.say_columns()}"
        return " ".join([f"{read}; {source.used:,} of {source.rows:,} rows used.", *source.remarks])

    @cached_property
    def jump_counts(self) -> tuple[Ints, Ints]:
        """The distinct sizes of jump, or of change between samples, and how often each occurs."""
        levels = (part.values if self.is_events else part.observed()[1] for part in self.parts)
        found = [tally(np.diff(values)) for values in levels]
        sizes, position = np.unique(np.concatenate([sizes for sizes, _ in found]), return_inverse=True)
        counts = np.bincount(position, np.concatenate([counts for _, counts in found]), len(sizes))
        return sizes[sizes != 0], counts[sizes != 0].astype(np.int64)

    @property
    def changes(self) -> tuple[Ints, Floats]:
        """The distinct sizes of jump, or of change over one step, and the share of each."""
        if self.is_events:
            sizes, counts = self.jump_counts
        else:
            steps = [np.diff(series.values[np.array(series.pairs(1))], axis=0)[0] for series in self.parts]
            sizes, counts = np.unique(np.concatenate(steps).astype(np.int64), return_counts=True)
        return sizes, counts / max(counts.sum(), 1)

    @cached_property
    def marginal(self) -> tuple[Ints, Floats]:
        """The distinct levels, and the share of the time or of the samples spent at each."""
        found = [
            tally(part.values, np.diff(part.times, append=part.end)) if self.is_events else tally(part.observed()[1])
            for part in self.parts
        ]
        levels, position = np.unique(np.concatenate([levels for levels, _ in found]), return_inverse=True)
        weights = np.bincount(position, np.concatenate([weights for _, weights in found]))
        return levels, weights / weights.sum()

    def moments(self) -> tuple[float, float]:
        """Return the mean and the variance of the level."""
        levels, shares = self.marginal
        mean = float(shares @ levels)
        return mean, float(shares @ (levels - mean) ** 2)

    @property
    def mean_exposure(self) -> float:
        """The mean of the known factors of the series' arrivals. Only a panel has any."""
        return 1.0

    def acf(self, lags: Ints) -> Floats:
        """Return the sample autocorrelation of sampled series, NaN at a lag with no pairs."""
        mean, variance = self.moments()
        result = np.full(len(lags), np.nan)
        for position, lag in enumerate(lags):
            total = 0.0
            count = 0
            for part in self.parts:
                earlier, later = part.pairs(lag)
                total += (part.values[earlier] - mean) @ (part.values[later] - mean)
                count += len(earlier)
            if count and variance:
                result[position] = total / count / variance
        return result

    def signature(self, spans: Floats) -> Floats:
        """Return the mean squared change of event paths over each of `spans`, per unit of time."""
        result = np.full(len(spans), np.nan)
        for position, span in enumerate(spans):
            total = weight = 0.0
            for path in self.parts:
                if path.duration > span:
                    total += _squared_changes(path, span)
                    weight += path.duration - span
            if weight:
                result[position] = total / weight / span
        return result

    def facts(self) -> dict[str, str]:
        """Return what a summary says of the data."""
        timebase = self.timebase
        source = self.source
        facts = {}
        if source:
            facts = {"File": source.file, "Columns": source.say_columns()}
            facts["Rows used"] = f"{source.used:,} of {source.rows:,}"
        if source or timebase.is_dated:
            facts["Span"] = self.span
        count = f"{len(self):,} " if len(self) > 1 else ""
        if self.is_events:
            facts |= {"Data": f"{count}event paths" if count else "event path", "Jumps": f"{self.nobs:,}"}
        else:
            step = f"every {timebase.say(self.dt)}" if timebase.is_dated else f"dt = {self.dt:.6g}"
            facts |= {"Data": f"{count}sampled series, {step}", "Observations": f"{self.nobs:,}"}
            if calendar := self.parts[0].calendar:
                facts["Calendar"] = calendar
            if self.n_unseen:
                facts["Steps with no value"] = f"{self.n_unseen:,}"
        facts["Duration"] = timebase.say(self.duration) if timebase.is_dated else f"{self.duration:,.8g}"
        return facts | {"Time unit": timebase.unit or (timebase.say(1.0) if timebase.is_dated else "as in the data")}

    def is_like(self, other: Dataset) -> bool:
        """Tell whether two datasets have the same values at the same times from their starts, in one unit."""
        return (self.kind, len(self)) == (other.kind, len(other)) and all(
            np.array_equal(a.values, b.values, equal_nan=True)
            and np.allclose(a.times - a.times[0], b.times - b.times[0], rtol=1e-12, atol=0)
            and math.isclose(a.duration, b.duration, rel_tol=1e-12)
            for a, b in zip(self, other, strict=True)
        )

    def windows(self) -> Dataset:
        """Drop the jumps of event paths, leaving what `redrawn` needs and is cheap to send to a worker."""
        if not self.is_events:
            return self
        first_rows = (path.opening().replace(end=path.end) for path in self.parts)
        return Dataset(tuple(first_rows), True)

    def redrawn(self, simulate: Callable[[Any], EventPath]) -> Dataset:
        """Return new series with the same windows and gaps, given a way to simulate a path over the window of one."""
        if self.is_events:
            paths = tuple(simulate(path).replace(label=path.label) for path in self.parts if path.duration)
            return Dataset(paths, True)
        parts = []
        for series in self.parts:
            path = simulate(series)
            values = path.values[path.rows_at(path.times[0] + (series.steps - series.steps[0]) * series.dt)]
            parts.append(series.replace(values=np.where(np.isnan(series.values), np.nan, values)))
        return Dataset(tuple(parts), True)

    def on_grid(self, step: float) -> Dataset:
        """Return sampled series: these, or the paths at about this `step`, within reason."""
        if not self.is_events:
            return self
        longest = max(path.duration for path in self) / _FEWEST_STEPS
        return self.sample(float(np.clip(step, self.duration / _MOST_STEPS, longest)))

    def sample(self, dt: float) -> Dataset:
        """Sample each event path at one step."""
        return Dataset(tuple(path.sample(dt) for path in self.parts), self.is_list)


def _require_one_step(parts: tuple[Any, ...]) -> None:
    """Raise `DataError` if sampled series differ in their steps: as `dt`, in seconds, or in their indexes."""
    measures: list[tuple[Callable[[Any], float | None], Callable[[float], str]]] = [
        (lambda part: part.timebase.unit_seconds and part.dt * part.timebase.unit_seconds, say_duration),
        (lambda part: part.dt, "dt={:g}".format),
        (lambda part: part.index_step, "{:g} in its index".format),
    ]
    for measure, say in measures:
        steps = [(number, step) for number, part in enumerate(parts) if len(part) > 1 and (step := measure(part))]
        for number, step in steps:
            if not math.isclose(step, steps[0][1], rel_tol=SAME_STEP):
                raise DataError(
                    f"Item {number} of the list steps by {say(step)}, but item {steps[0][0]} by {say(steps[0][1])}. "
                    "Sample all of them at one step."
                )


def _with_common_step(parts: tuple[Any, ...]) -> tuple[Any, ...]:
    """Give each series of one row, which cannot show its step, that of the others."""
    longest = max(parts, key=len)

    def lacks_step(part: Any) -> bool:
        return len(part) == 1 and part.timebase.unit_seconds == longest.timebase.unit_seconds and len(longest) > 1

    return tuple(part.replace(dt=longest.dt, calendar=longest.calendar) if lacks_step(part) else part for part in parts)


def _squared_changes(path: EventPath, span: float) -> float:
    """Integrate the squared change over a window of length `span`, as it slides along the path."""
    times = path.times[1:]
    jumps = path.jumps
    edges = np.concatenate([times - span, times, [path.end - span]])
    order = np.argsort(edges, kind="stable")
    change = np.cumsum(np.concatenate([jumps, -jumps, [0]])[order])
    return float(change[:-1] ** 2.0 @ np.diff(np.clip(edges[order], path.times[0], path.end - span)))


def tally(integers: Ints, weights: Floats | None = None) -> tuple[Ints, Any]:
    """Sum `weights` (or count) by distinct integer, without sorting where the range is modest."""
    lowest = integers.min(initial=0)
    if integers.max(initial=0) - lowest > _WIDEST_TALLY:
        distinct, position = np.unique(integers, return_inverse=True)
        return distinct, np.bincount(position, weights)
    totals = np.bincount(integers - lowest, weights)
    return np.flatnonzero(totals) + lowest, totals[totals > 0]
