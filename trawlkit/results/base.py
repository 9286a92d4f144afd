"""What the results of every fit offer, and what those of a series and of a panel have in common.

`Estimate` holds the numbers. The work on them is in functions that take a fit first, a module for each job, and the
classes here take those functions as their methods.
"""

from __future__ import annotations

from typing import Any

import attrs
import pandas as pd

from trawlkit.common.arrays import Seed
from trawlkit.estimation.estimate import Estimate
from trawlkit.forecasting.table import Asked, forecast_table
from trawlkit.results import comparison, diagnostics, inference, profiles
from trawlkit.results.bootstrap import bootstrap
from trawlkit.results.debiasing import debiased
from trawlkit.results.reporting import plots
from trawlkit.results.storage import archive

#: What other parts of the package use, and completion in an editor should not offer.
_PLUMBING = frozenset(
    {
        "clock_cautions",
        "computes",
        "critical_value",
        "dataset",
        "delta_errors",
        "filter_method",
        "information",
        "position_covariance",
        "position_noise",
        "real_terms",
        "residuals",
        "robust_covariance",
        "score_variance",
        "settings",
    }
)


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class Results(Estimate):
    """The base of all results."""

    def __dir__(self) -> list[str]:
        return [name for name in super().__dir__() if name not in _PLUMBING]

    save = archive.save
    bootstrap = bootstrap
    lr_test = inference.lr_test
    wald_test = inference.wald_test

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

    def forecast_table(
        self,
        steps: Any,
        quantiles: Any = (),
        covariates: Any = None,
        *,
        cumulative: bool = False,
        total: bool = False,
        variance: bool = False,
        origin: str | None = None,
        draws: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return forecasts of every sampled series, with a row for each series and step.

        In a panel they allow for what is unknown of a series' level and its dispersion.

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
        variance : bool
            Whether to add the column ``var``.
        origin : {"series", "panel"}, optional
            Whether the steps of a panel count from each series' own last count, or from the panel's last time. The
            default is the first, with a warning if the two differ. Neighbours always count from the panel's.
        draws : int, optional
            The futures of each series, where quantiles must be simulated: those of a sum, and under feedback those
            beyond one step. The default is 8,000, falling to 1,000 in a large panel. Means are not simulated, unless a
            rate is hidden or not linear, or the fit was by particles.
        rng, n_jobs, progress
            As for `TrawlModel.fit`.

        Returns
        -------
        DataFrame
            The columns ``series`` (unless there is only one), ``step``, ``time``, ``mean``, and one such as ``"0.9"``
            for each quantile. Its ``attrs["error"]`` bounds the Monte Carlo standard error of the probability up to any
            of those quantiles.
        """
        asked = Asked(
            steps=steps,
            quantiles=quantiles,
            covariates=covariates,
            cumulative=cumulative,
            total=total,
            variance=variance,
            origin=origin,
            draws=draws,
            rng=rng,
        )
        return self._forecast_table(asked, n_jobs, progress)

    def _forecast_table(self, asked: Asked, n_jobs: int | None = 1, progress: bool | None = False) -> pd.DataFrame:
        return forecast_table(self.model, self.dataset, self.method, self.settings.initial, asked, n_jobs, progress)
