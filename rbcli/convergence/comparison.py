"""Solve a problem on its mesh, and in each of the other ways that show the mesh's error.

With s the output on the mesh cut along all jumps, the estimate is

    sum over the other solutions v of weight_v |s_v - s|  +  floor.

The other solutions are those on the mesh itself, in the richer space, with curved jumps followed
more closely, with curved surfaces moved by their gaps, and with each moving jump shifted. No term
can cancel another. The floor covers what the richer space misses where its own difference happens
to vanish: it is a sum of magnitudes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache, partial

import numpy as np
from scipy.linalg import qr

from rbcli.arrays import Array
from rbcli.convergence.curves import with_gaps_closed
from rbcli.convergence.level import Level
from rbcli.convergence.moving import MovingJumps
from rbcli.convergence.outlines import Outlines
from rbcli.convergence.pair import Pair
from rbcli.convergence.power_maps import coarse_cells, resolve_tiles, tile_means
from rbcli.convergence.sites import ExtremeSites, SitesNearPoint
from rbcli.convergence.unresolved import resolve_smooth_formulas, why_unresolved
from rbcli.parameters.variables import Columns, take

SAFETY = 1.4
_HALVED = SAFETY * 4 / 3  # halving the chords of a curve shows three quarters of their error
_DUAL_SHARE = 0.2  # of the sum of the magnitudes of the dual-weighted residual's terms
_ROUNDING = 1e-11  # of the terms that an output is summed from


class Cause(Enum):
    """The source of a part of the error. The comments say what would lower that part."""

    CELLS = auto()  # smaller cells, where the indicators say
    OUTLINES = auto()  # nodes on the jumps
    SHAPE = auto()  # a mesh file that follows the curved surfaces more closely
    MOVING = auto()  # smaller cells wherever a jump can move to


@dataclass
class Alternative:
    """Another way to solve the problem. `more` gives the parameters that only its level has."""

    level: Level
    weight: float
    cause: Cause
    more: Callable[[Columns], Columns] = lambda values: {}


@dataclass
class Readings:
    """One output's `Output.readings` at one sample, each (loads, parts, sites).

    `base` is on the cut mesh, and `others` follow the alternatives. The floor at a site of the
    richer space is the norm over the parts of `floor`. Differences below `rounding` mean nothing.
    """

    base: Array
    others: list[Array]
    floor: Array
    rounding: float


class Comparison:
    """A level and its `alternatives`, the richer space first. `finest` follows the jumps best."""

    def __init__(self, level: Level) -> None:
        self.level, outlines = level, Outlines(level)
        resolve_smooth_formulas(outlines)
        resolve_tiles(outlines)
        outlines.resolve_curves()
        self._cut = outlines.cut()
        self.base = self.finest = self._cut.level
        self.pair = Pair(self.base)
        # A stabilisation is of first order, and the richer space only halves it.
        is_stabilised = any(form_term.form.stabilises for form_term in self.base.truth.form_terms)
        self.alternatives = [
            Alternative(self.pair.rich, SAFETY * (1.5 if is_stabilised else 1), Cause.CELLS)
        ]
        if self.base is not level:
            self.alternatives.append(Alternative(level, 1.1, Cause.OUTLINES))
        if len(curved := outlines.curved_cells()):
            outlines.refine(curved)
            self.finest = outlines.cut().level
            self.alternatives.append(Alternative(self.finest, _HALVED, Cause.OUTLINES))
        if closed := with_gaps_closed(self.base):
            self.alternatives.append(Alternative(closed, _HALVED, Cause.SHAPE))
        moving = MovingJumps(self.base)
        self.alternatives += [
            Alternative(moving.shifted, jump.share, Cause.MOVING, partial(moving.shifts, jump, way))
            for jump in moving.jumps
            for way in (-1, 1)
        ]
        self._near_point = cache(partial(SitesNearPoint, self.pair.rich))
        self._sites = cache(partial(ExtremeSites, self.pair.rich))

    def why_unknown(self) -> str | None:
        """Return the cause and the remedy, if even the cut mesh misses a part of the problem."""
        why = why_unresolved(self._cut)
        if not why and len(coarse_cells(self.base)):
            why = "the cells under a power map are far larger than its tiles"
        return why and (
            f"The mesh's error is unknown, because {why}. Use smaller cells there, or give that "
            "place a shape of its own in [mesh]."
        )

    def measure(self, values: Columns, typical: Array, outputs: list[int]) -> list[Readings]:
        """Solve in every way at one sample of the operator. `values` has a row for each load.

        Each row of `typical` holds the weights of those rows in some typical loads. With power
        maps, the readings of the `outputs` are followed by those of the tiles' means.
        """
        base, rich = self.base, self.pair.rich
        solution, parts = base.solve(values), rich.truth.operator_parts(take(values, [0]))
        start, u = self.pair.enriched(values, solution, parts)
        others, means = [rich.readings(values, u, outputs)], [tile_means(rich, u)]
        for other in self.alternatives[1:]:
            own = values | other.more(values)
            others.append(other.level.readings(own, own_u := other.level.solve(own).u, outputs))
            means.append(tile_means(other.level, own_u))
        # An output that is not linear in u is linearised at the largest of the solutions.
        row = [int(np.abs(solution.u).sum(axis=1).argmax())]
        sample, largest = take(values, row), replace(solution, u=solution.u[row])
        surplus = self.pair.surplus(u - start)
        measured = []
        # Where nothing holds u, much of its change is one constant, which says nothing of a site.
        is_floating = not len(rich.truth.fixed) and rich.truth.functions.components == 1
        levelled = start + is_floating * (u - start).mean(axis=1, keepdims=True)
        each = zip(outputs, base.readings(values, solution.u, outputs), *others, strict=True)
        for index, readings, richer, *rest in each:
            functional = rich.truth.output_functionals[index]
            if functional.is_extreme:
                changes = richer - rich.readings(values, levelled, [index])[0]
                richer, floor = self._sites(index).with_floor(richer, changes, typical)
            elif functional.surroundings:
                floor = self._near_point(index).floor(values, start, u)
            else:
                terms = surplus * self.pair.dual_residual(index, sample, largest, parts)
                floor = _DUAL_SHARE * _as_norm(self.pair.by_corner(terms), typical)
            # A moving point may be on a node now, and between two at the next query.
            if base.truth.output_functionals[index].moving:
                node = rich.derivative(index, sample, u[0]).argmax()
                beside = surplus[:, parts[0][node].indices]
                worst = np.abs(typical @ beside).sum(axis=0).argmax()
                floor = np.hstack([floor, SAFETY * beside[:, worst, None, None]])
            size = np.abs(base.derivative(index, sample, largest.u[0])).sum()
            rounding = _ROUNDING * (size * np.abs(largest.u).max() + np.abs(readings).max())
            measured.append(Readings(readings, [richer, *rest], floor, rounding))
        if base.problem.power_maps:
            on_base = tile_means(base, solution.u)
            measured.append(Readings(on_base, means, means[0] - on_base, 0))
        return measured


def _as_norm(terms: Array, typical: Array) -> Array:
    """Return C (loads, loads, 1) such that |w C| >= sum_i |(w terms)_i| for any weights w.

    By Cauchy and Schwarz, (sum_i |t_i|)^2 <= (sum_i m_i) (sum_i t_i^2 / m_i) for any m > 0. With m
    the terms' typical magnitudes, the two sides are nearly equal for typical weights.
    """
    mixed = typical @ terms
    sizes = np.sqrt(
        ((mixed / np.abs(mixed).sum(axis=1, keepdims=True).clip(1e-300)) ** 2).sum(axis=0)
    )
    scaled = terms * np.sqrt(
        np.divide(sizes.sum(), sizes, out=np.zeros(len(sizes)), where=sizes > 1e-30)
    )
    return qr(scaled.T, mode="r")[0][: len(terms)].T[:, :, None]
