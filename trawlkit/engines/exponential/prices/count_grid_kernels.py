"""Compiled recursions for one size pair of a fleeting price, whose two counts are both unknown.

The state is a grid of cells: row i and column j stand for the counts ``(corner[0] + i, corner[1] + j)``.
Layer 0 holds weights relative to the largest, or their logs if `depth` is above LINEAR_DEPTH. Cells below
``exp(-depth)`` are faint, and the grid keeps one faint line on each side. Layer 1 holds the chance, given
the cell, that the hidden path passed through a faint cell, which certifies the truncation.

Rates are in units of phi. ``rates[side]`` holds a side's permanent and fleeting arrival rates.
"""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.common.compiled import inlined_kernel, kernel
from trawlkit.engines.exponential.path_likelihood import Answers
from trawlkit.engines.exponential.recursion import Jumps, Record

#: The greatest depth at which plain weights are safe from underflow.
LINEAR_DEPTH = 250.0
#: The most cells in a grid.
MAX_CELLS = 4_000_000
#: The fields of a grid's shape. A record of it adds where the chances of its cells start.
FIRST_ROW, FIRST_COLUMN, ROWS, COLUMNS, FIRST_CELL = range(5)
#: In a buffer, each cell's weight is followed by its chance of having touched an edge.
_EDGE = np.uint64(1)
#: The spare lines of a buffer, in each direction.
_ROOM = 12
#: A total weight below this has lost too many of its cells to underflow.
_UNDERFLOW = 1e-150
#: These keep an empty cell from giving NaN.
_LOWEST_LOG = -1e300
_LEAST_DIVISOR = 1e-305
#: The smoother passes over cells with less chance than this.
_NEGLIGIBLE = 1e-30
#: The permanent and the fleeting rate by side, phi, and the depth.
GridRates = tuple[Floats, float, float]


class Advanced(NamedTuple):
    """A grid after some jumps, the change of its log scale (NaN after underflow), and the number of jumps done."""

    grid: Floats
    log_scale: float
    done: int


class GridLaw(NamedTuple):
    """The probabilities of the cells, the log of their total weight, and the chance of having touched an edge."""

    probabilities: Floats
    log_weight: float
    edge_probability: float


@kernel
def _spread(shape: Ints, side: int) -> tuple[int, int, int, int]:
    """Return the corner and the extent of the cells that a grid can reach by one jump."""
    down = int(shape[1 - side] > 0)
    if side == 0:
        return shape[FIRST_ROW], shape[FIRST_COLUMN] - down, shape[ROWS] + 1, shape[COLUMNS] + down
    return shape[FIRST_ROW] - down, shape[FIRST_COLUMN], shape[ROWS] + down, shape[COLUMNS] + 1


# While a grid is advanced it lies in a flat buffer: from cell `start`, with `stride` cells to a row and a
# frame of empty cells around it. Unsigned positions spare Numba its test for negative ones.


@kernel
def _pass_spell(
    cells: Floats, start: int, stride: int, rows: int, columns: int, largest: float, loss: float, depth: float
) -> None:
    """Rescale by the `largest` weight, mark faint cells, apply a quiet spell, and clear the frame."""
    in_logs = depth > LINEAR_DEPTH
    empty, faint = (-np.inf, -depth) if in_logs else (0.0, math.exp(-depth))
    decay = math.exp(-loss)
    row_factor = 1.0 / largest
    faint = faint + largest if in_logs else faint * largest
    for i in range(rows):
        first = start + i * stride
        factor = row_factor
        for j in range(columns):
            cell = np.uint64(2 * (first + j))
            weight = cells[cell]
            cells[cell + _EDGE] = 1.0 if weight < faint else cells[cell + _EDGE]
            cells[cell] = weight - largest - loss * (i + j) if in_logs else weight * factor
            factor *= decay
        cells[np.uint64(2 * (first - 1))] = cells[np.uint64(2 * (first + columns))] = empty
        row_factor *= decay
    for j in range(start - 1, start + columns + 1):
        cells[np.uint64(2 * (j - stride))] = cells[np.uint64(2 * (j + rows * stride))] = empty


