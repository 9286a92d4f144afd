"""What is checked before any work on the future: that the horizon is within the limits, and has its covariates."""

import math
from typing import Any

from trawlkit.activity.base import Activity
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.cohorts import CohortGrid, on_whole_steps
from trawlkit.activity.feedback import feedback_of
from trawlkit.common.errors import DataError, DataWarning, LimitError, warn
from trawlkit.data.sampled import SampledSeries, only_numbers_rows
from trawlkit.data.series import Observed
from trawlkit.process import Process
from trawlkit.simulation.steps import reproduction

#: The most steps ahead where the rates change, so that each step takes work. That is over a century of hours.
MAX_STEPS = 1_000_000
#: The most cells into which a curve is cut over a horizon. A daily season of eight harmonics has 93,000 in a year.
MAX_CELLS_AHEAD = 1_000_000


def require_reachable(process: Process, series: Observed, horizon: float) -> None:
    """Refuse a horizon to which rates that change cannot be followed. At constant rates any horizon will do."""
    factors = process.factors_of(Activity)
    if not factors:
        return
    calendar = Calendar.of(series)
    cell = min((factor.cell_length(calendar) for factor in factors if factor.is_function_of_time), default=math.inf)
    longest = min(MAX_CELLS_AHEAD * cell, MAX_STEPS * (calendar.step or math.inf))
    if horizon > longest:
        raise LimitError(
            f"The horizon, {series.timebase.say(horizon)}, is too long to follow rates that change. The limit for this "
            f"model is {series.timebase.say(longest)}. Use a shorter horizon, and check its unit."
        )
    process._require_values()
    for factor in factors:
        factor.check_future(calendar, horizon)


def warn_if_explosive(process: Process, series: Observed, horizon: float) -> None:
    """Warn of a forecast, more than a step ahead, under feedback that grows without bound."""
    if not (feedback_of(process.arrivals) and isinstance(series, SampledSeries) and horizon > 1.5 * series.dt):
        return
    grid = CohortGrid(process.arrivals, Calendar.of(series), len(on_whole_steps(series)[0]))
    if (bred := reproduction(process, grid.cohorts(process.arrivals, process.trawl))) >= 1:
        warn(
            f"The feedback is explosive: its reproduction is {bred:.3g}, so this forecast grows without bound as the "
            "horizon lengthens. Trust only its first steps.",
            DataWarning,
        )


def require_future_rows(covariates: Any, series: Observed) -> None:
    """Refuse covariates for a forecast that merely number their rows, which would replace those of the past."""
    index: Any = getattr(covariates, "index", None)
    if isinstance(series, SampledSeries) and only_numbers_rows(index) and index.start == 0:
        last = series.index[-1]
        if not series.timebase.is_dated and index[-1] <= last:
            raise DataError(
                f"The covariates for the forecast are numbered from 0 to {index[-1]}, but the data end at {last:g}. "
                "Put the times of the future in the index."
            )
