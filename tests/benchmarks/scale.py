"""Long paths, many days, and stopping."""

import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from tests.benchmarks.harness import at_most, benchmark, best_times, faster, fitting, peak_memory, under, with_jumps
from tests.support import PAPER, ROOT
from trawlkit.engines.exponential.stationary.likelihood import StationaryLikelihood
from trawlkit.engines.exponential.statistics import Dynamics

LONG_FIT = (
    "from trawlkit import *\n"
    "path = TrawlModel(Skellam({0}, {1}), ExpTrawl(0.034)).simulate(5e6 / ({0} + {1}), rng=0)\n"
    "print(flush=True)\n"
    "TrawlModel(Skellam(), ExpTrawl()).fit(path).summary()\n"
)


@benchmark
def ten_million():
    times = best_times(*(fitting(PAPER, with_jumps(PAPER, jumps)) for jumps in (10_000_000, 1_000_000)), repeats=1)
    yield at_most("Fit of 10 million jumps", *times, "1 million", 12)
    if sys.platform == "linux":
        peak = peak_memory(LONG_FIT.format(0.0126, 0.0111))
        yield under("Its peak memory, with simulation and summary", peak, 1, "GB")


@benchmark
def two_cores():
    """The same kernel on two bare threads, with nothing to share, shows all that the second core can give just then."""
    engines, dynamics = [StationaryLikelihood(with_jumps(PAPER, 6_000_000)) for _ in range(2)], Dynamics(PAPER)
    for jumps in (3500, 28_000):
        days = [with_jumps(PAPER, jumps, rng=seed) for seed in range(250)]
        with ThreadPoolExecutor(2) as pool:
            bare = (lambda run=run: list(run(lambda one: one.expect(dynamics), engines)) for run in (pool.map, map))
            times = best_times(fitting(PAPER, days, n_jobs=2), fitting(PAPER, days), *bare, repeats=100_000 // jumps)
        target = round(min(1.7, times[3] / times[2]), 2)
        yield faster(f"250 days of {jumps:,} jumps, `n_jobs=2`", *times[:2], "one worker", target)
        yield (*faster("Two bare threads, in turn with that", *times[2:], "one thread", 0)[:4], "", "")


@benchmark
def interrupt():
    waits = []
    for delay in (1.0, 2.5, 6.0):
        command = [sys.executable, "-c", LONG_FIT.format(3.5, 3.3)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, cwd=ROOT) as child:
            child.stdout.readline()
            time.sleep(delay)
            start = time.perf_counter()
            child.send_signal(signal.SIGINT)
            child.wait()
            waits.append(time.perf_counter() - start)
    yield under("Ctrl-C to exit, 10 million jumps with 200 hidden, worst of 3", max(waits), 2)


@benchmark
def plots():
    from matplotlib.figure import Figure

    results = PAPER.fit(with_jumps(PAPER, 1_000_000))

    def drawing(method, count):
        figure = Figure()
        method(figure.subplots(count))
        figure.draw_without_rendering()

    calls = (results.plot_path, 1), (results.plot_counts, 2), (results.plot_diagnostics, 6), (results.plot_trawl, 1)
    times = best_times(*(lambda call=call: drawing(*call) for call in calls), repeats=1)
    yield under("Slowest of four plots, 1 million jumps", max(times), 3)
