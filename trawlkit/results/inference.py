"""Likelihood-ratio and Wald tests, and which likelihoods can be compared at all."""

import ast
import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy.special import chdtrc, fdtrc

from trawlkit.activity.base import Calendar, Curve
from trawlkit.activity.schedule import SelfExciting, excitation_of
from trawlkit.activity.stateful import of_arrivals, rates_in
from trawlkit.common.arrays import TINY, Floats, central_differences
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
from trawlkit.common.newton import MAX_STEP, Maximum, Surface, climb
from trawlkit.common.parameters import Range
from trawlkit.estimation.correction import Root, Simulations, corrected_root, is_biased
from trawlkit.estimation.estimate import BETWEEN_BASES, NO_SIMULATIONS, Estimate, advice_without_correction
from trawlkit.process import Process
from trawlkit.results.profiles import inflation_of, refit_with, require_maximum
from trawlkit.results.summary import show_pvalue

# Whether one model is a special case of another, found numerically so that it serves users' classes too.
#
# A typical member of the smaller family is matched by a member of the larger, as closely as its free parameters allow.
# The smaller is nested if the match is exact, and lies on a boundary if the match is only reached in a limit.

# The match is weighed as if this many events had been seen, so that a loss under 1 is a difference under 1e-4.
_EVENTS = 1e8


