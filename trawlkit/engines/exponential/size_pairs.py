"""A path's jumps, sorted into pairs of sizes ±m."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from trawlkit.common.arrays import Array, Floats, Ints, read_only
from trawlkit.common.compiled import kernel
from trawlkit.data.events import EventPath
from trawlkit.engines.exponential.recursion import NO_BOOSTS, History

# Compiled bookkeeping that sorts a path's jumps into size pairs.

# Columns of a pair's tally: its rises and falls, and the extremes of their running difference.
RISES = 0
FALLS = 1
LOWEST = 2
HIGHEST = 3


@kernel
def split_jumps(times: Floats, values: Ints, magnitudes: Ints, offsets: Ints, sides: Array, gaps: Floats) -> Floats:
    """Sort the jumps into pairs, filling `sides` and the `gaps` since the same pair's previous jump.

    Returns the time of each pair's last jump.
    """
    latest = np.full(len(magnitudes), times[0])
    free = offsets.copy()
    for row in range(1, len(times)):
        jump = values[row] - values[row - 1]
        pair = np.uint64(np.searchsorted(magnitudes, abs(jump)) if len(magnitudes) > 1 else 0)
        sides[np.uint64(free[pair])] = jump < 0
        gaps[np.uint64(free[pair])] = times[row] - latest[pair]
        latest[pair] = times[row]
        free[pair] = free[pair] + 1
    return latest


@kernel
def tally_jumps(sides: Array, gaps: Floats, offsets: Ints, last_spells: Floats, tally: Ints, area: Floats) -> None:
    """Fill each pair's `tally`, and the integral over time of its net moves."""
    for pair in range(len(tally)):
        net = falls = lowest = highest = 0
        total = 0.0
        for n in range(offsets[pair], offsets[pair + 1]):
            total += net * gaps[n]
            net = net + 1 - 2 * sides[n]
            falls = falls + sides[n]
            lowest = min(lowest, net)
            highest = max(highest, net)
        tally[pair, RISES] = net + falls
        tally[pair, FALLS] = falls
        tally[pair, LOWEST] = lowest
        tally[pair, HIGHEST] = highest
        area[pair] = total + net * last_spells[pair]


@kernel
def count_crossings(sides: Array, offsets: Ints, tally: Ints, starts: Ints) -> Ints:
    """Count each pair's rises and falls between consecutive net levels, from its lowest up."""
    crossings = np.zeros((starts[-1], 2), np.int64)
    for pair in range(len(tally)):
        position = starts[pair] - tally[pair, LOWEST]
        for n in range(offsets[pair], offsets[pair + 1]):
            crossings[position - sides[n], sides[n]] += 1
            position += 1 - 2 * sides[n]
    return crossings


class Answers(NamedTuple):
    """What the filter of one pair says at each query: its moments as in `PairLaw.moments`, and its two checks."""

    moments: Floats
    log_weight: Floats
    edge_probability: Floats

    @classmethod
    def empty(cls, count: int) -> Answers:
        """Make room for so many queries."""
        return cls(np.zeros((count, 5)), np.zeros(count), np.zeros(count))


# A path's jumps, sorted into pairs of sizes ±m.


class SizePairs:
    """Everything about a path that the likelihood needs and that no parameter affects."""

    def __init__(self, path: EventPath) -> None:
        self.first_value = int(path.values[0])
        self.duration = path.duration
        self.n_jumps = path.n_jumps
        sizes = path.jumps
        np.abs(sizes, out=sizes)
        if sizes.max(initial=0) == 1:
            #: The absolute sizes of jump that occur, increasing. The other arrays follow this order.
            self.magnitudes = np.ones(1, dtype=np.int64)
            counts = np.array([len(sizes)])
        else:
            self.magnitudes, counts = np.unique(sizes, return_counts=True)
        #: Where each pair's jumps start in those two.
        self.offsets = np.append(0, np.cumsum(counts))
        #: Each jump's side (0 up, 1 down) and the time since its pair last moved, pair after pair.
        self.sides = np.empty(len(sizes), dtype=np.int8)
        self.gaps = sizes.view(float)
        self.last_spells = path.end - split_jumps(
            path.times, path.values, self.magnitudes, self.offsets, self.sides, self.gaps
        )
        self.largest = int(self.magnitudes.max(initial=0))
        self.boosts = NO_BOOSTS
        self._values = path.values

    @cached_property
    def order(self) -> Ints | slice:
        """The position in the path of each jump, pair after pair."""
        return np.argsort(np.abs(np.diff(self._values)), kind="stable") if len(self.magnitudes) > 1 else slice(None)

    def retime(self, spells: Floats, boosts: Floats) -> None:
        """Give the spell after each row a new length, and each jump a multiplier of the arrival rates."""
        self.duration = float(spells.sum())
        self.boosts = boosts[self.order] if len(boosts) else boosts
        if len(self.magnitudes) == 1:
            self.gaps = spells[:-1]
            self.last_spells = spells[-1:]
        else:
            times = np.append(0.0, np.cumsum(spells))
            self.gaps = np.empty(self.n_jumps)
            latest = split_jumps(
                read_only(times[:-1]), self._values, self.magnitudes, self.offsets, self.sides, self.gaps
            )
            self.last_spells = times[-1] - latest
        self.__dict__.pop("_totals", None)

    def find(self, magnitudes: Ints) -> Ints:
        """Return the position of each of `magnitudes` among this path's, or -1 if it never occurs."""
        if not self.largest:
            return np.full(len(magnitudes), -1)
        position = np.searchsorted(self.magnitudes[:-1], magnitudes)
        return np.where(self.magnitudes[position] == magnitudes, position, -1)

    def history(self, position: int) -> History:
        """Return the jumps of the pair at a position from `find`."""
        if position < 0:
            return History(self.sides[:0], self.gaps[:0], self.duration)
        jumps = slice(self.offsets[position], self.offsets[position + 1])
        return History(self.sides[jumps], self.gaps[jumps], float(self.last_spells[position]), self.boosts[jumps])

    @cached_property
    def _totals(self) -> tuple[Ints, Floats]:
        tally = np.empty((len(self.magnitudes), 4), dtype=np.int64)
        area = np.empty(len(self.magnitudes))
        tally_jumps(self.sides, self.gaps, self.offsets, self.last_spells, tally, area)
        return tally, area

    @property
    def tally(self) -> Ints:
        """Each pair's rises and falls, and the extremes of their running difference."""
        return self._totals[0]

    @property
    def area(self) -> Floats:
        """The integral over time of each pair's rises less its falls."""
        return self._totals[1]

    @cached_property
    def crossings(self) -> tuple[Ints, Ints]:
        """How often each pair crosses each level, and where each pair's rows of that table start."""
        starts = np.append(0, np.cumsum(self.tally[:, HIGHEST] - self.tally[:, LOWEST]))
        return count_crossings(self.sides, self.offsets, self.tally, starts), starts
