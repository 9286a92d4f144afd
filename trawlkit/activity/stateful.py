"""Rates with a state, which act from one snapshot to the next.

Such a rate is a step function. It `start`s in some state, `predict`s from that how the next step's arrivals are to be
multiplied, and `update`s the state with the count that comes. That one definition serves the likelihood, its score,
forecasts and simulation, so they cannot disagree, and none of them needs to know which rate it runs.

The state of such an *observed* rate follows from the counts alone, so its predictions are found before any filter runs.
The step of a rate that is random is in `hidden`.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import attrs
import numpy as np
import pandas as pd
from numba.core.errors import NumbaError
from scipy import sparse

from trawlkit.activity import kernels
from trawlkit.activity.base import Activity, factors_in
from trawlkit.activity.kernels import ADDED, FACTOR, SIGNATURES, VARIANCE, Network, Rates
from trawlkit.common.arrays import DIFFERENCE_STEP, Floats, Ints, first_true
from trawlkit.common.compiled import address_of, note_source
from trawlkit.common.errors import DataError, ModelError
from trawlkit.common.parameters import Space
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.assembly import as_pandas, numbers_of
from trawlkit.data.panels.keys import as_keys, matched, require_distinct, say_keys

#: Up to so many series that all reach each other, every eigenvalue is found, which cannot fail to converge.
_MOST_FOR_DENSE = 400


@attrs.frozen(eq=False, slots=False)
class Links:
    """A sparse square matrix by key. Its row receives, and its column sends."""

    keys: pd.Index
    weights: Any

    @classmethod
    def of(cls, neighbours: Any, keys: Any = None) -> Links:
        """Read a square table, a dict of the senders to each key, or a matrix with its `keys`."""
        if isinstance(neighbours, Links):
            return neighbours
        if isinstance(neighbours, Mapping):
            links = cls._of_mapping(neighbours)
        elif keys is not None:
            links = cls(as_keys(keys), sparse.csr_array(neighbours, dtype=float, copy=True))
        elif isinstance(neighbours, np.ndarray) or sparse.issparse(neighbours):
            raise DataError(
                "A matrix of neighbours needs the key of each row. Give them as keys=, or pass a DataFrame."
            )
        else:
            links = cls._of_frame(as_pandas(neighbours))
        links.weights.eliminate_zeros()
        links._check()
        return links

    @classmethod
    def _of_mapping(cls, senders_by_key: Mapping[Any, Any]) -> Links:
        keys = as_keys(senders_by_key)
        rows = [one if isinstance(one, Mapping) else dict.fromkeys(one, 1.0) for one in senders_by_key.values()]
        senders = matched(keys, as_keys(key for row in rows for key in row), "the neighbours")
        weights = np.array([weight for row in rows for weight in row.values()], dtype=float)
        offsets = np.cumsum([0, *map(len, rows)])
        return cls(keys, sparse.csr_array((weights, senders, offsets), shape=(len(keys), len(keys))))

    @classmethod
    def _of_frame(cls, frame: pd.DataFrame) -> Links:
        if frame.shape[1] == len(frame) + 1:  # its first column has the keys
            frame = frame.set_index(frame.columns[0])
        if frame.shape[1] != len(frame):
            raise DataError(
                f"The neighbours must be a square table, with a row and a column by key, not {frame.shape}."
            )
        keys = as_keys(frame.columns)
        rows = matched(as_keys(frame.index), keys, "the rows of the neighbours")
        is_sparse = all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in frame.dtypes)
        weights = frame.sparse.to_coo() if is_sparse else numbers_of(frame, "weights of the neighbours")
        return cls(keys, sparse.csr_array(weights, dtype=float)[rows])

    def _check(self) -> None:
        if self.weights.shape != (len(self.keys), len(self.keys)):
            raise DataError(
                f"The neighbours have the shape {self.weights.shape}, but {len(self.keys)} keys. Check both."
            )
        require_distinct(self.keys, "the neighbours")
        links = self.weights.tocoo()
        if (link := first_true(~(np.isfinite(links.data) & (links.data > 0)))) is not None:
            raise DataError(
                f"The weight that {say_keys([self.keys[links.row[link]]])} gives to "
                f"{say_keys([self.keys[links.col[link]]])} is {links.data[link]:g}. A weight cannot be negative or "
                "missing, since a neighbour can only add arrivals. Give 0 for no link."
            )
        if (series := first_true(self.weights.diagonal() != 0)) is not None:
            raise DataError(
                f"The series {say_keys([self.keys[series]])} is its own neighbour, but the strength stands for that. "
                "Set the diagonal to 0."
            )
        if not links.nnz:
            raise DataError("The neighbours have no links. Give some a positive weight, or use Feedback.")

    def __eq__(self, other: object) -> bool:
        if other is self:
            return True
        return isinstance(other, Links) and self.keys.equals(other.keys) and not (self.weights != other.weights).nnz

    def __hash__(self) -> int:
        return hash((len(self.keys), self.weights.nnz))

    def as_mapping(self) -> dict[Any, dict[Any, float]]:
        """Return the weight of each sender to each key."""
        senders = self.keys[self.weights.indices].tolist()
        weights = self.weights.data.tolist()
        rows = map(slice, self.weights.indptr[:-1], self.weights.indptr[1:])
        return {
            key: dict(zip(senders[row], weights[row], strict=True))
            for key, row in zip(self.keys.tolist(), rows, strict=True)
        }

    def among(self, keys: pd.Index) -> Any:
        """Return the weights in the order of a panel's keys, which must be just these."""
        places = matched(self.keys, keys, "the neighbours")
        matched(keys, self.keys, "the panel")
        return self.weights[places][:, places]

    @cached_property
    def radius(self) -> float:
        """The largest eigenvalue: by how much the network multiplies what goes round it."""
        from scipy.sparse.csgraph import connected_components

        groups = connected_components(self.weights, connection="strong")[1]
        sizes = np.bincount(groups)
        members = (np.flatnonzero(groups == group) for group in np.flatnonzero(sizes > 1))
        return max((_largest_eigenvalue(self.weights[rows][:, rows]) for rows in members), default=0.0)


