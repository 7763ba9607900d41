"""Joint error of low rank: its algebra, its bound, and the posterior that it gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from scipy.special import softmax

import pymc_inverse as pmi
from pymc_inverse._compat import groups_of, make_trace
from pymc_inverse.emulator.predictor.moments import covariance, moments
from pymc_inverse.likelihood.error_basis import ErrorBasis
from pymc_inverse.likelihood.response import Emulated
from pymc_inverse.likelihood.study import Study
from pymc_inverse.sampling.joint import bound, reduction
from pymc_inverse.sampling.proposals.mass import Curvature
from pymc_inverse.sampling.target import State, build_target
from pymc_inverse.sampling.target.unknowns import Block
from tests import support
from tests.support import (
    QUICK,
    SHORT_CHAINS,
    assert_same_posterior,
    curved,
    curved_problem,
    emulate,
)

pytestmark = pytest.mark.any_stack

OPTIONS = {"random_seed": 1, "progressbar": False}
M, C = np.array([0.45, 0.55]), np.array([[0.01, 0.002], [0.002, 0.015]])


def setting(n=40, n_runs=12, **options):
    problem = curved_problem(n=n, missing=True, groups=np.arange(n) // 2, **options)
    emulator, rng = emulate(problem, curved, n_runs), np.random.default_rng(0)
    study = Study(problem, emulator, "joint")
    target = build_target(study)
    values = np.zeros(target.unknowns.size)
    return (
        study,
        target,
        [State(x, M, C, values) for x in rng.multivariate_normal(M, C, (12, n // 2))],
    )


@given(
    st.sampled_from(["constant", "linear"]), st.booleans(), st.integers(1, 9), st.integers(0, 99)
)
def test_the_functions_and_the_rest_add_up_to_the_kriging_error(trend, nugget, rank, seed):
    emulator = emulate(curved_problem(), curved, 10, trend=trend, nugget=nugget, length_scale=0.6)
    rng = np.random.default_rng(seed)
    pivots, points, weights = rng.random((rank, 3)), rng.random((7, 3)), rng.normal(size=(2, rank))
    basis = ErrorBasis.of(emulator.predictor_, pivots).rotated(points, np.ones((7, 2)))
    mean, cov = emulator.predict(points, return_cov=True)
    columns, scale = basis.columns_at(points), emulator.variance_.max()
    rest = covariance(basis.extended, points, points)
    np.testing.assert_allclose(rest + columns.mT @ columns, cov.T, atol=1e-7 * scale)
    assert moments(basis.extended, pivots)[1].max() < 1e-7 * scale
    shifted = mean + np.einsum("prb,pr->bp", columns, weights)
    response = Emulated(emulator.predictor_).given_error({0: basis.given(weights[:, None])})
    np.testing.assert_allclose(response.moments(points).mean, shifted, atol=1e-7)


def test_the_bound_of_many_rows_is_the_same_in_blocks(monkeypatch):
    _, target, states = setting(n=120)
    whole = bound.Scores(target, states[0], 1)(0, None)
    monkeypatch.setattr(bound, "MAX_SITES", 50)
    assert bound.Scores(target, states[0], 1)(0, None) == pytest.approx(whole)


def test_the_bound_is_the_spectral_radius():
    study, target, states = setting()
    reduced, case = reduction.JointError(study).reduced(target, states, 40), target.data.case
    state, seen = states[5], ~np.isnan(target.data.observed.T).ravel()
    points, local = target.data.points_at(state.x), target.linearise(state)
    error = study.emulators[0].predict(points, return_cov=True)[1].T
    slope, same = local.slope.swapaxes(0, 1).reshape(-1, 2), case[:, None] == case
    V = np.tile(same, (2, 2)) * (slope @ C @ slope.T) + np.diag(
        0.05**2 + local.at.variance.T.ravel()
    )
    for basis in (None, reduced.blocks[0].basis):
        columns = np.zeros((2, 0, 40)) if basis is None else basis.columns_at(points)
        E = linalg.block_diag(*(error - columns.mT @ columns))
        E -= np.diag(E.diagonal())
        expected = np.abs(linalg.eigvalsh(E[seen][:, seen], V[seen][:, seen])).max()
        assert bound.EveryStatistic(target, state, 1)(0, basis) == pytest.approx(expected, rel=0.02)

        each = np.tile(np.column_stack([np.ones(20), state.x - M])[case], (2, 1))
        moves, root = np.einsum("ik,ih->ikh", slope, each), linalg.cholesky(V[seen][:, seen]).T
        scores = linalg.orth(linalg.solve(root, moves.reshape(80, -1)[seen]))
        white = linalg.solve(root, linalg.solve(root, E[seen][:, seen]).T)
        narrow = bound.Scores(target, state, 1)(0, basis)
        assert narrow == pytest.approx(linalg.norm(white @ scores, 2), rel=1e-4)
    assert reduced.left_out <= reduction.TOLERANCE and expected < 2 * reduction.TOLERANCE


def test_the_momenta_of_the_arrow_mass():
    study, target, states = setting(n=12, noise_sd=pmi.NoisePrior(0.05))
    basis = ErrorBasis.of(study.predictor, target.data.points_at(states[0].x)[:3])
    target = reduction.with_weights(target, {0: Block(basis, 1)})
    rng, x = np.random.default_rng(0), states[1].x
    values = rng.normal(0, 0.5, 8)
    mass = Curvature(target, [State(s.x, M, C, values) for s in states]).mass(linalg.inv(C))
    blocks, carry, linked, corner = mass.inverse
    follow = np.zeros((len(corner), x.size))
    follow[linked] = carry
    inverse = np.block(
        [
            [linalg.block_diag(*blocks) + follow.T @ corner @ follow, follow.T @ corner[:, 2:]],
            [corner[2:] @ follow, corner[2:, 2:]],
        ]
    )
    draws = np.array(
        [np.append(p, spin[2:]) for p, spin, _ in (mass.draw(rng) for _ in range(4000))]
    )
    white = draws @ linalg.cholesky(inverse, lower=True)
    assert np.abs(np.cov(white.T) - np.eye(20)).max() < 4.5 * np.sqrt(2 / 4000)


@pytest.mark.long
def test_the_posterior_is_that_of_dense_error(monkeypatch):
    problem = curved_problem(n=60)
    emulator = emulate(problem, curved, 12)
    reduced = pmi.sample(problem, emulator, emulator_error="joint", draws=1000, **OPTIONS)
    assert reduced.sample_stats.attrs["joint_rank"] > 0
    automatic = pmi.sample(problem, emulator, **OPTIONS)
    monkeypatch.setattr(reduction, "MAX_RANK_SHARE", 0)
    dense = pmi.sample(problem, emulator, emulator_error="joint", draws=500, **OPTIONS)
    assert "joint_rank" not in dense.sample_stats.attrs
    assert_same_posterior(reduced, dense)
    assert 0 < automatic.sample_stats.attrs["joint_rank"] < reduced.sample_stats.attrs["joint_rank"]
    assert_same_posterior(automatic, dense)
    with pytest.raises(AssertionError):
        assert_same_posterior(
            reduced, pmi.sample(problem, emulator, emulator_error="marginal", **OPTIONS)
        )


@pytest.mark.parametrize(("error", "max_rows"), [("joint", 1000), ("joint", 300), ("auto", 1000)])
@pytest.mark.long
def test_many_cases_against_a_closed_form(monkeypatch, error, max_rows):
    """H is linear in x and its error a function of d alone, so y given (m, C) is Gaussian."""
    monkeypatch.setattr(reduction, "MAX_SITES", max_rows)
    monkeypatch.setattr(bound, "MAX_SITES", max_rows)
    rng, n = np.random.default_rng(0), 600
    d = rng.random(n)
    y = rng.normal(0.5, 0.1, n) + 0.05 * np.sin(5 * d) + rng.normal(0, 0.05, n)
    prior = pmi.NIWPrior.from_expert(0.5, 0.1)
    problem = pmi.InverseProblem(y, conditions=d, noise_sd=0.05, bounds={"x": (-1, 2)}, prior=prior)
    runs = np.array([(x, at) for x in (-1, 2) for at in (0, 0.3, 0.7, 1)])
    emulator = pmi.Kriging(trend="linear", length_scale=[1e3, 0.3]).fit(
        runs, runs[:, 0] + 0.05 * np.sin(5 * runs[:, 1])
    )
    idata = pmi.sample(problem, emulator, emulator_error=error, **OPTIONS)
    assert idata.sample_stats.attrs["joint_rank"] > 0

    mean, cov = emulator.predict(np.column_stack([np.full(n, 0.5), d]), return_cov=True)
    values, vectors = np.linalg.eigh(cov)
    m, log_sd = np.meshgrid(np.linspace(0.42, 0.58, 161), np.linspace(-2.6, -2, 61))
    variance = np.exp(2 * log_sd)
    total = values + variance[..., None] + 0.05**2
    gap = (y - mean) @ vectors - (m[..., None] - 0.5) * vectors.sum(axis=0)
    logp = -0.5 * (gap**2 / total + np.log(total)).sum(axis=-1) - (prior.nu + 1) * log_sd
    weight = softmax(logp - (prior.scale[0, 0] + (m - 0.5) ** 2) / (2 * variance))
    centres = [(weight * t).sum() for t in (m, log_sd)]
    spreads = [(weight * np.abs(t - c)).sum() for t, c in zip((m, log_sd), centres, strict=True)]
    found, error = support.moments(idata)
    np.testing.assert_array_less(np.abs(found - [*centres, *spreads]) / error, 4)


@pytest.mark.filterwarnings(SHORT_CHAINS)
def test_what_neither_can_serve_is_said_with_the_time(monkeypatch):
    problem, short = curved_problem(n=20, noise_sd=0.02), QUICK["sample_kwargs"] | OPTIONS
    emulator = emulate(problem, curved, 6)
    monkeypatch.setattr(reduction, "LONG_WAIT", 0)
    monkeypatch.setattr(reduction, "MAX_RANK_SHARE", 0.1)
    with pytest.warns(UserWarning, match=r"In full, expect about \d+ minutes"):
        pmi.sample(problem, emulator, **short)
    monkeypatch.setattr(reduction, "MAX_DENSE_ROWS", 10)
    monkeypatch.setattr(reduction, "MAX_RANK", 2)
    with pytest.raises(ValueError, match=r"20 observations.*expect about.*'marginal'"):
        pmi.sample(problem, emulator, **short)
    with pytest.warns(UserWarning, match="has marginal error instead"):
        result = pmi.calibrate(problem, curved, budget=6, criterion=None, random_seed=0, **QUICK)
    assert result.emulator_error == "marginal" and len(result.runs) == 6

    groups = groups_of(result.idata)
    groups["sample_stats"] = groups["sample_stats"].assign_attrs(joint_left_out=0.44)
    summary = pmi.Result(problem, result.emulator, make_trace(groups)).summary()
    assert any("20% too narrow" in text for fine, text in summary.findings if not fine)
