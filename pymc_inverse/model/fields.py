"""The coefficients of every experiment's emulator, as one PyTensor operation."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from .._compat import with_pullback
from ..emulator.curves import experiments_in
from ..emulator.gradients import pull_back
from ..emulator.mapped import Field, coefficients_at
from ..emulator.predictor import covariance
from ..emulator.study import Study


class _OnSites(Op):
    __props__ = ("study", "joint")

    def __init__(self, study: Study, joint: bool) -> None:
        self.study, self.joint = study, joint

    def experiments(self, points: np.ndarray) -> Iterator[tuple[Field, np.ndarray, np.ndarray]]:
        sites: Any = self.study.sites
        for e, where in experiments_in(sites.experiment):
            # A diverging NUTS trajectory may pass NaN.
            yield sites.fields[e], where, np.nan_to_num(points[where])


@with_pullback
class FieldsOp(_OnSites):
    """From the sites' points to the coefficients, (sites, J, K), and their kernels' covariance.

    That is (J, sites, sites) if `joint`, and otherwise its diagonal, (J, sites).
    """

    def make_node(self, points: Any) -> Apply:
        size, outputs = self.study.sites.shape  # type: ignore[union-attr]
        shapes = (size, outputs, None), (outputs, size, size)[: 2 + self.joint]
        results = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        return Apply(self, [points.astype("float64")], results)

    def perform(self, node: Apply, inputs: Sequence, outputs: list) -> None:
        sites: Any = self.study.sites
        mean, spread = np.zeros(sites.sd.shape), np.zeros(node.outputs[1].type.shape)
        for field, where, points in self.experiments(inputs[0]):
            own, variance = coefficients_at(field, points)
            mean[where, :, : own.shape[2]] = own
            if self.joint:
                spread[:, where[:, None], where] = covariance(field.kernels, points, points)
            else:
                spread[:, where] = variance[..., 0].T
        outputs[0][0], outputs[1][0] = mean, spread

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
        for field, where, points in self.experiments(inputs[0]):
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
