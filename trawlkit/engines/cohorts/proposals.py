"""One series under one process: what a particle filter knows before it starts, and the moves that it proposes.

Drawing a particle's survivors and newcomers, so that they add up to the next value.

Each event survives with odds that are multiplied by exp(tilt × its size), and the particle's weight undoes that. The
newcomers' total is then whatever is left of the value, and it is split into events by their law given that total.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from trawlkit.activity.areas import CohortGrid, on_whole_steps
from trawlkit.activity.base import Calendar
from trawlkit.activity.rates import concentration
from trawlkit.activity.stateful import Counts, rates_in
from trawlkit.bases.compound import checked_top, one_sign, shocked_logpmf
from trawlkit.common.arrays import TINY, Array, Floats, Ints, log
from trawlkit.common.compiled import inlined_kernel, inner_kernel
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.snapshots import floored
from trawlkit.process import Process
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


class ArrivalLaws(NamedTuple):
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
    #: By side, the exponentials of the first entries of `ArrivalLaws.totals` and of `ArrivalLaws.log_rates` times the
    #: area.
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
    groups: Array,
    length: int,
    step: int,
    side: int,
    total: int,
    laws: ArrivalLaws,
    plain: Floats,
    rng: np.random.Generator,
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
    laws: ArrivalLaws,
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


# One series under one process: all that a particle filter needs to know before it starts.

#: How many entries of the tables of the newcomers' laws are held at once.
_TABLE_ENTRIES = 1_000_000
#: Sizes are followed up to where the rest have this share of the rate.
_RARE_SIZES = 1e-10
#: A table reaches so many standard deviations, and so many units, beyond the mean of a total.
_REACH = 8
#: No shock exceeds 1 by more than so many standard deviations plus so many variances.
_SHOCK_DEVIATIONS = 7
_SHOCK_VARIANCES = 20
#: A block of steps is so long that this share of events die within it, inside these limits.
_SHARE_IN_A_BLOCK = 0.98
_SHORTEST_BLOCK = 3
_LONGEST_BLOCK = 40
#: A filter has collapsed if its effective size is under this.
_COLLAPSED = 2.5


class Track:
    """A series on its whole steps, with the areas of its cohorts under one process, and so many steps `ahead`."""

    def __init__(self, process: Process, series: SampledSeries, ahead: int = 0, grid: CohortGrid | None = None) -> None:
        process._require_values()
        self.process = process
        self.series = series
        self.values, self.steps = on_whole_steps(series)
        count = len(self.values)
        self.grid = grid or CohortGrid(process.arrivals, Calendar.of(series, ahead * series.dt), count + ahead)
        self.cohorts = self.grid.cohorts(process.arrivals, process.trawl)
        self._laws: ArrivalLaws | None = None

        self._rates = rates_in(process.arrivals)
        added, factor, variance = Counts.of_series(self.values).terms(self._rates)
        #: The area of each step's arrivals, and the variance of their shock.
        self.fresh = floored(self.cohorts.fresh[:count] * (1 + added) * factor)
        self._shock_variance = float(variance[0])
        self.shock_variances = np.full(count, self._shock_variance)
        self.has_shocks = bool(self._shock_variance)
        if self.has_shocks:
            self.shock_variances[0] *= concentration(process.trawl, self.grid.step)

    @cached_property
    def rate_states(self) -> Floats:
        """The states of the rates after each step."""
        return Counts.of_series(self.values).states(self._rates)

    @property
    def block_length(self) -> int:
        """A number of steps that few events outlast."""
        steps = self.process.trawl.quantile(_SHARE_IN_A_BLOCK) / self.grid.step + 1
        return int(np.clip(steps, _SHORTEST_BLOCK, _LONGEST_BLOCK))

    @cached_property
    def _largest_total(self) -> int:
        """The largest total of one sign that a step's arrivals may need."""
        basis = self.process.basis
        largest_value = int(np.nanmax(np.abs(self.values)))
        if not (basis.is_two_sided or np.isnan(self.values).any()):
            return max(largest_value, 1)
        area = float(self.fresh.max())
        if basis.is_two_sided:  # the newcomers may have to cancel survivors of the other sign
            area += self.process.trawl.area()
            largest_value *= 2
        variance = self._shock_variance
        area *= 1 + _SHOCK_DEVIATIONS * math.sqrt(variance) + _SHOCK_VARIANCES * variance
        sizes = basis.sizes_within(basis.reach(_RARE_SIZES * basis.checked_total()))
        means = area * basis.checked_rates(sizes) * np.abs(sizes)
        deviation = math.sqrt(means @ np.abs(sizes))
        hidden = means.sum() + _REACH * deviation + np.abs(sizes).max() + _REACH
        return checked_top(basis, int(largest_value + hidden))

    def laws(self, first: int) -> ArrivalLaws:
        """Return the laws of the arrivals, for as many steps from `first` as fit in memory."""
        laws = self._laws
        if laws is None or laws.first != first:
            laws = self._laws = self._tabulate(first)
        return laws

    def _tabulate(self, first: int) -> ArrivalLaws:
        basis = self.process.basis
        largest = self._largest_total
        is_constant = len(self.fresh) == 1 or np.ptp(self.fresh[1:]) == 0
        steps = slice(first, None if is_constant else first + _TABLE_ENTRIES // (largest + 1) + 1)
        # Steps with the same area and the same shocks share a row.
        distinct, rows = np.unique(self.fresh[steps] + 1j * self.shock_variances[steps], return_inverse=True)
        areas = distinct.real.copy()
        variances = distinct.imag.copy()

        lowest, highest = basis.checked_range()
        reach = np.clip([highest, -lowest], 0, largest).astype(np.int64)
        sizes = np.arange(largest + 1)
        log_rates = log(sizes * basis.checked_rates(np.outer([1, -1], sizes)))
        log_areas = np.log(areas) - np.log1p(variances * areas * basis.checked_total())
        return ArrivalLaws(first, rows, self._log_totals(areas, variances), log_areas, variances, log_rates, reach)

    def _log_totals(self, areas: Floats, variances: Floats) -> Floats:
        basis = self.process.basis
        largest = self._largest_total
        tables = np.zeros((len(areas), 2, largest + 1))
        if self.has_shocks:
            tables[:, RISES] = shocked_logpmf(basis, largest, areas, variances)
        elif basis.is_non_negative:
            tables[:, RISES] = basis.log_probabilities(np.arange(largest + 1), areas)
        else:
            tables[:, RISES] = one_sign(basis, 1, areas, largest) - basis.checked_total() * areas[:, None]
            tables[:, FALLS] = one_sign(basis, -1, areas, largest)
        return tables

    def first_loglike(self) -> float:
        """Return the log probability of the first value that is not missing."""
        step = int(np.argmax(~np.isnan(self.values)))
        value = int(self.values[step])
        cohorts = self.cohorts
        area = cohorts.first[step] + np.sum(cohorts.nodes[1 : step + 1] * cohorts.by_age[:step][::-1])
        if self.has_shocks:
            return float(shocked_logpmf(self.process.basis, value, np.array([area]), self.shock_variances[:1])[0, -1])
        return float(self.process.basis.logpmf(value, area))

    def describe_step(self, step: int) -> str:
        """Name the row at a step, for a message."""
        return self.series.describe_row(int(np.searchsorted(self.steps, step)))

    def describe_collapse(self, effective_sizes: Floats) -> tuple[str, ...]:
        """Name the first row at which every one of some filters was left with next to one particle, if there is one."""
        has_collapsed = (effective_sizes < _COLLAPSED).all(axis=0)
        if not has_collapsed.any():
            return ()
        where = self.describe_step(int(has_collapsed.argmax()))
        return (
            f"The particle filter collapsed at {has_collapsed.sum():,} value(s), first in {where}. The model finds "
            "those very unlikely, and the simulated answers may be further off than their errors say. Try a basis "
            "with larger sizes, or Feedback.",
        )
