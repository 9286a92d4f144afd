"""What the filter takes from a process, and the derivatives of that by the parameters.

The filter sees no parameters, but a few numbers that follow from them. Its backward pass gives the derivatives of the
log-likelihood by those. They are cheap functions of the basis and of the trawl, so differences take them the rest of
the way, and a user's basis or trawl needs no derivatives.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from trawlkit.activity.areas import AreaTable, Births, Recent, gauss, nodes_per_step, on_whole_steps, step_weights
from trawlkit.activity.base import Activity, Calendar, Curve, Product, factors_in, functions_of_time, product_of
from trawlkit.activity.hidden import HiddenState, curves_that_vary, moves_together, regressors_by_step, shares_a_rate
from trawlkit.activity.panels import PanelCovariates, Varying, outlying_among
from trawlkit.activity.rates import concentration
from trawlkit.activity.seasonal import Seasonal
from trawlkit.activity.stateful import StatefulRate, has_shocks, is_hidden, links_in, observed_rates_in, of_arrivals
from trawlkit.bases.base import LevyBasis
from trawlkit.bases.compound import checked_top, tail_sums
from trawlkit.common.arrays import TINY, Bools, Floats, Ints, log, runs
from trawlkit.common.errors import ModelError
from trawlkit.common.parameters import slopes_by_name
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.counts.filter import Parts
from trawlkit.engines.counts.hidden.belief import own_system, shared_system
from trawlkit.engines.counts.laws import Events, Sizes
from trawlkit.engines.snapshots import floored
from trawlkit.process import Process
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
    #: So many series in a row share a hidden rate. They too run over the whole grid.
    together: int = 1
    outlying: Bools | None = None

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
        panel = data.panel.between(0, len(data.panel.grid)) if moves_together(arrivals) else data.panel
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
            together=len(panel) if shares_a_rate(arrivals) else 1,
            outlying=outlying_among(arrivals, panel.labels) if is_hidden(arrivals) else None,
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
        self.order = 1
        self._curve: Curve | None = None
        self._count = 1
        self._first_steps = self._first_places = np.zeros(len(batch.starts), dtype=np.int64)
        self._births: list[Births] = []
        self._table: AreaTable | None = None
        self.has_curve = bool(functions_of_time(arrivals))
        if not self.has_curve:
            return

        counts = batch.grid_lengths + steps_ahead
        calendars = [Calendar.of(grid, steps_ahead * batch.step) for grid in batch.grids]
        self.order = max(nodes_per_step(arrivals, calendar, batch.step) for calendar in calendars)
        curves = []
        for calendar, count in zip(calendars, counts, strict=True):
            nodes = calendar.start + batch.step * (np.arange(count)[:, None] - gauss(self.order)[0])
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
        return step_weights(trawl, step, self.order, trawl.checked_overlap(step * np.arange(ages + 1.0)))

    def first_areas(self, arrivals: Activity | None, trawl: Trawl) -> Floats:
        """Return the areas of all that is alive at the first rows."""
        if self._table is not None:
            return self._table.areas(arrivals, trawl).whole[self._start_points]
        return np.array([births.area(arrivals, trawl) for births in self._births])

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


#: The ages that are told apart if every event has the size 1. More change the log-likelihood by next to nothing.
AGES_OF_UNITS = 16
#: With larger events, an old cohort is all or nothing, which a mean and a variance describe badly. Lumping such cohorts
#: sooner brings the log-likelihood closer to the particle filter's.
AGES_OF_LUMPS = 8
#: No cohort is surer than this to stay or to leave, so that the survivors always have some variance.
_LEAST_DOUBT = 1e-12
_NO_SIZES = Sizes(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0), 0.0)
_NOTHING_VARIES = np.zeros((2, 0))


def is_markov(process: Process) -> bool:
    """Tell whether the latest value is all that there is to know of the events that are alive."""
    return process.trawl.memoryless and process.basis.largest_size == 1


def ages_for(process: Process) -> int:
    """Return the number of ages to tell apart."""
    if is_markov(process):
        return 1
    return AGES_OF_UNITS if process.basis.largest_size == 1 else AGES_OF_LUMPS


def _areas_by_age(overlaps: Floats) -> Floats:
    """Return the area of each cohort, given the overlaps at whole steps. The last has all the older ones' too."""
    areas = overlaps.copy()
    areas[..., :-1] -= overlaps[..., 1:]
    return np.maximum(areas, 0.0)


