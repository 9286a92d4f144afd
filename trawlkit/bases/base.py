"""The abstract Lévy basis, with numerical defaults for everything but its rates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Any, Self

import numpy as np

from trawlkit.bases.compound import compound_logpmf
from trawlkit.common.arrays import Floats, Ints, first_true, like, log
from trawlkit.common.errors import LimitError, ModelError
from trawlkit.common.newton import Surface, climb
from trawlkit.common.parameters import Parametric, Space

#: The most terms that are added one by one.
MAX_TERMS = 2**22


def sum_terms(terms: Callable[[Ints], Floats], first: int, last: float) -> float:
    """Sum non-negative terms from `first` to `last`; infinity if the sum does not settle.

    Blocks of doubling length are added until one is negligible. For a power-law tail the partial sums
    approach their limit as a mix of geometric sequences, which Wynn's epsilon algorithm removes.
    """
    if last - first < MAX_TERMS:
        return float(terms(np.arange(first, int(last) + 1)).sum()) if last >= first else 0.0
    partial: list[float] = []
    total = 0.0
    previous = 0.0
    estimate = math.inf
    start = first
    stop = 2 * first + 254
    while start - first < MAX_TERMS:
        block = float(terms(np.arange(start, stop + 1)).sum())
        total += block
        partial.append(total)
        if stop - first >= 1023 and total > 0 and block <= 1e-17 * total:
            return total
        if len(partial) >= 5 and block < 0.999 * previous and last == math.inf:
            estimate, older = _extrapolate(partial[-7:]), estimate
            if estimate >= total and abs(estimate - older) <= 1e-12 * estimate:
                return estimate
        start = stop + 1
        stop = 2 * stop
        previous = block
    return math.inf if total else 0.0


def _extrapolate(partial: list[float]) -> float:
    older = np.zeros(len(partial) + 1)
    current = np.array(partial)
    best = partial[-1]
    for order in range(1, len(partial)):
        steps = np.diff(current)
        if not steps.all():
            break
        older, current = current, older[1:-1] + 1 / steps
        if order % 2 == 0:
            best = float(current[-1])
    return best


# An expected count this small changes nothing, unless its rate underflows.
_NEGLIGIBLE = 1e-30


class LevyBasis(Parametric, ABC):
    r"""The rate at which events of each integer size arrive.

    A subclass is an ``attrs.frozen`` class that declares its parameters with `parameter`, sets
    `size_range` and defines `rates`. That is enough for everything. The methods `total_rate`, `moment`,
    `log_probabilities`, `draw_sizes`, `maximise` and `gradient` have numerical defaults, which a closed
    form may override for speed. `trawlkit.testing.check_basis` checks a subclass.

    With :math:`\nu(y)` the rate of size :math:`y`, the total size :math:`S` of the events on an area :math:`a` is
    compound Poisson:

    .. math:: \log E\,e^{i\theta S} = a \sum_{y \ne 0} \nu(y)\,(e^{i\theta y} - 1)

    Attributes
    ----------
    size_range : pair
        The smallest and the largest size, inclusive. Either may be infinite. Zero is never a size.

    References
    ----------
    Barndorff-Nielsen, O. E., Lunde, A., Shephard, N. and Veraart, A. E. D. (2014). Integer-valued trawl processes: a
    class of stationary infinitely divisible processes.

    Examples
    --------
    >>> import attrs, numpy as np
    >>> from trawlkit import LevyBasis, parameter
    >>> @attrs.frozen
    ... class PowerLaw(LevyBasis):
    ...     scale: float | None = parameter(lower=0)
    ...     power: float | None = parameter(lower=0)
    ...     size_range = (1, 8)
    ...
    ...     def rates(self, sizes):
    ...         return self.scale * np.abs(sizes) ** -self.power
    >>> round(PowerLaw(scale=1, power=2).total_rate(), 4)
    1.5274
    """

    __slots__ = ()
    size_range: Any

    @abstractmethod
    def rates(self, sizes: Ints) -> Floats:
        """Return the arrival rate of each of `sizes`, an array of non-zero integers in `size_range`."""

    # What a closed form may override

    def total_rate(self) -> float:
        """Return the rate of arrivals of any size."""
        return self._sum(0)

    def moment(self, order: int) -> float:
        """Return the sum of ``size ** order * rate``: the cumulant of that order per unit of area."""
        return self._sum(order)

    def log_probabilities(self, values: Ints, areas: Floats) -> Floats:
        """Return the log law of the total size: a row per positive area, a column per increasing value."""
        return compound_logpmf(self, values, areas)

    def draw_sizes(self, count: int, rng: np.random.Generator) -> Ints:
        """Draw the sizes of `count` independent events."""
        total = self.checked_total()
        marks = rng.random(count)
        marks *= total
        sizes = self.sizes_within(self.reach(total - marks.max(initial=0.0)))
        sizes = sizes[np.argsort(np.abs(sizes), kind="stable")]
        rates = self.checked_rates(sizes)
        return sizes[rates > 0][np.searchsorted(np.cumsum(rates[rates > 0])[:-1], marks, side="right")]

    def maximise(self, sizes: Ints, counts: Floats, exposure: float, fixed: Collection[str] = ()) -> Self:
        """Return the basis that maximises `count_loglike`, holding the `fixed` parameters: the M-step."""
        space = Space(self, fixed)
        start = space.first_valid(lambda basis: basis.count_loglike(sizes, counts, exposure))
        counts = counts * (start.checked_rates(sizes) > 0)  # a gap in the sizes is the same for all parameters
        surface = Surface(space, lambda basis: basis.count_loglike(sizes, counts, exposure), counts.sum())
        return space.at(climb(surface, space.position(start)).position)

    def gradient(self, sizes: Ints, counts: Floats, exposure: float) -> dict[str, float]:
        """Return the derivative of `count_loglike` by each parameter."""
        gradient = {}
        sizes = sizes[counts > _NEGLIGIBLE]
        counts = counts[counts > _NEGLIGIBLE]
        for name, allowed in self.ranges.items():
            value = self.params[name]
            slope = 0.0
            # Fourth-order differences of each rate, not of the sum, whose digits would cancel.
            for step, weight in ((1e-3, 8 / 12e-3), (2e-3, -1 / 12e-3)):
                position = allowed.to_line(value)
                above, below = (self._replace({name: allowed.from_line(position + shift)}) for shift in (step, -step))
                change = counts @ log(above.checked_rates(sizes) / below.checked_rates(sizes))
                slope += weight * (change - exposure * (above.checked_total() - below.checked_total()))
            gradient[name] = slope / allowed.slope(value)
        return gradient

    def with_excess(self, excess: float) -> Self | None:
        """Return the member with the same mean whose variance is about 1 + a small `excess` times that, if it has one.

        A search uses this to step straight to the Poisson boundary of the family.
        """
        return None

    def with_moments(self, mean: float, variance: float) -> Self | None:
        """Return the member whose total on a unit of area has this mean and variance, if a closed form gives it."""
        return None

    def with_dispersion(self, factor: float) -> Self | None:
        """Return the member with the same mean, and `factor` times as much variance beyond that mean.

        A basis that overrides this can have a dispersion that varies across a panel. The default, None, says it cannot.
        """
        return None

    def shared_parameter(self) -> str | None:
        """Name the parameter that is the total rate of events, so that several series can have a part of it in common.

        A basis that overrides this can be a margin of `MultivariateTrawlModel`. If it `has_logarithmic_sizes`, the
        parameter is the shape per unit of area.
        """
        return None

    @property
    def has_logarithmic_sizes(self) -> bool:
        """Whether the rates are ``m * p ** size / size`` for some m and p, so that any total is negative binomial."""
        return False

    def with_support(self, sizes: Ints) -> Self:
        """Return the basis to fit to data that suggest these `sizes`. Most bases return themselves."""
        return self

    def sizes_within(self, limit: float) -> Ints:
        """Return the basis's sizes from ``-limit`` to ``limit``, in increasing order."""
        lowest, highest = self.checked_range()
        sizes = np.arange(int(max(lowest, -limit)), int(min(highest, limit)) + 1)
        return sizes[sizes != 0]

    def allows(self, sizes: Ints) -> Any:
        """Tell which of `sizes` the basis has."""
        lowest, highest = self.checked_range()
        return (sizes >= lowest) & (sizes <= highest) & (sizes != 0)

    # What follows from those

    @property
    def name(self) -> str:
        """The name that summaries show."""
        return type(self).__name__

    @property
    def has_sizes(self) -> bool:
        """Whether the sizes are known, and not left for `with_support` to take from the data."""
        return True

    @property
    def is_non_negative(self) -> bool:
        """Whether all sizes are positive, so that the process cannot go below zero."""
        return bool(self.checked_range()[0] >= 0)

    @property
    def is_two_sided(self) -> bool:
        """Whether there are sizes of both signs."""
        lowest, highest = self.checked_range()
        return bool(lowest < 0 < highest)

    @property
    def largest_size(self) -> float:
        """The largest absolute size, which may be infinite."""
        lowest, highest = self.checked_range()
        return max(-lowest, highest)

    @property
    def can_vary_in_dispersion(self) -> bool:
        """Whether it has `with_dispersion`."""
        return type(self).with_dispersion is not LevyBasis.with_dispersion

    def require_moment(self, order: int, purpose: str, error: type[ModelError] = ModelError) -> None:
        """Raise the `error` unless the mean, of `order` 1, or the variance, of 2, is finite."""
        for lower, name in list(enumerate(("mean", "variance"), 1))[:order]:
            if not math.isfinite(self.moment(lower)):
                raise error(
                    f"{purpose} needs a finite {name}, and that of {self} is infinite. Give the basis a finite "
                    "size_range, or ranges of its parameters in which its rates fall faster."
                )

    def require_sound_sharing(self) -> None:
        """Raise `ModelError` unless any `shared_parameter` is what it must be, as far as the values show."""
        if (name := self.shared_parameter()) is None:
            return
        is_sound = name in self.ranges and self.is_non_negative
        if is_sound and None not in self.params.values() and not self.has_logarithmic_sizes:
            is_sound = math.isclose(self.params[name], self.checked_total(), rel_tol=1e-6)
        if not is_sound:
            raise ModelError(
                f"{self.name}.shared_parameter gives {name!r}, which is not the total rate of events of positive "
                f"sizes, in {self}. Write the rates as that parameter times shares that add up to 1."
            )

    def scaled(self, factor: float, fixed: Collection[str] = ()) -> Self:
        """Return the member of this family whose rates are closest to these times a factor."""
        if abs(factor - 1) < 1e-12:
            return self
        total = self.checked_total()
        sizes = self.sizes_within(self.reach(1e-6 * total))
        return self.maximise(sizes, 1e3 * self.checked_rates(sizes) / total, 1e3 / (total * factor), fixed)

    def checked_rates(self, sizes: Any) -> Floats:
        """Return the rate of any integer sizes, zero outside the support, having checked `rates`."""
        sizes = np.asarray(sizes, dtype=np.int64)
        inside = self.allows(sizes)
        result = np.zeros(sizes.shape)
        if not inside.any():
            return result
        self._require_values()
        asked = sizes[inside]
        with np.errstate(all="ignore"):
            rates = np.asarray(self.rates(asked), dtype=float)
        if rates.shape != asked.shape:
            raise ModelError(
                f"{self.name}.rates returned shape {rates.shape} for sizes of shape {asked.shape}. "
                "It must return one rate for each size."
            )
        if (position := first_true(~((rates >= 0) & (rates < math.inf)))) is not None:
            raise ModelError(
                f"{self.name}.rates returned {rates[position]} for size {asked[position]}, in {self}. Rates "
                "must be finite and not negative: correct the formula or the ranges of its parameters."
            )
        result[inside] = rates
        return result

    def checked_total(self) -> float:
        """Return `total_rate`, having checked it."""
        self._require_values()
        total = self.total_rate()
        if not 0 < total < math.inf:
            method = "rates" if type(self).total_rate is LevyBasis.total_rate else "total_rate"
            raise ModelError(
                f"{self.name}.{method} gives a total rate of {total}, in {self}. It must be positive and "
                "finite: narrow size_range or the parameters' ranges, or give total_rate in closed form."
            )
        return float(total)

    def reach(self, tail: float, start: int = 16) -> int:
        """Return a size, from `start` up, beyond which the rates add up to less than `tail`."""
        if self.largest_size <= start:
            return start
        total = self.checked_total()
        limit = start
        before = 0.0
        while limit < self.largest_size:
            covered = float(self.checked_rates(self.sizes_within(limit)).sum())
            # The difference from the total is good only to rounding. Beyond that, the last block
            # bounds the tail of any series that falls fast enough to get here.
            if total - covered < tail or (total - covered < 1e-12 * total and covered - before <= tail):
                break
            if limit > 4 * MAX_TERMS:
                raise LimitError(
                    f"{self} has sizes beyond {limit:,} that matter, which is the limit. Narrow its size_range."
                )
            limit = 2 * limit
            before = covered
        return limit

    def logpmf(self, values: Any, area: float = 1.0) -> Any:
        """Return the log probability that the sizes of the events on an area add up to each value.

        Parameters
        ----------
        values : array-like
            The totals. Those that are not integers have probability zero.
        area : float
            The area, in units of time.
        """
        self._require_values()
        flat = np.ravel(values)
        whole = np.isfinite(flat) & (flat == np.rint(flat))
        result = np.where(flat == 0, 0.0, -np.inf)
        if area > 0 and whole.any():
            distinct, position = np.unique(flat[whole].astype(np.int64), return_inverse=True)
            result[whole] = self.log_probabilities(distinct, np.array([area]))[0, position]
        return like(values, result)

    def count_loglike(self, sizes: Ints, counts: Floats, exposure: float) -> float:
        """Return the Poisson log-likelihood, less constants, of `counts` arrivals in a time `exposure`."""
        seen = counts > _NEGLIGIBLE
        return float(counts[seen] @ log(self.checked_rates(sizes[seen]))) - exposure * self.checked_total()

    def checked_range(self) -> tuple[float, float]:
        """Return `size_range`, having checked it."""
        try:
            lowest, highest = self.size_range
            whole = all(math.isinf(end) or end == int(end) for end in (lowest, highest))
            if whole and lowest <= highest and (lowest, highest) != (0, 0):
                return lowest, highest
        except (AttributeError, TypeError, ValueError) as error:
            if isinstance(error, ModelError):
                raise
        raise ModelError(
            f"{self.name}.size_range must be the smallest and the largest size, such as (1, 8) or "
            f"(1, math.inf), not {getattr(self, 'size_range', None)!r}."
        )

    def _sum(self, order: int) -> float:
        lowest, highest = self.checked_range()
        up = sum_terms(lambda y: self.checked_rates(y) * (1.0 * y) ** order, int(max(lowest, 1)), highest)
        down = sum_terms(lambda y: self.checked_rates(-y) * (1.0 * y) ** order, int(max(-highest, 1)), -lowest)
        return up + (-1) ** order * down
