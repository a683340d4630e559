"""The least and the greatest value of each output over the whole time, also between the rows."""

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.online.simulation import Simulation
from rbcli.parameters.variables import Columns, batches
from rbcli.system.steppers.stepper import Steps

_SIGNS = np.array([-1.0, 1.0])
_SMOOTH = np.linspace(0, 1, 5)  # the shares at which a step under error control is sampled
_PEAKS = 6  # of each output and sign in one Steps, the most that are refined
_ZOOM, _ZOOMS = np.linspace(0, 1, 9), 6  # each zoom narrows a bracket to a quarter


class Extremes:
    """The extremes of one query so far.

    A track is an output times -1 or 1, so that each extreme is the greatest value of a track.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._names = [output.name for output in simulation.model.functionals.outputs]
        self.best = np.full(2 * len(self._names), -np.inf)
        self.times = np.full(len(self.best), np.nan)

    @staticmethod
    def joined(parts: list["Extremes"], names: list[str]) -> dict[str, Columns]:
        """The extremes of several queries, by the name of the output."""
        shape = len(parts), len(names), 2
        times = np.reshape([part.times for part in parts], shape)
        values = np.reshape([part.best for part in parts], shape) * _SIGNS + 0 * times
        keys, table = ("min", "max", "time_of_min", "time_of_max"), np.dstack([values, times])
        return {n: dict(zip(keys, table[:, i].T, strict=True)) for i, n in enumerate(names)}

    def include(self, times: Array, outputs: Columns) -> None:
        """Take in the outputs at some times."""
        for rows in batches(len(times), 100_000) if self._names else ():
            self._keep(times[rows], self._tracks({n: c[rows] for n, c in outputs.items()}))

    def include_steps(self, steps: Steps) -> None:
        """Sample the steps, and then narrow down the peaks that may beat the best so far."""
        if not (self._names and self._simulation.schedule.interval.is_continuous):
            return
        index, shares = np.arange(len(steps.times) - 1), _SMOOTH
        for part in batches(len(index), 4096 / len(shares)):
            self._refine(steps, index[part], shares)

    def _refine(self, steps: Steps, index: Indices, shares: Array) -> None:
        times = _between(steps.times[index], steps.times[index + 1], shares)
        tracks = self._sampled(steps, index, times)
        padded = np.pad(tracks, [(0, 0), (1, 1), (0, 0)], mode="reflect")
        before, after = padded[:, :-2], padded[:, 2:]
        # A peak between two samples rises above them by less than they differ from the next ones.
        hope = 2 * tracks - np.minimum(before, after) - self.best - 1e-13 * np.abs(self.best)
        hope = np.where(tracks >= np.maximum(before, after), hope, 0).reshape(-1, len(self.best))
        chosen = np.argsort(-hope, axis=0)[:_PEAKS]
        rank, track = np.nonzero(np.take_along_axis(hope, chosen, 0) > 0)
        step, place = np.divmod(chosen[rank, track], len(shares))
        index, times, each = index[step], times[step], np.arange(len(step))
        for _ in range(_ZOOMS if len(step) else 0):
            low, high = (times[each, (place + n).clip(0, times.shape[1] - 1)] for n in (-1, 1))
            times = _between(low, high, _ZOOM)
            place = self._sampled(steps, index, times)[each, :, track].argmax(axis=1)

    def _sampled(self, steps: Steps, index: Indices, times: Array) -> Array:
        """Return the tracks at `times` (steps, samples), and keep their greatest values."""
        outputs = self._simulation.values_at(steps, index.repeat(times.shape[1]), times.ravel())
        tracks = self._tracks(outputs)
        self._keep(times.ravel(), tracks)
        return tracks.reshape(*times.shape, -1)

    def _tracks(self, outputs: Columns) -> Array:
        tracks = np.column_stack([sign * outputs[n] for n in self._names for sign in _SIGNS])
        return np.where(np.isnan(tracks), -np.inf, tracks)

    def _keep(self, times: Array, tracks: Array) -> None:
        values, when = tracks.max(axis=0), times[tracks.argmax(axis=0)]
        is_better = (values > self.best) | ((values == self.best) & (when < self.times))
        self.best[is_better], self.times[is_better] = values[is_better], when[is_better]


def _between(starts: Array, stops: Array, shares: Array) -> Array:
    """The times (steps, shares) at these shares of each step. Both ends are hit exactly."""
    times = starts[:, None] + np.outer(stops - starts, shares)
    return np.where(shares < 1, np.minimum(times, stops[:, None]), stops[:, None])
