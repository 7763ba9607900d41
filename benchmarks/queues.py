"""Campaigns on a real Slurm, under kills and mishaps: `python -m benchmarks.queues`."""

import multiprocessing
import sys
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import pymc_inverse as pmi
from examples.garonne import distance, parameters
from examples.swmm.calibrate import simulated_problem
from examples.swmm.model import make_simulator
from pymc_inverse.campaign.queueing.job import open_job
from pymc_inverse.campaign.storing.store import Store

from .common import print_table, run_jobs
from .slurm import SLOTS, local_slurm, missing, until

SHORT = {"max_draws": 20, "chains": 2, "tune": 20, "cores": 1}
# It logs its start and end, and takes between two lengths, by late digits of its input.
SOLVER = """
echo "start $1 $(date +%s.%N)" >>"$LOG"
sleep "$(awk -v a="$1" "BEGIN {{ print {shortest} + ({longest} - {shortest}) * (a * 9973 % 1) }}")"
awk -v a="$1" -v b="$2" 'BEGIN {{ printf "%.17g %.17g", a + sin(2 * b), a * b }}' >out
echo "end $1 $(date +%s.%N)" >>"$LOG"
"""


def _model(a, b):
    return np.stack([a + np.sin(2 * b), a * b], axis=-1)


def _problem():
    """With simulated data."""
    rng = np.random.default_rng(0)
    observed = rng.normal(_model(*rng.normal(0.5, 0.1, (2, 10))), 0.05)
    return pmi.InverseProblem(observed, noise_sd=0.05, bounds={"a": (0, 1), "b": (0, 1)})


def _calibrate(folder, lengths, budget, queue, n_workers, seed=0, **options):
    shortest, longest = lengths
    simulator = pmi.CommandSimulator(
        ["sh", "-c", SOLVER.format(shortest=shortest, longest=longest), "sh", "{{a}}", "{{b}}"],
        inputs=["a", "b"],
        read_outputs=lambda run: np.loadtxt(run / "out"),
        directory=folder / "solver",
        env={"LOG": str(folder / "log")},
    )
    with warnings.catch_warnings(action="ignore"):
        return pmi.calibrate(
            _problem(),
            simulator,
            budget=budget,
            directory=folder / "campaign",
            executor=queue,
            n_workers=n_workers,
            random_seed=seed,
            sample_kwargs=SHORT,
            progressbar=False,
            **options,
        )


def _logged(folder, event):
    """The times of each start, or of each end."""
    path = folder / "log"
    lines = [line.split() for line in path.read_text().splitlines()] if path.exists() else []
    return [float(moment) for kind, _, moment in lines if kind == event]


def _records(folder):
    store = Store(folder / "campaign")
    store.load()
    return store.records


def survive_kills(n_kills, slurm, folder, budget=12, **options):
    """SIGKILL scripts at random moments, resuming each campaign until it ends.

    Only kills that leave runs to be made are counted.
    """
    rng, context = np.random.default_rng(0), multiprocessing.get_context("fork")
    queue, found = pmi.BatchQueue(poll=0.5), Counter(kills=0, unsettled=0, campaigns=0)
    _calibrate(folder / "warm", (0, 0), 7, None, None, **options)  # compiles for the children
    while found["kills"] < n_kills:
        found["campaigns"] += 1
        own, earlier = folder / str(found["campaigns"]), set(slurm.known())
        while True:
            arguments = own, (0.2, 2), budget, queue, 4, found["campaigns"]
            script = context.Process(target=_calibrate, args=arguments, kwargs=options)
            script.start()
            # Log-uniform, since a script submits most soon after its start.
            script.join(600 if found["kills"] == n_kills else np.exp(rng.uniform(-3, 1)))
            script.kill()
            script.join()
            assert script.exitcode in (0, -9)
            records = _records(own)
            if sum(record.status == "done" for record in records) == budget:
                break
            assert script.exitcode == -9
            found["kills"] += 1
            found["unsettled"] += any((job := open_job(r)) and job.id is None for r in records)
        good = [r for r in records if np.allclose(r.outputs, _model(*r.point), rtol=1e-12)]
        found["runs"] += len(records)
        found["starts"] += len(_logged(own, "start"))
        found["lost"] += len(_logged(own, "end")) - len(good)
        listed = set(queue.jobs(own / "campaign")["job"])
        found["orphans"] += len(set(slurm.known()) - earlier - listed)
    return dict(found)


