"""What a panel's results do with exposures, totals, odd keys and levels that are far apart."""

import datetime
import decimal
import uuid

import numpy as np
import pandas as pd
import pytest

from trawlkit import (
    DataError,
    DataWarning,
    ExpTrawl,
    Feedback,
    ModelError,
    NegativeBinomial,
    Panel,
    PanelBacktest,
    Poisson,
    TrawlModel,
    load_results,
)
from trawlkit.estimation.sandwich import error_of_mean

PLAIN = TrawlModel(Poisson(), ExpTrawl())
COUNTS = TrawlModel(Poisson(3), ExpTrawl(0.7)).simulate(79, rng=0, dt=1, series=list("abcd")).to_wide()
COUNTS = COUNTS.set_axis(pd.RangeIndex(80))
LONG = COUNTS.rename_axis(index="ds", columns=None).reset_index().melt("ds", var_name="unique_id", value_name="y")
FUTURE = pd.DataFrame({"unique_id": list("abcd"), "ds": 80})


def next_means(params, exposure):
    keep = np.exp(-params["phi"])
    return (keep * COUNTS.iloc[-1].to_numpy() + (1 - keep) * params["nu"] / params["phi"] * exposure).tolist()


def test_apply_needs_exposures_like_those_of_the_fit():
    plain = Panel.from_long(LONG)
    exposed = Panel.from_long(LONG.assign(pop=1000), exposure="pop")
    for fitted, other in ((plain, exposed), (exposed, plain)):
        with pytest.raises(DataError, match="exposure="):
            PLAIN.fit(fitted).apply(other)
    with pytest.warns(DataWarning, match="0.001 times"):
        PLAIN.fit(exposed).apply(Panel.from_long(LONG.assign(pop=1), exposure="pop"))


def test_an_exposure_stays_as_it_last_was():
    results = PLAIN.fit(Panel.from_long(LONG.assign(pop=1 + LONG["ds"] / 79), exposure="pop"))
    assert results.forecast_table([1])["mean"].tolist() == pytest.approx(next_means(results.params, 2))


@pytest.mark.parametrize("fit", [PLAIN.fit, PLAIN.fit_each])
def test_a_future_exposure_is_used_or_named(fit):
    results = fit(Panel.from_long(LONG.assign(pop=1000), exposure="pop"))
    unit = 1000 if fit == PLAIN.fit else 1
    found = results.forecast_table([1], covariates=FUTURE.assign(pop=3000))["mean"]
    assert found.tolist() == pytest.approx(next_means(results.params, 3 * unit))
    with pytest.raises(DataError, match=r"'Pop'.*'pop'"):
        results.forecast_table([1], covariates=FUTURE.assign(Pop=3000))
    with pytest.warns(DataWarning, match="'population' are not used"):
        results.forecast_table([1], covariates=FUTURE.assign(population=3000))


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_total_is_the_sum_of_the_forecasts_for_its_time(cumulative):
    counts = COUNTS.copy()
    counts.iloc[-4:-1, 0] = [20, 40, 80]
    counts.iloc[-1:, 0] = np.nan
    counts.iloc[-3:, 1] = np.nan
    model = TrawlModel(Poisson(0.3), ExpTrawl(1), arrivals=Feedback(2.5, 0.3))
    results = model.fit(Panel.from_wide(counts), fixed=model.params)
    by_time = (
        results.forecast_table(range(1, 6), variance=True, draws=20_000, origin="series")
        .groupby("time")[["mean", "var"]]
        .sum()
    )
    expected = by_time.loc[[80, 81]]
    total = results.forecast_table([1, 2], total=True, cumulative=cumulative, variance=True, draws=20_000)
    assert total["time"].tolist() == [80, 81]
    assert total["mean"].tolist() == pytest.approx((expected.cumsum() if cumulative else expected)["mean"].tolist())
    assert total["var"][0] == pytest.approx(expected["var"][80], rel=0.06)


