"""The derivatives of the log-likelihood under a hidden state, from one pass backwards.

Each function undoes one of `filter`.
"""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.activity.kernels import joint_variance
from trawlkit.common.arrays import Floats
from trawlkit.common.compiled import filter_kernel, private_kernel, small_kernel
from trawlkit.engines.counts import adjoint as of_counts, filter as counts
from trawlkit.engines.counts.adjoint import EVENT_MEAN, OVERDISPERSION, Slopes
from trawlkit.engines.counts.filter import SHOCK_VARIANCE, Seen
from trawlkit.engines.counts.hidden import belief as beliefs, filter as forward, learning, shared as sharing
from trawlkit.engines.counts.hidden.belief import (
    COVARIANCE,
    DESIGN,
    LINK,
    MEAN,
    NOTES,
    ON_SHOCKS,
    PRIOR_SPELL,
    PULL,
    SPELL,
    VALUES_SEEN,
    add_multiple,
    dot,
)
from trawlkit.engines.counts.hidden.filter import (
    FACTOR,
    LOG_MEAN,
    OTHER_SHOCKS,
    OWN_VARIANCE,
    PRECISION,
    SHARED_VARIANCE,
    SHIFT,
    SLOPE,
    Given,
    Room,
    Shared,
    System,
)
from trawlkit.engines.counts.hidden.learning import Arrivals, Error
from trawlkit.engines.counts.hidden.shared import EVIDENCE, FINAL, LESSON, POSTERIOR, PRIOR, PROBE
from trawlkit.engines.counts.laws import Events

_SMALLEST_FACTOR = math.exp(-forward.FURTHEST_LOG_FACTOR)


class Derivatives(NamedTuple):
    """What the pass backwards writes."""

    #: By series: the derivatives by what the filter of the counts takes, and by the two systems.
    slopes: Slopes
    by_own: Floats
    by_shared: Floats
    by_areas: Floats
    by_shock_variances: Floats
    #: Those by the states, the beliefs and the shared rounds of two steps.
    by_states: Floats
    by_beliefs: Floats
    by_rounds: Floats
    #: The states and the beliefs at the start of each block of steps.
    first_states: Floats
    first_beliefs: Floats


@small_kernel
def _undo_evidence(belief: Floats, by_belief: Floats, round_: int, by_evidence: Floats, shared: int) -> None:
    notes = belief[NOTES + round_]
    by_notes = by_belief[NOTES + round_]
    by_sums = by_evidence[NOTES]
    pull = belief[PULL]
    by_height = by_sums[sharing.LOG_HEIGHT]
    by_weighted = by_sums[sharing.WEIGHTED_VARIANCE]
    by_notes[SLOPE] += dot(by_evidence[MEAN], pull, 2 * shared) + by_sums[sharing.SLOPE] - by_height * notes[SHIFT]
    by_notes[PRECISION] += beliefs.quadratic(by_evidence, pull, pull, 2 * shared) + by_sums[sharing.PRECISION]
    by_notes[PRECISION] += by_weighted * belief[NOTES, SHARED_VARIANCE] + by_height * notes[SHIFT] ** 2 / 2
    by_notes[SHIFT] -= by_height * (notes[SLOPE] - notes[PRECISION] * notes[SHIFT])
    by_belief[NOTES, SHARED_VARIANCE] += by_weighted * notes[PRECISION]
    add_multiple(by_belief[PULL], notes[SLOPE], by_evidence[MEAN], 2 * shared)
    beliefs.add_product(by_belief[PULL], 2 * notes[PRECISION], by_evidence, pull, 2 * shared)


class _ByLesson(NamedTuple):
    """The derivatives by what a belief learnt from."""

    arrivals: Arrivals
    #: The survivors' mean and variance, and the variance of the hidden factor.
    kept_mean: float
    kept_variance: float
    variance: float


