"""Pure Neumann problems: loads that balance, and the solution of zero mean.

One degree of freedom is held at 0, which makes the system definite, and the mean is taken out
afterwards. What quadrature leaves of the loads' sum is removed evenly from the whole body, as the
Lagrange multiplier of the mean would do, so that nothing flows into the held node.
"""

import numpy as np

from rbcli.errors import InputError
from rbcli.expressions.tree import ZERO, add, multiply, number
from rbcli.parametric.expansion import Role
from rbcli.parametric.pullback import Kind
from rbcli.parametric.variables import Variable, at_sample
from rbcli.problem.forms import Form
from rbcli.truth.checks import ANCHOR, samples
from rbcli.truth.layout import Layout
from rbcli.truth.patch import Spread
from rbcli.truth.pieces import Piece, variables_of
from rbcli.truth.points import moving_parameters

BALANCE = "the balance of the loads"
_QUADRATURE = 1e-2  # of the loads' size: what a coarse mesh of a curved part leaves of their sum
_UNSPREAD = 1e-6  # the same, for the interpolated loads, whose sum is not removed


def balancing_load(layout: Layout, pieces: list[Piece]) -> Piece | None:
    """None unless the mesh is one loaded body that nothing holds. Its shares give the mean."""
    active = [p for p in pieces if p.written != [ZERO] or p.role == Role.DIRICHLET]
    loads = [p for p in active if p.role == Role.LOAD]
    if not loads or any(p.role == Role.DIRICHLET or p.is_exchange for p in active):
        return None
    if layout.bodies()[0] > 1:
        return None
    variables = layout.problem.parameters + layout.problem.data
    terms = [t for p in loads for t in p.terms(variables) if t.is_affine]
    sums = [multiply(number(-t.piece.assemble(t.fixed_field()).sum()), t.factor) for t in terms]
    patch = layout.spread(BALANCE, layout.site(BALANCE, "equation"))
    return Piece(BALANCE, Form(Role.LOAD, Kind.NODAL), patch, [add(*sums)], [])


def check(layout: Layout, pieces: list[Piece]) -> None:
    """The last load is the balancing one."""
    problem, parameters = layout.problem, layout.problem.parameters
    *_, balance = (piece.patch for piece in pieces if isinstance(piece.patch, Spread))
    if not problem.has_data:
        _check_sums(pieces, parameters)
    outputs = [t for p in pieces if p.role == Role.OUTPUT for t in p.terms(parameters)]
    obstacles = {
        "[data] or representative fields": problem.has_data,
        "a shape or thickness that changes unevenly": layout.drift(balance) > 1e-12,
        "an output whose point moves, or whose weight or shape is interpolated": (
            not all(term.is_affine for term in outputs)
            or any(
                moving_parameters(o, layout.mapping, parameters) for o in problem.outputs if o.point
            )
        ),
    }
    for what in (what for what, present in obstacles.items() if present):
        raise InputError(
            f"boundary: the problem is singular, and a pure Neumann problem cannot have {what}.",
            ANCHOR,
        )


def _check_sums(pieces: list[Piece], parameters: list[Variable]) -> None:
    loads = [piece for piece in pieces if piece.role == Role.LOAD]
    names = variables_of(loads)
    values, count = samples(parameters, names, 10 * sum(p.patch.simplices.size for p in loads))
    sums, sizes = np.zeros((2, len(loads), count))
    for index, piece in enumerate(loads):
        weights = piece.stencil().weights
        for rows, field in piece.fields(piece.entries, values, count):
            field = field.reshape(len(field), -1)
            sums[index, rows], sizes[index, rows] = field @ weights, np.abs(field) @ weights
    net, size = sums[:-1].sum(axis=0), sizes[:-1].sum(axis=0)
    bad = (np.abs(net) > _QUADRATURE * size) | (np.abs(net + sums[-1]) > _UNSPREAD * size)
    for sample in np.flatnonzero(bad)[:1].tolist():
        when = at_sample(values, sample)
        raise InputError(
            f"boundary: the problem is singular{when}: no Dirichlet, Robin or reaction term holds "
            f"u, and the loads sum to {net[sample]:.4g}, so there is no steady state.",
            f"{ANCHOR} Or make the loads balance.",
        )
