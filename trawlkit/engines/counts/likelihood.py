"""The log-likelihood of a chunk of series, and its derivatives by name. A worker takes one chunk at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from trawlkit.activity.kernels import ADDED, FACTOR, VARIANCE
from trawlkit.activity.stateful import Counts, as_network, of_arrivals
from trawlkit.common import deadline
from trawlkit.common.arrays import TINY, Floats, Ints, runs
from trawlkit.common.compiled import inner_kernel
from trawlkit.engines.counts import adjoint, effects
from trawlkit.engines.counts.adjoint import OVERDISPERSION, Slopes, no_slopes, run_both_ways
from trawlkit.engines.counts.effects import FORECAST_ORDERS, LIKELIHOOD_ORDERS, Nodes, Orders, nodes_for, posterior
from trawlkit.engines.counts.filter import Rows, Runs, room_for, run_through
from trawlkit.engines.counts.hidden import filter as hidden_filter
from trawlkit.engines.counts.hidden.belief import Shape, own_system, shared_system
from trawlkit.engines.counts.hidden.filter import System
from trawlkit.engines.counts.hidden.passes import NO_ROWS, Pass, Trace
from trawlkit.engines.counts.hidden.paths import Beliefs, history
from trawlkit.engines.counts.inputs import Batch, Family, Inputs, Jacobian
from trawlkit.engines.interface import Gaussian, HiddenPath
from trawlkit.engines.snapshots import floored
from trawlkit.process import Process
from trawlkit.simulation.hidden import Traits


class Walk:
    """A run of the filter through some series, which can stop on its way to show the states.

    Under a hidden state it retraces the steps of a pass that has been made, of which it has the `trace`.
    """

    def __init__(self, rows: Rows, series: Runs, inputs: Inputs, largest: int, trace: Trace | None) -> None:
        #: The rows, with what any hidden state predicted for them.
        self.rows = rows if trace is None else trace.believed(rows)
        self.trace = trace
        self.overdispersions = series.overdispersions
        self._series = series
        self._parts = inputs.parts()
        self._room = room_for(series, self._parts, largest, 2)
        self._done = 0
        self._log_probs = np.empty(len(rows.values))

    def _run(self, stops: Ints, count: int) -> Floats:
        deadline.check()
        kept = np.empty((count, *self._room.states.shape[1:]))
        run_through(self.rows, self._series, self._parts, self._room, self._done, stops, self._log_probs, kept)
        self._done = int(stops[-1])
        return kept

    def after(self, rows: Ints) -> Floats:
        """Go on through some increasing rows, and return the state after each."""
        return self._run(rows + 1, len(rows))

    def finish(self) -> Floats:
        """Go on to the end. Return the log probability of each value, and 0 where that is missing or not scored."""
        if self.trace is not None:
            return self.trace.table[hidden_filter.LOG_PROB]
        self._run(self._series.offsets[-1:], 0)
        return self._log_probs


class _Slopes(NamedTuple):
    """The derivatives of the log-likelihood: by three fields of an `Evaluation`, and for each series by all else."""

    own: Floats
    added: Floats
    shock_variances: Floats
    loadings: Floats
    hidden: Floats
    numbers: Floats
    survival: Floats
    first_shares: Floats
    log_rates: Floats


class Evaluation(NamedTuple):
    """Some series under one process, but for the factors that vary.

    A row's area is its series' level times its `own` area, plus what rates with a state have `added`. Its series'
    dispersion multiplies its shock variance, and the overdispersion of the basis.
    """

    values: Floats
    offsets: Ints
    unscored: Ints
    own: Floats
    added: Floats
    shock_variances: Floats
    inputs: Inputs
    largest: int
    #: Any hidden state. If these series share it with others, they come with their part of the trace of them all.
    system: System | None = None
    trace: Trace | None = None

    @property
    def dimensions(self) -> int:
        """How many factors vary."""
        return self.inputs.loadings.shape[1]

    def by_series(self, by_row: Floats) -> Floats:
        """Add up over the rows of each series."""
        return np.add.reduceat(by_row, self.offsets[:-1])

    def by_row(self, by_series: Floats) -> Floats:
        """Repeat for the rows of each series."""
        return np.repeat(by_series, np.diff(self.offsets))

    def take(self, positions: Ints) -> Evaluation:
        """Select series."""
        if len(positions) == len(self.unscored):
            return self
        lengths = np.diff(self.offsets)[positions]
        rows = runs(self.offsets[positions], lengths)
        by_row = {name: getattr(self, name)[rows] for name in ("values", "own", "added", "shock_variances")}
        system = self.system and self.system._replace(
            starts=self.system.starts[positions],
            by_row=self.system.by_row[rows],
            outlying=self.system.outlying[positions],
        )
        offsets = np.append(0, np.cumsum(lengths))
        return self._replace(offsets=offsets, unscored=self.unscored[positions], system=system, **by_row)

    def factors(self, points: Floats) -> Floats:
        """Return the level and the dispersion at some standard normal points, along a last axis."""
        return effects.factors(points, self.inputs.loadings)

    def _at(self, points: Floats | None) -> tuple[Rows, Runs]:
        overdispersions = np.full(len(self.unscored), self.inputs.events.overdispersion)
        own = self.own
        shock_variances = self.shock_variances
        if points is not None and self.dimensions:
            levels, dispersions = self.factors(points).T
            own = own * self.by_row(levels)
            shock_variances = shock_variances * self.by_row(dispersions)
            overdispersions *= dispersions
        rows = Rows(self.values, floored(own + self.added), shock_variances)
        return rows, Runs(self.offsets, self.unscored, overdispersions)

    def walk(self, points: Floats | None = None, kept: Ints = NO_ROWS) -> Walk:
        """Start the filter of each series at its point. Any trace has the beliefs after the rows that are `kept`."""
        rows, series = self._at(points)
        trace = self.trace
        if self.system is not None and trace is None:
            trace = Pass(rows, series, self.inputs.parts(), self.system, self.largest).forwards(kept)
        return Walk(rows, series, self.inputs, self.largest, trace)

    def beliefs(self, trace: Trace | None, rows: Ints) -> Beliefs:
        """Return the beliefs of a trace, which kept those after these rows."""
        assert trace is not None
        assert self.inputs.hidden is not None
        steps = rows - self.offsets[np.searchsorted(self.offsets, rows, side="right") - 1]
        return Beliefs.of(self.inputs.hidden, trace.beliefs, trace.shared, steps)

    def _loglikes_at(self, points: Floats | None) -> Floats:
        return self.by_series(self.walk(points).finish())

    def loglikes(self) -> Floats:
        """Return the log-likelihood of each series, with its factors integrated out."""
        if not self.dimensions:
            return self._loglikes_at(None)
        nodes = self.nodes(LIKELIHOOD_ORDERS)
        return posterior(nodes, np.array([self._loglikes_at(points) for points in nodes.points]))[0]

    def posterior(self) -> tuple[Floats, Floats]:
        """Return points for each series' factors and their probabilities, with a first axis for the nodes."""
        nodes = self.nodes(FORECAST_ORDERS)
        return nodes.points, posterior(nodes, np.array([self._loglikes_at(points) for points in nodes.points]))[1]

    def typical_points(self, uniforms: Floats | None = None) -> Floats:
        """Return the posterior mean of each series' point or, given a uniform number for each, a posterior draw."""
        if not self.dimensions:
            return np.zeros((len(self.unscored), 0))
        points, probs = self.posterior()
        if uniforms is None:
            return np.einsum("nsf,ns->sf", points, probs)
        return points[np.sum(probs.cumsum(axis=0)[:-1] < uniforms, axis=0), np.arange(len(uniforms))]

    def nodes(self, orders: Orders) -> Nodes:
        """Return the nodes over which each series' factors are integrated."""

        def loglikes_of(positions: Ints) -> Callable[[Floats], Floats]:
            return self.take(positions)._loglikes_at

        return nodes_for(loglikes_of, self._rough_points(), self.inputs.loadings, orders)

    def _rough_points(self) -> Floats:
        """Return the points that match the totals of the large series, and zero for the others.

        Far below its level a large series has a false mode, at which the filter takes it for one huge, lasting event.
        """
        inputs = self.inputs
        of_level = inputs.loadings[0]
        if not of_level.any():
            return np.zeros((len(self.unscored), len(of_level)))
        per_area = np.full(len(self.own), inputs.events.mean / max(inputs.first_shares[0], TINY))
        per_area[self.offsets[:-1]] = inputs.events.mean
        per_area[np.isnan(self.values)] = 0.0
        totals = self.by_series(np.nan_to_num(self.values))
        levels = (totals - self.by_series(per_area * self.added)) / (self.by_series(per_area * self.own) + TINY)
        # A total is also the information on the log of its level, if the counts are Poisson.
        trust = totals / (1 + totals * (of_level @ of_level))
        return np.outer(np.log(np.maximum(levels, 1.0)) * trust, of_level)

    def _both_ways(self, points: Floats | None) -> tuple[Rows, Slopes, Floats]:
        """Return what `run_both_ways` fills in, and the derivatives by the systems of any hidden state."""
        assert self.trace is None
        deadline.check()
        parts = self.inputs.parts()
        if self.system is not None:
            return Pass(*self._at(points), parts, self.system, self.largest).both_ways()
        slopes = no_slopes(len(self.unscored), parts)
        by_rows = Rows(*np.empty((len(Rows._fields), len(self.values))))
        run_both_ways(*self._at(points), parts, self.largest, adjoint.BLOCK, slopes, by_rows)
        return by_rows, slopes, np.zeros((len(self.unscored), 0))

    def slopes(self) -> tuple[Floats, _Slopes]:
        """Return the log-likelihoods and their derivatives, which are the posterior means of those at the nodes."""
        if not self.dimensions:
            (log_probs, by_areas, by_variances), slopes, by_hidden = self._both_ways(None)
            return self.by_series(log_probs), _Slopes(by_areas, by_areas, by_variances, np.zeros(0), by_hidden, *slopes)

        nodes = self.nodes(LIKELIHOOD_ORDERS)
        passes = [self._both_ways(points) for points in nodes.points]
        loglikes, probs = posterior(nodes, np.array([self.by_series(by_rows.values) for by_rows, _, _ in passes]))
        terms = []
        for points, prob, (by_rows, slopes, by_hidden) in zip(nodes.points, probs, passes, strict=True):
            level, dispersion = self.factors(points).T
            slopes = Slopes(*[field * prob[:, None] for field in slopes])
            slopes.numbers[:, OVERDISPERSION] *= dispersion
            by_added = by_rows.areas * self.by_row(prob)
            by_own = by_rows.areas * self.by_row(prob * level)
            by_variances = by_rows.shock_variances * self.by_row(prob * dispersion)
            by_log_level = self.by_series(by_own * self.own)
            by_log_dispersion = self.by_series(by_variances * self.shock_variances)
            by_log_dispersion += slopes.numbers[:, OVERDISPERSION] * self.inputs.events.overdispersion
            by_loadings = np.hstack([by_log_level[:, None] * points, by_log_dispersion[:, None] * points])
            terms.append(_Slopes(by_own, by_added, by_variances, by_loadings, by_hidden * prob[:, None], *slopes))
        return loglikes, _Slopes(*[sum(field[1:], field[0]) for field in zip(*terms, strict=True)])


