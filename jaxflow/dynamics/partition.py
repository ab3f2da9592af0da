"""The blocks of levels that no operator connects, without those that the states never reach.

Only entries that are known to be zero count. A traced dense matrix has none.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxflow.arrays import is_traced, namespace
from jaxflow.dynamics.equation import Equation
from jaxflow.dynamics.series import States
from jaxflow.dynamics.sparse import Operator, Sparse, Static, dense

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Indices = Int[np.ndarray, " count"]
# For each row of the states, where it may be other than zero.
Support = Bool[np.ndarray, "states size"]

# In a table of indices, this stands for a zero.
NOTHING = -1


class Partition(NamedTuple):
    """Bins of equal size, each with one block or several small ones, and zeros for the rest.

    The blocks in a bin share its rows too, since their states never meet.

    Attributes:
        levels: those in each bin.
        places: for each number in a bin, its place in the flattened states.
    """

    levels: Int[np.ndarray, "bins d"]
    places: Int[np.ndarray, "bins rows size"]

    @classmethod
    def of(cls, equation: Equation, states: States) -> Partition:
        support = np.ones(states.shape, bool) if is_traced(states) else np.asarray(states) != 0
        bins = _in_bins(_blocks(equation, support))
        size = max(sum(map(len, blocks)) for blocks in bins)
        levels = np.array([_filled(np.concatenate(blocks), size) for blocks in bins])
        found = [_places(blocks, size, support, equation) for blocks in bins]
        rows = max(map(len, found))
        return cls(levels, np.array([_filled(own, rows) for own in found]))

    @property
    def rows(self) -> int:
        """How many each bin has."""
        return self.places.shape[1]

    def restricted(self, equation: Equation) -> Equation:
        """With a member for each bin of each member."""
        members = len(equation.norms)
        terms = [self._in_bins(h, members, on_diagonal=True) for h in equation.terms]
        jumps = tuple(self._in_bins(c, members, on_diagonal=False) for c in equation.jumps)
        return Equation.of(terms, jumps, equation.lossy)

    def _in_bins(self, matrix: Operator, members: int, on_diagonal: bool) -> Operator:
        """With `on_diagonal`, a spare level repeats its bin's first energy, to keep their range."""
        whole = Sparse.of_matrix(matrix)
        bins, size = self.levels.shape
        is_used = self.levels != NOTHING
        homes = np.full(whole.size, NOTHING)
        homes[self.levels[is_used]] = np.flatnonzero(is_used)
        entries = np.flatnonzero((homes[whole.rows] != NOTHING) & (homes[whole.columns] != NOTHING))
        rows, columns = homes[whole.rows[entries]], homes[whole.columns[entries]]
        if on_diagonal:
            firsts = np.full(bins, NOTHING)
            is_first = (rows == columns) & (rows % size == 0)
            firsts[rows[is_first] // size] = entries[is_first]
            spare = np.flatnonzero(~is_used)
            entries = np.append(entries, firsts[spare // size])
            rows, columns = np.append(rows, spare), np.append(columns, spare)

        pattern, index = np.unique(rows % size * size + columns % size, return_inverse=True)
        table = np.full((bins, len(pattern)), NOTHING)
        table[rows // size, index] = entries
        xp = namespace(whole)
        values = xp.broadcast_to(whole.values, (members, len(whole.rows)))
        values = xp.pad(values, [(0, 0), (0, 1)])[:, table].reshape(members * bins, len(pattern))
        found = Sparse(values, Static(*np.divmod(pattern, size)), size)
        return found if isinstance(matrix, Sparse) else dense(found)


def _blocks(equation: Equation, support: Support) -> list[Indices]:
    """The levels of each. Those between which a density matrix has a coherence are one block."""
    from scipy.sparse import csgraph

    d = equation.dimension
    jumps = [_pattern(c) for c in equation.jumps]
    links = [*map(_pattern, equation.terms), *jumps, *(c.T @ c for c in jumps)]
    filled = support.any(0)
    if jumps:
        links.append(_pattern(filled.reshape(d, d)))
        filled = filled.reshape(d, d).any(0)
    graph = sum(links[1:], links[0]).T  # An entry leads from its column to its row.
    distances = csgraph.dijkstra(graph, indices=np.flatnonzero(filled), min_only=True)
    reached = np.flatnonzero(np.isfinite(distances))
    _, labels = csgraph.connected_components(graph[reached][:, reached], directed=False)
    return np.split(reached[labels.argsort(kind="stable")], np.bincount(labels).cumsum()[:-1])


def _pattern(matrix: Operator) -> csr_array:
    from scipy.sparse import csr_array

    own = Sparse.of_matrix(matrix)
    places = own.rows.astype(np.int32), own.columns.astype(np.int32)
    return csr_array((np.ones(len(own.rows)), places), (own.size, own.size))


def _in_bins(blocks: list[Indices]) -> list[list[Indices]]:
    """From the largest block down, each goes into the first bin with room for it."""
    bins: list[list[Indices]] = []
    rooms = np.full(len(blocks), max(map(len, blocks)))
    for block in sorted(blocks, key=len, reverse=True):
        place = int(np.argmax(rooms >= len(block)))
        rooms[place] -= len(block)
        if place == len(bins):
            bins.append([])
        bins[place].append(block)
    return bins


def _places(
    blocks: list[Indices], size: int, support: Support, equation: Equation
) -> Int[np.ndarray, "rows size"]:
    """Each block has a row for each state with a part in it."""
    states, length = support.shape
    places = np.full((states, size**2 if equation.jumps else size), NOTHING)
    first = rows = 0
    for block in blocks:
        within = first + np.arange(len(block))
        first += len(block)
        if equation.jumps:
            within = np.add.outer(size * within, within).ravel()
            block = np.add.outer(equation.dimension * block, block).ravel()
        present = np.flatnonzero(support[:, block].any(1))
        places[: len(present), within] = np.add.outer(length * present, block)
        rows = max(rows, len(present))
    return places[:rows]


def _filled(table: np.ndarray, length: int) -> np.ndarray:
    spare = np.full((length - len(table), *table.shape[1:]), NOTHING)
    return np.concatenate([table, spare])
