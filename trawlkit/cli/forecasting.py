"""What the command `forecast` does."""

from __future__ import annotations

from typing import Any

import attrs
import click
import numpy as np
import pandas as pd

from trawlkit.activity.covariates import Covariates
from trawlkit.activity.panels import PanelCovariates
from trawlkit.cli.fitting import given_options, inputs_of, is_saved, obtain
from trawlkit.cli.output import check_outputs, write_csv
from trawlkit.cli.request import take
from trawlkit.common.arrays import check_alpha
from trawlkit.common.errors import DataError
from trawlkit.data.panels.panel import Panel
from trawlkit.data.reading.read import read_covariates
from trawlkit.data.series import Observed
from trawlkit.data.source import listed, quoted
from trawlkit.results.panels.results import PanelResults
from trawlkit.results.results import TrawlResults
from trawlkit.results.tables import DEFAULT_HORIZONS, AtHorizons, Fits, as_summary, each_fit, each_series

_SIMULATED = "The forecast is simulated. No probability has a standard error above {:.2g}."


@attrs.frozen
class Wanted:
    """The options that say what to forecast."""

    horizon: tuple[str, ...]
    steps: tuple[float, ...]
    alpha: float
    pmf: bool
    given: str | None
    quantile: tuple[float, ...]
    cumulative: bool
    total: bool
    origin: str | None
    draws: int | None

    @property
    def is_tidy(self) -> bool:
        """Whether the table is that of `forecast_table`."""
        return bool(self.quantile or self.cumulative or self.total)

    @property
    def needs_table(self) -> bool:
        """Whether it has an option that only `forecast_table` takes."""
        return bool(self.is_tidy or self.origin or self.draws is not None)

    @property
    def suits_a_panel(self) -> bool:
        """Whether it asks only for summaries at whole steps."""
        are_whole = all(step >= 1 and step % 1 == 0 for step in self.steps)
        return are_whole and not (self.horizon or self.pmf or self.given)

    @property
    def levels(self) -> list[float]:
        """The levels of the quantiles: those asked for, or else the median and the ends of the interval."""
        check_alpha(self.alpha)
        return list(self.quantile) or [0.5, self.alpha / 2, 1 - self.alpha / 2]

    def require_whole_steps(self) -> None:
        """Refuse the options that a table by steps has no use for."""
        if not self.suits_a_panel:
            raise click.UsageError(
                "A panel, --quantile, --cumulative, --total, --origin and --draws take whole --steps, and not "
                "--horizon, --given or --pmf. For those, use --each."
            )

    def table(self, fits: Fits, covariates: Any, running: dict[str, Any]) -> pd.DataFrame:
        """Return the forecasts at whole steps."""
        self.require_whole_steps()
        steps = [int(step) for step in self.steps or DEFAULT_HORIZONS]
        asked: dict[str, Any] = {name: getattr(self, name) for name in ("cumulative", "total", "origin", "draws")}
        table = fits.forecast_table(steps, self.levels, covariates, variance=not self.is_tidy, **asked, **running)
        if not self.is_tidy:
            return as_summary(fits, table, self.levels)
        return table.set_index([name for name in ("series", "step") if name in table])


def forecast(file: str, future: str | None, output: str | None, **options: Any) -> None:
    """Write a summary of the predictive laws, or the laws themselves."""
    wanted, options = take(Wanted, options)
    if wanted.needs_table:
        wanted.require_whole_steps()
    check_outputs([*inputs_of(file, options), future], [output])
    running = {"rng": options["seed"], "n_jobs": options["jobs"], "progress": options["progress"]}
    reading, options = _split_options(file, options) if future else ({}, options)
    if is_saved(file):
        options = options | {"seed": None}  # it serves the forecast alone
    fitted = obtain(file, searches_by_default=True, prefers_panel=wanted.suits_a_panel, **options)
    fits = fitted.results
    rows = Future(future, fits, reading) if future else None
    if (wanted.total or wanted.origin) and isinstance(fits, TrawlResults):
        raise click.UsageError(f"--{'total' if wanted.total else 'origin'} is for a panel. Give --panel too.")

    are_counts = all(fit.method == "approximate" for fit in each_fit(fits))
    if wanted.needs_table or isinstance(fits, PanelResults) or (are_counts and wanted.suits_a_panel):
        table = wanted.table(fits, rows and rows.of_all(fits), running)
    else:
        ahead = AtHorizons(
            lengths=wanted.horizon, steps=wanted.steps, alpha=wanted.alpha, given=wanted.given, rng=running["rng"]
        )
        table = ahead.summary(fits, rows.of if rows else None, wanted.pmf)
    remarks = [_SIMULATED.format(table.attrs["error"])] if table.attrs["error"] else []
    write_csv(table, output, fitted.remarks + remarks)
    fitted.finish()


#: The options that describe both files, if one of them holds data.
_SHARED = (
    *("time", "time_format", "dayfirst", "timezone", "repeated_hour", "weeks"),
    *("sep", "quote", "decimal", "encoding", "max_bytes", "max_line"),
)
#: The options that say where in one file its table is.
_OF_ONE_FILE = ("header", "sheet", "member")


def _split_options(file: str, options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options for reading the future, and those for the fit. A saved fit has no use for the first."""
    names = (*_SHARED, *_OF_ONE_FILE) if is_saved(file) else _SHARED
    reading = given_options({name: options[name] for name in names})
    if not is_saved(file):
        return reading, options
    return reading, {name: value for name, value in options.items() if name not in names or name == "max_bytes"}


def _covariates_of(model: Any) -> list[str]:
    return model.covariate_names(Covariates) + model.covariate_names(PanelCovariates)


def _has_changing_exposure(panel: Panel) -> bool:
    if panel.exposure is None:
        return False
    return bool((panel.exposure != np.repeat(panel.exposure[panel.offsets[:-1]], panel.lengths)).any())


class Future:
    """The rows of the file, for each series of some fits."""

    def __init__(self, file: str, fits: Fits, reading: dict[str, Any]) -> None:
        names = list(dict.fromkeys(name for results in each_fit(fits) for name in _covariates_of(results.model)))
        source = each_fit(fits)[0].dataset.source
        keys = source.columns.get("split", []) if source else []
        panel = fits.dataset.panel if isinstance(fits, PanelResults) else None
        if not keys and panel is not None:
            keys = ["series"]  # as the forecasts of a wide file name them
        optional: list[str] = []
        if panel is not None and panel.exposure is not None:
            (names if _has_changing_exposure(panel) else optional).append(panel.headings.exposure)
        if not (names or optional):
            raise click.UsageError("--future is for a model with --covariate or --exposure.")
        self._file = file
        self._by_key = read_covariates(file, names, keys, optional=optional, **reading)

    def of_all(self, fits: Fits) -> Any:
        """Return the rows as the `forecast_table` of some fits takes them."""
        if isinstance(fits, PanelResults) or None in self._by_key:
            return self._by_key.get(None, self._by_key)
        return {label: self.of(fit.data) for label, fit in each_series(fits)}

    def of(self, series: Observed) -> pd.DataFrame:
        """Return the rows of a series' own key, or all the rows if the file has no keys."""
        label = series.label or ""
        without_day = label.rpartition(", ")[0]
        for key in (label, without_day, None):
            if key in self._by_key:
                return self._by_key[key]
        raise DataError(
            f"{self._file} has rows for {listed([quoted(key) for key in self._by_key])}, but none for the series "
            f"{quoted(label)}. Add its rows."
        )
