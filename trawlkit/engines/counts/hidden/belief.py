"""A Gaussian belief as kernels hold it, and the linear algebra of its step, forwards and backwards.

With a shared state c, a series' own state is ``mean + loadings' (c − E c) + e``. The `COVARIANCE` is that of e, which
is taken to be independent between the series. The derivatives by a belief are laid out like one.
"""

from typing import NamedTuple

import numpy as np

from trawlkit.activity.hidden import HiddenState, Motion, factor_on_noise
from trawlkit.common.arrays import Floats
from trawlkit.common.compiled import private_kernel, small_kernel
from trawlkit.engines.counts.hidden import learning
from trawlkit.engines.counts.hidden.learning import Settings, Spell

# A belief is a matrix. These are its rows.
MEAN = 0
#: The fields of `Spell` after the step's value, and before it.
SPELL = 1
PRIOR_SPELL = 2
#: What each number of the state adds to the step's log rate, and its covariance with that.
DESIGN = 3
LINK = 4
#: What each number of the shared state adds to that log rate, directly or through the loadings.
PULL = 5
#: Single numbers. The row after this has those of a `PROBE`.
NOTES = 6
#: The covariance takes up as many rows as the state has numbers. Then come a row of loadings on each number of the
#: shared state, and a row of the loadings that the step's value left on each number of that state a step earlier.
COVARIANCE = 8

#: The first columns of the `NOTES`: the factors on the noise and on the shocks, and how many values have been seen.
ON_NOISE, ON_SHOCKS, VALUES_SEEN, FIRST_FREE_NOTE = range(4)
#: No belief has fewer columns than this, which is room for all the notes.
LEAST_WIDTH = 17

# The parameters of a step are a matrix too. Its rows are the constant part of the design, the variances of the
# coefficients, the fields of `Settings`, and then the transition, the noise and the first covariance of what moves.
# Any rows after those are the directions in which an outlying series may differ.
LOADING, VARIANCES, SETTINGS, TRANSITION = range(4)

#: Every moving number has this much noise, so that no covariance is singular.
_LEAST_NOISE = 1e-12
#: No signal comes near this, so it stands for no alarm.
_NO_ALARM = 100.0


class Shape(NamedTuple):
    """How many numbers a state has, how many of those move, and how many the state has that it loads on."""

    size: int
    moving: int
    shared: int

    @property
    def of_belief(self) -> tuple[int, int]:
        """The rows and the columns of a belief."""
        return COVARIANCE + self.size + 2 * self.shared, max(self.size, 2 * self.shared, LEAST_WIDTH)


def noise_of(motion: Motion) -> Floats:
    """Return the covariance of the noise, as the filter takes it."""
    return motion.noise + _LEAST_NOISE * np.eye(motion.size)


def settings_of(motion: Motion, lasting_variance: float) -> Settings:
    """Return how the volatility changes."""
    variance, persistence, alarm, heeds_rises = motion.volatility
    alarm = min(alarm, _NO_ALARM)
    return Settings(lasting_variance, variance, persistence, alarm, alarm if heeds_rises else _NO_ALARM)


def _system(loading: Floats, variances: Floats, settings: Settings, matrices: list[Floats]) -> Floats:
    moving = len(matrices[0])
    table = np.zeros((TRANSITION + 3 * moving, max(moving + len(variances), len(settings))))
    table[LOADING, : len(loading)] = loading
    table[VARIANCES, moving : moving + len(variances)] = variances
    table[SETTINGS, : len(settings)] = settings
    table[TRANSITION:, :moving] = np.vstack(matrices)
    return table


def own_system(hidden: HiddenState) -> Floats:
    """Return the parameters of the step of each series' own state."""
    own = hidden.own
    loading = np.append(own.loading, np.ones(int(hidden.has_level)))
    settings = settings_of(own, hidden.volatility_variance)
    table = _system(loading, hidden.variances, settings, [own.transition, noise_of(own), own.start_covariance()])
    directions = np.zeros((len(hidden.outlying_directions), table.shape[1]))
    directions[:, own.size : hidden.size] = hidden.outlying_directions
    return np.vstack([table, directions])


