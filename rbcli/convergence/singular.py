"""Estimate the error at singularities, where the richer space is hardly better than the mesh.

Halve the edges at the worst nodes again and again. An output then changes by the terms of a
geometric series, whose ratio says whether it converges, and whose sum is what was missed.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import identity
from scipy.spatial import KDTree

from rbcli.arrays import Array, Indices, Mask
from rbcli.convergence.level import Level, prolongation
from rbcli.convergence.pair import Pair, largest
from rbcli.fem.elements import edges
from rbcli.mesh.refine import Descent, edge_keys, refine
from rbcli.mesh.simplex import Mesh
from rbcli.outputs.output import extreme, signed_sizes
from rbcli.parameters.variables import Columns, take

DIVERGES = 0.93  # a ratio at which the error would take ten halvings to fall by half
SLOW = 0.55  # halving the cells does less than halve the error
_DOUBTFUL = 0.75
_NEGLIGIBLE = 0.04  # of the error so far
_MOST_HALVINGS = 8
_GROWS = 0.05  # of a stress, in one halving
_FAINT = 1e-3  # of the peak
_WATCHED = {2: 12, 3: 5}  # places, by the dimension
_LOADS = 16  # of the typical ones
_FLAT = 6  # a cell's length over its height
_EDGES = 40  # that are followed on a small mesh
_COVERED = 0.8  # the share of the indicators whose edges are halved


@dataclass
class Tail:
    """An output's whole `error`, the `ratio` of its series, and the worst node's position."""

    error: float
    ratio: float
    place: Array


def tails(
    pair: Pair, values: Columns, probes: dict[int, int], series: dict[int, list[float]]
) -> dict[int, Tail]:
    """Sum the series of each output in `probes`, which gives the row of `values` to solve at.

    An output's `series` starts with its values on the level and in the richer space.
    """
    spokes, places, scales = [np.zeros((0, 2), int)], {}, {}
    samples = {row: take(values, [row]) for row in set(probes.values())}
    solutions = {row: pair.level.solve(sample) for row, sample in samples.items()}
    for row in samples:
        own = [index for index, sample in probes.items() if sample == row]
        each = pair.indicators(samples[row], own, solutions[row])
        for index, indicators in zip(own, each, strict=True):
            around = np.bincount(pair.edges.ravel(), indicators.edges.repeat(2))
            chosen = largest(indicators.edges, _COVERED)
            worst = pair.edges[chosen[: _EDGES + len(pair.edges) // 1500]]
            spokes.append(np.take_along_axis(worst, np.argsort(-around[worst]), axis=1))
            # On a large mesh, a few edges stand for all that were chosen.
            cut = indicators.edges[_around(pair.edges, spokes[-1])].sum()
            scales[index] = max(1, indicators.edges[chosen].sum() / max(cut, 1e-300))
            places[index] = pair.level.mesh.points[around.argmax()]
    first, unsettled = np.vstack(spokes), list(probes)

    # The changes are local, so a level that is as fine as the richer space just there will do.
    is_linear = pair.level.problem.order == 1
    level = pair.rich if is_linear else pair.level
    lift = pair.prolongation if is_linear else identity(level.truth.functions.size, format="csr")
    fields = {row: (lift @ solution.u.T).T for row, solution in solutions.items()}

    def halve() -> dict[int, float]:
        """Go on to the next level, starting from the last one's solutions. Return the outputs."""
        nonlocal level, lift
        finer, descent = _halved(level, first)
        step = prolongation(level, finer, descent)
        level, lift = finer, step @ lift
        for row in {probes[index] for index in unsettled}:
            start = (step @ fields[row].T).T
            fields[row] = pair.solve_finer(level, lift, samples[row], solutions[row], start)
        return {j: _output(level, j, samples[probes[j]], fields[probes[j]]) for j in unsettled}

    last = halve() if unsettled and not is_linear else {j: own[-1] for j, own in series.items()}
    for _ in range(_MOST_HALVINGS):
        if not unsettled:
            break
        before, last = last, halve()
        for index in unsettled:
            series[index].append(series[index][-1] + scales[index] * (last[index] - before[index]))
        unsettled = [index for index in unsettled if not _is_settled(series[index])]
    return {index: _tail(pair, index, series[index], places[index]) for index in series}


def _output(level: Level, index: int, values: Columns, u: Array) -> float:
    sign = level.truth.output_functionals[index].output.sign
    return float(extreme(signed_sizes(level.readings(values, u, [index])[0], sign), sign)[0])


def _tail(pair: Pair, index: int, series: list[float], place: Array) -> Tail:
    error, ratio = _summed(series)
    creeps = error == np.inf and abs(series[-1] - series[-2]) < _GROWS * abs(series[-1])
    reads_gradient = pair.level.truth.output_functionals[index].reads_gradient
    if creeps and reads_gradient and _makes_stress_creep(pair.rich.mesh, place):
        return Tail(abs(series[-1] - series[0]), 0, place)
    return Tail(error, ratio, place)