@kernel
def _is_faint(cells: Floats, start: int, step: int, count: int, faint: float) -> bool:
    brightest = -np.inf
    for k in range(count):
        brightest = max(brightest, cells[np.uint64(2 * (start + k * step))])
    return brightest < faint


@inlined_kernel
def _spare_lines(cells: Floats, outer: int, inwards: int, lines: int, along: int, count: int, faint: float) -> int:
    """Count the lines that can go from one side, being faint and beside another faint one. Two lines always stay.

    The outer line starts at the cell `outer`, the next lies `inwards` of it, and each has `count` cells so far apart.
    """
    if lines <= 2 or cells[np.uint64(2 * (outer + inwards))] >= faint:  # which one look mostly settles
        return 0
    faint_lines = 0
    while faint_lines < lines - 1 and _is_faint(cells, outer + faint_lines * inwards, along, count, faint):
        faint_lines += 1
    return max(faint_lines - 1, 0)


@inlined_kernel
def _trim(cells: Floats, start: int, stride: int, shape: Ints, faint: float) -> int:
    """Drop the spare lines on each side from the `shape`, and return the cell at which the grid then starts."""
    one = np.int64(1)
    last_row = start + (shape[ROWS] - 1) * stride
    shape[ROWS] -= _spare_lines(cells, last_row, -stride, shape[ROWS], one, shape[COLUMNS], faint)
    last_column = start + shape[COLUMNS] - 1
    shape[COLUMNS] -= _spare_lines(cells, last_column, -one, shape[COLUMNS], stride, shape[ROWS], faint)
    if cells[2 * start] >= faint:
        return start
    dropped = _spare_lines(cells, start, stride, shape[ROWS], one, shape[COLUMNS], faint)
    start += dropped * stride
    shape[FIRST_ROW] += dropped
    shape[ROWS] -= dropped
    dropped = _spare_lines(cells, start, one, shape[COLUMNS], stride, shape[ROWS], faint)
    shape[FIRST_COLUMN] += dropped
    shape[COLUMNS] -= dropped
    return start + dropped


@inlined_kernel
def _jump(
    cells: Floats,
    source: int,
    stride: int,
    shape: Ints,
    side: int,
    permanent: float,
    fleeting: float,
    in_logs: bool,
    new_cells: Floats,
    chances: Floats,
    used: int,
) -> float:
    """Fill in the grid of this `shape` after a jump, and return its largest weight.

    The old cell at `source` has the counts of its corner. A jump is a permanent arrival, which leaves the counts alone;
    a fleeting one, which comes from a cell with one fewer on its side; or a departure, which comes from a cell with one
    more on the other. If `chances` has rows, those from `used` on receive the chances of the last two.
    """
    own_step, other_step = (1, stride) if side else (stride, 1)
    largest = -np.inf
    for row in range(shape[ROWS]):
        could_leave = (shape[FIRST_ROW] + row if side else shape[FIRST_COLUMN]) + 1.0
        for column in range(shape[COLUMNS]):
            here = source + row * stride + column
            same = np.uint64(2 * here)
            fewer = np.uint64(2 * (here - own_step))
            more = np.uint64(2 * (here + other_step))
            by_permanent = cells[same]
            by_fleeting = cells[fewer]
            by_departure = cells[more]
            offset = 0.0
            if in_logs:
                if fleeting == 0:
                    by_permanent = by_fleeting = -np.inf
                offset = max(by_permanent, by_fleeting, by_departure, _LOWEST_LOG)
                by_permanent = math.exp(by_permanent - offset)
                by_fleeting = math.exp(by_fleeting - offset)
                by_departure = math.exp(by_departure - offset)
            by_permanent *= permanent
            by_fleeting *= fleeting
            by_departure *= could_leave
            total = by_permanent + by_fleeting + by_departure
            scale = 1.0 / (total + _LEAST_DIVISOR)
            weight = offset + math.log(total) if in_logs else total
            by_arrival = by_permanent * cells[same + _EDGE] + by_fleeting * cells[fewer + _EDGE]
            touched = by_arrival + by_departure * cells[more + _EDGE]

            new = np.uint64(2 * ((row + 1) * stride + column + 1))
            new_cells[new] = weight
            new_cells[new + _EDGE] = touched * scale
            largest = max(largest, weight)
            if len(chances):
                chances[np.uint64(used), 0] = by_departure * scale
                chances[np.uint64(used), 1] = by_fleeting * scale
            used += 1
            could_leave += 1 - side
    return largest


