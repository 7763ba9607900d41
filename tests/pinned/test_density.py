"""For every pair of options: SciPy, PyMC's logp and the sampler agree, and so do the draws of y.

`tests/sampling/test_invariance.py` then shows that each move keeps the sampler's density.
"""

from itertools import combinations

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse.likelihood.error_basis import ErrorBasis
from pymc_inverse.likelihood.sites import Table
from pymc_inverse.likelihood.study import Study, as_given
from pymc_inverse.model.conjugacy import INTERPRETED
from pymc_inverse.model.density import error_shape
from pymc_inverse.results.reweighting import joint_log_likelihood
from pymc_inverse.sampling.joint.reduction import WEIGHTS, JointError, dense, marginal, with_weights
from pymc_inverse.sampling.moves.cube_mass import cube_mass
from pymc_inverse.sampling.target import build_target
from pymc_inverse.sampling.target.conjugate import Collapsed
from pymc_inverse.sampling.target.unknowns import Block
from tests.curves.amplitudes import always_an_amplitude, emulate_for
from tests.pinned import statement, table

pytestmark = pytest.mark.filterwarnings("ignore:No input within")

N_DRAWS, LEVEL = 500, 1e-5
# Of a log-density. Finite differences and SciPy's normal mass of a box limit it.
TOLERANCE = 2e-3


class Pinned:
    def __init__(self, row):
        self.problem, self.simulators = table.make(row)
        H, parts = self.simulators, self.problem.parts
        if "simulator" not in row:
            # A poor emulator makes its error matter.
            options = {"length_scale": 0.8, "nugget": False, "pooled": "curves" in row}
            options["transforms"] = "transformed" in row
            with always_an_amplitude():
                H = [emulate_for(*pair, 10, **options) for pair in zip(parts, H, strict=True)]
            assert all(one.is_linear_ != options["transforms"] for one in H)
        error = "joint" if "joint" in row else "marginal"
        self.study = Study(self.problem, as_given(self.problem, H), error)
        self.model = pmi.build_model(self.problem, as_given(self.problem, H), emulator_error=error)
        self.priors = statement.priors(self.problem)
        self.states = [self.state(np.random.default_rng(seed)) for seed in range(3)]

    def state(self, rng):
        """Every unknown, as a trace has it."""
        (low, high), prior = self.problem.input_box, self.problem.prior
        root = (high - low)[:, None] * rng.normal(0, 0.15, (low.size, 5))
        C = root @ root.T * (1 if getattr(prior, "correlated", True) else np.eye(low.size))
        X = rng.uniform(low, high, (len(self.problem.case_labels), low.size))
        values = {"m": rng.uniform(low, high), "C": C, "X": X}
        for name, law in self.priors.items():
            values[name] = law.ppf(rng.uniform(0.1, 0.9, np.shape(law.median())))
        if "pmi_y_errors" in self.model.named_vars:
            values["errors"] = rng.standard_normal(error_shape(self.study))
        return values

    def measurements(self, values):
        return statement.Measurements(self.study, self.simulators, values)

    def scipy(self, values):
        """The log-posterior, apart from the priors of the global unknowns."""
        value = statement.log_prior(self.problem, values["m"], values["C"])
        value += statement.log_population(self.problem, values)
        return value + self.measurements(values).log_density()

    def point(self, values):
        """The values of the PyMC model's free variables."""
        further = {
            "pmi_rates": np.full(len(values["C"]), 0.7),
            "pmi_y_errors": values.get("errors"),
        }
        further["pmi_sd"] = np.sqrt(values["C"].diagonal())
        return {rv.name: np.asarray((values | further)[rv.name]) for rv in self.model.free_RVs}

    def target(self, values):
        """With all of any joint error as weights; and the values of its globals."""
        problem, target = self.problem, build_target(self.study)
        if "noise_length" in values:
            stated = Table.of(problem)._replace(noise_length=float(values["noise_length"]))
            target = target.with_table(stated)
        normal = {k: stats.norm.ppf(law.cdf(values[k])).ravel() for k, law in self.priors.items()}
        normal.pop("noise_length", None)
        laid_out = np.zeros(target.unknowns.size)
        for name, own in normal.items():
            laid_out[target.unknowns.spans[name]] = own
        if not self.study.couples_sites:
            return target, laid_out

        x, blocks, weights = target.population.cube.to_unit(values["X"]), {}, []
        points = target.given(laid_out).data.points_at(x)
        errors = values.get("errors", np.zeros(error_shape(self.study)))
        for e in range(len(problem.parts)):
            source = target.response.source(e, len(points))
            # With the sites as the pivots, the weights are the errors of the PyMC model.
            basis = ErrorBasis.of(source.kernels, source.points(points))
            blocks[e] = Block(basis, source.root.shape[-1])
            weights.append(errors[:, source.sites, : blocks[e].n_coefficients].mT.reshape(2, -1))
        return with_weights(target, blocks), np.append(laid_out, np.hstack(weights))