@small_kernel
def _undo_error(error: Error, spread: float, given: Arrivals, variance: float, by_error: Error) -> _ByLesson:
    squared = given.expected**2
    by_log_shares = by_error.lasting_share * error.lasting_share + by_error.passing_share * error.passing_share
    by_log_ratio = by_error.scale * error.scale * (1 - error.scale) - by_log_shares  # of the spread to the square
    by_spread = (by_log_ratio - by_error.standardised * error.standardised / 2) / spread
    by_kept_mean = -by_error.standardised / math.sqrt(spread)
    of_expected = given.dispersion + 2 * given.expected * joint_variance(given.shock_variance, variance)
    by_expected = by_kept_mean + by_spread * of_expected - 2 * by_log_ratio / given.expected
    by_shocks = (by_spread * (1 + variance) + by_error.lasting_share / spread) * squared
    by_variance = by_spread * (1 + given.shock_variance) + (by_error.lasting_share + by_error.passing_share) / spread
    by_arrivals = Arrivals(0.0, by_expected, 0.0, 0.0, by_spread * given.expected, by_shocks)
    return _ByLesson(by_arrivals, by_kept_mean, by_spread, by_variance * squared)


@small_kernel
def _undo_learn(
    belief: Floats, by_belief: Floats, round_: int, system: System, events: Events, value: float
) -> _ByLesson:
    size = system.shape.size
    notes = belief[NOTES + round_]
    by_notes = by_belief[NOTES + round_]
    link = belief[LINK]
    given = forward.arrivals_in(belief, round_, events)
    found = learning.revise(given)
    by = _ByLesson(Arrivals(0.0, 0.0, 0.0, 0.0, 0.0, 0.0), 0.0, 0.0, 0.0)
    if round_ == FINAL:
        by_notes[SLOPE] += dot(by_belief[MEAN], link, size)
        by_notes[PRECISION] -= beliefs.quadratic(by_belief, link, link, size)
        add_multiple(by_belief[LINK], notes[SLOPE], by_belief[MEAN], size)
        beliefs.add_product(by_belief[LINK], -2 * notes[PRECISION], by_belief, link, size)
    if round_ == FINAL and notes[VALUES_SEEN] > 1:
        error, spread = forward.error_of(forward.seen_in(belief, round_), given, found.prior, value)
        spell = beliefs.spell_in(belief, PRIOR_SPELL)
        settings = beliefs.settings_in(system.own)
        by_spell, by_error = learning.undo_adapt(spell, settings, error, beliefs.spell_in(by_belief, SPELL))
        beliefs.put_spell(by_belief, SPELL, by_spell)
        by = _undo_error(error, spread, given, found.prior, by_error)

    by_curvature = by_notes[PRECISION] + by_notes[SLOPE] * notes[SHIFT]
    by_notes[SHIFT] += by_notes[SLOPE] * notes[PRECISION]
    of_rate = learning.undo_revise(given, found, by_notes[SLOPE], by_curvature)
    by_arrivals = Arrivals(
        log_variance=of_rate.log_variance,
        expected=of_rate.expected + by.arrivals.expected,
        arrived=of_rate.arrived,
        variance=of_rate.variance,
        dispersion=of_rate.dispersion + by.arrivals.dispersion,
        shock_variance=of_rate.shock_variance + by.arrivals.shock_variance,
    )
    return _ByLesson(by_arrivals, by.kept_mean, by.kept_variance, by.variance)


@small_kernel
def _undo_project(belief: Floats, by_belief: Floats, size: int) -> None:
    design = belief[DESIGN]
    by_link = by_belief[LINK]
    add_multiple(by_belief[MEAN], by_belief[NOTES, LOG_MEAN], design, size)
    add_multiple(by_link, by_belief[NOTES, OWN_VARIANCE], design, size)
    for row in range(size):
        by_row = by_belief[COVARIANCE + row]
        for column in range(size):
            by_row[column] += (by_link[row] * design[column] + by_link[column] * design[row]) / 2


@small_kernel
def _undo_project_shared(belief: Floats, by_belief: Floats, system: System, prior: Floats, by_prior: Floats) -> None:
    size, _, shared = system.shape
    pull = belief[PULL]
    by_variance = by_belief[NOTES, SHARED_VARIANCE]
    add_multiple(by_prior[MEAN], by_belief[NOTES, LOG_MEAN], pull, shared)
    beliefs.add_square(by_prior, by_variance, pull, 2 * shared)
    beliefs.add_product(by_belief[PULL], 2 * by_variance, prior, pull, 2 * shared)
    for number in range(shared):
        add_multiple(by_belief[COVARIANCE + size + number], by_belief[PULL, shared + number], belief[DESIGN], size)


