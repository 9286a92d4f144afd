"""The search on a panel."""

import math
import pickle

import attrs
import numpy as np
import pandas as pd
import pytest

from trawlkit import (
    ConvergenceWarning,
    DataWarning,
    Drift,
    ExpTrawl,
    Feedback,
    NegativeBinomial,
    Panel,
    Poisson,
    Seasonal,
    SharedDrift,
    Shocks,
    TrawlModel,
    Varying,
    backtest,
    load_results,
    select_model,
)
from trawlkit.common import deadline
from trawlkit.data.patterns import common_correlation
from trawlkit.selection import search
from trawlkit.selection.finalists import winner_among
from trawlkit.selection.panel_moves import PanelMoves
from trawlkit.selection.trials import Judge, Trial


@pytest.mark.parametrize(
    ("basis", "arrivals"),
    [
        (Poisson(1), None),
        (Poisson(1), Varying("level", 1.0) * Seasonal(6, coefficients=[0.5, 0])),
        (NegativeBinomial(2, 0.5), Varying("dispersion", None, 1.0)),
    ],
    ids=["shared", "level", "dispersion"],
)
@pytest.mark.slow
def test_it_finds_what_varies(basis, arrivals):
    truth = TrawlModel(basis, ExpTrawl(1), arrivals=arrivals)
    results = select_model(truth.simulate(47, rng=0, dt=1, series=80))
    assert results.model.name == truth.name
    assert results.likelihood in ("exact", "approximate")


def test_a_large_panel_is_ranked_on_a_sample_and_fitted_whole():
    panel = TrawlModel(Poisson(1), ExpTrawl(1)).simulate(39, rng=0, dt=1, series=1000)
    results = select_model(panel, varying=[], basis=Poisson(), trawl=ExpTrawl())
    assert results.nobs == 40_000
    assert "on a sample of the series with 15,000 counts" in results.choices[-1]
    assert not results.search.index.str.contains("Varying").any()


WANDERING = Drift(variance=0.01, reversion=0.02, volatility=0)
WEEK = Seasonal("7D", coefficients=[0.4, 0.1])


def daily(arrivals, days, series, rate=20, rng=0):
    model = TrawlModel(Poisson(rate), ExpTrawl(2), arrivals=arrivals)
    return model.simulate(f"{days}D", rng=rng, dt=1, origin="2024-01-01", time_unit="days", series=series)


@pytest.fixture(scope="module")
def stores():
    market = SharedDrift(variance=0.004, reversion=0.02, volatility=0)
    return daily(WANDERING * market * WEEK * Varying("level", 0.5), 150, 30, rate=60)


@pytest.fixture(scope="module")
def chosen(stores):
    return select_model(stores.head(137))


def test_it_finds_a_drift_a_season_and_a_shared_rate_and_says_how(chosen, stores):
    model = chosen.model
    assert model.factors_of(SharedDrift)
    assert [season.period for season in model.seasons] == ["7D"]
    assert chosen.search["horizon_loss"].count() >= 3
    assert "up to 14 steps ahead" in " ".join(chosen.choices)
    table = chosen.forecast_table(range(1, 15), [0.05, 0.95])
    outcomes = stores.to_wide().iloc[137:].to_numpy().T.ravel()
    assert 0.82 < np.mean((table["0.05"] <= outcomes) & (outcomes <= table["0.95"])) < 0.98


def test_errors_wait_until_they_are_asked_for_and_are_then_those_of_a_full_fit(tmp_path):
    panel = TrawlModel(Poisson(2), ExpTrawl(0.7)).simulate(60, rng=0, dt=1, series=50)
    results = select_model(panel)
    results.forecast_table([1], [0.5])
    assert "found" not in vars(results.late_errors)
    full = TrawlModel(Poisson(), ExpTrawl()).fit(panel)
    assert ((results.params - full.params).abs() < 0.4 * full.bse).all()
    assert results.bse.to_numpy() == pytest.approx(full.bse, rel=0.03)
    assert pickle.loads(pickle.dumps(select_model(panel))).bse.equals(results.bse)
    results.save(tmp_path / "fit")
    assert load_results(tmp_path / "fit").bse.equals(results.bse)


