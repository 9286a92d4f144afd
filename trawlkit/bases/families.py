"""The built-in bases: of a few sizes, of all the positive integers, and of both signs."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, Self

import attrs
import numpy as np
from scipy.special import gammaln

from trawlkit.bases.base import LevyBasis
from trawlkit.bases.compound import checked_top, log_skellam, polya_aeppli
from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.errors import ModelError
from trawlkit.common.parameters import POSITIVE, Range, as_float, parameter


class RateTable(LevyBasis):
    """A basis whose parameters are the rates themselves."""

    __slots__ = ()

    @abstractmethod
    def _names(self) -> Mapping[int, str]:
        """Return the name of each size's rate, in increasing order of size."""

    def _rate_by_size(self) -> dict[int, float]:
        params = self.params
        return {size: params[name] for size, name in self._names().items()}

    def rates(self, sizes: Ints) -> Floats:
        """Return the arrival rate of each of `sizes`."""
        table = self._rate_by_size()
        return np.array([table.get(size, 0.0) for size in np.asarray(sizes).tolist()])

    def moment(self, order: int) -> float:
        """Return the sum of ``size ** order * rate``."""
        self._require_values()
        return math.fsum(size**order * rate for size, rate in self._rate_by_size().items())

    def total_rate(self) -> float:
        """Return the sum of the rates."""
        return self.moment(0)

    def sizes_within(self, limit: float) -> Ints:
        """Return the basis's sizes from ``-limit`` to ``limit``, in increasing order."""
        return np.array([size for size in self._names() if abs(size) <= limit], dtype=np.int64)

    def allows(self, sizes: Ints) -> Any:
        """Tell which of `sizes` the basis has."""
        known = self.sizes_within(self.largest_size)
        return known[np.searchsorted(known[:-1], sizes)] == sizes

    def maximise(self, sizes: Ints, counts: Floats, exposure: float, fixed: Collection[str] = ()) -> Self:
        """Set each rate to its count over the exposure. A count of zero gives a negligible rate."""
        count = dict(zip(sizes.tolist(), counts.tolist(), strict=True))
        free = {name: size for size, name in self._names().items() if name not in fixed}
        return self._replace({name: max(count.get(size, 0.0), 1e-12) / exposure for name, size in free.items()})

    def gradient(self, sizes: Ints, counts: Floats, exposure: float) -> dict[str, float]:
        """Return the derivative of `count_loglike` by each rate."""
        count = dict(zip(sizes.tolist(), counts.tolist(), strict=True))
        params = self.params
        return {name: count.get(size, 0.0) / params[name] - exposure for size, name in self._names().items()}


@attrs.frozen
class Poisson(RateTable):
    r"""Events of size 1. The process counts them, and is Poisson at each time.

    On an area :math:`a`, which for the process is the mean lifetime,

    .. math:: P(S = k) = e^{-a\nu}\,(a\nu)^k / k!

    Parameters
    ----------
    nu : float, optional
        The arrival rate.

    References
    ----------
    Barndorff-Nielsen, O. E., Lunde, A., Shephard, N. and Veraart, A. E. D. (2014). Integer-valued trawl processes: a
    class of stationary infinitely divisible processes.

    Examples
    --------
    >>> from trawlkit import Poisson
    >>> round(float(Poisson(nu=2).logpmf(0, area=1.5)), 6)
    -3.0
    """

    nu: float | None = parameter(lower=0)
    size_range = (1, 1)

    def _names(self) -> Mapping[int, str]:
        return {1: "nu"}

    def shared_parameter(self) -> str:
        """Return "nu"."""
        return "nu"

    def log_probabilities(self, values: Ints, areas: Floats) -> Floats:
        """Return the Poisson log law."""
        means = areas[:, None] * self.params["nu"]
        return np.where(values >= 0, values * np.log(means) - means - gammaln(np.abs(values) + 1), -np.inf)

    def draw_sizes(self, count: int, rng: np.random.Generator) -> Ints:
        """Return `count` ones."""
        return np.ones(count, dtype=np.int64)


