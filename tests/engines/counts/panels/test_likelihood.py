"""The likelihood of a panel, against single series, dense integrals and plain twins."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

from tests.engines.counts.panels.support import member, network_loglike, ragged, ragged_rows, with_factor
from trawlkit import (
    Covariates,
    ExpTrawl,
    Feedback,
    GammaTrawl,
    Geometric,
    NegativeBinomial,
    NetworkFeedback,
    Panel,
    Poisson,
    Seasonal,
    Shocks,
    TrawlModel,
    Trend,
    Varying,
)
from trawlkit.activity.panels import PanelCovariates
from trawlkit.common.parameters import slopes_by_name
from trawlkit.engines.counts.panels import PanelEngine

LUMPY = TrawlModel(NegativeBinomial(0.8, 0.6), ExpTrawl(0.7))
FED = with_factor(LUMPY, Feedback(0.3, 0.6) * Shocks(0.2))
CURVE = Seasonal(8, coefficients=[0.4, -0.3]) * Trend(0.01, origin=0)
MODELS = [
    TrawlModel(Poisson(1), ExpTrawl(0.5)),
    FED,
    TrawlModel(Geometric(0.7, 0.5), GammaTrawl(2, 3), arrivals=CURVE * Feedback(0.2, 0.5)),
]
BOTH = Varying(["level", "dispersion"], 0.5, 0.4, 0.3)
RING = {f"s{number}": {f"s{(number + 1) % 6}": 1 + number / 5} for number in range(6)}


@pytest.mark.parametrize("initial", ["stationary", "conditional"])
@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
def test_it_is_the_sum_over_the_series(model, initial):
    panel = ragged()
    alone = [model.loglike(series, method="approximate", initial=initial) for series in panel.values()]
    assert model.loglike(panel, initial=initial) == pytest.approx(sum(alone), abs=1e-7)


def test_exposures_and_covariates_act_as_for_one_series():
    panel = ragged(exposure="size", covariates=["x"])
    expected = 0.0
    for key, rows in ragged_rows().groupby("unique_id"):
        own = with_factor(member(FED, rows["size"].iloc[0]), Covariates(rows.set_index("ds")[["x"]], [0.4]))
        expected += own.loglike(panel[key], method="approximate")
    assert with_factor(FED, PanelCovariates(("x",), [0.4], (1.0,))).loglike(panel) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("varying", [Varying("level", 0.5), Varying("dispersion", None, 0.8), BOTH], ids=repr)
def test_factors_are_integrated_out(varying):
    panel = ragged().select(["s1", "s2", "s5"])
    points = np.linspace(-4.5, 4.5, 19)
    grid = np.array(np.meshgrid(*[points] * len(varying.what))).reshape(len(varying.what), -1)
    log_weights = (stats.norm.logpdf(grid) + np.log(points[1] - points[0])).sum(axis=0)
    logs = varying.loadings @ grid
    members = [member(FED, *factors) for factors in np.exp(logs.T)]
    terms = log_weights + [[one.loglike(own, method="approximate") for one in members] for own in panel.values()]
    model = with_factor(FED, varying)
    results = model.fit(panel, fixed=model.params, initial="stationary")
    assert results.llf == pytest.approx(logsumexp(terms, axis=1).sum(), abs=3e-3)
    means = np.exp(terms - logsumexp(terms, axis=1, keepdims=True)) @ logs.T
    for name in varying.what:
        assert np.log(results.effects[name]).to_numpy() == pytest.approx(means[:, int(name != "level")], abs=5e-3)


def test_long_series_far_from_the_median_are_found():
    levels = np.array([0.02, 1, 60])
    counts = {
        key: TrawlModel(Poisson(level), ExpTrawl(1)).simulate(2000, rng=key, dt=1) for key, level in enumerate(levels)
    }
    panel = Panel.from_series(counts)
    model = TrawlModel(Poisson(1), ExpTrawl(1), arrivals=Varying("level", 2.0))
    expected = 0.0
    for series in panel.values():
        logs = np.log(series.values.mean()) + np.linspace(-8, 8, 41) * np.sqrt(2 / series.values.sum())
        terms = [TrawlModel(Poisson(np.exp(log)), ExpTrawl(1)).loglike(series) for log in logs]
        expected += logsumexp(terms + stats.norm.logpdf(logs, 0, np.sqrt(2))) + np.log(logs[1] - logs[0])
    assert model.loglike(panel) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("varying", [Varying("level", 0.6), Varying(["level", "dispersion"], 0.6, 0.4, 0.3)], ids=repr)
def test_the_modes_of_large_overdispersed_series_are_found(varying):
    """Far from its mode a likelihood is not concave, and is flat where the dispersion vanishes."""
    model = TrawlModel(NegativeBinomial(2, 0.5), ExpTrawl(1), arrivals=varying)
    rng = np.random.default_rng(0)
    panel = Panel.from_wide(rng.negative_binomial(6, 6 / (6 + np.array([8, 20, 20, 40, 150])), (24, 5)))
    engine = model.fit(panel, fixed=model.params)._engine()
    rows = engine._chunks()[0].under(engine._family.inputs(model))
    axes = [np.arange(-1, 8, 0.05), np.arange(-4, 6, 0.25)][: len(varying.what)]
    grid = np.reshape(np.meshgrid(*axes), (len(axes), -1)).T
    cell = np.prod([axis[1] - axis[0] for axis in axes])
    terms = [rows._loglikes_at(np.tile(point, (5, 1))) + stats.norm.logpdf(point).sum() for point in grid]
    assert engine._loglikes(model) == pytest.approx(logsumexp(terms, axis=0) + np.log(cell), abs=0.02)


def test_a_large_series_is_not_taken_for_one_lasting_event():
    model = TrawlModel(NegativeBinomial(7, 0.48), ExpTrawl(1.5), arrivals=Varying("level", 0.47))
    counts = [124, 126, 121, 93, 80, 131, 119, 113, 129, 131, 166, 182, 156, 154, 163]
    results = model.fit(Panel.from_series({"city": counts}, exposure={"city": 6.6}), fixed=model.params)
    assert results.forecast_table([20])["mean"].item() == pytest.approx(np.mean(counts), rel=0.05)


def test_a_network_matches_its_plain_twin():
    rng = np.random.default_rng(0)
    counts = rng.poisson(2, (15, 3))
    weights = np.array([[0, 2, 0], [0, 0, 0], [0.5, 1, 0]])
    exposure = np.array([1, 2, 0.5])
    shuffled = pd.DataFrame(weights, list("abc"), list("abc")).loc[list("cab"), list("bca")]
    model = TrawlModel(Poisson(0.8), ExpTrawl(0.6), arrivals=NetworkFeedback(shuffled, 0.3, 0.1, 0.4))
    panel = Panel.from_wide(pd.DataFrame(counts, columns=list("abc")), exposure=exposure)
    expected = network_loglike(counts, exposure, weights, *model.params.values())
    assert model.loglike(panel) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "tolerance"),
    [
        (MODELS[2], 1e-6),
        (with_factor(LUMPY, NetworkFeedback(RING, 0.3, 0.1, 0.4) * Shocks(0.2) * CURVE), 1e-6),
        (with_factor(FED, BOTH), 2e-2),  # a gradient holds the nodes, and so differs by the error of the quadrature
    ],
    ids=["curve", "network", "varying"],
)
def test_scores_are_the_derivatives(model, tolerance):
    model, data = with_factor(model, PanelCovariates(("x",), [0.4], (1.0,))).meet(
        ragged(exposure="size", covariates="x")
    )
    engine = PanelEngine(model, data, "conditional")
    expected = slopes_by_name(engine.loglike, model)
    assert engine.score(model)[1] == pytest.approx(expected, rel=tolerance, abs=tolerance)
