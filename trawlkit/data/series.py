"""What event paths and sampled series have in common."""

import math
import numbers
from typing import Any, Literal, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Array, Bools, Floats, Ints, first_true, read_only
from trawlkit.common.errors import DataError, option, remedy
from trawlkit.data.source import Source, name_row, quoted
from trawlkit.data.time.timebase import Timebase, from_arrow

OffGrid = Literal["round", "drop"]

_NOISE = 1e-6  # of a tick, beyond what the precision of the floats explains
_LARGEST = 2**53


def read_levels(values: Any, tick: float | None, *, allow_missing: bool, name: str = "value") -> Array:
    """Return checked levels in ticks: integers, or with `allow_missing` floats that may be NaN."""
    _check_tick(tick)
    raw = _as_numbers(values, name)
    if raw.dtype.kind == "f" or tick is not None:
        if not allow_missing and (row := first_true(np.isnan(raw))) is not None:
            raise DataError(f"The {name} in {name_row(row)} is missing (NaN). Fill it in or drop the row.")
        levels = _round_to_ticks(raw, tick, name)
    else:
        levels = raw
    if np.fmax.reduce(levels, initial=0) >= _LARGEST or np.fmin.reduce(levels, initial=0) <= -_LARGEST:
        row = int(np.argmax((levels >= _LARGEST) | (levels <= -_LARGEST)))
        raise DataError(f"The {name} in {name_row(row)}, {raw[row]}, is too large to be a count. Check the row.")
    return levels.astype(float if allow_missing else np.int64, copy=not isinstance(values, pd.Index))


def _as_numbers(values: Any, name: str) -> Array:
    values = from_arrow(values)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        raw = np.asarray(values)
    except ValueError:
        raise DataError(f"The {name}s must be a flat sequence of numbers.") from None
    raw = raw[:, 0] if raw.shape[1:] == (1,) else raw
    if raw.ndim != 1:
        raise DataError(f"The {name}s must be one-dimensional, not of shape {raw.shape}. Pass one column.")
    if raw.dtype.kind in "iuf":
        return raw
    cells = pd.Series(raw.astype(object))
    converted = pd.to_numeric(cells, errors="coerce")
    if (row := first_true((converted.isna() & cells.notna()).to_numpy())) is not None:
        raise DataError(
            f"The {name} in {name_row(row)}, {quoted(cells[row])}, is not a number. Correct or drop the row."
        )
    if raw.dtype.kind in "mM":
        raise DataError(f"The {name}s are datetimes. Pass the times first, then the {name}s.")
    return converted.to_numpy(dtype=float, na_value=np.nan)


def _check_tick(tick: float | None) -> None:
    if tick is not None and not (isinstance(tick, numbers.Real) and 0 < float(tick) < math.inf):
        raise DataError(f"tick must be a positive number, not {tick!r}.")


def _nearest_ticks(raw: Array, tick: float | None) -> tuple[Floats, Bools]:
    """Return the nearest whole numbers of ticks, and which values are further from them than floats explain."""
    scaled = raw.astype(float) / (tick or 1.0)
    levels = np.rint(scaled)
    precision = float(np.finfo(raw.dtype if raw.dtype.kind == "f" else float).eps)
    slack = np.minimum(_NOISE + 2 * precision * np.abs(levels), 0.1)
    return levels + 0.0, np.abs(scaled - levels) > slack  # adding zero leaves no negative zero


def _round_to_ticks(raw: Array, tick: float | None, name: str) -> Array:
    if (row := first_true(np.isinf(raw))) is not None:
        raise DataError(f"The {name} in {name_row(row)} is {raw[row]}. Correct or drop the row.")
    levels, is_off = _nearest_ticks(raw, tick)
    if (row := first_true(is_off)) is None:
        return levels
    if tick is None:
        cause = f"The {name} in {name_row(row)}, {raw[row]}, is not an integer. "
        raise DataError(cause + remedy("For prices, give the tick size with {tick}; otherwise correct the row."))
    choices = {name: option("off_grid", name) for name in ("round", "drop")}
    raise DataError(
        f"{is_off.sum():,} of {len(raw):,} prices ({100 * is_off.mean():.3g}%) are off the grid. The first, in "
        f"{name_row(row)}, {raw[row]}, is not a multiple of the tick {tick}. "
        + remedy("Check the tick size, or say {round} or {drop}.", **choices)
    )


def onto_grid(values: Any, tick: float | None, off_grid: OffGrid) -> tuple[Floats, Bools]:
    """Round prices that are off the grid, or make them missing. Return the prices, and which were off it."""
    _check_tick(tick)
    if off_grid not in ("round", "drop") or tick is None:
        raise DataError(remedy('{off_grid} must be "round" or "drop", and needs {tick}.'))
    raw = _as_numbers(values, "value")
    with np.errstate(invalid="ignore"):
        levels, is_off = _nearest_ticks(raw, tick)
    # A midpoint goes to the even tick, whichever side of the half its float happens to lie.
    levels[is_off] = np.rint((raw[is_off] / tick).round(5)) if off_grid == "round" else np.nan
    return in_prices(levels, tick), is_off


def require_same_length(times: Any, values: Any) -> None:
    """Raise `DataError` unless there is one value for each time."""
    if len(times) != len(values):
        raise DataError(
            f"There are {len(times)} times but {len(values)} values, so row "
            f"{min(len(times), len(values))} is incomplete. Give one value for each time."
        )


