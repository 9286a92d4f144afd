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