@kernel
def _lay(grid: Floats) -> tuple[Floats, Floats, int]:
    """Return a buffer that holds the grid with room to grow, a spare one, and their stride."""
    stride = grid.shape[1] + _ROOM
    cells = np.zeros(2 * (grid.shape[0] + _ROOM) * stride)
    for i in range(grid.shape[0]):
        for j in range(grid.shape[1]):
            cell = 2 * ((i + 1) * stride + j + 1)
            cells[cell] = grid[i, j, 0]
            cells[cell + 1] = grid[i, j, 1]
    return cells, np.zeros(len(cells)), stride


@kernel
def _lift(cells: Floats, start: int, stride: int, rows: int, columns: int) -> Floats:
    """Copy the grid out of its buffer."""
    grid = np.empty((rows, columns, 2))
    for i in range(rows):
        for j in range(columns):
            cell = 2 * (start + i * stride + j)
            grid[i, j, 0] = cells[cell]
            grid[i, j, 1] = cells[cell + 1]
    return grid


@kernel
def advance_grid(grid: Floats, corner: Ints, jumps: Jumps, of_pair: GridRates, record: Record, budget: int) -> Advanced:
    """Filter through quiet spells and the jumps that end them, until `budget` cells are used.

    Any `boosts` multiply the arrival rates at the jumps. If `shapes` has rows, row n receives the corner and extent
    before jump n and where its cells start in `chances`, which receives each new cell's chances that the jump was a
    departure or a fleeting arrival.
    """
    sides, gaps, boosts = jumps
    rates, phi, depth = of_pair
    chances, shapes = record
    in_logs = depth > LINEAR_DEPTH
    records = len(shapes) > 0
    recorded = chances if records else chances[:0]
    faint_share = math.exp(-depth)
    shape = np.array([corner[0], corner[1], grid.shape[0], grid.shape[1]])
    cells, spare, stride = _lay(grid)
    start = stride + 1
    used = 0
    done = 0
    log_scale = 0.0
    largest = 0.0 if in_logs else 1.0
    while done < len(sides):
        side = sides[done]
        first_row, first_column, rows, columns = _spread(shape, side)
        if done and used + rows * columns > budget:
            break
        if columns + 2 > stride or 2 * (rows + 2) * stride > len(cells):  # the grid outgrows its buffer
            cells, spare, stride = _lay(_lift(cells, start, stride, shape[ROWS], shape[COLUMNS]))
            start = stride + 1
        if records:
            for field in range(len(shape)):
                shapes[done, field] = shape[field]
            shapes[done, FIRST_CELL] = used

        # The quiet spell.
        loss = phi * gaps[done]
        _pass_spell(cells, start, stride, shape[ROWS], shape[COLUMNS], largest, loss, depth)
        loss_at_corner = loss * (shape[FIRST_ROW] + shape[FIRST_COLUMN])

        # The jump.
        source = start + (first_row - shape[FIRST_ROW]) * stride + first_column - shape[FIRST_COLUMN]
        shape[FIRST_ROW] = first_row
        shape[FIRST_COLUMN] = first_column
        shape[ROWS] = rows
        shape[COLUMNS] = columns
        boost = boosts[done] if len(boosts) else 1.0
        permanent = boost * rates[side, 0]
        fleeting = boost * rates[side, 1]
        largest = _jump(cells, source, stride, shape, side, permanent, fleeting, in_logs, spare, recorded, used)
        if largest <= (-np.inf if in_logs else _UNDERFLOW):
            return Advanced(grid, np.nan, done)
        log_scale += (largest if in_logs else math.log(largest)) - loss_at_corner
        used += rows * columns
        done += 1
        cells, spare = spare, cells
        start = _trim(cells, stride + 1, stride, shape, largest - depth if in_logs else largest * faint_share)

    corner[0] = shape[FIRST_ROW]
    corner[1] = shape[FIRST_COLUMN]
    _pass_spell(cells, start, stride, shape[ROWS], shape[COLUMNS], largest, 0.0, depth)
    return Advanced(_lift(cells, start, stride, shape[ROWS], shape[COLUMNS]), log_scale, done)


