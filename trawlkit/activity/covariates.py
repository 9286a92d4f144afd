"""Rates that follow observed variables, and lining those up with a series and its horizon, by key and by time.

Every verb reaches covariates through `Lineup.at`, so a fit, a forecast, a backtest and a simulation all read them by
one rule, and refuse the same faults:

- A series takes the rows of its own key, or else the rows that all series share.
- For an event path, a row holds from its time until the next row.
- For snapshots, each row of the series and each step of the horizon needs a row at its own time. That row drives the
  arrivals that are first seen then, so no later row ever stands in for it.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.base import Calendar, Quantities
from trawlkit.activity.curves import Coefficients, LogLinear, as_coefficients
from trawlkit.common.arrays import Floats, first_true
from trawlkit.common.errors import DataError, DataWarning, ModelError, warn
from trawlkit.common.parameters import POSITIVE, Linear, Range
from trawlkit.data.dataset import Dataset
from trawlkit.data.horizons import closed_days_remedy, times_after
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.source import listed, quoted
from trawlkit.data.time.timebase import as_index, in_own_zone, say_times

#: A row is at the time of a step if it is within this share of a step, which allows for the rounding of times.
_SLACK = 1e-4
_KINDS = {"M": "datetimes", "m": "durations"}


def _kind(index: pd.Index) -> str:
    return _KINDS.get(index.dtype.kind, "numbers")


def _holds_dates(column: pd.Series) -> bool:
    first = column.iloc[0]
    return isinstance(first, datetime.date | pd.Period) or pd.Series([str(first)]).str.match(r"\d{4}-\d\d").all()


def _checked(frame: Any, names: list[str] | None) -> pd.DataFrame:
    """Copy some columns of numbers by increasing time, or all of them, or say what is wrong with the table."""
    if isinstance(frame, pd.Series) and frame.name is None:
        frame = frame.rename("x")
    if not isinstance(frame, pd.DataFrame | pd.Series) or not frame.size:
        raise DataError("Covariates takes a pandas DataFrame or Series with at least one row, indexed like the data.")
    frame = pd.DataFrame(frame).rename(columns=str)
    index = as_index(frame.index, "covariates' times")
    for name, column in frame.items():
        if _kind(index) == "numbers" and _holds_dates(column):
            raise DataError(
                f"The covariates have dates in the column {quoted(name)}. Put the dates in the index, as with "
                f"frame.set_index(pandas.to_datetime(frame.pop({quoted(name)})))."
            )
    if not (index.is_monotonic_increasing and index.is_unique and frame.columns.is_unique):
        raise DataError(
            "The covariates need distinct names, and times that increase. Sort them, and drop any repeats. If they are "
            "for several series, index them by the key and the time."
        )
    if absent := [name for name in names or () if name not in frame]:
        raise DataError(f"The new rows lack the covariates {absent}. Give every column.")
    columns = {}
    for name in names or frame:
        if frame[name].dtype.kind not in "biuf":
            raise DataError(f"The covariate {quoted(name)} is not numeric. Make indicators with pandas.get_dummies.")
        columns[name] = frame[name].to_numpy(float, na_value=np.nan)
        if (row := first_true(~np.isfinite(columns[name]))) is not None:
            raise DataError(f"The covariate {quoted(name)} is missing at {index[row]}. Fill it in, or drop that row.")
    return pd.DataFrame(columns, index.rename("time"), copy=True)


def _joined(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """Add rows to a table. They replace any at the same times, and take its zone if they have none."""
    if _kind(old.index) != _kind(new.index):
        raise DataError(
            f"The new rows of the covariates are indexed by {_kind(new.index)}, and the earlier ones by "
            f"{_kind(old.index)}. Put the {'dates' if _kind(old.index) == 'datetimes' else 'times'} in the index."
        )
    zone = getattr(old.index, "tz", None)
    if zone is not None:
        new = new.set_axis(new.index.tz_convert(zone) if new.index.tz else in_own_zone(new.index, zone))
    elif getattr(new.index, "tz", None) is not None:
        raise DataError("The new rows of the covariates have a time zone, and the earlier ones none. Leave it out.")
    return pd.concat([old[~old.index.isin(new.index)], new]).sort_index()


@attrs.frozen(eq=False)
class Tables:
    """Covariates by time, in a table for each key. The table of the key None serves every series that has none."""

    by_key: dict[str | None, pd.DataFrame]

    @classmethod
    def of(cls, frame: Any, names: list[str] | None = None) -> Tables:
        """Read one table, a table that is indexed by key and time, or a mapping from keys to tables."""
        if isinstance(getattr(frame, "index", None), pd.MultiIndex) and frame.index.nlevels == 2:
            frame = {key: rows.droplevel(0) for key, rows in frame.groupby(level=0, sort=False, observed=True)}
        if not (isinstance(frame, Mapping) and frame):
            frame = {None: frame}
        by_key: dict[str | None, pd.DataFrame] = {}
        for key, rows in frame.items():
            by_key[None if key is None else str(key)] = table = _checked(rows, names)
            names = list(table.columns)
        return cls(by_key)

    def __eq__(self, other: object) -> bool:
        """Compare the times as instants, whichever library holds their zone."""
        if not isinstance(other, Tables) or self.by_key.keys() != other.by_key.keys():
            return False
        return all(
            np.array_equal(table.index.to_numpy(object), other.by_key[key].index.to_numpy(object))
            and table.reset_index(drop=True).equals(other.by_key[key].reset_index(drop=True))
            for key, table in self.by_key.items()
        )

    @property
    def names(self) -> list[str]:
        """The names of the variables."""
        return list(next(iter(self.by_key.values())).columns)

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of all the rows: by time, or by key and time."""
        if list(self.by_key) == [None]:
            return self.by_key[None].copy()
        return pd.concat(self.by_key.values(), keys=list(self.by_key), names=["series"])

    def of_key(self, key: str | None) -> pd.DataFrame:
        """Return the rows for one series."""
        if (table := self.by_key.get(key, self.by_key.get(None))) is not None:
            return table
        whose = "a series with no label" if key is None else f"the series {quoted(key)}"
        raise DataError(
            f"The covariates have rows for {listed([quoted(key) for key in self.by_key])}, but none for {whose}. "
            "Give it rows under its label, or give one table that all series share."
        )

    def extended(self, frame: Any) -> Tables:
        """Add rows to the table of their key or, if they have none, to every table."""
        more = Tables.of(frame, self.names).by_key
        by_key = {}
        for key in self.by_key | more:
            old = self.by_key.get(key, self.by_key.get(None))
            new = more.get(key, more.get(None))
            if old is None or new is None:
                by_key[key] = new if old is None else old
            else:
                by_key[key] = _joined(old, new)
        return Tables(by_key)