class _ActivityFeatures:
    """The curves of either of two models at some times of the data, and the excitation that outlasts some lags."""

    def __init__(self, fit: Estimate, target: Process) -> None:
        models = (fit.model, target)
        series = fit.dataset.parts[:: len(fit.dataset) // 10 + 1]
        clocks = [excitation_of(model.clock) for model in models]
        self._lags = np.array([scale for clock in clocks if clock for scale in clock.timescales])
        self._gap = fit.dataset.duration / max(fit.nobs, 1)
        self._curves = {}
        shares = np.arange(1, 401 // len(series)) * (math.sqrt(5) - 1) / 2 % 1  # spread evenly over any period
        for model, slot in itertools.product(models, ("clock", "arrivals")):
            self._curves[tuple(model.ranges), slot] = [
                Curve(getattr(model, slot), calendar, calendar.start + shares * calendar.duration)
                for calendar in map(Calendar.of, series)
            ]

    def __call__(self, model: Process) -> Floats:
        logs = [
            curve.log(getattr(model, slot)) / 20
            for slot in ("clock", "arrivals")
            for curve in self._curves[tuple(model.ranges), slot]
        ]
        clock = excitation_of(model.clock) or SelfExciting()
        outlasting = np.exp(-np.divide.outer(self._lags, clock.timescales)) @ np.array(clock.weights, dtype=float)
        return np.concatenate([*logs, outlasting / self._gap])


def match(fit: Estimate, target: Process) -> Maximum | None:
    """Return where `target` lies among the free parameters of `fit`, or None if it is not among its models."""
    total = target.basis.checked_total()
    area = target.trawl.area()
    sizes = target.basis.sizes_within(target.basis.reach(1e-10 * total))
    lags = area * np.geomspace(0.01, 10, 10)

    activities = _ActivityFeatures(fit, target)

    def features(model: Process) -> Floats:
        rates = model.basis.checked_rates(sizes) / total
        lifetimes = model.trawl.checked_overlap(lags) / area
        shares = [model.basis.checked_total() / total, model.permanent_share]
        return np.concatenate([rates, lifetimes, shares, activities(model)])

    wanted = features(target)
    space = fit._space
    surface = Surface(space, lambda model: -_EVENTS * float(np.sum((features(model) - wanted) ** 2)), 0.0)
    for start in (space.origin, _inside(fit)):
        maximum = climb(surface, start, 1e-6)
        if surface.value(maximum.position) > -1:
            return maximum
    return None


def typical_member(fit: Estimate) -> Process:
    """Return a model of the fit's family with no special values, as an estimate on a boundary would have."""
    return fit._space.at(_inside(fit) + 0.3 * np.sin(1 + np.arange(len(fit._space.ranges))))


def _inside(fit: Estimate) -> Floats:
    """Return the position of the estimates, with any that are on a boundary moved to the middle of their range."""
    return np.where([name in fit.boundary for name in fit._space.ranges], 0.0, fit._space.origin)


#: No data can tell this position, in logs or logits, from the end of a range.
_AS_GOOD_AS_THE_END = 30.0
#: A parameter that may be zero is so within this position.
_AT_ZERO = 0.01
#: An exact null may come out higher by the first, through the fits' tolerance. A gain under the second is none.
_TOLERATED_LOSS = 5e-4
_NO_GAIN = 1e-6
#: Differences give derivatives to far better than this share, so what is closer than it is equal.
_REDUNDANT = 1e-7
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}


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
    pvalue: float = attrs.field(repr=show_pvalue)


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
        there = fit._space.at((match(fit, null.model) or maximum).position)
        moves = np.array([there.params[name] - fit.model.params[name] for name in fit._space.ranges])
        slope = fit.information.matrix @ np.clip(_by_position(fit, moves), -MAX_STEP, MAX_STEP)
    at_zero = fit._space.is_folded & (np.abs(maximum.position) < _AT_ZERO)
    return _Null(null, df, slope, bool((maximum.information.undetermined | at_zero).any()))


def _tail(statistic: float, df: int, df_resid: float) -> float:
    """Return the chance of exceeding a statistic: chi-squared, or Hotelling's T² if the variance is estimated."""
    if df == 0:
        return float(statistic <= 0)
    if df_resid == math.inf:
        return float(chdtrc(df, statistic))
    return float(fdtrc(df, df_resid - df + 1, statistic * (df_resid - df + 1) / (df * df_resid)))


def _corrected_root(fit: Estimate, null: Estimate, gain: float, inflation: float) -> Root | None:
    """Return the signed root of the ratio by simulations of the null, if the likelihood is biased there."""
    engine = fit._engine()
    if not (fit.is_approximate and null.is_approximate and is_biased(engine, null.model)):
        return None
    least_variance = 2 * gain * inflation if fit.robust_covariance else 0.0
    try:
        return corrected_root(Simulations(engine), fit.model, null._space, gain, least_variance)
    except LimitError as error:
        warn(NO_SIMULATIONS + message_of(error) + advice_without_correction(fit.dataset), ConvergenceWarning)
        return None


def lr_test(fit: Estimate, null: Mapping[str, float] | Estimate) -> HypothesisTest:
    """Test a restriction by the likelihood ratio.

    Parameters
    ----------
    null : mapping or TrawlResults
        Values of some parameters, or a fit to the same data of a model nested in this one. The null may lie on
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
        raise ModelError(f'The null must be values by name, such as {{"phi": 0.03}}, or a fit, not {null!r}.')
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
    if statistic and nested.fit and (root := _corrected_root(fit, nested.fit, gain, inflation)):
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


def _restriction(text: str, names: list[str]) -> Callable[[Floats], float]:
    """Read an equation in some parameters. Return the difference of its sides, as a function of their values."""
    by_length = sorted(names, key=len, reverse=True)
    pattern = rf"(?<![\w.])({'|'.join(map(re.escape, by_length))})(?![\w.\[])"
    left, equals, right = re.sub(pattern, lambda found: f"_{names.index(found[1])}", text).partition("=")
    problem = ModelError(
        f'Cannot read the restriction {text!r}. Write an equation such as "{names[0]} = 2 * {names[-1]}", with '
        f"numbers, + - * / and these parameters: {', '.join(names)}."
    )

    def value_of(node: ast.expr, values: Floats) -> float:
        match node:
            case ast.Constant(int(number) | float(number)):
                return np.float64(number)
            case ast.Name(name) if name in [f"_{position}" for position in range(len(names))]:
                return values[int(name[1:])]
            case ast.UnaryOp(ast.USub(), operand):
                return -value_of(operand, values)
            case ast.BinOp(first, operation, second) if type(operation) in _ARITHMETIC:
                return _ARITHMETIC[type(operation)](value_of(first, values), value_of(second, values))
        raise problem

    try:
        tree = ast.parse(f"({left}) - ({right.removeprefix('=') if equals else 0})", mode="eval").body
    except (SyntaxError, ValueError):
        raise problem from None
    return functools.partial(value_of, tree)


def wald_test(fit: Estimate, restrictions: str | Sequence[str] | Mapping[str, float]) -> HypothesisTest:
    """Test some restrictions by how far the estimates are from them, in standard errors. Nothing is refitted.

    Parameters
    ----------
    restrictions : str, list of str or mapping
        Equations such as ``"nu_plus = nu_minus"``, which may be joined by commas; or values by name. They must lie
        inside the parameters' ranges.
    """
    names = list(fit.model.params)
    if isinstance(restrictions, Mapping):
        restrictions = [f"{name} = {float(value)!r}" for name, value in restrictions.items()]
    texts = re.split(r",(?![^\[]*\])", restrictions) if isinstance(restrictions, str) else list(restrictions)
    if fit.information is None or not texts:
        raise ModelError("A Wald test needs a restriction, and standard errors. Fit by the default method.")
    fit = fit._corrected()
    equations = [_restriction(text, names) for text in texts]
    values = fit.params.to_numpy()
    covariance = fit.cov_params().to_numpy()
    errors = np.sqrt(np.diag(covariance))
    scales = np.where(errors > 0, errors, np.abs(values) + 1)
    with np.errstate(all="ignore"):
        gaps = np.array([equation(values) for equation in equations])
        slopes = central_differences(lambda moves: [one(values + scales * moves) for one in equations], 0 * values)
        slopes = slopes / scales[:, None]

    is_used = slopes.any(axis=1)
    if stuck := [name for name, is_stuck in zip(names, is_used & ~(errors > 0), strict=True) if is_stuck]:
        raise ModelError(
            f"There is no standard error for {', '.join(stuck)}, being fixed or on a boundary, and so no Wald test. "
            "Test the other parameters, or use compare."
        )
    for gap, slope in zip(gaps, slopes.T, strict=True):
        if np.count_nonzero(slope) == 1:
            position = int(np.flatnonzero(slope)[0])
            _require_inside(fit, names[position], values[position] - gap / slope[position])
    variance = slopes[is_used].T @ covariance[np.ix_(is_used, is_used)] @ slopes[is_used]
    deviations = np.sqrt(np.diag(variance))
    if not (deviations > 0).all() or np.linalg.eigvalsh(variance / np.outer(deviations, deviations))[0] < _REDUNDANT:
        raise ModelError("Some restriction says nothing of the parameters, or follows from the others. Leave it out.")
    _require_enough_df(fit, len(gaps))
    statistic = float(gaps @ np.linalg.solve(variance, gaps))
    return HypothesisTest("Wald", statistic, len(gaps), _tail(statistic, len(gaps), fit.error_df))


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
