"""The compiled Markov chain on matchings."""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.common.compiled import inner_kernel, kernel

#: What stands for the partner of a jump that has none: its event outlasts the window, was alive at its start, or is a
#: permanent move. The column of each in `Weights.alone` is its bitwise complement.
TO_END = -1
FROM_START = -2
FOR_GOOD = -3
#: Dropping so many bits of a float leaves 256 ages to an octave.
SHIFT = 44
#: The distances that a move chooses among. This is a power of two, so that the lowest bits of a draw pick one.
STEPS = 256
#: The sweeps of the long-lived events alone, after each sweep of all.
_OLD_SWEEPS = 3
#: One draw of 64 bits gives several uniforms of so many bits each, the last of which starts here.
_UNIFORM_BITS = 24
_TOP_BITS = 64 - _UNIFORM_BITS
#: The logs of the ends of equal parts of (0, 1), among which the very top bits pick.
_TABLE_BITS = 10
_LOG_UNIFORMS = np.append(-np.inf, np.log(np.arange(1, 2**_TABLE_BITS + 1) / 2**_TABLE_BITS))


class Index(NamedTuple):
    """The jumps in runs of one path, magnitude and side, each in order of time. Rises come before their falls."""

    members: Ints
    bounds: Ints
    #: For each member, where the next jump of the other side lies among the members.
    near: Ints
    #: By jump: its path, and what it adds to the total of the lasting events if its event was alive at the start.
    paths: Ints
    sizes: Ints


class Sweep(NamedTuple):
    """Which swaps are proposed."""

    #: `STEPS` distances between jumps, one of which is drawn for each move.
    steps: Ints
    #: The jumps of the events that outlive this age get sweeps of their own, unless it is zero.
    old_age: float


class Matching(NamedTuple):
    """Each jump's partner, and for each path the total size of the events that are alive throughout."""

    partners: Ints
    totals: Ints


class Weights(NamedTuple):
    """Log weights: by jump, by the age of a departing event, and by path and total of the lasting events."""

    times: Floats
    born: Floats
    alone: Floats
    by_age: Floats
    first_age: int
    lasting: Floats
    first_total: int


