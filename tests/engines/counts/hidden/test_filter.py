"""The filter under a hidden state, beside plain particle filters and the exact joint filter."""

import math

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests.engines.counts.hidden.plain import joint_filter, matrices, particle_filter
from tests.engines.counts.support import approximate, held, with_gaps
from trawlkit import (
    DataWarning,
    Drift,
    ExpTrawl,
    Feedback,
    GammaTrawl,
    Geometric,
    ModelError,
    NegativeBinomial,
    Panel,
    Poisson,
    Seasonal,
    SharedDrift,
    Shocks,
    TrawlModel,
    Varying,
)
from trawlkit.common.parameters import slopes_by_name
from trawlkit.engines.counts.hidden import passes
from trawlkit.engines.counts.hidden.paths import gamma_at, gamma_table
from trawlkit.engines.registry import engine_of

PLAIN = {"volatility": 0, "alarm": math.inf}
OWN = Drift(True, 0.02, 0.1, 0.002, 0.6, 0.5, alarm=1)
SHARED = SharedDrift(True, 0.01, 0.2, 0.001, 0.5, 0.4, alarm=1)
WEEK = Seasonal(7, coefficients=[0.2, 0.1, 0, 0.1])
ALL_VARY = Varying(
    ["level", "season", "volatility"], 0.3, volatility_variance=0.3, season_variance=0.05, season_smoothness=1
)


def log_rates(results, given):
    return np.log(results.activity()[given, "estimate"].to_numpy())


@pytest.mark.parametrize(
    ("nu", "phi", "rate"),
    [
        (8, 0.5, {"variance": 0.02, "reversion": 0.1}),
        (4, 0.15, {"variance": 0.002, "reversion": 0.1, "growth_variance": 0.001, "damping": 0.8}),
        (0.3, 1.0, {"variance": 0.1, "reversion": 0.05}),  # mostly zeros, where a gamma law is furthest from the truth
    ],
)
def test_it_is_close_to_a_particle_filter(nu, phi, rate):
    model = TrawlModel(Poisson(nu), ExpTrawl(phi), arrivals=Drift("damping" in rate, **rate, **PLAIN))
    values = model.simulate(59, rng=1, dt=1).values
    loglike, means = particle_filter(values, nu, phi, matrices(**rate), count=10_000)
    results = held(model, values)
    band = np.log(results.activity()["filtered"][["lower", "upper"]].to_numpy())
    assert results.llf == pytest.approx(loglike, abs=1.0)
    assert np.abs((band.mean(axis=1) - means[:, 0]) / np.ptp(band, axis=1) * 3.92).mean() < 0.15  # standard deviations


def test_its_volatility_is_close_to_a_particle_filters():
    model = TrawlModel(Poisson(30), ExpTrawl(3), arrivals=Drift(False, 0.02, 0.1, volatility=1.5, alarm=math.inf))
    values = model.simulate(149, rng=0, dt=1).values
    loglike = particle_filter(values, 30, 3, matrices(0.02, 0.1), volatility=1.5, count=10_000)[0]
    assert approximate(model, values) == pytest.approx(loglike, abs=0.02 * len(values))


def test_a_shared_rate_of_small_counts_is_close_to_a_particle_filter():
    arrivals = Drift(False, 0.01, 0.2, **PLAIN) * SharedDrift(False, 0.05, 0.1, **PLAIN)
    model = TrawlModel(Poisson(1.5), ExpTrawl(0.7), arrivals=arrivals)
    panel = model.simulate(39, rng=0, dt=1, series=4)
    loglike = particle_filter(panel.to_wide(), 1.5, 0.7, matrices(0.01, 0.2), matrices(0.05, 0.1), count=10_000)[0]
    assert approximate(model, panel) == pytest.approx(loglike, abs=1.0)


@pytest.mark.parametrize("reversion", [0.2, 0.002], ids=["reverting", "confounded with the shared level"])
def test_a_shared_rate_is_close_to_the_exact_joint_filter(reversion):
    own, shared = (0.002, reversion, 1e-4, 0.5), (0.01, 0.02, 1e-3, 0.7)
    arrivals = Drift(True, *own, **PLAIN) * SharedDrift(True, *shared, **PLAIN) * Varying("level", 0.1)
    model = TrawlModel(Poisson(300 * 50), ExpTrawl(50), arrivals=arrivals)
    panel = model.simulate(59, rng=2, dt=1, series=5)
    table = panel.to_wide().to_numpy()
    loglike, filtered, smoothed, (mean, covariance) = joint_filter(table, 300, matrices(*own), matrices(*shared), 0.1)
    results = held(model, panel)
    assert results.llf == pytest.approx(loglike, abs=0.01 * table.size)
    noise = 1 / np.sqrt(table[:, 0].mean())
    assert np.abs(log_rates(results[0], "filtered") - filtered[:, 0]).mean() < 0.2 * noise
    assert np.abs(log_rates(results[0], "smoothed") - smoothed[:, 0]).mean() < 0.3 * noise

    rates = 300 * np.exp(mean + np.diag(covariance) / 2)
    total = results.forecast_table([1], total=True, variance=True, draws=40_000)
    assert total["mean"][0] == pytest.approx(rates.sum(), rel=0.01)
    assert total["var"][0] == pytest.approx(rates.sum() + rates @ np.expm1(covariance) @ rates, rel=0.08)


