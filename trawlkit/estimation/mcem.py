"""Monte Carlo EM, with steps that allow for the missing information.

The mean complete-data score of some draws is the score (Fisher's identity). The complete-data information less the
covariance of those scores is the observed information (Louis, 1982). EM's own step uses the first of the two alone, and
crawls when most is missing. So each step is lengthened towards Newton's, as far as the noise allows. The number of
draws grows once the steps are lost in the noise.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import attrs
import numpy as np

from trawlkit import deadline
from trawlkit.arrays import Floats
from trawlkit.engines.monte_carlo import Draws, MonteCarlo, batch_errors
from trawlkit.errors import ModelError
from trawlkit.estimation.problem import Outcome, Problem
from trawlkit.messages import remedy
from trawlkit.newton import Information, Surface
from trawlkit.parameters import Space
from trawlkit.process import Process

#: The search stops when each Monte Carlo error is under this share of its standard error.
TARGET = 0.2
_FIRST_EFFORT = 16
# A standard error above 3 in logs means that the data do not locate the parameter.
_FLAT = 0.1
UNFINISHED = remedy("The search had no time to finish this fit. Raise {budget}, or fit this model by itself.")
_UNIDENTIFIED = (
    "The data say too little of the shape of the lifetimes, as when very many events are alive at once. Try a simpler "
    "trawl, or fix one of its parameters."
)


class _Reading(NamedTuple):
    """What one round of draws says, by position."""

    score: Floats
    step: Floats
    information: Information
    #: The standard errors, and the Monte Carlo errors of the step.
    errors: Floats
    noise: Floats
    #: The largest relative Monte Carlo error of the information in any direction that is not flat.
    vagueness: float
    #: Whether the chains differ by far more than each varies.
    is_unmixed: bool
    #: Whether the likelihood still rises along a flat direction.
    is_rising: bool


def _complete_information(space: Space, position: Floats, draws: Draws) -> Floats:
    surface = Surface(space, draws.surrogate, 0.0)
    surface.axes = 2e-3 * np.eye(len(position))
    with np.errstate(invalid="ignore"):
        complete = -surface.differences(position)[2] / 4e-6
    if not np.isfinite(complete).all():
        raise surface.obstacle or ModelError(
            f"The likelihood is not finite around {space.at(position)}. Try other starting values."
        )
    return complete


def _read(complete: Floats, draws: Draws, least_share: float) -> _Reading:
    strengths, directions = np.linalg.eigh(complete)
    whiten = directions / np.sqrt(np.abs(strengths) + _FLAT)
    # Along these axes the complete information is 1, and the observed information is the share of it that is left.
    observed = complete - draws.missing
    shares, turn = np.linalg.eigh(whiten.T @ observed.mean(axis=0) @ whiten)
    axes, score = whiten @ turn, draws.scores.mean(axis=(0, 1))
    doubts = np.einsum("pi,cpq,qi->ci", axes, observed, axes).std(axis=0, ddof=1) / math.sqrt(len(observed))
    newton = axes / np.maximum(np.abs(shares), np.maximum(2 * doubts, least_share)) @ axes.T
    information = Information(observed.mean(axis=0), _FLAT)
    moves = draws.scores @ information.inverse
    is_firm = shares + 2 * doubts > _FLAT * (axes**2).sum(axis=0)
    within = moves.var(axis=1, ddof=1).mean(axis=0) / moves.shape[1]
    between, flat = moves.mean(axis=1).var(axis=0, ddof=1), information.flat_directions
    return _Reading(
        score=score,
        step=newton @ score,
        information=information,
        errors=np.sqrt(np.diag(information.inverse)),
        noise=batch_errors(moves),
        vagueness=float(np.max(doubts / np.maximum(shares, 1e-9), where=is_firm, initial=0.0)),
        is_unmixed=bool((between > 12 * within + 0.1**2 * np.diag(information.inverse)).any()),
        is_rising=bool((np.abs(score @ flat) > 0.3 + 3 * batch_errors(draws.scores @ flat)).any()),
    )


def search_by_mcem(problem: Problem) -> Outcome:
    """Search roughly from each of the engine's starts, and then carefully from the best."""
    engine, space = problem.engine, problem.space
    assert isinstance(engine, MonteCarlo)
    starts = [problem.start, *engine.rival_starts(problem.start, problem.settings.fixed)]
    if len(starts) == 1 or not space.ranges or problem.settings.is_rough:
        return _iterate(problem, problem.start, problem.settings.is_rough)
    reached: list[Process] = []
    for start in starts:
        found = _iterate(attrs.evolve(problem, history=[math.nan], notes=[]), start, is_rough=True).process
        if all(np.abs(space.position(found) - space.position(other)).max() > 0.7 for other in reached):
            reached.append(found)
    return _iterate(problem, max(reached, key=engine.rough_loglike) if len(reached) > 1 else reached[0])


