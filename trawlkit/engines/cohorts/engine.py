"""The engine for sampled series under any basis and trawl."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from trawlkit.activity.areas import Cohorts
from trawlkit.activity.base import Calendar
from trawlkit.activity.stateful import has_shocks, rates_in
from trawlkit.bases.compound import log_no_events
from trawlkit.common.arrays import TINY, Array, Floats, Ints, central_differences, first_true
from trawlkit.common.errors import ConvergenceWarning, remedy, warn
from trawlkit.common.parallel import run_all
from trawlkit.common.parameters import Space, given_names
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.cohorts.particles import CohortStates, Particles
from trawlkit.engines.cohorts.proposals import NEW, Track
from trawlkit.engines.feasibility import require_sizes
from trawlkit.engines.interface import Filters, PieceScores
from trawlkit.engines.laws import Pmf, tabulate
from trawlkit.engines.monte_carlo import CHAINS, Draws, Loglike, MonteCarlo, law_of_chains
from trawlkit.engines.snapshots import Block, SteppingEngine, TabulatingEngine
from trawlkit.process import Process
from trawlkit.simulation.steps import COUNT, SIZE, Futures, Stepper, require_few_values

#: For each block of steps, its first step and what `kernels.trace` lists of it and of the next.
Run = list[tuple[int, Array]]


class Tallies:
    """For draws of each block of steps and of the next: the arrivals by step and by size, and who stayed or left.

    The complete-data log-likelihood is linear in those counts, with the coefficients that `logs` gives.
    """

    def __init__(self, track: Track, runs: list[Run], draws: int) -> None:
        from scipy.sparse import csr_array, hstack

        self._track = track
        #: The axes of the rows of `matrix`: the run, its draw, the block, and whether it is that block or the next.
        self.shape = len(runs), draws, len(runs[0]), 2
        blocks = [rows for run in runs for _, rows in run]
        draw, step, birth, size, alive, before = np.concatenate(blocks).astype(np.int64).T
        run, block = np.divmod(np.repeat(np.arange(len(blocks)), list(map(len, blocks))), len(runs[0]))
        rows = np.ravel_multi_index((run, draw, block, step // track.block_length - block), self.shape)
        is_new = before == NEW
        is_old = ~is_new

        self._sizes, of_size = _distinct(size[is_new])
        of_thinning = self._sort_thinnings(birth[is_old], step[is_old])
        # Each kind of count has its own columns: those that it falls in, their number, its rows and its entries.
        kinds = [
            (step[is_new], len(track.values), rows[is_new], alive[is_new]),
            (of_size, len(self._sizes), rows[is_new], alive[is_new]),
            (of_thinning, len(self._steps), rows[is_old], alive[is_old]),
            (of_thinning, len(self._steps), rows[is_old], before[is_old] - alive[is_old]),
        ]
        height = math.prod(self.shape)
        parts = [
            csr_array((entries.astype(float), (own_rows, columns)), (height, width))
            for columns, width, own_rows, entries in kinds
        ]
        #: Shocks tie a step's arrivals together. These are the numbers of them that occur, signed minus at the start.
        self._numbers = np.zeros(0, dtype=np.int64)
        if has_shocks(track.process.arrivals):
            arrivals = parts[0].tocoo()
            self._numbers, of_number = _distinct(np.where(arrivals.col > 0, 1, -1) * arrivals.data.astype(np.int64))
            parts.append(csr_array((np.ones(len(of_number)), (arrivals.row, of_number)), (height, len(self._numbers))))
        self.matrix = hstack(parts, format="csr")
        is_own_block = np.tile([1.0, 0.0], height // 2)
        self.mean = is_own_block @ self.matrix / (len(runs) * draws)

    def _sort_thinnings(self, births: Ints, steps: Ints) -> Ints:
        """Find the distinct chances of survival, each as a birth and a step. Return which applies to each group."""
        cohorts = self._track.cohorts
        count = len(self._track.values)
        if cohorts.keep >= 0:  # without memory all have one chance
            births = steps = np.zeros(len(births), dtype=np.int64)
        elif cohorts.nodes.shape[1] == 1:  # it depends on the age alone, unless the curve changes within a step
            shift = np.maximum(births - 1, 0)
            births = births - shift
            steps = steps - shift
        keys, positions = _distinct(births * count + steps)
        self._births, self._steps = np.divmod(keys, count)
        return positions

    def _survival(self, cohorts: Cohorts) -> Floats:
        if cohorts.keep >= 0:
            return np.full(len(self._steps), cohorts.keep)

        def area_at(steps: Ints) -> Floats:
            of_later_cohorts = (cohorts.nodes[self._births] * cohorts.by_age[steps - self._births]).sum(axis=1)
            return np.where(self._births > 0, of_later_cohorts, cohorts.first[steps])

        return np.clip(area_at(self._steps) / (area_at(self._steps - 1) + TINY), 0, 1)

    def logs(self, process: Process, is_conditional: bool) -> tuple[Floats, Floats]:
        """Return the coefficient of each count, and for each block the term that all draws share."""
        track = Track(process, self._track.series, grid=self._track.grid)
        basis = process.basis
        survival = self._survival(track.cohorts)
        damped_areas = track.fresh / (1 + track.shock_variances * track.fresh * basis.checked_total())
        logs = np.log(np.concatenate([damped_areas, basis.checked_rates(self._sizes), survival, 1 - survival]) + TINY)
        if len(self._numbers):
            earlier = np.arange(np.abs(self._numbers).max())
            rising = np.cumsum(np.log1p(np.outer(track.shock_variances[[0, -1]], earlier)), axis=1)
            logs = np.append(logs, rising[(self._numbers > 0).astype(int), np.abs(self._numbers) - 1])
        shared = log_no_events(basis, track.fresh, track.shock_variances)
        if is_conditional:
            shared[0] -= track.first_loglike()
        return logs, np.add.reduceat(shared, np.arange(0, len(shared), self._track.block_length))

    def loglike(self, process: Process, is_conditional: bool) -> float:
        """Return the mean complete-data log-likelihood of the draws."""
        logs, shared = self.logs(process, is_conditional)
        return float(self.mean @ logs + shared.sum())

    def scores(self, space: Space, position: Floats, is_conditional: bool) -> tuple[Floats, Floats]:
        """Return the complete-data scores of the draws of each block, and of the block after it."""
        logs, shared = central_differences(lambda point: self.logs(space.at(point), is_conditional), position)
        found = (self.matrix @ logs.T).reshape(*self.shape, -1)
        return found[..., 0, :] + shared.T, found[..., 1, :]


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Return the distinct keys, in any order, and the position of each key among them."""
    positions, distinct = pd.factorize(keys)
    return distinct, positions


