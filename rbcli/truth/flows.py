"""The heat that enters through a boundary, as a functional of u plus what the loads supply.

On flux and Robin facets it is the condition itself, the integral of g - c u. On Dirichlet facets
it is the discrete reaction a(u, chi) - f(chi), where chi is 1 on their nodes and 0 elsewhere.
Summed over all boundaries, these are the equations tested with 1: flows and sources balance.
In elasticity, the same for one component is the force that a boundary puts on the body, and the
same for a rotation in place of 1 is the moment.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_matrix

from rbcli.arrays import Array, Indices
from rbcli.errors import InputError
from rbcli.expressions.tree import ZERO, Expr, add, multiply, negate, number
from rbcli.fem.pullback import measures
from rbcli.mesh.contacts import holders
from rbcli.mesh.rows import rows_in
from rbcli.outputs.record import Supply
from rbcli.problem.outputs import OutputSpec
from rbcli.system.expansion import Role
from rbcli.system.nonlinearity import MeshTerm
from rbcli.truth.assembler import Assembler, Spread, Tested
from rbcli.truth.depth import Subdomain
from rbcli.truth.form_terms import FormTerm
from rbcli.truth.layout import Layout


def flow(
    layout: Layout, form_terms: list[FormTerm], spec: OutputSpec
) -> tuple[list[FormTerm], Supply, list[tuple[Expr, Array]]]:
    """The terms of a flow output, the loads' share, and chi as a sum of factors times functions.

    `form_terms` are for u less its offset.
    """
    key, form = f"output.{spec.name}", layout.problem.output_form
    if contact := contact_of(layout, spec):
        across = [term for term in form_terms if term.key.rpartition(".")[0] == contact]
        return [replace(term, key=key, form=form) for term in across], Supply(), []
    if layout.problem.has_data:
        raise InputError(
            f"{spec.key}: a flow through a boundary needs the loads as formulas, and with [data] "
            "or fields the model has only their modes.",
            "Move the variables to [parameters], or take the flow through a [contact].",
        )
    facets = _facets(layout, spec)
    terms, supply, tests, shares = [], Supply(), [], _shares(layout, facets, spec)
    for factor, motion in layout.virtual_motions(spec, facets):
        tests.append((factor, chi := layout.held_part(shares, facets, motion).ravel()))
        scaled = [replace(term, weight=multiply(factor, term.weight)) for term in form_terms]
        terms += _tested(layout, scaled, key, facets, motion.ravel(), chi, supply)
    if layout.tiles:
        ((_, chi),) = tests
        parts = [tiles.shares_through(facets) - tiles.loads @ chi for tiles in layout.tiles]
        supply.of_tiles = np.concatenate(parts)
    return terms, supply, tests


def _tested(
    layout: Layout,
    form_terms: list[FormTerm],
    key: str,
    facets: Indices,
    motion: Array,
    chi: Array,
    supply: Supply,
) -> list[FormTerm]:
    """Return the terms that one motion and its chi give, and add their loads to the `supply`."""
    terms, space = [], layout.space
    for term in form_terms:
        own, reaction = replace(term, key=key), replace(term.form, role=Role.OUTPUT, check=None)
        if isinstance(term.assembler, Spread):
            share = _share(layout, term.assembler.over, facets) - term.assembler.shares @ chi
            supply.affine = add(supply.affine, multiply(number(float(share)), term.entries[0]))
        elif not term.form.in_norm:
            if (tested := chi @ term.assemble(np.ones((1, 1)))).any():
                terms.append(replace(own, form=reaction, assembler=Spread(space, tested)))
        elif term.role == Role.LOAD:
            for part, test in _parts(term.assembler, facets, chi):
                load = replace(term, assembler=part)
                add_supply(layout, supply, load, motion if test is None else -test)
        elif term.role == Role.OPERATOR:
            for part, test in _parts(term.assembler, facets, chi):
                if test is not None:
                    terms.append(replace(own, form=reaction, assembler=Tested(part, test)))
                elif (motion[dofs := part.signed_dofs()[0][0]] == 1).all():
                    form, weight = layout.problem.output_form, negate(term.weight)
                    terms.append(replace(own, form=form, assembler=part, weight=weight))
                elif motion[dofs].any():
                    terms.append(replace(own, form=reaction, assembler=Tested(part, -motion)))
    return terms


def nonlinear_shares(
    layout: Layout, spec: OutputSpec, terms: list[tuple[Subdomain, MeshTerm]]
) -> list[Array]:
    """Return the factor by which each nonlinear term's field counts in a flow, at each point.

    A term counts in the reaction by chi, and on the flow's own facets by -1.
    """
    if contact_of(layout, spec):
        return [np.zeros(len(term.weights)) for _, term in terms]
    facets = _facets(layout, spec)
    chi, shares = _shares(layout, facets, spec).ravel(), []
    for subdomain, term in terms:
        shares.append(term.test @ chi)
        if subdomain.cells is None and len(facets):
            shares[-1] -= np.resize(rows_in(subdomain.simplices, facets), len(term.weights))
    return shares


def contact_of(layout: Layout, spec: OutputSpec) -> str | None:
    problem = layout.problem
    if any(spec.over == part.name for part in problem.boundaries):
        return None
    return next((p.key for p in problem.contacts if spec.over in (p.name, p.key)), None)


def _facets(layout: Layout, spec: OutputSpec) -> Indices:
    facets = (subdomain := layout.subdomain(spec.key, spec.over, "boundary")).simplices
    wording = layout.problem.wording
    if subdomain.cells is not None:
        raise InputError(f"{spec.key}: {spec.over} is a region.", wording.flow_in_region)
    if not len(facets):  # a support of lines and points, or a table that later ones cover
        return facets
    held = np.vstack([facets[:0], *layout.conditions.values()])
    inner = np.bincount(holders(layout.mesh.cells, facets)[0]) > 1
    for sides in layout.selections.contacts:
        inner |= rows_in(facets, np.sort(sides.reshape(-1, facets.shape[1])))
    if (inner & ~rows_in(facets, held)).any():
        raise InputError(
            f"{spec.key}: {spec.over} has faces inside the body, where "
            f"{wording.flow_inside_cause}.",
            wording.flow_inside_remedy,
        )
    return facets


def _shares(layout: Layout, facets: Indices, spec: OutputSpec) -> Array:
    """The facets' share (nodes, components) in the reaction of each prescribed value."""
    each = range(layout.space.components)
    return np.column_stack(
        [_component_shares(layout, facets, spec, component) for component in each]
    )