@pytest.fixture(scope="module", params=table.ROWS, ids=table.name_of)
def pinned(request):
    return Pinned(request.param)


@pytest.fixture(autouse=True)
def _no_jitter(monkeypatch):
    """It guards a factorisation that is safe here, and would blur the comparison."""
    for module in ("density", "forward"):
        monkeypatch.setattr(f"pymc_inverse.model.{module}.JITTER", 1e-12)


def test_every_pair_is_in_the_table():
    assert {pair for row in table.ROWS for pair in combinations(row, 2)} == table.allowed_pairs()


@pytest.mark.parametrize("pair", table.REFUSED, ids="-".join)
def test_the_other_pairs_are_refused_by_name(pair):
    with pytest.raises(ValueError, match=table.REFUSED[pair]):
        table.make(table.row_with(*pair))


def test_pymc_has_the_logp(pinned):
    logp = remove_value_transforms(pinned.model).compile_logp(mode=INTERPRETED)
    for values in pinned.states:
        point = pinned.point(values)
        expected = pinned.scipy(values) + stats.norm.logpdf(values.get("errors", [])).sum()
        expected += sum(law.logpdf(values[name]).sum() for name, law in pinned.priors.items())
        if "pmi_rates" in point:
            expected += statement.log_rates(pinned.problem, point["pmi_rates"], values["C"])
        if "pmi_sd" in point:
            expected += np.log(2 * point["pmi_sd"]).sum()
        assert logp(point) == pytest.approx(expected, abs=TOLERANCE)


@pytest.mark.any_stack
def test_the_sampler_has_the_likelihood(pinned):
    for values in pinned.states:
        target, normal = pinned.target(values)
        x, expected = target.population.cube.to_unit(values["X"]), pinned.measurements(values)
        found = target.given(normal).log_likelihood(x)
        if WEIGHTS in target.unknowns.rows and target.noise.is_normal:
            found += _integral_over_weights(target, x, normal)
        assert found == pytest.approx(expected.log_density(), abs=TOLERANCE)
        for name, reported in target.reported(normal).items():
            np.testing.assert_allclose(reported, values[name])
        if pinned.study.joint and target.noise.is_normal:
            given = marginal(target).given(normal)
            found = joint_log_likelihood(given, x, len(pinned.problem.parts))
            assert found == pytest.approx(expected.log_density(), abs=TOLERANCE)
        if pinned.study.joint and JointError(pinned.study).can_be_dense:
            whole = dense(build_target(pinned.study))
            found = whole.given(normal[: whole.unknowns.size]).log_likelihood(x)
            assert found == pytest.approx(expected.log_density(), abs=TOLERANCE)


