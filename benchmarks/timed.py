"""Timed calls of the public API alone, so that they can run under an earlier release too."""

import io
import json
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pymc as pm

import pymc_inverse as pmi

from . import problems
from .common import CACHE
from .trials import trial  # noqa: F401  (`apart` calls it by name)

RELEASE = "a06b981"  # 0.1.0
# Loading machine code, or compiling it, is no part of a timing.
WARM_UP = {"max_draws": 8, "chains": 2, "tune": 120}


def apart(version, *calls, cold=False):
    """The results of calls (function, *arguments) in a new process, under "now" or "release"."""
    first = [] if version == "now" else [str(_release())]
    script = f"import sys; sys.path[:0] = {first!r}; from benchmarks import timed; timed._serve()"
    with tempfile.TemporaryDirectory() as empty:
        env = (
            os.environ
            | {"OPENBLAS_NUM_THREADS": "1"}
            | ({"NUMBA_CACHE_DIR": empty} if cold else {})
        )
        command = [sys.executable, "-c", script]
        printed = subprocess.check_output(command, input=json.dumps(calls), text=True, env=env)
    return json.loads(printed.splitlines()[-1])


def beside_release(*calls, cold=False):
    """`apart` under the release and now, at once, so that a machine's moods touch both alike."""
    _release()
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda version: apart(version, *calls, cold=cold), ("release", "now")))


def _release():
    folder = (CACHE / RELEASE).absolute()
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "pymc_inverse"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def _serve():
    warnings.simplefilter("ignore")
    print(json.dumps([globals()[name](*arguments) for name, *arguments in json.load(sys.stdin)]))


def setting(name, n_runs, seed, n=None):
    """A problem, and its simulator or else an emulator of `n_runs` space-filling runs."""
    problem, simulator = getattr(problems, name)(seed, **({} if n is None else {"n": n}))
    if not n_runs:
        return problem, simulator
    points, q = pmi.maximin_lhd(problem, n_runs, random_seed=seed), len(problem.input_names)
    box = np.column_stack([problem.lower, problem.upper])
    emulator = pmi.Kriging(bounds=box, scales=problem.scales)
    return problem, emulator.fit(points, simulator(points[:, :q], points[:, q:]))


def _measured(call):
    start = time.process_time()
    idata = call()
    seconds, convergence = time.process_time() - start, pmi.diagnostics.check_convergence(idata)
    return {
        "seconds": seconds,
        "r_hat": convergence.r_hat,
        "ess": convergence.ess_bulk,
        "rank": idata.sample_stats.attrs.get("joint_rank"),
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


@cache
def warm_up():
    """Between them, these problems use every move."""
    for row in (("river", 25), ("paper_toy", 10), ("four_inputs", 12), ("four_inputs", 40)):
        for error in ("marginal", "joint"):
            sample(*row, error, 100, None if row[0] != "four_inputs" else 20, WARM_UP)


def sample(name, n_runs, error, seed, n=None, options=None):
    problem, emulator = setting(name, n_runs, seed, n)
    options = {"cores": 1, "random_seed": seed, "progressbar": False} | (options or {})
    return _measured(lambda: pmi.sample(problem, emulator, emulator_error=error, **options))


def sample_in_pymc(name, n_runs, error, seed):
    """A bare `pm.sample` of four chains, less the compiling, which a call without draws shows."""
    options = {"chains": 4, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    with pmi.build_model(*setting(name, n_runs, seed), emulator_error=error):
        for _ in range(2):
            start, paper = time.process_time(), pmi.gibbs_steps(proposal="paper")
            pm.sample(1, tune=0, step=paper, **options)
            compiling = time.process_time() - start
        result = _measured(lambda: pm.sample(random_seed=seed, **options))
    return result | {"seconds": result["seconds"] - compiling, "compiling": compiling}


def calibrate(name, budget, seed, sample_kwargs=None):
    problem, simulator = getattr(problems, name)(seed)
    options = {"random_seed": seed, "progressbar": False}
    options["sample_kwargs"] = {"cores": 1} | (sample_kwargs or {})
    return _measured(lambda: pmi.calibrate(problem, simulator, budget=budget, **options).idata)
