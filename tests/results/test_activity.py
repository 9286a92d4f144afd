"""What a fit with activities says, saves and refuses."""

import json

import attrs
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from trawlkit import (
    Activity,
    Covariates,
    DataError,
    DataWarning,
    ExpTrawl,
    FleetingPriceModel,
    GammaTrawl,
    LimitError,
    ModelError,
    Poisson,
    Seasonal,
    SelfExciting,
    Skellam,
    TrawlModel,
    Trend,
    compare,
    load_results,
    parameter,
)
from trawlkit.cli import main
from trawlkit.testing import check_activity

PLAIN = TrawlModel(Poisson(), ExpTrawl())
HOURS = pd.date_range("2024-01-01", periods=24 * 21, freq="h", tz="Europe/Paris")
RAIN = pd.DataFrame({"rain": np.random.default_rng(0).random(len(HOURS)) < 0.3}, HOURS)
WARD = TrawlModel(Poisson(6), ExpTrawl(0.5), arrivals=Seasonal("1D", coefficients=[0, 0.8]) * Covariates(RAIN, [0.4]))
COUNTS = WARD.simulate("20D", rng=0, time_unit="hours", dt="1h")
BOOK = TrawlModel(Skellam(0.5, 0.5), ExpTrawl(0.5), clock=SelfExciting([0.1, 10], [0.25, 0]))
PATH = BOOK.simulate(600, rng=0)


def with_arrivals(arrivals):
    return attrs.evolve(PLAIN, arrivals=arrivals)


@pytest.fixture(scope="module")
def ward():
    return with_arrivals(Seasonal("1D", 1) * Covariates(RAIN[: len(COUNTS)])).fit(COUNTS)


@pytest.fixture(scope="module")
def book():
    return TrawlModel(Skellam(), ExpTrawl(), clock=SelfExciting([0.1, 3, 30])).fit(PATH)


def test_a_summary_speaks_in_real_terms(ward, book):
    derived = ward.derived()["estimate"]
    assert derived["arrivals.rate_ratio[rain]"] == pytest.approx(np.exp(0.4), rel=0.15)
    assert derived[["arrivals.peak_time[1D]", "arrivals.trough_time[1D]"]].to_numpy() == pytest.approx([6, 18], abs=0.5)
    assert derived["arrivals.peak[1D]"] == pytest.approx(np.exp(0.8), rel=0.1)
    assert derived["mean"] == pytest.approx(COUNTS.values.mean(), rel=0.02)
    derived = book.derived()["estimate"]
    assert derived[["excited_share", "mean_speed", "half_life"]].to_numpy() == pytest.approx(
        [0.5, 2, np.log(2)], rel=0.2
    )
    assert not {"variance", "mean"} & {*derived.index}
    assert "clock's time" in str(book.summary())


def test_a_weight_of_zero_is_exact_and_draws_no_warning(book):
    (name, *_) = book.boundary
    assert book.params[name] == 0
    assert np.isnan(book.bse[name])
    assert "at zero" in str(book.summary())
    assert book.profile(name, [0.1]).interval[0] == 0
    assert book.model.fit(PATH).llf == pytest.approx(book.llf, abs=1e-6)
    assert book.model.fit(PATH, "lbfgs").llf == pytest.approx(book.llf, abs=1e-6)
    assert book.model.fit(PATH, fixed={name: 0}).llf == pytest.approx(book.llf, abs=1e-6)


@pytest.mark.slow
def test_the_other_kinds_of_inference_agree_with_the_standard_errors(ward):
    book = TrawlModel(Skellam(), ExpTrawl(), clock=SelfExciting([0.1])).fit(PATH)
    for results, name in ((ward, "arrivals.beta[rain]"), (book, "clock.weight[0.1]")):
        assert results.bootstrap(16, rng=0).bse[name] == pytest.approx(results.bse[name], rel=0.6)
        assert results.robust().bse[name] == pytest.approx(results.bse[name], rel=0.6)
        assert results.profile(name, [0.3]).interval == pytest.approx(tuple(results.conf_int().loc[name]), rel=0.05)