@attrs.frozen
class Skellam(RateTable):
    r"""Events of size +1 and -1. The process is the difference of two hidden counts.

    With the mean lifetime :math:`a`, the two counts are independent:

    .. math:: Y = C^+ - C^-, \qquad C^\pm \sim \mathrm{Poisson}(a\,\nu^\pm)

    Parameters
    ----------
    nu_plus, nu_minus : float, optional
        The arrival rates of the two sizes.

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Skellam, TrawlModel
    >>> model = TrawlModel(Skellam(nu_plus=3, nu_minus=1), ExpTrawl(0.5))
    >>> model.mean(), model.var()
    (4.0, 8.0)
    """

    nu_plus: float | None = parameter(lower=0)
    nu_minus: float | None = parameter(lower=0)
    size_range = (-1, 1)

    def _names(self) -> Mapping[int, str]:
        return {-1: "nu_minus", 1: "nu_plus"}

    def log_probabilities(self, values: Ints, areas: Floats) -> Floats:
        """Return the Skellam log law."""
        below = -values[values < 0]
        above = values[values >= 0][::-1].copy()
        means = np.outer(areas, list(self.params.values()))
        rows = [(log_skellam(below, minus, plus), log_skellam(above, plus, minus)[::-1]) for plus, minus in means]
        return np.array([np.concatenate(row) for row in rows])

    def draw_sizes(self, count: int, rng: np.random.Generator) -> Ints:
        """Draw `count` signs."""
        up = rng.random(count) < self.params["nu_plus"] / self.checked_total()
        return (2 * up.view(np.int8) - 1).astype(np.int64)


@attrs.frozen(init=False, repr=False)
class FiniteBasis(RateTable):
    r"""Any finite set of sizes, each with its own rate, named ``nu[size]``.

    With the mean lifetime :math:`a`, the cumulants of the process are

    .. math:: \kappa_j = a \sum_y y^j\,\nu(y)

    Parameters
    ----------
    rates : mapping, optional
        The rate of each size. None stands for a rate to be estimated.
    sizes : iterable of int, optional
        The sizes, when all their rates are to be estimated. With neither argument, `fit` takes the
        sizes of the data's jumps, with both signs.

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import FiniteBasis
    >>> FiniteBasis({1: 0.5, -2: 0.25}).moment(2)
    1.5
    >>> FiniteBasis(sizes=[1, 3]).params
    {'nu[1]': None, 'nu[3]': None}
    """

    table: tuple[tuple[int, float | None], ...]

    def __init__(self, rates: Mapping[int, float | None] | None = None, *, sizes: Iterable[int] | None = None) -> None:
        if rates is not None and (sizes is not None or not hasattr(rates, "items")):
            raise ModelError("Give FiniteBasis either a mapping {size: rate} or sizes=[...].")
        given = dict.fromkeys(() if sizes is None else sizes) if rates is None else dict(rates.items())
        if not given and not (rates is None and sizes is None):
            raise ModelError("FiniteBasis was given no sizes. Give some, or no argument to use the data's.")
        for size, rate in given.items():
            if not isinstance(size, int | numbers.Real) or size % 1 != 0 or size == 0:
                raise ModelError(f"Sizes must be non-zero integers, not {size!r}. Remove that size.")
            POSITIVE.check(f"nu[{size}]", as_float(rate))
        self.__attrs_init__(tuple((int(size), as_float(given[size])) for size in sorted(given)))

    def __repr__(self) -> str:
        if any(rate is not None for _, rate in self.table):
            return f"FiniteBasis({dict(self.table)})"
        return f"FiniteBasis(sizes={list(self._names())})" if self.table else "FiniteBasis()"

    @property
    def size_range(self) -> tuple[int, int]:  # type: ignore[override]
        """The smallest and the largest size."""
        if not self.table:
            raise ModelError("FiniteBasis() has no sizes yet. Give it {size: rate}, or fit it to data.")
        return self.table[0][0], self.table[-1][0]

    @property
    def has_sizes(self) -> bool:
        """Whether sizes were given."""
        return bool(self.table)

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each rate, by name."""
        return dict.fromkeys(self.params, POSITIVE)

    @property
    def params(self) -> dict[str, Any]:
        """The value of each rate by name, None where it is unset."""
        return {f"nu[{size}]": rate for size, rate in self.table}

    def _names(self) -> Mapping[int, str]:
        return {size: f"nu[{size}]" for size, _ in self.table}

    def _rate_by_size(self) -> dict[int, Any]:
        return dict(self.table)

    def _replace(self, params: Mapping[str, float | None]) -> Self:
        return type(self)({size: params.get(f"nu[{size}]", rate) for size, rate in self.table} or None)

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild this basis."""
        return {"rates": dict(self.table) or None}

    def with_support(self, sizes: Ints) -> Self:
        """Take the `sizes` that the data suggest, unless sizes were given."""
        return self if self.table else type(self)(sizes=sizes.tolist())


