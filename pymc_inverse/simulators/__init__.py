"""Simulators that are external programs."""

from .command import CommandSimulator
from .errors import CommandError

__all__ = ["CommandError", "CommandSimulator"]
