"""Compile with Numba, under a cache that any change to any compiled source invalidates.

Numba's own cache watches only the file that defines a function, though the machine code also holds
the functions and constants that it took from other files. Its files are named after the function's
qualified name, so a digest of all the sources in that name keeps every version's code apart.
"""

import gc
import hashlib
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.caching import FunctionCache, NullCache

F = TypeVar("F", bound=Callable[..., Any])

# For development: every access to an array checks its bounds, and raises IndexError.
CHECK_BOUNDS = os.environ.get("PYMC_INVERSE_CHECK_BOUNDS", "") not in ("", "0")

# Reordered sums let loops vectorise. The flags that assume no NaN or infinity stay off,
# because -inf is a legitimate log-density.
_OPTIONS = {
    "boundscheck": CHECK_BOUNDS,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
    "nogil": True,
}


def compiled_sources(package: Path) -> list[Path]:
    """This folder and the files that import from it. Compiled code may read no others."""
    return [
        path
        for path in sorted(package.rglob("*.py"))
        if path.parent.name == "_compiled" or re.search(rb"from \.+_compiled", path.read_bytes())
    ]


def digest(package: Path) -> str:
    sources = (path.read_bytes() for path in compiled_sources(package))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:12]


_DIGEST = digest(Path(__file__).parents[1])
# Checked and unchecked code of one version lie side by side.
_CACHE_KEY = f"{_DIGEST}_checked" if CHECK_BOUNDS else _DIGEST


def compiled(function: F) -> F:
    return _jit(function)


def internal(function: F) -> F:
    """For a function that compiled code calls. From Python it runs as Python."""
    return _without_entry(function)


def inlined(function: F) -> F:
    """`internal`, for one that is too small to call."""
    return _without_entry(function, forceinline=True)


def _without_entry(function: Any, **options: Any) -> Any:
    # An entry from Python often takes longer to compile than the function, and calling a dispatcher
    # that has none would crash. So only Numba gets to see this one, as the function's type.
    function.dispatcher = _jit(function, no_cpython_wrapper=True, **options)
    function._numba_type_ = numba.typeof(function.dispatcher)
    return function


def _jit(function: F, **options: Any) -> F:
    function.__qualname__ += f"_{_CACHE_KEY}"
    _remove_stale(Path(function.__code__.co_filename).with_name("__pycache__"))
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    # Numba's `cache=True` sets the same attribute, but raises where it cannot write.
    try:
        dispatcher._cache = _DiskCache(function)
    except (RuntimeError, OSError):
        dispatcher._cache = _NoCache()
    return dispatcher


class _DiskCache(FunctionCache):
    """Numba's cache, except that a full disk costs only the next process's time."""

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            _warn_not_cached()


class _NoCache(NullCache):
    """For where neither the package's folder nor the user's cache can be written."""

    def save_overload(self, sig: Any, data: Any) -> None:
        _warn_not_cached()


@cache
def _warn_not_cached() -> None:
    warnings.warn(
        "pymc_inverse cannot store its compiled code, so every process compiles it again; set "
        "the environment variable NUMBA_CACHE_DIR to a folder that can be written.",
        stacklevel=1,
    )


@cache
def _remove_stale(folder: Path) -> None:
    """pip leaves other versions' machine code behind. It is never read, but it takes room."""
    for path in folder.glob("*.nb[ic]"):
        if _DIGEST not in path.name:
            with suppress(OSError):
                path.unlink()


class _Watcher(event.Listener):
    """Hears of this package's compilations. Numba's lock keeps them to one thread at a time."""

    def __init__(self) -> None:
        self.depth, self.collecting = 0, False
        self.waiting: list[Callable[[], None]] = []

    def on_start(self, news: Any) -> None:
        if self.depth or _DIGEST in news.data["dispatcher"].py_func.__qualname__:
            self.depth += 1
        if self.depth == 1:
            # Compiling makes so many objects that collecting them would walk all of PyMC's heap.
            self.collecting = gc.isenabled()
            gc.disable()
            while self.waiting:
                self.waiting.pop()()

    def on_end(self, news: Any) -> None:
        if self.depth == 1 and self.collecting:
            gc.enable()
        self.depth = max(self.depth - 1, 0)


_WATCHER = _Watcher()
event.register("numba:compile", _WATCHER)


@contextmanager
def on_compile(call: Callable[[], None]) -> Iterator[None]:
    """Call once if, within the block, a function is not in the cache."""
    _WATCHER.waiting.append(call)
    try:
        yield
    finally:
        with suppress(ValueError):
            _WATCHER.waiting.remove(call)
