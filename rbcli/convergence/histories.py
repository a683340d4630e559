"""The errors of a model in time across the ranges, on histories that all stages share."""

import numpy as np

from rbcli.arrays import Array
from rbcli.convergence.study import spread_samples
from rbcli.evaluation.sizes import output_sizes, with_floor_for_extremes
from rbcli.expressions.evaluate import compiled
from rbcli.online.bundle import Bundle
from rbcli.online.transient import TransientAnswer, answer_before_runaway
from rbcli.parameters.power_maps import draw_powers
from rbcli.parameters.time_interval import RATE, START
from rbcli.parameters.variables import Columns, Variable, row_count, stream, take
from rbcli.problem.model import Problem
from rbcli.problem.outputs import OutputSpec
from rbcli.system.history import History


def one_step(problem: Problem, duration: float) -> list[Variable]:
    """The parameters of the steady problem that is one implicit step of that duration.

    That problem has the singularities of the problem in time, and costs one solve.
    """
    rate = 1 / duration
    pinned = {name: Variable(name, rate, rate, rate) for name in (RATE, START)}
    return [pinned.get(variable.name, variable) for variable in problem.parameters]


class Trials:
    """A model's answers in time, at samples that are spread over the ranges.

    Halfway through the time, each input jumps to the farther end of its range, and each power map
    from one random map to another.
    """

    def __init__(self, bundle: Bundle, specs: list[OutputSpec], count: int, seed: int = 0) -> None:
        expansion = bundle.model.expansion
        self.specs, self.answers = specs, list[TransientAnswer]()
        self.values = spread_samples(expansion.own_parameters, count, seed)
        times, offsets = expansion.require_interval().end * np.array([0, 0.5, 0.5, 1]), []
        rng = stream(seed, "maps")
        for row in range(row_count(self.values)):
            sample, columns = take(self.values, [row]), {}
            offsets.append(compiled(expansion.offset).columns(sample, 1)[0, 0])
            for p in expansion.inputs:
                (first,) = sample.pop(p.name)
                last = p.low if 2 * first > p.low + p.high else p.high
                columns[p.name] = np.array([first, first, last, last])
            for name, watts in draw_powers(expansion.power_maps, 3, rng).items():
                columns[name] = watts[1:].repeat(2, axis=0)
            history = History(times, columns)
            self.answers.append(answer_before_runaway(bundle, sample, history)._with_hottest())
        if specs:
            outputs = self._stacked([answer.outputs for answer in self.answers])
            sizes = output_sizes(specs, np.vstack([*outputs]), np.repeat(offsets, outputs.shape[1]))
            self._sizes = with_floor_for_extremes(specs, sizes.reshape(outputs.shape).max(axis=1))

    def relative(self, errors: list[Columns]) -> Array:
        """Each answer's largest error over the output's largest size, as (samples, outputs)."""
        return self._stacked(errors).max(axis=1) / self._sizes

    def _stacked(self, parts: list[Columns]) -> Array:
        return np.array([np.column_stack([own[s.name][0] for s in self.specs]) for own in parts])
