"""From a new process to a printed summary."""

import os
import tempfile

from tests.benchmarks.harness import benchmark, python, under

QUICKSTART = "import runpy; runpy.run_path('examples/quickstart.py')"


@benchmark
def startup():
    with tempfile.TemporaryDirectory() as cache:
        times = [python(QUICKSTART, env=os.environ | {"NUMBA_CACHE_DIR": cache})[0] for _ in range(4)]
    yield under("Quickstart with nothing compiled", times[0], 15)
    yield under("Quickstart in a later process", min(times[1:]), 2)
    yield under(
        "`trawlkit --help`", min(python("from trawlkit.cli import main; main(['--help'])")[0] for _ in range(3)), 0.3
    )


@benchmark
def first_fits():
    models = {
        "several sizes": "TrawlModel(FiniteBasis({1: 1, -1: 1, 2: 0.5, -2: 0.5}), ExpTrawl(1))",
        "a price": "FleetingPriceModel(Skellam(1, 1), ExpTrawl(1), 0.4)",
    }
    for name, model in models.items():
        code = f"from trawlkit import *; model = {model}; model.fit(model.simulate(1000, rng=0)).summary()"
        with tempfile.TemporaryDirectory() as cache:
            seconds = python(code, env=os.environ | {"NUMBA_CACHE_DIR": cache})[0]
        yield under(f"First fit and summary with {name}, with nothing compiled", seconds, 15)


@benchmark
def first_search():
    setup = "from trawlkit import *; import numpy, pandas; rng = numpy.random.default_rng(0); "
    series = "select_model(rng.negative_binomial(3, 0.3, 300))"
    wandering = "rng.poisson(20 * numpy.exp(rng.normal(0, 0.1, (100, 10)).cumsum(axis=0)))"
    panel = f"select_model(Panel.from_wide(pandas.DataFrame({wandering}))).forecast_table([1, 5], [0.9])"
    for name, code in {"search of a series": series, "search and forecast of a panel": panel}.items():
        with tempfile.TemporaryDirectory() as cache:
            first, later = (python(setup + code, env=os.environ | {"NUMBA_CACHE_DIR": cache})[0] for _ in range(2))
        yield under(f"Compiling for the first {name}", first - later, 15)
