import numpy as np
import pytest
from scipy.spatial.distance import pdist

import pymc_inverse as pmi
from pymc_inverse.campaign.steering.rounds import SETTLED, Fitter
from tests.support import QUICK, SHORT_CHAINS, curved, curved_problem

pytestmark = [pytest.mark.any_stack, pytest.mark.filterwarnings(SHORT_CHAINS)]
PROBLEM = curved_problem()
COLUMNS = ["a", "b", "d"]


class Counted:
    def __init__(self, fault=lambda call, x: None):
        self.calls, self.fault = [], fault

    def __call__(self, x, d):
        self.calls.append([*x, *d])
        spoiled = self.fault(len(self.calls), x)
        return curved(x, d) if spoiled is None else spoiled


def calibrate(simulator, problem=PROBLEM, **options):
    return pmi.calibrate(
        problem, simulator, **({"budget": 9, "n_initial": 6, "random_seed": 1} | QUICK | options)
    )


def test_budget_is_met_exactly_with_distinct_points_and_repeats_from_its_seed():
    result = calibrate(simulator := Counted())
    assert result.runs["origin"].tolist() == ["initial"] * 6 + ["adaptive"] * 3
    np.testing.assert_array_equal(result.runs[COLUMNS], simulator.calls)
    assert pdist(simulator.calls).min() > 1e-3
    assert result.history.index.tolist() == [6, 7, 8, 9]
    np.testing.assert_array_equal(
        calibrate(curved).idata.posterior["m"], result.idata.posterior["m"]
    )


def test_no_criterion_means_one_latin_hypercube():
    runs = calibrate(curved, criterion=None, n_initial=None).runs
    np.testing.assert_allclose(np.sort(runs[COLUMNS], axis=0).T, [(np.arange(9) + 0.5) / 9] * 3)


def test_tolerance_stops_early_and_verification_is_stored():
    result = calibrate(curved, budget=60, tolerance=0.3, n_verification=3)
    stop = len(result.runs) - 3
    assert (
        stop < 40
        and result.history["bound"][[stop - 1, stop]].max()
        <= 0.3
        < result.history["bound"][stop - 2]
    )
    checks = result.verification
    assert checks["run"].tolist() == np.repeat(np.arange(stop, stop + 3), 2).tolist()
    points = result.runs[COLUMNS].to_numpy()[-3:]
    assert np.isin(points[:, 2], PROBLEM.conditions).all()
    np.testing.assert_allclose(checks["actual"], curved(points[:, :2], points[:, 2:]).ravel())
    np.testing.assert_allclose(checks["predicted"] + checks["z"] * checks["sd"], checks["actual"])
    assert "verification runs" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 5}, "budget=5.*at least 6"),
        ({"budget": 2, "n_initial": None}, "budget=2.*at least 3"),
        ({"budget": 9.5}, "budget=9.5"),
        ({"budget": 10**4}, "3000 runs"),
        ({"n_initial": 1}, "n_initial=1"),
        ({"emulator": pmi.Kriging(trend="quadratic")}, "n_initial=6.*at least 12"),
        ({"emulator": pmi.Kriging(kernel="cubic")}, "kernel='cubic'"),
        ({"criterion": "best"}, "criterion='best'"),
        ({"emulator_error": "full"}, "emulator_error='full'"),
        ({"tolerance": -1}, "tolerance=-1"),
        ({"tolerance": 0.1, "criterion": None}, "tolerance=0.1 needs a criterion"),
        ({"sample_kwargs": {"nuts": 2}}, "sample_kwargs='nuts'"),
        ({"sample_kwargs": {"chains": 0}}, "chains=0"),
        ({"n_workers": 2}, "needs an executor"),
    ],
)
def test_bad_input_costs_no_run(options, message):
    with pytest.raises(ValueError, match=message):
        calibrate(simulator := Counted(), **options)
    assert not simulator.calls


@pytest.mark.parametrize("criterion", ["expected_shift", "posterior_imse", "ecd", "wimse", "mmse"])
def test_one_observation_one_input_a_constant_condition_and_a_constant_output(criterion):
    problem = pmi.InverseProblem(
        np.array([[2, 7]], dtype="float32"),
        conditions=[3],
        noise_sd=0.1,
        bounds={"k": (0, 4)},
        prior=pmi.NIWPrior.from_expert(2, 0.3),
    )
    result = calibrate(lambda x, d: [x[0], 7], problem, budget=6, n_initial=4, criterion=criterion)
    assert (result.runs["d"] == 3).all() and result.runs["k"].is_unique
    assert result.idata.posterior["X"].mean() == pytest.approx(2, abs=0.1)


