"""The filter of an event path, over a whole path or online, and its smoother."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from trawlkit.common.arrays import Floats, Ints, log
from trawlkit.common.compiled import CELLS_PER_CALL
from trawlkit.common.errors import LimitError
from trawlkit.data.events import EventPath
from trawlkit.data.hidden_events import HiddenEvents
from trawlkit.engines.exponential.dynamics import Dynamics, Multipliers
from trawlkit.engines.exponential.path_likelihood import PathLikelihood, RunningFilter, TooNarrowError
from trawlkit.engines.exponential.recursion import Recursion
from trawlkit.engines.interface import FilteredJumps, Online, SmoothedJumps
from trawlkit.engines.laws import Moments, Pmf


class PathFilter(FilteredJumps):
    """The hidden counts at each time, given the path up to that time."""

    def __init__(self, path: EventPath, likelihood: PathLikelihood, dynamics: Dynamics, loglike: float) -> None:
        self.data = path
        self._likelihood = likelihood
        self._dynamics = dynamics
        self.loglike = loglike

    def _scan(
        self, done: Ints, at: Floats, keep: Callable[[slice, Floats, Moments, Multipliers], Any], is_brief: bool = False
    ) -> tuple[list[Any], RunningFilter]:
        """Answer queries, each after ``done[q]`` jumps at time ``at[q]``, and `keep` something of each block."""
        path = self.data
        while True:
            headroom = self._likelihood.hints.setdefault("headroom", 1)
            running = self._likelihood.running_filter(
                self._dynamics, float(path.times[0]), headroom, is_brief and path.n_jumps > 0
            )
            kept: list[Any] = []
            fed = asked = 0
            try:
                while asked < len(done) or not kept:
                    length = 1 + CELLS_PER_CALL // 4 // running.cells_per_jump()
                    queries = slice(asked, min(asked + length, int(np.searchsorted(done, fed + length, "right"))))
                    stop = int(done[queries.stop - 1]) if queries.stop > asked else fed + length * (len(done) > 0)
                    jumps = path.times[fed + 1 : stop + 1], np.diff(path.values[fed : stop + 1])
                    loglikes, moments = running.feed(*jumps, done[queries] - fed, at[queries])
                    by_size = Moments.from_pairs(self._dynamics.basis, running.magnitudes, moments)
                    kept.append(keep(queries, loglikes, by_size, running.multipliers()))
                    if queries.stop > asked:
                        running.narrow()
                    fed = stop
                    asked = queries.stop
                return kept, running
            except TooNarrowError:
                self._likelihood.hints["headroom"] = 2 * headroom

    def _queries(self, times: Floats | None) -> tuple[Ints, Floats]:
        return (np.arange(len(self.data)), self.data.times) if times is None else (self.data.rows_at(times), times)

    def moments(self, times: Floats | None = None) -> Moments:
        return Moments.stack(self._scan(*self._queries(times), lambda *block: block[2])[0])

    def marginal(self, size: int, time: float) -> Pmf:
        return self.run_until(time).law(time).marginal(size)

    def intensities(self, moments: Moments, times: Floats | None = None) -> tuple[Ints, Floats]:
        multipliers = self._likelihood.multipliers(self._dynamics, *self._queries(times))
        return self._dynamics.intensities(moments.sizes, moments.mean, multipliers)

    def run_until(self, time: float) -> RunningFilter:
        """Return the filter that has taken in the jumps up to a time on the scale of ``data.times``."""
        return self._scan(*self._queries(np.array([time])), lambda *block: None)[1]

    def running_loglike(self, rows: Ints) -> Floats:
        """Return the log-likelihood of the path up to each of some increasing rows."""
        return np.concatenate(self._scan(rows, self.data.times[rows], lambda *block: block[1], True)[0])

    def residuals(self) -> Floats:
        path = self.data
        if (found := self._likelihood.quick_residuals(self._dynamics, path)) is not None:
            return found
        before = np.empty(path.n_jumps)
        after = np.empty(len(path))
        unsure = np.ones(len(path), dtype=bool)

        # Over a spell the log-likelihood falls by the integrated intensity; at a jump it gains log(intensity).
        def note(queries: slice, loglikes: Floats, moments: Moments, multipliers: Multipliers) -> None:
            rows = slice(queries.start + 1, queries.stop + 1)
            sizes, intensities = self._dynamics.intensities(moments.sizes, moments.mean, multipliers)
            at_jumps = intensities[
                np.arange(len(loglikes)), np.searchsorted(sizes, path.values[rows] - path.values[queries])
            ]
            before[queries] = loglikes
            after[rows] = loglikes + log(at_jumps)
            # A tiny mean count is exact only in absolute terms.
            unsure[rows] = at_jumps < 1e-5 * self._dynamics.phi * np.ravel(multipliers.speeds)

        self._scan(np.arange(path.n_jumps), path.times[1:], note, is_brief=True)
        after[unsure] = self.running_loglike(np.flatnonzero(unsure))
        np.subtract(after[:-1], before, out=before)
        before[(before < 0) | (path.times[1:] == path.times[:-1])] = 0.0
        return before


class OnlinePathFilter(Online):
    """A running filter that cannot go back, and so stops for good if its states run out."""

    def __init__(self, running: RunningFilter, dynamics: Dynamics, headroom: int) -> None:
        self._running = running
        self._dynamics = dynamics
        self._headroom = headroom
        self._is_exhausted = False

    def feed(self, time: float, jump: int) -> bool:
        running = self._running
        at = np.array([time])
        if jump and not self._dynamics.means(np.array([abs(jump)])).any():
            return False
        if jump and not self._dynamics.basis.is_two_sided:  # it may prove impossible, so work on a copy
            running = copy.deepcopy(running)
        try:
            if self._is_exhausted:
                raise TooNarrowError
            jumps = np.array([jump] if jump else [], dtype=np.int64)
            loglikes, moments = running.feed(at[: len(jumps)], jumps, np.array([len(jumps)]), at)
        except TooNarrowError:
            self._is_exhausted = running is self._running
            raise LimitError(
                "The data need hidden states that this filter dropped as too unlikely, and it keeps no history to "
                f"go back to. Start again with a headroom above {self._headroom}, or use Filter.run."
            ) from None
        if loglikes[0] > -math.inf:
            self._running = running
            self._time = time
            self.loglike = float(loglikes[0])
            self._by_pair = moments
        return bool(loglikes[0] > -math.inf)

    @property
    def moments(self) -> Moments:  # type: ignore[override]
        return Moments.from_pairs(self._dynamics.basis, self._running.magnitudes, self._by_pair)

    def intensities(self) -> tuple[Ints, Floats]:
        return self._dynamics.intensities(self.moments.sizes, self.moments.mean, self._running.multipliers())

    def marginal(self, size: int) -> Pmf:
        return self._running.law(self._time).marginal(size)

    def predict(self, value: int, horizons: list[float], rng: np.random.Generator) -> list[Pmf]:
        return self._running.predict(self._dynamics, self._time, value, horizons, rng)


# The smoother of an event path.


def _smooth_pair(alternatives: list[tuple[float, Recursion]]) -> tuple[Floats, Floats]:
    """Return a pair's moments by spell and its causes by jump, mixed over its starting levels."""
    spells = len(alternatives[0][1].sides) + 1
    mixed = np.zeros((spells, 5))
    causes = np.zeros((spells, 3))
    weight = 0.0
    for chance, recursion in alternatives:
        if chance > 0:
            weight += chance
            share = chance / weight
            for rows, moments, level_causes in recursion.smooth():
                shift = moments[:, :2] - mixed[rows, :2]
                moments[:, 2:4] += (1 - share) * shift**2  # the spread between the levels' means
                mixed[rows] += share * (moments - mixed[rows])
                causes[rows] += share * (level_causes - causes[rows])
    return mixed, causes[:-1]


