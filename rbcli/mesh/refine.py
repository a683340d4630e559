"""Refine a mesh by bisecting edges, with its groups, selections and contacts.

Every simplex is cut at its marked edges, the longest first (Rivara, 1984; Plaza and Carey, 2000).
A plane triangle that is cut at all three falls into four that are similar to it.
All follow one order of the edges, so cells, facets and a contact's two sides stay conforming.
scikit-fem's refinement cannot keep two sides alike, and does not say where a child came from.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rbcli.arrays import AnyArray, Array, Indices
from rbcli.fem.elements import Element, edges
from rbcli.mesh.select import Selections
from rbcli.mesh.simplex import Group, Mesh, edge_corners, edge_keys, linked, pairs_of

_QUARTERS = [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]]  # of the corners, then the edges' middles


# Takes the ends (edges, 2, dimension) of edges, and gives how far along each to cut it.
CutFractions = Callable[[Array], Array]


@dataclass
class Descent:
    """How a refined mesh comes from the old one. Cell c lies in the old cell `parents[c]`.

    Node i lies between the old nodes `ends[i]`, which are both i if it is old itself. `shares[i]`
    are the weights of those two nodes.
    """

    parents: Indices
    ends: AnyArray
    shares: Array
    cuts: "_Cuts | None" = None

    def barycentric(self, old: Mesh, new: Mesh, cells: Indices) -> AnyArray:
        """The corners of some new cells within their parents, (cells, corners, old corners)."""
        nodes, corners = new.cells[cells], old.cells[self.parents[cells]]
        matches = self.ends[nodes][..., None] == corners[:, None, None, :]
        return (matches * self.shares[nodes][..., None]).sum(axis=2)

    def interpolated(self, nodal: AnyArray) -> AnyArray:
        """Values (old nodes, components) at the new mesh's nodes."""
        return (nodal[self.ends] * self.shares[..., None]).sum(axis=1)

    def children(self, members: AnyArray) -> AnyArray:
        """What old cell indices (m,), or old facets or lines (m, corners), have become."""
        if members.ndim == 1:
            return np.flatnonzero(np.isin(self.parents, members))
        return np.sort(self.cuts.split(members)[0], axis=1) if self.cuts else members


def refine(
    mesh: Mesh, selections: Selections, marked: Indices, fractions: CutFractions | None = None
) -> tuple[Mesh, Selections, Descent]:
    """Halve the `marked` cells' edges, and those that keep the cells' shapes sound.

    If `marked` holds edges (edges, 2), only they are cut, in half or at their `fractions`.
    Nodes keep their numbers.
    """
    cuts = _Cuts(mesh, selections.contacts, marked)
    cells, parents = cuts.split(mesh.cells)
    shares, new = np.full(cuts.ends.shape, 0.5), slice(len(mesh.points), None)
    if fractions:
        shares[new, 1] = fractions(mesh.points[cuts.ends[new]])
        shares[new, 0] = 1 - shares[new, 1]
    descent = Descent(parents, cuts.ends, shares, cuts)

    def refined(groups: list[Group]) -> list[Group]:
        return [replace(group, members=descent.children(group.members)) for group in groups]

    count = len(mesh.points)
    known = np.arange(count) if mesh.file_nodes is None else mesh.file_nodes
    fine = replace(
        mesh,
        points=descent.interpolated(mesh.points),
        cells=cells,
        cell_groups=refined(mesh.cell_groups),
        facet_groups=refined(mesh.facet_groups),
        line_groups=refined(mesh.line_groups),
        file_nodes=np.r_[known, np.full(len(cuts.ends) - count, -1)],
        file_node_count=mesh.file_node_count or count,
    )
    contacts = [
        np.stack([cuts.split(sides[:, side])[0] for side in (0, 1)], axis=1)
        for sides in selections.contacts
    ]
    chosen = Selections(
        [*map(descent.children, selections.regions)],
        [*map(descent.children, selections.boundaries)],
        contacts,
        {key: descent.interpolated(nodal.T).T for key, nodal in selections.velocities.items()},
    )
    if mesh.bulges is not None:
        _follow(mesh, fine, descent)
    if mesh.gaps is not None:
        fine.gaps = mesh.gaps[parents]
        near, element = np.flatnonzero(fine.gaps.any(axis=(1, 2))), Element(2)
        places = element.places(cells.shape[1]) @ descent.barycentric(mesh, fine, near)
        shapes = element.values(places.reshape(-1, cells.shape[1]))
        fine.gaps[near] = shapes.reshape(*places.shape[:2], -1) @ fine.gaps[near]
    return fine, chosen, descent


