"""Splitting a value into the survivors and the newcomers: its probability, the law of the split, and their slopes.

The probability of a value is a sum of terms, one for each number of survivors. Only those near the peak matter, and
each follows from its neighbour by a ratio. Counts in the millions would still leave too many, but there the terms are a
smooth function of the count, whose sum the trapezoid rule gives from a few dozen points (`_split_by_quadrature`).
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from trawlkit.common.arrays import Floats
from trawlkit.common.compiled import inlined_kernel, private_kernel, small_kernel
from trawlkit.engines.counts import laws
from trawlkit.engines.counts.laws import Newcomers, Sizes, Survivors, log_rising_over_factorial, tabulate_newcomers

#: Terms are left out once they are this small a share of the largest.
_NEGLIGIBLE = 1e-15
#: With no more terms than this, it is quicker to add them all than to look for the peak.
_FEW_TERMS = 32
_RESCALE_ABOVE = 1e100
#: Stands for a value that has not been seen, so that the survivors have their prior law.
UNSEEN = np.int64(-1)
NO_NEWCOMERS = Newcomers(1.0, 0.0, 1.0, 0.0)
#: The rows of the scratch space. A law in closed form never needs more columns than `_MOST_TERMS`.
TERMS, COUNTS, TABLE, OTHER_TABLE, SCRATCH, SCRATCH_ROWS = range(6)
_MOST_TERMS = 8192

#: Up to so many terms are always added one by one, and so are those that fade within this distance of their peak.
_TERMS_ONE_BY_ONE = 1000
_NARROW = 400
#: With κ for the curvature of the log terms in the logit of the count, the quadrature has √(22 + 1.6 κ) points to a
#: unit of that logit. The first number serves a skewed peak and the second a normal one, each to about 1e-11.
_DENSITY_FOR_SKEW = 22.0
_DENSITY_FOR_CURVATURE = 1.6
#: So far in that logit beyond the last count but one, the points are whole counts, but for exp(−exp(this)).
_MARGIN = 3.7
_SAME_COUNT = 1e-9


class Split(NamedTuple):
    """The law of the survivors, whose probabilities are left at the start of the scratch row `TERMS`.

    They are those of the counts from `first` on or, if the law `is_wide`, of the counts in the row `COUNTS`.
    """

    first: int
    length: int
    is_wide: bool
    #: The likeliest count, and its probability.
    peak: int
    peak_prob: float
    mean: float
    variance: float


@inlined_kernel
def known_split(count: int) -> Split:
    """Return the law of survivors that are known."""
    return Split(count, 1, False, count, 1.0, float(count), 0.0)


@register_jitable
def scratch_for(largest: int, sizes: Sizes) -> Floats:
    """Return room to split values up to the `largest`."""
    return np.empty((SCRATCH_ROWS, largest + 1 if len(sizes.sizes) else min(largest + 1, _MOST_TERMS)))


@small_kernel
def _ratio(survivors: Survivors, newcomers: Newcomers, value: int, count: int) -> float:
    """Return the term for count + 1 survivors, over that for count."""
    if value == UNSEEN:
        return laws.survivors_ratio(survivors, count)
    return laws.survivors_ratio(survivors, count) / laws.newcomers_ratio(newcomers, value - count - 1)


@small_kernel
def _most(survivors: Survivors, value: int) -> int:
    return survivors.total if value == UNSEEN else min(survivors.total, value)


@small_kernel
def _cutoff(survivors: Survivors, newcomers: Newcomers, most: int) -> float:
    """A law with a shape under 1 has a spike at its end, so a walk must not stop in the dip beside it."""
    spike = survivors.clumping / min(survivors.chance, 1 - survivors.chance)
    return _NEGLIGIBLE / (1 + (most + 1) * max(spike, newcomers.excess))


@private_kernel
def _peak(survivors: Survivors, newcomers: Newcomers, value: int) -> int:
    """Find a peak of the terms by bisection."""
    low = 0
    high = _most(survivors, value)
    while low < high:
        middle = (low + high) // 2
        if _ratio(survivors, newcomers, value, middle) > 1:
            low = middle + 1
        else:
            high = middle
    return low


@small_kernel
def _normalised(terms: Floats, first: int, length: int, peak: int) -> Split:
    """Scale the terms to add up to 1. `peak` is the position of the largest."""
    total = 0.0
    moment = 0.0
    square = 0.0
    for i in range(length):
        total += terms[i]
        moment += terms[i] * (i - peak)
        square += terms[i] * (i - peak) ** 2
    scale = 1 / total
    for i in range(length):
        terms[i] *= scale
    offset = moment * scale
    return Split(first, length, False, first + peak, terms[peak], first + peak + offset, square * scale - offset**2)


@small_kernel
def split_by_ratios(survivors: Survivors, newcomers: Newcomers, value: int, terms: Floats) -> Split:
    """Walk down from the peak to the first term that matters, and then up, finding each term from the one before."""
    most = _most(survivors, value)
    cutoff = _cutoff(survivors, newcomers, most)
    first = _peak(survivors, newcomers, value) if most > _FEW_TERMS else 0
    share = 1.0
    while first > 0 and share > cutoff:
        first -= 1
        share = min(share / _ratio(survivors, newcomers, value, first), 1.0)

    room = min(most - first, len(terms) - 1)
    peak = 0
    last = 0
    terms[0] = 1.0
    while last < room and terms[last] > cutoff * terms[peak]:
        terms[last + 1] = terms[last] * _ratio(survivors, newcomers, value, first + last)
        last += 1
        if terms[last] > terms[peak]:
            peak = last
        if terms[last] > _RESCALE_ABOVE:
            for earlier in range(last + 1):
                terms[earlier] /= terms[last]
    return _normalised(terms, first, last + 1, peak)


@private_kernel
def log_term(survivors: Survivors, newcomers: Newcomers, value: int, count: float) -> float:
    """Return the log of the term for a count that need not be whole, but for what is free of the count."""
    found = log_rising_over_factorial(survivors.clumping / survivors.chance, count)
    found += log_rising_over_factorial(survivors.clumping / (1 - survivors.chance), survivors.total - count)
    found -= survivors.narrowing * (count - survivors.centre) ** 2 / 2
    odds = survivors.chance / (1 - survivors.chance)
    if value != UNSEEN:
        found += log_rising_over_factorial(newcomers.excess, value - count)
        odds *= 1 / newcomers.mean + newcomers.excess
    return found + count * math.log(odds)


@private_kernel
def _is_wide(survivors: Survivors, newcomers: Newcomers, value: int, peak: int) -> bool:
    most = _most(survivors, value)
    least = log_term(survivors, newcomers, value, float(peak)) + math.log(_cutoff(survivors, newcomers, most))
    if peak > _NARROW and log_term(survivors, newcomers, value, float(peak - _NARROW)) > least:
        return True
    return peak + _NARROW < most and log_term(survivors, newcomers, value, float(peak + _NARROW)) > least


@private_kernel
def _point_spacing(survivors: Survivors, newcomers: Newcomers, value: int, peak: int) -> float:
    """Return the distance between two points of the quadrature, in the logit of the count."""
    most = _most(survivors, value)
    reach = min(peak, most - peak) // 8
    curvature = 0.0
    if reach:
        bend = _ratio(survivors, newcomers, value, peak - reach) / _ratio(survivors, newcomers, value, peak + reach)
        curvature = max(math.log(bend), 0.0) / (2 * reach) * (peak * (1 - peak / most)) ** 2
    return 1 / math.sqrt(_DENSITY_FOR_SKEW + _DENSITY_FOR_CURVATURE * curvature)


@private_kernel
def _count_at(point: int, points: int, most: int, spacing: float) -> tuple[float, float]:
    """Map the points from 0 to `points` onto the counts from 0 to `most`. Return the count, and its slope."""
    logit = (point - points / 2) * spacing
    spare = most - points
    hastening = math.exp(abs(logit)) / max(spare, 1)  # which near an end brings the points onto whole counts quickly
    lagging = 1 / (hastening * max(spare, 1) ** 2)
    tail = 1 / (1 + math.exp(abs(logit) + hastening - lagging))
    shift = spare * tail
    slope = 1 + shift * (1 - tail) * spacing * (1 + hastening + lagging)
    if shift < _SAME_COUNT:
        shift = 0.0
    return (point + shift if logit < 0 else most - (points - point) - shift), slope


@private_kernel
def _split_by_quadrature(survivors: Survivors, newcomers: Newcomers, value: int, peak: int, scratch: Floats) -> Split:
    """Add up the terms at points that are even in the logit of the count, but become the whole counts at both ends.

    So the sum is right at the ends, where the terms may have a spike. In between it is the trapezoid rule for a smooth
    function, whose error falls exponentially with the density of the points (Trefethen and Weideman, 2014).
    """
    most = _most(survivors, value)
    spacing = _point_spacing(survivors, newcomers, value, peak)
    points = int(2 * (_MARGIN + math.log(most)) / spacing)
    points = points if 2 * points < most else most
    middle = 0
    high = points
    while middle < high:
        if _count_at((middle + high) // 2, points, most, spacing)[0] < peak:
            middle = (middle + high) // 2 + 1
        else:
            high = (middle + high) // 2

    at_peak = log_term(survivors, newcomers, value, float(peak))
    cutoff = _cutoff(survivors, newcomers, 0)
    length = 0
    total = 0.0
    for direction in (1, -1):
        point = middle if direction > 0 else middle - 1
        term = np.inf
        while 0 <= point <= points and term > cutoff * total and length < scratch.shape[1]:
            count, slope = _count_at(point, points, most, spacing)
            term = math.exp(log_term(survivors, newcomers, value, count) - at_peak) * slope
            scratch[COUNTS, length] = count
            scratch[TERMS, length] = term
            total += term
            length += 1
            point += direction

    mean = 0.0
    variance = 0.0
    for i in range(length):
        scratch[TERMS, i] /= total
        mean += scratch[TERMS, i] * scratch[COUNTS, i]
    for i in range(length):
        variance += scratch[TERMS, i] * (scratch[COUNTS, i] - mean) ** 2
    return Split(0, length, True, peak, 1 / total, mean, variance)


@small_kernel
def _split_in_closed_form(survivors: Survivors, newcomers: Newcomers, value: int, scratch: Floats) -> Split:
    if _most(survivors, value) > _TERMS_ONE_BY_ONE:
        peak = _peak(survivors, newcomers, value)
        if _is_wide(survivors, newcomers, value, peak):
            return _split_by_quadrature(survivors, newcomers, value, peak, scratch)
    return split_by_ratios(survivors, newcomers, value, scratch[TERMS])


@private_kernel
def _split_by_table(survivors: Survivors, table: Floats, value: int, terms: Floats) -> Split:
    """Add up all the terms, given the newcomers' log probabilities."""
    length = min(survivors.total, value) + 1
    peak = length - 1
    log_weight = 0.0
    for count in range(length):
        terms[count] = log_weight + table[value - count]
        if count < survivors.total:
            log_weight += math.log(laws.survivors_ratio(survivors, count))
    for count in range(length):
        if terms[count] > terms[peak]:
            peak = count
    log_peak = terms[peak]
    if log_peak == -np.inf:
        return Split(0, 0, False, 0, 0.0, 0.0, 0.0)
    for count in range(length):
        terms[count] = math.exp(terms[count] - log_peak)
    return _normalised(terms, np.int64(0), length, peak)


