"""Naming what a rejected model has missed, with the option that allows for it."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from trawlkit.activity.excitation import excitation_of
from trawlkit.activity.stateful import follows_counts
from trawlkit.common.messages import Message, option, remedy
from trawlkit.data.patterns import decays_slowly, find_periods
from trawlkit.estimation.estimate import Estimate
from trawlkit.results.diagnostics import autocorrelations

_CYCLES = {"1D": "a daily cycle", "7D": "a weekly cycle", "1 year": "a yearly cycle"}
#: So many standard errors are clear evidence, which a right model gives about once in a thousand.
_CLEAR = 3.0
#: Fewer residuals than this show no pattern.
_LEAST_RESIDUALS = 50
#: The mean autocorrelation over so many lags, and the variance of the normal scores, matter only above these.
_LAGS = 10
_LEAST_CORRELATION = 0.01
_LEAST_DISPERSION = 1.05
#: A spell is short if the model makes this share of them shorter.
_SHORT = 0.05


def missed_patterns(fit: Estimate) -> list[str]:
    """Return a sentence for each pattern that the data show and the model lacks."""
    # A cycle that is left out looks like bursts too.
    return [*(list(_cycles(fit)) or _bursts(fit)), *_slow_decay(fit), *_overdispersion(fit)]


def missed_feedback(fit: Estimate) -> list[str]:
    """Return `missed_patterns` if there are signs of feedback, which the general tests of residuals often miss."""
    return [] if fit.dataset.is_events or not _follows_recent_values(fit) else missed_patterns(fit)


def _normal_scores(fit: Estimate) -> np.ndarray:
    return ndtri(np.clip(fit.residuals.uniforms, 1e-6, 1 - 1e-6))


def _is_correlated(values: np.ndarray) -> bool:
    """Tell whether the first few autocorrelations are clearly positive."""
    limit = max(_CLEAR / math.sqrt(_LAGS * max(len(values), 1)), _LEAST_CORRELATION)
    return len(values) > _LEAST_RESIDUALS and autocorrelations(values, _LAGS).mean() > limit


def _bursts(fit: Estimate) -> Iterator[str]:
    uniforms = fit.residuals.uniforms
    model = fit.model
    if fit.dataset.is_events:
        is_bunched = np.mean(uniforms < _SHORT) > 1.5 * _SHORT + _CLEAR * math.sqrt(_SHORT / len(uniforms))
        if not excitation_of(model.clock) and (is_bunched or _is_correlated(uniforms)):
            yield remedy("The jumps come in bursts: try {bursts}.")
    elif _follows_recent_values(fit):
        yield remedy("The series has bursts, in which high values bring large changes: try {feedback}.")


def _follows_recent_values(fit: Estimate) -> bool:
    """Tell whether the residuals of counts are higher, or wider, after high values. Feedback makes them both."""
    if not fit.model.basis.is_non_negative or follows_counts(fit.model.arrivals):
        return False
    recent = [pd.Series(series.values).ewm(alpha=0.5).mean().to_numpy()[series.pairs(1)[0]] for series in fit.dataset]
    levels = np.sqrt(np.concatenate(recent))
    if len(levels) < _LEAST_RESIDUALS:
        return False
    scores = _normal_scores(fit)
    surprises = scores + scores**2 / math.sqrt(2)  # under the model, two uncorrelated terms of variance 1
    products = (surprises - surprises.mean()) * (levels - levels.mean())
    return bool(products.sum() > _CLEAR * math.sqrt(products @ products))


def _cycles(fit: Estimate) -> Iterator[str]:
    known = [factor.length(fit.dataset.timebase) for factor in fit.model.seasons]
    for label, length, is_seen in find_periods(fit.dataset):
        if is_seen and not np.isclose(known, length, rtol=0.01).any():
            cycle = _CYCLES.get(str(label), f"a cycle of length {fit.dataset.timebase.say(length)}")
            period = f'"{label}"' if isinstance(label, str) else f"{label:.10g}"
            flag = option("seasonal", period.strip('"')).in_flags
            yield f"The data have {cycle}: try " + Message(f"arrivals=Seasonal({period})", flag) + "."


def _slow_decay(fit: Estimate) -> Iterator[str]:
    is_plain = fit.model.trawl.memoryless and fit.model.is_stationary and not fit.model.activities
    if is_plain and decays_slowly(fit.dataset.on_grid(fit.half_life)):
        trawl = option("mixture" if fit.dataset.is_events else "gamma")
        yield "The autocorrelation shows a slow decay, unlike an exponential: try " + trawl + "."


def _overdispersion(fit: Estimate) -> Iterator[str]:
    basis = fit.model.basis
    if not fit.dataset.is_events and basis.largest_size == 1:
        scores = _normal_scores(fit)
        if np.mean(scores**2) > _LEAST_DISPERSION + _CLEAR * math.sqrt(2 / len(scores)):
            larger = option("negative_binomial" if basis.is_non_negative else "two_sided")
            yield "The changes show overdispersion, being larger than events of size 1 explain: try " + larger + "."
