"""The compressed likelihood and the PyMC graph, against SciPy's on the rows as they are."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.emulator.components import NEGLIGIBLE
from pymc_inverse.likelihood.study import Study
from pymc_inverse.model.conjugacy import INTERPRETED
from pymc_inverse.sampling.target import build_target
from tests.support import GRID, bent, bent_emulator, bent_problem, emulate


def two_curves(x, d):
    return np.stack([bent(x, d) * (1 + d), np.exp(bent(x, d) / 2)], axis=-1)


def ragged_problem(seed, **options):
    """Two outputs with gaps, two conditions in one case, and rows in no order."""
    rng, case = np.random.default_rng(seed), np.repeat([0, 1, 2], [2, 14, 5])
    y = rng.normal(1.5, 0.3, (21, 2))
    y[rng.random((21, 2)) < 0.15] = np.nan
    order, load = rng.permutation(21), np.where(np.arange(21) < 9, 0.2, 0.7)
    defaults = {"noise_sd": rng.uniform(0.05, 0.2, (21, 2)), "grid": GRID, "along": rng.random(21)}
    return pmi.InverseProblem(
        y,
        groups=case[order],
        conditions=load[order],
        bounds=dict.fromkeys("abc", (0, 1)),
        **defaults | options,
    )


def by_rows(study, x, joint, factor=1.0):
    """The law of each output's measured rows: which they are, their mean and their covariance."""
    problem, segment = study.problem, study.problem.segments[0]
    points = np.hstack([x[problem.case_index], problem.conditions])
    weights = np.array([np.interp(problem.along, GRID, unit) for unit in np.eye(GRID.size)]).T
    same = segment == segment[:, None]
    alike = same * np.exp(
        -np.abs(problem.along - problem.along[:, None]) / (problem.noise_length or 1e-12)
    )
    for j, (y, sd) in enumerate(zip(problem.observed.T, problem.noise_sd.T, strict=True)):
        mean, error = (weights * two_curves(points[:, :3], points[:, 3:])[..., j]).sum(1), 0
        if study.emulators:
            emulator, own = study.emulators[0], study.emulators[0].components_
            kernel = (
                emulator.predict(points, return_cov=True)[1][..., -1, j] / emulator.variance_[j - 2]
            )
            root, phi = weights @ own.loadings[j].T * own.sd[j], study.row_points(x)
            mean, error = (
                study.response.moments(phi)[0][:, j],
                root @ root.T * kernel * (joint | same),
            )
            sd = np.sqrt(sd**2 + weights @ own.truncation[j])
        seen = ~np.isnan(y)
        yield seen, mean[seen], (error + factor**2 * alike * np.outer(sd, sd))[seen][:, seen]


def scipy_value(study, x, joint=False, factor=1.0):
    laws = zip(study.problem.observed.T, by_rows(study, x, joint, factor), strict=True)
    return sum(stats.multivariate_normal(*law).logpdf(y[seen]) for y, (seen, *law) in laws)


@given(st.integers(0, 99), st.sampled_from([None, 0.2]), st.sampled_from([0, 7, 20]))
def test_compression_loses_nothing(seed, length, n_runs):
    problem = ragged_problem(seed, noise_length=length, noise_sd=pmi.NoisePrior([0.1, 0.2]))
    study = Study(
        problem, emulate(problem, two_curves, n_runs, n_starts=1) if n_runs else two_curves
    )
    target, x = build_target(study), np.random.default_rng(seed).random((3, 3))
    found = target.given(np.log([1.3, 1.3]) / problem.noise_prior.log_sd).log_likelihood(x)
    assert found == pytest.approx(scipy_value(study, x, factor=1.3), rel=1e-5)


@pytest.mark.parametrize(
    ("n_runs", "error", "length"), [(8, "joint", 0.2), (8, "marginal", None), (0, "joint", 0.2)]
)
@pytest.mark.filterwarnings("ignore:No input within")
def test_the_pymc_logp_its_gradient_and_its_pointwise_terms(n_runs, error, length, monkeypatch):
    problem, x = ragged_problem(1, noise_length=length), np.random.default_rng(0).random((3, 3))
    emulator = emulate(problem, two_curves, n_runs) if n_runs else two_curves
    with pm.Model() as model:
        X = pm.Flat("X", shape=(3, 3))
        y = pmi.Measurements("y", X, problem=problem, emulator=emulator, emulator_error=error)
    study, joint = y.owner.op.study, error == "joint"
    assert model.compile_logp(mode=INTERPRETED)({"X": x}) == pytest.approx(
        scipy_value(study, x, joint), rel=1e-5
    )
    step = 1e-5 * np.random.default_rng(1).standard_normal((3, 3))
    change = (scipy_value(study, x + step, joint) - scipy_value(study, x - step, joint)) / 2
    assert model.compile_dlogp(mode=INTERPRETED)({"X": x}) @ step.ravel() == pytest.approx(
        change, rel=5e-3
    )

    monkeypatch.setattr("pymc_inverse.model.measurements.computing_log_likelihood", lambda op: True)
    terms, expected = (
        model.compile_logp([y], sum=False, mode=INTERPRETED)({"X": x})[0],
        problem.observed.copy(),
    )
    for column, (seen, mean, cov) in zip(expected.T, by_rows(study, x, joint), strict=True):
        precision = np.linalg.inv(cov)
        sd = precision.diagonal() ** -0.5
        column[seen] = stats.norm.logpdf(sd**2 * (precision @ (column[seen] - mean)), 0, sd)
    np.testing.assert_allclose(terms, expected[~np.isnan(expected)], rtol=1e-4, atol=1e-4)


def test_a_pooled_emulator_is_kriging_with_one_kernel_and_its_components_keep_it():
    problem, points = bent_problem(), np.random.default_rng(0).random((30, 3))
    pooled = Study(problem, bent_emulator(problem, 15)).emulators[0]
    apart = pmi.Kriging(length_scale=pooled.length_scale_[0], pooled=False, nugget=False)
    apart.fit(pooled.X_train_, pooled.y_train_)
    for ours, theirs in zip(
        *(e.predict(points, return_std=True) for e in (pooled, apart)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(pooled.leave_one_out(), apart.leave_one_out(), rtol=1e-5, atol=1e-7)
    mean = Study(problem, pooled).moments_at(points, np.c_[np.arange(21.0), np.zeros(21)])[0]
    assert pooled.components_.size < 7
    assert (
        (mean[..., 0] - pooled.predict(points)) ** 2 @ pooled.output_weight_
    ).mean() < NEGLIGIBLE


def test_the_entries_of_a_case_do_not_grow_with_its_rows():
    widths = []
    for n_rows in (50, 5000):
        problem = bent_problem(n_cases=3, n_rows=n_rows, noise_sd=0.01 * n_rows**0.5)
        widths.append(build_target(Study(problem, bent_emulator(problem, 20))).data.observed.shape)
    assert widths[0] == widths[1] and widths[0][1] < 7
