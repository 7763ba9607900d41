"""Move (m, C) and carry the inputs along, as the Gauss-Newton approximation says they would go.

With H linearised, case i's likelihood is exp(pull_i'x - x'info_i x / 2). Given (m, C) its inputs
are then Gaussian, x = mean + root⁻¹ ε, and the marginal of (m, C) has a closed form. The move adds
fresh ε to a pool with the current one, steps (m, C) under that marginal, and accepts by the pool's
mean ratio of the true likelihood to the linearised one. It is exact, and fast if H is nearly linear
across each case's own posterior.
"""

from typing import Self

import numpy as np

from ..._compiled import compiled, internal
from ..._compiled.lanes import LANES, load, splat, sqrt, store, total
from ..._compiled.numerics import log_positive, padded
from ..._compiled.stream import normals, uniforms
from ..chain import Chain
from ..costs import NUMPY, Cost, Costs
from ..proposals.population import Proposal, log_prior, next_trial, pack, root_of, unpack
from ..target import Part, State, Target
from ..target.candidates import as_candidates, pick_each, put_first
from ..target.conjugate import NIW
from ..tuning.window import Window
from .base import Carrier

POOL = 4
# The move serves if a short trial accepts this often, and renews even its worst case this often.
LEAST_ACCEPTANCE, LEAST_RENEWAL = 0.3, 0.2
MAX_INPUTS = 4  # beyond which the steps of (m, C) seldom land
# For a case: the work of each of the q² products in a step of (m, C), and of a pool's member.
STEP_WORK, MEMBER_WORK = 0.003, 0.02


class Transport(Carrier):
    """Its arrays have the cases on their last axis, which is padded."""

    name, parts = "transport", Part.INPUTS | Part.POPULATION
    case_time = 0.1

    def __init__(self, target: Target, states: list[State], proposal: Proposal) -> None:
        """The linearisation, in the inputs and in the globals, is averaged over `states`."""
        self.proposal, self.n_steps = proposal, 2 * proposal.centre.size
        data, each = target.data, [target.linearise(state) for state in states]
        slope = np.mean([local.slope for local in each], axis=0)
        columns, positions = target.unknowns.columns(each[0])
        columns = sum((target.unknowns.columns(local).slope for local in each[1:]), columns)
        columns /= len(each)

        # What the data would be, to first order, were the inputs and the globals 0.
        intercepts = []
        for local, state in zip(each, states, strict=True):
            of_globals = np.einsum("jknp,jk->njp", columns, state.values[positions])
            of_inputs = np.einsum("npq,nq->np", slope, state.x[data.case])
            intercepts.append(local.gap + of_inputs + of_globals.reshape(of_inputs.shape))
        # What the line misses counts as noise, so that the true likelihood is the narrower.
        precision = np.mean([local.precision for local in each], axis=0)
        weighted = slope * (precision / (1 + precision * np.var(intercepts, axis=0)))[..., None]

        def by_lane(by_site: np.ndarray) -> np.ndarray:
            out = np.zeros((*by_site.shape[1:], padded(target.n_cases)))
            out[..., : target.n_cases] = np.moveaxis(data.by_case(by_site), 0, -1)
            return out

        self.info = by_lane(weighted.mT @ slope)
        self.pull = by_lane(np.einsum("npq,np->nq", weighted, np.mean(intercepts, axis=0)))
        # What each global takes from `pull`. The move is made on the inputs less their shift.
        link = np.zeros((target.unknowns.size, *self.pull.shape))
        links = by_lane(np.einsum("jnpq,jknp->njkq", data.by_output(weighted), columns))
        np.add.at(link, positions, links)
        design, effects = target.population.design, target.unknowns.positions(Part.EFFECTS)
        info = self.info[..., : target.n_cases]
        link[effects, :, : target.n_cases] = np.einsum("khg,egh->ekg", info, design)
        self.link = link.reshape(len(link), self.pull.size)

    @classmethod
    def promising(cls, window: Window) -> bool:
        return window.simple and window.target.q < MAX_INPUTS

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        target, states = window.target, window.kept
        if target.error.couples_cases or not 0 < target.q <= MAX_INPUTS:
            return None
        move = cls(target, states, window.proposal)
        trials = [move._attempt(Chain(target, state, window.rng)) for state in states]
        rates, chosen = zip(*trials, strict=True)
        worst_renewal = np.quantile(np.mean(np.array(chosen) > 0, axis=0), 0.02)
        return move if np.mean(rates) > LEAST_ACCEPTANCE and worst_renewal > LEAST_RENEWAL else None

    def step(self, chain: Chain) -> float:
        return self._attempt(chain)[0]

    def _attempt(self, chain: Chain) -> tuple[float, np.ndarray]:
        """A step's acceptance, and the member of each case's pool that it chose."""
        state, given, stream = chain.state, chain.given, chain.stream
        population = given.population
        pull = self.pull - (state.values @ self.link).reshape(self.pull.shape)
        setting = self.info, pull, chain.prior(), self.proposal, self.n_steps, stream
        pools, log_weight, m, C, jumped = _propose(
            state.x - population.shift, state.m, state.C, *setting
        )
        if population.design.size:
            pools = put_first(state.x, pools + as_candidates(population.shift))
        log_weight += given.case_log_likelihood(pools)
        x, chosen, accepted, rate = _decide(pools, log_weight, stream)
        m, C = (m, C) if accepted else (state.m, state.C)
        return rate * jumped * chain.accept(State(x, m, C, state.values)), chosen

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        target = chain.target
        stepping = self.n_steps * STEP_WORK * target.q**2 * target.n_cases
        member = costs.drawing + costs.value + MEMBER_WORK * target.n_cases
        return Cost(2 * NUMPY + stepping + 2 * POOL * member)


