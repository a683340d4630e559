"""Refine a mesh until every output's estimated relative error is within a tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rbcli.arrays import Array, Indices
from rbcli.convergence.comparison import Cause, Comparison
from rbcli.convergence.effort import sample_count
from rbcli.convergence.histories import one_step
from rbcli.convergence.level import Level
from rbcli.convergence.order import is_order_free
from rbcli.convergence.pair import Pair, largest
from rbcli.convergence.study import Study, study
from rbcli.evaluation.sizes import with_floor_for_extremes
from rbcli.parameters.time_interval import TimeInterval
from rbcli.parameters.variables import take
from rbcli.progress import Advance

MAX_NODES = 200_000
_AIM = 0.7  # of the tolerance, as the indicators only forecast the next study
_BULK = 0.7  # the share of the indicators that a step refines
_WATCHED = 3  # samples for each output
_MOST_STEPS = 60
_PEAK_IN_TIME = 3  # an implicit step averages over time, and so shows this much less than the peak
_LEAST_SHARE = 0.3  # of an error that refinement cannot lower, below which it gains little


@dataclass
class Adapted:
    """The last level and its study. It misses the tolerance only if a limit was reached."""

    level: Level
    study: Study
    steps: int


def adapt(level: Level, tolerance: float, max_nodes: int, advance: Advance) -> Adapted:
    """Refine the level until its outputs meet the tolerance, or a limit is reached."""
    if interval := level.problem.interval:
        return _adapt_in_time(level, interval, tolerance, max_nodes, advance)

    def measure(comparison: Comparison) -> Study:
        return study(comparison, sample_count(comparison.level), 0, lambda done, detail: None)

    return _refine(level, measure, tolerance, max_nodes, advance)


def _adapt_in_time(
    level: Level, interval: TimeInterval, tolerance: float, max_nodes: int, advance: Advance
) -> Adapted:
    """Refine for single implicit steps, from one over the whole time down to one within a row.

    A step of some duration has the thin heated layers of the solution that long after a change of
    the loads. Errors are relative to the largest size that an output has had in any of the steps.
    """
    shortest, count = min(interval.step, interval.end) / 2, sample_count(level)
    durations = np.geomspace(interval.end, shortest, 2 + int(np.log10(interval.end / shortest) / 2))
    results, sizes = list[Adapted](), np.zeros(0)

    def measure(duration: float, least: Array, comparison: Comparison) -> Study:
        variables = one_step(level.problem, duration)
        own = study(comparison, count, 0, lambda done, detail: None, variables, True)
        shrunk = with_floor_for_extremes(level.problem.outputs, own.sizes) / _PEAK_IN_TIME
        return replace(
            own, sizes=np.maximum(shrunk, least) if least.shape == shrunk.shape else shrunk
        )

    for duration in durations:
        latest = results[-1].level if results else level
        results.append(
            _refine(latest, partial(measure, duration, sizes), tolerance, max_nodes, advance)
        )
        sizes = results[-1].study.sizes
    worst = max((each.study for each in results), key=Study.worst)
    return Adapted(results[-1].level, worst, sum(each.steps for each in results))


def _refine(
    level: Level,
    measure: Callable[[Comparison], Study],
    tolerance: float,
    max_nodes: int,
    advance: Advance,
) -> Adapted:
    """Studies are costly, so the indicators alone steer the refinement between two of them."""
    steps, is_stopped = 0, False
    may_raise = level.problem.order == 1 and is_order_free(level.problem)
    while True:
        comparison = Comparison(level)
        latest = measure(comparison)
        advance(steps, f"{_nodes(level):,} nodes, estimated error {latest.worst():.1e}")
        # No refinement makes a mesh file's shape truer, or follows a jump that moves.
        lasting = latest.relative(Cause.SHAPE, Cause.MOVING)
        allowed = np.maximum(tolerance - lasting, _LEAST_SHARE * np.fmax(lasting, tolerance))
        cells, outlines = (latest.relative(c) / allowed for c in (Cause.CELLS, Cause.OUTLINES))
        is_finite = np.isfinite(cells + outlines).all(axis=0)
        if (cells + outlines)[:, is_finite].max(initial=0) <= 1 or is_stopped:
            return Adapted(level, latest, steps)
        if outlines[:, is_finite].max() > 1 - _AIM and steps < _MOST_STEPS:
            if _nodes(comparison.finest) > max_nodes:
                return Adapted(level, latest, steps)
            level, steps = comparison.finest, steps + 1
            continue
        pair = comparison.pair
        if may_raise and _nodes(pair.rich) <= max_nodes:
            level, may_raise = pair.rich, False  # it gains far more than as many linear nodes
            continue
        needs, before = _needs(level, cells), steps
        amounts = _indicators(pair, latest, needs)
        scales = needs[needs > 0] / np.maximum(amounts.sum(axis=1), 1e-300)
        while (forecasts := scales * amounts.sum(axis=1)).max() > _AIM:
            bulk = min(_BULK, 1.5 * (1 - _AIM / forecasts.max()) + 0.2)
            marked = largest((scales * (forecasts > _AIM)) @ amounts, bulk)
            marked = pair.edges[marked] if _by_edges(pair.level) else marked
            finer = _within(pair.level, marked, max_nodes) if steps < _MOST_STEPS else None
            if is_stopped := finer is None:
                break
            pair, steps = Pair(finer), steps + 1
            advance(steps, f"{_nodes(finer):,} nodes")
            amounts = _indicators(pair, latest, needs)
        if steps == before:
            return Adapted(level, latest, steps)
        level = pair.level


def _nodes(level: Level) -> int:
    return len(level.truth.functions.points)


def _needs(level: Level, excess: Array) -> Array:
    """Return the errors (samples, outputs) that steer refinement, in tolerances; others are 0.

    A formula passes its need on to the outputs in it. What does not converge is not chased.
    """
    specs, excess = level.problem.outputs, np.where(np.isfinite(excess), excess, 0)
    for index, spec in enumerate(specs):
        if spec.formula:
            used = [j for j, other in enumerate(specs) if other.name in spec.formula.names]
            excess[:, used] = np.maximum(excess[:, used], excess[:, [index]])
            excess[:, index] = 0
    ranks = np.argsort(np.argsort(-excess, axis=0, kind="stable"), axis=0)
    return np.where((ranks < _WATCHED) & (excess > _AIM), excess, 0)


def _by_edges(level: Level) -> bool:
    """What quadratic elements leave in 3D lies along singular lines. Cutting only the edges across
    such a line takes far fewer nodes. But the cells get too flat to be bent onto round shapes.
    """
    return level.mesh.dimension == 3 and level.problem.order == 2 and not level.shapes


def _indicators(pair: Pair, latest: Study, needs: Array) -> Array:
    """Return one row of error indicators for each entry of `needs` that is not 0."""
    rows = [
        each.edges if _by_edges(pair.level) else each.cells
        for row in np.flatnonzero(needs.any(axis=1)).tolist()
        for each in pair.indicators(take(latest.values, [row]), np.flatnonzero(needs[row]).tolist())
    ]
    return np.array(rows)


def _within(level: Level, marked: Indices, max_nodes: int) -> Level | None:
    """Refine `marked`, or else its first half or quarter, without exceeding `max_nodes`."""
    for share in (1, 2, 4):
        finer = level.refined(marked[: 1 + len(marked) // share])[0]
        if _nodes(finer) <= max_nodes:
            return finer
    return None
