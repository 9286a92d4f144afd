"""The derivatives of the log-likelihood by all the filter's inputs, from one pass backwards through its steps.

Each function undoes one of `filter`. A name that starts with ``by_`` holds the derivative of the log-likelihood by
what follows it, and ``by_state`` is laid out like a state.
"""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.common.arrays import Floats
from trawlkit.common.compiled import filter_kernel, inlined_kernel, private_kernel, small_kernel
from trawlkit.engines.counts import filter as forward, laws, split as splitting
from trawlkit.engines.counts.filter import COVARIANCE, LINK, MEAN, UNSEEN_AREA, Parts, Room, Rows, Runs, Seen
from trawlkit.engines.counts.laws import Events, Newcomers, Sizes, newcomers_on, soft_floor, survivors_with
from trawlkit.engines.counts.split import Split, closed_form_slopes, survivors_slopes, tabulated_slopes, weigh_terms

#: The positions in `Slopes.numbers`: the fields of `Events`, and the total rate of `Sizes`.
EVENT_MEAN, OVERDISPERSION, TOTAL_RATE, NUMBERS = range(4)
#: The most states that are held at once, which take 11 MB. A longer series is filtered again, a block at a time.
BLOCK = 4096


class Slopes(NamedTuple):
    """The derivatives by what all the steps of a series share. For a batch, each field has a row for each series."""

    numbers: Floats
    survival: Floats
    first_shares: Floats
    log_rates: Floats


def no_slopes(count: int, parts: Parts) -> Slopes:
    """Return zeros for so many series."""
    widths = NUMBERS, len(parts.survival), len(parts.survival), len(parts.sizes.sizes)
    return Slopes(*[np.zeros((count, width)) for width in widths])


@inlined_kernel
def slopes_of(slopes: Slopes, series: int) -> Slopes:
    """Return those of one series of a batch."""
    return Slopes(
        slopes.numbers[series], slopes.survival[series], slopes.first_shares[series], slopes.log_rates[series]
    )


@private_kernel
def _squared_sizes_slopes(
    mean: float, variance: float, area: float, overdispersion: float
) -> tuple[float, float, float, float]:
    """Return the derivatives of `squared_sizes` by its arguments."""
    if not area or area + overdispersion < forward.LEAST_VARIANCE:  # the reciprocal of so small an area would overflow
        return 1.0, 0.0, 0.0, 0.0
    scale = 1 / (area + overdispersion)
    pairs = (mean * mean + variance - mean) * scale
    share = overdispersion * scale
    return 1 + share * (2 * mean - 1), share, -pairs * share, pairs * area * scale


@small_kernel
def _undo_means(state: Floats, split: Split, prior_variance: float, by_state: Floats) -> tuple[float, float, float]:
    """Return the derivatives by the survivors' posterior mean, their prior mean and their prior variance."""
    ages = state.shape[1]
    slope = (split.mean - forward.total_of(state, forward.PRIOR_MEAN)) / prior_variance
    total = 0.0
    by_scale = 0.0
    for age in range(ages):
        prior = state[forward.PRIOR_MEAN, age]
        floored = soft_floor(prior + slope * state[LINK, age], forward.MEAN_KNEE * prior)
        total += floored
        by_scale += by_state[MEAN, age] * floored
    total = max(total, forward.LEAST_VARIANCE)
    by_slope = 0.0
    for age in range(ages):
        prior = state[forward.PRIOR_MEAN, age]
        by_floored = (by_state[MEAN, age] - by_scale / total) * split.mean / total
        of_value, of_knee = laws.soft_floor_slopes(prior + slope * state[LINK, age], forward.MEAN_KNEE * prior)
        by_state[MEAN, age] = by_floored * (of_value + forward.MEAN_KNEE * of_knee)
        by_state[LINK, age] += by_floored * of_value * slope
        by_slope += by_floored * of_value * state[LINK, age]
    by_shift = by_slope / prior_variance
    return by_scale / total + by_shift, -by_shift, -by_shift * slope


