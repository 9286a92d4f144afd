"""Sampled series by particle filters."""

import numpy as np

from tests.benchmarks.harness import at_most, benchmark, best_times, fitting, skipped, under
from tests.support import SHARED, real
from trawlkit import ExpTrawl, NegativeBinomial, SampledSeries, TrawlModel
from trawlkit.engines.cohorts.particles import Particles, Track

SPREAD = TrawlModel(NegativeBinomial(0.6, 0.67), ExpTrawl(0.15))


@benchmark
def cohorts_on_the_spread():
    if not SHARED.exists():
        yield skipped("Agilent by particle filters")
        return
    series = SampledSeries(real("agilent_spread_5s.csv")["spread"])
    model = SPREAD.fit(series).model
    yield under(
        "Filtering the Agilent spread, 3,961 rows", *best_times(lambda: model.filter(series).mean, repeats=2), 2
    )
    yield under(
        "Its `mcem` fit, with errors and `llf`", *best_times(fitting(SPREAD, series, method="mcem"), repeats=0), 30
    )


@benchmark
def long_cohorts():
    tracks = [Track(SPREAD, SPREAD.simulate(rows, rng=0, dt=1)) for rows in (50_000, 5000)]
    runs = [
        lambda track=track: Particles(track, 200, np.random.default_rng(0)).run_to(len(track.values))
        for track in tracks
    ]
    yield at_most("A particle filter of 50,000 rows", *best_times(*runs, repeats=1), "5,000", 12)
    yield under("The memory of its particles", runs[0]().ring.groups.nbytes / 1e6, 1, "MB")
