"""Choosing which columns hold the times and the values."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import attrs

from trawlkit.data.files.table import Table
from trawlkit.errors import DataError, DataWarning, warn

_TIME = {"time", "times", "timestamp", "datetime", "date", "t", "ts", "seconds", "epoch", "year", "month", "day"}
_VALUE = {"value", "values", "price", "count", "counts", "level", "y"}
_START = {"start", "starts", "started", "begin", "placed", "arrival", "arrived", "admitted", "admission", "entry"}
_END = {"end", "ends", "ended", "stop", "removed", "departure", "departed", "discharged", "discharge", "exit"}
_SIZE = {"size", "sizes", "lots", "quantity", "qty", "shares"}
_KEY = {"symbol", "sym", "ticker", "instrument", "asset", "stock", "contract", "series", "key", "group", "session"}


@attrs.frozen
class Roles:
    """The columns in use. Interval rows have `ends`; the other kinds have a `value`."""

    times: list[int]
    value: int | None
    ends: list[int] = attrs.Factory(list)


def find(table: Table, wanted: Any, option: str) -> int:
    """Return the column with a name, in any case, or with a number counted from 1."""
    exact = [k for k, name in enumerate(table.names) if name == str(wanted)]
    loose = [k for k, name in enumerate(table.names) if name.casefold() == str(wanted).strip().casefold()]
    if len(found := exact or loose) == 1:
        return found[0]
    if not found and str(wanted).isdigit() and 1 <= int(wanted) <= len(table.names):
        return int(wanted) - 1
    raise DataError(
        f"{option}={wanted!r} matches {len(found) or 'no'} columns. The columns are "
        f"{_listed(table, range(len(table.names)))}. Give one of those names, or a column's number from 1."
    )


def _listed(table: Table, columns: Collection[int]) -> str:
    return ", ".join(table.label(column) for column in columns)


def _find_all(table: Table, wanted: Any, option: str) -> list[int]:
    return [find(table, one, option) for one in (wanted if isinstance(wanted, list | tuple) else [wanted])]


def _named(table: Table, columns: Collection[int], words: set[str]) -> list[int]:
    """Return the columns that have one of `words` in their names, as in "Start time" or "startTime"."""

    def has_word(name: str) -> bool:
        parts = re.findall(r"[^\W\d_]{2,}", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())
        return not words.isdisjoint([name.lower(), *parts])

    return [k for k in columns if has_word(table.names[k])]


def _is_monotonic(table: Table, column: int) -> bool:
    numbers = table.numbers(column).dropna()
    return (numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing) and numbers.iloc[0] != numbers.iloc[-1]


def choose(table: Table, keys: list[int], time: Any, value: Any, start: Any, end: Any, size: Any) -> Roles:
    """Fill in the roles that the user left open, where only one column suits."""
    if (start is None) != (end is None) or ((start is not None or size is not None) and (time, value) != (None, None)):
        raise DataError("Give time= and value= for a series, or start= and end=, and perhaps size=, for intervals.")
    kinds = {k: table.kind(k) for k in range(len(table.names)) if k not in keys}
    usable = [k for k, kind in kinds.items() if kind not in ("text", "missing")]
    # pandas and R write row numbers first, with no name or a placeholder.
    first = min(usable, default=0)
    is_counter = any(table.names) and re.fullmatch(r"|index|X|\.\.\.1|Unnamed: 0", table.names[first], re.IGNORECASE)
    counter = [first] if usable and is_counter and kinds[first] == "number" else []
    others = [k for k in usable if k not in counter]
    if not keys:
        _warn_of_keys(table, _named(table, [k for k, kind in kinds.items() if kind == "text"], _KEY))

    if time is None and value is None:
        starts = _named(table, others, _START) if start is None else _find_all(table, start, "start")
        ends = _named(table, others, _END) if end is None else _find_all(table, end, "end")
        if starts and ends:
            rest = [k for k in others if k not in starts + ends and kinds[k] == "number"]
            rest += [k for k in _named(table, kinds, _SIZE) if k not in rest]  # even if it is empty or not numbers
            return Roles(starts, _choose_size(table, rest, size), ends)
    chosen = None if value is None else find(table, value, "value")
    if time is None:
        texts = [k for k, kind in kinds.items() if kind == "text" and k != chosen]
        times = _choose_times(table, [k for k in others if k != chosen], counter, texts, chosen is not None)
    else:
        times = _find_all(table, time, "time")
    if chosen is None:
        rest = [k for k in others if k not in times and kinds[k] == "number"]
        named = _named(table, rest, _VALUE) if len(rest) > 1 else rest
        if len(named) != 1:
            problem = (
                f"Any of the columns {_listed(table, rest)} may be" if rest else "No column of numbers is left for"
            )
            raise DataError(f"{problem} the values. Choose with value=, or for intervals with start= and end=.")
        chosen = named[0]
    return Roles(times, chosen)


def _choose_times(table: Table, columns: list[int], counter: list[int], texts: list[int], has_value: bool) -> list[int]:
    dates, clocks, numbers = ([k for k in columns if table.kind(k) == kind] for kind in ("date", "clock", "number"))
    named = _named(table, numbers, _TIME)
    if len(named) == len(numbers) and not has_value:  # one of them must be the values, as in "orders per day"
        named = [k for k in named if table.names[k].lower() in _TIME][: max(len(numbers) - 1, 0)]
    calendar = [k for word in ("year", "month", "day") for k in named if table.names[k].lower() == word]
    if len(calendar) > 1 and len(calendar) == len(named) and not dates:
        return calendar
    dated = dates or (_named(table, named, {"date"}) if len(clocks + named) > 1 else [])
    within = clocks or [k for k in _named(table, named, {"time", "seconds"}) if k not in dated]
    if len(dated) == len(within) == 1:
        return dated + within
    found = dates + clocks or named or _named(table, texts, _TIME)
    if not found and len(numbers) > (not has_value):
        found = [k for k in numbers if _is_monotonic(table, k)]
        if len(numbers) == 2 and not has_value and (found != numbers[1:]) and not (counter and not found):
            found = numbers[:1]
        elif not found and not counter and not any(table.names):
            found = numbers
    if len(found) > 1:
        raise DataError(f"Any of the columns {_listed(table, found)} may be the times. Choose with time=.")
    if not found and not counter and (texts or len(numbers) > (not has_value)):
        warn("No column looks like times, so the rows count as one step apart. Choose one with time=.", DataWarning)
    return found or counter


def _choose_size(table: Table, numbers: list[int], size: Any) -> int | None:
    if size is not None:
        return None if str(size).lower() in ("none", "false") else find(table, size, "size")
    named = _named(table, numbers, _SIZE)
    if numbers and len(named) != 1:
        raise DataError(
            f"The sizes may be in {_listed(table, numbers)}. Choose with size=, "
            'or say size="none" to count each row as 1.'
        )
    return named[0] if named else None


def _warn_of_keys(table: Table, columns: list[int]) -> None:
    for column in columns:
        if table.frame[column].nunique() > 1:
            warn(
                f"Column {table.label(column)} has several values, but all rows are read as one series. "
                f'To keep them apart, say split="{table.names[column]}".',
                DataWarning,
            )
