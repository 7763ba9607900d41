"""What tuning needs of a move, beyond its step and its cost."""

from abc import abstractmethod
from typing import Self

from ..chain import Kernel
from ..tuning.window import Window


class Move(Kernel):
    @classmethod
    @abstractmethod
    def fit(cls, window: Window) -> Self | None:
        """The move for the states that tuning has seen, or None if it cannot serve them."""


class Carrier(Move):
    """A move that carries the inputs along with whatever they pin."""

    # The time that single cases deserve beside this move, as a multiple of its own.
    case_time = 1.0

    @classmethod
    @abstractmethod
    def promising(cls, window: Window) -> bool:
        """Whether it is worth trying before the others have proved very slow."""
