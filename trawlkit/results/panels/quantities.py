"""The derived quantities of a model of a panel."""

from __future__ import annotations

import numpy as np

from trawlkit.activity.base import Quantities
from trawlkit.activity.calendar import Calendar
from trawlkit.activity.cohorts import CohortGrid
from trawlkit.activity.network import Breeding, network_of
from trawlkit.activity.panels import PanelCovariates
from trawlkit.common.parameters import POSITIVE
from trawlkit.data.panels.dataset import PanelData
from trawlkit.estimation.real_terms import RealTerms
from trawlkit.process import Process
from trawlkit.simulation.steps import mean_without_feedback

#: The mean effect of the covariates is taken over about so many rows.
_ROWS = 200_000


class PanelTerms(RealTerms):
    """Gives the quantities that the summary of a panel shows."""

    def __init__(self, process: Process, data: PanelData) -> None:
        super().__init__(process, data)
        self._cohorts = CohortGrid(process.arrivals, Calendar.of(data.panel.grid), len(data.panel.grid))
        self._covariates = np.array(list(data.about(_ROWS).scored.covariates.values()))
        self._has_exposure = data.panel.exposure is not None

    def __call__(self, process: Process) -> Quantities:
        """Return the quantities, each with its range."""
        found = process.plain.quantities() | process.trawl.quantities()
        if process.activities or self._has_exposure:
            found = {"half_life": found["half_life"]} | process.trawl.quantities()
        if Breeding.of(process.arrivals).strength:
            found |= self._reproduction(process)
        if process.arrivals is not None:
            found |= {f"arrivals.{name}": value for name, value in process.arrivals.quantities(self._data).items()}
        return found

    def _reproduction(self, process: Process) -> Quantities:
        """A count breeds ``mean * (strength + spillover * W)`` more, whose largest eigenvalue says how counts grow."""
        breeding = Breeding.of(process.arrivals)
        mean = mean_without_feedback(process, self._cohorts.cohorts(process.arrivals, process.trawl))
        for factor in process.factors_of(PanelCovariates):
            mean *= float(np.exp(factor.log_effects(self._covariates.T)).mean())
        own = mean * breeding.strength
        if (network := network_of(process.arrivals)) is None:
            return {"reproduction": (own, POSITIVE)}
        through_neighbours = mean * breeding.spillover * network.links.radius
        return {"reproduction": (own + through_neighbours, POSITIVE), "own_reproduction": (own, POSITIVE)}
