"""The least duration T at which the best J reaches a target: the rule that picks each next T.

At a fixed T the loop finds φ(T) = max J. Up to the least T, √(ceiling − φ) falls almost linearly,
so the secant method finds where it meets the target, within a bracket. Each solve starts from the
pulse of the one before, and so follows one family of optima. Several lanes do that side by side,
and of two on one path, one goes on. When one ends, a new start takes its place and tries to beat
the best duration so far. As φ may fall as well as rise, one start comes up from far shorter ones.

The rule runs in NumPy between calls of the loop, or in JAX inside a transformation.
"""
