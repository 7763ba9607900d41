"""Everything that Numba code shares: the decorators, their cache, a vector type and arithmetic."""

from .cache import compiled, inlined, internal

__all__ = ["compiled", "inlined", "internal"]
