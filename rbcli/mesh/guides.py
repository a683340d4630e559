"""What a mesh maker is asked for beside the geometry: smaller cells, and lines to follow."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from rbcli.problem.shapes import Shape

DEFAULT_CELLS = 20  # along the diagonal of a part, where no size is given
GROWTH = 0.35  # how much the cell size grows for each unit of distance from a guide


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


def sized_shapes(shapes: Sequence[Shape]) -> list[Guide]:
    """Return a guide around each shape that has a size of its own."""
    return [Guide(*shape.bounds.tolist(), shape.size) for shape in shapes if shape.size]
