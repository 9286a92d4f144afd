"""Scoring the forecasts of a sampled series out of sample."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.arrays import check_count
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.feasibility import require_sizes
from trawlkit.engines.registry import engine_for
from trawlkit.engines.snapshots import SnapshotEngine
from trawlkit.errors import ConvergenceWarning, DataError, warn
from trawlkit.estimation.estimate import Settings
from trawlkit.estimation.methods import estimate
from trawlkit.parallel import run_all
from trawlkit.process import Process


@attrs.frozen(eq=False, repr=False)
class Backtest:
    """Out-of-sample forecasts from a rolling origin, and their scores, in ticks. Lower scores are better.

    Attributes
    ----------
    forecasts : DataFrame
        A row for each horizon and target time: the ``latest`` value, the ``outcome``, the predictive
        ``mean``, the ``log_score`` (minus the log probability of the outcome), the ranked probability
        score ``rps``, and the cumulative probabilities just below and at the outcome.
    params : DataFrame
        The estimates of each fit, by the time of its last row.
    """

    forecasts: pd.DataFrame
    params: pd.DataFrame

    def __repr__(self) -> str:
        return f"Backtest\n{self.scores}"

    @property
    def scores(self) -> pd.DataFrame:
        """The mean scores by horizon, beside those of the forecast that nothing changes."""
        table = self.forecasts
        change = table["outcome"] - table["latest"]
        losses = table[["log_score", "rps"]].assign(
            mse=(table["outcome"] - table["mean"]) ** 2, no_change_rps=change.abs(), no_change_mse=change**2
        )
        groups = losses.groupby(level="horizon")
        return groups.mean().assign(n=groups.size())


def _one_period(
    process: Process, settings: Settings, series: SampledSeries, horizons: list[int], known: int, stop: int
) -> tuple[Any, ...]:
    """Fit the first `known` rows, and forecast from the last of them and the rows before `stop`."""
    fit, data = estimate(process, Dataset((series[:known],), False), settings), Dataset((series,), False)
    require_sizes(fit.model, data)
    engine = engine_for(fit.model, data, SnapshotEngine)
    tables = []
    for horizon in horizons:
        origins, targets = series.pairs(horizon)
        chosen = (origins >= known - 1) & (origins < stop - 1)
        tables.append(
            engine.score_forecasts(fit.model, series[: stop + horizon], horizon, origins[chosen], targets[chosen])
        )
    return fit.model.params, fit.converged, tables


def run_backtest(
    process: Process,
    settings: Settings,
    series: Any,
    horizons: int | Sequence[int],
    train: int | float,
    refit_every: int | None,
    n_jobs: int | None,
    progress: bool | None,
) -> Backtest:
    """Fit on an expanding window, and score the forecasts that follow each fit."""
    steps = list(dict.fromkeys(np.ravel(horizons).tolist()))
    for step in steps or [None]:
        check_count("Each horizon", step)
    first = int(train * len(series)) if 0 < train < 1 else int(train)
    if not 1 < first <= len(series) - max(steps):
        raise DataError(
            f"train={train} leaves no rows to fit or none to forecast, of {len(series)}. Give a share such as 0.5."
        )
    check_count("refit_every", period := len(series) if refit_every is None else refit_every)
    starts = range(first, len(series), period)
    tasks = [(process, settings, series, steps, known, known + period) for known in starts]
    params, converged, tables = zip(*run_all(_one_period, tasks, n_jobs, progress, "backtest"), strict=True)
    if not all(converged):
        warn(f"{converged.count(False)} of {len(tasks)} fits in the backtest did not converge.", ConvergenceWarning)
    by_horizon = {step: pd.concat(periods) for step, periods in zip(steps, zip(*tables, strict=True), strict=True)}
    return Backtest(pd.concat(by_horizon, names=["horizon"]), pd.DataFrame(params, series.index[np.array(starts) - 1]))
