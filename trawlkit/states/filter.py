"""The public filter and smoother."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import attrs

from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.kinds import Kind
from trawlkit.states.dynamics import Dynamics
from trawlkit.states.engine import Engine
from trawlkit.states.feasibility import explain_impossible, require_sizes
from trawlkit.states.filtered import FilteredPath
from trawlkit.states.online import OnlineFilter
from trawlkit.states.sampled import SampleChain, require_exact
from trawlkit.states.sampled_counts import FilteredSeries, SmoothedSeries
from trawlkit.states.smoothed import SmoothedPath

if TYPE_CHECKING:
    from trawlkit.model import Model


def _run(model: Model, data: Dataset, smooth: bool) -> Any:
    if not data.is_events:
        require_exact(model)
    dynamics = Dynamics(model)
    require_sizes(model.basis, data, check_levels=model.is_stationary)
    results: list[Any] = []
    for number, part in enumerate(data):
        if not data.is_events:
            kind = SmoothedSeries if smooth else FilteredSeries
            results.append(kind(model, part, SampleChain.of(part).loglike(dynamics), dynamics))
            continue
        engine: Engine = model.engine(part)
        if (loglike := engine.loglike(dynamics)) == -math.inf:
            raise explain_impossible(model, data, number)
        if smooth:
            results.append(SmoothedPath(model, part, loglike, engine.posterior(dynamics)))
        else:
            results.append(FilteredPath(model, part, loglike, engine, dynamics))
    return data.unwrap(results)


@attrs.frozen
class Filter:
    """The exact filter: the hidden counts at each time, given the data up to then.

    Parameters
    ----------
    model : TrawlModel or FleetingPriceModel
        With `ExpTrawl`, and a value for every parameter.
    """

    model: Model

    def run(self, data: Any, *, kind: Kind | None = None, time_unit: str | None = None) -> Any:
        """Filter a whole series.

        Parameters
        ----------
        data, kind, time_unit
            As for `TrawlModel.fit`.

        Returns
        -------
        FilteredPath or FilteredSeries
            A list of them if `data` is a list.
        """
        return _run(self.model, self.model.read(data, kind, time_unit), smooth=False)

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

        Returns
        -------
        OnlineFilter
        """
        scale = self.model.time_scale
        opening = EventPath([time], [value], tick=tick, time_unit=time_unit or scale.unit)
        opening = opening if time_unit else scale.adopt(opening)
        self.run(opening)
        return OnlineFilter(self.model, opening, headroom)


@attrs.frozen
class Smoother:
    """The exact smoother: the hidden counts at each time, given all the data.

    Parameters
    ----------
    model : TrawlModel or FleetingPriceModel
        With `ExpTrawl`, and a value for every parameter.
    """

    model: Model

    def run(self, data: Any, *, kind: Kind | None = None, time_unit: str | None = None) -> Any:
        """Smooth a whole series.

        Parameters
        ----------
        data, kind, time_unit
            As for `TrawlModel.fit`.

        Returns
        -------
        SmoothedPath or SmoothedSeries
            A list of them if `data` is a list.
        """
        return _run(self.model, self.model.read(data, kind, time_unit), smooth=True)
