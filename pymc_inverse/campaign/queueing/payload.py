"""What a job runs, and how its result is read: a program's run, or a call of a function."""

import os
import pickle
import shutil
import sys
import sysconfig
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from ...likelihood.response import Simulator
from ...simulators import CommandSimulator
from ...simulators.caller import current_caller
from ...simulators.errors import failure
from ..running.execution import Outcome, Task, attempt
from ..storing.store import CampaignError
from . import node
from .folder import Launch, Report

# The exit codes of `timeout`, when the program gave way and when it had to be killed.
TIMEOUT_CODES = (124, 137)


class ProgramPayload:
    """Its files are written here and read here, so the node needs no Python."""

    def __init__(self, simulator: CommandSimulator) -> None:
        self.simulator = simulator

    def prepare(self, x: np.ndarray, d: np.ndarray, folder: Path) -> Launch:
        """The run takes place in the simulator's own directory, and not in `folder`."""
        command, run_folder = self.simulator._prepare(x, d)
        return Launch(command, run_folder, self.simulator.env, self.simulator.timeout)

    def has_started(self, report: Report) -> bool:
        return True

    def outcome(self, task: Task, folder: Path, report: Report) -> Outcome:
        limit = self.simulator.timeout
        timed_out = limit is not None and report.code in TIMEOUT_CODES and report.seconds >= limit

        def collect(x: np.ndarray, d: np.ndarray) -> Any:
            return self.simulator._collect(folder, report.code, timed_out)

        return attempt(*task._replace(simulator=collect), os.getpid())


class FunctionPayload:
    def __init__(self, simulator: Simulator, python: str) -> None:
        self.simulator, self._python = simulator, python

    def prepare(self, x: np.ndarray, d: np.ndarray, folder: Path) -> Launch:
        try:
            call = cloudpickle.dumps((self.simulator, x, d))
        except Exception as error:
            raise CampaignError(
                f"simulator={self.simulator!r} cannot be sent to a node ({error}). Let it open "
                "its files and connections itself, or use a CommandSimulator."
            ) from error
        surroundings = os.getcwd(), *_search_path()
        folder.mkdir(parents=True)
        (folder / node.CALL).write_bytes(pickle.dumps(surroundings) + call)
        script = shutil.copyfile(node.__file__, folder / "call_simulator.py")
        return Launch([self._python, str(script)], folder, {}, None)

    def has_started(self, report: Report) -> bool:
        """Whether the node could import the simulator. If not, no run is to blame."""
        return f"./{node.LOADED}" in report.sizes

    def outcome(self, task: Task, folder: Path, report: Report) -> Outcome:
        result: dict[str, Any] = {}

        def collect(x: np.ndarray, d: np.ndarray) -> Any:
            if f"./{node.RESULT}" not in report.sizes:
                raise failure(f"Python ended with exit code {report.code}", folder, report.code)
            result.update(pickle.loads((folder / node.RESULT).read_bytes()))
            current_caller().written += result["written"]
            return np.nan if result["error"] else pickle.loads(result["returned"])

        outcome = attempt(*task._replace(simulator=collect), os.getpid())
        return replace(outcome, message=result.get("error") or outcome.message)


def _search_path() -> tuple[list[str], list[str]]:
    """The entries of `sys.path` before Python's own library, such as the script's, and the rest."""
    entries = [os.path.abspath(entry) for entry in sys.path]
    library = sysconfig.get_path("stdlib")
    split = entries.index(library) if library in entries else 0
    return entries[:split], entries[split:]


def payload_of(simulator: Simulator, python: str) -> ProgramPayload | FunctionPayload:
    # A subclass with a call of its own does more than run the program.
    is_plain = type(simulator).__call__ is CommandSimulator.__call__
    if isinstance(simulator, CommandSimulator) and is_plain:
        return ProgramPayload(simulator)
    return FunctionPayload(simulator, python)
