"""Small simulated problems, and comparisons whose tolerance is the Monte Carlo error."""

import json
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import stats

import pymc_inverse as pmi
from pymc_inverse._compat import bulk_ess
from pymc_inverse.model.conjugacy import INTERPRETED

DATA = Path(__file__).parent / "data"
QUICK = {
    "sample_kwargs": {"max_draws": 30, "chains": 2, "tune": 30, "sweeps": 1},
    "progressbar": False,
}
# For tests of bookkeeping, whose chains are cut short on purpose.
SHORT_CHAINS = "ignore::pymc_inverse.diagnostics.ConvergenceWarning"


def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def default_now(name, released):
    """An argument's default: the released one, except that 0.3.0 has a better criterion."""
    return "expected_shift" if (name, released) == ("criterion", "posterior_imse") else released


def curved(x, d):
    a, b = x[..., 0], x[..., 1]
    return np.stack([a + np.sin(2 * b) * (1 + d[..., 0]), a * b + np.exp(a * d[..., 0])], axis=-1)


def curved_problem(n=8, seed=0, missing=False, **options):
    rng = np.random.default_rng(seed)
    x, d = rng.normal([0.45, 0.55], 0.1, (n, 2)), rng.random((n, 1))
    if "groups" in options:
        x = x[np.unique(options["groups"], return_inverse=True)[1]]
    y = curved(x, d) + 0.05 * rng.standard_normal((n, 2))
    if missing:
        y[1, 0] = y[2, 1] = y[3] = np.nan
    defaults = {
        "conditions": d,
        "condition_bounds": {"d": (0, 1)},
        "noise_sd": 0.05,
        "bounds": {"a": (0, 1), "b": (0, 1)},
        "prior": pmi.NIWPrior.from_expert([0.5, 0.5], [0.12, 0.12], a=2),
    }
    return pmi.InverseProblem(y, **(defaults | options))


def emulate(problem, simulator, n_runs, seed=0, **options):
    points, q = pmi.maximin_lhd(problem, n_runs, random_seed=seed), len(problem.input_names)
    return pmi.Kriging(**options).fit(points, simulator(points[:, :q], points[:, q:]))


def learned(problem, simulator, n_runs, coarse=None, **options):
    """With transforms, but a rough kernel, which keeps its error large enough to matter."""
    low_fidelity = coarse and learned(problem, coarse, 12)
    points, q = pmi.maximin_lhd(problem, n_runs, random_seed=0), len(problem.input_names)
    emulator = pmi.Kriging.learned(kernel="matern32", nugget=False, **options)
    return emulator.fit(points, simulator(points[:, :q], points[:, q:]), low_fidelity=low_fidelity)


def roughly_curved(x, d):
    return 1.1 * curved(x, d) + 0.3 * np.cos(4 * x)


GRID = np.linspace(0, 1, 21)


def bent(x, d, grid=GRID):
    """A curve, of three inputs."""
    a, b, c = (x[..., k, None] for k in range(3))
    return a + np.sin(3 * b * grid) + c * grid**2 * (1 + a)


def bent_problem(n_cases=8, n_rows=5, seed=0, **options):
    """Each case is measured at its own places, which are not on the grid."""
    rng = np.random.default_rng(seed)
    x = rng.normal(0.5, 0.1, (n_cases, 3))
    shared = [k for k, name in enumerate("abc") if name in options.get("shared", ())]
    x[:, shared] = 0.45
    along = rng.random((n_cases, n_rows))
    y = [np.interp(at, GRID, curve) for at, curve in zip(along, bent(x, None), strict=True)]
    size = 3 - len(shared)
    defaults = {
        "groups": np.arange(n_cases).repeat(n_rows),
        "along": along.ravel(),
        "grid": GRID,
        "noise_sd": 0.05,
        "bounds": dict.fromkeys("abc", (0, 1)),
        "prior": pmi.NIWPrior.from_expert([0.5] * size, [0.12] * size, a=3) if size else None,
    }
    return pmi.InverseProblem(rng.normal(np.ravel(y), 0.05), **(defaults | options))


def bent_emulator(problem, n_runs):
    return emulate(problem, bent, n_runs, pooled=True, nugget=False)


def scipy_logp(problem, emulator, m, C, X, joint, noise_sd=None):
    """The posterior's density, from SciPy and the emulator's public predictions."""
    prior, noise = problem.prior, problem.noise_sd if noise_sd is None else noise_sd
    logp = stats.invwishart(prior.nu, prior.scale).logpdf(C)
    logp += stats.multivariate_normal(prior.mu, C / prior.a).logpdf(m)
    population = stats.multivariate_normal(m, C)
    logp += population.logpdf(X).sum()
    if problem.truncated:
        low, high = problem.input_box
        logp -= len(X) * np.log(population.cdf(high, lower_limit=low))
    n, p = problem.observed.shape
    if isinstance(emulator, pmi.Kriging):
        points = np.hstack([X[problem.case_index], problem.conditions])
        mean, cov = emulator.predict(points, return_cov=True)
    else:
        mean, cov = emulator(X[problem.case_index], problem.conditions), np.zeros((n, n, p))
    mean, cov, noise = mean.reshape(n, p), cov.reshape(n, n, p), np.broadcast_to(noise, (n, p))
    for j, column in enumerate(problem.observed.T):
        seen = ~np.isnan(column)
        total = cov[..., j] * (1 if joint else np.eye(n)) + np.diag(noise[:, j] ** 2)
        logp += stats.multivariate_normal(mean[seen, j], total[seen][:, seen]).logpdf(column[seen])
    return logp


def moments(idata, names=("m", "sd")):
    """Posterior means and their Monte Carlo errors; sds and noise on the log scale."""
    arrays = [idata.posterior[name].to_numpy() for name in names]
    arrays = [
        a if name in ("m", "shared", "effect") else np.log(a)
        for name, a in zip(names, arrays, strict=True)
    ]
    draws = np.concatenate([a.reshape(*a.shape[:2], -1) for a in arrays], axis=-1)
    columns = [*np.moveaxis(draws, -1, 0)]
    columns += [np.abs(column - np.median(column)) for column in columns]
    errors = [column.std() / np.sqrt(bulk_ess(column)) for column in columns]
    return np.mean(columns, axis=(1, 2)), np.array(errors)


def assert_same_posterior(first, second, names=("m", "sd")):
    """Locations and spreads agree within four Monte Carlo errors."""
    (a, a_error), (b, b_error) = moments(first, names), moments(second, names)
    np.testing.assert_array_less(np.abs(a - b) / np.hypot(a_error, b_error), 4)


def nuts_for(model, idata):
    """NUTS with a trace's covariance as its metric, which changes its speed but not its target."""
    rvs = model.free_RVs
    values = [rv.type() for rv in rvs]
    free = [
        transform.forward(value, *rv.owner.inputs) if transform else value
        for rv, value, transform in zip(
            rvs, values, map(model.rvs_to_transforms.get, rvs), strict=True
        )
    ]
    flat = pytensor.function(values, pt.concatenate([v.ravel() for v in free]), mode=INTERPRETED)
    draws = zip(*(np.concatenate(idata.posterior[rv.name].to_numpy()) for rv in rvs), strict=True)
    covariance = np.cov([flat(*draw) for draw in draws], rowvar=False)
    return pm.NUTS(rvs, scaling=covariance, is_cov=True, model=model)
