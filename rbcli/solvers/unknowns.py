"""The unknowns of a system, and products that keep their digits where u is nearly constant.

A stiffness matrix annihilates constants only up to rounding. Under weak cooling u is a huge
constant plus a small variation, and that rounding is as large as the cooling itself.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rbcli.arrays import Array, Indices, Sparse
from rbcli.kernel.sweeps import Operand
from rbcli.solvers.coarse import Coarse
from rbcli.solvers.lanes import available_sweeps, multiply
from rbcli.solvers.ties import Ties

if TYPE_CHECKING:
    from rbcli.solvers.solver import Solver

EPSILON = float(np.finfo(float).eps)


def conserves(block: Sparse) -> bool:
    """Whether the block is meant to annihilate constants, as diffusion does."""
    sums = block @ np.ones(block.shape[0])
    return bool(np.abs(sums).sum() <= 1e-13 * np.abs(block.data).sum())


def product_with_rounding(block: Sparse, vector: Array, conserving: bool) -> tuple[Array, Array]:
    """Return A z, and the size of each entry's rounding error.

    A conserving block takes the form sum_j A_ij (z_j - z_i), in which a constant is exactly lost.
    """
    image, sizes = available_sweeps()[0].terms(Operand(block), vector, conserving)
    return image, EPSILON * sizes


def weighted_product(
    blocks: list[Sparse], conserving: list[bool], theta: Array, rows: Array, variations: Array
) -> Array:
    """Return the sum of theta_q A_q z for each of the `rows` z.

    `variations` are the rows less any constants, which would only cost a conserving block digits.
    """
    total = np.zeros(rows.shape)
    for q in np.flatnonzero(theta.any(axis=0) & rows.any()):
        if conserving[q]:
            total += theta[:, [q]] * [
                product_with_rounding(blocks[q], z, True)[0] for z in variations
            ]
        else:
            total += theta[:, [q]] * (blocks[q] @ rows.T).T
    return total


@dataclass
class Unknowns:
    """The map u = T x from the unknowns to all degrees of freedom, with zero on the `fixed` ones.

    x has an entry for each free degree of freedom. A floating part has no fixed one: `parts` gives
    each degree of freedom's part, or -1. There, x is u at the part's pin, and elsewhere the rest of
    u, so that the constant is an unknown of its own. `inner_product` is X = A(k*), and `scalar`
    says that it is a scalar PDE's. With floating parts, `exchange` is the part of X that sees a
    constant. Where A(k) is not `symmetric`, X is made of its symmetric terms.

    The degrees of freedom of any `ties` are not free. A problem with ties has no floating part.
    """

    inner_product: Sparse
    fixed: Indices
    scalar: bool = field(default=True, kw_only=True)
    symmetric: bool = field(default=True, kw_only=True)
    dimension: int | None = field(default=None, kw_only=True)
    coarse: Coarse | None = field(default=None, kw_only=True)
    parts: Indices = field(default_factory=lambda: np.zeros(0, int), kw_only=True)
    pins: Indices = field(default_factory=lambda: np.zeros(0, int), kw_only=True)
    exchange: Sparse = field(default=None, kw_only=True)
    ties: Ties | None = field(default=None, kw_only=True)

    @property
    def dofs(self) -> int:
        return int(self.inner_product.shape[0])

    @cached_property
    def free(self) -> Indices:
        return np.delete(
            np.arange(self.dofs), np.r_[self.fixed, self.ties.dofs if self.ties else []].astype(int)
        )

    @cached_property
    def _columns(self) -> tuple[Sparse, Sparse]:
        """The two parts of T: one for the variations, and one for the floating parts' constants."""
        from scipy.sparse import csr_matrix

        shape, slots = (self.dofs, len(self.free)), np.searchsorted(self.free, self.pins)
        others, members = np.delete(np.arange(shape[1]), slots), np.flatnonzero(self.parts >= 0)
        return (
            csr_matrix((np.ones(len(others)), (self.free[others], others)), shape),
            csr_matrix((np.ones(len(members)), (members, slots[self.parts[members]])), shape),
        )

    @cached_property
    def _maps(self) -> tuple[Operand, Operand]:
        """T^T, and the part of T for the constants."""
        variations, constants = self._columns
        return Operand((variations + constants).T), Operand(constants)

    @cached_property
    def _tied_columns(self) -> Sparse:
        """T where there are ties."""
        from scipy.sparse import identity

        assert self.ties
        unit = identity(self.dofs, format="csc")
        return (unit + unit[:, self.ties.dofs] @ self.ties.matrix)[:, self.free].tocsr()

    def extend(self, rows: Array, constants: bool = True) -> Array:
        """Return T x for each row, with or without the `constants` of the floating parts."""
        fields = np.zeros((len(rows), self.dofs))
        fields[:, self.free] = rows
        if self.ties:
            fields[:, self.ties.dofs] = fields @ self.ties.matrix.T
        if len(self.pins):
            fields[:, self.pins] = 0
            if constants:
                fields += multiply(self._maps[1], rows)
        return fields

    def coordinates(self, fields: Array) -> Array:
        """Return x for each row T x."""
        rows = fields[:, self.free]
        if len(self.pins):
            rows -= (rows @ self._columns[1].T) @ self._columns[0]
        return rows

    def restrict(self, functionals: Array) -> Array:
        """Return T^T f for each row."""
        functionals = self.ties.folded(functionals) if self.ties else functionals
        if not len(self.pins):
            return functionals.take(self.free, axis=1)
        return multiply(self._maps[0], functionals)

    def functionals_of(self, rows: Array) -> Array:
        """Return X T x for each row, on all degrees of freedom."""
        images = self.extend(rows, constants=False) @ self.inner_product
        return images + rows @ self._columns[1].T @ self.exchange if len(self.pins) else images

    def conserves(self, block: Sparse) -> bool:
        return self.scalar and conserves(block)

    def interior(self, block: Sparse) -> Sparse:
        """Return T^T A T. Sum blocks only afterwards: a sum hides which of them conserve."""
        if self.ties:
            return (self._tied_columns.T @ block @ self._tied_columns).tocsr().sorted_indices()
        if not len(self.pins):
            return block[self.free][:, self.free] if len(self.fixed) else block
        variations, constants = self._columns
        columns = variations if self.conserves(block) else variations + constants
        return (columns.T @ block @ columns).tocsr()

    def lift(self, solver: "Solver", boundary_values: Array) -> Array:
        """The paper's E_h g: the extension (count, dofs) of least reference energy."""
        lifted = np.zeros((len(boundary_values), self.dofs))
        lifted[:, self.fixed] = boundary_values
        if boundary_values.any():
            lifted -= self.extend(solver.riesz(self.restrict(lifted @ self.inner_product)))
        return lifted

    def solver(self, name: str = "auto") -> "Solver":
        """Return a solver for T^T X T, and for matrices like it."""
        from rbcli.solvers.solver import Solver

        if not len(self.pins):
            coarse = self.coarse and self.coarse.on(self.free)
            matrix = self.interior(self.inner_product)
            return Solver(matrix, name, self.scalar, None, self.symmetric, coarse, self.dimension)
        variations, constants = self._columns
        across = variations.T @ self.exchange @ constants
        matrix = variations.T @ self.inner_product @ variations + across + across.T
        matrix = (matrix + constants.T @ self.exchange @ constants).tocsr()
        coarse = self.coarse and self.coarse.on(np.setdiff1d(self.free, self.pins))
        return Solver(
            matrix, name, self.scalar, np.searchsorted(self.free, self.pins), True, coarse
        )


def floating_parts(
    inner_product: Sparse, exchange: Sparse, fixed: Indices
) -> tuple[Indices, Indices]:
    """Return the `parts` and `pins` of Unknowns. A part is pinned where it is cooled most."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(inner_product, directed=False)
    floating = np.setdiff1d(np.arange(count), labels[fixed])
    if not len(floating):
        return np.zeros(0, int), np.zeros(0, int)
    numbers = np.full(count, -1)
    numbers[floating] = np.arange(len(floating))
    order = np.lexsort((-(exchange @ np.ones(len(labels))), labels))
    return numbers[labels], order[np.searchsorted(labels[order], floating)]
