"""The draws that chains have made, and their trace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..problem import InverseProblem
from ..trace.layout import DIMS, THINNED, dataset, derived, measured, observed_dims
from .chain import Chain
from .moves import acceptances
from .target.population import Cube


@dataclass
class History:
    """One chain's draws so far, in the unit cube."""

    parameters: list[dict[str, np.ndarray]] = field(default_factory=list)
    statistics: list[dict[str, float]] = field(default_factory=list)
    modes: list[int] = field(default_factory=list)
    x: list[np.ndarray] = field(default_factory=list)

    def add(self, chain: Chain, mode: int = 0, keep_x: bool = True) -> None:
        state = chain.state
        self.parameters.append({"m": state.m, "C": state.C} | chain.target.reported(state.values))
        self.statistics.append(acceptances(chain.take_rates()))
        self.modes.append(mode)
        if keep_x:
            self.x.append(state.x)

    def halve(self) -> None:
        del self.parameters[1::2], self.statistics[1::2], self.modes[1::2], self.x[1::2]


def parameters_of(histories: Sequence[History], cube: Cube) -> dict[str, np.ndarray]:
    """On the working scale, (chain, draw, ...)."""
    values = _by_name([history.parameters for history in histories])
    values["m"], values["C"] = cube.law_from_unit(values["m"], values["C"])
    return values


def groups_from(
    histories: Sequence[History], problem: InverseProblem, cube: Cube, stride: int = 1
) -> dict[str, xr.Dataset]:
    """A trace's groups. X was kept at every `stride`-th draw, or for 0 not at all."""
    values, groups = parameters_of(histories, cube), {}
    if stride:
        X = np.array([history.x for history in histories])
        X *= cube.width  # in place, as it may be large
        X += cube.origin
        kept = {name: array[:, ::stride] for name, array in values.items()} | {"X": X}
        group = "posterior" if stride == 1 else THINNED
        groups[group] = dataset(problem, kept | derived(problem, kept), DIMS)
    if stride != 1:
        groups["posterior"] = dataset(problem, values | derived(problem, values), DIMS)

    statistics = _by_name([history.statistics for history in histories])
    if (modes := np.array([history.modes for history in histories])).any():
        statistics["mode"] = modes
    groups["sample_stats"] = dataset(problem, statistics, dict.fromkeys(statistics, ()))
    observed = {"y": measured(problem, problem.observed)}
    groups["observed_data"] = dataset(problem, observed, {"y": observed_dims(problem)})
    return groups


def _by_name(chains: Sequence[Sequence[Mapping[str, Any]]]) -> dict[str, np.ndarray]:
    """From each chain's draws to arrays (chain, draw, ...)."""
    return {k: np.array([[draw[k] for draw in chain] for chain in chains]) for k in chains[0][0]}
