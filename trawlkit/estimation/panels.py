"""Fitting a panel: first to a sample of its series, and then to all, with standard errors that are clustered by series.

Most of a search's steps are spent far from the maximum, where a sample shows the way as well as all the series do.
"""

from __future__ import annotations

from typing import NamedTuple

import attrs
import numpy as np

from trawlkit.common.arrays import Floats
from trawlkit.common.parameters import Space
from trawlkit.data.panels.dataset import PanelData
from trawlkit.engines.interface import Panels
from trawlkit.estimation.problem import Outcome, Problem
from trawlkit.estimation.quasi_newton import Ascent, Chart, highest_ascent, search_by_quasi_newton
from trawlkit.estimation.sandwich import clustered_covariance, has_enough_clusters

#: The rows of the first sample, on which the search chooses among its starts, and of the second, if there are more.
_FIRST_ROWS = 15_000
_SECOND_ROWS = 1_000_000
#: With less log-likelihood than this left to gain, Newton's method has only a step or two to take.
_NEAR = 0.05
#: A correlation of the factors beyond this is on its boundary. Quadrature is too coarse to show the rest of the way.
_CORRELATION = "arrivals.correlation"
_PERFECT = 0.99


class _Progress(NamedTuple):
    """Where a search stands, and its covariance times the number of rows behind that."""

    position: Floats
    unit_covariance: Floats


def _on(problem: Problem, engine: Panels) -> Problem:
    """Return the same problem for a sample of the series."""
    if engine is problem.engine:
        return problem
    surface = engine.surface(problem.space)
    surface.penalty = problem.surface.penalty
    return attrs.evolve(problem, engine=engine, surface=surface)


def search_from_a_sample(problem: Problem) -> Outcome:
    """Climb on ever more of the series, and confirm the maximum on all of them."""
    engine = problem.engine
    assert isinstance(engine, Panels)
    with engine.on_sample(_FIRST_ROWS) as sample:
        if sample is engine or not problem.space.ranges:
            return _with_clustered_errors(problem, search_by_quasi_newton(problem))
        rough = _on(problem, sample)
        chart = Chart(rough)
        ascent = highest_ascent(rough)
        reached = _Progress(ascent.position, ascent.covariance * sample.terms)
    with engine.on_sample(_SECOND_ROWS) as sample:
        ascent = Ascent(_on(problem, sample), chart, reached.position, reached.unit_covariance / sample.terms)
        ascent.run(_NEAR)
    problem.record(problem.surface.value(ascent.position))
    return _with_clustered_errors(problem, problem.relabelled(problem.finish(ascent.position)))


def _with_clustered_errors(problem: Problem, outcome: Outcome) -> Outcome:
    """Let the errors allow for any dependence within a series, unless there are too few series to show it."""
    engine = problem.engine
    assert isinstance(engine, Panels)
    assert isinstance(engine.data, PanelData)
    space = Space(outcome.process, problem.settings.fixed)
    lengths = engine.data.scored.lengths
    if outcome.information is not None and abs(outcome.process.params.get(_CORRELATION, 0.0)) > _PERFECT:
        is_inside = np.array([name != _CORRELATION for name in space.ranges])
        matrix = outcome.information.matrix * np.outer(is_inside, is_inside)
        outcome = attrs.evolve(outcome, information=attrs.evolve(outcome.information, matrix=matrix))
    if outcome.information is None or not space.ranges or not has_enough_clusters(lengths):
        return outcome
    by_name = engine.series_scores(outcome.process)
    scores = np.column_stack([by_name[name] for name in space.ranges]) * space.slopes(outcome.process)
    return attrs.evolve(outcome, robust=clustered_covariance(scores @ outcome.information.inverse, lengths))
