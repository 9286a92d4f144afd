"""The numbers that the exact recursions need from a process."""

import math
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from trawlkit.bases.base import LevyBasis
from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.errors import LimitError, remedy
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
        """Return the sizes of jump and their intensities, from mean counts with a column per size."""
        jumps = np.union1d(sizes, -sizes)
        result = np.tile(self.basis.checked_rates(jumps), (len(mean), 1)) * multipliers.arrivals
        result[:, np.searchsorted(jumps, -sizes)] += self.phi * mean
        return jumps, result * multipliers.speeds
