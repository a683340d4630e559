"""The triangles on which the page draws a field: the mesh's surface, and a plane cut through it."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.fem.elements import QUARTERS, edges

# A quadratic tetrahedron as eight flat ones. "01" is the node between the corners 0 and 1.
_EIGHTHS = (
    "0 01 02 03, 1 01 12 13, 2 02 12 23, 3 03 13 23, "
    "01 23 02 03, 01 23 03 13, 01 23 13 12, 01 23 12 02"
)
# The edges on which a plane's triangles end, if it has 1, 2 or 3 of the sorted corners below it.
_CROSSED = {1: ["01 02 03"], 2: ["02 03 13", "02 13 12"], 3: ["03 13 23"]}


def _middles(corners: int) -> dict[frozenset[int], int]:
    """The place in a quadratic cell of the node between two corners."""
    return {frozenset(ends): corners + i for i, ends in enumerate(edges(corners).tolist())}


def surface(cells: Indices, dimension: int) -> tuple[Indices, Indices]:
    """Return the triangles to draw, and the cell of each.

    They are the cells in 2D, and in 3D the faces that only one cell has. A quadratic triangle is
    drawn as four.
    """
    corners, is_quadratic = dimension + 1, cells.shape[1] > dimension + 1
    middle = _middles(corners)
    sides = [
        [*side, *(middle[frozenset(side[i] for i in ends)] for ends in edges(3) if is_quadratic)]
        for side in combinations(range(corners), 3)
    ]
    faces = cells[:, sides].reshape(-1, len(sides[0]))
    keys = np.sort(faces[:, :3], axis=1)
    order = np.lexsort(keys.T)
    differs = np.r_[True, np.diff(keys[order], axis=0).any(axis=1), True]
    outer = order[differs[:-1] & differs[1:]]
    faces, owners = faces[outer], outer // len(sides)
    return (
        (faces[:, QUARTERS].reshape(-1, 3), owners.repeat(4)) if is_quadratic else (faces, owners)
    )


class Section(NamedTuple):
    """The triangles in which a plane cuts the mesh, with three vertices in a row for each.

    Vertex i lies at the share `shares[i]` of the way between the nodes `ends[i]`.
    """

    ends: Indices
    shares: Array
    owners: Indices

    def of(self, nodal: Array) -> Array:
        """Interpolate values (nodes, ...) at the vertices."""
        first, second = nodal[self.ends[:, 0]], nodal[self.ends[:, 1]]
        return first + (self.shares * (second - first).T).T


def section(cells: Indices, heights: Array) -> Section:
    """Cut tetrahedra where the nodes' `heights` above a plane are zero."""
    is_below = heights[cells] < 0
    owners = np.flatnonzero(is_below.any(axis=1) & ~is_below.all(axis=1))
    cells = cells[owners]
    if cells.shape[1] > 4:
        place = _middles(4) | {frozenset([i]): i for i in range(4)}
        parts = [[place[frozenset(map(int, n))] for n in t.split()] for t in _EIGHTHS.split(",")]
        cells, owners = cells[:, parts].reshape(-1, 4), owners.repeat(8)
    cells = np.take_along_axis(cells, heights[cells].argsort(axis=1), axis=1)
    below, ends, sources = (heights[cells] < 0).sum(axis=1), [], []
    for count, triangles in _CROSSED.items():
        for triangle in triangles:
            pairs = [[*map(int, edge)] for edge in triangle.split()]
            ends.append(cells[below == count][:, pairs].reshape(-1, 2))
            sources.append(owners[below == count])
    low, high = heights[np.vstack(ends)].T
    return Section(np.vstack(ends), low / (low - high), np.concatenate(sources))
