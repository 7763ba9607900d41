"""Each option through an emulator, against NUTS on a model written with stock PyMC alone."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.model.conjugacy import INTERPRETED
from tests.plots.drawn import assert_drawn
from tests.support import assert_same_posterior, emulate

OPTIONS = {"random_seed": 0, "progressbar": False}
RNG, CASE = np.random.default_rng(0), np.arange(10).repeat(4)
TIME, SEX, AGE = RNG.random(40), np.tile(["f", "m"], 5)[CASE], RNG.random(10)[CASE]
LEVEL = 2 + 0.3 * (SEX == "m") + 0.4 * AGE + RNG.normal(0, 0.2, 10)[CASE]
Y = LEVEL * np.exp(-0.8 * TIME) * (1 + 0.05 * RNG.standard_t(4, 40))
BOUNDS = {"level": (0, 5), "rate": (0.2, 1.5)}


def decay(x, d):
    return x[..., 0] * np.exp(-x[..., 1] * d[..., 0])


def problem_with(**options):
    defaults = {"groups": CASE, "conditions": pd.Series(TIME, name="time"), "bounds": BOUNDS}
    return pmi.InverseProblem(Y, **defaults | options)


TOGETHER = problem_with(
    shared={"rate": (0.7, 0.3)},
    covariates={"level": pd.DataFrame({"sex": SEX, "age": AGE})},
    noise_sd=0.02,
    relative_noise=pmi.NoisePrior(0.05),
    noise_df=4,
    censored_below=1.2,
    discrepancy=pmi.Discrepancy(0.05, 1.0),
)


def stock_model():
    design = np.column_stack([SEX == "m", AGE])[::4]
    columns = TOGETHER.discrepancy.columns(TOGETHER.settings[:, :-1])[:, 0]
    with pm.Model() as model:
        m, sd = pm.Uniform("m", 0, 5), pm.HalfStudentT("sd", 2, 5 / 4)
        effect = pm.Normal("effect", 0, 5 / np.ptp(design, axis=0))
        level = pm.Normal("X", m + (design - design.mean(axis=0)) @ effect, sd)
        rate = pm.TruncatedNormal("shared", 0.7, 0.3, lower=0.2, upper=1.5)
        mean = level[CASE] * pt.exp(-rate * TIME)
        scale = pt.sqrt(0.02**2 + (pm.LogNormal("relative_noise", np.log(0.05), 0.5) * mean) ** 2)
        added = columns @ pm.Normal("discrepancy_weights", shape=columns.shape[1])
        z, cut = (Y.clip(1.2) - mean - added) / scale, Y <= 1.2
        pm.Potential("seen", (pm.logp(pm.StudentT.dist(4), z) - pt.log(scale))[~cut].sum())
        # Student's distribution function with four degrees of freedom.
        u = z[cut] / pt.sqrt(4 + z[cut] ** 2)
        pm.Potential("censored", pt.log(0.5 + 0.75 * u - 0.25 * u**3).sum())
    return model


@pytest.fixture(scope="module")
def together():
    return pmi.calibrate(TOGETHER, decay, budget=30, **OPTIONS)


@pytest.mark.any_stack
@pytest.mark.long
def test_all_together(together):
    assert 3 < (Y <= 1.2).sum() < 15 and together.convergence.converged
    with stock_model():
        nuts = pm.sample(700, tune=500, chains=2, cores=1, nuts_sampler="pymc", **OPTIONS)
    assert_same_posterior(together.idata, nuts, ("m", "sd", "shared", "effect", "relative_noise"))


def test_build_model_has_the_stock_logp():
    ours, stock = pmi.build_model(TOGETHER, decay), stock_model()
    values = {
        "effect": [0.2, 0.5],
        "discrepancy_weights": RNG.normal(size=TOGETHER.discrepancy.size),
    }
    logps = []
    for level, sd in ((2.2, 0.3), (2.5, 0.2)):
        values |= {
            "m": level,
            "X": LEVEL[::4] + level - 2.3,
            "shared": level / 3,
            "relative_noise": sd / 4,
        }
        theirs = {k: np.array(v, float) for k, v in (values | {"sd": sd}).items()}
        own = {
            k: np.reshape(
                v,
                ours[k].type.shape if None not in ours[k].type.shape else ours.eval_rv_shapes()[k],
            )
            for k, v in values.items()
        }
        own |= {"C": np.full((1, 1), sd**2), "pmi_rates": np.array([0.7])}
        first, second = (
            pm.model.transform.conditioning.remove_value_transforms(model).compile_logp(
                mode=INTERPRETED
            )(point)
            for model, point in ((ours, own), (stock, theirs))
        )
        # The two state the prior of sd in different variables.
        first -= pm.logp(pm.InverseGamma.dist(1, 2 * 0.7), sd**2).eval(mode=INTERPRETED)
        logps.append(
            first - second + pm.logp(pm.HalfStudentT.dist(2, 5 / 4), sd).eval(mode=INTERPRETED)
        )
    assert logps[0] == pytest.approx(logps[1], abs=1e-6)


@pytest.mark.any_stack
@pytest.mark.long
def test_what_a_result_offers(together):
    table = together.summary().table
    assert {"shared[rate]", "effect[level: sex = m]", "relative_noise[y]"} <= set(table.index)
    assert "could not be checked" not in repr(together)
    assert set(together.accuracy.by_parameter) >= {"shared[rate]", "effect[level: age]"}
    predict = lambda **k: together.predict({"time": [0.1]}, random_seed=0, **k).draws  # noqa: E731
    gap = (predict(covariates={"sex": "m"}) - predict(covariates={"sex": "f"})).mean()
    assert gap == pytest.approx(
        table.loc["effect[level: sex = m]", "mean"] * np.exp(-0.08), abs=0.03
    )
    added = predict() - predict(discrepancy=False)
    weights = together.idata.posterior["discrepancy_weights"].to_numpy()[:, :, 0]
    expected = weights @ TOGETHER.discrepancy.columns(np.array([[0.1, 0]]))[0, 0]
    assert added.std("case").max() < 1e-9
    assert added.std().item() == pytest.approx(expected.std(), rel=0.2)
    assert added.mean().item() == pytest.approx(expected.mean(), abs=0.3 * expected.std())
    assert together.draw_inputs(50, covariates={"age": 0.5})["rate"].std() > 0
    assert together.idata.posterior_predictive["y"].min() == 1.2
    with pytest.raises(ValueError, match=r"'sex' has 'x'; pass one of \['f', 'm'\]"):
        predict(covariates={"sex": "x"})
    for plot in ("fit", "design", "criterion", "leave_one_out", "posterior", "population"):
        assert_drawn(plot, together)
    for criterion in ("ecd", "wimse"):
        point = pmi.propose(
            together.idata, TOGETHER, together.emulator, criterion=criterion, random_seed=0
        )
        runs, unit = TOGETHER.to_unit(together.emulator.X_train_), TOGETHER.to_unit(point)
        assert 0 <= unit.min() <= unit.max() <= 1
        assert np.linalg.norm(runs - unit, axis=1).min() > 1e-3
    with pmi.build_model(TOGETHER, together.emulator) as model:
        assert pm.sample_prior_predictive(2).prior_predictive["y"].min() >= 1.2
        assert np.isfinite(model.compile_dlogp(mode=INTERPRETED)(model.initial_point())).all()
        with pytest.raises(ValueError, match="cannot take shared inside PyMC"):
            pmi.gibbs_steps()


@pytest.mark.any_stack
@pytest.mark.long
def test_the_pointwise_log_likelihood_against_quadrature(together):
    idata = together.idata.isel(draw=slice(8))
    found = pmi.Result(TOGETHER, decay, idata).log_likelihood(random_seed=0).log_likelihood["y"]
    level, errors = np.linspace(0, 5, 4001)[:, None], []
    for chain, s in np.ndindex(4, 8):
        at = {k: v.to_numpy() for k, v in idata.posterior.isel(chain=chain, draw=s).items()}
        mean = level * np.exp(-at["shared"] * TIME)
        added = (
            TOGETHER.discrepancy.columns(TOGETHER.settings[:, :-1])[:, 0]
            @ at["discrepancy_weights"][0]
        )
        law = stats.t(4, mean + added, np.hypot(0.02, at["relative_noise"] * mean))
        each = np.where(Y <= 1.2, law.cdf(1.2), law.pdf(Y)).reshape(-1, 10, 4).prod(axis=2)
        each *= stats.norm.pdf(level, at["m"] + TOGETHER.covariates.design @ at["effect"], at["sd"])
        errors.append(found[chain, s] - np.log(each.sum(axis=0) / 800))
    assert (
        abs(np.mean(errors)) < 4 * np.std(errors) / np.sqrt(320) + np.var(errors)
        and np.std(errors) < 0.1
    )


@pytest.mark.any_stack
@pytest.mark.parametrize("curve", [False, True])
@pytest.mark.long
def test_classical_calibration_against_quadrature(curve):
    y = 2 * np.exp(-0.8 * TIME) + np.random.default_rng(1).normal(0, 0.1, 40)
    where = {"along": TIME} if curve else {"conditions": TIME}
    problem = pmi.InverseProblem(y, bounds=BOUNDS, shared=list(BOUNDS), noise_sd=0.1, **where)
    simulator = (lambda x, d: decay(x[..., None, :], problem.grid[:, None])) if curve else decay
    result = pmi.calibrate(problem, simulator, budget=18 if curve else 35, **OPTIONS)
    grid = np.stack(
        np.meshgrid(np.linspace(1.6, 2.4, 200), np.linspace(0.4, 1.2, 200)), -1
    ).reshape(-1, 2)
    weight = np.exp(-((y - decay(grid[:, None], TIME[:, None])) ** 2).sum(axis=1) / 0.02)
    mean = np.average(grid, 0, weight)
    sd = np.average((grid - mean) ** 2, 0, weight) ** 0.5
    table, error = result.summary().table, 4 / np.sqrt(result.convergence.ess_bulk)
    assert result.convergence.converged and "m" not in result.idata.posterior
    np.testing.assert_array_less(abs(table["mean"] - mean) / sd, error + result.accuracy.bound)
    np.testing.assert_allclose(table["sd"], sd, rtol=error)
    assert "no outliers" in repr(result) and result.accuracy.bound < 0.2
    assert np.isfinite(result.log_likelihood().log_likelihood["y"]).all()
    assert_drawn("fit", result)
    assert_drawn("posterior", result)
    assert np.isfinite(result.predict(**{"along" if curve else "conditions": [0.5]}).draws).all()
    assert pmi.build_model(problem, result.emulator).free_RVs[0].name == "shared"


@pytest.mark.any_stack
@pytest.mark.parametrize("correlated", [True, False])
@pytest.mark.long
def test_the_weak_prior_lets_an_sd_go_to_zero(correlated):
    rng = np.random.default_rng(0)
    y = rng.normal(0.5, [0.002, 0.1], (30, 2)) + rng.normal(0, 0.01, (30, 2))
    problem = pmi.InverseProblem(
        y, bounds={"a": (0, 1), "b": (0, 1)}, noise_sd=0.01, prior=pmi.WeakPrior(correlated)
    )
    idata = pmi.sample(problem, emulate(problem, lambda x, d: x, 12), **OPTIONS)
    assert pmi.diagnostics.check_convergence(idata).converged
    with pm.Model():
        m, sd = pm.Uniform("m", 0, 1, shape=2), pm.HalfStudentT("sd", 2, 0.25, shape=2)
        pm.Normal("y", m, pt.sqrt(sd**2 + 0.01**2), observed=y)
        nuts = pm.sample(700, tune=500, chains=2, cores=1, nuts_sampler="pymc", **OPTIONS)
    assert idata.posterior["sd"][..., 0].quantile(0.05) < 0.002
    if correlated:  # the data say little of the correlation, and each sd has the same prior
        assert_same_posterior(idata, nuts, ("m",))
    else:
        assert_same_posterior(idata, nuts)
        assert (idata.posterior["C"][..., 0, 1] == 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shared": ["speed"]}, r"shared=\['speed'\] is not valid; list names among"),
        ({"shared": {"rate": (9, 1)}}, r"shared\['rate'\]=\(9, 1\).*from 0.2 to 1.5"),
        ({"shared": ["rate"], "covariates": {"rate": AGE}}, "use inputs that vary"),
        (
            {"shared": list(BOUNDS), "prior": pmi.NIWPrior.from_expert(1, 1)},
            "every input is shared",
        ),
        ({"covariates": {"rate": "time"}}, "'time' changes within a case"),
        ({"covariates": {"rate": np.ones(40)}}, "the same in every case"),
        ({"covariates": {"rate": np.r_[np.nan, AGE[1:]]}}, "no value in row 0"),
        ({"covariates": {"rate": ["2,5"] * 4 + ["3"] * 36}}, "decimal"),
        (
            {"covariates": {"rate": AGE}, "truncated": True},
            "covariates cannot be combined with truncated",
        ),
        ({"relative_noise": 5}, "over 100%"),
        ({"censored_below": 2, "censored_above": 1}, "not less than"),
        ({"discrepancy": True, "conditions": None}, "needs conditions or an along="),
    ],
)
def test_bad_statements(options, message):
    with pytest.raises(ValueError, match=message):
        problem_with(noise_sd=0.1, **options)


def test_the_papers_sampler_is_refused_before_any_run():
    campaign = pmi.Campaign(TOGETHER)
    with pytest.raises(ValueError, match="proposal='paper' cannot be combined with shared"):
        campaign.run(decay, budget=10, sample_kwargs={"proposal": "paper"})
    assert campaign.runs.empty
