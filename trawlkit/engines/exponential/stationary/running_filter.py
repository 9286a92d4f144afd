"""The filter of a stationary process: a window for each size pair and starting level, fed jumps."""

import math
from typing import NamedTuple

import numpy as np

from trawlkit.common.arrays import Array, Floats, Ints
from trawlkit.common.compiled import kernel
from trawlkit.common.errors import LimitError, remedy
from trawlkit.engines.exponential import initial_level_kernels, recursion
from trawlkit.engines.exponential.initial_level_kernels import mix, surround, widen
from trawlkit.engines.exponential.path_likelihood import Answers, RunningFilter, TooNarrowError
from trawlkit.engines.exponential.recursion import EDGE_TOLERANCE, MAX_WIDTH, NO_BOOSTS, CountsLaw, PairLaw, too_wide
from trawlkit.engines.exponential.stationary import closed_forms, count_window
from trawlkit.engines.exponential.stationary.count_window import COLUMNS, EDGE, open_window, window_law, window_moments
from trawlkit.engines.exponential.statistics import Dynamics

FINE = 0
TOO_NARROW = 1
TOO_MANY_TERMS = 2
# A literal False would make Numba compile `advance` a second time, for that constant.
_NO_TALLY = np.bool_(False)
#: Jumps of any sizes: their times, their pairs, their sides and any boosts.
_Mixed = tuple[Floats, Ints, Array, Floats]
#: A window, its corner, and room for its law.
_Window = tuple[Floats, Ints, Floats]


class Windows(NamedTuple):
    """The arrays of a filter. Level k of pair m has slot ``slots[m] + k``."""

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
def open_windows(windows: Windows) -> None:
    """Put every window in its initial state."""
    for pair in range(len(windows.magnitudes)):
        for level in range(windows.spans[pair, 0], windows.spans[pair, 1] + 1):
            slot = windows.slots[pair] + level
            window = windows.cells[windows.starts[slot] : windows.starts[slot] + windows.widths[pair]]
            mean_plus = windows.means[pair, 0]
            mean_minus = windows.means[pair, 1]
            windows.scales[slot] = open_window(window, windows.corners[slot], level, mean_plus, mean_minus)


@kernel
def _query(windows: Windows, target: int, phi: float, time: float, moments: Floats) -> tuple[float, int]:
    """Weigh the levels around those that were live, and more if need be. Fill each pair's moments."""
    magnitudes = windows.magnitudes
    means = windows.means
    bounds = windows.bounds
    followed = windows.spans
    live = windows.live
    slots = windows.slots
    widths = windows.widths
    latest = windows.latest
    starts = windows.starts
    corners = windows.corners
    scales = windows.scales
    weights = windows.weights
    chances = windows.chances
    cells = windows.cells
    laws = windows.laws
    spans = surround(live, followed, np.int64(1))
    while True:
        for pair in range(len(magnitudes)):
            for slot in range(slots[pair] + spans[pair, 0], slots[pair] + spans[pair, 1] + 1):
                first = starts[slot]
                last = starts[slot] + widths[pair]
                mean_plus = means[pair, 0]
                mean_minus = means[pair, 1]
                quiet = time - latest[pair]
                weight = window_law(
                    cells[first:last], corners[slot], mean_plus, mean_minus, phi, quiet, laws[first:last]
                )
                weights[slot] = scales[slot] + weight
        loglike = mix(magnitudes, slots, spans, weights, target, chances, live)
        if math.isnan(loglike):
            return loglike, TOO_MANY_TERMS
        if not widen(spans, live, followed):
            break
    if widen(spans, live, bounds):
        return loglike, TOO_NARROW

    edge = 0.0
    for pair in range(len(magnitudes)):
        centre = corners[slots[pair] + live[pair, 0]]
        for column in range(4):
            moments[pair, column] = 0.0
        for slot in range(slots[pair] + live[pair, 0], slots[pair] + live[pair, 1] + 1):
            first = starts[slot]
            chance = chances[slot]
            mean, variance = window_moments(laws[first:], widths[pair])
            for cell in range(first, first + widths[pair]):
                edge += chance * laws[cell] * cells[cell, EDGE]
            for side in range(2):
                offset = corners[slot, side] - centre[side] + mean
                moments[pair, side] += chance * offset
                moments[pair, 2 + side] += chance * (variance + offset * offset)
        for side in range(2):
            moments[pair, 2 + side] = max(moments[pair, 2 + side] - moments[pair, side] ** 2, 0.0)
            moments[pair, side] += centre[side]
    return loglike, FINE if edge <= EDGE_TOLERANCE else TOO_NARROW