@inner_kernel
def _add_up(by_row: Floats, offsets: Ints, places: Ints, table: Floats, sums: Floats) -> None:
    """Fill in, for each row of a table by place and for each series, the sum over its rows of their products."""
    for number in range(len(table)):
        for series in range(len(offsets) - 1):
            total = 0.0
            for row in range(offsets[series], offsets[series + 1]):
                total += by_row[row] * table[number, places[row]]
            sums[number, series] = total


class Chunk:
    """Some series of a batch."""

    def __init__(self, family: Family, positions: Ints, is_conditional: bool) -> None:
        batch = family.batch
        rows = batch.rows_of(positions)
        self.hints: dict[str, Any] = {}
        self.positions = positions
        self.values = batch.values[rows]
        self.offsets = np.append(0, np.cumsum(batch.lengths[positions]))
        self.exposure = None if batch.exposure is None else batch.exposure[rows]
        columns = [column[rows] for column in batch.covariates]
        self._covariates = np.reshape(columns, (len(batch.covariates), len(rows))).T
        self._places = family.steps.places(positions).astype(np.int32)
        self._largest = batch.largest
        self._unscored = np.full(len(positions), -1)
        if is_conditional:
            seen = np.append(np.flatnonzero(~np.isnan(self.values)), len(rows))
            first_seen = seen[np.searchsorted(seen, self.offsets[:-1])]
            self._unscored = np.minimum(first_seen, self.offsets[1:] - 1) - self.offsets[:-1]

        self._regressors = family.regressors
        self._starts = batch.starts[positions]
        self._outlying = np.zeros(len(positions), dtype=bool) if batch.outlying is None else batch.outlying[positions]
        self._together = batch.together
        #: If they share a rate with series that are not among them, what has all those.
        self._whole = (family, is_conditional) if len(positions) % batch.together else None

        self._weights = batch.weights
        if batch.weights is not None:
            self._linked = np.append(positions, np.setdiff1d(batch.weights[positions].indices, positions))
            self._weights = batch.weights[positions][:, self._linked]
            self._all_values = batch.values.reshape(len(batch.lengths), -1)

    def counts(self) -> Counts:
        """Return what observed rates follow: its own series, and then their other neighbours."""
        if self._weights is None:
            return Counts(self.values, self.offsets, len(self.values))
        table = self._all_values[self._linked]
        offsets = table.shape[1] * np.arange(len(table) + 1)
        return Counts(table.ravel(), offsets, len(self.values), as_network(self._weights))

    def scored_rows(self) -> Ints:
        """Return the rows whose values the likelihood is of."""
        is_scored = ~np.isnan(self.values)
        is_scored[(self.offsets[:-1] + self._unscored)[self._unscored >= 0]] = False
        return np.flatnonzero(is_scored)

    def effects_of_covariates(self, inputs: Inputs) -> Floats | float:
        """Return the factor that a panel's covariates give each row."""
        return 1.0 if inputs.covariates is None else np.exp(inputs.covariates.log_effects(self._covariates))

    def multipliers(self, inputs: Inputs) -> Floats:
        """Return the mean multiplier of each row of the only series, apart from the curve of time."""
        evaluation = self.under(inputs)
        return evaluation.walk(evaluation.typical_points()).rows.areas / inputs.areas[self._places]

    def centred_covariates(self, inputs: Inputs) -> Floats:
        """Return a panel's covariates less their centres, by row."""
        return self._covariates - (0.0 if inputs.covariates is None else inputs.covariates.centres)

    # A hidden state

    def _system(self, inputs: Inputs) -> System | None:
        if (hidden := inputs.hidden) is None:
            return None
        by_row = self.centred_covariates(inputs) if hidden.has_panel_covariates else np.zeros((len(self.values), 0))
        shape = Shape(hidden.size, hidden.own.size, hidden.shared.size)
        regressors = self._regressors, self._starts, np.ascontiguousarray(by_row)
        return System(own_system(hidden), shared_system(hidden), shape, self._together, *regressors, self._outlying)

    def _trace_among_all(self, inputs: Inputs, kept: Ints | None) -> Trace | None:
        """Filter all the series that share a rate, and return these series' part. By default it keeps the last rows."""
        if self._whole is None:
            return None
        family, is_conditional = self._whole
        batch = family.batch
        rows = batch.rows_of(self.positions)
        latest_inputs, was_conditional, trace = family.latest_trace
        if kept is not None or latest_inputs is not inputs or was_conditional != is_conditional:
            whole = Chunk(family, np.arange(len(batch.lengths)), is_conditional).under(inputs)
            trace = whole.walk(None, batch.offsets[1:] - 1 if kept is None else rows[kept]).trace
        if kept is None:
            family.latest_trace = inputs, is_conditional, trace
        return Trace(
            trace.table[:, rows], trace.beliefs[self.positions] if kept is None else trace.beliefs, trace.shared
        )

    def hidden_paths(self, inputs: Inputs, shown: Ints) -> dict[str, HiddenPath]:
        """Return what is known of the multiplier of the only series at some rows, apart from the curve of time."""
        rows = np.arange(len(self.values))
        evaluation = self._evaluate(inputs, self.counts())[0]._replace(trace=self._trace_among_all(inputs, rows))
        walk = evaluation.walk(evaluation.typical_points(), rows)
        assert walk.trace is not None
        factors, variances = walk.trace.table[[hidden_filter.PREDICTED_FACTOR, hidden_filter.PREDICTED_VARIANCE]]
        others = walk.rows.areas / walk.trace.table[hidden_filter.USED_FACTOR] / inputs.areas[self._places]
        return history(evaluation.beliefs(walk.trace, rows), factors, variances, others, shown)

    # Under a process

    def _evaluate(self, inputs: Inputs, counts: Counts) -> tuple[Evaluation, Floats, Floats]:
        """Also return what the observed rates predict, and each row's area for a unit of exposure."""
        terms = counts.terms(inputs.observed)
        unit_areas = inputs.areas[self._places] * (self.effects_of_covariates(inputs) * terms[FACTOR])
        own = unit_areas if self.exposure is None else unit_areas * self.exposure
        shock_variances = np.empty(len(own))
        shock_variances[:] = terms[VARIANCE]
        shock_variances[self.offsets[:-1]] *= inputs.first_concentration
        by_row = own, unit_areas * terms[ADDED], shock_variances
        of_all = inputs, self._largest, self._system(inputs)
        return Evaluation(self.values, self.offsets, self._unscored, *by_row, *of_all), terms, unit_areas

    def under(self, inputs: Inputs) -> Evaluation:
        """Return the series under a process."""
        return self._evaluate(inputs, self.counts())[0]._replace(trace=self._trace_among_all(inputs, None))

    # What a pool asks

    def loglikes(self, inputs: Inputs) -> Floats:
        """Return the log-likelihood of each series."""
        return self.under(inputs).loglikes()

    def log_probs(self, inputs: Inputs) -> list[Floats]:
        """Return, by series, the log probability of each scored value given the earlier ones. Nothing may vary."""
        rows = self.scored_rows()
        return np.split(self.under(inputs).walk().finish()[rows], np.searchsorted(rows, self.offsets[1:-1]))

    def traits(self, inputs: Inputs) -> tuple[Traits, Traits]:
        """Return the posterior means of what varies, and the standard deviations."""
        evaluation = self.under(inputs)
        points, probs = evaluation.posterior()
        logs = np.log(evaluation.factors(points))
        means = np.einsum("ns,nsf->fs", probs, logs)
        variances = np.einsum("ns,nsf->fs", probs, (logs - means.T) ** 2)
        zeros = np.zeros(len(self.positions))
        volatilities = Gaussian(zeros, zeros)
        coefficients = Gaussian(*np.zeros((2, len(zeros), 0)))
        if inputs.hidden is not None:
            ends = self.offsets[1:] - 1
            beliefs = evaluation.beliefs(evaluation.walk(evaluation.typical_points(), ends).trace, ends)
            volatilities, coefficients = beliefs.log_volatilities(), beliefs.coefficients()
        levels, dispersions = np.exp(means)
        of_levels, of_dispersions = np.sqrt(variances)
        return (
            Traits(levels, dispersions, np.exp(volatilities.mean), coefficients.mean),
            Traits(of_levels, of_dispersions, np.sqrt(volatilities.variance), np.sqrt(coefficients.variance)),
        )

    def area_scores(self, given: tuple[Inputs, Jacobian]) -> Floats:
        """Split the derivatives through the areas among the scored rows whose arrivals they act on."""
        inputs, jacobian = given
        evaluation = self.under(inputs)
        rows = self.scored_rows()
        by_log_areas = evaluation.slopes()[1].own * (evaluation.own + evaluation.added)
        return jacobian.log_areas[:, self._places[rows]] * by_log_areas[rows]

    def scores(self, given: tuple[Inputs, Jacobian]) -> tuple[Floats, dict[str, Floats]]:
        """Return the log-likelihood of each series, and its derivatives by name."""
        assert self._whole is None
        inputs, jacobian = given
        counts = self.counts()
        evaluation, terms, unit_areas = self._evaluate(inputs, counts)
        loglikes, by = evaluation.slopes()
        firsts = self.offsets[:-1]
        by_log_areas = by.own * evaluation.own + by.added * evaluation.added
        by_concentration = (by.shock_variances * terms[VARIANCE])[firsts]

        through_areas = np.empty((len(jacobian.area_names), len(firsts)))
        _add_up(by_log_areas, self.offsets, self._places, jacobian.log_areas, through_areas)
        scores = dict(zip(jacobian.area_names, through_areas, strict=True))
        by_basis = np.concatenate([by.numbers, by.log_rates], axis=1)
        by_trawl = np.concatenate([by.survival, by.first_shares, by_concentration[:, None]], axis=1)
        scores |= {name: by_basis @ slopes for name, slopes in jacobian.basis.items()}
        scores |= {name: by_trawl @ slopes + scores[name] for name, slopes in jacobian.trawl.items()}
        scores |= {name: by.loadings @ slopes for name, slopes in jacobian.loadings.items()}
        scores |= {name: by.hidden @ slopes + scores.get(name, 0.0) for name, slopes in jacobian.hidden.items()}
        if inputs.covariates is not None:
            by_coefficients = evaluation.by_series(by_log_areas[:, None] * self.centred_covariates(inputs))
            scores |= of_arrivals(dict(zip(inputs.covariates.ranges, by_coefficients.T, strict=True)))

        if inputs.observed:
            by_terms = np.array([by.added * unit_areas, by_log_areas, by.shock_variances * (1 + terms[VARIANCE])])
            by_terms[VARIANCE, firsts] *= inputs.first_concentration
            for rate in inputs.observed:
                scores |= of_arrivals(counts.slopes(rate, by_terms, self.offsets))
        return loglikes, scores


