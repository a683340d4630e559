"""The blocks of a system on the mesh, which are sparse matrices."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from rbcli.arrays import Array, Sparse
from rbcli.solvers.solver import Solver
from rbcli.solvers.sums import Sums, combine
from rbcli.solvers.unknowns import Unknowns, product_with_rounding, weighted_product
from rbcli.system.system import Blocks, Inverse


class SparseBlocks(Blocks):
    """The `matrices` act on all degrees of freedom, and `space` says which of those are unknown.

    A solve takes one row of weights and any number of right-hand sides. Up to `keep` factorisations
    are kept for further solves with the same weights. The least used one makes room for a new one.
    """

    def __init__(
        self, space: Unknowns, solver: Solver, matrices: list[Sparse], keep: int = 0
    ) -> None:
        self.space, self.solver, self.matrices, self.keep = space, solver, matrices, keep
        self.interiors = [space.interior(matrix) for matrix in matrices]
        self._conserving = [space.conserves(matrix) for matrix in matrices]
        self._kept: dict[tuple[bytes, bool], Inverse] = {}
        self._uses: Counter[tuple[bytes, bool]] = Counter()

    @cached_property
    def matrix(self) -> Callable[[Array], Sparse]:
        """The function that sums the blocks on the unknowns, for one query's weights."""
        return Sums(self.interiors) if len(self.interiors) > 4 else partial(combine, self.interiors)

    def products(self, vector: Array, variation: Array) -> tuple[Array, Array]:
        """Return A_q z for each block, and the size of its rounding error; both (blocks, dofs).

        `variation` is z less any constants, as in `weighted_product`.
        """
        pairs = [
            product_with_rounding(matrix, variation if conserving else vector, conserving)
            for matrix, conserving in zip(self.matrices, self._conserving, strict=True)
        ]
        images, noise = map(np.array, zip(*pairs, strict=True))
        return images, noise

    def products_of(self, x: Array) -> tuple[Array, Array]:
        """Return the `products` of z = T x."""
        return self.products(*(self.space.extend(x[None], c)[0] for c in (True, False)))

    def images(self, vector: Array) -> Array:
        """Return A_q z (blocks, unknowns) for a vector z on all degrees of freedom."""
        return self.space.restrict(self.products(vector, vector)[0])

    def apply(self, theta: Array, x: Array) -> Array:
        rows, variations = self.space.extend(x), self.space.extend(x, constants=False)
        image = weighted_product(self.matrices, self._conserving, theta, rows, variations)
        return self.space.restrict(image)

    def apply_lifting(self, theta: Array, lifting: Array) -> Array:
        image = weighted_product(self.matrices, self._conserving, theta, lifting, lifting)
        return self.space.restrict(image)

    def inverse(self, theta: Array, transposed: bool = False) -> Inverse:
        (weights,), transposed = theta, transposed and not self.space.symmetric
        if kept := self._kept.get(key := (weights.tobytes(), transposed)):
            self._uses[key] += 1
            return kept
        if self._kept and len(self._kept) >= self.keep:
            del (
                self._kept[rarest := min(self._kept, key=self._uses.__getitem__)],
                self._uses[rarest],
            )
        matrix = self.matrix(weights)
        inverse = self.solver.factorise(matrix.T.tocsr() if transposed else matrix)
        if self.keep:
            self._kept[key] = inverse
        return inverse

    def solution(self, lifting: Array, x: Array) -> Array:
        return lifting + self.space.extend(x)

    def norm(self, lifting: Array, x: Array) -> Array:
        """The energy norm, with a small term that gives a constant a size too."""
        u, inner_product = self.solution(lifting, x), self.space.inner_product
        energy = np.abs(np.vecdot(u, (inner_product @ u.T).T))
        return np.sqrt(energy + 1e-12 * u**2 @ inner_product.diagonal())

    def dual_norm(self, residual: Array) -> Array:
        if not np.isfinite(residual).all():
            return np.full(len(residual), np.inf)
        return self.solver.dual_norms(residual)
