import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_inverse as pmi
from pymc_inverse.design.proposal import Search
from tests.support import QUICK, SHORT_CHAINS


def stack(x, d):
    return x[..., 0] * d[..., 0] ** 0.5


def make(layers=(1, 2, 3, 3, 1, 2), **options):
    observed = stack(np.random.default_rng(0).normal(5, 0.4, (6, 1)), np.c_[list(layers)])
    return pmi.InverseProblem(
        observed,
        conditions={"layers": list(layers)},
        noise_sd=0.05,
        bounds={"k": (2, 8)},
        prior=pmi.NIWPrior.from_expert(5, 0.5),
        **options,
    )


def test_which_conditions_are_whole():
    wide = {"condition_bounds": {"layers": (0.5, 3.5)}}
    assert make().whole_numbers == make(np.arange(6.0)).whole_numbers == ("layers",)
    assert make(whole_numbers=[]).whole_numbers == make(**wide).whole_numbers == ()
    design = pmi.maximin_lhd(make(whole_numbers=["layers"], **wide), 9, random_seed=0)
    assert sorted(design[:, 1]) == [1, 1, 1, 2, 2, 2, 3, 3, 3]
    with pytest.raises(ValueError, match=r"has the value 0\.5"):
        make(np.arange(6) / 2, whole_numbers="layers")
    for wrong in (["k"], True):
        with pytest.raises(ValueError, match="list conditions among"):
            make(whole_numbers=wrong)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 5), st.integers(0, 3000), st.sampled_from(["linear", "log"]))
def test_every_whole_number_survives_the_round_trips(low, width, scale):
    space = make([low, low + width] * 3, scales={"layers": scale}).space
    points = np.column_stack([np.full(width + 1, 5.0), low + np.arange(width + 1)])
    np.testing.assert_array_equal(space.from_unit(space.to_unit(points)), points)
    np.testing.assert_array_equal(space.to_natural(space.to_working(points)), points)


@pytest.mark.filterwarnings(SHORT_CHAINS)
@pytest.mark.parametrize("scale", ["linear", "log"])
def test_every_run_is_at_a_whole_number(scale):
    problem = make(scales={"layers": scale})
    campaign = pmi.Campaign(problem, emulator_error="marginal", random_seed=1)
    result = campaign.run(stack, budget=9, n_verification=2, **QUICK)
    assert set(result.runs["origin"]) == {"initial", "adaptive", "verification"}
    points = np.vstack([result.runs[["k", "layers"]], campaign.ask(3)])
    assert set(points[:, 1]) <= {1, 2, 3}
    assert len(np.unique(points, axis=0)) == len(points)

    # A candidate is judged where it would be run, so one that rounds onto a run is refused.
    search = Search(result.draws, 0, pmi.criteria.PosteriorIMSE(), np.random.default_rng(0))
    objective = search.objective(np.empty((0, 2)), np.empty((0, 2)))
    near = np.abs(problem.to_unit(result.emulator.X_train_) - [0, 0.05])
    assert (objective(near) < 0).all()
    assert len(set(result.predict([2, 2.25], n_cases=5).quantile(0.5)[0.5])) == 2
