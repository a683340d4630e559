"""Answers over time."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.estimator import Status
from rbcli.caching import cached_property
from rbcli.errors import InputError
from rbcli.limits import require_memory
from rbcli.online import readings
from rbcli.online.answer import Answer
from rbcli.online.bundle import Bundle
from rbcli.online.extremes import KEYS
from rbcli.online.fixed_step import missed_pulses
from rbcli.online.implicit_scheme import why_estimated
from rbcli.online.integration import RunOptions, RunResults, integrate
from rbcli.online.map_results import MapResults
from rbcli.online.mesh_error import nearby
from rbcli.online.transient_mesh_error import MeshCheck
from rbcli.outputs.record import OutputRecord
from rbcli.outputs.tiles import TILE_MEANS
from rbcli.parameters import queries
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.variables import Columns, batches, describe
from rbcli.progress import SILENT, Reporter
from rbcli.system.history import History
from rbcli.system.steppers.stepper import Stopped

# Numbers in memory for each row: of the times, and of each output of each query. They include the
# second model that estimates the mesh's error, and the temporary arrays of that estimate.
_NUMBERS_A_ROW, _NUMBERS_AN_OUTPUT = 4, 10


@dataclass(repr=False)
class TransientAnswer(Answer):
    """The answers of a model in time, whose outputs and their bounds are (queries, times).

    `coefficients` are those of the last row. `error_bound` bounds the root of the integral of
    |u - u_h|^2 over the time. `stop_times` is the time at which a run stopped, as it does when it
    runs away, and NaN for a run that reached the end. Later rows of such a run are NaN.
    """

    stop_times: Array = field(kw_only=True)
    _run: RunOptions = field(repr=False, kw_only=True)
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
        return {name: {key: own[key] for key in KEYS} for name, own in self._searched().items()}

    def _bound_of_extreme(self, name: str, key: str) -> Array:
        """The model's bound or estimate at the "min" or "max" of each query, if between rows."""
        return self._searched()[name][f"bound_of_{key}"]

    def _searched(self) -> dict[str, Columns]:
        if self._extremes is None:
            again = integrate(self._bundle, self.parameters, len(self), self._run, extremes=True)
            self._extremes = again.extremes or {}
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
        finer = integrate(self._bundle, self.parameters, len(self), replace(self._run, times=times))
        return {n: 2 * nearby(finer.outputs[n][:, ::2] - v) for n, v in self.outputs.items()}

    @cached_property
    def mesh_errors(self) -> Columns | None:
        """An estimate of each output's error from the mesh, (queries, times), after `converge`."""
        records = self._bundle.model.functionals.outputs
        return self._mesh_check.errors(records, self.outputs, lambda richer: richer.outputs)

    @cached_property
    def tile_mesh_errors(self) -> Columns | None:
        if not self._maps:
            return None

        def series(maps: MapResults | None) -> Columns:  # Each tile counts as a query of its own.
            assert maps
            return {TILE_MEANS: np.vstack([*maps.means.swapaxes(1, 2)])}

        records, own = [OutputRecord(TILE_MEANS)], series(self._maps)
        errors = self._mesh_check.errors(records, own, lambda richer: series(richer.maps))
        shape = len(self), -1, len(self._run.times)
        return errors and self._by_map(errors[TILE_MEANS].reshape(shape).swapaxes(1, 2))

    def _mesh_errors_of(self, peaks: Columns) -> Columns:
        records = [OutputRecord(name) for name in peaks]
        return self._mesh_check.errors(records, peaks, lambda richer: richer.outputs) or {}

    @cached_property
    def _mesh_check(self) -> MeshCheck:
        return MeshCheck(self, self._run)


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
        run = RunOptions(history, times, end, strict, watts)
        results = integrate(bundle, values, count, run, extremes=extremes, advance=advance)
    answer = _answer(bundle, values, run, results)
    answer.notices += bundle.notices + MeshCheck(answer, run).beyond_limits()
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
    bundle: Bundle, values: Columns, run: RunOptions, results: RunResults
) -> TransientAnswer:
    """Keep the bounds that hold, and give the others as estimates."""
    summed, sizes, status, bounds = results.error, results.size, results.status, results.bounds
    count, liftings = len(status), len(bundle.model.system.lifting)
    certified, least = (summed < np.inf) & (status > Status.NONE), sizes - summed
    relative = np.where(least > 0, summed / least, np.where(sizes + summed == 0, 0, np.inf))
    estimates: dict[str, Any] = {}
    if bundle.model.nonlinear or (status == Status.NONE).any():
        estimates = {"error_estimate": summed, "relative_error_estimate": relative}
        estimates["output_estimates"] = {name: column.copy() for name, column in bounds.items()}
    for column in bounds.values():
        column[~certified] = np.inf
    if results.maps:
        results.maps.withdraw(~certified)
    return TransientAnswer(
        values,
        results.outputs,
        bounds,
        np.where(certified, summed, np.inf),
        np.where(certified, relative, np.inf),
        certified,
        np.full(count, "galerkin"),
        results.last[:, liftings:],
        None,
        "estimated" if (certified & (status == Status.ESTIMATED)).any() else None,
        results.notices,
        certified & (status == Status.PROVED),
        np.zeros(count),
        results.last[:, :liftings],
        bundle,
        times=run.times,
        _maps=results.maps,
        stop_times=results.stop_times,
        **estimates,
        _run=run,
        _step_errors=results.step_errors,
        _extremes=results.extremes,
    )
