"""Likelihood-ratio and Wald tests, and which likelihoods can be compared at all."""

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, stdtr, stdtrit

from trawlkit.activity.stateful import of_arrivals, rates_in
from trawlkit.common.arrays import TINY, Floats, check_alpha
from trawlkit.common.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    LimitError,
    ModelError,
    message_of,
    warn,
)
from trawlkit.common.habits import explaining_keywords
from trawlkit.common.newton import MAX_STEP
from trawlkit.common.parameters import Range, Space
from trawlkit.estimation.cautions import NO_SIMULATIONS, advice_without_correction
from trawlkit.estimation.correction import Root, Simulations, corrected_root, is_biased
from trawlkit.estimation.estimate import BETWEEN_BASES, Estimate
from trawlkit.process import Process
from trawlkit.results.nesting import match, off_boundaries, typical_member
from trawlkit.results.profiles import inflation_of, refit_with, require_maximum
from trawlkit.results.restrictions import REDUNDANT, Restriction, fit_under, jacobian_of, read_restrictions
from trawlkit.results.summary import show_pvalue

#: No data can tell this position, in logs or logits, from the end of a range.
_AS_GOOD_AS_THE_END = 30.0
#: A parameter that may be zero is so within this position.
_AT_ZERO = 0.01
#: An exact null may come out higher by the first, through the fits' tolerance. A gain under the second is none.
_TOLERATED_LOSS = 5e-4
_NO_GAIN = 1e-6
#: Differences give derivatives to far better than this share, so what is closer than it is equal.
_REDUNDANT = 1e-7


@attrs.frozen
class HypothesisTest:
    r"""The outcome of a test.

    For `TrawlResults.lr_test` the statistic compares the maxima without and with the restriction:

    .. math:: 2\,(\hat\ell - \hat\ell_0)

    Attributes
    ----------
    name : str
    statistic : float
    df : int or None
        The degrees of freedom of a chi-squared statistic.
    pvalue : float

    References
    ----------
    Self, S. G. and Liang, K. Y. (1987). Asymptotic properties of maximum likelihood estimators and likelihood ratio
    tests under nonstandard conditions.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> results = model.fit(model.simulate(500, rng=1))
    >>> test = results.lr_test({"phi": 0.4})
    >>> test.df, test.pvalue < 0.01
    (1, True)
    """

    name: str
    statistic: float
    df: int | None
    pvalue: float = attrs.field(repr=lambda pvalue: str(pvalue) if np.ndim(pvalue) else show_pvalue(pvalue))


def _what_it_is_of(fit: Estimate) -> str:
    """Return the kind of a fit's likelihood, without how it was computed."""
    return fit.likelihood.removeprefix(fit.accuracy).replace("first price", "first value")


def warn_of_mixed_accuracy(fits: Iterable[Estimate]) -> None:
    """Warn if approximate likelihoods are set beside simulated ones, which are higher for the same model."""
    if {"approximate", "simulated"} <= {fit.accuracy for fit in fits}:
        warn(
            "Some of these likelihoods are approximate and others simulated. For one model the approximate is the "
            "lower, so the comparison leans against it. Refit them with one method.",
            DataWarning,
        )


def require_comparable(first: Estimate, second: Estimate) -> None:
    """Raise `ModelError` unless two log-likelihoods are of the same data and of the same kind."""
    if math.isnan(first.llf + second.llf):
        raise ModelError("A fit with an infinite precision has no log-likelihood. Refit it without that option.")
    if _what_it_is_of(first) != _what_it_is_of(second):
        raise ModelError(
            f"Likelihoods of different kinds cannot be compared: {first.model.name} has {first.likelihood!r} and "
            f"{second.model.name} has {second.likelihood!r}. Refit them with the same method, initial and lags."
        )
    same = first.dataset.is_like(second.dataset)
    if same and first.computes in ("counts", "lifetimes"):
        same = all(a.truth == b.truth for a, b in zip(first.dataset, second.dataset, strict=True))
    if not same:
        raise ModelError(
            f"The fits of {first.model.name} and {second.model.name} are to different data, or count time in "
            "different units, so their likelihoods cannot be compared. Fit every model to the same data."
        )