def test_nested_models_are_recognised(ward, book):
    season, plain = with_arrivals(Seasonal("1D", 1)).fit(COUNTS), book.model.plain.fit(PATH)
    assert ward.lr_test(season).statistic == pytest.approx(ward.lr_test({"arrivals.beta[rain]": 0}).statistic)
    assert "boundary" in book.lr_test(plain).name
    with pytest.raises(ModelError, match="not nested"):
        ward.lr_test(with_arrivals(Trend()).fit(COUNTS))
    assert "SelfExciting" in compare([plain, book]).index[0]


def test_days_keep_their_own_dates_on_any_number_of_workers():
    truth = TrawlModel(Poisson(8), ExpTrawl(1), arrivals=Seasonal("1D", coefficients=[0, 0.8]))
    days = [truth.simulate(12, rng=day, origin=HOURS[31 * day], time_unit="hours") for day in range(12)]
    one, two = (with_arrivals(Seasonal("1D", 1)).fit(days, n_jobs=jobs) for jobs in (1, 2))
    assert one.params.equals(two.params)
    assert one.params["arrivals.sin1[1D]"] == pytest.approx(0.8, abs=0.15)
    assert one.bootstrap(4, rng=0).params["arrivals.sin1[1D]"].to_numpy() == pytest.approx(0.8, abs=0.3)


def test_closed_forms_that_no_longer_hold_are_refused_or_simulated(ward, book):
    price = FleetingPriceModel(Skellam(1, 1), ExpTrawl(1), 0.5, clock=Trend(0.001))
    for call in (
        BOOK.mean,
        BOOK.var,
        WARD.mean_hidden_count,
        lambda: WARD.acf(1),
        lambda: WARD.pmf(1),
        lambda: price.signature(1),
    ):
        with pytest.raises(ModelError, match="no closed form"):
            call()
    table = ward.acf_table(24)
    assert table["fitted"].iloc[11] < -0.3  # half a day later
    assert table["fitted"].to_numpy() == pytest.approx(table["empirical"].to_numpy(), abs=0.12)
    for table in (
        book.marginal_table(),
        ward.jump_table(),
        price.fit(price.simulate(500, rng=0)).signature_table([0.1, 1]),
    ):
        assert ((table["fitted"] - table["empirical"]).abs() <= 5 * np.sqrt(31) * table["error"] + 0.01).all()


@pytest.mark.slow
def test_the_curves_and_their_pictures(ward, book, tmp_path):
    table = ward.activity()["arrivals"]
    truth = np.exp(0.8 * np.sin(2 * np.pi * table.index.hour / 24) + 0.4 * RAIN["rain"][: len(table)])
    assert ((table["lower"] < truth) & (truth < table["upper"])).mean() > 0.6
    assert book.activity()["clock", "estimate"].iloc[:2].tolist() == pytest.approx(
        [1, 1 + np.divide(book.params.iloc[3:], [0.1, 3, 30]).sum()]
    )
    fitted, observed = (line.get_ydata() for line in book.plot_activity().lines)
    assert fitted.mean() == pytest.approx(observed.mean(), rel=0.02)
    plt.close("all")
    ward.report(tmp_path / "page.html")
    assert 'alt="Activity"' in (tmp_path / "page.html").read_text()


def test_saved_fits_open_whole(ward, book, tmp_path):
    for results in (ward, book, with_arrivals(Trend()).fit(COUNTS)):
        results.save(tmp_path / "fit")
        loaded = load_results(tmp_path / "fit")
        assert loaded.model == results.model
        assert str(loaded.summary()) == str(results.summary())


def test_a_forecast_needs_future_covariates(ward):
    with pytest.raises(DataError, match="horizon"):
        ward.forecast(steps=3)
    wet, dry = (ward.forecast(steps=3, covariates=RAIN[len(COUNTS) :].assign(rain=rain)).mean for rain in (1, 0))
    assert wet > 1.2 * dry


