"""How often is a first try right? `python -m benchmarks.first_tries --help` lists the choices.

Every campaign and reference is kept on disk, so the command resumes, and copies share the work.
"""

import argparse
import json
import subprocess
import sys
from typing import NamedTuple

import numpy as np
from scipy.stats import wasserstein_distance

from ..common import print_table, quartiles, run_jobs
from ..timed import _release
from .attempt import attempt
from .problems import HELD_OUT, TRIES, TUNING
from .reference import reference

SETS = {"tuning": list(TUNING), "held_out": list(HELD_OUT), "all": list(TRIES)}
WRONG = 0.5  # the distance of one parameter, in sds, that a summary must not pass in silence


class Score(NamedTuple):
    distance: float  # the mean over each m and log sd
    worst: float  # that of the farthest of them
    share: float | None  # of the draws on the true branch, if there are two


def score(study, draws, exact):
    """Two branches are folded onto one, since their gap would hide any error within them."""
    draws, exact = np.array(draws), np.array(exact)
    if study.mirror is None:
        distances = _distances(draws, exact)
        return Score(distances.mean(), distances.max(), None)

    side = np.sign(exact[0, 0] - study.mirror)
    offsets = side * (draws[:, 0] - study.mirror)
    draws[:, 0] = study.mirror + side * np.abs(offsets)
    distances, share = _distances(draws, exact), np.mean(offsets > 0)
    # The gap is two sds of the whole posterior, and the surplus of one branch has to cross it.
    imbalance = 2 * abs(share - 0.5)
    return Score(distances.mean(), max(distances.max(), imbalance), share)


def _distances(draws, exact):
    pairs = zip(draws.T, exact.T, strict=True)
    return np.array([wasserstein_distance(ours, true) / true.std() for ours, true in pairs])


def make_attempts(version, folder, jobs):
    """In a new process, which can import another version."""
    first = [str(_release())] if version == "release" else []
    script = (
        f"import sys; sys.path[:0] = {first!r}; from {__package__}.attempt import serve; serve()"
    )
    request = json.dumps([folder, jobs])
    subprocess.run([sys.executable, "-c", script], input=request, text=True, check=True)


def scored(folder, jobs, compute):
    """Each finished attempt, with its `score` if it gave a result and its reference is sound."""
    attempts = dict(run_jobs(folder, attempt, jobs, compute=False))
    returned = [job for job, found in attempts.items() if "crash" not in found]
    for (name, seed), exact in run_jobs("first_tries/references", reference, returned, compute):
        found = attempts[name, seed]
        if exact["sound"]:
            found["score"] = score(TRIES[name], found["draws"], exact["draws"])
        else:
            print(f"The reference of {name} {seed} is not sound, so it has no distance.")
    return attempts


def row(label, attempts):
    results = [found for found in attempts if "crash" not in found]
    judged = [found for found in results if "score" in found]
    wrong = [found for found in judged if found["score"].worst > WRONG]
    return [
        label,
        len(attempts),
        len(attempts) - len(results),
        sum(found["converged"] for found in results),
        sum(not found["objections"] for found in results),
        len(wrong),
        sum(not found["objections"] for found in wrong),
        quartiles([found["score"].distance for found in judged]) if judged else "",
        f"{np.median([found['seconds'] for found in results]):.0f}" if results else "",
    ]


def report(attempts):
    groups = {f"{name}: {study.traits}": [name] for name, study in TRIES.items()}
    groups |= {"Tuning": TUNING, "Held out": HELD_OUT, "Both": TUNING | HELD_OUT}
    rows = []
    for label, names in groups.items():
        if own := [found for (name, _), found in attempts.items() if name in names]:
            rows.append(row(label, own))
    header = ["Problem", "Tries", "Crashed or stuck", "Converged", "All ok", "Wrong"]
    print_table([*header, "Wrong and all ok", "Distance", "Seconds"], rows)

    for (name, seed), found in attempts.items():
        if "score" in found and found["score"].share is not None:
            print(f"{name} {seed}: {found['score'].share:.0%} of the draws on the true branch")
        if "score" in found and "slowdown" in found:
            distance, slowdown = found["score"].distance, found["slowdown"]
            print(f"{name} {seed}: distance {distance:.2f}, {slowdown:.1f}× the simulator's time")


def list_each(attempts):
    for (name, seed), found in attempts.items():
        print(name, seed, found.get("crash") or found.get("score", ""))
        for text in found.get("objections", ()):
            print("    !!", text)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {[*SETS, *TRIES]}; by default all")
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--version", choices=["now", "release"], default="now")
    parser.add_argument("--label", help="the folder of the campaigns; by default the version")
    parser.add_argument("--report", action="store_true", help="show what is on disk; run nothing")
    parser.add_argument("--each", action="store_true", help="list each try and its objections")
    chosen = parser.parse_args()
    names = [name for word in chosen.problems or ["all"] for name in SETS.get(word, [word])]
    if unknown := sorted(set(names) - set(TRIES)):
        parser.error(f"{unknown} are not known; choose among {[*SETS, *TRIES]}")

    jobs = [(name, seed) for seed in chosen.seeds for name in names]
    folder = f"first_tries/{chosen.label or chosen.version}"
    if not chosen.report:
        make_attempts(chosen.version, folder, jobs)
    attempts = scored(folder, jobs, compute=not chosen.report)
    report(attempts)
    if chosen.each:
        list_each(attempts)


if __name__ == "__main__":
    main()