@kernel
def filter_windows(
    windows: Windows, target: int, phi: float, history: _Mixed, done: Ints, at: Floats, found: tuple[Floats, Floats]
) -> int:
    """Take in jumps, answering query q after ``done[q]`` of them. Return a status."""
    times, pairs, sides, boosts = history
    loglikes, moments = found
    no_record = np.empty((0, 0)), np.empty((0, 0), np.int64)
    gap = np.empty(1)
    means = windows.means
    spans = windows.spans
    slots = windows.slots
    widths = windows.widths
    latest = windows.latest
    starts = windows.starts
    corners = windows.corners
    scales = windows.scales
    cells = windows.cells
    n = 0
    for query in range(len(done) + 1):
        while n < (done[query] if query < len(done) else len(times)):
            pair = pairs[n]
            gap[0] = times[n] - latest[pair]
            latest[pair] = times[n]
            jump = sides[n : n + 1], gap, boosts[n : n + 1]
            rates = means[pair, 0], means[pair, 1], phi
            for slot in range(slots[pair] + spans[pair, 0], slots[pair] + spans[pair, 1] + 1):
                if scales[slot] > -np.inf:
                    window = cells[starts[slot] : starts[slot] + widths[pair]]
                    scales[slot] += count_window.advance(window, corners[slot], jump, rates, _NO_TALLY, no_record)
            n += 1
        if query < len(done):
            loglikes[query], status = _query(windows, target, phi, at[query], moments[query])
            if status != FINE:
                return status
    return FINE


@kernel
def filter_window(
    state: _Window, rates: count_window.PairRates, jumps: recursion.Jumps, done: Ints, quiet: Floats, answers: Answers
) -> float:
    """Filter one window, answering a query after ``done[q]`` jumps and a further ``quiet[q]``.

    Returns the change of scale.
    """
    window, corner, law = state
    mean_plus, mean_minus, phi = rates
    sides, gaps, boosts = jumps
    no_record = np.empty((0, 0)), np.empty((0, 0), np.int64)
    scale = 0.0
    n = 0
    for query in range(len(done) + 1):
        stop = done[query] if query < len(done) else len(sides)
        if stop > n:
            some = sides[n:stop], gaps[n:stop], boosts[n:stop]
            scale += count_window.advance(window, corner, some, rates, _NO_TALLY, no_record)
            n = stop
        if query < len(done):
            answers.log_weight[query] = scale + window_law(
                window, corner, mean_plus, mean_minus, phi, quiet[query], law
            )
            mean, variance = window_moments(law, len(law))
            moments = answers.moments[query]
            moments[0] = corner[0] + mean
            moments[1] = corner[1] + mean
            moments[2] = variance
            moments[3] = variance
            for cell in range(len(law)):
                answers.edge_probability[query] += law[cell] * window[cell, EDGE]
    return scale


#: The most cells in all of a filter's windows together.
MAX_CELLS = 20_000_000


def too_many_terms() -> LimitError:
    """Return the error for a first value that can be split among the sizes in too many ways."""
    return LimitError(
        f"Splitting the first value among the sizes takes more than {initial_level_kernels.MAX_TERMS:,} terms, which "
        + remedy("is the limit. Check the rates' unit of time, use fewer sizes, or fit {sample} instead.")
    )


