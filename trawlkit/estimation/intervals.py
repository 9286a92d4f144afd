"""The confidence intervals of an `Estimate`."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.activity.stateful import is_hidden, rates_in, without_intervals
from trawlkit.common.arrays import TINY
from trawlkit.common.parameters import NonNegative, Range
from trawlkit.estimation.correction import SAMPLED_ROWS, profile_reach
from trawlkit.process import Process

#: With a smaller error than this in logs or logits, the likelihood is as good as quadratic over an interval.
_QUADRATIC_ERROR = 0.1
#: Under a hidden rate, profiles would take minutes beyond this product of the counts and the free parameters.
_MOST_PROFILED_IF_HIDDEN = 20_000


def wald_interval(value: float, reach: float, allowed: Range) -> tuple[float, float]:
    """Return a Wald interval, built in logs or logits so that it stays inside the range."""
    if math.isnan(reach) or value not in allowed or not allowed.slope(value):
        return math.nan, math.nan
    if allowed.is_unbounded:
        return value - reach, value + reach
    centre = allowed.to_line(value)
    reach = reach / allowed.slope(value)
    return allowed.limited(centre - reach), allowed.limited(centre + reach)


def conf_int(results: Any, alpha: float = 0.05) -> pd.DataFrame:
    """Return confidence intervals, built in logs or logits so that they respect the parameters' ranges.

    Under an approximate likelihood they lie around the corrected estimates. Under rates with a state they reach
    further wherever the profile likelihood does. A drift's volatility gets none, since it would not hold.

    Parameters
    ----------
    alpha : float
        One less the confidence level.

    Returns
    -------
    DataFrame
        The columns ``lower`` and ``upper``, by parameter.
    """
    fit = results._corrected()
    params = fit.model.params
    ranges = fit.model.ranges
    critical = fit.critical_value(alpha)
    rows = {name: wald_interval(params[name], critical * error, ranges[name]) for name, error in fit.bse.items()}
    for name, (lower, upper) in _profile_ends(fit, critical).items():
        if not math.isnan(rows[name][0]):
            rows[name] = min(rows[name][0], lower), max(rows[name][1], upper)
    rows |= dict.fromkeys(without_intervals(getattr(fit.model, "arrivals", None)), (math.nan, math.nan))
    return pd.DataFrame(list(rows.values()), index=list(params), columns=["lower", "upper"])


def _profile_ends(corrected_fit: Any, critical: float) -> dict[str, tuple[float, float]]:
    """Return how far the likelihood itself lets the poorly determined parameters go, under rates with a state.

    Feedback and lifetimes can stand in for each other, as can shocks and large events. The likelihood is then far
    flatter away from its peak than its curvature says.
    """
    fit = (corrected_fit.carried_from or corrected_fit)._at_maximum()
    is_open = isinstance(fit.model, Process) and rates_in(fit.model.arrivals) and not fit.is_simulated
    if not (is_open and fit.is_maximum and fit.information and fit.nobs <= SAMPLED_ROWS):
        return {}
    if is_hidden(fit.model.arrivals) and fit.nobs * len(fit._space.ranges) > _MOST_PROFILED_IF_HIDDEN:
        return {}
    offsets = fit._offsets()
    space = offsets.space
    plain = fit.information.inverse
    errors = np.sqrt(np.diag(plain))
    own = corrected_fit._covariance_of_offsets() if corrected_fit.correction else corrected_fit.position_covariance
    stretches = np.sqrt(np.diag(own)) / (errors + TINY)
    centre = corrected_fit.correction.offsets if corrected_fit.correction else np.zeros(len(errors))
    surface = fit._engine().surface(space)
    ends = {}
    for number, (name, allowed) in enumerate(space.ranges.items()):
        # Near zero, the position of what may vanish is like a root, and is no measure of its relative error.
        scale = math.tanh(space.origin[number]) / 2 if isinstance(allowed, NonNegative) else 1.0
        is_quadratic = errors[number] < _QUADRATIC_ERROR * scale and not fit.boundary
        is_unwanted = name in corrected_fit.boundary or name in without_intervals(fit.model.arrivals)
        if is_quadratic or is_unwanted or name in fit.model.curve_params:
            continue
        found = []
        for sign, end in ((-1, allowed.lower), (1, allowed.upper)):
            refit = functools.partial(fit._loglike_off_boundary, name)
            reach = profile_reach(surface, plain, number, sign * critical * errors[number], critical**2 / 2, refit)
            there = fit.model._replace({name: allowed.limited(space.origin[number] + reach)})
            corrected = offsets.model_at(centre + stretches * offsets.of(there)).params[name]
            found.append(end if math.isinf(reach) else corrected)
        ends[name] = found[0], found[1]
    return ends
