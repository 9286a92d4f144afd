"""Maximum likelihood for sampled series."""

from __future__ import annotations

from typing import ClassVar

import attrs

from trawlkit.data.dataset import Dataset
from trawlkit.estimation.criteria import Criterion, SeriesLikelihood
from trawlkit.estimation.estimator import Outcome, Problem
from trawlkit.estimation.moments import SampledEstimator
from trawlkit.results.estimate import Settings


@attrs.frozen
class ExactEstimator(SampledEstimator):
    """The maximum of the full likelihood of a sampled series, for events of size ±1 and `ExpTrawl`."""

    method: ClassVar[str] = "exact"

    def criterion(self, data: Dataset, settings: Settings) -> Criterion:
        """Return the exact likelihood."""
        return SeriesLikelihood(self.model, data, settings.initial)

    def _search(self, problem: Problem) -> Outcome:
        return problem.finish(problem.space.origin)