def _largest_eigenvalue(weights: Any) -> float:
    from scipy.sparse.linalg import eigs

    if weights.shape[0] <= _MOST_FOR_DENSE:
        return float(np.linalg.eigvals(weights.toarray()).real.max())
    # No eigenvalue is above the largest sum of a row, so the one that is nearest to just beyond that is the largest.
    beyond = 1.000001 * weights.sum(axis=1).max()
    start = np.ones(weights.shape[0])
    return float(eigs(weights.tocsc(), 1, sigma=beyond, v0=start, return_eigenvectors=False)[0].real)


Value = TypeVar("Value")

NO_NETWORK = Network(np.zeros(1, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0))
#: A rate is first run in plain Python on these counts, where a wrong index raises an error and cannot harm memory.
TRIAL_COUNTS = (3.0, 0.0, math.nan, 0.0, 40.0, 7.0, 1.0)


class Story(NamedTuple):
    """One way to explain the correlation of counts, from which a search can start."""

    #: The most correlation over one step that is put down to events that last.
    most_correlation: float
    #: The share of the arrivals that any feedback brings, and its memory.
    reproduction: float
    memory: float


class StatefulRate(Activity):
    r"""A multiplier of the arrivals in each step of a series of counts, which has a state that the counts move.

    A subclass is an ``attrs.frozen`` class that declares its parameters with `parameter`, sets `state_size`, and
    defines `predict` and `update` as static methods. Numba compiles them, so they may use only numbers, `math`, and
    indexing of ``params`` and ``state``. The parameters are in the order of their declaration.

    With :math:`u` for a series' exposure times its level, which is 1 outside a panel, and :math:`G_n` for a gamma
    variable of mean 1 and the predicted variance, the arrivals of step :math:`n` are multiplied by

    .. math:: m_n = (u + \mathrm{added}_n) \cdot \mathrm{factor}_n \cdot G_n

    Attributes
    ----------
    state_size : int
        How many numbers the state has.
    has_shocks : bool
        Whether `predict` may return a variance above zero.
    is_linear : bool
        Whether what is added is linear in the counts, and the factor does not depend on them. The means of forecasts
        then need no simulation.
    gain_parameter : str, optional
        The parameter that says how much is added for each unit of a steady count, if one does. Searches then climb
        faster, and summaries show the ``reproduction``.

    References
    ----------
    Cox, D. R. (1981). Statistical analysis of time series: some recent developments.

    Examples
    --------
    >>> import attrs, math
    >>> from trawlkit import StatefulRate, parameter
    >>> @attrs.frozen
    ... class Echo(StatefulRate):
    ...     power: float | None = parameter()
    ...     state_size = 1
    ...
    ...     @staticmethod
    ...     def predict(params, state, around):
    ...         return 0.0, (1 + state[0]) ** params[0], 0.0
    ...
    ...     @staticmethod
    ...     def update(params, state, count):
    ...         if not math.isnan(count):
    ...             state[0] = count
    >>> Echo(power=0.5).multipliers([3, 8]).tolist()
    [1.0, 2.0, 3.0]
    """

    __slots__ = ()

    state_size: ClassVar[int] = 0
    has_shocks: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False
    gain_parameter: ClassVar[str | None] = None

    is_function_of_time: ClassVar[bool] = False
    acts_on_steps: ClassVar[bool] = True
    refusals: ClassVar[dict[str, str]] = {
        "clock": "A rate with a state acts on the arrivals of a sampled series, so pass it as arrivals=. "
        "For an event path, the clock SelfExciting does the like."
    }

    def __init_subclass__(cls) -> None:
        note_source(cls.__module__)

    # The step function

    @staticmethod
    def start(params: Any, state: Any) -> None:
        """Fill in the state before the data. By default it is zeros."""

    @staticmethod
    @abstractmethod
    def predict(params: Any, state: Any, around: Any) -> tuple[float, float, float]:
        """Return, for the next step, what is added to the multiplier, its factor, and the variance of its shock.

        `around` is the weighted sum of the states of the series' neighbours, or zeros if the rate has no `links`.
        """

    @staticmethod
    def update(params: Any, state: Any, count: float) -> None:
        """Move the state past a step. The count is NaN if it is missing."""

    # What follows from it

    @property
    def links(self) -> Links | None:
        """The weights by which it feels the states of the other series of a panel, if it does."""
        return None

    def multiplier(self, times: Floats) -> Floats:
        """Refuse, since it is no function of time."""
        raise ModelError(
            f"{self.name} depends on the values so far, or is random. For its mean on the data, use results.activity()."
        )

    def multipliers(self, values: Any) -> Floats:
        """Return the mean multiplier before each of some counts at consecutive steps, and then after the last."""
        terms = Counts.of_series(np.append(values, np.nan)).terms([self])
        return (1 + terms[ADDED]) * terms[FACTOR]

    def trial_run(self, counts: Iterable[float] = TRIAL_COUNTS) -> Floats:
        """Run the step function in plain Python. Return its predictions, with a column for each count."""
        self._require_values()
        params = np.array(list(self.params.values()), dtype=float)
        state = np.zeros(self.state_size)
        terms = []
        try:
            self.start(params, state)
            for count in counts:
                terms.append(self.predict(params, state, np.zeros(self.state_size)))
                self.update(params, state, count)
            return np.array(terms, dtype=float).reshape(len(terms), 3).T
        except (IndexError, TypeError, ValueError, ArithmeticError) as error:
            raise ModelError(
                f"The step function of {self.name} fails ({type(error).__name__}: {error}). Its parts must be static "
                f"methods that keep within its {len(params)} parameter(s) and its state_size of {self.state_size}, and "
                "predict must return three numbers."
            ) from error

    # What helps a search

    def starting_values(self, mean: float, story: Story) -> Mapping[str, float]:
        """Suggest values for some parameters, given the mean count for a unit of exposure."""
        if self.gain_parameter is None:
            return {}
        return {self.gain_parameter: story.reproduction / (1 - story.reproduction) / mean}

    def vanishing_units(self, mean: float) -> Mapping[str, float]:
        """Return the natural unit of each parameter whose estimate is often zero."""
        return {} if self.gain_parameter is None else {self.gain_parameter: 1 / mean}

    def started(self, data: Dataset) -> Self:
        """Give a plain value to each parameter that has none."""
        return Space(self).first_valid(lambda trial: trial.trial_run()) if None in self.params.values() else self

    def reproductions(self, mean: float) -> dict[str, float]:
        """Return how many more counts each count brings, given their mean if nothing were added."""
        return {} if self.gain_parameter is None else {"reproduction": mean * self.params[self.gain_parameter]}


