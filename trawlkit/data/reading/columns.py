"""Choosing which columns hold the times and the values."""

from collections.abc import Callable, Collection
from typing import Any

import attrs
import pandas as pd

from trawlkit.common.errors import DataError, DataWarning, Message, option, remedy, warn
from trawlkit.data import names
from trawlkit.data.files.table import Table
from trawlkit.data.reading.numeric_times import EPOCH_SECONDS
from trawlkit.data.source import listed

#: So many rows show whether a column repeats, and so many what its cells look like.
_EVIDENCE = 100_000
_HEAD = 1000
_COUNT_THEM = "If each row is one event, count them per step with {bin}."


@attrs.frozen
class Roles:
    """The columns in use. Interval rows have `ends`, and their sizes as the `value`."""

    times: list[int]
    value: int | None
    ends: list[int] = attrs.Factory(list)

    @property
    def by_name(self) -> dict[str, list[int]]:
        """The columns by the option that would choose them."""
        value = [] if self.value is None else [self.value]
        roles = ("start", "end", "size") if self.ends else ("time", "", "value")
        found = dict(zip(roles, (self.times, self.ends, value), strict=True))
        return {role: columns for role, columns in found.items() if columns}


def find(table: Table, wanted: Any, role: str) -> int:
    """Return the column with a name, in any case, or with a number counted from 1."""
    exact = [k for k, name in enumerate(table.names) if name == str(wanted)]
    loose = [k for k, name in enumerate(table.names) if name.casefold() == " ".join(str(wanted).split()).casefold()]
    if len(found := exact or loose) == 1:
        return found[0]
    if not found and str(wanted).isdigit() and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    raise DataError(
        Message(f"{role}={wanted!r}", f"--{role} {wanted!r}")
        + f" matches {len(found) or 'no'} columns. The columns are "
        f"{_listed(table, range(len(table.names)))}. Give one of those names, or a column's number from 1."
    )


def _listed(table: Table, columns: Collection[int]) -> str:
    return listed([table.label(column) for column in columns])


def _find_all(table: Table, wanted: Any, role: str) -> list[int]:
    return [find(table, one, role) for one in (wanted if isinstance(wanted, list | tuple) else [wanted])]


def _named(table: Table, columns: Collection[int], test: Callable[..., Any], *arguments: Any) -> list[int]:
    return [k for k in columns if test(table.names[k], *arguments)]


def _of_kind(table: Table, columns: Collection[int], *kinds: str) -> list[int]:
    return [k for k in columns if table.kind(k) in kinds]


def _require_one_kind(wanted: dict[str, Any], only_times: bool) -> None:
    given = {role for role, column in wanted.items() if column is not None}
    has_one_end = len(given & {"start", "end"}) == 1
    mixes_kinds = given & {"start", "size"} and given & {"time", "value"}
    if has_one_end or mixes_kinds:
        raise DataError(
            remedy("Give {time} and {value} for a series, or {start} and {end}, and perhaps {size}, for intervals.")
        )
    if only_times and given & {"value", "start", "size"}:
        raise DataError(remedy("{bin} counts the rows in each step, so it takes only {time}."))


def _row_counter(table: Table, columns: list[int]) -> list[int]:
    """Return the column that numbers the rows, if any. pandas and R write it first, with no name or a placeholder."""
    if not any(table.names):
        return []
    first = _of_kind(table, columns, "number", "date", "clock")[:1]
    return _of_kind(table, _named(table, first, names.is_row_number), "number")


def _as_intervals(table: Table, columns: list[int], wanted: dict[str, Any]) -> Roles | None:
    """Return the roles of interval rows, if the table has a start and an end."""

    def side(role: str) -> list[int]:
        return _one_side(table, columns, role) if wanted[role] is None else _find_all(table, wanted[role], role)

    starts = side("start")
    ends = side("end")
    if starts and ends:
        others = [k for k in columns if k not in starts + ends]
        return Roles(starts, _choose_size(table, others, wanted["size"]), ends)
    if wanted["size"] is not None:
        raise DataError(remedy("{size} is for interval rows. Name their columns with {start} and {end}."))
    return None


