"""The compiled convolution that ties the size pairs' starting levels to the first value.

Pair m has a log weight for each starting level k in its span, stored at ``weights[slots[m] + k]``.
The likelihood sums their products over all choices with ``sum(m k) = target``.
"""

import math

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.compiled import kernel

#: The most terms in one convolution.
MAX_TERMS = 400_000_000
# A level is dropped when it can add at most exp(-_MARGIN) of the likelihood.
_MARGIN = 30.0


@kernel
def _find_tilt(magnitudes: Ints, slots: Ints, spans: Ints, weights: Floats, target: int) -> float:
    """Find t such that the levels that maximise ``weight + t m k`` roughly add up to the target.

    Any t gives a valid bound on what a level can add. This one gives a tight bound, as the weights are
    concave in k. Returns NaN if the spans cannot reach the target.
    """
    best, excess = spans[:, 0].copy(), -target
    for pair in range(len(magnitudes)):
        for level in range(spans[pair, 0], spans[pair, 1] + 1):
            if weights[slots[pair] + level] > weights[slots[pair] + best[pair]]:
                best[pair] = level
        if weights[slots[pair] + best[pair]] == -np.inf:
            return np.nan
        excess += magnitudes[pair] * best[pair]
    way, cheapest = -1 if excess > 0 else 1, 0.0
    while way * excess < 0:
        chosen, cheapest = -1, np.inf
        for pair in range(len(magnitudes)):
            if spans[pair, 0] <= best[pair] + way <= spans[pair, 1]:
                here = slots[pair] + best[pair]
                cost = (weights[here] - weights[here + way]) / magnitudes[pair]
                if cost < cheapest:
                    chosen, cheapest = pair, cost
        if chosen < 0:
            return np.nan
        best[chosen] += way
        excess += way * magnitudes[chosen]
    return way * cheapest


