"""Dates that follow a rule of the calendar, dates long ago, and very many dates."""

import pandas as pd
import pytest

from trawlkit import DataError, ExpTrawl, Panel, Poisson, SampledSeries, TrawlModel, load_results, select_model

MODEL = TrawlModel(Poisson(2), ExpTrawl(0.5))
RULES = [
    "SMS-20",
    "SMS-5",
    "SME-10",
    "WOM-2TUE",
    "WOM-1MON",
    "WOM-4FRI",
    "3WOM-3WED",
    "28D",
    pd.offsets.LastWeekOfMonth(weekday=3),
]


@pytest.mark.parametrize("rule", RULES)
def test_forecasts_keep_to_the_frequency_of_the_index(rule, tmp_path):
    times = pd.date_range("2019-01-01", periods=66, freq=rule)
    counts = pd.Series(MODEL.simulate(59, rng=0, dt=1).values, list(times[:60]))
    results = TrawlModel(Poisson(), ExpTrawl()).fit(counts)
    results.save(tmp_path / "fit")
    table = load_results(tmp_path / "fit").forecast_table(range(1, 7))
    assert list(table["time"]) == list(times[60:])
    by_rows = TrawlModel(Poisson(), ExpTrawl()).fit(counts.to_numpy()).forecast_table(range(1, 7))
    assert table["mean"].tolist() == pytest.approx(by_rows["mean"].tolist(), rel=1e-4)
    assert list(Panel.from_wide(counts.drop(times[7]).to_frame()).times) == list(times[:60])


@pytest.mark.parametrize("rows", [117_000, 1_170_000])
@pytest.mark.slow
def test_many_dated_rows_make_a_series(rows):
    counts = pd.Series(MODEL.simulate(rows - 1, rng=0, dt=1).values, pd.date_range("2020", periods=rows, freq="min"))
    results = TrawlModel(Poisson(), ExpTrawl()).fit(counts, time_unit="minutes")
    assert results.params.tolist() == pytest.approx([2, 0.5], rel=0.03)
    assert results.forecast(steps=1).times[0] == counts.index[-1] + pd.Timedelta(minutes=1)


def test_the_span_of_many_rows_does_not_overflow():
    assert SampledSeries(pd.Series(0, pd.date_range("2020", periods=117_000, freq="min", unit="ns"))).dt == 1


@pytest.mark.parametrize("as_data", [lambda counts: counts, lambda counts: Panel.from_wide(counts.to_frame())])
def test_dates_from_1600_are_saved(as_data, tmp_path):
    years = pd.date_range("1600-01-01", periods=400, freq="YS", unit="s")
    data = as_data(pd.Series(MODEL.simulate(399, rng=0, dt=1).values, years))
    TrawlModel(Poisson(), ExpTrawl()).fit(data, time_unit="years").save(tmp_path / "fit")
    assert list(load_results(tmp_path / "fit").forecast_table([1])["time"]) == [pd.Timestamp("2000-01-01")]


@pytest.mark.parametrize("index", [pd.to_datetime(["2024-01-01"]), [0], pd.to_datetime(["2024-01-01", "2024-01-02"])])
def test_a_search_of_one_value_is_refused(index):
    with pytest.raises(DataError, match="longer series"):
        select_model(pd.Series(3, index))
