"""A problem on its mesh as a System: exactly, or in the affine form that reduction works on."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from rbcli.arrays import Array, Indices, Sparse
from rbcli.expressions.tree import ZERO, Expr
from rbcli.outputs.record import OutputRecord
from rbcli.parameters.variables import Columns, row_count, take
from rbcli.solvers.solver import Solver
from rbcli.solvers.unknowns import Unknowns
from rbcli.system.expansion import Expansion, Role, Weights
from rbcli.system.mesh_terms import MeshNonlinearTerms
from rbcli.system.quadrature_blocks import assembled_blocks
from rbcli.system.sampled import Sampled
from rbcli.system.solve import solve
from rbcli.system.sparse import SparseBlocks
from rbcli.system.system import System
from rbcli.truth.definiteness import Pencil
from rbcli.truth.embedding import NodalEmbedding

if TYPE_CHECKING:  # imported systems need no scikit-fem
    from rbcli.truth.outputs import OutputFunctional


@dataclass
class NormedSpace(Unknowns):
    """The discrete space and its norms: `inner_product` is X = A(k*), and `mass` gives the L2 norm.

    On the fixed degrees of freedom, `boundary_mass` turns the energy into a norm. In a pure
    Neumann problem one is held at 0, and u is the solution less its `mean`.
    """

    mass: Sparse
    boundary_mass: Array
    mean: Array | None = None

    def centred(self, rows: Array) -> Array:
        return rows if self.mean is None else rows - (rows @ self.mean)[..., None]


class TruthProblem(ABC):
    """A problem at full size, with nothing interpolated: on a mesh, or as imported matrices."""

    @property
    @abstractmethod
    def space(self) -> NormedSpace: ...

    @cached_property
    def nonlinear(self) -> MeshNonlinearTerms:
        return MeshNonlinearTerms()

    @abstractmethod
    def operator_parts(self, values: Columns) -> list[Sparse]:
        """Return matrices whose sum is A at one sample. In time, A includes RATE times M."""

    @abstractmethod
    def mass_parts(self, values: Columns) -> list[Sparse]:
        """Return matrices whose sum is M at one sample. A steady problem has none."""

    @abstractmethod
    def data_at(self, values: Columns, count: int) -> tuple[Array, Array]:
        """Return the load vectors and the Dirichlet values, both (count, dofs)."""

    def at(
        self, values: Columns, solver: Solver, data: tuple[Array, Array] | None = None
    ) -> System:
        """Return the system whose queries share the operator of the first row of `values`.

        `data` takes the place of the problem's own loads and Dirichlet values.
        """
        first = take(values, [0])
        parts, masses = self.operator_parts(first), self.mass_parts(first)
        blocks = SparseBlocks(self.space, solver, parts + masses, keep=True)
        operator = np.array([[1.0] * len(parts) + [0.0] * len(masses)])
        loads, lifting = data or self.data_at(values, row_count(values))
        rhs = self.space.restrict(loads) - blocks.apply_lifting(operator, lifting)
        mass = 1 - operator if masses else None
        return System(blocks, operator, rhs, lifting, values, mass, self.nonlinear)


@dataclass
class Structure:
    """How the operator's blocks are grouped for the coercivity bound.

    `signs` maps each semi-definite block to its sign, and `pencils` hold the others. `principal`
    lists the blocks of the diffusion term. `defects` is as in Coercivity.

    The `unsymmetric` and the `stabilising` blocks are no part of X. The stabilising blocks may cost
    the others the share `loss` of their coercivity; a loss of 1 withdraws the certificate.
    SUPG tests du/dt with the `upwind_time`.
    """

    signs: dict[int, int] = field(default_factory=dict)
    pencils: list[Pencil] = field(default_factory=list)
    principal: set[int] = field(default_factory=set)
    defects: Array | None = None
    unsymmetric: list[int] = field(default_factory=list)
    stabilising: list[int] = field(default_factory=list)
    loss: float = 0.0
    upwind_time: Expr = ZERO


@dataclass
class AffineSystem:
    """The blocks and vectors that reduction and learning work on.

    A(k) = sum theta_q `operator`[q], F = sum a_j `loads`[j], g = sum b_m `dirichlet`[m].

    `loads` is (loads, dofs), `dirichlet` (liftings, fixed), and `functionals` a sparse
    (functionals, dofs). `reference_norms` holds the matrix B of each interpolated term's EimShare.
    `sampled` makes the true terms behind the interpolated and the assembled ones. `extrema` holds
    the outputs that are not linear in u, and `embedding` bounds nodal values at some dofs.
    `heated_nodes` holds the nodes of each power map's face or region.
    `nonlinear_flows` holds the `nonlinear_shares` of each flow in which a nonlinear term counts.
    """

    space: NormedSpace
    expansion: Expansion
    operator: list[Sparse]
    loads: Array
    dirichlet: Array
    outputs: list[OutputRecord]
    functionals: Sparse
    structure: Structure
    reference_norms: list[Sparse] = field(default_factory=list)
    sampled: Callable[[], list[Sampled]] = list
    extrema: dict[str, "OutputFunctional"] = field(default_factory=dict)
    embedding: Callable[[Indices], NodalEmbedding] | None = None
    nonlinear: MeshNonlinearTerms = field(default_factory=MeshNonlinearTerms)
    heated_nodes: list[Indices] = field(default_factory=list)
    nonlinear_flows: dict[str, list[Array]] = field(default_factory=dict)


class LiftedSystem:
    """The system for the unknowns of w = u - E g, the paper's (2.12), with its solver."""

    def __init__(self, system: AffineSystem, solver: Solver | str = "auto") -> None:
        self.system, self.space = system, system.space
        self.solver = self.space.solver(solver) if isinstance(solver, str) else solver
        self.sparse = SparseBlocks(self.space, self.solver, system.operator)
        self.loads = self.space.restrict(system.loads)
        self.liftings = self.space.lift(self.solver, system.dirichlet)
        terms = system.sampled() if system.expansion.assembles else []
        self.assembled = [term for term in terms if not len(term.blocks)]
        self.true_operator = [t for t in terms if t.has_placeholder and t.role is Role.OPERATOR]
        # Whether the error bound of a sample takes a pass over the mesh.
        self.is_costly = bool(system.nonlinear) or system.expansion.needs_mesh

    @property
    def blocks(self) -> list[Sparse]:
        """The operator's blocks on the unknowns."""
        return self.sparse.interiors

    @cached_property
    def embedding_constants(self) -> list[float]:
        """The embedding constant of each interpolated term, for its EimShare."""
        return [
            float(np.sqrt(self.solver.extreme_eigenvalues(matrix, 1e-2)[1])) if matrix.nnz else 0.0
            for matrix in map(self.space.interior, self.system.reference_norms)
        ]

    def adjoint(self, loads: Array) -> "LiftedSystem":
        """The adjoint system with these loads, and zero on the Dirichlet boundary."""
        other = copy.copy(self)
        other.loads, other.liftings = self.space.restrict(loads), self.liftings[:0]
        other.assembled, other.is_costly = [], False
        other.embedding_constants = self.embedding_constants
        if not self.space.symmetric:
            transposed = [block.T.tocsr() for block in self.system.operator]
            other.system = replace(self.system, operator=transposed)
            other.sparse = SparseBlocks(self.space, self.solver, transposed)
        return other

    def at(self, weights: Weights, mass: Weights | None = None) -> System:
        """Return the system of a batch of queries. In time, `mass` has the weights of M.

        An operator with placeholders is assembled, and so serves only one query.
        """
        blocks, theta, mapping = self.sparse, weights.operator, self.system.expansion.mapping
        if self.true_operator:
            blocks, theta = assembled_blocks(blocks, self.true_operator, mapping, weights)
        lifting = weights.dirichlet @ self.liftings
        rhs = weights.load @ self.loads - blocks.apply_lifting(theta, lifting)
        for term in self.assembled:
            rhs += self.space.restrict(term.vectors(mapping, weights))
        return System(
            blocks,
            theta,
            rhs,
            lifting,
            weights.values,
            None if mass is None else mass.operator,
            self.system.nonlinear,
        )

    def solve(self, weights: Weights, guess: Array | None = None) -> Array:
        """Return the unknowns for the first query of `weights`."""
        return solve(self.at(weights[:1]), None if guess is None else guess[None])[0]
