"""The compiled filter of a stationary process: a chain for each pair and starting level, mixed as it goes."""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.compiled import kernel
from trawlkit.states.chain_kernels import TOUCHED, advance, open_window, weigh_window, window_moments
from trawlkit.states.mixing_kernels import mix, surround, widen
from trawlkit.states.pair_kernels import TOUCH_TOLERANCE

FINE, TOO_NARROW, TOO_MANY_TERMS = 0, 1, 2


class Chains(NamedTuple):
    """The arrays of a bank. Level k of pair m has slot ``slots[m] + k``."""

    # By pair
    magnitudes: Ints
    means: Floats
    bounds: Ints  # the levels that are possible at all
    spans: Ints  # the levels that are followed
    live: Ints  # the levels that mattered at the last query
    slots: Ints
    widths: Ints
    latest: Floats  # the time of the last jump
    # By slot
    starts: Ints  # where the window begins in `cells`
    corners: Ints
    scales: Floats
    weights: Floats
    chances: Floats
    # By cell
    cells: Floats
    laws: Floats


@kernel
def open_chains(chains: Chains) -> None:
    """Put every chain in its initial state."""
    for pair in range(len(chains.magnitudes)):
        for level in range(chains.spans[pair, 0], chains.spans[pair, 1] + 1):
            slot = chains.slots[pair] + level
            window = chains.cells[chains.starts[slot] : chains.starts[slot] + chains.widths[pair]]
            up, down = chains.means[pair, 0], chains.means[pair, 1]
            chains.scales[slot] = open_window(window, chains.corners[slot], level, up, down)


@kernel
def _query(chains: Chains, target: int, phi: float, time: float, moments: Floats) -> tuple[float, int]:
    """Weigh the levels around those that were live, and more if need be. Fill each pair's moments."""
    magnitudes, means, bounds, followed, live, slots, widths, latest = chains[:8]
    starts, corners, scales, weights, chances, cells, laws = chains[8:]
    spans = surround(live, followed, np.int64(1))
    while True:
        for pair in range(len(magnitudes)):
            for slot in range(slots[pair] + spans[pair, 0], slots[pair] + spans[pair, 1] + 1):
                first, last = starts[slot], starts[slot] + widths[pair]
                up, down, quiet = means[pair, 0], means[pair, 1], time - latest[pair]
                weight = weigh_window(cells[first:last], corners[slot], up, down, phi, quiet, laws[first:last])
                weights[slot] = scales[slot] + weight
        loglike = mix(magnitudes, slots, spans, weights, target, chances, live)
        if math.isnan(loglike):
            return loglike, TOO_MANY_TERMS
        if not widen(spans, live, followed):
            break
    if widen(spans, live, bounds):
        return loglike, TOO_NARROW

    touched = 0.0
    for pair in range(len(magnitudes)):
        centre = corners[slots[pair] + live[pair, 0]]
        for column in range(4):
            moments[pair, column] = 0.0
        for slot in range(slots[pair] + live[pair, 0], slots[pair] + live[pair, 1] + 1):
            first, chance = starts[slot], chances[slot]
            mean, variance = window_moments(laws[first:], widths[pair])
            for cell in range(first, first + widths[pair]):
                touched += chance * laws[cell] * cells[cell, TOUCHED]
            for side in range(2):
                offset = corners[slot, side] - centre[side] + mean
                moments[pair, side] += chance * offset
                moments[pair, 2 + side] += chance * (variance + offset * offset)
        for side in range(2):
            moments[pair, 2 + side] = max(moments[pair, 2 + side] - moments[pair, side] ** 2, 0.0)
            moments[pair, side] += centre[side]
    return loglike, FINE if touched <= TOUCH_TOLERANCE else TOO_NARROW


@kernel
def run_chains(
    chains: Chains,
    target: int,
    phi: float,
    times: Floats,
    pairs: Ints,
    sides: np.ndarray,
    done: Ints,
    at: Floats,
    loglikes: Floats,
    moments: Floats,
) -> int:
    """Take in jumps, answering query q after ``done[q]`` of them. Return a status."""
    no_chances, no_corners, gap = np.empty((0, 0)), np.empty((0, 0), np.int64), np.empty(1)
    means, spans, slots, widths, latest = (
        chains.means,
        chains.spans,
        chains.slots,
        chains.widths,
        chains.latest,
    )
    starts, corners, scales, cells = chains.starts, chains.corners, chains.scales, chains.cells
    n = 0
    for query in range(len(done) + 1):
        while n < (done[query] if query < len(done) else len(times)):
            pair, side = pairs[n], sides[n : n + 1]
            gap[0], latest[pair] = times[n] - latest[pair], times[n]
            up, down = means[pair, 0], means[pair, 1]
            for slot in range(slots[pair] + spans[pair, 0], slots[pair] + spans[pair, 1] + 1):
                if scales[slot] > -np.inf:
                    window = cells[starts[slot] : starts[slot] + widths[pair]]
                    scales[slot] += advance(
                        window, corners[slot], side, gap, up, down, phi, n < 0, no_chances, no_corners
                    )
            n += 1
        if query < len(done):
            loglikes[query], status = _query(chains, target, phi, at[query], moments[query])
            if status != FINE:
                return status
    return FINE


@kernel
def run_chain(
    window: Floats,
    corner: Ints,
    law: Floats,
    up: float,
    down: float,
    phi: float,
    sides: np.ndarray,
    gaps: Floats,
    done: Ints,
    quiet: Floats,
    answers: Floats,
) -> float:
    """Filter one chain, answering a query after ``done[q]`` jumps and a further ``quiet[q]``.

    An answer is the two means and variances, the change of log weight, and the certificate.
    Returns the change of scale.
    """
    no_chances, no_corners, scale, n = np.empty((0, 0)), np.empty((0, 0), np.int64), 0.0, 0
    for query in range(len(done) + 1):
        stop = done[query] if query < len(done) else len(sides)
        if stop > n:
            scale += advance(window, corner, sides[n:stop], gaps[n:stop], up, down, phi, n < 0, no_chances, no_corners)
            n = stop
        if query < len(done):
            answers[query, 4] = scale + weigh_window(window, corner, up, down, phi, quiet[query], law)
            mean, variance = window_moments(law, len(law))
            answers[query, 0], answers[query, 1] = corner[0] + mean, corner[1] + mean
            answers[query, 2], answers[query, 3], answers[query, 5] = variance, variance, 0.0
            for cell in range(len(law)):
                answers[query, 5] += law[cell] * window[cell, TOUCHED]
    return scale
