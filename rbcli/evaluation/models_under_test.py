"""The models under test, behind one interface."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.coercivity import Coercivity
from rbcli.online.batch import Batch, QueryOptions, assembled, solve
from rbcli.online.branch import Branch
from rbcli.online.bundle import Bundle
from rbcli.online.solver import QuerySolver
from rbcli.parameters.power_maps import POWERS
from rbcli.parameters.variables import Columns, row_count
from rbcli.reduction.coercivity import build_coercivity
from rbcli.system import solve as steady
from rbcli.system.inputs import Input, ModalInput, PowerInput
from rbcli.system.reduced import norms
from rbcli.truth.jobs import Cases
from rbcli.truth.system import LiftedSystem


@dataclass
class Prediction:
    """A model's answers. `galerkin` is the solution in its own space, or None for the full space.

    `outputs`, `output_bounds` and `output_norms` are (queries, outputs), where the model has them.
    """

    fields: Array
    galerkin: Array | None
    rel_residual: Array
    bound: Array
    alpha: Array
    outputs: Array | None = None
    output_bounds: Array | None = None
    output_norms: Array | None = None
    relative_bound: Array | float = np.inf


class ModelUnderTest(Protocol):
    def predict(self, cases: Cases, batch: Batch) -> Prediction: ...

    def answer(self, batch: Batch, bounds: bool = True) -> object:
        """Do all the work of an online query, so that it can be timed."""

    def coefficients(self, batch: Batch) -> Array:
        """Run only the branch or the reduced solve, so that it can be timed."""


def ratio(top: Array, bottom: Array) -> Array:
    """Divide an error by a size. A zero solution that is answered with zero has no error."""
    return top / np.maximum(bottom, 1e-300)


@dataclass
class Reduced:
    bundle: Bundle

    def predict(self, cases: Cases, batch: Batch) -> Prediction:
        batch = assembled(self.bundle, batch)
        weights = batch.weights
        result, system = solve(self.bundle, batch, QueryOptions()), self.bundle.at(weights)
        direct = steady.solve(system) if self.bundle.branch else result.coefficients
        fields, galerkin = (
            system.solution(c) @ self.bundle.basis() for c in (result.coefficients, direct)
        )
        residual = system.residual(result.coefficients)
        rhs = system.rhs if system.rhs.any() else result.coefficients  # radiation alone has no load
        result.withdraw(~result.holds)
        outputs, bounds, output_norms = (
            np.reshape(list(columns.values()), (-1, len(weights))).T
            for columns in (result.outputs.values, result.outputs.bounds, result.outputs.norms)
        )
        return Prediction(
            fields,
            galerkin,
            ratio(norms(residual), norms(rhs)),
            result.bound,
            result.alpha,
            outputs,
            bounds,
            output_norms,
            result.relative,
        )

    @np.errstate(all="ignore")
    def solutions(self, values: Columns) -> Array:
        """Return RB-Galerkin's fields (queries, dofs), without the offset and without bounds."""
        weights = self.bundle.model.expansion.weights(values, row_count(values))
        system = self.bundle.at(assembled(self.bundle, Batch(weights)).weights)
        return system.solution(steady.solve(system)) @ self.bundle.basis()

    @cached_property
    def _solver(self) -> QuerySolver:
        return QuerySolver(self.bundle)

    def answer(self, batch: Batch, bounds: bool = True) -> object:
        weights, given = batch.weights, Input()
        if self.bundle.family:
            given = ModalInput(np.hstack([weights.load, weights.dirichlet]), weights.load.shape[1])
        if POWERS in weights.values:
            given = PowerInput(self.bundle.model.expansion, weights.values[POWERS])
        options = QueryOptions(bounds=bounds or bool(self.bundle.model.nonlinear))
        return self._solver.solve(weights.values, weights.inside, given, options)

    def coefficients(self, batch: Batch) -> Array:
        weights, branch = assembled(self.bundle, batch).weights, self.bundle.branch
        if branch:
            return branch(weights.values, weights, self.bundle.model.at(weights).rhs)
        return steady.solve(self.bundle.at(weights))


@dataclass
class Nodal:
    """FEONet. Its bound takes the full residual, at the cost of a back-substitution a query."""

    branch: Branch
    lifted: LiftedSystem

    @cached_property
    def _coercivity(self) -> Coercivity:
        return build_coercivity(self.lifted)

    def predict(self, cases: Cases, batch: Batch) -> Prediction:
        lifted, weights = self.lifted, batch.weights
        space, solver = lifted.space, lifted.solver
        lifting = weights.dirichlet @ lifted.liftings
        fields = space.extend(self.coefficients(batch)) + lifting
        lost = space.lift(solver, (cases.dirichlet - fields)[:, space.fixed])

        def residual_norm(u: Array) -> Array:
            images = lifted.sparse.apply_lifting(weights.operator, u)
            return solver.dual_norms(space.restrict(cases.loads) - images)

        residual = residual_norm(fields + lost)
        alpha = self._coercivity.lower_bound(weights.operator, weights.inside)
        interior = np.where(alpha > 0, ratio(residual, alpha), np.inf)
        bound = np.hypot(interior, norms(lost, space.inner_product))
        return Prediction(
            fields, None, ratio(residual, residual_norm(lifting + lost)), bound, alpha
        )

    def answer(self, batch: Batch, bounds: bool = True) -> object:
        return self.coefficients(batch)

    def coefficients(self, batch: Batch) -> Array:
        return self.branch(batch.weights.values, batch.weights, np.zeros(0))
