"""Forward and backward passes over one size pair's jumps, in blocks of bounded time and memory."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from trawlkit.arrays import Array, Floats, Ints
from trawlkit.compiled import CELLS_PER_CALL
from trawlkit.errors import LimitError
from trawlkit.states import box_kernels, chain_kernels
from trawlkit.states.chain_kernels import COLUMNS, RATIO, TOUCHED
from trawlkit.states.law import PairLaw
from trawlkit.states.pair_kernels import MAX_WIDTH, TOUCH_TOLERANCE

History = tuple[Array, Floats, float]

#: Cells recorded at once for a backward pass. Earlier blocks are redone from checkpoints.
CELLS_PER_BLOCK = 2_000_000
FIRST_DEPTH = 50.0
NO_CHANCES, NO_SHAPES = np.empty((0, 2)), np.empty((0, 5), dtype=np.int64)


def too_wide(limit: int) -> LimitError:
    """Return the error for a window of hidden counts beyond its limit."""
    return LimitError(
        f"The hidden counts need a window of more than {limit:,} states, which is the limit. Check that the "
        "rates and phi are in the data's unit of time: a size's mean hidden count is its rate over phi."
    )


class Recursion(ABC):
    """One pair's jumps under given rates.

    A state is a pair of arrays, the cells and their corner. A block's record is the jumps it covers,
    the chances of their causes, and the geometry of the cells.
    """

    def __init__(self, history: History, phi: float) -> None:
        (self.sides, self.gaps, self.last_spell), self.phi = history, phi

    @abstractmethod
    def _open(self) -> tuple[Floats, Ints]:
        """Return the state at the start."""

    @abstractmethod
    def _record(self, cells: Floats, corner: Ints, start: int, stop: int) -> tuple[Floats, Ints, Any]:
        """Filter through one block from jump `start`. Return the new state, and the record."""

    @abstractmethod
    def _close(self, cells: Floats, corner: Ints) -> Floats:
        """Return the law of the cells at the end of the window of observation."""

    @abstractmethod
    def _retreat(self, law: Floats, record: Any, moments: Floats, causes: Floats) -> Floats:
        """Carry a smoothed law back across a block."""

    @staticmethod
    @abstractmethod
    def _trace(
        counts: Ints, sides: Array, chances: Floats, shapes: Ints, uniforms: Floats, causes: Array
    ) -> None:
        """Draw causes back across a block."""

    @staticmethod
    @abstractmethod
    def _describe(corner: Ints, law: Floats) -> PairLaw:
        """Label a law of cells with their counts."""

    def _replay(self, cut: int = 0) -> tuple[Floats, Ints, Iterator[tuple[slice, Any]]]:
        """Return the final law, its corner, and the blocks' records from the last back to jump `cut`."""
        (cells, corner), start, record = self._open(), 0, None
        checkpoints = []
        while start < len(self.sides):
            stop = cut if start < cut else len(self.sides)
            checkpoints.append((cells, corner, start, stop))
            cells, corner, record = self._record(cells, corner, start, stop)
            start += len(record[0])

        def blocks() -> Iterator[tuple[slice, Any]]:
            for checkpoint in reversed(checkpoints):
                if checkpoint[2] >= cut:
                    own = record if checkpoint is checkpoints[-1] else self._record(*checkpoint)[2]
                    assert own is not None
                    yield slice(checkpoint[2], checkpoint[2] + len(own[0])), own

        return self._close(cells, corner), corner, blocks()

    def smooth(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield, from the end back, runs of spells with their moments and the causes of the jumps that end them.

        The first run is the last spell alone, which no jump ends.
        """
        law, corner, blocks = self._replay()
        last = len(self.sides)
        yield slice(last, last + 1), self._describe(corner, law).moments()[None], np.zeros((1, 3))
        for jumps, record in blocks:
            moments, causes = np.zeros((len(record[0]), 5)), np.zeros((len(record[0]), 3))
            law = self._retreat(law, record, moments, causes)
            yield jumps, moments, causes

    def smoothed_law(self, spell: int) -> PairLaw:
        """Return the smoothed law after `spell` jumps."""
        law, corner, blocks = self._replay(spell)
        for _, record in blocks:
            law = self._retreat(law, record, np.zeros((len(record[0]), 5)), np.empty((len(record[0]), 3)))
            corner = record[2][0, :2]
        return self._describe(corner, law)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Ints, Array]:
        """Draw hidden paths: their initial counts and the causes of their jumps, a row for each."""
        law, corner, blocks = self._replay()
        counts = self._describe(corner, law).draw(count, rng)
        causes = np.empty((count, len(self.sides)), dtype=np.int8)
        for jumps, record in blocks:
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
                scale += chain_kernels.advance(
                    window, corner, sides, gaps, *self.rates, tally, NO_CHANCES, NO_SHAPES
                )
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
        chain_kernels.advance(
            window, corner, sides, self.gaps[jumps], *self.rates, False, chances, corners[1:]
        )
        return window, corner, (sides, chances, corners)

    def _close(self, cells: Floats, corner: Ints) -> Floats:
        law = np.empty(self.width)
        chain_kernels.weigh_window(cells, corner, *self.rates, self.last_spell, law)
        return law

    def _retreat(self, law: Floats, record: Any, moments: Floats, causes: Floats) -> Floats:
        chain_kernels.retreat(law, *record, moments, causes)
        return law


def wider(width: int, touched: float) -> int:
    """Return the next width to try, with the limit itself as the last."""
    grown = width + width // 4 + 2 if touched < 1e-4 else 2 * width
    return MAX_WIDTH if width < MAX_WIDTH < grown else grown


class Box(Recursion):
    """A pair of a fleeting price.

    `rates` has a row for each side: the permanent and the fleeting arrival rate, over phi.
    """

    _trace = staticmethod(box_kernels.trace_box_back)
    _describe = staticmethod(PairLaw.on_box)

    def __init__(self, history: History, phi: float, rates: Floats, depth: float) -> None:
        super().__init__(history, phi)
        self.rates, self.depth = rates, depth

    def weigh(self) -> float:
        """Deepen the box until it is exact. Return the log of the chance of no other departures.

        That is the log-likelihood, less ``log(phi)`` per jump and the arrival rates times the duration.
        """
        while True:
            (box, corner, scale), start = self.start(), 0
            while start < len(self.sides) and not math.isnan(scale):
                box, change, done = self._advance(
                    box, corner, start, None, NO_CHANCES, NO_SHAPES, CELLS_PER_CALL // 4
                )
                scale, start = scale + change, start + done
            _, weight, touched = box_kernels.weigh_box(box, corner, self.phi * self.last_spell, self.depth)
            if touched <= TOUCH_TOLERANCE and not math.isnan(scale):
                return scale + weight
            self.depth *= 1.5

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

    def _advance(self, box: Floats, corner: Ints, start: int, stop: int | None, *output: Any) -> Any:
        if box.size > 2 * box_kernels.MAX_CELLS:
            raise too_wide(box_kernels.MAX_CELLS)
        sides, gaps = self.sides[start:stop], self.gaps[start:stop]
        return box_kernels.advance_box(box, corner, sides, gaps, self.rates, self.phi, self.depth, *output)

    def _open(self) -> tuple[Floats, Ints]:
        return self.start()[:2]

    def _record(self, cells: Floats, corner: Ints, start: int, stop: int) -> tuple[Floats, Ints, Any]:
        stop, corner = min(stop, start + CELLS_PER_BLOCK // 8), corner.copy()
        chances = np.empty((max(CELLS_PER_BLOCK, (cells.shape[0] + 1) * (cells.shape[1] + 1)), 2))
        shapes = np.empty((stop - start + 1, 5), dtype=np.int64)
        box, _, done = self._advance(cells, corner, start, stop, chances, shapes, len(chances))
        shapes[done] = *corner, *box.shape[:2], 0
        return box, corner, (self.sides[start : start + done], chances, shapes[: done + 1])

    def _close(self, cells: Floats, corner: Ints) -> Floats:
        return box_kernels.weigh_box(cells, corner, self.phi * self.last_spell, self.depth)[0]

    def _retreat(self, law: Floats, record: Any, moments: Floats, causes: Floats) -> Floats:
        return box_kernels.retreat_box(law, *record, moments, causes)
