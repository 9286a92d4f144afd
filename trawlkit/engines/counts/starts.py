"""Starting values for counts from a glance at the data, one for each kind of maximum that the likelihood may have."""

import math
from collections.abc import Collection, Mapping

import attrs
import numpy as np

from trawlkit.activity.base import Calendar
from trawlkit.activity.panels import Varying
from trawlkit.activity.stateful import Story, gain_names, of_arrivals, rates_in
from trawlkit.bases.base import LevyBasis
from trawlkit.common.errors import ModelError
from trawlkit.common.parameters import given_names
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.process import Process
from trawlkit.trawls.base import Trawl

#: The lags at which a starting trawl is matched to an exponential decay.
_LAGS = np.array([1.0, 2.0, 4.0])
#: Correlations are kept inside these, so that no start is on a boundary.
_LEAST_CORRELATION = 0.1
_MOST_CORRELATION = 0.995
#: A basis starts with at least this variance for its mean, so that it is not on the Poisson boundary.
_LEAST_DISPERSION = 1.3
_MOST_SIZES = 100_000
#: How far a start keeps from a boundary, in the parameter's natural unit.
_MARGIN = 0.05
_LEVEL_VARIANCE = "arrivals.level_variance"
#: A variance of the log levels starts within these, and a correlation within the last of zero.
_LEAST_VARIANCE = 0.05
_MOST_VARIANCE = 4.0
_MOST_FACTOR_CORRELATION = 0.9
#: A variance across the series that is taken from another fit is at least this share of its usual start.
_SHARE_OF_A_START = 0.2
#: Added to the total of each series, so that one of zeros has a log.
_HALF_A_COUNT = 0.5


LONG_LIFETIMES = Story(most_correlation=1.0, reproduction=0.6, memory=0.8)
SHORT_LIFETIMES = Story(most_correlation=0.3, reproduction=0.85, memory=0.3)


def _trawl_with(trawl: Trawl, correlation: float, step: float) -> Trawl:
    """Return the start of a trawl whose autocorrelation is closest to an exponential one."""
    candidates = trawl.starts(step / -math.log(correlation))
    return min(candidates, key=lambda trial: _misfit(trial, correlation, step))


def _misfit(trawl: Trawl, correlation: float, step: float) -> float:
    try:
        return float(np.sum((trawl.acf(_LAGS * step) - correlation**_LAGS) ** 2))
    except ModelError:  # some of a user's trawl's starts may not be valid
        return math.inf


def _basis_with(basis: LevyBasis, mean: float, dispersion: float, held: Collection[str]) -> LevyBasis:
    """Return a member of a family whose total has this mean, and about this variance for its mean."""
    if not set(basis.ranges) - set(held):
        return basis
    if not set(basis.ranges) & set(held) and (matched := basis.with_moments(mean, mean * dispersion)):
        return matched
    try:
        found = _like_geometric(basis, mean, dispersion, held)
    except ModelError:  # its rates vanish at such large sizes
        found = _like_geometric(basis, mean, _LEAST_DISPERSION, held)
    found.require_moment(2, "The approximate likelihood")
    shortfall = mean / found.moment(1)
    return found if 0.8 < shortfall < 1.25 else found.scaled(shortfall, held)


def _like_geometric(basis: LevyBasis, mean: float, dispersion: float, held: Collection[str]) -> LevyBasis:
    """Fit the basis to geometric sizes. Each size gets a few events more, so that no rate starts at zero."""
    ratio = (dispersion - 1) / (dispersion + 1)
    largest = basis.largest_size if basis.largest_size <= _MOST_SIZES else basis.checked_range()[0] + 15 * dispersion
    sizes = basis.sizes_within(min(largest, _MOST_SIZES))
    counts = ratio ** (sizes - sizes[0]) + 1e-3 / sizes**3.0
    counts *= 1e3 / counts.sum()
    return basis.maximise(sizes, counts, float(counts @ sizes) / mean, held)


def _typical_level(process: Process, data: Dataset) -> float:
    """Return the mean over the series of the exposure times the level."""
    return data.mean_exposure * math.exp((process.params.get(_LEVEL_VARIANCE) or 0.0) / 2)


def _typical_multiplier(process: Process, data: Dataset) -> float:
    """Add what rates with a state add to that, at the mean of the data."""
    gain = sum(process.params[name] for name in gain_names(process.arrivals))
    return _typical_level(process, data) + gain * data.moments()[0]


def _filled(process: Process, guesses: Mapping[str, float]) -> Process:
    return process._replace({name: value for name, value in guesses.items() if process.params.get(name, 0) is None})


def _with_level_variance(process: Process, data: Dataset) -> Process:
    """Start the variance of the log levels from that of the series' means."""
    if process.params.get(_LEVEL_VARIANCE, 0) is not None or not isinstance(data, PanelData):
        return process
    panel = data.scored
    is_seen = ~np.isnan(panel.counts)
    exposures = panel.sum_by_series(is_seen * (1.0 if panel.exposure is None else panel.exposure))
    log_rates = np.log((panel.series_totals + _HALF_A_COUNT)[exposures > 0] / exposures[exposures > 0])
    return _filled(process, {_LEVEL_VARIANCE: float(np.clip(log_rates.var(), _LEAST_VARIANCE, _MOST_VARIANCE))})


