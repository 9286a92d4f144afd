"""Scoring the forecasts of a sampled series or of a panel out of sample."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy.special import stdtr

from trawlkit.activity.stateful import is_hidden
from trawlkit.common.arrays import Floats, Ints, Seed, check_alpha, check_count, new_seed
from trawlkit.common.errors import ConvergenceWarning, DataError, ModelError, remedy, warn
from trawlkit.common.parallel import run_all
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.future import Ahead
from trawlkit.data.panels.panel import Panel
from trawlkit.data.sampled import WHOLE_STEP, SampledSeries
from trawlkit.data.screening import without_spikes
from trawlkit.data.time.timebase import UNIT_SECONDS
from trawlkit.engines.feasibility import require_sizes
from trawlkit.engines.laws import Question
from trawlkit.engines.registry import engine_for
from trawlkit.engines.snapshots import SnapshotEngine
from trawlkit.estimation.estimate import Estimate, Settings
from trawlkit.estimation.methods import ROUGH_TOLERANCE, estimate, estimate_with_late_errors
from trawlkit.estimation.sandwich import error_of_mean
from trawlkit.forecasting.forecast import forecaster
from trawlkit.forecasting.table import name_of_level, read_levels, read_steps
from trawlkit.process import Process
from trawlkit.results.scores import (
    WIS_LEVELS,
    interval_score,
    naive_offsets,
    naive_score,
    quantile_loss,
    rival_forecasts,
)

#: The levels of the scaled quantile loss, as in Damato, Azzimonti and Corani (2025).
QUANTILES = (0.5, 0.8, 0.9, 0.95, 0.99)
#: The futures of each series from each origin, where a law must be simulated.
_DRAWS = 1000
_SCORES = ("log_score", "rps", "wis", "mse")


@attrs.frozen(eq=False, repr=False)
class Backtest:
    r"""Out-of-sample forecasts from a rolling origin, and their scores, in ticks. Lower scores are better.

    For the outcome :math:`y`, and a forecast with the probabilities :math:`p` and the distribution function :math:`F`,

    .. math:: \text{log score} = -\log p(y), \qquad \mathrm{RPS} = \sum_v \left(F(v) - \mathbf{1}(y \le v)\right)^2

    Attributes
    ----------
    forecasts : DataFrame
        A row for each horizon and target time: the ``latest`` value, the ``outcome``, the predictive
        ``mean``, the ``log_score`` (minus the log probability of the outcome), the ranked probability
        score ``rps``, the cumulative probabilities just below and at the outcome, and the weighted interval score
        ``wis``, which is the mean quantile loss at the 23 levels of the forecast hubs. With a season, ``seasonal`` is
        the latest value at the same point of it. ``flat_wis`` and ``seasonal_wis`` are the scores of those two rules,
        whose intervals come from their own errors on the training rows, taken with both signs.
    quantiles : DataFrame
        The quantiles of the same forecasts, by level.
    params : DataFrame
        The estimates of each fit, by the time of its last row.
    choices : tuple of str
        How the model was chosen, if that was part of the backtest.

    References
    ----------
    Bennedsen, M., Lunde, A., Shephard, N. and Veraart, A. E. D. (2021). Inference and forecasting for continuous-time
    integer-valued trawl processes.

    Bracher, J., Ray, E. L., Gneiting, T. and Reich, N. G. (2021). Evaluating epidemic forecasts in an interval format.

    Diebold, F. X. and Mariano, R. S. (1995). Comparing predictive accuracy.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> scores = model.backtest(model.simulate(400, rng=1, dt=1)).scores
    >>> bool(scores["mse"][1] < scores["no_change_mse"][1])
    True
    """

    forecasts: pd.DataFrame
    params: pd.DataFrame
    quantiles: pd.DataFrame = attrs.field(factory=pd.DataFrame, kw_only=True)
    choices: tuple[str, ...] = attrs.field(default=(), kw_only=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}\n{self.scores}"

    @property
    def scores(self) -> pd.DataFrame:
        """The mean scores by horizon, beside those of no change and of the seasonal naive forecast, if there is one."""
        table = self.forecasts
        change = table["outcome"] - table["latest"]
        squared_errors = (table["outcome"] - table["mean"]) ** 2
        losses = table[["log_score", "rps"]].assign(mse=squared_errors)
        losses = losses.assign(no_change_rps=change.abs(), no_change_mse=change**2)
        if "seasonal" in table:
            miss = table["outcome"] - table["seasonal"]
            losses = losses.assign(seasonal_rps=miss.abs(), seasonal_mse=miss**2)
        losses = losses.join(table.filter(["wis", "flat_wis", "seasonal_wis"]))
        groups = losses.groupby(level="horizon")
        return groups.mean().assign(n=groups.size())

    def coverage(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return, by horizon, how often the central intervals at the level 1 - `alpha` held the outcome.

        An interval of integers holds more than its level. ``randomised`` counts an outcome at an end only in part, so
        for calibrated forecasts it is the level itself.
        """
        check_alpha(alpha)
        lower = self.forecasts["pit_lower"]
        upper = self.forecasts["pit_upper"]
        is_inside = (upper >= alpha / 2) & (lower < 1 - alpha / 2)
        share = (upper.clip(alpha / 2, 1 - alpha / 2) - lower.clip(alpha / 2, 1 - alpha / 2)) / (upper - lower)
        by_forecast = pd.DataFrame({"coverage": is_inside, "randomised": share.fillna(1.0 * is_inside)})
        return by_forecast.groupby(level="horizon").mean()

    def compare(self, other: Backtest, score: str = "log_score") -> pd.DataFrame:
        """Test whether two models forecast equally well (Diebold and Mariano, 1995).

        Parameters
        ----------
        other : Backtest
            Of the same outcomes at the same horizons.
        score : {"log_score", "rps", "wis", "mse"}

        Returns
        -------
        DataFrame
            By horizon: the mean ``difference`` of the scores, which is negative if this model is better, its ``std
            err`` under serial correlation, their ratio as the ``statistic``, and the two-sided ``pvalue``.
        """
        if score not in _SCORES:
            raise ModelError(f'The score must be "log_score", "rps", "wis" or "mse", not {score!r}.')
        if not self.forecasts["outcome"].equals(other.forecasts["outcome"]):
            raise DataError(
                "The two backtests are of different outcomes. Run both on one series, with the same train and horizons."
            )
        first, second = (
            one.forecasts.assign(mse=lambda table: (table["outcome"] - table["mean"]) ** 2)[score]
            for one in (self, other)
        )
        return self._tests(first - second)

    def against(self, rival: Any) -> pd.DataFrame:
        """Set these forecasts beside a rival's, on the counts and at the levels that the rival has forecast.

        Parameters
        ----------
        rival : DataFrame
            Laid out like `forecast_table`: any ``series``, the ``step`` from the origin, the ``time`` of the count, and
            a column for each quantile, such as "0.9". It may have the columns ``quantile`` and ``value`` instead. With
            only a ``mean``, the loss is the squared error.

        Returns
        -------
        DataFrame
            By horizon: the number ``n`` of forecasts that both have, the mean quantile losses ``ours`` and ``rival``,
            their ``ratio``, and the columns of `compare`.
        """
        theirs = rival_forecasts(rival, self.forecasts.index)
        outcomes = self.forecasts.loc[theirs.index, ["outcome"]].to_numpy()
        if "mean" in theirs:
            both = [(outcomes - table[["mean"]]) ** 2 for table in (self.forecasts.loc[theirs.index], theirs)]
        else:
            if lacking := [level for level in theirs if level not in self.quantiles]:
                advice = remedy("Run the backtest with {quantiles}, or leave those columns out.", quantiles=lacking)
                raise DataError(f"The rival has quantiles at {lacking}, which the backtest lacks. " + advice)
            ours = self.quantiles.loc[theirs.index, theirs.columns]
            both = [quantile_loss(outcomes - table, theirs.columns.to_numpy(float)) for table in (ours, theirs)]
        losses = pd.DataFrame({"ours": both[0].mean(axis=1), "rival": both[1].mean(axis=1)})
        by_horizon = losses.groupby(level="horizon")
        table = by_horizon.mean().assign(ratio=lambda means: means["ours"] / means["rival"])
        table.insert(0, "n", by_horizon.size())
        return table.join(self._tests(losses["ours"] - losses["rival"]))

    def _tests(self, differences: pd.Series) -> pd.DataFrame:
        rows = {}
        for horizon, gaps in differences.groupby(level="horizon"):
            error, df = self._error_of_mean(gaps, horizon)
            statistic = gaps.mean() / error if error else 0.0
            rows[horizon] = gaps.mean(), error, statistic, 2 * stdtr(df, -abs(statistic))
        horizons = pd.Index(list(rows), name="horizon")
        return pd.DataFrame(rows.values(), horizons, ["difference", "std err", "statistic", "pvalue"])

    def _error_of_mean(self, gaps: pd.Series, horizon: int) -> tuple[float, int]:
        """Return the standard error of the mean of some gaps in a score, and its degrees of freedom."""
        return error_of_mean(gaps.to_numpy(), horizon), len(gaps) - 1


