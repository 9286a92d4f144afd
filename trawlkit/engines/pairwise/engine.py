"""The pairwise likelihood, and forecasts from the latest value alone."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.interface import Pieces
from trawlkit.engines.laws import Pmf
from trawlkit.engines.moment_matching import DEFAULT_LAGS
from trawlkit.engines.pairwise.pair_law import PairCounts, laws_given, log_pair_probabilities
from trawlkit.engines.snapshots import Block, SnapshotEngine, by_latest_value, last_value
from trawlkit.parameters import Space
from trawlkit.process import Process


class PairwiseEngine(SnapshotEngine, Pieces):
    """The sum of the log-likelihoods of all pairs of values up to `lags` steps apart.

    Its forecasts are exact given the latest value, but ignore the earlier ones. So its residuals are not independent.
    """

    methods = ("pairwise", "moments")
    are_residuals_independent = False

    @property
    def kind(self) -> str:  # type: ignore[override]
        return f"pairwise, {self.lags} lag{'s' * (self.lags != 1)}"

    @cached_property
    def _pairs(self) -> PairCounts:
        return PairCounts(self.data, DEFAULT_LAGS if self.lags is None else self.lags)

    @property
    def terms(self) -> float:
        """The number of pairs."""
        return float(self._pairs.counts.sum())

    def loglike(self, process: Process) -> float:
        return self._pairs.loglike(process)

    def pieces(self, process: Process) -> list[Floats]:
        return [self._pairs.log_probabilities(process)]

    def piece_scores(self, space: Space, position: Floats) -> list[Floats]:
        """Lay the distinct pairs' gradients out by the row at which each pair starts."""
        return self._pairs.by_row(super().piece_scores(space, position)[0])

    def predict(self, process: Process, horizons: list[float]) -> list[Pmf]:
        value, idle = last_value(self.data.parts[-1])
        return [laws_given(process, np.array([value]), idle + ahead)[0] for ahead in horizons]

    def rolling_laws(self, process: Process, series: SampledSeries, lag: int, origins: Ints) -> Iterator[Block]:
        """Yield one law for each distinct latest value."""
        distinct, groups = by_latest_value(series, origins)
        for group, law in zip(groups, laws_given(process, distinct, lag * series.dt), strict=True):
            yield group, law.values, law.probabilities[None]

    def log_chance(self, process: Process, past: SampledSeries, lag: int, outcome: int) -> float:
        latest = past.values[-1:].astype(np.int64)
        joint = log_pair_probabilities(process, np.array([lag * past.dt]), 0 * latest, latest, np.array([outcome]))[0]
        return float(joint[0] - process.basis.logpmf(latest[0], process.trawl.area()))
