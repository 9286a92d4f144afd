"""The compiled sums of a self-exciting clock, and the calls by which kernels run any rate with a state."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.core import cgutils, types as numba_types
from numba.extending import intrinsic

from trawlkit.common.arrays import Bools, Floats, Ints
from trawlkit.common.compiled import drawing_kernel, inner_kernel, kernel, private_kernel, small_kernel


@kernel
def decayed_sums(times: Floats, is_jump: Bools, timescales: Floats, first: Floats) -> Floats:
    """Return Σⱼ exp(−(t − tⱼ)/s) at each time, before any jump then, with a column for each timescale s."""
    sums = np.empty((len(times), len(timescales)))
    for k in range(len(timescales)):
        sums[0, k] = first[k]
    for n in range(1, len(times)):
        for k in range(len(timescales)):
            decay = (times[n] - times[n - 1]) / timescales[k]
            sums[n, k] = (sums[n - 1, k] + is_jump[n - 1]) * math.exp(-decay) if decay < 200 else 0.0
    return sums


# Rates with a state. Their functions are compiled apart, and are called by address. So no kernel is compiled again for
# another rate, and all of them stay in the cache.

#: The columns of `Rates.functions`.
START, PREDICT, UPDATE, LEARN, DRAW = range(5)
#: The rows of a table of what `predict` returns.
ADDED, FACTOR, VARIANCE = range(3)

types: Any = numba_types  # its stubs lack most of it
_ARRAY = types.CPointer(types.float64)
_NUMBER = types.float64
#: The type of each function of a `StatefulRate`, in the order of those columns.
SIGNATURES = {
    "start": types.void(_ARRAY, _ARRAY),
    "predict": types.UniTuple(_NUMBER, 3)(_ARRAY, _ARRAY, _ARRAY),
    "update": types.void(_ARRAY, _ARRAY, _NUMBER),
    "learn": types.void(_ARRAY, _ARRAY, _NUMBER, _NUMBER, _NUMBER),
    "draw": _NUMBER(_ARRAY, _ARRAY, _ARRAY),
}


def _caller(name: str) -> Any:
    """Return what lets a kernel call such a function, given its address and a tuple of its arguments."""
    signature = SIGNATURES[name]

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        pointer_type = context.get_function_pointer_type(types.ExternalFunctionPointer(signature, None))
        return builder.call(builder.inttoptr(values[0], pointer_type), cgutils.unpack_tuple(builder, values[1]))

    def call(_typing: Any, address: Any, arguments: Any) -> Any:
        return signature.return_type(address, types.Tuple(signature.args)), generate

    return intrinsic(call)


_call_start, _call_predict, _call_update, _call_learn, _call_draw = map(_caller, SIGNATURES)


@intrinsic
def _row(_typing: Any, matrix: Any, row: Any) -> Any:
    """Return a pointer to a row of a matrix."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        array = context.make_array(matrix)(context, builder, values[0])
        return cgutils.get_item_pointer(context, builder, matrix, array, [values[1], values[1].type(0)])

    return _ARRAY(matrix, types.intp), generate


class Rates(NamedTuple):
    """Some rates as kernels take them, with a row for each.

    Their states lie in a matrix of `size` columns. Each series or step has a slot there, of one row for each rate.
    """

    functions: Ints
    params: Floats
    size: int


class Network(NamedTuple):
    """Links between series: where each series' own begin, and the sender and the weight of each."""

    offsets: Ints
    senders: Ints
    weights: Floats


@small_kernel
def start(rates: Rates, states: Floats, slot: int) -> None:
    """Put a slot in its state before the data."""
    for rate in range(len(rates.functions)):
        row = slot * len(rates.functions) + rate
        for column in range(rates.size):
            states[row, column] = 0.0
        _call_start(rates.functions[rate, START], (_row(rates.params, rate), _row(states, row)))


@small_kernel
def copy_slot(rates: Rates, source: Floats, source_slot: int, states: Floats, slot: int) -> None:
    """Copy the states of one slot to another."""
    count = len(rates.functions)
    for rate in range(count):
        for column in range(rates.size):
            states[slot * count + rate, column] = source[source_slot * count + rate, column]


