from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

import pymc_inverse as pmi
from pymc_inverse import plots
from tests.support import QUICK, SHORT_CHAINS

pytestmark = pytest.mark.filterwarnings(SHORT_CHAINS)


def make_result(q):
    """The first input is on a log scale, and has a name that matplotlib would misread."""
    rng = np.random.default_rng(0)
    slopes = rng.uniform(0.5, 1, (q, min(q, 4)))
    problem = pmi.InverseProblem(
        np.sin(rng.normal(1, 0.15, (12, q)) / 2) @ slopes,
        noise_sd=0.02,
        bounds={"$k_$": (0.2, 3)} | {f"x{k}": (0, 2) for k in range(1, q)},
        scales={"$k_$": "log"},
        prior=pmi.NIWPrior.from_expert([0] + [1] * (q - 1), [0.2] * q),
    )
    return pmi.calibrate(
        problem, lambda x, d: np.sin(x / 2) @ slopes, budget=2 * q + 5, random_seed=0, **QUICK
    )


@pytest.fixture(scope="module", params=[1, 6])
def result(request):
    yield make_result(request.param)
    plt.close("all")


@pytest.mark.parametrize("name", sorted(set(plots.__all__) - {"effects", "tail"}))
def test_every_plot_renders_and_reuses_given_axes(result, name):
    axes = getattr(plots, name)(result)
    np.ravel(axes)[0].figure.canvas.draw()
    mine = plt.subplots(1, np.size(axes))[1]
    again = getattr(plots, name)(result, **{"axes" if isinstance(axes, np.ndarray) else "ax": mine})
    assert list(np.ravel(again)) == list(np.ravel(mine)) and all(
        ax.has_data() for ax in np.ravel(mine)
    )
    plt.close("all")


def test_the_pictures_show_the_right_numbers(result):
    labels = plots.design(result).texts
    assert [label.get_text() for label in labels] == [str(k + 1) for k in range(len(result.runs))]
    assert [label.xy[0] for label in labels] == result.runs["$k_$"].tolist()
    x, density = plots.population(result)[0].lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.03)
    assert len(plots.posterior({"one": result, "two": result})[0, 0].lines) == 2
    with pytest.raises(ValueError, match="names='nope'"):
        plots.design(result, ["nope"])


def test_run_numbers_keep_apart_where_runs_pile_up(result):
    piled = pmi.Result(result.problem, result.emulator, result.idata)
    piled.runs = result.runs.iloc[np.arange(25) % 5].reset_index(drop=True)
    rng, names = np.random.default_rng(0), list(result.problem.input_names)
    piled.runs[names] = rng.normal(1, 0.02, (25, len(names)))
    ax = plots.design(piled)
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(label) for label in ax.texts]
    assert len(boxes) == 25 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))