@inlined_kernel
def prior_of(survivors: Survivors, scratch: Floats) -> Split:
    """Return the law of the survivors before the value is seen. It takes up the first two rows of the `scratch`."""
    return _split_in_closed_form(survivors, NO_NEWCOMERS, UNSEEN, scratch)


@inlined_kernel
def split_value(survivors: Survivors, newcomers: Newcomers, sizes: Sizes, value: int, scratch: Floats) -> Split:
    """Return the law of the survivors given the value. It is empty if the value is impossible."""
    if laws.is_tabulated(sizes, survivors.total):
        table = scratch[TABLE, : value + 1]
        tabulate_newcomers(sizes, newcomers.area, newcomers.shock_variance, table, scratch[SCRATCH])
        return _split_by_table(survivors, table, value, scratch[TERMS])
    return _split_in_closed_form(survivors, newcomers, value, scratch)


@inlined_kernel
def log_prob_given(
    split: Split, survivors: Survivors, newcomers: Newcomers, sizes: Sizes, value: int, scratch: Floats
) -> float:
    """Return the log probability of a value that has just been split: that of its likeliest term, over its share."""
    if not split.length:
        return -np.inf
    found = laws.log_survivors_weight(survivors, split.peak) - math.log(split.peak_prob)
    if survivors.narrowing:
        prior = prior_of(survivors, scratch[OTHER_TABLE:])
        found -= laws.log_survivors_weight(survivors, prior.peak) - math.log(prior.peak_prob)
    if laws.is_tabulated(sizes, survivors.total):
        return found + scratch[TABLE, value - split.peak]
    return found + laws.log_newcomers(newcomers, value - split.peak)


