"""Filtering a jump at a time."""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from trawlkit.arrays import check_count
from trawlkit.data.events import EventPath
from trawlkit.data.horizons import read_horizons
from trawlkit.data.levels import in_prices, read_levels
from trawlkit.errors import DataError, LimitError
from trawlkit.states.counts import Moments, count_series, require_price, require_size
from trawlkit.states.dynamics import Dynamics
from trawlkit.states.engine import TooNarrowError
from trawlkit.states.forecast import Forecast, predict

if TYPE_CHECKING:
    from trawlkit.model import Model


class OnlineFilter:
    """A running filter, in constant memory. `Filter.start` makes one.

    Unlike the rest of the library it changes in place. An update that is refused as bad data leaves it
    as it was.

    Attributes
    ----------
    loglike : float
        The log-likelihood of everything fed so far.
    """

    loglike: float

    def __init__(self, model: Model, opening: EventPath, headroom: int) -> None:
        check_count("headroom", headroom)
        self._model, self._dynamics, self._headroom = model, Dynamics(model), headroom
        self._opening, self._clock, self._tick = opening, opening.clock, opening.tick
        self._time, self._level = float(opening.times[0]), int(opening.values[0])
        self._tracker = model.engine(opening).tracker(self._dynamics, self._time, headroom)
        self._exhausted = False
        self._feed(self._time, 0)

    def __repr__(self) -> str:
        return f"OnlineFilter(time={self.time}, value={self.value}, loglike={self.loglike:.4f})"

    def update(self, time: Any, value: Any) -> OnlineFilter:
        """Feed the value from `time` on, the last one having held until then.

        Parameters
        ----------
        time : number or datetime
            Not before the filter's `time`.
        value : number
            The new level or price. If it equals the last, this is a quiet spell.

        Returns
        -------
        OnlineFilter
            This filter.
        """
        return self._feed(
            self._instant(time), int(read_levels([value], self._tick, allow_missing=False)[0]) - self._level
        )

    def wait(self, time: Any) -> OnlineFilter:
        """Feed a quiet spell that lasts until `time`, and return this filter."""
        return self._feed(self._instant(time), 0)

    def _instant(self, time: Any) -> float:
        plain = isinstance(time, float) and self._clock.origin is None
        instant = time if plain else float(self._clock.times(time)[0])
        if not self._time <= instant < math.inf:
            raise DataError(f"The time {time} is missing or before the filter's, {self.time}. Feed rows in order.")
        return instant

    def _feed(self, time: float, jump: int) -> OnlineFilter:
        tracker, at = self._tracker, np.array([time])
        if jump and not self._dynamics.means(np.array([abs(jump)])).any():
            raise self._impossible(time, jump)
        if jump and not self._model.basis.is_two_sided:  # it may prove impossible, so work on a copy
            tracker = copy.deepcopy(tracker, {id(self._dynamics): self._dynamics})
        try:
            if self._exhausted:
                raise TooNarrowError
            jumps = np.array([jump] if jump else [], dtype=np.int64)
            loglikes, moments = tracker.feed(at[: len(jumps)], jumps, np.array([len(jumps)]), at)
        except TooNarrowError:
            self._exhausted = tracker is self._tracker
            raise LimitError(
                "The data need hidden states that this filter dropped as too unlikely, and it keeps no history to "
                f"go back to. Start again with a headroom above {self._headroom}, or use Filter.run."
            ) from None
        if loglikes[0] == -math.inf:
            raise self._impossible(time, jump)
        self._tracker, self._time, self._level = tracker, time, self._level + jump
        self.loglike, self._pair_moments = float(loglikes[0]), moments
        return self

    def _impossible(self, time: float, jump: int) -> DataError:
        return DataError(
            f"The jump of {jump:+d} at {self._clock.labels(np.array([time]))[0]} is impossible under "
            f"{self._model.basis.name}. The filter is unchanged. Use a basis with that size and both signs."
        )

    @property
    def _moments(self) -> Moments:
        return Moments.from_pairs(self._model.basis, self._tracker.magnitudes, self._pair_moments)

    @property
    def time(self) -> Any:
        """The time up to which the filter has been fed."""
        return self._clock.labels(np.array([self._time]))[0]

    @property
    def value(self) -> float:
        """The current level or price."""
        return in_prices(self._level, self._tick)

    @property
    def mean(self) -> pd.Series:
        """The expected hidden counts, by size."""
        return pd.Series(self._moments.mean[0], pd.Index(self._moments.sizes, name="size"), name="mean")

    @property
    def var(self) -> pd.Series:
        """The variances of the hidden counts, by size."""
        return pd.Series(self._moments.var[0], pd.Index(self._moments.sizes, name="size"), name="var")

    @property
    def intensities(self) -> pd.Series:
        """The conditional intensity of each size of jump."""
        sizes, intensities = self._dynamics.intensities(self._moments.sizes, self._moments.mean)
        return pd.Series(intensities[0], pd.Index(sizes, name="size"), name="intensity")

    @property
    def efficient_price(self) -> float:
        """The price less the expected total size of the fleeting events. For `FleetingPriceModel` only."""
        require_price(self._model)
        return self.value - float(self._moments.mean[0] @ self._moments.sizes) * (self._tick or 1)

    def pmf(self, size: int) -> pd.Series:
        """Return the probabilities of the hidden count of one `size`."""
        require_size(self._model.basis, size)
        return count_series(self._tracker.law(self._time).marginal(size))

    def forecast(self, horizon: Any) -> Forecast:
        """Return the predictive law at one `horizon` or several, counted from `time`."""
        so_far = self._opening.replace(end=self._time)
        horizons, law = read_horizons(so_far, horizon), self._tracker.law(self._time)
        tables = [predict(self._dynamics, law, self._level, ahead) for ahead in horizons.lengths]
        return Forecast(horizons, tables, self._tick)
