"""The part of the mesh's error that arises before heat has crossed a cell.

The estimate in time starts from D(t), the difference between the richer space's output and the
mesh's. Heat takes a time tau to cross a cell. In a shorter time after a change of the load, both
spaces miss the heated skin: a face warms as sqrt(t), and D grows only as t. The error is then about
sqrt(tau / t) times D. For any history, t becomes the delay over which D has changed:

    max over delays d < tau of |D(t) - D(t - d)| sqrt(tau / d).

See docs/mesh-error.md.
"""

from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.system.expansion import Weights

OTHERS = "others__"  # names the skin of any other reading, such as a tile's mean
_DELAYS = 0.5 / 8.0 ** np.arange(6)  # in crossing times
_SINCE_START = 0.75  # A half-space needs 0.39 on linear elements, and 0.56 on quadratic ones.
_PROBED_ROWS, _FIRST_ROWS = 500, 100


@dataclass
class Skin:
    """The cells that an output reads, or the heated face that it lies on.

    Each row of `blocks` (places, Q) holds what the operator's blocks give for a function that
    falls from 1 to 0 across those cells. `conduction` is the same with the other blocks set to 0.
    The factor sqrt(tau / d) applies only if the output `is_on_face`; otherwise 1 takes its place.
    """

    blocks: Array
    conduction: Array
    is_on_face: bool

    def crossing_time(self, steady: Weights, mass: Weights) -> float:
        """Return the time that heat takes to cross the cells, for one query."""
        times = (self.blocks @ mass.operator[0]) / (self.conduction @ steady.operator[0])
        return float(np.max(times, initial=0, where=np.isfinite(times)))


@dataclass
class Probes:
    """Earlier times at which D is read. `earlier` (delays, rows) goes with the answer's `rows`.

    `thirds` holds a third of the time of each of those rows.
    """

    rows: Indices
    earlier: Array
    thirds: Array

    @classmethod
    def of(cls, times: Array, crossing_time: float) -> "Probes":
        """Probe every row of a short answer. A long one's other rows take a neighbour's value."""
        spread = np.linspace(0, len(times) - 1, _PROBED_ROWS).round().astype(int)
        rows = np.union1d(spread, np.arange(min(_FIRST_ROWS, len(times))))
        return cls(rows, (times[rows] - crossing_time * _DELAYS[:, None]).clip(0), times[rows] / 3)

    @property
    def times(self) -> Array:
        """The distinct times after 0, in order."""
        every = np.append(self.earlier, self.thirds)
        return np.unique(every[every > 0])

    def uncancelled(self, gaps: Array, probed: Array) -> Array:
        """Return how much larger |D| was at a third of each row's time, (queries, times).

        The greatest value on a mesh is too low by the cells' stiffness, and too high by the nodes'
        overshoot. The two errors fade at different rates, so D passes through 0 on the way.
        """
        excess = np.zeros(gaps.shape)
        if probed.size:
            before = probed[:, np.searchsorted(self.times, self.thirds)] * (self.thirds > 0)
            excess[:, self.rows] = np.fmax(np.abs(before) - np.abs(gaps[:, self.rows]), 0)
        return excess

    def unresolved(
        self, times: Array, gaps: Array, probed: Array, tau: Array, is_on_face: bool
    ) -> Array:
        """Return the formula above for each row, (queries, times).

        `gaps` is D at the answer's `times`, `probed` is D at the probes' times, and `tau` has each
        query's crossing time.
        """

        def factor(delay: Array) -> Array:
            ratio = tau[:, None] / np.where(delay > 0, delay, np.inf)
            # Beyond the crossing time, the richer space soon shows the whole error.
            return np.minimum(np.sqrt(ratio) if is_on_face else 1, ratio)

        errors = _SINCE_START * np.abs(gaps) * factor(times)
        for earlier in self.earlier if probed.size else ():
            before = probed[:, np.searchsorted(self.times, earlier)]
            delays = np.where(earlier > 0, times[self.rows] - earlier, 0)
            change = np.abs(gaps[:, self.rows] - before) * factor(delays)
            errors[:, self.rows] = np.fmax(errors[:, self.rows], change)
        return errors
