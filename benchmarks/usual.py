"""The usual route: a Latin hypercube, and scikit-learn's Gaussian process."""

import numpy as np
from scipy import linalg
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

import pymc_inverse as pmi
from pymc_inverse.emulator.fitting.training import MAX_SEPARATE
from pymc_inverse.emulator.matching import for_problem

from .suite import smooth


def usual_emulator(problem, simulator, n_runs, seed):
    """A `Kriging` that predicts scikit-learn's mean and sd, so that our sampler can use them.

    The process is Matérn 5/2 on the unit cube, with restarts, and with white noise if the solver
    has any. Each output has its own, except that those of a curve share one.
    """
    width, q = len(problem.lower), len(problem.input_names)
    unit = qmc.LatinHypercube(width, optimization="random-cd", rng=seed).random(n_runs)
    points = problem.from_unit(unit)
    y = simulator(points[:, :q], points[:, q:]).reshape(n_runs, -1)
    kernel = ConstantKernel() * Matern(np.ones(width), (1e-2, 1e3), nu=2.5)
    noisy = smooth(simulator) is not simulator

    def fit(values):
        own = kernel + WhiteKernel(1e-3, (1e-10, 1)) if noisy else kernel
        options = {"normalize_y": True, "n_restarts_optimizer": 2, "random_state": seed}
        return GaussianProcessRegressor(own, alpha=1e-8, **options).fit(unit, values)

    p = y.shape[1]
    fits = [fit(y)] * p if p > MAX_SEPARATE else [fit(column) for column in y.T]
    emulator = for_problem(problem, pmi.Kriging(length_scale=1.0, pooled=False, failure_codes=()))
    own = emulator.fit(points, y)._predictor
    own.whiten[:] = 0
    for j, process in enumerate(fits):
        smooth_part = process.kernel_.k1 if noisy else process.kernel_
        size, sd = smooth_part.k1.constant_value, y[:, j].std()
        alpha = process.alpha_[:, j] if p > MAX_SEPARATE else process.alpha_.ravel()
        own.inverse_length[j], own.variance[j] = 1 / smooth_part.k2.length_scale, size * sd**2
        own.weights[j] = np.append(sd * size * alpha, y[:, j].mean())
        own.whiten[j, :n_runs, :n_runs] = size**0.5 * linalg.inv(process.L_)
    probe = np.full((1, width), 0.4)
    theirs = np.ravel(fits[0].predict(probe))[0]
    assert abs(emulator.predict(problem.from_unit(probe))[0, 0] - theirs) < 1e-3 * y[:, 0].std()
    return emulator
