"""Saved runs: their folders, their archives, and objects as plain data."""
