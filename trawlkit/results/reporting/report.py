"""What a fit's summary says, and the HTML page that sets it beside the pictures of `plots`."""

import base64
import html
import io
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from trawlkit.activity.areas import CohortGrid
from trawlkit.activity.base import Calendar
from trawlkit.activity.covariates import Covariates
from trawlkit.activity.panels import PanelCovariates
from trawlkit.activity.seasonal import Seasonal
from trawlkit.activity.stateful import ceilings, without_intervals
from trawlkit.common.atomic import FilePath, replacing
from trawlkit.common.errors import DataError, LimitError, message_of, remedy, warning_once
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.series import in_prices
from trawlkit.data.source import quoted
from trawlkit.data.time.timebase import say_phase
from trawlkit.engines.interface import Filters
from trawlkit.engines.registry import engines_for
from trawlkit.estimation.estimate import Estimate
from trawlkit.process import Process
from trawlkit.results.diagnostics import missed_feedback, missed_patterns, residual_tests
from trawlkit.results.reporting import plots
from trawlkit.results.summary import Summary, table_as_html
from trawlkit.trawls.base import Trawl
from trawlkit.version import __version__

# When a season peaks, in the terms of the data.
#
# A row of counts shows the arrivals of the whole step before it, and of those mostly the latest if lifetimes are short.
# So daily sales that peak on Saturday may have a curve that peaks on Friday morning. For snapshots, a season is
# therefore described by the rows at which its arrivals are first seen.


def extremes_in_words(process: Process, data: Dataset) -> dict[str, str]:
    """Say when each daily, weekly or yearly season of a model for dated data has its peak and its trough."""
    seconds = data.timebase.seconds
    said = {}
    for slot, activity in process.activities.items():
        for season in [factor for factor in activity.factors if isinstance(factor, Seasonal)]:
            period = season.length(data.timebase) * seconds
            if say_phase(0.0, period) is None:
                continue
            if data.is_events:
                quantities = season.quantities(data)
                times = [quantities[f"{name}_time[{season.label}]"][0] for name in ("peak", "trough")]
            else:
                times = _extreme_rows(season, process.trawl, max(data, key=len))
            step = (data.time_scale.step or 0.0) * seconds
            for name, time in zip(("Peak", "Trough"), times, strict=True):
                said[f"{name} of {slot} [{season.label}]"] = str(say_phase(time * seconds, period, step))
    return said


def _extreme_rows(season: Seasonal, trawl: Trawl, series: SampledSeries) -> list[float]:
    """Return the times by the wall clock of the rows, in one period, that see the most new arrivals and the fewest."""
    spacing = series.spacing
    gap = series.dt if spacing is None else spacing.mean_gap / series.timebase.seconds
    steps = np.arange(1, math.ceil(season.length(series.timebase) / gap - 1e-6) + 1)
    calendar = Calendar.of(series, (len(steps) + 1) * series.dt)
    arrivals = CohortGrid(season, calendar, len(steps) + 1).cohorts(season, trawl).fresh[steps]
    # Nights and weekends at which the series never has a row show nothing of the curve.
    has_rows = np.isin(steps % len(steps), np.rint(series.steps - series.steps[0]) % len(steps))
    is_whole_period = math.isclose(len(steps) * gap, season.length(series.timebase), rel_tol=1e-6)
    if is_whole_period and has_rows.any():
        arrivals[~has_rows] = np.nan
    extremes = steps[[np.nanargmax(arrivals), np.nanargmin(arrivals)]]
    return list(calendar.wall(calendar.start + extremes * series.dt))


_REJECTION_LEVEL = 0.01


def facts_of_time(fit: Estimate, derived: pd.DataFrame) -> dict[str, str]:
    """Put the derived lengths and points of time into words, for dated data."""
    timebase = fit.dataset.timebase
    if not timebase.is_dated:
        return {}
    estimates = derived["estimate"]
    facts = {"Half-life": timebase.say(estimates["half_life"])}
    if "lifetime_median" in estimates:
        facts["Median lifetime"] = timebase.say(estimates["lifetime_median"])
    return facts | extremes_in_words(fit.model, fit.dataset)


def facts_of_fit(fit: Estimate) -> dict[str, str]:
    """Say how a fit was made, and how well it did."""
    converged = "yes" if fit.converged else "NO"
    if fit.n_iter:
        converged += f", in {fit.n_iter} iteration" + "s" * (fit.n_iter != 1)
    method = f"{fit.method}, debiased" if fit.is_debiased else fit.method
    facts = {"Method": method, "Converged": converged, "Likelihood": fit.likelihood}
    aic, bic = ("CLAIC", "CLBIC") if fit.is_composite else ("AIC", "BIC")
    numbers = {"Log-likelihood": fit.llf, aic: fit.aic, bic: fit.bic}
    if fit.llf_error:  # which then stands next to its error
        numbers["Log-likelihood"] = numbers.pop("Log-likelihood")
    facts |= {name: f"{value:.4f}" for name, value in numbers.items() if not math.isnan(value)}
    if fit.llf_error:
        facts["Its Monte Carlo error"] = f"{fit.llf_error:.2g}"
    return facts | {"Standard errors": _errors(fit)}


