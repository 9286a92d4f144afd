"""The results of a fit to a panel, and of one of its series under that fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NoReturn, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.stateful import links_in
from trawlkit.common.arrays import Floats, Seed
from trawlkit.common.errors import DataError, DataWarning, ModelError, warn
from trawlkit.data.coerce import as_series
from trawlkit.data.panels.dataset import PanelData, PanelMember
from trawlkit.data.panels.future import require_like_exposures
from trawlkit.data.panels.panel import Panel
from trawlkit.engines.interface import Panels
from trawlkit.filtering.hidden_counts import FilteredSeries, SmoothedSeries
from trawlkit.forecasting.outlook import Outlook, outlook
from trawlkit.forecasting.reach import with_future
from trawlkit.forecasting.table import Asked
from trawlkit.results.activity import hidden_counts_of
from trawlkit.results.base import ProcessResults
from trawlkit.results.panels import reporting
from trawlkit.results.results import TrawlResults
from trawlkit.simulation.panels import simulate_panel


@attrs.frozen(eq=False, repr=False)
class _ByKey(Mapping[Any, Any]):
    """An answer for each series of a panel, which is worked out when it is asked for."""

    _panel: Panel
    _answer: Callable[[Any], Any]

    def __repr__(self) -> str:
        return f"<the hidden counts of {len(self):,} series, by key>"

    def __getitem__(self, key: Any) -> Any:
        return self._answer(key)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._panel)

    def __len__(self) -> int:
        return len(self._panel)


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class PanelResults(ProcessResults):
    r"""A model that is fitted to a `Panel`. Its estimates and their errors are read as those of `TrawlResults` are.

    With :math:`f_i` for the level and the dispersion of series :math:`i`, where those vary, the log-likelihood is

    .. math:: \ell = \sum_i \log E\,p(Y_{i1}, Y_{i2}, \ldots \mid f_i)

    With four or more series the standard errors are clustered by series, so they allow for any dependence within one.
    ``results[key]`` gives the `MemberResults` of one series.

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
    plot_activity = reporting.plot_activity

    def __getitem__(self, key: Any) -> MemberResults:
        """Return the results of one series under this fit."""
        data = self.dataset.member(key, needs_others=links_in(self.model.arrivals) is not None)
        member = MemberResults._of(attrs.evolve(self, dataset=data, is_maximum=False, search=None))
        llf = member._engine().loglike(self.model)
        return attrs.evolve(member, llf=llf, history=[llf])

    __iter__ = None  # or Python would try the keys 0, 1, and so on

    def robust(self) -> Self:
        """Return these results, whose errors are clustered already. With under four series there can be none such."""
        if self.robust_covariance is None and self._space.ranges and not self.is_debiased:
            raise DataError("Robust errors for a panel need four or more series. Fit the list(panel.values()).")
        return self

    def _describe_dependence(self) -> None:
        """Errors that are clustered by series hold under long memory too."""

    @cached_property
    def effects(self) -> pd.DataFrame:
        """By key, the ``level`` and the ``dispersion`` as multiples of the median series', where they vary.

        Each is the exponential of its logarithm's posterior mean. ``log_level_std`` and ``log_dispersion_std`` are the
        posterior standard deviations of the logarithms.
        """
        engine = self._engine()
        assert isinstance(engine, Panels)
        return engine.effects(self.model)

    def filter(self) -> Mapping[Any, FilteredSeries]:
        """Return, by key, the hidden counts at each time given the counts up to then. See `MemberResults`."""
        return _ByKey(self.dataset.panel, lambda key: self[key].filter())

    def smooth(self) -> Mapping[Any, SmoothedSeries]:
        """Return, by key, the hidden counts at each time given all the counts."""
        return _ByKey(self.dataset.panel, lambda key: self[key].smooth())

    def _forecast_table(self, asked: Asked, n_jobs: int | None = 1, progress: bool | None = False) -> pd.DataFrame:
        table = super()._forecast_table(asked, n_jobs, progress)
        if table["step"].max() > 1 and (explosion := self._describe_explosion()):
            warn(explosion, DataWarning)
        return table

    def outlook(
        self, steps: int, *, draws: int = 8000, rng: Seed = None, series: Any = None, covariates: Any = None
    ) -> Outlook:
        """Simulate the next `steps` of the sum over all the series, or of the `series` with a key.

        The other arguments are as for `TrawlResults.outlook`.
        """
        if series is not None:
            return self[series].outlook(steps, draws=draws, rng=rng, covariates=covariates)
        self.dataset.panel.warn_of_total()
        model, data = with_future(self.model, self.dataset, covariates)
        return outlook(model, data, steps, draws, rng, self.method, self.settings.initial)

    def simulate(self, rng: Seed = None) -> Panel:
        """Simulate a new panel with the steps, the gaps, the exposures and the covariates of the data."""
        return simulate_panel(self.model, self.dataset.panel, np.random.default_rng(rng))

    def apply(self, data: Panel, *, covariates: Any = None) -> Self:
        """Carry the estimates over to another panel, such as one with later rows or new series, without refitting.

        `covariates` are rows that cover its times, if the model has `Covariates` that do not.
        """
        if not isinstance(data, Panel):
            raise DataError("apply takes a Panel. Build one with Panel.from_long, from_wide or from_series.")
        require_like_exposures(self.dataset.panel, data)
        model, dataset = self.model.meet(data, covariates=covariates)
        moved = attrs.evolve(self, model=model, dataset=dataset, is_maximum=False)
        return attrs.evolve(moved, llf=moved._engine().loglike(model))


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class MemberResults(TrawlResults):
    r"""One series of a panel under the shared fit, as ``results[key]`` gives it, with what `TrawlResults` offer.

    The estimates and their errors are the panel's, and `llf` is this series' term. With :math:`f` for its level and its
    dispersion, a forecast is the mixture

    .. math:: p(Y_{n + k} \mid Y_1, \ldots, Y_n) = E\left[p(Y_{n + k} \mid Y_1, \ldots, Y_n, f) \mid Y_1, \ldots,
    Y_n\right]

    Hidden counts and activities hold :math:`f` at its posterior mean, and residuals at a draw from its posterior.

    References
    ----------
    Johnson, V. E. (2007). Bayesian model assessment using pivotal quantities.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> results = model.fit(model.simulate(50, rng=0, dt=1, series=["a", "b", "c"]))
    >>> len(results["b"].resid), results["b"].params.equals(results.params)
    (50, True)
    """

    dataset: PanelMember

    def __repr__(self) -> str:
        return f"MemberResults({self.model}, series={self.data.label!r}, llf={self.llf:.4f}, nobs={self.nobs})"

    def _refuse(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse what refits the model."""
        raise ModelError(
            "The parameters are shared, so one series says nothing of them by itself. Call this on the results of the "
            "whole panel, or fit the series alone."
        )

    bootstrap = profile = plot_profile = lr_test = debiased = _refuse

    def robust(self) -> Self:
        """Return these results if the panel's errors are clustered."""
        return self if self.robust_covariance else self._refuse()

    def _describe_dependence(self) -> None:
        """Errors that are clustered by series hold under long memory too."""

    def _factors(self) -> Floats | None:
        effects = self._engine_for(Panels, attrs.evolve(self.dataset, chosen=None)).effects(self.model)
        return effects.reindex(columns=["level", "dispersion"], fill_value=1.0).to_numpy().T

    def filter(self, *, rng: Seed = None) -> FilteredSeries:
        """Return the hidden counts at each time, given the data up to then. Nothing in that is random."""
        return hidden_counts_of(self, 0, smooth=False)

    def smooth(self, *, rng: Seed = None) -> SmoothedSeries:
        """Return the hidden counts at each time, given all the data."""
        return hidden_counts_of(self, 0, smooth=True)

    def apply(self, data: Any, *, kind: Any = None, time_unit: str | None = None, covariates: Any = None) -> Self:
        """Carry the estimates over to other counts of this series: a series, or a `Panel` that has its key."""
        key = self.dataset.scored.labels[0]
        panel = self.dataset.panel
        if not isinstance(data, Panel):
            if len(panel) > 1 or panel.exposure is not None or panel.covariates:
                raise DataError(
                    "This series has an exposure, covariates or neighbours. Pass a Panel that has them too."
                )
            series = as_series(data, kind or "sampled", time_unit, self.model.time_scale)
            data = Panel.from_series({key: series}, calendar=panel.grid.calendar, time_unit=panel.grid.timebase.unit)
        whole = attrs.evolve(PanelResults._of(self), dataset=PanelData.of(panel))
        return type(self)._of(whole.apply(data, covariates=covariates)[key])
