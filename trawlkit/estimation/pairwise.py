"""Maximum pairwise likelihood (Bennedsen, Lunde, Shephard and Veraart, 2021)."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

from trawlkit.arrays import Floats
from trawlkit.estimation.estimator import Outcome, Problem
from trawlkit.estimation.lbfgs import run_lbfgs
from trawlkit.estimation.moments import LaggedEstimator, basis_from_changes
from trawlkit.parameters import Space
from trawlkit.sandwich import long_run_variance


@attrs.frozen
class PairwiseEstimator(LaggedEstimator):
    """The maximum of the pairwise likelihood, for any basis and any trawl, with sandwich standard errors."""

    method: ClassVar[str] = "pairwise"

    def _search(self, problem: Problem) -> Outcome:
        outcome, start = self._climb(problem), problem.start
        if len(start.basis.params) > 2 and problem.iterations_left:
            # Different sizes can explain the same changes, each at its own local maximum.
            other = basis_from_changes(start.basis, start.trawl.area(), problem.data, problem.settings.fixed)
            outcome = problem.try_again(attrs.evolve(start, basis=other), self._climb) or outcome
        trawl = outcome.model.trawl.relabelled()
        if trawl == outcome.model.trawl or any(
            name in problem.settings.fixed for name in problem.start.trawl_names.values()
        ):
            return outcome
        return problem.finish(problem.space.position(attrs.evolve(outcome.model, trawl=trawl)))

    @staticmethod
    def _climb(problem: Problem) -> Outcome:
        # Newton's method needs fewer evaluations in all, until its Hessians become dear.
        many = len(problem.space.ranges) > 6
        return problem.finish(run_lbfgs(problem) if many else problem.space.position(problem.start))

    def _score_variance(self, problem: Problem, outcome: Outcome) -> Floats | None:
        space = Space(outcome.model, problem.settings.fixed)
        if not space.ranges:
            return np.zeros((0, 0))
        scores, lags = problem.criterion.piece_scores(space, space.origin), problem.settings.lags or 0
        return long_run_variance(scores, 2.0 * lags, outcome.model.trawl.acf(problem.data.dt))
