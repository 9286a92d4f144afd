"""A particle filter that runs along one series."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy.random import Generator

from trawlkit.activity.areas import Cohorts, steps_at
from trawlkit.common import deadline
from trawlkit.common.arrays import Array, Floats, Ints, new_seed
from trawlkit.common.compiled import kernel
from trawlkit.common.errors import ConvergenceWarning, LimitError, warn
from trawlkit.engines.cohorts import proposals
from trawlkit.engines.cohorts.proposals import FALLS, OF_SIZE, RISES, TABULATED_SIZES, ArrivalLaws, Ring, Scratch, Track
from trawlkit.engines.interface import States
from trawlkit.engines.laws import Moments, Pmf
from trawlkit.engines.monte_carlo import CHAINS, resample
from trawlkit.simulation.steps import BIRTH, COLUMNS, COUNT, SIZE, Futures, Stepper, lasting_chance

#: The columns of what `trace` lists. Those of a group follow from `GROUP` on.
DRAW = 0
STEP = 1
GROUP = 2
#: The laws of totals up to this are also held without logs, which spares most exponentials.
_PLAIN_TOTALS = 256
#: If no particle can explain a value, the tilt is strengthened so many times: first by this much, and each time by four
#: times as much again.
_ATTEMPTS = 8
_FIRST_PUSH = 4.0**-3


@kernel
def _fill_plain(laws: ArrivalLaws, row: int, plain: Floats) -> None:
    for side in (RISES, FALLS):
        if laws.reach[side] > 1:
            for total in range(plain.shape[2]):
                plain[side, proposals.OF_TOTAL, total] = math.exp(laws.totals[row, side, total])
                plain[side, OF_SIZE, total] = math.exp(laws.log_rates[side, total] + laws.log_areas[row])


@kernel
def _fill_survival(cohorts: Cohorts, groups: Array, lengths: Ints, step: int, survival: Floats) -> None:
    """Find the chance of outliving this step for the first cohort, and for each later one that may still be alive."""
    oldest = max(step - 1, 1)
    if cohorts.keep < 0:
        for particle in range(len(lengths)):
            for group in range(lengths[particle]):
                if groups[particle, group, BIRTH]:
                    oldest = min(oldest, groups[particle, group, BIRTH])
    if step:
        survival[0] = lasting_chance(cohorts, np.int64(0), step)
    for birth in range(oldest, step):
        survival[birth] = lasting_chance(cohorts, birth, step)


@kernel
def advance(
    model: tuple[Cohorts, ArrivalLaws, Floats],
    ring: Ring,
    first: int,
    last: int,
    rng: Generator,
    outputs: tuple[Floats, ...],
) -> int:
    """Filter the steps from `first` to `last`, and return how far it came. That is short if a particle is full.

    `log_increments` receives the log probability of each value, and `effective_sizes` the effective number of
    particles. `survival` is room for a number by cohort.
    """
    cohorts, laws, values = model
    log_increments, effective_sizes, survival = outputs
    slots, count = ring.lengths.shape
    totals = laws.totals.shape[2]
    plain = np.zeros((2, 2, min(totals, _PLAIN_TOTALS)))
    scratch = Scratch(survival, np.empty(2 * TABULATED_SIZES + 1), plain, np.empty(totals))
    log_weights = np.empty(count)
    row_in_plain = -1
    merges = cohorts.keep >= 0  # without memory, events of one size are alike whatever their age
    for step in range(first, last):
        now = step % slots
        then = (step - 1) % slots
        row = laws.rows[step - laws.first]
        rises = laws.totals[row, RISES, : totals if laws.reach[RISES] else 1]
        falls = laws.totals[row, FALLS, : totals if laws.reach[FALLS] else 1]
        resample(ring.chances[then], rng.random(), ring.parents[now])
        if row != row_in_plain:
            _fill_plain(laws, row, plain)
            row_in_plain = row
        _fill_survival(cohorts, ring.groups[then], ring.lengths[then], step, survival)

        # Propose under a tilt that suits the value. If no particle fits, let fewer survive.
        value = values[step]
        tilt = 0.0
        if step and not math.isnan(value):
            parents = ring.parents[now]
            tilt = proposals.choose_tilt(ring.groups[then], ring.lengths[then], parents, survival, rises, falls, value)
        for attempt in range(_ATTEMPTS):
            for size in range(-TABULATED_SIZES, TABULATED_SIZES + 1):
                scratch.tilt_factors[size] = proposals.tilt_factor(tilt, size)
            if not proposals.propose(laws, ring, step, value, tilt, merges, rises, falls, scratch, log_weights, rng):
                return step
            largest = log_weights.max()
            if largest > -np.inf:
                break
            tilt = math.copysign(abs(tilt) + _FIRST_PUSH * 4.0**attempt, laws.reach[FALLS] - laws.reach[RISES])

        # Weigh.
        chances = ring.chances[now]
        chances[:] = np.exp(log_weights - largest) if largest > -np.inf else np.ones(count)
        log_increments[step] = largest + math.log(chances.mean())
        chances /= chances.sum()
        effective_sizes[step] = 1 / (chances * chances).sum()
    return last


@kernel
def trace(ring: Ring, latest: int, first: int, last: int, draws: int, rng: Generator) -> Array:
    """Follow some particles of the `latest` step back, and list their groups at the steps from `first` to `last`."""
    slots = len(ring.groups)
    chosen = np.empty(draws, np.int64)
    resample(ring.chances[latest % slots], rng.random(), chosen)
    rows = np.empty((draws * (last - first) * ring.groups.shape[2], GROUP + COLUMNS), np.int32)
    used = 0
    for draw in range(draws):
        particle = chosen[draw]
        for step in range(latest, first - 1, -1):
            slot = step % slots
            listed = ring.lengths[slot, particle] if step < last else 0
            for group in range(listed):
                rows[used, DRAW] = draw
                rows[used, STEP] = step
                for column in range(COLUMNS):
                    rows[used, GROUP + column] = ring.groups[slot, particle, group, column]
                used += 1
            particle = ring.parents[slot, particle]
    return rows[:used].copy()


@kernel
def add_moments(rows: Array, last: int, sizes: Ints, sums: Floats, squares: Floats) -> None:
    """Add the count of each size, and its square, from what `trace` lists of the steps before `last`."""
    so_far = np.zeros(len(sizes))  # in this draw and step
    for n in range(len(rows)):
        if n and (rows[n, DRAW] != rows[n - 1, DRAW] or rows[n, STEP] != rows[n - 1, STEP]):
            so_far[:] = 0.0
        column = np.searchsorted(sizes, rows[n, GROUP + SIZE])
        step = rows[n, STEP]
        count = rows[n, GROUP + COUNT]
        if step < last and column < len(sizes):
            sums[step, column] += count
            squares[step, column] += count * (2 * so_far[column] + count)
            so_far[column] += count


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

    def __init__(self, track: Track, count: int, rng: Generator, smooths: bool = False) -> None:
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
            self.step = advance(model, self.ring, self.step, last, self.rng, outputs)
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


# The hidden counts of a sampled series, from independent particle filters.

#: The particles of each filter. A smoother needs more, since few have descendants many steps later.
_FILTER_PARTICLES = 300
_SMOOTHER_PARTICLES = 900
#: How many of them are traced at each step.
_DRAWS = 100
#: Sizes that the data do not bound are reported up to where the rest have this share of the rate.
_RARE_SIZES = 1e-9


class CohortStates(States):
    """The hidden counts at each step, given the values up to then or, if it `smooths`, those well after it too."""

    is_simulated = True

    def __init__(self, track: Track, smooths: bool, loglike: Callable[[], float], rng: Generator) -> None:
        self._track = track
        self._smooths = smooths
        self._loglike = loglike
        self._seed = new_seed(rng)
        basis = track.process.basis
        can_hide = bool(basis.is_two_sided or np.isnan(track.values).any())
        reach = basis.reach(_RARE_SIZES * basis.checked_total()) if can_hide else 1
        self._sizes = basis.sizes_within(max(np.nanmax(np.abs(track.values)), reach))

    @cached_property
    def loglike(self) -> float:  # type: ignore[override]
        return self._loglike()

    def _groups(self) -> Iterator[tuple[int, int, int, Array]]:
        """Yield each filter's number with a span of steps, and the groups of its draws there."""
        track = self._track
        length = track.block_length if self._smooths else 1
        count = _SMOOTHER_PARTICLES if self._smooths else _FILTER_PARTICLES
        effective_sizes = []
        for number, rng in enumerate(np.random.default_rng(self._seed).spawn(CHAINS)):
            particles = Particles(track, count, rng, self._smooths)
            draws = particles.smoothed(_DRAWS) if self._smooths else particles.filtered(_DRAWS)
            for first, rows in draws:
                yield number, first, min(first + length, len(track.values)), rows
            effective_sizes.append(particles.effective_sizes)
        for caution in track.describe_collapse(np.array(effective_sizes)):
            warn(caution, ConvergenceWarning)

    @cached_property
    def _by_step(self) -> tuple[Moments, Floats]:
        sums = np.zeros((2, CHAINS, len(self._track.values), len(self._sizes)))
        for number, _, last, rows in self._groups():
            add_moments(rows, last, self._sizes, sums[0, number], sums[1, number])
        mean, square = sums.mean(axis=1) / _DRAWS
        errors = sums[0].std(axis=0, ddof=1) / _DRAWS / math.sqrt(CHAINS)
        return Moments(self._sizes, mean, np.maximum(square - mean**2, 0.0), np.zeros(len(mean))), errors

    def moments(self, times: Floats | None = None) -> Moments:
        return self._by_step[0].take(steps_at(self._track.series, times))

    def errors(self) -> Floats:
        return self._by_step[1][self._track.steps]

    def marginal(self, size: int, time: float) -> Pmf:
        step = steps_at(self._track.series, np.array([time]))[0]
        counts = []
        for _, first, last, rows in self._groups():
            if first <= step < last:
                chosen = rows[(rows[:, STEP] == step) & (rows[:, GROUP + SIZE] == size)]
                counts.append(np.bincount(chosen[:, DRAW], chosen[:, GROUP + COUNT], _DRAWS))
        return Pmf.of_draws(np.concatenate(counts).astype(np.int64))