# Bases on all the positive integers.

_EDGE = 1e-12  # how close to 0 or 1 an M-step puts a probability whose maximum is there


def _geometric_moment(order: int, ratio: float) -> float:
    """Return the sum over y >= 1 of ``y ** order * ratio ** (y - 1)``, by Eulerian numbers."""
    eulerian = [
        sum((-1) ** i * math.comb(order + 1, i) * (k + 1 - i) ** order for i in range(k + 1))
        for k in range(max(order, 1))
    ]
    return sum(number * ratio**k for k, number in enumerate(eulerian)) / (1 - ratio) ** (order + 1)


@attrs.frozen
class Geometric(LevyBasis):
    r"""Positive sizes whose rates fall geometrically, as when orders come in lots.

    The rate of size :math:`y` is

    .. math:: \nu(y) = \mathrm{total} \cdot \eta\,(1 - \eta)^{y - 1}, \qquad y = 1, 2, \ldots

    Parameters
    ----------
    total : float, optional
        The rate of arrivals of any size.
    eta : float, optional
        The share of them that have size 1, which is also one over the mean size.

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import Geometric
    >>> Geometric(total=4, eta=0.5).rates([1, 2, 3]).round(6).tolist()
    [2.0, 1.0, 0.5]
    """

    total: float | None = parameter(lower=0)
    eta: float | None = parameter(lower=0, upper=1)
    size_range = (1, math.inf)

    def rates(self, sizes: Ints) -> Floats:
        """Return the arrival rate of each of `sizes`."""
        total, eta = self.params.values()
        return total * eta * np.exp((np.asarray(sizes) - 1) * math.log1p(-eta))

    def total_rate(self) -> float:
        """Return `total`."""
        return self.params["total"]

    def moment(self, order: int) -> float:
        """Return the sum of ``size ** order * rate``."""
        total, eta = self.params.values()
        return total * eta * _geometric_moment(order, 1 - eta)

    def log_probabilities(self, values: Ints, areas: Floats) -> Floats:
        """Return the Pólya-Aeppli log law."""
        total, eta = self.params.values()
        top = checked_top(self, max(int(values[-1]), 0))
        tables = np.array([polya_aeppli(area * total * eta, 1 - eta, top) - area * total for area in areas])
        return np.where(values >= 0, tables[:, np.maximum(values, 0)], -np.inf)

    def draw_sizes(self, count: int, rng: np.random.Generator) -> Ints:
        """Draw the sizes of `count` independent events."""
        return rng.geometric(self.params["eta"], count)

    def with_excess(self, excess: float) -> Self:
        """Return the member with the same mean that is all but `Poisson`."""
        eta = 1 - excess / 2
        return self._replace({"total": self.moment(1) * eta, "eta": eta})

    def maximise(self, sizes: Ints, counts: Floats, exposure: float, fixed: Collection[str] = ()) -> Self:
        """Match the number of events and their mean size."""
        number = max(float(counts.sum()), _EDGE)
        best = {"total": number / exposure, "eta": min(number / max(float(counts @ sizes), number), 1 - _EDGE)}
        return self._replace({name: value for name, value in best.items() if name not in fixed})

    def gradient(self, sizes: Ints, counts: Floats, exposure: float) -> dict[str, float]:
        """Return the derivative of `count_loglike` by each parameter."""
        total, eta = self.params.values()
        number = counts.sum()
        return {"total": number / total - exposure, "eta": number / eta - counts @ (sizes - 1) / (1 - eta)}