def test_the_search_ends_by_its_count_of_work_whatever_the_clock_says(stores, monkeypatch):
    monkeypatch.setattr(PanelMoves, "most_work", 1)
    steps = select_model(stores.select(range(8)).head(60), horizon=1, budget=math.inf).search["step"]
    assert set(steps) <= {"quick choice", "memory", "season", "shared", "growth"}


def test_when_the_time_runs_out_no_further_fit_is_made(stores, monkeypatch):
    take = search._Search._take

    def take_and_run_out(self, *arguments):
        take(self, *arguments)
        self.limit.time = -math.inf
        deadline.check()

    monkeypatch.setattr(search._Search, "_take", take_and_run_out)
    monkeypatch.setattr(search, "estimate_with_late_errors", None)
    with pytest.warns(ConvergenceWarning, match="time ran out"):
        results = select_model(stores)
    assert results.model.factors_of(Drift)
    assert len(results.forecast_table([1])) == 30


def test_a_dead_item_is_forecast_near_zero_and_a_new_one_gets_the_law_of_the_panel():
    rng = np.random.default_rng(0)
    means = np.exp(rng.normal(2.5, 0.7, 40))
    table = pd.DataFrame(rng.negative_binomial(5, 5 / (5 + means), (80, 40)), dtype=float)
    table.iloc[-12:, 0] = 0
    with pytest.warns(DataWarning, match="'new' has no count at any time. It is taken as new"):
        panel = Panel.from_wide(table.assign(new=np.nan))
    results = select_model(panel, horizon=4)
    forecasts = results.forecast_table([4], [0.1, 0.9], cumulative=True).set_index("series")
    assert forecasts.loc[0, "mean"] < 0.05 * 4 * means[0]
    assert forecasts.loc["new", "mean"] == pytest.approx(4 * means.mean(), rel=0.3)
    assert forecasts.loc["new", "0.9"] > 3 * forecasts.loc["new", "0.1"]


def strongly_seasonal():
    """Return three years and a week of 16 series of all sizes, and of a sparse one with no season; and the season."""
    rng = np.random.default_rng(0)
    weeks = pd.date_range("2021-01-04", periods=157, freq="7D")
    season = np.exp(2.3 * np.cos(2 * np.pi * np.arange(157) / 52.18))
    means = np.outer(season, 1000 * 0.7 ** np.arange(16)) * rng.gamma(30, 1 / 30, (157, 16))
    table = pd.DataFrame(rng.poisson(means), weeks).add_prefix("r").assign(unknown=rng.poisson(0.2, 157))
    return table, season


@pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning")
@pytest.mark.parametrize("varying", [["level"], ["level", "season"]])
def test_a_fit_finds_a_strong_season_of_large_series(varying):
    panel = Panel.from_wide(strongly_seasonal()[0].drop(columns="unknown"))
    model = TrawlModel(Poisson(), ExpTrawl(), arrivals=Shocks() * Seasonal("1 year", 1))
    assert math.hypot(*model.fit(panel, varying=varying).model.seasons[0].coefficients) == pytest.approx(2.3, abs=0.05)


def test_a_rough_fit_does_not_leave_a_shared_season_to_the_series_own():
    panel = Panel.from_wide(strongly_seasonal()[0])
    varying = Varying(["level", "season"], 4, season_variance=2)
    start = TrawlModel(Poisson(), ExpTrawl(), arrivals=varying * Shocks() * Seasonal("1 year", coefficients=[0, 0]))
    fitted = Judge(start.read(panel), 0).run(start, "season").fitted
    assert math.hypot(*fitted.seasons[0].coefficients) > 2


def test_a_sparse_series_with_no_season_is_not_given_that_of_the_others(tmp_path):
    table, season = strongly_seasonal()
    select_model(Panel.from_wide(table[:-1])).save(tmp_path / "fit")
    results = load_results(tmp_path / "fit")
    assert results.model.factors_of(Varying)[0].outlying == ("unknown",)
    assert "left free for 'unknown'" in results.choices[-1]
    at_the_peak = results.forecast_table([1]).set_index("series")["mean"]
    assert at_the_peak["unknown"] == pytest.approx(0.2, abs=0.15)
    assert at_the_peak["r0"] == pytest.approx(1000 * season[-1], rel=0.15)