# Derivatives. Each is a sum over the splits of a weight times the derivative of that split's log term.


@inlined_kernel
def _count_of(split: Split, scratch: Floats, position: int) -> float:
    return scratch[COUNTS, position] if split.is_wide else float(split.first + position)


@small_kernel
def weigh_terms(split: Split, by_log_prob: float, by_mean: float, by_variance: float, scratch: Floats) -> None:
    """Replace the probabilities by those weights, given the derivatives by the log probability and by the moments."""
    for i in range(split.length):
        offset = _count_of(split, scratch, i) - split.mean
        scratch[TERMS, i] *= by_log_prob + by_mean * offset + by_variance * (offset * offset - split.variance)


@private_kernel
def _wide_sums(split: Split, scratch: Floats, step: float, end: int, sign: int) -> tuple[float, float, float]:
    """With x for ``end + sign * count``, return the weighted sums of 1, and of how x and `log_rising_slope` differ from
    their values at the peak."""
    at_peak = laws.rising_slope_beyond(step, float(end + sign * split.peak))
    weight = 0.0
    shift = 0.0
    rise = 0.0
    for i in range(split.length):
        weight += scratch[TERMS, i]
        shift += scratch[TERMS, i] * sign * (scratch[COUNTS, i] - split.peak)
        rise += scratch[TERMS, i] * (laws.rising_slope_beyond(step, end + sign * scratch[COUNTS, i]) - at_peak)
    return weight, shift, rise