def _by_position(fit: Estimate, moves: Floats, which: Any = slice(None)) -> Floats:
    """Convert small moves of some free parameters to moves of their positions; none for one that is at zero."""
    slopes = fit._space.slopes(fit.model)[which]
    return np.divide(moves, slopes, out=np.zeros(len(moves)), where=slopes != 0)


def _slope_under(fit: Estimate, values: Mapping[str, float]) -> Floats:
    """Return that gradient when parameters are held at `values`, for a quadratic log-likelihood."""
    assert fit.information is not None
    held = [list(fit._space.ranges).index(name) for name in values]
    moves = np.array([value - fit.model.params[name] for name, value in values.items()])
    slope = np.zeros(len(fit._space.ranges))
    slope[held] = np.linalg.pinv(fit.information.inverse[np.ix_(held, held)]) @ _by_position(fit, moves, held)
    return slope * ~fit.information.undetermined


class _Null(NamedTuple):
    """A null hypothesis: its fit (None if it rules the data out), and how it lies in the larger model."""

    fit: Estimate | None
    df: int
    slope: Floats
    is_on_boundary: bool
    #: The parameters that have no effect under it.
    idle: Collection[str] = ()
    #: Its free parameters, if they are not simply those of its fit.
    space: Space | None = None


def _null_of_values(fit: Estimate, values: dict[str, float]) -> _Null:
    inside = {name: _just_inside(fit, name, value) for name, value in values.items()}
    try:
        restricted = refit_with(fit, inside)
    except DataError:
        restricted = None
    is_on_boundary = inside != values
    # A parameter that means nothing under the null, as the memory of no feedback does, is one more that the fit has.
    idle = {name for name in restricted.boundary if name not in values} if restricted and is_on_boundary else set()
    idle &= {
        name
        for rate in rates_in(fit.model.arrivals)
        if any(f"arrivals.{own}" in values for own in rate.ranges)
        for name in of_arrivals(rate.ranges)
    }
    return _Null(restricted, len(values) + len(idle), _slope_under(fit, inside), is_on_boundary, idle)


def _null_of_restrictions(fit: Estimate, restrictions: list[Restriction]) -> _Null:
    """Hold the parameters that are given values, and then tie the others together."""
    ties = [one for one in restrictions if not one.as_value()]
    values = {name: value for one in restrictions for name, value in one.as_value().items()}
    if len(values) + len(ties) < len(restrictions):
        raise ModelError("Two restrictions give a value to the same parameter. Leave one out.")
    held = _null_of_values(fit, values) if values else _Null(fit, 0, np.zeros(0), False)
    if not ties or held.fit is None:
        return held._replace(df=held.df + len(ties))
    restricted, space = fit_under(held.fit, ties, off_boundaries(held.fit))
    slope = _slope_at(fit, restricted.model)
    return held._replace(fit=restricted, df=held.df + len(ties), slope=slope, space=space)


def _slope_at(fit: Estimate, model: Process) -> Floats:
    """Return the gradient at another model of the fit's family, for a quadratic log-likelihood."""
    assert fit.information is not None
    moves = np.array([model.params[name] - fit.model.params[name] for name in fit._space.ranges])
    return fit.information.matrix @ np.clip(_by_position(fit, moves), -MAX_STEP, MAX_STEP)


def _just_inside(fit: Estimate, name: str, value: float) -> float:
    """Replace an end of a parameter's range by a value that no data can tell from it."""
    allowed = fit.model.ranges.get(name, Range())
    if value not in (allowed.lower, allowed.upper) or math.isinf(value) or name in fit.model.trawl_names.values():
        return value
    if value == 0 and allowed.upper == math.inf:
        return TINY
    return allowed.from_line(-_AS_GOOD_AS_THE_END if value == allowed.lower else _AS_GOOD_AS_THE_END)


