"""The summary, the pictures and the report of a fit to a panel. None of them grows with the number of series."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.activity.stateful import gain_names, links_in
from trawlkit.common.arrays import Ints
from trawlkit.common.errors import DataError, ModelError
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.keys import as_keys, as_text, matched
from trawlkit.data.panels.panel import Panel
from trawlkit.forecasting.table import Asked, forecast_table, name_of_level
from trawlkit.results.activity import require_activities
from trawlkit.results.reporting import describe, drawing
from trawlkit.results.reporting.drawing import FAN, FITTED, OBSERVED, Timeline, axes_or_new, finish
from trawlkit.results.reporting.report import Picture, write_page
from trawlkit.results.storage.atomic import FilePath
from trawlkit.results.summary import Summary

#: By default so many series are drawn, and at most so many can be.
_SHOWN = 4
_MOST_SHOWN = 24
#: From so many steps, a series' first value has little say in a fit.
_LONG_SERIES = 100
#: A forecast is drawn so many steps ahead by default, after so many times as many of the past.
_STEPS = 12
_PAST = 6
_PERCENTILES = {"least": 0, "10%": 0.1, "median": 0.5, "90%": 0.9, "most": 1}


def _mean_counts(panel: Panel) -> Any:
    is_seen = ~np.isnan(panel.counts)
    return panel.series_totals / panel.sum_by_series(is_seen.astype(float))


def _across_series(fit: Any) -> pd.DataFrame:
    effects = fit.effects.filter(["level", "dispersion"])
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
    if fit.cov_type == "observed information" and fit._space.ranges:
        yield "There are too few series to cluster the standard errors by, so they rest on the model being right."


def summarise(fit: Any, alpha: float = 0.05, title: str | None = None) -> Summary:
    """Return the estimates, the derived quantities and the spread across the series, as one printable object.

    The arguments are as for `TrawlResults.summary`.
    """
    derived = fit.derived(alpha=alpha)
    facts = fit.dataset.facts() | describe.facts_of_time(fit, derived) | describe.facts_of_fit(fit)
    if links := links_in(fit.model.arrivals):
        facts["Links"] = f"{links.weights.nnz:,}"
    tables = [describe.parameter_table(fit, alpha), describe.with_levels(derived, alpha, "Derived quantity")]
    notes = [message for message, _ in fit.cautions()]
    notes += [*_notes(fit), *describe.bias_notes(fit), *describe.notes_on_method(fit), *describe.notes_on_origin(fit)]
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
    data = fit.dataset if links_in(fit.model.arrivals) else PanelData.of(panel.take(np.unique(positions)))
    levels = [level for alpha in FAN for level in (alpha / 2, 1 - alpha / 2)]
    asked = Asked(steps=range(1, steps + 1), quantiles=levels, covariates=covariates, origin="series")
    table = forecast_table(fit.model, data, fit.method, fit.settings.initial, asked, 1, None)
    axes = axes_or_new(axes, len(positions), height=2.2)
    for ax, key in zip(axes, panel.labels[positions], strict=True):
        past = panel[key]
        ahead = table[[other == key for other in table["series"]]]
        timeline = Timeline.between(past, past.times[max(len(past) - _PAST * steps, 0)], past.closing_time)
        future = timeline.positions(past.timebase.times(pd.Index(ahead["time"])))
        timeline.line(ax, past.values, OBSERVED)
        for alpha, shade in FAN.items():
            lower, upper = (ahead[name_of_level(level)] for level in (alpha / 2, 1 - alpha / 2))
            ax.fill_between(future, lower, upper, step="mid", color=shade, lw=0, label=f"{1 - alpha:.0%}")
        ax.plot(future, ahead["mean"], color=FITTED, label="mean")
        drawing.whole_ticks(ax.yaxis)
        timeline.finish(ax, as_text(key), "count")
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


def plot_effects(fit: Any, axes: Any = None) -> Any:
    """Plot how the estimated levels and dispersions spread across the series, beside their fitted law."""
    names = [name for name in ("level", "dispersion") if name in fit.effects]
    if not names:
        raise ModelError("Nothing varies by series in this fit. Fit it with varying=.")
    axes = axes_or_new(axes, len(names), columns=len(names))
    for ax, name in zip(axes, names, strict=True):
        logs = np.log(fit.effects[name])
        ax.hist(logs, min(40, len(logs) // 3 + 2), density=True, color=OBSERVED, alpha=0.45, label="each series")
        if deviation := np.sqrt(fit.model.params[f"arrivals.{name}_variance"]):
            standard = np.linspace(-3, 3, 121)
            density = np.exp(-(standard**2) / 2) / np.sqrt(2 * np.pi) / deviation
            ax.plot(standard * deviation, density, color=FITTED, label="fitted law")
        finish(ax, f"The {name}s", f"log {name} (short series are drawn towards 0)", "density")
    return axes


def _plot_totals(fit: Any, ax: Any) -> None:
    (totals,) = fit.dataset.totals()
    timeline = Timeline.over(totals, None)
    timeline.line(ax, totals.values / len(fit.dataset.panel), OBSERVED, with_range=True)
    timeline.finish(ax, "Mean over the series", "count")


def _pictures(fit: Any) -> Iterator[Picture]:
    yield Picture("Data", 1, 1, lambda ax: _plot_totals(fit, ax))
    if varying := len(fit.effects.columns) // 2:
        yield Picture("What varies", 1, varying, lambda axes: plot_effects(fit, axes))
    shown = len(_chosen(fit.dataset.panel, None))
    yield Picture("Forecasts", shown, 1, lambda axes: plot_forecast(fit, axes=axes), shares_time=False)


def write_report(fit: Any, file: FilePath, title: str | None = None, *, in_flags: bool = False) -> None:
    """Write the summary and the plots as one HTML page. The arguments are as for `TrawlResults.report`."""
    write_page(
        file, summarise(fit, title=title), [fit.dataset.describe(), *fit.choices], fit.search, _pictures(fit), in_flags
    )
