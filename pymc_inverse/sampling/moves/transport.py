"""Move (m, C) and unknown noise, and carry the inputs along as a linearised H says they would go.

Under that `Line`, each case's inputs are Gaussian, x = mean + root⁻¹ ε, and the marginal of theta
has a closed form. The move adds fresh ε to a pool with the current one, steps theta under that
marginal, and accepts by the pool's mean ratio of the true likelihood to the linearised one. It is
exact, and fast if H is nearly linear across each case's own posterior.
"""

from typing import NamedTuple, Self

import numpy as np

from ..._compiled import compiled, internal
from ..._compiled.lanes import LANES, greater, load, splat, sqrt, store, total
from ..._compiled.numerics import log_positive
from ..._compiled.stream import normals, uniforms
from ..chain import Chain
from ..costs import NUMPY, Cost, Costs
from ..proposals.line import Line, Linearisation, at_noise, carried_noise
from ..proposals.population import Proposal, log_prior, next_trial, pack, root_of, unpack
from ..target import Part, State, Target
from ..target.candidates import as_candidates, pick_each, put_first
from ..target.conjugate import NIW
from ..target.population import log_tails
from ..tuning.window import Window
from .base import Carrier

POOL = 4
# The move serves if a short trial accepts this often, and renews even its worst case this often.
LEAST_ACCEPTANCE, LEAST_RENEWAL = 0.3, 0.2
MAX_INPUTS = 4  # beyond which the steps of (m, C) seldom land
# For a case: the work of each of the q² products in a step of (m, C), and of a pool's member.
STEP_WORK, MEMBER_WORK = 0.003, 0.02
FIXED_STEP_WORK = 0.8
# The marginal is a difference of terms as large as the population's and the noise's precisions.
# Beyond this their rounding errors would make false peaks, where either has an sd near zero.
MOST_CANCELLING = 1e13
# Where theta is far from normal, the steps may grow to this work, but only so many times over.
STEPPING_WORK, MOST_STEPS = 300, 12


class Prior(NamedTuple):
    niw: NIW
    tail_power: float


class Transport(Carrier):
    name, parts = "transport", Part.INPUTS | Part.POPULATION | Part.NOISE
    case_time = 0.1

    def __init__(self, target: Target, states: list[State], history: list[State]) -> None:
        """H is linearised at the `states`, and the proposal is fitted to the `history`."""
        self.linearisation, self.carried = Linearisation(target, states), carried_noise(target)
        self.diagonal = target.population.prior.niw.diagonal
        self.proposal = Proposal.of(np.array([self._theta(state) for state in history]))
        self.n_steps = 2 * self.proposal.centre.size
        if self.carried.size or target.population.prior.reaches_zero:
            # Theta is then far from normal. More steps cost little beside the rest of the move.
            affordable = int(STEPPING_WORK / _step_work(target))
            self.n_steps = int(np.clip(affordable, self.n_steps, MOST_STEPS * self.n_steps))

    @classmethod
    def promising(cls, window: Window) -> bool:
        return not window.unserved and window.target.q < MAX_INPUTS

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        target, states = window.target, window.kept
        if target.error.couples_cases or not 0 < target.q <= MAX_INPUTS:
            return None
        move = cls(target, states, window.states)
        trials = [move._attempt(Chain(target, state, window.rng)) for state in states]
        rates, chosen = zip(*trials, strict=True)
        worst_renewal = np.quantile(np.mean(np.array(chosen) > 0, axis=0), 0.02)
        return move if np.mean(rates) > LEAST_ACCEPTANCE and worst_renewal > LEAST_RENEWAL else None

    def step(self, chain: Chain) -> float:
        return self._attempt(chain)[0]

    def _attempt(self, chain: Chain) -> tuple[float, np.ndarray]:
        """A step's acceptance, and the member of each case's pool that it chose."""
        state, given, stream = chain.state, chain.given, chain.stream
        population, before = given.population, self._theta(state)
        line = self.linearisation.given(chain.target, population.shift, state.values)
        # A draw of the half-t prior's scales would keep an sd from going far in one step.
        prior = Prior(population.prior.niw, population.prior.tail_power)
        setting = (
            line,
            Prior(chain.prior(), 0.0) if population.truncated else prior,
            self.proposal,
            self.n_steps,
            stream,
        )
        pools, log_weight, after, gained, jumped = _propose(
            state.x - population.shift, before, *setting
        )
        if population.design.size:
            pools = put_first(state.x, pools + as_candidates(population.shift))
        n_packed, values, missed = after.size - self.carried.size, state.values, 0.0
        if self.carried.size:
            values = values.copy()
            values[self.carried] = after[n_packed:]
            moved = chain.target.given(values)
            log_weight[:, :POOL] += given.case_log_likelihood(pools[..., :POOL].copy())
            log_weight[:, POOL:] += moved.case_log_likelihood(pools[..., POOL:].copy())
            missed = _of_noise(moved, values) - _of_noise(given, state.values) - gained
        else:
            log_weight += given.case_log_likelihood(pools)
        x, chosen, accepted, rate = _decide(pools, log_weight, missed, stream)
        m, C = unpack(after[:n_packed], given.q) if accepted else (state.m, state.C)
        reached = State(x, m, C, values if accepted else state.values)
        return rate * jumped * chain.accept(reached), chosen

    def _theta(self, state: State) -> np.ndarray:
        packed = pack(state.m, state.C, self.diagonal)
        return np.append(packed, state.values[self.carried]) if self.carried.size else packed

    def cost(self, chain: Chain, costs: Costs) -> Cost:
        target = chain.target
        stepping = self.n_steps * _step_work(target)
        member = costs.drawing + costs.value + MEMBER_WORK * target.n_cases
        return Cost((6 if self.carried.size else 2) * NUMPY + stepping + 2 * POOL * member)