@attrs.frozen(eq=False, repr=False)
class PanelBacktest(Backtest):
    r"""Out-of-sample forecasts of a panel. It is a `Backtest` whose `forecasts` are also by series, with quantiles.

    A quantile at the level :math:`q` that falls short of its outcome by :math:`e` has the loss

    .. math:: 2 \max\left(q\,e,\ (q - 1)\,e\right)

    The scaled loss of a series is its mean loss, over that of its own empirical quantile on its training rows.

    Attributes
    ----------
    scales : DataFrame
        Those divisors, by series and level. A series whose training rows are all alike has none, and no scaled loss.

    References
    ----------
    Damato, S., Azzimonti, D. and Corani, G. (2025). Forecasting intermittent time series with Gaussian processes and
    Tweedie likelihood.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> backtest = model.backtest(model.simulate(40, rng=0, dt=1, series=100), origins=3)
    >>> list(backtest.scaled_quantile_loss.index)
    ['0.5', '0.8', '0.9', '0.95', '0.99']
    """

    scales: pd.DataFrame

    def _scaled_losses(self) -> pd.DataFrame:
        table = self.forecasts
        names = list(self.scales.columns)
        losses = quantile_loss(table[["outcome"]].to_numpy() - table[names], np.array(names, dtype=float))
        return losses / self.scales.to_numpy()[self.scales.index.get_indexer(table.index.get_level_values("series"))]

    @property
    def scaled_quantile_loss(self) -> pd.Series:
        """By level, the scaled loss over all the forecasts of each series, averaged over the series."""
        by_series = self._scaled_losses().groupby(level="series", sort=False).mean()
        return by_series.mean().rename("scaled_quantile_loss").rename_axis("quantile")

    @property
    def scores(self) -> pd.DataFrame:
        """The mean scores by horizon, beside those of no change. The scaled quantile loss is its mean over levels."""
        by_series = self._scaled_losses().mean(axis=1).groupby(level=["horizon", "series"], sort=False).mean()
        scores = super().scores
        scores.insert(2, "scaled_quantile_loss", by_series.groupby(level="horizon").mean())
        return scores

    def _error_of_mean(self, gaps: pd.Series, horizon: int) -> tuple[float, int]:
        """Gaps may be alike within a series, or at one time. Take the larger of the two errors that allow for it."""
        centred = gaps - gaps.mean()
        by_series = centred.groupby(level="series", sort=False).sum().to_numpy()
        by_time = centred.groupby(level="time").sum().to_numpy()
        errors = [(0.0, 1)]
        if len(by_series) > 1:
            errors.append((float(by_series.std(ddof=1) * np.sqrt(len(by_series))) / len(gaps), len(by_series) - 1))
        if len(by_time) > 1:
            errors.append((error_of_mean(by_time, horizon) * len(by_time) / len(gaps), len(by_time) - 1))
        return max(errors)


