"""The exceptions and warnings that trawlkit raises."""

import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FrameType
from typing import Any, NamedTuple

from trawlkit.common.messages import Message, message_of, shortened


class _Explained(ValueError):
    """An error whose message fits on a screen, and carries its remedy as data."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(shortened(argument) if isinstance(argument, str) else argument for argument in arguments))

    @property
    def options(self) -> tuple[tuple[str, Any], ...]:
        """The options that the message names, each with the value that it suggests or None."""
        return message_of(self).options


class DataError(_Explained):
    """The data are malformed, or cannot have come from the model."""


class ModelError(_Explained):
    """The model, or what was asked of it, is not valid."""


class LimitError(ModelError):
    """An exact answer would take more memory or work than a documented limit allows."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it reached an ordinary maximum."""


class BoundaryWarning(ConvergenceWarning):
    """An estimate ran to the edge of its range, or the data do not determine it."""


class DataWarning(UserWarning):
    """The data are valid, but look unsuited to what was asked."""


class Caution(NamedTuple):
    """A warning as data, which can be held back, or passed from a worker to the thread that asked for the work."""

    message: Message
    category: type[Warning]


_LISTENER: ContextVar[Callable[[Caution], object] | None] = ContextVar("listener", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Give a caution to whoever is `listening`, or else warn at the first caller outside this package."""
    if (listener := _LISTENER.get()) is not None:
        listener(Caution(shortened(message), category))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("trawlkit."):
        frame = frame.f_back
        level = level + 1
    warnings.warn(category(shortened(message)), stacklevel=level)


def warn_of(cautions: Iterable[Caution]) -> None:
    """Issue cautions that were held back, each once."""
    for message, category in dict.fromkeys(cautions):
        warn(message, category)


@contextmanager
def listening(listener: Callable[[Caution], object]) -> Iterator[None]:
    """Pass this thread's cautions to a function, in place of warning of them.

    Python's own way to catch warnings swaps the filters of the whole process, so it loses or misplaces those of other
    threads. A listener belongs to one thread.
    """
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


@contextmanager
def collecting() -> Iterator[list[Caution]]:
    """Hold this thread's cautions back, in a list."""
    cautions: list[Caution] = []
    with listening(cautions.append):
        yield cautions


@contextmanager
def muting(module: str, category: type[Warning] = Warning, message: str = "") -> Iterator[None]:
    """Ignore some warnings of another library, by patterns for the module that they point at and for their text.

    This adds one filter and takes that one away again, so threads cannot undo each other's filters or the user's.
    """
    entry = ("ignore", re.compile(message), category, re.compile(module), 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the user has reset the filters meanwhile
            filters.remove(entry)
