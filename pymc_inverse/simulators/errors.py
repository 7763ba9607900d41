"""How a failed run of a program is reported."""

import os
from pathlib import Path

from .folder import STDERR, STDOUT

_TAIL_BYTES, _TAIL_LINES = 2000, 15


class CommandError(RuntimeError):
    """A run of an external program failed.

    Attributes
    ----------
    folder : Path
        The run's folder, with its input files and logs.
    returncode : int or None
        The exit code: minus the signal's number if a signal ended the program, and None if the
        program never started.
    timed_out : bool
    """

    # Unpickling calls the class with the message alone and restores the attributes afterwards.
    def __init__(
        self,
        message: str,
        folder: Path | None = None,
        returncode: int | None = None,
        timed_out: bool = False,
    ) -> None:
        super().__init__(message)
        self.folder = folder
        self.returncode = returncode
        self.timed_out = timed_out


def failure(
    what: str, folder: Path, returncode: int | None, timed_out: bool = False
) -> CommandError:
    """An error that says `what` happened, and what the program last said."""
    message = f"{what}\nRun folder: {folder}"
    for log in (STDERR, STDOUT):  # Fortran solvers tend to complain on stdout.
        if tail := _read_tail(folder / log):
            message += f"\nEnd of {log}:\n{tail}"
            break
    return CommandError(message, folder, returncode, timed_out)


def _read_tail(path: Path) -> str:
    try:
        with path.open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
            text = log.read().decode("utf-8", "replace")
    except OSError:  # The program may have tidied its folder.
        return ""
    return "\n".join(text.strip().splitlines()[-_TAIL_LINES:])
