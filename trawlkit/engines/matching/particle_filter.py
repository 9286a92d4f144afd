"""The hidden counts of one path given its past, by independent particle filters.

A particle holds the jumps at which its live events arrived. Of the events that were alive at the start it holds only
the total size that is left, since their law given that is known.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from trawlkit.activity.base import Calendar
from trawlkit.activity.schedule import Readings, Stopwatch
from trawlkit.common.arrays import Array, Floats, Ints, log, new_seed
from trawlkit.common.compiled import CELLS_PER_CALL, inner_kernel, kernel
from trawlkit.common.errors import ConvergenceWarning, LimitError, warn
from trawlkit.engines.interface import FilteredJumps
from trawlkit.engines.laws import Moments, Pmf
from trawlkit.engines.matching.kernels import FOR_GOOD, FROM_START, Weights, interpolate
from trawlkit.engines.matching.weights import AgeGrid, Weigher, log_survival
from trawlkit.engines.monte_carlo import CHAINS, resample

#: Returned, less the number of the stop, if no particle can explain a jump.
COLLAPSED = -1
#: The causes of a jump that follow the departures of a particle's live events.
_ARRIVAL, _PERMANENT, _INITIAL_DEPARTURE, _OTHER_CAUSES = range(4)
#: Log weights below the first are of a size that the basis lacks. Losing the second means a remote lifetime.
_IMPOSSIBLE = -1e20
_HOPELESS = 1e6
_LARGEST_EXPONENT = 600.0
#: The particles are drawn afresh once their effective share is under this.
_RESAMPLE_BELOW = 0.5
#: LiveEvents with less chance than the first, and initial events with a mean count under the second, are not described.
_NEGLIGIBLE_CHANCE = 1e-9
_NEGLIGIBLE_COUNT = 1e-12


#: The weights; the log survival by age; each jump's size, and its place among the sizes that are followed; and
#: for each of those, its step among the totals, and a row of its fleeting rate and the size itself.
Tables = tuple[Weights, Floats, Ints, Ints, Ints, Floats]
#: Room for the intensities of a jump's causes, and each particle's log weight before and after it.
_Moved = tuple[Floats, Floats, Floats]


class LiveEvents(NamedTuple):
    """By particle: its live events and how many they are, its column of totals, and its log weight without theirs."""

    alive: Array
    counts: Ints
    columns: Ints
    weights: Floats


class Stops(NamedTuple):
    """Times at which the filter stops, each a jump or else a query; and the initial events' weights then."""

    times: Floats
    #: The jump, or -1 for a query.
    jumps: Ints
    #: A place among the rows of `lasting`, which has a column for each total; and the area there.
    rows: Floats
    lasting: Floats
    areas: Floats
    #: The rate at which that area shrinks.
    outflows: Floats


class Reports(NamedTuple):
    """At each stop: the log of the total weight before and after it, and the effective share of the particles.

    A query also gets the first two moments of each count, the rate at which it falls, and the mean square of the total.
    """

    before: Floats
    after: Floats
    shares: Floats
    means: Floats
    squares: Floats
    hazards: Floats
    total_squares: Floats


@inner_kernel
def _initial(stops: Stops, stop: int, column: int) -> float:
    if not 0 <= column < stops.lasting.shape[1]:
        return -np.inf
    row = min(int(stops.rows[stop]), len(stops.lasting) - 2)
    share = stops.rows[stop] - row
    return (1 - share) * stops.lasting[row, column] + share * stops.lasting[row + 1, column]


@kernel
def _normalise(logs: Floats, chances: Floats) -> float:
    top = logs.max()
    for k in range(len(logs)):
        chances[k] = math.exp(logs[k] - top)
    total = chances.sum()
    chances /= total
    return top + math.log(total)