@attrs.define(eq=False)
class Transitions:
    """Stands in for chunks under a Markov model with constant rates, where equal transitions have equal probabilities.

    Each distinct one is filtered once, as a series of its own that is conditional on its first value.
    """

    _distinct: Chunk
    #: How often each series has each of them.
    _tallies: Any
    hints: dict[str, Any] = attrs.Factory(dict)

    @classmethod
    def of(cls, process: Process, chunk: Chunk, batch: Batch) -> Transitions:
        """Tally the transitions of a chunk of a batch."""
        seen = np.flatnonzero(~np.isnan(chunk.values))
        scored = chunk.scored_rows()
        earlier = seen[np.searchsorted(seen, scored) - 1]
        offsets = np.searchsorted(scored, chunk.offsets)
        is_later = (earlier >= np.repeat(chunk.offsets[:-1], np.diff(offsets))) & (earlier < scored)
        gaps = (scored - earlier) * is_later  # a first value has none, and follows no value
        codes = np.zeros(len(scored), dtype=np.int64)
        for part in (gaps, chunk.values[earlier] * is_later, chunk.values[scored]):
            codes = pd.factorize(codes * (int(part.max(initial=0)) + 1) + part.astype(np.int64))[0]
        examples = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
        examples[codes] = np.arange(len(codes))

        ends = np.cumsum(gaps[examples] + 1)
        values = np.full(ends[-1], np.nan)
        values[ends - 1 - gaps[examples]] = chunk.values[earlier[examples]]
        values[ends - 1] = chunk.values[scored[examples]]
        nowhere = np.zeros(len(ends), dtype=np.int64)
        short = attrs.evolve(batch, values=values, offsets=np.append(0, ends), grid_of=nowhere, starts=nowhere)
        distinct = Chunk(Family(process, short), np.arange(len(ends)), False)
        distinct._unscored = np.where(is_later[examples], 0, -1)
        return cls(distinct, sparse.csr_array((np.ones(len(codes)), codes, offsets), (len(offsets) - 1, len(ends))))

    @property
    def values(self) -> Floats:
        """The rows that are filtered."""
        return self._distinct.values

    def loglikes(self, inputs: Inputs) -> Floats:
        """Return the log-likelihood of each series."""
        return self._tallies @ self._distinct.loglikes(inputs)

    def scores(self, given: tuple[Inputs, Jacobian]) -> tuple[Floats, dict[str, Floats]]:
        """Return that, and its derivatives by name."""
        loglikes, scores = self._distinct.scores(given)
        return self._tallies @ loglikes, {name: self._tallies @ parts for name, parts in scores.items()}
