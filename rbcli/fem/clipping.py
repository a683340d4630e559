"""Cut simplices along rectangles in x and y, so that integrals over the rectangles are exact."""

from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.fem.elements import edges
from rbcli.parameters.variables import batches

_ON_EDGE = 1e-9  # of a simplex's size: a corner this near to a rectangle's edge lies on that edge


class Pieces(NamedTuple):
    """Small simplices, each of which lies in one of the given `simplices` and one of `rectangles`.

    `corners` (pieces, corners, corners) holds each corner's barycentric coordinates in its simplex.
    """

    simplices: Indices
    rectangles: Indices
    corners: Array

    @property
    def fractions(self) -> Array:
        """The share of its simplex that each piece takes up."""
        return np.abs(np.linalg.det(self.corners))


def clip(vertices: Array, rectangles: Array) -> Pieces:
    """Split the parts of simplices that lie in rectangles into smaller simplices.

    `vertices` is (simplices, corners, dimension). A rectangle is its least x and y and then its
    greatest, any of which may be infinite. In 3D it extends along all of z.
    """
    slack = _ON_EDGE * np.ptp(vertices, axis=1).max(axis=1)
    low, high = vertices.min(axis=1) + slack[:, None], vertices.max(axis=1) - slack[:, None]
    pairs = []
    for rows in batches(len(vertices), 2e6 / len(rectangles)):
        meets = np.ones((len(low[rows]), len(rectangles)), bool)
        for axis in (0, 1):
            meets &= high[rows, axis, None] > rectangles[:, axis]
            meets &= low[rows, axis, None] < rectangles[:, 2 + axis]
        pairs.append(np.argwhere(meets) + np.array([rows.start, 0]))
    simplex, rectangle = np.vstack(pairs).T
    corners = np.tile(np.eye(vertices.shape[1]), (len(simplex), 1, 1))
    for side in range(4):
        coordinates = np.einsum("pij,pj->pi", corners, vertices[simplex, :, side % 2])
        depths = (coordinates - rectangles[rectangle, side, None]) * (1 if side < 2 else -1)
        depths[np.abs(depths) <= slack[simplex, None]] = 0
        parents, corners = _inner_parts(corners, depths)
        simplex, rectangle = simplex[parents], rectangle[parents]
    return Pieces(simplex, rectangle, corners)


def _inner_parts(corners: Array, depths: Array) -> tuple[Indices, Array]:
    """Return the parts in which a linear function is not negative, each with its parent.

    `depths` (pieces, corners) holds the function at the corners. Each edge on which the function
    changes its sign is cut there, which splits the piece in two and makes no new such edge.
    """
    parents: Indices = np.arange(len(corners))
    for one, other in edges(corners.shape[1]):
        cut = np.flatnonzero(np.sign(depths[:, one]) * np.sign(depths[:, other]) < 0)
        share = (depths[cut, one] / (depths[cut, one] - depths[cut, other]))[:, None]
        point = (1 - share) * corners[cut, one] + share * corners[cut, other]
        added = len(parents) + np.arange(len(cut))
        parents = np.append(parents, parents[cut])
        corners, depths = (np.concatenate([own, own[cut]]) for own in (corners, depths))
        for rows, corner in ((cut, one), (added, other)):
            corners[rows, corner], depths[rows, corner] = point, 0
    is_inside = (depths >= 0).all(axis=1)
    return parents[is_inside], corners[is_inside]
