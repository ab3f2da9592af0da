"""Pulses and matrices in other programs' files, with one module for each format in `formats`."""
