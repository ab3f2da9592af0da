"""Runs: `solve`, `sweep` and their results."""
