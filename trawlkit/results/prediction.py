"""Predictions in and beyond the sample, as statsmodels asks for them.

Within the sample they are the one-step laws behind the residuals, and beyond it the rows of `forecast_table`.
"""

import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Floats, check_alpha, check_count
from trawlkit.common.errors import DataError, DataWarning, ModelError, remedy, warn
from trawlkit.common.habits import explaining_keywords
from trawlkit.data.dataset import Dataset
from trawlkit.data.joining import labels_through, later_labels
from trawlkit.data.panels.dataset import PanelData, PanelMember
from trawlkit.data.sampled import SampledSeries
from trawlkit.data.series import in_prices
from trawlkit.engines.interface import Terms
from trawlkit.engines.snapshots import SnapshotEngine
from trawlkit.estimation.estimate import Estimate
from trawlkit.forecasting.forecast import forecaster
from trawlkit.forecasting.table import Asked, forecast_table, name_of_level

#: Gives the columns ``mean`` and ``var``, and one for the quantile at each of some levels.
Table = Callable[[Floats], pd.DataFrame]


@attrs.frozen(eq=False, repr=False, slots=False)
class Prediction:
    r"""The predictive laws of some rows, as `get_prediction` and `get_forecast` give them.

    The parameters are taken as known. Within the sample the law of row :math:`t` is given the rows before it, and
    beyond the sample it is given them all:

    .. math:: p(Y_t \mid Y_1, \ldots, Y_{\min(t - 1,\,n)})

    References
    ----------
    Bennedsen, M., Lunde, A., Shephard, N. and Veraart, A. E. D. (2021). Inference and forecasting for continuous-time
    integer-valued trawl processes.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> model.fit([3, 10], fixed=model.params).get_forecast(3).predicted_mean.round(2).tolist()
    [7.64, 6.21, 5.34]
    """

    _table: Table

    def __repr__(self) -> str:
        return f"Prediction\n{self.summary_frame()}"

    @functools.cached_property
    def _moments(self) -> pd.DataFrame:
        return self._table(np.zeros(0))

    @property
    def predicted_mean(self) -> pd.Series:
        """The means, by time, and first by series if there are several."""
        return self._moments["mean"].rename("predicted_mean")

    @property
    def var_pred_mean(self) -> pd.Series:
        """The variances of the values themselves, as in the time series models of statsmodels."""
        return self._moments["var"].rename("var_pred_mean")

    @property
    def se_mean(self) -> pd.Series:
        """Their square roots."""
        return self.var_pred_mean.pow(0.5).rename("mean_se")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``lower`` and ``upper`` quantiles of each law, with a chance of at least 1 - `alpha` between."""
        check_alpha(alpha)
        levels = [alpha / 2, 1 - alpha / 2]
        return self._table(np.array(levels))[levels].set_axis(["lower", "upper"], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        interval = self.conf_int(alpha).add_prefix("mean_ci_")
        return pd.concat([self.predicted_mean.rename("mean"), self.se_mean, interval], axis=1)


def _is_whole_panel(data: Dataset) -> bool:
    return isinstance(data, PanelData) and not isinstance(data, PanelMember)


def _one_step_table(fit: Estimate, levels: Floats) -> pd.DataFrame:
    """Return a row for each of the data, with NaN unless it and the step before it have values."""
    data = fit.dataset
    engine = forecaster(fit.model, data, None, fit.settings.seed, SnapshotEngine, fit.method, fit.settings.initial)
    table = engine.one_step_laws(fit.model, levels)
    tick = data.parts[0].tick
    table[["mean", *levels]] = in_prices(table[["mean", *levels]], tick)
    table["var"] *= (tick or 1) ** 2
    return table.reindex(_values(data).index)


def _values(data: Any) -> pd.Series:
    """Return the values of one series, or of a panel."""
    if not _is_whole_panel(data):
        return data.parts[0].to_series()
    panel = data.panel
    return pd.Series(panel.counts, data.index_of(np.repeat(np.arange(len(panel)), panel.lengths), panel.steps()))


def _later_table(fit: Estimate, steps: range, covariates: Any, levels: Floats) -> pd.DataFrame:
    data = fit.dataset
    is_panel = _is_whole_panel(data)
    asked = Asked(steps, levels, covariates, variance=True, origin="panel" if is_panel else None)
    table = forecast_table(fit.model, data, fit.method, fit.settings.initial, asked, 1, None)
    times = later_labels(data.parts[0], steps[-1])[table["step"].to_numpy() - 1]
    index = pd.MultiIndex.from_arrays([table["series"], times], names=["series", "time"]) if is_panel else times
    columns = table[["mean", "var", *map(name_of_level, levels)]]
    return columns.set_axis(["mean", "var", *levels.tolist()], axis=1).set_axis(index)


def _position(series: SampledSeries, key: Any, is_end: bool = False) -> int:
    """Return the row that an integer numbers, or the first or the last that a time covers."""
    if isinstance(key, numbers.Integral):
        if int(key) < -len(series):
            raise DataError(f"The row {key} is before the first of {len(series):,}. Give a later one.")
        if not series.timebase.is_dated and len(series) <= series.times[0] <= int(key):
            warn(f"{key} counts rows from 0, as any integer does. If it is a time, write {key}.0.", DataWarning)
        return int(key) if int(key) >= 0 else len(series) + int(key)
    if isinstance(key, pd.Period):
        key = key.end_time.floor("us") if is_end else key.start_time
    first, stop = labels_through(series, key).slice_locs(key, key)
    return int(stop - 1 if is_end else first)


def _first_forecast_row(series: SampledSeries, start: int, dynamic: Any) -> int:
    """Return the first row that is forecast, and not predicted from the row before it."""
    if dynamic is False or dynamic is None:
        return len(series)
    if dynamic is True:
        row = start
    elif isinstance(dynamic, numbers.Integral):
        row = start + int(dynamic)
    else:
        row = _position(series, dynamic)
    return int(np.clip(row, 1, len(series)))


def _before(fit: Estimate, row: int) -> Estimate:
    """Return the same estimates on the data before a row."""
    data = fit.dataset
    past = data.parts[0][:row]
    if not isinstance(data, PanelData):
        return fit._carried_to(Dataset((past,), False), fit.model)
    first_step = data.scored.starts[0] if isinstance(data, PanelMember) else 0
    return fit._carried_to(attrs.evolve(data, parts=(past,), panel=data.panel.head(first_step + row)), fit.model)


def _known_future(data: Dataset, time: Any) -> pd.DataFrame | None:
    """Return a panel's own exposures and covariates from a time on."""
    if not isinstance(data, PanelData) or (data.panel.exposure is None and not data.panel.covariates):
        return None
    rows = data.panel.to_long()
    return rows[rows["time"] >= time].set_index(["series", "time"]).drop(columns="value")


