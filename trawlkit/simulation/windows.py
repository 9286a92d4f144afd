"""Simulating any model over a window: a new one, that of some data, or the time after them."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.activity.base import Activity
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.feedback import feedback_of
from trawlkit.arrays import Floats, Ints, Seed
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.series import Observed
from trawlkit.process import Process
from trawlkit.simulation.paths import check_duration, simulate_path
from trawlkit.simulation.steps import simulate_steps
from trawlkit.simulation.varying import Simulator


def _sampler(
    process: Process, calendar: Calendar, start: float, duration: float, has_lives: bool = False
) -> Callable[..., EventPath]:
    """Return a function that takes the arguments of `Simulator.path`, and gives a path from `start` on."""
    if process.activities or has_lives:
        return Simulator(process, calendar, start, duration).path

    def plain(rng: np.random.Generator, alive: Ints | None = None, value: int | None = None, *_: None) -> EventPath:
        path = simulate_path(process, duration, rng, alive, value)
        return path.replace(
            times=start + path.times if start else path.times, end=start + path.end, clock=calendar.clock
        )

    return plain


def simulate(
    process: Process,
    duration: Any,
    rng: Seed,
    origin: Any,
    time_unit: str | None,
    dt: Any,
    first_value: int | None = None,
) -> EventPath:
    """Simulate a window that opens at the label `origin`. `dt` is the step of any sampling to come."""
    factors = process.factors_of(Activity)
    if origin is None:
        openings = [factor.opening for factor in factors if factor.opening is not None]
        origin = min(openings, key=lambda label: isinstance(label, numbers.Real), default=0.0)
    unit = time_unit or (process.time_scale.unit if factors or origin else None)
    opening = EventPath([pd.Timestamp(origin) if isinstance(origin, str) else origin], [0], time_unit=unit)
    opening = opening if time_unit else process.time_scale.adopt(opening)
    process.time_scale.require(opening)
    clock, start = opening.clock, float(opening.times[0])
    if isinstance(duration, str | datetime.timedelta) and clock.unit_seconds:
        duration = clock.length(duration, "duration")
    check_duration(duration)
    calendar = Calendar(clock, start, duration, None if dt is None else clock.length(dt, "dt"))
    if feedback_of(process.arrivals):
        return simulate_steps(process, calendar, np.random.default_rng(rng))
    return _sampler(process, calendar, start, duration)(np.random.default_rng(rng), None, first_value)


def simulate_like(process: Process, data: Dataset, rng: np.random.Generator) -> Dataset:
    """Simulate series with the windows, the dates and the gaps of some data."""

    def over(series: Observed) -> EventPath:
        calendar = Calendar.of(series)
        if feedback_of(process.arrivals):
            return simulate_steps(process, calendar, rng)
        if not process.activities:
            return simulate_path(process, calendar.duration + (calendar.step or 0.0), rng)
        return Simulator(process, calendar, calendar.start, calendar.duration or 1e-6 * (calendar.step or 1.0)).path(
            rng
        )

    return data.redrawn(over)


class Continuer:
    """Simulates from a state that held `idle` before the end of a series, until `duration` after it."""

    def __init__(
        self, process: Process, series: Observed, idle: float, duration: float, excited: Floats | None = None
    ) -> None:
        self._series, self._excited = series, excited
        self._calendar = calendar = Calendar.of(series, duration)
        self._sampler = _sampler(process, calendar, calendar.end - idle, idle + duration, not process.trawl.memoryless)

    def path(self, rng: np.random.Generator, alive: Ints, value: int, lives: Floats | None = None) -> EventPath:
        """Simulate once, given the sizes of the events that are alive, the value, and how long each has left."""
        path, real = self._sampler(rng, alive, value, self._excited, lives), self._calendar.real
        return path.replace(times=real(path.times), end=float(real(np.array([path.end]))[0]), tick=self._series.tick)
