"""Removing the bias of an approximate likelihood, by indirect inference (Gouriéroux, Monfort and Renault, 1993).

At the estimate, the approximate score of the data is zero. The debiased estimate is the model whose exact simulations
also have a mean score of zero there. The spread of their scores gives its standard errors.
"""

from typing import TypeVar

import attrs
import numpy as np

from trawlkit.common.arrays import Floats, Seed, check_count
from trawlkit.common.errors import ConvergenceWarning, LimitError, ModelError, message_of, remedy, warn
from trawlkit.common.parallel import run_all
from trawlkit.estimation.estimate import Estimate
from trawlkit.process import Process
from trawlkit.results.profiles import require_maximum
from trawlkit.simulation.windows import simulate_like

Fit = TypeVar("Fit", bound=Estimate)
#: The share of the draws that each early round takes. Those rounds have only to come close.
_EARLY_SHARE = 1 / 8
_MOST_EARLY_ROUNDS = 6
#: The rounds have come close once a step is under this many standard errors, beyond what noise can explain.
_CLOSE = 0.25
#: No step is longer than this, in logs or logits.
_LONGEST_STEP = 1.0


def _score_of_a_simulation(fit: Estimate, truth: Process, rng: np.random.Generator) -> Floats:
    """Return the approximate score at the fit's estimate, of data like its own that are simulated under the truth."""
    engine = fit._engine(simulate_like(truth, fit.dataset, rng))
    return engine.surface(fit._space).slope(fit._space.origin)[1]


def debiased(
    fit: Fit, rng: Seed = None, *, draws: int = 200, n_jobs: int | None = 1, progress: bool | None = None
) -> Fit:
    """Return the same fit with the bias of the approximate likelihood removed, and standard errors that hold.

    It simulates series like the data exactly, and moves the estimates until the approximation would make of those what
    it made of the data. Publish these estimates. For forecasts the original fit is as good, since it was tuned to the
    filter that makes them. A fit whose likelihood is not approximate is returned as it is.

    Parameters
    ----------
    rng : int or Generator, optional
        The source of randomness. By default it is derived from the data, so that a call repeats.
    draws : int
        The number of series in the last round. Each estimate's `mc_error` is its standard error over √draws.
    n_jobs, progress
        As for `TrawlModel.fit`. The workers share the draws.
    """
    check_count("draws", draws, 16)
    if not fit.is_approximate or fit.is_debiased or not fit._space.ranges:
        return fit
    require_maximum(fit, "Removing the bias")
    assert fit.information is not None
    space = fit._space
    inverse = fit.information.inverse
    generator = np.random.default_rng(fit.dataset.seed if rng is None else rng)

    def scores_at(position: Floats, count: int) -> Floats:
        tasks = [(fit, space.at(position), stream) for stream in generator.spawn(count)]
        try:
            scores = np.array(run_all(_score_of_a_simulation, tasks, n_jobs, progress, "debiasing", "threads"))
        except LimitError as error:
            cause = "Removing the bias needs simulations of the fit. " + message_of(error)
            raise LimitError(cause + remedy(" {method} needs none.", method="mcem")) from None
        if not np.isfinite(scores).all():
            raise ModelError(remedy("A simulated series has no approximate score. Use {method}.", method="mcem"))
        return scores

    position = space.origin
    early_draws = max(round(_EARLY_SHARE * draws), 8)
    is_close = False
    for _ in range(_MOST_EARLY_ROUNDS):
        moves = scores_at(position, early_draws) @ inverse
        position = position - _shortened(moves.mean(axis=0))
        is_close = _is_close(moves, early_draws)
        if is_close:
            break
    scores = scores_at(position, draws)
    moves = scores @ inverse
    position = position - _shortened(moves.mean(axis=0))
    notes = fit.notes
    if not (is_close and _is_close(moves, early_draws)):
        notes = (*notes, remedy("The bias did not settle, and some of it may remain. Use {method}.", method="mcem"))
        warn(notes[-1], ConvergenceWarning)

    # A parameter on a boundary stays there.
    stuck = {name: fit.model.params[name] for name in fit.boundary}
    model = space.at(position)._replace(stuck)
    return attrs.evolve(
        fit,
        model=model,
        llf=fit._engine().loglike(model),
        is_maximum=False,
        is_debiased=True,
        score_variance=np.atleast_2d(np.cov(scores.T)) * (1 + 1 / draws),
        robust_covariance=None,
        position_noise=moves.std(axis=0, ddof=1) / np.sqrt(draws),
        notes=notes,
    )


def _shortened(step: Floats) -> Floats:
    return step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)


def _is_close(moves: Floats, earlier_draws: int) -> bool:
    """Tell whether the mean of the draws' Newton steps is small beside their spread, which is the standard error."""
    allowed = (_CLOSE + 3 * np.sqrt(1 / len(moves) + 1 / earlier_draws)) * moves.std(axis=0, ddof=1)
    return bool((np.abs(moves.mean(axis=0)) <= allowed).all())
