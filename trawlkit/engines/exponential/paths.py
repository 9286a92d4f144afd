"""The engine for event paths, of a stationary process or of a price."""

import copy
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, Ints, Seed, log
from trawlkit.common.compiled import CELLS_PER_CALL
from trawlkit.common.errors import DataError, LimitError, remedy
from trawlkit.common.parallel import Pool
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath, HiddenEvents
from trawlkit.engines import interface
from trawlkit.engines.events import EventEngine
from trawlkit.engines.exponential import statistics as sufficient
from trawlkit.engines.exponential.path_likelihood import PathLikelihood, RunningFilter, TooNarrowError
from trawlkit.engines.exponential.prices.likelihood import PriceLikelihood
from trawlkit.engines.exponential.recursion import Recursion
from trawlkit.engines.exponential.starts import start_from_jumps
from trawlkit.engines.exponential.stationary.likelihood import StationaryLikelihood, bundled
from trawlkit.engines.exponential.stationary.rival_maxima import other_splits
from trawlkit.engines.exponential.statistics import (
    Dynamics,
    Multipliers,
    Statistics,
    complete_statistics,
    complete_terms,
    m_step,
)
from trawlkit.engines.feasibility import first_impossible, require_sizes
from trawlkit.engines.interface import (
    EMStep,
    EMSteps,
    FilteredJumps,
    Filters,
    Forecasts,
    Online,
    Pieces,
    RunsOnline,
    Terms,
)
from trawlkit.engines.laws import Moments, Pmf
from trawlkit.engines.methods import Method
from trawlkit.process import Process
from trawlkit.simulation.windows import Continuer


class PathFilter(FilteredJumps):
    """The hidden counts at each time, given the path up to that time."""

    def __init__(self, path: EventPath, likelihood: PathLikelihood, dynamics: Dynamics, loglike: float) -> None:
        self.data = path
        self._likelihood = likelihood
        self._dynamics = dynamics
        self.loglike = loglike

    def _scan(
        self, done: Ints, at: Floats, keep: Callable[[slice, Floats, Moments, Multipliers], Any], is_brief: bool = False
    ) -> tuple[list[Any], RunningFilter]:
        """Answer queries, each after ``done[q]`` jumps at time ``at[q]``, and `keep` something of each block."""
        path = self.data
        while True:
            headroom = self._likelihood.hints.setdefault("headroom", 1)
            may_be_brief = is_brief and path.n_jumps > 0
            running = self._likelihood.running_filter(self._dynamics, float(path.times[0]), headroom, may_be_brief)
            kept: list[Any] = []
            fed = asked = 0
            try:
                while asked < len(done) or not kept:
                    length = 1 + CELLS_PER_CALL // 4 // running.cells_per_jump()
                    queries = slice(asked, min(asked + length, int(np.searchsorted(done, fed + length, "right"))))
                    stop = int(done[queries.stop - 1]) if queries.stop > asked else fed + length * (len(done) > 0)
                    jumps = path.times[fed + 1 : stop + 1], np.diff(path.values[fed : stop + 1])
                    loglikes, moments = running.feed(*jumps, done[queries] - fed, at[queries])
                    by_size = Moments.from_pairs(self._dynamics.basis, running.magnitudes, moments)
                    kept.append(keep(queries, loglikes, by_size, running.multipliers()))
                    if queries.stop > asked:
                        running.narrow()
                    fed = stop
                    asked = queries.stop
                return kept, running
            except TooNarrowError:
                self._likelihood.hints["headroom"] = 2 * headroom

    def _queries(self, times: Floats | None) -> tuple[Ints, Floats]:
        return (np.arange(len(self.data)), self.data.times) if times is None else (self.data.rows_at(times), times)

    def moments(self, times: Floats | None = None) -> Moments:
        return Moments.stack(self._scan(*self._queries(times), lambda *block: block[2])[0])

    def marginal(self, size: int, time: float) -> Pmf:
        return self.run_until(time).law(time).marginal(size)

    def intensities(self, moments: Moments, times: Floats | None = None) -> tuple[Ints, Floats]:
        multipliers = self._likelihood.multipliers(self._dynamics, *self._queries(times))
        return self._dynamics.intensities(moments.sizes, moments.mean, multipliers)

    def run_until(self, time: float) -> RunningFilter:
        """Return the filter that has taken in the jumps up to a time on the scale of ``data.times``."""
        return self._scan(*self._queries(np.array([time])), lambda *block: None)[1]

    def running_loglike(self, rows: Ints) -> Floats:
        """Return the log-likelihood of the path up to each of some increasing rows."""
        return np.concatenate(self._scan(rows, self.data.times[rows], lambda *block: block[1], True)[0])

    def residuals(self) -> Floats:
        path = self.data
        if (found := self._likelihood.quick_residuals(self._dynamics, path)) is not None:
            return found
        before = np.empty(path.n_jumps)
        after = np.empty(len(path))
        unsure = np.ones(len(path), dtype=bool)

        # By (6), the log-likelihood falls by the integrated intensity over a spell, and gains log(intensity) at a jump.
        def note(queries: slice, loglikes: Floats, moments: Moments, multipliers: Multipliers) -> None:
            rows = slice(queries.start + 1, queries.stop + 1)
            sizes, intensities = self._dynamics.intensities(moments.sizes, moments.mean, multipliers)
            columns = np.searchsorted(sizes, path.values[rows] - path.values[queries])
            at_jumps = intensities[np.arange(len(loglikes)), columns]
            before[queries] = loglikes
            after[rows] = loglikes + log(at_jumps)
            # A tiny mean count is exact only in absolute terms.
            unsure[rows] = at_jumps < 1e-5 * self._dynamics.phi * np.ravel(multipliers.speeds)

        self._scan(np.arange(path.n_jumps), path.times[1:], note, is_brief=True)
        after[unsure] = self.running_loglike(np.flatnonzero(unsure))
        np.subtract(after[:-1], before, out=before)
        before[(before < 0) | (path.times[1:] == path.times[:-1])] = 0.0
        return before


