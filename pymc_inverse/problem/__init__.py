"""What the user states, validated once and immutable."""

from .inverse_problem import InverseProblem, check_problem

__all__ = ["InverseProblem", "check_problem"]
