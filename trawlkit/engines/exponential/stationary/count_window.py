"""One size pair of a stationary process, given its starting level: a window of counts that widens until it is exact.

The pair's two counts differ by a known level, so its state is a position in a window: cell i stands for the counts
``(corner[0] + i, corner[1] + i)``. Side 0 is the positive size and side 1 the negative. A jump on a side is an
arrival of that side's size or a departure of the other's.

Probabilities are never stored, because their tails underflow. With ``a = nu / phi`` for each side and ``P(c0, c1) =
p(c0, c1) c0! c1!``, the window holds the ratios ``P[i + 1] / (P[i] a0 a1)``, which start at 1, and `scale` holds log
P at cell 0. Factors that all cells and starting levels share are left out: ``phi`` per jump and ``exp(-(a0 + a1)(1 +
phi T))``.

Next to each ratio are expectations given that cell and the past. One is the chance that the hidden path touched an
open edge of the window, which certifies the truncation. The others are the E-step's statistics, which therefore need
neither a backward pass nor memory that grows with the path.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from trawlkit.common import deadline
from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.common.compiled import CELLS_OF_A_CALL, brief_kernel, kernel
from trawlkit.engines.exponential import recursion
from trawlkit.engines.exponential.path_likelihood import LOWEST, RISES
from trawlkit.engines.exponential.recursion import CELLS_PER_BLOCK, EDGE_TOLERANCE, MAX_WIDTH, PairLaw, Pass, Record

# Columns of a window. ARRIVALS + side counts that side's arrivals and initial events.
RATIO = 0
EDGE = 1
INTEGRATED = 2
ARRIVALS = 3
COLUMNS = 5
#: The mean counts of the two sides, and phi.
PairRates = tuple[float, float, float]

# A floor keeps a ratio from sticking at zero. The future can raise a ratio only by a power of the
# number of jumps, so a cell this far below its neighbour never matters. The same floor keeps the
# chance of touching an edge out of the subnormal floats, which are slow.
_FLOOR = 1e-100
#: A product of factors goes into a log scale once it is beyond this or its reciprocal. That spares most logarithms.
_LARGEST_PRODUCT = 1e15
#: No window is centred beyond this count, which an integer can still hold.
_LARGEST_MODE = 1e15
#: The smoother passes over cells with less chance than this.
_NEGLIGIBLE = 1e-200


@kernel
def log_power(base: float, exponent: float) -> float:
    """Return log(base ** exponent), with 0 ** 0 = 1."""
    return exponent * math.log(base) if exponent else 0.0


@brief_kernel
def open_window(window: Floats, corner: Ints, level: int, up: float, down: float) -> float:
    """Centre a window on the stationary law given `level`, and return its scale."""
    width = len(window)
    mode = 0.5 * (math.sqrt(level * level + 4.0 * up * down) - abs(level))
    lowest = max(0, int(min(mode, _LARGEST_MODE)) - width // 2)
    corner[0] = lowest + max(level, 0)
    corner[1] = lowest + max(-level, 0)
    for i in range(width):
        window[i, RATIO] = 1.0
        window[i, EDGE] = _FLOOR
        window[i, INTEGRATED] = 0.0
        window[i, ARRIVALS] = corner[0] + i
        window[i, ARRIVALS + 1] = corner[1] + i
    window[width - 1, RATIO] = 0.0
    if up > 0 and down > 0:
        window[width - 1, EDGE] = 1.0
        if lowest > 0:
            window[0, EDGE] = 1.0
    return log_power(up, float(corner[0])) + log_power(down, float(corner[1]))


@kernel
def advance(
    window: Floats, corner: Ints, jumps: recursion.Jumps, rates: PairRates, tally: bool, record: Record
) -> float:
    """Filter through quiet spells (`gaps`) and the jumps that end them; return the change of scale.

    Any `boosts` multiply the arrival rates at the jumps. With `tally` the statistics are kept up too. If `chances` has
    rows, row n receives the chance for each new cell that jump n was an arrival, and `corners` receives the new corner.
    """
    sides, gaps, boosts = jumps
    up, down, phi = rates
    chances, corners = record
    top = len(window) - 1
    middle = (top + 1) // 2
    is_open = up > 0 and down > 0
    records = len(chances) > 0
    plus = corner[0]
    minus = corner[1]
    product = 1.0
    scale = 0.0
    corner_integral = 0.0
    rises = 0
    falls = 0
    for n in range(len(sides)):
        side = sides[n]
        gap = gaps[n]
        decay = math.exp(-2.0 * phi * gap)
        corner_integral += gap * (plus + minus)
        same, other = (minus, plus) if side else (plus, minus)
        other_mean = up if side else down
        boost = 1.0
        if len(boosts):
            boost = boosts[n]
            other_mean /= boost

        # A jump spreads the window over one more cell. Drop the bottom one if its count would be
        # negative or the mode is in the upper half, and otherwise the top one.
        tilt = window[middle, RATIO] * decay * (up * down)
        climb = int((other == 0) | (tilt > (same + middle + 1.0) * (other + middle + 1.0)))

        # New cell i + 1 comes from old cell i by an arrival, or from old cell i + 1 by a departure.
        arriving = same + 1.0
        ratio = window[0, RATIO] * decay + _FLOOR if top else 0.0
        weight = arriving + other_mean * ratio
        edge = window[0, EDGE]
        integral = window[0, INTEGRATED]
        same_column = ARRIVALS + side
        other_column = ARRIVALS + 1 - side
        same_arrivals = window[0, same_column]
        other_arrivals = window[0, other_column]

        # The scale follows cell 0.
        product *= weight * boost if climb else 1.0
        if not 1 / _LARGEST_PRODUCT < product < _LARGEST_PRODUCT:
            scale = scale + math.log(product)
            product = 1.0
        rises = rises + (climb & (1 - side))
        falls = falls + (climb & side)
        window[0, RATIO] = weight / other_mean
        if records:
            chances[n, 0] = 0.0

        # Each cell in turn, with the statistics mixed by the chances of an arrival and of a departure.
        for i in range(top):
            old = np.uint64(i + 1)
            new = np.uint64(i + 1 - climb)
            next_ratio = window[old, RATIO] * decay + _FLOOR if i + 1 < top else 0.0
            next_edge = window[old, EDGE]
            share = ratio / weight
            departure = other_mean * share
            arriving += 1.0
            if tally or records:
                arrival = (arriving - 1.0) / weight
                if records:
                    chances[n, new] = arrival
                if tally:
                    next_integral = window[old, INTEGRATED] + 2.0 * (i + 1) * gap
                    next_same = window[old, same_column]
                    next_other = window[old, other_column]
                    window[new, INTEGRATED] = integral + departure * (next_integral - integral)
                    window[new, same_column] = arrival * (same_arrivals + 1.0) + departure * next_same
                    window[new, other_column] = other_arrivals + departure * (next_other - other_arrivals)
                    integral = next_integral
                    same_arrivals = next_same
                    other_arrivals = next_other
            weight = arriving + other_mean * next_ratio
            window[new, RATIO] = share * weight
            window[new, EDGE] = edge + departure * (next_edge - edge)
            ratio = next_ratio
            edge = next_edge
        if tally and climb:
            window[top, INTEGRATED] = integral
            window[top, same_column] = same_arrivals + 1.0
            window[top, other_column] = other_arrivals

        # Move the corner, and mark the open edges.
        same = same + climb
        other = other + climb - 1
        plus, minus = (other, same) if side else (same, other)
        window[top, RATIO] = 0.0
        if is_open:
            window[top, EDGE] = 1.0
            if min(plus, minus) > 0:
                window[0, EDGE] = 1.0
        if records:
            corners[n, 0] = plus
            corners[n, 1] = minus
            if climb:
                chances[n, top] = 1.0
    corner[0] = plus
    corner[1] = minus
    for i in range(top + 1):
        window[i, INTEGRATED] += corner_integral
    scale += math.log(product) + log_power(up, float(rises)) + log_power(down, float(falls))
    return scale - phi * corner_integral


@kernel
def window_law(window: Floats, corner: Ints, up: float, down: float, phi: float, quiet: float, law: Floats) -> float:
    """Fill `law` with the cells' probabilities after a further `quiet` spell.

    Returns the log of their total before normalising, less the scale.
    """
    width = len(window)
    plus = corner[0]
    minus = corner[1]
    factor = math.exp(-2.0 * phi * quiet) * (up * down) if width > 1 else 0.0
    # Work outwards from the mode, so that nothing overflows.
    mode = 0
    product = 1.0
    rise = 0.0
    for i in range(width - 1):
        law[i] = window[i, RATIO] * factor / ((plus + i + 1.0) * (minus + i + 1.0))
        if mode == i and law[i] > 1.0:
            mode = i + 1
            product = product * law[i]
            if product > _LARGEST_PRODUCT:
                rise = rise + math.log(product)
                product = 1.0
    total = 0.0
    term = 1.0
    for i in range(mode, width):
        following = term * law[i] if i < width - 1 else 0.0
        law[i] = term
        total = total + term
        term = following
    for i in range(mode - 1, -1, -1):
        law[i] = law[i + 1] / law[i]
        total += law[i]
    for i in range(width):
        law[i] /= total
    corner_weight = -phi * quiet * (plus + minus) - math.lgamma(plus + 1.0) - math.lgamma(minus + 1.0)
    return corner_weight + rise + math.log(product * total)


@kernel
def weigh_paths(
    paths: tuple[Array, Floats, Ints, Ints, Floats], rates: PairRates, width: int, tally: bool, rows: Floats
) -> None:
    """Run whole paths, which are laid end to end. Each gets the row of `conclude`, with its scale added."""
    sides, gaps, offsets, levels, last_spells = paths
    up, down, phi = rates
    window = np.empty((width, COLUMNS))
    corner = np.empty(2, np.int64)
    law = np.empty(width)
    boosts = np.empty(0)
    no_record = np.empty((0, 2)), np.empty((0, 5), np.int64)
    for path in range(len(levels)):
        jumps = slice(offsets[path], offsets[path + 1])
        scale = open_window(window, corner, levels[path], up, down)
        scale += advance(window, corner, (sides[jumps], gaps[jumps], boosts), rates, tally, no_record)
        conclude(window, corner, up, down, phi, last_spells[path], law, rows[path])
        rows[path, RATIO] += scale


@brief_kernel
def conclude(
    window: Floats, corner: Ints, up: float, down: float, phi: float, quiet: float, law: Floats, row: Floats
) -> None:
    """Average the columns over the law after a last `quiet` spell. The RATIO slot gets `window_law`."""
    row[:] = 0.0
    row[RATIO] = window_law(window, corner, up, down, phi, quiet, law)
    for i in range(len(window)):
        for column in range(1, COLUMNS):
            row[column] += law[i] * window[i, column]
        row[INTEGRATED] += law[i] * quiet * (corner[0] + corner[1] + 2 * i)


@kernel
def window_moments(law: Floats, width: int) -> tuple[float, float]:
    """Return the mean and the variance of the cell number."""
    mean = variance = 0.0
    for i in range(width):
        mean += i * law[i]
    for i in range(width):
        variance += (i - mean) ** 2 * law[i]
    return mean, variance


@kernel
def retreat(law: Floats, sides: Array, chances: Floats, corners: Ints, moments: Floats, causes: Floats) -> None:
    """Carry the smoothed `law` back across recorded jumps.

    `corners` starts with the corner before the first jump. Row n of `moments` receives the two means and
    the two variances before jump n, and row n of `causes` its chances of being a departure or an arrival.
    Only probabilities are passed back, so nothing is divided by a filtered probability that may be zero.
    """
    width = len(law)
    earlier = np.empty(width + 2)
    for n in range(len(sides) - 1, -1, -1):
        climb = corners[n + 1, sides[n]] - corners[n, sides[n]]
        earlier[:] = 0.0
        arrived = departed = 0.0
        for i in range(width):
            if law[i] > _NEGLIGIBLE:
                arrival = law[i] * chances[n, i]
                earlier[i + climb] += arrival
                earlier[i + climb + 1] += law[i] - arrival
                arrived = arrived + arrival
                departed = departed + (law[i] - arrival)
        for i in range(width):
            law[i] = earlier[i + 1] / (arrived + departed)
        mean, variance = window_moments(law, width)
        moments[n, 0] = corners[n, 0] + mean
        moments[n, 1] = corners[n, 1] + mean
        moments[n, 2] = moments[n, 3] = variance
        causes[n, 0] = departed / (arrived + departed)
        causes[n, 1] = arrived / (arrived + departed)


@kernel
def trace_back(counts: Ints, sides: Array, chances: Floats, corners: Ints, uniforms: Floats, causes: Array) -> None:
    """Draw the causes of recorded jumps backwards, a row for each draw, and rewind their `counts`."""
    for draw in range(len(counts)):
        for n in range(len(sides) - 1, -1, -1):
            arrived = uniforms[draw, n] < chances[n, counts[draw, 0] - corners[n + 1, 0]]
            causes[draw, n] = arrived
            if arrived:
                counts[draw, sides[n]] -= 1
            else:
                counts[draw, 1 - sides[n]] += 1


_NO_RECORD = np.empty((0, 2)), np.empty((0, 5), dtype=np.int64)


class CountWindow(recursion.Recursion):
    """A pair of a stationary process, given its starting level."""

    _trace = staticmethod(trace_back)
    _describe = staticmethod(PairLaw.on_diagonal)

    def __init__(self, history: recursion.History, phi: float, up: float, down: float, level: int, width: int) -> None:
        super().__init__(history, phi)
        self.rates = (up, down, phi)
        self.level = level
        self.width = width
        self._passed: Pass | None = None

    def log_weight(self, tally: bool) -> Floats:
        """Widen the window until it is exact. Return the log weight and statistics, as `conclude` does."""
        row = np.empty(COLUMNS)
        while True:
            if self.width > MAX_WIDTH:
                raise recursion.too_wide(MAX_WIDTH)
            window = np.empty((self.width, COLUMNS))
            corner = np.empty(2, np.int64)
            law = np.empty(self.width)
            scale = open_window(window, corner, self.level, *self.rates[:2])
            length = CELLS_PER_BLOCK // self.width
            checkpoints = []
            # Checkpoints spare the smoother a pass, and are kept where they take little memory.
            is_narrow = 0 < len(self.sides) * self.width < 200_000 * length
            for start in range(0, len(self.sides) or 1, length):
                block = slice(start, start + length)
                if is_narrow:
                    checkpoints.append((window.copy(), corner.copy(), start, start + length))
                jumps = self.sides[block], self.gaps[block], self.boosts[block]
                scale += advance(window, corner, jumps, self.rates, tally, _NO_RECORD)
                deadline.spend(CELLS_OF_A_CALL + self.width * len(jumps[0]))
                quiet = self.last_spell if start + length >= len(self.sides) else 0.0
                conclude(window, corner, *self.rates, quiet, law, row)
                if not row[EDGE] <= EDGE_TOLERANCE:
                    break
            else:
                row[RATIO] += scale
                self._passed = Pass(window, corner, checkpoints, None) if is_narrow else None
                return row
            self.width = recursion.wider(self.width, row[EDGE])

    def _forward(self, cut: int = 0) -> Pass:
        return self._passed if self._passed and not cut else super()._forward(cut)

    def _open(self) -> tuple[Floats, Ints]:
        window = np.empty((self.width, COLUMNS))
        corner = np.empty(2, np.int64)
        open_window(window, corner, self.level, *self.rates[:2])
        return window, corner

    def _record(self, cells: Floats, corner: Ints, start: int, stop: int) -> tuple[Floats, Ints, Any]:
        jumps = slice(start, min(stop, start + CELLS_PER_BLOCK // self.width))
        window = cells.copy()
        corner = corner.copy()
        sides = self.sides[jumps]
        chances = np.empty((len(sides), self.width))
        corners = np.tile(corner, (len(sides) + 1, 1))
        some = (sides, self.gaps[jumps], self.boosts[jumps])
        advance(window, corner, some, self.rates, False, (chances, corners[1:]))
        return window, corner, (sides, chances, corners)

    def _close(self, forward: Pass) -> Floats:
        law = np.empty(self.width)
        window_law(forward.cells, forward.corner, *self.rates, self.last_spell, law)
        return law

    def _retreat(self, law: Floats, record: Any, moments: Floats, causes: Floats) -> Floats:
        retreat(law, *record, moments, causes)
        return law


def narrower(width: int, edge: float) -> int:
    """Return the width to try next time. A window that a wild trial widened would slow every later pass."""
    return max(4 * width // 5, 4) if edge < 1e-50 else width


# Compiled bounds on the pairs' starting levels, and closed forms for the pairs that need no recursion.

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


@brief_kernel
def first_width(up: float, down: float) -> int:
    """Return a width of window that usually passes its check, or more than MAX_WIDTH."""
    return int(min(5.0 + 10.0 * (up * down) ** 0.25, 2.0 * MAX_WIDTH)) if up > 0 and down > 0 else 1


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
        up = means[pair, 0]
        down = means[pair, 1]
        position = seen[pair]
        for level in range(spans[pair, 0], spans[pair, 1] + 1):
            row = table[slot]
            slot += 1
            if up == 0 or down == 0:
                # The count is known throughout. Each departure contributes the count before it.
                side = int(up == 0)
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
                row[RATIO] += log_power(up + down, row[ARRIVALS + side])
                row[RATIO] -= math.lgamma(first + 1.0) + phi * row[INTEGRATED]
            elif position < 0:
                # Only events that outlive the whole window count, so thin the means and start there.
                keep = math.exp(-phi * duration)
                kept_up = max(up * keep, 1e-150)
                kept_down = max(down * keep, 1e-150)
                width = first_width(kept_up, kept_down)
                while True:
                    if width > MAX_WIDTH:
                        return False
                    window = np.empty((width, len(row)))
                    law = np.empty(width)
                    open_window(window, corner, level, kept_up, kept_down)
                    conclude(window, corner, up, down, phi, duration, law, row)
                    if row[EDGE] < 1e-3 * EDGE_TOLERANCE:
                        break
                    width *= 2
                row[RATIO] += log_power(up, float(corner[0])) + log_power(down, float(corner[1]))
    return True
