"""Equal steps of BDF2, with bounds against the finite element problem on the same steps.

Models of format 2 were built for these steps, and keep their answers and bounds through them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.bounds.estimator import ErrorEstimate, Status, TimeBounds
from rbcli.bounds.parabolic import ParabolicEstimator, SteppedState
from rbcli.bounds.state import State
from rbcli.online.reduced import ReducedModel
from rbcli.outputs.output import Rate
from rbcli.parameters.queries import inside_ranges
from rbcli.parameters.variables import Columns, batches
from rbcli.system.expansion import Weights
from rbcli.system.history import History
from rbcli.system.steppers.bdf2 import BDF2, RATE_GAIN, StepState
from rbcli.system.steppers.modal import ModalBDF2, ModalDecomposition
from rbcli.system.steppers.stepper import Solution

_CHUNK = 2048  # the number of steps that NumPy takes at a time


class FixedStepSimulation:
    """A query with one of the `values` for each parameter, except those that have a `history`.

    It advances by one step at a time, and the kernel traces it. `steady` and `mass` are the
    weights of A and M.
    """

    def __init__(self, model: ReducedModel, values: Columns, history: History, dt: Array) -> None:
        self.model, self._values, self._history = model, values, history
        expansion, self._interval = model.expansion, model.expansion.require_interval()
        self.scheme = BDF2(dt, self._interval.initial is None)
        self.stepper: BDF2 | ModalBDF2 = self.scheme
        start = self._values_at(np.zeros(1), np.zeros(1))
        inside = inside_ranges([p for p in expansion.parameters if p.name in values], values, 1)
        self.steady, self.mass = expansion.weights(start, 1, inside), expansion.mass_weights(start)
        self.estimator = ParabolicEstimator(
            model.estimator, expansion, self.scheme, self.steady, self.mass, model.mass_norms
        )
        self.state = StepState.before_start(model.at(self.steady))

    def _values_at(self, steps: Array, times: Array) -> Columns:
        values = self._values | self._history.at(times, slack=1e-9 * self.scheme.dt)
        return self._interval.values_at(values, times, self.scheme.start_signal(steps))

    def weights(self, steps: Array, times: Array) -> Weights:
        """The weights of these steps. None counts as inside the ranges, as its RATE is 0."""
        values, outside = self._values_at(steps, times), np.zeros(len(steps), bool)
        return self.scheme.with_data(
            steps, self.model.expansion.weights(values, len(steps), outside)
        )

    def advance(self, times: Array) -> tuple[ErrorEstimate, Rate]:
        """Step to each of the next `times`. Return the answers with their bounds, and du/dt."""
        steps = self.state.index[-1:] + 1 + np.arange(len(times))
        weights = self.weights(steps, times)
        system = self.model.at(weights, self.mass)
        self.state, rate = self.stepper.step(system, self.state)
        state = SteppedState(weights, system.rhs, self.state.unknowns[0], steps=steps, rate=rate)
        estimate = self.estimator.estimate(state)
        # The bound does not fall in time, so it holds for each of the scheme's three terms.
        rate_error = RATE_GAIN / self.scheme.dt * estimate.certificate.from_residual
        return estimate, Rate(self.mass, rate, rate_error)


class ModalSimulation(FixedStepSimulation):
    """The fast way through all of the equally spaced `times`, in chunks of many steps."""

    def __init__(
        self, model: ReducedModel, values: Columns, history: History, times: Array
    ) -> None:
        super().__init__(model, values, history, times[1])
        self.times = times
        a, m = (model.system.matrix(own.operator[0]) for own in (self.steady, self.mass))
        modes = ModalDecomposition.of(a, m, self._interval.end, model.symmetric)
        self.stepper = ModalBDF2(self.scheme, modes)
        self.estimator.fold()

    def __iter__(self) -> Iterator[tuple[slice, ErrorEstimate, Rate]]:
        """Yield the rows of each chunk among the `times`, and what `advance` returns for it."""
        for rows in batches(len(self.times), _CHUNK):
            yield rows, *self.advance(self.times[rows])


@dataclass
class FixedSteps:
    """Steps that are known only at their ends. The very first has no length, and is the start."""

    times: Array
    estimate: ErrorEstimate
    rate: Rate

    def at(self, index: Indices, times: Array) -> Solution:
        state = self.estimate.state
        u, weights = state.coefficients_with_lifting[index], state.weights[index]
        return Solution(u, self.rate.change[index], None, weights)


@dataclass
class FixedStepScheme:
    """A ModalSimulation as both the TimeStepper and the TimeEstimator of a query."""

    simulation: ModalSimulation

    @property
    def status(self) -> Status:
        return Status.ESTIMATED if self.simulation.model.expansion.interpolated else Status.PROVED

    def march(self) -> Iterator[FixedSteps]:
        times = self.simulation.times
        for rows, estimate, rate in self.simulation:
            yield FixedSteps(np.append(times[max(0, rows.start - 1)], times[rows]), estimate, rate)

    def advance(self, steps: FixedSteps) -> None:
        self._steps = steps

    def at(self, index: Indices, state: State) -> TimeBounds:
        error = self._steps.estimate.certificate.from_residual
        return TimeBounds(error[index], self._steps.rate.error[index])

    def totals(self) -> tuple[float, float]:
        estimator = self.simulation.estimator
        return estimator.error_bound[0], estimator.sums.size[0] ** 0.5


def missed_pulses(history: History, grid: Array) -> list[str]:
    """Warn if the steps miss part of the history, such as a short pulse."""
    notices, step, times = [], grid[1], history.times.clip(0, grid[-1])
    ends = history.at(times)
    for name, seen in history.at(grid, slack=1e-9 * step).items():
        column = np.where(times == history.times, history.columns[name], ends[name])
        least = column.min()
        total, sampled = np.trapezoid(column - least, times), step * (seen[1:] - least).sum()
        if history.hold:
            total = np.diff(times, append=grid[-1]) @ (column - least)
        slope = step * abs(seen[-1] - seen[0]) / 2  # which the sum has and the scheme has not
        if total > 0 and abs(sampled - total) > 0.05 * total + slope:
            notices.append(
                f"The steps of {step:g} are too long for the history of {name}: they see "
                f"{100 * sampled / total:.0f}% of what it adds above its least value. Give a "
                "shorter --step."
            )
    return notices
