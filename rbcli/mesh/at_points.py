"""The face or the solid at a point, which a table names with `at`."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.errors import InputError
from rbcli.mesh.positions import place
from rbcli.mesh.ridges import CORNER_ANGLE, ridge_angles
from rbcli.mesh.rounds import round_facets
from rbcli.mesh.rows import rows_in
from rbcli.mesh.simplex import Group, Mesh, linked, twin_facets
from rbcli.problem.model import Problem

_NEAR = 1e-4  # of the part's diagonal: how far a typed point may be from its face
_TIE = 1e-7  # of the diagonal: a point that is this close to two faces is on their edge


def with_groups_at(problem: Problem, mesh: Mesh) -> Mesh:
    """Return the mesh with a group for each point that a table gives as `at`."""
    geometry, regions, boundaries = _Geometry(problem, mesh), list[Group](), list[Group]()
    for parts, groups in ((problem.regions, regions), (problem.boundaries, boundaries)):
        find = geometry.solid_at if groups is regions else geometry.face_at
        for part in parts:
            for name, point in zip(part.groups, part.at, strict=False):
                if len(point) != mesh.dimension:
                    raise InputError(
                        f"{part.key}.at: the mesh is {mesh.dimension}D.",
                        f"Give {mesh.dimension} coordinates, in metres.",
                    )
                groups.append(Group(str(name), None, find(f"{part.key}.at", np.array(point))))
    return replace(
        mesh, cell_groups=mesh.cell_groups + regions, facet_groups=mesh.facet_groups + boundaries
    )


def nearest_points(vertices: Array, point: Array) -> Array:
    """Return the point of each simplex (simplices, corners, dimension) that is nearest to one."""
    if vertices.shape[1] == 1:
        return vertices[:, 0]
    edges, arm = vertices[:, 1:] - vertices[:, :1], point - vertices[:, 0]
    shares = np.linalg.solve(edges @ edges.swapaxes(1, 2), edges @ arm[..., None])
    nearest = vertices[:, 0] + (shares * edges).sum(axis=1)
    beside = (shares < 0).any(axis=(1, 2)) | (shares.sum(axis=(1, 2)) > 1)
    sides = (np.delete(vertices[beside], corner, axis=1) for corner in range(vertices.shape[1]))
    others = np.array([nearest_points(side, point) for side in sides])
    best = np.linalg.norm(others - point, axis=2).argmin(axis=0)
    nearest[beside] = others[best, np.arange(len(best))]
    return nearest


class _Geometry:
    """The solids and the faces that a mesh stands for.

    A solid is a connected set of cells that are in the same groups. A face is a connected set of
    facets that are in the same groups, and between the same solids. A CAD file has a group for each
    face. In any other mesh, a face also ends at a sharp edge.
    """

    def __init__(self, problem: Problem, mesh: Mesh) -> None:
        self.mesh, self.table = mesh, problem.document.mesh
        self.diagonal = float(np.linalg.norm(np.ptp(mesh.points, axis=0)))

    @cached_property
    def _twins(self) -> tuple[Indices, Indices]:
        return twin_facets(self.mesh.cells)

    @cached_property
    def _solids(self) -> Indices:
        """The solid of each cell."""
        count, twins = len(self.mesh.cells), self._twins[1]
        kinds = _kinds(count, [group.members for group in self.mesh.cell_groups])
        pairs = np.array([np.flatnonzero(twins >= 0), twins[twins >= 0]]) % count
        one, other = pairs[:, kinds[pairs[0]] == kinds[pairs[1]]]
        return linked(one, other, count)

    @cached_property
    def _surface(self) -> tuple[Indices, Indices, Indices, Array]:
        """The facets of all faces, with each one's face, two solids, and distance from a curve."""
        assert self.table
        mesh, (facets, twins), solids = self.mesh, self._twins, self._solids
        sides = np.c_[np.tile(solids, mesh.dimension + 1), solids[twins % len(solids)]]
        sides[twins < 0, 1] = -1
        facets, sides = facets[sides[:, 0] > sides[:, 1]], sides[sides[:, 0] > sides[:, 1]]
        groups = [rows_in(facets, group.members) for group in mesh.facet_groups]
        shapes = [shape for shape in self.table.shapes if shape.rounded]
        rounds = [is_on for _, is_on in round_facets(shapes, mesh.points, facets)]
        between = np.unique(sides, axis=0, return_inverse=True)[1].ravel()
        kinds = _kinds(len(facets), groups + rounds) * len(facets) + between
        is_smooth = np.any([np.full(len(facets), self.table.is_cad), *rounds], axis=0)
        links, turns = [], np.zeros(len(facets))
        for kind in np.unique(kinds):  # one by one, since three faces may meet at an edge
            rows = np.flatnonzero(kinds == kind)
            _, pairs, angles = ridge_angles(mesh.points, facets[rows])
            is_joined = (angles < CORNER_ANGLE) | is_smooth[rows[0]]
            links.append(rows[pairs[is_joined]])
            np.maximum.at(turns, links[-1], angles[is_joined, None])
        vertices = mesh.points[facets]
        longest = np.linalg.norm(vertices - np.roll(vertices, 1, axis=1), axis=2).max(axis=1)
        one, other = np.vstack(links).T
        return facets, linked(one, other, len(facets)), sides, longest * turns / 4

    def _touched(self, point: Array) -> tuple[Indices, Array]:
        """The nearest facets of those that the point may be on, and the surface's nearest point."""
        facets, _, _, sags = self._surface
        nearest = nearest_points(self.mesh.points[facets], point)
        distances = np.linalg.norm(nearest - point, axis=1)
        is_on = distances <= sags + _NEAR * self.diagonal
        is_on &= distances <= distances[is_on].min(initial=np.inf) + _TIE * self.diagonal
        return np.flatnonzero(is_on), nearest[distances.argmin()]

    def face_at(self, key: str, point: Array) -> Indices:
        (facets, faces, _, _), (rows, nearest) = self._surface, self._touched(point)
        if not len(rows):
            raise self._missed(key, "on no face", point, nearest)
        if np.ptp(faces[rows]):
            raise InputError(
                f"{key}: {place(point)} is on an edge, where {len(set(faces[rows]))} faces meet.",
                "Move it into the face that you mean.",
            )
        return np.unique(facets[faces == faces[rows[0]]], axis=0)

    def solid_at(self, key: str, point: Array) -> Indices:
        vertices, tie = self.mesh.points[self.mesh.cells], _TIE * self.diagonal
        is_near = (vertices.min(axis=1) - tie <= point) & (point <= vertices.max(axis=1) + tie)
        near = np.flatnonzero(is_near.all(axis=1))
        distances = np.linalg.norm(nearest_points(vertices[near], point) - point, axis=1)
        if not (solids := set(self._solids[near[distances <= tie]])):
            rows, nearest = self._touched(point)
            if not (solids := set(self._surface[2][rows].ravel()) - {-1}):
                raise self._missed(key, "in no solid", point, nearest)
        if len(solids) > 1:
            raise InputError(
                f"{key}: {place(point)} is where {len(solids)} solids meet.",
                "Move it into the solid that you mean.",
            )
        return np.flatnonzero(self._solids == solids.pop())

    def _missed(self, key: str, where: str, point: Array, nearest: Array) -> InputError:
        assert self.table
        listing = f" `rbdo mesh {self.table.file}` lists a point for each face and each solid."
        nearest = np.where(np.abs(nearest) < _TIE * self.diagonal, 0, nearest)
        return InputError(
            f"{key}: {place(point)} is {where}. The nearest face is "
            f"{np.linalg.norm(nearest - point):.3g} m away, at {place(nearest)}.",
            f"Correct the point, which is in metres.{listing * self.table.is_cad}",
        )


def _kinds(count: int, sets: list[Indices]) -> Indices:
    """Label `count` items, so that two have one label if they are in the same `sets`."""
    kinds = np.zeros(count, np.int64)
    for members in sets:
        kinds[members] = kinds.max() + 1 + np.unique(kinds[members], return_inverse=True)[1]
    return kinds
