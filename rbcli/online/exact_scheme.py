"""Exact integration of a symmetric model, with the bounds of bounds/transfer.py."""

from dataclasses import replace
from functools import cached_property
from math import ceil, log

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.bounds import transfer
from rbcli.bounds.estimator import Status, TimeBounds
from rbcli.bounds.state import State
from rbcli.bounds.transfer import DUALS, ERROR, RATE_ERROR, RESPONSE, Contour, TransferErrors
from rbcli.online.reduced import ReducedModel
from rbcli.parameters.queries import inside_ranges
from rbcli.parameters.time_interval import START
from rbcli.parameters.variables import Columns
from rbcli.system.expansion import Role, Term, Weights
from rbcli.system.reduced import dots
from rbcli.system.schedule import RESOLUTION, Schedule
from rbcli.system.steppers.exact import ExactStepper, ExactSteps, ModalSystem, data_of

_EPSILON = float(np.finfo(float).eps)
_MARKOV = 200  # the slope of an interpolant's error, at most, in units of that error over the piece
_STRATA = (np.arange(16) + 0.5) / 16  # where the answer's norm is sampled in each Steps


class ExactQuery:
    """What exact integration and its bounds need of one query. The exported C is a trace of it.

    `start` holds all parameters at time 0, and `changing` the names of those that change.
    """

    def __init__(self, model: ReducedModel, start: Columns, changing: set[str]) -> None:
        self.model, self._start, expansion = model, start, model.expansion
        self.interval, self.starts_steady = expansion.interval, expansion.interval.initial is None
        inside = inside_ranges(expansion.own_parameters, start, 1)
        self.steady, self.mass = expansion.weights(start, 1, inside), expansion.mass_weights(start)
        self.fastest = transfer.fastest_rate(model.estimator, expansion, self.steady, self.mass)

        loads, outputs = self.steady.load.shape[1], self.interval.output_loads
        of_loads, of_liftings = (
            [term for term in expansion.terms if term.role is role for _ in range(term.size)]
            for role in (Role.LOAD, Role.DIRICHLET)
        )
        terms: list[Term | None] = [*of_loads, *[None] * (loads - len(of_loads)), *of_liftings]
        self.changing = np.flatnonzero([not (t and t.names.isdisjoint(changing)) for t in terms])
        self.terms = [terms[column] for column in self.changing]
        self.duals = np.arange(len(of_loads) - len(outputs), len(of_loads))

    @cached_property
    def initial(self) -> Weights | None:
        """The weights of the loads whose sum is M u_0, unless the start is steady."""
        if self.starts_steady:
            return None
        if not self.model.expansion.initial_rise:
            return self.mass
        both = self.model.expansion.weights(self._start | {START: np.ones(1)}, 1)
        errors = both.eim_errors - self.steady.eim_errors
        return replace(both, load=both.load - self.steady.load, eim_errors=errors)

    @cached_property
    def modal(self) -> ModalSystem:
        # This shift shares the eigensolver's rounding between the slow and the fast modes.
        shift = np.maximum(self.fastest * self.interval.end, 1.0) ** 0.25 / self.interval.end
        initial = self.initial.load if self.initial else None
        return ModalSystem.of(self.model.system, self.steady, self.mass, initial, shift)

    @cached_property
    def with_rate(self) -> bool:
        """Whether any output includes du/dt."""
        return any(t.role is Role.OUTPUT and t.has_rate for t in self.model.expansion.terms)

    def alpha(self, shift: Array) -> Array:
        end = self.interval.end
        return transfer.shifted_alpha(self.model.estimator, self.steady, self.mass, shift, end)

    def contour(self, shift: Array, count: int | None = None) -> Contour:
        """The contour with its vertex at `shift`, and with as many points as it needs."""
        rates = np.where(self.modal.mu > 1e-200, self.modal.a / self.modal.mu, 0.0)
        fastest = np.fmax(self.fastest, rates[None].max(axis=1))
        radius = transfer.BEYOND * np.maximum(fastest, shift)
        count = count or 1 + ceil(min(200, log(10 * radius[0] / shift[0]) / transfer.SPACING))
        steady_alpha = self.alpha(0 * shift) if self.starts_steady else None
        return Contour.of(shift, radius, count, self.alpha(shift), steady_alpha)

    @cached_property
    def errors(self) -> TransferErrors:
        model, weights = self.model, (self.steady, self.mass, self.initial)
        parts = model.estimator, model.system, self.modal
        return TransferErrors(*parts, *weights, self.changing, self.duals)

    def misfits(self, sizes: dict, changes: Array, rounding: Array) -> Array:
        """The error (rows, columns) that the integration may have made in each column's data.

        `sizes` are those of the schedule, and `changes` the largest changes so far.
        """
        zero = np.zeros(1)
        of_formulas = [zero + sizes.get(term.factor, 0.0) if term else zero for term in self.terms]
        levels = np.abs(data_of(self.steady)[:, self.changing]) + changes
        misfits = rounding * levels + RESOLUTION * np.concatenate([zero[:0], *of_formulas])
        fields = np.array([bool(sizes and term and term.interpolant) for term in self.terms], bool)
        if fields.any():
            misfits = misfits + 10 * RESOLUTION * fields * (fields * levels).max(axis=1)[:, None]
        first = rounding + np.zeros((len(changes), 1))
        return np.concatenate([first, misfits, 0 * first], axis=1)

    def time_bounds(
        self, weights: Weights, bounds: Array, integration: Array, rate_error: Array
    ) -> TimeBounds:
        """Name the `bounds` (times, kinds), and add the error of the `integration` to them."""
        functionals, sharper, loads = self.model.functionals, {}, self.interval.output_loads
        for record in functionals.outputs:
            if record.is_linear and record.start in loads:
                first, factors = DUALS + loads.index(record.start), record.factors(weights)
                own = bounds[:, first : first + factors.shape[1]]
                own = own + integration[:, None] * functionals.dual_norms[record.rows]
                measure = np.abs(factors @ functionals.totals[record.rows]) if record.mean else 1
                sharper[record.name] = dots(np.abs(factors), own) / measure
        return TimeBounds(bounds[:, ERROR] + integration, rate_error, sharper, integration)

    def rate_of_data(
        self, coefficients: Array, misfits: Array, lengths: Array, arc: Array
    ) -> Array:
        """What the data's own slope adds to the error of du/dt. `arc` sums the arc's densities."""
        orders = np.arange(1.0 * coefficients.shape[1])[:, None]
        slopes = (np.abs(coefficients[:, :, self.changing]) * orders).sum(axis=1)
        unfit = _MARKOV * (coefficients.shape[1] > 2) * misfits[:, 1:-1]
        total = slopes * arc[1:-1, ERROR] + unfit * arc[1:-1, RESPONSE]
        return total.sum(axis=1) / lengths


