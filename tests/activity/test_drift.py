"""Rates that drift, and coefficients that differ by series, as a user meets them."""

import json
import math

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from tests.engines.counts.support import held, unset
from trawlkit import (
    Drift,
    ExpTrawl,
    ModelError,
    NegativeBinomial,
    Panel,
    Poisson,
    Seasonal,
    SharedDrift,
    Shocks,
    Skellam,
    TrawlModel,
    Varying,
    load_results,
)
from trawlkit.cli import main
from trawlkit.testing import check_activity

pytestmark = pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning")
BEDS = TrawlModel(Poisson(20), ExpTrawl(0.125), arrivals=Drift(True, 0.001, 0.1, 0.0005, 0.8, 0))
MARKET = TrawlModel(
    Poisson(10),
    ExpTrawl(0.5),
    arrivals=Drift(False, 0.01, 0.1, volatility=0) * SharedDrift(False, 0.02, 0.1, volatility=0),
)


def test_a_simulation_has_the_moments_of_its_definition():
    arrivals = Drift(False, 0.02, 0.1, volatility=0) * Varying("level", 0.2)
    table = TrawlModel(Poisson(5000), ExpTrawl(50), arrivals=arrivals).simulate(5, rng=0, dt=1, series=20_000).to_wide()
    logs = np.log(table / 100)
    of_drift = 0.02 / (1 - math.exp(-0.2))
    assert np.cov(logs)[0, 5] == pytest.approx(0.2 + of_drift * math.exp(-0.5), rel=0.05)
    assert np.cov(logs)[2, 3] == pytest.approx(0.2 + of_drift * math.exp(-0.1), rel=0.05)


def test_a_simulated_volatility_comes_in_spells():
    model = TrawlModel(Poisson(5e6), ExpTrawl(50), arrivals=Drift(False, 0.002, 1e-4, volatility=1, spell=20))
    changes = np.log(model.simulate(11, rng=0, dt=1, series=20_000).to_wide()).diff().iloc[1:]
    assert changes.var(axis=1).mean() == pytest.approx(0.002 * math.exp(0.5), rel=0.05)
    assert np.cov(np.log(changes**2 + 1e-12))[0, 10] == pytest.approx(math.exp(-0.5), abs=0.12)


def test_the_admissions_and_the_mean_stay_follow_from_the_beds():
    results = unset(BEDS).fit(BEDS.simulate(1500, rng=0, dt=1))
    stay = results.derived().loc["mean_lifetime"]
    assert stay["lower"] < 8 < stay["upper"] < 9.5

    rng = np.random.default_rng(0)
    rates = 30 * np.exp(np.sin(np.arange(400) / 25))
    beds = [240]
    for rate in rates[1:]:
        beds.append(rng.binomial(beds[-1], math.exp(-0.125)) + rng.poisson(rate * 8 * (1 - math.exp(-0.125))))
    table = unset(BEDS).fit(np.array(beds)).activity()
    assert ((table["inflow", "lower"] < rates) & (rates < table["inflow", "upper"])).mean() > 0.9
    assert np.corrcoef(table["growth", "estimate"], np.cos(np.arange(400) / 25))[0, 1] > 0.85
    widths = {
        name: np.log(table[name, "upper"] / table[name, "lower"]).iloc[1:].mean()
        for name in table.columns.levels[0]
        if "growth" not in name
    }
    assert widths["smoothed"] < widths["filtered"] < widths["arrivals"]


def test_intervals_widen_in_a_wild_spell_and_narrow_after_it():
    rng = np.random.default_rng(0)
    deviations = np.repeat([0.01, 0.25, 0.01, 0.25, 0.01], 100)
    logs = pd.Series(deviations * rng.standard_normal(500)).ewm(alpha=0.05, adjust=False).mean() * 20
    values = rng.poisson(500 * np.exp(logs))
    laws = TrawlModel(Poisson(), ExpTrawl(), arrivals=Drift()).fit(values).get_prediction()
    spread = (laws.se_mean / laws.predicted_mean).to_numpy()
    assert spread[330:400].mean() > 2 * max(spread[240:300].mean(), spread[440:].mean())


