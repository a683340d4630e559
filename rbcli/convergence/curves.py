"""Curved surfaces: their mid-nodes where a file has them, and the gap that the facets leave."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix
from scipy.spatial import KDTree

from rbcli.arrays import Array, Indices
from rbcli.convergence.level import Level
from rbcli.convergence.order import at_order
from rbcli.errors import InputError
from rbcli.fem.elements import edges
from rbcli.mesh.make import make_mesh, mesh_of
from rbcli.mesh.ridges import CORNER_ANGLE
from rbcli.mesh.rounds import round_facets, surfaces
from rbcli.mesh.rows import rows_in
from rbcli.mesh.simplex import Mesh, edge_keys, facet_normals, pair_keys
from rbcli.progress import SILENT
from rbcli.truth.points import locate

_FLAT = 0.15  # degrees between a facet and the surface's normal at its corner


def with_curves(level: Level, folder: Path | None, size: float | None) -> Level:
    """Add to a level what its mesh file or geometry in `folder` says about curved surfaces.

    Its mesh gains the mid-nodes that linear elements drop, and the `gaps` that remain.
    """
    mesh, table = level.mesh, at_order(level.problem, 2).document.mesh
    if not (table and table.file):
        return level
    if folder and level.problem.order == 1 and len(_sags_of_facets(level)[0]):
        with suppress(InputError):
            other = mesh_of(level.problem, folder, size, SILENT, order=2)
            if len(other.cells) != len(mesh.cells):  # a store from before sizes were local
                other = make_mesh(table, folder, size, SILENT, is_local=False)
            ends = mesh.points[mesh.cells[:, edges(mesh.dimension + 1)]]
            level = replace(level, mesh=replace(mesh, bulges=_bulges_of(other, ends)))
    mesh, (keys, sags) = level.mesh, _sags_of_facets(level)
    gaps, shape_error = _gaps_of_parabolas(mesh)
    if len(keys):
        every = pair_keys(mesh.cells[:, edges(mesh.dimension + 1)])
        slots = keys.searchsorted(every).clip(max=len(keys) - 1)
        gaps[keys[slots] == every] += sags[slots[keys[slots] == every]]
    if gaps.any():
        mesh = replace(mesh, gaps=np.hstack([np.zeros(mesh.points[mesh.cells].shape), gaps]))
    return replace(level, mesh=mesh, shape_error=shape_error)


def _bulges_of(other: Mesh, ends: Array) -> Array | None:
    """Return the bulges that `other` gives to the edges `ends` (cells, edges, 2, dimension)."""
    if other.bulges is None:
        return None
    curved, bulges = other.bulges.any(axis=2), np.zeros(ends[:, :, 0].shape)
    middles = other.points[other.cells[:, edges(other.dimension + 1)][curved]].mean(axis=1)
    tolerance = 1e-9 * np.ptp(other.points, axis=0).max()
    gaps, nearest = KDTree(middles).query(ends.mean(axis=2), distance_upper_bound=tolerance)
    bulges[gaps < tolerance] = other.bulges[curved][nearest[gaps < tolerance]]
    return bulges


def _gaps_of_parabolas(mesh: Mesh) -> tuple[Array, float]:
    """Return the extra bulges that give curved edges the area of arcs, and the mean gap in radii.

    A parabola through three points of an arc is off by angle^4 / 960 radii, in the mean. Its own
    mean distance from the chord is angle^2 / 12 radii.
    """
    pairs = edges(mesh.dimension + 1)
    gaps = np.zeros((len(mesh.cells), len(pairs), mesh.dimension))
    if mesh.bulges is None or not (is_curved := mesh.bulges.any(axis=2)).any():
        return gaps, 0.0
    ends, bulges = mesh.cells[:, pairs][is_curved], mesh.bulges[is_curved]
    chords = mesh.points[ends[:, 1]] - mesh.points[ends[:, 0]]
    squares = (chords**2).sum(axis=1, keepdims=True)
    across = bulges - (bulges * chords).sum(axis=1, keepdims=True) / squares * chords
    angles = 8 * np.linalg.norm(across, axis=1, keepdims=True) / np.sqrt(squares)
    gaps[is_curved] = across * angles**2 / 80
    return gaps, float((angles**5).sum() / max(angles.sum(), 1e-300) / 960)


def _sags_of_facets(level: Level) -> tuple[Indices, Array]:
    """Return the sorted keys and the sags of edges where flat facets suggest a smooth surface.

    The surface's normal n at a corner is the mean of the facets' that meet there at a small angle.
    The edge e from a to b then sags by ((n_b . e) n_b - (n_a . e) n_a) / 8. A facet counts only
    if it has a kink at every corner: a single kink is a corner as drawn.
    """
    mesh, points = level.mesh, level.mesh.points
    facets = surfaces(mesh, [])
    if mesh.bulges is not None:
        curved = mesh.cells[:, edges(mesh.dimension + 1)][mesh.bulges.any(axis=2)]
        facets = facets[~np.isin(edge_keys(facets), edge_keys(curved)).any(axis=1)]
    for _, is_on in round_facets(level.shapes, points, every := facets):
        facets = facets[~rows_in(facets, every[is_on])]
    flat = facet_normals(points, facets).repeat(mesh.dimension, axis=0)  # one for each corner
    flat /= np.linalg.norm(flat, axis=1, keepdims=True)
    corners = np.arange(facets.size)
    at_nodes = csr_matrix((corners + 1.0, (corners, facets.ravel())), (facets.size, len(points)))
    one, other = (at_nodes @ at_nodes.T).nonzero()
    cosines = (flat[one] * flat[other]).sum(axis=1)
    signs = np.sign(cosines) * (np.abs(cosines) > np.cos(CORNER_ANGLE))
    normals = csr_matrix((signs, (one, other)), (facets.size,) * 2) @ flat
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    is_flat = (normals * flat).sum(axis=1) > np.cos(np.radians(_FLAT))
    is_curved = np.bincount(corners // mesh.dimension, is_flat) == 0
    pairs = edges(mesh.dimension)
    ends = facets[is_curved][:, pairs].reshape(-1, 2)
    normals = normals.reshape(-1, mesh.dimension, mesh.dimension)[is_curved][:, pairs]
    normals, along = normals.reshape(-1, 2, mesh.dimension), np.diff(points[ends], axis=1)
    sags = np.diff((normals * along).sum(axis=2, keepdims=True) * normals, axis=1)[:, 0] / 8
    order = np.argsort(-np.linalg.norm(sags, axis=1))  # of an edge's facets, the more curved
    keys, first = np.unique(pair_keys(ends)[order], return_index=True)
    return keys, sags[order][first]


def with_gaps_closed(level: Level) -> Level | None:
    """Move the level onto its curved surfaces. Linear elements halve their edges there first."""
    if (gaps := level.mesh.gaps) is None:
        return None
    corners, pairs = level.mesh.dimension + 1, edges(level.mesh.dimension + 1)
    if level.problem.order == 1:
        is_curved = gaps[:, corners:].any(axis=2)
        if level.mesh.bulges is not None:  # the richer space follows those edges
            is_curved &= ~level.mesh.bulges.any(axis=2)
        if is_curved.any():
            level = level.refined(level.mesh.cells[:, pairs][is_curved])[0]
        elif not gaps[:, :corners].any():
            return None
    old, truth, shifts = level.mesh, level.truth, np.zeros(level.mesh.points.shape)
    assert old.gaps is not None
    shifts[old.cells] = old.gaps[:, :corners]
    bulges = old.gaps[:, corners:] - shifts[old.cells[:, pairs]].mean(axis=2)
    points = [spec.point for spec in level.problem.outputs]
    for point in filter(None, points + [part.point for part in level.problem.sources]):
        cell = locate("point", point, truth.functions, truth.mapping, truth.layout.reference)[0]
        shifts[old.cells[cell]] = 0  # a point on the surface must stay within the mesh
    bulges += 0 if old.bulges is None else old.bulges
    mesh = replace(old, points=old.points + shifts, bulges=bulges)
    while len(crushed := mesh.cells[mesh.cell_measures() < 0.1 * old.cell_measures()]):
        mesh.points[crushed] = old.points[crushed]
    return replace(level, mesh=mesh)