class Lineup:
    """The covariates of one series, at the times that an engine counts in."""

    def __init__(self, tables: Tables, calendar: Calendar) -> None:
        table = tables.of_key(calendar.key)
        if calendar.timebase.is_dated == (_kind(table.index) == "numbers"):
            of_data = "datetimes" if calendar.timebase.is_dated else "numbers"
            raise DataError(
                f"The covariates are indexed by {_kind(table.index)}, and the data by {of_data}. Index them alike."
            )
        self._calendar = calendar
        self._labels = table.index
        self._values = table.to_numpy()
        self.times = calendar.place(table.index)
        if calendar.step:
            self._put_past_on_steps(calendar.step)

    def _put_past_on_steps(self, step: float) -> None:
        """Keep the nearest row for each step before the data. Those rows only shape the law of the first value."""
        steps = (self.times - self._calendar.start) / step
        past = np.flatnonzero(steps < -_SLACK)
        nearest = np.rint(steps[past])
        by_distance = np.argsort(np.abs(steps[past] - nearest), kind="stable")
        whole, first = np.unique(nearest[by_distance], return_index=True)
        kept = np.append(past[by_distance[first]][whole < 0], np.arange(len(past), len(steps)))
        if len(kept):
            self.times = np.append(self._calendar.start + step * whole[whole < 0], self.times[len(past) :])
            self._labels = self._labels[kept]
            self._values = self._values[kept]

    def at(self, times: Floats) -> Floats:
        """Return the row that holds at each time, or raise `DataError` if any up to the latest of them is lacking."""
        latest = times.max(initial=self._calendar.start)
        if (series := self._calendar.snapshots) is None:
            self._require_cover(latest)
            return self._values[np.maximum(np.searchsorted(self.times, times, "right") - 1, 0)]
        self._require_each_step(series, latest)
        return self._values[np.searchsorted(self.times, times - _SLACK * series.dt)]

    def between(self, first: float, last: float) -> Floats:
        """Return the rows after one time, up to another."""
        slack = _SLACK * (self._calendar.step or 0.0)
        return self._values[(self.times > first + slack) & (self.times <= last + slack)]

    def _fault(self, problem: str) -> DataError:
        key = self._calendar.key
        first, last = say_times(self._labels[0], self._labels[-1])
        whose = "" if key is None else f" of {quoted(key)}"
        return DataError(f"The covariates{whose} run from {first} to {last}, but " + problem)

    def _require_cover(self, latest: float) -> None:
        """The last row of an event path's covariates holds for as long as the longest before it."""
        advice = "Give them rows that cover the data, and the horizon of any forecast."
        opening, closing = self._calendar.timebase.labels(np.array([self._calendar.start, latest]))
        if self.times[0] > self._calendar.start:
            raise self._fault(f"they start after the data do, at {opening}. {advice}")
        if latest > self.times[-1] + np.diff(self.times).max(initial=0) * (1 + 1e-9):
            raise self._fault(f"they are needed until {closing}. {advice}")

    def _require_each_step(self, series: SampledSeries, latest: float) -> None:
        """Require a row for each row of the series and each later step, up to `latest`, and none between steps."""
        slack = _SLACK * series.dt
        ahead = np.arange(1, math.ceil((latest - slack - series.grid_times[-1]) / series.dt) + 1) * series.dt
        needed = np.append(series.grid_times, series.grid_times[-1] + ahead)
        needed = needed[: np.searchsorted(needed, latest - slack) + 1]
        rows = np.minimum(np.searchsorted(self.times, needed - slack), len(self.times) - 1)
        if (lacking := first_true(np.abs(self.times[rows] - needed) > slack)) is not None:
            raise self._no_row(series, lacking)

        # Other rows may drive the steps at which the series has no row, but nothing can follow a change within a step.
        inside = np.arange(rows[0], rows[-1])
        steps_left = (needed[np.searchsorted(rows, inside)] - self.times[inside]) / series.dt
        is_between = np.abs(steps_left - np.rint(steps_left)) > _SLACK
        changes = (self._values[inside] != self._values[inside + 1]).any(axis=1)
        if (stray := first_true(is_between & changes)) is not None:
            raise self._fault(
                f"their row at {self._labels[inside[stray]]} lies between two steps of the data, which are "
                f"{series.timebase.say(series.dt)} apart. Resample them to one row for each step, labelled like the "
                "data: frame.resample(step).mean() if a row of the data counts the step that starts at its time, or "
                'frame.resample(step, closed="right", label="right").mean() if it is the level at the end of its step.'
            )

    def _no_row(self, series: SampledSeries, position: int) -> DataError:
        """Return the error for a row of the series, or past its last for a step of the horizon, that has none."""
        if position < len(series):
            late = "start after the data do, and " if self.times[0] > series.grid_times[position] else ""
            return self._fault(
                f"they {late}have no row at the time of {series.describe_row(position)}. Give them rows that cover the "
                "data, one at the time of each of its rows."
            )
        step = position + 1 - len(series)
        time = times_after(series, np.array([step * series.dt]))
        problem = f"they have no row at {say_times(time[0])[0]}, which is {step} step(s) ahead. "
        advice = "Give a row at the time of each step up to the horizon."
        closed = closed_days_remedy(series, time)
        return self._fault(problem + advice + (" " + closed if closed else ""))


