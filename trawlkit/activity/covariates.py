"""Rates that follow observed variables."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.alignment import Lineup, Tables
from trawlkit.activity.base import Quantities
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.curves import Coefficients, LogLinear, as_coefficients
from trawlkit.common.arrays import Floats, first_true
from trawlkit.common.errors import DataError, DataWarning, ModelError, warn
from trawlkit.common.parameters import POSITIVE, Linear, Range
from trawlkit.data.dataset import Dataset
from trawlkit.data.source import quoted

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
