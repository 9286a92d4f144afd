"""The parameters of several trawl processes that share events, with their closed forms."""

import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from trawlkit.common.arrays import Array, Floats, like
from trawlkit.common.errors import ModelError
from trawlkit.common.parameters import NonNegative, Parametric, Range, Space, declared
from trawlkit.data.dataset import TimeScale
from trawlkit.process import StationaryProcess
from trawlkit.trawls.base import shared_areas


def _as_margins(margins: Any) -> dict[str, Any]:
    if not isinstance(margins, Mapping) or len(margins) < 2 or not all(isinstance(name, str) for name in margins):
        raise ModelError('Give two or more margins by name, as in {"placed": model, "removed": model}.')
    for name, margin in margins.items():
        if not isinstance(margin, StationaryProcess) or margin.activities or not margin.basis.shared_parameter():
            raise ModelError(
                f"The margin {name!r} must be a TrawlModel at constant rates, whose basis is Poisson or "
                f"NegativeBinomial or has the method shared_parameter, not {getattr(margin, 'name', margin)}."
            )
        margin.basis.require_sound_sharing()
    if len({margin.basis.has_logarithmic_sizes for margin in margins.values()}) > 1:
        raise ModelError(
            "NegativeBinomial margins have no events in common with Poisson or other ones. Give all the same basis."
        )
    return dict(margins)


