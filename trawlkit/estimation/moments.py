"""The method of moments for sampled series, which also starts the other estimators for them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np

from trawlkit.arrays import Floats, Ints, check_count
from trawlkit.bases.base import LevyBasis
from trawlkit.data.dataset import Dataset
from trawlkit.errors import DataError, ModelError
from trawlkit.estimation.criteria import Criterion, PairwiseLikelihood
from trawlkit.estimation.estimator import Estimator, Outcome, Problem
from trawlkit.estimation.starts import given
from trawlkit.messages import remedy
from trawlkit.newton import Summit, Surface, climb
from trawlkit.parameters import Space
from trawlkit.results.estimate import Settings
from trawlkit.trawls.base import Trawl

if TYPE_CHECKING:
    from trawlkit.model import Model

DEFAULT_LAGS = 10
# A fit that only supplies starting values stops early, before it can run to a boundary.
_ROUGH = 0.05
_MOST_SUGGESTED = 8


def _least_squares(
    candidates: list[Any], held: Collection[str], errors: Callable[[Any], Floats], count: int, tol: float
) -> tuple[Any, Summit]:
    """Minimise the squared `errors`, each of variance about 1 / `count`, from the best of the candidates."""
    space = Space(candidates[0], held)
    surface = Surface(space, lambda value: -0.5 * count * float(np.sum(errors(value) ** 2)), 0.0)
    best = max((space.position(candidate) for candidate in candidates), key=surface.value)
    errors(space.at(best))  # if none of them is valid, this says why
    summit = climb(surface, best, tol)
    return space.at(summit.position), summit


def _match_acf(trawl: Trawl, data: Dataset, lags: int, held: Collection[str], tol: float) -> tuple[Trawl, Summit]:
    steps = np.arange(1, lags + 1)
    acf = data.acf(steps)
    times, acf = steps[~np.isnan(acf)] * data.dt, acf[~np.isnan(acf)]
    if not len(acf):
        raise DataError(f"There are too few points: no two values are within {lags} steps. Use a longer series.")
    if tol == _ROUGH:  # keep a start from a series with no correlation inside the range
        acf[0] = np.clip(acf[0], 0.05, 0.999)
    last = int(np.argmax(np.append(acf[:-1] < 0.4, True)))
    timescale = times[last] / -math.log(np.clip(acf[last], 0.02, 0.99))
    return _least_squares(trawl.starts(timescale), held, lambda own: own.acf(times) - acf, data.nobs, tol)


def _match_marginal(
    basis: LevyBasis, area: float, data: Dataset, held: Collection[str], tol: float
) -> tuple[LevyBasis, Summit]:
    """Match as many cumulants as there are free parameters. Beyond four, match the frequencies too."""
    (levels, shares), (mean, variance) = data.marginal, data.moments()
    third, fourth = (shares @ (levels - mean) ** order for order in (3, 4))
    cumulants, orders = np.array([mean, variance, third, fourth - 3 * variance**2]), np.arange(1, 5)
    free = len(Space(basis, held).ranges)
    # The next cumulant has a token weight, for a basis such as a symmetric one whose mean is fixed.
    weights = np.where(orders <= free, 1.0, 1e-4) / np.sqrt(np.cumprod(orders) * variance**orders)
    used = orders[: min(max(free, 2), 4)]

    def errors(own: LevyBasis) -> Floats:
        gaps = (area * np.array([own.moment(int(order)) for order in used]) - cumulants[used - 1]) * weights[used - 1]
        return gaps if free <= 4 else np.append(gaps, (np.exp(own.logpmf(levels, area)) - shares) / np.sqrt(shares))

    return _least_squares([basis_from_changes(basis, area, data, given(basis))], held, errors, data.nobs, tol)


def basis_from_changes(basis: LevyBasis, area: float, data: Dataset, held: Collection[str]) -> LevyBasis:
    """Make small sizes as common as changes of those sizes are, at the scale that gives the data's variance."""
    sizes = next(found for power in range(3, 62) if len(found := basis.sizes_within(2**power)))
    changes, frequencies = data.jump_counts
    counts = 1 / np.abs(sizes) ** 3.0 + (np.abs(sizes)[:, None] == np.abs(changes)) @ frequencies
    return basis.maximise(sizes, 1e3 * counts, 1e3 * area * float(counts @ sizes**2.0) / data.moments()[1], held)


def match_moments(
    model: Model, data: Dataset, lags: int, held: Collection[str], tol: float
) -> tuple[Model, list[Summit]]:
    """Fit the trawl to the autocorrelation, then the basis to the marginal law."""
    held_of_trawl = [name for name, alias in model.trawl_names.items() if alias in held]
    trawl, by_acf = _match_acf(model.trawl, data, lags, held_of_trawl, tol)
    basis, by_marginal = _match_marginal(model.basis, trawl.area(), data, held, tol)
    return attrs.evolve(model, basis=basis, trawl=trawl), [by_marginal, by_acf]


@attrs.frozen
class SampledEstimator(Estimator):
    """An estimator for sampled series."""

    for_events: ClassVar[bool] = False

    def _start(self, model: Model, data: Dataset, settings: Settings) -> Model:
        if len(given(model)) == len(model.params):
            return model
        return match_moments(model, data, settings.lags or DEFAULT_LAGS, given(model), _ROUGH)[0]

    def _suggested_sizes(self, data: Dataset) -> Ints:
        sizes = super()._suggested_sizes(data)
        if len(sizes) > _MOST_SUGGESTED:
            raise ModelError(
                f"The series changes by {len(sizes)} different amounts, each of which may be several jumps. "
                "Name the sizes with FiniteBasis(sizes=[...]), or use a parametric basis."
            )
        return sizes

    def _prepare(self, data: Dataset, settings: Settings) -> Model:
        if not self.model.is_stationary:
            raise ModelError(
                "FleetingPriceModel needs the time of every move, but these data are a sampled series. "
                + remedy("If the rows are all the moves, say {kind}.", kind="events")
            )
        if not data.is_events and len(levels := data.marginal[0]) == 1:
            raise DataError(
                f"The series is constant at {levels[0]}, which says nothing of the rates. Use a longer series."
            )
        return super()._prepare(data, settings)


@attrs.frozen
class LaggedEstimator(SampledEstimator):
    """An estimator that looks at pairs of values up to `lags` steps apart."""

    no_conditional: ClassVar[str] = "it gives the first value no special role. Leave initial out."

    def criterion(self, data: Dataset, settings: Settings) -> Criterion:
        """Return the pairwise likelihood."""
        return PairwiseLikelihood(self.model, data, settings.lags or DEFAULT_LAGS)

    def settings(self, fixed: Mapping[str, float] | None, initial: str, lags: int | None) -> Settings:
        """Gather the options of a fit, with the default number of lags."""
        lags = DEFAULT_LAGS if lags is None else lags
        check_count("lags", lags)
        return attrs.evolve(super().settings(fixed, initial, None), lags=int(lags))


@attrs.frozen
class MomentEstimator(LaggedEstimator):
    """The method of moments: least squares on the autocorrelation, and matched cumulants."""

    method: ClassVar[str] = "moments"
    maximises: ClassVar[bool] = False

    def _search(self, problem: Problem) -> Outcome:
        settings = problem.settings
        model, summits = match_moments(problem.start, problem.data, settings.lags or 0, settings.fixed, settings.tol)
        flags = np.concatenate([summit.information.undetermined for summit in summits])
        outcome = problem.plug_in(model, all(summit.converged for summit in summits), with_information=False)
        return attrs.evolve(outcome, undetermined=flags)
