"""Simulated panels, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from tests.engines.counts.panels.support import ragged
from trawlkit import (
    ExpTrawl,
    GammaTrawl,
    Geometric,
    LimitError,
    NegativeBinomial,
    NetworkFeedback,
    Poisson,
    Seasonal,
    TrawlModel,
    Varying,
)


def agrees(draws, expected):
    return bool((np.abs(draws.mean(axis=-1) - expected) < 4 * stats.sem(draws, axis=-1)).all())


@pytest.mark.parametrize("basis", [NegativeBinomial(1, 0.6), Geometric(1, 0.5)], ids=repr)
def test_series_are_stationary_from_the_first_row(basis):
    model = TrawlModel(basis, GammaTrawl(2, 3))
    counts = model.simulate(5, rng=0, dt=1, series=40_000).to_wide().to_numpy()
    assert agrees(counts, model.mean())
    assert agrees(counts == 0, model.pmf(0))
    assert agrees((counts - model.mean()) * (counts[0] - model.mean()), model.var() * model.acf(np.arange(6)))


def test_seasons_and_exposures_scale_the_means():
    model = TrawlModel(Poisson(3), ExpTrawl(1), arrivals=Seasonal(4, coefficients=[1.0, 0.0]))
    counts = model.simulate(4, rng=0, dt=1, series=20_000, exposure=[2] * 20_000).to_wide().to_numpy()
    ages = np.arange(0.0005, 30, 0.001)
    assert agrees(counts, [6e-3 * np.exp(np.cos(np.pi * (time - ages) / 2) - ages).sum() for time in range(5)])


def test_a_dispersion_varies_with_the_mean_held():
    model = TrawlModel(NegativeBinomial(2, 0.5), ExpTrawl(1), arrivals=Varying(["level", "dispersion"], 0.2, 0.3, 0.5))
    counts = model.simulate(1, rng=0, dt=1, series=100_000).to_wide().to_numpy()
    assert agrees(counts, 2 * np.exp(0.1))
    level_times_dispersion = np.exp((0.2 + 0.3) / 2 + 0.5 * np.sqrt(0.06))
    assert agrees(counts * (counts - 1), 4 * np.exp(0.4) + 2 * level_times_dispersion)


def test_a_network_settles_at_its_means():
    weights = np.array([[0, 1, 0], [0, 0, 0], [2, 0.5, 0]])
    model = TrawlModel(Poisson(1), ExpTrawl(1), arrivals=NetworkFeedback(weights, 0.3, 0.2, 0.5, keys=list("abc")))
    counts = model.simulate(40_000, rng=0, dt=1).to_wide().to_numpy()
    batches = counts[1:].T.reshape(3, 40, -1).mean(axis=2)
    assert agrees(batches, np.linalg.solve(0.7 * np.eye(3) - 0.2 * weights, np.ones(3)))
    with pytest.raises(LimitError, match="ran away"):
        model.with_params({"nu": 50}).simulate(1000, dt=1)


def test_a_fit_simulates_a_panel_like_its_data():
    panel = ragged(exposure="size", covariates="x")
    simulated = TrawlModel(Poisson(), ExpTrawl()).fit(panel).simulate(rng=0)
    assert simulated.to_wide().isna().equals(panel.to_wide().isna())
    assert not simulated.to_wide().equals(panel.to_wide())
