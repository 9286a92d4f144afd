"""The built-in hidden rates: a log rate that drifts or swings, for each series or for all the series of a panel."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs

from trawlkit.activity.base import Quantities
from trawlkit.activity.hidden import HiddenRate, Volatility
from trawlkit.activity.panels import OfPanels
from trawlkit.activity.stateful import Story
from trawlkit.common.arrays import check_flags
from trawlkit.common.errors import ModelError
from trawlkit.common.parameters import POSITIVE, NonNegative, Range, as_float, declared, parameter
from trawlkit.data.dataset import Dataset

#: Below about these values a parameter makes little difference, and a search takes it on a straight scale.
_UNITS = {"variance": 1e-3, "reversion": 1e-2, "growth_variance": 1e-5, "volatility": 1.0}
#: A search starts from a level that moves by 7% a step and reverts in 30, and from mild growth and mild spells.
_STARTS = {"variance": 5e-3, "reversion": 0.03, "growth_variance": 2e-4, "damping": 0.7, "volatility": 0.3}
#: One jump in real data can drive the volatility to where it stands in for the variance, and a damping near 1 makes
#: forecasts explode. So estimates are held back beyond these.
_CEILINGS = {"volatility": 4.0, "damping": 0.95}
_OF_GROWTH = ("growth_variance", "damping")


def _require_positive(_: Any, field: Any, value: Any) -> None:
    if not (isinstance(value, float) and value > 0):
        raise ModelError(f"{field.name} must be a positive number, not {value!r}. Leave it out for the default.")


class _Prefixed(HiddenRate):
    """A rate whose parameters have a prefix in a model, so that several such rates can be multiplied."""

    __slots__ = ()
    _prefix: ClassVar[str]

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        return {self._prefix + name: allowed for name, allowed in super().ranges.items()}

    @property
    def params(self) -> dict[str, Any]:
        """The value of each parameter by name, None where it is unset."""
        return {name: getattr(self, name.removeprefix(self._prefix)) for name in self.ranges}

    def _replace(self, params: Mapping[str, float | None]) -> Any:
        own: dict[str, Any] = {name.removeprefix(self._prefix): params[name] for name in self.ranges if name in params}
        return attrs.evolve(self, **own)  # type: ignore[misc]

    def _prefixed(self, by_field: Mapping[str, float]) -> dict[str, float]:
        return {self._prefix + name: value for name, value in by_field.items() if self._prefix + name in self.ranges}


@attrs.frozen(repr=False)
class Drift(_Prefixed):
    r"""A hidden arrival rate that wanders, with a level and, if asked, a damped growth. Each series has its own.

    The multiplier of step :math:`n` is :math:`\exp(\ell_n)`, where

    .. math::

       \ell_n = e^{-\mathrm{reversion}}\,\ell_{n - 1} + g_{n - 1} + N(0, v_n \cdot \mathrm{variance}), \qquad
       g_n = \mathrm{damping} \cdot g_{n - 1} + N(0, v_n \cdot \mathrm{growth\_variance})

    The factor :math:`v_n` has the median 1, and its logarithm is a Gaussian autoregression, bent to stay within ±7. So
    intervals widen in a wild spell and narrow after it. This is for snapshots under a basis of positive sizes, and time
    counts in steps.

    Parameters
    ----------
    growth : bool
        Whether the level has a growth, as an epidemic's has.
    variance : float, optional
        Of the level's change in a typical step.
    reversion : float, optional
        How quickly the level returns to zero. At 0 it is a random walk.
    growth_variance, damping : float, optional
        The variance of the growth's change in one step, and the share of the growth that lasts a step.
    volatility : float, optional
        The variance of :math:`\log v_n`. At 0 the noise never changes.
    spell : float
        The steps over which the correlation of :math:`\log v_n` falls to :math:`1/e`. It is not estimated.
    alarm : float
        When the latest errors lean to one side by more than so many standard deviations, the filter doubts the level.
        So it follows an outbreak or a shift even if the history was calm. It is not estimated; ``math.inf`` lifts it.
    falls_only : bool
        Whether only a fall raises the alarm. That suits sales, where a rise is a promotion but an item may die.

    References
    ----------
    West, M., Harrison, P. J. and Migon, H. S. (1985). Dynamic generalized linear models and Bayesian forecasting.

    West, M. and Harrison, P. J. (1986). Monitoring and adaptation in Bayesian forecasting models.

    Examples
    --------
    >>> from trawlkit import Drift, ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(20), ExpTrawl(1), arrivals=Drift(variance=0.01, reversion=0, volatility=0))
    >>> round(float(model.forecast([20, 21, 19, 40, 43, 41, 44, 42], steps=1).mean))
    41
    """

    growth: bool = False
    variance: float | None = declared(NonNegative(unit=_UNITS["variance"]))
    reversion: float | None = declared(NonNegative(unit=_UNITS["reversion"]))
    growth_variance: float | None = declared(NonNegative(unit=_UNITS["growth_variance"]))
    damping: float | None = parameter(lower=0, upper=1)
    volatility: float | None = declared(NonNegative(unit=_UNITS["volatility"]))
    spell: float = attrs.field(default=10.0, kw_only=True, converter=as_float, validator=_require_positive)
    alarm: float = attrs.field(default=3.0, kw_only=True, converter=as_float, validator=_require_positive)
    falls_only: bool = attrs.field(default=False, kw_only=True)

    _prefix: ClassVar[str] = "drift_"

    def __attrs_post_init__(self) -> None:
        check_flags(growth=self.growth, falls_only=self.falls_only)
        if not self.growth and (idle := [name for name in _OF_GROWTH if getattr(self, name) is not None]):
            raise ModelError(f"{self.name} has no {idle[0]} without growth. Leave it out, or say growth=True.")

    def _changed_settings(self, names: list[str]) -> list[str]:
        fields = attrs.fields_dict(type(self))
        return [f"{name}={getattr(self, name)!r}" for name in names if getattr(self, name) != fields[name].default]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._changed_settings(list(attrs.fields_dict(type(self)))))})"

    @property
    def name(self) -> str:
        """The name that summaries show."""
        settings = ["growth"] * bool(self.growth) + self._changed_settings(["spell", "alarm", "falls_only"])
        return type(self).__name__ + (f"({', '.join(settings)})" if settings else "")

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        idle = [] if self.growth else [self._prefix + name for name in _OF_GROWTH]
        return {name: allowed for name, allowed in super().ranges.items() if name not in idle}

    def step(self) -> tuple[Any, Any]:
        """Return the transition and the covariance of the noise."""
        persistence = math.exp(-(self.reversion or 0.0))
        if not self.growth:
            return [[persistence]], [[self.variance]]
        return [[persistence, 1.0], [0.0, self.damping]], [[self.variance, 0.0], [0.0, self.growth_variance]]

    def changes_of_noise(self) -> Volatility:
        """Say how the size of the noise changes over time."""
        return Volatility(self.volatility or 0.0, math.exp(-1 / self.spell), self.alarm, not self.falls_only)

    def starting_values(self, mean: float, story: Story) -> Mapping[str, float]:
        """Start from a mild drift."""
        return self._prefixed(_STARTS)

    def vanishing_units(self, mean: float) -> Mapping[str, float]:
        """All but the damping may be zero, and that may come close."""
        return self._prefixed({name: 50 * unit for name, unit in _UNITS.items()} | {"damping": 1.0})

    def ceilings(self) -> Mapping[str, float]:
        """Hold back a wild volatility, and a growth that never fades."""
        return self._prefixed(_CEILINGS)

    def without_intervals(self) -> Mapping[str, str]:
        """In simulations, that of a volatility covered the truth two times in three."""
        reason = "Unless the data hold many wild and calm spells, an estimate above zero is often far too high."
        return {self._prefix + "volatility": reason}

    def quantities(self, data: Dataset) -> Quantities:
        """Return the standard deviation of the level's change in a step."""
        return {f"{self._prefix}sd": (math.sqrt(self.variance or 0.0), POSITIVE)}


