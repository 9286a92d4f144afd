"""Where a series came from, so that messages can name lines and summaries can say what was read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import attrs
import pandas as pd

_LINES: ContextVar[pd.Index | None] = ContextVar("lines", default=None)


def as_tuple(texts: Iterable[str]) -> tuple[str, ...]:
    """Convert a field, in a way that type checkers can follow."""
    return tuple(texts)


@attrs.frozen
class Source:
    r"""How `read_series` read a series. It is the series' ``source``.

    Attributes
    ----------
    file : str
        The name of the file.
    columns : dict
        The names of the columns that were used, by role: "time", "value", "start", "end", "size" or "split".
    rows, used : int
        The number of rows of data in the file for this series, and how many of them the series rests on.
    remarks : tuple of str
        What became of the other rows, and whatever else was worked out from the file.

    Examples
    --------
    >>> import io
    >>> from trawlkit import read_series
    >>> series = read_series(io.BytesIO(b"day,cases\n1,4\n2,4\n3,7\n"))
    >>> series.source.rows, series.source.columns
    (3, {'time': ['day'], 'value': ['cases']})
    """

    file: str
    columns: dict[str, list[str]]
    rows: int
    used: int
    remarks: tuple[str, ...] = attrs.field(default=(), converter=as_tuple)
    #: The line of each row that the series was built from, if it was built row by row.
    lines: pd.Index | None = attrs.field(default=None, eq=False, repr=False)

    @classmethod
    def combine(cls, sources: Sequence[Source]) -> Source:
        """Describe several series together."""
        files = dict.fromkeys(source.file for source in sources)
        remarks = dict.fromkeys(remark for source in sources for remark in source.remarks)
        rows = sum(source.rows for source in sources)
        used = sum(source.used for source in sources)
        return cls(listed(list(files), 3), sources[0].columns, rows, used, remarks)

    def say_columns(self) -> str:
        """Name the columns with their roles."""
        return ", ".join(f"{role} from {' and '.join(map(quoted, names))}" for role, names in self.columns.items())


def quoted(text: object) -> str:
    """Quote a name or a cell for a message, cut short if it is long."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Sequence[str], most: int = 12) -> str:
    """Join items for a message, leaving out all but the first few."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


@contextmanager
def naming_lines(lines: pd.Index) -> Iterator[None]:
    """Have `name_row` give the lines of a file, while a series is built from its rows."""
    token = _LINES.set(lines)
    try:
        yield
    finally:
        _LINES.reset(token)


def name_row(row: int) -> str:
    """Name one of the rows from which a series is being built."""
    lines = _LINES.get()
    return f"row {row}" if lines is None else f"line {lines[row]}"