class OnlinePathFilter(Online):
    """A running filter that cannot go back, and so stops for good if its states run out."""

    def __init__(self, running: RunningFilter, dynamics: Dynamics, headroom: int) -> None:
        self._running = running
        self._dynamics = dynamics
        self._headroom = headroom
        self._is_exhausted = False

    def feed(self, time: float, jump: int) -> bool:
        running = self._running
        at = np.array([time])
        if jump and not self._dynamics.means(np.array([abs(jump)])).any():
            return False
        if jump and not self._dynamics.basis.is_two_sided:  # it may prove impossible, so work on a copy
            running = copy.deepcopy(running)
        try:
            if self._is_exhausted:
                raise TooNarrowError
            jumps = np.array([jump] if jump else [], dtype=np.int64)
            loglikes, moments = running.feed(at[: len(jumps)], jumps, np.array([len(jumps)]), at)
        except TooNarrowError:
            self._is_exhausted = running is self._running
            raise LimitError(
                "The data need hidden states that this filter dropped as too unlikely, and it keeps no history to "
                f"go back to. Start again with a headroom above {self._headroom}, or use Filter.run."
            ) from None
        if loglikes[0] > -math.inf:
            self._running = running
            self._time = time
            self.loglike = float(loglikes[0])
            self._by_pair = moments
        return bool(loglikes[0] > -math.inf)

    @property
    def moments(self) -> Moments:  # type: ignore[override]
        return Moments.from_pairs(self._dynamics.basis, self._running.magnitudes, self._by_pair)

    def intensities(self) -> tuple[Ints, Floats]:
        return self._dynamics.intensities(self.moments.sizes, self.moments.mean, self._running.multipliers())

    def marginal(self, size: int) -> Pmf:
        return self._running.law(self._time).marginal(size)

    def predict(self, value: int, horizons: list[float], rng: np.random.Generator) -> list[Pmf]:
        return self._running.predict(self._dynamics, self._time, value, horizons, rng)


# The smoother of an event path.


def _smooth_pair(alternatives: list[tuple[float, Recursion]]) -> tuple[Floats, Floats]:
    """Return a pair's moments by spell and its causes by jump, mixed over its starting levels."""
    spells = len(alternatives[0][1].sides) + 1
    mixed = np.zeros((spells, 5))
    causes = np.zeros((spells, 3))
    weight = 0.0
    for chance, recursion in alternatives:
        if chance > 0:
            weight += chance
            share = chance / weight
            for rows, moments, level_causes in recursion.smooth():
                shift = moments[:, :2] - mixed[rows, :2]
                moments[:, 2:4] += (1 - share) * shift**2  # the spread between the levels' means
                mixed[rows] += share * (moments - mixed[rows])
                causes[rows] += share * (level_causes - causes[rows])
    return mixed, causes[:-1]


