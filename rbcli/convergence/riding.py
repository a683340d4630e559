"""Find the jumps of formulas that a [map] carries along with the mesh.

Under x = "L * x", the jump of where(x < L / 2, 1, 2) stays at one place in the mesh. The field at
each quadrature point is then smooth in the parameters, and can be interpolated like any other.
"""

from functools import partial

import numpy as np

from rbcli.convergence.formulas import MeshFormulas
from rbcli.convergence.level import Level
from rbcli.expressions.jumps import argument, steps
from rbcli.expressions.tree import Expr
from rbcli.fem.pullback import at_points
from rbcli.parameters.variables import batches, cover, stream, take
from rbcli.system.nonlinearity import U
from rbcli.truth.form_terms import FormTerm

_SAMPLES = 32


def riding_steps(level: Level, form_terms: list[FormTerm]) -> list[Expr]:
    """The comparisons and roundings in the terms whose jumps stay where they are in the mesh."""
    if not any(formula.variables for formula in level.problem.mapping(level.mesh.dimension)):
        return []
    users: dict[Expr, list[FormTerm]] = {}
    for term in (term for term in form_terms if term.mapping):
        for step in dict.fromkeys(step for entry in term.entries for step in steps(entry)):
            if U not in step.names and not steps(argument(step)):
                users.setdefault(step, []).append(term)
    formulas = MeshFormulas(level)
    return [
        step
        for step, terms in users.items()
        if not formulas.moves(step) and all(_keeps_sides(step, term, formulas) for term in terms)
    ]


def _keeps_sides(step: Expr, term: FormTerm, formulas: MeshFormulas) -> bool:
    """Whether no quadrature point changes sides, as it can where a curved map cuts a cell."""
    values, vertices = (
        cover(formulas.variables, _SAMPLES, stream(0, "sides")),
        term.assembler.vertices,
    )
    element, gradients = term.assembler.space.shape, term.kind.has_gradients
    sides = partial(at_points, [step], vertices, term.mapping, element=element, gradients=gradients)
    first = sides(take(values, [0]))[0]
    parts = batches(_SAMPLES, 1e6 / vertices.size)
    return all(np.all(sides(take(values, rows))[0] == first) for rows in parts)
