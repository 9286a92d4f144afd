"""Simulating snapshots a step at a time, as feedback and shocks need."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from trawlkit.activity.calendar import Calendar
from trawlkit.activity.cohorts import CohortGrid, Cohorts
from trawlkit.activity.quadrature import gauss
from trawlkit.activity.shocks import concentration
from trawlkit.activity.stateful import Counts, compiled, observed_and_hidden, reproductions, slots
from trawlkit.bases.base import LevyBasis
from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.common.errors import LimitError, ModelError
from trawlkit.data.events import EventPath
from trawlkit.process import Process
from trawlkit.simulation.paths import require_few_events
from trawlkit.simulation.step_kernels import Stepping, draw_shock, first_truths, run_on

#: The most values in one set of simulated futures, which take 800 MB.
MAX_VALUES = 100_000_000
#: Sizes are drawn up to where the rest have this share of the rate.
_RARE_SIZES = 1e-12


def require_few_values(steps: int, draws: int) -> None:
    """Raise `LimitError` if so many futures of so many steps would be too large."""
    if steps * draws > MAX_VALUES:
        raise LimitError(
            f"{draws:,} simulated futures of {steps:,} steps are more than the limit of {MAX_VALUES:,} values. Use a "
            f"horizon of at most {MAX_VALUES // draws:,} steps."
        )


class Futures(NamedTuple):
    """Simulated values, a row for each draw; and the area and the total size of the last step's arrivals."""

    values: Ints
    areas: Floats
    arrived: Ints

    @classmethod
    def joined(cls, parts: list[Futures]) -> Futures:
        """Put some sets of draws one after another."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def largest_drawn_size(basis: LevyBasis) -> int:
    """Return the size beyond which events are too rare to simulate."""
    return basis.reach(_RARE_SIZES * basis.checked_total())


class Stepper:
    """Simulates one process on from states of its events, in groups."""

    def __init__(self, process: Process, cohorts: Cohorts) -> None:
        basis = process.basis
        self._cohorts = cohorts
        self._observed, self._hidden = observed_and_hidden(process.arrivals)
        self._sizes = basis.sizes_within(largest_drawn_size(basis))
        self._totals = np.cumsum(basis.checked_rates(self._sizes))

    def run(
        self,
        groups: Array,
        lengths: Ints,
        start: int,
        states: Floats,
        steps: int,
        rng: np.random.Generator,
        truths: Floats | None = None,
    ) -> Futures:
        """Simulate so many `steps` after the step `start`, from the `states` and the `truths` of the rates."""
        observed = compiled(self._observed)
        hidden = compiled(self._hidden)
        stepping = Stepping(observed, slots(observed, 3), hidden, slots(hidden, 3))
        stepping.states[: len(self._observed)] = states
        if truths is not None:
            stepping.truths[: len(self._hidden)] = truths[: len(self._hidden)]
        values = np.empty((len(groups), steps), dtype=np.int64)
        fresh = np.zeros((len(groups), 2))
        run_on(self._cohorts, groups, lengths, start, self._sizes, self._totals, stepping, rng, values, fresh)
        if np.isinf(fresh).any():
            raise LimitError(
                "The feedback ran away, to millions of arrivals in a step. Use a shorter horizon, or a lower strength."
            )
        return Futures(values, fresh[:, 0], fresh[:, 1].astype(np.int64))


def mean_without_feedback(process: Process, cohorts: Cohorts) -> float:
    """Return the mean value that the curve alone would give, on average over the steps."""
    curve = cohorts.nodes @ gauss(cohorts.nodes.shape[1])[1]
    return process.basis.moment(1) * process.trawl.area() * float(curve.mean())


def reproduction(process: Process, cohorts: Cohorts) -> float:
    """Return how much of the value each unit of it breeds by feedback, on average over the steps."""
    return reproductions(process.arrivals, mean_without_feedback(process, cohorts)).get("reproduction", 0.0)


def simulate_steps(process: Process, calendar: Calendar, rng: np.random.Generator) -> EventPath:
    """Simulate over a calendar's window. The path that is returned is right only at the steps."""
    process._require_values()
    if not calendar.step:
        raise ModelError(
            "Rates with a state act from one snapshot to the next, so they have no event path. Give the step as dt=."
        )
    count = math.floor(calendar.duration / calendar.step * (1 + 1e-9)) + 1
    require_few_events(count)
    cohorts = CohortGrid(process.arrivals, calendar, count).cohorts(process.arrivals, process.trawl)
    if (factor := reproduction(process, cohorts)) >= 1:
        raise LimitError(
            f"The feedback is explosive: each unit of the value breeds {factor:.3g} more. Use a lower strength, or "
            "lower rates."
        )
    observed, hidden = observed_and_hidden(process.arrivals)
    added, factor, variance = Counts.of_series(np.zeros(1)).terms(observed)[:, 0]
    multiplier = (1 + added) * factor * draw_shock(variance * concentration(process.trawl, calendar.step), rng)
    truths = slots(compiled(hidden), 2)
    multiplier *= first_truths(compiled(hidden), truths, rng)
    alive = rng.poisson(process.basis.checked_total() * cohorts.first[0] * multiplier)
    sizes, counts = np.unique(process.basis.draw_sizes(alive, rng), return_counts=True)
    groups = np.column_stack([0 * sizes, sizes, counts, counts]).astype(np.int32)[None]
    first = int(sizes @ counts)
    states = Counts.of_series(np.array([first])).states(observed)[0]
    later = Stepper(process, cohorts).run(groups, np.array([len(sizes)]), 0, states, count - 1, rng, truths).values[0]
    times = calendar.start + calendar.step * np.arange(count)
    return EventPath.assemble(
        times=times, values=np.append(first, later), end=max(calendar.end, times[-1]), timebase=calendar.timebase
    )
