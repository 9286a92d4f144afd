"""The built-in trawls, with their closed forms."""

import math
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from scipy.special import ndtr

from trawlkit.arrays import Floats, log
from trawlkit.parameters import parameter
from trawlkit.trawls.base import Trawl


@attrs.frozen
class ExpTrawl(Trawl):
    """Exponential lifetimes, which make the hidden counts a Markov chain.

    Parameters
    ----------
    phi : float, optional
        The rate at which each event departs. The autocorrelation is ``exp(-phi * lag)``.
    """

    phi: float | None = parameter(lower=0)
    memoryless: ClassVar[bool] = True

    def survival(self, age: Floats) -> Floats:
        """Return ``exp(-phi * age)``."""
        return np.exp(-self.params["phi"] * np.asarray(age))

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
class MixedExpTrawl(Trawl):
    """A mixture of two exponential lifetimes.

    Parameters
    ----------
    w : float, optional
        The share of arrivals that depart at the fast rate.
    phi_fast, phi_slow : float, optional
        The two departure rates. A fit reports the larger as `phi_fast`, unless one of the three is fixed.
    """

    w: float | None = parameter(lower=0, upper=1)
    phi_fast: float | None = parameter(lower=0)
    phi_slow: float | None = parameter(lower=0)

    def survival(self, age: Floats) -> Floats:
        """Return the chance that an event outlives each `age`."""
        w, fast, slow = self.params.values()
        return w * np.exp(-fast * np.asarray(age)) + (1 - w) * np.exp(-slow * np.asarray(age))

    def overlap(self, lag: Any) -> Any:
        """Return the area shared by two trawls `lag` apart."""
        w, fast, slow = self.params.values()
        return w * np.exp(-fast * np.asarray(lag)) / fast + (1 - w) * np.exp(-slow * np.asarray(lag)) / slow

    def draw_lifetimes(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw the lifetimes of `count` new events."""
        return self._draw(count, rng, self.params["w"])

    def draw_remaining(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw remaining lives. Each kind of event is found alive in proportion to its area."""
        return self._draw(count, rng, self.params["w"] / self.params["phi_fast"] / self.area())

    def _draw(self, count: int, rng: np.random.Generator, fast_share: float) -> Floats:
        _, fast, slow = self.params.values()
        return rng.exponential(1.0, count) / np.where(rng.random(count) < fast_share, fast, slow)

    def starts(self, timescale: float) -> list[Self]:
        """Return trawls whose two rates lie on either side of one over `timescale`."""
        given = {name: value for name, value in self.params.items() if value is not None}
        guesses = [
            {"w": w, "phi_fast": spread / timescale, "phi_slow": 1 / spread / timescale}
            for w in (0.6, 0.9, 0.99)
            for spread in (1.5, 3, 10)
        ]
        return [self._replace(guess | given) for guess in guesses]

    def relabelled(self) -> Self:
        """Return the same trawl with the larger rate as `phi_fast`."""
        w, fast, slow = self.params.values()
        return self if fast >= slow else type(self)(min(1 - w, 1 - 1e-16), slow, fast)


@attrs.frozen
class GammaTrawl(Trawl):
    """Departure rates drawn from a gamma law, giving the autocorrelation ``(1 + lag / alpha) ** -H``.

    Parameters
    ----------
    H : float, optional
        The tail exponent of the autocorrelation. Memory is long for ``H <= 1``.
    alpha : float, optional
        The scale, in units of time.
    """

    H: float | None = parameter(lower=0)
    alpha: float | None = parameter(lower=0)

    def survival(self, age: Floats) -> Floats:
        """Return ``(1 + age / alpha) ** -(H + 1)``."""
        tail, scale = self.params.values()
        return np.exp(-(tail + 1) * np.log1p(np.asarray(age) / scale))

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
    """Departure rates that give the autocorrelation ``exp(delta * (gamma - sqrt(gamma**2 + 2 * lag)))``.

    Parameters
    ----------
    delta, gamma : float, optional
        The parameters of the inverse Gaussian law of the departure rate of an event found alive.
        The mean lifetime is ``gamma / delta``.
    """

    delta: float | None = parameter(lower=0)
    gamma: float | None = parameter(lower=0)

    def survival(self, age: Floats) -> Floats:
        """Return the chance that an event outlives each `age`."""
        delta, gamma = self.params.values()
        return self.overlap(age) * delta / np.sqrt(gamma * gamma + 2 * np.asarray(age))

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
class LogNormalTrawl(Trawl):
    """Lifetimes whose logarithm is normal, as those of stays, calls and journeys often are.

    Parameters
    ----------
    median : float, optional
        The median lifetime, in units of time.
    sigma : float, optional
        The standard deviation of the logarithm.
    """

    median: float | None = parameter(lower=0)
    sigma: float | None = parameter(lower=0)

    def _standardised(self, age: Any) -> Floats:
        return log(np.asarray(age) / self.params["median"]) / self.params["sigma"]

    def survival(self, age: Floats) -> Floats:
        """Return the chance that an event outlives each `age`."""
        return ndtr(-self._standardised(age))

    def overlap(self, lag: Any) -> Any:
        """Return the area shared by two trawls `lag` apart."""
        (median, sigma), score = self.params.values(), self._standardised(lag)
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
        given = {name: value for name, value in self.params.items() if value is not None}
        guesses = [(share * timescale, sigma) for share in (0.03, 0.3, 1, 2) for sigma in (0.4, 1.0, 2.0)]
        return [self._replace({"median": median, "sigma": sigma} | given) for median, sigma in guesses]
