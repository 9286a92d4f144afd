"""Simulating snapshots a step at a time, as feedback and shocks need.

New series are simulated in step, so that they can feel each other, and each event's departure is drawn as it arrives
(`fill_counts`). A particle's future starts from events whose ages are known, and thins them step by step (`run_on`).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from trawlkit.activity import kernels as rates
from trawlkit.activity.areas import CohortGrid, Cohorts, gauss
from trawlkit.activity.base import Calendar, factors_in
from trawlkit.activity.hidden import HiddenState, factor_on_noise, regressors_by_step
from trawlkit.activity.kernels import ADDED, FACTOR, VARIANCE, Network, Rates
from trawlkit.activity.panels import PanelCovariates
from trawlkit.activity.rates import concentration
from trawlkit.activity.stateful import as_network, compiled, is_hidden, observed_rates_in, reproductions, slots
from trawlkit.bases.base import LevyBasis
from trawlkit.common.arrays import Array, Bools, Floats, Ints
from trawlkit.common.compiled import allocating_kernel, inlined_kernel, kernel
from trawlkit.common.errors import LimitError, ModelError
from trawlkit.data.events import EventPath
from trawlkit.process import Process
from trawlkit.simulation.hidden import Traits, hidden_factors
from trawlkit.simulation.paths import require_few_events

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
def thinned(count: int, chance: float, rng: Generator) -> int:
    """Draw how many of some events are kept."""
    if count > _FEW_EVENTS:
        return rng.binomial(count, chance)
    kept = 0
    for _ in range(count):
        kept += rng.random() < chance
    return kept


@allocating_kernel
def draw_shock(variance: float, rng: Generator) -> float:
    """Draw a gamma factor of mean 1."""
    return rng.standard_gamma(1 / variance) * variance if variance > _NO_SHOCK else 1.0


@kernel
def run_on(
    cohorts: Cohorts,
    groups: Array,
    lengths: Ints,
    start: int,
    basis: tuple[Ints, Floats],
    of_rates: tuple[Rates, Floats],
    rng: Generator,
    values: Ints,
    fresh: Floats,
) -> None:
    """Simulate the steps after `start` from each of some states, filling a row of `values` for each.

    `totals` are the cumulative rates of the `sizes`. `fresh` receives the area of the last step's arrivals, and their
    total size. A runaway is cut short with an infinite area.
    """
    sizes, totals = basis
    observed, states = of_rates  # with a slot for the origin, one for the draw in hand, and one of zeros
    alive = np.empty((groups.shape[1] + _SPARE_GROUPS, BEFORE), np.int64)
    for draw in range(len(groups)):
        length = lengths[draw]
        rates.copy_slot(observed, states, 0, states, 1)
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
            area *= draw_shock(terms[VARIANCE], rng)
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


# New series


class SeriesLaws(NamedTuple):
    """What sets each series apart."""

    levels: Floats
    event_rates: Floats
    #: The parameter of its sizes if they are logarithmic, and otherwise 0.
    size_ratios: Floats
    on_shocks: Floats
    #: By series and step: the exposure, and the factor that covariates and any hidden state give.
    exposure: Floats
    effects: Floats
    #: Any other sizes, and their cumulative shares: in a row for each series, or in one for all.
    sizes: Ints
    shares: Floats


class Driving(NamedTuple):
    """The observed rates, and the variance of the first row's shock over that of one step's."""

    observed: Rates
    network: Network
    first_concentration: float


@inlined_kernel
def _area_at(cohorts: Cohorts, birth: int, age: int) -> float:
    if birth == 0:
        return cohorts.first[age]
    area = 0.0
    for node in range(cohorts.nodes.shape[1]):
        area += cohorts.nodes[birth, node] * cohorts.by_age[age, node]
    return area


@inlined_kernel
def _draw_departures(cohorts: Cohorts, birth: int, size: int, count: int, departing: Ints, rng: Generator) -> None:
    """Add some like events to what departs at each step. While many leave in a step, they are thinned together."""
    age = 0
    while count > _FEW_EVENTS and birth + age + 1 < len(cohorts.first):
        chance = lasting_chance(cohorts, birth, birth + age + 1)
        if count * (1 - chance) < 1:
            break
        age += 1
        kept = rng.binomial(count, chance)
        departing[birth + age] += size * (count - kept)
        count = kept
    for _ in range(count):  # by bisection on the area of the cohort that is left, from young ages upwards
        mark = rng.random() * _area_at(cohorts, birth, age)
        alive = age
        gone = len(cohorts.first) - birth
        while gone - alive > 1:
            middle = min(2 * alive + 1, (alive + gone) // 2)
            if _area_at(cohorts, birth, middle) > mark:
                alive = middle
            else:
                gone = middle
        departing[birth + gone] += size


@kernel
def fill_counts(cohorts: Cohorts, laws: SeriesLaws, driving: Driving, rng: Generator, counts: Floats) -> bool:
    """Fill in the `counts` that are not NaN, by series and step. Tell whether that ended without a runaway."""
    observed, network, first_concentration = driving
    count, steps = counts.shape
    departing = np.zeros((count, steps + 1), np.int64)
    alive = np.zeros(count, np.int64)
    states = np.zeros(((count + 1) * len(observed.functions), observed.size))
    around = states[count * len(observed.functions) :]
    for series in range(count):
        rates.start(observed, states, series)
    for step in range(steps):
        concentration = first_concentration if step == 0 else 1.0
        for series in range(count):
            rates.gather(observed, network, series, states, around)
            added, factor, variance = rates.predict(observed, states, series, around)
            multiplier = (laws.levels[series] * laws.exposure[series, step] + added) * factor
            multiplier *= draw_shock(variance * laws.on_shocks[series] * concentration, rng)
            multiplier *= laws.effects[series, step]
            expected = laws.event_rates[series] * max(_area_at(cohorts, step, 0), 0.0) * multiplier
            if not expected < RUNAWAY:
                return False

            alive[series] -= departing[series, step]
            arrived = rng.poisson(expected)
            alike = max(arrived, 1) if len(laws.sizes) == 1 and not laws.size_ratios[series] else 1
            for _ in range(arrived // alike):
                if laws.size_ratios[series]:
                    size = rng.logseries(laws.size_ratios[series])
                else:
                    size = laws.sizes[np.searchsorted(laws.shares[series % len(laws.shares)], rng.random())]
                alive[series] += size * alike
                _draw_departures(cohorts, step, size, alike, departing[series], rng)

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
        self._observed = observed_rates_in(process.arrivals)
        self._sizes = basis.sizes_within(largest_drawn_size(basis))
        self._totals = np.cumsum(basis.checked_rates(self._sizes))

    def run(self, groups: Array, lengths: Ints, start: int, states: Floats, steps: int, rng: Generator) -> Futures:
        """Simulate so many `steps` after the step `start`, from the `states` of the rates."""
        observed = compiled(self._observed)
        room = slots(observed, 3)
        room[: len(self._observed)] = states
        values = np.empty((len(groups), steps), dtype=np.int64)
        fresh = np.zeros((len(groups), 2))
        run_on(self._cohorts, groups, lengths, start, (self._sizes, self._totals), (observed, room), rng, values, fresh)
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
    """Return how much of the value each unit of it brings by feedback, on average over the steps."""
    return reproductions(process.arrivals, mean_without_feedback(process, cohorts)).get("reproduction", 0.0)


def _series_laws(process: Process, traits: Traits, exposure: Floats, effects: Floats) -> SeriesLaws:
    count = len(exposure)
    dispersions = traits.dispersions
    basis = process.basis
    ratios = np.zeros(count)
    if basis.has_logarithmic_sizes:
        first, second = basis.checked_rates([1, 2])
        odds = dispersions * 2 * second / (first - 2 * second)
        ratios = odds / (1 + odds)
        event_rates = basis.moment(1) * np.log1p(odds) / odds
        sizes = np.ones(1, dtype=np.int64)
        shares = np.ones((1, 1))
    else:
        event_rates, sizes, shares = _tables_of_sizes(process, dispersions)
    on_shocks = dispersions * factor_on_noise(np.log(traits.volatilities))
    return SeriesLaws(traits.levels, event_rates, ratios, on_shocks, exposure, effects, sizes, shares)


def _tables_of_sizes(process: Process, dispersions: Floats) -> tuple[Floats, Ints, Floats]:
    """Return each series' rate of events, and the `sizes` and the `shares` of `SeriesLaws`."""
    bases: list[Any] = [process.basis]
    if process.has_varying_dispersion and process.basis.can_vary_in_dispersion:
        bases = [process.basis.with_dispersion(factor) for factor in dispersions.tolist()]
    sizes = process.basis.sizes_within(max(map(largest_drawn_size, bases)))
    if len(bases) > 1 and len(bases) * len(sizes) > MAX_VALUES:
        raise LimitError(f"The series have events of {len(sizes):,} sizes, too many to simulate. Use fewer series.")
    totals = np.cumsum([basis.checked_rates(sizes) for basis in bases], axis=1)
    event_rates = np.resize([basis.checked_total() for basis in bases], len(dispersions))
    return event_rates, sizes, totals / totals[:, -1:]


