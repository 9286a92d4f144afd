"""The likelihoods that estimators maximise, each bound to its data."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.truth import Truth
from trawlkit.errors import DataError, LimitError, ModelError
from trawlkit.messages import remedy
from trawlkit.newton import Surface
from trawlkit.parallel import Pool
from trawlkit.parameters import Space
from trawlkit.states.dynamics import Dynamics
from trawlkit.states.feasibility import explain_impossible
from trawlkit.states.pairwise import PairCounts
from trawlkit.states.sampled import SampleChain, require_exact
from trawlkit.states.statistics import Statistics, complete_statistics

if TYPE_CHECKING:
    from trawlkit.model import Model

_BLOCKS = 1000  # of an event path's jumps, for sandwich standard errors


def is_conditional(initial: str) -> bool:
    """Read the `initial` option."""
    if initial not in ("stationary", "conditional"):
        raise ModelError(f'initial must be "stationary" or "conditional", not {initial!r}.')
    return initial == "conditional"


class Criterion(ABC):
    """A log-likelihood of some data, as a function of the model.

    Attributes
    ----------
    kind : str
        What it is the likelihood of. Only values of one kind can be compared.
    """

    kind: str
    #: Gives the log-likelihood and its derivatives by name, where those are known exactly.
    score: Any = None

    def __init__(self, data: Dataset) -> None:
        self.data, self.terms = data, float(data.nobs)

    @abstractmethod
    def loglike(self, model: Model) -> float:
        """Return the log-likelihood."""

    @abstractmethod
    def pieces(self, model: Model) -> list[Floats]:
        """Split the log-likelihood of each series into consecutive pieces."""

    def explain_impossible(self, model: Model) -> DataError:
        """Return the error for data whose likelihood is zero."""
        return DataError(
            f"The data are impossible under {model.basis.name}: its sizes cannot add up to some of the values, "
            "or to the events behind them. Use a basis with more sizes."
        )

    def spread(self, n_jobs: int | None) -> AbstractContextManager[None]:
        """Evaluate on several workers for a while, if there is anything to gain."""
        return nullcontext()

    def surface(self, space: Space) -> Surface:
        """Return the log-likelihood as a function of position."""
        return Surface(space, self.loglike, self.terms, self.score, lambda model: model.mean_hidden_count())

    def piece_scores(self, space: Space, position: Floats) -> list[Floats]:
        """Return the gradient of each piece, as a matrix for each series."""
        columns = []
        for step in 1e-5 * np.eye(len(position)):
            above, below = self.pieces(space.at(position + step)), self.pieces(space.at(position - step))
            columns.append([(high - low) / 2e-5 for high, low in zip(above, below, strict=True)])
        return [np.column_stack(own) for own in zip(*columns, strict=True)]


def _block_rows(path: EventPath, data_jumps: int) -> Ints:
    return np.arange(0, max(path.n_jumps, 1), data_jumps // _BLOCKS + 1)


class PathLikelihood(Criterion):
    """The exact likelihood of event paths, with or without their first values."""

    def __init__(self, model: Model, data: Dataset, initial: str) -> None:
        super().__init__(data)
        self.pool = Pool([model.engine(path) for path in data], [len(path) + 500 for path in data])
        self.kind = "exact" if model.is_stationary else "exact, given the first price"
        self.openings = None
        if is_conditional(initial) and model.is_stationary:
            self.kind = "exact, given the first value"
            firsts = Dataset(tuple(EventPath([0.0], path.values[:1]) for path in data), data.is_list)
            self.openings = PathLikelihood(model, firsts, "stationary")

    def spread(self, n_jobs: int | None) -> AbstractContextManager[None]:
        """Spread the paths over workers for a while."""
        return self.pool.spread(n_jobs)

    def loglike(self, model: Model) -> float:
        """Return the log-likelihood."""
        total = math.fsum(self.pool.ask("loglike", Dynamics(model)))
        return total - self.openings.loglike(model) if self.openings and total > -math.inf else total

    def expect(self, model: Model) -> tuple[float, Statistics]:
        """Return the log-likelihood with the first values, and the expected statistics: the E-step."""
        if not model.is_stationary and model.mean_hidden_count() > 100 + 20 * self.terms:
            raise LimitError(
                "phi is running to the boundary at zero, where fleeting moves outlast the data many times over and "
                "the price is a random walk. Use a longer series, fix phi, or use a basis with both signs."
            )
        loglikes, statistics = zip(*self.pool.ask("expect", Dynamics(model)), strict=True)
        if -math.inf in loglikes:
            raise FloatingPointError("a rate that the data need has underflowed")
        return math.fsum(loglikes), Statistics.combine(statistics)

    def score(self, model: Model) -> tuple[float, dict[str, float]]:
        """Return the log-likelihood and its exact derivatives."""
        loglike, statistics = self.expect(model)
        score = statistics.score(model)
        if self.openings is None:
            return loglike, score
        first, first_score = self.openings.score(model)
        return loglike - first, {name: slope - first_score[name] for name, slope in score.items()}

    def pieces(self, model: Model) -> list[Floats]:
        """Split each path's log-likelihood into that of blocks of jumps, each given the past."""
        result = []
        for path in self.data:
            filtered = model.filter(path)
            running = np.append(filtered.running_loglike(_block_rows(path, self.data.nobs)), filtered.loglike)
            running[0] *= self.openings is not None
            result.append(np.diff(running))
        return result

    def explain_impossible(self, model: Model) -> DataError:
        """Return the error that names the first impossible jump."""
        return explain_impossible(model, self.data, self.pool.ask("loglike", Dynamics(model)).index(-math.inf))