@small_kernel
def _undo_covariance(
    state: Floats, split: Split, prior_variance: float, unseen_area: float, squares: float, by_state: Floats
) -> tuple[float, float, float]:
    """Return the derivatives by the survivors' posterior variance, their prior variance and the squared sizes.

    Those by each unseen cohort's share of their area are left in the row `PRIOR_UNSEEN_AREA`.
    """
    ages = state.shape[1]
    # The products of the symmetric matrix of derivatives with the gains and with the shares.
    on_gains = by_state[LINK]
    on_shares = by_state[forward.PRIOR_UNSEEN_AREA]
    for age in range(ages):
        gain = state[LINK, age] / prior_variance
        share = state[forward.PRIOR_UNSEEN_AREA, age] / unseen_area
        row = by_state[COVARIANCE + age]
        for other in range(ages):
            on_gains[other] += gain * row[other]
        if share:
            for other in range(ages):
                on_shares[other] += share * row[other]
    by_variance = 0.0
    by_prior_variance = 0.0
    by_squares = 0.0
    for age in range(ages):
        gain = state[LINK, age] / prior_variance
        share = state[forward.PRIOR_UNSEEN_AREA, age] / unseen_area
        on_difference = on_gains[age] - on_shares[age]
        diagonal = by_state[COVARIANCE + age, age]
        by_gain = 2 * (split.variance * on_difference - prior_variance * on_gains[age])
        by_variance += (gain - share) * on_difference
        by_prior_variance -= gain * (on_gains[age] + by_gain / prior_variance)
        by_squares += share * (diagonal - on_shares[age])
        on_shares[age] = squares * (diagonal - 2 * on_shares[age]) - 2 * split.variance * on_difference
        on_gains[age] = by_gain / prior_variance
    return by_variance, by_prior_variance, by_squares


class _ByUpdate(NamedTuple):
    """The derivatives of what follows a value, by what the update of the state was made from."""

    mean: float
    variance: float
    prior_mean: float
    prior_variance: float
    unseen_area: float
    shock_variance: float


@small_kernel
def _undo_update(
    state: Floats, value: int, split: Split, newcomers: Newcomers, events: Events, by_state: Floats, numbers: Floats
) -> _ByUpdate:
    prior_variance = max(forward.total_of(state, LINK), forward.LEAST_VARIANCE)
    area = newcomers.area
    arrived = value - split.mean
    crowding = 1 + newcomers.shock_variance
    squares = forward.squared_sizes(arrived, split.variance, crowding * area, events.overdispersion)
    by_variance, by_prior_variance, by_squares = _undo_covariance(state, split, prior_variance, area, squares, by_state)

    of_squares = _squared_sizes_slopes(arrived, split.variance, crowding * area, events.overdispersion)
    of_mean, of_variance, of_area, of_overdispersion = of_squares
    by_arrived = by_squares * of_mean
    by_variance += by_squares * of_variance
    by_area = by_squares * of_area * crowding
    by_crowding = by_squares * of_area * area
    numbers[OVERDISPERSION] += by_squares * of_overdispersion
    for age in range(state.shape[1]):
        share = state[forward.PRIOR_UNSEEN_AREA, age] / area
        by_share = by_state[forward.PRIOR_UNSEEN_AREA, age] + by_state[MEAN, age] * arrived
        by_arrived += by_state[MEAN, age] * share
        by_area -= by_share * share / area
        by_state[UNSEEN_AREA, age] = by_share / area + crowding * by_state[forward.AREA, age]
        by_crowding += by_state[forward.AREA, age] * share * area

    by_mean, by_prior_mean, through_means = _undo_means(state, split, prior_variance, by_state)
    by_prior_variance += through_means
    return _ByUpdate(by_mean - by_arrived, by_variance, by_prior_mean, by_prior_variance, by_area, by_crowding)


#: What a step's laws were found with; and the derivatives by two states.
_Given = tuple[Events, Sizes, Floats]
_Two = tuple[Floats, Floats]


