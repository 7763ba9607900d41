"""NUTS on a plain PyMC model of the same posterior, with PyMC's sampler and with nutpie."""

import time
from contextlib import suppress

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

import pymc_inverse as pmi


def data_of(problem, emulator):
    data = {"y": problem.observed, "d": problem.working_conditions}
    if isinstance(emulator, pmi.Kriging):
        assert (emulator.kernel, emulator.trend) == ("matern52", "constant")
        names = ("offset", "stretch", "design", "inverse_length", "variance", "weights", "whiten")
        data |= {name: getattr(emulator.predictor_, name) for name in names}
    return {name: np.array(value) for name, value in data.items() if value.size}


def matern(a, b):
    squared = (a**2).sum(axis=1)[:, None] + (b**2).sum(axis=1) - 2 * a @ b.T
    s = pt.sqrt(5 * pt.maximum(squared, 1e-14))
    return (1 + s + s**2 / 3) * pt.exp(-s)


def plain_model(problem, emulator, joint):
    """The arrays are data, so one compilation serves every dataset of a size."""
    prior, (n, p), q = problem.prior, problem.observed.shape, len(problem.input_names)
    noise = problem.noise_sd[0, 0] ** 2
    with pm.Model() as model:
        data = {
            k: pt.specify_shape(pm.Data(k, v), v.shape)
            for k, v in data_of(problem, emulator).items()
        }
        C = pmi.InverseWishart("C", prior.nu, prior.scale)
        m = pm.MvNormal("m", prior.mu, C / prior.a, initval=np.mean(problem.input_box, axis=0))
        X = pm.Uniform("X", *problem.input_box, shape=(n, q))
        pm.Deterministic("sd", pt.sqrt(pt.diagonal(C)))
        logp = pm.logp(pm.MvNormal.dist(m, C), X).sum()
        if not isinstance(emulator, pmi.Kriging):  # the toy
            a, b = X[:, 0], X[:, 1]
            ratio = (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (
                100 * a**3 + 500 * a**2 + 4 * a + 20
            )
            logp -= ((data["y"][:, 0] - (1 - pt.exp(-0.5 / b)) * ratio) ** 2).sum() / (2 * noise)
            p = 0
        else:
            points = pt.concatenate([X, data["d"]], axis=1) if "d" in data else X
            z = (points - data["offset"]) * data["stretch"]
        for j in range(p):
            scaled = z * data["inverse_length"][j]
            k = matern(scaled, data["design"].T * data["inverse_length"][j])
            phi = pt.concatenate([k, np.ones((n, 1))], axis=1)
            mean, u = phi @ data["weights"][j], phi @ data["whiten"][j].T
            runs, trend, variance = u[:, :-1], u[:, -1], data["variance"][j]
            if joint:
                cov = variance * (matern(scaled, scaled) - runs @ runs.T + trend[:, None] * trend)
                law = pm.MvNormal.dist(mean, cov + noise * np.eye(n))
            else:
                left = pt.maximum(1 - (runs**2).sum(axis=1) + trend**2, 0)
                law = pm.Normal.dist(mean, pt.sqrt(variance * left + noise))
            logp += pm.logp(law, data["y"][:, j]).sum()
        pm.Potential("rest", logp)
    return model


class Peers:
    """Each method runs one chain for some processor seconds. It returns the draws of (m, sd) after
    tuning, the seconds that tuning took, and the seconds that those draws took."""

    def __init__(self, problem, emulator, joint):
        self.model = plain_model(problem, emulator, joint)
        start = time.process_time()
        self.compiled = nutpie.compile_pymc_model(
            self.model, var_names=["m", "sd"], freeze_model=False
        )
        self.step = pm.NUTS(model=self.model)
        self.compile_seconds = time.process_time() - start

    def nutpie(self, data, tune, seconds, seed):
        start = time.process_time()
        sampler = nutpie.sample(
            self.compiled.with_data(**data),
            tune=tune,
            draws=20_000,
            chains=1,
            seed=seed,
            progress_bar=False,
            blocking=False,
        )
        trace = None
        while trace is None and time.process_time() - start < seconds:
            with suppress(TimeoutError):
                trace = sampler.wait(timeout=0.1)
        used, trace = time.process_time() - start, trace or sampler.abort()
        draws = np.concatenate(
            [trace.posterior[name].to_numpy()[0] for name in ("m", "sd")], axis=1
        )
        steps = [float(s["n_steps"].sum()) for s in (trace.warmup_sample_stats, trace.sample_stats)]
        return draws, *(used * np.divide(steps, sum(steps)))

    def pymc(self, data, tune, seconds, seed):
        pm.set_data(data, model=self.model)
        clock, points = [], []

        def record(trace, draw):
            clock.append(time.process_time())
            points.append(draw.point)
            if clock[-1] - clock[0] > seconds:
                raise TimeoutError

        with suppress(TimeoutError):
            options = {
                "chains": 1,
                "progressbar": False,
                "nuts_sampler": "pymc",
                "var_names": ["m"],
            }
            pm.sample(
                20_000,
                tune=tune,
                step=self.step,
                callback=record,
                random_seed=seed,
                model=self.model,
                **options,
            )
        decode = self.model.rvs_to_transforms[self.model["C"]].decode
        draws = [
            [*point["m"], *np.diag(decode(point["C_covariance__"])) ** 0.5]
            for point in points[tune:]
        ]
        tuned = clock[min(tune, len(clock)) - 1]
        return np.array(draws), tuned - clock[0], clock[-1] - tuned
