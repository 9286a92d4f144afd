"""What an engine must offer, which is a log-likelihood, and the capabilities that it may add.

An engine states what it `computes`, its `accuracy` and its `methods`. The labels of a fit, which fits can be compared
and the default engine all follow from those. Start from `EventEngine` or `SampledEngine`, and list a built-in one in
`registry.ENGINES`. It is bound to its data, so work that no parameter affects belongs in a cached property. Long loops
call `deadline.check()`. Its hidden state stays in its folder, and it answers with the `Pmf` and `Moments` of `laws`.

A capability is a base class below. Callers ask ``engine_for(process, data, Filters)``, and never what model they have.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, Ints, Seed, central_differences
from trawlkit.common.errors import DataError, ModelError, counted
from trawlkit.common.newton import Surface
from trawlkit.common.parameters import Space
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath, HiddenEvents
from trawlkit.data.kinds import Kind
from trawlkit.engines.laws import Moments, Pmf
from trawlkit.engines.methods import Method
from trawlkit.process import Process
from trawlkit.simulation.hidden import Traits

#: What an engine computes: the probability of the data, a product of those of its parts, or its probability together
#: with the hidden counts or with the lifetimes. The first is conditional for a price, or under ``initial=``.
Computes = Literal["full", "composite", "counts", "lifetimes"]
#: How it does so.
Accuracy = Literal["exact", "approximate", "simulated"]


class Engine(ABC):
    """A log-likelihood of some data, as a function of the parameters.

    It is made for one `process`, and each method takes any member of that family. The options are as for `fit`.
    """

    data_kind: ClassVar[Kind | Literal["panel", "multivariate"]]
    computes: ClassVar[Computes]
    accuracy: ClassVar[Accuracy]
    #: The methods that fit with it, best first.
    methods: ClassVar[tuple[Method, ...]]

    def __init__(
        self, process: Process, data: Dataset, initial: str = "stationary", lags: int | None = None, rng: Seed = None
    ) -> None:
        if initial not in ("stationary", "conditional"):
            raise ModelError(f'initial must be "stationary" or "conditional", not {initial!r}.')
        if refusal := self.refusal(process):
            raise ModelError(refusal)
        self.process = process
        self.data = data
        self.is_conditional = initial == "conditional"
        self.lags = lags
        self._seed = rng

    @cached_property
    def rng(self) -> np.random.Generator:
        """The source of any randomness. By default it is derived from the data, so that a call repeats."""
        return np.random.default_rng(self.data.seed if self._seed is None else self._seed)

    @classmethod
    @abstractmethod
    def refusal(cls, process: Process) -> str | None:
        """Say why it cannot serve this process, if it cannot."""

    @classmethod
    def is_too_slow(cls, process: Process, data: Dataset) -> bool:
        """Tell whether a fit would take so much work that any other engine is a better default."""
        return False

    @classmethod
    def accuracy_for(cls, process: Process) -> Accuracy:
        """Say how it computes its likelihood for this process, which may be better than its `accuracy` in general."""
        return cls.accuracy

    @classmethod
    def method_named(cls, name: str | None) -> Method | None:
        """Return its method of this name, if it has one."""
        return next((method for method in cls.methods if method.name == name), None)

    @property
    def label(self) -> str:
        """What kind of likelihood it gives, as `TrawlResults.likelihood` says."""
        if self.computes == "lifetimes":
            return "complete-data, with lifetimes"
        if self.computes == "counts":
            return "complete-data, given the initial counts" if self.is_conditional else "complete-data"
        if self.computes == "composite":
            name = self.methods[0].name
            return f"{name}, {counted(self.lags, 'lag')}" if self.lags else f"{name}, a composite"
        accuracy = self.accuracy_for(self.process)
        if not self.process.is_stationary:
            return f"{accuracy}, given the first price"
        return f"{accuracy}, given the first value" if self.is_conditional else accuracy

    @abstractmethod
    def loglike(self, process: Process) -> float:
        """Return the log-likelihood, -inf if the data are impossible."""

    @classmethod
    @abstractmethod
    def prepare(cls, process: Process, data: Dataset, fixed: Collection[str]) -> Process:
        """Raise `DataError` if there is nothing to estimate. Return the process, with sizes if its basis had none."""

    @abstractmethod
    def start(self, process: Process) -> Process:
        """Give a starting value to each parameter that has none."""

    def require_enough(self) -> None:  # noqa: B027 (most engines can use any amount)
        """Raise `DataError` if the data are too short for the options."""

    def pilot(self, process: Process) -> Process | None:
        """Return a simpler process, if its fit by the default method is needed for `start_from`."""
        return None

    def start_from(self, process: Process, pilot: Process) -> Process:
        """Give a starting value to each parameter that has none, given the fit of the `pilot` or of a similar model."""
        return self.start(process)

    def rival_starts(self, process: Process, fixed: Collection[str]) -> Iterator[Process]:
        """Yield starts that may lead higher than the local maximum at `process`."""
        return iter(())

    @property
    def terms(self) -> float:
        """Roughly how many terms the log-likelihood sums, which sets its rounding noise."""
        return float(self.data.nobs)

    def explain_impossible(self, process: Process) -> DataError:
        """Return the error for data whose likelihood is zero."""
        return DataError(
            f"The data are impossible under {process.basis.name}: its sizes cannot add up to some of the values, "
            "or to the events behind them. Use a basis with more sizes."
        )

    def spread(self, n_jobs: int | None) -> AbstractContextManager[None]:
        """Evaluate on several workers for a while, if there is anything to gain."""
        return nullcontext()

    def surface(self, space: Space) -> Surface:
        """Return the log-likelihood as a function of position."""
        score = self.score if isinstance(self, Scores) else None
        return Surface(space, self.loglike, self.terms, score, lambda process: process.plain.mean_hidden_count())


class Scores(Engine):
    """An engine with exact derivatives."""

    @abstractmethod
    def score(self, process: Process) -> tuple[float, dict[str, float]]:
        """Return the log-likelihood and its derivatives by name."""


class EMStep(NamedTuple):
    """The log-likelihood and the score where a step of EM starts, and where it ends."""

    loglike: float
    score: dict[str, float]
    target: Process


class EMSteps(Scores):
    """An engine that can take a step of EM."""

    @abstractmethod
    def em_step(self, process: Process, fixed: Collection[str]) -> EMStep:
        """Take one step, holding the `fixed` parameters."""


class PieceScores(Engine):
    """An engine whose score is a sum over time, as sandwich errors need."""

    @abstractmethod
    def piece_scores(self, space: Space, position: Floats) -> list[Floats]:
        """Return the gradient of each piece, as a matrix for each series."""

    def total_scores(self, space: Space, position: Floats) -> Floats:
        """Return the sum of those, with a row for each series."""
        return np.array([pieces.sum(axis=0) for pieces in self.piece_scores(space, position)])


class Pieces(PieceScores):
    """An engine that gets those from differences of the pieces of its log-likelihood."""

    @abstractmethod
    def pieces(self, process: Process) -> list[Floats]:
        """Split the log-likelihood of each series into consecutive pieces."""

    def cheap_scores(self, process: Process) -> dict[str, Floats]:
        """Return roughly the derivatives of all the pieces by some parameters, if that is quicker than differences."""
        return {}

    def piece_scores(self, space: Space, position: Floats) -> list[Floats]:
        def joined(position: Floats) -> Floats:
            return np.concatenate(self.pieces(space.at(position)))

        lengths = [len(pieces) for pieces in self.pieces(space.at(position))]
        return np.split(central_differences(joined, position).T, np.cumsum(lengths)[:-1])


class Terms(Engine):
    """An engine whose log-likelihood is a sum over the rows of its data."""

    @abstractmethod
    def loglike_terms(self, process: Process) -> list[pd.Series]:
        """Return the terms of each series, by time. That of a row with no value is 0."""


class States(ABC):
    """What some or all of one series says of its hidden counts."""

    loglike: float
    is_simulated: ClassVar[bool] = False

    def errors(self) -> Floats | None:
        """Return the Monte Carlo standard errors of the means just after each row; None if they are exact."""
        return None

    @abstractmethod
    def moments(self, times: Floats | None = None) -> Moments:
        """Return the moments at increasing times, or else just after each row."""

    @abstractmethod
    def marginal(self, size: int, time: float) -> Pmf:
        """Return the law of one count."""


class FilteredJumps(States):
    """The filter of an event path."""

    @abstractmethod
    def intensities(self, moments: Moments, times: Floats | None = None) -> tuple[Ints, Floats]:
        """Return the sizes of jump, and their intensities where `moments` was asked."""

    @abstractmethod
    def residuals(self) -> Floats:
        """Return the total intensity, integrated over each spell that ends in a jump."""


class SmoothedJumps(States):
    """The smoother of an event path."""

    @abstractmethod
    def causes(self) -> Floats:
        """Return each jump's chances of being a departure, an arrival or a permanent move."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> list[HiddenEvents]:
        """Draw whole hidden paths."""


