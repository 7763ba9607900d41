"""Run an external program as a simulator, in a folder of its own for each run."""

import contextlib
import json
import math
import numbers
import os
import shutil
import signal
import subprocess
import sys
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .template import FileTemplate, Template

StrPath = str | os.PathLike[str]

_STDOUT, _STDERR, _VALUES = "stdout.log", "stderr.log", "values.json"
_TAIL_BYTES, _TAIL_LINES = 2000, 15
_GRACE_SECONDS = 2.0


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


class CommandSimulator:
    """An external program, callable as ``simulator(x, d)``.

    Each call makes a new folder, writes the input files, runs the program there and reads its
    results. The folder stays, with ``stdout.log``, ``stderr.log`` and ``values.json`` (the
    inputs, conditions and arguments used). A failed run raises `CommandError`.

    In the arguments and the templates, ``{{name}}`` is replaced by the value of that input or
    condition at full precision, such as ``0.035`` or ``1e-05``. Write ``{{"{{"}}`` for a literal
    ``{{``. All other bytes of a template are kept, whatever its encoding and line endings.

    Parameters
    ----------
    command : sequence of str or path
        The program and its arguments, run without a shell. The program is a name on the PATH, a
        path, or one of `templates` and `files`. The arguments are seen from the run folder: give
        a script or a mesh by its absolute path, or list it in `files`.
    inputs, conditions : sequence of str
        Names of the entries of ``x`` and of ``d``, in order. Each must appear in a placeholder.
    templates : mapping, optional
        File name in the run folder -> path of its template. Templates are read once, here.
    files : sequence of path
        Files and folders copied into each run folder, before the templates are written.
    read_outputs : callable
        Takes the run folder, a `Path`, and returns the p outputs. Define it at the top level of
        a module if the simulator is to be sent to other processes.
    directory : path
        Where the run folders go. Threads, processes and hosts may share it.
    timeout : float, optional
        Seconds after which the program's process group is killed (on Windows, only the program).
    env : mapping, optional
        Environment variables, on top of those of the calling process.

    Examples
    --------
    >>> simulator = CommandSimulator(
    ...     ["solver", "river.in", "--discharge={{discharge}}"],
    ...     inputs=["roughness"],
    ...     conditions=["discharge"],
    ...     templates={"river.in": "river.in.template"},
    ...     read_outputs=lambda folder: np.loadtxt(folder / "levels.txt"),
    ...     directory="runs",
    ... )  # doctest: +SKIP
    """

    def __init__(
        self,
        command: Sequence[StrPath],
        *,
        inputs: Sequence[str],
        conditions: Sequence[str] = (),
        templates: Mapping[str, StrPath] | None = None,
        files: Sequence[StrPath] = (),
        read_outputs: Callable[[Path], ArrayLike],
        directory: StrPath,
        timeout: float | None = None,
        env: Mapping[str, str] | None = None,
    ) -> None:
        self.inputs: tuple[str, ...] = _as_tuple("inputs", inputs)
        self.conditions: tuple[str, ...] = _as_tuple("conditions", conditions)
        names = _check_names(self.inputs, self.conditions)
        if not callable(read_outputs):
            raise TypeError(
                f"read_outputs={read_outputs!r} is not callable. Pass a function that takes the "
                "run folder and returns the outputs."
            )
        self.read_outputs = read_outputs
        # Paths are made absolute now, because workers have other working directories.
        self.directory = Path(directory).absolute()
        if self.directory.exists() and not self.directory.is_dir():
            raise NotADirectoryError(f"directory={str(directory)!r} is a file. Name a folder.")
        self.timeout = _check_timeout(timeout)
        self.env = _check_env(env)
        self._files = _check_files(files, self.directory)
        self._templates = _read_templates(templates, names, self._files)

        program, *arguments = _check_command(command)
        self.command = (self._find_program(program), *arguments)
        self._arguments = [
            Template(argument, names, f"command[{i}]={argument!r}")
            for i, argument in enumerate(arguments, start=1)
        ]
        self._check_all_used()

    def __repr__(self) -> str:
        return (
            f"CommandSimulator({list(self.command)}, inputs={self.inputs}, "
            f"conditions={self.conditions}, directory={str(self.directory)!r})"
        )

    def __call__(self, x: ArrayLike, d: ArrayLike = ()) -> ArrayLike:
        """Run the program once, at inputs `x` (q,) and conditions `d` (q2,)."""
        inputs = _name_values("x", x, self.inputs)
        conditions = _name_values("d", d, self.conditions)
        values = inputs | conditions
        command = [self.command[0], *(argument.fill(values) for argument in self._arguments)]

        folder = self._make_folder()
        record = {"inputs": inputs, "conditions": conditions, "command": command}
        (folder / _VALUES).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        for name, source in self._files.items():
            if source.is_dir():
                shutil.copytree(source, folder / name)
            else:
                shutil.copy(source, folder / name)
        for name, template in self._templates.items():
            template.write(folder / name, values)

        self._run(command, folder)
        try:
            return self.read_outputs(folder)
        except Exception as error:
            # Many solvers exit with 0 after an error, so their logs matter here too.
            what = f"ended with exit code 0, but read_outputs raised {type(error).__name__}"
            raise self._failure(f"{what}: {error}", folder, 0) from error

    def _make_folder(self) -> Path:
        # mkdir is atomic and refuses an existing name. Unlike mkdtemp it honours the umask, so
        # that colleagues can read the runs.
        while True:
            folder = self.directory / f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:8]}"
            self.directory.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(FileExistsError):
                folder.mkdir()
                return folder

    def _run(self, command: list[str], folder: Path) -> None:
        with (folder / _STDOUT).open("wb") as stdout, (folder / _STDERR).open("wb") as stderr:
            try:
                process = subprocess.Popen(
                    command,
                    cwd=folder,
                    env=os.environ | {"PWD": str(folder)} | self.env,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    start_new_session=True,
                )
            except OSError as error:
                raise self._failure(f"could not be started: {error}", folder, None) from error
            try:
                code = process.wait(self.timeout)
            except subprocess.TimeoutExpired:
                _kill(process)
                code = process.returncode
                what = f"timed out after {self.timeout:g} s and was killed (exit code {code})"
                raise self._failure(what, folder, code, timed_out=True) from None
            except BaseException:
                # In a session of its own, the program does not see the terminal's Ctrl-C.
                _kill(process)
                raise
        if code != 0:
            cause = f" ({signal.strsignal(-code)})" if code < 0 else ""
            raise self._failure(f"failed with exit code {code}{cause}", folder, code)

    def _failure(
        self, what: str, folder: Path, returncode: int | None, timed_out: bool = False
    ) -> CommandError:
        message = f"{Path(self.command[0]).name} {what}\nRun folder: {folder}"
        for log in (_STDERR, _STDOUT):  # Fortran solvers tend to complain on stdout.
            if tail := _read_tail(folder / log):
                message += f"\nEnd of {log}:\n{tail}"
                break
        return CommandError(message, folder, returncode, timed_out)

    def _find_program(self, program: str) -> str:
        """Return `program` in a form that can be started from a run folder."""
        local = Path(program)
        if local.as_posix() in self._templates:
            executable = self._templates[local.as_posix()].executable
            found = os.path.join(os.curdir, local)
        elif local.parts and local.parts[0] in self._files:
            source = self._files[local.parts[0]].joinpath(*local.parts[1:])
            executable = shutil.which(source) is not None
            found = os.path.join(os.curdir, local)
        else:
            executable = shutil.which(program, path=self.env.get("PATH")) is not None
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

    def _check_all_used(self) -> None:
        used = {name for argument in self._arguments for name in argument.used}
        used |= {name for template in self._templates.values() for name in template.used}
        for argument, names in (("inputs", self.inputs), ("conditions", self.conditions)):
            if unused := [name for name in names if name not in used]:
                placeholders = ", ".join("{{" + name + "}}" for name in unused)
                raise ValueError(
                    f"{argument} has {unused}, which the program would never receive. "
                    f"Write {placeholders} in a template or in the command."
                )


