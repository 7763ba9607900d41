"""Rare events by `pmi.propagate`. All data are simulated.

    python -m benchmarks.tails [known calibrated coverage time] [--seeds 10] [--studies 100]

Results are kept on disk, so a second call goes on where the first stopped. The column for AK-MCS
is filled once `benchmarks.ak_mcs` has run.
"""

import argparse
import json
import time

import numpy as np
from scipy import optimize, stats

import pymc_inverse as pmi
from pymc_inverse.propagation.ensemble import Entry
from pymc_inverse.propagation.samples import Size, draw_pool
from pymc_inverse.propagation.search import Aim, search

from .common import CACHE, print_table, run_jobs
from .rare_events import EVENTS, RAREST

QUIET = {"progressbar": False}
SAMPLING = {"chains": 2, "cores": 1, "draws": 500, "max_draws": 1000}
TOLERANCE, BUDGET = 0.05, 150
FURTHER_RUNS = 10
CHANCES = 1e-2, 1e-4, 1e-6


def known(name, seed):
    event = EVENTS[name]
    answer = pmi.propagate(
        {f"x{k}": law for k, law in enumerate(event.laws)},
        lambda x, d: event.margin(*x),
        below=0.0,
        budget=BUDGET,
        tolerance=TOLERANCE,
        random_seed=seed,
        **QUIET,
    )
    ratios = answer.exceedance(0.0, below=True).iloc[0] / event.probability
    return {"runs": len(answer.runs), **ratios.to_dict()}


def report_known(options):
    jobs = [(name, seed) for seed in range(options.seeds) for name in EVENTS]
    found = list(run_jobs("tails-known", known, jobs, options.compute))
    rows, ratios = [], []
    for name, event in EVENTS.items():
        if not (own := [result for job, result in found if job[0] == name]):
            continue
        errors = np.abs([result["probability"] - 1 for result in own])
        runs = np.median([result["runs"] for result in own])
        covered = sum(result["low"] <= 1 <= result["high"] for result in own)
        paths = (CACHE / "ak-mcs").glob(f"{name.replace(' ', '_')}-*.json")
        peers, theirs = [json.loads(path.read_text()) for path in paths], ""
        if peers and name not in RAREST:
            peer_runs = np.median([peer["runs"] for peer in peers])
            peer_error = np.median([abs(peer["probability"] - 1) for peer in peers])
            theirs = f"{peer_runs:.0f} ({peer_error:.0%})"
            ratios.append(runs / peer_runs)
        within = f"{(errors < 0.05).sum()} of {len(own)}"
        facts = f"{runs:.0f}", within, f"{errors.max():.1%}", covered, theirs
        rows.append((name, len(event.laws), f"{event.probability:.1e}", *facts))
    header = "Problem", "Inputs", "P", "Runs", "Within 5%", "Worst", "Covered", "AK-MCS (error)"
    print_table(header, rows)
    if ratios:
        print(f"Runs over those of AK-MCS, in the geometric mean: {stats.gmean(ratios):.2f}\n")


class River:
    """Friction and bed level, from gaugings of level and speed; then the level in a flood."""

    mean, sd = np.array([30, 50]), np.array([3, 0.3])
    correlation, sign = 0.0, 1
    flood = stats.gumbel_r(1013, 558)

    @staticmethod
    def simulator(x, d):
        friction, bed = x[..., 0], x[..., 1]
        flow = np.maximum(d[..., 0], 1)
        depth = (flow / (np.maximum(friction, 1) * 300 * np.sqrt((55 - bed) / 5000))) ** 0.6
        return np.stack([bed + depth, flow / 300 / depth], axis=-1)

    def problem(self, x, rng):
        flow, noise = rng.uniform(400, 2500, (len(x), 1)), [0.02, 0.01]
        observed = rng.normal(self.simulator(x, flow), noise)
        bounds = {"friction": (18, 42), "bed": (48.5, 51.5)}
        return pmi.InverseProblem(
            observed, conditions={"flow": flow[:, 0]}, noise_sd=noise, bounds=bounds
        )

    def quantity(self, x, d):
        return self.simulator(x, d)[..., 0]

    def propagate(self, result, **options):
        """From the calibration's own runs."""
        conditions = {"flow": self.flood}
        return pmi.propagate(result, self.simulator, output="y1", conditions=conditions, **options)

    def true_chance(self, level, x):
        """Given the inputs, the flow that reaches a level has a closed form."""
        friction, bed = x.T
        flow = np.maximum(level - bed, 0) ** (1 / 0.6) * friction * 300 * np.sqrt((55 - bed) / 5000)
        return self.flood.sf(flow)

    def threshold(self, chance):
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        x = self.mean + self.sd * np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
        weight = np.outer(weights, weights).ravel() / weights.sum() ** 2
        return optimize.brentq(lambda level: weight @ self.true_chance(level, x) - chance, 50, 70)


