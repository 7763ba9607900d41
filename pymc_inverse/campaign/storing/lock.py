"""A lock on a file that ends with the process that took it, even if that process has forked."""

import errno
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, SoftFileLock

if sys.platform != "win32":
    import fcntl

# Where there is no flock, the lock is the existence of a file with this further suffix. The lock's
# own file will not do, because a writer on another file system leaves that behind.
MARKER_SUFFIX = ".held"
# How Lustre, NFS without its lock daemon, and FUSE or SMB mounts say that they have no flock.
NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)

_held: list[os.stat_result] = []


@contextmanager
def exclusive(path: Path, timeout: float) -> Iterator[None]:
    """Hold the lock on `path`.

    Raises `filelock.Timeout` if another holds it, and another `OSError` if the folder cannot be
    written. Without flock, the lock can outlive a killed process.
    """
    if not _has_flock(path.parent):
        with SoftFileLock(path.with_name(path.name + MARKER_SUFFIX), timeout=timeout):
            yield
        return
    with FileLock(path, timeout=timeout):
        _held.append(identity := path.stat())
        try:
            yield
        finally:
            with suppress(ValueError):
                _held.remove(identity)


def _has_flock(folder: Path) -> bool:
    """Tried on a file of its own, so that no writer is disturbed."""
    if sys.platform == "win32":
        return True
    with tempfile.TemporaryFile(dir=folder, prefix=".", suffix=".tmp") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in NO_FLOCK
    return True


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
