"""A growing basis that stays orthonormal to rounding, also under nearly dependent input."""

import numpy as np

from rbcli.arrays import AnyArray, Array, Sparse
from rbcli.kernel.sweeps import Operand
from rbcli.parameters.variables import batches
from rbcli.solvers.lanes import add_combinations, inner_products, multiply

_BLOCK = 24
_ORTHOGONAL = 1e-13  # inner products of unit vectors that are not worth another pass over the basis


def _cholesky(gram: Array) -> AnyArray | None:
    """Return the Cholesky factor of the Gram matrix of unit vectors, unless they cancel."""
    return np.linalg.cholesky(gram) if np.linalg.eigvalsh(gram)[0] > 0.5 else None


class OrthonormalBasis:
    """Rows that repeated block Gram-Schmidt keeps orthonormal in `inner_product`."""

    def __init__(self, inner_product: Sparse, threshold: float) -> None:
        """A vector is dropped if less than `threshold` of its norm is new."""
        self.inner_product, self.threshold, self.size = inner_product, threshold, 0
        self._operand = Operand(inner_product)
        self._rows = np.empty((0, inner_product.shape[0]))

    @property
    def rows(self) -> Array:
        return self._rows[: self.size]

    def replace(self, rows: Array) -> None:
        self._rows, self.size = np.ascontiguousarray(rows), len(rows)

    def extend(
        self, vectors: Array, thresholds: Array | None = None, floors: Array | float = 0
    ) -> tuple[Array, Array]:
        """Add what is new. Return the coordinates (vectors, size) and the norms left out.

        `thresholds` gives each vector its own threshold. A vector is also dropped if the norm of
        its new part is within its entry of `floors`.
        """
        limits = np.empty((2, len(vectors)))
        limits[0], limits[1] = self.threshold if thresholds is None else thresholds, floors
        parts = [
            self._extend(vectors[rows], *limits[:, rows]) for rows in batches(len(vectors), _BLOCK)
        ]
        coordinates = np.zeros((len(vectors), self.size))
        for rows, (part, _) in zip(batches(len(vectors), _BLOCK), parts, strict=True):
            coordinates[rows, : part.shape[1]] = part
        return coordinates, np.concatenate([np.zeros(0), *(lost for _, lost in parts)])

    def images(self, rows: Array) -> Array:
        """Return the inner product's matrix times each row."""
        return multiply(self._operand, rows)

    def _extend(self, vectors: Array, thresholds: Array, floors: Array) -> tuple[Array, Array]:
        # Throughout: vectors = old @ self.rows + new @ block, up to the norms in `lost`.
        block, new = np.array(vectors, order="C"), np.eye(len(vectors))
        old, lost = np.zeros((len(vectors), self.size)), np.zeros(len(vectors))
        for sweep in range(5):
            images = self.images(block)
            before = np.sqrt(np.abs(np.vecdot(block, images)))
            inner = inner_products(images, self.rows)
            if not sweep or np.abs(inner).max(initial=0) > _ORTHOGONAL:
                add_combinations(block, -inner, self.rows)
                old += new @ inner
            floors = thresholds.min() * before if sweep else np.maximum(thresholds * before, floors)
            if sweep and (triangle := _cholesky(inner_products(block, images))) is not None:
                # The rows are orthogonal to the basis, so their earlier images still serve.
                block, new = np.linalg.inv(triangle) @ block, new @ triangle
                break
            del images
            block, triangle, dropped = self._within(block, floors)
            lost += np.abs(new) @ dropped
            new = new @ triangle
            # Orthogonality is lost in proportion to the cancellation: repeat until there is none.
            if not len(block) or (sweep and not dropped.any() and triangle.diagonal().min() > 0.5):
                break
        self._reserve(self.size + len(block))
        self._rows[self.size : self.size + len(block)] = block
        self.size += len(block)
        return np.hstack([old, new]), lost

    def projections(self, functionals: Array) -> Array:
        """Return the vectors of the span that are nearest to the functionals' representers."""
        nearest = np.zeros(functionals.shape)
        add_combinations(nearest, inner_products(functionals, self.rows), self.rows)
        return nearest

    def _reserve(self, count: int) -> None:
        """Make room for `count` rows. Growing in place spares a large basis a second copy."""
        if count <= len(self._rows):
            return
        try:
            self._rows.resize((count + _BLOCK // 3, self._rows.shape[1]))
        except ValueError:  # something else still refers to the rows
            grown = np.empty((2 * count, self._rows.shape[1]))
            grown[: self.size] = self.rows
            self._rows = grown

    def _within(self, block: Array, floors: Array) -> tuple[Array, Array, Array]:
        """Orthonormalise the rows among themselves, in place."""
        images, triangle = np.empty_like(block), np.zeros((len(block), len(block)))
        dropped, kept = np.zeros(len(block)), 0
        for index, vector in enumerate(block):
            for _ in range(2 if kept else 0):
                inner = images[:kept] @ vector
                vector -= inner @ block[:kept]
                triangle[index, :kept] += inner
            image = self.inner_product @ vector
            norm = np.sqrt(abs(vector @ image))
            if norm <= floors[index] or self.size + kept == len(vector):
                dropped[index] = norm
                continue
            block[kept], images[kept], triangle[index, kept] = vector / norm, image / norm, norm
            kept += 1
        return block[:kept], triangle[:, :kept], dropped
