"""Build each kind of output on the mesh, check it, and add it to the affine system."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_matrix, identity

from rbcli.arrays import Array, Indices, Mask, Sparse
from rbcli.errors import InputError
from rbcli.expressions.evaluate import evaluate
from rbcli.expressions.tree import ONE
from rbcli.fem.locate import Locator
from rbcli.outputs.extremum import ExtremumOutput
from rbcli.outputs.flow import FlowOutput
from rbcli.outputs.formula import FormulaOutput
from rbcli.outputs.linear import LinearOutput
from rbcli.outputs.nonlinear_flow import NonlinearFlowOutput
from rbcli.outputs.output import Output, Sample
from rbcli.outputs.record import OutputRecord
from rbcli.parameters.time_interval import RATE
from rbcli.parameters.variables import Columns, Variable, at_sample, take
from rbcli.problem.outputs import PEAKS, OutputKind, OutputSpec
from rbcli.system.expansion import Role, Term
from rbcli.system.nonlinearity import MeshTerm
from rbcli.truth import points
from rbcli.truth.depth import Subdomain
from rbcli.truth.diagnostics.checks import samples
from rbcli.truth.flows import flow, nonlinear_shares
from rbcli.truth.form_terms import FormTerm, variables_of
from rbcli.truth.layout import Layout


class OutputFunctional(ABC):
    """An output of the problem file on one mesh. Each subclass builds one kind of `output`."""

    reads_gradient: ClassVar[bool] = False

    def __init__(self, spec: OutputSpec, layout: Layout, equation_terms: list[FormTerm]) -> None:
        layout.check_axes(f"output.{spec.name}.weight", [spec.weight])
        self.spec, self.layout, self.size = spec, layout, layout.space.size
        self.is_extreme = spec.kind in PEAKS
        self.form_terms = self._form_terms(equation_terms)
        # How the nonlinear terms count in the output, as in `nonlinear_shares`; empty if none does.
        self.shares: list[Array] = []

    def _form_terms(self, equation_terms: list[FormTerm]) -> list[FormTerm]:
        """The integrals that the output is the sum of."""
        return []

    @property
    @abstractmethod
    def output(self) -> Output: ...

    @property
    def moving(self) -> list[Variable]:
        """The parameters that move the output's point against the mesh."""
        return []

    @property
    def places(self) -> Array:
        """Where the sites of an extreme lie."""
        raise NotImplementedError

    @property
    def site_simplices(self) -> Indices | None:
        """The simplices, as rows of sites, if the output is the extreme of a function on them."""
        return None

    @property
    def surroundings(self) -> "OutputFunctional | None":
        """For a gradient at a point, the same quantity at all sites of the mesh."""
        return None

    @property
    def can_hide_singularity(self) -> bool:
        """Whether the output can diverge at a place that is not its extreme on this mesh."""
        return False

    def check(self) -> None:
        """Refuse an output that has no value, or more than one. Building it finds most of those."""
        _ = self.output

    def record(self) -> OutputRecord:
        """A new record for a reduced model, which still lacks its rows and weights."""
        return replace(self.output.record)

    def rows(self) -> Sparse:
        """The functionals (functionals, dofs) of an output that has no form terms."""
        return csr_matrix((0, self.size))

    def embedding_constant(self, at_nodes: Callable[[Indices], float]) -> float:
        """How far an error of energy norm 1 can move an extreme. `at_nodes` gives that for u."""
        raise NotImplementedError

    def include(self, terms: list[tuple[Subdomain, MeshTerm]]) -> None:  # noqa: B027
        """Take note of the problem's nonlinear terms, each with the place where it acts."""

    def rate_part(self, values: Columns, change: Array) -> float:
        """What du/dt = `change` adds to the output, at one sample."""
        masses = (term for term in self.form_terms if term.form.stores)
        return sum(term.at(values | {RATE: np.ones(1)}) @ change for term in masses)

    def test_function(self, values: Columns) -> Array | float:
        """The chi of a flow a(u, chi) through a Dirichlet boundary, and otherwise 0."""
        return 0.0

    def reads_source(self, is_heated: Mask, shares: Array, powers: Array, is_point: bool) -> bool:
        """Whether it reads u on a point or line source, which has these `shares` of the dofs."""
        return False


