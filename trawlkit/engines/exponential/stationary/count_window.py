"""The filter and the smoother of Shephard and Yang (2015), Theorems 2 and 3, for one pair of sizes ±m.

The paper's state is C, the number of live events of each size, and p(j) is its filtering distribution. The two counts
of a pair differ by a known level, so as in the paper's Skellam example one index is enough. Here it is a position in a
window: cell i stands for ``(C⁺, C⁻) = (corner[0] + i, corner[1] + i)``. Side 0 is the positive size and side 1 the
negative. A jump y is an arrival of the size y, its *same* side, or a departure of the size -y, its *other* side.

====================  ========================  =========================
in the paper          what it is                here
====================  ========================  =========================
Section 3.1           the initial distribution  `open_window`
Theorem 2, eq. (9)    the update by inactivity  `update_by_inactivity`
Theorem 2, eq. (10)   the update by a jump      `update_by_jump`
Corollary 1, eq. (6)  the log-likelihood        `advance`, `window_law`
Theorem 3, eq. (12)   the smoother              `retreat`
eq. (18)              the E-step                `conclude`
====================  ========================  =========================

We depart from the paper in three ways.

First, p is never normalised. Its total is then the likelihood itself, so the integral (15) needs no grid.

Second, probabilities are never stored, because their tails underflow. Let ``a = ν / φ`` be the mean count of each side,
and ``P(j) = p(j) j₊! j₋!``. The window holds the ratios ``P[i + 1] / (P[i] a⁺ a⁻)``, which start at 1, and `scale`
holds log P at cell 0. Factors that all cells and starting levels share are left out: φ per jump, and
``exp(-(a⁺ + a⁻)(1 + φT))``.

Third, next to each ratio are expectations given that cell and the past. One is the chance that the hidden path touched
an open edge of the window, which widens until that is negligible. The others are those of (18), so the E-step needs
neither a backward pass nor memory that grows with the path.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from trawlkit.common import deadline
from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.common.compiled import CELLS_OF_A_CALL, brief_kernel, kernel, small_kernel
from trawlkit.engines.exponential import recursion
from trawlkit.engines.exponential.recursion import CELLS_PER_BLOCK, EDGE_TOLERANCE, MAX_WIDTH, PairLaw, Pass, Record

# Columns of a window. INTEGRATED is ∫D dt, where D = C⁺ + C⁻. ARRIVALS + side is that side's N^A + C₀.
RATIO = 0
EDGE = 1
INTEGRATED = 2
ARRIVALS = 3
COLUMNS = 5
#: The mean counts ν⁺/φ and ν⁻/φ, and φ.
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
def open_window(window: Floats, corner: Ints, level: int, mean_plus: float, mean_minus: float) -> float:
    """Start a window, and return its scale. The counts are independent Poisson(ν/φ), given that C⁺ - C⁻ = `level`."""
    width = len(window)
    mode = 0.5 * (math.sqrt(level * level + 4.0 * mean_plus * mean_minus) - abs(level))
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
    if mean_plus > 0 and mean_minus > 0:
        window[width - 1, EDGE] = 1.0
        if lowest > 0:
            window[0, EDGE] = 1.0
    return log_power(mean_plus, float(corner[0])) + log_power(mean_minus, float(corner[1]))


class _Cell(NamedTuple):
    """One row of a window. `same` and `other` are N^A + C₀ for the two sides of the jump in hand."""

    ratio: float
    edge: float
    integral: float
    same: float
    other: float


class _Step(NamedTuple):
    """A quiet spell, and the jump y that ends it."""

    gap: float
    #: exp(-2 φ gap)
    decay: float
    side: int
    #: ν(-y)/φ
    other_mean: float


@small_kernel
def update_by_inactivity(window: Floats, cell: Any, step: _Step) -> _Cell:
    """Return a cell after the quiet spell: Theorem 2, eq. (9).

    It is weighed by the chance that none of its D events left, exp(-φ D gap). Each cell has two events more than the
    one below, so each ratio shrinks alike. What cell 0 itself gains and loses is left to `advance`.
    """
    return _Cell(
        ratio=window[cell, RATIO] * step.decay + _FLOOR,
        edge=window[cell, EDGE],
        integral=window[cell, INTEGRATED] + 2.0 * cell * step.gap,
        same=window[cell, ARRIVALS + step.side],
        other=window[cell, ARRIVALS + 1 - step.side],
    )


@small_kernel
def _weight(below: _Cell, count: float, step: _Step) -> float:
    """Add the two terms of (10) for a cell with this `count` of the size y, in units of ν(y) P[below]."""
    return count + step.other_mean * below.ratio


@small_kernel
def update_by_jump(below: _Cell, above: _Cell, count: float, step: _Step) -> tuple[_Cell, float]:
    """Return the cell that has this `count` of the size y after the jump, and its chance of an arrival: eq. (10).

    It comes from the cell `below` by an arrival of the size y, or from the one `above` by a departure of the size -y.
    Its expectations are theirs, mixed by the chances of the two.
    """
    weight = _weight(below, count, step)
    share = below.ratio / weight
    arrival = count / weight
    departure = step.other_mean * share
    cell = _Cell(
        ratio=share * _weight(above, count + 1.0, step),
        edge=below.edge + departure * (above.edge - below.edge),
        integral=below.integral + departure * (above.integral - below.integral),
        same=arrival * (below.same + 1.0) + departure * above.same,
        other=below.other + departure * (above.other - below.other),
    )
    return cell, arrival


@small_kernel
def _store(window: Floats, row: Any, cell: _Cell, side: int, tally: bool) -> None:
    window[row, RATIO] = cell.ratio
    window[row, EDGE] = cell.edge
    if tally:
        window[row, INTEGRATED] = cell.integral
        window[row, ARRIVALS + side] = cell.same
        window[row, ARRIVALS + 1 - side] = cell.other


@small_kernel
def _update_window(window: Floats, step: _Step, same: int, climb: int, tally: bool, chances: Floats, n: int) -> float:
    """Take every cell through both updates in one pass, and return the weight of the lowest that an arrival reaches.

    `same` is the count of the size y in cell 0. Row n of any `chances` receives each new cell's chance of an arrival.
    """
    top = len(window) - 1
    records = len(chances) > 0
    count = same + 1.0
    below = update_by_inactivity(window, np.uint64(0), step)
    first_weight = _weight(below, count, step)

    # Below all the others is a cell that only a departure reaches. It is overwritten if the window climbs.
    window[0, RATIO] = first_weight / step.other_mean
    if records:
        chances[n, 0] = 0.0

    for i in range(top):
        above = update_by_inactivity(window, np.uint64(i + 1), step)
        cell, arrival = update_by_jump(below, above, count, step)
        row = np.uint64(i + 1 - climb)
        _store(window, row, cell, step.side, tally)
        if records:
            chances[n, row] = arrival
        below = above
        count += 1.0

    # Above them is a cell that only an arrival reaches.
    if climb:
        cell = _Cell(0.0, below.edge, below.integral, below.same + 1.0, below.other)
        _store(window, np.uint64(top), cell, step.side, tally)
        if records:
            chances[n, top] = 1.0
    window[top, RATIO] = 0.0
    return first_weight


@small_kernel
def _should_climb(window: Floats, same: int, other: int, tilt: float) -> int:
    """A jump spreads the window over one more cell. Return 1 to drop the bottom one, and 0 to drop the top one.

    The bottom one goes if its count would be negative, or if the mode is in the upper half.
    """
    middle = len(window) // 2
    is_rising = window[middle, RATIO] * tilt > (same + middle + 1.0) * (other + middle + 1.0)
    return int((other == 0) | is_rising)


@small_kernel
def _mark_open_edges(window: Floats, lowest_count: int) -> None:
    window[len(window) - 1, EDGE] = 1.0
    if lowest_count > 0:
        window[0, EDGE] = 1.0


@kernel
def advance(
    window: Floats, corner: Ints, jumps: recursion.Jumps, rates: PairRates, tally: bool, record: Record
) -> float:
    """Filter through quiet spells (`gaps`) and the jumps that end them, by Theorem 2. Return the change of scale.

    Any `boosts` multiply the arrival rates at the jumps. With `tally` the expectations are kept up too. If the `record`
    has rows, row n receives the chances of `update_by_jump` and the new corner.
    """
    sides, gaps, boosts = jumps
    mean_plus, mean_minus, phi = rates
    chances, corners = record
    plus = corner[0]
    minus = corner[1]
    # What cell 0 gains: weights, of which only some are in the scale so far; factors ν/φ; and ∫D dt.
    product = 1.0
    scale = 0.0
    rises = falls = 0
    corner_integral = 0.0
    for n in range(len(sides)):
        corner_integral += gaps[n] * (plus + minus)
        side = sides[n]
        same, other = (minus, plus) if side else (plus, minus)
        other_mean = mean_plus if side else mean_minus
        boost = 1.0
        if len(boosts):
            boost = boosts[n]
            other_mean /= boost
        step = _Step(gaps[n], math.exp(-2.0 * phi * gaps[n]), side, other_mean)
        climb = _should_climb(window, same, other, step.decay * (mean_plus * mean_minus))
        weight = _update_window(window, step, same, climb, tally, chances, n)

        # The new cell 0 came by the arrival if the window climbed, and otherwise by the departure.
        same = same + climb
        other = other + climb - 1
        plus, minus = (other, same) if side else (same, other)
        rises += climb & (1 - side)
        falls += climb & side
        product *= weight * boost if climb else 1.0
        if not 1 / _LARGEST_PRODUCT < product < _LARGEST_PRODUCT:
            scale += math.log(product)
            product = 1.0
        if mean_plus > 0 and mean_minus > 0:
            _mark_open_edges(window, min(plus, minus))
        if len(chances):
            corners[n, 0] = plus
            corners[n, 1] = minus
    corner[0] = plus
    corner[1] = minus
    for i in range(len(window)):
        window[i, INTEGRATED] += corner_integral
    scale += math.log(product) + log_power(mean_plus, float(rises)) + log_power(mean_minus, float(falls))
    return scale - phi * corner_integral


@kernel
def window_law(
    window: Floats, corner: Ints, mean_plus: float, mean_minus: float, phi: float, quiet: float, law: Floats
) -> float:
    """Fill `law` with the cells' probabilities after a further `quiet` spell, by (9).

    Returns the log of their total before normalising, less the scale. With the scale, that is the log-likelihood (6).
    """
    width = len(window)
    plus = corner[0]
    minus = corner[1]
    factor = math.exp(-2.0 * phi * quiet) * (mean_plus * mean_minus) if width > 1 else 0.0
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
    mean_plus, mean_minus, phi = rates
    window = np.empty((width, COLUMNS))
    corner = np.empty(2, np.int64)
    law = np.empty(width)
    boosts = np.empty(0)
    no_record = np.empty((0, 2)), np.empty((0, 5), np.int64)
    for path in range(len(levels)):
        jumps = slice(offsets[path], offsets[path + 1])
        scale = open_window(window, corner, levels[path], mean_plus, mean_minus)
        scale += advance(window, corner, (sides[jumps], gaps[jumps], boosts), rates, tally, no_record)
        conclude(window, corner, mean_plus, mean_minus, phi, last_spells[path], law, rows[path])
        rows[path, RATIO] += scale


@brief_kernel
def conclude(
    window: Floats,
    corner: Ints,
    mean_plus: float,
    mean_minus: float,
    phi: float,
    quiet: float,
    law: Floats,
    row: Floats,
) -> None:
    """Average the columns over the law after a last `quiet` spell, for (18). The RATIO slot gets `window_law`."""
    row[:] = 0.0
    row[RATIO] = window_law(window, corner, mean_plus, mean_minus, phi, quiet, law)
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
    """Carry the smoothed `law` back across recorded jumps: Theorem 3. Between jumps it does not change.

    `corners` starts with the corner before the first jump. Row n of `moments` receives the two means and
    the two variances before jump n, and row n of `causes` its chances of being a departure (14) or an arrival (13).
    The filter recorded each term of (12) as a share of its cell, so nothing is divided by a probability that may be 0.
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

    def __init__(
        self, history: recursion.History, phi: float, mean_plus: float, mean_minus: float, level: int, width: int
    ) -> None:
        super().__init__(history, phi)
        self.rates = (mean_plus, mean_minus, phi)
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


@brief_kernel
def first_width(mean_plus: float, mean_minus: float) -> int:
    """Return a width of window that usually passes its check, or more than MAX_WIDTH."""
    return (
        int(min(5.0 + 10.0 * (mean_plus * mean_minus) ** 0.25, 2.0 * MAX_WIDTH))
        if mean_plus > 0 and mean_minus > 0
        else 1
    )
