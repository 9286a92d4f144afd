"""The EM algorithm, accelerated and monotone."""

from typing import Any, NamedTuple

import attrs
import numpy as np

from trawlkit.common.arrays import Floats
from trawlkit.common.errors import LimitError
from trawlkit.common.newton import MAX_STEP
from trawlkit.engines.interface import EMSteps
from trawlkit.estimation.problem import Outcome, Problem
from trawlkit.process import Process

# Direct maximisation by L-BFGS-B.

# How far one run may go, in logs, so that no trial is wildly expensive. A run that gets there is followed by another.
_REACH = 3.0


def run_lbfgs(problem: Problem) -> Floats:
    """Return the position at which L-BFGS-B stops."""
    from scipy.optimize import minimize

    best = problem.space.position(problem.start)
    first = problem.history[0]
    scale = problem.engine.terms
    if not len(best):
        return best

    def loss(position: Floats) -> tuple[float, Floats]:
        value, gradient = problem.surface.slope(position)
        if not np.isfinite(gradient).all():  # worse than the start, so the line search backs away
            return 1 - first / scale, np.zeros(len(position))
        return -value / scale, -gradient / scale

    def record(intermediate_result: Any) -> None:
        if (value := -intermediate_result.fun * scale) > problem.history[-1]:
            best[:] = intermediate_result.x
            problem.record(value)

    options = {"ftol": 1e-15, "gtol": np.sqrt(problem.settings.tol / scale) / 10}
    while problem.iterations_left:
        start = best.copy()
        options["maxiter"] = problem.iterations_left
        bounds = [(x - _REACH, x + _REACH) for x in start]
        minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, callback=record, options=options)
        if np.abs(best - start).max() < 0.999 * _REACH:
            break
    return best


def search_by_lbfgs(problem: Problem) -> Outcome:
    """Run L-BFGS-B to a maximum, and from there to any higher one."""
    return problem.finish(problem.best_mode(run_lbfgs))


# The EM algorithm, accelerated and monotone.


class _Point(NamedTuple):
    """What one E-step and M-step tell of a position."""

    position: Floats
    loglike: float
    score: Floats
    em_step: Floats


def search_by_em(problem: Problem) -> Outcome:
    """Run EM to a maximum, and from there to any higher one."""
    return problem.finish(problem.best_mode(_ascend))


def locate_by_em(problem: Problem) -> Process:
    """Get near the maximum without a Hessian. EM can stall on a ridge, so L-BFGS-B goes on from where it ends."""
    reached = problem.space.at(problem.best_mode(_ascend))
    return problem.space.at(run_lbfgs(attrs.evolve(problem, start=reached)))


def _ascend(problem: Problem) -> Floats:
    here = _iterate(problem, problem.start)
    problem.history[0] = here.loglike
    tol = max(problem.settings.tol, problem.surface.noise)
    size = len(here.position)
    correction = np.zeros((size, size))
    while problem.iterations_left:
        direction = here.em_step - correction @ here.score
        if not here.score @ direction > 0:
            correction[:] = 0.0
            direction = here.em_step
        if here.score @ direction < 2 * tol:
            break
        there = None
        if correction.any():
            direction /= max(1.0, np.abs(direction).max() / max(MAX_STEP, np.abs(here.em_step).max()))
            there = _first_better(problem, here, [direction, direction / 4])
        if there is None:
            # The step of an activity is Newton's, so it can overshoot.
            correction[:] = 0.0
            tries = 4 if problem.start.activities else 1
            if (there := _first_better(problem, here, [here.em_step / 4**k for k in range(tries)])) is None:
                if isinstance(problem.surface.obstacle, LimitError):  # even the cautious step leads there
                    raise problem.surface.obstacle
                break
        if problem.settings.accelerate:
            correction += _update(correction, here, there)
        here = there
        problem.record(here.loglike)
    return here.position


def _iterate(problem: Problem, model: Process) -> _Point:
    assert isinstance(problem.engine, EMSteps)
    step = problem.engine.em_step(model, problem.settings.fixed)
    position = problem.space.position(model)
    score = problem.surface.gradient(model, step.score)
    target = problem.space.position(step.target)
    return _Point(position, step.loglike, score, target - position)


def _first_better(problem: Problem, here: _Point, steps: list[Floats]) -> _Point | None:
    for step in steps:
        problem.surface.obstacle = None
        there = problem.surface.attempt(lambda model: _iterate(problem, model), here.position + step)
        if there is not None and there.loglike > here.loglike:
            return there
    return None


def _update(correction: Floats, here: _Point, there: _Point) -> Floats | float:
    """Return the BFGS update of the gap between the inverse Hessians of the likelihood and of EM's surrogate."""
    moved = there.position - here.position
    turned = there.score - here.score
    bend = turned @ moved
    if not bend < 0:
        return 0.0
    explained = correction @ turned - (there.em_step - here.em_step)
    crossed = np.outer(explained, moved)
    return ((1 + turned @ explained / bend) * np.outer(moved, moved) - crossed - crossed.T) / bend