def _null_of_fit(fit: Estimate, null: Estimate) -> _Null:
    require_maximum(null, "A likelihood-ratio test")
    require_comparable(fit, null)
    warn_of_mixed_accuracy([fit, null])
    df = int(fit.df_model - null.df_model)
    if null.model.is_stationary != fit.model.is_stationary:
        raise ModelError("The two models draw the first hidden counts differently, so neither is nested. Use compare.")
    has_its_rates = all(
        of_arrivals(rate.ranges).keys() <= fit.model.ranges.keys() for rate in rates_in(null.model.arrivals)
    )
    if df < 1 or not has_its_rates or (maximum := match(fit, typical_member(null))) is None:
        held = [f" with {other.settings.fixed} fixed" if other.settings.fixed else "" for other in (null, fit)]
        raise ModelError(
            f"The null is not nested in this fit: {null.model.name}{held[0]} is not a special case, with fewer free "
            f"parameters, of {fit.model.name}{held[1]}. Call lr_test on the larger model, or rank the two with compare."
        )
    assert fit.information is not None
    if (null.model.name, null.model.ranges) == (fit.model.name, fit.model.ranges):
        held_values = {name: null.model.params[name] for name in fit._space.ranges if name in null.settings.fixed}
        slope = _slope_under(fit, held_values)
    else:
        slope = _slope_at(fit, fit._space.at((match(fit, null.model) or maximum).position))
    at_zero = fit._space.is_folded & (np.abs(maximum.position) < _AT_ZERO)
    return _Null(null, df, slope, bool((maximum.information.undetermined | at_zero).any()))


def _tail(statistic: float, df: int, df_resid: float) -> float:
    """Return the chance of exceeding a statistic: chi-squared, or Hotelling's T² if the variance is estimated."""
    if df == 0:
        return float(statistic <= 0)
    if df_resid == math.inf:
        return float(chdtrc(df, statistic))
    return float(fdtrc(df, df_resid - df + 1, statistic * (df_resid - df + 1) / (df * df_resid)))


def _corrected_root(fit: Estimate, nested: _Null, gain: float, inflation: float) -> Root | None:
    """Return the signed root of the ratio by simulations of the null, if the likelihood is biased there."""
    engine = fit._engine()
    null = nested.fit
    if not (null and fit.is_approximate and null.is_approximate and is_biased(engine, null.model)):
        return None
    least_variance = 2 * gain * inflation if fit.robust_covariance else 0.0
    try:
        return corrected_root(Simulations(engine), fit.model, nested.space or null._space, gain, least_variance)
    except LimitError as error:
        warn(NO_SIMULATIONS + message_of(error) + advice_without_correction(fit.model, fit.dataset), ConvergenceWarning)
        return None


