"""PyTensor Ops for the emulator, on its compiled predictor."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch import numba_funcify
from sklearn.utils.validation import check_is_fitted

from .._compat import with_pullback
from .._compiled import compiled
from ..emulator.kriging import Kriging
from ..emulator.predictor.gradients import linearise, pull_back
from ..emulator.predictor.moments import Predictor, covariance, moments
from ..problem.scales import column_to_working
from .live import tensor_of

N_ARRAYS, WHITEN = Predictor._fields.index("coarse"), Predictor._fields.index("whiten")


class KrigingOp:
    """A fitted emulator as a differentiable PyTensor operation.

    ``mean, spread = KrigingOp(emulator)(points)`` maps points (B, q + q2), in natural units as for
    `Kriging.predict`, to the mean (B, p) and the covariance (p, B, B); or, with ``full_cov=False``,
    the variance (B, p). It runs under PyTensor's C and Numba back ends.
    """

    def __init__(self, emulator: Kriging, *, full_cov: bool = True) -> None:
        check_is_fitted(emulator)
        self.emulator, self.full_cov = emulator, full_cov

    def __call__(self, points: Any) -> list[pt.TensorVariable]:
        points, scales = pt.as_tensor_variable(points), self.emulator.scales_
        if points.ndim != 2 or points.type.shape[1] not in (None, len(scales)):
            raise ValueError(f"points has the shape {points.type.shape}; pass (B, {len(scales)}).")
        points = pt.specify_shape(points, (None, len(scales)))
        columns = [column_to_working(points[:, k], scale, pt) for k, scale in enumerate(scales)]
        return predict(self.emulator, pt.stack(columns, axis=1), self.full_cov)


def predict(emulator: Kriging, points: Any, full_cov: bool) -> list[pt.TensorVariable]:
    """The Op itself, for points on the working scale."""
    points, width = points.astype("float64"), emulator.n_features_in_
    # The predictor's arrays are inputs, so the compiled code does not depend on the runs.
    arrays = (
        tensor_of(emulator, partial(_array, emulator, k), n_fixed=k == WHITEN)
        for k in range(N_ARRAYS * (1 if emulator.predictor_.coarse is None else 2))
    )
    return _Predict(full_cov)(pt.specify_shape(points, (None, width)), *arrays)


def _array(emulator: Kriging, k: int) -> np.ndarray:
    own = emulator.predictor_
    return own[k] if k < N_ARRAYS else own.coarse[k - N_ARRAYS]


def _levels(arrays: Sequence) -> tuple[tuple, tuple | None]:
    """The predictor's arrays, and its coarse one's."""
    return tuple(arrays[:N_ARRAYS]), tuple(arrays[N_ARRAYS:]) or None


@compiled
def _level(arrays: Any, coarse: Any) -> Any:
    """Constants arrive read-only, which Numba would compile the whole predictor again for."""
    if arrays is None:
        return None
    a, b, c, d, e, f, g, h, i, j, k, m = arrays
    first = a.copy(), b.copy(), c.copy(), d.copy(), e.copy(), f.copy(), g.copy(), h.copy()
    return Predictor(*first, i.copy(), j.copy(), k.copy(), m.copy(), coarse)


@compiled
def _writable(arrays: Any) -> Predictor:
    return _level(arrays[0], _level(arrays[1], None))


@compiled
def _variance(points: np.ndarray, arrays: Any) -> tuple[np.ndarray, np.ndarray]:
    return moments(_writable(arrays), points.copy())


@compiled
def _covariance(points: np.ndarray, arrays: Any) -> tuple[np.ndarray, np.ndarray]:
    predictor, z = _writable(arrays), points.copy()
    return moments(predictor, z)[0], covariance(predictor, z, z)


@compiled
def _variance_gradient(
    points: np.ndarray, d_mean: np.ndarray, d_variance: np.ndarray, arrays: Any
) -> np.ndarray:
    _, _, of_mean, of_variance = linearise(_writable(arrays), points.copy())
    out = np.zeros(points.shape)
    for b, j, k in np.ndindex(of_mean.shape):
        out[b, k] += d_mean[b, j] * of_mean[b, j, k] + d_variance[b, j] * of_variance[b, j, k]
    return out


@compiled
def _covariance_gradient(
    points: np.ndarray, d_mean: np.ndarray, d_cov: np.ndarray, arrays: Any
) -> np.ndarray:
    return pull_back(_writable(arrays), points.copy(), d_mean.T.copy(), d_cov.copy())


@with_pullback
class _Predict(Op):
    __props__ = ("full_cov",)

    def __init__(self, full_cov: bool) -> None:
        self.full_cov = full_cov

    def make_node(self, points: Any, *arrays: Any) -> Apply:
        size, p = points.type.shape[0], arrays[WHITEN].type.shape[0]
        shapes = (size, p), (p, size, size) if self.full_cov else (size, p)
        return Apply(self, [points, *arrays], [pt.tensor(dtype="float64", shape=s) for s in shapes])

    def perform(self, node: Apply, inputs: Sequence, outputs: list) -> None:
        function = _covariance if self.full_cov else _variance
        outputs[0][0], outputs[1][0] = function(inputs[0], _levels(inputs[1:]))

    def vector_jacobian(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        filled = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        ]
        gradient = _PredictGradient(self.full_cov)(inputs[0], *filled, *inputs[1:])
        return [gradient] + [DisconnectedType()() for _ in inputs[1:]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k == 0] * 2 for k in range(len(node.inputs))]


class _PredictGradient(Op):
    __props__ = ("full_cov",)

    def __init__(self, full_cov: bool) -> None:
        self.full_cov = full_cov

    def make_node(self, points: Any, d_mean: Any, d_spread: Any, *arrays: Any) -> Apply:
        cotangents = d_mean.astype("float64"), d_spread.astype("float64")
        return Apply(self, [points, *cotangents, *arrays], [points.type()])

    def perform(self, node: Apply, inputs: Sequence, outputs: list) -> None:
        function = _covariance_gradient if self.full_cov else _variance_gradient
        outputs[0][0] = function(inputs[0], inputs[1], inputs[2], _levels(inputs[3:]))


# Registered with no cache key, so PyTensor never stores a graph that holds them. A key would have
# to change with every compiled source, or an upgrade would run the old machine code.
@numba_funcify.register(_Predict)
def _numba_predict(op: _Predict, node: Apply, **kwargs: Any) -> Callable:
    function, split = _covariance if op.full_cov else _variance, _splitter(len(node.inputs) - 1)
    return numba.njit(lambda points, *arrays: function(points, split(arrays)))


@numba_funcify.register(_PredictGradient)
def _numba_gradient(op: _PredictGradient, node: Apply, **kwargs: Any) -> Callable:
    function = _covariance_gradient if op.full_cov else _variance_gradient
    split = _splitter(len(node.inputs) - 3)
    return numba.njit(lambda z, mean, spread, *arrays: function(z, mean, spread, split(arrays)))


def _splitter(size: int) -> Callable:
    """`_levels`, compiled for this many arrays."""
    return _two_levels if size > N_ARRAYS else _one_level


@compiled
def _one_level(arrays: Any) -> Any:
    return arrays, None


@compiled
def _two_levels(arrays: Any) -> Any:
    return arrays[:N_ARRAYS], arrays[N_ARRAYS:]
