"""Forward and backward passes over one size pair's jumps, in blocks of bounded time and memory."""

from __future__ import annotations

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from trawlkit.arrays import Array, Floats, Ints
from trawlkit.compiled import CELLS_PER_CALL, interruptibly
from trawlkit.errors import LimitError
from trawlkit.states import box_kernels, chain_kernels
from trawlkit.states.chain_kernels import COLUMNS, RATIO, TOUCHED
from trawlkit.states.law import PairLaw
from trawlkit.states.pair_kernels import MAX_WIDTH, TOUCH_TOLERANCE

History = tuple[Array, Floats, float]

#: Cells recorded at once for a backward pass. Earlier blocks are redone from checkpoints.
CELLS_PER_BLOCK = 1_500_000
FIRST_DEPTH = 40.0
NO_CHANCES, NO_SHAPES = np.empty((0, 2)), np.empty((0, 5), dtype=np.int64)


def too_wide(limit: int) -> LimitError:
    """Return the error for a window of hidden counts beyond its limit."""
    return LimitError(
        f"The hidden counts need a window of more than {limit:,} states, which is the limit. Check that the "
        "rates and phi are in the data's unit of time: a size's mean hidden count is its rate over phi."
    )


class Pass(NamedTuple):
    """The end of a forward pass, with what a backward pass needs."""

    cells: Floats
    corner: Ints
    checkpoints: list[tuple[Floats, Ints, int, int]]
    last_record: Any


