"""A vectorised simulator inside a PyTensor graph."""

import pickle
from collections.abc import Sequence
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

import cloudpickle
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from .._compat import numba_is_pickling, with_pullback
from ..likelihood.response import Simulator
from ..likelihood.simulated import Simulated

_HELD: "WeakValueDictionary[str, HeldSimulator]" = WeakValueDictionary()


class HeldSimulator:
    """Lets a model hold a simulator that cannot be pickled, as one with a lock or a connection.

    Copies of the model share it. Pickling fails with the one kind of error on which `pm.sample`
    runs its chains in turn.
    """

    def __init__(self, simulator: Simulator) -> None:
        self.simulator, self.key = simulator, uuid4().hex
        _HELD[self.key] = self

    def __call__(self, x: np.ndarray, d: np.ndarray) -> Any:
        return self.simulator(x, d)

    def __deepcopy__(self, memo: dict) -> "HeldSimulator":
        return self

    def __reduce__(self) -> tuple:
        try:
            cloudpickle.dumps(self.simulator)
        except Exception as error:
            if numba_is_pickling():  # for its own use, in this process
                return _held, (self.key,)
            raise pickle.PicklingError(
                f"The model's simulator {self.simulator!r} cannot be pickled ({error}), so the "
                "model cannot be saved or sent to another process; use cores=1, or give the "
                "simulator a __getstate__ that leaves that part out."
            ) from error
        return HeldSimulator, (self.simulator,)


def _held(key: str) -> HeldSimulator:
    return _HELD[key]


@with_pullback
class SimulatorOp(Op):
    """A simulator's `moments`, both (B, p). The mean is NaN where it gives no answer."""

    __props__ = ("response",)

    def __init__(self, response: Simulated) -> None:
        self.response = response

    def make_node(self, points: Any) -> Apply:
        shape = points.type.shape[0], self.response.n_outputs
        outputs = [pt.tensor(dtype="float64", shape=shape) for _ in range(2)]
        return Apply(self, [points.astype("float64")], outputs)

    def perform(self, node: Apply, inputs: Sequence, outputs: list) -> None:
        # A diverging NUTS trajectory may pass NaN, which the simulator is spared.
        mean, variance = self.response.moments(np.nan_to_num(inputs[0]))
        mean[np.isnan(inputs[0]).any(axis=1)] = np.nan
        outputs[0][0], outputs[1][0] = mean, variance

    def vector_jacobian(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        if isinstance(cotangents[0].type, DisconnectedType):
            return [pt.zeros_like(inputs[0])]
        return [(cotangents[0][:, :, None] * _Slopes(self.response)(inputs[0])).sum(axis=1)]

    def __str__(self) -> str:
        return "pymc_inverse.simulator"


@with_pullback
class _Slopes(Op):
    """The simulator's finite-difference gradient, (B, p, columns)."""

    __props__ = ("response",)

    def __init__(self, response: Simulated) -> None:
        self.response = response

    def make_node(self, points: Any) -> Apply:
        size, width = points.type.shape
        shape = size, self.response.n_outputs, width
        return Apply(self, [points], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Apply, inputs: Sequence, outputs: list) -> None:
        outputs[0][0] = self.response.linearise(np.nan_to_num(inputs[0])).slope

    def vector_jacobian(self, inputs: Sequence, outputs: Sequence, cotangents: Sequence) -> list:
        raise NotImplementedError("A simulator has no second derivatives.")

    def __str__(self) -> str:
        return "pymc_inverse.simulator_slopes"
