"""Table 1: EM against L-BFGS-B, from the same start.

In the paper EM is 40 times faster, because direct maximisation pays for a grid and for numerical gradients.
With the exact likelihood and the exact score it pays for neither, and all three methods agree.
"""

import timeit

import pandas as pd
from common import DAY, TRUTH

from trawlkit import EMEstimator

path = TRUTH.simulate(DAY, rng=1)
start = TRUTH.with_params({"nu_plus": 0.02, "nu_minus": 0.02, "phi": 0.02})
methods = {
    "L-BFGS-B": lambda: start.fit(path, "lbfgs"),
    "plain EM": lambda: EMEstimator(start, accelerate=False).fit(path),
    "accelerated EM": lambda: start.fit(path),
}
rows = {"truth": TRUTH.params | {"loglike": TRUTH.loglike(path)}}
for name, fit in methods.items():
    results, seconds = fit(), min(timeit.repeat(fit, number=1, repeat=3))
    rows[name] = results.model.params | {
        "loglike": results.llf,
        "iterations": results.n_iter,
        "ms": round(1e3 * seconds),
    }
print(pd.DataFrame(rows).T.to_string(float_format="{:.9g}".format, na_rep=""))