def _step_work(target: Target) -> float:
    return FIXED_STEP_WORK + STEP_WORK * target.q**2 * target.n_cases


def _of_noise(given: Target, values: np.ndarray) -> float:
    """The terms of the log-posterior in which the noise meets no input."""
    return given.noise.leftover.total() - values @ values / 2


@internal
def _log_marginal(
    theta: np.ndarray, info: np.ndarray, pull: np.ndarray, prior: Prior, law: np.ndarray
) -> float:
    """Of (m, C) under the linearised likelihood; the padding's cases have none, and add 0.

    `law`, (q + 1, q, cases), receives each case's Cholesky factor of its precision, and in the last
    row its mean times that factor.
    """
    q, size = pull.shape
    root, precision = root_of(theta, q), np.zeros((q + 1, q))
    value, cancelling = log_prior(theta, root, prior.niw, size), 0.0
    for k in range(q):
        for h in range(q):
            for s in range(q):
                precision[k, h] += root[s, k] * root[s, h]
            precision[q, k] += precision[k, h] * theta[h]
        cancelling += size * precision[k, k]
        value -= 0.5 * size * precision[q, k] * theta[k]
    if prior.tail_power:
        value += prior.tail_power * log_tails(precision)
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
            cancelling += total(load(info, (h, h, at)))
            value += total(0.5 * white * white + log_positive(pivot))
    return value if cancelling < MOST_CANCELLING else -np.inf


@compiled
def _propose(
    x: np.ndarray,
    theta: np.ndarray,
    line: Line,
    prior: Prior,
    proposal: Proposal,
    n_steps: int,
    stream: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, bool]:
    """The pool before and after the move side by side, minus their linearised log-likelihood; the
    new theta; the gain in `at_noise`; and whether any independent step was among those taken."""
    (n_cases, q), size = x.shape, line.pull.shape[2]
    split = theta.size - line.noise.share.size
    infos, pulls = np.empty((2, q, q, size)), np.empty((2, q, size))
    before, after = np.empty((q + 1, q, size)), np.empty((q + 1, q, size))
    first = at_noise(line, theta[split:], infos[0], pulls[0])
    value, jumped = first + _log_marginal(theta[:split], infos[0], pulls[0], prior, before), False
    # Such states are never entered either, so staying in one keeps the move exact.
    for _ in range(n_steps if value > -np.inf else 0):
        trial, needed, is_walk = next_trial(proposal, theta, stream)
        trial_value = at_noise(line, trial[split:], infos[1], pulls[1])
        trial_value += _log_marginal(trial[:split], infos[1], pulls[1], prior, after)
        if needed < trial_value - value:
            theta, value, jumped = trial, trial_value, jumped or not is_walk
    gained = at_noise(line, theta[split:], infos[1], pulls[1]) - first
    _log_marginal(theta[:split], infos[1], pulls[1], prior, after)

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
        law, info, pull = after if side else before, infos[side], pulls[side]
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
    return pools, log_weight, theta, gained, jumped


@compiled
def _decide(
    pools: np.ndarray, log_weight: np.ndarray, change: float, stream: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool, float]:
    """The inputs picked from the accepted side, their places, whether it is the new, its chance.

    `change` is the part of the log-ratio that the weights leave out.
    """
    q, n_cases, _ = pools.shape
    weight = np.empty((2, n_cases, POOL))
    for side in range(2):
        for g in range(n_cases):
            top, mass = -1e300, 0.0
            for c in range(POOL):
                top = greater(top, log_weight[g, side * POOL + c])
            for c in range(POOL):
                weight[side, g, c] = np.exp(log_weight[g, side * POOL + c] - top)
                mass += weight[side, g, c]
            change += (2 * side - 1) * (top + np.log(mass))
    uniform = uniforms(stream, n_cases + 1)
    side = int(np.log(uniform[n_cases]) < change)
    chosen, x = pick_each(weight[side], uniform), np.empty((n_cases, q))
    for g in range(n_cases):
        for k in range(q):
            x[g, k] = pools[k, g, side * POOL + chosen[g]]
    return x, chosen, side == 1, np.exp(change) if change < 0 else float(side)
