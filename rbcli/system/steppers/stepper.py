"""What every time stepper gives, and the walk from its steps to the rows of an answer."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.system.expansion import Weights
from rbcli.system.history import SAME_TIME

_ROWS = 2048  # the most rows that are handled at a time


class Solution(NamedTuple):
    """u less its offset, and du/dt, with one row for each time.

    `error` estimates the error of the integration in u, with its sign, or is None. A stepper gives
    the `weights` of these times only if they are not those of its schedule.
    """

    u: Array
    rate: Array
    error: Array | None = None
    weights: Weights | None = None


class Steps(Protocol):
    """Some consecutive steps. Step i runs from `times[i]` to `times[i + 1]`."""

    @property
    def times(self) -> Array: ...

    def at(self, index: Indices, times: Array) -> Solution:
        """Return the solution at each time, which lies in its step `index` or at either end."""


class TimeStepper(Protocol):
    """Integrates one query."""

    def march(self) -> Iterator[Steps]:
        """Yield all steps from time 0 to the end, a limited number at a time."""


class Stopped(Exception):
    """A stepper cannot go beyond `time`. The `reason` is a sentence for the user."""

    def __init__(self, time: float, reason: str) -> None:
        super().__init__(reason)
        self.time = time


def rows_of(stepper: TimeStepper, times: Array) -> Iterator[tuple[Steps, slice, Indices]]:
    """Yield each Steps, some of the `times` that lie in it, and the step of each of those.

    Steps with many rows are yielded several times, and Steps without rows once. A time that is the
    end of one step and the start of the next belongs to the earlier step.
    """
    start = 0
    for steps in stepper.march():
        ends = steps.times[1:] * (1 + SAME_TIME)
        stop = int(np.searchsorted(times, ends[-1], "right"))
        for first in range(start, max(stop, start + 1), _ROWS):
            rows = slice(first, min(stop, first + _ROWS))
            yield steps, rows, np.searchsorted(ends, times[rows])
        start = stop
