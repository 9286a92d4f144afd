"""The search for a sharp peak or dip at the same time of each year."""

import numpy as np
import pandas as pd
import pytest

from trawlkit import BoundaryWarning, Holidays, Panel, load_results, select_model
from trawlkit.data.coerce import as_dataset
from trawlkit.selection.peaks import find_peak

WEEKS = pd.date_range("2019-01-07", periods=260, freq="7D")
MEANS = np.where(WEEKS.isocalendar().week.between(47, 50), 60, 2)


def peak_of(means, dates, seed=0):
    return find_peak(as_dataset(pd.Series(np.random.default_rng(seed).poisson(means), dates), None, None))


def test_a_peak_of_four_weeks_keeps_its_shoulders(tmp_path):
    counts = pd.Series(np.random.default_rng(0).poisson(MEANS), WEEKS)
    with pytest.warns(BoundaryWarning):  # since no event outlives a step
        select_model(counts[:-8]).save(tmp_path / "fit")
    results = load_results(tmp_path / "fit")
    assert MEANS[-8:].tolist() == [2, 2, 60, 60, 60, 60, 2, 2]
    assert results.forecast(steps=range(1, 9)).mean.to_numpy() == pytest.approx(MEANS[-8:], rel=0.2)
    assert "the same steps of each year" in results.choices[-1]


def test_the_series_of_a_panel_have_peaks_of_their_own():
    heights = np.array([0.3, 0.5, 1, 1, 2, 3])
    means = np.where(MEANS[:, None] > 2, 60 * heights, 4)
    table = pd.DataFrame(np.random.default_rng(0).poisson(means * np.linspace(1, 2, 260)[:, None]), WEEKS)
    forecasts = select_model(Panel.from_wide(table[:-8])).forecast_table([2, 3])["mean"].to_numpy()
    assert forecasts == pytest.approx(2 * means[-7:-5].T.ravel(), rel=0.25)


def test_a_closure_over_the_new_year_is_found_beside_a_pattern_of_the_week():
    days = pd.date_range("2019-03-01", "2023-03-01")
    is_closed = days.strftime("%m-%d").isin(["12-30", "12-31", "01-01", "01-02"])
    assert peak_of(np.where(is_closed, 2, np.where(days.day_of_week > 4, 20, 60)), days).days == (
        *("01-01", "01-02", "12-30", "12-31"),
    )


def test_noise_a_smooth_season_and_one_outbreak_are_no_peak():
    smooth = 200 * np.exp(2 * np.cos(2 * np.pi * np.arange(260) / 52.18))
    outbreak = np.where((MEANS > 2) & (WEEKS.year == 2021), 5000, 2)
    found = [peak_of(means, WEEKS, seed) for means in (np.full(260, 2), smooth, outbreak) for seed in range(30)]
    assert found == [None] * 90


def test_days_of_every_year_act_as_their_dates_do():
    days = pd.date_range("2019-01-01", "2025-01-01")
    listed = [day for day in days if day.strftime("%m-%d") in ("02-29", "12-25")]
    assert len(listed) == 8
    assert Holidays(["12-25", "02-29"], 1).multiplier(days).tolist() == Holidays(listed, 1).multiplier(days).tolist()
