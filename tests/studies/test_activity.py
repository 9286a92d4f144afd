"""How often 95% intervals cover under a clock, a season and a covariate."""

import numpy as np
import pandas as pd
import pytest

from trawlkit import Covariates, ExpTrawl, NegativeBinomial, Poisson, Seasonal, SelfExciting, Skellam, TrawlModel

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::UserWarning")]
SEASON = Seasonal(24, coefficients=[0.5, -0.3])
WEATHER = Covariates(pd.Series(np.random.default_rng(0).normal(size=1001), name="x"), [0.3])


@pytest.mark.parametrize(
    ("truth", "dt"),
    [
        pytest.param(
            TrawlModel(Skellam(0.5, 0.4), ExpTrawl(0.5), clock=SelfExciting([0.1, 3], [0.2, 0.15])), None, id="clock"
        ),
        pytest.param(TrawlModel(Skellam(1, 0.8), ExpTrawl(0.5), arrivals=SEASON * WEATHER), None, id="events"),
        pytest.param(TrawlModel(Poisson(3), ExpTrawl(0.5), arrivals=SEASON * WEATHER), 1, id="exact snapshots"),
        pytest.param(TrawlModel(NegativeBinomial(2, 0.5), ExpTrawl(0.5), arrivals=SEASON), 1, id="pairwise"),
    ],
)
def test_intervals_cover(truth, dt, request):
    model, values = truth.with_params(dict.fromkeys(truth.params)), pd.Series(truth.params)
    tables = (model.fit(truth.simulate(1000, rng=seed, dt=dt)).conf_int() for seed in range(200))
    covered = pd.DataFrame([(table["lower"] <= values) & (values <= table["upper"]) for table in tables]).mean()
    print(f"\n{request.node.callspec.id}: {covered.round(3).to_dict()}")
    assert covered.between(0.9, 0.99).all()
