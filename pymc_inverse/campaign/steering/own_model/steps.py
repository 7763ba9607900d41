"""PyMC's steps for the user's model, with a metric for NUTS that does not depend on its units.

PyMC's own metric starts at 1 in every unit, is first adapted after 101 draws, and is confined to
sds from 1e-6 to 1e6. A simulator's inputs, such as a modulus in pascals, often lie far outside.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import CompoundStep
from pymc.step_methods.hmc.quadpotential import QuadPotential

# The values of a model's free variables, on the scales on which they are sampled.
Point: TypeAlias = dict[str, np.ndarray]

# The draws behind the first estimate of the metric: if it starts as a guess, and if it starts as
# that of a similar posterior. An estimate about halves the error in the logarithm of a scale, so
# a guess needs many quick ones.
GUESSED_WINDOW, CARRIED_WINDOW = 10, 30
WINDOW_GROWTH = 1.25
METRIC_SHARE = 0.75  # of the tuning draws; the rest tune the step size alone


class Metric(QuadPotential):
    """A diagonal metric, whose variances are sd(draws) / sd(gradients) over the last window.

    For independent normals that is the variance exactly, however little the chain has moved. It
    is the estimate of nutpie, and of PyMC's `init="jitter+adapt_diag_grad"`.
    """

    def __init__(self, guess: np.ndarray) -> None:
        super().__init__()
        self.dtype = guess.dtype
        self._guess = guess
        self.plan(n_tune=0)

    def plan(self, n_tune: int, scales: np.ndarray | None = None) -> None:
        """Set how each chain from now on is tuned, and from which `scales`."""
        self._initial = self._guess if scales is None else scales
        first = GUESSED_WINDOW if scales is None else CARRIED_WINDOW
        self._lengths = window_lengths(first, int(METRIC_SHARE * n_tune))
        self.reset()

    @property
    def scales(self) -> np.ndarray:
        return np.sqrt(self._var)

    def reset(self) -> None:
        self._var = np.asarray(self._initial**2, self.dtype)
        self._windows = list(self._lengths)
        self._window: list[tuple[np.ndarray, np.ndarray]] = []

    def update(self, sample: np.ndarray, grad: np.ndarray, tune: bool) -> None:
        if not tune or not self._windows:
            return
        self._window.append((sample.copy(), grad.copy()))
        if len(self._window) < self._windows[0]:
            return
        window = np.array(self._window, dtype=float)
        # Less the first, so that what has not moved has an sd of exactly zero.
        sd_draws, sd_gradients = (window - window[0]).std(axis=0)
        with np.errstate(all="ignore"):
            variance = (sd_draws / sd_gradients).astype(self.dtype)
        self._var = np.where(np.isfinite(variance) & (variance > 0), variance, self._var)
        self._windows, self._window = self._windows[1:], []

    def velocity(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return np.multiply(self._var, x, out=out)

    def energy(self, x: np.ndarray, velocity: np.ndarray | None = None) -> float:
        return x @ (self.velocity(x) if velocity is None else velocity) / 2

    def velocity_energy(self, x: np.ndarray, v_out: np.ndarray) -> float:
        return self.energy(x, self.velocity(x, out=v_out))

    def random(self) -> np.ndarray:
        return self.rng.standard_normal(self._var.size).astype(self.dtype) / self.scales


def window_lengths(first: int, total: int) -> list[int]:
    """Growing lengths that add up to `total`; none if that is less than the first."""
    lengths: list[int] = []
    length = float(first)
    while sum(lengths) + int(length) <= total:
        lengths.append(int(length))
        length *= WINDOW_GROWTH
    if lengths:
        lengths[-1] += total - sum(lengths)
    return lengths


class Steps(NamedTuple):
    step: Any
    metric: Metric  # of size zero if no variable goes to NUTS


def initial_point(model: pm.Model) -> Point:
    """Without PyMC's jitter of ±1, which takes no account of the inputs' units."""
    return model.initial_point(random_seed=0)


def nuts_variables(model: pm.Model) -> list[Any]:
    """The value variables that `pm.sample` would give to NUTS."""
    return assign_step_methods(model)[1].get(pm.NUTS, [])


def steps_for(model: pm.Model, point: Point, **nuts_options: Any) -> Steps:
    """Those that `pm.sample` would choose."""
    with model:
        provided, selected = assign_step_methods(model)
        metric = Metric(_guessed_scales(model, point, selected.get(pm.NUTS, [])))
        options = {"nuts": {"potential": metric, **nuts_options}} if pm.NUTS in selected else {}
        step = instantiate_steppers(
            model, provided, selected, step_kwargs=options, initial_point=point
        )
    return Steps(CompoundStep(step) if isinstance(step, list) else step, metric)


def _guessed_scales(model: pm.Model, point: Point, variables: list[Any]) -> np.ndarray:
    """The size of each value, where that tells its unit, and otherwise 1."""
    scales = []
    for variable in variables:
        size = np.abs(point[variable.name]).ravel()
        has_unit = model.rvs_to_transforms[model.values_to_rvs[variable]] is None
        scales.append(np.where(has_unit & (size > 0), size, 1))
    return np.concatenate(scales) if scales else np.empty(0)
