"""The residual on the mesh itself, which costs each query a few back-substitutions.

It is used where the reduced data prove nothing: for new data, terms that jump, and `strict`.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rbcli.arrays import Array, Rows, Sparse
from rbcli.bounds.coercivity import Coercivity
from rbcli.expressions.tree import Expr
from rbcli.fem.operators import OPERATORS
from rbcli.fem.tensors import ratio_limits
from rbcli.solvers.unknowns import EPSILON, Unknowns, weighted_product
from rbcli.system.expansion import Role, Weights
from rbcli.system.nonlinearity import MeshTerm
from rbcli.system.reduced import dots, norms
from rbcli.system.sampled import Sampled, without_blocks

if TYPE_CHECKING:
    from rbcli.solvers.solver import Solver

_ROUNDING = 64 * EPSILON  # of a field's value and its assembly
_ATTEMPTED = 0.9  # the share of the interpolated operator's alpha that is tried for the true one


@dataclass
class Data:
    """The true `loads` on the unknowns, and the boundary values that the answer misses.

    `lost_lifting` (queries, dofs) is E(g - u), and `lost_norm` its norm with the boundary mass.
    """

    loads: Array
    lost_lifting: Array
    lost_norm: Array

    def __getitem__(self, rows: Rows) -> "Data":
        return Data(*(array[rows] for array in vars(self).values()))


@dataclass
class FullSystem(Unknowns):
    """The affine system's sparse blocks and vectors, as in AffineSystem.

    `sampled` holds the true terms that stand in for the interpolated ones; it is None in a bundle
    that has none to offer. `nonlinearities` are the terms in u.
    """

    boundary_mass: Array
    operator: list[Sparse]
    functionals: Sparse
    loads: Array = field(default_factory=lambda: np.zeros((0, 0)))
    dirichlet: Array = field(default_factory=lambda: np.zeros((0, 0)))
    sampled: list[Sampled] | None = None
    nonlinearities: list[MeshTerm] = field(default_factory=list)

    @cached_property
    def reference_solver(self) -> "Solver":
        return self.solver()

    @cached_property
    def conserving(self) -> list[bool]:
        return [self.conserves(block) for block in self.operator]

    def terms(self, role: Role) -> list[Sampled]:
        return [term for term in self.sampled or [] if term.role is role]

    def data(self, loads: Array, missed: Array) -> Data:
        """Return the Data of loads on all dofs, and of missed values on the fixed ones."""
        lifted = self.lift(self.reference_solver, missed)
        energy = norms(lifted, self.inner_product) ** 2 if missed.any() else 0
        return Data(self.restrict(loads), lifted, np.sqrt(energy + missed**2 @ self.boundary_mass))

    def true_data(self, weights: Weights, mapping: list[Expr]) -> Data:
        """The problem's own loads and boundary values, with nothing interpolated."""
        amounts, missed = weights.load.copy(), np.zeros((len(weights), len(self.fixed)))
        loads = np.zeros((len(weights), self.dofs))
        for term in self.terms(Role.LOAD):
            amounts[:, term.blocks] = 0
            loads += term.vectors(mapping, weights)
        for term in self.terms(Role.DIRICHLET):
            missed += term.vectors(mapping, weights)[:, self.fixed]
            missed -= weights.dirichlet[:, term.blocks] @ self.dirichlet[term.blocks]
        return self.data(loads + amounts[:, : len(self.loads)] @ self.loads, missed)


