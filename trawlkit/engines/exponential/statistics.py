"""The complete-data likelihood: its sufficient statistics, which the E-step expects, and its maximum, the M-step.

This is Theorem 4 of Shephard and Yang (2015). Events of the size y arrive at the rate ν(y), and each leaves at the rate
φ. Over a time T there are N^A(y) arrivals and N^D departures. C₀(y) are alive at the start, and D at any time. Then

    ℓ = Σ [(N^A(y) + C₀(y)) log ν(y) - ν(y) (T + 1/φ)] + (N^D - D₀) log φ - φ ∫D dt        (16)

A price adds a share b of arrivals that never leave. For the paper's model b is 0.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import attrs
import numpy as np
from scipy.special import gammaln, xlogy

from trawlkit.bases.base import LevyBasis
from trawlkit.common.arrays import Floats, Ints, log
from trawlkit.common.errors import DataError, LimitError, remedy
from trawlkit.data.events import ARRIVAL, PERMANENT, EventPath
from trawlkit.process import Process

#: The most size pairs that are followed at once.
MAX_PAIRS = 200_000
#: A mean count below this counts as zero.
SMALLEST_MEAN = 1e-290


def refuse_memory(process: Process) -> str | None:
    """Say so if the trawl is one under which the hidden counts are not a Markov chain."""
    if process.trawl.memoryless:
        return None
    return (
        f"{process.trawl.name} has no exact recursion, which this needs, since only ExpTrawl forgets the ages of "
        "events. " + remedy("Fit it by {method}, and filter whole paths with Filter.run.", method="mcem")
    )


class Multipliers(NamedTuple):
    """The speed of the clock and the arrival curve at some times, as columns."""

    speeds: Any = 1.0
    arrivals: Any = 1.0


class Dynamics:
    """A model with exponential lifetimes, as rates. Those of arrival are multiplied by `level`."""

    def __init__(self, process: Process, level: float = 1.0) -> None:
        process._require_values()
        self.process = process
        self.level = level
        self.basis: LevyBasis = process.basis
        #: The departure rate, the total arrival rate, and the share of arrivals that never depart.
        self.phi: float = process.trawl.params[process.trawl.rate_name]
        self.total = level * process.basis.checked_total()
        self.permanent_share = process.permanent_share
        self._tables: dict[int, tuple[Ints, Floats]] = {}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @property
    def mean_alive(self) -> float:
        """The stationary mean of the total hidden count."""
        return (1 - self.permanent_share) * self.total / self.phi

    @cached_property
    def only_pair(self) -> tuple[int, Floats] | None:
        """The magnitude and the `means` of a basis that has only one size pair; otherwise None."""
        if self.basis.largest_size > 64:
            return None
        magnitudes, means = self.pairs_within(64)
        return (int(magnitudes[0]), means[0]) if len(magnitudes) == 1 else None

    def shared_loglike(self, n_jumps: Any, elapsed: Any) -> Any:
        """Return the part of a stationary log-likelihood that all hidden states share, and windows leave out."""
        return n_jumps * math.log(self.phi) - self.total * (elapsed + 1 / self.phi)

    def means(self, magnitudes: Ints) -> Floats:
        """Return ``nu / phi`` with a row for each magnitude: the positive size, then the negative."""
        means = self.basis.checked_rates(magnitudes[:, None] * np.array([1, -1])) / (self.phi / self.level)
        return np.where(means < SMALLEST_MEAN, 0.0, means)

    def pairs_within(self, limit: int) -> tuple[Ints, Floats]:
        """Return the magnitudes up to `limit` that have a positive rate, and their `means`."""
        limit = int(min(limit, self.basis.largest_size))
        if limit not in self._tables:
            error = LimitError(
                f"Sizes up to {limit:,} matter here, and the limit is {MAX_PAIRS:,} size pairs. "
                "Use coarser units, or a basis with a smaller size_range."
            )
            if limit > 10 * MAX_PAIRS:
                raise error
            magnitudes = np.unique(np.abs(self.basis.sizes_within(limit)))
            means = self.means(magnitudes)
            used = means.any(axis=1)
            if used.sum() > MAX_PAIRS:
                raise error
            self._tables[limit] = magnitudes[used], means[used]
        return self._tables[limit]

    def intensities(self, sizes: Ints, mean: Floats, multipliers: Multipliers) -> tuple[Ints, Floats]:
        """Return the sizes of jump and λ(y) = ν(y) + φ E[C(-y)], eq. (7), from mean counts with a column per size."""
        jumps = np.union1d(sizes, -sizes)
        result = np.tile(self.basis.checked_rates(jumps), (len(mean), 1)) * multipliers.arrivals
        result[:, np.searchsorted(jumps, -sizes)] += self.phi * mean
        return jumps, result * multipliers.speeds


@attrs.frozen(eq=False)
class Statistics:
    """What the complete-data likelihood needs to know of the hidden events: observed, or expected."""

    #: N^A(y) + C₀(y): the events of each size that arrived or were alive at the start. A size may be listed twice.
    sizes: Ints
    counts: Floats
    #: How many of all those never depart.
    permanent: float
    #: ∫D dt: the integral over time of the total hidden count.
    integrated_count: float
    #: N^A + N^D, the number of jumps; and T, the time observed.
    jumps: float
    duration: float
    #: The number of stationary initial states that the counts include, each weighted by its level of arrivals.
    starts: float = 1

    @classmethod
    def combine(cls, parts: Sequence[Statistics]) -> Statistics:
        """Add up independent paths' statistics, listing each size once."""
        if len(parts) == 1:
            return parts[0]
        sizes, position = np.unique(np.concatenate([part.sizes for part in parts]), return_inverse=True)
        return cls(
            sizes,
            np.bincount(position, np.concatenate([part.counts for part in parts]), len(sizes)).astype(float),
            math.fsum(part.permanent for part in parts),
            math.fsum(part.integrated_count for part in parts),
            sum(part.jumps for part in parts),
            math.fsum(part.duration for part in parts),
            sum(part.starts for part in parts),
        )

    @property
    def net_departures(self) -> float:
        """N^D - D₀: the number of departures less the number of events alive at the start."""
        return self.jumps - float(self.counts.sum())

    def arrival_exposure(self, phi: float, permanent_share: float) -> float:
        """Return T + 1/φ, over which `counts` accrue. Initial counts are Poisson(ν/φ), so each path adds its 1/φ."""
        return self.duration + self.starts * (1 - permanent_share) / phi

    def loglike(self, process: Process) -> float:
        """Return the complete-data log-likelihood (16), which leaves out terms that are free of parameters."""
        phi = process.trawl.params[process.trawl.rate_name]
        share = process.permanent_share
        result = process.basis.count_loglike(self.sizes, self.counts, self.arrival_exposure(phi, share))
        if share:
            result += self.permanent * math.log(share)
            result += (self.counts.sum() - self.permanent) * math.log1p(-share)
        elif self.permanent:
            return -math.inf
        return float(result + self.net_departures * math.log(phi) - phi * self.integrated_count)

    def score(self, process: Process) -> dict[str, float]:
        """Return the derivatives of `loglike`.

        Where the statistics were expected under `model` itself, this is the exact score of the observed
        data, by Fisher's identity.
        """
        name = process.trawl.rate_name
        share = process.permanent_share
        phi = process.trawl.params[name]
        initial = self.starts * process.basis.checked_total() / phi
        score = process.basis.gradient(self.sizes, self.counts, self.arrival_exposure(phi, share))
        score[name] = (self.net_departures + (1 - share) * initial) / phi - self.integrated_count
        if share:
            score["b"] = self.permanent / share - (self.counts.sum() - self.permanent) / (1 - share) + initial
        return score