@pytest.mark.parametrize(
    ("later", "slack"), [([60] * 6, 0.15), ([5] * 8, 0.4), (np.rint(20 * 1.3 ** np.arange(1, 13)), 0.35)], ids=str
)
@pytest.mark.parametrize("growth", [False, True])
@pytest.mark.filterwarnings("ignore:The model has lost")
def test_it_follows_a_change_after_a_calm_history(later, slack, growth):
    calm = np.random.default_rng(0).poisson(20, 300)
    results = TrawlModel(Poisson(), ExpTrawl(), arrivals=Drift(growth)).fit(calm)
    assert results.params["arrivals.drift_variance"] < 1e-3
    assert results.append(later).forecast(steps=1).mean == pytest.approx(later[-1], rel=slack)


def test_a_shared_rate_is_recovered():
    results = unset(MARKET).fit(MARKET.simulate(400, rng=0, dt=1, series=20))
    assert results.params["phi"] == pytest.approx(0.5, rel=0.07)
    assert results.params["arrivals.drift_variance"] == pytest.approx(0.01, rel=0.3)
    assert results.params["arrivals.shared_variance"] == pytest.approx(0.02, rel=0.25)
    assert results.robust_covariance is None
    assert results.robust().robust_covariance.clusters == 0


def test_the_intervals_of_a_total_cover_under_a_shared_rate():
    covered = []
    for seed in range(100):
        panel = MARKET.simulate(34, rng=seed, dt=1, series=30)
        results = held(MARKET, panel.head(30))
        table = results.forecast_table([1, 5], [0.05, 0.95], total=True, draws=200)
        outcomes = panel.to_wide().sum(axis=1).to_numpy()[[30, 34]]
        covered.append((table["0.05"] <= outcomes) & (outcomes <= table["0.95"]))
    assert np.mean(covered) == pytest.approx(0.9, abs=0.06)


def test_groups_of_series_draw_the_same_shared_future():
    results = held(MARKET, MARKET.simulate(20, rng=0, dt=1, series=512))
    total = results.forecast_table([6], total=True, variance=True, draws=2000)
    of_shared = 0.02 * (1 - math.exp(-1.2)) / (1 - math.exp(-0.2))
    assert 0.45 * of_shared < total["var"][0] / total["mean"][0] ** 2 < of_shared


