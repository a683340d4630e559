"""Look for the parameters at which a trunk is worst, away from its training samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rbcli.arrays import Array
from rbcli.parameters.variables import Columns, take
from rbcli.reduction.bases.indicators import ErrorIndicators
from rbcli.reduction.samples import Queries, Sampler
from rbcli.system.expansion import Expansion, Weights

_STARTS, _STEPS = 16, 12
_KEPT = 500

# Gives each query's errors, and what a new trunk vector would gain there.
WithGains = Callable[[Weights], tuple[ErrorIndicators, Array]]


@dataclass
class WorstCaseSearch:
    """Tries `count` random queries, and half as many again in an ascent from the worst."""

    sampler: Sampler
    expansion: Expansion
    count: int
    rng: np.random.Generator

    def __call__(self, indicator: WithGains, tolerance: float) -> Weights | None:
        """Return queries that miss the tolerance, or None if it finds none."""
        queries = self.draw(self.count)
        weights = queries.weights(self.expansion)
        indicators, _ = indicator(weights)
        worst = np.argsort(-indicators.error, kind="stable")[:_KEPT]
        missed = weights[worst[indicators.error[worst] > tolerance]]
        if not self.sampler.tied:
            starts = np.argsort(-np.nan_to_num(indicators.gain), kind="stable")[:_STARTS]
            peaks = self._climb(queries[starts], indicators.gain[starts], indicator)
            # A climb may end where the solution vanishes, and no relative tolerance can be met.
            indicators, gains = indicator(peaks)
            curable = (gains > 0) & (indicators.error * (1 - indicators.removable) < tolerance)
            missed = Weights.joined([missed, peaks[curable & (indicators.error > tolerance)]])
        return missed if len(missed) else None

    def draw(self, count: int) -> Queries:
        queries = self.sampler.draw(count, self.rng)
        if self.sampler.tied:
            return queries
        return replace(queries, values=queries.values | self._fresh(count))

    def _fresh(self, count: int) -> Columns:
        """Draw each parameter linearly, by decades or at an end. Some queries have one load on."""
        rng, values = self.rng, {}
        at_ends = rng.choice([0, 0.3, 1], count, p=[0.45, 0.25, 0.3])
        in_log = rng.choice([0, 0.5, 1], count)
        stiff, zero = self.expansion.operator_parameters, np.zeros(())
        loads = [p for p in self.expansion.data_parameters if p not in stiff and p.contains(zero)]
        alone = np.where(rng.random(count) < 0.3, rng.integers(max(1, len(loads)), size=count), -1)
        for p in self.expansion.parameters:
            unit = rng.random(count)
            unit = np.where(rng.random(count) < at_ends, unit.round(), unit)
            column = p.from_unit(unit, uniform=True)
            by_decade = (rng.random(count) < in_log) & (p in stiff or p.low > 0)
            column = np.where(by_decade, p.from_decades(unit), column)
            if p in loads:
                column = np.where((alone < 0) | (alone == loads.index(p)), column, 0)
            values[p.name] = column
        return values

    def _climb(self, best: Queries, heights: Array, indicator: WithGains) -> Weights:
        """Make a random ascent from each start, which moves a few parameters at a time."""
        parameters, rng = self.expansion.parameters, self.rng
        tries = max(2, self.count // (2 * _STARTS * _STEPS))
        owners = np.repeat(np.arange(best.count), tries)
        for step in range(_STEPS if parameters else 0):
            trial = best[owners]
            for p in parameters:
                old, jitter = trial.values[p.name], rng.standard_normal(len(owners)) * 0.8**step
                shifted, scaled = old + 0.2 * (p.high - p.low) * jitter, old * np.exp(jitter)
                moves = np.broadcast_arrays(shifted, scaled, p.low, p.high)
                new = np.choose(rng.integers(4, size=len(owners)), moves).clip(p.low, p.high)
                chosen = rng.random(len(owners)) < max(0.1, min(0.7, 2 / len(parameters)))
                trial.values[p.name] = np.where(chosen, new, old)
            gains = np.nan_to_num(indicator(trial.weights(self.expansion))[0].gain).reshape(
                -1, tries
            )
            winners = take(trial.values, gains.argmax(axis=1) + tries * np.arange(best.count))
            higher = gains.max(axis=1) > heights
            heights = np.where(higher, gains.max(axis=1), heights)
            values = {
                p.name: np.where(higher, winners[p.name], best.values[p.name]) for p in parameters
            }
            best = replace(best, values=best.values | values)
        return best.weights(self.expansion)
