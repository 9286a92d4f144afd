"""What the results of every fit offer, what those of a series and of a panel share, and those of a series.

`Estimate` holds the numbers. The work on them is in functions that take a fit first, a module for each job, and the
classes here take those functions as their methods.
"""

from __future__ import annotations

import math
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Seed, check_count, check_flags
from trawlkit.common.errors import ConvergenceWarning, DataError, DataWarning, ModelError, remedy, warn
from trawlkit.common.habits import ResultHabits, explaining_keywords
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.horizons import read_span
from trawlkit.data.joining import longer
from trawlkit.data.kinds import Kind
from trawlkit.data.panels.keys import as_keys
from trawlkit.data.screening import without_spikes
from trawlkit.engines.interface import Continues, PieceScores
from trawlkit.engines.snapshots import DRAWS
from trawlkit.estimation.cautions import PERSISTENCE
from trawlkit.estimation.estimate import Estimate
from trawlkit.estimation.methods import estimate
from trawlkit.estimation.sandwich import RobustCovariance, robust_covariance
from trawlkit.filtering.filter import Filter, Smoother
from trawlkit.forecasting.forecast import Forecast, Outlook, forecast, outlook, require_reachable, with_future
from trawlkit.forecasting.peaks import peak_table
from trawlkit.forecasting.table import Asked, forecast_table, read_levels
from trawlkit.results import archive, comparison, diagnostics, inference, profiles, simulating
from trawlkit.results.activity import activity
from trawlkit.results.backtest import Backtest, Plan, backtest_of
from trawlkit.results.bootstrap import bootstrap, debiased
from trawlkit.results.components import components, plot_components
from trawlkit.results.prediction import Predicts, loglike_terms
from trawlkit.results.profiles import require_maximum
from trawlkit.results.reporting import plots
from trawlkit.results.reporting.report import summarise, write_report

