import numpy as np
import pytest

from pymc_inverse import Kriging
from pymc_inverse.emulator.predictor.gradients import linearise_mean
from pymc_inverse.emulator.predictor.thinning import thinned

pytestmark = pytest.mark.any_stack

rng = np.random.default_rng(0)
RUNS, REGION = rng.random((130, 3)), rng.uniform(0.3, 0.7, (1600, 3))


@pytest.fixture(scope="module", params=["constant", "quadratic"])
def emulator(request):
    outputs = np.column_stack([np.sin(3 * RUNS.sum(axis=1)), np.exp(RUNS[:, 0] * RUNS[:, 2])])
    return Kriging(trend=request.param, n_starts=1).fit(RUNS, outputs)


def test_the_copy_is_smaller_and_holds_at_other_points_of_the_region(emulator):
    sd, (fitted, others) = 0.002, np.split(REGION, 2)
    copy = thinned(emulator.predictor_, fitted, np.full((800, 2), sd**-2 / 1600))
    assert copy.design.shape[1] <= 65
    error = linearise_mean(copy, others)[0] - emulator.predict(others)
    assert np.sqrt(np.mean(error**2)) < 1.5 * sd


def test_an_unreachable_accuracy_or_too_few_points_leave_the_predictor(emulator):
    predictor = emulator.predictor_
    assert thinned(predictor, REGION, np.full((1600, 2), 1e20)) is predictor
    assert thinned(predictor, REGION[:40], np.ones((40, 2))) is predictor