@dataclass
class FullOrderResidual:
    """The residual on the mesh of the answers whose `coefficients` refer to `basis`.

    It takes the true `data` and, if `has_true_terms`, the true operator and not its interpolant.
    """

    system: FullSystem
    mapping: list[Expr]
    weights: Weights
    data: Data
    has_true_terms: bool
    coefficients: Array
    basis: Array

    @cached_property
    def _fields(self) -> list[tuple[Sampled, Array]]:
        terms = self.system.terms(Role.OPERATOR) if self.has_true_terms else []
        return [(term, term.fields(self.mapping, self.weights)) for term in terms]

    @cached_property
    def _theta(self) -> Array:
        """The operator's weights, with zero for the blocks that the true terms replace."""
        return without_blocks(self.weights.operator, (term for term, _ in self._fields))

    @property
    def changes_operator(self) -> bool:
        return bool(self._fields)

    def apply(self, rows: Array, transposed: bool = False) -> Array:
        """Return A(k) v on the unknowns, where `rows` (queries, dofs) holds each query's v."""
        return self.system.restrict(self._images(rows, transposed))

    @property
    def lost_work(self) -> Array:
        """sqrt(a(l, l; k)) for the lifting l of the boundary values that the answer misses."""
        lost = self.data.lost_lifting
        return np.sqrt(np.abs(dots(self._images(lost), lost))) if lost.any() else 0 * lost[:, 0]

    def _images(self, rows: Array, transposed: bool = False) -> Array:
        blocks, conserving = self.system.operator, self.system.conserving
        if transposed and not self.system.symmetric:
            blocks, conserving = [block.T for block in blocks], [False] * len(blocks)
        images = weighted_product(blocks, conserving, self._theta, rows, rows)
        return sum((term.quadrature.apply(fields, rows) for term, fields in self._fields), images)

    @cached_property
    def _lifting(self) -> Array:
        liftings = self.basis[: self.weights.dirichlet.shape[1]]
        return self.weights.dirichlet @ liftings + self.data.lost_lifting

    @property
    def _trunk(self) -> Array:
        return self.basis[self.weights.dirichlet.shape[1] :]

    @cached_property
    def solution(self) -> Array:
        """The answer with its boundary values made exact, (queries, dofs)."""
        return self._lifting + self.coefficients @ self._trunk

    @cached_property
    def residual(self) -> Array:
        return self.data.loads - self.apply(self.solution)

    @cached_property
    def residual_norm(self) -> Array:
        return self.system.reference_solver.dual_norms(self.residual)

    @property
    def rounding(self) -> Array:
        """The rounding error that the reduced allowance for products and loads does not cover."""
        return _ROUNDING * (self.residual_norm + self.data.lost_norm)

    @property
    def beyond_placeholders(self) -> Array:
        """How many times larger a true term is than its placeholder, and so its rounding error."""
        factors = np.ones(len(self.weights))
        for term, fields in (pair for pair in self._fields if pair[0].has_placeholder):
            base = np.abs(term.base(self.mapping)).max(axis=0)
            sizes = np.abs(term.quadrature.pointwise(fields)).max(axis=1)[:, base > 0]
            sizes = (sizes / base[base > 0]).max(axis=1, initial=0)
            factors = np.fmax(factors, sizes)
        return factors

    def tested(self, functionals: Array, rows: Array) -> Array:
        """Apply functionals (queries, unknowns) to vectors (count, dofs) that are 0 where fixed."""
        return functionals @ self.system.coordinates(rows).T

    @property
    def lifting_energy(self) -> Array:
        if not self._lifting.any():
            return np.zeros(len(self.weights))
        return np.sqrt(np.abs(dots(self._lifting @ self.system.inner_product, self._lifting)))

    @property
    def reduced_load(self) -> Array:
        """|Psi^T (F - A E g)|, a lower limit of that functional's norm."""
        lifted = self.apply(self._lifting) if self._lifting.any() else 0
        return norms(self.tested(self.data.loads - lifted, self._trunk))

    def limits(self, coercivity: Coercivity) -> tuple[Array, Array]:
        """Return `Coercivity.group_limits` for the true operator.

        A true term that is a group of its own is compared with its reference at every point.
        """
        lower, upper = coercivity.group_limits(self.weights.operator, self.weights.inside)
        groups = [group.blocks.tolist() for group in coercivity.anchored]
        if any(term.blocks.tolist() not in groups for term, _ in self._fields):
            floor = min(group.floor for group in coercivity.anchored)
            attempts = np.fmax(_ATTEMPTED * lower.min(axis=1), floor)
            alpha = self._confirmed(coercivity.raised(attempts, self.weights))
            return np.broadcast_to(alpha[:, None], lower.shape), np.full(upper.shape, np.inf)
        for term, fields in self._fields:
            column = len(coercivity.singles) + groups.index(term.blocks.tolist())
            both = term.quadrature.pointwise(fields), term.base(self.mapping)
            comparable = OPERATORS[term.quadrature.kind].comparable
            lower[:, column], upper[:, column] = ratio_limits(*map(comparable, both))
        return lower, upper

    def _confirmed(self, alphas: Array) -> Array:
        """Return each query's alpha if sym A(k) - alpha X has a Cholesky factor, and else 0."""
        from rbcli.solvers.solver import is_positive_definite
        from rbcli.solvers.sums import symmetric_part

        system, confirmed = self.system, np.zeros(len(alphas))
        for query in np.flatnonzero(alphas > 0):
            parts = [
                self._theta[query, q] * system.operator[q] for q in self._theta[query].nonzero()[0]
            ]
            parts += [term.quadrature.matrix(fields[query]) for term, fields in self._fields]
            shifted = symmetric_part(sum(parts, -alphas[query] * system.inner_product))
            confirmed[query] = alphas[query] * is_positive_definite(system.interior(shifted))
        return confirmed
