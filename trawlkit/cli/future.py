"""The file of future covariates that `forecast --future` reads."""

from typing import Any

import click
import numpy as np
import pandas as pd

from trawlkit.activity.covariates import Covariates
from trawlkit.activity.panels import PanelCovariates
from trawlkit.cli.fitting import Fits, given_options, is_saved
from trawlkit.common.errors import DataError
from trawlkit.data.panels.panel import Panel
from trawlkit.data.reading.read import read_covariates
from trawlkit.data.series import Observed
from trawlkit.data.source import listed, quoted

#: The options that describe both files, if one of them holds data.
_SHARED = (
    *("time", "time_format", "dayfirst", "timezone", "repeated_hour", "weeks"),
    *("sep", "quote", "decimal", "encoding", "max_bytes", "max_line"),
)
#: The options that say where in one file its table is.
_OF_ONE_FILE = ("header", "sheet", "member")


def take_reading_options(file: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options for reading the future. A saved fit has no use for them, so they are then removed."""
    if not is_saved(file):
        return given_options({name: options[name] for name in _SHARED})
    reading = {name: options.pop(name) for name in (*_SHARED, *_OF_ONE_FILE)}
    options["max_bytes"] = reading["max_bytes"]
    return given_options(reading)


def _covariates_of(model: Any) -> list[str]:
    return model.covariate_names(Covariates) + model.covariate_names(PanelCovariates)


def _has_changing_exposure(panel: Panel) -> bool:
    if panel.exposure is None:
        return False
    return bool((panel.exposure != np.repeat(panel.exposure[panel.offsets[:-1]], panel.lengths)).any())


class Future:
    """The rows of the file, for each series of some fits."""

    def __init__(self, file: str, fits: Fits, reading: dict[str, Any]) -> None:
        names = list(dict.fromkeys(name for results in fits.results.values() for name in _covariates_of(results.model)))
        source = next(iter(fits.results.values())).dataset.source
        keys = source.columns.get("split", []) if source else []
        if not keys and fits.of_panel:
            keys = ["series"]  # as the forecasts of a wide file name them
        panel = fits.of_panel.dataset.panel if fits.of_panel else None
        optional: list[str] = []
        if panel is not None and panel.exposure is not None:
            (names if _has_changing_exposure(panel) else optional).append(panel.headings.exposure)
        if not (names or optional):
            raise click.UsageError("--future is for a model with --covariate or --exposure.")
        self._file = file
        self._by_key = read_covariates(file, names, keys, optional=optional, **reading)

    def of_panel(self) -> Any:
        """Return the rows by key, or all the rows if the file has no keys."""
        return self._by_key.get(None, self._by_key)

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
