"""A problem on one mesh of a sequence, solved as it is written: with neither EIM nor modes."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.sparse import csr_matrix, identity, kron

from rbcli.arrays import Array, Indices, Sparse
from rbcli.convergence.order import at_order
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.tree import Expr
from rbcli.mesh.refine import Descent, refine
from rbcli.mesh.rounds import bend_rounds, onto_rounds, surfaces
from rbcli.mesh.select import Selections
from rbcli.mesh.simplex import Mesh
from rbcli.parametric.variables import Columns
from rbcli.problem.model import Problem
from rbcli.problem.outputs import PEAKS, OutputKind
from rbcli.problem.shapes import Shape
from rbcli.solvers.direct import Solve
from rbcli.solvers.solver import Solver
from rbcli.solvers.sums import combine
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.outputs import Gauge
from rbcli.truth.patch import Tested


@dataclass
class Equations:
    """At one sample: the sum of `parts` times u is `load`, and u is `held` on the fixed dofs."""

    parts: list[Sparse]
    load: Array
    held: Array

    def image(self, vector: Array) -> Array:
        return np.sum([part @ vector for part in self.parts], axis=0)

    def adjoint_image(self, vector: Array) -> Array:
        return np.sum([vector @ part for part in self.parts], axis=0)


@dataclass
class Solution:
    """`u` lacks the offset. `dual` solves for a functional's influence, 0 on the fixed dofs."""

    u: Array
    outputs: Array
    dual: Callable[[Array], Array]


@dataclass(eq=False)
class Level:
    """`shape_error` is how far the first mesh's curved edges may be off the geometry, in radii."""

    problem: Problem
    mesh: Mesh
    selections: Selections
    offset: Expr
    solver_name: str = "auto"
    shape_error: float = 0

    @cached_property
    def truth(self) -> Discretisation:
        return Discretisation(self.problem, self.mesh, self.selections, self.offset)

    @cached_property
    def solver(self) -> Solver:
        return self.truth.space.solver(self.solver_name)

    @property
    def shapes(self) -> list[Shape]:
        """The round ones, which new nodes follow."""
        shapes = table.shapes if (table := self.problem.document.mesh) else []
        return [shape for shape in shapes if shape.rounded]

    def refined(self, marked: Indices) -> tuple["Level", Descent]:
        old = replace(self.mesh, bulges=None) if self.shapes else self.mesh
        mesh, selections, descent = refine(old, self.selections, marked)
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
        """Quadratic elements for linear ones, and halved cells for quadratic ones."""
        cells, nodes = np.arange(len(self.mesh.cells)), np.arange(len(self.mesh.points))
        if self.problem.order == 2:
            return self.refined(cells)
        return self.quadratic(), Descent(cells, np.column_stack([nodes, nodes]))

    def offset_at(self, values: Columns, count: int = 1) -> Array:
        return compiled(self.offset).columns(values, count)[:, 0]

    def equations(self, values: Columns) -> Equations:
        (load,), (held,) = self.truth.data_at(values, 1)
        return Equations(self.truth.operator_parts(values), load, held)

    def solve(self, values: Columns, guess: Array | None = None) -> Solution:
        space, equations = self.truth.space, self.equations(values)

        @cache
        def inverse(is_transposed: bool) -> Solve:
            blocks = [space.interior(part) for part in equations.parts]
            matrix = combine(blocks, np.ones(len(blocks)))
            return self.solver.method.factorise(matrix.T.tocsr() if is_transposed else matrix)

        def solved(load: Array, is_transposed: bool = not space.symmetric) -> Array:
            return space.extend(inverse(is_transposed)(space.restrict(load[None]), None))[0]

        if nonlinear := self.truth.nonlinear:  # duals, which only guide refinement, stay linear
            if guess is None:
                guess = space.lift(self.solver, equations.held[None, space.fixed])[0]
            else:
                nonlinear = replace(nonlinear, start=None)
                guess[space.fixed] = equations.held[space.fixed]
            u = nonlinear.solve(space, self.solver, equations.parts, equations.load, guess, values)
        else:
            u = equations.held + solved(equations.load - equations.image(equations.held), False)
        return Solution(u, self.outputs(values, u), solved)

    def outputs(self, values: Columns, u: Array) -> Array:
        return self.truth.outputs_at(values, u, self.offset_at(values)[0])

    def functional(self, gauge: Gauge, values: Columns, u: Array) -> Array:
        """The derivative (dofs,) at u of an output that is no formula."""
        if gauge.stress:
            found = gauge.stress.slope(values, u)
        elif gauge.spec.kind is OutputKind.POINT:
            found = gauge.probe(values)
        elif gauge.dofs is not None:
            peak = gauge.dofs[(PEAKS[gauge.spec.kind] * u[gauge.dofs]).argmax()]
            found = np.eye(1, len(u), peak)[0]
        else:
            found = sum((piece.at(values) for piece in gauge.pieces), np.zeros(len(u)))
            found = found / found.sum() if gauge.spec.kind is OutputKind.MEAN else found
        return found if self.truth.mean is None else found - found.sum() * self.truth.mean


def reaction_test(gauge: Gauge) -> Array | float:
    """The chi of a flow a(u, chi) through a Dirichlet boundary, else 0."""
    return next((p.patch.test for p in gauge.pieces if isinstance(p.patch, Tested)), 0.0)


def prolongation(coarse: Level, fine: Level, descent: Descent) -> Sparse:
    """The coarse space's functions in the fine one, (fine dofs, coarse dofs)."""
    old, new = coarse.truth.functions, fine.truth.functions
    corners = fine.mesh.dimension + 1
    element, finer = (replace(space, components=1).element(corners) for space in (old, new))
    nodes = new.nodes(fine.mesh.cells)
    cells, local = np.divmod(np.unique(nodes, return_index=True)[1], nodes.shape[1])
    places = np.column_stack([1 - finer.doflocs.sum(axis=1), finer.doflocs])[local]
    within = np.einsum("nc,ncd->dn", places, descent.barycentric(coarse.mesh, fine.mesh, cells))
    columns = old.nodes(coarse.mesh.cells)[descent.parents[cells]]
    entries = np.column_stack([element.lbasis(within[1:], i)[0] for i in range(columns.shape[1])])
    starts = np.arange(len(cells) + 1) * columns.shape[1]
    matrix = csr_matrix((entries.ravel(), columns.ravel(), starts), (len(cells), len(old.points)))
    return kron(matrix, identity(old.components), format="csr")
