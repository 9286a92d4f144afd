import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats
from scipy.special import gammaln, logsumexp

import trawlkit
from tests.dense import compound_pmf
from tests.support import rate_tables, real, reference
from trawlkit import (
    DataError,
    ExpTrawl,
    FiniteBasis,
    GammaTrawl,
    Geometric,
    InverseGaussianTrawl,
    MixedExpTrawl,
    ModelError,
    NegativeBinomial,
    Poisson,
    SampledSeries,
    Skellam,
    TrawlModel,
    TwoSided,
)
from trawlkit.engines.pairwise.pair_law import log_pair_probabilities
from trawlkit.engines.snapshots import SpanAreas

trawls = st.sampled_from(
    [ExpTrawl(1.3), GammaTrawl(0.6, 0.4), InverseGaussianTrawl(1.2, 0.8), MixedExpTrawl(0.7, 3, 0.5)]
)
bases = rate_tables().map(FiniteBasis) | st.sampled_from(
    [Skellam(1, 2), Geometric(1, 0.7), NegativeBinomial(2, 0.4), TwoSided(Geometric(1, 0.8), Poisson(1))]
)


@given(bases, trawls, st.floats(0.01, 20))
def test_pair_probabilities_normalise_to_the_marginal_law(basis, trawl, lag):
    model, values = TrawlModel(basis, trawl), np.arange(-60, 61)
    earlier, later = (own.ravel() for own in np.meshgrid(values, values))
    table = np.exp(
        log_pair_probabilities(
            model.basis, SpanAreas.constant(model.trawl, np.array([lag])), 0 * earlier, earlier, later
        )
    ).reshape(121, 121)
    assert table.sum() == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(table.sum(axis=0), model.pmf(values), atol=1e-11)
    assert values @ table @ values - model.mean() ** 2 == pytest.approx(model.var() * model.acf(lag), abs=1e-8)


def test_equals_a_sum_over_all_pairs_with_missing_values_and_several_days():
    table, trawl, dt = {1: 0.8, -2: 0.3, 3: 0.2}, GammaTrawl(1.5, 2), 0.5
    days, expected = [[1, -2, np.nan, 0, 4, 3], [0, 0, -1]], 0.0
    for lag in (1, 2):
        shared, own = (
            compound_pmf(table, area) for area in (trawl.overlap(lag * dt), trawl.area() - trawl.overlap(lag * dt))
        )
        for a, b in (pair for day in days for pair in zip(day, day[lag:], strict=False) if not np.isnan(pair).any()):
            expected += np.log(
                sum(shared[200 + k] * own[200 + int(a) - k] * own[200 + int(b) - k] for k in range(-90, 90))
            )
    found = TrawlModel(FiniteBasis(table), trawl).pairwise_loglike([SampledSeries(day, dt) for day in days], lags=2)
    assert found == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("values", [[30_100, 29_900], [30_000, 3], [52_000, 51_000]])
def test_large_counts_do_not_underflow(values):
    k, shared = np.arange(min(values) + 1), np.exp(-0.5)
    terms = stats.nbinom.logpmf(k, 20_000 * shared, 0.4) + sum(
        stats.nbinom.logpmf(value - k, 20_000 * (1 - shared), 0.4) for value in values
    )
    model = TrawlModel(NegativeBinomial(10_000, 0.6), ExpTrawl(0.5))
    assert model.pairwise_loglike(np.array(values), lags=1) == pytest.approx(logsumexp(terms), rel=1e-10)


@pytest.mark.parametrize("number", range(6))
def test_agilent(number):
    case = reference("agilent_pairwise")[number]
    model = TrawlModel(getattr(trawlkit, case["basis"])(), getattr(trawlkit, case["trawl"])())
    series = SampledSeries(real("agilent_spread_5s.csv")["spread"], dt=5 / 60)
    found = model.with_params(case["params"]).pairwise_loglike(series, lags=10)
    assert found == pytest.approx(case["pairwise_loglike"], abs=1e-4)


def test_refusals(day):
    model = TrawlModel(Poisson(1), ExpTrawl(1))
    with pytest.raises(DataError, match="too few points for lags=10"):
        model.pairwise_loglike(np.arange(6))
    with pytest.raises(ModelError, match="lags must be"):
        model.pairwise_loglike(np.arange(6), lags=0)
    with pytest.raises(ModelError, match=r"path\.sample"):
        model.pairwise_loglike(day)
    assert model.pairwise_loglike(np.array([1, -1, 2]), lags=1) == -np.inf


@pytest.mark.parametrize(
    ("basis", "level", "spread"),
    [
        (NegativeBinomial(50, 0.995), 10_000, 1400),
        (NegativeBinomial(1.5, 0.999), 1500, 400),
        (Poisson(20_000), 20_000, 140),
        (Geometric(30, 0.01), 3000, 700),
        (FiniteBasis({1: 30, 400: 6}), 2430, 5),
        (FiniteBasis({1: 0.1, 2: 3000}), 6000, 100),
        (TwoSided(Geometric(2, 0.02), Geometric(2, 0.02)), 0, 150),
    ],
    ids=str,
)
@pytest.mark.slow
def test_long_sums_equal_the_sum_of_every_term(basis, level, spread):
    earlier, later = np.rint(np.random.default_rng(0).normal(level, spread, (2, 8))).astype(np.int64)
    for kept in (1e-4, 0.03, 0.5, 0.99):
        areas = SpanAreas(*np.array([[kept], [1 - kept], [1.1 * (1 - kept)]]))
        first = -6000 * basis.is_two_sided
        shared, gone, fresh = basis.log_probabilities(np.arange(first, 21_000 + 2 * first), np.concatenate(areas))
        expected = []
        for a, b in zip(earlier, later, strict=True):
            totals = np.arange(first // 2, -first // 2 or min(a, b) + 1)
            expected.append(logsumexp(shared[totals - first] + gone[a - totals - first] + fresh[b - totals - first]))
        found = log_pair_probabilities(basis, areas, np.zeros(8, np.int64), earlier, later)
        # Each entry of the tables is rounded like its largest term, the log factorial of the level.
        assert found == pytest.approx(expected, abs=2e-16 * gammaln(max(level, 1000)), rel=1e-14)


def test_scores_of_large_counts_match_the_law_of_the_pairs():
    model = TrawlModel(NegativeBinomial(20, 0.99), ExpTrawl(0.5))
    series = model.simulate(30, rng=0, dt=1)
    scores = model.backtest(series, train=20, fixed=model.params).forecasts
    before, after = (scores[name].to_numpy() for name in ("latest", "outcome"))
    areas = SpanAreas.constant(model.trawl, np.ones(1))
    joint = log_pair_probabilities(model.basis, areas, 0 * before, before, after)
    assert scores["log_score"].to_numpy() == pytest.approx(model.basis.logpmf(before, 2.0) - joint, abs=1e-9)
