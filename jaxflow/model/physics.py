"""A system on a grid: checks that it can be propagated, and plans how."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxflow import limits
from jaxflow.dynamics.propagate import Equation, Plan
from jaxflow.errors import InputError
from jaxflow.model.coupling import Coupling, coefficients_of, radians
from jaxflow.model.evolution import Evolution
from jaxflow.model.grid import Grid
from jaxflow.model.objectives import Objective
from jaxflow.model.score import Score
from jaxflow.model.system import Member, System


class Physics:
    """The equations of every member of the ensemble, and the plan that propagates them."""

    plan: Plan
    evolution: Evolution

    def __init__(
        self,
        system: System,
        grid: Grid,
        ensemble: tuple[Member, ...],
        guess: Float[np.ndarray, "controls slots"],
    ) -> None:
        members, d = ensemble or (Member(),), system.dimension
        limits.check_memory(
            100.0 * d**2 * len(members) * (1 + len(system.controls) + len(system.jumps)),
            f"A system of dimension {d:,}",
            "Use fewer levels or ensemble members.",
        )
        self.system, self.grid, self.guess = system, grid, guess
        self.weights = np.array([member.weight for member in members])
        if not self.weights.any():
            raise InputError("ensemble: every weight is zero. Make one positive.")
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

    def score(self, objective: Objective) -> Score:
        """Plan the propagation for this objective, and return its compiled form."""
        system, grid, first = self.system, self.grid, self.equations[0]
        unitary = not (system.jumps or system.lossy)
        score = Score.of(
            objective,
            self.guess.shape,
            system.dimension,
            mixed=bool(system.jumps),
            unitary=unitary,
            members=len(self.equations),
        )
        self.trajectory_bytes = 16 * len(grid) * np.size(score.inputs) * len(self.equations)
        limits.check_memory(
            4 * self.trajectory_bytes,
            f"Propagating {len(grid):,} slots of dimension {system.dimension:,}",
            "Use fewer slots, levels or ensemble members.",
        )
        coefficients = coefficients_of(self.coupling, self.guess)
        if not np.isfinite(coefficients).all():
            raise InputError("system.coefficients: it is not finite for the guess. Change either.")
        states, backend = np.shape(score.inputs)[0], jax.default_backend()
        self.plan = Plan.choose(first, self.norms, coefficients.T, grid.widths, states, backend)
        self.check_range(self.guess, "guess")
        self.evolution = Evolution.build(
            self.plan, self.equations, self.weights, self.coupling, grid, unitary
        )
        return replace(score, evolution=self.evolution)

    def check_range(self, pulse: Float[np.ndarray, "controls slots"], key: str) -> None:
        """Refuse a pulse whose exponentials could not be trusted."""
        coefficients = np.abs(coefficients_of(self.coupling, pulse))
        norm = (self.grid.widths * (self.norms[0] + self.norms[1:] @ coefficients)).max()
        if not norm <= self.plan.safe_norm:
            raise InputError(
                f"{key}: ‖H‖ times a slot's width reaches {norm:.3g} radians, beyond the safe range "
                f"of {self.plan.safe_norm:.3g}. Check the units of the times, the operators and "
                "the pulse, or use more slots."
            )

    def states(
        self,
        pulse: Float[Array, "controls slots"],
        rows: Complex[np.ndarray, "states size"],
        member: int,
        pure: bool,
    ) -> Complex[Array, "slots+1 d *d"]:
        """One member's kets or density matrices at every edge."""
        d, offset = self.system.dimension, self.equation(member).offset
        path = _path(self.evolution, pulse, rows, member)
        if self.system.jumps:
            return path.reshape(-1, d, d)
        if not pure:
            return jnp.einsum("nmi,nmj->nij", path, path.conj())
        elapsed = self.grid.edges - self.grid.start
        return path[:, 0] * np.exp(-1j * offset * elapsed)[:, None]

    def to_qutip(self, pulse: Float[np.ndarray, "controls slots"], member: int) -> Any:
        """One member's H(t), each coefficient holding its value until the next edge."""
        import qutip

        equation, dims = self.equation(member), [list(self.system.dims)] * 2
        drift, *operators = (qutip.Qobj(h, dims=dims) for h in equation.hamiltonians)
        steps = [np.append(row, row[-1]) for row in coefficients_of(self.coupling, pulse)]
        terms = [[h, row] for h, row in zip(operators, steps, strict=True)]
        return qutip.QobjEvo([drift + equation.offset, *terms], tlist=self.grid.edges, order=0)

    def equation(self, member: int) -> Equation:
        if not 0 <= member < len(self.equations):
            raise InputError(f"member: the ensemble has no member {member}.")
        return self.equations[member]

    @cached_property
    def resonances(self) -> Float[np.ndarray, " frequencies"]:
        """The drift's most strongly driven transition frequencies that the grid resolves."""
        drift, *operators = self.equations[0].hamiltonians
        energies, basis = np.linalg.eigh(drift + drift.conj().T)
        strength = sum(
            np.abs(basis.conj().T @ h @ basis) / (np.abs(h).max() or 1) for h in operators
        )
        gaps = (energies[:, None] - energies) / 2
        driven = (gaps > 0) & (gaps < np.pi / self.grid.widths.mean()) & (strength > 1e-9)
        return gaps[driven][np.argsort(-strength[driven], kind="stable")[:12]]


@partial(jax.jit, static_argnums=3)
def _path(evolution: Evolution, pulse: Array, rows: Array, member: int) -> Array:
    propagator = jax.tree.map(lambda leaf: leaf[member], evolution.propagators)
    return evolution.run(propagator, evolution.coefficients(pulse), rows, True)[1]
