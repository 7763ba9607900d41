"""PYMC_INVERSE_CHECK_BOUNDS=1 catches a vector that reaches outside its row."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_inverse as pmi

KERNELS = """
from ._compiled import compiled, inlined
from ._compiled.lanes import load, splat, store, total

@inlined
def lanes_at(table, row, start):
    return load(table, (row, start))

@compiled
def read(table, row, start):
    return total(lanes_at(table, row, start))

@compiled
def write(table, row, start):
    store(table, (row, start), splat(2.0))
    return table.sum()
"""
# The table is the middle of a larger array, so that an unchecked access harms nothing.
SCRIPT = """
import json, numpy as np
from miniature.kernels import read, write

def outcome(kernel, row, start):
    try:
        return kernel(np.ones((4, 32))[1:3], row, start)
    except IndexError as error:
        return str(error)

places = [(0, 0), (1, 16), (0, 17), (1, -1), (2, 0), (-1, 0)]
print(json.dumps([[outcome(kernel, *place) for place in places] for kernel in (read, write)]))
"""


@pytest.mark.any_stack
def test_the_checked_mode_raises_outside_a_row_and_has_its_own_cache(tmp_path):
    package = tmp_path / "miniature"
    shutil.copytree(
        Path(pmi.__file__).parent / "_compiled",
        package / "_compiled",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    (package / "kernels.py").write_text(KERNELS)

    def outcomes(mode):
        environment = os.environ | {"PYMC_INVERSE_CHECK_BOUNDS": mode}
        environment.pop("NUMBA_CACHE_DIR", None)
        command = [sys.executable, "-E", "-B", "-c", SCRIPT]
        return json.loads(subprocess.check_output(command, cwd=tmp_path, env=environment))

    assert outcomes("0")[0] == [16.0] * 6
    unchecked = set(package.rglob("*.nbi"))
    reads, writes = outcomes("1")
    assert reads[:2] == [16.0, 16.0]
    assert writes[:2] == [80.0, 80.0]
    for found in (reads, writes):
        assert [message[-7:] for message in found[2:]] == ["axis 1."] * 2 + ["axis 0."] * 2
    both = set(package.rglob("*.nbi"))
    assert unchecked < both
    assert len(both) == 2 * len(unchecked)
