"""What all engines for event paths share."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from trawlkit.activity.base import acting_on_steps
from trawlkit.common.arrays import Ints, Seed
from trawlkit.common.errors import DataError, ModelError, remedy
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.data.screening import describe_reversals
from trawlkit.engines.feasibility import with_sizes
from trawlkit.engines.interface import Engine
from trawlkit.process import Process


class EventEngine(Engine):
    """An engine for event paths."""

    data_kind = "events"

    def __init__(
        self, process: Process, data: Dataset, initial: str = "stationary", lags: int | None = None, rng: Seed = None
    ) -> None:
        super().__init__(process, data, initial, lags, rng)
        if stepwise := acting_on_steps(process.arrivals):
            cause = f"{stepwise.name} acts from one snapshot to the next, but these data are an event path. "
            raise ModelError(cause + remedy("Put it on a grid with {sample}, or use a self-exciting clock."))

    @classmethod
    def prepare(cls, process: Process, data: Dataset, fixed: Collection[str]) -> Process:
        """Check that the paths move. A basis with no sizes takes those of the jumps, with both signs."""
        _require_movement(process, data, fixed)
        return with_sizes(process, data)

    def changes(self, process: Process) -> tuple[pd.Series, pd.Series]:
        """Return the observed and the expected share of each size of jump."""
        sizes, shares = self.data.changes
        basis = process.basis
        fleeting = 1 - process.permanent_share
        shown = np.union1d(np.append(sizes, -sizes), basis.sizes_within(np.abs(sizes).max(initial=1)))
        rates = basis.checked_rates(shown) + fleeting * basis.checked_rates(-shown)
        return pd.Series(shares, sizes), pd.Series(rates / (basis.checked_total() * (1 + fleeting)), shown)

    def block_rows(self, path: EventPath) -> Ints:
        """Return the first rows of the blocks of jumps that are the pieces of a path's log-likelihood."""
        return np.arange(0, max(path.n_jumps, 1), self.data.nobs // 1000 + 1)


def _require_movement(process: Process, data: Dataset, fixed: Collection[str]) -> None:
    if not data.nobs:
        raise DataError(
            "The path has no jumps, so its likelihood only rises as all the rates fall to zero. "
            "Observe for longer, or evaluate given parameters with loglike."
        )
    if not data.duration:
        raise DataError("All the rows have one time, so no rate can be estimated. Check the times.")
    if all(name in fixed for name in process.trawl.params):
        return
    # A jump undone in no time has an intensity of phi, at no cost. A stationary level rules that out,
    # unless it is zero throughout.
    if process.is_stationary:
        levels, shares = data.marginal
        if not levels[shares > 0].any():
            raise DataError(
                "The level is zero at all times but instants: every event leaves at the timestamp it arrives, so "
                "lifetimes cannot be estimated. Use finer timestamps."
            )
    elif reversals := describe_reversals(data):
        raise DataError(
            f"{reversals}. That makes the likelihood unbounded as phi grows. "
            + remedy("{ties} removes them, by keeping the last price at each timestamp.", ties="last")
        )
