"""The built-in rates with a state: feedback from a series or its neighbours, and shocks."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np
from numba.extending import register_jitable

from trawlkit.activity.panels import OfPanels
from trawlkit.activity.stateful import Counts, Links, StatefulRate, Story
from trawlkit.common.arrays import Floats
from trawlkit.common.parameters import NonNegative, declared, parameter
from trawlkit.trawls.base import Trawl

#: The state: z, and the sum of the weights behind it.
_LEVEL, _WEIGHT = range(2)


@register_jitable
def _average_in(memory: float, state: Any, count: float) -> None:
    """Take one more count into an exponentially weighted mean. A missing one is passed over."""
    if not math.isnan(count):
        state[_WEIGHT] = memory * state[_WEIGHT] + 1
        state[_LEVEL] += (count - state[_LEVEL]) / state[_WEIGHT]


@attrs.frozen
class Feedback(StatefulRate):
    r"""A multiplier of the arrivals in a step that grows with z, a weighted mean of the earlier values.

    Cases bring cases. The weights in z fall by the factor `memory` from each value to the one before, and add up to 1.
    Missing values are passed over, and before the data z is zero. This is for snapshots under
    a basis of positive sizes. The process is stable if `strength` times its mean without feedback is under 1.

    With :math:`\lambda` for the memory,

    .. math::

       m_n = 1 + \mathrm{strength} \cdot z_n, \qquad
       z_n = \frac{\sum_{j < n} \lambda^{n - j}\,Y_j}{\sum_{j < n} \lambda^{n - j}}

    Parameters
    ----------
    strength : float, optional
        Per unit of the series' value.
    memory : float, optional
        Between 0 and 1. The higher it is, the further back z reaches.

    References
    ----------
    Ferland, R., Latour, A. and Oraichi, D. (2006). Integer-valued GARCH process.

    Examples
    --------
    >>> import numpy as np
    >>> from trawlkit import Feedback
    >>> Feedback(strength=0.1, memory=0.5).levels(np.array([10.0, 40.0])).tolist()
    [0.0, 10.0, 30.0]
    """

    strength: float | None = parameter(lower=0)
    memory: float | None = parameter(lower=0, upper=1)

    state_size: ClassVar[int] = 2
    is_linear: ClassVar[bool] = True
    gain_parameter: ClassVar[str] = "strength"

    @staticmethod
    def predict(params: Any, state: Any, around: Any) -> tuple[float, float, float]:
        """Add the strength times z."""
        return params[0] * state[_LEVEL], 1.0, 0.0

    @staticmethod
    def update(params: Any, state: Any, count: float) -> None:
        """Take a count into z."""
        _average_in(params[1], state, count)

    def levels(self, values: Floats) -> Floats:
        """Return z before each of some values at consecutive steps, and then after the last."""
        return np.append(0.0, Counts.of_series(values).states([self.with_params({"strength": 1.0})])[:, 0, _LEVEL])

    def starting_values(self, mean: float, story: Story) -> Mapping[str, float]:
        """Take the strength and the memory from the story."""
        return {**StatefulRate.starting_values(self, mean, story), "memory": story.memory}

    def vanishing_units(self, mean: float) -> Mapping[str, float]:
        """Either may vanish."""
        return {"strength": 1 / mean, "memory": 1.0}


@attrs.frozen(init=False, repr=False)
class NetworkFeedback(OfPanels, StatefulRate):
    r"""Feedback from a series of a panel and from its neighbours.

    As in `Feedback`, :math:`z_i` is a weighted mean of the earlier counts of series :math:`i`. With :math:`u_i` for its
    exposure, times its level if that varies, and :math:`W_{ij}` for the weight that it gives to series :math:`j`,

    .. math:: m_i = u_i + \mathrm{strength} \cdot z_i + \mathrm{spillover} \cdot \sum_j W_{ij} z_j

    Parameters
    ----------
    neighbours : DataFrame, dict or matrix
        The weights, which cannot be negative: a square table labelled by key, whose row receives; or for each key a
        list of its neighbours, or a dict of their weights; or a matrix, which may be sparse, with its `keys`.
    strength, spillover : float, optional
        In units of exposure, for each count.
    memory : float, optional
        Between 0 and 1. The higher it is, the further back z reaches.
    keys : list, optional
        The key of each row and column of a matrix.

    References
    ----------
    Held, L., Höhle, M. and Hofmann, M. (2005). A statistical framework for the analysis of multivariate infectious
    disease surveillance counts.

    Examples
    --------
    >>> from trawlkit import ExpTrawl, NetworkFeedback, Poisson, TrawlModel
    >>> downstream = NetworkFeedback({"spring": [], "town": ["spring"]}, strength=0.05, spillover=0.5, memory=0.3)
    >>> panel = TrawlModel(Poisson(2), ExpTrawl(1), arrivals=downstream).simulate(5000, rng=0, dt=1)
    >>> panel.to_wide().mean().round().to_dict()
    {'spring': 2.0, 'town': 5.0}
    """

    _links: Links = attrs.field(alias="neighbours")
    strength: float | None = parameter(lower=0)
    spillover: float | None = parameter(lower=0)
    memory: float | None = parameter(lower=0, upper=1)

    state_size: ClassVar[int] = 2
    is_linear: ClassVar[bool] = True
    gain_parameter: ClassVar[str] = "strength"

    def __init__(
        self,
        neighbours: Any,
        strength: float | None = None,
        spillover: float | None = None,
        memory: float | None = None,
        *,
        keys: Any = None,
    ) -> None:
        self.__attrs_init__(Links.of(neighbours, keys), strength, spillover, memory)

    def __repr__(self) -> str:
        params = ", ".join(f"{name}={value!r}" for name, value in self.params.items())
        return f"NetworkFeedback({len(self.links.keys):,} series with {self.links.weights.nnz:,} links, {params})"

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments that rebuild this feedback."""
        return {"neighbours": self.links.as_mapping()} | self.params

    @property
    def links(self) -> Links:
        """The weights of the neighbours."""
        return self._links

    @staticmethod
    def predict(params: Any, state: Any, around: Any) -> tuple[float, float, float]:
        """Add the strength times the series' own z, and the spillover times its neighbours'."""
        return params[0] * state[_LEVEL] + params[1] * around[_LEVEL], 1.0, 0.0

    @staticmethod
    def update(params: Any, state: Any, count: float) -> None:
        """Take a count into z."""
        _average_in(params[2], state, count)

    def starting_values(self, mean: float, story: Story) -> Mapping[str, float]:
        """Start where the neighbours bring a quarter as much as a series' own past."""
        strength = self.strength or StatefulRate.starting_values(self, mean, story)["strength"]
        mean_weight = self.links.weights.sum() / len(self.links.keys)
        return {"strength": strength, "spillover": strength / 4 / mean_weight, "memory": story.memory}

    def vanishing_units(self, mean: float) -> Mapping[str, float]:
        """Any of them may vanish."""
        return {"strength": 1 / mean, "spillover": 1 / mean / self.links.weights.max(), "memory": 1.0}

    def reproductions(self, mean: float) -> dict[str, float]:
        """A count brings ``mean * (strength + spillover * W)`` more, whose largest eigenvalue says how counts grow."""
        own = mean * self.params["strength"]
        return {"reproduction": own + mean * self.params["spillover"] * self.links.radius, "own_reproduction": own}


# Arrivals whose rate varies at random from step to step.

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
