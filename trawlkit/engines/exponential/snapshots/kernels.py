"""Compiled sums for sampled series: transitions of a count, and the filter."""

import math

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.compiled import kernel


@kernel
def log_transitions(before: Ints, after: Ints, losses: Floats, newcomers: Floats) -> Floats:
    """Return the log chance that a count goes from `before` to `after`.

    Each event survives with the chance ``exp(-loss)``, and the newcomers are Poisson with the given mean. The sum over
    the number of survivors runs outwards from its largest term.
    """
    result = np.empty(len(before))
    for n in range(len(before)):
        loss, fresh, leave = losses[n], newcomers[n], -math.expm1(-losses[n])
        odds = math.exp(-loss) / (leave * fresh)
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
def transition_table(first: int, rows: int, first_after: int, columns: int, loss: float, fresh: float) -> Floats:
    """Return `log_transitions` for consecutive counts. Each row adds one event, which stays or leaves."""
    lowest = max(0, first_after - rows)
    after = np.arange(lowest, first_after + columns)
    row = log_transitions(np.full(len(after), first), after, np.full(len(after), loss), np.full(len(after), fresh))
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
    mass, edge = np.empty(width), np.empty(width)
    for n in range(len(kinds)):
        kind, a, c, b, d = kinds[n], corners[n, 0], corners[n, 1], corners[n + 1, 0], corners[n + 1, 1]
        mass[:], edge[:] = 0.0, 0.0
        for i in range(width):
            if state[0, i] > -700.0:
                weight, flag = math.exp(state[0, i]), state[1, i]
                ups, downs = up[kind, a + i, b : b + width], down[kind, c + i, d : d + width]
                for j in range(width):
                    term = weight * ups[j] * downs[j]
                    mass[j] += term
                    edge[j] += term * flag
        for j in range(width):
            best = 0.0
            if mass[j] < 1e-250:  # an outlier: redo this cell in logs
                best, mass[j], edge[j] = -np.inf, 0.0, 0.0
                for i in range(width):
                    best = max(best, state[0, i] + log_up[kind, a + i, b + j] + log_down[kind, c + i, d + j])
                for i in range(width):
                    term = math.exp(state[0, i] + log_up[kind, a + i, b + j] + log_down[kind, c + i, d + j] - best)
                    mass[j] += term
                    edge[j] += term * state[1, i]
            mass[j], edge[j] = best + math.log(mass[j]), edge[j] / mass[j]
        edge[width - 1] = 1.0
        if not is_floor[n + 1]:
            edge[0] = 1.0
        best, total, at_edge = mass.max(), 0.0, 0.0
        for j in range(width):
            term = math.exp(mass[j] - best)
            total, at_edge = total + term, at_edge + term * edge[j]
        terms[n], worst = best + math.log(total), max(worst, at_edge / total)
        for j in range(width):
            state[0, j], state[1, j] = mass[j] - terms[n], edge[j]
            if len(laws):
                laws[n, j] = state[0, j]
    return worst
