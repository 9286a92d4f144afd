"""Predictive laws from the data up to some row, for either kind of data.

A sampled series with no exact filter is predicted from its latest value alone, as in Bennedsen, Lunde,
Shephard and Veraart (2021). That law is exact given that value, but ignores the earlier ones.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.data.events import EventPath
from trawlkit.data.horizons import Horizons
from trawlkit.data.sampled import SampledSeries
from trawlkit.errors import DataError
from trawlkit.states.dynamics import Dynamics
from trawlkit.states.forecast import Forecast, predict, tabulate
from trawlkit.states.law import HiddenLaw, PairLaw, Table
from trawlkit.states.pairwise import log_pair_probabilities
from trawlkit.states.sampled import UNIT, SampleChain, has_exact_likelihood

if TYPE_CHECKING:
    from trawlkit.model import Model

_CELLS = 2_000_000


def final_state(model: Model, data: Any) -> tuple[HiddenLaw, int, float]:
    """Return the filtered law and the value when last observed, and the time from then to the end."""
    filtered = model.filter(data)
    if isinstance(data, EventPath):
        return filtered.law(data.end), int(data.values[-1]), 0.0
    return HiddenLaw.independent(UNIT, [filtered.law(-1)]), *_last_value(data)


def _last_value(series: SampledSeries) -> tuple[int, float]:
    """Return the last value that is not missing, and the time from it to the last row."""
    rows, levels = series.observed()
    return int(levels[-1]), (series.steps[-1] - series.steps[rows[-1]]) * series.dt


def forecast(model: Model, data: Any, horizons: Horizons) -> Forecast:
    """Return the predictive law at horizons counted from the end of one series."""
    if isinstance(data, EventPath) or has_exact_likelihood(model):
        (law, value, idle), dynamics = final_state(model, data), Dynamics(model)
        tables = [predict(dynamics, law, value, idle + ahead) for ahead in horizons.lengths]
    else:
        value, idle = _last_value(data)
        tables = [_given_values(model, np.array([value]), idle + ahead)[0] for ahead in horizons.lengths]
    return Forecast(horizons, tables, data.tick)


def _given_values(model: Model, values: Ints, lag: float) -> list[Table]:
    """Return the law of the value `lag` later, given each of `values` and nothing else."""
    logs, laws = log_pair_probabilities(model, np.array([lag]), np.zeros_like(values), values, values)
    if np.isinf(logs).any():
        raise DataError(f"The value {values[np.isinf(logs)][0]} is impossible under {model}. Use another basis.")
    whole, shared = model.trawl.checked_overlap(np.array([0.0, lag]))
    newcomers = tabulate(model.basis, whole - shared)
    return [laws.shared_given(value).plus(newcomers).trimmed() for value in values]


class RollingPredictor:
    """The laws of a sampled series `lag` steps ahead of each of many rows."""

    def __init__(self, model: Model, series: SampledSeries, lag: int, origins: Ints, targets: Ints) -> None:
        self.model, self.series, self.ahead = model, series, lag * series.dt
        self.origins = origins
        self.latest, self.outcomes = (series.values[rows].astype(np.int64) for rows in (origins, targets))
        # With one sign the latest value is the whole state, so only two signs need the filter.
        self.is_hidden = has_exact_likelihood(model) and model.basis.is_two_sided

    def blocks(self) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield positions among the origins, a range of values, and a row of probabilities for each position."""
        order = np.argsort(self.latest, kind="stable")
        distinct, starts = np.unique(self.latest[order], return_index=True)
        groups = np.split(order, starts[1:])
        if not self.is_hidden:
            for group, table in zip(groups, _given_values(self.model, distinct, self.ahead), strict=True):
                yield group, table.values, table.probabilities[None]
            return
        dynamics = Dynamics(self.model)
        corners, logs = SampleChain.of(self.series).run(dynamics, keep=True)[1:]
        positions = np.searchsorted(self.series.observed()[0], self.origins)
        keep = math.exp(-dynamics.phi * self.ahead)
        newcomers = tabulate(dynamics.basis, (1 - keep) / dynamics.phi)
        one_pair = np.convolve([1 - keep, keep], [keep, 1 - keep])
        for group in groups:
            # Each cell up the window adds one event of each sign, which survive independently.
            lowest = PairLaw(corners[positions[group[:1]]], np.ones(1)).thinned_level(keep).plus(newcomers)
            width = logs.shape[1]
            by_cell = np.tile(np.pad(lowest.probabilities, width), (width, 1))
            for cell in range(1, width):
                by_cell[cell] = np.convolve(by_cell[cell - 1], one_pair, "same")
            values = lowest.first - width + np.arange(by_cell.shape[1])
            for part in np.array_split(group, 1 + len(group) * len(values) // _CELLS):
                yield part, values, np.exp(logs[positions[part]]) @ by_cell

    def exact_log_score(self, position: int) -> float:
        """Return the log probability of an outcome that lies beyond the range of its table."""
        latest, outcome = self.latest[position : position + 1], self.outcomes[position : position + 1]
        if not self.is_hidden:
            joint = log_pair_probabilities(self.model, np.array([self.ahead]), 0 * latest, latest, outcome)[0]
            return float(joint[0] - self.model.basis.logpmf(latest[0], self.model.trawl.area()))
        past = SampleChain.of(self.series[: self.origins[position] + 1])
        extended = SampleChain(np.append(past.levels, outcome), np.append(past.gaps[past.kinds], self.ahead))
        return float(extended.run(Dynamics(self.model))[0][-1])