def rates_in(arrivals: Activity | None) -> list[StatefulRate]:
    """Return the factors of the arrivals that are step functions."""
    return [factor for factor in factors_in(arrivals) if isinstance(factor, StatefulRate)]


def observed_rates_in(arrivals: Activity | None) -> list[StatefulRate]:
    """Return those whose states follow from the counts alone."""
    return [rate for rate in rates_in(arrivals) if not rate.is_hidden]


def is_hidden(arrivals: Activity | None) -> bool:
    """Tell whether the arrivals have a Gaussian state, which a filter must learn."""
    return any(factor.is_hidden for factor in factors_in(arrivals))


def follows_counts(arrivals: Activity | None) -> bool:
    """Tell whether later arrivals depend on earlier counts, so that forecasts must go a step at a time."""
    return is_hidden(arrivals) or any(rate.state_size for rate in rates_in(arrivals))


def has_shocks(arrivals: Activity | None) -> bool:
    """Tell whether the arrival rate of a step is random, given the counts before it."""
    return is_hidden(arrivals) or any(rate.has_shocks for rate in rates_in(arrivals))


def links_in(arrivals: Activity | None) -> Links | None:
    """Return the links between the series of a panel, if a rate has any."""
    found = [rate.links for rate in rates_in(arrivals) if rate.links is not None]
    if len(found) > 1:
        raise ModelError("Only one factor of the arrivals can have neighbours. Leave the others out.")
    return found[0] if found else None


