"""The terms of a velocity as form terms, each a fixed matrix or vector times a factor(k).

The flow is F = sum of factor_i(k) F_i. Advection then has the matrices (F_i . grad u, v), and SUPG
those of the pairs (F_i . grad u, tau F_j . grad v). upwind_time.py adds du/dt to SUPG.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array, Sparse
from rbcli.errors import InputError
from rbcli.expressions.evaluate import compiled, evaluate
from rbcli.expressions.interval import enclose
from rbcli.expressions.tree import (
    COORDINATES,
    ONE,
    ZERO,
    Expr,
    add,
    apply,
    multiply,
    number,
    substitute,
    symbol,
)
from rbcli.fem.assembly import assemble_matrix, assemble_vector
from rbcli.fem.elements import LINEAR
from rbcli.fem.operators import GRADIENT, VALUE, FieldKind
from rbcli.fem.pullback import point_measures, shape_gradients
from rbcli.parameters.variables import Columns, cover, stream
from rbcli.physics.heat.advection import REACTION_LOSS, bands, switch
from rbcli.physics.heat.moved_cells import AffineTerm
from rbcli.problem.forms import Form
from rbcli.problem.parts import Part
from rbcli.system.expansion import Role
from rbcli.truth.assembler import Assembled, Assembler, Spread
from rbcli.truth.depth import Subdomain
from rbcli.truth.form_terms import FieldTerm, FormTerm
from rbcli.truth.layout import Layout

ADVECTION = Form(Role.OPERATOR, FieldKind.NODAL, in_norm=False)
UPWIND = replace(ADVECTION, stabilises=True)
UPWIND_LOAD = Form(Role.LOAD, FieldKind.NODAL, coefficient="velocity")
_SAMPLES = 64
_NEGLIGIBLE = 1e-3  # of the flow; SUPG leaves smaller terms out


class Upwinding(NamedTuple):
    """One part of SUPG's tau, which is `factor`(k) times a `field` on the cells or their points.

    It goes with the first `terms` of the flow. Testing a reaction costs the share `loss` of that
    reaction's coercivity. Without a `loss`, a reaction is not tested, and nor is its source.
    """

    factor: Expr
    field: Array
    terms: int
    loss: float | None = REACTION_LOSS


@dataclass
class FlowRegion:
    """Cells with one formula for the velocity, the capacity, the diffusion and the depth.

    `carrier` is the capacity times the depth, and `conduction` the least diffusion times it.
    """

    layout: Layout
    part: Part
    subdomain: Subdomain
    carrier: Expr
    conduction: Expr
    has_capacity: bool

    @property
    def key(self) -> str:
        return f"{self.part.key}.velocity"

    @cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self.layout.space, self.subdomain, FieldKind.DENSITY)

    def _form_term(self, entries: list[Expr]) -> FormTerm:
        return FormTerm(self.key, self.layout.problem.output_form, self._assembler, entries, [])

    def _sampled(self, formula: Expr) -> Array:
        """A formula's values (points, cells) at the reference parameters."""
        return self._form_term([formula]).field([formula], self.layout.reference)[0]

    @cached_property
    def slopes(self) -> Array:
        """The gradients (cells, corners, dimension) of the corners' linear hat functions."""
        corners = self.layout.mesh.points[self.subdomain.simplices]
        return shape_gradients(corners, LINEAR, np.eye(1, corners.shape[1]))[:, 0].swapaxes(1, 2)

    def _from_file(self) -> Array:
        nodal, cells = self.layout.selections.velocities[self.key], self.subdomain.simplices
        places = np.array([self._sampled(symbol(axis)) for axis in COORDINATES[: len(nodal)]])
        gradient = np.einsum("vkc,kcd->vdk", nodal[:, cells], self.slopes)
        steps = places - self.layout.mesh.points[cells[:, 0]].T[:, None]
        return nodal[:, None, cells[:, 0]] + np.einsum("vdk,dpk->vpk", gradient, steps)

    @cached_property
    def terms(self) -> list[AffineTerm]:
        """F = sum of factor(k) times a field (dimension, points, cells)."""
        velocity, size = self.part.vectors["velocity"], self.layout.mesh.dimension
        if not velocity.file and len(velocity.entries) != size:
            raise InputError(f"{self.key}: the mesh is {size}D.", f"Give {size} components.")
        for entry in velocity.entries:
            self.layout.check_axes(self.key, [entry])
        entries = [multiply(entry, self.carrier) for entry in velocity.entries]
        terms = self._flow_terms(entries, self._from_file() if velocity.file else None)
        if not all(np.isfinite(term.field).all() for term in terms):
            raise InputError(f"{self.key} is not finite.", "Look for a division by zero.")
        return [term for term in terms if term.field.any()]

    def _flow_terms(self, entries: list[Expr], from_file: Array | None) -> list[AffineTerm]:
        terms = []
        for term in self._form_term(entries).terms(self.layout.problem.parameters):
            if not term.is_affine:
                raise InputError(
                    f"{self.key}: times the capacity, it must be a sum of products "
                    "f(x, y, z) * g(parameters).",
                    "Write it so, as in U * (1 - (y / 0.01)^2) with a fixed width.",
                )
            field = np.array([self._sampled(entry) for entry in term.entries])
            terms.append(AffineTerm(term.factor, field if from_file is None else field * from_file))
        return terms

    @cached_property
    def weights(self) -> Array:
        """The quadrature weights (points, cells)."""
        return point_measures(self._assembler.vertices, self.layout.space.shape)

    @property
    def _streamlines(self) -> list[AffineTerm]:
        """The terms of F that SUPG uses. Its matrices grow with the square of their number."""
        return [term for term in self.terms if term.size > _NEGLIGIBLE]

    def _conduction(self, flow: Array, values: Columns) -> tuple[Expr, Array]:
        """A typical cell's conduction as a formula, and each cell's conduction relative to that.

        `flow` (dimension, cells) is a typical F, and `values` are samples of the parameters.
        """
        simplices = self.subdomain.simplices
        middle = self.layout.mesh.points[simplices[len(simplices) // 2]].mean(axis=0)
        place = dict(zip(COORDINATES, map(number, middle), strict=False))
        typical = substitute(self.conduction, place)
        each = self._sampled(self.conduction).mean(axis=0)
        return typical, each / evaluate(typical, self.layout.reference)

    def upwinding(self, reaction: list[tuple[Expr, Array]]) -> Iterator[Upwinding]:
        """Yield the parts of the tau that suits each cell. A cell belongs to at most one."""
        layout, factors = self.layout, [term.factor for term in self._streamlines]
        values = cover(layout.problem.parameters, _SAMPLES, stream(0, "upwind"))
        means = np.array([term.field.mean(axis=1) for term in self._streamlines])
        gram = np.einsum("idk,jdk->ij", means, means) / means.shape[2]
        speed = _length(factors, gram)
        table = compiled(speed, *factors).columns(values, _SAMPLES)
        fastest = np.tensordot(table[table[:, 0].argmax(), 1:], means, 1)
        conduction, local = self._conduction(fastest, values)
        # At speed 1, the most of |F| and of |F| h, where h is the cell's length along the flow.
        largest, spans = np.zeros((2, means.shape[2]))
        for row in table[table[:, 0] > 0][: _SAMPLES if len(factors) > 1 else 1]:
            flow = np.tensordot(row[1:] / row[0], means, 1)
            size = np.linalg.norm(flow, axis=0)
            crossing = np.abs(np.einsum("kcd,dk->kc", self.slopes, flow)).sum(axis=1)
            largest = np.maximum(largest, size)
            spans = np.fmax(spans, _over(2 * size**2, crossing * layout.space.order))
        onsets = 1 / _over(spans, 2 * local).clip(1e-300)
        ratios = table[:, 0] / evaluate(conduction, values)
        for onset, cells in bands(onsets, ratios.min(), ratios.max()):
            tau = np.zeros(len(spans))
            tau[cells] = spans[cells] / (2 * largest[cells] ** 2)
            most = [multiply(apply("abs", f), number(np.abs(r * tau).max())) for f, r in reaction]
            yield Upwinding(switch(speed, conduction, onset, add(*most)), tau, len(factors))

    def densities(self, form_terms: list[FormTerm]) -> list[tuple[Expr, Array]]:
        """Return the affine terms of some form terms, as factors and fields on these cells."""
        return [term for form_term in form_terms for term in self._densities(form_term)]

    @cached_property
    def capacity(self) -> tuple[Expr, Array] | None:
        """The capacity as a factor(k) and a field, or None if it is not one such product."""
        terms = self._form_term([self.carrier]).terms(self.layout.problem.parameters)
        parts = self._density_terms(terms[0]) if len(terms) == 1 else None
        return parts[0] if parts and len(parts) == 1 else None

    def _densities(self, form_term: FormTerm) -> list[tuple[Expr, Array]]:
        """The affine terms of a form term on cells, sampled on these."""
        layout, over = self.layout, form_term.assembler.subdomain
        if isinstance(form_term.assembler, Spread):
            if (over := form_term.assembler.over) is None or over.cells is None:  # type: ignore[assignment]
                return []
            parts = layout.measures(over)
            volume = sum(part.amounts(layout.reference).sum() for part in parts)
            depths = (self._on(p.assembler.subdomain, self._density(p.entries[0])) for p in parts)
            return [(form_term.entries[0], np.divide(sum(depths), volume))]
        if over.cells is None or form_term.kind != FieldKind.DENSITY or not form_term.entries:
            return []
        terms = form_term.terms(layout.problem.parameters + layout.problem.data)
        split = [self._density_terms(term) for term in terms]
        if form_term.role is Role.OPERATOR and None in split:
            return []
        return [(factor, self._on(over, field)) for own in split for factor, field in own or []]

    def _density(self, formula: Expr) -> Array:
        return self._sampled(formula)

    def _density_terms(self, term: FieldTerm) -> list[tuple[Expr, Array]] | None:
        """A density as factors and fixed fields, or None if it has to be interpolated."""
        return [(term.factor, self._density(term.entries[0]))] if term.is_affine else None

    def _on(self, subdomain: Subdomain, field: Array) -> Array:
        """The field where these cells belong to the subdomain, and 0 elsewhere."""
        assert subdomain.cells is not None and self.subdomain.cells is not None
        return np.where(np.isin(self.subdomain.cells, subdomain.cells), field, 0)

    @cached_property
    def _samples(self) -> tuple[Array, list[Array]]:
        """The shape functions at the points, and their derivatives along each term of the flow."""
        assembler, shape = self._assembler, self.layout.space.shape
        values, gradients = (
            operator.samples(assembler.vertices, shape, assembler.rule.points, moves=False)
            for operator in (VALUE, GRADIENT)
        )
        return values, [term.field.T[:, :, None] @ gradients for term in self.terms]

    def _matrix(self, test: Array, weight: Array, trial: Array) -> Sparse:
        field = np.broadcast_to(weight, self.weights.shape).T[:, :, None]
        dofs, size = self._assembler.nodes, self.layout.space.size
        return assemble_matrix(test, field, trial, self.weights.T, dofs, size)

    def operator_term(self, form: Form, matrix: Sparse, *factors: Expr) -> FormTerm:
        """Return the form term that is an assembled matrix times some factors."""
        factor = multiply(*sorted(factors, key=str))
        return FormTerm(self.key, form, Assembled(self.layout.space, matrix), [factor], [])

    @cached_property
    def advection(self) -> list[tuple[Expr, Sparse]]:
        """The factor and the matrix (F_i . grad u, v) of each term of the flow."""
        values, derivatives = self._samples
        pairs = zip(self.terms, derivatives, strict=True)
        return [(term.factor, self._matrix(values, np.ones(1), own)) for term, own in pairs]

    def signs(self, factor: Expr) -> list[int]:
        """Return the signs that a factor of the flow may have within the parameter ranges."""
        low, high = enclose(
            factor, {p.name: (p.low, p.high) for p in self.layout.problem.parameters}
        )
        return [sign for sign, end in ((1, high), (-1, low)) if not sign * end <= 0]

    def cell_means(self, field: Array) -> Array:
        """Return at each node the mean of a field over the cells that meet there."""
        nodes, size = self._assembler.nodes, self.layout.space.size
        means = np.repeat(field.mean(axis=0), nodes.shape[1])
        counts = np.bincount(nodes.ravel(), minlength=size)
        return np.bincount(nodes.ravel(), means, size) / counts.clip(1)

    def form_terms(
        self, reactions: list[FormTerm], loads: list[FormTerm], upwinding: list[Upwinding]
    ) -> Iterator[FormTerm]:
        """Yield the terms of advection, and those of SUPG but for its term in du/dt."""
        space, (values, derivatives) = self.layout.space, self._samples
        reaction, source = self.densities(reactions), self.densities(loads)
        for factor, matrix in self.advection:
            yield self.operator_term(ADVECTION, matrix, factor)
        for switched, tau, count, loss in upwinding:
            along = [
                (t.factor, own) for t, own in zip(self.terms[:count], derivatives, strict=False)
            ]
            for (f, one), (g, other) in combinations_with_replacement(along, 2):
                matrix = self._matrix(one, tau, other)
                matrix = matrix if f is g else matrix + matrix.T
                yield self.operator_term(UPWIND, matrix, switched, f, g)
            sinks = [term for term in reaction if (tau * term[1]).any()]
            for f, test in () if sinks and loss is None else along:
                for g, density in sinks:
                    form = replace(UPWIND, coercivity_loss=loss or 0.0)
                    matrix = self._matrix(test, tau * density, values)
                    yield self.operator_term(form, matrix, switched, f, g)
                for g, density in (term for term in source if (tau * term[1]).any()):
                    field, dofs = (tau * density).T[:, :, None], self._assembler.nodes
                    load = Spread(
                        space, assemble_vector(test, field, self.weights.T, dofs, space.size)
                    )
                    yield FormTerm(self.key, UPWIND_LOAD, load, [multiply(switched, f, g)], [])


def _over(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.inf)


def _length(factors: list[Expr], gram: Array) -> Expr:
    if len(factors) == 1:
        return multiply(number(gram[0, 0] ** 0.5), apply("abs", factors[0]))
    terms = [multiply(number(g), factors[i], factors[j]) for (i, j), g in np.ndenumerate(gram)]
    return apply("sqrt", apply("abs", add(*terms)))


def flow_regions(
    layout: Layout, form_terms: list[FormTerm], region_type: type[FlowRegion]
) -> list[FlowRegion]:
    """The regions in which something flows. Where tables overlap, the later one wins.

    The diffusion is taken from `form_terms`, where one that depends on u has been linearised.
    """
    problem, mesh = layout.problem, layout.mesh
    if not problem.vector_fields:
        return []
    parts, regions = [problem.equation, *problem.regions], []
    owners = np.full((len(mesh.cells), 3), -1)
    for index, cells in enumerate([np.arange(len(mesh.cells)), *layout.selections.regions]):
        given = parts[index].values
        has = np.flatnonzero(
            ["velocity" in parts[index].vectors, "capacity" in given, "diffusion" in given]
        )
        owners[cells[:, None], has] = index
    for row in np.unique(owners[owners[:, 0] >= 0], axis=0):
        cells, (moving, storing, conducting) = np.flatnonzero((owners == row).all(axis=1)), row
        capacity = parts[storing].values["capacity"] if storing >= 0 else [ONE]
        matrix = next(
            t.written for t in form_terms if t.key == f"{parts[conducting].key}.diffusion"
        )
        assert isinstance(capacity, list)
        least = apply("min", *matrix[:: mesh.dimension + 1]) if len(matrix) > 1 else matrix[0]
        if interval := problem.interval:  # tau is part of the mass matrix, which must not change
            least = substitute(least, {interval.name: number(interval.end / 2)})
        for subdomain, depth in layout.depth.split(Subdomain(mesh.cells[cells], cells)):
            carrier, conduction = (multiply(each, depth) for each in (capacity[0], least))
            regions.append(
                region_type(layout, parts[moving], subdomain, carrier, conduction, storing >= 0)
            )
    return [each for each in regions if each.terms]


def tested_loads(layout: Layout, form_terms: list[FormTerm]) -> list[FormTerm]:
    """Return the loads that SUPG tests along the flow.

    Data modes are not among them. Nor is a source that depends on u: tested, it would not be
    monotone, and its linear part alone says nothing about the residual.
    """
    problem, untested = layout.problem, layout.problem.nonlinear_keys
    loads = [p for p in form_terms if p.role is Role.LOAD and p.written != [ZERO]]
    return [] if problem.has_data else [load for load in loads if load.key not in untested]
