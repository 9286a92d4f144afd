"""Event paths under a clock or an arrival curve.

A clock only changes the lengths of the spells between jumps, and adds the log of its speed at each jump. An arrival
curve changes the weight of each arrival, and the mean of the initial counts. So the plain recursions serve: they run on
the clock's time, at the level of arrivals that gives the right initial counts, with a boost at each jump.
"""

import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

import attrs
import numpy as np

from trawlkit.activity.areas import Births, gauss
from trawlkit.activity.base import Calendar, cell_edges, functions_of_time
from trawlkit.activity.schedule import Readings, Schedule, Stopwatch, Timing, excitation_of
from trawlkit.common.arrays import TINY, Floats, Ints, log
from trawlkit.common.errors import ModelError
from trawlkit.common.parameters import NonNegative, Range, given_names, slopes_by_name
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import ARRIVAL, DEPARTURE, EventPath
from trawlkit.engines.exponential.path_likelihood import PathLikelihood, Posterior, RunningFilter
from trawlkit.engines.exponential.paths import EM, LBFGS, PathEngine
from trawlkit.engines.exponential.recursion import NO_BOOSTS, CountsLaw, predict
from trawlkit.engines.exponential.statistics import Dynamics, Multipliers, Statistics, m_step, refuse_memory
from trawlkit.engines.interface import EMStep
from trawlkit.engines.laws import Pmf
from trawlkit.process import Process
from trawlkit.simulation.varying import Simulator
from trawlkit.trawls.base import Trawl

# A running filter in real time, around a plain one that runs on the clock's time.

#: How many paths a forecast is simulated from, where it has no closed form.
FORECAST_DRAWS = 4000


def boosts_of(log_arrivals: Floats | None, level: float) -> Floats:
    """Return the arrival curve at some jumps, relative to a level. Beyond a factor of 1e100 a window would overflow."""
    return NO_BOOSTS if log_arrivals is None else np.exp(np.clip(log_arrivals - math.log(level), -230, 230))