def choose(table: Table, keys: list[int], wanted: dict[str, Any], only_times: bool) -> Roles:
    """Fill in the roles that are not `wanted` outright, where only one column suits."""
    _require_one_kind(wanted, only_times)
    # A key may still be part of a date, as the year is when a file of weeks is split by it.
    columns = [k for k in range(len(table.names)) if k not in keys or names.calendar_part(table.names[k]) == "year"]
    counter = _row_counter(table, columns)
    columns = [k for k in columns if k not in counter]
    may_be_intervals = wanted["time"] is None and wanted["value"] is None and not only_times
    if may_be_intervals and (roles := _as_intervals(table, columns, wanted)):
        return roles

    value = None if wanted["value"] is None else find(table, wanted["value"], "value")
    needs_value = value is None and not only_times
    others = [k for k in columns if k != value]
    if wanted["time"] is None:
        times = _times_by_meaning(table, others, "time", needs_value)
        times = times or _times_by_shape(table, others, counter, needs_value)
    else:
        times = _find_all(table, wanted["time"], "time")
    if needs_value:
        value = _choose_value(table, [k for k in others if k not in times])
    return Roles(times, value)


def _one_side(table: Table, columns: list[int], side: str) -> list[int]:
    """Return the time at one end of an interval. A number counts only if its name says no more than that."""
    sided = [k for k in columns if names.side(table.names[k]) == side]
    sided = [k for k in sided if table.kind(k) in ("date", "clock") or names.is_time(table.names[k])]
    return _times_by_meaning(table, sided, side, False) or _named(table, sided, names.is_plainly_time)[:1]


def _times_by_meaning(table: Table, columns: list[int], role: str, needs_value: bool) -> list[int]:
    """Return the columns whose content or name makes them the time: a day, then any time within it."""
    candidates = _Candidates(table, columns, role, needs_value)
    day = candidates.day()
    if not day:
        return candidates.without_day()
    return day + candidates.within(day)


class _Candidates:
    """Some columns, sorted by what they may say of the time. With `needs_value`, one number must be left over."""

    def __init__(self, table: Table, columns: list[int], role: str, needs_value: bool) -> None:
        self._table = table
        self._columns = columns
        self._role = role
        self._needs_value = needs_value
        self._numbers = _of_kind(table, columns, "number")
        #: Those that hold times of day, and the numbers that are named like times.
        self._clocks = [k for k in _of_kind(table, columns, "clock") if not names.is_duration(table.names[k])]
        self._named = _named(table, self._numbers, names.is_plainly_time) or _named(table, self._numbers, names.is_time)
        #: The column of each part of a date or a time, such as "week" or "hour".
        candidates = _of_kind(table, columns, "number", "text")
        self._parts = {part: k for k in candidates if (part := names.calendar_part(table.names[k]))}

    def _only(self, columns: list[int]) -> list[int]:
        return _only(self._table, columns, self._role)

    @property
    def _hour_and_finer(self) -> list[int]:
        if "hour" not in self._parts:
            return []
        return [self._parts[part] for part in ("hour", "minute", "second") if part in self._parts]

    def day(self) -> list[int]:
        """Return the columns that make a day: a date, the parts of one, or a count of days beside a time of day."""
        table = self._table
        dates = _distinct(table, _of_kind(table, self._columns, "date"))
        named_as_times = _named(table, self._numbers, names.is_time)
        numbered_dates = [k for k in named_as_times if "date" in names.words(table.names[k])]
        if found := self._only(dates or numbered_dates) or _calendar(self._parts):
            return found
        counts_days = self._parts.get("day") in self._numbers
        return [self._parts["day"]] if counts_days and (self._clocks or self._hour_and_finer) else []

    def within(self, day: list[int]) -> list[int]:
        """Return the columns that add a time of day. A number does only if the rows need it to tell them apart."""
        table = self._table
        if _has_time_of_day(table, day[0]):
            return []
        if self._clocks:
            return self._only(self._clocks)
        of_day = [k for k in self._named if k not in day and _may_be_time_of_day(table.names[k])]
        numbers = self._hour_and_finer or of_day
        is_needed = table.frame[day].iloc[:_EVIDENCE].duplicated().any()
        leaves_a_value = not self._needs_value or set(self._numbers) - {*day, *numbers}
        if not (is_needed and leaves_a_value):
            return []
        return self._hour_and_finer or self._only(numbers)

    def without_day(self) -> list[int]:
        """Return the columns of a time that has no date."""
        table = self._table
        if self._clocks:
            return self._only(self._clocks)
        named = self._named
        if self._needs_value and len(named) == len(self._numbers):  # one must be the values, as "orders a day" is
            plain = _named(table, named, names.is_plainly_time)[: max(len(named) - 1, 1)]
            named = plain or [k for k in named[:1] if table.is_monotonic(k)]
        if len(self._hour_and_finer) > 1:
            return self._hour_and_finer
        return self._only(named or _named(table, _of_kind(table, self._columns, "text"), names.is_time))


