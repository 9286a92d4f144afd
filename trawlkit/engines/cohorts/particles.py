"""A particle filter that runs along one series."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from trawlkit.common import deadline
from trawlkit.common.arrays import Array, Ints
from trawlkit.common.errors import LimitError
from trawlkit.engines.cohorts.kernels import advance, trace
from trawlkit.engines.cohorts.proposal_kernels import Ring
from trawlkit.engines.cohorts.track import Track
from trawlkit.engines.resampling_kernels import resample
from trawlkit.simulation.step_kernels import COLUMNS
from trawlkit.simulation.steps import Futures, Stepper

#: The groups that a particle has room for at first.
_FIRST_ROOM = 8
#: The most numbers in all the particles, which take 800 MB.
_MOST_NUMBERS = 200_000_000
#: One call of the kernel moves about so many particles on by a step, so that Ctrl-C is seen.
_MOVES_PER_CALL = 2_000_000
#: A smoother draws a block of steps and the next, once the filter is a further block ahead.
_BLOCKS_REMEMBERED = 3


class Particles:
    """A filter in progress. It remembers the particles of its last few steps, and nothing else of the past."""

    def __init__(self, track: Track, count: int, rng: np.random.Generator, smooths: bool = False) -> None:
        self.track = track
        self.rng = rng
        self.step = 0
        self._laws = track.laws(0)
        slots = _BLOCKS_REMEMBERED * track.block_length + 1 if smooths else 2
        self.ring = Ring(
            groups=np.zeros((slots, count, _FIRST_ROOM, COLUMNS), np.int32),
            lengths=np.zeros((slots, count), np.int64),
            parents=np.zeros((slots, count), np.int64),
            chances=np.full((slots, count), 1 / count),
        )
        #: The log probability of each value, and the effective number of particles after it.
        self.log_increments = np.zeros(len(track.values))
        self.effective_sizes = np.zeros(len(track.values))
        self._survival = np.zeros(len(track.values))

    def run_to(self, stop: int) -> Particles:
        """Take in the steps before `stop`."""
        steps_per_call = _MOVES_PER_CALL // self.ring.lengths.shape[1] + 1
        while self.step < stop:
            deadline.check()
            if self.step >= self._laws.first + len(self._laws.rows):
                self._laws = self.track.laws(self.step)
            last = min(stop, self._laws.first + len(self._laws.rows), self.step + steps_per_call)
            model = self.track.cohorts, self._laws, self.track.values
            outputs = self.log_increments, self.effective_sizes, self._survival
            self.step = advance(*model, self.ring, self.step, last, self.rng, *outputs)
            if self.step < last:
                self._make_room()
        return self

    def run_to_end(self) -> Particles:
        """Take in all the steps that are left."""
        return self.run_to(len(self.track.values))

    def _make_room(self) -> None:
        groups = self.ring.groups
        if groups.size > _MOST_NUMBERS:
            raise LimitError(
                "Too many kinds of event are alive for the particle filter. Use a longer step, coarser "
                "units, or the pairwise likelihood."
            )
        more = groups.shape[2] // 2
        self.ring = self.ring._replace(groups=np.pad(groups, ((0, 0), (0, 0), (0, more), (0, 0))))

    def trace(self, first: int, last: int, draws: int) -> Array:
        """Return the groups of some particles' ancestors at some steps, as `kernels.trace` does."""
        return trace(self.ring, self.step - 1, first, last, draws, self.rng)

    def states(self, draws: int) -> tuple[Array, Ints]:
        """Draw the present groups of so many particles, and how many each has."""
        slot = (self.step - 1) % len(self.ring.groups)
        chosen = np.empty(draws, np.int64)
        resample(self.ring.chances[slot], self.rng.random(), chosen)
        return self.ring.groups[slot, chosen], self.ring.lengths[slot, chosen]

    def futures(self, stepper: Stepper, steps: int, draws: int) -> Futures:
        """Simulate on from the present step."""
        return stepper.run(*self.states(draws), self.step - 1, self.track.rate_states[self.step - 1], steps, self.rng)

    def filtered(self, draws: int) -> Iterator[tuple[int, Array]]:
        """Run to the end, yielding each step with draws of it."""
        for step in range(len(self.track.values)):
            yield step, self.run_to(step + 1).trace(step, step + 1, draws)

    def smoothed(self, draws: int) -> Iterator[tuple[int, Array]]:
        """Run to the end, yielding the first step of each block with draws of that block and the next."""
        length = self.track.block_length
        count = len(self.track.values)
        for first in range(0, count, length):
            self.run_to(min(first + _BLOCKS_REMEMBERED * length, count))
            yield first, self.trace(first, min(first + 2 * length, self.step), draws)
