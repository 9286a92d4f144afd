"""Named parameters with ranges, and their maps to the real line."""

import math
import numbers
from collections.abc import Callable, Collection, Mapping
from functools import cache
from typing import Any, Self

import attrs
import numpy as np

from trawlkit.common.arrays import Floats, central_differences
from trawlkit.common.errors import ModelError

#: Beyond this position an exponential would come close to overflowing.
_FURTHEST = 600.0


@attrs.frozen
class Range:
    """The open interval in which a parameter lies, with a smooth map onto the whole line."""

    lower: float = -math.inf
    upper: float = math.inf

    @property
    def is_unbounded(self) -> bool:
        """Whether it is the whole line."""
        return self.lower == -math.inf and self.upper == math.inf

    @property
    def surrounds_zero(self) -> bool:
        """Whether zero lies inside it, and not at an end."""
        return self.lower < 0 < self.upper

    def __str__(self) -> str:
        if self.upper == math.inf:
            return {0: "positive and finite", -math.inf: "finite"}.get(self.lower, f"above {self.lower:g}")
        if self.lower == -math.inf:
            return f"below {self.upper:g}"
        return f"strictly between {self.lower:g} and {self.upper:g}"

    def __contains__(self, value: float) -> bool:
        return self.lower < value < self.upper

    def check(self, name: str, value: Any) -> None:
        """Raise `ModelError` unless `value` is in the range or None."""
        if value is not None and not (isinstance(value, float) and value in self):
            raise ModelError(
                f"{name} must be {self}, not {value!r}. Give such a number, or leave it out to estimate it."
            )

    def to_line(self, value: float) -> float:
        """Map a value to the real line: by logarithm with one finite end, by logit with two."""
        if self.is_unbounded:
            return math.asinh(value)
        above = math.log(value - self.lower) if self.lower > -math.inf else 0.0
        below = math.log(self.upper - value) if self.upper < math.inf else 0.0
        return above - below

    def from_line(self, position: float) -> float:
        """Invert `to_line`. Far out the result stops changing, just inside the range."""
        position = min(max(float(position), -_FURTHEST), _FURTHEST)
        if self.upper == math.inf:
            value = math.sinh(position) if self.lower == -math.inf else self.lower + math.exp(position)
        elif self.lower == -math.inf:
            value = self.upper - math.exp(-position)
        else:
            value = self.lower + (self.upper - self.lower) / (1 + math.exp(-position))
        return min(max(value, math.nextafter(self.lower, math.inf)), math.nextafter(self.upper, -math.inf))

    def slope(self, value: float) -> float:
        """Return the derivative of `from_line` at the position of `value`."""
        if self.is_unbounded:
            return math.hypot(1.0, value)
        return 1 / (1 / (value - self.lower) + 1 / (self.upper - value))

    def limited(self, position: float) -> float:
        """Return `from_line`, made to rise with the position, as the ends of an interval need."""
        return self.from_line(position)


@attrs.frozen
class Linear(Range):
    """The whole line, searched in multiples of a `unit`, as suits the coefficient of a regression."""

    unit: float = attrs.field(default=1.0, kw_only=True)

    def to_line(self, value: float) -> float:
        return value / self.unit

    def from_line(self, position: float) -> float:
        return float(position) * self.unit

    def slope(self, value: float) -> float:
        return self.unit


@attrs.frozen
class NonNegative(Range):
    """Zero and above, for a parameter that is often exactly zero.

    The value is ``unit * sinh(position) ** 2``. So a maximum at zero is an ordinary one by position, which a search
    reaches as fast as any other. In logs it would crawl there.
    """

    lower: float = attrs.field(default=0.0, init=False)
    unit: float = attrs.field(default=1.0, kw_only=True)

    def __str__(self) -> str:
        return "finite and not negative"

    def __contains__(self, value: float) -> bool:
        return 0 <= value < math.inf

    def to_line(self, value: float) -> float:
        return math.asinh(math.sqrt(value / self.unit))

    def from_line(self, position: float) -> float:
        return self.unit * math.sinh(min(abs(position), _FURTHEST / 2)) ** 2

    def slope(self, value: float) -> float:
        """Return the derivative at the position that is not negative."""
        return 2 * math.sqrt(value) * math.sqrt(value + self.unit)

    def limited(self, position: float) -> float:
        return self.from_line(max(position, 0.0))


POSITIVE = Range(0.0)


def as_float(value: Any) -> Any:
    """Turn a real number into a float, and leave anything else for `Range.check` to judge."""
    if isinstance(value, float | numbers.Real) and not isinstance(value, bool):
        return float(value)
    return value


def parameter(lower: float = -math.inf, upper: float = math.inf) -> Any:
    """Declare a parameter of a basis, a trawl or an activity.

    Parameters
    ----------
    lower, upper : float
        The ends of the open interval in which the parameter lies.

    Returns
    -------
    attrs field
        A field that defaults to None, meaning "to be estimated", and is checked when set.
    """
    if not lower < upper:
        raise ModelError(f"A parameter's lower end must be below its upper end, not {lower} and {upper}.")
    return declared(Range(lower, upper))


