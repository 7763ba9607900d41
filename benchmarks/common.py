"""Resumable jobs and Markdown tables."""

import json
import os
import warnings
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout
from threadpoolctl import threadpool_limits

CACHE = Path(os.environ.get("BENCHMARK_CACHE", "output/benchmarks"))


def run_jobs(study, function, jobs, compute=True):
    """Yield (job, function(*job)), keeping each result on disk.

    A second copy of a benchmark skips the jobs that the first is working on, so starting one per
    core shares the work. Unfinished jobs are left out.
    """
    folder = CACHE / study
    folder.mkdir(parents=True, exist_ok=True)
    for job in jobs:
        path = folder / ("-".join(map(str, job)).replace(" ", "_") + ".json")
        if compute and not path.exists():
            try:
                with FileLock(path.with_suffix(".lock"), timeout=0):
                    if not path.exists():
                        _compute(path, function, job)
            except Timeout:
                continue
        if path.exists():
            yield job, json.loads(path.read_text())


def _compute(path, function, job):
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        result = function(*job)
    path.with_suffix(".tmp").write_text(json.dumps(result))
    path.with_suffix(".tmp").replace(path)


def quartiles(values):
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
    return f"{median:.2f} ({low:.2f}–{high:.2f})"


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
