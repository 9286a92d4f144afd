"""What smoothed draws of the hidden events count, and the complete-data likelihood that follows from that."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from trawlkit.activity.cohorts import Cohorts
from trawlkit.activity.stateful import has_shocks
from trawlkit.bases.compound import log_no_events
from trawlkit.common.arrays import TINY, Array, Floats, Ints
from trawlkit.common.differences import central_differences
from trawlkit.common.parameters import Space
from trawlkit.engines.cohorts.proposal_kernels import NEW
from trawlkit.engines.cohorts.track import Track
from trawlkit.process import Process

#: For each block of steps, its first step and what `kernels.trace` lists of it and of the next.
Run = list[tuple[int, Array]]


class Tallies:
    """For draws of each block of steps and of the next: the arrivals by step and by size, and who stayed or left.

    The complete-data log-likelihood is linear in those counts, with the coefficients that `logs` gives.
    """

    def __init__(self, track: Track, runs: list[Run], draws: int) -> None:
        from scipy.sparse import csr_array, hstack

        self._track = track
        #: The axes of the rows of `matrix`: the run, its draw, the block, and whether it is that block or the next.
        self.shape = len(runs), draws, len(runs[0]), 2
        blocks = [rows for run in runs for _, rows in run]
        draw, step, birth, size, alive, before = np.concatenate(blocks).astype(np.int64).T
        run, block = np.divmod(np.repeat(np.arange(len(blocks)), list(map(len, blocks))), len(runs[0]))
        rows = np.ravel_multi_index((run, draw, block, step // track.block_length - block), self.shape)
        is_new = before == NEW
        is_old = ~is_new

        self._sizes, of_size = _distinct(size[is_new])
        of_thinning = self._sort_thinnings(birth[is_old], step[is_old])
        # Each kind of count has its own columns: those that it falls in, their number, its rows and its entries.
        kinds = [
            (step[is_new], len(track.values), rows[is_new], alive[is_new]),
            (of_size, len(self._sizes), rows[is_new], alive[is_new]),
            (of_thinning, len(self._steps), rows[is_old], alive[is_old]),
            (of_thinning, len(self._steps), rows[is_old], before[is_old] - alive[is_old]),
        ]
        height = math.prod(self.shape)
        parts = [
            csr_array((entries.astype(float), (own_rows, columns)), (height, width))
            for columns, width, own_rows, entries in kinds
        ]
        #: Shocks tie a step's arrivals together. These are the numbers of them that occur, signed minus at the start.
        self._numbers = np.zeros(0, dtype=np.int64)
        if has_shocks(track.process.arrivals):
            arrivals = parts[0].tocoo()
            self._numbers, of_number = _distinct(np.where(arrivals.col > 0, 1, -1) * arrivals.data.astype(np.int64))
            parts.append(csr_array((np.ones(len(of_number)), (arrivals.row, of_number)), (height, len(self._numbers))))
        self.matrix = hstack(parts, format="csr")
        is_own_block = np.tile([1.0, 0.0], height // 2)
        self.mean = is_own_block @ self.matrix / (len(runs) * draws)

    def _sort_thinnings(self, births: Ints, steps: Ints) -> Ints:
        """Find the distinct chances of survival, each as a birth and a step. Return which applies to each group."""
        cohorts = self._track.cohorts
        count = len(self._track.values)
        if cohorts.keep >= 0:  # without memory all have one chance
            births = steps = np.zeros(len(births), dtype=np.int64)
        elif cohorts.nodes.shape[1] == 1:  # it depends on the age alone, unless the curve changes within a step
            shift = np.maximum(births - 1, 0)
            births = births - shift
            steps = steps - shift
        keys, positions = _distinct(births * count + steps)
        self._births, self._steps = np.divmod(keys, count)
        return positions

    def _survival(self, cohorts: Cohorts) -> Floats:
        if cohorts.keep >= 0:
            return np.full(len(self._steps), cohorts.keep)

        def area_at(steps: Ints) -> Floats:
            of_later_cohorts = (cohorts.nodes[self._births] * cohorts.by_age[steps - self._births]).sum(axis=1)
            return np.where(self._births > 0, of_later_cohorts, cohorts.first[steps])

        return np.clip(area_at(self._steps) / (area_at(self._steps - 1) + TINY), 0, 1)

    def logs(self, process: Process, is_conditional: bool) -> tuple[Floats, Floats]:
        """Return the coefficient of each count, and for each block the term that all draws share."""
        track = Track(process, self._track.series, grid=self._track.grid)
        basis = process.basis
        survival = self._survival(track.cohorts)
        damped_areas = track.fresh / (1 + track.shock_variances * track.fresh * basis.checked_total())
        logs = np.log(np.concatenate([damped_areas, basis.checked_rates(self._sizes), survival, 1 - survival]) + TINY)
        if len(self._numbers):
            earlier = np.arange(np.abs(self._numbers).max())
            rising = np.cumsum(np.log1p(np.outer(track.shock_variances[[0, -1]], earlier)), axis=1)
            logs = np.append(logs, rising[(self._numbers > 0).astype(int), np.abs(self._numbers) - 1])
        shared = log_no_events(basis, track.fresh, track.shock_variances)
        if is_conditional:
            shared[0] -= track.first_loglike()
        return logs, np.add.reduceat(shared, np.arange(0, len(shared), self._track.block_length))

    def loglike(self, process: Process, is_conditional: bool) -> float:
        """Return the mean complete-data log-likelihood of the draws."""
        logs, shared = self.logs(process, is_conditional)
        return float(self.mean @ logs + shared.sum())

    def scores(self, space: Space, position: Floats, is_conditional: bool) -> tuple[Floats, Floats]:
        """Return the complete-data scores of the draws of each block, and of the block after it."""
        logs, shared = central_differences(lambda point: self.logs(space.at(point), is_conditional), position)
        found = (self.matrix @ logs.T).reshape(*self.shape, -1)
        return found[..., 0, :] + shared.T, found[..., 1, :]


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    """Return the distinct keys, in any order, and the position of each key among them."""
    positions, distinct = pd.factorize(keys)
    return distinct, positions
