"""Many short paths are weighed together, and must give the sums of what each gives alone."""

import math

import pytest

from trawlkit import ExpTrawl, FiniteBasis, Skellam, TrawlModel
from trawlkit.engines.exponential.paths import PathEngine
from trawlkit.engines.exponential.stationary import likelihood

TRUTH = TrawlModel(Skellam(2, 1), ExpTrawl(0.5))


@pytest.fixture
def days(monkeypatch):
    monkeypatch.setattr(likelihood, "_JUMPS", 500)
    return [TRUTH.simulate(10 + seed, rng=seed) for seed in range(40)]


@pytest.mark.parametrize("initial", ["stationary", "conditional"])
@pytest.mark.parametrize("cells", [likelihood.CELLS_PER_CALL, 1], ids=["together", "too wide"])
def test_the_likelihood_and_the_score_are_sums_over_the_paths(days, initial, cells, monkeypatch):
    monkeypatch.setattr(likelihood, "CELLS_PER_CALL", cells)
    engine = PathEngine(TRUTH, TRUTH.read(days), initial)
    assert 1 < len(engine._sums.items) < len(days)
    # The second needs a wider window than the first leaves behind.
    for model in (TRUTH, TRUTH.with_params({"phi": 0.01})):
        alone = [PathEngine(model, model.read(day), initial).score(model) for day in days]
        loglike, score = engine.score(model)
        assert loglike == pytest.approx(sum(part[0] for part in alone), rel=1e-12)
        assert engine.loglike(model) == pytest.approx(loglike, rel=1e-12)
        assert score == pytest.approx({name: sum(part[1][name] for part in alone) for name in score}, rel=1e-8)


def test_a_rate_of_zero_makes_negative_levels_impossible(days):
    model = TrawlModel(FiniteBasis({1: 2, -1: 1e-300}), ExpTrawl(0.5))
    assert PathEngine(TRUTH, TRUTH.read(days)).loglike(model) == -math.inf


def test_workers_change_nothing(days):
    model = TrawlModel(Skellam(), ExpTrawl())
    assert model.fit(days, n_jobs=2).params.equals(model.fit(days).params)
