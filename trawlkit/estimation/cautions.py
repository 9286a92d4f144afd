"""What a reader of an estimate must be told. Each function takes an `Estimate`."""

from typing import Any

from trawlkit.activity.stateful import gain_names, is_hidden
from trawlkit.common.errors import BoundaryWarning, ConvergenceWarning, DataWarning, remedy
from trawlkit.data.dataset import Dataset
from trawlkit.data.screening import describe_quiet_rows, describe_rounding
from trawlkit.process import Process

PERSISTENCE = (
    "The model's errors stay correlated over much of the data, as under a trend, drifting rates or long memory. The "
    "robust standard errors allow for what the data show of that, but may still be too small, and no estimator can do "
    "better from so few independent stretches. Fit four or more separate series, or a trawl with longer memory."
)
UNSETTLED = "The correction for the approximate likelihood did not settle, so some bias remains in the intervals."
NO_SIMULATIONS = "Errors, intervals and tests are not corrected by simulation, and may be wrong. "


def advice_without_correction(model: Process, data: Dataset) -> str:
    """Name a route that needs no correction."""
    if is_hidden(model.arrivals):
        return " A hidden rate that returns to its mean sooner, with a fixed reversion or damping, can be simulated."
    advice = " Under Poisson, with {shocks} for any overdispersion, none is needed."
    return remedy(advice if data.kind == "panel" else advice + " Nor is it under {method}.", method="mcem")


def cautions(fit: Any) -> list[tuple[str, type[Warning]]]:
    """Return what a reader of these numbers must be told, each with its class of warning."""
    found: list[tuple[str | None, type[Warning]]] = [
        (describe_stop(fit), ConvergenceWarning),
        (_describe_boundary(fit), BoundaryWarning),
        (describe_explosion(fit), DataWarning),
        (_describe_dependence(fit), DataWarning),
    ]
    found += [(note, DataWarning) for note in clock_cautions(fit)]
    found += [(note, ConvergenceWarning if fit.is_simulated else DataWarning) for note in fit.notes]
    return [(message, category) for message, category in found if message]


def describe_stop(fit: Any) -> str | None:
    """Say why a fit did not converge, if it did not."""
    if fit.converged:
        return None
    if fit.is_debiased:
        return UNSETTLED + advice_without_correction(fit.model, fit.dataset)
    if fit.is_simulated:
        return f"The Monte Carlo fit did not converge, in {fit.n_iter} iterations."
    stop = f"The fit did not converge, and stopped after {fit.n_iter} iterations short of a maximum."
    if fit.n_iter >= fit.settings.max_iter:
        return f"{stop} Raise max_iter, or continue from results.model."
    return f"{stop} Try other starting values."


def _describe_boundary(fit: Any) -> str | None:
    params = fit.model.params
    stuck = [name for name in fit.boundary if params[name] != 0]  # a weight of zero is normal
    if not stuck:
        return None
    values = ", ".join(f"{name} = {params[name]:.4g}" for name in stuck)
    sentences = [
        f"On the boundary of the parameter space, or not determined by the data: {values}. The fit is as good "
        "further out, so these have no standard errors. Consider a simpler model, or fix one of them."
    ]
    if set(stuck) & set(fit.model.trawl_names.values()):
        sentences.append(fit.model.trawl.simplification)
    if set(stuck) & set(fit.model.curve_params):
        sentences.append(
            "An arrival curve does this at times with no arrivals, and is still well fitted at the others."
        )
    return " ".join(filter(None, sentences))


def describe_explosion(fit: Any) -> str | None:
    """Say that its feedback is explosive, if it is."""
    if not gain_names(fit.model.arrivals):
        return None
    reproduction = fit.real_terms(fit.model)["reproduction"][0]
    if reproduction < 1:
        return None
    return f"The fitted feedback is explosive: its reproduction is {reproduction:.3g}. Trust only short forecasts."


def _describe_dependence(fit: Any) -> str | None:
    if fit.dataset.kind == "panel":  # errors that are clustered by series hold under long memory too
        return None
    if fit.cov_type == "sandwich" and fit._has_long_memory:
        return remedy(
            "The fitted trawl has long memory, under which the usual standard errors and information criteria are "
            "not valid. The intervals of {bootstrap} come closer, though they too can be too short."
        )
    return PERSISTENCE if fit.robust_covariance and fit.robust_covariance.is_persistent else None


def clock_cautions(fit: Any) -> list[str]:
    """Return the signs that the times of the rows mislead the fit."""
    hides_departures = fit.model.basis.is_two_sided and fit.computes not in ("counts", "lifetimes")
    slowness = fit.half_life / fit.model.trawl.half_life() if fit.model.clock else 1.0
    rounding = describe_rounding(fit.dataset, fit.model.trawl.area() * slowness, hides_departures)
    return [note for note in (rounding, describe_quiet_rows(fit.dataset)) if note]