@kernel
def _resample(particles: LiveEvents, logs: Floats, chances: Floats, total: float, uniform: float) -> None:
    """Draw the particles afresh, systematically and in place."""
    count = len(chances)
    chosen = np.empty(count, np.int64)
    copies = np.zeros(count, np.int64)
    resample(chances, 1 - uniform, chosen)
    for k in range(count):
        copies[chosen[k]] += 1
        particles.weights[k] += total - math.log(count) - logs[k]
    source = 0
    for k in range(count):
        if copies[k] == 0:
            while copies[source] < 2:
                source += 1
            copies[source] -= 1
            for n in range(particles.counts[source]):
                particles.alive[k, n] = particles.alive[source, n]
            particles.counts[k] = particles.counts[source]
            particles.columns[k] = particles.columns[source]
            particles.weights[k] = particles.weights[source]


@kernel
def _describe(
    tables: Tables, particles: LiveEvents, stops: Stops, stop: int, chances: Floats, answers: Reports
) -> None:
    weights, outliving, _, kinds, sizes, rates = tables
    counts = np.zeros(len(sizes))
    time = stops.times[stop]
    for k in range(len(chances)):
        if chances[k] < _NEGLIGIBLE_CHANCE:
            continue
        counts[:] = 0.0
        total = 0.0
        for n in range(particles.counts[k]):
            jump = particles.alive[k, n]
            age = time - weights.times[jump]
            log_density = interpolate(weights.by_age, weights.first_age, age)
            hazard = math.exp(log_density - interpolate(outliving, weights.first_age, age))
            counts[kinds[jump]] += 1
            answers.hazards[stop, kinds[jump]] += chances[k] * hazard
            total += rates[kinds[jump], 1]
        column = particles.columns[k]
        here = _initial(stops, stop, particles.columns[k])
        for kind in range(len(sizes)):
            mean = pairs = 0.0
            if stops.areas[stop] > _NEGLIGIBLE_COUNT / rates[kind, 0] or column != -weights.first_total:
                expected = rates[kind, 0] * stops.areas[stop]
                mean = expected * math.exp(_initial(stops, stop, column - sizes[kind]) - here)
                pairs = expected * (expected * math.exp(_initial(stops, stop, column - 2 * sizes[kind]) - here))
                answers.hazards[stop, kind] += chances[k] * mean * stops.outflows[stop] / stops.areas[stop]
            answers.means[stop, kind] += chances[k] * (counts[kind] + mean)
            answers.squares[stop, kind] += chances[k] * (counts[kind] ** 2 + (2 * counts[kind] + 1) * mean + pairs)
            total += mean * rates[kind, 1]
        answers.total_squares[stop] += chances[k] * total**2


@inner_kernel
def _weigh_staying(
    weights: Weights, outliving: Floats, jumps: Ints, alive: Array, time: float, jump: int, hazards: Floats
) -> float:
    """Return the log chance that some events last until a time. Fill in the hazard of each that the jump may end."""
    times = weights.times
    by_age = weights.by_age
    first_age = weights.first_age
    staying = 0.0
    for event in range(len(alive)):
        age = time - times[alive[event]]
        log_survival = interpolate(outliving, first_age, age)
        staying += log_survival
        hazards[event] = 0.0
        if jump >= 0 and jumps[alive[event]] == -jumps[jump]:
            hazards[event] = math.exp(interpolate(by_age, first_age, age) - log_survival)
    return staying


@inner_kernel
def _draw_cause(intensities: Floats, uniform: float) -> tuple[int, float]:
    """Draw one of some causes. Return it, and their total intensity."""
    total = 0.0
    for cause in range(len(intensities)):
        total += intensities[cause]
    mark = uniform * total
    cause = 0
    while cause < len(intensities) - 1 and mark >= intensities[cause]:
        mark -= intensities[cause]
        cause += 1
    return cause, total


