"""Models and helpers for the tests of the approximate engine."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests.support import RestatedGeometric, Weibull
from trawlkit import (
    ExpTrawl,
    Feedback,
    FiniteBasis,
    GammaTrawl,
    LogNormalTrawl,
    NegativeBinomial,
    Poisson,
    Seasonal,
    Shocks,
    TrawlModel,
)

SEASON = Seasonal(7, coefficients=[0.4, -0.2])
LUMPY = TrawlModel(NegativeBinomial(1, 0.6), ExpTrawl(0.4))
EPIDEMIC = TrawlModel(NegativeBinomial(1, 0.4), ExpTrawl(0.8), arrivals=Feedback(0.6, 0.5) * Shocks(0.3))


def approximate(model, data, **options):
    return model.loglike(data, method="approximate", **options)


def held(model, data, method="approximate"):
    return model.fit(data, method, fixed=model.params)


def unset(model):
    return model.with_params(dict.fromkeys(model.params))


def with_gaps(values):
    values = np.array(values, dtype=float)
    values[[0, 7, 20, 21, 22, -1]] = np.nan
    return values


MODELS = [
    TrawlModel(Poisson(2), LogNormalTrawl(2.5, 0.4), arrivals=SEASON),
    EPIDEMIC,
    TrawlModel(RestatedGeometric(1, 0.5), Weibull(2, 0.8), arrivals=Feedback(0.05, 0.6) * Shocks(0.2) * SEASON),
    TrawlModel(FiniteBasis({1: 1.0, 3: 0.5}), GammaTrawl(2, 3)),
    TrawlModel(NegativeBinomial(40, 0.7), GammaTrawl(2, 3), arrivals=Shocks(0.02)),
]

every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)


def markov_loglike(values, nu, phi, strength, memory, shocks=0.0):
    """Sum over the survivors of each step, from the definition of the model."""
    rows = np.flatnonzero(~np.isnan(values))
    seen = values[rows].astype(int)
    levels = pd.Series(seen).ewm(alpha=1 - memory).mean()
    total = stats.poisson.logpmf(seen[0], nu / phi) if not shocks else 0.0
    for gap, before, after, level in zip(np.diff(rows), seen[:-1], seen[1:], levels, strict=False):
        kept = np.exp(-phi * gap)
        mean = nu / phi * (1 - kept) * (1 + strength * level)
        newcomers = stats.nbinom(1 / shocks, 1 / (1 + shocks * mean)) if shocks else stats.poisson(mean)
        survivors = np.arange(min(before, after) + 1)
        total += special.logsumexp(stats.binom.logpmf(survivors, before, kept) + newcomers.logpmf(after - survivors))
    return total
