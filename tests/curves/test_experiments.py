import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest

import pymc_inverse as pmi
from pymc_inverse.sampling.run import Run
from tests.plots.drawn import assert_drawn
from tests.support import DATA, QUICK, SHORT_CHAINS, assert_same_posterior

pytestmark = pytest.mark.any_stack
short_chains = pytest.mark.filterwarnings(SHORT_CHAINS)
OPTIONS = {"random_seed": 0, "progressbar": False}
BOX = {
    "bounds": {"a": (0, 1), "b": (0, 1)},
    "prior": pmi.NIWPrior.from_expert([0.5] * 2, [0.1] * 2),
}


def rig(rate, x, d):
    return x[..., 0] + np.sin(rate * x[..., 1])


def setting(rates, n_cases=6, **options):
    """Each case is tested on every rig."""
    rng, case = np.random.default_rng(0), np.tile(np.arange(n_cases), len(rates))
    x, label = rng.normal(0.5, 0.1, (n_cases, 2)), np.repeat(list(rates), n_cases)
    rate = np.repeat(list(rates.values()), n_cases)
    y = rng.normal(rig(rate, x[case], None), 0.03)
    problem = pmi.InverseProblem(y, groups=case, experiments=label, noise_sd=0.03, **BOX | options)
    return problem, {name: partial(rig, rate) for name, rate in rates.items()}, rate


def test_the_posterior_and_where_the_runs_go():
    problem, simulators, rate = setting({"easy": 0.1, "hard": 7.0})
    result = pmi.calibrate(problem, simulators, budget=36, **OPTIONS)
    counts = result.runs["experiment"].value_counts()
    assert counts["hard"] > counts["easy"] and set(result.emulator) == {"easy", "hard"}
    plain = pmi.InverseProblem(
        problem.observed, groups=problem.case_index, conditions=rate, noise_sd=0.03, **BOX
    )
    expected = pmi.sample(plain, lambda x, d: rig(d[..., 0], x, d), **OPTIONS)
    assert_same_posterior(result.idata, expected)
    assert_same_posterior(pmi.sample(problem, simulators, **OPTIONS), expected)

    assert result.predict(case=0).conditions["experiment"].tolist() == ["easy", "hard"]
    assert abs(result.predict(experiment="easy").draws.mean() - 0.55) < 0.1
    with pytest.raises(ValueError, match="experiment=None is not valid; pass one of 'easy'"):
        result.predict()
    proposed = pmi.propose(result.idata, problem, result.emulator, n_points=3, random_seed=0)
    assert list(proposed) == ["a", "b", "experiment"]
    for plot in ("design", "criterion", "leave_one_out"):
        assert_drawn(plot, result, experiment="hard")
    assert_drawn("fit", result)


@short_chains
def test_many_experiments_share_a_round_and_resume_alike(tmp_path, monkeypatch):
    problem, simulators, _ = setting({k: 1 + k / 4 for k in range(12)}, n_cases=2)
    rounds, tune = [], Run.tune
    monkeypatch.setattr(Run, "tune", lambda *a: rounds.append(1) or tune(*a))
    options = {"n_initial": 4, "random_seed": 1} | QUICK
    whole = pmi.calibrate(problem, simulators, budget=60, **options)
    assert len(rounds) == 2 + 3 + 1  # for the later waves, the adaptive runs and the result
    pmi.calibrate(problem, simulators, budget=54, directory=tmp_path, **options)
    resumed = pmi.calibrate(problem, simulators, budget=60, directory=tmp_path, **options)
    pd.testing.assert_frame_equal(*(r.runs.drop(columns="seconds") for r in (whole, resumed)))


