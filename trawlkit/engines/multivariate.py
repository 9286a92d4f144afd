"""The pairwise likelihood of several series that share events (Veraart, 2019).

It adds the pairs between each two series, at lags of both signs and zero, to the pairs within each. Two counts of
different series are what their shared area holds, plus independent remainders.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import gammaln, logsumexp

from trawlkit.bases.base import LevyBasis
from trawlkit.common.arrays import TINY, Floats, Ints, central_differences, log
from trawlkit.common.errors import DataError, LimitError
from trawlkit.common.newton import Surface
from trawlkit.common.parameters import Space
from trawlkit.data.dataset import Dataset
from trawlkit.data.panels.dataset import JointData
from trawlkit.engines.interface import PieceScores, Terms
from trawlkit.engines.pairwise.engine import PairwiseEngine
from trawlkit.engines.snapshots import DEFAULT_LAGS
from trawlkit.joint_process import JointProcess

#: A sum of plain probabilities that comes to less than this may have lost terms, and is taken again in logs.
_NEAR_UNDERFLOW = 1e-250


class CrossPairs(NamedTuple):
    """The distinct pairs of counts at one lag: the distinct counts of each series, and each pair's place among them."""

    firsts: Ints
    seconds: Ints
    of_first: Ints
    of_second: Ints

    @classmethod
    def of(cls, firsts: Ints, seconds: Ints) -> CrossPairs:
        """Index some pairs."""
        distinct_firsts, of_first = np.unique(firsts, return_inverse=True)
        distinct_seconds, of_second = np.unique(seconds, return_inverse=True)
        return cls(distinct_firsts, distinct_seconds, of_first, of_second)


class CrossLaw:
    """The laws of two named series' counts at some lags, up to the `tops`, given the areas that they share."""

    def __init__(self, process: JointProcess, names: tuple[str, str], areas: Floats, tops: tuple[int, int]) -> None:
        self._shapes = np.maximum(process.params["common"] * areas, TINY)
        self._counts = [np.arange(top + 1) for top in tops]
        self._sums_of_sizes = None
        if not process.shares_a_gamma_process:
            pairs = zip(names, tops, strict=True)
            self._sums_of_sizes = [_sums_of_sizes(process.margins[name].basis, top, min(tops)) for name, top in pairs]

        # What is not shared has the margin's own law, on the rest of its area.
        self._remainders = []
        for name, counts in zip(names, self._counts, strict=True):
            margin = process.margins[name]
            rate = margin.basis.moment(1) / process.odds(name)
            rest = np.maximum(margin.trawl.area() - self._shapes / rate, math.sqrt(TINY))
            self._remainders.append(margin.basis.log_probabilities(counts, rest))

        odds = [process.odds(name) for name in names]
        self._log_of_none = -math.log1p(sum(odds))
        margins = zip(odds, self._counts, strict=True)
        by_series = (counts * (math.log(own) + self._log_of_none) - gammaln(counts + 1) for own, counts in margins)
        self._by_count = np.add.outer(*by_series)

    def _log_shared(self, shape: float) -> Floats:
        """Return the log law of what the shared area adds to each: sums of sizes, or a negative multinomial."""
        first, second = self._counts
        if self._sums_of_sizes is not None:
            return _log_of_common_events(shape, *self._sums_of_sizes)
        rising = np.append(0.0, np.cumsum(np.log(shape + np.arange(first[-1] + second[-1]))))
        return rising[np.add.outer(first, second)] + self._by_count + shape * self._log_of_none

    def log_probabilities(self, lag: int, pairs: CrossPairs) -> Floats:
        """Return the log probability of each pair, at the lag with this position."""
        shared = self._log_shared(self._shapes[lag])
        first = _shifted(self._remainders[0][lag], pairs.firsts)
        second = _shifted(self._remainders[1][lag], pairs.seconds)
        chances = (np.exp(first) @ np.exp(shared) @ np.exp(second).T)[pairs.of_first, pairs.of_second]
        logs = log(chances)
        for pair in np.flatnonzero(chances < _NEAR_UNDERFLOW).tolist():
            logs[pair] = logsumexp(first[pairs.of_first[pair], :, None] + shared + second[pairs.of_second[pair]])
        return logs


def _sums_of_sizes(basis: LevyBasis, top: int, most_events: int) -> sparse.csr_array:
    """Return the law of the total size of n events in row n, up to the value `top`."""
    if basis.largest_size == 1:
        return sparse.csr_array(sparse.eye(most_events + 1, top + 1))
    shares = basis.checked_rates(np.arange(top + 1)) / basis.checked_total()
    table = np.eye(most_events + 1, top + 1)
    for count in range(most_events):
        table[count + 1] = np.convolve(table[count], shares)[: top + 1]
    return sparse.csr_array(table)


