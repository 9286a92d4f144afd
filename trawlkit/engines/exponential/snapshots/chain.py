"""The likelihood and the filter of one sampled series."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trawlkit.activity.areas import AreaTable
from trawlkit.activity.base import Activity
from trawlkit.common.arrays import TINY, Floats, Ints
from trawlkit.common.errors import LimitError
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.exponential.dynamics import Dynamics
from trawlkit.engines.exponential.recursion import EDGE_TOLERANCE, wider
from trawlkit.engines.exponential.snapshots.kernels import log_transitions
from trawlkit.engines.exponential.snapshots.window import Flow, WindowFilter, log_prior
from trawlkit.engines.spans import floored

#: The one size pair.
UNIT = np.ones(1, dtype=np.int64)


class Run(NamedTuple):
    """A pass of the filter: each value's log probability given the past, and its window's corner and log law."""

    log_probs: Floats
    corners: Ints
    log_laws: Floats


class SampleChain:
    """The values of a series that are not missing, in order or `backwards`, and the kind of each step between them.

    Backwards, too, the counts are thinned and joined by Poisson newcomers. At constant rates nothing else changes.
    """

    def __init__(self, series: SampledSeries, arrivals: Activity | None, backwards: bool = False) -> None:
        rows, levels = series.observed()
        self._way = -1 if backwards else 1
        self.levels = levels[:: self._way]
        self._gaps, kinds = np.unique(np.diff(series.steps[rows]) * series.dt, return_inverse=True)
        self._table = None if arrivals is None else AreaTable(arrivals, Dataset((series,), False))
        if self._table is not None:
            self._steps = self._table.steps_of(0, rows)
            self._points = self._table.points_of(0, rows)
            self._step = series.dt / self._table.split
            gaps = self._gaps[kinds]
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
        areas = self._table.areas(dynamics.process.arrivals, dynamics.process.trawl)
        steps = self._steps
        within = np.arange(steps[0] + 1, steps[-1] + 1)
        lasting = np.exp(dynamics.phi * self._step * (within - np.repeat(steps[1:], np.diff(steps))))
        fresh = np.add.reduceat(areas.fresh[0, self._table.points[0][within]] * lasting, steps[:-1] - steps[0])
        whole = floored(areas.whole[self._points])
        earlier = whole[self._first]
        fresh = floored(fresh[self._first], whole)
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
            return float(self.run(dynamics).log_probs.sum())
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
        rates = dynamics.means(UNIT)[0] * dynamics.phi
        levels = self.levels
        flow = self.flow(dynamics)
        floors = np.maximum(np.outer(levels, [1, -1]), 0)
        if not rates.all():
            first, moves = self._observed_count(rates, flow)
            return Run(np.append(first, moves[self._moves[1]]), floors, np.zeros((len(levels), 1)))
        modes = 0.5 * (np.sqrt(levels**2.0 + 4 * (rates[0] * flow.whole) * (rates[1] * flow.whole)) - np.abs(levels))
        spread = math.sqrt(np.max(modes * (modes + np.abs(levels)) / (2 * modes + np.abs(levels) + TINY)))
        guess = min(7 + 15 * spread, modes.max() + 6 + 8 * spread)  # no count is below zero
        width = max(width, int(guess * self.hints["stretch"]))
        while True:
            lowest = np.maximum(np.minimum(modes, 1e15).astype(np.int64) - width // 2, 0)
            corners = floors + lowest[:, None]
            terms, edge, laws = WindowFilter(corners, lowest == 0, width, rates, flow, keep).run(self.kinds)
            if edge <= EDGE_TOLERANCE:
                return Run(terms, corners, laws)
            width = wider(width, edge)
            self.hints["stretch"] = min((width + 0.5) / guess, 4.0)
