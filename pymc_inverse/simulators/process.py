"""Start a program, and end it at its time-out, on Ctrl-C, or when its campaign dies."""

import errno
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .caller import current_caller

Process = subprocess.Popen[bytes]

GRACE_SECONDS = 2
_BUSY_PAUSES = (0.01, 0.05, 0.25, 1.0)

# A killed process cannot tidy up, so a shell does it. The shell reads the program's process group
# from a pipe, and then waits for the pipe's end, which comes when this process dies.
_GUARD = f"""
trap '' HUP INT TERM
read group || exit
read never
kill -s TERM -- "-$group" || exit
sleep {GRACE_SECONDS}
kill -s KILL -- "-$group"
"""
_lifelines: set[int] = set()


def run_process(
    command: list[str],
    folder: Path,
    env: Mapping[str, str],
    stdout: BinaryIO,
    stderr: BinaryIO,
    timeout: float | None,
) -> tuple[int, bool]:
    """Run `command` in `folder`; return its exit code, and whether it timed out."""

    def start() -> Process:
        return subprocess.Popen(
            command,
            cwd=folder,
            env=env,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )

    with _guard() as watch:
        process = _once_free(start)
        try:
            watch(process.pid)
            _wait(process, timeout, current_caller().is_gone)
        except subprocess.TimeoutExpired:
            timed_out = True
        else:
            timed_out = False
        finally:
            # In a session of its own, the program does not see the terminal's Ctrl-C.
            if process.returncode is None:
                _end(process)
    return process.returncode, timed_out


def _once_free(start: Callable[[], Process]) -> Process:
    """On a file system without locks, `files.write` cannot wait for a new program to be free."""
    for pause in _BUSY_PAUSES:
        try:
            return start()
        except OSError as error:
            if error.errno != errno.ETXTBSY:
                raise
        time.sleep(pause)
    return start()


def _wait(process: Process, timeout: float | None, is_gone: Callable[[], bool] | None) -> None:
    if is_gone is None:
        process.wait(timeout)
        return
    deadline = time.monotonic() + (timeout or math.inf)
    while process.poll() is None and not is_gone():
        try:
            process.wait(min(0.2, deadline - time.monotonic()))
        except subprocess.TimeoutExpired:
            if time.monotonic() >= deadline:
                raise


def _end(process: Process) -> None:
    """End the program and its process group."""
    if sys.platform == "win32":
        process.kill()
        process.wait()
        return
    # macOS answers PermissionError for a group whose members have all exited.
    gone = (ProcessLookupError, PermissionError)
    try:
        with suppress(*gone):
            # Launchers such as mpirun need a SIGTERM first, to stop the ranks outside the group.
            os.killpg(process.pid, signal.SIGTERM)
            # The grace is the whole group's, since a wrapping shell dies at once.
            deadline = time.monotonic() + GRACE_SECONDS
            while time.monotonic() < deadline:
                process.poll()
                os.killpg(process.pid, 0)
                time.sleep(0.02)
    finally:
        with suppress(*gone):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def _guard() -> Iterator[Callable[[int], None]]:
    """Yield a function that names a process group to end, should this process die in the block."""
    shell = None if sys.platform == "win32" else shutil.which("sh", path=os.defpath)
    if shell is None:
        yield lambda group: None
        return
    reader, lifeline = os.pipe()
    _lifelines.add(lifeline)
    try:
        guard = subprocess.Popen(
            [shell, "-c", _GUARD],
            cwd="/",
            env={"PATH": os.pathsep.join([os.defpath, *os.get_exec_path()])},
            stdin=reader,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

        def watch(group: int) -> None:
            os.write(lifeline, b"%d\n" % group)

        try:
            yield watch
        finally:
            guard.kill()
            guard.wait()
    finally:
        _lifelines.discard(lifeline)
        os.close(lifeline)
        os.close(reader)


def _drop_lifelines() -> None:
    """A forked child must not keep the pipes open after its parent's death."""
    while _lifelines:
        os.close(_lifelines.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_drop_lifelines)
