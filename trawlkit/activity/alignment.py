"""Lining covariates up with a series and its horizon, by key and by time.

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
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.calendar import Calendar
from trawlkit.common.arrays import Floats, first_true
from trawlkit.common.errors import DataError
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
