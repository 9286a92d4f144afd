"""Simulating snapshots a step at a time, as feedback and shocks need."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from trawlkit.activity import kernels as rates
from trawlkit.activity.areas import CohortGrid, Cohorts, gauss
from trawlkit.activity.base import Calendar
from trawlkit.activity.kernels import ADDED, FACTOR, VARIANCE, Network, Rates
from trawlkit.activity.rates import concentration
from trawlkit.activity.stateful import Counts, compiled, observed_and_hidden, reproductions, slots
from trawlkit.bases.base import LevyBasis
from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.common.compiled import inlined_kernel, kernel
from trawlkit.common.errors import LimitError, ModelError
from trawlkit.data.events import EventPath
from trawlkit.process import Process
from trawlkit.simulation.paths import require_few_events

# The compiled simulation of a process from one step of a grid to the next.
#
# One series is moved on by thinning groups of like events, which can start from a particle's state (`run_on`). A panel
# is simulated event by event, with all its series in step so that they can feel each other (`fill_counts`).

#: The columns of a group of like events: its cohort, their size, how many are alive, and how many were a step ago.
BIRTH, SIZE, COUNT, BEFORE, COLUMNS = range(5)
#: Up to so many events are thinned one by one, which is quicker than a binomial draw.
_FEW_EVENTS = 12
#: A shock with less variance than this is 1.
_NO_SHOCK = 1e-14
#: With more arrivals than this expected in a step, feedback has run away.
RUNAWAY = 1e7
#: The groups that there is room for at first, beyond those of the starting state.
_SPARE_GROUPS = 64


class Stepping(NamedTuple):
    """The rates with a state, each kind with a slot for the origin, one for the draw in hand, and one of room."""

    observed: Rates
    states: Floats
    hidden: Rates
    truths: Floats


@kernel
def lasting_chance(cohorts: Cohorts, birth: int, step: int) -> float:
    """Return the chance that an event of a cohort, alive a step ago, is alive at this step."""
    if cohorts.keep >= 0:
        return cohorts.keep
    now = cohorts.first[step]
    before = cohorts.first[step - 1]
    if birth > 0:
        now = before = 0.0
        for node in range(cohorts.nodes.shape[1]):
            now += cohorts.nodes[birth, node] * cohorts.by_age[step - birth, node]
            before += cohorts.nodes[birth, node] * cohorts.by_age[step - birth - 1, node]
    return min(max(now / before, 0.0), 1.0) if before > 0 else 0.0


@kernel
def thinned(count: int, chance: float, rng: np.random.Generator) -> int:
    """Draw how many of some events are kept."""
    if count > _FEW_EVENTS:
        return rng.binomial(count, chance)
    kept = 0
    for _ in range(count):
        kept += rng.random() < chance
    return kept


@kernel
def draw_shock(variance: float, rng: np.random.Generator) -> float:
    """Draw a gamma factor of mean 1."""
    return rng.standard_gamma(1 / variance) * variance if variance > _NO_SHOCK else 1.0


@kernel
def first_truths(hidden: Rates, truths: Floats, rng: np.random.Generator) -> float:
    """Draw the hidden rates at the first row into the first of two slots, and return their factor."""
    rates.start(hidden, truths, 0)
    return rates.draw(hidden, truths, 0, truths[len(hidden.functions) :], rng)


@kernel
def run_on(
    cohorts: Cohorts,
    groups: Array,
    lengths: Ints,
    start: int,
    sizes: Ints,
    totals: Floats,
    stepping: Stepping,
    rng: np.random.Generator,
    values: Ints,
    fresh: Floats,
) -> None:
    """Simulate the steps after `start` from each of some states, filling a row of `values` for each.

    `totals` are the cumulative rates of the `sizes`. `fresh` receives the area of the last step's arrivals, and their
    total size. A runaway is cut short with an infinite area.
    """
    observed, states, hidden, truths = stepping
    alive = np.empty((groups.shape[1] + _SPARE_GROUPS, BEFORE), np.int64)
    for draw in range(len(groups)):
        length = lengths[draw]
        rates.copy_slot(observed, states, 0, states, 1)
        rates.copy_slot(hidden, truths, 0, truths, 1)
        alive[:length] = groups[draw, :length, :BEFORE]
        for ahead in range(values.shape[1]):
            step = start + 1 + ahead

            # The survivors.
            kept = 0
            value = 0
            for n in range(length):
                count = thinned(alive[n, COUNT], lasting_chance(cohorts, alive[n, BIRTH], step), rng)
                if count:
                    alive[kept, BIRTH] = alive[n, BIRTH]
                    alive[kept, SIZE] = alive[n, SIZE]
                    alive[kept, COUNT] = count
                    kept = kept + 1
                    value = value + count * alive[n, SIZE]

            # The newcomers.
            added = 0
            terms = rates.predict(observed, states, 1, states[2 * len(observed.functions) :])
            area = max((cohorts.nodes[step] * cohorts.by_age[0]).sum(), 0.0) * (1 + terms[ADDED]) * terms[FACTOR]
            area *= draw_shock(terms[VARIANCE], rng) * rates.draw(
                hidden, truths, 1, truths[2 * len(hidden.functions) :], rng
            )
            if not area * totals[-1] <= RUNAWAY:
                fresh[draw, 0] = np.inf
                return
            arrived = rng.poisson(area * totals[-1])
            length = kept
            while arrived:
                count = arrived if len(sizes) == 1 else 1
                size = sizes[np.searchsorted(totals, rng.random() * totals[-1])]
                if length == len(alive):
                    alive = np.concatenate((alive, alive))
                alive[length, BIRTH] = step
                alive[length, SIZE] = size
                alive[length, COUNT] = count
                length = length + 1
                arrived = arrived - count
                added = added + size * count
            values[draw, ahead] = value + added
            fresh[draw, 0] = area
            fresh[draw, 1] = added
            rates.update(observed, states, 1, float(value + added))


# Panels


class SeriesLaws(NamedTuple):
    """What sets each series apart."""

    levels: Floats
    event_rates: Floats
    #: The parameter of its logarithmic sizes under `NegativeBinomial`, and otherwise 0.
    size_ratios: Floats
    dispersions: Floats


@inlined_kernel
def _area_at(cohorts: Cohorts, birth: int, age: int) -> float:
    if birth == 0:
        return cohorts.first[age]
    area = 0.0
    for node in range(cohorts.nodes.shape[1]):
        area += cohorts.nodes[birth, node] * cohorts.by_age[age, node]
    return area


@inlined_kernel
def _draw_departure(cohorts: Cohorts, birth: int, rng: np.random.Generator) -> int:
    """Draw the first step at which an event is gone, by bisection on the area of its cohort that is left."""
    mark = rng.random() * _area_at(cohorts, birth, 0)
    alive = 0
    gone = len(cohorts.first) - birth
    while gone - alive > 1:
        middle = (alive + gone) // 2
        if _area_at(cohorts, birth, middle) > mark:
            alive = middle
        else:
            gone = middle
    return birth + gone


@kernel
def fill_counts(
    cohorts: Cohorts,
    laws: SeriesLaws,
    sizes: Ints,
    shares: Floats,
    first_concentration: float,
    observed: Rates,
    hidden: Rates,
    network: Network,
    exposure: Floats,
    effects: Floats,
    rng: np.random.Generator,
    counts: Floats,
) -> bool:
    """Fill in the `counts` that are not NaN, by series and step. Tell whether that ended without a runaway.

    `shares` are the cumulative shares of the `sizes`. `effects` are the factors that covariates give each step.
    """
    count, steps = counts.shape
    departing = np.zeros((steps + 1, count), np.int64)
    alive = np.zeros(count, np.int64)
    states = np.zeros(((count + 1) * len(observed.functions), observed.size))
    truths = np.zeros(((count + 1) * len(hidden.functions), hidden.size))
    around = states[count * len(observed.functions) :]
    noise = truths[count * len(hidden.functions) :]
    for series in range(count):
        rates.start(observed, states, series)
        rates.start(hidden, truths, series)
    for step in range(steps):
        concentration = first_concentration if step == 0 else 1.0
        for series in range(count):
            rates.gather(observed, network, series, states, around)
            added, factor, variance = rates.predict(observed, states, series, around)
            multiplier = (laws.levels[series] * exposure[series, step] + added) * factor
            multiplier *= effects[series, step] * draw_shock(variance * laws.dispersions[series] * concentration, rng)
            multiplier *= rates.draw(hidden, truths, series, noise, rng)
            expected = laws.event_rates[series] * max(_area_at(cohorts, step, 0), 0.0) * multiplier
            if not expected < RUNAWAY:
                return False

            alive[series] -= departing[step, series]
            for _ in range(rng.poisson(expected)):
                if laws.size_ratios[series]:
                    size = rng.logseries(laws.size_ratios[series])
                else:
                    size = sizes[np.searchsorted(shares, rng.random())]
                alive[series] += size
                departing[_draw_departure(cohorts, step, rng), series] += size

        # Only what is seen feeds back.
        for series in range(count):
            if not math.isnan(counts[series, step]):
                counts[series, step] = alive[series]
            rates.update(observed, states, series, counts[series, step])
    return True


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
