"""The residuals of a path on which many events of several positive sizes are alive.

Given the starting count of each size, all the counts are known. So the likelihood so far is a sum over the starting
counts that add up to the first value, and a residual is the fall of its log across a spell. That sum is a convolution,
which is too dear to repeat at every jump. But with many events alive it is smooth, and a few terms of its Fourier
series give it. The convolution itself is done at both ends of each block of jumps, and the series grows to agree.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from trawlkit.common.arrays import Array, Floats, Ints, log
from trawlkit.common.compiled import kernel
from trawlkit.data.events import EventPath
from trawlkit.engines.exponential import initial_level_kernels
from trawlkit.engines.exponential.statistics import Dynamics


@kernel
def _transform(weights: Floats, table: Floats, first: int, last: int, spectrum: Floats) -> float:
    """Scale one size's weights to add up to 1, fill in their transform, and return the log of their sum before."""
    total = weights[first:last].sum()
    spectrum[:] = 0.0
    for slot in range(first, last):
        weight = weights[slot] = weights[slot] / total
        for column in range(len(spectrum)):
            spectrum[column] += weight * table[slot, column]
    return math.log(total)


@kernel
def _log_series(spectra: Array, terms: Array) -> float:
    products = terms.copy()
    for size in range(len(spectra)):
        for order in range(len(products)):
            products[order] *= spectra[size, order]
    return math.log(products.sum().real)


@kernel
def log_sums(
    weights: Floats, edges: Ints, lowest: Ints, table: Floats, terms: Array, losses: Floats, sizes: Ints, nets: Ints
) -> Floats:
    """Return the log sum at the start, and then just before and just after each jump.

    Size m has the `weights` from ``edges[m]`` on, for the counts from ``lowest[m]`` up. `table` holds each weight's
    waves, real and imaginary parts in turn, and `terms` the coefficients of their products.
    """
    spectra = np.empty((len(lowest), table.shape[1]))
    sums = np.empty(2 * len(losses) + 1)
    scale = 0.0
    for n in range(-1, len(losses)):
        loss = losses[n] if n >= 0 else 0.0
        decay = math.exp(-loss)
        for size in range(len(lowest)):
            factor = 1.0
            for slot in range(edges[size], edges[size + 1]):
                weights[slot] = weights[slot] * factor
                factor = factor * decay
            scale += _transform(weights, table, edges[size], edges[size + 1], spectra[size]) - loss * lowest[size]
        sums[2 * n + 2] = sums[max(2 * n + 1, 0)] = scale + _log_series(spectra.view(np.complex128), terms)
        if n >= 0 and sizes[n] >= 0:
            size = sizes[n]
            for slot in range(edges[size], edges[size + 1]):
                weights[slot] *= max(lowest[size] + slot - edges[size] + nets[n], 0)
            scale += _transform(weights, table, edges[size], edges[size + 1], spectra[size])
            sums[2 * n + 2] = scale + _log_series(spectra.view(np.complex128), terms)
    return sums


# With fewer events alive the filter is quick, and the sum is not smooth.
_CROWD = 50
# A block is short beside a lifetime, so the starting counts that matter within it also do at one of its ends.
_MOST_JUMPS = 512
_MOST_LIFETIMES = 0.2
_MOST_CELLS = 20_000_000
_TOLERANCE = 1e-10


class _Convolved(NamedTuple):
    """Log weights by slot, the log of their sum, and each size's span of the starting counts that matter."""

    weights: Floats
    log_sum: float
    live: Ints