def test_every_kind_of_failure_is_recorded_and_counted():
    def fault(call, x):
        if call == 2:
            raise ZeroDivisionError("mesh folded")
        return {3: [np.nan, 1], 4: [1, 2, 3], 5: "text"}.get(call)

    runs = calibrate(simulator := Counted(fault), budget=11, n_initial=9).runs
    assert len(simulator.calls) == 11 and (runs["status"] == "failed").sum() == 4
    for message, part in zip(
        runs["message"][1:5], ("mesh folded", "nan", "shape (3,)", "text"), strict=True
    ):
        assert part in message


def test_retries_count_against_the_budget():
    runs = calibrate(
        simulator := Counted(lambda call, x: np.nan if call == 2 else None), retries=1
    ).runs
    assert len(simulator.calls) == 9 and simulator.calls[1] == simulator.calls[2]
    assert (
        runs["attempts"].tolist() == [1, 2, 1, 1, 1, 1, 1, 1] and (runs["status"] == "done").all()
    )


def test_a_broken_simulator_stops_early_and_its_points_are_tried_again_once_mended(tmp_path):
    with pytest.raises(pmi.CampaignError, match=r"NameError: name 'typo'.*\n.*x = \['a', 'b'\]"):
        calibrate(broken := Counted(lambda call, x: eval("typo")), budget=14, directory=tmp_path)
    runs = calibrate(curved, budget=14, directory=tmp_path).runs
    assert len(broken.calls) == 4 and len(runs) == 10 and (runs["status"] == "done").all()


def test_failures_steer_and_are_reported_only_where_they_matter():
    away = calibrate(
        Counted(lambda call, x: np.nan if x[0] > 0.8 else None), budget=16, n_initial=10
    )
    assert (away.runs["status"][10:] == "done").all() and "runs failed" not in repr(away)
    with pytest.warns(UserWarning, match="inputs lie where runs failed"):
        calibrate(
            Counted(lambda call, x: np.nan if 0.45 < x[0] < 0.65 else None), budget=16, n_initial=10
        )


def test_an_interrupted_campaign_picks_the_same_points(tmp_path):
    def fault(call, x):
        if call in (3, 9):
            raise KeyboardInterrupt

    simulator = Counted(fault)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            calibrate(simulator, directory=tmp_path)
    resumed = calibrate(simulator, directory=tmp_path, random_seed=None).runs
    np.testing.assert_array_equal(resumed[COLUMNS], calibrate(curved).runs[COLUMNS])
    assert len(simulator.calls) == 11


def test_new_observations_reuse_the_runs(tmp_path, capsys):
    first = calibrate(curved, directory=tmp_path).runs
    other = curved_problem(n=5, seed=3, prior=pmi.NIWPrior.from_expert([0.4, 0.6], [0.1, 0.1]))
    second = calibrate(
        simulator := Counted(), other, directory=tmp_path, budget=10, progressbar=True
    ).runs
    assert "Reusing 9 stored runs" in capsys.readouterr().err
    assert len(simulator.calls) == 1 and second[:9].equals(first)


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_draws_serve_further_rounds_only_once_the_emulator_is_good(tmp_path, monkeypatch):
    sampled, sample = [], Fitter.sample
    monkeypatch.setattr(Fitter, "sample", lambda *a: sampled.append(len(a[1])) or sample(*a))
    options = {"n_initial": 6, "random_seed": 0, **QUICK}
    whole = pmi.calibrate(curved_problem(), curved, budget=22, **options)
    distance = whole.history["distance"]
    reused = sorted(set(range(6, 22)) - set(sampled))
    assert len(reused) > 3 and distance.index.tolist() == list(range(6, 23))
    for runs in reused:
        assert distance[runs - 1] < SETTLED
        assert runs <= 1.5 * max(size for size in sampled if size < runs)

    # A campaign that resumes among such rounds finds the same draws again.
    for budget in (reused[1], 22):
        resumed = pmi.calibrate(
            curved_problem(), curved, budget=budget, directory=tmp_path, **options
        )
    np.testing.assert_array_equal(resumed.emulator.X_train_, whole.emulator.X_train_)
