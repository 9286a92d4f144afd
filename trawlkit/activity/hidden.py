"""Rates that are random and hidden, and the one Gaussian state that all those of a model make together.

The log of a hidden rate is the first number of a state that takes a linear step with Gaussian noise. A subclass of
`HiddenRate` says only what that step is. The coefficients that differ between the series of a panel join the same
state, as numbers that never move. So a series' own level, season and covariate effects are learnt in the pass that
follows its drift, and neither the filter nor the simulator needs to know which rates they run.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numba.extending import register_jitable
from scipy.linalg import block_diag

from trawlkit.activity.base import Activity, Calendar, factors_in
from trawlkit.activity.covariates import Covariates
from trawlkit.activity.panels import PanelCovariates, Varying
from trawlkit.activity.seasonal import LEAD_OF_THE_TOP_HARMONIC, Seasonal
from trawlkit.activity.stateful import StatefulRate, links_in, rates_in
from trawlkit.common.arrays import Floats
from trawlkit.common.compiled import note_source
from trawlkit.common.errors import ModelError
from trawlkit.common.parameters import Space
from trawlkit.data.dataset import Dataset

#: A state sets out from zero so many steps before the data, and has its typical noise until then. That gives a
#: random walk a law at the first row, and brings all but the slowest of the other rates near their stationary laws.
RUN_IN = 100
#: The log of a factor on the noise is bent so that it stays within this of zero.
_FURTHEST_LOG = 7.0
#: A covariance may be negative by this share of its largest entry, from rounding alone.
_ROUNDING = 1e-12


# Kernels copy the two functions below, so their cache must notice a change to this file.
note_source(__name__)


class Volatility(NamedTuple):
    """How the noise of a hidden rate changes over time. The default is not at all."""

    #: The stationary variance of the log of the factor on the noise, and the correlation of that log over one step.
    variance: float = 0.0
    persistence: float = 0.0
    #: From so many standard deviations, a run of errors to one side makes the filter doubt the level.
    alarm: float = math.inf
    #: Whether a run of counts above their forecasts does so too, and not only one below.
    heeds_rises: bool = True


@register_jitable
def bending(log: Any) -> Any:
    """Return the share of a log volatility that acts. The slope of their product is its fifth power."""
    return 1 / np.sqrt(np.sqrt(1 + (log / _FURTHEST_LOG) ** 4))


@register_jitable
def factor_on_noise(log: Any) -> Any:
    """Return the factor that a log volatility puts on a variance."""
    return np.exp(log * bending(log))


class HiddenRate(StatefulRate):
    r"""A random multiplier of the arrivals in each step of a series of counts, which only the counts can show.

    A subclass is an ``attrs.frozen`` class that declares its parameters with `parameter` and defines `step`. With the
    transition :math:`F` and the covariance :math:`W` that this returns, and a state of any length,

    .. math:: \alpha_n = F \alpha_{n - 1} + N(0, W), \qquad m_n = \exp(\alpha_{n, 1})

    The state is zero 100 steps before the data.

    Attributes
    ----------
    is_shared : bool
        Whether all the series of a panel have one state, and not one each.

    References
    ----------
    West, M., Harrison, P. J. and Migon, H. S. (1985). Dynamic generalized linear models and Bayesian forecasting.

    Examples
    --------
    >>> import attrs
    >>> from trawlkit import ExpTrawl, HiddenRate, Poisson, TrawlModel, parameter
    >>> @attrs.frozen
    ... class Weather(HiddenRate):
    ...     variance: float | None = parameter(lower=0)
    ...
    ...     def step(self):
    ...         return [[0.5]], [[self.variance]]
    >>> model = TrawlModel(Poisson(100), ExpTrawl(1), arrivals=Weather(0.1))
    >>> values = model.simulate(1000, rng=0, dt=1).values
    >>> bool(values.var() > 5 * values.mean())
    True
    """

    __slots__ = ()

    is_shared: ClassVar[bool] = False

    @property
    def is_hidden(self) -> bool:
        """It is."""
        return True

    @abstractmethod
    def step(self) -> tuple[Any, Any]:
        """Return the matrix that carries the state over one step, and the covariance of the noise that is added."""

    def changes_of_noise(self) -> Volatility:
        """Say how the size of that noise changes over time."""
        return Volatility()

    @staticmethod
    def predict(params: Any, state: Any, around: Any) -> tuple[float, float, float]:
        """Nothing follows from the counts without a filter."""
        return 0.0, 1.0, 0.0

    def multipliers(self, values: Any) -> Floats:
        """Refuse, since it is hidden."""
        raise ModelError(f"{self.name} is hidden, so it needs a model's filter. Use results.activity().")

    def checked_step(self) -> tuple[Floats, Floats]:
        """Return `step` as two arrays, or raise `ModelError` if they cannot be a transition and a covariance."""
        self._require_values()
        transition, noise = (np.array(matrix, dtype=float) for matrix in self.step())
        size = len(np.atleast_1d(transition))
        if not (size and transition.shape == noise.shape == (size, size) and np.isfinite([transition, noise]).all()):
            raise ModelError(f"{self.name}.step must return two finite square matrices of one size, unlike in {self}.")
        slack = _ROUNDING * np.abs(noise).max()
        if np.abs(noise - noise.T).max() > slack or np.linalg.eigvalsh(noise)[0] < -slack:
            raise ModelError(f"The second matrix of {self.name}.step must be a covariance, which in {self} it is not.")
        return transition, noise

    def started(self, data: Dataset) -> Self:
        """Give a plain value to each parameter that has none."""
        return Space(self).first_valid(lambda trial: trial.checked_step()) if None in self.params.values() else self


class Motion(NamedTuple):
    """The step of the states of some hidden rates, one after another."""

    #: What each number of the state adds to the log of the multiplier: 1 or 0.
    loading: Floats
    transition: Floats
    noise: Floats
    volatility: Volatility

    @classmethod
    def of(cls, rates: list[HiddenRate]) -> Motion:
        """Join some rates. They share one volatility, which is the most changeable of theirs."""
        if not rates:
            return _STILL
        transitions, noises = zip(*(rate.checked_step() for rate in rates), strict=True)
        return cls(
            loading=np.concatenate([np.eye(len(transition))[0] for transition in transitions]),
            transition=transitions[0] if len(rates) == 1 else block_diag(*transitions),
            noise=noises[0] if len(rates) == 1 else block_diag(*noises),
            volatility=max((rate.changes_of_noise() for rate in rates), key=lambda one: (one.variance, -one.alarm)),
        )

    @property
    def size(self) -> int:
        """How many numbers move."""
        return len(self.loading)

    def start_covariance(self) -> Floats:
        """Return the covariance one step before the first row. The steps of the `RUN_IN` are taken in powers of two."""
        covariance = np.zeros(self.noise.shape)
        transition = self.transition
        noise = self.noise
        for digit in reversed(f"{RUN_IN:b}"):
            if digit == "1":
                covariance = transition @ covariance @ transition.T + noise
            noise = transition @ noise @ transition.T + noise
            transition = transition @ transition
        return covariance


_STILL = Motion(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), Volatility())


class HiddenState(NamedTuple):
    """All that is Gaussian and hidden in the log of a model's arrival rate.

    A series' state is the numbers of its `own` rates, and then its coefficients: of a constant if its level is among
    them, of the columns of `regressors_by_step`, and of the panel's covariates if those vary.
    """

    own: Motion
    shared: Motion
    #: The variance of each coefficient across the series.
    variances: Floats
    #: An outlying series adds a standard normal multiple of each of these rows to its coefficients.
    outlying_directions: Floats
    has_level: bool
    has_panel_covariates: bool
    #: The variance across the series of the log of a factor on the noise of their own rates, and on their shocks.
    volatility_variance: float

    @classmethod
    def of(cls, factors: Sequence[Activity]) -> HiddenState | None:
        """Collect it from the factors of the arrivals; None if nothing is hidden."""
        if not any(factor.is_hidden for factor in factors):
            return None
        rates = [factor for factor in factors if isinstance(factor, HiddenRate)]
        own = Motion.of([rate for rate in rates if not rate.is_shared])
        shared = Motion.of([rate for rate in rates if rate.is_shared])
        varying = _varying_among(factors)
        if varying is None:
            return cls(own, shared, np.zeros(0), np.zeros((0, 0)), False, False, 0.0)
        return cls(
            own,
            shared,
            variances=varying.coefficient_variances(factors),
            outlying_directions=varying.outlying_directions(factors),
            has_level=varying.has_hidden_level,
            has_panel_covariates=any(isinstance(factor, PanelCovariates) for factor in varying.regressors(factors)),
            volatility_variance=varying.volatility_variance or 0.0,
        )

    @property
    def size(self) -> int:
        """How many numbers the state of one series has, apart from those that it shares."""
        return self.own.size + len(self.variances)

    @property
    def has_growth(self) -> bool:
        """Whether some rate has more to its state than a level, which can then be on its way up or down."""
        return not (self.own.loading.all() and self.shared.loading.all())

    def design(self, by_step: Floats, of_panel: Floats) -> Floats:
        """Return what each number of a series' own state adds to its log rate, along a last axis.

        The arguments are rows of `regressors_by_step` and of the panel's centred covariates, with the same other axes.
        """
        shape = of_panel.shape[:-1]
        constant = np.append(self.own.loading, np.ones(int(self.has_level)))
        parts = [constant, by_step, of_panel] if self.has_panel_covariates else [constant, by_step]
        return np.concatenate([np.broadcast_to(part, (*shape, part.shape[-1])) for part in parts], axis=-1)


def _varying_among(factors: Sequence[Activity]) -> Varying | None:
    return next((factor for factor in factors if isinstance(factor, Varying)), None)


def hidden_rates_in(arrivals: Activity | None) -> list[HiddenRate]:
    """Return the factors of the arrivals that are hidden rates."""
    return [rate for rate in rates_in(arrivals) if isinstance(rate, HiddenRate)]


def shares_a_rate(arrivals: Activity | None) -> bool:
    """Tell whether the series of a panel have a hidden rate in common, so that they are not independent."""
    return any(rate.is_shared for rate in hidden_rates_in(arrivals))


def moves_together(arrivals: Activity | None) -> bool:
    """Tell whether the future of one series of a panel depends on the counts of the others."""
    return shares_a_rate(arrivals) or links_in(arrivals) is not None


def curves_that_vary(arrivals: Activity | None) -> list[Seasonal | Covariates]:
    """Return the functions of time of which each series has its own coefficients."""
    varying = _varying_among(factors_in(arrivals))
    regressors = varying.regressors(factors_in(arrivals)) if varying else []
    return [factor for factor in regressors if not isinstance(factor, PanelCovariates)]


def regressors_by_step(arrivals: Activity | None, calendar: Calendar, count: int) -> Floats:
    """Return the columns of those functions, with a row for each of so many steps from the start of a calendar.

    A series' departure from a shared curve is constant over each step. It is read where every harmonic shows.
    """
    times = calendar.start + (calendar.step or 1.0) * (np.arange(count) - LEAD_OF_THE_TOP_HARMONIC)
    return np.hstack([np.zeros((count, 0)), *(curve.design(calendar, times) for curve in curves_that_vary(arrivals))])
