"""A stepwise search among the models that suit the data."""

import functools
import math
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from trawlkit.activity.base import Activity
from trawlkit.activity.hidden import shares_a_rate
from trawlkit.activity.holidays import Holidays
from trawlkit.activity.panels import Varying
from trawlkit.activity.stateful import links_in
from trawlkit.bases.base import LevyBasis
from trawlkit.common import deadline
from trawlkit.common.arrays import Seed, check_count, new_seed
from trawlkit.common.errors import ConvergenceWarning, DataError, LimitError, ModelError, collecting, remedy, warn
from trawlkit.common.parallel import run_all
from trawlkit.data.coerce import as_dataset
from trawlkit.data.dataset import Dataset
from trawlkit.data.kinds import Kind
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.future import usual_horizon
from trawlkit.data.panels.keys import say_keys
from trawlkit.data.screening import warn_of_misfit, without_spikes
from trawlkit.engines.interface import CountsWork
from trawlkit.engines.monte_carlo import Loglike, MonteCarlo, check_precision
from trawlkit.engines.registry import engine_of
from trawlkit.estimation.estimate import Estimate, Settings
from trawlkit.estimation.methods import (
    ROUGH_TOLERANCE,
    as_estimated,
    check_seconds,
    estimate,
    estimate_with_late_errors,
)
from trawlkit.selection.finalists import horizon_loss, winner_among
from trawlkit.selection.moves import Moves, Step
from trawlkit.selection.outliers import outlying_keys, with_outlying
from trawlkit.selection.panel_moves import PanelMoves
from trawlkit.selection.peaks import is_a_peak
from trawlkit.selection.quick import choose, explicable
from trawlkit.selection.table import search_table
from trawlkit.selection.trials import AMPLE_WORK, Judge, Trial
from trawlkit.trawls.base import Trawl
from trawlkit.trawls.families import ExpTrawl
from trawlkit.verbs import Model, as_results

#: A gap in BIC that counts as very strong evidence.
_CLEAR_GAP = 10.0
#: The simulated log-likelihood of the winner gets so many times the work of a candidate's.
_FINAL_EFFORT = 2
#: The candidates for a panel are ranked on about so many rows, of at least so many series.
_RANKED_ROWS = 15_000
_RANKED_SERIES = 20
#: A part that is estimated last has only a parameter or two, so it can have more rows.
_ROWS_OF_A_LAST_PART = 40_000
#: The final fit of a panel is to a sample of its series if the slopes of them all would take more work than this.
_MOST_WORK_OF_THE_FINAL_FIT = 8e6
#: It has failed if it takes more steps than this.
_FINAL_ITERATIONS = 100
_OPENING = "The search began at the quick choice."


