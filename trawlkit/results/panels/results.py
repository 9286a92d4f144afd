"""The object that a fit to a panel returns."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Seed
from trawlkit.common.errors import DataError, DataWarning, warn
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.future import warn_of_other_unit
from trawlkit.data.panels.keys import places_among
from trawlkit.data.panels.panel import Panel
from trawlkit.engines.panel_interface import PanelEngine
from trawlkit.estimation.estimate import Estimate
from trawlkit.forecasting.panels import Asked, panel_table
from trawlkit.results import inference, profiles
from trawlkit.results.debiasing import debiased
from trawlkit.results.panels import reporting
from trawlkit.results.panels.quantities import PanelTerms
from trawlkit.results.storage import archive
from trawlkit.simulation.panels import simulate_panel


def _require_like_exposures(fitted: Panel, other: Panel) -> None:
    """The rates are per unit of exposure, so they mean nothing for a panel that counts its exposure otherwise."""
    if fitted.exposure is None and other.exposure is None:
        return
    if fitted.exposure is None:
        raise DataError(
            "The fit had no exposures, so its rates are per series, but this panel has them. Build it without "
            "exposure=, or fit the model to it."
        )
    if other.exposure is None:
        raise DataError(
            "The fit's rates are per unit of exposure, but this panel has none. Build it with exposure=, in the same "
            "unit."
        )
    places = places_among(fitted.labels, other.labels)
    is_shared = places >= 0
    latest = fitted.exposure[fitted.offsets[1:] - 1]
    ratios = other.exposure[other.offsets[1:] - 1][is_shared] / latest[places[is_shared]]
    if is_shared.any():
        warn_of_other_unit(float(np.median(ratios)), "of this panel")


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class PanelResults(Estimate):
    r"""A model that is fitted to a `Panel`. Its estimates and their errors are read as those of `TrawlResults` are.

    With :math:`f_i` for the level and the dispersion of series :math:`i`, where those vary, the log-likelihood is

    .. math:: \ell = \sum_i \log E\,p(Y_{i1}, Y_{i2}, \ldots \mid f_i)

    With four or more series the standard errors are clustered by series, so they allow for any dependence within one.

    References
    ----------
    Liu, Q. and Pierce, D. A. (1994). A note on Gauss-Hermite quadrature.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> results = model.fit(model.simulate(50, rng=0, dt=1, series=200))
    >>> results.params.round(1).to_dict()
    {'nu': 2.0, 'phi': 0.5}
    >>> list(results.forecast_table(steps=[1, 2], quantiles=[0.9]))
    ['series', 'step', 'time', 'mean', '0.9']
    """

    dataset: PanelData

    def __repr__(self) -> str:
        size = f"series={len(self.dataset.panel)}, nobs={self.nobs}"
        return f"PanelResults({self.model}, llf={self.llf:.4f}, {size}, converged={self.converged})"

    summary = reporting.summarise
    report = reporting.write_report
    plot_forecast = reporting.plot_forecast
    plot_effects = reporting.plot_effects
    save = archive.save
    profile = profiles.profile
    lr_test = inference.lr_test
    debiased = debiased

    def describe_data(self) -> str:
        """Say in one line what the data are and, if they come from a file, how it was read."""
        return self.dataset.describe()

    def robust(self) -> Self:
        """Return these results, whose errors are clustered already. With under four series there can be none such."""
        if self.robust_covariance is None and self.space.ranges and not self.is_debiased:
            raise DataError("Robust errors for a panel need four or more series. Fit the list(panel.values()).")
        return self

    def _describe_dependence(self) -> None:
        """Errors that are clustered by series hold under long memory too."""

    @cached_property
    def real_terms(self) -> PanelTerms:
        """What gives the derived quantities of any model of this family, on these data."""
        return PanelTerms(self.model, self.dataset)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """By key, the ``level`` and the ``dispersion`` as multiples of the median series', where they vary.

        Each is the exponential of its logarithm's posterior mean. ``log_level_std`` and ``log_dispersion_std`` are the
        posterior standard deviations of the logarithms.
        """
        engine = self.engine()
        assert isinstance(engine, PanelEngine)
        return engine.effects(self.model)

    def forecast_table(
        self,
        steps: Any,
        quantiles: Any = (),
        covariates: Any = None,
        *,
        cumulative: bool = False,
        total: bool = False,
        variance: bool = False,
        draws: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return forecasts of every series, which allow for what is unknown of its level and its dispersion.

        Each series is forecast from its own last count. Neighbours are forecast from the panel's last.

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
            Whether to forecast the sum over all the series, at steps after the panel's last time.
        variance : bool
            Whether to add the column ``var``.
        draws : int, optional
            The futures of each series, where quantiles must be simulated: those of a sum, and under feedback those
            beyond one step. The default is 8,000, falling to 1,000 in a large panel. Means are never simulated.
        rng, n_jobs, progress
            As for `TrawlModel.fit`.

        Returns
        -------
        DataFrame
            The columns ``series``, ``step``, ``time``, ``mean``, and one such as ``"0.9"`` for each quantile. Its
            ``attrs["error"]`` bounds the Monte Carlo standard error of the probability up to any of those quantiles.
        """
        asked = Asked(
            steps=steps,
            quantiles=quantiles,
            covariates=covariates,
            cumulative=cumulative,
            total=total,
            variance=variance,
            draws=draws,
            rng=rng,
        )
        table = panel_table(self.model, self.dataset, self.settings.initial, asked, n_jobs, progress)
        if table["step"].max() > 1 and (explosion := self._describe_explosion()):
            warn(explosion, DataWarning)
        return table

    def simulate(self, rng: Seed = None) -> Panel:
        """Simulate a new panel with the steps, the gaps, the exposures and the covariates of the data."""
        return simulate_panel(self.model, self.dataset.panel, np.random.default_rng(rng))

    def apply(self, data: Panel, *, covariates: Any = None) -> Self:
        """Carry the estimates over to another panel, such as one with later rows or new series, without refitting.

        `covariates` are rows that cover its times, if the model has `Covariates` that do not.
        """
        if not isinstance(data, Panel):
            raise DataError("apply takes a Panel. Build one with Panel.from_long, from_wide or from_series.")
        _require_like_exposures(self.dataset.panel, data)
        model, dataset = self.model.meet(data, covariates=covariates)
        moved = attrs.evolve(self, model=model, dataset=dataset, is_maximum=False)
        return attrs.evolve(moved, llf=moved.engine().loglike(model))
