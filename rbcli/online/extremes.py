"""The least and the greatest value of each output over the whole time, also between the rows."""

from functools import cached_property

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.online.simulation import Simulation
from rbcli.outputs.extremum import ExtremumOutput
from rbcli.outputs.linear import LinearOutput
from rbcli.outputs.output import Output
from rbcli.parameters.variables import Columns, batches
from rbcli.system.expansion import Role
from rbcli.system.steppers.exact import ExactSteps
from rbcli.system.steppers.stepper import Steps

KEYS, _BOUNDS = ("min", "max", "time_of_min", "time_of_max"), ("bound_of_min", "bound_of_max")
_SIGNS = np.array([-1.0, 1.0])
_SMOOTH = np.linspace(0, 1, 5)  # the shares at which a step under error control is sampled
_ENDS = np.array([0.0, 1.0])
_LIKELY = 12  # of many pieces, so many are sampled for each reason that speaks for them
_RATIO = 1.7  # of neighbouring times at which the start of a piece is sampled
_PEAKS = 6  # of each output and sign in one Steps, the most that are refined
_ZOOM, _ZOOMS = np.linspace(0, 1, 9), 6  # each zoom narrows a bracket to a quarter


class Extremes:
    """The extremes of one query so far.

    The hottest place of a power map counts as one more output.
    A track is an output times -1 or 1, so that each extreme is the greatest value of a track.
    `bounds` holds the model's bound at each extreme of the problem's own outputs. Just after a
    jump, that can be far larger than the bounds of the rows on both sides.
    """

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._names = [output.name for output in simulation.model.functionals.outputs]
        self._names += [place.name for place in simulation.hottest_places]
        self.best = np.full(2 * len(self._names), -np.inf)
        self.times = np.full(len(self.best), np.nan)
        self.bounds = np.zeros(len(self.best))
        self._reached = self.best.copy()  # the same as `best`, but for the tracks' `_functionals`

    @staticmethod
    def joined(parts: list["Extremes"], names: list[str]) -> dict[str, Columns]:
        """The extremes of several queries and their bounds, by the name of the output."""
        shape = len(parts), len(names), 2
        times = np.reshape([part.times for part in parts], shape)
        values = np.reshape([part.best for part in parts], shape) * _SIGNS + 0 * times
        table = np.dstack([values, times, np.reshape([part.bounds for part in parts], shape)])
        return {
            n: dict(zip(KEYS + _BOUNDS, table[:, i].T, strict=True)) for i, n in enumerate(names)
        }

    def include(self, times: Array, outputs: Columns) -> None:
        """Take in the outputs at some times."""
        for rows in batches(len(times), 100_000) if self._names else ():
            self._keep(times[rows], self._tracks({n: c[rows] for n, c in outputs.items()}))

    def include_steps(self, steps: Steps) -> None:
        """Sample the steps, and then narrow down the peaks that may beat the best so far."""
        if not (self._names and self._simulation.schedule.interval.is_continuous):
            return
        index: Indices = np.arange(len(steps.times) - 1)
        shares = _SMOOTH
        if isinstance(steps, ExactSteps):
            index = index if len(index) <= 2 * _LIKELY else self._likely(steps)
            shares = _shares(steps, index)
        before = self.best.copy()
        for part in batches(len(index), 4096 / len(shares)):
            self._refine(steps, index[part], shares)
        if len(tracks := np.flatnonzero(self.best > before)):
            self._bound(steps, tracks)

    def _bound(self, steps: Steps, tracks: Indices) -> None:
        """Bound these tracks' extremes, which lie in the steps, on both sides of any jump."""
        times, inner = self.times[tracks], steps.times[1:-1]
        index = np.append(inner.searchsorted(times, "left"), inner.searchsorted(times, "right"))
        bounds = self._simulation.bounds_at(steps, index, np.tile(times, 2))
        for place, track in enumerate(tracks):
            if (own := bounds.get(self._names[track // 2])) is not None:
                self.bounds[track] = np.fmin(own[place :: len(tracks)].max(), np.inf)

    def _likely(self, steps: ExactSteps) -> Indices:
        """Choose the pieces that may hold a new extreme, without sampling within them.

        Under a constant load each mode moves one way, so its values at a piece's ends limit it. An
        output that is no fixed function of u has no such limit, and is judged by the ends alone.
        """
        lengths, count, chosen = steps.lengths, len(steps.lengths), [np.zeros(0, int)]
        model = self._simulation.model
        outputs = model.functionals.as_outputs(model.expansion.mapping)
        outputs = [*outputs, *self._simulation.hottest_places]
        linearised = [self._functionals(output, steps) for output in outputs]
        if any(each is None for each in linearised):
            index = np.arange(count)
            ends = self._sampled(steps, index, _between(steps.times[:-1], steps.times[1:], _ENDS))
            best = [_greatest(own) for own in (*ends.max(axis=1).T, lengths)]
            chosen += [(own + shift).clip(0, count - 1) for own in best for shift in (-1, 0, 1)]
        for place, (output, each) in enumerate(zip(outputs, linearised, strict=True)):
            if each is None:
                continue
            # An extremum is the greatest of its readings times its sign, and so are its limits.
            reached, low, high = steps.limits(output.sign * each)
            reached, low, high = (own.max(axis=-1) for own in (reached, low, high))
            for sign, ends, limits in (
                (1, reached.max(axis=0), high),
                (-1, -reached.min(axis=0), -low),
            ):
                track = 2 * place + (sign * output.sign > 0)
                is_open = limits > self._reached[track] + 1e-12 * abs(ends).max()
                self._reached[track] = max(self._reached[track], ends.max())
                is_open &= limits >= self._reached[track] - 1e-12 * abs(ends).max()
                candidates = np.flatnonzero(is_open)
                chosen += [candidates[_greatest(own[candidates])] for own in (ends, limits)]
        return np.unique(np.concatenate(chosen))

    def _functionals(self, output: Output, steps: ExactSteps) -> Array | None:
        """The functionals (coordinates of u, readings) that give an output, up to a constant."""
        if type(output) is ExtremumOutput:  # at the nodes where it lies in a sample of the pieces
            index = np.linspace(0, len(steps.lengths) - 1, 64).astype(int)
            index = np.concatenate([index, *map(_greatest, np.abs(steps.v[1:].T[-3:]))])
            if tiles := self._simulation.model.functionals.tiles:  # and where each tile is hottest
                index = np.union1d(index, steps.limits(tiles.sampler)[0][1].argmax(axis=0))
            u = steps.at(index, steps.times[index + 1]).u
            return output.sampler[:, np.unique((output.sign * u @ output.sampler).argmax(axis=1))]
        if type(output) is not LinearOutput or self._outputs_change:
            return None
        return output.sampler @ output.factors(self._simulation.first_weights).T

    @cached_property
    def _outputs_change(self) -> bool:
        terms, changing = self._simulation.model.expansion.terms, self._simulation.schedule.changing
        return any(term.role is Role.OUTPUT and term.names & changing for term in terms)

    def _refine(self, steps: Steps, index: Indices, shares: Array) -> None:
        times = _between(steps.times[index], steps.times[index + 1], shares)
        tracks = self._sampled(steps, index, times)
        padded = np.pad(tracks, [(0, 0), (1, 1), (0, 0)], mode="reflect")
        before, after = padded[:, :-2], padded[:, 2:]
        # A peak between two samples rises above them by less than they differ from the next ones.
        excess = 2 * tracks - np.minimum(before, after) - self.best - 1e-13 * np.abs(self.best)
        excess = np.where(tracks >= np.maximum(before, after), excess, 0).reshape(
            -1, len(self.best)
        )
        chosen = np.argsort(-excess, axis=0)[:_PEAKS]
        rank, track = np.nonzero(np.take_along_axis(excess, chosen, 0) > 0)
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


def _greatest(values: Array) -> Indices:
    if len(values) <= _LIKELY:
        return np.arange(len(values))
    return np.argpartition(values, -_LIKELY)[-_LIKELY:]


def _shares(steps: ExactSteps, index: Indices) -> Array:
    """Shares of a piece that are even, and geometric down to the time of the fastest mode."""
    fastest = np.nan_to_num((steps.stepper.modal.a / steps.stepper.modal.mu).max(), nan=1.0)
    least = 0.3 / np.clip(fastest * steps.lengths[index].max(initial=0), 1, 1e13)
    early = 0.125 / _RATIO ** np.arange(1, np.log(0.125 / least) / np.log(_RATIO) + 1)
    return np.union1d(early, np.linspace(0, 1, 9))


def _between(starts: Array, stops: Array, shares: Array) -> Array:
    """The times (steps, shares) at these shares of each step. Both ends are hit exactly."""
    times = starts[:, None] + np.outer(stops - starts, shares)
    return np.where(shares < 1, np.minimum(times, stops[:, None]), stops[:, None])
