"""The backward differentiation formula of second order, after one step of backward Euler.

The kernel traces this code, so the step's number and length may be traced arrays.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rbcli.arrays import Array
from rbcli.system.expansion import Weights
from rbcli.system.solve import solve
from rbcli.system.system import Blocks, System

RATE_GAIN = 4  # the largest sum of the absolute coefficients of one step


@dataclass
class StepState:
    """The solution at the steps numbered `index`, with one row for each step.

    Entry j of `liftings` and of `unknowns` is the solution j steps before that row's step.
    """

    index: Array
    liftings: list[Array]
    unknowns: list[Array]

    @classmethod
    def before_start(cls, system: System) -> "StepState":
        """The state of zeros that precedes step 0."""
        lifting, x = np.zeros((1, system.lifting.shape[1])), np.zeros((1, system.rhs.shape[1]))
        return cls(np.full(1, -1.0), [lifting, lifting], [x, x])


@dataclass
class BDF2:
    """Equal steps of length `dt`. Step 0 is the initial state.

    If the problem `starts_steady`, step 0 is a steady solve. Otherwise the state starts from zero,
    and the initial value u_0 enters the next steps as the load M u_0 times `start_signal`.
    """

    dt: Array | float
    starts_steady: bool

    def _table(self, index: Array) -> Array:
        # Without data, step 0 gives zero at any rate. The rate 1 / dt keeps its matrix regular.
        at_start = 0 if self.starts_steady else 1
        table = np.array(
            [[at_start, 0, 0, 0], [1, -1, 0, 1], [1.5, -2, 0.5, -0.5], [1.5, -2, 0.5, 0]]
        )
        return ((np.minimum(index, 3)[:, None] == np.arange(4)) @ table).T / self.dt

    def coefficients(self, index: Array) -> Array:
        """The factors (3, steps, 1) of u_n, u_n-1 and u_n-2 in du/dt at each step n."""
        return self._table(index)[:3, :, None]

    def start_signal(self, index: Array) -> Array:
        """The factor of M u_0 in the load of each step."""
        return self._table(index)[3]

    def data(self, index: Array, rows: Array) -> Array:
        """Return these rows of loads or boundary values, but zeros where the state must be zero."""
        return rows if self.starts_steady else np.where(index[:, None] > 0, rows, 0)

    def with_data(self, index: Array, weights: Weights) -> Weights:
        """Apply `data` to the weights of the loads and of the boundary values."""
        load, dirichlet = (self.data(index, rows) for rows in (weights.load, weights.dirichlet))
        return replace(weights, load=load, dirichlet=dirichlet)

    def step(self, system: System, state: StepState) -> tuple[StepState, Array]:
        """Take one step. The system's loads and boundary values must have passed through `data`."""
        index, liftings, unknowns = state.index + 1, state.liftings[:2], state.unknowns[:2]
        now, *earlier = self.coefficients(index)
        x = solve(
            system.implicit(now, combination(earlier, liftings), combination(earlier, unknowns))
        )
        state = StepState(index, [system.lifting, *liftings], [x, *unknowns])
        return state, self.rate(system.blocks, state)

    def march(self, batches: Iterable[System]) -> Iterator[tuple[StepState, Array]]:
        """Take a `step` for each row of each system, beginning with step 0."""
        state = None
        for system in batches:
            for row in range(len(system.rhs)):
                state, rate = self.step(
                    system[row : row + 1], state or StepState.before_start(system)
                )
                yield state, rate

    def rate(self, blocks: Blocks, state: StepState) -> Array:
        """Return du/dt at each step of the state."""
        factors = self.coefficients(state.index)
        return blocks.solution(*(combination(factors, u) for u in (state.liftings, state.unknowns)))


def levels(rows: Array) -> list[Array]:
    """Return u_n, u_n-1 and u_n-2 for each step, from rows that begin with two earlier steps."""
    return [rows[2:], rows[1:-1], rows[:-2]]


def combination(factors: Iterable[Array], parts: list[Array]) -> Array:
    """Return the sum of each factor times the part at its time level."""
    total, *others = (factor * part for factor, part in zip(factors, parts, strict=True))
    for other in others:
        total += other
    return total
