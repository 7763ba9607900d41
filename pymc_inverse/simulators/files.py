"""Write a run's own files, so that they can be changed and executed at once."""

import os
import shutil
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

if sys.platform != "win32":
    import fcntl

_REWRITES, _PATIENCE_SECONDS = 3, 1.0


def copy(source: Path, target: Path) -> None:
    """Copy a file or a folder. The copy is writable, even if the source is not."""
    if not source.is_dir():
        _copy_file(source, target)
        return
    shutil.copytree(source, target, copy_function=_copy_file)
    for folder, _, _ in os.walk(target):
        _allow(Path(folder), stat.S_IRWXU)


def write(path: Path, fill: Callable[[BinaryIO], Any], executable: bool) -> None:
    """Replace `path` by what `fill` writes.

    A process that another thread starts meanwhile inherits the open file, and until it lets go,
    executing the file fails with "Text file busy". It inherits a lock on the file too, so the end
    of that lock shows when the file is free.
    """
    watch = executable and sys.platform != "win32"
    for _ in range(_REWRITES):
        path.unlink(missing_ok=True)
        with path.open("wb") as file:
            if watch:
                with suppress(OSError):  # Not every file system has locks.
                    fcntl.flock(file, fcntl.LOCK_EX)
            fill(file)
        # A forked worker never lets go, but it does not hold the next copy.
        if not watch or _comes_free(path):
            break
    if executable:
        _allow(path, stat.S_IXUSR)


def _comes_free(path: Path) -> bool:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with path.open("rb") as file:
        while time.monotonic() < deadline:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.002)
                continue
            except OSError:
                pass
            return True
    return False


def _copy_file(source: str | Path, target: str | Path) -> None:
    def fill(file: BinaryIO) -> None:
        with open(source, "rb") as original:
            shutil.copyfileobj(original, file)

    mode = os.stat(source).st_mode
    if stat.S_ISREG(mode) and mode & (stat.S_IXUSR | stat.S_IXGRP | stat.S_IXOTH):
        write(Path(target), fill, executable=True)
    else:
        shutil.copyfile(source, target)
    shutil.copystat(source, target)
    _allow(Path(target), stat.S_IRUSR | stat.S_IWUSR)


def _allow(path: Path, permissions: int) -> None:
    path.chmod(path.stat().st_mode | permissions)