@inner_kernel
def _move(tables: Tables, particles: LiveEvents, stops: Stops, stop: int, rng: Generator, found: _Moved) -> None:
    """Take each particle through a quiet spell and any jump. Fill in its log weight before and after that jump."""
    weights, outliving, jumps, _, sizes, _ = tables
    has_totals = sizes[0] != 0
    intensities, before, after = found
    alive, counts, columns, own_weights = particles
    time = stops.times[stop]
    jump = stops.jumps[stop]
    for particle in range(len(counts)):
        count = counts[particle]
        initial = _initial(stops, stop, columns[particle])
        staying = initial + _weigh_staying(weights, outliving, jumps, alive[particle, :count], time, jump, intensities)
        before[particle] = after[particle] = own_weights[particle] + staying
        if jump < 0 or not before[particle] > _IMPOSSIBLE:
            continue

        # The jump is the departure of a live event, or has one of the other causes.
        column = columns[particle] + (jumps[jump] if has_totals else 0)
        initial_change = _initial(stops, stop, column) - initial
        intensities[count + _ARRIVAL] = math.exp(weights.born[jump])
        intensities[count + _PERMANENT] = math.exp(weights.alone[jump, ~FOR_GOOD])
        log_initial = weights.alone[jump, ~FROM_START] + initial_change
        intensities[count + _INITIAL_DEPARTURE] = math.exp(min(log_initial, _LARGEST_EXPONENT))
        cause, total = _draw_cause(intensities[: count + _OTHER_CAUSES], rng.random())
        after[particle] += math.log(total)
        if cause < count:
            staying -= interpolate(outliving, weights.first_age, time - weights.times[alive[particle, cause]])
            alive[particle, cause] = alive[particle, count - 1]
            counts[particle] -= 1
        elif cause == count + _ARRIVAL:
            alive[particle, count] = jump
            counts[particle] += 1
        elif cause == count + _INITIAL_DEPARTURE and total > 0:
            columns[particle] = column
            staying += initial_change
        own_weights[particle] = after[particle] - staying


@kernel
def advance(
    tables: Tables, particles: LiveEvents, stops: Stops, first: int, last: int, rng: Generator, answers: Reports
) -> int:
    """Filter the stops from `first` to `last`, and return how far it came. That is short if a particle is full."""
    count, room = particles.alive.shape
    before = np.empty(count)
    after = np.empty(count)
    chances = np.empty(count)
    intensities = np.empty(room + _OTHER_CAUSES)
    for stop in range(first, last):
        if particles.counts.max() == room:
            return stop
        _move(tables, particles, stops, stop, rng, (intensities, before, after))
        answers.before[stop] = _normalise(before, chances)
        so_far = answers.after[stop - 1] if stop else 0.0
        if not after.max() > so_far - _HOPELESS:
            return COLLAPSED - stop
        answers.after[stop] = _normalise(after, chances)
        answers.shares[stop] = 1 / (count * (chances * chances).sum())
        if stops.jumps[stop] < 0:
            _describe(tables, particles, stops, stop, chances, answers)
        elif answers.shares[stop] < _RESAMPLE_BELOW:
            _resample(particles, after, chances, answers.after[stop], rng.random())
    return last


#: About how many live events all the filters may visit, within limits on the particles of each.
_WORK = 1_000_000_000
_FEWEST_PARTICLES = 100
_MOST_PARTICLES = 5000
#: Sizes that no jump shows are followed up to where the rest have this share of the rate, and at most up to this size.
_RARE_SIZES = 1e-9
_LARGEST_UNSEEN = 64
#: The area of the initial events is tabulated at so many times, and their weights at so many areas.
_TIMES = 400
_AREAS = 1000
#: That area is followed until its log has fallen by the first. The log of a float cannot go far below the second.
_DEEPEST_FALL = 600
_LOWEST_LOG = -700
#: The live events that a particle has room for at first.
_FIRST_ROOM = 16