#: Measured from further away than so many standard deviations, a coefficient and the rates cannot be told apart in
#: floating point, and the rates soon underflow.
_FURTHEST_CENTRE = 100
#: A future value is far outside the past ones if it is beyond them by so many times their range.
_FAR_OUTSIDE = 3
#: That is worth a warning if it changes the rate by the first factor more than any past value did, and is no forecast
#: at all if by the second.
_NOTABLE_FACTOR = 1.1
_ABSURD_FACTOR = 1e4


def usable_centres(centres: Iterable[float], columns: Iterable[Floats], is_free: Iterable[bool]) -> tuple[float, ...]:
    """Keep each centre, or take its column's mean if that is free to move and far away."""
    found = []
    for centre, column, may_move in zip(centres, columns, is_free, strict=True):
        is_far = abs(column.mean() - centre) > _FURTHEST_CENTRE * column.std()
        found.append(float(column.mean()) if may_move and is_far else centre)
    return tuple(found)


def check_extrapolation(name: str, coefficient: float, past: Floats, future: Floats) -> None:
    """Refuse, or warn of, future values of a covariate that lie far outside its past ones, as a code or a slip does."""
    lowest = past.min()
    highest = past.max()
    beyond = np.maximum(lowest - future, future - highest).ravel()
    if not len(beyond) or not 0 < _FAR_OUTSIDE * (highest - lowest) < beyond.max():
        return
    log_factor = abs(coefficient) * beyond.max()
    message = (
        f"The covariate {quoted(name)} is {future.ravel()[beyond.argmax()]:g} in the future, but ran only from "
        f"{lowest:g} to {highest:g} in the past. Nothing shows its effect so far out. Check that value and its unit."
    )
    if log_factor > math.log(_ABSURD_FACTOR):
        raise DataError(message)
    if log_factor > math.log(_NOTABLE_FACTOR):
        warn(message, DataWarning)