@small_kernel
def _undo_round_of_series(
    given: Given,
    system: System,
    shared_system: Shared,
    room: Room,
    back: Derivatives,
    series: int,
    step: int,
    round_: int,
) -> None:
    rows, runs, parts = given
    member = series % system.together
    row = runs.offsets[series] + step
    earlier, later = step % len(room.states), (step + 1) % len(room.states)
    before, state = room.states[earlier, FINAL, member], room.states[later, round_, member]
    by_before, by_state = back.by_states[step % 2, round_, member], back.by_states[1 - step % 2, round_, member]
    belief, by_belief = room.beliefs[later, member], back.by_beliefs[1 - step % 2, member]
    notes, by_notes = belief[NOTES + round_], by_belief[NOTES + round_]
    by_rounds = back.by_rounds[1 - step % 2]
    shared = system.shape.shared
    events = Events(parts.event_mean, runs.overdispersions[series])
    slopes = of_counts.slopes_of(back.slopes, series)
    variance = room.trace[forward.USED_VARIANCE, row]
    if round_ == PROBE:  # whose state leads nowhere
        counts.clear(by_state)

    by_variance = by_log_variance = 0.0
    if not math.isnan(rows.values[row]) and forward.seen_in(belief, round_).log_prob > -math.inf:
        if shared_system is not None:
            _undo_evidence(belief, by_belief, round_, by_rounds[round_, EVIDENCE], shared)
        by = _undo_learn(belief, by_belief, round_, system, events, rows.values[row])
        by_log_variance, by_expected, by_arrived, by_split_variance, by_dispersion, by_other_shocks = by.arrivals
        slopes.numbers[EVENT_MEAN] += by_dispersion * events.overdispersion
        slopes.numbers[OVERDISPERSION] += by_dispersion * events.mean
        by_log_prob = 1.0 if round_ == FINAL and step != runs.unscored[series] else 0.0
        by_seen = Seen(by_log_prob, by_arrived, by_split_variance, by_expected, by.kept_mean, by.kept_variance)
        latest = int(before[counts.LATEST, 0]) if step else 0
        of_counts.undo_observe(state, latest, by_seen, (events, parts.sizes, room.scratch), by_state, slopes)
        by_whole = by_state[SHOCK_VARIANCE, 0]
        by_state[SHOCK_VARIANCE, 0] = by_whole * (1 + variance) + by_other_shocks
        by_variance = by_whole * (1 + notes[OTHER_SHOCKS]) + by.variance

    area = rows.areas[row] * notes[FACTOR]
    shock_variance = rows.shock_variances[row] * belief[NOTES, ON_SHOCKS]
    if step:
        fresh = area, shock_variance
        by_area, by_shock = of_counts.undo_advance(before, parts, events, fresh, (by_state, by_before), slopes)
    else:
        by_area, by_shock = of_counts.undo_begin(parts.first_shares, area, by_state, slopes)
    back.by_areas[row] += by_area * notes[FACTOR]
    back.by_shock_variances[row] += by_shock * belief[NOTES, ON_SHOCKS]
    by_belief[NOTES, ON_SHOCKS] += by_shock * shock_variance  # by its logarithm

    by_log_factor = by_area * area if _SMALLEST_FACTOR < notes[FACTOR] < 1 / _SMALLEST_FACTOR else 0.0
    by_log_variance += (by_variance + by_log_factor / 2) / (1 + variance)
    by_belief[NOTES, LOG_MEAN] += by_log_factor
    by_belief[NOTES, OWN_VARIANCE] += by_log_variance
    if shared_system is not None and round_ == PROBE:
        _undo_project_shared(belief, by_belief, system, room.shared[step + 1, FINAL, PRIOR], by_rounds[FINAL, PRIOR])
        for line in range(len(by_before)):
            add_multiple(back.by_states[step % 2, FINAL, member, line], 1.0, by_before[line], by_before.shape[1])
    elif shared_system is not None:
        by_shift = by_notes[SHIFT] + by_log_factor
        add_multiple(by_belief[PULL], by_shift, room.shared[step + 1, PROBE, LESSON, MEAN], 2 * shared)
        add_multiple(by_rounds[PROBE, LESSON, MEAN], by_shift, belief[PULL], 2 * shared)
    if round_ == forward.rounds_of(system) - 1:
        _undo_project(belief, by_belief, system.shape.size)
        both = room.beliefs[earlier, member], belief
        by_both = back.by_beliefs[step % 2, member], by_belief
        beliefs.undo_move(both, by_both, (system.own, back.by_own[series]), system.shape)


