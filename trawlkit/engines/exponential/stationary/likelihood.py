"""The exact likelihood of a stationary path: Shephard and Yang (2015), Corollary 1, eq. (6).

The jumps of the sizes ±m show the level C(m) - C(-m) of that pair at all times, but for its starting value (Section
2.2). Given those values the pairs are independent, and `count_window` filters each. The likelihood sums over the
starting levels that add up to the first value. A Skellam basis has one pair, and so one term.
"""

import itertools
import math
from typing import Any

import attrs
import numpy as np

from trawlkit.common import deadline
from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.compiled import CELLS_OF_A_CALL, CELLS_PER_CALL
from trawlkit.common.errors import LimitError, remedy
from trawlkit.common.parallel import Pool
from trawlkit.data.events import ARRIVAL, DEPARTURE, EventPath
from trawlkit.engines.exponential import initial_level_kernels
from trawlkit.engines.exponential.path_likelihood import PathLikelihood, Posterior, RunningFilter
from trawlkit.engines.exponential.recursion import EDGE_TOLERANCE, MAX_WIDTH, InitialLevels, Recursion, too_wide, wider
from trawlkit.engines.exponential.stationary import closed_forms, count_window
from trawlkit.engines.exponential.stationary.count_window import EDGE, INTEGRATED, RATIO, CountWindow, first_width
from trawlkit.engines.exponential.stationary.crowded import crowded_residuals
from trawlkit.engines.exponential.stationary.running_filter import MixtureFilter, OnePairFilter, too_many_terms
from trawlkit.engines.exponential.statistics import Dynamics, Statistics
from trawlkit.process import Process

#: The most cell updates that one evaluation may spend on starting levels beyond a few for each pair,
#: times the number of pairs, since a fit takes some evaluations for each.
MAX_SEARCH = 5_000_000_000
#: The largest size that is followed when a basis of both signs has no largest size.
MAX_TWO_SIDED = 1024
#: A basis is followed whole if it has no size beyond the first. Otherwise one of both signs starts with the second.
_FEW_SIZES = 64
_FIRST_TWO_SIDED = 16
#: Larger sizes are left out once so few of them outlast the path, and they add less than this to the log-likelihood.
_RARELY_LASTING = 1e-4
_NO_GAIN = 1e-11
_ROUNDING = 1e-14
#: So many starting levels of a pair are not counted as a search, and so many in all are too many.
_FEW_LEVELS = 16
_MOST_LEVELS = initial_level_kernels.MAX_TERMS // 100
#: The terms of a convolution that take as long as the update of a cell.
_TERMS_PER_CELL = 10
#: A starting level with less chance than this adds nothing to the causes of the jumps.
_NEGLIGIBLE = 1e-16
_SIGNS = np.array([1, -1])
_NO_CROSSINGS = np.zeros((0, 2), dtype=np.int64), np.zeros(1, dtype=np.int64)


@attrs.frozen(eq=False)
class _Levels:
    """The starting levels that were weighed. Level k of pair m has row ``slots[m] + k``."""

    loglike: float
    magnitudes: Ints
    means: Floats
    live: Ints
    slots: Ints
    firsts: Ints
    table: Floats
    chances: Floats
    #: The recursions that were run, by pair and level.
    windows: dict[tuple[int, int], CountWindow]


@attrs.define(eq=False)
class _LevelSearch:
    """A search for the starting levels that matter, under one set of rates."""

    phi: float
    #: By pair: its size, its two mean counts, and its place among the pairs that jump, or -1.
    magnitudes: Ints
    means: Floats
    seen: Ints
    recursive: list[int]
    tally: bool
    #: The recursions that have been run, by pair and level.
    rows: dict[tuple[int, int], tuple[Floats, CountWindow]]
    #: The cell updates that were spent beyond a few levels for each pair.
    work: int = 0