class Recursion(ABC):
    """One pair's jumps under given rates.

    A state is a pair of arrays, the cells and their corner. A block's record is the jumps it covers,
    the chances of their causes, and the geometry of the cells.
    """

    #: Draws causes back across a block.
    _trace: Callable[..., None]
    #: Labels a law of cells with their counts, given its corner.
    _describe: Callable[[Ints, Floats], PairLaw]

    def __init__(self, history: History, phi: float) -> None:
        (self.sides, self.gaps, self.last_spell), self.phi = history, phi

    @abstractmethod
    def _open(self) -> tuple[Floats, Ints]:
        """Return the state at the start."""

    @abstractmethod
    def _record(self, cells: Floats, corner: Ints, start: int, stop: int) -> tuple[Floats, Ints, Any]:
        """Filter through one block from jump `start`. Return the new state, and the record."""

    @abstractmethod
    def _close(self, forward: Pass) -> Floats:
        """Return the law of the cells at the end of the window of observation."""

    @abstractmethod
    def _retreat(self, law: Floats, record: Any, moments: Floats, causes: Floats) -> Floats:
        """Carry a smoothed law back across a block."""

    def _forward(self, cut: int = 0) -> Pass:
        """Filter through all the blocks, one of which starts at jump `cut`."""
        (cells, corner), start, record = self._open(), 0, None
        checkpoints = []
        while start < len(self.sides):
            stop = cut if start < cut else len(self.sides)
            checkpoints.append((cells, corner, start, stop))
            cells, corner, record = self._record(cells, corner, start, stop)
            start += len(record[0])
        return Pass(cells, corner, checkpoints, record)

    def _replay(self, forward: Pass, cut: int = 0) -> Iterator[tuple[slice, Any]]:
        """Yield the blocks' records from the last back to jump `cut`."""
        for checkpoint in reversed(forward.checkpoints):
            if checkpoint[2] >= cut:
                record = forward.last_record if checkpoint is forward.checkpoints[-1] else self._record(*checkpoint)[2]
                yield slice(checkpoint[2], checkpoint[2] + len(record[0])), record

    def smooth(self, forward: Pass | None = None) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield, from the end back, runs of spells with their moments and the causes of the jumps that end them.

        The first run is the last spell alone, which no jump ends.
        """
        forward = forward or self._forward()
        law, corner = self._close(forward), forward.corner
        last = len(self.sides)
        yield slice(last, last + 1), self._describe(corner, law).moments()[None], np.zeros((1, 3))
        for jumps, record in self._replay(forward):
            moments, causes = np.zeros((len(record[0]), 5)), np.zeros((len(record[0]), 3))
            law = self._retreat(law, record, moments, causes)
            yield jumps, moments, causes

    def smoothed_law(self, spell: int) -> PairLaw:
        """Return the smoothed law after `spell` jumps."""
        forward = self._forward(spell)
        law, corner = self._close(forward), forward.corner
        for _, record in self._replay(forward, spell):
            law = self._retreat(law, record, np.zeros((len(record[0]), 5)), np.empty((len(record[0]), 3)))
            corner = record[2][0, :2]
        return self._describe(corner, law)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Ints, Array]:
        """Draw hidden paths: their initial counts and the causes of their jumps, a row for each."""
        forward = self._forward()
        counts = self._describe(forward.corner, self._close(forward)).draw(count, rng)
        causes = np.empty((count, len(self.sides)), dtype=np.int8)
        for jumps, record in self._replay(forward):
            block = np.empty((count, len(record[0])), dtype=np.int8)
            self._trace(counts, *record, rng.random(block.shape), block)
            causes[:, jumps] = block
        return counts, causes


class Chain(Recursion):
    """A pair of a stationary process, given its starting level."""

    _trace = staticmethod(chain_kernels.trace_back)
    _describe = staticmethod(PairLaw.on_diagonal)

    def __init__(self, history: History, phi: float, up: float, down: float, level: int, width: int) -> None:
        super().__init__(history, phi)
        self.rates, self.level, self.width = (up, down, phi), level, width

    def weigh(self, tally: bool) -> Floats:
        """Widen the window until it is exact. Return the log weight and statistics, as `conclude` does."""
        row = np.empty(COLUMNS)
        while True:
            if self.width > MAX_WIDTH:
                raise too_wide(MAX_WIDTH)
            window, corner, law = np.empty((self.width, COLUMNS)), np.empty(2, np.int64), np.empty(self.width)
            scale = chain_kernels.open_window(window, corner, self.level, *self.rates[:2])
            length = CELLS_PER_CALL // self.width
            for start in range(0, len(self.sides) or 1, length):
                sides, gaps = self.sides[start : start + length], self.gaps[start : start + length]
                scale += chain_kernels.advance(window, corner, sides, gaps, *self.rates, tally, NO_CHANCES, NO_SHAPES)
                quiet = self.last_spell if start + length >= len(self.sides) else 0.0
                chain_kernels.conclude(window, corner, *self.rates, quiet, law, row)
                if not row[TOUCHED] <= TOUCH_TOLERANCE:
                    break
            else:
                row[RATIO] += scale
                return row
            self.width = wider(self.width, row[TOUCHED])

    def _open(self) -> tuple[Floats, Ints]:
        window, corner = np.empty((self.width, COLUMNS)), np.empty(2, np.int64)
        chain_kernels.open_window(window, corner, self.level, *self.rates[:2])
        return window, corner

    def _record(self, cells: Floats, corner: Ints, start: int, stop: int) -> tuple[Floats, Ints, Any]:
        jumps = slice(start, min(stop, start + CELLS_PER_BLOCK // self.width))
        window, corner, sides = cells.copy(), corner.copy(), self.sides[jumps]
        chances, corners = np.empty((len(sides), self.width)), np.tile(corner, (len(sides) + 1, 1))
        chain_kernels.advance(window, corner, sides, self.gaps[jumps], *self.rates, False, chances, corners[1:])
        return window, corner, (sides, chances, corners)

    def _close(self, forward: Pass) -> Floats:
        law = np.empty(self.width)
        chain_kernels.weigh_window(forward.cells, forward.corner, *self.rates, self.last_spell, law)
        return law

    def _retreat(self, law: Floats, record: Any, moments: Floats, causes: Floats) -> Floats:
        chain_kernels.retreat(law, *record, moments, causes)
        return law


def wider(width: int, touched: float) -> int:
    """Return the next width to try, with the limit itself as the last."""
    grown = width + width // 4 + 2 if touched < 1e-4 else 2 * width
    return MAX_WIDTH if width < MAX_WIDTH < grown else grown


def narrower(width: int, touched: float) -> int:
    """Return the width to try next time. A window that a wild trial widened would slow every later pass."""
    return max(4 * width // 5, 4) if touched < 1e-50 else width


class Box(Recursion):
    """A pair of a fleeting price.

    `rates` has a row for each side: the permanent and the fleeting arrival rate, over phi.
    """

    _trace = staticmethod(box_kernels.trace_box_back)
    _describe = staticmethod(PairLaw.on_box)

    def __init__(self, history: History, phi: float, rates: Floats, depth: float) -> None:
        super().__init__(history, phi)
        self.rates, self.depth, self._scale = rates, depth, 0.0

    def weigh(self) -> tuple[float, Pass]:
        """Deepen the box until it is exact. Return the log weight, and the pass that gave it.

        The weight is the log-likelihood, less ``log(phi)`` per jump and the arrival rates times the duration.
        """
        while True:
            touched = 1.0
            with contextlib.suppress(FloatingPointError):
                forward = self._forward()
                _, weight, touched = box_kernels.weigh_box(*forward[:2], self.phi * self.last_spell, self.depth)
            if touched <= TOUCH_TOLERANCE:
                return self._scale + weight, forward
            self.depth *= 1.25 if touched < 1e-5 else 1.5

    def start(self) -> tuple[Floats, Ints, float]:
        """Return the box of independent Poisson counts, its corner and its log scale."""
        (first_row, rows), (first_column, columns) = (self._poisson(mean) for mean in self.rates[:, 1])
        if len(rows) * len(columns) > box_kernels.MAX_CELLS:
            raise too_wide(box_kernels.MAX_CELLS)
        logs = np.add.outer(rows, columns)
        scale = float(logs.max())
        logs -= scale
        weights = logs if self.depth > box_kernels.LINEAR_DEPTH else np.exp(logs)
        return np.stack([weights, logs < -self.depth], axis=-1), np.array([first_row, first_column]), scale

    def _poisson(self, mean: float) -> tuple[int, Floats]:
        reach = math.sqrt(2 * mean * self.depth) + self.depth + 2
        if reach > box_kernels.MAX_CELLS:
            raise too_wide(box_kernels.MAX_CELLS)
        counts = np.arange(max(0, int(mean - reach)), int(mean + reach) + 1 if mean else 1)
        logs = xlogy(counts, mean) - mean - gammaln(counts + 1)
        bright = np.flatnonzero(logs >= logs.max() - self.depth)
        first = max(bright[0] - 1, 0)
        return int(counts[first]), logs[first : bright[-1] + 2]

    def _open(self) -> tuple[Floats, Ints]:
        box, corner, self._scale = self.start()
        return box, corner

    def _record(self, cells: Floats, corner: Ints, start: int, stop: int) -> tuple[Floats, Ints, Any]:
        if cells.size > 2 * box_kernels.MAX_CELLS:
            raise too_wide(box_kernels.MAX_CELLS)
        jumps, corner = slice(start, min(stop, start + CELLS_PER_BLOCK // 8)), corner.copy()
        sides, (rows, columns, _) = self.sides[jumps], cells.shape
        most = len(sides) * (rows + len(sides)) * (columns + len(sides))
        chances = np.empty((max(min(CELLS_PER_BLOCK, most), (rows + 1) * (columns + 1)), 2))
        shapes = np.empty((len(sides) + 1, 5), dtype=np.int64)
        box, change, done = interruptibly(
            box_kernels.advance_box,
            cells,
            corner,
            sides,
            self.gaps[jumps],
            self.rates,
            self.phi,
            self.depth,
            chances,
            shapes,
            len(chances),
        )
        if math.isnan(change):
            raise FloatingPointError("the box underflowed")
        shapes[done], self._scale = (*corner, *box.shape[:2], 0), self._scale + change
        return box, corner, (sides[:done], chances, shapes[: done + 1])

    def _close(self, forward: Pass) -> Floats:
        return box_kernels.weigh_box(forward.cells, forward.corner, self.phi * self.last_spell, self.depth)[0]

    def _retreat(self, law: Floats, record: Any, moments: Floats, causes: Floats) -> Floats:
        return box_kernels.retreat_box(law, *record, moments, causes)
