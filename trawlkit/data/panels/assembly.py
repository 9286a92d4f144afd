"""Checking the cells of a table, and laying each series over the steps from its first count to its last."""

from typing import Any

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Array, Bools, Floats, Ints, first_true
from trawlkit.common.errors import DataError, DataWarning, LimitError, counted, option, remedy, warn
from trawlkit.data import sampled
from trawlkit.data.marks import ask_what_mark_means, describe_code, find_code
from trawlkit.data.panels.cells import Cells
from trawlkit.data.panels.keys import require_distinct, say_keys, warn_of_alike
from trawlkit.data.sampled import Absent, SampledSeries, check_absent, check_one_step, describe_absent_zeros, every_step
from trawlkit.data.series import Ties, check_ties
from trawlkit.data.source import quoted
from trawlkit.data.time.timebase import say_times

#: The most steps of all the series together, which take 4 GB.
MAX_ROWS = 500_000_000
#: By chance, so many gaps of one series are seldom all multiples of one number of steps.
_GAPS_OF_A_CALENDAR = 12
#: With more than this share of negative values, the series have both signs and are no counts.
_RARE_CORRECTIONS = 0.02
#: Floats hold every whole number below this.
_LARGEST_COUNT = 2**53


def assemble(
    cells: Cells, absent: Absent | None, calendar: str | None, time_unit: str | None, were_read: bool = False
) -> dict[str, Any]:
    """Return the fields of a `Panel`. If its series `were_read` from a file, their rows have been screened already."""
    check_absent(absent)
    if not len(cells.counts):
        raise DataError("The table is empty. Give at least one series with one count.")
    require_distinct(cells.keys, "the table")
    if not were_read:
        _refuse_codes(cells)
        warn_of_alike(cells.keys)
    cells = _without_corrections(cells)
    _require_counts(cells)
    grid, places = _grid_of(cells.times, calendar, time_unit)
    layout = _Layout(cells, places, len(grid) if absent == "zero" else None)
    counts = layout.laid_out(cells.counts, 0.0 if absent == "zero" else np.nan)
    _require_one_calendar(cells.keys, layout, grid, absent)
    if absent is None and not were_read:
        _check_one_step(cells, grid, places)
        _warn_of_hidden_zeros(cells, layout, places)
    exposure = None
    if cells.exposure is not None:
        _refuse(cells, cells.exposure <= 0, cells.exposure, "exposure", "It must be positive.")
        exposure = _beside(counts, cells.exposure, "exposure", cells, layout, grid, may_be_steady=True)
    covariates = {
        name: _beside(counts, column, f"covariate {quoted(name)}", cells, layout, grid, may_be_steady=False)
        for name, column in cells.covariates.items()
    }
    return {
        "labels": cells.keys,
        "grid": grid,
        "starts": layout.starts,
        "offsets": layout.offsets,
        "counts": counts,
        "exposure": exposure,
        "covariates": covariates,
        "headings": cells.headings,
    }


def _where(cells: Cells, cell: int) -> str:
    return f"{say_keys([cells.keys[cells.of_key[cell]]])} at {say_times(cells.times[cells.of_time[cell]])[0]}"


def _refuse(cells: Cells, is_wrong: Bools, numbers: Floats, what: str, advice: str) -> None:
    if (cell := first_true(is_wrong)) is not None:
        raise DataError(f"The {what} of {_where(cells, cell)} is {numbers[cell]:g}. {advice}")


def _refuse_codes(cells: Cells) -> None:
    if (cell := find_code(cells.counts)) is None:
        return
    cause = describe_code(cells.counts, cell, _where(cells, cell))
    advice = ask_what_mark_means(f"{cells.counts[cell]:.0f}")
    if cells.counts[cell] < 0:
        raise DataError(cause + advice)
    warn(cause + "It counts as it stands. If it is a code: " + advice, DataWarning)


