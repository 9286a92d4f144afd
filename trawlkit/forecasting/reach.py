"""What comes before any work on the future: lining up its covariates, and checking that the horizon is in reach."""

import math
from typing import Any

import attrs

from trawlkit.activity.base import Activity
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.cohorts import CohortGrid, on_whole_steps
from trawlkit.activity.covariates import Covariates
from trawlkit.activity.stateful import gain_names, links_in
from trawlkit.common.errors import DataError, DataWarning, LimitError, ModelError, warn
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.future import FutureRows
from trawlkit.data.panels.keys import say_keys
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
    if not (gain_names(process.arrivals) and isinstance(series, SampledSeries) and horizon > 1.5 * series.dt):
        return
    grid = CohortGrid(process.arrivals, Calendar.of(series), len(on_whole_steps(series)[0]))
    if (factor := reproduction(process, grid.cohorts(process.arrivals, process.trawl))) >= 1:
        warn(
            f"The feedback is explosive: its reproduction is {factor:.3g}, so this forecast grows without bound as the "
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


def with_future(process: Process, data: Dataset, covariates: Any) -> tuple[Process, Dataset]:
    """Give the rows of the future to the model's `Covariates`, and to a panel. Linked series get a common end."""
    if not isinstance(data, PanelData):
        process = process.with_covariates(covariates)
        for series in data:
            require_future_rows(covariates, series)
        return process, data
    if links_in(process.arrivals):
        data = _to_common_end(data)
    if covariates is None:
        return process, data
    shared = process.covariate_names(Covariates)
    if not (shared or data.panel.covariates or data.panel.exposure is not None):
        raise ModelError("Neither the panel nor the model has covariates. Leave covariates= out.")
    rows = FutureRows(data.panel, covariates, shared)
    return process.with_covariates(rows.shared(shared) if shared else None), attrs.evolve(data, future=rows)


def _to_common_end(data: PanelData) -> PanelData:
    """Give each series gaps up to the end of the panel, so that all are forecast for the same times."""
    panel = data.panel
    has_ended = panel.ends < len(panel.grid)
    if has_ended.any() and panel.covariates:
        raise DataError(
            f"The series {say_keys(panel.labels[has_ended])} end before the others, so their covariates since then are "
            "unknown, and they cannot be forecast together. Leave them out, or end all series at one time."
        )
    return data.with_panel(panel.until(len(panel.grid)))
