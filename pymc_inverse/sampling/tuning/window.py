"""What a window of tuning sweeps has shown, pooled over the chains."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from ..chain import Chain
from ..target import State, Target

# The sets of inputs kept per window. All of a large problem's would fill the memory.
N_KEPT = 32


class Window:
    def __init__(self, size: int, n_chains: int) -> None:
        self.size, self.n_chains, self.done = size, n_chains, 0
        self.states: list[State] = []  # sweep by sweep, and within a sweep chain by chain
        self.summaries: list[np.ndarray] = []
        self.jumps: dict[str, np.ndarray | float] = defaultdict(float)
        self._rates: dict[str, list[float]] = defaultdict(list)

    def sweep(self, chains: list[Chain]) -> None:
        stride = max(self.size * self.n_chains // N_KEPT, 1)
        for index, chain in enumerate(chains):
            self._sweep(chain)
            keep = (self.done + index) % stride == 0
            self.states.append(chain.state if keep else replace(chain.state, x=np.empty(0)))
        self.done += 1

    def _sweep(self, chain: Chain) -> None:
        before = summary(chain.target, chain.state.x)

        def watch(move: str, rate: float) -> None:
            nonlocal before
            after = summary(chain.target, chain.state.x)
            self.jumps[move] += (after - before) ** 2
            self._rates[move].append(rate)
            before = after

        chain.sweep(watch)
        self.summaries.append(before)

    def rate(self, move: str) -> float:
        """Its mean acceptance; 0 if it did not run."""
        return float(np.mean(self._rates.get(move, 0)))

    def drop_first_half(self) -> None:
        half = self.done // 2 * self.n_chains
        self.states, self.summaries = self.states[half:], self.summaries[half:]

    def autocorrelation_times(self) -> tuple[float, float, float]:
        """The longest over m, sd and the noise; the same within chains; and that over m alone."""
        rows = [(s.m, np.log(s.C.diagonal()), s.log_noise) for s in self.states]
        series = np.hstack([np.array(part) for part in zip(*rows, strict=True)])
        series = series.reshape(-1, self.n_chains, series.shape[1])
        series -= series.mean(axis=(0, 1))
        m = series[..., : self.states[0].m.size]
        return longest_time(series), longest_time(series - series.mean(axis=0)), longest_time(m)


def summary(target: Target, x: np.ndarray) -> np.ndarray:
    """The slow functions of the inputs: where they put m, and the log of each variance."""
    law = target.prior.given(x)
    return np.concatenate([law.mu, np.log(law.scale.diagonal())])


def longest_time(centred: np.ndarray) -> float:
    """By Geyer's initial monotone sequence, for an array (sweep, chain, quantity)."""
    size = len(centred)
    spectrum = (np.abs(np.fft.rfft(centred, 2 * size, axis=0)) ** 2).mean(axis=1)
    covariance = np.fft.irfft(spectrum, axis=0)[: size // 4 * 2]
    rho = covariance / np.maximum(covariance[0], 1e-300)
    pairs = np.minimum.accumulate(rho[::2] + rho[1::2], axis=0)
    return float(max(2 * pairs.clip(0).sum(axis=0).max() - 1, 1))
