"""Write an imported state space as M du/dt + K u = F q, y = C u, with K and M as bounds need them.

M must be symmetric and semi-definite, and the symmetric part of K + s M definite for s > 0. Thermal
models have that with M = E and K = -A. Any other stable system gets it when its equation is
multiplied by P E^-1, where P solves Lyapunov's equation P G + G^T P = -I for G = E^-1 A.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, matrix_balance, solve_continuous_lyapunov
from scipy.sparse import block_diag, csr_matrix, identity

from rbcli.arrays import Array, Sparse
from rbcli.errors import InputError
from rbcli.files.state_space import DescriptorSystem
from rbcli.parameters.time_interval import TimeInterval
from rbcli.solvers.solver import is_positive_definite
from rbcli.solvers.sums import symmetric_part

_MAX_DENSE = 2000


def coercive_form(
    system: DescriptorSystem, interval: TimeInterval | None, notice: Callable[[str], None]
) -> tuple[Sparse, Sparse, Array, Array]:
    """Return K, M, the loads as rows, and C. With a D, the unknowns end with a copy of q."""
    sign = -1 if system.e.diagonal().max() <= 0 else 1
    operator, mass, loads = -sign * system.a, sign * system.e, sign * system.b
    slowest = 1e-4 / interval.end if interval else 0
    if abs(mass - mass.T).max() > 1e-10 * abs(mass).max() or not is_positive_definite(
        symmetric_part(operator + slowest * mass)
    ):
        operator, mass, loads = _by_lyapunov(system)
        notice(
            "The system is stable, but E and -A are not both positive definite. Its equation is "
            "multiplied by a matrix that makes them so, which changes neither states nor outputs."
        )
    if not system.d.any():
        return operator, symmetric_part(mass), loads.T, system.c
    # The copy w obeys c w = c q. The factor c gives it about the energy that q gives the states.
    count, diagonal = loads.shape[1], (operator + slowest * mass).diagonal()
    weights = (loads**2 / diagonal[:, None]).sum(axis=0)
    weights = np.diag(np.where(weights > 0, weights, 1))
    return (
        block_diag([operator, weights], "csr"),
        block_diag([symmetric_part(mass), 0 * identity(count)], "csr"),
        np.vstack([loads, weights]).T,
        np.hstack([system.c, system.d]),
    )


def _by_lyapunov(system: DescriptorSystem) -> tuple[Sparse, Sparse, Array]:
    size = system.a.shape[0]
    fault = "E and -A are not both positive definite, which the bounds need"
    if size > _MAX_DENSE:
        raise InputError(
            f"{fault}, and with {size:,} states the system is too large to be rewritten.",
            f"Check the sign of A in E du/dt = A u + B q. The limit is {_MAX_DENSE:,} states.",
        )
    try:
        explicit = np.linalg.solve(system.e.toarray(), np.hstack([system.a.toarray(), system.b]))
    except LinAlgError as error:
        raise InputError(
            f"{fault}, and E is singular.", "Eliminate the algebraic equations first."
        ) from error
    dynamics, loads = np.hsplit(explicit, [size])
    if (growth := np.linalg.eigvals(dynamics).real.max()) >= 0:
        raise InputError(
            f"The system is not stable: it has a pole with the real part {growth:.3g}.",
            "Check the sign of A in E du/dt = A u + B q. Only stable systems are supported.",
        )
    balanced, (scales, _) = matrix_balance(dynamics, permute=False, separate=True)
    energy = solve_continuous_lyapunov(balanced.T, -np.eye(size)) / np.outer(scales, scales)
    energy = (energy + energy.T) / 2
    return csr_matrix(-energy @ dynamics), csr_matrix(energy), energy @ loads
