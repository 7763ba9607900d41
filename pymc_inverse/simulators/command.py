"""Run an external program as a simulator, in a folder of its own for each run."""

import os
import signal
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .arguments import (
    StrPath,
    as_tuple,
    check_command,
    check_env,
    check_names,
    check_timeout,
    name_values,
)
from .caller import current_caller
from .errors import CommandError, failure
from .folder import STDERR, STDOUT, RunFolders
from .formats import Formats
from .process import run_process
from .program import find_program, locate
from .template import Template

__all__ = ["CommandError", "CommandSimulator"]


class CommandSimulator:
    """An external program, callable as ``simulator(x, d)``.

    Each call makes a new folder, writes the input files, runs the program there and reads its
    results. The folder stays, with ``stdout.log``, ``stderr.log`` and ``values.json`` (the
    inputs, conditions and arguments used). A failed run raises `CommandError`.

    In the arguments and the templates, ``{{name}}`` is replaced by the value of that input or
    condition at full precision, such as ``0.035`` or ``1.0e-05``. A format may follow the name, as
    in ``{{k:10.3e}}`` or ``{{layers:3d}}``; a value that overflows its width is refused. Write
    ``{{"{{"}}`` for a literal ``{{``. All other bytes of a template are kept, whatever its encoding
    and line endings.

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
        Seconds after which the program's process group is asked to end, and two seconds later
        killed. On Windows only the program is killed.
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
        self.inputs: tuple[str, ...] = as_tuple("inputs", inputs)
        self.conditions: tuple[str, ...] = as_tuple("conditions", conditions)
        names = check_names(self.inputs, self.conditions)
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
        self.timeout = check_timeout(timeout)
        self.env = check_env(env)
        self._folders = RunFolders(self.directory, files, templates, names)

        program, *arguments = check_command(command)
        self.command = (find_program(program, self._folders, self.env), *arguments)
        self._arguments = [
            Template(argument, names, f"command[{i}]={argument!r}")
            for i, argument in enumerate(arguments, start=1)
        ]
        fields = [field for argument in self._arguments for field in argument.fields]
        fields += [field for file in self._folders.templates.values() for field in file.fields]
        self.formats = {name: Formats([f for f in fields if f.name == name]) for name in names}
        self._check_all_used()

    def __repr__(self) -> str:
        return (
            f"CommandSimulator({list(self.command)}, inputs={self.inputs}, "
            f"conditions={self.conditions}, directory={str(self.directory)!r})"
        )

    def __call__(self, x: ArrayLike, d: ArrayLike = ()) -> ArrayLike:
        """Run the program once, at inputs `x` (q,) and conditions `d` (q2,)."""
        command, folder = self._prepare(x, d)
        return self._collect(folder, *self._run(command, folder))

    def _prepare(self, x: ArrayLike, d: ArrayLike) -> tuple[list[str], Path]:
        """The command of one run, and its new folder. A batch job runs it in place of `_run`."""
        given = self._named(x, d)
        values = self._written(given)
        current_caller().written += [(name, given[name], values[name]) for name in given]
        command = [self.command[0], *(argument.fill(values) for argument in self._arguments)]
        record = {
            "inputs": {name: values[name] for name in self.inputs},
            "conditions": {name: values[name] for name in self.conditions},
            "command": command,
        }
        return command, self._folders.make(self.directory, values, record)

    def _collect(self, folder: Path, code: int, timed_out: bool) -> ArrayLike:
        """The outputs of a run that has ended."""
        if timed_out:
            what = f"timed out after {self.timeout:g} s and was killed (exit code {code})"
            raise failure(f"{self._name} {what}", folder, code, timed_out=True)
        if code != 0:
            cause = f" ({signal.strsignal(-code)})" if code < 0 else ""
            raise failure(f"{self._name} failed with exit code {code}{cause}", folder, code)
        try:
            return self.read_outputs(folder)
        except Exception as error:
            # Many solvers exit with 0 after an error, so their logs matter here too.
            what = f"ended with exit code 0, but read_outputs raised {type(error).__name__}"
            raise failure(f"{self._name} {what}: {error}", folder, 0) from error

    def as_written(self, x: ArrayLike, d: ArrayLike = ()) -> np.ndarray:
        """The point (q + q2,) that the program receives for `x` and `d`, once formats round it."""
        return np.array(list(self._written(self._named(x, d)).values()))

    @property
    def _name(self) -> str:
        return Path(self.command[0]).name

    def _named(self, x: ArrayLike, d: ArrayLike) -> dict[str, float]:
        return name_values("x", x, self.inputs) | name_values("d", d, self.conditions)

    def _written(self, given: Mapping[str, float]) -> dict[str, float]:
        return {name: self.formats[name].written(value) for name, value in given.items()}

    def _run(self, command: list[str], folder: Path) -> tuple[int, bool]:
        """The exit code, and whether the program timed out."""
        env = os.environ | {"PWD": str(folder)} | self.env
        command = [locate(command[0], folder, env), *command[1:]]
        with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
            try:
                return run_process(command, folder, env, stdout, stderr, self.timeout)
            except OSError as error:
                what = f"could not be started: {error}"
                raise failure(f"{self._name} {what}", folder, None) from error

    def _check_all_used(self) -> None:
        for argument, names in (("inputs", self.inputs), ("conditions", self.conditions)):
            if unused := [name for name in names if not self.formats[name].fields]:
                placeholders = ", ".join("{{" + name + "}}" for name in unused)
                raise ValueError(
                    f"{argument} has {unused}, which the program would never receive. "
                    f"Write {placeholders} in a template or in the command."
                )
