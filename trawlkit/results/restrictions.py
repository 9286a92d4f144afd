"""Restrictions on the parameters: reading them from text, and maximising the likelihood under them.

Text is parsed into numbers, parameters and arithmetic. It is never evaluated as Python.
"""

import ast
import copy
import itertools
import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from trawlkit.common.arrays import TINY, Floats
from trawlkit.common.errors import ConvergenceWarning, ModelError, warn
from trawlkit.common.newton import Surface, climb
from trawlkit.common.parameters import Space
from trawlkit.engines.interface import Scores
from trawlkit.estimation.estimate import Estimate

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_SIGNS = {ast.UAdd: 1, ast.USub: -1, ast.Add: 1, ast.Sub: -1}
#: The imaginary step that gives derivatives with no cancellation.
_COMPLEX_STEP = 1e-30
#: No restriction that a person writes is longer, and one that is could exhaust the parser.
_MOST_OPERATORS = 200


class Restriction(NamedTuple):
    """An equation: some function of the parameters, its `effect`, equals a `target`."""

    text: str
    names: Sequence[str]
    effect: Callable[[Mapping[str, Any]], Any]
    target: float

    def gap(self, params: Mapping[str, Any]) -> Any:
        """Return the effect less the target."""
        with np.errstate(all="ignore"):
            return self.effect(params) - self.target

    def slope(self, params: Mapping[str, float], name: str) -> float:
        """Return the derivative of the effect by one parameter."""
        return float(np.imag(self.gap({**params, name: params[name] + 1j * _COMPLEX_STEP}))) / _COMPLEX_STEP

    def as_value(self) -> dict[str, float]:
        """Return the value that it gives one parameter, if that is all it says, and it is linear."""
        if len(self.names) != 1:
            return {}
        (name,) = self.names
        with np.errstate(all="ignore"):
            at_zero, at_one, at_two = (self.effect({name: value}) for value in (0.0, 1.0, 2.0))
        is_linear = at_zero == 0 and at_one and at_two == 2 * at_one
        return {name: float(self.target / at_one)} if is_linear else {}


def _terms(node: ast.expr, sign: int) -> list[tuple[int, ast.expr]]:
    """Take a sum apart."""
    match node:
        case ast.BinOp(first, ast.Add() | ast.Sub() as operation, second):
            return _terms(first, sign) + _terms(second, sign * _SIGNS[type(operation)])
    return [(sign, node)]


def _equations(text: str, names: list[str]) -> list[Restriction]:
    """Read one equation, or a chain such as ``a = b = c``. With no equals sign, the other side is 0."""
    problem = ModelError(
        f'Cannot read the restriction {text!r}. Write an equation such as "{names[0]} = 2 * {names[-1]}", with '
        f"numbers, + - * / ** and these parameters: {', '.join(names)}."
    )
    # A name such as beta[price=high] is no Python, so each gives way to one that is.
    aliases = {f"_{position}": name for position, name in enumerate(names)}
    pattern = rf"(?<![\w.])({'|'.join(map(re.escape, sorted(names, key=len, reverse=True)))})(?![\w.\[])"
    aliased = re.sub(pattern, lambda found: f"_{names.index(found[1])}", text)
    if "_" in re.sub(pattern, "", text) or "#" in aliased or len(re.findall(r"[-+*/(]", aliased)) > _MOST_OPERATORS:
        raise problem

    def value_of(node: ast.expr, params: Mapping[str, Any]) -> Any:
        match node:
            case ast.Constant(int(number) | float(number)):
                return np.float64(number)
            case ast.Name(alias) if alias in aliases:
                return np.asarray(params[aliases[alias]])[()]
            case ast.UnaryOp(ast.UAdd() | ast.USub() as operation, operand):
                return _SIGNS[type(operation)] * value_of(operand, params)
            case ast.BinOp(first, operation, second) if type(operation) in _ARITHMETIC:
                return _ARITHMETIC[type(operation)](value_of(first, params), value_of(second, params))
        raise problem

    def names_in(node: ast.expr) -> list[str]:
        return [aliases[inner.id] for inner in ast.walk(node) if isinstance(inner, ast.Name)]

    def equation(left: ast.expr, right: ast.expr) -> Restriction:
        terms = _terms(left, 1) + _terms(right, -1)
        variable = [(sign, node) for sign, node in terms if names_in(node)]
        target = -sum(sign * value_of(node, {}) for sign, node in terms if not names_in(node))
        used = list(dict.fromkeys(name for _, node in variable for name in names_in(node)))
        if not np.isfinite(target):
            raise problem
        return Restriction(
            text.strip(), used, lambda params: sum(sign * value_of(node, params) for sign, node in variable), target + 0
        )

    texts = re.split("==?", aliased if "=" in aliased else f"{aliased} = 0")
    try:
        sides = [ast.parse(side.strip(), mode="eval").body for side in texts]
        with np.errstate(all="ignore"):
            for side in sides:
                value_of(side, dict.fromkeys(names, 1.0))
            return list(itertools.starmap(equation, itertools.pairwise(sides)))
    except (SyntaxError, ValueError, OverflowError):
        raise problem from None