class Filters(Engine):
    """An engine that can filter and smooth."""

    @abstractmethod
    def filter(self, process: Process) -> Sequence[States]:
        """Return the hidden counts of each series, given its past."""

    @abstractmethod
    def smooth(self, process: Process) -> Sequence[States]:
        """Return the hidden counts of each series, given all of it."""


class Gaussian(NamedTuple):
    """The mean and the variance of a hidden number at each row."""

    mean: Floats
    variance: Floats


class HiddenPath(NamedTuple):
    """What the rows say of a hidden multiplier: those before each row, those up to it, or all."""

    #: The mean multiplier, and the law of its logarithm.
    multiplier: Floats
    log: Gaussian
    #: Any "growth", which is the mean change of that log over the next step, and any "shared" part of the log.
    others: dict[str, Gaussian]


class GivesMultipliers(Engine):
    """An engine that knows what the factors that act on steps have done to the arrivals."""

    @abstractmethod
    def multipliers(self, process: Process) -> list[Floats]:
        """Return the mean of their product at each row of each series, given the rows before it."""

    @abstractmethod
    def hidden_paths(self, process: Process) -> list[dict[str, HiddenPath]]:
        """Under a hidden state, return that product for each series: "predicted", "filtered" and "smoothed"."""


class SplitMeans(NamedTuple):
    """What the components of one series are made from. Arrays are by its steps, and then by so many ahead."""

    #: The step of its grid at which it starts.
    first: int
    steps_ahead: int
    values: Floats
    #: Given the counts before each step, or before the first step ahead; and the part that was already alive then.
    means: Floats
    survivors: Floats
    exposure: Floats
    #: A panel's covariates less their centres, and the log of the effect that all its series share.
    covariates: Floats
    log_effects: Floats


