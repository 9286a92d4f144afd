"""Refitting with some parameters held, which profiles and likelihood-ratio tests both do."""

from collections.abc import Iterable, Mapping

import attrs
import numpy as np

from trawlkit.common.arrays import Floats
from trawlkit.common.errors import ConvergenceWarning, ModelError, warn
from trawlkit.common.messages import remedy
from trawlkit.estimation.estimate import Estimate
from trawlkit.estimation.methods import estimate
from trawlkit.process import Process

#: A quadratic log-likelihood is trusted within so many standard errors, and so far in logs or logits.
_QUADRATIC_ERRORS = 4
_QUADRATIC_REACH = 0.5
#: So near an ordinary maximum, a search may stop at this gain. Its last step leaves under a millionth.
_NEAR_TOLERANCE = 1e-3


def require_maximum(fit: Estimate, purpose: str) -> None:
    """Raise `ModelError` unless `llf` is the maximum of a likelihood."""
    if not (fit.is_maximum and fit.converged):
        cause = "did not converge" if fit.is_maximum else "does not maximise the likelihood of its data"
        raise ModelError(
            f"{purpose} needs a maximum, and this fit of {fit.model.name} {cause}. Refit by the default method."
        )
    if fit.information is None:
        cause = f"{purpose} needs standard errors, which the method {fit.method!r} does not give. "
        raise ModelError(cause + remedy("Use {bootstrap}, or refit by the default method."))


def require_free(fit: Estimate, names: Iterable[str]) -> None:
    for name in names:
        if name not in fit._space.ranges:
            raise ModelError(f"{name!r} is not a free parameter. Choose among: {', '.join(fit._space.ranges)}.")


def _likely_maximum(fit: Estimate, values: Mapping[str, float]) -> Process | None:
    """Move the other parameters as a quadratic log-likelihood would, if the values are near enough to trust that."""
    if (
        fit.information is None
        or fit.boundary
        or any(value not in fit.model.ranges[name] for name, value in values.items())
    ):
        return None
    space = fit._space
    covariance = fit.information.inverse
    held = [list(space.ranges).index(name) for name in values]
    moves = (space.position(fit.model.with_params(values)) - space.origin)[held]
    pull = np.linalg.pinv(covariance[np.ix_(held, held)]) @ moves
    step = covariance[:, held] @ pull
    is_near = pull @ moves < _QUADRATIC_ERRORS**2 and np.abs(step).max() < _QUADRATIC_REACH
    return space.at(space.origin + step) if is_near else None


def refit_with(fit: Estimate, values: Mapping[str, float]) -> Estimate:
    """Refit with more parameters held."""
    require_free(fit, values)
    settings = attrs.evolve(fit.settings, fixed={**fit.settings.fixed, **values})
    if (start := _likely_maximum(fit, values)) is not None:
        settings = attrs.evolve(settings, tol=max(settings.tol, _NEAR_TOLERANCE))
    refit = estimate(start or fit.model, fit.dataset, settings)
    if not refit.converged:
        warn(f"The fit with {dict(values)} held did not converge, so its likelihood is too low.", ConvergenceWarning)
    return refit


def restricted_loglike(fit: Estimate, values: Mapping[str, float]) -> float:
    """Return the maximum of the likelihood with more parameters held."""
    return refit_with(fit, values).llf


def inflation_of(fit: Estimate, slope: Floats) -> float:
    """Return how many times too fast the likelihood falls under a restriction, by the sandwich.

    `slope` is the gradient of the log-likelihood at the restricted maximum, at any scale.
    """
    assert fit.information is not None
    plain = float(slope @ fit.information.inverse @ slope)
    return float(slope @ fit.position_covariance @ slope) / plain if plain > 0 else 1.0
