"""The exact likelihood and filter of a fleeting price, given its first value."""

import contextlib
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from trawlkit.common import deadline
from trawlkit.common.arrays import TINY, Floats, Ints
from trawlkit.common.compiled import CELLS_OF_A_CALL, interruptibly
from trawlkit.data.events import ARRIVAL, PERMANENT
from trawlkit.engines.exponential import path_likelihood, recursion
from trawlkit.engines.exponential.path_likelihood import PathLikelihood, Posterior, RunningFilter, TooNarrowError
from trawlkit.engines.exponential.prices import count_grid_kernels
from trawlkit.engines.exponential.prices.count_grid_kernels import filter_grid, grid_law
from trawlkit.engines.exponential.recursion import CELLS_PER_BLOCK, EDGE_TOLERANCE, CountsLaw, History, Pass, too_wide
from trawlkit.engines.exponential.statistics import Dynamics, Statistics

FIRST_DEPTH = 40.0


class CountGrid(recursion.Recursion):
    """A pair of a fleeting price.

    `rates` has a row for each side: the permanent and the fleeting arrival rate, over phi.
    """

    _trace = staticmethod(count_grid_kernels.trace_grid_back)
    _describe = staticmethod(recursion.PairLaw.on_grid)

    def __init__(self, history: History, phi: float, rates: Floats, depth: float) -> None:
        super().__init__(history, phi)
        self.rates = rates
        self.depth = depth
        self._scale = 0.0

    def log_weight(self) -> tuple[float, Pass]:
        """Deepen the grid until it is exact. Return the log weight, and the pass that gave it.

        The weight is the log-likelihood, less ``log(phi)`` per jump and the arrival rates times the duration.
        """
        while True:
            edge = 1.0
            with contextlib.suppress(FloatingPointError):
                forward = self._forward()
                _, weight, edge = count_grid_kernels.grid_law(*forward[:2], self.phi * self.last_spell, self.depth)
            if edge <= EDGE_TOLERANCE:
                return self._scale + weight, forward
            self.depth *= 1.25 if edge < 1e-5 else 1.5

    def start(self) -> tuple[Floats, Ints, float]:
        """Return the grid of independent Poisson counts, its corner and its log scale."""
        (first_row, rows), (first_column, columns) = (self._poisson(mean) for mean in self.rates[:, 1])
        if len(rows) * len(columns) > count_grid_kernels.MAX_CELLS:
            raise too_wide(count_grid_kernels.MAX_CELLS)
        logs = np.add.outer(rows, columns)
        scale = float(logs.max())
        logs -= scale
        weights = logs if self.depth > count_grid_kernels.LINEAR_DEPTH else np.exp(logs)
        return np.stack([weights, logs < -self.depth], axis=-1), np.array([first_row, first_column]), scale

    def _poisson(self, mean: float) -> tuple[int, Floats]:
        reach = math.sqrt(2 * mean * self.depth) + self.depth + 2
        if reach > count_grid_kernels.MAX_CELLS:
            raise too_wide(count_grid_kernels.MAX_CELLS)
        counts = np.arange(max(0, int(mean - reach)), int(mean + reach) + 1 if mean else 1)
        logs = xlogy(counts, mean) - mean - gammaln(counts + 1)
        bright = np.flatnonzero(logs >= logs.max() - self.depth)
        first = max(bright[0] - 1, 0)
        return int(counts[first]), logs[first : bright[-1] + 2]

    def _open(self) -> tuple[Floats, Ints]:
        grid, corner, self._scale = self.start()
        return grid, corner

    def _record(self, cells: Floats, corner: Ints, start: int, stop: int) -> tuple[Floats, Ints, Any]:
        if cells.size > 2 * count_grid_kernels.MAX_CELLS:
            raise too_wide(count_grid_kernels.MAX_CELLS)
        jumps = slice(start, min(stop, start + CELLS_PER_BLOCK // 8))
        corner = corner.copy()
        sides = self.sides[jumps]
        rows, columns, _ = cells.shape
        most = len(sides) * (rows + len(sides)) * (columns + len(sides))
        chances = np.empty((max(min(CELLS_PER_BLOCK, most), (rows + 1) * (columns + 1)), 2))
        shapes = np.empty((len(sides) + 1, 5), dtype=np.int64)
        state = cells, corner, (sides, self.gaps[jumps], self.boosts[jumps]), (self.rates, self.phi, self.depth)
        grid, change, done = interruptibly(count_grid_kernels.advance_grid, *state, (chances, shapes), len(chances))
        deadline.spend(CELLS_OF_A_CALL + done * rows * columns)
        if math.isnan(change):
            raise FloatingPointError("the grid underflowed")
        shapes[done] = (*corner, *grid.shape[:2], 0)
        self._scale = self._scale + change
        return grid, corner, (sides[:done], chances, shapes[: done + 1])

    def _close(self, forward: Pass) -> Floats:
        decay = self.phi * self.last_spell
        return count_grid_kernels.grid_law(forward.cells, forward.corner, decay, self.depth).probabilities

    def _retreat(self, law: Floats, record: Any, moments: Floats, causes: Floats) -> Floats:
        return count_grid_kernels.retreat_grid(law, *record, moments, causes)


_STILL = History(np.empty(0, dtype=np.int8), np.empty(0), 0.0)


def _grid(dynamics: Dynamics, history: History, means: Floats, depth: float) -> CountGrid:
    share = dynamics.permanent_share
    return CountGrid(history, dynamics.phi, np.outer(means, [share, 1 - share]), depth)


def _followed(dynamics: Dynamics, largest_jump: int) -> tuple[Ints, Floats]:
    """Return the pairs whose counts are worth reporting: all but a tail with a negligible mean count."""
    return dynamics.pairs_within(dynamics.basis.reach(1e-13 * dynamics.phi / dynamics.level, max(largest_jump, 64)))


def _background(dynamics: Dynamics, means: Floats, n_jumps: Ints | int, elapsed: Floats | float) -> Floats:
    """Return the part of the log-likelihood outside the grids of the pairs with these `means`.

    The other pairs never moved, so all their initial events are still alive.
    """
    others = dynamics.mean_alive - (1 - dynamics.permanent_share) * means.sum()
    return n_jumps * math.log(dynamics.phi) - dynamics.total * elapsed + others * np.expm1(-dynamics.phi * elapsed)


class PriceLikelihood(PathLikelihood):
    """The likelihood of one path of a price."""

    def _log_weights(self, dynamics: Dynamics, magnitude: int, means: Floats) -> tuple[float, CountGrid, Pass]:
        history = self.pairs.history(self.pairs.find(np.array([magnitude]))[0])
        grid = _grid(dynamics, history, means, self.hints.get(magnitude, FIRST_DEPTH))
        weight, forward = grid.log_weight()
        self.hints[magnitude] = grid.depth
        return weight, grid, forward

    def _total(self, dynamics: Dynamics, means: Floats, weights: Iterable[float]) -> float:
        return math.fsum(weights) + float(_background(dynamics, means, self.pairs.n_jumps, self.pairs.duration))

    def loglike(self, dynamics: Dynamics) -> float:
        magnitudes = self.pairs.magnitudes
        means = dynamics.means(self.pairs.magnitudes)
        if not means.any(axis=1).all():
            return -math.inf
        weights = [self._log_weights(dynamics, *pair)[0] for pair in zip(magnitudes.tolist(), means, strict=True)]
        return self._total(dynamics, means, weights)

    def _expect_pair(self, dynamics: Dynamics, magnitude: int, means: Floats, by_jump: Floats | None) -> Floats:
        """Return a pair's log weight, its two counts, its permanent arrivals and its integral."""
        # Differences for the Hessian move one rate at a time, which leaves the other pairs as they were.
        key = (*means, dynamics.phi, dynamics.permanent_share)
        recent = self.hints.get(("recent", magnitude), {})
        if key not in recent or by_jump is not None:
            weight, grid, forward = self._log_weights(dynamics, magnitude, means)
            spells = np.append(grid.gaps, grid.last_spell)
            sides = np.append(grid.sides, 0)
            counts = np.zeros(2)
            permanent = 0.0
            integral = 0.0
            for rows, moments, causes in grid.smooth(forward):
                counts += np.bincount(sides[rows], causes[:, ARRIVAL] + causes[:, PERMANENT], 2)
                if by_jump is not None and rows.start < len(by_jump):
                    by_jump[rows] = causes[:, :PERMANENT]
                permanent += causes[:, PERMANENT].sum()
                integral += np.sum(spells[rows] * (moments[:, 0] + moments[:, 1]))
            counts = (counts + moments[0, :2]) * (means > 0)  # rounding must not count a size that has no rate
            answer = np.array([weight, *counts, permanent, integral])
            recent = self.hints["recent", magnitude] = dict([*recent.items(), (key, answer)][-10:])
        return recent[key]

    def expect(self, dynamics: Dynamics, causes: Floats | None = None) -> tuple[float, Statistics | None]:
        pairs = self.pairs
        means = dynamics.means(pairs.magnitudes)
        if not means.any(axis=1).all():
            return -math.inf, None
        by_pair: Any = [None] * len(means) if causes is None else np.split(causes, pairs.offsets[1:])[:-1]
        each_pair = zip(pairs.magnitudes.tolist(), means, by_pair, strict=True)
        answers = [self._expect_pair(dynamics, *pair) for pair in each_pair]
        table = np.reshape(answers, (-1, 5))
        loglike = self._total(dynamics, means, table[:, 0])
        counts = table[:, 1:3]
        permanent, integral = table[:, 3:].sum(axis=0)

        # Sizes that never jump have only the initial events that outlive the window.
        keep = (1 - dynamics.permanent_share) * math.exp(-dynamics.phi * pairs.duration)
        cut = dynamics.basis.reach(1e-10 * dynamics.phi / max(keep * dynamics.level, TINY), max(pairs.largest, 64))
        others, lasting = dynamics.pairs_within(cut)
        still = pairs.find(others) < 0
        sizes = np.outer(np.append(pairs.magnitudes, others[still]), [1, -1]).ravel()
        integral += keep * lasting[still].sum() * pairs.duration
        counts = np.append(counts, keep * lasting[still])
        return loglike, Statistics(sizes, counts, permanent, integral, pairs.n_jumps, pairs.duration)

    def posterior(self, dynamics: Dynamics) -> Posterior:
        magnitudes, means = _followed(dynamics, self.pairs.largest)
        grids = [self._log_weights(dynamics, *pair)[1] for pair in zip(magnitudes.tolist(), means, strict=True)]
        return Posterior(recursion.InitialLevels.independent(magnitudes), [[(1.0, grid)] for grid in grids])

    def running_filter(self, dynamics: Dynamics, start: float, headroom: int, is_brief: bool = False) -> RunningFilter:
        magnitudes = self.pairs.magnitudes if is_brief else _followed(dynamics, self.pairs.largest)[0]
        return GridFilter(dynamics, start, magnitudes, FIRST_DEPTH * headroom)


class GridFilter(RunningFilter):
    """The filter of a fleeting price: a grid for each pair."""

    def __init__(self, dynamics: Dynamics, start: float, magnitudes: Ints, depth: float) -> None:
        self.dynamics = dynamics
        self.start = start
        self.depth = depth
        self.n_jumps = 0
        self.magnitudes = np.empty(0, dtype=np.int64)
        self.rates = np.empty((0, 2, 2))
        #: For each pair: its cells, their corner and scale, and the time of its last jump.
        self.states: list[tuple[Floats, Ints, float, float]] = []
        self._follow(magnitudes)

    def _follow(self, magnitudes: Ints) -> None:
        for magnitude, means in zip(magnitudes, self.dynamics.means(magnitudes), strict=True):
            grid = _grid(self.dynamics, _STILL, means, self.depth)
            self.states.append((*grid.start(), self.start))
            self.magnitudes = np.append(self.magnitudes, magnitude)
            self.rates = np.vstack([self.rates, [grid.rates]])

    def feed(
        self, times: Floats, jumps: Ints, done: Ints, at: Floats, boosts: Floats = recursion.NO_BOOSTS
    ) -> tuple[Floats, Floats]:
        sizes = np.abs(jumps)
        self._follow(np.setdiff1d(sizes, self.magnitudes))
        log_weights = np.zeros(len(done))
        moments = np.empty((len(done), len(self.states), 5))
        for pair, (grid, corner, scale, latest) in enumerate(self.states):
            rows = np.flatnonzero(sizes == self.magnitudes[pair])
            instants = np.append(latest, times[rows])
            pair_done = np.searchsorted(rows, done)
            history = (jumps[rows] < 0).view(np.int8), np.diff(instants), boosts[rows] if len(boosts) else boosts
            rates = self.rates[pair], self.dynamics.phi, self.depth
            answers = path_likelihood.Answers.empty(len(done))
            queries = pair_done, at - instants[pair_done], answers
            grid, change, _ = interruptibly(filter_grid, grid, corner, history, rates, *queries)
            if math.isnan(change) or not (answers.edge_probability <= EDGE_TOLERANCE).all():
                raise TooNarrowError
            log_weights += scale + answers.log_weight
            moments[:, pair] = answers.moments
            self.states[pair] = grid, corner, scale + change, instants[-1]
        background = _background(self.dynamics, self.rates.sum(axis=2), self.n_jumps + done, at - self.start)
        self.n_jumps += len(jumps)
        return log_weights + background, moments

    def law(self, time: float) -> CountsLaw:
        self.look(time)
        laws = []
        for grid, corner, _, latest in self.states:
            law = grid_law(grid, corner, self.dynamics.phi * (time - latest), self.depth)
            laws.append(recursion.PairLaw.on_grid(corner, law.probabilities))
        return CountsLaw.independent(self.magnitudes, laws)

    def cells_per_jump(self) -> int:
        return sum(4 * state[0].size + 50 for state in self.states) + 1
