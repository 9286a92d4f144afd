"""The filter's state, its step from one value to the next, and its run over series that lie end to end.

A step first thins the cohorts and adds a new one (`advance`). If there is a value, it then splits that into survivors
and newcomers, and moves the cohorts to agree (`update`).
"""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.common.arrays import Floats, Ints
from trawlkit.common.compiled import filter_kernel, inlined_kernel, private_kernel, small_kernel
from trawlkit.engines.counts import laws
from trawlkit.engines.counts.laws import Events, Newcomers, Sizes, Survivors, log_no_event, newcomers_on, survivors_with
from trawlkit.engines.counts.split import Split, log_prob_given, scratch_for, split_value

#: A cohort's mean is bent away from zero once a regression would take it under this share of what it was.
MEAN_KNEE = 0.05
#: Survivors whose variance is under this are as good as none, and teach nothing about the cohorts.
LEAST_VARIANCE = 1e-150

# A state is a matrix with a column for each age, the last of which lumps all older cohorts. These are its rows.
#: The mean total size of each cohort that has been seen, and its area under the shock that a typical event had.
MEAN = 0
AREA = 1
#: The area of each cohort that arrived after the latest value.
UNSEEN_AREA = 2
#: Before the step's value: the mean, the unseen area, and the covariance of each cohort with the survivors' total.
PRIOR_MEAN = 3
PRIOR_UNSEEN_AREA = 4
LINK = 5
#: Single numbers, in the first column: the latest value, and the variance of the mean shock behind the unseen area.
LATEST = 6
SHOCK_VARIANCE = 7
#: The covariance of the cohorts takes up the rows from here on.
COVARIANCE = 8


class Parts(NamedTuple):
    """What the filters of all the series share."""

    #: By age, the chance of outliving one more step, and the share of the area that is alive at the first row.
    survival: Floats
    first_shares: Floats
    #: As in `Events`.
    event_mean: float
    sizes: Sizes


class Rows(NamedTuple):
    """The value at every step, with NaN for none, and the area of its arrivals and the variance of their shock.

    At the first row of a series, those are of all that is alive.
    """

    values: Floats
    areas: Floats
    shock_variances: Floats


class Runs(NamedTuple):
    """The series among some rows."""

    #: Where each starts, and then where the last ends.
    offsets: Ints
    #: The step that its likelihood is conditional on, or -1.
    unscored: Ints
    overdispersions: Floats


class Room(NamedTuple):
    """What the filter of one series writes."""

    #: The state after each step, at the step's number modulo their count.
    states: Floats
    scratch: Floats


def room_for(runs: Runs, parts: Parts, largest: int, states: int) -> Room:
    """Return room for so many states, and for values up to the `largest`."""
    ages = len(parts.survival)
    longest = int(np.diff(runs.offsets).max())
    held = np.empty((min(states, longest + 1), COVARIANCE + ages, ages))
    return Room(held, scratch_for(largest, parts.sizes))


@inlined_kernel
def rows_of(rows: Rows, runs: Runs, series: int) -> Rows:
    """Return the rows of one series."""
    own = slice(runs.offsets[series], runs.offsets[series + 1])
    return Rows(rows.values[own], rows.areas[own], rows.shock_variances[own])


@private_kernel
def copy_state(source: Floats, target: Floats) -> None:
    """Copy a state. Assigning a slice would compile far more slowly."""
    for row in range(len(source)):
        for age in range(source.shape[1]):
            target[row, age] = source[row, age]


@inlined_kernel
def total_of(state: Floats, row: int) -> float:
    """Return the sum of a row over the ages."""
    total = 0.0
    for age in range(state.shape[1]):
        total += state[row, age]
    return total


@small_kernel
def squared_sizes(mean: float, variance: float, area: float, overdispersion: float) -> float:
    """Return the expected sum of the squared sizes of the events that make up a total, as under `NegativeBinomial`."""
    if not overdispersion:
        return mean
    return mean + overdispersion / (area + overdispersion) * (mean * mean + variance - mean)


@small_kernel
def clear(state: Floats) -> None:
    """Set a state to zero."""
    for row in range(len(state)):
        for age in range(state.shape[1]):
            state[row, age] = 0.0


@private_kernel
def _forget_cohorts(state: Floats) -> None:
    for age in range(state.shape[1]):
        state[MEAN, age] = 0.0
        state[AREA, age] = 0.0
        for other in range(state.shape[1]):
            state[COVARIANCE + age, other] = 0.0


