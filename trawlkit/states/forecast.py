"""Predictive laws."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.bases.base import LevyBasis
from trawlkit.bases.compound import MAX_TABLE
from trawlkit.data.horizons import Horizons
from trawlkit.data.levels import in_prices
from trawlkit.errors import LimitError, ModelError
from trawlkit.states.counts import check_alpha
from trawlkit.states.dynamics import Dynamics
from trawlkit.states.law import HiddenLaw, Table


def tabulate(basis: LevyBasis, area: float) -> Table:
    """Return the law of the total size on an area, over a range that holds all of it but rounding."""
    if area <= 0:
        return Table(0, np.ones(1))
    mean, spread = area * basis.moment(1), math.sqrt(area * basis.moment(2))
    mean, reach = (mean, 16 + 10 * spread) if math.isfinite(spread) else (0.0, 64.0)
    rounding = 1e-13 + 2e-14 * (area * basis.checked_total() + abs(mean))
    lowest, highest = basis.size_range
    while reach <= MAX_TABLE:
        first, last = int(mean - reach), int(mean + reach)
        values = np.arange(max(first, 0) if lowest >= 0 else first, (min(last, 0) if highest <= 0 else last) + 1)
        probabilities = np.exp(basis.log_probabilities(values, np.array([area]))[0])
        if probabilities.sum() >= 1 - rounding:
            return Table(int(values[0]), probabilities / probabilities.sum()).trimmed()
        reach *= 2
    raise LimitError(f"The law of {basis} spreads over more than {MAX_TABLE:,} values, the limit. Use coarser units.")


def predict(dynamics: Dynamics, law: HiddenLaw, value: int, horizon: float) -> Table:
    """Return the law of a later value: this one, less the events that depart, plus newcomers that stay."""
    leave, share = -math.expm1(-dynamics.phi * horizon), dynamics.permanent_share
    departed = law.thinned_sum(leave).times(-1)
    newcomers = tabulate(dynamics.basis, share * horizon + (1 - share) * leave / dynamics.phi)
    return Table(value, np.ones(1)).plus(departed).plus(newcomers).trimmed()


@attrs.frozen(eq=False, repr=False)
class Forecast:
    """The predictive law of the process at one horizon or several, with the parameters taken as known.

    With one horizon, the attributes are numbers and `pmf` is a Series. With several, they gain an axis
    of horizons. Values are prices if the data had a tick.
    """

    _ahead: Horizons
    _tables: list[Table]
    _tick: float | None

    @property
    def horizons(self) -> list[float]:
        """The lengths of time ahead."""
        return self._ahead.lengths

    @property
    def times(self) -> pd.Index:
        """The time of each forecast."""
        return self._ahead.times

    def __repr__(self) -> str:
        table = self._by_horizon([[*self._moments(own)] for own in self._tables], ["mean", "var"])
        return f"Forecast\n{table.join(self._quantiles([0.025, 0.975], ['2.5%', '97.5%'])).assign(time=self.times)}"

    def _by_horizon(self, rows: Any, columns: Any) -> pd.DataFrame:
        return pd.DataFrame(rows, index=pd.Index(self.horizons, name="horizon"), columns=columns)

    def _squeeze(self, table: Any) -> Any:
        return table.iloc[0] if self._ahead.is_scalar else table

    def _moments(self, table: Table) -> tuple[float, float]:
        mean, tick = float(table.probabilities @ table.values), self._tick or 1
        return mean * tick, float(table.probabilities @ (table.values - mean) ** 2) * tick**2

    def _quantiles(self, levels: Any, names: Any) -> pd.DataFrame:
        rows = [own.first + np.searchsorted(np.cumsum(own.probabilities)[:-1], levels) for own in self._tables]
        return self._by_horizon(in_prices(np.array(rows), self._tick), names)

    @property
    def pmf(self) -> Any:
        """The probabilities by value: a Series, or a DataFrame with a column per horizon."""
        values = Table.mixture([(1.0, table) for table in self._tables]).values
        columns = [pd.Series(own.probabilities, own.values).reindex(values, fill_value=0.0) for own in self._tables]
        frame = self._by_horizon(np.array(columns), pd.Index(in_prices(values, self._tick), name="value"))
        return frame.iloc[0].rename("probability") if self._ahead.is_scalar else frame.T

    @property
    def mean(self) -> Any:
        """The predictive mean."""
        return self._squeeze(self._by_horizon([self._moments(own)[0] for own in self._tables], ["mean"])["mean"])

    @property
    def var(self) -> Any:
        """The predictive variance."""
        return self._squeeze(self._by_horizon([self._moments(own)[1] for own in self._tables], ["var"])["var"])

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
