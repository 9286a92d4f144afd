"""The public filter and smoother."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, Ints, Seed, check_count
from trawlkit.common.errors import DataError, ModelError
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.horizons import read_horizons
from trawlkit.data.kinds import Kind
from trawlkit.data.panels.dataset import PanelData, PanelMember
from trawlkit.data.series import in_prices, read_levels
from trawlkit.engines.interface import FilteredJumps, Filters, RunsOnline, SmoothedJumps
from trawlkit.engines.registry import engine_for, engine_named
from trawlkit.filtering import hidden_counts as labelled
from trawlkit.filtering.hidden_counts import FilteredPath, FilteredSeries, SmoothedPath, SmoothedSeries, require_size
from trawlkit.forecasting.forecast import Forecast, require_reachable
from trawlkit.process import Process


def _by_size(table: Floats, sizes: Ints, name: str) -> pd.Series:
    return pd.Series(table[0], pd.Index(sizes, name="size"), name=name, copy=True)


class OnlineFilter:
    r"""A running filter, in constant memory. `Filter.start` makes one.

    Unlike the rest of the library it changes in place. An update that is refused as bad data leaves it
    as it was.

    A quiet spell of length :math:`\Delta` makes states with many live events less likely:

    .. math:: p'(C) \propto p(C)\,\exp\left(-\phi\,\Delta \sum_y C(y)\right)

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Filter, Skellam, TrawlModel
    >>> online = Filter(TrawlModel(Skellam(1, 1), ExpTrawl(1))).start(value=0, time=0.0)
    >>> online.update(1.0, 1).wait(3.0).mean.round(3).to_dict()
    {-1: 0.002, 1: 1.002}
    """

    def __init__(self, model: Process, opening: EventPath, headroom: int) -> None:
        check_count("headroom", headroom)
        self._model = model
        self._opening = opening
        self._clock = opening.timebase
        self._tick = opening.tick
        self._time = float(opening.times[0])
        self._level = int(opening.values[0])
        anchored, data = model.meet(opening)
        self._state = engine_for(anchored, data, RunsOnline).online(anchored, headroom)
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
        level = int(read_levels([value], self._tick, allow_missing=False)[0])
        return self._feed(self._instant(time), level - self._level)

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
        if not self._state.feed(time, jump):
            raise DataError(
                f"The jump of {jump:+d} at {self._clock.labels(np.array([time]))[0]} is impossible under "
                f"{self._model.basis.name}. The filter is unchanged. Use a basis with that size and both signs."
            )
        self._time = time
        self._level = self._level + jump
        return self

    @property
    def loglike(self) -> float:
        """The log-likelihood of everything fed so far."""
        return self._state.loglike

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
        return _by_size(self._state.moments.mean, self._state.moments.sizes, "mean")

    @property
    def var(self) -> pd.Series:
        """The variances of the hidden counts, by size."""
        return _by_size(self._state.moments.var, self._state.moments.sizes, "var")

    @property
    def intensities(self) -> pd.Series:
        """The conditional intensity of each size of jump."""
        sizes, intensities = self._state.intensities()
        return _by_size(intensities, sizes, "intensity")

    @property
    def efficient_price(self) -> float:
        """The price less the expected total size of the fleeting events. For `FleetingPriceModel` only."""
        self._model.require("efficient price")
        return self.value - float(self._state.moments.mean[0] @ self._state.moments.sizes) * (self._tick or 1)

    def pmf(self, size: int) -> pd.Series:
        """Return the probabilities of the hidden count of one `size`."""
        require_size(self._model.basis, size)
        return labelled.count_series(self._state.marginal(size))

    def forecast(self, horizon: Any, *, rng: Seed = None) -> Forecast:
        """Return the predictive law at one `horizon` or several, counted from `time`. `rng` is for a simulated one."""
        horizons = read_horizons(self._opening.replace(end=self._time), horizon)
        require_reachable(self._model, self._opening, max(horizons.lengths))
        generator = np.random.default_rng(int(np.float64(self.loglike).view(np.uint64)) if rng is None else rng)
        return Forecast(horizons, self._state.predict(self._level, horizons.lengths, generator), self._tick)


def hidden_counts(
    model: Process,
    data: Dataset,
    smooth: bool,
    rng: Seed = None,
    method: str | None = None,
    initial: str = "stationary",
) -> list[Any]:
    """Filter or smooth each series."""
    if isinstance(data, PanelData) and not isinstance(data, PanelMember):
        raise ModelError("This is for one series. Pass panel[key], or use filter or smooth on the results of a panel.")
    engine = engine_named(method, model, data, Filters, rng=rng, initial=initial)
    plain = SmoothedSeries if smooth else FilteredSeries
    found = []
    for series, states in zip(data, engine.smooth(model) if smooth else engine.filter(model), strict=True):
        kinds = {FilteredJumps: FilteredPath, SmoothedJumps: SmoothedPath}
        kind: Any = next((kinds[offered] for offered in kinds if isinstance(states, offered)), plain)
        found.append(kind(model, series, states))
    return found


@attrs.frozen
class Filter:
    r"""The filter: the hidden counts at each time, given the data up to then.

    With :math:`C_t(y)` the number of live events of size :math:`y`, it gives the law

    .. math:: P(C_t \mid Y_s,\; s \le t)

    Parameters
    ----------
    model : TrawlModel or FleetingPriceModel
        With a value for every parameter. Where no exact answer exists it is simulated, and states its ``error``.

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import EventPath, ExpTrawl, Filter, Skellam, TrawlModel
    >>> model = TrawlModel(Skellam(1, 1), ExpTrawl(1))
    >>> # A fall just after a rise is probably the departure of the same event.
    >>> Filter(model).run(EventPath([0, 1, 1.1], [0, 1, 0])).mean[1].round(2).tolist()
    [0.7, 1.12, 0.62]
    """

    model: Process

    def run(
        self,
        data: Any,
        *,
        method: str | None = None,
        rng: Seed = None,
        kind: Kind | None = None,
        time_unit: str | None = None,
    ) -> Any:
        """Filter a whole series.

        The arguments are as for `TrawlModel.fit`. For snapshots with no exact filter, `method` chooses between the
        "approximate" filter and the particle filter of "mcem".

        Returns
        -------
        FilteredPath or FilteredSeries
            A list of them if `data` is a list.
        """
        model, dataset = self.model.meet(data, kind, time_unit)
        return dataset.unwrap(hidden_counts(model, dataset, False, rng, method))

    def start(
        self,
        value: Any,
        time: Any = 0.0,
        *,
        tick: float | None = None,
        time_unit: str | None = None,
        headroom: int = 16,
    ) -> OnlineFilter:
        """Start filtering online, a jump at a time.

        Parameters
        ----------
        value, time
            The first value, and when it was seen.
        tick, time_unit : optional
            As for `EventPath`.
        headroom : int
            How many times more hidden states to keep than look necessary, since an online filter cannot
            go back for more. If they run out it raises `LimitError`; it never gives an inexact answer.
        """
        scale = self.model.time_scale
        opening = EventPath([time], [value], tick=tick, time_unit=time_unit or scale.unit)
        opening = opening if time_unit else scale.adopt(opening)
        return OnlineFilter(self.model, opening, headroom)


@attrs.frozen
class Smoother:
    r"""The smoother: the hidden counts at each time, given all the data.

    With :math:`C_t(y)` the number of live events of size :math:`y`, and :math:`T` the end of the data, it gives the law

    .. math:: P(C_t \mid Y_s,\; s \le T)

    Parameters
    ----------
    model : TrawlModel or FleetingPriceModel
        With a value for every parameter. Where no exact answer exists it is simulated, and states its ``error``.

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import EventPath, ExpTrawl, Skellam, Smoother, TrawlModel
    >>> model = TrawlModel(Skellam(1, 1), ExpTrawl(1))
    >>> Smoother(model).run(EventPath([0, 1, 1.1], [0, 1, 0])).mean[1].round(2).tolist()
    [0.26, 1.14, 0.62]
    """

    model: Process

    def run(
        self,
        data: Any,
        *,
        method: str | None = None,
        rng: Seed = None,
        kind: Kind | None = None,
        time_unit: str | None = None,
    ) -> Any:
        """Smooth a whole series, into a `SmoothedPath` or a `SmoothedSeries`. See `Filter.run` for the arguments."""
        model, dataset = self.model.meet(data, kind, time_unit)
        return dataset.unwrap(hidden_counts(model, dataset, True, rng, method))