class Template(NamedTuple):
    """Some series that are to be simulated. The first three have a row for each, and a column for each step."""

    #: NaN where nothing is seen.
    counts: Floats
    exposure: Floats
    #: A panel's covariates, along a last axis.
    covariates: Floats
    weights: Any = None
    #: What sets the series apart, to use in place of new draws.
    traits: Traits | None = None
    #: So many series in a row share any shared rate.
    together: int = 1
    #: The most events that are worth drawing one by one, if that is fewer than the usual limit.
    most_events: float = math.inf
    #: Which series are outlying, if any may be.
    outlying: Bools | None = None


def _effects(process: Process, calendar: Calendar, layout: Template, traits: Traits, rng: Generator) -> Floats:
    """Return the factor that a panel's covariates and a draw of any hidden state give each series at each step."""
    effects = np.ones(layout.counts.shape)
    centred = layout.covariates
    for factor in process.factors_of(PanelCovariates):
        effects = np.exp(factor.log_effects(layout.covariates))
        centred = layout.covariates - factor.centres
    if hidden := HiddenState.of(factors_in(process.arrivals)):
        by_step = regressors_by_step(process.arrivals, calendar, layout.counts.shape[1])
        effects *= hidden_factors(hidden, traits, by_step, centred, layout.together, rng)
    return effects