def complete_statistics(path: EventPath, with_initial: bool) -> tuple[Statistics, float]:
    """Return the statistics of a path that carries its counts, and the rest of its log-likelihood."""
    if path.truth is None:
        raise DataError(
            "The complete-data likelihood needs the true hidden counts, which this path does not carry. "
            + remedy("Use {method}, or a path from simulate, from interval rows or with counts.", method="em")
        )
    truth = path.truth
    sizes, changes = truth.moves(path.jumps)
    alive = truth.initial.sum() + np.append(0, np.cumsum(changes))
    distinct = np.union1d(truth.sizes, sizes)
    position = np.searchsorted(distinct, sizes)
    counts = np.bincount(position, np.isin(truth.causes, (ARRIVAL, PERMANENT)), len(distinct)).astype(float)
    constant = 0.0
    for size, first in zip(truth.sizes, truth.initial, strict=True):
        steps = changes[sizes == size]
        constant += float(np.log((first + np.cumsum(steps))[steps < 0] + 1.0).sum())
        if with_initial:
            counts[np.searchsorted(distinct, size)] += first
            constant -= math.lgamma(first + 1.0)
    integrated = float(alive @ np.diff(path.times, append=path.end))
    permanent = float(np.sum(truth.causes == PERMANENT))
    return Statistics(distinct, counts, permanent, integrated, path.n_jumps, path.duration, int(with_initial)), constant


