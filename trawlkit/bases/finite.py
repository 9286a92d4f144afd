"""Bases with a free rate for each of finitely many sizes."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

import attrs
import numpy as np
from scipy.special import gammaln

from trawlkit.bases.base import LevyBasis
from trawlkit.bases.compound import log_skellam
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
