"""Faces that slide: at each of their nodes, the displacement along the normal is zero.

Facets that meet at a small angle share one normal at a node, so that a curved face slides freely.
At a sharp edge, the node keeps the normal of each side. Each condition then ties one component of
the node's displacement to the others, which removes that component from the unknowns.
"""

import numpy as np
from scipy.sparse import csr_matrix

from rbcli.arrays import Array, Indices, Mask
from rbcli.errors import InputError
from rbcli.fem.operators import FieldKind
from rbcli.fem.pullback import measures, move
from rbcli.mesh.ridges import CORNER_ANGLE
from rbcli.mesh.rows import rows_in
from rbcli.mesh.simplex import linked
from rbcli.parameters.variables import Columns, cover, stream, take
from rbcli.solvers.ties import Ties
from rbcli.truth.assembler import Assembler
from rbcli.truth.depth import Subdomain
from rbcli.truth.layout import Layout

_INDEPENDENT = 0.05  # the least sine between a normal and the directions that are held already
_MOST_DOUBT = 0.03  # radians by which a node's normal is taken to differ from the true surface's
_SAMPLES = 24  # of a map's parameters, at which the normals must be the same


class Sliding:
    """The `nodes` of the sliding facets, and their `normals` (nodes, conditions, dimension).

    A normal is zero where a node has fewer conditions. `held` (all nodes, dimension) marks the
    components that a displacement prescribes, and `moved` those for which it is not zero. `doubt`
    is the angle by which the normals of curved faces may be wrong.
    """

    def __init__(self, layout: Layout, tables: dict[str, Indices], held: Mask, moved: Mask) -> None:
        self.layout, self.facets = layout, np.vstack([*tables.values()])
        space, size = layout.space, layout.mesh.dimension
        self._corners = Assembler(space, Subdomain(self.facets), FieldKind.PRESSURE).nodes
        self.nodes, node_of = np.unique(self._corners.ravel(), return_inverse=True)
        own = self._facet_normals(layout.reference)
        self._check_fixed(own, tables)
        at_nodes = csr_matrix((np.ones(len(own)), (np.arange(len(own)), node_of)))
        pairs = np.array((at_nodes @ at_nodes.T).nonzero())
        is_smooth = np.vecdot(*own[pairs]) > np.cos(CORNER_ANGLE)
        self._sides = linked(pairs[0, is_smooth], pairs[1, is_smooth], len(own))
        self._sizes = measures(space.points[self.facets]).repeat(self._corners.shape[1])
        # These weights give the true normal of a circle, however unevenly it is divided.
        means = np.column_stack([np.bincount(self._sides, n / self._sizes) for n in own.T])
        means = means / np.linalg.norm(means, axis=1, keepdims=True)
        spread = np.linalg.norm(own - means[self._sides], axis=1).max()
        self.doubt = min(2 * spread, _MOST_DOUBT)

        node = node_of[np.unique(self._sides, return_index=True)[1]]
        order, rank = np.argsort(node, kind="stable"), np.empty(len(node), int)
        rank[order] = np.arange(len(node)) - node[order].searchsorted(node[order])
        self._slots, self.held = (node, rank), held[self.nodes]
        self.normals = np.zeros((len(self.nodes), rank.max() + 1, size))
        self.normals[self._slots] = np.where(np.abs(means) > 1e-10, means, 0)
        stopped = self.held.copy()
        if space.is_ring:  # a node on the axis stays there
            stopped[:, 0] |= space.points[self.nodes, 0] <= 1e-12 * space.points[:, 0].max()
        self._blocked = stopped[:, None] * np.eye(size)  # the projector onto what cannot move
        for normal in self.normals.swapaxes(0, 1):
            rest = normal - (self._blocked @ normal[..., None])[..., 0]
            length = np.linalg.norm(rest, axis=1, keepdims=True)
            # Where a displacement pushes a node across the face, the displacement wins.
            normal *= (length > _INDEPENDENT) & ~(normal * moved[self.nodes]).any(1, keepdims=True)
            rest *= normal.any(axis=1, keepdims=True) / length.clip(_INDEPENDENT)
            self._blocked += rest[:, :, None] * rest[:, None]

    def _facet_normals(self, values: Columns) -> Array:
        """The unit normal of each moved facet at each of its nodes, (facets x nodes, dimension)."""
        space = self.layout.space
        vertices = move(space.points, self.layout.mapping, values, 1)[0][self._corners]
        slopes = space.shape.slopes(space.shape.places(self.facets.shape[1]))
        tangents = np.einsum("tpn,fnd->tfpd", slopes, vertices - vertices[:, :1])
        normals = np.cross(*tangents) if len(tangents) == 2 else tangents[0, ..., ::-1] * [1, -1]
        return (normals / np.linalg.norm(normals, axis=2, keepdims=True)).reshape(
            -1, len(slopes) + 1
        )

    def _check_fixed(self, normals: Array, tables: dict[str, Indices]) -> None:
        names = frozenset().union(*(formula.variables for formula in self.layout.mapping))
        used = [
            parameter for parameter in self.layout.problem.parameters if parameter.name in names
        ]
        values = cover(used, _SAMPLES, stream(0, "normals"))
        keys = np.repeat([*tables], [len(own) * self._corners.shape[1] for own in tables.values()])
        for row in range(_SAMPLES if used else 0):
            turns = np.abs(self._facet_normals(take(values, [row])) - normals).max(axis=1)
            if turns.max() > 1e-8:
                raise InputError(
                    f"{keys[turns.argmax()]}.slide: the [map] turns this face as the parameters "
                    "change, and a model has the same unknowns for all parameters.",
                    "Use a map that keeps the direction of this face, and turns the rest.",
                )

    def ties(self) -> Ties:
        """Tie one component for each condition to the other components of its node."""
        size, rows = self.held.shape[1], np.arange(len(self.nodes))
        free = np.eye(size) - self._blocked
        is_kept, left = np.zeros(self.held.shape, bool), free.copy()
        for _ in range(size):  # Cholesky's pivots are the components that move most.
            pivot = left.diagonal(0, 1, 2).argmax(axis=1)
            is_new = left[rows, pivot, pivot] > 0.01
            is_kept[rows, pivot] |= is_new
            column = (
                left[rows, pivot] * (is_new / left[rows, pivot, pivot].clip(0.01) ** 0.5)[:, None]
            )
            left -= column[:, :, None] * column[:, None]
        kept = is_kept[:, None] * np.eye(size)
        shares = free @ kept @ np.linalg.inv(kept @ free @ kept + np.eye(size) - kept)
        dofs, is_tied = self.layout.space.dofs(self.nodes[:, None]), ~is_kept & ~self.held
        shares, columns = shares[is_tied], dofs[np.nonzero(is_tied)[0]]
        starts, shape = size * np.arange(len(shares) + 1), (len(shares), self.layout.space.size)
        ties = csr_matrix(
            ((shares * (abs(shares) > 1e-14)).ravel(), columns.ravel(), starts), shape
        )
        ties.eliminate_zeros()
        return Ties(dofs[is_tied], ties)

    def held_part(self, shares: Array, facets: Indices, motion: Array) -> Array:
        """The test function (nodes, dimension) that gives the work of the reactions on `facets`.

        The residual at a node is r = N^T f, where the rows of N are the held directions and f holds
        their forces. The facets own a share s of each, so their work in the `motion` v is
        r . pinv(N) (s N v). `shares` has those of the prescribed components.
        """
        is_own = rows_in(self.facets, facets).repeat(self._corners.shape[1])
        own = np.zeros(self.normals.shape[:2])
        sizes = (np.bincount(self._sides, self._sizes * mask) for mask in (is_own, 1))
        own[self._slots] = np.divide(*sizes)
        directions = np.hstack([self.held[:, None] * np.eye(self.held.shape[1]), self.normals])
        works = np.hstack([shares, own])[..., None] * (directions @ motion[..., None])
        return (np.linalg.pinv(directions) @ works)[..., 0]
