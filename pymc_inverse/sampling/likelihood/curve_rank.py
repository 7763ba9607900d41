"""`low_rank` for curves and experiments, one emulator at a time.

Most of a curve's entries say nothing about its inputs, so here λ covers only the statistics from
which m and C are estimated: each case's J'V⁻¹y, for the slope J.
"""

import numpy as np
from scipy.linalg import block_diag

from ...emulator.error_basis import CurveBasis, ErrorBasis
from ...emulator.predictor import covariance
from ...emulator.sites import Source, sources_of
from ...trace.draws import evenly
from ..target import State, Target
from .low_rank import N_CANDIDATES, TOLERANCE, Reduction, growing_pivots, split_states

MAX_WEIGHTS = 240
# λ is measured on at most this many statistics, and scaled up to the rest.
MAX_STATISTICS = 600
# Added to a case's information, in units of the population's, to leave out what it hardly sees.
RIDGE = 0.05
SHARED = 100  # the precision that stands for no spread, over the data's


def reduce_curves(target: Target, states: list[State]) -> Reduction:
    """The smallest basis that meets the tolerance. The worst experiment is served first."""
    judges, others = split_states(states)
    bounds, sources = [CurveBound(target, s) for s in judges], _sources(target)

    def left_out(e: int, basis: ErrorBasis | None) -> float:
        return float(np.mean([bound(sources[e], basis) for bound in bounds]))

    worst = np.array([left_out(e, None) for e in range(len(sources))])
    sd = dict(enumerate(target.make_sites.sds))  # type: ignore[union-attr]
    all_points = np.array([target.points_in(state) for state in others])
    bases: dict[int, ErrorBasis] = {}
    for e in np.argsort(-worst)[: (worst > TOLERANCE).sum()].tolist():
        kernels, sites, root = sources[e]
        points = all_points[:, sites, :-1].reshape(-1, kernels.offset.size)
        precision = target.by_output(bounds[0].precision)[:, sites].swapaxes(0, 1)
        weight = np.tile((precision * (root**2).sum(axis=-1)).sum(axis=-1), (len(others), 1))
        some = evenly(len(points), N_CANDIDATES)
        most = (MAX_WEIGHTS - CurveBasis(bases, sd).rank) // sd[e].shape[1]
        for pivots in growing_pivots(kernels, points[some], weight[some], most):
            bases[e] = ErrorBasis.of(kernels, pivots).rotated(points[some], weight[some])
            worst[e] = left_out(e, bases[e])
            if worst[e] <= TOLERANCE:
                break
    return Reduction(CurveBasis(bases, sd) if bases else None, float(worst.max()))


def curves_left_out_at(target: Target, states: list[State]) -> float:
    """λ for the target's own basis."""
    bases = target.basis.bases if isinstance(target.basis, CurveBasis) else {}
    bounds = [CurveBound(target, state) for state in split_states(states)[0]]
    return max(
        float(np.mean([bound(source, bases.get(e)) for bound in bounds]))
        for e, source in enumerate(_sources(target))
    )


def _sources(target: Target) -> list[Source]:
    return sources_of(target.response, len(target.observed))


class CurveBound:
    """λ at one state, for any experiment and basis."""

    def __init__(self, target: Target, state: State) -> None:
        target, state = target.independent(state)
        local = target.linearise(state)
        # A shared input counts as one of each case's, with no spread to hide an error.
        slope = np.concatenate([local.slope, local.shared], axis=-1)
        inverse = block_diag(np.linalg.inv(state.C), np.eye(target.n_shared))
        self.precision, weighted = local.precision, local.precision[..., None] * slope
        info = target.by_case(weighted.mT @ slope) * (1 + 1e-12 * np.eye(len(inverse)))
        inverse[target.q :, target.q :] += SHARED * np.diag(info.sum(axis=0).diagonal()[target.q :])
        shrink = np.linalg.solve(info + inverse, inverse)
        inverse[target.q :, target.q :] = np.eye(target.n_shared)
        seen = info @ shrink
        whiten = np.linalg.inv(np.linalg.cholesky((seen + seen.mT) / 2 + RIDGE * inverse)).mT
        # The statistics, of variance 1, as weights on the entries: (sites, J, P, q).
        self.lever = target.by_output(weighted @ (shrink @ whiten)[target.case]).swapaxes(0, 1)
        self.points, self.case = target.points_in(state)[:, :-1], target.case

    def __call__(self, source: Source, basis: ErrorBasis | None) -> float:
        q = self.lever.shape[-1]
        some = evenly(source.sites.size, max(MAX_STATISTICS // q, 1))
        sites, root = source.sites[some], source.root[some]
        points, lever = self.points[sites], self.lever[sites]
        error = covariance(source.kernels if basis is None else basis.extended, points, points)
        effect = lever.mT @ root
        total = np.einsum("jab,ajkr,bjhr->akbh", error, effect, effect, optimize=True)
        own = np.einsum("jaa->aj", error)[..., None] * (root**2).sum(axis=-1)
        each = np.arange(sites.size)
        total[each, :, each] -= ((own[..., None] * lever).mT @ lever).sum(axis=1)
        first = np.unique(self.case[sites], return_index=True)[1]
        total = np.add.reduceat(np.add.reduceat(total, first), first, axis=2)
        values = np.linalg.eigvalsh(total.reshape(first.size * q, -1))
        return float(np.abs(values).max()) * source.sites.size / sites.size