def of_arrivals(by_name: Mapping[str, Value]) -> dict[str, Value]:
    """Put a model's names in place of those of a factor of its arrivals."""
    return {f"arrivals.{name}": value for name, value in by_name.items()}


def gain_names(arrivals: Activity | None) -> list[str]:
    """Return a model's names for the `gain_parameter` of its rates."""
    return [f"arrivals.{rate.gain_parameter}" for rate in rates_in(arrivals) if rate.gain_parameter]


def ceilings(arrivals: Activity | None) -> dict[str, float]:
    """Return the `ceilings` of all the factors, under a model's names."""
    return {name: value for factor in factors_in(arrivals) for name, value in of_arrivals(factor.ceilings()).items()}


def without_intervals(arrivals: Activity | None) -> dict[str, str]:
    """Return `without_intervals` of all the factors, under a model's names."""
    return of_arrivals({name: why for one in factors_in(arrivals) for name, why in one.without_intervals().items()})


def reproductions(arrivals: Activity | None, mean: float) -> dict[str, float]:
    """Add up the `reproductions` of all the rates."""
    found: dict[str, float] = {}
    for rate in rates_in(arrivals):
        for name, value in rate.reproductions(mean).items():
            found[name] = found.get(name, 0.0) + value
    return found


# Running them

_ADDRESSES: dict[type, list[int]] = {}
_NO_RATES = Rates(np.zeros((0, len(SIGNATURES)), dtype=np.int64), np.zeros((0, 0)), 1)


def _addresses(rate: StatefulRate) -> list[int]:
    if type(rate) not in _ADDRESSES:
        rate.trial_run()
        try:
            _ADDRESSES[type(rate)] = [address_of(getattr(type(rate), name), kind) for name, kind in SIGNATURES.items()]
        except NumbaError as error:
            raise ModelError(
                f"Numba cannot compile the step function of {rate.name}. Use only numbers, math, and indexing of "
                f"params and state, and let predict return three floats. Numba says: {error}"
            ) from None
    return _ADDRESSES[type(rate)]


