import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import pymc_inverse as pmi
from pymc_inverse import criteria
from pymc_inverse.design.criteria.context import Context
from pymc_inverse.design.criteria.divergence import neighbour_divergence, niw_divergence
from pymc_inverse.design.criteria.wimse import mixture_weight, product_weight
from pymc_inverse.design.optimisers import OPTIMISERS
from pymc_inverse.design.proposal import CRITERIA, Search, as_criterion
from pymc_inverse.likelihood.study import Study
from pymc_inverse.trace.draws import Draws
from pymc_inverse.trace.influence import Influence
from tests.support import curved, curved_problem, emulate, moments

pytestmark = pytest.mark.any_stack

PROBLEM = curved_problem(missing=True, noise_sd=[0.05, 0.1])
CANDIDATES = np.random.default_rng(0).uniform(0.2, 0.8, (4, 3))
NONE = np.empty((0, 3))
EVERY = [
    *CRITERIA,
    criteria.ECD(kl="nearest_neighbour", n_fantasies=2),
    criteria.WIMSE(0.5, "product"),
]


@pytest.fixture(scope="module")
def fitted():
    emulator = emulate(PROBLEM, curved, 7)
    idata = pmi.sample(
        PROBLEM, emulator, emulator_error="marginal", random_seed=0, progressbar=False
    )
    return idata, PROBLEM, emulator


def search_of(fitted, criterion):
    draws = Draws(Study(*fitted[1:]), fitted[0])
    return Search(draws, 0, as_criterion(criterion), np.random.default_rng(0))


def variances(emulator, nodes):
    """At the nodes, before and after a real update with each candidate."""
    updated = [emulator, *(emulator.with_runs(point, [0, 0]) for point in CANDIDATES)]
    values = np.array([each.predict(nodes, return_std=True)[1] ** 2 for each in updated])
    return values[0], values[1:]


def test_variance_criteria_against_refitted_emulators(fitted):
    def gains(criterion):
        return search_of(fitted, criterion).scorer(NONE)(CANDIDATES)

    seen = ~np.isnan(PROBLEM.observed) / PROBLEM.noise_sd**2
    grid = np.stack(np.meshgrid(*[(np.arange(16) + 0.5) / 16] * 3), -1).reshape(-1, 3)
    before, after = (v @ seen.sum(axis=0) for v in variances(fitted[2], grid))
    np.testing.assert_allclose(gains("imse"), (before - after).mean(axis=1), rtol=0.03)
    np.testing.assert_allclose(gains(criteria.WIMSE(1, "product")), gains("imse"), rtol=0.3)

    corners = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 3), -1).reshape(-1, 3)
    before, after = (v @ seen.sum(axis=0) for v in variances(fitted[2], corners))
    np.testing.assert_allclose(before.max() - gains("mmse"), after.max(axis=1), rtol=0.15)

    X = fitted[0].posterior["X"].to_numpy().reshape(-1, 8, 2)
    before, after = variances(fitted[2], Study(PROBLEM, curved).row_points(X).reshape(-1, 3))
    expected = ((before - after) * np.tile(seen, (len(X), 1))).sum(axis=2).mean(axis=1)
    np.testing.assert_allclose(gains("posterior_imse"), 8 * expected, rtol=0.2)


def test_expected_shift_against_refitted_emulators(fitted):
    search, emulator = search_of(fitted, "expected_shift"), fitted[2]
    influence = Influence.of(search.draws, np.random.default_rng(0))
    effect = influence.effect

    def squared_shift(each):
        cov = each.predict(influence.points, return_cov=True)[1]
        worst = len(cov) * np.einsum("jtb,bbj->", effect**2, cov)
        return np.einsum("jta,abj,jtb->", effect, cov, effect, optimize=True) + 0.2 * worst

    after = [squared_shift(emulator.with_runs(point, [0, 0])) for point in CANDIDATES]
    gains = search.scorer(NONE)(CANDIDATES)
    np.testing.assert_allclose(gains, squared_shift(emulator) - np.array(after), rtol=1e-4)


def test_wimse_weights_follow_the_corrected_formula(fitted):
    idata, problem, emulator = fitted
    draws, predictor = Draws(Study(problem, emulator), idata), emulator.kernels_
    context = Context(
        draws, 0, predictor, emulator.nugget_, problem.working_box, np.random.default_rng(0)
    )
    population = stats.multivariate_normal(draws.m.mean(axis=0), draws.C.mean(axis=0))

    def log_density(points, i):
        mean, sd = emulator.predict(points, return_std=True)
        terms = stats.norm.logpdf(problem.observed[i], mean, np.hypot(sd, problem.noise_sd[i]))
        return np.nansum(terms, axis=1) + population.logpdf(points[:, :2])

    points, log_weight, log_sample = mixture_weight(context)
    for i, d in enumerate(problem.conditions[:, 0]):
        own = points[:, 2] == d
        assert np.ptp(log_weight[own] - log_density(points[own], i)) < 1e-6
        assert np.exp(log_weight - log_sample)[own].sum() == pytest.approx(1)
    points, log_weight, _ = product_weight(context)
    assert np.ptp(log_weight - sum(log_density(points, i) for i in range(8))) < 1e-6


