"""The candidates of a search: fitting and scoring one, and which to try next on a series and on a panel."""

import functools
import math
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from trawlkit.activity.base import Activity, acting_on_steps, factors_in, product_of
from trawlkit.activity.panels import Varying
from trawlkit.activity.rates import Feedback, Shocks
from trawlkit.activity.schedule import SelfExciting
from trawlkit.activity.seasonal import Seasonal, most_harmonics
from trawlkit.activity.stateful import links_in
from trawlkit.bases.base import LevyBasis
from trawlkit.bases.families import FiniteBasis, Geometric, NegativeBinomial, Poisson, Skellam, TwoSided
from trawlkit.common import deadline
from trawlkit.common.arrays import Floats
from trawlkit.common.errors import DataError, LimitError, ModelError
from trawlkit.common.parameters import Space
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.patterns import Period, decays_slowly, find_periods
from trawlkit.data.screening import MANY_JUMPS_PER_TICK, jumps_per_tick
from trawlkit.engines.interface import Engine
from trawlkit.engines.monte_carlo import Loglike, MonteCarlo
from trawlkit.engines.registry import accuracy_of, engine_for, engine_of, engines_for
from trawlkit.estimation.correction import spurious_gain
from trawlkit.estimation.estimate import BETWEEN_BASES, Settings, bic
from trawlkit.estimation.methods import default_method, highest_point, limited, settings_for
from trawlkit.estimation.sandwich import error_of_mean
from trawlkit.results.backtest import Plan, run_backtest
from trawlkit.trawls.base import Trawl
from trawlkit.trawls.families import ExpTrawl, GammaTrawl, LogNormalTrawl, WeibullTrawl
from trawlkit.trawls.mixtures import HyperExpTrawl
from trawlkit.verbs import Model

#: Above this typical size of a series with both signs, the particle filter is too slow and too noisy to rank by.
_LARGEST_FILTERED = 200
#: A held-out score is of forecasts so many steps ahead, after a fit to this share of the rows.
_HORIZONS = (1, 3)
_TRAINING_SHARE = 2 / 3


@attrs.frozen(eq=False)
class Trial:
    """What came of one candidate. A lower `score` is better."""

    model: Model
    step: str
    method: str = ""
    #: The model at its estimates, unless something stopped the fit.
    fitted: Model | None = None
    score: float = math.inf
    #: The Monte Carlo standard error of a BIC.
    error: float = 0.0
    #: The terms of a held-out score, by origin.
    losses: Floats | None = None
    seconds: float = 0.0
    #: The log-likelihood that is left out of the score, since it is only the error of an approximation.
    spurious: float = 0.0
    failure: Exception | None = None

    @property
    def size(self) -> int:
        """The number of parameters."""
        return len((self.fitted or self.model).params)

    @property
    def is_simulated(self) -> bool:
        """Whether it was fitted by Monte Carlo."""
        return bool(self.method) and accuracy_of(self.method) == "simulated"

    def error_of_gap(self, other: "Trial") -> float:
        """Return the standard error of the gap to another trial's score."""
        if self.losses is None or other.losses is None:
            return math.hypot(self.error, other.error)
        return error_of_mean(self.losses - other.losses, max(_HORIZONS))

    def margin_over(self, other: "Trial") -> float:
        """Return the gap to another trial's score that noise, or an approximation, may explain."""
        margin = 2 * self.error_of_gap(other)
        is_other_law = self.size == other.size and self.model.basis.name != other.model.basis.name
        if is_other_law and self.method and accuracy_of(self.method) == "approximate":
            margin += 2 * BETWEEN_BASES
        return margin

    def beats(self, other: "Trial") -> bool:
        """Tell whether this is better: by a clear margin, unless it is also the simpler."""
        if self.fitted is None or other.fitted is None:
            return self.fitted is not None
        if self.size < other.size:
            return self.score < other.score
        return self.score < other.score - self.margin_over(other)


