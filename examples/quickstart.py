"""Simulate the trading day of Shephard and Yang (2015), fit it, and print the summary."""

from trawlkit import ExpTrawl, Skellam, TrawlModel

truth = TrawlModel(Skellam(nu_plus=0.0126, nu_minus=0.0111), ExpTrawl(phi=0.034))
path = truth.simulate(75_600, rng=1)  # 21 hours, in seconds

results = TrawlModel(Skellam(), ExpTrawl()).fit(path)
print(results.summary())
print("The true parameters:", truth.params)
