"""The models that a search tries next on a series: each differs from the best so far in a part or two."""

import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from trawlkit.activity.base import Activity, acting_on_steps, factors_in, functions_of_time, product_of
from trawlkit.activity.drift import Drift, Swings
from trawlkit.activity.holidays import Holidays
from trawlkit.activity.rates import Feedback, Shocks
from trawlkit.activity.schedule import SelfExciting
from trawlkit.activity.seasonal import Seasonal, most_harmonics
from trawlkit.bases.base import LevyBasis
from trawlkit.bases.families import FiniteBasis, Geometric, NegativeBinomial, Poisson, Skellam, TwoSided
from trawlkit.data.dataset import Dataset
from trawlkit.data.patterns import Period, decays_slowly, find_periods, harmonics_in
from trawlkit.data.screening import MANY_JUMPS_PER_TICK, jumps_per_tick
from trawlkit.selection.peaks import find_peak
from trawlkit.selection.trials import Trial
from trawlkit.trawls.base import Trawl
from trawlkit.trawls.families import ExpTrawl, GammaTrawl, LogNormalTrawl, WeibullTrawl
from trawlkit.trawls.mixtures import HyperExpTrawl
from trawlkit.verbs import Model

#: `FiniteBasis` is tried for up to so many sizes, if each jumps so often. New data would bring sizes that it rules out.
_MOST_SIZES = 20
_LEAST_JUMPS_OF_A_SIZE = 10
#: Above this value `Geometric` is slow, and the sum of so many events looks negative binomial anyway.
_LARGEST_GEOMETRIC = 100
#: On a longer path, each trawl takes so much work that only the two which reach furthest are tried.
_MOST_JUMPS_FOR_ALL_TRAWLS = 5000
#: Enough for a peak of three weeks in a year.
_MOST_HARMONICS = 20
#: A drift that follows shifts doubts its level after a run of errors of so many standard deviations.
_QUICK_ALARM = 1.5
#: A steady one takes every rise for a swing, but must still see a series die.
_ALARM_OF_FALLS = 2.0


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


def without(model: Model, *kinds: type[Activity]) -> Model:
    """Take out of the arrivals every factor of some classes."""
    kept = [factor for factor in factors_in(model.arrivals) if type(factor) not in kinds]
    return attrs.evolve(model, arrivals=product_of(kept))


def with_factors(model: Model, *factors: Activity) -> Model:
    """Put some factors in the arrivals, each in the place of any other of its class."""
    model = without(model, *map(type, factors))
    for factor in factors:
        model = swapped(model, "arrivals", None, factor)
    return model


def own_drift(model: Model) -> Drift | None:
    """Return the drift that each series has for itself, if there is one."""
    return next((drift for drift in model.factors_of(Drift) if not drift.is_shared), None)


def _with_bases(model: Model, bases: Sequence[LevyBasis]) -> Iterator[Model]:
    """Give a model each basis in turn, but for those that its rates cannot take."""
    needs_counts = acting_on_steps(model.arrivals)
    for basis in bases:
        if not needs_counts or (basis.has_sizes and basis.is_non_negative):
            yield attrs.evolve(model, basis=basis)