class Judge(NamedTuple):
    """How the candidates for one data set are fitted and scored."""

    data: Dataset
    seed: int
    #: Whether the likelihoods include the first value of each series.
    initial: str = "stationary"

    @property
    def has_whole_steps(self) -> bool:
        """Whether the rows are snapshots that lie whole steps apart, as a filter of cohorts needs."""
        return not self.data.is_events and not any((series.steps % 1).any() for series in self.data)

    @property
    def are_counts(self) -> bool:
        """Whether the rows are such snapshots and none is negative, so that no candidate needs simulation."""
        return self.has_whole_steps and self.data.marginal[0][0] >= 0

    @property
    def has_lifetimes(self) -> bool:
        """Whether the data are interval rows, whose lifetimes have an exact likelihood under any trawl."""
        return self.data.is_events and all(path.has_lifetimes for path in self.data)

    @property
    def uses_bic(self) -> bool:
        """Whether every candidate has a full likelihood of some kind. If not, a held-out score ranks them."""
        if self.data.is_events or self.are_counts:
            return True
        mean, variance = self.data.moments()
        return self.has_whole_steps and max(abs(mean), variance) <= _LARGEST_FILTERED

    def settings(self, model: Model) -> Settings:
        """Return how to fit a candidate. Counts take the approximate filter, which is exact wherever anything is."""
        methods = [method.name for engine in engines_for(model, self.data) for method in engine.methods]
        if self.has_whole_steps and "approximate" in methods:
            return settings_for("approximate", initial=self.initial)
        if self.has_lifetimes and not model.trawl.memoryless:
            return settings_for("complete")
        return settings_for(default_method(model, self.data), rng=self.seed)

    def run(self, model: Model, step: str, best: Trial | None = None, stop: float = math.inf) -> Trial:
        """Try a model, starting from the `best` fit so far. Give up at the time of day `stop`."""
        began = time.time()
        trial = Trial(model, step, failure=TimeoutError())
        if began >= stop:
            return trial
        with deadline.within(stop - began), np.errstate(all="ignore"):  # a hopeless candidate may overflow
            try:
                trial = self._scored(Trial(model, step), best)
            except (DataError, ModelError) as error:
                trial = Trial(model, step, failure=error)
        return attrs.evolve(trial, seconds=time.time() - began)

    def _scored(self, trial: Trial, best: Trial | None) -> Trial:
        settings = self.settings(trial.model)
        pilot = best.fitted if best else None
        model = trial.model
        if self.data.is_events and pilot is not None and not model.trawl.memoryless:
            # An arrival curve has many parameters, and depends little on the lifetimes. The final fit frees it again.
            settings = attrs.evolve(settings, fixed=pilot.curve_params)
            if self.has_lifetimes:
                model = attrs.evolve(model, clock=model.clock and pilot.clock, arrivals=pilot.arrivals)
        to_beat = -math.inf
        if best is not None and self.uses_bic:
            to_beat = (bic(0.0, trial.size, self.data.nobs) - best.score) / 2
        with limited(model, self.data, None):
            fitted, llf = highest_point(model, self.data, settings, pilot, to_beat)
        trial = attrs.evolve(trial, method=settings.method, fitted=fitted)
        if not self.uses_bic:
            return self._held_out(trial, settings)
        if self.has_lifetimes:
            llf = Loglike(engine_for(fitted, self.data, Engine, computes="lifetimes").loglike(fitted))
        elif settings.lags is not None:
            llf = self._full_loglike(fitted)
        return self._less_spurious_gain(self.with_bic(trial, llf), best)

    def _less_spurious_gain(self, trial: Trial, best: Trial | None) -> Trial:
        """Take from a larger model that would win whatever it gains from the error of an approximate likelihood."""
        if best is None or best.fitted is None or trial.method != "approximate" or trial.size <= best.size:
            return trial
        # What the best model has gained in that way, a larger one gains too.
        trial = attrs.evolve(trial, score=trial.score + 2 * best.spurious, spurious=best.spurious)
        if not trial.beats(best):
            return trial
        assert trial.fitted is not None
        gain = (best.score - trial.score + bic(0.0, trial.size - best.size, self.data.nobs)) / 2
        engine = engine_of(trial.method, trial.fitted, self.data)(trial.fitted, self.data, self.initial)
        try:
            spurious = spurious_gain(engine, trial.fitted, Space(best.fitted), gain)
        except LimitError:  # the smaller model cannot even be simulated
            return trial
        return attrs.evolve(trial, score=trial.score + 2 * spurious, spurious=trial.spurious + spurious)

    def _full_loglike(self, fitted: Model) -> Loglike:
        """A pairwise likelihood compares with no other kind, so the full one is taken at its estimates."""
        engine = engine_for(fitted, self.data, Engine, computes="full", rng=self.seed)
        return engine.quick_loglike(fitted) if isinstance(engine, MonteCarlo) else Loglike(engine.loglike(fitted))

    def with_bic(self, trial: Trial, llf: Loglike) -> Trial:
        """Score a trial by its log-likelihood."""
        return attrs.evolve(trial, score=bic(llf - trial.spurious, trial.size, self.data.nobs), error=2 * llf.error)

    def _held_out(self, trial: Trial, settings: Settings) -> Trial:
        """Refit to the first rows of the longest series, and take the mean log score of forecasts of the rest."""
        longest = Dataset((max(self.data, key=len),), False)
        plan = Plan(_HORIZONS, _TRAINING_SHARE, rng=self.seed)
        backtest = run_backtest(trial.model, settings, longest, plan, 1, False)
        losses = np.asarray(backtest.forecasts["log_score"].groupby(level=1).mean())
        return attrs.evolve(trial, score=float(losses.mean()), losses=losses if np.isfinite(losses).all() else None)


