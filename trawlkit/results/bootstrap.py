"""Inference from data that are simulated like those of the fit: the parametric bootstrap, and removing a bias."""

import math
from typing import Any, TypeVar

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Seed, check_alpha, check_count
from trawlkit.common.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    LimitError,
    ModelError,
    message_of,
    warn,
)
from trawlkit.common.parallel import run_all
from trawlkit.common.parameters import NonNegative, Parametric, Range
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import JointData
from trawlkit.estimation.cautions import UNSETTLED, advice_without_correction
from trawlkit.estimation.estimate import Estimate, Settings
from trawlkit.estimation.joint import estimate_jointly
from trawlkit.estimation.methods import estimate
from trawlkit.results.profiles import require_maximum
from trawlkit.simulation.windows import simulate_like

# A parameter counts as near a boundary if more than this share of the draws end there.
_NEAR = 0.02
#: A correction is taken to be linear over so many standard errors.
_MOST_ERRORS = 4.0


@attrs.frozen(eq=False, repr=False)
class Bootstrap:
    r"""Estimates from data simulated under a fitted model.

    With :math:`g` the log or the logit, and :math:`q` the quantiles of :math:`g` of the draws, the basic interval for
    :math:`g(\theta)` is

    .. math:: \left[2g(\hat\theta) - q_{1 - \alpha/2},\; 2g(\hat\theta) - q_{\alpha/2}\right]

    Attributes
    ----------
    params : DataFrame
        A row of estimates for each draw whose fit converged, on a boundary or not.
    failures : tuple of str
        Why each of the other draws failed.
    model : TrawlModel or FleetingPriceModel
        The fitted model that the data were simulated from.
    boundary : tuple of str
        The parameters that the fit has on a boundary. The bootstrap is not valid for them, so they get NaN.
    near_boundary : tuple of str
        The others that more than 2% of the draws have on a boundary.

    References
    ----------
    Davison, A. C. and Hinkley, D. V. (1997). Bootstrap methods and their application.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> results = model.fit(model.simulate(500, rng=1))
    >>> results.bootstrap(20, rng=1).params.shape  # use hundreds of draws
    (20, 2)
    """

    params: pd.DataFrame
    failures: tuple[str, ...]
    model: Parametric | None = None
    boundary: tuple[str, ...] = ()
    near_boundary: tuple[str, ...] = ()

    def __repr__(self) -> str:
        table = pd.concat([self.bse, self.conf_int()], axis=1)
        return f"Bootstrap of {len(self.params)} draws ({len(self.failures)} more failed)\n{table}"

    @property
    def _valid(self) -> pd.DataFrame:
        return self.params.assign(**dict.fromkeys(self.boundary, math.nan))

    @property
    def bse(self) -> pd.Series:
        """The standard deviations of the estimates."""
        return self._valid.std().rename("std err")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the estimates."""
        return self._valid.cov()

    def conf_int(self, alpha: float = 0.05, method: str = "basic") -> pd.DataFrame:
        """Return confidence intervals, in the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha : float
            One less the confidence level.
        method : {"basic", "percentile"}
            "percentile" gives the quantiles of the draws, which doubles any bias of the estimator. "basic" reflects
            them about the estimate, in logs or logits, which removes it. A boundary has no finite reflection,
            so the parameters in `near_boundary` always get percentile intervals.
        """
        check_alpha(alpha)
        if method not in ("basic", "percentile"):
            raise ModelError(f'The method must be "basic" or "percentile", not {method!r}.')
        table = self._valid.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis(["lower", "upper"], axis=1)
        if method == "basic" and self.model is not None:
            for name in table.index.difference([*self.boundary, *self.near_boundary]):
                centre = self.model.params[name]
                allowed = self.model.ranges[name]
                table.loc[name] = [_reflected(end, centre, allowed) for end in table.loc[name].iloc[::-1]]
        return table


def _reflected(value: float, centre: float, allowed: Range) -> float:
    if allowed.is_unbounded or value == centre:
        return 2 * centre - value
    return allowed.limited(2 * allowed.to_line(centre) - allowed.to_line(value))


def _one_draw(process: Any, data: Dataset, settings: Settings, rng: np.random.Generator) -> Any:
    """Simulate data like these. Return their estimates and those on a boundary, or why there are none."""
    try:
        simulated = simulate_like(process, data, rng)
        if isinstance(simulated, JointData):
            refit = estimate_jointly(process, simulated, settings, False)
        else:
            refit = estimate(process, simulated, settings)
    except (DataError, ModelError) as error:
        return str(error)
    return (refit.model.params, refit.boundary) if refit.converged else "The fit did not converge."


def _corrected_like(fit: Estimate, params: dict[str, float]) -> dict[str, float]:
    """Correct the maximum of a draw, as that of the data was. A parameter that ran far off is kept from the others."""
    assert fit.correction is not None
    offsets = fit._offsets()
    own = offsets.of(fit.model._replace(params))
    reach = _MOST_ERRORS * np.sqrt(np.diag(fit.correction.spread))
    response = (fit.correction.slope - np.eye(len(own))) @ own.clip(-reach, reach)
    return dict(offsets.model_at(fit.correction.offsets + own + response).params)


def bootstrap(
    fit: Estimate, draws: int = 200, *, rng: Seed = None, n_jobs: int | None = 1, progress: bool | None = None
) -> Bootstrap:
    """Simulate data like these from the fitted model, many times, and refit each.

    Under an approximate likelihood the corrected model is simulated, and each refit is corrected as the fit was.

    Parameters
    ----------
    draws : int
        How many times.
    rng : int or Generator, optional
        The source of randomness.
    n_jobs, progress
        As for `TrawlModel.fit`. The workers share the draws.
    """
    check_count("draws", draws, 2)
    fit = fit._corrected() if fit._is_biased else fit
    settings = attrs.evolve(fit.settings, precision=math.inf)  # only the estimates are needed
    tasks = [(fit.model, fit.dataset.windows(), settings, stream) for stream in np.random.default_rng(rng).spawn(draws)]
    answers = run_all(_one_draw, tasks, n_jobs, progress, "bootstrap")
    failures = tuple(answer for answer in answers if isinstance(answer, str))
    if len(failures) > draws - 2:
        raise ModelError(f"{len(failures)} of {draws} bootstrap fits failed. The first: {failures[0]}")
    if failures:
        message = f"{len(failures)} of {draws} bootstrap fits failed and are left out. The first: {failures[0]}"
        warn(message, ConvergenceWarning)
    params, boundaries = zip(*(answer for answer in answers if not isinstance(answer, str)), strict=True)
    if fit.correction and fit.is_debiased:
        params = tuple(_corrected_like(fit, own) for own in params)
    shares = {name: np.mean([name in names for names in boundaries]) for name in fit._space.ranges}
    near = tuple(name for name, share in shares.items() if share > _NEAR and name not in fit.boundary)
    # Zero is an ordinary value for a parameter whose range includes it.
    ordinary = {name for name, allowed in fit.model.ranges.items() if isinstance(allowed, NonNegative)}
    if stuck := [name for name in fit.boundary if name not in ordinary]:
        warn(
            f"The bootstrap is not valid for an estimate on a boundary, so it gives no error for "
            f"{', '.join(stuck)}. results.profile({stuck[0]!r}) gives a one-sided interval.",
            BoundaryWarning,
        )
    if close := [name for name in near if name not in ordinary]:
        warn(
            f"Some draws ran to a boundary: {', '.join(f'{name} in {shares[name]:.0%}' for name in close)}. Their "
            "standard deviations mean little, and their intervals are percentile intervals.",
            BoundaryWarning,
        )
    return Bootstrap(pd.DataFrame(params), failures, fit.model, fit.boundary, near)


Fit = TypeVar("Fit", bound=Estimate)


def debiased(
    fit: Fit, rng: Seed = None, *, draws: int = 200, n_jobs: int | None = 1, progress: bool | None = None
) -> Fit:
    """Return the same fit with the corrected estimates in place of those of the approximate maximum.

    Intervals and tests allow for the bias without this call, and the summary shows the corrected estimates. This makes
    them the `params`, and takes more simulations. For forecasts the original fit is as good, since it was tuned to the
    filter that makes them. A fit with no such bias is returned as it is.

    Parameters
    ----------
    rng : int or Generator, optional
        The source of randomness. By default it is derived from the data, so that a call repeats.
    draws : int
        The number of simulations near the answer. Each estimate's `mc_error` is about its standard error over √draws.
    n_jobs, progress
        As for `TrawlModel.fit`. The workers share the draws.

    Warns
    -----
    ConvergenceWarning
        If the correction does not settle. The results are then not `converged`.
    """
    check_count("draws", draws, 16)
    if not fit._is_biased:
        return fit
    require_maximum(fit, "Removing the bias")
    try:
        correction = fit._simulated_correction(draws, rng, n_jobs, progress)
    except LimitError as error:
        cause = "Removing the bias needs simulations of the fit. " + message_of(error)
        raise LimitError(cause + advice_without_correction(fit.model, fit.dataset)) from None
    corrected = fit._corrected_by(correction)
    if not correction.has_settled:
        corrected = attrs.evolve(corrected, converged=False)
        warn(UNSETTLED + advice_without_correction(fit.model, fit.dataset), ConvergenceWarning)
    return attrs.evolve(corrected, llf=fit._engine().loglike(corrected.model))
