"""One pass of the filter of two hidden counts over a sampled series, with a window of a given width."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from trawlkit.common.arrays import Bools, Floats, Ints
from trawlkit.common.compiled import CELLS_PER_CALL, kernel, summing_kernel
from trawlkit.common.errors import LimitError, remedy
from trawlkit.engines.exponential.recursion import EDGE_TOLERANCE

#: Below this, a chance may have lost digits to underflow.
SMALLEST = 1e-250


class Found(NamedTuple):
    """By sample: its log probability given the past, the chance of having touched an edge, and the window's log law."""

    terms: Floats
    edges: Floats
    #: It has no rows unless the laws are kept.
    laws: Floats

    def since(self, row: int) -> "Found":
        """Return views from a row on."""
        return Found(self.terms[row:], self.edges[row:], self.laws[row:])


@kernel
def log_transitions(before: Ints, after: Ints, losses: Floats, newcomers: Floats) -> Floats:
    """Return the log chance that a count goes from `before` to `after`.

    Each event survives with the chance ``exp(-loss)``, and the newcomers are Poisson with the given mean. The sum over
    the number of survivors runs outwards from its largest term.
    """
    result = np.empty(len(before))
    for n in range(len(before)):
        loss = losses[n]
        fresh = newcomers[n]
        leave = -math.expm1(-losses[n])
        odds = math.exp(-loss) / (leave * fresh)
        a = float(before[n])
        b = float(after[n])
        linear = odds * (a + b) + 1.0
        root = math.sqrt((odds * (a - b)) ** 2 + 2.0 * odds * (a + b) + 1.0)
        mode = min(np.floor(2.0 * odds * a * b / (linear + root)), a, b)
        total = 1.0
        term = 1.0
        s = mode
        while term > 1e-18 and s < min(a, b):
            term *= odds * (a - s) * (b - s) / (s + 1.0)
            total = total + term
            s = s + 1.0
        term = 1.0
        s = mode
        while term > 1e-18 and s > 0:
            term *= s / (odds * (a - s + 1.0) * (b - s + 1.0))
            total = total + term
            s = s - 1.0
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
    log_leave = math.log(-math.expm1(-loss))
    table = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            table[i, j] = row[first_after - lowest + j]
        for j in range(len(row) - 1, max(0, first_after - lowest - (rows - i)), -1):
            left = row[j] + log_leave
            stayed = row[j - 1] - loss
            row[j] = max(left, stayed) + math.log1p(math.exp(-abs(left - stayed)))
        row[0] += log_leave
    return table


@kernel
def log_matmul(left: Floats, right: Floats) -> Floats:
    """Multiply two matrices of logarithms."""
    result = np.empty((left.shape[0], right.shape[1]))
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            best = -np.inf
            total = 0.0
            for k in range(left.shape[1]):
                best = max(best, left[i, k] + right[k, j])
            for k in range(left.shape[1]):
                term = left[i, k] + right[k, j] - best
                total += math.exp(term) if term > -45.0 else 0.0
            result[i, j] = best + math.log(total)
    return result


@kernel
def transition_chances(first: int, count: int, loss: float, fresh: float) -> Floats:
    """Return the exponential of a square `transition_table`, at a tenth of the cost. Remote cells underflow."""
    lowest = max(0, first - count)
    after = np.arange(lowest, first + count)
    logs = log_transitions(np.full(len(after), first), after, np.full(len(after), loss), np.full(len(after), fresh))
    leave = -math.expm1(-loss)
    stay = math.exp(-loss)
    table = np.empty((count, count))
    row = np.exp(logs)
    spare = np.empty(len(after))
    for i in range(count):
        for j in range(count):
            table[i, j] = row[np.uint64(first - lowest + j)]
        spare[0] = row[0] * leave
        for j in range(len(row) - 1):
            chance = row[np.uint64(j + 1)] * leave + row[np.uint64(j)] * stay
            spare[np.uint64(j + 1)] = chance if chance > 1e-290 else 0.0
        row, spare = spare, row
    return table


