"""The compiled parts of forecasts whose laws are in closed form, since no unseen value moves a rate."""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.activity.kernels import ADDED, FACTOR, VARIANCE, Rates, joint_variance
from trawlkit.common.arrays import TINY, Floats, Ints
from trawlkit.common.compiled import allocating_kernel, inlined_kernel, inner_kernel, kernel, private_kernel
from trawlkit.engines.counts import filter as forward, laws as step_laws, split as splitting
from trawlkit.engines.counts.filter import AREA, COVARIANCE, LATEST, MEAN, SHOCK_VARIANCE, UNSEEN_AREA, Parts
from trawlkit.engines.counts.laws import Newcomers, Sizes, Survivors, is_tabulated, newcomers_ratio, survivors_with
from trawlkit.engines.counts.split import NO_NEWCOMERS, UNSEEN, log_prob_given, log_term, prior_of
from trawlkit.engines.laws import Laws

#: The last axis of a table of predictions: the arguments of `survivors_with`, the fields of `Newcomers`, and the mean
#: of their sum.
TOTAL, KEPT_MEAN, KEPT_VARIANCE, NEW_AREA, NEW_SHOCK_VARIANCE, NEW_MEAN, NEW_EXCESS, EXPECTED, FIELDS = range(9)

#: A node, or the tail of its law, is left out of a mixture once it has this little probability.
_NEGLIGIBLE = 1e-10
#: Filling in a probability takes about as long as so many of the products in a convolution.
_PRODUCTS_OF_A_TERM = 20
#: A law that is too wide to convolve is laid on so many points. That widens it by about one part in 100,000.
_LATTICE = 4096
#: Near an end, where such a law may have a spike, one sample stands for at most this share of the way there.
_SHARE_OF_A_SAMPLE = 1 / 16
#: No law has less area than this, so that it has logs; or a table that reaches further than this, to stay an integer.
LEAST_AREA = 1e-150
_FURTHEST = 1e18
#: A whole table adds up to 1 but for this much for each unit of its mean.
_ROUNDING_PER_UNIT = 3e-14


#: The largest value, the longest table, and the most products in a convolution.
_Limits = tuple[int, int, float]


class Origins(NamedTuple):
    """Where some forecasts start, with a first axis for those."""

    #: By node: its probability, the series' level and dispersion, and the filter's state.
    probs: Floats
    levels: Floats
    dispersions: Floats
    states: Floats
    #: By node and step ahead, the mean of the hidden factor, its variance over that mean squared, and its correlation
    #: with the next. Where nothing is hidden, one step stands for all. By node, the factor on the other shocks.
    factors: Floats
    factor_variances: Floats
    factor_correlations: Floats
    on_shocks: Floats
    #: A slot of the observed rates for each.
    rate_states: Floats
    #: What the observed rates predict for the next step, along the last axis.
    terms: Floats
    #: By step ahead: the row of the curve's nodes, the factor from a panel's covariates, and the exposure.
    steps: Ints
    effects: Floats
    exposure: Floats


class Ingredients(NamedTuple):
    """What forecasts take from a process."""

    parts: Parts
    overdispersion: float
    observed: Rates
    #: As in `StepAreas`: a step's arrivals have the area ``nodes[step] @ weights[age]``.
    nodes: Floats
    weights: Floats
    #: The `gamma_table`, if anything is hidden.
    gammas: Floats


@private_kernel
def area_at(nodes: Floats, weights: Floats, step: int, age: int) -> float:
    """Return the area that the arrivals of a step have at some age."""
    area = 0.0
    for node in range(nodes.shape[1]):
        area += nodes[step, node] * weights[age, node]
    return max(area, 0.0)


