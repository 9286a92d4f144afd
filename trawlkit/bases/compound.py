"""The law of a basis on a given area, from its rates alone."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.bases.kernels import log_difference, panjer
from trawlkit.errors import LimitError

if TYPE_CHECKING:
    from trawlkit.bases.base import LevyBasis

#: The longest table of probabilities that is built.
MAX_TABLE = 2**21
#: The most terms in the convolution of a basis's two signs.
MAX_TERMS = 2**32


def compound_logpmf(basis: LevyBasis, values: Ints, area: float) -> Floats:
    """Return the log law of the positive events' sum less the negative events' sum."""
    up_reach, down_reach = max(int(values.max()), 0), max(-int(values.min()), 0)
    log_none = -area * basis.checked_total()
    if not basis.is_two_sided:
        sign = 1 if basis.is_non_negative else -1
        table = _one_sign(basis, sign, area, up_reach if sign > 0 else down_reach)
        return np.where(sign * values >= 0, table[np.maximum(sign * values, 0)] + log_none, -np.inf)

    # Both sums can be large and cancel. Widen the tables until that no longer changes the answer.
    typical = min(_typical(basis, 1, area), _typical(basis, -1, area))
    margin, result = int(2 * typical) + 32, None
    while margin * len(values) <= MAX_TERMS:
        ups = _one_sign(basis, 1, area, up_reach + 2 * margin)
        downs = _one_sign(basis, -1, area, down_reach + 2 * margin)
        narrow = log_difference(ups[:-margin], downs[:-margin], values)
        result = log_difference(ups, downs, values)
        if np.allclose(narrow, result, rtol=1e-15, atol=1e-12):
            return result + log_none
        margin *= 2
    raise LimitError(
        f"The law of {basis} needs more than {MAX_TERMS:,} terms, the limit. Use coarser units or lighter tails."
    )


def _typical(basis: LevyBasis, sign: int, area: float) -> float:
    sizes = basis.sizes_within(basis.reach(1e-3 * basis.checked_total()))
    sizes = sizes[sign * sizes > 0]
    largest = float(np.abs(sizes).max(initial=0))
    return largest + (math.fabs(area * basis.checked_rates(sizes) @ sizes) if len(sizes) else 0.0)


def checked_top(basis: LevyBasis, top: int) -> int:
    """Return the end of a table of probabilities, or raise `LimitError` if the table would be too long."""
    if top > MAX_TABLE:
        raise LimitError(
            f"The law of {basis} needs a table of more than {MAX_TABLE:,} values, the limit. Use coarser units."
        )
    return top


def _one_sign(basis: LevyBasis, sign: int, area: float, top: int) -> Floats:
    sizes = basis.sizes_within(checked_top(basis, top))
    sizes = sizes[sign * sizes > 0][::sign]
    means = area * basis.checked_rates(sizes)
    return panjer(np.abs(sizes[means > 0]), means[means > 0], top)
