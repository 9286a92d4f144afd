"""Forward and backward passes over one size pair's jumps, in blocks of bounded time and memory."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from trawlkit.common import deadline
from trawlkit.common.arrays import Array, Floats, Ints, log
from trawlkit.common.errors import LimitError
from trawlkit.engines.exponential.initial_level_kernels import log_convolve
from trawlkit.engines.exponential.statistics import Dynamics
from trawlkit.engines.laws import Pmf, tabulate


def binomial_rows(trials: Ints, chance: float) -> tuple[int, Floats]:
    """Return the first number of successes that matters, and a row of probabilities for each of `trials`.

    This restates `scipy.stats.binom`, whose module is slow to import.
    """
    reach = 12 * np.sqrt(trials.max() * chance * (1 - chance)) + 25
    first = int(max(0, trials.min() * chance - reach))
    wins = np.arange(first, int(min(trials.max(), trials.max() * chance + reach)) + 1)
    losses = np.maximum(trials[:, None] - wins, 0)
    logs = gammaln(trials[:, None] + 1) - gammaln(wins + 1) - gammaln(losses + 1)
    logs += xlogy(wins, chance) + xlog1py(losses, -chance)
    rows = np.exp(np.where(wins <= trials[:, None], logs, -np.inf))
    return first, rows / rows.sum(axis=1, keepdims=True)


@attrs.frozen(eq=False)
class PairLaw:
    """The law of one pair's two counts: a row of `counts` for each of `probabilities`."""

    counts: Ints
    probabilities: Floats

    @classmethod
    def on_diagonal(cls, corner: Ints, probabilities: Floats) -> PairLaw:
        """Make the law of a window, along which both counts rise together."""
        return cls(corner + np.arange(len(probabilities))[:, None], probabilities.copy())

    @classmethod
    def on_grid(cls, corner: Ints, probabilities: Floats) -> PairLaw:
        """Make the law of a grid, with an axis for each count."""
        return cls(corner + np.argwhere(probabilities > 0), probabilities[probabilities > 0])

    def marginal(self, side: int) -> Pmf:
        """Return the law of one side's count."""
        return Pmf.of(self.counts[:, side], self.probabilities)

    def moments(self) -> Floats:
        """Return the two means, the two variances, and the variance of the difference."""
        mean = self.probabilities @ self.counts
        return np.append(mean, self.probabilities @ ((self.counts - mean) @ [[1, 0, 1], [0, 1, -1]]) ** 2)

    def draw(self, count: int, rng: np.random.Generator) -> Ints:
        """Draw `count` rows of counts."""
        return rng.choice(self.counts, count, p=self.probabilities / self.probabilities.sum())

    def thinned_level(self, chance: float) -> Pmf:
        """Return the law of the positive less the negative count, with each event kept by `chance`."""
        matters = self.probabilities > 1e-22
        (ups, up_rows), (downs, down_rows) = (
            np.unique(self.counts[matters, side], return_inverse=True) for side in (0, 1)
        )
        joint = np.zeros((len(ups), len(downs)))
        joint[up_rows, down_rows] = self.probabilities[matters]
        first_up, up_laws = binomial_rows(ups, chance)
        first_down, down_laws = binomial_rows(downs, chance)
        kept = up_laws.T @ joint @ down_laws
        levels = first_up - first_down + np.subtract.outer(*map(np.arange, kept.shape))
        return Pmf.of(levels.ravel(), kept.ravel()).trimmed()


@attrs.frozen(eq=False)
class InitialLevels:
    """The law of the pairs' starting levels: independent weights, given that they add up to `target`.

    `weights` holds, for each pair, the log weights of its lowest level and those above. `target` is
    counted from the sum at the lowest levels.
    """

    magnitudes: Ints
    weights: list[Floats]
    target: int

    @classmethod
    def independent(cls, magnitudes: Ints) -> InitialLevels:
        """Make the initial_levels of pairs that have one alternative each."""
        return cls(magnitudes, [np.zeros(1)] * len(magnitudes), 0)

    def stages(self) -> Iterator[tuple[int, Floats | None]]:
        """Yield each pair with the chances of its levels (columns), given what is left of the target (rows).

        The chances are None for a pair that has only one level.
        """
        tables = [np.where(np.arange(self.target + 1) == 0, 0.0, -np.inf)]
        undecided = [pair for pair, weights in enumerate(self.weights) if len(weights) > 1]
        for pair in undecided:
            tables.append(np.empty(self.target + 1))
            log_convolve(tables[-2], 0, self.magnitudes[pair], self.weights[pair], tables[-1])
        for pair, weights in reversed(list(enumerate(self.weights))):
            if len(weights) == 1:
                yield pair, None
                continue
            after = tables.pop()
            before = tables[-1]
            rest = np.arange(self.target + 1)[:, None] - self.magnitudes[pair] * np.arange(len(weights))
            logs = np.where(rest >= 0, before[np.maximum(rest, 0)] + weights, -np.inf)
            yield pair, np.exp(logs - np.where(after > -np.inf, after, 0.0)[:, None])

    def draw(self, count: int, rng: np.random.Generator) -> Ints:
        """Draw the levels, counted from the lowest: a row for each draw and a column for each pair."""
        choices = np.zeros((count, len(self.weights)), dtype=np.int64)
        left = np.full(count, self.target)
        for pair, chances in self.stages():
            if chances is not None:
                choices[:, pair] = np.argmax(log(chances[left]) + rng.gumbel(size=(count, chances.shape[1])), 1)
                left -= self.magnitudes[pair] * choices[:, pair]
        return choices