def ragged(model):
    table = model.simulate(30, rng=0, dt=1, series=6).to_wide()
    table.iloc[:3, 1] = table.iloc[10:12, 2] = table.iloc[-2:, 3] = table.iloc[15] = np.nan
    return table


def assert_score_is_slope(model, data, initial="stationary", slack=1e-5):
    model, data = model.meet(data)
    engine = engine_of("approximate", model, data)(model, data, initial)
    assert engine.score(model)[1] == pytest.approx(slopes_by_name(engine.loglike, model), rel=slack, abs=slack)


@pytest.mark.parametrize("basis", [NegativeBinomial(5, 0.4), Geometric(2, 0.5), Poisson(0.2)], ids=lambda one: one.name)
def test_the_score_of_a_list_is_the_slope_of_the_likelihood(basis):
    model = TrawlModel(basis, GammaTrawl(2, 3), arrivals=OWN * Shocks(0.05) * Feedback(0.002, 0.5) * WEEK)
    assert_score_is_slope(model, [with_gaps(model.simulate(60, rng=0, dt=1).values), np.array([0, 0, 4, 0, 1])])


@pytest.mark.parametrize(
    "arrivals", [OWN * Shocks(0.05) * WEEK * ALL_VARY, OWN * SHARED * Shocks(0.05) * WEEK * ALL_VARY, SHARED], ids=repr
)
@pytest.mark.parametrize(("initial", "states"), [("stationary", 100_000), ("conditional", 1)])
def test_the_score_of_a_panel_is_the_slope_of_the_likelihood(arrivals, initial, states, monkeypatch):
    monkeypatch.setattr(passes, "STATES_AT_ONCE", states)
    model = TrawlModel(NegativeBinomial(5, 0.4), ExpTrawl(0.7), arrivals=arrivals)
    assert_score_is_slope(model, Panel.from_wide(ragged(model), absent="missing"), initial)


@pytest.mark.parametrize("shared", [[], [SHARED]], ids=["apart", "with a shared rate"])
def test_the_score_holds_with_outlying_series(shared):
    arrivals = OWN * WEEK * Seasonal(12, coefficients=[0.3, -0.2]) * attrs.evolve(ALL_VARY, outlying=[1, 4])
    model = TrawlModel(Poisson(5), ExpTrawl(0.7), arrivals=arrivals).with_more_arrivals(*shared)
    assert_score_is_slope(model, Panel.from_wide(ragged(model), absent="missing"))


def with_a_year(outlying):
    varying = Varying("season", season_variance=0, outlying=outlying)
    return TrawlModel(Poisson(50 * 20), ExpTrawl(50), arrivals=Seasonal(52, coefficients=[0.5, 0]) * varying)


def test_the_likelihood_of_an_outlying_series_is_an_integral_over_the_strength_of_its_season():
    table = pd.DataFrame(np.random.default_rng(0).poisson(20, (104, 2)), columns=["flat", "other"])
    results = held(with_a_year(["flat"]), Panel.from_wide(table))
    strengths = np.linspace(-3, 5, 4001)
    means = 20 * np.exp(0.5 * np.outer(strengths, np.cos(2 * np.pi * np.arange(104) / 52)))
    terms = stats.poisson.logpmf(table["flat"].to_numpy(), means).sum(axis=1) + stats.norm.logpdf(strengths, 1)
    assert results["flat"].llf == pytest.approx(special.logsumexp(terms) + math.log(0.002), abs=1.0)
    assert results["other"].llf < results["flat"].llf - 50
    assert results.forecast_table([1])["mean"].tolist() == pytest.approx([20, 20 * math.exp(0.5)], rel=0.06)


def test_only_outlying_series_are_simulated_with_strengths_of_their_own():
    table = with_a_year(range(300)).simulate(103, rng=0, dt=1, series=400).to_wide()
    wave = 0.5 * np.cos(2 * np.pi * np.arange(104) / 52)
    strengths = np.log(table + 0.5).T @ wave / (wave @ wave)
    assert (strengths[:300].mean(), strengths[:300].std()) == pytest.approx((1, 1), abs=0.15)
    assert strengths[300:].std() < 0.1


def test_outlying_series_are_checked():
    with pytest.raises(ModelError, match="let the season vary"):
        Varying("level", outlying=["a"])
    with pytest.raises(ModelError, match="a list of keys"):
        Varying("season", outlying="a")
    model = with_a_year(["c"])
    with pytest.warns(DataWarning, match="no key 'c' to treat as outlying"):
        results = held(model, model.simulate(120, rng=0, dt=1, series=2))
    assert len(results.backtest(origins=1).forecasts) == 2  # whose refits may be to a sample, and so do not warn again


