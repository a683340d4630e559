"""Exact integration of a symmetric model, with the bounds of bounds/transfer.py."""

from dataclasses import replace
from functools import cached_property
from math import ceil, log

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.bounds import transfer
from rbcli.bounds.estimator import Status, TimeBounds
from rbcli.bounds.state import State
from rbcli.bounds.transfer import (
    DUALS,
    ERROR,
    RATE_ERROR,
    RATE_RESPONSE,
    RESPONSE,
    Contour,
    TransferErrors,
)
from rbcli.online.reduced import ReducedModel
from rbcli.outputs.flow import STORED
from rbcli.outputs.tiles import TILE_MEANS
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.queries import inside_ranges
from rbcli.parameters.time_interval import START
from rbcli.parameters.variables import Columns
from rbcli.system.expansion import Role, Term, Weights
from rbcli.system.reduced import dots
from rbcli.system.schedule import DEGREE, RESOLUTION, Schedule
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
        self.interval = expansion.require_interval()
        self.starts_steady = self.interval.initial is None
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
        self.densities_by_end: dict[float, Array] = {}  # of the latest run
        self.duals = np.arange(len(of_loads) - len(outputs), len(of_loads) + expansion.tile_count)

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
        return bool(self.model.expansion.in_output_rates.any())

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
        in_mass, of_rate = model.expansion.in_output_rates, set[int]()
        for record in model.functionals.outputs:
            rows = range(record.start, record.stop) if record.supply else ()
            of_rate |= {row for row in rows if in_mass[record.first_weight + row - record.start]}
        marks = np.isin(self.interval.output_loads, list(of_rate))
        marks = np.append(marks, np.zeros(len(self.duals) - len(marks), bool))
        return TransferErrors(*parts, *weights, self.changing, self.duals, marks)

    def largest_changes(self, coefficients: Array) -> Array:
        """Limit how far each changing datum is from its first value, in each piece."""
        first = data_of(self.steady)[:, self.changing]
        return transfer.largest_changes(coefficients[:, :, self.changing], first)

    def load_errors(self, weights: Weights) -> Array:
        """EIM's error in the loads, which is unknown where it was not sampled."""
        is_sampled = self.model.expansion.sampled(weights)
        return np.where(is_sampled, self.model.estimator.load_error(weights), np.inf)

    def misfits(self, schedule: Schedule, changes: Array, pieces: Array | int) -> Array:
        """The error (rows, columns) that the integration may have made in each column's data.

        `changes` are the largest so far, and `pieces` counts the pieces whose rounding adds up.
        """
        zero, sizes = np.zeros(1), schedule.sizes
        rounding = _EPSILON * (50 * 4**schedule.degree + pieces)
        of_formulas = [zero + sizes.get(term.factor, 0.0) if term else zero for term in self.terms]
        levels = np.abs(data_of(self.steady)[:, self.changing]) + changes
        misfits = rounding * levels + RESOLUTION * np.concatenate([zero[:0], *of_formulas])
        fields = np.array([bool(sizes and term and term.interpolant) for term in self.terms], bool)
        if fields.any():
            misfits = misfits + 10 * RESOLUTION * fields * (fields * levels).max(axis=1)[:, None]
        first = rounding + np.zeros((len(changes), 1))
        return np.concatenate([first, misfits, 0 * first], axis=1)

    def time_bounds(
        self, weights: Weights, bounds: Array, unfit: Array, slope: Array | float = 0.0
    ) -> TimeBounds:
        """Put the bounds together, from the gains (times, kinds) of the data and of their misfits.

        `slope` is what `rate_of_data` returns.
        """
        functionals, sharper, loads = self.model.functionals, {}, self.interval.output_loads
        integration, of_data = unfit[:, RESPONSE], unfit[:, RATE_RESPONSE] + slope
        for record in functionals.outputs:
            if record.is_linear and record.start in loads:
                first, factors = DUALS + loads.index(record.start), record.factors(weights)
                own = bounds[:, first : first + factors.shape[1]]
                norms = functionals.dual_norms[record.rows]
                if record.supply:
                    stored = own + of_data[:, None] * norms
                    sharper[STORED + record.name] = dots(np.abs(record.factors(self.mass)), stored)
                own = own + integration[:, None] * norms
                measure = np.abs(factors @ functionals.totals[record.rows]) if record.mean else 1
                sharper[record.name] = dots(np.abs(factors), own) / measure
        rate_error = bounds[:, RATE_ERROR] + of_data
        if tiles := functionals.tiles:  # A tile's mean is its own load as a functional.
            own = bounds[:, DUALS + len(loads) :]
            sharper[TILE_MEANS] = own + integration[:, None] * tiles.norms
        return TimeBounds(bounds[:, ERROR] + integration, rate_error, sharper, integration)

    def rate_of_data(
        self, coefficients: Array, misfits: Array, lengths: Array, arc: Array
    ) -> Array:
        """What the slope of the boundary values adds to the error of du/dt.

        `arc` is the sum of the densities on the circle.
        """
        held = np.flatnonzero(self.changing >= self.steady.load.shape[1])
        orders = np.arange(1.0 * coefficients.shape[1])[:, None]
        slopes = (np.abs(coefficients[:, :, self.changing[held]]) * orders).sum(axis=1)
        is_fitted = (slopes > 0) & (len(orders) > DEGREE)
        unfit = _MARKOV * is_fitted * misfits[:, 1 + held]
        total = slopes * arc[1 + held, ERROR] + unfit * arc[1 + held, RESPONSE]
        return total.sum(axis=1) / lengths

    @staticmethod
    def total_bound(
        densities: Array,
        shift: Array,
        time: Array,
        squares: Array,
        load_error: Array,
        misfits: Array,
    ) -> Array:
        """Bound the root of the integral of |e|^2, by the largest errors on the contour.

        `squares` are the integrals of the changes' squares.
        """
        root, peaks = np.sqrt(time)[:, None], densities.max(axis=0)
        amounts = np.concatenate([root, np.sqrt(squares), root * load_error], axis=1)
        bound = dots(amounts, peaks[:, ERROR]) + dots(root * misfits, peaks[:, RESPONSE])
        return transfer.MARGIN * np.exp(shift * time) * bound


