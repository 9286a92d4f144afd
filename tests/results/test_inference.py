import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.support import PAPER
from trawlkit import (
    DataError,
    DataWarning,
    EventPath,
    ExpTrawl,
    FiniteBasis,
    FleetingPriceModel,
    GammaTrawl,
    Geometric,
    ModelError,
    NegativeBinomial,
    Poisson,
    Skellam,
    TrawlModel,
    compare,
)

SKELLAM, POISSON = TrawlModel(Skellam(), ExpTrawl()), TrawlModel(Poisson(), ExpTrawl())


@pytest.fixture(scope="module")
def series():
    return TrawlModel(NegativeBinomial(2, 0.5), GammaTrawl(2.5, 5)).simulate(6000, rng=0).sample(1)


def test_intervals_respect_the_ranges():
    results = TrawlModel(Geometric(), ExpTrawl()).fit(EventPath([0, 1, 2.5, 3, 4.1], [0, 1, 3, 2, 0], 6))
    table, z = results.conf_int(0.001), stats.norm.isf(0.0005)
    assert (results.params - z * results.bse < 0).all()
    assert (table["lower"] > 0).all()
    assert table.loc["eta", "upper"] < 1
    phi, error = results.params["phi"], results.bse["phi"]
    assert_allclose(table.loc["phi"], phi * np.exp(np.array([-z, z]) * error / phi))
    with pytest.raises(ModelError, match="alpha"):
        results.conf_int(95)


def test_derived_quantities_by_the_delta_method(day_fit):
    (plus, minus, phi), covariance, table = day_fit.params, day_fit.cov_params().to_numpy(), day_fit.derived()
    expected = {
        "half_life": (np.log(2) / phi, [0, 0, -np.log(2) / phi**2]),
        "mean": ((plus - minus) / phi, [1 / phi, -1 / phi, (minus - plus) / phi**2]),
        "variance": ((plus + minus) / phi, [1 / phi, 1 / phi, -(plus + minus) / phi**2]),
    }
    for name, (value, slope) in expected.items():
        assert_allclose(table.loc[name].iloc[:2], [value, np.sqrt(slope @ covariance @ slope)], rtol=1e-7)
    own = day_fit.derived({"twice": lambda model: 2 * model.trawl.phi})
    assert own.loc["twice", "std err"] == pytest.approx(2 * day_fit.bse["phi"])


def test_the_profile_interval_is_where_the_test_rejects(day_fit):
    profile = day_fit.profile("phi")
    assert_allclose(profile.interval, day_fit.conf_int().loc["phi"], rtol=3e-3)
    assert day_fit.lr_test({"phi": profile.interval[0]}).pvalue == pytest.approx(0.05, rel=1e-4)
    value = profile.loglike.index[3]
    assert profile.loglike.iloc[3] == pytest.approx(SKELLAM.fit(day_fit.data, fixed={"phi": value}).llf)
    assert profile.loglike.max() <= day_fit.llf + 1e-9
    with pytest.raises(ModelError, match="not a free parameter"):
        day_fit.profile("eta")


@pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning")
def test_the_profile_of_a_parameter_on_the_boundary_is_one_sided():
    results = TrawlModel(Geometric(), ExpTrawl()).fit(TrawlModel(Poisson(1), ExpTrawl(1)).simulate(100, rng=0))
    lower, upper = results.profile("eta").interval
    assert (upper, results.lr_test({"eta": lower}).pvalue) == (1, pytest.approx(0.05, rel=1e-3))


def test_a_pairwise_profile_is_scaled_to_the_sandwich(series):
    results = TrawlModel(NegativeBinomial(), ExpTrawl()).fit(series)
    assert_allclose(results.profile("p", values=[0.5]).interval, results.conf_int().loc["p"], rtol=5e-3)
    with pytest.raises(ModelError, match="not chi-squared"):
        results.lr_test({"p": 0.5})


