"""Studies of standard errors and tests where the usual ones fail."""

import numpy as np
import pandas as pd
import pytest

from tests.support import drifting, unequal_days
from trawlkit import ExpTrawl, GammaTrawl, NegativeBinomial, Poisson, Skellam, TrawlModel, compare

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::UserWarning")]
POISSON = TrawlModel(Poisson(), ExpTrawl())


@pytest.mark.parametrize("dt", [0.01, 0.002, 0.001])
def test_fine_grids(dt):
    truth = TrawlModel(Poisson(5), ExpTrawl(1))
    fits = (POISSON.fit(truth.simulate(400, rng=seed).sample(dt), "pairwise") for seed in range(40))
    errors = np.array([fit.derived().loc["mean", "std err"] for fit in fits])
    print(f"\nError of the mean at dt={dt}, truly 0.158, over 40 paths: {errors.mean():.3f}, spread {errors.std():.3f}")
    assert errors.mean() == pytest.approx(0.158, rel=0.1)


def queue(trawl):
    return lambda seed: TrawlModel(Poisson(1), trawl).simulate(2000, rng=seed)


@pytest.mark.parametrize(
    ("simulate", "name", "is_hopeless"),
    [
        pytest.param(queue(ExpTrawl(1)), "phi", False, id="the true model"),
        pytest.param(queue(GammaTrawl(2.5, 2.5)), "phi", False, id="a wrong trawl"),
        pytest.param(unequal_days, "nu", False, id="unequal days"),
        pytest.param(drifting, "nu", False, id="drifting rates"),
        pytest.param(lambda seed: drifting(seed, spread=0.1), "nu", False, id="weakly drifting rates"),
        pytest.param(queue(GammaTrawl(0.7, 1)), "phi", True, id="long memory"),
    ],
)
def test_robust_errors(simulate, name, is_hopeless, request):
    rows = []
    for seed in range(400):
        plain = POISSON.fit(simulate(seed))
        robust = plain.robust()
        warned = bool(robust.cautions())
        rows.append((plain.params[name], plain.bse[name], robust.bse[name], *robust.conf_int().loc[name], warned))
    table = pd.DataFrame(rows, columns=["estimate", "plain", "robust", "lower", "upper", "warned"])
    ratios, centre = table[["plain", "robust"]].mean() / table["estimate"].std(), table["estimate"].mean()
    covered, warned = ((table["lower"] < centre) & (centre < table["upper"])).mean(), table["warned"].mean()
    print(f"\n{request.node.name}: error over spread {ratios.round(2).to_dict()}, covers {covered}, warns {warned}")
    assert warned > 0.7 if is_hopeless else 0.8 < ratios["robust"] < 1.2


def test_the_size_of_likelihood_ratio_tests():
    truth, skellam = TrawlModel(Poisson(15), ExpTrawl(1)), TrawlModel(Skellam(), ExpTrawl())
    rows = []
    for seed in range(1000):
        days, series = POISSON.fit(unequal_days(seed)), truth.simulate(1000, rng=seed).sample(1)
        tests = days.lr_test({"nu": 1}), days.robust().lr_test({"nu": 1}), skellam.fit(series).lr_test({"nu_minus": 0})
        rows.append([test.pvalue < 0.05 for test in tests])
    plain, robust, boundary = np.mean(rows, axis=0)
    print(f"\nRejections at 5% of 1,000: unequal days {plain} plain and {robust} robust; on a boundary {boundary}")
    assert max(robust, boundary) < 0.05 + 2.33 * np.sqrt(0.05 * 0.95 / 1000)


def test_claic_on_poisson_data():
    truth, models = TrawlModel(Poisson(2), ExpTrawl(0.5)), [POISSON, TrawlModel(NegativeBinomial(), ExpTrawl())]
    tables = [compare(models, truth.simulate(1000, rng=seed).sample(1)) for seed in range(200)]
    winners = pd.DataFrame([table.iloc[0] for table in tables])
    share = np.mean(winners.index != POISSON.name)
    print(f"\nNegativeBinomial beats Poisson by CLAIC on {share} of 200 Poisson series")
    assert (winners["boundary"] == "").all()
    assert share < 0.157  # AIC's own chance of taking one needless parameter


def test_the_bootstrap_under_long_memory():
    truth, covered = TrawlModel(Poisson(1), GammaTrawl(0.3, 1)), {"basic": [], "percentile": []}
    for seed in range(100):
        fit = TrawlModel(Poisson(), GammaTrawl()).fit(truth.simulate(2000, rng=seed).sample(1))
        bootstrap = fit.bootstrap(100, rng=seed)
        for method, rows in covered.items():
            table = bootstrap.conf_int(method=method)
            rows.append(pd.Series(truth.params).between(table["lower"], table["upper"]))
    basic, percentile = (pd.DataFrame(rows).mean() for rows in covered.values())
    print(f"\nCoverage at H = 0.3 over 100 series: basic {basic.to_dict()}, percentile {percentile.to_dict()}")
    assert basic.min() >= 0.8
    assert basic.min() > percentile.min()
