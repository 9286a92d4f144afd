"""Mixtures of exponential lifetimes."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np

from trawlkit.common.arrays import Floats, check_count
from trawlkit.common.errors import ModelError
from trawlkit.common.parameters import POSITIVE, Range, as_float, parameter
from trawlkit.trawls.base import Trawl

MAX_COMPONENTS = 12
#: A search stops at so many, since data seldom show more.
_MOST_SEARCHED = 4


class Mixture(Trawl):
    """A trawl whose events each depart at one of a few `rates`, chosen by the `weights`."""

    __slots__ = ()
    weights: Any
    rates: Any

    def _sum(self, age: Any, power: int) -> Floats:
        terms = zip(self.weights, self.rates, strict=True)
        total: Any = sum(weight * rate**power * np.exp(-rate * np.asarray(age)) for weight, rate in terms)
        return total

    def survival(self, age: Floats) -> Floats:
        """Return the chance that an event outlives each `age`."""
        return self._sum(age, 0)

    def density(self, age: Floats) -> Floats:
        """Return the density of the lifetime."""
        return self._sum(age, 1)

    def overlap(self, lag: Any) -> Any:
        """Return the area shared by two trawls `lag` apart."""
        return self._sum(lag, -1)

    def draw_lifetimes(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the lifetimes of `count` new events."""
        return self._draw(count, rng, self.weights)

    def draw_remaining(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw remaining lives. Each kind of event is found alive in proportion to its area."""
        return self._draw(count, rng, np.divide(self.weights, self.rates) / self.area())

    def _draw(self, count: int, rng: np.random.Generator, shares: Any) -> Floats:
        lives = rng.exponential(1.0, count)
        return lives / np.array(self.rates)[np.searchsorted(np.cumsum(shares)[:-1], rng.random(count), side="right")]

    def has_long_memory(self) -> bool:
        """Say no: the slowest rate ends it."""
        return False

    @property
    def simplification(self) -> str:
        """What to try if the data do not determine its parameters."""
        return f"{self.name} may have more components than the data can show, so try one with fewer."


@attrs.frozen
class MixedExpTrawl(Mixture):
    r"""A mixture of two exponential lifetimes.

    The survival function is

    .. math:: d(s) = w\,e^{-\phi_\mathrm{fast}\,s} + (1 - w)\,e^{-\phi_\mathrm{slow}\,s}

    Parameters
    ----------
    w : float, optional
        The share of arrivals that depart at the fast rate.
    phi_fast, phi_slow : float, optional
        The two departure rates. A fit reports the larger as `phi_fast`, unless one of the three is fixed.

    References
    ----------
    Veraart, A. E. D. (2019). Modeling, simulation and inference for multivariate time series of counts using trawl
    processes.

    Examples
    --------
    >>> from trawlkit import MixedExpTrawl
    >>> round(MixedExpTrawl(w=0.5, phi_fast=10, phi_slow=1).area(), 6)
    0.55
    """

    w: float | None = parameter(lower=0, upper=1)
    phi_fast: float | None = parameter(lower=0)
    phi_slow: float | None = parameter(lower=0)

    @property
    def weights(self) -> tuple[float, float]:
        """The shares of the fast and the slow events."""
        return self.params["w"], 1 - self.params["w"]

    @property
    def rates(self) -> tuple[Any, Any]:
        """The fast and the slow rate."""
        return self.phi_fast, self.phi_slow

    def spanning(self, shortest: float, mean: float) -> list[Self]:
        """Return one trawl whose rates are far apart, since close rates part only slowly."""
        return self.filled([(0.5, 1 / shortest, 0.5 / mean)])

    def starts(self, timescale: float) -> list[Self]:
        """Return trawls whose two rates lie on either side of one over `timescale`."""
        spreads = (1.5, 3, 10)
        shares = (0.6, 0.9, 0.99)
        return self.filled((w, spread / timescale, 1 / spread / timescale) for w in shares for spread in spreads)

    def relabelled(self) -> Self:
        """Return the same trawl with the larger rate as `phi_fast`."""
        w, fast, slow = self.params.values()
        return self if fast >= slow else type(self)(min(1 - w, 1 - 1e-16), slow, fast)


@attrs.frozen(init=False, repr=False)
class HyperExpTrawl(Mixture):
    r"""A mixture of any number of exponential lifetimes.

    The parameters are ``phi[k]``, fastest first after a fit, and ``share[k]``: the share of the events that have the
    rate k, among those that have none of the earlier rates. Its `weights` follow from those.

    The survival function is

    .. math:: d(s) = \sum_k w_k\,e^{-\phi_k s}

    Parameters
    ----------
    components : int, optional
        How many, if all the parameters are to be estimated.
    weights, rates : sequence of float, optional
        The share of all arrivals that has each rate, and the rates.
    shares : sequence of float, optional
        The parameters ``share[k]``, in place of the weights.

    References
    ----------
    Barndorff-Nielsen, O. E., Lunde, A., Shephard, N. and Veraart, A. E. D. (2014). Integer-valued trawl processes: a
    class of stationary infinitely divisible processes.

    Examples
    --------
    >>> from trawlkit import HyperExpTrawl
    >>> HyperExpTrawl(weights=[0.5, 0.25, 0.25], rates=[9, 3, 1]).params
    {'share[1]': 0.5, 'share[2]': 0.5, 'phi[1]': 9.0, 'phi[2]': 3.0, 'phi[3]': 1.0}
    """

    _shares: tuple[Any, ...]
    rates: tuple[Any, ...]

    def __init__(
        self, components: int | None = None, *, weights: Any = None, rates: Any = None, shares: Any = None
    ) -> None:
        lengths = {len(given) for given in (weights, rates) if given is not None} | ({components} - {None})
        if len(lengths) != 1:
            raise ModelError("Give HyperExpTrawl a number of components, or as many weights as rates.")
        count: Any = lengths.pop()
        check_count("components", count)
        if count > MAX_COMPONENTS:
            raise ModelError(
                f"No data can show {count} exponential components. Use at most {MAX_COMPONENTS}; 3 or 4 is usual."
            )
        if weights is not None:
            if not (np.min(weights) > 0 and abs(np.sum(weights) - 1) < 1e-4):
                raise ModelError(f"The weights must be positive and add up to 1, not {list(weights)}.")
            shares = np.divide(weights, np.cumsum(weights[::-1])[::-1])[:-1]
        fields = ([None] * (count - 1) if shares is None else shares), ([None] * count if rates is None else rates)
        self.__attrs_init__(*(tuple(map(as_float, values)) for values in fields))
        for (name, allowed), value in zip(self.ranges.items(), self._shares + self.rates, strict=True):
            allowed.check(name, value)

    def __repr__(self) -> str:
        if all(value is None for value in self.params.values()):
            return self.name
        given = f"shares={list(self._shares)}" if None in self._shares else f"weights={list(self.weights)}"
        return f"HyperExpTrawl({given}, rates={list(self.rates)})"

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild this trawl."""
        return {"shares": self._shares, "rates": self.rates}

    @property
    def name(self) -> str:
        """The name that summaries show."""
        return f"HyperExpTrawl({len(self.rates)})"

    def enlarged(self) -> Trawl | None:
        """Return the mixture with one more component."""
        return type(self)(len(self.rates) + 1) if len(self.rates) < _MOST_SEARCHED else None

    @property
    def weights(self) -> tuple[Any, ...]:
        """The share of all arrivals that has each rate."""
        if None in self._shares:
            return (None,) * len(self.rates)
        left = itertools.accumulate(self._shares, lambda rest, share: rest * (1 - share), initial=1.0)
        return tuple(rest * share for rest, share in zip(left, (*self._shares, 1.0), strict=True))

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        return _ranges(len(self.rates))

    @property
    def params(self) -> dict[str, Any]:
        """The value of each parameter by name, None where it is unset."""
        return dict(zip(self.ranges, self._shares + self.rates, strict=True))

    def _replace(self, params: Mapping[str, float | None]) -> Self:
        values = [params.get(name, value) for name, value in self.params.items()]
        return type(self)(shares=values[: len(self._shares)], rates=values[len(self._shares) :])

    def quantities(self) -> dict[str, tuple[float, Range]]:
        """Return the weights, where they are not the shares themselves."""
        return {
            f"weight[{k + 1}]": (weight, Range(0, 1)) for k, weight in enumerate(self.weights) if len(self.rates) > 2
        }

    def _between(self, fastest: float, slowest: float, first_share: float = 0.0) -> list[float]:
        count = len(self.rates)
        return [
            *(max(1 / (count - k), first_share) for k in range(count - 1)),
            *np.geomspace(slowest, fastest, count)[::-1],
        ]

    def starts(self, timescale: float) -> list[Self]:
        """Return trawls whose rates lie on either side of one over `timescale`."""
        spreads = np.array([1.5, 3, 10]) ** (len(self.rates) - 1)
        return self.filled(
            self._between(spread / timescale, 1 / spread / timescale, share)
            for spread in spreads
            for share in (0.6, 0.9)
        )

    def spanning(self, shortest: float, mean: float) -> list[Self]:
        """Return one trawl whose rates are spread over the whole range, since close rates part only slowly."""
        return self.filled([self._between(1 / shortest, 1 / (len(self.rates) * mean))])

    def relabelled(self) -> Self:
        """Return the same trawl with the fastest rate first."""
        order = np.argsort(np.negative(self.rates), kind="stable")
        if (np.diff(order) > 0).all():
            return self
        weights = np.maximum(np.array(self.weights)[order], 1e-15)
        return type(self)(weights=weights, rates=np.array(self.rates)[order])


@functools.cache
def _ranges(count: int) -> dict[str, Range]:
    return {f"share[{k}]": Range(0, 1) for k in range(1, count)} | {f"phi[{k + 1}]": POSITIVE for k in range(count)}
