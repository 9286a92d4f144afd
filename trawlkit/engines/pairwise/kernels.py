"""The compiled sum over the total that two values share."""

import math

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.compiled import kernel


@kernel
def _bulk(logs: Floats, scaled: Floats) -> tuple[float, int, int]:
    """Return the largest of `logs` and the range that is within e^-105 of it, over which `scaled` is filled."""
    peak, first, last = logs.max(), 0, len(logs) - 1
    while logs[first] < peak - 105.0:
        first += 1
    while logs[last] < peak - 105.0:
        last -= 1
    for k in range(first, last + 1):
        scaled[k] = math.exp(logs[k] - peak)
    return peak, first, last


@kernel
def log_pairs(
    shared: Floats, gone: Floats, fresh: Floats, cells: Ints, firsts: Ints, seconds: Ints, result: Floats
) -> float:
    """Fill in the log of the sum over k of ``shared[k] gone[first - k] fresh[second - k]``, for sorted `cells`.

    The tables hold log laws, a row per cell. `fresh` has no rows if it is the same as `gone`. Returns the largest log
    share of a term at an end of `shared`.
    """
    common, before, is_symmetric = np.empty(shared.shape[1]), np.empty(gone.shape[1]), not len(fresh)
    fresh, after = (gone, before) if is_symmetric else (fresh, np.empty(gone.shape[1]))
    current, worst = -1, -np.inf
    peak, low, high, gone_low, gone_high, fresh_low, fresh_high = 0.0, 0, 0, 0, 0, 0, 0
    for n in range(len(cells)):
        cell, a, b = cells[n], firsts[n], seconds[n]
        if cell != current:
            peak, low, high = _bulk(shared[cell], common)
            gone_peak, gone_low, gone_high = _bulk(gone[cell], before)
            fresh_peak, fresh_low, fresh_high = (
                (gone_peak, gone_low, gone_high) if is_symmetric else _bulk(fresh[cell], after)
            )
            current, peak = cell, peak + gone_peak + fresh_peak
        total = 0.0
        for k in range(max(low, a - gone_high, b - fresh_high), min(high, a - gone_low, b - fresh_low) + 1):
            total += common[np.uint64(k)] * before[np.uint64(a - k)] * after[np.uint64(b - k)]
        first, last = max(0, max(a, b) - len(before) + 1), min(len(common) - 1, a, b)
        if total > 1e-26:
            result[n] = math.log(total) + peak
        else:  # far in the tails, where the terms left out above could matter
            best, total = -np.inf, 0.0
            for k in range(first, last + 1):
                best = max(best, shared[cell, k] + gone[cell, a - k] + fresh[cell, b - k])
            for k in range(first, last + 1):
                term = shared[cell, k] + gone[cell, a - k] + fresh[cell, b - k] - best
                total += math.exp(term) if term > -45.0 else 0.0
            result[n] = best + math.log(total)
        for k in (first, last):
            if first <= last and result[n] > -np.inf:
                worst = max(worst, shared[cell, k] + gone[cell, a - k] + fresh[cell, b - k] - result[n])
    return worst
