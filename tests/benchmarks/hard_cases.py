"""Data that are large in their values, or that the model does not suit."""

import time
import warnings

import numpy as np
from scipy import signal

from tests.benchmarks.harness import at_most, benchmark, best_times, fitting, skipped, under
from tests.support import SHARED, bouncing_price
from trawlkit import (
    EventPath,
    ExpTrawl,
    FiniteBasis,
    FleetingPriceModel,
    Geometric,
    LimitError,
    NegativeBinomial,
    Skellam,
    TrawlModel,
    TwoSided,
    read_series,
)


def overdispersed(level, rows):
    rng = np.random.default_rng(0)
    return rng.poisson(level * np.exp(signal.lfilter([0.1], [1, -0.7], rng.normal(size=rows))))


def fitted_or_refused(work, model, data, **options):
    """Time a fit with its summary, or its refusal, the second time round."""
    for _ in range(2):
        start, outcome = time.perf_counter(), "fit and summary"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                model.fit(data, **options).summary()
            except LimitError:
                outcome = "refusal"
    return under(f"{work}: {outcome}", time.perf_counter() - start, 10)


@benchmark
def hard_large_counts():
    model, counts = TrawlModel(NegativeBinomial(), ExpTrawl()), overdispersed(10_000, 5000)
    times = best_times(fitting(model, counts), fitting(model, counts // 100), repeats=2)
    yield at_most("Pairwise fit of 5,000 overdispersed counts near 10,000", *times, "those over 100", 30)


@benchmark
def hard_prices():
    finite, smooth = (
        FleetingPriceModel(basis, ExpTrawl()) for basis in (FiniteBasis(), TwoSided(Geometric(), Geometric()))
    )
    yield fitted_or_refused("20,000 trades that bounce across 16 ticks, `FiniteBasis`", finite, bouncing_price(20_000))
    yield fitted_or_refused("The same, two-sided geometric", smooth, bouncing_price(20_000))
    if not SHARED.exists():
        yield skipped("A price that bounces across the AMZN spread")
        return
    spread, rng = read_series(SHARED / "data/amzn_spread.csv"), np.random.default_rng(0)
    bid = 22_000 - np.cumsum(np.append(0, spread.jumps) * rng.integers(2, size=len(spread)))
    trades = EventPath(spread.times, bid + spread.values * rng.integers(2, size=len(spread)), ties="last")
    yield fitted_or_refused(f"{trades.n_jumps:,} moves across the real AMZN spread, `FiniteBasis`", finite, trades)


@benchmark
def hard_summary():
    truth = TrawlModel(Geometric(1, 0.5), ExpTrawl(2 / 3000))
    path = truth.simulate(10_000, rng=0)
    results = truth.fit(path)
    times = best_times(lambda: type(results).of(results).summary(), fitting(truth, path), repeats=2)
    yield at_most("`summary()` under `Geometric`, with a level of 3,000", *times, "its fit", 5)


@benchmark
def hard_sampled_skellam():
    truth = TrawlModel(Skellam(1.2, 1), ExpTrawl(0.5))
    results = truth.fit(truth.simulate(10_000, rng=0, dt=1))
    yield under(
        "`profile` of an exact sampled Skellam fit, 10,000 rows",
        *best_times(lambda: results.profile("phi"), repeats=2),
        3,
    )
    truth = TrawlModel(Skellam(5000, 5000), ExpTrawl(0.5))
    yield under(
        "Exact sampled Skellam fit, 100 rows with counts of 10,000",
        *best_times(fitting(truth, truth.simulate(100, rng=0, dt=1)), repeats=1),
        10,
    )


@benchmark
def hard_counts_as_events():
    counts = np.arange(2000.0), overdispersed(50, 2000)
    yield fitted_or_refused(
        "2,000 daily counts read as events, `FiniteBasis`", TrawlModel(FiniteBasis(), ExpTrawl()), counts, kind="events"
    )