def _facts(fit: Estimate, derived: pd.DataFrame) -> dict[str, str]:
    facts = fit.dataset.facts() | facts_of_time(fit, derived)
    if tick := fit.dataset.parts[0].tick:
        facts["Tick"] = f"{tick:g}"
    if "drift" in derived.index:
        facts["Price change"] = "{:+.6g} seen, {:+.3g} by the drift".format(*_changes(fit, derived))
    return facts | facts_of_fit(fit)


def _changes(fit: Estimate, derived: pd.DataFrame) -> tuple[float, float]:
    """Return a price's change over the data, and the change that the fitted drift implies."""
    seen = sum(int(path.values[-1] - path.values[0]) for path in fit.dataset)
    return in_prices(seen, fit.dataset.parts[0].tick), derived.loc["drift", "estimate"] * fit.dataset.duration


def _drift_notes(fit: Estimate, derived: pd.DataFrame) -> list[str]:
    """Say so if the drift is further from the price's change than the model's own randomness allows."""
    if "drift" not in derived.index:
        return []
    seen, implied = _changes(fit, derived)
    values = derived["estimate"]
    variance = values["efficient_variance_rate"] * fit.dataset.duration
    variance += 2 * len(fit.dataset) * values.get("noise_variance", 0.0)
    if (seen - implied) ** 2 <= 4 * variance:
        return []
    return [
        f"The fitted drift implies a change of {implied:+.3g} over the data, but the price changed by {seen:+.6g}. The "
        "rates of rises and falls have been bent to fit which moves revert, so do not trust the drift or long "
        "forecasts."
    ]


def bias_notes(fit: Estimate) -> list[str]:
    """Say how the approximation was allowed for."""
    if not fit._is_biased:
        return list(filter(None, [fit._describe_correction()]))
    explanation = (
        "The likelihood is approximate, which biases the estimates, though not the forecasts. Exact simulations of the "
        "model give the corrected estimates, which are the ones to publish. The errors and the intervals are theirs."
    )
    return [fit._describe_correction() or explanation]


def _errors(fit: Estimate) -> str:
    robust = fit.robust_covariance
    if robust is None and fit.error_df < math.inf:
        return f"{fit.cov_type}, t with {fit.error_df:g} df"
    if robust is None or robust.df == math.inf:
        return fit.cov_type
    kind = "sandwich, by series" if robust.clusters else "sandwich"
    return f"{kind}, t with {robust.df:g} df"