def declared(allowed: Range) -> Any:
    """Declare a parameter with any kind of range."""
    return attrs.field(
        default=None,
        converter=as_float,
        validator=lambda _, field, value: allowed.check(field.name, value),
        metadata={"range": allowed},
    )


@cache
def _declared(cls: Any) -> dict[str, Range]:
    if any(hasattr(value, "_validator") for value in vars(cls).values()):
        raise ModelError(f"{cls.__name__} declares parameters but is not an attrs class. Add @attrs.frozen.")
    fields = attrs.fields(cls) if attrs.has(cls) else ()
    return {field.name: field.metadata["range"] for field in fields if "range" in field.metadata}


class Parametric:
    """An immutable value with named parameters, any of which may be unset."""

    __slots__ = ()

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        return _declared(type(self))  # type: ignore[arg-type]

    @property
    def params(self) -> dict[str, Any]:
        """The value of each parameter by name, None where it is unset."""
        return {name: getattr(self, name) for name in self.ranges}

    def with_params(self, params: Mapping[str, float | None]) -> Self:
        """Return a copy in which some parameters have new values.

        Parameters
        ----------
        params : mapping
            The new values, by name.
        """
        ranges = self.ranges
        for name in dict(params.items()):
            if name not in ranges:
                raise ModelError(f"There is no parameter {name!r}. The parameters are: {', '.join(ranges)}.")
        return self._replace(dict(params.items()))

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild this value."""
        fields = getattr(self, "__attrs_attrs__", ())
        return {field.alias: getattr(self, field.name) for field in fields if field.init}

    def _replace(self, params: Mapping[str, float | None]) -> Self:
        """Copy with those of `params` that belong here, and ignore the rest."""
        return attrs.evolve(self, **{name: params[name] for name in self.ranges if name in params})  # type: ignore[misc]

    def _require_values(self) -> None:
        if None in self.params.values():
            unset = [name for name, value in self.params.items() if value is None]
            raise ModelError(
                f"No value for {', '.join(unset)}. Give every parameter a value, "
                "or fit the model and use results.model."
            )


def given_names(value: Parametric) -> list[str]:
    """Return the names of the parameters that have values."""
    return [name for name, number in value.params.items() if number is not None]


def slopes_by_name(function: Callable[[Any], Any], at: Parametric) -> dict[str, Any]:
    """Return the derivatives of a smooth function by each parameter, from central differences in logs or logits."""
    space = Space(at)
    by_position = central_differences(lambda position: function(space.at(position)), space.origin)
    parts = zip(space.ranges, by_position, space.slopes(at), strict=True)
    return {name: slope / scale if scale else 0 * slope for name, slope, scale in parts}


class Space:
    """The free parameters of a basis, trawl or model, as a vector on the real line."""

    def __init__(self, template: Any, fixed: Collection[str] = ()) -> None:
        self.template = template
        free = {name: allowed for name, allowed in template.ranges.items() if name not in fixed}
        self.ranges: dict[str, Range] = free
        #: Which have the same value at a position and at its negative.
        self.is_folded = np.array([isinstance(allowed, NonNegative) for allowed in self.ranges.values()], dtype=bool)

    @property
    def origin(self) -> Floats:
        """The position of the template, with unset parameters at zero."""
        return self.position(self.template)

    def position(self, value: Any) -> Floats:
        """Return the vector that stands for a basis, trawl or model like the template."""
        params = value.params
        positions = [0.0 if params[name] is None else ends.to_line(params[name]) for name, ends in self.ranges.items()]
        return np.array(positions)

    def at(self, position: Floats) -> Any:
        """Return the template with its free parameters at `position`."""
        items = zip(self.ranges.items(), position.tolist(), strict=True)
        return self.template._replace({name: ends.from_line(x) for (name, ends), x in items})

    def obeying(self, value: Any) -> Any:
        """Return a value like this one that lies in the space. Here no parameter depends on the others."""
        return value

    def own_scores(self, value: Any, scores: Mapping[str, Any]) -> Mapping[str, Any]:
        """Turn derivatives by each parameter alone into those along the space."""
        return scores

    def first_valid(self, check: Callable[[Any], Any]) -> Any:
        """Give unset parameters the first of some plain values at which `check` raises no `ModelError`."""
        params = self.template.params
        errors = []
        unset = np.array([params[name] is None for name in self.ranges])
        shifts = (0, 1, -1, 2, -2) if unset.any() else (0,)
        for shift in shifts:
            candidate = self.at(self.origin + shift * unset)
            try:
                check(candidate)
            except ModelError as error:
                errors.append(error)
            else:
                return candidate
        raise errors[0]

    def slopes(self, value: Any) -> Floats:
        """Return the derivative of each free parameter of `value` by its position."""
        params = value.params
        return np.array([ends.slope(params[name]) for name, ends in self.ranges.items()])
