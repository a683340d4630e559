"""Model exchange, in which an FMU's importer integrates the states of a linear model in time."""

from typing import NamedTuple

import numpy as np

from rbcli.kernel.tape import Program
from rbcli.kernel.traced import Traced
from rbcli.online import readings
from rbcli.online.bundle import Bundle
from rbcli.online.compiled.results import listed_results
from rbcli.online.compiled.tracing import recording
from rbcli.outputs.output import Rate
from rbcli.parameters.power_maps import draw_powers
from rbcli.parameters.queries import inside_ranges
from rbcli.parameters.time_interval import START
from rbcli.parameters.variables import cover, reference_of, stream
from rbcli.system.expansion import Role

_SAMPLES = 32


class Exchange(NamedTuple):
    """`scale` is about the largest energy norm of u, and `obstacle` a reason to offer no states.

    `direct` names the outputs that an input changes at once. None stands for all of them.
    """

    scale: float
    direct: list[str] | None
    obstacle: str


@np.errstate(all="ignore")
def exchange_of(bundle: Bundle) -> Exchange:
    """Examine the model at its reference parameters, under many values of its inputs."""
    model, expansion, rng = bundle.model, bundle.model.expansion, stream(0, "exchange")
    interval, inputs = expansion.require_interval(), {p.name for p in expansion.inputs}
    zero, reference = np.zeros(_SAMPLES), reference_of(expansion.own_parameters)
    values = interval.values_at(reference, zero, zero + 1 / interval.end)
    values |= cover([*expansion.inputs, interval.variables[0]], _SAMPLES, rng)
    weights = expansion.weights(values | draw_powers(expansion.power_maps, _SAMPLES, rng), _SAMPLES)
    mass, blocks = expansion.mass_weights(weights[:1].values), model.system
    settled = blocks.solve(weights.operator + mass.operator / interval.end, blocks.rhs(weights))
    scale = float(np.linalg.norm(settled, axis=1).max()) or 1.0

    matrix = blocks.matrix(mass.operator[0])
    moving = np.eye(len(blocks.lifting))[np.ptp(weights.dirichlet, axis=0) > 0]
    shifts = np.linalg.lstsq(matrix, blocks.apply_lifting(mass.operator, moving).T)[0]
    lifted, obstacle = np.hstack([moving, -shifts.T]), ""
    for output in model.functionals.as_outputs(expansion.mapping):
        if (rate := output.rate_functional(mass)) is not None and (lifted @ rate).any():
            obstacle = f"{output.name} depends on how fast a boundary value changes"
    is_singular = np.linalg.cond(matrix) > 1e13
    if is_singular and not model.symmetric:
        obstacle = "a part of the model has no heat capacity"
    roles = {term.role for term in expansion.terms if term.names & inputs}
    if is_singular or roles & {Role.DIRICHLET, Role.OUTPUT}:
        return Exchange(scale, None, obstacle)
    direct = [r.name for r in model.functionals.outputs if r.supply or r.formula or r.locator]
    return Exchange(scale, direct, obstacle)


def derivative_program(bundle: Bundle) -> Program:
    """Record dy/dt for a model that is not uncoupled into modes.

    The state y = x + M^-1 M_g g stays continuous when the boundary values g jump. The inputs are
    the parameters, the time, whether y is still to be found from the initial state, and y. The
    results are those of `enum result` in model.c.in, then dy/dt and y.
    """
    with recording(bundle) as traced:
        model, expansion, zero = traced.model, traced.model.expansion, np.zeros(1)
        interval, parameters = expansion.require_interval(), expansion.own_parameters
        inputs = Traced.inputs(len(parameters) + 2 + model.system.size)
        time, is_start = inputs.T[len(parameters) : len(parameters) + 2]
        values = interval.values_at(inputs.named([p.name for p in parameters]), time, zero)
        weights, mass = expansion.weights(values, 1), expansion.mass_weights(values)
        system, blocks = model.at(weights, mass), model.system

        def unmassed(rows: np.ndarray) -> np.ndarray:
            return blocks.solve(mass.operator + 0 * time[:, None], rows)

        shift = unmassed(blocks.apply_lifting(mass.operator, weights.dirichlet))
        if interval.initial is None:
            start = blocks.solve(weights.operator + 0 * time[:, None], system.rhs) + shift
        else:
            start = unmassed(
                blocks.rhs(expansion.weights(values | {START: zero + 1}, 1)) - system.rhs
            )
        y = np.where(is_start[:, None], start, inputs[:, len(parameters) + 2 :])
        change, u = unmassed(system.residual(y - shift)), system.solution(y - shift)
        rate = Rate(mass, blocks.solution(0 * weights.dirichlet, change), zero)
        outputs = readings.read_exact(model, weights, u, rate)
        flags = inside_ranges(parameters, values, 1), np.isfinite(change).all(axis=1), np.zeros(3)
        results = listed_results(traced, outputs, u, weights.offset, zero)
        return inputs.program(*flags, *results, change, y)
