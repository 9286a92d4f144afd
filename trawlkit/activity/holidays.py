"""An effect of holidays on the arrivals of daily, weekly or monthly counts."""

import functools
import math
import re
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.base import Calendar, Quantities
from trawlkit.activity.curves import Coefficients, LogLinear, as_coefficients
from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.errors import DataError, DataWarning, ModelError, remedy, warn
from trawlkit.common.parameters import POSITIVE, Linear, Range
from trawlkit.data.dataset import Dataset
from trawlkit.data.time.timebase import UNIT_SECONDS

_DAY = UNIT_SECONDS["days"]
_MONTH_IN_DAYS = 365.25 / 12
#: Steps of at least so many days are months, and those under the second lie within one day.
_DAYS_OF_A_MONTH = 27
_DAYS_OF_A_DAY = 1.5
#: A time belongs to a step if it is within this share of a step after its end, which allows for rounding.
_SLACK = 1e-4
#: Day 0 of NumPy's count was a Thursday, so Mondays leave this remainder over 7.
_MONDAY = 4
#: A name lists up to so many days of the year, which fit in a line of a summary.
_MOST_DAYS_NAMED = 8


@functools.cache
def _of_country(code: str, first_year: int, last_year: int) -> Ints:
    """Return the public holidays of a country, or of a region such as "DE-BY", as days since 1970."""
    try:
        import holidays
    except ModuleNotFoundError:
        raise ModelError(
            "A country's holidays need the package holidays. Run: pip install holidays. Or list the dates."
        ) from None
    country, _, region = code.upper().partition("-")
    try:
        found = holidays.country_holidays(country, subdiv=region or None, years=range(first_year, last_year + 1))
    except NotImplementedError:
        raise ModelError(
            f"There is no calendar of holidays for {code!r}. Give a country's code, such as 'IT', that of a region, "
            "such as 'DE-BY', or a list of dates."
        ) from None
    return np.array(sorted(found), dtype="datetime64[D]").astype(np.int64)


def _as_days(given: Any) -> str | tuple[str, ...]:
    """Check a country's code, or put some dates in order as text."""
    if isinstance(given, str) and not given[:1].isdigit():
        _of_country(given, 2000, 2000)
        return given.upper()
    listed = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    is_yearly = all(re.fullmatch(r"\d\d-\d\d", str(date)) for date in listed)
    leap_year = "2000-" if is_yearly else ""
    try:
        dates = pd.DatetimeIndex(pd.to_datetime([leap_year + str(date) for date in listed], format="ISO8601"))
    except (ValueError, TypeError):
        dates = pd.DatetimeIndex([])
    if not len(dates) or dates.hasnans or any(isinstance(date, int | float | np.number) for date in listed):
        raise ModelError(
            "Holidays takes a country's code, such as 'IT'; or one or more dates, such as '2024-12-25'; or days of "
            "every year, such as '12-25'."
        )
    return tuple(sorted(set(dates.strftime("%m-%d" if is_yearly else "%Y-%m-%d"))))


@functools.cache
def _in_every_year(days: tuple[str, ...], first_year: int, last_year: int) -> Ints:
    """Return some days of the year as days since 1970. Only leap years have a 29 February."""
    dates = np.arange(np.datetime64(f"{first_year:04}-01-01"), np.datetime64(f"{last_year + 1:04}-01-01"))
    return dates[np.isin([date[5:] for date in dates.astype(str)], days)].astype(np.int64)


