"""Every plot of a problem with experiments, with curves and without."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_inverse as pmi
from tests.data.make_fixtures import decay_problem, decay_simulators
from tests.plots.drawn import assert_drawn
from tests.support import QUICK, SHORT_CHAINS, curved, curved_problem, roughly_curved

pytestmark = pytest.mark.filterwarnings(SHORT_CHAINS)


@pytest.fixture(scope="module", params=["points", "curves"])
def result(request):
    if request.param == "curves":
        problem, simulators = decay_problem(), decay_simulators()
    else:  # 0 is a label too, and not the first one here
        problem = curved_problem(16, experiments=[-5, 0] * 8, missing=True)
        simulators = {-5: roughly_curved, 0: curved}
    options = {"criterion": None, "emulator": pmi.Kriging(), "emulator_error": "marginal"}
    return pmi.calibrate(problem, simulators, budget=20, random_seed=0, **options, **QUICK)


@pytest.mark.parametrize("name", ["criterion", "design", "fit", "leave_one_out", "population"])
def test_a_plot_shows_the_experiment_asked_for_and_names_a_wrong_one(result, name):
    assert_drawn(name, result, experiment=result.problem.experiment_labels.tolist()[1])
    with pytest.raises(ValueError, match="experiment='other' is not valid; pass one of"):
        getattr(pmi.plots, name)(result, experiment="other")
    plt.close("all")


@pytest.mark.parametrize("name", sorted(set(pmi.plots.__all__) - {"criterion", "effects", "tail"}))
def test_by_default_a_plot_shows_all_experiments(result, name):
    assert_drawn(name, result)


def test_an_experiment_can_be_shown_by_row(result):
    assert_drawn("fit", result, against="row", experiment=result.problem.experiment_labels[0])


def test_a_legend_covers_no_density(result):
    fits = {"the simulator alone": result, "with a discrepancy": result}
    for axes in (pmi.plots.posterior(fits), pmi.plots.population(result)):
        first = np.ravel(axes)[0]
        first.figure.canvas.draw()
        box = first.get_legend().get_window_extent()
        assert not any(box.padded(-1).overlaps(ax.bbox) for ax in np.ravel(axes))
        assert box.y1 <= first.figure.bbox.y1
    plt.close("all")