class PathSmoother(interface.SmoothedJumps):
    """The hidden counts at each time, given the whole path."""

    def __init__(self, path: EventPath, likelihood: PathLikelihood, dynamics: Dynamics, loglike: float) -> None:
        self.data = path
        self._basis = dynamics.basis
        self.loglike = loglike
        self._posterior = likelihood.posterior(dynamics)
        self._magnitudes = self._posterior.initial_levels.magnitudes

    @cached_property
    def _smoothed(self) -> tuple[Moments, Floats]:
        sizes = np.abs(self.data.jumps)
        moments = np.empty((len(self.data), len(self._magnitudes), 5))
        causes = np.empty((len(sizes), 3))
        for pair, alternatives in enumerate(self._posterior.alternatives):
            jumps = sizes == self._magnitudes[pair]
            by_spell, causes[jumps] = _smooth_pair(alternatives)
            moments[:, pair] = by_spell[np.append(0, np.cumsum(jumps))]
        return Moments.from_pairs(self._basis, self._magnitudes, moments), causes

    def moments(self, times: Floats | None = None) -> Moments:
        return self._smoothed[0] if times is None else self._smoothed[0].take(self.data.rows_at(times))

    def causes(self) -> Floats:
        return self._smoothed[1]

    def marginal(self, size: int, time: float) -> Pmf:
        if abs(size) not in self._magnitudes:
            return Pmf(0, np.ones(1))
        spell = int(np.sum((np.abs(self.data.jumps) == abs(size)) & (self.data.times[1:] <= time)))
        alternatives = self._posterior.alternatives[int(np.searchsorted(self._magnitudes, abs(size)))]
        side = int(size < 0)
        weighted = [(p, recursion.smoothed_law(spell).marginal(side)) for p, recursion in alternatives if p > 0]
        return Pmf.mixture(weighted)

    def draw(self, count: int, rng: np.random.Generator) -> list[HiddenEvents]:
        sizes = np.abs(self.data.jumps)
        choices = self._posterior.initial_levels.draw(count, rng)
        initial = np.zeros((count, len(self._magnitudes), 4))
        causes = np.empty((count, len(sizes)), dtype=np.int8)
        for pair, alternatives in enumerate(self._posterior.alternatives):
            jumps = np.flatnonzero(sizes == self._magnitudes[pair])
            for level in np.unique(choices[:, pair]):
                draws = np.flatnonzero(choices[:, pair] == level)
                initial[draws, pair, :2], causes[np.ix_(draws, jumps)] = alternatives[level][1].draw(len(draws), rng)
        table = Moments.from_pairs(self._basis, self._magnitudes, initial)
        return [
            HiddenEvents(table.sizes, counts.astype(np.int64), level_causes)
            for counts, level_causes in zip(table.mean, causes, strict=True)
        ]


Kept = TypeVar("Kept", PathFilter, PathSmoother)

EM = Method(
    "em",
    "em",
    no_conditional="the initial counts are hidden too, and leaving out their law breaks the monotonicity that EM "
    + remedy("rests on (Shephard and Yang, 2015, section 4.4). Use {method}.", method="lbfgs"),
)
LBFGS = Method("lbfgs", "lbfgs")
_PARTIAL = Method("partial", "partial", maximises=False, needs_positive_sizes=True)
_BOUNDS = Method(
    "bounds",
    "bounds",
    maximises=False,
    needs_positive_sizes=True,
    no_conditional='it exists to estimate the initial counts. Use method="lbfgs" or "partial".',
)


class ExponentialEngine(EventEngine):
    """An engine for event paths under exponential lifetimes."""

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        return sufficient.refuse_memory(process)

    def start(self, process: Process) -> Process:
        """Match the rate of jumps and the first two moments."""
        # Wild trials widen an engine's windows, so they get one of their own.
        return start_from_jumps(process, self.data, lambda trial: PathEngine(trial, self.data).loglike(trial))


