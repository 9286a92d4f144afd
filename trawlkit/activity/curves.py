"""Activities whose logarithm is linear in their parameters, and the origin and the unit of time that those rest on."""

from __future__ import annotations

import copy
import datetime
import math
import numbers
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.base import Activity
from trawlkit.activity.calendar import Calendar
from trawlkit.common.arrays import Array, Floats
from trawlkit.common.errors import DataError, ModelError, remedy
from trawlkit.common.parameters import Range, as_float
from trawlkit.data.dataset import Dataset
from trawlkit.data.time.spacing import Spacing
from trawlkit.data.time.timebase import UNIT_SECONDS, Timebase, as_index, as_number, say_duration, say_times, unit_name

#: Where datetimes count from, as plain numbers.
EPOCH = pd.Timestamp("1970-01-01")


def as_origin(origin: Any) -> float | pd.Timestamp | None:
    """Read a number or a date."""
    origin = as_number(origin)
    if origin is None:
        return None
    if isinstance(origin, numbers.Real) and math.isfinite(origin):
        return float(origin)
    if isinstance(origin, str | datetime.date | np.datetime64):
        try:
            if (date := pd.Timestamp(origin)) is not pd.NaT:
                return date
        except ValueError:
            pass
    raise ModelError(f"origin must be a number or a date such as '2024-01-01', not {origin!r}.")


def as_unit(unit: Any) -> float | None:
    """Return the seconds in a unit of time, given by its name, as a duration or in seconds."""
    if unit is None:
        return None
    if isinstance(unit, str) and unit.isalpha():
        return UNIT_SECONDS[unit_name(unit)]
    if not (seconds := Timebase("seconds").length(unit, "time_unit")):
        raise ModelError(f"time_unit must be a unit such as 'days', or a duration such as '5min', not {unit!r}.")
    return seconds


@attrs.frozen
class Axis:
    """Where a curve's time starts, and how long its unit is. Either may be unknown."""

    #: A date, or a number in the unit.
    origin: Any = attrs.field(default=None, converter=as_origin)
    seconds: float | None = attrs.field(default=None, converter=as_unit)
    #: How the dates of the fitted series step, if by the calendar.
    spacing: Spacing | None = attrs.field(default=None, eq=False)

    @property
    def has_dates(self) -> bool:
        """Whether the origin is a date."""
        return isinstance(self.origin, pd.Timestamp)

    def as_text(self) -> tuple[float | str | None, float | None]:
        """Return the origin and the unit in the plain form that a saved file holds."""
        return self.origin.isoformat() if self.has_dates else self.origin, self.seconds

    def as_arguments(self) -> str:
        """Write what is known as the last arguments in a curve's repr."""
        text = ""
        if self.has_dates:
            text += f", origin={self.origin.isoformat() if self.origin.tz else say_times(self.origin)[0]!r}"
        elif self.origin is not None:
            text += f", origin={self.origin!r}"
        if self.seconds is not None:
            names = [name for name, seconds in UNIT_SECONDS.items() if math.isclose(seconds, self.seconds)]
            text += f", time_unit={names[0] if names else str(pd.Timedelta(seconds=self.seconds))!r}"
        return text

    def units_in(self, timebase: Timebase) -> float:
        """Return how many of its units make one of a clock's. Times of an unknown unit are taken to be in its own."""
        if self.seconds is None or timebase.unit_seconds is None:
            return 1.0
        return timebase.unit_seconds / self.seconds

    def wall_origin(self, timebase: Timebase) -> float:
        """Return the origin as `Calendar.wall` counts time."""
        if not self.has_dates:
            return (self.origin or 0.0) / self.units_in(timebase)
        seconds = timebase.unit_seconds or self.seconds
        if seconds is None:
            raise DataError(f"The curve counts from {self.origin}, but these times are plain numbers. Give dates.")
        return (self.origin.tz_localize(None) - EPOCH).total_seconds() / seconds

    def date_at(self, time: float) -> pd.Timestamp:
        """Return the date, by the wall clock, that is so many units after 1970."""
        return EPOCH + pd.Timedelta(microseconds=round(time * (self.seconds or 1.0) * 1e6))

    def require(self, timebase: Timebase, curve: str) -> None:
        """Raise `DataError` unless a clock's times can be placed on this axis."""
        if self.has_dates and not timebase.has_dates:
            raise DataError(
                f"{curve} counts time from {say_times(self.origin)[0]}, but these data have no dates to place them by. "
                "Pass a Series with its dates in the index."
            )
        if timebase.has_dates and not self.has_dates:
            unit = "" if self.seconds is None else f" in units of {say_duration(self.seconds)}"
            raise DataError(
                f"{curve} was fitted to times that are plain numbers{unit}, but these data have dates. Index them by "
                "numbers that count as those did, or fit the model again."
            )


