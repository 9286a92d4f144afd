"""The decorator that compiles kernels with Numba."""

import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

from trawlkit.deadline import excuse_compiling
from trawlkit.progress import announce_compiling

Result = TypeVar("Result")

# Fused multiply-adds only: the other fast-math flags would break infinities and change sums.
_OPTIONS = {"no_cfunc_wrapper": True, "error_model": "numpy", "fastmath": {"contract"}}

#: Cell updates in one call of a kernel. Python sees Ctrl-C only between calls.
CELLS_PER_CALL = 30_000_000


class _CompilerWatch(event.Listener):
    """Tells the user when a kernel is being compiled, and keeps that time out of the limit on a fit."""

    def __init__(self) -> None:
        #: By thread, when each compilation in progress began. A kernel's callees are compiled within it.
        self._starts: dict[int, list[float]] = {}

    def on_start(self, event: Any) -> None:
        self._starts.setdefault(threading.get_ident(), []).append(time.monotonic())
        if (event.data["dispatcher"].py_func.__module__ or "").startswith("trawlkit."):
            announce_compiling()

    def on_end(self, event: Any) -> None:
        starts = self._starts.get(threading.get_ident()) or [time.monotonic()]
        seconds = time.monotonic() - starts.pop()
        excuse_compiling(0.0 if starts else seconds)


event.register("numba:compile", _CompilerWatch())


def kernel(function: Callable[..., Result], nogil: bool = True, **options: Any) -> Callable[..., Result]:
    """Compile on first use, release the GIL, and cache on disk where a cache can be written."""
    try:
        return numba.njit(cache=True, nogil=nogil, **_OPTIONS | options)(function)
    except RuntimeError:  # Numba found no writable directory
        return numba.njit(nogil=nogil, **_OPTIONS | options)(function)


def brief_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a kernel that keeps the GIL, since it ends sooner than another thread could take over."""
    return kernel(function, nogil=False)


def inner_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a kernel that makes no arrays, without the counting of references that would cost more than its work."""
    return kernel(function, _nrt=False)


def summing_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile an `inner_kernel` that adds positive terms, in whatever order is quickest."""
    return kernel(function, _nrt=False, forceinline=True, fastmath={"contract", "reassoc"})


def interruptibly(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a long kernel that returns a tuple with arrays, for which Numba reports Ctrl-C as a SystemError."""
    try:
        return function(*arguments)
    except SystemError as error:
        cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__:
            cause = cause.__cause__
        raise cause from None
