"""Put new nodes on the disks, balls and cylinders of a [mesh] table."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rbcli.arrays import AnyArray, Indices
from rbcli.fem.elements import edges
from rbcli.mesh.quadratic import bend
from rbcli.mesh.simplex import Mesh, edge_keys, facet_normals, twin_facets
from rbcli.problem.shapes import Shape

_ON = 1e-6  # of the radius
_ALONG = 0.85  # the least cosine between the normals of a facet and of the surface at its corners


def surfaces(mesh: Mesh, regions: list[Indices]) -> AnyArray:
    """The facets on the outside, on contacts, and around `regions` and the groups of cells."""
    facets, twins = twin_facets(mesh.cells)
    is_surface = twins < 0
    for members in (*regions, *(group.members for group in mesh.cell_groups)):
        inside = np.tile(np.bincount(members, minlength=len(mesh.cells)) > 0, mesh.dimension + 1)
        is_surface |= inside & ~inside[twins]
    return np.unique(facets[is_surface], axis=0)


def _distance(shape: Shape, points: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the distance from a shape's round surface, in radii, and its gradient."""
    if cylinder := shape.cylinder:
        axis = np.array(cylinder.axis) / np.linalg.norm(cylinder.axis)
        arms, radius = points - cylinder.base, cylinder.radius
        arms -= (arms @ axis)[..., None] * axis
    else:
        ball = shape.disk or shape.ball
        assert ball
        arms, radius = points - ball.center, ball.radius
    lengths = np.maximum(np.linalg.norm(arms, axis=-1), 1e-9 * radius)
    return lengths / radius - 1, arms / (radius * lengths[..., None])


def _unit(vectors: AnyArray) -> AnyArray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def round_facets(
    shapes: Sequence[Shape], points: AnyArray, facets: Indices
) -> Iterator[tuple[Shape, AnyArray]]:
    """Each of some round shapes, and whether each facet lies on its curved side."""
    normals = _unit(facet_normals(points, facets))
    for shape in shapes:
        gaps, slopes = _distance(shape, points[facets])
        cosines = np.abs(np.einsum("fcd,fd->fc", _unit(slopes), normals))
        yield shape, ((np.abs(gaps) < _ON) & (cosines > _ALONG)).all(axis=1)


def bend_rounds(mesh: Mesh, shapes: Sequence[Shape], notice: Callable[[str], None]) -> None:
    """Curve the edges that lie on some round shapes."""
    facets = surfaces(mesh, [])
    ends = np.unique(facets[:, edges(mesh.dimension)].reshape(-1, 2), axis=0)
    middles = onto_rounds(shapes, mesh.points, facets, ends, mesh.points[ends].mean(axis=1))
    bend(mesh, ends, middles, notice)


def onto_rounds(
    shapes: Sequence[Shape], points: AnyArray, facets: Indices, ends: AnyArray, middles: AnyArray
) -> AnyArray:
    """The `middles` between `ends`, moved onto the round shapes that some of `facets` lie on.

    Where a round surface ends on another, a node moves within the other's facet.
    """
    middles, keys, of_facets = middles.copy(), edge_keys(ends)[:, 0], edge_keys(facets)
    normals = _unit(facet_normals(points, facets))
    for shape, is_on in round_facets(shapes, points, facets):
        rows = np.flatnonzero(np.isin(keys, of_facets[is_on]))
        others, first = np.unique(of_facets[~is_on], return_index=True)
        way, meets = _unit(_distance(shape, middles[rows])[1]), np.isin(keys[rows], others)
        flat = normals[~is_on][first[others.searchsorted(keys[rows[meets]])] // of_facets.shape[1]]
        share = (way[meets] * flat).sum(axis=1, keepdims=True)
        way[meets] -= np.where(np.abs(share) < _ALONG, share, 0) * flat  # unless they are tangent
        for _ in range(4):  # Newton's method
            gaps, slopes = _distance(shape, middles[rows])
            middles[rows] -= (gaps / (slopes * way).sum(axis=1))[:, None] * way
    return middles