@private_kernel
def _run_backwards(
    given: Given, system: System, shared_system: Shared, room: Room, back: Derivatives, group: int, span: range
) -> None:
    size, _, shared = system.shape
    for step in span:
        rounds = room.shared[step + 1 if shared else 0]
        by_rounds = back.by_rounds[1 - step % 2]
        for round_, stage in np.ndindex(2 if shared else 0, POSTERIOR):
            counts.clear(by_rounds[round_, stage])
        for member in range(system.together):
            belief = room.beliefs[(step + 1) % len(room.states), member]
            by_belief = back.by_beliefs[1 - step % 2, member]
            for column in range(size):
                by_belief[LINK, column] = 0.0
            for round_, note in np.ndindex(forward.rounds_of(system), forward.WHAT_WAS_SEEN):
                by_belief[NOTES + round_, note] = 0.0
            if shared_system is not None:
                lessons = rounds[FINAL, LESSON], by_rounds[FINAL, LESSON]
                precision = belief[NOTES, PRECISION]
                by_belief[NOTES, PRECISION] = sharing.undo_lesson(belief, precision, lessons, system.shape, by_belief)
        if shared_system is not None:
            sums = rounds[FINAL, EVIDENCE, NOTES]
            sharing.undo_score(rounds, shared, sums[sharing.SCORED] / max(sums[sharing.SEEN], 1.0), by_rounds)
            sharing.undo_adapt(rounds, system.shared, by_rounds)

        for round_ in range(forward.rounds_of(system)):
            if shared_system is not None:
                prior, by_prior = rounds[FINAL, PRIOR], by_rounds[FINAL, PRIOR]
                sharing.undo_combine(prior, rounds[round_], shared, by_prior, by_rounds[round_])
            for series in range(group, group + system.together):
                _undo_round_of_series(given, system, shared_system, room, back, series, step, round_)
        if shared_system is not None:
            both = room.shared[step, FINAL, POSTERIOR], rounds[FINAL, PRIOR]
            by_both = back.by_rounds[step % 2, FINAL, POSTERIOR], by_rounds[FINAL, PRIOR]
            systems = system.shared, back.by_shared[group]
            beliefs.undo_move(both, by_both, systems, forward.shape_of_shared(system.shape))


@private_kernel
def _copy_all(sources: Floats, targets: Floats) -> None:
    for member in range(len(sources)):
        counts.copy_state(sources[member], targets[member])


@filter_kernel
def run(given: Given, system: System, shared_system: Shared, room: Room, back: Derivatives) -> None:
    """Filter all the series and, unless `back` has no room for any, add to their derivatives.

    The room holds one block of steps, so each block but the last is filtered again on the way back.
    """
    _, runs, _ = given
    goes_back = len(back.by_areas) > 0
    slots = len(room.states)
    for group in range(0, len(runs.unscored), system.together):
        steps = runs.offsets[group + 1] - runs.offsets[group]
        block = slots - 1 if goes_back else steps
        forward.begin(system, shared_system, room, group)
        for first in range(0, steps, block):
            if first + block < steps:
                _copy_all(room.states[first % slots, FINAL], back.first_states[first // block])
                _copy_all(room.beliefs[first % slots], back.first_beliefs[first // block])
            forward.run_forwards(given, system, shared_system, room, group, range(first, min(first + block, steps)))
        if not goes_back:
            continue

        counts.clear(back.by_rounds[steps % 2, FINAL, POSTERIOR])
        for member in range(system.together):
            counts.clear(back.by_states[steps % 2, FINAL, member])
            counts.clear(back.by_beliefs[steps % 2, member])
        for first in range((steps - 1) // block * block, -1, -block):
            stop = min(first + block, steps)
            if stop < steps:
                _copy_all(back.first_states[first // block], room.states[first % slots, FINAL])
                _copy_all(back.first_beliefs[first // block], room.beliefs[first % slots])
                forward.run_forwards(given, system, shared_system, room, group, range(first, stop))
            _run_backwards(given, system, shared_system, room, back, group, range(stop - 1, first - 1, -1))
        for series in range(group, group + system.together):
            by_first = back.by_beliefs[0, series - group]
            beliefs.undo_start(by_first, system.own, back.by_own[series], system.shape, system.outlying[series])
        by_first = back.by_rounds[0, FINAL, POSTERIOR]
        of_shared = forward.shape_of_shared(system.shape)
        beliefs.undo_start(by_first, system.shared, back.by_shared[group], of_shared, np.bool_(False))
