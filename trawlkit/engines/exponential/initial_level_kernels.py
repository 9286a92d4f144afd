"""The compiled convolution that ties the size pairs' starting levels to the first value.

Pair m has a log weight for each starting level k in its span, stored at ``weights[slots[m] + k]``.
The likelihood sums their products over all choices with ``sum(m k) = target``.
"""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.compiled import brief_kernel, inlined_kernel, kernel

#: The most terms in one convolution.
MAX_TERMS = 400_000_000
# A level is dropped when it can add at most exp(-_MARGIN) of the likelihood.
_MARGIN = 30.0
#: The first try goes this much deeper, since the bound is seldom tight.
_EXTRA_DEPTH = 10.0
#: Terms this far below the largest, in logs, are left out: of the bound, of a sum, and of a share of a chance.
_BOUND_DEPTH = 20.0
_SUM_DEPTH = 40.0
_SHARE_DEPTH = 50.0
_NEGLIGIBLE_CHANCE = 1e-22
_NEWTON_STEPS = 40
#: An entry of a table costs as much as so many terms, beside its own.
_TERMS_OF_AN_ENTRY = 8
_FIRST_ROOM = 256


@kernel
def _find_tilt(magnitudes: Ints, slots: Ints, spans: Ints, weights: Floats, target: int) -> float:
    """Find t such that the levels that maximise ``weight + t m k`` roughly add up to the target.

    Any t gives a valid bound on what a level can add. This one gives a tight bound, as the weights are
    concave in k. Returns NaN if the spans cannot reach the target.
    """
    best = spans[:, 0].copy()
    excess = -target
    for pair in range(len(magnitudes)):
        for level in range(spans[pair, 0], spans[pair, 1] + 1):
            if weights[slots[pair] + level] > weights[slots[pair] + best[pair]]:
                best[pair] = level
        if weights[slots[pair] + best[pair]] == -np.inf:
            return np.nan
        excess += magnitudes[pair] * best[pair]
    way = -1 if excess > 0 else 1
    cheapest = 0.0
    while way * excess < 0:
        chosen = -1
        cheapest = np.inf
        for pair in range(len(magnitudes)):
            if spans[pair, 0] <= best[pair] + way <= spans[pair, 1]:
                here = slots[pair] + best[pair]
                cost = (weights[here] - weights[here + way]) / magnitudes[pair]
                if cost < cheapest:
                    chosen = pair
                    cheapest = cost
        if chosen < 0:
            return np.nan
        best[chosen] += way
        excess += way * magnitudes[chosen]
    return way * cheapest


@kernel
def _ceiling(
    magnitudes: Ints, slots: Ints, spans: Ints, weights: Floats, target: int, tilt: float
) -> tuple[float, float, float]:
    """Return Chernoff's bound on the log-likelihood at a tilt, with its first two derivatives."""
    bound = -tilt * target
    slope = -float(target)
    curvature = 0.0
    for pair in range(len(magnitudes)):
        size = magnitudes[pair]
        best = -np.inf
        mode = 0
        for level in range(spans[pair, 0], spans[pair, 1] + 1):
            if weights[slots[pair] + level] + tilt * size * level > best:
                best = weights[slots[pair] + level] + tilt * size * level
                mode = level
        total = first = second = 0.0
        for level in range(spans[pair, 0], spans[pair, 1] + 1):
            term = weights[slots[pair] + level] + tilt * size * level - best
            if term > -_BOUND_DEPTH:
                term = math.exp(term)
                total = total + term
                first = first + term * (level - mode)
                second = second + term * (level - mode) ** 2
        bound = bound + best + math.log(total)
        slope = slope + size * (mode + first / total)
        curvature += size * size * (second / total - (first / total) ** 2)
    return bound, slope, curvature


@kernel
def best_tilt(magnitudes: Ints, slots: Ints, spans: Ints, weights: Floats, target: int) -> tuple[float, float]:
    """Return the tilt under which the levels add up to about the target, NaN if none does, and the bound there."""
    tilt = _find_tilt(magnitudes, slots, spans, weights, target)
    if math.isnan(tilt):
        return tilt, 0.0
    # Lower the bound by Newton's method, which matters when many sizes are nearly as likely absent as not.
    bound, slope, curvature = _ceiling(magnitudes, slots, spans, weights, target, tilt)
    damping = 1.0
    for _ in range(_NEWTON_STEPS):
        if damping * slope * slope <= curvature or curvature < 1.0:
            break
        trial = tilt - damping * slope / curvature
        lower = _ceiling(magnitudes, slots, spans, weights, target, trial)
        if lower[0] < bound:
            tilt = trial
            bound, slope, curvature = lower
        else:
            damping /= 2
    return tilt, bound


