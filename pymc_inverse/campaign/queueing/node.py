"""Call a pickled simulator on a node. This file is copied into the run's folder, and run there.

It imports nothing of the package, so a job loads PyMC only if the simulator's own module does.
"""

import os
import pickle
import sys
import traceback
from contextlib import nullcontext
from pathlib import Path
from typing import Any

CALL, RESULT, LOADED = "call.pickle", "result.pickle", "loaded"
# Where launchers put a process's rank. Only the first one reports.
RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "SLURM_PROCID")


def main(folder: Path) -> None:
    with (folder / CALL).open("rb") as file:
        working_directory, first, last = pickle.load(file)
        sys.path[:] = [*first, *sys.path, *last]
        os.chdir(working_directory)
        simulator, x, d = pickle.load(file)
    import cloudpickle

    (folder / LOADED).touch()
    # A CommandSimulator inside the function notes there how it rounded the point.
    callers = sys.modules.get("pymc_inverse.simulators.caller")
    caller = callers and callers.Caller()
    result: dict[str, Any] = {"returned": None, "error": None}
    try:
        with callers.calling(caller) if callers else nullcontext():
            result["returned"] = cloudpickle.dumps(simulator(x, d))
    except (Exception, SystemExit) as error:
        traceback.print_exc()
        result["error"] = f"{type(error).__name__}: {error}"
    result["written"] = caller.written if caller else []
    if next((os.environ[name] for name in RANKS if name in os.environ), "0") == "0":
        (folder / RESULT).write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    main(Path(__file__).absolute().parent)