class TransferEstimator:
    """Keeps the largest change of each load so far, which is all that the bounds need."""

    def __init__(self, query: ExactQuery, schedule: Schedule) -> None:
        self._query, self._schedule = query, schedule
        self.contour = contour = query.contour(np.full(1, transfer.SHIFT / schedule.end))
        self.densities = query.errors.densities(contour.real, contour.imaginary, contour.gain)
        self._first = data_of(query.steady)[:, query.changing]
        self._changes = np.zeros((1, len(query.changing)))
        self._squares, self._size = np.zeros(len(query.changing)), 0.0
        self._pieces, self._load_errors = 0, np.zeros(1)
        self.status = Status.ESTIMATED if query.model.expansion.interpolated else Status.PROVED

    def advance(self, steps: ExactSteps) -> None:
        query, self._steps = self._query, steps
        self._pieces += len(steps.lengths)
        changes = transfer.largest_changes(steps.coefficients[:, :, query.changing], self._first)
        self._squares += steps.lengths @ changes**2
        self._changes = np.maximum(np.maximum.accumulate(changes), self._changes[-1])
        span = steps.times[-1] - steps.times[0]
        times = steps.times[0] + span * _STRATA
        u = steps.at(np.searchsorted(steps.times[1:-1], times), times).u
        liftings, estimator = len(query.modal.direct), query.model.estimator
        squares = (
            dots(u[:, liftings:], u[:, liftings:])
            + estimator.lifting_limits(u[:, :liftings])[0] ** 2
        )
        self._size += span * squares.mean()
        if estimator.eim:
            shares, count = np.array([0.0, 0.5, 1.0]), 3 * len(changes)
            values = self._schedule.values_within(steps.times, shares)
            weights = query.model.expansion.weights(values, count, np.zeros(count, bool))
            errors = np.where(
                query.model.expansion.sampled(weights), estimator.load_error(weights), np.inf
            )
            errors = np.maximum.accumulate(errors.reshape(-1, 3).max(axis=1))
            self._load_errors = np.maximum(errors, self._load_errors[-1])

    def _misfits(self, changes: Array) -> Array:
        rounding = _EPSILON * (50 * 4**self._schedule.degree + self._pieces)
        return self._query.misfits(self._schedule.sizes, changes, np.full(1, rounding))

    def bounds(self, index: Indices, times: Array) -> tuple[Array, Array]:
        """Return the bounds (times, kinds) of the densities, and the same for the misfits."""
        query, changes = self._query, self._changes[index]
        errors = self._load_errors[index] if query.model.estimator.eim else 0 * times
        amounts = np.column_stack([np.ones(len(index)), changes, errors])
        misfits = self._misfits(changes)
        # Times within a factor of 2 share their integrals.
        latest = np.where(times > 0, np.ldexp(1.0, np.frexp(times)[1]), 0)
        starts = np.flatnonzero(np.append(True, latest[1:] != latest[:-1]))
        latest = latest[starts]
        weights = self.contour.weights(
            latest / 2, latest.clip(max=self._schedule.end), query.starts_steady
        )
        table = transfer.gains(self.densities, weights)
        both = np.stack([amounts, misfits])
        edges = [*starts.tolist(), len(times)]
        parts = [both[:, edges[i] : edges[i + 1]] @ own for i, own in enumerate(table)]
        bounds, unfit = np.concatenate(parts, axis=1)
        return np.where(np.isnan(bounds), np.inf, bounds), unfit

    def at(self, index: Indices, state: State) -> TimeBounds:
        query, steps = self._query, self._steps
        bounds, unfit = self.bounds(index, state.weights.values[query.interval.name])
        rate_error = bounds[:, RATE_ERROR]
        if query.with_rate:
            arc = np.tensordot(self.contour.on_arc, self.densities, 1)
            misfits = self._misfits(self._changes[index])
            own = steps.coefficients[index], misfits, steps.lengths[index]
            rate_error = rate_error + query.rate_of_data(*own, arc)
        return query.time_bounds(state.weights, bounds, unfit[:, RESPONSE], rate_error)

    def totals(self) -> tuple[float, float]:
        root, peaks = self._steps.times[-1] ** 0.5, self.densities.max(axis=0)
        amounts = np.concatenate([[root], np.sqrt(self._squares), root * self._load_errors[-1:]])
        misfits = root * self._misfits(self._changes[-1:])[0]
        bound = amounts @ peaks[:, ERROR] + misfits @ peaks[:, RESPONSE]
        return transfer.MARGIN * np.exp(transfer.SHIFT) * bound, self._size**0.5


def exact_scheme(
    model: ReducedModel, schedule: Schedule
) -> tuple[ExactStepper, TransferEstimator] | None:
    """Return the exact stepper and its estimator, or None if they cannot serve the query."""
    expansion = model.expansion
    if not model.symmetric or model.nonlinear:
        return None
    if any(p.name in schedule.changing for p in expansion.operator_parameters):
        return None
    # A steady start precedes any jump at time 0.
    start = schedule.values_at(np.zeros(1), schedule.interval.initial is not None)
    query = ExactQuery(model, start, schedule.changing)
    if not query.fastest[0] < np.inf:
        return None

    def data(values: Columns, count: int) -> Array:
        return data_of(expansion.weights(values, count))

    stepper = ExactStepper(query.modal, schedule, data, query.with_rate)
    return stepper, TransferEstimator(query, schedule)
