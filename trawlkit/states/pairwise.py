"""The joint law of two values of a trawl process, and the pairwise likelihood of sampled series.

Two trawls share an area and each has one of its own. The values are sums of the independent totals on those.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import attrs
import numpy as np

from trawlkit.arrays import Floats, Ints, check_count
from trawlkit.bases.compound import MAX_TABLE
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.errors import DataError, LimitError, ModelError
from trawlkit.messages import remedy
from trawlkit.states.law import Table
from trawlkit.states.sampled_kernels import log_pairs

if TYPE_CHECKING:
    from trawlkit.model import Model

_PAIRS_PER_CALL = 20_000


@attrs.frozen(eq=False)
class PairLaws:
    """Log laws on the shared and the own area, a row per lag, from the totals given as their firsts."""

    shared_first: int
    shared: Floats
    own_first: int
    own: Floats

    def shared_given(self, value: int) -> Table:
        """Return the law of the shared total at the first lag, given the earlier value."""
        position = value - self.shared_first - self.own_first - np.arange(self.shared.shape[1])
        inside = (position >= 0) & (position < self.own.shape[1])
        logs = np.where(inside, self.shared[0] + self.own[0, position * inside], -np.inf)
        weights = np.exp(logs - logs.max())
        return Table(self.shared_first, weights / weights.sum()).trimmed()


def log_pair_probabilities(
    model: Model, lags: Floats, which: Ints, earlier: Ints, later: Ints
) -> tuple[Floats, PairLaws]:
    """Return log P(earlier, later) at the lags ``lags[which]``, for increasing `which`, and the laws used."""
    basis = model.basis
    overlaps = model.trawl.checked_overlap(np.append(0.0, lags))
    shared, own = overlaps[1:], overlaps[0] - overlaps[1:]
    if own.min() < -1e-12 * overlaps[0]:
        raise ModelError(f"{model.trawl.name}.overlap rises with the lag, in {model.trawl}. It must not.")
    areas = np.maximum(np.append(shared, own), 1e-150 * overlaps[0])
    lowest, highest = int(min(earlier.min(), later.min(), 0)), int(max(earlier.max(), later.max(), 0))
    # With both signs, the shared total can be anything, and the own totals make up the difference.
    spread = math.sqrt(overlaps[0] * basis.moment(2)) if basis.is_two_sided else 0.0
    margin = (8 + int(8 * spread) if spread < math.inf else 64) if basis.is_two_sided else 0
    while True:
        reach = highest - lowest + margin
        first, last = (-reach, reach) if basis.is_two_sided else (lowest, highest)
        if last - first > MAX_TABLE:
            raise LimitError(
                f"The pairwise likelihood needs laws on more than {MAX_TABLE:,} values, the limit. Use coarser units."
            )
        laws = basis.log_probabilities(np.arange(first, last + 1), areas)
        common = np.ascontiguousarray(laws[: len(lags), lowest - margin - first : highest + margin - first + 1])
        tables = PairLaws(lowest - margin, common, first, laws[len(lags) :])
        result, offset, edge = np.empty(len(which)), tables.shared_first + first, -math.inf
        for start in range(0, len(which), _PAIRS_PER_CALL):
            own_pairs = slice(start, start + _PAIRS_PER_CALL)
            values = earlier[own_pairs] - offset, later[own_pairs] - offset
            edge = max(edge, log_pairs(common, tables.own, which[own_pairs], *values, result[own_pairs]))
        if not basis.is_two_sided or edge < -34:
            return result, tables
        margin *= 2


class PairCounts:
    """How often each pair of values occurs at each lag: all that the pairwise likelihood needs."""

    def __init__(self, data: Dataset, lags: int) -> None:
        check_count("lags", lags)
        self.data, self.lags = data, np.arange(1, lags + 1, dtype=np.float64) * data.dt
        levels = data.marginal[0]
        self._lowest, self._span = int(levels[0]), int(levels[-1] - levels[0]) + 1
        if self._span > MAX_TABLE:
            raise LimitError(f"The values span more than {MAX_TABLE:,}, the limit. Use coarser units.")
        if (longest := max(series.steps[-1] - series.steps[0] for series in data)) < lags:
            raise DataError(
                remedy("There are too few points for {lags}: ", lags=lags)
                + f"no series spans more than {longest:.0f} steps. Use fewer lags or a longer series."
            )
        keys, counts = [], []
        for lag in range(lags):
            found = np.concatenate([self._keys(series, lag)[1] for series in data])
            distinct, number = np.unique(found, return_counts=True)
            keys.append(distinct)
            counts.append(number)
        self.keys, self.counts = np.concatenate(keys), np.concatenate(counts).astype(float)
        if not len(self.keys):
            raise DataError(
                f"No two values are a whole number of steps apart, up to {lags}. " + remedy("Use more {lags}.")
            )
        self._which, values = np.divmod(self.keys, self._span**2)
        self._smaller, self._larger = (part + self._lowest for part in np.divmod(values, self._span))

    def _keys(self, series: SampledSeries, lag: int) -> tuple[Ints, Ints]:
        """Return the earlier rows of the pairs at the lag with this number, and a key for each pair."""
        earlier, later = series.pairs(lag + 1)
        first, second = (series.values[rows].astype(np.int64) - self._lowest for rows in (earlier, later))
        return earlier, (lag * self._span + np.minimum(first, second)) * self._span + np.maximum(first, second)

    def log_probabilities(self, model: Model) -> Floats:
        """Return the log probability of each distinct pair."""
        return log_pair_probabilities(model, self.lags, self._which, self._smaller, self._larger)[0]

    def loglike(self, model: Model) -> float:
        """Return the pairwise log-likelihood."""
        return float((self.counts * self.log_probabilities(model)).sum())

    def by_row(self, terms: Floats) -> list[Floats]:
        """Add up `terms`, which has a row per distinct pair, at the row of each series where the pair starts."""
        totals = [np.zeros((len(series), *terms.shape[1:])) for series in self.data]
        for series, total in zip(self.data, totals, strict=True):
            for lag in range(len(self.lags)):
                rows, keys = self._keys(series, lag)
                total[rows] += terms[np.searchsorted(self.keys, keys)]
        return totals
