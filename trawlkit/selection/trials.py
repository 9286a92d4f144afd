"""Fitting one candidate, and scoring it so that it can be set beside any other."""

import math
import time
from typing import NamedTuple

import attrs
import numpy as np

from trawlkit import deadline
from trawlkit.arrays import Floats
from trawlkit.data.dataset import Dataset
from trawlkit.engines.interface import FullLikelihood
from trawlkit.engines.monte_carlo import MonteCarlo
from trawlkit.engines.registry import engine_for
from trawlkit.errors import DataError, ModelError
from trawlkit.estimation.estimate import Estimate
from trawlkit.estimation.methods import default_method, estimate, settings_for
from trawlkit.estimation.sandwich import error_of_mean
from trawlkit.estimation.time_limit import limited
from trawlkit.model import Model
from trawlkit.results.backtest import Options, run_backtest

# Above this typical size of a sampled series, the particle filter is too slow and too noisy to rank by.
_LARGEST_FILTERED = 200
_TRAINING_SHARE, _HORIZONS = 2 / 3, (1, 3)


@attrs.frozen(eq=False)
class Trial:
    """What came of one candidate. A lower `score` is better."""

    model: Model
    step: str
    fit: Estimate | None = None
    score: float = math.inf
    #: The Monte Carlo standard error of a BIC.
    error: float = 0.0
    #: The terms of a held-out score, by origin.
    losses: Floats | None = None
    seconds: float = 0.0
    #: What stopped it, if anything did.
    failure: Exception | None = None

    def doubt(self, other: "Trial") -> float:
        """Return two standard errors of the gap to another trial."""
        if self.losses is None or other.losses is None:
            return 2 * math.hypot(self.error, other.error)
        return 2 * error_of_mean(self.losses - other.losses, max(_HORIZONS))

    def beats(self, other: "Trial") -> bool:
        """Tell whether this is better: by more than the doubt, unless it is also the simpler."""
        if self.fit is None or other.fit is None:
            return self.fit is not None
        is_simpler = len(self.fit.params) < len(other.fit.params)
        return self.score < other.score - (0 if is_simpler else self.doubt(other))


class Judge(NamedTuple):
    """How the candidates for one data set are fitted and scored."""

    data: Dataset
    seed: int
    #: The Monte Carlo error that a final fit aims for.
    precision: float | None = None

    @property
    def uses_bic(self) -> bool:
        """Whether every candidate has a full likelihood, exact or simulated. If not, a held-out score ranks them."""
        if self.data.is_events:
            return True
        mean, variance = self.data.moments()
        size = mean if self.data.marginal[0][0] >= 0 else max(abs(mean), variance)
        return size <= _LARGEST_FILTERED and not any((series.steps % 1).any() for series in self.data)

    def run(
        self, model: Model, step: str, longest: float, stop: float, start: Model | None = None, n_jobs: int | None = 1
    ) -> Trial:
        """Try a model for at most `longest` seconds, and until the time of day `stop`.

        A Monte Carlo fit is rough. Given the `start` that an earlier trial reached, it is as full as time allows.
        """
        began, trial = time.time(), Trial(model, step, failure=TimeoutError())
        if began >= stop:
            return trial
        with deadline.within(min(longest, stop - began), hurries=start is not None):
            try:
                settings = settings_for("mcem" if start else default_method(model, self.data), rng=self.seed)
                settings = attrs.evolve(
                    settings,
                    is_rough=settings.method == "mcem" and not start,
                    precision=self.precision if start else None,
                )
                with limited(model, self.data, None):
                    fit = estimate(start or model, self.data, settings, n_jobs)
                trial = (self._by_bic if self.uses_bic else self._held_out)(Trial(model, step, fit), fit)
            except (DataError, ModelError) as error:
                trial = Trial(model, step, failure=error)
        return attrs.evolve(trial, seconds=time.time() - began)

    def _by_bic(self, trial: Trial, fit: Estimate) -> Trial:
        """A pairwise likelihood compares with no other kind, so the full one is taken at its estimates."""
        llf, error = fit.llf, fit.llf_error
        if fit.is_composite:
            engine = engine_for(fit.model, self.data, FullLikelihood, rng=self.seed)
            llf = (engine.rough_loglike if isinstance(engine, MonteCarlo) else engine.loglike)(fit.model)
            error = getattr(llf, "error", 0.0)
        return attrs.evolve(trial, score=math.log(fit.nobs) * len(fit.params) - 2 * llf, error=2 * error)

    def _held_out(self, trial: Trial, fit: Estimate) -> Trial:
        """Refit to the first rows of the longest series, and take the mean log score of forecasts of the rest."""
        options, series = Options(fit.settings, None, None, self.seed), max(self.data, key=len)
        scores = run_backtest(trial.model, options, series, _HORIZONS, _TRAINING_SHARE, None, 1, False).forecasts
        losses = np.asarray(scores["log_score"].groupby(level=1).mean())
        return attrs.evolve(trial, score=float(losses.mean()), losses=losses if np.isfinite(losses).all() else None)
