"""The laws of the two parts of a count: what survives of the latest value, and the newcomers since then.

Of the survivors the filter knows only the mean and the variance. Units that belong to one event leave together, so that
variance is often above the binomial's, and the law is then beta-binomial. Units of different ages have different
chances, which puts it below the binomial's, and the law is then a binomial that a normal curve narrows. The two
families join smoothly at the binomial.

The newcomers are negative binomial under `Poisson` and `NegativeBinomial`. With shocks that is exact for the first, and
matches two moments for the second. Under any other basis they are tabulated by Panjer's recursion.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from trawlkit.bases.compound import fill_panjer
from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.compiled import private_kernel, small_kernel

# Special functions, which stay accurate as a law tends to the binomial or the Poisson

_LOG_FACTORIALS = gammaln(np.arange(1.0, 257.0))
#: From here on, the terms of Stirling's series that are used leave an error under 1e-13.
_STIRLING_FROM = 10
_FIRST_PAIRS = _STIRLING_FROM * (_STIRLING_FROM - 1) / 2
#: Above this, a product of `_STIRLING_FROM` such numbers could overflow, and 1 is lost beside each.
_HUGE = 1e20
#: Below this, three terms of a power series are more accurate than a closed form whose terms cancel.
SERIES_BELOW = 1e-4


@private_kernel
def _stirling_remainder(x: float) -> float:
    """Return log Γ(x) less its leading terms."""
    y = 1 / (x * x)
    return (1 / 12 - y * (1 / 360 - y * (1 / 1260 - y * (1 / 1680 - y / 1188)))) / x


@private_kernel
def _digamma_remainder(x: float) -> float:
    """Return ψ(x) − log x."""
    y = 1 / (x * x)
    return -0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y * (1 / 240 - y / 132))))


@small_kernel
def log_factorial(count: int) -> float:
    """Return log count!."""
    if count < len(_LOG_FACTORIALS):
        return _LOG_FACTORIALS[count]
    x = count + 1.0
    return (x - 0.5) * math.log(x) - x + 0.5 * math.log(2 * math.pi) + _stirling_remainder(x)


@small_kernel
def log_rising(step: float, count: int) -> float:
    """Return the sum of log(1 + i·step) over i from 0 to count − 1."""
    if count < 2 or step * count * count < 1e-17:
        return 0.0
    if step > _HUGE:
        return (count - 1) * math.log(step) + log_factorial(count - 1)
    product = 1.0
    for i in range(1, min(count, _STIRLING_FROM)):
        product *= 1 + i * step
    rest = count - _STIRLING_FROM
    if rest <= 0:
        return math.log(product)
    start = 1 / step + _STIRLING_FROM
    leading = rest * math.log1p(step * count) + (start - 0.5) * math.log1p(rest / start) - rest
    return math.log(product) + leading + _stirling_remainder(start + rest) - _stirling_remainder(start)


@small_kernel
def log_rising_slope(step: float, count: int) -> float:
    """Return the derivative of `log_rising` by the step."""
    if step * count < SERIES_BELOW:
        pairs = count * (count - 1.0) / 2
        return pairs * (1 - step * (2 * count - 1) / 3 + step * step * pairs)
    total = 0.0
    for i in range(1, min(count, _STIRLING_FROM)):
        total += i / (1 + i * step)
    return total + rising_slope_beyond(step, float(count)) if count > _STIRLING_FROM else total


@private_kernel
def rising_slope_beyond(step: float, count: float) -> float:
    """Return `log_rising_slope` less its value at `_STIRLING_FROM`, for a count that need not be whole."""
    shifted = count if count >= _STIRLING_FROM else count + _STIRLING_FROM
    rest = shifted - _STIRLING_FROM
    if step * shifted < SERIES_BELOW:
        pairs = count * (count - 1) / 2
        whole = pairs * (1 - step * (2 * count - 1) / 3 + step * step * pairs)
        return whole - _FIRST_PAIRS * (1 - step * (2 * _STIRLING_FROM - 1) / 3 + step * step * _FIRST_PAIRS)
    start = 1 / step + _STIRLING_FROM
    reciprocals = math.log1p(rest / start) + _digamma_remainder(start + rest) - _digamma_remainder(start)
    total = (rest - reciprocals / step) / step
    for i in range(_STIRLING_FROM if count < _STIRLING_FROM else 0):
        total -= (count + i) / (1 + (count + i) * step)
    return total


@private_kernel
def log_rising_over_factorial(step: float, count: float) -> float:
    """Return `log_rising` less `log_factorial`, but for a term free of the count, which need not be whole."""
    ratio = 1.0
    if count < _STIRLING_FROM:
        for i in range(_STIRLING_FROM):
            ratio *= (count + i + 1) / (1 + (count + i) * step)
        count += _STIRLING_FROM
    found = -(count + 0.5) * math.log(count + 1) - _stirling_remainder(count + 1)
    if step * count * count < 1e-17:
        found += count
    else:
        found += (count + 1 / step - 0.5) * math.log1p(step * count) + _stirling_remainder(count + 1 / step)
    return found if ratio == 1 else found + math.log(ratio)


@private_kernel
def soft_floor(value: float, knee: float) -> float:
    """Return the value if it is above the knee. Below it, tend to zero with no corner, which would upset a search."""
    if value >= knee:
        return value
    return knee * knee / (2 * knee - value)


@private_kernel
def soft_floor_slopes(value: float, knee: float) -> tuple[float, float]:
    """Return the derivatives of `soft_floor` by the value and by the knee."""
    if value >= knee:
        return 1.0, 0.0
    share = knee / (2 * knee - value)
    return share * share, 2 * share * (1 - share)


# The survivors

#: No chance of surviving is closer than this to 0 or 1, so that every value stays possible.
_LEAST_CHANCE = 1e-15
#: The correlation between two units' fates is bent away from 1, from this distance on.
_CORRELATION_KNEE = 0.01
#: Beyond this the law has all its mass at its two ends.
_MOST_CLUMPING = 1e6
#: A narrowing above this is tempered. Integers cannot vary as little as a narrow normal curve says.
_TEMPERED_FROM = 3.0
#: A variance within this share of the binomial's differs from it by rounding alone.
_ROUNDING = 1e-12
#: Terms that differ by more than this in logs need not be told apart.
_STEEPEST = 100.0


class Survivors(NamedTuple):
    """A law on 0 to `total`. At most one of `clumping` and `narrowing` is not zero."""

    total: int
    #: The mean, as a share of the total.
    chance: float
    #: The variance, over that of the binomial.
    inflation: float
    #: One over the sum of the beta-binomial's two shapes.
    clumping: float
    #: The precision of the normal curve, and its centre.
    narrowing: float
    centre: float


@small_kernel
def survivors_with(total: int, mean: float, variance: float) -> Survivors:
    """Return the law with about this mean and this variance."""
    chance = min(max(mean / max(total, 1), _LEAST_CHANCE), 1 - _LEAST_CHANCE)
    if total < 2 or chance == _LEAST_CHANCE:
        return Survivors(total, chance, 1.0, 0.0, 0.0, 0.0)
    binomial_variance = total * chance * (1 - chance)
    inflation = max(variance / binomial_variance, _ROUNDING)
    if inflation > 1 - _ROUNDING:
        correlation = max(inflation - 1, 0.0) / (total - 1)
        clumping = min(correlation / soft_floor(1 - correlation, _CORRELATION_KNEE), _MOST_CLUMPING)
        return Survivors(total, chance, inflation, clumping, 0.0, 0.0)
    wanted = (1 / inflation - 1) / (chance * (1 - chance) * (total - 1))
    narrowing = _TEMPERED_FROM * math.log1p(wanted / _TEMPERED_FROM)
    # This centre makes up for the binomial's skew, so that the mean stays where it was.
    centre = total * chance + inflation * (0.5 - chance)
    return Survivors(total, chance, inflation, 0.0, narrowing, centre)


@small_kernel
def survivors_ratio(law: Survivors, count: int) -> float:
    """Return P(count + 1) / P(count)."""
    gone = law.total - count
    above = gone * (law.chance + count * law.clumping)
    below = (count + 1) * (1 - law.chance + (gone - 1) * law.clumping)
    if law.narrowing:
        above *= math.exp(min(max(law.narrowing * (law.centre - count - 0.5), -_STEEPEST), _STEEPEST))
    return above / below


@small_kernel
def log_survivors_weight(law: Survivors, count: int) -> float:
    """Return log P(count). For a narrowed law, that is before its weights are scaled to add up to 1."""
    if law.total == 0:
        return 0.0
    gone = law.total - count
    weight = log_factorial(law.total) - log_factorial(count) - log_factorial(gone)
    weight += count * math.log(law.chance) + gone * math.log1p(-law.chance)
    if law.clumping:
        weight += log_rising(law.clumping / law.chance, count)
        weight += log_rising(law.clumping / (1 - law.chance), gone)
        weight -= log_rising(law.clumping, law.total)
    return weight - law.narrowing * (count - law.centre) ** 2 / 2


@small_kernel
def survivors_moment_slopes(
    law: Survivors, by_chance: float, by_clumping: float, by_narrowing: float, by_centre: float
) -> tuple[float, float]:
    """Turn derivatives by the fields of a law into those by the mean and the variance that it was made from."""
    if law.total == 0 or law.chance == _LEAST_CHANCE:
        return 0.0, 0.0
    spread = law.chance * (1 - law.chance)
    by_inflation = 0.0
    by_spread = 0.0
    if law.narrowing:
        wanted = (1 / law.inflation - 1) / (spread * (law.total - 1))
        by_wanted = by_narrowing / (1 + wanted / _TEMPERED_FROM)
        by_inflation = by_centre * (0.5 - law.chance) - by_wanted / (law.inflation**2 * spread * (law.total - 1))
        by_spread = -by_wanted * wanted / spread
        by_chance += by_centre * (law.total - law.inflation)
    elif law.total > 1 and law.clumping < _MOST_CLUMPING:
        correlation = (law.inflation - 1) / (law.total - 1)
        distance = soft_floor(1 - correlation, _CORRELATION_KNEE)
        distance_slope = soft_floor_slopes(1 - correlation, _CORRELATION_KNEE)[0]
        by_inflation = by_clumping * (1 + law.clumping * distance_slope) / distance / (law.total - 1)
    by_spread -= by_inflation * law.inflation / spread
    by_chance += by_spread * (1 - 2 * law.chance)
    return by_chance / law.total, by_inflation / (law.total * spread)


# The newcomers

#: After a value above this, every basis gets the negative binomial law with its own mean and variance. A table would
#: be slow there, and the sum of so many events keeps little trace of their sizes.
TABULATED_UP_TO = 1000


class Events(NamedTuple):
    """What the filter needs to know of a basis, for a unit of area."""

    #: The mean total size.
    mean: float
    #: The variance less the mean, over the mean squared: 0 for `Poisson`, and 1 / m for `NegativeBinomial`.
    overdispersion: float


class Sizes(NamedTuple):
    """The sizes of a basis whose law must be tabulated, with their rates. There are none if it has a closed form."""

    sizes: Ints
    rates: Floats
    #: The sum of size times rate, from each size on.
    tails: Floats
    total_rate: float


class Newcomers(NamedTuple):
    """The events on an area, whose rates all share a gamma factor of mean 1."""

    area: float
    shock_variance: float
    mean: float
    #: The variance is ``mean + excess * mean**2``.
    excess: float


@private_kernel
def newcomers_on(events: Events, area: float, shock_variance: float) -> Newcomers:
    """Return the law on an area, given the variance of the mean shock behind it."""
    return Newcomers(area, shock_variance, area * events.mean, events.overdispersion / area + shock_variance)


@private_kernel
def is_tabulated(sizes: Sizes, latest: int) -> bool:
    """Tell whether the newcomers after a value need a table."""
    return len(sizes.sizes) > 0 and latest <= TABULATED_UP_TO


@small_kernel
def newcomers_ratio(law: Newcomers, count: int) -> float:
    """Return P(count + 1) / P(count), in closed form."""
    return law.mean * (1 + count * law.excess) / ((count + 1) * (1 + law.mean * law.excess))


@small_kernel
def log_no_event(mean: float, excess: float) -> float:
    """Return the log probability that a negative binomial count is zero."""
    return -math.log1p(mean * excess) / excess if mean * excess > 1e-17 else -mean


@small_kernel
def log_newcomers(law: Newcomers, count: int) -> float:
    """Return log P(count), in closed form."""
    found = log_no_event(law.mean, law.excess)
    if count:
        found += count * math.log(law.mean / (1 + law.mean * law.excess))
        found += log_rising(law.excess, count) - log_factorial(count)
    return found


@small_kernel
def log_newcomers_slopes(law: Newcomers, count: int) -> tuple[float, float]:
    """Return the derivatives of `log_newcomers` by the mean and by the excess."""
    odds = law.mean * law.excess
    if odds < SERIES_BELOW:
        of_zero = law.mean**2 * (1 / 2 - odds * (2 / 3 - odds * 3 / 4))
    else:
        of_zero = (math.log1p(odds) - odds / (1 + odds)) / law.excess**2
    by_excess = of_zero + log_rising_slope(law.excess, count) - count * law.mean / (1 + odds)
    return (count - law.mean) / (law.mean * (1 + odds)), by_excess


@private_kernel
def tabulate_newcomers(sizes: Sizes, area: float, shock_variance: float, logs: Floats, scratch: Floats) -> None:
    """Fill in the log probability of each total from 0 up."""
    expected = area * sizes.total_rate
    damped_area = area / (1 + shock_variance * expected)
    fill_panjer(sizes.sizes, sizes.rates, sizes.tails, damped_area, shock_variance, logs, scratch)
    of_zero = log_no_event(expected, shock_variance)
    for count in range(len(logs)):
        logs[count] += of_zero
