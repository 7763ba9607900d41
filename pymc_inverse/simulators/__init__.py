"""Simulators that are external programs."""

from pymc_inverse.simulators.command import CommandError, CommandSimulator

__all__ = ["CommandError", "CommandSimulator"]
