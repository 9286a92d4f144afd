"""Monte Carlo EM where feedback or shocks may vanish.

A noisy search in logs never gets to zero: it stops where its steps are lost in the noise, with a standard error that
means nothing. So where the approximate fit cannot tell such a parameter from zero, it is first held there. That is the
maximum if the simulated likelihood falls on the way into the range.
"""

from __future__ import annotations

import math
from collections.abc import Collection

import attrs
import numpy as np

from trawlkit.activity.stateful import gain_names, of_arrivals, rates_in
from trawlkit.common.arrays import Floats
from trawlkit.common.newton import Information
from trawlkit.common.parameters import Linear, Space
from trawlkit.engines.monte_carlo import MonteCarlo, batch_errors
from trawlkit.estimation.estimate import Estimate
from trawlkit.estimation.mcem import search_by_mcem
from trawlkit.estimation.problem import Outcome, Problem

#: A parameter may be zero if its estimate is within so many standard errors of that.
_NEAR_ZERO = 2.0
#: In multiples of a parameter's natural unit: what stands for zero in an open range, where the slope is taken, and
#: where a search starts that has to leave the boundary.
_AS_GOOD_AS_ZERO = 1e-12
_JUST_INSIDE = 1e-3
_WELL_INSIDE = 0.05
#: The draws of each chain that measure the slope.
_EFFORT = 128


def search_with_boundaries(problem: Problem) -> Outcome:
    """Run Monte Carlo EM, first on the boundary if the maximum may be there."""
    if problem.approximate_fit is None:
        return search_by_mcem(problem)
    pilot = problem.approximate_fit({})
    units = _units_of_doubtful(pilot)
    if not units:
        return search_by_mcem(problem)
    held = {name: 0.0 if 0.0 in pilot.model.ranges[name] else _AS_GOOD_AS_ZERO * unit for name, unit in units.items()}
    for name in _idle(pilot, units):
        allowed = pilot.model.ranges[name]
        held[name] = float(
            np.clip(pilot.model.params[name], allowed.lower + _WELL_INSIDE, allowed.upper - _WELL_INSIDE)
        )
        units.pop(name, None)
    restricted = problem.approximate_fit(held)
    fixed = problem.settings.fixed | held
    surface = problem.engine.surface(Space(restricted.model, fixed))
    settings = attrs.evolve(problem.settings, fixed=fixed)
    outcome = search_by_mcem(attrs.evolve(problem, start=restricted.model, surface=surface, settings=settings))
    if not _rises_inwards(problem, restricted, outcome, units):
        return _widened(outcome, [name not in held for name in problem.space.ranges])
    problem.notes.clear()
    inside = {name: max(pilot.model.params[name], _WELL_INSIDE * unit) for name, unit in units.items()}
    return search_by_mcem(attrs.evolve(problem, start=problem.approximate_fit(inside).model))


def _idle(pilot: Estimate, vanishing: Collection[str]) -> list[str]:
    """Return the other free parameters of each rate whose gain vanishes, for they then do nothing."""
    rates = [rate for rate in rates_in(pilot.model.arrivals) if set(gain_names(rate)) & set(vanishing)]
    names = [name for rate in rates for name in of_arrivals(rate.ranges) if name not in gain_names(rate)]
    return [name for name in names if name in pilot._space.ranges]


def _units_of_doubtful(pilot: Estimate) -> dict[str, float]:
    """Return the natural unit of each free parameter of feedback or shocks that may be zero."""
    units: dict[str, float] = {}
    for rate in rates_in(pilot.model.arrivals):
        units |= of_arrivals(rate.vanishing_units(pilot.dataset.moments()[0]))
    found = {}
    for name in units.keys() & pilot._space.ranges.keys():
        value = pilot.model.params[name]
        error = pilot.bse[name]
        is_doubtful = value < _JUST_INSIDE * units[name] if math.isnan(error) else value < _NEAR_ZERO * error
        if is_doubtful:
            found[name] = units[name]
    return dict(sorted(found.items()))


def _rises_inwards(problem: Problem, restricted: Estimate, outcome: Outcome, units: dict[str, float]) -> bool:
    """Tell whether the likelihood clearly rises as a held parameter leaves zero and the free ones adapt.

    The approximate likelihood says how those adapt. The slope along that direction is simulated.
    """
    engine = problem.engine
    assert isinstance(engine, MonteCarlo)
    process = outcome.process._replace({name: _JUST_INSIDE * unit for name, unit in units.items()})
    space = Space(process, restricted.settings.fixed.keys() - units.keys())
    space.ranges.update({name: Linear(unit=unit) for name, unit in units.items()})
    is_held = np.array([name in units for name in space.ranges])
    information = -restricted._engine().surface(space).plain_hessian(space.origin, _JUST_INSIDE / 10)
    of_others = Information(information[np.ix_(~is_held, ~is_held)]).inverse
    directions = np.eye(len(is_held))[:, is_held]
    directions[~is_held] = -of_others @ information[np.ix_(~is_held, is_held)]
    slopes = engine.sample(process, space, min(_EFFORT, engine.most_effort)).scores @ directions
    return bool((slopes.mean(axis=(0, 1)) > 2 * batch_errors(slopes)).any())


def _widened(outcome: Outcome, is_free: list[bool]) -> Outcome:
    """Give the held parameters no information, which marks them as on a boundary."""
    assert outcome.information is not None
    matrix = np.zeros((len(is_free), len(is_free)))
    matrix[np.ix_(is_free, is_free)] = outcome.information.matrix
    errors: Floats = np.zeros(len(is_free))
    errors[is_free] = outcome.mc_error
    return attrs.evolve(outcome, information=Information(matrix, outcome.information.flatness), mc_error=errors)