class Plan(NamedTuple):
    """The arguments of `TrawlModel.backtest` that say what to forecast."""

    horizons: Any
    train: int | float
    refit_every: int | None = None
    origins: int | None = None
    quantiles: Any = None
    given: str | None = None
    season: int | None = None
    rng: Seed = None
    origin_every: int = 1
    #: Whether a rough maximum will do for each fit of a panel.
    is_rough: bool = False


class _Period(NamedTuple):
    """The forecasts of a fit to the first rows, which are `known`. The last origin knows one fewer than `stop`."""

    known: int
    stop: int
    #: The numbers of rows that its origins know.
    origins: Ints
    #: Without one from the user, the seed comes from the training rows, so that no later row changes a forecast.
    rng: Seed


def _season(process: Process, series: SampledSeries) -> int | None:
    """Return the steps in the model's longest period, or else in the day, the week or the year that suits them."""
    periods = [factor.length(series.timebase) for factor in process.seasons]
    if isinstance(series.timebase.origin, pd.Timestamp) and not periods:
        periods = [UNIT_SECONDS[unit] / series.timebase.seconds for unit in ("days", "weeks", "years")]
        periods = [period for period in periods if period > 1.5 * series.dt][:1]
    spacing = series.spacing
    gap = series.dt if spacing is None else spacing.mean_gap / series.timebase.seconds
    steps = round(max(periods, default=0) / gap)
    return steps if 1 < steps < len(series) / 2 else None


