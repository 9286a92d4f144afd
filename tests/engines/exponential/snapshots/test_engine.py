"""Exact likelihoods of sampled series, against matrix exponentials."""

import itertools

import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from tests.dense import dense_sampled
from tests.support import phis, rates, seeds
from trawlkit import (
    ExpTrawl,
    GammaTrawl,
    Geometric,
    LimitError,
    ModelError,
    Poisson,
    SampledSeries,
    Skellam,
    TrawlModel,
)
from trawlkit.engines.exponential.snapshots.engine import SampleChain
from trawlkit.engines.exponential.statistics import Dynamics


@given(rates, st.just(0.0) | rates, phis, st.floats(0.05, 2), seeds)
def test_equals_the_matrix_exponential(plus, minus, phi, dt, seed):
    plus, minus = 3 * plus, 3 * minus
    model = TrawlModel(Skellam(plus, minus) if minus else Poisson(plus), ExpTrawl(phi))
    rng = np.random.default_rng(seed)
    values = model.simulate(9 * dt, rng).sample(dt).values.copy()
    values[rng.choice(10, 4, replace=False)] = np.nan
    series, counts = SampledSeries(values, dt), np.arange(40)
    loglike, filtered, smoothed = dense_sampled(plus, minus, phi, series.times, values)
    assert model.loglike(series) == pytest.approx(loglike, rel=1e-9)
    for result, laws in ((model.filter(series), filtered), (model.smooth(series), smoothed)):
        for size, marginals in ((1, laws.sum(axis=2)), (-1, laws.sum(axis=1)))[: 1 + bool(minus)]:
            assert_allclose(result.mean[size], marginals @ counts, atol=1e-8)
            assert_allclose(result.var[size], marginals @ counts**2 - (marginals @ counts) ** 2, atol=1e-7)
            assert_allclose(result.pmf(size, 4 * dt).reindex(counts, fill_value=0), marginals[4], atol=1e-9)


def test_unequal_steps_and_times_between_samples():
    times, values = np.array([0, 1, 2, 3, 5.4, 6.4]), np.array([1, -1, 0, 2, -3, -2.0])
    model, series = TrawlModel(Skellam(1.5, 2), ExpTrawl(0.7)), SampledSeries.from_times(times, values)
    loglike, filtered, smoothed = dense_sampled(1.5, 2, 0.7, np.insert(times, 4, 3.7), np.insert(values, 4, np.nan))
    assert model.loglike(series) == pytest.approx(loglike, rel=1e-10)
    for result, laws in ((model.filter(series), filtered), (model.smooth(series), smoothed)):
        assert result.at(3.7)[1].item() == pytest.approx(laws[4].sum(axis=1) @ np.arange(40))


def log_step(before, after, keep, mean):
    kept = np.arange(min(before, after) + 1)
    return logsumexp(stats.binom.logpmf(kept, before, keep) + stats.poisson.logpmf(after - kept, mean * (1 - keep)))


def test_poisson_counts_in_the_tens_of_thousands():
    values = [30_000, 30_210, 29_950, 12, 45_000]
    expected = stats.poisson.logpmf(values[0], 30_000) + sum(
        log_step(*pair, np.exp(-0.5), 30_000) for pair in itertools.pairwise(values)
    )
    assert TrawlModel(Poisson(15_000), ExpTrawl(0.5)).loglike(np.array(values)) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(
    ("plus", "minus", "values"), [(15_000, 40, [29_900, 30_050]), (1, 1, [0, 400]), (1, 1, [90, -90])]
)
def test_two_skellam_samples_have_the_pair_probability(plus, minus, values):
    model, series = TrawlModel(Skellam(plus, minus), ExpTrawl(0.5)), SampledSeries(values)
    assert model.loglike(series) == pytest.approx(model.pairwise_loglike(series, lags=1), rel=1e-9)


def test_the_conditional_likelihood_leaves_out_the_first_value():
    model, values = TrawlModel(Skellam(1, 2), ExpTrawl(0.5)), np.array([1, 0, -2, -1])
    first = stats.skellam.logpmf(1, 2, 4)
    assert model.loglike(values, initial="conditional") == pytest.approx(model.loglike(values) - first)


def test_negative_counts_are_impossible_under_poisson():
    assert TrawlModel(Poisson(1), ExpTrawl(1)).loglike(np.array([1, -1, 2])) == -np.inf


@pytest.mark.parametrize(
    "model", [TrawlModel(Geometric(1, 0.5), ExpTrawl(1)), TrawlModel(Poisson(1), GammaTrawl(1, 1))]
)
def test_other_models_have_no_exact_likelihood(model):
    assert model.loglike(np.array([1, 2, 0])).error > 0
    with pytest.raises(ModelError, match="pairwise"):
        model.fit(np.array([1, 2, 0]), "exact")


def test_tables_beyond_the_limit_are_refused():
    with pytest.raises(LimitError, match="transition probabilities"):
        TrawlModel(Skellam(1, 1), ExpTrawl(1)).loglike(np.array([0, 50_000]))


@pytest.mark.parametrize("leap", [0, 150, 2500])
def test_a_strided_window_gives_the_likelihood_of_the_whole_one(leap):
    model = TrawlModel(Skellam(1500, 1200), ExpTrawl(0.7))
    values = model.simulate(5, rng=0, dt=1).values + np.array([0, 0, leap, 0, 0, 0])
    chain = SampleChain(SampledSeries(values, 1.0), None)
    strided, whole = (chain.run(Dynamics(model), keep).log_probs for keep in (False, True))
    assert strided == pytest.approx(whole, abs=1e-10)
    assert not np.array_equal(strided, whole)
