"""The public verbs that the models share: fit, evaluate, filter and forecast."""

from collections.abc import Mapping, Sequence
from typing import Any, Self, TypedDict, Unpack, overload

from trawlkit.activity.panels import Varying
from trawlkit.common.arrays import Seed
from trawlkit.common.deadline import progress_bar
from trawlkit.common.errors import ConvergenceWarning, DataError, ModelError, remedy, warn
from trawlkit.common.habits import ModelHabits, explaining_keywords
from trawlkit.data.coerce import as_dataset
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.kinds import Kind
from trawlkit.data.panels.dataset import PanelData, PanelMember
from trawlkit.data.panels.panel import Panel
from trawlkit.data.screening import warn_of_misfit, without_spikes
from trawlkit.engines.interface import Engine
from trawlkit.engines.monte_carlo import Loglike, MonteCarlo, check_precision
from trawlkit.engines.registry import engine_named, engine_of, true_method
from trawlkit.estimation import methods
from trawlkit.estimation.estimate import Estimate, Settings
from trawlkit.estimation.methods import (
    MAX_ITER,
    TOLERANCE,
    default_initial,
    default_method,
    estimate,
    most_iterations,
    settings_for,
)
from trawlkit.filtering.filter import Filter, Smoother
from trawlkit.forecasting.forecast import Forecast, forecast, require_future_rows
from trawlkit.process import Process
from trawlkit.results.panels import MemberResults, PanelResults
from trawlkit.results.results import TrawlResults
from trawlkit.results.separate import SeparateFits, fit_each


def as_results(fit: Estimate) -> Any:
    """Give an estimate the methods that suit its data."""
    if isinstance(fit.dataset, PanelMember):
        return MemberResults._of(fit)
    return (PanelResults if isinstance(fit.dataset, PanelData) else TrawlResults)._of(fit)


def fit_dataset(
    model: Process,
    data: Dataset,
    settings: Settings,
    cov_type: str | None,
    n_jobs: int | None,
    progress: bool | None,
    time_limit: float | None,
) -> Any:
    """Estimate, with every warning that a user should see."""
    if cov_type not in (None, "robust"):
        raise ModelError(f'cov_type must be "robust", or None for the method\'s own, not {cov_type!r}.')
    if set(model.ranges) - set(settings.fixed):
        data = without_spikes(data)
    warn_of_misfit(data, [model])
    with methods.limited(model, data, time_limit):
        results = as_results(estimate(model, data, settings, n_jobs, progress))
    results.warn()
    return results.robust() if cov_type else results


class FitOptions(TypedDict, total=False):
    """The keyword arguments of `fit`, for type checkers."""

    fixed: Mapping[str, float] | None
    varying: Any
    initial: str | None
    lags: int | None
    cov_type: str | None
    tol: float
    max_iter: int
    start_params: Any
    maxiter: int | None
    rng: Seed
    precision: float | None
    time_limit: float | None
    kind: Kind | None
    time_unit: str | None
    n_jobs: int | None
    progress: bool | None


