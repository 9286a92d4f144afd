"""Maximum pairwise likelihood (Bennedsen, Lunde, Shephard and Veraart, 2021)."""

from __future__ import annotations

from typing import ClassVar

import attrs

from trawlkit.arrays import Floats
from trawlkit.estimation.estimator import Outcome, Problem
from trawlkit.estimation.lbfgs import run_lbfgs
from trawlkit.estimation.moments import LaggedEstimator


@attrs.frozen
class PairwiseEstimator(LaggedEstimator):
    """The maximum of the pairwise likelihood, for any basis and any trawl, with sandwich standard errors."""

    method: ClassVar[str] = "pairwise"

    def _search(self, problem: Problem) -> Outcome:
        # Newton's method needs fewer evaluations in all, until its Hessians become dear.
        outcome = problem.finish(run_lbfgs(problem) if len(problem.space.ranges) > 6 else problem.space.origin)
        trawl = outcome.model.trawl.relabelled()
        if trawl == outcome.model.trawl or any(
            name in problem.settings.fixed for name in problem.start.trawl_names.values()
        ):
            return outcome
        return problem.finish(problem.space.position(attrs.evolve(outcome.model, trawl=trawl)))

    def _score_variance(self, problem: Problem, outcome: Outcome) -> Floats | None:
        return self.sandwich(problem.criterion, outcome.model, problem.settings)