def compiled(rates: Sequence[StatefulRate]) -> Rates:
    """Return some rates as kernels take them. Its addresses hold only in this process, so never pickle it."""
    if not rates:
        return _NO_RATES
    values = [list(rate.params.values()) for rate in rates]
    params = np.zeros((len(rates), max(map(len, values))))
    for row, own in zip(params, values, strict=True):
        row[: len(own)] = own
    functions = np.array([_addresses(rate) for rate in rates], dtype=np.int64)
    return Rates(functions, params, max(1, *(rate.state_size for rate in rates)))


def slots(rates: Rates, count: int) -> Floats:
    """Return room for the states of so many series or steps."""
    return np.zeros((count * len(rates.functions), rates.size))


def as_network(weights: Any) -> Network:
    """Take apart a sparse matrix that is stored by rows, or None."""
    if weights is None:
        return NO_NETWORK
    return Network(weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data)


class Counts(NamedTuple):
    """Series that lie end to end, for observed rates to follow. Any after the first `rows` are only neighbours."""

    values: Floats
    offsets: Ints
    rows: int
    network: Network = NO_NETWORK

    @classmethod
    def of_series(cls, values: Floats) -> Counts:
        """Describe one series."""
        return cls(np.array(values, dtype=float), np.array([0, len(values)]), len(values))

    def _follow(self, rates: Rates, has_state: bool, after: Floats | None = None) -> Floats:
        """Without a state the terms are the same for all rows, so one column stands for them."""
        offsets = self.offsets if has_state else np.arange(2)
        terms = np.empty((3, self.rows if has_state else 1))
        network = self.network if has_state else NO_NETWORK
        after = slots(rates, 0) if after is None else after
        kernels.follow(rates, self.values, offsets, network, slots(rates, len(offsets)), terms, after)
        return terms

    def terms(self, rates: Sequence[StatefulRate]) -> Floats:
        """Return the rows ADDED, FACTOR and VARIANCE of what some observed rates predict for each row, or for all."""
        if not rates:
            return np.array([[0.0], [1.0], [0.0]])
        terms = self._follow(compiled(rates), any(rate.state_size for rate in rates))
        is_random = any(rate.has_shocks for rate in rates)
        if not (terms.min() >= 0 and (is_random or not terms[VARIANCE].any())):
            raise ModelError(
                f"{' * '.join(map(repr, rates))} predicts a number that is negative or NaN, or a variance without "
                "has_shocks = True. Check it with trawlkit.testing.check_activity."
            )
        return terms

    def states(self, rates: Sequence[StatefulRate]) -> Floats:
        """Return the states of some observed rates after each row, with axes for the rows, the rates and the state."""
        runnable = compiled(rates)
        after = slots(runnable, len(self.values))
        if any(rate.state_size for rate in rates):
            self._follow(runnable, True, after)
        return after.reshape(len(self.values), len(rates), runnable.size)

    def slopes(self, rate: StatefulRate, by_terms: Floats, offsets: Ints) -> dict[str, Floats]:
        """Turn derivatives by the terms, as `kernels.add_change` takes them, into those by one rate's parameters.

        Each is a sum over the rows between two `offsets`. They come from central differences in logs or logits.
        """
        runnable = compiled([rate])
        found = {}
        for column, (name, allowed) in enumerate(rate.ranges.items()):
            centre = runnable.params[0, column]
            ends = [allowed.from_line(allowed.to_line(centre) + sign * DIFFERENCE_STEP) for sign in (1, -1)]
            tables = []
            for end in ends:
                runnable.params[0, column] = end
                tables.append(self._follow(runnable, rate.state_size > 0))
            runnable.params[0, column] = centre
            found[name] = np.zeros(len(offsets) - 1)
            if ends[0] != ends[1]:
                kernels.add_change(by_terms, *tables, offsets, found[name])
                found[name] /= ends[0] - ends[1]
        return found
