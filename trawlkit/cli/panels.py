"""The options that make a panel of a file, and the files of exposures and of neighbours that they name."""

from __future__ import annotations

import io
import re
import sys
from pathlib import Path
from typing import Any

import attrs
import click
import numpy as np
import pandas as pd

from trawlkit.activity.feedback import NetworkFeedback
from trawlkit.cli.messages import in_flags
from trawlkit.common.errors import DataError, DataWarning, collecting, message_of, remedy, warn, warn_of
from trawlkit.data.panels.panel import Panel
from trawlkit.data.reading.panels import read_exposures, read_neighbours, read_panel

#: From so many columns of counts with no name for one of them, a file is a panel. Two may be the ends of intervals.
_FEWEST_COLUMNS = 3


def source_of(file: str) -> Any:
    """Return a path, or standard input in a form that can be read twice."""
    if file != "-":
        return file
    if sys.stdin.isatty():
        raise click.UsageError("Give a FILE, or pipe data to standard input.")
    return _Replayed(sys.stdin.buffer)


class _Replayed(io.RawIOBase):
    """A stream that remembers what was read of it."""

    def __init__(self, stream: Any) -> None:
        self.name = getattr(stream, "name", "the stream")
        self._stream = stream
        self._seen = io.BytesIO()

    def read(self, size: int = -1) -> bytes:
        piece = self._stream.read(size)
        self._seen.write(piece)
        return bytes(piece)

    def again(self) -> io.BytesIO:
        replay = io.BytesIO(self._seen.getvalue())
        replay.name = self.name
        return replay


def file_of_exposure(exposure: str | None) -> tuple[str, str | None] | None:
    """Return the file and any column that --exposure names; None if it names a column of the data."""
    if exposure is None:
        return None
    path, _, column = exposure.rpartition(":")
    if Path(exposure).expanduser().is_file():
        return exposure, None
    return (path, column) if path and Path(path).expanduser().is_file() else None


@attrs.frozen
class PanelRequest:
    """What the options ask of a panel."""

    panel: bool | None = None
    wide: Any = None
    varying: tuple[str, ...] = ()
    exposure: str | None = None
    neighbours: str | None = None
    neighbour_order: int | None = None
    keep_spikes: bool | None = None

    @property
    def is_made(self) -> bool:
        """Whether any of these options was given."""
        return any(attrs.astuple(self))

    def read(self, source: Any, covariates: tuple[str, ...], options: dict[str, Any]) -> Panel:
        """Read the panel, given the other options that the user gave."""
        exposure = self._exposure(options)
        panel = read_panel(source, wide=self.wide, exposure=exposure, covariates=list(covariates), **options)
        return panel.keep_spikes() if self.keep_spikes else panel

    def _exposure(self, options: dict[str, Any]) -> Any:
        named = file_of_exposure(self.exposure)
        if named is None:
            if self.exposure and "split" not in options:
                raise click.UsageError(f"--exposure needs a file for a wide table, and {self.exposure} is none.")
            return self.exposure
        try:
            return read_exposures(*named, options)
        except DataError as error:
            if "exposure" in dict(error.options):
                raise click.UsageError(in_flags(error)) from None
            raise

    def network(self, options: dict[str, Any]) -> NetworkFeedback | None:
        """Return the feedback between neighbours, if they are given."""
        if self.neighbours is None:
            if self.neighbour_order:
                raise click.UsageError("--neighbour-order is for the table of --neighbours. Give that too.")
            return None
        table = read_neighbours(self.neighbours, options)
        if self.neighbour_order:
            return NetworkFeedback(table.mask(table > self.neighbour_order, 0).clip(upper=1))
        if _look_like_orders(table):
            warn(
                f"The weights in {self.neighbours} are whole numbers that link every pair, as orders of neighbourhood "
                "would, so the furthest series would weigh most. If they are orders, say --neighbour-order 1.",
                DataWarning,
            )
        return NetworkFeedback(table)


def _look_like_orders(table: pd.DataFrame) -> bool:
    weights = table.to_numpy(float)
    links_all = np.count_nonzero(weights) == weights.size - len(weights)
    return bool(links_all and np.array_equal(np.unique(weights), np.arange(weights.max() + 1)) and weights.max() > 1)


def plainly_wide(source: Any, options: dict[str, Any], doubt: DataError) -> Panel | None:
    """Return the panel of a file that is no one series, if it is plainly a wide table of counts.

    The `doubt` is why it is no one series. If that points to a wide table, and a line is at fault there, both are said.
    """
    try:
        with collecting() as cautions:
            panel = read_panel(source.again() if isinstance(source, _Replayed) else source, **options)
    except DataError as error:
        may_be_wide = ("wide_file", None) in doubt.options
        if may_be_wide and re.search(r"\b(?:[Ll]ine \d|Cell [A-Z])", str(error)):
            advice = remedy(" That is if each column is a series. If only one holds values, choose it with {value}.")
            raise DataError(message_of(error) + advice) from None
        return None
    if len(panel) < _FEWEST_COLUMNS and "split" not in getattr(panel.source, "columns", ()):
        return None
    if panel.nobs < len(panel.counts) / 2:  # irregular times, laid over a fine grid
        return None
    warn_of(cautions)
    return panel
