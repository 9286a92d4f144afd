"""Steps that have no row: whether nobody looked, or there was nothing to count."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.errors import DataError, DataWarning, Message, option, remedy, warn
from trawlkit.data.time.grid import MAX_SAMPLES, find_grid
from trawlkit.data.time.spacing import spacing_of
from trawlkit.data.time.timebase import Timebase, read_times, say_times

Absent = Literal["missing", "zero"]

#: A few absent steps are ordinary gaps. From this share on they need a reason, even if no value is near zero.
_MANY_ABSENT = 0.2
#: A count that reaches 1 would be zero now and then, so there a smaller share of absent steps is suspect.
_SOME_ABSENT = 0.02
#: Fewer gaps than this make no pattern.
_LEAST_GAPS = 5
#: Gaps are of another step if they are so many times the usual one, or so small a part of it.
_OTHER_STEP = 1.8
#: Gaps are of one step if they differ by less than this share, as months do.
_ALIKE_GAPS = 0.15
#: Absent rows seldom leave so many equal gaps in a row by chance; or so many, if each is of so many steps or more.
_RUN_OF_A_STEP = 12
_RUN_OF_A_LONG_STEP = 6
_LONG_STEP = 4
_ZERO = option("absent", "zero")


def check_absent(absent: Absent | None) -> None:
    """Raise `DataError` unless this says what an absent row means, or leaves it open."""
    if absent not in (None, "missing", "zero"):
        raise DataError(option("absent") + f' takes "missing" or "zero", not {absent!r}.')


def ask_what_absent_means() -> Message:
    """Return the remedy for rows that may have been left out for being zero."""
    return remedy(
        "Say {zero} if nothing happened at a step with no row, or {missing} if its value is unknown.",
        zero=option("absent", "zero"),
        missing=option("absent", "missing"),
    )


def every_step(times: pd.Index, calendar: str | None, who: str = _ZERO) -> tuple[pd.Index, Ints]:
    """Return all the steps from the first of some distinct, increasing times to the last, and the place of each time.

    The step is the longest that fits all the gaps, since in a sparse series the most common gap may be several steps.
    """
    if len(times) < 2:
        return times, np.arange(len(times))
    instants, labels, timebase = read_times(times, None)
    grid = find_grid(instants, labels, timebase, calendar, finest=True)
    if (grid.steps % 1).any() or grid.steps[-1] >= MAX_SAMPLES:
        raise DataError(who + " needs times that lie on a grid, and these do not. Round them to their step.")
    places = grid.steps.astype(np.int64)
    steps = np.arange(places[-1] + 1)
    if spacing := spacing_of(labels, grid.dt * timebase.seconds, grid.calendar):
        full = spacing.dates_after(times[0], steps)
    else:
        full = timebase.labels(np.interp(steps, places, instants))
    if times.dtype.kind in "iu" and not (full.to_numpy() % 1).any():
        full = full.astype(times.dtype)
    # The times that were given stay exactly as they were.
    filled = full.delete(places).append(times).sort_values()
    return filled.rename(times.name), places


def with_zeros(values: Floats, places: Ints, count: int) -> Floats:
    """Put values at their places among so many zeros."""
    filled = np.zeros(count)
    filled[places] = values
    return filled


def seem_to_be_zeros(steps: Floats, values: Floats, steps_in_week: float | None) -> bool:
    """Tell whether steps seem to have no row because their count was zero.

    Steps at a time of the week that never has a row are nights or weekends, and say nothing.
    """
    lowest = np.nanmin(values)
    if lowest <= 0 or (steps % 1).any() or np.sum(np.diff(steps) > 1) < _LEAST_GAPS:
        return False
    open_steps = steps[-1] + 1
    if steps_in_week is not None and steps_in_week > 1 and float(steps_in_week).is_integer():
        times_of_week = np.unique(steps % steps_in_week)
        open_steps = np.sum((steps[-1] - times_of_week) // steps_in_week + 1)
    absent = open_steps - len(steps)
    suspect_share = _SOME_ABSENT if lowest == 1 else _MANY_ABSENT
    return bool(absent >= suspect_share * open_steps)


def describe_absent_zeros(count: int) -> Message:
    """Return the warning for so many absent steps that `seem_to_be_zeros`."""
    cause = (
        f"{count:,} steps have no row and no value is zero, so the absent rows may be zeros. They count as missing. "
    )
    return cause + ask_what_absent_means()


class _Stretch(NamedTuple):
    """Consecutive gaps between rows, from `first` to before `stop`."""

    first: int
    stop: int


def _stretch_at_another_step(gaps: Floats) -> _Stretch | None:
    """Return the longest run of gaps that are all far shorter than one step, or all alike and far longer."""
    is_short = gaps < 1 / _OTHER_STEP
    is_long = gaps > _OTHER_STEP
    if not (is_short.any() or is_long.any()):
        return None
    is_like_the_last = np.abs(np.diff(gaps)) < _ALIKE_GAPS * gaps[1:]
    goes_on = (is_short[1:] & is_short[:-1]) | (is_long[1:] & is_long[:-1] & is_like_the_last)
    edges = np.concatenate([[0], np.flatnonzero(~goes_on) + 1, [len(gaps)]])
    longest = int(np.diff(edges).argmax())
    first = int(edges[longest])
    stop = int(edges[longest + 1])
    is_far_from_a_step = not 1 / _LONG_STEP < gaps[first] < _LONG_STEP
    needed = _RUN_OF_A_LONG_STEP if is_far_from_a_step else _RUN_OF_A_STEP
    return _Stretch(first, stop) if needed <= stop - first < len(gaps) else None


def check_one_step(labels: pd.Index, steps: Floats, values: Floats, timebase: Timebase, dt: float) -> None:
    """Refuse counts whose step changes and whose size changes with it, as totals do. Warn if only the step changes."""
    gaps = np.diff(steps)
    stretch = _stretch_at_another_step(gaps)
    if stretch is None:
        return
    ratio = float(np.median(gaps[stretch.first : stretch.stop]))
    lengths = [timebase.say(ratio * dt), timebase.say(dt)]
    # A row is labelled by the start of the step that it counts, so the first gap of a new step follows its first row.
    row = stretch.stop
    if stretch.first:
        row = stretch.first
        lengths.reverse()
    cause = f"The step changes on {say_times(labels[row])[0]}, from about {lengths[0]} to about {lengths[1]}"
    advice = remedy(
        "If the rows are totals over their steps, keep only those of one step, or add them up to the longer. If they "
        "are snapshots of a level, say {absent}.",
        absent="missing",
    )
    is_inside = np.zeros(len(values), dtype=bool)
    is_inside[stretch.first : stretch.stop] = True
    inside = pd.Series(values[is_inside]).mean()
    outside = pd.Series(values[~is_inside]).mean()
    # On a log scale the counts are then nearer to the ratio of the steps than to no change.
    grows_with_the_step = inside > 0 and outside > 0 and 0.5 < np.log(inside / outside) / np.log(ratio) < 1.5
    if grows_with_the_step:
        raise DataError(f"{cause}, and the mean count changes with it. " + advice)
    warn(f"{cause}. All the rows count as snapshots. " + advice, DataWarning)