def _without_corrections(cells: Cells) -> Cells:
    """Take a few negative values for returns or corrections, at whose steps the true count is unknown."""
    is_negative = (cells.counts < 0) & np.isfinite(cells.counts)
    count = int(is_negative.sum())
    if not 0 < count <= _RARE_CORRECTIONS * len(cells.counts):
        return cells
    cell = int(is_negative.argmax())
    warn(
        f"{counted(count, 'negative value')} among the counts, as a return or a correction leaves, "
        f"{'is' if count == 1 else 'are'} taken as missing. The first is {cells.counts[cell]:g}, of "
        f"{_where(cells, cell)}. " + remedy("Correct it, or give the count that it stands for with {replace}."),
        DataWarning,
    )
    return cells._replace(counts=np.where(is_negative, np.nan, cells.counts))


def merged(cells: Cells, ties: Ties) -> Cells:
    """Make one cell of those that share their series and their time: the last of them, or their sum."""
    check_ties(ties, may_sum=True)
    if ties == "keep" or not len(cells.counts):
        return cells
    if ties == "sum":
        _refuse_codes(cells)  # which a sum would hide
    groups = pd.factorize(cells.of_key.astype(np.int64) * len(cells.times) + cells.of_time)[0]
    lasts = np.zeros(groups.max() + 1, dtype=np.int64)
    np.maximum.at(lasts, groups, np.arange(len(groups)))
    counts = cells.counts[lasts]
    if ties == "sum":
        counts = np.bincount(groups, cells.counts).astype(float)
        beside = {"exposure": cells.exposure} | {f"covariate {quoted(name)}": x for name, x in cells.covariates.items()}
        for what, numbers in beside.items():
            if numbers is not None:
                differs = ~np.isclose(numbers, numbers[lasts][groups], rtol=0, atol=0, equal_nan=True)
                _refuse(cells, differs, numbers, what, "A later row at that time has another. Give them one value.")
    return cells._replace(
        of_key=cells.of_key[lasts],
        of_time=cells.of_time[lasts],
        counts=counts,
        exposure=None if cells.exposure is None else cells.exposure[lasts],
        covariates={name: column[lasts] for name, column in cells.covariates.items()},
    )


def _check_one_step(cells: Cells, grid: SampledSeries, places: Ints) -> None:
    if len(places) < len(grid):
        means = pd.Series(cells.counts).groupby(cells.of_time).mean().to_numpy()
        usual = float(np.median(np.diff(places)))
        check_one_step(cells.times, places / usual, means, grid.timebase, usual * grid.dt)


def _require_counts(cells: Cells) -> None:
    counts = cells.counts
    advice = "A panel holds counts, which are whole and not negative. Correct it, or leave it empty."
    _refuse(cells, (counts < 0) | (counts >= _LARGEST_COUNT) | (np.floor(counts) < counts), counts, "value", advice)


def _grid_of(times: pd.Index, calendar: str | None, time_unit: str | None) -> tuple[SampledSeries, Ints]:
    """Return a series of zeros with a row at every step, and the step of each time."""
    steps, places = every_step(times, calendar, "A panel")
    grid = SampledSeries.from_times(steps, np.zeros(len(steps)), time_unit=time_unit, calendar=calendar)
    return grid, places


class _Layout:
    """Where each cell goes among the rows of all the series."""

    def __init__(self, cells: Cells, places: Ints, common_end: int | None) -> None:
        steps = places[cells.of_time]
        has_count = ~np.isnan(cells.counts)
        self.starts = np.full(len(cells.keys), places[-1] + 1)
        ends = np.zeros(len(cells.keys), dtype=np.int64)
        np.minimum.at(self.starts, cells.of_key[has_count], steps[has_count])
        np.maximum.at(ends, cells.of_key[has_count], steps[has_count] + 1)
        if not ends.all():
            raise DataError(f"The series {say_keys(cells.keys[ends == 0])} has no count at any time. Leave it out.")
        if common_end is not None:
            ends[:] = common_end
        self.offsets = np.append(0, np.cumsum(ends - self.starts))
        if self.offsets[-1] > MAX_ROWS:
            raise LimitError(
                f"The series span {self.offsets[-1]:,} steps in all, over the limit of {MAX_ROWS:,}. Check that the "
                "times are on one regular grid, or fit fewer series at once."
            )

        # Empty cells before a series' first count, or after its last, are no part of it.
        self._is_kept = (steps >= self.starts[cells.of_key]) & (steps < ends[cells.of_key])
        steps += (self.offsets[:-1] - self.starts)[cells.of_key]
        self._rows = steps[self._is_kept]
        self.has_cell = np.zeros(self.offsets[-1], dtype=bool)
        self.has_cell[self._rows] = True
        if self.has_cell.sum() < len(self._rows):
            cell = np.flatnonzero(self._is_kept)[pd.Index(self._rows).duplicated().argmax()]
            raise DataError(
                f"There are two rows for {_where(cells, cell)}. "
                + remedy(
                    "In a long table, say {ties} to add such rows up, or {last} to keep the later. If they are of "
                    "different series, give the columns that tell them apart as keys.",
                    ties="sum",
                    last=option("ties", "last"),
                )
            )

    def laid_out(self, by_cell: Array, otherwise: float) -> Floats:
        """Return a number for each row."""
        by_row = np.full(self.offsets[-1], otherwise)
        by_row[self._rows] = by_cell[self._is_kept]
        return by_row


