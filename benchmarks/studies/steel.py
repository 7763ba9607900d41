"""36 cyclic tests of Grade 60 reinforcing steel, through OpenSees' Steel02.

The data are those of Carreño, Lotfizadeh, Conte and Restrepo, J. Struct. Eng. 146 (2020) 04019205,
as in example qfem-0028 of NHERI-SimCenter/quoFEM: a CSV file of coupon, step, strain and stress.
"""

from functools import partial

import numba
import numpy as np
import pandas as pd

import pymc_inverse as pmi

from ..common import CACHE, print_table, run_jobs
from .measure import calibrated, distance, parameters

BOUNDS = {
    "fy": (380, 620),
    "E": (140_000, 260_000),
    "b": (0.002, 0.04),
    "cR1": (0.75, 0.97),
    "cR2": (0.01, 0.6),
    "a1": (-0.01, 0.07),
    "a3": (-0.01, 0.07),
}
R0 = 20.0
RUNS_EACH = 30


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


@numba.njit(cache=True)
def menegotto_pinto(strains, inputs):
    """The same law for many inputs at once, which the reference posterior needs."""
    out = np.zeros((len(inputs), strains.size))
    for run in range(len(inputs)):
        fy, modulus, b, cR1, cR2, a1, a3 = inputs[run]
        at_yield, side = fy / modulus, 0.0
        least, most, strain, stress = -at_yield, at_yield, 0.0, 0.0
        turn, turn_stress, corner, corner_stress, power = 0.0, 0.0, 1.0, 0.0, R0
        for k in range(strains.size):
            if (strains[k] - strain) * side < 0 or (side == 0 and abs(strains[k]) > 2.3e-15):
                least, most, first = min(least, strain), max(most, strain), side == 0
                side, turn, turn_stress = np.sign(strains[k] - strain), strain, stress
                hardening = (a3 if side > 0 else a1) * ((most - least) / (2 * at_yield)) ** 0.8
                level = side * fy * (1 + (0 if first else hardening)) * (1 - b)
                corner = (level - turn_stress + modulus * turn) / (modulus * (1 - b))
                corner_stress = level + b * modulus * corner
                plastic = abs((most if side > 0 else least) - corner) / at_yield
                power = R0 * (1 - cR1 * plastic / (cR2 + plastic))
            strain = strains[k]
            ratio = (strain - turn) / (corner - turn)
            shape = b * ratio + (1 - b) * ratio / (1 + abs(ratio) ** power) ** (1 / power)
            out[run, k] = stress = turn_stress + shape * (corner_stress - turn_stress)
    return out


def _fast(strains, x, d):
    return menegotto_pinto(strains, np.ascontiguousarray(x))


def load(path):
    """The problem, OpenSees for each coupon, and the vectorised law for each."""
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
    strains = {name: rows["strain"].to_numpy() for name, rows in table.groupby("coupon")}
    return problem, *({k: partial(f, v) for k, v in strains.items()} for f in (opensees, _fast))


def reference(path):
    stored = CACHE / "references" / "steel.npy"
    if not stored.exists():
        problem, solvers, fast = load(path)
        points = pmi.maximin_lhd(problem, 5, random_seed=0)
        for name, solver in solvers.items():
            slow = [solver(point, None) for point in points]
            np.testing.assert_allclose(fast[name](points, None), slow, atol=1e-6)
        idata = pmi.sample(problem, fast, random_seed=0, progressbar=False)
        assert pmi.diagnostics.check_convergence(idata).converged
        stored.parent.mkdir(parents=True, exist_ok=True)
        np.save(stored, parameters(idata))
    return np.load(stored)


def main(compute, path, seeds=(1,)):
    def measure(seed):
        problem, solvers, _ = load(path)
        budget = RUNS_EACH * len(solvers)
        result, found = calibrated(problem, solvers, budget, seed)
        counts = result.runs["experiment"].value_counts()
        found |= {"distance": distance(parameters(result.idata), reference(path))}
        return found | {"fewest": int(counts.min()), "most": int(counts.max())}

    rows = [
        [
            seed,
            f"{r['fewest']}–{r['most']}",
            f"{r['distance']:.2f}",
            f"{r['estimate']:.2f}",
            r["converged"],
            f"{r['seconds']:.0f}",
        ]
        for (seed,), r in run_jobs("steel", measure, [(s,) for s in seeds], compute and bool(path))
    ]
    header = ["Steel, seed", "Runs a coupon", "Distance", "Estimated", "Converged", "Seconds"]
    print_table(header, rows)
