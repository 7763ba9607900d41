"""A program written against release 0.1.0, with every name that it documented.

It passes on that release too. Never change it to suit a later one.
"""

import ast
import inspect
import pkgutil
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_inverse as pmi
from pymc_inverse import criteria, diagnostics, plots
from pymc_inverse.prediction import Prediction
from pymc_inverse.report import Summary
from pymc_inverse.simulators import CommandError
from tests.support import default_now

pytestmark = pytest.mark.filterwarnings("ignore")

SIGNATURES = """
InverseProblem(observed, *, bounds, prior, noise_sd, conditions=None, condition_bounds=None,
    groups=None, scales=None, truncated=False)
InverseProblem.to_unit(self, points)
InverseProblem.from_unit(self, unit)
NIWPrior(mu, a, scale, nu)
NIWPrior.from_expert(mean, sd, a=1.0, *, corr=None)
NIWPrior.predictive(self)
NIWPrior.marginal(self, name)
NIWPrior.draw(self, size, random_seed=None)
NoisePrior(median, log_sd=0.5)
delta_method(transform, mean, sd)
calibrate(problem, simulator, *, budget, n_initial=None, criterion='posterior_imse', emulator=None,
    emulator_error='joint', directory=None, random_seed=None)
Campaign(problem, directory=None, *, criterion='posterior_imse', n_initial=None, emulator=None,
    emulator_error='joint', random_seed=None)
Campaign.ask(self, n_points=1)
Campaign.tell(self, points, outputs=None)
Campaign.run(self, simulator, *, budget, tolerance=None, n_verification=0, executor=None,
    n_workers=None, retries=0, sample_kwargs=None, progressbar=True)
Campaign.result(self, *, sample_kwargs=None, progressbar=True)
CommandSimulator(command, *, inputs, conditions=(), templates=None, files=(), read_outputs,
    directory, timeout=None, env=None)
simulators.CommandError(message, folder=None, returncode=None, timed_out=False)
Result(problem, emulator, idata, *, emulator_error='joint')
Result.summary(self)
Result.draw_inputs(self, size=1000, *, random_seed=None)
Result.predict(self, conditions=None, *, n_cases=500, random_seed=None)
Result.log_likelihood(self, *, random_seed=None)
Result.reweight(self, simulator, *, n_draws=1000, random_seed=None)
report.Summary(title, table, findings)
prediction.Prediction(draws, conditions)
prediction.Prediction.quantile(self, levels=(0.05, 0.5, 0.95))
prediction.Prediction.exceedance(self, threshold, *, prob=0.9)
maximin_lhd(problem, n_points, *, random_seed=None)
Kriging(kernel='matern52', trend='constant', *, method='reml', nugget=False, n_starts=3,
    length_scale=None, bounds=None, scales=None)
Kriging.fit(self, X, y)
Kriging.predict(self, X, return_std=False, return_cov=False)
Kriging.with_runs(self, X, y)
Kriging.leave_one_out(self)
Kriging.q2(self)
sample(problem, emulator, *, emulator_error='joint', draws=None, max_draws=5000, chains=4,
    cores=None, tune=None, sweeps=None, proposal='adaptive', thin_X=None, random_seed=None,
    progressbar=True)
propose(idata, problem, emulator, *, criterion='posterior_imse', n_points=1, pending=None,
    failed=None, optimiser='refine', random_seed=None)
build_model(problem, emulator, *, emulator_error='joint')
InverseWishart.dist(nu, scale)
Population.dist(m, C, *, problem)
Measurements(name, X, *, problem)
Measurements.dist(X, *, problem, emulator, noise_sd=None, emulator_error='joint')
KrigingOp(emulator, *, full_cov=True)
gibbs_steps(model=None, *, proposal='adaptive', sweeps=None)
LatentStep.__init__(self, vars=None, *, proposal='adaptive', sweeps=None, model=None, rng=None)
ConjugateStep.__init__(self, vars=None, *, model=None, rng=None)
criteria.ECD(kl='closed_form', n_fantasies=6)
criteria.IMSE()
criteria.MMSE()
criteria.WIMSE(alpha=0.8, weight='mixture')
criteria.PosteriorIMSE()
diagnostics.Accuracy(distance, bound, by_parameter)
diagnostics.Convergence(r_hat, ess_bulk)
diagnostics.brooks_gelman(idata, *, threshold=1.05, every=50, hold=3000)
diagnostics.check_convergence(idata)
plots.criterion(result, names=None, *, criterion='posterior_imse', random_seed=0, ax=None)
plots.design(result, names=None, *, ax=None)
plots.leave_one_out(result, *, axes=None)
plots.population(result, *, axes=None)
plots.posterior(results, *, prior=True, axes=None)
plots.progress(result, *, ax=None)
""".replace("\n    ", " ")