@summing_kernel
def _arrive(
    state: Floats, ups: Floats, downs: Floats, a: np.uint64, c: np.uint64, stride: np.uint64
) -> tuple[float, float]:
    """Return the weight that reaches one cell, and the part of it that has touched an edge."""
    mass = edge = 0.0
    for i in range(np.uint64(state.shape[1])):
        term = ups[a + np.uint64(i) * stride] * downs[c + np.uint64(i) * stride] * state[0, i]
        mass = mass + term
        edge = edge + term * state[1, i]
    return mass, edge


@kernel
def filter_samples(
    state: Floats, corners: Ints, is_floor: np.ndarray, kinds: Ints, up: Floats, down: Floats, stride: int, found: Found
) -> int:
    """Filter a window of counts from each sample to the next. Return the steps done, which stop before an outlier.

    `state` holds the window's law and, for each cell, the chance that an open edge was touched. Its cells are `stride`
    apart. `corners` index the tables of transitions, which have a row for each later count. `kinds` picks
    one per step.
    """
    terms, edges, laws = found
    width = state.shape[1]
    mass = np.empty(width)
    edge = np.empty(width)
    for n in range(len(kinds)):
        kind = kinds[n]
        a = np.uint64(corners[n, 0])
        c = np.uint64(corners[n, 1])
        for j in range(width):
            ups = up[kind, corners[n + 1, 0] + j * stride]
            downs = down[kind, corners[n + 1, 1] + j * stride]
            if stride == 1:  # a constant lets the compiler vectorise
                mass[j], edge[j] = _arrive(state, ups, downs, a, c, np.uint64(1))
            else:
                mass[j], edge[j] = _arrive(state, ups, downs, a, c, np.uint64(stride))
        if mass.min() < SMALLEST:
            return n
        edge[width - 1] = mass[width - 1]
        if not is_floor[n + 1]:
            edge[0] = mass[0]
        total = mass.sum()
        terms[n] = math.log(total * stride)
        edges[n] = edge.sum() / total
        for j in range(width):
            state[0, j] = mass[j] / total
            state[1, j] = edge[j] / mass[j]
        for j in range(width if len(laws) else 0):
            laws[n, j] = math.log(state[0, j])
    return len(kinds)


#: The most cells in the tables of one kind of transition.
MAX_TRANSITIONS = 60_000_000
_CELLS_AT_ONCE = 10_000_000


def log_prior(counts: Ints, means: Floats) -> Floats:
    """Return the Poisson log probability of counts, which lie along the last axis."""
    return (xlogy(counts, means) - means - gammaln(counts + 1)).sum(axis=-1)


class Flow(NamedTuple):
    """For each kind of step, minus the log of the chance of surviving it, and the area of its newcomers."""

    losses: Floats
    fresh: Floats
    #: The area of the trawl at each value, or one for all.
    whole: Floats


