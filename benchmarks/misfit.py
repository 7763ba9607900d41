"""How often the checks of the model's fit object: `python -m benchmarks.misfit`.

Each seed simulates a sound study. Every second one is then spoilt in each way in turn, by a random
amount and with the same draws of the inputs and the noise. A misfit's shift is the largest change
that it makes to the posterior mean of an m or log sd, in the sound study's posterior sds.
"""

import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product

import numpy as np
from scipy import special

import pymc_inverse as pmi
from examples import green_river, toy
from pymc_inverse.diagnostics.checks import CHECKS, chains, model, reach
from pymc_inverse.problem.scales import to_natural, to_working

from . import problems
from .common import print_table, run_jobs

# The checks were tuned on seeds below the first.
SEEDS = range(1000, 1100)
CHAINS = {"chains": 1, "cores": 1, "draws": 200, "max_draws": 200, "tune": 60}
# With fewer effective draws, Monte Carlo error could pass for a shift.
MIN_ESS = 25


@dataclass(frozen=True)
class Setting:
    simulator: Callable
    bounds: dict
    mean: list  # of the inputs, on the working scale
    sd: list
    noise_sd: float
    n_cases: int
    conditions: Callable | None = None  # of a generator and the number of rows
    condition_bounds: tuple | None = None
    repeats: int = 1
    n_runs: int | None = None  # of the emulator, or None for the simulator itself
    emulator_error: str = "marginal"
    options: dict = field(default_factory=dict)

    @property
    def scales(self):
        return [self.options.get("scales", {}).get(name, "linear") for name in self.bounds]

    def problem(self, y, d):
        case = np.arange(len(y)) // self.repeats
        prior = pmi.NIWPrior.from_expert(np.add(self.mean, 0.5 * np.array(self.sd)), self.sd)
        defaults = {"bounds": self.bounds, "noise_sd": self.noise_sd, "prior": prior}
        if self.conditions:
            defaults |= {"conditions": d, "condition_bounds": {"d": self.condition_bounds}}
        groups = case if self.repeats > 1 else None
        return pmi.InverseProblem(y, groups=groups, **(defaults | self.options))


def concentration(x, d):
    return 10 * x[..., 1] * np.exp(-x[..., 0] * d[..., 0])


RATING = Setting(
    green_river.simulator,
    {"conveyance": (250, 900), "bed": (-1, 2)},
    [550, 0.6],
    [30, 0.1],
    0.03,
    50,
    lambda rng, n: np.exp(rng.uniform(np.log(1000), np.log(25000), (n, 1))),
    (1000, 25000),
    options={"scales": {"d": "log"}},
)
DOSES = Setting(
    concentration,
    {"rate": (0.05, 1), "absorbed": (0.2, 1)},
    [-1.5, -0.7],
    [0.2, 0.1],
    0.1,
    20,
    lambda rng, n: rng.uniform(0.5, 8, (n, 1)),
    (0.5, 8),
    repeats=4,
    options={"scales": {"rate": "log", "absorbed": "log"}},
)
SETTINGS = {
    "Rating": RATING,
    "Doses": DOSES,
    "Toy": Setting(
        toy.simulator, {"x1": (0, 1), "x2": (0, 1)}, [0.52, 0.59], [0.19, 0.25], 1e-5**0.5, 30
    ),
}
# Only sound studies are drawn from these.
SOUND_ONLY = {
    "Rating, 8 runs, joint error": replace(RATING, n_runs=8, n_cases=36, emulator_error="joint"),
    "Doses, 12 runs": replace(DOSES, n_runs=12),
    "Doses, unknown noise": replace(
        DOSES, options=DOSES.options | {"noise_sd": pmi.NoisePrior(0.15, 0.7)}
    ),
    "Four inputs": Setting(
        problems.four_inputs(0)[1],
        {f"x{k}": (0, 1) for k in range(1, 5)},
        [0.45, 0.55, 0.4, 0.6],
        [0.07, 0.08, 0.06, 0.07],
        0.02,
        30,
        lambda rng, n: rng.random((n, 1)),
        (0, 1),
    ),
}
# Each kind of misfit, and the check that is meant to name it.
KINDS = {
    "wrong row": "outliers",
    "outlying case": "outliers",
    "understated noise": "noise",
    "input follows condition": "pattern",
    "output follows condition": "pattern",
    "input follows order": "pattern",
    "two clusters": "shape",
    "skew": "shape",
}


