import copy
import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_inverse as pmi
from tests.support import emulate

NOISE, OPTIONS = 0.1, {"random_seed": 0, "progressbar": False}
LOG_K, LOAD = {"oak": 0.4, "ash": 0.9, "elm": 0.6}, np.tile([1.0, 2.0], 3)


def logarithm(x, d):
    return x[..., 0] + np.log(x[..., 1]) * d[..., 0]


@pytest.fixture(scope="module")
def result():
    """The prior all but fixes the population, so that each case's posterior has a closed form."""
    problem = pmi.InverseProblem(
        np.repeat(list(LOG_K.values()), 2) * LOAD,
        conditions={"load": LOAD},
        condition_bounds={"load": (1, 3)},
        groups=np.repeat(list(LOG_K), 2),
        noise_sd=NOISE,
        bounds={"offset": (0, 0), "k": (0.1, 30)},
        scales={"k": "log"},
        prior=pmi.NIWPrior(mu=[0.5], a=1e5, scale=[[1e5 * 0.2**2]], nu=1e5),
    )
    return pmi.Result(problem, logarithm, pmi.sample(problem, logarithm, **OPTIONS))


def log_k(case):
    precision = 1 / 0.2**2 + 5 / NOISE**2
    return stats.norm((0.5 / 0.2**2 + 5 * LOG_K[case] / NOISE**2) / precision, precision**-0.5)


# With an ESS of 1,000, four errors of a 10% quantile are 0.22 sds.
TOLERANCE = 0.22 * log_k("oak").std()


def test_each_cases_inputs_are_in_natural_units(result):
    table = result.case_inputs(prob=0.8)
    assert table.index.tolist() == [(case, "k") for case in LOG_K]
    for case in LOG_K:
        row, law = table.loc[case, "k"], log_k(case)
        found = np.log(row[["low", "median", "high"]])
        np.testing.assert_allclose(found, law.ppf([0.1, 0.5, 0.9]), atol=TOLERANCE)
        natural = stats.lognorm(law.std(), scale=np.exp(law.mean()))
        assert row["mean"] == pytest.approx(natural.mean(), rel=TOLERANCE)
        assert row["sd"] == pytest.approx(natural.std(), rel=0.1)


def test_a_known_case_is_predicted_from_its_own_inputs(result):
    found = result.predict({"load": [3]}, case="ash").quantile([0.1, 0.9]).to_numpy()[0]
    np.testing.assert_allclose(found / 3, log_k("ash").ppf([0.1, 0.9]), atol=TOLERANCE)
    assert result.predict(case="elm").conditions["load"].tolist() == [1, 2]
    with pytest.raises(ValueError, match=r"case='fir'.*'oak', 'ash', 'elm'"):
        result.predict(case="fir")


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_results_and_their_parts_can_be_copied_and_pickled(result, clone):
    problem = result.problem
    emulator = emulate(problem, logarithm, 12)
    for original in (result, pmi.Result(problem, emulator, result.idata)):
        summary, prediction = original.summary(), original.predict({"load": [2]}, n_cases=2)
        assert repr(clone(original)) == repr(clone(summary)) == repr(summary)
        pd.testing.assert_frame_equal(clone(prediction).quantile(), prediction.quantile())
        pd.testing.assert_frame_equal(
            *(r.predict(case="oak", random_seed=0).quantile() for r in (clone(original), original))
        )
    np.testing.assert_array_equal(*(e.predict([[0, 2, 2]]) for e in (clone(emulator), emulator)))


def test_a_lambda_is_pickled_too_and_a_simulator_that_cannot_be_is_named(result):
    mine = pmi.Result(result.problem, lambda x, d: logarithm(x, d), result.idata)
    assert repr(pickle.loads(pickle.dumps(mine))) == repr(result)
    lock = threading.Lock()
    locked = pmi.Result(result.problem, lambda x, d: lock and logarithm(x, d), result.idata)
    assert repr(copy.deepcopy(locked)) == repr(result)
    with pytest.raises(pickle.PicklingError, match=r"simulator.*lock.*result.idata"):
        pickle.dumps(locked)
