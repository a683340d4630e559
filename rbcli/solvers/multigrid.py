"""Conjugate gradients, preconditioned by algebraic multigrid, for several vectors at once."""

from functools import cached_property
from typing import Any

import numpy as np
import pyamg
from scipy.sparse import block_diag, csr_matrix, diags, identity

from rbcli.arrays import Array, Indices, Mask, Sparse
from rbcli.errors import SolverError
from rbcli.kernel.sweeps import Operand, Sweeps
from rbcli.solvers.bordered import Bordered
from rbcli.solvers.coarse import Coarse
from rbcli.solvers.conjugate_gradients import ConjugateGradients
from rbcli.solvers.cycle import Cycle, build_levels
from rbcli.solvers.direct import Solve
from rbcli.solvers.lanes import in_blocks, multiply

TOLERANCE = 1e-12
MAX_ITERATIONS = 1000
_QUICK, _PATIENCE = 60, 300  # iterations for a trial solve, and for any solve that has a fallback
# Each random start is nearly orthogonal to a given vector with a probability below 0.8 * _SMALL,
# so all of them are with a probability below 5e-15.
_STARTS, _SMALL = 8, 0.02


def _coarsened(matrix: Sparse, planar: bool, modes: Array | None = None) -> list[Any]:
    """Return PyAMG's levels. `modes` are rigid motions, (nodes, components, motions)."""
    if modes is not None:
        blocks, candidates = matrix.tobsr((modes.shape[1],) * 2), modes.reshape(-1, modes.shape[2])
        return pyamg.smoothed_aggregation_solver(
            blocks, candidates, smooth="energy", improve_candidates=None, max_coarse=200
        ).levels
    if planar:  # classical coarsening converges fastest in 2D; in 3D its coarse matrices fill in
        strength = ("classical", {"theta": 0.25, "norm": "min"})
        return pyamg.ruge_stuben_solver(
            matrix, strength, ("RS", {"second_pass": True}), max_coarse=200
        ).levels
    # Ignoring weak couplings keeps an aggregate within one material, which halves the iterations
    # on a package. The local weighting needs no random vector.
    smooth = ("jacobi", {"weighting": "local", "omega": 1.6, "filter_entries": True})
    return pyamg.smoothed_aggregation_solver(
        matrix,
        strength=("symmetric", {"theta": 0.02}),
        smooth=smooth,
        improve_candidates=None,
        max_coarse=200,
    ).levels


def _prolongations(reference: Sparse, planar: bool, coarse: Coarse) -> list[Sparse]:
    """Coarsen from quadratic elements to linear ones, and then algebraically."""
    linear = coarse.linear
    matrix = (linear.T @ (reference @ linear)).tocsr()
    is_fixed = matrix.diagonal() == 0  # these stay, so that each node has all of its components
    matrix = (matrix + diags(is_fixed * matrix.diagonal().mean())).tocsr()
    modes = coarse.modes if coarse.modes.shape[1] > 1 else None
    transfers = [level.P.tocsr() for level in _coarsened(matrix, planar, modes)[:-1]]
    if linear.shape[0] > linear.shape[1] or not transfers:
        return [linear, *transfers]
    return [linear @ transfers[0], *transfers[1:]]


def _with_border(prolongations: list[Sparse], border: Indices) -> list[Sparse]:
    """Add the `border` unknowns, which every level keeps as they are."""
    if not (prolongations and len(border)):
        return prolongations
    first, *others = (block_diag([each, identity(len(border))], "csr") for each in prolongations)
    order = np.append(np.delete(np.arange(first.shape[0]), border), border)
    return [first[np.argsort(order)], *others]


def _not_converged() -> SolverError:
    return SolverError(
        f"Conjugate gradients did not converge in {MAX_ITERATIONS} iterations.",
        "Use --solver scipy or --solver cholmod, which factorise the matrix.",
    )


class Multigrid:
    """Coarsens the reference matrix once; other matrices reuse its prolongations."""

    name = "amg"

    def __init__(
        self,
        core: Sparse,
        planar: bool,
        coarse: Coarse | None,
        border: Indices,
        fallback: Any = None,
    ) -> None:
        """`core` is the reference matrix without the `border` unknowns, whose rows are dense.

        `fallback` is a direct method for the matrices on which the iteration is slow, such as
        those of a nearly incompressible solid.
        """
        self.fallback = self._direct = fallback
        if fallback and len(border):
            self._direct = Bordered(fallback, border, core.shape[0] + len(border))
        if coarse:
            prolongations = _prolongations(core, planar, coarse)
        else:
            prolongations = [level.P.tocsr() for level in _coarsened(core, planar)[:-1]]
        self._prolongations = _with_border(prolongations, border)

    def factorise(self, matrix: Sparse, symmetric: bool = True) -> "Hierarchy":
        """Return the solver for `matrix`. Its `precondition` also serves other Krylov methods."""
        return Hierarchy(matrix, self._prolongations, symmetric, self._direct)