def _as_texts(restrictions: Any, names: list[str]) -> list[str]:
    if isinstance(restrictions, str):
        return re.split(r",(?![^\[]*\])", restrictions)
    try:
        if hasattr(restrictions, "items"):
            return [f"{name} = {float(value)!r}" for name, value in restrictions.items()]
        if all(isinstance(item, str) for item in restrictions):
            return [text for item in restrictions for text in _as_texts(item, names)]
        matrix, targets = restrictions if isinstance(restrictions, tuple) else (restrictions, 0.0)
        rows = np.atleast_2d(np.asarray(matrix, dtype=float)).tolist()
        sums = [" + ".join(f"{r!r} * {name}" for r, name in zip(row, names, strict=True) if r) for row in rows]
        pairs = zip(sums, np.broadcast_to(np.ravel(targets), len(rows)), strict=True)
        return [f"{left} = {float(right)!r}" for left, right in pairs]
    except (TypeError, ValueError):
        return []


def read_restrictions(restrictions: Any, names: Collection[str]) -> list[Restriction]:
    """Read text, a list of texts, values by name, or a matrix R or a pair (R, q) that stand for R θ = q."""
    known = list(names)
    texts = _as_texts(restrictions, known)
    if not texts:
        raise ModelError(
            f'A test needs a restriction: text such as "{known[0]} = 2 * {known[-1]}", values by name, or a matrix '
            f"with a column for each of {', '.join(known)}. It was given {restrictions!r}."
        )
    return [equation for text in texts for equation in _equations(text, known)]


def jacobian_of(restrictions: Sequence[Restriction], params: Mapping[str, float], names: Collection[str]) -> Floats:
    """Return the derivatives of the effects, with a row for each restriction and a column for each name."""
    rows = [[one.slope(params, name) if name in one.names else 0.0 for name in names] for one in restrictions]
    return np.reshape(rows, (len(restrictions), len(names)))


# The maximum under restrictions that tie parameters together.

#: Newton's method takes at most so many steps. It has arrived once they are this short, in logs or logits.
_MOST_STEPS = 60
_ARRIVED = 1e-11
#: Restrictions are independent if their gradients, at unit length, span every direction by this much.
_INDEPENDENT = 1e-7
#: A search for the null may stop this far short of its maximum.
_TOLERANCE = 1e-6
REDUNDANT = "Some restriction says nothing of the parameters, or follows from the others. Leave it out."


