"""Longer statistical studies, whose figures the docs quote: ``pytest -m study -s``."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from tests.support import PAPER
from trawlkit import ExpTrawl, FleetingPriceModel, GammaTrawl, Geometric, NegativeBinomial, Poisson, Skellam, TrawlModel

pytestmark = pytest.mark.study


def fits(truth, duration, paths, dt=None):
    model = truth.with_params(dict.fromkeys(truth.params))
    for seed in range(paths):
        path = truth.simulate(duration, rng=seed)
        yield model.fit(path.sample(dt) if dt else path)


@pytest.mark.parametrize(
    ("truth", "duration", "dt"),
    [
        (PAPER, 75_600, None),
        (TrawlModel(Geometric(3, 0.5), ExpTrawl(0.5)), 500, None),
        (TrawlModel(NegativeBinomial(2, 0.5), ExpTrawl(0.5)), 4000, 1),
    ],
    ids=["Skellam", "geometric", "pairwise"],
)
def test_intervals_cover_the_truth(truth, duration, dt):
    true = pd.Series(truth.params)
    tables = [fit.conf_int() for fit in fits(truth, duration, 300, dt)]
    coverage = pd.DataFrame([true.between(table["lower"], table["upper"]) for table in tables]).mean()
    print(f"\nCoverage of 95% intervals over 300 paths of {truth.name}:", coverage.round(3).to_dict())
    assert coverage.between(0.92, 0.98).all()


@pytest.mark.filterwarnings("ignore::trawlkit.BoundaryWarning", "ignore:The fitted trawl has long memory")
@pytest.mark.parametrize(
    ("truth", "duration", "dt"),
    [
        (PAPER, 75_600, None),
        (TrawlModel(Geometric(3, 0.5), ExpTrawl(0.5)), 500, None),
        (TrawlModel(NegativeBinomial(2, 0.5), GammaTrawl(3, 6)), 4000, 1),
        (TrawlModel(Poisson(0.05), ExpTrawl(0.1)), 499, 1),
    ],
    ids=["Skellam", "geometric", "pairwise", "sparse"],
)
def test_residual_tests_hold_their_size(truth, duration, dt):
    size = pd.DataFrame([fit.diagnostics()["pvalue"] < 0.05 for fit in fits(truth, duration, 1000, dt)]).mean()
    print(f"\nRejections at 5% over 1,000 paths of {truth.name}:", size.round(3).to_dict())
    assert (size < 0.05 + 2.33 * np.sqrt(0.05 * 0.95 / 1000)).all()


def signature_fit(results, spans):
    """Fit phi and b to the variance signature by least squares in logs, starting from the likelihood's estimates."""
    empirical = results.signature_table(spans)["empirical"].to_numpy()

    def errors(point):
        scale, phi, b = point
        return np.log(scale * (b + 2 * (1 - b) * -np.expm1(-phi * spans) / (phi * spans)) / empirical)

    start = [results.model.basis.total_rate(), *results.params[["phi", "b"]]]
    return optimize.least_squares(errors, start, bounds=(0, [np.inf, np.inf, 1])).x[1:]


def test_fleeting_prices():
    truth, spans = FleetingPriceModel(Skellam(0.27, 0.27), ExpTrawl(2.3), 0.34), np.geomspace(0.01, 10, 20)
    likelihood, moments, errors, covered = [], [], [], []
    for fit in fits(truth, 12_600, 200):
        likelihood.append(fit.params[["phi", "b"]])
        moments.append(signature_fit(fit, spans))
        table, true = fit.smooth().efficient_price(), fit.data.efficient_price
        spells = np.diff(fit.data.times, append=fit.data.end)
        errors.append([spells @ (table[column] - true) ** 2 for column in ("mean", "price")])
        covered.append(true.between(table["lower"], table["upper"]).mean())
    rmse = [np.sqrt(np.mean((np.array(own) - [2.3, 0.34]) ** 2, axis=0)) for own in (likelihood, moments)]
    ratio = np.sqrt(np.divide(*np.sum(errors, axis=0)))
    print(f"\nRMSE of phi and b over 200 paths: likelihood {rmse[0].round(4)}, signature {rmse[1].round(4)}")
    print(f"RMSE of the smoothed efficient price over the raw price's: {ratio:.3f}; in band: {np.mean(covered):.3f}")
    assert (rmse[0] < rmse[1]).all()
    assert ratio < 1
    assert np.mean(covered) >= 0.95
