"""What a mesh maker is asked for beside the geometry: smaller cells, and lines to follow."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array
from rbcli.problem.mesh_table import CELLS_AROUND
from rbcli.problem.shapes import Shape

_DEFAULT_CELLS = 20  # along the diagonal of a part, where no size is given
# How much the cell size grows for each unit of distance from a guide. Both give errors of about
# 1.5 % in the rise under a small heated face. A grid may grow faster, as it does so axis by axis.
GROWTH, GRID_GROWTH = 0.15, 0.3


class Guide(NamedTuple):
    """A box from `low` to `high`, in metres. It is flat along one axis if it lies on a face.

    The cells in the box are at most `size`, and they grow with the distance from it. `lines` holds
    some coordinates for each axis, and no cell in the box crosses them. For example, the lines
    ([1, 2], [5]) divide the box at x = 1, x = 2 and y = 5. If a flat box `is_round`, the cells
    follow the circle that is inscribed in it, where the mesh maker can do so.
    """

    low: Sequence[float]
    high: Sequence[float]
    size: float = inf
    lines: Sequence[Sequence[float]] = ()
    is_round: bool = False


class Sizing(NamedTuple):
    """How Gmsh makes cells smaller than the mesh's size.

    `curvature` is the number of cells around a full circle, which makes no cell smaller than the
    `least_share` of that size. Unless the sizing `is_local`, small cells on a boundary extend
    through the part.
    """

    guides: Sequence[Guide] = ()
    curvature: int = CELLS_AROUND
    least_share: float = 0
    is_local: bool = True


def default_size(points: Array) -> float:
    """The cell size of a part that has none: a share of the diagonal of the box around it."""
    return float(f"{np.linalg.norm(np.ptp(points, axis=0)) / _DEFAULT_CELLS:.2g}")


def around(box: Array, size: float) -> Guide:
    """Return the guide for a box that is given as its two corners."""
    return Guide(box[0].tolist(), box[1].tolist(), size)


def sized_shapes(shapes: Sequence[Shape]) -> list[Guide]:
    """Return a guide around each shape that has a size of its own."""
    return [around(shape.bounds, shape.size) for shape in shapes if shape.size]
