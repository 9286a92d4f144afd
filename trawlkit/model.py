"""Models: a basis and a trawl, composed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from trawlkit.arrays import Seed, like
from trawlkit.bases.base import LevyBasis
from trawlkit.data.coerce import as_dataset, as_series
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.horizons import read_horizons
from trawlkit.data.kinds import Kind
from trawlkit.data.scale import TimeScale
from trawlkit.errors import ModelError
from trawlkit.estimation.criteria import CompleteLikelihood, PairwiseLikelihood, exact_likelihood
from trawlkit.estimation.estimator import MAX_ITER, TOLERANCE, Estimator
from trawlkit.estimation.methods import estimator_named
from trawlkit.estimation.moments import DEFAULT_LAGS
from trawlkit.parameters import Parametric, Range
from trawlkit.results.backtest import Backtest, run_backtest
from trawlkit.results.results import TrawlResults
from trawlkit.simulation import simulate_path
from trawlkit.states.dynamics import require_memoryless
from trawlkit.states.engine import Engine
from trawlkit.states.filter import Filter, Smoother
from trawlkit.states.forecast import Forecast
from trawlkit.states.prediction import forecast
from trawlkit.states.sampled import has_exact_likelihood
from trawlkit.states.stationary import StationaryEngine
from trawlkit.trawls.base import Trawl


@attrs.frozen
class Model(Parametric, ABC):
    """The verbs that `TrawlModel` and `FleetingPriceModel` share."""

    basis: LevyBasis
    trawl: Trawl
    #: How the data of a fitted model count time. Other data are read in the same unit, and at the same step.
    time_scale: TimeScale = attrs.field(default=TimeScale(), kw_only=True, eq=False, repr=False)

    #: Whether every event departs in the end.
    is_stationary: ClassVar[bool]
    #: The exact machinery for one event path.
    engine: ClassVar[type[Engine]]

    def __attrs_post_init__(self) -> None:
        if not (isinstance(self.basis, LevyBasis) and isinstance(self.trawl, Trawl)):
            raise ModelError(
                f"A model takes a basis and then a trawl, as in {type(self).__name__}(Skellam(), ExpTrawl()), "
                f"not {self.basis!r} and {self.trawl!r}."
            )
        names = [*self.basis.ranges, *self.trawl_names.values(), *self._own_ranges]
        if len(set(names)) < len(names):
            raise ModelError(f"Two parameters share a name, among {', '.join(names)}. Rename one in its class.")

    @property
    def trawl_names(self) -> dict[str, str]:
        """The model's name for each parameter of the trawl: ``trawl.scale`` if the basis has a ``scale`` too."""
        taken = () if self.trawl.memoryless else self.basis.ranges
        return {name: f"trawl.{name}" if name in taken else name for name in self.trawl.ranges}

    @property
    def _own_ranges(self) -> Mapping[str, Range]:
        return super().ranges

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        of_trawl = dict(zip(self.trawl_names.values(), self.trawl.ranges.values(), strict=True))
        return {**self.basis.ranges, **of_trawl, **self._own_ranges}

    @property
    def params(self) -> dict[str, Any]:
        """The value of each parameter by name, None where it is unset."""
        of_trawl = dict(zip(self.trawl_names.values(), self.trawl.params.values(), strict=True))
        return self.basis.params | of_trawl | {name: getattr(self, name) for name in self._own_ranges}

    def _replace(self, params: Mapping[str, float | None]) -> Self:
        own: dict[str, Any] = {name: params[name] for name in self._own_ranges if name in params}
        trawl = self.trawl._replace(
            {name: params[alias] for name, alias in self.trawl_names.items() if alias in params}
        )
        return attrs.evolve(self, basis=self.basis._replace(params), trawl=trawl, **own)

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild this model, apart from what it learnt from its data."""
        return {name: value for name, value in super().arguments().items() if name != "time_scale"}

    def read(self, data: Any, kind: Kind | None = None, time_unit: str | None = None) -> Dataset:
        """Coerce data in the unit of time that the parameters are in, and refuse any that count in another."""
        dataset = as_dataset(data, kind, time_unit, self.time_scale)
        for series in dataset:
            self.time_scale.require(series)
        return dataset

    @property
    def name(self) -> str:
        """The name that summaries show."""
        return f"{type(self).__name__}({self.basis.name}, {self.trawl.name})"

    @property
    @abstractmethod
    def permanent_share(self) -> float:
        """The share of arrivals that never depart."""

    @abstractmethod
    def quantities(self, tick: float = 1.0) -> dict[str, tuple[float, Range]]:
        """Return the derived quantities that summaries show, each with its range."""

    def mean_hidden_count(self) -> float:
        """Return the stationary mean number of live events that will depart."""
        self._require_values()
        return (1 - self.permanent_share) * self.basis.checked_total() * self.trawl.area()

    def default_method(self, data: Dataset, lags: int | None = None, initial: str = "stationary") -> str:
        """Name the most efficient method that suits this model, the data and the options given."""
        if data.is_events:
            return "lbfgs" if initial == "conditional" else "em"
        return "exact" if lags is None and has_exact_likelihood(self) else "pairwise"

    def estimator(self, method: str, tol: float = TOLERANCE, max_iter: int = MAX_ITER) -> Estimator:
        """Return the estimator that `fit` uses for a `method`."""
        return estimator_named(method)(self, tol, max_iter)

    def fit(
        self,
        data: Any,
        method: str | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        initial: str = "stationary",
        lags: int | None = None,
        cov_type: str | None = None,
        tol: float = TOLERANCE,
        max_iter: int = MAX_ITER,
        kind: Kind | None = None,
        time_unit: str | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TrawlResults:
        """Estimate the parameters. Those that the model has are starting values; it does not change.

        Parameters
        ----------
        data
            An `EventPath`, a `SampledSeries`, a pandas Series, a pandas or Polars frame of times and
            values, a ``(times, values)`` pair, a plain array (sampled at unit steps), or a list of
            independent ones, such as trading days.
        method : str, optional
            For event paths "em" (the default), "lbfgs", "complete", "partial" or "bounds". For sampled
            series "exact" (the default where it exists), "pairwise" (the default otherwise) or "moments".
        fixed : mapping, optional
            Values to hold, by parameter name.
        initial : {"stationary", "conditional"}
            Whether the likelihood includes the first value, or is conditional on it. For "complete",
            the same of the initial counts.
        lags : int, optional
            For "pairwise" and "moments", the longest lag in steps. The default is 10.
        cov_type : {"robust"}, optional
            Use the standard errors of `TrawlResults.robust`, which allow for a wrong model.
        tol : float
            Stop when less log-likelihood than this is left to gain.
        max_iter : int
            The most iterations.
        kind : {"events", "sampled"}, optional
            What the rows are. By default, a series whose steps are mostly one length is sampled.
        time_unit : str, optional
            The unit in which datetimes count, such as "minutes". The default is seconds or, for the
            model of an earlier fit, the unit of that fit.
        n_jobs : int
            The number of joblib workers that share a list of series; -1 for all cores.
        progress : bool, optional
            Whether to show a progress bar. By default long fits show one in terminals and notebooks.

        Returns
        -------
        TrawlResults

        Raises
        ------
        DataError
            If the data are malformed, or impossible under the basis.
        ModelError
            If the model, the method and the data do not go together.

        Warns
        -----
        ConvergenceWarning
            If the iterations run out, or an estimate is on a boundary.
        """
        dataset = as_dataset(data, kind, time_unit, self.time_scale)
        estimator = self.estimator(method or self.default_method(dataset, lags, initial), tol, max_iter)
        return estimator.fit(
            dataset,
            fixed=fixed,
            initial=initial,
            lags=lags,
            cov_type=cov_type,
            n_jobs=n_jobs,
            progress=progress,
        )

    def loglike(
        self,
        data: Any,
        *,
        initial: str = "stationary",
        kind: Kind | None = None,
        time_unit: str | None = None,
    ) -> float:
        """Return the exact log-likelihood, with no constant dropped; -inf if the data are impossible.

        Parameters
        ----------
        data, initial, kind, time_unit
            As for `fit`.
        """
        return exact_likelihood(self, self.read(data, kind, time_unit), initial).loglike(self)

    def complete_loglike(self, data: EventPath | Sequence[EventPath], *, initial: str = "stationary") -> float:
        """Return the log-likelihood of paths together with the hidden counts that they carry.

        Parameters
        ----------
        data : EventPath or list of EventPath
        initial : {"stationary", "conditional"}
            Whether it includes the initial counts, or is conditional on them.
        """
        require_memoryless(self)
        self._require_values()
        return CompleteLikelihood(self.read(data, "events"), initial).loglike(self)

    def filter(self, data: Any, *, kind: Kind | None = None, time_unit: str | None = None) -> Any:
        """Return the hidden counts at each time, given the data up to then. See `Filter.run`."""
        return Filter(self).run(data, kind=kind, time_unit=time_unit)

    def smooth(self, data: Any, *, kind: Kind | None = None, time_unit: str | None = None) -> Any:
        """Return the hidden counts at each time, given all the data. See `Smoother.run`."""
        return Smoother(self).run(data, kind=kind, time_unit=time_unit)

    def forecast(
        self,
        data: Any,
        horizon: Any = None,
        *,
        steps: Any = None,
        kind: Kind | None = None,
        time_unit: str | None = None,
    ) -> Forecast:
        """Return the predictive law after the end of one series.

        Parameters
        ----------
        data, kind, time_unit
            As for `fit`, but not a list.
        horizon, steps
            As for `TrawlResults.forecast`.

        Returns
        -------
        Forecast
        """
        self._require_values()
        series = as_series(data, kind, time_unit, self.time_scale)
        self.time_scale.require(series)
        return forecast(self, series, read_horizons(series, horizon, steps))


@attrs.frozen
class TrawlModel(Model):
    """A stationary integer-valued trawl process: the total size of the events that are alive.

    Parameters
    ----------
    basis : LevyBasis
        The rates at which events of each size arrive.
    trawl : Trawl
        How long they stay.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Skellam, TrawlModel
    >>> path = TrawlModel(Skellam(0.9, 0.6), ExpTrawl(0.8)).simulate(2000, rng=1)
    >>> TrawlModel(Skellam(), ExpTrawl()).fit(path).params.round(1).to_dict()
    {'nu_plus': 0.9, 'nu_minus': 0.6, 'phi': 0.8}
    """

    is_stationary: ClassVar[bool] = True
    engine: ClassVar[type[Engine]] = StationaryEngine

    @property
    def permanent_share(self) -> float:
        """Zero: every event departs."""
        return 0.0

    def mean(self) -> float:
        """Return the stationary mean."""
        self._require_values()
        return self.trawl.area() * self.basis.moment(1)

    def var(self) -> float:
        """Return the stationary variance."""
        self._require_values()
        return self.trawl.area() * self.basis.moment(2)

    def acf(self, lags: Any) -> Any:
        """Return the autocorrelation at `lags`, in units of time."""
        return self.trawl.acf(lags)

    def pmf(self, values: Any) -> Any:
        """Return the stationary probability of each of `values`."""
        self._require_values()
        return like(values, np.exp(self.basis.logpmf(np.ravel(values), self.trawl.area())))

    def quantities(self, tick: float = 1.0) -> dict[str, tuple[float, Range]]:
        """Return the derived quantities that summaries show, each with its range."""
        return {
            "half_life": (self.trawl.half_life(), Range(0)),
            "mean": (self.mean() * tick, Range(0) if self.basis.is_non_negative else Range()),
            "variance": (self.var() * tick**2, Range(0)),
            "mean_hidden_count": (self.mean_hidden_count(), Range(0)),
        }

    def simulate(self, duration: float, rng: Seed = None) -> EventPath:
        """Simulate exactly, from the stationary state.

        Parameters
        ----------
        duration : float
            The length of the window, which opens at time 0.
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        EventPath
            It carries its true ``counts``. For a sampled series, call its ``sample(dt)``.
        """
        self._require_values()
        return simulate_path(self.basis, self.trawl, duration, np.random.default_rng(rng))

    def pairwise_loglike(
        self, data: Any, lags: int = DEFAULT_LAGS, *, kind: Kind | None = None, time_unit: str | None = None
    ) -> float:
        """Return the sum of the log probabilities of all pairs of sampled values up to `lags` steps apart.

        Parameters
        ----------
        data, lags, kind, time_unit
            As for `fit`.
        """
        self._require_values()
        return PairwiseLikelihood(self, self.read(data, kind, time_unit), lags).loglike(self)

    def backtest(
        self,
        data: Any,
        horizons: int | Sequence[int] = 1,
        *,
        train: int | float = 0.5,
        refit_every: int | None = None,
        method: str | None = None,
        lags: int | None = None,
        fixed: Mapping[str, float] | None = None,
        time_unit: str | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Backtest:
        """Score forecasts of a sampled series out of sample, from a rolling origin.

        Parameters
        ----------
        data
            One sampled series.
        horizons : int or sequence of int
            How many steps ahead.
        train : int or float
            The number or the share of rows in the first fit. Forecasts start from the last of them.
        refit_every : int, optional
            Refit on all the rows so far after this many more. By default the first fit serves throughout.
        method, lags, fixed, time_unit, n_jobs, progress
            As for `fit`. The workers share the refits.

        Returns
        -------
        Backtest
        """
        series = as_series(data, "sampled", time_unit, self.time_scale)
        estimator = self.estimator(method or self.default_method(as_dataset(series), lags))
        settings = estimator.settings(fixed, "stationary", lags)
        return run_backtest(estimator, settings, series, horizons, train, refit_every, n_jobs, progress)
