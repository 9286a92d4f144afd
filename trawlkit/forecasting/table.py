"""Forecasts as one tidy table, with a row for each series and step."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, Ints, Seed, check_count, check_flags
from trawlkit.common.errors import DataError, ModelError
from trawlkit.data.panels.keys import as_keys
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.series import Observed
from trawlkit.engines.registry import history_method
from trawlkit.forecasting.forecast import Forecast, forecast
from trawlkit.forecasting.outlook import outlook
from trawlkit.forecasting.reach import MAX_STEPS
from trawlkit.process import Process

#: The futures behind the totals of one series.
_DRAWS = 8000
#: The most that one draw can vary about a probability p, which is p (1 − p) at a half.
_LARGEST_VARIANCE = 0.25


def read_steps(steps: Any) -> Ints:
    """Check one number of steps ahead, or several."""
    if np.ndim(steps) == 0:
        steps = [steps]
    if not 0 < len(steps) <= MAX_STEPS:
        raise ModelError(f"Give between 1 and {MAX_STEPS:,} steps ahead, such as range(1, 7).")
    for step in steps:
        check_count("Each of the steps", step)
    if max(steps) > MAX_STEPS:
        raise ModelError(f"A table reaches at most {MAX_STEPS:,} steps ahead, not {max(steps):,}. Use fewer.")
    return np.array(list(dict.fromkeys(steps)), dtype=np.int64)


def read_levels(quantiles: Any) -> Floats:
    """Check the levels of some quantiles."""
    levels = np.ravel(quantiles)
    if levels.dtype.kind != "f" or not ((levels > 0) & (levels < 1)).all():
        raise ModelError(f"Quantile levels must be strictly between 0 and 1, such as 0.9, not {quantiles!r}.")
    return np.array(list(dict.fromkeys(levels.tolist())), dtype=float)


def name_of_level(level: float) -> str:
    """Return the heading of a quantile's column."""
    return f"{level:.12g}"


def tidy(steps: Ints, times: pd.Index, mean: Any, quantiles: Any, levels: Floats, draws: float) -> pd.DataFrame:
    """Return the columns that every table has. `quantiles` has a column for each level."""
    if times.dtype.kind == "f" and not (times.to_numpy() % 1).any():
        times = times.astype(np.int64)
    columns = {"step": steps, "time": times, "mean": mean}
    table = pd.DataFrame(columns | dict(zip(map(name_of_level, levels), np.transpose(quantiles), strict=True)))
    table.attrs["error"] = math.sqrt(_LARGEST_VARIANCE) / math.sqrt(draws)
    return table


def with_series(tables: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    """Stack the tables of some series under their keys."""
    table = pd.concat(tables.values(), ignore_index=True)
    table.insert(0, "series", as_keys(tables).repeat(list(map(len, tables.values()))))
    table.attrs["error"] = max(one.attrs["error"] for one in tables.values())
    return table


def _effective_draws(simulated: Forecast) -> float:
    """Return the number of independent draws that would give the largest error of its probabilities."""
    return _LARGEST_VARIANCE / simulated.error["probability"].max() ** 2


def series_table(
    process: Process, series: Observed, steps: Any, quantiles: Any, cumulative: bool, rng: Seed, fitted_by: str
) -> pd.DataFrame:
    """Return the table of one sampled series."""
    if not isinstance(series, SampledSeries):
        raise DataError("A table of forecasts is by steps, which an event path does not have. Use forecast(horizon).")
    check_flags(cumulative=cumulative)
    steps = read_steps(steps)
    levels = read_levels(quantiles)
    each = np.arange(1, steps.max() + 1) if cumulative else steps
    laws = forecast(process, series, None, each.tolist(), rng, None, fitted_by)
    draws = _effective_draws(laws) if laws.is_simulated else math.inf
    if not cumulative:
        found = laws.quantile(levels).to_numpy() if len(levels) else np.zeros((len(steps), 0))
        return tidy(steps, laws.times, laws.mean.to_numpy(), found, levels, draws)

    found = np.zeros((len(steps), 0))
    if len(levels):
        method = history_method(process, process.read(series), fitted_by)
        sums = outlook(process, series, len(each), _DRAWS, rng, method).running_totals()
        found = sums.quantile(levels).to_numpy()[steps - 1]
        draws = min(draws, _effective_draws(sums))
    return tidy(steps, laws.times[steps - 1], laws.mean.cumsum().to_numpy()[steps - 1], found, levels, draws)
