"""The mesh that every reader and generator delivers."""

from dataclasses import dataclass, field
from math import factorial

import numpy as np

from rbcli.arrays import Array

MAX_NODES = 20_000_000


@dataclass
class Group:
    """A set of cells or of facets, known by a name, a number, or both.

    `members` holds cell indices (m,) in a cell group, and node indices (m, dimension), each row
    ascending, in a facet group. Facets are faces of the mesh's cells, and may be interior.
    """

    name: str | None
    number: int | None
    members: Array

    @property
    def label(self) -> str:
        if self.name is None:
            return str(self.number)
        return self.name if self.number is None else f"{self.name} ({self.number})"


@dataclass
class Mesh:
    """A conforming mesh of triangles in 2D or tetrahedra in 3D, with no unused node.

    `points` is (nodes, dimension) float64 and `cells` is (cells, dimension + 1) int64, positively
    oriented. For a mesh from a file with `file_node_count` nodes, node i was the file's node
    `file_nodes[i]`, counted from 0, or is -1 if it was added to split a cell. Both are None when
    the numbering is the file's own.
    """

    points: Array
    cells: Array
    cell_groups: list[Group] = field(default_factory=list)
    facet_groups: list[Group] = field(default_factory=list)
    file_nodes: Array | None = None
    file_node_count: int | None = None

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    def cell_measures(self) -> Array:
        """Signed area or volume of each cell."""
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        return np.linalg.det(edges) / factorial(self.dimension)

    def exterior_facets(self) -> Array:
        """The facets (m, dimension) that belong to one cell only, each row ascending."""
        facets = cell_facets(self.cells)
        facets = facets[np.lexsort(facets.T[::-1])]
        differs = np.concatenate([[True], (facets[1:] != facets[:-1]).any(axis=1), [True]])
        return facets[differs[1:] & differs[:-1]]


def cell_facets(cells: Array) -> Array:
    """Every cell's facets, rows ascending. Row `corner * len(cells) + cell` faces that corner."""
    faces = [np.delete(cells, corner, axis=1) for corner in range(cells.shape[1])]
    return np.sort(np.concatenate(faces), axis=1)
