"""The Gibbs draw of the weights of a discrepancy and of a low-rank emulator error."""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.linalg import lapack

from ..chain import Chain, Move
from ..costs import costs_of
from ..target import Target
from ..tuning.window import Window


class ErrorWeights(Move):
    name = "weights"

    @classmethod
    def fit(cls, window: Window) -> Self | None:
        return cls() if window.target.rank and window.target.law is None else None

    def step(self, chain: Chain) -> float:
        target, state = chain.target, chain.state
        points = target.points_in(state)
        mean, variance = target.response.moments(points)
        columns = target.columns_at(points)
        error = columns[:, target.n_functions :]
        left = variance - (error**2).sum(axis=1).swapaxes(0, 1).reshape(variance.shape)
        precision, gap = (
            target.by_output(entries).reshape(target.n_outputs, -1)
            for entries in (
                target.precision(np.maximum(left, 0), state.log_noise),
                np.nan_to_num(target.observed - mean),
            )
        )
        columns = columns.reshape(*columns.shape[:2], -1)
        weights = chain.rng.standard_normal(columns.shape[:2])
        for j, (own, weighted) in enumerate(
            zip(columns, columns * precision[:, None], strict=True)
        ):
            factor = lapack.dpotrf(weighted @ own.T + np.eye(len(own)), lower=1)[0]
            weights[j] = lapack.dpotrs(factor, weighted @ gap[j] + factor @ weights[j], lower=1)[0]
        chain.state = replace(state, weights=weights)
        return 1.0

    def cost(self, target: Target) -> float:
        return 60 + 2 * len(target.observed) * costs_of(target).value
