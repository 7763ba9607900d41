"""Separate modes are found and named, and the other checks look within one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import pymc_inverse as pmi
from pymc_inverse._compat import make_trace
from pymc_inverse.diagnostics.checks import modes
from pymc_inverse.trace.layout import DIMS, THINNED, dataset
from pymc_inverse.trace.modes import label_modes

SHAPE = (4, 1000)


def chains(rng, width, shape=SHAPE, lag_one=0.8):
    """Standard normal, with the ESS of a trace that has only just converged."""
    steps = rng.standard_normal((shape[0], shape[1] + 50, width)) * np.sqrt(1 - lag_one**2)
    return signal.lfilter([1], [1, -lag_one], steps, axis=1)[:, 50:]


def _pair(first, second):
    return np.stack([first, second], axis=-1)


def _arc(z):
    angle = 1.2 * np.pi * stats.norm.cdf(z[..., 0])
    return _pair(np.cos(angle), np.sin(angle)) * (1 + 0.02 * z[..., 1:])


CONNECTED = {
    "normal": lambda z: z,
    "skewed": lambda z: np.exp(1.5 * z),
    "heavy": lambda z: stats.cauchy.ppf(stats.norm.cdf(z)),
    "flat": stats.norm.cdf,
    "ridge": lambda z: _pair(z[..., 0], z[..., 0] + 1e-4 * z[..., 1]),
    "banana": lambda z: _pair(z[..., 0], z[..., 0] ** 2 + 0.05 * z[..., 1]),
    "funnel": lambda z: _pair(z[..., 0], np.exp(1.5 * z[..., 0]) * z[..., 1]),
    "arc": _arc,
}


@pytest.mark.parametrize("shape", [SHAPE, (1, 60)])
@pytest.mark.parametrize("form", CONNECTED)
def test_a_connected_posterior_has_one_mode(form, shape):
    rng = np.random.default_rng(0)
    alarms = sum(label_modes(CONNECTED[form](chains(rng, 2, shape))).any() for _ in range(20))
    assert alarms <= stats.binom.ppf(0.99, 20, 0.02)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(0.01, 0.5), st.floats(30, 1000), st.integers(1, 6), st.integers(0, 99))
def test_two_modes_are_parted_in_any_coordinates(share, apart, width, seed):
    rng = np.random.default_rng(seed)
    values, minor = chains(rng, width), rng.random(SHAPE) < share
    values[..., 0] += apart * minor
    rotation = stats.ortho_group.rvs(width, random_state=seed) if width > 1 else np.ones((1, 1))
    labels = label_modes(values @ rotation * 10.0 ** rng.integers(-6, 6, width))
    assert labels.max() == 1
    assert max(np.mean(labels == minor), np.mean(labels != minor)) > 0.99


def test_ridges_side_by_side_and_three_modes():
    rng = np.random.default_rng(0)
    z, which = chains(rng, 2), rng.choice(3, SHAPE, p=[0.6, 0.3, 0.1])
    ridges = _pair(z[..., 0], z[..., 0] + 0.01 * z[..., 1] + 0.2 * (which > 0))
    np.testing.assert_array_equal(label_modes(ridges), which > 0)
    np.testing.assert_array_equal(label_modes(z + 15 * which[..., None]), which)


def test_one_stall_in_a_tail_is_no_mode_but_a_stuck_chain_is():
    values = chains(np.random.default_rng(0), 2)
    values[0, 300:450] = 8
    assert not label_modes(values).any()
    values[0] = values[1] + 20
    np.testing.assert_array_equal(label_modes(values).mean(axis=1), [1, 0, 0, 0])


def test_chains_that_never_moved_are_no_modes():
    assert not label_modes(np.repeat([[[1.0]], [[2.0]]], 100, axis=1)).any()


def folded(x, d):
    """It cannot tell a from -a."""
    return np.stack([np.abs(x[..., 0]), x[..., 1]], axis=-1)


NOISE = 0.002
PRIOR = pmi.NIWPrior([0, 0.5], 1e-6, 0.01 * np.eye(2), 4)


def mirrored(on_far_side, thinned=False):
    """Exact draws, given nearly noiseless data, of which some are reflected in a = 0."""
    rng = np.random.default_rng(1)
    y = rng.normal([1, 0.5], 0.05, (30, 2))
    problem = pmi.InverseProblem(y, noise_sd=NOISE, bounds={"a": (-2, 2), "b": (0, 1)}, prior=PRIOR)
    posterior = pmi.NIWPrior(y.mean(axis=0), 30, PRIOR.scale + 29 * np.cov(y.T), PRIOR.nu + 30)
    m, C = (
        a.reshape(*on_far_side.shape, *a.shape[1:]) for a in posterior.draw(on_far_side.size, rng)
    )
    X = rng.normal(y, NOISE, (*on_far_side.shape, *y.shape))
    signs = np.where(on_far_side[..., None], [-1, 1], 1)
    values = {"m": m * signs, "C": C * signs[..., None] * signs[..., None, :]}
    whole = values | {"X": X * signs[..., None, :]}
    groups = {"posterior": dataset(problem, values if thinned else whole, DIMS)}
    if thinned:
        groups[THINNED] = dataset(problem, {k: v[:, ::3] for k, v in whole.items()}, DIMS)
    return pmi.Result(problem, folded, make_trace(groups))


FAR = np.random.default_rng(0).random((2, 400)) < 0.4


@pytest.mark.parametrize("thinned", [False, True])
def test_the_summary_names_the_modes_and_objects_to_nothing_else(thinned):
    def objections(result):
        return [text for fine, text in result.summary().findings if not fine]

    result = mirrored(FAR, thinned)
    (text,) = set(objections(result)) - set(objections(mirrored(FAR & False, thinned)))
    centre = result.problem.observed[:, 0].mean()
    assert f"{1 - FAR.mean():.0%} of the draws near m[a] = {str(centre)[:4]}" in text
    assert f"{FAR.mean():.0%} of the draws near m[a] = -{str(centre)[:4]}" in text
    assert "bounds on 'a'" in text and "a firmer prior" in text and "do not trust" not in text
    assert (result.main_mode.X[..., 0] > 0).all()


def test_shares_are_disowned_if_the_chains_did_not_mix():
    ((fine, text),) = modes.check(mirrored(np.arange(800).reshape(2, 400) >= 400))
    assert not fine and "do not trust those shares" in text


def test_the_log_likelihood_is_right_in_each_mode():
    result = mirrored(FAR[:, :100])
    found = result.log_likelihood(random_seed=0).log_likelihood["y"].to_numpy().reshape(200, -1)
    y = result.problem.observed
    expected = [
        stats.multivariate_normal(m, C + NOISE**2 * np.eye(2)).logpdf(y * np.sign(m))
        for m, C in zip(result.draws.m, result.draws.C, strict=True)
    ]
    np.testing.assert_allclose(found, expected, atol=0.15)


def test_modes_of_a_shared_input():
    rng = np.random.default_rng(0)
    y, bounds = rng.normal([1, 0.5], 0.1, (25, 2)), {"a": (-2, 2), "b": (0, 1)}
    problem = pmi.InverseProblem(y, noise_sd=0.1, bounds=bounds, shared=["a", "b"])
    shared = rng.normal(y.mean(axis=0), 0.02, (*FAR.shape, 2))
    shared[FAR, 0] *= -1
    idata = make_trace({"posterior": dataset(problem, {"shared": shared}, DIMS)})
    findings = pmi.Result(problem, folded, idata).summary().findings
    (text,) = [text for fine, text in findings if not fine]
    assert "2 separate modes" in text and "shared[a] = -" in text
