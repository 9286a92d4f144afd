"""The law of a basis on a given area, from its rates alone.

The Skellam law is among them because `scipy.stats.skellam` underflows there.
"""

import math
from typing import Any

import numpy as np

from trawlkit.common.arrays import Floats, Ints, log
from trawlkit.common.compiled import inner_kernel, kernel
from trawlkit.common.errors import LimitError


@inner_kernel
def fill_panjer(
    sizes: Ints, rates: Floats, tails: Floats, area: float, shock_variance: float, logs: Floats, values: Floats
) -> None:
    """Fill in log(P(S = n) / P(S = 0)), where S adds up Poisson counts of positive sizes with the means area × rate.

    This is Panjer's recursion, n f(n) = Σ (y + shock_variance × (n − y)) mean(y) f(n − y). With a variance it is that
    of a negative binomial count of events, whose area the caller has divided by 1 + variance × their mean number.
    `tails` are the sums of size × rate from each size on, and `values` is scratch space.
    """
    scales = logs  # until the end, f(n) is values[n] * exp(scales[n])
    values[0] = 1.0
    scales[0] = 0.0
    scale = 0.0
    log_largest = 0.0
    largest = 1.0  # on the current scale
    for n in range(1, len(logs)):
        total = 0.0
        known = scale
        factor = 1.0
        bound = area * (1 + shock_variance * n)
        for i in range(len(sizes)):
            source = n - sizes[i]
            if source < 0 or bound * tails[i] * largest < 1e-18 * total:
                break
            if not values[source]:
                continue
            if scales[source] != known:
                known = scales[source]
                if known > scale + 200 or not total:  # across a gap in the sizes, the scales can differ by any amount
                    total = total * math.exp(scale - known) if total else 0.0
                    scale = known
                    largest = math.exp(log_largest - known)
                factor = math.exp(known - scale)
            total += (sizes[i] + shock_variance * source) * (area * rates[i]) * factor * values[source]
        total /= n
        if total > largest:
            largest = total
            log_largest = scale + math.log(total)
        if total > 1e50 or 0 < total < 1e-50:
            scale += math.log(total)
            largest /= total
            total = 1.0
        values[n] = total
        scales[n] = scale
    for n in range(len(logs)):
        logs[n] += math.log(values[n]) if values[n] else -np.inf


@kernel
def polya_aeppli(ones: float, ratio: float, top: int) -> Floats:
    """Return Panjer's recursion for the means ``ones * ratio ** (y - 1)``, whose sums take a constant time."""
    logs = np.zeros(top + 1)
    value = 1.0
    plain = 0.0
    weighted = 0.0
    scale = 0.0
    for n in range(1, top + 1):
        plain = value + ratio * plain
        weighted = plain + ratio * weighted
        if not 1e-50 < weighted < 1e50:
            plain = plain / weighted
            scale = scale + math.log(weighted)
            weighted = 1.0
        value = ones * weighted / n
        logs[n] = math.log(value) + scale
    return logs


@kernel
def log_difference(first: Floats, second: Floats, values: Ints, margin: int, result: Floats) -> float:
    """Fill in log P(A - B = v), given the log laws of A and B from 0 up.

    Returns the largest share of any of these sums that comes from its last `margin` terms.
    """
    worst = 0.0
    for position, value in enumerate(values):
        start = max(0, -value)
        best = -np.inf
        total = 0.0
        late = 0.0
        for j in range(start, start + 2 * margin):
            best = max(best, first[np.uint64(value + j)] + second[np.uint64(j)])
        for j in range(start, start + 2 * margin):
            term = first[np.uint64(value + j)] + second[np.uint64(j)] - best
            if term > -40.0:
                term = math.exp(term)
                total = total + term
                late = late + term * (j >= start + margin)
        result[position] = best + math.log(total)
        worst = max(worst, late / total) if total else worst
    return worst


@kernel
def _log_skellam_at(value: int, plus: float, minus: float) -> float:
    """Sum the terms P(A = value + j) P(B = j) outwards from the largest, for a value of 0 or more."""
    product = plus * minus
    mode = int(0.5 * (math.sqrt(value * value + 4.0 * product) - value))
    total = 1.0
    term = 1.0
    j = mode
    while term > 1e-18:
        j += 1
        term *= product / (j * float(j + value))
        total += term
    term = 1.0
    j = mode
    while term > 1e-18 and j > 0:
        term *= j * float(j + value) / product
        total += term
        j -= 1
    peak = (mode + value) * math.log(plus) - math.lgamma(mode + value + 1.0) - math.lgamma(mode + 1.0)
    return peak + mode * math.log(minus) - plus - minus + math.log(total)


@kernel
def log_skellam(values: Ints, plus: float, minus: float) -> Floats:
    """Return log P(A - B = v) for Poisson A and B, at decreasing values of 0 or more.

    Runs of consecutive values use plus p(v - 1) = v p(v) + minus p(v + 1), which is stable downwards.
    """
    result = np.empty(len(values))
    for i, value in enumerate(values):
        if i % 256 >= 2 and values[i - 2] == value + 2:
            ratio = math.exp(result[i - 2] - result[i - 1])
            result[i] = result[i - 1] + math.log((value + 1 + minus * ratio) / plus)
        else:
            result[i] = _log_skellam_at(value, plus, minus)
    return result


#: A `LevyBasis`, whose default law is computed here.
Basis = Any

#: The longest table of probabilities that is built.
MAX_TABLE = 2**21
#: The most terms in a recursion or a convolution.
MAX_TERMS = 2**31


