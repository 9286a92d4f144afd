"""The public filter and smoother."""

from typing import Any

import attrs

from trawlkit.common.arrays import Seed
from trawlkit.common.errors import ModelError
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.kinds import Kind
from trawlkit.data.panels.dataset import PanelData, PanelMember
from trawlkit.engines.interface import FilteredJumps, Filters, SmoothedJumps
from trawlkit.engines.registry import engine_named
from trawlkit.filtering.hidden_counts import FilteredPath, FilteredSeries, SmoothedPath, SmoothedSeries
from trawlkit.filtering.online import OnlineFilter
from trawlkit.process import Process


def hidden_counts(
    process: Process,
    data: Dataset,
    smooth: bool,
    rng: Seed = None,
    method: str | None = None,
    initial: str = "stationary",
) -> list[Any]:
    """Filter or smooth each series."""
    if isinstance(data, PanelData) and not isinstance(data, PanelMember):
        raise ModelError("This is for one series. Pass panel[key], or use filter or smooth on the results of a panel.")
    engine = engine_named(method, process, data, Filters, rng=rng, initial=initial)
    plain = SmoothedSeries if smooth else FilteredSeries
    found = []
    for series, states in zip(data, engine.smooth(process) if smooth else engine.filter(process), strict=True):
        kinds = {FilteredJumps: FilteredPath, SmoothedJumps: SmoothedPath}
        kind: Any = next((kinds[offered] for offered in kinds if isinstance(states, offered)), plain)
        found.append(kind(process, series, states))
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
