"""Campaigns under kills, failures, failure codes and workers: `python -m benchmarks.campaigns`."""

import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np

import pymc_inverse as pmi
from examples.garonne import distance, parameters
from pymc_inverse.emulator.failures.screening import find_codes

from . import problems, responses
from .common import print_table, quartiles, run_jobs
from .references import reference

SHORT = {"sample_kwargs": {"max_draws": 20, "chains": 2, "tune": 20}, "progressbar": False}
POINT = ["conveyance", "bed", "q"]
CODES = {"channel": ("nan", "-9999", "1e20", "0"), "river": ("nan", "-1e30", "0")}
# The share of the range that fails: enough for a design that follows the prior to meet it.
CODED = {"channel": 0.3, "river": 0.2}
N_RUNS = (5, 8, 12, 20, 40)


def _campaign(directory, seed, log=None):
    problem, model = problems.river(0)

    def simulator(x, d):
        if log is not None:
            with log.open("a") as file:
                file.write(f"{[*x.tolist(), *d.tolist()]}\n")
        time.sleep(0.01)
        return model(x, d)

    with warnings.catch_warnings(action="ignore"):
        return pmi.calibrate(
            problem, simulator, budget=14, directory=directory, random_seed=seed, **SHORT
        )


def survive_kills(n_kills, folder):
    """SIGKILL campaigns at random moments, resuming each until it ends."""
    rng, context = np.random.default_rng(0), multiprocessing.get_context("fork")
    outcome = dict.fromkeys(
        ("kills", "with runs left", "campaigns", "lost", "repeated", "diverged"), 0
    )
    _campaign(folder / "0", 0)  # compiles and imports, so that the children do not have to
    while outcome["kills"] < n_kills:
        seed = outcome["campaigns"] = outcome["campaigns"] + 1
        start, expected = time.perf_counter(), _campaign(None, seed).runs[POINT]
        duration = time.perf_counter() - start
        directory, log, recorded = folder / str(seed), folder / f"{seed}.log", {}
        while True:
            log.write_text("")
            child = context.Process(target=_campaign, args=(directory, seed, log))
            child.start()
            # One kill after the last run is enough; more would all land in the final sampling.
            spare = outcome["kills"] == n_kills or len(recorded) == len(expected)
            child.join(600 if spare else rng.uniform(0, duration))
            child.kill()
            child.join()
            assert child.exitcode in (0, -9)
            runs = pmi.Campaign(problems.river(0)[0], directory, random_seed=seed).runs
            done = runs[runs["status"] == "done"]
            now = dict(zip(map(str, done[POINT].to_numpy().tolist()), done["stage"], strict=True))
            outcome["lost"] += len(recorded.items() - now.items())
            outcome["repeated"] += len(set(log.read_text().splitlines()) & set(recorded))
            recorded = now
            if child.exitcode == 0:
                break
            outcome["kills"] += 1
            outcome["with runs left"] += len(done) < len(expected)
        outcome["diverged"] += not np.array_equal(runs[POINT], expected)
    return outcome


def kills(n_kills):
    with tempfile.TemporaryDirectory() as folder:
        return survive_kills(n_kills, Path(folder))


def failures(region, seed):
    """Twenty good runs on the Green River, with the simulator failing on a fifth of the box."""
    problem, model = problems.river(0)
    low, high = {"none": (0, 0), "away": (770, 900), "inside": (520, 650)}[region]
    campaign = pmi.Campaign(problem, emulator_error="marginal", random_seed=seed)
    while (campaign.runs["status"] == "done").sum() < 20:
        point = campaign.ask()[0]
        campaign.tell(point, np.nan if low <= point[0] <= high else model(point[:2], point[2:]))
    result = campaign.result(sample_kwargs={"draws": 500}, progressbar=False)
    return {
        "distance": distance(parameters(result.idata), reference("river", 0)),
        "failed": len(result.runs) - 20,
        "flagged": any("runs failed" in text for _, text in result.summary().findings),
    }


