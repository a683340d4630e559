"""The residual r = B q - A u - N(u) - M du/dt of a reduced solution, at any times."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array, Mask
from rbcli.bounds.coercive import CoerciveEstimator
from rbcli.bounds.full_order import FullOrderResidual, FullSystem
from rbcli.bounds.monotone import subtract_at_points, subtract_on_mesh
from rbcli.bounds.residual import multipliers
from rbcli.parameters.variables import batches
from rbcli.system.expansion import Weights
from rbcli.system.point_terms import PointNonlinearTerms

_NUMBERS = 300_000  # nodal values in one batch on the mesh


class OnMesh(NamedTuple):
    """What a pass over the mesh needs: the sparse system, and the basis (liftings + N, dofs)."""

    system: FullSystem
    basis: Array


class ResidualNorms(NamedTuple):
    """The residual's dual norm is at most `computed` plus `unseen`, with one entry for each time.

    `unseen` is due to rounding and interpolation. `factors` holds the factor of each of the
    residual's functionals, as `multipliers` does.
    """

    computed: Array
    unseen: Array
    factors: Array


@dataclass
class ResidualInTime:
    """The residual of one query, whose mass matrix has the weights `mass`.

    With `on_mesh`, the `nonlinear` terms are evaluated on the whole mesh and not interpolated.
    """

    coercive: CoerciveEstimator
    mass: Weights
    nonlinear: PointNonlinearTerms | None = None
    on_mesh: OnMesh | None = None

    def norms(self, weights: Weights, u: Array, rate: Array) -> ResidualNorms:
        """Return the norms for rows of u and of du/dt, which both include the liftings."""
        coercive, unseen = self.coercive, np.zeros(len(u))
        if self.nonlinear and not self.on_mesh:
            weights, unseen = subtract_at_points(self.nonlinear, weights, u)[:2]
        factors = multipliers(weights, u)
        for own, rows in ((weights, u), (self._mass_for(len(u)), rate)):
            unseen = unseen + coercive.rounding(own, rows) + coercive.operator_error(own, rows)
        factors += multipliers(self._mass_for(len(u)), rate)
        unseen += coercive.load_error(weights)
        if not self.on_mesh:
            return ResidualNorms(coercive.norm(factors), unseen, factors)
        parts = [
            self._norm_on_mesh(weights[rows], u[rows], rate[rows]) for rows in self._batches(u)
        ]
        return ResidualNorms(np.concatenate(parts), unseen, factors)

    def of_jumps(self, added: Weights, jumps: Array) -> ResidualNorms:
        """Return the norms of the heat that is missed where u jumps by the rows of `jumps`.

        The loads of `added` are the heat that is added at those instants.
        """
        mass = replace(self._mass_for(len(jumps)), load=added.load)
        coercive, factors = self.coercive, multipliers(mass, jumps)
        unseen = coercive.rounding(mass, jumps) + coercive.operator_error(mass, jumps)
        return ResidualNorms(coercive.norm(factors), unseen + coercive.load_error(added), factors)

    def monotonicity(self, weights: Weights, u: Array, margin: Array) -> tuple[Mask, Array]:
        """Return where all terms are monotone within `margin` of u, and the share of alpha left."""
        holds, share = np.ones(len(u), bool), np.ones(len(u))
        terms = (
            self.on_mesh.system.nonlinearities
            if self.on_mesh
            else self.nonlinear.terms
            if self.nonlinear
            else []
        )
        for rows in self._batches(u) if self.on_mesh else [slice(None)]:
            fields, values = (
                u[rows] @ self.on_mesh.basis if self.on_mesh else u,
                weights[rows].values,
            )
            for term in terms:
                law, at_points = term.nonlinearity, term.sample(fields)[0]
                is_monotone, own = law.monotonicity_constant(values, at_points, margin[rows])
                holds[rows] &= is_monotone
                share[rows] = np.minimum(share[rows], own)
        return holds, share

    def _mass_for(self, count: int) -> Weights:
        return self.mass[np.zeros(count, int)]

    def _batches(self, u: Array) -> list[slice]:
        assert self.on_mesh
        return batches(len(u), max(1, _NUMBERS / self.on_mesh.system.dofs))

    def _norm_on_mesh(self, weights: Weights, u: Array, rate: Array) -> Array:
        assert self.on_mesh
        (system, basis), liftings = self.on_mesh, weights.dirichlet.shape[1]
        data, weights = system.true_data(weights, []), replace(weights, dirichlet=u[:, :liftings])
        full = FullOrderResidual(system, [], weights, data, False, u[:, liftings:], basis)
        stored = replace(full, weights=self._mass_for(len(u))).apply(rate @ basis)
        full.data = replace(data, loads=data.loads - stored)
        rounding = subtract_on_mesh(full)[0]
        return full.residual_norm + full.rounding + rounding
