"""How well a fitted model forecasts several steps ahead, from origins within its data.

A likelihood scores forecasts of the next step. Models that it can hardly tell apart may differ greatly further on, as
when one takes a rise for a lasting shift and another for a passing swing. Each forecast here uses only the counts
before its origin. The parameters have seen them all, but the finalists have few, and about as many as each other.
"""

import math

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Ints
from trawlkit.common.errors import LimitError
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.future import Ahead
from trawlkit.engines.laws import Question
from trawlkit.engines.registry import engine_for
from trawlkit.engines.snapshots import SnapshotEngine
from trawlkit.process import Process
from trawlkit.results.scores import quantile_loss
from trawlkit.selection.trials import Trial

#: The forecasts are of so many steps up to the horizon, at these levels, and from so many futures if simulated.
_STEPS = 3
_LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
_DRAWS = 200
#: A panel is judged on about so many rows, from so many origins. One series has more origins.
_ROWS = 15_000
_FEWEST_SERIES = 30
_ORIGINS = 12
_ORIGINS_OF_A_SERIES = 100
#: A loss from a dozen origins is uncertain by about this share. And this much log-likelihood a count is next to none.
_AS_GOOD_AT_THE_HORIZON = 0.05
_AS_GOOD_A_STEP_AHEAD = 0.02
#: A test for a unit root has little power with fewer.
_FEW_REVERSIONS = 10


def _spread(first: int, last: int, count: int) -> Ints:
    return np.unique(np.linspace(first, last, count).round().astype(np.int64))


def winner_among(finalists: list[Trial], nobs: int, reversions: float = math.inf) -> Trial:
    """Return the first finalist that is about as good as any, at the horizon and one step ahead; or else the best.

    So few origins cannot show a small difference. Those that come first assume least: a rate that need not return to
    its past mean, first without a growth; and then noise that does not change. `reversions` is how many times the data
    could have seen the best fitting drift return to its mean. If that is few, the same few returns have set its
    parameters and flatter it.
    """
    tolerance = _AS_GOOD_AT_THE_HORIZON * (2 if reversions < _FEW_REVERSIONS else 1)
    lowest = min(finalists, key=lambda trial: trial.horizon_loss)
    lowest_score = min(trial.score for trial in finalists)
    for trial in finalists:
        is_close = trial.horizon_loss <= (1 + tolerance) * lowest.horizon_loss
        if is_close and trial.score <= lowest_score + 2 * _AS_GOOD_A_STEP_AHEAD * nobs:
            return trial
    return lowest


def horizon_loss(model: Process, data: Dataset, initial: str, horizon: int, seed: int) -> float:
    """Return the mean quantile loss up to a horizon, over each series' mean absolute change."""
    try:
        if isinstance(data, PanelData):
            return _of_panel(model, data, initial, horizon, seed)
        return _of_series(model, data, horizon, seed)
    except LimitError:  # its forecasts explode
        return math.inf


def _of_series(model: Process, data: Dataset, horizon: int, seed: int) -> float:
    series = max(data, key=len)
    engine = engine_for(model, Dataset((series,), False), SnapshotEngine, "approximate", rng=seed)
    horizon = min(horizon, len(series) // 4 + 1)
    origins, targets = series.pairs(horizon)
    chosen = _spread(len(origins) // 2, len(origins) - 1, min(_ORIGINS_OF_A_SERIES, len(origins) // 2 // horizon))
    if not len(chosen):
        return 0.0
    losses = engine.score_forecasts(model, series, horizon, origins[chosen], targets[chosen])["rps"].to_numpy()
    return float(losses.mean() / (np.nanmean(np.abs(np.diff(series.values))) or 1.0))


def _of_panel(model: Process, data: PanelData, initial: str, horizon: int, seed: int) -> float:
    """The origins are spread over the second half of the times. The latest have outcomes at the first steps only."""
    panel = data.about(_ROWS, _FEWEST_SERIES).scored
    length = len(panel.grid)
    horizon = min(horizon, length // 4 + 1)
    steps = _spread(-(-horizon // _STEPS), horizon, _STEPS)
    losses = []
    for known in _spread(max(length // 2, 1), max(length - steps[0], 1), _ORIGINS).tolist():
        window = panel.between(known, known + horizon)
        outcomes = window.counts.reshape(len(panel), -1)[:, steps - 1]
        outcomes = np.where((panel.starts < known)[:, None], outcomes, np.nan)
        engine = engine_for(model, PanelData.of(panel.head(known)), SnapshotEngine, initial=initial)
        question = Question(steps, _LEVELS, _DRAWS, seed + known, Ahead.of(window), is_rough=True)
        quantiles = engine.answer(model, question, 1, False).laws.quantiles
        losses.append(quantile_loss(outcomes[..., None] - quantiles, _LEVELS).mean(axis=-1))
    scales = panel.to_wide().diff().abs().mean().replace(0.0, np.nan).to_numpy()
    scaled = (pd.DataFrame(np.hstack(losses)).mean(axis=1) / scales).dropna()
    return float(scaled.mean()) if len(scaled) else 0.0
