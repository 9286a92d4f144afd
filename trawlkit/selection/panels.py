"""The models that a search tries on a panel."""

from collections.abc import Iterator
from functools import cached_property

import attrs

from trawlkit.activity.feedback import Feedback
from trawlkit.activity.panels import Varying
from trawlkit.activity.stateful import links_in
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.patterns import Period, find_periods
from trawlkit.selection.neighbours import Moves, Step, swapped
from trawlkit.selection.trials import Trial
from trawlkit.trawls.families import ExpTrawl, GammaTrawl
from trawlkit.verbs import Model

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
        return (attrs.evolve(best.model, trawl=trawl) for trawl in (ExpTrawl(), GammaTrawl()))