def _nearest(space: Space, start: Floats, restrictions: Sequence[Restriction], covariance: Floats) -> Any:
    """Return a model that obeys the restrictions, by Newton steps that are short in the metric of a covariance."""
    position = start
    for _ in range(_MOST_STEPS):
        model = space.at(position)
        gaps = np.array([one.gap(model.params) for one in restrictions])
        slopes = jacobian_of(restrictions, model.params, space.ranges) * space.slopes(model)
        lengths = np.linalg.norm(slopes, axis=1)
        if not (np.isfinite([gaps, lengths]).all() and lengths.all()):
            break
        slopes = slopes / lengths[:, None]
        step = -covariance @ slopes.T @ np.linalg.pinv(slopes @ covariance @ slopes.T) @ (gaps / lengths)
        if np.abs(gaps / lengths).max() < _ARRIVED:
            return model
        position = position + step / max(np.abs(step).max(), 1.0)
        position = np.where(space.is_folded, np.abs(position), position)
    texts = ", ".join(dict.fromkeys(one.text for one in restrictions))
    raise ModelError(
        f"No values inside the ranges of the parameters were found that obey {texts!r}. Check it. If it puts some "
        'parameters on a boundary, give each its value, as in "a = 0, b = 0".'
    )


class TiedSpace(Space):
    """The parameters that stay free when each restriction is solved for one of the others."""

    def __init__(self, template: Any, fixed: Collection[str], restrictions: Sequence[Restriction]) -> None:
        from scipy.linalg import qr

        whole = Space(template, fixed)
        slopes = jacobian_of(restrictions, template.params, whole.ranges) * whole.slopes(template)
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + TINY
        if np.linalg.matrix_rank(slopes, _INDEPENDENT) < len(restrictions):
            raise ModelError(REDUNDANT)
        pivots = qr(slopes, pivoting=True)[2][: len(restrictions)]
        self._dependent = [list(whole.ranges)[pivot] for pivot in pivots]
        self._restrictions = restrictions
        super().__init__(template, [*fixed, *self._dependent])

    def at(self, position: Floats) -> Any:
        return self.obeying(super().at(position))

    def obeying(self, value: Any) -> Any:
        """Solve for the dependent parameters."""
        dependent = Space(value, set(value.ranges) - set(self._dependent))
        return _nearest(dependent, dependent.origin, self._restrictions, np.eye(len(self._dependent)))

    def own_scores(self, value: Any, scores: Mapping[str, Any]) -> Mapping[str, Any]:
        """Add what each free parameter does through the dependent ones, by the implicit function theorem."""
        of_dependent, of_free = (
            jacobian_of(self._restrictions, value.params, names) for names in (self._dependent, self.ranges)
        )
        through = -np.linalg.solve(of_dependent, of_free).T @ np.array([scores[name] for name in self._dependent])
        return {name: scores[name] + extra for name, extra in zip(self.ranges, through, strict=True)}


def fit_under(fit: Estimate, restrictions: Sequence[Restriction], start: Floats) -> tuple[Estimate, TiedSpace]:
    """Maximise under some restrictions, from a position. Return the fit, and the space of what is left free."""
    if fit.is_simulated:
        raise ModelError(
            "A simulated likelihood is too noisy to maximise under an equation in several parameters. Use wald_test."
        )
    if not all(set(one.names) & fit._space.ranges.keys() for one in restrictions):
        raise ModelError(REDUNDANT)
    assert fit.information is not None
    is_stuck = np.isin(list(fit._space.ranges), fit.boundary)
    covariance = fit.information.inverse * np.outer(~is_stuck, ~is_stuck) + np.diag(is_stuck)
    space = TiedSpace(_nearest(fit._space, start, restrictions, covariance), fit.settings.fixed, restrictions)
    engine = fit._engine()

    def score(model: Any) -> tuple[float, Mapping[str, float]]:
        assert isinstance(engine, Scores)
        loglike, scores = engine.score(model)
        return loglike, space.own_scores(model, scores)

    surface = Surface(space, engine.loglike, engine.terms, score if isinstance(engine, Scores) else None)
    surface.noise = engine.surface(fit._space).noise
    maximum = climb(surface, space.origin, _TOLERANCE, fit.settings.max_iter)
    if not maximum.converged:
        warn("The fit under the restrictions did not converge, so the p-value may be too small.", ConvergenceWarning)
    at_maximum = copy.copy(space)
    at_maximum.template = model = space.at(maximum.position)
    boundary = [name for name, is_flat in zip(space.ranges, maximum.information.undetermined, strict=True) if is_flat]
    return attrs.evolve(fit, model=model, llf=engine.loglike(model), boundary=boundary), at_maximum