class CountsWork(Engine):
    """An engine that knows its cost beforehand, so that a search can plan without a clock."""

    @property
    @abstractmethod
    def work_of_a_pass(self) -> float:
        """About how long one likelihood takes, in rows of the plainest filter."""


class SplitsMeans(Engine):
    """An engine that can tell the survivors in a mean from the newcomers."""

    @abstractmethod
    def split_means(self, process: Process, steps: int) -> list[SplitMeans]:
        """Return those of each series, up to so many steps after it."""


class Forecasts(Engine):
    """An engine that can look beyond the last series, and check its one-step predictions within each."""

    #: Whether the residuals are Exp(1) under the model, not uniform; and whether they are independent.
    are_residuals_exponential: ClassVar[bool] = False
    are_residuals_independent: ClassVar[bool] = True

    @abstractmethod
    def predict(self, process: Process, horizons: list[float]) -> list[Pmf]:
        """Return the laws of the value, these lengths of time after the end."""

    @abstractmethod
    def residuals(self, process: Process) -> list[pd.Series]:
        """Return each series' residuals, by time."""

    @abstractmethod
    def changes(self, process: Process) -> tuple[pd.Series, pd.Series]:
        """Return the observed and the expected share of each size of change from one row to the next."""


class Continues(Engine):
    """An engine that can simulate what follows the last series."""

    @abstractmethod
    def continuations(self, process: Process, duration: float, count: int, rng: np.random.Generator) -> list[EventPath]:
        """Simulate until `duration` after the end, each time from a draw of the filtered hidden state."""


