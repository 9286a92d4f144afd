"""The engine for event paths, of a stationary process or of a price."""

import copy
import math
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, Seed
from trawlkit.common.errors import DataError, LimitError, remedy
from trawlkit.common.parallel import Pool
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.hidden_events import HiddenEvents
from trawlkit.engines.events import EventEngine
from trawlkit.engines.exponential.dynamics import Dynamics, refuse_memory
from trawlkit.engines.exponential.path_likelihood import PathLikelihood
from trawlkit.engines.exponential.path_states import OnlinePathFilter, PathFilter, PathSmoother
from trawlkit.engines.exponential.prices.likelihood import PriceLikelihood
from trawlkit.engines.exponential.starts import start_from_jumps
from trawlkit.engines.exponential.stationary.likelihood import StationaryLikelihood, bundled
from trawlkit.engines.exponential.stationary.rival_maxima import other_splits
from trawlkit.engines.exponential.statistics import Statistics, complete_statistics, m_step
from trawlkit.engines.feasibility import first_impossible, require_sizes
from trawlkit.engines.interface import Continues, EMStep, EMSteps, Filters, Forecasts, Online, Pieces, RunsOnline
from trawlkit.engines.laws import Pmf
from trawlkit.engines.methods import Method
from trawlkit.process import Process
from trawlkit.simulation.windows import Continuer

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
        return refuse_memory(process)

    def start(self, process: Process) -> Process:
        """Match the rate of jumps and the first two moments."""
        # Wild trials widen an engine's windows, so they get one of their own.
        return start_from_jumps(process, self.data, lambda trial: PathEngine(trial, self.data).loglike(trial))


class PathEngine(ExponentialEngine, EMSteps, Pieces, Filters, Forecasts, Continues, RunsOnline):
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
        loglike, statistics = self.expect(process)
        return EMStep(loglike, statistics.score(process), m_step(statistics, process, fixed))

    def pieces(self, process: Process) -> list[Floats]:
        result = []
        for states in self.filter(process):
            running = np.append(states.running_loglike(self.block_rows(states.data)), states.loglike)
            running[0] *= self._openings is not None
            result.append(np.diff(running))
        return result

    def explain_impossible(self, process: Process) -> DataError:
        dynamics = Dynamics(process)
        number = self._pool.ask("loglike", dynamics).index(-math.inf)
        return first_impossible(
            process,
            self.data,
            number,
            lambda path: self._likelihood(path, self.data.parts[number]).is_possible(dynamics),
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


class CompleteEngine(ExponentialEngine, EMSteps, Pieces):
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