def lr_test(fit: Estimate, null: Any) -> HypothesisTest:
    """Test a restriction by the likelihood ratio.

    Parameters
    ----------
    null : str, list of str, mapping or TrawlResults
        Restrictions as for `wald_test`, or a fit to the same data of a model nested in this one. The null may lie on
        a boundary, as ``{"nu_minus": 0}`` does. After `robust`, the ratio is scaled by the sandwich. Where the
        likelihood is approximate, it is set beside the ratios of exact simulations of the null.
    """
    fit = fit._at_maximum()
    require_maximum(fit, "A likelihood-ratio test")
    if fit.is_composite:
        raise ModelError(
            "A ratio of composite likelihoods is not chi-squared. "
            "Use wald_test, conf_int, bootstrap, or CLAIC in compare."
        )
    require_comparable(fit, fit)
    if isinstance(null, Estimate):
        nested = _null_of_fit(fit, null._at_maximum())
    elif hasattr(null, "items") and len(null):
        nested = _null_of_values(fit, dict(null.items()))
    else:
        nested = _null_of_restrictions(fit, read_restrictions(null, fit.model.params))
    if fit.robust_covariance:
        _require_enough_df(fit, nested.df)

    gain = math.inf if nested.fit is None else fit.llf - nested.fit.llf
    noise = math.hypot(fit.llf_error, nested.fit.llf_error if nested.fit else 0.0)
    slack = BETWEEN_BASES if fit.is_approximate and isinstance(null, Estimate) else _TOLERATED_LOSS
    if gain < -slack - 4 * noise:
        raise ModelError(
            f"The null's log-likelihood is {-gain:.3g} higher, so this fit is only a local maximum. "
            "Refit it from other starting values."
        )
    if nested.fit is not None and (
        lost := [name for name in nested.fit.boundary if name not in (*fit.boundary, *nested.idle)]
    ):
        warn(
            f"Under the null the data do not determine {', '.join(lost)}, so the p-value is only approximate.",
            BoundaryWarning,
        )
    inflation = inflation_of(fit, nested.slope)
    statistic = 2 * gain / inflation if gain > _NO_GAIN else 0.0
    remarks = ["Likelihood ratio"]
    if statistic and (root := _corrected_root(fit, nested, gain, inflation)):
        statistic = 0.0 if nested.is_on_boundary and root.value < 0 else float(root.value**2)
        noise = abs(root.value) * root.error
        remarks.append("corrected by simulation")
    df_resid = fit.robust_covariance.df if fit.robust_covariance else math.inf
    # On a boundary half of all estimates satisfy one restriction by themselves (Self and Liang, 1987).
    pvalues = [_tail(statistic, df, df_resid) for df in range(nested.df - nested.is_on_boundary, nested.df + 1)]
    if fit.cov_type == "sandwich":
        remarks.append("scaled by the sandwich")
    if nested.is_on_boundary:
        remarks.append("null on a boundary")
    if noise:
        remarks.append(f"Monte Carlo error {2 * noise:.2g}")
    return HypothesisTest(", ".join(remarks), statistic, nested.df, float(np.mean(pvalues)))


class _Effects(NamedTuple):
    """Some restrictions at the estimates: their texts, their effects, their gaps, and the covariance of those."""

    texts: list[str]
    effects: Floats
    gaps: Floats
    covariance: Floats


def _effects(fit: Estimate, restrictions: Any) -> _Effects:
    """Apply the delta method to some restrictions, under a fit that needs no correction."""
    if fit.information is None:
        raise ModelError("A Wald test needs a restriction, and standard errors. Fit by the default method.")
    params = fit.model.params
    equations = read_restrictions(restrictions, params)
    gaps = np.array([equation.gap(params) for equation in equations])
    slopes = jacobian_of(equations, params, params)
    if not (np.isfinite(gaps).all() and np.isfinite(slopes).all()):
        raise ModelError("A restriction is not a finite number at the estimates. Write it with no division by zero.")
    covariance = fit.cov_params().to_numpy()
    is_used = slopes.any(axis=0)
    if stuck := [name for name, is_so in zip(params, is_used & ~(np.diag(covariance) > 0), strict=True) if is_so]:
        raise ModelError(
            f"There is no standard error for {', '.join(stuck)}, being fixed or on a boundary, and so no Wald test. "
            "Test the other parameters, or use compare."
        )
    for equation in equations:
        for name, value in equation.as_value().items():
            _require_inside(fit, name, value)
    variance = slopes[:, is_used] @ covariance[np.ix_(is_used, is_used)] @ slopes[:, is_used].T
    if not (np.diag(variance) > 0).all():
        raise ModelError(REDUNDANT)
    return _Effects([one.text for one in equations], gaps + [one.target for one in equations], gaps, variance)