@attrs.frozen(eq=False)
class CountsLaw:
    """The law of all the counts: for each pair and starting level, its posterior chance and its law."""

    initial_levels: InitialLevels
    alternatives: list[list[tuple[float, PairLaw]]]

    @classmethod
    def independent(cls, magnitudes: Ints, laws: list[PairLaw]) -> CountsLaw:
        """Make the law of pairs that nothing ties together."""
        return cls(InitialLevels.independent(magnitudes), [[(1.0, law)] for law in laws])

    def marginal(self, size: int) -> Pmf:
        """Return the law of the count of one size."""
        pairs = np.flatnonzero(self.initial_levels.magnitudes == abs(size))
        if not len(pairs):
            return Pmf(0, np.ones(1))
        return Pmf.mixture([(chance, law.marginal(int(size < 0))) for chance, law in self.alternatives[pairs[0]]])

    def thinned_sum(self, chance: float) -> Pmf:
        """Return the law of the total size of the live events, with each one kept by `chance`."""
        by_rest = {self.initial_levels.target: Pmf(0, np.ones(1))}
        for pair, chances in self.initial_levels.stages():
            size = int(self.initial_levels.magnitudes[pair])
            levels = [law.thinned_level(chance).times(size) for _, law in self.alternatives[pair]]
            parts: dict[int, list[tuple[float, Pmf]]] = {}
            for rest, table in by_rest.items():
                row = np.ones(1) if chances is None else chances[rest]
                for k in np.flatnonzero(row * table.probabilities.sum() > 1e-18).tolist():
                    parts.setdefault(rest - size * k, []).append((row[k], table.plus(levels[k])))
            by_rest = {rest: Pmf.mixture(tables).trimmed() for rest, tables in parts.items()}
        return by_rest[0]

    def draw_alive(self, rng: np.random.Generator) -> Ints:
        """Draw the sizes of all the live events."""
        choices = self.initial_levels.draw(1, rng)[0]
        counts = [laws[k][1].draw(1, rng)[0] for laws, k in zip(self.alternatives, choices, strict=True)]
        return np.repeat(np.outer(self.initial_levels.magnitudes, [1, -1]).ravel(), np.ravel(counts).astype(int))


def predict(dynamics: Dynamics, law: CountsLaw, value: int, elapsed: float, area: float | None = None) -> Pmf:
    """Return the law of a later value: this one, less the events that depart, plus newcomers that stay.

    `elapsed` is the time on the clock. `area` is that of those newcomers, if the arrival rates change.
    """
    leave = -math.expm1(-dynamics.phi * elapsed)
    share = dynamics.permanent_share
    departed = law.thinned_sum(leave).times(-1)
    newcomers = tabulate(dynamics.basis, share * elapsed + (1 - share) * leave / dynamics.phi if area is None else area)
    return Pmf(value, np.ones(1)).plus(departed).plus(newcomers).trimmed()


NO_BOOSTS = np.empty(0)
#: Some jumps as kernels take them: the `sides`, the `gaps` and the `boosts` of a `History`.
Jumps = tuple[Array, Floats, Floats]
#: What a forward pass leaves for the smoother: the chances of the jumps' causes, and where the cells lie.
Record = tuple[Floats, Ints]


class History(NamedTuple):
    """One pair's jumps: the side of each, the time since the one before, and the quiet spell after the last."""

    sides: Array
    gaps: Floats
    last_spell: float
    #: The multiplier of the arrival rates at each jump. It is empty if they are constant.
    boosts: Floats = NO_BOOSTS


#: The greatest chance of touching an open edge at which a window counts as exact.
EDGE_TOLERANCE = 1e-11

#: The most cells in one pair's window.
MAX_WIDTH = 100_000
#: Cells recorded at once for a backward pass. Earlier blocks are redone from checkpoints.
CELLS_PER_BLOCK = 1_500_000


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
        self.sides, self.gaps, self.last_spell, self.boosts = history
        self.phi = phi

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
        cells, corner = self._open()
        start = 0
        record = None
        checkpoints = []
        while start < len(self.sides):
            deadline.check()
            stop = cut if start < cut else len(self.sides)
            checkpoints.append((cells, corner, start, stop))
            cells, corner, record = self._record(cells, corner, start, stop)
            start += len(record[0])
        return Pass(cells, corner, checkpoints, record)

    def _replay(self, forward: Pass, cut: int = 0) -> Iterator[tuple[slice, Any]]:
        """Yield the blocks' records from the last back to jump `cut`."""
        for checkpoint in reversed(forward.checkpoints):
            if checkpoint[2] >= cut:
                deadline.check()
                is_kept = forward.last_record is not None and checkpoint is forward.checkpoints[-1]
                record = forward.last_record if is_kept else self._record(*checkpoint)[2]
                yield slice(checkpoint[2], checkpoint[2] + len(record[0])), record

    def smooth(self, forward: Pass | None = None) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield, from the end back, runs of spells with their moments and the causes of the jumps that end them.

        The first run is the last spell alone, which no jump ends.
        """
        forward = forward or self._forward()
        law = self._close(forward)
        corner = forward.corner
        last = len(self.sides)
        yield slice(last, last + 1), self._describe(corner, law).moments()[None], np.zeros((1, 3))
        for jumps, record in self._replay(forward):
            moments = np.zeros((len(record[0]), 5))
            causes = np.zeros((len(record[0]), 3))
            law = self._retreat(law, record, moments, causes)
            yield jumps, moments, causes

    def smoothed_law(self, spell: int) -> PairLaw:
        """Return the smoothed law after `spell` jumps."""
        forward = self._forward(spell)
        law = self._close(forward)
        corner = forward.corner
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


def wider(width: int, edge: float) -> int:
    """Return the next width to try, with the limit itself as the last."""
    grown = width + width // 4 + 2 if edge < 1e-4 else 2 * width
    return MAX_WIDTH if width < MAX_WIDTH < grown else grown
