"""The engine for event paths under any trawl."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy.special import gammaln

from trawlkit.common.arrays import Floats, Ints, Seed, central_differences, log
from trawlkit.common.errors import DataError, ModelError
from trawlkit.common.newton import Surface
from trawlkit.common.parallel import run_all
from trawlkit.common.parameters import Space, given_names
from trawlkit.data.dataset import Dataset
from trawlkit.data.events import EventPath
from trawlkit.engines.events import EventEngine
from trawlkit.engines.exponential.paths import PathEngine
from trawlkit.engines.exponential.varying import VaryingPathEngine
from trawlkit.engines.feasibility import require_sizes
from trawlkit.engines.interface import Continues, Filters, Forecasts, Pieces, PieceScores, Terms
from trawlkit.engines.laws import Pmf
from trawlkit.engines.matching.chains import Chain, MatchingSmoother, WeightSlopes, log_ratio, moves_for
from trawlkit.engines.matching.kernels import FOR_GOOD, FROM_START, TO_END, Matching, Sweep, Weights, weigh
from trawlkit.engines.matching.particle_filter import ParticleFilter
from trawlkit.engines.matching.weights import FORBIDDEN, REMOTE, AgeGrid, EventParts, Layout, Weigher, require_density
from trawlkit.engines.methods import Method
from trawlkit.engines.monte_carlo import CHAINS, Draws, Loglike, MonteCarlo, draws_from
from trawlkit.process import Process
from trawlkit.trawls.families import ExpTrawl

# The engine for event paths whose lifetimes are known, such as those from interval rows.


def trawl_starts(process: Process, layout: Layout, mean: float, loglike: Callable[[Process], float]) -> list[Process]:
    """Fill in the trawl for lifetimes with about this mean. A mixture gets several starts, as it has several maxima."""
    gaps = np.diff(Weigher(layout, attrs.evolve(process, trawl=ExpTrawl(1.0))).times)
    starts = []
    for shortest in np.quantile(np.append(gaps[gaps > 0], mean), [0.35, 0.15, 0.6]):
        trials = [attrs.evolve(process, trawl=trawl) for trawl in process.trawl.spanning(min(shortest, mean / 5), mean)]
        surface = Surface(Space(trials[0]), loglike, 0.0)
        starts.append(trials[np.argmax([surface.value(surface.space.position(trial)) for trial in trials])])
    return [start for number, start in enumerate(starts) if start not in starts[:number]]


class LifetimesEngine(EventEngine, Pieces, Terms):
    """The likelihood of the events themselves. Those that are alive at either end of the window are censored there."""

    computes = "lifetimes"
    accuracy = "exact"
    methods = (Method("complete", "many maxima"),)

    def __init__(
        self, process: Process, data: Dataset, initial: str = "stationary", lags: int | None = None, rng: Seed = None
    ) -> None:
        super().__init__(process, data, initial)
        if self.is_conditional:
            raise ModelError(
                f"Under {process.name} the complete-data likelihood includes the first events. Leave initial out."
            )
        if any(path.truth is None or path.truth.births is None for path in data):
            raise DataError(
                f"The complete-data likelihood of {process.name} needs to know which arrival belongs to each "
                "departure, and this path does not say. Leave the method out, or build the path from interval rows."
            )
        self._layout = layout = Layout(process, data)
        partners = layout.matching([path.truth for path in data]).partners
        self._parts = EventParts(partners)
        self._lasting = []
        self._rivals: list[Process] = []
        for number, path in enumerate(data):
            left = -path.jumps[partners[layout.jumps_of(number)] == FROM_START]
            places = np.searchsorted(path.truth.sizes, left)
            counts = path.truth.initial - np.bincount(places, minlength=len(path.truth.sizes))
            self._lasting.append((path.truth.sizes[counts > 0], counts[counts > 0]))

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        return None

    def start(self, process: Process) -> Process:
        """Count the arrivals, and set the trawl by the mean of the lifetimes that are seen whole."""
        known = given_names(process)
        process = process.with_activities(lambda activity: activity.started(self.data))
        layout = self._layout
        parts = self._parts
        arrived = np.concatenate([parts.born, parts.alone[TO_END], parts.alone[FOR_GOOD]])
        seen = np.append(layout.sizes[arrived], -layout.sizes[parts.alone[FROM_START]])
        sizes, counts = np.unique(seen, return_counts=True)
        share = {"b": (len(parts.alone[FOR_GOOD]) + 0.5) / (len(arrived) + 1)} if "b" not in known else {}
        basis = process.basis.maximise(sizes, counts.astype(float), self.data.duration, known)
        process = process._replace(basis.params | share)
        times = Weigher(layout, attrs.evolve(process, trawl=ExpTrawl(1.0))).times
        mean = float(np.mean(times[parts.gone] - times[parts.born])) if len(parts.born) else 0.0
        process, *self._rivals = trawl_starts(process, layout, mean or self.data.duration, self.loglike)
        require_density(process.trawl, self.data.duration)
        return process

    def rival_starts(self, process: Process, fixed: Collection[str]) -> Iterator[Process]:
        while self._rivals:
            yield self._rivals.pop()

    def _terms(self, process: Process) -> tuple[Floats, Floats]:
        """Return the log-likelihood by jump, and what is left of it by path."""
        weigher = Weigher(self._layout, process)
        terms = weigher.by_jump.copy()
        by_path = weigher.by_path.copy()
        for jumps, weights in self._parts.terms(weigher):
            possible = np.where(weights > REMOTE / 2, weights, -np.inf)
            terms[jumps] += possible if not process.trawl.memoryless else weights
        for number, (sizes, counts) in enumerate(self._lasting):
            if len(sizes):
                area = weigher.log_areas(np.array([number]), weigher.ends[number : number + 1])[0]
                rates = log((1 - process.permanent_share) * process.basis.checked_rates(sizes))
                by_path[number] += counts @ (rates + (area if area > REMOTE else -math.inf)) - gammaln(counts + 1).sum()
        return np.where(terms > FORBIDDEN / 2, terms, -np.inf), by_path

    def loglike(self, process: Process) -> float:
        return float(sum(terms.sum() for terms in self._terms(process)))

    def explain_impossible(self, process: Process) -> DataError:
        terms = self._terms(process)[0]
        if terms.min(initial=0) > -math.inf:
            return DataError(
                f"Some events outlast the whole window, which is impossible under {process}. Use longer lifetimes."
            )
        number = int(self._layout.paths[terms.argmin()])
        where = self.data.where(number, int(terms.argmin() - self._layout.offsets[number]) + 1)
        return DataError(
            f"The size or the lifetime of the event in {where} is impossible under {process}. Use other starting "
            "values, or another model."
        )

    def loglike_terms(self, process: Process) -> list[pd.Series]:
        """What belongs to no jump, such as the chance of no other arrivals, is counted at the first row."""
        terms, by_path = self._terms(process)
        by_row = [np.append(rest, terms[self._layout.jumps_of(number)]) for number, rest in enumerate(by_path)]
        return [pd.Series(own, path.index) for own, path in zip(by_row, self.data, strict=True)]

    def pieces(self, process: Process) -> list[Floats]:
        terms, by_path = self._terms(process)
        found = []
        for number, path in enumerate(self.data):
            own = np.append(terms[self._layout.jumps_of(number)], by_path[number])
            found.append(np.add.reduceat(own, self.block_rows(path)))
        return found


#: Each sweep costs as much as moving so many more jumps.
_OVERHEAD = 200
#: The most moves and the most sweeps of a chain in one round, and how many scores of its draws are kept.
_MOST_MOVES = 250_000_000
_MOST_SWEEPS = 200_000
_MOST_DRAWS = 2000
#: The most moves in one round of annealing: by default, and when a precision is asked for.
_USUAL_MOVES = 4e8
_PRECISE_MOVES = 5e9
#: The same for a quick estimate, which then takes about two seconds.
_QUICK_MOVES = 3e7
#: The sweeps that take a chain from an exponential draw to near its own law.
_FIRST_SWEEPS = 50
#: Rounds of more sweeps than this keep draws that lie further apart.
_SHORT_ROUND = 200
_FEWEST_DRAWS = 8
_SWEEPS_BEFORE_ANNEALING = 200
#: A chain that holds a lifetime which the trawl rules out gets these further sweeps to leave it.
_RESCUE_SWEEPS = (100, 1000, 10_000)
#: The error of the log-likelihood that is aimed for by default is this, and so much for each √nobs.
_BASE_ERROR = 0.1
_ERROR_PER_ROOT = 0.02
#: With more jumps than this, a few long runs of annealing beat many short ones.
_MANY_JUMPS = 2000
#: With more jumps than this, two chains' draws are enough to show the curvature of the complete-data likelihood.
_VERY_MANY_JUMPS = 10_000
#: A block of jumps is so many times as long as this quantile of the events, within limits on its length and number.
_BLOCK_LENGTHS = 4
_BLOCK_QUANTILE = 0.995
_SHORTEST_BLOCK = 40
_MOST_BLOCKS = 200
#: The sweeps behind the scores of a sandwich.
_SANDWICH_EFFORT = 600
#: The smoother makes so many moves with each chain, within limits on the sweeps.
_SMOOTHING_MOVES = 30_000_000
_SMOOTHING_SWEEPS = (200, 10_000)
#: Each of its four batches keeps the partners of so many jumps, within limits on the draws.
_KEPT_JUMPS = 1_000_000
_KEPT_BATCH = (5, 250)


class MatchingEngine(EventEngine, MonteCarlo, PieceScores, Filters, Forecasts, Continues):
    """The likelihood of event paths, as a sum over the matchings of their jumps."""

    are_residuals_exponential = True

    def __init__(
        self, process: Process, data: Dataset, initial: str = "stationary", lags: int | None = None, rng: Seed = None
    ) -> None:
        super().__init__(process, data, initial, None, rng)
        self.layout = Layout(process, data)
        self._chains: list[Chain] = []
        self._rivals: list[Process] = []

    @classmethod
    def refusal(cls, process: Process) -> str | None:
        return None

    @property
    def most_effort(self) -> int:
        return min(self._sweeps_in(_MOST_MOVES), _MOST_SWEEPS) + 64

    def _sweeps_in(self, moves: int) -> int:
        return moves // (self.data.nobs + _OVERHEAD)

    # The exponential model, which is exact

    def pilot(self, process: Process) -> Process:
        return attrs.evolve(process, trawl=ExpTrawl())

    def start(self, process: Process) -> Process:
        process._require_values()
        return process

    def start_from(self, process: Process, pilot: Process) -> Process:
        """Take all but the trawl from the exponential fit, and a trawl that suits the lifetimes drawn under it."""
        surrogate = self._surrogate(self._exact(pilot).draw(2))
        with_own_trawl = attrs.evolve(pilot, trawl=process.trawl)
        first, *self._rivals = trawl_starts(with_own_trawl, self.layout, pilot.trawl.area(), surrogate)
        return first

    def rival_starts(self, process: Process, fixed: Collection[str]) -> Iterator[Process]:
        return iter(self._rivals)

    def _exact(self, process: Process) -> _Exact:
        base = attrs.evolve(process, trawl=ExpTrawl(1 / process.trawl.area()))
        return _Exact(base, (VaryingPathEngine if base.activities else PathEngine)(base, self.data), self)

    def explain_impossible(self, process: Process) -> DataError:
        if (exact := self._exact(process)).loglike == -math.inf:
            return exact.engine.explain_impossible(exact.process)
        return DataError(
            f"No way was found to pair the jumps with lifetimes that {process.trawl} allows, so the path seems "
            "impossible under it. Use a trawl, or starting values, with a wider range of lifetimes."
        )

    # The chains

    def _on_chains(self, method: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Call a method of every chain, and return what else it answers."""
        answers = run_all(method, [(chain, *arguments) for chain in self._chains], self.n_jobs, False, "", "threads")
        self._chains = [answer if isinstance(answer, Chain) else answer[0] for answer in answers]
        self.tick()
        return answers

    def _settle(self, process: Process, weights: Weights, moves: Sweep, sweeps: int) -> bool:
        """Run the chains, from exact exponential draws at first. Tell whether the data are possible."""
        if not self._chains:
            require_density(process.trawl, self.data.duration)
            if (exact := self._exact(process)).loglike == -math.inf:
                return False
            self._chains = [Chain(self.layout.index, matching, self.rng) for matching in exact.draw(CHAINS)]
        for more in (sweeps, *_RESCUE_SWEEPS[:-1], min(_RESCUE_SWEEPS[-1], self.most_effort)):
            self._on_chains(Chain.run, weights, moves, more)
            if all(_is_possible(weights, chain.matching) for chain in self._chains):
                return True
        return False

    def _surrogate(self, matchings: list[Matching]) -> Callable[[Process], float]:
        parts = [EventParts(matching.partners) for matching in matchings]
        totals = np.array([matching.totals for matching in matchings])
        distinct, columns = np.unique(totals, return_inverse=True)

        def surrogate(process: Process) -> float:
            weigher = Weigher(self.layout, process)
            lasting = weigher.lasting(distinct)[np.arange(totals.shape[1]), columns.reshape(totals.shape)].sum()
            weight = sum(weights.sum() for part in parts for _, weights in part.terms(weigher)) + lasting
            return float(weight / len(parts) + weigher.by_jump.sum() + weigher.shared(self.is_conditional).sum())

        return surrogate

    def _scores(
        self, process: Process, space: Space, effort: int, blocks: Ints | None = None
    ) -> tuple[list[Floats], Weights, Sweep]:
        """Return each chain's complete-data scores by draw and block, with the weights and the moves used."""
        weigher = Weigher(self.layout, process)
        grid = AgeGrid(weigher)
        moves = moves_for(weigher)
        weights = grid.weights(weigher)
        if not self._settle(process, weights, moves, 0 if self._chains else _FIRST_SWEEPS):
            raise self.explain_impossible(process)
        slopes, shared_slopes = self._slopes(process, space, grid)

        # A path's own term goes into the block of its first jump.
        blocks = self._blocks() if blocks is None else blocks
        first_blocks = np.append(blocks, blocks.max(initial=0))[self.layout.offsets[:-1]]
        blocks = np.append(blocks, first_blocks)
        sweeps = max(math.ceil(effort / _MOST_DRAWS), 4 if effort > _SHORT_ROUND else 2)
        draws = max(effort // sweeps, _FEWEST_DRAWS)
        answers = self._on_chains(Chain.scores, weights, slopes, moves, blocks, draws, sweeps)
        shared = np.column_stack([np.bincount(blocks, column) for column in shared_slopes])
        return [found + shared for _, found in answers], weights, moves

    def _slopes(self, process: Process, space: Space, grid: AgeGrid) -> tuple[WeightSlopes, Floats]:
        """Return the derivatives by position of the weights, and of the terms that all matchings share."""

        def terms(position: Floats) -> tuple[Floats, ...]:
            weigher = Weigher(self.layout, space.at(position))
            weights = grid.weights(weigher)
            shared = np.append(weigher.by_jump, weigher.shared(self.is_conditional))
            return *(getattr(weights, name) for name in WeightSlopes._fields), shared

        *of_weights, of_shared = central_differences(terms, space.position(process))
        slopes = WeightSlopes(*(np.ascontiguousarray(np.moveaxis(field, 0, -1)) for field in of_weights))
        if process.clock is None:
            slopes = slopes._replace(times=slopes.times[:0])
        return slopes, of_shared

    def _blocks(self) -> Ints:
        """Cut the jumps into blocks that are several times as long as nearly all the events."""
        partners = self._chains[0].matching.partners
        count = self.data.nobs
        spans = partners - np.arange(count)
        nearly_longest = np.quantile(np.append(spans[spans > 0], 1), _BLOCK_QUANTILE)
        length = max(_BLOCK_LENGTHS * nearly_longest, _SHORTEST_BLOCK, count / _MOST_BLOCKS)
        return (np.arange(count) / length).astype(np.int64)

    def sample(self, process: Process, space: Space, effort: int) -> Draws:
        scores, weights, moves = self._scores(process, space, effort)
        # The curvature of the surrogate varies little between draws, unless there are few jumps.
        count = int(np.clip(effort * 10 // (self.data.nobs + 100), 1, 10))
        kept = self._on_chains(Chain.keep, weights, moves, 1 + effort // 100, count)
        if self.data.nobs >= _VERY_MANY_JUMPS:
            kept = kept[:2]
        matchings = [Matching(*pair) for _, partners, totals in kept for pair in zip(partners, totals, strict=True)]
        return draws_from(scores, self._surrogate(matchings))

    @property
    def _usual_precision(self) -> float:
        return _BASE_ERROR + _ERROR_PER_ROOT * math.sqrt(self.data.nobs)

    def loglike(self, process: Process) -> Loglike:
        target = self.precision or self._usual_precision
        found = self._anneal(process, target, _PRECISE_MOVES if self.precision else _USUAL_MOVES)
        return Loglike(found, found.error, self.shortfall(found.error, target))

    def quick_loglike(self, process: Process, effort: int = 1) -> Loglike:
        return self._anneal(process, self._usual_precision, effort * _QUICK_MOVES)

    def _anneal(self, process: Process, target: float, most_moves: float) -> Loglike:
        weigher = Weigher(self.layout, process)
        exact = self._exact(process)
        grid = AgeGrid(weigher)
        moves = moves_for(weigher)
        weights = grid.weights(weigher)
        base = Weigher(self.layout, exact.process)
        if not self._settle(process, weights, moves, _SWEEPS_BEFORE_ANNEALING):
            return Loglike(-math.inf)
        chains = self._chains[:2] if self.data.nobs > _MANY_JUMPS else self._chains[:]
        ratio, error = log_ratio(grid.weights(base), weights, moves, exact.draw, chains, target, most_moves, self)
        shared = float(weigher.shared(self.is_conditional).sum() - base.by_path.sum())
        return Loglike(exact.loglike + ratio + shared, error)

    def piece_scores(self, space: Space, position: Floats) -> list[Floats]:
        """Return the mean complete-data score of each block of jumps."""
        counts = [len(self.block_rows(path)) * (path.n_jumps > 0) for path in self.data]
        starts = zip(self.layout.offsets[:-1], self.data, strict=True)
        firsts = np.concatenate([first + self.block_rows(path)[: path.n_jumps] for first, path in starts])
        blocks = np.searchsorted(firsts, np.arange(self.data.nobs), side="right") - 1
        scores = self._scores(space.at(position), space, min(_SANDWICH_EFFORT, self.most_effort), blocks)[0]
        return np.split(np.mean(scores, axis=(0, 1)), np.cumsum(counts)[:-1])

    # The hidden events

    def smooth(self, process: Process) -> list[MatchingSmoother]:
        require_sizes(process, self.data)
        weigher = Weigher(self.layout, process)
        weights = AgeGrid(weigher).weights(weigher)
        moves = moves_for(weigher)
        sweeps = int(np.clip(self._sweeps_in(_SMOOTHING_MOVES), *_SMOOTHING_SWEEPS))
        if not self._settle(process, weights, moves, sweeps // 2):
            raise self.explain_impossible(process)
        count = 4 * int(np.clip(self._sweeps_in(_KEPT_JUMPS), *_KEPT_BATCH))
        kept = self._on_chains(Chain.keep, weights, moves, max(sweeps // count, 1), count)
        _, partners, totals = zip(*kept, strict=True)
        parts = np.concatenate(partners), np.concatenate(totals)
        return [
            MatchingSmoother(weigher, number, *parts, self._alone(process, path), self.rng)
            for number, path in enumerate(self.data)
        ]

    def _alone(self, process: Process, path: EventPath) -> Callable[[float | None], MatchingEngine]:
        """Return a function that gives the engine for one of the paths, up to some time."""

        def engine(end: float | None) -> MatchingEngine:
            rows = slice(None if end is None else int(path.rows_at(np.array([end]))[0]) + 1)
            closing = path.end if end is None else end
            times = path.times[rows]
            part = EventPath.assemble(times=times, values=path.values[rows], end=closing, timebase=path.timebase)
            return MatchingEngine(process, Dataset((part,), False), rng=self.rng)

        return engine

    def filter(self, process: Process) -> list[ParticleFilter]:
        require_sizes(process, self.data)
        require_density(process.trawl, self.data.duration)
        if self._exact(process).loglike == -math.inf:
            raise self.explain_impossible(process)
        weigher = Weigher(self.layout, process)
        return [
            ParticleFilter(weigher, number, self._alone(process, path), self.rng)
            for number, path in enumerate(self.data)
        ]

    def residuals(self, process: Process) -> list[pd.Series]:
        return [pd.Series(states.residuals(), states.data.index[1:], name="resid") for states in self.filter(process)]

    def predict(self, process: Process, horizons: list[float]) -> list[Pmf]:
        """At the end of the data the smoother is the filter, and it cannot collapse."""
        return self.smooth(process)[-1].predict(horizons)

    def continuations(self, process: Process, duration: float, count: int, rng: np.random.Generator) -> list[EventPath]:
        states = self.smooth(process)[-1]
        return list(states.continuations(duration, states.choose(count, rng), rng))


def _is_possible(weights: Weights, matching: Matching) -> bool:
    """Tell whether no part of a matching, and no total of lasting events, has the weight of something ruled out."""
    held = np.empty(len(weights.times))
    total = weigh(weights, matching, held)
    return bool(total > REMOTE / 2 - 100 * len(held) and held.min(initial=0) > REMOTE / 100)


class _Exact:
    """The exponential process with the same mean lifetime as another: its likelihood, and exact draws of matchings."""

    def __init__(self, process: Process, engine: PathEngine, owner: MatchingEngine) -> None:
        self.process = process
        self.engine = engine
        self.loglike = engine.loglike(process)
        self._owner = owner

    def draw(self, count: int) -> list[Matching]:
        """Draw the causes of the jumps, and then which of the live events leaves at each departure."""
        rng = self._owner.rng
        layout = self._owner.layout
        by_path = [
            [events.paired(states.data.jumps, rng) for events in states.draw(count, rng)]
            for states in self.engine.smooth(self.process)
        ]
        return [layout.matching(events) for events in zip(*by_path, strict=True)]
