"""Sampled series under an arrival curve."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from tests.dense import compound_pmf
from tests.support import real, reference
from trawlkit import (
    Covariates,
    ExpTrawl,
    FiniteBasis,
    GammaTrawl,
    LogNormalTrawl,
    NegativeBinomial,
    Poisson,
    SampledSeries,
    Seasonal,
    Skellam,
    TrawlModel,
    Trend,
)
from trawlkit.activity.base import Calendar
from trawlkit.common.newton import Surface
from trawlkit.common.parameters import Space
from trawlkit.data.coerce import as_dataset
from trawlkit.engines.pairwise.engine import PairwiseEngine
from trawlkit.engines.snapshots import SpanAreas

SEASON = Seasonal(5, coefficients=[0.6, -0.3])
STEPS = Covariates(pd.DataFrame({"x": np.sin(np.arange(4000.0))}), [0.7])
CURVES = {
    "season": (SEASON, lambda t: np.exp(0.6 * np.cos(0.4 * np.pi * t) - 0.3 * np.sin(0.4 * np.pi * t))),
    "covariate": (STEPS, lambda t: np.exp(0.7 * np.sin(np.maximum(np.ceil(t), 0)))),
    "trend": (Trend(0.05), lambda t: np.exp(0.05 * np.maximum(t, 0))),
}
every_curve = pytest.mark.parametrize("name", CURVES)


def area(curve, trawl, born_by, alive_at):
    """Integrate a step at a time. Far back, a power-law tail needs only the mean of a periodic curve."""
    steps = np.append(np.arange(-4000.0, born_by), born_by)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    times = (steps[1:] + steps[:-1])[:, None] / 2 + np.outer(np.diff(steps) / 2, nodes)
    near = np.sum(curve(times) * trawl.survival(alive_at - times) * np.outer(np.diff(steps) / 2, weights))
    return near + integrate.quad(curve, -4005, -4000)[0] / 5 * trawl.overlap(alive_at + 4000)


@every_curve
@pytest.mark.parametrize(
    "trawl", [ExpTrawl(0.8), GammaTrawl(1.5, 2), LogNormalTrawl(1.1, 0.6)], ids=lambda trawl: trawl.name
)
def test_the_pairwise_likelihood_matches_direct_sums(name, trawl):
    (arrivals, curve), rates, values = CURVES[name], {1: 0.8, -1: 0.3, 2: 0.4}, [1, 3, np.nan, 0, 2]
    model, expected = TrawlModel(FiniteBasis(rates), trawl, arrivals=arrivals), 0.0
    for s, t in [(0, 1), (3, 4), (1, 3)]:
        shared = area(curve, trawl, s, t)
        areas = shared, area(curve, trawl, s, s) - shared, area(curve, trawl, t, t) - shared
        common, gone, fresh = (compound_pmf(rates, one, 60) for one in areas)
        expected += np.log(
            sum(common[60 + k] * gone[60 + values[s] - k] * fresh[60 + values[t] - k] for k in range(-30, 30))
        )
        assert np.ravel(SpanAreas.between(model, Calendar.of(SampledSeries(values)), s, t - s)) == pytest.approx(
            areas, rel=1e-6
        )
    assert model.pairwise_loglike(values, 2) == pytest.approx(expected, abs=1e-6)


@every_curve
@pytest.mark.parametrize("minus", [0, 0.6])
def test_the_exact_filter_and_smoother_match_dense_ones(name, minus):
    (arrivals, curve), trawl, counts = CURVES[name], ExpTrawl(0.8), np.arange(30)
    values = [np.nan, 2, 1, np.nan, np.nan, 4, 0, 1, np.nan]
    model = TrawlModel(Skellam(1.1, minus) if minus else Poisson(1.1), trawl, arrivals=arrivals)
    whole = [area(curve, trawl, t, t) for t in range(len(values))]

    def move(rate, t):
        newcomers = stats.poisson.pmf(counts[None] - counts[:, None], rate * (whole[t] - np.exp(-0.8) * whole[t - 1]))
        return stats.binom.pmf(counts[None], counts[:, None], np.exp(-0.8)) @ newcomers

    fits = [np.isnan(value) | (np.subtract.outer(counts, counts) == value) for value in values]
    forward = [fits[0] * np.outer(*(stats.poisson.pmf(counts, rate * whole[0]) for rate in (1.1, minus)))]
    backward = [np.ones((30, 30))]
    for t in range(1, len(values)):
        forward.append(fits[t] * (move(1.1, t).T @ forward[-1] @ move(minus, t)))
        backward.insert(0, move(1.1, len(values) - t) @ (fits[-t] * backward[0]) @ move(minus, len(values) - t).T)
    assert model.loglike(values) == pytest.approx(np.log(forward[-1].sum()), abs=1e-8)
    for hidden, laws in (
        (model.filter(values), np.array(forward)),
        (model.smooth(values), np.multiply(forward, backward)),
    ):
        assert hidden.mean[1].to_numpy() == pytest.approx(laws.sum(axis=2) @ counts / laws.sum(axis=(1, 2)), abs=1e-7)
    law = model.forecast(values, 2).pmf
    assert law[3] == pytest.approx(np.exp(model.loglike([*values, np.nan, 3]) - model.loglike(values)))
    assert model.loglike(values, initial="conditional") == pytest.approx(
        model.loglike(values) - model.loglike(values[:2])
    )


def test_the_expansion_has_the_derivatives_of_the_likelihood():
    model = TrawlModel(NegativeBinomial(2, 0.5), GammaTrawl(2, 3), arrivals=SEASON * STEPS)
    engine, space = PairwiseEngine(model, as_dataset(model.simulate(200, rng=0, dt=1)), lags=3), Space(model)
    plain, fast = Surface(space, engine.loglike, engine.terms), engine.surface(space)
    for found, expected in zip(
        [fast.curvature(space.origin) for _ in range(6)][-1], plain.curvature(space.origin), strict=True
    ):
        assert found == pytest.approx(expected, rel=1e-3, abs=0.01)
    assert engine.piece_scores(space, space.origin)[0].sum(axis=0) == pytest.approx(
        plain.slope(space.origin)[1], rel=1e-3, abs=0.01
    )


@pytest.mark.parametrize(
    ("basis", "trawl"),
    [(Poisson(2), ExpTrawl(0.5)), (NegativeBinomial(2, 0.5), LogNormalTrawl(2, 0.5))],
    ids=["exact", "pairwise"],
)
@pytest.mark.slow
def test_fits_recover_the_truth_and_forecast_as_a_backtest_does(basis, trawl):
    truth = TrawlModel(basis, trawl, arrivals=SEASON * STEPS)
    series, model, options = (
        truth.simulate(500, rng=0, dt=1),
        truth.with_params(dict.fromkeys(truth.params)),
        {} if trawl.memoryless else {"lags": 3},
    )
    results = model.fit(series, **options)
    assert ((results.params - pd.Series(truth.params)).abs() / results.bse).max() < 4
    assert results.diagnostics()["pvalue"].min() > 0.001
    scored = truth.backtest(series, 2, train=480, fixed=truth.params, **options).forecasts.iloc[5]
    assert scored["log_score"] == pytest.approx(-np.log(truth.forecast(series[:485], 2).pmf[scored["outcome"]]))


@pytest.mark.parametrize("basis", [Poisson(3), NegativeBinomial(2, 0.5)])
def test_an_outcome_far_in_the_tail_is_scored(basis):
    model = TrawlModel(basis, ExpTrawl(0.5), arrivals=SEASON)
    values = [*model.simulate(30, rng=0, dt=1).values, 150]
    score = model.backtest(values, train=31, fixed=model.params).forecasts["log_score"].iloc[0]
    gained = model.pairwise_loglike(values, 1) - model.pairwise_loglike(values[:-1], 1)
    assert score == pytest.approx(basis.logpmf(values[-2], area(CURVES["season"][1], model.trawl, 30, 30)) - gained)


def test_a_constant_curve_changes_nothing():
    plain = TrawlModel(Skellam(2, 1), ExpTrawl(0.5))
    model, series = attrs.evolve(plain, arrivals=Seasonal(7.3, coefficients=[0, 0])), plain.simulate(100, rng=0, dt=1)
    assert model.loglike(series) == pytest.approx(plain.loglike(series), abs=1e-9)
    assert model.pairwise_loglike(series) == pytest.approx(plain.pairwise_loglike(series), abs=1e-8)


def test_a_simulation_starts_in_the_periodic_state():
    model = TrawlModel(Poisson(400), LogNormalTrawl(1.1, 0.6), arrivals=SEASON)
    means = np.mean([model.simulate(2, rng=seed, dt=1).values for seed in range(30)], axis=0)
    assert means == pytest.approx(
        [400 * area(CURVES["season"][1], model.trawl, t, t) for t in range(3)], abs=4 * np.sqrt(800 / 30)
    )


def test_a_daily_season_follows_the_wall_clock_across_daylight_saving():
    model = TrawlModel(Poisson(20_000), ExpTrawl(20), arrivals=Seasonal("1D", coefficients=[-1, 0]))
    series = model.simulate(
        "4D", rng=0, origin=pd.Timestamp("2024-03-08", tz="America/New_York"), time_unit="hours", dt="1h"
    )
    values = series.to_series()
    assert values[values.index.hour == 6].to_numpy() == pytest.approx(1000, rel=0.13)  # an hour's slip is 26%
    fitted = model.with_params(dict.fromkeys(["arrivals.cos1[1D]", "arrivals.sin1[1D]"])).fit(series, fixed={"phi": 20})
    assert fitted.summary().facts["Peak of arrivals [1D]"][:4] in ("11:5", "12:0")
    assert model.loglike(series) > model.loglike(values.tz_convert("Etc/GMT+5"), time_unit="hours") + 500


def test_a_daily_season_forecasts_flights_better_than_ingarch():
    flights, peer = real("flights_in_air.csv"), reference("peers")[1]
    model = TrawlModel(Poisson(), ExpTrawl(), arrivals=Seasonal("1D", 4))
    score = model.backtest(flights.set_index(pd.to_datetime(flights["time"]))["flights"], train=peer["train"]).scores[
        "log_score"
    ][1]
    assert score < peer["ingarch_log_score"]
