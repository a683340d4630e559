"""The keys of [time]."""

from typing import Self

from pydantic import model_validator

from rbcli.parameters.time_interval import MAX_STEPS
from rbcli.problem.settings import Positive
from rbcli.problem.table import Table


class TimeTable(Table):
    end: Positive
    """The time at which a simulation ends. It starts at 0."""
    step: Positive
    """The spacing of the rows in an answer. It does not limit the accuracy."""

    @model_validator(mode="after")
    def _some_steps(self) -> Self:
        if not self.step <= self.end <= MAX_STEPS * self.step:
            raise ValueError(f"end must be from one step to {MAX_STEPS:,} steps")
        return self
