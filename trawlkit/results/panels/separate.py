"""A separate fit for each of many series."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.calendar import Calendar
from trawlkit.activity.covariates import Covariates
from trawlkit.common.arrays import Seed, new_seed
from trawlkit.common.errors import DataError, ModelError
from trawlkit.data.panels.dataset import PanelData
from trawlkit.data.panels.future import FutureRows, require_like_exposures, times_until
from trawlkit.data.panels.keys import as_keys, as_text
from trawlkit.data.panels.panel import Panel
from trawlkit.forecasting.table import Asked, delays_in, with_series
from trawlkit.results.panels.attempts import attempt_each, warn_briefly
from trawlkit.results.results import TrawlResults
from trawlkit.results.storage import archive
from trawlkit.results.storage.atomic import FilePath
from trawlkit.results.summary import Summary

#: An exposure that changes over time enters a separate fit as a covariate of this name, with the coefficient 1.
LOG_EXPOSURE = "log_exposure"


@attrs.frozen(eq=False, repr=False)
class SeparateFits(Mapping[Any, TrawlResults]):
    r"""A `TrawlResults` for each key whose series could be fitted, as `TrawlModel.fit_each` gives them.

    A series of :math:`n` zeros says nothing of its rates. It gets a Poisson model, with a note and the mean

    .. math:: 1 / (2n)

    Attributes
    ----------
    failures : dict
        Why each of the other series could not be fitted, by key.

    References
    ----------
    Jeffreys, H. (1946). An invariant form for the prior probability in estimation problems.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, TrawlModel
    >>> model = TrawlModel(Poisson(2), ExpTrawl(0.5))
    >>> fits = model.fit_each(model.simulate(300, rng=0, dt=1, series=["a", "b"]))
    >>> fits.params.shape, fits.failures
    ((2, 2), {})
    """

    _results: dict[Any, TrawlResults]
    failures: dict[Any, str]
    _panel: Panel | None = None

    @classmethod
    def by(
        cls,
        fit: Callable[..., TrawlResults],
        tasks: Mapping[Any, tuple[Any, ...]],
        panel: Panel | None,
        n_jobs: int | None,
        progress: bool | None,
    ) -> SeparateFits:
        """Call a function with each key's arguments, and sort the fits from the failures."""
        attempts = attempt_each(fit, tasks, n_jobs, progress, "fit each")
        warn_briefly(attempts, "fitted")
        results = {key: attempt.answer for key, attempt in attempts.items() if attempt.failure is None}
        failures: dict[Any, str] = {key: attempt.failure for key, attempt in attempts.items() if attempt.failure}
        return cls(results, failures, panel)

    def __repr__(self) -> str:
        return f"SeparateFits({len(self):,} series, and {len(self.failures):,} that failed)"

    def __getitem__(self, key: Any) -> TrawlResults:
        if key in self.failures:
            raise KeyError(f"The series {key!r} could not be fitted. {self.failures[key]}")
        return self._results[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _by_key(self, name: str) -> pd.DataFrame:
        rows: list[Any] = [
            getattr(fit, name).to_dict() if fit.is_maximum or fit._space.ranges else {} for fit in self.values()
        ]
        return pd.DataFrame(rows, as_keys(self), dtype=float)

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a row for each key. A series of zeros has none."""
        return self._by_key("params")

    @property
    def bse(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._by_key("bse")

    def summary(self) -> Summary:
        """Return a table with a row for each series: its model, and each estimate beside its standard error."""
        rows = []
        for fit in self.values():
            row = {"model": fit.model.name, "nobs": fit.nobs, "llf": fit.llf, "converged": fit.converged}
            derived = fit.derived()["estimate"]
            row |= {name: value for name, value in derived.items() if name in ("mean", "half_life")}
            for name, value in fit.params.items():
                row |= {name: value, f"se({name})": fit.bse[name]}
            rows.append(row)
        facts = {"Series fitted": f"{len(self):,}", "Series that failed": f"{len(self.failures):,}"}
        notes = [f"Series {as_text(key)!r} could not be fitted. {reason}" for key, reason in self.failures.items()]
        notes += [f"Series {as_text(key)!r}: {note}" for key, fit in self.items() for note in fit.notes]
        return Summary("Separate fits", facts, [pd.DataFrame(rows, pd.Index(list(self), name="series"))], notes)

    def save(self, file: FilePath) -> None:
        """Write all the fits and their data to `file`, atomically. `load_results` reads them back."""
        archive.save_separate(archive.Separate(dict(self), self.failures, self._panel), file)

    def apply(self, data: Mapping[Any, Any], *, covariates: Any = None) -> SeparateFits:
        """Carry each fit over to the series of its key in a `Panel` or a dict, without refitting.

        A series with no fit of its own is among the `failures`. `covariates` are rows that all the series share.
        """
        if not isinstance(data, Mapping) or not data:
            raise DataError("apply takes a Panel, or a dict with a series for each key.")
        panel = None
        if isinstance(data, Panel):
            data = panel = PanelData.of(data, None, next((fit.model.time_scale for fit in self.values()), None)).panel
        if any(one is not None and (one.exposure is not None or one.covariates) for one in (panel, self._panel)):
            if panel is None or self._panel is None or list(panel.covariates) != list(self._panel.covariates):
                raise DataError("apply needs a Panel with the same covariates and exposure as the one that was fitted.")
            require_like_exposures(self._panel, panel)
        tasks = {key: (key, series, panel, covariates) for key, series in data.items()}
        return SeparateFits.by(self._applied, tasks, panel, 1, False)

    def _applied(self, key: Any, series: Any, panel: Panel | None, shared: Any) -> TrawlResults:
        if key not in self._results:
            raise DataError("No series with this key was fitted. Fit it, or use one fit to the whole panel.")
        fit = self._results[key]
        if panel is None or self._panel is None:
            return fit.apply(series, covariates=shared)
        unit = _last_exposure(self._panel, key) / math.exp(_latest_log_exposure(fit))
        own = own_covariates(panel, panel.position_of(key), unit)
        if LOG_EXPOSURE in own or LOG_EXPOSURE in fit.model.covariate_names(Covariates):
            fit = _with_exposure(fit)
            own[LOG_EXPOSURE] = own.get(LOG_EXPOSURE, 0.0)
        if shared is not None:
            own = own.join(shared, how="outer").ffill().dropna()
        return fit.apply(series, covariates=own if len(own.columns) else None)

    def forecast_table(
        self,
        steps: Any,
        quantiles: Any = (),
        covariates: Any = None,
        *,
        cumulative: bool = False,
        total: bool = False,
        variance: bool = False,
        origin: str | None = None,
        draws: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return forecasts of every series that was fitted, as `PanelResults.forecast_table` does."""
        sums = {"cumulative": cumulative, "total": total, "variance": variance}
        asked = Asked(steps=steps, quantiles=quantiles, origin=origin, draws=draws, **sums)
        horizon = int(asked.question().steps.max())
        if total:
            raise ModelError("Separate fits say nothing of how the series move together. For a total, fit the panel.")
        delays = {}
        if self._panel is not None:
            delays = dict(zip(self._panel, delays_in(self._panel, origin).tolist(), strict=True))
            asked = attrs.evolve(asked, origin=None)
        seed = None if rng is None else new_seed(rng)
        ahead_of = self._future(covariates, horizon + max(delays.values(), default=0))
        tasks = {}
        for number, (key, fit) in enumerate(self.items()):
            fit, rows = ahead_of(key, fit)
            own_seed = None if seed is None else seed + number
            tasks[key] = fit, attrs.evolve(asked, covariates=rows, delay=delays.get(key, 0), rng=own_seed)
        attempts = attempt_each(TrawlResults._forecast_table, tasks, n_jobs, progress, "forecast")
        tables = {key: attempt.answer for key, attempt in attempts.items() if attempt.failure is None}
        if not tables:
            reasons = [*(attempt.failure for attempt in attempts.values()), *self.failures.values()]
            raise DataError("No series could be forecast. The first: " + (reasons[0] or ""))
        warn_briefly(attempts, "forecast")
        return with_series(tables)

    def _future(self, covariates: Any, horizon: int) -> Callable[[Any, TrawlResults], tuple[TrawlResults, Any]]:
        """Return a function that gives each fit the rows of its own future, and a model that takes them."""
        panel = self._panel
        if panel is None or (covariates is None and panel.exposure is None):
            by_key = covariates if isinstance(covariates, Mapping) and set(covariates) >= set(self) else {}
            return lambda key, fit: (fit, by_key.get(key, covariates) if fit.model.factors_of(Covariates) else None)
        shared = {name for fit in self.values() for name in fit.model.covariate_names(Covariates)}
        rows = None if covariates is None else FutureRows(panel, covariates, shared)
        times = times_until(panel, horizon)

        def ahead_of(key: Any, fit: TrawlResults) -> tuple[TrawlResults, pd.DataFrame | None]:
            if rows is not None and rows.has_exposure:
                fit = _with_exposure(fit)
            names = fit.model.covariate_names(Covariates)
            position = panel.position_of(key)
            given = [name for name in names if name != LOG_EXPOSURE]
            if not names or (given and rows is None):
                return fit, None
            future = pd.DataFrame(index=times[panel.ends[position] :][:horizon])
            if rows is not None and given:
                future = rows.of_series(position, given)
            if LOG_EXPOSURE in names:
                future[LOG_EXPOSURE] = _log_exposure(fit, panel, key, rows, future.index)
            return fit, future

        return ahead_of


def _with_exposure(fit: TrawlResults) -> TrawlResults:
    """Let a series whose exposure was steady in the past follow one that changes in the future."""
    if LOG_EXPOSURE in fit.model.covariate_names(Covariates):
        return fit
    steady = Covariates(pd.DataFrame({LOG_EXPOSURE: 0.0}, fit.data.index), [1.0])
    return attrs.evolve(fit, model=fit.model.with_more_arrivals(steady))


def _last_exposure(panel: Panel, key: Any) -> float:
    return 1.0 if panel.exposure is None else float(panel.exposure[panel.offsets[panel.position_of(key) + 1] - 1])


def _latest_log_exposure(fit: TrawlResults) -> float:
    """Return that covariate at the end of a fit's data. It is 0 unless the fit was carried over from other data."""
    calendar = Calendar.of(fit.data)
    for factor in fit.model.factors_of(Covariates):
        if LOG_EXPOSURE in factor.names:
            column = factor.names.index(LOG_EXPOSURE)
            return float(factor.design(calendar, np.array([calendar.end]))[0, column] + factor.centres[column])
    return 0.0


def _log_exposure(fit: TrawlResults, panel: Panel, key: Any, rows: FutureRows | None, times: pd.Index) -> Any:
    """Return a series' future covariate of exposure, which stays as it last was unless the rows change it."""
    latest = _latest_log_exposure(fit)
    name = panel.headings.exposure
    if rows is None or name not in rows or panel.exposure is None:
        return latest
    future = rows.of_series(panel.position_of(key), [name])[name].reindex(times)
    return latest + np.log(future / _last_exposure(panel, key))


def own_covariates(panel: Panel, position: int, unit: float) -> pd.DataFrame:
    """Return the covariates of one series by time, with the log of its exposure in a `unit` if it ever differs."""
    rows = slice(panel.offsets[position], panel.offsets[position + 1])
    columns = {name: column[rows] for name, column in panel.covariates.items()}
    if panel.exposure is not None and (panel.exposure[rows] != unit).any():
        columns[LOG_EXPOSURE] = np.log(panel.exposure[rows] / unit)
    return pd.DataFrame(columns, panel.times[panel.starts[position] : panel.ends[position]])
