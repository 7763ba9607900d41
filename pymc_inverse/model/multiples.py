"""Prove from a graph's structure that it is a scalar times a covariance matrix C.

No test of values can: a term that is negligible at the values tried may rule the posterior, and
data may change after the test. What these rules do not cover is not taken for a multiple.
"""

from collections.abc import Callable
from functools import reduce
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape

_INVERTED = {"C": "inverse", "inverse": "C"}
_TRANSPOSED = {"lower": "upper", "upper": "lower"}


class Multiple(NamedTuple):
    """`factor` times C, its "inverse", or its "lower" or "upper" Cholesky factor."""

    factor: Any
    form: str


def multiple_of(graph: Any, C: Any, reads_C: Callable[[Any], bool]) -> Multiple | None:
    if graph is C:
        return Multiple(pt.constant(1.0, dtype="float64"), "C")
    if graph.ndim != 2 or not reads_C(graph):
        return None
    op, inputs = core_op(graph), graph.owner.inputs
    found = [multiple_of(x, C, reads_C) for x in inputs if reads_C(x)]
    terms, others = [t for t in found if t is not None], [x for x in inputs if not reads_C(x)]
    if len(terms) < len(found):
        return None
    (factor, form), forms = terms[0], [term.form for term in terms]

    if isinstance(op, ps.Add):
        if len(set(forms)) == 1 and all(_is_constant(x, 0) for x in others):
            return Multiple(reduce(add, (term.factor for term in terms)), form)
    elif isinstance(op, Dot) and forms == ["lower", "upper"]:
        return Multiple(factor * terms[1].factor, "C")
    elif len(terms) > 1:
        return None
    elif isinstance(op, ps.Identity | ps.Cast | ViewOp | SpecifyShape):
        return terms[0] if graph.dtype in ("float32", "float64") else None
    elif isinstance(op, DimShuffle) and tuple(op.new_order) == (1, 0):
        return Multiple(factor, _TRANSPOSED.get(form, form))
    elif isinstance(op, ps.Mul) and all(map(_is_scalar, others)):
        return Multiple(reduce(mul, map(_first, others), factor), form)
    elif isinstance(op, ps.TrueDiv) and reads_C(inputs[0]) and _is_scalar(inputs[1]):
        return Multiple(factor / _first(inputs[1]), form)
    elif isinstance(op, Dot) and _is_scaled_identity(others[0]):
        return Multiple(factor * _first(others[0]), form)
    elif isinstance(op, _kind(pt.linalg.inv)) and form in _INVERTED:
        return Multiple(1 / factor, _INVERTED[form])
    elif isinstance(op, _kind(pt.linalg.cholesky)) and form == "C":
        return Multiple(pt.sqrt(factor), "lower" if op.lower else "upper")
    return None


def core_op(graph: Any) -> Any:
    """What computes the graph, without the wrapper that broadcasts it; None for an input."""
    op = graph.owner and graph.owner.op
    return getattr(op, "scalar_op", getattr(op, "core_op", op))


def _kind(function: Callable) -> type[Any]:
    """The class of a function's Op, whose module differs between versions of PyTensor."""
    return type(core_op(function(pt.matrix())))


def _first(matrix: Any) -> Any:
    return matrix[0, 0].astype("float64")


def _entries(graph: Any) -> np.ndarray | None:
    """A constant's values, in any layout. Data are not constant."""
    while isinstance(core_op(graph), DimShuffle):
        graph = graph.owner.inputs[0]
    return np.asarray(graph.data) if isinstance(graph, Constant) else None


def _is_constant(graph: Any, value: float) -> bool:
    return (entries := _entries(graph)) is not None and bool((entries == value).all())


def _is_scalar(graph: Any) -> bool:
    entries = _entries(graph)
    return all(graph.type.broadcastable) or (entries is not None and np.unique(entries).size == 1)


def _is_scaled_identity(graph: Any) -> bool:
    entries = _entries(graph)
    if entries is None or entries.ndim != 2:
        return False
    return np.array_equal(entries, entries[0, 0] * np.eye(len(entries)))
