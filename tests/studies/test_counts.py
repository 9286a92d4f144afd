"""Whether fits and forecasts of count series by simulation can be trusted, and how they do on real series."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import real, reference
from trawlkit import ExpTrawl, Feedback, GammaTrawl, NegativeBinomial, Poisson, SampledSeries, Seasonal, TrawlModel

pytestmark = [pytest.mark.study, pytest.mark.filterwarnings("ignore::UserWarning")]
PLAIN = TrawlModel(NegativeBinomial(0.5, 0.6), ExpTrawl(0.4))
FED = TrawlModel(Poisson(0.4), ExpTrawl(0.4), arrivals=Feedback(0.5, 0.7))


@pytest.mark.parametrize("truth", [PLAIN, FED], ids=lambda truth: truth.name)
def test_intervals_cover(truth):
    model, values = truth.with_params(dict.fromkeys(truth.params)), pd.Series(truth.params)
    fits = [model.fit(truth.simulate(600, rng=seed, dt=1), "mcem", precision=np.inf, max_iter=15) for seed in range(40)]
    tables = [fit.conf_int() for fit in fits if fit.converged]
    covered = pd.DataFrame([(table["lower"] <= values) & (values <= table["upper"]) for table in tables]).mean()
    print(f"\n{truth.name}: {covered.round(3).to_dict()}, in the {len(tables)} of 40 fits that converged")
    assert covered.mean() > 0.88


@pytest.mark.parametrize("arrivals", [None, Feedback(0.15, 0.7)], ids=["plain", "feedback"])
def test_forecasts_are_calibrated(arrivals):
    truth = TrawlModel(NegativeBinomial(1, 0.6), GammaTrawl(2, 4), arrivals=arrivals)
    backtest = truth.backtest(truth.simulate(5000, rng=0, dt=1), [1, 5], train=100, fixed=truth.params, given="history")
    table, coverage = backtest.forecasts.loc[1], backtest.coverage()["randomised"]
    uniforms = np.random.default_rng(0).uniform(table["pit_lower"], table["pit_upper"])
    print(f"\n{truth.name}: coverage {coverage.round(3).to_dict()}, p = {stats.kstest(uniforms, 'uniform').pvalue:.2f}")
    assert stats.kstest(uniforms, "uniform").pvalue > 0.01
    assert coverage.to_numpy() == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(
    ("number", "model", "target"),
    [
        pytest.param(0, TrawlModel(NegativeBinomial(), ExpTrawl(), arrivals=Feedback()), 2.15, id="Agilent"),
        pytest.param(1, TrawlModel(Poisson(), ExpTrawl(), arrivals=Seasonal(48, 8)), 2.25, id="flights"),
        pytest.param(
            2, TrawlModel(NegativeBinomial(), GammaTrawl(), arrivals=Seasonal(52.1775, 1)), 3.49, id="E. coli"
        ),
        pytest.param(3, TrawlModel(NegativeBinomial(), ExpTrawl(), arrivals=Feedback()), 1.59, id="measles"),
    ],
)
def test_real_series(number, model, target):
    peer = reference("peers")[number]
    series = SampledSeries(real(peer["file"])[peer["column"]])
    score = model.backtest(series, train=peer["train"], given="history").scores["log_score"][1]
    print(f"\n{peer['column']}: {score:.3f}, against {peer['ingarch_log_score']} for INGARCH")
    assert score <= target
