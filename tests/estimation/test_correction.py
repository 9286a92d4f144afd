"""Inference under an approximate likelihood holds as it comes."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests import validity
from tests.engines.counts.support import unset
from trawlkit import (
    ConvergenceWarning,
    ExpTrawl,
    Feedback,
    FiniteBasis,
    FleetingPriceModel,
    GammaTrawl,
    LevyBasis,
    LimitError,
    NegativeBinomial,
    Panel,
    Poisson,
    Shocks,
    Skellam,
    TrawlModel,
    compare,
    load_results,
    parameter,
    select_model,
)
from trawlkit.estimation import correction
from trawlkit.estimation.correction import Simulations, at_least, corrected_root

LUMPY = TrawlModel(NegativeBinomial(0.25, 0.8), ExpTrawl(0.15))
SHOCKED = TrawlModel(NegativeBinomial(), ExpTrawl(), arrivals=Shocks())
CASES = {case.name: case for case in validity.cases()}


def counts(truth, rows, count=1, seed=0):
    return validity.simulate(truth, rows, count, np.random.default_rng(seed)).squeeze()


@pytest.fixture(scope="module")
def long():
    return unset(LUMPY).fit(counts(LUMPY, 20_000), "approximate")


@pytest.fixture(scope="module")
def short():
    return unset(LUMPY).fit(counts(LUMPY, 600), "approximate")


@pytest.fixture(scope="module")
def spurious():
    """A fit with shocks, and one without, to many values that have none."""
    values = counts(TrawlModel(NegativeBinomial(0.3, 0.95), ExpTrawl(0.3)), 30_000)
    return SHOCKED.fit(values), unset(LUMPY).fit(values, "approximate")


def test_the_simulator_of_the_study_has_the_moments_of_the_model():
    for basis in validity.BASES.values():
        truth = TrawlModel(basis, GammaTrawl(3, 6))
        first, second = counts(truth, 2, 20_000)
        found = first.mean(), first.var(), np.corrcoef(first, second)[0, 1]
        assert found == pytest.approx((truth.mean(), truth.var(), truth.acf(1)), rel=0.06)


def test_the_filter_is_close_to_the_truth_under_shocks_and_large_events():
    truth = TrawlModel(NegativeBinomial(2, 0.5), ExpTrawl(0.3), arrivals=Shocks(1))
    results = SHOCKED.fit(counts(truth, 20_000))
    assert results.params.to_dict() == pytest.approx(truth.params, rel=0.2)


def test_intervals_lie_around_the_truth_where_the_maximum_does_not(long):
    assert long.params["p"] < 0.8 - 3 * long.bse["p"]
    intervals = long.conf_int(0.01)
    assert pd.Series(LUMPY.params).between(intervals["lower"], intervals["upper"]).all()
    assert long.profile("p", values=[0.8]).interval == pytest.approx(long.conf_int().loc["p"], abs=0.1 * long.bse["p"])
    assert long.wald_test("p = 0.8").pvalue > 0.01
    beside_the_maximum = {"p": long.params["p"] - 1e-3}  # where the plain ratio is next to nothing
    assert long.lr_test(beside_the_maximum).statistic == pytest.approx(
        long.wald_test(beside_the_maximum).statistic, rel=0.5
    )
    table = long.summary().tables[0]
    assert table["estimate"].tolist() == long.params.tolist()
    assert table["corrected"].between(table["[0.025"], table["0.975]"]).all()


def test_a_fit_that_only_forecasts_simulates_nothing(monkeypatch):
    monkeypatch.setattr(Simulations, "measure", None)
    results = unset(LUMPY).fit(counts(LUMPY, 300), "approximate")
    assert len(results.apply(counts(LUMPY, 50)).forecast_table([1, 2], [0.9])) == 2


def test_the_answer_repeats_and_goes_with_the_estimates(short, tmp_path):
    intervals = short.conf_int()
    for results in (short, short.apply(counts(LUMPY, 50, seed=1))):
        results.save(tmp_path / "fit")
        pd.testing.assert_frame_equal(load_results(tmp_path / "fit").conf_int(), intervals)
    debiased = short.debiased(draws=32)
    debiased.save(tmp_path / "fit")
    assert str(load_results(tmp_path / "fit").summary()) == str(debiased.summary())
    assert debiased.debiased() is debiased


def test_debiasing_combines_with_robust_errors_tests_and_the_bootstrap(short):
    debiased = short.debiased()
    pd.testing.assert_frame_equal(debiased.robust().conf_int(), short.robust().debiased().conf_int())
    assert debiased.robust().bse.to_numpy() == pytest.approx(short.robust().bse, rel=0.1)
    assert debiased.lr_test({"phi": 0.14}) == short.lr_test({"phi": 0.14})
    bootstrap = debiased.bootstrap(40, rng=0)
    assert ((bootstrap.params.median() - debiased.params).abs() < 0.6 * debiased.bse).all()
    assert bootstrap.bse.to_numpy() == pytest.approx(debiased.bse, rel=0.4)


def test_the_errors_are_those_of_the_information_where_the_filter_is_nearly_exact():
    truth = TrawlModel(FiniteBasis({1: 2.0, 2: 1e-9}), ExpTrawl(0.5))
    results = truth.fit(counts(TrawlModel(Poisson(2), ExpTrawl(0.5)), 1000), "approximate", fixed={"nu[2]": 1e-9})
    plain = TrawlModel(Poisson(), ExpTrawl()).fit(results.data)
    assert results.debiased(draws=400).bse.dropna().to_numpy() == pytest.approx(plain.bse, rel=0.15)


@pytest.mark.slow
def test_shocks_that_only_soak_up_the_error_are_not_found(spurious):
    larger, smaller = spurious
    assert 2 * (larger.llf - smaller.llf) > np.log(larger.nobs)
    assert larger.lr_test(smaller).pvalue > 0.01
    assert compare([larger, smaller], by="bic").index[0] == smaller.model.name
    debiased = larger.debiased(draws=32)
    assert debiased.converged
    assert debiased.params["arrivals.variance"] < larger.params["arrivals.variance"] / 2


@pytest.mark.slow
def test_the_search_does_not_add_them(spurious):
    results = select_model(spurious[0].data, basis=NegativeBinomial(), trawl=ExpTrawl())
    assert results.model.arrivals is None
    assert results.search["outcome"].str.contains("where it is absent").any()


def test_the_corrected_root_is_the_plain_one_under_an_exact_likelihood_and_states_its_error():
    model = TrawlModel(Poisson(), ExpTrawl())
    larger = model.fit(counts(TrawlModel(Poisson(2), ExpTrawl(0.5)), 500), "approximate")
    smaller = model.fit(larger.data, "approximate", fixed={"phi": larger.conf_int()["upper"]["phi"]})
    gain = larger.llf - smaller.llf
    roots = [
        corrected_root(Simulations(larger._engine(), seed), larger.model, smaller._space, gain) for seed in range(20)
    ]
    values, errors = np.transpose(roots)
    assert values.mean() == pytest.approx(np.sqrt(2 * gain), abs=0.15)
    assert errors.mean() == pytest.approx(values.std(), rel=0.5)


def test_a_panel_is_simulated_on_a_sample_whose_noise_is_allowed_for(monkeypatch):
    results = unset(LUMPY).fit(Panel.from_wide(counts(LUMPY, 30, 1500)))
    monkeypatch.setattr(correction, "SAMPLED_ROWS", 1200)
    intervals = results.conf_int(0.01)
    assert pd.Series(LUMPY.params).between(intervals["lower"], intervals["upper"]).all()
    assert not intervals["lower"]["p"] < results.params["p"]
    assert results._correction.noise_share > 0.3
    pd.testing.assert_frame_equal(results[3].conf_int(0.01), intervals)


def test_what_cannot_be_corrected_says_so_at_each_call(short, monkeypatch):
    monkeypatch.setattr(correction, "_MOST_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        assert not short.debiased().converged

    def refuse(*arguments):
        raise LimitError("A series ran away.")

    monkeypatch.setattr(Simulations, "measure", refuse)
    fresh = attrs.evolve(short)
    for call in (fresh.conf_int, fresh.conf_int, fresh.summary, lambda: fresh.lr_test({"phi": 0.1})):
        with pytest.warns(ConvergenceWarning, match='not corrected.*ran away.*method="mcem"'):
            call()


def test_both_nulls_of_no_feedback_give_one_answer():
    values = counts(TrawlModel(Poisson(2), ExpTrawl(0.5), arrivals=Feedback(0.05, 0.5)), 1000)
    larger = TrawlModel(Poisson(), ExpTrawl(), arrivals=Feedback()).fit(values)
    by_value = larger.lr_test({"arrivals.strength": 0})
    by_fit = larger.lr_test(TrawlModel(Poisson(), ExpTrawl()).fit(values))
    assert (by_value.df, by_value.pvalue) == pytest.approx((by_fit.df, by_fit.pvalue), rel=1e-3)


def test_an_interval_reaches_as_far_as_the_profile_under_feedback():
    truth = TrawlModel(Poisson(2), ExpTrawl(0.2), arrivals=Feedback(0.04, 0.5))
    results = unset(truth).fit(counts(truth, 500))
    lower, upper = results.conf_int().loc["nu"]
    wald = results.params["nu"] * np.exp(np.array([-1.96, 1.96]) * results.bse["nu"] / results.params["nu"])
    profile = results.profile("nu", values=[2]).interval
    assert (lower, upper) == pytest.approx((min(wald[0], profile[0]), max(wald[1], profile[1])), rel=0.05)
    assert (lower, upper) != pytest.approx(wald, rel=0.02)


def test_the_larger_of_two_covariances():
    turn = stats.ortho_group.rvs(3, random_state=0) * [1, 10, 100]
    first, second, larger = (turn @ np.diag(own) @ turn.T for own in ([1, 4, 2], [3, 1, 2], [3, 4, 2]))
    assert at_least(first, second) == pytest.approx(larger)


def test_a_conditional_fit_of_a_path_is_compared_with_that_of_a_price():
    path = FleetingPriceModel(Skellam(1, 1), ExpTrawl(1), 0.1).simulate(300, rng=0)
    stationary = TrawlModel(Skellam(), ExpTrawl()).fit(path, initial="conditional")
    price = FleetingPriceModel(Skellam(), ExpTrawl()).fit(path)
    assert compare([stationary, price])["llf"].tolist() == [price.llf, stationary.llf]


def test_the_moments_of_a_symmetric_basis_match_its_variance():
    @attrs.frozen
    class Symmetric(LevyBasis):
        nu: float | None = parameter(lower=0)
        size_range = (-1, 1)

        def rates(self, sizes):
            return self.nu * (np.abs(sizes) == 1)

    series = TrawlModel(Skellam(1, 1), ExpTrawl(0.5)).simulate(2000, rng=0, dt=1)
    results = TrawlModel(Symmetric(), ExpTrawl()).fit(series, "moments")
    assert results.boundary == ()
    assert results.model.var() == pytest.approx(series.values.var(), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "hardest coverage 1000",
        "coverage p=0.8 long plain 300",
        "coverage p=0.3 long feedback 300",
        "coverage p=0.8 short shocks panel",
    ],
)
def test_intervals_cover(name):
    outcomes = validity.run(CASES[name], 60)
    assert stats.binom.cdf(outcomes.sum(), outcomes.count(), 0.95).min() > 0.002


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hardest size panel", "size p=0.8 long feedback 300"])
def test_tests_keep_their_level(name):
    outcomes = validity.run(CASES[name], 60)
    assert stats.binom.sf(outcomes.sum() - 1, outcomes.count(), 0.05).min() > 0.002