@short_chains
def test_ask_tell_import_and_a_changing_set_of_experiments(tmp_path):
    problem, simulators, _ = setting({1: 1.0, 2: 2.0})
    campaign = pmi.Campaign(problem, tmp_path, n_initial=4, random_seed=0)
    for _ in range(2):
        asked = campaign.ask(8)
        asked["y"] = [
            simulators[r.experiment](np.array([r.a, r.b]), None) for r in asked.itertuples()
        ]
        asked.to_csv(tmp_path / "runs.csv", index=False)
        campaign.tell(pd.read_csv(tmp_path / "runs.csv")[::-1])
    for label in (1, 2):  # one point, two results
        campaign.tell([0.5, 0.5], simulators[label](np.full(2, 0.5), None), experiment=label)
    assert campaign.runs["origin"].value_counts().to_dict() == {
        "initial": 8,
        "adaptive": 8,
        "imported": 2,
    }
    with pytest.raises(ValueError, match="does not say which experiment"):
        campaign.tell([0.1, 0.1], 1.0)

    problem, simulators, _ = setting({2: 2.0, 3: 3.0})
    result = pmi.calibrate(problem, simulators, budget=26, directory=tmp_path, n_initial=4, **QUICK)
    pd.testing.assert_frame_equal(result.runs[:18], campaign.runs[:18])
    assert set(result.runs["experiment"][18:]) <= {2, 3} and len(result.emulator[3].X_train_) >= 4


@short_chains
@pytest.mark.filterwarnings("ignore:About .* where runs failed")
def test_executors_and_failures():
    problem, simulators, _ = setting({"a": 1.0, "b": 2.0})
    flaky = simulators | {"b": lambda x, d: np.nan if x[0] > 0.65 else rig(2, x, d)}
    with ThreadPoolExecutor(3) as pool:
        runs = pmi.calibrate(problem, flaky, budget=20, executor=pool, random_seed=0, **QUICK).runs
    assert len(runs) == 20 and set(runs.query("status == 'failed'")["experiment"]) == {"b"}
    campaign = pmi.Campaign(problem)
    with pytest.raises(pmi.CampaignError, match=r"(?s)Experiment 'b': No run has worked.*Zero"):
        campaign.run(simulators | {"b": lambda x, d: 1 / 0}, budget=100, **QUICK)
    assert len(campaign.runs) == 8
    with pytest.raises(ValueError, match=r"simulator has the keys 'a'; add 'b'"):
        pmi.calibrate(problem, {"a": simulators["a"]}, budget=20)
    with pytest.raises(TypeError, match="pass a dict with the keys"):
        pmi.calibrate(problem, simulators["a"], budget=20)


@short_chains
def test_each_has_its_own_grid():
    along, label = np.r_[0:4, 0:6] / 5, list("sssslllllL".lower())
    grid = {"l": np.linspace(0, 1, 11)}
    problem = pmi.InverseProblem(
        0.5 + along / 2,
        groups=label,
        experiments=label,
        along=along,
        grid=grid,
        noise_sd=0.05,
        **BOX,
    )
    simulators = {k: lambda x, d, at=at: x[0] + x[1] * at for k, at in problem.grid.items()}
    result = pmi.calibrate(problem, simulators, budget=14, random_seed=0, **QUICK)
    assert result.runs.groupby("experiment")["y"].first().map(len).to_dict() == {"l": 11, "s": 4}
    assert len(pmi.plots.fit(result, experiment="s")[1, 0].lines) == 1


def stored_problem():
    label = ["cold"] * 2 + ["warm"] * 3
    return pmi.InverseProblem(
        np.ones((5, 2)), groups=label, experiments=label, along=[0, 1, 0, 1, 2], noise_sd=0.1, **BOX
    )


def test_stored_curves_and_experiments_open_whole(tmp_path):
    """Written in format 2. Every later release must open it as it is."""
    folder = shutil.copytree(DATA / "campaign_format_2_curves", tmp_path / "campaign")
    campaign = pmi.Campaign(stored_problem(), folder)
    runs = campaign.runs
    assert runs["experiment"].tolist() == ["warm", "cold", "cold"]
    assert runs["status"].tolist() == ["done", "failed", "pending"]
    assert runs.loc[0, ["a", "b"]].tolist() == [0.25, 0.5]
    assert [runs.loc[0, name].tolist() for name in ("y1", "y2")] == [[1, 3, 5], [2, 4, 6]]
    assert len(campaign.ask(2)) == 2 and len(campaign.runs) == 5
