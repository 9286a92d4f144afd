"""Whether a fitted model suits its data: residual tests, and fitted against empirical features."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, kolmogorov

from trawlkit.arrays import Floats, check_count
from trawlkit.data.coerce import as_dataset
from trawlkit.data.dataset import Dataset
from trawlkit.data.levels import in_prices
from trawlkit.errors import ModelError
from trawlkit.results.backtest import score_forecasts
from trawlkit.results.estimate import Estimate
from trawlkit.results.inference import HypothesisTest
from trawlkit.states.forecast import tabulate
from trawlkit.states.sampled import has_exact_likelihood


def residuals(fit: Estimate) -> list[pd.Series]:
    """Return each series' time-rescaled residuals, or its randomised probability integral transforms."""
    if fit.dataset.is_events:
        return [fit.model.filter(path).resid for path in fit.dataset]
    rng, found = np.random.default_rng(fit.dataset.seed), []
    for series in fit.dataset:
        origins, targets = series.pairs(1)
        table = score_forecasts(fit.model, series, 1, origins, targets, exact_tails=False)
        spread = (table["pit_upper"] - table["pit_lower"]) * rng.random(len(table))
        found.append((table["pit_lower"] + spread).rename("resid"))
    return found


def as_uniform(fit: Estimate, resid: Floats) -> Floats:
    """Transform residuals to be uniform under the model."""
    return -np.expm1(-resid) if fit.dataset.is_events else resid


def kolmogorov_smirnov(uniforms: Floats) -> HypothesisTest:
    """Test that values are uniform, with the finite-sample scaling of Stephens (1970)."""
    count, ordered = len(uniforms), np.sort(uniforms)
    excess = np.arange(1, count + 1) / count - ordered
    distance = float(max(excess.max(), 1 / count - excess.min()))
    scale = math.sqrt(count) + 0.12 + 0.11 / math.sqrt(count)
    return HypothesisTest("Kolmogorov-Smirnov", distance, None, float(kolmogorov(scale * distance)))


def autocorrelations(values: Floats, lags: int) -> Floats:
    """Return the sample autocorrelations at lags 1 to `lags`."""
    centred = values - values.mean()
    return np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)]) / (centred @ centred + 1e-300)


def ljung_box(values: Floats, lags: int) -> HypothesisTest:
    """Test that values are uncorrelated."""
    count = len(values)
    terms = autocorrelations(values, lags) ** 2 / (count - np.arange(1, lags + 1))
    statistic = float(count * (count + 2) * terms.sum())
    return HypothesisTest(f"Ljung-Box ({lags} lags)", statistic, lags, float(chdtrc(lags, statistic)))


def residual_tests(fit: Estimate, resid: Floats, lags: int) -> pd.DataFrame:
    """Run the tests that are valid for this fit, and that there are enough residuals for."""
    check_count("lags", lags)
    uniforms = as_uniform(fit, resid)
    tests = [kolmogorov_smirnov(uniforms)] if len(resid) >= 5 else []
    # Transforms given only the latest value are uniform under the model, but not independent.
    if len(resid) >= 3 * lags and (fit.dataset.is_events or has_exact_likelihood(fit.model)):
        tests.append(ljung_box(uniforms, lags))
    rows = [(test.statistic, test.pvalue) for test in tests]
    return pd.DataFrame(rows, index=[test.name for test in tests], columns=["statistic", "pvalue"], dtype=float)


def _side_by_side(name: str, index: Any, empirical: Any, fitted: Any) -> pd.DataFrame:
    return pd.DataFrame({"empirical": empirical, "fitted": fitted}, index=pd.Index(index, name=name))


def _require_stationary(fit: Estimate, feature: str) -> None:
    if not fit.model.is_stationary:
        raise ModelError(f"A price is not stationary, so it has no {feature}. Use signature_table instead.")


def on_grid(fit: Estimate) -> Dataset:
    """Return the data as sampled series: event paths at a fifth of the fitted half-life, within reason."""
    data = fit.dataset
    if not data.is_events:
        return data
    longest = max(path.duration for path in data)
    return data.sample(float(np.clip(fit.model.trawl.half_life() / 5, data.duration / 200_000, longest / 100)))