def _with_seasons(process: Process, data: Dataset) -> Process:
    """Start the seasons of a panel whose levels vary from a ridge regression of the log of its total.

    From no season at all, a large series would be taken for one huge event, or the series' own seasons would take over.
    """
    if not (isinstance(data, PanelData) and process.seasons and _LEVEL_VARIANCE in process.params):
        return process
    totals = data.pattern
    rows, levels = totals.observed()
    design = np.hstack([season.design(Calendar.of(totals), totals.grid_times[rows]) for season in process.seasons])
    design -= design.mean(axis=0)
    coefficients = np.linalg.solve(design.T @ design + np.eye(design.shape[1]), design.T @ np.log1p(levels))
    names = [name for season in process.seasons for name in season.ranges]
    return _filled(process, of_arrivals(dict(zip(names, coefficients.tolist(), strict=True))))


def _with_arrivals(process: Process, data: Dataset, story: Story) -> Process:
    """Start all that is unset in the arrivals."""
    process = _with_seasons(_with_level_variance(process, data), data)
    mean = data.moments()[0] / _typical_level(process, data)
    for rate in rates_in(process.arrivals):
        process = _filled(process, of_arrivals(rate.starting_values(mean, story)))
    return process.with_activities(lambda activity: activity.started(data))


def start_for(process: Process, data: Dataset, story: Story) -> Process:
    """Give a starting value to each parameter that has none."""
    given = given_names(process)
    if len(given) == len(process.params):
        return process
    mean = data.moments()[0]
    changes, shares = data.changes
    squared_change = float(shares @ changes**2.0)
    correlation = np.nan_to_num(data.acf(np.array([1]))[0], nan=0.5)
    correlation = float(np.clip(min(correlation, story.most_correlation), _LEAST_CORRELATION, _MOST_CORRELATION))

    start = _with_arrivals(process, data, story)
    trawl = _trawl_with(process.trawl, correlation, data.dt)
    dispersion = max(squared_change / (2 * (1 - correlation) * mean), _LEAST_DISPERSION)
    basis = _basis_with(process.basis, mean / _typical_multiplier(start, data) / trawl.area(), dispersion, given)
    return attrs.evolve(start, basis=basis, trawl=trawl)


def start_near(process: Process, similar: Process, data: Dataset) -> Process:
    """Start from the fit of a model that differs in a part or two, with its mean and about its correlation."""
    given = given_names(process)
    if len(given) == len(process.params):
        return process
    shared = _arrivals_off_boundaries(similar, data)
    of_levels = {name: value for name, value in shared.items() if name == _LEVEL_VARIANCE}
    start = _with_level_variance(_filled(process, of_levels), data)
    for name in gain_names(similar.arrivals):  # a gain is in units of the level
        shared[name] *= _typical_level(start, data) / _typical_level(similar, data)
    start = _with_arrivals(_filled(start, shared), data, LONG_LIFETIMES)

    correlation = float(similar.trawl.acf(data.dt))
    is_usual = _LEAST_CORRELATION / 10 < correlation < 1 - (1 - _MOST_CORRELATION) / 10
    if process.trawl.name == similar.trawl.name and is_usual:
        trawl = process.trawl.filled([similar.trawl.params.values()])[0]
    else:
        trawl = _trawl_with(process.trawl, float(np.clip(correlation, _LEAST_CORRELATION, _MOST_CORRELATION)), data.dt)

    mean = similar.basis.moment(1) * similar.trawl.area() * _typical_multiplier(similar, data)
    dispersion = max(similar.basis.moment(2) / similar.basis.moment(1), _LEAST_DISPERSION)
    basis = _basis_with(process.basis, mean / _typical_multiplier(start, data) / trawl.area(), dispersion, given)
    return attrs.evolve(start, trawl=trawl, basis=basis)


def _arrivals_off_boundaries(fitted: Process, data: Dataset) -> dict[str, float]:
    """Return the parameters of some arrivals, each brought back from any boundary, which a search could not leave."""
    found = {name: value for name, value in fitted.params.items() if name.startswith("arrivals.")}
    mean = data.moments()[0] / _typical_level(fitted, data)
    for rate in rates_in(fitted.arrivals):
        for name, unit in of_arrivals(rate.vanishing_units(mean)).items():
            allowed = fitted.ranges[name]
            least = _MARGIN * unit / (10 if 0.0 in allowed else 1)  # a range that holds zero is easier to leave
            found[name] = min(max(found[name], least), allowed.upper - _MARGIN / 10)
    for varying in fitted.factors_of(Varying):
        for name, start in of_arrivals(varying.starting_values()).items():
            of_correlation = (-_MOST_FACTOR_CORRELATION, _MOST_FACTOR_CORRELATION)
            limits = (_SHARE_OF_A_START * start, math.inf) if start else of_correlation
            found[name] = float(np.clip(found[name], *limits))
    return found


def without_survivors(start: Process, unset: Process, data: Dataset) -> Process:
    """Shorten the lifetimes of a start until about one unit of a typical count outlives a step, and keep its mean.

    A large count that falls steeply is all but impossible if even a tenth of the one before must stay. What the
    `unset` process has values for stays as it is.
    """
    correlation = min(_LEAST_CORRELATION, 1 / data.moments()[0])
    trawl = _trawl_with(unset.trawl, correlation, data.dt)
    basis = start.basis.scaled(start.trawl.area() / trawl.area(), given_names(unset))
    return attrs.evolve(start, trawl=trawl, basis=basis)
