"""Making room for a pass of the filter under a hidden state, and reading what it leaves."""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.common import deadline
from trawlkit.common.arrays import Floats, Ints
from trawlkit.engines.counts import filter as counts
from trawlkit.engines.counts.adjoint import Slopes, no_slopes
from trawlkit.engines.counts.filter import Parts, Rows, Runs
from trawlkit.engines.counts.hidden import adjoint, filter as forward
from trawlkit.engines.counts.hidden.belief import Shape
from trawlkit.engines.counts.hidden.filter import Room, System
from trawlkit.engines.counts.hidden.shared import FINAL, POSTERIOR, STAGES
from trawlkit.engines.counts.split import scratch_for

#: A pass backwards holds so many states at once, or those of the square root of its steps if that is more.
STATES_AT_ONCE = 100_000
NO_ROWS = np.zeros(0, dtype=np.int64)


class Trace(NamedTuple):
    """What a pass found."""

    #: The rows of a trace in `filter`, with a column for each row of the data.
    table: Floats
    #: The beliefs after the rows that were asked for, and those about any shared state after each step.
    beliefs: Floats
    shared: Floats

    def believed(self, rows: Rows) -> Rows:
        """Return the rows on which the filter of the counts, by itself, takes the same steps."""
        return Rows(rows.values, rows.areas * self.table[forward.USED_FACTOR], self.table[forward.AS_ONE_SHOCK])


class Pass:
    """The filter of some series under one process."""

    def __init__(self, rows: Rows, runs: Runs, parts: Parts, system: System, largest: int) -> None:
        self._given = rows, runs, parts
        self._shared_system = system.shared if system.shape.shared else None
        self._parts = parts
        self._system = system
        self._count = len(runs.unscored)
        self._rows = len(rows.values)
        self._steps = int(np.diff(runs.offsets).max())
        self._scratch = scratch_for(largest, parts.sizes)
        shared = 2 * system.shape.shared
        self._of_state = system.together, counts.COVARIANCE + len(parts.survival), len(parts.survival)
        self._of_belief = system.together, *system.shape.of_belief
        self._rounds = 2 if shared else 1
        self._of_rounds = 2, STAGES, *Shape(shared, shared, 0).of_belief

    def _room(self, slots: int, kept: Ints) -> Room:
        places = np.full(self._rows if len(kept) else 0, -1)
        places[kept] = np.arange(len(kept))
        return Room(
            states=np.zeros((slots, self._rounds, *self._of_state)),
            beliefs=np.zeros((slots, *self._of_belief)),
            shared=np.zeros((self._steps + 1 if self._system.shape.shared else 1, *self._of_rounds)),
            scratch=self._scratch,
            trace=np.empty((forward.TRACED, self._rows)),
            places=places,
            kept=np.empty((len(kept), *self._system.shape.of_belief)),
        )

    def _derivatives(self, series: int, rows: int, blocks: int) -> adjoint.Derivatives:
        return adjoint.Derivatives(
            slopes=no_slopes(series, self._parts),
            by_own=np.zeros((series, *self._system.own.shape)),
            by_shared=np.zeros((series, *self._system.shared.shape)),
            by_areas=np.zeros(rows),
            by_shock_variances=np.zeros(rows),
            by_states=np.zeros((2, self._rounds, *self._of_state)),
            by_beliefs=np.zeros((2, *self._of_belief)),
            by_rounds=np.zeros((2, *self._of_rounds)),
            first_states=np.empty((blocks, *self._of_state)),
            first_beliefs=np.empty((blocks, *self._of_belief)),
        )

    def forwards(self, kept: Ints = NO_ROWS) -> Trace:
        """Filter, and keep the beliefs after some distinct rows."""
        deadline.check()
        room = self._room(2, kept)
        adjoint.run(self._given, self._system, self._shared_system, room, self._derivatives(0, 0, 0))
        return Trace(room.trace, room.kept, room.shared[1:, FINAL, POSTERIOR])

    def both_ways(self) -> tuple[Rows, Slopes, Floats]:
        """Return what `run_both_ways` does, and for each series the derivatives by its two systems, flattened."""
        deadline.check()
        block = min(self._steps, max(STATES_AT_ONCE // self._system.together, math.isqrt(self._steps)))
        room = self._room(block + 1, NO_ROWS)
        back = self._derivatives(self._count, self._rows, (self._steps - 1) // block)
        adjoint.run(self._given, self._system, self._shared_system, room, back)
        by_rows = Rows(room.trace[forward.LOG_PROB], back.by_areas, back.by_shock_variances)
        by_systems = [table.reshape(self._count, -1) for table in (back.by_own, back.by_shared)]
        return by_rows, back.slopes, np.hstack(by_systems)