#: What other parts of the package use, and completion in an editor should not offer.
_PLUMBING = {"clock_cautions", "computes", "critical_value", "dataset", "delta_errors", "filter_method", "information"}
_PLUMBING |= {"position_covariance", "position_noise", "real_terms", "residuals", "robust_covariance", "score_variance"}


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class Results(Estimate, Predicts, ResultHabits):
    """The base of all results."""

    def __dir__(self) -> list[str]:
        return [
            name
            for name in super().__dir__()
            if name not in {*_PLUMBING, "settings", "correction", "late_errors", "carried_from"}
        ]

    save = archive.save
    bootstrap = bootstrap
    lr_test = inference.lr_test
    wald_test = inference.wald_test
    t_test = inference.t_test
    llf_obs = property(loglike_terms)

    def _refitted(self) -> Self:
        """Estimate again on these data, from these values, and with the same options and the same kind of errors."""
        was_robust = self.robust_covariance is not None and self.dataset.kind != "panel"
        refit: Any = type(self)._of(estimate(self.model, without_spikes(self.dataset), self.settings))
        refit.warn()
        refit = refit.debiased() if self.is_debiased else refit
        return refit.robust() if was_robust else refit

    def describe_data(self) -> str:
        """Say in one line what the data are and, if they come from a file, how it was read."""
        return self.dataset.describe()

    def compare(self, *others: Results, by: str = "aic") -> pd.DataFrame:
        """Rank this fit and some others of the same data, as the function `compare` does."""
        return comparison.compare([self, *others], by=by)


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class ProcessResults(Results):
    """The results of one process, which is fitted to a series, a list or a panel."""

    profile = profiles.profile
    _loglike_off_boundary = profiles.loglike_off_boundary
    debiased = debiased

    acf_table = diagnostics.acf_table
    marginal_table = diagnostics.marginal_table
    jump_table = diagnostics.jump_table
    diagnostics = diagnostics.residual_tests

    plot_diagnostics = plots.plot_diagnostics
    plot_profile = plots.plot_profile
    plot_lifetimes = plots.plot_lifetimes

    @property
    def resid(self) -> pd.Series:
        """The residuals, by time, and first by series for a list or a panel.

        For event paths they are the intensity integrated between jumps: independent Exp(1) under the model.
        For sampled series they are randomised probability integral transforms one step ahead: uniform.
        """
        return self.residuals.values.copy()

    def robust(self) -> Self:
        """Return these results with sandwich standard errors that allow for a wrong model.

        With four or more series, each is one cluster. Otherwise the errors come from the slowest swings of the
        scores. Either way they rest on few independent numbers, so intervals, profiles and tests use Student's t.

        Warns
        -----
        DataWarning
            If the dependence spans so much of the data that even these errors may be too small.
        """
        if self.robust_covariance:
            return self
        if (maximum := self._at_maximum()) is not self:
            return attrs.evolve(self, robust_covariance=maximum.robust().robust_covariance)
        require_maximum(self, "A sandwich covariance")
        assert self.information is not None
        covariance = RobustCovariance(np.zeros((0, 0)), math.inf)
        if self._space.ranges:
            engine = self._engine()
            if not isinstance(engine, PieceScores):
                cause = f"A sandwich covariance needs the likelihood in pieces, which {self.method!r} lacks. "
                raise ModelError(cause + remedy("Use {bootstrap}, or refit by the default method."))
            scores = engine.piece_scores(self._space, self._space.origin)
            covariance = robust_covariance(scores, self.information.inverse)
        if covariance.is_persistent:
            warn(PERSISTENCE, DataWarning)
        return attrs.evolve(self, robust_covariance=covariance)

    def forecast_table(
        self,
        steps: Any,
        quantiles: Any = (),
        covariates: Any = None,
        *,
        cumulative: bool = False,
        total: bool = False,
        groups: Any = None,
        variance: bool = False,
        origin: str | None = None,
        draws: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return forecasts of every sampled series, with a row for each series and step.

        In a panel they allow for what is unknown of each series' own level, season and so on.

        Parameters
        ----------
        steps : int or sequence of int
            How many steps ahead, such as ``range(1, 7)``.
        quantiles : sequence of float
            Levels strictly between 0 and 1.
        covariates : table, optional
            The covariates at each step up to the horizon: long, with the columns that the panel was built from; or
            indexed by key and time; or by time alone if all series share them. An exposure stays as it last was,
            unless this table has it too.
        cumulative : bool
            Whether to forecast the sum over all the steps so far, such as the demand over a lead time.
        total : bool
            Whether to forecast the sum over all the series of a panel, at steps after the panel's last time.
        groups : mapping, optional
            The group of each key of a panel, for the sums by group. The column ``series`` then names the group. Means
            add up, and the quantiles of a sum come from joint futures of its series.
        variance : bool
            Whether to add the column ``var``.
        origin : {"series", "panel"}, optional
            Whether the steps of a panel count from each series' own last count, or from the panel's last time. The
            default is the first, with a warning if the two differ. Neighbours, and series that share a rate, always
            count from the panel's.
        draws : int, optional
            The futures of each series, where quantiles must be simulated: those of a sum, and beyond one step those
            under feedback, or under a hidden rate whose events last several steps. The default is 8,000, falling to
            1,000 in a large panel. Means are not simulated, unless feedback is not linear or meets a hidden rate, or
            the fit was by particles.
        rng, n_jobs, progress
            As for `TrawlModel.fit`.

        Returns
        -------
        DataFrame
            The columns ``series`` (unless there is only one), ``step``, ``time``, ``mean``, and one such as ``"0.9"``
            for each quantile. Its ``attrs["error"]`` bounds the Monte Carlo standard error of the probability up to any
            of those quantiles.
        """
        sums = {"cumulative": cumulative, "total": total, "groups": groups, "variance": variance}
        asked = Asked(steps, quantiles, covariates, origin=origin, draws=draws, rng=rng, **sums)
        return self._forecast_table(asked, n_jobs, progress)

    def peak_table(
        self,
        steps: int,
        quantiles: Any = (0.05, 0.5, 0.95),
        covariates: Any = None,
        *,
        capacity: Any = None,
        total: bool = False,
        groups: Any = None,
        draws: int | None = None,
        rng: Seed = None,
    ) -> pd.DataFrame:
        """Return the height and the time of the peak within the next `steps`, for each sampled series or each total.

        The steps of a panel count from its last time. A peak at the last step may well go higher after it.

        Parameters
        ----------
        capacity : float or mapping, optional
            One for all the rows, or one for each key or group.
        quantiles, covariates, total, groups, draws, rng
            As for `forecast_table`.

        Returns
        -------
        DataFrame
            Any ``series``; the ``mean`` and the quantiles of the height; the likeliest ``step``, its ``time`` and the
            ``chance_then``; the quantiles of the time, such as ``time_0.05``; and the ``chance_above`` any ``capacity``
            at some step. Its ``attrs["error"]`` bounds the Monte Carlo standard error of each chance.
        """
        check_count("steps", steps)
        levels = read_levels(quantiles) if len(np.ravel(quantiles)) else np.zeros(0)
        asked = Asked(range(1, steps + 1), (), covariates, total=total, groups=groups, draws=draws, rng=rng)
        return peak_table(*self._futures(asked), levels, capacity)

    def _futures(self, asked: Asked) -> tuple[Any, pd.Index, pd.Index | None]:
        """Return joint futures by row, step and draw, with the times of each row end to end, and any keys."""
        if asked.is_of_sums:
            raise ModelError("Totals are of the series of a panel. Call this on the results of a whole Panel.")
        rng = np.random.default_rng(self.dataset.seed if asked.rng is None else asked.rng)
        paths = []
        for series in range(len(self.dataset)):
            ahead = with_future(self.model, self.dataset.alone(series), asked.covariates)
            drawn = outlook(
                *ahead, len(asked.steps), asked.draws or DRAWS, rng, self.filter_method, self.settings.initial
            )
            paths.append(drawn.paths)
        labels = as_keys(self.dataset.labels) if self.dataset.is_list else None
        return np.array(paths), paths[0].index.append([one.index for one in paths[1:]]), labels

    components = components
    plot_components = plot_components

    def backtest(
        self,
        horizons: Any = 1,
        *,
        train: int | float = 0.5,
        refit_every: int | None = None,
        season: int | None = None,
        origins: int | None = None,
        origin_every: int = 1,
        quantiles: Any = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Backtest:
        """Backtest this model on its own data, with the options of this fit. See `TrawlModel.backtest`.

        The parameters are estimated again on the training rows. If a search chose the model, it saw the later rows too.
        The function `backtest` searches on the training rows alone.
        """
        plan = Plan(horizons, train, refit_every, origins, quantiles, None, season, rng, origin_every)
        return backtest_of(self, self.dataset, plan, n_jobs, progress)

    def _forecast_table(self, asked: Asked, n_jobs: int | None = 1, progress: bool | None = False) -> pd.DataFrame:
        return forecast_table(self.model, self.dataset, self.method, self.settings.initial, asked, n_jobs, progress)


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class TrawlResults(ProcessResults):
    r"""A fitted model, with its inference, diagnostics, forecasts and pictures.

    With :math:`k` free parameters and :math:`n` jumps or sampled values,

    .. math:: \mathrm{AIC} = 2k - 2\ell, \qquad \mathrm{BIC} = k \log n - 2\ell

    Attributes
    ----------
    model : TrawlModel or FleetingPriceModel
        The model at the estimates.
    llf : float
        The log-likelihood at the estimates.
    llf_error : float
        Its Monte Carlo standard error, which is 0 if it is exact.
    likelihood : str
        What kind of number that is: "exact", "approximate", "simulated", or a pairwise or complete-data likelihood.
        It adds what the likelihood is conditional on, if anything.
    history : ndarray
        The log-likelihood at the start and after each iteration. A Monte Carlo fit has only the last.
    converged : bool
        Whether the search confirmed that it had reached the highest likelihood near by.
    boundary : tuple of str
        The parameters that ran to an end of their range, or that the data do not determine.
    choices : tuple of str
        Why this model was picked, after `select_model` or the command line.
    search : DataFrame or None
        After `select_model`, the models that were tried, and why each lost.

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Bennedsen, M., Lunde, A., Shephard, N. and Veraart, A. E. D. (2021). Inference and forecasting for continuous-time
    integer-valued trawl processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> results = model.fit(model.simulate(500, rng=1))
    >>> results.params.round(1).to_dict(), results.converged
    ({'nu': 2.1, 'phi': 0.5}, True)
    """

    def __repr__(self) -> str:
        return f"TrawlResults({self.model}, llf={self.llf:.4f}, nobs={self.nobs}, converged={self.converged})"

    summary = summarise
    report = write_report
    activity = activity
    signature_table = diagnostics.signature_table
    simulate = simulating.simulate

    def _members(self) -> dict[Any, Any]:
        labels = self.dataset.labels if self.dataset.is_list else []
        return {label: self._carried_to(self.dataset.alone(number), self.model) for number, label in enumerate(labels)}

    # The hidden state and the future

    def filter(self, *, rng: Seed = None) -> Any:
        """Return the hidden counts at each time, given the data up to then. See `Filter.run`."""
        return Filter(self.model).run(self.dataset, method=self.filter_method, rng=rng)

    def smooth(self, *, rng: Seed = None) -> Any:
        """Return the hidden counts at each time, given all the data. See `Smoother.run`."""
        return Smoother(self.model).run(self.dataset, method=self.filter_method, rng=rng)

    def forecast(
        self,
        horizon: Any = None,
        *,
        steps: Any = None,
        series: int | str = -1,
        covariates: Any = None,
        rng: Seed = None,
        given: str | None = None,
    ) -> Forecast:
        """Return the predictive law after the end of the data.

        Parameters
        ----------
        horizon : float, timedelta, DateOffset, datetime or str, or several
            How far ahead: a number in the data's unit of time, a duration such as "90s", a calendar offset such as
            "1 month" or "2B", or a date. Datetimes count in seconds unless the fit had a `time_unit`.
        steps : float or several, optional
            For a sampled series, how many steps ahead, in place of `horizon`.
        series : int or str
            Which series of a list, by position or by label. The default is the last.
        given : {"history", "last"}, optional
            For a sampled series, whether to forecast from all its values or from the last alone. The default is the
            history, unless the model has no exact filter and was fitted by pairs or by moments.
        covariates : DataFrame, optional
            Rows up to the horizon, if the model's `Covariates` do not have them yet.
        rng : int or Generator, optional
            The source of randomness, if the forecast must be simulated. By default it is derived from the data.
        """
        ahead = self._ahead_of(series, covariates)
        return forecast(*ahead, horizon, steps, rng, given, self.method, self.settings.initial)

    def _ahead_of(self, series: int | str, covariates: Any) -> tuple[Any, Dataset]:
        """Return the model with the covariates of the future, and the data of the series whose future it is."""
        return with_future(self.model, self.dataset.alone(series), covariates)

    def outlook(
        self, steps: int, *, draws: int = 8000, rng: Seed = None, series: int | str = -1, covariates: Any = None
    ) -> Outlook:
        """Simulate the next `steps` of a sampled series, for their total, their maximum and the chance of a capacity.

        `draws` is the number of futures. The other arguments are as for `forecast`.
        """
        ahead = self._ahead_of(series, covariates)
        return outlook(*ahead, steps, draws, rng, self.filter_method, self.settings.initial)

    def continuations(
        self, duration: Any, count: int = 1, *, rng: Seed = None, series: int | str = -1, covariates: Any = None
    ) -> list[EventPath]:
        """Simulate what may follow the data, each time from a draw of the filtered hidden state.

        Parameters
        ----------
        duration : float, timedelta or str
            How long to go on for.
        count : int
            How many independent continuations.
        rng : int or Generator, optional
            The source of randomness.
        series, covariates
            As for `forecast`.

        Returns
        -------
        list of EventPath
            Each starts when the value was last known, and carries its true ``counts``. A sampled series that has no
            exact filter is continued as a `SampledSeries`.
        """
        check_count("count", count)
        model, data = self._ahead_of(series, covariates)
        engine = attrs.evolve(self, model=model)._engine_for(Continues, data, self.filter_method, self.settings.seed)
        length = read_span(data.parts[0], duration, "duration")
        require_reachable(model, data.parts[0], length)
        return engine.continuations(model, length, count, np.random.default_rng(rng))

    def apply(
        self, data: Any, *, kind: Kind | None = None, time_unit: str | None = None, covariates: Any = None
    ) -> Self:
        """Carry the estimates over to new data, without refitting.

        Parameters
        ----------
        data, kind, time_unit
            As for `TrawlModel.fit`. The kind, the unit of time and a plain array's step default to the fit's.
        covariates : DataFrame, optional
            Rows that cover the new data, if the model's `Covariates` do not.

        Returns
        -------
        TrawlResults
            Its `llf`, residuals and forecasts are those of the new data, out of sample.
        """
        old = self.dataset
        model, new = self.model.meet(data, kind or old.kind, time_unit, covariates)
        if new.kind != old.kind:
            raise ModelError("apply takes data of the kind that was fitted. For others, use results.model.")
        if new.parts[0].tick != old.parts[0].tick:
            raise DataError(f"The new data need tick={old.parts[0].tick}, like the data that were fitted.")
        moved = self._carried_to(new, model)
        llf = moved._engine().loglike(moved.model)
        for caution in getattr(llf, "cautions", ()):
            warn(caution, ConvergenceWarning)
        return attrs.evolve(moved, llf=llf, llf_error=getattr(llf, "error", 0.0))

    @explaining_keywords
    def append(self, later: Any, refit: bool = False, *, covariates: Any = None) -> Self:
        """Return results for the data with later rows added.

        Parameters
        ----------
        later
            Rows at later times, or plain values for the next steps. For a list, a list with those of each series. An
            event path keeps its last value until the first of them.
        refit : bool
            Whether to estimate again, starting from these estimates. Otherwise they are kept, as by `apply`.
        covariates : DataFrame, optional
            As for `apply`.
        """
        check_flags(refit=refit)
        applied = self.apply(longer(self.dataset, later), covariates=covariates)
        return applied._refitted() if refit else applied

    # Pictures

    plot_path = plots.plot_path
    plot_counts = plots.plot_counts
    plot_efficient_price = plots.plot_efficient_price
    plot_signature = plots.plot_signature
    plot_forecast = plots.plot_forecast
    plot_initial_bounds = plots.plot_initial_bounds
    plot_trawl = plots.plot_trawl
    plot_activity = plots.plot_activity
