"""Compiled sums for sampled series: transitions of a count, the filter, and pair probabilities."""

import math

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.compiled import kernel


@kernel
def log_transitions(before: Ints, after: Ints, loss: float, mean: float) -> Floats:
    """Return the log chance that a count goes from `before` to `after` in a time with ``phi t = loss``.

    Survivors are binomial and newcomers Poisson, for a stationary `mean`. The sum over the number of
    survivors runs outwards from its largest term.
    """
    leave = -math.expm1(-loss)
    fresh = mean * leave
    odds = math.exp(-loss) / (leave * fresh)
    result = np.empty(len(before))
    for n in range(len(before)):
        a, b = float(before[n]), float(after[n])
        linear = odds * (a + b) + 1.0
        root = math.sqrt((odds * (a - b)) ** 2 + 2.0 * odds * (a + b) + 1.0)
        mode = min(np.floor(2.0 * odds * a * b / (linear + root)), a, b)
        total, term, s = 1.0, 1.0, mode
        while term > 1e-18 and s < min(a, b):
            term *= odds * (a - s) * (b - s) / (s + 1.0)
            total, s = total + term, s + 1.0
        term, s = 1.0, mode
        while term > 1e-18 and s > 0:
            term *= s / (odds * (a - s + 1.0) * (b - s + 1.0))
            total, s = total + term, s - 1.0
        peak = math.lgamma(a + 1) - math.lgamma(mode + 1) - math.lgamma(a - mode + 1) - math.lgamma(b - mode + 1)
        peak += (a - mode) * math.log(leave) - mode * loss + (b - mode) * math.log(fresh) - fresh
        result[n] = peak + math.log(total)
    return result


@kernel
def transition_table(first: int, rows: int, first_after: int, columns: int, loss: float, mean: float) -> Floats:
    """Return `log_transitions` for consecutive counts. Each row adds one event, which stays or leaves."""
    lowest = max(0, first_after - rows)
    after = np.arange(lowest, first_after + columns)
    row = log_transitions(np.full(len(after), first), after, loss, mean)
    log_leave, table = math.log(-math.expm1(-loss)), np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            table[i, j] = row[first_after - lowest + j]
        for j in range(len(row) - 1, max(0, first_after - lowest - (rows - i)), -1):
            left, stayed = row[j] + log_leave, row[j - 1] - loss
            row[j] = max(left, stayed) + math.log1p(math.exp(-abs(left - stayed)))
        row[0] += log_leave
    return table


@kernel
def log_matmul(left: Floats, right: Floats) -> Floats:
    """Multiply two matrices of logarithms."""
    result = np.empty((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            best, total = -np.inf, 0.0
            for k in range(left.shape[1]):
                best = max(best, left[i, k] + right[k, j])
            for k in range(left.shape[1]):
                term = left[i, k] + right[k, j] - best
                total += math.exp(term) if term > -45.0 else 0.0
            result[i, j] = best + math.log(total)
    return result


@kernel
def filter_samples(
    state: Floats,
    corners: Ints,
    is_floor: np.ndarray,
    kinds: Ints,
    log_up: Floats,
    log_down: Floats,
    up: Floats,
    down: Floats,
    terms: Floats,
    laws: Floats,
) -> float:
    """Filter a window of counts from each sample to the next; return the worst chance of an edge.

    `state` holds the window's log law and, for each cell, the chance that an open edge was touched.
    `corners` index the tables of transitions, of which `kinds` picks one per step. `terms` receives the
    predictive log probabilities and `laws`, if it has rows, the log laws.
    """
    width, worst = state.shape[1], 0.0
    mass, touched = np.empty(width), np.empty(width)
    for n in range(len(kinds)):
        kind, a, c, b, d = kinds[n], corners[n, 0], corners[n, 1], corners[n + 1, 0], corners[n + 1, 1]
        mass[:], touched[:] = 0.0, 0.0
        for i in range(width):
            if state[0, i] > -700.0:
                weight, flag = math.exp(state[0, i]), state[1, i]
                ups, downs = up[kind, a + i, b : b + width], down[kind, c + i, d : d + width]
                for j in range(width):
                    term = weight * ups[j] * downs[j]
                    mass[j] += term
                    touched[j] += term * flag
        for j in range(width):
            best = 0.0
            if mass[j] < 1e-250:  # an outlier: redo this cell in logs
                best, mass[j], touched[j] = -np.inf, 0.0, 0.0
                for i in range(width):
                    best = max(best, state[0, i] + log_up[kind, a + i, b + j] + log_down[kind, c + i, d + j])
                for i in range(width):
                    term = math.exp(state[0, i] + log_up[kind, a + i, b + j] + log_down[kind, c + i, d + j] - best)
                    mass[j] += term
                    touched[j] += term * state[1, i]
            mass[j], touched[j] = best + math.log(mass[j]), touched[j] / mass[j]
        touched[width - 1] = 1.0
        if not is_floor[n + 1]:
            touched[0] = 1.0
        best, total, edge = mass.max(), 0.0, 0.0
        for j in range(width):
            term = math.exp(mass[j] - best)
            total, edge = total + term, edge + term * touched[j]
        terms[n], worst = best + math.log(total), max(worst, edge / total)
        for j in range(width):
            state[0, j], state[1, j] = mass[j] - terms[n], touched[j]
            if len(laws):
                laws[n, j] = state[0, j]
    return worst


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
def log_pairs(shared: Floats, own: Floats, lags: Ints, firsts: Ints, seconds: Ints, result: Floats) -> float:
    """Fill in the log of the sum over k of ``shared[k] own[first - k] own[second - k]``, for sorted `lags`.

    The tables hold log laws, a row per lag. Returns the largest log share of a term at an end of `shared`.
    """
    common, alone = np.empty(shared.shape[1]), np.empty(own.shape[1])
    current, worst = -1, -np.inf
    peak, own_peak, low, high, own_low, own_high = 0.0, 0.0, 0, 0, 0, 0
    for n in range(len(lags)):
        lag, a, b = lags[n], min(firsts[n], seconds[n]), max(firsts[n], seconds[n])
        if lag != current:
            peak, low, high = _bulk(shared[lag], common)
            own_peak, own_low, own_high = _bulk(own[lag], alone)
            current = lag
        total = 0.0
        for k in range(max(low, b - own_high), min(high, a - own_low) + 1):
            total += common[np.uint64(k)] * alone[np.uint64(a - k)] * alone[np.uint64(b - k)]
        first, last = max(0, b - len(alone) + 1), min(len(common) - 1, a)
        if total > 1e-26:
            result[n] = math.log(total) + peak + 2.0 * own_peak
        else:  # far in the tails, where the terms left out above could matter
            best, total = -np.inf, 0.0
            for k in range(first, last + 1):
                best = max(best, shared[lag, k] + own[lag, a - k] + own[lag, b - k])
            for k in range(first, last + 1):
                term = shared[lag, k] + own[lag, a - k] + own[lag, b - k] - best
                total += math.exp(term) if term > -45.0 else 0.0
            result[n] = best + math.log(total)
        for k in (first, last):
            if first <= last and result[n] > -np.inf:
                worst = max(worst, shared[lag, k] + own[lag, a - k] + own[lag, b - k] - result[n])
    return worst
