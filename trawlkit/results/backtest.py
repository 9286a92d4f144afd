"""Scoring the predictive laws of a sampled series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.arrays import Ints, check_count, log
from trawlkit.data.dataset import Dataset
from trawlkit.data.sampled import SampledSeries
from trawlkit.errors import ConvergenceWarning, DataError, warn
from trawlkit.parallel import run_all
from trawlkit.results.estimate import Settings
from trawlkit.states.feasibility import require_sizes
from trawlkit.states.prediction import RollingPredictor

if TYPE_CHECKING:
    from trawlkit.estimation.estimator import Estimator
    from trawlkit.model import Model


def score_forecasts(
    model: Model, series: SampledSeries, lag: int, origins: Ints, targets: Ints, exact_tails: bool = True
) -> pd.DataFrame:
    """Return a row for each forecast, in ticks: its outcome, mean, scores and cumulative probabilities."""
    predictor = RollingPredictor(model, series, lag, origins, targets)
    mean, chance, below, rps = np.zeros((4, len(origins)))
    for positions, values, laws in predictor.blocks() if len(origins) else ():
        outcomes, rows = predictor.outcomes[positions], np.arange(len(positions)) % len(laws)
        column = np.clip(outcomes - values[0], 0, len(values) - 1)
        cumulative = np.cumsum(laws, axis=1)
        mean[positions] = (laws @ values)[rows]
        chance[positions] = laws[rows, column] * (values[column] == outcomes)
        below[positions] = cumulative[rows, column] - laws[rows, column]
        # The sum of (F(v) - [outcome <= v]) ** 2: F ** 2 below the outcome, and (1 - F) ** 2 from there on.
        left, right = (np.cumsum(terms, axis=1) - terms for terms in (cumulative**2, (1 - cumulative) ** 2))
        rps[positions] = left[rows, column] + right[rows, -1] - right[rows, column] + np.abs(outcomes - values[column])
    log_score = -log(chance)
    for position in np.flatnonzero(chance < 1e-12).tolist() if exact_tails else ():
        log_score[position] = -predictor.exact_log_score(position)
    columns = {
        "latest": predictor.latest,
        "outcome": predictor.outcomes,
        "mean": mean,
        "log_score": log_score,
    }
    cumulatives = {"pit_lower": np.clip(below, 0, 1), "pit_upper": np.clip(below + chance, 0, 1)}
    return pd.DataFrame(columns | {"rps": rps} | cumulatives, index=series.index[targets])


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
    estimator: Estimator,
    settings: Settings,
    series: SampledSeries,
    horizons: list[int],
    known: int,
    stop: int,
) -> tuple[Any, ...]:
    """Fit the first `known` rows, and forecast from the last of them and the rows before `stop`."""
    fit = estimator.estimate(Dataset((series[:known],), False), settings)
    require_sizes(fit.model.basis, Dataset((series,), False), check_levels=True)
    tables = []
    for horizon in horizons:
        origins, targets = series.pairs(horizon)
        own = (origins >= known - 1) & (origins < stop - 1)
        tables.append(score_forecasts(fit.model, series[: stop + horizon], horizon, origins[own], targets[own]))
    return fit.model.params, fit.converged, tables


def run_backtest(
    estimator: Estimator,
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
    tasks = [(estimator, settings, series, steps, known, known + period) for known in starts]
    params, converged, tables = zip(*run_all(_one_period, tasks, n_jobs, progress, "backtest"), strict=True)
    if not all(converged):
        warn(
            f"{converged.count(False)} of {len(tasks)} fits in the backtest did not converge.",
            ConvergenceWarning,
        )
    by_horizon = {step: pd.concat(own) for step, own in zip(steps, zip(*tables, strict=True), strict=True)}
    return Backtest(pd.concat(by_horizon, names=["horizon"]), pd.DataFrame(params, series.index[np.array(starts) - 1]))
