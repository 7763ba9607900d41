"""The posterior that a chain samples: `core` has the record, and the other files its parts."""

from .building import build_target
from .core import Local, Part, State, Target

__all__ = ["Local", "Part", "State", "Target", "build_target"]