def toggled(model: Model, slot: str, factor: Activity) -> Model:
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

    #: After its first steps, a search among models of counts ends once its fits have done this much work, as
    #: `CountsWork.work_of_a_pass` counts it. That takes five to ten seconds.
    most_work: ClassVar[float] = 5e7

    def openings(self) -> list[Model]:
        """Return the first candidates: the start, with each basis that was listed."""
        return list(_with_bases(self.start, self.bases)) or [self.start]

    def allows(self, model: Model) -> bool:
        """Tell whether a candidate keeps to the parts that were listed."""
        lists = (model.basis, self.bases), (model.trawl, self.trawls)
        return all(part in listed for part, listed in lists if listed)

    def first_steps(self) -> list[Step]:
        """Return the steps that are cheap and likely to gain. Each is taken once, however much work that is."""
        if self.data.is_events:
            return []
        seasons = [self._season_step(period) for period in self._periods if self._is_evident(period)]
        steps = [Step("peak", self._peak), *seasons, Step("basis", self._bases)]
        steps += [Step("memory", self._memories), Step("growth", self._growth)]
        return self._not_held(steps)

    def repeated_steps(self) -> list[Step]:
        """Return the steps that the search then goes round, the cheapest and the most rewarding first."""
        seen = [self._season_step(period) for period in self._periods if period.is_seen]
        unseen = [self._season_step(period) for period in self._periods if not period.is_seen]
        basis = Step("basis", self._bases)
        # A season that is left out looks like overdispersion, so the basis is tried again after it.
        steps = [basis, *seen, basis] if self.data.is_events else [*seen, basis]
        if self.data.is_events:
            steps.append(Step("clock", self._clock))
        else:
            steps += [Step("feedback", self._feedback), Step("shocks", self._shocks), Step("drift", self._drift)]
            steps += [Step("growth", self._growth), Step("trawl", self._trawls), Step("basis", self._geometric)]
        return self._not_held([*steps, *unseen, Step("harmonics", self._harmonics), Step("peak", self._peak)])

    def may_find_outlying(self, best: Trial) -> bool:
        """Tell whether some series may be let off a model's season."""
        return False

    def last_parts(self, best: Trial) -> list[Model]:
        """Return the chosen model with any part that is estimated after all the others."""
        return []

    def _not_held(self, steps: list[Step]) -> list[Step]:
        return [step for step in steps if step.name not in self.held]

    def finalists(self, best: Trial) -> list[Model]:
        """Return rivals to a model with a drift. They differ in what lasts, which one step ahead hardly shows.

        They come in the order in which they are preferred, if they forecast as well as any.
        """
        drift = own_drift(best.model)
        if drift is None or self.start.factors_of(Drift):
            return []
        model = without(best.model, Swings)
        growths = [False, True] if drift.growth else [False]
        follow_shifts = [with_factors(model, Drift(growth, reversion=0, alarm=_QUICK_ALARM)) for growth in growths]
        is_steady = Drift(reversion=0, volatility=0, alarm=_ALARM_OF_FALLS, falls_only=True)
        return [*follow_shifts, with_factors(model, is_steady, Swings())]

    def last_steps(self) -> list[Step]:
        """Return the steps that come once all else is settled, since their likelihoods must be simulated."""
        if not self.data.is_events or "trawl" in self.held:
            return []
        steps = [Step("trawl", self._trawls), Step("clock", self._without_clock)]
        return self._not_held(steps)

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

    @property
    def _showing_seasons(self) -> Dataset:
        return self.data

    @cached_property
    def _periods(self) -> list[Period]:
        return self._not_asked(find_periods(self._showing_seasons))

    def _not_asked(self, periods: list[Period]) -> list[Period]:
        asked = [factor.length(self.data.timebase) for factor in self.start.seasons]
        return [period for period in periods if not np.isclose(asked, period.length).any()]

    @cached_property
    def _sharp_peak(self) -> Holidays | None:
        """A user's own curves may well be there to explain it."""
        has_curves = any(not isinstance(one, Seasonal) for one in functions_of_time(self.start.arrivals))
        return None if self.data.is_events or has_curves else find_peak(self._showing_seasons)

    def _peak(self, best: Trial) -> Iterator[Model]:
        if self._sharp_peak is not None:
            yield toggled(best.model, "arrivals", self._sharp_peak)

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
            yield from self._with_harmonics(best.model, slot, None, period, self._first_harmonics(period))
        if not self.data.is_events and self._is_evident(period):  # large events may have stood in for its peaks
            counts = self._first_harmonics(period)[-1:]
            yield from self._with_harmonics(self._with_shocks_for_lumps(best), "arrivals", None, period, counts)

    def _is_evident(self, period: Period) -> bool:
        """A short peak spreads over so many harmonics that none of them need stand out in the periodogram."""
        return period.is_seen or max(self._first_harmonics(period)) > 1

    def _first_harmonics(self, period: Period) -> list[int]:
        if self.data.is_events:
            return [1, 2] if period.is_seen else [1]
        return sorted({1, harmonics_in(self._showing_seasons, period, self._most_harmonics(period))})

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
        most = self._most_harmonics(period)
        return (swapped(model, slot, old, Seasonal(period.label, count)) for count in counts if 1 <= count <= most)

    def _most_harmonics(self, period: Period) -> int:
        if not (step := self.data.time_scale.step):
            return _MOST_HARMONICS
        steps = period.length / step
        # Short of the top harmonic itself, a wave of nearly two steps beats against them and is all but unseen.
        is_even = math.isclose(steps, 2 * most_harmonics(steps))
        return min(_MOST_HARMONICS, most_harmonics(steps if is_even else steps - 1))

    def _clock(self, best: Trial) -> Iterator[Model]:
        if jumps_per_tick(self.data) <= MANY_JUMPS_PER_TICK:  # or a clock would only model the rounding
            yield toggled(best.model, "clock", SelfExciting())

    def _without_clock(self, best: Trial) -> Iterator[Model]:
        """Under exponential lifetimes, a clock may have stood in for a share of very short ones."""
        if best.model.factors_of(SelfExciting):
            yield toggled(best.model, "clock", SelfExciting())

    def _may_add(self, kind: type[Activity], best: Trial) -> bool:
        return self.follows_history and best.model.is_of_counts and not self.start.factors_of(kind)

    def _with_shocks_for_lumps(self, best: Trial) -> Model:
        """Put any overdispersion down to shocks, under which the filter is closer and far quicker."""
        if best.model.basis.largest_size == 1 or "basis" in self.held or self.bases or not self._may_add(Shocks, best):
            return best.model
        return with_factors(attrs.evolve(best.model, basis=Poisson()), Shocks())

    def _memories(self, best: Trial) -> Iterator[Model]:
        """Set a rate that drifts against one that feeds back."""
        if self._may_add(Drift, best):
            yield with_factors(self._with_shocks_for_lumps(best), Drift())
        if self._may_add(Feedback, best):
            yield with_factors(best.model, Feedback())

    def _drift(self, best: Trial) -> Iterator[Model]:
        """Take out a drift or let it follow shifts; or put one in the place of any feedback that the search added."""
        if not self._may_add(Drift, best):
            return
        if drift := own_drift(best.model):
            yield without(best.model, Drift)
            yield with_factors(best.model, Drift(drift.growth, reversion=0, alarm=_QUICK_ALARM))
        else:
            yield with_factors(self._without_added(best, Feedback), Drift())

    def _without_added(self, best: Trial, kind: type[Activity]) -> Model:
        return without(best.model, kind) if self._may_add(kind, best) else best.model

    def _growth(self, best: Trial) -> Iterator[Model]:
        if (drifts := best.model.factors_of(Drift)) and self._may_add(Drift, best):
            yield with_factors(best.model, *(type(drift)(growth=not drift.growth) for drift in drifts))

    def _feedback(self, best: Trial) -> Iterator[Model]:
        if not self._may_add(Feedback, best):
            return
        changed = toggled(self._without_added(best, Drift), "arrivals", Feedback())
        yield changed
        if "trawl" in self.held:
            return
        # Feedback and long lifetimes explain the same slow decay, so each is tried in place of the other.
        if changed.factors_of(Feedback):
            yield attrs.evolve(changed, trawl=ExpTrawl())
        elif changed.trawl.memoryless:
            yield attrs.evolve(changed, trawl=GammaTrawl())

    def _shocks(self, best: Trial) -> Iterator[Model]:
        """Shocks and large events both explain overdispersion, so each is also tried in the place of the other."""
        if not self._may_add(Shocks, best):
            return
        changed = toggled(best.model, "arrivals", Shocks())
        yield changed
        if "basis" not in self.held:
            yield attrs.evolve(changed, basis=Poisson() if changed.factors_of(Shocks) else NegativeBinomial())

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