def _table_of_one(fit: Estimate, start: Any, end: Any, dynamic: Any, covariates: Any) -> Table:
    """Check a request on one series or one panel, and return what answers it."""
    data = fit.dataset
    series = data.parts[0]
    first = 0 if start is None else _position(series, start)
    last = max(first, len(series) - 1) if end is None else _position(series, end, is_end=True)
    if last < first:
        raise DataError(f"The end, {end!r}, is before the start. Give a later end.")
    cut = _first_forecast_row(series, first, dynamic)
    past = fit
    if cut < len(series):
        past = _before(fit, cut)
        covariates = _known_future(data, series.index[cut]) if covariates is None else covariates

    def table(levels: Floats) -> pd.DataFrame:
        parts = []
        if first < cut:
            within = _one_step_table(past, levels)
            parts.append(within[within.index.get_level_values(-1).isin(series.index[first : last + 1])])
        if last >= cut:
            parts.append(_later_table(past, range(max(first - cut, 0) + 1, last - cut + 2), covariates, levels))
        whole = pd.concat(parts)
        if isinstance(data, PanelData) and _is_whole_panel(data):
            positions = data.panel.labels.get_indexer(whole.index.get_level_values("series"))
            return whole.iloc[np.argsort(positions, kind="stable")]
        return whole

    return table


