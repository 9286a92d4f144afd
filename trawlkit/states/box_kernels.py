"""Compiled recursions for one size pair of a fleeting price, whose two counts are both unknown.

The state is a box of cells: row i and column j stand for the counts ``(corner[0] + i, corner[1] + j)``.
Layer 0 holds weights relative to the largest, or their logs if `depth` is above LINEAR_DEPTH. Cells below
``exp(-depth)`` are faint, and the box keeps one faint line on each side. Layer 1 holds the chance, given
the cell, that the hidden path passed through a faint cell, which certifies the truncation.

Rates are in units of phi. ``rates[side]`` holds a side's permanent and fleeting arrival rates.
"""

import math

import numpy as np

from trawlkit.arrays import Array, Floats, Ints
from trawlkit.compiled import kernel

#: The greatest depth at which plain weights are safe from underflow.
LINEAR_DEPTH = 250.0
#: The most cells in a box.
MAX_CELLS = 4_000_000


@kernel
def _spread(shape: Ints, side: int) -> tuple[int, int, int, int]:
    """Return the corner and the extent of the cells that a box can reach by one jump."""
    down = int(shape[1 - side] > 0)
    if side == 0:
        return shape[0], shape[1] - down, shape[2] + 1, shape[3] + down
    return shape[0] - down, shape[1], shape[2] + down, shape[3] + 1


@kernel
def advance_box(
    box: Floats,
    corner: Ints,
    sides: Array,
    gaps: Floats,
    rates: Floats,
    phi: float,
    depth: float,
    chances: Floats,
    shapes: Ints,
    budget: int,
) -> tuple[Floats, float, int]:
    """Filter through quiet spells and the jumps that end them, until `budget` cells are used.

    Returns the new box, the change of log scale (NaN after underflow) and the number of jumps done.
    If `shapes` has rows, row n receives the corner and extent before jump n and where its cells start in
    `chances`, which receives each new cell's chances that the jump was a departure or a fleeting arrival.
    """
    in_logs, record = depth > LINEAR_DEPTH, len(shapes) > 0
    empty, faint = (-np.inf, -depth) if in_logs else (0.0, math.exp(-depth))
    shape = np.array([corner[0], corner[1], box.shape[0], box.shape[1]])
    current, padded = box.copy(), np.empty((0, 0, 2))
    top = left = used = done = 0
    scale = 0.0
    while done < len(sides):
        side, rows, columns = sides[done], shape[2], shape[3]
        first_row, first_column, new_rows, new_columns = _spread(shape, side)
        if done and used + new_rows * new_columns > budget:
            break
        if record:
            for k in range(4):
                shapes[done, k] = shape[k]
            shapes[done, 4] = used

        # The quiet spell, written into a frame of empty cells.
        if padded.shape[0] < rows + 4 or padded.shape[1] < columns + 4:
            padded = np.empty((rows + 12, columns + 12, 2))
        for i in range(rows + 4):
            for j in range(columns + 4):
                padded[i, j, 0], padded[i, j, 1] = empty, 0.0
        loss = -phi * gaps[done]
        decay, row_decay = math.exp(loss), 1.0
        for i in range(rows):
            cell_decay = row_decay
            for j in range(columns):
                weight = current[top + i, left + j, 0]
                padded[i + 2, j + 2, 0] = weight + loss * (i + j) if in_logs else weight * cell_decay
                padded[i + 2, j + 2, 1] = current[top + i, left + j, 1]
                cell_decay *= decay
            row_decay *= decay
        scale += loss * (shape[0] + shape[1])

        # The jump: a permanent arrival, a fleeting one, or the departure of an event of the other side.
        if current.shape[0] < new_rows or current.shape[1] < new_columns:
            current = np.empty((new_rows + 8, new_columns + 8, 2))
        largest = empty
        for i in range(new_rows):
            for j in range(new_columns):
                r, c = first_row + i - shape[0] + 2, first_column + j - shape[1] + 2
                stay, come = padded[r, c, 0], padded[r - 1 + side, c - side, 0]
                go, offset = padded[r + side, c + 1 - side, 0], 0.0
                if in_logs:
                    if rates[side, 1] == 0:
                        stay = come = empty
                    offset = max(stay, come, go, -1e300)
                    stay, come, go = math.exp(stay - offset), math.exp(come - offset), math.exp(go - offset)
                stay, come = stay * rates[side, 0], come * rates[side, 1]
                go *= (first_row + i if side else first_column + j) + 1.0
                total = stay + come + go
                share = 1.0 / total if total > 1e-300 else 0.0
                weight = offset + math.log(total) if in_logs else total
                current[i, j, 0], largest = weight, max(largest, weight)
                touched = stay * padded[r, c, 1] + come * padded[r - 1 + side, c - side, 1]
                current[i, j, 1] = (touched + go * padded[r + side, c + 1 - side, 1]) * share
                if record:
                    chances[used, 0], chances[used, 1] = go * share, come * share
                used += 1
        if largest <= (-np.inf if in_logs else 1e-150):
            return box, np.nan, done

        # Rescale, mark the faint cells, and keep one line of them around the others.
        top, bottom, left, right = new_rows, 0, new_columns, 0
        for i in range(new_rows):
            for j in range(new_columns):
                weight = current[i, j, 0] - largest if in_logs else current[i, j, 0] * (1.0 / largest)
                current[i, j, 0] = weight
                if weight < faint:
                    current[i, j, 1] = 1.0
                else:
                    top, bottom, left, right = min(top, i), max(bottom, i), min(left, j), max(right, j)
        scale += largest if in_logs else math.log(largest)
        top, left = max(top - 1, 0), max(left - 1, 0)
        shape[0], shape[2] = first_row + top, min(bottom + 2, new_rows) - top
        shape[1], shape[3] = first_column + left, min(right + 2, new_columns) - left
        done += 1
    corner[0], corner[1] = shape[0], shape[1]
    return current[top : top + shape[2], left : left + shape[3]].copy(), scale, done


