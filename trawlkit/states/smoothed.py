"""The smoother's results for an event path."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
import pandas as pd

from trawlkit.arrays import Floats, Ints, Seed, check_count
from trawlkit.data.events import EventPath
from trawlkit.data.truth import DEPARTURE, PERMANENT, Truth
from trawlkit.states.counts import HiddenCounts, Moments
from trawlkit.states.engine import Posterior
from trawlkit.states.law import Table
from trawlkit.states.recursions import Recursion


def _smooth_pair(alternatives: list[tuple[float, Recursion]]) -> tuple[Floats, Floats]:
    """Return a pair's moments by spell and its causes by jump, mixed over its starting levels."""
    spells = len(alternatives[0][1].sides) + 1
    mixed, causes, weight = np.zeros((spells, 5)), np.zeros((spells, 3)), 0.0
    for chance, recursion in alternatives:
        if chance > 0:
            weight += chance
            share = chance / weight
            for rows, moments, own_causes in recursion.smooth():
                shift = moments[:, :2] - mixed[rows, :2]
                moments[:, 2:4] += (1 - share) * shift**2  # the spread between the levels' means
                mixed[rows] += share * (moments - mixed[rows])
                causes[rows] += share * (own_causes - causes[rows])
    return mixed, causes[:-1]


@attrs.frozen(eq=False, repr=False, slots=False)
class SmoothedPath(HiddenCounts):
    """The hidden counts at each time, given the whole path. See `HiddenCounts`."""

    _posterior: Posterior

    @property
    def _magnitudes(self) -> Ints:
        return self._posterior.coupling.magnitudes

    @cached_property
    def _smoothed(self) -> tuple[Moments, Floats]:
        sizes = np.abs(self.data.jumps)
        moments, causes = np.empty((len(self.data), len(self._magnitudes), 5)), np.empty((len(sizes), 3))
        for pair, alternatives in enumerate(self._posterior.alternatives):
            own = sizes == self._magnitudes[pair]
            by_spell, causes[own] = _smooth_pair(alternatives)
            moments[:, pair] = by_spell[np.append(0, np.cumsum(own))]
        return Moments.from_pairs(self.model.basis, self._magnitudes, moments), causes

    def _at_rows(self) -> Moments:
        return self._smoothed[0]

    def _at_times(self, times: Floats) -> Moments:
        return self._moments.take(self.data.rows_at(times))

    def _marginal(self, size: int, time: float) -> Table:
        if abs(size) not in self._magnitudes:
            return Table(0, np.ones(1))
        spell = int(np.sum((np.abs(self.data.jumps) == abs(size)) & (self.data.times[1:] <= time)))
        alternatives = self._posterior.alternatives[int(np.searchsorted(self._magnitudes, abs(size)))]
        side = int(size < 0)
        return Table.mixture([(p, own.smoothed_law(spell).marginal(side)) for p, own in alternatives if p > 0])

    @property
    def arrival_probability(self) -> pd.Series:
        """For each jump, the probability that an event arrived, and not that one departed."""
        chances = np.minimum(self._smoothed[1][:, DEPARTURE + 1 :].sum(axis=1), 1.0)
        return pd.Series(chances, index=self.data.index[1:], name="arrival_probability")

    @property
    def permanent_probability(self) -> pd.Series:
        """For each jump, the probability that it never reverts. It is zero under `TrawlModel`."""
        chances = self._smoothed[1][:, PERMANENT].copy()
        return pd.Series(chances, index=self.data.index[1:], name="permanent_probability")

    def draw(self, count: int = 1, *, rng: Seed = None) -> list[EventPath]:
        """Draw whole hidden paths from the smoothing distribution.

        Parameters
        ----------
        count : int
            How many independent draws.
        rng : int or Generator, optional
            The source of randomness.

        Returns
        -------
        list of EventPath
            Copies of the observed path, each carrying one draw as its ``counts``.
        """
        check_count("count", count)
        generator, sizes = np.random.default_rng(rng), np.abs(self.data.jumps)
        choices = self._posterior.coupling.draw(count, generator)
        initial = np.zeros((count, len(self._magnitudes), 4))
        causes = np.empty((count, len(sizes)), dtype=np.int8)
        for pair, alternatives in enumerate(self._posterior.alternatives):
            own = np.flatnonzero(sizes == self._magnitudes[pair])
            for level in np.unique(choices[:, pair]):
                draws = np.flatnonzero(choices[:, pair] == level)
                initial[draws, pair, :2], causes[np.ix_(draws, own)] = alternatives[level][1].draw(
                    len(draws), generator
                )
        table = Moments.from_pairs(self.model.basis, self._magnitudes, initial)
        return [
            self.data.replace(truth=Truth(table.sizes, counts.astype(np.int64), own_causes))
            for counts, own_causes in zip(table.mean, causes, strict=True)
        ]