@small_kernel
def survivors_slopes(law: Survivors, split: Split, scratch: Floats) -> tuple[float, float]:
    """Return the derivatives by the mean and by the variance that the survivors' law was made from."""
    if law.total == 0:
        return 0.0, 0.0
    weights = scratch[TERMS]
    stays = law.chance
    leaves = 1 - law.chance
    if law.narrowing:
        prior = prior_of(law, scratch[OTHER_TABLE:])
        shift = 0.0
        widening = 0.0
        for i in range(split.length):
            count = _count_of(split, scratch, i)
            shift += weights[i] * (count - prior.mean)
            widening += weights[i] * ((count - law.centre) ** 2 - (prior.mean - law.centre) ** 2 - prior.variance)
        return laws.survivors_moment_slopes(law, shift / (stays * leaves), 0.0, -widening / 2, law.narrowing * shift)

    # The slopes are those of one term, with all the weight, plus what the other terms differ from it by.
    by_chance = 0.0
    by_clumping = 0.0
    if split.is_wide:
        kept = split.peak
        weight, shift, of_staying = _wide_sums(split, scratch, law.clumping / stays, np.int64(0), np.int64(1))
        of_leaving = _wide_sums(split, scratch, law.clumping / leaves, law.total, np.int64(-1))[2]
        by_chance = shift / (stays * leaves) - law.clumping * (of_staying / stays**2 - of_leaving / leaves**2)
        by_clumping = of_staying / stays + of_leaving / leaves
    else:  # each ratio counts with the weight of all the terms after it
        kept = split.first
        weight = weights[split.length - 1]
        for i in range(split.length - 2, -1, -1):
            gone = law.total - 1 - (kept + i)
            of_staying = weight / (stays + (kept + i) * law.clumping)
            of_leaving = weight / (leaves + gone * law.clumping)
            by_chance += of_staying + of_leaving
            by_clumping += (kept + i) * of_staying - gone * of_leaving
            weight += weights[i]
    gone = law.total - kept
    of_staying = laws.log_rising_slope(law.clumping / stays, kept) / stays
    of_leaving = laws.log_rising_slope(law.clumping / leaves, gone) / leaves
    by_chance += weight * (kept - law.clumping * of_staying) / stays
    by_chance -= weight * (gone - law.clumping * of_leaving) / leaves
    by_clumping += weight * (of_staying + of_leaving - laws.log_rising_slope(law.clumping, law.total))
    return laws.survivors_moment_slopes(law, by_chance, by_clumping, 0.0, 0.0)


