"""The forecasts of a panel, against single series, dense mixtures and exact simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.engines.counts.panels.support import member, ragged, with_factor
from trawlkit import (
    ExpTrawl,
    Feedback,
    GammaTrawl,
    Geometric,
    NegativeBinomial,
    NetworkFeedback,
    Panel,
    Poisson,
    Seasonal,
    TrawlModel,
    Varying,
)

LEVELS = [0.1, 0.5, 0.9, 0.99]
NAMES = list(map(str, LEVELS))
LUMPY = TrawlModel(NegativeBinomial(0.8, 0.6), ExpTrawl(0.7))


def held(model, panel):
    return model.fit(panel, fixed=model.params)


@pytest.mark.filterwarnings("ignore:The model has lost")
@pytest.mark.parametrize(
    ("model", "steps"),
    [
        (TrawlModel(Poisson(1), ExpTrawl(0.5), arrivals=Seasonal(8, coefficients=[0.4, -0.3])), [5, 1, 2]),
        (LUMPY, [1, 3]),
        (TrawlModel(Geometric(0.7, 0.5), GammaTrawl(2, 3), arrivals=Feedback(0.2, 0.5)), [1]),
    ],
    ids=["season", "lumpy", "feedback"],
)
def test_each_series_is_forecast_as_it_is_alone(model, steps):
    panel = ragged()
    table = held(model, panel).forecast_table(steps, LEVELS, variance=True, origin="series")
    assert table.attrs["error"] == 0
    for key, rows in table.groupby("series"):
        alone = model.forecast(panel[key], steps=steps, method="approximate")
        assert rows["time"].tolist() == alone.times.tolist()
        assert rows["mean"].to_numpy() == pytest.approx(alone.mean.to_numpy(), rel=1e-4)
        assert rows["var"].to_numpy() == pytest.approx(alone.var.to_numpy(), rel=1e-3)
        np.testing.assert_array_equal(rows[NAMES], alone.quantile(LEVELS))


def test_a_forecast_mixes_over_the_unknown_level():
    panel = Panel.from_series({"short": [7, 2], "zeros": [0, 0, 0]})
    table = held(with_factor(LUMPY, Varying("level", 1.0)), panel).forecast_table(
        [2], LEVELS, variance=True, origin="series"
    )
    logs = np.linspace(-6, 5, 56)
    members = [member(LUMPY, np.exp(log)) for log in logs]
    for (_, row), series in zip(table.iterrows(), panel.values(), strict=True):
        weights = stats.norm.pdf(logs) * np.exp([one.loglike(series, method="approximate") for one in members])
        laws = pd.concat([one.forecast(series, steps=2, method="approximate").pmf for one in members], axis=1)
        mixture = laws.sort_index().fillna(0) @ (weights / weights.sum())
        mean = mixture @ mixture.index
        assert (row["mean"], row["var"]) == pytest.approx((mean, mixture @ (mixture.index - mean) ** 2), rel=2e-3)
        assert row[NAMES].tolist() == [(mixture.cumsum() >= level).idxmax() for level in LEVELS]


def futures_by_hand(counts, weights, steps, draws, nu, phi, strength, spillover, memory):
    """Simulate Poisson counts under exponential lifetimes. The result is by step, draw and series."""
    rng = np.random.default_rng(0)
    history = np.repeat(counts[:, None, :], draws, axis=1)
    for _ in range(steps):
        fading = memory ** np.arange(len(history))[::-1]
        recent = np.tensordot(fading / fading.sum(), history, 1)
        means = nu * -np.expm1(-phi) / phi * (1 + strength * recent + spillover * recent @ weights.T)
        history = np.append(history, [rng.binomial(history[-1], np.exp(-phi)) + rng.poisson(means)], axis=0)
    return history[len(counts) :]


@pytest.mark.parametrize("sums", [{}, {"cumulative": True}, {"total": True}, {"cumulative": True, "total": True}])
def test_joint_futures_and_their_stated_error(sums):
    counts = np.array([[0, 9, 1], [0, 20, 0], [1, 14, 0]])
    weights = np.array([[0, 1, 0], [0, 0, 0], [2, 0, 0.0]])
    model = TrawlModel(Poisson(0.8), ExpTrawl(0.9), arrivals=NetworkFeedback(weights, 0.5, 0.4, 0.3, keys=range(3)))
    table = held(model, Panel.from_wide(counts)).forecast_table(range(1, 5), LEVELS, **sums, draws=4000)
    futures = futures_by_hand(counts, weights, 4, 100_000, *model.params.values())
    futures = futures.cumsum(axis=0) if "cumulative" in sums else futures
    futures = futures.sum(axis=2, keepdims=True) if "total" in sums else futures
    by_row = futures.transpose(2, 0, 1).reshape(len(table), -1)
    assert ("series" in table) != ("total" in sums)
    assert (np.abs(table["mean"] - by_row.mean(axis=1)) < 4 * stats.sem(by_row, axis=1)).all()
    reach = 4 * table.attrs["error"]
    assert reach == pytest.approx(2 / np.sqrt(4000))
    for level, name in zip(LEVELS, NAMES, strict=True):
        quantiles = table[[name]].to_numpy()
        assert ((by_row <= quantiles).mean(axis=1) > level - reach).all()
        assert ((by_row < quantiles).mean(axis=1) < level + reach).all()


def test_simulated_laws_have_the_exact_means_and_variances():
    """The first cumulative step is exact, and with no feedback so are all the plain ones that a total adds up."""
    results = held(
        with_factor(LUMPY, Varying(["level", "dispersion"], 0.3, 0.3, 0.0)), ragged().head(24).select(["s0", "s3"])
    )
    exact = results.forecast_table([1, 3], variance=True).groupby("step")[["mean", "var"]].sum()
    total = results.forecast_table([1, 3], variance=True, total=True, draws=200_000)
    assert total["mean"].to_numpy() == pytest.approx(exact["mean"].to_numpy())
    assert total["var"].to_numpy() == pytest.approx(exact["var"].to_numpy(), rel=0.04)