@kernel
def log_convolve(table: Floats, shift: int, size: int, weights: Floats, result: Floats) -> None:
    """Set ``result[s]`` to the log of the sum over k of ``exp(table[s + shift - size k] + weights[k])``."""
    for s in range(len(result)):
        source = s + shift
        first, last = max(0, -((len(table) - 1 - source) // size)), min(len(weights) - 1, source // size)
        best, total = -np.inf, 0.0
        for k in range(first, last + 1):
            best = max(best, table[source - size * k] + weights[k])
        for k in range(first, last + 1):
            term = table[source - size * k] + weights[k] - best
            if term > -40.0:
                total += math.exp(term)
        result[s] = best + math.log(total)


@kernel
def _convolve(magnitudes: Ints, slots: Ints, live: Ints, weights: Floats, target: int, posterior: Floats) -> float:
    """Return the log-likelihood over the `live` spans and fill their `posterior`; NaN if it is too big."""
    settled, reach, count = 0.0, 0, 0
    for pair in range(len(magnitudes)):
        target -= magnitudes[pair] * live[pair, 0]
        reach += magnitudes[pair] * (live[pair, 1] - live[pair, 0])
        if live[pair, 0] == live[pair, 1]:
            settled += weights[slots[pair] + live[pair, 0]]
            posterior[slots[pair] + live[pair, 0]] = 1.0
        else:
            count += 1
    if not 0 <= target <= reach:
        return -np.inf
    if count == 0:
        return settled

    # Stage n holds the partial sums of the first n open pairs that can still lead to the target.
    pairs, lowest, starts = (
        np.empty(count, np.int64),
        np.zeros(count + 1, np.int64),
        np.zeros(count + 2, np.int64),
    )
    starts[1], stage, covered, terms = 1, 0, 0, 0
    for pair in range(len(magnitudes)):
        if live[pair, 0] < live[pair, 1]:
            pairs[stage] = pair
            covered += magnitudes[pair] * (live[pair, 1] - live[pair, 0])
            stage += 1
            lowest[stage] = max(0, target - (reach - covered))
            length = min(covered, target) - lowest[stage] + 1
            starts[stage + 1] = starts[stage] + length
            terms += length * (live[pair, 1] - live[pair, 0] + 8)
    if terms > MAX_TERMS:
        return np.nan
    tables = np.zeros(starts[-1])
    for n in range(count):
        pair = pairs[n]
        own = weights[slots[pair] + live[pair, 0] : slots[pair] + live[pair, 1] + 1]
        before, after = tables[starts[n] : starts[n + 1]], tables[starts[n + 1] : starts[n + 2]]
        log_convolve(before, lowest[n + 1] - lowest[n], magnitudes[pair], own, after)
    if tables[-1] == -np.inf:
        return -np.inf

    chances = np.zeros(len(tables))
    chances[-1] = 1.0
    for n in range(count - 1, -1, -1):
        pair = pairs[n]
        first = slots[pair] + live[pair, 0]
        for cell in range(starts[n + 1], starts[n + 2]):
            if chances[cell] > 1e-22:
                source = cell - starts[n + 1] + lowest[n + 1] - lowest[n] + starts[n]
                for slot in range(first, slots[pair] + live[pair, 1] + 1):
                    if starts[n] <= source < starts[n + 1]:
                        term = tables[source] + weights[slot] - tables[cell]
                        if term > -50.0:
                            chance = chances[cell] * math.exp(term)
                            chances[source] += chance
                            posterior[slot] += chance
                    source -= magnitudes[pair]
    for n in range(count):  # large log weights leave rounding in the sum
        pair = pairs[n]
        own = posterior[slots[pair] + live[pair, 0] : slots[pair] + live[pair, 1] + 1]
        total = own.sum()
        for k in range(len(own)):
            own[k] /= total
    return settled + tables[-1]


@kernel
def mix(
    magnitudes: Ints, slots: Ints, spans: Ints, weights: Floats, target: int, posterior: Floats, live: Ints
) -> float:
    """Return the log-likelihood, and fill each level's `posterior` and each pair's `live` span.

    Levels outside the live span provably do not matter. So the result is exact if each live span stops
    short of the ends of the span given, or those ends are hard bounds. NaN means too many terms.
    """
    tilt = _find_tilt(magnitudes, slots, spans, weights, target)
    depth = _MARGIN + 10.0
    while True:
        ceiling, hidden = -tilt * target, False
        for pair in range(len(magnitudes)):
            slot, lean = slots[pair], tilt * magnitudes[pair]
            low, high, best = spans[pair, 0], spans[pair, 1], -np.inf
            for level in range(low, high + 1):
                posterior[slot + level] = 0.0
                best = max(best, weights[slot + level] + lean * level)
            while weights[slot + low] + lean * low < best - depth:
                hidden |= weights[slot + low] > -np.inf
                low += 1
            while weights[slot + high] + lean * high < best - depth:
                hidden |= weights[slot + high] > -np.inf
                high -= 1
            live[pair, 0], live[pair, 1] = low, high
            if high > low:
                total = 0.0
                for level in range(low, high + 1):
                    total += math.exp(weights[slot + level] + lean * level - best)
                best += math.log(total)
            ceiling += best
        if math.isnan(tilt):
            return -np.inf
        result = _convolve(magnitudes, slots, live, weights, target, posterior)
        needed = ceiling - result + _MARGIN
        if math.isnan(result) or needed <= depth or not hidden:
            return result
        depth = needed + 1.0 if needed < np.inf else 4.0 * depth


@kernel
def widen(spans: Ints, live: Ints, bounds: Ints) -> bool:
    """Extend, within `bounds`, each span that its live part reaches the end of. Tell if any changed."""
    changed = False
    for pair in range(len(spans)):
        step = 1 + (live[pair, 1] - live[pair, 0]) // 2
        if live[pair, 0] == spans[pair, 0] > bounds[pair, 0]:
            spans[pair, 0], changed = max(spans[pair, 0] - step, bounds[pair, 0]), True
        if live[pair, 1] == spans[pair, 1] < bounds[pair, 1]:
            spans[pair, 1], changed = min(spans[pair, 1] + step, bounds[pair, 1]), True
    return changed


@kernel
def surround(live: Ints, bounds: Ints, margin: int) -> Ints:
    """Return the live spans with a `margin` on either side, moved inside `bounds`."""
    spans = np.empty_like(live)
    for pair in range(len(live)):
        for end in range(2):
            level = live[pair, end] + (2 * end - 1) * margin
            spans[pair, end] = min(max(level, bounds[pair, 0]), bounds[pair, 1])
    return spans


@kernel
def lay_out(spans: Ints) -> tuple[Ints, int]:
    """Return `slots` that pack the spans one after another, and their total length."""
    slots, length = np.empty(len(spans), np.int64), 0
    for pair in range(len(spans)):
        slots[pair] = length - spans[pair, 0]
        length += spans[pair, 1] - spans[pair, 0] + 1
    return slots, length
