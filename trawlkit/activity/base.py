"""The abstract activity, products of activities, and their values at fixed times."""

from __future__ import annotations

import copy
import datetime
import functools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Array, Floats, first_true
from trawlkit.common.errors import LimitError, ModelError
from trawlkit.common.parameters import Parametric, Range, Space, slopes_by_name
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.series import Observed
from trawlkit.data.time.spacing import localised
from trawlkit.data.time.timebase import Timebase


@attrs.frozen(eq=False)
class Calendar:
    """The time axis of one series.

    Engines count a sampled series' time in equal steps. Its real times stray from those where it steps by months, or
    by days across a change of daylight saving.
    """

    timebase: Timebase
    #: When observation starts, and how long it lasts.
    start: float
    duration: float
    #: The step, if the rows are snapshots.
    step: float | None = None
    #: Some times in equal steps, and the real times that they stand for.
    knots: tuple[Floats, Floats] | None = None
    #: The label of the series, by which it finds its covariates.
    key: str | None = None
    #: The series, if its rows are snapshots.
    snapshots: SampledSeries | None = None

    @classmethod
    def of(cls, series: Observed, ahead: float = 0.0) -> Calendar:
        """Describe a series, and so long after its end."""
        start = float(series.times[0])
        if not isinstance(series, SampledSeries):
            return cls(series.timebase, start, series.duration, key=series.label)
        grid = series.grid_times
        knots = None
        if spacing := series.spacing:
            # Every step has its own date, also where it has no row.
            steps = series.steps - series.steps[0]
            absent = np.setdiff1d(np.arange(math.ceil(steps[-1])), steps)
            future = np.arange(1, math.ceil(ahead / series.dt) + 1)
            dates = spacing.dates_after(series.index[0], absent).append(spacing.dates_after(series.index[-1], future))
            nominal = np.concatenate([grid, start + absent * series.dt, grid[-1] + future * series.dt])
            real = np.append(series.times, series.timebase.times(dates))
            knots = np.sort(nominal), np.sort(real)
        elif not np.allclose(grid, series.times, 0, 1e-9 * series.dt):
            knots = grid, series.times
        return cls(series.timebase, start, float(grid[-1] - start), series.dt, knots, series.label, series)

    @property
    def end(self) -> float:
        """When observation stops."""
        return self.start + self.duration

    def real(self, times: Floats) -> Floats:
        """Convert an engine's times to real ones."""
        return times if self.knots is None else times + np.interp(times, self.knots[0], self.knots[1] - self.knots[0])

    def from_real(self, times: Floats) -> Floats:
        """Invert `real`."""
        return times if self.knots is None else times + np.interp(times, self.knots[1], self.knots[0] - self.knots[1])

    def place(self, labels: pd.Index) -> Floats:
        """Convert labels to an engine's times, however far before or after the series they lie."""
        series = self.snapshots
        if series is None or not isinstance(labels, pd.DatetimeIndex) or (spacing := series.spacing) is None:
            return self.from_real(self.timebase.times(labels))
        if labels.tz is None:
            labels = localised(labels, spacing.zone)
        real = self.timebase.times(labels)
        times = self.from_real(real)
        for row, is_outside in ((0, real < series.times[0]), (-1, real > series.times[-1])):
            steps = spacing.steps_to(series.index[row], labels[is_outside])
            times[is_outside] = series.grid_times[row] + steps * series.dt
        return times

    def wall(self, times: Floats) -> Floats:
        """Return numeric times as they are, and datetimes as the time since 1970 by the local wall clock."""
        origin = self.timebase.origin
        real = self.real(times)
        if not self.timebase.is_dated:
            return real + (origin or 0)
        if isinstance(origin, pd.Timedelta):
            return real + origin.total_seconds() / self.timebase.seconds
        return real + (origin.timestamp() + self._offsets(real)) / self.timebase.seconds

    def _offsets(self, real: Floats) -> Floats | float:
        """Return how many seconds the wall clock is ahead of UTC."""
        origin = self.timebase.origin
        if origin.tz is None or isinstance(origin.tz, datetime.timezone):
            return origin.utcoffset().total_seconds() if origin.tz else 0.0
        seconds = np.floor(origin.timestamp() + real * self.timebase.seconds).clip(-9e9, 9e9).astype(np.int64)
        stamps = pd.DatetimeIndex(seconds.view("datetime64[s]"), tz="UTC")
        return (stamps.tz_convert(origin.tz).tz_localize(None).asi8 - seconds).astype(float)

    def shifts(self, first: float, last: float) -> Floats:
        """Return the times between two others at which the wall clock is put forward or back."""
        if not isinstance(self.timebase.origin, pd.Timestamp) or np.ndim(self._offsets(np.zeros(1))) == 0:
            return np.empty(0)
        day = 86_400 / self.timebase.seconds
        epoch = self.timebase.origin.timestamp() / self.timebase.seconds
        days = np.arange(math.floor((first + epoch) / day), math.ceil((last + epoch) / day) + 1) * day - epoch
        quarters = (days[:-1][np.diff(self._offsets(days)) != 0, None] + np.linspace(0, day, 97)).ravel()
        changes = np.diff(self._offsets(quarters + day / 1e4)) != 0
        found = self.from_real(quarters[1:][changes])
        return found[(found > first) & (found < last)]