# Activities whose logarithm is linear in their parameters.

Coefficients = tuple[float | None, ...]


def as_coefficients(values: Iterable[Any]) -> Coefficients:
    """Check numbers that may be unset."""
    found = tuple(map(as_float, values))
    for value in found:
        Range().check("Each coefficient", value)
    return found


def wall_ends(data: Dataset) -> Floats:
    """Return when each series starts and ends, by the wall clock."""
    return np.array([calendar.wall(np.array([calendar.start, calendar.end])) for calendar in map(Calendar.of, data)])


class LogLinear(Activity):
    """An activity whose logarithm is its `design` times its `coefficients`."""

    __slots__ = ()
    coefficients: Coefficients

    @property
    def axis(self) -> Axis:
        """The origin and the unit that its coefficients refer to."""
        return Axis()

    @property
    def params(self) -> dict[str, Any]:
        """The value of each parameter by name, None where it is unset."""
        return dict(zip(self.ranges, self.coefficients, strict=True))

    def _replace(self, params: Mapping[str, float | None]) -> Self:
        return self._with(coefficients=as_coefficients(params.get(name, value) for name, value in self.params.items()))

    def _with(self, **fields: Any) -> Self:
        """Copy with some fields changed. The others are slow to check again."""
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed

    def multiplier(self, times: Any) -> Floats:
        """Return m at datetimes, or at numeric times. After a fit to dates, numbers count its unit since 1970."""
        index = as_index(np.atleast_1d(times) if np.ndim(times) == 0 else times)
        timebase = Timebase.starting_at(index[[index.argmin(), -1]], None)
        if self.axis.seconds is not None:
            # Numbers are read as durations since the origin of all times, which gives them a unit.
            timebase = Timebase(None, timebase.origin if timebase.is_dated else pd.Timedelta(0), self.axis.seconds)
        instants = timebase.times(index)
        return np.exp(self.log_multiplier(self.design(Calendar(timebase, instants.min(), np.ptp(instants)), instants)))

    def log_multiplier(self, design: Array) -> Floats:
        """Return log m."""
        if None in self.coefficients:
            self._require_values()
        return design @ np.array(self.coefficients)

    def log_gradient(self, design: Array) -> Floats:
        """Return the derivatives of log m, which are the design."""
        return design


class Anchored(LogLinear):
    """A function of time, whose origin and unit are those that the user gave, or else those of the data of its fit."""

    __slots__ = ()
    _given: Axis
    _fitted: Axis | None

    @property
    def axis(self) -> Axis:
        """The origin and the unit that its coefficients refer to."""
        return self._fitted or self._given

    @abstractmethod
    def _default_origin(self, data: Dataset) -> float | pd.Timestamp:
        """Return the origin for some data, if none was given."""

    def _anchor(self, data: Dataset) -> Axis:
        """Complete what was given from some data."""
        timebase = data.timebase
        if self._given.seconds is not None and timebase.unit_seconds is None:
            cause = f"{self.name} has a unit of time, but that of these data is unknown. "
            raise DataError(cause + remedy("Name it with {time_unit}."))
        axis = Axis(self._given.origin, self._given.seconds or timebase.unit_seconds)
        if axis.origin is None:
            origin = self._default_origin(data)
            axis = attrs.evolve(axis, origin=origin if timebase.has_dates else origin * axis.units_in(timebase))
        elif timebase.has_dates and not axis.has_dates:
            axis = attrs.evolve(axis, origin=axis.date_at(axis.origin))
        return axis

    def anchored(self, data: Dataset) -> Self:
        """Take the origin and the unit from the data, unless it has them, and refuse data that they cannot place."""
        axis = self._fitted or self._anchor(data)
        for series in data:
            axis.require(series.timebase, self.name)
        return self._with(_fitted=attrs.evolve(axis, spacing=getattr(data.parts[0], "spacing", None)))

    def for_data(self, data: Dataset) -> Self:
        """Start afresh from these data, whatever an earlier fit has set."""
        return self._with(_fitted=None).anchored(data)

    def _axis_arguments(self) -> dict[str, Any]:
        origin, seconds = self._given.as_text()
        return {"origin": origin, "time_unit": seconds, "fitted_axis": self._fitted and self._fitted.as_text()}