@pytest.mark.parametrize(
    ("arrivals", "problem"),
    [
        (lambda: Covariates(RAIN.astype(float).where(RAIN.index.to_series() != HOURS[5], axis=0)), "missing at"),
        (lambda: Covariates(RAIN * 0), "constant"),
        (lambda: Covariates(RAIN.assign(dry=~RAIN["rain"])), "collinear"),
        (lambda: Covariates(RAIN[:100]), "cover"),
        (lambda: Covariates(RAIN[5:]), "start after"),
        (lambda: Covariates(RAIN[::2]), "no row"),
        (lambda: Covariates(RAIN.reset_index(drop=True)), "indexed by numbers"),
        (lambda: Seasonal("1D", 13), "at most 12"),
        (lambda: Seasonal("1D") * Seasonal("2D"), "collinear"),
        (SelfExciting, "clock="),
        (lambda: "1D", "takes an Activity"),
    ],
)
def test_bad_curves_are_explained(arrivals, problem):
    with pytest.raises((DataError, ModelError), match=problem):
        with_arrivals(arrivals()).fit(COUNTS)


def test_other_bad_input_is_explained():
    with pytest.raises(ModelError, match="arrivals="):
        attrs.evolve(PLAIN, clock=Seasonal("1D")).fit(COUNTS)
    with pytest.raises(DataError, match="time_unit"):
        attrs.evolve(BOOK, clock=Seasonal("1D")).fit(PATH)
    with pytest.raises(DataError, match="no row"):
        WARD.simulate("2D", time_unit="hours", dt="90min")
    with pytest.raises(LimitError, match="explosive"):
        BOOK.with_params({"clock.weight[10]": 0.3}).simulate(10)
    with pytest.raises(ModelError, match="constant rates"):
        TrawlModel(Poisson(), GammaTrawl(), arrivals=Trend()).fit(COUNTS, "moments")
    with pytest.warns(DataWarning, match="longer than"):
        with_arrivals(Seasonal("30D", 1)).fit(COUNTS)


def test_a_covariate_far_from_zero_has_the_same_effect(ward):
    path = WARD.simulate("5D", rng=0, time_unit="hours")
    for data in (COUNTS, path):
        near, far = (with_arrivals(Covariates(RAIN + shift)).fit(data) for shift in (0, 100))
        assert far.llf == pytest.approx(near.llf, abs=1e-5)
        assert far.bse.iloc[-1] == pytest.approx(near.bse.iloc[-1], rel=1e-2)


@attrs.frozen
class Lunch(Activity):
    dip: float | None = parameter(lower=0)

    def multiplier(self, times):
        return np.where((times > 100.01) & (times < 200.1), self.dip, 1.0)


@attrs.frozen
class DeclaredLunch(Lunch):
    def breaks(self, first, last):
        return [100.01, 200.1]


def test_check_activity_finds_what_would_be_integrated_wrongly():
    check_activity(DeclaredLunch(0.5) * Seasonal(24, coefficients=[1, 1]))
    with pytest.raises(ModelError, match="breaks"):
        check_activity(Lunch(0.5))
    with pytest.raises(ModelError, match="period"):
        check_activity(attrs.frozen(type("Daily", (DeclaredLunch,), {"period": 90}))(0.5))
    with pytest.warns(DataWarning, match="breaks"):
        with_arrivals(Lunch()).fit(
            TrawlModel(Poisson(1), ExpTrawl(1), arrivals=DeclaredLunch(0.3)).simulate(500, rng=0)
        )


def test_the_command(ward, tmp_path, monkeypatch):
    def run(*arguments):
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
        return result.stdout

    monkeypatch.chdir(tmp_path)
    COUNTS.to_series().to_frame().join(RAIN * 1).to_csv("ward.csv")
    (RAIN[len(COUNTS) :] * 1).rename_axis("time").to_csv("future.csv")
    PATH.to_series().to_csv("book.csv")
    options = [
        "--basis",
        "poisson",
        "--trawl",
        "exp",
        "--seasonal",
        "1D:1",
        "--covariate",
        "rain",
        "--timezone",
        "Europe/Paris",
        "--time-unit",
        "hours",
    ]
    assert json.loads(run("fit", "ward.csv", *options, "--json", "--save", "fit"))["llf"] == pytest.approx(ward.llf)
    assert f"{ward.forecast(steps=2, covariates=RAIN).mean:.4f}"[:-1] in run(
        "forecast", "fit", "--future", "future.csv", "--steps", "2"
    )
    assert "arrivals.slope" in run("fit", "ward.csv", *options, "--trend")
    assert "error_of_mean" in run("forecast", "book.csv", "--clock", "self-exciting", "--horizon", "1")
