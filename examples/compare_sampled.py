"""Compare six models of a sampled count series, and score their forecasts out of sample.

Usage: python examples/compare_sampled.py FILE

The models are those of Bennedsen, Lunde, Shephard and Veraart (2021). The first half of the series is the
first training set, and each model is refitted after every tenth of the series.
"""

import argparse

import pandas as pd

from trawlkit import (
    ExpTrawl,
    GammaTrawl,
    InverseGaussianTrawl,
    NegativeBinomial,
    Poisson,
    TrawlModel,
    compare,
    read_series,
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="a table with regular times and non-negative counts")
series = read_series(parser.parse_args().file, kind="sampled", time_unit="minutes")

models = {
    f"{basis.name}, {trawl.name}": TrawlModel(basis, trawl)
    for basis in (Poisson(), NegativeBinomial())
    for trawl in (ExpTrawl(), InverseGaussianTrawl(), GammaTrawl())
}
print(compare(models, series, method="pairwise").round(1).to_string(), end="\n\n")

scores = {}
for name, model in models.items():
    table = model.backtest(series, [1, 12], refit_every=len(series) // 10, method="pairwise").scores
    scores[name] = table[["log_score", "rps", "mse"]]
scores["no change"] = table[["no_change_rps", "no_change_mse"]].set_axis(["rps", "mse"], axis=1)
print("Mean scores by steps ahead; lower is better.")
print(pd.concat(scores).unstack(sort=False).swaplevel(axis=1).sort_index(axis=1).round(3).to_string(na_rep=""))
