"""Simulators that are external programs."""

from .command import CommandError, CommandSimulator

__all__ = ["CommandError", "CommandSimulator"]
