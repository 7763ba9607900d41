"""Campaigns whose program reads its numbers in a format."""

import sys

import numpy as np
import pytest

import pymc_inverse as pmi
from pymc_inverse.campaign.running.rounding import Rounding
from pymc_inverse.campaign.storing.record import Record
from tests.support import QUICK, SHORT_CHAINS, curved, curved_problem

pytestmark = [
    pytest.mark.filterwarnings(SHORT_CHAINS),
    pytest.mark.skipif(sys.platform == "win32", reason="needs echo"),
]
PROBLEM = curved_problem(bounds={"a": (0.04, 0.96), "b": (0.04, 0.96)})
OPTIONS = {"criterion": None, "random_seed": 0, **QUICK}


def program(directory, *arguments):
    seen = []

    def read(folder):
        seen.append(point := np.loadtxt(folder / "stdout.log"))
        return curved(point[:2], point[2:])

    names = {"inputs": ["a", "b"], "conditions": ["d"]}
    command = ["echo", *arguments]
    return pmi.CommandSimulator(command, **names, read_outputs=read, directory=directory), seen


def test_the_values_seen_are_stored_distinct_and_within_the_bounds(tmp_path):
    simulator, seen = program(tmp_path, "{{a:.1f}}", "{{b:.1f}}", "{{d:d}}")
    result = pmi.calibrate(PROBLEM, simulator, budget=40, n_verification=2, **OPTIONS)
    points = result.runs[["a", "b", "d"]].to_numpy()
    np.testing.assert_array_equal(points, seen)
    assert len(np.unique(points, axis=0)) == 40
    assert (points[:, :2].min(), points[:, :2].max()) == (0.1, 0.9)
    before = pmi.Kriging(**result.emulator.get_params()).fit(
        points[:39], result.runs[["y1", "y2"]].to_numpy()[:39]
    )
    np.testing.assert_allclose(result.verification["predicted"][2:], before.predict(points[39:])[0])


def test_a_campaign_stops_when_every_writable_point_has_been_run(tmp_path):
    simulator, seen = program(tmp_path, "{{a:d}}", "{{b:d}}", "{{d:d}}")
    with pytest.warns(UserWarning, match="no new point"):
        result = pmi.calibrate(curved_problem(), simulator, budget=10, **OPTIONS)
    assert len(result.runs) == len(np.unique(seen, axis=0)) == 8


def test_a_program_behind_the_users_function(tmp_path):
    simulator, seen = program(tmp_path, "{{a:.3f}}", "{{b}}", "{{d:.2e}}")
    runs = pmi.calibrate(PROBLEM, lambda x, d: simulator(x, d) + 0.01, budget=7, **OPTIONS).runs
    np.testing.assert_array_equal(runs[["a", "b", "d"]], seen)


@pytest.mark.parametrize(
    ("field", "message"),
    [("{{a:d}}", "'a' as {{a:d}} .* too coarse"), ("{{a:5.4f}}", "overflows the 5 columns")],
)
def test_formats_that_cannot_serve_the_bounds_cost_no_run(tmp_path, field, message):
    simulator, seen = program(tmp_path, field, "{{b}}", "{{d}}")
    with pytest.raises(ValueError, match=message):
        pmi.calibrate(PROBLEM, simulator, budget=7, **OPTIONS)
    assert not seen


def test_a_fixed_input_and_a_whole_number_keep_their_values_when_points_move(tmp_path):
    problem = pmi.InverseProblem(
        np.ones((3, 2)),
        conditions={"d": [1, 2, 3]},
        noise_sd=0.1,
        bounds={"a": (0, 1), "b": (0.6, 0.6)},
        prior=pmi.NIWPrior.from_expert(0.5, 0.1),
    )
    simulator, _ = program(tmp_path, "{{a:d}}", "{{b:.3e}}", "{{d:.2f}}")
    rounding, placed = Rounding(problem, simulator), []
    for k in range(6):
        placed.append(
            rounding.place(Record(k, [0.1, 0.6, 2.0], [0.1, 0.6, 2.0], "initial"), placed)
        )
    points = [record.point for record in placed]
    assert sorted(points) == [[a, 0.6, d] for a in (0, 1) for d in (1, 2, 3)]
    campaign = pmi.Campaign(problem, random_seed=0)
    campaign.tell(campaign.ask(3).astype("float32"), np.ones((3, 2)))
    assert campaign.runs["status"].tolist() == ["done"] * 3
    with pytest.raises(ValueError, match=r"'b' as .* too coarse"):
        Rounding(problem, program(tmp_path, "{{a}}", "{{b:d}}", "{{d}}")[0])
