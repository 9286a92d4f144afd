"""Drawing a particle's survivors and newcomers, so that they add up to the next value.

Each event survives with odds that are multiplied by exp(tilt × its size), and the particle's weight undoes that. The
newcomers' total is then whatever is left of the value, and it is split into events by their law given that total.
"""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.common.arrays import TINY, Array, Floats, Ints
from trawlkit.common.compiled import inlined_kernel, inner_kernel
from trawlkit.simulation.steps import BEFORE, BIRTH, COUNT, SIZE, thinned

#: In the column BEFORE, marks a group that has just arrived.
NEW = -1
#: The two sides of a basis.
RISES = 0
FALLS = 1
#: The two rows of `Scratch.plain`.
OF_TOTAL = 0
OF_SIZE = 1
#: The factor on the odds is tabulated for sizes up to this, of either sign.
TABULATED_SIZES = 16
#: No exponent is larger than this, so that odds cannot overflow.
LARGEST_EXPONENT = 300.0
#: Terms this far below the largest, in logs, are left out: of a rough mean, and of a draw.
_ROUGH_DEPTH = 12
_EXACT_DEPTH = 40
#: The tilt is a unit times the sinh of a number in a range. It is found by so many bisections, on so many particles.
_TILT_UNIT = 0.05
_TILT_RANGE = 7.0
_BISECTIONS = 11
_SAMPLED_PARTICLES = 4
#: A product may take in factors between the first and its reciprocal, for as long as it stays inside the second.
_SAFE_FACTOR = 1e50
_SAFE_PRODUCT = 1e200


class Ring(NamedTuple):
    """The particles of the last few steps. Those of a step are in the slot of its number modulo that of the slots."""

    #: By slot, particle and group, the columns of `step_kernels`; and how many groups each particle has.
    groups: Array
    lengths: Ints
    parents: Ints
    chances: Floats


class Laws(NamedTuple):
    """For the steps from `first` on: the row of each in the tables of the log laws of its rises and of its falls."""

    first: int
    rows: Ints
    #: By row, side and total; and the log of each row's area.
    totals: Floats
    log_areas: Floats
    #: The variance of each row's shock. The row's area is divided by 1 + that times its mean number of events.
    shock_variances: Floats
    #: By side and size, the log of the size times its rate. A side with no sizes has a `reach` of 0.
    log_rates: Floats
    reach: Ints


class Scratch(NamedTuple):
    """Tables that hold for one step."""

    #: By cohort, the chance of outliving the step.
    survival: Floats
    #: By size, exp(tilt × size). Negative sizes count from the end.
    tilt_factors: Floats
    #: By side, the exponentials of the first entries of `Laws.totals` and of `Laws.log_rates` times the area.
    plain: Floats
    #: Room for a number for each total.
    terms: Floats


@inner_kernel
def tilt_factor(tilt: float, size: int) -> float:
    """Return the factor on the odds that an event of this size survives."""
    return math.exp(min(tilt * size, LARGEST_EXPONENT))


@inner_kernel
def _tilted_mean(log_probs: Floats, tilt: float) -> float:
    largest = -np.inf
    for total in range(len(log_probs)):
        largest = max(largest, log_probs[total] + tilt * total)
    mass = 0.0
    moment = 0.0
    for total in range(len(log_probs)):
        if log_probs[total] + tilt * total > largest - _ROUGH_DEPTH:
            term = math.exp(log_probs[total] + tilt * total - largest)
            mass += term
            moment += total * term
    return moment / mass


@inner_kernel
def _tilted_survivors(groups: Array, lengths: Ints, parents: Ints, survival: Floats, tilt: float) -> float:
    """Return the mean total size of the survivors under a tilt, over a few of the particles."""
    stride = len(parents) // _SAMPLED_PARTICLES + 1
    total = 0.0
    for particle in range(0, len(parents), stride):
        parent = parents[particle]
        for group in range(lengths[parent]):
            chance = survival[groups[parent, group, BIRTH]]
            size = groups[parent, group, SIZE]
            count = groups[parent, group, COUNT]
            if count:
                odds = chance * tilt_factor(tilt, size)
                total += count * size * odds / (1 - chance + odds + TINY)
    return total / math.ceil(len(parents) / stride)


@inner_kernel
def choose_tilt(
    groups: Array, lengths: Ints, parents: Ints, survival: Floats, rises: Floats, falls: Floats, value: float
) -> float:
    """Return the tilt that gives the survivors and the newcomers the observed value as their mean."""
    low = -_TILT_RANGE
    high = _TILT_RANGE
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        tilt = _TILT_UNIT * math.sinh(middle)
        survivors = _tilted_survivors(groups, lengths, parents, survival, tilt)
        if survivors + _tilted_mean(rises, tilt) - _tilted_mean(falls, -tilt) < value:
            low = middle
        else:
            high = middle
    return _TILT_UNIT * math.sinh((low + high) / 2)


@inner_kernel
def _add(groups: Array, length: int, birth: int, size: int, count: int, before: int, merges: bool) -> int:
    """Add events to a particle, to a like group if it `merges`. Return its new length, which may be too long."""
    if merges:
        for group in range(min(length, len(groups)) - 1, -1, -1):
            if (groups[group, BEFORE] == NEW) != (before == NEW):  # newcomers come after all the survivors
                break
            if groups[group, SIZE] == size:
                groups[group, COUNT] += count
                groups[group, BEFORE] += max(before, 0)
                return length
    if length < len(groups):
        groups[length, BIRTH] = birth
        groups[length, SIZE] = size
        groups[length, COUNT] = count
        groups[length, BEFORE] = before
    return length + 1


