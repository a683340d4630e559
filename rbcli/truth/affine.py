"""From a discretised problem, and its EIM fields, to the affine system."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, vstack

from rbcli.arrays import Array, Indices, Sparse
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.tree import Expr, multiply
from rbcli.fem.operators import FieldKind
from rbcli.outputs.record import OutputRecord
from rbcli.parameters.variables import Columns, cover, reference_of, stream
from rbcli.system.expansion import Expansion, Interpolant, Role, Term
from rbcli.system.sampled import Sampled
from rbcli.truth.assembler import Tested
from rbcli.truth.definiteness import FloorPencil, PointwisePencil, proved_minimum, semidefinite_sign
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.form_terms import FieldTerm, FormTerm, with_role
from rbcli.truth.initial_state import interval_of
from rbcli.truth.outputs import add_output
from rbcli.truth.system import AffineSystem, Structure


@dataclass
class Interpolation:
    """EIM of one term: its online part, and its basis `fields` (size, components, simplices)."""

    key: str
    interpolant: Interpolant
    fields: Array


def affine_system(
    problem: Discretisation, interpolations: list[Interpolation | None]
) -> AffineSystem:
    """The affine system of a problem. With [data], the modes add the loads afterwards.

    `interpolations` go with `problem.interpolated`. A load whose entry is None is assembled anew
    for each query.
    """
    pairs = zip(problem.interpolated, interpolations, strict=True)
    builder = _Builder(problem, {term: eim for term, eim in pairs if eim})
    operator = builder.operator()
    loads, dirichlet = builder.vectors(Role.LOAD), builder.vectors(Role.DIRICHLET)
    for output_functional in problem.output_functionals:
        add_output(builder, problem, output_functional)
    placeholders = {t.form_term for t, eim in builder.eim.items() if eim.interpolant.is_placeholder}
    nonlinearities = [term.nonlinearity for term in problem.nonlinear.terms]
    return AffineSystem(
        problem.space,
        Expansion(
            problem.parameters,
            builder.terms,
            problem.mapping,
            problem.offset,
            builder.assembled,
            interval_of(problem),
            [nonlinearity.key for nonlinearity in nonlinearities],
            [nonlinearity.formula for nonlinearity in nonlinearities],
            power_maps=problem.layout.problem.power_maps,
        ),
        operator,
        np.vstack([loads, problem.tile_loads.toarray()]),
        dirichlet[:, problem.fixed],
        builder.outputs,
        vstack([csr_matrix((0, builder.size)), *builder.functionals], format="csr"),
        builder.structure,
        builder.reference_norms,
        partial(_sampled, builder.true_terms, builder.reference, placeholders),
        {f.spec.name: f for f in problem.output_functionals if f.output.record.peak},
        problem.embedding,
        nonlinear=problem.nonlinear,
        heated_nodes=[tiles.nodes for tiles in problem.layout.tiles],
        nonlinear_flows={f.spec.name: f.shares for f in problem.output_functionals if f.shares},
    )


def _sampled(
    terms: list[tuple[FormTerm, list[Expr], Indices]],
    reference: Columns,
    placeholders: set[FormTerm],
) -> list[Sampled]:
    return [
        Sampled(term.role, blocks, entries, term.quadrature(), reference, term in placeholders)
        for term, entries, blocks in terms
    ]


class _Builder:
    """Collects the weights' terms with their blocks and vectors. Stores rely on their order."""

    def __init__(self, problem: Discretisation, eim: dict[FieldTerm, Interpolation]) -> None:
        self.problem, self.eim, self.size = problem, eim, problem.functions.size
        self.reference = reference_of(problem.parameters)
        self.probes = cover(problem.parameters, 2000, stream(0, "signs"))
        self.terms: list[Term] = []
        self.reference_norms: list[Sparse] = []
        self.structure = Structure(upwind_time=problem.layout.upwind_time)
        self.outputs: list[OutputRecord] = []
        self.functionals: list[Sparse] = []
        self.assembled: list[str] = []
        self.true_terms: list[tuple[FormTerm, list[Expr], Indices]] = []

    def _keep_true(self, term: FieldTerm, size: int) -> None:
        """Keep the true formula of a vector's term, which is about to take `size` weights."""
        start = sum(other.size for other in self.terms if other.role is term.form_term.role)
        entries = [multiply(term.factor, entry) for entry in term.entries]
        self.true_terms.append((term.form_term, entries, start + np.arange(size)))

    def _fields(self, term: FieldTerm) -> Array:
        return term.fixed_field()[None] if term.is_affine else self.eim[term].fields

    def _add(self, term: FieldTerm) -> list[Any]:
        """Register a term of its own, and assemble its blocks."""
        form_term = term.form_term
        if not term.is_affine and form_term.role is not Role.OPERATOR:
            self._keep_true(term, len(self.eim[term].fields))
        self.terms.append(Term(form_term.role, term.factor))
        if not term.is_affine:
            self.terms[-1].interpolant = self.eim[term].interpolant
            if form_term.kind.is_stiffness:
                assembler = form_term.assembler
                matrix = assembler.matrix(form_term.reference_norm(self.reference))
                # |(a - a_I)(u, chi)| <= e |chi|_B |u|_B
                scale = (
                    assembler.test @ matrix @ assembler.test if isinstance(assembler, Tested) else 1
                )
                self.reference_norms.append(abs(scale) * matrix)
            elif form_term.kind != FieldKind.NODAL:
                self.reference_norms.append(form_term.assembler.mass())
            else:
                self.reference_norms.append(csr_matrix((self.size, self.size)))
        elif form_term.role == Role.OPERATOR:
            return [self.problem.block(term)]
        return [form_term.assemble(field) for field in self._fields(term)]

    @staticmethod
    def _pointwise(form_term: FormTerm, fields: Array) -> Array:
        """The fields as (fields, components, points), for comparing them point by point."""
        fields = fields[:, :, :1] if form_term.is_uniform else fields
        fields = form_term.assembler.operator.comparable(fields)
        return fields if form_term.kind.is_stiffness else fields.reshape(len(fields), 1, -1)

    def _sign(self, term: FieldTerm) -> int:
        """The block's sign, if the term is positive semi-definite throughout the ranges."""
        if not term.is_affine:
            return 0
        sign = semidefinite_sign(self._pointwise(term.form_term, self._fields(term))[0])
        return sign if np.all(sign * evaluate(term.factor, self.probes) >= 0) else 0

    def operator(self) -> list[Sparse]:
        blocks: list[Sparse] = []
        shared: dict[Any, int] = {}
        floor = self.problem.layout.coercivity_floor(self.problem.terms, self.problem.space)
        for form_term in with_role(self.problem.form_terms, Role.OPERATOR):
            terms = [term for term in self.problem.terms if term.form_term is form_term]
            if not form_term.form.in_norm:
                self._outside_norm(terms, blocks, shared)
                continue
            start = len(blocks)
            if floor is None and all(signs := [self._sign(term) for term in terms]):
                for term, sign in zip(terms, signs, strict=True):
                    index = shared.setdefault(
                        (term.factor, sign, form_term.kind.is_stiffness), len(blocks)
                    )
                    if index < len(blocks):
                        blocks[index] = blocks[index] + self.problem.block(term)
                    else:
                        blocks += self._add(term)
                        self.structure.signs[index] = sign
            else:
                blocks += [block for term in terms for block in self._add(term)]
                own = np.arange(start, len(blocks))
                if floor is None:
                    fields = [self._pointwise(form_term, self._fields(term)) for term in terms]
                    pencil = PointwisePencil(own, np.concatenate(fields), self._floor(form_term))
                    self.structure.pencils.append(pencil)
                if not all(term.is_affine for term in terms):
                    self.true_terms.append((form_term, form_term.entries, own))
            if form_term.kind.is_stiffness:
                self.structure.principal.update(range(start, len(blocks)))
        if floor is not None:
            self.structure.pencils.append(FloorPencil(np.arange(len(blocks)), *floor))
        if self.problem.coercivity_failure:
            self.structure.loss = 1.0
        return blocks

    def _outside_norm(self, terms: list[FieldTerm], blocks: list[Sparse], shared: dict) -> None:
        """Add the blocks of terms that are no part of the inner product."""
        structure = self.structure
        for term in terms:
            form = term.form_term.form
            if (index := shared.setdefault((term.factor, form), len(blocks))) < len(blocks):
                blocks[index] = blocks[index] + self.problem.block(term)
            else:
                blocks += self._add(term)
                (structure.stabilising if form.stabilises else structure.unsymmetric).append(index)
            structure.loss = max(structure.loss, form.coercivity_loss)

    def _floor(self, form_term: FormTerm) -> float:
        """A multiple of its reference field that a term stays above, by interval arithmetic."""
        density = form_term.kind == FieldKind.DENSITY
        if form_term.mapping and form_term.entries[0].is_spatial:  # only samples show its sign
            return 0.0 if density else -np.inf
        if len(form_term.entries) > 1 or (form_term.mapping and not density):
            return -np.inf
        assembler, element = form_term.assembler, form_term.assembler.space.shape
        vertices = assembler.vertices[: 1 if form_term.is_uniform else None]
        places = element.values(assembler.rule.points) @ vertices.T
        least = proved_minimum(form_term.entries[0], places, self.problem.parameters)
        if not density:
            rule = assembler.operator.rule(element, assembler.nodes.shape[1])
            least = (least.mean(axis=0) if len(rule.weights) == 1 else least.ravel())[None]
        if not (least >= 0).all():
            return -np.inf
        base = form_term.field(form_term.entries, self.reference)[0][:, : least.shape[1]]
        if form_term.mapping or not (base > 0).any():
            return 0.0
        return float((least[base > 0] / base[base > 0]).min())

    def vectors(self, role: Role) -> Array:
        return self.merged([term for term in self.problem.terms if term.form_term.role == role])

    def merged(self, terms: list[FieldTerm]) -> Array:
        """Register the terms, and return their vectors. Affine terms with one factor share one."""
        vectors: list[Array] = []
        shared: dict[Any, int] = {}
        for term in terms:
            index = shared.setdefault(term.factor, len(vectors)) if term.is_affine else len(vectors)
            if index < len(vectors):
                vectors[index] = vectors[index] + term.form_term.assemble(term.fixed_field())
            elif term.is_affine or term in self.eim:
                vectors += self._add(term)
            else:
                self._keep_true(term, 0)
                self.assembled.append(term.form_term.key)
        return np.array(vectors).reshape(len(vectors), self.size)
