"""Maximising a likelihood whose gradient is cheap and whose Hessian is costly, from several starts.

This is BFGS, begun from the outer products of the values' scores. SciPy's would begin from a unit matrix, and take
several times as many gradients to learn how much the scales of the parameters differ.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np
from scipy.special import expit

from trawlkit.activity.stateful import gain_names
from trawlkit.common.arrays import Floats
from trawlkit.common.errors import ModelError
from trawlkit.common.newton import MAX_STEP
from trawlkit.engines.interface import Pieces
from trawlkit.estimation.problem import Outcome, Problem
from trawlkit.process import Process

#: With less log-likelihood than about this left to gain, a search shows which of several maxima is the highest.
_ROUGH_GAIN = 0.02
#: From here Newton's method has only to confirm the maximum.
_FINE_GAIN = 1e-10
#: A search has joined a higher one once it is within so many standard errors of it, in their joint metric.
_SAME_HILL = 4.0
#: The curvature that every direction is taken to have at least, so that no first step goes far along a flat one.
_LEAST_CURVATURE = 0.1
#: Scores far from a maximum overstate the information, so they are taken again after so many steps.
_REFRESH_AFTER = 3
#: A search began close by if those steps gained less than this share of the log-likelihood.
_CLOSE_BY = 0.02
#: A step must gain this share of what its slope promises. It is lengthened if this much of the slope is left.
_SUFFICIENT_GAIN = 1e-4
_SLOPE_LEFT = 0.7
#: A search that is short of a value to beat ends once it gains, and expects to gain, less than this share of the
#: deficit. What it expects would not do alone: far from a maximum, that is at most a half for each score.
_SHARE_OF_DEFICIT = 0.02
_MOST_SHORTENINGS = 12


class Chart:
    """Coordinates in which more feedback takes arrivals away from the basis, so that the mean stays where it is.

    By position, the likelihood has a curved ridge along which the two trade off. In these coordinates it is straight.
    """

    def __init__(self, problem: Problem) -> None:
        space = problem.space
        start = problem.start
        self._towards_more = np.zeros(len(space.ranges))
        #: The free parameter that says how much feedback there is, if there is one.
        self.gain = next((name for name in gain_names(start.arrivals) if name in space.ranges), None)
        self._of_gain = np.array([name == self.gain for name in space.ranges], dtype=float)
        self._log_mean = 0.0
        if self.gain and start.ranges[self.gain].lower == 0:
            self._log_mean = math.log(problem.engine.data.moments()[0] / problem.engine.data.mean_exposure)
            scaled = attrs.evolve(start, basis=start.basis.scaled(math.e, problem.settings.fixed))
            self._towards_more = space.position(scaled) - space.origin

    def _shear(self, point: Floats) -> Floats:
        return self._towards_more * np.logaddexp(0.0, self._of_gain @ point + self._log_mean)

    def point(self, position: Floats) -> Floats:
        """Return the coordinates of a position."""
        return position + self._shear(position)

    def position(self, point: Floats) -> Floats:
        """Invert `point`."""
        return point - self._shear(point)

    def gradient_at(self, point: Floats, gradient: Floats) -> Floats:
        """Turn a gradient by position, or a column for each of several, into one by these coordinates."""
        fed_back_share = expit(self._of_gain @ point + self._log_mean)
        return gradient - np.multiply.outer(self._of_gain * fed_back_share, self._towards_more @ gradient)


class Ascent:
    """A search from one start."""

    def __init__(self, problem: Problem, chart: Chart, position: Floats, covariance: Floats | None = None) -> None:
        self._problem = problem
        self._chart = chart
        self._point = chart.point(position)
        self.value, self._gradient = self._slope(self._point)
        self._first_value = self.value
        #: The value after each step.
        self.values: list[float] = []
        self._is_informed = covariance is not None
        #: The inverse of the information, as far as it has been learnt.
        self.covariance = self._covariance_from_scores() if covariance is None else covariance

    @property
    def position(self) -> Floats:
        """Where it stands."""
        return self._chart.position(self._point)

    def _slope(self, point: Floats) -> tuple[float, Floats]:
        value, gradient = self._problem.surface.slope(self._chart.position(point))
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return -math.inf, np.zeros(len(point))
        return value, self._chart.gradient_at(point, gradient)

    def _covariance_from_scores(self) -> Floats:
        """Invert the sum of the outer products of each value's score, which is the information near a maximum."""
        engine = self._problem.engine
        assert isinstance(engine, Pieces)

        def pieces(point: Floats) -> Floats:
            return np.concatenate(engine.pieces(self._problem.space.at(self._chart.position(point))))

        step = 1e-6
        space = self._problem.space
        process = space.at(self.position)
        known = engine.cheap_scores(process)
        centre = pieces(self._point)
        units = np.eye(len(self._point))
        scores = np.empty((len(units), len(centre)))
        for row, (name, slope) in enumerate(zip(space.ranges, space.slopes(process), strict=True)):
            if name in known:
                scores[row] = known[name] * slope
            else:
                scores[row] = (pieces(self._point + step * units[row]) - centre) / step
        scores = np.nan_to_num(scores, posinf=0.0, neginf=0.0)
        if self._chart.gain in known:  # which is by position, where the differences are in the chart
            scores = self._chart.gradient_at(self._point, scores)
        return np.linalg.inv(scores @ scores.T + _LEAST_CURVATURE * units).astype(float)

    def has_joined(self, other: Ascent) -> bool:
        """Tell whether this is on its way to the maximum that another has reached."""
        gap = self._point - other._point
        return self.value < other.value and float(gap @ np.linalg.solve(other.covariance, gap)) < _SAME_HILL**2

    def run(self, gain: float, is_pointless: Callable[[], bool] = lambda: False) -> None:
        """Step until less than `gain` is expected, or no step helps."""
        latest_gain = math.inf
        while len(self.values) < self._problem.iterations_left and not is_pointless():
            step = self.covariance @ self._gradient
            expected_gain = float(step @ self._gradient) / 2
            is_hopeless = max(expected_gain, latest_gain) < _SHARE_OF_DEFICIT * (self._problem.to_beat - self.value)
            if is_hopeless or not expected_gain > gain:
                return
            before = self.value
            if not self._move(step / max(np.abs(step).max() / MAX_STEP, 1.0)):
                return
            latest_gain = self.value - before
            self.values.append(self.value)
            self._problem.step()
            if len(self.values) == _REFRESH_AFTER and self._needs_fresh_scores(gain):
                self.covariance = self._covariance_from_scores()

    def _needs_fresh_scores(self, gain: float) -> bool:
        """A search that only ranks a model saves them if it began close by."""
        began_close = self.value - self._first_value < _CLOSE_BY * abs(self.value)
        return not self._is_informed and not (began_close and gain > _ROUGH_GAIN)

    def _move(self, step: Floats) -> bool:
        """Shorten a step until it gains, or lengthen it while the slope keeps up. Tell whether it was taken."""
        for _ in range(_MOST_SHORTENINGS):
            value, gradient = self._slope(self._point + step)
            promised = step @ self._gradient
            if value > self.value + _SUFFICIENT_GAIN * promised:
                break
            if promised < self._problem.surface.noise:
                return False
            vertex = float(promised / (2 * (promised - (value - self.value))))
            step = step * min(max(vertex, 0.1), 0.5)
        else:
            return False
        while step @ gradient > _SLOPE_LEFT * step @ self._gradient and np.abs(step).max() < MAX_STEP:
            further = self._slope(self._point + 3 * step)
            if not further[0] > value:
                break
            step = 3 * step
            value, gradient = further
        self._learn(step, self._gradient - gradient)
        self._point = self._point + step
        self.value = value
        self._gradient = gradient
        return True

    def _learn(self, step: Floats, fall_of_gradient: Floats) -> None:
        """Update the inverse of the information, by the formula of Broyden, Fletcher, Goldfarb and Shanno."""
        bend = step @ fall_of_gradient
        if bend > 0:
            projection = np.eye(len(step)) - np.outer(step, fall_of_gradient) / bend
            self.covariance = projection @ self.covariance @ projection.T + np.outer(step, step) / bend


