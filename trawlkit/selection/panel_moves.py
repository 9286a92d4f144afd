"""The models that a search tries next on a panel, where it also chooses what varies and what is shared."""

import math
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import ClassVar

import attrs

from trawlkit.activity.base import factors_in
from trawlkit.activity.drift import Drift, SharedDrift, SharedShocks
from trawlkit.activity.hidden import hidden_rates_in, shares_a_rate
from trawlkit.activity.panels import Varying
from trawlkit.activity.rates import Feedback, Shocks
from trawlkit.activity.seasonal import Seasonal
from trawlkit.activity.stateful import links_in
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.patterns import Period, common_correlation, find_periods, harmonics_in
from trawlkit.selection.moves import Moves, Step, own_drift, swapped, toggled, with_factors, without
from trawlkit.selection.trials import Trial
from trawlkit.trawls.families import ExpTrawl, GammaTrawl
from trawlkit.verbs import Model

#: A law across series needs so many of them.
_FEWEST_SERIES = 3
#: Above this count a basis of several sizes is slow to fit.
_LARGE_COUNT = 300
#: With this share of zeros a panel is sparse. Its series then differ in dispersion, which a drift cannot stand for.
_SPARSE = 0.5
#: From this correlation between the series' changes, a shared rate bears on every later choice.
_STRONG_CORRELATION = 0.15
#: Otherwise it is tried only if the correlation adds this share to the variance of the total.
_MATTERS_TO_TOTALS = 0.25
#: The correlation is measured on a sample of about so many rows.
_ROWS_FOR_A_CORRELATION = 200_000
#: A faint season shows only over so many cycles. If the sample has fewer, it gets so many harmonics.
_CYCLES_TO_RANK = 3
_UNRANKED_HARMONICS = 2
#: The shape of the lifetimes matters only if at least this share of the events outlive a step.
_LASTING = 0.2


def _what_varies(model: Model) -> set[str]:
    return {name for factor in model.factors_of(Varying) for name in factor.what}


