"""Short paths of unit jumps, weighed several to a call, so that threads seldom wait for the GIL."""

import itertools
import math
from typing import Any

import numpy as np

from trawlkit.common.arrays import Floats
from trawlkit.common.compiled import CELLS_PER_CALL
from trawlkit.common.parallel import Pool
from trawlkit.engines.exponential.dynamics import Dynamics
from trawlkit.engines.exponential.recursion import EDGE_TOLERANCE, wider
from trawlkit.engines.exponential.stationary.count_window import (
    ARRIVALS,
    COLUMNS,
    EDGE,
    INTEGRATED,
    RATIO,
    narrower,
    weigh_paths,
)
from trawlkit.engines.exponential.stationary.likelihood import StationaryLikelihood
from trawlkit.engines.exponential.stationary.simple_pair_kernels import first_width
from trawlkit.engines.exponential.statistics import Statistics
from trawlkit.process import Process

# The jumps in a bundle, and the fewest paths that repay the compiling of one more kernel.
_JUMPS = 20_000
_FEWEST = 32


def bundled(process: Process, paths: list[StationaryLikelihood]) -> Pool | None:
    """Return a pool of bundles, if there are many short paths with unit jumps of both signs."""
    if len(paths) < _FEWEST or not process.is_stationary or process.activities:
        return None
    if not (process.basis.is_two_sided and process.basis.largest_size == 1):
        return None
    if any(path.pairs.largest != 1 or path.pairs.n_jumps > _JUMPS for path in paths):
        return None
    numbers = np.cumsum([path.pairs.n_jumps for path in paths]) // _JUMPS
    edges = [*np.unique(numbers, return_index=True)[1].tolist(), len(paths)]
    bundles = [Bundle(paths[first:stop]) for first, stop in itertools.pairwise(edges)]
    return Pool(bundles, [bundle.n_jumps for bundle in bundles])


class Bundle:
    """Consecutive paths, which answer as one `StationaryLikelihood` would for their sum."""

    def __init__(self, paths: list[StationaryLikelihood]) -> None:
        pairs = [path.pairs for path in paths]
        self._paths = paths
        self.n_jumps = sum(one.n_jumps for one in pairs)
        self._duration = math.fsum(one.duration for one in pairs)
        self._arrays = (
            np.concatenate([one.sides for one in pairs]),
            np.concatenate([one.gaps for one in pairs]),
            np.cumsum([0, *(one.n_jumps for one in pairs)]),
            np.array([one.first_value for one in pairs]),
            np.concatenate([one.last_spells for one in pairs]),
        )
        self.hints: dict[str, Any] = {}

    def loglike(self, dynamics: Dynamics) -> float:
        if (totals := self._weigh(dynamics, tally=False)) is None:
            return math.fsum(self._one_by_one("loglike", dynamics))
        return float(totals[RATIO])

    def expect(self, dynamics: Dynamics) -> tuple[float, Statistics | None]:
        if (totals := self._weigh(dynamics, tally=True)) is None:
            loglikes, parts = zip(*self._one_by_one("expect", dynamics), strict=True)
            return (-math.inf, None) if -math.inf in loglikes else (math.fsum(loglikes), Statistics.combine(parts))
        counts = totals[ARRIVALS:]
        integrated = float(totals[INTEGRATED])
        return float(totals[RATIO]), Statistics(
            np.array([1, -1]), counts, 0.0, integrated, self.n_jumps, self._duration, len(self._paths)
        )

    def _weigh(self, dynamics: Dynamics, tally: bool) -> Floats | None:
        """Sum the paths' rows, in windows of one width. None means that a rate is zero, or the windows are too wide."""
        if (lone := dynamics.only_pair) is None or not lone[1].all():
            return None
        up, down = lone[1].tolist()
        rows = np.empty((len(self._paths), COLUMNS))
        width = self.hints.get("width", first_width(up, down))
        while max(width, first_width(up, down)) * (self.n_jumps + 1000) <= CELLS_PER_CALL:
            weigh_paths(*self._arrays, up, down, dynamics.phi, width, tally, rows)
            if (edge := rows[:, EDGE].max()) <= EDGE_TOLERANCE:
                self.hints["width"] = narrower(width, edge)
                totals = rows.sum(axis=0)
                # Each path has a stationary start, and `shared_loglike` counts one.
                elapsed = self._duration + (len(rows) - 1) / dynamics.phi
                totals[RATIO] += dynamics.shared_loglike(self.n_jumps, elapsed)
                return totals
            width = wider(width, edge)
        return None

    def _one_by_one(self, method: str, dynamics: Dynamics) -> list[Any]:
        answers = []
        for path in self._paths:
            path.hints = {}  # so that the answer does not depend on what this worker was asked before
            answers.append(getattr(path, method)(dynamics))
        return answers
