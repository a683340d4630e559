"""Preconditioned conjugate gradients for X u = f, with one system in each lane of a block."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from rbcli.arrays import Array, Mask
from rbcli.kernel.sweeps import Sweeps
from rbcli.solvers.direct import not_positive_definite

# Takes a block r. Returns z = B r for the preconditioner B, and the operator's image of z.
Step = Callable[[Array], tuple[Array, Array]]


class ConjugateGradients:
    """The state of the iteration. It updates the blocks `solution` and `residual` in place.

    `size` is r B r in each lane, which is about the square of the error's energy norm.
    """

    def __init__(self, sweeps: Sweeps, step: Step, solution: Array, residual: Array) -> None:
        self.solution, self.residual = solution, residual
        self._sweeps, self._step = sweeps, step
        self._direction, self._image = sweeps.block(len(residual)), sweeps.block(len(residual))
        self._direction[:], self._image[:] = step(residual)
        self.size = sweeps.dots(residual, self._direction)
        self._lengths: list[Array] = []
        self._ratios: list[Array] = []

    @np.errstate(all="ignore")  # an indefinite matrix overflows before it is refused
    def run(self, target: Callable[[Array], Array], limit: int) -> Mask:
        """Iterate until `size` is within the `target`, which is a function of the solution.

        Return which lanes got there within `limit` iterations. A lane that has arrived stays as
        it is, so its result does not depend on the other lanes.
        """
        done = np.zeros(len(self.size), bool)
        for count in range(limit + 1):
            if count & (count - 1) == 0:  # the solution's size soon settles
                allowed = target(self.solution)
            done |= (self.size >= 0) & (self.size <= allowed)
            if done.all() or count == limit:
                break
            self._advance(~done)
        return done

    def _advance(self, active: Mask) -> None:
        sweeps = self._sweeps
        curvature = sweeps.dots(self._direction, self._image)
        if not ((curvature > 0) & (curvature < np.inf) & (self.size > 0))[active].all():
            raise not_positive_definite()
        length = np.where(active, self.size / curvature, 0)
        sweeps.combine(1, self.solution, length, self._direction)
        sweeps.combine(1, self.residual, -length, self._image)
        smoothed, image = self._step(self.residual)
        self.size, previous = sweeps.dots(self.residual, smoothed), self.size
        ratio = np.where(active, self.size / previous, 0)
        sweeps.combine(ratio, self._direction, 1, smoothed)
        sweeps.combine(ratio, self._image, 1, image)
        self._lengths.append(length)
        self._ratios.append(ratio)

    def ritz_values(self, lane: int) -> Array:
        """Return the roots, in ascending order, of the polynomial p with r = p(X B) r_0.

        They are the eigenvalues of the Lanczos matrix that the iteration's coefficients make.
        """
        lengths = np.array([each[lane] for each in self._lengths if each[lane]])
        ratios = np.array([each[lane] for each in self._ratios])[: len(lengths) - 1]
        diagonal = 1 / lengths + np.append(0, ratios / lengths[:-1])
        return eigvalsh_tridiagonal(diagonal, np.sqrt(ratios) / lengths[:-1])