def _seasonal_lag(horizon: int, season: int) -> int:
    """Return how many steps before its target the seasonal naive rule finds a value that the origin knows."""
    return season * math.ceil(horizon / season)


def _seasonal(series: SampledSeries, targets: Ints, horizon: int, season: int) -> Floats:
    """Return the latest value known at each origin that shares its target's point of the season, or NaN."""
    wanted = series.steps[targets] - _seasonal_lag(horizon, season)
    rows = np.searchsorted(series.steps, wanted - WHOLE_STEP)
    return np.where(np.abs(series.steps[rows] - wanted) < WHOLE_STEP, series.values[rows], np.nan)


def _all_levels(plan: Plan) -> Floats:
    """Return the levels of the weighted interval score, and any others that were asked for."""
    return np.union1d(WIS_LEVELS, read_levels(QUANTILES if plan.quantiles is None else plan.quantiles))


def _scores_in(table: pd.DataFrame, levels: Floats) -> pd.DataFrame:
    """Return the columns that are not quantiles. Their labels are all text, and get its type."""
    scores = table.drop(columns=levels)
    return scores.set_axis(scores.columns.tolist(), axis="columns")


def _quantiles_in(table: pd.DataFrame, levels: Floats) -> pd.DataFrame:
    return table[levels.tolist()].astype(np.int64).set_axis(pd.Index(levels.round(12), name="level"), axis=1)


def _with_interval_scores(
    table: pd.DataFrame, past: Floats, series: Ints, horizon: int, season: int | None
) -> pd.DataFrame:
    """Score one horizon's quantiles and naive rules. `past` has the training values, with a row for each series."""
    table = table.assign(wis=interval_score(table["outcome"], table[WIS_LEVELS.tolist()].to_numpy(float)))
    rules = {"flat_wis": ("latest", horizon)}
    if season:
        rules["seasonal_wis"] = "seasonal", _seasonal_lag(horizon, season)
    are_counts = not (past < 0).any()
    for name, (point, lag) in rules.items():
        table[name] = naive_score(table["outcome"], table[point], naive_offsets(past, lag)[series], are_counts)
    return table


class _SeriesScorer:
    """Scores all the origins of a period in one pass along a series. The workers share the periods."""

    def __init__(self, process: Process, data: Dataset, plan: Plan, steps: Ints) -> None:
        self._levels = _all_levels(plan)
        self._data = data
        self._series: SampledSeries = data.parts[0]
        self._given = plan.given
        self._steps = steps.tolist()
        self._season = plan.season or _season(process, self._series)

    def training(self, known: int) -> Dataset:
        return Dataset((self._series[:known],), False)

    def scored(self, fit: Estimate, period: _Period, n_jobs: int | None, progress: bool | None) -> pd.DataFrame:
        series = self._series
        require_sizes(fit.model, self._data)
        rng = fit.dataset.seed if period.rng is None else period.rng
        engine = forecaster(fit.model, self._data, self._given, rng, SnapshotEngine, fit.method)
        tables = {}
        for step in self._steps:
            origins, targets = series.pairs(step)
            chosen = np.isin(origins + 1, period.origins)
            known = series[: period.stop + step]
            table = engine.score_forecasts(
                fit.model, known, step, origins[chosen], targets[chosen], levels=self._levels
            )
            if self._season:
                table["seasonal"] = _seasonal(series, targets[chosen], step, self._season)
            past = fit.dataset.parts[0]
            on_grid = np.full((1, round(past.steps[-1] - past.steps[0]) + 1), np.nan)
            on_grid[0, np.rint(past.steps - past.steps[0]).astype(np.int64)] = past.values
            tables[step] = _with_interval_scores(table, on_grid, np.zeros(len(table), np.int64), step, self._season)
        return pd.concat(tables, names=["horizon"])

    def backtest(self, table: pd.DataFrame, params: pd.DataFrame, first: int) -> Backtest:
        positions = pd.Index(self._steps).get_indexer(table.index.get_level_values("horizon"))
        table = table.iloc[np.argsort(positions, kind="stable")].rename_axis(["horizon", "time"])
        return Backtest(_scores_in(table, self._levels), params, quantiles=_quantiles_in(table, self._levels))


