"""H⁺·vector for the Hessian on the constraints, which is known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from jaxflow.arrays import Scalar, divide
from jaxflow.solvers.optimality import norm
from jaxflow.solvers.shapes import Count, Flag, Rows, Square, Vector

Product = Callable[[Vector], Vector]
# From the product, the projection on the constraints, a vector, and the least true curvature.
Inverse = Callable[[Product, Product, Vector, Scalar], Vector]

# A curvature below this share of the largest cannot be told from zero.
FLAT = 1e-10
# Lanczos keeps between so many vectors, and in them no more than so many numbers.
_LEAST_VECTORS = 32
_MOST_VECTORS = 512
_MOST_ENTRIES = 2**26
# Their number starts here, and doubles until the solution changes by less than this share.
_FIRST_VECTORS = 8
_SETTLED = 1e-6
# The residual of conjugate gradients, as a share of the vector: their aim, and their need.
_AIM = 1e-12
_NEEDED = 1e-8


class _Krylov(NamedTuple):
    basis: Rows
    matrix: Square


class _Lanczos(NamedTuple):
    krylov: _Krylov
    count: Count
    solution: Vector
    settled: Flag


def pseudo_inverse(product: Product, along: Product, vector: Vector, floor: Scalar) -> Vector:
    """Without the eigenvalues of H near 0. NaN if it does not settle.

    Conjugate gradients would diverge on a singular H. Lanczos's method gives its spectrum, from
    which the flat directions can be left out.
    """
    size = len(vector)
    most = min(size, _MOST_VECTORS, max(_LEAST_VECTORS, _MOST_ENTRIES // size))

    def extended(k: Count, krylov: _Krylov) -> _Krylov:
        basis = krylov.basis
        image = product(basis[k])
        overlaps = basis @ image
        once = image - overlaps @ basis
        twice = once - (basis @ once) @ basis
        # What shrinks again when it is orthogonalised a second time is round-off.
        following = divide(twice, norm(twice) * (norm(twice) > norm(once) / 2))
        return _Krylov(
            basis.at[k + 1].set(following, mode="drop"), krylov.matrix.at[k].set(overlaps)
        )

    def doubled(last: _Lanczos) -> _Lanczos:
        count = jnp.minimum(jnp.maximum(2 * last.count, _FIRST_VECTORS), most)
        krylov = lax.fori_loop(last.count, count, extended, last.krylov)
        values, vectors = jnp.linalg.eigh(krylov.matrix, symmetrize_input=False)
        is_curved = jnp.abs(values) > floor + FLAT * jnp.abs(values).max()
        coefficients = vectors @ jnp.where(is_curved, vectors[0] / values, 0)
        solution = norm(vector) * coefficients @ krylov.basis
        agrees = (last.count > 0) & (norm(solution - last.solution) <= _SETTLED * norm(solution))
        return _Lanczos(krylov, count, solution, agrees | (count == size))

    basis = jnp.zeros((most, size)).at[0].set(divide(vector, norm(vector)))
    first = _Lanczos(_Krylov(basis, jnp.zeros((most, most))), 0, vector, False)
    end = lax.while_loop(lambda last: ~last.settled & (last.count < most), doubled, first)
    return jnp.where(end.settled, end.solution, jnp.nan)


def definite_inverse(product: Product, along: Product, vector: Vector, floor: Scalar) -> Vector:
    """The same, far more cheaply, for an H that is near −1 on the constraints."""

    def positive(x: Vector) -> Vector:
        return x - along(x) - product(x)

    solution, _ = cg(positive, -vector, tol=_AIM, maxiter=_MOST_VECTORS)
    is_solved = norm(positive(solution) + vector) <= _NEEDED * norm(vector)
    return jnp.where(is_solved, solution, jnp.nan)
