"""Likelihoods, fits and simulation."""

import warnings

import numpy as np

import trawlkit
from tests.benchmarks.harness import at_most, benchmark, best_times, faster, fitting, skipped, under, with_jumps
from tests.dense import numpy_loop
from tests.support import PAPER, SHARED, finite_model, real, real_trades, reference
from trawlkit import (
    ExpTrawl,
    FiniteBasis,
    FleetingPriceModel,
    GammaTrawl,
    Geometric,
    NegativeBinomial,
    SampledSeries,
    Skellam,
    TrawlModel,
)
from trawlkit.data.coerce import as_dataset
from trawlkit.engines.exponential.paths import PathEngine
from trawlkit.engines.exponential.statistics import m_step
from trawlkit.engines.pairwise.engine import PairwiseEngine


@benchmark
def loglike():
    path = with_jumps(PAPER, 100_000)
    times = best_times(lambda: PAPER.loglike(path), lambda: numpy_loop(path, *PAPER.params.values()))
    yield faster("Skellam `loglike`, 100,000 jumps", *times, "NumPy loop, 32 states", 250)


@benchmark
def papers_fit():
    path = PAPER.simulate(75_600, rng=1)
    times = best_times(fitting(PAPER, path), lambda: numpy_loop(path, *PAPER.params.values()), repeats=20)
    yield at_most(
        f"The paper's fit with standard errors, {path.n_jumps:,} jumps", *times, "that loop on this path", 0.5
    )


@benchmark
def harder_fits():
    baseline = fitting(PAPER, with_jumps(PAPER, 100_000))
    crowded = TrawlModel(Skellam(105, 95), ExpTrawl(1))
    many = finite_model({size: 0.5 / abs(size) ** 1.5 for size in range(-10, 11) if size}, 0.5)
    for work, truth, limit in (("Mean hidden count 200", crowded, 100), ("20 sizes", many, 30)):
        times = best_times(fitting(truth, with_jumps(truth, 100_000)), baseline, repeats=2)
        yield at_most(f"{work}, fit of 100,000 jumps", *times, "Skellam fit", limit)


@benchmark
def geometric_iteration():
    truth = TrawlModel(Geometric(3, 0.5), ExpTrawl(0.5))

    def iteration(jumps):
        criterion = PathEngine(truth, as_dataset(with_jumps(truth, jumps)), "stationary")
        return lambda: m_step(criterion.expect(truth)[1], truth, ())

    times = best_times(iteration(1_000_000), iteration(10_000), repeats=50)
    yield at_most("Geometric EM iteration, 1 million jumps", *times, "10,000 jumps", 1.5)


@benchmark
def e_mini():
    if not SHARED.exists():
        yield skipped("E-mini fit")
        return
    path, model = real_trades("last"), FleetingPriceModel(FiniteBasis(), ExpTrawl())
    times = best_times(fitting(model, path), fitting(PAPER, with_jumps(PAPER, path.n_jumps)))
    yield at_most(f"E-mini fit, {path.n_jumps:,} jumps", *times, "Skellam fit", 25)


@benchmark
def pairwise():
    truth = TrawlModel(NegativeBinomial(7.7, 0.67), GammaTrawl(1.7, 0.8))

    def evaluation(length):
        criterion = PairwiseEngine(truth, as_dataset(truth.simulate(length / 12, rng=0).sample(1 / 12)))
        return lambda: criterion.loglike(truth)

    times = best_times(evaluation(400_000), evaluation(4000), repeats=50)
    yield at_most("Pairwise evaluation in a fit, 400,000 points", *times, "4,000 points", 3)
    if not SHARED.exists():
        yield skipped("Six Agilent fits")
        return
    series = SampledSeries(real("agilent_spread_5s.csv")["spread"], 5 / 60)
    models = [
        TrawlModel(getattr(trawlkit, case["basis"])(), getattr(trawlkit, case["trawl"])())
        for case in reference("agilent_pairwise")
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one of them is on a boundary, and one has long memory
        (total,) = best_times(lambda: [fitting(model, series, method="pairwise")() for model in models])
    yield under("Six Agilent fits, with sandwich errors", total, 1)


@benchmark
def simulation():
    floats = np.random.default_rng(0).random(1_000_000)
    times = best_times(lambda: with_jumps(PAPER, 1_000_000), lambda: np.argsort(floats), repeats=15)
    yield at_most("Simulating 1 million jumps", *times, "`np.argsort`", 1)
