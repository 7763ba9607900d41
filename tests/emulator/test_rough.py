import numpy as np
import pytest
from scipy.stats import qmc

import pymc_inverse as pmi
from tests.support import QUICK, SHORT_CHAINS, curved, curved_problem

POINTS, TESTS = (qmc.Sobol(3, rng=seed).random(size) for seed, size in ((0, 64), (1, 256)))
RUNS, TRUTH = (curved(z[:, :2], z[:, 2:]) for z in (POINTS, TESTS))


def error(runs, nugget="auto"):
    return np.sqrt(
        ((pmi.Kriging(nugget=nugget).fit(POINTS, runs).predict(TESTS) - TRUTH) ** 2).mean()
    )


@pytest.mark.parametrize("size", [8, 16, 64])
def test_a_smooth_simulator_is_left_as_it_was(size):
    found, plain = (pmi.Kriging(nugget=k).fit(POINTS[:size], RUNS[:size]) for k in ("auto", False))
    np.testing.assert_array_equal(found.predict(TESTS), plain.predict(TESTS))


def test_noise_is_found_output_by_output():
    runs = RUNS + [0.05, 0] * np.random.default_rng(0).standard_normal(RUNS.shape)
    sd = pmi.Kriging(nugget="auto").fit(POINTS, runs).nugget_ ** 0.5
    assert sd[0] == pytest.approx(0.05, rel=4 / np.sqrt(2 * 40)) and sd[1] == 0
    assert error(runs) < error(runs, nugget=False)


def test_evident_noise_in_one_output_reveals_faint_noise_in_another():
    def is_found(runs):
        return pmi.Kriging.learned().fit(POINTS[:32], runs).nugget_[-1] > 0

    smooth = np.column_stack([POINTS.sum(axis=1), RUNS[:, 1]])[:32]
    noise = np.random.default_rng(1).standard_normal((30, *smooth.shape))
    noisy = smooth + [0.02, 0.01] * noise
    together, alone = (np.array([is_found(runs[:, first:]) for runs in noisy]) for first in (0, 1))
    assert (together >= alone).all()
    # A sign test: by chance, eight changes would all go one way once in 256 times.
    assert (together > alone).sum() >= 8
    assert not any(map(is_found, smooth + [0.02, 0] * noise[:10]))


def test_outlying_runs_are_discounted():
    clean = RUNS + 0.01 * np.random.default_rng(0).standard_normal(RUNS.shape)
    runs = clean + 0.7 * (np.arange(64) % 30 == 5)[:, None]
    assert error(runs) < 2 * error(clean) < error(runs, nugget=True)


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_a_campaign_looks_for_noise_by_default():
    campaign = pmi.Campaign(curved_problem())
    campaign.tell(POINTS, RUNS + [0.05, 0] * np.random.default_rng(0).standard_normal(RUNS.shape))
    assert (campaign.result(**QUICK).emulator.nugget_ > 0).tolist() == [True, False]
