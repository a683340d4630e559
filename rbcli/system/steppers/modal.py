"""BDF2 for a linear reduced system whose operator is constant, in the eigenvectors of (A, M).

One eigendecomposition uncouples a symmetric system, so that a step costs O(N) operations.
"""

from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array
from rbcli.system.reduced import eigenmodes
from rbcli.system.steppers.bdf2 import BDF2, StepState, combination, levels
from rbcli.system.system import System


@dataclass
class ModalDecomposition:
    """A system as mu_i dy_i/dt + a_i y_i = f_i, with x = `vectors` y and y = `inverse` x.

    If A is not symmetric, its skew part adds `coupling` y to the left-hand side.
    """

    vectors: Array
    inverse: Array
    a: Array
    mu: Array
    coupling: Array | None

    @classmethod
    def of(
        cls, operator: Array, mass: Array, time_scale: float, symmetric: bool
    ) -> "ModalDecomposition":
        """Decompose the matrices A and M. The vectors are NaN unless their sum is definite."""
        skew = (operator - operator.T) / 2
        stiffness, mass = operator - skew, (mass + mass.T) / 2
        rows, a, mu = eigenmodes(stiffness, mass, 1 / time_scale)
        coupling = None if symmetric else rows @ skew @ rows.T
        return cls(rows.T, rows @ (stiffness + mass / time_scale), a, mu.clip(0), coupling)


@dataclass
class ModalBDF2:
    """Takes the same steps as `scheme`, but many at once: one for each row of the system."""

    scheme: BDF2
    modes: ModalDecomposition

    def step(self, system: System, state: StepState) -> tuple[StepState, Array]:
        assert system.mass is not None
        modes, index = self.modes, state.index[-1] + 1 + np.arange(len(system.rhs))
        factors = self.scheme.coefficients(index)
        liftings = levels(np.vstack([_last_two(state.liftings), system.lifting]))
        rhs = system.rhs - system.blocks.apply_lifting(system.mass, combination(factors, liftings))
        y = np.vstack([_last_two(state.unknowns) @ modes.inverse.T, rhs @ modes.vectors])
        recurrence = _uncoupled if modes.coupling is None else _coupled
        x = recurrence(modes, factors[:, :, 0], y) @ modes.vectors.T
        state = StepState(index, liftings, levels(x))
        return state, self.scheme.rate(system.blocks, state)


def _last_two(parts: list[Array]) -> Array:
    """The solution at the last two steps of a StepState, the earlier one first."""
    return np.array([parts[1][-1], parts[0][-1]])


def _uncoupled(modes: ModalDecomposition, factors: Array, rows: Array) -> Array:
    """Return y (2 + steps, N), from `rows` that hold y at two earlier steps, and then each f.

    All modes and steps form one banded triangular system.
    """
    from scipy.linalg.lapack import dtbtrs

    count, size = rows.shape
    band = np.zeros((size, count, 3))
    band[:, :2, 0] = 1
    for lag in range(3):
        band[:, 2 - lag : count - lag, lag] = modes.mu[:, None] * factors[lag]
    band[:, 2:, 0] += modes.a[:, None]
    y, singular = dtbtrs(band.reshape(-1, 3).T, rows.T.reshape(-1, 1), uplo="L", overwrite_b=1)
    return y.reshape(size, count).T * (np.nan if singular else 1)


def _coupled(modes: ModalDecomposition, factors: Array, y: Array) -> Array:
    """The same with a product for each step, as advection's eigenvectors are nearly dependent."""
    for n, (now, last, earlier) in enumerate(factors.T.tolist()):
        if not n or now != factors[0, n - 1]:
            matrix = np.diag(modes.a + now * modes.mu) + modes.coupling
            inverse = np.linalg.pinv(np.nan_to_num(matrix))
        y[n + 2] = inverse @ (y[n + 2] - modes.mu * (last * y[n + 1] + earlier * y[n]))
    return y
