"""Bases on all the positive integers."""

import math
from collections.abc import Collection
from typing import Self

import attrs
import numpy as np
from scipy.special import gammaln

from trawlkit.bases.base import LevyBasis
from trawlkit.bases.compound import checked_top, polya_aeppli
from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.parameters import parameter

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
