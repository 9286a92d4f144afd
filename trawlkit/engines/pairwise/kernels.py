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
def log_pairs(shared: Floats, unshared: Floats, lags: Ints, firsts: Ints, seconds: Ints, result: Floats) -> float:
    """Fill in the log of the sum over k of ``shared[k] unshared[first - k] unshared[second - k]``, for sorted `lags`.

    The tables hold log laws, a row per lag. Returns the largest log share of a term at an end of `shared`.
    """
    common, alone = np.empty(shared.shape[1]), np.empty(unshared.shape[1])
    current, worst = -1, -np.inf
    peak, alone_peak, low, high, alone_low, alone_high = 0.0, 0.0, 0, 0, 0, 0
    for n in range(len(lags)):
        lag, a, b = lags[n], min(firsts[n], seconds[n]), max(firsts[n], seconds[n])
        if lag != current:
            peak, low, high = _bulk(shared[lag], common)
            alone_peak, alone_low, alone_high = _bulk(unshared[lag], alone)
            current = lag
        total = 0.0
        for k in range(max(low, b - alone_high), min(high, a - alone_low) + 1):
            total += common[np.uint64(k)] * alone[np.uint64(a - k)] * alone[np.uint64(b - k)]
        first, last = max(0, b - len(alone) + 1), min(len(common) - 1, a)
        if total > 1e-26:
            result[n] = math.log(total) + peak + 2.0 * alone_peak
        else:  # far in the tails, where the terms left out above could matter
            best, total = -np.inf, 0.0
            for k in range(first, last + 1):
                best = max(best, shared[lag, k] + unshared[lag, a - k] + unshared[lag, b - k])
            for k in range(first, last + 1):
                term = shared[lag, k] + unshared[lag, a - k] + unshared[lag, b - k] - best
                total += math.exp(term) if term > -45.0 else 0.0
            result[n] = best + math.log(total)
        for k in (first, last):
            if first <= last and result[n] > -np.inf:
                worst = max(worst, shared[lag, k] + unshared[lag, a - k] + unshared[lag, b - k] - result[n])
    return worst
