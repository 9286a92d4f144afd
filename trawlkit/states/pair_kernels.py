"""Compiled bookkeeping for size pairs: splitting a path, and the pairs that need no recursion."""

import math

import numpy as np

from trawlkit.arrays import Array, Floats, Ints
from trawlkit.compiled import kernel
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
def split_jumps(
    times: Floats, values: Ints, end: float, magnitudes: Ints, offsets: Ints, sides: Array, gaps: Floats
) -> tuple[Ints, Floats, Floats]:
    """Sort the jumps into pairs, filling `sides` and the `gaps` since the same pair's previous jump.

    Returns each pair's tally, the integral of its net moves over time, and its last quiet spell.
    """
    count = len(magnitudes)
    tally, area, latest = np.zeros((count, 4), np.int64), np.zeros(count), np.full(count, times[0])
    for row in range(1, len(times)):
        jump = values[row] - values[row - 1]
        pair = np.searchsorted(magnitudes, abs(jump)) if count > 1 else 0
        rises, falls, side = tally[pair, RISES], tally[pair, FALLS], int(jump < 0)
        gap, net = times[row] - latest[pair], rises - falls + 1 - 2 * side
        sides[offsets[pair] + rises + falls], gaps[offsets[pair] + rises + falls] = side, gap
        area[pair] += (rises - falls) * gap
        latest[pair], tally[pair, RISES], tally[pair, FALLS] = times[row], rises + 1 - side, falls + side
        tally[pair, LOWEST], tally[pair, HIGHEST] = (
            min(tally[pair, LOWEST], net),
            max(tally[pair, HIGHEST], net),
        )
    for pair in range(count):
        latest[pair] = end - latest[pair]
        area[pair] += (tally[pair, RISES] - tally[pair, FALLS]) * latest[pair]
    return tally, area, latest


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


@kernel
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


@kernel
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