#: The most cells into which an integral of an activity is cut.
MAX_CELLS = 20_000_000
#: A derived quantity, with its range.
Quantities = dict[str, tuple[float, Range]]


class Activity(Parametric, ABC):
    r"""A positive multiplier m(t) of the arrival rates, or of the speed of time.

    A subclass is an ``attrs.frozen`` class that declares its parameters with `parameter` and defines `multiplier`.
    ``a * b`` is the product of two. `trawlkit.testing.check_activity` checks a subclass.

    As ``arrivals`` it scales the rates, and as ``clock`` it warps the time of a plain process :math:`X`:

    .. math:: \nu_t(y) = \nu(y)\,m(t), \qquad Y_t = X\left(\int_0^t m(u)\,du\right)

    Attributes
    ----------
    resolution : float, optional
        A length of time over which m is close to a cubic. The default is a two-thousandth of the data.
    period : float, optional
        Its period, if it has one. That helps to integrate it over the time before the data.

    References
    ----------
    Eick, S. G., Massey, W. A. and Whitt, W. (1993). The physics of the Mt/G/∞ queue.

    Examples
    --------
    >>> import attrs, numpy as np
    >>> from trawlkit import Activity, parameter
    >>> @attrs.frozen
    ... class Opening(Activity):
    ...     rush: float | None = parameter(lower=0)
    ...
    ...     def multiplier(self, times):
    ...         return 1 + self.rush * np.exp(-np.abs(times) / 600)
    >>> Opening(rush=2).multiplier(np.array([0.0])).tolist()
    [3.0]
    """

    __slots__ = ()
    resolution: Any = None
    period: Any = None
    #: Whether it depends on time alone, and neither on the series' own past nor on chance.
    is_function_of_time: ClassVar[bool] = True
    #: Whether it acts from one snapshot to the next, and so has no event path.
    acts_on_steps: ClassVar[bool] = False
    #: Why it cannot fill a slot of a model, by the slot's name.
    refusals: ClassVar[dict[str, str]] = {}

    @abstractmethod
    def multiplier(self, times: Floats) -> Floats:
        """Return m at any times, also before the data.

        Numeric times come as they are. Datetimes come as the time since 1970 by the local wall clock, in the data's
        unit.
        """

    def breaks(self, first: float, last: float) -> Any:
        """Return the times between two others at which m jumps or has a corner. By default there are none."""
        return ()

    def __mul__(self, other: Activity) -> Activity:
        return Product((*self.factors, *other.factors)) if isinstance(other, Activity) else NotImplemented

    @property
    def name(self) -> str:
        """The name that summaries show."""
        return type(self).__name__

    @property
    def factors(self) -> tuple[Activity, ...]:
        """The activities that this one is the product of."""
        return (self,)

    @property
    def is_hidden(self) -> bool:
        """Whether it is part of the Gaussian state that a filter must learn from the counts."""
        return False

    # What the built-in activities do in closed form

    def among(self, factors: Sequence[Activity]) -> Self:
        """Return the activity that suits a product of these factors, if its parameters depend on the others."""
        return self

    def anchored(self, data: Dataset) -> Self:
        """Return the activity to evaluate on these data, or raise an error if it cannot place their times."""
        return self

    def for_data(self, data: Dataset) -> Self:
        """Return the activity to fit to these data, or raise an error if they cannot show it."""
        return self

    def centred(self, data: Dataset, held: Collection[str]) -> Self:
        """Return the same effect times a constant, if that lets a fit tell its free parameters from the rates."""
        return self

    def check_future(self, calendar: Calendar, horizon: float) -> None:
        """Raise an error, or warn, if it cannot be trusted so long after a series."""

    @property
    def opening(self) -> Any:
        """The time at which a simulation starts by default, if it is not 0."""
        return None

    def ceilings(self) -> Mapping[str, float]:
        """Return, for any parameter that needs one, the value from which a penalty holds its estimate back."""
        return {}

    def without_intervals(self) -> Mapping[str, str]:
        """Return, for any parameter whose confidence interval would not hold, the reason."""
        return {}

    def started(self, data: Dataset) -> Self:
        """Give a starting value to each parameter that has none."""
        space = Space(self)
        times = data.parts[0].times[:: len(data.parts[0]) // 100 + 1]
        design = self.design(Calendar.of(data.parts[0]), times)
        return space.first_valid(lambda trial: trial.log_multiplier(design))

    def design(self, calendar: Calendar, times: Floats) -> Array:
        """Return what `log_multiplier` needs to know of some times, which no parameter affects."""
        return calendar.wall(times)

    def log_multiplier(self, design: Array) -> Floats:
        """Return log m, having checked `multiplier`."""
        self._require_values()
        with np.errstate(all="ignore"):
            values = np.asarray(self.multiplier(design), dtype=float)
        if values.shape != design.shape:
            problem = f"shape {values.shape} for times of shape {design.shape}"
        elif (position := first_true(~((values > 0) & (values < math.inf)))) is not None:
            problem = f"{values[position]} at {design[position]:g}, in {self}"
        else:
            return np.log(values)
        raise ModelError(f"{self.name}.multiplier returned {problem}. It must return a positive number for each time.")

    def log_gradient(self, design: Array) -> Floats:
        """Return the derivatives of log m, with a column for each parameter."""
        slopes = slopes_by_name(lambda trial: trial.log_multiplier(design), self)
        return np.reshape(list(slopes.values()), (len(slopes), len(design))).T

    def cell_length(self, calendar: Calendar) -> float:
        """Return a length of time over which m is close to a cubic; infinity if it is constant between its breaks."""
        of_period = self.period and self.period / 128
        return self.resolution or of_period or calendar.step or calendar.duration / 2000 or 1.0

    def cell_breaks(self, calendar: Calendar, first: float, last: float) -> Floats:
        """Return `breaks` in an engine's times."""
        ends = np.array([first, last])
        offsets = np.unique(calendar.wall(ends) - ends)
        return np.subtract.outer(np.asarray(self.breaks(*calendar.wall(ends)), dtype=float), offsets).ravel()

    def past(self, calendar: Calendar) -> tuple[float, float]:
        """Return how long before the start it settles down, and the period with which it repeats before that, or 0."""
        return 0.0, self.period or max(calendar.duration, 100 * self.cell_length(calendar))

    def quantities(self, data: Dataset) -> Quantities:
        """Return what a summary says of it, beyond its parameters."""
        return {}


@attrs.frozen(repr=False)
class Product(Activity):
    """The product of several activities, as ``a * b`` makes it."""

    parts: tuple[Activity, ...]

    def __attrs_post_init__(self) -> None:
        names = [name for part in self.parts for name in part.ranges]
        kinds = [type(part) for part in self.parts if not part.is_function_of_time]
        if len(set(names)) < len(names) or len(set(kinds)) < len(kinds):
            raise ModelError(f"Two factors of {self} have a parameter of one name. Leave one out, or rename it.")

    def __repr__(self) -> str:
        return " * ".join(map(repr, self.parts))

    @property
    def name(self) -> str:
        """The name that summaries show."""
        return " * ".join(part.name for part in self.parts)

    @property
    def factors(self) -> tuple[Activity, ...]:
        """The activities that this one is the product of."""
        return self.parts

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        return {name: allowed for part in self.parts for name, allowed in part.ranges.items()}

    @property
    def params(self) -> dict[str, Any]:
        """The value of each parameter by name, None where it is unset."""
        return {name: value for part in self.parts for name, value in part.params.items()}

    def _replace(self, params: Mapping[str, float | None]) -> Self:
        return type(self)(tuple(part._replace(params) for part in self.parts))

    def multiplier(self, times: Floats) -> Floats:
        """Return the product of the factors' values."""
        return np.prod([part.multiplier(times) for part in self.parts], axis=0)

    def started(self, data: Dataset) -> Self:
        """Give a starting value to each parameter that has none."""
        return type(self)(tuple(part.started(data) for part in self.parts))

    def _require_values(self) -> None:
        for part in self.parts:
            part._require_values()

    def quantities(self, data: Dataset) -> Quantities:
        """Return what a summary says of each factor."""
        return {name: value for part in self.parts for name, value in part.quantities(data).items()}


def product_of(factors: Sequence[Activity]) -> Activity | None:
    """Return the product of some factors, or None if there are none."""
    return functools.reduce(operator.mul, factors) if factors else None


def settled(activity: Any) -> Any:
    """Let each factor of an activity see the others."""
    if not isinstance(activity, Activity):
        return activity
    factors = activity.factors
    suited = [factor.among(factors) for factor in factors]
    return activity if all(map(operator.is_, suited, factors)) else product_of(suited)


def factors_in(activity: Activity | None) -> tuple[Activity, ...]:
    """Return the factors of an activity, or none if there is no activity."""
    return activity.factors if activity else ()


def functions_of_time(activity: Activity | None) -> list[Activity]:
    """Return the factors that depend on time alone."""
    return [factor for factor in factors_in(activity) if factor.is_function_of_time]


def acting_on_steps(activity: Activity | None) -> Activity | None:
    """Return the product of the factors that act from one snapshot to the next, if there are any."""
    return product_of([factor for factor in factors_in(activity) if factor.acts_on_steps])


def cell_edges(factors: list[Activity], calendar: Calendar, first: float, last: float) -> Floats:
    """Cut a span of time into cells, in each of which every factor is smooth. The ends are among the edges."""
    length = min((factor.cell_length(calendar) for factor in factors), default=math.inf)
    if (last - first) / length > MAX_CELLS:
        raise LimitError(
            f"An activity that changes within {calendar.timebase.say(length)} takes more than {MAX_CELLS:,} cells over "
            f"{calendar.timebase.say(last - first)}, which is the limit. Check that its period is in the data's unit."
        )
    edges = [np.linspace(first, last, max(math.ceil((last - first) / length), 1) + 1)]
    edges += [factor.cell_breaks(calendar, first, last) for factor in factors]
    edges += [calendar.shifts(first, last)] if length < math.inf else []
    found = np.unique(np.concatenate(edges))
    return found[(found >= first) & (found <= last)]


class Curve:
    """The part of an activity that depends on time alone, at fixed times and under any parameters."""

    def __init__(self, activity: Activity | None, calendar: Calendar, times: Floats) -> None:
        self.shape = times.shape
        self._designs = [factor.design(calendar, times.ravel()) for factor in functions_of_time(activity)]

    @classmethod
    def stacked(cls, curves: Sequence[Curve]) -> Curve:
        """Join curves of one activity along their first axis."""
        joined = copy.copy(curves[0])
        joined.shape = (sum(curve.shape[0] for curve in curves), *joined.shape[1:])
        joined._designs = [np.concatenate(parts) for parts in zip(*(curve._designs for curve in curves), strict=True)]
        return joined

    def log(self, activity: Activity | None) -> Floats:
        """Return log m."""
        total = np.zeros(math.prod(self.shape))
        for factor, design in zip(functions_of_time(activity), self._designs, strict=True):
            total += factor.log_multiplier(design)
        return total.reshape(self.shape)

    def gradients(self, activity: Activity | None, rows: slice = slice(None)) -> dict[str, Floats]:
        """Return the derivative of log m by each parameter, at the flattened times."""
        pairs = zip(functions_of_time(activity), self._designs, strict=True)
        tables = [(factor.ranges, factor.log_gradient(design[rows])) for factor, design in pairs]
        return {name: table[:, column] for names, table in tables for column, name in enumerate(names)}

    def sums_of_gradients(self, activity: Activity | None, weights: Floats) -> dict[str, Floats]:
        """Return the derivatives of the sum of ``weights * log m`` along each row of a matrix of times."""
        found: dict[str, Floats] = {}
        for factor, design in zip(functions_of_time(activity), self._designs, strict=True):
            table = factor.log_gradient(design).reshape(*self.shape, len(factor.ranges))
            found.update(zip(factor.ranges, (weights[:, None, :] @ table)[:, 0].T, strict=True))
        return found

    def pull(self, activity: Activity | None, weights: Floats) -> dict[str, float]:
        """Return the derivatives of the sum of ``weights * log m``."""
        pairs = zip(functions_of_time(activity), self._designs, strict=True)
        sums = [(factor.ranges, weights.ravel() @ factor.log_gradient(design)) for factor, design in pairs]
        return {name: slope for names, slopes in sums for name, slope in zip(names, slopes.tolist(), strict=True)}
