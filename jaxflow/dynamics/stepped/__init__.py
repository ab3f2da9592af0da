"""Equations without matrices, which are integrated substep by substep."""
