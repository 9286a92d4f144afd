"""Fitting each of many series by itself."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.activity.covariates import Covariates
from trawlkit.activity.panels import OfPanels
from trawlkit.bases.finite import Poisson
from trawlkit.common.arrays import new_seed
from trawlkit.common.errors import DataError, DataWarning, ModelError, warn
from trawlkit.common.newton import Information
from trawlkit.data.coerce import as_series
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.panel import Panel
from trawlkit.data.sampled import SampledSeries
from trawlkit.engines.registry import engine_of
from trawlkit.estimation.methods import settings_for
from trawlkit.results.panels.separate import LOG_EXPOSURE, SeparateFits, _last_exposure, own_covariates
from trawlkit.results.results import TrawlResults
from trawlkit.trawls.families import ExpTrawl

#: The count that Jeffreys's prior adds to a series' total.
_HALF_A_COUNT = 0.5
ALL_ZERO = "Every count is zero, which says nothing of the rates."


def is_all_zero(series: Any) -> bool:
    """Tell whether a series is snapshots that are all zero."""
    return isinstance(series, SampledSeries) and not series.observed()[1].any()


def stand_in(model_class: Any, series: SampledSeries, reason: str) -> TrawlResults:
    """Return a plain model in place of a fit, for counts that cannot show any. It gives honest, simple forecasts."""
    counts = series.observed()[1]
    mean = (counts.sum() + _HALF_A_COUNT) / len(counts)
    data = Dataset((series,), False)
    model = model_class(Poisson(mean / series.dt), ExpTrawl(1 / series.dt), time_scale=data.time_scale)
    llf = engine_of("exact", model, data)(model, data).loglike(model)
    note = f"{reason} A Poisson count stands in, whose mean is {mean:.2g}: the total and a half, over the rows."
    warn(note, DataWarning)
    return TrawlResults(
        model=model,
        dataset=data,
        settings=settings_for("exact", model.params),
        likelihood="exact",
        computes="full",
        accuracy="exact",
        is_maximum=False,
        llf=llf,
        history=[llf],
        converged=True,
        boundary=(),
        information=Information(np.zeros((0, 0))),
        score_variance=None,
        notes=[note],
    )


def _fit_one(model: Any, data: Any, covariates: pd.DataFrame | None, options: dict[str, Any]) -> TrawlResults:
    series = as_series(data, options.get("kind"), options.get("time_unit"), model.time_scale)
    if is_all_zero(series) and model.is_stationary:
        assert isinstance(series, SampledSeries)
        return stand_in(type(model), series, ALL_ZERO)
    if covariates is not None and len(covariates.columns):
        model = model.with_more_arrivals(Covariates(covariates))
        if LOG_EXPOSURE in covariates:
            options = options | {"fixed": {**(options.get("fixed") or {}), f"arrivals.beta[{LOG_EXPOSURE}]": 1.0}}
    return model.fit(series, **options, progress=False)


def fit_each(model: Any, data: Any, options: dict[str, Any], n_jobs: int | None, progress: bool | None) -> SeparateFits:
    """Fit each series of a panel or of a dict, with these options of `fit`."""
    if not isinstance(data, Mapping) or not data:
        raise DataError("fit_each takes a Panel, or a dict with a series for each key.")
    if model.factors_of(OfPanels) or options.get("varying") is not None:
        raise ModelError("What varies by series, or passes between them, needs one fit to the whole panel. Use fit.")
    inspect.signature(model.fit).bind(data, **options)
    if options["method"] is not None:
        settings_for(options["method"], options.get("fixed"))
    if options.get("rng") is not None:  # one generator would make each fit depend on those before it
        options = options | {"rng": new_seed(options["rng"])}

    panel = None
    if isinstance(data, Panel):
        data = panel = PanelData.of(data, options.get("time_unit"), model.time_scale).panel
    tasks = {
        key: (model, series, panel and own_covariates(panel, position, _last_exposure(panel, key)), options)
        for position, (key, series) in enumerate(data.items())
    }
    return SeparateFits.by(_fit_one, tasks, panel, n_jobs, progress)
