"""The steps that every estimator shares: check, start, search, and report."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import attrs
import numpy as np

from trawlkit.arrays import Bools, Floats, Ints, check_count
from trawlkit.data.coerce import as_dataset
from trawlkit.data.dataset import Dataset
from trawlkit.data.kinds import Kind
from trawlkit.data.screening import describe_reversals, warn_of_misfit
from trawlkit.errors import DataError, ModelError
from trawlkit.estimation.criteria import Criterion, is_conditional
from trawlkit.estimation.starts import start_from_jumps
from trawlkit.messages import remedy
from trawlkit.newton import Information, Surface, climb
from trawlkit.parameters import Space, as_float
from trawlkit.progress import progress_bar
from trawlkit.results.estimate import Settings
from trawlkit.results.results import TrawlResults
from trawlkit.states.dynamics import require_memoryless
from trawlkit.states.feasibility import require_sizes

if TYPE_CHECKING:
    from trawlkit.model import Model

TOLERANCE, MAX_ITER = 1e-9, 500


@attrs.define(eq=False)
class Problem:
    """One fit in progress."""

    data: Dataset
    settings: Settings
    criterion: Any
    start: Model
    surface: Surface
    #: The log-likelihood at the start and after each iteration.
    history: list[float]
    step: Callable[[], object]
    notes: list[str] = attrs.Factory(list)

    @property
    def space(self) -> Space:
        """The free parameters."""
        return self.surface.space

    @property
    def iterations_left(self) -> int:
        """How many more iterations are allowed."""
        return max(self.settings.max_iter + 1 - len(self.history), 0)

    def record(self, loglike: float) -> None:
        """Note the end of an iteration."""
        self.history.append(float(loglike))
        self.step()

    def try_again(self, start: Model, search: Callable[[Problem], Any]) -> Any:
        """Search from another start. If that ends higher, count it as one iteration and return its answer."""
        trial = attrs.evolve(self, start=start, history=[self.criterion.loglike(start)])
        answer = search(trial)
        if not trial.history[-1] > self.history[-1] + 1e-4:
            return None
        self.record(trial.history[-1])
        return answer

    def finish(self, position: Floats) -> Outcome:
        """Confirm the maximum with Newton's method, whose Hessian gives the standard errors."""
        summit = climb(self.surface, position, self.settings.tol, self.iterations_left, self.record)
        return Outcome(self.space.at(summit.position), self.history[-1], summit.information, summit.converged)

    def plug_in(self, model: Model, converged: bool, with_information: bool = True) -> Outcome:
        """Report an estimate that does not maximise the criterion, with the criterion's value there."""
        information = Information(self.surface.curvature(self.space.position(model))[2]) if with_information else None
        self.history[:] = [self.criterion.loglike(model)]
        return Outcome(model, self.history[-1], information, converged)


@attrs.frozen(eq=False)
class Outcome:
    """What a search found."""

    model: Model
    loglike: float
    information: Information | None
    converged: bool
    #: Which free parameters are on a boundary, where there is no information to tell.
    undetermined: Bools | None = None


