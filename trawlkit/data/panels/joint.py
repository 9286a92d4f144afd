"""A few named series that are observed together, as the data of a multivariate fit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.errors import DataError
from trawlkit.data.dataset import TimeScale
from trawlkit.data.panels.cells import as_pandas, by_time
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.keys import as_keys, matched
from trawlkit.data.panels.panel import Panel
from trawlkit.data.sampled import SampledSeries


def _as_panel(data: Any, names: list[str]) -> Panel:
    if isinstance(data, Panel):
        return data.select(names)
    if isinstance(data, Mapping):
        series = list(data.values())
        chosen = {name: series[place] for name, place in zip(names, _places(data, names), strict=True)}
        first = chosen[names[0]]
        if not isinstance(first, SampledSeries):
            return Panel.from_series(chosen)
        panel = Panel.from_series(chosen, calendar=first.calendar, time_unit=first.timebase.unit)
        is_in_steps = first.timebase.is_dated and first.timebase.unit is None
        return attrs.evolve(panel, grid=panel.grid.counted_in(first.timebase.seconds)) if is_in_steps else panel
    if isinstance(data, np.ndarray) and data.shape[1:] == (len(names),):
        return Panel.from_wide(pd.DataFrame(data, columns=names), absent="missing")
    frame = by_time(as_pandas(data), None, series=names)
    return Panel.from_wide(frame.iloc[:, _places(frame.columns, names)])


def _places(keys: Any, names: list[str]) -> Ints:
    return matched(as_keys(keys), as_keys(names), "the data")


@attrs.frozen(slots=False, eq=False)
class JointData(PanelData):
    """A panel with a series for each margin of a model, in their order."""

    @classmethod
    def named(cls, data: Any, names: list[str], time_unit: str | None, scale: TimeScale) -> JointData:
        """Take some series from a table with a column for each, from a dict or from a panel."""
        panel = attrs.evolve(_as_panel(data, names), labels=as_keys(names))
        if panel.exposure is not None or panel.covariates:
            raise DataError("A multivariate model has constant rates. Build the panel without exposures or covariates.")
        panel = PanelData.of(panel, time_unit, scale).panel
        return cls((panel.grid,), False, panel=panel)

    @property
    def kind(self) -> Any:
        """The kind of data that an engine must be for."""
        return "multivariate"

    @cached_property
    def table(self) -> pd.DataFrame:
        """The counts at every step, with a column for each series."""
        return self.panel.to_wide()

    def standardised(self, name: str) -> Floats:
        """Return a series less its mean, over its standard deviation."""
        column = self.table[name]
        return ((column - column.mean()) / column.std(ddof=0)).to_numpy()

    def pairs(self, first: str, second: str, lag: int) -> tuple[Ints, Ints]:
        """Return the steps at which the first series has a count, and the second has one so many steps later."""
        steps = np.arange(max(-lag, 0), len(self.table) - max(lag, 0))
        is_seen = ~np.isnan(self.table[first].to_numpy()[steps] + self.table[second].to_numpy()[steps + lag])
        return steps[is_seen], steps[is_seen] + lag

    def ccf(self, first: str, second: str, lags: Ints) -> Floats:
        """Return the sample correlation of the first series with the second so many steps later; NaN with no pairs."""
        earlier = self.standardised(first)
        later = self.standardised(second)
        pairs = [self.pairs(first, second, lag) for lag in lags.tolist()]
        return np.array([np.mean(earlier[one] * later[other]) if len(one) else np.nan for one, other in pairs])

    def facts(self) -> dict[str, str]:
        """Return what a summary says of the data."""
        facts = super().facts()
        facts["Data"] = facts["Data"].removeprefix("panel of ")
        return facts