def complete_terms(path: EventPath, process: Process, with_initial: bool) -> Floats:
    """Split the complete-data log-likelihood by row: the initial counts, then each jump with the spell before it."""
    dynamics = Dynamics(process)
    truth = path.truth
    assert truth is not None
    share = dynamics.permanent_share
    sizes, changes = truth.moves(path.jumps)
    rates = process.basis.checked_rates(sizes) * np.where(truth.causes == PERMANENT, share, 1 - share)
    for size, first in zip(truth.sizes, truth.initial, strict=True):
        before = first + np.cumsum(changes * (sizes == size)) - changes
        rates = np.where((sizes == size) & (changes < 0), dynamics.phi * before, rates)
    alive = truth.initial.sum() + np.append(0, np.cumsum(changes))
    hazards = (dynamics.total + dynamics.phi * alive) * np.diff(path.times, append=path.end)
    terms = np.append(0.0, log(rates) - hazards[:-1])
    terms[-1] -= hazards[-1]
    if with_initial:
        means = (1 - share) * process.basis.checked_rates(truth.sizes) / dynamics.phi
        terms[0] += np.sum(xlogy(truth.initial, means) - gammaln(truth.initial + 1)) - dynamics.mean_alive
    return terms


def _positive_root(a: float, b: float, c: float) -> float:
    """Solve ``a x**2 + b x = c`` for a, c >= 0, without cancellation."""
    root = math.sqrt(b * b + 4 * a * c)
    return 2 * c / (b + root) if b > 0 else (root - b) / (2 * a)


def _complete_data_phi(statistics: Statistics) -> float:
    """Return the estimate of φ in (17), which solves φ² ∫D dt - Ξ φ = (N^A + N^D) / T."""
    starts_per_time = statistics.starts / statistics.duration  # which is 1/T for one path
    xi = statistics.net_departures - statistics.integrated_count * starts_per_time
    return _positive_root(statistics.integrated_count, -xi, statistics.jumps * starts_per_time)


def m_step(statistics: Statistics, process: Process, fixed: Collection[str]) -> Process:
    """Return the model that maximises ``statistics.loglike``, holding the `fixed` parameters.

    Where the basis has a free scale, as in the paper, (17) gives the answer at once. Otherwise the basis, the permanent
    share and φ are maximised in turn. They meet only through the initial counts, so a few rounds settle them.
    """
    rate_name = process.trawl.rate_name
    share = process.permanent_share
    basis = process.basis
    phi = process.trawl.params[rate_name]
    alive = statistics.integrated_count
    departures = statistics.net_departures
    starts = statistics.starts
    duration = statistics.duration
    events = float(statistics.counts.sum())
    least = 1e-12 / duration  # with no departures and no initial state, the maximum is at zero
    if rate_name not in fixed and not share:
        phi = max(_complete_data_phi(statistics), least)
    for _ in range(100):
        exposure = statistics.arrival_exposure(phi, share)
        basis = basis.maximise(statistics.sizes, statistics.counts, exposure, fixed)
        inflow = starts * basis.checked_total()
        if share and "b" not in fixed:
            share = _positive_root(inflow / phi, events - inflow / phi, statistics.permanent)
            share = min(max(share, 1e-14), 1 - 1e-14)
        if rate_name not in fixed:
            phi = max(_positive_root(alive, -departures, inflow * (1 - share)), least)
        if abs(statistics.arrival_exposure(phi, share) - exposure) <= 1e-10 * exposure:
            break
    return process._replace(basis.params | {rate_name: phi, "b": share})
