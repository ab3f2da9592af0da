"""Pulses of a given form: the variables that the solver moves, and the samples that they make."""
