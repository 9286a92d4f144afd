"""The model of a price with permanent and fleeting moves."""

from typing import Any

import attrs

from trawlkit.arrays import Seed
from trawlkit.data.events import EventPath
from trawlkit.data.levels import read_levels
from trawlkit.model import Model
from trawlkit.process import PriceProcess
from trawlkit.simulation.windows import simulate


@attrs.frozen(repr=False)
class FleetingPriceModel(PriceProcess, Model):
    """A price whose moves are either permanent or fleeting: an efficient price plus a trawl process.

    Its likelihood is conditional on the first price.

    Parameters
    ----------
    basis : LevyBasis
        The rates at which moves of each size arrive, in ticks.
    trawl : Trawl
        How long fleeting moves last. Under `ExpTrawl` the likelihood is exact, and otherwise it is simulated.
    b : float, optional
        The share of arrivals that are permanent.
    arrivals, clock : Activity, optional
        As for `TrawlModel`.
    """

    def simulate(
        self,
        duration: Any,
        rng: Seed = None,
        *,
        start: float = 0,
        tick: float | None = None,
        origin: Any = None,
        time_unit: str | None = None,
    ) -> EventPath:
        """Simulate exactly, with the fleeting part in its stationary state.

        Parameters
        ----------
        duration : float, timedelta or str
            The length of the window.
        rng : int or Generator, optional
            The source of randomness.
        start : float
            The first price.
        tick : float, optional
            The tick size. Without one, prices are in ticks.
        origin, time_unit : optional
            As for `TrawlModel.simulate`.

        Returns
        -------
        EventPath
            Its ``counts`` are the fleeting events, and its ``efficient_price`` is the true one.
        """
        first = int(read_levels([start], tick, allow_missing=False)[0])
        return simulate(self, duration, rng, origin, time_unit, None, first).replace(tick=tick)