class _PanelScorer:
    """Scores a panel from one origin after another, since what varies must be judged by the past alone."""

    def __init__(self, process: Process, data: PanelData, plan: Plan, steps: Ints) -> None:
        if plan.given is not None:
            raise ModelError("given= is for one series. Leave it out for a panel.")
        self._season = plan.season or _season(process, data.panel.grid)
        self._all_levels = _all_levels(plan)
        self._panel = data.panel
        self._values = data.panel.to_wide().to_numpy().T
        self._steps = steps
        self._levels = read_levels(QUANTILES if plan.quantiles is None else plan.quantiles)

    def training(self, known: int) -> Dataset:
        return without_spikes(PanelData.of(self._panel.head(known)))

    def scored(self, fit: Estimate, period: _Period, n_jobs: int | None, progress: bool | None) -> pd.DataFrame:
        seed = new_seed(fit.dataset.seed if period.rng is None else period.rng)
        tasks = [(fit, known, seed + known) for known in period.origins.tolist()]
        table = pd.concat(run_all(self._scored_from, tasks, n_jobs, progress, "backtest", "threads"))
        if table.empty:
            return table
        values = self._values
        tables = []
        for horizon in table["horizon"].unique().tolist():
            rows = table[table["horizon"] == horizon]
            series = rows["series"].to_numpy()
            if self._season:
                earlier = rows["time"].to_numpy() - _seasonal_lag(horizon, self._season)
                rows = rows.assign(seasonal=np.where(earlier >= 0, values[series, earlier.clip(0)], np.nan))
            tables.append(_with_interval_scores(rows, values[:, : period.known], series, horizon, self._season))
        return pd.concat(tables)

    def _scored_from(self, fit: Estimate, known: int, seed: int) -> pd.DataFrame:
        """Score the forecasts that the first so many times give, of the series that have a count at the last."""
        panel = self._panel
        window = panel.between(known, known + int(self._steps.max()))
        outcomes = window.counts.reshape(len(panel), -1)
        latest = panel.between(known - 1, known).counts
        question = Question(self._steps, self._all_levels, _DRAWS, seed, Ahead.of(window), outcomes=outcomes)
        engine = engine_for(fit.model, PanelData.of(panel.head(known)), SnapshotEngine, initial=fit.settings.initial)

        series, columns = np.nonzero(~np.isnan(outcomes[:, self._steps - 1] + latest[:, None]))
        laws = engine.answer(fit.model, question, 1, False).laws.take((series, columns))
        steps = self._steps[columns]
        places = {"horizon": steps, "series": series, "time": known + steps - 1}
        quantiles = zip(self._all_levels.tolist(), laws.quantiles.astype(np.int64).T, strict=True)
        return pd.DataFrame(places | laws.scores(latest[series], outcomes[series, steps - 1]) | dict(quantiles))

    def backtest(self, table: pd.DataFrame, params: pd.DataFrame, first: int) -> Backtest:
        if table.empty:
            raise DataError("No series has counts both at an origin and at a horizon after it. Use a smaller train.")
        panel = self._panel
        table = table.sort_values(["horizon", "series", "time"])
        table = table.assign(series=panel.labels[table["series"]], time=panel.times[table["time"]])
        scales = _scales(panel.head(first), self._levels)
        table = table.set_index(["horizon", "series", "time"])
        named = table[self._levels.tolist()].rename(columns=name_of_level)
        forecasts = _scores_in(table, self._all_levels).join(named)
        return PanelBacktest(forecasts, params, scales, quantiles=_quantiles_in(table, self._all_levels))


def _scales(training: Panel, levels: Floats) -> pd.DataFrame:
    counts = pd.Series(training.counts)
    series = np.repeat(np.arange(len(training)), training.lengths)
    columns = {}
    for level in levels.tolist():
        errors = counts - counts.groupby(series).quantile(level).to_numpy()[series]
        columns[name_of_level(level)] = quantile_loss(errors, level).groupby(series).mean().to_numpy()
    return pd.DataFrame(columns, training.labels).replace(0.0, np.nan)


