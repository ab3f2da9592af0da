"""Propagation of dx/dt = (G0 + Σ a_k G_k) x over slots of constant a, and its derivative."""
