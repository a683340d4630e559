"""Samples for the mesh's error where the ranges reach past thermal runaway."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rbcli.convergence.level import Level
from rbcli.errors import RunawayError
from rbcli.parameters.variables import Columns, Variable, cover, row_count, stream, take
from rbcli.system.solve import solve
from rbcli.system.stability import SAMPLED_AMPLIFICATION, amplification

_BISECTIONS, _CANDIDATES = 6, 200


@dataclass
class StableSamples:
    """Moves a sample that is past runaway, or close to it, back into the stable range."""

    level: Level
    variables: list[Variable]

    def measured(self, sample: Columns, measure: Callable[[Columns], None]) -> Columns:
        """Call `measure` at the sample or at a stable one near it, and return that sample."""
        if self.level.truth.nonlinear.may_run_away and not self._is_clear(sample):
            sample = self._towards_limit(sample)
        for _ in range(_BISECTIONS):
            try:
                measure(sample)
                return sample
            except RunawayError:  # a finer mesh can run away a little sooner
                sample = _between(sample, self._anchor[0], 0.25)
        measure(self._anchor[0])
        return self._anchor[0]

    def _amplification(self, sample: Columns) -> float:
        system = self.level.truth.at(sample, self.level.solver)
        try:
            return float(amplification(system, solve(system))[0])
        except RunawayError:
            return np.inf

    def _is_clear(self, sample: Columns) -> bool:
        gain = self._amplification(sample)
        return gain <= 2 * SAMPLED_AMPLIFICATION or gain <= 2 * self._anchor[1]

    @cached_property
    def _anchor(self) -> tuple[Columns, float]:
        """A sample that is well inside the stable range, and its amplification."""
        candidates, tried = cover(self.variables, _CANDIDATES, stream(0, "stable")), []
        for row in range(row_count(candidates)):
            tried.append(self._amplification(take(candidates, [row])))
            if min(tried) < (2 if row < 10 else np.inf):
                break
        anchor = take(candidates, [int(np.argmin(tried))])
        if min(tried) == np.inf:
            self.level.solve(anchor)  # which raises the error that names the parameters
        return anchor, min(tried)

    def _towards_limit(self, outside: Columns) -> Columns:
        inside = self._anchor[0]
        for _ in range(_BISECTIONS):
            middle = _between(inside, outside, 0.5)
            inside, outside = (middle, outside) if self._is_clear(middle) else (inside, middle)
        return inside


def _between(start: Columns, end: Columns, share: float) -> Columns:
    return {name: value + share * (end[name] - value) for name, value in start.items()}
