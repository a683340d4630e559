"""Compare a reduced model in time with the truth, on histories that no stage has seen."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rbcli.arrays import Array
from rbcli.evaluation.measures import Measures
from rbcli.evaluation.models_under_test import ratio
from rbcli.online.bundle import Bundle
from rbcli.online.transient import answer_before_runaway
from rbcli.parameters.power_maps import draw_powers
from rbcli.parameters.time_interval import time_grid
from rbcli.parameters.variables import Columns, draw, stream
from rbcli.system.expansion import Expansion
from rbcli.system.history import History
from rbcli.system.reduced import norms
from rbcli.truth.stepping import TruthStepper

_EDGES, _NOISE_ROWS = 4, 13  # each row makes the full model take short steps for a while
_READINGS = 25  # steps at which the truth's outputs are assembled


def unseen(expansion: Expansion, seed: int, index: int) -> tuple[Columns, History]:
    """Draw parameters and a history. By `index`, the inputs are a step, pulses or noise.

    In every other step and series of pulses, the coefficients that may change do so too.
    """
    interval = expansion.require_interval()
    rng, grid = stream(seed, f"history {index}"), time_grid(interval.end, interval.step)
    values = draw(expansion.own_parameters, 1, rng, uniform=True)
    has_coefficients = interval.is_continuous and index % 6 in (3, 4)
    inputs, kind = expansion.changeable if has_coefficients else expansion.inputs, index % 3
    if kind == 2:
        times = np.linspace(0, interval.end, min(len(grid), _NOISE_ROWS))
        units = rng.random((len(inputs), len(times)))
    else:
        edges = np.unique(rng.choice(grid[:-1], 1 if kind == 0 else _EDGES))
        times = np.concatenate([[-interval.step], edges.repeat(2), [interval.end]])
        shape = (len(inputs), len(edges) + 1)
        units = rng.random(shape).round(0 if kind else 9).repeat(2, axis=1)
    columns = {
        p.name: p.from_unit(unit, uniform=True) for p, unit in zip(inputs, units, strict=True)
    }
    for name, watts in draw_powers(expansion.power_maps, len(times) + 1, rng).items():
        columns[name] = watts[1:] if kind == 2 else watts[1 : 1 + len(times) // 2].repeat(2, 0)
    return {n: v for n, v in values.items() if n not in columns}, History(times, columns)


@dataclass
class Trial:
    """Compares a bundle with the truth on one unseen history in each call.

    Errors are the largest over the time, relative to the largest solution less its offset.
    """

    truth: TruthStepper
    bundle: Bundle
    seed: int

    def __call__(self, index: int) -> Measures:
        space, expansion = self.truth.problem.space, self.bundle.model.expansion
        values, history = unseen(expansion, self.seed, index)
        started = time.perf_counter()
        answer = answer_before_runaway(self.bundle, values, history)
        seconds, times = time.perf_counter() - started, answer.times
        assert times is not None
        # The truth's own error, relative to the solution.
        own = self.truth.tolerance if expansion.require_interval().is_continuous else 1e-9
        read = set(np.linspace(1, len(times) - 1, _READINGS).astype(int).tolist()) | {1, 2}
        fields: Iterator[Array] = (u for part in answer.series(0) for u in part)
        stated = answer.output_estimates or answer.output_bounds
        sizes, missed, started = [], False, time.perf_counter()
        for step, u in zip(self.truth(values, history, times), fields, strict=True):
            pair = np.array([u - step.offset - step.u, step.u])
            sizes.append(
                [norms(pair, space.mass), norms(pair, space.inner_product), abs(pair).max(1)]
            )
            for name, exact in (
                zip(answer.outputs, step.outputs(), strict=True) if step.index in read else ()
            ):
                reduced, bound = (part[name][0, step.index] for part in (answer.outputs, stated))
                missed |= abs(reduced - exact) > bound + 1e-9 * abs(exact) + own * np.ptp(
                    answer.outputs[name]
                )
        l2, energy, nodal = np.array(sizes[1:]).transpose(1, 2, 0)
        error, size = np.sqrt(times[1] * (energy**2).sum(axis=1))
        bound, relative = answer.error_bound[0], answer.relative_error_bound[0]
        if answer.error_estimate is not None and answer.relative_error_estimate is not None:
            bound, relative = answer.error_estimate[0], answer.relative_error_estimate[0]
        measures = {
            "rel_l2": ratio(*l2.max(axis=1)),
            "trunk": ratio(*l2.max(axis=1)),
            "data_or_eim": 0.0,  # EIM's error is counted with the trunk's
            "network": 0.0,
            "rel_energy": ratio(error, size),
            "rel_rise": ratio(*nodal.max(axis=1)),
            "error": error,
            "bound": bound,
            "rel_bound": ratio(bound, size),
            "violated": error > np.fmin(bound, relative * size) + own * size,
            "output_violated": missed,
            "seconds": seconds,
            "truth_seconds": time.perf_counter() - started,
        }
        return {key: np.array([value]) for key, value in measures.items()}
