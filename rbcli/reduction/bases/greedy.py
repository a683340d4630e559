"""The greedy trunk: the paper's Algorithm 1."""

from collections.abc import Callable

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.bounds.residual import multipliers
from rbcli.reduction.bases.indicators import ErrorIndicators, IndicatorFunction
from rbcli.reduction.bases.inexact import InexactStep
from rbcli.reduction.bases.search import WorstCaseSearch
from rbcli.reduction.loop import Stop
from rbcli.reduction.reducer import Reducer
from rbcli.system.expansion import Weights

_FULL_SWEEP_WORK = 3e7  # multiplications up to which every sweep covers the whole training set
_SHORTLIST = 48
_PATIENCE = 3  # vectors in a row that may fail to halve their own sample's residual
_TREND = 150  # vectors, beyond two for each load, before their rate of decay is believed
_MARGIN = 0.7  # where unseen queries miss the tolerance, the known ones go this far below it


class TrunkCandidates:
    """The training samples with their errors, from which the greedy picks its next snapshot.

    A costly sweep revisits only samples whose last error was large, until the worst is current.
    Every sample is swept again before the loop may stop, so the final error is the true maximum.
    `make_indicator` returns the function that gives the errors of the current trunk.

    A step adds one converged snapshot. If `inexact` allows it and the solver is iterative, a step
    is an InexactStep instead, for as long as such steps help.
    """

    def __init__(
        self,
        reducer: Reducer,
        make_indicator: Callable[[], IndicatorFunction],
        training: Weights,
        tolerance: float,
        limit: int,
        search: WorstCaseSearch | None = None,
        inexact: bool = False,
    ) -> None:
        if search and tolerance:
            extra = search.draw(len(training) // 2 + 1).weights(search.expansion)
            training = Weights.joined([training, extra])
        self.reducer, self.make_indicator, self.training = reducer, make_indicator, training
        self.tolerance, self.limit, self.search = tolerance, limit, search
        self.aim, count = tolerance, len(training)
        self.errors, self.priority = np.full(count, np.inf), np.full(count, np.inf)
        self.spent = np.zeros(count, bool)
        self.truth_solves = self.failures = 0
        self.history: dict[int, float] = {}
        self._last: tuple[int, float] | None = None
        self.inexact = inexact and tolerance > 0 and InexactStep.serves(reducer)
        if not reducer.size:
            self._start()

    @property
    def size(self) -> int:
        return self.reducer.size

    def _start(self) -> None:
        """Add the first snapshot, which is at the reference unless that has almost no load."""
        residual, training = self.reducer.residual, self.training
        factors = multipliers(training, training.dirichlet)
        loads = residual.norm(factors)
        first = int(np.argmax(loads >= 1e-3 * loads.max()))
        rounding = residual.rounding(training, training.dirichlet)[first]
        if loads[first] > 10 * rounding or self.reducer.lifted.is_costly:
            is_reference = np.array_equal(training.operator[first], self.reducer.reference)
            if self.inexact and is_reference and self.reducer.lifted.space.symmetric:
                # The operator is X here, so the snapshot is the load's representer.
                self.truth_solves += 1
                self.reducer.extend(self.reducer.representers_of(factors[[first]]))
            else:
                self._add(first, None)
        self.reducer.ensure_not_empty()

    def _add(self, sample: int, guess: Array | None) -> bool:
        self.truth_solves += 1
        self.spent[sample] = True
        return self.reducer.extend(self.reducer.lifted.solve(self.training[[sample]], guess)) > 0

    def evaluate(self) -> float:
        self.indicator, count = self.make_indicator(), len(self.training)
        if self._last:
            sample, before = self._last
            helped = self.indicator(self.training[[sample]]).gain[0] < 0.5 * before
            self.failures, self._last = 0 if helped else self.failures + 1, None
        work = count * (self.size**3 / 3 + self.reducer.residual.representers.size)
        current = np.zeros(count, bool)
        if (work > _FULL_SWEEP_WORK or self.reducer.lifted.is_costly) and self.size < self.limit:
            while not current[self.priority.argmax()]:
                stale = np.flatnonzero(~current)
                rows = stale[np.argsort(-self.priority[stale], kind="stable")[:_SHORTLIST]]
                self._sweep(rows)
                current[rows] = True
        if not current.any() or self.priority.max() <= 0 or self.errors.max() <= self.tolerance:
            self._sweep(np.flatnonzero(~current))
            current[:] = True
        self.history[self.size] = float(self.priority.max())
        worst = self.errors[current].max()
        return float(worst if worst > self.tolerance else self.errors.max())

    def _sweep(self, rows: Indices) -> None:
        if len(rows):
            indicators, gains = self._weigh(self.training[rows])
            self.errors[rows] = indicators.error
            self.priority[rows] = np.where(self.spent[rows], 0, gains)

    def _weigh(self, weights: Weights) -> tuple[ErrorIndicators, Array]:
        """Return the errors, and what a new vector would gain: 0 if none is needed or helps."""
        indicators = self.indicator(weights)
        with np.errstate(all="ignore"):
            useful = (indicators.removable > indicators.rounded) & (indicators.error > self.aim)
            if self.tolerance:  # with EIM's share above the tolerance, stop well below that share
                certified = np.isfinite(indicators.error)
                hopeless = indicators.error * (1 - indicators.removable) > self.aim
                useful &= ~(certified & hopeless & (indicators.removable < 0.1))
                useful &= certified | (indicators.gain > self.aim)
        return indicators, np.where(useful & np.isfinite(indicators.gain), indicators.gain, 0)

    def confirm(self) -> bool:
        """Return whether other queries meet the tolerance too. Those that miss become samples."""
        if not self.search:
            return True
        if self.priority.max() > 0 and self.size < self.limit:
            return False
        if (missed := self.search(self._weigh, self.tolerance)) is None:
            return True
        self.add(missed)
        return False

    def add(self, missed: Weights) -> None:
        """Add queries that missed the tolerance to the training samples."""
        self.aim, new = _MARGIN * self.tolerance, np.zeros(len(missed))
        self.training = Weights.joined([self.training, missed])
        self.errors, self.priority = np.append(self.errors, new), np.append(self.priority, new)
        self.spent = np.append(self.spent, new > 0)
        self._sweep(np.flatnonzero((self.errors > self.aim) | (self.errors == 0)))

    def _take_inexact_step(self) -> None:
        """Add several rough snapshots. If that is no longer enough, go on with converged solves."""
        step = InexactStep(self.reducer, self.training, self.priority, self._weigh, self.aim)
        if not self.failures and step.is_accurate_enough():
            chosen = step.choose(self.limit - self.size)
            self.truth_solves += len(chosen)
            if len(chosen) and step.add(chosen):
                first = int(step.samples[chosen[0]])
                self._last = first, step.gains[chosen[0]]
                self.priority[step.samples[chosen]] = 0
                return
        self.inexact, self.failures = False, 0
        self.reducer.recompute_residual()

    def extend(self) -> Stop | None:
        if self.inexact and self.priority.max() > 0 and not self._too_slow():
            self._take_inexact_step()
            return None
        # The first of equals, so that rounding does not decide between symmetric samples.
        worst = int(np.argmax(self.priority >= self.priority.max() * (1 - 1e-6)))
        reason = Stop.STAGNATION if self.failures >= _PATIENCE else self._too_slow()
        if self.priority[worst] > 0 and not reason:
            system, weights = self.reducer.system, self.training[[worst]]
            guess = system.solve(weights.operator, system.rhs(weights))[0]
            self._last, self.priority[worst] = (worst, self.priority[worst]), 0
            # That guess knows nothing of the terms that take a pass over the mesh.
            is_poor = self.reducer.lifted.is_costly
            if self._add(worst, None if is_poor else guess @ self.reducer.trunk.rows):
                return None
        self._sweep(np.arange(len(self.training)))  # everything, for the last word
        indicators = self.indicator(self.training[[int(self.errors.argmax())]])
        if self.errors.max() <= self.tolerance:
            return Stop.TOLERANCE
        if reason is Stop.SLOW:
            return reason
        if not np.isfinite(indicators.error[0]):
            return Stop.NOT_CERTIFIED
        if self.reducer.residual.eim and indicators.removable[0] + indicators.rounded[0] < 0.5:
            return Stop.EIM
        return reason or Stop.ROUNDING

    def _too_slow(self) -> Stop | None:
        """Stop if, at the recent rate of decay, the tolerance lies far beyond the size limit."""
        size, system = self.size, self.reducer.system
        if not self.tolerance or not _TREND + 2 * len(system.load) <= size <= self.limit / 2:
            return None
        middle = (min(self.history) + size) // 2
        half = min(self.history, key=lambda earlier: abs(earlier - middle))
        now, then = self.history[size], self.history[half]
        if min(now, then) <= 0 or self.aim < self.tolerance or size - half < _TREND / 3:
            return None
        reached = now * min(1, now / then) ** ((1.5 * self.limit - size) / (size - half))
        return Stop.SLOW if reached > self.tolerance else None
