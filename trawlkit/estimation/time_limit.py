"""The limits on the time and the work of a fit, and what to try instead."""

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager

from trawlkit.bases.finite import FiniteBasis
from trawlkit.common import deadline
from trawlkit.common.errors import LimitError, ModelError, option, remedy
from trawlkit.data.dataset import Dataset
from trawlkit.data.screening import sizes_wander
from trawlkit.process import Process

#: If its data rule the model out, a fit is given up after so many updates of a hidden state: at least, and for each
#: jump. The first takes about five seconds.
_CELLS = 5e8
_CELLS_PER_JUMP = 1e4


def check_seconds(name: str, seconds: object) -> None:
    """Raise `ModelError` unless this is a length of time."""
    if isinstance(seconds, bool) or not (isinstance(seconds, numbers.Real) and float(seconds) > 0):
        raise ModelError(option(name) + f" takes a positive number of seconds, not {seconds!r}.")


@contextmanager
def limited(process: Process, data: Dataset, seconds: float | None) -> Iterator[None]:
    """Raise `LimitError` if a fit takes longer. None limits its work instead, if the data rule the model out."""
    if seconds is not None:
        check_seconds("time_limit", seconds)
    is_hopeless = seconds is None and process.trawl.memoryless and sizes_wander(data)
    cells = max(_CELLS, _CELLS_PER_JUMP * data.nobs) if is_hopeless else math.inf
    with deadline.within(seconds, cells) as limit:
        yield
    if limit.has_passed and is_hopeless:
        raise LimitError(_hopeless(process, data))
    if limit.has_passed:
        raise LimitError(
            f"The fit did not end within {seconds:g} seconds. " + remedy("Raise {time_limit}, or try a simpler model.")
        )


def _hopeless(process: Process, data: Dataset) -> str:
    rate = data.nobs / data.duration
    if process.is_stationary:
        advice = remedy(
            "If the rows are snapshots, say {kind}; otherwise fit {sample}.",
            kind="sampled",
            sample=float(f"{5 / rate:.0e}"),
        )
    else:
        template = "A price that bounces across a wide spread does this. Fit its mid-quote, "
        if not isinstance(process.basis, FiniteBasis):
            template += "give each size its own rate with {finite}, "
        template += "or hold the fleeting moves to about the time between trades with {fixed}."
        advice = remedy(template, fixed={"phi": float(f"{rate:.1g}")})
    return (
        "This fit would take very long, and the model cannot suit these data: the jumps of each size wander instead of "
        "cancelling, and the search is heading for a great many hidden events. "
        + advice
        + remedy(" To wait for it all the same, give {time_limit}.", time_limit=math.inf)
    )