class MixtureFilter(RunningFilter):
    """Windows for the starting levels in `spans` and a margin around them.

    The margin and the `widths` of the windows grow with `headroom`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        value: int,
        start: float,
        magnitudes: Ints,
        spans: Ints,
        widths: Ints,
        headroom: int,
    ) -> None:
        self.dynamics = dynamics
        self.first_value = value
        self.start = start
        self.headroom = headroom
        self.n_jumps = 0
        self._build(magnitudes, spans, widths)

    def _build(self, magnitudes: Ints, wanted: Ints, widths: Ints, old: Windows | None = None) -> None:
        self.magnitudes = magnitudes
        self._wanted = wanted
        self._widths = widths.astype(np.int64)
        means = self.dynamics.means(magnitudes)
        unseen = np.full(len(magnitudes), -1)
        no_tally = np.zeros((0, 4), np.int64)
        bounds = closed_forms.level_bounds(magnitudes, means, unseen, no_tally, self.first_value).bounds
        if old is not None:
            bounds[: len(old.bounds)] = old.bounds
        spans = initial_level_kernels.surround(wanted, bounds, 3 * self.headroom)
        widths = np.where(means.all(axis=1), (self._widths + 4) * self.headroom, 1)
        counts = spans[:, 1] - spans[:, 0] + 1
        if widths.max(initial=1) > 4 * MAX_WIDTH or counts @ widths > MAX_CELLS:
            raise too_wide(MAX_CELLS if counts @ widths > MAX_CELLS else MAX_WIDTH)
        slots, length = initial_level_kernels.lay_out(spans)
        starts = np.append(0, np.cumsum(np.repeat(widths, counts)))
        self.windows = Windows(
            magnitudes=magnitudes,
            means=means,
            bounds=bounds,
            spans=spans,
            live=initial_level_kernels.surround(wanted, spans, 0),
            slots=slots,
            widths=widths,
            latest=np.full(len(magnitudes), float(self.start)),
            starts=starts,
            corners=np.empty((length, 2), np.int64),
            scales=np.empty(length),
            weights=np.empty(length),
            chances=np.empty(length),
            cells=np.empty((starts[-1], COLUMNS)),
            laws=np.empty(starts[-1]),
        )
        open_windows(self.windows)

    def _follow(self, magnitudes: Ints) -> None:
        """Add pairs. They have not moved yet, so their state follows from the start time alone."""
        old = self.windows
        self._build(
            np.append(self.magnitudes, magnitudes),
            np.vstack([self._wanted, np.zeros((len(magnitudes), 2), np.int64)]),
            np.append(self._widths, [count_window.first_width(*means) for means in self.dynamics.means(magnitudes)]),
            old,
        )
        for name in ("live", "latest", "corners", "scales", "cells"):
            getattr(self.windows, name)[: len(getattr(old, name))] = getattr(old, name)

    def feed(
        self, times: Floats, jumps: Ints, done: Ints, at: Floats, boosts: Floats = NO_BOOSTS
    ) -> tuple[Floats, Floats]:
        sizes = np.abs(jumps)
        dynamics = self.dynamics
        if len(new := np.setdiff1d(sizes, self.magnitudes)):
            self._follow(new)
        order = np.argsort(self.magnitudes)
        pairs = order[np.searchsorted(self.magnitudes[order], sizes)]
        history = np.array(times), pairs, (jumps < 0).view(np.int8), boosts
        loglikes = np.empty(len(done))
        moments = np.empty((len(done), len(order), 4))
        asked = np.array(at)
        status = filter_windows(self.windows, self.first_value, dynamics.phi, history, done, asked, (loglikes, moments))
        if status == TOO_NARROW:
            raise TooNarrowError
        if status == TOO_MANY_TERMS:
            raise too_many_terms()
        loglikes += dynamics.shared_loglike(self.n_jumps + done, at - self.start)
        self.n_jumps += len(jumps)
        return loglikes, moments

    def law(self, time: float) -> CountsLaw:
        self.look(time)
        windows = self.windows
        weights = []
        alternatives = []
        for slot, (low, high) in zip(windows.slots, windows.live, strict=True):
            live_slots = range(slot + low, slot + high + 1)
            laws = [
                PairLaw.on_diagonal(windows.corners[k], windows.laws[slice(*windows.starts[k : k + 2])])
                for k in live_slots
            ]
            weights.append(windows.weights[live_slots])
            alternatives.append(list(zip(windows.chances[live_slots], laws, strict=True)))
        target = self.first_value - int(self.magnitudes @ windows.live[:, 0])
        return CountsLaw(recursion.InitialLevels(self.magnitudes, weights, target), alternatives)

    def narrow(self) -> None:
        """Stop following the levels beyond the margin around those that are live."""
        self.windows.spans[:] = initial_level_kernels.surround(self.windows.live, self.windows.spans, 3 * self.headroom)

    def cells_per_jump(self) -> int:
        live = self.windows.live[:, 1] - self.windows.live[:, 0] + 3
        return int(live @ (3 * self.windows.widths + 30) + len(self.windows.cells) // max(len(live), 1) + 1)


class OnePairFilter(RunningFilter):
    """The filter of a basis that has one size pair, whose level is known: one window, and nothing to mix."""

    def __init__(self, dynamics: Dynamics, level: int, start: float, width: int) -> None:
        if width > 4 * MAX_WIDTH:
            raise too_wide(MAX_WIDTH)
        assert dynamics.only_pair is not None
        self.dynamics = dynamics
        self.start = start
        self.latest = start
        self.n_jumps = 0
        self.magnitudes = np.array([dynamics.only_pair[0]])
        self.means = dynamics.only_pair[1].tolist()
        self.window = np.empty((width, COLUMNS))
        self.corner = np.empty(2, np.int64)
        self.chances = np.empty(width)
        self.scale = open_window(self.window, self.corner, level, *self.means)

    def feed(
        self, times: Floats, jumps: Ints, done: Ints, at: Floats, boosts: Floats = NO_BOOSTS
    ) -> tuple[Floats, Floats]:
        instants = np.append(self.latest, times)
        answers = Answers.empty(len(done))
        state = self.window, self.corner, self.chances
        history = (jumps < 0).view(np.int8), np.diff(instants), boosts
        rates = self.means[0], self.means[1], self.dynamics.phi
        change = filter_window(state, rates, history, done, at - instants[done], answers)
        if not (answers.edge_probability <= EDGE_TOLERANCE).all():
            raise TooNarrowError
        loglikes = self.scale + answers.log_weight + self.dynamics.shared_loglike(self.n_jumps + done, at - self.start)
        self.scale = self.scale + change
        self.latest = instants[-1]
        self.n_jumps = self.n_jumps + len(jumps)
        return loglikes, answers.moments[:, None, :4]

    def law(self, time: float) -> CountsLaw:
        self.look(time)
        return CountsLaw.independent(self.magnitudes, [PairLaw.on_diagonal(self.corner, self.chances)])

    def cells_per_jump(self) -> int:
        return 4 * len(self.chances) + 50
