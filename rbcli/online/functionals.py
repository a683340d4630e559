"""The stored outputs of a reduced model, and their conversion to the classes of outputs/."""

from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.dual import Dual
from rbcli.bounds.state import State
from rbcli.expressions.tree import Expr
from rbcli.outputs.extremum import ExtremumOutput
from rbcli.outputs.flow import FlowOutput
from rbcli.outputs.formula import FormulaOutput, split_formulas
from rbcli.outputs.linear import BoundData, LinearOutput
from rbcli.outputs.nonlinear_flow import NonlinearFlowOutput
from rbcli.outputs.output import Context, Output, Outputs
from rbcli.outputs.point import MovingPointOutput
from rbcli.outputs.record import OutputRecord
from rbcli.outputs.tiles import TileReadings
from rbcli.physics.elasticity.stress import Stress, StressOutput
from rbcli.store.codec import Lazy


@dataclass
class Extremum:
    """The stored form of an `ExtremumOutput` or a `StressOutput`. `values` is its sampler."""

    dofs: Lazy[Indices]
    values: Lazy[Array]
    embedding_constant: float
    stress: Stress | None = None

    @classmethod
    def of(cls, output: Output, embedding_constant: float) -> "Extremum":
        dofs, stress = getattr(output, "dofs", np.zeros(0, int)), getattr(output, "stress", None)
        return cls(Lazy.of(dofs), Lazy.of(output.sampler), embedding_constant, stress)

    def as_output(self, record: OutputRecord) -> Output:
        if self.stress:
            return StressOutput(record, self.values(), self.stress, self.embedding_constant)
        return ExtremumOutput(record, self.values(), self.dofs(), self.embedding_constant)


@dataclass
class Functionals:
    """The stored outputs, with the functionals that the linear ones are made of.

    Each array has a row for each functional. `values` holds them on the liftings and the trunk,
    and `totals` on the constant 1. `dual_norms` are their norms in V', and `boundary_sums` their
    absolute sums over the Dirichlet nodes. If the only load is F and there is no lifting,
    `compliance` is t for the functional t F. Otherwise it is 0.

    `duals` and `peaks` have an entry for each output. A model of format 1 has neither. In a pure
    Neumann problem, `means` (liftings + N,) holds the mean of each basis vector. `tiles` reads
    the temperatures on the power maps, if there are any.
    """

    outputs: list[OutputRecord]
    values: Array
    totals: Array
    dual_norms: Array
    boundary_sums: Array
    compliance: Array
    duals: list[Dual | None] | None = None
    peaks: list[Extremum | None] = field(default_factory=list)
    means: Array | None = None
    tiles: TileReadings | None = None

    @property
    def searched_cells(self) -> int:
        """How many cells the kernel searches for the moving points of one query."""
        return sum(len(record.locator.cells) for record in self.outputs if record.locator)

    def as_outputs(self, mapping: list[Expr]) -> list[Output]:
        stored = zip_longest(self.outputs, self.duals or (), self.peaks)
        return [self._as_output(record, dual, peak, mapping) for record, dual, peak in stored]

    def _as_output(
        self, record: OutputRecord, dual: Dual | None, peak: Extremum | None, mapping: list[Expr]
    ) -> Output:
        if record.formula:
            return FormulaOutput(record, None, record.formula)
        if peak:
            return peak.as_output(record)
        rows, compliance = record.rows, self.compliance[record.start]
        is_corrected = self.duals is not None
        data = BoundData(
            self.dual_norms[rows], self.boundary_sums[rows], compliance, dual, is_corrected
        )
        linear = record, self.values[rows].T, self.totals[rows], record.factors, data
        if record.locator:
            return MovingPointOutput(*linear, locator=record.locator, mapping=mapping)
        if record.supply and record.nonlinear:
            parts = [(term, term.test[:, 0]) for term in record.nonlinear.terms]
            return NonlinearFlowOutput(*linear, supply=record.supply, mapping=mapping, parts=parts)
        if record.supply:
            return FlowOutput(*linear, supply=record.supply, mapping=mapping)
        return LinearOutput(*linear)

    def evaluate(self, state: State, certificate: Certificate, context: Context) -> Outputs:
        """Every output of a batch of reduced solutions, with its bound."""
        (direct, formulas), known = split_formulas(self.as_outputs(context.mapping)), context.known
        for output in (*direct, *formulas):
            name = output.name
            value, bound, scale, norm = output.estimate(state, certificate, context)
            known.values[name], known.scales[name], known.norms[name] = value, scale, norm
            known.bounds[name] = np.where(np.isnan(bound), np.inf, bound)
        names = [record.name for record in self.outputs]
        return Outputs(*({name: part[name] for name in names} for part in vars(known).values()))