@attrs.frozen
class Estimator(ABC):
    """A way to estimate a model's parameters.

    Parameters
    ----------
    model : TrawlModel or FleetingPriceModel
        Its parameters that are set are starting values.
    tol : float
        Stop when less log-likelihood than this is left to gain.
    max_iter : int
        The most iterations.
    """

    model: Model
    tol: float = TOLERANCE
    max_iter: int = MAX_ITER

    method: ClassVar[str]
    #: Whether it is for event paths, not sampled series.
    for_events: ClassVar[bool] = True
    #: Whether the estimate maximises the likelihood that it reports.
    maximises: ClassVar[bool] = True
    #: Why ``initial="conditional"`` is refused, if it is.
    no_conditional: ClassVar[str] = ""

    @abstractmethod
    def criterion(self, data: Dataset, settings: Settings) -> Criterion:
        """Return the likelihood that the results report."""

    @abstractmethod
    def _search(self, problem: Problem) -> Outcome:
        """Find the estimate."""

    def _start(self, model: Model, data: Dataset, settings: Settings) -> Model:
        """Fill in the unset parameters."""
        return start_from_jumps(model, data)

    def _suggested_sizes(self, data: Dataset) -> Ints:
        jumps = data.jump_counts[0]
        return np.union1d(jumps, -jumps)

    def fit(
        self,
        data: Any,
        *,
        fixed: Mapping[str, float] | None = None,
        initial: str = "stationary",
        lags: int | None = None,
        cov_type: str | None = None,
        kind: Kind | None = None,
        time_unit: str | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TrawlResults:
        """Estimate the parameters. The arguments are those of `TrawlModel.fit`.

        Returns
        -------
        TrawlResults
        """
        if cov_type not in (None, "robust"):
            raise ModelError(f'cov_type must be "robust", or None for the method\'s own, not {cov_type!r}.')
        dataset = as_dataset(data, kind, time_unit, self.model.time_scale)
        warn_of_misfit(dataset, self.model.is_stationary)
        results = self.estimate(dataset, self.settings(fixed, initial, lags), n_jobs, progress)
        results.warn()
        return results.robust() if cov_type else results

    def estimate(
        self, data: Dataset, settings: Settings, n_jobs: int | None = 1, progress: bool | None = False
    ) -> TrawlResults:
        """Estimate the parameters, and leave any warning to the caller."""
        model = self._prepare(data, settings)
        criterion = self.criterion(data, settings)
        with criterion.spread(n_jobs), progress_bar(f"fit ({self.method})", None, progress) as step:
            start = self._start(model, data, settings)
            if (first := criterion.loglike(start)) == -math.inf:
                raise criterion.explain_impossible(start)
            surface = criterion.surface(Space(start, settings.fixed))
            problem = Problem(data, settings, criterion, start, surface, [first], step)
            outcome = self._search(problem)
        flags = outcome.information.undetermined if outcome.information else outcome.undetermined
        assert flags is not None
        return TrawlResults(
            model=attrs.evolve(outcome.model, time_scale=data.time_scale),
            dataset=data,
            settings=settings,
            likelihood=criterion.kind,
            is_maximum=self.maximises,
            llf=outcome.loglike,
            history=problem.history,
            converged=outcome.converged,
            boundary=[
                name for name, flag in zip(surface.space.ranges, flags, strict=True) if flag and outcome.converged
            ],
            information=outcome.information,
            score_variance=self._score_variance(problem, outcome),
            notes=problem.notes,
        )

    def _score_variance(self, problem: Problem, outcome: Outcome) -> Floats | None:
        """Return the middle of the sandwich, if the plain information would mislead."""
        return None

    def settings(self, fixed: Mapping[str, float] | None, initial: str, lags: int | None) -> Settings:
        """Gather the options of a fit, and refuse those that do not apply."""
        if is_conditional(initial) and self.no_conditional:
            raise ModelError(f'method="{self.method}" cannot use initial="conditional": {self.no_conditional}')
        if lags is not None:
            raise ModelError(
                remedy("{lags} is for the methods pairwise and moments, not for {method}.", method=self.method)
            )
        if fixed is not None and not hasattr(fixed, "items"):
            raise ModelError(f'fixed must map names to values, as in fixed={{"phi": 0.03}}, not {fixed!r}.')
        check_count("max_iter", self.max_iter)
        if not 0 < self.tol < math.inf:
            raise ModelError(f"tol must be a positive amount of log-likelihood, not {self.tol!r}.")
        held = {name: as_float(value) for name, value in (() if fixed is None else fixed.items())}
        return Settings(self.method, held, initial, None, float(self.tol), int(self.max_iter))

    def _prepare(self, data: Dataset, settings: Settings) -> Model:
        """Check that the data can be fitted. Return the model with its sizes and its fixed values."""
        model = self.model
        if data.is_events:
            require_memoryless(model)
        if data.is_events != self.for_events:
            kind, advice = "a sampled series", "If the rows are jumps, say {kind}"
            kind, advice = ("an event path", "Put it on a grid with {sample}") if data.is_events else (kind, advice)
            template = f"{{method}} is not for {kind}, which these data are. {advice}; or leave the method out."
            raise ModelError(remedy(template, method=self.method, kind="events"))
        if data.is_events:
            _require_movement(model, data, settings)
        if not model.basis.has_sizes:
            model = attrs.evolve(model, basis=model.basis.with_support(self._suggested_sizes(data)))
        if None in settings.fixed.values():
            raise ModelError(f"fixed needs a number for each name, not {settings.fixed}.")
        require_sizes(model.basis, data, check_levels=model.is_stationary)
        return model.with_params(settings.fixed)


def _require_movement(model: Model, data: Dataset, settings: Settings) -> None:
    if not data.nobs:
        raise DataError(
            "The path has no jumps, so its likelihood only rises as all the rates fall to zero. "
            "Observe for longer, or evaluate given parameters with loglike."
        )
    if not data.duration:
        raise DataError("All the rows have one time, so no rate can be estimated. Check the times.")
    if all(name in settings.fixed for name in model.trawl.params):
        return
    # A jump undone in no time has an intensity of phi, at no cost. A stationary level rules that out,
    # unless it is zero throughout.
    if model.is_stationary:
        levels, shares = data.marginal
        if not levels[shares > 0].any():
            raise DataError("The level is zero at all times but instants, so phi is unbounded. Use finer timestamps.")
    elif reversals := describe_reversals(data):
        raise DataError(
            f"{reversals}. That makes the likelihood unbounded as phi grows. "
            + remedy("{ties} removes them, by keeping the last price at each timestamp.", ties="last")
        )
