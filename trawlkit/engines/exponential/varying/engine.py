"""The engine for event paths under a clock or an arrival curve."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator

import attrs
import numpy as np

from trawlkit.activity.calendar import Calendar
from trawlkit.common.arrays import TINY, Floats
from trawlkit.common.parameters import NonNegative, Range, given_names
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.engines.exponential.dynamics import refuse_memory
from trawlkit.engines.exponential.path_likelihood import PathLikelihood
from trawlkit.engines.exponential.paths import EM, LBFGS, PathEngine
from trawlkit.engines.exponential.statistics import Statistics, m_step
from trawlkit.engines.exponential.varying.likelihood import Expectation, VaryingLikelihood
from trawlkit.engines.interface import EMStep
from trawlkit.process import Process

# The M-step of the activities: one damped step of Newton's method, within their ranges.


def newton_step(
    process: Process, found: Expectation, score: dict[str, float], fixed: Collection[str]
) -> tuple[dict[str, float], Floats]:
    """Return a step for each free parameter of the activities, and the factors by which that changes the two exposures.

    The rates of arrival and of departure will follow the step, so it is taken along the profile over their scales.
    """
    assert found.products is not None
    params = process.params
    statistics = found.statistics
    rate_name = process.trawl.rate_name
    names = [name for name in found.score if name not in fixed]
    kept = [True, *(name not in fixed for name in found.score)]
    products = found.products[:, kept][:, :, kept]
    means = products[:, 0, 1:] / (products[:, :1, 0] + TINY)
    curvature = products[:, 1:, 1:].sum(axis=0)
    slopes = np.array([score[name] for name in names])
    exposure = statistics.arrival_exposure(params[rate_name], process.permanent_share)
    by_scale = statistics.counts.sum() - exposure * process.basis.checked_total(), score[rate_name] * params[rate_name]
    for kind, scaling in enumerate((process.basis.ranges, [rate_name])):
        if not all(name in fixed for name in scaling):
            curvature -= products[kind, 0, 0] * np.outer(means[kind], means[kind])
            slopes -= means[kind] * by_scale[kind]
    units, lowest, highest = np.reshape([_room(process.ranges[name], params[name]) for name in names], (-1, 3)).T
    slopes = slopes * units
    curvature = curvature * np.outer(units, units)
    # A direction in which no jump falls has no curvature here. Damping by the slope keeps its step moderate.
    pushing = slopes * np.minimum(np.where(slopes < 0, -lowest, highest), 1.0)
    curvature += (np.linalg.norm(pushing) / 4 + 1e-9 * np.trace(curvature) + TINY) * np.eye(len(names))
    steps = units * _within(curvature, slopes, lowest, highest)
    return dict(zip(names, steps.tolist(), strict=True)), np.exp(np.clip(means @ steps, -50, 50))


def _room(allowed: Range, value: float) -> tuple[float, float, float]:
    """Return the scale of a parameter's steps, and how far down and up it may go on that scale."""
    unit, share = (value + allowed.unit, 0.99) if isinstance(allowed, NonNegative) else (allowed.slope(value), 0.7)
    return unit, share * (allowed.lower - value) / unit, share * (allowed.upper - value) / unit


def _within(curvature: Floats, slopes: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Maximise a concave quadratic in a box around zero, by the active set method."""
    steps = np.zeros(len(slopes))
    is_held = np.zeros(len(slopes), dtype=bool)
    for _ in range(4 * len(slopes)):
        move = np.zeros(len(slopes))
        move[~is_held] = np.linalg.solve(curvature[np.ix_(~is_held, ~is_held)], (slopes - curvature @ steps)[~is_held])
        shares = np.divide(
            np.where(move < 0, lowest, highest) - steps, move, out=np.full(len(move), np.inf), where=move != 0
        )
        steps += min(shares.min(), 1.0) * move
        if shares.min() < 1:
            is_held[shares.argmin()] = True
        elif (inward := is_held * -np.sign(steps) * (slopes - curvature @ steps)).max() > 0:
            is_held[inward.argmax()] = False
        else:
            break
    return steps


# The engine for event paths under a clock or an arrival curve.


class VaryingPathEngine(PathEngine):
    """The exact likelihood of event paths whose rates change."""

    methods = (EM, LBFGS)

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        return refuse_memory(process) or (None if process.activities else "This engine is for rates that change.")

    def _likelihood(self, part: EventPath, whole: EventPath) -> PathLikelihood:
        return VaryingLikelihood(self.process, part, Calendar.of(whole), super()._likelihood(part, whole))

    def _on_clock(self, process: Process) -> tuple[Dataset, float]:
        """Return the paths on the clock's time, and the mean of the arrival curve over that."""
        paths = []
        exposure = 0.0
        for path, likelihood in zip(self.data, self._pool.items, strict=True):
            timing = likelihood.schedule.timing(process.clock, process.arrivals)
            times = np.append(0.0, np.cumsum(timing.spells))
            exposure = exposure + float(timing.exposures.sum())
            paths.append(EventPath.assemble(times=times[:-1], values=path.values, end=float(times[-1])))
        data = Dataset(tuple(paths), self.data.is_list)
        return data, exposure / data.duration

    def start(self, process: Process) -> Process:
        """Start the activities, and then the rest as for plain paths on that clock."""
        known = given_names(process)
        process = process.with_activities(lambda activity: activity.started(self.data))
        if len(given_names(process)) == len(process.params):
            return process
        data, level = self._on_clock(process)
        plain = PathEngine(process.plain, data).start(process.plain)
        return process._replace(plain.params | plain.basis.scaled(1 / level, known).params)

    def rival_starts(self, process: Process, fixed: Collection[str]) -> Iterator[Process]:
        if process.basis.largest_size > 1 and process.basis.is_two_sided:
            data, level = self._on_clock(process)
            plain = attrs.evolve(process.plain, basis=process.basis.scaled(level, fixed))
            for rival in PathEngine(plain, data).rival_starts(plain, fixed):
                yield process._replace(rival.params | rival.basis.scaled(1 / level, fixed).params)

    def _differentiate(self, process: Process, method: str) -> tuple[float, Expectation]:
        loglike, parts = self._expectations(process, method)
        statistics = Statistics.combine([part.statistics for part in parts])
        score = {name: math.fsum(part.score[name] for part in parts) for name in parts[0].score}
        products = None if parts[0].products is None else np.sum([part.products for part in parts], axis=0)
        return loglike, Expectation(statistics, score, products)

    def _unconditional_score(self, process: Process) -> tuple[float, dict[str, float]]:
        loglike, found = self._differentiate(process, "differentiate")
        return loglike, found.statistics.score(process) | found.score

    def em_step(self, process: Process, fixed: Collection[str]) -> EMStep:
        """Take the activities one Newton step up EM's surrogate, as in Lange (1995), and the rest to its maximum."""
        loglike, found = self._differentiate(process, "prepare_step")
        statistics = found.statistics
        score = found.statistics.score(process) | found.score
        steps, (of_arrivals, of_departures) = newton_step(process, found, score, fixed)
        moved = attrs.evolve(
            statistics,
            duration=statistics.duration * of_arrivals,
            starts=statistics.starts * of_arrivals / of_departures,
            integrated_count=max(statistics.integrated_count, TINY) * of_departures,
        )
        target = m_step(moved, process, fixed)._replace(
            {name: process.params[name] + step for name, step in steps.items()}
        )
        return EMStep(loglike, score, target)
