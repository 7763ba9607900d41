"""A lock on a file that ends with the process that took it, even if that process has forked."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock

_held: list[os.stat_result] = []


@contextmanager
def exclusive(path: Path, timeout: float) -> Iterator[None]:
    """Hold the lock on `path`, or raise `filelock.Timeout`."""
    with FileLock(path, timeout=timeout):
        _held.append(identity := path.stat())
        try:
            yield
        finally:
            with suppress(ValueError):
                _held.remove(identity)


def _let_go() -> None:
    """A forked child, such as a pool's worker, shares its parent's locks and may outlive it."""
    if not _held:
        return
    folder = next(filter(os.path.isdir, ("/proc/self/fd", "/dev/fd")), None)
    for descriptor in map(int, os.listdir(folder)) if folder else range(1024):
        with suppress(OSError):
            if any(os.path.samestat(os.fstat(descriptor), identity) for identity in _held):
                # Not closed, because the inherited FileLock still takes the number for its own.
                null = os.open(os.devnull, os.O_RDWR)
                os.dup2(null, descriptor, inheritable=False)
                os.close(null)
    _held.clear()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_let_go)
