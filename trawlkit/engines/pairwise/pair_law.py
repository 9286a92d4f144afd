"""The joint law of two values of a trawl process."""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import attrs
import numpy as np
from numpy.fft import irfft, rfft
from numpy.polynomial import legendre

from trawlkit.bases.base import LevyBasis
from trawlkit.bases.compound import MAX_TABLE
from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.compiled import inner_kernel, kernel
from trawlkit.common.errors import DataError, LimitError
from trawlkit.engines.laws import Pmf, tabulate
from trawlkit.engines.snapshots import SpanAreas

# Long sums of smooth terms, from a few of the terms.
#
# Where counts are in the thousands, the sum over the total that two values share has thousands of terms, which change
# slowly. It is cut into panels, each summed by a rule that is exact for polynomials. A panel is halved until the
# highest coefficients of its polynomial vanish, so the answer is that of the whole sum, to rounding.

#: A panel of level n has ``SHORTEST << n`` terms. Those of level 0 are added one by one.
SHORTEST = 32
_NODES = 16
_LEVELS = 10


class Quadrature(NamedTuple):
    """For each level, the terms that are read, and three weights for each.

    The first weights give the sum. The others give the two highest coefficients, times the length of the panel. The
    nodes are Gauss's, rounded, so the error of the sum is far smaller than those.
    """

    nodes: Ints
    weights: Floats


@cache
def panels() -> Quadrature:
    """Return the rules."""
    nodes = np.zeros((_LEVELS, _NODES), np.int64)
    weights = np.zeros((_LEVELS, _NODES, 3))
    for level in range(1, _LEVELS):
        length = SHORTEST << level
        nodes[level] = (legendre.leggauss(_NODES)[0] + 1) / 2 * length
        polynomials = legendre.legvander((2 * np.arange(length) + 1) / length - 1, _NODES - 1)
        coefficients = np.linalg.inv(polynomials[nodes[level]])
        weights[level] = np.column_stack([polynomials.sum(axis=0) @ coefficients, *(length * coefficients[-2:])])
    return Quadrature(nodes, weights)


# The compiled sum over the total that two values share.

# Shorter sums are added term by term.
_LONG = 10 * SHORTEST


@kernel
def _bulk(logs: Floats, scaled: Floats) -> tuple[float, int, int]:
    """Return the largest of `logs` and the range that is within e^-105 of it, over which `scaled` is filled."""
    peak = logs.max()
    first = 0
    last = len(logs) - 1
    while logs[first] < peak - 105.0:
        first += 1
    while logs[last] < peak - 105.0:
        last -= 1
    for k in range(first, last + 1):
        scaled[k] = math.exp(logs[k] - peak)
    return peak, first, last


@inner_kernel
def _is_smooth(logs: Floats, first: int, last: int) -> bool:
    """Tell whether a log law, past its first entries, has one mode and no spike that could hide between two nodes."""
    has_fallen = False
    for k in range(max(first + 1, SHORTEST), last):
        rise = logs[k] - logs[k - 1]
        next_rise = logs[k + 1] - logs[k]
        if not abs(next_rise - rise) < 0.05 or (has_fallen and rise > 0):
            return False
        has_fallen |= rise < 0
    return True


@inner_kernel
def _sum(common: Floats, before: Floats, after: Floats, a: int, b: int, start: int, stop: int) -> float:
    total = 0.0
    for k in range(start, stop):
        total += common[np.uint64(k)] * before[np.uint64(a - k)] * after[np.uint64(b - k)]
    return total


