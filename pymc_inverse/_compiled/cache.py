"""Compile with Numba, under a cache that any change to any compiled source invalidates.

Numba's own cache watches only the file that defines a function, though the machine code also holds
the functions and constants that it took from other files. Its files are named after the function's
qualified name, so a digest of all the sources in that name keeps every version's code apart.
"""

import hashlib
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# Reordered sums let loops vectorise. The flags that assume no NaN or infinity stay off,
# because -inf is a legitimate log-density.
_OPTIONS = {
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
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


def compiled(function: F) -> F:
    return _jit(function)


def inlined(function: F) -> F:
    return _jit(function, forceinline=True)


def _jit(function: F, **options: Any) -> F:
    function.__qualname__ += f"_{_DIGEST}"
    _remove_stale(Path(function.__code__.co_filename).with_name("__pycache__"))
    return numba.njit(**_OPTIONS, **options)(function)


@cache
def _remove_stale(folder: Path) -> None:
    """pip leaves other versions' machine code behind. It is never read, but it takes room."""
    for path in folder.glob("*.nb[ic]"):
        if _DIGEST not in path.name:
            with suppress(OSError):
                path.unlink()