def _too_many_terms(basis: Basis) -> LimitError:
    return LimitError(
        f"The law of {basis} needs more than {MAX_TERMS:,} terms, the limit. Use coarser units or, for a heavy "
        "tail, a finite size_range."
    )


def compound_logpmf(basis: Basis, values: Ints, areas: Floats) -> Floats:
    """Return the log law of the positive events' sum less the negative events' sum, a row per area."""
    up_reach = max(int(values.max()), 0)
    down_reach = max(-int(values.min()), 0)
    log_none = -areas[:, None] * basis.checked_total()
    if not basis.is_two_sided:
        sign = 1 if basis.is_non_negative else -1
        tables = one_sign(basis, sign, areas, up_reach if sign > 0 else down_reach)
        return np.where(sign * values >= 0, tables[:, np.maximum(sign * values, 0)] + log_none, -np.inf)

    # Both sums can be large and cancel. Widen the tables until that no longer changes the answer.
    sizes = basis.sizes_within(basis.reach(1e-3 * basis.checked_total()))
    means = areas.max() * basis.checked_rates(sizes) * sizes
    typical = min(means[sizes > 0].sum() + sizes[-1], -means[sizes < 0].sum() - sizes[0])
    margin = int(2 * typical) + 12
    result = np.empty((len(areas), len(values)))
    unsettled = np.arange(len(areas))
    while margin * len(values) <= MAX_TERMS:
        ups = one_sign(basis, 1, areas[unsettled], up_reach + 2 * margin)
        downs = one_sign(basis, -1, areas[unsettled], down_reach + 2 * margin)
        shares = np.empty(len(unsettled))
        for position, row in enumerate(unsettled):
            shares[position] = log_difference(ups[position], downs[position], values, margin, result[row])
        unsettled = unsettled[shares > 1e-12]
        if not len(unsettled):
            return result + log_none
        margin *= 2
    raise _too_many_terms(basis)


def checked_top(basis: Basis, top: int) -> int:
    """Return the end of a table of probabilities, or raise `LimitError` if the table would be too long."""
    if top > MAX_TABLE:
        raise LimitError(
            f"The law of {basis} needs a table of more than {MAX_TABLE:,} values, the limit. Use coarser units."
        )
    return top


def one_sign(basis: Basis, sign: int, areas: Floats, top: int, shock_variances: Any = 0.0) -> Floats:
    """Return log(P(total) / P(0)) for the events of one sign, with a row for each area and a column for each total."""
    sizes = basis.sizes_within(checked_top(basis, top))
    sizes = sizes[sign * sizes > 0][::sign]
    rates = basis.checked_rates(sizes)
    sizes = np.abs(sizes[rates > 0])
    rates = rates[rates > 0]
    if top * len(sizes) > MAX_TERMS:
        raise _too_many_terms(basis)
    tails = tail_sums(sizes * rates)
    tables = np.empty((len(areas), top + 1))
    scratch = np.empty(top + 1)
    for table, area, variance in zip(tables, areas, np.broadcast_to(shock_variances, areas.shape), strict=True):
        damping = 1 + variance * area * basis.checked_total() if variance else 1.0
        fill_panjer(sizes, rates, tails, area / damping, variance, table, scratch)
    return tables


def log_no_events(basis: Basis, areas: Floats, shock_variances: Floats) -> Floats:
    """Return the log probability of no event on each area, whose rates share a gamma factor of mean 1."""
    expected = basis.checked_total() * areas
    odds = np.maximum(expected * shock_variances, 1e-100)
    return -expected * np.log1p(odds) / odds


def shocked_logpmf(basis: Basis, top: int, areas: Floats, shock_variances: Floats) -> Floats:
    """Return the log law of the total of positive sizes under such a factor: a row per area, from 0 to `top`."""
    return one_sign(basis, 1, areas, top, shock_variances) + log_no_events(basis, areas, shock_variances)[:, None]


def tail_sums(terms: Floats) -> Floats:
    """Return the sum of each term and all those after it."""
    return np.cumsum(terms[::-1])[::-1].copy()


def split_totals(basis: Basis, area: float, totals: Ints, rng: np.random.Generator) -> list[Ints]:
    """Draw the sizes of the events on an area, given that they add up to each of `totals`."""
    spread = math.sqrt(area * basis.moment(2)) if basis.is_two_sided else 0.0
    reach = int(min(area * basis.checked_total() + 10 * spread, 1e5)) + 30 * basis.is_two_sided
    top = int(np.abs(totals).max(initial=0)) + reach * basis.is_two_sided
    tables = {sign: one_sign(basis, sign, np.array([area]), top)[0] for sign in (1, -1)}
    sizes = np.arange(1, top + 1)
    rates = {sign: log(sizes * basis.checked_rates(sign * sizes)) for sign in (1, -1)}

    def pick(logs: Floats) -> int:
        return int(np.argmax(logs + rng.gumbel(size=len(logs))))

    found = []
    for total in totals.tolist():
        ups = np.arange(max(total, 0), top + 1 + min(total, 0))
        up = int(ups[pick(tables[1][ups] + tables[-1][ups - total])])
        events = []
        for sign, left in ((1, up), (-1, up - total)):
            if basis.largest_size == 1:
                events += [sign] * left
            while left and basis.largest_size > 1:  # take out the event that holds a unit chosen at random
                size = 1 + pick(rates[sign][:left] + tables[sign][:left][::-1])
                events = [*events, sign * size]
                left = left - size
        found.append(np.array(events, dtype=np.int64))
    return found