class WindowFilter:
    """The `corners` are the counts in the lowest cell at each value, and `is_floor` tells where one of them is zero."""

    def __init__(self, corners: Ints, is_floor: Bools, width: int, rates: Floats, flow: Flow, keep: bool) -> None:
        self._corners = corners
        self._is_floor = is_floor
        self._rates = rates
        self._flow = flow
        self._firsts = corners.min(axis=0)
        self._lengths = np.ptp(corners, axis=0) + width
        if (self._lengths**2.0).sum() > MAX_TRANSITIONS:
            raise LimitError(
                f"The exact likelihood needs more than {MAX_TRANSITIONS:,} transition probabilities here, which is "
                + remedy("the limit. Check the data for outliers, or use {method}.", method="pairwise")
            )
        self._stride = 1 if keep or is_floor.any() else self._safe_stride()
        self._cells = np.arange(0, width, self._stride)
        rows = len(corners)
        self._found = Found(np.empty(rows), np.zeros(rows), np.empty((rows * keep, width)))

    def _safe_stride(self) -> int:
        """Return how far apart the cells may be, if every sum is to keep all its digits.

        Each summand is a bell. Its log is a sum of four terms, none more curved than one over the variance of a
        transition. Sampling a bell at half its standard deviation errs by exp(-8π²) of the sum.
        """
        newcomers = self._flow.fresh.min(initial=np.inf)
        departures = -np.expm1(-self._flow.losses.min(initial=np.inf))
        variances = np.minimum(self._rates * min(newcomers, self._flow.whole.min()), departures * self._firsts)
        stride = int(0.5 / math.sqrt(2 * np.sum(1 / np.maximum(variances, 1.0))))
        return stride if stride >= 4 else 1

    def run(self, kinds: Ints) -> tuple[Floats, float, Floats]:
        """Return each value's log probability given the past, the worst chance of an edge, and the log laws."""
        found = self._found
        offsets = self._corners - self._firsts
        cells = float((self._lengths**2.0).sum())
        prior = log_prior(self._corners[0] + self._cells[:, None], self._rates * self._flow.whole[0])
        logs, flags = self._note(0, prior + math.log(self._stride), np.zeros(len(prior)))
        # Where there are too many kinds of step to tabulate at once, each block gets the tables of its own steps.
        length = 1 + CELLS_PER_CALL // (len(prior) + 10) ** 2
        is_pooled = len(self._flow.losses) <= _CELLS_AT_ONCE / cells
        length = length if is_pooled else min(length, int(_CELLS_AT_ONCE / cells) + 1)
        tabulated = np.zeros(0, np.int64)
        log_tables = lru_cache(1 + int(_CELLS_AT_ONCE / cells))(self._log_tables)
        for first in range(0, len(kinds), length):
            step = first
            stop = min(first + length, len(kinds))
            wanted = np.arange(len(self._flow.losses)) if is_pooled else np.unique(kinds[first:stop])
            if not np.array_equal(wanted, tabulated):
                tabulated = wanted
                tables = self._tables(wanted)
            rows = np.searchsorted(tabulated, kinds[first:stop])
            while step < stop:
                if logs.min() > math.log(SMALLEST):
                    state = np.array([np.exp(logs), flags])
                    course = (offsets[step:], self._is_floor[step:])
                    rest = rows[step - first :]
                    step += filter_samples(state, *course, rest, *tables, self._stride, found.since(step + 1))
                    logs = np.log(state[0])
                    flags = state[1]
                if step < stop:  # an outlier, whose step is taken in logs
                    up, down = (
                        table[np.ix_(offsets[step, side] + self._cells, offsets[step + 1, side] + self._cells)]
                        for side, table in enumerate(log_tables(int(kinds[step])))
                    )
                    terms = logs[:, None] + up + down
                    shares = np.exp(terms - (tops := terms.max(axis=0)))
                    step = step + 1
                    totals = shares.sum(axis=0)
                    logs, flags = self._note(step, tops + np.log(totals * self._stride), flags @ shares / totals)
            if found.edges[first : stop + 1].max() > EDGE_TOLERANCE:
                break
        return found.terms, float(found.edges.max()), found.laws

    def _note(self, row: int, logs: Floats, flags: Floats) -> tuple[Floats, Floats]:
        """Record a row from the log weights of its cells. Return their log law, and their chances of an edge."""
        terms, edges, laws = self._found
        terms[row] = np.logaddexp.reduce(logs)
        flags[0] = flags[0] if self._is_floor[row] else 1.0
        flags[-1] = 1.0
        logs = logs - terms[row]
        edges[row] = np.exp(logs) @ flags
        if len(laws):
            laws[row] = logs
        return logs, flags

    def _tables(self, kinds: Ints) -> list[Floats]:
        """Return the transitions of the two counts, for some kinds of step, by the later count and the earlier."""
        losses, fresh, _ = self._flow
        sides = zip(self._firsts, self._lengths, self._rates, strict=True)
        found = [
            [transition_chances(first, n, losses[k], rate * fresh[k]).T for k in kinds] for first, n, rate in sides
        ]
        return [np.array(tables, order="C") for tables in found]

    def _log_tables(self, kind: int) -> list[Floats]:
        losses, fresh, _ = self._flow
        sides = zip(self._firsts, self._lengths, self._rates, strict=True)
        return [transition_table(first, n, first, n, losses[kind], rate * fresh[kind]) for first, n, rate in sides]
