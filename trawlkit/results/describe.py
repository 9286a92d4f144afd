"""What a fit's summary says."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import pandas as pd

from trawlkit.errors import DataError, LimitError
from trawlkit.messages import remedy
from trawlkit.results.estimate import Estimate
from trawlkit.results.summary import Summary

if TYPE_CHECKING:
    from trawlkit.results.results import TrawlResults


def _facts(fit: Estimate) -> dict[str, str]:
    data, tick = fit.dataset, fit.dataset.parts[0].tick
    kind = "event path" if data.is_events else "sampled series"
    if len(data) > 1:
        kind = f"{len(data):,} {kind}{'s' * data.is_events}"
    aic, bic = ("CLAIC", "CLBIC") if fit.is_composite else ("AIC", "BIC")
    numbers = {"Log-likelihood": fit.llf, aic: fit.aic, bic: fit.bic}
    return {
        "Data": kind if data.is_events else f"{kind}, dt = {data.dt:.6g}",
        "Jumps" if data.is_events else "Observations": f"{fit.nobs:,}",
        "Duration": f"{data.duration:,.8g}",
        "Time unit": data.clock.unit or "as in the data",
        **({"Tick": f"{tick:g}"} if tick else {}),
        "Method": fit.method,
        "Converged": ("yes" if fit.converged else "NO") + (f", in {fit.n_iter} iterations" if fit.n_iter else ""),
        "Likelihood": fit.likelihood,
        **{name: f"{value:.4f}" for name, value in numbers.items() if not math.isnan(value)},
        "Standard errors": _errors(fit),
    }


def _errors(fit: Estimate) -> str:
    robust = fit.robust_covariance
    if robust is None or robust.df == math.inf:
        return fit.cov_type
    return f"sandwich{', by series' * bool(robust.clusters)}, t with {robust.df:g} df"


def summarise(fit: TrawlResults, alpha: float, title: str | None) -> Summary:
    """Gather the facts, the tables and the notes."""
    ends = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    parameters = pd.concat([fit.params, fit.bse, fit.conf_int(alpha)], axis=1).astype(object)
    for names, status in ((fit.settings.fixed, "fixed"), (fit.boundary, "boundary")):
        parameters.loc[list(names), "std err"] = status
    tables = [
        parameters.rename(columns=ends).rename_axis("Parameter"),
        fit.derived(alpha=alpha).rename(columns=ends).rename_axis("Derived quantity"),
    ]
    notes = [message for message, _ in fit.cautions()]
    if fit.information is None:
        notes.append("The method of moments gives no standard errors here. Use results.bootstrap().")
    if not fit.is_maximum:
        notes.append("The log-likelihood is its value at these estimates, which were not chosen to maximise it.")
    try:
        tests = fit.diagnostics()
    except (DataError, LimitError) as error:
        notes.append(f"There are no residual tests. {error}")
    else:
        if len(tests):
            tables.append(tests.rename(columns={"pvalue": "p-value"}).rename_axis("Residual test"))
        if (tests["pvalue"] < 0.01).any():
            advice = (
                remedy(" Prefer the standard errors of {robust}.")
                if not fit.robust_covariance and fit.is_maximum
                else ""
            )
            notes.append(
                "The residual tests reject the model at the 1% level: it is a poor fit to these data." + advice
            )
    return Summary(fit.model.name if title is None else title, _facts(fit), tables, notes)
