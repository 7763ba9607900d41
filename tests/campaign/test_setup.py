"""Runs that are not a calibration's use the same store, runner and matching."""

import sys

import numpy as np
import pytest

import pymc_inverse as pmi
from pymc_inverse.campaign.running.enrolling import enrol
from pymc_inverse.campaign.running.loop import spend
from pymc_inverse.campaign.running.runner import Runner
from pymc_inverse.campaign.storing.manifest import open_manifest
from pymc_inverse.campaign.storing.record import Record, runs_table
from pymc_inverse.campaign.storing.store import Store
from pymc_inverse.campaign.telling.tell import tell
from pymc_inverse.problem.setup import Setup
from pymc_inverse.problem.space import Space
from pymc_inverse.sampling.progress import progress_bar

SPACE = Space(np.array([0.0]), np.array([1.0]), ("linear",))
SETUP = Setup(("a",), (), ("y",), SPACE)


def run_at(setup, simulator, store, values):
    runner = Runner(setup, simulator, store, None, None)

    def choose(size):
        k = len(store.records)
        chosen = [Record(k, [values[k]], [values[k]], "adaptive")]
        return enrol(store, setup, chosen, runner.roundings, managed=True)

    with store.writing(), progress_bar(False) as progress, runner:
        spend(runner, choose, lambda records: records, len(values), 0, progress)
    return runs_table(store.records, setup)


@pytest.mark.skipif(sys.platform == "win32", reason="needs echo")
@pytest.mark.parametrize(("bounded", "expected"), [(False, 7.2), (True, 1.0)])
def test_rounding_keeps_to_the_box_only_if_it_binds(tmp_path, bounded, expected):
    simulator = pmi.CommandSimulator(
        ["echo", "{{a:.1f}}"],
        inputs=["a"],
        read_outputs=lambda folder: {"y": float((folder / "stdout.log").read_text()), "z": 1},
        directory=tmp_path,
    )
    setup = Setup(("a",), (), ("y",), SPACE, bounded=bounded)
    runs = run_at(setup, simulator, Store(None), [0.33, 7.23, 7.23])
    assert runs["y"].tolist()[:2] == [0.3, expected]
    assert runs["a"].nunique() == 3 and (runs["z"] == 1).all()


def test_a_rounded_point_answers_an_asked_one_outside_the_box():
    store = Store(None)
    enrol(store, SETUP, [Record(0, [7.23456], [7.23456], "adaptive")])
    for _ in range(2):
        tell(store, SETUP, {"a": [7.2346], "y": [0.0]})
    assert [(r.status, r.origin) for r in store.records] == [("done", "adaptive")]
    with pytest.raises(ValueError, match="nothing was stored"):
        tell(store, SETUP, {"a": [7.2346], "y": [1.0]})


def test_neither_kind_opens_the_other_kinds_directory(tmp_path):
    problem = pmi.InverseProblem({"y": [0.2, 0.4]}, noise_sd=0.1, bounds={"a": (0, 1)})
    pmi.Campaign(problem, tmp_path / "calibration")
    for _ in range(2):
        open_manifest(Store(tmp_path / "propagation"), SETUP, 0)
    with pytest.raises(pmi.CampaignError, match="runs of a propagation"):
        pmi.Campaign(problem, tmp_path / "propagation")
    with pytest.raises(pmi.CampaignError, match="runs of a calibration"):
        open_manifest(Store(tmp_path / "calibration"), SETUP, 0)


def test_a_name_cannot_stand_twice():
    with pytest.raises(ValueError, match="'a' is taken"):
        Setup(("a",), (), ("a",), SPACE)