@kernel
def log_convolve(table: Floats, shift: int, size: int, weights: Floats, result: Floats) -> None:
    """Set ``result[s]`` to the log of the sum over k of ``exp(table[s + shift - size k] + weights[k])``."""
    for s in range(len(result)):
        source = s + shift
        first = max(0, -((len(table) - 1 - source) // size))
        last = min(len(weights) - 1, source // size)
        best = -np.inf
        total = 0.0
        for k in range(first, last + 1):
            best = max(best, table[source - size * k] + weights[k])
        for k in range(first, last + 1):
            term = table[source - size * k] + weights[k] - best
            if term > -_SUM_DEPTH:
                total += math.exp(term)
        result[s] = best + math.log(total)


class _Stages(NamedTuple):
    """Stage n holds the log weights of the partial sums of the first n open pairs that can lead to the target."""

    #: All the stages, end to end; where each starts; and the first partial sum of each.
    tables: Floats
    starts: Ints
    lowest: Ints
    #: The log weight of the target: -inf if it cannot be reached, and NaN if there are too many terms.
    log_weight: float
    has_dropped: bool


@inlined_kernel
def _bright_range(table: Floats, tilt: float, depth: float) -> tuple[int, int, bool]:
    """Return the first and the last entry within `depth` of the best once tilted, and whether others were possible.

    The range is empty if no entry is possible.
    """
    best = -np.inf
    for entry in range(len(table)):
        best = max(best, table[entry] + tilt * entry)
    if best == -np.inf:
        return 0, -1, False
    has_dropped = False
    first = 0
    last = len(table) - 1
    while table[first] + tilt * first < best - depth:
        has_dropped |= table[first] > -np.inf
        first += 1
    while table[last] + tilt * last < best - depth:
        has_dropped |= table[last] > -np.inf
        last -= 1
    return first, last, has_dropped


@inlined_kernel
def _add_up(
    sizes: Ints, firsts: Ints, stops: Ints, weights: Floats, target: int, reach: int, tilt: float, depth: float
) -> _Stages:
    """Convolve the open pairs one after another. Each has a size, and its weights from a first slot to a stop."""
    count = len(sizes)
    lowest = np.zeros(count + 1, np.int64)
    starts = np.zeros(count + 2, np.int64)
    starts[1] = 1
    tables = np.zeros(_FIRST_ROOM)
    terms = 0
    has_dropped = False
    for n in range(count):
        by_level = weights[firsts[n] : stops[n]]
        most_added = sizes[n] * (len(by_level) - 1)
        reach -= most_added  # which leaves what the later pairs can add
        start = starts[n + 1]
        highest = lowest[n] + start - starts[n] - 1
        low = max(lowest[n], target - reach)
        length = min(highest + most_added, target) - low + 1
        terms += length * (len(by_level) + _TERMS_OF_AN_ENTRY)
        if length <= 0:
            return _Stages(tables, starts, lowest, -np.inf, has_dropped)
        if terms > MAX_TERMS:
            return _Stages(tables, starts, lowest, np.nan, has_dropped)
        if start + length > len(tables):
            tables = np.concatenate((tables, np.empty(start + length)))
        stage = tables[start : start + length]
        log_convolve(tables[starts[n] : start], low - lowest[n], sizes[n], by_level, stage)

        first, last, has_dropped_here = _bright_range(stage, tilt, depth)
        if last < first:
            return _Stages(tables, starts, lowest, -np.inf, has_dropped)
        has_dropped |= has_dropped_here
        for entry in range(first, last + 1):
            stage[entry - first] = stage[entry]
        lowest[n + 1] = low + first
        starts[n + 2] = start + last - first + 1
    return _Stages(tables[: starts[-1]], starts, lowest, tables[starts[-1] - 1], has_dropped)


@inlined_kernel
def _pass_back(stages: _Stages, sizes: Ints, firsts: Ints, stops: Ints, weights: Floats, posterior: Floats) -> None:
    """Share the chance of each partial sum among the levels of its last pair, from the target backwards."""
    tables, starts, lowest, _, _ = stages
    chances = np.zeros(len(tables))
    chances[-1] = 1.0
    for n in range(len(sizes) - 1, -1, -1):
        for cell in range(starts[n + 1], starts[n + 2]):
            if chances[cell] <= _NEGLIGIBLE_CHANCE:
                continue
            source = cell - starts[n + 1] + lowest[n + 1] - lowest[n] + starts[n]
            for slot in range(firsts[n], stops[n]):
                if starts[n] <= source < starts[n + 1]:
                    log_share = tables[source] + weights[slot] - tables[cell]
                    if log_share > -_SHARE_DEPTH:
                        chance = chances[cell] * math.exp(log_share)
                        chances[source] += chance
                        posterior[slot] += chance
                source -= sizes[n]
    for n in range(len(sizes)):  # large log weights leave rounding in the sum
        total = posterior[firsts[n] : stops[n]].sum()
        for slot in range(firsts[n], stops[n]):
            posterior[slot] /= total


@kernel
def _convolve(
    magnitudes: Ints, slots: Ints, live: Ints, weights: Floats, target: int, tilt: float, depth: float, chances: Floats
) -> tuple[float, bool]:
    """Return the log-likelihood over the `live` spans (NaN if it is too big), and fill their `chances`.

    Partial sums that lie `depth` below the best, once tilted, are dropped. Also tell whether any were.
    """
    # Count each level from the lowest of its span, and set aside the pairs that have only one.
    sizes = np.empty(len(magnitudes), np.int64)
    firsts = np.empty(len(magnitudes), np.int64)
    stops = np.empty(len(magnitudes), np.int64)
    settled = 0.0
    reach = 0
    count = 0
    for pair in range(len(magnitudes)):
        target -= magnitudes[pair] * live[pair, 0]
        reach += magnitudes[pair] * (live[pair, 1] - live[pair, 0])
        if live[pair, 0] == live[pair, 1]:
            settled += weights[slots[pair] + live[pair, 0]]
            chances[slots[pair] + live[pair, 0]] = 1.0
        else:
            sizes[count] = magnitudes[pair]
            firsts[count] = slots[pair] + live[pair, 0]
            stops[count] = slots[pair] + live[pair, 1] + 1
            count += 1
    if count == 0 or not 0 <= target <= reach:
        return settled if target == 0 else -np.inf, False

    stages = _add_up(sizes[:count], firsts, stops, weights, target, reach, tilt, depth)
    if stages.log_weight > -np.inf:
        _pass_back(stages, sizes[:count], firsts, stops, weights, chances)
    return settled + stages.log_weight, stages.has_dropped


@kernel
def mix(
    magnitudes: Ints, slots: Ints, spans: Ints, weights: Floats, target: int, posterior: Floats, live: Ints
) -> float:
    """Return the log-likelihood, and fill each level's `posterior` and each pair's `live` span.

    Chernoff's bound shows that the given levels outside the live span do not matter. So the result is exact if the
    spans end at hard bounds or, for weights that are log-concave, if each live span stops short of their ends.
    NaN means too many terms.
    """
    tilt, ceiling = best_tilt(magnitudes, slots, spans, weights, target)
    depth = _MARGIN + _EXTRA_DEPTH
    while True:
        hidden = False
        for pair in range(len(magnitudes)):
            slot = slots[pair]
            lean = tilt * magnitudes[pair]
            low = spans[pair, 0]
            high = spans[pair, 1]
            best = -np.inf
            for level in range(low, high + 1):
                posterior[slot + level] = 0.0
                best = max(best, weights[slot + level] + lean * level)
            while weights[slot + low] + lean * low < best - depth:
                hidden |= weights[slot + low] > -np.inf
                low += 1
            while weights[slot + high] + lean * high < best - depth:
                hidden |= weights[slot + high] > -np.inf
                high -= 1
            live[pair, 0] = low
            live[pair, 1] = high
        if math.isnan(tilt):
            return -np.inf
        result, trimmed = _convolve(magnitudes, slots, live, weights, target, tilt, depth, posterior)
        needed = ceiling - result + _MARGIN
        if math.isnan(result) or needed <= depth or not (hidden or trimmed):
            return result
        depth = needed + 1.0 if needed < np.inf else 4.0 * depth


@brief_kernel
def widen(spans: Ints, live: Ints, bounds: Ints) -> bool:
    """Extend, within `bounds`, each span that its live part reaches the end of. Tell if any changed."""
    changed = False
    for pair in range(len(spans)):
        step = 1 + (live[pair, 1] - live[pair, 0]) // 2
        if live[pair, 0] == spans[pair, 0] > bounds[pair, 0]:
            spans[pair, 0] = max(spans[pair, 0] - step, bounds[pair, 0])
            changed = True
        if live[pair, 1] == spans[pair, 1] < bounds[pair, 1]:
            spans[pair, 1] = min(spans[pair, 1] + step, bounds[pair, 1])
            changed = True
    return changed


@brief_kernel
def surround(live: Ints, bounds: Ints, margin: int) -> Ints:
    """Return the live spans with a `margin` on either side, moved inside `bounds`."""
    spans = np.empty_like(live)
    for pair in range(len(live)):
        for end in range(2):
            level = live[pair, end] + (2 * end - 1) * margin
            spans[pair, end] = min(max(level, bounds[pair, 0]), bounds[pair, 1])
    return spans


@brief_kernel
def lay_out(spans: Ints) -> tuple[Ints, int]:
    """Return `slots` that pack the spans one after another, and their total length."""
    slots = np.empty(len(spans), np.int64)
    length = 0
    for pair in range(len(spans)):
        slots[pair] = length - spans[pair, 0]
        length += spans[pair, 1] - spans[pair, 0] + 1
    return slots, length
