"""The primal-dual correction of an output (Prud'homme et al., 2002).

For any z, l(e) = r(z) + r_dual(e), where r_dual = l - A(k)^T z. So r(z) corrects the output, and
|r_dual|' |e| bounds what is left. It holds for any answer u: the network's too.
"""

from dataclasses import dataclass, replace

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.residual import Residual, multipliers
from rbcli.bounds.state import State
from rbcli.store.codec import Lazy
from rbcli.system.reduced import ReducedBlocks, dots, norms


@dataclass
class Correction:
    """The correction r(z) of each query's output, with |z| and an upper limit of |r_dual|'."""

    shift: Array
    size: Array
    residual: Array


@dataclass
class Dual:
    """A trunk Phi for A(k)^T z = l, whose loads are the output's functionals.

    `tested` (functionals, size) holds the primal residual's functionals on Phi, and `basis`
    (size, dofs) is Phi itself, for a pass over the mesh.
    """

    system: ReducedBlocks
    residual: Residual
    tested: Array
    basis: Lazy[Array]

    def correction(
        self, state: State, factors: Array, true: Array | None, bounds: bool = True
    ) -> Correction:
        """Solve for z. The output l is `true` if given, or else the functionals times `factors`.

        Without `bounds`, the dual residual is not measured.
        """
        weights = replace(state.weights, load=factors)
        z, full = self.system.solve(weights.operator, factors @ self.system.load), state.full
        tested = (
            full.tested(full.residual, self.basis()) if full else state.multipliers @ self.tested
        )
        if not bounds:
            return Correction(dots(tested, z), norms(z), np.full(len(z), np.inf))
        if full and true is not None:
            image = full.apply(z @ self.basis(), transposed=True)
            residual = full.system.reference_solver.dual_norms(true - image)
        else:
            residual = self.residual.norm(multipliers(weights, z))
            residual += self.residual.operator_error(weights, z)
        return Correction(dots(tested, z), norms(z), residual + self.residual.rounding(weights, z))


def compliant(state: State, system: ReducedBlocks, multiple: Array, residual: Array) -> Correction:
    """Where l is a `multiple` of the load, that multiple of u is a dual solution at no cost."""
    c = state.coefficients
    tested = dots(c, state.rhs - system.apply(state.weights.operator, c))
    return Correction(multiple * tested, np.abs(multiple) * norms(c), np.abs(multiple) * residual)
