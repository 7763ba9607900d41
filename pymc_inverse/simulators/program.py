"""Find the program that a command names."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from .folder import RunFolders


def find_program(program: str, folders: RunFolders, env: Mapping[str, str]) -> str:
    """Return `program` as a bare name, an absolute path, or a path from the run folder."""
    local = Path(program)
    if local.as_posix() in folders.templates:
        executable = folders.templates[local.as_posix()].executable
        found = os.path.join(os.curdir, local)
    elif local.parts and local.parts[0] in folders.files:
        source = folders.files[local.parts[0]].joinpath(*local.parts[1:])
        executable = shutil.which(source) is not None
        found = os.path.join(os.curdir, local)
    else:
        executable = shutil.which(program, path=env.get("PATH")) is not None
        if not executable and not (os.path.dirname(program) and local.exists()):
            raise FileNotFoundError(
                f"command[0]={program!r} was not found. Give the program's full path or put "
                "its folder on the PATH, and make each argument a separate item of the list."
            )
        # Links are not followed, since a virtual environment's Python is one. A bare name
        # is left for each worker to look up on its own PATH.
        found = str(local.absolute()) if os.path.dirname(program) else program
    if not executable:
        raise PermissionError(
            f"command[0]={program!r} is not an executable file. Make it one with chmod +x, "
            "or put its interpreter first in the command."
        )
    return found


def locate(program: str, folder: Path, env: Mapping[str, str]) -> str:
    """The full path of what `find_program` returned, for a run in `folder`.

    Windows looks for a program neither in the new process's working directory nor on its PATH.
    """
    if os.path.dirname(program):
        return str(folder / program)
    found = shutil.which(program, path=env.get("PATH"))
    return program if found is None else str(Path(found).absolute())
