"""Matrices [[B, C], [C^T, D]] whose few `border` unknowns are coupled to all the others."""

from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices, Sparse
from rbcli.solvers.direct import Solve, not_positive_definite


class Bordered:
    """Solves with B by a direct `method`, and with the Schur complement D - C^T B^-1 C."""

    def __init__(self, method: Any, border: Indices, size: int) -> None:
        self.method, self.name, self.border = method, method.name, border
        self.rest = np.delete(np.arange(size), border)

    def factorise(self, matrix: Sparse) -> Solve:
        rest, border = self.rest, self.border
        solve_core = self.method.factorise(matrix[rest][:, rest])
        edge = matrix[border].toarray()
        responses = solve_core(np.ascontiguousarray(edge[:, rest]), None)
        schur = edge[:, border] - responses @ edge[:, rest].T
        if not (schur.diagonal() > 0).all():
            raise not_positive_definite()

        def solve(rows: Array, guess: Array | None) -> Array:
            inner, result = rows.take(rest, axis=1), np.empty(rows.shape)
            levels = np.linalg.solve(schur, (rows[:, border] - inner @ responses.T).T).T
            result[:, border] = levels
            result[:, rest] = solve_core(inner, None) - levels @ responses
            return result

        return solve