def highest_ascent(problem: Problem) -> Ascent:
    """Climb from each start to near its maximum, and return the highest."""
    chart = Chart(problem)
    best = Ascent(problem, chart, problem.space.origin)
    best.run(max(_ROUGH_GAIN, problem.settings.tol))
    for start in problem.engine.rival_starts(problem.start, problem.settings.fixed):
        best = _higher(problem, chart, problem.space.position(start), best)
    return best


def locate_by_quasi_newton(problem: Problem) -> Process:
    """Return the process near its highest maximum."""
    return problem.space.at(highest_ascent(problem).position)


def search_by_quasi_newton(problem: Problem) -> Outcome:
    """Go on from there, and confirm the maximum by Newton's method."""
    if not problem.space.ranges:
        return problem.finish(problem.space.origin)
    best = highest_ascent(problem)
    best.run(max(problem.settings.tol / 10, _FINE_GAIN))
    problem.history.extend(value for value in best.values if value > problem.history[0])
    return problem.relabelled(problem.finish(best.position))


def _higher(problem: Problem, chart: Chart, position: Floats, best: Ascent) -> Ascent:
    """Climb from another start, and return that search if it ends higher than the best so far."""
    try:
        rival = Ascent(problem, chart, position)
        rival.run(max(_ROUGH_GAIN, problem.settings.tol), lambda: rival.has_joined(best))
    except ModelError:
        return best
    return rival if rival.value > best.value else best
