"""Scoring the forecasts of a sampled series or of a panel out of sample."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy.special import stdtr

from trawlkit.common.arrays import Floats, Ints, Seed, check_alpha, check_count, new_seed
from trawlkit.common.errors import ConvergenceWarning, DataError, ModelError, warn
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
from trawlkit.estimation.methods import estimate
from trawlkit.estimation.sandwich import error_of_mean
from trawlkit.forecasting.forecast import forecaster
from trawlkit.forecasting.table import name_of_level, read_levels, read_steps
from trawlkit.process import Process

#: The levels of the scaled quantile loss, as in Damato, Azzimonti and Corani (2025).
QUANTILES = (0.5, 0.8, 0.9, 0.95, 0.99)
#: The futures of each series from each origin, where a law must be simulated.
_DRAWS = 1000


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
        score ``rps``, and the cumulative probabilities just below and at the outcome. With a season, ``seasonal``
        is the latest value at the same point of it.
    params : DataFrame
        The estimates of each fit, by the time of its last row.

    References
    ----------
    Bennedsen, M., Lunde, A., Shephard, N. and Veraart, A. E. D. (2021). Inference and forecasting for continuous-time
    integer-valued trawl processes.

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
        score : {"log_score", "rps", "mse"}

        Returns
        -------
        DataFrame
            By horizon: the mean ``difference`` of the scores, which is negative if this model is better, its ``std
            err`` under serial correlation, their ratio as the ``statistic``, and the two-sided ``pvalue``.
        """
        if score not in ("log_score", "rps", "mse"):
            raise ModelError(f'The score must be "log_score", "rps" or "mse", not {score!r}.')
        if not self.forecasts["outcome"].equals(other.forecasts["outcome"]):
            raise DataError(
                "The two backtests are of different outcomes. Run both on one series, with the same train and horizons."
            )
        first, second = (
            one.forecasts.assign(mse=lambda table: (table["outcome"] - table["mean"]) ** 2)[score]
            for one in (self, other)
        )
        rows = {}
        for horizon, gaps in (first - second).groupby(level="horizon"):
            error, df = self._error_of_mean(gaps, horizon)
            statistic = gaps.mean() / error if error else 0.0
            rows[horizon] = gaps.mean(), error, statistic, 2 * stdtr(df, -abs(statistic))
        horizons = pd.Index(list(rows), name="horizon")
        return pd.DataFrame(rows.values(), horizons, ["difference", "std err", "statistic", "pvalue"])

    def _error_of_mean(self, gaps: pd.Series, horizon: int) -> tuple[float, int]:
        """Return the standard error of the mean of some gaps in a score, and its degrees of freedom."""
        return error_of_mean(gaps.to_numpy(), horizon), len(gaps) - 1


def quantile_loss(errors: Any, levels: Any) -> Any:
    """Return the loss of quantiles that fell short of their outcomes by these errors."""
    return 2 * np.maximum(levels * errors, (levels - 1) * errors)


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


class _Period(NamedTuple):
    """The forecasts of a fit to the first rows, which are `known`. The last origin knows one fewer than `stop`."""

    known: int
    stop: int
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


def _seasonal(series: SampledSeries, targets: Ints, horizon: int, season: int) -> Floats:
    """Return the latest value known at each origin that shares its target's point of the season, or NaN."""
    wanted = series.steps[targets] - season * math.ceil(horizon / season)
    rows = np.searchsorted(series.steps, wanted - WHOLE_STEP)
    return np.where(np.abs(series.steps[rows] - wanted) < WHOLE_STEP, series.values[rows], np.nan)


class _SeriesScorer:
    """Scores all the origins of a period in one pass along a series. The workers share the periods."""

    def __init__(self, process: Process, data: Dataset, plan: Plan, steps: Ints) -> None:
        if plan.origins is not None or plan.quantiles is not None:
            raise ModelError("origins= and quantiles= are for a panel. Leave them out for one series.")
        if plan.season is not None:
            check_count("season", plan.season)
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
            chosen = (origins >= period.known - 1) & (origins < period.stop - 1)
            known = series[: period.stop + step]
            tables[step] = engine.score_forecasts(fit.model, known, step, origins[chosen], targets[chosen])
            if self._season:
                tables[step]["seasonal"] = _seasonal(series, targets[chosen], step, self._season)
        return pd.concat(tables, names=["horizon"])

    def backtest(self, table: pd.DataFrame, params: pd.DataFrame, first: int) -> Backtest:
        positions = pd.Index(self._steps).get_indexer(table.index.get_level_values("horizon"))
        return Backtest(table.iloc[np.argsort(positions, kind="stable")], params)


