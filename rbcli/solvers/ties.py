"""Degrees of freedom that follow from others, as the normal displacement on a sliding face does."""

from dataclasses import dataclass

from rbcli.arrays import Array, Indices, Sparse


@dataclass
class Ties:
    """u[`dofs`] = `matrix` @ u. The matrix (tied, all dofs) has no entry in a tied column."""

    dofs: Indices
    matrix: Sparse

    def folded(self, functionals: Array) -> Array:
        """Rewrite functionals (rows, dofs) of tied functions, so that they read no tied dof."""
        folded = functionals + functionals[:, self.dofs] @ self.matrix
        folded[:, self.dofs] = 0
        return folded
