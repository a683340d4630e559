"""The error bound of a problem with monotone nonlinear terms (docs/nonlinear.md).

A monotone N has (N(u_h) - N(u))(e) >= 0 for the error e = u_h - u. So the residual
r = F - A(k) u - N(u) gives the same bound as in a linear problem (Grepl, Maday, Nguyen and Patera,
2007):

    alpha |e|^2 <= a(e, e) + (N(u_h) - N(u))(e) = r(e) <= |r|' |e|.

N need be monotone only within a margin of u that contains the bound's own ball. The problem with N
continued linearly beyond that margin has a solution in the ball, and so the true problem has too.

The kernel traces this code, so it does not branch on a query's values.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rbcli.arrays import Array, Mask
from rbcli.bounds.coercive import CoerciveEstimator
from rbcli.bounds.estimator import ErrorEstimate
from rbcli.bounds.full_order import FullOrderResidual
from rbcli.bounds.state import State
from rbcli.solvers.unknowns import EPSILON
from rbcli.system.expansion import Weights
from rbcli.system.nonlinearity import PointwiseNonlinearity
from rbcli.system.point_terms import PointNonlinearTerms
from rbcli.system.stability import amplification
from rbcli.system.system import System

_UNSEEN = 0.9  # the share of the least slope at the points that is assumed between them

# Each term with the values of u at its points.
Samples = list[tuple[PointwiseNonlinearity, Array]]


@dataclass
class MonotoneEstimator:
    """Treats N(u) at the answer as a further load, and applies the `coercive` bound.

    Where a term feeds back there is no bound, and the estimate grows by the feedback's
    amplification in the steady system that `system_at` gives.
    """

    coercive: CoerciveEstimator
    nonlinear: PointNonlinearTerms
    system_at: Callable[[Weights], System]

    def estimate(self, state: State) -> ErrorEstimate:
        # The share of alpha below already allows for a conductivity that falls.
        gain = amplification(self.system_at(state.weights), state.coefficients, of_conduction=False)
        if state.full:
            error, samples = subtract_on_mesh(state.full)
        else:
            u = state.coefficients_with_lifting
            weights, error, samples = subtract_at_points(self.nonlinear, state.weights, u)
            state = replace(state, weights=weights)
        linear = self.coercive.certify(state)
        linear = replace(linear, interpolation=linear.interpolation + error)
        share = _monotonicity(state, samples, 0 * linear.alpha)[1]
        at_answer = replace(linear, alpha=linear.alpha * share)
        margin = 2 * self.nonlinear.embedding_constant * at_answer.bound
        is_monotone, share = _monotonicity(state, samples, margin)
        nearby = replace(linear, alpha=linear.alpha * share)
        holds = is_monotone & (self.nonlinear.embedding_constant * nearby.bound <= margin)
        certificate = replace(linear, alpha=np.where(holds, nearby.alpha, at_answer.alpha / gain))
        size = self.coercive.size(state)
        return ErrorEstimate(state, certificate, size, (size - certificate.bound).clip(0), holds)


def subtract_at_points(
    nonlinear: PointNonlinearTerms, weights: Weights, u: Array
) -> tuple[Weights, Array, Samples]:
    """Return the weights with the interpolated terms as loads, and EIM's estimated error."""
    amounts, error, samples = [], 0 * u[:, 0], []
    for term in nonlinear.terms:
        arguments = term.sample(u)
        own, field_error = term.interpolate(term.nonlinearity.field(weights.values, *arguments))
        amounts.append(own)
        error = error + term.embedding_constant * field_error
        samples.append((term.nonlinearity, arguments[0]))
    own = weights.load[:, : weights.load.shape[1] - sum(a.shape[1] for a in amounts)]
    load = np.concatenate([own, *(-a for a in amounts)], axis=1)
    return replace(weights, load=load), error, samples


def subtract_on_mesh(full: FullOrderResidual) -> tuple[Array, Samples]:
    """Subtract the true terms from the loads of `full`, and return their rounding error."""
    system, weights, samples = full.system, full.weights, []
    loads, noise = np.zeros((2, len(weights), system.dofs))
    for term in system.nonlinearities:
        u, *gradient = term.sample(full.solution)
        field = term.nonlinearity.field(weights.values, u, *gradient)
        slope = term.nonlinearity.slopes(weights.values, u, *gradient)[0]
        loads += term.vectors(field)
        noise += term.vectors(np.abs(field) + np.abs(slope * (u + weights.offset[:, None])))
        samples.append((term.nonlinearity, u))
    full.data = replace(full.data, loads=full.data.loads - system.restrict(loads))
    return 16 * EPSILON * system.reference_solver.dual_norms(system.restrict(noise)), samples


def _monotonicity(state: State, samples: Samples, margin: Array) -> tuple[Mask, Array]:
    """Return where every term is monotone within `margin` of u, and the share of alpha it keeps."""
    holds, share = np.ones(len(margin), bool), np.ones(len(margin))
    for nonlinearity, u in samples:
        is_monotone, own = nonlinearity.monotonicity_constant(state.weights.values, u, margin)
        if not (state.full or (nonlinearity.is_monotone and not nonlinearity.linear.value)):
            own = _UNSEEN * own
        holds, share = holds & is_monotone, np.minimum(share, own)
    return holds, share
