"""Refuse a problem that is not elliptic somewhere in its ranges, with the values and the place."""

import numpy as np

from rbcli.arrays import Array, Mask
from rbcli.errors import InputError
from rbcli.expressions.tree import COORDINATES, ONE, Expr, symbol
from rbcli.fem.operators import FieldKind
from rbcli.fem.pullback import stretch
from rbcli.parameters.variables import (
    Columns,
    Variable,
    at_sample,
    batches,
    cover,
    describe,
    stream,
    take,
)
from rbcli.problem.forms import Form, Refuse
from rbcli.system.expansion import Role
from rbcli.truth.assembler import Assembler, Tested
from rbcli.truth.depth import Subdomain
from rbcli.truth.form_terms import FieldTerm, FormTerm, variables_of, with_role
from rbcli.truth.layout import Layout
from rbcli.truth.spaces import FunctionSpace

_WORK = 2e7  # samples times simplices for each check
ANCHOR = (
    "Give a boundary a dirichlet, convection or robin key, or add a positive equation.reaction."
)


def samples(variables: list[Variable], names: frozenset[str], size: int) -> tuple[Columns, int]:
    """Samples of the named variables, and their count, for a check that costs `size` each."""
    used = [variable for variable in variables if variable.name in names]
    least = 2 * min(2 ** len(used), 32) + 2  # room for the corners
    count = int(min(2000, max(least, _WORK / size))) if used else 1
    return cover(used, count, stream(0, "check")), count


def centre_text(vertices: Array) -> str:
    middle = vertices.mean(axis=0)
    return f"({', '.join(COORDINATES[: len(middle)])}) = ({', '.join(f'{v:.4g}' for v in middle)})"


def how_to_join(layout: Layout) -> str:
    """A sentence for a remedy, on joining separate parts by a means that this mesh has."""
    table = layout.problem.document.mesh
    if table and not table.file:
        return " To join shapes, let them share a face or overlap."
    if table and not table.merge and layout.mesh.connected_parts()[0] > 1:
        return " Join parts that touch with mesh.merge = true."
    return " To join parts, mesh them so that they share faces."


def check_map(space: FunctionSpace, mapping: list[Expr], parameters: list[Variable]) -> None:
    vertices = space.points[space.grid.cells]
    names = frozenset().union(*(formula.variables for formula in mapping))
    values, count = samples(parameters, names, 5 * space.order**4 * len(vertices))
    for rows in batches(count, 100_000 / space.grid.cells.size):
        with np.errstate(all="ignore"):
            ratios = stretch(vertices, mapping, take(values, rows), space.shape).min(axis=1)
        if not (ratios > 0).all():
            sample, cell = np.unravel_index(ratios.argmin(), ratios.shape)
            what = (
                "folds the domain: it inverts" if ratios[sample, cell] <= 0 else "is not finite in"
            )
            raise InputError(
                f"map: at {describe(values, rows.start + int(sample))} the map {what} "
                f"the cell at {centre_text(vertices[cell])}.",
                "Narrow the range, or use a map that keeps the points in order; where it squeezes "
                "hard, a finer mesh may do.",
            )


def check_field(form_term: FormTerm, field: Array, values: Columns, start: int = 0) -> None:
    """Check samples `start`... of a form term's whole field."""
    field = field[:, :, :1] if form_term.is_uniform else field

    def refuse(bad: Mask, what: str, remedy: str) -> None:
        if bad.any():
            sample, simplex = np.unravel_index(bad.argmax(), bad.shape)
            when = at_sample(values, start + int(sample))
            nodes = form_term.assembler.nodes
            where = centre_text(form_term.assembler.points[nodes[simplex % len(nodes)]])
            raise InputError(f"{form_term.key} {what}{when}, near {where}.", remedy)

    refuse(
        np.asarray(~np.isfinite(field).all(axis=1)),
        "is not finite",
        "Look for a division by zero, or a root or logarithm of a negative number.",
    )
    if form_term.form.check:
        form_term.form.check(field, refuse)


def check_form_terms(form_terms: list[FormTerm], variables: list[Variable]) -> None:
    for form_term in form_terms:
        if isinstance(form_term.assembler, Tested):  # It has the field of an operator's term.
            continue
        if form_term.entries and (form_term.role != Role.OUTPUT or form_term.entries != [ONE]):
            size = 1 if form_term.is_uniform else form_term.assembler.nodes.size
            size *= 1 if form_term.role == Role.OPERATOR and not form_term.mapping else 10
            values, count = samples(variables, form_term.variables(form_term.entries), size)
            for rows, field in form_term.fields(form_term.entries, values, count):
                check_field(form_term, field, values, rows.start)