class TransferEstimator:
    """Keeps the largest change of each load so far, which is all that the bounds need."""

    def __init__(self, query: ExactQuery, schedule: Schedule) -> None:
        self._query, self._schedule = query, schedule
        self._shift = np.full(1, transfer.SHIFT / schedule.end)
        self.contour = contour = query.contour(self._shift)
        if (densities := query.densities_by_end.get(schedule.end)) is None:
            densities = query.errors.densities(contour.real, contour.imaginary, contour.gain)
            query.densities_by_end = {schedule.end: densities}
        self.densities = densities
        self._changes, self._squares = np.zeros((2, 1, len(query.changing)))
        self._pieces, self._load_errors, self._size, self._storage = 0, np.zeros(1), 0.0, 0.0
        self.status = Status.ESTIMATED if query.model.expansion.interpolated else Status.PROVED

    def advance(self, steps: ExactSteps) -> None:
        query, estimator, self._steps = self._query, self._query.model.estimator, steps
        self._pieces += len(steps.lengths)
        changes = query.largest_changes(steps.coefficients)
        self._squares = self._squares + steps.lengths @ changes**2
        self._changes = np.maximum(np.maximum.accumulate(changes), self._changes[-1])
        if estimator.eim:
            shares, count = np.array([0.0, 0.5, 1.0]), 3 * len(changes)
            values = self._schedule.values_within(steps.times, shares)
            weights = query.model.expansion.weights(values, count, np.zeros(count, bool))
            errors = np.maximum.accumulate(query.load_errors(weights).reshape(-1, 3).max(axis=1))
            self._load_errors = np.maximum(errors, self._load_errors[-1])
        span = steps.times[-1] - steps.times[0]
        times = steps.times[0] + span * _STRATA
        index = np.searchsorted(steps.times[1:-1], times)
        is_dense = steps.lengths.max() * 4 * len(_STRATA) < span  # then the pieces' ends will do
        u = steps.at(index, steps.times[index + 1] if is_dense else times).u
        state = State.of(query.steady, u)
        self._size += span * np.mean(estimator.size(state) ** 2)
        self._storage += span * np.add(*estimator.storage(state)).max() ** 2

    def bounds(self, index: Indices, times: Array) -> tuple[Array, Array]:
        """Return the gains (times, kinds) of the data, and those of their misfits."""
        query, changes = self._query, self._changes[index]
        errors = self._load_errors[index] if query.model.estimator.eim else 0 * times
        amounts = np.column_stack([np.ones(len(index)), changes, errors])
        both = np.stack([amounts, query.misfits(self._schedule, changes, self._pieces)])
        # Times within a factor of 2 share their integrals.
        latest = np.where(times > 0, np.ldexp(1.0, np.frexp(times)[1]), 0)
        edges = [0, *(np.flatnonzero(latest[1:] != latest[:-1]) + 1).tolist(), len(times)]
        latest = latest[edges[:-1]]
        span = latest / 2, np.minimum(latest, self._schedule.end)
        table = transfer.gains(self.densities, self.contour.weights(*span, query.starts_steady))
        parts = [both[:, edges[i] : edges[i + 1]] @ own for i, own in enumerate(table)]
        bounds, unfit = np.concatenate(parts, axis=1)
        return np.where(np.isnan(bounds), np.inf, bounds), unfit

    def at(self, index: Indices, state: State) -> TimeBounds:
        query, steps, slope = self._query, self._steps, np.zeros(len(index))
        if query.with_rate:
            arc = np.tensordot(self.contour.on_arc, self.densities, 1)
            misfits = query.misfits(self._schedule, self._changes[index], self._pieces)
            slope = query.rate_of_data(
                steps.coefficients[index], misfits, steps.lengths[index], arc
            )
        times = state.weights.values[query.interval.name]
        return query.time_bounds(state.weights, *self.bounds(index, times), slope)

    def totals(self) -> tuple[float, float]:
        query, time = self._query, self._steps.times[-1:]
        misfits = query.misfits(self._schedule, self._changes[-1:], self._pieces)
        sums = self._squares, self._load_errors[-1:], misfits
        (bound,) = query.total_bound(self.densities, self._shift, time, *sums)
        return bound + self._storage**0.5, self._size**0.5


