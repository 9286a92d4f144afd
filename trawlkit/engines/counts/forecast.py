"""Forecasts from the filter's state: after the last row of each series, or rolling along its rows.

As long as no unseen count moves a rate, a later value is what survives of the latest plus independent newcomers. Its
law is then in closed form, or a mixture of such laws over the nodes of what varies. That holds at any horizon without a
rate that follows the counts, and always for one step. Under a hidden rate it holds only if lifetimes are short. Other
laws, and those of sums, are simulated. Their means still follow a recursion if the rates are linear.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from trawlkit.activity.kernels import VARIANCE
from trawlkit.activity.rates import concentration
from trawlkit.activity.stateful import Counts, as_network, compiled, is_hidden, observed_rates_in, slots
from trawlkit.bases.compound import MAX_TABLE
from trawlkit.common import deadline
from trawlkit.common.arrays import Array, Bools, Floats, Ints, new_seed
from trawlkit.common.errors import DataWarning, LimitError, warn
from trawlkit.common.parallel import run_all
from trawlkit.data.panels.future import Ahead
from trawlkit.engines.counts import forecast_kernels, future_kernels
from trawlkit.engines.counts.effects import FORECAST_ORDERS, posterior
from trawlkit.engines.counts.filter import MEAN, SHOCK_VARIANCE, UNSEEN_AREA
from trawlkit.engines.counts.forecast_kernels import EXPECTED, KEPT_VARIANCE, TOTAL, Ingredients, Origins
from trawlkit.engines.counts.future_kernels import Draws, Workspace
from trawlkit.engines.counts.hidden import filter as hidden_filter
from trawlkit.engines.counts.hidden.passes import NO_ROWS
from trawlkit.engines.counts.hidden.paths import Beliefs, Future, gamma_table
from trawlkit.engines.counts.inputs import Batch, Family, sizes_of, survival_over
from trawlkit.engines.counts.likelihood import Chunk, Walk
from trawlkit.engines.counts.split import scratch_for
from trawlkit.engines.laws import Answer, Laws, Pmf, Question
from trawlkit.process import Process
from trawlkit.simulation.steps import MAX_VALUES, largest_drawn_size

#: Forecasts are made from so many origins at a time, or from fewer if they would have more than so many values.
_SERIES_OF_A_GROUP = 128
_ORIGINS_OF_A_BLOCK = 4096
_VALUES_OF_A_GROUP = 2_000_000
#: The futures from each origin of a rolling forecast, where its law must be simulated.
ROLLING_DRAWS = 1000
#: A law is convolved value by value if that takes no more products than this, which is under a second. For residuals,
#: of which there are many, it is a millisecond.
MOST_PRODUCTS = 2e9
FEW_PRODUCTS = 4e6
#: Ranking models takes thousands of laws, so each gets still fewer.
_ROUGH_PRODUCTS = 2e5
#: The longest table of a law in closed form, which takes 270 MB.
_LONGEST_TABLE = 2**25
#: A table of one law leaves out less than this.
_ROUNDING = 1e-13
#: Arrivals are followed until this share of their area is left.
_FADED = 1e-18
#: Under a hidden rate the newcomers of several steps are given one gamma factor, with their variance. That is close
#: enough if the last few steps bring nearly all of them, as they do up to this correlation of the trawl over a step.
_SHORT_LIVED = 0.5
_Pair = tuple[Floats, Floats]


class _Hidden(NamedTuple):
    """The hidden factors ahead of some origins. The first four are as in `Origins`, but by node first."""

    means: Floats
    variances: Floats
    correlations: Floats
    on_shocks: Floats
    #: What draws their paths, with a belief for each node and origin, if they are to be drawn.
    future: Future | None = None

    @classmethod
    def none(cls, nodes: int, count: int) -> "_Hidden":
        zeros = np.zeros((nodes, count, 1))
        return cls(zeros + 1, zeros, zeros, np.ones((nodes, count)))


class _Start(NamedTuple):
    """Some origins, and what draws their hidden factors."""

    origins: Origins
    future: Future | None


class _Seeds(NamedTuple):
    """The randomness of one group of series, and that of what they share with the other groups."""

    own: np.random.Generator
    shared: int


def has_known_laws(process: Process, step: float) -> bool:
    """Tell whether the laws beyond one step need no simulation."""
    if any(rate.state_size for rate in observed_rates_in(process.arrivals)):
        return False
    return not is_hidden(process.arrivals) or float(process.trawl.acf(step)) <= _SHORT_LIVED


def _states_after(walk: Walk, rows: Ints) -> Floats:
    """Return the states after some rows, without the hidden factor's share of their shock, which a forecast renews."""
    states = walk.after(rows)
    if walk.trace:
        variances = walk.trace.table[hidden_filter.USED_VARIANCE, rows]
        states[:, SHOCK_VARIANCE, 0] = np.maximum(states[:, SHOCK_VARIANCE, 0] - variances, 0.0) / (1 + variances)
    return states


