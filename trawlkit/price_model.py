"""The model of a price with permanent and fleeting moves."""

from __future__ import annotations

from typing import Any, ClassVar

import attrs
import numpy as np

from trawlkit.arrays import Seed, like
from trawlkit.data.events import EventPath
from trawlkit.data.levels import read_levels
from trawlkit.errors import ModelError
from trawlkit.model import Model
from trawlkit.parameters import Range, parameter
from trawlkit.simulation import simulate_path
from trawlkit.states.engine import Engine
from trawlkit.states.fleeting import FleetingEngine


@attrs.frozen
class FleetingPriceModel(Model):
    """A price whose moves are either permanent or fleeting: an efficient price plus a trawl process.

    Its likelihood is conditional on the first price.

    Parameters
    ----------
    basis : LevyBasis
        The rates at which moves of each size arrive, in ticks.
    trawl : Trawl
        How long fleeting moves last. Everything but simulation needs `ExpTrawl`.
    b : float, optional
        The share of arrivals that are permanent.
    """

    b: float | None = parameter(lower=0, upper=1)

    is_stationary: ClassVar[bool] = False
    engine: ClassVar[type[Engine]] = FleetingEngine

    @property
    def permanent_share(self) -> float:
        """The parameter `b`."""
        return self.b  # type: ignore[return-value]

    def signature(self, spans: Any) -> Any:
        """Return the mean squared change of price per unit of time, in ticks, over each of `spans`."""
        self._require_values()
        share, lengths = self.permanent_share, np.ravel(spans).astype(float)
        if not (lengths > 0).all():
            raise ModelError(f"The spans must be positive lengths of time, not {spans!r}.")
        renewed = self.trawl.area() * (1 - self.trawl.acf(lengths)) / lengths
        drift = share * self.basis.moment(1)
        return like(spans, self.basis.moment(2) * (share + 2 * (1 - share) * renewed) + drift**2 * lengths)

    def quantities(self, tick: float = 1.0) -> dict[str, tuple[float, Range]]:
        """Return the derived quantities that summaries show, each with its range."""
        self._require_values()
        share, volatility = self.permanent_share, self.basis.moment(2) * tick**2
        # A fleeting move counts twice in the sum of squared moves: when it comes, and when it goes.
        return {
            "half_life": (self.trawl.half_life(), Range(0)),
            "permanent_variance_share": (share / (2 - share), Range(0, 1)),
            "fleeting_variance_share": (2 * (1 - share) / (2 - share), Range(0, 1)),
            "efficient_variance_rate": (share * volatility, Range(0)),
            "noise_variance": ((1 - share) * volatility * self.trawl.area(), Range(0)),
            "mean_hidden_count": (self.mean_hidden_count(), Range(0)),
            "drift": (share * self.basis.moment(1) * tick, Range()),
        }

    def simulate(self, duration: float, rng: Seed = None, *, start: float = 0, tick: float | None = None) -> EventPath:
        """Simulate exactly, with the fleeting part in its stationary state.

        Parameters
        ----------
        duration : float
            The length of the window, which opens at time 0.
        rng : int or Generator, optional
            The source of randomness.
        start : float
            The first price.
        tick : float, optional
            The tick size. Without one, prices are in ticks.

        Returns
        -------
        EventPath
            Its ``counts`` are the fleeting events, and its ``efficient_price`` is the true one.
        """
        self._require_values()
        first = int(read_levels([start], tick, allow_missing=False)[0])
        generator = np.random.default_rng(rng)
        path = simulate_path(self.basis, self.trawl, duration, generator, self.permanent_share, first_value=first)
        return path.replace(tick=tick)
