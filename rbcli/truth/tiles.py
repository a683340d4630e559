"""The loads of a power map's tiles on a mesh.

A tile's load is one watt, spread evenly over the part of the map's face or region that lies within
the tile's rectangle. The same vector, applied to u, is the tile's mean temperature.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix, diags

from rbcli.arrays import Array, Indices, Sparse
from rbcli.errors import InputError
from rbcli.expressions.tree import Expr
from rbcli.fem.clipping import Pieces, clip
from rbcli.fem.pullback import at_places, measures, move
from rbcli.mesh.contacts import holders
from rbcli.mesh.rows import rows_in
from rbcli.parameters.power_maps import PowerMap
from rbcli.parameters.variables import Columns
from rbcli.truth.depth import Depth, Subdomain
from rbcli.truth.spaces import FunctionSpace

_ACROSS = 1.05  # the most that the nodes may be apart, in sides of their tile, to resolve that tile
_SLIVER = 1e-4  # a smaller share of a tile, as rounded coordinates leave, needs no small cell


@dataclass
class Tiles:
    """A power map on the `subdomain` that it heats. `reference` holds the reference parameters."""

    power_map: PowerMap
    subdomain: Subdomain
    space: FunctionSpace
    depth: Depth
    mapping: list[Expr]
    reference: Columns

    @property
    def key(self) -> str:
        return f"power_map.{self.power_map.name}"

    @cached_property
    def nodes(self) -> Indices:
        """The nodes of the map's face or region."""
        return np.unique(self.space.nodes(self.subdomain.simplices))

    @cached_property
    def loads(self) -> Sparse:
        """The load vector (tiles, dofs) of one watt in each tile."""
        return (diags(1 / self._sizes) @ self._integrals).tocsr()

    def shares_through(self, facets: Indices) -> Array:
        """The share of each tile's watts that enters through these facets."""
        is_face = self.subdomain.cells is None and len(facets)
        if not (is_face and (own := rows_in(self.subdomain.simplices, facets)).any()):
            return np.zeros(self.power_map.size)
        return self._integrate(self.subdomain[own]).sum(axis=1).A1 / self._sizes

    @cached_property
    def coarse_cells(self) -> Indices:
        """The heated cells that are too large to show how hot a single tile gets."""
        mesh, subdomain, pieces = self.space.mesh, self.subdomain, self._pieces(self.subdomain)
        sides = self.power_map.sides
        sides = np.column_stack([sides, sides.min(axis=1)])[:, : mesh.dimension]
        least = np.full((len(subdomain.simplices), mesh.dimension), np.inf)
        totals = np.bincount(pieces.rectangles, pieces.fractions)
        is_felt = pieces.fractions > _SLIVER * totals[pieces.rectangles]
        np.minimum.at(least, pieces.simplices[is_felt], sides[pieces.rectangles[is_felt]])
        rows, cells = holders(mesh.cells, subdomain.simplices)
        spans = np.ptp(mesh.points[mesh.cells[cells]], axis=1) / self.space.order
        return np.unique(cells[(spans > _ACROSS * least[rows]).any(axis=1)])

    @cached_property
    def _integrals(self) -> Sparse:
        return self._integrate(self.subdomain)

    @cached_property
    def _sizes(self) -> Array:
        """The area or volume that each tile heats."""
        sizes = self._integrals.sum(axis=1).A1
        if len(empty := np.flatnonzero(sizes <= 1e-12 * sizes.max())):
            raise InputError(
                f"{self.key}: the tile {self.power_map.names[empty[0]]} lies beside the face or "
                "region, or in a hole, so its watts have nowhere to go.",
                "Use larger tiles, or a floorplan that has blocks only where there is material.",
            )
        return sizes

    def _pieces(self, subdomain: Subdomain) -> Pieces:
        rectangles = self.power_map.rectangles
        if not self.power_map.blocks:  # A grid covers its whole place, also on a refined mesh.
            grid = np.arange(len(rectangles)).reshape(self.power_map.shape)
            rectangles = rectangles.copy()
            for side, tiles in enumerate((grid[:, 0], grid[0], grid[:, -1], grid[-1])):
                rectangles[tiles, side] = -np.inf if side < 2 else np.inf
        return clip(self.space.mesh.points[subdomain.simplices], rectangles)

    def _integrate(self, subdomain: Subdomain) -> Sparse:
        """The integral (tiles, dofs) of each shape function over each tile, with the depth."""
        element, shape = self.space.shape, (self.power_map.size, self.space.size)
        points, total = (
            move(self.space.points, self.mapping, self.reference, 1)[0],
            csr_matrix(shape),
        )
        for part, depth in self.depth.split(subdomain):
            pieces, nodes = self._pieces(part), self.space.nodes(part.simplices)
            sizes = measures(points[nodes], element)[pieces.simplices] * pieces.fractions
            nodes, rule = nodes[pieces.simplices], element.rule(nodes.shape[1])
            integrals = np.zeros(nodes.shape)
            for point, weight in zip(*rule, strict=True):
                shapes = element.values(point @ pieces.corners)
                places = np.einsum("pn,pnd->pd", shapes, points[nodes])
                weights = weight * sizes * at_places(depth, places[None], self.reference)[0]
                integrals += weights[:, None] * shapes
            entries = pieces.rectangles.repeat(nodes.shape[1]), nodes.ravel()
            total += csr_matrix((integrals.ravel(), entries), shape)
        return total