@inner_kernel
def random_bits(state: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return the next state and output of the generator SplitMix64, which is quick enough for one move of a chain."""
    state += np.uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state, bits ^ (bits >> np.uint64(31))


@inner_kernel
def _uniform(bits: np.uint64, shift: int) -> float:
    """Make a uniform number from some of the bits."""
    kept = (bits >> np.uint64(shift)) & np.uint64(2**_UNIFORM_BITS - 1)
    return (np.int64(kept) + 0.5) / 2**_UNIFORM_BITS


@inner_kernel
def place(age: float, first_age: int, length: int) -> tuple[int, float]:
    """Return the entry of a table by age that lies just below an age, and the share of the way to the next."""
    if age <= 0:
        return length - 2, 1.0
    bits = np.float64(age).view(np.int64)
    entry = int(bits >> SHIFT) - first_age
    return (entry, (bits & (2**SHIFT - 1)) / 2**SHIFT) if entry >= 0 else (0, 0.0)


@inner_kernel
def interpolate(table: Floats, first_age: int, age: float) -> float:
    """Read a table by age."""
    entry, share = place(age, first_age, len(table))
    return (1 - share) * table[np.uint64(entry)] + share * table[np.uint64(entry + 1)]


@inner_kernel
def _accepts(gain: float, bits: np.uint64) -> bool:
    """Tell whether the log of the uniform in the top bits is under `gain`. A table settles nearly every case."""
    row = bits >> np.uint64(64 - _TABLE_BITS)
    if (gain > _LOG_UNIFORMS[row]) & (gain < _LOG_UNIFORMS[row + np.uint64(1)]):
        return math.log(_uniform(bits, _TOP_BITS)) < gain
    return gain > _LOG_UNIFORMS[row]


@inner_kernel
def _outlives(times: Floats, jump: int, partner: int, age: float) -> bool:
    return partner < 0 or abs(times[np.uint64(jump)] - times[np.uint64(partner)]) >= age


@inner_kernel
def _part(times: Floats, born: Floats, alone: Floats, by_age: Floats, first_age: int, jump: int, partner: int) -> float:
    if partner < 0:
        return alone[np.uint64(jump), np.uint64(~partner)]
    first = np.uint64(min(jump, partner))
    last = np.uint64(max(jump, partner))
    return born[first] + interpolate(by_age, first_age, times[last] - times[first])


@inner_kernel
def _lasting(lasting: Floats, path: int, column: int) -> float:
    return lasting[path, column] if 0 <= column < lasting.shape[1] else -np.inf


@inner_kernel
def _pick(alone: Floats, jump: int, uniform: float) -> tuple[int, float]:
    """Draw what a jump without a partner is, by the weights. Return that and the log of their sum."""
    top = max(alone[jump, 0], alone[jump, 1], alone[jump, 2])
    to_end = math.exp(alone[jump, 0] - top)
    from_start = math.exp(alone[jump, 1] - top)
    total = to_end + from_start + math.exp(alone[jump, 2] - top)
    log_total = top + math.log(total)
    if uniform * total < to_end:
        return TO_END, log_total
    if uniform * total < to_end + from_start:
        return FROM_START, log_total
    return FOR_GOOD, log_total


@inner_kernel
def _give_partner(partners: Ints, held: Floats, jump: int, partner: int, weight: float) -> None:
    partners[np.uint64(jump)] = partner
    held[np.uint64(jump)] = weight
    if partner >= 0:
        partners[np.uint64(partner)] = jump
        held[np.uint64(partner)] = weight


@inner_kernel
def _swap_partners(
    members: Ints,
    bounds: Ints,
    weights: Weights,
    partners: Ints,
    held: Floats,
    steps: Ints,
    youngest: float,
    state: np.uint64,
) -> np.uint64:
    """Offer each member a swap of partners with a later one of its run, unless an age would be under `youngest`.

    `held` is the weight of each jump's part.
    """
    times, born, alone, by_age, first_age, _, _ = weights
    for run in range(len(bounds) - 1):
        stop = bounds[run + 1]
        for position in range(bounds[run], stop - 1):
            state, bits = random_bits(state)
            other = position + steps[bits & np.uint64(STEPS - 1)]
            if other >= stop:
                continue
            one = members[np.uint64(position)]
            two = members[np.uint64(other)]
            # Each would get the partner of the other.
            for_one = partners[np.uint64(two)]
            for_two = partners[np.uint64(one)]
            of_one = _part(times, born, alone, by_age, first_age, one, for_one)
            of_two = _part(times, born, alone, by_age, first_age, two, for_two)
            gain = of_one + of_two - held[np.uint64(one)] - held[np.uint64(two)]
            are_old_enough = _outlives(times, one, for_one, youngest) & _outlives(times, two, for_two, youngest)
            if _accepts(gain, bits) & are_old_enough:
                _give_partner(partners, held, one, for_one, of_one)
                _give_partner(partners, held, two, for_two, of_two)
    return state


@kernel
def _old_jumps(index: Index, times: Floats, partners: Ints, age: float) -> tuple[Ints, Ints]:
    """Return the members whose events outlive an age, and the bounds of their runs."""
    members = index.members.copy()
    bounds = index.bounds.copy()
    kept = 0
    for run in range(1, len(bounds)):
        for position in range(index.bounds[run - 1], index.bounds[run]):
            jump = members[kept] = members[position]
            kept += _outlives(times, jump, partners[jump], age)
        bounds[run] = kept
    return members, bounds


@inner_kernel
def _lasting_gain(weights: Weights, path: int, total: int, change: int) -> float:
    """Return the change of weight if the total of a path's lasting events changes."""
    column = total - weights.first_total
    return _lasting(weights.lasting, path, column + change) - _lasting(weights.lasting, path, column)


@inner_kernel
def _left_from_start(sizes: Ints, jump: int, code: int) -> int:
    """Return what a jump without a partner adds to the total of the lasting events."""
    return sizes[jump] if code == FROM_START else 0


@inner_kernel
def _offer_to_part_or_join(
    index: Index, weights: Weights, matching: Matching, held: Floats, rise: int, fall: int, mark: float, bits: np.uint64
) -> None:
    """Part two partners, or join two jumps that have none, if the uniform `mark` accepts that."""
    partners, totals = matching
    alone = weights.alone
    path = index.paths[rise]
    are_partners = partners[rise] == fall
    rise_code, rise_alone = _pick(alone, rise, _uniform(bits, 0))
    fall_code, fall_alone = _pick(alone, fall, _uniform(bits, _UNIFORM_BITS))
    together = _part(weights.times, weights.born, alone, weights.by_age, weights.first_age, rise, fall)
    if not are_partners:
        rise_code = partners[rise]
        fall_code = partners[fall]
    parting = 1 if are_partners else -1
    change = parting * (_left_from_start(index.sizes, rise, rise_code) + _left_from_start(index.sizes, fall, fall_code))
    gain = _lasting_gain(weights, path, totals[path], change) + parting * (rise_alone + fall_alone - together)
    if not mark < math.exp(min(gain, 0.0)):
        return
    totals[path] += change
    if are_partners:
        partners[rise] = rise_code
        partners[fall] = fall_code
        held[rise] = alone[rise, ~rise_code]
        held[fall] = alone[fall, ~fall_code]
    else:
        partners[rise] = fall
        partners[fall] = rise
        held[rise] = held[fall] = together


@inner_kernel
def _part_and_join(
    index: Index, weights: Weights, matching: Matching, held: Floats, steps: Ints, state: np.uint64
) -> np.uint64:
    """Offer each rise to part from, or to join, a fall near it."""
    members, bounds, near, _, sizes = index
    partners = matching.partners
    # In a stationary path these moves seldom succeed far from the ends, so seven sweeps in eight leave out the middle.
    state, bits = random_bits(state)
    is_stationary = len(sizes) > 0 and sizes[0] != 0
    skips_middle = is_stationary and bits & np.uint64(7) != 0
    for run in range(0, len(bounds) - 1, 2):
        for position in range(bounds[run], bounds[run + 1]):
            if skips_middle and bounds[run] + steps[-1] < position < bounds[run + 1] - steps[-1]:
                continue
            state, bits = random_bits(state)
            step = steps[bits & np.uint64(STEPS - 1)]
            looks_later = bits & np.uint64(STEPS)
            other = near[position] + (step - 1 if looks_later else -step)
            if not bounds[run + 1] <= other < bounds[run + 2]:
                continue
            rise = members[position]
            fall = members[other]
            if partners[rise] == fall or (partners[rise] < 0 and partners[fall] < 0):
                state, more_bits = random_bits(state)
                _offer_to_part_or_join(index, weights, matching, held, rise, fall, _uniform(bits, _TOP_BITS), more_bits)
    return state


@inner_kernel
def _redraw_lone_jumps(index: Index, weights: Weights, matching: Matching, held: Floats, state: np.uint64) -> np.uint64:
    """Offer each jump without a partner to be of another kind."""
    partners, totals = matching
    for jump in range(len(partners)):
        if partners[jump] >= 0:
            continue
        state, bits = random_bits(state)
        code = _pick(weights.alone, jump, _uniform(bits, 0))[0]
        path = index.paths[jump]
        change = _left_from_start(index.sizes, jump, code) - _left_from_start(index.sizes, jump, partners[jump])
        gain = _lasting_gain(weights, path, totals[path], change)
        if gain >= 0 or _uniform(bits, _TOP_BITS) < math.exp(gain):
            partners[jump] = code
            totals[path] += change
            held[jump] = weights.alone[jump, ~code]
    return state


@inner_kernel
def weigh(weights: Weights, matching: Matching, held: Floats) -> float:
    """Fill in the weight of each jump's part, and return that of the whole matching."""
    times, born, alone, by_age, first_age, lasting, first_total = weights
    partners = matching.partners
    total = 0.0
    for j in range(len(partners)):
        if 0 <= partners[j] < j:
            held[j] = held[partners[j]]
        else:
            held[j] = _part(times, born, alone, by_age, first_age, j, partners[j])
            total += held[j]
    for path in range(len(lasting)):
        total += _lasting(lasting, path, matching.totals[path] - first_total)
    return total


@kernel
def sweep_on(
    index: Index, weights: Weights, matching: Matching, moves: Sweep, count: int, seed: Array, held: Floats
) -> None:
    """Run so many sweeps of a matching whose parts have the weights `held`, and keep those up to date.

    Where lifetimes differ by orders of magnitude, the few long ones lie far apart among the jumps, and would seldom
    meet. So they are also swept by themselves. No such swap may make an event short, so the set of those jumps stays
    as it is, and the proposals are symmetric.
    """
    partners, _ = matching
    steps, old_age = moves
    state = seed[0]
    for _ in range(count):
        state = _swap_partners(index.members, index.bounds, weights, partners, held, steps, 0.0, state)
        state = _part_and_join(index, weights, matching, held, steps, state)
        state = _redraw_lone_jumps(index, weights, matching, held, state)
        if old_age:
            members, bounds = _old_jumps(index, weights.times, partners, old_age)
            for _ in range(_OLD_SWEEPS):
                state = _swap_partners(members, bounds, weights, partners, held, steps, old_age, state)
    seed[0] = state


@kernel
def sweep(index: Index, weights: Weights, matching: Matching, moves: Sweep, count: int, seed: Array) -> None:
    """Run so many sweeps. `seed` holds the generator's state."""
    held = np.empty(len(matching.partners))
    weigh(weights, matching, held)
    sweep_on(index, weights, matching, moves, count, seed, held)


@kernel
def _mix(base: Floats, change: Floats, power: float, mixed: Floats) -> None:
    for k in range(len(base)):
        mixed[k] = base[k] + power * change[k]


@kernel
def anneal(
    index: Index,
    base: Weights,
    change: Weights,
    matching: Matching,
    moves: Sweep,
    count: int,
    seed: Array,
    powers: Floats,
    found: Floats,
) -> None:
    """Run `count` sweeps under ``base + power * change`` for each power, and note the weight under `change` after."""
    alone = base.alone.copy()
    lasting = base.lasting.copy()
    mixed = Weights(base.times, base.born, alone, base.by_age.copy(), base.first_age, lasting, base.first_total)
    held = np.empty(len(matching.partners))
    for level in range(len(powers)):
        _mix(base.alone.ravel(), change.alone.ravel(), powers[level], mixed.alone.ravel())
        _mix(base.by_age, change.by_age, powers[level], mixed.by_age)
        _mix(base.lasting.ravel(), change.lasting.ravel(), powers[level], mixed.lasting.ravel())
        sweep(index, mixed, matching, moves, count, seed)
        found[level] = weigh(change, matching, held)