def _over_series(fits: Any, answer: Callable[[Estimate], Any]) -> Any:
    """Give the answer of one series or one panel, or else a mapping to the answer of each series."""
    members = fits._members()
    if any(fit.dataset.is_events for fit in members.values() or [fits]):
        cause = "An event path has no steps to predict. "
        raise ModelError(cause + remedy("Use forecast(horizon), resid or filter().intensities, or fit {sample}."))
    return {key: answer(fit) for key, fit in members.items()} if members else answer(fits)


def _stacked(answers: Any) -> Any:
    return pd.concat(answers, names=["series"]) if isinstance(answers, Mapping) else answers


def _prediction(fits: Any, table_of: Callable[[Estimate], Table]) -> Prediction:
    tables = _over_series(fits, table_of)
    if not isinstance(tables, Mapping):
        return Prediction(tables)
    return Prediction(lambda levels: _stacked({key: table(levels) for key, table in tables.items()}))


class Predicts:
    """The members that predict, for any results. Several series are stacked, by series and then by time."""

    __slots__ = ()

    def _members(self) -> Mapping[Any, Any]:
        """Return the results of each series, if they are predicted one by one."""
        return {}

    @explaining_keywords
    def get_prediction(
        self, start: Any = None, end: Any = None, dynamic: Any = False, *, covariates: Any = None
    ) -> Prediction:
        """Return the predictive laws from the row `start` to the row `end`, which may be beyond the data.

        A row within the data is predicted from the rows before it. It gets NaN unless it and the step before it have
        values. What varies in a panel is held there at its posterior mean.

        Parameters
        ----------
        start, end : int or time, optional
            Both are included. An integer is a position from 0, and anything else is a time. The default is the data.
        dynamic : bool, int or time
            Use no data from `start` on, from so many rows after it, or from a time on.
        covariates : table, optional
            As for `forecast_table`.
        """
        return _prediction(self, lambda fit: _table_of_one(fit, start, end, dynamic, covariates))

    @explaining_keywords
    def predict(self, start: Any = None, end: Any = None, dynamic: Any = False, *, covariates: Any = None) -> pd.Series:
        """Return the means of `get_prediction`."""
        return self.get_prediction(start, end, dynamic, covariates=covariates).predicted_mean

    @explaining_keywords
    def get_forecast(self, steps: Any = 1, *, covariates: Any = None) -> Prediction:
        """Return the predictive laws of all the next `steps`, or of those up to a time.

        In a panel they count from its last time. `covariates` are as for `forecast_table`.
        """
        if isinstance(steps, numbers.Number) or np.ndim(steps):
            check_count("steps", steps)

        def table_of(fit: Estimate) -> Table:
            rows = len(fit.dataset.parts[0])
            end = rows + int(steps) - 1 if isinstance(steps, numbers.Integral) else steps
            return _table_of_one(fit, rows, end, False, covariates)

        return _prediction(self, table_of)

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean of each row given the rows before it, with NaN unless it and the step before it have values."""
        return self.predict().rename("fittedvalues")

    @property
    def resid_pearson(self) -> pd.Series:
        """Each value less that mean, over the standard deviation of the same law."""

        def standardised(fit: Estimate) -> pd.Series:
            table = _one_step_table(fit, np.zeros(0))
            return (_values(fit.dataset) - table["mean"]) / np.sqrt(table["var"])

        return _stacked(_over_series(self, standardised)).rename("resid_pearson")


def loglike_terms(fit: Estimate) -> pd.Series:
    """The terms that add up to `llf`, by time, and first by series for a list or a panel.

    Each is the log probability of a row given the rows before it, and 0 for a row with no value. A jump's term includes
    the quiet spell before it. A pairwise fit counts each pair at its earlier row. Where factors vary across a panel,
    each series is one term.
    """
    engine = fit._engine()
    if not isinstance(engine, Terms):
        cause = f"The likelihood of the method {fit.method!r} is found as a whole, and has no terms by row. "
        raise ModelError(cause + "Use llf, or resid for how each row fits.")
    terms = engine.loglike_terms(fit.model)
    by_series = dict(zip(fit.dataset.labels, terms, strict=True))
    return _stacked(by_series if fit.dataset.is_list else terms[0]).rename("llf_obs")
