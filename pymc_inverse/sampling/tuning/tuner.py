"""Choose the chains' moves, and adapt them over windows of doubling length."""

import copy

import numpy as np

from ..._compiled.lanes import LANES
from ...emulator.response import Emulated
from ..chain import Chain
from ..likelihood import FrozenError, curvature
from ..moves.hamiltonian import HamiltonianMove
from ..moves.particles import ParticleMove, pack
from ..proposals.level_sets import N_PIECES, fit_mixture
from .cost import move_costs
from .window import Window, summary

FIRST_WINDOW = 16
LAST_WINDOW = 4096
# The most work in one draw, and in one chain's window, in the units of `move_costs`.
DRAW_BUDGET = 30_000
WINDOW_BUDGET = 3_000_000
# The variance of the log-likelihood that a frozen emulator error may leave out.
MAX_MISMATCH = 0.5
# As a second choice, trajectories are worth a trial only while they are this short.
TRIAL_STEPS = 32
MAX_STRETCH = 2.5


class Tuner:
    """Call `sweep` until `settled`, or as often as tuning allows; the chains are valid throughout.

    Proposals are fitted to all the chains at once, so they cover every mode that one has found.
    Small problems, and those with many cases and few inputs, try the particle move first; others
    try the Hamiltonian one. The second is tried if the chains are still slow, and a move is dropped
    if another gives far more per cost.
    """

    def __init__(self, chains: list[Chain]) -> None:
        self.chains, self.lead = chains, chains[0]
        self.target = target = self.lead.target
        self.settled, self.window = False, Window(FIRST_WINDOW, len(chains))
        self.steps, self.stretch = [0.3] * len(chains), 1.0
        self.small = target.q <= 3 and target.n_cases <= 100
        self.first = "particle" if self.small and target.noise_log_sd is None else "hamiltonian"
        self.untried = {"particle", "hamiltonian"} if target.n_cases <= 300 else {"hamiltonian"}
        self.active: set[str] = set()
        for chain in chains:
            chain.tries = LANES - 1 if self.small or target.joint else 3
        self.pilot = self._run_pilot() if target.joint and self.first == "particle" else None
        if self.pilot is None:
            m, C = np.array([c.state.m for c in chains]), np.array([c.state.C for c in chains])
            self._fit_mixture(m, 2 * C + 0.01 * np.eye(target.q), 1, 6)

    def sweep(self) -> None:
        window = self.window
        gain = (window.done + 4) ** -0.5 * (2 if window.size <= 2 * FIRST_WINDOW else 0.7)
        window.sweep(self.chains)
        for chain in self.chains:
            for move in (chain.particles, chain.hamiltonian):
                if move is not None:
                    move.adapt(gain)
        lengths = [chain.hamiltonian.n_steps for chain in self.chains if chain.hamiltonian]
        if self.first == "particle" and window.done > 8 and min(lengths, default=0) > TRIAL_STEPS:
            self.active.remove("hamiltonian")
            self._fit_moves()
        if window.done == window.size:
            self._end_window()

    def _run_pilot(self) -> ParticleMove | None:
        """Fit the proposals under marginal error, where the chains see the whole posterior fast."""
        marginal = copy.copy(self.target)
        marginal.joint = False
        pilots = [Chain(marginal, chain.state, chain.rng, chain.extra) for chain in self.chains]
        tuner = Tuner(pilots)
        tuner.untried = {"particle"}
        while not tuner.settled and tuner.window.size <= 8 * FIRST_WINDOW:
            tuner.sweep()
        for chain, pilot in zip(self.chains, pilots, strict=True):
            chain.state, chain.mixture = pilot.state, pilot.mixture
        if (move := tuner.lead.particles) is not None:
            move.target = self.target  # whose noise a PyMC model may change
        return move

    def _end_window(self) -> None:
        window, target, size = self.window, self.target, self.window.size
        if size == FIRST_WINDOW:
            window.drop_first_half()
        tau, own_tau, m_tau = window.autocorrelation_times()
        if size >= 4 * FIRST_WINDOW and self.first == "hamiltonian" and m_tau > 5:
            # Where level sets bend, m travels more slowly than its momentum suggests.
            self.stretch = min(self.stretch * np.sqrt(m_tau / 2.5), MAX_STRETCH)
        changed = self._choose_moves(tau)
        if self.pilot is None and size in (FIRST_WINDOW, 2 * FIRST_WINDOW, 8 * FIRST_WINDOW):
            m, C = np.array([s.m for s in window.states]), np.array([s.C for s in window.states])
            fine = target.q <= 3 and target.n_cases <= 300 and size > FIRST_WINDOW
            self._fit_mixture(m, 1.5 * C, 3, N_PIECES if fine else 6)
        self._fit_moves()

        cost = sum(move_costs(self.lead).values())
        # A short window cannot see a long autocorrelation, and single-case moves always have one.
        enough = len(window.states) >= max(25 * tau, (8 if self.active else 64) * FIRST_WINDOW)
        costly = 2 * size * cost > WINDOW_BUDGET
        self.settled = size >= LAST_WINDOW or (
            size >= 4 * FIRST_WINDOW and not changed and (enough or costly)
        )
        # Chains that disagree for good gain nothing from more sweeps.
        sweeps = np.clip(round(min(tau, 3 * own_tau) / 2), 1, max(DRAW_BUDGET / cost, 1))
        for chain in self.chains:
            chain.sweeps = int(sweeps)
        self.window = Window(2 * size, len(self.chains))

    def _choose_moves(self, tau: float) -> bool:
        window, trajectory, before = self.window, self.lead.hamiltonian, set(self.active)
        if window.size == FIRST_WINDOW and self._suits_many_particles():
            self.first = "particle"
            self.untried.add("particle")
        if self.first in self.untried:
            # Under joint error, no rule foretells which of the two will serve a small problem.
            self.active = {self.first} if self.pilot is None else set(self.untried)
        elif window.size >= 4 * FIRST_WINDOW:
            variance = np.var(window.summaries, axis=0) + 1e-300
            worth = {
                move: np.min(window.jumps[move] / variance) / cost
                for move, cost in move_costs(self.lead).items()
            }
            self.active = {move for move in before if worth[move] > 0.3 * max(worth.values())}
            if self.target.joint and window.rate("particle") < 0.03:
                self.active.discard("particle")
            # Beyond a few inputs, particles are worth a trial only where trajectories stall.
            stiff = trajectory is not None and trajectory.stalled
            if self.first == "hamiltonian" and trajectory is not None and not stiff:
                # Jump sizes flatter cheap moves that only diffuse.
                self.active.add("hamiltonian")
            if not self.active or stiff or (tau > 15 and (self.small or self.first == "particle")):
                if "hamiltonian" in self.untried and self._fit_hamiltonian().n_steps > TRIAL_STEPS:
                    self.untried.remove("hamiltonian")
                self.active |= self.untried
        self.untried -= self.active
        return self.active != before

    def _suits_many_particles(self) -> bool:
        """Trajectories lengthen with the cases, but particles do not slow if the mixture fits."""
        target = self.target
        independent = not target.joint and target.noise_log_sd is None
        many = target.n_cases > 100 and target.q <= 6
        return independent and many and self.window.rate("site") > 0.2

    def _fit_mixture(self, m: np.ndarray, C: np.ndarray, reach: float, n_pieces: int) -> None:
        """Around the mean of the draws (m, C), widened by `reach` times the covariance of m."""
        gaps = m - m.mean(axis=0)
        spread = C.mean(axis=0) + reach * gaps.T @ gaps / len(m)
        noise = self.target.noise_variance(np.mean([c.state.log_noise for c in self.chains], 0))
        mixture = fit_mixture(self.target, m.mean(axis=0), spread, noise, n_pieces, self.lead.rng)
        for chain in self.chains:
            chain.mixture = mixture

    def _fit_moves(self) -> None:
        target, mixture = self.target, self.lead.mixture
        assert mixture is not None
        particles = trajectory = None
        if "particle" in self.active:
            history = np.array([pack(s.m, s.C) for s in self.window.states])
            particles = self.pilot or ParticleMove(target, mixture, history)
        if "hamiltonian" in self.active:
            trajectory = self._fit_hamiltonian()
        for index, chain in enumerate(self.chains):
            # Each chain keeps its own step, so that one in a stiff corner can work its way out.
            if chain.hamiltonian is not None:
                self.steps[index] = chain.hamiltonian.step
            chain.particles, chain.hamiltonian = copy.copy(particles), copy.copy(trajectory)
            if chain.hamiltonian is not None:
                chain.hamiltonian.step = self.steps[index]
            self._share_sites(chain)

    def _share_sites(self, chain: Chain) -> None:
        chain.site_share, chain.tries = 1.0, LANES - 1
        if chain.particles is not None and not self.target.joint and chain.extra is None:
            chain.site_share = 0.0  # choosing a particle is already an update of each case
        elif self.active:
            # Single cases jump between branches and out of tight corners, and in a small problem
            # they renew the spread of the inputs as fast as the other moves do.
            chain.tries = LANES - 1 if self.target.joint else 7
            costs = move_costs(chain)
            share = 1.0 if self.small else 0.1
            share = share if self.window.rate("site") > 0.02 else 0.02
            site = costs.pop("site")
            chain.site_share = min(share * sum(costs.values()) / site, 1.0)

    def _fit_hamiltonian(self) -> HamiltonianMove:
        target, states = self.target, self.window.states
        kept = [s for s in states if s.x.size]
        info = noise_info = np.zeros(())
        for state in kept:
            terms = curvature(target, state)
            info, noise_info = info + terms[0] / len(kept), noise_info + terms[1] / len(kept)
        precision = np.linalg.inv([s.C for s in states]).mean(axis=0)
        frozen = None
        if isinstance(target.response, Emulated) and target.noise_log_sd is None:
            frozen = FrozenError(target, kept)
            frozen = frozen if frozen.mismatch < MAX_MISMATCH else None
        move = HamiltonianMove(target, info, noise_info, precision, self.steps[0], frozen)

        # Two fifths of a period of the slowest summary, from its spread over its speed.
        speeds = []
        for state in kept:
            moved = state.x + 1e-4 * move.draw_momentum(self.lead.rng)[1]
            speeds.append((summary(target, moved) - summary(target, state.x)) / 1e-4)
        spread = np.var(self.window.summaries, axis=0) / np.mean(np.square(speeds), axis=0)
        if target.noise_log_sd is not None:
            noise = np.var([s.log_noise for s in states], axis=0) / move.noise_inverse
            spread = np.append(spread, noise)
        move.duration = 2.5 * np.sqrt(max(spread.max(), 1.0))
        move.stretch = 1.0 if move.stalled else self.stretch
        return move