@small_kernel
def closed_form_slopes(law: Newcomers, split: Split, value: int, scratch: Floats) -> tuple[float, float]:
    """Return the derivatives by the newcomers' mean and by their excess, in the same way."""
    inflation = 1 + law.mean * law.excess
    if split.is_wide:
        arrived = value - split.peak
        weight, extra, by_excess = _wide_sums(split, scratch, law.excess, value, np.int64(-1))
        by_excess -= extra * law.mean / inflation
    else:
        arrived = value - split.first
        weight = scratch[TERMS, 0]
        extra = 0.0
        by_excess = 0.0
        for i in range(1, split.length):
            arrived -= 1
            extra += weight
            by_excess += weight * (arrived / (1 + arrived * law.excess) - law.mean / inflation)
            weight += scratch[TERMS, i]
    of_mean, of_excess = laws.log_newcomers_slopes(law, arrived)
    return weight * of_mean + extra / (law.mean * inflation), weight * of_excess + by_excess


@private_kernel
def tabulated_slopes(
    law: Newcomers, sizes: Sizes, split: Split, value: int, scratch: Floats, by_log_rate: Floats
) -> tuple[float, float, float]:
    """Add to the derivatives by each log rate. Return those by the area, the total rate and the shocks' variance.

    One more event of size j turns the total x − j into x. So each derivative is a ratio of probabilities, whose
    numerator is under shocks that are biased by their size.
    """
    weights = scratch[TERMS]
    table = scratch[TABLE]
    other = scratch[OTHER_TABLE, : value + 1]
    by_shock_variance = 0.0
    if law.shock_variance:
        step = 1e-5 * (law.shock_variance + 1 / (1 + value))
        for multiple, coefficient in ((1.0, 2.0), (2.0, -0.5)):  # a one-sided difference of the second order
            tabulate_newcomers(sizes, law.area, law.shock_variance + multiple * step, other, scratch[SCRATCH])
            for count in range(split.length):
                if weights[count]:
                    change = other[value - count] - table[value - count]
                    by_shock_variance += weights[count] * coefficient * change / step
        growth = 1 + law.shock_variance
        tabulate_newcomers(sizes, law.area * growth, law.shock_variance / growth, other, scratch[SCRATCH])
    biased = scratch[OTHER_TABLE] if law.shock_variance else table
    # Ratios of probabilities are quicker than exponentials of differences, and serve unless they would underflow.
    highest = -np.inf
    for total in range(value + 1):
        highest = max(highest, biased[total])
    relative = scratch[SCRATCH]
    for total in range(value + 1):
        relative[total] = math.exp(biased[total] - highest)

    by_total_rate = 0.0
    events = 0.0
    for count in range(split.length):
        arrived = value - count
        if not weights[count]:
            continue
        by_total_rate -= weights[count] * law.area * math.exp(biased[arrived] - table[arrived])
        accounted = 0.0
        scale = math.exp(highest - table[arrived])
        for i in range(len(sizes.sizes)):
            if sizes.sizes[i] > arrived or accounted > arrived * (1 - 1e-13):
                break
            rest = arrived - sizes.sizes[i]
            ratio = relative[rest] * scale if scale < _RESCALE_ABOVE else math.exp(biased[rest] - table[arrived])
            expected = law.area * sizes.rates[i] * ratio
            accounted += expected * sizes.sizes[i]
            by_log_rate[i] += weights[count] * expected
            events += weights[count] * expected
    return (events + by_total_rate * sizes.total_rate) / law.area, by_total_rate, by_shock_variance
