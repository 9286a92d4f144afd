"""The pairwise likelihood, and forecasts from the latest value alone."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from trawlkit.activity.areas import AreaTable
from trawlkit.activity.base import Activity, acting_on_steps, functions_of_time
from trawlkit.bases.base import LevyBasis
from trawlkit.bases.compound import MAX_TABLE
from trawlkit.common.arrays import TINY, Floats, Ints, central_differences, check_count
from trawlkit.common.errors import DataError, LimitError, remedy
from trawlkit.common.newton import MAX_STEP, Surface
from trawlkit.common.parameters import Space
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.interface import Pieces, Terms
from trawlkit.engines.laws import Pmf
from trawlkit.engines.methods import Method
from trawlkit.engines.pairwise.pair_law import laws_given, log_pair_probabilities
from trawlkit.engines.snapshots import DEFAULT_LAGS, Block, SpanAreas, TabulatingEngine, by_situation, last_value
from trawlkit.process import Process


def _tally(keys: list[Ints]) -> tuple[Ints, Any]:
    """Return the distinct keys of some series, and how often each series has each: a row for each, sparse if many."""
    if len(keys) == 1:
        distinct, counts = np.unique(keys[0], return_counts=True)
        return distinct, counts[None]
    places, distinct = pd.factorize(np.concatenate(keys), sort=True)
    starts = np.cumsum([0, *map(len, keys)])
    tally = sparse.csr_array((np.ones(len(places)), places, starts), (len(keys), len(distinct))).tocsc()
    tally.sum_duplicates()
    return distinct, tally


class PairCounts:
    """The distinct pairs of values in each cell, and their counts.

    At constant rates a cell is a lag. Under an arrival curve it is a lag and the point of the later row in an
    `AreaTable`, and the order of the two values matters.
    """

    def __init__(self, data: Dataset, lags: int, arrivals: Activity | None) -> None:
        check_count("lags", lags)
        self.data = data
        self.lags = np.arange(1, lags + 1, dtype=np.float64) * data.dt
        levels = data.marginal[0]
        self._lowest = int(levels[0])
        self._span = int(levels[-1] - levels[0]) + 1
        if self._span > MAX_TABLE:
            raise LimitError(f"The values span more than {MAX_TABLE:,}, the limit. Use coarser units.")
        self._table = None if arrivals is None else AreaTable(arrivals, data, np.arange(1, lags + 1))
        self._points = 1 if self._table is None else max(int(points.max()) for points in self._table.points) + 1
        if lags * self._points * self._span**2 >= 2**63:
            raise LimitError("There are too many kinds of pair to count. Use coarser units, or fewer lags.")
        tallies = [_tally([self._keys(part, lag)[1] for part in range(len(data))]) for lag in range(lags)]
        self.keys = np.concatenate([keys for keys, _ in tallies])
        self._tallies = [tally for _, tally in tallies]
        self.counts = np.concatenate([tally.sum(axis=0) for tally in self._tallies], dtype=float)
        cells, values = np.divmod(self.keys, self._span**2)
        self._earlier, self._later = (part + self._lowest for part in np.divmod(values, self._span))
        cells, self.cells = np.unique(cells, return_inverse=True)
        self._lag, self._later_points = np.divmod(cells, self._points)
        if self._table is not None:
            before = np.zeros((lags, self._points), dtype=np.int64)
            for points, lag in itertools.product(self._table.points, range(lags)):
                steps = (lag + 1) * self._table.split
                before[lag, points[steps:]] = points[:-steps]
            self._earlier_points = before[self._lag, self._later_points]

    def require_enough(self) -> None:
        """Raise `DataError` if the pairs are too few to estimate from. Any number can be scored."""
        lags = len(self.lags)
        if (longest := max(series.steps[-1] - series.steps[0] for series in self.data)) < lags:
            raise DataError(
                remedy("There are too few points for {lags}: ", lags=lags)
                + f"no series spans more than {longest:.0f} steps. Use fewer lags or a longer series."
            )
        if not len(self.keys):
            raise DataError(
                f"No two values are a whole number of steps apart, up to {lags}. " + remedy("Use more {lags}.")
            )

    def _keys(self, part: int, lag: int) -> tuple[Ints, Ints]:
        """Return the earlier rows of one series' pairs at the lag with this number, and a key for each pair."""
        series = self.data.parts[part]
        earlier, later = series.pairs(lag + 1)
        first, second = (series.values[rows].astype(np.int64) - self._lowest for rows in (earlier, later))
        if self._table is None:
            return earlier, (lag * self._span + np.minimum(first, second)) * self._span + np.maximum(first, second)
        cells = lag * self._points + self._table.points_of(part, later)
        return earlier, (cells * self._span + first) * self._span + second

    def areas(self, process: Process) -> SpanAreas:
        """Return the areas of the cells."""
        if self._table is None:
            return SpanAreas.constant(process.trawl, self.lags[self._lag])
        areas = self._table.areas(process.arrivals, process.trawl)
        cells = (self._lag, self._later_points)
        return SpanAreas.of(areas.whole[self._earlier_points], areas.shared[cells], areas.fresh[cells])

    def log_probabilities(self, basis: LevyBasis, areas: SpanAreas) -> Floats:
        """Return the log probability of each distinct pair."""
        return log_pair_probabilities(basis, areas, self.cells, self._earlier, self._later)

    def loglike(self, process: Process) -> float:
        """Return the pairwise log-likelihood."""
        if not len(self.keys):
            return 0.0
        return float((self.counts * self.log_probabilities(process.basis, self.areas(process))).sum())

    def by_series(self, terms: Floats) -> Floats:
        """Add up `terms`, which has a row per distinct pair, over the pairs of each series."""
        by_lag = np.split(terms, np.cumsum([tally.shape[1] for tally in self._tallies])[:-1])
        return np.sum([tally @ own for tally, own in zip(self._tallies, by_lag, strict=True)], axis=0)

    def by_row(self, terms: Floats) -> list[Floats]:
        """Add up `terms`, which has a row per distinct pair, at the row of each series where the pair starts."""
        totals = [np.zeros((len(series), *terms.shape[1:])) for series in self.data]
        for part, total in enumerate(totals):
            for lag in range(len(self.lags)):
                rows, keys = self._keys(part, lag)
                total[rows] += terms[np.searchsorted(self.keys, keys)]
        return totals


