"""Several series that share events."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from trawlkit import (
    BoundaryWarning,
    DataError,
    DataWarning,
    ExpTrawl,
    Feedback,
    ModelError,
    MultivariateTrawlModel,
    NegativeBinomial,
    Panel,
    Poisson,
    Skellam,
    TrawlModel,
    load_results,
)
from trawlkit.results.multivariate import evidence_by_pair

A = TrawlModel(Poisson(2), ExpTrawl(0.5))
B = TrawlModel(Poisson(3), ExpTrawl(1))
TRUTH = MultivariateTrawlModel({"a": A, "b": B}, 1.2)
MODEL = TRUTH.with_params(dict.fromkeys(TRUTH.params))
COUNTS = TRUTH.simulate(1500, rng=0)


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(COUNTS, lags=3)


def test_the_cross_correlation_has_its_closed_form():
    """At lag 2 the first series' curve starts above the second's. At lag -2 they cross at the age 2."""
    areas = [np.exp(-1) * 2 * (1 - np.exp(-1)) + np.exp(-2), 1, np.exp(-2)]
    assert TRUTH.ccf("a", "b", [-2, 0, 2]) == pytest.approx(1.2 * np.array(areas) / np.sqrt(4 * 3))
    assert TRUTH.ccf("b", "a", 2) == TRUTH.ccf("a", "b", -2)
    assert TRUTH.ccf("a", "a", 2) == A.acf(2)


def test_the_likelihood_adds_up_all_the_pairs():
    counts = COUNTS.iloc[:12].astype(float)
    counts.iloc[4, 1] = np.nan
    expected = A.pairwise_loglike(counts["a"], 2) + B.pairwise_loglike(counts["b"], 2)
    for (now, first), (later, second) in itertools.product(counts["a"].items(), counts["b"].dropna().items()):
        if abs(later - now) <= 2:
            common = TRUTH.ccf("a", "b", later - now) * np.sqrt(12)
            shared = np.arange(30)
            terms = stats.poisson.pmf([shared, first - shared, second - shared], [[common], [4 - common], [3 - common]])
            expected += np.log(terms.prod(axis=0).sum())
    for data in (
        counts,
        counts[["b", "a"]].assign(note="x"),
        pl.from_pandas(counts),
        dict(counts),
        Panel.from_wide(counts),
    ):
        assert TRUTH.pairwise_loglike(data, 2) == pytest.approx(expected)


def test_both_fits_recover_the_truth(fit):
    truth = pd.Series(TRUTH.params)
    assert list(fit.params.index) == ["a.nu", "a.phi", "b.nu", "b.phi", "common"]
    assert (fit.converged, fit.cov_type, fit.boundary) == (True, "sandwich", ())
    assert fit.llf == pytest.approx(fit.model.pairwise_loglike(COUNTS, 3))
    assert (np.abs(fit.params - truth) < 3.5 * fit.bse).all()
    by_moments = MODEL.fit(COUNTS, "moments", lags=3)
    assert (np.abs(by_moments.params - truth) < 5 * fit.bse).all()
    assert by_moments.llf < fit.llf
    assert by_moments.bse.isna().all()
    assert fit.independence_test().pvalue < 1e-6
    assert fit.derived({"rate": lambda model: model.params["a.nu"]})["std err"].item() == pytest.approx(fit.bse["a.nu"])


@pytest.mark.slow
def test_three_lumpy_series_with_one_trawl():
    margin = TrawlModel(NegativeBinomial(1, 0.5), ExpTrawl(0.7))
    truth = MultivariateTrawlModel(dict.fromkeys("abc", margin), 0.6)
    results = truth.with_params(dict.fromkeys(truth.params)).fit(truth.simulate(1500, rng=0), lags=2)
    assert results.converged
    assert (np.abs(results.params - pd.Series(truth.params)) < 3.5 * results.bse).all()


@pytest.mark.parametrize("fixed", [{"common": 1.0}, {"a.nu": 2.0}, {"common": 0.0}, TRUTH.params], ids=str)
def test_any_parameter_can_be_held(fit, fixed):
    held = MODEL.fit(COUNTS, lags=3, fixed=fixed)
    assert held.params[list(fixed)].to_dict() == fixed
    assert held.converged
    assert held.llf < fit.llf
    assert held.bse.isna().to_dict() == {name: name in fixed for name in TRUTH.params}


def test_a_margin_gives_ordinary_results(fit):
    margin = fit.margin("b")
    assert margin.params.tolist() == fit.params[["b.nu", "b.phi"]].tolist()
    assert margin.bse.tolist() == pytest.approx(fit.bse[["b.nu", "b.phi"]].tolist())
    assert margin.forecast(steps=2).mean == pytest.approx(margin.model.forecast(COUNTS["b"], steps=2).mean)
    assert margin.diagnostics()["pvalue"].min() > 0.001
    assert "phi" in margin.summary().as_text()


def test_negative_correlation_is_named():
    opposed = COUNTS.assign(b=stats.poisson.isf(stats.poisson.cdf(COUNTS["a"] - 0.5, 4) + 0.01, 3))
    with pytest.warns(DataWarning, match="'a' and 'b' are negatively correlated"):
        results = MODEL.fit(opposed, lags=2)
    assert (results.params["common"], results.boundary) == (0, ("common",))
    assert results.independence_test().pvalue > 0.99
    assert "cannot express" in results.summary().as_text()


def test_too_much_in_common_is_a_boundary():
    with pytest.warns(BoundaryWarning, match="as large as it can be"):
        results = MODEL.fit(COUNTS.assign(b=COUNTS["a"] + np.random.default_rng(0).poisson(0.3, len(COUNTS))), lags=2)
    assert results.boundary == ("common",)
    assert results.bse.isna().tolist() == [False] * 4 + [True]


def test_the_statistic_of_independence_is_standard_normal():
    apart = TRUTH.with_params({"common": 0})
    stretches = np.split(apart.simulate(99_999, rng=0).to_numpy(), 200)
    evidence = [evidence_by_pair(apart, apart._read(counts, None), 3)["a", "b"] for counts in stretches]
    assert stats.kstest([own.statistic for own in evidence], "norm").pvalue > 0.001


def test_it_is_drawn_reported_and_saved(fit, tmp_path):
    dots, line = fit.plot_ccf(lags=4).lines[:2]
    later = COUNTS["b"].shift(-2)
    assert dots.get_ydata()[6] == pytest.approx(COUNTS["a"].corr(later), abs=0.005)
    assert line.get_ydata()[6] == fit.model.ccf("a", "b", 2)
    plt.close("all")
    fit.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("<img") == 5
    fit.save(tmp_path / "fit.trawl")
    assert load_results(tmp_path / "fit.trawl").summary().as_text() == fit.summary().as_text()


def test_dates_set_the_unit(fit):
    dated = MODEL.fit(COUNTS.set_axis(pd.date_range("2024-01-01", periods=1501, freq="h")), lags=3, time_unit="days")
    assert (dated.params / 24).tolist() == pytest.approx(fit.params.tolist(), rel=1e-4)
    assert dated.margin("a").forecast(steps=1).times[0] == pd.Timestamp("2024-03-03 13:00")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MultivariateTrawlModel({"a": A}), "two or more"),
        (lambda: MultivariateTrawlModel({"a": A, "b": B}, 2.5), "over a.nu = 2"),
        (lambda: MultivariateTrawlModel({"a": A, "b": B}, -1), "not negative"),
        (lambda: MultivariateTrawlModel({"a": A, "b": TrawlModel(Skellam(), ExpTrawl())}), "Poisson or Negative"),
        (lambda: MultivariateTrawlModel({"a": A, "b": TrawlModel(NegativeBinomial(), ExpTrawl())}), "same basis"),
        (
            lambda: MultivariateTrawlModel({"a": A, "b": TrawlModel(Poisson(), ExpTrawl(), arrivals=Feedback())}),
            "constant",
        ),
        (lambda: MODEL.fit(COUNTS[["a"]]), "no key 'b'"),
        (lambda: MODEL.fit(COUNTS.assign(b=1)), "'b' is constant"),
        (lambda: MODEL.fit(COUNTS / 2), "holds counts"),
        (lambda: MODEL.fit(COUNTS, "em"), "not for several series together"),
        (lambda: MODEL.simulate(10), "No value for a.nu"),
        (lambda: TRUTH.ccf("a", "c", 0), "no series 'c'"),
    ],
)
def test_bad_requests_are_refused(call, message):
    with pytest.raises((DataError, ModelError), match=message):
        call()


def test_the_results_have_the_members_of_other_results():
    margins = {"a": TrawlModel(Poisson(2), ExpTrawl(0.5)), "b": TrawlModel(Poisson(3), ExpTrawl(0.5))}
    truth = MultivariateTrawlModel(margins, common=1)
    counts = truth.simulate(1500, rng=0, dt=1)
    results = truth.fit(counts)
    assert results.robust() is results
    assert results.simulate(rng=0).corr().iloc[0, 1] == pytest.approx(counts.corr().iloc[0, 1], abs=0.15)
    assert results.bootstrap(20, rng=0).bse.to_numpy() == pytest.approx(results.bse, rel=0.6)
    assert results.wald_test("a.nu = b.nu").pvalue < 0.01 < results.wald_test("a.phi = b.phi").pvalue
    table = results.compare(truth.fit(counts, fixed={"common": 0.1}))
    assert table["llf"].iloc[0] == results.llf
    with pytest.raises(AttributeError, match="margin"):
        _ = results.half_life
