"""36 cyclic tests of Grade 60 reinforcing steel, through OpenSees' Steel02.

The data are those of Carreño, Lotfizadeh, Conte and Restrepo, J. Struct. Eng. 146 (2020) 04019205,
as in example qfem-0028 of NHERI-SimCenter/quoFEM: a CSV file of coupon, step, strain and stress.
"""

from functools import partial

import numpy as np
import pandas as pd

import pymc_inverse as pmi
from pymc_inverse._compat import bulk_ess, rhat

from ..common import CACHE, print_table, run_jobs
from .measure import calibrated, distance, parameters
from .steel_reference import R0, chain, menegotto_pinto

BOUNDS = {
    "fy": (380, 620),
    "E": (140_000, 260_000),
    "b": (0.002, 0.04),
    "cR1": (0.75, 0.97),
    "cR2": (0.01, 0.6),
    "a1": (-0.01, 0.07),
    "a3": (-0.01, 0.07),
}
RUNS_EACH = 15


def opensees(strains, x, d):
    import openseespy.opensees as ops

    fy, modulus, b, cR1, cR2, a1, a3 = map(float, x)
    ops.wipe()
    ops.uniaxialMaterial("Steel02", 1, fy, modulus, b, R0, cR1, cR2, a1, 1.0, a3, 1.0)
    ops.testUniaxialMaterial(1)
    stresses = []
    for strain in strains:
        ops.setStrain(strain)
        stresses.append(ops.getStress())
    return stresses


def load(path):
    """The problem, OpenSees for each coupon, and each one's strains and stresses."""
    table, (low, high) = pd.read_csv(path), np.transpose(list(BOUNDS.values()))
    low[4], high[4] = np.log(BOUNDS["cR2"])
    problem = pmi.InverseProblem(
        table["stress"],
        groups=table["coupon"],
        experiments=table["coupon"],
        along=table["step"],
        bounds=BOUNDS,
        scales={"cR2": "log"},
        prior=pmi.NIWPrior.from_expert((low + high) / 2, (high - low) / 10, a=0.2),
        noise_sd=pmi.NoisePrior(20, 1),
        noise_length=pmi.NoisePrior(5, 1),
    )
    curves = {
        name: rows[["strain", "stress"]].to_numpy().T.copy()
        for name, rows in table.groupby("coupon")
    }
    return problem, {name: partial(opensees, own[0]) for name, own in curves.items()}, curves


def reference(path):
    """Four chains, (chain, draw, quantity), on a copy of the law, checked against OpenSees."""
    stored = CACHE / "references" / "steel.npy"
    if not stored.exists():
        problem, solvers, curves = load(path)
        points = pmi.maximin_lhd(problem, 5, random_seed=0)
        for name, solver in solvers.items():
            slow = [solver(point, None) for point in points]
            np.testing.assert_allclose(menegotto_pinto(curves[name][0], points), slow, atol=1e-6)
        chains = [chain(problem, list(curves.values()), np.random.default_rng(k)) for k in range(4)]
        stored.parent.mkdir(parents=True, exist_ok=True)
        np.save(stored, chains)
    return np.load(stored)


def main(compute, path, seeds=(1, 2, 3)):
    def measure(seed):
        problem, solvers, _ = load(path)
        budget = RUNS_EACH * len(solvers)
        result, found = calibrated(problem, solvers, budget, seed)
        counts = result.runs["experiment"].value_counts()
        exact = reference(path)
        found["distance"] = distance(parameters(result.idata), np.concatenate(exact))
        each = np.moveaxis(exact, -1, 0)
        found["reference"] = max(map(rhat, each)), min(map(bulk_ess, each))
        return found | {"fewest": int(counts.min()), "most": int(counts.max())}

    rows = [
        [
            seed,
            f"{r['fewest']}–{r['most']}",
            f"{r['distance']:.2f}",
            f"{r['estimate']:.2f}",
            r["converged"],
            f"{r['seconds']:.0f}",
            "{:.3f}, {:.0f}".format(*r["reference"]),
        ]
        for (seed,), r in run_jobs("steel", measure, [(s,) for s in seeds], compute and bool(path))
    ]
    header = ["Steel, seed", "Runs a coupon", "Distance", "Estimated", "Converged", "Seconds"]
    print_table([*header, "Reference R-hat, ESS"], rows)