SHORT = {"draws": 60, "max_draws": 60, "chains": 2, "tune": 30, "sweeps": 1}
IN_PYMC = {"draws": 10, "tune": 20, "chains": 1, "random_seed": 1, "progressbar": False}


@pytest.mark.parametrize("line", SIGNATURES.strip().splitlines(), ids=lambda s: s.split("(")[0])
def test_every_call_is_still_accepted_with_the_same_defaults(line):
    path, _, rest = line.partition("(")
    then = ast.parse(f"def f({rest}: ...").body[0].args
    now = inspect.signature(pkgutil.resolve_name(f"pymc_inverse.{path}"))
    positional, keywords = ([a.arg for a in group] for group in (then.args, then.kwonlyargs))
    padding = [None] * (len(positional) - len(then.defaults))
    defaults = dict(
        zip(positional + keywords, padding + then.defaults + then.kw_defaults, strict=True)
    )
    named = {name: name for name in defaults}
    assert now.bind(*positional, **{name: name for name in keywords}).arguments == named
    assert now.bind(**named).arguments == named
    now.bind(**{name: name for name, default in defaults.items() if default is None})
    for name, default in defaults.items():
        if default is not None:
            assert now.parameters[name].default == default_now(name, ast.literal_eval(default))


def simulator(x, d):
    return x[..., 1] + np.log(x[..., 0]) * d[..., 0]


@pytest.fixture(scope="module")
def problem():
    rng, case = np.random.default_rng(0), np.arange(12) // 2
    x = np.column_stack([rng.lognormal(0.7, 0.1, 6), rng.normal(1, 0.1, 6)])[case]
    data = pd.DataFrame({"load": rng.uniform(0.5, 2, 12), "case": case})
    data["sag"] = rng.normal(simulator(x, data[["load"]].to_numpy()), 0.1)
    mean, sd = pmi.delta_method(transform=np.log, mean=2.0, sd=0.2)
    return pmi.InverseProblem(
        observed=data["sag"],
        bounds={"k": (1, 4), "gap": (0.3, 1.7)},
        prior=pmi.NIWPrior.from_expert(mean=[mean, 1], sd=[sd, 0.1], a=2, corr=np.eye(2)),
        noise_sd=0.1,
        conditions=data[["load"]],
        condition_bounds={"load": (0.5, 2)},
        groups=data["case"],
        scales={"k": "log"},
        truncated=False,
    )


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("campaign")


@pytest.fixture(scope="module")
def result(problem, directory):
    with ThreadPoolExecutor(1) as executor:
        return pmi.calibrate(
            problem,
            simulator,
            budget=17,
            n_initial=14,
            criterion="posterior_imse",
            emulator=pmi.Kriging(),
            emulator_error="marginal",
            directory=directory,
            random_seed=1,
            tolerance=1e-9,
            n_verification=1,
            executor=executor,
            n_workers=1,
            retries=1,
            sample_kwargs=SHORT | {"proposal": "adaptive", "thin_X": 1},
            progressbar=False,
        )


