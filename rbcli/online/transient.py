"""Answers over time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.estimator import Status
from rbcli.errors import InputError
from rbcli.limits import require_memory
from rbcli.online import readings
from rbcli.online.answer import Answer
from rbcli.online.bundle import Bundle
from rbcli.online.extremes import Extremes
from rbcli.online.fixed_step import missed_pulses
from rbcli.online.implicit_scheme import why_estimated
from rbcli.online.map_results import MapResults
from rbcli.online.mesh_error import nearby
from rbcli.online.mesh_error_in_time import OTHERS, Probes
from rbcli.online.simulation import Simulation
from rbcli.outputs.output import Outputs
from rbcli.outputs.record import OutputRecord
from rbcli.outputs.tiles import TILE_MEANS
from rbcli.parameters import queries
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.variables import Columns, batches, describe, take
from rbcli.progress import SILENT, Advance, Reporter
from rbcli.system.history import History
from rbcli.system.steppers.stepper import Stopped

# Numbers in memory for each row: of the times, and of each output of each query. They include the
# second model that estimates the mesh's error, and the temporary arrays of that estimate.
_NUMBERS_A_ROW, _NUMBERS_AN_OUTPUT = 4, 10
_OVERSHOOT = 5e-3  # of the range of the temperatures, beyond which an impossible one gets a notice


@dataclass
class Run:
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


@dataclass(repr=False)
class TransientAnswer(Answer):
    """The answers of a model in time, whose outputs and their bounds are (queries, times).

    `coefficients` are those of the last row. `error_bound` bounds the root of the integral of
    |u - u_h|^2 over the time. `stop_times` is the time at which a run stopped, as it does when it
    runs away, and NaN for a run that reached the end. Later rows of such a run are NaN.
    """

    stop_times: Array = field(kw_only=True)
    _run: Run = field(repr=False, kw_only=True)
    _step_errors: Columns = field(repr=False, kw_only=True)
    _extremes: dict[str, Columns] | None = field(repr=False, kw_only=True)

    @property
    def _history(self) -> History:
        return self._run.history

    def rows_beside(self, time: float) -> slice:
        """Return the row at a time, or else the rows before and after it."""
        before = int(np.searchsorted(self._run.times, time, "right")) - 1
        return slice(max(0, before), int(np.searchsorted(self._run.times, time)) + 1)

    def series(self, row: int) -> Iterator[Array]:
        """Yield one query's u (times, nodes), a few times at once, by integrating it again."""
        bundle, rise = self._bundle, self._bundle.model.expansion.initial_rise
        basis, times = bundle.basis(), self._run.times
        done = 0
        with suppress(Stopped):
            for chunk in self._run.simulation(bundle, self.parameters, row).rows():
                weights, reduced = chunk.state.weights, chunk.state.coefficients_with_lifting
                for rows in batches(len(reduced), 2e6 / basis.shape[1]):
                    u = reduced[rows] @ basis
                    if rise and not times[chunk.rows.start + rows.start]:
                        u[:1] = readings.initial_field(bundle, rise, weights)
                    yield u + weights.offset[rows, None]
                done = chunk.rows.stop
        for rows in batches(len(times) - done, 2e6 / basis.shape[1]):
            yield np.full((len(times[done:][rows]), basis.shape[1]), np.nan)

    def fields(self, rows: slice | int = slice(None)) -> Array:
        """u at the nodes, (queries, times, nodes)."""
        chosen = np.arange(len(self))[rows]
        assert self.times is not None
        require_memory(
            2 * chosen.size * len(self.times) * self._bundle.basis().shape[1],
            f"The fields at {chosen.size * len(self.times):,} times",
            "Use series(row), which yields a few times at once.",
        )
        fields = np.array([np.vstack([*self.series(row)]) for row in chosen.ravel().tolist()])
        return fields if chosen.ndim else fields[0]

    @property
    def extremes(self) -> dict[str, Columns]:
        """Each output's "min", "max", "time_of_min" and "time_of_max", for each query.

        They cover the whole time, also between the rows. Unless `predict` was asked for them, the
        first use integrates the queries again.
        """
        if self._extremes is None:
            again = _answer(self._bundle, self.parameters, len(self), self._run, extremes=True)
            self._extremes = again.extremes
        return self._extremes

    @cached_property
    def step_errors(self) -> Columns:
        """The error of each output that comes from the integration in time, (queries, times).

        For a model of format 2 it is estimated by halving the step: a second-order scheme's error
        is 4/3 of that difference, and across a jump it is twice that difference.
        """
        if self._bundle.model.expansion.require_interval().is_continuous:
            return self._step_errors
        times = np.linspace(0, self._run.end, 2 * len(self._run.times) - 1)
        finer = _answer(self._bundle, self.parameters, len(self), replace(self._run, times=times))
        return {n: 2 * nearby(finer.outputs[n][:, ::2] - v) for n, v in self.outputs.items()}

    @cached_property
    def mesh_errors(self) -> Columns | None:
        """An estimate of each output's error from the mesh, (queries, times), after `converge`."""
        records = self._bundle.model.functionals.outputs
        return self._against_richer(records, self.outputs, lambda richer: richer.outputs)

    @cached_property
    def tile_mesh_errors(self) -> Columns | None:
        if not self._maps:
            return None

        def series(answer: Answer) -> Columns:  # Each tile counts as a query of its own.
            assert answer._maps
            return {TILE_MEANS: np.vstack([*answer._maps.means.swapaxes(1, 2)])}

        errors = self._against_richer([OutputRecord(TILE_MEANS)], series(self), series)
        shape = len(self), -1, len(self._run.times)
        return errors and self._by_map(errors[TILE_MEANS].reshape(shape).swapaxes(1, 2))

    def _mesh_errors_of(self, peaks: Columns) -> Columns:
        records = [OutputRecord(name) for name in peaks]
        return self._against_richer(records, peaks, lambda richer: richer.outputs) or {}

    @cached_property
    def _richer(self) -> Answer | None:
        """The same queries, answered by the model of the richer space."""
        estimate = self._bundle.mesh_errors()
        if estimate is None or estimate.richer is None:
            return None
        other, run = replace(self._bundle, model=estimate.richer), replace(self._run, strict=False)
        return _answer(other, self.parameters, len(self), run, has_nodes=False)

    def _against_richer(
        self, records: list[OutputRecord], own: Columns, read: Callable[[Answer], Columns]
    ) -> Columns | None:
        """Estimate the mesh's errors of `own` values, which `read` takes from the richer answer."""
        if not (estimate := self._bundle.mesh_errors()) or self._richer is None:
            return None
        times, richer = self._run.times, read(self._richer)
        gaps = {name: richer[name] - column for name, column in own.items()}
        for gap in gaps.values() if not times[0] else ():
            gap[:, 0] *= self._bundle.model.expansion.require_interval().initial is None
        unresolved = {}
        if estimate.skins and self._bundle.model.expansion.require_interval().is_continuous:
            probes, taus, answers = self._probed
            before, finer = map(read, answers) if answers else ({}, {})
            for record in records:
                used = (record.formula.names & own.keys()) if record.formula else {record.name}
                skins = [name if name in taus else OTHERS for name in used] or [OTHERS]
                gap, tau = gaps[record.name], np.max([taus[name] for name in skins], axis=0)
                is_probed = record.name in before
                probed = finer[record.name] - before[record.name] if is_probed else gap[:, :0]
                is_on_face = any(estimate.skins[name].is_on_face for name in skins)
                tau = tau.repeat(len(gap) // len(tau))
                unresolved[record.name] = probes.unresolved(times, gap, probed, tau, is_on_face)
        errors = estimate.over_time(records, times, gaps, unresolved)
        limits = self._bundle.model.expansion.require_interval().limits
        for name in own.keys() & limits.outputs if limits else ():
            # The true temperature is within its limits, so the error is too.
            (low, high), value = self._limits, own[name]
            beyond = np.fmax(np.fmax(low - richer[name], richer[name] - high), 0) * (times > 0)
            most = np.maximum(np.abs(value - low), np.abs(value - high))
            error = np.minimum(errors[name] + beyond, most + self.output_bounds[name])
            errors[name] = np.where(np.isinf(errors[name]), np.inf, error)
        return errors

    @cached_property
    def _probed(self) -> tuple[Probes, Columns, list[Answer]]:
        """The probes, each skin's crossing times, and both models' answers at the probes."""
        bundle, run, estimate = self._bundle, self._run, self._bundle.mesh_errors()
        assert estimate and self._richer
        expansion, taus = bundle.model.expansion, {n: np.zeros(len(self)) for n in estimate.skins}
        for row in range(len(self)):
            values = take(self.parameters, [row]) | run.history.at(np.zeros(1))
            values = expansion.require_interval().values_at(values, np.zeros(1), np.zeros(1))
            weights = expansion.weights(values, 1), expansion.mass_weights(values)
            for name, skin in estimate.skins.items():
                taus[name][row] = skin.crossing_time(*weights)
        own = [tau.max() for name, tau in taus.items() if name != OTHERS or expansion.power_maps]
        probes = Probes.of(run.times, max(own, default=0))
        run = replace(run, times=probes.times, strict=False)
        models = (bundle, self._richer._bundle) if len(run.times) else ()
        return probes, taus, [_answer(m, self.parameters, len(self), run, False) for m in models]

    @cached_property
    def _limits(self) -> Array:
        """The least and the greatest possible temperature of each query, (2, queries, 1)."""
        interval, run = self._bundle.model.expansion.require_interval(), self._run
        assert interval.limits
        shared = {name: (own.min(), own.max()) for name, own in run.history.columns.items()}
        shared[interval.name] = 0.0, run.end
        each = (
            interval.limits.within(shared | {n: (c[row],) * 2 for n, c in self.parameters.items()})
            for row in range(len(self))
        )
        return np.array([*each]).T[:, :, None]

    def beyond_limits(self) -> list[str]:
        """Return a notice if the mesh takes a temperature where the true one cannot go."""
        limits = self._bundle.model.expansion.require_interval().limits
        for name in limits.outputs if limits else ():
            (low, high), value = self._limits, self.outputs[name]
            excess = np.fmax(low - value, value - high) - np.nan_to_num(
                self.output_bounds[name], posinf=0
            )
            if (excess > _OVERSHOOT * self._swing(limits.outputs)).any():
                row, column = np.unravel_index(np.nanargmax(excess), excess.shape)
                is_below = value[row, column] < low[row, 0]
                return [
                    f"{name} is {value[row, column]:.4g} at time {self._run.times[column]:.4g}, "
                    f"but the true temperature cannot {'fall below' if is_below else 'rise above'} "
                    f"{(low if is_below else high)[row, 0]:.6g}. The mesh is too coarse for so "
                    "fast a change: refine it, with `rbdo mesh --tol` or with smaller cells."
                ]
        return []

    def _swing(self, names: list[str]) -> Array:
        """How far each query's temperatures range, (queries, 1)."""
        every = np.hstack([self.outputs[name] for name in names])
        width = np.fmax.reduce(every, axis=1) - np.fmin.reduce(every, axis=1)
        possible = np.nan_to_num(self._limits[1] - self._limits[0], posinf=0)
        return np.maximum(width[:, None], possible) + 1e-6 * np.abs(every[:, :1])


def predict(
    bundle: Bundle,
    parameters: Mapping[str, Any],
    table: Mapping[str, Any] | History | None,
    end: float | None,
    step: float | None,
    extrapolate: bool,
    hold: bool = False,
    watts: Array | None = None,
    **options: Any,
) -> TransientAnswer:
    """Check a caller's parameters and history. The `options` are those of `predict_in_time`."""
    expansion = bundle.model.expansion
    history = replace(table, hold=table.hold or hold) if isinstance(table, History) else History()
    if table is not None and not isinstance(table, History):
        history = History.of(table, expansion, extrapolate, hold=hold)
    values = queries.columns(parameters, {p.name: p for p in expansion.own_parameters})
    for name in values.keys() & history.columns.keys():
        raise InputError(f"{name} has both a value and a history.", "Give it in one place.")
    fixed = [p for p in expansion.own_parameters if p.name not in history.columns]
    queries.require(fixed, values)
    if watts is not None and len(watts) != 1 and table is not None:
        if len(watts) != len(history.times):
            raise InputError(
                f"The history has {len(history.times)} times and {len(watts)} sets of powers.",
                "Give one set for each time, or a single one that holds throughout.",
            )
        history, watts = replace(history, columns=history.columns | {POWERS: watts}), None
    arrays = values | ({} if watts is None else {"powers": watts})
    values, count, _ = queries.spread(fixed, values, arrays, extrapolate)
    watts = None if watts is None else np.broadcast_to(watts, (count, watts.shape[1]))
    return predict_in_time(bundle, values, count, history, end, step, watts=watts, **options)


def predict_in_time(
    bundle: Bundle,
    values: Columns,
    count: int,
    history: History,
    end: float | None,
    step: float | None,
    *,
    times: Any = None,
    strict: bool = False,
    extremes: bool = False,
    reporter: Reporter = SILENT,
    watts: Array | None = None,
) -> TransientAnswer:
    """Answer `count` checked queries. `end` and `step` replace those of the problem file.

    With `times`, the rows are at those times, and the last is the end unless `end` is later.
    """
    expansion = bundle.model.expansion
    interval, series = expansion.require_interval(), count * len(bundle.model.functionals.outputs)
    if times is not None and not interval.is_continuous:
        raise InputError(
            "times: this model was built by an earlier rbdo, and answers only at equal steps.",
            "Give --step, or build the model again with `rbdo greedy`.",
        )
    numbers = _NUMBERS_A_ROW + _NUMBERS_AN_OUTPUT * (series + count * expansion.tile_count)
    numbers += 3 * count * bundle.model.system.size * bool(expansion.power_maps)
    times, end, notices = interval.rows(times, end, step, numbers)
    history.check_covers(end)
    with reporter.task("integration in time", count) as advance:
        run = Run(history, times, end, strict, watts)
        answer = _answer(bundle, values, count, run, extremes=extremes, advance=advance)
    answer.notices += bundle.notices + answer.beyond_limits()
    if not interval.is_continuous:
        answer.notices += missed_pulses(history, times)
    answer.notices += [*history.unused_rows(end), *notices]
    if (doubted := ~answer.certified & np.isnan(answer.stop_times)).any():
        first = int(doubted.argmax())
        answer.notices.append(
            f"{doubted.sum()} of {count} answers are not certified, first at "
            f"{describe(values, first) or 'this history'}: {_why_not_certified(answer, first)}."
        )
    return answer


def answer_before_runaway(bundle: Bundle, values: Columns, history: History) -> TransientAnswer:
    """Answer one query of a test. If it runs away, spread its rows over the time before that."""
    answer = predict_in_time(bundle, values, 1, history, None, None)
    if not (end := 0.5 * answer.stop_times[0]) > 0:
        return answer
    return predict_in_time(bundle, values, 1, history, end, end / (len(answer._run.times) - 1))


def _why_not_certified(answer: TransientAnswer, row: int) -> str:
    model = answer._bundle.model
    if answer.error_estimate is None or answer.error_estimate[row] == np.inf:
        cause = "the operator has no positive coercivity bound there"
        interpolated = ", or an interpolated term is outside its ranges or its time"
        return cause + interpolated * model.expansion.interpolates
    return f"{why_estimated(model)}, so the error is only estimated"


@np.errstate(all="ignore")
def _answer(
    bundle: Bundle,
    values: Columns,
    count: int,
    run: Run,
    has_nodes: bool = True,
    extremes: bool = False,
    advance: Advance = lambda done, detail: None,
) -> TransientAnswer:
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
    starts: list[Array] = []

    stop_times = np.full(count, np.nan)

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
            search.include(run.times, {name: outputs[name][row] for name in names})
            if run.times[0] and simulation.schedule.interval.initial is not None:
                search.include(np.zeros(1), simulation.initial_outputs(rise).values)
            searches.append(search)
        (summed[row], sizes[row]), status[row] = (
            simulation.estimator.totals(),
            simulation.estimator.status,
        )
    summed = np.where(np.isnan(stop_times), np.fmin(summed, np.inf), np.inf)
    certified, least = (summed < np.inf) & (status > Status.NONE), sizes - summed
    relative = np.where(least > 0, summed / least, np.where(sizes + summed == 0, 0, np.inf))
    estimates: dict[str, Any] = {}
    if model.nonlinear or (status == Status.NONE).any():
        estimates = {"error_estimate": summed, "relative_error_estimate": relative}
        estimates["output_estimates"] = {name: column.copy() for name, column in bounds.items()}
    for column in bounds.values():
        column[~certified] = np.inf
    if maps:
        maps.withdraw(~certified)
        maps.initial = np.vstack(starts) if starts else None
    return TransientAnswer(
        values,
        outputs,
        bounds,
        np.where(certified, summed, np.inf),
        np.where(certified, relative, np.inf),
        certified,
        np.full(count, "galerkin"),
        last[:, liftings:],
        None,
        "estimated" if (certified & (status == Status.ESTIMATED)).any() else None,
        notices,
        certified & (status == Status.PROVED),
        np.zeros(count),
        last[:, :liftings],
        bundle,
        times=run.times,
        _maps=maps,
        stop_times=stop_times,
        **estimates,
        _run=run,
        _step_errors=step_errors,
        _extremes=Extremes.joined(searches, names) if extremes else None,
    )