@private_kernel
def begin(state: Floats, first_shares: Floats, area: float, shock_variance: float) -> None:
    """Set the state before the first value, when no cohort has been seen."""
    clear(state)
    for age in range(state.shape[1]):
        state[UNSEEN_AREA, age] = area * first_shares[age]
    state[SHOCK_VARIANCE, 0] = shock_variance


@small_kernel
def advance(
    before: Floats, state: Floats, survival: Floats, overdispersion: float, fresh_area: float, shock_variance: float
) -> None:
    """Thin the cohorts of one state into another, where they are a step older, and add an unseen cohort."""
    ages = len(survival)
    clear(state)
    for age in range(ages):
        state[UNSEEN_AREA, min(age + 1, ages - 1)] += survival[age] * before[UNSEEN_AREA, age]
    waiting = total_of(state, UNSEEN_AREA)
    fresh_share = fresh_area / (waiting + fresh_area)
    state[UNSEEN_AREA, 0] += fresh_area
    state[SHOCK_VARIANCE, 0] = before[SHOCK_VARIANCE, 0] * (1 - fresh_share) ** 2 + shock_variance * fresh_share**2
    state[LATEST, 0] = before[LATEST, 0]
    if not before[LATEST, 0]:
        return

    for age in range(ages):
        older = min(age + 1, ages - 1)
        chance = survival[age]
        state[MEAN, older] += chance * before[MEAN, age]
        state[AREA, older] += chance * before[AREA, age]
        source = before[COVARIANCE + age]
        target = state[COVARIANCE + older]
        for other in range(ages - 1):
            target[other + 1] += chance * survival[other] * source[other]
        target[ages - 1] += chance * survival[ages - 1] * source[ages - 1]
        squares = squared_sizes(before[MEAN, age], source[age], before[AREA, age], overdispersion)
        target[older] += chance * (1 - chance) * squares
    for age in range(ages):
        for other in range(ages):
            state[LINK, other] += state[COVARIANCE + age, other]


@small_kernel
def laws_of_next(state: Floats, events: Events) -> tuple[Survivors, Newcomers]:
    """Return the laws of the two parts of the value that is about to be seen."""
    survivors = survivors_with(int(state[LATEST, 0]), total_of(state, MEAN), total_of(state, LINK))
    return survivors, newcomers_on(events, total_of(state, UNSEEN_AREA), state[SHOCK_VARIANCE, 0])


@small_kernel
def _update_means(state: Floats, split: Split, prior_variance: float) -> None:
    """Regress each cohort on the survivors' total, keep it positive, and make them add up."""
    slope = (split.mean - total_of(state, PRIOR_MEAN)) / prior_variance
    for age in range(state.shape[1]):
        prior = state[PRIOR_MEAN, age]
        state[MEAN, age] = laws.soft_floor(prior + slope * state[LINK, age], MEAN_KNEE * prior)
    scale = split.mean / max(total_of(state, MEAN), LEAST_VARIANCE)
    for age in range(state.shape[1]):
        state[MEAN, age] *= scale


@small_kernel
def _update_covariance(state: Floats, split: Split, prior_variance: float, unseen_area: float, squares: float) -> None:
    """Replace the variance of the survivors' total, which the newcomers' total mirrors, and share that among them."""
    ages = state.shape[1]
    links = state[LINK]
    unseen = state[PRIOR_UNSEEN_AREA]
    for age in range(ages):
        gain = links[age] / prior_variance
        share = unseen[age] / unseen_area
        along_links = (split.variance * (gain - share) - links[age]) / prior_variance
        along_unseen = (split.variance * (share - gain) - squares * share) / unseen_area
        row = state[COVARIANCE + age]
        for other in range(ages):
            row[other] += along_links * links[other] + along_unseen * unseen[other]
        row[age] += squares * share


@inlined_kernel
def update(state: Floats, value: int, split: Split, overdispersion: float) -> None:
    """Move the cohorts to agree with a value, and with the mean and the variance of the survivors in it."""
    ages = state.shape[1]
    unseen_area = total_of(state, UNSEEN_AREA)
    for age in range(ages):
        state[PRIOR_MEAN, age] = state[MEAN, age]
        state[PRIOR_UNSEEN_AREA, age] = state[UNSEEN_AREA, age]
        state[UNSEEN_AREA, age] = 0.0
    state[LATEST, 0] = value
    if value == 0:
        _forget_cohorts(state)
    else:
        prior_variance = max(total_of(state, LINK), LEAST_VARIANCE)
        _update_means(state, split, prior_variance)
        arrived = value - split.mean
        # A cohort's events were mostly born under a large shock, so its total is of more and smaller ones than its
        # plain area suggests. This factor gives their squared sizes the right mean.
        crowding = 1 + state[SHOCK_VARIANCE, 0]
        for age in range(ages):
            state[MEAN, age] += arrived * state[PRIOR_UNSEEN_AREA, age] / unseen_area
            state[AREA, age] += crowding * state[PRIOR_UNSEEN_AREA, age]
        squares = squared_sizes(arrived, split.variance, crowding * unseen_area, overdispersion)
        _update_covariance(state, split, prior_variance, unseen_area, squares)


