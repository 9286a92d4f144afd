"""The weighted interval score, the naive rules, a rival's table, and the command that reports them."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import run_command
from trawlkit import DataError, DataWarning, ExpTrawl, Poisson, Seasonal, TrawlModel

ALPHAS = np.array([0.02, 0.05, *np.arange(1, 10) / 10])
MODEL = TrawlModel(Poisson(500), ExpTrawl(50), arrivals=Seasonal("7D", coefficients=[0.4, 0]))
PANEL = MODEL.simulate("69D", rng=0, dt=1, origin="2024-01-01", time_unit="days", series=["01", "02", "03"])


def weighted_interval_score(outcome, quantile):
    """As Bracher et al. (2021) write it, by intervals."""
    lower, upper = quantile(ALPHAS / 2), quantile(1 - ALPHAS / 2)
    misses = np.maximum(lower - outcome, 0) + np.maximum(outcome - upper, 0)
    return (abs(outcome - quantile(0.5)) / 2 + np.sum(ALPHAS / 2 * (upper - lower + 2 / ALPHAS * misses))) / 11.5


@pytest.fixture(scope="module")
def backtest():
    return MODEL.backtest(PANEL, [1, 8], train=49, origin_every=3, fixed=MODEL.params, time_unit="days")


def test_the_scores_are_those_of_the_published_formula(backtest):
    counts = PANEL.to_wide()["02"]
    (horizon, _, time), row = next(backtest.forecasts.loc[[8], ["02"], :].iloc[1:].iterrows())
    place = counts.index.get_loc(time)
    assert (horizon, place, row["seasonal"]) == (8, 59, counts.iloc[place - 14])
    assert row["wis"] == pytest.approx(weighted_interval_score(row["outcome"], stats.poisson(row["mean"]).ppf))
    for name, lag in (("flat_wis", 8), ("seasonal_wis", 14)):
        sizes = counts[:49].diff(lag).abs().dropna()

        def quantile(level, sizes=sizes, lag=lag):
            offsets = np.sign(level - 0.5) * np.quantile(sizes, np.abs(2 * level - 1))
            return np.maximum(counts.iloc[place - lag] + offsets, 0)

        assert row[name] == pytest.approx(weighted_interval_score(row["outcome"], quantile))


def test_one_series_gets_the_scores_that_it_has_in_a_panel(backtest):
    alone = MODEL.backtest(PANEL["02"], [1, 8], train=49, origin_every=3, fixed=MODEL.params, time_unit="days")
    names = ["wis", "flat_wis", "seasonal_wis"]
    assert alone.forecasts[names].to_numpy() == pytest.approx(backtest.forecasts.xs("02", level="series")[names])


def rival_of(backtest):
    return backtest.forecasts[[]].reset_index().rename(columns={"horizon": "step"}).assign(**{"0.1": 5, "0.9": 16})[3:]


def test_a_rival_is_scored_on_the_forecasts_and_the_levels_that_both_have(backtest):
    rival = rival_of(backtest)
    table = backtest.against(rival.sample(frac=1, random_state=0))
    rows = backtest.forecasts.loc[1].iloc[3:]
    outcomes = rows["outcome"]

    def loss(low, high):
        return np.mean(0.1 * (high - low) + np.maximum(low - outcomes, 0) + np.maximum(outcomes - high, 0))

    ours = loss(*(stats.poisson.ppf(level, rows["mean"]) for level in (0.1, 0.9)))
    assert table.loc[1, ["n", "ours", "rival"]].tolist() == pytest.approx([len(rows), ours, loss(5, 16)])
    long = rival.melt(["series", "step", "time"], var_name="quantile")
    pd.testing.assert_frame_equal(backtest.against(long), table)
    by_mean = backtest.against(rival[["series", "step", "time"]].assign(mean=10))
    assert by_mean.loc[1, "rival"] == pytest.approx(np.mean((outcomes - 10) ** 2))


def test_a_rivals_quantile_that_is_not_headed_by_its_level_is_not_left_out_in_silence(backtest):
    with pytest.warns(DataWarning, match=r"columns \['q95'\] are left out"):
        backtest.against(rival_of(backtest).assign(q95=20))


def test_a_rival_that_cannot_be_lined_up_is_refused(backtest):
    rival = rival_of(backtest)
    faults = {
        "lacks the columns \\['step'\\]": rival.drop(columns="step"),
        "None of the rival's forecasts": rival.assign(series="04" + rival["series"]),
        "two forecasts of one count": pd.concat([rival, rival[:1]]),
        "quantiles=\\[0.123\\]": rival.rename(columns={"0.1": "0.123"}),
        "no number": rival.assign(**{"0.1": "few"}),
    }
    for message, table in faults.items():
        with pytest.raises(DataError, match=message):
            backtest.against(table)


def test_the_command_scores_its_own_forecasts_as_a_rival_just_as_well(tmp_path):
    PANEL.to_long().to_csv(tmp_path / "long.csv", index=False)
    asked = ["backtest", tmp_path / "long.csv", "--split", "series", "--steps", "1-2", "--train", "56"]
    first = run_command(*asked, "--forecasts", tmp_path / "own.csv")
    assert "chosen and fitted on the first 56 rows" in first.stderr
    table = pd.read_csv(io.StringIO(run_command(*asked, "--rival", tmp_path / "own.csv").stdout), index_col="step")
    assert table["ratio"].tolist() == [1, 1]
    assert table["our_loss"].to_numpy() == pytest.approx(table["wis"])
    assert (table["wis"] < table[["flat_wis", "seasonal_wis"]].min(axis=1)).all()
