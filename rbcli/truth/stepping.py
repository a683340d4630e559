"""The finite element solution in time, with nothing interpolated or reduced."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from rbcli.arrays import Array
from rbcli.expressions.evaluate import evaluate
from rbcli.parameters.variables import Columns, batches, row_count, take
from rbcli.system.expansion import Expansion
from rbcli.system.history import History
from rbcli.system.schedule import Schedule
from rbcli.system.sparse import SparseBlocks
from rbcli.system.steppers.bdf2 import BDF2
from rbcli.system.steppers.implicit import ImplicitStepper, least_size
from rbcli.system.steppers.stepper import rows_of
from rbcli.system.system import System
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.imported import ImportedProblem

_FACTORISED = 2e5  # the number of unknowns in all factorisations that are kept


@dataclass
class TruthStep:
    """The solution `u` at the time numbered `index`, less the `offset`.

    At time 0 it is zero, unless the start is steady.
    """

    index: int
    u: Array
    offset: float
    outputs: Callable[[], Array]


class MeshDynamics:
    """The equation of one query on the mesh. `expansion` says when its operator changes."""

    def __init__(
        self,
        problem: Discretisation | ImportedProblem,
        expansion: Expansion,
        schedule: Schedule,
        solver: str,
    ) -> None:
        self._problem, self._expansion, self._solver = (
            problem,
            expansion,
            problem.space.solver(solver),
        )
        self._changes = expansion.operator_changes(schedule.changing)
        self._latest: tuple[bytes, System] | None = None
        first = self.systems(schedule.values_at(np.zeros(1)))[0]
        self.offset = float(np.max(evaluate(problem.offset, first.values)))
        self.solution = first.blocks.solution
        assert first.mass is not None
        matrices = zip(first.mass[0], cast(SparseBlocks, first.blocks).matrices, strict=True)
        self._masses = [matrix for weight, matrix in matrices if weight]
        self._least_size = 0.0
        unit = self.size(np.ones((1, problem.space.dofs)))
        self._least_size = least_size(bool(problem.nonlinear), self.offset, unit)

    def systems(self, values: Columns, data: Callable[[Array], Array] = np.asarray) -> list[System]:
        """Return the system of each row of values. `data` may change the loads and the liftings."""
        problem, count = self._problem, row_count(values)
        loads, held = map(data, problem.data_at(values, count))
        keys = self._expansion.weights(values, count).operator if self._changes else np.zeros(count)
        systems = []
        for row, key in enumerate(keys):
            own, given = take(values, [row]), (loads[[row]], held[[row]])
            if not self._latest or self._latest[0] != key.tobytes():
                self._latest = key.tobytes(), problem.at(own, self._solver, given)
                blocks = cast(SparseBlocks, self._latest[1].blocks)
                blocks.keep = int(np.clip(_FACTORISED / problem.space.dofs, 2, 50))
            system = self._latest[1]
            rhs = problem.space.restrict(given[0]) - system.blocks.apply_lifting(
                system.operator, given[1]
            )
            systems.append(replace(system, rhs=rhs, lifting=given[1], values=own))
        return systems

    def size(self, u: Array) -> float:
        """Return the norm of one row u in the mass matrix."""
        square = sum(u[0] @ (matrix @ u[0]) for matrix in self._masses)
        return max(float(np.sqrt(np.abs(square))), self._least_size)


@dataclass
class TruthStepper:
    """Integrates a problem on its mesh, to compare it with the model that has this `expansion`.

    The steps are under error control, and leave less error than `tolerance` times the largest
    solution. A model of format 2 is compared with the same steps of BDF2 that it takes itself.
    """

    problem: Discretisation | ImportedProblem
    expansion: Expansion
    solver: str = "auto"
    tolerance: float = 1e-5

    def __call__(self, values: Columns, history: History, times: Array) -> Iterator[TruthStep]:
        """Yield the solution at each time. Raise Stopped if it runs away before the last."""
        schedule = Schedule.of(self.expansion, values, history, times[-1])
        dynamics = MeshDynamics(self.problem, self.expansion, schedule, self.solver)
        rows = self._rows if schedule.interval.is_continuous else _fixed_steps
        for index, (u, rate) in enumerate(rows(dynamics, schedule, times)):
            own, offset = schedule.values_at(times[[index]]), dynamics.offset
            yield TruthStep(
                index, u, offset, partial(self.problem.outputs_at, own, u, offset, rate)
            )

    def _rows(
        self, dynamics: MeshDynamics, schedule: Schedule, times: Array
    ) -> Iterator[tuple[Array, Array]]:
        stepper = ImplicitStepper(schedule, dynamics.systems, dynamics.size, self.tolerance, False)
        stepper.instant = 1e-10  # a sparse factorisation of a shorter one may fail
        stepper.ladder = None if self.problem.nonlinear else schedule.interval.even_step
        for steps, rows, index in rows_of(stepper, times):
            for step, time in zip(index, times[rows], strict=True):
                solution = steps.at(step[None], np.minimum(time, steps.times[[step + 1]]))
                has_begun = bool(time or schedule.interval.initial is None)
                yield has_begun * solution.u[0], has_begun * solution.rate[0]


def _fixed_steps(
    dynamics: MeshDynamics, schedule: Schedule, times: Array
) -> Iterator[tuple[Array, Array]]:
    scheme = BDF2(times[1], schedule.interval.initial is None)

    def systems() -> Iterator[System]:
        for rows in batches(len(times), 20):
            steps = np.arange(rows.start, rows.stop, dtype=float)
            given = schedule.values | schedule.history.at(times[rows])
            values = schedule.interval.values_at(given, times[rows], scheme.start_signal(steps))
            yield from dynamics.systems(values, partial(scheme.data, steps))

    for state, rate in scheme.march(systems()):
        yield dynamics.solution(state.liftings[0], state.unknowns[0])[0], rate[0]