def _kill(process: subprocess.Popen[bytes]) -> None:
    """End the program and its process group."""
    if sys.platform == "win32":
        process.kill()
        process.wait()
        return
    # macOS answers PermissionError for a group whose members have all exited.
    gone = (ProcessLookupError, PermissionError)
    try:
        # Launchers such as mpirun need a SIGTERM first, to stop the ranks outside the group.
        with contextlib.suppress(subprocess.TimeoutExpired, *gone):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(_GRACE_SECONDS)
    finally:
        with contextlib.suppress(*gone):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _read_tail(path: Path) -> str:
    try:
        with path.open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - _TAIL_BYTES))
            text = log.read().decode("utf-8", "replace")
    except OSError:  # The program may have tidied its folder.
        return ""
    return "\n".join(text.strip().splitlines()[-_TAIL_LINES:])


def _name_values(argument: str, values: ArrayLike, names: tuple[str, ...]) -> dict[str, float]:
    array = np.atleast_1d(np.asarray(values, dtype=float))
    if array.shape != (len(names),):
        raise ValueError(
            f"{argument} has shape {array.shape}, but one run takes shape {(len(names),)}: "
            f"a value for each of {list(names)}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{argument}={array.tolist()} must be finite.")
    return dict(zip(names, array.tolist(), strict=True))