def test_divergences_against_monte_carlo_and_a_closed_form():
    first = pmi.NIWPrior([0, 1], 5, [[2, 0.5], [0.5, 1]], 9)
    other = pmi.NIWPrior([0.2, 0.9], 5, [[1.5, 0], [0, 1.4]], 9)
    m, C = first.draw(3000, 0)

    def logp(law):
        normal = [
            stats.multivariate_normal.logpdf(a, law.mu, b / 5) for a, b in zip(m, C, strict=True)
        ]
        return stats.invwishart.logpdf(np.moveaxis(C, 0, -1), 9, law.scale) + normal

    terms = logp(first) - logp(other)
    exact = niw_divergence(first.mu, first.scale, other.mu, other.scale, 5, 9)
    assert exact == pytest.approx(terms.mean(), abs=4 * stats.sem(terms))
    a, b = np.random.default_rng(0).standard_normal((2, 5000, 2))
    assert neighbour_divergence((a + np.array([1, 0])) * [1e6, 1], b * [1e6, 1]) == pytest.approx(
        0.5, abs=0.1
    )


def test_ecd_has_common_random_numbers(fitted):
    score = search_of(fitted, "ecd").scorer(NONE)
    np.testing.assert_array_equal(score(CANDIDATES), score(CANDIDATES))
    assert score(fitted[2].X_train_).max() < 1e-3 * score(CANDIDATES).min()


def test_influence_predicts_the_shift_from_a_biased_simulator():
    problem, options = curved_problem(n=12), {"draws": 2000, "random_seed": 0, "progressbar": False}
    emulator, bias = emulate(problem, curved, 60), np.array([0.0, 0.04])
    idata = pmi.sample(problem, emulator, emulator_error="marginal", **options)
    influence = Influence.of(Draws(Study(problem, emulator), idata), np.random.default_rng(0))
    (before, error), (after, _) = (
        moments(idata),
        moments(pmi.sample(problem, lambda x, d: curved(x, d) + bias, **options)),
    )
    sd = idata.posterior["m"].std(("chain", "draw")).to_numpy()
    actual, predicted = (after - before)[:2] / sd, (bias @ influence.effect.sum(axis=2))[:2]
    assert np.abs(actual).max() > 0.4
    np.testing.assert_allclose(predicted, actual, atol=0.15 + 6 * (error[:2] / sd).max())


@pytest.mark.parametrize("criterion", EVERY, ids=str)
def test_batches_are_distinct_and_respect_pending_runs(fitted, criterion):
    batch = pmi.propose(*fitted, criterion=criterion, n_points=2, random_seed=0)
    assert ((batch >= 0) & (batch <= 1)).all()
    assert pdist(np.vstack([batch, fitted[2].X_train_])).min() > 0.02
    search = search_of(fitted, criterion)
    assert search.scorer(batch[:1])(batch[:1]) < 0.01 * search.scorer(NONE)(batch[:1])


def test_failed_runs_push_proposals_away(fitted):
    first = pmi.propose(*fitted, random_seed=0)
    assert cdist(first, pmi.propose(*fitted, failed=first, random_seed=0)) > 0.15
    assert cdist(first, pmi.propose(*fitted, pending=first, random_seed=0)) > 0.1


@pytest.mark.parametrize("size", [1e-12, 1e6])
@pytest.mark.parametrize("name", OPTIMISERS)
def test_optimisers_find_the_higher_peak_at_any_scale(name, size):
    def objective(x):
        return size * np.exp(-30 * cdist(x, [[0.2, 0.2], [0.8, 0.7]]) ** 2) @ [0.6, 1]

    rng = np.random.default_rng(0)
    np.testing.assert_allclose(
        OPTIMISERS[name](objective, rng.random((256, 2)), rng), [0.8, 0.7], atol=0.02
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "ego"}, "criterion='ego'.*'ecd'"),
        ({"n_points": 0}, "n_points=0"),
        ({"pending": [[0.5, 0.5]]}, r"pending has shape \(1, 2\)"),
    ],
)
def test_bad_arguments(fitted, options, message):
    with pytest.raises(ValueError, match=message):
        pmi.propose(*fitted, **options)