# The models that a search tries next, on a series and on a panel.

#: `FiniteBasis` is tried for up to so many sizes, if each jumps so often. New data would bring sizes that it rules out.
_MOST_SIZES = 20
_LEAST_JUMPS_OF_A_SIZE = 10
#: Above this value `Geometric` is slow, and the sum of so many events looks negative binomial anyway.
_LARGEST_GEOMETRIC = 100
#: On a longer path, each trawl takes so much work that only the two which reach furthest are tried.
_MOST_JUMPS_FOR_ALL_TRAWLS = 5000
_MOST_HARMONICS = 12


class Step(NamedTuple):
    """One kind of change, and the candidates that it makes of the best model so far."""

    name: str
    candidates: Callable[[Trial], Iterator[Model]]


def _seasons_of(model: Model, period: Period) -> list[tuple[str, Seasonal]]:
    """List a model's seasons of one period, each with its slot."""
    factors = [(slot, factor) for slot, activity in model.activities.items() for factor in activity.factors]
    return [(slot, one) for slot, one in factors if isinstance(one, Seasonal) and one.period == period.label]


def swapped(model: Model, slot: str, old: Activity | None, new: Activity | None) -> Model:
    """Replace one factor of an activity. Sorting them makes equal models equal."""
    factors = [factor for factor in factors_in(model.activities.get(slot)) if factor is not old]
    if new is not None:
        factors.append(new)
    factors.sort(key=lambda factor: factor.name, reverse=True)
    changed: dict[str, Any] = {slot: product_of(factors)}
    return attrs.evolve(model, **changed)


def _with_bases(model: Model, bases: Sequence[LevyBasis]) -> Iterator[Model]:
    """Give a model each basis in turn, but for those that its rates cannot take."""
    needs_counts = acting_on_steps(model.arrivals)
    for basis in bases:
        if not needs_counts or (basis.has_sizes and basis.is_non_negative):
            yield attrs.evolve(model, basis=basis)


def _toggled(model: Model, slot: str, factor: Activity) -> Model:
    """Take out the factor of this class, or put it in if there is none."""
    if present := model.factors_of(type(factor)):
        return swapped(model, slot, present[0], None)
    return swapped(model, slot, None, factor)


