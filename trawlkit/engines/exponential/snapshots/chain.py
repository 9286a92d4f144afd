"""The likelihood and the filter of one sampled series."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from trawlkit.arrays import Floats, Ints
from trawlkit.compiled import CELLS_PER_CALL
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.exponential.dynamics import Dynamics
from trawlkit.engines.exponential.recursion import EDGE_TOLERANCE, wider
from trawlkit.engines.exponential.snapshots.kernels import filter_samples, log_transitions, transition_table
from trawlkit.errors import LimitError
from trawlkit.messages import remedy

#: The most cells in the tables of transitions.
MAX_TRANSITIONS = 60_000_000
#: The one size pair.
UNIT = np.ones(1, dtype=np.int64)


def log_prior(counts: Ints, means: Floats) -> Floats:
    """Return the stationary log probability of counts, which lie along the last axis."""
    return (xlogy(counts, means) - means - gammaln(counts + 1)).sum(axis=-1)


class Run(NamedTuple):
    """A pass of the filter: each value's log probability given the past, and its window's corner and log law."""

    log_chances: Floats
    corners: Ints
    log_laws: Floats


class SampleChain:
    """Levels at increasing times, which are given as the `gaps` between them."""

    def __init__(self, levels: Ints, gaps: Floats) -> None:
        self.levels = levels
        self.gaps, self.kinds = np.unique(gaps, return_inverse=True)
        #: How many times wider than the first guess the window had to be.
        self.hints = {"stretch": 1.0}

    @classmethod
    def of(cls, series: SampledSeries, backwards: bool = False) -> SampleChain:
        """Take the values of a series that are not missing."""
        rows, levels = series.observed()
        way = -1 if backwards else 1
        return cls(levels[::way], np.diff(series.steps[rows])[::way] * series.dt)

    @cached_property
    def _moves(self) -> tuple[Ints, Ints]:
        """The distinct transitions (kind of gap, count before, count after), and which one each step is."""
        counts = np.abs(self.levels)
        span = int(counts.max() - counts.min()) + 1
        keys = (self.kinds * float(span) + (counts[:-1] - counts.min())) * span + (counts[1:] - counts.min())
        if keys.max(initial=0) > 2**53:
            raise LimitError("The values span too wide a range for the exact likelihood. Use coarser units.")
        _, first, position = np.unique(keys, return_index=True, return_inverse=True)
        return np.array([self.kinds[first], counts[first], counts[first + 1]]), position

    @cached_property
    def _move_counts(self) -> Ints:
        return np.bincount(self._moves[1])

    def loglike(self, dynamics: Dynamics) -> float:
        """Return the log-likelihood."""
        means = dynamics.means(UNIT)[0]
        if means.all():
            return float(self.run(dynamics).log_chances.sum())
        first, moves = self._observed_count(means, dynamics.phi)
        return first + float((moves * self._move_counts).sum())

    def _observed_count(self, means: Floats, phi: float) -> tuple[float, Floats]:
        """Return the log probabilities of the first value and of the distinct transitions."""
        kinds, before, after = self._moves[0]
        if (self.levels.min() < 0 and not means[1]) or (self.levels.max() > 0 and not means[0]):
            return -math.inf, np.zeros(len(kinds))
        logs = np.empty(len(kinds))
        for kind, gap in enumerate(self.gaps):
            chosen = kinds == kind
            logs[chosen] = log_transitions(before[chosen], after[chosen], phi * gap, means.sum())
        return float(log_prior(np.abs(self.levels[:1]), means.sum())), logs

    def run(self, dynamics: Dynamics, keep: bool = False, width: int = 0) -> Run:
        """Filter, widening the window until it is exact. The laws are kept only with `keep`."""
        means, levels = dynamics.means(UNIT)[0], self.levels
        floors = np.maximum(np.outer(levels, [1, -1]), 0)
        if not means.all():
            first, moves = self._observed_count(means, dynamics.phi)
            return Run(np.append(first, moves[self._moves[1]]), floors, np.zeros((len(levels), 1)))
        modes = 0.5 * (np.sqrt(levels**2.0 + 4 * means.prod()) - np.abs(levels))
        spread = math.sqrt(np.max(modes * (modes + np.abs(levels)) / (2 * modes + np.abs(levels) + 1e-300)))
        guess = 7 + 15 * spread
        width = max(width, int(guess * self.hints["stretch"]))
        while True:
            lowest = np.maximum(np.minimum(modes, 1e15).astype(np.int64) - width // 2, 0)
            corners = floors + lowest[:, None]
            terms, laws, edge = self._filter(corners, lowest == 0, width, means, dynamics.phi, keep)
            if edge <= EDGE_TOLERANCE:
                return Run(terms, corners, laws)
            width = wider(width, edge)
            self.hints["stretch"] = min((width + 0.5) / guess, 4.0)

    def _filter(
        self, corners: Ints, is_floor: np.ndarray, width: int, means: Floats, phi: float, keep: bool
    ) -> tuple[Floats, Floats, float]:
        firsts, lengths = corners.min(axis=0), np.ptp(corners, axis=0) + width
        if max(len(self.gaps), 1) * float((lengths**2.0).sum()) > MAX_TRANSITIONS:
            raise LimitError(
                f"The exact likelihood needs more than {MAX_TRANSITIONS:,} transition probabilities here, which is "
                + remedy("the limit. Check the data for outliers, or use {method}.", method="pairwise")
            )
        logs = [
            np.reshape([transition_table(first, n, first, n, phi * gap, mean) for gap in self.gaps], (-1, n, n))
            for first, n, mean in zip(firsts, lengths, means, strict=True)
        ]
        tables = (*logs, *map(np.exp, logs))
        terms, laws = np.empty(len(corners)), np.empty((len(corners) if keep else 0, width))
        state = np.zeros((2, width))
        state[0] = log_prior(corners[0] + np.arange(width)[:, None], means)
        terms[0] = np.logaddexp.reduce(state[0])
        state[0] -= terms[0]
        state[1, [0, -1]] = not is_floor[0], True
        laws[:1], edge = state[0], float(np.exp(state[0]) @ state[1])
        length, offsets = 1 + CELLS_PER_CALL // (width + 10) ** 2, corners - firsts
        for n in range(0, len(self.kinds), length):
            steps, ends = slice(n, n + length), slice(n + 1, n + length + 1)
            if edge <= EDGE_TOLERANCE:
                edge = filter_samples(
                    state, offsets[n:], is_floor[n:], self.kinds[steps], *tables, terms[ends], laws[ends]
                )
        return terms, laws, edge