class _Formula(OutputFunctional):
    @cached_property
    def output(self) -> Output:
        formula = self.spec.formula
        assert formula
        return FormulaOutput(OutputRecord(self.spec.name, formula=formula), None, formula)


class _Linear(OutputFunctional):
    """An output that is the product of u with a `vector`."""

    @cached_property
    def output(self) -> Output:
        record = OutputRecord(self.spec.name, mean=self.spec.kind is OutputKind.MEAN)
        return LinearOutput(record, None, np.broadcast_to(1.0, self.size), self._factors)

    def _factors(self, at: Sample) -> Array:
        return self.vector(take(at.values, [0]))[None]

    def vector(self, values: Columns) -> Array:
        return sum((term.at(values) for term in self.form_terms), np.zeros(self.size))

    def rows(self) -> Sparse:
        return csr_matrix(self.vector(self.layout.reference)[None])


class _Integral(_Linear):
    def _form_terms(self, equation_terms: list[FormTerm]) -> list[FormTerm]:
        spec, layout = self.spec, self.layout
        form = replace(layout.problem.output_form, component=spec.component)
        subdomain = layout.subdomain(spec.key, spec.over)
        return layout.weighted(f"output.{spec.name}", form, subdomain, [spec.weight])


class _Mean(_Integral):
    def check(self) -> None:
        weight, problem, terms = self.spec.weight, self.layout.problem, self.form_terms
        if weight.is_number and weight.value and not problem.is_axisymmetric:
            return
        size = 500 * sum(term.assembler.simplices.size for term in terms)
        values, count = samples(problem.parameters, variables_of(terms), size)
        sign = 0.0
        for sample in range(min(count, 70)):
            amounts = np.concatenate([term.amounts(take(values, [sample])) for term in terms])
            sign = sign or np.sign(amounts.sum())
            if not sign * amounts.sum() > 1e-9 * np.abs(amounts).sum():
                when = at_sample(values, sample, "at or near")
                raise InputError(
                    f"{self.spec.key}: its weight or area integrates to zero{when}.",
                    "Use integral, or a weight of one sign; on the axis, use point, max or min.",
                )


class _Flow(_Linear):
    def _form_terms(self, equation_terms: list[FormTerm]) -> list[FormTerm]:
        form_terms, self._supply, self._tests = flow(self.layout, equation_terms, self.spec)
        return form_terms

    def test_function(self, values: Columns) -> Array | float:
        return sum((evaluate(factor, values) * chi for factor, chi in self._tests), 0.0)

    def include(self, terms: list[tuple[Subdomain, MeshTerm]]) -> None:
        shares = nonlinear_shares(self.layout, self.spec, terms)
        self.shares = shares if any(share.any() for share in shares) else []
        self._terms = [term for _, term in terms]

    @cached_property
    def output(self) -> Output:
        supply, mapping = self._supply, self.layout.mapping
        record = OutputRecord(self.spec.name, supply=supply)
        totals = np.broadcast_to(1.0, self.size)
        linear = record, None, totals, self._factors
        if not self.shares:
            return FlowOutput(*linear, supply=supply, mapping=mapping)
        parts = [(t, t.weights * share) for t, share in zip(self._terms, self.shares, strict=True)]
        return NonlinearFlowOutput(*linear, supply=supply, mapping=mapping, parts=parts)


