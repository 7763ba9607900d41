"""`reweight` after joint error that was sampled as weights. `tests/pinned` has its likelihood."""

import numpy as np
import pytest

import pymc_inverse as pmi
from pymc_inverse.results import reweighting
from tests.support import (
    QUICK,
    SHORT_CHAINS,
    bent,
    bent_emulator,
    bent_problem,
    curved,
    curved_problem,
    emulate,
    moments,
)

pytestmark = [pytest.mark.any_stack, pytest.mark.filterwarnings("ignore::UserWarning")]

OPTIONS = {"random_seed": 0, "progressbar": False, "emulator_error": "joint"}
ONE_INPUT = pmi.NIWPrior.from_expert(0.5, 0.12, a=2)


@pytest.mark.parametrize("kind", ["discrepancy", "shared", "curves"])
def test_it_gives_the_true_simulators_posterior(kind):
    if kind == "curves":
        problem, simulator = bent_problem(), bent
        emulator = bent_emulator(problem, 14)
    else:
        options = (
            {"discrepancy": True}
            if kind == "discrepancy"
            else {"shared": ["a"], "prior": ONE_INPUT}
        )
        problem, simulator = curved_problem(noise_sd=0.08, **options), curved
        emulator = emulate(problem, curved, 14)
    idata = pmi.sample(problem, emulator, draws=500, **OPTIONS)
    assert idata.sample_stats.attrs["joint_rank"] > 0
    mended = pmi.Result(problem, emulator, idata).reweight(simulator, random_seed=0)
    expected, error = moments(pmi.sample(problem, simulator, draws=500, **OPTIONS), ("m",))
    m, q = mended.posterior["m"].to_numpy()[0], problem.varying.size
    error = np.hypot(error[:q], m.std(axis=0) * np.sqrt(2 / mended.posterior.importance_ess))
    np.testing.assert_array_less(np.abs(m.mean(axis=0) - expected[:q]) / error, 4)


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_its_limits_are_named(monkeypatch):
    def result(**options):
        problem = curved_problem(**options)
        emulator = emulate(problem, curved, 8)
        idata = pmi.sample(problem, emulator, **QUICK["sample_kwargs"], **OPTIONS)
        return pmi.Result(problem, emulator, idata)

    with pytest.raises(ValueError, match=r"joint error with noise_df.*'marginal'"):
        result(noise_df=4).reweight(curved)
    monkeypatch.setattr(reweighting, "MAX_ENTRIES", 5)
    with pytest.raises(ValueError, match="up to 5 observations and there are 8"):
        result().reweight(curved)