@attrs.frozen(slots=False)
class Moves:
    """The steps of a search. The parts of `start` that are named in `held` were asked for, and stay."""

    data: Dataset
    start: Model
    held: Collection[str]
    #: Whether the criterion can judge a model whose forecasts need the whole history.
    follows_history: bool
    #: The only bases and trawls to try, if the user has listed any.
    bases: Sequence[LevyBasis] = ()
    trawls: Sequence[Trawl] = ()

    def openings(self) -> list[Model]:
        """Return the first candidates: the start, with each basis that was listed."""
        return list(_with_bases(self.start, self.bases)) or [self.start]

    def allows(self, model: Model) -> bool:
        """Tell whether a candidate keeps to the parts that were listed."""
        lists = (model.basis, self.bases), (model.trawl, self.trawls)
        return all(part in listed for part, listed in lists if listed)

    def repeated_steps(self) -> list[Step]:
        """Return the steps that the search goes round, the cheapest and the most rewarding first."""
        seen = [self._season_step(period) for period in self._periods if period.is_seen]
        unseen = [self._season_step(period) for period in self._periods if not period.is_seen]
        basis = Step("basis", self._bases)
        # A season that is left out looks like overdispersion, so the basis is tried again after it.
        steps = [basis, *seen, basis] if self.data.is_events else [*seen, basis]
        if self.data.is_events:
            steps.append(Step("clock", self._clock))
        else:
            steps += [Step("feedback", self._feedback), Step("shocks", self._shocks), Step("trawl", self._trawls)]
            steps.append(Step("basis", self._geometric))
        steps += [*unseen, Step("harmonics", self._harmonics)]
        return [step for step in steps if step.name not in self.held]

    def last_steps(self) -> list[Step]:
        """Return the steps that come once all else is settled, since their likelihoods must be simulated."""
        if not self.data.is_events or "trawl" in self.held:
            return []
        steps = [Step("trawl", self._trawls), Step("clock", self._without_clock)]
        return [step for step in steps if step.name not in self.held]

    @property
    def _is_positive(self) -> bool:
        return self.start.basis.has_sizes and self.start.basis.is_non_negative

    def _bases(self, best: Trial) -> Iterator[Model]:
        usual = self._bases_of_paths if self.data.is_events else self._bases_of_snapshots
        return _with_bases(best.model, self.bases or usual())

    def _bases_of_snapshots(self) -> list[LevyBasis]:
        if not self._is_positive:
            return [Skellam(), TwoSided(Geometric(), Geometric())]
        return [Poisson(), NegativeBinomial()]

    def _geometric(self, best: Trial) -> Iterator[Model]:
        """In snapshots this differs little from `NegativeBinomial`, so it waits until the other parts are in place."""
        if self._is_positive and self.data.marginal[0][-1] <= _LARGEST_GEOMETRIC:
            yield attrs.evolve(best.model, basis=Geometric())

    def _bases_of_paths(self) -> list[LevyBasis]:
        jumps, counts = self.data.jump_counts
        if np.abs(jumps).max(initial=1) == 1:
            # A level that touches zero and never falls below it is a count, whatever negative events might gain.
            return [Poisson(), Skellam()] if self._is_positive and self.data.marginal[0][0] > 0 else []
        bases: list[LevyBasis] = [NegativeBinomial(), Geometric()]
        if not self._is_positive:
            bases = [TwoSided(side, side) for side in bases]
        sizes, of_jumps = np.unique(np.abs(jumps), return_inverse=True)
        if len(sizes) <= _MOST_SIZES and np.bincount(of_jumps, counts).min() >= _LEAST_JUMPS_OF_A_SIZE:
            bases.append(FiniteBasis(sizes=sizes.tolist()) if self._is_positive else FiniteBasis())
        return bases

    @cached_property
    def _periods(self) -> list[Period]:
        return self._not_asked(find_periods(self.data))

    def _not_asked(self, periods: list[Period]) -> list[Period]:
        asked = [factor.length(self.data.timebase) for factor in self.start.seasons]
        return [period for period in periods if not np.isclose(asked, period.length).any()]

    def _season_step(self, period: Period) -> Step:
        return Step("season", functools.partial(self._season, period))

    def _season(self, period: Period, best: Trial) -> Iterator[Model]:
        """Add a season, or double its harmonics."""
        present = _seasons_of(best.model, period)
        for slot, factor in present:
            yield from self._with_harmonics(best.model, slot, factor, period, [2 * factor.harmonics])
        if present:
            return
        slots = ["arrivals"]
        if self.data.is_events and "clock" not in self.held:
            slots.append("clock")
        for slot in slots:
            yield from self._with_harmonics(best.model, slot, None, period, [1, 2] if period.is_seen else [1])

    def _harmonics(self, best: Trial) -> Iterator[Model]:
        """Give each season a few harmonics more or less, or none."""
        for period in self._periods:
            for slot, factor in _seasons_of(best.model, period):
                change = 1 + factor.harmonics // 5
                counts = [factor.harmonics - change, factor.harmonics + change]
                yield from self._with_harmonics(best.model, slot, factor, period, counts)
                yield swapped(best.model, slot, factor, None)

    def _with_harmonics(
        self, model: Model, slot: str, old: Seasonal | None, period: Period, counts: list[int]
    ) -> Iterator[Model]:
        most = _MOST_HARMONICS
        if step := self.data.time_scale.step:
            steps = period.length / step
            # Short of the top harmonic itself, a wave of nearly two steps beats against them and is all but unseen.
            is_even = math.isclose(steps, 2 * most_harmonics(steps))
            most = min(most, most_harmonics(steps if is_even else steps - 1))
        return (swapped(model, slot, old, Seasonal(period.label, count)) for count in counts if 1 <= count <= most)

    def _clock(self, best: Trial) -> Iterator[Model]:
        if jumps_per_tick(self.data) <= MANY_JUMPS_PER_TICK:  # or a clock would only model the rounding
            yield _toggled(best.model, "clock", SelfExciting())

    def _without_clock(self, best: Trial) -> Iterator[Model]:
        """Under exponential lifetimes, a clock may have stood in for a share of very short ones."""
        if best.model.factors_of(SelfExciting):
            yield _toggled(best.model, "clock", SelfExciting())

    def _may_add(self, kind: type[Activity], best: Trial) -> bool:
        return self.follows_history and best.model.is_of_counts and not self.start.factors_of(kind)

    def _feedback(self, best: Trial) -> Iterator[Model]:
        if not self._may_add(Feedback, best):
            return
        changed = _toggled(best.model, "arrivals", Feedback())
        yield changed
        if "trawl" in self.held:
            return
        # Feedback and long lifetimes explain the same slow decay, so each is tried in place of the other.
        if changed.factors_of(Feedback):
            yield attrs.evolve(changed, trawl=ExpTrawl())
        elif changed.trawl.memoryless:
            yield attrs.evolve(changed, trawl=GammaTrawl())

    def _shocks(self, best: Trial) -> Iterator[Model]:
        if not self._may_add(Shocks, best):
            return
        changed = _toggled(best.model, "arrivals", Shocks())
        yield changed
        if changed.factors_of(Shocks) and "basis" not in self.held:  # both explain overdispersion
            yield attrs.evolve(changed, basis=Poisson())

    def _trawls(self, best: Trial) -> Iterator[Model]:
        """Weibull and log-normal lifetimes reach to both sides of the exponential. The others only decay slower."""
        trawls: list[Trawl] = [ExpTrawl(), WeibullTrawl(), LogNormalTrawl()]
        is_long_path = self.data.is_events and self.data.nobs > _MOST_JUMPS_FOR_ALL_TRAWLS
        if not is_long_path and self._needs_slower_decay(best):
            trawls += [GammaTrawl(), HyperExpTrawl(2)]
        if larger := best.model.trawl.enlarged():
            trawls.append(larger)
        return (attrs.evolve(best.model, trawl=trawl) for trawl in self.trawls or trawls)

    def _needs_slower_decay(self, best: Trial) -> bool:
        if best.fitted is None or best.model.trawl.memoryless:
            return not best.model.activities and self._decays_slowly  # changing rates look like slow decay
        trawl = best.fitted.trawl
        return float(trawl.acf(trawl.area())) > math.exp(-1)

    @cached_property
    def _decays_slowly(self) -> bool:
        return self.start.is_stationary and decays_slowly(self.data.on_grid(2 * self.data.duration / self.data.nobs))


