"""Record exact integration as programs: a query's start, one piece of any length, and dv/dt."""

from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from rbcli.arrays import Array, Mask
from rbcli.bounds import transfer
from rbcli.bounds.state import State
from rbcli.bounds.transfer import Contour
from rbcli.kernel.tape import Program
from rbcli.kernel.traced import Traced
from rbcli.online import readings
from rbcli.online.bundle import Bundle
from rbcli.online.compiled.results import listed_results, watts_inside
from rbcli.online.compiled.time_step import with_initial_outputs
from rbcli.online.compiled.tracing import recording
from rbcli.online.exact_scheme import ExactQuery
from rbcli.outputs.output import Rate
from rbcli.outputs.tiles import TILE_MEANS
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.queries import inside_ranges
from rbcli.parameters.variables import Columns
from rbcli.system.history import History
from rbcli.system.schedule import RESOLUTION, Schedule
from rbcli.system.steppers.exact import ModalSystem, coefficients_of, data_of, interpolation

_POINTS = 48  # on the contour's ray, which then spans rates over 23 decades
_LONGER = 1000  # the contour serves for this many times the problem's end, unless it is insulated


@dataclass
class _Ramp(History):
    """Inputs that go linearly from `first` to `columns` in one piece."""

    first: Columns = field(default_factory=dict)

    def at(self, times: Array, after: Mask | bool = False, slack: Any = None) -> Columns:
        return self.first if after else self.columns


def programs(bundle: Bundle) -> tuple[list[Program], int]:
    """Return the three programs, and how many numbers of the memory a piece changes.

    The start takes the parameters. A piece takes the parameters at its end and at its beginning,
    its first and last time, its length, and the memory. The results are those of `enum result` in
    model.c.in, followed by the memory, of which a piece gives only the part that it changes. The
    third program takes what a piece takes, and gives the outputs at its last time, then dv/dt.
    """
    with recording(bundle) as traced:
        start, shapes = _start(traced)
        piece, changed = _piece(traced, shapes)
        return [start, piece, _derivative(traced, shapes)], changed


def _query(bundle: Bundle, inputs: Any) -> ExactQuery:
    """The query whose parameters at time 0 are the `inputs`."""
    expansion, zero = bundle.model.expansion, np.zeros(1)
    interval, values = expansion.require_interval(), _named(bundle, inputs)
    changing = {interval.name, *(parameter.name for parameter in expansion.inputs)}
    return ExactQuery(bundle.model, interval.values_at(values, zero, zero), changing)


def _named(bundle: Bundle, inputs: Any) -> Columns:
    """The parameters by name, which the watts of any power maps follow."""
    names = [parameter.name for parameter in bundle.model.expansion.own_parameters]
    watts = {POWERS: inputs[:, len(names) :]} if bundle.model.expansion.power_maps else {}
    return inputs.named(names) | watts


def _width(bundle: Bundle) -> int:
    return len(bundle.model.expansion.own_parameters) + bundle.model.expansion.tile_count


def _inside(bundle: Bundle, inputs: Any) -> Mask:
    parameters = bundle.model.expansion.own_parameters
    inside = inside_ranges(parameters, _named(bundle, inputs), 1)
    return inside & watts_inside(bundle, inputs[:, len(parameters) :])


def _schedule(bundle: Bundle, first: Columns, last: Columns) -> Schedule:
    expansion = bundle.model.expansion
    names = [*(p.name for p in expansion.inputs), *last.keys() & {POWERS}]
    ramp = _Ramp(columns={n: last[n] for n in names}, first={n: first[n] for n in names})
    fixed = {name: column for name, column in last.items() if name not in ramp.columns}
    return Schedule.of(expansion, fixed, ramp, expansion.require_interval().end)


def _start(bundle: Bundle) -> tuple[Program, list[tuple[int, ...]]]:
    inputs = Traced.inputs(_width(bundle))
    query, values = _query(bundle, inputs), _named(bundle, inputs)
    shift = np.full(1, transfer.SHIFT / query.interval.end)
    shift = np.where(query.alpha(0 * shift) > 0.1 * query.alpha(shift), shift / _LONGER, shift)
    contour = query.contour(shift, _POINTS)
    points = np.arange(len(contour.real))
    shape = len(points), 2 + len(query.changing), transfer.DUALS + len(query.duals)

    def measure(old: Any) -> tuple[Any, Any]:
        """Fill in the densities at one point. The first column counts the points."""
        is_next = old[:, :1] == points
        own = (np.where(is_next, column, 0.0).sum(axis=1) for column in contour[:3])
        table = np.where(
            is_next.T[:, :, None], query.errors.densities(*own), old[:, 1:].reshape(shape)
        )
        return np.hstack([old[:, :1] + 1, table.reshape(1, -1)]), old[:, 0] + 1 < len(points)

    empty = inputs.like(inputs.registers(np.zeros((1, 1 + prod(shape)))))
    densities = empty.repeated(measure)[:, 1:].reshape(shape)
    formulas, changing = len(_schedule(bundle, values, values).sizes), len(query.changing)
    sums = [np.zeros(shape) for shape in ((1, changing), (1, changing), formulas, 1, 1)]
    memory = [query.modal.start, *sums, inputs, shift, densities, *contour, *query.modal]
    flags = _inside(bundle, inputs), query.fastest < np.inf
    outputs = len(bundle.model.functionals.outputs) + bundle.model.expansion.tile_count
    program = inputs.program(*flags, np.zeros(3 + 2 * outputs), *memory)
    return program, [np.shape(part) for part in memory]


