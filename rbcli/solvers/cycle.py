"""One V-cycle of multigrid, with a forward Gauss-Seidel sweep down and a backward one up."""

import numpy as np
from scipy.sparse import csr_matrix, diags

from rbcli.arrays import Array, Mask, Sparse
from rbcli.kernel.sweeps import Operand, Sweeps, Triangle
from rbcli.solvers.direct import not_positive_definite

_DENSE_SIZE = 2000  # the most unknowns of a coarsest level that is inverted


class MultigridLevel:
    """A matrix L + D + U in the parts that a cycle reads, with P its prolongation, if it has one.

    The forward sweep from zero gives x with (D + L) x = b, which leaves the residual -U x. After
    the coarse correction c, the backward sweep solves (D + U) z = b - L (x + P c) = D x - L P c.
    So a cycle needs P only in `restricted` = P^T U and in `prolonged` = L P.
    """

    def __init__(self, matrix: Sparse, prolongation: Sparse | None, symmetric: bool) -> None:
        self.diagonal = diagonal = matrix.diagonal()
        rows = np.repeat(np.arange(len(diagonal), dtype=np.int32), np.diff(matrix.indptr))
        lower, upper = (_part(matrix, side(matrix.indices, rows)) for side in (np.less, np.greater))
        self.lower, self.upper = Triangle(diagonal, lower, False), Triangle(diagonal, upper, True)
        if prolongation is not None:
            prolonged = lower @ prolongation
            restricted = prolonged.T if symmetric else prolongation.T.tocsr() @ upper
            self.prolonged, self.restricted = Operand(prolonged), Operand(restricted)

    def coarse_matrix(self, prolongation: Sparse, symmetric: bool) -> Sparse:
        """Return P^T (L + D + U) P."""
        restriction, of_upper = prolongation.T.tocsr(), self.restricted.matrix @ prolongation
        of_lower = of_upper.T if symmetric else restriction @ self.prolonged.matrix
        return (of_upper + of_lower + restriction @ (diags(self.diagonal) @ prolongation)).tocsr()


def _part(matrix: Sparse, kept: Mask) -> Sparse:
    """Return the matrix with only the `kept` entries, and with none that are zero."""
    places = np.flatnonzero(kept & (matrix.data != 0))
    starts = np.searchsorted(places, matrix.indptr)
    return csr_matrix((matrix.data[places], matrix.indices[places], starts), matrix.shape)


def _upwinded(matrix: Sparse) -> Sparse:
    """Add diffusion between unknowns whose coupling by a flow exceeds that by diffusion.

    A coarse level has larger cells, so the fine level's stabilisation is too weak for its sweeps.
    Half of the excess takes fewer iterations than the whole.
    """
    excess = (abs(matrix - matrix.T) + (matrix + matrix.T).minimum(0)).maximum(0) / 4
    return (matrix - excess + diags(excess @ np.ones(matrix.shape[0]))).tocsr()


def build_levels(
    matrix: Sparse, prolongations: list[Sparse], symmetric: bool
) -> tuple[list[MultigridLevel], Array | None]:
    """Return the levels that are swept, and the inverse of the coarsest matrix.

    Coarsening stalls on a nearly diagonal matrix. Then the last level is only swept, and there is
    no inverse.
    """
    if not (matrix.diagonal() > 0).all():
        raise not_positive_definite()
    levels = []
    for prolongation in prolongations:
        levels.append(MultigridLevel(matrix, prolongation, symmetric))
        matrix = levels[-1].coarse_matrix(prolongation, symmetric)
        matrix = matrix if symmetric else _upwinded(matrix)
    if matrix.shape[0] > _DENSE_SIZE:
        return [*levels, MultigridLevel(matrix, None, symmetric)], None
    # The scaling keeps the small entry of a weakly cooled part's constant.
    diagonal = np.abs(matrix.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = scale[:, None] * matrix.toarray() * scale
    if not symmetric:
        return levels, scale[:, None] * np.linalg.pinv(scaled) * scale
    values, vectors = np.linalg.eigh(scaled)
    if values[0] < -1e-10 * values[-1]:
        raise not_positive_definite()
    kept = values > 1e-15 * values[-1]
    factor = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
    return levels, factor @ factor.T


class Cycle:
    """The preconditioner B, with work space for one block. A call overwrites the last result."""

    def __init__(
        self,
        sweeps: Sweeps,
        matrix: Operand,
        levels: list[MultigridLevel],
        coarsest: Operand | None,
    ) -> None:
        self._sweeps, self._matrix, self._levels, self._coarsest = sweeps, matrix, levels, coarsest
        sizes = [len(level.diagonal) for level in levels]
        sizes += [coarsest.matrix.shape[0]] if coarsest else []
        self._work = [sweeps.block(size) for size in sizes]
        self._results = [sweeps.block(size) for size in sizes]
        self._coarse_rhs = [sweeps.block(size) for size in sizes[1:]]

    def __call__(self, rhs: Array, depth: int = 0) -> Array:
        """Return B times the block `rhs`."""
        sweeps, x, z = self._sweeps, self._work[depth], self._results[depth]
        if depth == len(self._levels):
            assert self._coarsest
            sweeps.multiply(self._coarsest, rhs, z)
            return z
        level = self._levels[depth]
        sweeps.sweep(level.lower, rhs, x)
        if depth < len(self._coarse_rhs):
            sweeps.multiply(level.restricted, x, self._coarse_rhs[depth], -1)
            correction = self(self._coarse_rhs[depth], depth + 1)
            sweeps.multiply(level.prolonged, correction, x, -1, level.diagonal)
        else:
            x *= level.diagonal[:, None]
        sweeps.sweep(level.upper, x, z)
        return z

    def with_image(self, rhs: Array) -> tuple[Array, Array]:
        """Return z = B rhs and A z. The backward sweep has already told what (D + U) z is."""
        z, image = self(rhs), self._work[0]
        if self._levels:
            self._sweeps.multiply(self._levels[0].lower.strict, z, image, keep=True)
        else:
            self._sweeps.multiply(self._matrix, z, image)
        return z, image
