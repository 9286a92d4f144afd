"""Inference by refitting: profiles, likelihood-ratio tests and the parametric bootstrap."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri

from trawlkit.arrays import Seed, check_count
from trawlkit.data.dataset import Dataset
from trawlkit.errors import ConvergenceWarning, DataError, ModelError, warn
from trawlkit.parallel import run_all
from trawlkit.results.estimate import Estimate, Settings
from trawlkit.states.counts import check_alpha

if TYPE_CHECKING:
    from trawlkit.model import Model


@attrs.frozen
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name : str
    statistic : float
    df : int or None
        The degrees of freedom of a chi-squared statistic.
    pvalue : float
    """

    name: str
    statistic: float
    df: int | None
    pvalue: float


@attrs.frozen(eq=False)
class Profile:
    """The likelihood along one parameter, maximised over the others.

    Attributes
    ----------
    name : str
    loglike : Series
        The profile log-likelihood by value of the parameter.
    cutoff : float
        The log-likelihood at the ends of the interval.
    interval : pair of float
        The likelihood-ratio interval. An end that the likelihood never falls to is the end of the range.
    """

    name: str
    loglike: pd.Series = attrs.field(repr=False)
    cutoff: float
    interval: tuple[float, float]


@attrs.frozen(eq=False, repr=False)
class Bootstrap:
    """Estimates from data simulated under a fitted model.

    Attributes
    ----------
    params : DataFrame
        A row of estimates for each draw whose fit converged, on a boundary or not.
    failures : tuple of str
        Why each of the other draws failed.
    """

    params: pd.DataFrame
    failures: tuple[str, ...]

    def __repr__(self) -> str:
        table = pd.concat([self.bse, self.conf_int()], axis=1)
        return f"Bootstrap of {len(self.params)} draws ({len(self.failures)} more failed)\n{table}"

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the estimates."""
        return self.params.std().rename("std err")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates."""
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals at the level 1 - `alpha`, in the columns ``lower`` and ``upper``."""
        check_alpha(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis(["lower", "upper"], axis=1)


def require_maximum(fit: Estimate, purpose: str) -> None:
    """Raise `ModelError` unless `llf` is the maximum of a likelihood."""
    if not (fit.is_maximum and fit.converged):
        cause = "did not converge" if fit.is_maximum else "does not maximise the likelihood of its data"
        raise ModelError(
            f"{purpose} needs a maximum, and this fit of {fit.model.name} {cause}. Refit by the default method."
        )


def require_comparable(first: Estimate, second: Estimate) -> None:
    """Raise `ModelError` unless two log-likelihoods are of the same data and of the same kind."""
    if first.likelihood != second.likelihood:
        raise ModelError(
            f"Likelihoods of different kinds cannot be compared: {first.model.name} has {first.likelihood!r} and "
            f"{second.model.name} has {second.likelihood!r}. Refit them with the same method, initial and lags."
        )
    pairs = list(zip(first.dataset, second.dataset, strict=False))
    same = len(first.dataset) == len(second.dataset) and first.dataset.is_events == second.dataset.is_events
    same = same and all(
        np.array_equal(a.values, b.values, equal_nan=True)
        and np.allclose(a.times - a.times[0], b.times - b.times[0], rtol=1e-12, atol=0)
        and math.isclose(a.duration, b.duration, rel_tol=1e-12)
        and (not first.likelihood.startswith("complete") or a.truth == b.truth)
        for a, b in pairs
    )
    if not same:
        raise ModelError(
            f"The fits of {first.model.name} and {second.model.name} are to different data, or count time in "
            "different units, so their likelihoods cannot be compared. Fit every model to the same data."
        )


def _refit(model: Model, data: Dataset, settings: Settings) -> Estimate:
    return model.estimator(settings.method).estimate(data, settings)


def _restricted(fit: Estimate, values: Mapping[str, float]) -> float:
    """Return the maximum of the likelihood with more parameters held."""
    for name in values:
        if name not in fit.space.ranges:
            raise ModelError(f"{name!r} is not a free parameter. Choose among: {', '.join(fit.space.ranges)}.")
    refit = _refit(fit.model, fit.dataset, attrs.evolve(fit.settings, fixed={**fit.settings.fixed, **values}))
    if not refit.converged:
        warn(
            f"The fit with {dict(values)} held did not converge, so its likelihood is too low.",
            ConvergenceWarning,
        )
    return refit.llf


def lr_test(fit: Estimate, null: Mapping[str, float] | Estimate) -> HypothesisTest:
    """Test fixed values or a nested fit."""
    require_maximum(fit, "A likelihood-ratio test")
    if fit.is_composite:
        raise ModelError(
            "A ratio of pairwise likelihoods is not chi-squared. Use conf_int, bootstrap, or CLAIC in compare."
        )
    if isinstance(null, Estimate):
        require_maximum(null, "A likelihood-ratio test")
        require_comparable(fit, null)
        restricted, df = null.llf, int(fit.df_model - null.df_model)
    else:
        restricted, df = _restricted(fit, dict(null.items())), len(null)
    statistic = 2 * (fit.llf - restricted)
    if df < 1 or statistic < -1e-3:
        raise ModelError(
            "The null is not nested in this fit: it must have fewer free parameters and no higher a likelihood. "
            "Call lr_test on the larger model, or rank the two with compare."
        )
    return HypothesisTest("Likelihood ratio", max(statistic, 0.0), df, float(chdtrc(df, max(statistic, 0.0))))


def profile(fit: Estimate, name: str, values: Any, alpha: float, n_jobs: int, progress: bool | None) -> Profile:
    """Profile the likelihood along one parameter."""
    from scipy.optimize import brentq

    require_maximum(fit, "A profile likelihood")
    check_alpha(alpha)
    _restricted(fit, {name: fit.model.params.get(name, 0.0)})
    allowed, estimate, error = fit.model.ranges[name], fit.model.params[name], fit.bse[name]
    centre, unit = allowed.to_line(estimate), min(error / allowed.slope(estimate), 2.0) if error > 0 else 2.0
    # A pairwise likelihood falls too fast, by the ratio of the sandwich variance to the plain one.
    inflation = 1.0
    if fit.is_composite and error > 0:
        inflation = (error / attrs.evolve(fit, score_variance=None).bse[name]) ** 2
    cutoff = float(fit.llf - inflation * chdtri(1, alpha) / 2)

    def excess(position: float) -> float:
        return _restricted(fit, {name: allowed.from_line(position)}) - cutoff

    ends = []
    for sign, end in ((-1, allowed.lower), (1, allowed.upper)):
        inner = centre
        for outer in centre + sign * unit * 2.5 * np.arange(1, 13):
            if excess(outer) < 0:
                end = allowed.from_line(brentq(excess, inner, outer, xtol=1e-6 * unit))
                break
            inner = outer
        ends.append(end)
    if values is None:
        low, high = (
            allowed.to_line(end) if end in allowed else centre + sign * 2 * unit
            for sign, end in zip((-1, 1), ends, strict=True)
        )
        values = [allowed.from_line(x) for x in np.linspace(1.25 * low - 0.25 * high, 1.25 * high - 0.25 * low, 25)]
    grid = np.ravel(values).astype(float)
    loglikes = run_all(_restricted, [(fit, {name: value}) for value in grid.tolist()], n_jobs, progress, "profile")
    return Profile(name, pd.Series(loglikes, pd.Index(grid, name=name), name="loglike"), cutoff, (ends[0], ends[1]))


def _one_draw(model: Model, designs: list[Any], settings: Settings, rng: np.random.Generator) -> Any:
    """Simulate data with the given windows and gaps, and return its estimates or why there are none."""
    parts = []
    for design in designs:
        if isinstance(design, float):
            parts.append(model.simulate(design, rng))  # type: ignore[attr-defined]
        else:
            grid = design.steps * design.dt
            path = model.simulate(float(grid[-1] - grid[0] + design.dt), rng)  # type: ignore[attr-defined]
            values = path.values[path.rows_at(grid - grid[0])]
            parts.append(design.replace(values=np.where(np.isnan(design.values), np.nan, values)))
    try:
        refit = _refit(model, Dataset(tuple(parts), True), settings)
    except (DataError, ModelError) as error:
        return str(error)
    return refit.model.params if refit.converged else "The fit did not converge."


def bootstrap(fit: Estimate, draws: int, rng: Seed, n_jobs: int, progress: bool | None) -> Bootstrap:
    """Refit data simulated from the fitted model."""
    check_count("draws", draws, 2)
    data = fit.dataset
    designs = [part.duration for part in data if part.duration] if data.is_events else list(data)
    tasks = [(fit.model, designs, fit.settings, own) for own in np.random.default_rng(rng).spawn(draws)]
    answers = run_all(_one_draw, tasks, n_jobs, progress, "bootstrap")
    failures = tuple(answer for answer in answers if isinstance(answer, str))
    if len(failures) > draws - 2:
        raise ModelError(f"{len(failures)} of {draws} bootstrap fits failed. The first: {failures[0]}")
    if failures:
        message = f"{len(failures)} of {draws} bootstrap fits failed and are left out. The first: {failures[0]}"
        warn(message, ConvergenceWarning)
    return Bootstrap(pd.DataFrame([answer for answer in answers if isinstance(answer, dict)]), failures)
