"""Tests of restrictions that are given as text, and the measures that statsmodels has."""

import math

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from trawlkit import Covariates, ExpTrawl, FiniteBasis, ModelError, NegativeBinomial, Poisson, Skellam, TrawlModel

TRUTH = TrawlModel(Skellam(1.1, 1), ExpTrawl(0.8))
MODEL = TrawlModel(Skellam(), ExpTrawl())


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(TRUTH.simulate(300, rng=1))


@pytest.mark.parametrize(
    ("text", "params"),
    [
        ("nu_plus = nu_minus", lambda a, b: (a, a, b)),
        ("nu_plus / phi = 2 * nu_minus ** 2", lambda a, b: (2 * a * a * b, a, b)),
        ("nu_plus + nu_minus = 1", lambda a, b: (a / (1 + a), 1 / (1 + a), b)),
        ("nu_plus = nu_minus, phi = 0.75", lambda a, b: (a, a, 0.75)),
        ("nu_plus = nu_minus = phi", lambda a, b: (a, a, a)),
    ],
)
def test_the_ratio_is_that_of_a_direct_search(fit, text, params):
    def loss(logs):
        return -MODEL.with_params(dict(zip(MODEL.params, params(*np.exp(logs)), strict=True))).loglike(fit.data)

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", options={"fatol": 1e-7}).fun
    test = fit.lr_test(text)
    assert test.statistic == pytest.approx(2 * (fit.llf + best), abs=1e-4)
    assert test.df == text.count("=")
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, test.df))


def test_text_may_give_a_value_on_a_boundary(fit):
    assert fit.lr_test("2 * phi - 1.5") == fit.lr_test({"phi": 0.75})
    counts = MODEL.fit(TrawlModel(Skellam(3, 0.3), ExpTrawl(1)).simulate(30, rng=1))
    assert "boundary" in counts.lr_test("nu_minus = 0").name


def test_a_tie_is_corrected_under_the_approximate_likelihood():
    data = TrawlModel(NegativeBinomial(1, 0.5), ExpTrawl(0.5)).simulate(600, rng=1, dt=1)
    results = TrawlModel(NegativeBinomial(), ExpTrawl()).fit(data, "approximate")
    tied, held = results.lr_test("p * phi = 0.44 * phi"), results.lr_test({"p": 0.44})
    assert "corrected" in tied.name
    assert tied.statistic == pytest.approx(held.statistic, rel=0.01)


def test_t_tests_follow_their_definition(fit):
    contrast = np.array([1, -1, 0])
    error = math.sqrt(contrast @ fit.cov_params() @ contrast)
    test = fit.t_test("nu_plus = nu_minus + 0.1")
    assert (test.effect, test.sd) == pytest.approx((contrast @ fit.params, error))
    assert test.tvalue == pytest.approx((test.effect - 0.1) / error)
    assert test.pvalue == pytest.approx(fit.wald_test((contrast, 0.1)).pvalue)
    assert test.conf_int().iloc[0].tolist() == pytest.approx(stats.norm.interval(0.95, test.effect, error))
    several = fit.robust().t_test(["phi = 1", "nu_plus = nu_minus"])
    assert several.summary_frame()["pvalue"].iloc[0] == pytest.approx(fit.robust().wald_test("phi = 1").pvalue)
    assert "effect" in repr(several)


@pytest.mark.parametrize(
    "text", ["__import__('os').getcwd()", "phi.real = 1", "_0 = 1", "phi > 1", "1) + (phi", "-" * 9999 + "phi", "x = 1"]
)
def test_other_text_is_refused_and_never_run(fit, text):
    for test in (fit.wald_test, fit.t_test, fit.lr_test):
        with pytest.raises(ModelError, match="Cannot read"):
            test(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("nu_plus = -nu_minus", "No values"),
        ("nu_plus = phi, 2 * phi = 2 * nu_plus", "follows from"),
        ("1 = 1", "nothing"),
    ],
)
def test_restrictions_that_cannot_be_tested_say_why(fit, text, message):
    with pytest.raises(ModelError, match=message):
        fit.lr_test(text)


def test_only_what_can_be_zero_has_a_p_value(fit):
    assert fit.pvalues.isna().all()
    assert "z" not in fit.summary().tables[0]
    assert fit.hqic == pytest.approx(6 * math.log(math.log(fit.nobs)) - 2 * fit.llf)
    assert fit.df_resid == fit.nobs - 3

    frame = pd.DataFrame({"x": np.random.default_rng(0).normal(size=301)})
    truth = TrawlModel(Poisson(2), ExpTrawl(1), arrivals=Covariates(frame, [0.1]))
    results = truth.fit(truth.simulate(300, rng=1, dt=1))
    z = (results.params / results.bse).iloc[-1]
    assert results.pvalues.dropna().to_dict() == pytest.approx({"arrivals.beta[x]": 2 * stats.norm.sf(abs(z))})
    assert results.summary().tables[0]["z"].dropna().tolist() == pytest.approx([z])


def test_a_fit_starts_where_it_is_told_and_stops_when_it_is_told(fit):
    for start in ([2, 2, 2], dict.fromkeys(MODEL.params, 2)):
        assert MODEL.fit(fit.data, start_params=start).history[0] == pytest.approx(
            TrawlModel(Skellam(2, 2), ExpTrawl(2)).loglike(fit.data)
        )
    finite = attrs.evolve(MODEL, basis=FiniteBasis())
    assert finite.fit(fit.data, start_params=finite.fit(fit.data).params).history[0] == pytest.approx(fit.llf)
    with pytest.warns(UserWarning, match="did not converge"):
        assert MODEL.fit(fit.data, start_params=[9, 9, 9], maxiter=1).n_iter == 1
    with pytest.raises(ModelError, match="has 2 values"):
        MODEL.fit(fit.data, start_params=[1, 1])


def test_other_spellings_are_answered_with_ours(fit):
    with pytest.raises(AttributeError, match="fixed="):
        MODEL.fit_constrained("phi = 1")
    with pytest.raises(AttributeError, match="llf"):
        _ = fit.loglikelihood
    with pytest.raises(TypeError, match="progress="):
        MODEL.fit(fit.data, disp=False)
    assert "f_test" not in dir(fit)
