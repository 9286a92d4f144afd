"""The areas of trawls under an arrival curve.

A(s, t) is the integral of m(u) d(t − u) over u ≤ s: the area that is born by s and alive at t. The counts of such
events are Poisson, with the rates times A as their means.
"""

from __future__ import annotations

import functools
import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import legendre
from scipy.special import erfc

from trawlkit.activity.base import Activity, Calendar, Curve, cell_edges, functions_of_time
from trawlkit.activity.seasonal import Seasonal
from trawlkit.common.arrays import TINY, Floats, Ints
from trawlkit.common.errors import DataError, LimitError
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import WHOLE_STEP, SampledSeries
from trawlkit.trawls.base import Trawl

# Rules for integrating an activity over a cell, against a weight that may be far sharper than it is.


@functools.cache
def gauss(order: int) -> tuple[Floats, Floats]:
    """Return the nodes and the weights of the Gauss-Legendre rule on (0, 1)."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def interpolating(order: int, points: Floats) -> Floats:
    """Return the matrix that carries values at the `gauss` nodes to their polynomial's values at points in (0, 1)."""
    at_nodes = legendre.legvander(2 * gauss(order)[0] - 1, order - 1)
    return legendre.legvander(2 * points - 1, order - 1) @ np.linalg.inv(at_nodes)


@functools.cache
def refined(order: int, finer: int) -> tuple[Floats, Floats]:
    """Return the nodes of a finer rule, and a matrix that turns a weight's values there into weights at the nodes."""
    points, weights = gauss(finer)
    return points, weights[:, None] * interpolating(order, points)


@functools.cache
def graded(order: int) -> tuple[Floats, Floats]:
    """Return points that crowd towards 0, and a matrix that turns a weight's values there into weights at the nodes."""
    edges = np.concatenate([[0], 2.0 ** np.arange(-44, -3), np.linspace(0.125, 1, 8)])
    nodes, weights = gauss(10)
    points = (edges[:-1, None] + np.outer(np.diff(edges), nodes)).ravel()
    return points, np.outer(np.diff(edges), weights).ravel()[:, None] * interpolating(order, points)


def exponential_weights(order: int, decays: Floats) -> Floats:
    """Return weights at the nodes, along a new last axis, for the integral against ``decay * exp(-decay * x)``."""
    from scipy.special import ive

    # Its integral against each Legendre polynomial is a modified Bessel function.
    degrees = np.arange(order)
    half = np.maximum(decays[..., None] / 2, 1e-30)
    moments = (-1.0) ** degrees * np.sqrt(2 * np.pi * half) * ive(degrees + 0.5, np.minimum(half, 1e8))
    moments = np.where(half > 1e8, (-1.0) ** degrees, moments)
    return moments @ np.linalg.inv(legendre.legvander(2 * gauss(order)[0] - 1, order - 1))


_ORDER = 8
# Long before the data a periodic curve is faded to its mean, over this many periods. That changes an area by e⁻²².
_FADE = 15
#: The most nodes on the grid of a sampled series.
MAX_NODES = 50_000_000
#: Edges of cells as shares of the oldest age, down to where a float can no longer tell them from zero beside it.
_YOUNG_EDGES = 1.5 ** -np.arange(70)

Answer = TypeVar("Answer")


