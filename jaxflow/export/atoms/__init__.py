"""Pulses for Pulser's neutral atoms.

Pulser adds Ω/2 (exp(−iφ)|g⟩⟨r| + h.c.) − δ|r⟩⟨r| to each atom, in rad/µs, with a sample each ns.
"""