@kernel
def predictions(origins: Origins, model: Ingredients, steps: Ints, survival: Floats, scratch: Floats) -> Floats:
    """Thin each state over some `steps`, and add the newcomers. Return a table by origin, step, node and field.

    `survival` has each cohort's chance of outliving those steps, by origin, step and age.
    """
    count, nodes = origins.probs.shape
    table = np.empty((count, steps.shape[1], nodes, FIELDS))
    for origin, column, node in np.ndindex(count, steps.shape[1], nodes):
        state = origins.states[origin, node]
        lasting = survival[origin, column]
        dispersion = float(origins.dispersions[origin, node])
        events = step_laws.Events(model.parts.event_mean, model.overdispersion * dispersion)
        mean = 0.0
        variance = 0.0
        waiting = 0.0
        for age in range(len(lasting)):
            mean += lasting[age] * state[MEAN, age]
            waiting += lasting[age] * state[UNSEEN_AREA, age]
            own_variance = state[COVARIANCE + age, age]
            squares = forward.squared_sizes(state[MEAN, age], own_variance, state[AREA, age], events.overdispersion)
            variance += lasting[age] * (1 - lasting[age]) * squares
            for other in range(len(lasting)):
                variance += lasting[age] * lasting[other] * state[COVARIANCE + age, other]

        terms = origins.terms[origin]
        factors = origins.factors[origin, node]
        fresh = 0.0
        fresh_squares = 0.0
        # The variance that the hidden factors give the area, and their standard deviation at the later steps, each
        # times its correlation with the step in hand. What waited through a gap goes with the first step.
        of_hidden = 0.0
        later_deviation = 0.0
        for age in range(min(int(steps[origin, column]), len(model.weights))):
            ahead = steps[origin, column] - 1 - age
            hidden_step = ahead if len(factors) > 1 else 0
            multiplier = origins.levels[origin, node] * origins.exposure[origin, ahead] + terms[ADDED]
            multiplier *= origins.effects[origin, ahead] * terms[FACTOR] * factors[hidden_step]
            part = multiplier * area_at(model.nodes, model.weights, origins.steps[origin, ahead], age)
            fresh += part
            fresh_squares += part * part
            deviation = part * math.sqrt(origins.factor_variances[origin, node, hidden_step])
            later_deviation *= origins.factor_correlations[origin, node, hidden_step]
            of_hidden += deviation * (deviation + 2 * later_deviation)
            later_deviation += deviation
        deviation = waiting * math.sqrt(origins.factor_variances[origin, node, 0])
        of_hidden += deviation * (deviation + 2 * later_deviation)
        area = max(waiting + fresh, LEAST_AREA)
        shock_variance = state[SHOCK_VARIANCE, 0] * (waiting / area) ** 2
        shock_variance += terms[VARIANCE] * origins.on_shocks[origin, node] * fresh_squares / area / area
        shock_variance = joint_variance(shock_variance, of_hidden / area / area)
        row = table[origin, column, node]
        row[TOTAL], row[KEPT_MEAN], row[KEPT_VARIANCE] = state[LATEST, 0], mean, variance
        newcomers = step_laws.newcomers_on(events, area, shock_variance)
        row[NEW_AREA], row[NEW_SHOCK_VARIANCE], row[NEW_MEAN], row[NEW_EXCESS] = newcomers
        survivors = survivors_with(int(row[TOTAL]), mean, variance)
        if survivors.narrowing:  # that law has only about the mean that was asked for
            mean = prior_of(survivors, scratch).mean
        row[EXPECTED] = mean + newcomers.mean
    return table


@inlined_kernel
def _laws_of(prediction: Floats) -> tuple[Survivors, Newcomers]:
    survivors = survivors_with(int(prediction[TOTAL]), prediction[KEPT_MEAN], prediction[KEPT_VARIANCE])
    area, shock_variance = prediction[NEW_AREA], prediction[NEW_SHOCK_VARIANCE]
    return survivors, Newcomers(area, shock_variance, prediction[NEW_MEAN], prediction[NEW_EXCESS])


@inner_kernel
def ranges_of(prediction: Floats) -> tuple[int, int, int, int]:
    """Return where nearly all of the survivors' law begins and stops, and then the same of the newcomers'."""
    kept = prediction[KEPT_MEAN]
    lumps = prediction[KEPT_VARIANCE] / max(min(kept, prediction[TOTAL] - kept), TINY)
    kept_reach = min(16 + 9 * math.sqrt(max(prediction[KEPT_VARIANCE], 0.0)) + 25 * abs(lumps), prediction[TOTAL] + 1)
    new = prediction[NEW_MEAN]
    lumps = new * prediction[NEW_EXCESS]
    new_reach = min(16 + 9 * math.sqrt(new * (1 + lumps)) + 25 * lumps, _FURTHEST)
    kept_stop = min(kept + kept_reach, prediction[TOTAL]) + 1
    return int(max(kept - kept_reach, 0.0)), int(kept_stop), int(max(new - new_reach, 0.0)), int(new + new_reach)


@kernel
def survivors_table(total: int, mean: float, variance: float, longest: int) -> tuple[int, Floats]:
    """Return the first count that matters, and at most the `longest` run of probabilities from there on."""
    terms = np.empty(min(total + 1, longest))
    prior = splitting.split_by_ratios(survivors_with(total, mean, variance), NO_NEWCOMERS, UNSEEN, terms)
    return prior.first, terms[: prior.length]


