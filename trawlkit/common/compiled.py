"""The decorators that compile kernels with Numba, and a cache that notices every change to their source.

A compiled kernel holds copies of the kernels that it calls and of the constants that it reads. Numba looks only at
the date of the kernel's own file, so after an upgrade or an edit elsewhere it would go on running the old code. Here
the names of the cached files carry a fingerprint of all the source that a kernel can reach.
"""

import gc
import hashlib
import numbers
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.extending import is_jitted

from trawlkit.common.deadline import announce_compiling, excuse_compiling
from trawlkit.common.linking import FragmentCompiler, ShortLoopCompiler

#: The digest of each file that defines kernels, by module. It is taken on import, since the file may change later.
_SOURCES: dict[str, bytes] = {}
#: The module whose options decide how every kernel is compiled.
OPTIONS_MODULE = "trawlkit.common.compiled"


def note_source(module: str) -> None:
    """Remember what a module's file holds, while the module is being imported."""
    if module not in _SOURCES:
        try:
            source = Path(sys.modules[module].__file__ or "").read_bytes()
        except (OSError, AttributeError, KeyError):  # with no file, Numba caches nothing either
            source = b""
        _SOURCES[module] = hashlib.sha256(source).digest()


def _is_named_tuple(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields")


def _as_compiled(value: Any) -> str:
    """Write what compiled code would copy of a global: a constant's value, or the order of a named tuple's fields."""
    if _is_named_tuple(value):
        return repr((value._fields, value._field_defaults))
    if isinstance(value, np.ndarray):
        return value.tobytes().hex()
    if isinstance(value, tuple):
        return repr([_as_compiled(item) for item in value])
    return repr(value) if isinstance(value, numbers.Number) else ""


@cache
def fingerprint(module: str) -> str:
    """Digest the source and the constants of a module of kernels, and of all whose kernels or tuples it can reach."""
    digest = hashlib.sha256(_SOURCES[OPTIONS_MODULE] + _SOURCES[FragmentCompiler.__module__])
    reached = [module]
    for name in reached:  # which grows on the way
        digest.update(_SOURCES.get(name, b""))
        for key, value in list(vars(sys.modules[name]).items()):
            if constant := _as_compiled(value):
                digest.update(f"{key}={constant};".encode())
            home = value.__module__ if is_jitted(value) or _is_named_tuple(value) else None
            if isinstance(value, ModuleType) and value.__name__.startswith("trawlkit."):
                home = value.__name__
            if home and home not in reached:
                reached.append(home)
    return digest.hexdigest()[:12]


class KernelCache(FunctionCache):  # type: ignore[misc]
    """Numba's cache of one kernel, under its `fingerprint`. That waits for the first call, when all is imported."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._module = function.__module__

    @property
    def _stem(self) -> str:
        return f"{self._impl.filename_base}.{fingerprint(self._module)}"

    def _use_own_files(self) -> None:
        self._cache_file = IndexDataCacheFile(self.cache_path, self._stem, fingerprint(self._module))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the code that was compiled from this very source, if there is any."""
        self._use_own_files()
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save compiled code, and delete what other source left of this kernel."""
        self._use_own_files()
        super().save_overload(sig, data)
        name, _, line_and_python = self._impl.filename_base.rpartition("-")
        python = line_and_python.partition(".")[2]
        for file in Path(self.cache_path).glob(f"{name}-*.{python}.*nb[ic]"):
            if not file.name.startswith(self._stem):
                with suppress(OSError):  # another process may have been quicker
                    file.unlink()


Result = TypeVar("Result")

# Fused multiply-adds only: the other fast-math flags would break infinities and change sums.
_OPTIONS = {"no_cfunc_wrapper": True, "error_model": "numpy", "fastmath": {"contract"}}

#: Unless it is told not to, Numba joins to a `small_kernel` all that it calls, however large.
_AS_FRAGMENT = {"forceinline": False, "no_cpython_wrapper": True, "pipeline_class": FragmentCompiler}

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
            if not gc.get_freeze_count():  # this makes the compiler's objects old, without three passes over them all
                gc.freeze()
                gc.unfreeze()
            gc.enable()
        excuse_compiling(0.0 if self._open else time.monotonic() - began)


event.register("numba:compile", _CompilerWatch())
note_source(OPTIONS_MODULE)
note_source(FragmentCompiler.__module__)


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


def filter_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile an `inner_kernel` that runs a whole filter, through a large tree of kernels whose loops are short."""
    return kernel(function, _nrt=False, pipeline_class=ShortLoopCompiler)


def allocating_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a `private_kernel` that makes arrays or draws, and so counts references even if its caller does not."""
    return _compiled(function, _nrt=True, **_AS_FRAGMENT)


def private_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile an `inner_kernel` that only other kernels call, without the slow-to-compile bridge from Python."""
    return _compiled(function, _nrt=False, **_AS_FRAGMENT)


def small_kernel(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile a `private_kernel` that is joined to its callers' machine code, since a call would cost more than it."""
    return _compiled(function, _nrt=False, **_AS_FRAGMENT | {"forceinline": True})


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
    options = {"error_model": "numpy"}
    compiled: Any = CFunc(function, (signature.args, signature.return_type), locals={}, options=options)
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