def _log_of_common_events(mean: float, first: sparse.csr_array, second: sparse.csr_array) -> Floats:
    """Return the joint log law of two totals of a Poisson number of events, whose sizes each series draws alone."""
    counts = np.arange(first.shape[0])
    logs = counts * math.log(mean) - mean - gammaln(counts + 1)
    if first.nnz == second.nnz == len(counts):  # each total shows the number of events, so no sum can underflow
        table = np.full((first.shape[1], second.shape[1]), -np.inf)
        table[first.indices, second.indices] = logs
        return table
    return log(first.T @ (np.exp(logs - logs.max())[:, None] * second.toarray())) + logs.max()


def _shifted(logs: Floats, totals: Ints) -> Floats:
    """Return a row for each total, with the log probability of the remainder that each shared count leaves."""
    remainders = np.subtract.outer(totals, np.arange(len(logs)))
    return np.where(remainders >= 0, logs[remainders], -np.inf)


# The engine for several series that share events.

#: The most cells in the table of two series' counts. At the limit a fit takes about an hour.
_MOST_CELLS = 4_000_000
#: Two equal trawls share all their area at lag zero, and lose it whichever grows. A search needs that corner rounded,
#: which moves the area by at most half this share.
_ROUNDING = 1e-3

#: Gives the area that two series share at lag zero, from the model and the true area.
AtZero = Callable[[JointProcess, tuple[str, str], float], float]


def _exact(process: JointProcess, names: tuple[str, str], area: float) -> float:
    return area


def _rounded(process: JointProcess, names: tuple[str, str], area: float) -> float:
    first, second = (process.margins[name].trawl.area() for name in names)
    unshared = first + second - 2 * area
    return area - (math.hypot(unshared, _ROUNDING * min(first, second)) - unshared) / 2


class _Lag(NamedTuple):
    """The pairs of two series at one lag."""

    pairs: CrossPairs
    frequencies: Floats
    #: For each pair in the data, its earlier step and its place among the distinct ones.
    steps: Ints
    places: Ints


class _OfMargin(NamedTuple):
    """One margin, as a function of the joint position."""

    space: Space
    name: str

    def at(self, position: Floats) -> Any:
        return self.space.at(position).margins[self.name]