def _as_tuple(argument: str, items: Any) -> tuple[Any, ...]:
    if isinstance(items, str | bytes | os.PathLike) or not isinstance(items, Iterable):
        raise TypeError(f"{argument}={items!r} must be a list. For one item, write [{items!r}].")
    if isinstance(items, set | frozenset):
        raise TypeError(f"{argument}={items!r} is a set, which has no order. Use a list.")
    return tuple(items)


def _check_names(inputs: tuple[str, ...], conditions: tuple[str, ...]) -> tuple[str, ...]:
    if not inputs:
        raise ValueError("inputs is empty. List the names of the simulator's unobserved inputs.")
    names = inputs + conditions
    for argument, group in (("inputs", inputs), ("conditions", conditions)):
        for name in group:
            if not isinstance(name, str) or not name.strip() or set(name) & set("{}\r\n"):
                raise ValueError(
                    f"{argument} has {name!r}, which cannot be written in a placeholder. "
                    "Use a non-empty string without braces or line breaks."
                )
            if names.count(name) > 1:
                raise ValueError(
                    f"{argument} has {name!r}, which is used twice. "
                    "Give each input and condition its own name."
                )
    return names


def _check_command(command: Sequence[StrPath]) -> list[str]:
    if isinstance(command, str):
        raise TypeError(
            f"command={command!r} is one string, but no shell is there to split it. "
            f"Pass a list, such as {command.split()}."
        )
    items = _as_tuple("command", command)
    if not items:
        raise ValueError("command is empty. List the program, then its arguments.")
    for i, item in enumerate(items):
        if not isinstance(item, str | os.PathLike):
            raise TypeError(f"command[{i}]={item!r} is not a string or a path. Write '{item}'.")
    return [os.fspath(item) for item in items]


def _check_timeout(timeout: float | None) -> float | None:
    if timeout is None:
        return None
    if not isinstance(timeout, numbers.Real) or not 0 < float(timeout) < math.inf:
        raise ValueError(
            f"timeout={timeout!r} must be a positive number of seconds, or None for no limit."
        )
    return float(timeout)


def _check_env(env: Mapping[str, str] | None) -> dict[str, str]:
    checked = {}
    for name, value in dict(env or {}).items():
        if not isinstance(value, str | os.PathLike):
            raise TypeError(f"env[{name!r}]={value!r} is not a string. Write '{value}'.")
        checked[name] = os.fspath(value)
    return checked


def _check_free(argument: str, name: str, taken: Iterable[str]) -> None:
    """Refuse a name that is in use, or whose parent or child is, on any file system."""
    path = Path(name.casefold())
    for other in (_STDOUT, _STDERR, _VALUES, *taken):
        if path.is_relative_to(other.casefold()) or path in Path(other.casefold()).parents:
            raise ValueError(
                f"{argument} has {name!r}, which clashes with {other!r} in the run folder. "
                "Rename it or leave it out."
            )


def _check_files(files: Sequence[StrPath], directory: Path) -> dict[str, Path]:
    if isinstance(files, Mapping):
        raise TypeError(f"files={files!r} must be a list of paths; the copies keep their names.")
    sources: dict[str, Path] = {}
    for file in _as_tuple("files", files):
        source = Path(os.path.abspath(file))
        if not source.exists():
            raise FileNotFoundError(
                f"files has {str(file)!r}, but {source} does not exist. Correct the path."
            )
        if directory.resolve().is_relative_to(source.resolve()):
            raise ValueError(
                f"files has {str(file)!r}, which contains the run folders and would be copied "
                "into itself. Put directory outside it."
            )
        _check_free("files", source.name, sources)
        sources[source.name] = source
    return sources


def _read_templates(
    templates: Mapping[str, StrPath] | None, names: Sequence[str], files: Mapping[str, Path]
) -> dict[str, FileTemplate]:
    if templates is None:
        return {}
    if not isinstance(templates, Mapping):
        raise TypeError(
            f"templates={templates!r} must map each file name in the run folder to its template, "
            "as in {'model.inp': 'model.inp.template'}."
        )
    # A template may replace a file inside a copied folder, but not a copy itself.
    copied_files = [name for name, source in files.items() if not source.is_dir()]
    read: dict[str, FileTemplate] = {}
    for key, source in templates.items():
        # Windows rules know both separators and drive letters, so they cover POSIX too.
        target = PureWindowsPath(key)
        if target.anchor or ".." in target.parts or not target.parts:
            raise ValueError(
                f"templates has the name {str(key)!r}, which is not inside the run folder. "
                "Use a relative name without '..', such as 'model.inp'."
            )
        name = target.as_posix()
        _check_free("templates", name, [*read, *(copied_files if target.parent.parts else files)])
        label = f"templates[{str(key)!r}]={str(source)!r}"
        path = Path(source).absolute()
        if not path.is_file():
            raise FileNotFoundError(
                f"{label}, but there is no file {path}. Give the path of the template file."
            )
        read[name] = FileTemplate(path, names, label)
    return read
