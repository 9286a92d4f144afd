"""Activities whose logarithm is linear in their parameters, and the origin and the unit of time that those rest on."""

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

from trawlkit.activity.base import Activity, Calendar, Quantities
from trawlkit.common.arrays import Array, Floats
from trawlkit.common.errors import DataError, ModelError, remedy
from trawlkit.common.parameters import POSITIVE, Linear, Range, as_float
from trawlkit.data.dataset import Dataset
from trawlkit.data.time.spacing import Spacing, localised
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


# An activity that rises or falls steadily.

#: Over so small a part of the data, even a thousandfold trend is close to a cubic.
_CELLS_OF_A_TREND = 200


@attrs.frozen(init=False, repr=False)
class Trend(Anchored):
    r"""A steady rise or fall, from the start of the data.

    With :math:`t_0` for that start,

    .. math:: \log m(t) = \mathrm{slope} \cdot \max(t - t_0, 0)

    Parameters
    ----------
    slope : float, optional
        The change in log m per unit of time.
    origin : float or datetime, optional
        When the trend starts. By default each fit of the slope sets it to the start of its data. Forecasts and new
        data then go on along the same line.
    time_unit : str, optional
        The unit that the slope is per. The default is the data's.
    fitted_axis : pair, optional
        As for `Seasonal`.
    span : float, optional
        The length of time that sets the scale of the slope in a search. A fit sets it too.

    References
    ----------
    Eick, S. G., Massey, W. A. and Whitt, W. (1993). The physics of the Mt/G/∞ queue.

    Examples
    --------
    >>> from trawlkit import Trend
    >>> Trend(slope=0.1, origin=0).multiplier([-5, 0, 10]).round(3).tolist()
    [1.0, 1.0, 2.718]
    """

    coefficients: Coefficients
    span: float
    _given: Axis
    _fitted: Axis | None

    def __init__(
        self,
        slope: float | None = None,
        *,
        origin: Any = None,
        time_unit: Any = None,
        fitted_axis: tuple[Any, float | None] | None = None,
        span: float = 1.0,
    ) -> None:
        self.__attrs_init__(as_coefficients([slope]), span, Axis(origin, time_unit), fitted_axis and Axis(*fitted_axis))

    def __repr__(self) -> str:
        return f"Trend(slope={self.slope}{self.axis.as_arguments()})"

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild this trend."""
        return {"slope": self.slope, "span": self.span} | self._axis_arguments()

    @property
    def origin(self) -> Any:
        """When it starts, as a number that `multiplier` takes: for dates, the time since 1970 in its unit."""
        if self.axis.has_dates and self.axis.seconds is not None:
            return self.axis.wall_origin(Timebase())
        return self.axis.origin

    @property
    def slope(self) -> float | None:
        """The change in log m per unit of time."""
        return self.coefficients[0]

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        return {"slope": Linear(unit=1 / self.span)}

    def _default_origin(self, data: Dataset) -> float | pd.Timestamp:
        starts = wall_ends(data)[:, 0]
        first = data.parts[int(starts.argmin())]
        return first.label_at(first.times[0]) if first.timebase.has_dates else float(starts.min())

    def anchored(self, data: Dataset) -> Self:
        """Also note the time that the data reach from the origin, unless a fit has done so."""
        trend = Anchored.anchored(self, data)
        if self._fitted is not None:
            return trend
        reach = float(wall_ends(data).max()) - trend.axis.wall_origin(data.timebase)
        return trend._with(span=abs(reach) * trend.axis.units_in(data.timebase) or 1.0)

    def multiplier(self, times: Any) -> Floats:
        """Return m at datetimes, or at numeric times. After a fit to dates, numbers count its unit since 1970."""
        axis = self.axis
        index = as_index(np.atleast_1d(times) if np.ndim(times) == 0 else times)
        if axis.spacing is None or axis.seconds is None or not isinstance(index, pd.DatetimeIndex):
            return LogLinear.multiplier(self, index)
        # The fit counted each month, or each working day, as one length of time.
        origin = _in_zone(pd.DatetimeIndex([axis.origin]), axis.spacing.zone)[0]
        steps = axis.spacing.steps_from(origin, _in_zone(index, axis.spacing.zone))
        elapsed = np.maximum(steps, 0.0) * axis.spacing.seconds / axis.seconds
        return np.exp(self.log_multiplier(elapsed[:, None]))

    @property
    def opening(self) -> Any:
        """The origin."""
        return self.axis.origin

    def _corner(self, calendar: Calendar) -> float:
        """Return when the trend starts, in an engine's time."""
        axis = self.axis
        timebase = calendar.timebase
        if axis.origin is None:
            return calendar.start
        if axis.has_dates and timebase.has_dates:
            return float(calendar.place(_in_zone(pd.DatetimeIndex([axis.origin]), timebase.origin.tz))[0])
        return calendar.start + axis.wall_origin(timebase) - float(calendar.wall(np.array([calendar.start]))[0])

    def design(self, calendar: Calendar, times: Floats) -> Floats:
        """Return the time since the trend started."""
        return np.maximum(times - self._corner(calendar), 0.0)[:, None] * self.axis.units_in(calendar.timebase)

    def cell_length(self, calendar: Calendar) -> float:
        """Return a time over which even a steep trend changes little."""
        units = self.axis.units_in(calendar.timebase)
        if self._fitted is not None:
            return self.span / units / _CELLS_OF_A_TREND
        return (calendar.duration or 1 / abs(units * (self.slope or 1.0))) / _CELLS_OF_A_TREND

    def cell_breaks(self, calendar: Calendar, first: float, last: float) -> Floats:
        """Return the corner at which it starts."""
        return np.array([self._corner(calendar)])

    def past(self, calendar: Calendar) -> tuple[float, float]:
        """It is level before its origin."""
        return max(calendar.start - self._corner(calendar), 0.0), 0.0

    def quantities(self, data: Dataset) -> Quantities:
        """Return the ratio of the rate at the end of the data to that at the start."""
        calendars = map(Calendar.of, data)
        elapsed = [self.design(calendar, np.array([calendar.start, calendar.end])) for calendar in calendars]
        return {"trend_ratio": (math.exp(self.params["slope"] * np.ptp(elapsed)), POSITIVE)}


def _in_zone(dates: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Put dates in a zone. Where either has none, they keep their time by the wall clock."""
    if dates.tz is not None and zone is not None:
        return dates.tz_convert(zone)
    return localised(dates.tz_localize(None), zone)
