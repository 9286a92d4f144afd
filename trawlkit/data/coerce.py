"""From whatever a user passes as `data` to event paths or sampled series."""

import numbers
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.common.errors import DataError, message_of
from trawlkit.data.dataset import Dataset, TimeScale
from trawlkit.data.events import EventPath
from trawlkit.data.kinds import Kind, check_kind, infer_kind
from trawlkit.data.names import frame_columns, is_frame
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.panel import Panel
from trawlkit.data.sampled import SampledSeries, only_numbers_rows, time_index
from trawlkit.data.series import Observed, Ties, require_same_length
from trawlkit.data.time.timebase import as_index, unit_name

_UNKNOWN = TimeScale()


def as_dataset(
    data: Any, kind: Kind | None = None, time_unit: str | None = None, scale: TimeScale = _UNKNOWN
) -> Dataset:
    """Coerce one series, or a list of independent ones. What they leave open about time is taken from `scale`."""
    if isinstance(data, Dataset):
        return data
    if isinstance(data, Panel):
        if kind == "events":
            raise DataError("A panel holds snapshots of counts, not event paths. Leave kind out.")
        return PanelData.of(data, time_unit, scale)
    if not _is_collection(data):
        return Dataset((as_series(data, kind, time_unit, scale),), is_list=False)
    parts = []
    for number, part in enumerate(data):
        try:
            parts.append(as_series(part, kind, time_unit, scale))
        except DataError as error:
            raise DataError(f"In item {number} of the list: " + message_of(error)) from None
    return Dataset(tuple(parts), is_list=True)


def as_series(
    data: Any, kind: Kind | None = None, time_unit: str | None = None, scale: TimeScale = _UNKNOWN
) -> Observed:
    """Coerce one series. What it leaves open about time is taken from `scale`."""
    check_kind(kind)
    if isinstance(data, Panel):
        raise DataError("This is for one series, not for a panel. Pass panel[key].")
    if isinstance(data, Observed):
        return _confirm(data, kind, time_unit) if time_unit else scale.recount(_confirm(data, kind, None))
    times, values = times_and_values(data)
    if times is None and kind == "events":
        raise DataError("An event path needs its times. Pass a (times, values) pair.")
    unit = time_unit or scale.unit
    is_same_unit = time_unit is None or unit_name(time_unit) == scale.unit
    step = scale.step if scale.step and is_same_unit else 1.0
    series: Observed
    if times is None or (kind != "events" and step != 1 and only_numbers_rows(times) and not _is_xarray(data)):
        series = SampledSeries(values, step, time_unit=unit)
    elif _is_xarray(data) and (kind or infer_kind(times, values)) == "sampled":
        series = SampledSeries(values, time_unit=unit)
    elif scale.working_days and kind != "events" and as_index(times).dtype.kind == "M":
        series = SampledSeries.from_times(times, values, time_unit=unit, calendar=scale.working_days)
    else:
        series = from_columns(times, values, kind, unit)
    return series if time_unit else scale.adopt(series)


def _is_xarray(data: Any) -> bool:
    return hasattr(data, "indexes")


def lacks_times(data: Any) -> bool:
    """Tell whether data are, or include, a plain array."""
    if isinstance(data, Dataset | Observed | Panel):
        return False
    if _is_collection(data):
        return any(map(lacks_times, data))
    return not is_frame(data) and times_and_values(data)[0] is None


def times_and_values(data: Any) -> tuple[Any, Any]:
    """Take a user's object apart. A plain array has no times."""
    if isinstance(data, pd.Series):
        return data.index, data
    if is_frame(data):
        return frame_columns(data)
    if _is_pair(data):
        return data
    if isinstance(data, str | dict) or not hasattr(data, "__len__"):
        raise DataError(
            f"Cannot use a {type(data).__name__} as data. Pass an EventPath, a SampledSeries, a pandas "
            "Series or a (times, values) pair; to read a file, use read_series."
        )
    return time_index(data), data


def from_columns(
    times: Any,
    values: Any,
    kind: Kind | None = None,
    time_unit: str | None = None,
    tick: float | None = None,
    ties: Ties = "keep",
) -> Observed:
    """Build an event path or a sampled series, as `kind` says or else as the times suggest."""
    check_kind(kind)
    require_same_length(times, values)
    if (kind or infer_kind(times, values, tick)) == "events":
        return EventPath(times, values, tick=tick, ties=ties, time_unit=time_unit)
    return SampledSeries.from_times(times, values, tick=tick, time_unit=time_unit, ties=ties)


def _is_pair(data: Any) -> bool:
    if not isinstance(data, tuple) or len(data) != 2:
        return False
    if any(isinstance(part, Observed | numbers.Number) or is_frame(part) for part in data):
        return False
    return not (isinstance(data[0], tuple) and _is_pair(data[0]))


def _is_collection(data: Any) -> bool:
    if not isinstance(data, list | tuple) or not data or _is_pair(data):
        return False
    if is_frame(data[0]):
        return True
    if isinstance(data[0], str) or not hasattr(data[0], "__len__") or getattr(data[0], "ndim", 1) == 0:
        return False
    if len(data) == 2 and all(isinstance(part, list | np.ndarray) for part in data):
        first = np.asarray(data[0])
        if first.ndim == 1 and len(first) == len(data[1]) > 2 and (first[1:] > first[:-1]).all():
            raise DataError(
                "A list holds independent series, but this one looks like times and values. Pass the "
                "tuple (times, values), or wrap each item in SampledSeries."
            )
    return True


def _confirm(series: Observed, kind: Kind | None, time_unit: str | None) -> Observed:
    """Refuse options that contradict a series that is already built."""
    if kind is not None and isinstance(series, EventPath) != (kind == "events"):
        raise DataError(
            f'kind="{kind}" contradicts the {type(series).__name__} given. Leave kind out; '
            "to put a path on a grid, use path.sample(dt)."
        )
    if time_unit is not None and unit_name(time_unit) != series.timebase.unit:
        raise DataError(
            f"The unit of time of this {type(series).__name__} is already set. "
            "Give time_unit= when building it instead."
        )
    return series