@inner_kernel
def _sum_by_panels(
    common: Floats, before: Floats, after: Floats, a: int, b: int, start: int, stop: int, panels: Quadrature
) -> float:
    """Return `_sum` for smooth laws. The terms at each end are added one by one, since a law may have a pole there."""
    nodes, weights = panels
    total = _sum(common, before, after, a, b, start, start + SHORTEST)
    total += _sum(common, before, after, a, b, stop - SHORTEST, stop)
    start = start + SHORTEST
    stop = stop - SHORTEST
    level = 1
    largest = 0.0
    for k in range(start, stop, (stop - start) // 12):
        largest = max(largest, _sum(common, before, after, a, b, k, k + 1))
    while start < stop:
        while level and start + (SHORTEST << level) > stop:
            level -= 1
        if not level:
            total += _sum(common, before, after, a, b, start, min(start + SHORTEST, stop))
            start = start + SHORTEST
            level = 1
            continue
        part = odd = even = 0.0
        for node in range(nodes.shape[1]):
            k = start + nodes[level, node]
            term = common[np.uint64(k)] * before[np.uint64(a - k)] * after[np.uint64(b - k)]
            part += term * weights[level, node, 0]
            even = even + term * weights[level, node, 1]
            odd = odd + term * weights[level, node, 2]
        doubt = abs(even) + abs(odd)
        allowed = 1e-9 * (total + abs(part) + SHORTEST * largest)
        if doubt <= allowed:
            total = total + part
            start = start + (SHORTEST << level)
            level += doubt < 0.03 * allowed and level + 1 < len(nodes)
        else:
            level -= 1
    return total


@kernel
def log_pairs(
    shared: Floats,
    gone: Floats,
    fresh: Floats,
    cells: Ints,
    firsts: Ints,
    seconds: Ints,
    logs: Floats,
    panels: Quadrature,
) -> float:
    """Fill in the log of the sum over k of ``shared[k] gone[first - k] fresh[second - k]``, for sorted `cells`.

    The tables hold log laws, a row per cell. `fresh` has no rows if it is the same as `gone`. Returns the largest log
    share of a term at an end of `shared`.
    """
    common = np.empty(shared.shape[1])
    before = np.empty(gone.shape[1])
    is_symmetric = not len(fresh)
    fresh, after = (gone, before) if is_symmetric else (fresh, np.empty(gone.shape[1]))
    current = -1
    worst = -np.inf
    is_smooth = False
    peak = 0.0
    low = 0
    high = 0
    gone_low = 0
    gone_high = 0
    fresh_low = 0
    fresh_high = 0
    for n in range(len(cells)):
        cell = cells[n]
        a = firsts[n]
        b = seconds[n]
        if cell != current:
            peak, low, high = _bulk(shared[cell], common)
            gone_peak, gone_low, gone_high = _bulk(gone[cell], before)
            of_gone = (gone_peak, gone_low, gone_high)
            fresh_peak, fresh_low, fresh_high = of_gone if is_symmetric else _bulk(fresh[cell], after)
            current = cell
            peak = peak + gone_peak + fresh_peak
            is_smooth = high - low > _LONG and _is_smooth(shared[cell], low, high)
            is_smooth = is_smooth and _is_smooth(gone[cell], gone_low, gone_high)
            is_smooth = is_smooth and (is_symmetric or _is_smooth(fresh[cell], fresh_low, fresh_high))
        start = max(low, a - gone_high, b - fresh_high)
        stop = min(high, a - gone_low, b - fresh_low) + 1
        if is_smooth and stop - start > _LONG:
            total = _sum_by_panels(common, before, after, a, b, start, stop, panels)
        else:
            total = _sum(common, before, after, a, b, start, stop)
        first = max(0, max(a, b) - len(before) + 1)
        last = min(len(common) - 1, a, b)
        if total > 1e-26:
            logs[n] = math.log(total) + peak
        else:  # far in the tails, where the terms left out above could matter
            best = -np.inf
            total = 0.0
            for k in range(first, last + 1):
                best = max(best, shared[cell, k] + gone[cell, a - k] + fresh[cell, b - k])
            for k in range(first, last + 1):
                term = shared[cell, k] + gone[cell, a - k] + fresh[cell, b - k] - best
                total += math.exp(term) if term > -45.0 else 0.0
            logs[n] = best + math.log(total)
        for k in (first, last):
            if first <= last and logs[n] > -np.inf:
                worst = max(worst, shared[cell, k] + gone[cell, a - k] + fresh[cell, b - k] - logs[n])
    return worst


_PAIRS_PER_CALL = 20_000
_TERMS_PER_CALL = 400_000


@attrs.frozen(eq=False)
class AreaLaws:
    """Log laws on the shared area and on the earlier value's own, a row per cell, from the totals named first."""

    shared_first: int
    shared: Floats
    unshared_first: int
    unshared: Floats

    def shared_given(self, value: int) -> Pmf:
        """Return the law of the shared total in the first cell, given the earlier value."""
        position = value - self.shared_first - self.unshared_first - np.arange(self.shared.shape[1])
        inside = (position >= 0) & (position < self.unshared.shape[1])
        logs = np.where(inside, self.shared[0] + self.unshared[0, position * inside], -np.inf)
        weights = np.exp(logs - logs.max())
        return Pmf(self.shared_first, weights / weights.sum()).trimmed()


def log_pair_probabilities(basis: LevyBasis, areas: SpanAreas, cells: Ints, earlier: Ints, later: Ints) -> Floats:
    """Return log P(earlier, later), for pairs in increasing `cells` of the areas."""
    reaches = np.maximum(np.abs(earlier), np.abs(later))
    if len(areas.shared) * (10 + int(reaches.max())) <= _TERMS_PER_CALL // 20 or len(areas.shared) == 1:
        return _log_pairs(basis, areas, cells, earlier, later)[0]
    # Each cell's tables need reach only as far as its own values, which after an outbreak is seldom far.
    by_cell = np.zeros(len(areas.shared), np.int64)
    np.maximum.at(by_cell, cells, reaches)
    result = np.empty(len(cells))
    classes = np.log2(by_cell + 8).astype(np.int64)
    for members in (np.flatnonzero(classes == number) for number in np.unique(classes[cells])):
        length = 1 + _TERMS_PER_CALL // (10 + int(by_cell[members].max()))
        for some in np.split(members, np.arange(length, len(members), length)):
            pairs = np.flatnonzero(np.isin(cells, some, kind="table"))
            if len(pairs):
                renumbered = np.searchsorted(some, cells[pairs])
                result[pairs] = _log_pairs(basis, areas.take(some), renumbered, earlier[pairs], later[pairs])[0]
    return result


def _log_pairs(basis: LevyBasis, areas: SpanAreas, cells: Ints, earlier: Ints, later: Ints) -> tuple[Floats, AreaLaws]:
    count = len(areas.shared)
    stacked = np.concatenate(areas[:2] if areas.gone is areas.fresh else areas)
    lowest = int(min(earlier.min(), later.min(), 0))
    highest = int(max(earlier.max(), later.max(), 0))
    # With both signs, the shared total can be anything, and the unshared totals make up the difference.
    margin = 0
    if basis.is_two_sided:  # events of both signs may cancel, so the totals reach beyond the values
        spread = math.sqrt((areas.shared + np.maximum(areas.gone, areas.fresh)).max() * basis.moment(2))
        margin = 8 + int(8 * spread) if spread < math.inf else 64
    while True:
        reach = highest - lowest + margin
        first, last = (-reach, reach) if basis.is_two_sided else (lowest, highest)
        if last - first > MAX_TABLE:
            raise LimitError(
                f"The pairwise likelihood needs laws on more than {MAX_TABLE:,} values, the limit. Use coarser units."
            )
        laws = basis.log_probabilities(np.arange(first, last + 1), stacked)
        common = np.ascontiguousarray(laws[:count, lowest - margin - first : highest + margin - first + 1])
        tables = AreaLaws(lowest - margin, common, first, laws[count : 2 * count])
        result = np.empty(len(cells))
        offset = tables.shared_first + first
        edge = -math.inf
        for start in range(0, len(cells), _PAIRS_PER_CALL):
            block = slice(start, start + _PAIRS_PER_CALL)
            values = earlier[block] - offset, later[block] - offset
            edge = max(
                edge,
                log_pairs(common, tables.unshared, laws[2 * count :], cells[block], *values, result[block], panels()),
            )
        if not basis.is_two_sided or edge < -34:
            return result, tables
        margin *= 2


def laws_given(basis: LevyBasis, areas: SpanAreas, values: Ints, exact_tails: bool = True) -> Iterator[Pmf]:
    """Yield the law of the later value in one cell, given each of `values` for the earlier and nothing else.

    Without `exact_tails`, long laws are convolved by the fast Fourier transform, to within 1e-15 of their peak.
    """
    logs, laws = _log_pairs(basis, areas, np.zeros_like(values), values, values)
    if np.isinf(logs).any():
        raise DataError(f"The value {values[np.isinf(logs)][0]} is impossible under {basis}. Use another basis.")
    newcomers = tabulate(basis, areas.fresh[0])
    length = 1 << (laws.shared.shape[1] + len(newcomers.probabilities)).bit_length()
    spectrum = rfft(newcomers.probabilities, length)
    for shared in map(laws.shared_given, values):
        if exact_tails or len(shared.probabilities) * len(newcomers.probabilities) < 100 * length:
            yield shared.plus(newcomers).trimmed()
        else:
            chances = np.maximum(irfft(rfft(shared.probabilities, length) * spectrum, length), 0.0)
            yield Pmf(shared.first + newcomers.first, chances).trimmed(1e-15)