def is_exact(model: ReducedModel, changing: set[str]) -> bool:
    """Whether the model is symmetric and linear, and its operator free of the `changing` names."""
    return model.symmetric and not (model.nonlinear or model.expansion.operator_changes(changing))


def _query_of(model: ReducedModel, start: Columns, changing: set[str]) -> ExactQuery:
    """Return the query. A model with power maps is large, so it keeps the latest for its modes.

    Unless the start is steady, the watts count as switched on at time 0. Then one query serves
    every trace.
    """
    if not model.expansion.power_maps:
        return ExactQuery(model, start, changing)
    if model.expansion.require_interval().initial is not None:
        start = {name: column for name, column in start.items() if name != POWERS}
    key = frozenset(changing), *((name, column.tobytes()) for name, column in start.items())
    if not (query := model.latest_query.get(key)):
        model.latest_query.clear()
        query = model.latest_query[key] = ExactQuery(model, start, changing)
    return query


def exact_scheme(
    model: ReducedModel, schedule: Schedule
) -> tuple[ExactStepper, TransferEstimator] | None:
    """Return the exact stepper and its estimator, or None if they cannot serve the query."""
    expansion = model.expansion
    if not is_exact(model, schedule.changing):
        return None
    # A steady start precedes any jump at time 0.
    start = schedule.values_at(np.zeros(1), schedule.interval.initial is not None)
    query = _query_of(model, start, schedule.changing)
    if not query.fastest[0] < np.inf:
        return None

    def data(values: Columns, count: int) -> Array:
        return data_of(expansion.weights(values, count))

    stepper = ExactStepper(query.modal, schedule, data, query.with_rate)
    return stepper, TransferEstimator(query, schedule)
