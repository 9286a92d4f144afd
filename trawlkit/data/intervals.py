"""From rows of start, end and size to the jumps of a path."""

from typing import Any

import numpy as np
import pandas as pd

from trawlkit.arrays import Floats, Ints, first_true
from trawlkit.data.clock import Clock, as_index
from trawlkit.data.levels import read_levels
from trawlkit.data.truth import Truth
from trawlkit.errors import DataError


def interval_fields(
    starts: Any, ends: Any, sizes: Any, window: tuple[Any, Any], time_unit: str | None
) -> dict[str, Any]:
    """Return the fields of the `EventPath` that `EventPath.from_intervals` describes."""
    starts, ends = as_index(starts, "starts"), as_index(ends, "ends")
    sizes = _read_sizes(sizes, len(starts), len(ends))
    clock = _choose_clock(starts, ends, window[0], time_unit)
    born, gone = _times(clock, starts, -np.inf), _times(clock, ends, np.inf)
    if (row := first_true(gone < born)) is not None:
        raise DataError(f"Row {row} ends at {ends[row]}, before it starts at {starts[row]}. Correct or drop the row.")
    opening, closing = _read_window(clock, window, np.concatenate([born, gone]))

    arrive = np.flatnonzero((born > opening) & (born <= closing))
    leave = np.flatnonzero((gone > opening) & (gone <= closing))
    times = np.concatenate([born[arrive], gone[leave]])
    arrived = np.arange(len(times)) < len(arrive)
    # At one instant older events leave first, then events arrive, then those of no duration leave.
    rank = np.concatenate([np.ones(len(arrive)), 2 * (born[leave] == gone[leave])])
    order = np.lexsort((rank, times))
    jumps = np.concatenate([sizes[arrive], -sizes[leave]])[order]

    alive = sizes[(born <= opening) & (gone > opening)]
    present = np.union1d(alive, sizes[arrive])
    initial = np.bincount(np.searchsorted(present, alive), minlength=len(present))
    return {
        "times": np.append(opening, times[order]),
        "values": np.cumsum(np.append(alive.sum(), jumps)),
        "clock": clock,
        "end": closing,
        "truth": Truth(present, initial, arrived[order].astype(np.int8)),
    }


def _read_sizes(sizes: Any, n_starts: int, n_ends: int) -> Ints:
    sizes = read_levels(np.ones(n_starts) if sizes is None else sizes, None, allow_missing=False, name="size")
    if not n_starts == n_ends == len(sizes):
        raise DataError(f"There are {n_starts} starts, {n_ends} ends and {len(sizes)} sizes. Give one of each per row.")
    if (row := first_true(sizes == 0)) is not None:
        raise DataError(f"The size in row {row} is 0, which cannot move the path. Drop the row.")
    return sizes


def _choose_clock(starts: pd.Index, ends: pd.Index, opening: Any, time_unit: str | None) -> Clock:
    for known in (starts.dropna(), ends.dropna(), [] if opening is None else [opening]):
        if len(known):
            clock = Clock.starting_at(as_index([np.min(known)]), time_unit)
            if opening is not None and clock.origin is not None:
                return Clock.starting_at(clock.labels(clock.times(opening)), time_unit)
            return clock
    raise DataError("The rows hold no times. Give at least one interval, or window=(start, end).")


def _times(clock: Clock, labels: pd.Index, open_end: float) -> Floats:
    times = np.full(len(labels), open_end)
    known = ~labels.isna()
    if known.any():
        times[known] = clock.times(labels[known])
    return times


def _read_window(clock: Clock, window: tuple[Any, Any], times: Floats) -> tuple[float, float]:
    known = times[np.isfinite(times)]
    opening = known.min(initial=np.inf) if window[0] is None else clock.times(window[0])[0]
    closing = known.max(initial=-np.inf) if window[1] is None else clock.times(window[1])[0]
    if not -np.inf < opening <= closing < np.inf:
        raise DataError(f"The window {window} is empty or endless. Give window=(start, end), start first.")
    return float(opening), float(closing)
