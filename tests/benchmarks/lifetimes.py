"""Event paths under any trawl."""

import warnings

from tests.benchmarks.harness import at_most, benchmark, best_times, fitting, skipped, with_jumps
from tests.support import SHARED
from trawlkit import ExpTrawl, HyperExpTrawl, LogNormalTrawl, Skellam, TrawlModel, read_series
from trawlkit.data.coerce import as_dataset
from trawlkit.engines.matching.chains import Chain, moves_for
from trawlkit.engines.matching.engine import MatchingEngine
from trawlkit.engines.matching.weights import AgeGrid, Weigher

SMALL = TrawlModel(Skellam(1, 1), LogNormalTrawl(1, 0.7))


@benchmark
def sweeps():
    def sweeping(jumps):
        path = with_jumps(SMALL, jumps)
        engine = MatchingEngine(SMALL, as_dataset(path))
        weigher, layout = Weigher(engine.layout, SMALL), engine.layout
        chain, weights = (
            Chain(layout.index, layout.matching([path.truth]), engine.rng),
            AgeGrid(weigher).weights(weigher),
        )
        return lambda: chain.run(weights, moves_for(weigher), 10)

    yield at_most("Ten sweeps of 300,000 jumps", *best_times(sweeping(300_000), sweeping(30_000)), "30,000", 12)


@benchmark
def mixture_on_the_order_book():
    if not SHARED.exists():
        yield skipped("AMZN fit of four exponentials")
        return
    path = read_series(SHARED / "data/amzn_order_imbalance.csv")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        SMALL.fit(SMALL.simulate(100, rng=0))  # which compiles
        (plain,) = best_times(fitting(TrawlModel(Skellam(), ExpTrawl()), path))
        (mixture,) = best_times(fitting(TrawlModel(Skellam(), HyperExpTrawl(4)), path), repeats=0)
    yield at_most("AMZN fit of four exponentials, with errors and `llf`", mixture, plain, "plain fit", 400)
