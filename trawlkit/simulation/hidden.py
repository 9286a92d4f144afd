"""Drawing what is hidden in the arrival rate: what sets each series apart, and the paths of any hidden rates."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from trawlkit.activity.base import factors_in
from trawlkit.activity.hidden import HiddenState, Motion, factor_on_noise
from trawlkit.activity.panels import Varying
from trawlkit.common.arrays import Bools, Floats
from trawlkit.common.compiled import inner_kernel
from trawlkit.process import Process


class Traits(NamedTuple):
    """What never changes in each of some series."""

    #: The factors that are integrated out by quadrature.
    levels: Floats
    dispersions: Floats
    #: The factor on the noise of its hidden rates and on its shocks, and a row of the coefficients of its hidden state.
    volatilities: Floats
    coefficients: Floats

    @classmethod
    def drawn(cls, process: Process, count: int, rng: Generator, outlying: Bools | None = None) -> "Traits":
        """Draw those of so many new series, of which some may be outlying."""
        levels = dispersions = np.ones(count)
        for varying in process.factors_of(Varying):
            levels, dispersions = np.exp(varying.loadings @ rng.standard_normal((len(varying.integrated), count)))
        if (hidden := HiddenState.of(factors_in(process.arrivals))) is None:
            return cls(levels, dispersions, np.ones(count), np.zeros((count, 0)))
        volatilities = np.exp(np.sqrt(hidden.volatility_variance) * rng.standard_normal(count))
        coefficients = np.sqrt(hidden.variances) * rng.standard_normal((count, len(hidden.variances)))
        if outlying is not None:
            directions = hidden.outlying_directions
            coefficients[outlying] += rng.standard_normal((outlying.sum(), len(directions))) @ directions
        return cls(levels, dispersions, volatilities, coefficients)


def root_of(covariances: Floats) -> Floats:
    """Return the symmetric square root of each of some covariances, which may be singular."""
    variances, axes = np.linalg.eigh(covariances)
    return axes * np.sqrt(np.maximum(variances, 0.0))[..., None, :] @ axes.swapaxes(-1, -2)


@inner_kernel
def _accumulate(transition: Floats, paths: Floats) -> None:
    """Turn noise, by path, step, number and draw, into the states that it drives."""
    count, steps, size, draws = paths.shape
    for path in range(count):
        for step in range(1, steps):
            for number in range(size):
                for other in range(size):
                    for draw in range(draws):
                        paths[path, step, number, draw] += (
                            transition[number, other] * paths[path, step - 1, other, draw]
                        )


def noise_paths(motion: Motion, covariances: Floats, draws: int, rng: Generator) -> Floats:
    """Draw the log factors of states that set out from zero, given the covariance of the noise by path and step."""
    normals = rng.standard_normal((*covariances.shape[:3], draws))
    paths = np.einsum("psij,psjd->psid", root_of(covariances), normals, order="C")
    _accumulate(motion.transition, paths)
    return np.einsum("i,psid->psd", motion.loading, paths)


def _log_factors(motion: Motion, volatilities: Floats, steps: int, rng: Generator) -> Floats:
    """Draw a path of some hidden rates for each of the volatilities, from one step before the first row on."""
    count = len(volatilities)
    variance, persistence, *_ = motion.volatility
    spells = np.sqrt(variance) * rng.standard_normal((1, steps, 1, count))
    spells[:, 1:] *= np.sqrt(1 - persistence**2)
    _accumulate(np.array([[persistence]]), spells)

    normals = rng.standard_normal((1, steps + 1, motion.size, count))
    first = root_of(motion.start_covariance()) @ normals[:, :1]
    later = root_of(motion.noise) @ normals[:, 1:] * np.sqrt(factor_on_noise(spells + np.log(volatilities)))
    paths = np.concatenate([first, later], axis=1)
    _accumulate(motion.transition, paths)
    return (motion.loading @ paths[0, 1:]).T


def hidden_factors(
    hidden: HiddenState, traits: Traits, by_step: Floats, of_panel: Floats, together: int, rng: Generator
) -> Floats:
    """Draw the hidden factor by series and step. So many series in a row share a rate.

    `by_step` and `of_panel` are the regressors, as `HiddenState.design` takes them.
    """
    count, steps, _ = of_panel.shape
    of_level, of_steps, of_rows = np.split(traits.coefficients, np.cumsum([hidden.has_level, by_step.shape[1]]), axis=1)
    logs = of_level.sum(axis=1, keepdims=True) + of_steps @ by_step.T
    if hidden.has_panel_covariates:
        logs += np.einsum("stc,sc->st", of_panel, of_rows)
    if hidden.own.size:
        logs += _log_factors(hidden.own, traits.volatilities, steps, rng)
    if hidden.shared.size:
        logs += np.repeat(_log_factors(hidden.shared, np.ones(count // together), steps, rng), together, axis=0)
    with np.errstate(over="ignore"):  # the simulation will say that it ran away
        return np.exp(logs)
