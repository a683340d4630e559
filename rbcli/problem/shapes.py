"""The shapes of a `[mesh]` table. Every spelling is brought to one form here."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from rbcli.arrays import Array, Mask
from rbcli.problem.table import Table

KINDS = {"disk": 2, "rectangle": 2, "polygon": 2, "ball": 3, "cuboid": 3, "cylinder": 3}
MAX_POLYGON_POINTS = 10_000

Number = Annotated[float, Field(allow_inf_nan=False, strict=True)]
Radius = Annotated[Number, Field(gt=0)]
Point2 = tuple[Number, Number]
Point3 = tuple[Number, Number, Number]


class _Round(Table):
    radius: Radius
    """Its radius."""

    @model_validator(mode="before")
    @classmethod
    def _accept_centre(cls, table: Any) -> Any:
        return _renamed(table, "centre", "center")


class Disk(_Round):
    center: Point2
    """Its centre."""


class Ball(_Round):
    center: Point3
    """Its centre."""


class Cylinder(Table):
    """`base` is the centre of one end, and `axis` leads from there to the centre of the other."""

    base: Point3
    """The centre of one end."""
    axis: Point3
    """The vector from `base` to the centre of the other end."""
    radius: Radius
    """Its radius."""

    @model_validator(mode="before")
    @classmethod
    def _accept_center(cls, table: Any) -> Any:
        return _renamed(_renamed(table, "center", "base"), "centre", "base")

    @field_validator("axis")
    @classmethod
    def _has_length(cls, axis: Point3) -> Point3:
        if not any(axis):
            raise ValueError("the axis is zero; give the vector from one end to the other")
        return axis


def corners_of(value: Any) -> Any:
    """Return the two corners of a rectangle or a cuboid that may be written as a table."""
    if not isinstance(value, dict):
        return value
    for first, second in (("min", "max"), ("low", "high"), ("lower", "upper")):
        if set(value) == {first, second}:
            return value[first], value[second]
    if set(value) == {"corners"}:
        return value["corners"]
    for anchor, share in (("corner", 0.0), ("origin", 0.0), ("center", 0.5), ("centre", 0.5)):
        if set(value) == {anchor, "size"}:
            try:
                pairs = list(zip(value[anchor], value["size"], strict=True))
                return (
                    [start - share * length for start, length in pairs],
                    [start + (1 - share) * length for start, length in pairs],
                )
            except (TypeError, ValueError):
                raise ValueError(f"{anchor} and size need one number for each axis") from None
    raise ValueError(
        "give two opposite corners, or a table of min and max, corner and size, or center and size"
    )


def ordered_corners(corners: Any) -> Any:
    """Return the lowest and the highest corner, given any two opposite ones."""
    if corners is None:
        return None
    if any(a == b for a, b in zip(*corners, strict=True)):
        raise ValueError("it has no thickness; give corners that differ along every axis")
    return tuple(map(min, *corners)), tuple(map(max, *corners))


class Shape(Table):
    """One shape. A rectangle or cuboid is held as its lowest and its highest corner."""

    name: Annotated[str, Field(min_length=1)] | None = None
    """The name of the region inside the shape, and of the boundary around it."""
    hole: bool = False
    """True cuts the shape out of the part."""
    imprint: bool = False
    """True adds no material, but splits and names the faces and solids that the shape overlaps."""
    size: Radius | None = None
    """The cell size in and near the shape."""
    disk: Disk | None = None
    """A disk, in 2D."""
    rectangle: tuple[Point2, Point2] | None = None
    """Two opposite corners of a rectangle, in 2D."""
    polygon: list[Point2] | None = None
    """The corners of a polygon in order, in 2D."""
    ball: Ball | None = None
    """A ball, in 3D."""
    cuboid: tuple[Point3, Point3] | None = None
    """Two opposite corners of a cuboid, in 3D."""
    cylinder: Cylinder | None = None
    """A cylinder, in 3D."""

    @property
    def kind(self) -> str:
        return next(kind for kind in KINDS if getattr(self, kind) is not None)

    @property
    def dimension(self) -> int:
        return KINDS[self.kind]

    @property
    def is_material(self) -> bool:
        return not (self.hole or self.imprint)

    @property
    def rounded(self) -> Disk | Ball | Cylinder | None:
        return self.disk or self.ball or self.cylinder

    @property
    def bounds(self) -> Array:
        """The lowest and the highest corner (2, dimension) of a box around the shape."""
        if round_shape := self.disk or self.ball:
            return np.array(round_shape.center) + round_shape.radius * np.array([[-1], [1]])
        if self.cylinder:
            base, axis = np.array(self.cylinder.base), np.array(self.cylinder.axis)
            direction = axis / np.abs(axis).max()
            rim = self.cylinder.radius * np.sqrt(1 - direction**2 / (direction @ direction))
            points = np.array([base - rim, base + rim, base + axis - rim, base + axis + rim])
        else:
            points = np.array(getattr(self, self.kind))
        return np.array([points.min(axis=0), points.max(axis=0)])

    _corners_from_table = field_validator("rectangle", "cuboid", mode="before")(corners_of)
    _order_corners = field_validator("rectangle", "cuboid")(ordered_corners)

    @field_validator("polygon", mode="before")
    @classmethod
    def _points_from_table(cls, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if set(value) not in ({"points"}, {"vertices"}):
            raise ValueError("give a list of points, or a table with the one key points")
        return next(iter(value.values()))

    @field_validator("polygon")
    @classmethod
    def _is_simple(cls, points: list[Point2] | None) -> list[Point2] | None:
        if points is None:
            return None
        # People often close the outline by repeating its first point.
        points = [p for p, after in zip(points, points[1:] + points[:1], strict=True) if p != after]
        if not 3 <= len(points) <= MAX_POLYGON_POINTS:
            raise ValueError(f"a polygon needs 3 to {MAX_POLYGON_POINTS:,} different points")
        if not _is_simple_outline(np.array(points)):
            raise ValueError(
                "the outline crosses itself or encloses nothing; list the points in order around it"
            )
        return points

    @model_validator(mode="after")
    def _has_one_kind(self) -> Self:
        given = [kind for kind in KINDS if getattr(self, kind) is not None]
        if len(given) != 1:
            raise ValueError(
                f"a shape needs exactly one of {', '.join(KINDS)}, "
                f"and this has {' and '.join(given) or 'none'}"
            )
        if self.hole and self.imprint:
            raise ValueError("a hole takes material away and an imprint does not; keep one of them")
        return self


def _renamed(table: Any, old: str, new: str) -> Any:
    if not isinstance(table, dict) or new in table:
        return table
    return {new if key == old else key: value for key, value in table.items()}


def _is_simple_outline(points: Array) -> bool:
    """Gmsh can loop without end on an outline that crosses itself, so it must never see one."""
    start = (points - points[0]) @ np.array([1, 1j])
    start /= np.abs(start).max()
    edge = np.roll(start, -1) - start
    if len(np.unique(start)) < len(start) or abs((start.conj() * edge).imag.sum()) < 1e-12:
        return False

    def straddles(origin: Array, along: Array, other: Array, other_edge: Array) -> Mask:
        sides = [(along.conj() * (end - origin)).imag for end in (other, other + other_edge)]
        return (sides[0] * sides[1] < 0) & (np.minimum(*np.abs(sides)) > 1e-14)

    for i in range(len(start) - 2):
        this, later = (start[i], edge[i]), (start[i + 2 :], edge[i + 2 :])
        if (straddles(*this, *later) & straddles(*later, *this)).any():
            return False
    return True
