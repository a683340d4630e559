"""The layers of a `[mesh]` table: a stack of rectangular plates from z = 0 upwards."""

from itertools import combinations
from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from rbcli.expressions.parse import suggestion
from rbcli.problem.settings import Positive
from rbcli.problem.shapes import Number, Point2, Shape, corners_of, ordered_corners
from rbcli.problem.table import Table

ROUNDING = 1e-9  # of a part's extent: coordinates that differ by less are the same


class Layer(Table):
    """A plate on the layer before it, or `on` an earlier one, whose rectangle is its default."""

    name: Annotated[str, Field(min_length=1)]
    """The name of the layer's region. Its faces are `NAME_top` and `NAME_bottom`."""
    thickness: Number
    """The thickness of the layer."""
    rectangle: tuple[Point2, Point2] | None = None
    """The outline, as `[[x0, y0], [x1, y1]]`. By default it is that of the layer below."""
    on: str | None = None
    """The earlier layer that carries this one. By default it is the one before it."""
    size: Positive | None = None
    """The cell size in and near the layer."""

    _corners_from_table = field_validator("rectangle", mode="before")(corners_of)
    _order_corners = field_validator("rectangle")(ordered_corners)

    @field_validator("thickness")
    @classmethod
    def _has_thickness(cls, thickness: float) -> Any:
        if thickness <= 0:
            raise ValueError(
                "the layer has no thickness; give a positive one in metres, or leave the layer out "
                "and put a [contact] between its neighbours"
            )
        return thickness


def stacked(layers: list[Layer]) -> list[Shape]:
    """Return each layer as a named cuboid. A stack that cannot be built raises a ValueError."""
    cuboids: dict[str, Shape] = {}
    below: Shape | None = None
    for layer in layers:
        if layer.name in cuboids:
            raise ValueError(
                f"two layers are named '{layer.name}'; give each a name of its own, and join "
                "them in one region with group = [...]"
            )
        if layer.on is not None and (below := cuboids.get(layer.on)) is None:
            known = suggestion(layer.on, cuboids, "earlier layers").rstrip(".")
            raise ValueError(
                f"'{layer.name}' is on '{layer.on}', which is no earlier layer. {known}"
            )
        if layer.rectangle:
            low, high = layer.rectangle
        elif below:
            low, high = below.bounds[:, :2].tolist()
        else:
            raise ValueError(f"'{layer.name}' needs a rectangle = [[x0, y0], [x1, y1]]")
        floor = float(below.bounds[1, 2]) if below else 0.0
        if layer.thickness < 10 * ROUNDING * max(floor, *np.subtract(high, low)):
            raise ValueError(
                f"'{layer.name}' is too thin to mesh beside its width; check that its thickness "
                "is in metres, or put a [contact] in its place"
            )
        corners = (*low, floor), (*high, floor + layer.thickness)
        cuboid = Shape(name=layer.name, cuboid=corners, size=layer.size)
        if below and not _overlap(below, cuboid)[:2].all():
            raise ValueError(
                f"'{layer.name}' lies beside '{below.name}', and not on it; correct its rectangle, "
                "or name the layer that carries it with on = NAME"
            )
        below = cuboids[layer.name] = cuboid
    for one, other in combinations(cuboids.values(), 2):
        if _overlap(one, other).all():
            raise ValueError(
                f"'{one.name}' and '{other.name}' fill the same space; correct a rectangle or an "
                "`on`. Material that encloses a layer, as a mould does, is a cuboid in shapes"
            )
    return list(cuboids.values())


def _overlap(one: Shape, other: Shape) -> Any:
    """Whether two cuboids share more than an end, for each axis."""
    both = np.array([one.bounds, other.bounds])
    return both[:, 1].min(axis=0) - both[:, 0].max(axis=0) > ROUNDING * np.ptp(both, (0, 1)).max()
