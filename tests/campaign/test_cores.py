import pytest

import pymc_inverse as pmi
from pymc_inverse.sampling.run import Run
from tests.support import QUICK, SHORT_CHAINS, curved, curved_problem, roughly_curved


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_cores_reaches_the_coarse_steering_the_fine_steering_and_the_final_sampling(monkeypatch):
    cores, start = [], Run.__init__

    def noting_cores(self, study, settings, *others, **options):
        cores.append(settings.cores)
        start(self, study, settings, *others, **options)

    monkeypatch.setattr(Run, "__init__", noting_cores)
    pmi.calibrate(
        curved_problem(),
        curved,
        budget=5,
        n_initial=4,
        emulator=pmi.Kriging(),
        low_fidelity=roughly_curved,
        low_fidelity_budget=8,
        random_seed=0,
        progressbar=False,
        sample_kwargs=QUICK["sample_kwargs"] | {"cores": 1},
    )
    # Half the coarse runs, all of them, the fine model's first design, and the result.
    assert cores == [1] * 4
