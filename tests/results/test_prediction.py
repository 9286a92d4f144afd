"""Fitted values, predictions, terms of the likelihood, later rows and simulations, on every kind of results."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from trawlkit import (
    DataError,
    EventPath,
    ExpTrawl,
    Feedback,
    FleetingPriceModel,
    GammaTrawl,
    Geometric,
    ModelError,
    MultivariateTrawlModel,
    NegativeBinomial,
    Panel,
    Poisson,
    Skellam,
    TrawlModel,
)

TRUTH = TrawlModel(Poisson(2), ExpTrawl(0.5))
LUMPY = TrawlModel(NegativeBinomial(2, 0.4), ExpTrawl(0.5))
MONTHS = pd.date_range("2010-01-01", periods=120, freq="MS")
WIDE = TRUTH.simulate(119, rng=0, dt=1, series=list("abcde")).to_wide().set_axis(MONTHS)
COUNTS = WIDE["a"]
JOINT = MultivariateTrawlModel({"a": TRUTH, "b": TRUTH}, common=1)
#: For each kind of results: how to fit some rows of a table, and the form in which those rows are appended.
KINDS = {
    "series": (lambda rows: TRUTH.fit(rows, time_unit="days"), lambda rows: rows["a"]),
    "list": (lambda rows: TRUTH.fit(rows, time_unit="days"), lambda rows: [rows["a"], rows["b"]]),
    "panel": (
        lambda rows: TRUTH.fit(rows, time_unit="days"),
        lambda rows: Panel.from_wide(rows, exposure=dict.fromkeys(rows, 2)),
    ),
    "separate": (lambda rows: TRUTH.fit_each(rows, time_unit="days"), lambda rows: Panel.from_wide(rows[["a", "b"]])),
}


@pytest.fixture(scope="module")
def fit():
    return TRUTH.fit(COUNTS.to_numpy())


def test_one_step_laws_are_binomial_survivors_plus_poisson_newcomers(fit):
    nu, phi = fit.params
    keep = math.exp(-phi)
    new = nu / phi * (1 - keep)
    values = COUNTS.to_numpy()
    mean, variance = keep * values[:-1] + new, keep * (1 - keep) * values[:-1] + new
    np.testing.assert_allclose(fit.fittedvalues, [np.nan, *mean])
    np.testing.assert_allclose(fit.resid_pearson.iloc[1:], (values[1:] - mean) / np.sqrt(variance))
    law = np.convolve(stats.binom.pmf(range(40), values[4], keep), stats.poisson.pmf(range(40), new))
    assert fit.llf_obs.iloc[5] == pytest.approx(math.log(law[int(values[5])]))
    assert fit.get_prediction(5, 5).conf_int(0.2).iloc[0].tolist() == list(np.searchsorted(law.cumsum(), [0.1, 0.9]))

    def after(row, steps):
        return nu / phi + keep ** np.array(steps) * (values[row] - nu / phi)

    np.testing.assert_allclose(fit.predict(118, 121), [*mean[-2:], *after(119, [1, 2])])
    np.testing.assert_allclose(fit.predict(10, 13, dynamic=1), [mean[9], *after(10, [1, 2, 3])])
    np.testing.assert_allclose(fit.get_forecast(3).predicted_mean, after(119, [1, 2, 3]))
    assert fit.get_forecast(3).summary_frame().index.tolist() == [120, 121, 122]


def test_rows_may_be_named_by_date():
    results = TRUTH.fit(COUNTS, time_unit="days")
    assert results.predict("2019-11", "2020").index.equals(pd.date_range("2019-11-01", "2020-12-01", freq="MS"))
    assert results.get_forecast("2020-03-01").predicted_mean.equals(results.predict(120, 122))
    assert results.predict(pd.Period("2019Q1"), pd.Period("2019Q1")).equals(results.predict(108, 110))
    with pytest.warns(UserWarning, match="counts rows from 0"):
        TRUTH.fit(COUNTS.set_axis(range(1900, 2020))).predict(2021)
    with pytest.raises(DataError, match="not a time"):
        results.predict("soon")
    with pytest.raises(DataError, match="increasing steps after"):
        results.append(COUNTS[-1:])
    assert results.append([3, 4]).data.index[-1] == pd.Timestamp("2020-02-01")


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_predicts_and_takes_later_rows(kind):
    fit_to, form = KINDS[kind]
    whole, early = fit_to(form(WIDE)), fit_to(form(WIDE[:100]))
    grown = early.append(form(WIDE[100:101])).append(form(WIDE[101:]))
    assert grown.params.equals(early.params)
    pd.testing.assert_series_equal(grown.fittedvalues, early.apply(form(WIDE)).fittedvalues, check_freq=False)
    assert np.sum(early.append(form(WIDE[100:]), refit=True).llf) == pytest.approx(np.sum(whole.llf))
    assert whole.llf_obs.sum() == pytest.approx(np.sum(whole.llf))
    assert whole.resid_pearson.std() == pytest.approx(1, abs=0.2)
    dynamic = grown.get_prediction(100, 102, dynamic=True).summary_frame()
    pd.testing.assert_frame_equal(dynamic, early.get_forecast(3).summary_frame(), check_freq=False)


def test_one_series_of_a_panel_agrees_with_the_whole():
    results = LUMPY.fit(Panel.from_wide(WIDE.reset_index(drop=True) * [1, 2, 3, 1, 5]), varying="level")
    np.testing.assert_allclose(results["c"].predict(0, 122), results.predict(0, 122)["c"])
    assert results.llf_obs["c"] == pytest.approx(results["c"].llf)
    assert results["c"].append([9, 9]).nobs == 122
    assert len(results["c"].predict(50, dynamic=True)) == 70
    assert results["e"].simulate(200, rng=1).mean() > 2 * results["a"].simulate(200, rng=1).mean()
    assert [panel.nobs for panel in results.simulate(1, nsimulations=130, repetitions=2)] == [650, 650]


def test_multivariate_results_do_the_same():
    data = JOINT.simulate(200, rng=0)
    results = JOINT.fit(data.iloc[:150], lags=2, start_params=JOINT.params)
    assert results.llf_obs.sum() == pytest.approx(results.llf)
    assert results.append(data.iloc[150:]).llf == pytest.approx(results.model.pairwise_loglike(data, 2))
    assert results.append(data.iloc[150:], refit=True).llf == pytest.approx(JOINT.fit(data, lags=2).llf)
    assert results.get_forecast(2).predicted_mean["b"].iloc[1] == pytest.approx(results.margin("b").forecast(2).mean)
    assert results.simulate(7, rng=1).shape == (7, 2)


def held(model, data, method=None, **options):
    return model.fit(data, method, fixed=model.params, **options)


GAPPY = np.where(np.arange(120) % 7 == 3, np.nan, COUNTS)


@pytest.mark.parametrize("initial", ["stationary", "conditional"])
@pytest.mark.parametrize(
    ("model", "method", "data"),
    [
        (TrawlModel(Skellam(1, 1), ExpTrawl(1)), "lbfgs", None),
        (TrawlModel(Geometric(2, 0.6), ExpTrawl(1)), "lbfgs", None),
        (TrawlModel(Geometric(2, 0.6), ExpTrawl(1)), "complete", None),
        (FleetingPriceModel(Skellam(1, 1), ExpTrawl(1), 0.3), "complete", None),
        (TRUTH, "exact", GAPPY),
        (LUMPY, "approximate", GAPPY),
        (TrawlModel(Poisson(1), GammaTrawl(2, 2), arrivals=Feedback(0.2, 0.5)), None, GAPPY),
    ],
)
def test_the_terms_add_up(model, method, data, initial):
    data = model.simulate(40, rng=2) if data is None else data
    results = held(model, data, method, initial=initial)
    assert len(results.llf_obs) == len(data)
    assert results.llf_obs.sum() == pytest.approx(results.llf)


def test_pairs_are_counted_once():
    results = held(LUMPY, GAPPY, "pairwise")
    assert results.llf_obs.sum() == pytest.approx(results.llf)
    assert results.fittedvalues.notna().sum() == len(results.resid)


def test_a_path_takes_later_jumps_and_has_no_steps():
    path = TRUTH.simulate(50, rng=1)
    results = TRUTH.fit(EventPath(path.times[:80], path.values[:80]))
    grown = results.append(EventPath(path.times[80:], path.values[80:], 50))
    assert grown.llf == pytest.approx(results.model.loglike(path))
    assert results.llf_obs.iloc[9] == pytest.approx(
        np.diff([results.model.loglike(EventPath(path.times[:n], path.values[:n])) for n in (9, 10)]).item()
    )
    assert results.simulate(7, rng=1).duration == pytest.approx(7)
    assert grown.simulate(5, anchor="end", rng=1).end == pytest.approx(55)
    with pytest.raises(ModelError, match="no steps to predict"):
        results.get_forecast(3)


def test_simulations_start_afresh_or_from_the_end():
    results = held(TRUTH, [4, 9, 30])
    later = results.simulate(2, anchor="end", repetitions=400, rng=1)
    assert later.mean(axis=1).tolist() == pytest.approx(results.predict(3, 4).tolist(), abs=0.6)
    afresh = results.simulate(5, repetitions=100, rng=1)
    assert afresh.shape == (5, 100)
    assert afresh.mean(axis=None) == pytest.approx(4, abs=0.6)
    assert results.simulate(rng=1).equals(results.simulate(rng=1))


def test_a_simulated_price_has_the_window_the_tick_and_the_start_of_the_data():
    model = FleetingPriceModel(Skellam(1, 1), ExpTrawl(1), 0.4)
    trades = model.simulate(50, rng=1, start=100, tick=0.25, origin="2024-01-02")
    new = held(model, trades).simulate(rng=2)
    assert new.to_series().head(1).equals(trades.to_series().head(1))
    assert new.end == pytest.approx(trades.end)
