"""The filter under a hidden state, over series that lie end to end. Those that share a state step together."""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.activity.kernels import joint_variance
from trawlkit.common.arrays import Bools, Floats, Ints
from trawlkit.common.compiled import private_kernel, small_kernel
from trawlkit.engines.counts import filter as counts
from trawlkit.engines.counts.filter import SHOCK_VARIANCE, UNSEEN_AREA, Parts, Rows, Runs, Seen
from trawlkit.engines.counts.hidden import belief as beliefs, learning, shared as sharing
from trawlkit.engines.counts.hidden.belief import (
    COVARIANCE,
    DESIGN,
    FIRST_FREE_NOTE,
    LINK,
    LOADING,
    MEAN,
    NOTES,
    ON_SHOCKS,
    PULL,
    SPELL,
    VALUES_SEEN,
    Shape,
    add_multiple,
    dot,
)
from trawlkit.engines.counts.hidden.learning import Arrivals, Error
from trawlkit.engines.counts.hidden.shared import EVIDENCE, FINAL, LESSON, POSTERIOR, PRIOR, PROBE
from trawlkit.engines.counts.laws import Events

#: The other notes of a series' belief: the mean of the log rate, and the two parts of its variance.
LOG_MEAN, OWN_VARIANCE, SHARED_VARIANCE = range(FIRST_FREE_NOTE, FIRST_FREE_NOTE + 3)
#: Those of each round: the mean of the hidden factor, the variance of the other shocks, how far the shared state is
#: taken to have moved the log rate, the slope and the precision of the value's factor, and the fields of `Seen`.
FACTOR, OTHER_SHOCKS, SHIFT, SLOPE, PRECISION, WHAT_WAS_SEEN = range(FIRST_FREE_NOTE + 3, FIRST_FREE_NOTE + 9)

# A trace has a column for each row of the data. These are its rows.
LOG_PROB = 0
#: Given the rows before: the mean and the variance of the hidden factor, and the factor on the other shocks.
PREDICTED_FACTOR, PREDICTED_VARIANCE, ON_OTHER_SHOCKS = range(1, 4)
#: The same two as the value was split with, and the variance of a shock to the step's own arrivals that does the same.
USED_FACTOR, USED_VARIANCE, AS_ONE_SHOCK, TRACED = range(4, 8)

#: The parameters of the step of a shared state, or None. As an argument, None spares compiling all that it would need.
Shared = Floats | None
Given = tuple[Rows, Runs, Parts]

#: A log rate has at least this variance, so that it can be divided by.
LEAST_VARIANCE = 1e-10
#: No hidden factor has a log beyond this. It keeps wild trials finite.
FURTHEST_LOG_FACTOR = 50.0


class System(NamedTuple):
    """The hidden state of some series."""

    own: Floats
    shared: Floats
    shape: Shape
    #: So many series in a row share a state, and have the same steps.
    together: int
    #: The regressors of a series' coefficients: by the step of the grid, at which each series starts; and by row.
    by_step: Floats
    starts: Ints
    by_row: Floats
    outlying: Bools


class Room(NamedTuple):
    """What the filter writes. A step's slot is one more than its number, modulo the count of the slots."""

    #: By slot and by series among those that step together: the state of the counts in each round, and the belief.
    states: Floats
    beliefs: Floats
    #: The rounds of the shared state, with a slot for every step.
    shared: Floats
    scratch: Floats
    trace: Floats
    #: For each row, where among the `kept` its belief goes, or -1. It is empty if none is wanted.
    places: Ints
    kept: Floats


@small_kernel
def shape_of_shared(shape: Shape) -> Shape:
    """Return the shape of the shared state with its earlier copy."""
    return Shape(2 * shape.shared, 2 * shape.shared, 0)


