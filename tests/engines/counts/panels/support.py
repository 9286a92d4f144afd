"""A ragged panel, and plain twins of a panel's likelihood."""

import attrs
import numpy as np
import pandas as pd
from scipy import stats

from trawlkit import Feedback, NegativeBinomial, Panel, Shocks


def ragged_rows(count=6, steps=30, seed=0):
    """Return a long table whose series start and end apart, with gaps, one of one row and one of zeros."""
    rng = np.random.default_rng(seed)
    tables = []
    for number in range(count):
        times = np.arange(2 * number, steps - number) if number != 1 else np.array([5])
        counts = rng.negative_binomial(1, 1 / (1.5 + number), len(times)) * (number != 2) * 1.0
        counts[4:-1:9] = np.nan
        columns = {"ds": times, "y": counts, "x": rng.normal(size=len(times)), "size": 0.5 + number / 2}
        tables.append(pd.DataFrame({"unique_id": f"s{number}", **columns}))
    return pd.concat(tables, ignore_index=True)


def ragged(**options):
    return Panel.from_long(ragged_rows(), **options)


def member(model, level=1.0, dispersion=1.0):
    """Return the model of one series with a level and a dispersion, in the parameters of a single series."""
    basis = model.basis
    odds = basis.p / (1 - basis.p) * dispersion
    changes = NegativeBinomial(basis.m * level / dispersion, odds / (1 + odds)).params
    if model.factors_of(Feedback):
        changes["arrivals.strength"] = model.params["arrivals.strength"] / level
    if model.factors_of(Shocks):
        changes["arrivals.variance"] = model.params["arrivals.variance"] * dispersion
    return model.with_params(changes)


def with_factor(model, factor):
    return attrs.evolve(model, arrivals=model.arrivals * factor if model.arrivals else factor)


def network_loglike(counts, exposure, weights, nu, phi, strength, spillover, memory):
    """Return the log-likelihood of Poisson counts under exponential lifetimes, with a column for each series."""
    keep = np.exp(-phi)
    total = stats.poisson.logpmf(counts[0], nu / phi * exposure).sum()
    for step in range(1, len(counts)):
        fading = memory ** np.arange(step)[::-1]
        recent = fading @ counts[:step] / fading.sum()
        means = nu * (1 - keep) / phi * (exposure + strength * recent + spillover * weights @ recent)
        for before, now, mean in zip(counts[step - 1], counts[step], means, strict=True):
            kept = np.arange(before + 1)
            total += np.log(stats.binom.pmf(kept, before, keep) @ stats.poisson.pmf(now - kept, mean))
    return total
