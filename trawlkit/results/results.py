"""The object that a fit returns."""

import math
from typing import Any, Self

import attrs
import numpy as np

from trawlkit.common.arrays import Seed, check_count
from trawlkit.common.errors import ConvergenceWarning, DataError, DataWarning, ModelError, remedy, warn
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.horizons import read_span
from trawlkit.data.kinds import Kind
from trawlkit.engines.interface import Continues, PieceScores
from trawlkit.estimation.estimate import PERSISTENCE
from trawlkit.estimation.sandwich import RobustCovariance, robust_covariance
from trawlkit.filtering.filter import Filter, Smoother
from trawlkit.forecasting.forecast import Forecast, Outlook, forecast, outlook
from trawlkit.forecasting.reach import require_reachable, with_future
from trawlkit.results import diagnostics
from trawlkit.results.activity import activity
from trawlkit.results.base import ProcessResults
from trawlkit.results.profiles import require_maximum
from trawlkit.results.reporting import plots
from trawlkit.results.reporting.describe import summarise
from trawlkit.results.reporting.report import write_report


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
        return forecast(
            *self._ahead_of(series, covariates), horizon, steps, rng, given, self.method, self.settings.initial
        )

    def _ahead_of(self, series: int | str, covariates: Any) -> tuple[Any, Dataset]:
        """Return the model with the covariates of the future, and the data of the series whose future it is."""
        return with_future(self.model, self.dataset.alone(series), covariates)

    def outlook(
        self, steps: int, *, draws: int = 8000, rng: Seed = None, series: int | str = -1, covariates: Any = None
    ) -> Outlook:
        """Simulate the next `steps` of a sampled series, for their total, their maximum and the chance of a capacity.

        `draws` is the number of futures. The other arguments are as for `forecast`.
        """
        return outlook(
            *self._ahead_of(series, covariates), steps, draws, rng, self.filter_method, self.settings.initial
        )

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
        moved = attrs.evolve(self, model=model, dataset=new, is_maximum=False)
        llf = moved._engine().loglike(moved.model)
        for caution in getattr(llf, "cautions", ()):
            warn(caution, ConvergenceWarning)
        return attrs.evolve(moved, llf=llf, llf_error=getattr(llf, "error", 0.0))

    # Pictures

    plot_path = plots.plot_path
    plot_counts = plots.plot_counts
    plot_efficient_price = plots.plot_efficient_price
    plot_signature = plots.plot_signature
    plot_forecast = plots.plot_forecast
    plot_initial_bounds = plots.plot_initial_bounds
    plot_trawl = plots.plot_trawl
    plot_activity = plots.plot_activity
