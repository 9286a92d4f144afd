"""A cache of compiled kernels that notices every change to what they were compiled from.

A compiled kernel holds copies of the kernels that it calls and of the constants that it reads. Numba looks only at the
date of the kernel's own file, so after an upgrade or an edit elsewhere it would go on running the old code. Here the
names of the cached files carry a fingerprint of all the source that a kernel can reach.
"""

import hashlib
import numbers
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import is_jitted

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
    digest = hashlib.sha256(_SOURCES[OPTIONS_MODULE])
    reached = [module]
    for name in reached:  # which grows on the way
        digest.update(_SOURCES.get(name, b""))
        for key, value in list(vars(sys.modules[name]).items()):
            if constant := _as_compiled(value):
                digest.update(f"{key}={constant};".encode())
            if (is_jitted(value) or _is_named_tuple(value)) and value.__module__ not in reached:
                reached.append(value.__module__)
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
