"""The filter and the smoother of a sampled series, at its rows and between them."""

import math
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from trawlkit.arrays import Floats, Ints
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.exponential.count_laws import PairLaw
from trawlkit.engines.exponential.dynamics import Dynamics
from trawlkit.engines.exponential.snapshots.chain import UNIT, SampleChain, log_prior
from trawlkit.engines.exponential.snapshots.kernels import log_matmul, transition_table
from trawlkit.engines.interface import States
from trawlkit.engines.laws import Moments, Pmf


class SnapshotFilter(States):
    """The hidden counts at each time, given the samples up to that time."""

    def __init__(self, series: SampledSeries, dynamics: Dynamics) -> None:
        self.data, self._dynamics = series, dynamics
        self.loglike = SampleChain.of(series).loglike(dynamics)

    @cached_property
    def _windows(self) -> tuple[Ints, Floats]:
        """The corner and the log law of the window at each value that is not missing."""
        return SampleChain.of(self.data).run(self._dynamics, keep=True)[1:]

    @cached_property
    def _clock(self) -> tuple[Floats, Floats]:
        """The times of those values as given, and on the grid."""
        rows = self.data.observed()[0]
        return self.data.times[rows], self.data.steps[rows] * self.data.dt

    def _place(self, times: Floats) -> tuple[Ints, Floats]:
        """Return the latest value by each time (-1 if none), and the times on the grid."""
        on_grid = np.interp(times, self.data.times, self.data.steps) * self.data.dt
        return np.searchsorted(self._clock[0], times, side="right") - 1, on_grid

    def moments(self, times: Floats | None = None) -> Moments:
        (latest, on_grid), (corners, logs) = self._place(self.data.times if times is None else times), self._windows
        laws, cells = np.exp(logs[latest]), np.arange(logs.shape[1])
        mean = laws @ cells
        variance = (laws * (cells - mean[:, None]) ** 2).sum(axis=1)
        moments = np.column_stack([corners[latest] + mean[:, None], variance, variance])
        for query in np.flatnonzero(self._clock[1][latest] != on_grid):
            for side in (0, 1):
                table = self._between(side, latest[query], on_grid[query])
                moments[query, side] = table.probabilities @ table.values
                moments[query, 2 + side] = table.probabilities @ (table.values - moments[query, side]) ** 2
        return Moments.from_pairs(self._dynamics.basis, UNIT, moments[:, None])

    def marginal(self, size: int, time: float) -> Pmf:
        (latest,), (on_grid,) = self._place(np.array([time]))
        if self._clock[1][latest] == on_grid:
            return self.law(latest).marginal(int(size < 0))
        return self._between(int(size < 0), latest, on_grid)

    def law(self, position: int) -> PairLaw:
        """Return the law of the two counts at one of the values that are not missing."""
        corners, logs = self._windows
        return PairLaw.on_diagonal(corners[position], np.exp(logs[position]))

    def _between(self, side: int, latest: int, time: float) -> Pmf:
        """Return the law of a count at a time when the series has no value."""
        return self._carry(side, max(latest, 0), time - self._clock[1][latest] if latest >= 0 else math.inf)

    def _carry(self, side: int, position: int, elapsed: float) -> Pmf:
        """Return the law of a count some time away from a value, before or after: the chain is reversible."""
        if not self._dynamics.means(UNIT)[0, side]:
            return Pmf(0, np.ones(1))
        first, logs = self._spread(side, position, min(elapsed, 1e3 / self._dynamics.phi))
        return Pmf(first, np.exp(self._windows[1][position]) @ np.exp(logs))

    def _spread(self, side: int, position: int, elapsed: float, cover: Ints | None = None) -> tuple[int, Floats]:
        """Return log transitions from a window to the counts it can reach and those to `cover`."""
        corners, logs = self._windows
        mean, loss = self._dynamics.means(UNIT)[0, side], self._dynamics.phi * elapsed
        ends = corners[position, side] + np.array([0, logs.shape[1]])
        reached = np.append(mean + (ends - mean) * math.exp(-loss), [] if cover is None else cover)
        margin = 25 + 10 * math.sqrt(max(reached.max(), mean) * -math.expm1(-2 * loss))
        first, last = int(max(reached.min() - margin, 0)), int(reached.max() + margin)
        return first, transition_table(ends[0], logs.shape[1], first, last - first + 1, loss, mean)


class SnapshotSmoother(SnapshotFilter):
    """The hidden counts at each time, given all the samples."""

    @cached_property
    def _passes(self) -> tuple[Ints, Floats, Floats]:
        """The corners, the filtered log laws, and the log likelihood of the later values by cell.

        The chain is reversible, so the last is a filter run backwards, divided by the stationary law.
        """
        backward, width = np.empty((0, 0)), 0
        while True:
            corners, forward = SampleChain.of(self.data).run(self._dynamics, True, width)[1:]
            if forward.shape != backward.shape:
                backward = SampleChain.of(self.data, True).run(self._dynamics, True, forward.shape[1]).log_laws[::-1]
            if (width := backward.shape[1]) == forward.shape[1]:
                counts = corners[:, None] + np.arange(width)[:, None]
                return corners, forward, backward - log_prior(counts, self._dynamics.means(UNIT)[0])

    @cached_property
    def _windows(self) -> tuple[Ints, Floats]:
        corners, forward, backward = self._passes
        return corners, forward + backward - logsumexp(forward + backward, axis=1, keepdims=True)

    def _between(self, side: int, latest: int, time: float) -> Pmf:
        (corners, forward, backward), times = self._passes, self._clock[1]
        means, phi, width = self._dynamics.means(UNIT)[0], self._dynamics.phi, forward.shape[1]
        if not 0 <= latest < len(times) - 1 or not means[side]:
            return self._carry(side, max(latest, 0), abs(time - times[max(latest, 0)]))
        before, after = corners[latest], corners[latest + 1]
        ends = forward[latest, :, None] + backward[latest + 1]
        if means.all():
            loss = phi * (times[latest + 1] - times[latest])
            ends += transition_table(before[1 - side], width, after[1 - side], width, loss, means[1 - side])
        cover = np.array([before[side], after[side], before[side] + width, after[side] + width])
        first, outward = self._spread(side, latest, time - times[latest], cover)
        onward = transition_table(
            first, outward.shape[1], after[side], width, phi * (times[latest + 1] - time), means[side]
        )
        logs = np.logaddexp.reduce(log_matmul(np.ascontiguousarray(outward.T), ends) + onward, axis=1)
        return Pmf(first, np.exp(logs - np.logaddexp.reduce(logs)))
