"""Clocks and seasons."""

import sys

import numpy as np

from tests.benchmarks.harness import at_most, benchmark, best_times, fitting, peak_memory, skipped, under
from tests.support import SHARED
from trawlkit import ExpTrawl, GammaTrawl, NegativeBinomial, Seasonal, SelfExciting, Skellam, TrawlModel, read_series

# Each jump excites 0.7 more, so 0.15 units of time hold a jump.
BURSTS = TrawlModel(Skellam(0.5, 0.5), ExpTrawl(1), clock=SelfExciting(10.0 ** np.arange(-4, 3), [0.05] * 7))


@benchmark
def clock_on_the_order_book():
    if not SHARED.exists():
        yield skipped("AMZN clock fit")
        return
    path = read_series(SHARED / "data/amzn_order_imbalance.csv")
    yield at_most(
        "AMZN fit with a clock of seven timescales",
        *best_times(fitting(BURSTS, path), fitting(BURSTS.plain, path)),
        "plain fit",
        6,
    )


@benchmark
def long_clocks():
    times = best_times(*(fitting(BURSTS, BURSTS.simulate(0.15 * jumps, rng=0)) for jumps in (1e6, 1e5)), repeats=1)
    yield at_most("That clock, fit of 1 million jumps", *times, "100,000", 12)
    if sys.platform == "linux":
        code = f"from trawlkit import *\ntruth = {BURSTS}\n"
        code += "truth.with_params(dict.fromkeys(truth.params)).fit(truth.simulate(1.5e6, rng=0)).bse\n"
        yield under("That clock, peak memory for 10 million jumps", peak_memory(code), 2, "GB")


@benchmark
def seasonal_pairs():
    coefficients = np.random.default_rng(0).normal(0, 0.3, 20) / np.repeat(np.arange(1, 11), 2)
    truth = TrawlModel(NegativeBinomial(4, 0.5), GammaTrawl(2, 4), arrivals=Seasonal(48, coefficients=coefficients))
    (time,) = best_times(fitting(truth, truth.simulate(100_000, rng=0, dt=1)), repeats=1)
    yield under("Seasonal pairwise fit, 100,000 rows and 20 coefficients", time, 10)
