"""A separate fit for each of many series."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.activity.covariates import Covariates
from trawlkit.common.arrays import Seed, check_flags, new_seed
from trawlkit.common.errors import DataError
from trawlkit.data.panels.future import FutureRows, times_until
from trawlkit.data.panels.keys import as_keys
from trawlkit.data.panels.panel import Panel
from trawlkit.forecasting.table import read_levels, read_steps, with_series
from trawlkit.results.panels.attempts import Outcome, attempt_each, warn_briefly
from trawlkit.results.results import TrawlResults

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
    def of(cls, outcomes: Mapping[Any, Outcome], panel: Panel | None = None) -> SeparateFits:
        """Sort the fits from the failures."""
        results = {key: outcome.answer for key, outcome in outcomes.items() if outcome.failure is None}
        failures: dict[Any, str] = {key: outcome.failure for key, outcome in outcomes.items() if outcome.failure}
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
            getattr(fit, name).to_dict() if fit.is_maximum or fit.space.ranges else {} for fit in self.values()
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

    def forecast_table(
        self,
        steps: Any,
        quantiles: Any = (),
        covariates: Any = None,
        *,
        cumulative: bool = False,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return forecasts of every series that was fitted, as `PanelResults.forecast_table` does."""
        steps = read_steps(steps)
        levels = read_levels(quantiles)
        seed = None if rng is None else new_seed(rng)
        check_flags(cumulative=cumulative)
        ahead_of = self._future(covariates, int(steps.max()))
        tasks = {
            key: (*ahead_of(key, fit), steps, levels, cumulative, None if seed is None else seed + number)
            for number, (key, fit) in enumerate(self.items())
        }
        outcomes = attempt_each(_table, tasks, n_jobs, progress, "forecast")
        tables = {key: outcome.answer for key, outcome in outcomes.items() if outcome.failure is None}
        if not tables:
            reasons = [*(outcome.failure for outcome in outcomes.values()), *self.failures.values()]
            raise DataError("No series could be forecast. The first: " + (reasons[0] or ""))
        warn_briefly(outcomes, "forecast")
        return with_series(tables)

    def _future(self, covariates: Any, horizon: int) -> Callable[[Any, TrawlResults], tuple[TrawlResults, Any]]:
        """Return a function that gives each fit the rows of its own future, and a model that takes them."""
        panel = self._panel
        if panel is None or (covariates is None and panel.exposure is None):
            return lambda key, fit: (fit, covariates if fit.model.factors_of(Covariates) else None)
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
                future[LOG_EXPOSURE] = _log_exposure(panel, position, rows, future.index)
            return fit, future

        return ahead_of


def _with_exposure(fit: TrawlResults) -> TrawlResults:
    """Let a series whose exposure was steady in the past follow one that changes in the future."""
    if LOG_EXPOSURE in fit.model.covariate_names(Covariates):
        return fit
    steady = Covariates(pd.DataFrame({LOG_EXPOSURE: 0.0}, fit.data.index), [1.0])
    return attrs.evolve(fit, model=fit.model.with_more_arrivals(steady))


def _log_exposure(panel: Panel, position: int, rows: FutureRows | None, times: pd.Index) -> Any:
    """Return the log of a series' future exposure over its last, which is 0 unless the rows give it."""
    name = panel.headings.exposure
    if rows is None or name not in rows or panel.exposure is None:
        return 0.0
    return np.log(
        rows.of_series(position, [name])[name].reindex(times) / panel.exposure[panel.offsets[position + 1] - 1]
    )


def _table(fit: TrawlResults, covariates: Any, steps: Any, levels: Any, cumulative: bool, rng: Seed) -> pd.DataFrame:
    return fit.forecast_table(steps, levels, covariates, cumulative=cumulative, rng=rng)