@explaining_keywords
def wald_test(fit: Estimate, restrictions: Any) -> HypothesisTest:
    """Test some restrictions together, by how far the estimates are from them in standard errors. Nothing is refitted.

    Parameters
    ----------
    restrictions : str, list of str, mapping, array or pair of arrays
        Equations such as ``"nu_plus = nu_minus"``, which may be joined by commas; values by name; or a matrix R, or
        (R, q), for ``R @ params = q``. They must lie inside the parameters' ranges.
    """
    fit = fit._corrected()
    _, _, gaps, variance = _effects(fit, restrictions)
    deviations = np.sqrt(np.diag(variance))
    if np.linalg.eigvalsh(variance / np.outer(deviations, deviations))[0] < _REDUNDANT:
        raise ModelError(REDUNDANT)
    _require_enough_df(fit, len(gaps))
    statistic = float(gaps @ np.linalg.solve(variance, gaps))
    return HypothesisTest("Wald", statistic, len(gaps), _tail(statistic, len(gaps), fit.error_df))


@attrs.frozen(eq=False)
class TTest(HypothesisTest):
    r"""The outcome of `TrawlResults.t_test`. Its numbers are floats for one restriction, and arrays for several.

    A restriction is brought to the form :math:`g(\theta) = q`, with any constant on the right. Its statistic is

    .. math:: \left(g(\hat\theta) - q\right) / \mathrm{se}\left(g(\hat\theta)\right)

    Attributes
    ----------
    effect, sd : float or ndarray
        The estimate of g, and its standard error by the delta method.

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Skellam, TrawlModel
    >>> model = TrawlModel(Skellam(2, 1), ExpTrawl(0.5))
    >>> test = model.fit(model.simulate(500, rng=1)).t_test("nu_plus = nu_minus")
    >>> round(test.effect), test.pvalue < 0.001
    (1, True)
    """

    effect: Any
    sd: Any
    _texts: list[str] = attrs.field(repr=False)
    _error_df: float = attrs.field(repr=False)

    @property
    def tvalue(self) -> Any:
        """The `statistic`, under the name that statsmodels gives it."""
        return self.statistic

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``lower`` and the ``upper`` end of an interval for each effect, at the level 1 - `alpha`."""
        check_alpha(alpha)
        reach = np.ravel(self.sd) * stdtrit(self._error_df, 1 - alpha / 2)
        return pd.DataFrame({"lower": self.effect - reach, "upper": self.effect + reach}, self._texts)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a row for each restriction, with its effect, its test and its interval."""
        columns = {"effect": self.effect, "std err": self.sd, "statistic": self.statistic, "pvalue": self.pvalue}
        return self.conf_int(alpha).assign(**columns)[[*columns, "lower", "upper"]]


@explaining_keywords
def t_test(fit: Estimate, restrictions: Any) -> TTest:
    """Test each of some restrictions by itself, with a statistic that has a sign. They are as for `wald_test`."""
    fit = fit._corrected()
    texts, effects, gaps, variance = _effects(fit, restrictions)
    errors = np.sqrt(np.diag(variance))
    df = fit.error_df
    columns = [gaps / errors, 2 * stdtr(df, -np.abs(gaps / errors)), effects, errors]
    numbers: list[Any] = [column.item() for column in columns] if len(texts) == 1 else columns
    statistic, pvalue, effect, sd = numbers
    name, whole_df = ("z", None) if df == math.inf else ("t", round(df))
    return TTest(name, statistic, whole_df, pvalue, effect, sd, texts, df)


def _require_inside(fit: Estimate, name: str, value: float) -> None:
    allowed = fit.model.ranges[name]
    margin = _REDUNDANT * abs(fit.model.params[name])
    if not allowed.lower + margin < value < allowed.upper - margin:
        other = "independence_test" if name == "common" else "compare" if fit.is_composite else "lr_test"
        raise ModelError(
            f"The restriction puts {name} at or beyond an end of its range, where a Wald test is not valid. "
            f"Use {other}."
        )


def _require_enough_df(fit: Estimate, restrictions: int) -> None:
    if restrictions >= fit.error_df + 1:
        raise ModelError(
            f"The covariance has only {fit.error_df:g} degrees of freedom, too few to test {restrictions} restrictions "
            "at once. Test fewer at a time."
        )
