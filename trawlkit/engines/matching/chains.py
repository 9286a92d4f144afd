"""One Markov chain of matchings, run in calls that are short enough for Ctrl-C to be seen."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import logsumexp

from trawlkit.activity.areas import Births
from trawlkit.activity.base import Calendar
from trawlkit.bases.compound import split_totals
from trawlkit.common import deadline
from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.common.compiled import inner_kernel, kernel
from trawlkit.common.parallel import run_all
from trawlkit.data.events import ARRIVAL, DEPARTURE, PERMANENT, EventPath, HiddenEvents
from trawlkit.engines.interface import SmoothedJumps
from trawlkit.engines.laws import Moments, Pmf, tabulate
from trawlkit.engines.matching import kernels
from trawlkit.engines.matching.kernels import (
    STEPS,
    TO_END,
    Index,
    Matching,
    Sweep,
    Weights,
    interpolate,
    sweep_on,
    weigh,
)
from trawlkit.engines.matching.weights import FORBIDDEN, Weigher, causes_of
from trawlkit.engines.monte_carlo import CHAINS, MonteCarlo, batch_errors, law_of_chains
from trawlkit.simulation.windows import Continuer
from trawlkit.trawls.base import invert
from trawlkit.trawls.families import ExpTrawl

#: The relative step of a difference by age. It spans more than an entry of the table.
_AGE_STEP = 0.005


class WeightSlopes(NamedTuple):
    """The derivatives of `Weights`, along a new last axis. `times` has no rows if they do not move."""

    times: Floats
    born: Floats
    alone: Floats
    by_age: Floats
    lasting: Floats


@inner_kernel
def _add_slopes(weights: Weights, slopes: WeightSlopes, matching: Matching, blocks: Ints, found: Floats) -> None:
    times, _, _, by_age, first_age, _, first_total = weights
    partners, totals = matching
    parameters = np.uint64(found.shape[1])
    for jump in range(len(partners)):
        partner = partners[jump]
        row = found[blocks[jump]]
        if partner < 0:
            alone = slopes.alone[jump, ~partner]
            for p in range(parameters):
                row[p] += alone[p]
        if partner <= jump:
            continue

        # An event whose arrival and departure are both seen.
        age = times[partner] - times[jump]
        entry, share = kernels.place(age, first_age, len(by_age))
        born = slopes.born[jump]
        below = slopes.by_age[entry]
        above = slopes.by_age[entry + 1]
        for p in range(parameters):
            row[p] += born[p] + ((1 - share) * below[p] + share * above[p])
        if len(slopes.times) and age > 0:  # under a clock, the parameters move the age itself
            older = interpolate(by_age, first_age, (1 + _AGE_STEP) * age)
            younger = interpolate(by_age, first_age, (1 - _AGE_STEP) * age)
            slope = (older - younger) / (2 * _AGE_STEP * age)
            of_start = slopes.times[jump]
            of_end = slopes.times[partner]
            for p in range(parameters):
                row[p] += slope * (of_end[p] - of_start[p])
    for path in range(len(totals)):
        for p in range(parameters):
            found[blocks[len(partners) + path], p] += slopes.lasting[path, totals[path] - first_total, p]


@kernel
def score(
    index: Index,
    weights: Weights,
    slopes: WeightSlopes,
    matching: Matching,
    moves: Sweep,
    count: int,
    seed: Array,
    blocks: Ints,
    found: Floats,
) -> None:
    """Run `count` sweeps for each row of `found`, and add to it the derivatives of the weights, by block of jumps.

    `blocks` has the block of each jump, and then that of each path's lasting events.
    """
    held = np.empty(len(matching.partners))
    weigh(weights, matching, held)
    for draw in range(len(found)):
        sweep_on(index, weights, matching, moves, count, seed, held)
        _add_slopes(weights, slopes, matching, blocks, found[draw])


#: The moves in one call of a kernel. Each row of its answer costs as much as so many more.
_MOVES_PER_CALL = 5_000_000
#: A long round follows a step that is within the noise, so it settles for at most so many moves, or so many sweeps.
_MOST_SETTLING_MOVES = 3_000_000
_SETTLING_SWEEPS = 100
_MOVES_OF_A_ROW = 1000
#: So many of the distances reach beyond the events that are alive at once, up to so many times as far.
_FAR_STEPS = 16
_FAR_REACH = 10
#: Long lifetimes get sweeps of their own if they are so many times the short ones.
_WIDE_RANGE = 30


def moves_for(weigher: Weigher) -> Sweep:
    """Return distances between jumps that reach across the events alive at once, and the age that counts as long."""
    count = len(weigher.times)
    trawl = weigher.process.trawl
    arrival_rate = count / 2 / (weigher.ends.sum() or 1.0)
    alive = arrival_rate * min(trawl.area(), float(weigher.ends.max()))
    furthest = count / 2 + 2
    reach = min(1.5 * alive + 4, furthest)
    usual = reach ** np.linspace(0, 1, STEPS - _FAR_STEPS, endpoint=False)
    far = np.geomspace(reach, min(_FAR_REACH * reach, furthest), _FAR_STEPS)
    young, old = trawl.quantile([0.25, 0.8])
    return Sweep(np.append(usual, far).astype(np.int64), float(old) if old > _WIDE_RANGE * young else 0.0)


class Chain:
    """A matching, and the state of its generator. The methods return the chain too, since a worker may hold a copy."""

    def __init__(self, index: Index, matching: Matching, rng: np.random.Generator) -> None:
        self.index = index
        self.matching = matching
        self.seed = rng.integers(2**64, size=1, dtype=np.uint64)

    def _calls(self, rows: int, sweeps: int) -> Iterator[slice]:
        length = _MOVES_PER_CALL // (sweeps * len(self.matching.partners) + _MOVES_OF_A_ROW) + 1
        for first in range(0, rows, length):
            deadline.check()
            yield slice(first, min(first + length, rows))

    def run(self, weights: Weights, moves: Sweep, sweeps: int) -> Chain:
        """Move on by so many sweeps."""
        for rows in self._calls(sweeps, 1):
            kernels.sweep(self.index, weights, self.matching, moves, rows.stop - rows.start, self.seed)
        return self

    def keep(self, weights: Weights, moves: Sweep, sweeps: int, count: int) -> tuple[Chain, Array, Ints]:
        """Return the partners and the totals of `count` matchings, so many sweeps apart."""
        partners = np.empty((count, len(self.matching.partners)), np.int32)
        totals = np.empty((count, len(self.matching.totals)), np.int64)
        for draw in range(count):
            partners[draw], totals[draw] = self.run(weights, moves, sweeps).matching
        return self, partners, totals

    def scores(
        self, weights: Weights, slopes: WeightSlopes, moves: Sweep, blocks: Ints, draws: int, sweeps: int
    ) -> tuple[Chain, Floats]:
        """Return the complete-data scores by draw and block, after up to a third as long again to settle."""
        most_sweeps = max(_MOST_SETTLING_MOVES // (len(self.matching.partners) + 1), _SETTLING_SWEEPS)
        self.run(weights, moves, min(draws * sweeps // 3, most_sweeps))
        found = np.zeros((draws, blocks.max() + 1, slopes.born.shape[1]))
        for rows in self._calls(draws, sweeps):
            score(self.index, weights, slopes, self.matching, moves, sweeps, self.seed, blocks, found[rows])
        return self, found

    def anneal(self, base: Weights, change: Weights, moves: Sweep, sweeps: int, powers: Floats) -> Floats:
        """Return the weight under `change` after the sweeps at each power."""
        found = np.empty(len(powers))
        for rows in self._calls(len(powers), sweeps):
            kernels.anneal(self.index, base, change, self.matching, moves, sweeps, self.seed, powers[rows], found[rows])
        return found


# The ratio of two likelihoods, by annealed importance sampling (Neal, 2001) in both directions.
#
# A run moves a chain slowly from one set of weights to the other. The mean of the exponential of the log weight that it
# gathers is the ratio. In logs, forward runs are biased low and backward runs high. So the estimate is the middle of
# the two, and its stated error covers their gap.

#: The longest round is repeated up to so many times, if that can bring the error to its target.
_MOST_POOLED = 5
#: The first schedule of powers. It crowds towards zero, where the weights change fastest.
_FIRST_POWERS = np.concatenate([[0], np.geomspace(1e-9, 0.05, 20), np.linspace(0.1, 1, 19)])
#: Each sweep costs as much as moving so many more jumps.
_OVERHEAD = 300
#: The limits on the sweeps of a run, on the runs of a round, and on the powers of a schedule.
_SHORTEST_RUN = 16
_MOST_RUNS = 2000
_FEWEST_POWERS = 4
_MOST_POWERS = 1500
#: From so many sweeps a run takes several at each power, which spares mixing the weights so often.
_LONG_RUN = 200
_SWEEPS_OF_A_LONG_RUN = 4
#: A round with this share of the sweeps that are allowed is the longest.
_NEARLY_ALL = 0.7
#: With more variance than this in a run's log weight, the error is mostly bias, which falls faster than noise.
_MOSTLY_BIAS = 8
#: The work grows by between the first and the second factor, or the third after the first round, which tells little.
_LEAST_GROWTH = 2
_MOST_GROWTH = 30
_MOST_FIRST_GROWTH = 6
FORWARD = 0
BACKWARD = 1


class _Path(NamedTuple):
    """What a run needs: the two ends, and the schedule between them."""

    base: Weights
    change: Weights
    moves: Sweep
    sweeps: int
    powers: Floats


def _runs(path: _Path, starts: list[Matching], chain: Chain, rng: np.random.Generator) -> tuple[Chain, Floats, Floats]:
    """Run forwards from each start, and as often backwards from a chain at the far end.

    Returns that chain, the log weights by run and direction, and the variance of the change at each power.
    """
    base, change, moves, sweeps, powers = path
    widths = np.diff(powers)
    log_weights = np.empty((len(starts), 2))
    noise = np.zeros(len(widths))
    held = np.empty(len(base.times))
    rest = np.ones(len(powers) // 8 + 3)  # between two runs the chain moves on at the far end, to forget the last
    for run, start in enumerate(starts):
        chain.anneal(base, change, moves, sweeps, rest)
        far_end = Matching(*map(np.copy, chain.matching))
        for direction, matching in ((FORWARD, start), (BACKWARD, far_end)):
            order = slice(None, None, 1 if direction == FORWARD else -1)
            first = kernels.weigh(change, matching, held)
            inner_powers = np.ascontiguousarray(powers[1:-1][order])
            later = Chain(chain.index, matching, rng).anneal(base, change, moves, sweeps, inner_powers)
            changes = np.append(first, later)[order]
            log_weights[run, direction] = changes @ widths
            noise += np.append(np.diff(changes), changes[-1] - changes[-2]) ** 2
    return chain, log_weights, noise


def _middle(log_weights: Floats) -> tuple[float, float]:
    """Return the middle of the forward and the backward estimate, and their gap."""
    runs = log_weights.reshape(-1, 2)
    forward = logsumexp(runs[:, FORWARD]) - math.log(len(runs))
    backward = math.log(len(runs)) - logsumexp(-runs[:, BACKWARD])
    return (forward + backward) / 2, backward - forward


class _Estimate(NamedTuple):
    log_ratio: float
    error: float
    #: The variance of one run's log weight.
    variance: float


def _estimate(log_weights: Floats) -> _Estimate:
    """Summarise log weights by chain, run and direction."""
    middle, gap = _middle(log_weights)
    runs = log_weights.reshape(-1, 2)
    # The variance of a run's log weight is also the gap between the two directions' means.
    variance = max(float(np.diff(runs.mean(axis=0))[0]), float(runs.var(axis=0, ddof=1).mean()))
    between_chains = np.var([_middle(part)[0] for part in log_weights], ddof=1) / len(log_weights)
    noise = max(variance / log_weights.size, between_chains)
    return _Estimate(middle, math.sqrt(noise + (gap / 2) ** 2), variance)


def _rescheduled(powers: Floats, noise: Floats, count: int) -> Floats:
    """Space the powers so that the change varies as much between any two."""
    smoothed = np.sqrt(np.convolve(np.pad(noise, 2, "edge"), np.ones(5), "valid"))
    spreads = np.minimum(smoothed, 3 * np.sqrt(noise) + np.median(smoothed))  # a quiet power beside a wild one stays so
    lengths = np.append(0.0, np.cumsum(spreads * np.diff(powers)))
    lengths = lengths / (lengths[-1] or 1.0) + powers  # half of the powers stay evenly spaced
    return np.interp(np.linspace(0, lengths[-1], count + 1), lengths, powers)


class _Plan(NamedTuple):
    """A round: so many runs for each chain, with so many sweeps at each of the powers."""

    runs: int
    sweeps: int
    powers: Floats

    @property
    def length(self) -> int:
        """The sweeps of one run."""
        return self.sweeps * (len(self.powers) - 1)

    def grown(self, found: _Estimate, precision: float, most_sweeps: int, noise: Floats) -> _Plan:
        """Lengthen the runs until their log weights vary by about 1, and then make more of them."""
        shortfall = (found.error / precision) ** (2 if found.variance < _MOSTLY_BIAS else 1)
        most_growth = _MOST_FIRST_GROWTH if self.powers is _FIRST_POWERS else _MOST_GROWTH
        growth = np.clip(1.2 * shortfall, _LEAST_GROWTH, most_growth)
        total = int(min(self.runs * self.length * growth, most_sweeps))
        length = int(np.clip(self.length * found.variance, _SHORTEST_RUN, total))
        runs = min(total // length, _MOST_RUNS)
        sweeps = math.ceil(total / runs / _MOST_POWERS)
        if total // runs >= _LONG_RUN:
            sweeps = max(sweeps, _SWEEPS_OF_A_LONG_RUN)
        return _Plan(runs, sweeps, _rescheduled(self.powers, noise, max(total // runs // sweeps, _FEWEST_POWERS)))


def _change(base: Weights, target: Weights) -> Weights:
    """Return what must be added to the base to give the target. What the base forbids stays forbidden."""
    return base._replace(
        born=np.zeros(len(base.born)),
        alone=np.where(base.alone <= FORBIDDEN / 2, 0.0, target.alone - base.alone),
        by_age=target.by_age - base.by_age,
        lasting=np.where(base.lasting <= FORBIDDEN / 2, 0.0, target.lasting - base.lasting),
    )


def log_ratio(
    base: Weights,
    target: Weights,
    moves: Sweep,
    draw: Callable[[int], list[Matching]],
    chains: list[Chain],
    precision: float,
    most_moves: float,
    engine: MonteCarlo,
) -> tuple[float, float]:
    """Return the log of the ratio of the sums of two sets of weights over all matchings, and its standard error.

    `draw` gives exact draws under the base. The `chains` are at equilibrium under the target, and move on. No
    round of runs makes more than `most_moves`. If the longest leaves the error within twice the `precision`, it is
    repeated, and the runs are pooled.
    """
    change = _change(base, target)
    most_sweeps = int(most_moves / (len(base.times) + _OVERHEAD) / (2 * len(chains))) + 50
    plan = _Plan(runs=1, sweeps=1, powers=_FIRST_POWERS)
    pooled: list[Floats] = []
    while True:
        starts = draw(plan.runs * len(chains))
        path = _Path(base, change, moves, plan.sweeps, plan.powers)
        streams = engine.rng.spawn(len(chains))
        tasks = [(path, starts[k :: len(chains)], chains[k], streams[k]) for k in range(len(chains))]
        chains[:], log_weights, noise = zip(*run_all(_runs, tasks, engine.n_jobs, False, "", "threads"), strict=True)
        engine.tick()
        pooled.append(np.array(log_weights))
        found = _estimate(np.hstack(pooled))
        if found.error <= precision and plan.powers is not _FIRST_POWERS:
            return found.log_ratio, found.error
        if plan.runs * plan.length < _NEARLY_ALL * most_sweeps:
            pooled.clear()
            plan = plan.grown(found, precision, most_sweeps, np.sum(noise, axis=0))
        elif len(pooled) == _MOST_POOLED or found.error > 2 * precision:
            return found.log_ratio, found.error


# The hidden events of one path, from draws of its matchings.


class MatchingSmoother(SmoothedJumps):
    """The hidden counts at each time, given the whole path. The draws are in order, chain after chain."""

    is_simulated = True

    def __init__(
        self,
        weigher: Weigher,
        number: int,
        partners: Array,
        totals: Ints,
        alone: Callable[..., Any],
        rng: Generator,
    ) -> None:
        self._weigher = weigher
        self._number = number
        self._partners = partners
        self._alone = alone
        self._rng = rng
        self.data = weigher.layout.data.parts[number]
        self._process = weigher.process
        self._jumps = weigher.layout.jumps_of(number)
        basis = self._process.basis
        area = max(math.exp(self._log_areas(np.zeros(1))[0]), 1e-100)
        #: For each draw, the sizes of the events that are alive throughout.
        if self._process.is_stationary:
            self._lasting = split_totals(basis, area, totals[:, number], rng)
        else:
            mean = (1 - self._process.permanent_share) * basis.checked_total() * area
            self._lasting = [basis.draw_sizes(count, rng) for count in rng.poisson(mean, len(totals))]

    def _log_areas(self, horizons: Floats) -> Floats:
        later = self._weigher.ends[self._number] + horizons
        return self._weigher.log_areas(np.full(len(horizons), self._number), later)

    @cached_property
    def loglike(self) -> float:  # type: ignore[override]
        return self._alone(None).loglike(self._process)

    def _events(self, draw: int) -> HiddenEvents:
        return self._weigher.layout.events(self._partners[draw], self._number, self._lasting[draw])

    @cached_property
    def _smoothed(self) -> tuple[Moments, Floats]:
        jumps = self.data.jumps
        sizes = np.union1d(np.concatenate([jumps, -jumps, *self._lasting]), self._process.basis.sizes_within(1))
        sizes = sizes[self._process.basis.allows(sizes)]
        draws = len(self._partners)
        batches = np.zeros((4 * CHAINS, len(self.data), len(sizes)))
        squares = 0.0
        noise = 0.0
        for draw in range(draws):
            events = self._events(draw)
            counts = np.zeros(batches.shape[1:])
            counts[:, np.searchsorted(sizes, events.sizes)] = events.counts(jumps)
            batches[draw * len(batches) // draws] += counts * len(batches) / draws
            squares = squares + counts**2 / draws
            noise = noise + (counts @ sizes) ** 2 / draws
        mean = batches.mean(axis=0)
        moments = Moments(sizes, mean, np.maximum(squares - mean**2, 0.0), np.maximum(noise - (mean @ sizes) ** 2, 0.0))
        return moments, batch_errors(batches.reshape(CHAINS, 4, *mean.shape))

    def moments(self, times: Floats | None = None) -> Moments:
        return self._smoothed[0] if times is None else self._smoothed[0].take(self.data.rows_at(times))

    def errors(self) -> Floats:
        return self._smoothed[1]

    def causes(self) -> Floats:
        causes = causes_of(self._partners[:, self._jumps], self._jumps.start)
        return np.column_stack([np.mean(causes == cause, axis=0) for cause in (DEPARTURE, ARRIVAL, PERMANENT)])

    def marginal(self, size: int, time: float) -> Pmf:
        row = self.data.rows_at(np.array([time]))[0]
        draws = map(self._events, range(len(self._partners)))
        counts = [events.counts(self.data.jumps)[row, events.sizes == size].sum() for events in draws]
        return Pmf.of_draws(np.array(counts))

    def choose(self, count: int, rng: Generator) -> Ints:
        """Choose draws that are as far apart as can be."""
        return rng.permutation(((np.arange(count) + rng.random()) * len(self._partners) / count).astype(np.int64))

    def draw(self, count: int, rng: Generator) -> list[HiddenEvents]:
        return [self._events(draw) for draw in self.choose(count, rng).tolist()]

    # The future

    def _alive(self, draws: Ints, horizon: float, rng: Generator) -> list[tuple[Ints, Floats]]:
        """Return, for some draws, the sizes of the events alive at the end and how long each has left on the clock."""
        trawl = self._process.trawl
        rows, jumps = np.nonzero(self._partners[draws, self._jumps] == TO_END)
        ages = np.maximum(self._weigher.ends[self._number] - self._weigher.times[self._jumps][jumps], 0.0)
        heights = (1 - rng.random(len(ages))) * trawl.checked_survival(ages)
        lives = np.maximum(invert(trawl.checked_survival, heights) - ages, 0.0)
        laters = np.append(0.0, np.geomspace(1e-4, 1e4, 200) * horizon)
        fall = self._log_areas(np.zeros(1)) - self._log_areas(laters)
        cuts = np.cumsum(np.bincount(rows, minlength=len(draws)))
        found = []
        for draw, some, left in zip(draws, np.split(jumps, cuts), np.split(lives, cuts), strict=False):
            lasting = self._lasting[draw]
            lasting_left = np.interp(rng.exponential(size=len(lasting)), fall, laters)
            found.append((np.append(self.data.jumps[some], lasting), np.append(left, lasting_left)))
        return found

    def continuations(self, duration: float, draws: Ints, rng: Generator) -> Iterator[EventPath]:
        """Simulate on from the end of the path, once for each of some draws."""
        schedules = self._weigher.layout.schedules
        excited = schedules[self._number].excited_after(-1) if schedules else None
        continuer = Continuer(self._process, self.data, 0.0, duration, excited)
        return (
            continuer.path(rng, sizes, int(self.data.values[-1]), lives)
            for sizes, lives in self._alive(draws, duration, rng)
        )

    def predict(self, horizons: list[float]) -> list[Pmf]:
        """Return the laws of later values. Without a clock only the departures are simulated, and not the newcomers."""
        process = self._process
        value = int(self.data.values[-1])
        longest = max(horizons)
        count = len(self._partners)
        if not longest:
            return [Pmf(value, np.ones(1))] * len(horizons)
        draws = np.repeat(np.arange(count), math.ceil(4000 / count))
        if process.clock is not None:
            paths = self.continuations(longest, draws, self._rng)
            ends = self.data.end + np.array(horizons)
            return [law_of_chains(values) for values in np.array([path.values[path.rows_at(ends)] for path in paths]).T]
        alive = self._alive(draws, longest, self._rng)
        staying = np.array([value - sizes @ (lives[:, None] <= horizons) for sizes, lives in alive])
        calendar = Calendar.of(self.data)
        share = process.permanent_share
        laws = []
        for values, ahead in zip(staying.T, horizons, strict=True):
            births = Births(process.arrivals, calendar, self.data.end, self.data.end + ahead)
            # Permanent moves are as events that last far beyond the horizon.
            lasting = share and births.area(process.arrivals, ExpTrawl(1e-7 / longest))
            area = (1 - share) * births.area(process.arrivals, process.trawl) + share * lasting
            laws.append(law_of_chains(values, tabulate(process.basis, area)))
        return laws
