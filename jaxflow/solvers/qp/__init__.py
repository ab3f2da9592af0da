"""The quadratic program (QP) that gives each step: Gram solves, active sets, interior points."""
