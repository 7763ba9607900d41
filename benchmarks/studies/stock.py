"""The classics as a stock PyMC user would write them, and nutpie's speed on any model."""

import time
from contextlib import suppress

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from ..sampler import rate
from .measure import least_ess


def stock_model(classic):
    """With the true simulator, and non-centred. It shares no code with the package's models."""
    problem = classic.problem
    (low, high), n = problem.input_box, len(problem.case_labels)
    with pm.Model() as model:
        m, spread = pm.Uniform("m", low, high), (high - low) / 4
        if problem.prior.correlated and low.size > 1:
            # Huang and Wand's prior: Bartlett's factor of a Wishart precision, given the rates.
            q, rates = low.size, pm.Gamma("rates", 0.5, spread**-2)
            diagonal = pm.ChiSquared("diagonal", q + 1 - np.arange(q))
            factor = pt.diag(pt.sqrt(diagonal))[np.tril_indices(q, -1)]
            factor = factor.set(pm.Normal("below", shape=q * (q - 1) // 2))
            root = pt.linalg.solve_triangular(factor.T, pt.eye(q)) * pt.sqrt(4 * rates)[:, None]
        else:
            root = pt.diag(pm.HalfStudentT("scales", 2, spread))
        pm.Deterministic("sd", pt.sqrt((root**2).sum(axis=1)))
        x = m + pm.Normal("z", shape=(n, low.size)) @ root.T
        if (own := problem.covariates) is not None:
            x += (pm.Normal("effect", 0, own.scale) * own.design) @ own.selector
        pm.Potential("box", pt.switch(((x > low) & (x < high)).all(), 0, -np.inf))
        if problem.shared_names:  # which are the last inputs
            shared = pm.Uniform("shared", problem.shared.low, problem.shared.high)
            x = pt.concatenate([x, shared * np.ones((n, 1))], axis=1)
        mean = classic.rows(x[problem.case_index], pt)
        prior = problem.noise_prior or problem.noise_law.relative_prior
        noise = pm.LogNormal("noise", np.log(prior.median), prior.log_sd)
        noise = noise if problem.noise_prior else noise * mean
        pm.Normal("y", mean, noise, observed=problem.observed[:, 0])
    return model


def _compiled(model):
    names = [name for name in ("m", "sd", "shared", "effect") if name in model.named_vars]
    return nutpie.compile_pymc_model(model, var_names=names)


def reference(classic):
    """A long run of nutpie on the stock model, and its ESS per processor second."""
    compiled, start = _compiled(stock_model(classic)), time.process_time()
    options = {"chains": 4, "cores": 1, "seed": 0, "progress_bar": False, "target_accept": 0.9}
    trace = nutpie.sample(compiled, draws=2500, tune=500, **options)
    return trace, least_ess(trace) / (time.process_time() - start)


def nutpie_rate(model, seconds, tune=150):
    """ESS per processor second of one chain, had it gone on to an ESS of 400; and its draws."""
    compiled, start, trace = _compiled(model), time.process_time(), None
    options = {"chains": 1, "seed": 0, "progress_bar": False, "blocking": False}
    sampler = nutpie.sample(compiled, tune=tune, draws=20_000, **options)
    while trace is None and time.process_time() - start < seconds:
        with suppress(TimeoutError):
            trace = sampler.wait(timeout=0.2)
    used, trace = time.process_time() - start, trace or sampler.abort()
    if (draws := trace.posterior.sizes["draw"]) < 20:
        return 0.0, draws
    steps = np.array([s["n_steps"].sum() for s in (trace.warmup_sample_stats, trace.sample_stats)])
    tuning, sampling = used * steps / steps.sum()
    return rate({"ess": least_ess(trace), "tuning": tuning, "sampling": sampling}), draws
