"""Partial likelihood for non-negative bases (Shephard and Yang, 2015, section 5.1)."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import attrs
import numpy as np

from trawlkit.arrays import Ints
from trawlkit.data.dataset import Dataset
from trawlkit.errors import ModelError
from trawlkit.estimation.criteria import Criterion, PathLikelihood
from trawlkit.estimation.estimator import Estimator, Outcome, Problem
from trawlkit.messages import option, remedy
from trawlkit.newton import climb
from trawlkit.parameters import Space
from trawlkit.results.estimate import Settings

if TYPE_CHECKING:
    from trawlkit.model import Model


@attrs.frozen
class NonNegativeEstimator(Estimator):
    """An estimator that relies on every rise being an arrival and every fall a departure.

    These agree with maximum likelihood on long paths, so they report the exact likelihood and its
    information at their estimate.
    """

    maximises: ClassVar[bool] = False

    def criterion(self, data: Dataset, settings: Settings) -> Criterion:
        """Return the exact likelihood."""
        return PathLikelihood(self.model, data, settings.initial)

    def _suggested_sizes(self, data: Dataset) -> Ints:
        return np.unique(np.abs(data.jump_counts[0]))

    def _prepare(self, data: Dataset, settings: Settings) -> Model:
        model = super()._prepare(data, settings)
        if not (model.basis.is_non_negative and model.is_stationary):
            raise ModelError(
                option("method", self.method)
                + f" needs TrawlModel with a basis of positive sizes, not {self.model}. "
                + remedy("Use {method}.", method="em")
            )
        return model


@attrs.frozen
class PartialEstimator(NonNegativeEstimator):
    """The basis from the rises alone, then phi by a search of the exact likelihood."""

    method: ClassVar[str] = "partial"

    def _search(self, problem: Problem) -> Outcome:
        data, settings = problem.data, problem.settings
        sizes, counts = data.jump_counts
        basis = problem.start.basis.maximise(
            sizes[sizes > 0], counts[sizes > 0].astype(float), data.duration, settings.fixed
        )
        space = Space(attrs.evolve(problem.start, basis=basis), [*basis.params, *settings.fixed])
        summit = climb(problem.criterion.surface(space), space.origin, settings.tol, settings.max_iter)
        return problem.plug_in(space.at(summit.position), summit.converged)
