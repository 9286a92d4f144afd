"""Progress bars that show in terminals and notebooks, and stay out of pipes."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from trawlkit.common import deadline
from trawlkit.common.errors import muting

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
            yield deadline.check
            return
        with muting("", message="IProgress not found"):  # a notebook without widgets gets a text bar
            from tqdm.auto import tqdm

        bar = stack.enter_context(tqdm(desc=label, total=total, delay=0 if progress else DELAY, leave=False))
        yield lambda: _advance(bar)


def _advance(bar: Any) -> None:
    bar.update()
    deadline.check()
