"""Slots, nodes and edges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxflow import Grid

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("grid", "edges", "times"),
    [
        (Grid.slots(1, 3, 2), [1, 2, 3], [1.5, 2.5]),
        (Grid.nodes(1, 3, 3), [1, 1.5, 2.5, 3], [1, 2, 3]),
        (Grid([1, 2, 5]), [1, 2, 5], [1.5, 3.5]),
    ],
)
def test_edges_times_and_widths(grid, edges, times):
    for factor, scaled in [(1, grid), (3, grid.stretched(3 * grid.duration))]:
        assert_allclose(scaled.edges, factor * np.array(edges))
        assert_allclose(scaled.times, factor * np.array(times))
        assert_allclose(scaled.widths, factor * np.diff(edges))
    finer = grid.refined(2)
    assert (finer.kind, finer.start, finer.stop) == (grid.kind, grid.start, grid.stop)
    assert_allclose(finer.widths.max(), grid.widths.max() / 2)


def test_equal_slots_are_equal_to_the_bit():
    assert len(set(Grid.slots(0.1, 7.3, np.int32(999)).widths)) == 1
