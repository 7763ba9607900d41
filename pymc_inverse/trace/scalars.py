"""The parameters of a trace, one number at a time, under the names that the summary gives them."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..problem.scales import scale_label
from ..problem.unknowns import KINDS, unknowns_of
from .draws import Draws, draws_of, has_population, posterior_of


class Scalar(NamedTuple):
    kind: str  # "m", "sd", "corr", or the name of a global unknown
    subject: str  # the input, the pair of inputs or the output
    values: np.ndarray  # (draws,), chains stacked

    @property
    def name(self) -> str:
        return f"{self.kind}[{self.subject}]" if self.subject else self.kind

    @property
    def unbounded(self) -> np.ndarray:
        """The values on a scale without the walls that would skew them."""
        if self.kind == "corr":
            return np.arctanh(self.values.clip(-1 + 1e-15, 1 - 1e-15))
        return self.values if self.kind in ("m", "shared", "effect") else np.log(self.values)


def scalars_of(draws: Draws) -> list[Scalar]:
    """Those of a normal population and of the reported globals, unless they are constant."""
    idata, problem = draws.idata, draws.problem
    found = _population(draws) if has_population(idata, problem) else []
    for name, unknown in unknowns_of(problem).items():
        # The user's own model may state the noise in another way.
        if KINDS[name].reported and name in posterior_of(idata):
            values = draws_of(idata, problem, name)
            columns = zip(unknown.labels or [""], values.reshape(len(values), -1).T, strict=False)
            found += [Scalar(name, label, column) for label, column in columns]
    return [scalar for scalar in found if np.ptp(scalar.values) > 0]


def _population(draws: Draws) -> list[Scalar]:
    problem, sd = draws.problem, np.sqrt(np.einsum("skk->sk", draws.C))
    labels = list(map(scale_label, problem.varying_names, problem.varying_scales))
    found = [Scalar("m", label, draws.m[:, k]) for k, label in enumerate(labels)]
    found += [Scalar("sd", label, sd[:, k]) for k, label in enumerate(labels)]
    for k, h in combinations(range(len(labels)), 2):
        correlation = draws.C[:, k, h] / (sd[:, k] * sd[:, h])
        found.append(Scalar("corr", f"{labels[k]}, {labels[h]}", correlation))
    return found
