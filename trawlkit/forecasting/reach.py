"""What comes before any work on the future: lining up its covariates, and checking that the horizon is in reach."""

import math
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.areas import CohortGrid, on_whole_steps
from trawlkit.activity.base import Activity
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.covariates import Covariates
from trawlkit.activity.stateful import gain_names, links_in
from trawlkit.common.errors import DataError, DataWarning, LimitError, ModelError, remedy, warn
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.future import FutureRows
from trawlkit.data.panels.keys import as_keys, say_keys
from trawlkit.data.sampled import SampledSeries, only_numbers_rows
from trawlkit.data.series import Observed
from trawlkit.engines.interface import Engine, Panels
from trawlkit.engines.monte_carlo import MonteCarlo
from trawlkit.engines.registry import engines_for
from trawlkit.engines.snapshots import SnapshotEngine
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


# A warning for a forecast whose model has plainly lost the data.
#
# The residual tests reject nearly every model of real data, and its forecasts may be good all the same. This looks only
# at the latest one-step forecasts, and speaks only if they were grossly wrong.

#: How many of the latest forecasts are judged. With fewer than the second number, luck could explain anything.
_JUDGED = 20
_FEWEST_JUDGED = 10
#: The rows that a filter sees before them, which is enough for it to forget how it began.
_RUN_IN = 300
#: The chance left outside each interval. A sound model misses most of ten such intervals once in 360,000 series.
_ALPHA = 0.05
#: A sound model scores better than repeating the last value, so this many times worse is no bad luck.
_FAR_WORSE = 3.0
#: A mean ranked probability score under one count is small, even beside a series that happens to stand still.
_SMALL_SCORE = 1.0


def warn_if_lost(process: Process, engine: Engine) -> None:
    """Warn if the latest one-step forecasts of a series were mostly outside their intervals, or far worse than none."""
    if not isinstance(engine, SnapshotEngine):
        return
    data = engine.data
    if isinstance(engine, Panels) and isinstance(data, PanelData):
        labels = data.panel.labels
        scores = engine.one_step_scores(process, _JUDGED)
    else:
        labels = as_keys(data.labels)
        tables = [_latest_scores(process, series[-_JUDGED - _RUN_IN :], type(engine)) for series in data]
        if not (found := [table.assign(series=number) for number, table in enumerate(tables) if table is not None]):
            return
        scores = pd.concat(found)

    series = scores["series"].to_numpy()
    judged = np.bincount(series)
    missed = np.bincount(series, (scores["pit_upper"] < _ALPHA / 2) | (scores["pit_lower"] > 1 - _ALPHA / 2))
    own_score = np.bincount(series, scores["rps"]) / np.maximum(judged, 1)
    of_no_change = np.bincount(series, (scores["outcome"] - scores["latest"]).abs()) / np.maximum(judged, 1)
    is_outside = missed > judged / 2
    is_far_worse = own_score > np.maximum(_FAR_WORSE * of_no_change, _SMALL_SCORE)
    lost = np.flatnonzero((is_outside | is_far_worse) & (judged >= _FEWEST_JUDGED))
    if not len(lost):
        return

    first = lost[0]
    sign = f"{missed[first]:.0f} of its last {judged[first]} one-step forecasts missed their 95% intervals"
    if not is_outside[first]:
        sign = (
            f"its last {judged[first]} one-step forecasts were off by about {own_score[first]:.3g}, where repeating "
            f"the last value was off by {of_no_change[first]:.3g}"
        )
    what = "the data" if len(labels) == 1 else f"the series {say_keys(labels[lost])}"
    of_which = f". For {say_keys(labels[lost[:1]])}, " if len(lost) > 1 else ": "
    whose = "this forecast" if len(labels) == 1 else "those forecasts"
    advice = remedy(f"Do not trust {whose}. {{search}} may find a model that follows the data.")
    warn(f"The model has lost {what}{of_which}{sign}. " + advice, DataWarning)


def _latest_scores(process: Process, recent: SampledSeries, forecaster: type[SnapshotEngine]) -> pd.DataFrame | None:
    origins, targets = recent.pairs(1)
    if len(origins) < _FEWEST_JUDGED:
        return None
    data = process.read(recent)
    if issubclass(forecaster, MonteCarlo):  # any engine that does not simulate tells as much, and far sooner
        quick = [one for one in engines_for(process, data, SnapshotEngine) if not issubclass(one, MonteCarlo)]
        forecaster = quick[-1] if quick else forecaster
    latest = slice(-_JUDGED, None)
    try:
        with np.errstate(divide="ignore"):
            engine = forecaster(process, data)
            return engine.score_forecasts(process, recent, 1, origins[latest], targets[latest], exact_tails=False)
    except (DataError, ModelError):  # a forecast from the last value needs no more of the past than that
        return None
