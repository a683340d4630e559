"""The keys of [output]."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Self

from pydantic import ConfigDict, model_validator

from rbcli.expressions.tree import ONE, Expr
from rbcli.problem.table import Formula, Table


class OutputKind(StrEnum):
    MEAN = "mean"
    INTEGRAL = "integral"
    POINT = "point"
    FLOW = "flow"
    MAX = "max"
    MIN = "min"
    FORMULA = "formula"
    VECTOR = "vector"


PEAKS = {OutputKind.MAX: 1, OutputKind.MIN: -1}


class OutputTable(Table):
    model_config = ConfigDict(coerce_numbers_to_str=True)  # a group may be known by its number

    mean: str | None = None
    """The mean of u over this region or boundary."""
    integral: str | None = None
    """The integral of u over this region or boundary."""
    point: list[Formula] | None = None
    """The value of u at these coordinates, which may depend on the parameters."""
    flow: str | None = None
    """The net heat that enters through this boundary, or that crosses this contact."""
    max: str | None = None
    """The greatest value of u at the nodes of this region or boundary."""
    min: str | None = None
    """The least value of u at the nodes of this region or boundary."""
    formula: Formula = None
    """An expression of other outputs and the parameters."""
    vector: str | None = None
    """For an imported system, the file of a vector whose dot product with u is the output."""
    variable: str | None = None
    """The name of the array, if the file of `vector` holds several."""
    weight: Formula = None
    """An expression that weights a `mean` or an `integral`."""
    unit: str = ""
    """A label such as `"K"` for figures and exported models. It converts nothing."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if not self._at_most_one(*OutputKind):
            raise ValueError(f"give one of {', '.join(OutputKind)}")
        if self.weight is not None and self.kind not in (OutputKind.MEAN, OutputKind.INTEGRAL):
            raise ValueError("weight goes with mean or integral")
        return self

    @property
    def kind(self) -> OutputKind:
        return next(kind for kind in OutputKind if getattr(self, kind) is not None)


@dataclass
class OutputSpec:
    """One output of the problem file.

    `kind` is the key that was given, and `over` is the table, group or file that the key names. In
    elasticity the output is a `stress` or a `component` of u. `written` is the file's key where
    that differs from the kind, as `reaction` does from `flow`.
    """

    name: str
    kind: OutputKind
    over: str = ""
    weight: Expr = ONE
    point: list[Expr] = field(default_factory=list)
    formula: Expr | None = None
    component: int = 0
    stress: str = ""
    written: str = ""

    @property
    def key(self) -> str:
        return f"output.{self.name}.{self.written or self.kind}"
