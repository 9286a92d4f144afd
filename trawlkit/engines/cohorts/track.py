"""One series under one process: all that a particle filter needs to know before it starts."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from trawlkit.activity.areas import CohortGrid, on_whole_steps
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.shocks import concentration
from trawlkit.activity.stateful import Counts, rates_in
from trawlkit.bases.compound import checked_top, one_sign, shocked_logpmf
from trawlkit.common.arrays import Floats, log
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.cohorts.proposal_kernels import FALLS, RISES, Laws
from trawlkit.engines.spans import floored
from trawlkit.process import Process

#: How many entries of the tables of the newcomers' laws are held at once.
_TABLE_ENTRIES = 1_000_000
#: Sizes are followed up to where the rest have this share of the rate.
_RARE_SIZES = 1e-10
#: A table reaches so many standard deviations, and so many units, beyond the mean of a total.
_REACH = 8
#: No shock exceeds 1 by more than so many standard deviations plus so many variances.
_SHOCK_DEVIATIONS = 7
_SHOCK_VARIANCES = 20
#: A block of steps is so long that this share of events die within it, inside these limits.
_SHARE_IN_A_BLOCK = 0.98
_SHORTEST_BLOCK = 3
_LONGEST_BLOCK = 40
#: A filter has collapsed if its effective size is under this.
_COLLAPSED = 2.5


class Track:
    """A series on its whole steps, with the areas of its cohorts under one process, and so many steps `ahead`."""

    def __init__(self, process: Process, series: SampledSeries, ahead: int = 0, grid: CohortGrid | None = None) -> None:
        process._require_values()
        self.process = process
        self.series = series
        self.values, self.steps = on_whole_steps(series)
        count = len(self.values)
        self.grid = grid or CohortGrid(process.arrivals, Calendar.of(series, ahead * series.dt), count + ahead)
        self.cohorts = self.grid.cohorts(process.arrivals, process.trawl)
        self._laws: Laws | None = None

        self._rates = rates_in(process.arrivals)
        added, factor, variance = Counts.of_series(self.values).terms(self._rates)
        #: The area of each step's arrivals, and the variance of their shock.
        self.fresh = floored(self.cohorts.fresh[:count] * (1 + added) * factor)
        self._shock_variance = float(variance[0])
        self.shock_variances = np.full(count, self._shock_variance)
        self.has_shocks = bool(self._shock_variance)
        if self.has_shocks:
            self.shock_variances[0] *= concentration(process.trawl, self.grid.step)

    @cached_property
    def rate_states(self) -> Floats:
        """The states of the rates after each step."""
        return Counts.of_series(self.values).states(self._rates)

    @property
    def block_length(self) -> int:
        """A number of steps that few events outlast."""
        steps = self.process.trawl.quantile(_SHARE_IN_A_BLOCK) / self.grid.step + 1
        return int(np.clip(steps, _SHORTEST_BLOCK, _LONGEST_BLOCK))

    @cached_property
    def _largest_total(self) -> int:
        """The largest total of one sign that a step's arrivals may need."""
        basis = self.process.basis
        largest_value = int(np.nanmax(np.abs(self.values)))
        if not (basis.is_two_sided or np.isnan(self.values).any()):
            return max(largest_value, 1)
        area = float(self.fresh.max())
        if basis.is_two_sided:  # the newcomers may have to cancel survivors of the other sign
            area += self.process.trawl.area()
            largest_value *= 2
        variance = self._shock_variance
        area *= 1 + _SHOCK_DEVIATIONS * math.sqrt(variance) + _SHOCK_VARIANCES * variance
        sizes = basis.sizes_within(basis.reach(_RARE_SIZES * basis.checked_total()))
        means = area * basis.checked_rates(sizes) * np.abs(sizes)
        deviation = math.sqrt(means @ np.abs(sizes))
        hidden = means.sum() + _REACH * deviation + np.abs(sizes).max() + _REACH
        return checked_top(basis, int(largest_value + hidden))

    def laws(self, first: int) -> Laws:
        """Return the laws of the arrivals, for as many steps from `first` as fit in memory."""
        laws = self._laws
        if laws is None or laws.first != first:
            laws = self._laws = self._tabulate(first)
        return laws

    def _tabulate(self, first: int) -> Laws:
        basis = self.process.basis
        largest = self._largest_total
        is_constant = len(self.fresh) == 1 or np.ptp(self.fresh[1:]) == 0
        steps = slice(first, None if is_constant else first + _TABLE_ENTRIES // (largest + 1) + 1)
        # Steps with the same area and the same shocks share a row.
        distinct, rows = np.unique(self.fresh[steps] + 1j * self.shock_variances[steps], return_inverse=True)
        areas = distinct.real.copy()
        variances = distinct.imag.copy()

        lowest, highest = basis.checked_range()
        reach = np.clip([highest, -lowest], 0, largest).astype(np.int64)
        sizes = np.arange(largest + 1)
        log_rates = log(sizes * basis.checked_rates(np.outer([1, -1], sizes)))
        log_areas = np.log(areas) - np.log1p(variances * areas * basis.checked_total())
        return Laws(first, rows, self._log_totals(areas, variances), log_areas, variances, log_rates, reach)

    def _log_totals(self, areas: Floats, variances: Floats) -> Floats:
        basis = self.process.basis
        largest = self._largest_total
        tables = np.zeros((len(areas), 2, largest + 1))
        if self.has_shocks:
            tables[:, RISES] = shocked_logpmf(basis, largest, areas, variances)
        elif basis.is_non_negative:
            tables[:, RISES] = basis.log_probabilities(np.arange(largest + 1), areas)
        else:
            tables[:, RISES] = one_sign(basis, 1, areas, largest) - basis.checked_total() * areas[:, None]
            tables[:, FALLS] = one_sign(basis, -1, areas, largest)
        return tables

    def first_loglike(self) -> float:
        """Return the log probability of the first value that is not missing."""
        step = int(np.argmax(~np.isnan(self.values)))
        value = int(self.values[step])
        cohorts = self.cohorts
        area = cohorts.first[step] + np.sum(cohorts.nodes[1 : step + 1] * cohorts.by_age[:step][::-1])
        if self.has_shocks:
            return float(shocked_logpmf(self.process.basis, value, np.array([area]), self.shock_variances[:1])[0, -1])
        return float(self.process.basis.logpmf(value, area))

    def describe_step(self, step: int) -> str:
        """Name the row at a step, for a message."""
        return self.series.describe_row(int(np.searchsorted(self.steps, step)))

    def describe_collapse(self, effective_sizes: Floats) -> tuple[str, ...]:
        """Name the first row at which every one of some filters was left with next to one particle, if there is one."""
        has_collapsed = (effective_sizes < _COLLAPSED).all(axis=0)
        if not has_collapsed.any():
            return ()
        where = self.describe_step(int(has_collapsed.argmax()))
        return (
            f"The particle filter collapsed at {has_collapsed.sum():,} value(s), first in {where}. The model finds "
            "those very unlikely, and the simulated answers may be further off than their errors say. Try a basis "
            "with larger sizes, or Feedback.",
        )
