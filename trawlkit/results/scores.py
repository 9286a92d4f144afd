"""What a backtest is set against: the weighted interval score, two naive rules, and a rival's table of forecasts."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats
from trawlkit.common.errors import DataError, DataWarning, warn
from trawlkit.data.panels.assembly import as_pandas
from trawlkit.data.panels.keys import as_text

#: The median and the ends of 11 central intervals, as the forecast hubs have them. The mean quantile loss over these is
#: the weighted interval score of Bracher, Ray, Gneiting and Reich (2021).
WIS_LEVELS = np.round([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99], 3)


def quantile_loss(errors: Any, levels: Any) -> Any:
    """Return the loss of quantiles that fell short of their outcomes by these errors."""
    return 2 * np.maximum(levels * errors, (levels - 1) * errors)


def interval_score(outcomes: Any, quantiles: Floats) -> Floats:
    """Return the weighted interval score of quantiles, which have a last axis for the `WIS_LEVELS`."""
    return np.asarray(quantile_loss(np.asarray(outcomes)[..., None] - quantiles, WIS_LEVELS).mean(axis=-1))


def naive_offsets(past: Floats, lag: int) -> Floats:
    """Return how far a naive rule's quantiles lie from its point, given past values with a row for each series.

    They are the quantiles of the series' past changes over the rule's lag, each taken with both signs.
    """
    sizes = pd.DataFrame(np.abs(past[:, lag:] - past[:, :-lag]).T, columns=range(len(past)))
    halves = np.abs(2 * WIS_LEVELS - 1)
    found = sizes.quantile(halves).to_numpy(float).T if len(sizes) else np.full((len(past), len(halves)), np.nan)
    return np.asarray(np.sign(WIS_LEVELS - 0.5) * found)


def naive_score(outcomes: Any, points: Any, offsets: Floats, are_counts: bool) -> Floats:
    """Return the weighted interval score of a naive rule. Its quantiles of counts stop at zero."""
    quantiles = np.asarray(points, dtype=float)[:, None] + offsets
    return interval_score(outcomes, np.maximum(quantiles, 0 if are_counts else -math.inf))


def _level_of(name: Any) -> float | None:
    try:
        level = float(name)
    except (TypeError, ValueError):
        return None
    return round(level, 12) if 0 < level < 1 else None


def rival_forecasts(table: Any, like: pd.MultiIndex) -> pd.DataFrame:
    """Line up a table with a backtest's rows. Return a column for each level of a quantile, or else the ``mean``."""
    frame = pd.DataFrame(as_pandas(table))
    frame = frame.reset_index() if any(frame.index.names) else frame
    frame = frame if "horizon" in frame else frame.rename(columns={"step": "horizon"})
    keys = list(like.names)
    if lacking := [name.replace("horizon", "step") for name in keys if name not in frame]:
        raise DataError(f"The rival's table lacks the columns {lacking}. Lay it out as forecast_table does.")
    ours = like.to_frame(index=False)
    frame = frame.assign(time=_times_like(frame["time"], ours["time"]))
    if "series" in keys:
        frame = frame.assign(series=frame["series"].map(as_text))
        ours = ours.assign(series=ours["series"].map(as_text))
    is_long = {"quantile", "value"} <= set(frame.columns)
    identifiers = [*keys, "quantile"] if is_long else keys
    if frame.duplicated(identifiers).any():
        raise DataError("The rival's table has two forecasts of one count from one origin. Keep one.")
    frame = frame.pivot(index=keys, columns="quantile", values="value") if is_long else frame.set_index(keys)
    levels = {name: level for name in frame if (level := _level_of(name)) is not None}
    if not levels and "mean" not in frame:
        raise DataError('The rival\'s table needs a column for each quantile, such as "0.9", or the column "mean".')
    if unread := [name for name in frame if name not in levels and re.search(r"\d", str(name))]:
        warn(f"The rival's columns {unread} are left out. Head a quantile by its level, such as 0.9.", DataWarning)
    frame = frame[list(levels)].rename(columns=levels) if levels else frame[["mean"]]
    if text := [name for name in frame if frame[name].dtype.kind not in "iuf"]:
        raise DataError(f"The rival's column {text[0]!r} holds something that is no number. Correct it.")
    found = frame.reindex(pd.MultiIndex.from_frame(ours)).set_axis(like).dropna()
    if found.empty:
        raise DataError(
            "None of the rival's forecasts is of a count that the backtest has. Its time must be that of the count, "
            "and its step the number of steps from the origin to it."
        )
    return found


def _times_like(times: pd.Series, ours: pd.Series) -> pd.Series:
    if ours.dtype.kind != "M":
        return pd.to_numeric(times, errors="coerce").astype(float) if ours.dtype.kind in "iuf" else times
    try:
        dates = pd.to_datetime(times, format="ISO8601", utc=ours.dt.tz is not None and _has_zone(times))
    except (ValueError, TypeError):
        raise DataError("The rival's times must be dates, such as 2024-03-31. Correct them.") from None
    return (dates.dt.tz_convert(ours.dt.tz) if dates.dt.tz else dates.dt.tz_localize(ours.dt.tz)).astype(ours.dtype)


def _has_zone(times: pd.Series) -> bool:
    return pd.Timestamp(times.iloc[0]).tz is not None
