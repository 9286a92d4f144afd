"""A series, a list or a panel as flat arrays, and the areas of their steps under a curve and a trawl."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from trawlkit.activity.areas import AreaTable, Births, nodes_per_step, step_weights
from trawlkit.activity.base import Activity, Curve, functions_of_time, product_of
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.cohorts import on_whole_steps
from trawlkit.activity.quadrature import gauss
from trawlkit.activity.stateful import links_in
from trawlkit.common.arrays import Floats, Ints, runs
from trawlkit.common.parameters import slopes_by_name
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.sampled import SampledSeries
from trawlkit.trawls.base import Trawl


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Batch:
    """Series that lie end to end, with a row for every step and NaN for no value.

    Each runs along a grid, on which curves are placed. A panel has one grid, and each series of a list has its own.
    """

    values: Floats
    #: Where each series starts among the rows, and then where the last ends.
    offsets: Ints
    step: float
    grids: tuple[SampledSeries, ...]
    grid_lengths: Ints
    #: For each series, the number of its grid, and its first step there.
    grid_of: Ints
    starts: Ints
    exposure: Floats | None = None
    covariates: tuple[Floats, ...] = ()
    #: The sparse weights between linked series, which all run over the whole grid.
    weights: Any = None

    @classmethod
    def of(cls, data: Dataset, arrivals: Activity | None) -> Batch:
        """Lay out sampled data."""
        if not isinstance(data, PanelData):
            gridded = [on_whole_steps(series)[0] for series in data]
            offsets = np.cumsum([0, *map(len, gridded)])
            return cls(
                values=np.concatenate(gridded),
                offsets=offsets,
                step=data.dt,
                grids=data.parts,
                grid_lengths=np.diff(offsets),
                grid_of=np.arange(len(data)),
                starts=np.zeros(len(data), dtype=np.int64),
            )
        links = links_in(arrivals)
        panel = data.panel.between(0, len(data.panel.grid)) if links else data.panel
        return cls(
            values=panel.counts,
            offsets=panel.offsets,
            step=panel.grid.dt,
            grids=(panel.grid,),
            grid_lengths=np.array([len(panel.grid)]),
            grid_of=np.zeros(len(panel), dtype=np.int64),
            starts=panel.starts,
            exposure=panel.exposure,
            covariates=tuple(panel.covariates.values()),
            weights=links.among(panel.labels) if links else None,
        )

    @cached_property
    def lengths(self) -> Ints:
        """The number of rows of each series."""
        return np.diff(self.offsets)

    @property
    def steps_left(self) -> Ints:
        """The number of steps of each series' grid after its last row."""
        return self.grid_lengths[self.grid_of] - self.starts - self.lengths

    @cached_property
    def largest(self) -> int:
        """The largest value."""
        return int(np.nanmax(self.values, initial=0))

    def rows_of(self, positions: Ints) -> Ints:
        """Return the rows of some series."""
        return runs(self.offsets[positions], self.lengths[positions])


class StepAreas:
    """The steps of a batch's grids, and so many after each, for evaluation under one curve and trawl after another.

    Many rows share an area, so each has a *place* in a short list: the areas of the steps' arrivals, and then those of
    all that is alive at the first rows. Without a curve that list has only one of each.
    """

    def __init__(self, arrivals: Activity | None, batch: Batch, steps_ahead: int = 0) -> None:
        self._batch = batch
        self._order = 1
        self._curve: Curve | None = None
        self._count = 1
        self._first_steps = self._first_places = np.zeros(len(batch.starts), dtype=np.int64)
        self._births: list[Births] = []
        self._table: AreaTable | None = None
        if not functions_of_time(arrivals):
            return

        counts = batch.grid_lengths + steps_ahead
        calendars = [Calendar.of(grid, steps_ahead * batch.step) for grid in batch.grids]
        self._order = max(nodes_per_step(arrivals, calendar, batch.step) for calendar in calendars)
        curves = []
        for calendar, count in zip(calendars, counts, strict=True):
            nodes = calendar.start + batch.step * (np.arange(count)[:, None] - gauss(self._order)[0])
            curves.append(Curve(arrivals, calendar, nodes))
        self._curve = Curve.stacked(curves)
        self._count = int(counts.sum())
        self._first_steps = (np.cumsum(counts) - counts)[batch.grid_of] + batch.starts
        if batch.starts.any():  # one convolution along the grid serves all the starts
            starts, self._first_places = np.unique(batch.starts, return_inverse=True)
            self._table = AreaTable(arrivals, Dataset(batch.grids, False))
            self._start_points = self._table.points_of(0, starts)
        else:
            self._first_places = batch.grid_of
            self._births = [Births(arrivals, calendar, None, calendar.start) for calendar in calendars]

    def steps_of(self, series: Ints, steps: Ints) -> Ints:
        """Return the row of `nodes` for some steps of some series. Beyond the last row, it is the last."""
        return np.minimum(self._first_steps[series] + steps, self._count - 1)

    def places(self, positions: Ints) -> Ints:
        """Return the place of each row of some series."""
        lengths = self._batch.lengths[positions]
        places = np.minimum(runs(self._first_steps[positions], lengths), self._count - 1)
        places[np.cumsum(lengths) - lengths] = self._count + self._first_places[positions]
        return places

    def nodes(self, arrivals: Activity | None) -> Floats:
        """Return the curve at the nodes of a quadrature, with a row for each step."""
        return np.ones((1, 1)) if self._curve is None else np.exp(self._curve.log(arrivals))

    def weights(self, trawl: Trawl, ages: int = 1) -> Floats:
        """Return the area of a step's arrivals that rests on each of its nodes, with a row for each age."""
        step = self._batch.step
        return step_weights(trawl, step, self._order, trawl.checked_overlap(step * np.arange(ages + 1.0)))

    def first_areas(self, arrivals: Activity | None, trawl: Trawl) -> Floats:
        """Return the areas of all that is alive at the first rows."""
        if self._table is not None:
            return self._table.areas(arrivals, trawl).whole[self._start_points]
        return np.array([births.area(arrivals, trawl) for births in self._births] or [trawl.area()])

    def curve_slopes(self, arrivals: Activity | None, trawl: Trawl, nodes: Floats, first: Floats) -> dict[str, Floats]:
        """Return the derivatives of the areas at all places by each parameter of the curve, given their values."""
        curve = product_of(functions_of_time(arrivals))
        if self._curve is None or curve is None:
            return {}
        if self._table is None:
            by_grid = [births.log_gradient(curve, trawl) for births in self._births]
            of_first = {name: first * [slopes[name] for slopes in by_grid] for name in curve.ranges}
        else:
            of_first = slopes_by_name(lambda trial: self.first_areas(trial, trawl), curve)
        of_steps = self._curve.sums_of_gradients(curve, nodes * self.weights(trawl)[0])
        return {name: np.append(of_steps[name], of_first[name]) for name in curve.ranges}