class Hierarchy:
    """A matrix X on every level. B is one V-cycle, and vectors are the rows of arrays.

    A matrix that is not `symmetric` serves only to `precondition`.
    """

    def __init__(
        self, matrix: Sparse, prolongations: list[Sparse], symmetric: bool, direct: Any
    ) -> None:
        self._direct = direct
        self._factorised: Solve | None = None
        self._matrix = Operand(matrix)
        self._levels, inverse = build_levels(self._matrix.matrix, prolongations, symmetric)
        self._coarsest = None if inverse is None else Operand(csr_matrix(inverse))
        self._size, self._entries = matrix.shape[0], matrix.nnz

    def _cycle(self, sweeps: Sweeps) -> Cycle:
        return Cycle(sweeps, self._matrix, self._levels, self._coarsest)

    def precondition(self, rows: Array) -> Array:
        """Return B f for each row f."""
        result = np.empty(rows.shape)

        def work(sweeps: Sweeps, group: slice) -> None:
            smoothed = self._cycle(sweeps)(sweeps.block(self._size, rows[group]))
            result[group] = smoothed.T[: len(result[group])]

        in_blocks(len(rows), self._entries, work)
        return result

    def __call__(
        self, rows: Array, guess: Array | None, tolerance: float = 0, errors: Array | float = 0
    ) -> Array:
        """Solve until the estimated energy error is within `tolerance` of u's norm or `errors`."""
        if not self._factorised:
            limit = _PATIENCE if self._direct else MAX_ITERATIONS
            result, converged = self.iterate(rows, guess, tolerance, errors, limit)
            if converged.all():
                return result
            if not self._direct:
                raise _not_converged()
            self._factorised = self._direct.factorise(self._matrix.matrix)
        return self._factorised(rows, None)

    def converges_quickly(self) -> bool:
        """Whether a smooth solution has six digits soon enough to beat a factorisation."""
        load = self._matrix.matrix.diagonal()[None]
        return bool(self.iterate(load, None, 1e-6, 0, _QUICK)[1][0])

    def iterate(
        self,
        rows: Array,
        guess: Array | None,
        tolerance: Array | float,
        errors: Array | float,
        limit: int,
        operator: tuple[list[Operand], Array] | None = None,
    ) -> tuple[Array, Mask]:
        """Take at most `limit` iterations. Return the solutions, and which have converged.

        `operator` holds blocks and their weights (rows, blocks). Each row is then solved with its
        own sum of the blocks in place of X, and B is still the preconditioner.
        """
        size = self._size
        blocks, weights = operator or ([self._matrix], np.ones((len(rows), 1)))
        result, converged = np.empty(rows.shape), np.zeros(len(rows), bool)
        allowed = np.empty((len(rows), 2))  # the squares of the relative and the absolute error
        allowed[:, 0], allowed[:, 1] = np.maximum(tolerance, TOLERANCE) ** 2, np.square(errors)

        def work(sweeps: Sweeps, group: slice) -> None:
            cycle, count = self._cycle(sweeps), len(rows[group])
            theta, squares = (sweeps.block(a.shape[1], a[group]) for a in (weights, allowed))
            rhs, residual, image = sweeps.block(size, rows[group]), *map(sweeps.block, (size, size))

            def apply(x: Array) -> Array:
                for q, block in enumerate(blocks):
                    sweeps.multiply(block, x, image, theta[q], keep=q > 0)
                return image

            def step(r: Array) -> tuple[Array, Array]:
                return (z := cycle(r), apply(z)) if operator else cycle.with_image(r)

            def target(u: Array) -> Array:
                return np.maximum(squares[0] * np.abs(sweeps.dots(rhs, u)), squares[1])

            residual[:] = rhs
            start = rows[:0] if guess is None else guess[group] * rows[group].any(1, keepdims=True)
            solution = sweeps.block(size, start)
            if len(start):
                sweeps.combine(1, residual, -1, apply(solution))
            done = ConjugateGradients(sweeps, step, solution, residual).run(target, limit)
            result[group], converged[group] = solution.T[:count], done[:count]

        in_blocks(len(rows), self._entries, work)
        return result, converged

    def norm_limits(self, rows: Array) -> Array:
        """Return sqrt(f B f / c), an upper limit of |f|_{X^-1} that takes one cycle.

        It may be too large by the factor 1 / sqrt(c), so it is meant for what a solve leaves.
        """
        return np.sqrt(np.abs(np.vecdot(rows, self.precondition(rows))) / self.least_eigenvalue)

    def dual_norms(self, rows: Array, excess: float) -> Array:
        """Return an upper limit of |f|_{X^-1} for each row f, within the share `excess` of it.

        For any z with the defect d = f - X z, the square of the norm is (f + d) z + |d|_{X^-1}^2.
        """
        rough = self(rows, None, np.sqrt(2 * excess * self.least_eigenvalue))
        defects = rows - multiply(self._matrix, rough)
        return np.sqrt(np.abs(np.vecdot(rows + defects, rough)) + self.norm_limits(defects) ** 2)

    @cached_property
    def least_eigenvalue(self) -> float:
        """A lower limit of c, the least eigenvalue of B X. docs/bounds.md has the proof.

        Conjugate gradients turn r_0 = D^(1/2) g, with standard normal entries g, into p(X B) r_0.
        The part along c's eigenvector shrinks only by p(c), and p falls from 1 at 0 to 0 at the
        least Ritz value. So a small residual shows that c is not far below that value.
        """
        root = np.sqrt(self._matrix.matrix.diagonal())
        starts = root * np.random.default_rng(0).standard_normal((_STARTS, self._size))
        limits = np.zeros(_STARTS)

        def work(sweeps: Sweeps, group: slice) -> None:
            blocks = (sweeps.block(self._size, each) for each in (starts[:0], starts[group]))
            iteration = ConjugateGradients(sweeps, self._cycle(sweeps).with_image, *blocks)
            iteration.run(lambda _: np.full(sweeps.lanes, (0.01 * _SMALL) ** 2), MAX_ITERATIONS)
            for lane, start in enumerate(range(_STARTS)[group]):
                left = np.linalg.norm(iteration.residual[:, lane] / root)
                roots = iteration.ritz_values(lane)
                points = roots[0] * np.linspace(0, 1, 100, endpoint=False)
                heights = np.prod(1 - points[:, None] / roots, axis=1)
                limits[start] = points[_SMALL * heights > left].max(initial=0)

        in_blocks(_STARTS, self._entries, work)
        if not limits.min() > 0:
            raise _not_converged()
        return float(limits.min())
