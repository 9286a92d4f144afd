"""Compiled bookkeeping for size pairs: splitting a path, and the pairs that need no recursion."""

import math

import numpy as np

from trawlkit.arrays import Array, Floats, Ints
from trawlkit.compiled import brief_kernel, kernel
from trawlkit.states.chain_kernels import ARRIVALS, EXPOSURE, RATIO, TOUCHED, conclude, log_power, open_window

# Columns of a pair's tally: its rises and falls, and the extremes of their running difference.
RISES, FALLS, LOWEST, HIGHEST = 0, 1, 2, 3
#: Stands for "no bound" on a starting level.
UNBOUNDED = 2**56
#: The greatest chance of touching an open edge at which a window counts as exact.
TOUCH_TOLERANCE = 1e-11
#: The most cells in one pair's window.
MAX_WIDTH = 100_000


@kernel
def split_jumps(times: Floats, values: Ints, magnitudes: Ints, offsets: Ints, sides: Array, gaps: Floats) -> Floats:
    """Sort the jumps into pairs, filling `sides` and the `gaps` since the same pair's previous jump.

    Returns the time of each pair's last jump.
    """
    latest, free = np.full(len(magnitudes), times[0]), offsets.copy()
    for row in range(1, len(times)):
        jump = values[row] - values[row - 1]
        pair = np.uint64(np.searchsorted(magnitudes, abs(jump)) if len(magnitudes) > 1 else 0)
        sides[np.uint64(free[pair])], gaps[np.uint64(free[pair])] = jump < 0, times[row] - latest[pair]
        latest[pair], free[pair] = times[row], free[pair] + 1
    return latest


@kernel
def tally_jumps(sides: Array, gaps: Floats, offsets: Ints, last_spells: Floats, tally: Ints, area: Floats) -> None:
    """Fill each pair's `tally`, and the integral over time of its net moves."""
    for pair in range(len(tally)):
        net = falls = lowest = highest = 0
        total = 0.0
        for n in range(offsets[pair], offsets[pair + 1]):
            total += net * gaps[n]
            net, falls = net + 1 - 2 * sides[n], falls + sides[n]
            lowest, highest = min(lowest, net), max(highest, net)
        tally[pair, RISES], tally[pair, FALLS], tally[pair, LOWEST], tally[pair, HIGHEST] = (
            net + falls,
            falls,
            lowest,
            highest,
        )
        area[pair] = total + net * last_spells[pair]


@kernel
def count_crossings(sides: Array, offsets: Ints, tally: Ints, starts: Ints) -> Ints:
    """Count each pair's rises and falls between consecutive net levels, from its lowest up."""
    crossings = np.zeros((starts[-1], 2), np.int64)
    for pair in range(len(tally)):
        position = starts[pair] - tally[pair, LOWEST]
        for n in range(offsets[pair], offsets[pair + 1]):
            crossings[position - sides[n], sides[n]] += 1
            position += 1 - 2 * sides[n]
    return crossings


@brief_kernel
def level_bounds(magnitudes: Ints, means: Floats, seen: Ints, tally: Ints, target: int) -> tuple[Ints, bool]:
    """Return the lowest and highest possible starting level of each pair, and whether any can do.

    `seen` gives each pair's row of `tally`, or -1.
    """
    count = len(magnitudes)
    bounds = np.empty((count, 2), np.int64)
    totals, open_ends, divisor = np.zeros(2, np.int64), np.zeros(2, np.int64), 0
    for pair in range(count):
        divisor = math.gcd(divisor, magnitudes[pair])
        for end in range(2):
            if means[pair, 1 - end] > 0:
                bounds[pair, end] = UNBOUNDED if end else -UNBOUNDED
                open_ends[end] += 1
            else:  # with one sign only, the level is a count and cannot cross zero
                bounds[pair, end] = -tally[seen[pair], LOWEST + end] if seen[pair] >= 0 else 0
                totals[end] += magnitudes[pair] * bounds[pair, end]
    possible = target % divisor == 0 if divisor else target == 0
    for pair in range(count):
        size, low, high = magnitudes[pair], bounds[pair, 0], bounds[pair, 1]
        low_open, high_open = int(low == -UNBOUNDED), int(high == UNBOUNDED)
        if open_ends[0] == low_open:
            bounds[pair, 1] = min(high, (target - totals[0] + (0 if low_open else size * low)) // size)
        if open_ends[1] == high_open:
            bounds[pair, 0] = max(low, -((totals[1] - (0 if high_open else size * high) - target) // size))
        possible &= bounds[pair, 0] <= bounds[pair, 1]
    return bounds, possible


@brief_kernel
def first_width(up: float, down: float) -> int:
    """Return a width of window that usually passes its check, or more than MAX_WIDTH."""
    return int(min(5.0 + 10.0 * (up * down) ** 0.25, 2.0 * MAX_WIDTH)) if up > 0 and down > 0 else 1


@kernel
def weigh_simple_pairs(
    means: Floats,
    seen: Ints,
    spans: Ints,
    tally: Ints,
    area: Floats,
    crossings: Ints,
    starts: Ints,
    phi: float,
    duration: float,
    table: Floats,
) -> bool:
    """Fill the rows of `table`, one per starting level in `spans`, of pairs that are one-sided or still.

    The columns are those of `conclude`. Returns False if a window would be too wide.
    """
    slot, corner = 0, np.zeros(2, np.int64)
    for pair in range(len(means)):
        up, down, own = means[pair, 0], means[pair, 1], seen[pair]
        for level in range(spans[pair, 0], spans[pair, 1] + 1):
            row = table[slot]
            slot += 1
            if up == 0 or down == 0:
                # The count is known throughout. Each departure contributes the count before it.
                side, first = int(up == 0), abs(level)
                row[:] = 0.0
                row[ARRIVALS + side], row[EXPOSURE] = first, first * duration
                if own >= 0:
                    row[ARRIVALS + side] += tally[own, RISES + side]
                    row[EXPOSURE] += (1 - 2 * side) * area[own]
                    for step in range(starts[own + 1] - starts[own]):
                        lower = level + tally[own, LOWEST] + step
                        before = -lower if side else lower + 1
                        row[RATIO] += log_power(float(before), float(crossings[starts[own] + step, 1 - side]))
                row[RATIO] += log_power(up + down, row[ARRIVALS + side])
                row[RATIO] -= math.lgamma(first + 1.0) + phi * row[EXPOSURE]
            elif own < 0:
                # Only events that outlive the whole window count, so thin the means and start there.
                keep = math.exp(-phi * duration)
                kept_up, kept_down = max(up * keep, 1e-150), max(down * keep, 1e-150)
                width = first_width(kept_up, kept_down)
                while True:
                    if width > MAX_WIDTH:
                        return False
                    window, law = np.empty((width, len(row))), np.empty(width)
                    open_window(window, corner, level, kept_up, kept_down)
                    conclude(window, corner, up, down, phi, duration, law, row)
                    if row[TOUCHED] < 1e-3 * TOUCH_TOLERANCE:
                        break
                    width *= 2
                row[RATIO] += log_power(up, float(corner[0])) + log_power(down, float(corner[1]))
    return True
