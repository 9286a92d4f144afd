"""Signs that valid data do not mean what a model assumes."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Array, Floats, first_true
from trawlkit.common.errors import DataWarning, warn
from trawlkit.common.messages import Message, remedy
from trawlkit.data.dataset import Dataset
from trawlkit.data.marks import describe_code, find_code
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.time.grid import find_resolution

_SAMPLE = 20_000  # rows that are enough to show a pattern
#: Counts that come and go are very unlikely to rise so often without one fall.
_RISES_OF_A_TOTAL = 15
#: At most so many rows are spikes, in a series long enough to show what is ordinary.
_MOST_SPIKES = 3
_FEWEST_FOR_A_SPIKE = 30
#: A spike is so many times as far from the median as any ordinary value, and this much more. The margin spares the rare
#: bulk order in a series of mostly zeros.
_SPIKE_RATIO = 10
_SPIKE_MARGIN = 50
#: A code or a slip is so many times as far from the median as the next value, and at least this far.
_STRAY_RATIO = 1e3
_STRAY_DISTANCE = 1e5
#: With fewer rows than the first, no pattern is more than chance. Drift takes the second to show.
_ENOUGH = 30
_ENOUGH_FOR_DRIFT = 200
#: A gap of so many standard errors is not chance.
_CLEAR_ERRORS = 4
#: A closure is so many times the usual long gap: with dates, where it must also last so many seconds, and without.
_DATED_CLOSURE = 30
_SHORTEST_CLOSURE = 1800
_UNDATED_CLOSURE = 100
#: A random walk's Dickey-Fuller statistic stays under this in 99 cases of 100.
_RANDOM_WALK = 20
#: The jumps of each size wander if their changes, over so many stretches, vary so many times as much as the level's.
_STRETCHES = 30
_WANDERING = 3
#: Rounding raises a departure rate by about this times the jumps per tick times the tick over the lifetime.
_ROUNDING_BIAS = 0.15
#: A bias above this share is worth a warning.
_NOTABLE_BIAS = 0.01
#: With more jumps than this for each tick of the clock, chance ties many of them.
MANY_JUMPS_PER_TICK = 0.1
#: So many times are taken at once, which keeps them in the cache.
_BLOCK = 65_536


class Assumptions(Protocol):
    """What a model takes for granted, as `Process` tells."""

    @property
    def reverts_to_mean(self) -> bool: ...

    @property
    def is_of_counts(self) -> bool: ...

    @property
    def seasons(self) -> Sequence[object]: ...


def warn_of_misfit(data: Dataset, models: Sequence[Assumptions]) -> None:
    """Issue the warnings that come before a fit of some models."""
    if not all(model.seasons for model in models):  # a season may account for the nights
        warn_of_closures(data)
    for number, part in enumerate(data):
        if part.source is None and (row := find_stray_value(part.values)) is not None:  # files are checked as read
            warn(
                f"The value {part.values[row]:g} in {data.where(number, row)} dwarfs the others. Check it.", DataWarning
            )
    if not data.is_events:
        _warn_of_spikes(data)
    will_be_refused = not data.is_events and data.marginal[0][0] < 0 and all(model.is_of_counts for model in models)
    if not will_be_refused and (code := describe_codes(data)):
        warn(code + "It is fitted as it stands. If it is a code, put the count or NaN in its place.", DataWarning)
    if not data.is_events and all(map(_never_falls, data)):
        warn(
            "The series never falls, so it looks like a running total, but in this model every event leaves again and "
            + remedy("forecasts will fall. Fit its differences: {differences}."),
            DataWarning,
        )
    elif any(model.reverts_to_mean for model in models) and wanders(data):
        warn(
            "The series wanders like a price, with little sign of returning to a mean, but TrawlModel is "
            + remedy("stationary. For a price, use {prices}; for counts, the window may be too short."),
            DataWarning,
        )


def describe_codes(data: Dataset) -> Message | None:
    """Name a value that is plainly a code among counts, such as -99. Files are checked as they are read."""
    if data.is_events or data.parts[0].tick or data.source:
        return None
    values = np.concatenate([series.values for series in data])
    if (row := find_code(values)) is None:
        return None
    firsts = np.cumsum([0, *map(len, data)])
    number = int(np.searchsorted(firsts, row, side="right")) - 1
    return describe_code(values, row, data.where(number, row - firsts[number]))


def _never_falls(series: SampledSeries) -> bool:
    changes = np.diff(series.observed()[1])
    return bool(not (changes < 0).any() and np.count_nonzero(changes) >= _RISES_OF_A_TOTAL)


def _warn_of_spikes(data: Dataset) -> None:
    """Warn of the first value that stands alone, far above all but a few others, and so widens every interval."""
    for number, series in enumerate(data):
        rows, values = series.observed()
        if len(rows) < _FEWEST_FOR_A_SPIKE or find_stray_value(series.values) is not None:
            continue
        heights = np.abs(values - np.median(values))
        ordinary = np.partition(heights, -_MOST_SPIKES - 1)[-_MOST_SPIKES - 1]
        is_spike = heights > _SPIKE_RATIO * ordinary + _SPIKE_MARGIN
        if is_spike.any():
            row = rows[is_spike][0]
            warn(
                f"The value {series.to_series().iloc[row]:g} in {data.where(number, row)} lies far from nearly all the "
                "others, and it alone can widen every interval. If it is a slip or a one-off, leave that value empty.",
                DataWarning,
            )
            return


def warn_of_closures(data: Dataset) -> None:
    """Warn of a gap in an event path that looks like a closed market, not a quiet spell."""
    for number, path in enumerate(data if data.is_events else ()):
        if path.n_jumps < _ENOUGH:
            continue
        stride = path.n_jumps // 500 + 1
        sample = np.sort(path.times[1::stride] - path.times[:-1:stride])
        positive = sample[sample > 0]
        usual = positive[9 * len(positive) // 10] if len(positive) else np.inf
        row, longest = _longest_gap(path.times)
        dated = path.timebase.is_dated
        if path.truth is not None and not (path.truth.causes[row:].any() and path.truth.causes[:row].any()):
            continue  # a stray interval stretches the window, which `from_intervals` warns of
        limit = _UNDATED_CLOSURE * usual
        if dated:
            limit = max(_DATED_CLOSURE * usual, _SHORTEST_CLOSURE / path.timebase.seconds)
        if longest > limit:
            warn(
                f"Nothing happens between {data.where(number, row)} and the next row, a gap "
                f"{longest / usual:,.0f} times as long as nine in ten others. It counts as a quiet spell. "
                + _closure_remedy(path, row),
                DataWarning,
            )
            return


def _closure_remedy(path: Any, row: int) -> str:
    seconds = path.timebase.unit_seconds
    before, after = path.index[row : row + 2]
    if isinstance(before, pd.Timestamp):
        is_overnight = before.date() != after.date()
    else:
        is_overnight = (
            not path.timebase.is_dated and seconds and before * seconds // 86_400 != after * seconds // 86_400
        )
    advice = "If nothing was observed then, fit each session as its own series: "
    if is_overnight and path.label is None:
        return remedy(advice + "read the file with {split}, or pass a list.", split="day")
    advice += "pass a list, or name the sessions in a column and give that to {split}. This gap "
    by_day = Message('split="day"', "--split day")
    return remedy(
        advice + ("has no midnight" if seconds else "has no dates") + " for {by_day} to cut at.", by_day=by_day
    )


def find_stray_value(levels: Array) -> int | None:
    """Return the first of at most three rows whose values dwarf all the others, as a code or a slip would."""
    if len(levels) < 6 or not _STRAY_DISTANCE < float(np.nanmax(levels)) - float(np.nanmin(levels)) < np.inf:
        return None
    distances = np.nan_to_num(np.abs(levels - np.nanmedian(levels[:: len(levels) // 1000 + 1])))
    largest = np.sort(np.partition(distances, -4)[-4:])
    leaps = largest[1:][largest[1:] > np.maximum(_STRAY_RATIO * largest[:-1], _STRAY_DISTANCE)]
    return first_true(distances >= leaps[0]) if len(leaps) else None


def _are_clearly_smaller(sample: Floats, others: Floats) -> bool:
    """Tell whether the mean of a sample is below that of some others, by far more than chance."""
    if min(len(sample), len(others)) < _ENOUGH:
        return False
    return bool(sample.mean() < others.mean() - _CLEAR_ERRORS * others.std() / np.sqrt(len(sample)))


def _longest_gap(times: Floats) -> tuple[int, float]:
    """Return the row after which the longest gap comes, and its length."""
    blocks = ((start, np.diff(times[start : start + _BLOCK + 1])) for start in range(0, len(times) - 1, _BLOCK))
    return max(((start + int(gaps.argmax()), float(gaps.max())) for start, gaps in blocks), key=lambda gap: gap[1])


def wanders(data: Dataset) -> bool:
    """Tell whether the level drifts like a random walk, with no sign of returning to a mean."""
    squared_moves = variance = 0.0
    for part in data.parts[:: len(data) // 20 + 1]:
        if len(part) >= _ENOUGH_FOR_DRIFT and part.duration > 0:
            grid = np.linspace(part.times[0], part.closing_time, min(len(part), 250))
            levels = part.values[part.rows_at(grid)]
            levels = levels[~np.isnan(levels)]
            if len(levels) > 1 and np.ptp(levels) >= 10:
                squared_moves += float(np.sum(np.diff(levels) ** 2.0))
                variance += float(levels.var())
    # Half the ratio of these counts the lifetimes that the data span. For a random walk it is that statistic.
    return squared_moves < 2 * _RANDOM_WALK * variance and not _turns_over(data)


def _turns_over(data: Dataset) -> bool:
    """Tell whether paths behave like a queue that is seen for a few lifetimes, which a short window makes wander too.

    If all events are positive, the jumps tell how often they were all replaced, and the mean fixes the variance. A
    price has no reason to agree with that, and its moves tend to reverse at once.
    """
    if not data.is_events or data.parts[0].tick or data.marginal[0][0] < 0 or not data.moments()[0]:
        return False
    mean, variance = data.moments()
    sizes, counts = data.jump_counts
    volume = float(counts @ np.abs(sizes))
    signs = np.sign(np.diff(max(data, key=len).values[:_SAMPLE]))
    lifetimes = volume / (2 * mean)
    expected = mean * float(counts @ sizes**2.0) / volume
    reverses = signs[1:] @ signs[:-1] < -3 * np.sqrt(len(signs)) - len(signs) * volume / counts.sum() / mean
    return bool(lifetimes > 3 and variance < (1 + 3 / np.sqrt(lifetimes)) * expected and not reverses)


def sizes_wander(data: Dataset) -> bool:
    """Tell whether the jumps of each size, added up, stray far more than the level does.

    Under any basis the pairs of sizes are independent, so the variances of their changes add up to the level's. They do
    not when a rise of 3 is undone by falls of 1 and 2, as in a spread, a bouncing price or snapshots read as events.
    """
    if not data.is_events or data.nobs < _ENOUGH_FOR_DRIFT:
        return False
    magnitudes = np.unique(np.abs(data.jump_counts[0]))
    if len(magnitudes) < 2:
        return False
    apart = together = 0.0
    parts = [np.diff(path.values[: 5 * _SAMPLE]) for path in data.parts[:20]]
    for jumps in parts:
        stretches = np.arange(len(jumps)) * _STRETCHES // sum(map(len, parts), 1)
        changes = np.bincount(stretches * len(magnitudes) + np.searchsorted(magnitudes, np.abs(jumps)), jumps)
        apart = apart + float(changes @ changes)
        together = together + float(np.sum(np.bincount(stretches, jumps) ** 2))
    return bool(apart > _WANDERING * together)


def describe_reversals(data: Dataset) -> str | None:
    """Say how many moves undo an earlier move at the same timestamp, and where the first is."""
    at_once = 0
    later = 0
    first = ""
    for number, path in enumerate(data):
        tied = np.diff(path.times[1:]) == 0
        now = None
        moves = list[int]()
        for row in (np.flatnonzero(np.append(tied, False) | np.append(False, tied)) + 1).tolist():
            if path.times[row] != now:
                now = path.times[row]
                moves = []
            move = path.values[row] - path.values[row - 1]
            if -move in moves:
                at_once = at_once + (moves[-1] == -move)
                later = later + (moves[-1] != -move)
                first = first or data.where(number, row)
            moves.append(move)
    if not first:
        return None
    others = f", and {later:,} more by a later one" if later else ""
    return f"{at_once:,} move(s) are reversed by the next move at the same timestamp{others}, first in {first}"


def jumps_per_tick(data: Dataset) -> float:
    """Return the mean number of jumps in the step to which event times are rounded; 0 if they are not rounded."""
    times = max(data, key=len).times[1:_SAMPLE]
    tick = find_resolution(times) if data.nobs >= _ENOUGH else None
    return 0.0 if tick is None else tick * (len(times) - 1) / float(times[-1] - times[0])


def describe_rounding(data: Dataset, lifetime: float, hides_departures: bool) -> str | None:
    """Say so if event times are rounded too coarsely for events that live about so long.

    Rounding bunches the jumps, which looks like fast turnover. Where a fall may be an arrival or a departure, that
    raises the departure rate.
    """
    if not data.is_events or data.nobs < _ENOUGH:
        return None
    times = max(data, key=len).times[1:_SAMPLE]
    if (tick := find_resolution(times)) is None:
        return None
    gaps = np.diff(times)
    per_tick = jumps_per_tick(data)
    were_merged = gaps.all() and per_tick > MANY_JUMPS_PER_TICK
    is_biased = hides_departures and _ROUNDING_BIAS * per_tick * tick / lifetime > _NOTABLE_BIAS
    if not (were_merged or tick > lifetime / 2 or is_biased):
        return None
    advice = "Snapshots at that step are free of the bias: fit {sample}."
    if were_merged:
        advice += " If the rows are snapshots already, say {kind}."
    return (
        f"The event times are rounded to {data.timebase.say(tick)}, which is coarse beside a mean lifetime of "
        f"{data.timebase.say(lifetime)} and {per_tick:.2g} jumps per tick of the clock. That can bias the "
        "lifetimes and the rates, by more than their standard errors. "
    ) + remedy(advice, kind="sampled", sample=_as_argument(tick))


def describe_quiet_rows(data: Dataset) -> str | None:
    """Say so if rows of a sampled series seem to be absent because nothing happened, not because nobody looked."""
    if data.is_events or not (series := max(data, key=len)).n_absent:
        return None
    rows, levels = (column[:_SAMPLE] for column in series.observed())
    gaps = np.diff(series.steps[rows])
    moves = np.abs(np.diff(levels))
    # Over two steps the level should move as much with the middle row absent as with it present.
    skipped = moves[gaps == 2] ** 2.0
    seen = ((levels[2:] - levels[:-2]) ** 2.0)[(gaps[1:] == 1) & (gaps[:-1] == 1)]
    if len(moves) >= _ENOUGH and moves.all() and np.sum(moves == 1) >= _ENOUGH / 2:
        sign = "no value ever repeats the one before"
    elif _are_clearly_smaller(skipped, seen):
        sign = "the level moves too little across them"
    else:
        return None
    advice = "read the rows with {kind} and fit {sample}."
    return (
        f"{series.n_absent:,} steps have no row, and {sign}, so rows seem to be left out when nothing changes. They "
        "count as unobserved, which makes lifetimes look too short. If the level held still over them, "
    ) + remedy(advice, kind="events", sample=_as_argument(series.dt))


def _as_argument(length: float) -> float:
    return int(length) if length.is_integer() else length
