"""Step a reduced model by the implicit method, and bound its outputs by the energy argument.

This serves a model whose coefficients change in time, or that has a flow or nonlinear terms.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.bounds.energy import LOBATTO, EnergyEstimator, Quadrature
from rbcli.bounds.estimator import Status, TimeBounds
from rbcli.bounds.residual_in_time import OnMesh, ResidualInTime
from rbcli.bounds.state import State
from rbcli.errors import InputError
from rbcli.expressions.tree import ZERO
from rbcli.online.reduced import ReducedModel, Surrogate
from rbcli.outputs.nonlinear_flow import steepest_slope
from rbcli.parameters.variables import Columns
from rbcli.system.expansion import Weights
from rbcli.system.point_terms import DenseJacobianTerms
from rbcli.system.reduced import ReducedBlocks
from rbcli.system.schedule import Schedule
from rbcli.system.steppers.implicit import ImplicitStepper, PolynomialSteps, least_size
from rbcli.system.system import Inverse, System


class _FactorisedBlocks(ReducedBlocks):
    """The blocks of one query. The stages of a step often share a matrix, and so its factors."""

    _latest: tuple[bytes, list[Any]] = b"", []

    def inverse(self, theta: Array, transposed: bool = False) -> Inverse:
        from scipy.linalg.lapack import dgetrf, dgetrs

        if self._latest[0] != theta.tobytes():
            self._latest = theta.tobytes(), [*dgetrf(self.matrix(theta[0]))[:2]]
        factors = self._latest[1]
        return lambda rhs, guess: dgetrs(*factors, rhs.T, trans=int(transposed))[0].T


class ReducedDynamics:
    """One query of a reduced model, from which its stepper and its estimator are made."""

    def __init__(self, model: ReducedModel, schedule: Schedule) -> None:
        assert model.mass_norms
        terms = DenseJacobianTerms.of(model.nonlinear) if model.nonlinear else None
        blocks = _FactorisedBlocks(model.system.operator, model.system.load, model.system.lifting)
        self.model, self.schedule = replace(model, system=blocks, nonlinear=terms), schedule
        self.norms, self._terms = model.mass_norms, terms
        self.mass = model.expansion.mass_weights(schedule.values_at(np.zeros(1)))
        matrix = model.system.matrix(self.mass.operator[0])
        self._mass_matrix, self._liftings = (matrix + matrix.T) / 2, len(model.system.lifting)
        self._least_size = least_size(bool(terms), self.mass.offset[0], self.norms.unit)

    def systems(self, values: Columns) -> list[System]:
        count = len(values[self.schedule.interval.name])
        system = self.model.at(self.model.expansion.weights(values, count), self.mass)
        return [system[row : row + 1] for row in range(count)]

    def size(self, u: Array) -> float:
        """Return about the largest norm of the rows of u, in the norm of the mass matrix.

        The unknowns may cancel most of a lifting, so a lifting only sets a floor.
        """
        x, lifted = u[:, self._liftings :], np.abs(u[:, : self._liftings]) @ self.norms.liftings
        sizes = np.sqrt(np.abs(np.vecdot(x @ self._mass_matrix, x)))
        return float(np.maximum(sizes, 0.1 * lifted).max(initial=self._least_size))

    def stepper(self, tolerance: float, estimates_errors: bool = True) -> ImplicitStepper:
        """Return the stepper. Where alpha is small, the same residual causes a larger error."""
        estimator = self.estimator(estimates_growth=False)
        alpha = estimator.alphas(estimator.weights_at(np.zeros(1), True)).max()
        tolerance *= float(np.clip(alpha, 1e-3, 1)) ** 0.5 if alpha else 1
        return ImplicitStepper(self.schedule, self.systems, self.size, tolerance, estimates_errors)

    def estimator(
        self,
        on_mesh: OnMesh | None = None,
        estimates_growth: bool = True,
        rule: Quadrature = LOBATTO,
    ) -> EnergyEstimator:
        model = self.model
        residual = ResidualInTime(model.estimator, self.mass, model.nonlinear, on_mesh)
        may_grow = estimates_growth and self._terms and self._terms.may_feed_back
        growth = self._growth_rates if may_grow else None
        return EnergyEstimator(residual, self.norms, model.expansion, self.schedule, growth, rule)

    def _growth_rates(self, weights: Weights, u: Array, multiples: Array) -> Array:
        """Return the largest eigenvalue of c X - 2 J beside M, for each c and each row of u.

        A conductivity spreads an error however it depends on u, so it counts as constant.
        """
        assert self._terms
        system = replace(self.model.at(weights), lifting=u[:, : self._liftings])
        slopes, share = self._terms.slopes(system, u[:, self._liftings :]), np.ones(len(u))
        for term, own in zip(self._terms.terms, slopes, strict=True):
            if (law := term.nonlinearity).conducts:
                own[:] = [0 * slope for slope in own]
                least = law.monotonicity_constant(weights.values, term.sample(u)[0], 0 * share)[1]
                share = np.minimum(share, least)
        operator = share[:, None] * weights.operator
        jacobians = self._terms.matrices(replace(system, operator=operator), slopes)
        masses, vectors = np.linalg.eigh(self._mass_matrix)
        masses = masses.clip(1e-12 * masses[-1])
        scaled = vectors / np.sqrt(masses)
        decay = np.nan_to_num(scaled.T @ (jacobians + jacobians.mT) @ scaled)
        matrices = (c[:, None, None] * np.diag(1 / masses) - decay for c in multiples)
        return np.array([np.linalg.eigvalsh(each)[:, -1] for each in matrices])


class OutputEstimator:
    """Turns the energy bound of a query into bounds of its outputs. It is a `TimeEstimator`."""

    def __init__(self, dynamics: ReducedDynamics, on_mesh: OnMesh | None) -> None:
        self._dynamics, self._energy = dynamics, dynamics.estimator(on_mesh)
        self._measured, self._squares = _in_mass_norm(dynamics.model), 0.0
        expansion = dynamics.model.expansion
        # The nonlinear part of a flow is always taken from the interpolated terms.
        self._has_flows = any(output.nonlinear for output in dynamics.model.functionals.outputs)
        is_on_mesh = on_mesh and not self._has_flows
        self._rests_on_eim = bool(
            expansion.interpolated or (expansion.nonlinear and not is_on_mesh)
        )

    @property
    def status(self) -> Status:
        if not self._energy.is_bound:
            return Status.NONE
        return Status.ESTIMATED if self._rests_on_eim else Status.PROVED

    def advance(self, steps: PolynomialSteps) -> None:
        self._energy.advance(steps)
        samples, model = self._energy.samples, self._dynamics.model
        liftings = len(model.system.lifting)
        lifted = model.estimator.lifting_limits(samples.u[:, :liftings])[0]
        squares = lifted**2 + (samples.u[:, liftings:] ** 2).sum(axis=1)
        self._squares += np.outer(np.diff(steps.times), LOBATTO.weights).ravel() @ squares

    def at(self, index: Indices, state: State) -> TimeBounds:
        if not self._energy.is_bound:
            return TimeBounds(*self._energy.estimates[:, index])
        bounds = self._energy.bounds_in(index)
        rate_error = bounds.rate_error + self._through_terms(state, bounds.error)
        gain = self._dynamics.norms.fastest**0.5
        return TimeBounds(gain * bounds.error, gain * rate_error, model=self._measured)

    def _through_terms(self, state: State, error: Array) -> Array:
        """Return what the nonlinear terms add to the error of du/dt, which some flows contain."""
        norms, total = self._dynamics.norms, np.zeros(len(error))
        margin, terms = norms.at_terms * error[:, None], self._dynamics.model.point_terms
        for term, rate in zip(terms, norms.term_rates, strict=True) if self._has_flows else ():
            u = term.sample(state.coefficients_with_lifting)[0]
            total += rate * steepest_slope(
                term.nonlinearity, state.weights.values, u - margin, u + margin
            )
        return total * error / self._energy.least_mass

    def totals(self) -> tuple[float, float]:
        return self._energy.history_bound, float(np.sqrt(self._squares))


def implicit_scheme(
    surrogate: Surrogate, schedule: Schedule, strict: bool
) -> tuple[ImplicitStepper, OutputEstimator]:
    """Return the stepper and the estimator of one query."""
    model, on_mesh = surrogate.model, None
    if not model.mass_norms:
        raise InputError(
            "This model was built by an earlier rbdo, and its coefficients cannot change in time.",
            "Build it again with `rbdo greedy`.",
        )
    if strict and model.nonlinear and (full := surrogate.full()):
        on_mesh = OnMesh(full, surrogate.basis())
    dynamics = ReducedDynamics(model, schedule)
    return dynamics.stepper(model.mass_norms.tolerance), OutputEstimator(dynamics, on_mesh)


def _in_mass_norm(model: ReducedModel) -> ReducedModel:
    """Return the model whose outputs take an error's bound in the norm of the mass matrix.

    That bound is given times the root of the fastest rate, so that it bounds the energy norm too.
    """
    norms, functionals = model.mass_norms, model.functionals
    assert norms
    scale = norms.fastest**-0.5
    peaks = [
        peak and replace(peak, embedding_constant=min(scale * constant, peak.embedding_constant))
        for peak, constant in zip(functionals.peaks, norms.peaks, strict=True)
    ]
    outputs = []
    for output in functionals.outputs:
        if flow := output.nonlinear:
            sizes = scale * np.sqrt(norms.term_rates) * [t.embedding_constant for t in flow.terms]
            flow = replace(flow, sensitivity=sizes, embedding_constant=scale * norms.at_terms)
        outputs.append(replace(output, nonlinear=flow))
    dual_norms = np.minimum(scale * norms.functionals, functionals.dual_norms)
    functionals = replace(functionals, outputs=outputs, dual_norms=dual_norms, peaks=peaks)
    return replace(model, functionals=functionals)


def why_estimated(model: ReducedModel) -> str:
    """Return the reason why the energy inequality may not hold for a query of this model."""
    norms, keys = model.mass_norms, " or ".join(model.expansion.nonlinear)
    assert norms
    if norms.upwind_time is not ZERO:
        return (
            "the bound of a stabilised flow needs constant, linear terms, a capacity everywhere, "
            "and no reaction beside an inflow without a Dirichlet value"
        )
    if not norms.has_capacity_everywhere:
        return "a region has no capacity"
    return f"{keys} is not shown to be monotone in u" if keys else "the mass matrix is unsymmetric"
