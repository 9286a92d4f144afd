"""Sampled series, by the approximate likelihood and by particle filters."""

import functools
import itertools

import attrs
import numpy as np

from tests.benchmarks.harness import at_most, benchmark, best_times, fitting, skipped, under
from tests.rivals import Ingarch
from tests.support import SHARED, real
from trawlkit import ExpTrawl, Feedback, NegativeBinomial, SampledSeries, Seasonal, Shocks, TrawlModel
from trawlkit.engines.cohorts.particles import Particles
from trawlkit.engines.cohorts.proposals import Track
from trawlkit.engines.counts.engine import CountEngine

SPREAD = TrawlModel(NegativeBinomial(0.6, 0.67), ExpTrawl(0.15))


@benchmark
def approximate_on_the_spread():
    if not SHARED.exists():
        yield skipped("Agilent by the approximate likelihood")
        return
    values = real("agilent_spread_5s.csv")["spread"][:1980]
    for arrivals in (Feedback(), Feedback() * Shocks()):
        model = TrawlModel(NegativeBinomial(), ExpTrawl(), arrivals=arrivals)
        times = best_times(fitting(model, values), lambda: Ingarch(values))
        yield at_most(f"Half the Agilent spread under `{arrivals.name}`, with errors", *times, "INGARCH(1,1)", 15)


@benchmark
def approximate_scaling():
    def fit(level, rows):
        truth = TrawlModel(NegativeBinomial(0.6 * level, 0.67), ExpTrawl(0.3), arrivals=Feedback(0.12 / level, 0.5))
        return fitting(truth, truth.simulate(rows, rng=0, dt=1))

    longer, plain, higher = best_times(fit(1, 20_000), fit(1, 2000), fit(100, 2000), repeats=2)
    yield at_most("An approximate fit of 20,000 rows", longer, plain, "2,000", 12)
    yield at_most("An approximate fit of counts near 800", higher, plain, "near 8", 30)
    yield at_most(
        "An approximate fit of counts near 20,000", *best_times(fit(2500, 500), fit(25, 500), repeats=1), "near 200", 30
    )

    def gradient(harmonics):
        model = TrawlModel(SPREAD.basis, SPREAD.trawl, arrivals=Seasonal(365, coefficients=[0.01] * 2 * harmonics))
        model, data = model.meet(SPREAD.simulate(5000, rng=0, dt=1))
        engine = CountEngine(model, data)
        models = itertools.cycle([model, model.with_params({"m": 1.01 * model.params["m"]})])  # it remembers the latest
        return lambda: engine.score(next(models))

    yield at_most("An approximate gradient with 20 harmonics", *best_times(gradient(20), gradient(1)), "1", 2)


@benchmark
def inference_by_simulation():
    lumpy = NegativeBinomial(0.5, 0.8)
    for arrivals, method in ((None, "pairwise"), (None, "approximate"), (Shocks(1), None), (Feedback(0.04, 0.5), None)):
        truth = TrawlModel(lumpy, ExpTrawl(0.2), arrivals=arrivals)
        fit = functools.partial(
            truth.with_params(dict.fromkeys(truth.params)).fit, truth.simulate(1000, 0, dt=1), method
        )
        results = fit()
        doubtful = {"phi": results.conf_int(0.1).loc["phi", "upper"]}  # which takes all the simulations
        test = "wald_test" if results.is_composite else "lr_test"
        work = [
            lambda own=results: attrs.evolve(own).summary(),
            lambda own=results, test=test, doubtful=doubtful: getattr(attrs.evolve(own), test)(doubtful),
        ]
        summary, tested, fitted = best_times(*work, fit)
        yield at_most(f"`summary()` of the {results.method} fit of `{truth.name}`", summary, fitted, "the fit", 5)
        yield at_most(f"Its `{test}`", tested, fitted, "the fit", 30)

    truth = TrawlModel(lumpy, ExpTrawl(0.2))
    fits = [truth.fit(truth.simulate(59, rng=0, dt=1, series=count)) for count in (10_000, 1000)]
    times = best_times(*[lambda own=own: attrs.evolve(own).conf_int() for own in fits], repeats=1)
    yield at_most("`conf_int()` of a panel of 10,000 series", *times, "1,000 series", 2)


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
