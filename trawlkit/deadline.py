"""Limits on the time that work may take. Long loops call `check`, which stops the work once its time is up."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import attrs


class OutOfTimeError(Exception):
    """A deadline has passed. Only the block that set it catches this, so no search mistakes it for a bad trial."""


@attrs.define(eq=False)
class Deadline:
    """When work must stop, by `time.monotonic`."""

    time: float
    #: Whether time spent compiling is given back.
    excuses_compiling: bool
    #: Whether simulations should do less, so as to have an answer by then.
    hurries: bool
    has_passed: bool = False


_DEADLINES: ContextVar[tuple[Deadline, ...]] = ContextVar("deadlines", default=())


@contextmanager
def within(seconds: float | None, excuses_compiling: bool = False, hurries: bool = False) -> Iterator[Deadline]:
    """Leave the block at the first `check` after so many seconds. Its deadline then tells whether that happened."""
    deadline = Deadline(time.monotonic() + (math.inf if seconds is None else seconds), excuses_compiling, hurries)
    token = _DEADLINES.set((*_DEADLINES.get(), deadline))
    try:
        yield deadline
    except OutOfTimeError as error:
        if error.args[0] is not deadline:
            raise
        deadline.has_passed = True
    finally:
        _DEADLINES.reset(token)


def check() -> None:
    """Stop if any deadline has passed."""
    for deadline in _DEADLINES.get():
        if time.monotonic() > deadline.time:
            raise OutOfTimeError(deadline)


def affordable(work: float, began: float) -> float:
    """Return how much can be done in half the time left by deadlines that hurry, if `work` was done since `began`."""
    now = time.monotonic()
    left = min((deadline.time - now for deadline in _DEADLINES.get() if deadline.hurries), default=math.inf)
    return work * left / 2 / (now - began + 1e-9)


def excuse_compiling(seconds: float) -> None:
    """Give back time that was spent compiling."""
    for deadline in _DEADLINES.get():
        deadline.time += seconds * deadline.excuses_compiling
