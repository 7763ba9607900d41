import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.likelihood.study import Study
from pymc_inverse.model.conjugacy import INTERPRETED
from pymc_inverse.model.live import Live
from tests.plots.drawn import assert_drawn
from tests.support import SHORT_CHAINS, bent_emulator, bent_problem, curved, curved_problem, emulate

QUIET = {"random_seed": 0, "progressbar": False}
RNG = np.random.default_rng(0)
HIDDEN = np.where(np.arange(30) < 10, 0.25, 0.7) + RNG.normal(0, 0.04, 30)
PROBLEM = pmi.InverseProblem(
    RNG.normal(np.exp(2 * HIDDEN), 0.03), bounds={"k": (0, 1)}, noise_sd=0.03
)


def simulator(x, d):
    return np.exp(2 * x[..., 0])


def two_clusters(problem, emulator):
    with pm.Model() as model:
        centres = pm.Normal(
            "centres", [0.3, 0.6], 0.2, transform=pm.distributions.transforms.ordered
        )
        share, width = pm.Beta("share", 2, 2), pm.LogNormal("width", np.log(0.05), 0.5)
        k = pm.NormalMixture("k", pm.math.stack([share, 1 - share]), centres, width, shape=30)
        pmi.Measurements(
            "y", k[:, None], problem=problem, emulator=emulator, emulator_error="marginal"
        )
    return model


@pytest.mark.any_stack
@pytest.mark.long
def test_two_clusters_are_recovered_and_the_model_is_built_twice():
    calls = []
    build = lambda *given: calls.append(1) or two_clusters(*given)  # noqa: E731
    options = {"draws": 500, "tune": 400, "chains": 2, "cores": 1}
    result = pmi.calibrate(
        PROBLEM, simulator, budget=8, model=build, sample_kwargs=options, **QUIET
    )
    table = result.summary().table.loc[["centres[0]", "centres[1]", "share", "width"]]
    np.testing.assert_array_less(abs(table["mean"] - [0.25, 0.7, 1 / 3, 0.04]), 3 * table["sd"])
    assert len(calls) == 2 and result.convergence.converged and "not normal" not in repr(result)
    assert result.history["bound"].iloc[-1] < result.history["bound"].iloc[0] / 3
    new = result.draw_inputs(2000, random_seed=0)["k"]
    assert new.between(0.4, 0.55).mean() < 0.02
    # New cases reach beyond the fitted ones, as the model's own mixture does.
    draws, edge = result.idata.posterior, HIDDEN.max() + 0.03
    upper = stats.norm.sf(edge, draws["centres"].values[..., 1], draws["width"].values)
    expected = ((1 - draws["share"].values) * upper).mean()
    answer = pmi.propagate(result, lambda x, d: x[0], above=edge, budget=6, **QUIET)
    with pytest.warns(UserWarning, match="too rare for the draws"):
        found = answer.exceedance(edge)["probability"].item()
    assert found == pytest.approx(expected, rel=0.3)
    for plot in ("fit", "design", "criterion", "posterior", "population", "progress"):
        assert_drawn(plot, result)


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_our_steps_serve_where_they_apply():
    options = {
        "sample_kwargs": {"max_draws": 20, "tune": 20, "chains": 2, "cores": 1},
        "progressbar": False,
    }
    result = pmi.calibrate(
        curved_problem(), curved, budget=9, n_initial=7, model=pmi.build_model, **options
    )
    assert "site_acceptance" in result.idata.sample_stats and len(result.history) == 3


@pytest.mark.parametrize("curves", [False, True])
def test_a_compiled_model_follows_its_emulator(curves):
    problem = bent_problem() if curves else curved_problem()
    fits = [bent_emulator(problem, n) if curves else emulate(problem, curved, n) for n in (4, 14)]
    first, second = (Study(problem, one).emulators for one in fits)
    live = Live(first)
    model = pmi.build_model(problem, live.emulators[0])
    logp, point = model.compile_logp(mode=INTERPRETED), model.initial_point()
    live.update(second)
    fresh = pmi.build_model(problem, second[0], emulator_error="marginal")
    assert logp(point) == pytest.approx(fresh.compile_logp(mode=INTERPRETED)(point))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": pm.Model()}, "pass a function"),
        ({"model": lambda problem, emulator: None}, "return the pm.Model"),
        ({"model": lambda problem, emulator: pm.Model()}, "0 observed pmi.Measurements"),
        (
            {"model": two_clusters, "emulator_error": "marginal"},
            "emulator_error cannot be combined",
        ),
        (
            {"model": two_clusters, "sample_kwargs": {"sweeps": 2}},
            "sweeps, which cannot be combined",
        ),
    ],
)
def test_mistakes_cost_no_run(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pmi.calibrate(PROBLEM, lambda x, d: pytest.fail("ran"), budget=8, **options)