class CompleteLikelihood(Criterion):
    """The likelihood of event paths together with their hidden counts."""

    def __init__(self, data: Dataset, initial: str) -> None:
        super().__init__(data)
        self.with_initial = not is_conditional(initial)
        self.kind = "complete-data" if self.with_initial else "complete-data, given the initial counts"
        statistics, constants = zip(*(complete_statistics(path, self.with_initial) for path in data), strict=True)
        self.statistics, self.constant = Statistics.combine(statistics), math.fsum(constants)

    def loglike(self, model: Model) -> float:
        """Return the log-likelihood."""
        return self.statistics.loglike(model) + self.constant

    def score(self, model: Model) -> tuple[float, dict[str, float]]:
        """Return the log-likelihood and its exact derivatives."""
        return self.loglike(model), self.statistics.score(model)

    def pieces(self, model: Model) -> list[Floats]:
        """Split each path's log-likelihood, less constants, into that of blocks of jumps."""
        result = []
        for path in self.data:
            counts, starts, values = path.truth.counts(path.jumps), _block_rows(path, self.data.nobs), []
            for start, stop in zip(starts, [*starts[1:], len(path)], strict=True):
                block = EventPath.assemble(
                    times=path.times[start : stop + 1],
                    values=path.values[start : stop + 1],
                    end=path.end if stop == len(path) else path.times[stop],
                    truth=Truth(path.truth.sizes, counts[start], path.truth.causes[start:stop]),
                )
                values.append(complete_statistics(block, self.with_initial and start == 0)[0].loglike(model))
            result.append(np.array(values))
        return result


class SeriesLikelihood(Criterion):
    """The exact likelihood of sampled series, with or without their first values."""

    def __init__(self, model: Model, data: Dataset, initial: str) -> None:
        require_exact(model)
        super().__init__(data)
        self.conditional = is_conditional(initial)
        self.kind = "exact, given the first value" if self.conditional else "exact"
        self.pool = Pool([SampleChain.of(series) for series in data], [len(series) for series in data])

    def spread(self, n_jobs: int | None) -> AbstractContextManager[None]:
        """Spread the series over workers for a while."""
        return self.pool.spread(n_jobs)

    def loglike(self, model: Model) -> float:
        """Return the log-likelihood."""
        total = math.fsum(self.pool.ask("loglike", Dynamics(model)))
        if self.conditional and total > -math.inf:
            total -= float(model.basis.logpmf([chain.levels[0] for chain in self.pool.items], model.trawl.area()).sum())
        return total

    def pieces(self, model: Model) -> list[Floats]:
        """Split each series' log-likelihood into that of each value, given the past."""
        return [terms[int(self.conditional) :] for terms, _, _ in self.pool.ask("run", Dynamics(model))]


class PairwiseLikelihood(Criterion):
    """The sum of the log-likelihoods of all pairs of values up to `lags` steps apart."""

    def __init__(self, model: Model, data: Dataset, lags: int) -> None:
        if data.is_events or not model.is_stationary:
            raise ModelError(
                "The pairwise likelihood is for sampled series under TrawlModel. "
                + remedy("Put an event path on a grid with {sample}.")
            )
        super().__init__(data)
        self.pairs = PairCounts(data, lags)
        self.kind, self.terms = f"pairwise, {lags} lag{'s' * (lags > 1)}", float(self.pairs.counts.sum())

    def loglike(self, model: Model) -> float:
        """Return the pairwise log-likelihood."""
        return self.pairs.loglike(model)

    def pieces(self, model: Model) -> list[Floats]:
        """Return the log probability of each distinct pair, which is all that needs differentiating."""
        return [self.pairs.log_probabilities(model)]

    def piece_scores(self, space: Space, position: Floats) -> list[Floats]:
        """Lay the distinct pairs' gradients out by the row at which each pair starts."""
        return self.pairs.by_row(super().piece_scores(space, position)[0])


def exact_likelihood(model: Model, data: Dataset, initial: str) -> Criterion:
    """Return the exact likelihood of either kind of data."""
    return PathLikelihood(model, data, initial) if data.is_events else SeriesLikelihood(model, data, initial)
