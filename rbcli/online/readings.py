"""The outputs of a model in time, with their bounds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.estimator import TimeBounds
from rbcli.bounds.parabolic import certificate_of
from rbcli.bounds.state import State
from rbcli.expressions.evaluate import compiled, evaluate
from rbcli.expressions.separate import is_stable, separate
from rbcli.expressions.tree import COORDINATES, ZERO, Expr, substitute
from rbcli.fem.elements import Element
from rbcli.fem.pullback import move
from rbcli.online.bundle import Bundle
from rbcli.online.reduced import ReducedModel
from rbcli.outputs.output import Context, Outputs, Rate
from rbcli.parameters.initial_state import InitialPiece
from rbcli.parameters.variables import cover, stream
from rbcli.store.codec import Lazy
from rbcli.system.expansion import Weights


def read(
    model: ReducedModel,
    state: State,
    certificate: Certificate,
    rate: Rate | None = None,
    sharper: Mapping[str, Array] | None = None,
) -> Outputs:
    """The outputs of the states. They are not corrected, as the duals are for steady states.

    `sharper` holds bounds of some linear outputs that do not follow from the certificate.
    """
    functionals = replace(
        model.functionals, duals=None, compliance=0 * model.functionals.compliance
    )
    size = np.zeros(len(state.coefficients))
    context = Context(model.expansion.mapping, model.system, model.estimator.eim, size, rate)
    context.sharper = sharper or {}
    return functionals.evaluate(state, certificate, context)


def read_bounded(
    model: ReducedModel, state: State, bounds: TimeBounds, mass: Weights, rate: Array
) -> Outputs:
    """The outputs of the states, whose errors have these `bounds`. `rate` is du/dt."""
    certificate = certificate_of(bounds.error, model.estimator.storage(state)[0])
    return read(model, state, certificate, Rate(mass, rate, bounds.rate_error), bounds.outputs)


def read_exact(
    model: ReducedModel, weights: Weights, u: Array, rate: Rate | None = None
) -> Outputs:
    """The outputs of the rows of u, which are in the model's basis and have no error."""
    state, zero = State(replace(weights, dirichlet=u[:, :0]), u, u), np.zeros(len(u))
    return read(model, state, certificate_of(zero, zero), rate)


def _pieces(bundle: Bundle, rise: Expr) -> list[InitialPiece]:
    """The parts of the initial field. Without a jump, that is the formula `rise` at the nodes."""
    start, size = bundle.model.expansion.require_interval().start, bundle.basis().shape[1]
    if start and start.pieces():
        return start.pieces()
    points = geometry.points if (geometry := bundle.geometry()) else np.zeros((size, 0))
    return [InitialPiece(rise, points, None)]


def _at_nodes(piece: InitialPiece, values: Array) -> Array:
    values = np.broadcast_to(np.ravel(values), len(piece.points))
    return values if piece.shares is None else piece.shares @ values


def initial_field(bundle: Bundle, rise: Expr, weights: Weights) -> Array:
    """The initial field less the offset, (1, nodes), for the first query of `weights`."""
    values, fields = weights[:1].values, []
    for piece in _pieces(bundle, rise):
        points, mapping = piece.points, bundle.model.expansion.mapping
        points = move(points, mapping, values, 1)[0] if mapping else points
        places = dict(zip(COORDINATES, points.T, strict=False))
        fields.append(_at_nodes(piece, evaluate(piece.rise, values | places)))
    return np.sum(fields, axis=0)[None]


def read_nodal(bundle: Bundle, fields: Array, amounts: Array, weights: Weights) -> Outputs:
    """The outputs at time 0, whose field is `amounts` (1, terms) times `fields` (terms, nodes).

    An integral over cells is that of the initial state itself, which no nodal field can follow
    across a jump.
    """
    model, full = bundle.model, bundle.full()
    assert full
    peaks = [
        peak and replace(peak, values=Lazy.of(fields[:, peak.dofs()]))
        for peak in model.functionals.peaks
    ]
    functionals = replace(model.functionals, values=full.functionals @ fields.T, peaks=peaks)
    largest = Element(2).overshoot * np.abs(fields).max(axis=1)  # which covers either order
    squares = len(fields) * np.diag(largest**2)  # by Cauchy and Schwarz
    eim = [replace(share, gram=share.unit**2 * squares) for share in model.estimator.eim]
    nodal = replace(model, functionals=functionals, estimator=replace(model.estimator, eim=eim))
    outputs, start = (
        read_exact(nodal, weights[:1], amounts),
        model.expansion.require_interval().start,
    )
    formulas = {own.name: own.formula for own in functionals.outputs if own.formula}
    for name, formula in (start.outputs | formulas).items() if start and start.outputs else ():
        known = weights[:1].values | outputs.values
        outputs.values[name] = compiled(formula).columns(known, 1)[:, 0]
    return outputs


def read_separated(bundle: Bundle, rise: Expr, weights: Weights) -> Outputs | None:
    """The outputs of `initial_field`, from a few fixed fields, so that the kernel can trace them.

    It is None unless `rise` is a sum of products f(x, y, z) * g(parameters).
    """
    expansion, factors, fields = bundle.model.expansion, [], []
    samples = cover(expansion.parameters, 8, stream(0, "initial"))
    for piece in _pieces(bundle, rise):
        formula = substitute(piece.rise, dict(zip(COORDINATES, expansion.mapping, strict=False)))
        places = dict(zip(COORDINATES, piece.points.T, strict=False))
        terms, probes = separate(formula), {n: v[:, None] for n, v in samples.items()} | places
        if any(field.variables for _, field in terms) or not is_stable(formula, terms, probes):
            return None
        factors += [factor for factor, _ in terms] or [ZERO]
        fields += [_at_nodes(piece, evaluate(f, places)) for _, f in terms or [(ZERO, ZERO)]]
    amounts = compiled(*factors).columns(weights.values, 1)
    return read_nodal(bundle, np.array(fields), amounts, weights)
