"""Predictive laws."""

import math
from typing import Any, cast

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Ints, Seed, check_alpha, check_count
from trawlkit.common.errors import DataError, ModelError, remedy
from trawlkit.data.dataset import Dataset
from trawlkit.data.horizons import Horizons, read_horizons
from trawlkit.data.levels import in_prices
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.interface import Forecasts, LooksAhead
from trawlkit.engines.laws import Pmf
from trawlkit.engines.monte_carlo import CHAINS, batch_errors, law_of_chains
from trawlkit.engines.registry import Capable, engine_for, engine_of, method_given
from trawlkit.forecasting.reach import require_reachable, warn_if_explosive, warn_if_lost
from trawlkit.process import Process
from trawlkit.simulation.steps import require_few_values


@attrs.frozen(eq=False, repr=False)
class Forecast:
    r"""The predictive law of the process at one horizon or several, with the parameters taken as known.

    With one horizon, the attributes are numbers and `pmf` is a Series. With several, they gain an axis
    of horizons. Values are prices if the data had a tick.

    The value after a horizon :math:`h` is what survives of the present events, plus the independent newcomers:

    .. math:: Y_{T + h} = \sum_y y\,\left(\mathrm{survivors}(y) + \mathrm{newcomers}(y)\right)

    References
    ----------
    Bennedsen, M., Lunde, A., Shephard, N. and Veraart, A. E. D. (2021). Inference and forecasting for continuous-time
    integer-valued trawl processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> forecast = TrawlModel(Poisson(2), ExpTrawl(0.5)).forecast([3, 10], steps=1)
    >>> round(float(forecast.mean), 2), int(forecast.quantile(0.95))
    (7.64, 11)
    """

    _ahead: Horizons
    _tables: list[Pmf]
    _tick: float | None

    @property
    def horizons(self) -> list[float]:
        """The lengths of time ahead."""
        return self._ahead.lengths

    @property
    def steps(self) -> list[float] | None:
        """The numbers of steps ahead, for a sampled series."""
        step = self._ahead.step
        return None if step is None else [round(length / step, 9) for length in self.horizons]

    @property
    def times(self) -> pd.Index:
        """The time of each forecast."""
        return self._ahead.times

    def __repr__(self) -> str:
        table = self._by_horizon([[*self._moments(law)] for law in self._tables], ["mean", "var"])
        table = table.join(self._quantiles([0.025, 0.975], ["2.5%", "97.5%"])).assign(time=self.times)
        if not self.is_simulated:
            return f"Forecast\n{table}"
        table["error"] = self._errors()["mean"]
        return f"Forecast, simulated, with the Monte Carlo error of its mean\n{table}"

    @property
    def is_simulated(self) -> bool:
        """Whether the laws come from simulation, and so have a Monte Carlo `error`."""
        return any(law.draws < math.inf for law in self._tables)

    def _errors(self) -> pd.DataFrame:
        rows = [np.sqrt(np.array([self._moments(law)[1], 0.25]) / law.draws) for law in self._tables]
        return self._by_horizon(rows, ["mean", "probability"])

    @property
    def error(self) -> Any:
        """The Monte Carlo standard error of the ``mean``, and a bound on that of any ``probability``. Zero if exact."""
        return self._squeeze(self._errors())

    def _by_horizon(self, rows: Any, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(rows, index=pd.Index(self.horizons, name="horizon"), columns=columns)

    def _squeeze(self, table: Any) -> Any:
        return table.iloc[0] if self._ahead.is_scalar else table

    def _moments(self, table: Pmf) -> tuple[float, float]:
        mean = float(table.probabilities @ table.values)
        tick = self._tick or 1
        return mean * tick, float(table.probabilities @ (table.values - mean) ** 2) * tick**2

    def _quantiles(self, levels: Any, names: Any) -> pd.DataFrame:
        rows = [law.first + np.searchsorted(np.cumsum(law.probabilities)[:-1], levels) for law in self._tables]
        return self._by_horizon(in_prices(np.array(rows), self._tick), names)

    @property
    def pmf(self) -> Any:
        """The probabilities by value: a Series, or a DataFrame with a column per horizon."""
        values = Pmf.mixture([(1.0, table) for table in self._tables]).values
        columns = [pd.Series(law.probabilities, law.values).reindex(values, fill_value=0.0) for law in self._tables]
        frame = self._by_horizon(np.array(columns), pd.Index(in_prices(values, self._tick), name="value"))
        return frame.iloc[0].rename("probability") if self._ahead.is_scalar else frame.T

    @property
    def mean(self) -> Any:
        """The predictive mean."""
        return self._squeeze(self._by_horizon([self._moments(law)[0] for law in self._tables], ["mean"])["mean"])

    @property
    def var(self) -> Any:
        """The predictive variance."""
        return self._squeeze(self._by_horizon([self._moments(law)[1] for law in self._tables], ["var"])["var"])

    def quantile(self, q: Any) -> Any:
        """Return the smallest value whose cumulative probability reaches `q`.

        Parameters
        ----------
        q : float or array-like
            Levels strictly between 0 and 1. Several add an axis to the answer.
        """
        levels = np.atleast_1d(q)
        if not ((levels > 0) & (levels < 1)).all():
            raise ModelError(f"Quantile levels must be strictly between 0 and 1, not {q!r}.")
        table = self._quantiles(levels, levels)
        return self._squeeze(table if np.ndim(q) else table.iloc[:, 0])

    def interval(self, alpha: float = 0.05) -> Any:
        """Return the ``lower`` and ``upper`` ends of a central interval with a chance of at least 1 - alpha.

        Parameters
        ----------
        alpha : float
            The chance left outside, half on each side.
        """
        check_alpha(alpha)
        return self._squeeze(self._quantiles([alpha / 2, 1 - alpha / 2], ["lower", "upper"]))


def forecast(
    process: Process,
    data: Dataset,
    horizon: Any,
    steps: Any = None,
    rng: Seed = None,
    given: str | None = None,
    fitted_by: str | None = None,
    initial: str = "stationary",
) -> Forecast:
    """Return the predictive law after the end of the only series of some data."""
    (series,) = data
    horizons = read_horizons(series, horizon, steps)
    require_reachable(process, series, max(horizons.lengths))
    engine = forecaster(process, data, given, rng, Forecasts, fitted_by, initial)
    process._require_values()
    warn_if_explosive(process, series, max(horizons.lengths))
    laws = engine.predict(process, horizons.lengths)
    warn_if_lost(process, engine)
    return Forecast(horizons, laws, series.tick)


def forecaster(
    process: Process,
    data: Dataset,
    given: str | None,
    rng: Seed,
    needs: type[Capable],
    fitted_by: str | None,
    initial: str = "stationary",
) -> Capable:
    """Return the engine that forecasts from the "history" or from the "last" value; by default the first that can.

    Only in a panel does `initial` matter, where it says whether a series' first value is evidence of what varies.
    """
    if isinstance(data, PanelData):
        if given not in (None, "history"):
            raise ModelError(remedy("A series of a panel is forecast from its whole history. Leave {given} out."))
        return engine_for(process, data, needs, rng=rng, initial=initial)
    if method := method_given(given, process, data, fitted_by):
        return cast(Capable, engine_of(method, process, data)(process, data, rng=rng))
    return engine_for(process, data, needs, rng=rng)


# What planners ask of a whole horizon: its total, its maximum, and the chance of passing a capacity.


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