def applies(setting, kind):
    if kind == "input follows condition":
        return setting.conditions is not None and setting.repeats == 1
    if kind == "output follows condition":
        return setting.repeats > 1
    return True


def simulate(setting, kind, seed):
    """The study of this seed with one kind of misfit, or with none if it is "sound"."""
    rng, n = np.random.default_rng(seed), setting.n_cases * setting.repeats
    low, high = to_working(np.array(list(setting.bounds.values())).T, setting.scales)
    low, high = (low - setting.mean) / setting.sd, (high - setting.mean) / setting.sd
    u = rng.standard_normal((20 * setting.n_cases, len(low)))
    u = u[((u > low) & (u < high)).all(axis=1)][: setting.n_cases]
    d = setting.conditions(rng, n) if setting.conditions else np.empty((n, 0))
    case = np.arange(n) // setting.repeats

    def outputs(u):
        x = to_natural(setting.mean + u.clip(low + 1e-3, high - 1e-3) * setting.sd, setting.scales)
        return setting.simulator(x[case], d).reshape(n, -1)

    clean = outputs(u)
    noise = setting.noise_sd * rng.standard_normal(clean.shape)
    # The sd that the population gives each measurement.
    spread = np.std([outputs(np.roll(u, k, axis=0)) for k in range(20)], axis=0)
    strength, sign, cycles, phase = (
        rng.random(),
        rng.choice([-1, 1]),
        rng.uniform(0.5, 2),
        rng.random(),
    )
    i, j, k = rng.integers(n), rng.integers(clean.shape[1]), rng.integers(len(low))

    def wave(values):
        """Of sd 1, and from half a cycle to two over the range."""
        curve = np.sin(2 * np.pi * (cycles * values.argsort().argsort() / values.size + phase))
        return (curve - curve.mean()) / curve.std()

    match kind:
        case "wrong row":
            noise[i, j] += sign * (2 + 8 * strength) * spread[i, j]
        case "outlying case":
            u[case[i], k] = sign * (3 + 5 * strength)
        case "understated noise":
            # From twice the stated noise to one and a half times the population's spread.
            noise *= 2 * (0.75 * spread.mean() / setting.noise_sd) ** strength
        case "input follows condition":
            u[:, k] += (0.5 + 2 * strength) * wave(d[:, 0])
        case "output follows condition":
            noise[:, j] += (0.1 + strength) * spread[:, j].mean() * wave(d[:, 0])
        case "input follows order":
            u[:, k] += (0.5 + 2 * strength) * wave(np.arange(len(u)))
        case "two clusters":
            # Both shapes keep the population's mean and sd, and the order of its cases.
            share, gap = 0.25 + 0.25 * phase, 4 + 6 * strength
            level = special.ndtr(u[:, k])
            inner = np.where(level < share, level / share, (level - share) / (1 - share))
            mixed = special.ndtri(inner) + gap * ((level >= share) - (1 - share))
            u[:, k] = mixed / np.sqrt(1 + gap**2 * share * (1 - share))
        case "skew":
            s = 0.5 + 0.5 * strength
            u[:, k] = sign * np.expm1(sign * s * u[:, k] - s**2 / 2) / np.sqrt(np.expm1(s**2))
    return setting.problem(outputs(u) + noise, d)


@cache
def response(name, design_seed):
    setting = (SETTINGS | SOUND_ONLY)[name]
    if setting.n_runs is None:
        return setting.simulator
    problem, q = simulate(setting, "sound", 0), len(setting.bounds)
    points = pmi.maximin_lhd(problem, setting.n_runs, random_seed=design_seed)
    kriging = pmi.Kriging(scales=problem.scales, bounds=np.c_[problem.lower, problem.upper])
    return kriging.fit(points, setting.simulator(points[:, :q], points[:, q:]))


def fit(name, kind, seed):
    setting = (SETTINGS | SOUND_ONLY)[name]
    problem, error = simulate(setting, kind, seed), {"emulator_error": setting.emulator_error}
    emulator = response(name, seed % 20)
    idata = pmi.sample(problem, emulator, random_seed=seed, progressbar=False, **error, **CHAINS)
    return pmi.Result(problem, emulator, idata, **error)


def objections(result):
    return [name for name, verdict in model.verdicts(result).items() if not verdict.fine]