class Model(Process, ModelHabits):
    """The verbs that `TrawlModel` and `FleetingPriceModel` share."""

    __slots__ = ()

    @overload
    def fit(self, data: Panel, method: str | None = None, **options: Unpack[FitOptions]) -> PanelResults: ...

    @overload
    def fit(self, data: Any, method: str | None = None, **options: Unpack[FitOptions]) -> TrawlResults: ...

    @explaining_keywords
    def fit(
        self,
        data: Any,
        method: str | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        varying: Any = None,
        initial: str | None = None,
        lags: int | None = None,
        cov_type: str | None = None,
        tol: float = TOLERANCE,
        max_iter: int = MAX_ITER,
        start_params: Any = None,
        maxiter: int | None = None,
        rng: Seed = None,
        precision: float | None = None,
        time_limit: float | None = None,
        kind: Kind | None = None,
        time_unit: str | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Any:
        """Estimate the parameters. Those that the model has are starting values; it does not change.

        Parameters
        ----------
        data
            An `EventPath`, a `SampledSeries`, a pandas Series, a pandas or Polars frame of times and
            values, a ``(times, values)`` pair, a plain array (sampled at unit steps), or a list of
            independent ones, such as trading days; or a `Panel`, whose series share the parameters.
        method : str, optional
            For event paths "em" (the default), "lbfgs", "complete", "partial" or "bounds"; under another
            trawl than `ExpTrawl`, "mcem" (the default) or "complete". For sampled
            series "exact" (the default where it exists), "pairwise" (the default otherwise), "moments",
            "approximate" (the default under `Feedback` or `Shocks`) or "mcem". For a panel "exact" (the default
            where it exists) or "approximate".
        fixed : mapping, optional
            Values to hold, by parameter name.
        varying : {"level", "dispersion"} or list of those, optional
            For a panel, what differs by series around a fitted law. See `Varying`.
        initial : {"stationary", "conditional"}, optional
            Whether the likelihood includes the first value, or is conditional on it. For "complete",
            the same of the initial counts. The default is "stationary", except where a panel has feedback and
            only its dispersion varies.
        lags : int, optional
            For "pairwise" and "moments", the longest lag in steps. The default is 10.
        cov_type : {"robust"}, optional
            Use the standard errors of `TrawlResults.robust`, which allow for a wrong model.
        tol : float
            Stop when less log-likelihood than this is left to gain.
        max_iter : int
            The most iterations.
        start_params : mapping or sequence, optional
            Starting values, by name or in the order of ``params``. They take the place of those that the model has.
        maxiter : int, optional
            The name that statsmodels gives `max_iter`.
        rng : int or Generator, optional
            The source of randomness of "mcem". By default it is derived from the data, so that a call repeats.
        precision : float, optional
            For "mcem", the Monte Carlo standard error of the log-likelihood to aim for.
        time_limit : float, optional
            Raise `LimitError` after so many seconds. By default there is a limit, of a few seconds, only for an event
            path whose jumps of each size wander instead of cancelling, which no basis explains. ``math.inf`` lifts it.
        kind : {"events", "sampled"}, optional
            What the rows are. By default, a series whose steps are mostly one length is sampled.
        time_unit : str, optional
            The unit in which datetimes count, such as "minutes". The default is seconds or, for the
            model of an earlier fit, the unit of that fit.
        n_jobs : int
            The number of joblib workers that share a list of series or a panel; -1 for all cores.
        progress : bool, optional
            Whether to show a progress bar. By default long fits show one in terminals and notebooks.

        Returns
        -------
        TrawlResults or PanelResults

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
        model = self._varying_in(dataset, varying)
        initial = default_initial(model) if initial is None else initial
        method = method or default_method(model, dataset, initial, lags)
        settings = settings_for(method, fixed, initial, lags, tol, most_iterations(max_iter, maxiter), rng, precision)
        start = methods.started_at(model, start_params, dataset, settings)
        return fit_dataset(start, dataset, settings, cov_type, n_jobs, progress, time_limit)

    def _varying_in(self, data: Dataset, varying: Any) -> Self:
        if varying is not None and not isinstance(data, PanelData):
            raise ModelError(
                remedy("{varying} is for a panel. Build one with Panel.from_long, from_wide or from_series.")
            )
        if isinstance(data, PanelData):
            for factor in self.factors_of(Varying):
                factor.warn_of_lacking(data.panel.labels)
        return self.with_varying(varying)

    def fit_each(
        self,
        data: Mapping[Any, Any],
        method: str | None = None,
        *,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        **options: Any,
    ) -> SeparateFits:
        """Fit each series by itself. One that fails is left out, with a warning, and costs the others nothing.

        Parameters
        ----------
        data : Panel or dict
            The series, by key. A panel's covariates become each model's `Covariates`, and so does an exposure that
            changes over time, with the coefficient 1.
        n_jobs : int
            The number of worker processes; -1 for all cores.
        method, progress, options
            As for `fit`.
        """
        return fit_each(self, data, {"method": method, **options}, n_jobs, progress)

    def loglike(
        self,
        data: Any,
        *,
        method: str | None = None,
        initial: str | None = None,
        rng: Seed = None,
        precision: float | None = None,
        kind: Kind | None = None,
        time_unit: str | None = None,
    ) -> float:
        """Return the log-likelihood, with no constant dropped; -inf if the data are impossible.

        It is exact where it can be. Otherwise it is simulated, and the float that is returned has its Monte Carlo
        standard error as the attribute ``error``. For snapshots of counts, ``method="approximate"`` gives the quick and
        deterministic likelihood that a fit by that method maximises. The other arguments are as for `fit`.
        """
        check_precision(precision)
        model, dataset = self.meet(data, kind, time_unit)
        method = method or true_method(model, dataset)
        initial = default_initial(model) if initial is None else initial
        engine = engine_named(method, model, dataset, Engine, computes="full", initial=initial, rng=rng)
        if not isinstance(engine, MonteCarlo):
            return Loglike(engine.loglike(model))
        engine.precision = precision
        with progress_bar("log-likelihood", None, None) as engine.tick:
            loglike = engine.loglike(model)
        for caution in loglike.cautions:
            warn(caution, ConvergenceWarning)
        return loglike

    def complete_loglike(self, data: EventPath | Sequence[EventPath], *, initial: str = "stationary") -> float:
        """Return the log-likelihood of paths together with the hidden counts that they carry.

        With ``initial="conditional"`` it is conditional on the initial counts, and otherwise it includes them.
        """
        self._require_values()
        model, dataset = self.meet(data, "events")
        return engine_of("complete", model, dataset)(model, dataset, initial).loglike(model)

    def filter(
        self,
        data: Any,
        *,
        method: str | None = None,
        rng: Seed = None,
        kind: Kind | None = None,
        time_unit: str | None = None,
    ) -> Any:
        """Return the hidden counts at each time, given the data up to then. See `Filter.run`."""
        return Filter(self).run(data, method=method, rng=rng, kind=kind, time_unit=time_unit)

    def smooth(
        self,
        data: Any,
        *,
        method: str | None = None,
        rng: Seed = None,
        kind: Kind | None = None,
        time_unit: str | None = None,
    ) -> Any:
        """Return the hidden counts at each time, given all the data. See `Smoother.run`."""
        return Smoother(self).run(data, method=method, rng=rng, kind=kind, time_unit=time_unit)

    def forecast(
        self,
        data: Any,
        horizon: Any = None,
        *,
        steps: Any = None,
        covariates: Any = None,
        rng: Seed = None,
        given: str | None = None,
        method: str | None = None,
        kind: Kind | None = None,
        time_unit: str | None = None,
    ) -> Forecast:
        """Return the predictive law after the end of one series.

        `horizon`, `steps`, `covariates`, `rng` and `given` are as for `TrawlResults.forecast`, and the others as for
        `fit`, but not a list. With a `method`, the forecast is the one that a fit by that method would make.
        """
        model, dataset = self.meet(data, kind, time_unit, covariates)
        if isinstance(dataset, PanelData):
            raise DataError("A forecast is for one series. For a panel, use forecast_table on the results of a fit.")
        if dataset.is_list:
            raise DataError("A forecast is for one series, not for a list. Pass one of its items.")
        require_future_rows(covariates, dataset.parts[0])
        return forecast(model, dataset, horizon, steps, rng, given, method and settings_for(method).method)
