"""Mesh cuboids, such as a stack of layers, on one rectangular grid with uneven spacing.

The grid has a plane on each face of each cuboid, and its cells are flat where a layer is thin. So a
thin layer costs one sheet of nodes, and no tetrahedron has an obtuse angle between its faces.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil, prod

import numpy as np

from rbcli.arrays import Array, Indices, Mask
from rbcli.errors import InputError
from rbcli.mesh.generate import grid_points, split_grid
from rbcli.mesh.gmsh_session import check_node_count
from rbcli.mesh.guides import GRID_GROWTH, Guide
from rbcli.mesh.shape_model import misplaced
from rbcli.mesh.simplex import Group, Mesh, twin_facets
from rbcli.problem.layers import ROUNDING
from rbcli.problem.shapes import Shape

_REMEDY = "Give a larger `size`, in metres."


def mesh_cuboids(size: float, shapes: list[Shape], guides: Sequence[Guide] = ()) -> Mesh:
    """Mesh the union of some cuboids, less the holes, with the groups that shapes give."""
    solids = np.array([shape.bounds for shape in shapes if shape.is_material])
    low, high = solids[:, 0].min(axis=0), solids[:, 1].max(axis=0)
    axes = grid_axes(np.array([low, high]), size, shapes, guides)
    check_node_count(prod(map(len, axes)), _REMEDY)
    points, index = grid_points(axes)
    cells = split_grid(index)
    centres = (points[cells[:, 0]] + points[cells.max(axis=1)]) / 2  # of the grid's cuboids
    is_kept = np.zeros(len(cells), bool)
    for shape in sorted(shapes, key=lambda shape: shape.hole):
        if not shape.imprint:
            is_kept[_within(centres, shape.bounds)] = not shape.hole
    if not is_kept.any():
        raise InputError("The holes cover the whole domain.", "Make them smaller.")
    used, numbers = np.unique(cells[is_kept], return_inverse=True)
    mesh = Mesh(points[used], numbers.reshape(-1, 4))
    _add_groups(mesh, shapes, centres[is_kept])
    return mesh


def grid_axes(box: Array, size: float, shapes: list[Shape], guides: Sequence[Guide]) -> list[Array]:
    """Return the coordinates of the grid's planes in a box, for each axis."""
    axes, tolerance = [], ROUNDING * np.ptp(box, axis=0).max()
    for axis, ends in enumerate(box.T):
        wanted = [*ends, *(end for shape in shapes for end in shape.bounds[:, axis])]
        wanted += [line for guide in guides for own in guide.lines[axis : axis + 1] for line in own]
        spans = np.array([(g.low[axis], g.high[axis], min(g.size, size)) for g in guides])
        planes = _distinct(np.clip(wanted, *ends), tolerance)
        axes.append(_graded(planes, size, spans.reshape(-1, 3)))
    return axes


def add_layer_faces(mesh: Mesh, layers: list[Shape]) -> None:
    """Add the groups NAME_bottom and NAME_top, which include what other layers cover."""
    tolerance, regions = ROUNDING * np.ptp(mesh.points, axis=0).max(), mesh.cell_groups
    for layer in layers:
        cells = mesh.cells[next(group.members for group in regions if group.name == layer.name)]
        for side, height in zip(("bottom", "top"), layer.bounds[:, 2], strict=True):
            is_level = np.abs(mesh.points[:, 2] - height)[cells] <= tolerance
            is_level &= is_level.sum(axis=1, keepdims=True) == 3
            facets = np.sort(cells[is_level].reshape(-1, 3), axis=1)
            mesh.facet_groups.append(Group(f"{layer.name}_{side}", None, facets))


def _within(points: Array, box: Array, tolerance: float = 0) -> Mask:
    return ((points >= box[0] - tolerance) & (points <= box[1] + tolerance)).all(axis=1)


def _add_groups(mesh: Mesh, shapes: list[Shape], centres: Array) -> None:
    facets, twins = twin_facets(mesh.cells)
    outer, tolerance = np.flatnonzero(twins < 0), ROUNDING * np.ptp(mesh.points, axis=0).max()
    middles = mesh.points[facets[outer]].mean(axis=1)
    regions: dict[str, list[Indices]] = {}
    outlines: dict[str, list[Indices]] = {}
    for position, shape in enumerate(shapes, 1):
        is_inside = _within(centres, shape.bounds)
        if shape.is_material:
            is_own = np.tile(is_inside, 4)
            rows = np.flatnonzero(is_own & ((twins < 0) | ~is_own[twins]))
        else:
            rows = outer[_within(middles, shape.bounds, tolerance)]
        if not (len(rows) or is_inside.any()):
            raise misplaced(shape, position, "in a hole" if shape.is_material else None)
        if shape.name:
            regions.setdefault(shape.name, []).append(np.flatnonzero(is_inside))
            outlines.setdefault(shape.name, []).append(facets[rows])
    for groups, members in ((mesh.cell_groups, regions), (mesh.facet_groups, outlines)):
        for name, parts in members.items():
            if len(whole := np.unique(np.concatenate(parts), axis=0)):
                groups.append(Group(name, None, whole))


def _distinct(coordinates: Array, tolerance: float) -> Array:
    """Sort the coordinates. Of those that differ only by rounding, keep the one given first."""
    order = np.argsort(coordinates, kind="stable")
    starts = np.flatnonzero(np.diff(coordinates[order], prepend=-np.inf) > tolerance)
    return coordinates[np.minimum.reduceat(order, starts)]


def _graded(planes: Array, size: float, spans: Array) -> Array:
    """Divide the intervals between `planes` into cells, each as long as its place allows.

    Each row of `spans` holds the two ends of a guide along this axis, and the size between them.
    """
    lows, highs, sizes = spans.T
    # The integral of 1 / size counts the cells. It is sampled closely where the size is small.
    offsets = sizes[:, None] * np.r_[0, np.geomspace(0.2, 1e6, 100)]
    samples = np.r_[planes, (lows[:, None] - offsets).ravel(), (highs[:, None] + offsets).ravel()]
    samples = np.unique(samples.clip(planes[0], planes[-1]))
    middles = (samples[1:] + samples[:-1])[:, None] / 2
    distances = np.maximum(lows - middles, middles - highs).clip(min=0)
    allowed = (sizes + GRID_GROWTH * distances).min(axis=1, initial=size)
    counts = np.r_[0, np.cumsum(np.diff(samples) / allowed)]
    check_node_count(counts[-1], _REMEDY)
    nodes = [planes]
    for start, end in pairwise(np.interp(planes, samples, counts)):
        steps = np.linspace(start, end, 1 + max(1, ceil(end - start - 1e-6)))
        nodes.append(np.interp(steps[1:-1], counts, samples))
    return np.sort(np.concatenate(nodes))
