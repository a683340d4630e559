"""Restarted GMRES for large unsymmetric systems, such as those of advection in 3D.

The first preconditioner is one V-cycle of multigrid. It stalls where a fast flow runs along closed
streamlines. Then incomplete LU factorisations take over, which cost more time and memory.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
from scipy.sparse import diags
from scipy.sparse.linalg import LinearOperator, gmres, spilu

from rbcli.arrays import Array, Sparse
from rbcli.errors import SolverError
from rbcli.solvers.multigrid import TOLERANCE, Multigrid

_RESTART = 50  # iterations
_LEAST_GAIN = 8  # the factor by which the residual must fall between two restarts
_DROP_TOLERANCES = (1e-3, 1e-5)
_MOST_FILL = 40  # entries of the incomplete factors, for each entry of the matrix
_ROUNDING = 1e-15  # of the terms that a residual is summed from
_MOST_ROUNDING = 1e-5  # of the load

Preconditioner = Callable[[Array], Array]


class Gmres:
    """Solves with unsymmetric matrices, on the levels that `multigrid` has made for X."""

    name = "gmres"

    def __init__(self, multigrid: Multigrid) -> None:
        self._multigrid = multigrid

    def factorise(self, matrix: Sparse) -> "_Iteration":
        return _Iteration(matrix, self._multigrid)


def _preconditioners(matrix: Sparse, multigrid: Multigrid, root: Array) -> Iterator[Preconditioner]:
    """Yield ever stronger approximate inverses of the matrix, with both sides divided by `root`."""
    with suppress(SolverError):  # multigrid needs a positive diagonal
        hierarchy = multigrid.factorise(matrix, symmetric=False)
        yield lambda residual: root * hierarchy.precondition(root * residual[None])[0]
    scaled = (diags(1 / root) @ matrix @ diags(1 / root)).tocsc()
    for tolerance in _DROP_TOLERANCES:
        with suppress(RuntimeError):  # a pivot is zero
            yield spilu(
                *(scaled, tolerance, _MOST_FILL, "basic,area", "MMD_AT_PLUS_A"),
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            ).solve


class _Iteration:
    """Solves with one matrix. A preconditioner that has stalled once is not tried again.

    Residuals are divided by the root of the diagonal, so that all materials count alike.
    """

    def __init__(self, matrix: Sparse, multigrid: Multigrid) -> None:
        diagonal = np.abs(matrix.diagonal())
        self._matrix, self._root = matrix, np.sqrt(np.where(diagonal > 0, diagonal, 1))
        self._row_sizes = abs(matrix) @ (1 / self._root) / self._root
        self._stronger = _preconditioners(matrix, multigrid, self._root)
        self._precondition = next(self._stronger, None)

    def __call__(self, rows: Array, guess: Array | None, tolerance: float = 0) -> Array:
        """Solve for each row. `tolerance` is meant for the error, so the residual gets less."""
        result = np.zeros(rows.shape) if guess is None else guess * rows.any(axis=1, keepdims=True)
        for x, rhs in zip(result, rows, strict=True):
            x[:] = self._solve(rhs / self._root, x * self._root, max(tolerance / 100, TOLERANCE))
        return result / self._root

    def _product(self, x: Array) -> Array:
        return self._matrix @ (x / self._root) / self._root

    @np.errstate(all="ignore")  # a preconditioner that fails may overflow
    def _solve(self, rhs: Array, x: Array, tolerance: float) -> Array:
        """Solve the scaled system. Only the true residual decides when it is solved."""
        size = np.linalg.norm(residual := rhs - self._product(x))
        while size > (target := self._target(rhs, x, tolerance)):
            if not self._precondition:
                raise SolverError(
                    "GMRES did not converge, with multigrid or with an incomplete factorisation: "
                    f"{size / np.linalg.norm(rhs):.1e} of the load is left in the residual.",
                    "Check that heat can leave every part of the domain. Or use --solver scipy, "
                    "which factorises the matrix and needs far more memory.",
                )
            trial = x + self._step(self._precondition, residual, target / 2)
            trial_size = np.linalg.norm(left := rhs - self._product(trial))
            if not trial_size <= max(size / _LEAST_GAIN, self._target(rhs, trial, tolerance)):
                self._precondition = next(self._stronger, None)
            if trial_size < size:
                x, residual, size = trial, left, trial_size
        return x

    def _target(self, rhs: Array, x: Array, tolerance: float) -> float:
        """Return the residual to reach. It allows for rounding, but not for a singular matrix's."""
        load, rounding = np.linalg.norm(rhs), _ROUNDING * np.linalg.norm(self._row_sizes * x)
        return float(tolerance * load + min(rounding, _MOST_ROUNDING * load))

    def _step(self, precondition: Preconditioner, residual: Array, target: float) -> Array:
        """Take the iterations up to one restart, preconditioned from the right."""
        shape = self._matrix.shape
        operator = LinearOperator(shape, lambda y: self._product(precondition(y)), dtype=float)
        y, _ = gmres(operator, residual, rtol=0, atol=target, restart=_RESTART, maxiter=1)
        return precondition(y)
