"""An output's Shapley effects, world by world."""

import numpy as np
import pandas as pd

from ..trace.draws import evenly
from .error import N_PIVOTS
from .outputs import Cases, Output
from .populations import Inputs
from .samples import plain_cases
from .shapley import shapley_effects

N_WORLDS = 100


def effects_of(output: Output, prob: float, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each varying input and random condition: its `effect`, `low` and `high`."""
    form = output.population.normal_form()
    q = form.means.shape[1]
    names = [*output.input_names[:q], *(law.name for law in output.laws)]
    if not names:
        raise ValueError("Every input is shared, so there is no scatter to share out among them.")
    which = np.resize(evenly(len(form.means), N_WORLDS), N_WORLDS)
    some = output.guess(plain_cases(output, which, 2, rng))
    basis = output.error_basis(some.points, rng)
    weights = rng.standard_normal((N_WORLDS, N_PIVOTS))

    def in_world(world: int, points: np.ndarray) -> np.ndarray:
        k, shape = which[world], (1, len(points))
        x = np.hstack([points[:, :q], np.tile(form.fixed[k], (len(points), 1))])
        inputs = Inputs(x[None], np.ones(shape), np.full(shape, form.draw[k]))
        guess = output.guess(Cases(inputs, output.values(points[None, :, q:])))
        if basis is None:
            return guess.mean[0]
        return guess.moved((basis(guess.points) @ weights[world])[:, None])[0, 0]

    law = form.means[which], form.covariances[which], len(output.laws)
    return shapley_effects(in_world, *law, box=form.box, prob=prob, rng=rng).table(names)
