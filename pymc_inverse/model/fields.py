"""The coefficients of every experiment's emulator, as one PyTensor operation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from .._compat import with_pullback
from ..emulator.predictor.gradients import pull_back
from ..likelihood.curves import experiments_in
from ..likelihood.mapped import coefficients_at
from ..likelihood.segment_sites import EmulatedSites
from ..likelihood.study import Study


class _OnSites(Op):
    __props__ = ("study", "joint")

    def __init__(self, study: Study, joint: bool) -> None:
        self.study, self.joint = study, joint

    @property
    def sites(self) -> EmulatedSites:
        """Read afresh, since a campaign refits the emulator under a compiled model."""
        assert isinstance(self.study.sites, EmulatedSites)
        return self.study.sites


@with_pullback
class FieldsOp(_OnSites):
    """From the sites' points to the coefficients, (sites, J, K), and their kernels' covariance.

    That is (J, sites, sites) if `joint`, and otherwise its diagonal, (J, sites).
    """

    def make_node(self, points: Any) -> Apply:
        size, outputs = self.sites.shape
        shapes = (size, outputs, None), (outputs, size, size)[: 2 + self.joint]
        results = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        return Apply(self, [points.astype("float64")], results)

    def perform(self, node: Apply, inputs: Sequence, outputs: list) -> None:
        outputs[0][0], outputs[1][0] = self.sites.coefficients(inputs[0], self.joint)

    def vector_jacobian(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        filled = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        ]
        return [_FieldsGradient(self.study, self.joint)(inputs[0], *filled)]

    def __str__(self) -> str:
        return "pymc_inverse.fields"


class _FieldsGradient(_OnSites):
    def make_node(self, points: Any, *cotangents: Any) -> Apply:
        return Apply(self, [points, *(v.astype("float64") for v in cotangents)], [points.type()])

    def perform(self, node: Apply, inputs: Sequence, outputs: list) -> None:
        (_, d_mean, d_spread), out = inputs, np.zeros(inputs[0].shape)
        for experiment, where in experiments_in(self.sites.experiment):
            field, points = self.sites.fields[experiment], np.ascontiguousarray(inputs[0][where])
            _, _, slope, widening = coefficients_at(field, points, slopes=True)
            out[where] = np.einsum("bjk,bjkq->bq", d_mean[where, :, : slope.shape[2]], slope)
            if self.joint:
                d_cov = np.ascontiguousarray(d_spread[:, where[:, None], where])
                out[where] += pull_back(field.kernels, points, np.zeros(d_cov.shape[:2]), d_cov)
            else:
                out[where] += np.einsum("jb,bjq->bq", d_spread[:, where], widening[:, :, 0])
        outputs[0][0] = out

    def __str__(self) -> str:
        return "pymc_inverse.fields_gradient"