@attrs.frozen
class NegativeBinomial(LevyBasis):
    r"""Positive sizes that make the process negative binomial, for overdispersed counts.

    The rate of size :math:`y` is

    .. math:: \nu(y) = m\,p^y / y, \qquad y = 1, 2, \ldots

    Parameters
    ----------
    m : float, optional
        The shape per unit of area.
    p : float, optional
        The dispersion: the process's variance is its mean over ``1 - p``.

    References
    ----------
    Bennedsen, M., Lunde, A., Shephard, N. and Veraart, A. E. D. (2021). Inference and forecasting for continuous-time
    integer-valued trawl processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, NegativeBinomial, TrawlModel
    >>> model = TrawlModel(NegativeBinomial(m=2, p=0.75), ExpTrawl(1))
    >>> model.mean(), model.var()
    (6.0, 24.0)
    """

    m: float | None = parameter(lower=0)
    p: float | None = parameter(lower=0, upper=1)
    size_range = (1, math.inf)

    def rates(self, sizes: Ints) -> Floats:
        """Return the arrival rate of each of `sizes`."""
        m, p = self.params.values()
        return m * p ** np.asarray(sizes) / sizes

    def total_rate(self) -> float:
        """Return the rate of arrivals of any size."""
        m, p = self.params.values()
        return -m * math.log1p(-p)

    def moment(self, order: int) -> float:
        """Return the sum of ``size ** order * rate``."""
        m, p = self.params.values()
        return m * p * _geometric_moment(order - 1, p) if order else self.total_rate()

    def log_probabilities(self, values: Ints, areas: Floats) -> Floats:
        """Return the negative binomial log law."""
        m, p = self.params.values()
        shape = m * areas[:, None]
        counts = np.maximum(values, 0)
        rising = gammaln(shape + counts) - gammaln(shape)
        if (large := shape[:, 0] > 1e3).any():  # those two terms cancel, so use Stirling's series
            bottom = shape[large]
            top = shape[large] + counts
            rising[large] = (bottom - 0.5) * np.log1p(counts / bottom) + counts * (np.log(top) - 1)
            rising[large] += (1 / top - 1 / bottom) / 12 - (top**-3.0 - bottom**-3.0) / 360
        result = rising + (counts * math.log(p) - gammaln(counts + 1)) + shape * math.log1p(-p)
        return np.where(values >= 0, result, -np.inf)

    def draw_sizes(self, count: int, rng: np.random.Generator) -> Ints:
        """Draw the sizes of `count` independent events."""
        return rng.logseries(self.params["p"], count)

    @property
    def has_logarithmic_sizes(self) -> bool:
        """True, unless a subclass has other rates."""
        return type(self).rates is NegativeBinomial.rates

    def shared_parameter(self) -> str:
        """Return "m"."""
        return "m"

    def with_moments(self, mean: float, variance: float) -> Self:
        """Return the member whose total on a unit of area has this mean and variance."""
        return self._replace({"m": mean**2 / (variance - mean), "p": 1 - mean / variance})

    def with_dispersion(self, factor: float) -> Self:
        """Return the member with the same mean, and `factor` times as much variance beyond that mean."""
        m, p = self.params.values()
        return self._replace({"m": m / factor, "p": factor * p / (1 - p + factor * p)})

    def with_excess(self, excess: float) -> Self:
        """Return the member with the same mean that is all but `Poisson`."""
        return self._replace({"m": self.moment(1) * (1 - excess) / excess, "p": excess})

    def maximise(self, sizes: Ints, counts: Floats, exposure: float, fixed: Collection[str] = ()) -> Self:
        """Match the number of events and their mean size."""
        if "m" in fixed or "p" in fixed:
            return super().maximise(sizes, counts, exposure, fixed)
        number = max(float(counts.sum()), _EDGE)
        excess = float(counts @ (sizes - 1)) / number
        # With x = -log(1 - p), the mean size is expm1(x) / x, which rises from 1. Bisect in log x,
        # which spares a fit the import of scipy.optimize.
        low = _EDGE
        high = 35.0
        for _ in range(60):
            x = math.sqrt(low * high)
            low, high = (x, high) if (math.expm1(x) / x - 1 if x > 1e-4 else x / 2 + x * x / 6) < excess else (low, x)
        return self._replace({"m": number / exposure / x, "p": -math.expm1(-x)})

    def gradient(self, sizes: Ints, counts: Floats, exposure: float) -> dict[str, float]:
        """Return the derivative of `count_loglike` by each parameter."""
        m, p = self.params.values()
        return {"m": counts.sum() / m + exposure * math.log1p(-p), "p": counts @ sizes / p - exposure * m / (1 - p)}


# A basis of both signs, made of two non-negative ones.


def _non_negative(_: Any, field: Any, basis: Any) -> None:
    if not isinstance(basis, LevyBasis) or not basis.is_non_negative:
        raise ModelError(
            f"TwoSided's {field.name} must be a basis of positive sizes, such as Geometric(), not {basis!r}."
        )