def _unpacked(
    bundle: Bundle, shapes: list[tuple[int, ...]]
) -> tuple[Any, ExactQuery, Contour, list[Any]]:
    """Make the inputs of a piece. Return them, the query, the contour, and the other parts."""
    shapes = [*[(1, _width(bundle))] * 2, (1,), (1,), (1,), *shapes]
    ends = np.cumsum([prod(shape) for shape in shapes])
    inputs = Traced.inputs(int(ends[-1]))
    all_parts = [
        inputs[0, end - prod(own) : end].reshape(own) for own, end in zip(shapes, ends, strict=True)
    ]
    *parts, parameters, shift, densities = all_parts[
        : -len(Contour._fields) - len(ModalSystem._fields)
    ]
    query, rest = _query(bundle, parameters), all_parts[len(parts) + 3 :]
    query.modal = ModalSystem(*rest[len(Contour._fields) :])
    return inputs, query, Contour(*rest[: len(Contour._fields)]), [*parts, shift, densities]


def _derivative(bundle: Bundle, shapes: list[tuple[int, ...]]) -> Program:
    inputs, query, _, (parameters, _, _, time, _, v, *_) = _unpacked(bundle, shapes)
    model, modal, zero = bundle.model, query.modal, np.zeros(1)
    weights = model.expansion.weights(
        query.interval.values_at(_named(bundle, parameters), time, zero), 1
    )
    data, has_mass = data_of(weights), modal.mu > 1e-200
    forcing = data @ modal.forcing
    change = np.where(has_mass, (forcing - modal.a * v) / modal.mu, 0.0)
    u = modal.solution(data, np.where(has_mass, v, forcing / modal.a))
    outputs = readings.read_exact(
        model, weights, u, Rate(query.mass, modal.solution(0 * data, change), zero)
    )
    flags = _inside(bundle, parameters), np.isfinite(change).all(axis=1), np.zeros(3)
    return inputs.program(*flags, *listed_results(bundle, outputs, u, weights.offset, zero), change)


def _piece(bundle: Bundle, shapes: list[tuple[int, ...]]) -> tuple[Program, int]:
    model, expansion = bundle.model, bundle.model.expansion
    inputs, query, contour, parts = _unpacked(bundle, shapes)
    last, first, begin, time, length, v, changes, squares, sizes, pieces, load_error = parts[:-2]
    shift, densities = parts[-2:]
    schedule = _schedule(bundle, _named(bundle, first), _named(bundle, last))

    is_resolved = ~schedule.undecided(begin, time) if schedule.switches else np.ones(1, bool)
    for index, (formula, size, error) in enumerate(schedule.fit_errors(begin, time)):
        schedule.sizes[formula] = np.maximum(sizes[index : index + 1], size)
        is_resolved = is_resolved & (error <= RESOLUTION * schedule.sizes[formula])
    is_resolved = is_resolved | (length <= 16 * schedule.grain(time))

    shares = interpolation(schedule.degree)[0]
    values = schedule.values_within(np.concatenate([begin, time]), np.append(shares, 1))
    nodes = expansion.weights(values, len(shares) + 1, np.zeros(len(shares) + 1, bool))
    coefficients, weights = coefficients_of(data_of(nodes)[None, :-1]), nodes[-1:]
    length = np.maximum(length, 1e-100)
    v, u, rate = query.modal.within(v, coefficients, np.ones(1), length, query.with_rate)
    if not query.starts_steady:
        u, rate = (np.where(time[:, None] > 0, own, 0.0) for own in (u, rate))

    change = query.largest_changes(coefficients)
    changes, squares = np.maximum(changes, change), squares + length[:, None] * change**2
    if model.estimator.eim:
        load_error = np.maximum(load_error, query.load_errors(nodes)[None].max(axis=1))
    misfits = query.misfits(schedule, changes, pieces + 1)
    amounts = np.concatenate([np.ones((1, 1)), changes, load_error[:, None]], axis=1)
    (table,) = transfer.gains(densities, contour.weights(time, time, query.starts_steady))
    arc = (contour.on_arc[:, None, None] * densities).sum(axis=0)
    slope = query.rate_of_data(coefficients, misfits, length, arc)
    bounds = query.time_bounds(weights, amounts @ table, misfits @ table, slope)

    outputs = readings.read_bounded(model, State.of(weights, u), bounds, query.mass, rate)
    with_initial_outputs(bundle, outputs, weights, time == 0)
    total = query.total_bound(densities, shift, time, squares, load_error, misfits)
    inside = _inside(bundle, first) & _inside(bundle, last)
    sharper = bounds.outputs.get(TILE_MEANS)
    memory = [v, changes, squares, *schedule.sizes.values(), pieces + 1, load_error]
    program = inputs.program(
        *(inside, np.isfinite(u).all(axis=1), total < np.inf, ~is_resolved, total),
        *listed_results(bundle, outputs, u, weights.offset, bounds.error, sharper),
        *memory,
    )
    return program, sum(prod(np.shape(part)) for part in memory)
