"""Whether one model is a special case of another, found numerically so that it serves users' classes too.

A typical member of the smaller family is matched by a member of the larger, as closely as its free parameters allow.
The smaller is nested if the match is exact, and lies on a boundary if the match is only reached in a limit.
"""

import itertools
import math

import numpy as np

from trawlkit.activity.base import Calendar, Curve
from trawlkit.activity.schedule import SelfExciting, excitation_of
from trawlkit.common.arrays import Floats
from trawlkit.common.newton import Maximum, Surface, climb
from trawlkit.estimation.estimate import Estimate
from trawlkit.process import Process

# The match is weighed as if this many events had been seen, so that a loss under 1 is a difference under 1e-4.
_EVENTS = 1e8


class _ActivityFeatures:
    """The curves of either of two models at some times of the data, and the excitation that outlasts some lags."""

    def __init__(self, fit: Estimate, target: Process) -> None:
        models = (fit.model, target)
        series = fit.dataset.parts[:: len(fit.dataset) // 10 + 1]
        clocks = [excitation_of(model.clock) for model in models]
        self._lags = np.array([scale for clock in clocks if clock for scale in clock.timescales])
        self._gap = fit.dataset.duration / max(fit.nobs, 1)
        self._curves = {}
        shares = np.arange(1, 401 // len(series)) * (math.sqrt(5) - 1) / 2 % 1  # spread evenly over any period
        for model, slot in itertools.product(models, ("clock", "arrivals")):
            self._curves[tuple(model.ranges), slot] = [
                Curve(getattr(model, slot), calendar, calendar.start + shares * calendar.duration)
                for calendar in map(Calendar.of, series)
            ]

    def __call__(self, model: Process) -> Floats:
        logs = [
            curve.log(getattr(model, slot)) / 20
            for slot in ("clock", "arrivals")
            for curve in self._curves[tuple(model.ranges), slot]
        ]
        clock = excitation_of(model.clock) or SelfExciting()
        outlasting = np.exp(-np.divide.outer(self._lags, clock.timescales)) @ np.array(clock.weights, dtype=float)
        return np.concatenate([*logs, outlasting / self._gap])


def match(fit: Estimate, target: Process) -> Maximum | None:
    """Return where `target` lies among the free parameters of `fit`, or None if it is not among its models."""
    total = target.basis.checked_total()
    area = target.trawl.area()
    sizes = target.basis.sizes_within(target.basis.reach(1e-10 * total))
    lags = area * np.geomspace(0.01, 10, 10)

    activities = _ActivityFeatures(fit, target)

    def features(model: Process) -> Floats:
        rates = model.basis.checked_rates(sizes) / total
        lifetimes = model.trawl.checked_overlap(lags) / area
        shares = [model.basis.checked_total() / total, model.permanent_share]
        return np.concatenate([rates, lifetimes, shares, activities(model)])

    wanted = features(target)
    space = fit._space
    surface = Surface(space, lambda model: -_EVENTS * float(np.sum((features(model) - wanted) ** 2)), 0.0)
    for start in (space.origin, off_boundaries(fit)):
        maximum = climb(surface, start, 1e-6)
        if surface.value(maximum.position) > -1:
            return maximum
    return None


def typical_member(fit: Estimate) -> Process:
    """Return a model of the fit's family with no special values, as an estimate on a boundary would have."""
    return fit._space.at(off_boundaries(fit) + 0.3 * np.sin(1 + np.arange(len(fit._space.ranges))))


def off_boundaries(fit: Estimate) -> Floats:
    """Return the position of the estimates, with any that are on a boundary moved to the middle of their range."""
    return np.where([name in fit.boundary for name in fit._space.ranges], 0.0, fit._space.origin)