def in_prices(levels: Any, tick: float | None) -> Any:
    """Convert ticks to prices. Dividing by ticks per unit gives 100.3 where multiplying gives 100.30000000000001."""
    if tick is None:
        return levels
    per_unit = round(1 / tick)
    return levels / per_unit if per_unit and 1 / per_unit == tick else levels * tick


Ties = Literal["keep", "last", "sum"]


def check_ties(ties: Ties, may_sum: bool = False) -> None:
    """Raise `DataError` unless this names a rule for rows that share a time."""
    if ties == "sum" and not may_sum:
        raise DataError(
            remedy(
                "{ties} adds up counts, and the rows of an event path are levels. Say {kind}.",
                ties="sum",
                kind="sampled",
            )
        )
    if ties not in ("keep", "last", "sum"):
        raise DataError(f'ties must be "keep" or "last", or for counts "sum", not {ties!r}.')


def _same(first: Any, second: Any) -> bool:
    return bool(np.array_equal(first, second, equal_nan=True))


#: Compares array fields by content.
BY_CONTENT = attrs.cmp_using(eq=_same, require_same_type=False)


@attrs.frozen(repr=False, unsafe_hash=False)
class Observed:
    """Integer levels at times, with the labels and the unit that the user gave them."""

    times: Floats = attrs.field(eq=BY_CONTENT, converter=read_only)
    values: Array = attrs.field(eq=BY_CONTENT, converter=read_only)
    timebase: Timebase
    tick: float | None
    labels: pd.Index | None = attrs.field(eq=False)
    #: The position of each row among those that the user gave, if some were dropped.
    source_rows: Ints | None = attrs.field(default=None, eq=False, kw_only=True)
    #: How it was read, if it comes from a file.
    source: Source | None = attrs.field(default=None, eq=False, kw_only=True)
    #: Its key or its day, as text, if it is one of several that a file was split into.
    label: str | None = attrs.field(default=None, eq=False, kw_only=True)

    @classmethod
    def assemble(cls, **fields: Any) -> Self:
        """Build an instance from fields that are known to be valid, without copying or checking them."""
        self = cls.__new__(cls)
        self.__attrs_init__(**{"timebase": Timebase(), "tick": None, "labels": None, **fields})  # type: ignore[attr-defined]
        return self

    def replace(self, **fields: Any) -> Self:
        """Copy with some fields replaced by others that are known to be valid."""
        return self.assemble(**{**attrs.asdict(self, recurse=False), **fields})

    def counted_in(self, seconds: float) -> Self:
        """Copy a dated series, with its times in a nameless unit of so many `seconds`."""
        ratio = self.timebase.seconds / seconds
        timebase = Timebase(None, self.timebase.origin, seconds)
        lengths = {name: getattr(self, name) * ratio for name in ("times", "end", "dt") if hasattr(self, name)}
        return self.replace(timebase=timebase, **lengths)

    @property
    def clock(self) -> Timebase:
        """The `timebase`, under its earlier name."""
        return self.timebase

    def __len__(self) -> int:
        return len(self.times)

    @property
    def index(self) -> pd.Index:
        """The time of each row, as the user gave it: numbers or datetimes."""
        return self.timebase.labels(self.times) if self.labels is None else self.labels

    @property
    def closing_time(self) -> float:
        """The time at which observation stops."""
        return float(self.times[-1])

    @property
    def duration(self) -> float:
        """The length of the window of observation."""
        return self.closing_time - float(self.times[0])

    def to_series(self) -> pd.Series:
        """Return the values by time, in the user's labels and, if there is a tick, as prices."""
        return pd.Series(in_prices(self.values, self.tick), index=self.index, name="value", copy=True)

    def rows_at(self, times: Floats) -> Ints:
        """Return the last row at or before each of `times`."""
        return np.searchsorted(self.times, times, side="right") - 1

    def describe_row(self, row: int) -> str:
        """Name a row for an error message: by its line in a file, or its position among the rows that were given."""
        given = row if self.source_rows is None else self.source_rows[row]
        lines = self.source.lines if self.source else None
        if lines is not None:
            return f"line {lines[given]} (time {self.index[row]})"
        return f"the row at {self.index[row]}" if self.source else f"row {given} (time {self.index[row]})"

    def label_at(self, time: float) -> Any:
        """Return the label of a time, exactly as it was given if it is that of the first row or the last."""
        for row in (0, -1):
            if self.labels is not None and time == self.times[row]:
                return self.index[row]
        return self.timebase.labels(np.array([time]))[0]

    def locate(self, labels: Any) -> Floats:
        """Convert labels to times, and check that they lie in the window of observation."""
        times = self.timebase.times(labels)
        slack = 4 * np.spacing(max(abs(self.times[0]), abs(self.closing_time)))
        inside = (times >= self.times[0] - slack) & (times <= self.closing_time + slack)
        if (position := first_true(~inside)) is not None:
            first, last = self.timebase.labels(np.array([self.times[0], self.closing_time]))
            raise DataError(
                f"The time {np.atleast_1d(labels)[position]} is outside the data, which run from {first} to "
                f"{last}. For later times, use forecast."
            )
        return np.clip(times, self.times[0], self.closing_time)