@small_kernel
def _project(belief: Floats, system: System, series: int, step: int, row: int) -> float:
    """Fill in the design, the link and the variance of a series' own part of the log rate. Return its mean."""
    size = system.shape.size
    design = belief[DESIGN]
    link = belief[LINK]
    of_row = size - system.by_row.shape[1]
    of_step = of_row - system.by_step.shape[1]
    for column in range(size):
        link[column] = 0.0
        if column < of_step:
            design[column] = system.own[LOADING, column]
        elif column < of_row:
            design[column] = system.by_step[system.starts[series] + step, column - of_step]
        else:
            design[column] = system.by_row[row, column - of_row]
    beliefs.add_product(link, 1.0, belief, design, size)
    belief[NOTES, OWN_VARIANCE] = max(dot(link, design, size), 0.0) + LEAST_VARIANCE
    belief[NOTES, SHARED_VARIANCE] = 0.0
    return dot(belief[MEAN], design, size)


@small_kernel
def _project_shared(belief: Floats, system: System, prior: Floats) -> float:
    """Fill in the pull and the variance of the shared part of the log rate. Return its mean."""
    size, _, shared = system.shape
    pull = belief[PULL]
    for number in range(shared):
        pull[number] = system.shared[LOADING, number]
        pull[shared + number] = dot(belief[COVARIANCE + size + number], belief[DESIGN], size)
    belief[NOTES, SHARED_VARIANCE] = max(beliefs.quadratic(prior, pull, pull, 2 * shared), 0.0)
    return dot(prior[MEAN], pull, shared)


@small_kernel
def rounds_of(system: System) -> int:
    """Return how many rounds a step has."""
    return 2 if system.shape.shared else 1


@small_kernel
def seen_in(belief: Floats, round_: int) -> Seen:
    """Read what the step's value showed."""
    own = belief[NOTES + round_, WHAT_WAS_SEEN:]
    return Seen(own[0], own[1], own[2], own[3], own[4], own[5])


@small_kernel
def arrivals_in(belief: Floats, round_: int, events: Events) -> Arrivals:
    """Read what the value showed of the newcomers."""
    seen = seen_in(belief, round_)
    dispersion = 1 + events.overdispersion * events.mean
    other_shocks = belief[NOTES + round_, OTHER_SHOCKS]
    return Arrivals(belief[NOTES, OWN_VARIANCE], seen.expected, seen.arrived, seen.variance, dispersion, other_shocks)


@small_kernel
def error_of(seen: Seen, given: Arrivals, variance: float, value: float) -> tuple[Error, float]:
    """Return the error of the forecast of a value, and its variance, given that of the hidden factor."""
    squared = given.expected**2
    spread = seen.kept_variance + given.expected * given.dispersion
    spread += joint_variance(given.shock_variance, variance) * squared
    of_rate = variance * squared / spread
    of_shocks = given.shock_variance * squared / spread
    standardised = (value - seen.kept_mean - given.expected) / math.sqrt(spread)
    return Error(standardised, of_rate + of_shocks, of_rate, spread / (spread + squared)), spread


@small_kernel
def _learn(belief: Floats, round_: int, system: System, events: Events, value: float) -> None:
    """Find a value's Gaussian factor in what the shared state adds to the log rate.

    In the final round, also revise the belief as if that addition were at its prior mean.
    """
    notes = belief[NOTES + round_]
    given = arrivals_in(belief, round_, events)
    found = learning.revise(given)
    notes[PRECISION] = found.curvature
    notes[SLOPE] = found.slope + found.curvature * notes[SHIFT]
    if round_ == PROBE:
        return
    add_multiple(belief[MEAN], notes[SLOPE], belief[LINK], system.shape.size)
    beliefs.add_square(belief, -notes[PRECISION], belief[LINK], system.shape.size)
    if notes[VALUES_SEEN]:  # the first error is that of the level, and says nothing of the noise
        error = error_of(seen_in(belief, round_), given, found.prior, value)[0]
        spell = learning.adapted(beliefs.spell_in(belief, SPELL), beliefs.settings_in(system.own), error)
        beliefs.put_spell(belief, SPELL, spell)
    notes[VALUES_SEEN] += 1


