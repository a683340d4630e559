"""Time, as three more parameters of a steady problem.

With the rate s, the operator is A(k) + s M(k): a step of any implicit scheme, and the Laplace
transform of any history. START switches on the load M(k) u_0. The third is the time itself.
"""

from dataclasses import dataclass, field
from math import ceil
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.errors import InputError
from rbcli.expressions.polynomial import difference
from rbcli.expressions.tree import ZERO, Expr
from rbcli.limits import require_memory
from rbcli.parameters.initial_state import InitialState, TemperatureLimits
from rbcli.parameters.queries import numbers
from rbcli.parameters.variables import Columns, Variable

RATE, START = "rate__", "start__"
MAX_STEPS = 100_000_000


@dataclass
class TimeInterval:
    """The time from 0 to `end`, as the problem file gives it.

    Formulas call the time `name`. `initial` is u at time 0, or None for the steady state.
    `regional` lists the regions' own initial values. A problem on a mesh has `limits`, and has a
    `start` if its initial state varies in space.

    The greedy fills in the rest. Entry q of `block_rates` limits the rates of block q of the
    operator beside the reference mass matrix. `output_loads` lists the outputs' functionals that
    the greedy took as further loads, which are the last terms among the loads.
    """

    end: float
    step: float
    name: str
    initial: Expr | None
    block_rates: list[float] | None = None
    output_loads: list[int] = field(default_factory=list)
    regional: list[Expr] = field(default_factory=list)
    start: InitialState | None = None
    limits: TemperatureLimits | None = None

    @property
    def is_continuous(self) -> bool:
        """Whether the model was built for continuous time, and not for equal steps of BDF2."""
        return self.block_rates is not None

    @property
    def variables(self) -> list[Variable]:
        """The three parameters. The reference rate 1 / end makes X definite, even if insulated."""
        slowest = 1 / self.end
        return [
            Variable(self.name, 0.0, self.end, self.end / 2),
            Variable(RATE, 1e-4 * slowest, max(slowest, 4 / self.step), slowest, log=True),
            Variable(START, 1.0, 1.0, 1.0),
        ]

    @property
    def even_step(self) -> float:
        """The step, shortened so that a whole number of steps reach the end."""
        return float(time_grid(self.end, self.step)[1])

    def rows(
        self, times: Any, end: float | None, step: float | None, width: int
    ) -> tuple[Array, float, list[str]]:
        """Check what a caller asks for, and return the times of the rows, the end and notices.

        Each row takes `width` numbers of memory.
        """
        remedy = "Give a longer --step, an earlier --end, fewer --times or fewer queries at a time."
        if times is not None:
            if step is not None:
                raise InputError("Both times and step are given.", "Give only one of them.")
            times = checked_times(times)
            require_memory(len(times) * width, f"The outputs at {len(times):,} times", remedy)
            end = (times[-1] or self.end) if end is None else end
            if not max(times[-1], 1e-300) <= end < np.inf:
                raise InputError(
                    f"The end is {end:g}, and the last of the times is {times[-1]:g}.",
                    "Give a finite end that is not earlier, or leave it out.",
                )
            return times, float(end), []
        end, step = self.end if end is None else end, self.step if step is None else step
        if not (0 < end < np.inf and 0 < step < np.inf and end <= MAX_STEPS * step):
            raise InputError(
                f"The end is {end:g} and the step {step:g}.",
                f"Give positive numbers, for at most {MAX_STEPS:,} steps.",
            )
        what = f"The outputs at {end / step:,.0f} steps, with their errors,"
        require_memory(end / step * width, what, remedy)
        times = time_grid(end, step)
        notice = f"The step is {times[1]:.6g}, so that a whole number reach the end."
        return times, float(end), [notice] * bool(abs(times[1] - step) > 1e-6 * step)

    @property
    def initial_values(self) -> list[Expr]:
        """The equation's initial value, then the regions' own. A steady start has none."""
        return [self.initial, *self.regional] if self.initial else []

    def initial_rise(self, offset: Expr) -> Expr | None:
        """The initial state less the offset, or None if that is zero or the start is steady."""
        rise = difference(self.initial, offset) if self.initial else ZERO
        return None if rise is ZERO and not self.regional else rise

    def values_at(self, values: Columns, times: Array, start: Array) -> Columns:
        """All parameters at `times`, with these values of START. RATE is 0, so A has no mass."""
        spread = {
            n: c
            if np.shape(c)[:1] == times.shape
            else np.broadcast_to(c, (len(times), *np.shape(c)[1:]))
            for n, c in values.items()
        }
        return spread | {self.name: times, RATE: np.zeros(len(times)), START: start}


def refuse_in_time(interval: TimeInterval | None, cause: str, remedy: str) -> None:
    """Refuse a feature that is for steady problems, if the problem has a time interval."""
    if interval:
        raise InputError(cause, remedy)


def time_grid(end: float, step: float) -> Array:
    """The times from 0 to `end` in equal steps, none longer than `step`."""
    return np.linspace(0, end, max(1, ceil(end / step - 1e-6)) + 1)


def checked_times(times: Any) -> Array:
    """Return increasing times from numbers, or from text such as "1,2,5" or "log:1e-6:100:81"."""
    times = numbers("times", _parsed(times) if isinstance(times, str) else times, 1).ravel()
    if not len(times) or times[0] < 0 or (times[1:] <= times[:-1]).any():
        raise InputError(
            "times: they must increase, and none may be negative.",
            "Give at least one time, in order and without repeats.",
        )
    return times


def _parsed(text: str) -> Array:
    try:
        if not text.startswith("log:"):
            return np.array([float(part) for part in text.split(",")])
        first, last, count = map(float, text.split(":")[1:])
        if not (0 < first < last < np.inf and 2 <= count <= MAX_STEPS and count.is_integer()):
            raise ValueError
        require_memory(2 * count, f"{count:,.0f} times", "Give fewer.")
        return np.geomspace(first, last, int(count))
    except ValueError:
        raise InputError(
            f"times: '{text}' is neither a list of times nor a logarithmic range.",
            "Write 0.1,1,10 or log:FIRST:LAST:COUNT, with 0 < FIRST < LAST and a COUNT from 2.",
        ) from None
