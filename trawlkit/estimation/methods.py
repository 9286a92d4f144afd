"""The estimators by name, and the default for each kind of data."""

from __future__ import annotations

from trawlkit.errors import ModelError
from trawlkit.estimation.complete import CompleteEstimator
from trawlkit.estimation.em import EMEstimator
from trawlkit.estimation.estimator import Estimator
from trawlkit.estimation.exact import ExactEstimator
from trawlkit.estimation.lbfgs import LBFGSEstimator
from trawlkit.estimation.midpoint import MidpointEstimator
from trawlkit.estimation.moments import MomentEstimator
from trawlkit.estimation.pairwise import PairwiseEstimator
from trawlkit.estimation.partial import PartialEstimator

_ALL: list[type[Estimator]] = [
    EMEstimator,
    LBFGSEstimator,
    CompleteEstimator,
    PartialEstimator,
    MidpointEstimator,
    ExactEstimator,
    PairwiseEstimator,
    MomentEstimator,
]
ESTIMATORS = {estimator.method: estimator for estimator in _ALL}


def estimator_named(method: str) -> type[Estimator]:
    """Look up an estimator."""
    if method not in ESTIMATORS:
        raise ModelError(f"Unknown method {method!r}. Use one of: {', '.join(ESTIMATORS)}.")
    return ESTIMATORS[method]
