"""Forecasts of all the series of a panel."""

from __future__ import annotations

import math
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.covariates import Covariates, check_extrapolation
from trawlkit.activity.network import network_of
from trawlkit.activity.panels import PanelCovariates
from trawlkit.common.arrays import Seed, check_count, check_flags, new_seed
from trawlkit.common.errors import DataError, LimitError, ModelError
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.future import FutureRows, ahead_of, times_until
from trawlkit.data.panels.keys import say_keys
from trawlkit.engines.panel_interface import PanelEngine, Question
from trawlkit.engines.registry import engine_for
from trawlkit.forecasting.reach import require_reachable
from trawlkit.forecasting.table import read_levels, read_steps, tidy
from trawlkit.process import Process
from trawlkit.simulation.steps import MAX_VALUES

#: By default the series share so many futures, but each gets between the other two numbers. With the fewest, the noise
#: in a quantile adds under half a percent to its loss.
_DRAWS_IN_ALL = 2_000_000
_FEWEST_DRAWS = 1000
_MOST_DRAWS = 8000


def draws_for(draws: int | None, series: int) -> int:
    """Check a number of futures for each of so many series, or choose it."""
    if draws is None:
        return int(np.clip(_DRAWS_IN_ALL // series, _FEWEST_DRAWS, _MOST_DRAWS))
    check_count("draws", draws, 16)
    return int(draws)


def _to_common_end(data: PanelData) -> PanelData:
    """Give each series gaps up to the end of the panel, so that all are forecast for the same times."""
    panel = data.panel
    has_ended = panel.ends < len(panel.grid)
    if has_ended.any() and panel.covariates:
        raise DataError(
            f"The series {say_keys(panel.labels[has_ended])} end before the others, so their covariates since then are "
            "unknown, and they cannot be forecast together. Leave them out, or end all series at one time."
        )
    return attrs.evolve(data, panel=panel.until(len(panel.grid)))


def _with_future(process: Process, data: PanelData, covariates: Any) -> tuple[Process, FutureRows | None]:
    if covariates is None:
        return process, None
    shared = process.covariate_names(Covariates)
    if not (shared or data.panel.covariates or data.panel.exposure is not None):
        raise ModelError("Neither the panel nor the model has covariates. Leave covariates= out.")
    rows = FutureRows(data.panel, covariates, shared)
    if shared:
        process = process.with_covariates(rows.shared(shared))
    return process, rows


@attrs.frozen(kw_only=True)
class Asked:
    """The arguments of `PanelResults.forecast_table`."""

    steps: Any
    quantiles: Any = ()
    covariates: Any = None
    cumulative: bool = False
    total: bool = False
    variance: bool = False
    draws: int | None = None
    rng: Seed = None


def panel_table(
    process: Process, data: PanelData, initial: str, asked: Asked, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    """Return the table of a panel."""
    steps = read_steps(asked.steps)
    levels = read_levels(asked.quantiles)
    horizon = int(steps.max())
    check_flags(cumulative=asked.cumulative, variance=asked.variance)
    if not isinstance(asked.total or False, bool | np.bool_):
        raise ModelError(
            f"total takes True or False, not {asked.total!r}. For the total of some series, use "
            "results.apply(panel.select(keys)).forecast_table(steps, total=True)."
        )
    if network_of(process.arrivals):
        data = _to_common_end(data)
    panel = data.panel
    # A total is for times after the panel's last, which lie more steps ahead of a series that ends earlier.
    delays = len(panel.grid) - panel.ends if asked.total else np.zeros(len(panel), dtype=np.int64)
    if asked.total:
        panel.warn_of_total()
    if len(panel) * (horizon + delays.max()) * max(len(levels), 1) > MAX_VALUES:
        raise LimitError(f"The forecasts would have more than {MAX_VALUES:,} values. Use a shorter horizon.")
    process, rows = _with_future(process, data, asked.covariates)
    require_reachable(process, panel.grid, horizon * panel.grid.dt)
    ahead = ahead_of(panel, rows, horizon + delays)
    for factor in process.factors_of(PanelCovariates):
        for column, (name, coefficient) in enumerate(zip(factor.names, factor.params.values(), strict=True)):
            check_extrapolation(name, coefficient, panel.covariates[name], ahead.covariates[:, :, column])
    question = Question(
        steps=steps,
        levels=levels,
        ahead=ahead,
        delays=delays,
        draws=draws_for(asked.draws, len(panel)),
        seed=new_seed(data.seed if asked.rng is None else asked.rng),
        is_cumulative=bool(asked.cumulative),
        is_total=bool(asked.total),
        needs_variance=bool(asked.variance),
    )
    answer = engine_for(process, data, PanelEngine, initial=initial).answer(process, question, n_jobs, progress)

    ends = (panel.ends + delays)[: len(answer.mean)]
    times = times_until(panel, horizon)[(ends[:, None] + steps - 1).ravel()]
    quantiles = answer.laws.quantiles if answer.laws else np.zeros(0)
    quantiles = quantiles.reshape(len(times), len(levels)).astype(np.int64)
    draws = question.draws if answer.simulated_steps else math.inf
    table = tidy(np.tile(steps, len(ends)), times, answer.mean.ravel(), quantiles, levels, draws)
    if answer.laws and asked.variance:
        table.insert(3, "var", answer.laws.variance.ravel())
    if not asked.total:
        table.insert(0, "series", panel.labels.repeat(len(steps)))
    return table
