"""GPy's Gaussian process and emukit's design, plugged into a campaign.

So they get the same prior, first design, sampler and search for the best point as we do.
"""

from dataclasses import dataclass

import GPy
import numpy as np
from emukit.core import ContinuousParameter, ParameterSpace
from emukit.experimental_design.acquisitions import IntegratedVarianceReduction
from emukit.model_wrappers import GPyModelWrapper

import pymc_inverse as pmi
from pymc_inverse.design.criteria.context import Criterion
from pymc_inverse.design.criteria.posterior_imse import N_NODES
from pymc_inverse.emulator.fitting.bends import LEAST_BEND, bent_inputs, bent_output
from pymc_inverse.emulator.fitting.evidence import WARPED_LENGTH
from pymc_inverse.emulator.fitting.system import Hyperparameters
from pymc_inverse.emulator.fitting.training import MAX_SEPARATE

from .suite import smooth

ALL = slice(None)
# The columns and the outputs of which an engineer would take logarithms.
LOGARITHMS = {
    "borehole": (ALL, [0, 1]),
    "decay": ([], ALL),
    "yielding": (ALL, ALL),
    "beam": (ALL, ALL),
    "reactor": ([0, 2], []),
    "growth": ([0, 2], ALL),
    "pendulum": ([], []),
}
KERNELS = {"squared_exponential": GPy.kern.RBF, "matern52": GPy.kern.Matern52}


def _process(unit, y, kernel, noisy):
    """At its posterior mode, under our own prior on the lengths."""
    width = unit.shape[1]
    centre = WARPED_LENGTH.centre + np.log(width / 2) / 2
    covariance = KERNELS[kernel](width, lengthscale=np.ones(width), ARD=True)
    process = GPy.models.GPRegression(unit, y, covariance, noise_var=1e-3)
    prior = GPy.priors.LogGaussian(centre, WARPED_LENGTH.sd)
    process.kern.lengthscale.set_prior(prior, warning=False)
    if not noisy:
        process.likelihood.variance.fix(1e-10)
    process.optimize(max_iters=100)
    return process


def gpy_emulator(name, simulator):
    """A template whose hyperparameters are GPy's. It is told whether the solver is noisy."""
    log_columns, log_outputs = LOGARITHMS[name]
    noisy = smooth(simulator) is not simulator

    class Fitted(pmi.Kriging):
        def _learned(self, size):
            """Each output has its own process, except that those of a curve share one."""
            runs, (low, high) = self.y_train_, np.transpose(self.bounds)
            self.input_bends_ = np.full(low.size, LEAST_BEND)
            self.input_bends_[log_columns] = np.log(high[log_columns] / low[log_columns])
            bends = np.zeros(runs.shape[1])
            bends[log_outputs] = 1 / runs.mean(axis=0)[log_outputs]
            latent = bent_output(runs - runs.mean(axis=0), bends)
            sd, unit = latent.std(axis=0), self.unit(self.X_train_)
            y = (latent - latent.mean(axis=0)) / sd
            each = np.arange(size)
            self.processes_, found = [], []
            for own in [each] if size > MAX_SEPARATE else each[:, None]:
                fits = {kernel: _process(unit, y[:, own], kernel, noisy) for kernel in KERNELS}
                kernel = min(fits, key=lambda kernel: fits[kernel].objective_function())
                self.processes_.append((own, fits[kernel]))
                found += [self._converted(fits[kernel], kernel, sd[j], bends[j]) for j in own]
            self.latent_sd_ = sd
            return [(None, hyper) for hyper in found]

        def _converted(self, process, kernel, sd, bend):
            size = process.kern.variance.item()
            return Hyperparameters(
                kernel,
                np.array(process.kern.lengthscale),
                nugget=process.likelihood.variance.item() / size * noisy,
                variance=size * sd**2,
                input_bends=self.input_bends_,
                output_bend=float(bend),
            )

        def unit(self, points):
            return bent_inputs(self._coordinates(points), self.input_bends_)[0].T.clip(0, 1)

    return Fitted(pooled=False, failure_codes=())


@dataclass(frozen=True)
class Emukit(Criterion):
    """`IntegratedVarianceReduction` at the posterior's draws, with outputs weighed by the noise."""

    def scorer(self, context):
        emulator = context.draws.study.emulators[0]
        X = context.draws.some_inputs(N_NODES // len(context.weight), context.rng)
        points = np.concatenate(context.points(X))
        gain = emulator.gain(emulator.moments(points)[0]) * emulator.latent_sd_
        weight = (np.tile(context.weight, (len(X), 1)) * gain**2).mean(axis=0)
        space = ParameterSpace([ContinuousParameter(f"x{k}", 0, 1) for k in range(points.shape[1])])
        nodes = emulator.unit(points)
        terms = [
            (weight[own].sum(), IntegratedVarianceReduction(GPyModelWrapper(gp), space, nodes))
            for own, gp in emulator.processes_
        ]

        def score(candidates):
            unit = emulator.unit(candidates)
            return sum(share * term.evaluate(unit)[:, 0] for share, term in terms)

        return score
