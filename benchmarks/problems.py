"""The problems that the benchmarks share. All data are simulated, except the river's."""

import numpy as np

import pymc_inverse as pmi
from examples import garonne_model, green_river, toy
from examples.garonne import simulated_problem as simulated_garonne


def _draw_inputs(mean, cov, n, rng):
    draws = rng.multivariate_normal(mean, cov, 50 * n)
    return draws[((draws > 0) & (draws < 1)).all(axis=1)][:n]


def _unit_problem(simulator, mean, sd, prior, noise_sd, n, n_conditions, seed):
    rng = np.random.default_rng([seed, len(mean)])
    x = _draw_inputs(mean, np.diag(np.square(sd)), n, rng)
    d = rng.random((n, n_conditions))
    y = simulator(x, d)
    problem = pmi.InverseProblem(
        y + noise_sd * rng.standard_normal(y.shape),
        conditions=d if n_conditions else None,
        noise_sd=noise_sd,
        bounds={f"x{k + 1}": (0, 1) for k in range(len(mean))},
        prior=prior,
    )
    return problem, simulator


def paper_toy(seed):
    return toy.simulated_problem(seed), toy.simulator


def river(seed):
    """Real data, so the seed changes only the design and the chains."""
    return green_river.load_problem(), green_river.simulator


def garonne(seed):
    return simulated_garonne(50, seed), garonne_model.water_levels


def _four_inputs(x, d):
    a, b, c, e = np.moveaxis(x, -1, 0)
    load = d[..., 0]
    return np.stack(
        [
            (1 + load) * np.exp(a) / (1 + b),
            np.sin(2 * b + load) + c * (1 + e),
            np.sqrt(0.2 + e + load * c) + a**2 / 2,
        ],
        axis=-1,
    )


def four_inputs(seed, n=50):
    """q = 4, p = 3 and one condition."""
    prior = pmi.NIWPrior.from_expert([0.5] * 4, [0.12] * 4)
    mean, sd = [0.45, 0.55, 0.4, 0.6], [0.1, 0.12, 0.08, 0.1]
    return _unit_problem(_four_inputs, mean, sd, prior, 0.02, n, 1, seed)


def _beams(x, d):
    modulus, depth, load = 1 + x[..., 0], 1 + x[..., 1] / 2, 1 + d[..., 0]
    return np.stack([load / (modulus * depth**3), depth * np.sqrt(modulus)], axis=-1)


def beams(seed, n=50):
    """A cantilever's sag and frequency: q = 2, p = 2 and one condition."""
    prior = pmi.NIWPrior.from_expert([0.5] * 2, [0.12] * 2)
    return _unit_problem(_beams, [0.45, 0.55], [0.1, 0.12], prior, 0.01, n, 1, seed)


def creep(x, d):
    return x[..., 0] + x[..., 1] * d[..., 0] ** x[..., 2]


def no_spread(seed):
    """A shared input, under the weak prior, beside an input whose sd is truly 0."""
    rng, case = np.random.default_rng(seed), np.arange(20).repeat(5)
    x = rng.normal([1, 2, 0.6], [0, 0.3, 0], (20, 3))
    times = np.tile(np.linspace(0.2, 3, 5), 20)[:, None]
    problem = pmi.InverseProblem(
        rng.normal(creep(x[case], times), 0.1),
        conditions=times,
        groups=case,
        noise_sd=pmi.NoisePrior(0.1, 1),
        bounds={"start": (-1, 3), "rate": (0.3, 4), "power": (0.3, 1)},
        shared=["power"],
    )
    return problem, creep


def _ten_inputs(x, d):
    first, second = x[..., :5], x[..., 5:]
    neighbour = np.roll(first, 1, axis=-1)
    return np.exp(first) + np.sin(2 * second + neighbour) + first * np.roll(second, 2, axis=-1)


def ten_inputs(seed):
    """q = 10 and p = 5."""
    prior = pmi.NIWPrior.from_expert([0.5] * 10, [0.1] * 10)
    mean, sd = 0.5 + 0.08 * np.cos(np.arange(10)), np.linspace(0.07, 0.11, 10)
    return _unit_problem(_ten_inputs, mean, sd, prior, 0.02, 100, 0, seed)


def _springs(x, d):
    """Log-amplitudes of a damped chain of three masses, driven below and among its resonances."""
    k1, k2, k3 = np.moveaxis(1 + 3 * x[..., :3], -1, 0)
    m2, m3 = np.moveaxis(0.5 + 1.5 * x[..., 3:], -1, 0)
    outputs = []
    for frequency in (0.35, 1.0, 1.7):
        s1, s2, s3 = (k + 0.6j * frequency for k in (k1, k2, k3))
        third = s3 / (s3 - m3 * frequency**2)
        second = s2 / (s2 + s3 * (1 - third) - m2 * frequency**2)
        first = 1 / (s1 + s2 * (1 - second) - frequency**2)
        outputs += [np.log(np.abs(first)), np.log(np.abs(first * second * third))]
    return np.stack(outputs, axis=-1)


def springs(seed):
    """q = 5 and p = 6. The population, to two sds, fills 0.03% of the box."""
    prior = pmi.NIWPrior.from_expert([0.5] * 5, [0.08] * 5, a=0.2)
    mean, sd = [0.35, 0.65, 0.4, 0.6, 0.35], [0.05] * 5
    return _unit_problem(_springs, mean, sd, prior, 0.01, 30, 0, seed)
