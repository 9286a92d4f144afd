"""The exact likelihood of a fleeting price, given its first value.

The level says nothing of the counts, so the size pairs are independent.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.compiled import interruptibly
from trawlkit.data.truth import ARRIVAL, PERMANENT
from trawlkit.states.box_kernels import track_box, weigh_box
from trawlkit.states.dynamics import Dynamics
from trawlkit.states.engine import Engine, Posterior, TooNarrowError, Tracker
from trawlkit.states.law import Coupling, HiddenLaw, PairLaw
from trawlkit.states.pair_kernels import TOUCH_TOLERANCE
from trawlkit.states.recursions import FIRST_DEPTH, Box, History, Pass
from trawlkit.states.statistics import Statistics

_STILL: History = np.empty(0, dtype=np.int8), np.empty(0), 0.0


def _box(dynamics: Dynamics, history: History, means: Floats, depth: float) -> Box:
    share = dynamics.permanent_share
    return Box(history, dynamics.phi, np.outer(means, [share, 1 - share]), depth)


def _followed(dynamics: Dynamics, largest_jump: int) -> tuple[Ints, Floats]:
    """Return the pairs whose counts are worth reporting: all but a tail with a negligible mean count."""
    return dynamics.pairs_within(dynamics.basis.reach(1e-13 * dynamics.phi, max(largest_jump, 64)))


def _background(dynamics: Dynamics, means: Floats, n_jumps: Ints | int, elapsed: Floats | float) -> Floats:
    """Return the part of the log-likelihood outside the boxes of the pairs with these `means`.

    The other pairs never moved, so all their initial events are still alive.
    """
    others = dynamics.mean_alive - (1 - dynamics.permanent_share) * means.sum()
    return n_jumps * math.log(dynamics.phi) - dynamics.total * elapsed + others * np.expm1(-dynamics.phi * elapsed)


class FleetingEngine(Engine):
    """The engine of `FleetingPriceModel`."""

    def _weigh(self, dynamics: Dynamics, magnitude: int, means: Floats) -> tuple[float, Box, Pass]:
        history = self.pairs.history(self.pairs.find(np.array([magnitude]))[0])
        box = _box(dynamics, history, means, self.hints.get(magnitude, FIRST_DEPTH))
        weight, forward = box.weigh()
        self.hints[magnitude] = box.depth
        return weight, box, forward

    def _total(self, dynamics: Dynamics, means: Floats, weights: Iterable[float]) -> float:
        return math.fsum(weights) + float(_background(dynamics, means, self.pairs.n_jumps, self.pairs.duration))

    def loglike(self, dynamics: Dynamics) -> float:
        """Return the log-likelihood, -inf if the path is impossible."""
        magnitudes, means = self.pairs.magnitudes, dynamics.means(self.pairs.magnitudes)
        if not means.any(axis=1).all():
            return -math.inf
        return self._total(
            dynamics, means, [self._weigh(dynamics, *pair)[0] for pair in zip(magnitudes.tolist(), means, strict=True)]
        )

    def _expect_pair(self, dynamics: Dynamics, magnitude: int, means: Floats) -> Floats:
        """Return a pair's log weight, its two counts, its permanent arrivals and its exposure."""
        # Differences for the Hessian move one rate at a time, which leaves the other pairs as they were.
        key, recent = (*means, dynamics.phi, dynamics.permanent_share), self.hints.get(("recent", magnitude), {})
        if key not in recent:
            weight, box, forward = self._weigh(dynamics, magnitude, means)
            spells, sides = np.append(box.gaps, box.last_spell), np.append(box.sides, 0)
            counts, permanent, exposure = np.zeros(2), 0.0, 0.0
            for rows, moments, causes in box.smooth(forward):
                counts += np.bincount(sides[rows], causes[:, ARRIVAL] + causes[:, PERMANENT], 2)
                permanent += causes[:, PERMANENT].sum()
                exposure += np.sum(spells[rows] * (moments[:, 0] + moments[:, 1]))
            counts = (counts + moments[0, :2]) * (means > 0)  # rounding must not count a size that has no rate
            answer = np.array([weight, *counts, permanent, exposure])
            recent = self.hints["recent", magnitude] = dict([*recent.items(), (key, answer)][-10:])
        return recent[key]

    def expect(self, dynamics: Dynamics) -> tuple[float, Statistics | None]:
        """Return the log-likelihood and the expected statistics."""
        pairs = self.pairs
        means = dynamics.means(pairs.magnitudes)
        if not means.any(axis=1).all():
            return -math.inf, None
        answers = [self._expect_pair(dynamics, *pair) for pair in zip(pairs.magnitudes.tolist(), means, strict=True)]
        table = np.reshape(answers, (-1, 5))
        loglike, counts = self._total(dynamics, means, table[:, 0]), table[:, 1:3]
        permanent, exposure = table[:, 3:].sum(axis=0)

        # Sizes that never jump have only the initial events that outlive the window.
        keep = (1 - dynamics.permanent_share) * math.exp(-dynamics.phi * pairs.duration)
        cut = dynamics.basis.reach(1e-10 * dynamics.phi / max(keep, 1e-300), max(pairs.largest, 64))
        others, lasting = dynamics.pairs_within(cut)
        still = pairs.find(others) < 0
        sizes = np.outer(np.append(pairs.magnitudes, others[still]), [1, -1]).ravel()
        exposure += keep * lasting[still].sum() * pairs.duration
        counts = np.append(counts, keep * lasting[still])
        return loglike, Statistics(sizes, counts, permanent, exposure, pairs.n_jumps, pairs.duration)

    def posterior(self, dynamics: Dynamics) -> Posterior:
        """Return the smoothing distribution."""
        magnitudes, means = _followed(dynamics, self.pairs.largest)
        boxes = [self._weigh(dynamics, *pair)[1] for pair in zip(magnitudes.tolist(), means, strict=True)]
        return Posterior(Coupling.independent(magnitudes), [[(1.0, box)] for box in boxes])

    def tracker(self, dynamics: Dynamics, start: float, headroom: int) -> Tracker:
        """Return a filter at the start of the path."""
        return Boxes(dynamics, start, _followed(dynamics, self.pairs.largest)[0], FIRST_DEPTH * headroom)


