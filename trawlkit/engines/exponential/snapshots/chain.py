"""The likelihood and the filter of one sampled series."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from trawlkit.activity.areas import AreaTable
from trawlkit.activity.base import Activity
from trawlkit.arrays import Floats, Ints
from trawlkit.compiled import CELLS_PER_CALL
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.exponential.dynamics import Dynamics
from trawlkit.engines.exponential.recursion import EDGE_TOLERANCE, wider
from trawlkit.engines.exponential.snapshots.kernels import filter_samples, log_transitions, transition_table
from trawlkit.engines.spans import floored
from trawlkit.errors import LimitError
from trawlkit.messages import remedy

#: The most cells in the tables of one kind of transition.
MAX_TRANSITIONS = 60_000_000
_CELLS_AT_ONCE = 10_000_000
#: The one size pair.
UNIT = np.ones(1, dtype=np.int64)


def log_prior(counts: Ints, means: Floats) -> Floats:
    """Return the Poisson log probability of counts, which lie along the last axis."""
    return (xlogy(counts, means) - means - gammaln(counts + 1)).sum(axis=-1)


class Run(NamedTuple):
    """A pass of the filter: each value's log probability given the past, and its window's corner and log law."""

    log_chances: Floats
    corners: Ints
    log_laws: Floats


class Flow(NamedTuple):
    """For each kind of step, minus the log of the chance of surviving it, and the area of its newcomers."""

    losses: Floats
    fresh: Floats
    #: The area of the trawl at each value, or one for all.
    whole: Floats


class SampleChain:
    """The values of a series that are not missing, in order or `backwards`, and the kind of each step between them.

    Backwards, too, the counts are thinned and joined by Poisson newcomers. At constant rates nothing else changes.
    """

    def __init__(self, series: SampledSeries, arrivals: Activity | None, backwards: bool = False) -> None:
        (rows, levels), self._way = series.observed(), -1 if backwards else 1
        self.levels = levels[:: self._way]
        self._gaps, kinds = np.unique(np.diff(series.steps[rows]) * series.dt, return_inverse=True)
        self._table = None if arrivals is None else AreaTable(arrivals, Dataset((series,), False))
        if self._table is not None:
            self._steps, self._points = self._table.steps_of(0, rows), self._table.points_of(0, rows)
            self._step, gaps = series.dt / self._table.split, self._gaps[kinds]
            _, self._first, kinds = np.unique(
                self._points[1:] * len(self._gaps) + kinds, return_index=True, return_inverse=True
            )
            self._gaps = gaps[self._first]
        self.kinds = kinds[:: self._way]
        #: How many times wider than the first guess the window had to be.
        self.hints = {"stretch": 1.0}

    def flow(self, dynamics: Dynamics) -> Flow:
        """Return what the steps do under some rates."""
        losses = dynamics.phi * self._gaps
        if self._table is None:
            return Flow(losses, -np.expm1(-losses) / dynamics.phi, np.array([1 / dynamics.phi]))
        areas, steps = self._table.areas(dynamics.process.arrivals, dynamics.process.trawl), self._steps
        within = np.arange(steps[0] + 1, steps[-1] + 1)
        lasting = np.exp(dynamics.phi * self._step * (within - np.repeat(steps[1:], np.diff(steps))))
        fresh = np.add.reduceat(areas.fresh[0, self._table.points[0][within]] * lasting, steps[:-1] - steps[0])
        whole = floored(areas.whole[self._points])
        earlier, fresh = whole[self._first], floored(fresh[self._first], whole)
        if self._way < 0:
            losses, fresh = np.logaddexp(0.0, np.log(fresh / earlier) + losses), -earlier * np.expm1(-losses)
        return Flow(losses, fresh, whole[:: self._way])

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
        if (rates := dynamics.means(UNIT)[0] * dynamics.phi).all():
            return float(self.run(dynamics).log_chances.sum())
        first, moves = self._observed_count(rates, self.flow(dynamics))
        return first + float((moves * self._move_counts).sum())

    def _observed_count(self, rates: Floats, flow: Flow) -> tuple[float, Floats]:
        """Return the log probabilities of the first value and of the distinct transitions."""
        kinds, before, after = self._moves[0]
        if (self.levels.min() < 0 and not rates[1]) or (self.levels.max() > 0 and not rates[0]):
            return -math.inf, np.zeros(len(kinds))
        logs = log_transitions(before, after, flow.losses[kinds], rates.sum() * flow.fresh[kinds])
        return float(log_prior(np.abs(self.levels[:1]), rates.sum() * flow.whole[0])), logs

    def run(self, dynamics: Dynamics, keep: bool = False, width: int = 0) -> Run:
        """Filter, widening the window until it is exact. The laws are kept only with `keep`."""
        rates, levels, flow = dynamics.means(UNIT)[0] * dynamics.phi, self.levels, self.flow(dynamics)
        floors = np.maximum(np.outer(levels, [1, -1]), 0)
        if not rates.all():
            first, moves = self._observed_count(rates, flow)
            return Run(np.append(first, moves[self._moves[1]]), floors, np.zeros((len(levels), 1)))
        modes = 0.5 * (np.sqrt(levels**2.0 + 4 * (rates[0] * flow.whole) * (rates[1] * flow.whole)) - np.abs(levels))
        spread = math.sqrt(np.max(modes * (modes + np.abs(levels)) / (2 * modes + np.abs(levels) + 1e-300)))
        guess = 7 + 15 * spread
        width = max(width, int(guess * self.hints["stretch"]))
        while True:
            lowest = np.maximum(np.minimum(modes, 1e15).astype(np.int64) - width // 2, 0)
            corners = floors + lowest[:, None]
            terms, laws, edge = self._filter(corners, lowest == 0, width, rates, flow, keep)
            if edge <= EDGE_TOLERANCE:
                return Run(terms, corners, laws)
            width = wider(width, edge)
            self.hints["stretch"] = min((width + 0.5) / guess, 4.0)

    def _filter(
        self, corners: Ints, is_floor: np.ndarray, width: int, rates: Floats, flow: Flow, keep: bool
    ) -> tuple[Floats, Floats, float]:
        firsts, lengths = corners.min(axis=0), np.ptp(corners, axis=0) + width
        if (cells := float((lengths**2.0).sum())) > MAX_TRANSITIONS:
            raise LimitError(
                f"The exact likelihood needs more than {MAX_TRANSITIONS:,} transition probabilities here, which is "
                + remedy("the limit. Check the data for outliers, or use {method}.", method="pairwise")
            )
        terms, laws = np.empty(len(corners)), np.empty((len(corners) if keep else 0, width))
        state = np.zeros((2, width))
        state[0] = log_prior(corners[0] + np.arange(width)[:, None], rates * flow.whole[0])
        terms[0] = np.logaddexp.reduce(state[0])
        state[0] -= terms[0]
        state[1, [0, -1]] = not is_floor[0], True
        laws[:1], edge = state[0], float(np.exp(state[0]) @ state[1])
        length, offsets = 1 + CELLS_PER_CALL // (width + 10) ** 2, corners - firsts
        # Where there are too many kinds of step to tabulate at once, each step of a block gets its own table.
        is_pooled = len(flow.losses) <= max(_CELLS_AT_ONCE / cells, 1)
        length = length if is_pooled else min(length, int(_CELLS_AT_ONCE / cells) + 1)
        pooled = _tables(firsts, lengths, rates, flow, np.arange(len(flow.losses) * is_pooled))
        for n in range(0, len(self.kinds), length):
            kinds, ends, tables = self.kinds[n : n + length], slice(n + 1, n + length + 1), pooled
            if edge > EDGE_TOLERANCE:
                break
            if not is_pooled:
                distinct, kinds = np.unique(kinds, return_inverse=True)
                tables = _tables(firsts, lengths, rates, flow, distinct)
            edge = filter_samples(
                state, offsets[n:], is_floor[n:], np.ascontiguousarray(kinds), *tables, terms[ends], laws[ends]
            )
        return terms, laws, edge


def _tables(firsts: Ints, lengths: Ints, rates: Floats, flow: Flow, kinds: Ints) -> tuple[Floats, ...]:
    """Return the log transitions of the two counts for some kinds of step, and then their exponentials."""
    logs = [
        np.reshape(
            [transition_table(first, n, first, n, flow.losses[k], rate * flow.fresh[k]) for k in kinds], (-1, n, n)
        )
        for first, n, rate in zip(firsts, lengths, rates, strict=True)
    ]
    return *logs, *map(np.exp, logs)
