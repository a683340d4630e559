"""A problem on its mesh: the exact finite element system at any parameters."""

from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_matrix, identity, kron, vstack

from rbcli.arrays import Array, Indices, Sparse
from rbcli.errors import InputError
from rbcli.expressions.evaluate import compiled
from rbcli.expressions.jumps import jumps
from rbcli.expressions.tree import ZERO, Expr
from rbcli.fem.assembly import sum_of
from rbcli.fem.data import DataAssembler
from rbcli.fem.operators import FieldKind
from rbcli.mesh.select import Selections
from rbcli.mesh.simplex import Mesh
from rbcli.outputs.formula import output_values
from rbcli.outputs.output import Sample
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.time_interval import RATE
from rbcli.parameters.variables import Columns, reference_of
from rbcli.problem.model import Problem
from rbcli.solvers.coarse import Coarse
from rbcli.solvers.sums import combine
from rbcli.solvers.unknowns import conserves, floating_parts
from rbcli.system.expansion import Role
from rbcli.system.mesh_terms import MeshNonlinearTerms
from rbcli.truth import neumann, transient
from rbcli.truth.assembler import Assembler
from rbcli.truth.depth import Subdomain
from rbcli.truth.diagnostics import checks
from rbcli.truth.diagnostics.power_maps import check_power_maps
from rbcli.truth.embedding import NodalEmbedding
from rbcli.truth.form_terms import FieldTerm
from rbcli.truth.nonlinear import Split
from rbcli.truth.offset import shifted
from rbcli.truth.physics import Physics
from rbcli.truth.system import NormedSpace, TruthProblem

_DATA = (Role.LOAD, Role.DIRICHLET)