@small_kernel
def _add_evidence(evidence: Floats, belief: Floats, round_: int, shared: int, is_scored: bool) -> None:
    notes = belief[NOTES + round_]
    sums = evidence[NOTES]
    add_multiple(evidence[MEAN], notes[SLOPE], belief[PULL], 2 * shared)
    beliefs.add_square(evidence, notes[PRECISION], belief[PULL], 2 * shared)
    sums[sharing.SLOPE] += notes[SLOPE]
    sums[sharing.PRECISION] += notes[PRECISION]
    sums[sharing.WEIGHTED_VARIANCE] += notes[PRECISION] * belief[NOTES, SHARED_VARIANCE]
    sums[sharing.LOG_HEIGHT] -= notes[SHIFT] * (notes[SLOPE] - notes[PRECISION] * notes[SHIFT] / 2)
    sums[sharing.SEEN] += 1
    sums[sharing.SCORED] += is_scored


@small_kernel
def _mean_factor(log_mean: float, variance: float) -> float:
    return math.exp(min(max(log_mean + variance / 2, -FURTHEST_LOG_FACTOR), FURTHEST_LOG_FACTOR))


@small_kernel
def _as_one_shock(whole: float, earlier_whole: float, fresh_share: float) -> float:
    """Invert what `advance` does with a shock. The hidden factor also multiplies what has arrived during a gap."""
    return max(whole - earlier_whole * (1 - fresh_share) ** 2, 0.0) / fresh_share**2


@small_kernel
def _round_of_series(
    given: Given, system: System, shared_system: Shared, room: Room, series: int, step: int, round_: int
) -> None:
    """Take the counts of a series through a step, and learn from its value."""
    rows, runs, parts = given
    member = series % system.together
    row = runs.offsets[series] + step
    earlier, later = step % len(room.states), (step + 1) % len(room.states)
    before = room.states[earlier, FINAL, member]
    state = room.states[later, round_, member]
    belief = room.beliefs[later, member]
    notes = belief[NOTES + round_]
    events = Events(parts.event_mean, runs.overdispersions[series])
    trace = room.trace

    if round_ == rounds_of(system) - 1:
        beliefs.move(room.beliefs[earlier, member], belief, system.own, system.shape)
        belief[NOTES, LOG_MEAN] = _project(belief, system, series, step, row)
    notes[SHIFT] = notes[SLOPE] = notes[PRECISION] = 0.0
    if shared_system is not None and round_ == PROBE:
        belief[NOTES, LOG_MEAN] += _project_shared(belief, system, room.shared[step + 1, FINAL, PRIOR])
    elif shared_system is not None:
        notes[SHIFT] = dot(belief[PULL], room.shared[step + 1, PROBE, LESSON, MEAN], 2 * system.shape.shared)
    variance = learning.gamma_variance(belief[NOTES, OWN_VARIANCE])
    notes[FACTOR] = _mean_factor(belief[NOTES, LOG_MEAN] + notes[SHIFT], variance)
    trace[PREDICTED_FACTOR, row] = notes[FACTOR]
    trace[PREDICTED_VARIANCE, row] = variance
    trace[ON_OTHER_SHOCKS, row] = belief[NOTES, ON_SHOCKS]
    if shared_system is not None:
        of_both = learning.gamma_variance(belief[NOTES, OWN_VARIANCE] + belief[NOTES, SHARED_VARIANCE])
        trace[PREDICTED_FACTOR, row] = _mean_factor(belief[NOTES, LOG_MEAN], of_both)
        trace[PREDICTED_VARIANCE, row] = of_both

    area = rows.areas[row] * notes[FACTOR]
    shock_variance = rows.shock_variances[row] * belief[NOTES, ON_SHOCKS]
    if step == 0:
        counts.begin(state, parts.first_shares, area, shock_variance)
    else:
        counts.advance(before, state, parts.survival, events.overdispersion, area, shock_variance)
    notes[OTHER_SHOCKS] = state[SHOCK_VARIANCE, 0]
    whole = joint_variance(notes[OTHER_SHOCKS], variance)
    trace[LOG_PROB, row] = 0.0
    trace[USED_FACTOR, row] = notes[FACTOR]
    trace[USED_VARIANCE, row] = variance
    trace[AS_ONE_SHOCK, row] = whole
    if step and math.isnan(rows.values[row - 1]):
        earlier_whole = joint_variance(before[SHOCK_VARIANCE, 0], trace[USED_VARIANCE, row - 1])
        trace[AS_ONE_SHOCK, row] = _as_one_shock(whole, earlier_whole, area / counts.total_of(state, UNSEEN_AREA))
    if math.isnan(rows.values[row]):
        return

    state[SHOCK_VARIANCE, 0] = whole
    seen = counts.observe(state, int(rows.values[row]), events, parts.sizes, room.scratch)
    own = notes[WHAT_WAS_SEEN:]
    own[0], own[1], own[2], own[3], own[4], own[5] = seen
    is_scored = step != runs.unscored[series]
    if is_scored or seen.log_prob == -np.inf:
        trace[LOG_PROB, row] = seen.log_prob
    _learn(belief, round_, system, events, rows.values[row])
    if shared_system is not None:
        _add_evidence(room.shared[step + 1, round_, EVIDENCE], belief, round_, system.shape.shared, is_scored)


