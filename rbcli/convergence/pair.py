"""Compare a level with its richer space, to find where each output's error arises."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from rbcli.arrays import AnyArray, Array, Indices, Sparse
from rbcli.convergence.level import Level, LevelSolution, prolongation
from rbcli.errors import SolverError
from rbcli.parameters.variables import Columns, take
from rbcli.solvers.two_grid import two_grid
from rbcli.solvers.unknowns import weighted_product

_DIRECT = 3000  # unknowns, up to which a factorisation is as fast
_TOLERANCE = 1e-4  # of the correction to the interpolated solution, in the energy norm
_FEW_LOADS = 8  # with more, one factorisation is faster than iterating for each


class Indicators(NamedTuple):
    """An output's error by where it arises: in the level's `cells`, and along its `edges`."""

    cells: Array
    edges: Array


class Pair:
    def __init__(self, level: Level) -> None:
        self.level = level
        self.rich, self.descent = level.richer()

    @cached_property
    def _iterates(self) -> bool:
        is_plain = self.level.truth.space.symmetric and not self.level.problem.is_nonlinear
        return is_plain and not self.level.truth.ties and self.rich.truth.functions.size > _DIRECT

    @cached_property
    def prolongation(self) -> Sparse:
        return prolongation(self.level, self.rich, self.descent)

    def enriched(
        self, values: Columns, solution: LevelSolution, parts: list[Sparse] | None = None
    ) -> tuple[Array, Array]:
        """Return the level's `solution` interpolated to the richer space, and the one there."""
        start = (self.prolongation @ solution.u.T).T
        return start, self.solve_finer(self.rich, self.prolongation, values, solution, start, parts)

    def solve_finer(
        self,
        finer: Level,
        lift: Sparse,
        values: Columns,
        solution: LevelSolution,
        start: Array,
        parts: list[Sparse] | None = None,
    ) -> Array:
        """Solve on a `finer` level from `start`, with the solver of this level's `solution`.

        `lift` interpolates from this level, and `parts` sum to the finer operator, if they are
        known. Where the two-grid iteration does not apply, the finer level gets its own solver.
        """
        if not self._iterates or (self.level.solver.exact and len(start) > _FEW_LOADS):
            return finer.solve(values, start).u
        truth, fixed, u = finer.truth, finer.truth.fixed, start.copy()
        parts = parts or truth.operator_parts(take(values, [0]))
        loads, held = truth.data_at(values, len(u))
        u[:, fixed] = held[:, fixed]
        conserving = [self.level.truth.space.conserves(part) for part in parts]
        residuals = loads - weighted_product(parts, conserving, np.ones((1, len(parts))), u, u)
        matrix: Sparse = sum(parts[1:], parts[0])
        try:
            steps = two_grid(matrix, fixed, lift, solution.precondition, residuals, _TOLERANCE)
        except SolverError:
            self._iterates = False  # as on very flat cells
            return finer.solve(values, start).u
        # With no coarse part left in the residual, an output is off by little of its error.
        residuals -= (matrix @ steps.T).T
        residuals[:, fixed] = 0
        u += steps + (lift @ solution.duals(residuals @ lift).T).T
        u[:, fixed] = held[:, fixed]
        return u

    def surplus(self, errors: Array) -> Array:
        """Subtract from functions (rows, dofs) of the richer space their level's interpolants."""
        return errors - (self.prolongation @ errors[:, self._injection].T).T

    @cached_property
    def _injection(self) -> Indices:
        """For each dof of the level, the richer space's dof at the same place."""
        entries = self.prolongation.tocoo()
        order = np.lexsort((np.abs(entries.data - 1), entries.col))
        return entries.row[order[np.unique(entries.col[order], return_index=True)[1]]]

    def by_corner(self, terms: Array) -> Array:
        """Sum terms (rows, dofs of the richer space) into (rows, corners of the level).

        Each corner weighs the terms by its hat function (Richter and Wick, 2015). So the sums add
        up to the whole, and terms that cancel within a cell do not count apart.
        """
        nodal = terms.reshape(len(terms), -1, self.rich.truth.functions.components).sum(axis=2)
        return nodal @ self._hats

    @cached_property
    def _hats(self) -> Sparse:
        ends = self.rich.truth.functions.grid.ends
        corners, shares = self.descent.ends[ends].ravel(), self.descent.shares[ends].ravel() / 2
        return csr_matrix((shares, (np.arange(len(ends)).repeat(4), corners)))

    def dual_residual(
        self, index: int, values: Columns, solution: LevelSolution, parts: list[Sparse]
    ) -> Array:
        """Return the residual, in the richer space, of the level's dual solution for an output.

        `values` and `solution` have one row, and `parts` sum to the richer space's operator.
        """
        test, finer_test = (
            own.truth.output_functionals[index].test_function(values)
            for own in (self.level, self.rich)
        )
        (u,), lift = solution.u, self.prolongation
        (dual,) = solution.duals(self.level.derivative(index, values, u)[None])
        dual = lift @ (dual - test) + finer_test
        return self.rich.derivative(index, values, lift @ u) - sum(dual @ p for p in parts)

    def indicators(
        self, values: Columns, outputs: list[int], solution: LevelSolution | None = None
    ) -> list[Indicators]:
        """Return the error indicators of some outputs that are not formulas.

        An output's error is r(z_rich - z), for the residuals r and r* of the solution and of its
        dual z in the richer space. Jacobi's step r*_i / A_ii stands in for z_rich - z, so no solve
        is made there. A Dirichlet value that the mesh misses by g_i adds g_i r*_i.
        """
        solution, truth = solution or self.level.solve(values), self.rich.truth
        parts, ((load,), (held,)) = truth.operator_parts(values), truth.data_at(values, 1)
        u = self.prolongation @ solution.u[0]
        steps = load - sum(p @ u for p in parts) - truth.nonlinear.on_dofs(values, u[None])[0]
        steps = truth.ties.folded(steps[None])[0] if truth.ties else steps  # without the reactions
        steps /= np.abs(sum(part.diagonal() for part in parts))
        steps[truth.fixed] = (held - u)[truth.fixed]
        indicators = []
        for index in outputs:
            residual = self.dual_residual(index, values, solution, parts)
            residual = truth.ties.folded(residual[None])[0] if truth.ties else residual
            along = np.abs(self._by_edge(steps) * self._by_edge(residual)).sum(axis=1)
            indicators.append(Indicators(self._by_cell(np.abs(steps * residual)), along))
        return indicators

    @cached_property
    def edges(self) -> Indices:
        """The two ends of each of the level's edges."""
        quadratic = self.level if self.level.problem.order == 2 else self.rich
        return quadratic.truth.functions.grid.ends[len(self.level.mesh.points) :]

    def _by_edge(self, vector: Array) -> Array:
        """Return the part (edges, components) that is one degree above the level's on each edge."""
        space = self.rich.truth.functions
        middles = len(self.level.mesh.points) + np.arange(len(self.edges))
        nodal = vector.reshape(-1, space.components)
        if self.level.problem.order == 1:
            return nodal[middles]
        one, other = (space.nodes(np.column_stack([end, middles]))[:, 2] for end in self.edges.T)
        return nodal[one] - nodal[other]

    def _by_cell(self, amounts: Array) -> AnyArray:
        space = self.rich.truth.functions
        dofs = space.dofs(space.nodes(self.rich.mesh.cells))
        shares = amounts / np.bincount(dofs.ravel())
        return np.bincount(self.descent.parents, shares[dofs].sum(axis=1))


def largest(amounts: Array, share: float) -> Indices:
    """The fewest indices whose amounts make up that share of the sum (Doerfler, 1996)."""
    order = np.argsort(-amounts, kind="stable")
    return order[: np.searchsorted(amounts[order].cumsum(), share * amounts.sum()) + 1]