class PathEngine(ExponentialEngine, EMSteps, Pieces, Filters, Forecasts, interface.Continues, RunsOnline, Terms):
    """The exact likelihood of event paths, with or without their first values."""

    computes = "full"
    accuracy = "exact"
    methods: ClassVar[tuple[Method, ...]] = (EM, LBFGS, _PARTIAL, _BOUNDS)
    are_residuals_exponential = True

    def __init__(
        self, process: Process, data: Dataset, initial: str = "stationary", lags: int | None = None, rng: Seed = None
    ) -> None:
        super().__init__(process, data, initial, None, rng)
        self._pool = Pool([self._likelihood(path, path) for path in data], [len(path) + 500 for path in data])
        #: What is asked for sums over the paths.
        self._sums = bundled(process, self._pool.items) or self._pool
        #: The same engine for the first values alone, if the likelihood is conditional on them.
        self._openings: PathEngine | None = None
        if self.is_conditional and process.is_stationary:
            self._openings = copy.copy(self)
            openings = Pool([self._likelihood(path.opening(), path) for path in data], [1] * len(data))
            self._openings._pool = self._openings._sums = openings

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        return super().refusal(process) or ("This engine is for constant rates." if process.activities else None)

    def _likelihood(self, part: EventPath, whole: EventPath) -> PathLikelihood:
        """Return the likelihood of a path, or of a first `part` of it."""
        return StationaryLikelihood(part) if self.process.is_stationary else PriceLikelihood(part)

    def rival_starts(self, process: Process, fixed: Collection[str]) -> Iterator[Process]:
        return other_splits(process, self.data, self._pool, fixed)

    def spread(self, n_jobs: int | None) -> AbstractContextManager[None]:
        return self._sums.spread(n_jobs)

    def loglike(self, process: Process) -> float:
        total = math.fsum(self._sums.ask("loglike", Dynamics(process)))
        return total - self._openings.loglike(process) if self._openings and total > -math.inf else total

    def _expectations(self, process: Process, method: str = "expect") -> tuple[float, tuple[Any, ...]]:
        """Return the log-likelihood with the first values, and what each path or bundle expects: the E-step."""
        if not process.is_stationary and process.plain.mean_hidden_count() > 100 + 20 * self.terms:
            raise LimitError(
                "phi is running to the boundary at zero, where fleeting moves outlast the data many times over and "
                "the price is a random walk. Use a longer series, fix phi, or use a basis with both signs."
            )
        loglikes, answers = zip(*self._sums.ask(method, Dynamics(process)), strict=True)
        if -math.inf in loglikes:
            raise FloatingPointError("a rate that the data need has underflowed")
        return math.fsum(loglikes), answers

    def expect(self, process: Process) -> tuple[float, Statistics]:
        """Return the log-likelihood with the first values, and the expected statistics."""
        loglike, statistics = self._expectations(process)
        return loglike, Statistics.combine(statistics)

    def _unconditional_score(self, process: Process) -> tuple[float, dict[str, float]]:
        loglike, statistics = self.expect(process)
        return loglike, statistics.score(process)

    def score(self, process: Process) -> tuple[float, dict[str, float]]:
        loglike, score = self._unconditional_score(process)
        if self._openings is None:
            return loglike, score
        first, first_score = self._openings.score(process)
        return loglike - first, {name: slope - first_score[name] for name, slope in score.items()}

    def em_step(self, process: Process, fixed: Collection[str]) -> EMStep:
        """Section 4.3: the E-step takes the expectations (18), and the M-step puts them into the estimates (17)."""
        loglike, statistics = self.expect(process)
        return EMStep(loglike, statistics.score(process), m_step(statistics, process, fixed))

    def pieces(self, process: Process) -> list[Floats]:
        result = []
        for states in self.filter(process):
            running = np.append(states.running_loglike(self.block_rows(states.data)), states.loglike)
            running[0] *= self._openings is not None
            result.append(np.diff(running))
        return result

    def loglike_terms(self, process: Process) -> list[pd.Series]:
        """Each row has its jump and the quiet spell before it, by (6). The last also has the spell after it."""
        found = []
        for states in self.filter(process):
            path = states.data
            running = states.running_loglike(np.arange(len(path)))
            opening = running[0] if self._openings else 0.0
            running[-1] = states.loglike
            found.append(pd.Series(np.diff(running, prepend=opening), path.index))
        return found

    def explain_impossible(self, process: Process) -> DataError:
        dynamics = Dynamics(process)
        number = self._pool.ask("loglike", dynamics).index(-math.inf)
        series = self.data.parts[number]
        return first_impossible(
            process, self.data, number, lambda path: self._likelihood(path, series).is_possible(dynamics)
        )

    def _states(self, process: Process, kind: Callable[..., Kept]) -> list[Kept]:
        dynamics = Dynamics(process)
        require_sizes(process, self.data)
        if -math.inf in (loglikes := self._pool.ask("loglike", dynamics)):
            raise self.explain_impossible(process)
        parts = zip(self.data, self._pool.items, loglikes, strict=True)
        return [kind(path, likelihood, dynamics, loglike) for path, likelihood, loglike in parts]

    def filter(self, process: Process) -> list[PathFilter]:
        return self._states(process, PathFilter)

    def smooth(self, process: Process) -> list[PathSmoother]:
        return self._states(process, PathSmoother)

    def residuals(self, process: Process) -> list[pd.Series]:
        return [pd.Series(states.residuals(), states.data.index[1:], name="resid") for states in self.filter(process)]

    def predict(self, process: Process, horizons: list[float]) -> list[Pmf]:
        path = self.data.parts[-1]
        running = self.filter(process)[-1].run_until(path.end)
        return running.predict(Dynamics(process), path.end, int(path.values[-1]), horizons, self.rng)

    def continuations(self, process: Process, duration: float, count: int, rng: np.random.Generator) -> list[EventPath]:
        path = self.data.parts[-1]
        running = self.filter(process)[-1].run_until(path.end)
        law = running.law(path.end)
        continuer = Continuer(process, path, 0.0, duration, running.excitation(path.end))
        return [continuer.path(rng, law.draw_alive(rng), int(path.values[-1])) for _ in range(count)]

    def online(self, process: Process, headroom: int) -> Online:
        self.filter(process)  # which refuses an impossible first value
        dynamics = Dynamics(process)
        path = self.data.parts[0]
        running = self._likelihood(path, path).running_filter(dynamics, float(path.times[0]), headroom)
        return OnlinePathFilter(running, dynamics, headroom)