@small_kernel
def gather(rates: Rates, network: Network, series: int, states: Floats, around: Floats) -> None:
    """Fill in the weighted sum of the states of a series' neighbours, each of which has the slot of its number."""
    count = len(rates.functions)
    for rate in range(count if len(network.senders) else 0):
        for column in range(rates.size):
            total = 0.0
            for link in range(network.offsets[series], network.offsets[series + 1]):
                total += network.weights[link] * states[network.senders[link] * count + rate, column]
            around[rate, column] = total


@small_kernel
def joint_variance(first: float, second: float) -> float:
    """Return the variance of the product of two independent factors of mean 1."""
    return first + second + first * second


@small_kernel
def predict(rates: Rates, states: Floats, slot: int, around: Floats) -> tuple[float, float, float]:
    """Return what all the rates add to the next step's multiplier, their factor, and the variance of their shock."""
    added = 0.0
    factor = 1.0
    variance = 0.0
    for rate in range(len(rates.functions)):
        state = _row(states, slot * len(rates.functions) + rate)
        own = _call_predict(rates.functions[rate, PREDICT], (_row(rates.params, rate), state, _row(around, rate)))
        added += own[ADDED]
        factor *= own[FACTOR]
        variance = joint_variance(variance, own[VARIANCE])
    return added, factor, variance


@small_kernel
def update(rates: Rates, states: Floats, slot: int, count: float) -> None:
    """Move a slot past a step with this count, which is NaN if it is missing."""
    for rate in range(len(rates.functions)):
        state = _row(states, slot * len(rates.functions) + rate)
        _call_update(rates.functions[rate, UPDATE], (_row(rates.params, rate), state, float(count)))


@small_kernel
def learn(rates: Rates, states: Floats, slot: int, arrived: float, variance: float, expected: float) -> None:
    """Tell hidden rates the mean and the variance of the newcomers given a count, and their mean before it."""
    for rate in range(len(rates.functions)):
        state = _row(states, slot * len(rates.functions) + rate)
        _call_learn(rates.functions[rate, LEARN], (_row(rates.params, rate), state, arrived, variance, expected))


@drawing_kernel
def draw(rates: Rates, states: Floats, slot: int, noise: Floats, rng: np.random.Generator) -> float:
    """Move the true states of hidden rates on at random, and return their factor. `noise` is room for one slot."""
    factor = 1.0
    for rate in range(len(rates.functions)):
        for column in range(rates.size):
            noise[rate, column] = rng.standard_normal()
        state = _row(states, slot * len(rates.functions) + rate)
        factor *= _call_draw(rates.functions[rate, DRAW], (_row(rates.params, rate), state, _row(noise, rate)))
    return factor


@inner_kernel
def follow(
    rates: Rates, values: Floats, offsets: Ints, network: Network, states: Floats, terms: Floats, after: Floats
) -> None:
    """Run observed rates along series that lie end to end, and fill in the `terms` that they predict for each row.

    Series beyond those rows are only neighbours. `states` has a slot for each series, and one more for the sums over
    neighbours. Unless `after` is empty, it receives a slot for the state after each row.
    """
    count = len(offsets) - 1
    around = states[count * len(rates.functions) :]
    together = count if len(network.senders) else 1  # neighbours must step together
    for first in range(0, count, together):
        for series in range(first, first + together):
            start(rates, states, series)
        for step in range(offsets[first + 1] - offsets[first]):
            for series in range(first, first + together):
                row = offsets[series] + step
                if row < terms.shape[1]:
                    gather(rates, network, series, states, around)
                    terms[ADDED, row], terms[FACTOR, row], terms[VARIANCE, row] = predict(rates, states, series, around)
            for series in range(first, first + together):
                update(rates, states, series, values[offsets[series] + step])
                if len(after):
                    copy_slot(rates, states, series, after, offsets[series] + step)


