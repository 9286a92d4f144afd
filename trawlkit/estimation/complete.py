"""Estimation from paths whose hidden counts are known."""

from __future__ import annotations

from typing import ClassVar

import attrs

from trawlkit.data.dataset import Dataset
from trawlkit.estimation.criteria import CompleteLikelihood, Criterion
from trawlkit.estimation.estimator import Estimator, Outcome, Problem
from trawlkit.estimation.m_step import m_step
from trawlkit.results.estimate import Settings


@attrs.frozen
class CompleteEstimator(Estimator):
    """The maximum of the complete-data likelihood, with or without the initial counts."""

    method: ClassVar[str] = "complete"

    def criterion(self, data: Dataset, settings: Settings) -> Criterion:
        """Return the complete-data likelihood."""
        return CompleteLikelihood(data, settings.initial)

    def _search(self, problem: Problem) -> Outcome:
        best = m_step(problem.criterion.statistics, problem.start, problem.settings.fixed)
        problem.record(problem.criterion.loglike(best))
        return problem.finish(problem.space.position(best))
