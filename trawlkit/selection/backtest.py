"""A backtest of the default forecast, whose model is chosen on the training rows alone."""

from typing import Any

import attrs
import numpy as np

from trawlkit.common.arrays import Seed
from trawlkit.data.coerce import as_dataset
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.forecasting.table import read_steps
from trawlkit.results.backtest import Backtest, Plan, backtest_of, require_one_history, rows_to_train
from trawlkit.selection.search import select_model


def training_rows(data: Dataset, train: int | float, horizon: int) -> Dataset:
    """Return the first rows of one sampled series, or of a panel."""
    require_one_history(data)
    known = rows_to_train(train, len(data.parts[0]), horizon)
    if isinstance(data, PanelData):
        return PanelData.of(data.panel.head(known))
    return Dataset((data.parts[0][:known],), False)


def backtest(
    data: Any,
    horizons: Any = 1,
    *,
    train: int | float = 0.75,
    refit_every: int | None = None,
    season: int | None = None,
    origins: int | None = None,
    origin_every: int = 1,
    quantiles: Any = None,
    rng: Seed = None,
    time_unit: str | None = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
    **search: Any,
) -> Backtest:
    """Choose a model on the first rows of a sampled series or of a panel, and score its forecasts of the rest.

    The arguments are as for `TrawlModel.backtest`, and any others go to `select_model`. A refit keeps the model.

    Returns
    -------
    Backtest or PanelBacktest
        Its ``choices`` say which model was chosen, and how.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel, backtest
    >>> series = TrawlModel(Poisson(2), ExpTrawl(0.5)).simulate(400, rng=1, dt=1)
    >>> scores = backtest(series, [1, 2], trawl=ExpTrawl()).scores
    >>> bool((scores["wis"] < scores["flat_wis"]).all())
    True
    """
    dataset = as_dataset(data, search.pop("kind", None), time_unit)
    horizon = int(read_steps(np.ravel(horizons).tolist()).max())
    running: dict[str, Any] = {"horizon": horizon, "rng": rng, "n_jobs": n_jobs, "progress": progress}
    fit = select_model(training_rows(dataset, train, horizon), **running | search)
    plan = Plan(horizons, train, refit_every, origins, quantiles, None, season, rng, origin_every)
    return attrs.evolve(backtest_of(fit, dataset, plan, n_jobs, progress), choices=fit.choices)