@attrs.frozen(repr=False)
class SharedDrift(OfPanels, Drift):
    r"""One `Drift` for all the series of a panel, such as a market or a national epidemic.

    With :math:`c_n` for its level and :math:`\ell_{in}` for that of any `Drift` of series :math:`i`,

    .. math:: m_{in} = \exp(c_n + \ell_{in})

    The series are then correlated, so the intervals of their total are wider than independent ones would give. The
    filter's cost is linear in their number. The parameters are those of `Drift`.

    References
    ----------
    West, M., Harrison, P. J. and Migon, H. S. (1985). Dynamic generalized linear models and Bayesian forecasting.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, SharedDrift, TrawlModel
    >>> market = SharedDrift(variance=0.02, reversion=0.1, volatility=0)
    >>> stores = TrawlModel(Poisson(50), ExpTrawl(1), arrivals=market).simulate(500, rng=0, dt=1, series=2)
    >>> bool(stores.to_wide().corr().iloc[0, 1] > 0.7)
    True
    """

    is_shared: ClassVar[bool] = True
    _prefix: ClassVar[str] = "shared_"


@attrs.frozen(repr=False)
class Swings(_Prefixed):
    r"""Short-lived swings of the arrival rate, such as a promotion or a spell of weather brings.

    The multiplier of step :math:`n` is :math:`\exp(s_n)`, where :math:`s_n` is a Gaussian autoregression:

    .. math:: s_n = p\,s_{n - 1} + N(0, (1 - p^2)\,\mathrm{variance}), \qquad p = \mathrm{persistence}

    Beside a `Drift`, it takes up what passes within a few steps, and leaves the drift to follow what lasts. Forecasts
    then return to the recent level, and not to the mean of all the data.

    Parameters
    ----------
    variance : float, optional
        The variance of the log multiplier.
    persistence : float, optional
        Its correlation over one step. In a model both names begin with ``swing_``.

    References
    ----------
    Zeger, S. L. (1988). A regression model for time series of counts.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, Swings, TrawlModel
    >>> model = TrawlModel(Poisson(100), ExpTrawl(5), arrivals=Swings(0.1, 0.7))
    >>> [round(float(model.forecast([20, 21, 19, 20, 40], steps=steps).mean)) for steps in (1, 20)]
    [28, 21]
    """

    variance: float | None = declared(NonNegative(unit=_UNITS["variance"]))
    persistence: float | None = parameter(lower=0, upper=1)

    _prefix: ClassVar[str] = "swing_"

    def __repr__(self) -> str:
        return f"{self.name}(variance={self.variance}, persistence={self.persistence})"

    def step(self) -> tuple[Any, Any]:
        """Return the transition and the covariance of the noise."""
        persistence = self.persistence or 0.0
        return [[persistence]], [[(self.variance or 0.0) * (1 - persistence**2)]]

    def starting_values(self, mean: float, story: Story) -> Mapping[str, float]:
        """Start from swings of a fifth, which last for a few steps."""
        return self._prefixed({"variance": 0.04, "persistence": 0.6})

    def vanishing_units(self, mean: float) -> Mapping[str, float]:
        """The variance may be zero, and the persistence may come close."""
        return self._prefixed({"variance": 50 * _UNITS["variance"], "persistence": 1.0})

    def ceilings(self) -> Mapping[str, float]:
        """Leave what lasts to a drift."""
        return self._prefixed({"persistence": _CEILINGS["damping"]})


