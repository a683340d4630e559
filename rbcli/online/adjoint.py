"""The derivatives of Galerkin outputs by the reduced adjoint: docs/studies.md, "Gradients".

An output is s(Theta, c, z), where A(Theta) c = F(Theta) is the reduced system and z solves the
dual one. With A^T lambda = ds/dc, and mu likewise for z, its derivative by any weight is the
partial derivative of s + lambda . (F - A c) + mu . (l - A_dual z). With terms in u,
A^T is the transpose of Newton's Jacobian.

The kernel traces this code, so it neither branches on a query's values nor fills an array.
"""

from dataclasses import replace

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.state import State
from rbcli.expressions.derivative import derivative
from rbcli.online.reduced import ReducedModel
from rbcli.outputs.formula import split_formulas
from rbcli.outputs.seeds import Seeds, blockwise
from rbcli.parameters.variables import Columns
from rbcli.system.derivatives import differences, through_weights
from rbcli.system.point_terms import PointTerm
from rbcli.system.reduced import dots


def derivatives(model: ReducedModel, state: State, values: Columns) -> dict[str, Array]:
    """Each output's gradient (queries, parameters) at a Galerkin solution, given its `values`."""
    expansion, parameters = model.expansion, state.weights.values
    names = [parameter.name for parameter in expansion.parameters]
    direct, formulas = split_formulas(model.functionals.as_outputs(expansion.mapping))
    gradients = {}
    if seeds := {o.name: o.seeds(state, values[o.name], expansion) for o in direct}:
        by_weights = np.stack([_through_solve(model, state, own) for own in seeds.values()])
        slopes = through_weights(expansion, parameters, by_weights)
        for index, (name, own) in enumerate(seeds.items()):
            gradients[name] = own.parameters + slopes[index]
    for output in formulas:
        gradients[output.name] = output.gradient(names, parameters | values, gradients)
    return gradients


def _through_solve(model: ReducedModel, state: State, seeds: Seeds) -> Array:
    """The total derivative by all weights, and then by the offset."""
    system, weights = model.system, state.weights
    theta, dirichlet, liftings = weights.operator, weights.dirichlet, len(system.lifting)
    inverse = model.at(weights).jacobian(state.coefficients, transposed=True)
    adjoint = inverse(seeds.u[:, liftings:], None)
    by_operator = seeds.operator - blockwise(system, adjoint, state.coefficients)
    by_dirichlet = seeds.u[:, :liftings]
    if liftings:
        lifted = adjoint @ system.lifting.reshape(-1, system.size).T
        lifted = lifted.reshape(len(theta), liftings, -1)
        by_operator = by_operator - (dirichlet[:, None] @ lifted)[:, 0]
        by_dirichlet = by_dirichlet - np.vecdot(lifted, theta[:, None])
    for term in model.point_terms:
        tested, arguments = adjoint @ term.test.T, term.sample(state.coefficients_with_lifting)
        slopes = term.nonlinearity.slopes(weights.values, *arguments)
        for slope, trial in zip(slopes, term.trials, strict=True):
            by_dirichlet = by_dirichlet - (tested * slope) @ trial[:liftings].T
        seeds.parameters = seeds.parameters - _by_parameters(model, term, state, tested)
    of_terms = len(system.load) - model.expansion.tile_count  # No parameter changes the watts.
    by_load = seeds.load[:, :of_terms] + adjoint @ system.load[:of_terms].T
    return np.column_stack([by_operator, by_load, by_dirichlet, seeds.output, seeds.offset])


def _by_parameters(model: ReducedModel, term: PointTerm, state: State, tested: Array) -> Array:
    """`tested` . d field / d k at fixed u.

    The field is linear in the nonlinearity's formulas. A parameter of the map takes differences.
    """
    nonlinearity, arguments = term.nonlinearity, term.sample(state.coefficients_with_lifting)
    parameters, mapping = model.expansion.parameters, model.expansion.mapping

    def field(values: Columns, count: int) -> Array:
        repeated = (np.concatenate([each] * (count // len(each))) for each in arguments)
        return nonlinearity.field(values, *repeated)

    moved, columns = differences(field, parameters, state.weights.values, mapping), []
    for index, name in enumerate(parameter.name for parameter in parameters):
        slope = moved[index]
        if not any(name in axis.names for axis in mapping):
            formula, linear = (
                derivative(f, name) for f in (nonlinearity.formula, nonlinearity.linear)
            )
            by_name = replace(nonlinearity, formula=formula, linear=linear)
            slope = by_name.field(state.weights.values, *arguments)
        columns.append(dots(tested, slope))
    return np.stack(columns, axis=1)
