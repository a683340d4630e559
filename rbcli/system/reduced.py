"""The reduced system A_rb(k) c = F_rb(k), for batches of queries."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from rbcli.arrays import Array
from rbcli.parameters.variables import batches
from rbcli.system.expansion import Weights
from rbcli.system.system import Blocks, Inverse

_CHOLESKY_SIZE = 24
_CACHED_NUMBERS = 60_000  # matrices are formed and solved in batches that stay in the cache


@dataclass
class ReducedBlocks(Blocks):
    """The blocks Psi^T A_q Psi, Psi^T F_j and Psi^T A_q E_m of the paper's section 3.2.

    `operator` is (Q, N, N), `load` is (loads, N) and `lifting` is (liftings, Q, N). The trunk Psi
    is orthonormal in V, so A_rb is the identity at the reference parameters.
    """

    operator: Array
    load: Array
    lifting: Array

    @property
    def size(self) -> int:
        return int(self.operator.shape[1])

    @cached_property
    def _stacked(self) -> Array:
        return self.operator.transpose(0, 2, 1).reshape(-1, self.size)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether every block is symmetric, up to the rounding of its projection."""
        skew = np.abs(self.operator - self.operator.transpose(0, 2, 1)).max(axis=(1, 2), initial=0)
        return bool((skew <= 1e-12 * np.abs(self.operator).max(axis=(1, 2), initial=0)).all())

    @cached_property
    def transposed(self) -> "ReducedBlocks":
        if self.is_symmetric:
            return self
        return replace(self, operator=self.operator.transpose(0, 2, 1))

    def rhs(self, weights: Weights) -> Array:
        """Return F_rb (queries, N), which is the loads less A times the lifting."""
        result = weights.load @ self.load
        if weights.assembled.size:
            result += weights.assembled
        if len(self.lifting):
            result -= self.apply_lifting(weights.operator, weights.dirichlet)
        return result

    def apply(self, theta: Array, x: Array) -> Array:
        return outer(theta, x) @ self._stacked

    def apply_lifting(self, theta: Array, lifting: Array) -> Array:
        return outer(lifting, theta) @ self.lifting.reshape(-1, self.size)

    def inverse(self, theta: Array, transposed: bool = False) -> Inverse:
        blocks = self.transposed if transposed else self
        return lambda rhs, guess: blocks.solve(theta, rhs)

    def solution(self, lifting: Array, x: Array) -> Array:
        return np.concatenate([lifting, x], axis=1)

    def norm(self, lifting: Array, x: Array) -> Array:
        return np.sqrt(dots(x, x) + 1e-12 * dots(lifting, lifting))

    def dual_norm(self, residual: Array) -> Array:
        return norms(residual)

    def solve(self, theta: Array, rhs: Array) -> Array:
        """Solve with A_rb(k) for each query. The result is NaN where it is singular."""
        size = self.size
        # SciPy's Cholesky halves the work, which repays importing it on a large batch only.
        is_large = size >= _CHOLESKY_SIZE and len(rhs) * size**2 > 100_000
        solve = _cholesky if is_large and self.is_symmetric else solve_each
        result = np.empty_like(rhs)
        for rows in batches(len(rhs), max(4, _CACHED_NUMBERS / size**2)):
            result[rows] = solve(self.matrices(theta[rows]), rhs[rows])
        return result

    def matrices(self, theta: Array) -> Array:
        """Return A_rb(k) for each query, (queries, N, N)."""
        blocks = self.operator.reshape(len(self.operator), -1)
        return (theta @ blocks).reshape(-1, self.size, self.size)

    def matrix(self, theta: Array) -> Array:
        """Return A_rb(k) for a single query."""
        return theta.dot(self.operator.reshape(len(theta), -1)).reshape(self.operator.shape[1:])

    def modes(self, steady: Array, mass: Array, shift: Array) -> tuple[Array, Array, Array]:
        """Return `eigenmodes` of the A and M that have one query's weights."""
        return eigenmodes(self.matrix(steady[0]), self.matrix(mass[0]), shift)

    def refine(
        self, theta: Array, rhs: Array, guess: Array, steps: int, inverse: Callable[[Array], Array]
    ) -> Array:
        """A few steps of conjugate gradients from `guess`, preconditioned by `inverse`.

        Without symmetry, each step makes the residual least along one direction.
        """
        result, residual = guess, rhs - self.apply(theta, guess)
        direction, previous = np.zeros(guess.shape), np.ones(len(guess))
        for _ in range(steps):
            smoothed = inverse(residual)
            size = dots(residual, smoothed)
            direction = smoothed + self.is_symmetric * _ratio(size, previous) * direction
            image = self.apply(theta, direction)
            if self.is_symmetric:
                step = _ratio(size, dots(direction, image))
            else:
                step = _ratio(dots(residual, image), dots(image, image))
            result = result + step * direction
            residual, previous = residual - step * image, size
        return result


def eigenmodes(a: Array, m: Array, shift: Array | float) -> tuple[Array, Array, Array]:
    """Return as rows the eigenvectors of the symmetric A and M, and both diagonals in them.

    The vectors are orthonormal in A + `shift` M, and NaN if that is not definite. So either of A
    and M may be singular.
    """
    from scipy.linalg.lapack import dsygvd

    columns, definite = np.full(a.shape, np.nan), a + shift * m
    if np.isfinite(definite).all():
        _, solved, failure = dsygvd(m, definite)
        columns = columns if failure else solved
    vectors = np.ascontiguousarray(columns.T)
    return vectors, dots(vectors @ a, vectors), dots(vectors @ m, vectors)


def outer(left: Array, right: Array) -> Array:
    """Return the flattened outer product of each pair of rows."""
    products = left[:, :, None] * right[:, None, :]
    return products.reshape(len(products), left.shape[1] * right.shape[1])


def dots(left: Array, right: Array) -> Array:
    return np.vecdot(left, right)


def norms(rows: Array, gram: Array | None = None) -> Array:
    """Row by row, the Euclidean norm or the one of the matrix `gram`."""
    return np.sqrt(dots(rows, rows) if gram is None else np.abs(dots(rows @ gram, rows)))


def _ratio(top: Array, bottom: Array) -> Array:
    return (top / np.where(bottom == 0, np.inf, bottom))[:, None]


def solve_each(matrices: Array, rhs: Array) -> Array:
    """Solve with one matrix for each row. The result is NaN where that matrix is singular."""
    try:
        return np.asarray(np.linalg.solve(matrices, rhs[:, :, None]))[:, :, 0]
    except np.linalg.LinAlgError:
        if len(rhs) == 1:
            return np.full_like(rhs, np.nan)
        return np.vstack(
            [solve_each(m[None], row[None]) for m, row in zip(matrices, rhs, strict=True)]
        )


@cache
def _posv() -> Callable[..., tuple[Array, Array, int]]:
    from scipy.linalg.lapack import dposv

    return dposv


def _cholesky(matrices: Array, rhs: Array) -> Array:
    result, dposv = rhs.copy(), _posv()
    for matrix, row in zip(matrices, result, strict=True):
        if dposv(matrix.T, row, 1, 1, 1)[2]:
            row[:] = np.nan
    return result
