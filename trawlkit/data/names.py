"""What the name of a column says, and finding the times and the values in tables from pandas, Polars and Arrow."""

import functools
import re
from collections import Counter
from typing import Any

import pandas as pd

from trawlkit.common.errors import DataError
from trawlkit.data.source import listed, quoted
from trawlkit.data.time.timebase import as_index, from_arrow

_TIME = {"time", "times", "timestamp", "datetime", "date", "t", "ts", "stamp", "epoch", "elapsed", "hhmm", "hhmmss"}
_PARTS = {
    **dict.fromkeys(["year", "yr", "yyyy"], "year"),
    **dict.fromkeys(["quarter", "qtr"], "quarter"),
    **dict.fromkeys(["month", "mon", "mnth"], "month"),
    **dict.fromkeys(["week", "wk"], "week"),
    **dict.fromkeys(["day", "doy"], "day"),
    **dict.fromkeys(["hour", "hr", "hh"], "hour"),
    **dict.fromkeys(["minute", "min"], "minute"),
    **dict.fromkeys(["second", "sec"], "second"),
    **dict.fromkeys(["weekday", "dow"], "weekday"),
}
_UNITS = {"s", "ms", "us", "ns", "secs", "seconds", "millis", "milliseconds", "microseconds", "nanoseconds", "minutes"}
_FILLERS = {"at", "on", "of", "in", "the", "since", "after", "midnight", "utc", "gmt", "local", "unix"}
_FILLERS |= {"iso", "epi", "mmwr", "cdc", "calendar", "number", "no"}
_SIDES = {
    "start": {"start", "starts", "started", "begin", "placed", "arrival", "arrived", "admitted", "admission", "entry"}
    | {"pickup", "opened"},
    "end": {"end", "ends", "ended", "stop", "removed", "departure", "departed", "discharged", "discharge", "exit"}
    | {"dropoff", "closed", "finish", "finished"},
}
_REVISIONS = {
    "revision",
    "revised",
    "version",
    "vintage",
    "issue",
    "asof",
    "release",
    "reported",
    "published",
    "updated",
}
_DURATIONS = {"duration", "length", "wait", "waiting", "delay", "stay", "travel", "response", "latency"}
_ROLES = {
    "value": {"value", "values", "price", "count", "counts", "cnt", "level", "y"},
    "size": {"size", "sizes", "lots", "quantity", "qty", "shares"},
    "key": {"symbol", "sym", "ticker", "instrument", "asset", "stock", "contract", "series", "key", "group", "session"},
    "total": {"total", "totals", "sum", "all", "overall"},
    "identifier": {"id", "code", "lat", "latitude", "lon", "lng", "longitude"},
}
_KNOWN = {word for group in (_TIME, _PARTS, _FILLERS, *_SIDES.values()) for word in group if len(word) > 2}


@functools.lru_cache(maxsize=1024)
def words(name: str) -> tuple[str, ...]:
    """Split a name such as "Start time (UTC)", "startTime" or "starttime" into words, less any in brackets."""
    bare = re.sub(r"(?<=.)[(\[].*?[)\]]", " ", name[:200], flags=re.DOTALL)
    found = re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", bare).lower())
    return tuple(part for word in found for part in _compound(word))


def _compound(word: str) -> tuple[str, ...]:
    """Split a word only if it is two known words run together, so that "update" holds no "date"."""
    cuts = () if word in _KNOWN else range(3, len(word) - 2)
    return next(((word[:cut], word[cut:]) for cut in cuts if {word[:cut], word[cut:]} <= _KNOWN), (word,))


def _core(name: str) -> list[str]:
    """Return the words that say what a column is: not "at" or "utc", and not which end of an interval it is."""
    meaningless = set(_FILLERS).union(*_SIDES.values())
    return [word for word in words(name) if word not in meaningless]


def side(name: str) -> str | None:
    """Return "start" or "end" if the name has a word for one end of an interval."""
    found = [end for end, known in _SIDES.items() if not known.isdisjoint(words(name))]
    return found[0] if len(found) == 1 else None


def is_plainly_time(name: str) -> bool:
    """Tell whether the name has only words of time, as "time_ms", "day" and "placed" do."""
    core = _core(name)
    return bool(core or side(name)) and all(word in _TIME or word in _PARTS or word in _UNITS for word in core)


