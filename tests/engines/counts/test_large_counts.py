"""Counts too large for every split, or every value of a forecast, to be visited."""

import numpy as np
import pytest
from scipy import special, stats

from tests.engines.counts.support import approximate, held
from trawlkit import ExpTrawl, LimitError, NegativeBinomial, Poisson, Shocks, TrawlModel
from trawlkit.common.parameters import Space
from trawlkit.engines.counts.engine import CountEngine


def lumpy(phi, shape=25, mean=1e6):
    return TrawlModel(NegativeBinomial(shape * phi, mean / (mean + shape)), ExpTrawl(phi))


def laws_after_the_first(phi, latest, shape=25, mean=1e6):
    """The first value has beta-binomial survivors, exactly."""
    keep = np.exp(-phi)
    newcomers = stats.nbinom(shape * (1 - keep), shape / (mean + shape))
    return stats.betabinom(latest, shape * keep, shape * (1 - keep)), newcomers


# From a normal peak, to a spike at none and at all of the survivors.
@pytest.mark.parametrize("phi", [0.01, 0.5, 3, 6, 15])
@pytest.mark.parametrize("values", [(900_000, 1_200_000), (1_100_000, 700_000), (3000, 2500)])
def test_the_quadrature_equals_the_sum_over_all_splits(phi, values):
    model = lumpy(phi)
    survivors, newcomers = laws_after_the_first(phi, values[0])
    kept = np.arange(min(values) + 1)
    expected = special.logsumexp(survivors.logpmf(kept) + newcomers.logpmf(values[1] - kept))
    assert approximate(model, np.array(values), initial="conditional") == pytest.approx(expected, abs=5e-8)


@pytest.mark.parametrize("model", [lumpy(0.5), lumpy(5), TrawlModel(Poisson(5e5), ExpTrawl(0.5), arrivals=Shocks(0.1))])
def test_the_score_is_the_slope_of_the_likelihood(model):
    model, data = model.meet(np.random.default_rng(0).negative_binomial(100, 1e-4, 20))
    engine = CountEngine(model, data)
    space = Space(model)
    steps = 1e-3 * np.eye(len(space.ranges))  # a shorter one would show the rounding of terms near 1e7
    rises = [
        engine.loglike(space.at(space.origin + step)) - engine.loglike(space.at(space.origin - step)) for step in steps
    ]
    assert space.slopes(model) * list(engine.score(model)[1].values()) == pytest.approx(
        np.array(rises) / 2e-3, rel=1e-3
    )


@pytest.mark.parametrize("phi", [0.05, 0.5, 5])
def test_quantiles_on_a_lattice_have_the_right_probabilities(phi):
    levels = [0.01, 0.5, 0.99]
    table = held(lumpy(phi), [np.array([10**6, 10**6 + 1]), np.array([np.nan, 900_000])]).forecast_table(1, levels)
    survivors, newcomers = laws_after_the_first(phi, 900_000)
    kept = np.arange(0, 900_001)
    probs = survivors.pmf(kept)
    below = newcomers.cdf(np.arange(2_500_000))
    for level in levels:
        quantile = table[str(level)][1]
        assert probs[: quantile + 1] @ below[quantile - kept[: quantile + 1]] == pytest.approx(level, abs=2e-4)


def test_the_default_fit_of_national_totals():
    truth = lumpy(0.5)
    rng = np.random.default_rng(0)
    cohorts = [rng.negative_binomial(25 * (1 - np.exp(-0.5)), 25 / (1e6 + 25)) for _ in range(260)]
    values = np.convolve(cohorts, np.exp(-0.5 * np.arange(60)), "valid").astype(int)
    results = truth.with_params(dict.fromkeys(truth.params)).fit(values)
    assert results.method == "approximate"
    assert results.model.mean() == pytest.approx(values.mean(), rel=0.02)
    with pytest.raises(LimitError, match="coarser units"):
        _ = results.model.filter(values, method="approximate").mean
