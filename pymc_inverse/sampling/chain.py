"""One Markov chain: the moves that make up a sweep. `tuning` chooses and adapts them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._compiled.stream import new_stream
from ..emulator.response import Emulated
from .conjugate import NIW, rejected_draws
from .likelihood import coupling
from .moves.hamiltonian import HamiltonianMove
from .moves.noise import update_noise
from .moves.particles import ParticleMove
from .moves.single_cases import update_sites
from .proposals.mixture import Mixture
from .target import State, Target

MOVES = ("site", "particle", "hamiltonian")

# A further log-density of (m, C), in the target's coordinates.
ExtraTerm = Callable[[np.ndarray, np.ndarray], float]


class Chain:
    """Starts as the paper's sampler: one proposal from N(m, C) per case, then the Gibbs step."""

    def __init__(
        self, target: Target, state: State, rng: np.random.Generator, extra: ExtraTerm | None = None
    ) -> None:
        self.target, self.state, self.rng, self.extra = target, state, rng, extra
        self.stream = new_stream(rng)
        self.mixture: Mixture | None = None
        self.tries = 1
        self.site_share = 1.0  # of the sweeps that update each case on its own
        self.particles: ParticleMove | None = None
        self.hamiltonian: HamiltonianMove | None = None
        self.sweeps = 1
        self._rates: dict[str, list[float]] = {move: [] for move in MOVES}

    def advance(self, sweeps: int | None = None) -> None:
        """The sweeps that make one draw."""
        sweeps = sweeps or self.sweeps
        if self.is_plain:
            self.move_sites(sweeps)
            self.move_population(self.target.prior)
        else:
            for _ in range(sweeps):
                self.sweep()

    @property
    def is_conjugate(self) -> bool:
        return self.extra is None and not self.target.truncated

    @property
    def is_plain(self) -> bool:
        """Whether sweeps are only single cases and the Gibbs step, and so one compiled loop."""
        more = self.particles, self.hamiltonian, self.target.noise_log_sd
        emulated = isinstance(self.target.response, Emulated)
        return emulated and self.is_conjugate and all(part is None for part in more)

    def sweep(self, watch: Callable[[str, float], None] = lambda move, rate: None) -> None:
        """Apply each move once, calling `watch` with its name and acceptance afterwards."""
        if self.site_share == 1 or self.rng.random() < self.site_share:
            watch("site", self.move_sites())
        if self.target.noise_log_sd is not None:
            self.state = update_noise(self.target, self.state, self.rng)
        prior = self.augmented_prior()
        if self.particles is not None:
            watch("particle", self.move_particles(self.particles, prior))
        if self.hamiltonian is not None:
            watch("hamiltonian", self.move_hamiltonian(self.hamiltonian, prior))
        else:
            self.move_population(prior)

    def take_acceptance(self) -> dict[str, float]:
        """Each move's mean acceptance since the last call; NaN if it did not run."""
        rates, self._rates = self._rates, {move: [] for move in MOVES}
        return {f"{k}_acceptance": sum(v) / len(v) if v else np.nan for k, v in rates.items()}

    def augmented_prior(self) -> NIW:
        """The prior of (m, C), given fresh rejected draws if the population is truncated."""
        target, state = self.target, self.state
        if not target.truncated:
            return target.prior
        return target.prior.given(rejected_draws(state.m, state.C, target.n_cases, self.rng))

    def move_population(self, prior: NIW) -> bool:
        m, C = prior.draw(self.state.x, self.stream)
        return self._accept(replace(self.state, m=m, C=C))

    def move_sites(self, sweeps: int = 1) -> float:
        given = self.target, self.state, self.mixture, self.tries, self.stream
        self.state, rate = update_sites(*given, sweeps, self.is_conjugate)
        self._rates["site"].append(rate)
        return rate

    def move_particles(self, move: ParticleMove, prior: NIW) -> float:
        proposal, rate = move(self.state, prior, self.stream)
        correction = 0.0
        if self.target.joint:
            correction = coupling(self.target, proposal) - coupling(self.target, self.state)
        rate *= self._accept(proposal, correction)
        self._rates["particle"].append(rate)
        return rate

    def move_hamiltonian(self, move: HamiltonianMove, prior: NIW) -> float:
        proposal, rate = move(self.state, prior, self.rng, self.stream)
        rate *= self._accept(proposal)
        self._rates["hamiltonian"].append(rate)
        return rate

    def _accept(self, proposal: State, correction: float = 0.0) -> bool:
        """Correct a reversible move for the terms of the posterior that it left out."""
        if self.extra is not None:
            correction += self.extra(proposal.m, proposal.C) - self.extra(
                self.state.m, self.state.C
            )
        accepted = bool(correction >= 0 or -self.rng.exponential() < correction)
        if accepted:
            self.state = proposal
        return accepted
