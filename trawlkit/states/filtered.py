"""The filter's results for an event path."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.arrays import Floats, Ints, log
from trawlkit.compiled import CELLS_PER_CALL
from trawlkit.states.counts import HiddenCounts, Moments, by_size
from trawlkit.states.dynamics import Dynamics
from trawlkit.states.engine import Engine, TooNarrowError, Tracker
from trawlkit.states.law import HiddenLaw, Table


@attrs.frozen(eq=False, repr=False, slots=False)
class FilteredPath(HiddenCounts):
    """The hidden counts at each time, given the path up to that time. See `HiddenCounts`."""

    _engine: Engine
    _dynamics: Dynamics

    def _scan(self, done: Ints, at: Floats, keep: Callable[[slice, Floats, Moments], Any]) -> tuple[list[Any], Tracker]:
        """Answer queries, each after ``done[q]`` jumps at time ``at[q]``, and `keep` something of each block."""
        path = self.data
        while True:
            headroom = self._engine.hints.setdefault("headroom", 1)
            tracker = self._engine.tracker(self._dynamics, float(path.times[0]), headroom)
            kept: list[Any] = []
            fed = asked = 0
            try:
                while asked < len(done) or not kept:
                    length = 1 + CELLS_PER_CALL // 4 // tracker.cells_per_jump()
                    queries = slice(asked, min(asked + length, int(np.searchsorted(done, fed + length, "right"))))
                    stop = int(done[queries.stop - 1]) if queries.stop > asked else fed + length * (len(done) > 0)
                    loglikes, moments = tracker.feed(
                        path.times[fed + 1 : stop + 1],
                        np.diff(path.values[fed : stop + 1]),
                        done[queries] - fed,
                        at[queries],
                    )
                    kept.append(
                        keep(queries, loglikes, Moments.from_pairs(self.model.basis, tracker.magnitudes, moments))
                    )
                    if queries.stop > asked:
                        tracker.narrow()
                    fed, asked = stop, queries.stop
                return kept, tracker
            except TooNarrowError:
                self._engine.hints["headroom"] = 2 * headroom

    def _at_rows(self) -> Moments:
        return Moments.stack(self._scan(np.arange(len(self.data)), self.data.times, lambda *block: block[2])[0])

    def _at_times(self, times: Floats) -> Moments:
        return Moments.stack(self._scan(self.data.rows_at(times), times, lambda *block: block[2])[0])

    def _marginal(self, size: int, time: float) -> Table:
        return self.law(time).marginal(size)

    def _table(self, moments: Moments, what: str, index: pd.Index) -> pd.DataFrame:
        if what != "intensities":
            return super()._table(moments, what, index)
        sizes, intensities = self._dynamics.intensities(moments.sizes, moments.mean)
        return by_size(intensities, sizes, index)

    def law(self, time: float) -> HiddenLaw:
        """Return the joint law of the counts at a time on the scale of ``data.times``."""
        at = np.array([time])
        return self._scan(self.data.rows_at(at), at, lambda *block: None)[1].law(time)

    def running_loglike(self, rows: Ints) -> Floats:
        """Return the log-likelihood of the path up to each of some increasing rows."""
        return np.concatenate(self._scan(rows, self.data.times[rows], lambda *block: block[1])[0])

    @property
    def intensities(self) -> pd.DataFrame:
        """The conditional intensity of each size of jump, just after each row."""
        return self._table(self._moments, "intensities", self.data.index)

    @cached_property
    def _residuals(self) -> Floats:
        path = self.data
        before, after, unsure = np.empty(path.n_jumps), np.empty(len(path)), np.ones(len(path), dtype=bool)

        # Over a spell the log-likelihood falls by the integrated intensity; at a jump it gains log(intensity).
        def note(queries: slice, loglikes: Floats, moments: Moments) -> None:
            rows = slice(queries.start + 1, queries.stop + 1)
            sizes, intensities = self._dynamics.intensities(moments.sizes, moments.mean)
            own = intensities[
                np.arange(len(loglikes)), np.searchsorted(sizes, path.values[rows] - path.values[queries])
            ]
            before[queries], after[rows] = loglikes, loglikes + log(own)
            unsure[rows] = own < 1e-5 * self._dynamics.phi  # a tiny mean count is exact only in absolute terms

        self._scan(np.arange(path.n_jumps), path.times[1:], note)
        after[unsure] = self.running_loglike(np.flatnonzero(unsure))
        np.subtract(after[:-1], before, out=before)
        before[(before < 0) | (path.times[1:] == path.times[:-1])] = 0.0
        return before

    @property
    def resid(self) -> pd.Series:
        """The total intensity integrated up to each jump from the last: independent Exp(1) under the model."""
        return pd.Series(self._residuals, index=self.data.index[1:], name="resid", copy=True)
