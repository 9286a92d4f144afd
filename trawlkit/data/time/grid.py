"""Finding the regular grid, if any, on which times lie."""

import attrs
import numpy as np
import pandas as pd

from trawlkit.arrays import Floats
from trawlkit.data.time.clock import UNIT_SECONDS, Clock

_JITTER = 0.02  # of a step


@attrs.frozen
class Grid:
    """A step, the position of each row in steps, and the share of rows one step after the last."""

    dt: float
    steps: Floats
    regular_share: float


def find_grid(times: Floats, labels: pd.Index | None, clock: Clock) -> Grid:
    """Take the most common gap between two or more rows as the step.

    Gaps close to a whole number of steps count as that number, and others keep their exact length.
    """
    gaps = _calendar_gaps(labels, clock) if isinstance(labels, pd.DatetimeIndex) else None
    gaps = np.diff(times) if gaps is None else gaps
    sample = np.sort(gaps[:: max(1, len(gaps) // 5_000) | 1])
    sample = sample[sample > 0]
    if not len(sample):
        return Grid(1.0, np.zeros(len(times)), 0.0)
    reach = np.searchsorted(sample, sample * (1 + 2 * _JITTER), side="right")
    first = int(np.argmax(reach - np.arange(len(sample))))
    typical = sample[(first + reach[first] - 1) // 2]
    regular = np.abs(gaps - typical) <= 2 * _JITTER * typical
    # The mean undoes the rounding of printed times; 12 digits undo that of the subtraction.
    dt = float(f"{gaps[regular].mean():.12g}")
    gaps /= dt
    whole = np.rint(gaps)
    np.copyto(gaps, whole, where=regular | ((np.abs(gaps - whole) <= _JITTER) & (whole > 0)))
    return Grid(dt, np.append(0.0, np.cumsum(gaps)), float(regular.mean()))


def find_resolution(times: Floats) -> float | None:
    """Return the tick of the clock, if the times are rounded so coarsely that some rows are one tick apart."""
    gaps = np.diff(times)
    if not (gaps := gaps[gaps > 0]).size:
        return None
    tick = float(f"{gaps.min():.4g}")
    return tick if np.mean(np.abs(gaps / tick - np.rint(gaps / tick)) < _JITTER) >= 0.95 else None


def _calendar_gaps(labels: pd.DatetimeIndex, clock: Clock) -> Floats | None:
    """Measure the gaps of a daily or monthly series by the calendar, whose days and months vary."""
    if labels[-1] - labels[0] < pd.Timedelta(hours=22) * (len(labels) - 1):
        return None
    wall = labels.tz_localize(None)
    days = np.diff(wall.to_numpy()) / np.timedelta64(1, "D")
    if (days != np.rint(days)).any():
        return None
    # Month ends and first working days move by up to three days.
    if np.median(days) > 28 and days.min() >= 25:
        months = np.diff(np.asarray(wall.year * 12 + wall.month)).astype(float)
        if (np.abs(days - months * 30.44) < 5).all():
            return months * (UNIT_SECONDS["months"] / clock.seconds)
    return days * (UNIT_SECONDS["days"] / clock.seconds)
