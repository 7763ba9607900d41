"""Keep a script without a `__main__` guard from making its runs again in a spawned process.

Where processes are not forked, as on macOS and Windows, each new one first imports the script.
"""

import multiprocessing
import platform
import sys
from multiprocessing.context import SpawnContext, SpawnProcess
from types import ModuleType


class _ScriptlessProcess(SpawnProcess):
    def start(self) -> None:
        # multiprocessing imports whichever file `__main__` came from; a blank module has none.
        script = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            super().start()
        finally:
            sys.modules["__main__"] = script


class _ScriptlessContext(SpawnContext):
    Process = _ScriptlessProcess


def chain_context() -> SpawnContext | None:
    """The `mp_ctx` for `pm.sample`, or None where its own forks.

    Its chains do not need the script: `cloudpickle` sends them whatever was defined there.
    """
    method = multiprocessing.get_start_method(allow_none=True)
    default = multiprocessing.get_all_start_methods()[0]
    # On macOS, PyMC pays no heed to the start method.
    if (method or default) == "fork" and platform.system() != "Darwin":
        return None
    return _ScriptlessContext()


def refuse_while_importing_script() -> None:
    """Stop a process that someone else spawned, such as the script's own `pm.sample`."""
    # multiprocessing sets this for the length of that import, for a like check of its own.
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise RuntimeError(
            "A new process is importing your script, and would make the campaign's runs again; "
            'put the work of the script under `if __name__ == "__main__":`.'
        )
