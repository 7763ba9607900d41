"""A Latin hypercube that is denser where the inputs are expected to lie."""

import numpy as np
from scipy import stats

from ..problem import InverseProblem
from ..problem.prior import NIWPrior
from .lhd import unit_lhd

# The weights of the whole box, the prior and a rough posterior, in each input's distribution.
BOX, PRIOR, ROUGH = 1.0, 2.0, 20.0
# A rough posterior is biased, so it is widened by this factor.
WIDER = 1.2
_GRID = np.linspace(0, 1, 1001)


def spread_design(
    problem: InverseProblem,
    e: int,
    size: int,
    rng: np.random.Generator,
    rough: np.ndarray | None = None,
) -> np.ndarray:
    """Points for the experiment `e`. `rough` are draws of the free inputs, on the working scale."""
    part = problem.parts[e]
    varying = part.upper > part.lower
    unit = np.zeros((size, varying.size))
    unit[:, varying] = unit_lhd(size, int(varying.sum()), rng)
    low, high = part.working_box
    grid = low + _GRID[:, None] * (high - low)
    laws = [(PRIOR, problem.shared.columns, problem.shared.prior)] if problem.shared_names else []
    if isinstance(problem.prior, NIWPrior):
        laws.append((PRIOR, problem.varying, problem.prior.marginal("X")))
    if rough is not None:
        sd = np.hypot(WIDER * rough.std(axis=0), 0.03 * (high - low)[problem.free])
        laws.append((ROUGH, problem.free, stats.norm(rough.mean(axis=0), sd)))
    levels = BOX * np.tile(_GRID[:, None], varying.size)
    for weight, columns, law in laws:
        # What a law puts outside the box is lost, so one that disagrees with it counts for less.
        below = law.cdf(grid[:, columns])
        levels[:, columns] += weight * (below - below[0])
    for k, own in enumerate(levels.T):
        unit[:, k] = np.interp(unit[:, k], own / own[-1], _GRID)
    return part.from_unit(unit)