def test_the_score_holds_with_own_covariates_and_with_quadrature():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"unique_id": np.repeat(range(5), 20), "ds": np.tile(range(20), 5), "x": rng.normal(size=100)})
    panel = Panel.from_long(rows.assign(y=rng.poisson(6, 100)), covariates=["x"])
    model = TrawlModel(NegativeBinomial(), ExpTrawl(), arrivals=Drift()).with_varying(["dispersion", "covariates"])
    start = engine_of("approximate", model, model.read(panel)).prepare(model, model.read(panel), ())
    values = [5, 0.4, 0.7, 0.02, 0.1, 0.3, 0.2, 0.05, 0.1]
    assert_score_is_slope(start.with_params(dict(zip(start.params, values, strict=True))), panel, slack=5e-3)


def test_no_drift_is_the_plain_model():
    model = TrawlModel(NegativeBinomial(5, 0.4), GammaTrawl(2, 3), arrivals=Shocks(0.1))
    # A shared rate would make a series that starts late begin with a gap, which is approximated in its own way.
    panel = Panel.from_wide(ragged(model).drop(columns=1), absent="missing")
    still = Drift(False, 0, 0.1, **PLAIN) * SharedDrift(False, 0, 0.1, **PLAIN)
    assert approximate(model.with_more_arrivals(*still.factors), panel) == pytest.approx(approximate(model, panel))


def test_the_order_of_the_series_and_the_workers_change_nothing():
    model = TrawlModel(Poisson(5), ExpTrawl(0.7), arrivals=OWN * SHARED * WEEK * ALL_VARY)
    table = ragged(model)
    first, second = (held(model, Panel.from_wide(one, absent="missing")) for one in (table, table.iloc[:, ::-1]))
    assert first.llf == pytest.approx(second.llf, abs=1e-9)
    assert first.llf == pytest.approx(first.llf_obs.sum())
    assert first.llf == pytest.approx(sum(first[key].llf for key in table))
    means = [one.forecast_table([1, 5]).set_index(["series", "step"])["mean"].sort_index() for one in (first, second)]
    pd.testing.assert_series_equal(*means)

    wide = held(model, model.simulate(10, rng=0, dt=1, series=300))
    one, two = (wide.forecast_table([3], [0.9], total=True, draws=100, n_jobs=jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_a_forecast_is_the_law_that_the_filter_scores():
    model = TrawlModel(NegativeBinomial(3, 0.4), GammaTrawl(2, 3), arrivals=OWN * Shocks(0.05) * WEEK)
    for past in ([4, 7, 3, 9, 12], [4, 7, 3, np.nan, np.nan]):
        gain = approximate(model, [*past, 6]) - approximate(model, past)
        assert held(model, past).forecast(steps=1).pmf[6] == pytest.approx(math.exp(gain))


def test_simulated_futures_have_the_means_and_the_first_law_in_closed_form():
    model = TrawlModel(Poisson(6), ExpTrawl(0.3), arrivals=OWN * Shocks(0.05) * WEEK)
    results = held(model, [20, 22, 30, 28, np.nan])
    paths = results.outlook(8, draws=40_000).paths
    errors = paths.std(axis=1) / math.sqrt(40_000)
    assert (np.abs(paths.mean(axis=1) - results.forecast_table(range(1, 9))["mean"].to_numpy()) < 4 * errors).all()
    assert paths.iloc[0].var() == pytest.approx(results.forecast(steps=1).var, rel=0.05)


def test_a_long_run_of_zeros_gives_small_quantiles():
    model = TrawlModel(Poisson(1), ExpTrawl(2), arrivals=Drift(False, 0.1, 0, volatility=1))
    table = held(model, [1, 0, 2] + [0] * 300).forecast_table([1, 12], [0.99])
    assert (table["0.99"] <= 1).all()
    assert (table["mean"] < 0.05).all()


@pytest.mark.parametrize("variance", [1e-6, 0.05, 1.0, 6.0])
def test_the_table_of_gamma_quantiles(variance):
    scores = np.array([-1.23, 0.04, 1.77, 3.05])
    found = [gamma_at.py_func(gamma_table(), score, variance) for score in scores]
    expected = stats.gamma.ppf(stats.norm.cdf(scores), 1 / variance) * variance
    assert found == pytest.approx(expected, rel=0.01, abs=1e-4)


@pytest.mark.parametrize(
    "rate", [Drift(True, 0.02, 0.05, 0.005, 0.8, 0.5), Drift(False, 0.2, 3, volatility=0)], ids=repr
)
def test_short_lifetimes_have_laws_in_closed_form_that_agree_with_simulation(rate):
    model = TrawlModel(Poisson(100), ExpTrawl(0.7), arrivals=rate * Shocks(0.02) * WEEK)
    results = held(model, [120, 150, 170, 160, 200, np.nan])
    levels = [0.025, 0.5, 0.975]
    table = results.forecast_table([2, 6], levels)
    paths = results.outlook(6, draws=40_000).paths.to_numpy()[[1, 5]]
    assert table.attrs["error"] == 0
    for quantiles, draws in zip(table[list(map(str, levels))].to_numpy(), paths, strict=True):
        assert np.mean(draws[:, None] <= quantiles, axis=0) == pytest.approx(levels, abs=0.02)