def _lasting(now: Floats, later: Floats) -> Floats:
    chances = np.divide(later, now, out=np.zeros(later.shape), where=now > 0)
    return chances.clip(_LEAST_DOUBT, 1 - _LEAST_DOUBT)


def survival_over(trawl: Trawl, step: float, ages: int, lags: Floats) -> Floats:
    """Return each cohort's chance of outliving some lengths of time, with a row for each of those."""
    starts = step * np.arange(float(ages))
    later = trawl.checked_overlap((lags[:, None] + starts).ravel()).reshape(len(lags), ages)
    return _lasting(_areas_by_age(trawl.checked_overlap(starts)), _areas_by_age(later))


def events_of(basis: LevyBasis) -> Events:
    """Return the moments of a basis."""
    basis._require_values()
    mean = float(basis.moment(1))
    variance = float(basis.moment(2))
    if not (mean > 0 and variance < math.inf):
        basis.require_moment(2, "The approximate likelihood")
        raise ModelError(
            f"The approximate likelihood needs a basis with a positive mean, unlike {basis}. "
            "Narrow its size_range, or the ranges of its parameters."
        )
    return Events(mean, max(variance / mean - 1, 0.0) / mean)


def sizes_of(process: Process, largest: int) -> Sizes:
    """Return the sizes up to the `largest` with their rates, unless the law of their total is negative binomial.

    It is taken to be so where the dispersion varies, since each series would need a table at each of its nodes.
    """
    basis = process.basis
    if basis.largest_size == 1 or basis.has_logarithmic_sizes or process.has_varying_dispersion:
        return _NO_SIZES
    sizes = basis.sizes_within(max(checked_top(basis, largest), basis.checked_range()[0], 1))
    rates = basis.checked_rates(sizes)
    count = int(np.flatnonzero(rates).max(initial=0)) + 1
    return Sizes(sizes[:count], rates[:count], tail_sums(sizes[:count] * rates[:count]), basis.checked_total())


class Inputs(NamedTuple):
    """All that the filters of a batch share under one process. It can be sent to another worker."""

    survival: Floats
    first_shares: Floats
    #: The variance of the mean shock behind all that is alive at a first row, over that of one step's.
    first_concentration: float
    events: Events
    sizes: Sizes
    #: By place, as in `StepAreas`.
    areas: Floats
    observed: list[StatefulRate]
    hidden: HiddenState | None
    #: From standard normal factors to the logs of a series' level and dispersion, with a column for each factor.
    loadings: Floats
    covariates: PanelCovariates | None

    def parts(self) -> Parts:
        """Return what kernels take."""
        return Parts(self.survival, self.first_shares, self.events.mean, self.sizes)


class Jacobian(NamedTuple):
    """The derivatives of the inputs, each by the name of a parameter."""

    #: Of the fields of `Events`, the total rate, and the log rate of each of the sizes.
    basis: dict[str, Floats]
    #: Of the survival, the first shares, and the first concentration.
    trawl: dict[str, Floats]
    loadings: dict[str, Floats]
    #: Of the own and the shared system of the hidden state, flattened.
    hidden: dict[str, Floats]
    #: Of the logs of the areas, with a row for each of some names.
    area_names: list[str]
    log_areas: Floats


def _of_areas(process: Process) -> list[dict[str, float]]:
    """Return the parameters that the areas depend on."""
    return [part.params for part in (process.trawl, *functions_of_time(process.arrivals))]


def _slopes_of_systems(arrivals: Activity | None) -> dict[str, Floats]:
    """Return the derivatives of the hidden state's two systems, by each parameter that they depend on."""
    factors = factors_in(arrivals)
    has_outlying = any(factor.outlying for factor in factors if isinstance(factor, Varying))

    def bears_on_them(factor: Activity) -> bool:
        """An outlying series departs from a season along its coefficients."""
        return factor.is_hidden or (has_outlying and isinstance(factor, Seasonal))

    hidden = tuple(factor for factor in factors if bears_on_them(factor))
    others = tuple(factor for factor in factors if not bears_on_them(factor))

    def systems(trial: Activity) -> Floats:
        state = HiddenState.of([*others, *trial.factors])
        assert state is not None
        return np.append(own_system(state), shared_system(state))

    return of_arrivals(slopes_by_name(systems, Product(hidden))) if hidden else {}


