"""The error bounds of BDF2 steps, against the finite element solution with the same steps.

Let rho_n be an upper limit of the residual's dual norm at step n, and A + sigma M >= alpha X. If A
is symmetric, the error is the residual convolved with the scheme's impulse response, and

    |e_n| <= (1 + sigma t_n + KERNEL (1 + 1/2 + ... + 1/(n - 1))) max(rho_1, ..., rho_n) / alpha.

The scheme is A-stable, so Parseval's identity gives

    (sum of dt |e_n|^2)^(1/2) <= (1 + sigma t_end) (sum of dt rho_n^2)^(1/2) / alpha.

Without symmetry only the second holds, with the factor 1 / (1 - 5 sigma t), and it bounds each step
too. With SUPG's term in du/dt, the test function of bounds/energy.py gives the same inequality with
a smaller alpha. A steady start adds rho_0 / alpha to each |e_n|. docs/bounds.md has the proofs. The
kernel traces this code, with one step at a time.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.certificate import Certificate
from rbcli.bounds.coercive import CoerciveEstimator
from rbcli.bounds.estimator import ErrorEstimate
from rbcli.bounds.mass_norms import MassNorms
from rbcli.bounds.state import State
from rbcli.expressions.tree import ZERO
from rbcli.system.expansion import Expansion, Weights
from rbcli.system.reduced import dots, norms, outer
from rbcli.system.steppers.bdf2 import BDF2, combination, levels

KERNEL = 0.4  # BDF2's impulse response, m steps later, has lambda |kappa_m| <= KERNEL / m
FIRST_STEP = 1.5  # a step of backward Euler is one of BDF2 with at most this much more residual


@dataclass(kw_only=True)
class SteppedState(State):
    """Answers at the consecutive `steps` of one query, and their `rate` du/dt."""

    steps: Array
    rate: Array


class RunningSums(NamedTuple):
    """What the bounds carry from one step to the next. Each entry starts as zero."""

    first: Array  # rho_0
    largest: Array  # the largest rho_n since then
    harmonic: Array  # the harmonic sum
    squares: Array  # the sum of dt rho_n^2
    storage: Array  # the same sum for the rounding of the nodal values
    size: Array  # the same sum for |u_n|
    earlier: Array  # the rounding of M u two steps ago
    last: Array  # and that of one step ago


class ParabolicEstimator:
    """Bounds the errors of one query, whose A and M have the weights `steady` and `mass`."""

    def __init__(
        self,
        coercive: CoerciveEstimator,
        expansion: Expansion,
        scheme: BDF2,
        steady: Weights,
        mass: Weights,
        mass_norms: MassNorms | None = None,
    ) -> None:
        self._coercive, self._expansion, self._scheme = coercive, expansion, scheme
        self._steady, self._mass, self._symmetric = steady, mass, coercive.coercivity.symmetric
        shift = (1 if self._symmetric else 0.1) / expansion.require_interval().end
        shifts = [0.0] if scheme.starts_steady else [0.0, shift]
        self._alphas = {shift: self._alpha(shift) for shift in shifts}
        if mass_norms and mass_norms.upwind_time is not ZERO:
            upwind_norm = np.abs(steady.operator) @ mass_norms.upwind_norms
            is_valid = mass_norms.is_proved and mass_norms.has_capacity_everywhere
            for shift, alpha in self._alphas.items():
                factor = mass_norms.residual_factor(alpha, mass, upwind_norm)
                self._alphas[shift] = is_valid * np.sqrt(alpha / factor)
        self._folded: Array | None = None
        self.sums = RunningSums(*np.zeros((len(RunningSums._fields), 1)))
        self.history_bound = np.full(1, np.inf)  # of all steps so far, without `sums.storage`

    def _alpha(self, shift: float) -> Array:
        """An alpha with A + shift M >= alpha X, or 0."""
        coercive, steady, mass = self._coercive, self._steady, self._mass
        theta = steady.operator + shift * mass.operator
        alpha = coercive.coercivity.lower_bound(theta, steady.inside & (shift > 0))
        alpha = alpha - coercive.spectral_error(steady) - shift * coercive.spectral_error(mass)
        return np.where(alpha > 0, alpha, 0)

    def fold(self) -> None:
        """Sum the residual's representers over the blocks once, which speeds up many steps."""
        rows, loads = self._coercive.representers, self._steady.load.shape[1]
        images = rows[loads:].reshape(-1, self._steady.operator.shape[1], rows.shape[1])
        parts = [-weights.operator[0] @ images for weights in (self._steady, self._mass)]
        self._folded = matrix = np.vstack([rows[:loads], *parts])
        if matrix.shape[1] > 1.5 * len(matrix) and np.isfinite(matrix).all():
            self._folded = np.transpose(np.linalg.qr(matrix.T, mode="r"))

    def _residual(self, state: SteppedState, of_mass: Array) -> Array:
        """An upper limit of |F - A u - M du/dt|' at each step: parts (1) to (3) of the bound.

        `of_mass` is the rounding of M u at the two earlier steps, and then at each of these.
        """
        coercive, weights, mass = self._coercive, state.weights, self._mass
        u, rate = state.coefficients_with_lifting, state.rate
        if self._folded is None:
            images = outer(u, weights.operator) + outer(rate, mass.operator)
            rho = coercive.norm(np.hstack([weights.load, -images]))
        else:
            rho = norms(np.hstack([weights.load, u, rate]) @ self._folded)
        factors = abs(self._scheme.coefficients(state.steps)[:, :, 0])
        rho = rho + coercive.rounding(weights, u) + combination(factors, levels(of_mass))
        if not coercive.eim:
            return rho
        rho = rho + coercive.load_error(weights) + coercive.operator_error(weights, u)
        rho = rho + coercive.operator_error(mass, rate)
        return np.where(self._expansion.sampled(weights), rho, np.inf)

    @np.errstate(all="ignore")  # an insulated body has no alpha without a shift
    def estimate(self, state: SteppedState) -> ErrorEstimate:
        """Bound the error at each of the next steps, and update `sums` and `history_bound`."""
        n, dt, sums = state.steps, self._scheme.dt, self.sums
        of_mass = self._coercive.rounding(self._mass, state.coefficients_with_lifting)
        of_mass = np.hstack([sums.earlier, sums.last, of_mass])
        rho = self._residual(state, of_mass)
        first = _running(np.add, sums.first, np.where(n == 0, rho, 0))
        rho = rho if self._symmetric else rho + first
        rho = np.where(n == 0, 0, np.where(n == 1, FIRST_STEP, 1) * rho)
        largest = _running(np.maximum, sums.largest, rho)
        harmonic = _running(np.add, sums.harmonic, np.where(n > 1, 1 / (n - 1), 0))
        squares = _running(np.add, sums.squares, dt * rho**2)

        time = n * dt
        error = history = np.full(1, np.inf)
        for shift, alpha in self._alphas.items():
            if self._symmetric:
                growth = 1 + shift * time
                reached = (growth + KERNEL * harmonic) * largest
            else:  # the error at one step is at most that of all steps together
                growth = 1 / np.maximum(1 - 5 * shift * time, 0)
                reached = growth * np.sqrt(squares / dt)
            error = np.fmin(error, (reached + first) / alpha)
            history = np.fmin(history, (growth * np.sqrt(squares) + first * np.sqrt(time)) / alpha)

        rounding, of_offset = self._coercive.storage(state)
        storage = _running(np.add, sums.storage, dt * (rounding + of_offset) ** 2)
        lifted = self._coercive.lifting_limits(state.weights.dirichlet)[0]
        size = np.sqrt(lifted**2 + dots(state.coefficients, state.coefficients))
        sizes = _running(np.add, sums.size, np.where(n > 0, dt * size**2, 0))
        latest = (first, largest, harmonic, squares, storage, sizes, of_mass[:-1], of_mass)
        self.sums, self.history_bound = RunningSums(*(s[-1:] for s in latest)), history[-1:]
        certificate = certificate_of(error, rounding)
        return ErrorEstimate(state, certificate, size, (size - error).clip(0), history < np.inf)

    @property
    def error_bound(self) -> Array:
        """The bound of the whole history so far, with the rounding of its nodal values."""
        return self.history_bound + np.sqrt(self.sums.storage)


def certificate_of(error: Array, storage: Array) -> Certificate:
    """The Certificate that states this bound of |e|, and this rounding of the nodal values."""
    zero = np.zeros(len(error))
    return Certificate(error, zero, zero, 1 + zero, zero, zero, zero, zero, storage, zero)


def _running(operation: np.ufunc, start: Array, rows: Array) -> Array:
    """The running sum or maximum over the rows, continued from `start`."""
    return operation(start, rows if len(rows) == 1 else operation.accumulate(rows))
