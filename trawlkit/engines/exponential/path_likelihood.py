"""The likelihood and the running filter of one event path, as stationary paths and prices both offer them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from trawlkit.common.arrays import Array, Floats, Ints, read_only
from trawlkit.common.compiled import kernel
from trawlkit.data.events import EventPath
from trawlkit.engines.exponential.recursion import NO_BOOSTS, CountsLaw, History, InitialLevels, Recursion, predict
from trawlkit.engines.exponential.statistics import Dynamics, Multipliers, Statistics
from trawlkit.engines.laws import Pmf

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
        last_jumps = split_jumps(path.times, path.values, self.magnitudes, self.offsets, self.sides, self.gaps)
        self.last_spells = path.end - last_jumps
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
            earlier = read_only(times[:-1])
            latest = split_jumps(earlier, self._values, self.magnitudes, self.offsets, self.sides, self.gaps)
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


class TooNarrowError(Exception):
    """A running filter pruned states that turned out to matter. Start again with more headroom."""


@attrs.frozen(eq=False)
class Posterior:
    """The smoothing distribution: for each pair and starting level, its chance and its recursion."""

    initial_levels: InitialLevels
    alternatives: list[list[tuple[float, Recursion]]]


class RunningFilter(ABC):
    """A filter in progress, which holds no history."""

    #: The size pairs followed, in the order of the answers.
    magnitudes: Ints

    @abstractmethod
    def feed(
        self, times: Floats, jumps: Ints, done: Ints, at: Floats, boosts: Floats = NO_BOOSTS
    ) -> tuple[Floats, Floats]:
        """Take in jumps, and answer queries: query q comes after ``done[q]`` of them, at time ``at[q]``.

        Returns the log-likelihood so far, and for each pair the two means and the two variances.
        Independent pairs add the variance of their level. After an impossible jump the likelihood is zero.
        """

    @abstractmethod
    def law(self, time: float) -> CountsLaw:
        """Return the law of the counts, given no more jumps until `time`."""

    def look(self, time: float) -> None:
        """Query at `time` with no more jumps, which checks that the states kept suffice."""
        self.feed(np.empty(0), np.empty(0, np.int64), np.zeros(1, np.int64), np.array([time]))

    def multipliers(self) -> Multipliers:
        """Return the activities at the queries of the last `feed`."""
        return Multipliers()

    def predict(
        self, dynamics: Dynamics, time: float, value: int, horizons: list[float], rng: np.random.Generator
    ) -> list[Pmf]:
        """Return the laws of later values, given no more jumps until `time`."""
        law = self.law(time)
        return [predict(dynamics, law, value, ahead) for ahead in horizons]

    def excitation(self, time: float) -> Floats | None:
        """Return the state of a self-exciting clock, given no more jumps until `time`."""
        return None

    def narrow(self) -> None:  # noqa: B027
        """Stop following states that have become remote, for speed. Only a caller that can start again may."""

    @abstractmethod
    def cells_per_jump(self) -> int:
        """Return roughly the work of one jump with its query."""


class PathLikelihood(ABC):
    """The likelihood of one path, for evaluation under one set of rates after another."""

    def __init__(self, path: EventPath) -> None:
        self.pairs = SizePairs(path)
        #: The windows that sufficed last time. They affect the speed of an answer, never its accuracy.
        self.hints: dict[Any, Any] = {}

    @abstractmethod
    def loglike(self, dynamics: Dynamics) -> float:
        """Return the log-likelihood, -inf if the path is impossible."""

    @abstractmethod
    def expect(self, dynamics: Dynamics, causes: Floats | None = None) -> tuple[float, Statistics | None]:
        """Return the log-likelihood and the expected statistics, which an impossible path lacks.

        `causes` receives each jump's chances of being a departure and a fleeting arrival, pair after pair.
        """

    @abstractmethod
    def posterior(self, dynamics: Dynamics) -> Posterior:
        """Return the smoothing distribution of a possible path."""

    @abstractmethod
    def running_filter(self, dynamics: Dynamics, start: float, headroom: int, is_brief: bool = False) -> RunningFilter:
        """Return a filter at the start of a possible path. More `headroom` keeps less likely states.

        One that `is_brief` need not report the counts of sizes that never jump.
        """

    def quick_residuals(self, dynamics: Dynamics, path: EventPath) -> Floats | None:
        """Return the residuals of the path, if there is a quicker way to them than the whole filter."""
        return None

    def multipliers(self, dynamics: Dynamics, done: Ints, at: Floats) -> Multipliers:
        """Return the activities at some times, each after `done` of the jumps."""
        return Multipliers()

    def is_possible(self, dynamics: Dynamics) -> bool:
        """Tell whether the path has a positive likelihood."""
        return bool(dynamics.means(self.pairs.magnitudes).any(axis=1).all())
