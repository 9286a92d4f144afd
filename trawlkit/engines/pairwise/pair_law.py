"""The joint law of two values of a trawl process, and how often each pair of values occurs."""

import math

import attrs
import numpy as np

from trawlkit.arrays import Floats, Ints, check_count
from trawlkit.bases.compound import MAX_TABLE
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.laws import Pmf, tabulate
from trawlkit.engines.pairwise.kernels import log_pairs
from trawlkit.errors import DataError, LimitError, ModelError
from trawlkit.messages import remedy
from trawlkit.process import Process

_PAIRS_PER_CALL = 20_000


@attrs.frozen(eq=False)
class AreaLaws:
    """Log laws on the shared and the unshared area, a row per lag, from the totals given as their firsts."""

    shared_first: int
    shared: Floats
    unshared_first: int
    unshared: Floats

    def shared_given(self, value: int) -> Pmf:
        """Return the law of the shared total at the first lag, given the earlier value."""
        position = value - self.shared_first - self.unshared_first - np.arange(self.shared.shape[1])
        inside = (position >= 0) & (position < self.unshared.shape[1])
        logs = np.where(inside, self.shared[0] + self.unshared[0, position * inside], -np.inf)
        weights = np.exp(logs - logs.max())
        return Pmf(self.shared_first, weights / weights.sum()).trimmed()


def log_pair_probabilities(
    process: Process, lags: Floats, which: Ints, earlier: Ints, later: Ints
) -> tuple[Floats, AreaLaws]:
    """Return log P(earlier, later) at the lags ``lags[which]``, for increasing `which`, and the laws used."""
    basis = process.basis
    overlaps = process.trawl.checked_overlap(np.append(0.0, lags))
    shared, unshared = overlaps[1:], overlaps[0] - overlaps[1:]
    if unshared.min() < -1e-12 * overlaps[0]:
        raise ModelError(f"{process.trawl.name}.overlap rises with the lag, in {process.trawl}. It must not.")
    areas = np.maximum(np.append(shared, unshared), 1e-150 * overlaps[0])
    lowest, highest = int(min(earlier.min(), later.min(), 0)), int(max(earlier.max(), later.max(), 0))
    # With both signs, the shared total can be anything, and the unshared totals make up the difference.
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
        tables = AreaLaws(lowest - margin, common, first, laws[len(lags) :])
        result, offset, edge = np.empty(len(which)), tables.shared_first + first, -math.inf
        for start in range(0, len(which), _PAIRS_PER_CALL):
            block = slice(start, start + _PAIRS_PER_CALL)
            values = earlier[block] - offset, later[block] - offset
            edge = max(edge, log_pairs(common, tables.unshared, which[block], *values, result[block]))
        if not basis.is_two_sided or edge < -34:
            return result, tables
        margin *= 2


def laws_given(process: Process, values: Ints, lag: float) -> list[Pmf]:
    """Return the law of the value `lag` later, given each of `values` and nothing else."""
    logs, laws = log_pair_probabilities(process, np.array([lag]), np.zeros_like(values), values, values)
    if np.isinf(logs).any():
        raise DataError(f"The value {values[np.isinf(logs)][0]} is impossible under {process}. Use another basis.")
    whole, shared = process.trawl.checked_overlap(np.array([0.0, lag]))
    newcomers = tabulate(process.basis, whole - shared)
    return [laws.shared_given(value).plus(newcomers).trimmed() for value in values]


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

    def log_probabilities(self, process: Process) -> Floats:
        """Return the log probability of each distinct pair."""
        return log_pair_probabilities(process, self.lags, self._which, self._smaller, self._larger)[0]

    def loglike(self, process: Process) -> float:
        """Return the pairwise log-likelihood."""
        return float((self.counts * self.log_probabilities(process)).sum())

    def by_row(self, terms: Floats) -> list[Floats]:
        """Add up `terms`, which has a row per distinct pair, at the row of each series where the pair starts."""
        totals = [np.zeros((len(series), *terms.shape[1:])) for series in self.data]
        for series, total in zip(self.data, totals, strict=True):
            for lag in range(len(self.lags)):
                rows, keys = self._keys(series, lag)
                total[rows] += terms[np.searchsorted(self.keys, keys)]
        return totals