@attrs.frozen(init=False, repr=False)
class Covariates(LogLinear):
    r"""A log-linear effect of observed variables.

    For an event path, a row holds from its time until the next row, and the last for as long as the longest before it.
    For a sampled series, the row at a time drives the arrivals that are first seen then. Each row of the series and
    each step of a forecast needs its own row, and no row may lie between steps. The first row also stands for all
    earlier times.

    With :math:`x(t)` the row that holds at :math:`t`,

    .. math:: \log m(t) = (x(t) - c)^\top \beta

    The centre :math:`c` is zero, unless a fit finds a column over 100 of its standard deviations from zero, as a year
    may be. The rates at zero would then be beyond any number, so the fit takes that column's mean, and says so.

    Parameters
    ----------
    frame : DataFrame, Series or mapping
        A column for each variable, indexed by times of the same kind as the data's. If each series has its own rows,
        index them by the series' label and the time, or map each label to its table.
    coefficients : sequence or mapping of float, optional
        The β of each column. They are named ``beta[column]``.
    spreads : sequence of float, optional
        The scale of each column in a search. The default is its standard deviation.
    centres : sequence of float, optional
        The value of each column at which it has no effect.

    References
    ----------
    Eick, S. G., Massey, W. A. and Whitt, W. (1993). The physics of the Mt/G/∞ queue.

    Examples
    --------
    >>> import pandas as pd
    >>> from trawlkit import Covariates
    >>> Covariates(pd.DataFrame({"holiday": [0, 1, 0]}), [-0.5]).multiplier([0.5, 1.5]).round(3).tolist()
    [1.0, 0.607]
    """

    _tables: Tables = attrs.field(hash=False)
    coefficients: Coefficients
    centres: tuple[float, ...]
    _spreads: tuple[float, ...] = attrs.field(eq=False)
    _ranges: Mapping[str, Range] = attrs.field(eq=False)

    def __init__(
        self,
        frame: Any,
        coefficients: Iterable[float | None] | Mapping[str, float] | None = None,
        *,
        spreads: Iterable[float] | None = None,
        centres: Iterable[float] | None = None,
    ) -> None:
        tables = Tables.of(frame)
        names = tables.names
        if coefficients is None or hasattr(coefficients, "keys"):
            by_name: Any = {} if coefficients is None else dict(coefficients)  # type: ignore[arg-type]
            coefficients = [*(by_name.pop(name, None) for name in names), *by_name.values()]
        if len(values := as_coefficients(coefficients)) != len(names):
            raise ModelError(f"Give one coefficient for each of the columns {names}, and no others.")
        spreads = tuple(tables.frame.std(ddof=0).tolist() if spreads is None else spreads)
        ranges = {
            f"beta[{name}]": Linear(unit=1 / (spread or 1.0)) for name, spread in zip(names, spreads, strict=True)
        }
        centres = (0.0,) * len(names) if centres is None else tuple(map(float, centres))
        if len(centres) != len(names):
            raise ModelError(f"Give one centre for each of the columns {names}.")
        self.__attrs_init__(tables, values, centres, spreads, ranges)

    def __repr__(self) -> str:
        tables = self._tables.by_key
        keys = f" of {len(tables):,} series" if None not in tables else ""
        coefficients = dict(zip(self.names, self.coefficients, strict=True))
        return f"Covariates({coefficients}, {sum(map(len, tables.values())):,} rows{keys})"

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild these covariates."""
        scales = {"spreads": self._spreads, "centres": self.centres}
        return {"frame": self._tables.by_key, "coefficients": self.coefficients, **scales}

    @property
    def names(self) -> list[str]:
        """The names of the variables."""
        return self._tables.names

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the variables."""
        return self._tables.frame

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        return self._ranges

    def extended(self, frame: Any) -> Self:
        """Return the same effect with more rows, which replace any of the same series at the same times."""
        return self._with(_tables=self._tables.extended(frame))

    def design(self, calendar: Calendar, times: Floats) -> Floats:
        """Return the row that holds at each time, less the centres."""
        rows = Lineup(self._tables, calendar).at(times)
        return rows - self.centres if any(self.centres) else rows

    def centred(self, data: Dataset, held: Collection[str]) -> Self:
        """Measure from its mean each column that lies far from its centre, unless its coefficient is `held`."""
        rows = np.concatenate([self._over(Calendar.of(series)) for series in data])
        is_free = [name not in held for name in self.ranges]
        return self._with(centres=usable_centres(self.centres, rows.T, is_free))

    def check_future(self, calendar: Calendar, horizon: float) -> None:
        """Speak up if the rows after a series, up to a horizon, lie far outside those during it."""
        lineup = Lineup(self._tables, calendar)
        past = self._over(calendar)
        future = lineup.between(calendar.end, calendar.end + horizon)
        for column, (name, coefficient) in enumerate(zip(self.names, self.params.values(), strict=True)):
            check_extrapolation(name, coefficient, past[:, column], future[:, column])

    def _over(self, calendar: Calendar) -> Floats:
        """Return the rows that hold during a series."""
        lineup = Lineup(self._tables, calendar)
        inside = lineup.times[(lineup.times > calendar.start) & (lineup.times < calendar.end)]
        return lineup.at(np.append(inside, [calendar.start, calendar.end]))

    def anchored(self, data: Dataset) -> Self:
        """Refuse data that the rows do not line up with, before any long work."""
        for series in data:
            self._over(Calendar.of(series))
        return self

    def for_data(self, data: Dataset) -> Self:
        """Also refuse a covariate that does not vary over the data."""
        rows = np.concatenate([self._over(Calendar.of(series)) for series in data])
        if (column := first_true(np.ptp(rows, axis=0) == 0)) is not None:
            raise DataError(
                f"The covariate {quoted(self.names[column])} is constant over the data, so its effect cannot "
                "be told from the rates. Leave it out: no intercept is needed."
            )
        return self

    @property
    def opening(self) -> Any:
        """The time of the first row."""
        return self._tables.of_key(None).index[0]

    def cell_length(self, calendar: Calendar) -> float:
        """It is constant between its rows."""
        return math.inf

    def cell_breaks(self, calendar: Calendar, first: float, last: float) -> Floats:
        """Return the times of the rows."""
        return Lineup(self._tables, calendar).times

    def past(self, calendar: Calendar) -> tuple[float, float]:
        """It is level before its first row."""
        return max(calendar.start - Lineup(self._tables, calendar).times[0], 0.0), 0.0

    def quantities(self, data: Dataset) -> Quantities:
        """Return the factor by which one more unit of each variable multiplies the rate."""
        pairs = zip(self.names, self.params.values(), strict=True)
        return {f"rate_ratio[{name}]": (float(np.exp(beta)), POSITIVE) for name, beta in pairs}
