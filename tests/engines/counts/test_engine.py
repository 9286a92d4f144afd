"""Fits by the approximate likelihood, shocks, and the command."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

from tests.engines.counts.support import EPIDEMIC, LUMPY, SEASON, approximate, unset
from tests.support import real, run_command
from trawlkit import (
    BoundaryWarning,
    DataWarning,
    ExpTrawl,
    Feedback,
    Geometric,
    LogNormalTrawl,
    ModelError,
    NegativeBinomial,
    Poisson,
    Seasonal,
    Shocks,
    Skellam,
    TrawlModel,
    compare,
    load_results,
)


def test_it_is_the_default_only_where_nothing_quicker_applies(epidemic):
    assert (epidemic.method, epidemic.likelihood, epidemic.converged) == ("approximate", "approximate", True)
    assert epidemic.llf == approximate(epidemic.model, epidemic.data)
    assert unset(LUMPY).fit(epidemic.data).method == "pairwise"
    assert unset(LUMPY).fit(epidemic.data, initial="conditional").likelihood == "approximate, given the first value"
    assert LUMPY.loglike(epidemic.data[:50]).error > 0


def test_it_finds_the_exact_maximum_and_its_errors():
    series = [TrawlModel(Poisson(3), ExpTrawl(0.5), arrivals=SEASON).simulate(80, seed, dt=1) for seed in range(4)]
    model = TrawlModel(Poisson(), ExpTrawl(), arrivals=Seasonal(7, 1))
    exact, found = model.fit(series), model.fit(series, "approximate")
    assert found.params.to_dict() == pytest.approx(exact.params.to_dict(), rel=1e-5)
    assert found.bse.to_dict() == pytest.approx(exact.bse.to_dict(), rel=1e-3)
    assert found.robust().bse.to_dict() == pytest.approx(exact.robust().bse.to_dict(), rel=1e-3)


@pytest.mark.parametrize("basis", [Poisson(5000), NegativeBinomial(1000, 0.8), Geometric(2000, 0.4)], ids=repr)
def test_counts_in_the_tens_of_thousands(basis):
    truth = TrawlModel(basis, ExpTrawl(0.25))
    results = unset(truth).fit(truth.simulate(150, rng=0, dt=1), "approximate")
    assert results.converged
    assert ((results.params - pd.Series(truth.params)).abs() < 3 * results.bse).all()
    assert results.forecast(steps=200).mean == pytest.approx(results.model.mean())


def test_models_with_and_without_feedback_compare(epidemic):
    table = compare([unset(EPIDEMIC), unset(LUMPY), TrawlModel(Poisson(), ExpTrawl())], epidemic.data, by="bic")
    assert table.index[0] == EPIDEMIC.name
    assert table["llf"].iloc[0] == pytest.approx(epidemic.llf)
    test = epidemic.lr_test({"arrivals.strength": 0})
    assert test.df == 2
    assert test.pvalue < 1e-3


def test_debiasing_states_its_monte_carlo_error_and_ignores_the_workers():
    results = unset(LUMPY).fit(LUMPY.simulate(300, rng=0, dt=1), "approximate")
    fits = [results.debiased(seed, draws=32) for seed in range(12)]
    ratios = pd.DataFrame([fit.mc_error for fit in fits]).mean() / pd.DataFrame([fit.params for fit in fits]).std()
    assert ratios.between(0.6, 1.7).all()
    assert results.debiased(0, draws=32, n_jobs=2).params.equals(fits[0].params)


@pytest.mark.slow
def test_monte_carlo_em_finds_a_maximum_on_the_boundary():
    model = TrawlModel(Poisson(), ExpTrawl(), arrivals=Feedback())
    plain = TrawlModel(Poisson(2), ExpTrawl(0.5))
    for seed in range(20):
        series = plain.simulate(300, rng=seed, dt=1)
        with warnings.catch_warnings(action="ignore", category=BoundaryWarning):
            if "arrivals.strength" in model.fit(series).boundary:
                break
    with pytest.warns(BoundaryWarning, match="strength"):
        results = model.fit(series, "mcem")
    assert (results.likelihood, results.converged) == ("simulated", True)
    assert results.params["arrivals.strength"] < 1e-9
    exact = unset(plain).fit(series)
    assert ((results.params - exact.params).dropna().abs() < 4 * results.mc_error[["nu", "phi"]]).all()


@pytest.mark.slow
def test_monte_carlo_em_fits_shocks():
    truth = TrawlModel(Poisson(2), ExpTrawl(0.5), arrivals=Shocks(0.5))
    series = truth.simulate(300, rng=0, dt=1)
    exact, found = (unset(truth).fit(series, method, initial="conditional") for method in ("approximate", "mcem"))
    assert ((found.params - exact.params).abs() < 4 * found.mc_error).all()
    assert found.bse.to_dict() == pytest.approx(exact.bse.to_dict(), rel=0.25)


@pytest.mark.parametrize(("method", "trawl"), [("approximate", LogNormalTrawl()), ("pairwise", ExpTrawl())])
def test_a_season_that_shuts_gets_a_finite_fit(method, trawl):
    rng = np.random.default_rng(0)
    starts = 24 * rng.integers(-1, 14, 1500) + rng.uniform(6, 22, 1500)
    ends = starts + rng.lognormal(np.log(2.5), 0.3, 1500)
    hours = np.arange(14 * 24.0)[:, None]
    values = ((starts <= hours) & (hours < ends)).sum(axis=1)
    with pytest.warns(DataWarning, match="ridge penalty"):
        results = TrawlModel(Poisson(), trawl, arrivals=Seasonal(24, 6)).fit(values, method)
    assert results.converged
    assert results.params.abs().max() < 10
    assert "ridge penalty" in str(results.summary())
    assert results.llf == pytest.approx(results.apply(values).llf)
    night, noon = results.forecast(steps=[5, 13]).mean
    assert night < 0.5
    assert noon == pytest.approx(values[12::24].mean(), rel=0.25)


def test_simulated_shocks_have_their_stationary_variance():
    model = TrawlModel(NegativeBinomial(10, 0.5), ExpTrawl(0.5), arrivals=Shocks(0.4))
    kept = np.exp(-0.5)
    variance = model.plain.var() + 0.4 * model.plain.mean() ** 2 * (1 - kept) / (1 + kept)
    assert model.simulate(40_000, rng=0, dt=1).values.var() == pytest.approx(variance, rel=0.05)
    rng = np.random.default_rng(0)
    assert np.var([model.simulate(1, rng, dt=1).values[0] for _ in range(600)]) == pytest.approx(variance, rel=0.25)


def test_shocks_are_refused_where_they_have_no_meaning():
    model = TrawlModel(Poisson(1), ExpTrawl(1), arrivals=Shocks(0.1))
    with pytest.raises(ModelError, match="Give the step as dt="):
        model.simulate(10)
    with pytest.raises(ModelError, match="Shocks acts from one snapshot"):
        model.fit(model.plain.simulate(10, rng=0))
    with pytest.raises(ModelError, match='Use method="approximate"'):
        model.fit([1, 2, 0, 1], "pairwise")
    with pytest.raises(ModelError, match="cannot be negative"):
        TrawlModel(Skellam(), ExpTrawl(), arrivals=Shocks())
    with pytest.raises(ModelError, match="pass it as arrivals="):
        TrawlModel(Poisson(), ExpTrawl(), clock=Shocks())


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = ["--basis", "negative-binomial", "--trawl", "exp", "--feedback", "--shocks"]
    values = [f"-p{name}={value}" for name, value in EPIDEMIC.params.items()]
    run_command("simulate", *model, *values, "--duration", 1500, "--dt", 1, "--seed", 0, "-o", "cases.csv")
    found = json.loads(run_command("fit", "cases.csv", *model, "--json", "--save", "cases.trawl").stdout)
    assert (found["method"], found["likelihood"]) == ("approximate", "approximate")
    assert load_results("cases.trawl").params.to_dict() == found["params"]
    assert "the ones to publish" in " ".join(run_command("fit", "cases.trawl").stdout.split())
    assert json.loads(run_command("fit", "cases.trawl", "--debiased", "--json").stdout)["cov_type"] == "simulation"
    assert "mean[2]" in run_command("smooth", "cases.trawl").stdout
    assert "error_of_mean" not in run_command("forecast", "cases.trawl", "--steps", 1).stdout


@pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning", "ignore::trawlkit.DataWarning")
@pytest.mark.parametrize(
    ("file", "column", "period", "score"),
    [
        ("influ_men.csv", "influenza", 52, 3.337),
        ("nrw_weekly_cases.csv", "measles", 52.1775, 1.502),
        ("nrw_weekly_cases.csv", "ecoli", None, 3.480),
        ("agilent_spread_5s.csv", "spread", None, 2.118),
        ("italy_icu.csv", "Lombardia", None, 2.849),
        ("italy_icu.csv", "Toscana", None, 2.543),
    ],
)
def test_real_series(file, column, period, score):
    arrivals = Feedback() * Shocks() * Seasonal(period, 1) if period else Feedback() * Shocks()
    backtest = TrawlModel(NegativeBinomial(), ExpTrawl(), arrivals=arrivals).backtest(real(file)[column])
    assert backtest.scores["log_score"][1] < score + 0.02
