"""Leaving a local maximum that rests on the wrong split of the first value.

With several size pairs of both signs, the data show each pair's level only up to a constant. Shift that
constant, tilt the pair's two rates to match, and there is another local maximum, which no small step
reaches. So profile each pair's likelihood over its shift, with its rates free, and start again from the
best shifts that keep the first value.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator

import attrs
import numpy as np
from scipy.special import expit, logit

from trawlkit.bases.base import LevyBasis
from trawlkit.common.arrays import TINY, Floats, Ints
from trawlkit.common.errors import LimitError
from trawlkit.common.parallel import Pool
from trawlkit.data.dataset import Dataset
from trawlkit.engines.exponential.starts import match_variance
from trawlkit.engines.exponential.stationary.count_window import ARRIVALS, RATIO
from trawlkit.engines.exponential.statistics import Dynamics
from trawlkit.process import Process

_MOST_ROUNDS = 40
#: Two values of phi that differ by less than this, in logs, would give the same split.
_SAME_PHI = 0.03
#: The steps towards a pair's best odds of its two signs: their number, and limits on their stretch and their length.
_SECANT_STEPS = 4
_MOST_STRETCH = 1e3
_LONGEST_STEP = 4
#: Log odds beyond this, and counts below this, are as good as a boundary.
_MOST_LOG_ODDS = 25
_LEAST_COUNT = 1e-12


def other_splits(process: Process, data: Dataset, pool: Pool, fixed: Collection[str]) -> Iterator[Process]:
    """Yield starts at the best other splits of the first values, given a `pool` of the paths' likelihoods."""
    if not (process.is_stationary and process.basis.is_two_sided and process.basis.largest_size > 1):
        return
    # A wrong split biases phi, so also try its moment estimate, which knows of no split.
    name = process.trawl.rate_name
    by_moments = match_variance(data)
    fitted = process.trawl.params[name]
    phis = [fitted]
    if name not in fixed and abs(math.log(by_moments / fitted)) > _SAME_PHI:
        phis.append(by_moments)
    for phi in phis:
        if (basis := _best_split(_Profiles(process, data, pool, phi), process, fixed)) is not None:
            yield attrs.evolve(process, basis=basis).with_params({name: phi})


def _best_split(profiles: _Profiles, process: Process, fixed: Collection[str]) -> LevyBasis | None:
    """Return the basis that suits the best shifts, or None if those are all zero."""
    if len(profiles.magnitudes) < 2:
        return None
    for shift in (0, 1, -1):
        profiles.evaluate(np.full(len(profiles.magnitudes), shift))
    if any(profile[0][0] == -np.inf for profile in profiles.known):  # a limit was passed
        return None
    shifts = _best_shifts(profiles.magnitudes, profiles.ceilings())
    for _ in range(_MOST_ROUNDS):
        if not profiles.evaluate(shifts):
            break
        shifts = _best_shifts(profiles.magnitudes, profiles.ceilings())
    else:
        shifts = _best_shifts(profiles.magnitudes, profiles.ceilings(known_only=True))
    if not shifts.any():
        return None
    counts = np.ravel([profile[shift][1] for profile, shift in zip(profiles.known, shifts.tolist(), strict=True)])
    sizes = np.outer(profiles.magnitudes, [1, -1]).ravel()
    exposure = profiles.lifetimes / profiles.phi
    return process.basis.maximise(sizes, counts, exposure, fixed)


