"""An estimate, not a bound, of the energy norm of the error in time.

A mode of the error that decays at the rate s follows |r|' / alpha, averaged over about the last
1 / s of time. So the largest of those averages, over the rates that the mesh has, estimates the
error. It stands in for the bound of energy.py where that bound's assumptions fail.
"""

import numpy as np

from rbcli.arrays import Array

_SAFETY = 2.0


class RecentResidual:
    """The fading averages of one query's (|r|' / alpha)^2, at each of some decay rates."""

    def __init__(self, slowest: float, fastest: float) -> None:
        self._rates = np.geomspace(slowest, max(slowest, fastest), 16)
        self._averages = np.zeros(len(self._rates))

    def advance(self, lengths: Array, squares: Array, impulses: Array) -> tuple[Array, Array]:
        """Return the estimates of |e| and of |de/dt| in each of the next steps.

        `squares` is the mean of (|r|' / alpha)^2 in each step, and `impulses` is the error that a
        jump leaves at its start, as its squared norm in the mass matrix, over alpha.
        """
        kept = np.exp(-np.outer(lengths, self._rates))
        largest = np.empty(kept.shape)
        for step, (own, square, impulse) in enumerate(zip(kept, squares, impulses, strict=True)):
            before = self._averages + self._rates * impulse
            self._averages = own * before + (1 - own) * square
            largest[step] = np.maximum(before, self._averages)
        sizes = np.fmin(_SAFETY * np.sqrt(largest), np.inf)
        return sizes.max(axis=1), (sizes * self._rates).max(axis=1)
