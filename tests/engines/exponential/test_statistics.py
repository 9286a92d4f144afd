"""The M-step and the plain EM map, apart from the safeguards that would hide their faults in a fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from tests.support import NoScale, PowerLaw
from trawlkit import ExpTrawl, FleetingPriceModel, Geometric, NegativeBinomial, Skellam, TrawlModel, TwoSided
from trawlkit.common.parameters import Space
from trawlkit.data.coerce import as_dataset
from trawlkit.engines.exponential.paths import CompleteEngine, PathEngine
from trawlkit.engines.exponential.statistics import m_step

models = pytest.mark.parametrize(
    "truth",
    [
        TrawlModel(Skellam(1, 0.6), ExpTrawl(0.8)),
        TrawlModel(NegativeBinomial(1, 0.6), ExpTrawl(0.5)),
        TrawlModel(TwoSided(Geometric(1, 0.6), PowerLaw(0.5, 2)), ExpTrawl(1)),
        TrawlModel(NoScale(0.7), ExpTrawl(0.6)),
        FleetingPriceModel(Skellam(1, 0.8), ExpTrawl(2), 0.4),
    ],
    ids=lambda model: model.name,
)


def distorted(model):
    space = Space(model)
    return space.at(space.origin + np.cos(np.arange(len(space.ranges))))


@models
@pytest.mark.parametrize("held", [None, 0, -1])
def test_the_m_step_maximises_the_complete_data_likelihood(truth, held):
    paths = [truth.simulate(4, rng=seed) for seed in range(12)]  # short, so that the initial counts matter
    start, fixed = distorted(truth), [] if held is None else [list(truth.params)[held]]
    space = Space(start, fixed)
    found = optimize.minimize(lambda x: -space.at(x).complete_loglike(paths), space.origin)
    stepped = m_step(CompleteEngine(truth, as_dataset(paths)).statistics, start, fixed)
    assert stepped.params == pytest.approx(space.at(found.x).params, rel=1e-4)


@models
def test_the_plain_em_map_climbs_and_rests_at_the_maximum(truth):
    path, model = truth.simulate(60, rng=0), distorted(truth)
    criterion, loglikes = PathEngine(model, as_dataset(path), "stationary"), []
    for _ in range(6):
        loglikes.append(model.loglike(path))
        model = m_step(criterion.expect(model)[1], model, ())
    assert (np.diff(loglikes) > -1e-9).all()
    best = truth.fit(path, "lbfgs")
    assert best.llf - loglikes[-1] < 0.1 * (best.llf - loglikes[0])
    stepped = m_step(criterion.expect(best.model)[1], best.model, ())
    assert_allclose((list(stepped.params.values()) - best.params) / best.bse, 0, atol=1e-3)
