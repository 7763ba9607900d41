"""The paper's toy: thirty simulated observations, five initial runs, and five by each criterion."""

import argparse
from pathlib import Path

import numpy as np

import pymc_inverse as pmi

CRITERIA = ("expected_shift", "posterior_imse", "ecd", "wimse", "imse", "mmse", None)


def simulator(x, d):
    """The function of Bastos and O'Hagan, as the paper uses it."""
    x1, x2 = x[..., 0], np.maximum(x[..., 1], 1e-12)
    ratio = np.polyval([2300, 1900, 2092, 60], x1) / np.polyval([100, 500, 4, 20], x1)
    return (1 - np.exp(-1 / (2 * x2))) * ratio


def make_problem(observed):
    return pmi.InverseProblem(
        observed,
        noise_sd=1e-5**0.5,
        bounds={"x1": (0, 1), "x2": (0, 1)},
        prior=pmi.NIWPrior(mu=[0, 0], a=1, scale=2 * np.diag([0.18**2, 0.4**2]), nu=5),
    )


def simulated_problem(random_seed):
    """Thirty simulated observations of the paper's population, truncated to the unit square."""
    rng = np.random.default_rng(random_seed)
    x = rng.normal([0.52, 0.59], [0.19, 0.25], (300, 2))
    x = x[((x > 0) & (x < 1)).all(axis=1)][:30]
    return make_problem(simulator(x, None) + rng.normal(0, 1e-5**0.5, 30))


def main(output, emulator_error="marginal"):
    problem = simulated_problem(1)
    exact = pmi.sample(problem, simulator, random_seed=1)
    results = {"true simulator": pmi.Result(problem, simulator, exact)}
    for criterion in CRITERIA:
        results[criterion or "maximin LHD"] = pmi.calibrate(
            problem,
            simulator,
            budget=10,
            n_initial=5 if criterion else None,
            criterion=criterion,
            emulator_error=emulator_error,
            random_seed=1,
        )
    for label, result in results.items():
        means = result.summary().table["mean"]
        print(f"{label:15}", *(f"{name} {value:.3f} " for name, value in means.items()))
    output.mkdir(parents=True, exist_ok=True)
    pmi.plots.posterior(results)[0, 0].figure.savefig(output / "toy.png", dpi=120)
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"))
    parser.add_argument("--emulator-error", choices=["marginal", "joint"], default="marginal")
    main(**vars(parser.parse_args()))