# Cheap derivatives of the pairwise likelihood, when an arrival curve gives it many parameters.
#
# A cell's likelihood depends on those only through its three areas. So a few evaluations, each of which changes the
# areas of all the cells at once, give a quadratic in the log areas and the basis. It has the likelihood's first two
# derivatives, and costs no more than the areas do.


class Expansion:
    """The pairwise log-likelihood around one process, to the second order."""

    def __init__(self, pairs: PairCounts, space: Space, centre: Process) -> None:
        self._pairs = pairs
        self._bases = Space(centre.basis, [name for name in centre.basis.ranges if name not in space.ranges])
        self._logs = np.log(pairs.areas(centre))
        self._origin = self._bases.origin
        self._units = np.eye(3 + len(self._origin))

    def _terms(self, shift: Floats) -> Floats:
        areas = SpanAreas(*np.exp(self._logs + shift[:3, None]))
        return self._pairs.log_probabilities(self._bases.at(self._origin + shift[3:]), areas)

    def _by_cell(self, shift: Floats) -> Floats:
        return np.bincount(self._pairs.cells, self._pairs.counts * self._terms(shift)).astype(float)

    def moves(self, process: Process) -> Floats:
        """Return how far a process is from the centre: a row for each log area and each position of the basis."""
        of_basis = np.repeat((self._bases.position(process.basis) - self._origin)[:, None], self._logs.shape[1], axis=1)
        return np.vstack([np.log(self._pairs.areas(process)) - self._logs, of_basis])

    @cached_property
    def _derivatives(self) -> tuple[float, Floats, Floats]:
        step = 1e-3
        units = self._units
        value = self._by_cell(0 * units[0])
        above, below = (np.array([self._by_cell(sign * step * unit) - value for unit in units]) for sign in (1, -1))
        bends = np.einsum("ij,ic->ijc", units, above + below)
        for i, j in itertools.combinations(range(len(units)), 2):
            both = sum(self._by_cell(sign * step * (units[i] + units[j])) - value for sign in (1, -1))
            bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
        # The slopes locate the maximum, so they get a shorter step than the curvature can bear.
        slopes = central_differences(self._by_cell, np.zeros(len(units)))
        return float(value.sum()), slopes, bends / step**2

    def _changes(self, space: Space, position: Floats) -> Floats:
        """Return the derivatives of `moves` by position, along a new first axis."""
        return central_differences(lambda point: self.moves(space.at(point)), position)

    def gauss_newton(self, space: Space, position: Floats) -> tuple[float, Floats, Floats]:
        """Return the log-likelihood, its gradient, and the information that it would have if `moves` were linear."""
        value, slopes, bends = self._derivatives
        changes = self._changes(space, position)
        information = -np.tensordot(np.einsum("ijc,kjc->kic", bends, changes), changes, ((1, 2), (1, 2)))
        return value, np.tensordot(changes, slopes, 2), (information + information.T) / 2

    def remainder(self, space: Space, position: Floats) -> Floats:
        """Return the rest of the information, which comes from the curvature of `moves`."""
        slopes = self._derivatives[1]
        linear = Surface(space, lambda process: float(np.sum(slopes * self.moves(process))), 0.0)
        linear.axes = 1e-3 * np.eye(len(position))
        return -linear.differences(position)[2] / 1e-6

    def pair_scores(self, space: Space, position: Floats) -> Floats:
        """Return the gradient of each distinct pair's log probability, by position."""
        slopes = central_differences(self._terms, np.zeros(len(self._units)))
        changes = self._changes(space, position)
        return np.column_stack([(slopes * change[:, self._pairs.cells]).sum(axis=0) for change in changes])


