"""Seasons at the steps of the data, and covariates that are far from zero or from their past."""

import numpy as np
import pandas as pd
import pytest

from trawlkit import (
    Covariates,
    DataError,
    DataWarning,
    ExpTrawl,
    ModelError,
    Panel,
    Poisson,
    Seasonal,
    TrawlModel,
    load_results,
    select_model,
)

PLAIN = TrawlModel(Poisson(), ExpTrawl())


def occupancy(arrivals, keep, seed=0):
    """Thin and add by hand, with a mean number of arrivals for each row."""
    rng = np.random.default_rng(seed)
    counts = [rng.poisson(np.mean(arrivals) / (1 - keep))]
    for mean in arrivals[1:]:
        counts.append(rng.binomial(counts[-1], keep) + rng.poisson(mean))
    return np.array(counts)


@pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning")
@pytest.mark.parametrize("index", [None, pd.date_range("1975-02-15", periods=200, freq=pd.DateOffset(months=3))])
def test_the_search_finds_one_high_quarter(index):
    counts = pd.Series(np.random.default_rng(0).poisson(np.tile([5, 5, 5, 40], 50)), index)
    found = select_model(counts, basis=Poisson(), trawl=ExpTrawl()).forecast(steps=[1, 2, 3, 4]).mean
    assert found.tolist() == pytest.approx(counts.to_numpy().reshape(-1, 4).mean(axis=0).tolist(), rel=0.08)


@pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning")
def test_the_search_finds_a_period_of_two():
    counts = np.random.default_rng(0).poisson(np.tile([4, 12], 100))
    found = select_model(counts, basis=Poisson(), trawl=ExpTrawl()).forecast(steps=[1, 2]).mean
    assert found.tolist() == pytest.approx(counts.reshape(-1, 2).mean(axis=0).tolist(), rel=0.05)


@pytest.mark.parametrize("start", [0, 0.5])
@pytest.mark.parametrize("keep", [0.2, 0.9])
def test_the_top_harmonic_shows_under_any_lifetime_and_any_offset(keep, start, tmp_path):
    counts = pd.Series(occupancy(np.tile([1, 6], 1000), keep), start + np.arange(2000))
    results = PLAIN.with_more_arrivals(Seasonal(2, 1)).fit(counts)
    assert list(results.params.index) == ["nu", "phi", "arrivals.cos1[2]"]
    results.save(tmp_path / "fit")
    first, second = load_results(tmp_path / "fit").forecast(steps=[1, 2]).mean
    fitted_keep = np.exp(-results.params["phi"])
    assert fitted_keep == pytest.approx(keep, abs=0.04)
    arrivals = [first - fitted_keep * counts.iloc[-1], second - fitted_keep * first]
    assert arrivals == pytest.approx([1, 6], abs=0.4)


def test_harmonics_beyond_the_top_one_are_refused():
    with pytest.raises(ModelError, match="at most 2"):
        PLAIN.with_more_arrivals(Seasonal(4, 3)).fit(occupancy(np.full(80, 3), 0.5))


@pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning")
@pytest.mark.parametrize("keep", [0.1, 0.8])
@pytest.mark.parametrize("as_data", [lambda counts: counts, lambda counts: Panel.from_wide(counts.to_frame())])
def test_a_weekly_season_is_described_by_the_days_of_its_rows(keep, as_data):
    days = pd.date_range("2024-01-01", periods=700)
    counts = pd.Series(occupancy(np.tile([8, 4, 8, 8, 11, 20, 9], 100), keep), days)
    facts = PLAIN.with_more_arrivals(Seasonal("7D", 3)).fit(as_data(counts)).summary().facts
    assert (facts["Peak of arrivals [7D]"], facts["Trough of arrivals [7D]"]) == ("Saturday", "Tuesday")


@pytest.fixture(scope="module")
def driven():
    x = pd.DataFrame({"x": np.random.default_rng(0).normal(size=302)})
    return x, pd.Series(occupancy(3 * np.exp(0.5 * x["x"][:300].to_numpy()), 0.5))


def fitted(kind, x, counts):
    """Return a fit, and what forecasts two steps from it given the future of the covariate."""
    if kind == "series":
        results = PLAIN.with_more_arrivals(Covariates(x[:300])).fit(counts)
    else:
        rows = pd.DataFrame({"unique_id": "a", "ds": range(300), "y": counts, "x": x["x"][:300]})
        panel = Panel.from_long(rows, covariates=["x"])
        results = PLAIN.fit(panel) if kind == "panel" else PLAIN.fit_each(panel)
    return results, lambda future: results.forecast_table([1, 2], covariates=future)["mean"].tolist()


@pytest.mark.parametrize("kind", ["series", "panel"])
def test_a_covariate_far_from_zero_gives_the_same_fit(driven, kind, tmp_path):
    x, counts = driven
    near, forecast_near = fitted(kind, x, counts)
    far = fitted(kind, x + 2020, counts)[0]
    assert far.llf == pytest.approx(near.llf, abs=1e-6)
    assert far.params[1:].tolist() == pytest.approx(near.params[1:].tolist(), rel=1e-4)
    assert far.bse[1:].tolist() == pytest.approx(near.bse[1:].tolist(), rel=1e-3)
    assert far.lr_test({"arrivals.beta[x]": 0.45}).pvalue == pytest.approx(
        near.lr_test({"arrivals.beta[x]": 0.45}).pvalue, rel=1e-2
    )
    far.save(tmp_path / "fit")
    loaded = load_results(tmp_path / "fit")
    assert loaded.forecast_table([1, 2], covariates=x[300:] + 2020)["mean"].tolist() == pytest.approx(
        forecast_near(x[300:]), rel=1e-4
    )
    assert any("rates are those at 2019.9" in note for note in loaded.summary().notes)


@pytest.mark.parametrize("kind", ["series", "panel", "separate"])
def test_a_future_covariate_far_outside_its_past_is_named(driven, kind):
    x, counts = driven
    forecast = fitted(kind, x, counts)[1]
    with pytest.raises(DataError, match="'x' is 999 in the future"):
        forecast(x[300:] * 0 + 999)
    assert len(forecast(x[300:] * 0 + 4)) == 2


def test_a_weak_covariate_far_outside_its_past_gets_a_warning(driven):
    x, counts = driven
    model = TrawlModel(Poisson(3), ExpTrawl(0.7), arrivals=Covariates(x[:300], [0.02]))
    with pytest.warns(DataWarning, match="'x' is 50 in the future"):
        model.forecast(counts, steps=2, covariates=x[300:] * 0 + 50)