class Family:
    """A batch, and so many steps after it, for evaluation under any member of the family of one process."""

    def __init__(self, process: Process, batch: Batch, steps_ahead: int = 0) -> None:
        self.batch = batch
        self.steps = StepAreas(process.arrivals, batch, steps_ahead)
        self._ages = ages_for(process)
        self._has_shocks = has_shocks(process.arrivals)
        self._recent = Recent()
        #: The regressors of the series' own coefficients, by the step of a panel's grid.
        self.regressors = np.zeros((0, 0))
        if curves_that_vary(process.arrivals):
            calendar = Calendar.of(batch.grids[0], steps_ahead * batch.step)
            self.regressors = regressors_by_step(process.arrivals, calendar, batch.grid_lengths[0] + steps_ahead)
        #: The latest pass over all the series that share a rate, after what it was made from.
        self.latest_trace: tuple[Any, ...] = (None, None, None)

    def _of_trawl(self, arrivals: Activity | None, trawl: Trawl) -> tuple[Floats, Floats, float, Floats, Floats]:
        """Return the first three of the `Inputs`, the weights of a step's nodes, and the areas at the first rows."""
        step = self.batch.step
        overlaps = trawl.checked_overlap(step * np.arange(self._ages + 1.0))
        areas = _areas_by_age(overlaps[:-1])
        survival = _lasting(areas, _areas_by_age(overlaps[1:]))
        ageing = survival, areas / overlaps[0], concentration(trawl, step) if self._has_shocks else 1.0
        weights = step_weights(trawl, step, self.steps.order, overlaps[:2])[0]
        return *ageing, weights, self.steps.first_areas(arrivals, trawl) if self.steps.has_curve else overlaps[:1]

    def _inputs(self, process: Process, nodes: Floats) -> Inputs:
        asked = ("at", *_of_areas(process))
        found = self._recent.answer(asked, lambda: self._of_trawl(process.arrivals, process.trawl))
        survival, first_shares, of_shocks, weights, first_areas = found
        varying = process.factors_of(Varying)
        return Inputs(
            *(survival, first_shares, of_shocks),
            events_of(process.basis),
            sizes_of(process, self.batch.largest),
            floored(np.concatenate([nodes @ weights, first_areas])),
            observed_rates_in(process.arrivals),
            HiddenState.of(factors_in(process.arrivals)),
            loadings=varying[0].loadings if varying else _NOTHING_VARIES,
            covariates=next(iter(process.factors_of(PanelCovariates)), None),
        )

    def inputs(self, process: Process) -> Inputs:
        """Return what the filters take from a process."""
        process._require_values()
        return self._inputs(process, self.steps.nodes(process.arrivals))

    def inputs_with_slopes(self, process: Process) -> tuple[Inputs, Jacobian]:
        """Return that, and its derivatives."""
        steps = self.steps
        nodes = steps.nodes(process.arrivals)
        inputs = self._inputs(process, nodes)
        sizes = inputs.sizes.sizes

        def of_basis(basis: LevyBasis) -> Floats:
            if not len(sizes):
                return np.array([*events_of(basis), 0.0])
            return np.append([*events_of(basis), basis.checked_total()], log(basis.checked_rates(sizes) + TINY))

        def of_trawl(trawl: Trawl) -> Floats:
            survival, first_shares, of_shocks, weights, first_areas = self._of_trawl(process.arrivals, trawl)
            return np.concatenate([survival, first_shares, [of_shocks], weights, first_areas])

        of_ageing = {}
        of_areas = {}
        ageing_ends = 2 * self._ages + 1
        weights_end = ageing_ends + nodes.shape[1]
        by_own_name = self._recent.answer(_of_areas(process), lambda: slopes_by_name(of_trawl, process.trawl))
        for own_name, name in process.trawl_names.items():
            slopes = by_own_name[own_name]
            of_ageing[name] = slopes[:ageing_ends]
            of_areas[name] = np.append(nodes @ slopes[ageing_ends:weights_end], slopes[weights_end:])
        of_areas |= of_arrivals(steps.curve_slopes(process.arrivals, process.trawl, nodes, inputs.areas[len(nodes) :]))

        of_loadings = {}
        if inputs.loadings.size:
            (varying,) = process.factors_of(Varying)
            of_loadings = of_arrivals(slopes_by_name(lambda trial: trial.loadings.ravel(), varying))
        log_areas = np.reshape(list(of_areas.values()), (len(of_areas), len(inputs.areas))) / inputs.areas
        by_basis = self._recent.answer(process.basis.params, lambda: slopes_by_name(of_basis, process.basis))
        of_hidden = _slopes_of_systems(process.arrivals)
        return inputs, Jacobian(by_basis, of_ageing, of_loadings, of_hidden, list(of_areas), log_areas)