def kills(n_kills, design):
    """Without steering, a script spends more of its life submitting and collecting."""
    options = {"criterion": None, "budget": 24} if design == "fixed" else {}
    with local_slurm() as slurm, tempfile.TemporaryDirectory() as folder:
        return survive_kills(n_kills, slurm, Path(folder), **options)


def mishaps(budget):
    """One campaign suffers a cancellation, a wall-time kill and a restart of the controller."""

    def interfere(slurm, folder):
        def youngest(n_starts):
            until(lambda: len(_logged(folder, "start")) >= n_starts)
            return max(until(lambda: slurm.alive("running")), key=int)

        slurm.ask("scancel", youngest(4))
        # A suspended solver uses up its minute.
        slurm.ask("scancel", "--full", "--signal=STOP", youngest(7))
        youngest(10)
        slurm.stop_controller()
        time.sleep(30)
        slurm.start_controller()

    queue = pmi.BatchQueue(time="00:01:00", poll=2)
    with local_slurm() as slurm, tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with ThreadPoolExecutor(1) as outside:
            interference = outside.submit(interfere, slurm, folder)
            runs = _calibrate(folder, (5, 10), budget, queue, 4).runs
            interference.result()
        return {
            "spent": int(runs["attempts"].sum()),
            "runs": runs["status"].value_counts().to_dict(),
            "jobs": queue.jobs(folder / "campaign")["state"].value_counts().to_dict(),
            "messages": [message for message in runs["message"] if message],
        }


def busy(budget, shortest, longest, design):
    """The share of the slots' time spent in the solver, from the first start to the last end."""
    with local_slurm(), tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        options = {"criterion": None} if design == "fixed" else {}
        lengths = shortest, longest
        runs = _calibrate(folder, lengths, budget, pmi.BatchQueue(), SLOTS, **options).runs
        starts, ends = _logged(folder, "start"), _logged(folder, "end")
    share = (sum(ends) - sum(starts)) / (SLOTS * (max(ends) - min(starts)))
    gaps = np.sort(starts)[SLOTS:] - np.sort(ends)[:-SLOTS]
    return {
        "busy": share,
        "median seconds from an end to the next start": float(np.median(gaps)),
        "steered": int((runs["origin"] == "adaptive").sum()),
    }


def swmm(budget):
    """Distances from the local run's posterior, in its sds."""
    variants = {
        "local": {},
        "local, with another seed": {"random_seed": 2},
        "queue": {"executor": pmi.BatchQueue()},
        "queue, one job at a time": {"executor": pmi.BatchQueue(), "n_workers": 1},
    }
    with local_slurm(), tempfile.TemporaryDirectory() as name:
        simulator, draws = make_simulator(Path(name) / "solver"), {}
        problem = simulated_problem(simulator, 25)
        for label, options in variants.items():
            common = {"random_seed": 1, "sample_kwargs": {"cores": 1}, "progressbar": False}
            result = pmi.calibrate(
                problem, simulator, budget=budget, directory=Path(name) / label, **common | options
            )
            draws[label] = parameters(result.idata)
    local = draws.pop("local")
    return {label: distance(own, local) for label, own in draws.items()}


TRIALS = {
    kills: [(30, "steered"), (30, "fixed")],
    mishaps: [(20,)],
    busy: [(72, 60, 140, "steered"), (72, 15, 45, "fixed")],
    swmm: [(30,)],
}


def main(names):
    if absent := missing():
        print(f"{absent} not found; apt-get install slurmctld slurmd slurm-client munge")
        return
    for trial, jobs in TRIALS.items():
        if not names or trial.__name__ in names:
            for job, found in run_jobs(f"queue_{trial.__name__}", trial, jobs):
                print_table([trial.__name__, job], found.items())


if __name__ == "__main__":
    main(sys.argv[1:])
