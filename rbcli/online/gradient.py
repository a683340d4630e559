"""The gradients of a model's outputs, for the queries of an answer."""

from collections.abc import Callable
from functools import cached_property
from math import isnan
from typing import Any

import numpy as np

from rbcli.arrays import Array, Mask
from rbcli.bounds.state import State
from rbcli.errors import InputError
from rbcli.expressions.tree import symbol
from rbcli.kernel.library import Runner, VectorPath
from rbcli.kernel.tape import Program
from rbcli.kernel.traced import Traced
from rbcli.online.adjoint import derivatives
from rbcli.online.answer import Answer
from rbcli.online.batch import Method
from rbcli.online.bundle import Bundle
from rbcli.online.compiled import traceable
from rbcli.online.reduced import ReducedModel
from rbcli.online.solver import QuerySolver
from rbcli.parameters.queries import inside_ranges
from rbcli.parameters.time_interval import refuse_in_time
from rbcli.parameters.variables import Columns, batches, take
from rbcli.system.derivatives import differences

Gradients = dict[str, Columns]  # by output, then by parameter
Galerkin = Callable[[Columns], Answer]
# The kernel searches every cell for a moving point. NumPy's walk costs as much as this many cells:
_WALK, _START = 500, 50_000  # a query, and a call


class Differentiator:
    """Computes the gradients of the Galerkin outputs. It refuses a model that has none."""

    def __init__(self, bundle: Bundle, solver: QuerySolver) -> None:
        interval = bundle.model.expansion.interval
        refuse_in_time(interval, "Gradients are those of steady outputs.", "Leave --gradient out.")
        if not bundle.model.expansion.is_smooth:
            raise InputError(
                f"{bundle.problem_name} has no gradients: a coefficient or load has a jump that "
                "moves with the parameters or with u, so on the mesh its outputs move in steps.",
                "Smooth the jump with tanh, or move the mesh with a [map]. "
                "`rbdo optimize` and `rbdo calibrate` work without gradients.",
            )
        self._model, self._solver = bundle.model, solver
        self._names = [parameter.name for parameter in self._model.expansion.parameters]
        outputs = self._model.functionals.as_outputs(self._model.expansion.mapping)
        is_affine = not (bundle.family or self._model.expansion.assembles)
        self._has_adjoint = is_affine and all(output.has_adjoint for output in outputs)
        self._cells = self._model.functionals.searched_cells

    def __call__(
        self, answer: Answer, galerkin: Galerkin, is_galerkin: bool, extrapolate: bool
    ) -> Gradients:
        """The gradients at the queries of `answer`. `galerkin` solves them again if necessary."""
        values, expansion = answer.parameters, self._model.expansion
        if not values or not answer.outputs:
            return {output: {} for output in answer.outputs}
        leaves_eim = extrapolate and expansion.interpolates
        if not self._has_adjoint or (leaves_eim and not self._inside(answer).all()):
            return self._named(_by_differences(galerkin, answer), answer, [*values])
        answer = answer if is_galerkin else galerkin(values)
        if (table := self._compiled(answer)) is None:
            table = self._in_numpy(answer)
            if np.isnan(table).any():  # a formula's slope may have no value where it has a limit
                table = np.where(np.isnan(table), _by_differences(galerkin, answer), table)
        return self._named(table, answer, self._names)

    def _named(self, table: Array, answer: Answer, names: list[str]) -> Gradients:
        rows = iter(table)
        return {output: dict(zip(names, rows, strict=False)) for output in answer.outputs}

    def _inside(self, answer: Answer) -> Mask:
        return inside_ranges(self._model.expansion.parameters, answer.parameters, len(answer))

    @cached_property
    def _runner(self) -> Runner | None:
        """The compiled adjoint, or None unless the kernel answers from the parameters alone."""
        kernel = self._solver.kernel
        if self._model.expansion.power_maps or not kernel.runner(Method.GALERKIN):
            return None
        assert isinstance(kernel.path, VectorPath)
        return Runner(_program(self._model), kernel.path)

    def _compiled(self, answer: Answer) -> Array | None:
        """The kernel's slopes (outputs x parameters, queries), or None if NumPy must find them."""
        is_slower = (self._cells - _WALK) * len(answer.coefficients) > _START
        if is_slower or not (runner := self._runner):
            return None
        given = [*answer.parameters.values(), *answer.outputs.values()]
        table, inputs = np.empty((runner.rows, len(given[0]))), runner.program.inputs
        table[: len(given)], table[len(given) : inputs] = given, answer.coefficients.T
        runner(table)
        total = table.item(inputs) if table.shape[1] == 1 else table[inputs].sum()
        return None if isnan(total) else table[inputs + 1 :].copy()

    @np.errstate(all="ignore")  # an output without a value has no gradient either: both are NaN
    def _in_numpy(self, answer: Answer) -> Array:
        model, inside, parts = self._model, self._inside(answer), []
        for rows in batches(len(answer), model.batch_size):
            values = take(answer._values, rows)
            weights = model.expansion.weights(values, len(inside[rows]), inside[rows])
            state = State(weights, model.system.rhs(weights), answer.coefficients[rows])
            gradients = derivatives(model, state, take(answer.outputs, rows))
            parts.append(np.hstack([gradients[name] for name in answer.outputs]))
        return np.vstack(parts).T


@np.errstate(all="ignore")
def _program(model: ReducedModel) -> Program:
    """The adjoint as a program. It maps parameters, outputs and coefficients to slopes.

    The first result is the sum of the slopes, which is NaN if any of them is.
    """
    names = [parameter.name for parameter in model.expansion.parameters]
    outputs = [output.name for output in model.functionals.outputs]
    count = len(names) + len(outputs) + model.system.size
    inputs: Any = Traced.inputs(count)
    values = inputs.named(names)
    known = {name: inputs[:, len(names) + i] for i, name in enumerate(outputs)}
    weights = model.expansion.weights(values, 1)
    traced = traceable.with_traced_blocks(model)
    state = State(weights, traced.system.rhs(weights), inputs[:, -model.system.size :])
    gradients = derivatives(traced, state, known)
    slopes = np.hstack([inputs[:, :0], *(gradients[name] for name in outputs)])
    return inputs.tape.program(inputs.registers(np.column_stack([slopes.sum(axis=1), slopes]))[0])


@np.errstate(all="ignore")
def _by_differences(galerkin: Galerkin, answer: Answer) -> Array:
    """The slopes by finite differences, for a model that has no adjoint of reduced size."""
    bundle, values = answer._bundle, answer.parameters
    data = bundle.family.variables if bundle.family else []
    known = {each.name: each for each in (*bundle.model.expansion.parameters, *data)}

    def outputs(moved: Columns, count: int) -> Array:
        parts = (galerkin(take(moved, rows)).outputs for rows in batches(count, len(answer)))
        return np.vstack([np.column_stack(list(part.values())) for part in parts])

    slopes = differences(outputs, [known[name] for name in values], values, map(symbol, values))
    return np.moveaxis(slopes, 2, 0).reshape(-1, len(answer))
