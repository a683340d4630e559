"""Korn's constant, and the coercivity of an elastic body whose shape a map changes.

A rotation of one shape strains another shape, so no inequality holds point by point. Instead
the least eigenvalue of (A(k), X) is computed at the corners of the shapes' ranges and between
them, with the softest materials. Like EIM's share, that is an estimate; `strict` proves it.

A slender part is softer by many powers of ten at one corner than at the others. One constant would
then spoil every bound, so the reciprocal of the eigenvalue is interpolated linearly on a grid of
shapes. The reciprocal is convex in the operator, and so the interpolant tends to lie above it.
Samples between the grid's points test that, and raise the interpolant where it does not.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.tree import ONE, Expr, apply, number, symbol
from rbcli.fem.operators import FieldKind
from rbcli.parameters.variables import Columns, Variable, cover, stream, take
from rbcli.solvers.solver import Solver
from rbcli.solvers.sums import combine
from rbcli.solvers.unknowns import Unknowns
from rbcli.system.expansion import Role
from rbcli.truth.assembler import Assembler
from rbcli.truth.form_terms import FieldTerm, FormTerm

_SAFETY = 2
_BETWEEN = 4  # samples for each parameter, beside the corners
_UNEVEN = 1000  # a ratio of two shapes' constants, above which one constant does not serve all
_MOST_KNOTS, _MOST_SHAPES, _WORK = 7, 64, 1e6  # of the grid; the work is shapes times dofs


def least_stiffness(
    terms: list[FieldTerm], parameters: list[Variable], space: Unknowns
) -> tuple[float, Expr]:
    """Estimate the coercivity constant: its least value, and a formula in the parameters."""
    probes = cover(parameters, 2000, stream(0, "signs"))
    parts, softest = list[FieldTerm](), list[float]()
    for form_term in dict.fromkeys(t.form_term for t in terms if t.form_term.role is Role.OPERATOR):
        own = [term for term in terms if term.form_term is form_term]
        least = float(np.min(evaluate(own[0].factor, probes))) if len(own) == 1 else -1
        parts += own if least >= 0 else [FieldTerm(form_term, ONE, form_term.entries)]
        softest.append(least if least >= 0 else 1)
    names = frozenset().union(*(term.form_term.variables(term.entries) for term in parts))
    used = [parameter for parameter in parameters if parameter.name in names]
    count = 1 + (2 ** min(len(used), 6) + _BETWEEN * len(used) if used else 0)
    inner_product = space.interior(space.inner_product)

    def softness(sample: Columns) -> float:
        """The reciprocal of the least eigenvalue."""
        blocks = [t.form_term.assemble(t.form_term.field(t.entries, sample)[0]) for t in parts]
        softer = replace(space, inner_product=combine(blocks, np.array(softest)))
        return float(softer.solver().extreme_eigenvalues(inner_product, 1e-2)[1])

    values = cover(used, count, stream(0, "shapes"))
    sampled = np.array([softness(take(values, [row])) for row in range(count)])
    least = 1 / (_SAFETY * sampled.max())
    budget = max(count, min(_MOST_SHAPES, _WORK / space.dofs))
    knots = min(_MOST_KNOTS, int(budget ** (1 / max(1, len(used))) + 1e-9))
    if sampled.max() < _UNEVEN * sampled.min() or knots < 2:
        return least, number(least)
    interpolant = _interpolant(used, knots, softness, {})
    excess = max(1, (sampled / evaluate(interpolant, values)).max())
    return least, apply("/", number(1 / (_SAFETY * excess)), interpolant)


def _interpolant(
    axes: list[Variable], knots: int, function: Callable[[Columns], float], fixed: Columns
) -> Expr:
    """Interpolate a function linearly along each axis in turn, with the others `fixed`."""
    if not axes:
        return number(function(fixed))
    axis, *others = axes
    places = np.unique((np.geomspace if axis.low > 0 else np.linspace)(axis.low, axis.high, knots))
    rows = [_interpolant(others, knots, function, fixed | {axis.name: k[None]}) for k in places]
    return apply("interp", symbol(axis.name), *map(number, places), *rows) if rows[1:] else rows[0]


def korn_constant(
    form_terms: list[FormTerm], reference: Columns, space: Unknowns, solver: Solver | None = None
) -> float:
    """The largest ratio of the gradient's norm, weighted by the shear modulus, to the energy's."""
    gram = sum(
        Assembler(term.assembler.space, term.assembler.subdomain, term.kind, moves=True).matrix(
            term.reference_norm(reference)
        )
        for term in form_terms
        if term.kind == FieldKind.SHEAR and term.role == Role.OPERATOR
    )
    largest = (solver or space.solver()).extreme_eigenvalues(space.interior(gram), 1e-2)[1]
    return float(largest**0.5)
