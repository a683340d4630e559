"""Notices about a problem that builds, but is probably not as meant. Each names its remedy."""

from collections.abc import Iterator
from math import isqrt

import numpy as np

from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.jumps import switches
from rbcli.expressions.separate import separate
from rbcli.expressions.tree import ONE, apply
from rbcli.fem.operators import FieldKind
from rbcli.fem.pullback import at_places, measures, move
from rbcli.mesh.contacts import holders
from rbcli.mesh.read import GEOMETRY_SUFFIXES
from rbcli.mesh.thin import ThinSelector, alternatives
from rbcli.parameters.variables import describe, plausible, stream, take
from rbcli.system.expansion import Role
from rbcli.system.nonlinearity import U
from rbcli.truth.assembler import Spread
from rbcli.truth.diagnostics.checks import centre_text
from rbcli.truth.diagnostics.resolution import integrals
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.form_terms import FormTerm
from rbcli.truth.layout import Layout

_UNRESOLVED = 0.1  # the relative error of an integral that deserves a notice
_LARGE = 50_000  # cells


def notices(truth: Discretisation) -> Iterator[str]:
    layout = truth.layout
    yield from _overridden(layout)
    yield from _jumps_in_u(truth)
    yield from _lines_and_points(layout)
    yield from _idle_alternatives(layout)
    yield from _covered_faces(layout)
    yield from _totals(layout, truth.form_terms)
    yield from _staircases(layout)
    for form_term in truth.form_terms:
        if form_term.kind != FieldKind.NODAL and form_term.role != Role.OUTPUT:
            yield from _unresolved(layout, form_term)
    yield from filter(None, [truth.coercivity_failure])
    yield from layout.notices(truth.form_terms)


def _jumps_in_u(truth: Discretisation) -> Iterator[str]:
    for rest in truth.split.remainders:
        if any(switches(rest.formula, {U})):
            yield (
                f"{rest.form_term.key} can jump as u changes, so each query takes a pass over the "
                "mesh, and has no bound near the jump. If it is continuous, write it with abs, min "
                "or max."
            )


def _overridden(layout: Layout) -> Iterator[str]:
    problem, together = layout.problem, f" {layout.problem.wording.two_conditions}"
    applied = {(p.key, inner) for p, inner, where in layout.placements() if len(where.simplices)}
    for part in (*problem.regions, *problem.boundaries):
        if idle := [f"{part.key}.{key}" for key in part.values if (part.key, key) not in applied]:
            remedy = together if part.key in layout.conditions else ""
            yield f"{', '.join(idle)} has no effect: later tables cover all of {part.name}.{remedy}"
    for part, facets in zip(problem.boundaries, layout.selections.boundaries, strict=True):
        roles = {problem.forms[inner].role for inner in part.values}
        kept = len(layout.conditions.get(part.key, facets))
        if 0 < kept < len(facets) and not roles & problem.overridable_roles:
            yield (
                f"{part.key} acts on only {kept:,} of its {len(facets):,} facets: later tables "
                f"cover the rest.{together}"
            )
    depth = layout.depth
    if len(depth.formulas) > 1 and ONE not in depth.formulas[1:] and not depth.owner.all():
        yield "equation.thickness is not given, so it is 1 outside the regions that set it."


def _lines_and_points(layout: Layout) -> Iterator[str]:
    problem = layout.problem
    for part, facets in zip(problem.boundaries, layout.selections.boundaries, strict=True):
        if not part.values or (nodes := layout.thin.get(part.key)) is None:
            continue
        first = centre_text(layout.space.points[nodes[0]])
        if any(problem.forms[inner].role == Role.DIRICHLET for inner in part.values):
            what = "lines or points beside its faces" if len(facets) else "only lines or points"
            yield f"{part.key} holds {what}, as at {first}. {problem.wording.thin_support}"
        else:
            yield (
                f"{part.key} acts on faces only, and leaves out the lines or points that it also "
                f"selects, as at {first}. If they are meant, select a small face there."
            )


def _idle_alternatives(layout: Layout) -> Iterator[str]:
    """A point that is no node of the mesh would otherwise be lost from an `or` without a word."""
    selector = ThinSelector(layout.mesh)
    for part, facets in zip(layout.problem.boundaries, layout.selections.boundaries, strict=True):
        if part.where is not None and len(alternatives(part.where)) > 1:
            nodes = np.union1d(facets, layout.thin_nodes(part.key))
            for idle in selector.idle_alternatives(part.where, nodes, len(facets) > 0):
                yield (
                    f"{part.key}.where: the alternative {idle} selects nothing. A line or a point "
                    "must lie on corners of cells, on the outside of the mesh. Correct it, or put "
                    "nodes there."
                )