@kernel
def weigh_box(box: Floats, corner: Ints, loss: float, depth: float) -> tuple[Floats, float, float]:
    """Return the law after a quiet spell of ``phi * length = loss``, its log total, and its certificate."""
    rows, columns = box.shape[0], box.shape[1]
    law, best = np.empty((rows, columns)), 0.0
    if depth > LINEAR_DEPTH:
        best = -np.inf
        for i in range(rows):
            for j in range(columns):
                best = max(best, box[i, j, 0] - loss * (i + j))
    total, touched, decay, row_decay = 0.0, 0.0, math.exp(-loss), 1.0
    for i in range(rows):
        cell_decay = row_decay
        for j in range(columns):
            weight = box[i, j, 0]
            law[i, j] = (
                math.exp(weight - loss * (i + j) - best) if depth > LINEAR_DEPTH else weight * cell_decay
            )
            total, touched = total + law[i, j], touched + law[i, j] * box[i, j, 1]
            cell_decay *= decay
        row_decay *= decay
    for i in range(rows):
        for j in range(columns):
            law[i, j] /= total
    weight = best + math.log(total) - loss * (corner[0] + corner[1])
    return law, weight, touched / total if total > 1e-150 else 1.0


@kernel
def box_moments(law: Floats, rows: int, columns: int, corner: Ints, moments: Floats) -> None:
    """Fill `moments` with the two counts' means and variances, and the variance of their difference."""
    mean_i = mean_j = square_i = square_j = square_gap = 0.0
    for i in range(rows):
        for j in range(columns):
            mean_i, square_i = mean_i + i * law[i, j], square_i + i * i * law[i, j]
            mean_j, square_j = mean_j + j * law[i, j], square_j + j * j * law[i, j]
            square_gap += (i - j) ** 2 * law[i, j]
    moments[0], moments[1] = corner[0] + mean_i, corner[1] + mean_j
    moments[2], moments[3] = max(square_i - mean_i**2, 0.0), max(square_j - mean_j**2, 0.0)
    moments[4] = max(square_gap - (mean_i - mean_j) ** 2, 0.0)


