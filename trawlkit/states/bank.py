"""The filter of a stationary process, as a bank of chains that is fed jumps."""

from __future__ import annotations

import numpy as np

from trawlkit.arrays import Floats, Ints
from trawlkit.errors import LimitError
from trawlkit.messages import remedy
from trawlkit.states import mixing_kernels
from trawlkit.states.bank_kernels import TOO_MANY_TERMS, TOO_NARROW, Chains, open_chains, run_chain, run_chains
from trawlkit.states.chain_kernels import COLUMNS, open_window
from trawlkit.states.dynamics import Dynamics
from trawlkit.states.engine import TooNarrowError, Tracker
from trawlkit.states.law import Coupling, HiddenLaw, PairLaw
from trawlkit.states.pair_kernels import MAX_WIDTH, TOUCH_TOLERANCE, first_width, level_bounds
from trawlkit.states.recursions import too_wide

#: The most cells in all of a bank's windows together.
MAX_CELLS = 20_000_000


def too_many_terms() -> LimitError:
    """Return the error for a first value that can be split among the sizes in too many ways."""
    return LimitError(
        f"Splitting the first value among the sizes takes more than {mixing_kernels.MAX_TERMS:,} terms, which "
        + remedy("is the limit. Check the rates' unit of time, use fewer sizes, or fit {sample} instead.")
    )


