"""The engine for event paths, of a stationary process or of a price."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from typing import TypeVar

import numpy as np
import pandas as pd

from trawlkit.arrays import Floats
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.engines.events import EventEngine
from trawlkit.engines.exponential.count_laws import predict
from trawlkit.engines.exponential.dynamics import Dynamics, refuse_memory
from trawlkit.engines.exponential.path_filter import OnlinePathFilter, PathFilter
from trawlkit.engines.exponential.path_likelihood import PathLikelihood
from trawlkit.engines.exponential.path_smoother import PathSmoother
from trawlkit.engines.exponential.prices.likelihood import PriceLikelihood
from trawlkit.engines.exponential.starts import start_from_jumps
from trawlkit.engines.exponential.stationary.likelihood import StationaryLikelihood
from trawlkit.engines.exponential.stationary.rival_maxima import other_splits
from trawlkit.engines.exponential.statistics import Statistics, m_step
from trawlkit.engines.feasibility import first_impossible, require_sizes
from trawlkit.engines.interface import (
    Continues,
    EMStep,
    EMSteps,
    Filters,
    Forecasts,
    FullLikelihood,
    Online,
    Pieces,
    RunsOnline,
)
from trawlkit.engines.laws import Pmf
from trawlkit.errors import DataError, LimitError
from trawlkit.parallel import Pool
from trawlkit.process import Process
from trawlkit.simulation.paths import continue_path

Kept = TypeVar("Kept", PathFilter, PathSmoother)


def _likelihood_of(process: Process, path: EventPath) -> PathLikelihood:
    return StationaryLikelihood(path) if process.is_stationary else PriceLikelihood(path)


class ExponentialEngine(EventEngine):
    """An engine for event paths under exponential lifetimes."""

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        return refuse_memory(process)

    def start(self, process: Process) -> Process:
        """Match the rate of jumps and the first two moments."""
        # Wild trials widen an engine's windows, so they get one of their own.
        return start_from_jumps(process, self.data, lambda trial: PathEngine(trial, self.data).loglike(trial))


class PathEngine(ExponentialEngine, FullLikelihood, EMSteps, Pieces, Filters, Forecasts, Continues, RunsOnline):
    """The exact likelihood of event paths, with or without their first values."""

    methods = ("em", "lbfgs", "partial", "bounds")
    are_residuals_exponential = True

    def __init__(self, process: Process, data: Dataset, initial: str = "stationary", lags: int | None = None) -> None:
        super().__init__(process, data, initial)
        self._pool = Pool([_likelihood_of(process, path) for path in data], [len(path) + 500 for path in data])
        self.kind, self._openings = "exact" if process.is_stationary else "exact, given the first price", None
        if self.is_conditional and process.is_stationary:
            firsts = Dataset(tuple(EventPath([0.0], path.values[:1]) for path in data), data.is_list)
            self.kind, self._openings = "exact, given the first value", PathEngine(process, firsts)

    def rival_starts(self, process: Process, fixed: Collection[str]) -> Iterator[Process]:
        return other_splits(process, self.data, self._pool, fixed)

    def spread(self, n_jobs: int | None) -> AbstractContextManager[None]:
        return self._pool.spread(n_jobs)

    def loglike(self, process: Process) -> float:
        total = math.fsum(self._pool.ask("loglike", Dynamics(process)))
        return total - self._openings.loglike(process) if self._openings and total > -math.inf else total

    def expect(self, process: Process) -> tuple[float, Statistics]:
        """Return the log-likelihood with the first values, and the expected statistics: the E-step."""
        if not process.is_stationary and process.mean_hidden_count() > 100 + 20 * self.terms:
            raise LimitError(
                "phi is running to the boundary at zero, where fleeting moves outlast the data many times over and "
                "the price is a random walk. Use a longer series, fix phi, or use a basis with both signs."
            )
        loglikes, statistics = zip(*self._pool.ask("expect", Dynamics(process)), strict=True)
        if -math.inf in loglikes:
            raise FloatingPointError("a rate that the data need has underflowed")
        return math.fsum(loglikes), Statistics.combine(statistics)

    def score(self, process: Process) -> tuple[float, dict[str, float]]:
        loglike, statistics = self.expect(process)
        score = statistics.score(process)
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
            process, self.data, number, lambda path: _likelihood_of(process, path).is_possible(dynamics)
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
        law = self.filter(process)[-1].law(path.end)
        return [predict(Dynamics(process), law, int(path.values[-1]), ahead) for ahead in horizons]

    def continuations(self, process: Process, duration: float, count: int, rng: np.random.Generator) -> list[EventPath]:
        path = self.data.parts[-1]
        law, value = self.filter(process)[-1].law(path.end), int(path.values[-1])
        return [continue_path(process, path, 0.0, duration, rng, law.draw_alive(rng), value) for _ in range(count)]

    def online(self, process: Process, headroom: int) -> Online:
        self.filter(process)  # which refuses an impossible first value
        dynamics, path = Dynamics(process), self.data.parts[0]
        running = _likelihood_of(process, path).running_filter(dynamics, float(path.times[0]), headroom)
        return OnlinePathFilter(running, dynamics, headroom)
