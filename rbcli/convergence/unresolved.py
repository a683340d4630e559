"""Features that lie between the quadrature points: refine for them, or say that they are missed."""

from collections.abc import Iterator

import numpy as np

from rbcli.convergence.formulas import MeshFormulas, PlacedFormula, placed_formulas
from rbcli.convergence.level import Level
from rbcli.convergence.outlines import Outlines
from rbcli.convergence.pair import largest
from rbcli.expressions.jumps import steps
from rbcli.expressions.separate import separate
from rbcli.expressions.tree import ONE, ZERO, Expr, apply
from rbcli.mesh.contacts import holders
from rbcli.parameters.variables import Columns, plausible, stream, take
from rbcli.system.expansion import Role
from rbcli.system.nonlinearity import U
from rbcli.truth.diagnostics.checks import centre_text
from rbcli.truth.diagnostics.resolution import Integrals, integrals

_RESOLVED = 0.03  # the share of an integral that may be missed after refining for it
_MISSED = 0.1  # the share beyond which the estimate is unknown
_ROUNDS = 12
_LOOKED_AT = 400_000  # simplices times samples


def resolve_smooth_formulas(outlines: Outlines) -> None:
    """Halve the cells in which the quadrature misses a narrow source or layer, at some samples."""
    formulas = outlines.formulas
    for _ in range(_ROUNDS):
        mesh, marked = outlines.level.mesh, [np.zeros(0, int)]
        for placed, formula in _fields(outlines.level, formulas):
            if steps(formula):
                continue
            integral = _integrals(outlines.level, formulas.samples, placed, formula)
            for gaps in integral.gaps[integral.errors > _RESOLVED]:
                own = placed.members[largest(gaps, 0.9)]
                marked.append(own if own.ndim == 1 else holders(mesh.cells, own)[1])
        if len(marked) == 1 or len(mesh.cells) > outlines.most_cells:
            return
        outlines.refine(np.unique(np.concatenate(marked)))


def why_unresolved(outlines: Outlines) -> str | None:
    """Say which feature the mesh of `outlines` still misses after it was cut, if any."""
    level, formulas = outlines.level, outlines.formulas
    for contact in level.problem.contacts if outlines.is_refined else []:
        for key in (
            j.key for j in outlines.jumps if j.selected and j.selected.name in contact.groups
        ):
            return f"{contact.key} follows the cells of {key}, and not its true outline"
    # At other samples than those that it was refined for, a feature that moves is missed again.
    fields, samples = (
        [*_fields(level, formulas)],
        plausible(formulas.variables, 8, stream(0, "missed")),
    )
    for jump in (jump for jump in outlines.jumps if not jump.formula.variables):
        fields += [(jump, apply(op, outlines.in_mesh(jump), ZERO)) for op in ("==", "!=")]
    for placed, formula in fields:
        if placed.role is not None and any(map(formulas.moves, steps(placed.formula))):
            continue  # a jump that moves has an error of its own
        check = _integrals(level, samples, placed, formula)
        if check.errors[sample := check.errors.argmax()] > _MISSED:
            where = centre_text(check.places[sample])
            return f"{placed.key} varies too finely for the mesh near {where}"
    return None


def _fields(level: Level, formulas: MeshFormulas) -> Iterator[tuple[PlacedFormula, Expr]]:
    """Each formula in the mesh's coordinates, and the inverse of a positive coefficient too.

    Variables that only scale a formula's terms do not move its features, so they are fixed.
    """
    for placed in placed_formulas(level):
        if placed.role is Role.DIRICHLET or U in placed.formula.names:
            continue
        formula = formulas.pulled_back(placed.formula)
        terms = [(ONE, formula)] if level.problem.has_data else separate(placed.formula)
        fields = [formulas.pulled_back(field) for _, field in terms]
        if any(field.variables for field in fields):
            fields = [formula]
        whole = formulas.at_sample(placed.formula, formulas.samples)
        vertices = level.mesh.points[placed.simplices(level.mesh)]
        if placed.resists and (formulas.limits(whole, vertices)[0] > 0).all():
            fields.append(apply("/", ONE, formula if fields == [formula] else whole))
        yield from ((placed, field) for field in fields if field.is_spatial)


def _integrals(level: Level, samples: Columns, placed: PlacedFormula, formula: Expr) -> Integrals:
    vertices = level.mesh.points[placed.simplices(level.mesh)]
    count = int(np.clip(_LOOKED_AT / len(vertices), 4, 8)) if formula.variables else 1
    everywhere = np.broadcast_to(vertices, (count, *vertices.shape))
    return integrals(formula, everywhere, take(samples, slice(count)))
