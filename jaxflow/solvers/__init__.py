"""Constrained ascent. Nothing here knows of quantum mechanics: see `program.Program`."""
