"""How far the emulator's posterior may be from the true simulator's, without further runs."""

from dataclasses import dataclass

import numpy as np

from .._compat import Trace
from ..design.context import Draws
from ..design.influence import Influence
from ..emulator.kriging import Kriging
from ..emulator.predictor import covariance
from ..problem import InverseProblem

# The bound over the first-order estimate. It allows for chance, for fitted hyperparameters and
# for higher orders, and was set on the design benchmark's tuning seeds.
BOUND_FACTOR = 2.5
GOOD_ENOUGH = 0.3
MAX_POINTS = 2000


@dataclass(frozen=True)
class Accuracy:
    """The emulator's effect on the posterior, in posterior standard deviations.

    Attributes
    ----------
    distance : float
        The expected shift, averaged over each m and log sd.
    bound : float
        What that average is unlikely to exceed; `tolerance` is compared with it.
    by_parameter : dict
        The expected shift of each.
    """

    distance: float
    bound: float
    by_parameter: dict[str, float]

    def __str__(self) -> str:
        verdict = "is good enough" if self.bound <= GOOD_ENOUGH else "could use more runs"
        worst = max(self.by_parameter, key=self.by_parameter.__getitem__)
        return (
            f"The emulator {verdict}: its error moves m and sd by about {self.distance:.2f} "
            f"posterior sds (likely under {self.bound:.2f}), most of all {worst}."
        )


def estimate_accuracy(idata: Trace, problem: InverseProblem, emulator: Kriging) -> Accuracy:
    rng = np.random.default_rng(0)
    influence = Influence.of(Draws(problem, idata), emulator._predictor, rng)
    keep = rng.permutation(len(influence.points))[:MAX_POINTS]
    points, effect = influence.points[keep], influence.effect[..., keep]
    effect = effect * len(influence.points) / keep.size
    variance = ((effect @ covariance(emulator._predictor, points, points)) * effect).sum(axis=(0, 2))
    shifts = np.sqrt(2 / np.pi * variance.clip(0))
    names = [f"{kind}[{name}]" for kind in ("m", "sd") for name in problem.input_names]
    distance = float(shifts.mean())
    return Accuracy(distance, BOUND_FACTOR * distance, dict(zip(names, shifts.tolist(), strict=True)))
