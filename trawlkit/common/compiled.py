"""The decorator that compiles kernels with Numba."""

import gc
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.ccallback import CFunc

from trawlkit.common.deadline import excuse_compiling
from trawlkit.common.kernel_cache import OPTIONS_MODULE, KernelCache, note_source
from trawlkit.common.progress import announce_compiling

Result = TypeVar("Result")

# Fused multiply-adds only: the other fast-math flags would break infinities and change sums.
_OPTIONS = {"no_cfunc_wrapper": True, "error_model": "numpy", "fastmath": {"contract"}}

#: An address holds only while its function is alive.
_CALLED_BY_ADDRESS: list[Any] = []

#: Cell updates in one call of a kernel. Python sees Ctrl-C only between calls.
CELLS_PER_CALL = 30_000_000
#: The cell updates that take as long as the Python around one call.
CELLS_OF_A_CALL = 5000


class _CompilerWatch(event.Listener):
    """Tells the user when a kernel is being compiled, and keeps that time out of the limit on a fit.

    It also pauses the garbage collector, whose passes would take a tenth of that time.
    """

    def __init__(self) -> None:
        #: When each compilation in progress began, and whether it paused the collector. Numba holds a lock
        #: throughout, and compiles a kernel's callees within it.
        self._open: list[tuple[float, bool]] = []

    def on_start(self, event: Any) -> None:
        is_ours = (event.data["dispatcher"].py_func.__module__ or "").startswith("trawlkit.")
        self._open.append((time.monotonic(), is_ours and gc.isenabled()))
        if is_ours:
            gc.disable()
            announce_compiling()

    def on_end(self, event: Any) -> None:
        began, has_paused = self._open.pop() if self._open else (time.monotonic(), False)
        if has_paused:
            gc.enable()
        excuse_compiling(0.0 if self._open else time.monotonic() - began)


event.register("numba:compile", _CompilerWatch())
note_source(OPTIONS_MODULE)


def _compiled(function: Callable[..., Result], **options: Any) -> Any:
    note_source(function.__module__)
    return numba.njit(**_OPTIONS | options)(function)


def kernel(function: Callable[..., Result], nogil: bool = True, **options: Any) -> Callable[..., Result]:
    """Compile on first use, release the GIL, and cache on disk where a cache can be written."""
    compiled = _compiled(function, nogil=nogil, **options)
    with suppress(RuntimeError):  # Numba found no writable directory
        compiled._cache = KernelCache(function)
    return compiled


def brief_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a kernel that keeps the GIL, since it ends sooner than another thread could take over."""
    return kernel(function, nogil=False)


def inner_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a kernel that makes no arrays, without the counting of references that would cost more than its work."""
    return kernel(function, _nrt=False)


def drawing_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a kernel that draws random numbers. Those need references counted, even if an `inner_kernel` calls it."""
    return kernel(function, _nrt=True)


def private_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile an `inner_kernel` that only other kernels call, without the slow-to-compile bridge from Python."""
    return _compiled(function, _nrt=False, no_cpython_wrapper=True)


def small_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a `private_kernel` that is joined to its callers' machine code, since a call would cost more than it."""
    return _compiled(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


def inlined_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Paste a function into the kernels that call it. Otherwise each level of calls compiles all those below again."""
    return _compiled(function, inline="always")


def summing_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile an `inner_kernel` that adds positive terms, in whatever order is quickest."""
    return kernel(function, _nrt=False, forceinline=True, fastmath={"contract", "reassoc"})


@cache
def address_of(function: Callable[..., Any], signature: Any) -> int:
    """Compile a function for kernels to call, and return its address in this process.

    Only the package's own are cached on disk, since nothing is known of what a user's may read.
    """
    compiled: Any = CFunc(
        function, (signature.args, signature.return_type), locals={}, options={"error_model": "numpy"}
    )
    if function.__module__.startswith("trawlkit."):
        with suppress(RuntimeError):  # Numba found no writable directory
            compiled._cache = KernelCache(function)
    compiled.compile()
    _CALLED_BY_ADDRESS.append(compiled)
    return int(compiled.address)


def interruptibly(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a long kernel that returns a tuple with arrays, for which Numba reports Ctrl-C as a SystemError."""
    try:
        return function(*arguments)
    except SystemError as error:
        cause: BaseException = error
        while isinstance(cause, SystemError) and cause.__cause__:
            cause = cause.__cause__
        raise cause from None
