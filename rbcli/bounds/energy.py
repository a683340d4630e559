"""The error bound of any continuous solution in time, against the finite element problem.

The error e solves M de/dt + A(t) e + N(u + e) - N(u) = r. If N is monotone and A + s M >= alpha X,
then testing with e gives

    d|e|_M^2 / dt + alpha |e|^2 <= |r|'^2 / alpha + 2 s |e|_M^2.

Gronwall's lemma then bounds |e|_M at each time, and the integral of |e|^2. The operator may change
in time in any way. With SUPG, whose mass matrix is unsymmetric, the test function is
e + sigma de/dt. That puts a larger energy in the place of |e|_M^2, and a factor
before |r|'^2. docs/bounds.md has both proofs.

Where a source grows with u, the reduced Jacobian gives the rate at which errors grow. The result is
then an estimate, and not a bound. So it is for a conductivity that depends on u.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbcli.arrays import AnyArray, Array, Indices, Mask
from rbcli.bounds.mass_norms import MassNorms
from rbcli.bounds.recent_residual import RecentResidual
from rbcli.bounds.residual_in_time import ResidualInTime, ResidualNorms
from rbcli.expressions.tree import ZERO
from rbcli.system.expansion import Expansion, Weights
from rbcli.system.schedule import Schedule
from rbcli.system.steppers.implicit import PolynomialSteps

_KEPT_SHARE = 0.8  # of the nonlinear terms' least slope at u, which must hold near u too
_FRACTIONS = (1, 1 / 8, 1 / 64)  # of alpha, which are tried where a source may grow with u


class Quadrature(NamedTuple):
    """The `shares` of a step at which the residual is taken, and their `weights`.

    A polynomial through those points exceeds its largest value there by at most `overshoot` times.
    """

    shares: Array
    weights: Array
    overshoot: float


def _lobatto() -> Quadrature:
    legendre = np.polynomial.Legendre.basis(5)
    points = np.array([-1, *np.sort(legendre.deriv().roots()), 1])
    return Quadrature((points + 1) / 2, 1 / (30 * legendre(points) ** 2), 1.8)


# Exact for the squared residual of a cubic u whose coefficients and loads are linear in the time.
LOBATTO = _lobatto()


class MassBounds(NamedTuple):
    """Bounds at some times of |e|_M and |de/dt|_M, at the reference capacity.

    The energy norm |e| is at most the root of the fastest rate times `error`, too.
    """

    error: Array
    rate_error: Array


@dataclass
class StepSamples:
    """The solution and its residual at the quadrature points of some steps, step after step.

    `missed` is the residual of the jump at the start of each step.
    """

    weights: Weights
    u: Array
    residual: ResidualNorms
    missed: ResidualNorms


class EnergyEstimator:
    """Bounds the error of one query. `advance` takes its steps, in order.

    `growth_rates` returns, for rows of weights and of u and a table of multiples c of X, the
    largest eigenvalue of c X - 2 J beside M, where J is the Jacobian. It is given if a source may
    grow with u. `is_bound` turns False once an assumption of the inequality cannot be confirmed.
    """

    def __init__(
        self,
        residual: ResidualInTime,
        norms: MassNorms,
        expansion: Expansion,
        schedule: Schedule,
        growth_rates: Callable[[Weights, Array, Array], Array] | None,
        rule: Quadrature = LOBATTO,
    ) -> None:
        self._residual, self._norms, self._expansion = residual, norms, expansion
        self._schedule, self._growth_rates, self._rule = schedule, growth_rates, rule
        self.least_mass, self._most_mass = np.ravel(norms.capacity_ratios(residual.mass))
        self._sigma = norms.sigma(residual.mass)[0]
        # Each pair of a shift s and a fraction of alpha gives a bound, and the least one counts.
        shift = 0.5 / schedule.end
        fractions = _FRACTIONS if growth_rates else ()
        self._counted = slice(2 if growth_rates else 0, None)  # the first two know no such source
        pairs = [
            (0, 1),
            (shift, 1),
            *((s, f) for f in fractions for s in (0, shift) if s or f == 1),
        ]
        self._shifts, self._fractions = np.array(pairs).T[:, :, None]
        self._energy, self._budget = np.zeros((2, len(pairs)))
        self._least_alpha = np.full(len(pairs), np.inf)
        self._recent = RecentResidual(norms.slowest, norms.fastest)
        is_plain = (
            not (residual.nonlinear or self._sigma) and residual.coercive.coercivity.symmetric
        )
        is_constant = not (residual.nonlinear or expansion.operator_changes(schedule.changing))
        self.is_bound = bool(
            norms.is_proved
            and (is_constant or not self._sigma)
            and (is_plain or norms.has_capacity_everywhere)
        )

    def weights_at(self, times: Array, after: Mask | bool = False, start: float = 0.0) -> Weights:
        """Return the weights at some times. None counts as inside the ranges, as its RATE is 0."""
        values = self._schedule.values_at(times, after, start)
        return self._expansion.weights(values, len(times), np.zeros(len(times), bool))

    def alphas(self, weights: Weights) -> Array:
        """Return alpha (pairs, rows of weights), with 0 where none is known."""
        coercive, mass = self._residual.coercive, self._residual.mass
        lost, alphas = coercive.spectral_error(weights), {}
        for shift in set(self._shifts[:, 0].tolist()):
            theta = weights.operator + shift * mass.operator
            alpha = coercive.coercivity.lower_bound(theta, weights.inside)
            alphas[shift] = alpha - lost - shift * coercive.spectral_error(mass)
        return np.fmax(0, [alphas[shift] for shift in self._shifts[:, 0].tolist()])

    def sample(self, steps: PolynomialSteps) -> StepSamples:
        """Evaluate the solution and its residual in each step."""
        shares, count = self._rule.shares, len(steps.times) - 1
        index, shares = np.repeat(np.arange(count), len(shares)), np.tile(shares, count)
        times = (1 - shares) * steps.times[index] + shares * steps.times[index + 1]
        weights, (u, rate, *_) = (
            self.weights_at(times, shares < 0.5),
            steps.at_shares(index, shares),
        )
        added = weights[np.zeros(count, int)]
        added.load[:], added.eim_errors[:] = 0, 0
        if steps.times[0] == 0 and self._schedule.interval.initial is not None:
            plain, started = (self.weights_at(np.zeros(1), start=start) for start in (0, 1))
            added.load[0] = started.load - plain.load
            added.eim_errors[0] = np.abs(started.eim_errors - plain.eim_errors)
        missed = self._residual.of_jumps(added, steps.jumps)
        return StepSamples(weights, u, self._residual.norms(weights, u, rate), missed)

    @np.errstate(all="ignore")  # where alpha is 0, the bound is infinite
    def advance(self, steps: PolynomialSteps) -> None:
        """Carry the bound through the next steps.

        Afterwards, `estimates` holds estimates of |e| and of |de/dt| in each of those steps.
        """
        self.samples = samples = self.sample(steps)
        lengths, weights, norms = np.diff(steps.times), samples.weights, self._norms

        def by_step(rows: AnyArray) -> AnyArray:
            return rows.reshape(*rows.shape[:-1], len(lengths), -1)

        is_monotone, share = self._residual.monotonicity(weights, samples.u, 0 * weights.offset)
        share = share * self._kept_share
        alpha = by_step(self.alphas(weights) * share.clip(0)).min(axis=2)
        rho = by_step(samples.residual.computed + samples.residual.unseen)
        rho = np.where(by_step(self._expansion.sampled(weights)), rho, np.inf)
        self._largest_rho, self._alpha = self._rule.overshoot * rho.max(axis=1), alpha[0]
        self._stiffness = by_step(np.abs(weights.operator) @ norms.block_rates).max(axis=1)
        self._stiffness += by_step(weights.eim_errors @ norms.eim_rates).max(axis=1)

        growth = 2 * self._shifts + 0 * alpha
        if not self._sigma:
            growth -= (2 - self._fractions) * alpha * norms.slowest / self._most_mass
        alpha = self._fractions * alpha
        doubtful = np.flatnonzero(~by_step(is_monotone).all(axis=1))
        if self._growth_rates and len(doubtful):
            ends = by_step(np.arange(len(weights)))[doubtful, -1]
            spare = 1.5 * alpha[2:, doubtful]
            growth[2:, doubtful] = self._growth_rates(weights[ends], samples.u[ends], spare)
        upwind_norms = by_step(np.abs(weights.operator) @ norms.upwind_norms).max(axis=1)
        factor = norms.residual_factor(alpha, self._residual.mass, upwind_norms)
        squares = rho**2 @ self._rule.weights
        supplied, jumps = factor * lengths * squares, self._jump_sizes(steps, samples.missed)
        # In a step that outlasts the decay, the largest residual gives the smaller bound.
        settled = np.where(growth < 0, factor * self._largest_rho**2 / -growth, np.inf)
        energies = self._integrate(jumps, np.exp(growth * lengths), np.fmin(supplied, settled))
        grown = np.maximum(2 * self._shifts, growth) * lengths * energies
        self._budget += (supplied + grown).sum(axis=1)
        self._least_alpha = np.minimum(self._least_alpha, alpha.min(axis=1))
        self._largest = np.fmin.reduce(energies[self._counted], initial=np.inf)

        gain = np.fmax(1, np.sqrt(self._largest / np.fmin.reduce(energies[:2])))
        recent = self._recent.advance(lengths, squares / alpha[1] ** 2, jumps**2 / alpha[1])
        self.estimates = gain * recent
        if self.is_bound and self._residual.nonlinear:
            margin = 2 * norms.at_terms * self.bounds_in(np.arange(len(lengths))).error
            margin = np.repeat(margin, len(self._rule.shares))
            is_monotone, nearby = self._residual.monotonicity(weights, samples.u, margin)
            self.is_bound = bool((is_monotone & (nearby >= share)).all())

    @property
    def _kept_share(self) -> float:
        terms = self._residual.nonlinear.terms if self._residual.nonlinear else []
        return _KEPT_SHARE if any(term.nonlinearity.linear is not ZERO for term in terms) else 1.0

    def _jump_sizes(self, steps: PolynomialSteps, missed: ResidualNorms) -> Array:
        """Return how far the root of the energy of e may jump at the start of each step."""
        norms, mass = self._norms, self._residual.mass
        jumps = (missed.computed + missed.unseen) * np.sqrt(norms.fastest / self.least_mass)
        if steps.times[0] == 0 and self._schedule.interval.initial is None:
            u = steps.coefficients[:1, 0] - steps.jumps[:1]
            jumps[0] += self._steady_error(u) * np.sqrt(self._most_mass / norms.slowest)
        if not self._sigma:
            return jumps
        rates = 2 * self._sigma * self._stiffness + np.abs(mass.operator[0]) @ norms.block_rates
        return jumps * np.sqrt(1 + rates / self.least_mass)

    def _steady_error(self, u: Array) -> float:
        """Return the bound of |e| for the steady state u from which the run starts."""
        weights = self.weights_at(np.zeros(1))
        residual = self._residual.norms(weights, u, 0 * u)
        share = self._kept_share * self._residual.monotonicity(weights, u, np.zeros(1))[1]
        alpha = (self.alphas(weights)[0] * share).clip(0)
        return float(((residual.computed + residual.unseen) / alpha)[0])

    def _integrate(self, jumps: Array, factors: Array, supplied: Array) -> Array:
        """Apply Gronwall's lemma to each step, and return the largest energy of e in each.

        Over a step, the energy grows by its `factors`, and gains what the residual has `supplied`.
        """
        largest, gains = np.empty(factors.shape), np.maximum(factors, 1)
        for step, jump in enumerate(jumps.tolist()):
            energy = (np.sqrt(self._energy) + jump) ** 2
            self._budget += jump * (jump + 2 * np.sqrt(self._energy))
            largest[:, step] = gains[:, step] * (energy + supplied[:, step])
            self._energy = factors[:, step] * energy + gains[:, step] * supplied[:, step]
        return largest

    @np.errstate(all="ignore")
    def bounds_in(self, index: Indices) -> MassBounds:
        """Return bounds that hold throughout each of the latest steps numbered `index`."""
        norms, stiffness, rho = self._norms, self._stiffness[index], self._largest_rho[index]
        error = np.fmin(np.sqrt(self._largest[index] / self.least_mass), np.inf)
        if not norms.has_capacity_everywhere:
            # Where there is none, e solves a steady problem with the rest as boundary values.
            alpha = self._alpha[index]
            energy_error = np.fmin(rho / alpha + np.sqrt(stiffness / alpha) * error, np.inf)
            error = np.maximum(error, energy_error / np.sqrt(norms.fastest))
        return MassBounds(
            error, (np.sqrt(norms.fastest) * rho + stiffness * error) / self.least_mass
        )

    @property
    @np.errstate(all="ignore")
    def history_bound(self) -> float:
        """The bound of the root of the integral of |e|^2 over all steps so far."""
        bounds = np.sqrt(self._budget / self._least_alpha)
        return float(np.fmin.reduce(bounds[self._counted], initial=np.inf))