class Seen(NamedTuple):
    """What a value showed."""

    log_prob: float
    #: The newcomers' mean and variance given the value, and their mean before it.
    arrived: float
    variance: float
    expected: float
    #: The survivors' mean and variance before it.
    kept_mean: float
    kept_variance: float


@small_kernel
def observe(state: Floats, value: int, events: Events, sizes: Sizes, scratch: Floats) -> Seen:
    """Score a value, split it, and move the cohorts to agree."""
    survivors, newcomers = laws_of_next(state, events)
    split = split_value(survivors, newcomers, sizes, value, scratch)
    log_prob = log_prob_given(split, survivors, newcomers, sizes, value, scratch)
    kept_mean = total_of(state, MEAN)
    update(state, value, split, events.overdispersion)
    return Seen(log_prob, value - split.mean, split.variance, newcomers.mean, kept_mean, total_of(state, LINK))


@inlined_kernel
def is_quiet(values: Floats, step: int, parts: Parts) -> bool:
    """Tell whether a zero follows a zero, with no table. Most steps of a sparse series are so."""
    return step > 0 and values[step] == 0 and values[step - 1] == 0 and len(parts.sizes.sizes) == 0


@inlined_kernel
def _stay_empty(state: Floats, events: Events, area: float, shock_variance: float) -> float:
    """Take a quiet step, in which there is nothing to thin or to split, and return its log probability."""
    clear(state)
    state[PRIOR_UNSEEN_AREA, 0] = area
    state[SHOCK_VARIANCE, 0] = shock_variance
    newcomers = newcomers_on(events, area, shock_variance)
    return log_no_event(newcomers.mean, newcomers.excess)


@private_kernel
def run_filter(rows: Rows, first: int, stop: int, parts: Parts, events: Events, room: Room, log_probs: Floats) -> None:
    """Filter some steps of a series, and fill in the log probability of each value, or 0 if it is missing."""
    states, scratch = room
    for step in range(first, stop):
        state = states[step % len(states)]
        area = rows.areas[step]
        shock_variance = rows.shock_variances[step]
        if is_quiet(rows.values, step, parts):
            log_probs[step] = _stay_empty(state, events, area, shock_variance)
            continue
        if step == 0:
            begin(state, parts.first_shares, area, shock_variance)
        else:
            before = states[(step - 1) % len(states)]
            advance(before, state, parts.survival, events.overdispersion, area, shock_variance)
        log_probs[step] = 0.0
        if not math.isnan(rows.values[step]):
            log_probs[step] = observe(state, int(rows.values[step]), events, parts.sizes, scratch).log_prob


@inlined_kernel
def leave_unscored(log_probs: Floats, unscored: int) -> None:
    """Drop the term of the step that the likelihood is conditional on, unless its value is impossible."""
    if unscored >= 0 and log_probs[unscored] > -np.inf:
        log_probs[unscored] = 0.0


@filter_kernel
def run_through(
    rows: Rows, runs: Runs, parts: Parts, room: Room, done: int, stops: Ints, log_probs: Floats, kept: Floats
) -> None:
    """Go on from so many rows that are `done`, through one series after another, to each of some increasing `stops`.

    Unless `kept` is empty, it receives the state after the row before each stop.
    """
    series = 0
    while runs.offsets[series + 1] < done:
        series += 1
    for number in range(len(stops)):
        while done < stops[number]:
            series += done == runs.offsets[series + 1]
            origin = runs.offsets[series]
            stop = min(stops[number], runs.offsets[series + 1])
            events = Events(parts.event_mean, runs.overdispersions[series])
            own = log_probs[origin:]
            run_filter(rows_of(rows, runs, series), done - origin, stop - origin, parts, events, room, own)
            if stop == runs.offsets[series + 1]:
                leave_unscored(own, runs.unscored[series])
            done = stop
        if len(kept):
            copy_state(room.states[(done - runs.offsets[series] - 1) % len(room.states)], kept[number])
