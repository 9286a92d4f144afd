"""Signs that valid data do not mean what a model assumes."""

import numpy as np

from trawlkit.arrays import Floats
from trawlkit.data.dataset import Dataset
from trawlkit.errors import DataWarning, warn


def warn_of_misfit(data: Dataset, is_stationary: bool) -> None:
    """Issue the warnings that come before a fit, of a stationary model or of a price."""
    warn_of_closures(data)
    if is_stationary and wanders(data):
        warn(
            "The series wanders like a price, with little sign of returning to a mean, but TrawlModel is "
            "stationary. For a price, use FleetingPriceModel; for counts, the window may be too short.",
            DataWarning,
        )


def warn_of_closures(data: Dataset) -> None:
    """Warn of a gap in an event path that looks like a closed market, not a quiet spell."""
    for number, path in enumerate(data if data.is_events else ()):
        if path.n_jumps < 30:
            continue
        stride = path.n_jumps // 500 + 1
        sample = np.sort(path.times[1::stride] - path.times[:-1:stride])
        positive = sample[sample > 0]
        usual = positive[9 * len(positive) // 10] if len(positive) else np.inf
        row, longest = _longest_gap(path.times)
        dated = path.clock.is_dated
        if longest > (30 if dated else 100) * usual and (not dated or longest * path.clock.seconds > 1800):
            warn(
                f"Nothing happens between {data.where(number, row)} and the next row, a gap "
                f"{longest / usual:,.0f} times as long as nine in ten others. It counts as a quiet spell. "
                'If the market was closed, pass the days as a list or read them with split="day".',
                DataWarning,
            )
            return


def _longest_gap(times: Floats) -> tuple[int, float]:
    """Return the row after which the longest gap comes, and its length. Blocks keep this in the cache."""
    blocks = ((start, np.diff(times[start : start + 65_537])) for start in range(0, len(times) - 1, 65_536))
    return max(((start + int(gaps.argmax()), float(gaps.max())) for start, gaps in blocks), key=lambda gap: gap[1])


def wanders(data: Dataset) -> bool:
    """Tell whether the level drifts like a random walk, with no sign of returning to a mean."""
    squared_moves = variance = 0.0
    for part in data.parts[:: len(data) // 20 + 1]:
        if len(part) >= 200 and part.duration > 0:
            grid = np.linspace(part.times[0], part.closing_time, min(len(part), 250))
            levels = part.values[part.rows_at(grid)]
            levels = levels[~np.isnan(levels)]
            if len(levels) > 1 and np.ptp(levels) >= 10:
                squared_moves += float(np.sum(np.diff(levels) ** 2.0))
                variance += float(levels.var())
    # Half this ratio counts the lifetimes that the data span. For a random walk it is a Dickey-Fuller
    # statistic, which stays under 20 in 99 cases of 100.
    return squared_moves < 2 * 20 * variance


def describe_reversals(data: Dataset) -> str | None:
    """Say how many moves undo an earlier move at the same timestamp, and where the first is."""
    at_once, later, first = 0, 0, ""
    for number, path in enumerate(data):
        tied = np.diff(path.times[1:]) == 0
        now, moves = None, list[int]()
        for row in (np.flatnonzero(np.append(tied, False) | np.append(False, tied)) + 1).tolist():
            if path.times[row] != now:
                now, moves = path.times[row], []
            move = path.values[row] - path.values[row - 1]
            if -move in moves:
                at_once, later = at_once + (moves[-1] == -move), later + (moves[-1] != -move)
                first = first or data.where(number, row)
            moves.append(move)
    if not first:
        return None
    others = f", and {later:,} more by a later one" if later else ""
    return f"{at_once:,} move(s) are reversed by the next move at the same timestamp{others}, first in {first}"
