"""The constants that relate the norm of the mass matrix to the other norms of a model in time."""

from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.coercivity import Coercivity
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import ZERO, Expr
from rbcli.system.expansion import Weights


@dataclass
class MassNorms:
    """Upper limits, but for `slowest`. |v|_M is the norm of the capacity at the reference.

    A function v that is zero on the Dirichlet boundary has `slowest` |v|_M^2 <= |v|^2, and, if it
    is also zero wherever there is no capacity, |v|^2 <= `fastest` |v|_M^2. In the same way,
    `block_rates` limit each block of the operator, `eim_rates` the norm on each interpolated term's
    cells, and `term_rates` that at each nonlinear term's points. `upwind_norms` limit the blocks of
    SUPG beside the energy norm, and are 0 for the other blocks.

    An error with |e|_M = 1 moves each of the outputs' functionals by at most its entry in
    `functionals`, each extreme by its output's entry in `peaks`, and u by `at_terms` where a
    nonlinear term acts. An entry is infinite if it reads a place that has no capacity.

    `unit` and `liftings` are the norms of the constant 1 and of the liftings. `capacity` compares
    the mass matrix of a query with that of the reference. `upwind_time` is SUPG's sigma.
    `tolerance` is that of the steps, and `is_proved` is False if the energy inequality may fail.
    """

    capacity: Coercivity
    slowest: float
    fastest: float
    block_rates: Array
    eim_rates: Array
    term_rates: Array
    upwind_norms: Array
    functionals: Array
    peaks: Array
    at_terms: float
    unit: float
    liftings: Array
    has_capacity_everywhere: bool
    upwind_time: Expr
    is_proved: bool
    tolerance: float = 1e-6

    def capacity_ratios(self, mass: Weights) -> tuple[Array, Array]:
        """Return a lower and an upper limit of the ratio of a query's M to the reference one."""
        lower, upper = self.capacity.group_limits(mass.operator, np.zeros(1, bool))
        error = mass.eim_errors @ self.eim_rates if len(self.eim_rates) else 0
        return np.maximum(lower.min(axis=1) - error, 0), upper.max(axis=1) + error

    def sigma(self, mass: Weights) -> Array:
        """Return the upwind time of a query."""
        return compiled(self.upwind_time).columns(mass.values, 1)[:, 0]

    def residual_factor(self, alpha: Array, mass: Weights, upwind_norm: Array) -> Array:
        """Return the factor of |r|'^2 in the energy inequality. Without SUPG, it is 1 / alpha.

        `upwind_norm` limits the sum of SUPG's blocks beside the energy norm.
        """
        if self.upwind_time is ZERO:
            return 1 / alpha
        scaled_time = self.sigma(mass) * self.fastest / self.capacity_ratios(mass)[0]
        return (1 + np.sqrt(scaled_time * upwind_norm)) ** 2 / alpha + scaled_time