def _require_one_calendar(keys: pd.Index, layout: _Layout, grid: SampledSeries, absent: Absent | None) -> None:
    """Refuse series whose own steps are longer than those that the times of all of them make together."""
    if layout.has_cell.all():
        return
    rows = np.flatnonzero(layout.has_cell)
    firsts = np.searchsorted(rows, layout.offsets)
    gaps = np.diff(rows, prepend=0)
    gaps[firsts[:-1]] = 0
    strides = np.gcd.reduceat(gaps, firsts[:-1])
    is_apart = strides > 1
    have_no_common_stride = np.gcd.reduce(strides) <= 1
    if have_no_common_stride:
        if absent is not None:
            return
        is_apart &= np.diff(firsts) > _GAPS_OF_A_CALENDAR
    if (series := first_true(is_apart)) is not None:
        say = grid.timebase.say
        raise DataError(
            f"The series are on different calendars: {say_keys([keys[series]])} steps by "
            f"{say(strides[series] * grid.dt)}, but their times together step by {say(grid.dt)}. Label them all by the "
            "same dates, or fit them as a list or apart."
        )


def _warn_of_hidden_zeros(cells: Cells, layout: _Layout, places: Ints) -> None:
    """A time at which no series has a row is a night or a weekend, and says nothing."""
    if layout.has_cell.all() or np.nanmin(cells.counts) == 0:
        return
    lengths = np.diff(layout.offsets)
    steps = np.arange(layout.offsets[-1]) + np.repeat(layout.starts - layout.offsets[:-1], lengths)
    has_cell = layout.has_cell[np.isin(steps, places)]
    if sampled.seem_to_be_zeros(np.flatnonzero(has_cell).astype(float), cells.counts, None):
        warn(describe_absent_zeros(int(np.sum(~has_cell))), DataWarning)


def _beside(
    counts: Floats, by_cell: Floats, what: str, cells: Cells, layout: _Layout, grid: SampledSeries, may_be_steady: bool
) -> Floats:
    """Lay out numbers that each count needs. A step with no count takes those of the next, which it is seen with."""
    _refuse(cells, np.isinf(by_cell), by_cell, what, "Correct it.")
    by_row = layout.laid_out(by_cell, np.nan)
    firsts = layout.offsets[:-1]
    lowest = np.fmin.reduceat(by_row, firsts)
    if may_be_steady and (lowest == np.fmax.reduceat(by_row, firsts)).all():
        by_row = np.where(layout.has_cell, by_row, np.repeat(lowest, np.diff(layout.offsets)))
    if (row := first_true(np.isnan(by_row) & ~np.isnan(counts))) is not None:
        series = int(np.searchsorted(layout.offsets, row, side="right")) - 1
        time = grid.index[layout.starts[series] + row - firsts[series]]
        advice = "Fill it in." if layout.has_cell[row] else remedy("Give that step a row, even under {absent}.")
        raise DataError(f"The {what} of {say_keys([cells.keys[series]])} is missing at {say_times(time)[0]}. " + advice)
    if not np.isnan(by_row).any():
        return by_row
    by_series = pd.Series(by_row).groupby(np.repeat(np.arange(len(firsts)), np.diff(layout.offsets)))
    return by_series.bfill().ffill().to_numpy()
