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
    integral: str | None = None
    point: list[Formula] | None = None
    flow: str | None = None
    max: str | None = None
    min: str | None = None
    formula: Formula = None
    vector: str | None = None
    variable: str | None = None
    weight: Formula = None
    unit: str = ""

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
