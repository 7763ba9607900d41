"""Densities fitted to each case's inputs."""
