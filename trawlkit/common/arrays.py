"""Array types, and the small array helpers that every layer uses."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from trawlkit.common.errors import ModelError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = "int | np.random.Generator | np.random.SeedSequence | None"

#: Added to a divisor, or to the argument of a logarithm, that may be zero. It changes no other number.
TINY = 1e-300


def read_only(array: Array) -> Array:
    """Lock an array that nobody else holds, and return it."""
    array.flags.writeable = False
    return array


def new_seed(rng: Seed) -> int:
    """Draw a seed that can be stored, from any source of randomness."""
    return int(np.random.default_rng(rng).integers(2**62))


def as_list(given: Any) -> list[Any]:
    """Read an argument that takes one thing, a list of them, or None."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def first_true(flags: Array) -> int | None:
    """Return the position of the first true flag, or None if there is none."""
    return int(flags.argmax()) if flags.any() else None


def runs(firsts: Ints, lengths: Ints) -> Ints:
    """Return runs of consecutive integers, end to end."""
    return np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def log(values: Any) -> Any:
    """Take logarithms, with log 0 = -inf and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def like(template: Any, values: Array) -> Any:
    """Give `values` the shape of `template`: a plain float where that was a scalar."""
    return values.reshape(np.shape(template)) if np.ndim(template) else float(values.item())


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Raise `ModelError` unless `value` is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def check_alpha(alpha: float) -> None:
    """Raise `ModelError` unless `alpha` is a level of significance."""
    if not 0 < alpha < 1:
        raise ModelError(f"alpha must be between 0 and 1, such as 0.05 for a 95% interval, not {alpha!r}.")


def check_flags(**flags: Any) -> None:
    """Raise `ModelError` unless each option is a truth value. A list or a word would otherwise pass for True."""
    for name, value in flags.items():
        is_truth_value = value is None or (isinstance(value, int | np.bool_ | np.integer) and value in (0, 1))
        if not is_truth_value:
            raise ModelError(f"{name} takes True or False, not {value!r}.")


# Derivatives by central differences.

#: The step of a difference by position. It balances rounding against the third derivative.
DIFFERENCE_STEP = 1e-5


def central_differences(function: Callable[[Floats], Any], position: Floats) -> Any:
    """Return the derivatives of a number or an array, with a first axis for the coordinates of the position.

    If the function returns a tuple of those, so does this.
    """
    if not len(position):
        centre = function(position)
        return _stacked([centre], 0)
    slopes = []
    for step in DIFFERENCE_STEP * np.eye(len(position)):
        above = function(position + step)
        below = function(position - step)
        if isinstance(above, tuple):
            slopes.append(tuple(map(_slope, above, below)))
        else:
            slopes.append(_slope(above, below))
    return _stacked(slopes, len(slopes))


def _slope(above: Any, below: Any) -> Any:
    return np.subtract(above, below) / (2 * DIFFERENCE_STEP)


def _stacked(items: list[Any], count: int) -> Any:
    if isinstance(items[0], tuple):
        return tuple(np.array(parts)[:count] for parts in zip(*items, strict=True))
    return np.array(items)[:count]