@attrs.frozen
class SharedShocks(OfPanels, _Prefixed):
    r"""A shock in each step that all the series of a panel share, as the weather or a month's working days bring.

    With :math:`c_n` for the level of any `SharedDrift`, the series have in common

    .. math:: m_n = \exp(c_n + e_n), \qquad e_n \sim N(0, \mathrm{variance})

    Many series show their common rate so clearly that what passes at once must be told from what lasts.

    Parameters
    ----------
    variance : float, optional
        In a model it is named ``shared_shock_variance``.

    References
    ----------
    Zeger, S. L. (1988). A regression model for time series of counts.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, SharedShocks, TrawlModel
    >>> stores = TrawlModel(Poisson(500), ExpTrawl(5), arrivals=SharedShocks(0.1)).simulate(300, rng=0, dt=1, series=2)
    >>> bool(stores.to_wide().corr().iloc[0, 1] > 0.8)
    True
    """

    variance: float | None = declared(NonNegative(unit=_UNITS["variance"]))

    is_shared: ClassVar[bool] = True
    _prefix: ClassVar[str] = "shared_shock_"

    def step(self) -> tuple[Any, Any]:
        """Return the transition and the covariance of the noise."""
        return [[0.0]], [[self.variance]]

    def starting_values(self, mean: float, story: Story) -> Mapping[str, float]:
        """Start from shocks as large as a mild drift's steps."""
        return self._prefixed({"variance": _STARTS["variance"]})

    def vanishing_units(self, mean: float) -> Mapping[str, float]:
        """The variance may be zero."""
        return self._prefixed({"variance": 50 * _UNITS["variance"]})
