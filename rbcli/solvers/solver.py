"""Choose a method for a family of matrices, and count the work that it does."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from rbcli.arrays import Array, Indices, Mask, Sparse
from rbcli.errors import InputError, SolverError
from rbcli.kernel.sweeps import Operand
from rbcli.solvers.bordered import Bordered
from rbcli.solvers.coarse import Coarse
from rbcli.solvers.direct import Banded, Cholmod, PivotedLU, Solve, SuperLU

SOLVERS = ("auto", "scipy", "amg", "cholmod")
_NO_BORDER = np.zeros(0, int)
_MOST_FOR_LU = 20_000  # unknowns of an unsymmetric system in 3D


def choose_method(
    reference: Sparse,
    name: str,
    scalar: bool,
    coarse: Coarse | None = None,
    border: Indices = _NO_BORDER,
) -> Any:
    """Choose how to solve. `scalar` means a scalar PDE, for which the multigrid is tuned.

    `reference` lacks the `border` unknowns, which only multigrid deals with by itself. Where
    `auto` takes multigrid although a factorisation would fit, that becomes multigrid's `fallback`.
    """
    if name not in SOLVERS:
        raise InputError(f"Unknown solver '{name}'.", f"Choose one of {', '.join(SOLVERS)}.")
    if name == "cholmod":
        return Cholmod()
    size, band = reference.shape[0], Banded(reference)
    planar = band.width**2 <= 16 * size and reference.nnz <= (9 if scalar else 50) * size
    planar = coarse.dimension == 2 if coarse else planar
    has_cholmod = name == "auto" and find_spec("cvxopt")
    if name != "amg" and size * band.width**2 <= (5e7 if has_cholmod else 3e8 if planar else 1e9):
        return band
    if name == "scipy":
        return SuperLU()
    direct: Any = None
    if name == "auto":
        if has_cholmod:
            most = np.inf if not (scalar or coarse) else 400_000 if planar else 150_000
        else:
            most = (60_000 if planar else 8_000) * (3 if coarse else 1 if scalar else 8)
        direct = None if size > most else Cholmod() if has_cholmod else SuperLU()
        is_large = size > (20_000 if has_cholmod else 8_000)
        if direct and (planar or not (is_large and (scalar or coarse))):
            return direct
    from rbcli.solvers.multigrid import Multigrid

    return Multigrid(reference, planar, coarse, border, direct)


@dataclass
class Factorised:
    """Solves for rows with one matrix. `precondition` is one V-cycle, or else the whole solve."""

    solve: Solve
    precondition: Callable[[Array], Array]

    def __call__(self, rows: Array, guess: Array | None) -> Array:
        return self.solve(rows, guess)


class Solver:
    """Solves with the inner product X, which is factorised once, and with matrices like it.

    Vectors are the rows of (count, unknowns) arrays.
    """

    def __init__(
        self,
        inner_product: Sparse,
        name: str = "auto",
        scalar: bool = True,
        border: Indices | None = None,
        symmetric: bool = True,
        coarse: Coarse | None = None,
        dimension: int | None = None,
    ) -> None:
        """`border` lists any unknowns with dense rows. `dimension` is that of the mesh."""
        self.inner_product = core = inner_product
        border = _NO_BORDER if border is None else border
        if len(border):
            rest = np.delete(np.arange(inner_product.shape[0]), border)
            core = inner_product[rest][:, rest]
        self.method = choose_method(core, name, scalar, coarse, border)
        if fallback := getattr(self.method, "fallback", None):
            self._riesz = self.method.factorise(inner_product)
            if not self._riesz.converges_quickly():
                self.method = fallback
                del self._riesz
        self.exact = self.method.name != "amg"
        # SuperLU is slow to factorise, but the fastest by far on several right-hand sides.
        size = core.shape[0]
        small = 1000 < size <= (30_000 if core.nnz <= 9 * size else 8_000)
        once: Any = SuperLU() if small and self.exact and name != "cholmod" else self.method
        if len(border) and self.exact:
            self.method = Bordered(self.method, border, inner_product.shape[0])
            once = Bordered(once, border, inner_product.shape[0])
        self._of_product = once
        if not symmetric:
            self.method = PivotedLU()
            if name == "amg" or (name == "auto" and dimension == 3 and size > _MOST_FOR_LU):
                from rbcli.solvers.gmres import Gmres

                self.method = Gmres(
                    choose_method(core, "amg", scalar, coarse) if self.exact else once
                )
        self.factorisations, self.back_substitutions = 1, 0

    @cached_property
    def _riesz(self) -> Any:
        """X is factorised on first use, since a solve on another mesh never needs it."""
        return self._of_product.factorise(self.inner_product)

    def riesz(
        self, functionals: Array, errors: Array | float = 0, guess: Array | None = None
    ) -> Array:
        """Return the Riesz representers X^-1 f.

        An iterative solver may stop as soon as `norm_limits` of a row's defect is within `errors`.
        """
        self.back_substitutions += len(functionals)
        if not self.exact:
            scale = np.sqrt(self._riesz.least_eigenvalue) if np.any(errors) else 0
            return self._riesz(functionals, guess, errors=scale * errors)
        result = np.empty(functionals.shape)
        for start in range(0, len(result), 12):  # a few at a time stay in the cache
            result[start : start + 12] = self._riesz(functionals[start : start + 12], None)
        return result

    def factorise(self, matrix: Sparse, tolerance: float = 0) -> Factorised:
        """Return the function that solves with `matrix`.

        An iterative solver may stop at a relative error of about `tolerance` in the energy norm.
        """
        self.factorisations += 1
        solve = self.method.factorise(matrix)
        precondition = getattr(solve, "precondition", lambda rows: solve(rows, None))
        if self.method.name in ("amg", "gmres"):
            solve = partial(solve, tolerance=tolerance)

        def counted(rhs: Array, guess: Array | None) -> Array:
            self.back_substitutions += len(rhs)
            return solve(rhs, guess)

        return Factorised(counted, precondition)

    def solve_sums(
        self, blocks: list[Sparse], weights: Array, rows: Array, tolerances: Array, limit: int
    ) -> tuple[Array, Mask]:
        """Solve each row with its own symmetric sum of `blocks`, preconditioned as X is.

        This is for an iterative solver, and needs no set-up for each sum. Return the solutions,
        and which of them met their relative `tolerances` within `limit` iterations.
        """
        self.back_substitutions += len(rows)
        operator = [Operand(block) for block in blocks], weights
        return self._riesz.iterate(rows, None, tolerances, 0, limit, operator)

    def dual_norms(self, functionals: Array, excess: float = 5e-5) -> Array:
        """Return |f|_{X^-1} of each row. An iterative solver may add the share `excess` to it."""
        if self.exact:
            return np.sqrt(np.abs(np.einsum("ij,ij->i", functionals, self.riesz(functionals))))
        return self._riesz.dual_norms(functionals, excess)

    def norm_limits(self, defects: Array) -> Array:
        """Return an upper limit of |d|_{X^-1} of each row, at the cost of one preconditioning."""
        return self.dual_norms(defects) if self.exact else self._riesz.norm_limits(defects)

    def is_definite(self, matrix: Sparse) -> bool:
        """Whether a symmetric matrix on the same unknowns as X is shown to be positive definite.

        Where X is too large to factorise, so is the matrix. A V-cycle B is positive definite, so
        a positive lower limit of the eigenvalues of B times the matrix then takes Cholesky's place.
        """
        if self.exact:
            return is_positive_definite(matrix)
        try:
            return bool(self._of_product.factorise(matrix).least_eigenvalue > 0)
        except SolverError:
            return False

    def extreme_eigenvalues(self, matrix: Sparse, tolerance: float = 1e-3) -> tuple[float, float]:
        """The ends of the spectrum of (matrix, X), by Lanczos, widened by the Ritz residuals.

        It stops when the end of larger magnitude has settled to `tolerance`, and the other to ten
        times that, on the same scale.
        """
        size = matrix.shape[0]
        vector = np.random.default_rng(0).standard_normal(size) / np.sqrt(
            self.inner_product.diagonal()
        )
        vector /= np.sqrt(vector @ (self.inner_product @ vector))
        previous, diagonal, beside = np.zeros(size), [], [0.0]
        for step in range(1, 301):
            image = matrix @ vector
            diagonal.append(vector @ image)
            following = self.riesz(image[None])[0] - diagonal[-1] * vector - beside[-1] * previous
            beside.append(np.sqrt(abs(following @ (self.inner_product @ following))))
            values, vectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))
            ends, margins = values[[0, -1]], beside[-1] * np.abs(vectors[-1, [0, -1]])
            scale = np.abs(ends).max()
            settled = margins <= tolerance * scale * np.where(np.abs(ends) == scale, 1, 10)
            if beside[-1] <= 1e-12 * scale or (step >= 15 and settled.all()):
                break
            previous, vector = vector, following / beside[-1]
        return float(ends[0] - margins[0]), float(ends[1] + margins[1])


def is_positive_definite(matrix: Sparse) -> bool:
    """Whether a Cholesky factorisation goes through, which proves it up to rounding."""
    try:
        name = "cholmod" if matrix.shape[0] > 20_000 and find_spec("cvxopt") else "scipy"
        choose_method(matrix, name, scalar=False).factorise(matrix)
    except SolverError:
        return False
    return True
