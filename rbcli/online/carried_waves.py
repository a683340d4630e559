"""The part of the mesh's error that comes from waves which a flow carries and both spaces damp.

The difference between the two spaces does not show such a wave, so its amplitude is read where it
starts: in the loads and the boundary values. That amplitude counts as an error for as long as the
flow takes to carry it away. See docs/mesh-error.md.
"""

from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array
from rbcli.online.reduced import ReducedModel
from rbcli.parameters.variables import batches
from rbcli.system.expansion import Weights
from rbcli.system.schedule import Schedule

_CELL = 1.4  # the time to cross a cell of the richer space, over a node's capacity / exchange
# Over n quadratic cells of length h, SUPG takes about n (k h)^6 / 2880 off the logarithm of the
# amplitude of a wave with the wave number k. The safety factor covers a loss of up to 0.3.
_COVERED = 0.3 * 2880
_SHARES = np.array([0.11, 0.26, 0.43, 0.61, 0.79, 1])  # of a delay; uneven, against aliasing
_RESIDENCES = 2  # a wave has left after this many mean residence times
_BINS = 2000  # into which the time is divided


@dataclass
class Stream:
    """The nodes at which one term of the velocity acts. Each array has an entry for each block.

    With the blocks' weights they give the nodes' heat `capacity`, and the `throughflow` of heat
    for each degree. The slower half of the nodes has the `slow_capacity`, and the flow passes the
    `slow_exchange` between them. `upwinding` marks the blocks of SUPG that act on the nodes.
    """

    capacity: Array
    slow_capacity: Array
    slow_exchange: Array
    throughflow: Array
    upwinding: Array

    @np.errstate(all="ignore")
    def times(self, steady: Weights, mass: Weights, end: float) -> tuple[float, float]:
        """Return a quarter of the shortest period that is carried, and the mean residence time.

        Both are the largest for any row of `steady`. Without SUPG they are 0, because conduction
        then removes a short wave within a few cells.
        """
        sizes, stored = np.abs(steady.operator), mass.operator[0]
        sizes = sizes[(sizes @ self.upwinding > 0) & (sizes @ self.slow_exchange > 0)]
        crossing = _CELL * (stored @ self.slow_capacity) / (sizes @ self.slow_exchange)
        residence = np.fmin(stored @ self.capacity / (sizes @ self.throughflow), end)
        phase = np.fmin((_COVERED * crossing / residence) ** (1 / 6), 2)
        return np.max(np.pi / 2 * crossing / phase, initial=0), np.max(residence, initial=0)


@dataclass
class CarriedWaves:
    """`sensors` (liftings + N, nodes) gives u at some nodes of the `streams`.

    `gains` says by how much a wave of amplitude 1 may change each output that is no formula.
    """

    streams: list[Stream]
    sensors: Array
    gains: dict[str, float]

    def amplitudes(self, model: ReducedModel, schedule: Schedule, times: Array) -> Array:
        """Return the amplitude of the lost waves that may be under way at each of the `times`."""
        expansion, end = model.expansion, schedule.end
        steady = expansion.weights(schedule.values_at(np.linspace(0, end, 17)), 17)
        mass = expansion.mass_weights(schedule.values_at(np.zeros(1)))
        delay, residence = np.max([each.times(steady, mass, end) for each in self.streams], axis=0)
        if not delay > 0:
            return np.zeros(len(times))
        responses = self._responses(model, steady.operator.mean(axis=0) + mass.operator[0] / delay)
        delays = delay * np.multiply.outer(np.outer([1, 2], [-1, 1]), _SHARES)
        width = end / _BINS
        started = np.zeros(_BINS + 1)
        for edges in schedule.breakpoints():
            # The data are extreme at about the ends or the middles of the pieces.
            probes = np.concatenate([edges, (edges[1:] + edges[:-1]) / 2])
            for rows in batches(len(probes), 2e6 / delays.size / max(responses.shape)):
                now, beside = (
                    _data(model, schedule, own) @ responses
                    for own in (probes[rows], probes[rows] + delays[..., None])
                )
                bins = (probes[rows] / width).astype(int)
                np.fmax.at(started, bins, _fast_part(now - beside))
        lead, lag = (int(span / width) + 1 for span in (delay, _RESIDENCES * residence + delay))
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(started, (lag, lead)), lag + lead + 1
        )
        return windows.max(axis=1)[(times / width).astype(int)] * (times > 0)

    def _responses(self, model: ReducedModel, operator: Array) -> Array:
        """Return what each load and each boundary value gives at the sensors, with an operator."""
        blocks = model.system
        units = np.eye(len(blocks.load) + len(blocks.lifting))
        loads, lifting = np.hsplit(units, [len(blocks.load)])
        theta = np.tile(operator, (len(units), 1))
        x = blocks.solve(theta, loads @ blocks.load - blocks.apply_lifting(theta, lifting))
        return blocks.solution(lifting, x) @ self.sensors


def _data(model: ReducedModel, schedule: Schedule, times: Array) -> Array:
    """Return the weights of the loads and the boundary values. Before a given start they are 0."""
    flat = times.ravel()
    weights = model.expansion.weights(schedule.values_at(flat.clip(0, schedule.end)), len(flat))
    data = np.hstack([weights.load, weights.dirichlet])
    data[flat < 0] *= schedule.interval.initial is None
    return data.reshape(*times.shape, -1)


def _fast_part(changes: Array) -> Array:
    """Return the height of the peaks and dips that are narrower than the delay, at each time.

    `changes` is (one and two delays, before and after, shares, times, sensors). A single jump has
    no peak. A broad peak stands out four times as far within two delays, and so drops out.
    """
    peaks, dips = ((sign * changes).max(axis=2).min(axis=1) for sign in (1, -1))
    near, far = np.maximum(peaks, dips).clip(0)
    return ((4 * near - far) / 3).max(axis=1, initial=0)