@internal
def _log_marginal(
    theta: np.ndarray, info: np.ndarray, pull: np.ndarray, prior: NIW, law: np.ndarray
) -> float:
    """Of theta under the linearised likelihood; the padding's cases have none, and add 0.

    `law`, (q + 1, q, cases), receives each case's Cholesky factor of its precision, and in the last
    row its mean times that factor.
    """
    q, size = pull.shape
    root, precision = root_of(theta, q), np.zeros((q + 1, q))
    value = log_prior(theta, root, prior, size)
    for k in range(q):
        for h in range(q):
            for s in range(q):
                precision[k, h] += root[s, k] * root[s, h]
            precision[q, k] += precision[k, h] * theta[h]
        value -= 0.5 * size * precision[q, k] * theta[k]
    for at in range(0, size, LANES):
        for h in range(q):
            pivot = splat(1.0)
            for k in range(h, q + 1):
                entry = precision[k, h] + (load(info, (k, h, at)) if k < q else load(pull, (h, at)))
                for s in range(h):
                    entry -= load(law, (k, s, at)) * load(law, (h, s, at))
                if k == h:
                    pivot = 1.0 / sqrt(entry)
                store(law, (k, h, at), entry * pivot)
            white = load(law, (q, h, at))
            value += total(0.5 * white * white + log_positive(pivot))
    return value


@compiled
def _propose(
    x: np.ndarray,
    m: np.ndarray,
    C: np.ndarray,
    info: np.ndarray,
    pull: np.ndarray,
    prior: NIW,
    proposal: Proposal,
    n_steps: int,
    stream: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, bool]:
    """The pool before and after the move side by side, minus their linearised log-likelihood, the
    new (m, C), and whether any independent step was among those that led there."""
    n_cases, q = x.shape
    theta = pack(m, C, prior.diagonal)
    shape = (q + 1, q, pull.shape[1])
    before, after = np.empty(shape), np.empty(shape)
    value, jumped = _log_marginal(theta, info, pull, prior, before), False
    for _ in range(n_steps):
        trial, needed, is_walk = next_trial(proposal, theta, stream)
        trial_value = _log_marginal(trial, info, pull, prior, after)
        if needed < trial_value - value:
            theta, value, jumped = trial, trial_value, jumped or not is_walk
    _log_marginal(theta, info, pull, prior, after)

    # The first of each case's ε is that of its current inputs.
    normal = normals(stream, n_cases * POOL * q)
    pools, log_weight = np.empty((q, n_cases, 2 * POOL)), np.empty((n_cases, 2 * POOL))
    for g in range(n_cases):
        for k in range(q):
            entry = -before[q, k, g]
            for h in range(k, q):
                entry += before[h, k, g] * x[g, h]
            normal[g * POOL * q + k] = entry
    for side in range(2):
        law = after if side else before
        for g in range(n_cases):
            for member in range(POOL):
                c, linear = side * POOL + member, 0.0
                for k in range(q - 1, -1, -1):
                    entry, bent = law[q, k, g] + normal[(g * POOL + member) * q + k], 0.0
                    for h in range(k + 1, q):
                        entry -= law[h, k, g] * pools[h, g, c]
                        bent += info[h, k, g] * pools[h, g, c]
                    entry = entry / law[k, k, g] if c else x[g, k]
                    pools[k, g, c] = entry
                    linear += entry * (pull[k, g] - bent - 0.5 * info[k, k, g] * entry)
                log_weight[g, c] = -linear
    m, C = unpack(theta, q)
    return pools, log_weight, m, C, jumped


@compiled
def _decide(
    pools: np.ndarray, log_weight: np.ndarray, stream: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool, float]:
    """The inputs picked from the accepted side, their places, whether it is the new, its chance."""
    q, n_cases, _ = pools.shape
    weight, change = np.empty((2, n_cases, POOL)), 0.0
    for g in range(n_cases):
        top, old, new = log_weight[g, 0], 0.0, 0.0
        for c in range(2 * POOL):
            top = log_weight[g, c] if log_weight[g, c] > top else top
        for c in range(POOL):
            weight[0, g, c] = np.exp(log_weight[g, c] - top)
            weight[1, g, c] = np.exp(log_weight[g, POOL + c] - top)
            old, new = old + weight[0, g, c], new + weight[1, g, c]
        change += np.log(new / old)
    uniform = uniforms(stream, n_cases + 1)
    side = int(np.log(uniform[n_cases]) < change)
    chosen, x = pick_each(weight[side], uniform), np.empty((n_cases, q))
    for g in range(n_cases):
        for k in range(q):
            x[g, k] = pools[k, g, side * POOL + chosen[g]]
    return x, chosen, side == 1, np.exp(change) if change < 0 else float(side)