def acf_table(fit: Estimate, lags: int) -> pd.DataFrame:
    """Return the empirical and the fitted autocorrelation by lag."""
    _require_stationary(fit, "autocorrelation")
    check_count("lags", lags)
    data, steps = on_grid(fit), np.arange(1, lags + 1)
    return _side_by_side("lag", steps * data.dt, data.acf(steps), fit.model.trawl.acf(steps * data.dt))


def marginal_table(fit: Estimate) -> pd.DataFrame:
    """Return the empirical and the fitted probability of each level in the data's range."""
    _require_stationary(fit, "marginal law")
    levels, shares = fit.dataset.marginal
    values = np.arange(levels[0], levels[-1] + 1)
    fitted = np.exp(fit.model.basis.logpmf(values, fit.model.trawl.area()))
    return _side_by_side(
        "value", in_prices(values, fit.dataset.parts[0].tick), np.bincount(levels - levels[0], shares), fitted
    )


def jump_table(fit: Estimate) -> pd.DataFrame:
    """Return the empirical and the fitted share of each size of jump, or of change over one step."""
    data, model = fit.dataset, fit.model
    if data.is_events:
        sizes, counts = data.jump_counts
        shown = np.union1d(np.append(sizes, -sizes), model.basis.sizes_within(np.abs(sizes).max(initial=1)))
        fleeting = 1 - model.permanent_share
        rates = model.basis.checked_rates(shown) + fleeting * model.basis.checked_rates(-shown)
        fitted = rates / (model.basis.checked_total() * (1 + fleeting))
    else:
        changes = [
            series.values[later] - series.values[earlier] for series in data for earlier, later in [series.pairs(1)]
        ]
        sizes, counts = np.unique(np.concatenate(changes).astype(np.int64), return_counts=True)
        shown = np.arange(sizes.min(initial=0), sizes.max(initial=0) + 1)
        newcomers = tabulate(model.basis, model.trawl.area() * (1 - model.trawl.acf(data.dt)))
        change = newcomers.plus(newcomers.times(-1))
        fitted = pd.Series(change.probabilities, change.values).reindex(shown, fill_value=0.0).to_numpy()
    empirical = pd.Series(counts / max(counts.sum(), 1), sizes).reindex(shown, fill_value=0.0).to_numpy()
    return _side_by_side("size", shown, empirical, fitted)


def signature_table(fit: Estimate, spans: Any) -> pd.DataFrame:
    """Return the empirical and the fitted mean squared change per unit of time, by span."""
    data, model = fit.dataset, fit.model
    if model.is_stationary:
        raise ModelError("The variance signature is for FleetingPriceModel. Use acf_table instead.")
    if spans is None:
        longest = max(path.duration for path in data)
        middle = min(max(model.trawl.area(), 1e-7 * longest), longest / 100)
        spans = np.geomspace(middle / 100, min(300 * middle, longest / 20), 20)
    lengths = np.array([data.clock.length(span, "span") for span in np.ravel(spans)])
    fitted, squared_tick = model.signature(lengths), (data.parts[0].tick or 1) ** 2  # type: ignore[attr-defined]
    return _side_by_side("span", lengths, data.signature(lengths) * squared_tick, fitted * squared_tick)


def estimate_trawl(data: Any, lags: int = 20, *, time_unit: str | None = None) -> pd.Series:
    """Estimate the shape of the trawl from a sampled series, with no model.

    The slope of the autocorrelation is minus the survival function over the mean lifetime, so this is
    the fall of the sample autocorrelation across each step.

    Parameters
    ----------
    data, time_unit
        Sampled series, as for `TrawlModel.fit`.
    lags : int
        How many steps to cover.

    Returns
    -------
    Series
        Estimates of ``trawl.survival(age) / trawl.area()``, by the age in the middle of each step.
    """
    check_count("lags", lags)
    dataset, steps = as_dataset(data, "sampled", time_unit), np.arange(1, lags + 1)
    falls = -np.diff(dataset.acf(steps), prepend=1.0) / dataset.dt
    return pd.Series(falls, pd.Index((steps - 0.5) * dataset.dt, name="age"), name="trawl")