@kernel
def retreat_box(
    law: Floats, sides: Array, chances: Floats, shapes: Ints, moments: Floats, causes: Floats
) -> Floats:
    """Carry the smoothed `law` back across recorded jumps, and return it.

    `shapes` ends with the box that `law` covers. The outputs are those of the chain's `retreat`, with
    the five `box_moments`, and the chance of a permanent arrival as a third cause.
    """
    rows, columns = shapes[:, 2].max(), shapes[:, 3].max()
    later, earlier = np.zeros((rows, columns)), np.zeros((rows, columns))
    for i in range(law.shape[0]):
        for j in range(law.shape[1]):
            later[i, j] = law[i, j]
    for n in range(len(sides) - 1, -1, -1):
        side, before, after = sides[n], shapes[n], shapes[n + 1]
        first_row, first_column, _, stride = _spread(before, side)
        for i in range(before[2]):
            for j in range(before[3]):
                earlier[i, j] = 0.0
        departed = arrived = stayed = 0.0
        for i in range(after[2]):
            for j in range(after[3]):
                if later[i, j] > 1e-40:
                    cell = before[4] + (after[0] + i - first_row) * stride + after[1] + j - first_column
                    r, c = after[0] + i - before[0], after[1] + j - before[1]
                    go, come = later[i, j] * chances[cell, 0], later[i, j] * chances[cell, 1]
                    if go > 0:
                        earlier[r + side, c + 1 - side] += go
                    if come > 0:
                        earlier[r - 1 + side, c - side] += come
                    if 0 <= r < before[2] and 0 <= c < before[3]:
                        stay = max(later[i, j] - go - come, 0.0)
                        earlier[r, c] += stay
                        stayed += stay
                    departed, arrived = departed + go, arrived + come
        total = departed + arrived + stayed
        causes[n, 0], causes[n, 1], causes[n, 2] = departed / total, arrived / total, stayed / total
        box_moments(earlier, before[2], before[3], before, moments[n])
        later, earlier = earlier, later
    return later[: shapes[0, 2], : shapes[0, 3]].copy()


@kernel
def trace_box_back(
    counts: Ints, sides: Array, chances: Floats, shapes: Ints, uniforms: Floats, causes: Array
) -> None:
    """Draw the causes of recorded jumps backwards, a row for each draw, and rewind their `counts`."""
    for draw in range(len(counts)):
        for n in range(len(sides) - 1, -1, -1):
            side = sides[n]
            first_row, first_column, _, stride = _spread(shapes[n], side)
            cell = shapes[n, 4] + (counts[draw, 0] - first_row) * stride + counts[draw, 1] - first_column
            cause = int(uniforms[draw, n] >= chances[cell, 0])
            cause += int(uniforms[draw, n] >= chances[cell, 0] + chances[cell, 1])
            causes[draw, n] = cause
            if cause == 0:
                counts[draw, 1 - side] += 1
            elif cause == 1:
                counts[draw, side] -= 1


@kernel
def track_box(
    box: Floats,
    corner: Ints,
    sides: Array,
    gaps: Floats,
    rates: Floats,
    phi: float,
    depth: float,
    done: Ints,
    quiet: Floats,
    answers: Floats,
) -> tuple[Floats, float]:
    """Filter through the jumps, answering a query after ``done[q]`` of them and a further ``quiet[q]``.

    An answer is the five `box_moments`, the change of log weight, and the certificate.
    Returns the box after all the jumps, and its change of scale.
    """
    no_chances, no_shapes = np.empty((0, 2)), np.empty((0, 5), np.int64)
    scale, position = 0.0, 0
    for query in range(len(done) + 1):
        stop = done[query] if query < len(done) else len(sides)
        if stop > position:
            own_sides, own_gaps = sides[position:stop], gaps[position:stop]
            box, change, _ = advance_box(
                box, corner, own_sides, own_gaps, rates, phi, depth, no_chances, no_shapes, np.int64(2**62)
            )
            scale, position = scale + change, stop
        if query < len(done):
            law, weight, touched = weigh_box(box, corner, phi * quiet[query], depth)
            box_moments(law, law.shape[0], law.shape[1], corner, answers[query])
            answers[query, 5], answers[query, 6] = scale + weight, touched
    return box, scale
