"""Lay the initial temperature out on the mesh, so that time 0 holds the right heat."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_matrix, hstack, identity

from rbcli.expressions.jumps import switches
from rbcli.expressions.tree import (
    COORDINATES,
    ONE,
    ZERO,
    Expr,
    add,
    apply,
    multiply,
    number,
)
from rbcli.fem.pullback import at_places, move
from rbcli.outputs.record import Supply
from rbcli.parameters.initial_state import InitialPiece, InitialState, TemperatureLimits
from rbcli.parameters.time_interval import RATE, TimeInterval
from rbcli.problem.outputs import PEAKS, OutputKind
from rbcli.store.codec import Lazy
from rbcli.system.expansion import Role
from rbcli.truth.flows import add_supply
from rbcli.truth.form_terms import FormTerm
from rbcli.truth.layout import Layout
from rbcli.truth.transient import by_initial_rise

if TYPE_CHECKING:
    from rbcli.truth.discretisation import Discretisation


def interval_of(problem: "Discretisation") -> TimeInterval | None:
    """Return the problem's time interval, with its initial state and its temperature's limits."""
    if not (interval := problem.interval):
        return None
    interval = replace(interval, limits=_limits(problem.layout, interval))
    if not (interval.regional or (interval.initial and interval.initial.is_spatial)):
        return interval
    outputs = {
        own.spec.name: value
        for own in problem.output_functionals
        if own.spec.kind in (OutputKind.MEAN, OutputKind.INTEGRAL)
        and (value := _integral(problem, own.form_terms, own.spec.kind is OutputKind.MEAN))
    }
    return replace(interval, start=InitialState(Lazy.of(_pieces(problem)), outputs))


def _integral(problem: "Discretisation", terms: list[FormTerm], is_mean: bool) -> Expr | None:
    """Return an output at time 0, if it is an integral over cells whose factors separate."""
    layout, ones, (rise, measure) = (
        problem.layout,
        np.ones(problem.functions.size),
        (Supply(), Supply()),
    )
    if any(term.assembler.subdomain.cells is None for term in terms):
        return None
    for term, own in by_initial_rise(layout, terms, problem.offset):
        add_supply(layout, measure, term, ones)
        add_supply(layout, rise, replace(term, weight=multiply(term.weight, own)), ones)
    if rise.densities or measure.densities:
        return None
    if is_mean:
        return add(problem.offset, apply("/", rise.affine, measure.affine))
    return add(multiply(problem.offset, measure.affine), rise.affine)


def _pieces(problem: "Discretisation") -> list[InitialPiece]:
    """Return the nodal field. It has no pieces if the initial temperature has no jump.

    A node at a jump takes the mean over the cells around it, weighed by their heat capacities at
    the reference parameters. Every other node takes the formula's value.
    """
    layout, space = problem.layout, problem.functions
    stores = [t for t in problem.form_terms if t.form.stores and t.form.in_norm]
    parts = by_initial_rise(layout, [t for t in stores if t.role is Role.OPERATOR], problem.offset)
    size, labels, cell_means, points = len(space.points), dict[tuple, int](), [], []
    least, greatest, owner = np.full(size, np.inf), np.full(size, -np.inf), np.zeros(size, int)
    for index, (term, rise) in enumerate(parts):
        quadrature, nodes = term.assembler.quadrature(), space.nodes(term.assembler.simplices)
        points.append(quadrature.sampler @ space.points)
        moved = move(points[-1], layout.mapping, layout.reference, 1)
        sides = [at_places(s, moved, layout.reference)[0] for s in switches(rise, {*COORDINATES})]
        kinds, kind = np.unique([0 * moved[0, :, 0], *sides], axis=1, return_inverse=True)
        codes = np.array([labels.setdefault((rise, *own), len(labels)) for own in kinds.T])
        codes = codes[kind].reshape(-1, len(nodes))
        np.minimum.at(least, nodes, codes.min(axis=0)[:, None])
        np.maximum.at(greatest, nodes, codes.max(axis=0)[:, None])
        owner[nodes] = index

        weights = quadrature.weights.reshape(-1, len(nodes))
        capacities = term.amounts(layout.reference | {RATE: np.ones(1)})
        shares = (weights * capacities / weights.sum(axis=0))[:, :, None]
        entries = np.broadcast_arrays(shares, nodes, np.arange(shares.size).reshape(shares.shape))
        values, rows, columns = (each.ravel() for each in entries)
        cell_means.append(csr_matrix((values, (rows, columns)), (size, shares.size)))
    if len(labels) == 1 and not (problem.interval and problem.interval.regional):
        return []
    at_jump, totals = least < greatest, sum(means.sum(axis=1).A1 for means in cell_means)
    pieces, scale = [], np.divide(1, totals, out=np.zeros(size), where=at_jump)[:, None]
    for index, ((_, rise), means) in enumerate(zip(parts, cell_means, strict=True)):
        plain = identity(size).multiply((~at_jump & (owner == index))[:, None])
        shares = hstack([means.multiply(scale), plain], format="csc")
        shares.eliminate_zeros()
        used = np.flatnonzero(np.diff(shares.indptr))
        places = np.vstack([points[index], space.points])[used]
        pieces.append(InitialPiece(rise, places, shares[:, used].tocsr()))
    return pieces


def _limits(layout: Layout, interval: TimeInterval) -> TemperatureLimits:
    problem = layout.problem
    levels = interval.initial_values + [ambient for _, ambient in problem.radiating.values()]
    sources: list[Expr] = []
    for power_map in problem.document.power_map.values():
        sources += map(number, power_map.range)
    for part in (problem.equation, *problem.regions, *problem.boundaries, *problem.sources):
        forms = {inner: problem.forms[inner] for inner in part.values if inner != "radiation"}
        with_ambient = {form.coefficient for form in forms.values() if form.scaled}
        for inner, formulas in part.formulas().items():
            if not (form := forms.get(inner)) or form.stores or form.kind.is_stiffness:
                continue
            if form.role is Role.DIRICHLET or form.scaled:
                levels += formulas
            elif form.role is Role.LOAD:
                sources += formulas
            elif inner not in with_ambient:  # a reaction draws u towards 0
                levels.append(ZERO)
    box = np.array([layout.space.points.min(axis=0), layout.space.points.max(axis=0)])
    temperatures = [
        spec.name
        for spec in problem.outputs
        if spec.kind in (OutputKind.POINT, OutputKind.MEAN, *PEAKS) and spec.weight is ONE
    ]
    if layout.mapping:
        box = np.full(box.shape, np.inf) * [[-1], [1]]
    return TemperatureLimits(levels, sources, box, temperatures)
