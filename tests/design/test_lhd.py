import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import pymc_inverse as pmi
from examples import toy
from tests.support import curved_problem


@given(st.integers(1, 30), st.integers(0, 99))
def test_each_slice_of_each_column_holds_one_point(n, seed):
    design = pmi.maximin_lhd(
        curved_problem(bounds={"a": (-2, 6), "b": (0, 1)}), n, random_seed=seed
    )
    expected = np.tile((np.arange(n)[:, None] + 0.5) / n, 3) * [8, 1, 1] - [2, 0, 0]
    np.testing.assert_allclose(np.sort(design, axis=0), expected, atol=1e-12)


def test_annealing_reaches_the_known_optimum_and_beats_random_search():
    # The best 10-point Latin square has a least squared distance of 10 grid steps.
    for seed in range(5):
        assert (
            round(
                100
                * pdist(pmi.maximin_lhd(toy.simulated_problem(0), 10, random_seed=seed)).min() ** 2
            )
            == 10
        )
    random = max(
        pdist(qmc.LatinHypercube(3, scramble=False, rng=s).random(40)).min() for s in range(300)
    )
    assert pdist(pmi.maximin_lhd(curved_problem(), 40, random_seed=0)).min() > 1.4 * random
