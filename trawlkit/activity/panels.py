"""The factors of the arrivals that tell the series of a panel apart."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from trawlkit.activity.base import Activity, Quantities
from trawlkit.activity.covariates import usable_centres
from trawlkit.activity.curves import Coefficients, as_coefficients
from trawlkit.common.arrays import Floats
from trawlkit.common.errors import ModelError, option
from trawlkit.common.parameters import POSITIVE, Linear, NonNegative, Range, declared, parameter
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData

_FACTORS = ("level", "dispersion")


class OfPanels(Activity):
    """A factor that means something only among the series of a panel."""

    __slots__ = ()
    is_function_of_time: ClassVar[bool] = False
    acts_on_steps: ClassVar[bool] = True
    refusals: ClassVar[dict[str, str]] = {"clock": "This acts on the arrivals of a panel, so pass it as arrivals=."}

    def multiplier(self, times: Floats) -> Floats:
        """Refuse, since it differs by series."""
        raise ModelError(f"{self.name} differs by series, so it is no function of time alone.")

    def anchored(self, data: Dataset) -> Self:
        """Refuse data that are no panel."""
        if data.kind != "panel":
            raise ModelError(f"{self.name} is for a panel. Pass a Panel, such as panel.select([key]) for one series.")
        return self

    def for_data(self, data: Dataset) -> Self:
        """Refuse data that are no panel."""
        return self.anchored(data)

    def _started(self, guesses: Mapping[str, float]) -> Self:
        return self._replace({name: guesses[name] for name, value in self.params.items() if value is None})


def _as_factors(names: str | Iterable[str]) -> tuple[str, ...]:
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not given or any(name not in _FACTORS for name in given):
        raise ModelError(option("varying") + f' takes "level", "dispersion" or both, not {names!r}.')
    return tuple(name for name in _FACTORS if name in given)


@attrs.frozen(repr=False)
class Varying(OfPanels):
    r"""A level and a dispersion that differ at random between the series of a panel. ``varying=`` adds it to a model.

    The level :math:`u_i` multiplies the arrivals that feedback does not bring. The dispersion :math:`d_i` multiplies
    the variance beyond Poisson's, with the mean held. The model's other parameters are those of the median series.

    .. math:: (\log u_i, \log d_i) \sim N(0, \Sigma)

    Parameters
    ----------
    what : {"level", "dispersion"} or list of those
        What differs. The dispersion can under `NegativeBinomial`, and under `Poisson` with `Shocks`.
    level_variance, dispersion_variance : float, optional
        The variances of the two logarithms.
    correlation : float, optional
        Their correlation, if both vary.

    References
    ----------
    Paul, M. and Held, L. (2011). Predictive assessment of a non-linear random effects model for multivariate time
    series of infectious disease counts.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel, Varying
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5), arrivals=Varying("level", level_variance=1))
    >>> means = model.simulate(200, rng=0, dt=1, series=100).to_wide().mean()
    >>> bool(means.max() > 20 * means.min())
    True
    """

    what: tuple[str, ...] = attrs.field(converter=_as_factors)
    level_variance: float | None = declared(NonNegative())
    dispersion_variance: float | None = declared(NonNegative())
    correlation: float | None = parameter(lower=-1, upper=1)

    def __attrs_post_init__(self) -> None:
        if idle := [name for name in super().ranges if getattr(self, name) is not None and name not in self.ranges]:
            raise ModelError(
                f"{self.name} has no {idle[0]}. Leave it out, or let both the level and the dispersion vary."
            )

    def __repr__(self) -> str:
        given = "".join(f", {name}={value!r}" for name, value in self.params.items() if value is not None)
        return f"Varying({list(self.what)}{given})"

    @property
    def name(self) -> str:
        """The name that summaries show."""
        return f"Varying({', '.join(self.what)})"

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        names = [f"{name}_variance" for name in self.what]
        if len(names) > 1:
            names.append("correlation")
        return {name: allowed for name, allowed in super().ranges.items() if name in names}

    @property
    def loadings(self) -> Floats:
        """The matrix that turns independent standard normals into the logs of the level and of the dispersion."""
        level = math.sqrt(self.level_variance or 0.0)
        dispersion = math.sqrt(self.dispersion_variance or 0.0)
        if len(self.what) == 1:
            return np.array([[level], [dispersion]])
        correlation = self.params["correlation"]
        return np.array([[level, 0.0], [dispersion * correlation, dispersion * math.sqrt(1 - correlation**2)]])

    def started(self, data: Dataset) -> Self:
        """Start from factors that differ by about a half, independently."""
        return self._started({"level_variance": 0.25, "dispersion_variance": 0.25, "correlation": 0.0})

    def quantities(self, data: Dataset) -> Quantities:
        """Return the standard deviation of each logarithm."""
        return {f"{name}_sd": (math.sqrt(self.params[f"{name}_variance"]), POSITIVE) for name in self.what}


@attrs.frozen(repr=False)
class PanelCovariates(OfPanels):
    """The log-linear effect of the covariates that a panel carries. A fit adds it to the model."""

    names: tuple[str, ...]
    coefficients: Coefficients = attrs.field(converter=as_coefficients)
    #: The scale of each covariate in a search.
    spreads: tuple[float, ...] = attrs.field(eq=False)
    #: The value of each at which it has no effect, as for `Covariates`.
    centres: tuple[float, ...] = attrs.Factory(lambda self: (0.0,) * len(self.names), takes_self=True)

    def __repr__(self) -> str:
        return f"PanelCovariates({dict(zip(self.names, self.coefficients, strict=True))})"

    @property
    def name(self) -> str:
        """The name that summaries show."""
        return "Covariates"

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        pairs = zip(self.names, self.spreads, strict=True)
        return {f"beta[{name}]": Linear(unit=1 / (spread or 1.0)) for name, spread in pairs}

    @property
    def params(self) -> dict[str, Any]:
        """The value of each parameter by name, None where it is unset."""
        return dict(zip(self.ranges, self.coefficients, strict=True))

    def _replace(self, params: Mapping[str, float | None]) -> Self:
        return attrs.evolve(self, coefficients=[params.get(name, value) for name, value in self.params.items()])

    def centred(self, data: Dataset, held: Collection[str]) -> Self:
        """Measure from its mean each covariate that lies far from its centre, unless its coefficient is `held`."""
        assert isinstance(data, PanelData)
        if list(data.panel.covariates) != list(self.names):  # which the engine will say
            return self
        is_free = [name not in held for name in self.ranges]
        return attrs.evolve(self, centres=usable_centres(self.centres, data.panel.covariates.values(), is_free))

    def log_effects(self, covariates: Floats) -> Floats:
        """Return the log of the factor that some covariates, along a last axis, give the arrivals."""
        return (covariates - self.centres) @ np.array(self.coefficients, dtype=float)

    def started(self, data: Dataset) -> Self:
        """Start from no effect."""
        return self._started(dict.fromkeys(self.ranges, 0.0))

    def quantities(self, data: Dataset) -> Quantities:
        """Return the factor by which one more unit of each variable multiplies the rate."""
        pairs = zip(self.names, self.params.values(), strict=True)
        return {f"rate_ratio[{name}]": (float(np.exp(beta)), POSITIVE) for name, beta in pairs}