class ExpandedSurface(Surface):
    """A surface whose derivatives are those of an `Expansion`."""

    def __init__(self, space: Space, pairs: PairCounts) -> None:
        terms = float(pairs.counts.sum())
        super().__init__(space, pairs.loglike, terms, cost=lambda process: process.plain.mean_hidden_count())
        self._pairs = pairs
        self._remainder = np.zeros((len(space.ranges),) * 2)
        self._calls = 0

    def curvature(self, position: Floats) -> tuple[float, Floats, Floats]:
        expansion = Expansion(self._pairs, self.space, self.space.at(position))
        value, gradient, information = expansion.gauss_newton(self.space, position)
        penalty, its_gradient, its_hessian = self.penalty(position)
        value -= penalty
        gradient -= its_gradient
        information += its_hessian
        strengths, directions = np.linalg.eigh(information + self._remainder)
        slopes = np.abs(directions.T @ gradient)
        self._calls = self._calls + 1
        gain = slopes @ np.minimum(slopes / (np.abs(strengths) + TINY), MAX_STEP) / 2
        # The remainder is dear and small, so it is renewed only now and then, and at what may be the last step.
        if gain < 1e-7 + 10 * self.noise or self._calls % 6 == 0:
            self._remainder = np.nan_to_num(expansion.remainder(self.space, position), posinf=0.0, neginf=0.0)
        return value, gradient, information + self._remainder


#: With more entries than this in the tables of all the pairs, a fit takes minutes.
_MOST_TABLE_ENTRIES = 1_000_000
#: If the values range more widely than this, a fit of 200 of them takes a minute.
_WIDEST_RANGE = 200_000
_NO_FIRST_VALUE = "it gives the first value no special role. Leave initial out."