class _Profiles:
    """Each pair's log-likelihood at one phi, by shift of its starting levels on all paths."""

    def __init__(self, process: Process, data: Dataset, pool: Pool, phi: float) -> None:
        dynamics = Dynamics(process)
        self.pool = pool
        self.phi = phi
        self.lifetimes = phi * data.duration + len(data)
        jumps, counts = data.jump_counts
        self.magnitudes, position = np.unique(np.abs(jumps), return_inverse=True)
        self.sides = dynamics.means(self.magnitudes) > 0
        self.alive = np.bincount(position, counts) / 2 / self.lifetimes
        self.levels = np.sum(self.pool.ask("anchor", (dynamics, self.magnitudes)), axis=0) / data.duration
        #: For each pair, the log-likelihood and the expected counts by shift.
        self.known: list[dict[int, tuple[float, Floats]]] = [{} for _ in self.magnitudes]
        self.reach = math.ceil(2 * self.alive.max() + 3 * math.sqrt(self.alive.max())) + 3

    def evaluate(self, shifts: Ints) -> bool:
        """Maximise over the two rates of each pair whose shift is new. Tell whether any was."""
        pairs = [pair for pair, profile in enumerate(self.known) if shifts[pair] not in profile]
        if not pairs:
            return False
        sides = self.sides[pairs]
        shifts = shifts[pairs]
        alive = self.alive[pairs]
        # Arrivals are about half the jumps, so only their split is open. Start from the average level,
        # and take one EM step and then secant steps towards EM's fixed point.
        odds = logit(np.clip((1 + (self.levels[pairs] + shifts) / alive) / 2, 0.01, 0.99))
        best = np.full(len(pairs), -np.inf)
        before = None
        best_counts = np.zeros((len(pairs), 2))
        for _ in range(_SECANT_STEPS):
            means = alive[:, None] * np.where(sides.all(axis=1, keepdims=True), expit(np.outer(odds, [1, -1])), sides)
            try:
                by_path = self.pool.ask("shifted_log_weights", (self.phi, self.magnitudes[pairs], shifts, means))
                rows = np.sum(by_path, axis=0)
            except LimitError:
                break
            values = rows[:, RATIO] - self.lifetimes * means.sum(axis=1)
            counts = np.maximum(rows[:, ARRIVALS:], _LEAST_COUNT)
            best_counts[values > best] = (counts * sides)[values > best]
            best = np.maximum(best, values)
            step = np.log(counts[:, 0] / counts[:, 1]) - odds
            stretch = (
                1.0 if before is None else np.clip((odds - before[0]) / (before[1] - step + TINY), 1, _MOST_STRETCH)
            )
            before = (odds, step)
            alive = counts.sum(axis=1) / self.lifetimes
            move = np.clip(stretch * step, -_LONGEST_STEP, _LONGEST_STEP)
            odds = np.clip(odds + move, -_MOST_LOG_ODDS, _MOST_LOG_ODDS)
        for pair, shift, value, counts in zip(pairs, shifts.tolist(), best, best_counts, strict=True):
            self.known[pair][shift] = value, counts
        return True

    def ceilings(self, known_only: bool = False) -> Floats:
        """Return, for each pair and shift within reach, the profile or else the most that concavity allows."""
        shifts = np.arange(-self.reach, self.reach + 1)
        table = np.full((len(self.known), len(shifts)), -np.inf if known_only else np.inf)
        for row, profile in zip(table, self.known, strict=True):
            possible = [shift for shift in sorted(profile) if profile[shift][0] > -np.inf]
            points = [(shift, profile[shift][0] - profile[0][0]) for shift in possible]
            for (left, low), (right, high) in itertools.pairwise(points):
                outside = (shifts < left) | (shifts > right)
                row[outside] = np.minimum(row, low + (high - low) * (shifts - left) / (right - left))[outside]
            for shift, (value, _) in profile.items():
                if value == -np.inf:  # a count of one sign went below zero
                    row[shifts * np.sign(shift) >= abs(shift)] = -np.inf
            for shift, value in points:
                row[shift + self.reach] = value
        return np.minimum(table, 1e100)


def _best_shifts(magnitudes: Ints, table: Floats) -> Ints:
    """Choose a column of `table` for each pair, to maximise their sum while the sizes' shifts cancel."""
    reach = table.shape[1] // 2
    totals = np.zeros(1)
    choices = []
    for magnitude, row in zip(magnitudes, table, strict=True):
        grown = np.full(len(totals) + 2 * reach * magnitude, -np.inf)
        choices.append(np.full(len(grown), reach))
        for column, value in enumerate(row):
            span = slice(column * magnitude, column * magnitude + len(totals))
            better = totals + value > grown[span]
            grown[span][better] = totals[better] + value
            choices[-1][span][better] = column
        totals = grown
    position = len(totals) // 2
    shifts = []
    for magnitude, chosen in zip(magnitudes[::-1], choices[::-1], strict=True):
        shifts.append(chosen[position] - reach)
        position -= chosen[position] * magnitude
    return np.array(shifts[::-1])