class PathSmoother(SmoothedJumps):
    """The hidden counts at each time, given the whole path."""

    def __init__(self, path: EventPath, likelihood: PathLikelihood, dynamics: Dynamics, loglike: float) -> None:
        self.data = path
        self._basis = dynamics.basis
        self.loglike = loglike
        self._posterior = likelihood.posterior(dynamics)
        self._magnitudes = self._posterior.initial_levels.magnitudes

    @cached_property
    def _smoothed(self) -> tuple[Moments, Floats]:
        sizes = np.abs(self.data.jumps)
        moments = np.empty((len(self.data), len(self._magnitudes), 5))
        causes = np.empty((len(sizes), 3))
        for pair, alternatives in enumerate(self._posterior.alternatives):
            jumps = sizes == self._magnitudes[pair]
            by_spell, causes[jumps] = _smooth_pair(alternatives)
            moments[:, pair] = by_spell[np.append(0, np.cumsum(jumps))]
        return Moments.from_pairs(self._basis, self._magnitudes, moments), causes

    def moments(self, times: Floats | None = None) -> Moments:
        return self._smoothed[0] if times is None else self._smoothed[0].take(self.data.rows_at(times))

    def causes(self) -> Floats:
        return self._smoothed[1]

    def marginal(self, size: int, time: float) -> Pmf:
        if abs(size) not in self._magnitudes:
            return Pmf(0, np.ones(1))
        spell = int(np.sum((np.abs(self.data.jumps) == abs(size)) & (self.data.times[1:] <= time)))
        alternatives = self._posterior.alternatives[int(np.searchsorted(self._magnitudes, abs(size)))]
        side = int(size < 0)
        return Pmf.mixture(
            [(p, recursion.smoothed_law(spell).marginal(side)) for p, recursion in alternatives if p > 0]
        )

    def draw(self, count: int, rng: np.random.Generator) -> list[HiddenEvents]:
        sizes = np.abs(self.data.jumps)
        choices = self._posterior.initial_levels.draw(count, rng)
        initial = np.zeros((count, len(self._magnitudes), 4))
        causes = np.empty((count, len(sizes)), dtype=np.int8)
        for pair, alternatives in enumerate(self._posterior.alternatives):
            jumps = np.flatnonzero(sizes == self._magnitudes[pair])
            for level in np.unique(choices[:, pair]):
                draws = np.flatnonzero(choices[:, pair] == level)
                initial[draws, pair, :2], causes[np.ix_(draws, jumps)] = alternatives[level][1].draw(len(draws), rng)
        table = Moments.from_pairs(self._basis, self._magnitudes, initial)
        return [
            HiddenEvents(table.sizes, counts.astype(np.int64), level_causes)
            for counts, level_causes in zip(table.mean, causes, strict=True)
        ]