def _covered_faces(layout: Layout) -> Iterator[str]:
    """A layer's top includes what the next layer covers, which no air can reach."""
    problem = layout.problem
    for part in problem.boundaries:
        is_exchange = any(problem.forms[inner].role == Role.OPERATOR for inner in part.values)
        if part.where is None and (is_exchange or part.key in problem.radiating):
            sides = np.bincount(holders(layout.mesh.cells, layout.conditions[part.key])[0])
            if 0 < (covered := (sides > 1).sum()) < len(sides):
                yield (
                    f"{part.key} also acts on {covered:,} facets inside the part, where another "
                    'region covers it. To leave them out, select with where = "..." or at = [...].'
                )


def _totals(layout: Layout, form_terms: list[FormTerm]) -> Iterator[str]:
    for form_term in form_terms:
        spread = form_term.assembler
        if isinstance(spread, Spread) and spread.over and (drift := layout.drift(spread)) > 1e-3:
            yield (
                f"{form_term.key} keeps its total, but is even only at the reference parameters: "
                f"up to {drift:.1%} of it lies elsewhere as the shape changes. Use source or flux "
                "for an even density."
            )
    for part in layout.problem.sources:
        if part.point and layout.mapping:
            yield f"{part.key}.point is a place in the mesh as given, and moves with [map]."


def _staircases(layout: Layout) -> Iterator[str]:
    mesh = layout.mesh
    for part, cells in zip(layout.problem.regions, layout.selections.regions, strict=True):
        if part.where is not None and part.values:
            chosen, looked_at = np.zeros(len(mesh.cells), bool), np.arange(len(mesh.cells))
            chosen[cells] = True
            if len(chosen) > _LARGE:  # only the cells along the region's outline
                sides = np.zeros((2, len(mesh.points)), bool)
                sides[0, mesh.cells[chosen]] = sides[1, mesh.cells[~chosen]] = True
                looked_at = np.flatnonzero((sides[0] & sides[1])[mesh.cells].any(axis=1))
            if not len(looked_at):
                continue
            vertices = mesh.points[mesh.cells[looked_at]]
            volumes = integrals(apply("sign", part.where), vertices[None], {})
            volumes.on_mesh[0] = measures(mesh.points.take(mesh.cells[cells], axis=0)).sum()
            volumes.refined[0] += volumes.on_mesh[0] - measures(vertices) @ chosen[looked_at]
            if volumes.errors[0] > _UNRESOLVED:
                yield (
                    f"{part.key}.where is not resolved by the mesh: its cells measure "
                    f"{volumes.on_mesh[0]:.4g}, and the shape itself {volumes.refined[0]:.4g}. "
                    f"{_refinement(layout)}."
                )


def _unresolved(layout: Layout, form_term: FormTerm) -> Iterator[str]:
    problem, simplices = layout.problem, form_term.assembler.simplices
    diagonal = form_term.written[:: isqrt(len(form_term.written)) + 1]
    for formula in dict.fromkeys(entry for entry in diagonal if entry.is_spatial):
        used = [
            v for v in problem.parameters + problem.data if v.name in form_term.variables([formula])
        ]
        count = int(np.clip(2e5 / len(simplices), 3, 16)) if used else 1
        values = plausible(used, count, stream(0, "resolution"))
        terms = [] if problem.has_data else separate(formula)  # data need not separate
        if len(terms) == 1 and not form_term.variables([terms[0][1]]):
            # The parameters only scale it, so one sample stands for all.
            largest = int(np.argmax(np.abs(evaluate(terms[0][0], values))))
            values, count = take(values, [largest]), 1
        vertices = move(layout.space.points, layout.mapping, values, count).take(simplices, axis=1)
        compared = [("its integral", integrals(formula, vertices, values))]
        is_diffusion = form_term.kind == FieldKind.DIFFUSION
        if is_diffusion and (at_places(formula, vertices, values) > 0).all():
            # A cell conducts with the mean of k, and a layer across it with the mean of 1 / k.
            inverse = integrals(
                apply("/", ONE, formula), vertices, values, lambda r: 1 / (1 / r).mean(axis=0)
            )
            compared.append(("the integral of its inverse", inverse))
        what, worst = max(compared, key=lambda pair: pair[1].errors.max())
        if worst.errors[sample := int(worst.errors.argmax())] > _UNRESOLVED:
            other = ""
            if form_term.role == Role.LOAD:
                other = problem.wording.unresolved_load
            elif is_diffusion:
                other = problem.wording.unresolved_coefficient
            yield (
                f"{form_term.key} is not resolved by the mesh near "
                f"{centre_text(worst.places[sample])}"
                f"{f' at {describe(values, sample)}' if used else ''}: {what} is about "
                f"{worst.refined[sample]:.3g} in size, and the mesh sees "
                f"{worst.on_mesh[sample]:.3g}. {_refinement(layout)}.{other}"
            )
            return


def _refinement(layout: Layout) -> str:
    """How to resolve more, with the keys that this kind of mesh takes."""
    table = layout.problem.document.mesh
    if table and table.nodes:
        return "Raise mesh.nodes"
    if table and (not table.file or table.file.lower().endswith(GEOMETRY_SUFFIXES)):
        return "Lower mesh.size, or draw its outline in mesh.shapes, with imprint = true"
    return "Refine the mesh there in the program that made it"
