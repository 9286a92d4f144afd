"""The exact likelihood of a fleeting price, given its first value.

The level says nothing of the counts, so the size pairs are independent.
"""

from __future__ import annotations

import math

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.data.truth import DEPARTURE, PERMANENT
from trawlkit.states.box_kernels import track_box, weigh_box
from trawlkit.states.dynamics import Dynamics
from trawlkit.states.engine import Engine, Posterior, TooNarrowError, Tracker
from trawlkit.states.law import Coupling, HiddenLaw, PairLaw
from trawlkit.states.pair_kernels import TOUCH_TOLERANCE
from trawlkit.states.recursions import FIRST_DEPTH, Box, History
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
    return (
        n_jumps * math.log(dynamics.phi)
        - dynamics.total * elapsed
        + others * np.expm1(-dynamics.phi * elapsed)
    )


class FleetingEngine(Engine):
    """The engine of `FleetingPriceModel`."""

    def _weigh(self, dynamics: Dynamics, magnitudes: Ints, means: Floats) -> tuple[float, list[Box]]:
        loglike = float(_background(dynamics, means, self.pairs.n_jumps, self.pairs.duration))
        boxes = []
        for magnitude, own, seen in zip(magnitudes, means, self.pairs.find(magnitudes), strict=True):
            boxes.append(
                _box(dynamics, self.pairs.history(seen), own, self.hints.get(magnitude, FIRST_DEPTH))
            )
            loglike += boxes[-1].weigh()
            self.hints[magnitude] = boxes[-1].depth
        return loglike, boxes

    def loglike(self, dynamics: Dynamics) -> float:
        """Return the log-likelihood, -inf if the path is impossible."""
        means = dynamics.means(self.pairs.magnitudes)
        return (
            self._weigh(dynamics, self.pairs.magnitudes, means)[0] if means.any(axis=1).all() else -math.inf
        )

    def expect(self, dynamics: Dynamics) -> tuple[float, Statistics | None]:
        """Return the log-likelihood and the expected statistics."""
        pairs = self.pairs
        means = dynamics.means(pairs.magnitudes)
        if not means.any(axis=1).all():
            return -math.inf, None
        loglike, boxes = self._weigh(dynamics, pairs.magnitudes, means)
        counts, permanent, exposure = np.zeros(means.shape), 0.0, 0.0
        for own, box in zip(counts, boxes, strict=True):
            spells, sides = np.append(box.gaps, box.last_spell), np.append(box.sides, 0)
            for rows, moments, causes in box.smooth():
                own += np.bincount(sides[rows], causes[:, DEPARTURE + 1 :].sum(axis=1), 2)
                permanent += causes[:, PERMANENT].sum()
                exposure += spells[rows] @ (moments[:, 0] + moments[:, 1])
            own += moments[0, :2]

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
        loglike, boxes = self._weigh(dynamics, magnitudes, means)
        return Posterior(loglike, Coupling.independent(magnitudes), [[(1.0, box)] for box in boxes])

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
            self.magnitudes, self.rates = (
                np.append(self.magnitudes, magnitude),
                np.vstack([self.rates, [box.rates]]),
            )

    def feed(self, times: Floats, jumps: Ints, done: Ints, at: Floats) -> tuple[Floats, Floats]:
        """Take in jumps and answer queries."""
        sizes = np.abs(jumps)
        self._follow(np.setdiff1d(sizes, self.magnitudes))
        answers = np.empty((len(self.states), len(done), 7))
        for pair, (box, corner, scale, latest) in enumerate(self.states):
            own = np.flatnonzero(sizes == self.magnitudes[pair])
            moments, own_done = np.append(latest, times[own]), np.searchsorted(own, done)
            box, change = track_box(
                *(box, corner, (jumps[own] < 0).view(np.int8), np.diff(moments)),
                *(
                    self.rates[pair],
                    self.dynamics.phi,
                    self.depth,
                    own_done,
                    at - moments[own_done],
                    answers[pair],
                ),
            )
            if math.isnan(change) or not (answers[pair, :, 6] <= TOUCH_TOLERANCE).all():
                raise TooNarrowError
            answers[pair, :, 5] += scale
            self.states[pair] = box, corner, scale + change, moments[-1]
        background = _background(self.dynamics, self.rates.sum(axis=2), self.n_jumps + done, at - self.start)
        self.n_jumps += len(jumps)
        return answers[:, :, 5].sum(axis=0) + background, answers[:, :, :5].transpose(1, 0, 2)

    def law(self, time: float) -> HiddenLaw:
        """Return the law of the counts, given no more jumps until `time`."""
        self.feed(np.empty(0), np.empty(0, np.int64), np.zeros(1, np.int64), np.array([time]))
        laws = [
            PairLaw.on_box(corner, weigh_box(box, corner, self.dynamics.phi * (time - latest), self.depth)[0])
            for box, corner, _, latest in self.states
        ]
        return HiddenLaw.independent(self.magnitudes, laws)

    def cells_per_jump(self) -> int:
        """Return roughly the work of one jump with its query."""
        return sum(4 * state[0].size + 50 for state in self.states) + 1