class _PanelScorer:
    """Scores a panel from one origin after another, since what varies must be judged by the past alone."""

    def __init__(self, process: Process, data: PanelData, plan: Plan, steps: Ints) -> None:
        if plan.given is not None or plan.season is not None:
            raise ModelError("given= and season= are for one series. Leave them out for a panel.")
        self._panel = data.panel
        self._steps = steps
        self._levels = read_levels(QUANTILES if plan.quantiles is None else plan.quantiles)

    def training(self, known: int) -> Dataset:
        return without_spikes(PanelData.of(self._panel.head(known)))

    def scored(self, fit: Estimate, period: _Period, n_jobs: int | None, progress: bool | None) -> pd.DataFrame:
        seed = new_seed(fit.dataset.seed if period.rng is None else period.rng)
        tasks = [(fit, known, seed + known) for known in range(period.known, period.stop)]
        return pd.concat(run_all(self._scored_from, tasks, n_jobs, progress, "backtest", "threads"))

    def _scored_from(self, fit: Estimate, known: int, seed: int) -> pd.DataFrame:
        """Score the forecasts that the first so many times give, of the series that have a count at the last."""
        panel = self._panel
        window = panel.between(known, known + int(self._steps.max()))
        outcomes = window.counts.reshape(len(panel), -1)
        latest = panel.between(known - 1, known).counts
        question = Question(self._steps, self._levels, _DRAWS, seed, Ahead.of(window), outcomes=outcomes)
        engine = engine_for(fit.model, PanelData.of(panel.head(known)), SnapshotEngine, initial=fit.settings.initial)

        series, columns = np.nonzero(~np.isnan(outcomes[:, self._steps - 1] + latest[:, None]))
        laws = engine.answer(fit.model, question, 1, False).laws.take((series, columns))
        steps = self._steps[columns]
        places = {"horizon": steps, "series": series, "time": known + steps - 1}
        quantiles = zip(map(name_of_level, self._levels), laws.quantiles.astype(np.int64).T, strict=True)
        return pd.DataFrame(places | laws.scores(latest[series], outcomes[series, steps - 1]) | dict(quantiles))

    def backtest(self, table: pd.DataFrame, params: pd.DataFrame, first: int) -> Backtest:
        if table.empty:
            raise DataError("No series has counts both at an origin and at a horizon after it. Use a smaller train.")
        panel = self._panel
        table = table.sort_values(["horizon", "series", "time"])
        table = table.assign(series=panel.labels[table["series"]], time=panel.times[table["time"]])
        scales = _scales(panel.head(first), self._levels)
        return PanelBacktest(table.set_index(["horizon", "series", "time"]), params, scales)


def _scales(training: Panel, levels: Floats) -> pd.DataFrame:
    counts = pd.Series(training.counts)
    series = np.repeat(np.arange(len(training)), training.lengths)
    columns = {}
    for level in levels.tolist():
        errors = counts - counts.groupby(series).quantile(level).to_numpy()[series]
        columns[name_of_level(level)] = quantile_loss(errors, level).groupby(series).mean().to_numpy()
    return pd.DataFrame(columns, training.labels).replace(0.0, np.nan)


def _rows_to_train(train: int | float, rows: int, horizon: int) -> int:
    """Read a number or a share of so many rows."""
    first = int(train * rows) if 0 < train < 1 else int(train)
    if not 1 < first <= rows - horizon:
        raise DataError(
            f"train={train} leaves no rows to fit or none to forecast, of {rows}. Give a share such as 0.5."
        )
    return first


def _one_period(
    scorer: _SeriesScorer | _PanelScorer,
    process: Process,
    settings: Settings,
    period: _Period,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[dict[str, float], bool, pd.DataFrame]:
    fit = estimate(process, scorer.training(period.known), settings, n_jobs, progress)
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
    first = _rows_to_train(plan.train, len(times), int(steps.max()))
    every = len(times) if plan.refit_every is None else plan.refit_every
    check_count("refit_every", every)
    check_count("origins", len(times) if plan.origins is None else plan.origins)

    scorer: _SeriesScorer | _PanelScorer
    of_periods: tuple[int | None, bool | None]
    within: tuple[int | None, bool | None]
    if isinstance(data, PanelData):
        scorer = _PanelScorer(process, data, plan, steps)
        stop = min(len(times) + 1 - int(steps.min()), first + (plan.origins or len(times)))
        of_periods, within = (1, False), (n_jobs, progress)
    else:
        scorer = _SeriesScorer(process, data, plan, steps)
        stop = len(times)
        of_periods, within = (n_jobs, progress), (1, False)
    starts = range(first, stop, every)
    seeds = [None] * len(starts) if plan.rng is None else np.random.default_rng(plan.rng).spawn(len(starts))
    periods = [_Period(known, min(known + every, stop), seed) for known, seed in zip(starts, seeds, strict=True)]
    tasks = [(scorer, process, attrs.evolve(settings, precision=math.inf), period, *within) for period in periods]
    params, converged, tables = zip(*run_all(_one_period, tasks, *of_periods, "backtest"), strict=True)
    if not all(converged):
        warn(f"{converged.count(False)} of {len(tasks)} fits in the backtest did not converge.", ConvergenceWarning)
    return scorer.backtest(pd.concat(tables), pd.DataFrame(params, times[np.array(starts) - 1]), first)