@pytest.fixture(scope="module")
def stores():
    """Forty stores, of which the first half sell most on Saturday and answer a promotion, and the rest on Tuesday."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", periods=140)
    rows = pd.MultiIndex.from_product([range(40), days], names=["unique_id", "ds"]).to_frame(index=False)
    is_first = rows["unique_id"] < 20
    rows["promotion"] = 1.0 * (rng.random(len(rows)) < 0.3)
    is_peak = rows["ds"].dt.day_of_week == np.where(is_first, 5, 1)
    rows["y"] = rng.poisson((5 + rows["unique_id"]) * np.exp(is_peak + 0.6 * is_first * rows["promotion"]))
    panel = Panel.from_long(rows, covariates=["promotion"], time_unit="days")
    model = TrawlModel(Poisson(), ExpTrawl(), arrivals=Seasonal("7D", 3))
    return model.fit(panel, varying=["level", "season", "covariates"], fixed={"phi": 40}, tol=1e-3)


def test_each_series_has_its_own_season_and_coefficient(stores):
    effects = stores.effects
    week = effects.loc[:, "Monday":"Sunday"]
    assert week.idxmax(axis=1).tolist() == ["Saturday"] * 20 + ["Tuesday"] * 20
    assert (week["Saturday"] / week["Friday"])[:20].mean() == pytest.approx(math.e, rel=0.07)
    assert np.log(week).sum(axis=1).abs().max() < 1e-9
    errors = (effects["beta[promotion]"] - np.repeat([0.6, 0], 20)) / effects["beta[promotion]_std"]
    assert 0.6 < errors.std() < 1.4
    assert np.corrcoef(effects["level"], np.arange(40))[0, 1] > 0.98
    assert not stores.model.factors_of(Varying)[0].integrated


def test_forecasts_and_simulations_keep_each_series_own(stores):
    future = pd.DataFrame({"promotion": 1.0}, pd.date_range("2024-05-20", periods=7))
    means = stores.forecast_table(range(1, 8), [0.5], future, draws=200).pivot(
        index="series", columns="step", values="mean"
    )
    assert means.loc[10, 6] == pytest.approx(15 * math.exp(1.6), rel=0.15)
    assert means.loc[30, 2] == pytest.approx(35 * math.e, rel=0.15)
    drawn = stores[30].simulate(rng=0)
    assert drawn.groupby(drawn.index.day_of_week).mean().idxmax() == 1


def test_a_year_goes_by_month_and_other_periods_by_step():
    varying = Varying(["season"], season_variance=0.05)
    model = TrawlModel(Poisson(3), ExpTrawl(2), arrivals=Seasonal(4, coefficients=[0.3, 0]) * varying)
    assert list(held(model, model.simulate(20, rng=0, dt=1, series=3)).effects) == [f"season[4][{n}]" for n in range(4)]
    model = TrawlModel(Poisson(90), ExpTrawl(30), arrivals=Seasonal("1 year", coefficients=[1, 0]) * varying)
    panel = model.simulate("3 years", rng=0, dt="1 month", series=3, origin="2020-04-01", time_unit="months")
    effects = held(model, panel).effects
    assert list(effects)[::11] == ["January", "December"]
    assert effects.mean().idxmax() == "January"


def test_a_wild_series_gets_a_higher_volatility():
    arrivals = Drift(False, 0.01, 0.1, volatility=0) * Varying("volatility", volatility_variance=1)
    tables = [
        TrawlModel(Poisson(500), ExpTrawl(5), arrivals=Drift(False, variance, 0.1, volatility=0))
        .simulate(200, rng=0, dt=1, series=5)
        .to_wide()
        for variance in (0.002, 0.05)
    ]
    panel = Panel.from_wide(pd.concat(tables, axis=1, ignore_index=True))
    volatilities = held(TrawlModel(Poisson(500), ExpTrawl(5), arrivals=arrivals), panel).effects["volatility"]
    assert volatilities[:5].mean() == pytest.approx(0.2, abs=0.12)
    assert volatilities[5:].mean() == pytest.approx(5, rel=0.3)


@pytest.mark.parametrize("series", [None, 4])
def test_residuals_are_uniform_and_backtests_calibrated(series):
    model = BEDS if series is None else MARKET
    data = model.simulate(1200 if series is None else 300, rng=0, dt=1, series=series)
    assert np.histogram(held(model, data).resid, 4, (0, 1))[0] / 1200 == pytest.approx(0.25, abs=0.045)
    options = {"origins": 100} if series else {}
    backtest = model.backtest(data, [1, 4], train=0.3, fixed=model.params, **options)
    assert backtest.coverage(0.2)["randomised"].tolist() == pytest.approx([0.8, 0.8], abs=0.08)


def test_all_of_it_is_saved_and_drawn(stores, tmp_path):
    arrivals = Drift(True, 0.01, 0.1, 1e-3, 0.5, 0.3, alarm=2) * SharedDrift(False, 0.02, 0.1, volatility=0)
    model = TrawlModel(Poisson(10), ExpTrawl(0.5), arrivals=arrivals)
    shared = held(model, model.simulate(40, rng=0, dt=1, series=3))
    for results in (stores, shared, shared[1]):
        results.save(tmp_path / "fit")
        again = load_results(tmp_path / "fit")
        assert again.model == results.model
        pd.testing.assert_series_equal(again.resid, results.resid)
    assert {"shared", "filtered_growth"} < set(shared.activity(series=1).columns.levels[0])
    assert len(shared[1].plot_activity().figure.axes) == 2
    assert len(stores.plot_effects()) == 3
    plt.close("all")


@pytest.mark.slow
def test_the_command_simulates_fits_and_reports(tmp_path):
    values = ["nu=20", "phi=0.125", "arrivals.drift_variance=0.02", "arrivals.drift_reversion=0.1"]
    flags = [f"--param={value}" for value in [*values, "arrivals.drift_volatility=0"]]
    run = CliRunner().invoke
    text = run(main, ["simulate", "--basis=poisson", "--drift", "--dt=1", "--duration=1000", "--seed=0", *flags]).stdout
    page = tmp_path / "page.html"
    fit = run(main, ["fit", "--basis=poisson", "--trawl=exp", "--drift", "--json", f"--report={page}"], text)
    assert json.loads(fit.stdout)["params"]["phi"] == pytest.approx(0.125, rel=0.2)
    assert "<h2>Activity</h2>" in page.read_text(encoding="utf-8")
    wide = MARKET.simulate(60, rng=0, dt=1, series=list("abcd")).to_wide().to_csv()
    fit = run(main, ["fit", "--basis=poisson", "--drift", "--shared-drift", "--wide=columns", f"--report={page}"], wide)
    assert "Drift * SharedDrift" in fit.stdout
    assert "<h2>Hidden rates</h2>" in page.read_text(encoding="utf-8")
    assert "Give --drift too" in run(main, ["fit", "--growth"], text).stderr


def _fit(arrivals, varying=None, series=3):
    data = TrawlModel(Poisson(3), ExpTrawl(1)).simulate(30, rng=0, dt=1, series=series)
    TrawlModel(NegativeBinomial(), ExpTrawl(), arrivals=arrivals).fit(data, varying=varying)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Drift(damping=0.5), "growth=True"),
        (lambda: Drift(0.5), "True or False"),
        (lambda: Drift(alarm=0), "positive"),
        (lambda: Varying("season", season_variance={"7D": -1}), "not negative"),
        (lambda: Varying("level", season_variance=0.1), "let the season vary"),
        (lambda: TrawlModel(Skellam(), ExpTrawl(), arrivals=Drift()), "for counts"),
        (lambda: _fit(SharedDrift(), series=None), "is for a panel"),
        (lambda: _fit(Drift(), "season"), "no season"),
        (lambda: _fit(Drift(), "covariates"), "covariates whose effects could vary"),
        (lambda: _fit(None, "volatility"), "no drift"),
        (lambda: _fit(SharedDrift(), "dispersion"), 'varying="volatility"'),
        (lambda: BEDS.fit([3, 4, 2, 5], "mcem"), "approximate"),
    ],
)
def test_what_cannot_be_is_refused(call, message):
    with pytest.raises(ModelError, match=message):
        call()


def test_the_built_in_rates_pass_the_check():
    assert check_activity(MARKET.arrivals * Shocks(0.1)) is None


@pytest.mark.parametrize("is_estimated", [True, False])
def test_the_summary_gives_no_interval_of_a_volatility(is_estimated):
    model = TrawlModel(Poisson(500), ExpTrawl(50), arrivals=Drift(False, 0.01, 0.1, volatility=1))
    fixed = {name: value for name, value in model.params.items() if not (is_estimated and "volatility" in name)}
    results = model.fit(model.simulate(200, rng=0, dt=1), fixed=fixed)
    assert results.conf_int().loc["arrivals.drift_volatility"].isna().all()
    assert any("No interval is given" in note for note in results.summary().notes) == is_estimated


@pytest.mark.parametrize("arrivals", [Shocks(0.1), Drift(False, 0.05, 0.2, volatility=0)])
def test_the_only_free_parameter_has_an_interval_that_reaches_as_far_as_the_likelihood(arrivals):
    model = TrawlModel(Poisson(1000), ExpTrawl(50), arrivals=arrivals)
    values = model.simulate(24, rng=0, dt=1)
    name = next(name for name in model.params if name.endswith("variance"))
    results = model.fit(values, fixed={other: value for other, value in model.params.items() if other != name})
    ends = results.conf_int().loc[name]
    falls = [results.llf - model.fit(values, fixed=model.params | {name: end}).llf for end in ends]
    assert min(falls) == pytest.approx(1.92, abs=0.2)  # the other end is that of Wald, which lies further out
