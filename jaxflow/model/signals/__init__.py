"""Signals: from the samples of a pulse to the coefficients in each of the integrator's steps."""
