"""Simulating any model over a window: a new one, that of some data, or the time after them."""

import datetime
import math
import numbers
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.areas import CohortGrid, on_whole_steps
from trawlkit.activity.base import Activity, Calendar, acting_on_steps
from trawlkit.activity.covariates import Covariates
from trawlkit.activity.curves import Anchored
from trawlkit.activity.panels import PanelCovariates, outlying_among
from trawlkit.activity.stateful import links_in
from trawlkit.common.arrays import Floats, Ints, Seed, check_count
from trawlkit.common.errors import DataError, LimitError, ModelError
from trawlkit.data.dataset import Dataset, TimeScale
from trawlkit.data.events import EventPath
from trawlkit.data.panels.assembly import MAX_ROWS
from trawlkit.data.panels.dataset import JointData, PanelData
from trawlkit.data.panels.panel import Panel
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.series import Observed
from trawlkit.data.time.spacing import MONTH, days_of, named_spacing, spacing_of
from trawlkit.data.time.timebase import Timebase, months_in
from trawlkit.joint_process import JointProcess
from trawlkit.process import Process
from trawlkit.simulation.hidden import Traits
from trawlkit.simulation.paths import check_duration, require_few_events, simulate_path
from trawlkit.simulation.steps import Template, simulate_counts, simulate_steps
from trawlkit.simulation.varying import Simulator
from trawlkit.trawls.base import Trawl, invert

# Simulating snapshots of several series that share events, exactly.
#
# An event is a point with a time of birth and a height between 0 and 1. It is alive in a series for as long as that
# series' survival function is above its height, so one height gives its lifetimes in all of them.