def _iterate(problem: Problem, process: Process, is_rough: bool = False) -> Outcome:
    """Iterate until the Monte Carlo error of each estimate is under a fifth of its standard error."""
    engine, space = problem.engine, problem.space
    assert isinstance(engine, MonteCarlo)
    effort, least_share, tired, before, converged = _FIRST_EFFORT, 0.25, 0, None, not space.ranges
    information, noise, is_unmixed, has_passed = Information(np.zeros((0, 0))), np.zeros(0), False, False
    longest_step, measured_at, is_late = 1.0, np.full(len(space.ranges), np.inf), False
    while problem.iterations_left and not converged and tired < 3 and not is_late:
        began = time.monotonic()
        position, draws = space.position(process), engine.sample(process, space, effort)
        # With many parameters this is the dearest part of a rough round, so it then stands until the search moves on.
        if not is_rough or np.abs(position - measured_at).max() > 0.25:
            complete, measured_at = _complete_information(space, position, draws), position
        reading = _read(complete, draws, least_share)
        information, noise, is_unmixed = reading.information, reading.noise, reading.is_unmixed
        errors = reading.errors + 1e-300
        # Flat directions wander for ever, so only the others must settle.
        distance = np.abs(information.inverse @ reading.score)
        is_near = bool((distance < 3 * noise + 0.5 * errors).all())
        shortfall = max(
            np.max(noise / errors, where=~information.undetermined, initial=0.0) / TARGET, reading.vagueness / 0.2
        )
        is_settled = is_near and shortfall < 1 and not is_unmixed and not reading.is_rising
        # The first round to pass may owe that to luck in its estimated errors, so a longer one must confirm it.
        converged, has_passed = is_settled and (has_passed or effort == engine.most_effort), has_passed or is_settled
        if before is not None:  # go further while steps keep their direction, and less far once they turn back
            kept = reading.score @ before[0] / (before[1] @ before[0] + 1e-300)
            if not is_near:
                longest_step = float(np.abs(before[0]).max() / 2 if kept < -0.5 else min(1.5 * longest_step, 1.0))
            least_share = float(
                np.clip(least_share * (4 if kept < -0.5 and not is_near else 0.5 if kept > 0.3 else 1), 2e-3, 1)
            )
        if has_passed:  # the last step must reach the maximum, or the noise of earlier rounds would stay
            least_share, longest_step = 0.01, 1.0
        step = reading.step / max(np.abs(reading.step).max() / longest_step, 1.0)
        process = _relabelled(space, space.at(position + step)) if not converged else space.at(position + step)
        before = step, reading.score
        tired += effort == engine.most_effort and (is_near or len(problem.history) % 4 == 0)
        if is_near and engine.most_effort < 6 * effort and effort * shortfall**2 > 4 * engine.most_effort:
            break  # the target is out of reach
        growth = 4.0 if is_settled else float(np.clip(1.3 * shortfall**2, 1.5, 4)) if is_near else 1.15
        is_late = (affordable := deadline.affordable(effort, began)) < effort
        effort = int(min(effort * growth, engine.most_effort, affordable))
        problem.record(math.nan)
        # To choose among local maxima it is enough to be on the right hill, but to rank models, near its top.
        is_close = reading.score @ reading.step < 2 if problem.settings.is_rough else np.abs(step).max() < 0.15
        if is_rough and (is_close or is_near or len(problem.history) > 12 + 8 * problem.settings.is_rough):
            break
    if is_rough:
        return Outcome(process, math.nan, information, False, mc_error=noise)
    if is_late and not converged:
        problem.notes.append(UNFINISHED)
    elif information.undetermined.any() and any(
        name in process.trawl_names.values() for name in np.array(list(space.ranges))[information.undetermined]
    ):
        converged = False
        problem.notes.append(f"{_UNIDENTIFIED} {process.trawl.simplification}".rstrip())
    elif is_unmixed:
        problem.notes.append(
            "The independent chains of hidden events still disagree, so they have not mixed, and the estimates and "
            "their errors cannot be trusted. Try a simpler trawl, or fit snapshots by the pairwise likelihood."
        )
    elif not converged:
        problem.notes.append(
            "The Monte Carlo errors of the estimates, or of their standard errors, did not fall under a fifth of those "
            f"standard errors. {_UNIDENTIFIED}"
        )
    return Outcome(process, math.nan, information, converged, mc_error=noise)


def _relabelled(space: Space, process: Process) -> Process:
    """Put the trawl under its conventional parameters, unless some are fixed."""
    is_free = all(name in space.ranges for name in process.trawl_names.values())
    return attrs.evolve(process, trawl=process.trawl.relabelled()) if is_free else process
