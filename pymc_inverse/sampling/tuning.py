"""Choose a chain's moves, and adapt them over windows of doubling length."""

import copy
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..response import Emulated
from .chain import Chain
from .cost import move_costs
from .hamiltonian import HamiltonianMove
from .likelihood import FrozenError, curvature
from .mixture import N_PIECES, fit_mixture
from .particles import ParticleMove, pack
from .target import State

FIRST_WINDOW = 16
LAST_WINDOW = 4096
# The most work in one draw, and in one window, in the units of `move_costs`.
DRAW_BUDGET = 30_000
WINDOW_BUDGET = 5_000_000
# The variance of the log-likelihood that a frozen emulator error may leave out.
MAX_MISMATCH = 0.5
# As a second choice, trajectories are worth a trial only while they are this short.
TRIAL_STEPS = 32


def autocorrelation_time(series: np.ndarray) -> float:
    """The longest over the columns, by Geyer's initial positive sequence."""
    size = len(series)
    spectrum = np.abs(np.fft.rfft(series - series.mean(axis=0), 2 * size, axis=0)) ** 2
    covariance = np.fft.irfft(spectrum, axis=0)[: size // 4 * 2]
    rho = covariance / np.maximum(covariance[0], 1e-300)
    pairs = np.minimum.accumulate(rho[::2] + rho[1::2], axis=0)
    return float(max(2 * pairs.clip(0).sum(axis=0).max() - 1, 1))


class Tuner:
    """Call `sweep` until `settled`, or as often as tuning allows; the chain is valid throughout.

    Small problems try the particle move first, and others the Hamiltonian one. The second is
    tried if the chain is still slow, and a move is dropped if another gives far more per cost.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.target = target = chain.target
        self.settled, self.window, self.step = False, FIRST_WINDOW, 0.3
        self.small = target.q <= 3 and target.n_cases <= 100
        self.first = "particle" if self.small and target.noise_log_sd is None else "hamiltonian"
        self.untried = {"particle", "hamiltonian"} if target.n_cases <= 300 else {"hamiltonian"}
        self.active: set[str] = set()
        self._begin_window()
        chain.tries = 8 if self.small else 2
        self.pilot = self._run_pilot() if target.joint and self.first == "particle" else None
        if self.pilot is None:
            self._fit_mixture(chain.state.m, 2 * chain.state.C + 0.01 * np.eye(target.q), 6)

    def sweep(self) -> None:
        chain = self.chain
        self._before = self._summary(chain.state)
        chain.sweep(self._watch)
        gain = (len(self.states) + 4) ** -0.5 * (2 if self.window <= 2 * FIRST_WINDOW else 0.7)
        for move in (chain.particles, chain.hamiltonian):
            if move is not None:
                move.adapt(gain)
        on_trial = chain.hamiltonian if self.first == "particle" and len(self.states) > 8 else None
        if on_trial is not None and on_trial.n_steps > 2 * TRIAL_STEPS:
            self.active.remove("hamiltonian")
            self._fit_moves(self.states)
        # Sixteen sets of inputs are enough, and all of a large problem's would fill the memory.
        keep = len(self.states) % (self.window // FIRST_WINDOW) == 0
        self.states.append(chain.state if keep else replace(chain.state, x=np.empty(0)))
        self.summaries.append(self._before)
        if len(self.states) == self.window:
            self._end_window()

    def _run_pilot(self) -> ParticleMove | None:
        """Fit the proposals under marginal error, where the chain sees the whole posterior fast."""
        marginal = copy.copy(self.target)
        marginal.joint = False
        pilot = Chain(marginal, self.chain.state, self.chain.rng, self.chain.extra)
        tuner = Tuner(pilot)
        tuner.untried = {"particle"}
        while tuner.window <= 8 * FIRST_WINDOW:
            tuner.sweep()
        self.chain.state, self.chain.mixture = pilot.state, pilot.mixture
        if pilot.particles is not None:
            pilot.particles.target = self.target  # whose noise a PyMC model may change
        return pilot.particles

    def _begin_window(self) -> None:
        self.states: list[State] = []
        self.summaries: list[np.ndarray] = []
        self.jumps: dict[str, np.ndarray | float] = defaultdict(float)
        self.rates: dict[str, float] = defaultdict(float)

    def _watch(self, move: str, rate: float) -> None:
        after = self._summary(self.chain.state)
        self.jumps[move] += (after - self._before) ** 2
        self.rates[move] += rate / self.window
        self._before = after

    def _summary(self, state: State) -> np.ndarray:
        """The slow functions of the inputs: where they put m, and the log of each variance."""
        law = self.target.prior.given(state.x)
        return np.concatenate([law.mu, np.log(law.scale.diagonal())])

    def _end_window(self) -> None:
        chain, target, first = self.chain, self.target, self.window == FIRST_WINDOW
        states = self.states[self.window // 2 :] if first else self.states
        m, C = np.array([s.m for s in states]), np.array([s.C for s in states])
        noise = np.array([s.log_noise for s in states])
        tau = autocorrelation_time(np.hstack([m, np.log(np.einsum("skk->sk", C)), noise]))
        changed = self._choose_moves(tau)
        if self.pilot is None and self.window in (FIRST_WINDOW, 2 * FIRST_WINDOW, 8 * FIRST_WINDOW):
            spread = 1.5 * C.mean(axis=0) + 3 * np.atleast_2d(np.cov(m.T))
            fine = target.q <= 3 and target.n_cases <= 300 and not first
            self._fit_mixture(m.mean(axis=0), spread, N_PIECES if fine else 6)
        self._fit_moves(states)

        cost = sum(move_costs(chain).values())
        # A short window cannot see a long autocorrelation, and single-case moves always have one.
        enough = max(8 * FIRST_WINDOW, 25 * tau) if self.active else LAST_WINDOW
        costly = self.window >= 4 * FIRST_WINDOW and 2 * self.window * cost > WINDOW_BUDGET
        self.settled = self.window >= LAST_WINDOW or (
            not changed and (self.window >= enough or costly)
        )
        chain.sweeps = int(np.clip(np.ceil(tau / 1.5), 1, max(DRAW_BUDGET / cost, 1)))
        self.window *= 2
        self._begin_window()

    def _choose_moves(self, tau: float) -> bool:
        chain, before = self.chain, set(self.active)
        if self.first in self.untried:
            self.active.add(self.first)
        elif self.window >= 4 * FIRST_WINDOW:
            variance = np.var(self.summaries, axis=0) + 1e-300
            worth = {
                move: np.min(self.jumps[move] / variance) / cost
                for move, cost in move_costs(chain).items()
            }
            self.active = {move for move in before if worth[move] > 0.3 * max(worth.values())}
            if self.target.joint and self.rates["particle"] < 0.03:
                self.active.discard("particle")
            # Beyond a few inputs, particles are worth a trial only where trajectories stall.
            stiff = chain.hamiltonian is not None and chain.hamiltonian.stalled
            if self.first == "hamiltonian" and chain.hamiltonian is not None and not stiff:
                # Jump sizes flatter cheap moves that only diffuse.
                self.active.add("hamiltonian")
            if not self.active or stiff or tau > (15 if self.small else np.inf):
                if (
                    "hamiltonian" in self.untried
                    and self._fit_hamiltonian(self.states).n_steps > TRIAL_STEPS
                ):
                    self.untried.remove("hamiltonian")
                self.active |= self.untried
        self.untried -= self.active
        return self.active != before

    def _fit_mixture(self, m: np.ndarray, C: np.ndarray, n_pieces: int) -> None:
        chain = self.chain
        noise = self.target.noise_variance(chain.state.log_noise)
        chain.mixture = fit_mixture(self.target, m, C, noise, n_pieces, chain.rng)

    def _fit_moves(self, states: list[State]) -> None:
        chain, target = self.chain, self.target
        assert chain.mixture is not None
        if chain.hamiltonian is not None:
            self.step = chain.hamiltonian.step
        chain.particles = chain.hamiltonian = None
        if "particle" in self.active:
            history = np.array([pack(s.m, s.C) for s in states])
            chain.particles = self.pilot or ParticleMove(target, chain.mixture, history)
        if "hamiltonian" in self.active:
            chain.hamiltonian = self._fit_hamiltonian(states)
        chain.site_share, chain.tries = 1.0, 15
        if chain.particles is not None and not target.joint and chain.extra is None:
            chain.site_share = 0.0  # choosing a particle is already an update of each case
        elif self.active:
            # What is left to single cases is jumping between branches and out of tight corners.
            chain.tries = 7 if self.small else 3
            costs = move_costs(chain)
            site = costs.pop("site")
            chain.site_share = min((1 if self.small else 0.15) * sum(costs.values()) / site, 1.0)

    def _fit_hamiltonian(self, states: list[State]) -> HamiltonianMove:
        target, kept = self.target, [s for s in states if s.x.size]
        curvatures = [curvature(target, state) for state in kept]
        info, noise_info = (np.mean([pair[k] for pair in curvatures], axis=0) for k in range(2))
        precision = np.linalg.inv([s.C for s in states]).mean(axis=0)
        frozen = None
        if isinstance(target.response, Emulated) and target.noise_log_sd is None:
            frozen = FrozenError(target, kept)
            frozen = frozen if frozen.mismatch < MAX_MISMATCH else None
        move = HamiltonianMove(target, info, noise_info, precision, self.step, frozen)

        # A third of a period of the slowest summary, from its spread over its speed.
        speeds = []
        for state in kept:
            moved = replace(state, x=state.x + 1e-4 * move.draw_momentum(self.chain.rng)[1])
            speeds.append((self._summary(moved) - self._summary(state)) / 1e-4)
        spread = np.var(self.summaries[-len(states) :], axis=0) / np.mean(np.square(speeds), axis=0)
        if target.noise_log_sd is not None:
            noise = np.var([s.log_noise for s in states], axis=0) / move.noise_inverse
            spread = np.append(spread, noise)
        move.duration = 2.0 * np.sqrt(max(spread.max(), 1.0))
        return move