class Bank(Tracker):
    """Chains for the starting levels in `spans` and a margin around them.

    The margin and the `widths` of the windows grow with `headroom`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        first_value: int,
        start: float,
        magnitudes: Ints,
        spans: Ints,
        widths: Ints,
        headroom: int,
    ) -> None:
        self.dynamics, self.first_value, self.start, self.headroom = dynamics, first_value, start, headroom
        self.n_jumps = 0
        self._build(magnitudes, spans, widths)

    def _build(self, magnitudes: Ints, wanted: Ints, widths: Ints, old: Chains | None = None) -> None:
        self.magnitudes, self._wanted, self._widths = magnitudes, wanted, widths.astype(np.int64)
        means, unseen = self.dynamics.means(magnitudes), np.full(len(magnitudes), -1)
        bounds = level_bounds(magnitudes, means, unseen, np.zeros((0, 4), np.int64), self.first_value)[0]
        if old is not None:
            bounds[: len(old.bounds)] = old.bounds
        spans = mixing_kernels.surround(wanted, bounds, 3 * self.headroom)
        widths = np.where(means.all(axis=1), (self._widths + 4) * self.headroom, 1)
        counts = spans[:, 1] - spans[:, 0] + 1
        if widths.max(initial=1) > 4 * MAX_WIDTH or counts @ widths > MAX_CELLS:
            raise too_wide(MAX_CELLS if counts @ widths > MAX_CELLS else MAX_WIDTH)
        slots, length = mixing_kernels.lay_out(spans)
        starts = np.append(0, np.cumsum(np.repeat(widths, counts)))
        self.chains = Chains(
            *(magnitudes, means, bounds, spans, mixing_kernels.surround(wanted, spans, 0), slots, widths),
            np.full(len(magnitudes), float(self.start)),
            *(starts, np.empty((length, 2), np.int64), np.empty(length), np.empty(length), np.empty(length)),
            *(np.empty((starts[-1], COLUMNS)), np.empty(starts[-1])),
        )
        open_chains(self.chains)

    def _follow(self, magnitudes: Ints) -> None:
        """Add pairs. They have not moved yet, so their state follows from the start time alone."""
        old = self.chains
        self._build(
            np.append(self.magnitudes, magnitudes),
            np.vstack([self._wanted, np.zeros((len(magnitudes), 2), np.int64)]),
            np.append(self._widths, [first_width(*means) for means in self.dynamics.means(magnitudes)]),
            old,
        )
        for name in ("live", "latest", "corners", "scales", "cells"):
            getattr(self.chains, name)[: len(getattr(old, name))] = getattr(old, name)

    def feed(self, times: Floats, jumps: Ints, done: Ints, at: Floats) -> tuple[Floats, Floats]:
        """Take in jumps and answer queries."""
        sizes, dynamics = np.abs(jumps), self.dynamics
        if len(new := np.setdiff1d(sizes, self.magnitudes)):
            self._follow(new)
        order = np.argsort(self.magnitudes)
        pairs = order[np.searchsorted(self.magnitudes[order], sizes)]
        history = np.array(times), pairs, (jumps < 0).view(np.int8)
        loglikes, moments = np.empty(len(done)), np.empty((len(done), len(order), 4))
        status = run_chains(
            self.chains, self.first_value, dynamics.phi, *history, done, np.array(at), loglikes, moments
        )
        if status == TOO_NARROW:
            raise TooNarrowError
        if status == TOO_MANY_TERMS:
            raise too_many_terms()
        loglikes += dynamics.shared_loglike(self.n_jumps + done, at - self.start)
        self.n_jumps += len(jumps)
        return loglikes, moments

    def law(self, time: float) -> HiddenLaw:
        """Return the law of the counts, given no more jumps until `time`."""
        self.look(time)
        chains, weights, alternatives = self.chains, [], []
        for slot, (low, high) in zip(chains.slots, chains.live, strict=True):
            own = range(slot + low, slot + high + 1)
            laws = [PairLaw.on_diagonal(chains.corners[k], chains.laws[slice(*chains.starts[k : k + 2])]) for k in own]
            weights.append(chains.weights[own])
            alternatives.append(list(zip(chains.chances[own], laws, strict=True)))
        target = self.first_value - int(self.magnitudes @ chains.live[:, 0])
        return HiddenLaw(Coupling(self.magnitudes, weights, target), alternatives)

    def narrow(self) -> None:
        """Stop following the levels beyond the margin around those that are live."""
        self.chains.spans[:] = mixing_kernels.surround(self.chains.live, self.chains.spans, 3 * self.headroom)

    def cells_per_jump(self) -> int:
        """Return roughly the work of one jump with its query."""
        live = self.chains.live[:, 1] - self.chains.live[:, 0] + 3
        return int(live @ (3 * self.chains.widths + 30) + len(self.chains.cells) // max(len(live), 1) + 1)


class LoneChain(Tracker):
    """The bank of a basis that has one size pair, whose level is known: one chain, and nothing to mix."""

    def __init__(self, dynamics: Dynamics, level: int, start: float, width: int) -> None:
        if width > 4 * MAX_WIDTH:
            raise too_wide(MAX_WIDTH)
        assert dynamics.lone_pair is not None
        self.dynamics, self.start, self.latest, self.n_jumps = dynamics, start, start, 0
        self.magnitudes, self.means = np.array([dynamics.lone_pair[0]]), dynamics.lone_pair[1].tolist()
        self.window, self.corner, self.chances = np.empty((width, COLUMNS)), np.empty(2, np.int64), np.empty(width)
        self.scale = open_window(self.window, self.corner, level, *self.means)

    def feed(self, times: Floats, jumps: Ints, done: Ints, at: Floats) -> tuple[Floats, Floats]:
        """Take in jumps and answer queries."""
        instants, answers = np.append(self.latest, times), np.empty((len(done), 6))
        state, history = (self.window, self.corner, self.chances), ((jumps < 0).view(np.int8), np.diff(instants))
        change = run_chain(*state, *self.means, self.dynamics.phi, *history, done, at - instants[done], answers)
        if not (answers[:, 5] <= TOUCH_TOLERANCE).all():
            raise TooNarrowError
        loglikes = self.scale + answers[:, 4] + self.dynamics.shared_loglike(self.n_jumps + done, at - self.start)
        self.scale, self.latest, self.n_jumps = self.scale + change, instants[-1], self.n_jumps + len(jumps)
        return loglikes, answers[:, None, :4]

    def law(self, time: float) -> HiddenLaw:
        """Return the law of the counts, given no more jumps until `time`."""
        self.look(time)
        return HiddenLaw.independent(self.magnitudes, [PairLaw.on_diagonal(self.corner, self.chances)])

    def cells_per_jump(self) -> int:
        """Return roughly the work of one jump with its query."""
        return 4 * len(self.chances) + 50