def _follow(old: Mesh, new: Mesh, descent: Descent) -> None:
    """Put the new corners and mid-nodes where the curved parents have those points."""
    assert old.bulges is not None
    cells = np.flatnonzero(np.abs(old.bulges).max(axis=(1, 2))[descent.parents])
    corners, pairs = descent.barycentric(old, new, cells), edges(old.dimension + 1)

    def shifts(places: AnyArray) -> AnyArray:
        """Off the straight parent, by the mid-nodes' shape functions."""
        assert old.bulges is not None
        return 4 * places[..., pairs].prod(axis=-1) @ old.bulges[descent.parents[cells]]

    moved = shifts(corners)
    new.points[new.cells[cells]] += moved
    new.bulges = np.zeros((len(new.cells), *old.bulges.shape[1:]))
    new.bulges[cells] = shifts(corners[:, pairs].mean(axis=2)) - moved[:, pairs].mean(axis=2)


class _Cuts:
    """The edges to cut, as ascending `keys` with their `ranks`: the highest is cut first."""

    def __init__(self, mesh: Mesh, contacts: list[Indices], marked: Indices) -> None:
        self.count = count = len(mesh.points)
        self.is_plane = mesh.dimension == 2
        keys, slots = np.unique(edge_keys(mesh.cells), return_inverse=True)
        slots, ends = slots.reshape(len(mesh.cells), -1), pairs_of(keys)
        twins = np.zeros((2, 0), int)
        for sides in contacts:
            both = [np.searchsorted(keys, edge_keys(sides[:, side])).ravel() for side in (0, 1)]
            twins = np.hstack([twins, both])
        family = linked(twins[0], twins[1], len(keys))  # an edge with its twins across contacts
        lengths = np.zeros(family.max() + 1)
        lengths[family] = np.linalg.norm(mesh.points[ends[:, 0]] - mesh.points[ends[:, 1]], axis=1)
        ranks = np.argsort(np.argsort(lengths, kind="stable"))[family]
        of_cells, is_cut = ranks[slots], np.zeros(len(lengths), bool)
        if marked.ndim == 2:
            is_cut[ranks[keys.searchsorted(edge_keys(marked))]] = True
        else:
            is_cut[of_cells[marked]] = True
            longest = of_cells.max(axis=1)
            while (due := is_cut[of_cells].any(axis=1) & ~is_cut[longest]).any():
                is_cut[longest[due]] = True
        cut = is_cut[ranks]
        self.keys, self.ranks = keys[cut], ranks[cut]
        self.ends = np.vstack([np.arange(count)[:, None].repeat(2, axis=1), ends[cut]])

    def split(self, simplices: Indices) -> tuple[AnyArray, AnyArray]:
        """The children, oriented as their parents, and the parent of each."""
        pairs, parents = edge_corners(simplices.shape[1]), np.arange(len(simplices))
        done = [(simplices[:0], parents[:0])]
        while len(simplices):
            keys = edge_keys(simplices)
            slots = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
            ranks = np.where(self.keys[slots] == keys, self.ranks[slots], -1)
            due = ranks.max(axis=1) >= 0
            done.append((simplices[~due], parents[~due]))
            if simplices.shape[1] == 3 and self.is_plane:
                whole = ranks.min(axis=1) >= 0
                quarters = np.hstack([simplices, self.count + slots])[whole][:, _QUARTERS]
                done.append((quarters.reshape(-1, 3), parents[whole].repeat(4)))
                due &= ~whole
            first, rows = ranks[due].argmax(axis=1), np.arange(due.sum())
            halves = np.stack([simplices[due]] * 2)
            for half, corners in zip(halves, pairs[first].T, strict=True):
                half[rows, corners] = self.count + slots[due][rows, first]
            simplices, parents = np.vstack([*halves]), np.tile(parents[due], 2)
        children, parents = map(np.concatenate, zip(*done, strict=True))
        order = np.argsort(parents, kind="stable")
        return children[order], parents[order]