@pytest.mark.any_stack
def test_the_sampler_has_the_population_and_its_prior(pinned):
    gaps = []
    for values in pinned.states:
        target, normal = pinned.target(values)
        population = target.given(normal).population
        x, (m, C) = population.cube.to_unit(values["X"]), population.cube.law_to_unit(*_law(values))
        found = population.log_density(x.T[..., None].copy(), m, C).sum()
        found += population.log_factors(m, C)
        if population.truncated:
            found -= len(x) * np.log(cube_mass(m, np.linalg.inv(np.linalg.cholesky(C)).copy()))
        expected = statement.log_prior(pinned.problem, *_law(values))
        gaps.append(found - expected - statement.log_population(pinned.problem, values))
    assert np.ptp(gaps) < 10 * TOLERANCE


@pytest.mark.any_stack
def test_trajectories_follow_that_density(pinned):
    rng, values = np.random.default_rng(0), pinned.states[0]
    target, normal = pinned.target(values)
    x, (m, C) = target.population.cube.to_unit(values["X"]), (0.5, 0.1 * np.eye(target.q))
    prior = target.population.prior.niw._replace(a=1.0, scale=C, nu=6.0, diagonal=False)

    def collapsed(x, normal):
        """Dividing by the conditional of (m, C) integrates them out."""
        given = target.given(normal)
        centred = x - given.population.shift
        value = stats.multivariate_normal(m * np.ones(target.q), C).logpdf(centred).sum()
        value -= _log_niw(prior.given(centred), m * np.ones(target.q), C)
        return value + given.log_likelihood(x) + stats.norm.logpdf(normal).sum()

    dx, dv = 1e-6 * rng.standard_normal(x.shape), 1e-6 * rng.standard_normal(normal.size)
    ends = [(x + dx, normal + dv), (x - dx, normal - dv)]
    expected = collapsed(*ends[0]) - collapsed(*ends[1])
    up, down = (target.gradient(*end, Collapsed(prior)).value for end in ends)
    found = target.gradient(x, normal, Collapsed(prior))
    assert up - down == pytest.approx(expected, rel=1e-3)
    assert 2 * ((found.inputs * dx).sum() + found.values @ dv) == pytest.approx(expected, rel=5e-3)


def test_draws_follow_the_density(pinned):
    model, values = pinned.model, pinned.states[0]
    options = {"mode": INTERPRETED, "on_unused_input": "ignore", "random_seed": 0}
    draw, point = pm.compile(model.free_RVs, model["y"], **options), pinned.point(values)
    draws = np.array([draw(*point.values()).ravel() for _ in range(N_DRAWS)])
    z = pinned.measurements(values).standardised(draws, np.random.default_rng(0))
    assert stats.kstest(z.ravel(), "norm").pvalue > LEVEL
    assert 1 - LEVEL > stats.chi2(z.size).cdf((z**2).sum()) > LEVEL
    assert stats.chi2(z.shape[1]).sf(N_DRAWS * (z.mean(axis=0) ** 2).sum()) > LEVEL
    products = (z.T @ z)[np.triu_indices(z.shape[1], 1)]
    assert stats.chi2(products.size).sf((products**2).sum() / N_DRAWS) > LEVEL


def _law(values):
    return values["m"], values["C"]


def _log_niw(law, m, C):
    centre = stats.multivariate_normal(law.mu, C / law.a)
    return stats.invwishart(law.nu, law.scale).logpdf(C) + centre.logpdf(m)


def _integral_over_weights(target, x, normal):
    """The logarithm of it, over the likelihood at weights of 0. The integrand is Gaussian."""
    span = target.unknowns.spans[WEIGHTS]
    law = Collapsed.given(target.population.prior.niw, np.eye(target.q))
    pull = target.gradient(x, normal, law).values[span]
    steps = np.eye(normal.size)[span]
    precision = [pull - target.gradient(x, normal + step, law).values[span] for step in steps]
    return (pull @ np.linalg.solve(precision, pull) - np.linalg.slogdet(precision)[1]) / 2
