"""The constant T0(k) that is taken out of u, so that kelvin and Celsius give the same model.

It is the level that the problem's strongest anchor holds u to: a Dirichlet value, the ambient of a
Robin condition, or that of a reaction. Adding a constant to every temperature adds it to T0, and
leaves the system for u - T0 as it was.
"""

from dataclasses import replace

import numpy as np

from rbcli.arrays import Array
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.polynomial import Polynomial, difference, expand, formula_of, quotient
from rbcli.expressions.tree import COORDINATES, ONE, ZERO, Expr, add, multiply, number
from rbcli.parametric.expansion import Role
from rbcli.parametric.pullback import Kind, move
from rbcli.parametric.variables import Columns, Variable, cover, reference_of, stream
from rbcli.truth.pieces import Piece

_DIRICHLET = 10  # about pi^2: how firmly a held boundary holds u, beside a ramp's energy


def partner(exchange: Piece, pieces: list[Piece]) -> Piece | None:
    """The load on the same simplices that holds the ambient, or c times it."""
    for piece in (piece for piece in pieces if piece.role == Role.LOAD):
        if inner := piece.form.coefficient:
            table = piece.key.rsplit(".", inner.count(".") + 1)[0]
            matches = exchange.key == f"{table}.{inner}"
        else:
            matches = piece.patch.site.cells is not None
        if matches and np.array_equal(piece.patch.simplices, exchange.patch.simplices):
            return piece
    return None


def _exchanges(pieces: list[Piece]) -> list[Piece]:
    return [piece for piece in pieces if piece.is_exchange and not piece.form.stores]


def _coefficient(exchange: Piece, load: Piece) -> Expr:
    """What the load, as written, is the ambient times."""
    return ONE if load.form.scaled else exchange.written[0]


def ambient_of(exchange: Piece, load: Piece) -> Polynomial:
    return quotient(load.written[0], _coefficient(exchange, load)) if load.written else {}


def find_offset(
    pieces: list[Piece], parameters: list[Variable], data: list[Variable], stacks: dict[str, Array]
) -> Expr:
    if pieces[0].patch.space.components > 1:  # a displacement has no such level
        return ZERO
    reference = reference_of(parameters)

    def level(piece: Piece, datum: Polynomial) -> Expr:
        return level_of(piece, datum, parameters, data)

    held = [
        level(piece, expand(piece.entries[0]))
        if piece.entries
        else number(float(np.median(stacks[piece.key][:, piece.patch.simplices[:, 0]])))
        for piece in pieces
        if piece.role == Role.DIRICHLET
    ]
    anchors: list[tuple[Piece | None, Expr]] = []
    if held:
        anchors.append((None, min(held, key=lambda found: np.max(evaluate(found, reference)))))
    for piece in _exchanges(pieces):
        load = partner(piece, pieces)
        datum = ambient_of(piece, load) if load else {}
        anchors.append((piece, level(piece, datum)))
    if len({found for _, found in anchors}) < 2:
        return anchors[0][1] if anchors else ZERO
    return max(anchors, key=lambda anchor: _strength(anchor[0], pieces, reference))[1]


def level_of(
    piece: Piece, datum: Polynomial, parameters: list[Variable], data: list[Variable]
) -> Expr:
    """The terms that only the parameters change, plus the others' median at the reference.

    Where the others vary in both space and variables, they count only if they keep away from 0.
    """
    names = {parameter.name for parameter in parameters}
    uniform = {m: c for m, c in datum.items() if all(factor.names <= names for factor in m)}
    others = [formula_of({m: c}) for m, c in datum.items() if m not in uniform]
    mixed = any(term.is_spatial and term.variables for term in others)
    values, nodes = cover(parameters + data, 20, stream(0, "offset")), piece.patch.simplices[:, 0]
    points = move(piece.patch.points[nodes[:: 1 + len(nodes) // 500]], piece.mapping, values, 20)
    probes = {name: column[:, None] for name, column in values.items()}
    probes |= dict(zip(COORDINATES, np.moveaxis(points, -1, 0), strict=False))
    found = np.broadcast_to(evaluate(add(*others), probes), points.shape[:2])
    if mixed and np.abs(found).min() <= np.ptp(found):
        return formula_of(uniform)
    middle = float(np.median(found[0]))
    return add(formula_of(uniform), number(middle * (abs(middle) > 1e-9 * np.abs(found).max())))


def _strength(exchange: Piece | None, pieces: list[Piece], reference: Columns) -> float:
    """The heat that leaves through an anchor for each degree; None is the Dirichlet boundary."""

    def energies(piece: Piece, fields: Array) -> Array:
        matrix = piece.assemble(piece.field(piece.entries, reference)[0])
        return np.einsum("ij,ij->j", fields, matrix @ fields)

    points = pieces[0].patch.points
    if exchange:
        return float(energies(exchange, np.ones((len(points), 1)))[0])
    ramps = (points - points.mean(axis=0)) / np.ptp(points, axis=0)
    conduction = [
        energies(piece, ramps)
        for piece in pieces
        if piece.kind == Kind.DIFFUSION and piece.role == Role.OPERATOR
    ]
    return _DIRICHLET * float(np.sum(conduction, axis=0).min())


def shifted(pieces: list[Piece], offset: Expr) -> list[Piece]:
    """The pieces of the problem for u - T0: g - T0 on the boundary, and the loads f - c T0."""
    if offset is ZERO:
        return pieces
    shifts = {piece: offset for piece in pieces if piece.role == Role.DIRICHLET}
    supply = next(
        piece for piece in pieces if piece.role == Role.LOAD and not piece.form.is_total
    ).form
    added = []
    for piece in _exchanges(pieces):
        if not (load := partner(piece, pieces)):
            load = replace(piece, key=f"{piece.key} times the offset", form=supply, written=[ZERO])
            added.append(load)
        shifts[load] = add(shifts.get(load, ZERO), multiply(offset, _coefficient(piece, load)))
    return [
        replace(p, written=[difference(e, shifts[p]) for e in p.written], shift=shifts[p])
        if p in shifts
        else p
        for p in (*pieces, *added)
    ]
