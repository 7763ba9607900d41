"""Machine code of one version must never serve another."""

import importlib
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.dispatcher import Dispatcher

import pymc_inverse as pmi
from pymc_inverse._compiled.cache import compiled_sources

PACKAGE = Path(pmi.__file__).parent
DEFINE = "from ._compiled import compiled\n{}\n@compiled\ndef {}():\n    return {}\n"


@pytest.mark.any_stack
def test_a_change_to_a_callee_alone_reaches_its_cached_caller(tmp_path):
    package = tmp_path / "miniature"
    shutil.copytree(PACKAGE / "_compiled", package / "_compiled", ignore=lambda *_: ["__pycache__"])
    (package / "caller.py").write_text(DEFINE.format("from .callee import g", "f", "g()"))
    (package / "__pycache__").mkdir()
    # What an earlier release left, under the name that Numba alone would give it.
    left = package / "__pycache__" / "caller.f-3.py{}{}.nbi".format(*sys.version_info)
    left.write_bytes(b"not even a pickle")

    def call():
        script = (
            "from miniature.caller import f; from miniature._compiled.cache import on_compile\n"
            "with on_compile(lambda: print('compiling')): print(f())"
        )
        command = [sys.executable, "-E", "-B", "-c", script]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    (package / "callee.py").write_text(DEFINE.format("", "g", 1))
    assert [call(), call()] == [["compiling", "1"], ["1"]]
    (package / "callee.py").write_text(DEFINE.format("", "g", 2))
    assert call() == ["compiling", "2"]
    assert not left.exists() and len(list(package.rglob("*.nbi"))) == 2


FULL_DISK = """
import errno, os
def full(*paths):
    raise OSError(errno.ENOSPC, "No space left on device")
os.replace = full
"""


@pytest.mark.any_stack
@pytest.mark.parametrize("obstacle", ["no folder", "full disk"])
def test_code_runs_with_one_warning_where_no_cache_can_be_written(tmp_path, obstacle):
    package = tmp_path / "miniature"
    shutil.copytree(PACKAGE / "_compiled", package / "_compiled", ignore=lambda *_: ["__pycache__"])
    (package / "caller.py").write_text(DEFINE.format("from .callee import g", "f", "g()"))
    (package / "callee.py").write_text(DEFINE.format("", "g", 7))
    script = "from miniature.caller import f; print(f())"
    if obstacle == "no folder":  # a file in a folder's place stops root too
        (package / "__pycache__").touch()
    else:
        script = FULL_DISK + script
    (tmp_path / "home").touch()
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment["HOME"] = str(tmp_path / "home")

    command = [sys.executable, "-E", "-B", "-W", "always", "-c", script]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout == "7\n", done.stderr
    assert done.stderr.count("NUMBA_CACHE_DIR") == 1


def is_compiled(value):
    return isinstance(getattr(value, "dispatcher", value), Dispatcher)


def test_compiled_code_reads_only_the_sources_that_key_the_cache():
    paths = [path.relative_to(PACKAGE.parent) for path in compiled_sources(PACKAGE)]
    names = [".".join(path.with_suffix("").parts).removesuffix(".__init__") for path in paths]
    keyed = list(map(importlib.import_module, names))
    others = [
        module
        for name, module in list(sys.modules.items())
        if name.startswith("pymc_inverse.") and module not in keyed
    ]
    assert not [
        (module.__name__, name)
        for module in others
        for name, value in vars(module).items()
        if is_compiled(value) and value.__module__ == module.__name__
    ]
    text = "\n".join(map(inspect.getsource, keyed))
    for module in keyed:
        for function in filter(is_compiled, vars(module).values()):
            for name, value in inspect.getclosurevars(
                getattr(function, "py_func", function)
            ).globals.items():
                if isinstance(value, int | float | tuple):
                    assert any(f"{name}{s}" in text for s in (" = ", ", ")), name
                elif getattr(value, "__module__", "").startswith("pymc_inverse"):
                    assert sys.modules[value.__module__] in keyed, name
