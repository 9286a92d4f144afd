"""The results of a fit to a panel, and of one of its series under that fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, NoReturn, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.hidden import hidden_rates_in, moves_together, shares_a_rate
from trawlkit.activity.stateful import gain_names, links_in
from trawlkit.common.arrays import Ints, Seed, check_count, check_flags
from trawlkit.common.atomic import FilePath
from trawlkit.common.errors import DataError, DataWarning, ModelError, remedy, warn, warning_once
from trawlkit.common.habits import explaining_keywords
from trawlkit.data.coerce import as_series
from trawlkit.data.joining import longer_panel, longer_series
from trawlkit.data.panels.dataset import PanelData, PanelMember
from trawlkit.data.panels.future import require_like_exposures, usual_horizon
from trawlkit.data.panels.keys import as_keys, as_text, matched
from trawlkit.data.panels.panel import Panel
from trawlkit.engines.interface import Panels
from trawlkit.estimation.cautions import describe_explosion
from trawlkit.filtering.hidden_counts import FilteredSeries, SmoothedSeries
from trawlkit.forecasting.forecast import Outlook, outlook, with_future
from trawlkit.forecasting.table import Asked, answered, forecast_table
from trawlkit.results.activity import hidden_counts_of, require_activities
from trawlkit.results.backtest import Backtest
from trawlkit.results.effects import MULTIPLES, effect_tables, plot_effects
from trawlkit.results.handover import FAN_LEVELS, draw_fan, opening, plot_total, series_to_check
from trawlkit.results.reporting import report
from trawlkit.results.reporting.drawing import OBSERVED, Timeline, axes_or_new
from trawlkit.results.reporting.report import Picture, write_page
from trawlkit.results.results import ProcessResults, TrawlResults
from trawlkit.results.simulating import count_of, repeated, template
from trawlkit.results.summary import Summary
from trawlkit.simulation.hidden import Traits
from trawlkit.simulation.windows import simulate_panel

# The summary, the pictures and the report of a fit to a panel. None of them grows with the number of series.

#: By default so many series are drawn, and at most so many can be.
_SHOWN = 4
_MOST_SHOWN = 24
#: From so many steps, a series' first value has little say in a fit.
_LONG_SERIES = 100
#: A forecast is drawn so many steps ahead by default.
_STEPS = 12
_PERCENTILES = {"least": 0, "10%": 0.1, "median": 0.5, "90%": 0.9, "most": 1}


def _mean_counts(panel: Panel) -> Any:
    is_seen = ~np.isnan(panel.counts)
    return panel.series_totals / np.maximum(panel.sum_by_series(is_seen.astype(float)), 1)


def _across_series(fit: Any) -> pd.DataFrame:
    effects = fit.effects.filter(regex=f"^({'|'.join(MULTIPLES)}|beta\\[.*\\])$")
    by_series = effects.assign(mean_count=_mean_counts(fit.dataset.panel))
    table = by_series.quantile(list(_PERCENTILES.values())).set_axis(list(_PERCENTILES))
    return table.T.rename_axis("Across series")


def _notes(fit: Any) -> Iterator[str]:
    if not fit.effects.columns.empty:
        yield "The parameters are those of the median series. Levels and dispersions are multiples of its own."
    has_short_series = np.median(fit.dataset.panel.lengths) < _LONG_SERIES
    if "level" in fit.effects and gain_names(fit.model.arrivals) and has_short_series:
        yield (
            "In short series, feedback and a varying level are hard to tell apart, and the first values bias how the "
            "fit shares the memory between them. The forecasts suffer far less than those estimates."
        )
    if fit.dataset.panel.exposure is not None:
        yield "The rates, and the strength of any feedback, are per unit of exposure."
    if shares_a_rate(fit.model.arrivals) and not fit.robust_covariance:
        yield remedy("The series share a rate, so the standard errors are not clustered by series. See {robust}.")
    elif fit.cov_type == "observed information" and fit._space.ranges:
        yield "There are too few series to cluster the standard errors by, so they rest on the model being right."


@warning_once
def summarise(fit: Any, alpha: float = 0.05, title: str | None = None) -> Summary:
    """Return the estimates, the derived quantities and the spread across the series, as one printable object.

    The arguments are as for `TrawlResults.summary`.
    """
    derived = fit.derived(alpha=alpha)
    facts = fit.dataset.facts() | report.facts_of_time(fit, derived) | report.facts_of_fit(fit)
    if links := links_in(fit.model.arrivals):
        facts["Links"] = f"{links.weights.nnz:,}"
    tables = [report.parameter_table(fit, alpha), report.derived_table(fit, derived, alpha)]
    notes = [message for message, _ in fit.cautions()]
    notes += [*_notes(fit), *report.bias_notes(fit), *report.notes_on_method(fit), *report.notes_on_origin(fit)]
    return Summary(fit.model.name if title is None else title, facts, [*tables, _across_series(fit)], notes)


def _chosen(panel: Panel, series: Any) -> Ints:
    """Return the positions of some keys, or else of a few series from the largest down to a small one."""
    if series is None:
        by_size = np.argsort(-_mean_counts(panel), kind="stable")
        return by_size[np.unique(np.linspace(0, 0.9 * len(panel), _SHOWN).astype(np.int64))]
    keys = [series] if isinstance(series, str | tuple) or not np.ndim(series) else series
    if not 0 < len(keys) <= _MOST_SHOWN:
        raise DataError(f"A plot shows between 1 and {_MOST_SHOWN} series, not {len(keys):,}. Choose fewer.")
    return matched(panel.labels, as_keys(keys), "the panel")


def plot_forecast(
    fit: Any, steps: int = _STEPS, axes: Any = None, *, series: Any = None, covariates: Any = None
) -> Any:
    """Plot the end of a few series, each with a fan of predictive intervals, and return the axes.

    Parameters
    ----------
    steps : int
        How far ahead.
    axes : sequence of Axes, optional
        One for each series.
    series : key or list of keys, optional
        By default four, from the largest down to a small one.
    covariates : table, optional
        As for `forecast_table`.
    """
    panel = fit.dataset.panel
    positions = _chosen(panel, series)
    data = fit.dataset if moves_together(fit.model.arrivals) else PanelData.of(panel.take(np.unique(positions)))
    asked = Asked(steps=range(1, steps + 1), quantiles=FAN_LEVELS, covariates=covariates, origin="series")
    table = forecast_table(fit.model, data, fit.method, fit.settings.initial, asked, 1, None)
    axes = axes_or_new(axes, len(positions), height=2.2)
    for ax, key in zip(axes, panel.labels[positions], strict=True):
        draw_fan(ax, panel[key], table[[other == key for other in table["series"]]], as_text(key))
    _label_once(axes)
    return axes


def plot_activity(fit: Any, axes: Any = None, *, alpha: float = 0.05, series: Any = None) -> Any:
    """Plot, for a few series, the level at which the arrivals would hold the counts, and return the axes.

    `alpha` is as for `TrawlResults.plot_activity`, and the others as for `plot_forecast`.
    """
    keys = fit.dataset.panel.labels[_chosen(fit.dataset.panel, series)]
    members = [fit[key] for key in keys]
    require_activities(members[0])
    axes = axes_or_new(axes, len(keys), height=2.2)
    for ax, key, member in zip(axes, keys, members, strict=True):
        member.plot_activity(ax, alpha=alpha).set_title(as_text(key), loc="left")
    _label_once(axes)
    return axes


def _label_once(axes: Any) -> None:
    for ax in axes[1:]:
        ax.get_legend().remove()
    for ax in axes[:-1]:
        ax.set_xlabel("")


def _plot_totals(fit: Any, ax: Any) -> None:
    (totals,) = fit.dataset.totals()
    timeline = Timeline.over(totals, None)
    timeline.line(ax, totals.values / len(fit.dataset.panel), OBSERVED, with_range=True)
    timeline.finish(ax, "Mean over the series", "count")


def _pictures(fit: Any, steps: int, covariates: Any) -> Iterator[Picture]:
    yield Picture("Data", 1, 1, lambda ax: _plot_totals(fit, ax))
    if varying := len(fit._effect_tables):
        yield Picture("What varies", 1, varying, lambda axes: plot_effects(fit, axes))
    shown = len(_chosen(fit.dataset.panel, None))
    if hidden_rates_in(fit.model.arrivals):
        yield Picture("Hidden rates", shown, 1, lambda axes: plot_activity(fit, axes), shares_time=False)
    yield Picture(
        "Forecasts", shown, 1, lambda axes: plot_forecast(fit, steps, axes, covariates=covariates), shares_time=False
    )


@warning_once
def write_report(
    fit: Any,
    file: FilePath,
    title: str | None = None,
    *,
    in_flags: bool = False,
    steps: int | None = None,
    backtest: Backtest | bool = True,
    covariates: Any = None,
) -> None:
    """Write one HTML page: the total's forecast, the record of a backtest, the series that need a look, and the fit.

    Parameters
    ----------
    file, title, in_flags
        As for `TrawlResults.report`.
    steps : int, optional
        How far to forecast. The default is the usual horizon of such steps, as in `select_model`.
    backtest : Backtest or bool
        One that you have run. By default a short one is run on the last quarter of the times. False leaves it out.
    covariates : table, optional
        As for `forecast_table`.
    """
    steps = usual_horizon(fit.dataset.panel) if steps is None else steps
    check_count("steps", steps)
    remarks = [fit.dataset.describe(), *fit.choices]
    first = opening(fit, steps, backtest, covariates)
    write_page(
        file, summarise(fit, title=title), remarks, fit.search, _pictures(fit, steps, covariates), in_flags, first
    )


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

    With :math:`f_i` for whatever varies in series :math:`i`, and with no shared rate, the log-likelihood is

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

    summary = summarise
    report = write_report
    plot_forecast = plot_forecast
    plot_total = plot_total
    series_to_check = series_to_check
    plot_effects = plot_effects
    plot_activity = plot_activity

    def __getitem__(self, key: Any) -> MemberResults:
        """Return the results of one series under this fit."""
        data = self.dataset.member(key, needs_others=moves_together(self.model.arrivals))
        member = MemberResults._of(self._carried_to(data, self.model))
        llf = member._engine().loglike(self.model)
        return attrs.evolve(member, llf=llf, history=[llf], search=None)

    __iter__ = None  # or Python would try the keys 0, 1, and so on

    def robust(self) -> Self:
        """Return these results, whose errors are clustered already. With under four series there can be none such.

        If the series share a rate, the errors come from the slowest swings of the scores, as for one series.
        """
        if shares_a_rate(self.model.arrivals):
            return super().robust()
        if self.robust_covariance is None and self._space.ranges:
            raise DataError("Robust errors for a panel need four or more series. Fit the list(panel.values()).")
        return self

    _effect_tables = cached_property(effect_tables)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """By key, what each series' counts say of whatever varies.

        The ``level``, the ``dispersion`` and the ``volatility`` are multiples of the median series', each the
        exponential of its logarithm's posterior mean. Columns such as ``log_level_std`` are the posterior standard
        deviations of the logarithms. A season has a column for each part of its period, such as ``Monday`` or
        ``March``, with the series' whole multiplier then. A covariate has its ``beta[name]`` and ``beta[name]_std``.
        """
        return pd.concat([pd.DataFrame(index=self.dataset.scored.labels), *self._effect_tables.values()], axis=1)

    def activity(self, alpha: float = 0.05, *, series: Any) -> pd.DataFrame:
        """Return the multipliers of the `series` with a key. See `TrawlResults.activity`."""
        return self[series].activity(alpha)

    def filter(self) -> Mapping[Any, FilteredSeries]:
        """Return, by key, the hidden counts at each time given the counts up to then. See `MemberResults`."""
        return _ByKey(self.dataset.panel, lambda key: self[key].filter())

    def smooth(self) -> Mapping[Any, SmoothedSeries]:
        """Return, by key, the hidden counts at each time given all the counts."""
        return _ByKey(self.dataset.panel, lambda key: self[key].smooth())

    def _forecast_table(self, asked: Asked, n_jobs: int | None = 1, progress: bool | None = False) -> pd.DataFrame:
        table = super()._forecast_table(asked, n_jobs, progress)
        if table["step"].max() > 1 and (explosion := describe_explosion(self)):
            warn(explosion, DataWarning)
        return table

    def _futures(self, asked: Asked) -> tuple[Any, pd.Index, pd.Index | None]:
        each_alone = {key: key for key in self.dataset.panel}
        asked = attrs.evolve(asked, variance=True, groups=asked.groups if asked.is_of_sums else each_alone)
        found = answered(self.model, self.dataset, self.method, self.settings.initial, asked, 1, None)
        return found.answer.totals, found.times, found.labels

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

    @explaining_keywords
    def simulate(self, rng: Seed = None, *, nsimulations: int | None = None, repetitions: int | None = None) -> Any:
        """Simulate a new `Panel` with the steps, the gaps, the exposures and the covariates of the data.

        With `nsimulations`, every series has so many steps from the panel's start. With `repetitions`, the answer is a
        list. To go on from the end, use `outlook`, or ``results[key].simulate``.
        """
        generator = np.random.default_rng(rng)
        like = template(self.dataset, nsimulations).unwrap([])
        panels = [simulate_panel(self.model, like, generator) for _ in range(count_of(repetitions))]
        return repeated(panels, repetitions)

    @explaining_keywords
    def append(self, later: Panel, refit: bool = False, *, covariates: Any = None) -> Self:
        """Return results for the panel with the rows of a later one added. See `TrawlResults.append`."""
        check_flags(refit=refit)
        applied = self.apply(longer_panel(self.dataset.panel, later), covariates=covariates)
        return applied._refitted() if refit else applied

    def apply(self, data: Panel, *, covariates: Any = None) -> Self:
        """Carry the estimates over to another panel, such as one with later rows or new series, without refitting.

        `covariates` are rows that cover its times, if the model has `Covariates` that do not.
        """
        if not isinstance(data, Panel):
            raise DataError("apply takes a Panel. Build one with Panel.from_long, from_wide or from_series.")
        require_like_exposures(self.dataset.panel, data)
        model, dataset = self.model.meet(data, covariates=covariates)
        moved = self._carried_to(dataset, model)
        return attrs.evolve(moved, llf=moved._engine().loglike(model))


@attrs.frozen(eq=False, repr=False, slots=False, kw_only=True)
class MemberResults(TrawlResults):
    r"""One series of a panel under the shared fit, as ``results[key]`` gives it, with what `TrawlResults` offer.

    The estimates and their errors are the panel's, and `llf` is this series' term. With :math:`f` for its level and its
    dispersion, a forecast is the mixture

    .. math:: p(Y_{n + k} \mid Y_{1:n}) = E\left[p(Y_{n + k} \mid Y_{1:n}, f) \mid Y_{1:n}\right]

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

    backtest = bootstrap = profile = plot_profile = lr_test = debiased = _refitted = _refuse

    def robust(self) -> Self:
        """Return these results if the panel's errors are clustered."""
        return self if self.robust_covariance else self._refuse()

    def _traits(self) -> Traits | None:
        return self._engine_for(Panels, attrs.evolve(self.dataset, chosen=None)).traits(self.model)[0]

    def filter(self, *, rng: Seed = None) -> FilteredSeries:
        """Return the hidden counts at each time, given the data up to then. Nothing in that is random."""
        return hidden_counts_of(self, 0, smooth=False)

    def smooth(self, *, rng: Seed = None) -> SmoothedSeries:
        """Return the hidden counts at each time, given all the data."""
        return hidden_counts_of(self, 0, smooth=True)

    @explaining_keywords
    def append(self, later: Any, refit: bool = False, *, covariates: Any = None) -> Self:
        """Return results for this series with later rows added: counts, or a `Panel` that has its key."""
        if refit:
            self._refuse()
        whole = longer_panel(self.dataset.panel, later) if isinstance(later, Panel) else longer_series(self.data, later)
        return self.apply(whole, covariates=covariates)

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