@small_kernel
def undo_observe(state: Floats, latest: int, by_seen: Seen, given: _Given, by_state: Floats, slopes: Slopes) -> None:
    """Turn derivatives by the state after a value, and by what that showed, into those by the state before it."""
    events, sizes, scratch = given
    value = int(state[forward.LATEST, 0])
    survivors = survivors_with(latest, forward.total_of(state, forward.PRIOR_MEAN), forward.total_of(state, LINK))
    unseen_area = forward.total_of(state, forward.PRIOR_UNSEEN_AREA)
    newcomers = newcomers_on(events, unseen_area, state[forward.SHOCK_VARIANCE, 0])
    split = splitting.split_value(survivors, newcomers, sizes, value, scratch)
    numbers = slopes.numbers
    if value:
        by_update = _undo_update(state, value, split, newcomers, events, by_state, numbers)
    else:
        by_update = _ByUpdate(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    by_posterior_mean = by_update.mean - by_seen.arrived
    weigh_terms(split, by_seen.log_prob, by_posterior_mean, by_update.variance + by_seen.variance, scratch)

    by_prior_mean, by_prior_variance = survivors_slopes(survivors, split, scratch)
    if laws.is_tabulated(sizes, survivors.total):
        by_table = tabulated_slopes(newcomers, sizes, split, value, scratch, slopes.log_rates)
        by_area, by_total_rate, by_shock_variance = by_table
        numbers[TOTAL_RATE] += by_total_rate
    else:
        by_mean, by_shock_variance = closed_form_slopes(newcomers, split, value, scratch)
        by_overdispersion = by_shock_variance / newcomers.area
        by_area = by_mean * events.mean - by_overdispersion * events.overdispersion / newcomers.area
        numbers[EVENT_MEAN] += by_mean * newcomers.area
        numbers[OVERDISPERSION] += by_overdispersion

    by_area += by_seen.expected * events.mean
    numbers[EVENT_MEAN] += by_seen.expected * newcomers.area
    by_state[forward.SHOCK_VARIANCE, 0] = by_shock_variance + by_update.shock_variance
    for age in range(state.shape[1]):
        unseen = by_state[UNSEEN_AREA, age] if value else 0.0
        by_state[UNSEEN_AREA, age] = unseen + by_area + by_update.unseen_area
        by_state[MEAN, age] += by_prior_mean + by_update.prior_mean + by_seen.kept_mean
        by_state[LINK, age] += by_prior_variance + by_update.prior_variance + by_seen.kept_variance


@small_kernel
def undo_advance(
    before: Floats, parts: Parts, events: Events, fresh: tuple[float, float], by_both: _Two, slopes: Slopes
) -> tuple[float, float]:
    """Fill in the derivatives by the state `before` a step. Return those by its arrivals' area and shock variance."""
    survival = parts.survival
    overdispersion = events.overdispersion
    fresh_area, shock_variance = fresh
    by_state, by_before = by_both
    ages = len(survival)
    forward.clear(by_before)
    unseen_area = fresh_area
    for age in range(ages):
        unseen_area += survival[age] * before[UNSEEN_AREA, age]
    fresh_share = fresh_area / unseen_area
    by_shock = by_state[forward.SHOCK_VARIANCE, 0]
    by_share = 2 * by_shock * (shock_variance * fresh_share - before[forward.SHOCK_VARIANCE, 0] * (1 - fresh_share))
    by_before[forward.SHOCK_VARIANCE, 0] = by_shock * (1 - fresh_share) ** 2
    for age in range(ages):
        by_waiting = by_state[UNSEEN_AREA, min(age + 1, ages - 1)] - by_share * fresh_share / unseen_area
        by_before[UNSEEN_AREA, age] = by_waiting * survival[age]
        slopes.survival[age] += by_waiting * before[UNSEEN_AREA, age]
    by_fresh_area = by_state[UNSEEN_AREA, 0] + by_share * (1 - fresh_share) / unseen_area
    if not before[forward.LATEST, 0]:
        return by_fresh_area, by_shock * fresh_share**2

    by_links = by_state[LINK]
    by_survival = slopes.survival
    for age in range(ages):
        older = min(age + 1, ages - 1)
        chance = survival[age]
        source = before[COVARIANCE + age]
        by_source = by_before[COVARIANCE + age]
        by_target = by_state[COVARIANCE + older]
        for other in range(ages - 1):
            by_source[other] = chance * (by_target[other + 1] + (by_links[older] + by_links[other + 1]) / 2)
        by_source[ages - 1] = chance * (by_target[ages - 1] + (by_links[older] + by_links[ages - 1]) / 2)
        for other in range(ages):
            by_survival[other] += 2 * by_source[other] * source[other]
            by_source[other] *= survival[other]

        mean = before[MEAN, age]
        area = before[forward.AREA, age]
        by_noise = by_target[older] + by_links[older]
        by_squares = by_noise * chance * (1 - chance)
        of_squares = _squared_sizes_slopes(mean, source[age], area, overdispersion)
        of_mean, of_variance, of_area, of_overdispersion = of_squares
        by_before[MEAN, age] = chance * by_state[MEAN, older] + by_squares * of_mean
        by_before[forward.AREA, age] = chance * by_state[forward.AREA, older] + by_squares * of_area
        by_source[age] += by_squares * of_variance
        slopes.numbers[OVERDISPERSION] += by_squares * of_overdispersion
        by_survival[age] += by_state[MEAN, older] * mean + by_state[forward.AREA, older] * area
        by_survival[age] += by_noise * (1 - 2 * chance) * forward.squared_sizes(mean, source[age], area, overdispersion)
    return by_fresh_area, by_shock * fresh_share**2


@inlined_kernel
def _undo_quiet(events: Events, area: float, shock_variance: float, numbers: Floats) -> tuple[float, float]:
    """Add to the derivatives by the `Events` for a quiet step, and return those by its area and its shock variance."""
    by_mean, by_excess = laws.log_newcomers_slopes(newcomers_on(events, area, shock_variance), 0)
    numbers[EVENT_MEAN] += by_mean * area
    numbers[OVERDISPERSION] += by_excess / area
    return by_mean * events.mean - by_excess / area * events.overdispersion / area, by_excess


@inlined_kernel
def undo_begin(first_shares: Floats, area: float, by_state: Floats, slopes: Slopes) -> tuple[float, float]:
    """Return the derivatives by the area and by the shock variance of all that is alive at the first row."""
    by_area = 0.0
    for age in range(len(first_shares)):
        by_area += by_state[UNSEEN_AREA, age] * first_shares[age]
        slopes.first_shares[age] += by_state[UNSEEN_AREA, age] * area
    return by_area, by_state[forward.SHOCK_VARIANCE, 0]


@private_kernel
def _run_backwards(
    rows: Rows,
    first: int,
    stop: int,
    unscored: int,
    parts: Parts,
    events: Events,
    room: Room,
    by_states: Floats,
    slopes: Slopes,
    by_rows: Rows,
) -> None:
    """Undo some steps of a series, whose states are in the `room`. ``by_rows.values`` has their log probabilities."""
    states, scratch = room
    for step in range(stop - 1, first - 1, -1):
        value = rows.values[step]
        area = rows.areas[step]
        shock_variance = rows.shock_variances[step]
        by_state = by_states[step % 2]
        by_before = by_states[1 - step % 2]
        if forward.is_quiet(rows.values, step, parts):
            by_quiet = _undo_quiet(events, area, shock_variance, slopes.numbers)
            by_rows.areas[step], by_rows.shock_variances[step] = by_quiet
            forward.clear(by_before)
            continue

        state = states[step % len(states)]
        before = states[(step - 1) % len(states)]
        if not math.isnan(value) and by_rows.values[step] > -np.inf:
            latest = int(before[forward.LATEST, 0]) if step else 0
            by_seen = Seen(0.0 if step == unscored else 1.0, 0.0, 0.0, 0.0, 0.0, 0.0)
            undo_observe(state, latest, by_seen, (events, parts.sizes, scratch), by_state, slopes)
        if step:
            fresh = area, shock_variance
            by_area, by_shock = undo_advance(before, parts, events, fresh, (by_state, by_before), slopes)
        else:
            by_area, by_shock = undo_begin(parts.first_shares, area, by_state, slopes)
        by_rows.areas[step] = by_area
        by_rows.shock_variances[step] = by_shock


def run_both_ways(
    rows: Rows,
    runs: Runs,
    parts: Parts,
    largest: int,
    block: int,
    slopes: Slopes,
    by_rows: Rows,
) -> None:
    """Filter each series forwards and then backwards, a `block` of steps at a time, and add to its row of the `slopes`.

    `by_rows` receives the log probability of each value, and the derivatives by each area and each shock variance.
    """
    room = forward.room_for(runs, parts, largest, block + 1)
    by_states = np.empty((2, *room.states.shape[1:]))
    checkpoints = np.empty((len(rows.values) // block + 1, *room.states.shape[1:]))
    _run_both_ways(rows, runs, parts, room, block, (by_states, checkpoints), slopes, by_rows)


@filter_kernel
def _run_both_ways(
    rows: Rows, runs: Runs, parts: Parts, room: Room, block: int, more_room: _Two, slopes: Slopes, by_rows: Rows
) -> None:
    states = room.states
    by_states, checkpoints = more_room
    for series in range(len(runs.unscored)):
        own = forward.rows_of(rows, runs, series)
        by_own = forward.rows_of(by_rows, runs, series)
        events = Events(parts.event_mean, runs.overdispersions[series])
        own_slopes = slopes_of(slopes, series)
        count = len(own.values)
        for first in range(0, count, block):
            if first:
                forward.copy_state(states[(first - 1) % len(states)], checkpoints[first // block])
            forward.run_filter(own, first, min(first + block, count), parts, events, room, by_own.values)

        forward.clear(by_states[(count - 1) % 2])
        for first in range((count - 1) // block * block, -1, -block):
            stop = min(first + block, count)
            if stop < count:
                forward.copy_state(checkpoints[first // block], states[(first - 1) % len(states)])
                forward.run_filter(own, first, stop, parts, events, room, by_own.values)
            _run_backwards(own, first, stop, runs.unscored[series], parts, events, room, by_states, own_slopes, by_own)
        forward.leave_unscored(by_own.values, runs.unscored[series])