def require_one_history(data: Dataset) -> None:
    """Raise `DataError` unless the data have one grid of times, on which to place the origins."""
    if data.is_events:
        raise DataError(remedy("A backtest is of one sampled series or of a panel. Fit {sample}."))
    if len(data) > 1:
        raise DataError("A backtest is of one sampled series or of a panel. Join a list with Panel.from_series.")


def rows_to_train(train: int | float, rows: int, horizon: int) -> int:
    """Read a number or a share of so many rows."""
    first = int(train * rows) if 0 < train < 1 else int(train)
    if not 1 < first <= rows - horizon:
        raise DataError(
            f"train={train} leaves no rows to fit or none to forecast, of {rows}. Give a share such as 0.5."
        )
    return first


def _one_period(
    scorer: _SeriesScorer | _PanelScorer,
    estimator: Callable[..., Estimate],
    period: _Period,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[dict[str, float], bool, pd.DataFrame]:
    fit = estimator(data=scorer.training(period.known), n_jobs=n_jobs, progress=progress)
    return fit.model.params, fit.converged, scorer.scored(fit, period, n_jobs, progress)


def run_backtest(
    process: Process, settings: Settings, data: Dataset, plan: Plan, n_jobs: int | None, progress: bool | None
) -> Backtest:
    """Fit one series or a panel on an expanding window, and score the forecasts that follow each fit."""
    horizons = list(dict.fromkeys(np.ravel(plan.horizons).tolist()))
    for horizon in horizons or [None]:
        check_count("Each horizon", horizon)
    steps = read_steps(horizons)
    times = data.parts[0].index
    first = rows_to_train(plan.train, len(times), int(steps.max()))
    every = len(times) if plan.refit_every is None else plan.refit_every
    check_count("refit_every", every)
    check_count("origins", len(times) if plan.origins is None else plan.origins)
    check_count("origin_every", plan.origin_every)
    check_count("season", 1 if plan.season is None else plan.season)

    scorer: _SeriesScorer | _PanelScorer
    of_periods: tuple[int | None, bool | None]
    within: tuple[int | None, bool | None]
    if isinstance(data, PanelData):
        scorer = _PanelScorer(process, data, plan, steps)
        stop = len(times) + 1 - int(steps.min())
        of_periods, within = (1, False), (n_jobs, progress)
    else:
        scorer = _SeriesScorer(process, data, plan, steps)
        stop = len(times)
        of_periods, within = (n_jobs, progress), (1, False)
    origins = np.arange(first, stop, plan.origin_every)[: plan.origins]
    starts = np.unique(origins - (origins - first) % every).tolist()
    seeds = [None] * len(starts) if plan.rng is None else np.random.default_rng(plan.rng).spawn(len(starts))
    periods = []
    for known, seed in zip(starts, seeds, strict=True):
        own = origins[(origins >= known) & (origins < known + every)]
        periods.append(_Period(known, int(own[-1]) + 1, own, seed))
    tolerance = max(settings.tol, ROUGH_TOLERANCE) if plan.is_rough else settings.tol
    settings = attrs.evolve(settings, precision=math.inf, tol=tolerance)
    estimator = functools.partial(estimate_with_late_errors if plan.is_rough else estimate, process, settings=settings)
    tasks = [(scorer, estimator, period, *within) for period in periods]
    params, converged, tables = zip(*run_all(_one_period, tasks, *of_periods, "backtest"), strict=True)
    if not all(converged):
        warn(f"{converged.count(False)} of {len(tasks)} fits in the backtest did not converge.", ConvergenceWarning)
    return scorer.backtest(pd.concat(tables), pd.DataFrame(params, times[np.array(starts) - 1]), first)


def backtest_of(fit: Estimate, data: Dataset, plan: Plan, n_jobs: int | None, progress: bool | None) -> Backtest:
    """Backtest the model of a fit, with its options and from its estimates, on its own data or on longer ones."""
    require_one_history(data)
    is_rough = isinstance(data, PanelData) and (fit.search is not None or is_hidden(fit.model.arrivals))
    return run_backtest(fit.model, fit.settings, data, plan._replace(is_rough=is_rough), n_jobs, progress)
