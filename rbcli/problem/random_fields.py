"""The table [random_field.NAME], and the parameters and the formula that it stands for."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from rbcli.expressions.tree import Expr, add, multiply, symbol
from rbcli.problem.settings import Positive
from rbcli.problem.table import Table

MAX_MODES = 500


class RandomFieldTable(Table):
    """A Gaussian field with mean 0. Each of its parameters is cut at `cut` standard deviations."""

    covariance: Literal["gaussian", "exponential", "matern32"]
    """How the correlation of two points falls with their distance."""
    length: Annotated[list[Positive], Field(min_length=1, max_length=3)]
    """The correlation length: one number, or one for each axis."""
    std: Positive = 1.0
    """The standard deviation of the field."""
    modes: Annotated[int, Field(ge=1, le=MAX_MODES, strict=True)]
    """The number of Karhunen-Loeve modes, each of which adds one parameter."""
    cut: Annotated[float, Field(ge=1, le=10)] = 6.0
    """Each parameter's range ends at this many standard deviations."""

    @field_validator("length", mode="before")
    @classmethod
    def _one_for_all_axes(cls, value: Any) -> Any:
        return value if isinstance(value, list) else [value]

    def parameters(self, name: str) -> dict[str, dict[str, Any]]:
        """Return the field's parameters, as if they were written in [parameters]."""
        table = {"range": (-self.cut, self.cut), "reference": 0, "distribution": "normal(0, 1)"}
        return {f"{name}_{index}": table for index in range(1, self.modes + 1)}

    def formula(self, name: str, modes: Sequence[Expr] | None = None) -> Expr:
        """Return the sum of each parameter times its mode.

        The modes are known only once there is a mesh. Until then x stands in for each of them, so
        that the formula already depends on the parameters and on the place.
        """
        pairs = zip(self.parameters(name), modes or [symbol("x")] * self.modes, strict=True)
        return add(*(multiply(symbol(parameter), mode) for parameter, mode in pairs))