def shared_system(hidden: HiddenState) -> Floats:
    """Return those of the shared state. It is followed by a copy of itself from a step earlier, as `shared` needs."""
    shared = hidden.shared
    now = slice(shared.size)
    transition, noise, start = np.zeros((3, 2 * shared.size, 2 * shared.size))
    transition[:, now] = np.vstack([shared.transition, np.eye(shared.size)])
    noise[now, now] = noise_of(shared)
    start[now, now] = shared.start_covariance()
    return _system(shared.loading, np.zeros(0), settings_of(shared, 0.0), [transition, noise, start])


@small_kernel
def spell_in(belief: Floats, row: int) -> Spell:
    """Read a row of a belief."""
    own = belief[row]
    return Spell(own[0], own[1], own[2], own[3], own[4], own[5], own[6])


@small_kernel
def put_spell(belief: Floats, row: int, spell: Spell) -> None:
    """Write one."""
    own = belief[row]
    own[0], own[1], own[2], own[3], own[4], own[5], own[6] = spell


@small_kernel
def settings_in(system: Floats) -> Settings:
    """Read those of a system."""
    own = system[SETTINGS]
    return Settings(own[0], own[1], own[2], own[3], own[4])


@private_kernel
def start(belief: Floats, system: Floats, shape: Shape, is_outlying: bool) -> None:
    """Fill in a belief of zeros as it stands one step before the first row."""
    settings = settings_in(system)
    put_spell(belief, SPELL, Spell(0.0, 0.0, settings.lasting_variance, 0.0, settings.passing_variance, 0.0, 0.0))
    for row in range(shape.size):
        belief[COVARIANCE + row, row] = system[VARIANCES, row]
        for column in range(shape.moving if row < shape.moving else 0):
            belief[COVARIANCE + row, column] = system[TRANSITION + 2 * shape.moving + row, column]
    if is_outlying:
        for row in range(TRANSITION + 3 * shape.moving, len(system)):
            add_square(belief, 1.0, system[row], shape.size)


@private_kernel
def undo_start(by_belief: Floats, system: Floats, by_system: Floats, shape: Shape, is_outlying: bool) -> None:
    """Add to the derivatives by the system."""
    by_spell = spell_in(by_belief, SPELL)
    by_system[SETTINGS, 0] += by_spell.lasting_variance
    by_system[SETTINGS, 1] += by_spell.passing_variance
    for row in range(shape.size):
        by_system[VARIANCES, row] += by_belief[COVARIANCE + row, row]
        for column in range(shape.moving if row < shape.moving else 0):
            by_system[TRANSITION + 2 * shape.moving + row, column] += by_belief[COVARIANCE + row, column]
    if is_outlying:
        for row in range(TRANSITION + 3 * shape.moving, len(system)):
            add_product(by_system[row], 2.0, by_belief, system[row], shape.size)


@small_kernel
def _entry(system: Floats, row: int, column: int, is_transposed: bool) -> float:
    return system[TRANSITION + column, row] if is_transposed else system[TRANSITION + row, column]


@small_kernel
def _carry_row(source: Floats, target: Floats, row: int, system: Floats, shape: Shape, is_transposed: bool) -> None:
    for column in range(shape.moving):
        total = 0.0
        for other in range(shape.moving):
            total += _entry(system, column, other, is_transposed) * source[row, other]
        target[row, column] = total
    for column in range(shape.moving, shape.size):
        target[row, column] = source[row, column]


@small_kernel
def _carry(source: Floats, target: Floats, system: Floats, shape: Shape, is_transposed: bool) -> None:
    """Apply the transition, or its transpose, to the mean, the loadings and both sides of the covariance."""
    size, moving, shared = shape
    _carry_row(source, target, np.int64(MEAN), system, shape, is_transposed)
    for row in range(moving, size + shared):
        _carry_row(source, target, COVARIANCE + row, system, shape, is_transposed)
    for row in range(moving):
        for column in range(moving, size):
            target[COVARIANCE + row, column] = target[COVARIANCE + column, row]
        for column in range(row + 1):
            total = 0.0
            for left in range(moving):
                for right in range(moving):
                    both = _entry(system, row, left, is_transposed) * _entry(system, column, right, is_transposed)
                    total += both * source[COVARIANCE + left, right]
            target[COVARIANCE + row, column] = target[COVARIANCE + column, row] = total


