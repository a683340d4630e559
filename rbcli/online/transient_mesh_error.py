"""What the mesh does to an answer in time: its estimated error, and impossible temperatures."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbcli.arrays import Array
from rbcli.caching import cached_property
from rbcli.online.answer import Answer
from rbcli.online.integration import RunOptions, RunResults, integrate
from rbcli.online.mesh_error_in_time import OTHERS, Probes
from rbcli.online.reduced import ReducedModel
from rbcli.outputs.formula import spread
from rbcli.outputs.record import OutputRecord
from rbcli.parameters.variables import Columns, take
from rbcli.system.schedule import Schedule

_CANCELLING = 1.4  # the usual margin on D
_OVERSHOOT = 5e-3  # of the range of the temperatures, beyond which an impossible one gets a notice


class MeshCheck:
    """Compares an `answer` with that of the richer space's model, and with its possible range."""

    def __init__(self, answer: Answer, run: RunOptions) -> None:
        self._bundle, self._run, self._count = answer._bundle, run, len(answer)
        self._values, self._outputs = answer.parameters, answer.outputs
        self._bounds = answer.output_bounds
        self._interval = self._bundle.model.expansion.require_interval()

    def _integrate(self, model: ReducedModel, times: Array) -> RunResults:
        """Answer the same queries with another model, or at other times."""
        bundle = replace(self._bundle, model=model)
        run = replace(self._run, times=times, strict=False)
        return integrate(bundle, self._values, self._count, run, has_nodes=False)

    @cached_property
    def _richer(self) -> RunResults:
        estimate = self._bundle.mesh_errors()
        assert estimate and estimate.richer
        return self._integrate(estimate.richer, self._run.times)

    def errors(
        self, records: list[OutputRecord], own: Columns, read: Callable[[RunResults], Columns]
    ) -> Columns | None:
        """Estimate the mesh's errors of `own` values, which `read` takes from the richer answer."""
        estimate = self._bundle.mesh_errors()
        if estimate is None or estimate.richer is None:
            return None
        times, richer = self._run.times, read(self._richer)
        gaps = {name: richer[name] - column for name, column in own.items()}
        for gap in gaps.values() if not times[0] else ():
            gap[:, 0] *= self._interval.initial is None
        unresolved = {}
        if estimate.skins and self._interval.is_continuous:
            probes, taus, answers = self._probed
            peaks = {each.name for each in self._bundle.model.functionals.outputs if each.peak}
            before, finer = map(read, answers) if answers else ({}, {})
            for record in records:
                used = (record.formula.names & own.keys()) if record.formula else {record.name}
                skins = [name if name in taus else OTHERS for name in used] or [OTHERS]
                gap, tau = gaps[record.name], np.max([taus[name] for name in skins], axis=0)
                is_probed = record.name in before
                probed = finer[record.name] - before[record.name] if is_probed else gap[:, :0]
                is_on_face = any(estimate.skins[name].is_on_face for name in skins)
                tau = tau.repeat(len(gap) // len(tau))
                unresolved[record.name] = probes.unresolved(times, gap, probed, tau, is_on_face)
                unresolved[record.name] += self._lost_waves(record, own)
                if used & peaks:
                    unresolved[record.name] += _CANCELLING * probes.uncancelled(gap, probed)
        errors = estimate.over_time(records, times, gaps, unresolved)
        limits = self._interval.limits
        for name in own.keys() & limits.outputs if limits else ():
            # The true temperature is within its limits, so the error is too.
            (low, high), value = self._limits, own[name]
            beyond = np.fmax(np.fmax(low - richer[name], richer[name] - high), 0) * (times > 0)
            most = np.maximum(np.abs(value - low), np.abs(value - high))
            error = np.minimum(errors[name] + beyond, most + self._bounds[name])
            errors[name] = np.where(np.isinf(errors[name]), np.inf, error)
        return errors

    def _lost_waves(self, record: OutputRecord, own: Columns) -> Array | float:
        """Return how far the waves that both spaces damp away may move one of the `own` values."""
        estimate, value = self._bundle.mesh_errors(), own[record.name]
        if not (estimate and (waves := estimate.waves) and self._amplitudes.any()):
            return 0.0
        amplitudes = self._amplitudes.repeat(len(value) // self._count, axis=0)
        if not record.formula:
            return waves.gains.get(record.name, 1.0) * amplitudes
        used, changes = record.formula.names & own.keys(), []
        for row, schedule in enumerate(self._schedules):
            values = {name: own[name][row] for name in used}
            errors = {name: waves.gains.get(name, 1.0) * amplitudes[row] for name in used}
            parameters = schedule.values_at(self._run.times)
            changes.append(spread(record.formula, value[row], parameters, values, errors))
        return np.array(changes)

    @cached_property
    def _schedules(self) -> list[Schedule]:
        rows = range(self._count)
        return [self._run.simulation(self._bundle, self._values, row).schedule for row in rows]

    @cached_property
    def _amplitudes(self) -> Array:
        """The amplitudes (queries, times) of the waves that both spaces damp away."""
        estimate, model = self._bundle.mesh_errors(), self._bundle.model
        assert estimate and estimate.waves
        waves = estimate.waves
        return np.array([waves.amplitudes(model, own, self._run.times) for own in self._schedules])

    @cached_property
    def _probed(self) -> tuple[Probes, Columns, list[RunResults]]:
        """The probes, each skin's crossing times, and both models' answers at the probes."""
        bundle, run, estimate = self._bundle, self._run, self._bundle.mesh_errors()
        assert estimate and estimate.richer
        expansion, taus = bundle.model.expansion, {n: np.zeros(self._count) for n in estimate.skins}
        for row in range(self._count):
            values = take(self._values, [row]) | run.history.at(np.zeros(1))
            values = self._interval.values_at(values, np.zeros(1), np.zeros(1))
            weights = expansion.weights(values, 1), expansion.mass_weights(values)
            for name, skin in estimate.skins.items():
                taus[name][row] = skin.crossing_time(*weights)
        own = [tau.max() for name, tau in taus.items() if name != OTHERS or expansion.power_maps]
        probes = Probes.of(run.times, max(own, default=0))
        models = (bundle.model, estimate.richer) if len(probes.times) else ()
        return probes, taus, [self._integrate(model, probes.times) for model in models]

    @cached_property
    def _limits(self) -> Array:
        """The least and the greatest possible temperature of each query, (2, queries, 1)."""
        interval, run = self._interval, self._run
        assert interval.limits
        shared = {name: (own.min(), own.max()) for name, own in run.history.columns.items()}
        shared[interval.name] = 0.0, run.end
        each = (
            interval.limits.within(shared | {n: (c[row],) * 2 for n, c in self._values.items()})
            for row in range(self._count)
        )
        return np.array([*each]).T[:, :, None]

    def beyond_limits(self) -> list[str]:
        """Return a notice if the mesh takes a temperature where the true one cannot go."""
        limits = self._interval.limits
        for name in (names := limits.outputs if limits else []):
            (low, high), value = self._limits, self._outputs[name]
            bound = np.nan_to_num(self._bounds[name], posinf=0)
            excess = np.fmax(low - value, value - high) - bound
            if (excess > _OVERSHOOT * self._spread(names)).any():
                row, column = np.unravel_index(np.nanargmax(excess), excess.shape)
                is_below = value[row, column] < low[row, 0]
                return [
                    f"{name} is {value[row, column]:.4g} at time {self._run.times[column]:.4g}, "
                    f"but the true temperature cannot {'fall below' if is_below else 'rise above'} "
                    f"{(low if is_below else high)[row, 0]:.6g}. The mesh is too coarse for so "
                    "fast a change: refine it, with `rbdo mesh --tol` or with smaller cells."
                ]
        return []

    def _spread(self, names: list[str]) -> Array:
        """How far each query's temperatures range, (queries, 1)."""
        every = np.hstack([self._outputs[name] for name in names])
        width = np.fmax.reduce(every, axis=1) - np.fmin.reduce(every, axis=1)
        possible = np.nan_to_num(self._limits[1] - self._limits[0], posinf=0)
        return np.maximum(width[:, None], possible) + 1e-6 * np.abs(every[:, :1])