@kernel
def grid_law(grid: Floats, corner: Ints, loss: float, depth: float) -> GridLaw:
    """Return the law after a quiet spell of ``phi * length = loss``."""
    rows = grid.shape[0]
    columns = grid.shape[1]
    law = np.empty((rows, columns))
    best = 0.0
    if depth > LINEAR_DEPTH:
        best = -np.inf
        for i in range(rows):
            for j in range(columns):
                best = max(best, grid[i, j, 0] - loss * (i + j))
    total = 0.0
    edge = 0.0
    decay = math.exp(-loss)
    row_decay = 1.0
    for i in range(rows):
        cell_decay = row_decay
        for j in range(columns):
            weight = grid[i, j, 0]
            law[i, j] = math.exp(weight - loss * (i + j) - best) if depth > LINEAR_DEPTH else weight * cell_decay
            total = total + law[i, j]
            edge = edge + law[i, j] * grid[i, j, 1]
            cell_decay *= decay
        row_decay *= decay
    for i in range(rows):
        for j in range(columns):
            law[i, j] /= total
    weight = best + math.log(total) - loss * (corner[0] + corner[1])
    return GridLaw(law, weight, edge / total if total > _UNDERFLOW else 1.0)


@kernel
def grid_moments(law: Floats, start: int, stride: int, shape: Ints, moments: Floats) -> None:
    """Fill `moments` with the counts' means and variances, and the variance of their difference."""
    mean_i = mean_j = square_i = square_j = product = 0.0
    for i in range(shape[ROWS]):
        mass = first = second = 0.0
        for j in range(shape[COLUMNS]):
            chance = law[np.uint64(start + i * stride + j)]
            mass = mass + chance
            first = first + j * chance
            second = second + j * j * chance
        mean_i = mean_i + i * mass
        square_i = square_i + i * i * mass
        product = product + i * first
        mean_j = mean_j + first
        square_j = square_j + second
    moments[0] = shape[FIRST_ROW] + mean_i
    moments[1] = shape[FIRST_COLUMN] + mean_j
    moments[2] = max(square_i - mean_i**2, 0.0)
    moments[3] = max(square_j - mean_j**2, 0.0)
    moments[4] = max(square_i - 2 * product + square_j - (mean_i - mean_j) ** 2, 0.0)


