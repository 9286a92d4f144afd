"""A stepwise search among the models that suit the data."""

import functools
import math
import time
import warnings
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.base import Activity
from trawlkit.arrays import Seed
from trawlkit.bases.base import LevyBasis
from trawlkit.data.coerce import as_dataset
from trawlkit.data.kinds import Kind
from trawlkit.data.screening import warn_of_misfit
from trawlkit.engines.monte_carlo import check_precision
from trawlkit.errors import ConvergenceWarning, DataError, LimitError, ModelError, warn
from trawlkit.estimation.mcem import UNFINISHED
from trawlkit.estimation.time_limit import check_seconds
from trawlkit.messages import message_of, remedy
from trawlkit.model import Model
from trawlkit.parallel import run_all
from trawlkit.results.results import TrawlResults
from trawlkit.selection.neighbours import Neighbours
from trawlkit.selection.quick import choose, explicable
from trawlkit.selection.trials import Judge, Trial
from trawlkit.trawls.base import Trawl

# The shares of the budget that the search plans to use, and that one model may take. The rest is for fits that cannot
# stop at once, and for the particle filter behind the residual tests of a summary.
_PLANNED, _FOR_ONE = 0.8, 0.3
_OPENING = "The search began at the quick choice."


def select_model(
    data: Any,
    *,
    budget: float = 120.0,
    model: type[Model] | None = None,
    basis: LevyBasis | None = None,
    trawl: Trawl | None = None,
    arrivals: Activity | None = None,
    clock: Activity | None = None,
    rng: Seed = None,
    precision: float | None = None,
    kind: Kind | None = None,
    time_unit: str | None = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> TrawlResults:
    """Fit the models that suit the data, one change at a time, and return the best.

    It starts from the quick choice of the command line. Then it tries other bases, seasons, a self-exciting clock,
    other trawls and feedback, and goes round again until no change helps or the time is up. The periods of the seasons
    come from the calendar and the periodogram. Models are ranked by the BIC of the full likelihood. Sampled series with
    values in the hundreds or more, or uneven steps, are ranked by the log score on their last third instead.

    Parameters
    ----------
    data, kind, time_unit
        As for `TrawlModel.fit`.
    budget : float
        The seconds that it may take. If they run out, what was tried depends on the speed of the machine.
    model : {TrawlModel, FleetingPriceModel}, optional
        The class, if you know whether the data are a price.
    basis, trawl, clock : optional
        Parts to hold. Their parameters are still estimated.
    arrivals : Activity, optional
        A curve that every candidate has, such as `Covariates`. Seasons and feedback may be added to it.
    rng : int or Generator, optional
        The source of randomness. By default it is derived from the data.
    precision : float, optional
        For a final fit by Monte Carlo, the error of the log-likelihood to aim for, within the budget.
    n_jobs : int
        The number of workers that share the candidates of a step; -1 for all cores.
    progress : bool, optional
        Whether to show progress bars. By default they show in terminals and notebooks.

    Returns
    -------
    TrawlResults
        Its ``search`` is a table of what was tried and why each lost, and its ``choices`` say how the search began.

    Warns
    -----
    ConvergenceWarning
        If the time ran out for some candidate, or as `TrawlModel.fit` does for the best one.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, Seasonal, TrawlModel, select_model
    >>> truth = TrawlModel(Poisson(2), ExpTrawl(0.5), arrivals=Seasonal(24, coefficients=[0.8, 0]))
    >>> select_model(truth.simulate(600, rng=0, dt=1), basis=Poisson(), trawl=ExpTrawl()).model.arrivals.name
    'Seasonal(24, 1)'
    """
    began = time.time()
    check_seconds("budget", budget)
    check_precision(precision)
    if model is not None and not (isinstance(model, type) and issubclass(model, Model)):
        raise ModelError(
            "model= takes the class TrawlModel or FleetingPriceModel. Give its parts as basis= and trawl=."
        )
    dataset, choices = as_dataset(data, kind, time_unit), list[str]()
    parts = {"basis": basis, "trawl": trawl, "clock": clock}
    if not any([model, arrivals, kind, *parts.values()]):
        dataset, choices = explicable(dataset)
    start, reasons = choose(dataset, model, basis, trawl)
    start = attrs.evolve(start, arrivals=arrivals, clock=clock)
    judge = Judge(dataset, int(np.random.default_rng(dataset.seed if rng is None else rng).integers(2**62)), precision)
    search = _Search(judge, began + _PLANNED * budget, _FOR_ONE * budget, n_jobs, progress)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # only the best model's cautions matter
        best = search.run(Neighbours(dataset, start, [name for name, part in parts.items() if part], judge.uses_bic))
    if best.fit is None:
        if isinstance(best.failure, DataError | ModelError):
            raise best.failure
        raise LimitError(f"No model could be fitted in {budget:g} seconds. " + remedy("Raise {budget}."))
    warn_of_misfit(dataset, best.model.reverts_to_mean, bool(best.model.seasons))
    table = search.table()
    if reasons:
        choices.append(functools.reduce(lambda said, more: said + " " + more, reasons, _OPENING))
    ranking = "BIC" if judge.uses_bic else "their log scores on the last third of the data"
    ranked = table.index[np.isfinite(table["delta"])].nunique()
    choices.append(f"Ranked {ranked} models by {ranking}, and chose {best.fit.model.name}.")
    fit = attrs.evolve(best.fit, notes=[*best.fit.notes, UNFINISHED]) if best.fit.settings.is_rough else best.fit
    results = attrs.evolve(TrawlResults.of(fit), choices=tuple(choices), search=table)
    if late := sum(isinstance(trial.failure, TimeoutError) and trial.step != "final fit" for trial in search.trials):
        warn(
            f"The time ran out for {late} of the {table.index.nunique()} candidates. "
            + remedy("A larger {budget} may find a better model."),
            ConvergenceWarning,
        )
    results.warn()
    return results


@attrs.define
class _Search:
    """A search in progress."""

    judge: Judge
    #: When it must end, and the seconds that one candidate may take.
    stop: float
    longest: float
    n_jobs: int | None
    progress: bool | None
    trials: list[Trial] = attrs.Factory(list)
    best: Trial = attrs.field(init=False)

    def run(self, neighbours: Neighbours) -> Trial:
        """Return the best trial."""
        self._try("quick choice", [neighbours.start], longest=math.inf)
        tried = 0
        while tried < (tried := len(self.trials)) and time.time() < self.stop:
            for name, step in neighbours.steps():
                while self._try(name, step(self.best)):
                    pass
        if self._can_refine:
            self._refine()
        return self.best

    @property
    def _can_refine(self) -> bool:
        fit = self.best.fit if self.trials else None
        return fit is not None and self.judge.uses_bic and (fit.is_composite or fit.settings.is_rough)

    def _refine(self) -> None:
        """Maximise the full likelihood of the best model. A pairwise fit stands, unless that converges and gains."""
        rough = self.best
        assert rough.fit is not None
        longest = math.inf if rough.fit.settings.is_rough else self.longest
        task = rough.model, "final fit", longest, self.stop, rough.fit.model, self.n_jobs
        self.trials += run_all(self.judge.run, [task], 1, self.progress, "search (final fit)")
        final = self.trials[-1]
        if final.fit and (rough.fit.settings.is_rough or (final.fit.converged and not rough.beats(final))):
            self.best = final

    def _try(self, step: str, models: Iterable[Model], longest: float | None = None) -> bool:
        """Try those of some models that are new. Tell whether one became the best."""
        known, tasks = [trial.model for trial in self.trials], []
        # A rough fit leaves time for the final one.
        stop = self.stop - self.longest * bool(self._can_refine and self.best.fit and self.best.fit.settings.is_rough)
        for model in models:
            if model not in known:
                known.append(model)
                tasks.append((model, step, longest or self.longest, stop))
        if not tasks:
            return False
        found = run_all(self.judge.run, tasks, self.n_jobs, self.progress, f"search ({step})", "threads")
        before = self.best = self.best if self.trials else found[0]
        self.trials += found
        for trial in sorted(found, key=lambda trial: len(trial.fit.params) if trial.fit else 0):
            if trial.beats(self.best):
                self.best = trial
        return self.best is not before

    def table(self) -> pd.DataFrame:
        """Return a row for each trial, in the order of the search."""
        criterion = "bic" if self.judge.uses_bic else "log_score"
        rows = [
            {
                "model": trial.model.name,
                "step": trial.step,
                "method": trial.fit.method if trial.fit else "",
                "df": len(trial.fit.params) if trial.fit else math.nan,
                criterion: trial.score if trial.fit else math.nan,
                "delta": trial.score - self.best.score if trial.fit else math.nan,
                "error": math.nan if not trial.fit else 0.0 if trial is self.best else trial.doubt(self.best) / 2,
                "seconds": trial.seconds,
                "outcome": self._outcome(trial),
            }
            for trial in self.trials
        ]
        return pd.DataFrame(rows).set_index("model")

    def _outcome(self, trial: Trial) -> str:
        if trial is self.best:
            return "chosen"
        if trial.fit is None or self.best.fit is None:
            if isinstance(trial.failure, TimeoutError):
                return "ran out of time" if trial.seconds else "no time was left to try it"
            return "refused: " + message_of(trial.failure or "").split(". ")[0].rstrip(".")
        if not math.isfinite(trial.score):
            return "some value is impossible under it, or too unlikely to simulate"
        if trial.model == self.best.model:
            return (
                "a first fit of the chosen model"
                if self.best.step == "final fit"
                else "did not converge, or gained nothing"
            )
        if (gap := trial.score - self.best.score) < trial.doubt(self.best):
            return "no clear difference: within two standard errors"
        if not self.judge.uses_bic:
            return "forecasts worse"
        extra = len(trial.fit.params) - len(self.best.fit.params)
        is_likelier = extra > 0 and gap < extra * math.log(trial.fit.nobs) + trial.doubt(self.best) + 1
        return "gains too little for its extra parameters" if is_likelier else "has a lower likelihood"
