from itertools import combinations
from math import comb

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

from pymc_inverse.plots._effects import effects as plot_effects
from pymc_inverse.propagation.shapley import shapley_effects

CORRELATED = np.array([[1, 0, 0], [0, 1, 1.8], [0, 1.8, 4]])
NO_INPUTS = np.empty((1, 0)), np.empty((1, 0, 0))


def by_enumeration(explained, d):
    """From explained(u) = Var E(Y | the inputs u), by Shapley's own formula."""
    effects = np.zeros(d)
    for j in range(d):
        for size in range(d):
            for u in combinations(set(range(d)) - {j}, size):
                effects[j] += (explained([*u, j]) - explained([*u])) / comb(d - 1, size)
    return effects / effects.sum()


def explained_of_sum(slopes, C):
    return lambda u: (C @ slopes)[u] @ np.linalg.solve(C[np.ix_(u, u)], (C @ slopes)[u])


def estimated(function, C, seed=0, **options):
    means, rng = np.zeros((1, len(C))), np.random.default_rng(seed)
    return shapley_effects(lambda k, x: function(x), means, C[None], rng=rng, **options)


def assert_within_own_error(found, exact, most=0.02):
    """A 90% interval reaches 1.645 standard errors to each side, and four are allowed."""
    error = np.maximum(found.high - found.effect, found.effect - found.low) / 1.645
    np.testing.assert_array_less(np.abs(found.effect - exact), 4 * error + 1e-4)
    np.testing.assert_array_less(np.abs(found.effect - exact), most)


def test_a_sum_of_correlated_inputs_has_the_published_effects():
    found = estimated(lambda x: x.sum(axis=1), CORRELATED)
    assert_within_own_error(found, [0.1042, 0.4182, 0.4776])
    assert found.table("abc").loc["b", "effect"] == found.effect[1]


def test_ishigami_shares_its_interaction_equally_between_two_conditions():
    def ishigami(k, scores):
        x = np.pi * (2 * ndtr(scores.T) - 1)
        return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2

    first, second = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8
    both = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    exact = np.array([first + both / 2, second, both / 2]) / (first + second + both)
    found = shapley_effects(ishigami, *NO_INPUTS, 3, rng=np.random.default_rng(0))
    assert_within_own_error(found, exact)


def test_a_skewed_output_of_ten_correlated_inputs():
    """For Y = exp(a'X), Var E(Y | u) is proportional to exp(Var E(a'X | u)) - 1."""
    C = 0.6 ** np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    slopes = 0.4 * 0.5 ** np.arange(10)
    exact = by_enumeration(lambda u: np.expm1(explained_of_sum(slopes, C)(u)), 10)
    assert_within_own_error(estimated(lambda x: np.exp(x @ slopes), C), exact)


def test_a_truncated_population_agrees_with_quadrature():
    C, low, high = np.array([[1, 0.8], [0.8, 1]]), np.array([0, -3]), np.array([1.5, 3])
    axes = low + (high - low) * (np.arange(400)[:, None] + 0.5) / 400
    x = np.stack(np.meshgrid(*axes.T, indexing="ij"), axis=-1)
    weight = np.exp(-np.vecdot(x @ np.linalg.inv(C), x) / 2)
    y = x.sum(axis=-1) - np.average(x.sum(axis=-1), weights=weight)

    def explained(u):
        others = tuple({0, 1} - set(u))
        return ((weight * y).sum(axis=others) ** 2 / weight.sum(axis=others)).sum()

    found = estimated(lambda x: x.sum(axis=1), C, box=(low, high))
    assert_within_own_error(found, by_enumeration(explained, 2))


def test_intervals_are_those_of_the_draws_exact_effects():
    """The populations differ, and so do the functions, as an emulator's draws do."""
    rng = np.random.default_rng(1)
    sd, slopes = rng.lognormal(0, 0.2, (100, 3)), rng.normal(1, 0.1, (100, 3))
    covariances = CORRELATED * sd[:, None] * sd[:, :, None]
    each = zip(slopes, covariances, strict=True)
    exact = np.array([by_enumeration(explained_of_sum(*draw), 3) for draw in each])
    found = shapley_effects(lambda k, x: x @ slopes[k], np.ones((100, 3)), covariances, rng=rng)
    np.testing.assert_allclose(found.effect, exact.mean(axis=0), atol=0.01)
    ends = np.quantile(exact, [0.05, 0.95], axis=0)
    np.testing.assert_allclose([found.low, found.high], ends, atol=0.02)


def test_several_outputs_and_a_constant_one():
    found = estimated(lambda x: np.c_[x[:, 0], x[:, 1], 0 * x[:, 0]], np.eye(2))
    np.testing.assert_allclose(found.effect[:2], np.eye(2), atol=1e-12)
    assert np.isnan(found.effect[2]).all()


@settings(max_examples=3)
@given(st.floats(-8, 8), st.floats(-0.95, 0.95))
def test_effects_do_not_depend_on_units(log_unit, correlation):
    C, unit = np.array([[1, correlation], [correlation, 1]]), np.array([10**log_unit, 1])
    plain = estimated(lambda x: x[:, 0] + np.sin(x[:, 1]), C)
    scaled = estimated(lambda x: x[:, 0] / unit[0] + np.sin(x[:, 1]), C * np.outer(unit, unit))
    np.testing.assert_allclose(scaled.effect, plain.effect, atol=1e-8)
    assert plain.effect.sum() == pytest.approx(1)


def test_refusals():
    with pytest.raises(ValueError, match="not finite for"):
        estimated(lambda x: np.where(x[:, 0] > 2, np.inf, 0), np.eye(2))
    with pytest.raises(ValueError, match="No input or condition is random"):
        shapley_effects(lambda k, x: x, *NO_INPUTS, rng=np.random.default_rng(0))


def test_the_plot_ranks_the_effects_and_has_a_panel_for_each_output():
    table = estimated(lambda x: x.sum(axis=1), CORRELATED[::-1, ::-1]).table(["c", "b", "$a"])
    (ax,) = plot_effects(table)
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$a", "b", "c"]
    assert [bar.get_width() for bar in ax.patches] == sorted(table["effect"])
    axes = plot_effects(pd.concat({"y": table, "z": table}, names=["output"]))
    assert [ax.get_title() for ax in axes] == ["output = y", "output = z"]
    with pytest.raises(TypeError, match="answer is a list"):
        plot_effects([])
    plt.close("all")
