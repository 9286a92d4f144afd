"""Carrying data on in time: the labels of later steps, and data with later rows added."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Ints, first_true
from trawlkit.common.errors import DataError, LimitError
from trawlkit.data.coerce import times_and_values
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.horizons import times_after
from trawlkit.data.panels.keys import say_keys
from trawlkit.data.panels.panel import Panel
from trawlkit.data.sampled import WHOLE_STEP, SampledSeries
from trawlkit.data.series import Observed, in_prices, read_levels, require_same_length
from trawlkit.data.time.timebase import as_index

#: A label is looked for up to so many steps after the data, which is over a century of hours.
_MOST_STEPS = 2**20


def later_labels(series: SampledSeries, count: int) -> pd.Index:
    """Return the labels of so many steps after the last row."""
    labels = times_after(series, np.arange(1, count + 1, dtype=float) * series.dt)
    is_whole = series.index.dtype.kind in "iu" and not (labels.to_numpy() % 1).any()
    return (labels.astype(series.index.dtype) if is_whole else labels).rename(series.index.name)


def labels_through(series: SampledSeries, label: Any) -> pd.Index:
    """Return the labels of the rows, and then those of enough later steps to pass a time, which may be text."""
    count = 1
    while count <= _MOST_STEPS:
        labels = series.index.append(later_labels(series, count))
        try:
            if labels.slice_locs(end=label)[1] < len(labels):
                return labels
        except (TypeError, ValueError, KeyError):
            raise DataError(
                f"{label!r} is not a time like {series.index[-1]}, the last of the data. Give one."
            ) from None
        count *= 2
    raise LimitError(f"{label} is over {_MOST_STEPS:,} steps after the data, which is the limit. Give an earlier time.")


def _rows_of(later: Any, tick: float | None) -> tuple[pd.Index | None, Any]:
    """Return the times of some later rows, if they have any, and their values."""
    if isinstance(later, Observed):
        if later.tick != tick:
            raise DataError(f"The later rows need tick={tick}, like the data that were fitted.")
        return later.index, in_prices(later.values, tick)
    times, values = times_and_values([later] if np.isscalar(later) and not isinstance(later, str) else later)
    if not len(values):
        raise DataError("There are no later rows to append. Give at least one.")
    if times is None:
        return None, values
    require_same_length(times, values)
    return as_index(times), values


def _steps_to(series: SampledSeries, times: pd.Index) -> Ints:
    """Return how many steps after the last row each of some times is."""
    ahead = labels_through(series, times.max())[len(series) :]
    slack = pd.Timedelta(0) if ahead.dtype.kind == "M" else WHOLE_STEP * series.dt
    steps = ahead.get_indexer(times, method="nearest", tolerance=slack) + 1
    if (row := first_true(np.diff(steps, prepend=0) <= 0)) is not None:
        raise DataError(
            f"The later rows must be at increasing steps after the data, which end at {series.index[-1]} and go on at "
            f"{ahead[0]}. But one is at {times[row]}. Leave out such rows, or pass all the data to apply."
        )
    return steps


def longer_series(series: SampledSeries, later: Any) -> SampledSeries:
    """Add later rows. Values with no times take the next steps."""
    times, values = _rows_of(later, series.tick)
    levels = read_levels(values, series.tick, allow_missing=True)
    steps = np.arange(1, len(levels) + 1) if times is None else _steps_to(series, times)
    labels = later_labels(series, int(steps[-1]))[steps - 1]
    instants = series.timebase.times(labels) if series.timebase.is_dated else series.times[-1] + steps * series.dt
    return series.replace(
        times=np.append(series.times, instants),
        values=np.append(series.values, levels),
        steps=np.append(series.steps, series.steps[-1] + steps),
        labels=None if series.labels is None else series.labels.append(labels),
        source=None,
        source_rows=None,
    )


def longer_path(path: EventPath, later: Any) -> EventPath:
    """Add later jumps. The last value holds until the first of them."""
    times, values = _rows_of(later, path.tick)
    if times is None:
        raise DataError("The later rows of an event path need their times. Pass a Series, or a (times, values) pair.")
    end = later.timebase.labels(np.array([later.end]))[0] if isinstance(later, EventPath) else None
    if path.timebase.times(times)[0] < path.end:
        raise DataError(
            f"The later rows begin at {times[0]}, before the data end. Leave out the earlier ones. If they are of "
            "another window, such as the next day, pass the list of both to apply."
        )
    all_values = np.append(in_prices(path.values, path.tick), values)
    whole = EventPath(path.index.append(times), all_values, end, tick=path.tick, time_unit=path.timebase.unit)
    return whole.replace(label=path.label)


def longer_panel(panel: Panel, later: Any) -> Panel:
    """Add the rows of a later panel, which may have new series too."""
    if not isinstance(later, Panel):
        raise DataError("The later rows must be a Panel. Build one with Panel.from_long, from_wide or from_series.")
    if list(later.covariates) != list(panel.covariates) or (later.exposure is None) != (panel.exposure is None):
        raise DataError("The later panel needs the same covariates and exposure as the one that was fitted.")
    if later.grid.timebase.is_dated != panel.grid.timebase.is_dated:
        raise DataError(f"The later panel needs times like {panel.times[-1]}, the last of the data.")
    positions = panel.labels.get_indexer(later.labels)
    overlaps = (positions >= 0) & (later.times[later.starts] <= panel.times[panel.ends[positions] - 1])
    if overlaps.any():
        raise DataError(
            f"The later rows of {say_keys(later.labels[overlaps])} begin before the fitted ones end. Leave out the "
            "earlier rows, or pass all the data to apply."
        )
    rows = pd.concat([panel.to_long(), attrs.evolve(later, headings=panel.headings).to_long()], ignore_index=True)
    whole = Panel.from_long(
        rows,
        *("series", "time", "value"),
        exposure=None if panel.exposure is None else panel.headings.exposure,
        covariates=list(panel.covariates),
        absent="missing",
        calendar=panel.grid.calendar,
        time_unit=panel.grid.timebase.unit,
    )
    return attrs.evolve(whole, headings=panel.headings, keeps_spikes=panel.keeps_spikes)


def longer(data: Dataset, later: Any) -> Dataset:
    """Add later rows to a series, or to each of a list."""
    if data.is_list and not (isinstance(later, list) and len(later) == len(data)):
        raise DataError(
            f"The fit is to a list of {len(data)} series, so append takes a list of the later rows of each. To add "
            "whole series, use results.apply(results.data + more)."
        )
    lengthen: Any = longer_path if data.is_events else longer_series
    return Dataset(tuple(map(lengthen, data, later if data.is_list else [later])), data.is_list)