def test_a_total_takes_the_covariates_of_a_series_that_ends_early_from_the_future():
    rows = LONG.assign(x=np.random.default_rng(0).normal(size=320))
    results = PLAIN.fit(Panel.from_long(rows.drop(79), covariates=["x"]))
    future = pd.concat([FUTURE.assign(ds=ds, x=ds - 80.0) for ds in (79, 80, 81)])
    table = results.forecast_table([1, 2], covariates=future, origin="series")
    total = results.forecast_table([1], covariates=future.query("ds < 81"), total=True)
    assert total["mean"][0] == pytest.approx(table.query("time == 80")["mean"].sum())


@pytest.mark.parametrize("option", [{"total": ["a", "b"]}, {"total": "a"}, {"total": 1}, {"cumulative": "no"}])
def test_a_switch_takes_only_a_truth_value(option):
    with pytest.raises(ModelError, match="True or False"):
        PLAIN.fit(Panel.from_wide(COUNTS)).forecast_table([1], **option)


@pytest.mark.parametrize(
    "key",
    [
        lambda k: datetime.date(2024, 1, 1 + k),
        lambda k: pd.Timestamp(2024, 1, 1 + k, tz="Europe/Rome"),
        lambda k: pd.Period("2024-01", "M") + k,
        lambda k: pd.Timedelta(days=k),
        lambda k: pd.Interval(5 * k, 5 * k + 5),
        lambda k: uuid.UUID(int=k),
        lambda k: decimal.Decimal(k) / 10,
        lambda k: ("store", datetime.time(k), bytes([k])),
    ],
)
def test_keys_of_any_usual_type_are_saved(key, tmp_path):
    keys = [key(k) for k in range(4)]
    PLAIN.fit(Panel.from_series(dict(zip(keys, COUNTS.T.to_numpy(), strict=True)))).save(tmp_path / "fit")
    loaded = list(load_results(tmp_path / "fit").data)
    assert loaded == keys
    assert list(map(type, loaded)) == list(map(type, keys))


@pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning")
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_levels_that_are_far_apart_give_poissons_fit(seed):
    means = [0.05, 1, 5, 20, 20]
    panel = Panel.from_wide(np.random.default_rng(seed).poisson(means, (200, 5)))
    poisson = PLAIN.fit(panel, varying="level")
    wider = TrawlModel(NegativeBinomial(), ExpTrawl()).fit(panel, varying="level")
    assert wider.llf > poisson.llf - 0.01
    for results in (poisson, wider):
        assert results.converged
        assert results.params["arrivals.level_variance"] == pytest.approx(np.log(means).var(), rel=0.35)


def test_reproduction_allows_for_the_covariates():
    x = np.random.default_rng(0).normal(1, 0.5, 320)
    panel = Panel.from_long(LONG.assign(x=x), covariates=["x"])
    fixed = {"nu": 1, "phi": 0.5, "arrivals.strength": 0.1, "arrivals.memory": 0.5, "arrivals.beta[x]": 0.8}
    results = PLAIN.with_more_arrivals(Feedback()).fit(panel, fixed=fixed)
    assert results.derived().loc["reproduction", "estimate"] == pytest.approx(0.1 * 2 * np.exp(0.8 * x).mean())


def test_a_comparison_allows_for_gaps_that_all_series_share_at_one_time():
    rng = np.random.default_rng(0)
    shared_gaps = rng.normal(size=30)
    index = pd.MultiIndex.from_product([[1], range(200), range(30)], names=["horizon", "series", "time"])
    gaps = np.tile(shared_gaps, 200) + rng.normal(0, 0.01, 6000)
    tables = [pd.DataFrame({"outcome": 0, "mean": 0.0, "log_score": scores}, index) for scores in (gaps, 0.0)]
    first, second = (PanelBacktest(table, pd.DataFrame(), pd.DataFrame()) for table in tables)
    error = first.compare(second).loc[1, "std err"]
    assert error == pytest.approx(error_of_mean(shared_gaps, 1), rel=0.01)
    assert error == pytest.approx(shared_gaps.std() / np.sqrt(30), rel=0.5)
