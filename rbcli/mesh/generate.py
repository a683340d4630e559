"""Make a mesh: a structured box with NumPy, or a box and shapes with Gmsh."""

from collections.abc import Sequence
from itertools import permutations
from math import isfinite, prod

import numpy as np

from rbcli.arrays import AnyArray, Indices
from rbcli.errors import InputError
from rbcli.mesh.gmsh_session import check_node_count, running_gmsh
from rbcli.mesh.guides import Sizing
from rbcli.mesh.shape_model import SIDES, ShapeModel, check_dimensions
from rbcli.mesh.simplex import Group, Mesh
from rbcli.problem.shapes import Shape

Corner = Sequence[float] | AnyArray


def structured_box(low: Corner, high: Corner, nodes: Sequence[int]) -> Mesh:
    """A grid of `nodes` along each axis, x varying fastest, with the sides as facet groups."""
    corners = _checked_box(low, high)
    dimension = corners.shape[1]
    if len(nodes) != dimension or min(nodes) < 2:
        raise InputError(
            f"nodes = {list(nodes)} does not fit a box in {dimension}D.",
            f"Give {dimension} counts of at least 2, such as {[16] * dimension}.",
        )
    check_node_count(prod(float(count) for count in nodes), "Give fewer `nodes`.")
    points, index = grid_points([np.linspace(*own) for own in zip(*corners, nodes, strict=True)])
    sides = [
        Group(name, None, np.sort(split_grid(np.moveaxis(index, axis, 0)[end]), axis=1))
        for axis, names in enumerate(SIDES[dimension])
        for end, name in zip((0, -1), names, strict=True)
    ]
    return Mesh(points, split_grid(index), facet_groups=sides)


def mesh_shapes(
    box: tuple[Corner, Corner] | None,
    size: float,
    shapes: list[Shape],
    sizing: Sizing | None = None,
) -> Mesh:
    """Mesh the box, or else the union of the shapes, less the holes, along every outline."""
    if not (isfinite(size) and size > 0):
        raise InputError(f"The mesh size is {size}.", "Give a positive `size`.")
    if box is None:
        solids = [shape.bounds for shape in shapes if shape.is_material]
        if not solids:
            raise InputError(
                "There is nothing to mesh.", "Give a `box`, or a shape that is no hole or imprint."
            )
    else:
        solids = [_checked_box(*box)]
    check_dimensions(shapes, solids[0].shape[1])
    bounds = np.array([np.min(solids, axis=(0, 1)), np.max(solids, axis=(0, 1))])
    nodes = min(_estimated_nodes(bounds, size), sum(_estimated_nodes(b, size) for b in solids))
    check_node_count(nodes, f"Give a `size` larger than {size:g}.")
    with running_gmsh("Try a smaller `size`, or move shapes apart that barely touch.") as (gmsh, _):
        return ShapeModel(gmsh, bounds, box is not None, shapes, sizing or Sizing()).mesh(
            size, nodes
        )


def _checked_box(low: Corner, high: Corner) -> AnyArray:
    if len(low) == len(high) and len(low) in SIDES:
        corners = np.array([low, high], dtype=float)
        if np.isfinite(corners).all() and (corners[0] < corners[1]).all():
            return corners
    raise InputError(
        f"The box from {[float(x) for x in low]} to {[float(x) for x in high]} is not valid.",
        "Give its lowest corner and then its highest, in 2D or 3D, such as [[0, 0], [1, 1]].",
    )


def _estimated_nodes(bounds: AnyArray, size: float) -> float:
    density = 1.15 if bounds.shape[1] == 2 else 0.75  # Gmsh's nodes for each size**dimension
    return density * prod((high - low) / size + 1 for low, high in bounds.T.tolist())


def grid_points(axes: list[AnyArray]) -> tuple[AnyArray, Indices]:
    """Return a grid's points, with x varying fastest, and their numbers, indexed [x, y, z]."""
    points = np.stack([grid.ravel() for grid in np.meshgrid(*axes[::-1], indexing="ij")[::-1]], 1)
    return points, np.arange(len(points), dtype=np.int64).reshape([*map(len, axes)][::-1]).T


def split_grid(index: Indices) -> AnyArray:
    """Kuhn's split of a grid of node numbers: a simplex for each path along a cell's edges.

    On a side of the grid it gives the faces of the simplices that it gives inside.
    """
    origins = index[(slice(-1),) * index.ndim].ravel(order="F")
    steps = np.array([index[tuple(unit)] for unit in np.eye(index.ndim, dtype=int)]) - origins[0]
    paths = []
    for order in permutations(range(index.ndim)):
        path = [0, *np.cumsum(steps[list(order)])]
        if np.linalg.det(np.eye(index.ndim)[list(order)]) < 0:
            path[-2:] = path[-1], path[-2]
        paths.append(path)
    return (origins[:, None, None] + np.array(paths)).reshape(-1, index.ndim + 1)