@inner_kernel
def add_change(by_terms: Floats, above: Floats, below: Floats, offsets: Ints, changes: Floats) -> None:
    """Add up by series how a function changes between two tables of terms, given its derivatives by them.

    Those are by what is added, by the log of the factor, and by the log of 1 plus the variance. The rates of a product
    add up on those scales, so each can be changed by itself. A table of one column stands for all the rows.
    """
    is_constant = above.shape[1] == 1
    for series in range(len(changes)):
        total = 0.0
        for row in range(offsets[series], offsets[series + 1]):
            own = 0 if is_constant else row
            total += by_terms[ADDED, row] * (above[ADDED, own] - below[ADDED, own])
            if above[FACTOR, own] != below[FACTOR, own]:
                change = above[FACTOR, own] - below[FACTOR, own]
                total += by_terms[FACTOR, row] * 2 * change / (above[FACTOR, own] + below[FACTOR, own])
            if above[VARIANCE, own] != below[VARIANCE, own]:
                change = above[VARIANCE, own] - below[VARIANCE, own]
                total += by_terms[VARIANCE, row] * change / (1 + (above[VARIANCE, own] + below[VARIANCE, own]) / 2)
        changes[series] += total


# Derivatives through hidden rates, one step at a time. Each function is small, so central differences give them.

#: The rows of the room for that: what a function is given, the state that it changes, and zeros for the neighbours.
PARAMS, STATE, SEEN, _CHANGED, _NO_NEIGHBOURS, WORK_ROWS = range(6)
#: A difference reaches this share of a number, and this much further so that it can leave zero.
_RELATIVE_STEP = 1e-5
_LEAST_STEP = 1e-9


@private_kernel
def _weighted_outcome(rates: Rates, rate: int, stage: int, count: float, weights: Floats, work: Floats) -> float:
    """Run one stage of one rate on what is in `work`, and return the weighted sum of what comes out."""
    functions = rates.functions[rate]
    params = _row(work, PARAMS)
    state = _row(work, _CHANGED)
    for column in range(rates.size):
        work[_CHANGED, column] = 0.0 if stage == START else work[STATE, column]
    if stage == PREDICT:
        terms = _call_predict(functions[PREDICT], (params, state, _row(work, _NO_NEIGHBOURS)))
        return weights[FACTOR] * math.log(terms[FACTOR]) + weights[VARIANCE] * math.log1p(terms[VARIANCE])
    if stage == START:
        _call_start(functions[START], (params, state))
    else:
        if not math.isnan(count):
            _call_learn(functions[LEARN], (params, state, work[SEEN, 0], work[SEEN, 1], work[SEEN, 2]))
        _call_update(functions[UPDATE], (params, state, count))
    total = 0.0
    for column in range(rates.size):
        total += weights[column] * work[_CHANGED, column]
    return total


@private_kernel
def differentiate(
    rates: Rates, rate: int, stage: int, states: Floats, slot: int, count: float, weights: Floats, work: Floats
) -> None:
    """Differentiate a weighted sum of the outcome of START, of PREDICT, or of UPDATE with the learning before it.

    The weights are as in `add_change` for a prediction, and otherwise of the new state. ``work[0]`` must hold what
    `learn` is given, in its row SEEN. ``work[1]`` receives the derivatives, in the rows PARAMS, STATE and SEEN.
    """
    given = work[0]
    for column in range(rates.params.shape[1]):
        given[PARAMS, column] = rates.params[rate, column]
    for column in range(rates.size):
        given[STATE, column] = states[slot * len(rates.functions) + rate, column]
    for row, width in ((PARAMS, rates.params.shape[1]), (STATE, rates.size), (SEEN, 3 if stage == UPDATE else 0)):
        for column in range(width):
            centre = given[row, column]
            step = _RELATIVE_STEP * abs(centre) + _LEAST_STEP
            lowest = centre - step if centre < 0 else max(centre - step, 0.0)  # zero may be the end of its range
            given[row, column] = centre + step
            above = _weighted_outcome(rates, rate, stage, count, weights, given)
            given[row, column] = lowest
            below = _weighted_outcome(rates, rate, stage, count, weights, given)
            given[row, column] = centre
            work[1, row, column] = (above - below) / (centre + step - lowest)