def simulate_counts(process: Process, cohorts: Cohorts, calendar: Calendar, layout: Template, rng: Generator) -> Floats:
    """Return new counts, with the same gaps."""
    first_concentration = concentration(process.trawl, calendar.step or 1.0)
    driving = Driving(compiled(observed_rates_in(process.arrivals)), as_network(layout.weights), first_concentration)
    traits = layout.traits or Traits.drawn(process, len(layout.counts), rng, layout.outlying)
    laws = _series_laws(process, traits, layout.exposure, _effects(process, calendar, layout, traits, rng))
    if is_hidden(process.arrivals) and process.basis.largest_size > 1:  # such events are drawn one by one
        events = float((laws.event_rates * laws.levels) @ (laws.exposure * laws.effects) @ cohorts.fresh)
        if not events <= layout.most_events:
            raise LimitError("The simulated rates wander far above those of the data.")
        require_few_events(events)
    counts = layout.counts.copy()
    if not fill_counts(cohorts, laws, driving, rng, counts):
        raise LimitError(
            "A series ran away, to millions of arrivals in a step. Use lower rates, or less feedback or drift."
        )
    return counts


def simulate_steps(process: Process, calendar: Calendar, rng: Generator, like: Floats | None = None) -> EventPath:
    """Simulate over a calendar's window. The path is right only at the steps, and not where `like` is NaN."""
    process._require_values()
    if not calendar.step:
        raise ModelError(
            "Rates with a state act from one snapshot to the next, so they have no event path. Give the step as dt=."
        )
    count = math.floor(calendar.duration / calendar.step * (1 + 1e-9)) + 1 if like is None else len(like)
    require_few_events(count)
    cohorts = CohortGrid(process.arrivals, calendar, count).cohorts(process.arrivals, process.trawl)
    if (factor := reproduction(process, cohorts)) >= 1:
        raise LimitError(
            f"The feedback is explosive: each unit of the value brings {factor:.3g} more. Use a lower strength, or "
            "lower rates."
        )
    ones = np.ones((1, count))
    layout = Template(ones if like is None else like[None], ones, np.zeros((1, count, 0)))
    (values,) = simulate_counts(process, cohorts, calendar, layout, rng)
    times = calendar.start + calendar.step * np.arange(count)
    end = max(calendar.end, times[-1])
    levels = np.nan_to_num(values).astype(np.int64)
    return EventPath.assemble(times=times, values=levels, end=end, timebase=calendar.timebase)
