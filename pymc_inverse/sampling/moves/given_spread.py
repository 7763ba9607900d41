"""Hamiltonian Monte Carlo with C held fixed, under a mass made for that C.

Under the weak prior, C ranges over orders of magnitude, and no one mass suits them all.
"""

from dataclasses import replace
from typing import Self

import numpy as np

from ..._compiled.numerics import cholesky, precision_of
from ..chain import Chain
from ..proposals.mass import Curvature
from ..target import Target
from ..tuning.window import Window
from .hamiltonian import KNOWN, Hamiltonian


class GivenSpread(Hamiltonian):
    name = "given_spread"
    collapses = False
    curvature: Curvature

    @classmethod
    def suits(cls, window: Window) -> bool:
        return window.target.weak is not None

    @classmethod
    def _new(cls, window: Window) -> Self | None:
        if window.target.weak is None or window.target.dense:
            return None
        curvature = Curvature(window.target, window.kept)
        move = cls(curvature.mass(np.linalg.inv(np.mean([s.C for s in window.states], axis=0))))
        move.curvature = curvature
        return move

    def step(self, chain: Chain) -> float:
        C, prior = chain.state.C, chain.prior()
        self.mass = self.curvature.mass(precision_of(C)[0])
        end, rate = self._proposal(chain, prior._replace(scale=C), KNOWN)
        law = prior.given(chain.target.centred(end))
        m = law.mu + cholesky(C / law.a) @ chain.rng.standard_normal(len(C))
        return rate * chain.accept(replace(end, m=m))

    def cost(self, target: Target) -> float:
        return super().cost(target) + 200 + 3 * target.n_cases
