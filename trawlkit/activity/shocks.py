"""Arrivals whose rate varies at random from step to step."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from trawlkit.activity.stateful import StatefulRate, Story
from trawlkit.common.parameters import NonNegative, declared
from trawlkit.trawls.base import Trawl

#: A search starts from shocks with a standard deviation of about a fifth.
_STARTING_VARIANCE = 0.05
#: So many steps' shares of an area are squared one by one. Older ones are too small to count.
_STEPS_THAT_COUNT = 256


@attrs.frozen
class Shocks(StatefulRate):
    r"""An independent gamma factor of mean 1 on each step's arrivals.

    A trawl's variance is proportional to its mean. With shocks it can grow as the mean squared, as it does in an
    epidemic. This is for snapshots under a basis of positive sizes. Under `Poisson` each step's arrivals are then
    negative binomial, and with `Feedback` and short lifetimes the model is the negative binomial INGARCH(1,1).

    .. math:: m_n \sim \mathrm{Gamma}, \qquad E\,m_n = 1, \qquad \mathrm{Var}\,m_n = \mathrm{variance}

    All that is alive at the first row shares one factor, with the variance that separate ones would give their total.

    Parameters
    ----------
    variance : float, optional
        Zero or more.

    References
    ----------
    Zhu, F. (2011). A negative binomial integer-valued GARCH model.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, Poisson, Shocks, TrawlModel
    >>> model = TrawlModel(Poisson(100), ExpTrawl(1), arrivals=Shocks(0.25))
    >>> values = model.simulate(2000, rng=0, dt=1).values
    >>> bool(values.var() > 10 * values.mean())
    True
    """

    variance: float | None = declared(NonNegative())

    has_shocks: ClassVar[bool] = True
    is_linear: ClassVar[bool] = True

    @staticmethod
    def predict(params: Any, state: Any, around: Any) -> tuple[float, float, float]:
        """Leave the mean, and give each step the same variance."""
        return 0.0, 1.0, params[0]

    def starting_values(self, mean: float, story: Story) -> Mapping[str, float]:
        """Start from mild shocks."""
        return {"variance": _STARTING_VARIANCE}

    def vanishing_units(self, mean: float) -> Mapping[str, float]:
        """There may be none."""
        return {"variance": 1.0}


def concentration(trawl: Trawl, step: float, steps: float = np.inf) -> float:
    """Return the variance of the mean shock behind what is alive of so many steps' arrivals, over that of one shock."""
    counted = int(min(max(np.ceil(steps), 1), _STEPS_THAT_COUNT))
    overlaps = trawl.checked_overlap(step * np.arange(counted + 1.0))
    areas = np.maximum(-np.diff(overlaps), 1e-100 * overlaps[0])
    older = 0.0
    if steps > counted:
        older = overlaps[-1] - (0.0 if steps == np.inf else trawl.checked_overlap(np.array([step * steps]))[0])
    # The older areas are taken to fall geometrically from the last that was counted.
    older_squares = older**2 * areas[-1] / (2 * older + areas[-1])
    return float((areas @ areas + older_squares) / (areas.sum() + older) ** 2)