def test_likelihood_ratio_tests_are_uniform_under_the_null():
    pvalues = [SKELLAM.fit(PAPER.simulate(15_000, rng=seed)).lr_test(PAPER.params).pvalue for seed in range(100)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_a_nested_fit(day, day_fit):
    restricted = SKELLAM.fit(day, fixed={"phi": 0.04})
    test = day_fit.lr_test(restricted)
    assert (test.df, test.pvalue) == (1, pytest.approx(stats.chi2.sf(2 * (day_fit.llf - restricted.llf), 1)))
    with pytest.raises(ModelError, match="not nested"):
        restricted.lr_test(day_fit)


@pytest.mark.parametrize(
    ("larger", "fixed", "smaller", "held"),
    [
        (FiniteBasis(sizes=[1, 2, 3]), {}, Geometric(), {}),
        (NegativeBinomial(), {}, Geometric(), {"phi": 1}),
        (Geometric(), {"phi": 1}, Geometric(), {"phi": 1.1, "eta": 0.7}),
        (Geometric(), {"phi": 1}, Geometric(), {"total": 2, "eta": 0.7}),
    ],
)
def test_models_that_are_not_nested_are_refused(larger, fixed, smaller, held):
    path = TrawlModel(FiniteBasis({1: 1.5, 2: 0.4, 3: 0.1}), ExpTrawl(1)).simulate(200, rng=0)
    fit, null = (
        TrawlModel(larger, ExpTrawl()).fit(path, fixed=fixed),
        TrawlModel(smaller, ExpTrawl()).fit(path, fixed=held),
    )
    with pytest.raises(ModelError, match="not nested"):
        fit.lr_test(null)


@pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning")
@pytest.mark.study
def test_a_null_on_the_boundary_has_a_mixture_for_its_law():
    truth, tests = TrawlModel(Poisson(15), ExpTrawl(1)), []
    for seed in range(120):
        series = truth.simulate(1000, rng=seed).sample(1)
        fit, null = SKELLAM.fit(series), POISSON.fit(series)
        tests.append(fit.lr_test(null))
        if seed < 6:
            assert attrs.astuple(fit.lr_test({"nu_minus": 0}))[1:] == pytest.approx(
                attrs.astuple(tests[-1])[1:], abs=1e-5
            )
    positive = [test for test in tests if test.statistic > 0]
    assert 0.3 < len(positive) / len(tests) < 0.6
    assert_allclose([test.pvalue for test in positive], [stats.chi2.sf(test.statistic, 1) / 2 for test in positive])
    assert stats.kstest([2 * test.pvalue for test in positive], "uniform").pvalue > 0.01


def test_a_null_that_rules_the_data_out(day_fit):
    test = day_fit.lr_test({"nu_minus": 0})
    assert (test.statistic, test.pvalue) == (np.inf, 0)
    assert "pvalue=<1e-16" in repr(test)


def test_a_nested_model_of_another_class(day, day_fit):
    other = TrawlModel(FiniteBasis(), ExpTrawl()).fit(day, fixed={"phi": 0.035})
    assert day_fit.lr_test(other).pvalue == pytest.approx(day_fit.lr_test({"phi": 0.035}).pvalue)
    robust = day_fit.robust()
    assert robust.lr_test(other).statistic == pytest.approx(robust.lr_test({"phi": 0.035}).statistic, rel=0.05)


@pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning")
def test_a_parameter_on_the_boundary_still_costs_in_claic():
    models, on_boundary = [POISSON, TrawlModel(NegativeBinomial(), ExpTrawl())], 0
    for seed in range(12):
        series = TrawlModel(Poisson(2), ExpTrawl(0.5)).simulate(500, rng=seed).sample(1)
        plain, wider = (model.fit(series, "pairwise") for model in models)
        if wider.boundary:
            on_boundary += 1
            assert (wider.llf, wider.df_model) == pytest.approx((plain.llf, 1.5 * plain.df_model), rel=1e-3)
    assert on_boundary > 2


def test_apply_gives_the_out_of_sample_likelihood(day_fit):
    fresh = PAPER.simulate(9000, rng=5)
    applied = day_fit.apply(fresh)
    assert (applied.llf, applied.nobs) == (day_fit.model.loglike(fresh), fresh.n_jumps)
    assert len(applied.resid) == fresh.n_jumps
    assert applied.bse.equals(day_fit.bse)
    with pytest.raises(ModelError, match="needs a maximum"):
        applied.profile("phi")


def test_apply_keeps_the_unit_of_time(day):
    dated = pd.Series(day.values, pd.Timestamp("2024-01-01") + pd.to_timedelta(day.times, unit="s"))
    results = SKELLAM.fit(dated, time_unit="minutes")
    assert results.apply(dated).llf == pytest.approx(results.llf)
    with pytest.raises(DataError, match="unit"):
        results.apply(EventPath(dated.index, dated))


def test_compare_ranks_by_information_criteria(series):
    path = TrawlModel(NegativeBinomial(1, 0.8), ExpTrawl(1)).simulate(2000, rng=0)
    fits = [TrawlModel(basis, ExpTrawl()).fit(path) for basis in (Geometric(), NegativeBinomial())]
    table = compare(fits)
    assert table.index.tolist() == [fits[1].model.name, fits[0].model.name]
    assert table["delta"].tolist() == pytest.approx([0, fits[0].aic - fits[1].aic])
    assert compare({"a": fits[0], "b": fits[1]}, by="bic")["bic"].to_dict() == {"a": fits[0].bic, "b": fits[1].bic}
    assert compare([fits[0], fits[0]]).index.is_unique

    models = [TrawlModel(basis, ExpTrawl()) for basis in (Poisson(), NegativeBinomial())]
    table, best = compare(models, series), models[1].fit(series)
    assert table.iloc[0][["claic", "clbic"]].tolist() == [best.aic, best.bic]


def test_compare_gives_the_cautions_that_fit_does():
    prices = FleetingPriceModel(Skellam(1, 1), ExpTrawl(2), 0.5).simulate(400, rng=0)
    with pytest.warns(DataWarning, match="FleetingPriceModel"):
        compare([SKELLAM], prices)
    series = TrawlModel(Poisson(3), GammaTrawl(0.4, 1)).simulate(3000, rng=0).sample(1)
    table = compare({"exp": POISSON, "gamma": TrawlModel(Poisson(), GammaTrawl())}, series)
    assert table["long_memory"].to_dict() == {"exp": False, "gamma": True}


def test_compare_refuses_different_data_or_kinds(day, day_fit, series):
    for other, message in (
        (SKELLAM.fit(PAPER.simulate(9000, rng=2)), "different data"),
        (SKELLAM.fit(EventPath(day.times, day.values, day.end + 5)), "different data"),
        (SKELLAM.fit(EventPath(day.times / 60, day.values, day.end / 60)), "different units"),
        (SKELLAM.fit(day.sample(100)), "different data"),
        (SKELLAM.fit(day, initial="conditional"), "different kinds"),
        (SKELLAM.fit(day, "complete"), "different kinds"),
    ):
        with pytest.raises(ModelError, match=message):
            compare([day_fit, other])
    with pytest.raises(ModelError, match="different kinds"):
        compare([POISSON.fit(series, lags=2), POISSON.fit(series, lags=3)])
    with pytest.raises(ModelError, match="data="):
        compare([POISSON])


def test_a_null_on_the_boundary_halves_the_p_value():
    results = TrawlModel(Skellam(), ExpTrawl()).fit(TrawlModel(Skellam(3, 0.5), ExpTrawl(1)).simulate(100, rng=0))
    test = results.lr_test({"nu_minus": 0.4}), results.lr_test({"nu_minus": 0})
    assert test[0].pvalue == pytest.approx(stats.chi2.sf(test[0].statistic, 1))
    assert test[1].pvalue == pytest.approx(stats.chi2.sf(test[1].statistic, 1) / 2, abs=0)
    assert "boundary" in test[1].name


@pytest.fixture(scope="module")
def of_the_paper():
    return PAPER.fit(PAPER.simulate(75_600, rng=0))


def test_a_wald_test_is_the_quadratic_form_of_its_restrictions(of_the_paper):
    weights = np.array([[1.0, -1, 0], [0, 0, 2]])
    gaps = weights @ of_the_paper.params - [0, 0.07]
    expected = gaps @ np.linalg.solve(weights @ of_the_paper.cov_params().to_numpy() @ weights.T, gaps)
    test = of_the_paper.wald_test("nu_plus = nu_minus, 2 * phi = 0.07")
    assert (test.statistic, test.df, test.pvalue) == pytest.approx((expected, 2, np.exp(-expected / 2)))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("print(1) = phi", "Cannot read"),
        ("rho = 0", "Cannot read"),
        ("nu_minus = 0", "Use lr_test"),
        ("phi = 1, 2 * phi = 2", "follows from the others"),
    ],
)
def test_restrictions_that_cannot_be_tested_are_refused(of_the_paper, text, message):
    with pytest.raises(ModelError, match=message):
        of_the_paper.wald_test(text)