def _may_be_time_of_day(name: str) -> bool:
    return names.is_plainly_time(name) and names.calendar_part(name) in (None, "minute", "second")


def _calendar(parts: dict[str, int]) -> list[int]:
    """Return the finest set of columns that makes a date."""
    for wanted in (("month", "day"), ("week",), ("month",), ("quarter",), ("day",)):
        if {"year", *wanted} <= parts.keys():
            return [parts[part] for part in ("year", *wanted)]
    return []


def _has_time_of_day(table: Table, column: int) -> bool:
    head = table.frame[column].iloc[:_HEAD].dropna()
    if head.dtype.kind == "M":
        return not pd.DatetimeIndex(head).is_normalized
    return head.astype(str).str.extract(r"(\d\d?:\d\d(?::\d\d)?)")[0].str.contains("[1-9]", na=False).any()


def _distinct(table: Table, columns: list[int]) -> list[int]:
    """Leave out columns that only copy a later one, as a saved index may."""
    frame = table.frame
    return [k for n, k in enumerate(columns) if not any(frame[k].equals(frame[other]) for other in columns[n + 1 :])]


def _only(table: Table, columns: list[int], role: str) -> list[int]:
    if len(columns) > 1:
        advice = f"Choose with {{{role}}}"
        if role == "time":
            advice += ", or for intervals with {start} and {end}"
        raise DataError(f"Any of the columns {_listed(table, columns)} may be the times. " + remedy(advice + "."))
    return columns


def _times_by_shape(table: Table, columns: list[int], counter: list[int], needs_value: bool) -> list[int]:
    """With no name to go by, take the column that runs one way, or else the first of two."""
    numbers = _of_kind(table, columns, "number")
    found = []
    if len(numbers) > needs_value:
        found = [k for k in numbers if table.is_monotonic(k)]
        if len(numbers) == 2 and needs_value and found != numbers[1:] and (found or not counter):
            found = numbers[:1]
        elif not found and not counter and not any(table.names):
            found = numbers
    if not found and not counter and (_of_kind(table, columns, "text") or len(numbers) > needs_value):
        advice = remedy("Choose one with {time}.")
        warn("No column looks like times, so the rows count as one step apart. " + advice, DataWarning)
    return _only(table, found, "time") or counter


def _choose_value(table: Table, columns: list[int]) -> int:
    numbers = _of_kind(table, columns, "number")
    rest = [k for k in numbers if not names.has_role(table.names[k], "identifier")]
    rest = [k for k in rest if not names.calendar_part(table.names[k])] or rest
    if not rest and (empty := [k for k in _of_kind(table, columns, "missing") if table.names[k]]):
        raise DataError(f"Column {table.label(empty[0])} is empty, and no other holds values. " + remedy(_COUNT_THEM))
    if not rest:
        advice = _COUNT_THEM + " Otherwise choose with {value}, or for intervals with {start} and {end}."
        raise DataError("Beside the times, no column of numbers is left for the values. " + remedy(advice))
    named = _named(table, rest, names.has_role, "value", True) or _named(table, rest, names.has_role, "value")
    if len(found := named if len(rest) > 1 else rest) != 1:
        advice = "Choose with {value}, or for intervals with {start} and {end}. If each is a series, use {wide_file}."
        raise DataError(f"Any of the columns {_listed(table, rest)} may be the values. " + remedy(advice))
    head = table.frame[found[0]].iloc[:_HEAD]
    if not named and head.dtype.kind in "iuf" and EPOCH_SECONDS[0] < head.min() and table.is_monotonic(found[0]):
        advice = remedy(_COUNT_THEM + " If they are values, say {value}.", value=table.argument(found[0]))
        raise DataError(f"Column {table.label(found[0])} seems to hold times, not values. " + advice)
    return found[0]


def _choose_size(table: Table, columns: list[int], size: Any) -> int | None:
    if size is not None:
        return None if str(size).lower() in ("none", "false") else find(table, size, "size")
    named = _named(table, columns, names.has_role, "size")  # even if it is empty or not numbers
    # What belongs to one end, such as a dock or a latitude, is not the size of the whole.
    numbers = [k for k in _of_kind(table, columns, "number") if not names.side(table.names[k])]
    if len(named) > 1 or (numbers and not named):
        advice = "Choose with {size}, or say {none} to count each row as 1. "
        advice += "If the rows are a series, give {time} and {value}."
        cause = f"The rows are intervals, whose sizes may be in {_listed(table, named or numbers)}. "
        raise DataError(cause + remedy(advice, none=option("size", "none")))
    return named[0] if named else None
