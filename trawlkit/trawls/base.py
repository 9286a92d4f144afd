"""The abstract trawl, with numerical defaults for everything but its survival function."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import numpy as np

from trawlkit.common.arrays import TINY, Array, Floats, like
from trawlkit.common.errors import ModelError
from trawlkit.common.parameters import Parametric, Range

# Integrals and inverses of a survival function that may have steps, a bounded support or a heavy tail.
#
# SciPy's routines take one integral or root at a time, and can miss a step. These take whole arrays.

Decreasing = Callable[[Floats], Floats]

#: The logs of the ages that can matter, in any unit of time.
_LOG_AGES = np.arange(-80.0, 321.0)
#: Ages so far below the one that adds most, in logs, add nothing. Nor do older ones that add this share of it.
_YOUNGEST = 40
_SPENT = 1e-30
#: A panel is done once two rules agree to this share of the largest. A noisy function gets no more than so many.
_TOLERANCE = 1e-13
_MOST_PANELS = 100_000
#: These leave every digit of an age.
_BISECTIONS = 55


def _clenshaw_curtis(order: int) -> tuple[Array, Array]:
    nodes = np.cos(np.pi * np.arange(order + 1) / order)
    integrals = [0.0 if k % 2 else 2 / (1 - k * k) for k in range(order + 1)]
    return nodes, np.linalg.solve(np.polynomial.chebyshev.chebvander(nodes, order).T, integrals)


# These rules include the ends of a panel, so a step in a monotone function cannot hide from them.
_NODES, _FINE = _clenshaw_curtis(24)
_COARSE = _clenshaw_curtis(12)[1]


def integrate_tails(survival: Decreasing, lags: Floats) -> Floats:
    """Integrate `survival` from each of `lags` to infinity, adaptively in the logarithm of age."""
    heights = _heights(survival)
    peak = int(heights.argmax())
    grid = _LOG_AGES[max(peak - _YOUNGEST, 0) : len(heights)]
    beyond = 0.0
    if len(heights) == len(_LOG_AGES) and heights[-1] > 0:  # a power law: continue it
        decay = math.log(heights[-2] / heights[-1])
        beyond = heights[-1] / decay if decay > 1e-9 else math.inf
    inside = np.log(np.clip(lags, math.exp(grid[0]), math.exp(grid[-1])))
    edges = np.union1d(grid, inside)

    pieces = np.zeros(len(edges))
    owner = np.arange(len(edges) - 1)
    left = edges[:-1]
    right = edges[1:]
    while len(owner):
        half = (right - left) / 2
        ages = np.exp((left + half)[:, None] + half[:, None] * _NODES)
        terms = survival(ages.ravel()).reshape(ages.shape) * ages
        fine = terms @ _FINE * half
        done = np.abs(fine - terms[:, ::2] @ _COARSE * half) <= _TOLERANCE * heights[peak]
        done |= len(owner) > _MOST_PANELS + len(edges)
        np.add.at(pieces, owner[done], fine[done])
        owner = np.tile(owner[~done], 2)
        middle = (left + half)[~done]
        left = np.append(left[~done], middle)
        right = np.append(middle, right[~done])
    return np.cumsum(pieces[::-1])[::-1][np.searchsorted(edges, inside)] + beyond


def _heights(survival: Decreasing) -> Floats:
    """Return age * survival on the grid, as far as it matters. A formula may overflow beyond that."""
    heights = np.empty(0)
    for ages in np.split(np.exp(_LOG_AGES), [90, 110, 150]):
        heights = np.append(heights, survival(ages) * ages)
        spent = np.flatnonzero(heights <= _SPENT * np.maximum.accumulate(heights))
        if len(spent):
            return heights[: max(spent[0], 1) + 1]
    return heights


def invert(function: Decreasing, levels: Floats) -> Floats:
    """Find the ages at which a decreasing function falls to `levels`, by bisection in logs."""
    top = 0.0
    lowest = levels.min(initial=1.0)
    while top < _LOG_AGES[-1] and function(np.exp([top]))[0] > lowest:
        top += 4
    low = np.full(len(levels), _LOG_AGES[0])
    width = top - _LOG_AGES[0]
    for _ in range(_BISECTIONS if len(levels) else 0):
        width /= 2
        low += width * (function(np.exp(low + width)) > levels)
    return np.exp(low + width)


class Trawl(Parametric, ABC):
    r"""The distribution of an event's lifetime.

    A subclass is an ``attrs.frozen`` class that declares its parameters with `parameter` and defines
    `survival`. The methods `overlap`, `density`, `draw_lifetimes`, `draw_remaining` and `has_long_memory` have
    numerical defaults, which a closed form may override for speed. `trawlkit.testing.check_trawl`
    checks a subclass.

    The survival function :math:`d` fixes the autocorrelation of the process, whatever the basis:

    .. math:: \rho(h) = \frac{\int_h^\infty d(s)\,ds}{\int_0^\infty d(s)\,ds}

    Attributes
    ----------
    memoryless : bool
        True only if lifetimes are exponential and the one parameter is their rate. The exact filters
        need this.

    References
    ----------
    Barndorff-Nielsen, O. E., Lunde, A., Shephard, N. and Veraart, A. E. D. (2014). Integer-valued trawl processes: a
    class of stationary infinitely divisible processes.

    Examples
    --------
    >>> import attrs, numpy as np
    >>> from trawlkit import Trawl, parameter
    >>> @attrs.frozen
    ... class Uniform(Trawl):
    ...     longest: float | None = parameter(lower=0)
    ...
    ...     def survival(self, age):
    ...         return np.maximum(1 - age / self.longest, 0)
    >>> round(Uniform(longest=4).acf(2.0), 6)
    0.25
    """

    __slots__ = ()
    memoryless: ClassVar[bool] = False

    @abstractmethod
    def survival(self, age: Floats) -> Floats:
        """Return the chance that an event outlives each `age`: 1 at zero, and never rising."""

    # What a closed form may override

    def overlap(self, lag: Any) -> Any:
        """Return the integral of `survival` from each `lag` on: the area two trawls that far apart share."""
        return like(lag, integrate_tails(self.checked_survival, np.ravel(lag).astype(float)))

    def density(self, age: Floats) -> Floats:
        """Return the density of the lifetime at each positive `age`: minus the slope of `survival`."""
        before = self.checked_survival(age / 2)
        share = (before - self.checked_survival(1.5 * age)) / (before + TINY)
        reach = age * np.clip(1e-9 / (share + TINY), 1e-5, 0.5)  # wider where the fall is lost in rounding
        return np.maximum(self.checked_survival(age - reach) - self.checked_survival(age + reach), 0.0) / (2 * reach)

    def draw_lifetimes(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the lifetimes of `count` new events."""
        return invert(self.checked_survival, 1 - rng.random(count))

    def draw_remaining(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the remaining lives of `count` events found alive in the stationary state."""
        return invert(self.acf, 1 - rng.random(count))

    def has_long_memory(self) -> bool:
        """Tell whether the autocorrelation fails to be integrable."""
        near, far = self.checked_survival(self.area() * np.array([1e12, 1e13]))
        return bool(far > 0 and math.log10(near / far) <= 2 + 1e-6)

    def starts(self, timescale: float) -> list[Self]:
        """Return trawls to start a search from, for data whose correlation fades over `timescale`.

        Parameters that are set stay as they are. The default tries each of the others as a pure number,
        a time, a rate and the square roots of those.
        """
        unset = {name: self.ranges[name] for name, value in self.params.items() if value is None}
        powers = (0, 1, -1, 0.5, -0.5) if len(unset) <= 3 else (0, 1, -1)
        choices = [
            [ends.from_line(power * math.log(timescale)) for power in powers]
            if math.isinf(ends.upper - ends.lower)
            else [ends.from_line(0.0)]
            for ends in unset.values()
        ]
        return [self._replace(dict(zip(unset, values, strict=True))) for values in itertools.product(*choices)]

    def spanning(self, shortest: float, mean: float) -> list[Self]:
        """Return trawls to start from, for an event path whose lifetimes may run from `shortest` to beyond a `mean`."""
        return self.starts(mean)

    @property
    def simplification(self) -> str:
        """What to try if the data do not determine its parameters."""
        return ""

    def enlarged(self) -> "Trawl | None":
        """Return the next larger trawl of its kind, with no values, if there is one that a search should try."""
        return None

    def quantities(self) -> dict[str, tuple[float, Range]]:
        """Return what a summary says of it beyond its parameters, each with its range."""
        return {}

    def relabelled(self) -> Self:
        """Return the same trawl under its conventional parameters, where several describe it."""
        return self

    # What follows from those

    @property
    def name(self) -> str:
        """The name that summaries show."""
        return type(self).__name__

    @property
    def rate_name(self) -> str:
        """The name of a `memoryless` trawl's one parameter, the rate at which each event departs."""
        (name,) = self.ranges
        return name

    def area(self) -> float:
        """Return the area of the trawl, which is the mean lifetime."""
        return float(self.checked_overlap(np.zeros(1))[0])

    def acf(self, lags: Any) -> Any:
        """Return the autocorrelation of the process at `lags`, in units of time."""
        overlaps = self.checked_overlap(np.abs(np.append(0.0, np.asarray(lags, dtype=float))))
        return like(lags, overlaps[1:] / overlaps[0])

    def half_life(self) -> float:
        """Return the lag at which the autocorrelation is one half."""
        return float(invert(self.acf, np.array([0.5]))[0])

    def quantile(self, levels: Any) -> Any:
        """Return the ages by which these shares of all events have left."""
        return like(levels, invert(self.checked_survival, 1 - np.ravel(levels).astype(float)))

    def filled(self, guesses: Iterable[Iterable[float]]) -> list[Self]:
        """Return a trawl for each guess at all the parameters, in which those that are set stay as they are."""
        given = {name: value for name, value in self.params.items() if value is not None}
        return [self._replace(dict(zip(self.ranges, guess, strict=True)) | given) for guess in guesses]

    def checked_density(self, ages: Floats) -> Floats:
        """Return `density` at a one-dimensional array of ages, having checked it."""
        return self._checked("density", ages, 1e308, "a finite density for each positive age")

    def checked_survival(self, ages: Floats) -> Floats:
        """Return `survival` at a one-dimensional array of ages, having checked it."""
        return self._checked("survival", ages, 1 + 1e-12, "a probability for each age")

    def checked_overlap(self, lags: Floats) -> Floats:
        """Return `overlap` at a one-dimensional array of lags, having checked it."""
        result = self._checked("overlap", lags, math.inf, "a non-negative area for each lag")
        if result.max(initial=0.0) == math.inf or not result[lags == 0].all():
            raise ModelError(
                f"{self.name}.survival gives a mean lifetime of {result.max()}, in {self}. It must be positive "
                "and finite, so survival must fall faster than 1 / age. Narrow the parameters' ranges."
            )
        return result

    def _checked(self, method: str, at: Floats, highest: float, duty: str) -> Floats:
        self._require_values()
        with np.errstate(all="ignore"):
            result = np.asarray(getattr(self, method)(at), dtype=float)
        if result.shape != at.shape:
            problem = f"shape {result.shape} for an argument of shape {at.shape}"
        elif result.min(initial=0.0) >= 0 and result.max(initial=0.0) <= highest:
            return result
        else:
            position = np.argmin((result >= 0) & (result <= highest))
            problem = f"{result[position]} at {at[position]:g}, in {self}"
        raise ModelError(f"{self.name}.{method} returned {problem}. It must return {duty}.")


# The area that two different trawls share.

#: Crossings are looked for at these multiples of a mean lifetime, each 15% beyond the last.
_AGES = np.geomspace(1e-7, 1e7, 232)
#: The gap that holds a crossing is then cut into so many parts, so many times. An error in its place counts squared.
_PARTS = 32
_ROUNDS = 2


def shared_areas(earlier: Trawl, later: Trawl, lags: Floats) -> Floats:
    """Return the integral over ages s of ``min(earlier.survival(s), later.survival(s + lag))``, for lags from zero up.

    Between two crossings one curve is the lower throughout, and its `overlap` gives that part of the area exactly.
    """

    def excess(ages: Floats, lags: Floats) -> Floats:
        own = earlier.checked_survival(ages.ravel()).reshape(ages.shape)
        return own - later.checked_survival((ages + lags[:, None]).ravel()).reshape(len(lags), -1)

    ages = _AGES * np.sqrt(earlier.area() * later.area())
    is_later_lower = excess(ages[None, :], lags) > 0
    areas = np.where(is_later_lower[:, 0], later.checked_overlap(lags), earlier.area())
    of_lag, before = np.nonzero(is_later_lower[:, 1:] != is_later_lower[:, :-1])
    if not len(of_lag):
        return areas

    was_later_lower = is_later_lower[of_lag, before]
    low = ages[before]
    high = ages[before + 1]
    for _ in range(_ROUNDS):
        inside = np.linspace(low, high, _PARTS + 1, axis=1)
        has_crossed = (excess(inside, lags[of_lag]) > 0) != was_later_lower[:, None]
        after = has_crossed.argmax(axis=1).clip(1)
        low = inside[np.arange(len(inside)), after - 1]
        high = inside[np.arange(len(inside)), after]
    at_low, at_high = np.abs(excess(np.column_stack([low, high]), lags[of_lag])).T
    crossings = low + (high - low) * np.divide(at_low, at_low + at_high, out=np.zeros(len(low)), where=at_low > 0)
    swaps = earlier.checked_overlap(crossings) - later.checked_overlap(crossings + lags[of_lag])
    return areas + np.bincount(of_lag, np.where(was_later_lower, swaps, -swaps), len(lags))
