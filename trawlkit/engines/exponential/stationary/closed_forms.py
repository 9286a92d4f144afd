"""Bounds on the pairs' starting levels, and the likelihood of the pairs that need no recursion.

With sizes of one sign a count is seen but for its first value (Shephard and Yang, 2015, eq. 19). Proposition 1 bounds
that value, and given it the likelihood is the complete-data one of Theorem 4.
"""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.common.compiled import brief_kernel, kernel
from trawlkit.engines.exponential.path_likelihood import LOWEST, RISES
from trawlkit.engines.exponential.recursion import EDGE_TOLERANCE, MAX_WIDTH
from trawlkit.engines.exponential.stationary.count_window import (
    ARRIVALS,
    EDGE,
    INTEGRATED,
    RATIO,
    conclude,
    first_width,
    log_power,
    open_window,
)

#: Stands for "no bound" on a starting level.
UNBOUNDED = 2**56


class LevelBounds(NamedTuple):
    """The lowest and the highest possible starting level of each pair, and whether any can make the first value."""

    bounds: Ints
    is_possible: bool


@brief_kernel
def level_bounds(magnitudes: Ints, means: Floats, seen: Ints, tally: Ints, target: int) -> LevelBounds:
    """Bound the starting levels. `seen` gives each pair's row of `tally`, or -1."""
    count = len(magnitudes)
    bounds = np.empty((count, 2), np.int64)
    totals = np.zeros(2, np.int64)
    open_ends = np.zeros(2, np.int64)
    divisor = 0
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
        size = magnitudes[pair]
        low = bounds[pair, 0]
        high = bounds[pair, 1]
        low_open = int(low == -UNBOUNDED)
        high_open = int(high == UNBOUNDED)
        if open_ends[0] == low_open:
            bounds[pair, 1] = min(high, (target - totals[0] + (0 if low_open else size * low)) // size)
        if open_ends[1] == high_open:
            bounds[pair, 0] = max(low, -((totals[1] - (0 if high_open else size * high) - target) // size))
        possible &= bounds[pair, 0] <= bounds[pair, 1]
    return LevelBounds(bounds, possible)


@kernel
def simple_log_weights(
    means: Floats, seen: Ints, spans: Ints, history: tuple[Array, ...], phi: float, duration: float, table: Floats
) -> bool:
    """Fill the rows of `table`, one per starting level in `spans`, of pairs that are one-sided or still.

    The columns are those of `conclude`. Returns False if a window would be too wide.
    """
    tally, area, crossings, starts = history
    slot = 0
    corner = np.zeros(2, np.int64)
    for pair in range(len(means)):
        mean_plus = means[pair, 0]
        mean_minus = means[pair, 1]
        position = seen[pair]
        for level in range(spans[pair, 0], spans[pair, 1] + 1):
            row = table[slot]
            slot += 1
            if mean_plus == 0 or mean_minus == 0:
                # The count is known throughout. Each departure contributes the count before it.
                side = int(mean_plus == 0)
                first = abs(level)
                row[:] = 0.0
                row[ARRIVALS + side] = first
                row[INTEGRATED] = first * duration
                if position >= 0:
                    row[ARRIVALS + side] += tally[position, RISES + side]
                    row[INTEGRATED] += (1 - 2 * side) * area[position]
                    for step in range(starts[position + 1] - starts[position]):
                        lower = level + tally[position, LOWEST] + step
                        before = -lower if side else lower + 1
                        row[RATIO] += log_power(float(before), float(crossings[starts[position] + step, 1 - side]))
                row[RATIO] += log_power(mean_plus + mean_minus, row[ARRIVALS + side])
                row[RATIO] -= math.lgamma(first + 1.0) + phi * row[INTEGRATED]
            elif position < 0:
                # Only events that outlive the whole window count, so thin the means and start there.
                keep = math.exp(-phi * duration)
                kept_plus = max(mean_plus * keep, 1e-150)
                kept_minus = max(mean_minus * keep, 1e-150)
                width = first_width(kept_plus, kept_minus)
                while True:
                    if width > MAX_WIDTH:
                        return False
                    window = np.empty((width, len(row)))
                    law = np.empty(width)
                    open_window(window, corner, level, kept_plus, kept_minus)
                    conclude(window, corner, mean_plus, mean_minus, phi, duration, law, row)
                    if row[EDGE] < 1e-3 * EDGE_TOLERANCE:
                        break
                    width *= 2
                row[RATIO] += log_power(mean_plus, float(corner[0])) + log_power(mean_minus, float(corner[1]))
    return True
