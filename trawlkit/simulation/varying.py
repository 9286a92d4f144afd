"""Simulation under a clock or an arrival curve.

Arrivals are proposed at the curve's highest rate, and thinned. They and their lifetimes are drawn in the clock's time,
and a walk through them in order finds their real times. The curves enter as the polynomials that the likelihood uses.

The curves come as polynomials: a row of coefficients for each cell between `edges`, in the position within the cell.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from trawlkit.activity.areas import Births, Past, gauss
from trawlkit.activity.base import Activity, Calendar, Curve, cell_edges, functions_of_time
from trawlkit.activity.schedule import excitation_of
from trawlkit.common.arrays import TINY, Floats, Ints
from trawlkit.common.compiled import kernel
from trawlkit.common.errors import LimitError
from trawlkit.data.events import ARRIVAL, DEPARTURE, PERMANENT, EventPath
from trawlkit.process import Process
from trawlkit.simulation.paths import assemble_path, check_duration, require_few_events
from trawlkit.trawls.base import invert

_NODES, _WEIGHTS = (np.polynomial.legendre.leggauss(8) + np.array([[1.0], [0.0]])) / 2


class Curves(NamedTuple):
    """The speed and the chance of keeping an arrival, by cell; and a self-exciting factor of the speed."""

    edges: Floats
    speed: Floats
    keep: Floats
    timescales: Floats
    weights: Floats


@kernel
def _value(edges: Floats, coefficients: Floats, cell: int, time: float) -> float:
    position = (time - edges[cell]) / (edges[cell + 1] - edges[cell])
    value = 0.0
    for k in range(coefficients.shape[1] - 1, -1, -1):
        value = value * position + coefficients[cell, k]
    return value


@kernel
def _speed(curves: Curves, cell: int, time: float, sums: Floats, ahead: float) -> float:
    excitation = 1.0
    for k in range(len(sums)):
        excitation += curves.weights[k] * sums[k] * math.exp(-ahead / curves.timescales[k]) / curves.timescales[k]
    return excitation * max(_value(curves.edges, curves.speed, cell, time + ahead), TINY)


@kernel
def _elapsed(curves: Curves, cell: int, time: float, sums: Floats, ahead: float) -> float:
    """Return the clock's time that passes between `time` and so far `ahead` of it."""
    total = 0.0
    if curves.speed.shape[1] > 1:
        for node in range(len(_NODES)):
            total += _WEIGHTS[node] * _speed(curves, cell, time, sums, ahead * _NODES[node])
        return total * ahead
    for k in range(len(sums)):
        total -= curves.weights[k] * sums[k] * math.expm1(-ahead / curves.timescales[k])
    return curves.speed[cell, 0] * (ahead + total)


@kernel
def _wait(curves: Curves, cell: int, time: float, sums: Floats, needed: float) -> tuple[int, float]:
    """Let `needed` pass on the clock, and decay the sums. Return the cell and the time reached, or infinity."""
    # Against a speed that varies, the sharpest excitation is integrated in panels that double.
    panel = curves.timescales.min() if len(sums) and curves.speed.shape[1] > 1 else np.inf
    while cell < len(curves.speed):
        room = curves.edges[cell + 1] - time
        ahead = high = min(room, panel)
        available = _elapsed(curves, cell, time, sums, ahead)
        low = 0.0
        if available > needed:  # Newton's method, kept within a bracket
            ahead = 0.0
            for _ in range(200):
                excess = _elapsed(curves, cell, time, sums, ahead) - needed
                if abs(excess) <= 1e-13 * needed:
                    break
                low, high = (low, ahead) if excess > 0 else (ahead, high)
                ahead -= excess / _speed(curves, cell, time, sums, ahead)
                ahead = ahead if low < ahead < high else (low + high) / 2
        for k in range(len(sums)):
            sums[k] *= math.exp(-ahead / curves.timescales[k])
        if available > needed:
            return cell, min(time + ahead, curves.edges[cell + 1])
        needed = needed - available
        panel = 2 * panel
        cell, time = (cell + 1, curves.edges[cell + 1]) if ahead == room else (cell, time + ahead)
    return cell, np.inf