class ParticleFilter(FilteredJumps):
    """The hidden counts at each time, given the path up to that time."""

    is_simulated = True

    def __init__(self, weigher: Weigher, number: int, alone: Callable[..., Any], rng: Generator) -> None:
        self._weigher = weigher
        self._number = number
        self._alone = alone
        self._seed = new_seed(rng)
        self.data = weigher.layout.data.parts[number]
        self._process = weigher.process
        self._grid = AgeGrid(weigher)
        basis = self._process.basis
        jumps = self.data.jumps
        sizes = np.union1d(
            np.append(jumps, -jumps),
            basis.sizes_within(min(basis.reach(_RARE_SIZES * basis.checked_total()), _LARGEST_UNSEEN)),
        )
        self._sizes = sizes[basis.allows(sizes)]

    @cached_property
    def loglike(self) -> float:  # type: ignore[override]
        """The log-likelihood by annealing, since that of a particle filter is biased low."""
        return self._alone(None).loglike(self._process)

    def _stops(self, done: Ints, at: Floats) -> tuple[Stops, Readings]:
        """Merge the jumps with queries, each after `done` of them. Also read the activities at the stops."""
        weigher = self._weigher
        process = self._process
        jumps = self._weigher.layout.jumps_of(self._number)
        stopwatch = Stopwatch(process.clock, process.arrivals, Calendar.of(self.data))
        moved, asked = stopwatch.feed(self.data.times[1:], done, at)
        readings = Readings(*(np.insert(first, done, second) for first, second in zip(moved, asked, strict=True)))
        ends = np.concatenate([[0], weigher.times[jumps], weigher.ends[self._number : self._number + 1]])
        is_after_row = at == self.data.times[done]
        on_clock = np.clip(asked.clock_times - self.data.times[0], ends[done], ends[done + 1 - is_after_row])
        times = np.insert(ends[1:-1], done, on_clock)
        # The area of the initial events is smooth, so it is tabulated, and so are their weights on it.
        scale = min(process.trawl.area(), ends[-1] or 1.0) / 16
        laters = scale * np.expm1(np.linspace(0, np.log1p(ends[-1] / scale), _TIMES))
        logs = weigher.log_areas(np.full(len(laters), self._number), laters)
        if process.arrivals is None:
            log_areas = weigher.log_areas(np.full(len(times), self._number), times)
            levels = 1.0
        else:
            plain = [np.maximum(log(process.trawl.checked_overlap(some)), _LOWEST_LOG) for some in (times, laters)]
            log_areas = plain[0] + np.interp(times, laters, np.maximum(logs, _LOWEST_LOG) - plain[1])
            births = weigher.layout.births[self._number]
            levels = np.interp(times, laters, births.level_at_departure(process.arrivals, process.trawl, laters))
        log_areas = np.maximum(log_areas, logs[0] - _DEEPEST_FALL)
        roots = np.linspace(0, math.sqrt(_DEEPEST_FALL), _AREAS)
        return Stops(
            times=times,
            jumps=np.insert(np.arange(jumps.start, jumps.stop), done, -1),
            rows=np.interp(logs[0] - log_areas, roots**2, np.arange(len(roots))),
            lasting=weigher.lasting(self._grid.totals, logs[0] - roots**2),
            areas=np.exp(log_areas),
            outflows=levels * process.trawl.checked_survival(times),
        ), readings

    def _run(self, done: Ints, at: Floats) -> tuple[Reports, Stops, Readings]:
        """Return the answers of independent filters, along a new first axis."""
        stops, readings = self._stops(done, at)
        weigher = self._weigher
        process = self._process
        layout = self._weigher.layout
        rates = np.column_stack([(1 - process.permanent_share) * process.basis.checked_rates(self._sizes), self._sizes])
        tables = (
            self._grid.weights(weigher),
            self._grid.by_age(lambda ages: log_survival(process.trawl, ages)),
            layout.sizes,
            np.searchsorted(self._sizes, layout.sizes),
            self._sizes * process.is_stationary,
            rates,
        )
        duration = weigher.ends[self._number]
        alive = 3 + self.data.n_jumps / 2 / (duration or 1.0) * min(process.trawl.area(), duration)
        affordable = _WORK / CHAINS / (layout.data.nobs + 200) / (alive + 10)
        count = int(np.clip(affordable, _FEWEST_PARTICLES, _MOST_PARTICLES))
        found = [self._one_filter(tables, stops, count, rng) for rng in np.random.default_rng(self._seed).spawn(CHAINS)]
        answers = Reports(*map(np.array, zip(*found, strict=True)))
        if (is_thin := (count * answers.shares < 2).all(axis=0) & (stops.jumps >= 0)).any():
            row = int(stops.jumps[is_thin.argmax()] - layout.offsets[self._number]) + 1
            warn(
                f"The particle filter collapsed to one particle at {is_thin.sum():,} jump(s), first in "
                f"{self.data.describe_row(row)}. The model finds those very unlikely, and the filtered counts and the "
                "residuals just after them are unreliable. The smoother and forecasts are not affected.",
                ConvergenceWarning,
            )
        return answers, stops, readings

    def _one_filter(self, tables: tuple[Any, ...], stops: Stops, count: int, rng: Generator) -> Reports:
        column = int(self.data.values[0]) * self._process.is_stationary - int(self._grid.totals[0])
        room = np.empty((count, _FIRST_ROOM), np.int32)
        particles = LiveEvents(room, np.zeros(count, np.int64), np.full(count, column), np.zeros(count))
        total = len(stops.times)
        by_size = (len(stops.times), len(self._sizes))
        answers = Reports(*(np.zeros(shape) for shape in (total, total, total, by_size, by_size, by_size, total)))
        reached = 0
        while reached < total:
            last = min(reached + CELLS_PER_CALL // particles.alive.size + 1, total)
            if (reached := advance(tables, particles, stops, reached, last, rng, answers)) < 0:
                row = int(np.sum(stops.jumps[: COLLAPSED - reached + 1] >= 0))
                raise LimitError(
                    f"The particle filter collapsed: none of its particles can explain {self.data.describe_row(row)}. "
                    "Use the smoother, or a trawl with a wider range of lifetimes."
                )
            if reached < last:
                particles = particles._replace(alive=np.pad(particles.alive, ((0, 0), (0, particles.alive.shape[1]))))
        return answers

    def _at(self, times: Floats | None) -> tuple[Moments, Floats, Floats]:
        """Return the moments, the errors of the means, and the intensities."""
        if times is None:
            return self._at_rows
        return self._answer(self.data.rows_at(times), times)

    @cached_property
    def _at_rows(self) -> tuple[Moments, Floats, Floats]:
        return self._answer(np.arange(len(self.data)), self.data.times)

    def _answer(self, done: Ints, at: Floats) -> tuple[Moments, Floats, Floats]:
        answers, stops, readings = self._run(done, at)
        basis = self._process.basis
        sizes = self._sizes
        is_query = stops.jumps < 0
        jumps = np.union1d(sizes, -sizes)
        means, squares, hazards, total_squares = (part[:, is_query] for part in answers[3:])
        mean = means.mean(axis=0)
        # The initial events of a price are free of the rest, and add their own variance.
        initial = (1 - self._process.permanent_share) * basis.moment(2) * stops.areas[is_query]
        noise = np.maximum(total_squares.mean(axis=0) - (mean @ sizes) ** 2, 0.0) + initial
        intensities = np.outer(readings.arrivals[is_query], basis.checked_rates(jumps))
        intensities[:, np.searchsorted(jumps, -sizes)] += hazards.mean(axis=0)
        moments = Moments(sizes, mean, np.maximum(squares.mean(axis=0) - mean**2, 0.0), noise)
        return moments, means.std(axis=0, ddof=1) / math.sqrt(CHAINS), intensities * readings.speeds[is_query, None]

    def moments(self, times: Floats | None = None) -> Moments:
        return self._at(times)[0]

    def errors(self) -> Floats:
        return self._at_rows[1]

    def intensities(self, moments: Moments, times: Floats | None = None) -> tuple[Ints, Floats]:
        return np.union1d(self._sizes, -self._sizes), self._at(times)[2]

    def marginal(self, size: int, time: float) -> Pmf:
        return self._alone(time).smooth(self._process)[0].marginal(size, time)

    def residuals(self) -> Floats:
        answers, _, readings = self._run(np.zeros(1, np.int64), self.data.times[:1])
        quiet = np.exp(answers.before[:, 1:] - answers.after[:, :-1]).mean(axis=0)  # the chance that no event left
        found = self._process.basis.checked_total() * np.diff(readings.exposures) - log(quiet)
        return np.where(np.diff(self.data.times) > 0, np.maximum(found, 0.0), 0.0)
