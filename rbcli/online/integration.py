"""Integrate a batch of queries in time, and collect their rows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.online.bundle import Bundle
from rbcli.online.extremes import Extremes
from rbcli.online.map_results import MapResults, hottest_name
from rbcli.online.simulation import Simulation
from rbcli.outputs.output import Outputs
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.variables import Columns, describe, take
from rbcli.progress import Advance
from rbcli.system.history import History
from rbcli.system.steppers.stepper import Stopped


@dataclass
class RunOptions:
    """What the queries of one call share: the history, the times of the rows, and the end.

    `watts` (queries, tiles) are those of the power maps, if they have no history.
    """

    history: History
    times: Array
    end: float
    strict: bool = False
    watts: Array | None = None

    def simulation(self, bundle: Bundle, values: Columns, row: int) -> Simulation:
        own, history = take(values, [row]), self.history
        if self.watts is not None:
            history = history if history.columns else History(np.zeros(1), hold=True)
            constant = np.broadcast_to(self.watts[row], (len(history.times), self.watts.shape[1]))
            history = replace(history, columns=history.columns | {POWERS: constant})
        return Simulation(bundle, own, history, self.times, self.end, self.strict)


class RunResults(NamedTuple):
    """The outputs (queries, times), with their `bounds` and their errors from the integration.

    A query's bounds hold only as far as its `status` says. `error` and `size` are the roots of the
    integrals of |u - u_h|^2 and of |u|^2, and `last` holds u at the last row, in the basis.
    """

    outputs: Columns
    bounds: Columns
    step_errors: Columns
    extremes: dict[str, Columns] | None
    maps: MapResults | None
    error: Array
    size: Array
    status: Indices
    last: Array
    stop_times: Array
    notices: list[str]


@np.errstate(all="ignore")
def integrate(
    bundle: Bundle,
    values: Columns,
    count: int,
    run: RunOptions,
    has_nodes: bool = True,
    extremes: bool = False,
    advance: Advance = lambda done, detail: None,
) -> RunResults:
    """Integrate each query. An initial field's outputs are read only if the bundle `has_nodes`."""
    model, liftings = bundle.model, len(bundle.model.system.lifting)
    rise = model.expansion.initial_rise if has_nodes else None
    names, shape = [output.name for output in model.functionals.outputs], (count, len(run.times))
    outputs, bounds, step_errors = (
        {name: np.full(shape, start) for name in names} for start in (np.nan, np.inf, 0.0)
    )
    (summed, sizes), status = np.zeros((2, count)), np.zeros(count, int)
    last, notices, searches = np.full((count, liftings + model.system.size), np.nan), [], []
    maps = MapResults.empty(bundle, *shape) if model.expansion.power_maps else None
    starts, stop_times = list[Array](), np.full(count, np.nan)

    def keep(row: int, rows: slice, read: Outputs) -> None:
        for name in names:
            outputs[name][row, rows], bounds[name][row, rows] = read.values[name], read.bounds[name]

    for row in range(count):
        simulation = run.simulation(bundle, values, row)
        search = Extremes(simulation) if extremes else None

        def passed(steps: Any, row: int = row, search: Extremes | None = search) -> None:
            if search:
                search.include_steps(steps)
            advance(row + steps.times[-1] / run.end, f"time {steps.times[-1]:.4g}")

        try:
            for chunk in simulation.rows(passed):
                read, errors = simulation.read(chunk, maps and maps.of_query(row))
                keep(row, chunk.rows, read)
                for name, error in errors.items():
                    step_errors[name][row, chunk.rows] = error
                last[row] = chunk.state.coefficients_with_lifting[-1]
        except Stopped as stop:
            notices.append(f"At {describe(values, row)}: {stop}" if values else str(stop))
            stop_times[row] = stop.time
        if rise and not run.times[0]:
            keep(row, slice(1), simulation.initial_outputs(rise))
            starts += [simulation.initial_field(rise)] if maps else []
        if search:
            if run.times[0] and simulation.schedule.interval.initial is not None:
                unread = {place.name: np.full(1, np.nan) for place in simulation.hottest_places}
                search.include(np.zeros(1), simulation.initial_outputs(rise).values | unread)
            searches.append(search)
        summed[row], sizes[row] = simulation.estimator.totals()
        status[row] = simulation.estimator.status
    if maps and starts:
        maps.initial = np.vstack(starts)
    summed = np.where(np.isnan(stop_times), np.fmin(summed, np.inf), np.inf)
    places = maps.hottest if maps and extremes else {}
    searched = outputs | {hottest_name(name): own["value"] for name, own in places.items()}
    for row, search in enumerate(searches):
        search.include(run.times, {name: own[row] for name, own in searched.items()})
    peaks = Extremes.joined(searches, list(searched)) if extremes else None
    return RunResults(
        outputs, bounds, step_errors, peaks, maps, summed, sizes, status, last, stop_times, notices
    )