def _channel():
    """Fifteen simulated depths in a channel whose roughness varies."""
    rng = np.random.default_rng(7)
    q = rng.uniform(100, 400, (15, 1))

    def depth(x, d):
        return (d[..., 0] / x[..., 0]) ** 0.6

    problem = pmi.InverseProblem(
        rng.normal(depth(rng.normal(48, 4, (15, 1)), q), 0.05),
        conditions=q,
        noise_sd=0.05,
        bounds={"k": (25, 80)},
        prior=pmi.NIWPrior.from_expert(53, 5),
    )
    return problem, depth


def failure_codes(name, code, seed):
    """A campaign whose simulator returns `code` at the top of its first input's range."""
    (problem, model), budget = (problems.river(0), 20) if name == "river" else (_channel(), 12)
    edge = problem.lower[0] + (1 - CODED[name]) * (problem.upper[0] - problem.lower[0])
    options = {"random_seed": seed, "progressbar": False}
    result = pmi.calibrate(
        problem, lambda x, d: float(code) if x[0] > edge else model(x, d), budget=budget, **options
    )
    marginal = pmi.sample(problem, result.emulator, emulator_error="marginal", **options)
    exact = reference("river", 0) if name == "river" else _channel_reference()
    bad, failed = result.runs.iloc[:, 0] > edge, result.runs["status"] == "failed"
    return {
        "joint": distance(parameters(result.idata), exact),
        "marginal": distance(parameters(marginal), exact),
        "bad": int(bad.sum()),
        "found": int((bad & failed).sum()),
        "wrongly": int((~bad & failed).sum()),
    }


@cache
def _channel_reference():
    return parameters(pmi.sample(*_channel(), random_seed=0, progressbar=False))


def honest_runs(name):
    """In how many of 20 designs of each size an honest run is set aside."""
    designs = (
        responses.runs_of(responses.HONEST[name], size, seed)
        for size in N_RUNS
        for seed in range(1000, 1020)
    )
    return sum(bool(find_codes(problem, pmi.Kriging(), *runs).any()) for problem, *runs in designs)


def print_failure_codes():
    rows = []
    for name, codes in CODES.items():
        for code in codes:
            jobs = [(name, code, seed) for seed in range(10, 15)]
            found = [r for _, r in run_jobs("failure_codes", failure_codes, jobs)]
            bad, right, wrong = (sum(r[key] for r in found) for key in ("bad", "found", "wrongly"))
            distances = [quartiles([r[key] for r in found]) for key in ("joint", "marginal")]
            rows.append([name, code, *distances, f"{right} of {bad}", wrong])
    header = ["Problem", "Code", "Distance, joint", "Distance, marginal", "Set aside", "Wrongly"]
    print_table(header, rows)
    found = run_jobs("honest_runs", honest_runs, [(name,) for name in responses.HONEST])
    rows = [[name, f"{count} of {20 * len(N_RUNS)}"] for (name,), count in found]
    print_table(["Honest response", "Designs with a run set aside"], rows)


def workers(seconds):
    problem, model = problems.river(0)
    _campaign(None, 0)

    def simulator(x, d):
        time.sleep(seconds)
        return model(x, d)

    elapsed = []
    for size in (1, 4):
        with ThreadPoolExecutor(size) as executor:
            start = time.perf_counter()
            pmi.calibrate(
                problem, simulator, budget=24, executor=executor, random_seed=0, progressbar=False
            )
            elapsed.append(time.perf_counter() - start)
    return {
        "one worker, s": elapsed[0],
        "four workers, s": elapsed[1],
        "ratio": elapsed[0] / elapsed[1],
    }


def main():
    for function, argument in ((kills, 50), (workers, 10)):
        for _, outcome in run_jobs(function.__name__, function, [(argument,)]):
            print_table(list(outcome), [[f"{value:.3g}" for value in outcome.values()]])
    rows = []
    for region in ("none", "away", "inside"):
        found = [
            r for _, r in run_jobs("failures", failures, [(region, seed) for seed in range(10)])
        ]
        failed, flagged = (sum(r[key] for r in found) for key in ("failed", "flagged"))
        rows.append(
            [
                region,
                quartiles([r["distance"] for r in found]),
                failed / len(found),
                f"{flagged} of {len(found)}",
            ]
        )
    print_table(["Failures", "Distance", "Failed runs, mean", "Flagged"], rows)
    print_failure_codes()


if __name__ == "__main__":
    main()
