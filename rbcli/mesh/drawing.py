"""Draw shapes and guides in Gmsh's OpenCASCADE model, and mesh the model with local cell sizes."""

from collections.abc import Iterable, Sequence
from itertools import product
from math import pi
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.mesh.gmsh_session import check_node_count
from rbcli.mesh.guides import GROWTH, Guide, Sizing
from rbcli.problem.shapes import Shape

Entity = tuple[int, int]  # a dimension and a tag
SizedBox = tuple[Array, float, float]  # two corners, the cell size inside, and its growth outside

_CURVED_GROWTH = {2: 0.25, 3: 0.5}  # as GROWTH, away from a small hole, by the dimension
_COMPACT = 20  # cells along a curved face. A longer one, such as a fillet, has no transition.


class Drawing:
    """Gmsh's model, in which the point x, in metres, lies at (x - `origin`) / `scale`."""

    def __init__(self, gmsh: Any, dimension: int, origin: Array, scale: float) -> None:
        import pygmsh

        self.gmsh, self.occ, self.dimension = gmsh, gmsh.model.occ, dimension
        self.geometry = pygmsh.occ.Geometry()
        self.origin, self.scale = np.pad(origin, (0, 3 - len(origin))), scale

    def place(self, point: Iterable[float]) -> list[float]:
        return ((np.array([*point, 0.0][:3]) - self.origin) / self.scale).tolist()

    def block(self, corners: Array) -> Entity:
        """Add a rectangle in 2D, or a cuboid in 3D."""
        low, lengths = self.place(corners[0]), ((corners[1] - corners[0]) / self.scale).tolist()
        if self.dimension == 2:
            return self.geometry.add_rectangle(low, *lengths).dim_tag
        return self.geometry.add_box(low, lengths).dim_tag

    def shape(self, shape: Shape) -> Entity:
        geometry, place, scale = self.geometry, self.place, self.scale
        if shape.disk:
            return geometry.add_disk(place(shape.disk.center), shape.disk.radius / scale).dim_tag
        if shape.ball:
            return geometry.add_ball(place(shape.ball.center), shape.ball.radius / scale).dim_tag
        if rod := shape.cylinder:
            axis = [length / scale for length in rod.axis]
            return geometry.add_cylinder(place(rod.base), axis, rod.radius / scale).dim_tag
        return self._through(shape.polygon) if shape.polygon else self.block(shape.bounds)

    def cuts(self, guides: Sequence[Guide]) -> list[Entity]:
        """Add the points, lines, circles and rectangles that the cells must follow."""
        cuts, planes = [], set[tuple[tuple[float, ...], ...]]()
        for guide in guides:
            ends = [sorted({*pair}) for pair in zip(guide.low, guide.high, strict=True)]
            if guide.is_round:
                centre = self.place(np.add(guide.low, guide.high) / 2)
                radius = np.subtract(guide.high, guide.low).max() / 2 / self.scale
                normal = [float(len(own) == 1) for own in [*ends, [0.0]][:3]]
                cuts.append((1, self.occ.addCircle(*centre, radius, zAxis=normal)))
            for axis, lines in enumerate(guide.lines):
                for line in lines if len(ends[axis]) == 2 else []:
                    planes.add(tuple(product(*ends[:axis], [line], *ends[axis + 1 :])))
        return cuts + [self._through([*own[:2], *own[:1:-1]]) for own in sorted(planes)]

    def _through(self, corners: Sequence[Sequence[float]]) -> Entity:
        """Add a point, a line or a polygon."""
        points = [self.occ.addPoint(*self.place(corner)) for corner in corners]
        if len(points) < 3:
            return (1, self.occ.addLine(*points)) if len(points) == 2 else (0, points[0])
        lines = map(self.occ.addLine, points, points[1:] + points[:1])
        return 2, self.occ.addPlaneSurface([self.occ.addCurveLoop([*lines])])

    def generate(self, size: float, sizing: Sizing) -> None:
        """Mesh the model with cells of at most `size`, in metres.

        By default Gmsh extends the sizes on a boundary through all that it bounds, so that one
        small fillet refines a whole part. Here, boxes with a growing size around them replace that.
        """
        size, put = size / self.scale, self.gmsh.option.setNumber
        least = sizing.least_share * size
        curved = self._curved(size, least, sizing.curvature) if sizing.curvature else []
        boxes = [box for box in self.boxes(sizing.guides) if box[1] < size]
        put("Mesh.MeshSizeMax", size)
        put("Mesh.MeshSizeMin", min([least, *(own for _, own, _ in boxes)]))
        put("Mesh.MeshSizeFromPoints", 0)
        put("Mesh.MeshSizeFromCurvature", sizing.curvature)
        is_local = sizing.is_local and bool(boxes or any(own < size / 2 for _, own in curved))
        put("Mesh.MeshSizeExtendFromBoundary", not is_local)
        for box, own in curved if is_local else []:
            if np.ptp(box, axis=0).max() <= _COMPACT * own:
                boxes.append((box, own, _CURVED_GROWTH[self.dimension]))
        self.add_sizes(boxes, size)
        self.gmsh.model.mesh.generate(self.dimension)

    def boxes(self, guides: Sequence[Guide]) -> list[SizedBox]:
        """Return the guides in the model's units, unless they would give too many nodes."""
        whole = np.reshape(self.gmsh.model.getBoundingBox(-1, -1), (2, 3))
        boxes = [
            (np.array([self.place(g.low), self.place(g.high)]), g.size / self.scale, GROWTH)
            for g in guides
        ]
        count = sum(np.prod(np.ptp(box.clip(*whole), axis=0) / own + 1) for box, own, _ in boxes)
        check_node_count(count, "Give the shapes a larger `size`, in metres.")
        return boxes

    def add_sizes(self, boxes: list[SizedBox], outside: float) -> None:
        """Limit the cell size in and near some boxes."""
        fields = self.gmsh.model.mesh.field
        if tags := [self._box_field(*box, outside) for box in boxes]:
            if len(fields.list()) > len(tags):
                raise InputError(
                    "An imprint's size would replace the script's own size fields.",
                    "Remove that size, and set it in the script.",
                )
            fields.setNumbers(smallest := fields.add("Min"), "FieldsList", tags)
            fields.setAsBackgroundMesh(smallest)

    def _curved(self, size: float, least: float, cells: float) -> list[tuple[Array, float]]:
        """The box and the cell size of each face (an edge in 2D) that needs smaller cells."""
        model, dimension, curved = self.gmsh.model, self.dimension - 1, []
        for face in model.getEntities(dimension):
            if model.getType(*face) not in ("Plane", "Line"):
                low, high = model.getParametrizationBounds(*face)
                samples = np.ravel([*product(*np.linspace(low, high, 7)[1::2].T)])
                curvature = np.median(np.abs(model.getCurvature(*face, samples)))
                if curvature * cells * size > 2 * pi:
                    box = np.reshape(model.getBoundingBox(*face), (2, 3))
                    curved.append((box, max(2 * pi / (curvature * cells), least)))
        return curved

    def _box_field(self, box: Array, inside: float, growth: float, outside: float) -> int:
        fields = self.gmsh.model.mesh.field
        tag = fields.add("Box")
        values = {"VIn": inside, "VOut": outside, "Thickness": (outside - inside) / growth}
        # Gmsh measures the distance along the box's edges, so none may have the length 0.
        for axis, low, high in zip("XYZ", *box, strict=True):
            values |= {f"{axis}Min": low - inside / 100, f"{axis}Max": high + inside / 100}
        for name, value in values.items():
            fields.setNumber(tag, name, value)
        return int(tag)