class Past(NamedTuple):
    """How a curve behaves before the data: it settles so long before them, and from there back has this period."""

    settled: float
    period: float

    @classmethod
    def of(cls, arrivals: Activity | None, calendar: Calendar) -> Past:
        """Combine what the factors say."""
        return cls(*np.max([(0.0, 0.0), *(factor.past(calendar) for factor in functions_of_time(arrivals))], axis=0))

    @property
    def length(self) -> float:
        """How far back the curve needs to be followed, however long events live."""
        return self.settled + _FADE * self.period

    def needed(self, trawl: Trawl) -> float:
        """Return how far back it needs to be followed under a trawl: `length`, over a power of four."""
        reaches = self.length / 4.0 ** np.arange(24)
        overlaps = trawl.checked_overlap(np.append(0.0, reaches))
        return float(reaches[max(int(np.sum(overlaps[1:] < 1e-15 * overlaps[0])) - 1, 0)])

    def fade(self, ages: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the share of the curve that is kept at each age before the data, and weights for its mean far back."""
        if not self.period or ages.max() < 0.99 * self.length:
            return np.ones(ages.shape), (ages == ages.max()) / np.sum(ages == ages.max())
        scaled = (ages - self.settled) / self.period * 10 / _FADE - 5
        bump = weights * np.exp(-(scaled**2))
        return erfc(scaled) / 2, bump / bump.sum()


class _Rule(NamedTuple):
    """A quadrature over the ages of births."""

    #: The edges of its cells, and their nodes with a row for each cell.
    edges: Floats
    ages: Floats
    curve: Curve
    #: As `Past.fade` gives them.
    kept: Floats
    far: Floats


class Recent:
    """The answers to the last few questions. Differences by one parameter after another ask most of them again."""

    #: A difference by two parameters needs the centre and a few of its neighbours.
    _KEPT = 12

    def __init__(self) -> None:
        self._answers: deque[tuple[Any, Any]] = deque(maxlen=self._KEPT)

    def answer(self, question: Any, work: Callable[[], Answer]) -> Answer:
        """Return what `work` gives, which must depend on the `question` alone."""
        for asked, answer in list(self._answers):
            if asked == question:
                return answer
        answer = work()
        self._answers.appendleft((question, answer))
        return answer


class Births:
    """The events that are born between two times, or else by the second, for the area of them that is alive later."""

    def __init__(self, arrivals: Activity | None, calendar: Calendar, first: float | None, last: float) -> None:
        self._arrivals = arrivals
        self._calendar = calendar
        self._first = first
        self._last = last
        past = Past.of(arrivals, calendar)
        self._past = past._replace(settled=past.settled + last - calendar.start)
        self._rules: dict[float, _Rule] = {}
        self._of_trawls = Recent()
        #: The last values of the curve, which differences by the trawl's parameters need again.
        self._latest: tuple[Activity | None, Curve, Floats] | None = None

    def _rule(self, trawl: Trawl) -> _Rule:
        reach = self._past.needed(trawl) if self._first is None else self._last - self._first
        if reach not in self._rules:
            self._rules[reach] = self._rule_reaching(reach)
        return self._rules[reach]

    def _rule_reaching(self, reach: float) -> _Rule:
        past = self._past
        factors = functions_of_time(self._arrivals)
        edges = self._last - cell_edges(factors, self._calendar, self._last - reach, self._last)
        # Cells also crowd towards the youngest ages, where the trawl changes fastest.
        edges = np.union1d(np.append(edges, 0.0), reach * _YOUNG_EDGES)
        if self._first is None and reach == past.length and not past.period:
            edges = np.append(edges, 1.001 * edges[-1] + (self._calendar.step or 1.0))  # where it has settled
        nodes, weights = gauss(_ORDER)
        ages = edges[:-1, None] + np.outer(np.diff(edges), nodes)
        fading = past if self._first is None else Past(0.0, 0.0)
        kept, far = fading.fade(ages, np.outer(np.diff(edges), weights))
        return _Rule(edges, ages, Curve(self._arrivals, self._calendar, self._last - ages), kept, far)

    def _values(self, arrivals: Activity | None, curve: Curve) -> Floats:
        latest = self._latest
        if latest is None or latest[0] is not arrivals or latest[1] is not curve:
            latest = self._latest = arrivals, curve, np.exp(curve.log(arrivals))
        return latest[2]

    def _node_weights(self, trawl: Trawl, later: float) -> tuple[_Rule, Floats]:
        rule = self._rule(trawl)
        overlaps = trawl.checked_overlap(rule.edges + later)
        survival = trawl.checked_survival(rule.ages.ravel() + later).reshape(rule.ages.shape)
        weights = _with_masses(survival * gauss(_ORDER)[1], overlaps)
        if self._first is None:
            faded = overlaps[-1] + np.sum(weights * (1 - rule.kept))
            weights = weights * rule.kept + rule.far * faded
        return rule, weights

    def _terms(self, arrivals: Activity | None, trawl: Trawl, later: float) -> tuple[Floats, Curve]:
        """Return the part of the area that rests on each node."""
        rule, weights = self._of_trawls.answer((trawl, later), lambda: self._node_weights(trawl, later))
        return weights * self._values(arrivals, rule.curve), rule.curve

    def area(self, arrivals: Activity | None, trawl: Trawl, later: float = 0.0) -> float:
        """Return the area that is still alive, so much `later` than the last birth."""
        if self._first == self._last:
            return 0.0
        return float(self._terms(arrivals, trawl, later)[0].sum())

    def _cell_shares(self, trawl: Trawl, laters: Floats) -> tuple[_Rule, Floats]:
        """Return the share of the departures at each time that were born in each cell, and then before them all."""
        rule = self._rule(trawl)
        outliving = trawl.checked_survival(np.add.outer(laters, rule.edges).ravel()).reshape(len(laters), -1)
        masses = np.maximum(-np.diff(outliving, append=0.0), 0.0)
        masses[:, 0] += TINY
        return rule, masses / masses.sum(axis=1, keepdims=True)

    def level_at_departure(self, arrivals: Activity | None, trawl: Trawl, laters: Floats) -> Floats:
        """Return the mean of the curve over the births of the events that leave so much later than the last birth."""
        rule, shares = self._of_trawls.answer((trawl, laters.tobytes()), lambda: self._cell_shares(trawl, laters))
        values = self._values(arrivals, rule.curve)
        level = float(np.sum(values * rule.far))
        by_cell = (level + rule.kept * (values - level)) @ gauss(_ORDER)[1]
        return shares @ np.append(by_cell, level)

    def log_gradient(self, arrivals: Activity | None, trawl: Trawl) -> dict[str, float]:
        """Return the derivatives of the log of `area` by the curve's parameters."""
        terms, curve = self._terms(arrivals, trawl, 0.0)
        return curve.pull(arrivals, terms / terms.sum())


def _with_masses(weights: Floats, overlaps: Floats) -> Floats:
    """Scale each cell's weights to the trawl's exact integral over it, so that a step in the trawl does no harm."""
    totals = weights.sum(axis=1, keepdims=True)
    shares = np.divide(weights, totals, out=np.full(weights.shape, 1 / weights.shape[1]), where=totals > TINY)
    return shares * np.maximum(-np.diff(overlaps), 0.0)[:, None]


def nodes_per_step(arrivals: Activity | None, calendar: Calendar, step: float) -> int:
    """Return how many nodes integrate a curve over one step of a sampled series."""
    cell = min((factor.cell_length(calendar) for factor in functions_of_time(arrivals)), default=math.inf)
    return 1 if cell == math.inf else min(5 + math.ceil(step / cell), 24)


def step_weights(trawl: Trawl, step: float, order: int, overlaps: Floats) -> Floats:
    """Return the weights of a step's nodes, by its age in steps, given the overlaps at those ages and at one more."""
    if order == 1:
        return np.maximum(-np.diff(overlaps), 0.0)[:, None]
    nodes, spread = refined(order, max(order, _ORDER))
    points, crowded = graded(order)
    ages = step * (np.arange(len(overlaps) - 1)[:, None] + nodes)
    table = trawl.checked_survival(ages.ravel()).reshape(ages.shape) @ spread
    table[0] = trawl.checked_survival(step * points) @ crowded
    return _with_masses(table, overlaps)


class Areas(NamedTuple):
    """Areas at the points of a grid. The last two have a row for each lag, counted back from the point."""

    whole: Floats
    #: What was born by the earlier time, and what was born since.
    shared: Floats
    fresh: Floats


class _Grid:
    """Equal steps from the start of a series, after as many steps of its past as a trawl needs."""

    def __init__(self, arrivals: Activity | None, calendar: Calendar, step: float, points: int, lags: Ints) -> None:
        self.arrivals = arrivals
        self.calendar = calendar
        self.step = step
        self.points = points
        self.lags = lags
        self.order = nodes_per_step(arrivals, calendar, step)
        self._past = Past.of(arrivals, calendar)  # type: ignore[var-annotated]
        self._curves = {}  # type: ignore[var-annotated]
        self._kernel: tuple[Trawl, int, Floats, Floats] | None = None

    def _weights(self, trawl: Trawl) -> tuple[int, Floats, Floats]:
        """Return the steps of the past, the weights of a step's nodes by its age, and the area beyond each age."""
        if self._kernel is None or self._kernel[0] != trawl:
            before = math.ceil(self._past.needed(trawl) / self.step) + int(self.lags[-1]) + 1
            if (before + self.points) * self.order > MAX_NODES:
                raise LimitError(
                    f"The arrival curve would be needed at more than {MAX_NODES:,} times, which is the limit. Use a "
                    "longer step, or a shorter period."
                )
            overlaps = trawl.checked_overlap(np.arange(before + self.points + 1.0, dtype=np.float64) * self.step)
            count = max(int(np.sum(overlaps[:-1] > 1e-16 * overlaps[0])), int(self.lags[-1]) + 1)
            self._kernel = trawl, before, step_weights(trawl, self.step, self.order, overlaps[: count + 1]), overlaps
        return self._kernel[1:]

    def areas(self, arrivals: Activity | None, trawl: Trawl) -> Areas:
        before, table, overlaps = self._weights(trawl)
        if before not in self._curves:  # a row for each step, by the point at its end, and a column by age
            ages = self.step * np.add.outer(before - 1 - np.arange(before + self.points - 1), gauss(self.order)[0])
            curve = Curve(self.arrivals, self.calendar, self.calendar.start - ages)
            self._curves[before] = curve, *self._past.fade(ages[:before], gauss(self.order)[1])
        curve, kept, far = self._curves[before]
        values = np.exp(curve.log(arrivals))
        level = float(np.sum(values[:before] * far))
        values[:before] = level + kept * (values[:before] - level)
        longest = int(self.lags[-1])
        points = np.arange(before - 1, before - 1 + self.points)
        by_age = np.array([values[points[0] - age : points[-1] + 1 - age] @ table[age] for age in range(longest)])
        by_age = np.maximum(by_age, 0.0)
        older = _convolve(values, table[longest:], points - longest) + level * overlaps[points + 1]
        shared = np.cumsum(np.vstack([by_age, np.maximum(older, 0.0)])[::-1], axis=0)[::-1]
        return Areas(shared[0], shared[self.lags], np.cumsum(by_age, axis=0)[self.lags - 1])


def _convolve(values: Floats, table: Floats, rows: Ints) -> Floats:
    """Return the sum over k of ``values[row - k] @ table[k]`` for consecutive rows."""
    first = max(int(rows[0]) + 1 - len(table), 0)
    values = np.pad(values[first : rows[-1] + 1], ((len(table) - 1 - int(rows[0]) + first, 0), (0, 0)))
    if len(rows) * table.size < 3e7:  # a direct sum keeps the digits of an area that is far smaller than the others
        by_node = [np.convolve(column, weights, "valid") for column, weights in zip(values.T, table.T, strict=True)]
        return np.sum(by_node, axis=0)
    length = 2 ** len(values).bit_length()
    spectrum = (np.fft.rfft(values, length, axis=0) * np.fft.rfft(table, length, axis=0)).sum(axis=1)
    return np.fft.irfft(spectrum, length)[len(table) - 1 : len(values)]


class AreaTable:
    """The areas at the rows of sampled series, for some lags in steps, or else for the shortest step of its grid.

    Under a seasonal curve alone, rows at one phase of the period share one point, in whichever series they lie.
    """

    def __init__(self, arrivals: Activity | None, data: Dataset, lags: Ints | None = None) -> None:
        self.split = next((split for split in range(1, 13) if all(_are_whole(split * one.steps) for one in data)), 0)
        if not self.split:
            raise LimitError(
                "An arrival curve needs snapshots that lie on a grid, though it may have gaps. Round their times."
            )
        step = data.dt / self.split
        lags = np.ones(1, dtype=np.int64) if lags is None else lags * self.split
        self._grids: list[_Grid] = []
        #: For each series, the point of each of its steps.
        self.points: list[Ints] = []
        cycles: list[tuple[float, int]] = []  # when each periodic grid starts, and its first point
        for series in data:
            calendar = Calendar.of(series)
            first = sum(grid.points for grid in self._grids)
            steps = np.arange(round((series.steps[-1] - series.steps[0]) * self.split) + 1)
            if not (cycle := _cycle(arrivals, calendar, step)) or cycle > len(steps) * len(data):
                self._grids.append(_Grid(arrivals, calendar, step, len(steps), lags))
                self.points.append(first + steps)
                continue
            wall = float(calendar.wall(np.array([calendar.start]))[0])
            if not (shared := [cycle for cycle in cycles if _are_whole(np.array([(wall - cycle[0]) / step]))]):
                self._grids.append(_Grid(arrivals, calendar, step, cycle, lags))
                cycles.append((wall, first))
            began, first = [*shared, (wall, first)][0]
            self.points.append(first + (steps + round((wall - began) / step)) % cycle)
        self._steps = [np.rint((series.steps - series.steps[0]) * self.split).astype(np.int64) for series in data]

    def steps_of(self, number: int, rows: Ints) -> Ints:
        """Return the positions of some rows of a series among its steps."""
        return self._steps[number][rows]

    def points_of(self, number: int, rows: Ints) -> Ints:
        """Return the points of some rows of a series."""
        return self.points[number][self._steps[number][rows]]

    def areas(self, arrivals: Activity | None, trawl: Trawl) -> Areas:
        """Return the areas at all the points."""
        parts = [grid.areas(arrivals, trawl) for grid in self._grids]
        if len(parts) == 1:
            return parts[0]
        return Areas(*(np.concatenate(field, axis=-1) for field in zip(*parts, strict=True)))


def _are_whole(numbers: Floats) -> bool:
    return bool((np.abs(numbers - np.rint(numbers)) < 1e-6).all())


def _cycle(arrivals: Activity | None, calendar: Calendar, step: float) -> int:
    """Return the number of steps after which the curve repeats exactly, or 0 if it does not."""
    seasons = [factor for factor in functions_of_time(arrivals) if isinstance(factor, Seasonal)]
    if not seasons or len(seasons) < len(functions_of_time(arrivals)):
        return 0
    times = calendar.start + np.linspace(-Past.of(arrivals, calendar).length, calendar.duration, 2001)
    periods = np.array([season.length(calendar.timebase) for season in seasons]) / step
    if not _are_whole(periods) or np.ptp(calendar.wall(times) - times) > 1e-6 * step:
        return 0
    return int(np.lcm.reduce(np.rint(periods).astype(np.int64)))


# The area of each step's arrivals, as they age.


class Cohorts(NamedTuple):
    """The cohort born in step b has the area ``nodes[b] @ by_age[t - b]`` at step t, apart from any feedback.

    Step 0 stands for all that was born by the first row, and its area at each step is in `first`.
    """

    nodes: Floats
    by_age: Floats
    first: Floats
    #: The chance of outliving a step, if it is the same at all ages; otherwise -1.
    keep: float

    @property
    def fresh(self) -> Floats:
        """The area of each cohort when it is first seen."""
        return np.append(self.first[0], np.maximum(self.nodes[1:] @ self.by_age[0], 1e-100 * self.first[0]))


class CohortGrid:
    """So many steps from the start of a series, for evaluation under one curve and trawl after another."""

    def __init__(self, arrivals: Activity | None, calendar: Calendar, count: int) -> None:
        self.step = calendar.step or 1.0
        self.count = count
        self._order = nodes_per_step(arrivals, calendar, self.step)
        self._births = Births(arrivals, calendar, None, calendar.start)
        times = calendar.start + self.step * (np.arange(count)[:, None] - gauss(self._order)[0])
        self._curve = Curve(arrivals, calendar, times)

    def cohorts(self, arrivals: Activity | None, trawl: Trawl) -> Cohorts:
        """Return the areas."""
        overlaps = trawl.checked_overlap(self.step * np.arange(self.count + 1, dtype=np.float64))
        first = overlaps[:-1]
        if functions_of_time(arrivals):  # the curve's mean over the births of the first cohort changes smoothly
            count = 1 if trawl.memoryless else 24
            rows = np.unique(np.geomspace(1, np.sum(first > 1e-30 * first[0]), count).astype(np.int64)) - 1
            levels = [self._births.area(arrivals, trawl, row * self.step) / first[row] for row in rows.tolist()]
            first = first * np.interp(np.arange(self.count), rows, levels)
        keep = math.exp(-self.step / trawl.area()) if trawl.memoryless else -1.0
        by_age = step_weights(trawl, self.step, self._order, overlaps)
        return Cohorts(np.exp(self._curve.log(arrivals)), by_age, first, keep)


def on_whole_steps(series: SampledSeries) -> tuple[Floats, Ints]:
    """Return the value at every step from the first row to the last, with NaN for none; and the step of each row."""
    steps = series.steps - series.steps[0]
    if np.abs(steps - np.rint(steps)).max() > WHOLE_STEP or steps[-1] > 20_000_000:
        raise LimitError(
            "This needs rows that are whole steps apart, and at most 20 million steps. Round their times, or "
            "split the series at long gaps."
        )
    values = np.full(round(steps[-1]) + 1, np.nan)
    rows = np.rint(steps).astype(np.int64)
    values[rows] = series.values
    return values, rows


def steps_at(series: SampledSeries, times: Floats | None) -> Ints:
    """Return the step of each of some times, or else of each row."""
    of_rows = on_whole_steps(series)[1]
    if times is None:
        return of_rows
    steps = np.interp(times, series.times, of_rows)
    if np.abs(steps - np.rint(steps)).max(initial=0) > WHOLE_STEP:
        raise DataError(
            "Under this model the hidden counts are known only at the steps of the series. Ask for one of those times."
        )
    return np.rint(steps).astype(np.int64)
