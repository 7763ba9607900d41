"""One campaign with the defaults. Only public calls are made, so the release can make them too."""

import json
import signal
import sys
import time
import traceback

import pymc_inverse as pmi

from ..common import run_jobs
from ..studies.measure import parameters, seconds_of
from .problems import TRIES

PATIENCE = 180  # processor seconds, after which a campaign counts as stuck
MOST_DRAWS = 4000


class Stuck(BaseException):
    """Not an `Exception`, which a campaign would take for a failed run."""


def _give_up(*_):
    raise Stuck(f"no result after {PATIENCE} s")


def attempt(name, seed):
    study = TRIES[name]
    problem = study.problem(seed)
    options = {"random_seed": seed, "progressbar": False}
    start = time.process_time()
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, PATIENCE)
    try:
        result = pmi.calibrate(
            problem, study.simulator, budget=study.budget, sample_kwargs={"cores": 1}, **options
        )
        seconds = time.process_time() - start
        findings = result.summary().findings
    except (Exception, Stuck) as error:
        return {"crash": repr(error), "traceback": traceback.format_exc()}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)

    draws = parameters(result.idata)
    found = {
        "seconds": seconds,
        "converged": bool(result.convergence.converged),
        "objections": [text for fine, text in findings if not fine],
        "bound": result.accuracy.bound,
        "draws": draws[:: max(len(draws) // MOST_DRAWS, 1)].tolist(),
    }
    if name == "virkler":
        found["slowdown"] = _slowdown(problem, result.emulator, study.simulator, options)
    return found


def _slowdown(problem, emulator, simulator, options):
    """The time of the final sampling, over that with the true simulator."""
    _, emulated = seconds_of(lambda: pmi.sample(problem, emulator, cores=1, **options))
    pmi.sample(problem, simulator, draws=8, max_draws=8, cores=1, **options)  # compiles
    _, exact = seconds_of(lambda: pmi.sample(problem, simulator, cores=1, **options))
    return emulated / exact


def serve():
    """Make the attempts that standard input lists, under whichever version was imported."""
    folder, jobs = json.load(sys.stdin)
    for (name, seed), found in run_jobs(folder, attempt, jobs):
        outcome = found.get("crash") or f"{found['seconds']:.0f} s"
        print(f"{name} {seed}: {outcome}", file=sys.stderr, flush=True)