def select_model(
    data: Any,
    *,
    horizon: int | None = None,
    budget: float = 120.0,
    model: type[Model] | None = None,
    basis: LevyBasis | None = None,
    trawl: Trawl | None = None,
    bases: Sequence[LevyBasis] | None = None,
    trawls: Sequence[Trawl] | None = None,
    arrivals: Activity | None = None,
    clock: Activity | None = None,
    varying: Any = None,
    rng: Seed = None,
    precision: float | None = None,
    kind: Kind | None = None,
    time_unit: str | None = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> Any:
    """Fit the models that suit the data, one change at a time, and return the best.

    It starts from the quick choice of the command line. For counts it then tries what is cheap and likely to help: the
    seasons of the calendar and of the periodogram, shocks, and a rate that drifts against one that feeds back. Next it
    goes round smaller changes, until none helps or a fixed amount of work is done. For an event path it settles the
    basis, the seasons and a self-exciting clock first, and then tries a few trawls. Models are ranked by BIC, and the
    same call gives the same answer on any machine.

    For a `Panel` it also chooses what varies by series, and whether they share a rate. It ranks the models on a sample
    of the series, given the first count of each. BIC judges forecasts one step ahead, so a few finalists are then
    compared by their forecasts up to the `horizon`, from origins within the data. The best is fitted to all the series,
    and any that clearly have more or less of its season than the others are named as ``outlying`` in its `Varying`.

    Parameters
    ----------
    data, kind, time_unit
        As for `TrawlModel.fit`.
    horizon : int, optional
        How many steps ahead you will forecast. For a panel the default is a year of months or quarters, 4 weeks, 14
        days, a day of shorter steps, or else 6 steps. For one series it is 1, which leaves the choice to BIC.
    budget : float
        A hard stop, in seconds, which a usual search never reaches. If it does, it warns, and returns the best model
        whose fit can be finished at once. Time spent compiling does not count.
    model : {TrawlModel, FleetingPriceModel}, optional
        The class, if you know whether the data are a price.
    basis, trawl, clock : optional
        Parts to hold. Their parameters are still estimated.
    bases, trawls : list, optional
        The candidates for those parts, in place of the usual ones. They may be of your own classes.
    arrivals : Activity, optional
        A curve that every candidate has, such as `Covariates`. Seasons, feedback and shocks may be added to it.
    varying : list, optional
        For a panel, what varies, if that is to be held. An empty list holds that nothing does.
    rng : int or Generator, optional
        The source of randomness. By default it is derived from the data.
    precision : float, optional
        For a final fit by Monte Carlo, the error of the log-likelihood to aim for.
    n_jobs : int
        The number of workers that share the candidates of a step; -1 for all cores.
    progress : bool, optional
        Whether to show progress bars. By default they show in terminals and notebooks.

    Returns
    -------
    TrawlResults or PanelResults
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
    check_seconds("budget", budget)
    check_precision(precision)
    if horizon is not None:
        check_count("horizon", horizon)
    if model is not None and not (isinstance(model, type) and issubclass(model, Model)):
        raise ModelError(
            "model= takes the class TrawlModel or FleetingPriceModel. Give its parts as basis= and trawl=."
        )
    bases = _candidates("bases", bases, LevyBasis, basis)
    trawls = _candidates("trawls", trawls, Trawl, trawl)
    dataset = without_spikes(as_dataset(data, kind, time_unit))
    if dataset.is_events and not dataset.nobs:
        raise DataError("The data have only one value, which says nothing of the rates. Use a longer series.")
    choices: list[str] = []
    parts = {"basis": basis, "trawl": trawl, "clock": clock}
    if not any([model, arrivals, kind, bases, trawls, *parts.values()]):
        dataset, choices = explicable(dataset)
    first_trawl = trawl or min(trawls, key=lambda one: not one.memoryless, default=ExpTrawl())
    start, reasons = choose(dataset, model, bases[0] if bases else basis, first_trawl, arrivals)
    start = attrs.evolve(start, arrivals=arrivals, clock=clock)._varying_in(dataset, varying)
    held = [name for name, part in parts.items() if part]
    if varying is not None or start.factors_of(Varying):
        held.append("varying")
    judge = Judge(dataset, new_seed(dataset.seed if rng is None else rng))
    neighbours = Moves(dataset, start, held, judge.has_whole_steps and judge.uses_bic, bases, trawls)
    if isinstance(dataset, PanelData):
        # A series of a sample still needs its neighbours.
        sample = dataset.about(_RANKED_ROWS) if links_in(arrivals) else dataset.excerpt(_RANKED_ROWS, _RANKED_SERIES)
        judge = Judge(sample, judge.seed, "conditional")
        horizon = horizon or usual_horizon(dataset.panel)
        neighbours = PanelMoves(dataset, start, held, True, bases, trawls, ranked_steps=int(sample.panel.lengths.max()))

    # Only the best model's cautions matter.
    with deadline.within(budget) as limit, collecting():
        search = _Search(judge, dataset, horizon or 1, limit, precision, n_jobs, progress)
        search.run(neighbours)
    with collecting():
        fit = search.finish()
    if fit is None:
        failure = search.trials[0].failure if search.trials else None
        if isinstance(failure, DataError | ModelError):
            raise failure
        raise LimitError(f"No model could be fitted in {budget:g} seconds. " + remedy("Raise {budget}."))

    warn_of_misfit(dataset, [fit.model])
    table = search_table(search.trials, search.best, search.leader or search.best, judge)
    if reasons:
        choices.append(functools.reduce(lambda said, more: said + " " + more, reasons, _OPENING))
    choices += search.reasons(fit)
    if limit.has_passed or any(isinstance(trial.failure, TimeoutError) for trial in search.trials):
        late = f"The time ran out after {budget:g} seconds, so this choice depends on the speed of the machine. "
        choices.append(late + remedy("A larger {budget} may find a better model."))
        warn(choices[-1], ConvergenceWarning)
    results = attrs.evolve(as_results(fit), choices=tuple(choices), search=table)
    results.warn()
    return results


def _candidates(name: str, listed: Any, kind: type, held: Any) -> list[Any]:
    """Check a list of bases or of trawls."""
    if listed is None:
        return []
    if held is not None:
        raise ModelError(f"Give either one part to hold, or {name}= to choose among. Leave one of the two out.")
    if not (isinstance(listed, list | tuple) and listed and all(isinstance(part, kind) for part in listed)):
        example = "[Poisson(), Geometric()]" if kind is LevyBasis else "[ExpTrawl(), GammaTrawl()]"
        raise ModelError(f"{name}= takes a list of one or more, such as {example}, not {listed!r}.")
    return list(listed)


class _Loss(NamedTuple):
    """How far a change fell short of the best model, and the score of that model."""

    gap: float
    best_score: float


def _change(old: Model, new: Model) -> frozenset[str]:
    """Name the parts that one model has and another lacks or, if there are none, those that it has lost."""

    def parts(model: Model) -> frozenset[str]:
        factors = [f"{slot}={factor.name}" for slot, one in model.activities.items() for factor in one.factors]
        return frozenset([model.basis.name, model.trawl.name, *factors])

    return parts(new) - parts(old) or frozenset(f"no {name}" for name in parts(old) - parts(new))


@attrs.define
class _Search:
    """A search in progress."""

    judge: Judge
    #: The data of the final fit. The judge may have only a sample of them.
    data: Dataset
    horizon: int
    limit: deadline.Deadline
    precision: float | None
    n_jobs: int | None
    progress: bool | None
    trials: list[Trial] = attrs.Factory(list)
    best: Trial = attrs.field(init=False)
    #: The winner of the ranking, if outlying series were named afterwards.
    leader: Trial | None = None
    #: The full fit of the best model, once there is one.
    final: Estimate | None = None
    #: The sample of a panel that the final fit is to, if it is not to all the series.
    _sample: Dataset | None = None
    _has_two_stages: bool = False
    _losses: dict[frozenset[str], _Loss] = attrs.Factory(dict)

    def run(self, neighbours: Moves) -> None:
        """Find the best model, and fit it in full."""
        self._try("quick choice", neighbours.openings())
        for step in neighbours.first_steps():
            self._take(step, neighbours)
        has_improved = True
        while has_improved:
            before = self.best
            for step in neighbours.repeated_steps():
                self._climb(step, neighbours)
            has_improved = self.best is not before
        for step in neighbours.last_steps():
            self._climb(step, neighbours)
        if self.horizon > 1 and self.judge.are_counts and self.best.fitted is not None:
            self._judge_finalists(neighbours)
        if self.best.fitted is not None and neighbours.may_find_outlying(self.best):
            self._free_outlying_series()
        self._fit_in_full(self.trials)
        for model in filter(neighbours.allows, neighbours.last_parts(self.best) if self.final else ()):
            self._add_last_part(model)

    def finish(self) -> Estimate | None:
        """Return the final fit. If the time ran out first, make that of the best model that needs no simulation."""
        if self.final is None and self.trials:
            quick = [trial for trial in self.trials if not trial.is_simulated]
            for trial in self.trials:
                if trial.is_simulated and trial.beats(min(quick, key=lambda other: other.score, default=trial)):
                    self._replace(trial, attrs.evolve(trial, fitted=None, failure=TimeoutError()))
            self._fit_in_full(quick)
        return self.final

    def reasons(self, fit: Estimate) -> list[str]:
        """Say how the model of the final fit was chosen."""
        ranking = "BIC" if self.judge.uses_bic else "their log scores on the last third of the data"
        if self.judge.data.nobs < self.data.nobs:
            ranking += f" on a sample of the series with {self.judge.data.nobs:,} counts"
        if finalists := sum(trial.is_finalist for trial in self.trials):
            ranking += f", compared {finalists} by their forecasts up to {self.horizon} steps ahead within the data"
        ranked = sum(math.isfinite(trial.score) for trial in self.trials)
        said = [f"Ranked {ranked} models by {ranking}, and chose {self.best.name}."]
        for peak in filter(is_a_peak, fit.model.factors_of(Holidays)):
            said.append(f"The counts change sharply at the same steps of each year, those of {peak.name}.")
        if self.leader is not None:
            keys = fit.model.factors_of(Varying)[0].outlying
            said.append(f"The strength of the season was left free for {say_keys(keys)}, which differ from the rest.")
        if self._sample is not None:
            said.append(f"The estimates are from a sample of {self._sample.nobs:,} counts.")
        if self._has_two_stages:
            said.append("The shared rate was estimated last, with the other parameters kept as they were.")
        if not fit.is_maximum and isinstance(self.data, PanelData):
            said[-1] += " For tests and corrected intervals, fit results.model to all the data."
        return said

    def _judge_finalists(self, neighbours: Moves) -> None:
        """Choose between the best model by BIC and a few rivals, by their forecasts up to the horizon."""
        holder = self.best
        models = list(filter(neighbours.allows, neighbours.finalists(holder)))
        if not (rivals := self._beside_the_best("finalist", models)):
            return
        judged = []
        for trial in [*rivals, holder]:
            assert trial.fitted is not None
            loss = horizon_loss(trial.fitted, self.data, self.judge.initial, self.horizon, self.judge.seed)
            judged.append(attrs.evolve(trial, horizon_loss=loss))
        for old, new in zip([*rivals, holder], judged, strict=True):
            self._replace(old, new)
        assert holder.fitted is not None
        reversions = holder.fitted.params["arrivals.drift_reversion"] * self.data.duration / self.data.dt
        if self.data.is_list:
            reversions /= len(self.data)
        winner = winner_among(judged, self.judge.data.nobs, reversions)
        self.best = attrs.evolve(winner, is_best_finalist=True)
        self._replace(winner, self.best)

    def _beside_the_best(self, step: str, models: list[Model]) -> list[Trial]:
        """Return the trials of some models, in their order. New ones start from the best, but need not beat it."""
        known = [trial.model for trial in self.trials]
        pilot = Trial(self.best.model, self.best.step, fitted=self.best.fitted)
        self.trials += self._run(step, [model for model in models if model not in known], pilot)
        ranked = [trial for trial in self.trials if math.isfinite(trial.score) and trial is not self.best]
        return [trial for model in models for trial in ranked if trial.model == model]

    def _free_outlying_series(self) -> None:
        """Look through all the series of a panel, since a sample would miss the few that lack its season."""
        assert isinstance(self.data, PanelData)
        assert self.best.fitted is not None
        if self.limit.has_passed or not (keys := outlying_keys(self.best.fitted, self.data)):
            return
        for trial in self._beside_the_best("outlying", [with_outlying(self.best.model, keys)]):
            self.leader = self.best
            self.best = trial

    def _add_last_part(self, model: Model) -> None:
        """Estimate a part that hardly bears on the others, with their parameters kept as the final fit has them."""
        assert self.final is not None
        fit = self.final
        assert isinstance(self.data, PanelData)
        sample = self.data.excerpt(_ROWS_OF_A_LAST_PART, 2 * _RANKED_SERIES)
        judge = self.judge._replace(data=sample, kept=fit.model.params)
        pilot = Trial(self.best.model, self.best.step, fitted=fit.model)
        trial = judge.run(model, "shared", pilot, self._stop)
        gap = trial.score - judge.rescored(pilot).score
        trial = attrs.evolve(trial, score=self.best.score + gap)
        self.trials.append(trial)
        if trial.fitted is not None and gap < 0:
            settings = self.judge.settings(model)
            self.final = as_estimated(trial.fitted, self.data, settings, self._sample or self.data)
            self.best = trial
            self._has_two_stages = True

    def _climb(self, step: Step, neighbours: Moves) -> None:
        """Take a step for as long as it gives a better model."""
        while (work := self._work_left(neighbours)) > 0 and self._take(step, neighbours, work):
            pass

    def _work_left(self, neighbours: Moves) -> float:
        done = sum(trial.work for trial in self.trials)
        return neighbours.most_work - done if self.judge.are_counts else AMPLE_WORK

    def _take(self, step: Step, neighbours: Moves, work: float = AMPLE_WORK) -> bool:
        return self._try(step.name, filter(neighbours.allows, step.candidates(self.best)), work)

    @property
    def _stop(self) -> float:
        """When the time runs out, by a clock that other processes share."""
        return time.time() + self.limit.time - time.monotonic()

    def _run(self, step: str, models: list[Model], best: Trial | None, work: float = AMPLE_WORK) -> list[Trial]:
        tasks = [(model, step, best, self._stop, work) for model in models]
        return run_all(self.judge.run, tasks, self.n_jobs, self.progress, f"search ({step})", "threads")

    def _try(self, step: str, models: Iterable[Model], work: float = AMPLE_WORK) -> bool:
        """Try those of some models that are new. Tell whether one became the best."""
        known = [trial.model for trial in self.trials]
        before = self.best if self.trials else None
        new: list[Model] = []
        for model in models:
            if model not in known + new and not (before and self._is_hopeless(model, before)):
                new.append(model)
        if not new:
            return False
        found = self._run(step, new, before, work)
        self.trials += found
        self.best = _winner(before or found[0], found, self.trials[0].model.basis)
        if before is not None:
            for trial in found:
                self._remember(trial, before)
        return self.best is not before

    def _remember(self, trial: Trial, before: Trial) -> None:
        """Note by how much a change lost or, if it won, by how much undoing it would lose."""
        if trial is self.best and len(_change(before.model, trial.model)) > 1:
            return  # the gain may be due to any of its parts
        if trial is self.best:
            self._losses[_change(trial.model, before.model)] = _Loss(before.score - trial.score, trial.score)
        elif trial.fitted is not None:
            self._losses[_change(before.model, trial.model)] = _Loss(trial.score - self.best.score, self.best.score)

    def _is_hopeless(self, model: Model, best: Trial) -> bool:
        """Tell whether this change has lost before, by clearly more than all the changes since then have gained."""
        loss = self._losses.get(_change(best.model, model))
        return loss is not None and self.judge.uses_bic and loss.gap > loss.best_score - best.score + _CLEAR_GAP

    def _fit_in_full(self, trials: list[Trial]) -> None:
        """Fit the best of some trials with its errors. If that does not converge, go on to the best simpler one."""
        remaining = [trial for trial in trials if trial.fitted is not None]
        unconverged: list[tuple[Trial, Estimate]] = []
        while remaining and self.final is None:
            trial = self.best if self.best in remaining else min(remaining, key=lambda other: other.score)
            try:
                fit = self._full_fit(trial)
            except ModelError as error:  # as on a boundary that the rough fit stopped short of
                self._replace(trial, attrs.evolve(trial, failure=error))
                remaining.remove(trial)
                continue
            if fit.converged:
                self._choose(trial, fit)
            else:
                unconverged.append((trial, fit))
                remaining = [other for other in remaining if other.size < trial.size]
        if self.final is None and unconverged:
            self._choose(*unconverged.pop(0))
        for trial, _ in unconverged:
            self._replace(trial, attrs.evolve(trial, failure=ModelError("its full fit did not converge")))

    def _full_fit(self, trial: Trial) -> Estimate:
        assert trial.fitted is not None
        settings = attrs.evolve(self.judge.settings(trial.model), precision=self.precision)
        if isinstance(self.data, PanelData):
            return self._fit_of_panel(trial.fitted, self.data, settings)
        if not trial.is_simulated or self.precision is not None:
            return estimate(trial.fitted, self.data, settings, self.n_jobs, self.progress)
        # The usual precision of a simulated log-likelihood can take longer than the whole search.
        without_loglike = attrs.evolve(settings, precision=math.inf)
        fit = estimate(trial.fitted, self.judge.data, without_loglike, self.n_jobs, self.progress)
        engine = fit._engine()
        assert isinstance(engine, MonteCarlo)
        with engine.spread(self.n_jobs):
            llf = engine.quick_loglike(fit.model, _FINAL_EFFORT)
        history = np.append(fit.history[:-1], llf)
        return attrs.evolve(fit, settings=settings, llf=llf, llf_error=llf.error, history=history)

    def _fit_of_panel(self, start: Model, data: PanelData, settings: Settings) -> Estimate:
        """Fit as many of the series as the work allows. If the time has run out, keep the estimates as they are."""
        self._sample = None
        if self.limit.has_passed:
            self._sample = None if self.judge.data is data else self.judge.data
            return as_estimated(start, data, settings, self.judge.data)
        engine = engine_of(settings.method, start, data)(start, data)
        assert isinstance(engine, CountsWork)
        # Under a shared rate the fit can begin on no sample, and takes a pass for each parameter to find its way.
        work = engine.work_of_a_pass * (len(start.params) if shares_a_rate(start.arrivals) else 1)
        sample = data.about(round(data.nobs * _MOST_WORK_OF_THE_FINAL_FIT / work / 2))
        if sample is not data and not links_in(start.arrivals):
            sample = data.with_panel(sample.scored)
        rough = attrs.evolve(settings, tol=ROUGH_TOLERANCE, max_iter=_FINAL_ITERATIONS)
        fit = estimate_with_late_errors(start, sample, rough, self.n_jobs, self.progress)
        if sample is data:
            return attrs.evolve(fit, settings=settings)
        self._sample = sample
        return attrs.evolve(as_estimated(fit.model, data, settings, sample), converged=fit.converged)

    def _choose(self, trial: Trial, fit: Estimate) -> None:
        if trial is not self.best:  # whose fit failed
            self.leader = None
        self.final = fit
        self.best = attrs.evolve(trial, fitted=fit.model)
        was_ranked_otherwise = fit.is_composite or (self.judge.has_lifetimes and fit.computes != "lifetimes")
        was_ranked_otherwise |= fit.dataset is not self.judge.data or fit.settings.initial != self.judge.initial
        if self.judge.uses_bic and not was_ranked_otherwise and math.isfinite(fit.llf):
            self.best = self.judge.with_bic(self.best, Loglike(fit.llf, fit.llf_error))
        self._replace(trial, self.best)

    def _replace(self, old: Trial, new: Trial) -> None:
        self.trials[self.trials.index(old)] = new


def _winner(holder: Trial, challengers: list[Trial], first_basis: LevyBasis) -> Trial:
    """Return the best trial. The simplest challengers go first, since a larger model must win clearly.

    So must another basis, unless it is the one with which the search began.
    """
    for trial in sorted(challengers, key=lambda trial: trial.size):
        restores_basis = trial.model.basis == first_basis and holder.model.basis != first_basis
        is_first_again = restores_basis and trial.size == holder.size
        if trial.beats(holder) or (is_first_again and trial.method == "approximate" and trial.score < holder.score):
            holder = trial
    return holder
