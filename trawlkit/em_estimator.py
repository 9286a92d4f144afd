"""The EM algorithm as an object, with its own options."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs

from trawlkit.data.coerce import as_dataset
from trawlkit.data.kinds import Kind
from trawlkit.estimation.methods import MAX_ITER, TOLERANCE, settings_for, started_at
from trawlkit.results.results import TrawlResults
from trawlkit.verbs import Model, fit_dataset


@attrs.frozen
class EMEstimator:
    r"""Maximum likelihood for event paths by EM. No iteration lowers the likelihood.

    Each iteration maximises the expected log-likelihood of the path :math:`Y` and the hidden counts :math:`C`:

    .. math:: \theta' = \arg\max_\vartheta\; E_\theta\left[\log p_\vartheta(Y, C) \mid Y\right]

    Parameters
    ----------
    model : TrawlModel or FleetingPriceModel
        Its parameters that are set are starting values. The others start from the data's moments.
    tol : float
        Stop when less log-likelihood than this is left to gain, a rule that is free of units.
    max_iter : int
        The most iterations. Running out warns, and sets ``converged`` to False.
    accelerate : bool
        Whether to lengthen the steps by the quasi-Newton correction of Jamshidian and Jennrich (1997).
        Plain EM crawls when many events are hidden.

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Jamshidian, M. and Jennrich, R. I. (1997). Acceleration of the EM algorithm by using quasi-Newton methods.

    Examples
    --------
    >>> from trawlkit import EMEstimator, ExpTrawl, Skellam, TrawlModel
    >>> path = TrawlModel(Skellam(1, 1), ExpTrawl(1)).simulate(500, rng=1)
    >>> results = EMEstimator(TrawlModel(Skellam(), ExpTrawl()), accelerate=False).fit(path)
    >>> bool((results.history[1:] >= results.history[:-1]).all())
    True
    """

    model: Model
    tol: float = TOLERANCE
    max_iter: int = MAX_ITER
    accelerate: bool = True

    #: The name that `TrawlModel.fit` knows this estimator by.
    method: ClassVar[str] = "em"

    def fit(
        self,
        data: Any,
        *,
        fixed: Mapping[str, float] | None = None,
        initial: str = "stationary",
        lags: int | None = None,
        start_params: Any = None,
        maxiter: int | None = None,
        cov_type: str | None = None,
        time_limit: float | None = None,
        kind: Kind | None = None,
        time_unit: str | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TrawlResults:
        """Estimate the parameters, and return `TrawlResults`. The arguments are those of `TrawlModel.fit`."""
        plain = settings_for(self.method, fixed, initial, lags, self.tol, self.max_iter if maxiter is None else maxiter)
        settings = attrs.evolve(plain, accelerate=self.accelerate)
        dataset = as_dataset(data, kind, time_unit, self.model.time_scale)
        start = started_at(self.model, start_params, dataset, settings)
        return fit_dataset(start, dataset, settings, cov_type, n_jobs, progress, time_limit)
