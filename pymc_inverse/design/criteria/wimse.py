"""The paper's weighted integrated mean squared error."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from ..._checks import choice, fraction
from ...emulator.predictor.moments import moments
from .context import Context, Criterion, Nodes, Scorer

N_NODES = 1024


@dataclass(frozen=True)
class WIMSE(Criterion):
    """Minimise the integral of MSE^alpha w^(1 - alpha), with w the density of the inputs.

    Parameters
    ----------
    alpha : float in (0, 1]
        Near 1 the weight has no effect; near 0 only the weight counts.
    weight : {"mixture", "product"}
        "mixture" averages the observations' normalised densities of x, each at its own d_i.
        "product" multiplies them at one (x, d), as the paper prints it.
    """

    alpha: float = 0.8
    weight: str = "mixture"

    def __post_init__(self) -> None:
        fraction(self.alpha, "alpha")
        choice(self.weight, "weight", ("mixture", "product"))

    def scorer(self, context: Context) -> Scorer:
        weigh = mixture_weight if self.weight == "mixture" else product_weight
        points, log_weight, log_density = weigh(context)
        # Systematic resampling leaves a fixed number of nodes, however many rows there are.
        share = softmax((1 - self.alpha) * log_weight - log_density).cumsum()
        picks = np.searchsorted(share, (np.arange(N_NODES) + 0.5) / N_NODES)
        kept, counts = np.unique(picks, return_counts=True)
        nodes = Nodes(context, points[kept])
        before = (moments(context.predictor, points[kept])[1] @ context.output_weight)[:, None]

        def score(candidates: np.ndarray) -> np.ndarray:
            after = np.maximum(before - nodes.removed(candidates), 0)
            return counts @ (before**self.alpha - after**self.alpha) / N_NODES

        return score


def mixture_weight(context: Context) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, the log-weight there, and the log-density that they were drawn from."""
    problem, n = context.problem, len(context.case)
    base, log_population, log_density = _sample(context, int(np.clip(2**17 // n, 32, N_NODES)))
    x = base[:, None, problem.free].repeat(len(problem.case_labels), axis=1)
    points, (own, case) = context.points(x), np.unique(context.case, return_inverse=True)
    cases = np.zeros((len(base), own.size))
    np.add.at(cases.T, case, _log_likelihood(context, points).T)
    cases += log_population[:, None]
    cases -= logsumexp(cases - log_density[:, None], axis=0)
    # Rows with equal conditions share a slice of the box, on which their densities add up.
    conditions = points[0, :, len(problem.input_names) :]
    _, first, which = np.unique(conditions, axis=0, return_index=True, return_inverse=True)
    slices = np.full((len(base), first.size), -np.inf)
    np.logaddexp.at(slices.T, which.ravel(), cases.T[case])
    return points[:, first].reshape(slices.size, -1), slices.ravel(), log_density.repeat(first.size)


def product_weight(context: Context) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points, log_population, log_density = _sample(context, N_NODES)
    blocks = np.array_split(points, -(-len(points) * len(context.case) // 2**17))
    rows = np.concatenate(
        [_log_likelihood(context, block[:, None].repeat(len(context.case), 1)) for block in blocks]
    )
    return points, (rows + log_population[:, None]).sum(axis=1), log_density


def _sample(context: Context, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points whose inputs come half from the box and half from the population, which may be a
    speck in it; with the population's log-density and that of the sample."""
    varying, points = context.problem.free, context.box_points(N_NODES)[:size]
    low, high = (side[varying] for side in context.box)
    unit, q = high - low, low.size
    m, C = context.draws.m.mean(axis=0), context.draws.C.mean(axis=0)
    if context.problem.extensions:  # covariates widen the population, and shared inputs join it
        inputs = np.concatenate(context.draws.some_inputs(200, context.rng))
        m, C = inputs.mean(axis=0), np.cov(inputs.T) + np.diag((1e-4 * unit) ** 2)
    population = multivariate_normal((m - low) / unit, C / np.outer(unit, unit))
    half = size // 2
    points[half:, varying] = low + unit * population.rvs(size - half, context.rng).reshape(-1, q)
    points = points[((points[:, varying] >= low) & (points[:, varying] <= high)).all(axis=1)]
    log_population = population.logpdf((points[:, varying] - low) / unit)
    return points, log_population, np.logaddexp(log_population, 0)


def _log_likelihood(context: Context, points: np.ndarray) -> np.ndarray:
    """Of each site at its own point: from (B, n, columns) to (B, n)."""
    (observed, noise), (mean, variance) = context.data, context.moments(points)
    total = variance + noise
    return -0.5 * np.nansum((observed - mean) ** 2 / total + np.log(total), axis=-1)