@attrs.frozen(init=False, repr=False)
class Holidays(LogLinear):
    r"""An effect for the steps that hold a holiday, in a series or a panel with dates.

    With :math:`h_n` for the number of holidays in step :math:`n`, which for a day or an hour is 0 or 1,

    .. math:: \log m_n = \beta\,h_n

    The effect is known for any horizon, so a forecast needs no table of the future. Under ``varying="covariates"`` each
    series of a panel has its own.

    Parameters
    ----------
    days : str or sequence of dates
        The code of a country or a region in the package ``holidays``, such as "IT" or "DE-BY"; the dates, which
        should reach to the end of any forecast; or days of every year, such as "12-25".
    coefficient : float, optional
        The β, which is named ``beta[holiday]``.
    labels : {"start", "end"}, optional
        Whether a row's date is the first or the last day of its step. By default a month is that of its date, a week
        starts on its date if that is a Monday, and any other week ends on it.
    name : str
        The name of the effect, so that a model can have several.

    References
    ----------
    Bell, W. R. and Hillmer, S. C. (1983). Modeling time series with calendar variation.

    Examples
    --------
    >>> from trawlkit import Holidays
    >>> Holidays(["2024-12-25"], -1).multiplier(["2024-12-24", "2024-12-25"]).round(2).tolist()
    [1.0, 0.37]
    """

    days: str | tuple[str, ...]
    coefficients: Coefficients
    labels: str | None
    _effect: str

    refusals: ClassVar[dict[str, str]] = {"clock": "Holidays act on the arrivals, so pass them as arrivals=."}

    def __init__(
        self, days: Any, coefficient: float | None = None, *, labels: str | None = None, name: str = "holiday"
    ) -> None:
        if labels not in (None, "start", "end"):
            raise ModelError(f'labels takes "start" or "end", not {labels!r}.')
        self.__attrs_init__(_as_days(days), as_coefficients([coefficient]), labels, str(name))

    def __repr__(self) -> str:
        return f"{self.name[:-1]}, coefficient={self.coefficients[0]})"

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild it."""
        return {"days": self.days, "coefficient": self.coefficients[0], "labels": self.labels, "name": self._effect}

    @property
    def name(self) -> str:
        """The name that summaries show."""
        if isinstance(self.days, str):
            return f"Holidays({self.days})"
        if not self._is_yearly:
            return f"Holidays({len(self.days):,} dates)"
        if len(self.days) > _MOST_DAYS_NAMED:
            return f"Holidays({len(self.days):,} dates a year)"
        return f"Holidays({', '.join(self.days)})"

    @property
    def _is_yearly(self) -> bool:
        """Whether it is known for every year."""
        return isinstance(self.days, str) or len(self.days[0]) == len("12-25")

    @property
    def names(self) -> list[str]:
        """The name of its one effect."""
        return [self._effect]

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        return {f"beta[{self._effect}]": Linear(unit=1.0)}

    def _between(self, firsts: Ints, lasts: Ints) -> Ints:
        """Count the holidays from some days to some others, both included."""
        years = np.array([firsts.min(), lasts.max()]).astype("datetime64[D]").astype("datetime64[Y]")
        first_year, last_year = (years.astype(np.int64) + 1970).tolist()
        if isinstance(self.days, str):
            holidays = _of_country(self.days, first_year, last_year)
        elif self._is_yearly:
            holidays = _in_every_year(self.days, first_year, last_year)
        else:
            holidays = np.array(self.days, dtype="datetime64[D]").astype(np.int64)
        return np.searchsorted(holidays, lasts, side="right") - np.searchsorted(holidays, firsts)

    def _spans(self, dates: Ints, days_in_a_step: float) -> tuple[Ints, Ints]:
        """Return the first and the last day of the steps that have some dates."""
        if days_in_a_step < _DAYS_OF_A_DAY:
            return dates, dates
        if days_in_a_step < _DAYS_OF_A_MONTH:
            length = round(days_in_a_step)
            starts = self.labels == "start" if self.labels else length % 7 or dates[0] % 7 == _MONDAY
            return (dates, dates + length - 1) if starts else (dates - length + 1, dates)
        count = round(days_in_a_step / _MONTH_IN_DAYS)
        months = dates.astype("datetime64[D]").astype("datetime64[M]")
        starts = self.labels == "start" if self.labels else months[0].astype("datetime64[D]").astype(int) == dates[0]
        firsts = months if starts else months - (count - 1)
        return firsts.astype("datetime64[D]").astype(np.int64), (firsts + count).astype("datetime64[D]").astype(int) - 1

    def design(self, calendar: Calendar, times: Floats) -> Floats:
        """Return the number of holidays in the step of each time. Before the data it stays as at the first row."""
        if not len(times):
            return np.zeros((0, 1))
        return self._between(*self.days_of_steps(calendar, times)).astype(float)[:, None]

    def days_of_steps(self, calendar: Calendar, times: Floats) -> tuple[Ints, Ints]:
        """Return the first and the last day of the step of each time, as days since 1970."""
        step = calendar.step or 0.0
        if step:
            times = calendar.start + step * np.ceil((times - calendar.start) / step - _SLACK).clip(0)
        in_days = calendar.timebase.seconds / _DAY
        dates = np.floor(calendar.wall(times) * in_days + _SLACK / 10).astype(np.int64)
        return self._spans(dates, step * in_days)

    def multiplier(self, times: Any) -> Floats:
        """Return m on some days."""
        dates = pd.DatetimeIndex(np.atleast_1d(times)).tz_localize(None).to_numpy("datetime64[D]").astype(np.int64)
        return np.exp(self.log_multiplier(self._between(dates, dates)[:, None]))

    def anchored(self, data: Dataset) -> Self:
        """Refuse data that have no dates, or no steps."""
        if not data.timebase.has_dates:
            raise DataError("Holidays needs dates, but these data have none. Pass a Series with dates in its index.")
        if data.is_events:
            raise DataError(remedy("Holidays is for snapshots, and not for an event path. Fit {sample}."))
        return self

    def for_data(self, data: Dataset) -> Self:
        """Also refuse data in which every step that has a count holds as many holidays."""
        self.anchored(data)
        parts = [getattr(data, "pattern", None)] if data.kind == "panel" else list(data)
        seen = [self.design(Calendar.of(series), series.grid_times[series.observed()[0]]) for series in parts if series]
        if not np.ptp(np.concatenate(seen)):
            raise DataError(
                f"No count falls on any of {self.name}, or all do, so its effect cannot be told from the rates. Check "
                "the dates, or leave it out."
            )
        return self

    def check_future(self, calendar: Calendar, horizon: float) -> None:
        """Warn if a list of dates seems to end before the horizon does."""
        if self._is_yearly or len(self.days) < 2:
            return
        holidays = np.array(self.days, dtype="datetime64[D]").astype(np.int64)
        until = calendar.wall(np.array([calendar.end + horizon]))[0] * calendar.timebase.seconds / _DAY
        if until > holidays[-1] + np.diff(holidays).max():
            warn(f"The holidays end at {self.days[-1]}, so the forecast has no later one. List those too.", DataWarning)

    def cell_length(self, calendar: Calendar) -> float:
        """It is constant within each step."""
        return math.inf

    def cell_breaks(self, calendar: Calendar, first: float, last: float) -> Floats:
        """Return the ends of the steps after which it changes."""
        step = calendar.step or 1.0
        steps = np.arange(max((first - calendar.start) // step, 0), max((last - calendar.start) // step + 2, 0))
        ends = calendar.start + step * steps
        return ends[:-1][np.diff(self.design(calendar, ends)[:, 0]) != 0]

    def past(self, calendar: Calendar) -> tuple[float, float]:
        """It is level before the data."""
        return 0.0, 0.0

    def quantities(self, data: Dataset) -> Quantities:
        """Return the factor by which one holiday multiplies the rate."""
        return {f"rate_ratio[{self._effect}]": (math.exp(self.coefficients[0] or 0.0), POSITIVE)}
