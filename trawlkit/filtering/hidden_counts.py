"""Filtered and smoothed hidden counts, as labelled tables."""

from functools import cached_property
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd
from scipy.special import ndtri

from trawlkit.bases.base import LevyBasis
from trawlkit.common.arrays import Floats, Ints, Seed, check_alpha, check_count, first_true
from trawlkit.common.errors import ModelError
from trawlkit.data.events import DEPARTURE, PERMANENT, EventPath
from trawlkit.data.series import in_prices
from trawlkit.engines.interface import FilteredJumps, SmoothedJumps, States
from trawlkit.engines.laws import Moments, Pmf
from trawlkit.process import Process


def integer_band(mean: Floats, variance: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Return a normal interval for an integer, with its ends rounded but never past the mean."""
    check_alpha(alpha)
    reach = ndtri(1 - alpha / 2) * np.sqrt(variance)
    return np.minimum(np.rint(mean - reach), mean), np.maximum(np.rint(mean + reach), mean)


def by_size(values: Floats, sizes: Ints, index: pd.Index) -> pd.DataFrame:
    """Label an array that has a row per time and a column per size."""
    return pd.DataFrame(values, index=index, columns=pd.Index(sizes, name="size"))


def count_series(table: Pmf) -> pd.Series:
    """Label the law of a count."""
    table = table.trimmed(0.0)
    return pd.Series(table.probabilities, index=pd.Index(table.values, name="count"), name="probability")


@attrs.frozen(eq=False, repr=False, slots=False)
class HiddenCounts:
    """The hidden counts of each size, given some or all of the data.

    Tables are computed when first read. Where a basis has infinitely many sizes, they leave out those
    that cannot be alive or are too rare to matter.

    Attributes
    ----------
    model : TrawlModel or FleetingPriceModel
    data : EventPath or SampledSeries
    """

    model: Process
    data: Any
    _states: States

    @property
    def loglike(self) -> float:
        """The log-likelihood of all the data."""
        return self._states.loglike

    def __repr__(self) -> str:
        detail = "simulated" if self._states.is_simulated else f"loglike={self.loglike:.4f}"
        return f"{type(self).__name__}({self.data!r}, {detail})"

    @cached_property
    def _moments(self) -> Moments:
        return self._states.moments()

    @property
    def mean(self) -> pd.DataFrame:
        """The expected counts, with a row per row of the data and a column per size."""
        return by_size(self._moments.mean.copy(), self._moments.sizes, self.data.index)

    @property
    def var(self) -> pd.DataFrame:
        """The variances of the counts, laid out like `mean`."""
        return by_size(self._moments.var.copy(), self._moments.sizes, self.data.index)

    @property
    def error(self) -> pd.DataFrame:
        """The Monte Carlo standard errors of `mean`, which are zero where it is exact."""
        errors = self._states.errors()
        table = 0 * self._moments.mean if errors is None else errors.copy()
        return by_size(table, self._moments.sizes, self.data.index)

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
        sizes, table = self._table(what, self._states.moments(instants[order]), instants[order])
        return by_size(table[np.argsort(order)], sizes, self.data.timebase.labels(instants))

    def _table(self, what: str, moments: Moments, times: Floats) -> tuple[Ints, Floats]:
        if what not in ("mean", "var"):
            raise ModelError(f'{type(self).__name__} has no table {what!r}. Ask for "mean" or "var".')
        return moments.sizes, getattr(moments, what)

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
        return count_series(self._states.marginal(int(size), float(self.data.locate(time)[0])))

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
        self.model.require("efficient price")
        moments = self._moments
        prices = self.data.values
        mean = prices - moments.mean @ moments.sizes
        lower, upper = integer_band(mean, moments.noise_var, alpha)
        columns = {"price": prices, "mean": mean, "std": np.sqrt(moments.noise_var), "lower": lower, "upper": upper}
        return in_prices(pd.DataFrame(columns, index=self.data.index), self.data.tick)


def require_size(basis: LevyBasis, size: Any) -> None:
    """Raise `ModelError` unless the basis has events of this size."""
    if size % 1 or first_true(basis.allows(np.array([int(size)]))) is None:
        raise ModelError(f"{basis} has no events of size {size}. Ask for one of the columns of .mean.")


@attrs.frozen(eq=False, repr=False, slots=False)
class FilteredSeries(HiddenCounts):
    r"""The hidden counts at each time, given the samples up to that time. `Filter.run` returns one.

    Its ``mean`` has a column for each size :math:`y`:

    .. math:: E\left[C_{t_n}(y) \mid Y_{t_0}, \ldots, Y_{t_n}\right]

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Skellam, TrawlModel
    >>> TrawlModel(Skellam(1, 1), ExpTrawl(1)).filter([0, 2, -1]).mean[1].round(2).tolist()
    [0.7, 2.28, 0.55]
    """


@attrs.frozen(eq=False, repr=False, slots=False)
class SmoothedSeries(FilteredSeries):
    r"""The hidden counts at each time, given all the samples. `Smoother.run` returns one.

    Its ``mean`` has a column for each size :math:`y`:

    .. math:: E\left[C_{t_n}(y) \mid Y_{t_0}, \ldots, Y_{t_N}\right]

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Skellam, TrawlModel
    >>> TrawlModel(Skellam(1, 1), ExpTrawl(1)).smooth([0, 2, -1]).mean[1].round(2).tolist()
    [0.84, 2.31, 0.55]
    """


@attrs.frozen(eq=False, repr=False, slots=False)
class FilteredPath(HiddenCounts):
    r"""The hidden counts at each time, given the path up to that time. `Filter.run` returns one.

    A jump of :math:`y` is an arrival, or a departure of the opposite size. So under `ExpTrawl` its intensity is

    .. math:: \lambda_t(y) = \nu(y) + \phi\,E\left[C_t(-y) \mid Y_s,\; s < t\right]

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import EventPath, ExpTrawl, Poisson, TrawlModel
    >>> filtered = TrawlModel(Poisson(2), ExpTrawl(0.5)).filter(EventPath([0, 1], [3, 4]))
    >>> filtered.intensities[-1].tolist()
    [1.5, 2.0]
    """

    _states: FilteredJumps

    def _table(self, what: str, moments: Moments, times: Floats) -> tuple[Ints, Floats]:
        return (
            self._states.intensities(moments, times) if what == "intensities" else super()._table(what, moments, times)
        )

    @property
    def intensities(self) -> pd.DataFrame:
        """The conditional intensity of each size of jump, just after each row."""
        sizes, table = self._states.intensities(self._moments)
        return by_size(table, sizes, self.data.index)

    @cached_property
    def _residuals(self) -> Floats:
        return self._states.residuals()

    @property
    def resid(self) -> pd.Series:
        """The total intensity integrated up to each jump from the last: independent Exp(1) under the model."""
        return pd.Series(self._residuals, index=self.data.index[1:], name="resid", copy=True)


@attrs.frozen(eq=False, repr=False, slots=False)
class SmoothedPath(HiddenCounts):
    r"""The hidden counts at each time, given the whole path. `Smoother.run` returns one.

    Its ``mean`` has a column for each size :math:`y`, and is constant between jumps under `ExpTrawl`:

    .. math:: E\left[C_t(y) \mid Y_s,\; s \le T\right]

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import EventPath, ExpTrawl, Skellam, TrawlModel
    >>> smoothed = TrawlModel(Skellam(1, 1), ExpTrawl(1)).smooth(EventPath([0, 1, 1.1], [0, 1, 0]))
    >>> smoothed.arrival_probability.round(2).tolist()
    [0.89, 0.48]
    """

    _states: SmoothedJumps

    @property
    def arrival_probability(self) -> pd.Series:
        """For each jump, the probability that an event arrived, and not that one departed."""
        chances = np.minimum(self._states.causes()[:, DEPARTURE + 1 :].sum(axis=1), 1.0)
        return pd.Series(chances, index=self.data.index[1:], name="arrival_probability")

    @property
    def permanent_probability(self) -> pd.Series:
        """For each jump, the probability that it never reverts. It is zero under `TrawlModel`."""
        chances = self._states.causes()[:, PERMANENT].copy()
        return pd.Series(chances, index=self.data.index[1:], name="permanent_probability")

    def lifetimes(self, count: int = 200, *, rng: Seed = None) -> pd.DataFrame:
        """Draw the lifetime of the event behind each jump, in real time, from the smoothing distribution.

        Parameters
        ----------
        count, rng
            As for `draw`.

        Returns
        -------
        DataFrame
            A row for each jump and a column for each draw, so that a row is the law of that event's lifetime. It is
            infinite for a permanent move, and NaN where the event is alive at either end of the window.
        """
        check_count("count", count)
        generator = np.random.default_rng(rng)
        draws = [events.paired(self.data.jumps, generator) for events in self._states.draw(count, generator)]
        lifetimes = np.column_stack([events.lifetimes(self.data.times[1:]) for events in draws])
        return pd.DataFrame(lifetimes, self.data.index[1:])

    def draw(self, count: int = 1, *, rng: Seed = None) -> list[EventPath]:
        """Draw whole hidden paths from the smoothing distribution.

        Parameters
        ----------
        count : int
            How many draws. They are independent if the smoother is exact, and otherwise far apart on its chains.
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        list of EventPath
            Copies of the observed path, each carrying one draw as its ``counts``.
        """
        check_count("count", count)
        return [self.data.replace(truth=events) for events in self._states.draw(count, np.random.default_rng(rng))]