class StationaryLikelihood(PathLikelihood):
    """The likelihood of one stationary path."""

    def loglike(self, dynamics: Dynamics) -> float:
        levels = self._log_weights(dynamics, tally=False)
        return -math.inf if levels is None else levels.loglike

    def expect(self, dynamics: Dynamics, causes: Floats | None = None) -> tuple[float, Statistics | None]:
        levels = self._log_weights(dynamics, tally=True)
        if levels is None:
            return -math.inf, None
        if causes is not None:
            self._fill_causes(levels, causes)
        totals = np.add.reduceat(levels.table[:, INTEGRATED:] * levels.chances[:, None], levels.firsts)
        sizes = (levels.magnitudes[:, None] * _SIGNS).ravel()
        counts = totals[:, count_window.ARRIVALS - INTEGRATED :].ravel()
        statistics = Statistics(sizes, counts, 0.0, float(totals[:, 0].sum()), self.pairs.n_jumps, self.pairs.duration)
        return levels.loglike, statistics

    def _fill_causes(self, levels: _Levels, causes: Floats) -> None:
        causes[:] = 0.0
        for seen, pair in enumerate(np.searchsorted(levels.magnitudes, self.pairs.magnitudes).tolist()):
            rows = causes[self.pairs.offsets[seen] : self.pairs.offsets[seen + 1]]
            means = levels.means[pair]
            if not means.all():
                rows[:, ARRIVAL] = self.pairs.history(seen).sides == int(means[0] == 0)
                continue
            for level in range(levels.live[pair, 0], levels.live[pair, 1] + 1):
                if (chance := levels.chances[levels.slots[pair] + level]) > _NEGLIGIBLE:
                    for jumps, _, found in itertools.islice(levels.windows[pair, level].smooth(), 1, None):
                        rows[jumps, ARRIVAL] += chance * found[:, ARRIVAL]
        np.subtract(1, causes[:, ARRIVAL], out=causes[:, DEPARTURE])

    def posterior(self, dynamics: Dynamics) -> Posterior:
        levels = self._log_weights(dynamics, tally=False)
        assert levels is not None
        weights = []
        alternatives = []
        for pair, seen in enumerate(self.pairs.find(levels.magnitudes)):
            candidates = np.arange(levels.live[pair, 0], levels.live[pair, 1] + 1)
            options: list[tuple[float, Recursion]] = []
            for level in candidates:
                window = self._window(dynamics.phi, levels.magnitudes[pair], levels.means[pair], seen, level)
                window.log_weight(tally=False)
                options.append((levels.chances[levels.slots[pair] + level], window))
            weights.append(levels.table[levels.slots[pair] + candidates, RATIO])
            alternatives.append(options)
        target = self.pairs.first_value - int(levels.magnitudes @ levels.live[:, 0])
        return Posterior(InitialLevels(levels.magnitudes, weights, target), alternatives)

    def running_filter(self, dynamics: Dynamics, start: float, headroom: int, is_brief: bool = False) -> RunningFilter:
        if (lone := dynamics.only_pair) is not None:
            magnitude, rates = lone
            width = (self.hints.get(magnitude, first_width(*rates)) + 4) * headroom if rates.all() else 1
            return OnePairFilter(dynamics, self.pairs.first_value // magnitude, start, width)
        opening = StationaryLikelihood(EventPath([0.0], [self.pairs.first_value]))
        found = [opening._log_weights(dynamics, tally=False), self._log_weights(dynamics, tally=False)]
        largest = max(int(levels.magnitudes.max(initial=1)) for levels in found if levels is not None)
        magnitudes, means = dynamics.pairs_within(largest)
        spans = np.zeros((len(magnitudes), 2), dtype=np.int64)
        for number, levels in enumerate(found):
            assert levels is not None
            covered = spans[: len(levels.live)]
            covered[:, 0] = np.minimum(covered[:, 0], levels.live[:, 0]) if number else levels.live[:, 0]
            covered[:, 1] = np.maximum(covered[:, 1], levels.live[:, 1]) if number else levels.live[:, 1]
        widths = [self.hints.get(size, first_width(*rates)) for size, rates in zip(magnitudes, means, strict=True)]
        return MixtureFilter(dynamics, self.pairs.first_value, start, magnitudes, spans, np.array(widths), headroom)

    def quick_residuals(self, dynamics: Dynamics, path: EventPath) -> Floats | None:
        return crowded_residuals(dynamics, path)

    def anchor(self, request: tuple[Dynamics, Ints]) -> Floats:
        """Remember the likeliest starting levels of some pairs, and return the integrals of their levels."""
        dynamics, magnitudes = request
        levels = self._log_weights(dynamics, tally=False)
        assert levels is not None
        anchors = self.hints["anchors"] = dict.fromkeys(magnitudes.tolist(), 0)
        for magnitude, slot, (low, high) in zip(levels.magnitudes.tolist(), levels.slots, levels.live, strict=True):
            if magnitude in anchors:
                anchors[magnitude] = low + int(levels.chances[slot + low : slot + high + 1].argmax())
        moved = np.append(self.pairs.area, 0.0)[self.pairs.find(magnitudes)]
        return np.array(list(anchors.values())) * self.pairs.duration + moved

    def shifted_log_weights(self, request: tuple[float, Ints, Ints, Floats]) -> Floats:
        """Weigh pairs on their own, at given means and at given shifts from their `anchor` levels."""
        phi, magnitudes, shifts, means = request
        rows = []
        for magnitude, shift, rates, seen in zip(magnitudes, shifts, means, self.pairs.find(magnitudes), strict=True):
            level = self.hints["anchors"][magnitude] + shift
            rows.append(self._window(phi, magnitude, rates, seen, level).log_weight(True))
        return np.array(rows)

    def is_possible(self, dynamics: Dynamics) -> bool:
        if not super().is_possible(dynamics):
            return False
        magnitudes, means = dynamics.pairs_within(self._first_cut(dynamics))
        seen = self.pairs.find(magnitudes)
        if not closed_forms.level_bounds(magnitudes, means, seen, self.pairs.tally, self.pairs.first_value).is_possible:
            return False
        # Sizes of one sign may still fail to make up the first value, and weighing them is cheap.
        return dynamics.basis.is_two_sided or self.loglike(dynamics) > -math.inf

    def _first_cut(self, dynamics: Dynamics) -> int:
        if dynamics.basis.largest_size <= _FEW_SIZES:
            return _FEW_SIZES
        # With sizes of one sign, a larger event can neither be in the first value nor have come unseen.
        least = _FIRST_TWO_SIDED if dynamics.basis.is_two_sided else 1
        return max(abs(self.pairs.first_value), self.pairs.largest, least)

    def _log_weights(self, dynamics: Dynamics, tally: bool) -> _Levels | None:
        if (lone := dynamics.only_pair) is not None and lone[1].all() and self.pairs.n_jumps:
            return self._log_weights_of_one_pair(dynamics, *lone, tally)
        cut = self._first_cut(dynamics)
        rows: dict[tuple[int, int], tuple[Floats, CountWindow]] = {}
        levels = self._log_weights_within(dynamics, cut, tally, rows)
        while levels is not None and cut < dynamics.basis.largest_size and dynamics.basis.is_two_sided:
            # An omitted size matters only through events that are alive throughout. Go on until
            # those are rare and doubling the cut changes nothing.
            cut = 2 * cut
            before = levels.loglike
            levels = self._log_weights_within(dynamics, cut, tally, rows)
            assert levels is not None
            lasting = (dynamics.mean_alive - levels.means.sum()) * math.exp(-dynamics.phi * self.pairs.duration)
            if lasting < _RARELY_LASTING and levels.loglike - before <= _NO_GAIN + _ROUNDING * abs(before):
                break
            if cut >= max(MAX_TWO_SIDED, 4 * self._first_cut(dynamics)) and cut < dynamics.basis.largest_size:
                raise LimitError(
                    f"Sizes beyond ±{cut:,} of {dynamics.basis} still change the likelihood, and that is the "
                    "limit for a basis of both signs. Give the basis a finite size_range."
                )
        return levels

    def _log_weights_of_one_pair(
        self, dynamics: Dynamics, magnitude: int, means: Floats, tally: bool
    ) -> _Levels | None:
        """Weigh a basis of one pair, such as Skellam. The first value is its level, so nothing needs mixing."""
        level, remainder = divmod(self.pairs.first_value, magnitude)
        if remainder or self.pairs.magnitudes.tolist() != [magnitude]:
            return None
        window = self._window(dynamics.phi, magnitude, means, 0, level)
        row = window.log_weight(tally)
        self.hints[magnitude] = count_window.narrower(window.width, row[EDGE])
        loglike = row[RATIO] + dynamics.shared_loglike(self.pairs.n_jumps, self.pairs.duration)
        live = np.array([[level, level]])
        return _Levels(
            loglike=loglike,
            magnitudes=self.pairs.magnitudes,
            means=means[None],
            live=live,
            slots=-live[:, 0],
            firsts=np.zeros(1, dtype=np.int64),
            table=row[None],
            chances=np.ones(1),
            windows={(0, level): window},
        )

    def _log_weights_within(
        self, dynamics: Dynamics, cut: int, tally: bool, rows: dict[tuple[int, int], tuple[Floats, CountWindow]]
    ) -> _Levels | None:
        """Weigh more and more starting levels, until those at the ends do not matter.

        `rows` remembers the windows already run, by pair and level.
        """
        pairs = self.pairs
        magnitudes, means = dynamics.pairs_within(cut)
        seen = pairs.find(magnitudes)
        bounds, is_possible = closed_forms.level_bounds(magnitudes, means, seen, pairs.tally, pairs.first_value)
        if not is_possible or np.count_nonzero(seen >= 0) < len(pairs.magnitudes):
            return None
        # Only a pair that jumps and has both signs needs a recursion. The others have a closed form.
        recursive = np.flatnonzero((seen >= 0) & means.all(axis=1)).tolist()
        search = _LevelSearch(dynamics.phi, magnitudes, means, seen, recursive, tally, rows)
        live = self.hints.get(("live", cut))
        live = self._guess_levels(means, seen) if live is None or len(live) != len(seen) else live.copy()
        spans = initial_level_kernels.surround(live, bounds, 1)
        has_widened = True
        while has_widened:
            slots, table = self._weigh(search, spans)
            chances = np.empty(len(table))
            weights = table[:, RATIO].copy()
            mixed = initial_level_kernels.mix(magnitudes, slots, spans, weights, pairs.first_value, chances, live)
            if math.isnan(mixed):
                raise too_many_terms()
            firsts = slots + spans[:, 0]
            has_widened = initial_level_kernels.widen(spans, live, bounds)
        if mixed == -math.inf:
            return None

        self.hints["live", cut] = live
        for pair in recursive:
            edge = table[firsts[pair] : slots[pair] + spans[pair, 1] + 1, EDGE].max()
            self.hints[magnitudes[pair]] = count_window.narrower(self.hints[magnitudes[pair]], edge)
        loglike = mixed + dynamics.shared_loglike(pairs.n_jumps, pairs.duration) + self._known_boosts(means, seen)
        windows = {key: window for key, (_, window) in rows.items()}
        return _Levels(loglike, magnitudes, means, live, slots, firsts, table, chances, windows)

    def _weigh(self, search: _LevelSearch, spans: Ints) -> tuple[Ints, Floats]:
        """Return a row for each starting level in the spans, after the slots that lay them out."""
        pairs = self.pairs
        slots, length = initial_level_kernels.lay_out(spans)
        if length > _MOST_LEVELS:
            raise too_many_terms()
        table = np.empty((length, count_window.COLUMNS))
        if len(search.recursive) < len(search.magnitudes):
            crossings = pairs.crossings if len(search.recursive) < len(pairs.magnitudes) else _NO_CROSSINGS
            history = pairs.tally, pairs.area, *crossings
            if not closed_forms.simple_log_weights(
                search.means, search.seen, spans, history, search.phi, pairs.duration, table
            ):
                raise too_wide(MAX_WIDTH)
        for pair in search.recursive:
            low, high = spans[pair]
            for level in range(low, high + 1):
                if (pair, level) not in search.rows:
                    self._run_window(search, pair, level, is_far=high - low > _FEW_LEVELS)
                table[slots[pair] + level] = search.rows[pair, level][0]
        deadline.spend(CELLS_OF_A_CALL + length * (length + pairs.largest) / _TERMS_PER_CELL)
        return slots, table

    def _run_window(self, search: _LevelSearch, pair: int, level: int, is_far: bool) -> None:
        deadline.check()
        magnitude = search.magnitudes[pair]
        window = self._window(search.phi, magnitude, search.means[pair], search.seen[pair], level)
        search.rows[pair, level] = window.log_weight(search.tally), window
        self.hints[magnitude] = window.width
        if is_far:
            search.work += window.width * len(window.sides)
        if search.work * len(search.recursive) > MAX_SEARCH:
            raise self._too_uncertain()

    def _known_boosts(self, means: Floats, seen: Ints) -> float:
        """Return the log of any arrival curve at the jumps of the pairs with one sign, whose arrivals are known."""
        if not len(self.pairs.boosts):
            return 0.0
        total = 0.0
        for pair in np.flatnonzero((seen >= 0) & ~means.all(axis=1)).tolist():
            history = self.pairs.history(seen[pair])
            total += float(np.log(history.boosts[history.sides == int(means[pair, 0] == 0)]).sum())
        return total

    def _window(self, phi: float, magnitude: int, means: Floats, seen: int, level: int) -> CountWindow:
        mean_plus, mean_minus = means.tolist()
        width = first_width(mean_plus, mean_minus)
        if 1 < width <= MAX_WIDTH:
            width = self.hints.get(magnitude, width)
        return CountWindow(self.pairs.history(seen), phi, mean_plus, mean_minus, int(level), width)

    def _guess_levels(self, means: Floats, seen: Ints) -> Ints:
        """Start each pair where its average level would be its stationary mean."""
        guess = means[:, 0] - means[:, 1]
        if self.pairs.largest and self.pairs.duration:
            guess = guess - np.where(seen >= 0, self.pairs.area[seen], 0.0) / self.pairs.duration
        return np.repeat(np.rint(np.clip(guess, -1e15, 1e15)).astype(np.int64)[:, None], 2, axis=1)

    def _too_uncertain(self) -> LimitError:
        return LimitError(
            f"Finding how the first value splits among {len(self.pairs.magnitudes)} size pairs takes more than "
            f"{MAX_SEARCH // len(self.pairs.magnitudes):,} cell updates per evaluation, which is the limit. "
            "That happens when the jumps of each size wander instead of cancelling. "
            + remedy("Fit snapshots from {sample}, or use {prices} for a price.")
        )


# Short paths of unit jumps, weighed several to a call, so that threads seldom wait for the GIL.

# The jumps in a bundle, and the fewest paths that repay the compiling of one more kernel.
_JUMPS = 20_000
_FEWEST = 32


def bundled(process: Process, paths: list[StationaryLikelihood]) -> Pool | None:
    """Return a pool of bundles, if there are many short paths with unit jumps of both signs."""
    if len(paths) < _FEWEST or not process.is_stationary or process.activities:
        return None
    if not (process.basis.is_two_sided and process.basis.largest_size == 1):
        return None
    if any(path.pairs.largest != 1 or path.pairs.n_jumps > _JUMPS for path in paths):
        return None
    numbers = np.cumsum([path.pairs.n_jumps for path in paths]) // _JUMPS
    edges = [*np.unique(numbers, return_index=True)[1].tolist(), len(paths)]
    bundles = [Bundle(paths[first:stop]) for first, stop in itertools.pairwise(edges)]
    return Pool(bundles, [bundle.n_jumps for bundle in bundles])


class Bundle:
    """Consecutive paths, which answer as one `StationaryLikelihood` would for their sum."""

    def __init__(self, paths: list[StationaryLikelihood]) -> None:
        pairs = [path.pairs for path in paths]
        self._paths = paths
        self.n_jumps = sum(one.n_jumps for one in pairs)
        self._duration = math.fsum(one.duration for one in pairs)
        self._arrays = (
            np.concatenate([one.sides for one in pairs]),
            np.concatenate([one.gaps for one in pairs]),
            np.cumsum([0, *(one.n_jumps for one in pairs)]),
            np.array([one.first_value for one in pairs]),
            np.concatenate([one.last_spells for one in pairs]),
        )
        self.hints: dict[str, Any] = {}

    def loglike(self, dynamics: Dynamics) -> float:
        if (totals := self._weigh(dynamics, tally=False)) is None:
            return math.fsum(self._one_by_one("loglike", dynamics))
        return float(totals[RATIO])

    def expect(self, dynamics: Dynamics) -> tuple[float, Statistics | None]:
        if (totals := self._weigh(dynamics, tally=True)) is None:
            loglikes, parts = zip(*self._one_by_one("expect", dynamics), strict=True)
            return (-math.inf, None) if -math.inf in loglikes else (math.fsum(loglikes), Statistics.combine(parts))
        counts = totals[count_window.ARRIVALS :]
        integrated = float(totals[INTEGRATED])
        statistics = Statistics(_SIGNS, counts, 0.0, integrated, self.n_jumps, self._duration, len(self._paths))
        return float(totals[RATIO]), statistics

    def _weigh(self, dynamics: Dynamics, tally: bool) -> Floats | None:
        """Sum the paths' rows, in windows of one width. None means that a rate is zero, or the windows are too wide."""
        if (lone := dynamics.only_pair) is None or not lone[1].all():
            return None
        mean_plus, mean_minus = lone[1].tolist()
        rows = np.empty((len(self._paths), count_window.COLUMNS))
        width = self.hints.get("width", first_width(mean_plus, mean_minus))
        while max(width, first_width(mean_plus, mean_minus)) * (self.n_jumps + 1000) <= CELLS_PER_CALL:
            count_window.weigh_paths(self._arrays, (mean_plus, mean_minus, dynamics.phi), width, tally, rows)
            if (edge := rows[:, EDGE].max()) <= EDGE_TOLERANCE:
                self.hints["width"] = count_window.narrower(width, edge)
                totals = rows.sum(axis=0)
                # Each path has a stationary start, and `shared_loglike` counts one.
                elapsed = self._duration + (len(rows) - 1) / dynamics.phi
                totals[RATIO] += dynamics.shared_loglike(self.n_jumps, elapsed)
                return totals
            width = wider(width, edge)
        return None

    def _one_by_one(self, method: str, dynamics: Dynamics) -> list[Any]:
        answers = []
        for path in self._paths:
            path.hints = {}  # so that the answer does not depend on what this worker was asked before
            answers.append(getattr(path, method)(dynamics))
        return answers