@kernel
def retreat_grid(law: Floats, sides: Array, chances: Floats, shapes: Ints, moments: Floats, causes: Floats) -> Floats:
    """Carry the smoothed `law` back across recorded jumps, and return it.

    `shapes` ends with the grid that `law` covers. The outputs are those of the window's `retreat`, with
    the five `grid_moments`, and the chance of a permanent arrival as a third cause.
    """
    rows = shapes[:, ROWS].max() + 2
    stride = shapes[:, COLUMNS].max() + 2
    later = np.zeros(rows * stride)
    earlier = np.zeros(rows * stride)
    start = stride + 1
    for i in range(law.shape[0]):
        for j in range(law.shape[1]):
            later[start + i * stride + j] = law[i, j]
    for n in range(len(sides) - 1, -1, -1):
        side = sides[n]
        before = shapes[n]
        after = shapes[n + 1]
        first_row, first_column, _, columns = _spread(before, side)
        same_step, other_step = (1, stride) if side else (stride, 1)
        shift = (after[FIRST_ROW] - before[FIRST_ROW]) * stride + after[FIRST_COLUMN] - before[FIRST_COLUMN]
        earlier[: (before[ROWS] + 2) * stride] = 0.0
        departed = arrived = stayed = 0.0
        for i in range(after[ROWS]):
            grid_row = after[FIRST_ROW] + i - first_row
            recorded = before[FIRST_CELL] + grid_row * columns + after[FIRST_COLUMN] - first_column
            for j in range(after[COLUMNS]):
                cell = start + i * stride + j
                chance = later[np.uint64(cell)]
                if chance > _NEGLIGIBLE:
                    go = chance * chances[np.uint64(recorded + j), 0]
                    come = chance * chances[np.uint64(recorded + j), 1]
                    stay = max(chance - go - come, 0.0)
                    earlier[np.uint64(cell + shift + other_step)] += go
                    earlier[np.uint64(cell + shift - same_step)] += come
                    earlier[np.uint64(cell + shift)] += stay
                    departed = departed + go
                    arrived = arrived + come
                    stayed = stayed + stay
        total = departed + arrived + stayed
        causes[n, 0] = departed / total
        causes[n, 1] = arrived / total
        causes[n, 2] = stayed / total
        grid_moments(earlier, start, stride, before, moments[n])
        later, earlier = earlier, later
    result = np.empty((shapes[0, ROWS], shapes[0, COLUMNS]))
    for i in range(shapes[0, ROWS]):
        for j in range(shapes[0, COLUMNS]):
            result[i, j] = later[start + i * stride + j]
    return result


@kernel
def trace_grid_back(counts: Ints, sides: Array, chances: Floats, shapes: Ints, uniforms: Floats, causes: Array) -> None:
    """Draw the causes of recorded jumps backwards, a row for each draw, and rewind their `counts`."""
    for draw in range(len(counts)):
        for n in range(len(sides) - 1, -1, -1):
            side = sides[n]
            first_row, first_column, _, stride = _spread(shapes[n], side)
            cell = shapes[n, FIRST_CELL] + (counts[draw, 0] - first_row) * stride + counts[draw, 1] - first_column
            cause = int(uniforms[draw, n] >= chances[cell, 0])
            cause += int(uniforms[draw, n] >= chances[cell, 0] + chances[cell, 1])
            causes[draw, n] = cause
            if cause == 0:
                counts[draw, 1 - side] += 1
            elif cause == 1:
                counts[draw, side] -= 1


@kernel
def filter_grid(
    grid: Floats, corner: Ints, jumps: Jumps, of_pair: GridRates, done: Ints, quiet: Floats, answers: Answers
) -> Advanced:
    """Filter through the jumps, answering a query after ``done[q]`` of them and a further ``quiet[q]``."""
    sides, gaps, boosts = jumps
    _, phi, depth = of_pair
    no_record = np.empty((0, 2)), np.empty((0, 5), np.int64)
    scale = 0.0
    position = 0
    for query in range(len(done) + 1):
        stop = done[query] if query < len(done) else len(sides)
        if stop > position:
            some = sides[position:stop], gaps[position:stop], boosts[position:stop]
            grid, change, _ = advance_grid(grid, corner, some, of_pair, no_record, np.int64(2**62))
            scale = scale + change
            position = stop
        if query < len(done):
            law, weight, edge = grid_law(grid, corner, phi * quiet[query], depth)
            shape = np.array([corner[0], corner[1], law.shape[0], law.shape[1]])
            grid_moments(law.ravel(), np.int64(0), law.shape[1], shape, answers.moments[query])
            answers.log_weight[query] = scale + weight
            answers.edge_probability[query] = edge
    return Advanced(grid, scale, position)