# The engine for event paths whose hidden counts are known.


class CompleteEngine(ExponentialEngine, EMSteps, Pieces, Terms):
    """The likelihood of event paths together with their hidden counts, with or without the initial ones."""

    computes = "counts"
    accuracy = "exact"
    methods = (Method("complete", "closed form"),)

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        if process.activities:
            return "This engine is for constant rates."
        return super().refusal(process)

    def __init__(
        self, process: Process, data: Dataset, initial: str = "stationary", lags: int | None = None, rng: Seed = None
    ) -> None:
        super().__init__(process, data, initial)
        statistics, constants = zip(*(complete_statistics(path, not self.is_conditional) for path in data), strict=True)
        self.statistics = Statistics.combine(statistics)
        self.constant = math.fsum(constants)

    def em_step(self, process: Process, fixed: Collection[str]) -> EMStep:
        """With nothing hidden, one step reaches the maximum."""
        return EMStep(*self.score(process), m_step(self.statistics, process, fixed))

    def loglike(self, process: Process) -> float:
        return self.statistics.loglike(process) + self.constant

    def score(self, process: Process) -> tuple[float, dict[str, float]]:
        return self.loglike(process), self.statistics.score(process)

    def loglike_terms(self, process: Process) -> list[pd.Series]:
        return [pd.Series(complete_terms(path, process, not self.is_conditional), path.index) for path in self.data]

    def pieces(self, process: Process) -> list[Floats]:
        result = []
        for path in self.data:
            counts = path.truth.counts(path.jumps)
            starts = self.block_rows(path)
            values = []
            for start, stop in zip(starts, [*starts[1:], len(path)], strict=True):
                block = EventPath.assemble(
                    times=path.times[start : stop + 1],
                    values=path.values[start : stop + 1],
                    end=path.end if stop == len(path) else path.times[stop],
                    truth=HiddenEvents(path.truth.sizes, counts[start], path.truth.causes[start:stop]),
                )
                values.append(complete_statistics(block, not self.is_conditional and start == 0)[0].loglike(process))
            result.append(np.array(values))
        return result
