"""Batches of truth solves, as objects that can be sent to a worker before they factorise."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from rbcli.arrays import Array
from rbcli.parameters.variables import Columns, take
from rbcli.solvers.solver import Solver
from rbcli.system.expansion import Weights
from rbcli.system.solve import solve
from rbcli.system.sparse import SparseBlocks
from rbcli.system.system import System
from rbcli.truth.system import AffineSystem, LiftedSystem

if TYPE_CHECKING:
    from rbcli.truth.discretisation import Discretisation
    from rbcli.truth.imported import ImportedProblem


def solve_from(system: System, guesses: Array | None, rows: int | slice = slice(None)) -> Array:
    """Solve a system on the mesh, starting from these `rows` of some approximate solutions.

    A nonlinear system ignores them: it may have several solutions, and the truth must not follow
    the model to a wrong one.
    """
    if guesses is None or system.nonlinear or not np.isfinite(guesses[rows]).all():
        return solve(system)
    space = cast(SparseBlocks, system.blocks).space
    return solve(system, space.coordinates(guesses[rows] - system.lifting))


@dataclass
class SnapshotJob:
    """Solves the affine system. The solutions (queries, dofs) lack the offset."""

    system: AffineSystem
    solver: Solver | str

    @cached_property
    def lifted(self) -> LiftedSystem:
        return LiftedSystem(self.system, self.solver)

    def __call__(self, weights: Weights, guesses: Array | None = None) -> Array:
        """`guesses` (queries, dofs) are approximate solutions, from which an iteration starts."""
        systems = (self.lifted.at(weights[[row]]) for row in range(len(weights)))
        inner = np.vstack([solve_from(own, guesses, row) for row, own in enumerate(systems)])
        return self.system.space.extend(inner) + weights.dirichlet @ self.lifted.liftings


@dataclass
class Cases:
    """Queries with their exact load vectors and nodal Dirichlet values, both (queries, nodes).

    `guesses` are the reduced solutions, from which an iterative solver starts.
    """

    values: Columns
    weights: Weights
    loads: Array
    dirichlet: Array
    guesses: Array | None = None


@dataclass
class Truths:
    """Reference solutions: `exact` uses neither EIM nor modes, and `affine` uses them.

    Both lack the offset. `residuals` is the dual norm of each exact solve's own residual, plus that
    of the rounding in its products, which the residual cannot see.
    """

    exact: Array
    affine: Array
    outputs: Array
    residuals: Array
    seconds: float


@dataclass
class ReferenceJob:
    """Computes the Truths of a batch of cases."""

    problem: "Discretisation | ImportedProblem"
    snapshots: SnapshotJob
    approximated: bool

    def __call__(self, cases: Cases) -> Truths:
        space, solver = self.snapshots.system.space, self.snapshots.lifted.solver
        exact, seconds = cases.dirichlet.copy(), 0.0
        outputs, residuals = [], []
        signs = np.random.default_rng(0).choice([-1, 1], space.dofs)
        offsets = cases.weights.offset
        for row, solution in enumerate(exact):
            values, started = take(cases.values, [row]), time.perf_counter()
            system = self.problem.at(values, solver, (cases.loads[[row]], exact[[row]]))
            solution[:] = system.solution(solve_from(system, cases.guesses, row))[0]
            seconds += time.perf_counter() - started
            products = cast(SparseBlocks, system.blocks).products(solution, solution)
            image, noise = system.operator[0] @ np.array(products)
            image += self.problem.nonlinear.on_dofs(values, solution[None])[0]
            residuals += [cases.loads[row] - image, signs * noise]
            outputs.append(self.problem.outputs_at(values, solution, offsets[row]))
        affine = self.snapshots(cases.weights, cases.guesses) if self.approximated else exact
        own = solver.dual_norms(space.restrict(np.array(residuals))).reshape(-1, 2).sum(axis=1)
        return Truths(exact, affine, np.array(outputs), own, seconds)