@kernel
def walk(curves: Curves, sums: Floats, alive: int, draws: Floats, times: Floats, events: Ints) -> int:
    """Fill in the time of each jump, and its event: the number of one that arrives, or ~ that of one that leaves.

    `draws` has a row for each event: the clock's time since the arrival before, its life on the clock, and a uniform
    that decides whether it is kept. The first so many are `alive` already. Returns the number of jumps, or -1 if the
    draws ran out.
    """
    leaving = [(np.inf, 0)]
    for event in range(alive):
        heapq.heappush(leaving, (draws[event, 1], event))
    cell = 0
    time = curves.edges[0]
    clock = 0.0
    count = 0
    event = alive
    arrival = draws[event, 0]
    while True:
        due = min(arrival, leaving[0][0])
        cell, time = _wait(curves, cell, time, sums, due - clock)
        if time == np.inf:
            return count
        clock = due
        before = count
        if arrival > due:
            times[count] = time
            events[count] = ~heapq.heappop(leaving)[1]
            count = count + 1
        else:
            if draws[event, 2] < _value(curves.edges, curves.keep, cell, time):
                heapq.heappush(leaving, (clock + draws[event, 1], event))
                times[count] = time
                events[count] = event
                count = count + 1
            event += 1
            if event == len(draws):
                return -1
            arrival += draws[event, 0]
        for k in range(len(sums)):
            sums[k] += count - before


#: The most events in all the paths behind one forecast, which take several minutes.
MAX_EVENTS_IN_ALL = 2_000_000_000
_ORDER = 8
# A smooth curve rises between its nodes by far less than this factor.
_MARGIN = 1.05


def _at_nodes(activity: Activity | None, calendar: Calendar, edges: Floats) -> Floats:
    """Return a curve at the nodes of each cell, of which one is enough where it is constant."""
    is_smooth = any(factor.cell_length(calendar) < math.inf for factor in functions_of_time(activity))
    nodes = edges[:-1, None] + np.outer(np.diff(edges), gauss(_ORDER if is_smooth else 1)[0])
    return np.exp(Curve(activity, calendar, nodes).log(activity))


def _polynomials(values: Floats) -> Floats:
    return values @ np.linalg.inv(np.vander(gauss(values.shape[1])[0], increasing=True)).T


def _branching(process: Process, calendar: Calendar, first: float, last: float) -> float:
    """Return how many more jumps each jump excites, on average between two times."""
    if (excitation := excitation_of(process.clock)) is None:
        return 0.0
    edges = cell_edges(functions_of_time(process.clock) + functions_of_time(process.arrivals), calendar, first, last)
    speeds, arrivals = (_at_nodes(activity, calendar, edges) for activity in (process.clock, process.arrivals))
    by_cell = np.diff(edges) * (speeds @ gauss(speeds.shape[1])[1])
    mean_multiplier = by_cell @ arrivals @ gauss(arrivals.shape[1])[1] / (last - first)
    jumps_per_event = 2 - process.permanent_share
    total_weight = np.array(excitation.weights, dtype=float).sum()
    return float(jumps_per_event * process.basis.checked_total() * mean_multiplier * total_weight)


