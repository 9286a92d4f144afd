"""Rates that follow observed variables."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.base import Quantities
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.curves import Coefficients, LogLinear, as_coefficients
from trawlkit.arrays import Floats, first_true
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.source import quoted
from trawlkit.data.time.clock import as_index
from trawlkit.errors import DataError, ModelError
from trawlkit.parameters import POSITIVE, Linear, Range


def _checked(frame: Any) -> pd.DataFrame:
    """Copy a table of numbers by increasing time, or say what is wrong with it."""
    if isinstance(frame, pd.Series) and frame.name is None:
        frame = frame.rename("x")
    if not isinstance(frame, pd.DataFrame | pd.Series) or not frame.size:
        raise DataError("Covariates takes a pandas DataFrame or Series with at least one row, indexed like the data.")
    frame = pd.DataFrame(frame).rename(columns=str)
    index = as_index(frame.index, "covariates' times")
    if not (index.is_monotonic_increasing and index.is_unique and frame.columns.is_unique):
        raise DataError("The covariates need distinct names, and times that increase. Sort them, and drop any repeats.")
    columns = {}
    for name, column in frame.items():
        if column.dtype.kind not in "biuf":
            raise DataError(f"The covariate {quoted(name)} is not numeric. Make indicators with pandas.get_dummies.")
        columns[name] = column.to_numpy(float, na_value=np.nan)
        if (row := first_true(~np.isfinite(columns[name]))) is not None:
            raise DataError(f"The covariate {quoted(name)} is missing at {index[row]}. Fill it in, or drop that row.")
    return pd.DataFrame(columns, index.rename("time"), copy=True)


def _are_alike(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    """Compare the times as instants, whichever library holds their zone."""
    same_times = np.array_equal(first.index.to_numpy(object), second.index.to_numpy(object))
    return same_times and first.reset_index(drop=True).equals(second.reset_index(drop=True))


@attrs.frozen(init=False, repr=False)
class Covariates(LogLinear):
    r"""A log-linear effect of observed variables.

    For an event path, a row holds from its time until the next row, and the last for as long as the longest before it.
    For a sampled series, the row at a time drives the arrivals that are first seen then. The first row also stands for
    all earlier times. A forecast needs rows up to its horizon.

    With :math:`x(t)` the row that holds at :math:`t`,

    .. math:: \log m(t) = x(t)^\top \beta

    Parameters
    ----------
    frame : DataFrame or Series
        A column for each variable, indexed by times of the same kind as the data's.
    coefficients : sequence or mapping of float, optional
        The β of each column. They are named ``beta[column]``.
    spreads : sequence of float, optional
        The scale of each column in a search. The default is its standard deviation.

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

    _frame: pd.DataFrame = attrs.field(eq=attrs.cmp_using(eq=_are_alike), hash=False)
    coefficients: Coefficients
    _spreads: tuple[float, ...] = attrs.field(eq=False)
    _ranges: Mapping[str, Range] = attrs.field(eq=False)

    def __init__(
        self,
        frame: Any,
        coefficients: Iterable[float | None] | Mapping[str, float] | None = None,
        *,
        spreads: Iterable[float] | None = None,
    ) -> None:
        frame = _checked(frame)
        if coefficients is None or hasattr(coefficients, "keys"):
            by_name: Any = {} if coefficients is None else dict(coefficients)  # type: ignore[arg-type]
            coefficients = [*(by_name.pop(name, None) for name in frame), *by_name.values()]
        if len(values := as_coefficients(coefficients)) != frame.shape[1]:
            raise ModelError(f"Give one coefficient for each of the columns {list(frame.columns)}, and no others.")
        spreads = tuple(frame.std(ddof=0).tolist() if spreads is None else spreads)
        ranges = {
            f"beta[{name}]": Linear(unit=1 / (spread or 1.0)) for name, spread in zip(frame, spreads, strict=True)
        }
        self.__attrs_init__(frame, values, spreads, ranges)

    def __repr__(self) -> str:
        return (
            f"Covariates({dict(zip(self._frame.columns, self.coefficients, strict=True))}, {len(self._frame):,} rows)"
        )

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild these covariates."""
        return {"frame": self._frame, "coefficients": self.coefficients, "spreads": self._spreads}

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the variables."""
        return self._frame.copy()

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        return self._ranges

    def extended(self, frame: Any) -> Self:
        """Return the same effect with more rows, which replace any at the same times."""
        more = _checked(frame)
        if absent := [name for name in self._frame if name not in more]:
            raise DataError(f"The new rows lack the covariates {absent}. Give every column.")
        joined = pd.concat([self._frame[~self._frame.index.isin(more.index)], more[self._frame.columns]])
        return type(self)(joined.sort_index(), self.coefficients, spreads=self._spreads)

    def _times(self, calendar: Calendar) -> Floats:
        """Return the rows' real times."""
        if calendar.clock.is_dated != (self._frame.index.dtype.kind in "mM"):
            kinds = ("numbers", "datetimes")[:: 1 if calendar.clock.is_dated else -1]
            raise DataError(f"The covariates are indexed by {kinds[0]}, and the data by {kinds[1]}. Index them alike.")
        return calendar.clock.times(self._frame.index)

    def design(self, calendar: Calendar, times: Floats) -> Floats:
        """Return the row that holds at each time."""
        rows, real = self._times(calendar), calendar.real(times)
        slack = 1e-4 * calendar.step if calendar.step else 0.0
        last = rows[-1] + (slack if calendar.step else np.diff(rows).max(initial=0) * (1 + 1e-9))
        if rows[0] > calendar.start + slack or real.max(initial=-math.inf) > last:
            needed = calendar.clock.labels(np.array([calendar.start, real.max(initial=calendar.start)]))
            first, final = self._frame.index[[0, -1]]
            gap = (
                f"start after the data do, at {needed[0]}"
                if rows[0] > calendar.start + slack
                else f"are needed after {final}"
            )
            raise DataError(
                f"The covariates run from {first} to {final}, but they {gap}. Give them rows that cover the data, and "
                "the horizon of any forecast."
            )
        found = np.searchsorted(rows, real - slack) if calendar.step else np.searchsorted(rows, real, "right") - 1
        return self._frame.to_numpy()[np.maximum(found, 0)]

    def require_rows(self, series: SampledSeries) -> None:
        """Raise `DataError` unless there is a row at the time of each row of a sampled series."""
        rows, slack = self._times(Calendar.of(series)), 1e-4 * series.dt
        after = rows[np.minimum(np.searchsorted(rows, series.times - slack), len(rows) - 1)]
        if (row := first_true(after - series.times > slack)) is not None:
            raise DataError(
                f"The covariates have no row at the time of {series.describe_row(row)}. Give one for each row."
            )

    def for_data(self, data: Dataset) -> Self:
        """Refuse covariates that skip a row of a sampled series, or that do not vary over the data."""
        tables = []
        for series in data:
            calendar = Calendar.of(series)
            rows = self._times(calendar)
            inside = rows[(rows > series.times[0]) & (rows < series.closing_time)]
            tables.append(self.design(calendar, calendar.from_real(np.append(inside, series.times[[0, -1]]))))
            if calendar.step:
                self.require_rows(series)
        if (column := first_true(np.ptp(np.concatenate(tables), axis=0) == 0)) is not None:
            raise DataError(
                f"The covariate {quoted(self._frame.columns[column])} is constant over the data, so its effect cannot "
                "be told from the rates. Leave it out: no intercept is needed."
            )
        return self

    @property
    def opening(self) -> Any:
        """The time of the first row."""
        return self._frame.index[0]

    def cell_length(self, calendar: Calendar) -> float:
        """It is constant between its rows."""
        return math.inf

    def cell_breaks(self, calendar: Calendar, first: float, last: float) -> Floats:
        """Return the times of the rows."""
        return calendar.from_real(self._times(calendar))

    def past(self, calendar: Calendar) -> tuple[float, float]:
        """It is level before its first row."""
        return max(calendar.start - self._times(calendar)[0], 0.0), 0.0

    def quantities(self, data: Dataset) -> Quantities:
        """Return the factor by which one more unit of each variable multiplies the rate."""
        pairs = zip(self._frame.columns, self.params.values(), strict=True)
        return {f"rate_ratio[{name}]": (float(np.exp(beta)), POSITIVE) for name, beta in pairs}
