"""The trunk builders of problems in time, each of which may end with the greedy over histories."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from rbcli.arrays import Array
from rbcli.parameters.variables import stream
from rbcli.progress import SILENT
from rbcli.reduction.bases.corrections import TrialRun
from rbcli.reduction.bases.history_greedy import FIELD_GAIN, HistoryGreedy
from rbcli.reduction.bases.rate_greedy import RateTrunkBuilder
from rbcli.reduction.bases.search import WorstCaseSearch
from rbcli.reduction.bases.trunk_builder import TrunkBuilder
from rbcli.reduction.interpolation.hyperreduction import HyperReducedTrunkBuilder
from rbcli.reduction.loop import Decay, Stop
from rbcli.reduction.model import ModelBuilder
from rbcli.system.expansion import Weights
from rbcli.truth.system import AffineSystem

_STATES = 24  # that are kept of each run
_MOST_STATES, _LEAST_STATES = 720, 96
_NUMBERS = 2e8  # in the fields of one term at all kept states
_EIM_SHARE = 0.1  # of a run's aim; EIM's estimate is several times its error


class _States(NamedTuple):
    """Some states of one run, and the residual that interpolation may leave in them."""

    weights: Weights
    u: Array
    room: float


@dataclass
class _NonlinearTerms(HyperReducedTrunkBuilder):
    """The greedy for a nonlinear problem in time. It solves no steady nonlinear problem.

    Each round interpolates the terms again, at the states of the runs so far.
    """

    def grow(self, training: Weights, search: WorstCaseSearch | None) -> Decay:
        settings, self._kept = self.settings, list[_States]()
        self._rng, self._training = stream(settings.seed, "states"), training
        self.builder.primal.ensure_not_empty()
        # The field of a conductivity is hard to interpolate, and its error is only estimated.
        gain = FIELD_GAIN * (
            10 if any(t.nonlinearity.conducts for t in self.nonlinear.terms) else 1
        )
        self._histories = greedy = HistoryGreedy(
            self.builder, settings.goal, gain * settings.goal, settings.limit, settings.seed
        )
        greedy.finish = self._finish
        with self.reporter.task("greedy", 1) as advance:
            self.reporter = SILENT  # for EIM, which would show a task in every round
            decay = greedy.grow(advance)
        self.builder, self.truth_solves = greedy.finished, greedy.truth_solves
        return decay

    def _finish(self, runs: list[TrialRun]) -> ModelBuilder:
        """Interpolate the terms at the states of the latest runs. Every fourth run is held out."""
        points = max(len(term.weights) for term in self.nonlinear.terms)
        most = int(np.clip(_NUMBERS / points, _LEAST_STATES, _MOST_STATES))
        for run in runs:
            # A short step adds little to the error, so its state is less often chosen.
            odds, count = run.rates[: len(run.u)] ** -0.5, min(_STATES, most // 16, len(run.u))
            rows = self._rng.choice(len(odds), count, replace=False, p=odds / odds.sum())
            rows[0] = np.abs(run.u).sum(axis=1).argmax()
            aim = max(self._histories.aim(run.loss), 1e-3 * min(run.error, 1))
            self._kept.insert(
                0, _States(run.weights[rows], run.u[rows], _EIM_SHARE * aim * run.room)
            )
        while sum(len(states.u) for states in self._kept) > most:
            self._kept.pop()
        kept = self._kept if len(self._kept) > 1 else [*self._kept, *self._first_states()]
        held = kept[1::4]
        kept = [states for index, states in enumerate(kept) if index % 4 != 1] + held
        width = len(self.builder.lifted.liftings) + self.builder.primal.size
        return self.with_terms(
            Weights.joined([self._weights_of(states) for states in kept]),
            np.vstack([np.pad(s.u, [(0, 0), (0, width - s.u.shape[1])]) for s in kept]),
            np.concatenate([np.full(len(states.u), states.room) for states in kept]),
            sum(len(states.u) for states in held),
            [np.zeros((0, len(term.weights))) for term in self.nonlinear.terms],
        )

    def _weights_of(self, states: _States) -> Weights:
        """Return the weights without those of the interpolated terms, whose number changes."""
        return self.builder.lifted.system.expansion.weights(states.weights.values, len(states.u))

    def _first_states(self) -> list[_States]:
        """Return the states before any run: u is its offset, but for the boundary values."""
        samples = self._training[:_STATES]
        return [_States(samples, samples.dirichlet, 0.0)] * 2


class _WithHistories(TrunkBuilder):
    """A greedy over the rates, which the greedy over histories then continues."""

    field_gain: ClassVar[float] = FIELD_GAIN
    brief: ClassVar[bool] = False
    inexact: ClassVar[bool] = False  # the bounds in time magnify what an early stop leaves

    def grow(self, training: Weights, search: WorstCaseSearch | None) -> Decay:
        decay, settings = super().grow(training, search), self.settings
        if not settings.goal:
            return decay
        aim = self.field_gain * settings.goal
        histories = HistoryGreedy(
            self.builder, settings.goal, aim, settings.limit, settings.seed, self.brief
        )
        with self.reporter.task("histories", 1) as advance:
            further = histories.grow(advance)
        self.truth_solves += histories.truth_solves
        is_missed = not self.brief and further.stop_reason is not Stop.TOLERANCE
        if decay.stop_reason is Stop.TOLERANCE and is_missed:
            decay.errors[-1] = further.errors[-1] / self.field_gain
            decay.stop_reason = further.stop_reason
        return decay


class _ChangingCoefficients(_WithHistories, RateTrunkBuilder):
    """For a symmetric problem, the histories matter only to queries whose coefficients change."""

    field_gain: ClassVar[float] = 10 * FIELD_GAIN
    brief: ClassVar[bool] = True


def trunk_builder_in_time(system: AffineSystem) -> type[TrunkBuilder]:
    expansion = system.expansion
    if system.nonlinear:
        return _NonlinearTerms
    if not system.space.symmetric:
        return _WithHistories
    names = {expansion.require_interval().name, *(p.name for p in expansion.changeable)}
    return _ChangingCoefficients if expansion.operator_changes(names) else RateTrunkBuilder
