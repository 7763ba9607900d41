"""How an error of the emulator at each posterior point would move the estimates of m and sd.

To first order, adding δ to H changes the posterior mean of a quantity t by the posterior covariance
of t with the change in the log-likelihood. With H linearised at a draw of X_i and X_i integrated
out, that change is δ times V⁻¹ (residual at the conditional mean of X_i given m and C).
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from .._compiled import compiled
from .._compiled.lanes import LANES, load, store, total
from .._compiled.numerics import padded
from ..problem import InverseProblem
from .draws import Draws, evenly

N_NODES = 600
# Beyond this many experiments, each gets fewer nodes.
FULLY_SERVED = 10
N_DRAWS = 256


def quantities(problem: InverseProblem) -> list[str]:
    """Those whose estimates matter. An sd is judged by its logarithm."""
    names = [f"{kind}[{name}]" for kind in ("m", "sd") for name in problem.varying_names]
    effects = () if problem.covariates is None else problem.covariates.labels
    return (
        names + [f"shared[{k}]" for k in problem.shared_names] + [f"effect[{k}]" for k in effects]
    )


@dataclass(frozen=True)
class Influence:
    points: np.ndarray  # (B, columns): draws of each site's in turn
    effect: np.ndarray  # (p, quantities, B): in posterior sds, per unit of error

    @classmethod
    def of(cls, draws: Draws, rng: np.random.Generator, n_nodes: int = N_NODES) -> "Influence":
        problem, sites = draws.problem, draws.sites
        case, (n, p) = problem.case_index[sites.rows], sites.observed.shape
        inputs = draws.some_inputs(max(n_nodes // n, 2), rng)
        (size, n_cases, _), q = inputs.shape, problem.varying.size
        points = draws.site_points(inputs).reshape(size * n, -1)
        mean, variance, d_mean, _ = sites.response.linearise(points)
        # Inputs are measured in widths of the box, so that the systems are well scaled.
        unit, d_mean = np.ptp(problem.input_box, axis=0), d_mean.reshape(size, n, p, -1)
        slope, first = d_mean[..., problem.varying] * unit, np.unique(case, return_index=True)[1]
        weight = sites.precision / (1 + sites.precision * variance.reshape(size, n, p))
        weighted = weight[..., None] * slope
        gap = np.nan_to_num(sites.observed - mean.reshape(size, n, p))[..., None]
        info, pull = (np.add.reduceat(weighted.mT @ v, first, axis=1) for v in (slope, gap))

        some = evenly(len(draws.m), N_DRAWS)
        m, C = draws.m[some] / unit, draws.C[some] / np.outer(unit, unit)
        further = {name: values[some] for name, values in draws.globals().items()}
        nothing = np.empty((some.size, 0))
        shared, effects = further.get("shared", nothing), further.get("effect", nothing)
        t = np.hstack([m, np.log(np.einsum("skk->sk", C)), shared, effects])
        t = (t - t.mean(axis=0)) / (t.std(axis=0) * len(t) + 1e-300)
        precision = np.linalg.inv(C)
        lanes = np.pad(t, ((0, padded(len(t)) - len(t)), (0, 0)))  # the padding weighs nothing
        # The covariance of each case's conditional mean with t.
        response = _covariances(
            ((inputs[..., :q] - draws.shift) / unit).reshape(size * n_cases, q),
            info.reshape(size * n_cases, q, q),
            pull.reshape(size * n_cases, q),
            *map(_by_lane, (np.einsum("skh,sh->sk", precision, m), precision, lanes)),
        ).reshape(size, n_cases, q, t.shape[1])

        # That of each entry's mean through the globals, to which the inputs respond in turn.
        direct = d_mean[..., problem.shared.columns] @ (shared.T @ t)
        if (weights := further.get("discrepancy_weights")) is not None:
            moved = np.einsum("njpr,sjr,st->njpt", sites.discrepancy, weights, t, optimize=True)
            direct += moved.reshape(n, p, -1)
        if further:
            typical = np.linalg.inv(C.mean(axis=0))
            push = -np.add.reduceat(weighted.mT @ direct, first, axis=1)
            if problem.covariates is not None:
                push += typical @ (problem.covariates.shift(t.T @ effects) / unit).transpose(
                    1, 2, 0
                )
            response += np.linalg.solve(info + typical, push)
        effect = -(weighted @ response[:, case] + weight[..., None] * direct) / size
        return cls(points, effect.reshape(size * n, p, -1).transpose(1, 2, 0).copy())

    def on_errors(
        self, draws: Draws, part: int, most: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """At most `most` of one experiment's points, and the effect (J, K, quantities, B) of a unit
        error of each kernel, in each coefficient."""
        source, site = draws.sources[part], np.arange(len(self.points)) % draws.sites.rows.size
        own = np.flatnonzero(np.isin(site, source.sites))
        keep = rng.permutation(own)[:most]
        root = source.root[np.searchsorted(source.sites, site[keep])]
        effect = self.effect[..., keep].reshape(*root.shape[1:3], -1, keep.size)
        effect = np.einsum("jptb,bjpk->jktb", effect, root) * own.size / keep.size
        return np.ascontiguousarray(self.points[keep, : draws.study.space.lower.size]), effect


_KNOWN: WeakKeyDictionary[Draws, Influence] = WeakKeyDictionary()


def influence_of(draws: Draws) -> Influence:
    """The one that the estimate of accuracy and every experiment's criterion share."""
    if draws not in _KNOWN:
        n_nodes = N_NODES * min(len(draws.problem.parts), FULLY_SERVED)
        _KNOWN[draws] = Influence.of(draws, np.random.default_rng(0), n_nodes)
    return _KNOWN[draws]


def _by_lane(draws: np.ndarray) -> np.ndarray:
    """Move the draws to the last axis, repeated to a padded length."""
    return np.moveaxis(draws[np.arange(padded(len(draws))) % len(draws)], 0, -1).copy()


@compiled
def _covariances(
    x: np.ndarray,
    info: np.ndarray,
    pull: np.ndarray,
    prior_pull: np.ndarray,
    precision: np.ndarray,
    t: np.ndarray,
) -> np.ndarray:
    """Σ_s (conditional mean of each x given draw s, less x) t_s', of shape (len(x), q, 2 q).

    Draw s has the `precision` C⁻¹ and the `prior_pull` C⁻¹m.
    """
    q, size = prior_pull.shape
    out, system = np.zeros((x.shape[0], q, t.shape[0])), np.empty((q, q + 1, LANES))
    for b in range(x.shape[0]):
        for at in range(0, size, LANES):
            for k in range(q):
                right = pull[b, k] + load(prior_pull, (k, at))
                for h in range(q):
                    right -= x[b, h] * load(precision, (k, h, at))
                    store(system, (k, h, 0), info[b, k, h] + load(precision, (k, h, at)))
                store(system, (k, q, 0), right)
            # Gauss-Jordan elimination; a positive definite system needs no pivoting.
            for k in range(q):
                pivot = 1.0 / load(system, (k, k, 0))
                for column in range(k + 1, q + 1):
                    entry = pivot * load(system, (k, column, 0))
                    for h in range(q):
                        left = load(system, (h, column, 0)) - entry * load(system, (h, k, 0))
                        store(system, (h, column, 0), left)
                    store(system, (k, column, 0), entry)
            for k in range(q):
                for a in range(t.shape[0]):
                    out[b, k, a] += total(load(system, (k, q, 0)) * load(t, (a, at)))
    return out