class LooksAhead(Engine):
    """An engine that can simulate all the steps after the last sampled series together."""

    @abstractmethod
    def futures(self, process: Process, steps: int, count: int) -> Ints:
        """Return at least `count` rows of the values at so many steps. Rows from one filter are consecutive."""


class Online(ABC):
    """A filter that is fed one jump at a time, and holds no history."""

    #: As they stand after the last `feed`.
    loglike: float
    moments: Moments

    @abstractmethod
    def feed(self, time: float, jump: int) -> bool:
        """Take in a quiet spell and then a jump, which may be 0. If that is impossible, change nothing and say so."""

    @abstractmethod
    def intensities(self) -> tuple[Ints, Floats]:
        """Return the sizes of jump and their intensities."""

    @abstractmethod
    def marginal(self, size: int) -> Pmf:
        """Return the law of one count."""

    @abstractmethod
    def predict(self, value: int, horizons: list[float], rng: np.random.Generator) -> list[Pmf]:
        """Return the laws of later values, given the present one."""


class RunsOnline(Engine):
    """An engine that can go on filtering from a path of one row."""

    @abstractmethod
    def online(self, process: Process, headroom: int) -> Online:
        """Start the filter, keeping `headroom` times the states that look necessary."""


class Panels(Scores, Pieces):
    """An engine whose log-likelihood is a sum over the series of a panel."""

    @abstractmethod
    def series_loglikes(self, process: Process) -> Floats:
        """Return the log-likelihood of each series."""

    @abstractmethod
    def series_scores(self, process: Process) -> dict[str, Floats]:
        """Return the derivative of each series' log-likelihood by each parameter."""

    @abstractmethod
    def on_sample(self, rows: int) -> AbstractContextManager[Self]:
        """Give the engine of a sample of the series with about so many rows, which is itself if they are few."""

    @abstractmethod
    def traits(self, process: Process) -> tuple[Traits, Traits]:
        """Return the posterior means of what varies, and the standard deviations. Factors are taken in logs."""

    @abstractmethod
    def one_step_scores(self, process: Process, latest: int | None = None) -> pd.DataFrame:
        """Score the forecast of each count from the one before, or of so many of each series' `latest`.

        The columns ``series`` and ``time`` are positions, and the others are as in `Backtest.forecasts`.
        """


class Replicas(ABC):
    """Some sets of data like an engine's own, which were simulated exactly."""

    @abstractmethod
    def loglikes(self, process: Process) -> Floats:
        """Return the engine's log-likelihood of each."""

    @abstractmethod
    def scores(self, process: Process) -> tuple[Floats, dict[str, Floats]]:
        """Return those, and their derivatives by name."""


class Replicates(Engine):
    """An engine whose likelihood is approximate, and which can measure its own error on simulations."""

    @abstractmethod
    def is_biased(self, process: Process) -> bool:
        """Tell whether that error can mislead inference, if the data come from this process."""

    @abstractmethod
    def replicas(self, truth: Process, count: int, rng: np.random.Generator) -> Replicas:
        """Simulate so many sets of data with the steps, the gaps and the covariates of its own."""