@private_kernel
def begin(system: System, shared_system: Shared, room: Room, group: int) -> None:
    """Put the beliefs of the series from the one numbered `group` on in their states before the data."""
    for member in range(system.together):
        counts.clear(room.beliefs[0, member])
        beliefs.start(room.beliefs[0, member], system.own, system.shape, system.outlying[group + member])
    if shared_system is not None:
        counts.clear(room.shared[0, FINAL, POSTERIOR])
        beliefs.start(room.shared[0, FINAL, POSTERIOR], system.shared, shape_of_shared(system.shape), np.bool_(False))


@private_kernel
def run_forwards(given: Given, system: System, shared_system: Shared, room: Room, group: int, span: range) -> None:
    """Take some series that step together, from the one numbered `group` on, through a span of their steps."""
    rows, runs, _ = given
    shared = system.shape.shared
    for step in span:
        rounds = room.shared[step + 1 if shared else 0]
        if shared_system is not None:
            for round_, stage in np.ndindex(2, sharing.STAGES):
                counts.clear(rounds[round_, stage])
            before = room.shared[step, FINAL, POSTERIOR]
            beliefs.move(before, rounds[FINAL, PRIOR], system.shared, shape_of_shared(system.shape))
        for round_ in range(rounds_of(system) - 1, -1, -1):
            for series in range(group, group + system.together):
                _round_of_series(given, system, shared_system, room, series, step, round_)
            if shared_system is not None:
                sharing.combine(rounds[FINAL, PRIOR], rounds[round_], shared)
        if shared_system is not None:
            sharing.score(rounds, shared)
            sharing.adapt(rounds, system.shared)

        for series in range(group, group + system.together):
            row = runs.offsets[series] + step
            belief = room.beliefs[(step + 1) % len(room.states), series - group]
            if shared_system is not None:
                sharing.take_lesson(belief, belief[NOTES, PRECISION], rounds[FINAL, LESSON], system.shape)
                sums = rounds[FINAL, EVIDENCE, NOTES]
                if not math.isnan(rows.values[row]) and step != runs.unscored[series]:
                    room.trace[LOG_PROB, row] += sums[sharing.LOG_RATIO] / sums[sharing.SEEN]
            if len(room.places) and room.places[row] >= 0:
                counts.copy_state(belief, room.kept[room.places[row]])