# The models that a search tries on a panel.

#: Candidates are ranked on a sample of the series with about so many rows.
RANKED_ROWS = 15_000
#: A law across series needs so many of them.
_FEWEST_SERIES = 3


@attrs.frozen(slots=False)
class PanelMoves(Moves):
    """The steps of a search on a panel. Each candidate costs many passes where something varies, so they are few."""

    @property
    def _panel_data(self) -> PanelData:
        assert isinstance(self.data, PanelData)
        return self.data

    def repeated_steps(self) -> list[Step]:
        """Feedback and a varying level both tell large series from small, so feedback, which is cheaper, goes first."""
        steps = [Step("feedback", self._feedback), Step("varying", self._varying)]
        steps += [self._season_step(period) for period in self._periods]
        steps += [Step("basis", self._bases), Step("shocks", self._shocks), Step("trawl", self._trawls)]
        return [step for step in steps if step.name not in self.held]

    @cached_property
    def _periods(self) -> list[Period]:
        """A season that all the series share shows in their total."""
        return self._not_asked(find_periods(self._panel_data.totals()))

    def _varying(self, best: Trial) -> Iterator[Model]:
        """Let the level, or the dispersion, vary or stop varying; and try a varying level in the place of feedback."""
        if len(self._panel_data.panel) < _FEWEST_SERIES:
            return
        present = next(iter(best.model.factors_of(Varying)), None)
        for name in ("level", "dispersion"):
            what = {name}.symmetric_difference(present.what if present else ())
            changed = swapped(best.model, "arrivals", present, Varying(what) if what else None)
            if not changed.refusal_of_panels:
                yield changed
        for feedback in best.model.factors_of(Feedback) if present is None and "feedback" not in self.held else ():
            yield swapped(best.model, "arrivals", feedback, Varying("level"))

    def _bases(self, best: Trial) -> Iterator[Model]:
        return (model for model in super()._bases(best) if not model.refusal_of_panels)

    def _shocks(self, best: Trial) -> Iterator[Model]:
        return (model for model in super()._shocks(best) if not model.refusal_of_panels)

    def _feedback(self, best: Trial) -> Iterator[Model]:
        if not links_in(self.start.arrivals):
            yield from super()._feedback(best)

    def _trawls(self, best: Trial) -> Iterator[Model]:
        return (attrs.evolve(best.model, trawl=trawl) for trawl in self.trawls or (ExpTrawl(), GammaTrawl()))