class Discretisation(TruthProblem):
    """`terms` leaves out the loads and Dirichlet values of Case II, which go to the modes.

    With an `offset`, the system is for u less that constant. Without one, it is as format 1 stored
    it: no part floats, and every load that does not separate is interpolated.

    `riding` lists the steps in the formulas that are known to move with the mesh under a [map].
    """

    def __init__(
        self, problem: Problem, mesh: Mesh, selections: Selections, offset: Expr | None = None
    ) -> None:
        self.mesh, self.parameters, self.outputs = mesh, problem.parameters, problem.outputs
        self.data_variables, self._is_scalar = problem.data, problem.components == 1
        self.offset, self._is_plain = offset or ZERO, offset is None
        self.layout: Physics = problem.physics(problem, mesh, selections)
        self.mapping, self.functions = self.layout.mapping, self.layout.space
        self.split = Split.of(self.layout, self.layout.form_terms())
        self.form_terms = shifted(self.split.form_terms, self.offset) + self.split.exchanges
        self.time_dependence = transient.time_dependence(self.layout)
        self.form_terms = self.time_dependence.form_terms(self.form_terms, self.offset)
        self.interval = problem.interval
        self.form_terms += self.layout.further_terms(self.form_terms)
        self.balance = neumann.balance_of(self.form_terms)
        self.output_functionals = [
            self.layout.output(output, self.form_terms) for output in self.outputs
        ]
        self.form_terms += [
            form_term
            for output_functional in self.output_functionals
            for form_term in output_functional.form_terms
        ]
        roles = (Role.OPERATOR, Role.OUTPUT, *(() if problem.has_data else _DATA))
        self.terms = [
            term for p in self.form_terms if p.role in roles for term in p.terms(self.parameters)
        ]
        self.data = [p.datum() for p in self.form_terms if p.role in _DATA]
        held = [
            p.assembler.signed_dofs()[0][0].ravel()
            for p in self.form_terms
            if p.role == Role.DIRICHLET
        ]
        held += [np.zeros(1, int)] if self.balance else []
        self.fixed = np.sort(np.concatenate([np.zeros(0, int), *held]))
        self.riding: list[Expr] = []
        self.ties = self.layout.ties()
        self._blocks: dict[FieldTerm, Sparse] = {}
        places = [rest.form_term.assembler.subdomain for rest in self.split.remainders]
        for functional in self.output_functionals if places else ():
            functional.include(list(zip(places, self.nonlinear.terms, strict=True)))

    @property
    def mean(self) -> Array | None:
        """In a pure Neumann problem, the functional (dofs,) that vanishes on u."""
        return self.balance.shares if self.balance else None

    @property
    def interpolated(self) -> list[FieldTerm]:
        """A load that jumps is not: each query assembles it."""
        return [
            term
            for term in self.terms
            if not term.is_affine
            and (
                self._is_plain
                or term.form_term.role != Role.LOAD
                or not jumps(term.entries, self.mapping, self.riding)
            )
        ]

    @cached_property
    def nonlinear(self) -> MeshNonlinearTerms:
        return self.split.nonlinearity(self.form_terms, self.offset)

    @cached_property
    def coercivity_failure(self) -> str | None:
        return self.layout.coercivity_failure(self.form_terms, self.fixed)

    def embedding(self, dofs: Indices) -> NodalEmbedding:
        """What bounds the error at these degrees of freedom by the error's energy norm."""
        constant = partial(self.layout.gradient_constant, self.form_terms)
        return NodalEmbedding(dofs, self.form_terms, self.layout.reference, 1.0, constant)

    def check(self) -> None:
        self.split.check(self.terms, bool(self.balance))
        if self.mapping:
            checks.check_map(self.functions, self.mapping, self.parameters)
        checks.check_depth(self.layout)
        self.layout.check_values(self.terms)
        checks.check_form_terms(self.form_terms, self.parameters + self.data_variables)
        self.time_dependence.check(self.form_terms, self.terms, len(self.mesh.cells))
        check_power_maps(self.layout, self.form_terms, self.terms)
        self.layout.check_held(self.form_terms)
        if len(self.fixed) == self.functions.size:
            raise InputError("mesh: every node has a Dirichlet value.", "Use a finer mesh.")
        for output_functional in self.output_functionals:
            output_functional.check()

    def block(self, term: FieldTerm) -> Sparse:
        """The matrix of an affine operator term."""
        if term not in self._blocks:
            self._blocks[term] = term.form_term.assemble(term.fixed_field())
        return self._blocks[term]

    def operator_parts(self, values: Columns, norm_only: bool = False) -> list[Sparse]:
        """A(k) at one sample, not interpolated: what annihilates constants, then the rest."""
        terms = [term for term in self.terms if term.form_term.role == Role.OPERATOR]
        terms = [term for term in terms if term.form_term.form.in_norm or not norm_only]
        return self._parts(terms, values)

    def mass_parts(self, values: Columns) -> list[Sparse]:
        terms = [term for term in self.terms if term.form_term.role == Role.OPERATOR]
        terms = [t for t in terms if any(RATE in each.names for each in (t.factor, *t.entries))]
        return self._parts(terms, values | {RATE: np.ones(1)}) if terms else []

    def _parts(self, terms: list[FieldTerm], values: Columns) -> list[Sparse]:
        blocks = [
            self.block(t)
            if t.is_affine
            else t.form_term.assemble(t.form_term.field(t.entries, values)[0])
            for t in terms
        ]
        factors = compiled(*(term.factor for term in terms)).columns(values, 1)[0]
        kinds = np.array([self._is_scalar and conserves(block) for block in blocks])
        return [
            combine([blocks[q] for q in members], factors[members])
            for members in map(np.flatnonzero, (kinds, ~kinds))
            if len(members)
        ]

    def data_at(self, values: Columns, count: int) -> tuple[Array, Array]:
        """The load vectors and the Dirichlet values, both (count, dofs)."""
        loads, held = (self.data_assembler.total(kind, {}, values, count) for kind in (False, True))
        return loads + values[POWERS] @ self.tile_loads if POWERS in values else loads, held

    @cached_property
    def tile_loads(self) -> Sparse:
        """The load vector (tiles, dofs) of one watt in each tile of each power map."""
        none = csr_matrix((0, self.functions.size))
        return vstack([none, *(tiles.loads for tiles in self.layout.tiles)], format="csr")

    @cached_property
    def data_assembler(self) -> DataAssembler:
        return DataAssembler(self.data, self.functions.points, self.mapping)

    @cached_property
    def space(self) -> NormedSpace:
        parts = self.operator_parts(reference_of(self.parameters), norm_only=True)
        inner_product = sum(parts[1:], parts[0])
        cells, components = Subdomain(self.mesh.cells), range(self.functions.components)
        mass = sum_of(
            Assembler(self.functions, cells, FieldKind.DENSITY, c).mass() for c in components
        )
        # The constant 1 on the boundary weighs as much as a rise by 1 across the domain.
        places = self.functions.points.repeat(self.functions.components, axis=0)
        ramps = (places - places.mean(0)) / np.ptp(places, axis=0)
        energy = np.einsum("ij,ij->j", ramps, inner_product @ ramps).min()
        boundary_mass = np.full(len(self.fixed), energy / max(1, len(self.fixed)))
        space = NormedSpace(inner_product, self.fixed, mass, boundary_mass, self.mean)
        space.scalar, space.coarse = self._is_scalar, self._coarse()
        space.dimension, space.ties = self.mesh.dimension, self.ties
        space.symmetric = all(term.form.in_norm for term in self.form_terms)
        if not self._is_plain and len(parts) == 2 and space.symmetric:
            space.parts, space.pins = floating_parts(inner_product, parts[1], self.fixed)
            space.exchange = parts[1] if len(space.pins) else None
        return space

    def _coarse(self) -> Coarse | None:
        functions = self.functions
        if functions.order == 1 and self._is_scalar:
            return None
        ends, places = functions.grid.ends, self.mesh.points - self.mesh.points.mean(axis=0)
        halves = (np.full(ends.size, 0.5), (np.arange(ends.size) // 2, ends.ravel()))
        linear = kron(csr_matrix(halves), identity(functions.components), "csr")
        return Coarse(linear, self.layout.null_space(places / np.ptp(places)), self.mesh.dimension)

    def outputs_at(
        self, values: Columns, solution: Array, offset: float = 0, change: Array | None = None
    ) -> Array:
        """The outputs of u = `solution` + `offset` at one sample; `change` is du/dtime."""
        solution = solution if self.mean is None else solution - self.mean @ solution
        functionals, at = self.output_functionals, Sample(values, np.array([offset], float))
        outputs, added = [functional.output for functional in functionals], {}
        if change is not None:
            added = {own.spec.name: own.rate_part(values, change) for own in functionals}
        return output_values(outputs, at, solution, added)
