"""Bounds on the initial counts of a non-negative process (Shephard and Yang, 2015, Proposition 1)."""

from typing import Any

import attrs
import numpy as np
import pandas as pd

from trawlkit.common.arrays import Ints, first_true
from trawlkit.common.errors import DataError
from trawlkit.data.coerce import as_series
from trawlkit.data.events import EventPath
from trawlkit.data.sampled import SampledSeries
from trawlkit.filtering.hidden_counts import by_size


@attrs.frozen(eq=False, repr=False)
class InitialBounds:
    r"""What a path reveals of the events alive at its start, under any non-negative basis and any trawl.

    Let :math:`N_t(y)` be the rises less the falls of :math:`y` by time :math:`t`. No count can be negative, and the
    sizes add up to :math:`Y_0`:

    .. math:: C_0(y) \ge \max_t\,(-N_t(y)), \qquad \sum_y y\,C_0(y) = Y_0

    Attributes
    ----------
    path : EventPath
    lower, upper : dict
        The bounds on each size's initial count, given the whole path. They list every size up to the
        first value, and any other that jumps.

    References
    ----------
    Shephard, N. and Yang, J. J. (2015). Likelihood inference for exponential-trawl processes.

    Examples
    --------
    >>> from trawlkit import EventPath, initial_bounds
    >>> bounds = initial_bounds(EventPath([0, 1], [3, 1]))
    >>> bounds.lower[2], bounds.upper[2], bounds.upper[1]
    (1, 1, 1)
    """

    path: EventPath
    lower: dict[int, int]
    upper: dict[int, int]
    _rows: Ints
    _slack: Ints

    def __repr__(self) -> str:
        ranges = {size: (low, self.upper[size]) for size, low in self.lower.items() if self.upper[size]}
        return f"InitialBounds({ranges}, and none of other sizes)"

    @property
    def midpoint(self) -> dict[int, int]:
        """The paper's estimate. Until the bounds meet, it need not add up to the first value."""
        return {size: (low + self.upper[size]) // 2 for size, low in self.lower.items()}

    @property
    def lower_path(self) -> pd.DataFrame:
        """The lower bounds given the path so far, with a row per row and a column per size."""
        sizes = np.array(list(self.lower), dtype=np.int64)
        table = np.zeros((len(self.path), len(sizes)), dtype=np.int64)
        table[self._rows, np.searchsorted(sizes, -self.path.jumps[self._rows - 1])] = 1
        return by_size(np.cumsum(table, axis=0), sizes, self.path.index)

    @property
    def upper_path(self) -> pd.DataFrame:
        """The upper bounds given the path so far, laid out like `lower_path`."""
        lower = self.lower_path
        return lower + self._slack[:, None] // lower.columns.to_numpy()


def initial_bounds(path: Any) -> InitialBounds:
    """Bound the initial count of each size, for a process whose events all have positive sizes.

    Every fall of a size beyond the rises of that size so far reveals an initial event. What those leave
    of the first value limits the rest.

    Parameters
    ----------
    path : EventPath, pandas Series or tuple
        A tuple holds the times and the values.
    """
    if isinstance(path, SampledSeries):
        raise DataError("The bounds on the initial counts need every jump, which a sampled series does not have.")
    path = as_series(path, "events")
    jumps = path.jumps
    first = int(path.values[0])
    if first > 1_000_000:
        raise DataError(f"The first value, {first:,}, is beyond the limit of a million sizes. Use coarser units.")
    lower = dict.fromkeys(np.union1d(np.arange(1, first + 1), np.abs(jumps)).tolist(), 0)
    revealed = np.zeros(len(path), dtype=np.int64)
    for size in np.unique(-jumps[jumps < 0]).tolist():
        rows = np.flatnonzero(np.abs(jumps) == size)
        deficit = np.maximum.accumulate(np.append(0, np.cumsum(-np.sign(jumps[rows]))))
        lower[size] = int(deficit[-1])
        revealed[rows + 1] = size * np.diff(deficit)
    slack = first - np.cumsum(revealed)
    if (row := first_true(slack < 0)) is not None:
        raise DataError(
            f"With positive sizes only, the path is impossible from {path.describe_row(row)}: its falls need a first "
            f"value of {first - slack[-1]:,} or more, not {first:,}. Use a basis with both signs."
        )
    upper = {size: low + int(slack[-1]) // size for size, low in lower.items()}
    return InitialBounds(path, lower, upper, np.flatnonzero(revealed), slack)
