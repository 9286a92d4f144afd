"""When a season peaks, in the terms of the data.

A row of counts shows the arrivals of the whole step before it, and of those mostly the latest if lifetimes are short.
So daily sales that peak on Saturday may have a curve that peaks on Friday morning. For snapshots, a season is therefore
described by the rows at which its arrivals are first seen.
"""

import math

import numpy as np

from trawlkit.activity.calendar import Calendar
from trawlkit.activity.cohorts import CohortGrid
from trawlkit.activity.seasonal import Seasonal
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.time.timebase import say_phase
from trawlkit.process import Process
from trawlkit.trawls.base import Trawl


def extremes_in_words(process: Process, data: Dataset) -> dict[str, str]:
    """Say when each daily, weekly or yearly season of a model for dated data has its peak and its trough."""
    seconds = data.timebase.seconds
    said = {}
    for slot, activity in process.activities.items():
        for season in [factor for factor in activity.factors if isinstance(factor, Seasonal)]:
            period = season.length(data.timebase) * seconds
            if say_phase(0.0, period) is None:
                continue
            if data.is_events:
                quantities = season.quantities(data)
                times = [quantities[f"{name}_time[{season.label}]"][0] for name in ("peak", "trough")]
            else:
                times = _extreme_rows(season, process.trawl, max(data, key=len))
            step = (data.time_scale.step or 0.0) * seconds
            for name, time in zip(("Peak", "Trough"), times, strict=True):
                said[f"{name} of {slot} [{season.label}]"] = str(say_phase(time * seconds, period, step))
    return said


def _extreme_rows(season: Seasonal, trawl: Trawl, series: SampledSeries) -> list[float]:
    """Return the times by the wall clock of the rows, in one period, that see the most new arrivals and the fewest."""
    spacing = series.spacing
    gap = series.dt if spacing is None else spacing.mean_gap / series.timebase.seconds
    steps = np.arange(1, math.ceil(season.length(series.timebase) / gap - 1e-6) + 1)
    calendar = Calendar.of(series, (len(steps) + 1) * series.dt)
    arrivals = CohortGrid(season, calendar, len(steps) + 1).cohorts(season, trawl).fresh[steps]
    # Nights and weekends at which the series never has a row show nothing of the curve.
    has_rows = np.isin(steps % len(steps), np.rint(series.steps - series.steps[0]) % len(steps))
    is_whole_period = math.isclose(len(steps) * gap, season.length(series.timebase), rel_tol=1e-6)
    if is_whole_period and has_rows.any():
        arrivals[~has_rows] = np.nan
    extremes = steps[[np.nanargmax(arrivals), np.nanargmin(arrivals)]]
    return list(calendar.wall(calendar.start + extremes * series.dt))
