"""Whether fits and forecasts of count series can be trusted, and how they do on real series."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.rivals import Ingarch
from tests.support import real
from trawlkit import ExpTrawl, Feedback, GammaTrawl, NegativeBinomial, Poisson, Seasonal, Shocks, TrawlModel
from trawlkit.estimation.sandwich import error_of_mean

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
    ("file", "column", "period"),
    [
        ("influ_men.csv", "influenza", 52),
        ("nrw_weekly_cases.csv", "measles", 52.1775),
        ("nrw_weekly_cases.csv", "ecoli", None),
        ("agilent_spread_5s.csv", "spread", None),
        ("italy_icu.csv", "Lombardia", None),
        ("italy_icu.csv", "Toscana", None),
    ],
)
def test_real_series_beside_ingarch(file, column, period):
    values = real(file)[column]
    train = len(values) // 2
    arrivals = Feedback() * Shocks() * Seasonal(period, 1) if period else Feedback() * Shocks()
    model = TrawlModel(NegativeBinomial(), ExpTrawl(), arrivals=arrivals)
    scores = model.backtest(values, train=train).forecasts["log_score"].to_numpy()
    rival = Ingarch(values[:train], period and {period: 1}).log_scores(values)[train:]
    error = error_of_mean(scores - rival, 1)
    print(f"\n{column}: {scores.mean():.3f}, against {rival.mean():.3f} for INGARCH; the gap's error is {error:.3f}")
    assert model.fit(values[:train]).converged
    assert scores.mean() < rival.mean() + 2 * error
