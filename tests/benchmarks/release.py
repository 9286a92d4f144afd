"""The count engine beside that of the last release, which is taken from the repository's history."""

import inspect
import json
import os
import subprocess
import sys
import tempfile

import numpy as np

from tests.benchmarks.harness import at_most, benchmark, best_times, fitting
from tests.support import ROOT
from trawlkit import ExpTrawl, NegativeBinomial, Poisson, TrawlModel, select_model

LAST_RELEASE = "5d381f9"
ROUNDS = 3


def _measure():
    """Print a log-likelihood and the time of a fit for each case. This runs under either release, on the same data."""
    import json
    import time
    import warnings

    import numpy as np

    import trawlkit as tk

    warnings.simplefilter("ignore")

    def counts(rows, mean, seed):
        rng = np.random.default_rng(seed)
        values = [mean]
        for _ in range(rows - 1):
            arriving = mean / 3 + values[-1] / 5
            values.append(rng.binomial(values[-1], 0.5) + rng.negative_binomial(3, 3 / (3 + arriving)))
        return np.array(values, dtype=float)

    lumpy = tk.NegativeBinomial(1.5, 0.5)
    rates = tk.Feedback(0.1, 0.5) * tk.Shocks(0.2) * tk.Seasonal(7, coefficients=[0.1, 0.0, 0.0, 0.1])
    models = {
        "`NegativeBinomial`": tk.TrawlModel(lumpy, tk.ExpTrawl(0.5)),
        "`Geometric`": tk.TrawlModel(tk.Geometric(1.5, 0.5), tk.ExpTrawl(0.5)),
        "`Poisson` and `GammaTrawl`": tk.TrawlModel(tk.Poisson(2), tk.GammaTrawl(2, 3)),
        "`Poisson` and feedback": tk.TrawlModel(tk.Poisson(2), tk.ExpTrawl(0.5), arrivals=tk.Feedback(0.1, 0.5)),
        "feedback, shocks and a season": tk.TrawlModel(lumpy, tk.ExpTrawl(0.5), arrivals=rates),
    }
    data = {
        "100 rows": counts(100, 5, 0),
        "2,000 rows": counts(2000, 5, 1),
        "500 rows near 300": counts(500, 300, 2),
        "a panel": tk.Panel.from_series({key: counts(60, 2 + key % 5, key) for key in range(50)}),
    }

    def measured(model, values, method):
        times = []
        for _ in range(5 if len(values) <= 100 or method is None else 2):
            start = time.perf_counter()
            model.with_params(dict.fromkeys(model.params)).fit(values, method, progress=False)
            times.append(time.perf_counter() - start)
        return model.loglike(values, method=method), min(times)

    found = {f"{one}, {other}": measured(models[one], data[other], "approximate") for one in models for other in data}
    paper = tk.TrawlModel(tk.Skellam(0.0126, 0.0111), tk.ExpTrawl(0.034))
    rng = np.random.default_rng(0)
    path = tk.EventPath(
        np.cumsum(rng.exponential(20, 4000)),
        np.cumsum(np.repeat(rng.choice([-1, 1], 2000), 2) * np.resize([1, -1], 4000)),
    )
    found["the paper's model, 4,000 jumps"] = measured(paper, path, None)
    print(json.dumps(found))


def _measured_in(folder):
    code = inspect.getsource(_measure) + "_measure()"
    environment = os.environ | {"PYTHONPATH": str(folder)}
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


@benchmark
def against_the_release():
    with tempfile.TemporaryDirectory() as folder:
        source = subprocess.run(["git", "archive", LAST_RELEASE, "trawlkit"], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=source.stdout, check=True)
        rounds = [(_measured_in(ROOT), _measured_in(folder)) for _ in range(ROUNDS)]
    now, before = rounds[0]
    # Under shocks, the filter of events of several sizes is now closer to the true likelihood.
    gap = max(abs(now[case][0] / before[case][0] - 1) for case in now if "shocks" not in case)
    yield "Log-likelihoods, worst relative gap", f"{gap:.1g}", "", "", "< 1e-9", "yes" if gap < 1e-9 else "**no**"
    for case in now:
        times = [min(both[side][case][1] for both in rounds) for side in (0, 1)]
        yield at_most(f"A fit of {case}", *times, "the last release", 1.1)


@benchmark
def a_panel_against_one_series():
    for basis, method in ((Poisson(2), None), (NegativeBinomial(2, 0.5), "approximate")):
        truth = TrawlModel(basis, ExpTrawl(0.7))
        panel = truth.simulate(59, rng=0, dt=1, series=2000)
        series = truth.simulate(119_999, rng=0, dt=1)
        times = best_times(fitting(truth, panel, method=method), fitting(truth, series, method=method), repeats=3)
        yield at_most(f"2,000 series of 60 rows under `{basis.name}`", *times, "the same rows in one", 3)


@benchmark
def counts_near_a_million():
    model = TrawlModel(NegativeBinomial(), ExpTrawl())
    calls = {"an approximate fit": lambda values: model.fit(values, "approximate"), "`select_model`": select_model}
    for correlation in (0.6, 0.2):
        rng = np.random.default_rng(0)
        logs = rng.standard_normal(200)
        for row in range(1, len(logs)):
            logs[row] = correlation * logs[row - 1] + np.sqrt(1 - correlation**2) * logs[row]
        both = [rng.poisson(mean * np.exp(0.2 * logs)) for mean in (1e6, 100)]
        for name, call in calls.items():
            times = best_times(*[lambda values=values, call=call: call(values) for values in both])
            yield at_most(f"200 counts near a million, correlated by {correlation}: {name}", *times, "near 100", 5)