class _Point(_Linear):
    @cached_property
    def moving(self) -> list[Variable]:
        spec, layout = self.spec, self.layout
        used = points.moving_parameters(spec, layout.mapping, layout.problem.parameters)
        may_ride = used and layout.problem.points_may_ride
        return [] if may_ride and points.rides(spec, layout.space, layout.mapping, used) else used

    @cached_property
    def locator(self) -> Locator | None:
        space, mapping = self.layout.space, self.layout.mapping
        return points.build_locator(self.spec, space, mapping, self.moving) if self.moving else None

    def vector(self, values: Columns) -> Array:
        moves = any(formula.variables for formula in (*self.spec.point, *self.layout.mapping))
        return self._probe(values) if moves else self._fixed_probe

    @cached_property
    def _fixed_probe(self) -> Array:
        """It is kept, because finding a point's cell takes as long as a solve."""
        return self._probe({})

    def _probe(self, values: Columns) -> Array:
        spec, layout = self.spec, self.layout
        place = points.locate(spec.key, spec.point, layout.space, layout.mapping, values)
        return layout.space.probe(*place, spec.component)

    def record(self) -> OutputRecord:
        return OutputRecord(self.spec.name, locator=self.locator)

    def rows(self) -> Sparse:
        if self.locator is None:
            return super().rows()
        dofs = self.locator.nodes * self.layout.space.components + self.spec.component
        return identity(self.size, format="csr")[dofs]

    def check(self) -> None:
        _ = self.locator  # building it refuses a point that leaves the mesh
        if self.layout.on_contact(self.vector(self.layout.reference)):
            raise InputError(
                f"{self.spec.key}: it lies on a contact, where u has two values.",
                "Move it a little into one of the sides.",
            )

    def reads_source(self, is_heated: Mask, shares: Array, powers: Array, is_point: bool) -> bool:
        probe = self.vector(self.layout.reference)
        is_on_source = bool(powers.any() and is_heated[np.abs(probe) > 1e-6].all())
        return is_on_source and (not is_point or np.allclose(probe, shares, atol=1e-6))


class _Extremum(OutputFunctional):
    def _simplices(self) -> Indices:
        subdomain = self.layout.subdomain(self.spec.key, self.spec.over)
        return self.layout.space.nodes(subdomain.simplices)

    @cached_property
    def _nodes(self) -> Indices:
        return np.unique(self._simplices())

    @cached_property
    def output(self) -> ExtremumOutput:
        spec, space = self.spec, self.layout.space
        dofs = self._nodes * space.components + spec.component
        record = OutputRecord(spec.name, peak=PEAKS[spec.kind])
        return ExtremumOutput(record, identity(self.size, format="csc")[:, dofs], dofs)

    @property
    def places(self) -> Array:
        return self.layout.space.points[self._nodes]

    @property
    def site_simplices(self) -> Indices:
        return np.searchsorted(self._nodes, self._simplices())

    def embedding_constant(self, at_nodes: Callable[[Indices], float]) -> float:
        return at_nodes(self.output.dofs)

    def reads_source(self, is_heated: Mask, shares: Array, powers: Array, is_point: bool) -> bool:
        heated = is_heated[self.output.dofs].sum()
        is_within = heated == is_heated.sum() or not is_point
        return bool(heated and is_within and (self.output.sign * powers > 0).any())


FUNCTIONALS: dict[OutputKind, type[OutputFunctional]] = {
    OutputKind.MEAN: _Mean,
    OutputKind.INTEGRAL: _Integral,
    OutputKind.POINT: _Point,
    OutputKind.FLOW: _Flow,
    OutputKind.MAX: _Extremum,
    OutputKind.MIN: _Extremum,
    OutputKind.FORMULA: _Formula,
}


def add_output(builder: Any, problem: Any, functional: OutputFunctional) -> None:
    """Add an output's terms, record and rows to the builder of the affine system."""
    record = functional.record()
    record.start = builder.outputs[-1].stop if builder.outputs else 0
    record.first_weight = sum(term.size for term in builder.terms if term.role == Role.OUTPUT)
    first_column = len(builder.reference_norms)
    terms = [term for term in problem.terms if term.form_term in functional.form_terms]
    vectors = builder.merged(terms)
    if columns := len(builder.reference_norms) - first_column:
        record.interpolant, record.interpolants = first_column, columns
    elif record.mean and len(vectors) == 1 and terms[0].factor is ONE:
        vectors, record.mean = vectors / vectors.sum(), False
    rows = csr_matrix(vectors) if terms else functional.rows()
    if not terms and rows.shape[0] and not functional.moving:  # one vector, whose weight is 1
        builder.terms.append(Term(Role.OUTPUT, ONE))
    if problem.mean is not None:  # l(u less its mean)
        rows = csr_matrix(rows - np.outer(rows.sum(axis=1), problem.mean))
    record.stop = record.start + rows.shape[0]
    builder.outputs.append(record)
    builder.functionals.append(rows)
