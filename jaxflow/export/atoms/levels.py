"""How many atoms are excited in each of a problem's levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflow.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ORDERS = ("gr", "rg")
ROUND_OFF = 1e-6  # as a share of an operator's size. Typed matrices have few digits.

Energies = Float[np.ndarray, " d"]
Chosen = Bool[np.ndarray, " d"]


@dataclass(frozen=True)
class Ladders:
    """The sets of levels that the laser joins, each counted from its ground level.

    Attributes:
        order: "gr" if each set begins with its ground level, and "rg" if it ends with it.
        ladder: the number of each level's set.
        grounds: each set's ground level.
        excited: the number of atoms in r.
    """

    order: str
    ladder: Int[np.ndarray, " d"]
    grounds: Int[np.ndarray, " ladders"]
    excited: Float[np.ndarray, " d"]

    @classmethod
    def of(cls, couplings: csr_array, order: str) -> Ladders:
        from scipy.sparse import csgraph

        _, ladder = csgraph.connected_components(couplings, directed=False)
        listed = np.arange(len(ladder)) if order == "gr" else np.arange(len(ladder))[::-1]
        _, first = np.unique(ladder[listed], return_index=True)
        grounds = listed[first]
        excited = csgraph.dijkstra(couplings, indices=grounds, unweighted=True, min_only=True)
        return cls(order, ladder, grounds, excited)

    def above_ground(self, energies: Energies) -> Energies:
        """Each level's energy, less that of its ground level."""
        return energies - energies[self.grounds][self.ladder]

    def are_ground(self, levels: Chosen) -> bool:
        return not self.excited[levels].any()


def find_ladders(
    couplings: csr_array,
    diagonals: Sequence[Energies],
    detuning: Energies | None,
    populated: Chosen,
) -> Ladders:
    """In the order that more of these signs speak for, and "gr" if none does.

    The atoms start in g. The operators' `diagonals` are zero there. A `detuning` lowers r.
    """

    def support(ladders: Ladders) -> int:
        signs = [ladders.are_ground(populated)]
        for energies in diagonals:
            signs.append(abs(energies[ladders.grounds]).max() < ROUND_OFF * abs(energies).max())
        if detuning is not None:
            signs.append(ladders.above_ground(detuning) @ ladders.excited < 0)
        return sum(signs)

    ground_first, ground_last = (Ladders.of(couplings, order) for order in ORDERS)
    if support(ground_last) > support(ground_first):
        return ground_last
    shared = ground_first.are_ground(populated) and ground_last.are_ground(populated)
    if support(ground_last) == support(ground_first) > shared:
        raise InputError(
            "level_order: the operators and the initial state disagree on which level is the "
            "ground state. Give 'gr' if it is listed first, or 'rg' if it is last, as in Pulser."
        )
    return ground_first
