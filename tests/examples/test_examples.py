import numpy as np
import pytest

import pymc_inverse as pmi
from examples import garonne, green_river, toy
from examples.swmm import calibrate as swmm
from pymc_inverse.diagnostics.checks.model import verdicts
from tests.support import reference


@pytest.mark.long
def test_green_river_is_within_three_tenths_of_a_reference_sd(tmp_path, capsys):
    result, mended = green_river.main(tmp_path)
    ending = capsys.readouterr().out.split("The 1,000-year flood")[1]
    assert ending.count("Assumed:") == 2 and "0.999 quantile of stage" in ending
    assert len(mended.runs) == 25 and result.convergence.converged and mended.convergence.converged
    assert all(verdict.fine for verdict in verdicts(mended).values())
    assert any(not fine and "'q'" in text for fine, text in result.summary().findings)
    assert (tmp_path / "green_river.png").stat().st_size > 10_000
    for name, expected in reference("green_river")["posterior"].items():
        mean = result.idata.posterior[name].mean(("chain", "draw"))
        np.testing.assert_array_less(np.abs(mean - expected["mean"]) / expected["sd"], 0.3)


@pytest.mark.filterwarnings("ignore:The fitted population")
@pytest.mark.any_stack
@pytest.mark.long
def test_toy_runs_with_each_criterion(tmp_path):
    results = toy.main(tmp_path)
    exact = results.pop("true simulator").summary().table
    assert len(results) == len(toy.CRITERIA)
    for result in results.values():
        assert len(result.runs) == 10 and result.convergence.converged
        assert (abs(result.summary().table["mean"] - exact["mean"]) < 3 * exact["sd"]).all()


@pytest.mark.any_stack
@pytest.mark.long
def test_garonne_comparison_at_small_size(tmp_path):
    table = garonne.compare(10, tmp_path, {"LHD 60": (None, 60), "default": ("expected_shift", 13)})
    assert table.loc["LHD 60", "Q2"] > 0.9 and table.loc["default", "distance"] < 1


@pytest.mark.any_stack
def test_swmm_recovers_the_simulated_roughness(tmp_path):
    result = swmm.main(tmp_path, n_floods=8, budget=14)
    assert (result.runs["status"] == "done").all() and result.convergence.converged
    table = result.summary().table[:2]
    np.testing.assert_array_less(abs(table["mean"] - swmm.TRUE_MEAN), 3 * table["sd"])


@pytest.mark.any_stack
def test_heavy_tails_absorb_a_gauging_that_is_a_foot_off():
    clean = green_river.load_gaugings()
    wrong = clean.assign(stage=clean["stage"] + (clean.index == 5))
    tables = []
    for gaugings in (clean, wrong):
        problem = green_river.load_problem(gaugings, noise_df=4)
        idata = pmi.sample(problem, green_river.simulator, random_seed=0, progressbar=False)
        tables.append(pmi.Result(problem, green_river.simulator, idata).summary().table)
    np.testing.assert_array_less(abs(tables[1]["mean"] - tables[0]["mean"]) / tables[0]["sd"], 0.5)
