"""Watching long computations: limits on their time and their work, and progress bars.

Long loops call `check` or `spend`. A limit on time is a hard stop that the user asks for. Any limit that decides an
answer by default counts work instead, so that the answer is the same on a slow machine and a fast one.
"""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import attrs

from trawlkit.common.errors import muting


class OutOfTimeError(Exception):
    """A limit has been passed. Only the block that set it catches this, so no search mistakes it for a bad trial."""


@attrs.define(eq=False)
class Deadline:
    """When a computation must stop."""

    #: By `time.monotonic`.
    time: float
    #: The updates of a hidden state's probability that it may still make.
    cells_left: float
    has_passed: bool = False


_DEADLINES: ContextVar[tuple[Deadline, ...]] = ContextVar("deadlines", default=())


@contextmanager
def within(seconds: float | None = None, cells: float = math.inf) -> Iterator[Deadline]:
    """Leave the block at the first `check` after so many seconds or cells. Its deadline then tells if that happened."""
    deadline = Deadline(math.inf if seconds is None else time.monotonic() + seconds, cells)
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
    """Stop if any limit has been passed."""
    for deadline in _DEADLINES.get():
        if deadline.cells_left < 0 or time.monotonic() > deadline.time:
            raise OutOfTimeError(deadline)


def spend(cells: float) -> None:
    """Count some work, and `check`."""
    for deadline in _DEADLINES.get():
        deadline.cells_left -= cells
    check()


def is_counting() -> bool:
    """Tell whether work is being counted. It must then stay in this thread, where the count is."""
    return any(deadline.cells_left < math.inf for deadline in _DEADLINES.get())


def excuse_compiling(seconds: float) -> None:
    """Give back time that was spent compiling."""
    for deadline in _DEADLINES.get():
        deadline.time += seconds


# Progress bars that show in terminals and notebooks, and stay out of pipes.

#: Seconds before an automatic bar appears, so that quick work shows none.
DELAY = 1.0
_CHOICE: ContextVar[bool | None] = ContextVar("progress", default=None)


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def _is_shown(progress: bool | None) -> bool:
    return _is_watched() if progress is None else progress


def announce_compiling() -> None:
    """Say why the first call is slow, wherever a progress bar would show."""
    if _is_shown(_CHOICE.get()):
        _say_once("trawlkit is compiling the routines that this needs. Later runs will reuse them.")


@cache
def _say_once(text: str) -> None:
    from tqdm import tqdm

    tqdm.write(text, sys.stderr)


@contextmanager
def progress_bar(label: str, total: int | None, progress: bool | None) -> Iterator[Callable[[], object]]:
    """Give a function to call after each step. `progress` forces the bar on or off; None is automatic."""
    with ExitStack() as stack:
        if _CHOICE.get() is None:  # the outermost choice is the user's
            stack.callback(_CHOICE.reset, _CHOICE.set(_is_shown(progress)))
        if not _is_shown(progress):
            yield check
            return
        with muting("", message="IProgress not found"):  # a notebook without widgets gets a text bar
            from tqdm.auto import tqdm

        bar = stack.enter_context(tqdm(desc=label, total=total, delay=0 if progress else DELAY, leave=False))
        yield lambda: _advance(bar)


def _advance(bar: Any) -> None:
    bar.update()
    check()
