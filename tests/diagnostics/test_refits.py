import numpy as np
import pytest

import pymc_inverse as pmi
from pymc_inverse.diagnostics import accuracy
from pymc_inverse.diagnostics.refits import refit_shifts
from pymc_inverse.likelihood.study import Study
from pymc_inverse.trace.draws import Draws
from tests.support import SHORT_CHAINS


def steep(x, d):
    return np.exp(3 * x[..., 0]) + np.sin(9 * x[..., 0])


def problem(**options):
    rng = np.random.default_rng(0)
    observed = rng.normal(steep(rng.normal(0.6, 0.05, (15, 1)), None), 0.1)
    prior = pmi.NIWPrior.from_expert(0.55, 0.06)
    return pmi.InverseProblem(observed, noise_sd=0.1, bounds={"k": (0, 1)}, prior=prior, **options)


def shifts_and_runs(template, size):
    """For one estimate, which moves by the error at 0.3 less twice that at 0.62."""
    x = np.linspace(0, 1, size)[:, None]
    points, effect = np.array([[0.3], [0.62]]), np.array([[[1.0, -2]]])
    emulator = Study(problem(), template.fit(x, steep(x, None))).emulators[0]
    return refit_shifts(problem(), emulator, points, effect), x


def test_the_shift_is_that_of_fits_made_by_hand():
    options = {"bounds": [(0, 1)], "failure_codes": []}
    found, x = shifts_and_runs(pmi.Kriging.learned(**options), 10)
    estimates = [
        pmi.Kriging.learned(**options).fit(own, steep(own, None)).predict([[0.3], [0.62]]) @ [1, -2]
        for own in [x, *(np.delete(x, [k, k + 5], axis=0) for k in range(5))]
    ]
    expected = np.sqrt(np.mean((estimates[1:] - estimates[0]) ** 2))
    assert expected > 1e-3 and found == pytest.approx([expected], rel=1e-3)


@pytest.mark.parametrize(
    "template, size", [(pmi.Kriging(), 10), (pmi.Kriging.learned(trend="quadratic"), 4)]
)
def test_plain_kriging_and_too_few_runs_to_spare_one_add_nothing(template, size):
    assert shifts_and_runs(template, size)[0].tolist() == [0]


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_a_campaign_does_not_stop_while_refits_disagree(monkeypatch):
    short = {"max_draws": 50, "chains": 2, "tune": 50, "cores": 1}
    options = {"budget": 11, "tolerance": 1.0, "sample_kwargs": short, "progressbar": False}
    assert len(pmi.calibrate(problem(), steep, random_seed=0, **options).runs) < 11
    monkeypatch.setattr(accuracy, "refit_shifts", lambda *_: 1e12)
    doubted = pmi.calibrate(problem(), steep, random_seed=0, **options)
    assert len(doubted.runs) == 11 and doubted.accuracy.bound > 1


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_an_experiment_is_judged_as_a_plain_problem_is(monkeypatch):
    x = np.linspace(0, 1, 9)[:, None]
    emulator = pmi.Kriging.learned(bounds=[(0, 1)], failure_codes=[]).fit(x, steep(x, None))
    idata = pmi.sample(problem(), emulator, max_draws=50, chains=2, tune=50, cores=1, random_seed=0)
    found = []
    monkeypatch.setattr(
        accuracy, "refit_shifts", lambda *given: found.append(refit_shifts(*given)) or found[-1]
    )
    studies = Study(problem(), emulator), Study(problem(experiments=["a"] * 15), {"a": emulator})
    plain, labelled = (accuracy.estimate_accuracy(Draws(study, idata)) for study in studies)
    assert not studies[1].emulators[0].is_linear_ and found[0].min() > 0
    np.testing.assert_allclose(found[1], found[0], rtol=1e-4)
    assert labelled.distance == pytest.approx(plain.distance, rel=1e-4)
