"""An activity that rises or falls steadily."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.base import Quantities
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.curves import Anchored, Axis, Coefficients, LogLinear, as_coefficients, wall_ends
from trawlkit.common.arrays import Floats
from trawlkit.common.parameters import POSITIVE, Linear, Range
from trawlkit.data.dataset import Dataset
from trawlkit.data.time.spacing import localised
from trawlkit.data.time.timebase import Timebase, as_index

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
