"""Ranking several fits."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, Seed
from trawlkit.common.errors import DataWarning, LimitError, ModelError, message_of, remedy, warn
from trawlkit.common.parallel import run_all
from trawlkit.data.coerce import as_dataset
from trawlkit.data.dataset import Dataset
from trawlkit.data.screening import warn_of_misfit, without_spikes
from trawlkit.engines.registry import engine_of, engines_for
from trawlkit.estimation.correction import spurious_gain
from trawlkit.estimation.estimate import Estimate
from trawlkit.estimation.methods import default_method, estimate, settings_for
from trawlkit.process import Process
from trawlkit.results.inference import require_comparable, warn_of_mixed_accuracy


def compare(
    results: Iterable[Any] | Mapping[str, Any],
    data: Any = None,
    *,
    by: str = "aic",
    method: str | None = None,
    lags: int | None = None,
    rng: Seed = None,
    precision: float | None = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank fits of the same data by an information criterion, best first.

    Parameters
    ----------
    results : list or mapping of TrawlResults, or of models
        A mapping's keys name the rows. Models are fitted to `data` first.
    data : optional
        The data for models that are not yet fitted.
    by : {"aic", "bic"}
        The criterion. For pairwise fits these are CLAIC and CLBIC.
    method, lags, rng, precision : optional
        As for `TrawlModel.fit`. By default a sampled series is fitted exactly if all the models allow it,
        and otherwise pairwise or, if one has a rate with a state, by the approximate likelihood.
    n_jobs, progress
        As for `TrawlModel.fit`. The workers share the models.

    Returns
    -------
    DataFrame
        The columns ``llf``, ``df``, the two criteria, ``delta`` (the distance from the best), ``converged``
        and ``boundary``. Pairwise fits add ``long_memory``, under which their criteria are not valid. Monte Carlo fits
        add ``llf_error``, and ``within_error``: whether the gap to the best is under two of its standard errors.
        Approximate fits may add ``spurious``: the part of ``llf`` that simulations of a smaller model among them put
        down to the error of the approximation. It is left out of ``delta`` and of the ranking.

    Raises
    ------
    ModelError
        If the likelihoods are of different data or of different kinds.
    """
    items = list(results.values() if isinstance(results, Mapping) else results)
    if not items or by.lower() not in ("aic", "bic", "claic", "clbic"):
        raise ModelError('compare needs at least one fit, and by="aic" or by="bic".')
    fits = _fit_all(items, data, method, {"lags": lags, "rng": rng, "precision": precision}, n_jobs, progress)
    for fit in fits:
        require_comparable(fits[0], fit)
        if np.isnan(fit.df_model):
            cause = f"A fit by {fit.method} has no information criterion. "
            raise ModelError(cause + remedy("Refit with {method}.", method="pairwise"))
    warn_of_mixed_accuracy(fits)
    names = [str(name) for name in results] if isinstance(results, Mapping) else _distinct_names(fits)
    for name, fit in zip(names, fits, strict=True):
        if not fit.converged:
            warn(f"{name} did not converge, so it may rank too low.", DataWarning)
    aic, bic = ("claic", "clbic") if fits[0].is_composite else ("aic", "bic")
    rows = [(fit.llf, fit.df_model, fit.aic, fit.bic, fit.converged, ", ".join(fit.boundary)) for fit in fits]
    table = pd.DataFrame(rows, pd.Index(names, name="model"), ["llf", "df", aic, bic, "converged", "boundary"])
    if fits[0].is_composite:
        table["long_memory"] = [fit._has_long_memory for fit in fits]
    criterion = table[aic if by.lower().endswith("aic") else bic]
    if (spurious := _spurious_gains(fits)).any():
        table["spurious"] = spurious
        criterion = criterion + 2 * spurious
    table.insert(4, "delta", criterion - criterion.min())
    if any(fit.llf_error for fit in fits):
        table = _with_errors(table, np.array([fit.llf_error for fit in fits]))
    return table.sort_values("delta", kind="stable")


def _spurious_gains(fits: list[Estimate]) -> Floats:
    """Return what each fit gains from the error of an approximation, over the highest of the smaller fits."""
    found = np.zeros(len(fits))
    maxima = [fit for fit in fits if fit.is_approximate and fit.is_maximum]
    for fit in sorted(maxima, key=lambda fit: fit.df_model):
        if smaller := [other for other in maxima if other.df_model < fit.df_model]:
            rival = max(smaller, key=lambda other: other.llf - found[fits.index(other)])
            try:
                own = spurious_gain(fit._engine(), fit.model, rival._space, fit.llf - rival.llf)
            except LimitError as error:
                own = 0.0
                warn(
                    f"The gain of {fit.model.name} is not corrected for the approximation. " + message_of(error),
                    DataWarning,
                )
            found[fits.index(fit)] = own + found[fits.index(rival)] * (fit.llf > rival.llf)
    return found


def _with_errors(table: pd.DataFrame, errors: Floats) -> pd.DataFrame:
    """Add the Monte Carlo errors, and warn of the models whose gap to the best is under two of its own."""
    best = int(table["delta"].argmin())
    error_of_gap = 2 * np.hypot(errors, errors[best])  # a criterion has twice the log-likelihood
    is_close = (table["delta"] < 2 * error_of_gap) & (np.arange(len(table)) != best)
    if is_close.any():
        warn(
            f"The gap from {table.index[best]} to {', '.join(table.index[is_close])} is within the Monte Carlo error. "
            "Refit with a smaller precision.",
            DataWarning,
        )
    return table.assign(llf_error=errors, within_error=is_close)


def _fit_all(
    items: list[Any], data: Any, method: str | None, options: dict[str, Any], n_jobs: int | None, progress: bool | None
) -> list[Estimate]:
    models = [item for item in items if not isinstance(item, Estimate)]
    if not models and data is None:
        return items
    if not models or data is None or not all(isinstance(model, Process) for model in models):
        raise ModelError("compare takes the results of fits, or models together with data=.")
    dataset = without_spikes(as_dataset(data))
    warn_of_misfit(dataset, models)
    methods = [method] * len(models) if method else _comparable_methods(models, dataset, options["lags"])
    tasks = [(model, dataset, settings_for(name, **options)) for model, name in zip(models, methods, strict=True)]
    fitted = iter(run_all(estimate, tasks, n_jobs, progress, "compare"))
    fits = [item if isinstance(item, Estimate) else next(fitted) for item in items]
    for note in next(filter(None, (fit.clock_cautions() for fit in fits)), []):
        warn(note, DataWarning)
    return fits


def _comparable_methods(models: list[Process], data: Dataset, lags: int | None) -> list[str]:
    """Name each model's default method, unless that would set a composite likelihood beside a full one."""
    defaults = [default_method(model, data, lags=lags) for model in models]
    engines = [engine_of(name, model, data) for name, model in zip(defaults, models, strict=True)]
    composite = [name for name, engine in zip(defaults, engines, strict=True) if engine.computes == "composite"]
    if not composite:
        return defaults
    if all(engine.accuracy == "exact" for engine in engines):
        return composite[:1] * len(models)
    return [engines_for(model, data, computes="full")[0].methods[0].name for model in models]


def _distinct_names(fits: list[Estimate]) -> list[str]:
    totals = Counter(fit.model.name for fit in fits)
    seen = Counter[str]()
    names = []
    for fit in fits:
        name = fit.model.name
        seen[name] += 1
        names.append(f"{name} [{seen[name]}]" if totals[name] > 1 else name)
    return names
