"""From a discretised problem, and its EIM fields, to the affine system."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, vstack

from rbcli.arrays import Array, Indices, Sparse
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.tree import ONE, Expr, multiply
from rbcli.parametric.expansion import Expansion, Interpolant, Role, Term
from rbcli.parametric.output import Output
from rbcli.parametric.pullback import Kind
from rbcli.parametric.sampled import Sampled
from rbcli.parametric.strains import modulus
from rbcli.parametric.variables import Columns, cover, reference_of, stream
from rbcli.physics.advection import REACTION_LOSS
from rbcli.problem.outputs import PEAKS, OutputKind
from rbcli.truth import points
from rbcli.truth.definiteness import PointwisePencil, proved_minimum, semidefinite_sign
from rbcli.truth.discretisation import Discretisation
from rbcli.truth.outputs import Gauge
from rbcli.truth.patch import Assembled, Tested
from rbcli.truth.peaks import Nodes
from rbcli.truth.pieces import FieldTerm, Piece
from rbcli.truth.shapes import Shapes, least_stiffness
from rbcli.truth.system import AffineSystem, Structure
from rbcli.truth.transport import ADVECTION, UPWIND_REACTION


@dataclass
class Interpolation:
    """EIM of one term: its online part, and its basis `fields` (size, components, simplices)."""

    key: str
    interpolant: Interpolant
    fields: Array


def affine_system(
    problem: Discretisation, interpolations: list[Interpolation | None]
) -> AffineSystem:
    """`interpolations` go with `problem.interpolated`; None leaves a load to be assembled.

    Case II's data are for the modes to add.
    """
    pairs = zip(problem.interpolated, interpolations, strict=True)
    builder = _Builder(problem, {term: found for term, found in pairs if found})
    operator = builder.operator()
    loads, dirichlet = builder.vectors(Role.LOAD), builder.vectors(Role.DIRICHLET)
    for gauge in problem.gauges:
        builder.add_output(gauge)
    laws = [term.law for term in problem.nonlinear.terms] if problem.nonlinear else []
    return AffineSystem(
        problem.space,
        Expansion(
            problem.parameters,
            builder.terms,
            problem.mapping,
            problem.offset,
            builder.assembled,
            problem.clock,
            [law.key for law in laws],
            [law.formula for law in laws],
        ),
        operator,
        loads,
        dirichlet[:, problem.fixed],
        builder.outputs,
        vstack([csr_matrix((0, builder.size)), *builder.functionals], format="csr"),
        builder.structure,
        builder.yardsticks,
        partial(_sampled, builder.true_terms, builder.reference),
        {
            g.spec.name: Nodes(g.dofs, problem.pieces, builder.reference)
            for g in problem.gauges
            if g.dofs is not None
        },
        nonlinear=problem.nonlinear,
        stresses={g.spec.name: g.stress for g in problem.gauges if g.stress},
    )


def _sampled(terms: list[tuple[Piece, list[Expr], Indices]], reference: Columns) -> list[Sampled]:
    return [
        Sampled(piece.role, blocks, entries, piece.stencil(), reference)
        for piece, entries, blocks in terms
    ]


class _Builder:
    def __init__(self, problem: Discretisation, eim: dict[FieldTerm, Interpolation]) -> None:
        self.problem, self.eim, self.size = problem, eim, problem.functions.size
        self.reference = reference_of(problem.parameters)
        self.probes = cover(problem.parameters, 2000, stream(0, "signs"))
        self.terms: list[Term] = []
        self.yardsticks: list[Sparse] = []
        self.structure = Structure()
        self.outputs: list[Output] = []
        self.functionals: list[Sparse] = []
        self.assembled: list[str] = []
        self.true_terms: list[tuple[Piece, list[Expr], Indices]] = []

    def _keep_true(self, term: FieldTerm, size: int) -> None:
        """Of a vector's term, which is about to take `size` weights."""
        start = sum(other.size for other in self.terms if other.role is term.piece.role)
        entries = [multiply(term.factor, entry) for entry in term.entries]
        self.true_terms.append((term.piece, entries, start + np.arange(size)))

    def _fields(self, term: FieldTerm) -> Array:
        return term.fixed_field()[None] if term.is_affine else self.eim[term].fields

    def _add(self, term: FieldTerm) -> list[Any]:
        """Register a term of its own, and assemble its blocks."""
        piece = term.piece
        if not term.is_affine and piece.role is not Role.OPERATOR:
            self._keep_true(term, len(self.eim[term].fields))
        self.terms.append(Term(piece.role, term.factor))
        if not term.is_affine:
            self.terms[-1].interpolant = self.eim[term].interpolant
            if piece.kind.is_stiffness:
                patch = piece.patch
                matrix = patch.matrix(piece.form.integrand, piece.yardstick(self.reference))
                # |(a - a_I)(u, chi)| <= e |chi|_B |u|_B
                scale = patch.test @ matrix @ patch.test if isinstance(patch, Tested) else 1
                self.yardsticks.append(abs(scale) * matrix)
            elif piece.kind != Kind.NODAL:
                self.yardsticks.append(piece.patch.mass())
            else:
                self.yardsticks.append(csr_matrix((self.size, self.size)))
        elif piece.role == Role.OPERATOR:
            return [self.problem.block(term)]
        return [piece.assemble(field) for field in self._fields(term)]

    @staticmethod
    def _pointwise(piece: Piece, fields: Array) -> Array:
        """(fields, components, points), where a density's quadrature points count as points."""
        fields = fields[:, :, :1] if piece.is_uniform else fields
        fields = modulus(fields) if piece.kind.mixes else fields
        return fields if piece.kind.is_stiffness else fields.reshape(len(fields), 1, -1)

    def _sign(self, term: FieldTerm) -> int:
        """The block's sign, if the term is positive semi-definite throughout the ranges."""
        if not term.is_affine:
            return 0
        sign = semidefinite_sign(self._pointwise(term.piece, self._fields(term))[0])
        return sign if np.all(sign * evaluate(term.factor, self.probes) >= 0) else 0

    def operator(self) -> list[Sparse]:
        blocks: list[Sparse] = []
        shared: dict[Any, int] = {}
        if self.problem.is_solid and any(formula.variables for formula in self.problem.mapping):
            return self._of_shapes()
        for piece in (p for p in self.problem.pieces if p.role == Role.OPERATOR):
            terms = [term for term in self.problem.terms if term.piece is piece]
            if isinstance(piece.patch, Assembled):
                self._transport(terms, blocks, shared)
                continue
            signs, start = [self._sign(term) for term in terms], len(blocks)
            if all(signs):
                for term, sign in zip(terms, signs, strict=True):
                    index = shared.setdefault(
                        (term.factor, sign, piece.kind.is_stiffness), len(blocks)
                    )
                    if index < len(blocks):
                        blocks[index] = blocks[index] + self.problem.block(term)
                    else:
                        blocks += self._add(term)
                        self.structure.signs[index] = sign
            else:
                blocks += [block for term in terms for block in self._add(term)]
                fields = np.concatenate([self._pointwise(piece, self._fields(t)) for t in terms])
                pencil = PointwisePencil(np.arange(start, len(blocks)), fields, self._floor(piece))
                self.structure.pencils.append(pencil)
                if not all(term.is_affine for term in terms):
                    self.true_terms.append((piece, piece.entries, pencil.blocks))
            if piece.kind.is_stiffness:
                self.structure.principal.update(range(start, len(blocks)))
        return blocks

    def _of_shapes(self) -> list[Sparse]:
        blocks: list[Sparse] = []
        for piece in (p for p in self.problem.pieces if p.role == Role.OPERATOR):
            terms, start = [term for term in self.problem.terms if term.piece is piece], len(blocks)
            blocks += [block for term in terms for block in self._add(term)]
            if not all(term.is_affine for term in terms):
                self.true_terms.append((piece, piece.entries, np.arange(start, len(blocks))))
        self.structure.pencils.append(Shapes(np.arange(len(blocks)), least_stiffness(self.problem)))
        return blocks

    def _transport(self, terms: list[FieldTerm], blocks: list[Sparse], shared: dict) -> None:
        structure = self.structure
        for term in terms:
            form = term.piece.form
            if (index := shared.setdefault((term.factor, form), len(blocks))) < len(blocks):
                blocks[index] = blocks[index] + self.problem.block(term)
            else:
                blocks += self._add(term)
                (structure.advection if form == ADVECTION else structure.upwinding).append(index)
            structure.loss = max(structure.loss, REACTION_LOSS * (form == UPWIND_REACTION))
        structure.loss = 1.0 if self.problem.unproved else structure.loss

    def _floor(self, piece: Piece) -> float:
        """A multiple of the reference field that the piece stays above, by interval arithmetic."""
        density = piece.kind == Kind.DENSITY
        if piece.mapping and piece.entries[0].is_spatial:  # its sign is known only from samples
            return 0.0 if density else -np.inf
        if len(piece.entries) > 1 or (piece.mapping and not density):
            return -np.inf
        patch, element = piece.patch, piece.patch.space.shape
        vertices = patch.vertices[: 1 if piece.is_uniform else None]
        places = element.values(patch.rule.points) @ vertices.T
        least = proved_minimum(piece.entries[0], places, self.problem.parameters)
        if not density:
            least = (
                least.mean(axis=0) if element.order == 1 and not piece.kind.mixes else least.ravel()
            )[None]
        if not (least >= 0).all():
            return -np.inf
        base = piece.field(piece.entries, self.reference)[0][:, : least.shape[1]]
        if piece.mapping or not (base > 0).any():
            return 0.0
        return float((least[base > 0] / base[base > 0]).min())

    def vectors(self, role: Role) -> Array:
        return self._merged([term for term in self.problem.terms if term.piece.role == role])

    def _merged(self, terms: list[FieldTerm]) -> Array:
        """Their vectors. Affine terms with one factor share one."""
        found: list[Array] = []
        shared: dict[Any, int] = {}
        for term in terms:
            index = shared.setdefault(term.factor, len(found)) if term.is_affine else len(found)
            if index < len(found):
                found[index] = found[index] + term.piece.assemble(term.fixed_field())
            elif term.is_affine or term in self.eim:
                found += self._add(term)
            else:
                self._keep_true(term, 0)
                self.assembled.append(term.piece.key)
        return np.array(found).reshape(len(found), self.size)

    def add_output(self, gauge: Gauge) -> None:
        problem = self.problem
        spec = gauge.spec
        start = self.outputs[-1].stop if self.outputs else 0
        first_weight = sum(term.size for term in self.terms if term.role == Role.OUTPUT)
        output = Output(spec.name, start, start, first_weight, supply=gauge.supply)
        if spec.formula or spec.stress or spec.kind in PEAKS:
            output.formula, output.peak = spec.formula, PEAKS.get(spec.kind, int(bool(spec.stress)))
            rows = csr_matrix((0, self.size))
        elif spec.kind != OutputKind.POINT:
            before = len(self.yardsticks)
            terms = [t for t in problem.terms if t.piece in gauge.pieces]
            vectors, output.mean = self._merged(terms), spec.kind == OutputKind.MEAN
            if len(self.yardsticks) > before:
                output.interpolant, output.interpolants = before, len(self.yardsticks) - before
            elif not len(vectors):  # a flow that is prescribed
                vectors = np.zeros((1, self.size))
                self.terms.append(Term(Role.OUTPUT, ONE))
            elif output.mean and len(vectors) == 1 and terms[0].factor is ONE:
                vectors, output.mean = vectors / vectors.sum(), False
            rows = csr_matrix(vectors)
        elif used := gauge.moving:
            output.locator = points.build_locator(spec, problem.functions, problem.mapping, used)
            count = len(output.locator.nodes)
            entries = (
                np.ones(count),
                (
                    np.arange(count),
                    output.locator.nodes * problem.functions.components + spec.component,
                ),
            )
            rows = csr_matrix(entries, shape=(count, self.size))
        else:
            rows = csr_matrix(gauge.probe(self.reference)[None])
            self.terms.append(Term(Role.OUTPUT, ONE))
        if problem.mean is not None:  # l(u less its mean)
            rows = csr_matrix(rows - np.outer(rows.sum(axis=1), problem.mean))
        output.stop += rows.shape[0]
        self.outputs.append(output)
        self.functionals.append(rows)
