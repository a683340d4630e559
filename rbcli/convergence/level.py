"""A problem on one mesh of a sequence, solved as it is written: with neither EIM nor modes."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.sparse import csr_matrix, identity, kron

from rbcli.arrays import Array, Indices, Sparse
from rbcli.convergence.order import at_order
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import Expr
from rbcli.fem.locate import barycentric
from rbcli.mesh.refine import CutFractions, Descent, refine
from rbcli.mesh.rounds import bend_rounds, onto_rounds, surfaces
from rbcli.mesh.select import Selections
from rbcli.mesh.simplex import Mesh
from rbcli.outputs.output import Sample
from rbcli.parameters.variables import Columns, row_count
from rbcli.problem.model import Problem
from rbcli.problem.shapes import Shape
from rbcli.solvers.solver import Factorised, Solver
from rbcli.solvers.unknowns import Unknowns
from rbcli.system.solve import solve
from rbcli.system.system import System
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.jobs import solve_from


@dataclass
class LevelSolution:
    """The solution `u` (rows, dofs) without its offset, and the `system` that it solves.

    The other methods take functionals (rows, dofs), and return functions that are 0 on the fixed
    dofs. They reuse the solve's factorisation, and leave out any nonlinear terms.
    """

    u: Array
    system: System
    space: Unknowns

    def duals(self, functionals: Array) -> Array:
        inverse = self.system.blocks.inverse(self.system.operator, transposed=True)
        return self.space.extend(inverse(self.space.restrict(functionals), None))

    def precondition(self, functionals: Array) -> Array:
        inverse = cast(Factorised, self.system.blocks.inverse(self.system.operator))
        return self.space.extend(inverse.precondition(self.space.restrict(functionals)))


@dataclass(eq=False)
class Level:
    """A problem on one mesh of a sequence of refinements.

    `shape_error` is how far the first mesh's curved edges may be off the geometry, in radii. On the
    axis of a ring, only the hoop strain's energy keeps the radial displacement near zero. That
    fails where the cells shrink towards one node, so such levels have `holds_axis`.

    An iterative solve starts from the `reduced_solutions`, which only the store's own mesh has.
    Where a method takes `values`, their rows may differ in the loads, and in nothing else.
    """

    problem: Problem
    mesh: Mesh
    selections: Selections
    offset: Expr
    solver_name: str = "auto"
    shape_error: float = 0
    holds_axis: bool = False
    reduced_solutions: Callable[[Columns], Array] | None = field(default=None, init=False)

    @cached_property
    def truth(self) -> Discretisation:
        truth = Discretisation(self.problem, self.mesh, self.selections, self.offset)
        if self.holds_axis and (space := truth.functions).is_ring:
            on_axis = np.flatnonzero(space.points[:, 0] <= 1e-12 * space.points[:, 0].max())
            truth.fixed = np.union1d(truth.fixed, on_axis * space.components)
        return truth

    @cached_property
    def solver(self) -> Solver:
        return self.truth.space.solver(self.solver_name)

    @property
    def shapes(self) -> list[Shape]:
        """The round shapes of [mesh], onto which new nodes are moved."""
        shapes = table.shapes if (table := self.problem.document.mesh) else []
        return [shape for shape in shapes if shape.rounded]

    def refined(
        self, marked: Indices, fractions: CutFractions | None = None
    ) -> tuple["Level", Descent]:
        old = replace(self.mesh, bulges=None) if self.shapes else self.mesh
        mesh, selections, descent = refine(old, self.selections, marked, fractions)
        if self.shapes:
            straight = mesh.points.copy()
            new, sizes = slice(len(old.points), None), mesh.cell_measures()
            facets = surfaces(old, self.selections.regions)
            mesh.points[new] = onto_rounds(
                self.shapes, old.points, facets, descent.ends[new], straight[new]
            )
            while len(crushed := mesh.cells[mesh.cell_measures() < 0.1 * sizes]):
                mesh.points[crushed] = straight[crushed]
        return replace(self, mesh=mesh, selections=selections)._rounded(), descent

    def quadratic(self) -> "Level":
        return replace(self, problem=at_order(self.problem, 2), mesh=copy(self.mesh))._rounded()

    def _rounded(self) -> "Level":
        if self.shapes and self.problem.order == 2:
            bend_rounds(self.mesh, self.shapes, lambda notice: None)
        return self

    def richer(self) -> tuple["Level", Descent]:
        """Return the richer space: quadratic elements, or halved cells if they are quadratic."""
        cells, nodes = np.arange(len(self.mesh.cells)), np.arange(len(self.mesh.points))
        if self.problem.order == 2:
            return self.refined(cells)
        ends = np.column_stack([nodes, nodes])
        return self.quadratic(), Descent(cells, ends, np.full(ends.shape, 0.5))

    def offset_at(self, values: Columns) -> Array:
        return compiled(self.offset).columns(values, row_count(values))[:, 0]

    def solve(self, values: Columns, guess: Array | None = None) -> LevelSolution:
        space, system = self.truth.space, self.truth.at(values, self.solver)
        if guess is None and self.reduced_solutions and not self.solver.exact:
            x = solve_from(system, self.reduced_solutions(values))
        else:
            x = solve(system, None if guess is None else space.coordinates(guess))
        return LevelSolution(system.solution(x), system, space)

    def readings(self, values: Columns, u: Array, outputs: list[int]) -> list[Array]:
        """Return the `Output.readings` of some outputs, none of which may be a formula."""
        truth, at = self.truth, Sample(values, self.offset_at(values))
        u = u if truth.mean is None else u - (u @ truth.mean)[:, None]
        return [truth.output_functionals[index].output.readings(at, u) for index in outputs]

    def outputs(self, values: Columns) -> Array:
        """Solve at one sample, and return the value of every output."""
        return self.truth.outputs_at(values, self.solve(values).u[0], self.offset_at(values)[0])

    def derivative(self, index: int, values: Columns, u: Array) -> Array:
        """The derivative (dofs,) at u of an output that is no formula."""
        truth, at = self.truth, Sample(values, self.offset_at(values))
        slope = truth.output_functionals[index].output.derivative(at, u)
        return slope if truth.mean is None else slope - slope.sum() * truth.mean


def prolongation(coarse: Level, fine: Level, descent: Descent) -> Sparse:
    """Return the matrix (fine dofs, coarse dofs) that interpolates onto the fine space."""
    old, new = coarse.truth.functions, fine.truth.functions
    nodes = new.nodes(fine.mesh.cells)
    first = np.empty(len(new.points), int)
    first[nodes.ravel()[::-1]] = np.arange(nodes.size)[::-1]
    cells, local = np.divmod(first, nodes.shape[1])
    columns = old.nodes(coarse.mesh.cells)[descent.parents[cells]]
    # Most nodes of a locally refined mesh are old ones, at the same place in their cell.
    local_in_old = local.clip(max=columns.shape[1] - 1)
    entries = np.eye(columns.shape[1])[local_in_old]
    same = old.points[columns[np.arange(len(cells)), local_in_old]]
    rest = np.flatnonzero((same != new.points).sum(axis=1))
    places = new.shape.places(fine.mesh.dimension + 1)[local[rest]]
    corners = descent.barycentric(coarse.mesh, fine.mesh, cells[rest])
    within, points = np.einsum("nc,ncd->nd", places, corners), new.points[rest]
    # A new node on a curved surface is not where its parent has it. Reading u at the wrong place
    # would turn a rigid rotation into a strain.
    vertices = old.points[columns[rest]]
    gaps = np.einsum("nc,ncd->nd", old.shape.values(within), vertices) - points
    moved = np.flatnonzero(np.abs(gaps).max(axis=1) > 1e-9 * np.ptp(vertices, axis=1).max(axis=1))
    exact = barycentric(vertices[moved], points[moved])
    is_near = np.abs(exact - within[moved]).max(axis=1) < 0.5
    within[moved[is_near]] = exact[is_near]
    entries[rest] = old.shape.values(within)
    starts = np.arange(len(cells) + 1) * columns.shape[1]
    matrix = csr_matrix((entries.ravel(), columns.ravel(), starts), (len(cells), len(old.points)))
    matrix.eliminate_zeros()
    return matrix if old.components == 1 else kron(matrix, identity(old.components), format="csr")