def with_levels(table: pd.DataFrame, alpha: float, title: str) -> pd.DataFrame:
    """Head a table of estimates, and name the ends of its intervals by their levels."""
    return table.rename(columns={"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}).rename_axis(title)


def parameter_table(fit: Estimate, alpha: float) -> pd.DataFrame:
    """Return the estimates with their errors and intervals, or with the reason why they have none."""
    corrected = fit._corrected()
    columns = [fit.params, corrected.bse, corrected.conf_int(alpha)]
    if any(allowed.surrounds_zero for allowed in fit._space.ranges.values()):
        pvalues = corrected.pvalues
        name = "z" if corrected.error_df == math.inf else "t"
        columns[2:2] = [corrected.tvalues.where(pvalues.notna()).rename(name), pvalues]
    if corrected is not fit and fit._is_biased:
        columns.insert(1, corrected.params.rename("corrected"))
    if fit.position_noise is not None:
        columns.append(fit.mc_error)
    table = pd.concat(columns, axis=1).astype(object)
    if fit.late_errors:  # which knew of no boundary but zero when it ended
        table.loc[corrected.bse.isna(), "std err"] = "boundary"
    table.loc[list(fit.settings.fixed), "std err"] = "fixed"
    for name in corrected.boundary:
        table.loc[name, "std err"] = "at zero" if corrected.model.params[name] == 0 else "boundary"
    return with_levels(table, alpha, "Parameter")


def derived_table(fit: Estimate, derived: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Head the derived quantities, and set any corrected values beside them."""
    table = with_levels(derived, alpha, "Derived quantity")
    if fit._is_biased and (corrected := fit._corrected()) is not fit:
        table.insert(1, "corrected", [value for value, _ in fit.real_terms(corrected.model).values()])
    return table


def notes_on_method(fit: Estimate) -> Iterator[str]:
    """Say what a reader must know of how the numbers were made."""
    if fit.model.clock is not None:
        yield (
            "The rates and the trawl count in the clock's time, which runs mean_speed times as fast as real time on "
            "average. The derived quantities are in real time, at that speed."
        )
    if fit.model.seasons and not fit.dataset.is_events:
        yield (
            "peak_time and trough_time are of the curve in continuous time. What arrives then is first seen at the "
            "next row."
        )
    for factor in [*fit.model.factors_of(Covariates), *fit.model.factors_of(PanelCovariates)]:
        for name, centre in zip(factor.names, factor.centres, strict=True):
            if centre:
                yield f"The covariate {quoted(name)} lies far from zero, so the rates are those at {centre:.10g}."
    for name, ceiling in ceilings(fit.model.arrivals).items():
        if fit.model.params[name] > ceiling and name not in fit.settings.fixed:
            yield (
                f"A penalty holds {name} back above {ceiling:g}, so read its estimate as 'at least that', and not by "
                "its standard error. The log-likelihood has no penalty."
            )
    for name, reason in without_intervals(fit.model.arrivals).items():
        if fit.model.params[name] and name not in fit.settings.fixed:
            yield f"No interval is given for {name}, and its standard error is no guide. {reason}"
    if fit.information is None:
        yield f"The method {fit.method!r} gives no standard errors here. " + remedy("Use {bootstrap}.")
    if not fit.is_maximum:
        yield "The log-likelihood is its value at these estimates, which were not chosen to maximise it."


def _notes_on_tests(fit: Estimate, tests: pd.DataFrame) -> Iterator[str]:
    if not (tests["pvalue"] < _REJECTION_LEVEL).any():
        yield from missed_feedback(fit)
        return
    verdict = f"The residual tests reject the model at the {_REJECTION_LEVEL:.0%} level"
    verdict += ": it is a poor fit to these data."
    if fit.is_maximum and not fit.robust_covariance:
        verdict += remedy(" Prefer the standard errors of {robust}.")
    yield verdict
    yield from missed_patterns(fit)
    if fit.search is None:
        yield remedy("{search} tries the alternatives, and ranks them.")


def notes_on_origin(fit: Estimate) -> Iterator[str]:
    """Say that a model was chosen by a search, and what happened in reading its data."""
    if fit.search is not None:
        count = fit.search.index.nunique()
        yield f"This model was chosen among {count} for these data. The errors and tests do not allow for that."
    if (source := fit.dataset.source) and source.remarks:
        yield f"On reading: {' '.join(source.remarks)}"


@warning_once
def summarise(fit: Estimate, alpha: float = 0.05, title: str | None = None) -> Summary:
    """Return the estimates, derived quantities and residual tests as one printable object.

    Parameters
    ----------
    alpha : float
        One less the confidence level of the intervals.
    title : str, optional
        The default is the name of the model.
    """
    derived = fit.derived(alpha=alpha)
    tables = [parameter_table(fit, alpha), derived_table(fit, derived, alpha)]
    notes = [message for message, _ in fit.cautions()]
    notes += [*_drift_notes(fit, derived), *bias_notes(fit), *notes_on_method(fit)]
    try:
        tests = residual_tests(fit)
    except (DataError, LimitError) as error:
        notes.append("There are no residual tests. " + message_of(error))
    else:
        if len(tests):
            tables.append(tests.rename(columns={"pvalue": "p-value"}).rename_axis("Residual test"))
        notes += _notes_on_tests(fit, tests)
    notes += notes_on_origin(fit)
    return Summary(fit.model.name if title is None else title, _facts(fit, derived), tables, notes)


# One self-contained HTML page for a fit.

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h3 { font-size: 1.6rem; margin: 2rem 0 0; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin: 2rem 0 0.3rem }
table { border-collapse: collapse; margin: 1.2rem 0; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 0.6rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th { font-weight: normal } th:first-child { text-align: left; width: 34% }
thead th { font-weight: 600; border-bottom: 2px solid #999 }
.facts td, .search td:last-child, .search th:last-child { text-align: left }
.search { font-size: 13px }
.note { background: #fff5e6; border-left: 4px solid #d9730d; padding: 0.5rem 0.8rem }
img { max-width: 100% } footer { color: #666; margin-top: 2rem }
"""
_ZOOM_ROWS = 250


class Picture(NamedTuple):
    """A section of a report: its heading, its grid of axes, and the function that draws on those."""

    heading: str
    rows: int
    columns: int
    draw: Callable[[Any], Any]
    shares_time: bool = True


class Table(NamedTuple):
    """A section of a report: its heading if it has one, and the function that gives a table and a remark on it."""

    heading: str
    make: Callable[[], tuple[pd.DataFrame, str]]


Section = Picture | Table


def _pictures(fit: Estimate) -> Iterator[Picture]:
    first = fit.dataset.parts[0]
    which = " (first series)" if len(fit.dataset) > 1 else ""
    zoom = (None, first.index[_ZOOM_ROWS]) if len(first) > 2 * _ZOOM_ROWS else None
    detail = f", first {_ZOOM_ROWS} rows" if zoom else ""
    yield Picture(f"Data{which}", 1, 1, lambda ax: plots.plot_path(fit, ax))
    if fit.model.activities:
        yield Picture("Activity", plots.rows_of_activity(fit), 1, lambda ax: plots.plot_activity(fit, ax))
    if "efficient price" in fit.model.features:
        heading = f"Efficient price{which}{detail}"
        yield Picture(heading, 1, 1, lambda ax: plots.plot_efficient_price(fit, ax, window=zoom))
    if fit.given or any(
        engine.accuracy_for(fit.model) == "exact" for engine in engines_for(fit.model, fit.dataset, Filters)
    ):
        sizes = min(len(fit.model.basis.sizes_within(64)), 2) or 1
        yield Picture(f"Hidden counts{which}{detail}", sizes, 1, lambda axes: plots.plot_counts(fit, axes, window=zoom))
    yield Picture("Diagnostics", 2, 3, lambda axes: plots.plot_diagnostics(fit, axes))
    yield Picture("Trawl", 1, 1, lambda ax: plots.plot_trawl(fit, ax))
    if fit.dataset.is_events and not fit.model.trawl.memoryless:
        yield Picture("Lifetimes", 1, 1, lambda ax: plots.plot_lifetimes(fit, ax))
    yield Picture("Forecast", 1, 1, lambda ax: plots.plot_forecast(fit, ax=ax))


@warning_once
def write_report(fit: Estimate, file: FilePath, title: str | None = None, *, in_flags: bool = False) -> None:
    """Write the summary, how the data were read and the model chosen, and the plots, as one self-contained HTML page.

    Parameters
    ----------
    file : path
    title : str, optional
        The default is the name of the model.
    in_flags : bool
        Whether to word advice for the command line.
    """
    story = [fit.dataset.describe(), *fit.choices]
    write_page(file, summarise(fit, title=title), story, fit.search, _pictures(fit), in_flags)


def _as_image(picture: Picture) -> str:
    from matplotlib.figure import Figure

    figure = Figure((11, 0.8 + 2.7 * picture.rows), layout="constrained")
    picture.draw(figure.subplots(picture.rows, picture.columns, sharex=picture.shares_time and picture.columns == 1))
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{html.escape(picture.heading)}" src="data:image/png;base64,{encoded}">'


def _as_table(section: Table) -> str:
    table, remark = section.make()
    paragraph = f"<p>{html.escape(remark)}</p>" if remark else ""
    rows = table_as_html(table) if len(table) else ""
    return paragraph + rows


def write_page(
    file: FilePath,
    summary: Summary,
    story: list[str],
    search: pd.DataFrame | None,
    pictures: Iterable[Picture],
    in_flags: bool,
    opening: Iterable[Section] = (),
) -> None:
    """Write any `opening`, a summary, the `story` of the data and the model, any search, and some pictures."""

    def worded(problem: BaseException | str) -> str:
        return message_of(problem).in_flags if in_flags else message_of(problem)

    def written(sections: Iterable[Section]) -> Iterator[str]:
        for section in sections:
            yield f"<h2>{html.escape(section.heading)}</h2>" if section.heading else ""
            try:
                yield _as_image(section) if isinstance(section, Picture) else _as_table(section)
            except (DataError, LimitError) as error:
                yield f'<p class="note">{html.escape(worded(error))}</p>' if section.heading else ""

    summary.notes[:] = map(worded, summary.notes)
    body = [*written(opening), summary.as_html(), "<h2>Source and choices</h2>"]
    body += [f"<p>{html.escape(worded(text))}</p>" for text in story]
    if search is not None:
        digits = 1 if "bic" in search else 4
        rounding = {"bic": 1, "seconds": 1, "delta": digits, "error": digits, "horizon_loss": 3}
        table = search.drop(columns=["method"]).round(rounding)
        body += ["<h2>Models tried</h2>", f'<div class="search">{table_as_html(table)}</div>']
    body += written(pictures)
    page = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{html.escape(summary.title)}</title><style>{_STYLE}</style></head><body>",
        *body,
        f"<footer>trawlkit {__version__}</footer></body></html>",
    ]
    with replacing(file) as stream:
        stream.write("\n".join(page).encode())