def replicate(name, kind, seed):
    result = fit(name, kind, seed)
    draws = np.hstack([result.draws.m, np.log(np.einsum("skk->sk", result.draws.C)) / 2])
    found = {"mean": draws.mean(axis=0).tolist(), "sd": draws.std(axis=0).tolist()}
    found["ess"] = result.convergence.ess_bulk
    if kind == "sound":
        # The chains are cut short on purpose, so their check is left out.
        others = [check for check in CHECKS if check not in (model.check, chains.check)]
        failed = [check for check in others if not all(f.fine for f in result.findings([check]))]
        found["others"] = [check.__module__.rpartition(".")[2] for check in failed]
        found["warned"] = bool(model.serious(result))
    elif result.findings([reach.check]):
        return found | {"checks": [*objections(result), "reach"]}
    return found | {"checks": objections(result)}


def timing(name):
    """CPU seconds of a default calibration, and of the checks within it."""
    problem, simulator = getattr(problems, name)(0)
    budget = {"river": 25, "paper_toy": 10}[name]
    for size in (8, budget):  # The first loads the compiled code.
        start = time.process_time()
        result = pmi.calibrate(problem, simulator, budget=size, random_seed=1, progressbar=False)
    middle = time.process_time()
    del result.residuals
    model.serious(result)
    return middle - start, time.process_time() - middle


def rate(flags):
    return f"{np.mean(flags):.0%} of {len(flags)}" if len(flags) else ""


def print_false_alarms(results):
    rows = []
    for name in SETTINGS | SOUND_ONLY:
        found = [one for job, one in results.items() if job[:2] == (name, "sound")]
        counts = Counter(check for one in found for check in one["checks"])
        others = Counter(check for one in found for check in one["others"])
        rows.append(
            [
                name,
                *(counts[check] for check in model.JUDGES),
                rate([bool(one["checks"]) for one in found]),
                sum(one["warned"] for one in found),
                ", ".join(f"{check} {count}" for check, count in others.most_common()),
                rate([bool(one["checks"] + one["others"]) for one in found]),
            ]
        )
    header = [*map(str.capitalize, model.JUDGES), "Any of these", "Warned", "Other checks", "Any"]
    print_table(["Sound data", *header], rows)


def print_power(results):
    outcomes = defaultdict(list)
    for (name, kind, seed), one in results.items():
        sound = results.get((name, "sound", seed))
        if kind != "sound" and sound and min(one["ess"], sound["ess"]) >= MIN_ESS:
            shift = (np.abs(np.subtract(one["mean"], sound["mean"])) / sound["sd"]).max()
            outcomes[kind, name].append((shift, bool(one["checks"]), KINDS[kind] in one["checks"]))
    rows = []
    for kind, name in product(KINDS, SETTINGS):
        if outcomes[kind, name]:
            shift, flagged, named = np.transpose(outcomes[kind, name])
            bands = shift < 1, (shift >= 1) & (shift < 2), shift >= 2, shift >= 1
            rates = [rate(flagged[band]) for band in bands]
            rows.append([kind.capitalize(), name, *rates, rate(named[shift >= 1])])
    header = ["Shift below 1", "1 to 2", "2 or more", "1 or more", "The same, by its own check"]
    print_table(["Misfit", "Problem", *header], rows)
    spoilt = sum(kind != "sound" for _, kind, _ in results)
    print(
        f"{sum(map(len, outcomes.values()))} of {spoilt} pairs have an ESS of {MIN_ESS} or more.\n"
    )


def all_jobs():
    for seed in SEEDS:
        yield from ((name, "sound", seed) for name in SETTINGS)
        if seed % 2 == 0:
            yield from ((name, "sound", seed) for name in SOUND_ONLY)
            pairs = product(SETTINGS, KINDS)
            yield from ((name, kind, seed) for name, kind in pairs if applies(SETTINGS[name], kind))


def main(compute=True):
    results = dict(run_jobs("misfit", replicate, all_jobs(), compute))
    print_false_alarms(results)
    print_power(results)
    times = run_jobs("misfit_time", timing, [("river",), ("paper_toy",)], compute)
    rows = [
        [*job, f"{total:.1f}", f"{own:.3f}", f"{own / total:.1%}"] for job, (total, own) in times
    ]
    print_table(["Problem", "Calibration, CPU s", "Checks, CPU s", "Share"], rows)


if __name__ == "__main__":
    main("--report" not in sys.argv)