def _makes_stress_creep(mesh: Mesh, place: Array) -> bool:
    """Whether the cells at that node let a stress grow slowly for ever without a singularity.

    Flat cells stay flat as they shrink, and the parabolas along a curve meet at slight kinks.
    """
    is_near = (mesh.points[mesh.cells] == place).all(axis=2).sum(axis=1) > 0
    is_curved = mesh.bulges is not None and mesh.bulges[is_near].any()
    sides = np.diff(mesh.points[mesh.cells[is_near]], axis=1)
    return bool(is_curved or np.linalg.cond(sides).max() > _FLAT)


def hidden_peak(pair: Pair, index: int, values: Columns, typical: Array) -> Array | None:
    """Find a place where an extreme's stress grows without limit, even if it is still low.

    The rows of `values` are the loads that `typical` combines. Where the richer space changes the
    stress most, the cells are halved again and again. Near a singularity r^-a, each halving
    multiplies the stress by 2^a. Elsewhere the changes die out.
    """
    level, functional = pair.level, pair.level.truth.output_functionals[index]

    def sizes(own: Level, u: Array, places: Array) -> Array:
        """Return the stress (typical loads, places). Between materials, take the largest site."""
        distances, sites = KDTree(own.truth.output_functionals[index].places).query(places, k=3)
        is_there = distances <= distances[:, :1] + 1e-9 * np.ptp(level.mesh.points)
        sites = np.where(is_there, sites, sites[:, :1])
        readings = own.readings(values, u, [index])[0][:, :, sites.ravel()]
        signed = signed_sizes(np.tensordot(typical[:_LOADS], readings, 1), functional.output.sign)
        return signed.reshape(-1, *sites.shape).max(axis=2)

    solution, places = level.solve(values), functional.places
    coarse = sizes(level, solution.u, places)
    rich = sizes(pair.rich, pair.enriched(values, solution)[1], places)
    peaks = np.abs(rich).max(axis=1, keepdims=True).clip(1e-300)
    changes = (np.abs(rich - coarse) > _GROWS / 2 * np.abs(rich)) * np.abs(rich - coarse) / peaks
    watched = np.argsort(-changes.max(axis=0))[: _WATCHED[level.mesh.dimension]]
    watched = watched[changes.max(axis=0)[watched] > _FAINT]
    nodes, history = KDTree(level.mesh.points).query(places[watched])[1], [coarse[:, watched]]
    if level.problem.order == 1:  # its flat facets have a kink at every node of a curve
        level, history = pair.rich, [rich[:, watched]]
    while len(nodes) and len(history) <= _MOST_HALVINGS:
        level = _refined(level, np.flatnonzero(np.isin(level.mesh.cells, nodes).sum(axis=1)))[0]
        history.append(sizes(level, level.solve(values).u, level.mesh.points[nodes]))
        if len(history) < 3:
            continue
        growth = history[-1] - history[-3]  # over two halvings, since the cells' shapes alternate
        grows = (growth > 2 * _GROWS * history[-1]) & (history[-1] > _FAINT * peaks)
        if len(history) > 4:
            earlier = history[-3] - history[-5]
            if (diverges := grows & (growth >= DIVERGES * earlier) & (earlier > growth / 4)).any():
                return level.mesh.points[nodes[(diverges * growth / peaks).max(axis=0).argmax()]]
        nodes, history = nodes[grows.any(axis=0)], [own[:, grows.any(axis=0)] for own in history]
    return None


def _refined(level: Level, marked: Indices) -> tuple[Level, Descent]:
    """Halve some cells or edges, without moving the new nodes onto round shapes."""
    mesh, selections, descent = refine(level.mesh, level.selections, marked)
    return replace(level, mesh=mesh, selections=selections, holds_axis=True), descent


def _halved(level: Level, spokes: Indices) -> tuple[Level, Descent]:
    every = level.mesh.cells[:, edges(level.mesh.dimension + 1)].reshape(-1, 2)
    return _refined(level, every[_around(every, spokes)])


def _around(every: Indices, spokes: Indices) -> Mask:
    """Mark the `spokes` and the edges at their first ends, except along a singular line."""
    meets = np.isin(every, spokes[:, 0]).sum(axis=1) == 1
    return meets | np.isin(edge_keys(every), edge_keys(spokes))[:, 0]


def _ratio(series: list[float]) -> float:
    """Return the ratio of the last two changes, or 0 if they are tiny or differ in sign."""
    before, last = np.diff(series[-3:])
    matters = abs(last) > _NEGLIGIBLE * abs(series[-1] - series[0])
    return float(last / before) if len(series) > 3 and matters and last * before > 0 else 0.0


def _is_settled(series: list[float]) -> bool:
    if abs(series[-1] - series[-2]) <= _NEGLIGIBLE * abs(series[-1] - series[0]):
        return True
    return len(series) > 3 and _ratio(series) < (SLOW if len(series) == 4 else _DOUBTFUL)


def _summed(series: list[float]) -> tuple[float, float]:
    ratio = _ratio(series)
    if ratio >= DIVERGES:
        return np.inf, ratio
    limit = series[-1] + (series[-1] - series[-2]) * ratio / (1 - ratio)
    return abs(limit - series[0]), ratio