class Simulator:
    """Simulates one process over one window of time, as often as it is asked."""

    def __init__(self, process: Process, calendar: Calendar, start: float, duration: float) -> None:
        check_duration(duration)
        process._require_values()
        self.process = process
        self.calendar = calendar
        self.start = start
        self.end = start + duration
        factors = functions_of_time(process.clock) + functions_of_time(process.arrivals)
        edges = cell_edges(factors, calendar, start, self.end)
        speeds, arrivals = (_at_nodes(activity, calendar, edges) for activity in (process.clock, process.arrivals))
        highest = float(arrivals.max()) * (_MARGIN if arrivals.shape[1] > 1 else 1.0)
        excitation = excitation_of(process.clock)
        total = process.basis.checked_total()
        timescales, weights = (np.array(getattr(excitation, name, ()), float) for name in ("timescales", "weights"))
        self._curves = Curves(edges, _polynomials(speeds), _polynomials(arrivals / highest), timescales, weights)
        by_cell = np.diff(edges) * (speeds @ gauss(speeds.shape[1])[1])
        branching = _branching(process, calendar, start, self.end)
        if branching >= 1:  # a clock may flare up at the peak of a season, and still be stable
            period = Past.of(process.arrivals, calendar).period
            period = max(period, Past.of(process.clock, calendar).period)
            branching = _branching(process, calendar, min(calendar.start, self.end - period), self.end)
        if branching >= 1:
            raise LimitError(
                f"The clock is explosive: each jump excites {branching:.3g} more on average, so their rate grows "
                "without bound. Use lower weights or rates, or for a fit leave out the longest timescale."
            )
        self._rate = total * highest
        self._expected = self._rate * by_cell.sum() / (1 - branching)
        require_few_events(self._expected)

    def require_few_in_all(self, paths: int) -> None:
        """Raise `LimitError` if so many paths would together hold too many events."""
        if paths * self._expected > MAX_EVENTS_IN_ALL:
            raise LimitError(
                f"A forecast under this clock simulates {paths:,} paths, each of about {self._expected:.3g} events up "
                f"to the horizon. The limit is {MAX_EVENTS_IN_ALL:,} events in all. Use a shorter horizon."
            )

    def _alive_at_start(self, rng: np.random.Generator) -> tuple[Ints, Floats]:
        """Draw the sizes and the remaining lives of the first events, by thinning a stationary state by age."""
        process = self.process
        trawl = self.process.trawl
        arrivals = self.process.arrivals
        fleeting = (1 - process.permanent_share) * process.basis.checked_total()
        if trawl.memoryless or arrivals is None:
            area = trawl.area()
            if arrivals is not None:
                area = Births(arrivals, self.calendar, None, self.start).area(arrivals, trawl)
            require_few_events(fleeting * area)
            count = rng.poisson(fleeting * area)
            return process.basis.draw_sizes(count, rng), trawl.draw_remaining(count, rng)
        past = Past.of(arrivals, self.calendar)
        reach = past.needed(trawl) + (self.calendar.step or 1.0)
        edges = cell_edges(functions_of_time(arrivals), self.calendar, self.start - reach, self.start)
        highest = _MARGIN * float(_at_nodes(arrivals, self.calendar, edges).max())
        require_few_events(fleeting * highest * trawl.area())
        ages = trawl.draw_remaining(rng.poisson(fleeting * highest * trawl.area()), rng)
        # Far back, all that matters of a birth is its phase, and that is uniform.
        births = self.start - np.where(ages > reach, reach - past.period * rng.random(len(ages)), ages)
        ages = ages[highest * rng.random(len(ages)) < np.exp(Curve(arrivals, self.calendar, births).log(arrivals))]
        lives = invert(trawl.checked_survival, (1 - rng.random(len(ages))) * trawl.checked_survival(ages))
        return process.basis.draw_sizes(len(ages), rng), np.where(lives > ages, lives - ages, ages)

    def _proposals(self, count: int, rng: np.random.Generator) -> Floats:
        lives = self.process.trawl.draw_lifetimes(count, rng)
        if share := self.process.permanent_share:
            lives[rng.random(count) < share] = np.inf
        return np.column_stack([rng.exponential(1 / self._rate, count), lives, rng.random(count)])

    def path(
        self,
        rng: np.random.Generator,
        alive: Ints | None = None,
        first_value: int | None = None,
        excited: Floats | None = None,
        lives: Floats | None = None,
    ) -> EventPath:
        """Simulate one path. By default the sizes `alive`, their `lives` to come and the clock start afresh."""
        if alive is None:
            alive, lives = self._alive_at_start(rng)
        elif lives is None:
            lives = self.process.trawl.draw_remaining(len(alive), rng)
        draws = np.repeat(lives[:, None], 3, axis=1)
        more = int(1.2 * self._expected + 5 * math.sqrt(self._expected)) + 20
        count = -1
        while count < 0:
            require_few_events(len(draws) + more)
            draws = np.vstack([draws, self._proposals(more, rng)])
            more = 2 * more
            times = np.empty(2 * len(draws))
            events = np.empty(2 * len(draws), dtype=np.int64)
            sums = np.zeros(len(self._curves.weights)) if excited is None else excited.copy()
            count = walk(self._curves, sums, len(alive), draws, times, events)
        times = times[:count]
        events = events[:count]
        sizes = np.zeros(len(draws), dtype=np.int64)
        came = events[events >= 0]
        sizes[: len(alive)] = alive
        sizes[came] = self.process.basis.draw_sizes(len(came), rng)
        first = alive.sum() if first_value is None else first_value
        values = np.cumsum(np.append(first, np.where(events >= 0, sizes[events], -sizes[~events])))
        is_permanent = np.isinf(draws[events, 1]) & bool(self.process.permanent_share)
        causes = np.where(events < 0, DEPARTURE, np.where(is_permanent, PERMANENT, ARRIVAL)).astype(np.int8)
        departed = np.searchsorted(np.append(np.arange(len(alive)), came), ~events[events < 0])
        rows = np.append(self.start, times)
        path = assemble_path(self.process, rows, values, self.end, alive, sizes[came], causes, departed)
        return path.replace(timebase=self.calendar.timebase)