class Cracks:
    """Paris' law, from the cycles to two lengths; then the life at a higher stress."""

    mean, sd = np.array([-15.0, 3.4]), np.array([0.25, 0.1])
    correlation, sign = -0.8, -1
    stress = 1.5

    @staticmethod
    def cycles(x, stress, length):
        """In thousands, for a crack to grow from 9 mm. A stress of 1 is that of the tests."""
        power = 1 - x[..., 1] / 2
        rate = np.exp(x[..., 0]) * (stress * np.sqrt(np.pi)) ** x[..., 1]
        return (length**power - 9**power) / (power * rate) / 1000

    def simulator(self, x, d):
        return np.stack([self.cycles(x, 1, length) for length in (12, 45)], axis=-1)

    def problem(self, x, rng):
        observed = rng.normal(self.simulator(x, None), 0.2)
        bounds = {"log_C": (-16.2, -13.8), "n": (2.9, 3.9)}
        return pmi.InverseProblem(observed, noise_sd=0.2, bounds=bounds)

    def quantity(self, x, d):
        return self.cycles(x, d[..., 0], 50)

    def propagate(self, result, **options):
        """By another simulator, which starts with no run."""
        return pmi.propagate(result, self.quantity, conditions={"stress": self.stress}, **options)

    def threshold(self, chance):
        """The life's logarithm is linear in log C, which is normal given n."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(41)
        x = self.mean + self.sd * nodes[:, None] * [self.correlation, 1]
        centre = np.log(self.cycles(x, self.stress, 50))
        sd = self.sd[0] * np.sqrt(1 - self.correlation**2)

        def excess(log_life):
            return weights @ stats.norm.cdf(log_life, centre, sd) / weights.sum() - chance

        return np.exp(optimize.brentq(excess, -10, 10))


STUDIES = {"river": River(), "cracks": Cracks()}


def simulated(study, seed, n_cases=40):
    rng = np.random.default_rng(seed)
    correlation = np.array([[1, study.correlation], [study.correlation, 1]])
    x = rng.multivariate_normal(study.mean, correlation * np.outer(study.sd, study.sd), n_cases)
    return study.problem(x, rng)


def aimed(study, result, chance, seed, budget=FURTHER_RUNS):
    threshold = study.threshold(chance)
    question = {"above" if study.sign > 0 else "below": threshold}
    return study.propagate(result, budget=budget, random_seed=seed, **question, **QUIET), threshold


def calibrated(name, seed):
    """The error of log P in each population, against the true simulator on the same cases."""
    study, errors = STUDIES[name], {}
    result = pmi.calibrate(
        simulated(study, seed),
        study.simulator,
        budget=20,
        emulator_error="marginal",
        sample_kwargs=SAMPLING,
        random_seed=seed,
        **QUIET,
    )
    for chance in CHANCES:
        answer, threshold = aimed(study, result, chance, seed)
        output, rng = answer._ensemble.source(Entry(0, 0)), np.random.default_rng(seed)
        aim = Aim(study.sign, study.sign * threshold)
        pool = draw_pool(output, search(output, aim, rng), Size(100, 1024, 0, 1), rng)
        points = output.task.points(pool.cases)
        exact = study.quantity(points[..., :2], points[..., 2:])
        ours, true = (
            np.log(np.vecdot(pool.sample.weight, aim.sign * values > aim.threshold) + 1e-15)
            for values in (pool.sample.best, exact)
        )
        errors[f"{chance:g}"] = np.abs(ours - true).mean() / true.std()
    return errors


def report_calibrated(options):
    jobs = [(name, seed) for seed in range(options.seeds) for name in STUDIES]
    found, rows = list(run_jobs("tails-calibrated", calibrated, jobs, options.compute)), []
    for name in STUDIES:
        if own := [list(errors.values()) for job, errors in found if job[0] == name]:
            cells = [f"{np.median(each):.3f} ({max(each):.3f})" for each in np.transpose(own)]
            rows.append((name, len(own), *cells))
    print("Error of log P in posterior sds: the median, and the worst.\n")
    print_table(("Study", "Seeds", *(f"P = {chance:g}" for chance in CHANCES)), rows)


def coverage(name, seed):
    """The posterior is that of the true simulator, and the propagation has only its own runs."""
    study, chance = STUDIES[name], 1e-3
    problem = simulated(study, 1000 + seed)
    idata = pmi.sample(problem, study.simulator, random_seed=seed, **SAMPLING, **QUIET)
    answer, truth = aimed(study, pmi.Result(problem, study.simulator, idata), chance, seed, 12)
    _, low, high = answer.exceedance(truth, below=study.sign < 0).iloc[0]
    _, least, most = answer.quantile_interval(chance if study.sign < 0 else 1 - chance).iloc[0]
    return {"probability": bool(low <= chance <= high), "quantile": bool(least <= truth <= most)}


def report_coverage(options):
    jobs = [(name, seed) for seed in range(options.studies // 2) for name in STUDIES]
    if found := [each for _, each in run_jobs("tails-coverage", coverage, jobs, options.compute)]:
        shares = [f"{np.mean([each[key] for each in found]):.0%}" for key in found[0]]
        print_table(("Studies", "P covered", "Quantile covered"), [(len(found), *shares)])


def waits(seed):
    """The median processor time between adaptive runs, with six inputs."""
    rng, times = np.random.default_rng(seed), []
    mixing = rng.normal(size=(6, 6))

    def simulator(x, d):
        times.append(time.process_time())
        return x + 0.3 * np.sin(x @ mixing)

    def wait(n_first):
        median = np.median(np.diff(times[n_first:]))
        times.clear()
        return median

    observed = rng.normal(simulator(rng.normal(0.5, 0.1, (30, 6)), None), 0.02)
    problem = pmi.InverseProblem(observed, noise_sd=0.02, bounds=dict.fromkeys("abcdef", (0, 1)))
    times.clear()
    options = {"budget": 30, "n_initial": 13, "random_seed": seed, **QUIET}
    result = pmi.calibrate(
        problem, simulator, emulator_error="marginal", sample_kwargs=SAMPLING, **options
    )
    calibration = wait(13)
    pmi.propagate(result, lambda x, d: (simulator(x, d) ** 2).sum(), quantile=1 - 1e-5, **options)
    return {"calibration": calibration, "propagation": wait(13)}


def report_time(options):
    jobs = [(seed,) for seed in range(options.seeds)]
    if found := [each for _, each in run_jobs("tails-time", waits, jobs, options.compute)]:
        ratio = np.median([each["propagation"] / each["calibration"] for each in found])
        print_table(
            ("Seeds", "Time between runs, over a calibration's"), [(len(found), f"{ratio:.2f}")]
        )


REPORTS = {
    "known": report_known,
    "calibrated": report_calibrated,
    "coverage": report_coverage,
    "time": report_time,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(REPORTS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--report-only", dest="compute", action="store_false")
    arguments = parser.parse_args()
    for part in arguments.parts:
        REPORTS[part](arguments)
