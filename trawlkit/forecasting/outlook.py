"""What planners ask of a whole horizon: its total, its maximum, and the chance of passing a capacity."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Ints, Seed, check_count
from trawlkit.common.errors import DataError, remedy
from trawlkit.data.dataset import Dataset
from trawlkit.data.horizons import Horizons, read_horizons
from trawlkit.data.levels import in_prices
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.interface import LooksAhead
from trawlkit.engines.monte_carlo import CHAINS, batch_errors, law_of_chains
from trawlkit.engines.registry import engine_for
from trawlkit.forecasting.forecast import Forecast
from trawlkit.forecasting.reach import require_reachable, warn_if_explosive, warn_if_lost
from trawlkit.process import Process
from trawlkit.simulation.steps import require_few_values


@attrs.frozen(eq=False, repr=False)
class Outlook:
    r"""Simulated futures of a sampled series, given its whole history and with the parameters taken as known.

    Over the next :math:`k` steps, `total` and `maximum` are the laws of

    .. math:: \sum_{j = 1}^k Y_{n + j} \qquad \text{and} \qquad \max_{1 \le j \le k} Y_{n + j}

    References
    ----------
    Bennedsen, M., Lunde, A., Shephard, N. and Veraart, A. E. D. (2021). Inference and forecasting for continuous-time
    integer-valued trawl processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> results = model.fit([4, 3, 5, 4], fixed=model.params)
    >>> round(results.outlook(steps=5, rng=1).total.mean)
    20
    """

    _ahead: Horizons
    _values: Ints
    _tick: float | None

    def __repr__(self) -> str:
        rows = {
            name: [law.mean, law.error["mean"], *law.interval()]
            for name, law in (("total", self.total), ("maximum", self.maximum))
        }
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["mean", "error", "2.5%", "97.5%"])
        return f"Outlook over {self._values.shape[1]} steps, from {len(self._values):,} simulated futures\n{table}"

    def _law(self, values: Ints) -> Forecast:
        return Forecast(
            Horizons(self._ahead.lengths[-1:], self._ahead.times[-1:], True, self._ahead.step),
            [law_of_chains(values)],
            self._tick,
        )

    @property
    def paths(self) -> pd.DataFrame:
        """The futures, with a row for each step and a column for each draw."""
        return pd.DataFrame(in_prices(self._values.T, self._tick), self._ahead.times, copy=True)

    @property
    def total(self) -> Forecast:
        """The law of the sum of the values over the horizon."""
        return self._law(self._values.sum(axis=1))

    def running_totals(self) -> Forecast:
        """Return the law of the sum of the values up to each step."""
        return Forecast(self._ahead, [law_of_chains(sums) for sums in self._values.cumsum(axis=1).T], self._tick)

    @property
    def maximum(self) -> Forecast:
        """The law of the highest value within the horizon."""
        return self._law(self._values.max(axis=1))

    def chance_above(self, capacity: float) -> pd.DataFrame:
        """Return the ``probability`` of having exceeded `capacity` by each step, with its Monte Carlo ``error``."""
        passed = np.maximum.accumulate(in_prices(self._values, self._tick), axis=1) > capacity
        chances = passed.mean(axis=0)
        batches = np.array([batch.mean(axis=0) for batch in np.array_split(passed, 4 * CHAINS)])
        least = np.sqrt(np.maximum(chances * (1 - chances), 1 / len(passed)) / len(passed))
        errors = np.maximum(batch_errors(batches.reshape(CHAINS, 4, -1)), least)
        return pd.DataFrame({"probability": chances, "error": errors}, self._ahead.times)


def outlook(
    process: Process, data: Dataset, steps: int, draws: int, rng: Seed, method: str | None, initial: str
) -> Outlook:
    """Simulate the steps after the only series of some data or, for a panel, those of the sum over its series."""
    (series,) = data
    check_count("steps", steps)
    check_count("draws", draws, 16)
    if not isinstance(series, SampledSeries):
        raise DataError(
            remedy("An outlook is for a sampled series. For an event path use continuations, or fit {sample}.")
        )
    require_few_values(steps, draws)
    require_reachable(process, series, steps * series.dt)
    warn_if_explosive(process, series, steps * series.dt)
    horizons = read_horizons(data.pattern if isinstance(data, PanelData) else series, None, np.arange(1, steps + 1))
    options: dict[str, Any] = {"initial": initial} if isinstance(data, PanelData) else {}
    engine = engine_for(process, data, LooksAhead, method, rng=rng, **options)
    futures = engine.futures(process, steps, draws)
    warn_if_lost(process, engine)
    return Outlook(horizons, futures, series.tick)
