"""The classics through an emulator, against their published fits and against stock NUTS."""

from functools import cache

import numpy as np

import pymc_inverse as pmi
from pymc_inverse._compat import rhat
from pymc_inverse.results.summary import parameter_draws

from ..common import print_table, quartiles, run_jobs
from ..sampler import figure
from .classics import CLASSICS, theoph_expert
from .measure import calibrated, columns, distance, least_ess, parameters, seconds_of

PEER_SECONDS = 60
# Enough for Monte Carlo error to add under 0.03 to a distance.
LONG_DRAWS = 4000


def expert(compute, seeds=range(10, 20)):
    def measure(seed):
        classic = theoph_expert()
        calibrated(classic.problem, classic.simulator, 10, 0) if seed == seeds[0] else None
        result, found = calibrated(classic.problem, classic.simulator, classic.budget, seed)
        gaps = columns(result.idata).mean(axis=(1, 2)) - classic.published["mean"]
        return found | {"worst": float(np.abs(gaps / classic.published["sd"]).max())}

    found = [r for _, r in run_jobs("theoph_expert", measure, [(s,) for s in seeds], compute)]
    worst, seconds = ([r[key] for r in found] for key in ("worst", "seconds"))
    row = [len(found), quartiles(worst), f"{max(worst):.2f}", sum(gap <= 0.2 for gap in worst)]
    row += [sum(r["converged"] for r in found), figure(np.median(seconds))]
    header = ["Theoph, seeds", "Largest gap", "Worst", "Within 0.2", "Converged", "Seconds"]
    print_table(header, [row])


def _measure(name, seed):
    from . import stock

    classic = CLASSICS[name]()
    problem, (reference, stock_rate) = classic.problem, stock.reference(classic)
    result, found = calibrated(problem, classic.simulator, classic.budget, seed)
    draws = parameter_draws(result.idata, problem)
    ends = {key: np.quantile(draws[key], [0.025, 0.975]).tolist() for key in draws}
    options = {"cores": 1, "random_seed": seed, "progressbar": False}
    again, seconds = seconds_of(lambda: pmi.sample(problem, result.emulator, **options))
    model = pmi.build_model(problem, result.emulator, emulator_error="marginal")
    return found | {
        "intervals": {key: [value, *ends[key]] for key, value in classic.published.items()},
        "all": ends,
        "distance": distance(parameters(result.idata), parameters(reference)),
        "reference_r_hat": max(map(rhat, columns(reference))),
        "rate": least_ess(again) / seconds,
        "stock_rate": stock_rate,
        "peer": stock.nutpie_rate(model, PEER_SECONDS),
        "runs": classic.budget,
    }


def classics(compute):
    rows = []
    for (name, _), r in run_jobs("classics", _measure, [(name, 1) for name in CLASSICS], compute):
        missed = [k for k, (value, low, high) in r["intervals"].items() if not low <= value <= high]
        inside = f"{len(r['intervals']) - len(missed)} of {len(r['intervals'])} {' '.join(missed)}"
        speeds = r["rate"], r["peer"][0], r["stock_rate"]
        row = [name, r["runs"], r["converged"], inside, f"{r['distance']:.2f}"]
        rows.append([*row, f"{r['reference_r_hat']:.3f}", *map(figure, speeds), r["peer"][1]])
    header = ["Study", "Runs", "Converged", "Published inside", "Distance", "Reference R-hat"]
    header += ["Ours, ESS/s", "nutpie, same emulator", "nutpie, closed form", "Its draws"]
    print_table(header, rows)


def phenobarb(compute, seeds=(1, 2, 3)):
    """With long chains, since a default trace's own error would hide the emulators'."""
    classic = CLASSICS["phenobarb"]()

    @cache
    def reference():
        from . import stock

        return parameters(stock.reference(classic)[0])

    def measure(seed):
        result = pmi.calibrate(
            classic.problem,
            classic.simulator,
            budget=classic.budget,
            sample_kwargs={"draws": LONG_DRAWS, "cores": 1},
            random_seed=seed,
            progressbar=False,
        )
        return distance(parameters(result.idata), reference()), least_ess(result.idata)

    found = run_jobs("phenobarb", measure, [(seed,) for seed in seeds], compute)
    rows = [[seed, f"{gap:.3f}", f"{ess:.0f}"] for (seed,), (gap, ess) in found]
    print_table(["Phenobarb, seed", "Distance", "Least ESS"], rows)
