"""The mesh that every reader and generator delivers."""

from dataclasses import dataclass, field
from itertools import combinations
from math import factorial

import numpy as np

from rbcli.arrays import AnyArray, Indices

MAX_NODES = 20_000_000


@dataclass
class Group:
    """A set of cells, facets, lines or points, known by a name, a number, or both.

    `members` holds cell indices (m,) in a cell group, and node indices (m, dimension), each row
    ascending, in a facet group. Facets are faces of the mesh's cells, and may be interior.
    A line group holds edges of the cells of a 3D mesh as node pairs (m, 2), each row ascending,
    and a point group node indices (m,).
    """

    name: str | None
    number: int | None
    members: Indices

    @property
    def label(self) -> str:
        if self.name is None:
            return str(self.number)
        return self.name if self.number is None else f"{self.name} ({self.number})"


@dataclass
class Skin:
    """The exterior facets (m, dimension), and the cell (m,) of each."""

    facets: Indices
    cells: Indices


@dataclass
class Mesh:
    """A conforming mesh of triangles in 2D or tetrahedra in 3D, with no unused node.

    `points` is (nodes, dimension) float64 and `cells` is (cells, dimension + 1) int64, positively
    oriented. For a mesh from a file with `file_node_count` nodes, node i was the file's node
    `file_nodes[i]`, counted from 0, or is -1 if it was added to split a cell. Both are None when
    the numbering is the file's own.

    Where edges are curved, `bulges` (cells, edges, dimension) leads from the middle of each
    straight edge to its mid-node, in the order of `fem.elements.edges`.
    `gaps` (cells, corners and edges, dimension) leads from those nodes to the curved surface that
    the facets suggest. Refinement keeps it, since it leaves the first mesh's shape as it is.
    """

    points: AnyArray
    cells: Indices
    cell_groups: list[Group] = field(default_factory=list)
    facet_groups: list[Group] = field(default_factory=list)
    file_nodes: Indices | None = None
    file_node_count: int | None = None
    point_groups: list[Group] = field(default_factory=list)
    line_groups: list[Group] = field(default_factory=list)
    bulges: AnyArray | None = None
    gaps: AnyArray | None = None

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    def cell_measures(self) -> AnyArray:
        """Signed area or volume of each cell."""
        edges = self.points[self.cells[:, 1:]] - self.points[self.cells[:, :1]]
        return np.linalg.det(edges) / factorial(self.dimension)

    def exterior_facets(self) -> AnyArray:
        """The facets (m, dimension) that belong to one cell only, each row ascending."""
        facets, twins = twin_facets(self.cells)
        exterior = facets[twins < 0]
        return exterior[np.lexsort(exterior.T[::-1])]

    def connected_parts(self) -> tuple[int, AnyArray]:
        """How many separate parts there are, and the part of each node."""
        part = linked(self.cells[:, :-1].ravel(), self.cells[:, 1:].ravel(), len(self.points))
        return int(part.max()) + 1, part


def linked(one: AnyArray, other: AnyArray, count: int) -> AnyArray:
    """The connected component of each of `count` items, where `one[i]` is linked to `other[i]`."""
    from scipy.sparse import coo_matrix, csgraph

    graph = coo_matrix((np.ones(len(one), bool), (one, other)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1]


def facet_normals(points: AnyArray, facets: Indices) -> AnyArray:
    """A normal of each facet, to either side, whose length is in proportion to its measure."""
    edges = points[facets.T[1:]] - points[facets[:, 0]]
    return np.cross(*edges) if len(edges) == 2 else edges[0, :, ::-1] * [1, -1]


def cell_facets(cells: Indices) -> AnyArray:
    """Return all cells' facets, sorted. Row `corner * len(cells) + cell` faces that corner."""
    faces = [np.delete(cells, corner, axis=1) for corner in range(cells.shape[1])]
    return np.sort(np.concatenate(faces), axis=1)


def twin_facets(cells: Indices) -> tuple[AnyArray, AnyArray]:
    """`cell_facets`, and for each row the neighbouring cell's row for the same facet, or -1."""
    facets = cell_facets(cells)
    order = np.lexsort(facets.T)
    shared = (np.diff(facets[order], axis=0) == 0).all(axis=1)
    one, other = order[1:][shared], order[:-1][shared]
    twins = np.full(len(facets), -1)
    twins[one], twins[other] = other, one
    return facets, twins


def pair_keys(ends: AnyArray) -> AnyArray:
    """Return a number for each pair of nodes (..., 2), which does not depend on their order."""
    one, other = ends[..., 0].astype(np.int64), ends[..., 1]
    return np.minimum(one, other) * 2**31 + np.maximum(one, other)


def edge_corners(corners: int) -> AnyArray:
    return np.array(list(combinations(range(corners), 2)))


def edge_keys(simplices: Indices) -> AnyArray:
    """A number for each edge, (simplices, edges)."""
    return pair_keys(simplices[:, edge_corners(simplices.shape[1])])


def pairs_of(keys: AnyArray) -> AnyArray:
    return np.column_stack(np.divmod(keys, 2**31))
