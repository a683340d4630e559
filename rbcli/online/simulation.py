"""Integrate one query of a reduced model, and read its outputs with their bounds."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array, Indices, Mask
from rbcli.bounds.parabolic import certificate_of
from rbcli.bounds.state import State
from rbcli.expressions.tree import Expr
from rbcli.online import readings
from rbcli.online.bundle import Bundle
from rbcli.online.map_results import MapResults, hottest_name
from rbcli.online.schemes import scheme_of
from rbcli.outputs.extremum import ExtremumOutput
from rbcli.outputs.output import Outputs, Rate
from rbcli.outputs.record import OutputRecord
from rbcli.outputs.tiles import TILE_MEANS
from rbcli.parameters.variables import Columns, batches
from rbcli.system.expansion import Weights
from rbcli.system.history import History
from rbcli.system.schedule import Schedule
from rbcli.system.steppers.stepper import Solution, Steps, rows_of


class Rows(NamedTuple):
    """The solution at some `rows` of the answer, which lie in these `steps`."""

    rows: slice
    steps: Indices
    state: State
    solution: Solution


class Simulation:
    """A query with one of the `values` for each parameter, except those that have a `history`.

    It is the one driver of every stepper and estimator in time. Its rows are at `times`.
    """

    def __init__(
        self,
        bundle: Bundle,
        values: Columns,
        history: History,
        times: Array,
        end: float,
        strict: bool = False,
    ) -> None:
        self.bundle, self.model, self.times = bundle, bundle.model, times
        self.schedule = Schedule.of(self.model.expansion, values, history, end)
        self.stepper, self.estimator = scheme_of(bundle, self.schedule, times, strict)

    @cached_property
    def first_weights(self) -> Weights:
        """The weights at time 0."""
        return self.model.expansion.weights(self.schedule.values_at(np.zeros(1)), 1)

    @cached_property
    def _mass(self) -> Weights:
        return self.model.expansion.mass_weights(self.first_weights.values)

    @cached_property
    def hottest_places(self) -> list[ExtremumOutput]:
        """The hottest place of each power map, as an output."""
        maps, tiles = self.model.expansion.power_maps, self.model.functionals.tiles
        return [
            ExtremumOutput(OutputRecord(hottest_name(own.name)), self.bundle.basis()[:, at], at)
            for own, at in zip(maps, tiles.nodes() if tiles else [], strict=True)
        ]

    def _rate(self, change: Array, error: Array) -> Rate | None:
        """du/dt and the bound of its error, if any output includes it."""
        is_read = self.model.expansion.in_output_rates.any()
        return Rate(self._mass, change, error) if is_read else None

    def rows(self, passed: Callable[[Steps], None] = lambda steps: None) -> Iterator[Rows]:
        """Yield all rows, a limited number at a time. `passed` is called once with each Steps."""
        latest = None
        for steps, rows, index in rows_of(self.stepper, self.times):
            if steps is not latest:
                self.estimator.advance(latest := steps)
                passed(steps)
            if len(index):
                times = np.minimum(self.times[rows], steps.times[index + 1])
                solution, weights = self._solution(steps, index, times, False)
                if not times[0] and self.schedule.interval.initial is not None:
                    solution.u[0] = solution.rate[0] = 0  # no load or boundary value has acted yet
                yield Rows(rows, index, State.of(weights, solution.u), solution)

    def read(self, rows: Rows, maps: MapResults | None = None) -> tuple[Outputs, Columns]:
        """Return the outputs of the latest rows, and their errors from the integration.

        The rows are also kept in `maps`, the results of this query's power maps.
        """
        state, solution = rows.state, rows.solution
        bounds = self.estimator.at(rows.steps, state)
        certificate = certificate_of(bounds.error, self.model.estimator.storage(state)[0])
        if maps:
            maps.keep(rows.rows, state, certificate, bounds.outputs.get(TILE_MEANS))
        rate = self._rate(solution.rate, bounds.rate_error)
        outputs = readings.read(
            bounds.model or self.model, state, certificate, rate, bounds.outputs
        )
        if solution.error is not None:
            moved = self._values(state.weights, solution.u + solution.error, solution.rate)
            return outputs, {name: np.abs(moved[name] - v) for name, v in outputs.values.items()}
        if bounds.integration is None or not bounds.integration.any():
            return outputs, {}
        return outputs, {name: norm * bounds.integration for name, norm in outputs.norms.items()}

    def values_at(self, steps: Steps, index: Indices, times: Array) -> Columns:
        """Return the outputs and the maps' hottest places at any times in the steps.

        At a step's start they follow any jump.
        """
        solution, weights = self._solution(steps, index, times, times == steps.times[index])
        values = self._values(weights, solution.u, solution.rate)
        for place in self.hottest_places:
            groups = batches(len(times), 2e6 / len(place.dofs))
            rises = [(solution.u[rows] @ place.sampler).max(axis=1) for rows in groups]
            values = values | {place.name: np.concatenate(rises) + weights.offset}
        return values

    def bounds_at(self, steps: Steps, index: Indices, times: Array) -> Columns:
        """Return the bounds of `values_at`, for the steps that the estimator has seen last."""
        after, times = times == steps.times[index], times.clip(1e-100 * self.schedule.end)
        solution, weights = self._solution(steps, index, times, after)
        return self.read(Rows(slice(0), index, State.of(weights, solution.u), solution))[0].bounds

    def initial_field(self, rise: Expr) -> Array:
        """Return the initial field `rise` at the nodes, (1, nodes)."""
        return readings.initial_field(self.bundle, rise, self.first_weights)

    def initial_outputs(self, rise: Expr | None) -> Outputs:
        """Return the outputs at time 0 of the initial field `rise`, or of a field of zeros."""
        weights = self.first_weights
        if rise is None:
            width = len(self.model.system.lifting) + self.model.system.size
            return readings.read_exact(self.model, weights, np.zeros((1, width)))
        return readings.read_nodal(self.bundle, self.initial_field(rise), np.ones((1, 1)), weights)

    def _solution(
        self, steps: Steps, index: Indices, times: Array, after: Mask | bool
    ) -> tuple[Solution, Weights]:
        solution = steps.at(index, times)
        if solution.weights is not None:
            return solution, solution.weights
        values, outside = self.schedule.values_at(times, after), np.zeros(len(times), bool)
        return solution, self.model.expansion.weights(values, len(times), outside)

    def _values(self, weights: Weights, u: Array, rate: Array) -> Columns:
        change = self._rate(rate, np.zeros(len(u)))
        return readings.read_exact(self.model, weights, u, change).values
