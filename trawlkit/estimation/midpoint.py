"""The estimator that plugs in the midpoint of the initial bounds (Shephard and Yang, 2015, section 5.2)."""

from __future__ import annotations

from typing import ClassVar

import attrs
import numpy as np

from trawlkit.data.truth import Truth
from trawlkit.estimation.estimator import Outcome, Problem
from trawlkit.estimation.m_step import m_step
from trawlkit.estimation.partial import NonNegativeEstimator
from trawlkit.messages import remedy
from trawlkit.states.bounds import initial_bounds
from trawlkit.states.statistics import Statistics, complete_statistics


@attrs.frozen
class MidpointEstimator(NonNegativeEstimator):
    """The complete-data estimate, with the initial counts halfway between their bounds."""

    method: ClassVar[str] = "bounds"
    no_conditional: ClassVar[str] = 'it exists to estimate the initial counts. Use method="lbfgs" or "partial".'

    def _search(self, problem: Problem) -> Outcome:
        basis, parts, unsettled = problem.start.basis, [], 0
        for path in problem.data:
            bounds = initial_bounds(path)
            sizes = np.array(list(bounds.lower), dtype=np.int64)
            sizes = sizes[basis.allows(sizes)]
            known = len(sizes) == 1  # then the first value is that size's count
            counts = bounds.upper if known else bounds.midpoint
            unsettled += not known and bounds.lower != bounds.upper
            truth = Truth(
                sizes,
                np.array([counts[size] for size in sizes], dtype=np.int64),
                (path.jumps > 0).view(np.int8),
            )
            parts.append(complete_statistics(path.replace(truth=truth), with_initial=True)[0])
        if unsettled:
            problem.notes.append(
                f"The bounds on the initial counts have not met in {unsettled} of {len(parts)} paths, so their "
                + remedy("midpoint need not add up to the first value. {method} is exact.", method="em")
            )
        return problem.plug_in(m_step(Statistics.combine(parts), problem.start, problem.settings.fixed), True)
