"""A batch of answers whose errors are to be bounded."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.full_order import FullOrderResidual
from rbcli.bounds.residual import multipliers
from rbcli.system.expansion import Weights


@dataclass
class State:
    """The reduced right-hand side `rhs` and the answer's `coefficients`, both (queries, N).

    `full` is there if the residual is to be taken on the mesh.
    """

    weights: Weights
    rhs: Array
    coefficients: Array
    full: FullOrderResidual | None = None

    @classmethod
    def of(cls, weights: Weights, u: Array) -> "State":
        """The state of rows u in time, which hold the liftings' weights and then the unknowns."""
        liftings = weights.dirichlet.shape[1]
        return cls(replace(weights, dirichlet=u[:, :liftings]), u, u[:, liftings:])

    @cached_property
    def coefficients_with_lifting(self) -> Array:
        """u less its offset, in the basis: the liftings, then the trunk."""
        return np.concatenate([self.weights.dirichlet, self.coefficients], axis=1)

    @cached_property
    def multipliers(self) -> Array:
        return multipliers(self.weights, self.coefficients_with_lifting)
