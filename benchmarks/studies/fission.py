"""Fission gas release of 31 fuel rods (IFPE database), from 225 stored TRANSURANUS runs of each.

The data come with OpenTURNS, whose Metropolis-within-Gibbs sampler is the peer.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_inverse as pmi
from pymc_inverse._compat import bulk_ess

from ..common import print_table, run_jobs
from ..sampler import figure, rate
from .measure import columns, distance, least_ess, parameters, seconds_of

BOUNDS = {"diff": (0.1, 40), "crack": (1e-4, 1)}
PEER_SECONDS = 60


def load():
    """The problem, the runs' points, and their outputs with a column for each rod."""
    import openturns as ot
    from openturns.usecases import fission_gas

    ot.Log.Show(ot.Log.NONE)

    folder = Path(fission_gas.__file__).parent
    points, outputs = (pd.read_csv(folder / f"fission_gas_{k}train.csv", sep=";") for k in "Xy")
    released = pd.Series(list(fission_gas.FissionGasRelease().measurement_values), name="release")
    problem = pmi.InverseProblem(
        released,
        groups=outputs.columns,
        experiments=outputs.columns,
        bounds=BOUNDS,
        truncated=True,
        noise_sd=np.hypot(released / 20, 0.01),
        prior=pmi.NIWPrior.from_expert([15, 0.4], [7, 0.2]),
    )
    return problem, points, outputs


def fit(problem, points, outputs, seed):
    campaign = pmi.Campaign(problem, random_seed=seed)
    for rod in outputs:
        campaign.tell(points, outputs[rod].to_numpy(), experiment=rod)
    return campaign.result(progressbar=False, sample_kwargs={"cores": 1})


def stock_trace(problem, emulators):
    """nutpie on a model written from the emulators' arrays alone."""
    import nutpie

    predictors, prior = [one.predictor_ for one in emulators.values()], problem.prior
    assert len({one.design.shape for one in predictors}) == 1
    names = "offset", "stretch", "design", "warp", "kind", "variance", "weights", "whiten"
    offset, stretch, design, warp, kind, variance, weights, whiten = (
        np.array([getattr(one, name) for one in predictors]) for name in names
    )
    bend, origin = np.array([one.bend[0] for one in predictors]).T
    (low, high), (nodes, masses) = problem.input_box, np.polynomial.legendre.leggauss(24)
    with pm.Model() as model:
        C = pmi.InverseWishart("C", prior.nu, prior.scale)
        m, sd = pm.MvNormal("m", prior.mu, C / prior.a), pt.sqrt(pt.diagonal(C))
        pm.Deterministic("sd", sd)
        X = pm.Uniform("X", low, high, shape=(len(predictors), 2))
        # The mass in the box, by quadrature over the first input.
        first, half = (low[0] + high[0] + (high[0] - low[0]) * nodes) / 2, (high[0] - low[0]) / 2
        slope = C[0, 1] / C[0, 0]
        second = pm.Normal.dist(m[1] + slope * (first - m[0]), pt.sqrt(C[1, 1] - slope * C[0, 1]))
        inside = pt.exp(pm.logcdf(second, high[1])) - pt.exp(pm.logcdf(second, low[1]))
        mass = half * (masses * pt.exp(pm.logp(pm.Normal.dist(m[0], sd[0]), first)) * inside).sum()
        pm.Potential("population", (pm.logp(pm.MvNormal.dist(m, C), X) - pt.log(mass)).sum())
        growth, scale = warp[:, 0, :, 2], warp[:, 0, :, 3]
        bent = pt.log1p(growth * ((X - offset) * stretch + 0.5)) * scale
        gaps = (bent[..., None] * warp[:, 0, :, :2]).sum(axis=1)[..., None] - design[:, 2:]
        squared = (gaps**2).sum(axis=1) + 1e-14
        s = pt.sqrt((3 + 2 * kind) * squared)
        near = pt.where(kind == 2, pt.exp(-squared / 2), (1 + s + kind * s**2 / 3) * pt.exp(-s))
        phi = pt.concatenate([near, np.ones((len(offset), 1))], axis=1)
        u = (whiten[:, 0] * phi[:, None]).sum(axis=2)
        left = variance[:, 0] * pt.maximum(1 - (u[:, :-1] ** 2).sum(axis=1) + u[:, -1] ** 2, 0)
        latent = (weights[:, 0] * phi).sum(axis=1)
        gain = pt.exp(bend * latent)
        mean = origin + pt.where(bend == 0, latent, (gain - 1) / np.where(bend, bend, 1))
        noise = pt.sqrt(gain**2 * left + problem.noise_sd[:, 0] ** 2)
        pm.Normal("y", mean, noise, observed=problem.observed[:, 0])
    compiled = nutpie.compile_pymc_model(model, var_names=["m", "sd"])
    return nutpie.sample(
        compiled, draws=3000, tune=300, chains=2, cores=1, seed=0, progress_bar=False
    )


