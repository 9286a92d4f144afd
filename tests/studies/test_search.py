"""How often the search finds the family that the data came from."""

from collections import Counter

import pytest

from tests.support import PAPER
from trawlkit import (
    ExpTrawl,
    Feedback,
    FleetingPriceModel,
    GammaTrawl,
    Geometric,
    HyperExpTrawl,
    LogNormalTrawl,
    NegativeBinomial,
    Poisson,
    Seasonal,
    SelfExciting,
    Skellam,
    TrawlModel,
    WeibullTrawl,
    select_model,
)

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::UserWarning")]

SEASON = Seasonal(24, coefficients=[0.6, 0.2, 0.3, 0])
# Each model, the duration, and the step of any snapshots.
FAMILIES = {
    "paper": (PAPER, 75_600, None),
    "geometric": (TrawlModel(Geometric(1, 0.4), ExpTrawl(0.5)), 1500, None),
    "price": (FleetingPriceModel(Skellam(1, 1), ExpTrawl(2), 0.4), 700, None),
    "clock": (TrawlModel(Skellam(0.5, 0.5), ExpTrawl(1), clock=SelfExciting([0.1], [0.3])), 500, None),
    "season": (TrawlModel(Poisson(1), ExpTrawl(0.5), arrivals=SEASON), 1000, None),
    "log-normal": (TrawlModel(Poisson(1), LogNormalTrawl(1, 0.5)), 1000, None),
    "weibull": (TrawlModel(Poisson(1), WeibullTrawl(1, 2.5)), 1000, None),
    "mixture": (TrawlModel(Poisson(1), HyperExpTrawl(weights=[0.6, 0.4], rates=[20, 0.5])), 1000, None),
    "sampled poisson": (TrawlModel(Poisson(1), ExpTrawl(0.3)), 1000, 1),
    "sampled negative binomial": (TrawlModel(NegativeBinomial(0.3, 0.85), ExpTrawl(0.4)), 1500, 1),
    "sampled season": (TrawlModel(Poisson(2), ExpTrawl(0.5), arrivals=SEASON), 1000, 1),
    "sampled gamma": (TrawlModel(Poisson(1), GammaTrawl(0.8, 1)), 5000, 1),
    "feedback": (TrawlModel(NegativeBinomial(0.6, 0.5), ExpTrawl(1), arrivals=Feedback(1.2, 0.5)), 1000, 1),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_search_finds_the_family(family):
    truth, duration, step = FAMILIES[family]
    names = Counter(
        select_model(truth.simulate(duration, seed, **{"dt": step} if step else {})).model.name for seed in range(10)
    )
    print(f"\n{family}: {dict(names)}")
    assert names[truth.name] >= (10 if family == "paper" else 8)
