"""How far the emulator's posterior may be from the true simulator's, without further runs."""

from dataclasses import dataclass

import numpy as np

from ..emulator.predictor import covariance
from ..trace.draws import Draws
from .influence import Influence

# The first-order sd leaves out higher orders and the hyperparameters' error. On the design
# benchmark's tuning seeds, these factors take it to the median distance, then its 9th decile.
EXPECTED_FACTOR = 1.3
BOUND_FACTOR = 2.2
GOOD_ENOUGH = 0.5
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


def estimate_accuracy(draws: Draws) -> Accuracy:
    rng = np.random.default_rng(0)
    influence = Influence.of(draws, rng)
    keep = rng.permutation(len(influence.points))[:MAX_POINTS]
    points, effect = influence.points[keep], influence.effect[..., keep]
    effect = effect * len(influence.points) / keep.size
    variance = ((effect @ covariance(draws.study.predictor, points, points)) * effect).sum(
        axis=(0, 2)
    )
    shifts = EXPECTED_FACTOR * np.sqrt(variance.clip(0))
    names = [f"{kind}[{name}]" for kind in ("m", "sd") for name in draws.problem.varying_names]
    distance = float(shifts.mean())
    return Accuracy(
        distance, BOUND_FACTOR * distance, dict(zip(names, shifts.tolist(), strict=True))
    )
