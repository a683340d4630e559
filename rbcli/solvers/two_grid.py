"""Conjugate gradients on a fine space, preconditioned by a solver that a coarser space has."""

from collections.abc import Callable

import numpy as np

from rbcli.arrays import Array, Indices, Sparse
from rbcli.errors import SolverError
from rbcli.kernel.sweeps import Operand, Sweeps, Triangle
from rbcli.solvers.conjugate_gradients import ConjugateGradients
from rbcli.solvers.cycle import MultigridLevel
from rbcli.solvers.lanes import in_blocks

_ITERATIONS = 200


def two_grid(
    matrix: Sparse,
    fixed: Indices,
    prolongation: Sparse,
    coarse: Callable[[Array], Array],
    rows: Array,
    tolerance: float,
) -> Array:
    """Solve with a symmetric `matrix` for each of the `rows`, with zero on the `fixed` unknowns.

    `coarse` solves for rows on the coarser space, exactly or by a V-cycle. Nothing is factorised
    or coarsened here. The relative error in the energy norm is about `tolerance`.
    """
    level, size = MultigridLevel(matrix, None, True), matrix.shape[0]
    level.diagonal[fixed] = 0  # so the sweeps leave zero there
    lower, upper = (
        Triangle(level.diagonal, own.strict.matrix, own.is_upper)
        for own in (level.lower, level.upper)
    )
    result = np.empty(rows.shape)
    prolong, restrict = Operand(prolongation), Operand(prolongation.T)

    def work(sweeps: Sweeps, group: slice) -> None:
        x, z, between = (sweeps.block(size) for _ in range(3))
        count, coarse_rhs = len(rows[group]), sweeps.block(prolongation.shape[1])

        def step(residual: Array) -> tuple[Array, Array]:
            """Sweep, correct and sweep back, as in `MultigridLevel`. Return z and A z."""
            sweeps.sweep(lower, residual, x)
            sweeps.multiply(upper.strict, x, between, -1)
            between[fixed] = 0
            sweeps.multiply(restrict, between, coarse_rhs)
            correction = coarse(np.ascontiguousarray(coarse_rhs.T[:count]))
            sweeps.multiply(prolong, sweeps.block(len(coarse_rhs), correction), between)
            between[fixed] = 0
            sweeps.multiply(lower.strict, between, x, -1, level.diagonal)
            sweeps.sweep(upper, x, z)
            sweeps.multiply(lower.strict, z, x, keep=True)
            return z, x

        solution, residual = sweeps.block(size, rows[:0]), sweeps.block(size, rows[group])
        iteration = ConjugateGradients(sweeps, step, solution, residual)
        target = tolerance**2 * iteration.size
        if not iteration.run(lambda _: target, _ITERATIONS).all():
            raise SolverError("The two-grid iteration did not converge.", "Factorise the matrix.")
        result[group] = solution.T[:count]

    in_blocks(len(rows), 0, work)  # on one thread, since `coarse` may not be shared
    return result
