"""The exponential trawl, and those whose departure rates are drawn from a continuous law."""

import math
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from scipy.special import gamma, gammaincc, kve, ndtr

from trawlkit.common.arrays import Floats, log
from trawlkit.common.parameters import parameter
from trawlkit.trawls.base import Trawl


@attrs.frozen
class ExpTrawl(Trawl):
    r"""Exponential lifetimes, which make the hidden counts a Markov chain.

    The survival function and the autocorrelation are the same:

    .. math:: d(s) = \rho(s) = e^{-\phi s}

    Parameters
    ----------
    phi : float, optional
        The rate at which each event departs.

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl
    >>> round(ExpTrawl(phi=0.034).half_life(), 2)
    20.39
    """

    phi: float | None = parameter(lower=0)
    memoryless: ClassVar[bool] = True

    def survival(self, age: Floats) -> Floats:
        """Return ``exp(-phi * age)``."""
        return np.exp(-self.params["phi"] * np.asarray(age))

    def density(self, age: Floats) -> Floats:
        """Return ``phi * exp(-phi * age)``."""
        return self.params["phi"] * self.survival(age)

    def overlap(self, lag: Any) -> Any:
        """Return ``exp(-phi * lag) / phi``."""
        return self.survival(lag) / self.params["phi"]

    def draw_lifetimes(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the lifetimes of `count` new events."""
        return rng.exponential(self.area(), count)

    def draw_remaining(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw remaining lives, which are distributed like whole ones."""
        return self.draw_lifetimes(count, rng)

    def half_life(self) -> float:
        """Return ``log(2) / phi``."""
        return math.log(2) * self.area()


@attrs.frozen
class GammaTrawl(Trawl):
    r"""Departure rates drawn from a gamma law, which give a power-law autocorrelation.

    The survival function and the autocorrelation are

    .. math:: d(s) = (1 + s/\alpha)^{-(H + 1)}, \qquad \rho(h) = (1 + h/\alpha)^{-H}

    Parameters
    ----------
    H : float, optional
        The tail exponent of the autocorrelation. Memory is long for ``H <= 1``.
    alpha : float, optional
        The scale, in units of time.

    References
    ----------
    Bennedsen, M., Lunde, A., Shephard, N. and Veraart, A. E. D. (2021). Inference and forecasting for continuous-time
    integer-valued trawl processes.

    Examples
    --------
    >>> from trawlkit import GammaTrawl
    >>> round(GammaTrawl(H=0.5, alpha=1).acf(3.0), 6)
    0.5
    >>> GammaTrawl(H=0.5, alpha=1).has_long_memory()
    True
    """

    H: float | None = parameter(lower=0)
    alpha: float | None = parameter(lower=0)

    def survival(self, age: Floats) -> Floats:
        """Return ``(1 + age / alpha) ** -(H + 1)``."""
        tail, scale = self.params.values()
        return np.exp(-(tail + 1) * np.log1p(np.asarray(age) / scale))

    def density(self, age: Floats) -> Floats:
        """Return the density of the lifetime."""
        return (self.params["H"] + 1) / (self.params["alpha"] + age) * self.survival(age)

    def overlap(self, lag: Any) -> Any:
        """Return the area shared by two trawls `lag` apart."""
        tail, scale = self.params.values()
        return scale / tail * np.exp(-tail * np.log1p(np.asarray(lag) / scale))

    def draw_lifetimes(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the lifetimes of `count` new events."""
        return self.params["alpha"] * rng.pareto(self.params["H"] + 1, count)

    def draw_remaining(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the remaining lives of `count` events found alive."""
        with np.errstate(over="ignore"):  # with a tiny H, some outlive the floats
            return self.params["alpha"] * rng.pareto(self.params["H"], count)

    def has_long_memory(self) -> bool:
        """Tell whether ``H <= 1``."""
        return bool(self.params["H"] <= 1)


@attrs.frozen
class InverseGaussianTrawl(Trawl):
    r"""Departure rates drawn from an inverse Gaussian law: a decay between exponential and a power law.

    The autocorrelation is

    .. math:: \rho(h) = \exp\left(\delta\,(\gamma - \sqrt{\gamma^2 + 2h})\right)

    Parameters
    ----------
    delta, gamma : float, optional
        The parameters of the inverse Gaussian law of the departure rate of an event found alive.
        The mean lifetime is ``gamma / delta``.

    References
    ----------
    Bennedsen, M., Lunde, A., Shephard, N. and Veraart, A. E. D. (2021). Inference and forecasting for continuous-time
    integer-valued trawl processes.

    Examples
    --------
    >>> from trawlkit import InverseGaussianTrawl
    >>> round(InverseGaussianTrawl(delta=1, gamma=1).acf(1.5), 4)
    0.3679
    """

    delta: float | None = parameter(lower=0)
    gamma: float | None = parameter(lower=0)

    def survival(self, age: Floats) -> Floats:
        """Return the chance that an event outlives each `age`."""
        delta, gamma = self.params.values()
        return self.overlap(age) * delta / np.sqrt(gamma * gamma + 2 * np.asarray(age))

    def density(self, age: Floats) -> Floats:
        """Return the density of the lifetime."""
        square = self.params["gamma"] ** 2 + 2 * np.asarray(age)
        return self.survival(age) * (self.params["delta"] / np.sqrt(square) + 1 / square)

    def overlap(self, lag: Any) -> Any:
        """Return the area shared by two trawls `lag` apart."""
        delta, gamma = self.params.values()
        twice = 2 * np.asarray(lag)
        return gamma / delta * np.exp(-delta * twice / (gamma + np.sqrt(gamma * gamma + twice)))

    def draw_lifetimes(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw lifetimes: exponential, with means that are inverse Gaussian."""
        delta, gamma = self.params.values()
        return rng.exponential(rng.wald(gamma / delta, gamma * gamma, count))

    def draw_remaining(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw remaining lives, by inverting the autocorrelation."""
        delta, gamma = self.params.values()
        scaled = rng.exponential(1 / delta, count)
        return scaled * (gamma + scaled / 2)


@attrs.frozen
class GIGTrawl(Trawl):
    r"""Departure rates drawn from a generalised inverse Gaussian law, as in the R package rTrawl.

    An order of 1/2 gives `InverseGaussianTrawl`, and `GammaTrawl` is the limit as `delta` falls to zero.

    With :math:`\lambda` for the order and :math:`K` the modified Bessel function of the second kind, the survival
    function is

    .. math::

       d(s) = z^{-\lambda}\,\frac{K_\lambda(\gamma\delta z)}{K_\lambda(\gamma\delta)}, \qquad z = \sqrt{1 + 2s/\gamma^2}

    Parameters
    ----------
    delta, gamma : float, optional
        The scales of the law of the rates, as in `InverseGaussianTrawl`.
    order : float, optional
        Any real number. rTrawl calls it ``nu``.

    References
    ----------
    Barndorff-Nielsen, O. E., Lunde, A., Shephard, N. and Veraart, A. E. D. (2014). Integer-valued trawl processes: a
    class of stationary infinitely divisible processes.

    Examples
    --------
    >>> from trawlkit import GIGTrawl
    >>> round(GIGTrawl(delta=1, gamma=1, order=0.5).acf(1.5), 4)
    0.3679
    """

    delta: float | None = parameter(lower=0)
    gamma: float | None = parameter(lower=0)
    order: float | None = parameter()

    def _moment(self, age: Any, power: int) -> Floats:
        """Return the mean of ``rate**power * exp(-rate * age)`` over the rates."""
        delta, gamma, order = self.params.values()
        squared = 2 * np.asarray(age) / self.params["gamma"] ** 2
        z = np.sqrt(1 + squared)
        ratio = kve(order + power, np.minimum(gamma * delta * z, 1e9)) / kve(order, gamma * delta)
        exponent = -gamma * delta * squared / (1 + z) - (order + power) * np.log(z)
        return (delta / gamma) ** power * ratio * np.exp(exponent)

    def survival(self, age: Floats) -> Floats:
        """Return the chance that an event outlives each `age`."""
        return np.minimum(self._moment(age, 0), 1.0)

    def density(self, age: Floats) -> Floats:
        """Return the density of the lifetime."""
        return self._moment(age, 1)

    def overlap(self, lag: Any) -> Any:
        """Return the area shared by two trawls `lag` apart."""
        return self._moment(lag, -1)

    def starts(self, timescale: float) -> list[Self]:
        """Return inverse Gaussian trawls of several widths, and some with heavier tails."""
        grid = [
            (math.sqrt(shape / timescale), math.sqrt(shape * timescale), order)
            for shape in (0.1, 0.5, 3)
            for order in (0.5, 1.5)
        ]
        return self.filled(grid)


# The trawls of survival analysis, whose lifetimes can gather around a typical length.


@attrs.frozen
class LogNormalTrawl(Trawl):
    r"""Lifetimes whose logarithm is normal, as those of stays, calls and journeys often are.

    With :math:`\Phi` the standard normal distribution function, the survival function is

    .. math:: d(s) = 1 - \Phi\left(\frac{\log(s/\mathrm{median})}{\sigma}\right)

    Parameters
    ----------
    median : float, optional
        The median lifetime, in units of time.
    sigma : float, optional
        The standard deviation of the logarithm.

    References
    ----------
    Eick, S. G., Massey, W. A. and Whitt, W. (1993). The physics of the Mt/G/∞ queue.

    Examples
    --------
    >>> from trawlkit import LogNormalTrawl
    >>> LogNormalTrawl(median=100, sigma=0.5).quantile([0.1, 0.5, 0.9]).round().tolist()
    [53.0, 100.0, 190.0]
    """

    median: float | None = parameter(lower=0)
    sigma: float | None = parameter(lower=0)

    def _standardised(self, age: Any) -> Floats:
        return log(np.asarray(age) / self.params["median"]) / self.params["sigma"]

    def survival(self, age: Floats) -> Floats:
        """Return the chance that an event outlives each `age`."""
        return ndtr(-self._standardised(age))

    def density(self, age: Floats) -> Floats:
        """Return the density of the lifetime."""
        return np.exp(-(self._standardised(age) ** 2) / 2) / (math.sqrt(2 * math.pi) * self.params["sigma"] * age)

    def overlap(self, lag: Any) -> Any:
        """Return the area shared by two trawls `lag` apart."""
        median, sigma = self.params.values()
        score = self._standardised(lag)
        return np.maximum(median * np.exp(sigma**2 / 2) * ndtr(sigma - score) - np.asarray(lag) * ndtr(-score), 0.0)

    def draw_lifetimes(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the lifetimes of `count` new events."""
        return self.params["median"] * rng.lognormal(0.0, self.params["sigma"], count)

    def draw_remaining(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw remaining lives: uniform shares of lifetimes that are weighted by their length."""
        median, sigma = self.params.values()
        return median * rng.lognormal(sigma**2, sigma, count) * rng.random(count)

    def starts(self, timescale: float) -> list[Self]:
        """Return narrow and wide laws around `timescale`."""
        return self.filled((share * timescale, sigma) for share in (0.03, 0.3, 1, 2) for sigma in (0.4, 1.0, 2.0))


@attrs.frozen
class WeibullTrawl(Trawl):
    r"""Lifetimes whose chance of ending rises or falls with age, as a power.

    The survival function is

    .. math:: d(s) = \exp\left(-(s/\mathrm{scale})^\mathrm{shape}\right)

    Parameters
    ----------
    scale : float, optional
        In units of time.
    shape : float, optional
        Above 1 an event grows likelier to leave as it ages, and below 1 less so. At 1 this is `ExpTrawl`.

    References
    ----------
    Eick, S. G., Massey, W. A. and Whitt, W. (1993). The physics of the Mt/G/∞ queue.

    Examples
    --------
    >>> from trawlkit import WeibullTrawl
    >>> round(WeibullTrawl(scale=2, shape=0.5).area(), 6)
    4.0
    """

    scale: float | None = parameter(lower=0)
    shape: float | None = parameter(lower=0)

    def _hazard_so_far(self, age: Any) -> Floats:
        return np.minimum((np.asarray(age) / self.params["scale"]) ** self.params["shape"], 1e300)

    def survival(self, age: Floats) -> Floats:
        """Return the chance that an event outlives each `age`."""
        return np.exp(-self._hazard_so_far(age))

    def density(self, age: Floats) -> Floats:
        """Return the density of the lifetime."""
        hazard = self._hazard_so_far(age)
        return hazard * np.exp(-hazard) * self.params["shape"] / age

    def overlap(self, lag: Any) -> Any:
        """Return the area shared by two trawls `lag` apart."""
        scale, shape = self.params.values()
        hazard = self._hazard_so_far(lag)
        mean = scale * gamma(1 + 1 / shape)
        return np.where(hazard < 1e-16, mean - lag, mean * gammaincc(1 / shape, hazard))[()]

    def draw_lifetimes(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the lifetimes of `count` new events."""
        return self.params["scale"] * rng.weibull(self.params["shape"], count)

    def draw_remaining(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw remaining lives: uniform shares of lifetimes that are weighted by their length."""
        scale, shape = self.params.values()
        return scale * rng.gamma(1 + 1 / shape, size=count) ** (1 / shape) * rng.random(count)

    def starts(self, timescale: float) -> list[Self]:
        """Return narrow and wide laws around `timescale`."""
        return self.filled((share * timescale, shape) for share in (0.1, 0.4, 1, 2) for shape in (0.5, 1.0, 2.5))
