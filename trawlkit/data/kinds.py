"""Telling snapshots from jumps."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats
from trawlkit.common.errors import DataError, DataWarning, option, remedy, warn
from trawlkit.data.series import read_levels
from trawlkit.data.time.spacing import find_grid, find_resolution
from trawlkit.data.time.timebase import as_index, read_times

Kind = Literal["events", "sampled"]
_EVIDENCE = 200_000  # rows that decide the kind
_ENOUGH = 30  # rows from which a pattern is more than chance
#: With this share of their gaps one step long, rows are snapshots whatever their values. With half, those decide.
_NEARLY_ALL = 0.95
#: Jumps are seldom larger than this, and seldom repeat a value in more than this share of the rows.
_USUAL_JUMP = 2
_RARE_REPEATS = 0.02
#: Times are coarse if their mean gap is under so many ticks of their clock.
_COARSE_TICKS = 30


def check_kind(kind: Kind | None) -> None:
    """Raise `DataError` unless this names a kind or leaves it open."""
    if kind not in (None, "events", "sampled"):
        raise DataError(f'kind must be "events" or "sampled", not {kind!r}.')


def infer_kind(times: Any, values: Any, tick: float | None = None) -> Kind:
    """Call a series sampled if its steps mostly have one length. Refuse one that could be either kind."""
    instants, labels, timebase = read_times(as_index(times)[:_EVIDENCE], None)
    is_new = np.append(True, np.diff(instants) > 0)
    tied = len(is_new) - int(is_new.sum())
    if len(instants) - tied < 3:
        return "events"
    if tied > _stray_repeats(len(instants)):  # these are jumps on a coarse clock
        if are_dates(labels) and tied > len(instants) // 4:
            cause = f"{tied:,} of {len(instants):,} rows repeat the date before, so they are read as jumps in the "
            advice = "Say {kind} if they are, or {ties} if they add up. If they are several series, pass those apart."
            warn(cause + "order given. " + remedy(advice, kind="events", ties="sum"), DataWarning)
        return "events"
    share = find_grid(instants[is_new], None if labels is None else labels[is_new], timebase).regular_share
    if share > _NEARLY_ALL:
        return "sampled"
    if len(instants) < _ENOUGH:
        return "sampled" if share > 0.5 and (not tied or share > 0.75) else "events"
    levels = read_levels(getattr(values, "iloc", values)[:_EVIDENCE], tick, allow_missing=True)
    moves = np.abs(np.diff(levels))
    if share > 0.5:
        # Rounded event times can also step mostly by one, but then the level never repeats though it moves little.
        return "events" if (moves[is_new[1:]] > 0).all() and np.median(moves) <= _USUAL_JUMP else "sampled"
    if tick is None:
        _doubt_jumps(instants, levels)
    return "events"


def refuse_separate_counts(times: pd.Series, values: pd.Series) -> None:
    """Refuse rows that share their times and are no path of a level, as the lines of each day's orders are not."""
    times = times.iloc[:_EVIDENCE]
    tied = int(times.duplicated().sum())
    if len(times) < _ENOUGH or tied < len(times) // 4:
        return
    levels = read_levels(values.iloc[:_EVIDENCE], None, allow_missing=True)
    if not levels.min() >= 0:
        return
    moves = np.abs(np.diff(levels))
    # A level stays near its last value. Independent values have twice their variance as their mean squared move.
    follows_the_last = np.mean(moves**2) < levels.var()
    moves_like_jumps = np.mean(moves == 0) <= _RARE_REPEATS and np.median(moves) <= _USUAL_JUMP
    if not (follows_the_last or moves_like_jumps):
        raise DataError(
            f"{tied:,} of {len(levels):,} rows repeat the time before, and their values do not follow each other as "
            + remedy(
                "a level's do. Say {ties} if the rows of one time add up, as orders do, or {kind} if they are jumps.",
                ties="sum",
                kind="events",
            )
        )


def _stray_repeats(rows: int) -> int:
    """Return how many of so many rows may repeat a time by a slip, and so say nothing of the kind."""
    if rows >= _ENOUGH:
        return max(rows // 100, 2)
    return 1 if rows >= 8 else 0


def are_dates(labels: pd.Index | None) -> bool:
    """Tell whether labels are dates with no time of day."""
    return isinstance(labels, pd.DatetimeIndex) and bool(labels[:_EVIDENCE].is_normalized)


def _doubt_jumps(times: Floats, levels: Floats) -> None:
    """Refuse, or warn of, irregular rows that look like snapshots: a log of jumps has no cause to repeat a value."""
    moves = np.abs(np.diff(levels))
    repeats = float(np.mean(moves == 0))
    resolution = find_resolution(times)
    are_repeated = repeats > _RARE_REPEATS and repeats * len(moves) > 2
    is_coarse = resolution is not None and times[-1] - times[0] < _COARSE_TICKS * resolution * len(times)
    sign = f"{repeats:.0%} of them repeat the value before" if are_repeated else "their values move by large steps"
    message = f"The rows are irregular in time, and {sign}, as snapshots would. " + remedy(
        "Say {snapshots} if the level may have moved between rows, or {jumps} if every change has its row.",
        snapshots=option("kind", "sampled"),
        jumps=option("kind", "events"),
    )
    if is_coarse and (are_repeated or np.median(moves) > _USUAL_JUMP):
        if np.nanmin(levels) > 0:
            message += remedy(
                " No value is zero: if a step with no row had a count of zero, say {absent}.", absent="zero"
            )
        raise DataError(message)
    if are_repeated and np.sum(moves > 1) > np.sum(moves > 0) / 4:
        warn("These data are read as jumps. " + message, DataWarning)