def _points(trawls: list[Trawl], rate: float, duration: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw the births and the heights of the events that are alive under some trawl at time 0, or arrive later."""
    require_few_events(rate * (duration + sum(trawl.area() for trawl in trawls)))
    births = [rng.uniform(0, duration, rng.poisson(rate * duration))]
    heights = [1 - rng.random(len(births[0]))]
    for number, trawl in enumerate(trawls):
        # The ages of what is alive have the same law as its remaining lives.
        ages = trawl.draw_remaining(rng.poisson(rate * trawl.area()), rng)
        own = (1 - rng.random(len(ages))) * trawl.checked_survival(ages)
        is_new = np.ones(len(ages), dtype=bool)
        for earlier in trawls[:number]:
            is_new &= own > earlier.checked_survival(ages)
        births.append(-ages[is_new])
        heights.append(own[is_new])
    return np.concatenate(births), np.concatenate(heights)


def _counts(process: JointProcess, names: list[str], rate: float, times: Floats, rng: np.random.Generator) -> Ints:
    """Return what some series get from the events that just these share, with a row for each series."""
    trawls = [process.margins[name].trawl for name in names]
    odds = np.array([process.odds(name) for name in names])
    if process.shares_a_gamma_process:  # a logarithmic total, dealt out among the series
        births, heights = _points(trawls, rate * math.log1p(odds.sum()), times[-1], rng)
        sizes = rng.multinomial(rng.logseries(odds.sum() / (1 + odds.sum()), len(births)), odds / odds.sum())
    else:
        births, heights = _points(trawls, rate, times[-1], rng)
        sizes = np.column_stack([process.margins[name].basis.draw_sizes(len(births), rng) for name in names])

    counts = []
    for trawl, own in zip(trawls, sizes.T, strict=True):
        first_seen = np.searchsorted(times, births)
        first_gone = np.searchsorted(times, births + invert(trawl.checked_survival, heights))
        changes = np.bincount(first_seen, own, len(times) + 1) - np.bincount(first_gone, own, len(times) + 1)
        counts.append(np.cumsum(changes)[:-1])
    return np.array(counts).astype(np.int64)


def simulate_jointly(process: JointProcess, times: Floats, rng: np.random.Generator) -> Ints:
    """Return the counts at some increasing times from zero, with a column for each series."""
    process._require_values()
    common = process.params["common"]
    counts = _counts(process, list(process.margins), common, times, rng)
    for row, (name, rate) in enumerate(zip(process.margins, process.rates.values(), strict=True)):
        counts[row] += _counts(process, [name], rate - common, times, rng)[0]
    return counts.T


# Simulating a panel exactly.


def blank_panel(process: Process, grid: SampledSeries, series: Any, exposure: Any) -> Panel:
    """Return a panel of zeros on a grid, with so many `series` or with those keys; by default those of a network."""
    if process.factors_of(PanelCovariates):
        raise ModelError(
            "The model has effects of a panel's covariates. Use results.simulate(), which has their values."
        )
    if series is None and (links := links_in(process.arrivals)):
        series = links.keys
    if not np.ndim(series):
        check_count("series", series)
        series = range(series)
    if len(series) * len(grid) > MAX_ROWS:
        raise LimitError(f"A panel can have at most {MAX_ROWS:,} counts. Use fewer series, or a shorter duration.")
    first_rows = Panel.from_wide(pd.DataFrame(0, range(1), list(series)), exposure=exposure)
    zeros = np.zeros(len(first_rows) * len(grid))
    return attrs.evolve(first_rows.between(0, len(grid)), grid=grid, counts=zeros)


def simulate_panel(process: Process, like: Panel, rng: np.random.Generator, traits: Traits | None = None) -> Panel:
    """Return new counts for the steps, the gaps, the exposures and the covariates of a panel, with any given traits."""
    process._require_values()
    if refusal := process.refusal_of_panels:
        raise ModelError(refusal)
    grid = like.grid
    square = like.between(0, len(grid))
    shape = len(like), len(grid)
    links = links_in(process.arrivals)
    exposure = np.ones(shape) if square.exposure is None else square.exposure.reshape(shape)
    columns = [square.covariates[name] for name in process.covariate_names(PanelCovariates)]
    covariates = np.moveaxis(np.reshape(columns, (len(columns), *shape)), 0, -1)
    weights = links and links.among(like.labels)
    outlying = outlying_among(process.arrivals, like.labels)
    template = square.counts.reshape(shape)
    layout = Template(template, exposure, covariates, weights, traits, together=len(like), outlying=outlying)
    calendar = Calendar.of(grid)
    cohorts = CohortGrid(process.arrivals, calendar, len(grid)).cohorts(process.arrivals, process.trawl)
    counts = simulate_counts(process, cohorts, calendar, layout, rng)
    own_rows = np.repeat(len(grid) * np.arange(len(like)), like.lengths) + like.steps()
    return attrs.evolve(like, counts=counts.ravel()[own_rows], source=None)


def _sampler(
    process: Process, calendar: Calendar, start: float, duration: float, has_lives: bool = False
) -> Callable[..., EventPath]:
    """Return a function that takes the arguments of `Simulator.path`, and gives a path from `start` on."""
    if process.activities or has_lives:
        return Simulator(process, calendar, start, duration).path

    def plain(rng: np.random.Generator, alive: Ints | None = None, value: int | None = None, *_: None) -> EventPath:
        path = simulate_path(process, duration, rng, alive, value)
        times = start + path.times if start else path.times
        return path.replace(times=times, end=start + path.end, timebase=calendar.timebase)

    return plain


def _default_origin(process: Process) -> Any:
    """Return the start of the model's covariates or of its trend, or else 0."""
    factors = [factor for factor in process.factors_of(Activity) if factor.opening is not None]
    dated = [factor for factor in factors if not isinstance(factor.opening, numbers.Real)]
    # Covariates cannot reach back before their first row, as a trend can.
    with_rows = [factor for factor in dated if isinstance(factor, Covariates)]
    return [*(factor.opening for factor in with_rows or dated or factors), 0.0][0]


def _opening(process: Process, origin: Any, time_unit: str | None) -> EventPath:
    """Return a path of one row, which has the timebase and the first time of a simulation."""
    if origin is None:
        origin = _default_origin(process)
    elif isinstance(origin, str):
        origin = pd.Timestamp(origin)
    axes = [curve.axis for curve in process.factors_of(Anchored) if curve.axis.has_dates]
    if axes and isinstance(origin, numbers.Real):
        origin = axes[0].date_at(float(origin))
    unit = time_unit or (process.time_scale.unit if process.activities or origin else None)
    opening = EventPath([origin], [0], time_unit=unit)
    opening = opening if time_unit else process.time_scale.adopt(opening)
    process.time_scale.require(opening)
    return opening


def _window(opening: EventPath, duration: Any) -> Calendar:
    timebase = opening.timebase
    if isinstance(duration, str | datetime.timedelta) and timebase.unit_seconds:
        duration = _length(timebase, duration, "duration")
    check_duration(duration)
    return Calendar(timebase, float(opening.times[0]), duration)


def _length(timebase: Timebase, span: Any, name: str) -> float:
    """Read a length of time, in which each month has its mean length."""
    if (months := months_in(span)) and timebase.unit_seconds:
        return months * MONTH / timebase.unit_seconds
    return timebase.length(span, name)


def _over(process: Process, calendar: Calendar, rng: Seed, first_value: int | None = None) -> EventPath:
    generator = np.random.default_rng(rng)
    if acting_on_steps(process.arrivals):
        return simulate_steps(process, calendar, generator)
    return _sampler(process, calendar, calendar.start, calendar.duration)(generator, None, first_value)


def simulate(
    process: Process, duration: Any, rng: Seed, origin: Any, time_unit: str | None, first_value: int | None = None
) -> EventPath:
    """Simulate the path over a window that opens at the label `origin`."""
    return _over(process, _window(_opening(process, origin, time_unit), duration), rng, first_value)


def simulate_window_of(process: Process, path: EventPath, rng: Seed) -> EventPath:
    """Simulate over the window of a path, with its dates and its tick. A price starts where that does."""
    first_value = None if process.is_stationary else int(path.values[0])
    return _over(process, Calendar.of(path), rng, first_value).replace(tick=path.tick)


def snapshot_rows(
    process: Process, duration: Any, origin: Any, time_unit: str | None, dt: Any
) -> tuple[SampledSeries, float]:
    """Return a series of zeros at the steps of a window that opens at the label `origin`, and the window's length."""
    opening = _opening(process, origin, time_unit)
    window = _window(opening, duration)
    rows = opening.replace(end=window.end).sample(_length(window.timebase, dt, "dt"))
    if window.timebase.has_dates and (process.activities or months_in(dt) or process.time_scale.calendar):
        rows = _on_calendar(rows, process.time_scale)
    return rows, window.duration


def simulate_snapshots(
    process: Process, duration: Any, rng: Seed, origin: Any, time_unit: str | None, dt: Any
) -> SampledSeries:
    """Simulate the values at the steps of a window that opens at the label `origin`."""
    # The rows come first, so that the curves line up with them as they would with data.
    rows, length = snapshot_rows(process, duration, origin, time_unit, dt)
    calendar = attrs.evolve(Calendar.of(rows), duration=length)
    return rows.replace(values=_over(process, calendar, rng).sample(rows.dt).values[: len(rows)])


def simulate_new_panel(
    process: Process, duration: Any, rng: Seed, origin: Any, time_unit: str | None, dt: Any, series: Any, exposure: Any
) -> Panel:
    """Do the same for each series of a panel."""
    if dt is None:
        raise ModelError("A panel holds snapshots. Give their step as dt=.")
    blank = blank_panel(process, snapshot_rows(process, duration, origin, time_unit, dt)[0], series, exposure)
    return simulate_panel(process, blank, np.random.default_rng(rng))


def _on_calendar(rows: SampledSeries, scale: TimeScale) -> SampledSeries:
    """Date rows by the calendar, if their step is days, months, or that of the data of a fit."""
    calendar = scale.calendar if scale.step and math.isclose(rows.dt, scale.step) else None
    first = pd.DatetimeIndex([rows.timebase.origin])
    if calendar is not None and not named_spacing(calendar).holds(days_of(first))[0]:
        raise DataError(f"The origin {first[0]:%A %Y-%m-%d} is not on the calendar {calendar}. Give one that is.")
    spacing = spacing_of(first, rows.dt * rows.timebase.seconds, calendar)
    if spacing is None:
        return rows
    labels = spacing.dates_after(first[0], np.arange(len(rows)))
    return rows.replace(times=rows.timebase.times(labels), labels=labels, calendar=calendar)


def simulate_like(
    process: Any, data: Dataset, rng: np.random.Generator, traits: Traits | None = None, by_steps: bool = False
) -> Dataset:
    """Simulate series with the windows, the dates and the gaps of some data. `traits` are as for `simulate_panel`."""
    if isinstance(data, JointData):
        panel = data.panel
        table = simulate_jointly(process, panel.grid.steps * data.dt, rng)
        counts = table[panel.steps(), np.repeat(np.arange(len(panel)), panel.lengths)]
        with_gaps = np.where(np.isnan(panel.counts), np.nan, counts)
        return data.with_panel(attrs.evolve(panel, counts=with_gaps, source=None))
    if isinstance(data, PanelData):
        return data.with_panel(simulate_panel(process, data.panel, rng, traits))

    def over(series: Observed) -> EventPath:
        calendar = Calendar.of(series)
        if by_steps or acting_on_steps(process.arrivals):
            like = on_whole_steps(series)[0] if isinstance(series, SampledSeries) else None
            return simulate_steps(process, calendar, rng, like)
        if not process.activities:
            return simulate_path(process, calendar.duration + (calendar.step or 0.0), rng)
        duration = calendar.duration or 1e-6 * (calendar.step or 1.0)
        return Simulator(process, calendar, calendar.start, duration).path(rng)

    return data.redrawn(over)


class Continuer:
    """Simulates from a state that held `idle` before the end of a series, until `duration` after it."""

    def __init__(
        self, process: Process, series: Observed, idle: float, duration: float, excited: Floats | None = None
    ) -> None:
        self._series = series
        self._excited = excited
        self._calendar = calendar = Calendar.of(series, duration)
        self._sampler = _sampler(process, calendar, calendar.end - idle, idle + duration, not process.trawl.memoryless)

    def path(self, rng: np.random.Generator, alive: Ints, value: int, lives: Floats | None = None) -> EventPath:
        """Simulate once, given the sizes of the events that are alive, the value, and how long each has left."""
        path = self._sampler(rng, alive, value, self._excited, lives)
        real = self._calendar.real
        return path.replace(times=real(path.times), end=float(real(np.array([path.end]))[0]), tick=self._series.tick)