class PairwiseEngine(TabulatingEngine, Pieces, Terms):
    """The sum of the log-likelihoods of all pairs of values up to `lags` steps apart.

    Its forecasts are exact given the latest value, but ignore the earlier ones. So its residuals are not independent.
    """

    computes = "composite"
    accuracy = "exact"
    methods = (
        Method("pairwise", "pairs", takes_lags=True, no_conditional=_NO_FIRST_VALUE),
        Method("moments", "moments", maximises=False, takes_lags=True, no_conditional=_NO_FIRST_VALUE),
    )
    are_residuals_independent = False

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        if (stepwise := acting_on_steps(process.arrivals)) is None:
            return super().refusal(process)
        cause = f"Under {stepwise.name} the whole history matters, so neither pairs nor the last value will do. "
        return super().refusal(process) or cause + remedy("Use {method}.", method="approximate")

    @classmethod
    def is_too_slow(cls, process: Process, data: Dataset) -> bool:
        """Each pair sums over what its values share. Under a curve that never repeats it has its own tables."""
        if any((series.steps % 1).any() for series in data) or not (
            process.basis.has_sizes and process.basis.is_non_negative
        ):
            return False
        has_own_tables = len(functions_of_time(process.arrivals)) > len(process.seasons)
        are_tables_long = has_own_tables and data.nobs * DEFAULT_LAGS * data.moments()[0] > _MOST_TABLE_ENTRIES
        return bool(are_tables_long or np.ptp(data.marginal[0]) > _WIDEST_RANGE)

    @cached_property
    def _pairs(self) -> PairCounts:
        return PairCounts(self.data, DEFAULT_LAGS if self.lags is None else self.lags, self.process.arrivals)

    @property
    def terms(self) -> float:
        """The number of pairs."""
        return float(self._pairs.counts.sum())

    def loglike(self, process: Process) -> float:
        return self._pairs.loglike(process)

    def start(self, process: Process) -> Process:
        start = super().start(process)
        self.require_enough()
        return start

    def require_enough(self) -> None:
        self._pairs.require_enough()

    def surface(self, space: Space) -> Surface:
        return super().surface(space) if self.process.arrivals is None else ExpandedSurface(space, self._pairs)

    def pieces(self, process: Process) -> list[Floats]:
        return [self._pairs.log_probabilities(process.basis, self._pairs.areas(process))]

    def loglike_terms(self, process: Process) -> list[pd.Series]:
        """Count each pair at its earlier row."""
        by_row = self._pairs.by_row(self.pieces(process)[0])
        return [pd.Series(terms, series.index) for terms, series in zip(by_row, self.data, strict=True)]

    def piece_scores(self, space: Space, position: Floats) -> list[Floats]:
        """Lay the distinct pairs' gradients out by the row at which each pair starts."""
        return self._pairs.by_row(self._pair_scores(space, position))

    def total_scores(self, space: Space, position: Floats) -> Floats:
        return self._pairs.by_series(self._pair_scores(space, position))

    def _pair_scores(self, space: Space, position: Floats) -> Floats:
        if self.process.arrivals is None:
            return super().piece_scores(space, position)[0]
        return Expansion(self._pairs, space, space.at(position)).pair_scores(space, position)

    def predict(self, process: Process, horizons: list[float]) -> list[Pmf]:
        series = self.data.parts[-1]
        latest = np.array([last_value(series)[0]])
        return [next(laws_given(process.basis, SpanAreas.ahead(process, series, ahead), latest)) for ahead in horizons]

    def rolling_tables(self, process: Process, series: SampledSeries, lag: int, origins: Ints) -> Iterator[Block]:
        """Yield one law for each distinct latest value in each cell."""
        areas, cells = SpanAreas.rolling(process, series, lag, origins)
        for cell, in_cell in itertools.groupby(by_situation(series, origins, cells), lambda group: cells[group[0]]):
            groups = list(in_cell)
            values = series.values[origins[[group[0] for group in groups]]].astype(np.int64)
            laws = laws_given(process.basis, areas.take([cell]), values, exact_tails=False)
            for group, law in zip(groups, laws, strict=True):
                yield Block(group, law.values, law.probabilities[None])

    def log_prob(self, process: Process, past: SampledSeries, lag: int, outcome: int) -> float:
        latest = past.values[-1:].astype(np.int64)
        areas = SpanAreas.ahead(process, past, lag * past.dt)
        joint = log_pair_probabilities(process.basis, areas, 0 * latest, latest, np.array([outcome]))
        return float(joint[0] - process.basis.logpmf(latest[0], areas.shared[0] + areas.gone[0]))
