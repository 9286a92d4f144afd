"""Panels: the spare parts beside AutoETS, many short series, many long ones, and districts that infect each other."""

import importlib.util
import warnings

import numpy as np

from tests.benchmarks.harness import at_most, benchmark, best_times, python, skipped, under
from tests.real_panels import LEVELS, auto_ets, districts, spare_parts, with_neighbours
from tests.support import SHARED
from trawlkit import ExpTrawl, NegativeBinomial, Panel, TrawlModel, select_model

SALES = TrawlModel(NegativeBinomial(0.5, 0.5), ExpTrawl(1))


@benchmark
def panel_of_spare_parts():
    if not (SHARED.exists() and importlib.util.find_spec("statsforecast")):
        yield skipped("The spare parts beside AutoETS, which also needs statsforecast")
        return
    months = spare_parts()[:45]
    panel = Panel.from_wide(months)
    chosen = select_model(panel)
    model = chosen.model.with_params(dict.fromkeys(chosen.params.index))
    auto_ets(months.iloc[:, :2])
    own, searched, rival = best_times(
        lambda: model.fit(panel).forecast_table(range(1, 7), LEVELS),
        lambda: select_model(panel),
        lambda: auto_ets(months),
        repeats=0,
    )
    yield at_most("2,503 spare parts: the fit, and 5 quantiles at 6 horizons", own, rival, "AutoETS", 0.333)
    yield at_most("The search that chooses their model, with its fit", searched, rival, "AutoETS", 1)


def _fit_and_forecast(series, rows):
    """Return code that prints the seconds which a panel's fit and table take, on all cores."""
    return f"""
import time
from trawlkit import *
truth = {SALES}
panel = truth.simulate("{rows - 1}D", rng=0, origin="2020-01-01", time_unit="days", dt=1, series={series})
model = TrawlModel(NegativeBinomial(), ExpTrawl())
model.fit(panel.select(range(50))).forecast_table([1], [0.5])
start = time.perf_counter()
results = model.fit(panel, n_jobs=-1)
results.forecast_table(range(1, 29), {list(LEVELS)}, n_jobs=-1)
assert results.converged
print(time.perf_counter() - start)
print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])
"""


@benchmark
def panel_at_scale():
    small, large = (np.array(python(_fit_and_forecast(count, 1000))[1].split(), float) for count in (3000, 30_000))
    work = "30,000 daily series of 1,000 rows: the fit, and 5 quantiles at 28 horizons, on all cores"
    yield at_most(work, large[0], small[0], "3,000 series", 12)
    yield under("Its peak memory, with the simulation", large[1] * 1024 / 1e9, 8, "GB")
    yield under("That over the memory for 3,000 series", large[1] / small[1], 10, "times")


@benchmark
def panel_of_districts():
    if not SHARED.exists():
        yield skipped("Influenza in 140 districts")
        return
    panel = districts("flu_bybw")
    model = with_neighbours("flu_bybw")
    with warnings.catch_warnings(action="ignore"):
        half, whole = best_times(lambda: model.fit(panel.head(208)), lambda: model.fit(panel), repeats=1)
    yield under("Influenza in 140 districts with spillover, 208 weeks", half, 3)
    yield under("The same for all 416 weeks", whole, 3)