#: The most steps of particles in one round of filters: for a quick estimate, by default, and for a given precision.
_QUICK_WORK = 2e6
_USUAL_WORK = 2e7
_PRECISE_WORK = 2e9
_FILTERS = 2 * CHAINS
#: The particles of a filter for the log-likelihood, at first and at most.
_FIRST_PARTICLES = 200
_MOST_PARTICLES = 1_000_000
#: The error of the log-likelihood that is aimed for by default is this, and so much for each √nobs.
_BASE_ERROR = 0.1
_ERROR_PER_ROOT = 0.025
#: The correction of the filters' bias is itself wrong by about this share of their variance.
_ERROR_OF_CORRECTION = 0.2
#: Steps this many blocks apart add independent noise to a filter's log-likelihood.
_INDEPENDENT_BLOCKS = 3
#: A unit of effort is so many particles. They go into filters that are as large as is quick, for the least bias.
_PARTICLES_PER_EFFORT = 60
_LARGEST_SMOOTHER = 4000
_SMALLEST_SMOOTHER = 100
#: Each filter is traced so many times, and once more for each unit of effort.
_FEWEST_TRACES = 6
_MOST_TRACES = 40
#: The effort behind the scores of a sandwich.
_SANDWICH_EFFORT = 200
#: A forecast runs so many filters, and draws so many futures from each.
_FORECAST_FILTERS = 4 * CHAINS
_FUTURES = 500


