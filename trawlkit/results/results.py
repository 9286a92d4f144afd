"""The object that a fit returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.arrays import Seed, check_count
from trawlkit.data.events import EventPath
from trawlkit.data.horizons import read_span
from trawlkit.data.kinds import Kind
from trawlkit.errors import DataError, DataWarning, ModelError, warn
from trawlkit.results import diagnostics, inference, storage
from trawlkit.results.atomic import FilePath
from trawlkit.results.bootstrap import Bootstrap, bootstrap
from trawlkit.results.describe import summarise
from trawlkit.results.estimate import PERSISTENCE, Estimate
from trawlkit.results.plots import Plots
from trawlkit.results.report import write_report
from trawlkit.results.summary import Summary
from trawlkit.sandwich import RobustCovariance, robust_covariance
from trawlkit.simulation import simulate_path
from trawlkit.states.forecast import Forecast
from trawlkit.states.prediction import final_state


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class TrawlResults(Estimate, Plots):
    """A fitted model, with its inference, diagnostics, forecasts and pictures.

    Attributes
    ----------
    model : TrawlModel or FleetingPriceModel
        The model at the estimates.
    llf : float
        The log-likelihood at the estimates.
    likelihood : str
        What kind of likelihood that is.
    history : ndarray
        The log-likelihood at the start and after each iteration.
    converged : bool
        Whether the search confirmed that it had reached the highest likelihood near by.
    boundary : tuple of str
        The parameters that ran to an end of their range, or that the data do not determine.
    """

    def __repr__(self) -> str:
        return f"TrawlResults({self.model}, llf={self.llf:.4f}, nobs={self.nobs}, converged={self.converged})"

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Return the estimates, derived quantities and residual tests as one printable object.

        Parameters
        ----------
        alpha : float
            One less the confidence level of the intervals.
        title : str, optional
            The default is the name of the model.

        Returns
        -------
        Summary
        """
        return summarise(self, alpha, title)

    def describe_data(self) -> str:
        """Say in one line what the data are and, if they come from a file, how it was read."""
        return self.dataset.describe()

    def report(self, file: FilePath, title: str | None = None) -> None:
        """Write the summary and the plots to `file`, as one self-contained HTML page with a `title`."""
        write_report(self, file, title)

    def save(self, file: FilePath) -> None:
        """Write these results and their data to `file`, atomically. `load_results` reads them back."""
        storage.save(self, file)

    # Inference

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
        inference.require_maximum(self, "A sandwich covariance")
        assert self.information is not None
        covariance = RobustCovariance(np.zeros((0, 0)), math.inf)
        if self.space.ranges:
            criterion = self.model.estimator(self.method).criterion(self.dataset, self.settings)
            scores = criterion.piece_scores(self.space, self.space.origin)
            covariance = robust_covariance(scores, self.information.inverse)
        if covariance.is_persistent:
            warn(PERSISTENCE, DataWarning)
        return attrs.evolve(self, robust_covariance=covariance)

    def profile(
        self,
        name: str,
        values: Any = None,
        alpha: float = 0.05,
        *,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> inference.Profile:
        """Maximise the likelihood over the other parameters, at each of several values of one.

        Parameters
        ----------
        name : str
            The parameter.
        values : array-like, optional
            By default, 25 values that span the interval and a little more.
        alpha : float
            One less the confidence level of the interval.
        n_jobs, progress
            As for `TrawlModel.fit`.

        Returns
        -------
        Profile
        """
        return inference.profile(self, name, values, alpha, n_jobs, progress)

    def lr_test(self, null: Mapping[str, float] | TrawlResults) -> inference.HypothesisTest:
        """Test a restriction by the likelihood ratio.

        Parameters
        ----------
        null : mapping or TrawlResults
            Values of some parameters, or a fit to the same data of a model nested in this one. The null may lie on
            a boundary, as ``{"nu_minus": 0}`` does. After `robust`, the ratio is scaled by the sandwich.

        Returns
        -------
        HypothesisTest
        """
        return inference.lr_test(self, null)

    def bootstrap(
        self, draws: int = 200, *, rng: Seed = None, n_jobs: int | None = 1, progress: bool | None = None
    ) -> Bootstrap:
        """Simulate data like these from the fitted model, many times, and refit each.

        Parameters
        ----------
        draws : int
            How many times.
        rng : int or Generator, optional
            The source of randomness.
        n_jobs, progress
            As for `TrawlModel.fit`. The workers share the draws.

        Returns
        -------
        Bootstrap
        """
        return bootstrap(self, draws, rng, n_jobs, progress)

    # The hidden state and the future

    def filter(self) -> Any:
        """Return the hidden counts at each time, given the data up to then. See `Filter.run`."""
        return self.model.filter(self.dataset)

    def smooth(self) -> Any:
        """Return the hidden counts at each time, given all the data. See `Smoother.run`."""
        return self.model.smooth(self.dataset)

    def forecast(self, horizon: Any = None, *, steps: Any = None, series: int | str = -1) -> Forecast:
        """Return the predictive law after the end of the data.

        Parameters
        ----------
        horizon : float, timedelta, DateOffset or str, or several
            How far ahead: a number in the data's unit of time, a duration such as "90s", or a calendar offset such
            as "1 month". Datetimes count in seconds unless the fit had a `time_unit`.
        steps : float or several, optional
            For a sampled series, how many steps ahead, in place of `horizon`.
        series : int or str
            Which series of a list, by position or by label. The default is the last.

        Returns
        -------
        Forecast
        """
        return self.model.forecast(self.dataset.pick(series), horizon, steps=steps)

    def continuations(
        self, duration: Any, count: int = 1, *, rng: Seed = None, series: int | str = -1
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
        series : int or str
            As for `forecast`.

        Returns
        -------
        list of EventPath
            Each starts when the value was last known, and carries its true ``counts``.
        """
        check_count("count", count)
        data, model, generator = self.dataset.pick(series), self.model, np.random.default_rng(rng)
        law, value, idle = final_state(model, data)
        length, start, paths = idle + read_span(data, duration, "duration"), data.closing_time - idle, []
        for _ in range(count):
            alive = law.draw_alive(generator)
            path = simulate_path(model.basis, model.trawl, length, generator, model.permanent_share, alive, value)
            paths.append(path.replace(times=start + path.times, end=start + length, clock=data.clock, tick=data.tick))
        return paths

    def apply(self, data: Any, *, kind: Kind | None = None, time_unit: str | None = None) -> Self:
        """Carry the estimates over to new data, without refitting.

        Parameters
        ----------
        data, kind, time_unit
            As for `TrawlModel.fit`. The kind, the unit of time and a plain array's step default to the fit's.

        Returns
        -------
        TrawlResults
            Its `llf`, residuals and forecasts are those of the new data, out of sample.
        """
        old, own_kind = self.dataset, "events" if self.dataset.is_events else "sampled"
        new = self.model.read(data, kind or own_kind, time_unit)  # type: ignore[arg-type]
        if new.is_events != old.is_events:
            raise ModelError("apply takes data of the kind that was fitted. For others, use results.model.")
        if new.parts[0].tick != old.parts[0].tick:
            raise DataError(f"The new data need tick={old.parts[0].tick}, like the data that were fitted.")
        criterion = self.model.estimator(self.method).criterion(new, self.settings)
        return attrs.evolve(self, dataset=new, llf=criterion.loglike(self.model), is_maximum=False)

    # Diagnostics

    @cached_property
    def _residuals(self) -> pd.Series:
        found = diagnostics.residuals(self)
        return pd.concat(found, keys=self.dataset.labels, names=["series"]) if self.dataset.is_list else found[0]

    @property
    def resid(self) -> pd.Series:
        """The residuals, by time, and first by series for a list.

        For event paths they are the intensity integrated between jumps: independent Exp(1) under the model.
        For sampled series they are randomised probability integral transforms one step ahead: uniform.
        """
        return self._residuals.copy()

    def diagnostics(self, lags: int = 10) -> pd.DataFrame:
        """Return the ``statistic`` and ``pvalue`` of the Kolmogorov-Smirnov and Ljung-Box residual tests.

        Parameters
        ----------
        lags : int
            The lags of the Ljung-Box test.
        """
        return diagnostics.residual_tests(self, self._residuals.to_numpy(), lags)

    def acf_table(self, lags: int = 30) -> pd.DataFrame:
        """Return the ``empirical`` and ``fitted`` autocorrelation at so many `lags` of a grid."""
        return diagnostics.acf_table(self, lags)

    def marginal_table(self) -> pd.DataFrame:
        """Return the ``empirical`` and ``fitted`` probability of each value."""
        return diagnostics.marginal_table(self)

    def jump_table(self) -> pd.DataFrame:
        """Return the ``empirical`` and ``fitted`` share of each size of jump, or of change in one step."""
        return diagnostics.jump_table(self)

    def signature_table(self, spans: Any = None) -> pd.DataFrame:
        """Return a price's ``empirical`` and ``fitted`` mean squared change per unit of time, over `spans`."""
        return diagnostics.signature_table(self, spans)
