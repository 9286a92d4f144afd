"""The exceptions and warnings that trawlkit raises, and their messages.

A message carries its remedy as data, so that it can be worded for Python or for the command line. Only the template
given to `remedy` is ever reworded. Text that is added to it, such as a file's name or a cell, stays as it is.
"""

from __future__ import annotations

import functools
import json
import math
import re
import shlex
import string
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from types import FrameType
from typing import Any, NamedTuple, TypeVar, cast

# Steps that are calls in Python, not arguments.
_CALLS = {
    "sample": ("path.sample({})", "dt", "STEP"),
    "robust": ("results.robust({})", "", ""),
    "debiased": ("results.debiased({})", "", ""),
}
# Choices that are classes or methods in Python.
_PHRASES = {
    "bootstrap": ("results.bootstrap()", "the library's results.bootstrap()"),
    "prices": ("FleetingPriceModel", "--model fleeting"),
    "counts": ("TrawlModel", "--model trawl"),
    "bursts": ("clock=SelfExciting()", "--clock self-exciting"),
    "feedback": ("arrivals=Feedback()", "--feedback"),
    "shocks": ("arrivals=Shocks()", "--shocks"),
    "gamma": ("GammaTrawl()", "--trawl gamma"),
    "mixture": ("HyperExpTrawl(3)", "--trawl hyper-exp-3"),
    "negative_binomial": ("NegativeBinomial()", "--basis negative-binomial"),
    "two_sided": ("TwoSided(Geometric(), Geometric())", "--basis two-sided"),
    "search": ("select_model(data)", "--search"),
    "skellam": ("Skellam()", "--basis skellam"),
    "differences": ("series.diff(), or read_series(..., difference=True)", "--difference"),
    "wide_file": ("read_panel(file)", "--wide columns"),
    "keep_spikes": ("panel.keep_spikes()", "--keep-spikes"),
    "future": ("covariates=", "--future"),
    "a_season": ('arrivals=Seasonal("7D")', "--seasonal 7D"),
    "drift": ("arrivals=Drift()", "--drift"),
    "finite": ("FiniteBasis()", "--basis finite"),
}
_SCREEN = 1500  # characters
_RENAMED = {"fixed": "fix", "groups": "group", "quantiles": "quantile", "n_jobs": "jobs"}
_NEGATED = {"dayfirst": "--monthfirst", "newest_first": "--oldest-first"}


class Message(str):
    """Text for a user of the library. Adding other text to it keeps its attributes."""

    #: The same for a user of the command.
    in_flags: str
    #: Each option that it names, with the value that it suggests or None.
    options: tuple[tuple[str, Any], ...]

    def __new__(cls, text: str, in_flags: str | None = None, options: tuple[tuple[str, Any], ...] = ()) -> Message:
        if isinstance(text, Message):
            return text
        self = super().__new__(cls, text)
        self.in_flags = text if in_flags is None else in_flags
        self.options = options
        return self

    def __add__(self, other: str) -> Message:
        other = Message(other)
        return Message("".join([self, other]), self.in_flags + other.in_flags, self.options + other.options)

    def __radd__(self, other: str) -> Message:
        return Message(other) + self


def option(name: str, value: Any = None) -> Message:
    """Name an option, with the value to give it if that is known: ``kind="sampled"``, or ``--kind sampled``."""
    flag = "--" + _RENAMED.get(name, name).replace("_", "-")
    options = ((name, value),)
    literal = json.dumps(value, ensure_ascii=False) if isinstance(value, str | list | dict) else repr(value)
    literal = "math.inf" if value == math.inf else literal
    if name in _PHRASES:
        return Message(*_PHRASES[name], options)
    if name in _CALLS:
        call, argument, placeholder = _CALLS[name]
        if value is None:
            return Message(call.format(argument), f"{flag} {placeholder}".rstrip(), options)
        return Message(call.format(literal), f"{flag} {shlex.quote(str(value))}", options)
    if value is None:
        return Message(f"{name}=", flag, options)
    if isinstance(value, bool):
        flags = flag if value else _NEGATED[name]
    elif isinstance(value, dict):
        flags = " ".join(f"{flag} {shlex.quote(f'{key}={one}')}" for key, one in value.items())
    elif isinstance(value, list):
        flags = " ".join(f"{flag} {shlex.quote(str(one))}" for one in value)
    else:
        flags = f"{flag} {shlex.join(map(str, value if isinstance(value, tuple) else [value]))}"
    return Message(f"{name}={literal}", flags, options)


def remedy(template: str, **values: Any) -> Message:
    """Fill in a template whose fields are options, as in ``remedy("Say {kind}, or give {time}.", kind="events")``.

    A value that is a `Message` is put in as it stands.
    """
    message = Message("")
    for text, name, _, _ in string.Formatter().parse(template):
        message += text
        if name:
            value = values.get(name)
            message += value if isinstance(value, Message) else option(name, value)
    return message


def counted(count: int, noun: str) -> str:
    """Write a number with its noun, in the singular or the plural."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def shortened(text: str) -> Message:
    """Cut the middle out of a message that would fill more than a screen. Its cause and its remedy stay."""
    message = Message(text)
    if len(message) <= _SCREEN:
        return message
    python, flags = (
        f"{wording[: _SCREEN // 2]} [...] {wording[-_SCREEN // 3 :]}" for wording in (message, message.in_flags)
    )
    return Message(python, flags, message.options)


def message_of(problem: BaseException | str) -> Message:
    """Return the message of an error or a warning, with its remedy."""
    text = problem.args[0] if isinstance(problem, BaseException) and len(problem.args) == 1 else problem
    return Message(text if isinstance(text, str) else str(problem))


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


Function = TypeVar("Function", bound=Callable[..., Any])


def warning_once(function: Function) -> Function:
    """Make a function give each of its cautions once, however many of its parts raise it."""

    @functools.wraps(function)
    def quieter(*arguments: Any, **keywords: Any) -> Any:
        cautions: list[Caution] = []
        try:
            with listening(cautions.append):
                return function(*arguments, **keywords)
        finally:
            warn_of(cautions)

    return cast(Function, quieter)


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
