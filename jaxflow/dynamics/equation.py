"""The equation of motion of every member of an ensemble."""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxflow.arrays import constant, is_traced, namespace
from jaxflow.dynamics.sparse import Operator, Sparse, dense, diagonal

# Beyond this dimension a norm is bounded by the sums of rows and columns, and not found.
_SINGULAR_VALUES = 512


class Equation(NamedTuple):
    """Schrödinger's equation for kets or, with jumps, Lindblad's for flattened density matrices.

    Attributes:
        terms: the drift and each control's operator, with the members along the first axis. The
            middle of its diagonal is taken off each: a global phase, which would cost terms.
        jumps: each has such an axis too, or is the same for all members.
        offsets: what was taken off.
        norms: bounds on the norm of each term's generator.
        damping: a bound on the part of the generator that is not anti-Hermitian.
        lossy: whether the drift may have such a part. A damping of 0 may still have a derivative.
    """

    terms: tuple[Operator, ...]
    jumps: tuple[Operator, ...]
    offsets: Float[Any, "members 1+operators"]
    norms: Float[Any, "members 1+operators"]
    damping: Float[Any, " members"]
    lossy: bool

    @classmethod
    def of(
        cls, terms: list[Operator], jumps: tuple[Operator, ...], lossy: bool = False
    ) -> Equation:
        xp, d = namespace(terms, jumps), terms[0].shape[-1]
        energies = [diagonal(h).real for h in terms]
        offsets = xp.stack([(e.max(1) + e.min(1)) / 2 for e in energies], 1)
        ones = [Sparse.identity(d) if isinstance(h, Sparse) else np.eye(d) for h in terms]
        terms = [h + ones[k] * -offsets[:, k, None, None] for k, h in enumerate(terms)]
        norms = xp.stack([_norm(h) for h in terms], 1)
        damping = _norm(terms[0] + terms[0].conj().mT * -1) / 2 if lossy else np.zeros(len(norms))
        if jumps:
            rates = sum(_norm(c) ** 2 for c in jumps)
            norms = 2 * (norms + xp.reshape(rates, (-1, 1)) * np.eye(len(terms))[0])
            damping = 2 * (damping + rates)
        return cls(tuple(terms), jumps, offsets, norms, constant(damping), lossy)

    @property
    def closed(self) -> bool:
        return not (self.jumps or self.lossy)

    @property
    def dimension(self) -> int:
        return self.terms[0].shape[-1]

    @property
    def size(self) -> int:
        """The length of one state."""
        return self.dimension ** (2 if self.jumps else 1)

    @property
    def hamiltonians(self) -> Complex[Any, "members 1+operators d d"]:
        return stacked(self.terms)

    def sparse(self) -> Equation:
        """The same, with every matrix by its entries."""
        terms, jumps = (tuple(map(Sparse.of_matrix, part)) for part in (self.terms, self.jumps))
        return self._replace(terms=terms, jumps=jumps)

    def dense(self) -> Equation:
        return self._replace(
            terms=tuple(map(dense, self.terms)), jumps=tuple(map(dense, self.jumps))
        )

    def effective(self) -> list[Operator]:
        """−iH for each term, with the jumps' damping added to the drift. All are of one kind."""
        drift, *others = (h * -1j for h in self.terms)
        return [reduce(lambda a, c: a + (c.conj().mT @ c) * -0.5, self.jumps, drift), *others]

    def generators(self) -> list[Operator]:
        """The matrices that act on one state."""
        terms, d = self.effective(), self.dimension
        if not self.jumps:
            return terms
        kron, one = _kron, np.eye(d)
        if isinstance(terms[0], Sparse):
            kron, one = Sparse.kron, Sparse.identity(d)  # type: ignore[assignment]
        drift, *others = (kron(a, one) + kron(one, a.conj()) for a in terms)
        return [reduce(lambda a, c: a + kron(c, c.conj()), self.jumps, drift), *others]


def stacked(terms: Any) -> Complex[Any, "members 1+operators d d"]:
    return namespace(terms).stack([dense(h) for h in terms], 1)


def _kron(left: Operator, right: Operator) -> Operator:
    """Of each member's matrices."""
    product = left[..., :, None, :, None] * right[..., None, :, None, :]  # type: ignore[index]
    size = left.shape[-1] * right.shape[-1]
    return product.reshape(*product.shape[:-4], size, size)


def _norm(matrix: Operator) -> Float[Any, "*many"]:
    """The spectral norm or, where that is slow to find, an upper bound on it."""
    if isinstance(matrix, Sparse):
        return (matrix.row_sums().max(-1) * matrix.mT.row_sums().max(-1)) ** 0.5
    if matrix.shape[-1] > _SINGULAR_VALUES:
        return (abs(matrix).sum(-1).max(-1) * abs(matrix).sum(-2).max(-1)) ** 0.5
    xp = namespace(known := constant(matrix))
    if not is_traced(matrix):
        return xp.linalg.norm(known, 2, axis=(-2, -1))
    left, _, right = xp.linalg.svd(known)  # u†Mv has a derivative where singular values coincide.
    return (left[..., :, :1].conj() * matrix * right[..., :1, :].conj()).sum((-2, -1)).real