def _component_shares(layout: Layout, facets: Indices, spec: OutputSpec, component: int) -> Array:
    """Two Dirichlet boundaries share a node by the sizes of their facets.

    A node that no facet holds belongs to the last table that holds it as part of a line or as a
    point. A group of the mesh, or a table without a condition, has all such nodes that it selects.
    """
    problem, space = layout.problem, layout.space
    parts = [
        part
        for part in problem.boundaries
        for form in map(problem.forms.__getitem__, part.values)
        if form.role == Role.DIRICHLET and form.component == component
    ]
    chi, own, whole = np.zeros((3, len(space.points)))
    table, selected = layout.boundary_table(spec.over), layout.thin_nodes(spec.over)
    for part in (part for part in parts if part.key in layout.thin):
        nodes = layout.thin[part.key]
        is_own = part is table if table and table.values else np.isin(nodes, selected)
        chi[nodes] = is_own
    if len(every := np.vstack([facets[:0], *(layout.conditions[part.key] for part in parts)])):
        nodes, sizes = space.nodes(every), measures(space.points[every])[:, None]
        np.add.at(whole, nodes, sizes)
        np.add.at(own, nodes, sizes * rows_in(every, facets)[:, None])
    return np.divide(own, whole, out=chi, where=whole > 0)


def _parts(
    assembler: Assembler, facets: Indices, chi: Array
) -> Iterator[tuple[Assembler, Array | None]]:
    """The assembler's part that lies in the facets, with None; and the part that meets chi."""
    subdomain = assembler.subdomain
    on_facets = subdomain.cells is None and subdomain.across is None and len(facets)
    if on_facets and (own := rows_in(subdomain.simplices, facets)).any():
        yield assembler.on(own), None
    near = np.any([chi[dofs].any(axis=1) for dofs, _ in assembler.signed_dofs()], axis=0)
    if near.any():
        yield assembler.on(near), chi


def add_supply(layout: Layout, supply: Supply, load: FormTerm, test: Array) -> None:
    """Add f(test)."""
    quadrature = load.quadrature()
    quadrature.sampler = csr_matrix((quadrature.sampler @ test)[:, None])
    rest = ZERO
    for term in load.terms(layout.problem.parameters):
        if term.is_affine:
            amount = number(quadrature.vectors(term.fixed_field()[None])[0, 0])
            supply.affine = add(supply.affine, multiply(amount, term.factor))
        else:
            rest = add(rest, multiply(term.factor, term.entries[0]))
    if rest is not ZERO:
        supply.densities.append(rest)
        supply.quadratures.append(quadrature)


def _share(layout: Layout, over: Subdomain | None, facets: Indices) -> float:
    """How much of a boundary's power enters through the facets."""
    if over is None or over.cells is not None:
        return 0.0
    parts = layout.measures(over)
    sizes = np.concatenate([part.amounts(layout.reference) for part in parts])
    own = np.concatenate([rows_in(part.assembler.simplices, facets) for part in parts])
    return float(sizes[own].sum() / sizes.sum())