def check_depth(layout: Layout) -> None:
    """The radius is not negative, and each thickness is positive."""
    space, problem = layout.space, layout.problem

    def radius(field: Array, refuse: Refuse) -> None:
        remedy = "Mesh only the half with x >= 0: x is the radius, and y the axis."
        refuse(field[:, 0] < -1e-6 * np.abs(field).max(), "has a negative radius", remedy)

    def thickness(field: Array, refuse: Refuse) -> None:
        refuse(field.min(axis=1) <= 0, "is not positive", "Change it or narrow the ranges.")

    terms = []
    if problem.is_axisymmetric:
        form = Form(Role.LOAD, FieldKind.NODAL, check=radius)
        nodes = np.arange(len(space.points))[:, None]
        assembler = Assembler(space, Subdomain(nodes), form.kind)
        terms.append(FormTerm("mesh.axisymmetric", form, assembler, [symbol("x")], layout.mapping))
    for part in (problem.equation, *problem.regions):
        if part.thickness is not None:
            form = Form(Role.LOAD, FieldKind.DENSITY, check=thickness)
            own = layout.depth.owner == layout.depth.formulas.index(part.thickness)
            subdomain = layout.subdomain(part.key, "equation")[own]
            if len(subdomain.simplices):
                key, assembler = f"{part.key}.thickness", Assembler(space, subdomain, form.kind)
                layout.check_axes(key, [part.thickness])
                terms.append(FormTerm(key, form, assembler, [part.thickness], layout.mapping))
    check_form_terms(terms, problem.parameters)


def _always_on(form_term: FormTerm, parameters: list[Variable]) -> bool:
    """Whether a term is positive somewhere, for all parameters."""
    size = form_term.assembler.simplices.size
    values, count = samples(parameters, variables_of([form_term]), size)
    fields = form_term.fields(form_term.entries, values, count)
    return all((field.max(axis=(1, 2)) > 0).all() for _, field in fields)


def check_not_singular(layout: Layout, form_terms: list[FormTerm], pinned: bool) -> None:
    """Every body needs a Dirichlet node, or a Robin or reaction term that stays on."""
    mesh, parameters = layout.mesh, layout.problem.parameters
    contacts = [
        p.assembler.subdomain
        for p in form_terms
        if p.assembler.subdomain.across is not None and _always_on(p, parameters)
    ]
    parts, part_of = layout.bodies([np.stack([s.simplices, s.across], axis=1) for s in contacts])  # type: ignore[list-item]
    anchored = np.full(parts, pinned and parts == 1)
    for form_term in with_role(form_terms, Role.DIRICHLET):
        anchored[part_of[layout.space.grid.ends[form_term.assembler.simplices]]] = True
    if anchored.all():
        return
    masses = [p for p in form_terms if p.is_exchange]
    names = variables_of(masses)
    work = sum(1 if term.is_uniform else term.assembler.simplices.size for term in masses)
    values, count = samples(parameters, names, work + parts)
    held = np.tile(anchored, (count, 1))
    for form_term in masses:
        owners = part_of[form_term.assembler.simplices[:, 0]]
        for rows, field in form_term.fields(form_term.entries, values, count):
            active = (field[:, :, :1] if form_term.is_uniform else field).max(axis=1) > 0
            for part in np.unique(owners):
                held[rows, part] |= (
                    active if form_term.is_uniform else active[:, owners == part]
                ).any(1)
    if not held.all():
        sample, part = np.unravel_index(held.argmin(), held.shape)
        when = at_sample(values, int(sample))
        node = centre_text(mesh.points[part_of == part][:1])
        where = f" on the separate part of the mesh at {node}" if parts > 1 else ""
        join = how_to_join(layout) if parts > 1 else ""
        raise InputError(
            f"boundary: the problem is singular{when}: with no Dirichlet, Robin or reaction term"
            f"{where}, u is fixed only up to a constant.",
            ANCHOR + join,
        )


def check_separable_dirichlet(terms: list[FieldTerm], setting: str, remedy: str) -> None:
    """Refuse a boundary value that has to be interpolated. `setting` says what rules it out."""
    for term in terms:
        if term.form_term.role is Role.DIRICHLET and not term.is_affine:
            raise InputError(
                f"{term.form_term.key}: {setting}, a boundary value must be a sum of products "
                "f(x, y, z) * g(parameters).",
                remedy,
            )
