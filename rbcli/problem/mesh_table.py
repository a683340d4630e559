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
    box: tuple[list[Number], list[Number]] | None = None
    nodes: list[Annotated[int, Field(ge=2)]] | None = None
    size: settings.Positive | None = None
    shapes: list[Shape] = []
    layers: list[Layer] = []
    curvature: Annotated[int, Field(ge=0, le=1000)] = CELLS_AROUND
    cells_across: Annotated[int, Field(ge=0, le=1000)] | None = None
    order: Literal[1, 2] = 1
    tol: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_nodes: Annotated[int, Field(ge=10)] | None = None
    fallback: str | None = None
    axisymmetric: bool = False
    unit: Literal["m", "cm", "mm", "um", "in"] | None = None
    merge: bool | float | None = None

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
