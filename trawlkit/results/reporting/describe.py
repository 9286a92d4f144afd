"""What a fit's summary says."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from trawlkit.activity.areas import CohortGrid
from trawlkit.activity.base import Calendar
from trawlkit.activity.covariates import Covariates
from trawlkit.activity.panels import PanelCovariates
from trawlkit.activity.seasonal import Seasonal
from trawlkit.common.errors import DataError, LimitError, message_of, remedy
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.series import in_prices
from trawlkit.data.source import quoted
from trawlkit.data.time.timebase import say_phase
from trawlkit.estimation.estimate import Estimate
from trawlkit.process import Process
from trawlkit.results.diagnostics import missed_feedback, missed_patterns, residual_tests
from trawlkit.results.summary import Summary
from trawlkit.trawls.base import Trawl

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
    """Say so if the approximation biases the estimates. Under `Poisson` no bias has been seen."""
    if not (fit.is_approximate and fit.is_maximum and fit._space.ranges and fit.model.basis.largest_size > 1):
        return []
    return [
        "The likelihood is approximate. Where events have several sizes that biases the estimates, most of all the "
        + remedy("dispersion, though not the forecasts. Before you publish them, use {debiased}.")
    ]


def _errors(fit: Estimate) -> str:
    robust = fit.robust_covariance
    if robust is None or robust.df == math.inf:
        return fit.cov_type
    kind = "sandwich, by series" if robust.clusters else "sandwich"
    return f"{kind}, t with {robust.df:g} df"


def with_levels(table: pd.DataFrame, alpha: float, title: str) -> pd.DataFrame:
    """Head a table of estimates, and name the ends of its intervals by their levels."""
    return table.rename(columns={"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}).rename_axis(title)


def parameter_table(fit: Estimate, alpha: float) -> pd.DataFrame:
    """Return the estimates with their errors and intervals, or with the reason why they have none."""
    columns = [fit.params, fit.bse, fit.conf_int(alpha)]
    if fit.position_noise is not None:
        columns.append(fit.mc_error)
    table = pd.concat(columns, axis=1).astype(object)
    table.loc[list(fit.settings.fixed), "std err"] = "fixed"
    for name in fit.boundary:
        table.loc[name, "std err"] = "at zero" if fit.model.params[name] == 0 else "boundary"
    return with_levels(table, alpha, "Parameter")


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
    tables = [parameter_table(fit, alpha), with_levels(derived, alpha, "Derived quantity")]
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
