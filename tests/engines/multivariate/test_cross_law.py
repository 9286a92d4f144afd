"""The law of a cross pair, against a simulator that knows only the model's definition."""

import numpy as np
import pytest
from scipy import stats

from trawlkit import ExpTrawl, GammaTrawl, MultivariateTrawlModel, NegativeBinomial, Poisson, TrawlModel
from trawlkit.engines.multivariate import CrossLaw, CrossPairs

TRAWLS = ExpTrawl(0.8), GammaTrawl(3, 3)
SURVIVALS = (lambda age: np.exp(-0.8 * age)), (lambda age: (1 + age / 3) ** -4.0)
POISSON = MultivariateTrawlModel(
    {"a": TrawlModel(Poisson(2), TRAWLS[0]), "b": TrawlModel(Poisson(1.5), TRAWLS[1])}, 1.2
)
LUMPY = MultivariateTrawlModel(
    {"a": TrawlModel(NegativeBinomial(2, 0.5), TRAWLS[0]), "b": TrawlModel(NegativeBinomial(1.5, 0.6), TRAWLS[1])}, 1.2
)


def draw_pairs(is_poisson, lag, draws):
    """Cut the plane into thin cells, measure the three regions of two trawls, and put a Lévy basis on those."""
    rng = np.random.default_rng(0)
    births = np.arange(-400, 5, 1e-3) + 5e-4
    first, second = (
        np.where(births < now, own(np.abs(now - births)), 0) for own, now in zip(SURVIVALS, (0, lag), strict=True)
    )
    both = np.minimum(first, second).sum() * 1e-3
    only_first, only_second = first.sum() * 1e-3 - both, second.sum() * 1e-3 - both
    shapes = 1.2 * both, 1.2 * only_first + 0.8 * (only_first + both), 1.2 * only_second + 0.3 * (only_second + both)
    if is_poisson:
        shared, own_first, own_second = (rng.poisson(shape, draws) for shape in shapes)
        return shared + own_first, shared + own_second
    shared, own_first, own_second = (rng.gamma(shape, size=draws) for shape in shapes)
    return rng.poisson(1.0 * (shared + own_first)), rng.poisson(1.5 * (shared + own_second))


def log_table(model, lag, top):
    firsts, seconds = np.divmod(np.arange((top + 1) ** 2), top + 1)
    law = CrossLaw(model, ("a", "b"), model.shared_areas("a", "b", np.array([lag])), (top, top))
    return law.log_probabilities(0, CrossPairs.of(firsts, seconds)).reshape(top + 1, -1)


def pvalue(table, firsts, seconds):
    expected = table * len(firsts)
    seen = np.histogram2d(firsts, seconds, np.arange(len(table) + 1))[0]
    is_large = expected > 10
    seen, expected = (np.append(cells[is_large], len(firsts) - cells[is_large].sum()) for cells in (seen, expected))
    return stats.chisquare(seen, expected).pvalue


@pytest.mark.parametrize("lag", [-1.0, 0.0, 2.0])
@pytest.mark.parametrize("model", [POISSON, LUMPY], ids=["poisson", "lumpy"])
def test_the_law_is_that_of_the_definition(model, lag):
    table = np.exp(log_table(model, lag, 90))
    counts = np.arange(91)
    assert table.sum(axis=1) == pytest.approx(model.margins["a"].pmf(counts), abs=1e-12)
    assert table.sum(axis=0) == pytest.approx(model.margins["b"].pmf(counts), abs=1e-12)
    first, second = ((counts - margin.mean()) / np.sqrt(margin.var()) for margin in model.margins.values())
    assert first @ table @ second == pytest.approx(model.ccf("a", "b", lag), abs=1e-9)
    assert pvalue(table, *draw_pairs(model is POISSON, lag, 400_000)) > 1e-3


@pytest.mark.parametrize("model", [POISSON, LUMPY], ids=["poisson", "lumpy"])
@pytest.mark.slow
def test_simulated_pairs_have_that_law_from_the_first_row(model):
    counts = model.simulate(200_000, rng=0).to_numpy()
    for lag in (-1, 2):
        assert pvalue(np.exp(log_table(model, lag, 90)), counts[5:-5:20, 0], counts[5 + lag : lag - 5 : 20, 1]) > 1e-3
    firsts = np.array([model.simulate(1, rng=seed).iloc[0] for seed in range(150)])
    assert np.corrcoef(firsts.T)[0, 1] == pytest.approx(model.ccf("a", "b", 0), abs=3.5 / np.sqrt(150))


def test_a_remote_pair_keeps_its_log():
    area = POISSON.shared_areas("a", "b", np.zeros(1))
    law = CrossLaw(POISSON, ("a", "b"), area, (400, 1))
    shared = 1.2 * area[0]
    expected = stats.poisson.logpmf(400, 2.5 - shared) - POISSON.margins["b"].mean()
    assert law.log_probabilities(0, CrossPairs.of(np.array([400]), np.array([0]))) == pytest.approx([expected])
