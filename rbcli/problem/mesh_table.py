"""The keys of [mesh]."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from rbcli.problem import settings
from rbcli.problem.layers import Layer, stacked
from rbcli.problem.shapes import Number, Shape
from rbcli.problem.table import Table

UNITS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254}  # in metres
CAD_FORMATS = {".step": "step", ".stp": "step", ".iges": "iges", ".igs": "iges", ".brep": "brep"}
CELLS_AROUND = 12  # a full circle, by default


class MeshTable(Table):
    file: str | None = None
    """A mesh file, a CAD file or a Gmsh script."""
    box: tuple[list[Number], list[Number]] | None = None
    """The lowest and the highest corner of a rectangular part."""
    nodes: list[Annotated[int, Field(ge=2)]] | None = None
    """The number of nodes along each axis of an even grid in the `box`."""
    size: settings.Positive | None = None
    """The length of the largest cells."""
    shapes: list[Shape] = []
    """A simple shape that adds material, cuts a hole, or marks a place."""
    layers: list[Layer] = []
    """A rectangular plate in a stack that is built from z = 0 upwards."""
    curvature: Annotated[int, Field(ge=0, le=1000)] = CELLS_AROUND
    """The number of cells around a full circle. 0 turns this sizing off."""
    cells_across: Annotated[int, Field(ge=0, le=1000)] | None = None
    """The number of cells across a small loaded place. 0 turns this sizing off."""
    order: Literal[1, 2] = 1
    """1 gives linear elements, and 2 gives quadratic ones."""
    tol: Annotated[float, Field(gt=0, lt=1)] | None = None
    """Refines the mesh until each output's estimated relative error is below this."""
    max_nodes: Annotated[int, Field(ge=10)] | None = None
    """The most nodes that `tol` may make. By default that is 200,000, if memory allows."""
    fallback: str | None = None
    """A mesh file to use on a machine where Gmsh does not load."""
    axisymmetric: bool = False
    """True makes a 2D mesh a body of revolution, with x as the radius and y along the axis."""
    unit: Literal["m", "cm", "mm", "um", "in"] | None = None
    """The unit of the coordinates in `file`. They are converted to metres."""
    merge: bool | float | None = None
    """True, or a distance, joins the parts of `file` that touch without sharing nodes."""

    @property
    def is_cad(self) -> bool:
        return str(self.file).lower().endswith(tuple(CAD_FORMATS))

    @property
    def can_be_guided(self) -> bool:
        """Whether rbdo chooses where the nodes go. A grid, a script and a finished mesh do not."""
        return self.is_cad or not (self.file or self.nodes)

    @field_validator("merge", mode="before")
    @classmethod
    def _switch_or_distance(cls, value: Any) -> Any:
        if isinstance(value, bool):
            return value
        if not (isinstance(value, int | float) and 0 < value < 1e300):
            raise ValueError("give true, false, or a positive distance in metres")
        return float(value)

    @field_validator("layers")
    @classmethod
    def _can_be_stacked(cls, layers: list[Layer]) -> list[Layer]:
        stacked(layers)
        return layers

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        self._at_most_one("file", "box")
        self._at_most_one("nodes", "size")
        self._at_most_one("file", "nodes")
        if self.layers and (self.file or self.box or self.nodes):
            raise ValueError("layers are the whole part; remove file, box and nodes, or the layers")
        if self.file and self.shapes:
            if not (self.is_cad or self.file.lower().endswith(".geo")):
                raise ValueError(
                    "shapes cannot change a finished mesh; give its geometry as the file, or "
                    "select a part of it with where"
                )
            if not all(shape.imprint for shape in self.shapes):
                raise ValueError(
                    "a shape beside a file adds no material, so it needs imprint = true"
                )
        elif self.shapes and not (self.layers or self.size):
            raise ValueError("shapes are meshed with a size, not with nodes; give a size")
        if self.model_fields_set & {"curvature", "cells_across"} and not self.can_be_guided:
            raise ValueError(
                "curvature and cells_across go with shapes, layers, a box with a size, or a CAD "
                "file; remove them"
            )
        if not (
            self.file or self.layers or self.shapes or (self.box and (self.nodes or self.size))
        ):
            raise ValueError("give file, or layers, or box with nodes, or box with size and shapes")
        if not self.file and (self.unit or self.merge is not None):
            raise ValueError(
                "unit and merge go with file: a box or shapes are in metres, and joined"
            )
        return self
