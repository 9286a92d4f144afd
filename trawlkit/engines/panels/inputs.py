"""What the filters of all the series take from a process, and its derivatives by the parameters."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from trawlkit.activity.areas import AreaTable
from trawlkit.activity.base import functions_of_time
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.network import Breeding
from trawlkit.activity.panels import PanelCovariates, Varying
from trawlkit.activity.shocks import Shocks, shock_variance
from trawlkit.common.arrays import TINY, Floats, Ints, log
from trawlkit.common.parameters import slopes_by_name
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.panel import Panel
from trawlkit.engines.approximate.arrivals import CurveAreas, Steps
from trawlkit.engines.approximate.newcomers import Events, Sizes
from trawlkit.engines.approximate.parts import ageing_of, ages_for, events_of, sizes_of
from trawlkit.engines.approximate.recursion import Ageing
from trawlkit.engines.spans import floored
from trawlkit.process import Process


class Shared(NamedTuple):
    """What all the series share."""

    ageing: Ageing
    events: Events
    sizes: Sizes
    breeding: Breeding
    #: From standard normal factors to the logs of a series' level and dispersion, with a column for each factor.
    loadings: Floats
    #: Of the panel's covariates.
    coefficients: Floats
    centres: Floats
    #: The area of each step's arrivals under the curve, and then that of all that is alive at each of the starts.
    areas: Floats


class Jacobian(NamedTuple):
    """The derivatives of what is shared, with a row for each parameter."""

    #: In the order of `Slopes`, then of `Breeding`, the loadings and the coefficients.
    of_numbers: Floats
    of_log_areas: Floats


def places_of_rows(panel: Panel, starts: Ints) -> Ints:
    """Return where each row has its area, in `Shared.areas` with no steps ahead and these distinct `starts`."""
    places = panel.steps()
    places[panel.offsets[:-1]] = len(panel.grid) + np.searchsorted(starts, panel.starts)
    return places


class Inputs:
    """The grid of a panel, and so many steps after it, for evaluation under any member of one family."""

    def __init__(self, process: Process, panel: Panel, largest: int, steps_ahead: int = 0) -> None:
        grid = panel.grid
        self.starts = np.unique(panel.starts)
        self._largest = largest
        self._step = grid.dt
        self._ages = ages_for(process)
        self._has_shocks = bool(process.factors_of(Shocks))
        has_curve = bool(functions_of_time(process.arrivals))
        calendars = [Calendar.of(grid, steps_ahead * grid.dt)] if has_curve else []
        self._steps = Steps(process.arrivals, calendars, np.array([0, len(grid) + steps_ahead]), grid.dt)
        self._table = AreaTable(process.arrivals, Dataset((grid,), False)) if has_curve and self.starts[-1] else None
        self._rows = len(grid)

    def _areas(self, process: Process) -> tuple[Floats, Floats]:
        """Return the areas of the steps, and those at the starts."""
        of_steps = CurveAreas(self._steps, process.arrivals, process.trawl).areas
        if self._table is None:
            return of_steps, np.full(len(self.starts), of_steps[0])
        whole = self._table.areas(process.arrivals, process.trawl).whole
        return of_steps, whole[self._table.points_of(0, self.starts)]

    def _in_one(self, of_steps: Floats, at_starts: Floats) -> Floats:
        return floored(np.concatenate([of_steps[: self._rows], at_starts]))

    def _without_areas(self, process: Process, sizes: Sizes) -> Shared:
        varying = process.factors_of(Varying)
        covariates = process.factors_of(PanelCovariates)
        return Shared(
            ageing=ageing_of(process.trawl, self._step, self._ages, self._has_shocks),
            events=events_of(process.basis, shock_variance(process.arrivals)),
            sizes=sizes,
            breeding=Breeding.of(process.arrivals),
            loadings=varying[0].loadings if varying else np.zeros((2, 0)),
            coefficients=np.array(covariates[0].coefficients if covariates else [], dtype=float),
            centres=np.array(covariates[0].centres if covariates else [], dtype=float),
            areas=np.zeros(0),
        )

    def shared(self, process: Process) -> Shared:
        """Return what the filters take from a process."""
        process._require_values()
        shared = self._without_areas(process, sizes_of(process.basis, self._largest))
        return shared._replace(areas=self._in_one(*self._areas(process)))

    def step_areas(self, process: Process) -> Floats:
        """Return the area of the arrivals in each step of the grid, and in those after it."""
        return floored(self._areas(process)[0])

    def jacobian(self, process: Process, centre: Shared) -> Jacobian:
        """Return the derivatives by each parameter. What is shared is cheap, so differences give them."""
        known_areas: dict[Any, Floats] = {}

        def log_areas(trial: Process) -> Floats:
            key = (*trial.trawl.params.values(), *trial.curve_params.values())
            if key not in known_areas:
                known_areas[key] = np.log(self._in_one(*self._areas(trial)))
            return known_areas[key]

        def numbers(trial: Process) -> Floats:
            shared = self._without_areas(trial, centre.sizes)
            is_tabulated = len(centre.sizes.sizes) > 0
            total_rate = trial.basis.checked_total() if is_tabulated else 0.0
            log_rates = log(trial.basis.checked_rates(centre.sizes.sizes) + TINY) if is_tabulated else []
            of_filter = [*shared.events, total_rate, shared.ageing.first_concentration]
            of_cohorts = [shared.ageing.survival, shared.ageing.first_shares, log_rates]
            of_series = [shared.breeding, shared.loadings.ravel(), shared.coefficients]
            return np.concatenate([of_filter, *of_cohorts, *of_series, log_areas(trial)])

        slopes = np.array(list(slopes_by_name(numbers, process).values()))
        return Jacobian(*np.split(slopes, [-len(centre.areas)], axis=1))