@private_kernel
def _fill_newcomers(law: Newcomers, first: int, probs: Floats) -> None:
    middle = min(max(int(law.mean) - first, 0), len(probs) - 1)
    probs[middle] = math.exp(step_laws.log_newcomers(law, first + middle))
    for i in range(middle, len(probs) - 1):
        probs[i + 1] = probs[i] * newcomers_ratio(law, first + i)
    for i in range(middle - 1, -1, -1):
        probs[i] = probs[i + 1] / newcomers_ratio(law, first + i)


@kernel
def newcomers_table(prediction: Floats, sizes: Sizes, tail: float, longest: int) -> tuple[int, Floats]:
    """Widen a table until it leaves out less than the `tail`, and return it after its first count.

    It is empty if that takes more than the `longest`.
    """
    law = _laws_of(prediction)[1]
    reach = 8 + 7 * math.sqrt(law.mean * (1 + law.mean * law.excess))
    while True:
        has_table = is_tabulated(sizes, int(prediction[TOTAL]))
        first = 0 if has_table else int(max(law.mean - reach, 0.0))
        if not law.mean + reach - first < longest:
            return 0, np.empty(0)
        probs = np.empty(int(law.mean + reach) - first)
        if has_table:
            step_laws.tabulate_newcomers(sizes, law.area, law.shock_variance, probs, np.empty(len(probs)))
            for i in range(len(probs)):
                probs[i] = math.exp(probs[i])
        else:
            _fill_newcomers(law, first, probs)
        total = 0.0
        for prob in probs:
            total += prob
        if total >= 1 - tail - _ROUNDING_PER_UNIT * law.mean:
            for i in range(len(probs)):
                probs[i] /= total
            return first, probs
        reach *= 2