def test_the_problem_and_priors(problem):
    assert problem.input_names + problem.condition_names == problem.point_names
    assert (problem.point_names, problem.output_names) == (("k", "gap", "load"), ("sag",))
    assert problem.observed.shape == problem.noise_sd.shape == problem.conditions.shape == (12, 1)
    assert problem.scales == ("log", "linear", "linear")
    assert (len(problem.observation_labels), len(problem.case_labels)) == (12, 6)
    assert problem.case_index.tolist() == (np.arange(12) // 2).tolist()
    np.testing.assert_allclose(problem.working_box, [[0, 0.3, 0.5], [np.log(4), 1.7, 2]])
    np.testing.assert_allclose(problem.input_box, [[0, 0.3], [np.log(4), 1.7]])
    np.testing.assert_allclose(problem.to_unit(points=problem.upper), 1)
    np.testing.assert_allclose(problem.from_unit(unit=np.zeros(3)), problem.lower)

    prior = pmi.NIWPrior(mu=[0.5], a=1, scale=[[0.1]], nu=4)
    assert (prior.mu[0], prior.a, prior.scale[0, 0], prior.nu) == (0.5, 1, 0.1, 4)
    assert prior.predictive().loc == prior.marginal(name="m").mean() == prior.marginal("X").mean()
    assert prior.marginal("variance").mean() == pytest.approx(0.05)
    assert [value.shape for value in prior.draw(size=3, random_seed=0)] == [(3, 1), (3, 1, 1)]
    noise = pmi.NoisePrior(median=0.2, log_sd=0.3)
    for scale in ("logit", ("logit", 0, 2)):
        other = pmi.InverseProblem(
            [1, np.nan],
            bounds={"k": (0.05, 0.95)},
            prior=pmi.NIWPrior.from_expert({"k": -0.5}, {"k": 0.1}),
            noise_sd=noise,
            scales={"k": scale},
            truncated=True,
        )
        assert (other.noise_sd[0, 0], other.noise_prior.log_sd[0]) == (0.2, 0.3)


def test_the_result(problem, result):
    columns = ["k", "gap", "load", "sag", "status", "origin", "message", "seconds", "attempts"]
    assert list(result.runs)[:9] == columns and set(result.runs["status"]) == {"done"}
    assert set(result.runs["origin"]) == {"initial", "adaptive", "verification"}
    assert {"distance", "bound", "q2"} <= set(result.history)
    assert {"predicted", "sd", "actual", "z"} <= set(result.verification)
    variables = {"m", "C", "sd", "corr", "X", "X_natural", "median_natural", "mean_natural"}
    assert variables | {"sd_natural"} <= set(result.idata.posterior.data_vars)
    assert "y" in result.idata.posterior_predictive and "y" in result.idata.observed_data

    summary, accuracy = result.summary(), result.accuracy
    assert isinstance(summary, Summary) and summary.title in str(summary)
    assert {"mean", "sd"} <= set(summary.table)
    assert all(fine in (True, False) and isinstance(text, str) for fine, text in summary.findings)
    assert isinstance(accuracy, diagnostics.Accuracy) and isinstance(accuracy.by_parameter, dict)
    assert 0 <= accuracy.distance <= accuracy.bound
    convergence = diagnostics.check_convergence(idata=result.idata)
    assert isinstance(convergence, diagnostics.Convergence) and convergence.r_hat > 0.9
    assert convergence.ess_bulk == pytest.approx(result.convergence.ess_bulk)
    assert diagnostics.brooks_gelman(result.idata, threshold=9, every=10, hold=20) is not None

    assert list(result.draw_inputs(size=5, random_seed=0)) == ["k", "gap"]
    prediction = result.predict(conditions={"load": [1, 1.5]}, n_cases=20, random_seed=0)
    assert isinstance(prediction, Prediction) and list(prediction.conditions) == ["load"]
    assert prediction.draws.dims == ("population", "case", "condition", "output")
    np.testing.assert_allclose(prediction.quantile(levels=0.5)[0.5], [1.7, 2.05], atol=0.2)
    assert list(prediction.exceedance(threshold=1.8, prob=0.8)) == ["probability", "low", "high"]
    assert result.log_likelihood(random_seed=0).log_likelihood["y"].shape == (2, 60, 6)
    weighted = result.reweight(simulator=simulator, n_draws=100, random_seed=0).posterior
    assert weighted.attrs["pareto_k"] < 0.7 < weighted.attrs["importance_ess"]
    with pytest.raises(diagnostics.UnreliableWeightsError):
        result.reweight(lambda x, d: 3 * simulator(x, d), n_draws=100)


def test_the_plots(result):
    def one():
        return plt.subplots()[1]

    def grid(*shape):
        return plt.subplots(*shape, squeeze=False)[1]

    drawn = [
        plots.criterion(result, names=["k"], criterion="imse", random_seed=0, ax=one()),
        plots.design(result, names=["k", "gap"], ax=one()),
        plots.leave_one_out(result, axes=grid(1, 1)),
        plots.population(result, axes=grid(1, 2)),
        plots.posterior(results={"fit": result}, prior=False, axes=grid(2, 2)),
        plots.progress(result, ax=one()),
    ]
    assert all(np.ravel(axes)[0].has_data() for axes in drawn)
    plt.close("all")


def test_ask_and_tell(problem, result, directory):
    campaign = pmi.Campaign(problem, directory, criterion=None, emulator_error="marginal")
    points = campaign.ask(n_points=2)
    campaign.tell(points=points[:1], outputs=simulator(points[:1, :2], points[:1, 2:]))
    campaign.tell(pd.DataFrame(points[1:], columns=problem.point_names).assign(sag=np.nan))
    assert campaign.runs["status"].tolist() == ["done"] * 18 + ["failed"]
    assert (
        len(campaign.run(simulator, budget=20, sample_kwargs=SHORT, progressbar=False).runs) == 20
    )
    with pytest.warns(diagnostics.ConvergenceWarning):
        assert isinstance(campaign.result(sample_kwargs=SHORT, progressbar=False), pmi.Result)
    other = pmi.InverseProblem(
        [1], bounds={"u": (0, 2), "v": (0, 2)}, prior=problem.prior, noise_sd=1
    )
    with pytest.raises(pmi.CampaignError):
        pmi.Campaign(other, directory)


def test_the_pieces(problem):
    points = pmi.maximin_lhd(problem, n_points=15, random_seed=0)
    outputs = simulator(points[:, :2], points[:, 2:])
    emulator = pmi.Kriging(
        kernel="squared_exponential",
        trend="linear",
        method="ml",
        nugget=True,
        n_starts=1,
        length_scale=[1, 1, 1],
        bounds=np.c_[problem.lower, problem.upper],
        scales=problem.scales,
    ).fit(X=points, y=outputs)
    assert (emulator.X_train_.shape, emulator.y_train_.shape) == ((15, 3), (15, 1))
    assert emulator.length_scale_.shape == (1, 3) and emulator.variance_ > emulator.nugget_ >= 0
    mean, sd = emulator.predict(X=points, return_std=True)
    assert emulator.predict(points, return_cov=True)[1].shape == (15, 15)
    assert len(emulator.with_runs(X=[[2, 1, 1]], y=[1.7]).X_train_) == 16
    assert emulator.leave_one_out()[1].shape == sd.shape and emulator.q2() > 0.8
    assert np.allclose(pmi.KrigingOp(emulator, full_cov=False)(points)[0].eval()[:, 0], mean)

    options = SHORT | {"cores": 1, "thin_X": 1, "random_seed": 1, "progressbar": False}
    idata = pmi.sample(problem, emulator, emulator_error="joint", **options)
    assert pmi.Result(problem, emulator, idata, emulator_error="joint").accuracy is not None
    paper = pmi.sample(problem, simulator, proposal="paper", **options)
    assert paper.posterior["m"].shape == (2, 60, 2)
    chosen = [criteria.ECD(kl="closed_form", n_fantasies=2), criteria.IMSE(), criteria.MMSE()]
    chosen += [criteria.WIMSE(alpha=0.5, weight="mixture"), criteria.PosteriorIMSE(), "mmse"]
    for criterion in chosen:
        new = pmi.propose(
            idata,
            problem,
            emulator,
            criterion=criterion,
            n_points=1,
            pending=[[2, 1, 1]],
            failed=[[1, 0.3, 2]],
            optimiser="annealing" if criterion == "mmse" else "refine",
            random_seed=0,
        )
        assert new.shape == (1, 3) and ((new >= problem.lower) & (new <= problem.upper)).all()


def test_inside_pymc(problem, result):
    with pmi.build_model(problem, result.emulator, emulator_error="marginal") as model:
        steps = pmi.gibbs_steps(model=model, proposal="adaptive", sweeps=1)
        assert [type(step) for step in steps] == [pmi.LatentStep, pmi.ConjugateStep]
        idata = pm.sample(**IN_PYMC)
    assert idata.posterior["X"].shape == (1, 10, 6, 2)
    moves = {f"{move}_acceptance" for move in ("site", "particle", "hamiltonian")}
    assert moves | {"conjugate_accepted"} <= set(idata.sample_stats.data_vars)

    prior = problem.prior
    with pm.Model() as model:
        C = pmi.InverseWishart("C", nu=prior.nu, scale=prior.scale)
        m = pm.MvNormal("m", prior.mu, C / prior.a)
        X = pmi.Population("X", m, C, problem=problem)
        pmi.Measurements(
            "y", X, problem=problem, emulator=simulator, noise_sd=0.1, emulator_error="marginal"
        )
        steps = [
            pmi.LatentStep(vars=[X], proposal="paper", sweeps=2, model=model, rng=1),
            pmi.ConjugateStep(vars=[m, C], model=model, rng=2),
        ]
        assert pm.sample(step=steps, **IN_PYMC).posterior["C"].shape == (1, 10, 2, 2)


def test_a_command(tmp_path):
    (tmp_path / "input.template").write_text("{{k}}")
    (tmp_path / "solve.py").write_text(
        "import os, sys\n"
        "k, load = float(open('input').read()), float(sys.argv[1])\n"
        "print(k * load * int(os.environ['GAIN']))\n"
        "sys.exit(3 * (k < 0))\n"
    )
    command = pmi.CommandSimulator(
        command=[sys.executable, "solve.py", "{{load}}"],
        inputs=["k"],
        conditions=["load"],
        templates={"input": tmp_path / "input.template"},
        files=[tmp_path / "solve.py"],
        read_outputs=lambda folder: float((folder / "stdout.log").read_text()),
        directory=tmp_path / "runs",
        timeout=60,
        env={"GAIN": "10"},
    )
    assert command([2.0], [1.5]) == 30
    with pytest.raises(CommandError) as caught:
        command([-1.0], [1.0])
    error = caught.value
    assert (error.returncode, error.timed_out) == (3, False)
    assert {"stderr.log", "values.json"} <= {path.name for path in error.folder.iterdir()}
