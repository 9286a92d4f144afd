"""What an engine offers if its likelihood can only be simulated."""

from __future__ import annotations

import numbers
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import attrs
import numpy as np

from trawlkit.common.arrays import TINY, Floats, Ints
from trawlkit.common.compiled import kernel
from trawlkit.common.errors import LimitError, ModelError, remedy
from trawlkit.common.parameters import Space
from trawlkit.engines.interface import Engine
from trawlkit.engines.laws import Pmf
from trawlkit.engines.methods import Method
from trawlkit.process import Process

#: How many independent chains or filters are run. Their spread gives the Monte Carlo errors.
CHAINS = 4
#: The smallest error of a log-likelihood that may be asked for. Even one value would need 10¹² draws for it.
FINEST_PRECISION = 1e-6


class Loglike(float):
    """A simulated log-likelihood: a float, with its Monte Carlo standard ``error``."""

    error: float
    #: What its reader must be told.
    cautions: tuple[str, ...]

    def __new__(cls, value: float, error: float = 0.0, cautions: tuple[str, ...] = ()) -> Loglike:
        self = super().__new__(cls, value)
        self.error = error
        self.cautions = cautions
        return self

    def __repr__(self) -> str:
        return f"{float(self)!r} ± {self.error:.2g}" if self.error else repr(float(self))

    def __str__(self) -> str:
        return float.__repr__(self)


class Draws(NamedTuple):
    """What draws of the hidden events say of the likelihood near one process. Derivatives are by position."""

    #: The complete-data score, whose mean is the score: an axis of chains, one of consecutive batches, one of
    #: parameters.
    scores: Floats
    #: The covariance of the complete-data score of one draw, which is the information that is missing. It is given for
    #: each chain, about the mean of all.
    missing: Floats
    #: The complete-data log-likelihood of any process, averaged over a few of the draws.
    surrogate: Callable[[Process], float]


class MonteCarlo(Engine):
    """An engine that draws the hidden events, given the data."""

    computes = "full"
    accuracy = "simulated"
    methods = (Method("mcem", "monte carlo em"),)
    #: The standard error of `loglike` to aim for. None leaves it to the engine.
    precision: float | None = None
    n_jobs: int | None = 1
    #: Called after each stretch of work.
    tick: Callable[[], object] = staticmethod(lambda: None)

    @abstractmethod
    def loglike(self, process: Process) -> Loglike:
        """Return the log-likelihood with its error."""

    @abstractmethod
    def quick_loglike(self, process: Process, effort: int = 1) -> Loglike:
        """Return an estimate of it from a fixed amount of work, times `effort`. That is enough to rank models."""

    @abstractmethod
    def sample(self, process: Process, space: Space, effort: int) -> Draws:
        """Draw about `effort` times from each chain, going on from where the last call stopped."""

    @property
    @abstractmethod
    def most_effort(self) -> int:
        """The greatest `effort` that is worth waiting for."""

    @contextmanager
    def spread(self, n_jobs: int | None) -> Iterator[None]:
        self.n_jobs = n_jobs
        yield

    def shortfall(self, error: float, target: float) -> tuple[str, ...]:
        """Say so if the log-likelihood has a larger error than was asked for or, by default, than can be ignored."""
        if error <= (target if self.precision else 5 * target):
            return ()
        return (
            f"The Monte Carlo error of the log-likelihood is {error:.2g}"
            + (f", above the target of {target:.2g}, and more work would take too long. " if self.precision else ". ")
            + remedy(
                "Allow for it in any comparison."
                if self.precision
                else "For a smaller one at the cost of time, give {precision}."
            ),
        )


def pooled_covariance(by_block: Floats) -> Floats:
    """Sum the products of centred draws over each block of time and its neighbours; the axes are draws, blocks, scores.

    Distant blocks are all but independent, so leaving out their products removes most of the noise.
    """
    near = by_block.copy()
    near[:, 1:] += by_block[:, :-1]
    near[:, :-1] += by_block[:, 1:]
    products = np.tensordot(by_block, near, ((0, 1), (0, 1)))
    return (products + products.T) / 2


def draws_from(by_block: list[Floats], surrogate: Callable[[Process], float]) -> Draws:
    """Summarise each chain's complete-data scores, which have an axis of draws, one of blocks and one of parameters."""
    centre = np.mean([chain.mean(axis=0) for chain in by_block], axis=0)
    batches = [[batch.mean(axis=0) for batch in np.array_split(chain.sum(axis=1), 4)] for chain in by_block]
    covariances = np.array([pooled_covariance(chain - centre) / len(chain) for chain in by_block])
    return Draws(np.array(batches), covariances, surrogate)


def batch_errors(batches: Floats) -> Floats:
    """Return the standard error of the mean of batch means, whose first two axes are the chains and their batches."""
    chains, count = batches.shape[:2]
    within = batches.reshape(chains * count, *batches.shape[2:]).var(axis=0, ddof=1) / (chains * count)
    return np.sqrt(np.maximum(within, batches.mean(axis=1).var(axis=0, ddof=1) / chains))


def check_precision(precision: Any) -> None:
    """Raise `ModelError` unless this is a standard error to aim for, or None."""
    if precision is None:
        return
    if not (isinstance(precision, numbers.Real) and float(precision) > 0):
        raise ModelError(f"precision must be a positive standard error of the log-likelihood, not {precision!r}.")
    if float(precision) < FINEST_PRECISION:
        raise LimitError(
            f"No simulation can reach an error of {precision:g} in the log-likelihood, and the limit is "
            f"{FINEST_PRECISION:g}. " + remedy("{precision} is enough for any comparison of models.", precision=0.1)
        )


def law_of_chains(values: Ints, added: Pmf | None = None) -> Pmf:
    """Return the law of draws that come chain after chain, plus an independent variable whose law is known."""
    law = Pmf.of_draws(values) if added is None else Pmf.of_draws(values).plus(added).trimmed()
    batches = np.array([batch.mean() for batch in np.array_split(values, 4 * CHAINS)]).reshape(CHAINS, 4)
    variance = law.probabilities @ (law.values - law.probabilities @ law.values) ** 2
    noise = max(float(batch_errors(batches)) ** 2, values.var() / len(values), variance / len(values) ** 2, TINY)
    return attrs.evolve(law, draws=max(float(variance / noise), 1.0) if variance else len(values))


# The resampling that the particle filters share.


@kernel
def resample(chances: Floats, uniform: float, chosen: Ints) -> None:
    """Fill `chosen` with increasing positions, drawn systematically by `chances` from one uniform number."""
    reached = chances[0] * len(chosen)
    source = 0
    for k in range(len(chosen)):
        while reached < uniform + k and source < len(chances) - 1:
            source += 1
            reached += chances[source] * len(chosen)
        chosen[k] = source
