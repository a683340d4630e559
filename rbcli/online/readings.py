"""The outputs of a model in time, with their bounds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.parabolic import certificate_of
from rbcli.bounds.state import State
from rbcli.expressions.evaluate import compiled, evaluate
from rbcli.expressions.separate import is_stable, separate
from rbcli.expressions.tree import COORDINATES, Expr, substitute
from rbcli.fem.elements import Element
from rbcli.fem.pullback import move
from rbcli.online.bundle import Bundle
from rbcli.online.reduced import ReducedModel
from rbcli.outputs.output import Context, Outputs, Rate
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


def read_exact(
    model: ReducedModel, weights: Weights, u: Array, rate: Rate | None = None
) -> Outputs:
    """The outputs of the rows of u, which are in the model's basis and have no error."""
    state, zero = State(replace(weights, dirichlet=u[:, :0]), u, u), np.zeros(len(u))
    return read(model, state, certificate_of(zero, zero), rate)


def initial_field(bundle: Bundle, rise: Expr, weights: Weights) -> Array:
    """The formula `rise` at the nodes, (1, nodes), for the first query of `weights`."""
    values, size = weights[:1].values, bundle.basis().shape[1]
    if rise.is_spatial and (geometry := bundle.geometry()):
        points = move(geometry.points, bundle.model.expansion.mapping, values, 1)[0]
        values |= dict(zip(COORDINATES, points.T, strict=False))
    return np.broadcast_to(evaluate(rise, values), (1, size))


def read_nodal(bundle: Bundle, fields: Array, amounts: Array, weights: Weights) -> Outputs:
    """The outputs of the nodal field `amounts` (1, terms) times `fields` (terms, nodes)."""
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
    return read_exact(nodal, weights[:1], amounts)


def read_separated(bundle: Bundle, rise: Expr, weights: Weights) -> Outputs | None:
    """The outputs of `initial_field`, from a few fixed fields, so that the kernel can trace them.

    It is None unless `rise` is a sum of products f(x, y, z) * g(parameters).
    """
    expansion, geometry = bundle.model.expansion, bundle.geometry()
    rise = substitute(rise, dict(zip(COORDINATES, expansion.mapping, strict=False)))
    nodes = dict(zip(COORDINATES, geometry.points.T, strict=False)) if geometry else {}
    samples = cover(expansion.parameters, 8, stream(0, "initial"))
    terms, probes = separate(rise), {name: v[:, None] for name, v in samples.items()} | nodes
    if any(field.variables for _, field in terms) or not is_stable(rise, terms, probes):
        return None
    size = bundle.basis().shape[1]
    fields = np.array([np.broadcast_to(evaluate(field, nodes), size) for _, field in terms])
    amounts = compiled(*(factor for factor, _ in terms)).columns(weights.values, 1)
    return read_nodal(bundle, fields, amounts, weights)
