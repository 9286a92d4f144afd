"""What filtered and smoothed hidden counts have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import attrs
import numpy as np
import pandas as pd
from scipy.special import ndtri

from trawlkit.arrays import Floats, Ints, first_true
from trawlkit.bases.base import LevyBasis
from trawlkit.data.levels import in_prices
from trawlkit.errors import ModelError
from trawlkit.messages import remedy
from trawlkit.states.law import Table

if TYPE_CHECKING:
    from trawlkit.model import Model


def check_alpha(alpha: float) -> None:
    """Raise `ModelError` unless `alpha` is a level of significance."""
    if not 0 < alpha < 1:
        raise ModelError(f"alpha must be between 0 and 1, such as 0.05 for a 95% interval, not {alpha!r}.")


def integer_band(mean: Floats, variance: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Return a normal interval for an integer, with its ends rounded but never past the mean."""
    check_alpha(alpha)
    reach = ndtri(1 - alpha / 2) * np.sqrt(variance)
    return np.minimum(np.rint(mean - reach), mean), np.maximum(np.rint(mean + reach), mean)


@attrs.frozen(eq=False)
class Moments:
    """Means and variances with a column per size, and the variance of the total size alive."""

    sizes: Ints
    mean: Floats
    var: Floats
    noise_var: Floats

    @classmethod
    def from_pairs(cls, basis: LevyBasis, magnitudes: Ints, moments: Floats) -> Moments:
        """Rearrange moments that have an axis of rows, one of pairs, and one as in `PairLaw.moments`."""
        signed = np.outer(magnitudes, [1, -1])
        pairs, sides = np.nonzero(basis.allows(signed))
        order = np.argsort(signed[pairs, sides])
        pairs, sides = pairs[order], sides[order]
        noise_var = moments[:, :, 4] @ magnitudes**2 if moments.shape[2] > 4 else np.zeros(len(moments))
        return cls(signed[pairs, sides], moments[:, pairs, sides], moments[:, pairs, 2 + sides], noise_var)

    @classmethod
    def stack(cls, parts: list[Moments]) -> Moments:
        """Join blocks of rows with the same sizes."""
        names = ("mean", "var", "noise_var")
        return cls(parts[0].sizes, *(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def take(self, rows: Any) -> Moments:
        """Select rows."""
        return Moments(self.sizes, self.mean[rows], self.var[rows], self.noise_var[rows])


def by_size(values: Floats, sizes: Ints, index: pd.Index) -> pd.DataFrame:
    """Label an array that has a row per time and a column per size."""
    return pd.DataFrame(values, index=index, columns=pd.Index(sizes, name="size"))


def count_series(table: Table) -> pd.Series:
    """Label the law of a count."""
    table = table.trimmed(0.0)
    return pd.Series(table.probabilities, index=pd.Index(table.values, name="count"), name="probability")


@attrs.frozen(eq=False, repr=False, slots=False)
class HiddenCounts(ABC):
    """The hidden counts of each size, given some or all of the data.

    Tables are computed when first read. Where a basis has infinitely many sizes, they leave out those
    that cannot be alive or are too rare to matter.

    Attributes
    ----------
    model : TrawlModel or FleetingPriceModel
    data : EventPath or SampledSeries
    loglike : float
        The log-likelihood of all the data.
    """

    model: Model
    data: Any
    loglike: float

    @abstractmethod
    def _at_rows(self) -> Moments:
        """Return the moments at each row of the data."""

    @abstractmethod
    def _at_times(self, times: Floats) -> Moments:
        """Return the moments at increasing times."""

    @abstractmethod
    def _marginal(self, size: int, time: float) -> Table:
        """Return the law of one count."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.data!r}, loglike={self.loglike:.4f})"

    @cached_property
    def _moments(self) -> Moments:
        return self._at_rows()

    @property
    def mean(self) -> pd.DataFrame:
        """The expected counts, with a row per row of the data and a column per size."""
        return by_size(self._moments.mean.copy(), self._moments.sizes, self.data.index)

    @property
    def var(self) -> pd.DataFrame:
        """The variances of the counts, laid out like `mean`."""
        return by_size(self._moments.var.copy(), self._moments.sizes, self.data.index)

    def at(self, times: Any, what: Literal["mean", "var", "intensities"] = "mean") -> pd.DataFrame:
        """Return a table at any times in the window of observation.

        Parameters
        ----------
        times : array-like of numbers or datetimes
            At the time of a jump, the answer is the one just after it.
        what : {"mean", "var", "intensities"}
            Which table. Only the filter of an event path has intensities.

        Returns
        -------
        DataFrame
            A row per time and a column per size.
        """
        instants = self.data.locate(times)
        order = np.argsort(instants, kind="stable")
        moments = self._at_times(instants[order]).take(np.argsort(order))
        return self._table(moments, what, self.data.clock.labels(instants))

    def _table(self, moments: Moments, what: str, index: pd.Index) -> pd.DataFrame:
        if what not in ("mean", "var"):
            raise ModelError(f'{type(self).__name__} has no table {what!r}. Ask for "mean" or "var".')
        return by_size(getattr(moments, what), moments.sizes, index)

    def pmf(self, size: int, time: Any) -> pd.Series:
        """Return the law of one hidden count.

        Parameters
        ----------
        size : int
            The size of the events counted.
        time : number or datetime
            Any time in the window of observation.

        Returns
        -------
        Series
            Probabilities by count. Counts left out have a negligible probability.
        """
        require_size(self.model.basis, size)
        return count_series(self._marginal(int(size), float(self.data.locate(time)[0])))

    def efficient_price(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the price less its fleeting part, at each row. For `FleetingPriceModel` only.

        Parameters
        ----------
        alpha : float
            One less the level of the band: a normal interval from the exact mean and `std`, rounded to ticks.

        Returns
        -------
        DataFrame
            Columns ``price``, ``mean``, ``std``, ``lower`` and ``upper``, in the data's price units.
        """
        require_price(self.model)
        moments, prices = self._moments, self.data.values
        mean = prices - moments.mean @ moments.sizes
        lower, upper = integer_band(mean, moments.noise_var, alpha)
        columns = {"price": prices, "mean": mean, "std": np.sqrt(moments.noise_var), "lower": lower, "upper": upper}
        return in_prices(pd.DataFrame(columns, index=self.data.index), self.data.tick)


def require_price(model: Model) -> None:
    """Raise `ModelError` unless the model has permanent moves."""
    if model.is_stationary:
        raise ModelError(remedy("A stationary process has no efficient price. Use {prices}."))


def require_size(basis: LevyBasis, size: Any) -> None:
    """Raise `ModelError` unless the basis has events of this size."""
    if size % 1 or first_true(basis.allows(np.array([int(size)]))) is None:
        raise ModelError(f"{basis} has no events of size {size}. Ask for one of the columns of .mean.")