def is_time(name: str) -> bool:
    """Tell whether the name is of some kind of time, as "update_time" is and "orders per day" is not."""
    core = [word for word in _core(name) if word not in _UNITS]
    ends_in_time = bool(core) and (core[-1] in _TIME or core[-1] in _PARTS) and "per" not in core
    return (is_plainly_time(name) or ends_in_time) and not is_duration(name)


def is_duration(name: str) -> bool:
    """Tell whether the name is of a length of time."""
    return not _DURATIONS.isdisjoint(words(name))


def is_revision(name: str) -> bool:
    """Tell whether the name says when a value was reported, as "as_of" and "issue_date" do."""
    return words(name)[:2] == ("as", "of") or not _REVISIONS.isdisjoint(words(name))


def calendar_part(name: str) -> str | None:
    """Return the part of a date or a time that the name is, such as "week" for "iso_week" or "week of year"."""
    parts = [_PARTS.get(word) for word in _core(name)]
    if parts == ["day", "week"]:
        return "weekday"
    is_whole = len(parts) == 1 or (len(parts) == 2 and None not in parts and "of" in words(name))
    return parts[0] if is_whole else None


def has_role(name: str, role: str, wholly: bool = False) -> bool:
    """Tell whether the name ends in a word for a role, as "last_price" does; with `wholly`, whether it is one."""
    found = words(name)
    return bool(found) and found[-1] in _ROLES[role] and (len(found) == 1 or not wholly)


def is_row_number(name: str) -> bool:
    """Tell whether this is what pandas, R or a database calls a column that numbers the rows."""
    return bool(re.fullmatch(r"|index|X|\.\.\.1|Unnamed: 0|row[ ._]?(names?|number|id)?", name, re.IGNORECASE))


# Finding the times and the values in tables from pandas, Polars and Arrow.

#: The column in which Arrow keeps an index of pandas that has no name.
_UNNAMED_INDEX = "__index_level_0__"
_TIME_NAMES = ("time", "times", "timestamp", "date", "datetime")


def is_frame(data: Any) -> bool:
    """Tell whether this is a table. A lazy one is asked nothing that would make it run."""
    return not isinstance(data, pd.Series) and (hasattr(type(data), "collect") or hasattr(data, "columns"))


def to_pandas(frame: Any) -> pd.DataFrame:
    """Return a table of pandas, Polars or Arrow as one of pandas, with any index that pandas left in it."""
    if isinstance(frame, pd.DataFrame):
        return frame
    frame = frame.collect() if hasattr(type(frame), "collect") else frame
    names = list(frame.column_names if hasattr(type(frame), "column_names") else frame.columns)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"The column {quoted(repeated[0])} is repeated in the table. Give each name once.")
    converted = pd.DataFrame({name: from_arrow(frame[name]) for name in names})
    if _UNNAMED_INDEX in names and "__index_level_1__" not in names:
        return converted.set_index(_UNNAMED_INDEX).rename_axis(None)
    return converted


def frame_columns(frame: Any) -> tuple[Any, Any]:
    """Return the times and the values of a table of one column or two."""
    frame = to_pandas(frame)
    names = list(frame.columns)
    index = frame.index
    columns = [column for _, column in frame.items()]
    if len(columns) == 1:
        return index, columns[0]
    is_time = [_is_dated(column) for column in columns]
    is_time = is_time if any(is_time) else [str(name).lower() in _TIME_NAMES for name in names]
    shown = listed([quoted(name) for name in names])
    if columns and not any(is_time) and (_is_dated(index) or str(index.name).lower() in _TIME_NAMES):
        raise DataError(
            f"The table has its times in the index, and any of the columns {shown} may be the values. "
            f"Select one, as in frame[{quoted(names[0])}]."
        )
    if len(columns) != 2:
        raise DataError(f"The table has the columns {shown}. Select two: the times, then the values.")
    return (columns[1], columns[0]) if is_time == [False, True] else (columns[0], columns[1])


def _is_dated(column: Any) -> bool:
    try:
        return as_index(column.iloc[:1] if isinstance(column, pd.Series) else column[:1]).dtype.kind in "mM"
    except DataError:
        return False
