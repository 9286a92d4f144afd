"""Backtests of a panel."""

import numpy as np
import pandas as pd
import pytest

from tests.engines.counts.panels.support import ragged
from tests.real_panels import LEVELS, districts, scaled_losses, spare_parts, with_neighbours
from trawlkit import ExpTrawl, Feedback, NegativeBinomial, Panel, Poisson, TrawlModel, select_model
from trawlkit.engines.counts import forecast

FED = TrawlModel(NegativeBinomial(0.8, 0.5), ExpTrawl(0.7), arrivals=Feedback(0.3, 0.5))


def test_each_series_is_scored_as_it_is_alone(monkeypatch):
    monkeypatch.setattr("trawlkit.results.backtest._DRAWS", 30_000)
    monkeypatch.setattr(forecast, "ROLLING_DRAWS", 30_000)  # which brings the noise under a fifth of the tolerance
    panel = ragged()
    model = TrawlModel(Poisson(1.5), ExpTrawl(0.7), arrivals=Feedback(0.2, 0.5))
    together = model.backtest(panel, [1, 3], train=16, fixed=model.params).forecasts
    for key in ("s0", "s4"):
        series = panel[key]
        alone = model.backtest(series, [1, 3], train=16 - int(series.index[0]), fixed=model.params).forecasts
        own = together.xs(key, level="series")[alone.columns]
        pd.testing.assert_frame_equal(own.loc[1], alone.loc[1], atol=1e-7)
        simulated = ["log_score", "rps", "pit_upper"]
        assert own.loc[3, simulated].mean().to_numpy() == pytest.approx(
            alone.loc[3, simulated].mean().to_numpy(), rel=0.03
        )


def test_the_scaled_loss_is_that_of_the_table():
    counts = TrawlModel(Poisson(1), ExpTrawl(0.5)).simulate(29, rng=0, dt=1, series=50).to_wide()
    model = TrawlModel(Poisson(), ExpTrawl())
    backtest = model.backtest(Panel.from_wide(counts.assign(idle=0)), range(1, 7), train=24, origins=1, varying="level")
    table = model.fit(Panel.from_wide(counts.iloc[:24].assign(idle=0)), varying="level").forecast_table(
        range(1, 7), LEVELS
    )
    quantiles = table.iloc[:-6, 4:].to_numpy().reshape(50, 6, 5)
    expected = scaled_losses(counts.iloc[:24].to_numpy().T, counts.iloc[24:].to_numpy().T, quantiles)
    assert backtest.scaled_quantile_loss.to_numpy() == pytest.approx(expected)
    assert backtest.scores["scaled_quantile_loss"].mean() == pytest.approx(expected.mean())
    assert backtest.scores["n"].tolist() == [51] * 6


def test_a_later_row_never_changes_an_earlier_forecast():
    counts = FED.simulate(19, rng=0, dt=1, series=30).to_wide()
    changed = counts.copy()
    changed.iloc[17:] += 3
    first, second = (
        FED.backtest(Panel.from_wide(table), [1, 2], train=14, refit_every=2, n_jobs=n_jobs)
        for table, n_jobs in ((counts, 1), (changed, 2))
    )
    is_early = first.forecasts.index.get_level_values("time") < 17
    pd.testing.assert_frame_equal(first.forecasts[is_early], second.forecasts[is_early])
    assert first.params.index.tolist() == [13, 15, 17]
    assert not first.params.equals(second.params)


def test_the_true_model_is_calibrated_and_wins():
    panel = FED.simulate(29, rng=1, dt=1, series=300)
    own = FED.backtest(panel, train=25, fixed=FED.params)
    assert own.coverage(0.2)["randomised"].item() == pytest.approx(0.8, abs=4 * np.sqrt(0.16 / 1500))
    comparison = own.compare(TrawlModel(Poisson(), ExpTrawl()).backtest(panel, train=25)).loc[1]
    assert comparison["difference"] < 0
    assert comparison["pvalue"] < 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fitted feedback is explosive")
@pytest.mark.parametrize(("name", "most"), [("measles_weser_ems", 0.61), ("flu_bybw", 0.46)])
def test_real_districts(name, most):
    assert with_neighbours(name).backtest(districts(name)).scores["log_score"].item() <= most


@pytest.mark.slow
def test_real_spare_parts():
    sales = spare_parts()
    table = select_model(Panel.from_wide(sales[:45])).forecast_table(range(1, 7), LEVELS)
    quantiles = table.iloc[:, 4:].to_numpy().reshape(-1, 6, 5)
    assert scaled_losses(sales[:45].to_numpy().T, sales[45:].to_numpy().T, quantiles).mean() <= 1.23