@inner_kernel
def _add_newcomers(
    groups: Array, length: int, step: int, side: int, total: int, laws: Laws, plain: Floats, rng: np.random.Generator
) -> int:
    """Add events of one sign that make up a total, taking each time the one that holds a unit chosen at random."""
    sign = 1 if side == RISES else -1
    reach = laws.reach[side]
    if reach == 1:
        return _add(groups, length, step, sign, total, NEW, False)
    row = laws.rows[step - laws.first]
    log_totals = laws.totals[row, side]
    shock_variance = laws.shock_variances[row]
    while total:
        # The chance of each size is a term of Panjer's recursion for the total, over their sum.
        mark = rng.random() * total
        is_plain = total < plain.shape[2] and 1 / _SAFE_PRODUCT < plain[side, OF_TOTAL, total] < _SAFE_PRODUCT
        scale = 1 / plain[side, OF_TOTAL, total] if is_plain else 0.0
        log_scale = laws.log_areas[row] - log_totals[total]
        size = 0
        for candidate in range(1, min(total, reach) + 1):
            if is_plain:
                term = plain[side, OF_SIZE, candidate] * plain[side, OF_TOTAL, total - candidate] * scale
            else:
                term = math.exp(laws.log_rates[side, candidate] + log_totals[total - candidate] + log_scale)
            if shock_variance:
                term *= 1 + shock_variance * (total - candidate) / candidate
            if term > 0:
                size = candidate
            mark -= term
            if mark <= 0:
                break
        length = _add(groups, length, step, sign * size, 1, NEW, True)
        total -= max(size, 1)
    return length


@inner_kernel
def _draw(log_weights: Floats, cumulative: Floats, rng: np.random.Generator) -> tuple[int, float]:
    """Draw a position by its weight. Return it, and the log of the total weight."""
    largest = -np.inf
    for position in range(len(log_weights)):
        largest = max(largest, log_weights[position])
    if largest == -np.inf:
        return 0, largest
    total = 0.0
    for position in range(len(log_weights)):
        if log_weights[position] > largest - _EXACT_DEPTH:
            total += math.exp(log_weights[position] - largest)
        cumulative[position] = total
    mark = rng.random() * total
    position = 0
    while cumulative[position] < mark:
        position += 1
    return position, largest + math.log(total)


@inner_kernel
def _draw_totals(
    rises: Floats, falls: Floats, difference: float, terms: Floats, rng: np.random.Generator
) -> tuple[int, int, float]:
    """Draw the rises and the falls given their difference, unless it is NaN. Return them with its log probability."""
    if math.isnan(difference):
        return _draw(rises, terms, rng)[0], _draw(falls, terms, rng)[0], 0.0
    net = int(difference)
    first = max(0, -net)
    stop = min(len(falls), len(rises) - net)
    if first >= stop:
        return 0, 0, -np.inf
    if stop == first + 1:
        return first + net, first, rises[first + net] + falls[first]
    for fall in range(first, stop):
        terms[fall] = rises[fall + net] + falls[fall]
    beyond_first, log_prob = _draw(terms[first:stop], terms[first:stop], rng)
    fall = first + beyond_first
    return fall + net, fall, log_prob


@inlined_kernel
def _thin(
    source: Array, count: int, groups: Array, tilt: float, merges: bool, scratch: Scratch, rng: np.random.Generator
) -> tuple[int, int, float]:
    """Draw the survivors of so many groups. Return the new length, their total size, and the log of their weight."""
    length = 0
    survivors = 0
    log_weight = 0.0
    product = 1.0  # of some factors of the weight, to spare their logarithms
    for group in range(count):
        birth = source[group, BIRTH]
        size = source[group, SIZE]
        before = source[group, COUNT]
        if not before:
            continue
        factor = scratch.tilt_factors[size] if abs(size) <= TABULATED_SIZES else tilt_factor(tilt, size)
        odds = scratch.survival[birth] * factor
        mass = 1 - scratch.survival[birth] + odds + TINY
        kept = thinned(before, odds / mass, rng)
        survivors += kept * size
        log_weight += kept * max(tilt * size - LARGEST_EXPONENT, 0.0)
        if before == 1 and 1 / _SAFE_FACTOR < mass < _SAFE_FACTOR and 1 / _SAFE_PRODUCT < product < _SAFE_PRODUCT:
            product *= mass
        else:
            log_weight += before * math.log(mass)
        length = _add(groups, length, 0 if merges else birth, size, kept, before, merges)
    return length, survivors, log_weight + math.log(product) - tilt * survivors


@inner_kernel
def propose(
    laws: Laws,
    ring: Ring,
    step: int,
    value: float,
    tilt: float,
    merges: bool,
    rises: Floats,
    falls: Floats,
    scratch: Scratch,
    log_weights: Floats,
    rng: np.random.Generator,
) -> bool:
    """Draw each particle's survivors and newcomers, and fill in its log weight. Tell whether all had room."""
    slots, count, room, _ = ring.groups.shape
    now = step % slots
    then = (step - 1) % slots
    for particle in range(count):
        parent = ring.parents[now, particle]
        groups = ring.groups[now, particle]
        source = ring.groups[then, parent]
        length, survivors, log_weight = _thin(source, ring.lengths[then, parent], groups, tilt, merges, scratch, rng)
        rise, fall, log_prob = _draw_totals(rises, falls, value - survivors, scratch.terms, rng)
        log_weights[particle] = log_weight + log_prob
        if rise:
            length = _add_newcomers(groups, length, step, np.int64(RISES), rise, laws, scratch.plain, rng)
        if fall:
            length = _add_newcomers(groups, length, step, np.int64(FALLS), fall, laws, scratch.plain, rng)
        if length > room:
            return False
        ring.lengths[now, particle] = length
    return True