@allocating_kernel
def _on_lattice(prediction: Floats, of_survivors: bool, stride: int) -> tuple[int, Floats]:
    """Sample the law of one part, and share each sample between two multiples of the stride, so as to keep the mean.

    Return the first multiple, and the probabilities from there on.
    """
    survivors, newcomers = _laws_of(prediction)
    ranges = ranges_of(prediction)
    first, stop = (ranges[0], ranges[1]) if of_survivors else (ranges[2], ranges[3])
    lowest = first // stride
    probs = np.zeros(stop // stride + 2 - lowest)
    at_mean = log_term(survivors, newcomers, UNSEEN, survivors.total * survivors.chance)
    longest = 1 + (stop - first) // _LATTICE
    total = 0.0
    while first < stop:
        to_end = min(first, survivors.total - first) if of_survivors else first
        half = (min(longest, 1 + int(_SHARE_OF_A_SAMPLE * to_end), stop - first) - 1) // 2
        count = first + half
        if of_survivors:
            mass = math.exp(log_term(survivors, newcomers, UNSEEN, float(count)) - at_mean) * (2 * half + 1)
        else:
            mass = math.exp(step_laws.log_newcomers(newcomers, count)) * (2 * half + 1)
        share = count % stride / stride
        probs[count // stride - lowest] += mass * (1 - share)
        probs[count // stride - lowest + 1] += mass * share
        total += mass
        first = count + half + 1
    for i in range(len(probs)):
        probs[i] /= total
    return lowest, probs


@inlined_kernel
def _stride_for(nodes: Floats, probs: Floats, sizes: Sizes, most_products: float) -> int:
    """Return 1 if the laws of all the nodes can be convolved with so many products, and else that of a lattice."""
    lowest = np.inf
    highest = 0.0
    products = 0.0
    for node in range(len(nodes)):
        if probs[node] >= _NEGLIGIBLE:
            kept_first, kept_stop, new_first, new_stop = ranges_of(nodes[node])
            lowest = min(lowest, kept_first + new_first)
            highest = max(highest, kept_stop + new_stop)
            kept_terms = float(kept_stop - kept_first + _PRODUCTS_OF_A_TERM)
            products = max(products, kept_terms * (new_stop - new_first + _PRODUCTS_OF_A_TERM))
    if products <= most_products or is_tabulated(sizes, int(nodes[0, TOTAL])):
        return 1
    return 1 + int(highest - lowest) // _LATTICE


@allocating_kernel
def _mixture(nodes: Floats, probs: Floats, sizes: Sizes, stride: int, longest: int) -> tuple[int, Floats]:
    """Return a mixture's first multiple of the stride, and its probabilities. They are empty if it is too wide."""
    lowest = -1
    table = np.zeros(0)
    for node in range(len(nodes)):
        if probs[node] < _NEGLIGIBLE:
            continue
        prediction = nodes[node]
        if stride == 1:
            total = int(prediction[TOTAL])
            kept_first, kept = survivors_table(total, prediction[KEPT_MEAN], prediction[KEPT_VARIANCE], longest)
            new_first, new = newcomers_table(prediction, sizes, _NEGLIGIBLE / probs[node], longest)
        else:
            kept_first, kept = _on_lattice(prediction, np.bool_(True), stride)
            new_first, new = _on_lattice(prediction, np.bool_(False), stride)
        if not len(new):
            return 0, new

        first = kept_first + new_first
        lowest = first if lowest < 0 else lowest
        before = max(lowest - first, 0)
        wider = np.zeros(before + max(len(table), first - lowest + len(kept) + len(new)))
        for i in range(len(table)):
            wider[before + i] = table[i]
        table = wider
        lowest -= before
        for i in range(len(kept)):
            weight = probs[node] * kept[i]
            target = table[first - lowest + i :]
            for more in range(len(new) if weight > TINY else 0):
                target[more] += weight * new[more]
    return lowest, table


@private_kernel
def _summarise(first: int, table: Floats, stride: int, levels: Floats, outcome: float, laws: Laws, row: int) -> None:
    """Fill in the summaries of a law. Each probability is spread evenly over the `stride` values around its point."""
    total = 0.0
    mean = 0.0
    for i in range(len(table)):
        total += table[i]
        mean += i * table[i]
    mean /= total
    cumulative = 0.0
    variance = 0.0
    below = 0.0
    up_to = 0.0
    rps = max(outcome - (first + len(table)) * stride, 0.0) + max(first * stride - outcome, 0.0)
    for i in range(len(table)):
        prob = table[i] / total
        edge = (first + i - 0.5) * stride
        variance += prob * (i - mean) ** 2
        for level in range(len(levels)):
            if cumulative < levels[level] and prob > 0:
                share = min((levels[level] - cumulative) / prob, 1.0)
                within = max(math.ceil(edge + share * stride - 0.5), 0)
                laws.quantiles[row, level] = first + i if stride == 1 else within
        below += prob * min(max((outcome - 0.5 - edge) / stride, 0.0), 1.0)
        up_to += prob * min(max((outcome + 0.5 - edge) / stride, 0.0), 1.0)
        cumulative += prob
        is_reached = min(max((first + i + 1) - outcome / stride, 0.0), 1.0)
        rps += stride * (is_reached * (1 - cumulative) ** 2 + (1 - is_reached) * cumulative**2)
    laws.variance[row] = variance * stride**2
    laws.below[row] = below
    laws.up_to[row] = up_to
    laws.rps[row] = rps


@private_kernel
def log_prob_under(survivors: Survivors, newcomers: Newcomers, sizes: Sizes, value: int, scratch: Floats) -> float:
    """Return the log probability that the two parts add up to a value."""
    split = splitting.split_value(survivors, newcomers, sizes, value, scratch)
    return log_prob_given(split, survivors, newcomers, sizes, value, scratch)


@kernel
def fill_laws(
    table: Floats,
    probs: Floats,
    sizes: Sizes,
    levels: Floats,
    outcomes: Floats,
    limits: _Limits,
    laws: Laws,
) -> bool:
    """Summarise each row of a table of predictions as a mixture over its nodes. Tell whether none was too wide."""
    largest, longest, most_products = limits
    scratch = splitting.scratch_for(largest, sizes)
    for row in range(len(table)):
        stride = _stride_for(table[row], probs[row], sizes, most_products)
        first, mixture = _mixture(table[row], probs[row], sizes, stride, longest)
        if not len(mixture):
            return False
        _summarise(first, mixture, stride, levels, outcomes[row], laws, row)
        laws.log_prob[row] = -np.inf
        for node in range(table.shape[1] if outcomes[row] >= 0 else 0):  # right however far out in the tail
            survivors, newcomers = _laws_of(table[row, node])
            term = log_prob_under(survivors, newcomers, sizes, int(outcomes[row]), scratch)
            term += math.log(probs[row, node])
            laws.log_prob[row] = np.logaddexp(laws.log_prob[row], term)
    return True
