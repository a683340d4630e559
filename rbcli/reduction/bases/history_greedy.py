"""Extend a trunk until it serves whole histories that the implicit method steps.

The solutions at constant parameters and real rates miss a front that a flow carries, the response
to a coefficient that changes, and all that nonlinear terms add. So each round steps the reduced
model through new random histories, and extends the trunk by the errors that their residuals cause,
in the manner of POD-greedy (Haasdonk and Ohlberger, 2008). Every round's histories are new, so
every round is also a test. corrections.py finds the new vectors.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from rbcli.arrays import Array
from rbcli.bounds.energy import Quadrature
from rbcli.online.implicit_scheme import ReducedDynamics
from rbcli.online.reduced import ReducedModel
from rbcli.parameters.variables import Columns, stream
from rbcli.progress import Advance, share_of_digits
from rbcli.reduction.bases.corrections import TrialRun, coarse_tolerance, corrections
from rbcli.reduction.loop import Decay, Stop
from rbcli.reduction.model import ModelBuilder
from rbcli.system.expansion import Expansion
from rbcli.system.history import History
from rbcli.system.schedule import Schedule
from rbcli.system.steppers.implicit import PolynomialSteps
from rbcli.system.steppers.stepper import Stopped

# The histories of one round. The parameters are constant, switch at any times, or make a pulse.
_KINDS, _BRIEF = 2 * ["constant", "switches", "pulse"], ["switches", "switches", "pulse"]
_SWITCHES = 2  # times at which a history's parameters change
_BRIEF_ROUNDS = 3  # in which a brief greedy may extend the trunk
_PATIENCE = 3  # rounds in a row that may fail to lower the error
_POOR = 30  # a run is poor if its bound is this many times its aim
_MOST_STEPS = 2000  # of one history; its later steps are left out
_AT_ENDS = Quadrature(np.ones(1), np.ones(1), 1.0)
_OUTPUT_GAIN = 100  # the outputs' bounds may be this many times the tolerance, beside their rise
FIELD_GAIN = 10  # and that of the field, beside its size, if it has a flow or nonlinear terms


def random_histories(
    expansion: Expansion, rng: np.random.Generator, kinds: list[str]
) -> Iterator[tuple[Columns, History]]:
    """Draw parameters and histories that jump or ramp, and that favour the ends of the ranges."""
    end, changeable = expansion.require_interval().end, expansion.changeable
    for kind in kinds:
        switches = end * np.sort(rng.random(_SWITCHES))
        if kind == "pulse":
            switches = switches[0] * np.array([1, 1 + 0.05 * rng.random()]) * 0.9
        times = np.concatenate([[0], switches.repeat(2), [end]])
        values, columns = {}, {}
        for p in expansion.own_parameters:
            units = rng.random(len(times))
            units = np.where(rng.random(len(times)) < 0.6, units.round(), units)
            ramps = rng.random(len(times) // 2) < 0.3
            units[1::2] = np.where(ramps, units[1::2], units[::2])
            levels = p.from_unit(units)
            if p in changeable and kind != "constant":
                columns[p.name] = levels
            else:
                values[p.name] = levels[:1]
        yield values, History(times, columns) if columns else History()


@dataclass
class HistoryGreedy:
    """Extends the trunk of `builder`, until a history's relative bound is below `field_tolerance`.

    It also aims at bounds of the outputs below a hundred times the `tolerance`, beside their rise.
    `finish` makes the model that is stepped, from the runs so far: a nonlinear model interpolates
    its terms there. After `grow`, `finished` holds the last such model.

    A `brief` greedy is for coefficients that may never change. It takes a few rounds of three
    histories in which they do, and its aim for the outputs is three times as wide.
    """

    builder: ModelBuilder
    tolerance: float
    field_tolerance: float
    limit: int
    seed: int
    brief: bool = False
    finish: Callable[[list[TrialRun]], ModelBuilder] | None = None
    truth_solves: int = field(default=0, init=False)

    def grow(self, advance: Advance) -> Decay:
        """Return the largest relative bound of new histories at each size of the trunk."""
        rng, errors = stream(self.seed, "histories"), dict[int, float]()
        excesses, losses, runs, reason = list[float](), [1.0], list[TrialRun](), None
        while reason is None:
            if not (excesses and excesses[-1] <= 1):
                self.finished: ModelBuilder = self.finish(runs) if self.finish else self.builder
            model = self.finished.surrogate(outputs=False).model
            histories = random_histories(model.expansion, rng, _BRIEF if self.brief else _KINDS)
            runs = list(self._runs(model, histories))
            size, losses = model.system.size, losses + [run.loss for run in runs]
            errors[size] = max((run.error for run in runs), default=0.0)
            excesses.append(max((run.error / self.aim(run.loss) for run in runs), default=0.0))
            share = (
                share_of_digits(excesses[0], excesses[-1], 1)
                if self.tolerance
                else size / self.limit
            )
            advance(share, f"size {size}, largest error {errors[size]:.2e}")
            reason = self._extend(runs, excesses)
        if reason is not Stop.SIZE and errors[size] <= self.field_tolerance:
            reason = Stop.TOLERANCE
        assert self.finished.mass_norms
        # The defects of all steps add up, and more so in a flow, which does not damp them.
        aim = self.aim(float(np.quantile(losses, 0.8))) if self.tolerance else errors[size]
        self.finished.mass_norms.tolerance = float(
            np.clip(aim / (10 if model.symmetric else 100), 1e-8, 1e-5)
        )
        return Decay(np.array(list(errors)), np.array(list(errors.values())), reason)

    def aim(self, loss: float) -> float:
        """Return the relative bound that a run should meet. Without a tolerance, it is tiny."""
        gain = _OUTPUT_GAIN * (3 if self.brief else 1)
        return min(self.field_tolerance, gain * self.tolerance / loss) or 1e-14

    def _extend(self, runs: list[TrialRun], excesses: list[float]) -> Stop | None:
        """Extend the trunk if the runs ask for it, or give the reason why the greedy ends."""
        if self.brief and (excesses[-1] <= 1 or len(excesses) > _BRIEF_ROUNDS):
            return Stop.TOLERANCE
        if excesses[-1] <= 1:  # a second round confirms it
            return Stop.TOLERANCE if len(excesses) > 1 and excesses[-2] <= 1 else None
        size, worst = self.builder.primal.size, max(runs, key=lambda run: run.error)
        if size >= self.limit:
            return Stop.MAX_SIZE if self.tolerance else Stop.SIZE
        earlier = [excess for excess in excesses[:-_PATIENCE] if excess > 1]
        if len(earlier) > 2 and not np.median(excesses[-3:]) < 0.7 * np.median(earlier[-3:]):
            return Stop.STAGNATION if worst.removable > 0.5 else Stop.EIM
        if curable := [run for run in runs if run.removable > 0.2]:
            aims, room = [self.aim(run.loss) for run in curable], self.limit - size
            vectors, solves = corrections(self.builder, self.finished, curable, aims, room)
            self.builder.primal.extend(vectors)
            self.truth_solves += solves
        if self.builder.primal.size > size or self.finish:
            return None
        return Stop.EIM if self.builder.primal.residual.eim else Stop.ROUNDING

    def _runs(
        self, model: ReducedModel, histories: Iterator[tuple[Columns, History]]
    ) -> Iterator[TrialRun]:
        """Yield the runs of a round. A linear flow learns from one run, so a poor one ends it."""
        learns_from_one = not (model.symmetric or self.finish)
        for history in histories:
            if run := self._run(model, *history):
                yield run
                is_poor = run.error > _POOR * self.aim(run.loss) and run.removable > 0.5
                if learns_from_one and is_poor:
                    return

    @np.errstate(all="ignore")
    def _run(self, model: ReducedModel, values: Columns, history: History) -> TrialRun | None:
        """Step the model through one history. Return None if nothing moves in it."""
        expansion = model.expansion
        schedule = Schedule.of(expansion, values, history, expansion.require_interval().end)
        dynamics = ReducedDynamics(model, schedule)
        if not (steps := _first_steps(dynamics)):
            return None
        estimator = dynamics.estimator(estimates_growth=False, rule=_AT_ENDS)
        estimator.advance(steps)
        samples, lengths = estimator.samples, np.diff(steps.times)
        if not (size := dynamics.size(samples.u)):
            return None
        residual, missed, constants = samples.residual, samples.missed, dynamics.norms
        bound = estimator.bounds_in(np.arange(len(lengths))).error.max() * estimator.least_mass**0.5
        total = np.sqrt(lengths @ (residual.computed + residual.unseen) ** 2)
        computed = np.sqrt(lengths @ residual.computed**2)
        is_known = np.isfinite(bound)
        # Without a bound, the residual itself has to become small.
        bound = bound if is_known else total
        gain = min(np.nan_to_num(bound / total, nan=1), 1e3) / size
        leap = np.sqrt(constants.fastest) / size
        return TrialRun(
            dynamics,
            samples.weights,
            samples.u,
            float(bound / size),
            float(np.nan_to_num(computed / total)),
            self._loss(samples.u, size / estimator.least_mass**0.5) if estimator.is_bound else 1.0,
            np.vstack([gain * np.sqrt(lengths)[:, None] * residual.factors, leap * missed.factors]),
            np.append(0.5 / lengths, np.full(len(lengths), constants.fastest)),
            1 / (gain * np.sqrt(lengths.sum())),
        )

    def _loss(self, u: Array, size: float) -> float:
        """Return the most that an error of the solution's own size moves an output, by its rise."""
        constants, functionals = self.finished.mass_norms, self.builder.lifted.system.functionals
        assert constants
        fields = u[:: 1 + len(u) // 20] @ self.builder.primal.basis()
        rise, ones = np.abs(fields).max(), np.ones(fields.shape[1])
        # An output that hardly moves counts as a share of what the rise could make it.
        sums = np.maximum(0.3 * np.abs(functionals @ ones), 0.02 * abs(functionals) @ ones)
        scales = np.maximum(np.abs(functionals @ fields.T).max(axis=1), rise * sums)
        losses = size * np.append(constants.functionals / scales, constants.peaks / rise)
        return float(losses[np.isfinite(losses)].max(initial=1))


def _first_steps(dynamics: ReducedDynamics) -> PolynomialSteps | None:
    """Return the steps of a run, but not too many, and not those just before it runs away."""
    parts: list[PolynomialSteps] = []
    try:
        for steps in dynamics.stepper(coarse_tolerance(dynamics), estimates_errors=False).march():
            parts.append(steps)
            if sum(len(part.jumps) for part in parts) >= _MOST_STEPS:
                break
    except Stopped as stop:
        if not parts:
            return None
        whole = PolynomialSteps.joined(parts)
        count = max(1, int((whole.times[1:] <= 0.95 * stop.time).sum()))
        return PolynomialSteps(
            whole.times[: count + 1], whole.coefficients[:count], whole.jumps[:count], None
        )
    return PolynomialSteps.joined(parts)