def openturns_rate(problem):
    """Its sampler on its own emulators: a random walk for each mean, sd and input in turn.

    The inputs are independent truncated normals, with uniform priors on the means and sds.
    """
    import openturns as ot
    from openturns.usecases.fission_gas import FissionGasRelease

    ot.Log.Show(ot.Log.NONE)
    models, (low, high) = FissionGasRelease().models, problem.input_box
    y, noise, width = problem.observed[:, 0], problem.noise_sd[:, 0], high - low

    def density(state, k, inputs):
        law = ot.TruncatedNormal(state[k], state[2 + k], low[k], high[k])
        return sum(law.computeLogPDF(value) for value in inputs)

    def of_population(k):
        return lambda state: [density(state, k, state[4 + k :: 2])]

    def of_input(k, rod):
        def log_density(state):
            x = state[4 + 2 * rod : 6 + 2 * rod]
            return [
                density(state, k, [x[k]]) - ((models[rod](x)[0] - y[rod]) / noise[rod]) ** 2 / 2
            ]

        return log_density

    start = [*problem.prior.mu, *width / 5, *np.tile(problem.prior.mu, len(y))]
    support = ot.Interval(
        [*low, *width / 100, *np.tile(low, len(y))], [*high, *width, *np.tile(high, len(y))]
    )
    densities = [of_population(k % 2) for k in range(4)]
    densities += [of_input(k, rod) for rod in range(len(y)) for k in range(2)]
    ot.RandomGenerator.SetSeed(0)
    walks = [
        ot.RandomWalkMetropolisHastings(
            ot.PythonFunction(len(start), 1, f),
            support,
            start,
            ot.Normal(0, width[k % 2] / 10),
            [k],
        )
        for k, f in enumerate(densities)
    ]
    gibbs, draws, begun = ot.Gibbs(walks), [], time.process_time()
    while (used := time.process_time() - begun) < PEER_SECONDS:
        draws.extend(np.array(gibbs.getSample(50))[:, :4])
    ess = min(bulk_ess(column[None]) for column in np.transpose(draws[len(draws) // 5 :]))
    return rate({"ess": ess, "tuning": used / 5, "sampling": 4 * used / 5}), ess


def _measure(seed):
    problem, points, outputs = load()
    result, seconds = seconds_of(lambda: fit(problem, points, outputs, seed))
    options = {"cores": 1, "random_seed": seed, "progressbar": False}
    again, sampling = seconds_of(lambda: pmi.sample(problem, result.emulator, **options))
    stock = stock_trace(problem, result.emulator)
    gaps = columns(result.idata).mean(axis=(1, 2)) - columns(stock).mean(axis=(1, 2))
    return {
        "seconds": seconds,
        "converged": result.convergence.converged,
        "nuggets": sum(bool(one.nugget_.any()) for one in result.emulator.values()),
        "distance": distance(parameters(result.idata), parameters(stock)),
        "gap": float(np.abs(gaps / columns(stock).std(axis=(1, 2))).max()),
        "stock_ess": least_ess(stock),
        "rate": least_ess(again) / sampling,
        "peer": openturns_rate(problem),
    }


def main(compute):
    rows = [
        [
            r["converged"],
            figure(r["seconds"]),
            r["nuggets"],
            f"{r['distance']:.2f}, {r['gap']:.2f} (ESS {r['stock_ess']:.0f})",
            figure(r["rate"]),
            f"{figure(r['peer'][0])} (ESS {r['peer'][1]:.0f})",
            figure(r["rate"] / r["peer"][0]),
        ]
        for _, r in run_jobs("fission", _measure, [(1,)], compute)
    ]
    header = ["Fission: converged", "Seconds", "Rods with a nugget", "From stock: distance, gap"]
    print_table([*header, "Ours, ESS/s", "OpenTURNS", "Ratio"], rows)