class Boxes(Tracker):
    """The filter of a fleeting price: a box for each pair."""

    def __init__(self, dynamics: Dynamics, start: float, magnitudes: Ints, depth: float) -> None:
        self.dynamics, self.start, self.depth, self.n_jumps = dynamics, start, depth, 0
        self.magnitudes, self.rates = np.empty(0, dtype=np.int64), np.empty((0, 2, 2))
        #: For each pair: its cells, their corner and scale, and the time of its last jump.
        self.states: list[tuple[Floats, Ints, float, float]] = []
        self._follow(magnitudes)

    def _follow(self, magnitudes: Ints) -> None:
        for magnitude, means in zip(magnitudes, self.dynamics.means(magnitudes), strict=True):
            box = _box(self.dynamics, _STILL, means, self.depth)
            self.states.append((*box.start(), self.start))
            self.magnitudes = np.append(self.magnitudes, magnitude)
            self.rates = np.vstack([self.rates, [box.rates]])

    def feed(self, times: Floats, jumps: Ints, done: Ints, at: Floats) -> tuple[Floats, Floats]:
        """Take in jumps and answer queries."""
        sizes = np.abs(jumps)
        self._follow(np.setdiff1d(sizes, self.magnitudes))
        answers = np.empty((len(self.states), len(done), 7))
        for pair, (box, corner, scale, latest) in enumerate(self.states):
            own = np.flatnonzero(sizes == self.magnitudes[pair])
            instants, own_done = np.append(latest, times[own]), np.searchsorted(own, done)
            history = (jumps[own] < 0).view(np.int8), np.diff(instants)
            rates = self.rates[pair], self.dynamics.phi, self.depth
            queries = own_done, at - instants[own_done], answers[pair]
            box, change = interruptibly(track_box, box, corner, *history, *rates, *queries)
            if math.isnan(change) or not (answers[pair, :, 6] <= TOUCH_TOLERANCE).all():
                raise TooNarrowError
            answers[pair, :, 5] += scale
            self.states[pair] = box, corner, scale + change, instants[-1]
        background = _background(self.dynamics, self.rates.sum(axis=2), self.n_jumps + done, at - self.start)
        self.n_jumps += len(jumps)
        return answers[:, :, 5].sum(axis=0) + background, answers[:, :, :5].transpose(1, 0, 2)

    def law(self, time: float) -> HiddenLaw:
        """Return the law of the counts, given no more jumps until `time`."""
        self.look(time)
        laws = [
            PairLaw.on_box(corner, weigh_box(box, corner, self.dynamics.phi * (time - latest), self.depth)[0])
            for box, corner, _, latest in self.states
        ]
        return HiddenLaw.independent(self.magnitudes, laws)

    def cells_per_jump(self) -> int:
        """Return roughly the work of one jump with its query."""
        return sum(4 * state[0].size + 50 for state in self.states) + 1