@attrs.frozen
class TwoSided(LevyBasis):
    r"""Positive events from one basis, and negative events from the mirror image of another.

    For each positive :math:`y`,

    .. math:: \nu(y) = \nu_\mathrm{up}(y), \qquad \nu(-y) = \nu_\mathrm{down}(y)

    Parameters
    ----------
    up, down : LevyBasis
        Bases of positive sizes. Their parameters are named ``up.total``, ``down.total`` and so on.

    References
    ----------
    Barndorff-Nielsen, O. E., Lunde, A., Shephard, N. and Veraart, A. E. D. (2014). Integer-valued trawl processes: a
    class of stationary infinitely divisible processes.

    Examples
    --------
    >>> from trawlkit import Geometric, Poisson, TwoSided
    >>> TwoSided(Geometric(2, 0.5), Poisson(3)).rates([-2, -1, 1, 2]).round(6).tolist()
    [0.0, 3.0, 1.0, 0.5]
    """

    up: LevyBasis = attrs.field(validator=_non_negative)
    down: LevyBasis = attrs.field(validator=_non_negative)

    def _sides(self) -> Iterator[tuple[str, int, LevyBasis]]:
        yield "up", 1, self.up
        yield "down", -1, self.down

    @property
    def name(self) -> str:
        """The name that summaries show."""
        return f"TwoSided({self.up.name}, {self.down.name})"

    @property
    def size_range(self) -> tuple[float, float]:  # type: ignore[override]
        """The smallest and the largest size."""
        return -self.down.largest_size, self.up.largest_size

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        return {f"{side}.{name}": value for side, _, part in self._sides() for name, value in part.ranges.items()}

    @property
    def params(self) -> dict[str, Any]:
        """The value of each parameter by name, None where it is unset."""
        return {f"{side}.{name}": value for side, _, part in self._sides() for name, value in part.params.items()}

    def _replace(self, params: Mapping[str, float | None]) -> Self:
        up, down = (
            part._replace({name: params[f"{side}.{name}"] for name in _own(side, part, params)})
            for side, _, part in self._sides()
        )
        return type(self)(up, down)

    def rates(self, sizes: Ints) -> Floats:
        """Return the arrival rate of each of `sizes`."""
        return self.up.checked_rates(sizes) + self.down.checked_rates(np.negative(sizes))

    def total_rate(self) -> float:
        """Return the rate of arrivals of any size."""
        return self.up.checked_total() + self.down.checked_total()

    def moment(self, order: int) -> float:
        """Return the sum of ``size ** order * rate``."""
        return self.up.moment(order) + (-1) ** order * self.down.moment(order)

    def sizes_within(self, limit: float) -> Ints:
        """Return the basis's sizes from ``-limit`` to ``limit``, in increasing order."""
        return np.concatenate([-self.down.sizes_within(limit)[::-1], self.up.sizes_within(limit)])

    def allows(self, sizes: Ints) -> Any:
        """Tell which of `sizes` the basis has."""
        return self.up.allows(sizes) | self.down.allows(-sizes)

    def draw_sizes(self, count: int, rng: np.random.Generator) -> Ints:
        """Draw the sizes of `count` independent events."""
        rises = rng.random(count) < self.up.checked_total() / self.checked_total()
        sizes = np.empty(count, dtype=np.int64)
        sizes[rises] = self.up.draw_sizes(int(rises.sum()), rng)
        sizes[~rises] = -self.down.draw_sizes(int((~rises).sum()), rng)
        return sizes

    def maximise(self, sizes: Ints, counts: Floats, exposure: float, fixed: Collection[str] = ()) -> Self:
        """Maximise each side on its own sizes."""
        up, down = (
            part.maximise(*_side(sign, sizes, counts), exposure, _own(side, part, fixed))
            for side, sign, part in self._sides()
        )
        return type(self)(up, down)

    def gradient(self, sizes: Ints, counts: Floats, exposure: float) -> dict[str, float]:
        """Return the derivative of `count_loglike` by each parameter."""
        return {
            f"{side}.{name}": slope
            for side, sign, part in self._sides()
            for name, slope in part.gradient(*_side(sign, sizes, counts), exposure).items()
        }


def _own(side: str, part: LevyBasis, names: Collection[str]) -> list[str]:
    return [name for name in part.ranges if f"{side}.{name}" in names]


def _side(sign: int, sizes: Ints, counts: Floats) -> tuple[Ints, Floats]:
    chosen = sign * sizes > 0
    return sign * sizes[chosen], counts[chosen]
