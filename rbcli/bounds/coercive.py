"""The error bound of a linear, coercive problem (Prud'homme et al., 2002; docs/bounds.md).

If a(v, v; k) >= alpha |v|^2 for all v, then any answer u with the residual r = F - A(k) u has

    |u_h - u| <= |r|' / alpha.

The Certificate adds what rounding, interpolation and missed boundary values may contribute.
"""

from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.coercivity import Coercivity
from rbcli.bounds.estimator import ErrorEstimate
from rbcli.bounds.residual import Residual
from rbcli.bounds.state import State
from rbcli.system.reduced import dots, norms

# A constant has no energy, so a solution counts as at least this share of its boundary values.
CONSTANT_FLOOR = 1e-6
_GRAM_ROUNDING = 1e-13  # liftings may cancel, and their Gram matrices then keep few digits


@dataclass
class CoerciveEstimator(Residual):
    """The data from which the bound is computed, at a cost that does not depend on the mesh.

    `lifting_energy` and `lifting_metric` are Gram matrices of the liftings, without and with the
    boundary mass term. `boundary_sums` (Q + 1,) holds the absolute sum of each block, then of X, on
    the Dirichlet nodes. `grain` is the energy of a last-digit error at every node: of the constant
    1, then of each lifting and trunk vector.
    """

    coercivity: Coercivity
    lifting_energy: Array
    lifting_metric: Array
    boundary_sums: Array
    grain: Array | None = None

    def estimate(self, state: State) -> ErrorEstimate:
        certificate = self.certify(state)
        size, least_size = self.size(state), self.least_size(state, certificate)
        return ErrorEstimate(state, certificate, size, least_size, np.ones(len(size), bool))

    def certify(self, state: State) -> Certificate:
        weights, u, full = state.weights, state.coefficients_with_lifting, state.full
        zero = np.zeros(len(u))
        lost_lifting = full.data.lost_norm if full else zero
        if full and full.has_true_terms:
            interpolation = boundary = zero
            alpha = self.coercivity.combined(weights.operator, full.limits(self.coercivity)[0])
        else:
            interpolation = self.operator_error(weights, u, lost_lifting)
            interpolation += self.load_error(weights)
            boundary = self.boundary_error(weights)
            alpha = self.coercivity.lower_bound(weights.operator, weights.inside)
            alpha = self.coercivity.raised(alpha - self.spectral_error(weights), weights)
        storage, offset_storage = self.storage(state)
        remainder, rounding = self.slack_parts(weights, u)
        return Certificate(
            residual=full.residual_norm if full else self.norm(state.multipliers) + remainder,
            rounding=rounding * full.beyond_placeholders + full.rounding if full else rounding,
            interpolation=interpolation,
            alpha=alpha,
            lost_lifting=lost_lifting,
            boundary=boundary,
            boundary_energy=zero + np.sqrt(self.boundary_sums[-1]),
            boundary_work=np.sqrt(np.abs(weights.operator) @ self.boundary_sums[:-1]),
            storage=storage,
            offset_storage=offset_storage,
        )

    def storage(self, state: State) -> tuple[Array, Array]:
        """Return part (7): the rounding of the nodal values of u, and that of adding the offset."""
        u = state.coefficients_with_lifting
        grain = np.zeros(1 + u.shape[1]) if self.grain is None else self.grain
        return np.abs(u) @ grain[1:], np.abs(state.weights.offset) * grain[0]

    def size(self, state: State) -> Array:
        """Return the norm of the answer. The liftings are orthogonal to the trunk."""
        energy, floor = self.lifting_limits(state.weights.dirichlet)
        return np.maximum(np.hypot(norms(state.coefficients), energy), floor)

    def least_size(self, state: State, certificate: Certificate) -> Array:
        """A lower limit of |u_h| = hypot(|w_h|, |E g|), with w_h zero on the Dirichlet boundary."""
        interior, edge = certificate.interior, certificate.edge
        inner = norms(state.coefficients) - interior - edge  # the triangle inequality
        if (poor := ~(inner > interior)).any():
            inner = np.where(poor, np.fmax(inner, self._from_load(state, certificate)), inner)
        energy, floor = self.lifting_limits(state.weights.dirichlet)
        energy = state.full.lifting_energy if state.full else energy
        return np.maximum(np.hypot(inner.clip(0), (energy - edge).clip(0)), floor)

    def _from_load(self, state: State, certificate: Certificate) -> Array:
        """|w_h| >= |F - A E g|' / continuity, which helps where a poor answer says little."""
        weights, full = state.weights, state.full
        if full and full.has_true_terms:
            upper = full.limits(self.coercivity)[1]
            return full.reduced_load / self.coercivity.continuity(weights.operator, upper)
        if self.eim and weights.dirichlet.shape[1]:
            return np.zeros(len(weights))
        upper = self.coercivity.group_limits(weights.operator, weights.inside)[1]
        load = (full.reduced_load if full else norms(state.rhs)) - certificate.interpolation
        continuity = self.coercivity.continuity(weights.operator, upper)
        return load / (continuity + self.spectral_error(weights))

    def lifting_limits(self, dirichlet: Array) -> tuple[Array, Array]:
        """Lower limits of the lifting's energy norm, and of the least size that u counts as."""
        if not dirichlet.shape[-1]:
            return np.zeros(dirichlet.shape[:-1]), np.zeros(dirichlet.shape[:-1])
        terms = np.abs(dirichlet) @ np.sqrt(self.lifting_metric.diagonal().clip(0))
        energy, metric = (
            np.sqrt((dots(dirichlet @ gram, dirichlet) - _GRAM_ROUNDING * terms**2).clip(0))
            for gram in (self.lifting_energy, self.lifting_metric)
        )
        return energy, CONSTANT_FLOOR * metric