class Budget(NamedTuple):
    """How a count of particles, or of effort, falls with the length of a series."""

    work: float
    fewest: int
    most: int

    def for_steps(self, steps: int) -> int:
        """Return the count for a series of so many steps."""
        return int(np.clip(self.work // steps, self.fewest, self.most))


_EFFORT = Budget(1e6, 64, 20_000)
_FORECAST_PARTICLES = Budget(2e6, 100, 500)
_ROLLING_PARTICLES = Budget(4e6, 300, 2000)


class CohortEngine(SteppingEngine, TabulatingEngine, MonteCarlo, PieceScores, Filters):
    """The likelihood of sampled series, with forecasts from their whole history."""

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        for rate in rates_in(process.arrivals):
            if rate.is_hidden or (rate.has_shocks and rate.state_size):
                cause = f"The particle filter cannot follow {rate.name}, which is random and has a state. "
                return cause + remedy("Use {method}.", method="approximate")
        return super().refusal(process)

    @property
    def most_effort(self) -> int:
        return _EFFORT.for_steps(sum(len(series) for series in self.data))

    def pilot(self, process: Process) -> Process:
        """Where the approximate likelihood gives no start, the pairwise one does."""
        return process

    def start(self, process: Process) -> Process:
        process._require_values()
        return process

    def start_from(self, process: Process, pilot: Process) -> Process:
        return process._replace({name: pilot.params[name] for name in pilot.params.keys() - given_names(process)})

    def _run(self, function: Callable[[np.random.Generator], Any], count: int) -> list[Any]:
        answers = run_all(function, [(rng,) for rng in self.rng.spawn(count)], self.n_jobs, False, "", "threads")
        self.tick()
        return answers

    def loglike(self, process: Process) -> Loglike:
        return self._filtered(process, _PRECISE_WORK if self.precision else _USUAL_WORK)

    def quick_loglike(self, process: Process, effort: int = 1) -> Loglike:
        return self._filtered(process, effort * _QUICK_WORK)

    def _filtered(self, process: Process, most_work: float) -> Loglike:
        """Average the filters' log-likelihoods. Each is too low by half its variance, which is put back."""
        tracks = [Track(process, series) for series in self.data]
        steps = sum(len(track.values) for track in tracks)
        target = self.precision or _BASE_ERROR + _ERROR_PER_ROOT * math.sqrt(self.data.nobs)
        most = int(np.clip(most_work / steps / _FILTERS, _FIRST_PARTICLES, _MOST_PARTICLES))
        count = _FIRST_PARTICLES
        while True:
            runs = [_stacked(self._run(functools.partial(_filter, track, count), _FILTERS)) for track in tracks]
            log_increments = np.hstack([run.log_increments for run in runs])
            if not np.isfinite(log_increments).all():
                return self._failure(process, tracks, runs)
            variance = _variance_of_one(log_increments, _INDEPENDENT_BLOCKS * tracks[0].block_length)
            error = math.sqrt(variance / _FILTERS + (_ERROR_OF_CORRECTION * variance) ** 2)
            if error <= target or count == most:
                break
            count = min(int(count * _growth(variance, target)), most)

        value = log_increments.sum() / _FILTERS + variance / 2
        if self.is_conditional:
            value -= sum(track.first_loglike() for track in tracks)
        collapses = [track.describe_collapse(run.effective_sizes) for track, run in zip(tracks, runs, strict=True)]
        first_collapse = next(filter(None, collapses), ())
        return Loglike(value, error, (*first_collapse, *self.shortfall(error, target)))

    def _has_impossible_value(self, process: Process) -> bool:
        return bool(np.isinf(process.basis.logpmf(self.data.marginal[0], process.trawl.area())).any())

    def _failure(self, process: Process, tracks: list[Track], runs: list[_Filtered]) -> Loglike:
        """Return -inf, with a caution unless some value is impossible even by itself."""
        if self._has_impossible_value(process):
            return Loglike(-math.inf)
        for track, run in zip(tracks, runs, strict=True):
            step = first_true(np.isinf(run.log_increments.sum(axis=0)))
            if step is not None:
                caution = (
                    f"No particle can explain the value in {track.describe_step(step)}, though it may be possible. "
                    "Use a basis with more sizes, or shorter lifetimes."
                )
                return Loglike(-math.inf, 0.0, (caution,))
        raise FloatingPointError("the particle weights are not numbers")

    def _tallies(self, process: Process, effort: int) -> list[Tallies]:
        """Draw the hidden events of each series."""
        particles = effort * _PARTICLES_PER_EFFORT
        filters = _FILTERS * math.ceil(particles / (_LARGEST_SMOOTHER * _FILTERS))
        count = max(particles // filters, _SMALLEST_SMOOTHER)
        draws = min(_FEWEST_TRACES + count // _PARTICLES_PER_EFFORT, _MOST_TRACES)
        found = []
        for series in self.data:
            track = Track(process, series)
            runs = self._run(functools.partial(_smooth, track, count, draws), filters)
            found.append(Tallies(track, runs, draws))
        return found

    def sample(self, process: Process, space: Space, effort: int) -> Draws:
        if self._has_impossible_value(process):
            raise self.explain_impossible(process)
        tallies = self._tallies(process, effort)
        scores = [one.scores(space, space.position(process), self.is_conditional) for one in tallies]
        # The axes are the filters, their draws, the blocks and the parameters.
        own = np.concatenate([own for own, _ in scores], axis=2)
        following = np.concatenate([following for _, following in scores], axis=2)
        totals = own.mean(axis=1).sum(axis=1)

        def surrogate(trial: Process) -> float:
            return sum(one.loglike(trial, self.is_conditional) for one in tallies)

        return Draws(totals.reshape(CHAINS, -1, totals.shape[1]), _missing_information(own, following), surrogate)

    def piece_scores(self, space: Space, position: Floats) -> list[Floats]:
        tallies = self._tallies(space.at(position), min(_SANDWICH_EFFORT, self.most_effort))
        return [one.scores(space, position, self.is_conditional)[0].mean(axis=(0, 1)) for one in tallies]

    # The hidden counts and the future

    def _states(self, process: Process, smooths: bool) -> list[CohortStates]:
        require_sizes(process, self.data)
        states = []
        for series in self.data:
            alone = CohortEngine(process, Dataset((series,), False), rng=self.rng)
            loglike = functools.partial(alone.loglike, process)
            states.append(CohortStates(Track(process, series), smooths, loglike, self.rng))
        return states

    def filter(self, process: Process) -> list[CohortStates]:
        return self._states(process, False)

    def smooth(self, process: Process) -> list[CohortStates]:
        return self._states(process, True)

    def _at_end(self, process: Process, steps: int) -> tuple[list[Particles], Stepper]:
        require_sizes(process, self.data)
        track = Track(process, self.data.parts[-1], steps)
        count = _FORECAST_PARTICLES.for_steps(len(track.values))
        filters = [Particles(track, count, rng).run_to_end() for rng in self.rng.spawn(_FORECAST_FILTERS)]
        effective_sizes = np.array([one.effective_sizes for one in filters])
        effective_sizes[:, : -track.block_length] = count  # an earlier collapse has been forgotten by the end
        for caution in track.describe_collapse(effective_sizes):
            warn(caution, ConvergenceWarning)
        return filters, Stepper(process, track.cohorts)

    def futures(self, process: Process, steps: int, count: int) -> Ints:
        require_few_values(steps, count)
        filters, stepper = self._at_end(process, steps)
        return np.concatenate([one.futures(stepper, steps, math.ceil(count / len(filters))).values for one in filters])

    def predict(self, process: Process, horizons: list[float]) -> list[Pmf]:
        steps = [self.whole_steps(horizon) for horizon in horizons]
        require_few_values(max(steps), _FORECAST_FILTERS * _FUTURES)
        filters, stepper = self._at_end(process, max(steps))
        laws = []
        for ahead in steps:
            if ahead:
                draws = Futures.joined([one.futures(stepper, ahead, _FUTURES) for one in filters])
                laws.append(law_of_chains(*_last_step(process, draws)))
            else:
                laws.append(law_of_chains(np.concatenate([_totals(*one.states(_FUTURES // 2)) for one in filters])))
        return laws

    def rolling_tables(self, process: Process, series: SampledSeries, lag: int, origins: Ints) -> Iterator[Block]:
        """Also give the log probability of each outcome, which is far more exact than a table of draws can give."""
        track = Track(process, series)
        count = _ROLLING_PARTICLES.for_steps(len(track.values))
        particles = Particles(track, count, self.rng)
        stepper = Stepper(process, track.cohorts)
        newcomers = functools.lru_cache(_FUTURES)(functools.partial(tabulate, process.basis))
        steps = track.steps[origins]
        for position, step in enumerate(steps.tolist()):
            draws = particles.run_to(step + 1).futures(stepper, lag, count)
            values, added = _last_step(process, draws, newcomers)
            law = Pmf.of_draws(values) if added is None else Pmf.of_draws(values).plus(added)
            if lag > 1:
                log_prob = _log_prob_of(process, draws, int(track.values[step + lag]))
            else:
                log_prob = particles.run_to(step + 2).log_increments[step + 1]
            yield Block(np.array([position]), law.values, law.probabilities[None], np.array([log_prob]))

    def log_prob(self, process: Process, past: SampledSeries, lag: int, outcome: int) -> float:
        """Filter on to the outcome."""
        track = Track(process, past.followed_by(lag, outcome, Calendar.of(past, lag * past.dt).real))
        return float(Particles(track, _ROLLING_PARTICLES.most, self.rng).run_to_end().log_increments[-1])


class _Filtered(NamedTuple):
    """What a filter finds at each step, or a row of that for each of several."""

    log_increments: Floats
    effective_sizes: Floats


def _filter(track: Track, count: int, rng: np.random.Generator) -> _Filtered:
    particles = Particles(track, count, rng).run_to_end()
    return _Filtered(particles.log_increments, particles.effective_sizes)


def _stacked(runs: list[_Filtered]) -> _Filtered:
    return _Filtered(np.array([run.log_increments for run in runs]), np.array([run.effective_sizes for run in runs]))


def _smooth(track: Track, count: int, draws: int, rng: np.random.Generator) -> Run:
    return list(Particles(track, count, rng, smooths=True).smoothed(draws))


def _variance_of_one(log_increments: Floats, stretch: int) -> float:
    """Estimate the variance of one filter's log-likelihood. Adding up stretches of steps is far more precise."""
    by_stretch = np.add.reduceat(log_increments, np.arange(0, log_increments.shape[1], stretch), axis=1)
    of_stretches = float(by_stretch.var(axis=0, ddof=1).sum())
    of_wholes = float(log_increments.sum(axis=1).var(ddof=1))
    return max(of_stretches, of_wholes / 2)


def _growth(variance: float, target: float) -> float:
    """Return how many times more particles bring both parts of the error safely under the target."""
    allowed = min(_FILTERS * target**2 / 2, 3 * target)
    return float(np.clip(1.5 * variance / allowed, 2, 30))


def _missing_information(own: Floats, following: Floats) -> Floats:
    """Return each chain's covariance of the complete-data score, from the products of neighbouring blocks alone."""
    own = own - own.mean(axis=(0, 1))
    following = following - following.mean(axis=(0, 1))
    products = np.einsum("fdbp,fdbq->fpq", own, own + 2 * following, optimize=True) / own.shape[1]
    symmetric = (products + products.transpose(0, 2, 1)) / 2
    return symmetric.reshape(CHAINS, -1, *symmetric.shape[1:]).mean(axis=1)


def _log_prob_of(process: Process, draws: Futures, outcome: int) -> float:
    """Average, over some futures, the chance that the last step's newcomers make up an outcome."""
    survivors = draws.values[:, -1] - draws.arrived
    needed, columns = np.unique(outcome - survivors, return_inverse=True)
    areas, rows = np.unique(draws.areas + TINY, return_inverse=True)
    log_probs = process.basis.log_probabilities(needed, areas)[rows, columns]
    return float(logsumexp(log_probs) - math.log(len(log_probs)))


def _totals(groups: Array, lengths: Ints) -> Ints:
    """Return the total size alive in each of some particles."""
    is_used = np.arange(groups.shape[1]) < lengths[:, None]
    return (groups[..., SIZE] * groups[..., COUNT] * is_used).sum(axis=1)


def _last_step(
    process: Process, draws: Futures, newcomers: Callable[[float], Pmf] | None = None
) -> tuple[Ints, Pmf | None]:
    """Return draws of the last value or, if its newcomers have one law, of its survivors with that law."""
    if np.ptp(draws.areas):
        return draws.values[:, -1], None
    newcomers = newcomers or functools.partial(tabulate, process.basis)
    return draws.values[:, -1] - draws.arrived, newcomers(float(draws.areas[0]))
