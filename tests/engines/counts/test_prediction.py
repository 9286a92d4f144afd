"""Forecasts from the approximate filter."""

import numpy as np
import pandas as pd
import pytest

from tests.engines.counts.support import EPIDEMIC, MODELS, SEASON, with_gaps
from trawlkit import DataWarning, ExpTrawl, Feedback, LimitError, NegativeBinomial, Poisson, Shocks, TrawlModel


def test_forecasts_and_backtests_match_the_exact_engine():
    model = TrawlModel(Poisson(3), ExpTrawl(0.4), arrivals=SEASON)
    values = with_gaps(model.simulate(60, rng=0, dt=1).values)
    exact, found = (model.forecast(values, [0.5, 1, 30], method=method).pmf for method in ("exact", "approximate"))
    assert found.sub(exact, fill_value=0).abs().max(axis=None) < 1e-10
    exact, found = (
        model.backtest(values, [1, 3], fixed=model.params, method=method).forecasts
        for method in ("exact", "approximate")
    )
    pd.testing.assert_frame_equal(found, exact, rtol=1e-7, atol=1e-10)


def test_simulated_forecasts_match_the_exact_means_within_their_stated_errors():
    model = TrawlModel(Poisson(1), ExpTrawl(0.7), arrivals=Feedback(0.5, 0.8) * Shocks(0.3))
    values = [2.0, 0.0, 5.0, 12.0]
    forecasts = [model.forecast(values, steps=[1, 6], rng=seed) for seed in range(30)]
    for _ in range(6):
        level = np.average(values, weights=0.8 ** np.arange(len(values))[::-1])
        values.append(np.exp(-0.7) * values[-1] + (1 - np.exp(-0.7)) / 0.7 * (1 + 0.5 * level))
    assert forecasts[0].mean[1] == pytest.approx(values[4])
    assert forecasts[0].error["mean"][1] == 0
    scaled = [(forecast.mean[6] - values[-1]) / forecast.error["mean"][6] for forecast in forecasts]
    assert 0.6 < np.sqrt(np.mean(np.square(scaled))) < 1.4


@pytest.mark.parametrize("model", [EPIDEMIC, MODELS[2]], ids=lambda model: model.name)
@pytest.mark.slow
def test_forecast_intervals_cover(model):
    backtest = model.backtest(model.simulate(900, rng=0, dt=1), [1, 3], train=100, fixed=model.params)
    assert backtest.coverage(0.1)["randomised"].to_numpy() == pytest.approx(0.9, abs=0.035)
    assert backtest.scores["log_score"].is_monotonic_increasing


def test_residuals_pass_their_tests(epidemic):
    assert (epidemic.diagnostics()["pvalue"] > 0.01).sum() == 2


def test_explosive_feedback_forecasts_with_a_warning():
    model = TrawlModel(NegativeBinomial(1, 0.5), ExpTrawl(1), arrivals=Feedback(2, 0.1) * Shocks(0.2))
    with pytest.warns(DataWarning, match="explosive"):
        assert model.forecast([3, 6, 11], steps=[2, 6]).mean.is_monotonic_increasing
    with pytest.warns(DataWarning, match="explosive"), pytest.warns(DataWarning, match="runs away.*2,097,152"):
        assert np.isfinite(model.forecast([3, 6, 50_000], steps=8).quantile(0.1))
    with pytest.raises(LimitError, match="explosive"):
        model.simulate(10, dt=1)
