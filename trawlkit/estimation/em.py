"""The EM algorithm, accelerated and monotone."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import attrs
import numpy as np

from trawlkit.arrays import Floats
from trawlkit.data.dataset import Dataset
from trawlkit.errors import LimitError
from trawlkit.estimation.criteria import Criterion, PathLikelihood
from trawlkit.estimation.estimator import Estimator, Outcome, Problem
from trawlkit.estimation.m_step import m_step
from trawlkit.estimation.modes import best_mode
from trawlkit.newton import MAX_STEP
from trawlkit.results.estimate import Settings

if TYPE_CHECKING:
    from trawlkit.model import Model


class _Point(NamedTuple):
    """What one E-step and M-step tell of a position."""

    position: Floats
    loglike: float
    score: Floats
    em_step: Floats


@attrs.frozen
class EMEstimator(Estimator):
    """Maximum likelihood for event paths by EM. No iteration lowers the likelihood.

    Parameters
    ----------
    model : TrawlModel or FleetingPriceModel
        Its parameters that are set are starting values. The others start from the data's moments.
    tol : float
        Stop when less log-likelihood than this is left to gain, a rule that is free of units.
    max_iter : int
        The most iterations. Running out warns, and sets ``converged`` to False.
    accelerate : bool
        Whether to lengthen the steps by the quasi-Newton correction of Jamshidian and Jennrich (1997).
        Plain EM crawls when many events are hidden.
    """

    accelerate: bool = True

    method: ClassVar[str] = "em"
    no_conditional: ClassVar[str] = (
        "the initial counts are hidden too, and leaving out their law breaks the monotonicity that EM rests on "
        '(Shephard and Yang, 2015, section 4.4). Use method="lbfgs".'
    )

    def criterion(self, data: Dataset, settings: Settings) -> Criterion:
        """Return the exact likelihood."""
        return PathLikelihood(self.model, data, settings.initial)

    def _search(self, problem: Problem) -> Outcome:
        return problem.finish(best_mode(problem, self._ascend))

    def _ascend(self, problem: Problem) -> Floats:
        here = _iterate(problem, problem.start)
        problem.history[0] = here.loglike
        tol, size = max(problem.settings.tol, problem.surface.noise), len(here.position)
        correction = np.zeros((size, size))
        while problem.iterations_left:
            direction = here.em_step - correction @ here.score
            if not here.score @ direction > 0:
                correction[:], direction = 0.0, here.em_step
            if here.score @ direction < 2 * tol:
                break
            there = None
            if correction.any():
                direction /= max(1.0, np.abs(direction).max() / max(MAX_STEP, np.abs(here.em_step).max()))
                there = _first_better(problem, here, [direction, direction / 4])
            if there is None:
                correction[:] = 0.0
                if (there := _first_better(problem, here, [here.em_step])) is None:
                    if isinstance(problem.surface.obstacle, LimitError):  # even the cautious step leads there
                        raise problem.surface.obstacle
                    break
            if self.accelerate:
                correction += _update(correction, here, there)
            here = there
            problem.record(here.loglike)
        return here.position


def _iterate(problem: Problem, model: Model) -> _Point:
    loglike, statistics = problem.criterion.expect(model)
    position = problem.space.position(model)
    target = problem.space.position(m_step(statistics, model, problem.settings.fixed))
    return _Point(position, loglike, problem.surface.gradient(model, statistics.score(model)), target - position)


def _first_better(problem: Problem, here: _Point, steps: list[Floats]) -> _Point | None:
    for step in steps:
        problem.surface.obstacle = None
        there = problem.surface.attempt(lambda model: _iterate(problem, model), here.position + step)
        if there is not None and there.loglike > here.loglike:
            return there
    return None


def _update(correction: Floats, here: _Point, there: _Point) -> Floats | float:
    """Return the BFGS update of the gap between the inverse Hessians of the likelihood and of EM's surrogate."""
    moved, turned = there.position - here.position, there.score - here.score
    bend = turned @ moved
    if not bend < 0:
        return 0.0
    explained = correction @ turned - (there.em_step - here.em_step)
    crossed = np.outer(explained, moved)
    return ((1 + turned @ explained / bend) * np.outer(moved, moved) - crossed - crossed.T) / bend
