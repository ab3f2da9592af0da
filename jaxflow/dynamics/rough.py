"""The sweep of `propagate.jacobian` in single precision, right to about four digits.

Gauss–Newton needs exact residuals to find the optimum, but their Jacobian only to head for it. With
W(t) the propagator, a change δG of one step's generator moves the final states as a change of
∫ W†(t) δG x(t) dt in the initial ones would. One short Chebyshev series gives W and x at the end of
a substep, and at the nodes of Gauss's rule for that integral.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from jaxflow.arrays import AnyArray
from jaxflow.dynamics import chebyshev
from jaxflow.dynamics.generators import Generator, Linear, Real
from jaxflow.dynamics.series import Coefficients, States, Widths, paired, take

Changes = Complex[Array, "operators states d"]

# Over a substep of this norm, three nodes integrate even the fastest beat to under a hundredth.
_LONGEST = 2.4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
# The series is tabulated for norms that fall by this ratio, down to a fiftieth of that.
_LENGTHS = _LONGEST / (2**0.25) ** np.arange(24)[::-1]
# What the terms that are left out may add up to over all steps. For one substep that is at least
# single precision's round-off, and at most so much, since a long step has hundreds of them.
_TRUNCATION = 2e-3
_ROUND_OFF = 2.0**-24
_MOST_OF_A_SUBSTEP = 4e-6


class _Tables(NamedTuple):
    """For each of the lengths: weights for exp(G) x − x and for x at the nodes, and their count."""

    sums: Float[np.ndarray, "levels 1+nodes 1+terms"]
    terms: Int[np.ndarray, " levels"]


class _Step(NamedTuple):
    """`time` is the length of one substep, and `scale` makes 2G/c of the generator."""

    coefficients: Array
    time: Array
    scale: Array
    substeps: Array
    level: Array


def sweep(
    generator: Generator,
    norms: Widths,
    coefficients: Coefficients,
    widths: Widths,
    initial: States,
) -> tuple[Complex[Array, "d d"], Complex[Array, "steps operators states d"]]:
    """One member's whole propagator and changes. A NaN among the steps' `norms` gives NaN."""
    generator = jax.tree.map(_single, generator)
    tables = _tables(len(widths))
    d = initial.shape[1]
    operators = generator.of_operators()

    def through(rows: Real, step: _Step) -> tuple[Real, Changes]:
        doubled = generator.at(step.coefficients, step.scale)
        sums = take(tables.sums, step.level)

        def weighted(k: Array, term: Real) -> Array:
            return jnp.expand_dims(take(sums, k, 1), range(1, 1 + term.ndim)) * term

        def substep(_: int, carry: tuple[Real, Changes]) -> tuple[Real, Changes]:
            rows, changes = carry
            values = chebyshev.fold(
                doubled,
                take(tables.terms, step.level),
                rows,
                weighted(jnp.array(0), rows),
                lambda total, k, term: total + weighted(k, term),
            )
            at_nodes = jax.vmap(generator.unpack)(values[1:])
            mean = _mean(generator, operators, at_nodes[:, :d], at_nodes[:, d:])
            return rows + values[0], changes + step.time * mean

        none = jnp.zeros((len(step.coefficients), *initial.shape), np.complex64)
        return lax.fori_loop(0, step.substeps, substep, (rows, none))

    first = _single(generator.pack(jnp.concatenate([jnp.eye(d), initial])))
    last, changes = lax.scan(through, first, _steps(norms, coefficients, widths))
    return generator.unpack(last)[:d].astype(complex), changes.astype(complex)


def _mean(
    generator: Generator,
    operators: Linear,
    propagators: Complex[Array, "nodes d d"],
    states: Complex[Array, "nodes states d"],
) -> Changes:
    """That of W† G_k x over a substep, for each operator. It is one product of real matrices."""
    nodes, count, d = states.shape
    weighted = states * _single(_WEIGHTS / 2)[:, None, None]
    packed = generator.pack(weighted.swapaxes(0, 1).reshape(-1, d))
    driven = jax.vmap(generator.unpack)(operators(packed))
    parts = jnp.stack([paired(driven), paired(-1j * driven)], 1).reshape(-1, 2 * nodes * d)
    overlaps = parts @ paired(propagators).mT.reshape(-1, d)
    real, imaginary = overlaps.reshape(-1, 2, count, d).swapaxes(0, 1)
    return lax.complex(real, imaginary)


def _steps(norms: Widths, coefficients: Coefficients, widths: Widths) -> _Step:
    substeps = jnp.maximum(1, jnp.ceil(norms / _LONGEST))
    level = jnp.sum((norms / substeps)[:, None] > _LENGTHS[:-1], axis=1)
    time = widths / substeps
    scale = 2 * time / jnp.asarray(_LENGTHS)[level]
    count = jnp.where(substeps > 1, substeps, 1).astype(int)
    return _Step(_single(coefficients), _single(time), _single(scale), count, level)


@cache
def _tables(steps: int) -> _Tables:
    tolerance = np.clip(_TRUNCATION / steps, _ROUND_OFF, _MOST_OF_A_SUBSTEP)
    counts = np.array([_terms_for(length, tolerance) for length in _LENGTHS])
    sums = chebyshev.sums(_LENGTHS, _NODES, counts.max())
    return _Tables(_single(sums), counts)


def _terms_for(length: float, tolerance: float) -> int:
    """An even number, since they are summed in pairs. The k-th is at most 2 (c/2)ᵏ/k!."""
    count = 2
    while 2 * (length / 2) ** (count + 1) / math.factorial(count + 1) > tolerance:
        count += 2
    return count


def _single(array: AnyArray) -> AnyArray:
    return array.astype(np.float32)
