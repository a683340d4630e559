"""The nonlinear terms of a system on the mesh, for one query at a time."""

from dataclasses import dataclass, field
from functools import cache
from typing import Any, ClassVar, cast

import numpy as np
from scipy.sparse import diags
from scipy.sparse.linalg import LinearOperator, gmres

from rbcli.arrays import Array, Sparse
from rbcli.errors import SolverError
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.tree import Expr
from rbcli.parameters.variables import Columns
from rbcli.system.failures import Failure, failures
from rbcli.system.nonlinearity import MeshTerm
from rbcli.system.solve import newton
from rbcli.system.sparse import SparseBlocks
from rbcli.system.stability import if_possible, warm_up
from rbcli.system.system import Inverse, NonlinearTerms, System


@dataclass
class MeshNonlinearTerms(NonlinearTerms):
    """The terms N(u) at every quadrature point. A linear problem has an empty list of them.

    `start` is the uniform first guess of a problem with no Dirichlet boundary.
    `nodes` is the NodalEmbedding of the nodes on which the terms act.
    """

    terms: list[MeshTerm] = field(default_factory=list)
    to_kelvin: Expr | None = None
    start: Expr | None = None
    nodes: Any = None
    cold: Expr | None = None

    step_lengths: ClassVar[tuple[float, ...]] = tuple(0.5**n for n in range(1, 25))
    sufficient_decrease: ClassVar[float] = 1 - 1e-4
    must_descend: ClassVar[bool] = True

    def __len__(self) -> int:
        return len(self.terms)

    def level(self, values: Columns) -> float:
        """Return the constant that the first guess adds to the lifted boundary values."""
        return 0.0 if self.start is None else float(np.max(evaluate(self.start, values)))

    def first_guess(self, system: System) -> Array:
        blocks = cast(SparseBlocks, system.blocks)
        lifted = blocks.space.lift(blocks.solver, system.lifting[:, blocks.space.fixed])
        return blocks.space.coordinates(lifted - system.lifting + self.level(system.values))

    def on_dofs(self, values: Columns, u: Array) -> Array:
        """Return N(u) on all degrees of freedom, (queries, dofs)."""
        vectors = (t.vectors(t.nonlinearity.field(values, *t.sample(u))) for t in self.terms)
        return sum(vectors, np.zeros(u.shape))

    def tested(self, system: System, fields: list[Array]) -> Array:
        vectors = sum(term.vectors(field) for term, field in zip(self.terms, fields, strict=True))
        return cast(SparseBlocks, system.blocks).space.restrict(cast(Array, vectors))

    def at_nodes(self, u: Array) -> Array:
        return u

    def inverse_with(
        self, system: System, slopes: list[list[Array]], transposed: bool = False
    ) -> Inverse:
        """The solution is NaN if the Jacobian's definite part cannot be factorised."""
        blocks = cast(SparseBlocks, system.blocks)
        definite: Sparse = blocks.matrix(system.operator[0])
        rest: list[Sparse] = []
        for term, own in zip(self.terms, slopes, strict=True):
            kept, others = _split_derivative(term, system.values, own)
            definite = sum(map(blocks.space.interior, kept), definite)
            rest += map(blocks.space.interior, others)
        if transposed:
            definite, rest = definite.T, [matrix.T for matrix in rest]
        return _inverse(blocks, definite.tocsr(), rest)

    def check(self, system: System, x: Array) -> Array:
        """If there is no solution yet, start again from the cold part, or raise the cause."""
        if np.isfinite(x).all():
            return x
        warm = warm_up(system)
        if (
            not warm.ran_away[0]
            and np.isfinite(x := if_possible(system, newton(system, warm.x))).all()
        ):
            return x
        raise Failure(failures(system, warm)[0]).error(self, system.values)


def _split_derivative(
    term: MeshTerm, values: Columns, slopes: list[Array]
) -> tuple[list[Sparse], list[Sparse]]:
    """Split a term's derivative into the matrices that leave A definite, and the others."""
    nonlinearity = term.nonlinearity

    def matrix(slope: Array, trial: Sparse) -> Sparse:
        return (term.test.T @ diags(term.weights * slope[0]) @ trial).tocsr()

    by_value, *by_gradient = slopes
    if nonlinearity.conducts:
        kept, other = list(map(matrix, by_gradient, term.trials[1:])), by_value
    else:
        linear = nonlinearity.linear_part(values) * nonlinearity.factors(values)[0]
        slope = by_value if nonlinearity.is_monotone else np.maximum(by_value, -0.99 * linear)
        kept, other = [matrix(slope, term.values)], by_value - slope
    return kept, [matrix(other, term.values)] if other.any() else []


def _inverse(blocks: SparseBlocks, definite: Sparse, rest: list[Sparse]) -> Inverse:
    """Factorise the definite part once, and let it precondition GMRES if there is a rest."""
    factorised = cache(lambda: blocks.solver.factorise(definite))

    def solve(rhs: Array, guess: Array | None) -> Array:
        if not np.isfinite(rhs).all():
            return np.nan * rhs
        try:
            inverse = factorised()
            x = inverse(rhs, guess)
            if not rest:
                return x
            other = sum(rest[1:], rest[0])
            preconditioned = LinearOperator(
                definite.shape, lambda v: v + inverse((other @ v)[None], None)[0], dtype=float
            )
            return gmres(preconditioned, x[0], rtol=1e-8, restart=40, maxiter=3)[0][None]
        except SolverError:
            return np.nan * rhs

    return solve