class _StartingCounts:
    """Every possible starting count of each size. Count k of size number m has the slot ``slots[m] + k``."""

    def __init__(self, sizes: Ints, first_value: int) -> None:
        self.sizes = sizes
        self.first_value = first_value
        self.spans = np.column_stack([0 * sizes, first_value // sizes])
        self.slots, length = initial_level_kernels.lay_out(self.spans)
        self.numbers = np.repeat(np.arange(len(sizes)), self.spans[:, 1] + 1)
        self.counts = np.arange(length) - self.slots[self.numbers]
        self._stretch = 1.0

    def convolve(self, weights: Floats) -> _Convolved:
        live = self.spans.copy()
        arguments = (self.sizes, self.slots, self.spans, weights, self.first_value)
        return _Convolved(weights, initial_level_kernels.mix(*arguments, np.empty(len(weights)), live), live)

    def after(self, weights: Floats, loss: float, departures: Ints) -> Floats:
        """Weigh in a stretch of time, and departures as rows of the size's number and its net arrivals before."""
        weights = weights - loss * self.counts
        for (number, net), times in zip(*np.unique(departures, axis=0, return_counts=True), strict=True):
            slots = slice(self.slots[number], self.slots[number] + self.spans[number, 1] + 1)
            weights[slots] += times * log(np.maximum(self.counts[slots] + net, 0.0))
        return weights

    def centred(self, known: _Convolved) -> _Convolved:
        """Make each size's largest weight 1, so that a long path loses no digits."""
        tops = np.maximum.reduceat(known.weights, self.slots)
        return _Convolved(known.weights - tops[self.numbers], known.log_sum - tops.sum(), known.live)

    def falls(self, start: _Convolved, end: _Convolved, losses: Floats, numbers: Ints, nets: Ints) -> Floats | None:
        """Return the fall of the log sum over each spell of a block. `numbers` is -1 for an arrival."""
        tilt = initial_level_kernels.best_tilt(self.sizes, self.slots, self.spans, start.weights, self.first_value)[0]
        low = np.minimum(start.live, end.live)[:, 0]
        high = np.maximum(start.live, end.live)[:, 1]
        is_used = (high > 0) | np.isin(np.arange(len(high)), numbers)
        is_inside = (self.counts >= low[self.numbers]) & (self.counts <= high[self.numbers])
        slots = np.flatnonzero(is_used[self.numbers] & is_inside)
        lengths = (high - low + 1)[is_used]
        totals = (self.counts * self.sizes[self.numbers])[slots]
        firsts = np.cumsum(lengths) - lengths
        logs = start.weights[slots] + tilt * totals
        tops = np.maximum.reduceat(logs, firsts)
        scale = tops.sum() + start.weights[self.slots[~is_used]].sum() - tilt * self.first_value
        weights = np.exp(logs - np.repeat(tops, lengths))
        mass, first, second = (np.add.reduceat(weights * totals**power, firsts) for power in (0.0, 1.0, 2.0))
        spread = math.sqrt(max(np.sum(second / mass - (first / mass) ** 2), 1.0))
        positions = np.where(numbers < 0, -1, (np.cumsum(is_used) - 1)[numbers])
        while True:
            period = 2 * int(self._stretch * (6 * spread + self.sizes[is_used].max())) + 1
            orders = np.arange(min(int(24 * self._stretch**2), period // 2 + 1))
            if len(orders) * len(slots) > _MOST_CELLS:
                return None
            waves = np.exp(2j * np.pi * np.arange(period) / period)
            terms = waves[-orders * self.first_value % period] * np.where(orders, 2, 1) / period
            table = waves[np.outer(totals, orders) % period].view(float)
            edges = np.append(firsts, len(slots))
            sums = scale + log_sums(weights.copy(), edges, low[is_used], table, terms, losses, positions, nets)
            if np.isfinite(sums).all() and np.abs(sums[[0, -1]] - [start.log_sum, end.log_sum]).max() < _TOLERANCE:
                return sums[:-1:2] - sums[1::2]
            self._stretch *= 1.3
            if self._stretch > 30:
                return None


def crowded_residuals(dynamics: Dynamics, path: EventPath) -> Floats | None:
    """Return the intensity integrated between the jumps, or None if this is not such a path."""
    basis = dynamics.basis
    first_value = int(path.values[0])
    jumps = path.jumps
    if not basis.is_non_negative or dynamics.only_pair or min(dynamics.mean_alive, first_value) < _CROWD:
        return None
    sizes, means = dynamics.pairs_within(max(first_value, np.abs(jumps).max(initial=0)))
    starts = _StartingCounts(sizes, first_value)
    numbers = np.searchsorted(sizes, np.abs(jumps))
    gaps = np.diff(path.times)
    signs = np.sign(jumps)
    order = np.argsort(numbers, kind="stable")
    # The arrivals less the departures before each jump: of its own size, and of all sizes.
    nets = np.empty_like(jumps)
    running = np.cumsum(signs[order]) - signs[order]
    nets[order] = running - running[np.searchsorted(numbers[order], numbers[order])]
    residuals = gaps * (dynamics.total + dynamics.phi * (np.cumsum(signs) - signs))
    numbers[jumps > 0] = -1
    end = starts.convolve(starts.counts * np.log(means[starts.numbers, 0]) - gammaln(starts.counts + 1))
    done = 0
    while done < len(jumps):
        late = np.searchsorted(path.times, path.times[done] + _MOST_LIFETIMES / dynamics.phi)
        block = slice(done, min(late, done + _MOST_JUMPS, len(jumps)))
        start = starts.centred(end)
        losses = dynamics.phi * gaps[block]
        departures = np.column_stack([numbers[block], nets[block]])
        end = starts.convolve(starts.after(start.weights, losses.sum(), departures[jumps[block] < 0]))
        if not math.isfinite(start.log_sum + end.log_sum):
            return None
        if (falls := starts.falls(start, end, losses, numbers[block], nets[block])) is None:
            return None
        residuals[block] += falls * (losses > 0)
        done = block.stop
    return np.maximum(residuals, 0.0)
