"""The pairwise likelihood, and forecasts from the latest value alone."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from trawlkit.activity.base import acting_on_steps, functions_of_time
from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.messages import remedy
from trawlkit.common.newton import Surface
from trawlkit.common.parameters import Space
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.interface import Pieces
from trawlkit.engines.laws import Pmf
from trawlkit.engines.methods import Method
from trawlkit.engines.moment_matching import DEFAULT_LAGS
from trawlkit.engines.pairwise.expansion import ExpandedSurface, Expansion
from trawlkit.engines.pairwise.pair_counts import PairCounts
from trawlkit.engines.pairwise.pair_law import laws_given, log_pair_probabilities
from trawlkit.engines.snapshots import Block, TabulatingEngine, by_situation, last_value
from trawlkit.engines.spans import SpanAreas
from trawlkit.process import Process

#: With more entries than this in the tables of all the pairs, a fit takes minutes.
_MOST_TABLE_ENTRIES = 1_000_000
_NO_FIRST_VALUE = "it gives the first value no special role. Leave initial out."


class PairwiseEngine(TabulatingEngine, Pieces):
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
        """Under a curve that never repeats, every pair needs its own tables, as long as its values are high."""
        if len(functions_of_time(process.arrivals)) == len(process.seasons):
            return False
        has_whole_steps = not any((series.steps % 1).any() for series in data)
        is_count = process.basis.has_sizes and process.basis.is_non_negative
        return has_whole_steps and is_count and data.nobs * DEFAULT_LAGS * data.moments()[0] > _MOST_TABLE_ENTRIES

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

    def piece_scores(self, space: Space, position: Floats) -> list[Floats]:
        """Lay the distinct pairs' gradients out by the row at which each pair starts."""
        if self.process.arrivals is None:
            return self._pairs.by_row(super().piece_scores(space, position)[0])
        return self._pairs.by_row(Expansion(self._pairs, space, space.at(position)).pair_scores(space, position))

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
