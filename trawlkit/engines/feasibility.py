"""Finding and explaining the first row that a model cannot have produced."""

import bisect
from collections.abc import Callable

import attrs
import numpy as np

from trawlkit.bases.base import LevyBasis
from trawlkit.common.arrays import first_true
from trawlkit.common.errors import DataError, remedy
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.process import Process


def with_sizes(process: Process, data: Dataset) -> Process:
    """Give a basis that has no sizes those of the data's changes, with both signs."""
    if process.basis.has_sizes:
        return process
    changes = data.jump_counts[0]
    return attrs.evolve(process, basis=process.basis.with_support(np.union1d(changes, -changes)))


def require_sizes(process: Process, data: Dataset) -> None:
    """Raise `DataError` at the first jump, or level, that the sizes of a basis rule out at any rates."""
    basis = process.basis
    lowest, highest = basis.checked_range()
    for number, part in enumerate(data):
        problems: list[tuple[int, str]] = []
        if process.is_stationary and not basis.is_two_sided:
            wrong_sign = part.values < 0 if lowest >= 0 else part.values > 0
            if (row := first_true(wrong_sign)) is not None:
                cause = f"The level {part.values[row]:.0f} in {data.where(number, row)} is impossible"
                sign = "negative" if lowest >= 0 else "positive"
                advice = remedy("Use a basis with both signs, such as {skellam} or {finite}.")
                problems.append((row, f"{cause}: under {basis.name} it cannot be {sign}. " + advice))
        if data.is_events and part.n_jumps:
            jumps = part.jumps
            if max(jumps.max(), -jumps.min()) > 1 or 1 not in np.abs([lowest, highest]):
                row = first_true(~(basis.allows(jumps) | basis.allows(-jumps)))
                if row is not None:
                    problems.append((row + 1, _unknown_size(basis, jumps[row], data.where(number, row + 1))))
        if problems:
            raise DataError(min(problems)[1])


def _unknown_size(basis: LevyBasis, jump: int, where: str) -> str:
    return (
        f"The jump of {jump:+d} in {where} is impossible: {basis.name} has no events of size ±{abs(jump)}. "
        + remedy("Use {finite}, which takes its sizes from the data.")
    )


def first_impossible(
    process: Process, data: Dataset, number: int, is_possible: Callable[[EventPath], bool]
) -> DataError:
    """Return the error for an impossible event path, found by bisection on its rows."""
    path: EventPath = data.parts[number]
    name = process.basis.name

    def impossible_by(row: int) -> bool:
        times = path.times[: row + 1]
        values = path.values[: row + 1]
        return not is_possible(EventPath.assemble(times=times, values=values, end=times[-1]))

    row = bisect.bisect_left(range(path.n_jumps), True, key=impossible_by)
    where = data.where(number, row)
    if row == 0:
        return DataError(
            f"The first value, {path.values[0]} in {where}, is impossible: no events of the sizes of {name} add "
            "up to it. Use a basis with more sizes, such as FiniteBasis(sizes=[-1, 1, ...])."
        )
    jump = int(path.values[row] - path.values[row - 1])
    if not (process.basis.checked_rates([jump, -jump]) > 1e-290).any():
        return DataError(_unknown_size(process.basis, jump, where))
    return DataError(
        f"The jump of {jump:+d} in {where} is impossible under {name}: it must be the departure of an event of "
        f"size {-jump}, and none can be alive, given the first value of {path.values[0]} and the jumps so far. "
        + remedy("Use a basis with both signs, such as {finite}, or fit snapshots from {sample}.")
    )
