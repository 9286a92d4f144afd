"""`AutoTrawl`, alone and inside statsforecast."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from trawlkit import Covariates, DataError, DataWarning, ExpTrawl, ModelError, Poisson, Seasonal, TrawlModel
from trawlkit.integrations import AutoTrawl

PLAIN = TrawlModel(Poisson(), ExpTrawl())
TRUTH = TrawlModel(Poisson(2), ExpTrawl(0.5))


def counts(seed, rows=120):
    return TRUTH.simulate(rows - 1, rng=seed, dt=1).values.astype(float)


def long_table(series):
    parts = [
        pd.DataFrame({"unique_id": key, "ds": pd.date_range("2024-01-01", periods=len(y)), "y": y})
        for key, y in series.items()
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.fixture
def library():
    return pytest.importorskip("statsforecast").StatsForecast


def test_forecasts_are_those_of_thinning():
    y = counts(0)
    nu, phi = PLAIN.fit(y).params
    answer = AutoTrawl(PLAIN).forecast(y, 3, level=[80], fitted=True)
    keep = np.exp(-phi * np.arange(1, 4))
    assert answer["mean"] == pytest.approx(keep * y[-1] + (1 - keep) * nu / phi)
    assert answer["fitted"][1:] == pytest.approx(keep[0] * y[:-1] + (1 - keep[0]) * nu / phi)
    assert np.isnan(answer["fitted"][0])
    values = np.arange(50)
    law = np.convolve(stats.binom.pmf(values, y[-1], keep[0]), stats.poisson.pmf(values, (1 - keep[0]) * nu / phi))
    assert [answer["lo-80"][0], answer["hi-80"][0]] == np.searchsorted(np.cumsum(law), [0.1, 0.9]).tolist()


def test_each_interval_in_sample_is_that_of_the_forecast_from_the_row_before():
    y = counts(0)
    fitted = AutoTrawl(PLAIN).fit(y)
    in_sample = fitted.predict_in_sample(level=[80])
    for row in range(1, 20):
        ahead = fitted.forward(y[:row], 1, level=[80])
        assert in_sample["fitted-lo-80"][row] == ahead["lo-80"][0]
        assert in_sample["fitted-hi-80"][row] == ahead["hi-80"][0]


def test_it_searches_and_takes_a_season():
    truth = TrawlModel(Poisson(3), ExpTrawl(1), arrivals=Seasonal(7, coefficients=[0.8, 0]))
    fitted = AutoTrawl(season_length=7).fit(truth.simulate(300, rng=0, dt=1).values)
    assert fitted.results_.model.factors_of(Seasonal)
    assert np.ptp(fitted.predict(14)["mean"][7:]) > 2


def test_estimates_carry_over_to_another_series():
    fitted = AutoTrawl(PLAIN).fit(counts(0))
    nu, phi = fitted.results_.params
    keep = np.exp(-phi)
    assert fitted.forward(np.array([3, 9.0]), 1)["mean"] == pytest.approx(9 * keep + (1 - keep) * nu / phi)


@pytest.mark.parametrize("y", [np.zeros(40), np.array([2.0]), np.array([1.0, 0, 2]), np.full(30, 3.0)], ids=len)
def test_empty_and_short_series_get_a_plain_forecast_and_a_warning(y):
    with pytest.warns(DataWarning, match="too few, or too alike"):
        answer = AutoTrawl().forecast(y, 2, level=[90], fitted=True)
    assert answer["mean"] == pytest.approx(y.mean(), abs=0.51)
    assert (answer["lo-90"] <= answer["hi-90"]).all()


def test_bad_input_is_refused():
    with pytest.raises(DataError, match=r"row 1 is 2\.5, which is not an integer"):
        AutoTrawl().fit(np.array([1, 2.5, 3]))
    with pytest.raises(ModelError, match="has not been fitted"):
        AutoTrawl().predict(1)
    with pytest.raises(ModelError, match="must be a TrawlModel"):
        AutoTrawl("poisson").fit(counts(0))


def test_statsforecast_forecasts_in_two_processes(library):
    series = {"a": counts(1), "b": counts(2)}
    table = library([AutoTrawl(PLAIN)], "D", n_jobs=2).forecast(2, long_table(series), level=[80, 95])
    for key, y in series.items():
        own = AutoTrawl(PLAIN).forecast(y, 2, level=[80, 95])
        rows = table[table["unique_id"] == key]
        assert rows["AutoTrawl"].to_numpy() == pytest.approx(own["mean"], rel=1e-6)
        for end in ("lo-95", "lo-80", "hi-80", "hi-95"):
            assert rows[f"AutoTrawl-{end}"].tolist() == own[end].tolist()


@pytest.mark.parametrize("refit", [True, False])
def test_statsforecast_cross_validates_in_two_processes(library, refit):
    series = {"a": counts(1), "b": counts(2)}
    runner = library([AutoTrawl(PLAIN)], "D", n_jobs=2)
    table = runner.cross_validation(2, long_table(series), n_windows=2, step_size=2, level=[90], refit=refit)
    fitted = AutoTrawl(PLAIN).fit(series["b"][: -2 if refit else -4])
    assert table["AutoTrawl"].to_numpy()[-2:] == pytest.approx(fitted.forward(series["b"][:-2], 2)["mean"], rel=1e-6)
    assert (table["AutoTrawl-lo-90"] < table["AutoTrawl-hi-90"]).all()


def test_statsforecast_passes_covariates(library):
    promo = pd.DataFrame({"promo": np.random.default_rng(0).integers(0, 2, 300)})
    y = TrawlModel(Poisson(2), ExpTrawl(1), arrivals=Covariates(promo, [1.0])).simulate(299, rng=0, dt=1).values
    past = long_table({"a": y}).assign(promo=promo)
    future = pd.DataFrame({"unique_id": "a", "ds": pd.date_range(past["ds"].iloc[-1], periods=3)[1:], "promo": [1, 0]})
    table = library([AutoTrawl(PLAIN)], "D").forecast(2, past, X_df=future)
    nu, phi, beta = TrawlModel(Poisson(), ExpTrawl(), arrivals=Covariates(promo)).fit(y).params
    keep = np.exp(-phi)
    first = keep * y[-1] + (1 - keep) * nu / phi * np.exp(beta)
    assert table["AutoTrawl"].tolist() == pytest.approx([first, keep * first + (1 - keep) * nu / phi], rel=1e-4)


def test_statsforecast_searches_among_empty_and_short_series(library):
    series = {"busy": counts(1), "dead": np.zeros(50), "new": np.array([1.0, 2])}
    with pytest.warns(DataWarning, match="too few, or too alike"):
        table = library([AutoTrawl()], "D").fit(long_table(series)).predict(1, level=[90]).set_index("unique_id")
    assert table.loc["dead", "AutoTrawl-hi-90"] == 0
    assert table["AutoTrawl"].notna().all()


def test_simulated_paths_have_the_law_of_the_forecast():
    model = AutoTrawl(PLAIN).fit(counts(0))
    paths = model.simulate(3, 4000, seed=1)
    law = model.results_.forecast(steps=[1, 2, 3])
    assert paths.shape == (4000, 3)
    assert (np.abs(paths.mean(axis=0) - law.mean) < 4 * np.sqrt(law.var / 4000)).all()
    keep = np.exp(-model.results_.params["phi"])
    assert np.cov(paths.T)[0, 1] == pytest.approx(keep * law.var.iloc[0], rel=0.15)
    assert np.array_equal(paths, AutoTrawl(PLAIN).simulate(3, 4000, y=counts(0), seed=1))
    with pytest.raises(ModelError, match="law of the counts"):
        model.simulate(3, 10, error_distribution="t")


def test_statsforecast_gets_paths_and_no_silent_conformal_intervals(library):
    from statsforecast.utils import ConformalIntervals

    table = long_table({"a": counts(0), "b": counts(1)})
    paths = library([AutoTrawl(PLAIN)], "D").simulate(h=2, df=table, n_paths=5, seed=0)
    assert len(paths) == 2 * 2 * 5
    assert not (paths["AutoTrawl"] % 1).any()
    with pytest.raises(ModelError, match="level="):
        library([AutoTrawl(PLAIN)], "D").forecast(2, table, level=[90], prediction_intervals=ConformalIntervals(2, 2))


@pytest.mark.parametrize("means", [[5, 5, 5, 40], [4, 30]])
def test_a_season_of_even_length_has_its_top_harmonic(means):
    y = np.random.default_rng(0).poisson(np.tile(means, 100))
    found = AutoTrawl(PLAIN, season_length=len(means)).forecast(y, len(means))["mean"]
    assert found == pytest.approx(y.reshape(100, -1).mean(axis=0), rel=0.06)
