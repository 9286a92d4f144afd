"""Whether the errors of Monte Carlo fits are honest."""

import numpy as np
import pandas as pd
import pytest

from tests.dense import dense_mixture
from tests.support import head, real, reference
from trawlkit import EventPath, HyperExpTrawl, LogNormalTrawl, Poisson, Skellam, TrawlModel, WeibullTrawl

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::UserWarning")]


def root_mean_square(scores):
    return float(np.sqrt(np.mean(np.square(scores))))


def test_the_errors_of_likelihoods_on_real_orders():
    case, path = reference("open_orders"), head(EventPath(*real("amzn_open_orders.csv").to_numpy().T), 2500)
    model = TrawlModel(Poisson(case["nu"]), HyperExpTrawl(weights=case["weights"], rates=case["rates"]))
    exact = dense_mixture({1: case["nu"]}, model.trawl.weights, case["rates"], path, cap=24)[0]
    scores = [(found - exact) / found.error for found in (model.loglike(path, rng=seed) for seed in range(20))]
    print(
        f"\nMisses in stated errors, over 20 seeds: RMS {root_mean_square(scores):.2f}, worst "
        f"{np.abs(scores).max():.2f}"
    )
    assert root_mean_square(scores) < 1.4


def test_the_errors_of_estimates_on_real_orders():
    case, path = reference("open_orders"), EventPath(*real("amzn_open_orders.csv").to_numpy().T)
    exact = pd.Series(HyperExpTrawl(weights=case["weights"], rates=case["rates"]).params)
    fits = [TrawlModel(Poisson(), HyperExpTrawl(3)).fit(path, rng=seed, precision=np.inf) for seed in range(10)]
    scores = [((fit.params - exact) / fit.mc_error).dropna() for fit in fits]
    print(
        f"\nMisses in stated errors, over 10 seeds: RMS {root_mean_square(scores):.2f}, worst "
        f"{np.abs(scores).max():.2f}"
    )
    assert root_mean_square(scores) < 1.4


@pytest.mark.parametrize(
    "truth",
    [TrawlModel(Poisson(2), LogNormalTrawl(1, 0.5)), TrawlModel(Skellam(0.6, 0.4), WeibullTrawl(1, 0.7))],
    ids=lambda truth: truth.name,
)
def test_intervals_cover(truth):
    model, values = truth.with_params(dict.fromkeys(truth.params)), pd.Series(truth.params)
    fits = [model.fit(truth.simulate(400, rng=seed), precision=np.inf) for seed in range(100)]
    covered = pd.DataFrame(
        [fit.conf_int().eval("lower <= @values <= upper", local_dict={"values": values}) for fit in fits]
    ).mean()
    print(f"\n{truth.name}: {covered.to_dict()}, converged {np.mean([fit.converged for fit in fits])}")
    assert covered.between(0.88, 1).all()


def test_flights():
    flights = real("flights.csv").apply(pd.to_datetime)
    count = EventPath.from_intervals(flights["start"], flights["end"], time_unit="minutes").replace(truth=None)
    assert TrawlModel(Poisson(), LogNormalTrawl()).fit(count, precision=np.inf).params["median"] == pytest.approx(
        108.8, rel=0.05
    )
