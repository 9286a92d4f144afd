"""A panel gives what a series gives: the same numbers, the same warnings, and the same members."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.engines.counts.support import EPIDEMIC, held
from tests.support import run_command
from trawlkit import (
    BoundaryWarning,
    DataWarning,
    ExpTrawl,
    Feedback,
    ModelError,
    NegativeBinomial,
    Panel,
    Poisson,
    TrawlModel,
    Varying,
    load_results,
)

PLAIN = TrawlModel(Poisson(), ExpTrawl())
DAYS = pd.date_range("2024-01-01", periods=60, name="date")


def quiet(columns=8, index=DAYS):
    truth = TrawlModel(Poisson(1.5), ExpTrawl(0.5))
    return truth.simulate(59, rng=0, dt=1, series=list("abcdefgh")[:columns]).to_wide().set_axis(index)


def forecast_command(table, folder, *options):
    table.to_csv(folder / "counts.csv")
    done = run_command("forecast", folder / "counts.csv", "--basis", "poisson", *options)
    return pd.read_csv(io.StringIO(done.stdout)), done.stderr


@pytest.fixture(scope="module")
def varied():
    truth = TrawlModel(NegativeBinomial(2, 0.4), ExpTrawl(0.6), arrivals=Feedback(0.1, 0.5) * Varying("level", 0.5))
    return held(truth, truth.simulate(39, rng=0, dt=1, series=60))


def test_a_panel_of_one_series_has_the_table_of_that_series():
    series = EPIDEMIC.simulate(200, rng=0, dt=1)
    options = {"steps": [1, 2, 100], "quantiles": [0.1, 0.9], "variance": True, "draws": 500, "rng": 3}
    alone = held(EPIDEMIC, series)
    together = held(EPIDEMIC, Panel.from_series({"a": series}))
    assert together.llf == pytest.approx(alone.llf, abs=1e-10)
    table = alone.forecast_table(**options)
    pd.testing.assert_frame_equal(together.forecast_table(**options).drop(columns="series"), table)
    assert not alone.forecast_table(**options | {"rng": 4}).equals(table)

    # Far ahead, the mean is the stationary one: that without feedback, over 1 less the reproduction.
    plain_mean = EPIDEMIC.plain.mean()
    assert table["mean"].iloc[-1] == pytest.approx(plain_mean / (1 - 0.6 * plain_mean), rel=1e-4)


def test_the_seed_and_the_draws_of_the_command_serve_a_series(tmp_path):
    table = quiet(1)
    options = "--feedback", "--fix", "arrivals.strength=0.1", "--steps", 9, "--draws", 50, "--seed"
    first, again, other = (forecast_command(table, tmp_path, *options, seed)[0] for seed in (1, 1, 2))
    assert first.equals(again)
    assert first["var"][0] != other["var"][0]
    assert first["mean"][0] == other["mean"][0]


def test_a_spike_is_named_and_harms_no_series():
    table = quiet()
    clean = PLAIN.fit(Panel.from_wide(table)).forecast_table(1)["mean"]
    table.loc["2024-01-20", "c"] = 9999
    with pytest.warns(DataWarning, match="9999 in 'c' at 2024-01-20"):
        results = PLAIN.fit(Panel.from_wide(table))
    assert results.forecast_table(1)["mean"].to_numpy() == pytest.approx(clean, rel=0.02)
    with pytest.warns((DataWarning, BoundaryWarning)):
        assert PLAIN.fit(Panel.from_wide(table).keep_spikes()).nobs == table.size


def test_running_totals_are_warned_of_and_the_remedy_works(tmp_path):
    table = quiet(4)
    assert "running total" in forecast_command(table.cumsum(), tmp_path, "--steps", 1)[1]
    found = forecast_command(table.cumsum(), tmp_path, "--steps", 1, "--difference")[0]
    expected = forecast_command(table[1:], tmp_path, "--steps", 1)[0]
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5)


def test_a_series_that_the_model_has_lost_is_named():
    table = quiet()
    table.iloc[-25:, 0] = 100
    model = TrawlModel(Poisson(1.5), ExpTrawl(0.5))
    with pytest.warns(DataWarning, match="has lost the series 'a':"):
        held(model, Panel.from_wide(table, time_unit="days")).forecast_table(1)


def test_a_day_that_is_never_seen_is_warned_of():
    table = quiet(index=pd.DatetimeIndex(list(pd.bdate_range("2024-01-01", periods=60))))
    with pytest.warns(DataWarning, match="Saturday"):
        PLAIN.fit(Panel.from_wide(table)).forecast_table(1)
    results = PLAIN.fit(Panel.from_wide(table, calendar="working-days"))
    assert set(results.forecast_table(1)["time"].dt.day_name()) == {"Monday"}


@pytest.mark.parametrize("verb", ["fit", "fit_each"])
def test_a_late_reporter_is_named_and_steps_can_count_from_the_end_of_the_panel(verb):
    table = quiet(4).astype(float)
    table.iloc[-3:, 1] = np.nan
    results = getattr(PLAIN, verb)(
        Panel.from_long(
            table.stack().dropna().rename("n").rename_axis(["date", "key"]).reset_index(),
            key="key",
            time="date",
            value="n",
        )
    )
    with pytest.warns(DataWarning, match="earlier end of 'b'"):
        own = results.forecast_table([1, 4]).set_index(["series", "step"])
    common = results.forecast_table(1, origin="panel").set_index("series")
    assert set(common["time"]) == {pd.Timestamp("2024-03-01")}
    assert common["mean"]["b"] == pytest.approx(own["mean"]["b", 4])
    assert common["mean"]["a"] == pytest.approx(own["mean"]["a", 1])


def test_the_residuals_are_uniform_and_each_series_has_its_own(varied):
    assert stats.kstest(varied.resid, "uniform").pvalue > 0.01
    assert varied.diagnostics()["pvalue"].min() > 0.001
    pd.testing.assert_series_equal(varied[7].resid, varied.resid[7], check_names=False)


def test_a_series_under_the_shared_fit(varied, tmp_path):
    assert sum(varied[key].llf for key in varied.data) == pytest.approx(varied.llf)
    member = varied[7]
    table = varied.forecast_table([1, 3], [0.9]).query("series == 7")
    assert member.forecast_table([1, 3])["mean"].to_numpy() == pytest.approx(table["mean"])
    assert member.forecast(steps=1).quantile(0.9) == table["0.9"].iloc[0]
    for hidden in (varied.filter()[7].mean, varied.smooth()[7].mean):
        assert (hidden @ hidden.columns).to_numpy() == pytest.approx(member.data.values, abs=1e-6)
    member.save(tmp_path / "member")
    assert load_results(tmp_path / "member").forecast(steps=1).mean == member.forecast(steps=1).mean
    assert member.apply(varied.data).llf == member.llf
    with pytest.raises(ModelError, match="whole panel"):
        member.bootstrap()
    with pytest.raises(KeyError, match="no series 'z'"):
        varied["z"]


def test_the_outlook_of_a_panel_is_that_of_its_total(varied):
    total = varied.outlook(4, draws=2000).total
    assert total.mean == pytest.approx(varied.forecast_table(range(1, 5))["mean"].sum(), abs=4 * total.error["mean"])


def test_the_bootstrap_of_a_panel_agrees_with_its_standard_errors():
    results = PLAIN.fit(TrawlModel(Poisson(2), ExpTrawl(0.5)).simulate(29, rng=0, dt=1, series=200))
    assert results.bootstrap(60, rng=0).bse.to_numpy() == pytest.approx(results.bse, rel=0.35)


def test_the_pictures_of_a_panel(varied):
    assert len(varied.plot_diagnostics()) == 6
    assert [ax.get_title(loc="left") for ax in varied.plot_activity(series=[3, 7])] == ["3", "7"]


def test_plumbing_is_not_offered(varied):
    assert not {"space", "engine", "of", "settings", "dataset"} & {*dir(varied), *dir(varied[7])}


def test_separate_fits_are_summarised_applied_and_saved(tmp_path):
    panel = Panel.from_wide(quiet(3))
    fits = PLAIN.fit_each(panel, time_unit="days")
    assert fits["a"].apply(panel["a"]).llf == pytest.approx(fits["a"].llf)
    assert fits.summary().tables[0][["se(nu)", "se(phi)"]].to_numpy() == pytest.approx(fits.bse.to_numpy())

    with pytest.warns(DataWarning, match="Series 'd'.*No series with this key"):
        later = fits.apply(Panel.from_wide(quiet(3).assign(d=1)[:-1]))
    assert list(later.failures) == ["d"]
    assert later["b"].llf == pytest.approx(fits["b"].model.loglike(panel["b"][:-1]))

    later.save(tmp_path / "fits")
    again = load_results(tmp_path / "fits")
    assert again.failures == later.failures
    pd.testing.assert_frame_equal(again.forecast_table([1, 2], [0.9]), later.forecast_table([1, 2], [0.9]))
    assert "Loaded the fits of 3" in run_command("fit", tmp_path / "fits", status=1).stdout


def test_separate_fits_keep_the_unit_of_their_exposures():
    rows = Panel.from_wide(quiet(2)).to_long().assign(size=10.0)
    fits = PLAIN.fit_each(Panel.from_long(rows, key="series", time="time", value="value", exposure="size"))
    rows.loc[rows["time"] > "2024-02-20", "size"] = 20.0
    later = fits.apply(Panel.from_long(rows, key="series", time="time", value="value", exposure="size"))
    far = [results.forecast_table(60)["mean"].to_numpy() for results in (fits, later)]
    assert far[1] == pytest.approx(2 * far[0], rel=1e-6)


def test_the_command_smooths_a_panel(tmp_path):
    quiet(3).to_csv(tmp_path / "counts.csv")
    table = pd.read_csv(io.StringIO(run_command("smooth", tmp_path / "counts.csv").stdout))
    assert table["value"].tolist() == quiet(3).to_numpy().T.ravel().tolist()