class JointPairwiseEngine(PieceScores, Terms):
    """The sum of the log-likelihoods of all pairs of counts up to `lags` steps apart, within and between series."""

    data_kind = "multivariate"
    computes = "composite"
    accuracy = "exact"
    methods = PairwiseEngine.methods
    process: Any
    data: JointData

    @classmethod
    def refusal(cls, process: Any) -> str | None:
        return None

    @classmethod
    def prepare(cls, process: Any, data: Dataset, fixed: Collection[str]) -> Any:
        assert isinstance(data, JointData)
        for name, column in data.table.items():
            if column.nunique() == 1:
                raise DataError(f"The series {name!r} is constant, which says nothing of its rates. Leave it out.")
        return process

    def start(self, process: Any) -> Any:
        """Give `common` the value that best matches the cross-correlations. The margins must have theirs."""
        most = min(process.rates.values())
        at_most = process._replace({"common": most})
        fitted = np.concatenate([at_most.ccf(*names, self._steps * self.data.dt) for names in process.pairs])
        seen = np.concatenate([self.data.ccf(first, second, self._steps) for first, second in process.pairs])
        if np.isnan(seen).all():
            raise DataError("The series are never observed within a few steps of each other. Check their times.")
        fitted = fitted[~np.isnan(seen)]
        share = np.clip(fitted @ seen[~np.isnan(seen)] / (fitted @ fitted), 0, 1)
        return process._replace({"common": float(share * most)})

    @cached_property
    def _steps(self) -> Ints:
        lags = self.lags or DEFAULT_LAGS
        return np.arange(-lags, lags + 1)

    @cached_property
    def _within(self) -> dict[str, PairwiseEngine]:
        grid = self.data.panel.grid
        columns = {name: grid.replace(values=column.to_numpy()) for name, column in self.data.table.items()}
        alone = {name: Dataset((series,), False) for name, series in columns.items()}
        return {name: PairwiseEngine(one, alone[name], lags=self.lags) for name, one in self.process.margins.items()}

    @cached_property
    def _tops(self) -> dict[str, int]:
        tops = self.data.table.max().astype(int).to_dict()
        if math.prod(sorted(tops.values())[-2:]) > _MOST_CELLS:
            raise LimitError(
                f"The counts reach {max(tops.values()):,}, and the table of two series' counts would have over "
                f'{_MOST_CELLS:,} cells, the limit. Use a shorter step, or method="moments".'
            )
        return tops

    @cached_property
    def _between(self) -> dict[tuple[str, str], list[_Lag]]:
        return {names: [self._lag(names, lag) for lag in self._steps.tolist()] for names in self.process.pairs}

    def _lag(self, names: tuple[str, str], lag: int) -> _Lag:
        steps = self.data.pairs(*names, lag)
        named = zip(names, steps, strict=True)
        firsts, seconds = (self.data.table[name].to_numpy()[own].astype(np.int64) for name, own in named)
        width = self._tops[names[1]] + 1
        distinct, places, frequencies = np.unique(firsts * width + seconds, return_inverse=True, return_counts=True)
        return _Lag(CrossPairs.of(*np.divmod(distinct, width)), frequencies.astype(float), np.minimum(*steps), places)

    @property
    def terms(self) -> float:
        """The number of pairs."""
        between = sum(len(lag.steps) for lags in self._between.values() for lag in lags)
        return between + sum(engine.terms for engine in self._within.values())

    def require_enough(self) -> None:
        for engine in self._within.values():
            engine.require_enough()

    def _cross_logs(self, process: JointProcess, at_zero: AtZero) -> tuple[Floats, ...]:
        """Return the log probabilities of the distinct pairs, for each two series and each lag."""
        found = []
        for names, lags in self._between.items():
            areas = process.shared_areas(*names, self._steps * self.data.dt)
            areas[len(areas) // 2] = at_zero(process, names, areas[len(areas) // 2])
            law = CrossLaw(process, names, areas, (self._tops[names[0]], self._tops[names[1]]))
            found += [law.log_probabilities(position, lag.pairs) for position, lag in enumerate(lags)]
        return tuple(found)

    @property
    def _all_lags(self) -> list[_Lag]:
        return [lag for lags in self._between.values() for lag in lags]

    def loglike(self, process: Any, at_zero: AtZero = _exact) -> float:
        process._require_values()
        within = sum(engine.loglike(process.margins[name]) for name, engine in self._within.items())
        logs = self._cross_logs(process, at_zero)
        return within + sum(float(lag.frequencies @ own) for lag, own in zip(self._all_lags, logs, strict=True))

    def loglike_terms(self, process: Any) -> list[pd.Series]:
        """Count each pair at its earlier step, for all the series together."""
        within = [engine.loglike_terms(process.margins[name])[0] for name, engine in self._within.items()]
        terms = np.sum(within, axis=0)
        for lag, own in zip(self._all_lags, self._cross_logs(process, _exact), strict=True):
            terms[lag.steps] += own[lag.places]
        return [pd.Series(terms, self.data.panel.times)]

    def surface(self, space: Space) -> Surface:
        return Surface(space, lambda process: self.loglike(process, _rounded), self.terms)

    def surface_for_errors(self, space: Space, position: Floats) -> Surface:
        """Return the surface with the log of each area at lag zero taken as linear around a position.

        The curvature that this leaves out has the mean zero, but near the corner it would swamp the rest.
        """

        def log_areas(position: Floats) -> Floats:
            process = space.at(position)
            return np.log([process.shared_areas(*names, np.zeros(1))[0] for names in process.pairs])

        centre = log_areas(position)
        slopes = central_differences(log_areas, position)

        def linear(process: JointProcess, names: tuple[str, str], area: float) -> float:
            pair = process.pairs.index(names)
            moved = centre[pair] + np.where(space.is_folded, 0.0, space.position(process) - position) @ slopes[:, pair]
            return math.exp(moved)

        return Surface(space, lambda process: self.loglike(process, linear), self.terms)

    def piece_scores(self, space: Space, position: Floats) -> list[Floats]:
        """Lay the pairs' gradients out by the step at which each pair starts."""
        margins: list[tuple[Any, Any]] = [(engine, _OfMargin(space, name)) for name, engine in self._within.items()]
        scores = np.sum([engine.piece_scores(margin, position)[0] for engine, margin in margins], axis=0)
        slopes = central_differences(lambda trial: self._cross_logs(space.at(trial), _exact), position)
        for lag, own in zip(self._all_lags, slopes, strict=True):
            scores[lag.steps] += own.T[lag.places]
        return [scores]