@attrs.frozen(repr=False)
class JointProcess(Parametric):
    """Named margins, and the part of each one's rate that is common to all."""

    margins: dict[str, Any] = attrs.field(converter=_as_margins, hash=False)
    common: float | None = declared(NonNegative())
    #: How the data of a fitted model count time.
    time_scale: TimeScale = attrs.field(default=TimeScale(), kw_only=True, eq=False)

    is_stationary: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        for name, rate in self.rates.items():
            if self.common is not None and rate is not None and self.common > rate:
                raise ModelError(f"common is a part of every rate, but {self.common:g} is over {name} = {rate:g}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.margins!r}, common={self.common!r})"

    @property
    def name(self) -> str:
        """The name that summaries show."""
        parts = [f"{name}: {margin.basis.name}, {margin.trawl.name}" for name, margin in self.margins.items()]
        return f"{type(self).__name__}({'; '.join(parts)})"

    def _of_margins(self, what: str) -> dict[str, Any]:
        pairs = self.margins.items()
        return {f"{name}.{own}": item for name, margin in pairs for own, item in getattr(margin, what).items()}

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        return self._of_margins("ranges") | {"common": NonNegative()}

    @property
    def params(self) -> dict[str, Any]:
        """The value of each parameter by name, None where it is unset."""
        return self._of_margins("params") | {"common": self.common}

    def own_of(self, name: str, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of some values that belong to one margin, under its own names."""
        return {own: values[f"{name}.{own}"] for own in self.margins[name].ranges if f"{name}.{own}" in values}

    def _replace(self, params: Mapping[str, float | None]) -> Self:
        margins = {name: margin._replace(self.own_of(name, params)) for name, margin in self.margins.items()}
        return attrs.evolve(self, margins=margins, common=params.get("common", self.common))

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild this model."""
        return {"margins": self.margins, "common": self.common}

    def counting_in(self, scale: TimeScale) -> Self:
        """Return a copy that, like each of its margins, knows how its data count time."""
        margins = {name: attrs.evolve(margin, time_scale=scale) for name, margin in self.margins.items()}
        return attrs.evolve(self, margins=margins, time_scale=scale)

    @property
    def rates(self) -> dict[str, Any]:
        """The shared parameter of each margin, such as ``nu`` or ``m``, by its name in this model."""
        names = [f"{name}.{margin.basis.shared_parameter()}" for name, margin in self.margins.items()]
        params = self._of_margins("params")
        return {name: params[name] for name in names}

    @property
    def shares_a_gamma_process(self) -> bool:
        """Whether the margins are negative binomial. Others share the arrivals of events, and each draws the sizes."""
        return bool(next(iter(self.margins.values())).basis.has_logarithmic_sizes)

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """Each two names, in order."""
        return list(itertools.combinations(self.margins, 2))

    def pair_with(self, first: str | None, second: str | None) -> tuple[str, str]:
        """Fill in the names of a pair that were left out, with the first of the other margins."""
        first = first or next(name for name in self.margins if name != second)
        second = second or next(name for name in self.margins if name != first)
        return first, second

    def margin_named(self, name: str) -> Any:
        """Return a margin, or raise `ModelError` if there is none of this name."""
        if name not in self.margins:
            raise ModelError(f"There is no series {name!r}. Choose among: {', '.join(self.margins)}.")
        return self.margins[name]

    def odds(self, name: str) -> float:
        """Return a margin's mean per unit of its shared parameter: ``p / (1 - p)``, or the mean size of an event."""
        basis = self.margins[name].basis
        return basis.moment(1) / basis.params[basis.shared_parameter()]

    def shared_areas(self, first: str, second: str, lags: Array) -> Floats:
        """Return the area that the `first` series shares with the `second`, these lengths of time later or earlier."""
        trawls = self.margins[first].trawl, self.margins[second].trawl
        areas = np.empty(len(lags))
        for is_on_side, (earlier, later) in ((lags >= 0, trawls), (lags < 0, trawls[::-1])):
            if is_on_side.any():
                areas[is_on_side] = shared_areas(earlier, later, np.abs(lags[is_on_side]))
        return np.maximum(areas, 0.0)

    def ccf(self, first: str, second: str, lags: Any) -> Any:
        """Return the correlation of the series `first` now with `second` later, at `lags` in units of time."""
        self._require_values()
        variances = self.margin_named(first).var() * self.margin_named(second).var()
        if first == second:
            return self.margins[first].acf(lags)
        areas = self.shared_areas(first, second, np.ravel(lags).astype(float))
        return like(lags, self.params["common"] * areas * self.odds(first) * self.odds(second) / math.sqrt(variances))


class JointSpace(Space):
    """Positions in which each rate is `common` plus a part of its own, so that every position is a valid model.

    Both parts may be zero. `unit` is about the size of the rates.
    """

    def __init__(self, template: JointProcess, fixed: Collection[str], unit: float) -> None:
        super().__init__(template, fixed)
        self._free_rates = [name for name in template.rates if name in self.ranges]
        self.ranges.update(dict.fromkeys(self._free_rates, NonNegative(unit=unit)))
        if "common" in self.ranges:
            held = [rate for name, rate in template.rates.items() if name not in self.ranges]
            self.ranges["common"] = Range(0.0, min(held)) if held else NonNegative(unit=unit)
        self.is_folded = np.array([isinstance(allowed, NonNegative) for allowed in self.ranges.values()], dtype=bool)

    def _parts(self, model: JointProcess) -> dict[str, float]:
        params = model.params
        return params | {name: params[name] - params["common"] for name in self._free_rates}

    def position(self, value: JointProcess) -> Floats:
        """Return the vector that stands for a model like the template."""
        parts = self._parts(value)
        return np.array([allowed.to_line(parts[name]) for name, allowed in self.ranges.items()])

    def at(self, position: Floats) -> JointProcess:
        """Return the template with its free parameters at `position`."""
        pairs = zip(self.ranges.items(), position.tolist(), strict=True)
        parts = {name: allowed.from_line(place) for (name, allowed), place in pairs}
        common = parts.get("common", self.template.common)
        return self.template._replace(parts | {name: parts[name] + common for name in self._free_rates})

    def slopes(self, value: JointProcess) -> Floats:
        """Return the derivative of each part by its position."""
        parts = self._parts(value)
        return np.array([allowed.slope(parts[name]) for name, allowed in self.ranges.items()])

    def jacobian(self, value: JointProcess) -> Floats:
        """Return the derivatives of the free parameters, with a column for each position."""
        names = np.array(list(self.ranges), dtype=str)
        adds_common = np.outer(np.isin(names, self._free_rates), names == "common")
        return (np.eye(len(names)) + adds_common) * self.slopes(value)
