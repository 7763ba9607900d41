"""Every compiled loop, at sizes around a whole number of lanes. `make test-bounds` runs these."""

import numpy as np
import pytest

import pymc_inverse as pmi
from pymc_inverse.likelihood.study import Study
from pymc_inverse.sampling import moves
from pymc_inverse.sampling.joint.reduction import dense, marginal
from pymc_inverse.sampling.proposals.frozen import FrozenError
from pymc_inverse.sampling.run import Run
from pymc_inverse.sampling.settings import Settings
from pymc_inverse.sampling.tuning.setup import retarget
from pymc_inverse.sampling.tuning.window import Window
from tests.support import (
    bent,
    bent_problem,
    curved,
    curved_problem,
    emulate,
    learned,
    roughly_curved,
)

pytestmark = [pytest.mark.any_stack, pytest.mark.filterwarnings("ignore")]


def setting(kind, size):
    if kind == "curves":
        problem = bent_problem(n_cases=size, n_rows=3, prior=None, noise_length=0.2)
        return problem, emulate(problem, bent, size // 2 + 4, pooled=True)
    problem = curved_problem(n=size, truncated=kind == "dense")
    return problem, learned(
        problem, curved, size // 2 + 6, roughly_curved if kind == "coarse" else None
    )


@pytest.mark.parametrize("size", [3, 16, 17])
@pytest.mark.parametrize(
    "kind", ["rows", "dense", "curves", pytest.param("coarse", marks=pytest.mark.long)]
)
def test_padding_reaches_no_result(kind, size):
    problem, emulator = setting(kind, size)
    run = Run(Study(problem, emulator, "joint"), Settings(max_draws=17, chains=2, tune=32), 0)
    result = pmi.Result(problem, emulator, run.converge()[0])
    for chain in run.chains if kind == "dense" else ():
        retarget(chain, dense(marginal(chain.target)))
        chain.moves = [moves.SingleCases.fit(Window([chain]))]
    window, chain = Window(run.chains), run.chains[0]
    for _ in range(8):
        window.sweep(8)

    each = [own.fit(window) for own in moves.CONDITIONAL + moves.CARRIERS]
    if kind != "dense":  # whether or not they would serve
        each.append(moves.Transport(window.target, window.kept, window.states))
    if kind == "rows":
        force = FrozenError(window.target, window.kept)
        assert np.isfinite(
            force(chain.given, chain.given.data.points_at(chain.state.x)).points
        ).all()
    for move in filter(None, each):
        assert 0 <= move.step(chain) <= 1
        assert np.isfinite(chain.given.log_likelihood(chain.state.x))

    points = chain.given.data.points_at(chain.state.x)
    together, alone = (chain.given.response.linearise(own) for own in (points, points[-1:]))
    for whole, last in zip(together, alone, strict=True):
        np.testing.assert_allclose(whole[-1:], last, rtol=1e-6, atol=1e-9)

    assert np.isfinite(result.accuracy.distance)
    assert np.isfinite(result.log_likelihood(random_seed=0).log_likelihood["y"]).all()
    for criterion in ("expected_shift", "ecd"):
        point = pmi.propose(result.idata, problem, emulator, criterion=criterion, random_seed=0)
        assert ((point >= problem.lower) & (point <= problem.upper)).all()