class ClockedFilter(RunningFilter):
    """Converts times, and corrects the log-likelihood."""

    def __init__(self, plain: RunningFilter, dynamics: Dynamics, calendar: Calendar) -> None:
        self._plain = plain
        self._dynamics = dynamics
        self._calendar = calendar
        self._watch = Stopwatch(dynamics.process.clock, dynamics.process.arrivals, calendar)

    @property
    def magnitudes(self) -> Ints:  # type: ignore[override]
        return self._plain.magnitudes

    def feed(
        self, times: Floats, jumps: Ints, done: Ints, at: Floats, boosts: Floats = NO_BOOSTS
    ) -> tuple[Floats, Floats]:
        dynamics = self._dynamics
        moved, self._asked = self._watch.feed(times, done, at)
        boosts = boosts_of(log(moved.arrivals) if dynamics.process.arrivals else None, dynamics.level)
        loglikes, moments = self._plain.feed(moved.clock_times, jumps, done, self._asked.clock_times, boosts)
        elapsed = self._asked.clock_times - self._calendar.start
        lacking = self._asked.log_speeds + dynamics.total * (elapsed - self._asked.exposures / dynamics.level)
        return loglikes + lacking, moments

    def multipliers(self) -> Multipliers:
        return Multipliers(self._asked.speeds[:, None], self._asked.arrivals[:, None])

    def _read(self, times: Floats) -> Readings:
        return self._watch.feed(np.empty(0), np.zeros(len(times), dtype=np.int64), times)[1]

    def law(self, time: float) -> CountsLaw:
        return self._plain.law(float(self._read(np.array([time])).clock_times[0]))

    def excitation(self, time: float) -> Floats | None:
        if (clock := excitation_of(self._dynamics.process.clock)) is None or self._watch.excited is None:
            return None
        return self._watch.excited * np.exp((self._watch.time - time) / np.array(clock.timescales))

    def predict(
        self, dynamics: Dynamics, time: float, value: int, horizons: list[float], rng: np.random.Generator
    ) -> list[Pmf]:
        law = self.law(time)
        process = dynamics.process
        if not (excitation_of(process.clock) and max(horizons)):
            return [predict(dynamics, law, value, *self._ahead(time, time + ahead)) for ahead in horizons]
        simulator = Simulator(process, self._calendar, time, max(horizons))
        simulator.require_few_in_all(FORECAST_DRAWS)
        excited = self.excitation(time)
        ends = time + np.array(horizons)
        paths = (simulator.path(rng, law.draw_alive(rng), value, excited) for _ in range(FORECAST_DRAWS))
        return [Pmf.of_draws(values) for values in np.array([path.values[path.rows_at(ends)] for path in paths]).T]

    def _ahead(self, first: float, last: float) -> tuple[float, float]:
        """Return the clock's time between two real ones, and the area that is born between them and lasts."""
        dynamics = self._dynamics
        process = self._dynamics.process
        factors = functions_of_time(process.clock) + functions_of_time(process.arrivals)
        edges = cell_edges(factors, self._calendar, first, last)
        edges = np.union1d(edges, np.maximum(last - (last - first) * 1.5 ** -np.arange(1, 70), first))
        nodes, weights = gauss(8)
        inner = (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel()
        read = self._read(np.concatenate([[first], inner, [last]]))
        share = dynamics.permanent_share
        ages = read.clock_times[-1] - read.clock_times
        heights = read.speeds * read.arrivals * (share + (1 - share) * np.exp(-dynamics.phi * ages))
        return float(ages[0]), float(heights[1:-1] @ np.outer(np.diff(edges), weights).ravel())

    def narrow(self) -> None:
        self._plain.narrow()

    def cells_per_jump(self) -> int:
        return self._plain.cells_per_jump() + 100


# The likelihood of one path under a clock or an arrival curve, with its exact score.

# The curvature that scales a step of EM is estimated from about so many jumps of each path.
_ENOUGH_JUMPS = 20_000


class Expectation(NamedTuple):
    """What the E-step finds of one path."""

    statistics: Statistics
    #: The score of the activities' parameters.
    score: dict[str, float]
    #: Sums of the products of (1, the gradient of the log intensity): over the arrivals, and over the departures.
    products: Floats | None


class VaryingLikelihood(PathLikelihood):
    """Wraps the plain likelihood of a path, and retimes it for each process that it is asked about."""

    def __init__(self, process: Process, path: EventPath, calendar: Calendar, plain: PathLikelihood) -> None:
        self._path = path
        self._calendar = calendar
        self._plain = plain
        self.pairs = plain.pairs
        self.hints = {}
        self.schedule = Schedule.of(process.clock, process.arrivals, path, calendar)
        self._births = Births(process.arrivals, calendar, None, calendar.start)

    def _level(self, process: Process) -> float:
        """Return the constant multiplier of the arrivals that would give the same initial counts."""
        if process.arrivals is None:
            return 1.0
        level = self._births.area(process.arrivals, process.trawl) / process.trawl.area()
        if not 1e-290 < level < 1e290:
            raise ModelError(
                f"The arrival curve is {level:g} at the start of the data, in {process.arrivals}. Subtract the mean "
                "from any covariate that is far from zero."
            )
        return level

    def _retimed(self, process: Process) -> tuple[Dynamics, Timing, float]:
        """Put the plain likelihood on the clock. Return its rates, the timing, and what its answers lack."""
        timing = self.schedule.timing(process.clock, process.arrivals)
        dynamics = Dynamics(process, self._level(process))
        self._plain.hints = self.hints
        self.pairs.retime(timing.spells, boosts_of(timing.log_arrivals, dynamics.level)[: self.pairs.n_jumps])
        if not math.isfinite((exposure := float(timing.exposures.sum())) + self.pairs.duration):
            raise ModelError(f"The rates overflow, in {process}. Use smaller effects.")
        lacking = dynamics.total * (self.pairs.duration - exposure / dynamics.level)
        return dynamics, timing, lacking + (0.0 if timing.speeds is None else float(np.log(timing.speeds[:-1]).sum()))

    def loglike(self, dynamics: Dynamics) -> float:
        retimed, _, lacking = self._retimed(dynamics.process)
        return self._plain.loglike(retimed) + lacking

    def expect(self, dynamics: Dynamics, causes: Floats | None = None) -> tuple[float, Statistics | None]:
        loglike, found = self.differentiate(dynamics)
        return loglike, found.statistics if found else None

    def prepare_step(self, dynamics: Dynamics) -> tuple[float, Expectation | None]:
        """Return what `differentiate` does, with the products that a step of EM needs."""
        return self.differentiate(dynamics, with_products=True)

    def differentiate(self, dynamics: Dynamics, with_products: bool = False) -> tuple[float, Expectation | None]:
        """Return the log-likelihood and its derivatives, which by Fisher's identity need only the smoothed causes."""
        process = dynamics.process
        retimed, timing, lacking = self._retimed(dynamics.process)
        causes = np.empty((self.pairs.n_jumps, 2))
        loglike, statistics = self._plain.expect(retimed, causes)
        if statistics is None:
            return loglike, None
        if not isinstance(self.pairs.order, slice):
            causes[self.pairs.order] = causes.copy()
        arrived = 1 - causes[:, DEPARTURE]
        leaving = np.empty(len(causes) + 1)
        leaving[0] = initial = float(statistics.counts.sum() - arrived.sum())
        np.subtract(causes[:, ARRIVAL], causes[:, DEPARTURE], out=leaving[1:])
        del causes
        np.cumsum(leaving, out=leaving)
        leaving *= dynamics.phi
        score = self.schedule.score(process.clock, process.arrivals, timing, leaving, dynamics.total, arrived)
        integrated = statistics.integrated_count
        if process.arrivals is not None:
            # The level of the initial counts depends on the curve, and on phi as the integrated count does.
            surplus = initial - retimed.mean_alive
            for name, slope in self._births.log_gradient(process.arrivals, process.trawl).items():
                score[f"arrivals.{name}"] += surplus * slope

            def log_level(trawl: Trawl) -> float:
                return math.log(self._level(attrs.evolve(process, trawl=trawl)))

            integrated -= surplus * slopes_by_name(log_level, process.trawl)[process.trawl.rate_name]
        exposure = float(timing.exposures.sum())
        statistics = attrs.evolve(statistics, integrated_count=integrated, duration=exposure, starts=retimed.level)
        products = self._products(process, timing, arrived, list(score)) if with_products else None
        return loglike + lacking, Expectation(statistics, score, products)

    def _products(self, process: Process, timing: Timing, arrived: Floats, names: list[str]) -> Floats:
        stride = len(arrived) // _ENOUGH_JUMPS + 1
        gradients = self.schedule.gradients(process.clock, process.arrivals, timing, slice(0, len(arrived), stride))
        table = np.array([np.ones(len(arrived[::stride])), *(gradients[name] for name in names)])
        of_departures = table * np.array([True, *(name.startswith("clock.") for name in names)])[:, None]
        of_arrivals = table * arrived[::stride] @ table.T
        return stride * np.array([of_arrivals, of_departures * (1 - arrived[::stride]) @ of_departures.T])

    def posterior(self, dynamics: Dynamics) -> Posterior:
        retimed = self._retimed(dynamics.process)[0]
        return self._plain.posterior(retimed)

    def running_filter(self, dynamics: Dynamics, start: float, headroom: int, is_brief: bool = False) -> RunningFilter:
        retimed = self._retimed(dynamics.process)[0]
        return ClockedFilter(self._plain.running_filter(retimed, start, headroom, is_brief), retimed, self._calendar)

    def multipliers(self, dynamics: Dynamics, done: Ints, at: Floats) -> Multipliers:
        watch = Stopwatch(dynamics.process.clock, dynamics.process.arrivals, self._calendar)
        readings = watch.feed(self._path.times[1 : done.max(initial=0) + 1], done, at)[1]
        return Multipliers(readings.speeds[:, None], readings.arrivals[:, None])

    def is_possible(self, dynamics: Dynamics) -> bool:
        return self._plain.is_possible(Dynamics(dynamics.process.plain))


# The engine for event paths under a clock or an arrival curve.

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
        room = np.where(move < 0, lowest, highest) - steps
        shares = np.divide(room, move, out=np.full(len(move), np.inf), where=move != 0)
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
        stepped = {name: process.params[name] + step for name, step in steps.items()}
        target = m_step(moved, process, fixed)._replace(stepped)
        return EMStep(loglike, score, target)