@attrs.frozen(slots=False)
class PanelMoves(Moves):
    """The steps of a search on a panel."""

    #: The most steps that a series has in the sample on which the candidates are ranked.
    ranked_steps: int = attrs.field(kw_only=True)

    most_work: ClassVar[float] = 2.5e7

    @property
    def _panel_data(self) -> PanelData:
        assert isinstance(self.data, PanelData)
        return self.data

    def openings(self) -> list[Model]:
        """Large counts of unlike series would take a lumpy basis long to fit, only to lose. They begin with shocks."""
        if self.data.marginal[0][-1] > _LARGE_COUNT and not self.bases:
            return [self._with_shocks_for_lumps(Trial(self.start, ""))]
        return super().openings()

    def allows(self, model: Model) -> bool:
        """Tell whether a candidate keeps to the parts that were listed, and suits a panel."""
        return super().allows(model) and not model.refusal_of_panels

    def first_steps(self) -> list[Step]:
        """The memory comes first, since it also tells large series from small."""
        seasons = [self._season_step(period) for period in self._periods]
        seasons.append(Step("memory", self._drift_with_seasons))
        shared = [Step("shared", self._shared), Step("growth", self._growth), Step("shared", self._shared_shocks)]
        return self._not_held([Step("memory", self._memories), Step("peak", self._peak), *seasons, *shared])

    def may_find_outlying(self, best: Trial) -> bool:
        """The levels must vary, and be free to join a hidden state, which one that goes with a dispersion is not."""
        varies = _what_varies(best.model)
        has_own_levels = "level" in varies and "dispersion" not in varies
        return "varying" not in self.held and has_own_levels and bool(best.model.seasons)

    def last_parts(self, best: Trial) -> list[Model]:
        """A weak shared rate matters to totals, but hardly to the other choices, which it would make twice as slow."""
        least = _MATTERS_TO_TOTALS / len(self._panel_data.panel)
        if not (own_drift(best.model) and self._is_correlated(best, least)):
            return []
        return [with_factors(best.model, SharedDrift(reversion=0, volatility=0, alarm=math.inf), SharedShocks())]

    def repeated_steps(self) -> list[Step]:
        """The first steps add much at once, so these begin by taking away."""
        steps = [Step("drift", self._drift), Step("shocks", self._shocks), Step("varying", self._varying)]
        steps += [Step("feedback", self._feedback), Step("basis", self._bases)]
        steps += [self._season_step(period) for period in self._periods]
        steps += [Step("harmonics", self._harmonics), Step("peak", self._peak), Step("trawl", self._trawls)]
        return self._not_held(steps)

    def finalists(self, best: Trial) -> list[Model]:
        """Series that rise and fall as one, in a few great waves, give a dozen origins too little to judge by."""
        if any(drift.growth for drift in best.model.factors_of(SharedDrift)):
            return []
        return super().finalists(best)

    def _varying_in(self, model: Model, what: Collection[str]) -> Model:
        """Let those of some things vary that a model has, unless the user has said what does."""
        if "varying" in self.held or len(self._panel_data.panel) < _FEWEST_SERIES:
            return model
        has_state = bool(hidden_rates_in(model.arrivals))
        has_covariates = self._panel_data.panel.covariates or Varying("covariates").regressors(
            factors_in(model.arrivals)
        )
        is_possible = {
            "season": has_state and bool(model.seasons),
            "covariates": has_state and bool(has_covariates),
            "volatility": own_drift(model) is not None,
        }
        possible = [name for name in what if is_possible.get(name, True)]
        return with_factors(model, Varying(possible)) if possible else without(model, Varying)

    def _with_drift(self, model: Model) -> Model:
        """Under a drift all else that varies costs next to nothing, and is shrunk away if it does not."""
        for period in self._unranked_periods:
            model = swapped(model, "arrivals", None, Seasonal(period.label, _UNRANKED_HARMONICS))
        return self._varying_in(with_factors(model, Drift()), ["level", "season", "covariates", "volatility"])

    def _memories(self, best: Trial) -> Iterator[Model]:
        """Set a rate that drifts against one that feeds back."""
        model = self._with_shocks_for_lumps(best)
        if self._may_add(Drift, best):
            yield self._with_drift(model)
        if not self._may_add(Feedback, best):
            return
        levels, shares = self.data.marginal
        is_sparse = levels[0] == 0 and shares[0] > _SPARSE
        if is_sparse and best.model.basis.can_vary_in_dispersion:
            yield self._varying_in(with_factors(best.model, Feedback()), ["dispersion"])
        else:
            yield with_factors(model, Feedback())

    def _may_add(self, kind: type, best: Trial) -> bool:
        """Feedback among neighbours is a memory already."""
        return super()._may_add(kind, best) and (kind is Shocks or not links_in(self.start.arrivals))

    def _drift_with_seasons(self, best: Trial) -> Iterator[Model]:
        """A drift may have lost only for want of them, and it alone lets each series have its own."""
        if self._may_add(Drift, best) and best.model.seasons and not own_drift(best.model):
            yield self._with_drift(self._without_added(best, Feedback))

    def _drift(self, best: Trial) -> Iterator[Model]:
        if self._may_add(Drift, best) and own_drift(best.model):
            model = without(best.model, Drift)
            for season in model.seasons:
                if season.period in [period.label for period in self._unranked_periods]:
                    model = swapped(model, "arrivals", season, None)
            yield self._varying_in(model, _what_varies(model))

    def _is_correlated(self, best: Trial, least: float) -> bool:
        """Tell whether the series move together by more than so much, in a way that a model has no part for yet."""
        model = best.model
        if not self._may_add(SharedDrift, best) or shares_a_rate(model.arrivals):
            return False
        panel = self._panel_data.panel
        if panel.covariates and panel.ends.min() < len(panel.grid):  # those that ended could not be forecast along
            return False
        cycles = [(season.length(self.data.timebase) / self.data.dt, season.harmonics) for season in model.seasons]
        return common_correlation(self._panel_data.about(_ROWS_FOR_A_CORRELATION).scored, cycles) > least

    def _shared(self, best: Trial) -> Iterator[Model]:
        """Feedback may have beaten the series' own drifts, and yet lose to those with a shared one."""
        if not self._is_correlated(best, _STRONG_CORRELATION):
            return
        model = best.model
        if not own_drift(model) and self._may_add(Drift, best):
            model = self._with_drift(self._without_added(best, Feedback))
        yield with_factors(model, SharedDrift())

    def _shared_shocks(self, best: Trial) -> Iterator[Model]:
        if best.model.factors_of(SharedDrift) and self._may_add(SharedShocks, best):
            yield with_factors(best.model, SharedShocks())

    @cached_property
    def _showing_seasons(self) -> Dataset:
        """A season that all the series share shows in their total."""
        return self._panel_data.totals()

    @cached_property
    def _all_periods(self) -> list[Period]:
        return self._not_asked(find_periods(self._showing_seasons))

    @cached_property
    def _unranked_periods(self) -> list[Period]:
        """Those that only each series by itself may show, and that the data span often enough but the sample does not.

        They come with a drift, and with no test. Where they are absent, their coefficients come out near zero.
        """
        ranked_span = self.ranked_steps * self.data.dt
        unseen = [period for period in self._all_periods if not period.is_seen]
        return [period for period in unseen if ranked_span < _CYCLES_TO_RANK * period.length < self.data.duration]

    @cached_property
    def _periods(self) -> list[Period]:
        return [period for period in self._all_periods if period not in self._unranked_periods]

    def _first_harmonics(self, period: Period) -> list[int]:
        return [harmonics_in(self._showing_seasons, period, self._most_harmonics(period))]

    def _season(self, period: Period, best: Trial) -> Iterator[Model]:
        """Beside a drift, each series has its own departure from a season."""
        own = ["season"] if own_drift(best.model) and not best.model.seasons else []
        return (self._varying_in(model, {*_what_varies(model), *own}) for model in super()._season(period, best))

    def _peak(self, best: Trial) -> Iterator[Model]:
        own = ["covariates"] if own_drift(best.model) else []
        return (self._varying_in(model, {*_what_varies(model), *own}) for model in super()._peak(best))

    def _harmonics(self, best: Trial) -> Iterator[Model]:
        return (self._varying_in(model, _what_varies(model)) for model in super()._harmonics(best))

    def _varying(self, best: Trial) -> Iterator[Model]:
        """Let one thing vary or stop varying; and try a varying level in the place of feedback."""
        present = _what_varies(best.model)
        names = sorted(present - {"level"}) if hidden_rates_in(best.model.arrivals) else ["level", "dispersion"]
        for name in names:
            yield self._varying_in(best.model, present ^ {name})
        if not present and best.model.factors_of(Feedback) and self._may_add(Feedback, best):
            yield self._varying_in(without(best.model, Feedback), ["level"])

    def _feedback(self, best: Trial) -> Iterator[Model]:
        if self._may_add(Feedback, best) and not hidden_rates_in(best.model.arrivals):
            yield toggled(best.model, "arrivals", Feedback())

    def _trawls(self, best: Trial) -> Iterator[Model]:
        if self.trawls or (best.fitted and best.fitted.trawl.acf(self.data.dt) > _LASTING):
            yield from (attrs.evolve(best.model, trawl=trawl) for trawl in self.trawls or (ExpTrawl(), GammaTrawl()))
