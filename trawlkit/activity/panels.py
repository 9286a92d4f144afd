"""The factors of the arrivals that tell the series of a panel apart."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.base import Activity, Quantities, factors_in
from trawlkit.activity.covariates import Covariates, usable_centres
from trawlkit.activity.curves import Coefficients, as_coefficients
from trawlkit.activity.holidays import Holidays
from trawlkit.activity.seasonal import Seasonal
from trawlkit.activity.stateful import StatefulRate
from trawlkit.common.arrays import Bools, Floats
from trawlkit.common.errors import DataWarning, ModelError, option, warn
from trawlkit.common.parameters import POSITIVE, Linear, NonNegative, Range, as_float, declared, parameter
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.keys import as_text, say_keys

#: What can differ between the series.
VARYING = ("level", "dispersion", "season", "covariates", "volatility")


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
    if not given or any(name not in VARYING for name in given):
        choices = ", ".join(f'"{name}"' for name in VARYING)
        raise ModelError(option("varying") + f" takes one of {choices}, or a list of those, not {names!r}.")
    return tuple(name for name in VARYING if name in given)


#: A value for every season or covariate, or a value for each by its label.
ByLabel = float | tuple[tuple[str, float | None], ...] | None


def _as_by_label(given: Any) -> ByLabel:
    if not isinstance(given, Mapping | tuple):
        return as_float(given)
    return tuple((str(label), as_float(value)) for label, value in dict(given).items())


def _for_labels(given: ByLabel, labels: list[str]) -> ByLabel:
    """Give each label its value. Until there are any labels, a value for all is kept."""
    if isinstance(given, tuple):
        return tuple((label, dict(given).get(label)) for label in labels)
    return tuple((label, given) for label in labels) or given


def _as_texts(keys: Any) -> tuple[str, ...]:
    if not pd.api.types.is_list_like(keys):
        raise ModelError(f"outlying takes a list of keys, such as [{keys!r}].")
    return tuple(map(as_text, keys))


#: For each field of `Varying` that has a parameter: what must vary, and the value from which a search starts.
_FIELDS = {
    "level_variance": ("level", 0.25),
    "dispersion_variance": ("dispersion", 0.25),
    "correlation": ("dispersion", 0.0),
    "season_variance": ("season", 0.01),
    "season_smoothness": ("season", 1.0),
    "covariate_variance": ("covariates", 0.01),
    "volatility_variance": ("volatility", 0.3),
}
_BY_LABEL = ("season_variance", "season_smoothness", "covariate_variance")
#: Under about this variance, the differences between the series' coefficients hardly matter.
_UNIT_OF_COEFFICIENTS = 1e-3
#: At this smoothness the second harmonic has under 2% of the variance of the first.
_SMOOTHEST = 6.0
#: At this variance the largest of a hundred series is a billion times the smallest.
_WIDEST_LEVELS = 16.0


@attrs.frozen(repr=False)
class Varying(OfPanels):
    r"""What differs at random between the series of a panel. ``varying=`` adds it to a model.

    The level :math:`u_i` multiplies the arrivals that feedback does not bring. The dispersion :math:`d_i` multiplies
    the variance beyond Poisson's, with the mean held. The model's other parameters are those of the median series.

    .. math:: (\log u_i, \log d_i) \sim N(0, \Sigma)

    A series' own coefficients of a season or of a covariate are the model's plus independent normal variables. Its
    volatility is a log-normal factor on the noise of its `Drift` and on the variance of its `Shocks`. The filter learns
    those in one pass. Beside a hidden rate it learns the level in that way too: the level then multiplies all the
    arrivals, and is independent of the dispersion.

    Parameters
    ----------
    what : {"level", "dispersion", "season", "covariates", "volatility"} or list of those
        What differs. The dispersion can under `NegativeBinomial`, and under `Poisson` with `Shocks`.
    level_variance, dispersion_variance, volatility_variance : float, optional
        The variances of the logarithms.
    correlation : float, optional
        That of the logs of the level and the dispersion, if both vary.
    season_variance, season_smoothness : float or dict by period, optional
        The coefficients of harmonic :math:`k` have the variance ``season_variance / k ** season_smoothness``.
    covariate_variance : float or dict by name, optional
        The variance of a coefficient.
    outlying : list of keys, optional
        Series that may have much more or less of a season than the others, or none. If the season varies, each of
        them has the log of each shared season times a factor of its own, which is :math:`N(1, 1)`.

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
    volatility_variance: float | None = declared(NonNegative())
    season_variance: ByLabel = attrs.field(default=None, kw_only=True, converter=_as_by_label)
    season_smoothness: ByLabel = attrs.field(default=None, kw_only=True, converter=_as_by_label)
    covariate_variance: ByLabel = attrs.field(default=None, kw_only=True, converter=_as_by_label)
    outlying: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=_as_texts)

    # What `among` learns from the other factors of the arrivals

    #: Whether the level is a coefficient in the filter's state, and is not integrated out by quadrature.
    has_hidden_level: bool = attrs.field(default=False, kw_only=True, eq=False)
    #: The size of a coefficient that moves the log rate by about 1, for each covariate.
    _units: tuple[float, ...] = attrs.field(default=(), kw_only=True, eq=False)

    def __attrs_post_init__(self) -> None:
        for field, (needs, _) in _FIELDS.items():
            is_idle = needs not in self.what or (field == "correlation" and len(self.integrated) < 2)
            if is_idle and getattr(self, field) is not None:
                advice = "both the level and the dispersion vary, with no hidden rate"
                advice = advice if field == "correlation" else f"the {needs} vary"
                raise ModelError(f"{self.name} has no {field}. Leave it out, or let {advice}.")
        if self.outlying and "season" not in self.what:
            raise ModelError(f"{self.name} has no outlying series. Leave them out, or let the season vary.")
        for name, value in self._labelled().items():
            NonNegative().check(name, value)

    def __repr__(self) -> str:
        values = {field: getattr(self, field) for field in _FIELDS}
        values = {field: dict(value) if isinstance(value, tuple) else value for field, value in values.items()}
        values["outlying"] = list(self.outlying)
        given = "".join(f", {field}={value!r}" for field, value in values.items() if value not in (None, {}, []))
        return f"Varying({list(self.what)}{given})"

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild it."""
        return {"what": self.what, "outlying": self.outlying} | {field: getattr(self, field) for field in _FIELDS}

    @property
    def name(self) -> str:
        """The name that summaries show."""
        outlying = f"; {len(self.outlying):,} outlying" if self.outlying else ""
        return f"Varying({', '.join(self.what)}{outlying})"

    @property
    def integrated(self) -> tuple[str, ...]:
        """What is integrated out by quadrature."""
        by_quadrature = ("dispersion",) if self.has_hidden_level else ("level", "dispersion")
        return tuple(name for name in self.what if name in by_quadrature)

    @property
    def is_hidden(self) -> bool:
        """Whether the filter learns any of it."""
        return self.what != self.integrated

    def regressors(self, factors: Sequence[Activity]) -> list[Any]:
        """Return the factors of which each series has its own coefficients, in the order of those."""
        kinds: list[type] = [Seasonal] if "season" in self.what else []
        kinds += [Covariates, Holidays, PanelCovariates] if "covariates" in self.what else []
        return [factor for kind in kinds for factor in factors if isinstance(factor, kind)]

    def among(self, factors: Sequence[Activity]) -> Self:
        """Take a parameter for each season and covariate, and let the level join any hidden state."""
        regressors = self.regressors(factors)
        seasons = [factor for factor in regressors if isinstance(factor, Seasonal)]
        covariates = [factor for factor in regressors if not isinstance(factor, Seasonal)]
        rates = [factor for factor in factors if isinstance(factor, StatefulRate)]
        # Under feedback, a level in the state would also multiply what the counts bring.
        has_feedback = any(rate.gain_parameter for rate in rates)
        has_state = any(rate.is_hidden for rate in rates) or (bool(regressors) and not has_feedback)
        with_overtones = [season.label for season in seasons if season.harmonics > 1]
        fields: dict[str, Any] = {
            "season_variance": _for_labels(self.season_variance, [season.label for season in seasons]),
            "season_smoothness": _for_labels(self.season_smoothness, with_overtones),
            "covariate_variance": _for_labels(self.covariate_variance, [n for one in covariates for n in one.names]),
            "has_hidden_level": has_state and "level" in self.what,
        }
        units = tuple(allowed.unit for factor in covariates for allowed in factor.ranges.values())
        is_settled = units == self._units and all(getattr(self, field) == value for field, value in fields.items())
        return self if is_settled else attrs.evolve(self, units=units, **fields)

    def warn_of_lacking(self, keys: pd.Index) -> None:
        """Warn of outlying series that are not among the keys of a user's panel."""
        if self.outlying and (lacking := sorted({*self.outlying} - {*map(as_text, keys)})):
            warn(f"The panel has no key {say_keys(lacking)} to treat as outlying. Check the spelling.", DataWarning)

    def _labelled(self) -> dict[str, float | None]:
        """Return the parameters of the seasons and the covariates."""
        pairs = {field: getattr(self, field) for field in _BY_LABEL if isinstance(getattr(self, field), tuple)}
        return {f"{field}[{label}]": value for field, by_label in pairs.items() for label, value in by_label}

    def _squared_units(self) -> dict[str, float]:
        """Return the factor by which the scale of each covariate multiplies the variance of its coefficient."""
        names = [name for name in self._labelled() if name.startswith("covariate_variance")]
        return {name: unit**2 for name, unit in zip(names, self._units, strict=False)}

    @property
    def ranges(self) -> Mapping[str, Range]:
        """The range of each parameter, by name."""
        names = [f"{name}_variance" for name in self.what]
        if len(self.integrated) > 1:
            names.append("correlation")
        ranges = {name: allowed for name, allowed in super().ranges.items() if name in names}
        squared_units = self._squared_units()
        for name in self._labelled():
            unit = 1.0 if name.startswith("season_smoothness") else _UNIT_OF_COEFFICIENTS
            ranges[name] = NonNegative(unit=unit * squared_units.get(name, 1.0))
        return ranges

    @property
    def params(self) -> dict[str, Any]:
        """The value of each parameter by name, None where it is unset."""
        labelled = self._labelled()
        return {name: labelled[name] if name in labelled else getattr(self, name) for name in self.ranges}

    def _replace(self, params: Mapping[str, float | None]) -> Self:
        fields: dict[str, Any] = {name: params[name] for name in self.ranges if name in params and name in _FIELDS}
        for field in _BY_LABEL:
            if isinstance(pairs := getattr(self, field), tuple):
                fields[field] = tuple((label, params.get(f"{field}[{label}]", value)) for label, value in pairs)
        return attrs.evolve(self, **fields)

    def ceilings(self) -> Mapping[str, float]:
        """Where only the first harmonic varies, the smoothness would run off for ever. So can a hidden level's law."""
        found = {name: _SMOOTHEST for name in self._labelled() if name.startswith("season_smoothness")}
        return found | ({"level_variance": _WIDEST_LEVELS} if self.has_hidden_level else {})

    @property
    def loadings(self) -> Floats:
        """The matrix that turns independent standard normals into the logs of the level and of the dispersion.

        It has a column for each that is `integrated`.
        """
        level = 0.0 if self.has_hidden_level else math.sqrt(self.level_variance or 0.0)
        dispersion = math.sqrt(self.dispersion_variance or 0.0)
        if len(self.integrated) < 2:
            return np.array([[level], [dispersion]])[:, : len(self.integrated)]
        correlation = self.params["correlation"]
        return np.array([[level, 0.0], [dispersion * correlation, dispersion * math.sqrt(1 - correlation**2)]])

    def coefficient_variances(self, factors: Sequence[Activity]) -> Floats:
        """Return the variance of any hidden level, and then of each coefficient of the `regressors`."""
        params = self.params
        variances = [params["level_variance"]] if self.has_hidden_level else []
        for factor in self.regressors(factors):
            if isinstance(factor, Seasonal):
                harmonics = 1.0 + np.arange(len(factor.coefficients)) // 2
                smoothness = params.get(f"season_smoothness[{factor.label}]", 0.0)
                variances += list(params[f"season_variance[{factor.label}]"] * harmonics**-smoothness)
            else:
                variances += [params[f"covariate_variance[{name}]"] for name in factor.names]
        return np.array(variances, dtype=float)

    def outlying_directions(self, factors: Sequence[Activity]) -> Floats:
        """Return, in a row for each season, what one more of it adds to the coefficients of an outlying series."""
        regressors = self.regressors(factors)
        first = int(self.has_hidden_level)
        seasons = [factor for factor in regressors if self.outlying and isinstance(factor, Seasonal)]
        directions = np.zeros((len(seasons), first + sum(len(factor.coefficients) for factor in regressors)))
        for direction, season in zip(directions, seasons, strict=True):
            direction[first : first + len(season.coefficients)] = season.coefficients
            first += len(season.coefficients)
        return directions

    def starting_values(self) -> dict[str, float]:
        """Start from levels and dispersions that differ by about a half, and from coefficients that differ little."""
        squared_units = self._squared_units()
        return {name: _FIELDS[name.partition("[")[0]][1] * squared_units.get(name, 1.0) for name in self.ranges}

    def started(self, data: Dataset) -> Self:
        """Give a starting value to each parameter that has none."""
        return self._started(self.starting_values())

    def quantities(self, data: Dataset) -> Quantities:
        """Return the standard deviation that each variance stands for."""
        variances = {name: value for name, value in self.params.items() if "_variance" in name}
        return {name.replace("_variance", "_sd", 1): (math.sqrt(value), POSITIVE) for name, value in variances.items()}


def outlying_among(arrivals: Activity | None, keys: pd.Index) -> Bools:
    """Tell which of some series are outlying."""
    named = [key for factor in factors_in(arrivals) if isinstance(factor, Varying) for key in factor.outlying]
    return np.asarray(keys.map(as_text).isin(named)) if named else np.zeros(len(keys), dtype=bool)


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