class Forecaster:
    """A batch under one process, up to so many steps after each series."""

    def __init__(self, process: Process, batch: Batch, horizon: int, is_conditional: bool, largest: float = 0) -> None:
        """`largest` is of the outcomes that are to be scored."""
        self._process = process
        self._batch = batch
        self._is_conditional = is_conditional
        self._family = Family(process, batch, horizon)
        self._inputs = self._family.inputs(process)
        self._largest = max(batch.largest, int(largest))
        #: The value at which a future counts as having run away.
        self._ceiling = max(MAX_TABLE, 10 * self._largest)
        self._network = as_network(batch.weights)
        #: Whether the laws beyond one step are in closed form.
        self._has_known_laws = has_known_laws(process, batch.step)
        observed = self._inputs.observed
        #: Whether no unseen count moves the mean of a later rate; and whether at least the means follow a recursion.
        self._has_known_means = not any(rate.state_size for rate in observed)
        self._is_linear = self._inputs.hidden is None and all(rate.is_linear for rate in observed)

        self._nodes = self._family.steps.nodes(process.arrivals)
        self._sizes = self._inputs.sizes
        if len(self._sizes.sizes):
            self._sizes = sizes_of(process, max(largest_drawn_size(process.basis), self._largest))

    def _model(self, ages: int) -> Ingredients:
        """Follow each step's arrivals for so many ages. This holds addresses, so each worker makes its own."""
        weights = self._family.steps.weights(self._process.trawl, ages)
        last = np.flatnonzero(weights.sum(axis=1) > _FADED * weights[0].sum()).max(initial=0)
        parts = self._inputs.parts()._replace(sizes=self._sizes)
        observed = compiled(self._inputs.observed)
        gammas = np.zeros((0, 0)) if self._inputs.hidden is None else gamma_table()
        return Ingredients(
            parts, self._inputs.events.overdispersion, observed, self._nodes, weights[: last + 1], gammas
        )

    # Origins

    def _rates_after(self, chunk: Chunk) -> tuple[Floats, Floats]:
        """Return the states of the observed rates after each row, and what they predict for the step after it."""
        counts = chunk.counts()
        offsets = counts.offsets + np.arange(len(counts.offsets))
        rows = counts.rows + len(chunk.positions)
        padded = Counts(np.insert(counts.values, counts.offsets[1:], np.nan), offsets, rows, counts.network)
        terms = np.broadcast_to(padded.terms(self._inputs.observed), (3, rows)).T
        return counts.states(self._inputs.observed), np.delete(terms, offsets[: len(chunk.positions)], axis=0)

    def _start(
        self, probs: Floats, factors: Floats, states: Floats, hidden: _Hidden, rates: _Pair, steps: Ints, ahead: _Pair
    ) -> _Start:
        """Put together what has a first axis for the nodes, and what has one for the origins."""
        levels, dispersions = np.moveaxis(factors, -1, 0)
        of_hidden = hidden.means, hidden.variances, hidden.correlations, hidden.on_shocks * dispersions
        by_node = probs, levels, dispersions, states, *of_hidden
        of_observed = rates[0].reshape(-1, rates[0].shape[2]), rates[1]
        fields: tuple[Array, ...] = *[field.swapaxes(0, 1) for field in by_node], *of_observed, steps, *ahead
        return _Start(Origins(*[np.array(field, order="C") for field in fields]), hidden.future)

    def _hidden_ahead(self, by_node: list[Beliefs], steps: Ints, covariates: Floats) -> _Hidden:
        """Follow the beliefs at some origins over some steps of the grid, at which a panel has these covariates."""
        state = by_node[0].hidden
        regressors = self._family.regressors
        by_step = regressors[steps.clip(max=len(regressors) - 1)] if regressors.size else np.zeros(0)
        centres = 0.0 if self._inputs.covariates is None else self._inputs.covariates.centres
        design = np.concatenate([state.design(by_step, covariates - centres)] * len(by_node))
        own, shared = (np.concatenate([getattr(one, part) for one in by_node]) for part in ("own", "shared"))
        future = Future(Beliefs(state, own, shared), design)
        shape = len(by_node), *steps.shape
        means, variances, correlations = (
            one.reshape(shape) for one in (future.means, future.variances, future.correlations)
        )
        return _Hidden(means, variances, correlations, future.on_shocks.reshape(shape[:2]), future)

    def _at_ends(self, positions: Ints, ahead: Ahead) -> _Start:
        """Return the origins after the last rows of some series."""
        chunk = Chunk(self._family, positions, self._is_conditional)
        evaluation = chunk.under(self._inputs)
        ends = chunk.offsets[1:] - 1
        nodes = evaluation.nodes(FORECAST_ORDERS)
        states = []
        loglikes = []
        beliefs = []
        for points in nodes.points:
            walk = evaluation.walk(points, ends)
            states.append(_states_after(walk, ends))
            loglikes.append(evaluation.by_series(walk.finish()))
            beliefs += [evaluation.beliefs(walk.trace, ends)] if walk.trace else []
        probs = posterior(nodes, np.array(loglikes))[1] if evaluation.dimensions else np.ones((1, len(ends)))

        rate_states, terms = self._rates_after(chunk)
        later = self._batch.lengths[positions, None] + np.arange(ahead.exposure.shape[1])
        hidden = _Hidden.none(*probs.shape)
        if beliefs:
            hidden = self._hidden_ahead(beliefs, self._batch.starts[positions, None] + later, ahead.covariates)
        covariates = self._inputs.covariates
        effects = np.exp(covariates.log_effects(ahead.covariates)) if covariates else np.ones(later.shape)
        steps = self._family.steps.steps_of(positions[:, None], later)
        factors = evaluation.factors(nodes.points)
        rates = rate_states[ends], terms[ends]
        return self._start(probs, factors, np.array(states), hidden, rates, steps, (effects, ahead.exposure))

    def _along(self, chunk: Chunk, blocks: list[Ints], lag: int, uniforms: Floats | None) -> Iterator[_Start]:
        """Yield the origins after blocks of rows. What varies is held at the `typical_points`."""
        evaluation = chunk.under(self._inputs)
        points = evaluation.typical_points(uniforms)
        kept = np.concatenate(blocks) if lag > 1 else NO_ROWS
        walk = evaluation.walk(points, kept)
        states, terms = self._rates_after(chunk)
        effects = np.broadcast_to(chunk.effects_of_covariates(self._inputs), len(chunk.values))
        exposure = np.ones(len(chunk.values)) if chunk.exposure is None else chunk.exposure
        for rows in blocks:
            series = np.searchsorted(chunk.offsets, rows, side="right") - 1
            later = rows[:, None] + np.arange(1, lag + 1)
            steps = self._family.steps.steps_of(chunk.positions[series, None], later - chunk.offsets[series, None])
            hidden = _Hidden.none(1, len(rows))
            if walk.trace and lag == 1:  # which the filter has predicted already
                table = walk.trace.table[:, None, later]
                on_shocks = table[hidden_filter.ON_OTHER_SHOCKS, ..., 0]
                means, variances = table[[hidden_filter.PREDICTED_FACTOR, hidden_filter.PREDICTED_VARIANCE]]
                hidden = hidden._replace(means=means, variances=variances, on_shocks=on_shocks)
            elif walk.trace:  # of one series, which has no coefficients of its own
                trace = walk.trace._replace(beliefs=walk.trace.beliefs[np.searchsorted(kept, rows)])
                hidden = self._hidden_ahead([evaluation.beliefs(trace, rows)], later, np.zeros((*later.shape, 0)))
            factors = evaluation.factors(points[None, series])
            rates = states[rows], terms[rows]
            ahead = (effects[later], exposure[later])
            probs = np.ones((1, len(rows)))
            yield self._start(probs, factors, _states_after(walk, rows)[None], hidden, rates, steps, ahead)

    # From any origins

    def _predictions(self, origins: Origins, model: Ingredients, steps: Ints, lengths: Floats | None = None) -> Floats:
        """`steps` has a row for each origin. They take their own time, unless other `lengths` are given."""
        lags, columns = np.unique(steps * self._batch.step if lengths is None else lengths, return_inverse=True)
        survival = survival_over(self._process.trawl, self._batch.step, len(self._inputs.survival), lags.astype(float))
        scratch = scratch_for(self._largest, self._sizes)
        by_origin = survival[columns.reshape(steps.shape)]
        return forecast_kernels.predictions(origins, model, np.ascontiguousarray(steps), by_origin, scratch)

    def _known_laws(
        self,
        origins: Origins,
        model: Ingredients,
        steps: Ints,
        levels: Floats | None,
        outcomes: Floats,
        most_products: float,
    ) -> Laws:
        """Return the laws at some steps in closed form; only their means if there are no `levels`, not even none."""
        deadline.check()
        table = self._predictions(origins, model, steps)
        laws = Laws.blank(steps.shape, 0 if levels is None else len(levels))
        laws.mean[:] = np.einsum("osn,on->os", table[..., EXPECTED], origins.probs)
        if levels is None:
            return laws
        by_row = Laws(*[field.reshape(steps.size, *field.shape[2:]) for field in laws])
        probs = np.repeat(origins.probs, steps.shape[1], axis=0)
        limits = self._largest, self._longest_table, most_products
        if not forecast_kernels.fill_laws(
            table.reshape(-1, *table.shape[2:]), probs, self._sizes, levels, outcomes.ravel(), limits, by_row
        ):
            raise self._too_wide("or ask for no quantiles")
        return laws

    @property
    def _longest_table(self) -> int:
        return MAX_TABLE if len(self._sizes.sizes) else _LONGEST_TABLE

    def _too_wide(self, remedy: str) -> LimitError:
        return LimitError(
            f"The forecast spreads over more than {self._longest_table:,} values, the limit. "
            f"Use coarser units, {remedy}."
        )

    def _workspace(self, origins: Origins, model: Ingredients) -> Workspace:
        count, _, *state_shape = origins.states.shape
        return Workspace(
            states=np.empty((2, count, *state_shape)),
            terms=np.empty((count, 3)),
            rate_states=slots(model.observed, count + 1),
            scratch=scratch_for(self._ceiling, self._sizes),
            ceiling=self._ceiling,
        )

    def _means(self, origins: Origins, model: Ingredients) -> Floats | None:
        """Return the means at all the steps ahead, unless they must be simulated."""
        count, horizon = origins.steps.shape
        if self._has_known_means:
            steps = np.tile(np.arange(1, horizon + 1), (count, 1))
            return self._known_laws(origins, self._model(horizon), steps, None, np.zeros(0), 0.0).mean
        if not self._is_linear:
            return None
        by_node = origins.states[:, :, MEAN] + model.parts.event_mean * origins.states[:, :, UNSEEN_AREA]
        cohorts = np.einsum("on,ona->oa", origins.probs, by_node)
        means = np.empty((count, horizon))
        future_kernels.fill_means(origins, model, self._network, self._workspace(origins, model), cohorts, means)
        return means

    def _futures(
        self, start: _Start, model: Ingredients, outcomes: Floats, draws: int, seeds: _Seeds
    ) -> tuple[Ints, Floats]:
        """Return futures by origin, step and draw, and the log probability of each outcome."""
        deadline.check()
        origins, future = start
        count, node_count = origins.probs.shape
        nodes = np.zeros((count, draws), dtype=np.int64)
        for origin in range(count if node_count > 1 else 0):
            nodes[origin] = np.searchsorted(origins.probs[origin].cumsum()[:-1], seeds.own.random(draws))
        scores = np.zeros((0, 0, 0))
        if future is not None:  # each node has its own laws, but all have the correlations of the likeliest
            likeliest = origins.probs.argmax(axis=1) * count + np.arange(count)
            scores = future.scores(likeliest, draws, *seeds)
        drawn = Draws(nodes, scores, np.empty((*outcomes.shape, draws), np.int64), np.full(outcomes.shape, -np.inf))
        room = self._workspace(origins, model)
        future_kernels.draw_futures(origins, model, self._network, room, outcomes, seeds.own, drawn)
        return drawn.futures, drawn.log_probs - math.log(draws)

    def _warn_of_runaways(self, share: float) -> None:
        if share:
            warn(
                f"In {100 * share:.2g}% of the simulated futures the rate runs away, and they are held at "
                f"{self._ceiling:,}. Simulated means and variances are then too low, but quantiles under that value "
                "are right. Use those, or a shorter horizon.",
                DataWarning,
            )

    def _runaways(self, futures: Ints) -> float:
        """Add up, over the origins, the share of their futures that ran away."""
        return float(np.mean(futures[:, -1] == self._ceiling, axis=1).sum())

    # After the end of one series

    def _with_neighbours(self, position: int, ahead: Ahead) -> tuple[_Start, int]:
        """Return the origin of a series and those that must move with it, and where it is among them."""
        if self._batch.weights is None:
            return self._at_ends(np.array([position]), ahead.take([position])), 0
        return self._at_ends(np.arange(len(self._batch.lengths)), ahead), position

    def _pmfs(self, table: Floats, probs: Floats) -> list[Pmf]:
        """Turn predictions by step and node into laws."""

        def law(prediction: Floats) -> Pmf:
            kept_first, kept_stop = forecast_kernels.ranges_of(prediction)[:2]
            newcomers = Pmf(*forecast_kernels.newcomers_table(prediction, self._sizes, _ROUNDING, self._longest_table))
            if not len(newcomers.probabilities) or kept_stop - kept_first > _LONGEST_TABLE:
                raise self._too_wide("or forecast_table")
            moments = prediction[forecast_kernels.KEPT_MEAN], prediction[KEPT_VARIANCE]
            survivors = Pmf(*forecast_kernels.survivors_table(int(prediction[TOTAL]), *moments, _LONGEST_TABLE))
            return survivors.plus(newcomers)

        nodes = np.flatnonzero(probs > _ROUNDING).tolist()
        return [Pmf.mixture([(probs[node], law(row[node])) for node in nodes]).trimmed() for row in table]

    def laws(self, position: int, steps: list[int], ahead: Ahead) -> list[Pmf]:
        """Return the laws in closed form at some whole steps, which may be 0, after one series."""
        (origins, _), own = self._with_neighbours(position, ahead)
        table = self._predictions(origins, self._model(max(*steps, 1)), np.tile(steps, (len(origins.probs), 1)))
        return self._pmfs(table[own], origins.probs[own])

    def law_after(self, position: int, length: float, area: float, ahead: Ahead) -> Pmf:
        """Return the law after any length of time, in which the curve gives the arrivals this area."""
        origins = self._with_neighbours(position, ahead)[0].origins
        steps = round(length / self._batch.step, 6)
        origins.terms[:, VARIANCE] *= concentration(self._process.trawl, self._batch.step, steps)
        as_one_step = self._model(1)._replace(nodes=np.ones((1, 1)), weights=np.array([[area]]))
        origins = origins._replace(steps=0 * origins.steps)
        table = self._predictions(origins, as_one_step, np.array([[1]]), np.array([[length]]))
        return self._pmfs(table[0], origins.probs[0])[0]

    def futures(self, position: int, ahead: Ahead, draws: int, seed: int) -> Ints:
        """Return so many rows of the values at the steps after one series."""
        start, own = self._with_neighbours(position, ahead)
        shape = start.origins.steps.shape
        self._require_few_values(math.prod(shape) * draws)
        seeds = _Seeds(np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0]), seed)
        futures = self._futures(start, self._model(1), np.full(shape, np.nan), draws, seeds)[0]
        self._warn_of_runaways(self._runaways(futures[own : own + 1]))
        return futures[own].T

    def survivors(self, positions: Ints, ahead: Ahead) -> Floats:
        """Return the mean total size, at each step after some series, of the events that were alive at their ends."""
        origins = self._at_ends(positions, ahead.take(positions)).origins
        steps = np.tile(np.arange(1, origins.steps.shape[1] + 1), (len(positions), 1))
        table = self._predictions(origins, self._model(1), steps)
        return np.asarray(np.einsum("osn,on->os", table[..., forecast_kernels.KEPT_MEAN], origins.probs))

    # Along the rows

    def next_means(self, positions: Ints) -> tuple[Floats, Floats]:
        """Return the mean of each row of some series given those before, and that of its survivors. A first has NaN."""
        chunk = Chunk(self._family, positions, self._is_conditional)
        rows = np.delete(np.arange(len(chunk.values)), chunk.offsets[1:] - 1)
        found = np.full((2, len(chunk.values)), np.nan)
        if len(rows):
            origins = next(self._along(chunk, [rows], 1, None)).origins
            table = self._predictions(origins, self._model(1), np.ones((len(rows), 1), dtype=np.int64))
            found[:, rows + 1] = table[:, 0, 0, [EXPECTED, forecast_kernels.KEPT_MEAN]].T
        return found[0], found[1]

    def rolling(
        self,
        positions: Ints,
        rows: Ints,
        lag: int,
        levels: Floats,
        most_products: float,
        rng: np.random.Generator,
        uniforms: Floats | None = None,
    ) -> Laws:
        """Return the laws `lag` steps after some increasing rows of some series together, and their scores."""
        chunk = Chunk(self._family, positions, self._is_conditional)
        simulates = lag > 1 and not self._has_known_laws
        size = min(_VALUES_OF_A_GROUP // (lag * (ROLLING_DRAWS if simulates else 1)) + 1, _ORIGINS_OF_A_BLOCK)
        blocks = np.split(rows, np.arange(size, len(rows), size))
        model = self._model(lag)
        parts = []
        runaways = 0.0
        for block, start in zip(blocks, self._along(chunk, blocks, lag, uniforms), strict=True):
            origins = start.origins
            outcomes = np.full(origins.steps.shape, np.nan)
            outcomes[:, -1] = chunk.values[block + lag]
            if not simulates:
                steps = np.full((len(block), 1), lag)
                parts.append(self._known_laws(origins, model, steps, levels, outcomes[:, -1], most_products))
                continue
            futures, log_probs = self._futures(start, model, outcomes, ROLLING_DRAWS, _Seeds(rng, 0))
            runaways += self._runaways(futures)
            laws = Laws.of_draws(futures[:, -1:], levels, outcomes[:, -1:])._replace(log_prob=log_probs[:, -1:])
            means = self._means(origins, model)
            parts.append(laws if means is None else laws._replace(mean=means[:, -1:]))
        self._warn_of_runaways(runaways / len(rows))
        return Laws.joined(parts).take(np.s_[:, 0])

    # After the ends of all series

    def _require_few_values(self, count: int) -> None:
        if count > MAX_VALUES:
            raise LimitError(
                f"The futures would have {count:,} values at once, over the limit of {MAX_VALUES:,}. Use fewer draws, "
                "or a shorter horizon."
            )

    def answer(self, question: Question, positions: Ints, n_jobs: int | None, progress: bool | None) -> Answer:
        """Forecast some series in groups, which depend on the question alone and each have their own seed."""
        assert question.ahead is not None
        assert question.draws is not None
        delays = np.zeros(len(self._batch.lengths), dtype=np.int64) if question.delays is None else question.delays
        is_known = self._are_known(question, delays)
        has_exact_means = self._is_linear or self._has_known_means
        simulates = not is_known.all() and (question.needs_laws or not has_exact_means)
        values_of_one = question.ahead.exposure.shape[1] * (question.draws if simulates else 1)
        size = min(max(_VALUES_OF_A_GROUP // values_of_one, 1), _SERIES_OF_A_GROUP)
        groups = np.split(positions, np.arange(size, len(positions), size))
        if self._batch.weights is not None:  # neighbours must be followed together
            groups = [np.arange(len(delays))]
        self._require_few_values(len(groups[0]) * values_of_one)
        if question.groups is not None:
            self._require_few_values((int(question.groups.max()) + 1) * values_of_one)

        seed = new_seed(question.rng)
        seeds = [_Seeds(np.random.default_rng(own), seed) for own in np.random.SeedSequence(seed).spawn(len(groups))]
        asked = question._replace(delays=delays)
        tasks = [(asked, is_known, simulates, *pair) for pair in zip(groups, seeds, strict=True)]
        answers = run_all(self._answer, tasks, n_jobs, progress, "forecast", "threads")
        parts, totals, runaways = zip(*answers, strict=True)
        self._warn_of_runaways(sum(runaways) / sum(map(len, groups)))

        laws = Laws.joined(parts)
        draws = question.draws if simulates else math.inf
        if question.groups is None:
            return Answer(laws if self._batch.weights is None else laws.take(positions), draws)
        count = int(question.groups.max()) + 1
        mean = np.zeros((count, len(question.steps)))
        np.add.at(mean, question.groups[np.concatenate(groups)], laws.mean)
        if not simulates:
            return Answer(Laws.blank(mean.shape, 0)._replace(mean=mean))
        sums = np.zeros((*mean.shape, question.draws), dtype=np.int64)
        for numbers, own in totals:
            sums[numbers] += own
        laws = Laws.of_draws(sums, question.levels, np.full(mean.shape, np.nan))
        return Answer(laws._replace(mean=mean), draws, sums)

    def _are_known(self, question: Question, delays: Ints) -> Bools:
        """Tell, for each of the steps, whether the laws there are in closed form."""
        is_first = (question.steps == 1) & (self._has_known_laws or not delays.any())
        return (question.groups is None) & (is_first | (self._has_known_laws and not question.is_cumulative))

    def _answer(
        self, question: Question, is_known: Bools, simulates: bool, positions: Ints, seeds: _Seeds
    ) -> tuple[Laws, Any, float]:
        """Return the laws of one group, any sums of its futures with their numbers, and its runaways."""
        assert question.ahead is not None
        assert question.delays is not None
        model = self._model(question.ahead.exposure.shape[1] if self._has_known_laws else 1)
        start = self._at_ends(positions, question.ahead.take(positions))
        origins = start.origins
        delays = question.delays[positions, None]
        outcomes = np.full(origins.steps.shape, np.nan)
        if question.outcomes is not None:
            outcomes[:, question.steps - 1] = question.outcomes[positions][:, question.steps - 1]
        laws = Laws.blank((len(positions), len(question.steps)), len(question.levels))

        def asked(by_step: Array, steps: Ints) -> Array:
            """Select from what has axes for the origins and all their steps ahead."""
            later = by_step
            if delays.any():
                later = by_step[np.arange(len(positions))[:, None], delays + np.arange(steps.max())]
            return (later.cumsum(axis=1) if question.is_cumulative else later)[:, steps - 1]

        totals = None
        runaways = 0.0
        others = question.steps[~is_known]
        if simulates:
            assert question.draws is not None
            futures, log_probs = self._futures(start, model, outcomes, question.draws, seeds)
            runaways = self._runaways(futures)
            futures = asked(futures, others)
            if question.groups is not None:
                numbers = np.unique(of_each := question.groups[positions])
                totals = numbers, np.array([futures[of_each == number].sum(axis=0) for number in numbers])
                laws.mean[:] = futures.mean(axis=2)
            else:
                drawn = Laws.of_draws(futures, question.levels, outcomes[:, others - 1])
                laws.put(~is_known, drawn._replace(log_prob=log_probs[:, others - 1]))
        if len(others) and (means := self._means(origins, model)) is not None:
            laws.mean[:, ~is_known] = asked(means, others)
        if is_known.any():
            steps = question.steps[is_known]
            levels = question.levels if question.needs_laws else None
            products = _ROUGH_PRODUCTS if question.is_rough else MOST_PRODUCTS
            known = self._known_laws(origins, model, delays + steps, levels, outcomes[:, steps - 1], products)
            laws.put(is_known, known)
        return laws, totals, runaways