@private_kernel
def move(before: Floats, belief: Floats, system: Floats, shape: Shape) -> None:
    """Carry one belief over a step into another, and add the noise."""
    _carry(before, belief, system, shape, np.bool_(False))
    settings = settings_in(system)
    earlier = spell_in(before, SPELL)
    spell = learning.relaxed(earlier, settings)
    put_spell(belief, SPELL, spell)
    put_spell(belief, PRIOR_SPELL, spell)
    log_noise, log_shocks = learning.log_multipliers(spell)
    on_noise = factor_on_noise(log_noise) if log_noise else 1.0
    belief[NOTES, ON_NOISE] = on_noise
    belief[NOTES, ON_SHOCKS] = factor_on_noise(log_shocks) if log_shocks else 1.0
    belief[NOTES, VALUES_SEEN] = before[NOTES, VALUES_SEEN]
    for row in range(shape.moving):
        for column in range(shape.moving):
            belief[COVARIANCE + row, column] += on_noise * system[TRANSITION + shape.moving + row, column]
    if shape.moving:
        belief[COVARIANCE, 0] += earlier.doubt


@private_kernel
def undo_move(
    beliefs: tuple[Floats, Floats],
    by_beliefs: tuple[Floats, Floats],
    systems: tuple[Floats, Floats],
    shape: Shape,
) -> None:
    """Fill in the derivatives by the earlier of two beliefs, and add to those by the system.

    The note of the factor on the shocks holds the derivative by its logarithm.
    """
    before, belief = beliefs
    by_before, by_belief = by_beliefs
    system, by_system = systems
    size, moving, shared = shape
    _carry(by_belief, by_before, system, shape, np.bool_(True))
    on_noise = belief[NOTES, ON_NOISE]
    by_log_noise = 0.0
    for row in range(moving):
        for column in range(moving):
            by_noise = on_noise * by_belief[COVARIANCE + row, column]
            by_system[TRANSITION + moving + row, column] += by_noise
            by_log_noise += by_noise * system[TRANSITION + moving + row, column]

            total = by_belief[MEAN, row] * before[MEAN, column]
            for loading in range(COVARIANCE + size, COVARIANCE + size + shared):
                total += by_belief[loading, row] * before[loading, column]
            for other in range(moving, size):
                total += 2 * by_belief[COVARIANCE + row, other] * before[COVARIANCE + column, other]
            for other in range(moving):
                for source in range(moving):
                    carried = system[TRANSITION + other, source] * before[COVARIANCE + source, column]
                    total += 2 * by_belief[COVARIANCE + row, other] * carried
            by_system[TRANSITION + row, column] += total

    by_spell, by_settings = learning.undo_relax(
        spell_in(before, SPELL),
        settings_in(system),
        spell_in(by_belief, SPELL),
        by_log_noise,
        by_belief[NOTES, ON_SHOCKS],
    )
    by_doubt = by_belief[COVARIANCE, 0] if moving else 0.0
    put_spell(by_before, SPELL, Spell(*by_spell[:-1], by_doubt))
    by_system[SETTINGS, 1] += by_settings.passing_variance
    by_system[SETTINGS, 2] += by_settings.persistence


@small_kernel
def dot(first: Floats, second: Floats, size: int) -> float:
    """Return the inner product of the first so many numbers of two rows."""
    total = 0.0
    for column in range(size):
        total += first[column] * second[column]
    return total


@small_kernel
def add_multiple(target: Floats, weight: float, source: Floats, size: int) -> None:
    """Add a multiple of one row to another."""
    for column in range(size):
        target[column] += weight * source[column]


@small_kernel
def add_product(target: Floats, weight: float, belief: Floats, vector: Floats, size: int) -> None:
    """Add a multiple of a belief's covariance times a vector."""
    for row in range(size):
        add_multiple(target, weight * vector[row], belief[COVARIANCE + row], size)


@small_kernel
def add_square(belief: Floats, weight: float, vector: Floats, size: int) -> None:
    """Add a multiple of a vector's outer product with itself to a belief's covariance."""
    for row in range(size):
        add_multiple(belief[COVARIANCE + row], weight * vector[row], vector, size)


@small_kernel
def quadratic(belief: Floats, first: Floats, second: Floats, size: int) -> float:
    """Return a belief's covariance, multiplied by a vector on each side."""
    total = 0.0
    for row in range(size):
        total += first[row] * dot(belief[COVARIANCE + row], second, size)
    return total
