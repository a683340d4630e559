"""Solve a steady system of any size: directly if it is linear, and else by Newton's method.

The kernel traces this code, so it branches on a query's values only to skip needless work.
"""

import numpy as np

from rbcli.arrays import Array, Mask
from rbcli.system.stability import if_possible, warm_up
from rbcli.system.system import System

_MOST_STEPS = 60
_TOLERANCE = 1e-7  # a last step of this relative size leaves an error of about its square


def solve(system: System, guess: Array | None = None) -> Array:
    """Return the unknowns x. In a reduced system, a query that has no solution gets NaN.

    A nonlinear system's solution is a stable state. Without a guess, it is the one that the cold
    part reaches.
    """
    if not (terms := system.nonlinear):
        return system.blocks.inverse(system.operator)(system.rhs, guess)
    if guess is None:
        guess = warm_up(system).x if terms.may_feed_back else terms.first_guess(system)
    with np.errstate(all="ignore"):
        return terms.check(system, if_possible(system, newton(system, guess)))


@np.errstate(all="ignore")  # a step may overflow, and is then shortened
def newton(system: System, guess: Array, tolerance: float = _TOLERANCE) -> Array:
    """Return the unknowns by a damped Newton method, with NaN where it does not converge."""
    size = guess.shape[1]

    def step(system: System, state: Array) -> tuple[Array, Mask]:
        """The state's columns are x, its residual, whether x has converged, and the steps taken."""
        x, residual, converged = newton_step(system, state[:, :size], state[:, size:-2], tolerance)
        steps = state[:, -1] + 1
        goes_on = ~converged & np.isfinite(x).all(axis=1) & (steps < _MOST_STEPS)
        return np.column_stack([x, residual, converged, steps]), goes_on

    start = np.hstack([guess, system.residual(guess), np.zeros((len(guess), 2))])
    end = system.blocks.iterate(step, system, start)
    return np.where(end[:, -2:-1], end[:, :size], np.nan)


def newton_step(
    system: System, x: Array, residual: Array, tolerance: float = _TOLERANCE
) -> tuple[Array, Array, Mask]:
    """Take one damped step. Return the new x, its residual, and whether the step was negligible."""
    blocks, terms = system.blocks, system.nonlinear
    assert terms
    direction = system.jacobian(x)(residual, None)
    # Rounding sets a floor at which no step lowers the residual, so the step's size is the test.
    change = blocks.norm(0 * system.lifting, direction)
    converged = change <= tolerance * blocks.norm(system.lifting, x)
    target = terms.sufficient_decrease * blocks.dual_norm(residual)

    def attempt(trial: Array) -> tuple[Array, Array, Array]:
        left = system.residual(trial)
        return trial, left, np.fmin(blocks.dual_norm(left), np.inf)

    best, best_residual, least = attempt(x + direction)
    pending = ~(converged | (least < target)) & np.isfinite(change)
    for length in terms.step_lengths:
        if not pending.any():
            break
        trial, trial_residual, size = attempt(x + length * direction)
        better = ~converged & (size <= least)
        best = np.where(better[:, None], trial, best)
        best_residual = np.where(better[:, None], trial_residual, best_residual)
        least = np.where(better, size, least)
        pending = pending & ~(least < target)
    if terms.must_descend:
        best = np.where(pending[:, None], np.nan, best)
    return best, best_residual, converged