def test_a_trial_of_large_noisy_counts_starts_no_worse_than_the_model_that_it_enlarges():
    rng = np.random.default_rng(0)
    means = 1500 * np.exp(np.cos(2 * np.pi * np.arange(35) / 7))[:, None] * rng.gamma(3, 1 / 3, (35, 30))
    plain = TrawlModel(Poisson(), ExpTrawl(), arrivals=Shocks())
    judge = Judge(plain.read(Panel.from_wide(pd.DataFrame(rng.poisson(means)))), 0)
    best = judge.run(plain, "first")
    trial = judge.run(plain.with_more_arrivals(Seasonal(7, 1)), "season", best)
    assert trial.beats(best)
    assert trial.fitted.params["arrivals.variance"] == pytest.approx(1 / 3, rel=0.15)


def test_a_drift_that_lost_to_feedback_is_tried_again_beside_a_season():
    model = TrawlModel(Poisson(), ExpTrawl())
    moves = PanelMoves(model.read(Panel.from_wide(strongly_seasonal()[0])), model, [], True, ranked_steps=157)
    best = Trial(model.with_more_arrivals(Seasonal("1 year", 1), Feedback()), "season")
    retried = [one for step in moves.first_steps()[1:] if step.name == "memory" for one in step.candidates(best)]
    assert [one.arrivals.name for one in retried] == [
        "Varying(level, season, volatility) * Seasonal(1 year, 1) * Drift"
    ]


def test_finalists_that_assume_less_win_unless_they_are_clearly_worse():
    def winner(*losses_and_scores, **options):
        trials = [Trial(None, "", score=score, horizon_loss=loss) for loss, score in losses_and_scores]
        return trials.index(winner_among(trials, nobs=1000, **options))

    assert winner((1.03, 20), (1.0, 0)) == 0
    assert winner((1.08, 20), (1.0, 0)) == 1
    assert winner((1.08, 20), (1.0, 0), reversions=4) == 0
    assert winner((1.03, 200), (1.0, 0)) == 1


def test_the_correlation_of_changes_is_measured_beyond_the_seasons():
    rng = np.random.default_rng(0)
    steps = np.arange(3000)[:, None]
    logs = 0.3 * np.cos(2 * np.pi * steps / 7) + 0.1 * rng.normal(size=(3000, 20))
    independent, shared = (
        Panel.from_wide(pd.DataFrame(rng.poisson(1e4 * np.exp(logs + spread * rng.normal(size=(3000, 1))))))
        for spread in (0, 0.1)
    )
    assert common_correlation(independent, []) > 0.4
    assert common_correlation(independent, [(7, 3)]) < 0.01
    assert common_correlation(shared, [(7, 3)]) > 0.2


def test_a_backtest_of_the_default_chooses_on_the_training_rows_alone(stores):
    small = stores.select(range(6)).head(70)
    changed = small.to_wide()
    changed.iloc[60:] *= 3
    first, second = (
        backtest(panel, 1, train=60, origins=1) for panel in map(Panel.from_wide, (small.to_wide(), changed))
    )
    assert first.choices == second.choices
    assert first.forecasts["mean"].to_numpy() == pytest.approx(second.forecasts["mean"], rel=0.01)


@pytest.mark.parametrize("verb", ["summary", "report"])
def test_estimates_that_are_no_maximum_are_warned_of_once(verb, tmp_path):
    model = TrawlModel(Poisson(20), ExpTrawl(1), arrivals=Drift(False, 0.02, 0.1, volatility=0))
    results = model.fit(model.simulate(30, rng=0, dt=1, series=6), fixed={"arrivals.drift_volatility": 0, "phi": 1})
    with pytest.warns(ConvergenceWarning, match="so fit those again.$") as caught:
        getattr(attrs.evolve(results, is_maximum=False), verb)(*[tmp_path / "page.html"] * (verb == "report"))
    assert len(caught) == 1
