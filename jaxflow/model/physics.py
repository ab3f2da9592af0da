"""A system on a grid: checks that it can be propagated, and plans how."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from jaxflow import limits
from jaxflow.dynamics.propagate import Equation, Plan
from jaxflow.errors import InputError
from jaxflow.model.convert import as_count
from jaxflow.model.coupling import Coupling, coefficients_of, radians
from jaxflow.model.evolution import Evolution
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import Objective, State, as_rows
from jaxflow.model.score import Score
from jaxflow.model.system import Member, System


class Physics:
    """The equations of every member of the ensemble, and the plan that propagates them."""

    def __init__(
        self,
        system: System,
        grid: Grid,
        ensemble: tuple[Member, ...],
        objective: Objective,
        guess: Float[np.ndarray, "controls slots"],
    ) -> None:
        members, d = ensemble or (Member(),), system.dimension
        matrices = 1 + sum(len(drive.terms()) for drive in system.controls) + len(system.jumps)
        limits.check_memory(
            100.0 * d**2 * len(members) * matrices,
            f"A system of dimension {d:,}",
            "Use fewer levels or ensemble members.",
        )
        weights = np.array([member.weight for member in members])
        if not weights.any():
            raise InputError("ensemble: every weight is zero. Make one positive.")
        self.system, self.grid = system, grid
        mixed, unitary = bool(system.jumps), not (system.jumps or system.lossy)
        score = Score.of(
            objective, guess.shape, d, mixed=mixed, unitary=unitary, members=len(members)
        )
        self.trajectory_bytes = self._checked_bytes(np.size(score.inputs) * len(members))

        jumps = np.reshape(system.jumps, (-1, d, d)).astype(complex)
        self.equations = [
            Equation.of(system.hamiltonians(member, f"ensemble[{i}]"), jumps)
            for i, member in enumerate(members)
        ]
        self.norms = np.max([equation.norms for equation in self.equations], axis=0)
        if system.coefficients is not None:
            returns = (len(system.controls), len(grid))
            system.coefficients.check(guess.shape, (len(grid),), returns=returns)
        self.coupling = Coupling.of(system, grid)
        self.radians = radians(system, self.coupling, grid, self.norms[1:], guess)

        coefficients, states = self._coefficients(guess, "guess").T, np.shape(score.inputs)[0]
        self.plan = Plan.choose(
            self.equations[0], self.norms, coefficients, grid.widths, states, jax.default_backend()
        )
        self.check_range(guess, "guess")
        self.evolution = Evolution.build(
            self.plan, self.equations, weights, self.coupling, grid, unitary
        )
        self.score = replace(score, evolution=self.evolution)

    def check_range(self, pulse: Float[np.ndarray, "controls slots"], key: str) -> None:
        """Refuse a pulse whose exponentials could not be trusted."""
        coefficients = np.abs(self._coefficients(pulse, key))
        norm = (self.grid.widths * (self.norms[0] + self.norms[1:] @ coefficients)).max()
        if not norm <= self.plan.safe_norm:
            raise InputError(
                f"{key}: ‖H‖ times a slot's width reaches {norm:.3g} radians, beyond the safe "
                f"range of {self.plan.safe_norm:.3g}. Check the units of the times, the operators "
                "and the pulse, or use more slots."
            )

    def states(
        self, pulse: Float[ArrayLike, "controls slots"], initial: State, member: int
    ) -> Complex[Array, "slots+1 d *d"]:
        """One member's kets or density matrices at every edge."""
        d, mixed, member = self.system.dimension, bool(self.system.jumps), self._index(member)
        rows = as_rows(initial, d, mixed, "initial")
        self._checked_bytes(max(rows.size, initial.size))
        path = _path(self.evolution, pulse, rows, member)
        if mixed:
            return path.reshape(-1, d, d)
        if initial.ndim == 2:
            return jnp.einsum("nmi,nmj->nij", path, path.conj())
        elapsed = self.grid.edges - self.grid.start
        return path[:, 0] * np.exp(-1j * self.equations[member].offset * elapsed)[:, None]

    def to_qutip(self, pulse: Float[np.ndarray, "controls slots"], member: int) -> Any:
        """One member's H(t), each coefficient holding its value until the next edge."""
        import qutip

        equation, dims = self.equations[self._index(member)], [list(self.system.dims)] * 2
        drift, *operators = (qutip.Qobj(h, dims=dims) for h in equation.hamiltonians)
        edges, widths = self.grid.edges, self.grid.widths
        # QuTiP takes edges for evenly spaced if np.allclose says so, as it does for all times
        # below 1e-8, and then reads the wrong slot.
        misread = self.grid.kind != "slots" and np.allclose(widths[0], widths, 1e-4, 2e-8)
        steps = [
            qutip.coefficient(_Steps(edges, row), function_style="pythonic")
            if misread
            else qutip.coefficient(np.append(row, row[-1]), tlist=edges, order=0)
            for row in coefficients_of(self.coupling, pulse)
        ]
        terms = [[h, step] for h, step in zip(operators, steps, strict=True)]
        # Compressing would merge operators that differ by less than 1e-12, whatever their units.
        return qutip.QobjEvo([drift + equation.offset, *terms], compress=False)

    @cached_property
    def resonances(self) -> Float[np.ndarray, " frequencies"]:
        """The drift's most strongly driven transition frequencies that the grid resolves."""
        drift, *operators = self.equations[0].hamiltonians
        energies, basis = np.linalg.eigh(drift + drift.conj().T)
        strength = np.zeros(drift.shape)
        for h in operators:
            strength += np.abs(basis.conj().T @ h @ basis) / (np.abs(h).max() or 1)
        gaps = (energies[:, None] - energies) / 2
        driven = (gaps > 0) & (gaps < np.pi / self.grid.widths.mean()) & (strength > 1e-9)
        return gaps[driven][np.argsort(-strength[driven], kind="stable")[:12]]

    def _coefficients(
        self, pulse: Float[np.ndarray, "controls slots"], key: str
    ) -> Float[np.ndarray, "operators slots"]:
        coefficients = coefficients_of(self.coupling, pulse)
        if not np.isfinite(coefficients).all():
            raise InputError(f"system.coefficients: it is not finite for the {key}. Change either.")
        return coefficients

    def _checked_bytes(self, numbers: int) -> int:
        """The size of a trajectory with this many numbers in each slot, if there is room for it."""
        size = 16 * len(self.grid) * int(numbers)
        limits.check_memory(
            4 * size,
            f"Propagating {len(self.grid):,} slots of dimension {self.system.dimension:,}",
            "Use fewer slots, levels or ensemble members.",
        )
        return size

    def _index(self, member: int) -> int:
        if (member := as_count(member, "member")) >= len(self.equations):
            raise InputError(
                f"member: there is no member {member}; they run from 0 to "
                f"{len(self.equations) - 1}."
            )
        return member


class _Steps:
    """A piecewise constant function of time that, unlike a closure, QuTiP can pickle."""

    def __init__(
        self, edges: Float[np.ndarray, " slots+1"], values: Float[np.ndarray, " slots"]
    ) -> None:
        self.inner_edges, self.values = edges[1:-1], values

    def __call__(self, t: float) -> float:
        return self.values[self.inner_edges.searchsorted(t, "right")]


@partial(jax.jit, static_argnums=3)
def _path(evolution: Evolution, pulse: Array, rows: Array, member: int) -> Array:
    propagator = jax.tree.map(lambda leaf: leaf[member], evolution.propagators)
    _, path = evolution.run(propagator, evolution.coefficients(pulse), rows, True)
    assert path is not None
    return path
